"""The methods, and which of them can run a model. Not public."""

import importlib
import math
from operator import attrgetter
from typing import TYPE_CHECKING, NamedTuple

from jostle.errors import InputError, suggest
from jostle.model.model import Model

if TYPE_CHECKING:
    from jostle.methods.base import Method

MANY_REACTANTS = "reactions of three or more molecules"
SMOOTH_POTENTIALS = "potentials other than repulsion"
MOLECULES = "multi-site molecules, or their membrane and settings"
PLAIN_SPECIES = "plain species"
INFINITE_RATES = "an infinite rate"
CROWDERS: dict[bool | str, str] = {
    False: "explicit crowders",
    True: "implicit crowders",
    "published": "the published rule for implicit crowders",
}
_STIRRED = frozenset(
    {MANY_REACTANTS, INFINITE_RATES, SMOOTH_POTENTIALS, CROWDERS[False], CROWDERS[True]}
)


class _Entry(NamedTuple):
    location: str  # imported only when used, to keep start-up short
    honours: frozenset[str] = frozenset()
    takes_species: bool = True

    def lacks(self, feature: str) -> bool:
        return not (self.takes_species if feature == PLAIN_SPECIES else feature in self.honours)


METHODS = {
    "ode": _Entry("ode:Ode", _STIRRED),
    "ssa": _Entry("ssa:Ssa", _STIRRED),
    "doi": _Entry("doi:Doi", frozenset(CROWDERS.values())),
    "soft": _Entry("soft:Soft", frozenset({CROWDERS[False], SMOOTH_POTENTIALS})),
    "hard": _Entry("hard:Hard", frozenset(CROWDERS.values())),
    "springs": _Entry("springs:SpringsMethod", frozenset({MOLECULES}), takes_species=False),
    "greens": _Entry(
        "greens:Greens", frozenset({CROWDERS[False], SMOOTH_POTENTIALS, INFINITE_RATES})
    ),
}


def _features(model: Model) -> dict[str, str]:
    """What the model has that some method cannot honour, each with the key that brings it in."""
    features = {PLAIN_SPECIES: f"species.{next(iter(model.species))}"} if model.species else {}
    for key in ("space.membrane", "observe.sites", "run.convention", "run.spring_dt"):
        if attrgetter(key)(model) is not None:
            features[MOLECULES] = key
    if model.molecules:
        features[MOLECULES] = f"molecules.{next(iter(model.molecules))}"
    for index, reaction in enumerate(model.reactions):
        reactants, products, reversible = reaction.equation
        for side in (reactants, products)[: 1 + reversible]:
            if sum(not model.species[name].constant for name in side) > 2:
                features[MANY_REACTANTS] = f"reactions.{index} ({reaction.equation})"
        if reaction.rate == math.inf:
            features[INFINITE_RATES] = f"reactions.{index}.rate"
    for index, potential in enumerate(model.potentials):
        if potential.kind != "repulsion":
            features[SMOOTH_POTENTIALS] = f'potentials.{index}.kind = "{potential.kind}"'
    if model.crowders:
        features[CROWDERS[model.crowders[0].implicit]] = "crowders.0.implicit"
    return features


def prepare(model: Model) -> "Method":
    """The model's method, with everything derived that a run needs."""
    name, features = model.run.method, _features(model)
    able = [other for other, entry in METHODS.items() if not any(map(entry.lacks, features))]
    if name is None:
        raise InputError(f"run.method: is required, or give --method. {suggest('', able)}")
    if name not in METHODS:
        raise InputError(f'run.method = "{name}": no such method. {suggest(name, METHODS)}')
    for feature, key in features.items():
        if METHODS[name].lacks(feature):
            others = f"Use {' or '.join(able)}." if able else "No method can run all of this model."
            raise InputError(f"{key}: method {name} cannot honour {feature}. {others}")
    module, _, attribute = METHODS[name].location.partition(":")
    method: Method = getattr(importlib.import_module(f"{__name__}.{module}"), attribute)(model)
    return method
