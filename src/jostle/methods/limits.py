"""What each method cannot honour, combinations included. The table in the manual is made from this.

Limits that hang on numbers, such as a rate beyond the diffusion limit, show in a method's set-up.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

from jostle.model.confinement import MEMBRANE
from jostle.model.equation import Equation
from jostle.model.formulas.tree import TIME_NAME, ZERO, Call, names_in, walk
from jostle.model.model import Model
from jostle.model.molecules import Molecule
from jostle.model.regions import SIMPLE_SURFACES
from jostle.model.tables import is_contact

Finder = Callable[[Model], Iterable[str]]  # the keys that bring a feature into a model


class Feature(NamedTuple):
    name: str
    methods: str  # that honour it
    finders: Sequence[Finder]
    remedy: str = ""

    def key_in(self, model: Model) -> str | None:
        return next((key for find in self.finders for key in find(model)), None)


def _each(table: str, key: str = "", test: Callable[[Any], object] | None = None) -> Finder:
    """The entries of a table that pass a test, or else those that have the key."""

    def find(model: Model) -> Iterator[str]:
        found = getattr(model, table)
        for name, entry in found.items() if hasattr(found, "items") else enumerate(found):
            if name != MEMBRANE and (test(entry) if test else not key or getattr(entry, key)):
                yield f"{table}.{name}.{key}" if key else f"{table}.{name}"

    return find


def _key(path: str, test: Callable[[Any], object] = lambda value: value is not None) -> Finder:
    return lambda model: [path] * bool(test(attrgetter(path)(model)))


def _more_reactants(most: int, *, with_law: bool = False) -> list[Finder]:
    def find(model: Model) -> Iterator[str]:
        for index, (reactants, *_) in _sides_of(model):
            reaction, count = (
                model.reactions[index],
                sum(not model.species[one].constant for one in reactants),
            )
            if count > most and not (with_law and reaction.law is None):
                yield f"reactions.{index} ({reaction.equation})"

    return [find]


def _net_laws(model: Model) -> Iterator[str]:
    for index, reaction in enumerate(model.reactions):
        if reaction.is_net:
            yield f"reactions.{index}.law ({reaction.label})"


def _without_species(model: Model) -> list[str]:
    return ["species"] * (not (model.species or model.molecules))


def _instants(model: Model) -> Iterator[str]:
    for cue in model._script.cues:
        equalities = (
            one
            for one in walk(cue.condition or ZERO)
            if isinstance(one, Call) and one.function == "=="
        )
        if any(TIME_NAME in names_in(one) for one in equalities):
            yield f"{cue.key}.when"


def _derivatives(model: Model) -> list[str]:
    return [f"parameters.{name}.derivative" for name in model._scope.derivatives]


def _smooth_potentials(model: Model) -> Iterator[str]:
    for index, potential in enumerate(model.potentials):
        if potential.kind != "repulsion" and not potential.region:
            yield f'potentials.{index}.kind = "{potential.kind}"'


def _is_spread(molecule: Molecule) -> bool:
    sites = list(enumerate(site.type for site in molecule.sites))
    return len({(kind, molecule.location_of(site)) for site, kind in sites}) > len(
        {one for _, one in sites}
    )


def _is_held_loosely(molecule: Molecule) -> bool:
    anchored = any(molecule.types[site.type].anchor for site in molecule.sites)
    return (molecule.planar or anchored) and molecule.location != "membrane"


def _planar_on_spheres(model: Model) -> Iterator[str]:
    for name, molecule in model.molecules.items():
        if molecule.planar and molecule.on and model.regions[molecule.on].shape == "sphere":
            yield f"molecules.{name}.planar"


def _beside_molecules(*finders: Finder) -> list[Finder]:
    return [lambda model: (key for find in finders if model.molecules for key in find(model))]


def _shapeless(model: Model) -> Iterator[str]:
    for name, molecule in model.molecules.items():
        for kind, site in molecule.types.items():
            lacking = (key for key in ("radius", "diffusion") if key not in site.model_fields_set)
            yield from (f"molecules.{name}.types.{kind}.{key}" for key in lacking)
    for index, binding in enumerate(model.bindings):
        yield from [f"bindings.{index}.length"] * ("length" not in binding.model_fields_set)


def _removals_by_region(model: Model) -> Iterator[str]:
    for index, action in enumerate(model.actions):
        if (remove := action.remove) and remove.region and model.molecules.keys() & remove.species:
            yield f"actions.{index}.remove.region"


def _other_than_molecules(model: Model) -> Iterator[str]:
    for key in ("msd", "positions"):
        yield from [f"observe.{key}"] * bool(
            {*getattr(model.observe, key)} - model.molecules.keys()
        )


def _hosts(*shapes: str) -> list[Finder]:
    """Species on any other shape than these."""

    def find(model: Model) -> Iterator[str]:
        for name, species in model.species.items():
            if species.on and model.regions[species.on].shape not in shapes:
                yield f"species.{name}.on"

    return [find]


def _sides_of(model: Model) -> Iterator[tuple[int, Equation]]:
    for index, reaction in enumerate(model.reactions):
        left, right, reversible = reaction.equation
        for reactants, products in ((left, right), (right, left))[: 1 + reversible]:
            yield index, Equation(reactants, products, reversible)


def _contacts(model: Model) -> Iterator[str]:
    hosts = model._hosts
    for index, equation in _sides_of(model):
        surface = model.reactions[index].surface
        if surface or is_contact(equation, surface, hosts):
            yield f"reactions.{index} ({model.reactions[index].equation})"


def _pairs_on_surfaces(model: Model) -> Iterator[str]:
    for index, equation in _sides_of(model):
        made = Counter(equation.products) - Counter(equation.reactants)
        held = [[name for name in side if model.species[name].on] for side in equation[:2]]
        if len(held[0]) > 1 or (len(held[1]) > 1 and equation.reactants and made):
            yield f"reactions.{index} ({model.reactions[index].equation})"


def _crowders(implicit: bool | str) -> list[Finder]:
    return [_each("crowders", "implicit", lambda one: one.implicit == implicit)]


def _of_actions(verb: str, *keys: str) -> list[Finder]:
    def find(model: Model) -> Iterator[str]:
        for index, action in enumerate(model.actions):
            given = (key for key in keys if getattr(getattr(action, verb), key, None) is not None)
            yield from (f"actions.{index}.{verb}.{key}" for key in given)

    return [find]


_SETTINGS = "space.membrane", "observe.sites", "run.convention", "run.spring_dt"
_MOLECULES = [_each("molecules"), *map(_key, _SETTINGS)]
_TURNOVER = [_each("molecules", key) for key in ("creation", "decay")]
_STIFF = [_each("molecules", key) for key in ("link_stiffness", "angles", "dihedrals")]
_STIFF += [_each("bindings", "stiffness")]
_CONFINED = [*(_each("molecules", key) for key in ("inside", "outside", "on")), _removals_by_region]
_CONFINED += _beside_molecules(_each("species", "permeability"))
_ABSORBING = [_key("space.boundary", {"absorbing"}.intersection), _each("species", "absorbed_by")]
_OPEN = [_key("space.boundary", {"open"}.intersection)]
_INSTANT = [_each("reactions", "rate", lambda one: one.rate == math.inf)]
_MEASURES = [_key(f"observe.{key}", bool) for key in ("energy", "events", "tracks")]
_SPREAD, _LOOSE = ([_each("molecules", test=test)] for test in (_is_spread, _is_held_loosely))
_PANELS = [_each("regions", "shape", lambda one: one.shape in ("panels", "visible"))]
_BY_STEP = [_each("reactions", "probability", lambda one: one.rate is None and one.law is None)]
_BY_STEP += [_each("reactions", "rates", lambda one: one.rates == "nominal")]
_BY_STEP += [
    _each("reactions", "reactant_side"),
    _each("reactions", "product_sides"),
    _each("species", "drift", lambda one: any(one.drift)),
]
_BY_STEP += _of_actions("convert", "profile")
_PLACED = [_each("reactions", "placement"), *_of_actions("add", "within", "spread")]
_PLACED += [_each("reactions", "probability", lambda one: one.probability is not None)]
_NOT_SPRINGS = "ode ssa doi soft mc hard greens"
_MEMBRANES = "ode ssa doi soft"
# The first that a method lacks is the one refused.
FEATURES = [
    Feature(
        "multi-site molecules, or their membrane and settings", "ssa soft mc springs", _MOLECULES
    ),
    Feature(
        "sites with no radius or diffusion, and bonds with no length",
        "ssa",
        [_shapeless],
        "give it",
    ),
    Feature("the creation and decay of multi-site molecules", "ssa soft springs", _TURNOVER),
    Feature("angles, dihedrals, or the stiffness of links and bonds", "ssa soft mc", _STIFF),
    Feature("panels, and what is visible among them", "doi", _PANELS),
    Feature("drift, and the other keys of the stepwise scheme", "doi", _BY_STEP),
    Feature("the placement of products, or of what is added", "ode ssa doi", _PLACED),
    Feature(
        "multi-site molecules that regions confine or choose, or beside permeable ones",
        "soft mc",
        _CONFINED,
    ),
    Feature("a region that diffuses", "soft", [_each("regions", "diffusion")]),
    Feature("absorbing walls", "doi soft", _ABSORBING),
    Feature("particles on a plane", _NOT_SPRINGS, [_each("species", "on")]),
    Feature("particles on a disk or a sphere", "ode ssa doi soft mc hard", _hosts("plane")),
    Feature("particles on any other surface", "ode ssa doi soft mc", _hosts(*SIMPLE_SURFACES)),
    Feature("permeable surfaces", _MEMBRANES, [_each("species", "permeability")]),
    Feature("plain species", _NOT_SPRINGS, [_each("species")]),
    Feature("reactions between species", "ode ssa doi soft hard greens", [_each("reactions")]),
    Feature("adsorption, or a reaction with a `surface`", _MEMBRANES, [_contacts]),
    Feature("the `side` of a reaction", _MEMBRANES, [_each("reactions", "side")]),
    Feature("two on a surface that meet or part", f"{_MEMBRANES} hard", [_pairs_on_surfaces]),
    Feature("reactions of three or more molecules", "ode ssa", _more_reactants(2)),
    Feature("a parameter with a derivative", "ode", [_derivatives]),
    Feature("a law that is a net rate", "ode", [_net_laws], "give each direction its own"),
    Feature("a law for two or more reactants", "ode ssa", _more_reactants(1, with_law=True)),
    Feature("a condition on the time with ==", "ode ssa", [_instants], "write >=, or use `at`"),
    Feature("a model with nothing but formulas", "ode ssa", [_without_species]),
    Feature("an infinite rate", "ode ssa greens", _INSTANT),
    Feature("external potentials", "soft mc", [_each("potentials", "region")]),
    Feature("potentials other than repulsion", "ode ssa soft mc greens", [_smooth_potentials]),
    Feature("a stated repulsion", _NOT_SPRINGS, [_each("potentials")], "drop it"),
    Feature("implicit crowders", "ode ssa doi hard", _crowders(True)),
    Feature("the published rule for implicit crowders", "doi hard", _crowders("published")),
    Feature("an open box", _NOT_SPRINGS, _OPEN, 'set it to "reflecting" or "periodic"'),
    Feature(
        "the positions or msd of single sites or crowders",
        _NOT_SPRINGS,
        _beside_molecules(_other_than_molecules),
    ),
    Feature(
        "the tables energy, events and tracks",
        _NOT_SPRINGS,
        _MEASURES,
        "drop it. For bonds, there is observe.bond_events",
    ),
    Feature("sites of one type in several locations", "ssa springs", _SPREAD, "split the type"),
    Feature("anchored or planar sites outside a membrane", "ssa springs", _LOOSE, "give it `on`"),
    Feature("a planar molecule on a sphere", "", [_planar_on_spheres], "it needs a flat surface"),
    Feature(
        "multi-site molecules together with absorbing walls",
        "",
        _beside_molecules(_key("space.boundary", {"absorbing"}.intersection)),
    ),
]


def refusal(model: Model, method: str) -> str | None:
    for feature in FEATURES:
        if method not in feature.methods.split() and (key := feature.key_in(model)):
            remedy = feature.remedy and f"; {feature.remedy}"
            return f"{key}: method {method} cannot honour {feature.name}{remedy}"
    if method == "doi" and not model.run.scheme:
        for key in (key for find in (*_PANELS, *_BY_STEP, *_PLACED) for key in find(model)):
            return f'{key}: method doi honours it only with run.scheme = "stepwise"'
    return None
