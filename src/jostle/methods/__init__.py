"""The methods, and which of them can run a model. Not public."""

import importlib
import math
from collections.abc import Iterator
from operator import attrgetter
from typing import TYPE_CHECKING, NamedTuple

from jostle.errors import InputError, suggest
from jostle.model.confinement import MEMBRANE
from jostle.model.model import Model
from jostle.model.plausibility import require_molecular_energies

if TYPE_CHECKING:
    from jostle.engine.base import Method
    from jostle.setup.plans import Stage

PLAIN_SPECIES = "plain species"
REACTIONS = "reactions between species"
MANY_REACTANTS = "reactions of three or more molecules"
INFINITE_RATES = "an infinite rate"
SMOOTH_POTENTIALS = "potentials other than repulsion"
EXTERNAL_POTENTIALS = "external potentials"
MOLECULES = "multi-site molecules, or their membrane and settings"
TURNOVER = "the creation and decay of multi-site molecules"
STIFF_MOLECULES = "angles, dihedrals, or the stiffness of links and bonds"
REGIONS = "regions"
SURFACES = "particles on a surface"
ABSORBING_WALLS = "absorbing walls"
MOVING_REGIONS = "a region that diffuses"
CROWDERS: dict[bool | str, str] = {
    False: "explicit crowders",
    True: "implicit crowders",
    "published": "the published rule for implicit crowders",
}
_NETWORK = frozenset({PLAIN_SPECIES, REACTIONS})
_STIRRED = _NETWORK | {
    MANY_REACTANTS,
    INFINITE_RATES,
    SMOOTH_POTENTIALS,
    CROWDERS[False],
    CROWDERS[True],
    REGIONS,
    SURFACES,
}
_WALLS = frozenset({REGIONS})
_ENERGIES = _WALLS | {
    PLAIN_SPECIES,
    CROWDERS[False],
    SMOOTH_POTENTIALS,
    EXTERNAL_POTENTIALS,
    SURFACES,
    MOLECULES,
    STIFF_MOLECULES,
}


class _Entry(NamedTuple):
    location: str  # imported only when used, to keep start-up short
    honours: frozenset[str]


METHODS = {
    "ode": _Entry("well_mixed.ode:Ode", _STIRRED),
    "ssa": _Entry("well_mixed.ssa:Ssa", _STIRRED),
    "doi": _Entry(
        "brownian.doi:Doi", _NETWORK | _WALLS | {*CROWDERS.values(), SURFACES, ABSORBING_WALLS}
    ),
    "soft": _Entry("brownian.soft:Soft", _ENERGIES | {REACTIONS, ABSORBING_WALLS, MOVING_REGIONS}),
    "mc": _Entry("brownian.mc:Mc", _ENERGIES),
    "hard": _Entry("contact.hard:Hard", _NETWORK | _WALLS | {*CROWDERS.values()}),
    "greens": _Entry(
        "contact.greens:Greens", _NETWORK | {CROWDERS[False], SMOOTH_POTENTIALS, INFINITE_RATES}
    ),
    "springs": _Entry("springs:SpringsMethod", frozenset({MOLECULES, TURNOVER})),
}

Found = Iterator[tuple[str, str]]  # a feature, and the key that brings it in


def _chemical_features(model: Model) -> Found:
    for name in model.species:
        yield PLAIN_SPECIES, f"species.{name}"
    for index, reaction in enumerate(model.reactions):
        yield REACTIONS, f"reactions.{index}"
        reactants, products, reversible = reaction.equation
        for side in (reactants, products)[: 1 + reversible]:
            if sum(not model.species[name].constant for name in side) > 2:
                yield MANY_REACTANTS, f"reactions.{index} ({reaction.equation})"
        if reaction.rate == math.inf:
            yield INFINITE_RATES, f"reactions.{index}.rate"
    for index, potential in enumerate(model.potentials):
        if potential.region:
            yield EXTERNAL_POTENTIALS, f"potentials.{index}.region"
        elif potential.kind != "repulsion":
            yield SMOOTH_POTENTIALS, f'potentials.{index}.kind = "{potential.kind}"'
    if model.crowders:
        yield CROWDERS[model.crowders[0].implicit], "crowders.0.implicit"


def _molecular_features(model: Model) -> Found:
    for name, molecule in model.molecules.items():
        yield MOLECULES, f"molecules.{name}"
        for feature, keys in (
            (TURNOVER, ("creation", "decay")),
            (STIFF_MOLECULES, ("link_stiffness", "angles", "dihedrals")),
            (REGIONS, ("inside", "outside", "on")),
        ):
            yield from (
                (feature, f"molecules.{name}.{key}") for key in keys if getattr(molecule, key)
            )
    for index, binding in enumerate(model.bindings):
        if binding.stiffness:
            yield STIFF_MOLECULES, f"bindings.{index}.stiffness"
    for key in ("space.membrane", "observe.sites", "run.convention", "run.spring_dt"):
        if attrgetter(key)(model) is not None:
            yield MOLECULES, key


def _spatial_features(model: Model) -> Found:
    for name, region in model.regions.items():
        if name != MEMBRANE:
            yield REGIONS, f"regions.{name}"
        if region.diffusion:
            yield MOVING_REGIONS, f"regions.{name}.diffusion"
    if "absorbing" in model.space.boundary:
        yield ABSORBING_WALLS, "space.boundary"
    for name, species in model.species.items():
        if species.on:
            yield SURFACES, f"species.{name}.on"
        if species.absorbed_by:
            yield ABSORBING_WALLS, f"species.{name}.absorbed_by"


def prepare(model: Model, stage: "Stage | None" = None) -> "Method":
    """The model's method, with everything derived that a run needs."""
    from jostle.kernels.runtime.blas import one_blas_thread
    from jostle.setup.plans import Stage

    name, features = model.run.method, dict[str, str]()
    for find in (_molecular_features, _spatial_features, _chemical_features):
        for feature, key in find(model):
            features.setdefault(feature, key)
    able = [other for other, entry in METHODS.items() if features.keys() <= entry.honours]
    if name is None:
        raise InputError(f"run.method: is required, or give --method. {suggest('', able)}")
    if name not in METHODS:
        raise InputError(f'run.method = "{name}": no such method. {suggest(name, METHODS)}')
    for feature, key in features.items():
        if feature not in METHODS[name].honours:
            others = f"Use {' or '.join(able)}." if able else "No method can run all of this model."
            raise InputError(f"{key}: method {name} cannot honour {feature}. {others}")
    require_molecular_energies(model)
    module, _, attribute = METHODS[name].location.partition(":")
    kind = getattr(importlib.import_module(f"{__name__}.{module}"), attribute)
    with one_blas_thread:
        method: Method = kind(model, stage or Stage())
    for remark in model._remarks:
        (method.notes.warn if remark.level == "warning" else method.notes.notice)(remark.text)
    return method
