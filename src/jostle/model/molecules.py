"""Molecules made of linked sites, and the rules by which sites bind and change state."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from jostle.errors import InputError, suggest
from jostle.model.fields import (
    BadKey,
    Coordinate,
    Count,
    Label,
    Length,
    RegionName,
    RegionNames,
    Switch,
    Table,
    complaint,
    one_of,
    quantity,
    whole,
)
from jostle.model.tables import Space
from jostle.model.units import DIFFUSION, ENERGY, FREQUENCY, LENGTH, STIFFNESS, rate_dimension

MOST_SITES = 10_000
ANY_STATE = "*"

Location = Annotated[str, one_of("inside", "outside", "membrane")]
Point = Annotated[tuple[Coordinate, ...], Field(min_length=3, max_length=3)]
Frequency = Annotated[float, quantity(FREQUENCY)]
Stiffness = Annotated[float, quantity(STIFFNESS, "positive")]
Energy = Annotated[float, quantity(ENERGY, "positive")]
SiteNumber = Annotated[int, whole(0, MOST_SITES - 1)]


class SiteType(Table):
    """`molecules.NAME.types.NAME`: what the sites of one type share.

    Attributes:
        radius: of the site. `ssa` needs none [length].
        diffusion: of the site on its own. Nor this [length²/time].
        states: their names. A site starts in the first, unless it says otherwise.
        anchor: whether it stays in the membrane.
        colour: its name, for pictures.
    """

    radius: Length = 0.0
    diffusion: Annotated[float, quantity(DIFFUSION)] = 0.0
    states: Annotated[tuple[Label, ...], Field(min_length=1)] = ("default",)
    anchor: Switch = False
    colour: Label | None = None

    @model_validator(mode="after")
    def _distinct_states(self) -> Self:
        if len(set(self.states)) < len(self.states):
            raise BadKey("states", "names a state twice")
        return self


class Site(Table):
    """An entry of `molecules.NAME.sites`.

    Attributes:
        type: one of the molecule's types.
        position: in the template, which also sets the rest lengths and angles [length].
        state: at the start.
        location: "inside", "outside" or "membrane". By default it follows from the molecule's.
    """

    type: Label
    position: Point = (0.0, 0.0, 0.0)
    state: Label | None = None
    location: Location | None = None


class PlacedSite(Table):
    """One site of one copy, at the start.

    Attributes:
        position: in the box [length].
        state: one of those of its type.
        partner: the molecule, copy and site that it is bound to.
    """

    position: Point
    state: Label
    partner: tuple[Label, Count, SiteNumber] | None = None


class Molecule(Table):
    """`[molecules.NAME]`: linked sites.

    Attributes:
        types: a `SiteType` for each name.
        sites: a list of `Site`, numbered from 0.
        links: pairs of sites that a spring joins.
        link_stiffness: of those springs [energy/length²].
        angles: triples of sites, bent at the middle one.
        dihedrals: fours of sites, whose two angles are bent and listed.
        angle_stiffness, dihedral_stiffness: of those [energy].
        inside, outside: regions whose walls confine it.
        on: the surface that its anchors are on.
        start: the region that all sites of its random copies start in.
        location: "inside", "outside" or "membrane", with `space.membrane`.
        planar: whether every site keeps its z.
        count: the number at time 0.
        concentration: at time 0, in its compartment [1/length³].
        positions: places for site 0, or for the last site in the membrane [length].
        copies: a list of `PlacedSite` for each molecule, in place of the three keys above.
        creation: its rate [1/length³/time].
        decay: the rate at which a molecule with no bond is removed [1/time].
    """

    types: dict[Label, SiteType]
    sites: Annotated[tuple[Site, ...], Field(min_length=1, max_length=MOST_SITES)]
    links: tuple[tuple[SiteNumber, SiteNumber], ...] = ()
    link_stiffness: Stiffness | None = None
    angles: tuple[Annotated[tuple[SiteNumber, ...], Field(min_length=3, max_length=3)], ...] = ()
    angle_stiffness: Energy | None = None
    dihedrals: tuple[Annotated[tuple[SiteNumber, ...], Field(min_length=4, max_length=4)], ...] = ()
    dihedral_stiffness: Energy | None = None
    inside: RegionNames = ()
    outside: RegionNames = ()
    on: RegionName | None = None
    start: RegionName | None = None
    location: Location = "inside"
    planar: Switch = False
    count: Count | None = None
    concentration: Annotated[float, quantity(LENGTH._replace(length=-3))] | None = None
    positions: tuple[Point, ...] = ()
    copies: tuple[tuple[PlacedSite, ...], ...] | None = None
    creation: Annotated[float, quantity(rate_dimension(0, 3))] = 0.0
    decay: Frequency = 0.0

    @model_validator(mode="before")
    @classmethod
    def _in_the_membrane_if_on_one(cls, data: Any) -> Any:
        on_one = isinstance(data, dict) and "on" in data
        return {"location": "membrane", **data} if on_one else data

    @model_validator(mode="after")
    def _bends(self) -> Self:
        for key in ("angle", "dihedral"):
            listed = getattr(self, f"{key}s")
            if bool(listed) != (getattr(self, f"{key}_stiffness") is not None):
                raise BadKey(f"{key}_stiffness", f"goes with {key}s, which need it")
            for number, sites in enumerate(listed):
                if max(sites) >= len(self.sites) or not self._arms(sites).any(axis=1).all():
                    problem = f"needs sites from 0 to {len(self.sites) - 1}, at different positions"
                    raise BadKey(f"{key}s.{number}", problem)
        held = {*self.angles, *(angle[::-1] for angle in self.angles)}
        for number, sites in enumerate(self.dihedrals):
            bends = sites[:3], sites[1:]
            if not held >= {*bends} or min(math.sin(self.rest_angle(one)) for one in bends) < 0.1:
                problem = "needs both of its angles bent, and listed in angles"
                raise BadKey(f"dihedrals.{number}", problem)
        if self.concentration is not None and (
            self.on or self.inside or self.outside or self.start
        ):
            raise BadKey("concentration", "a molecule in a region takes a count")
        return self

    def _arms(self, sites: Sequence[int]) -> np.ndarray:
        return np.diff([self.sites[site].position for site in sites], axis=0)

    def rest_angle(self, sites: Sequence[int]) -> float:
        first, second = self._arms(sites)
        return math.atan2(np.linalg.norm(np.cross(first, second)), -first @ second)

    def rest_twist(self, sites: Sequence[int]) -> float:
        first, second, third = self._arms(sites)
        plane, next_plane = np.cross(first, second), np.cross(second, third)
        return math.atan2(np.linalg.norm(second) * (first @ next_plane), plane @ next_plane)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.count is not None and self.concentration is not None:
            raise BadKey("concentration", "cannot stand beside count; keep one of them")
        if self.copies is not None and (self.count or self.concentration or self.positions):
            raise BadKey(
                "copies", "gives every molecule, so drop count, concentration and positions"
            )
        for number, site in enumerate(self.sites):
            if site.type not in self.types:
                problem = f"there is no type '{site.type}'. {suggest(site.type, self.types)}"
                raise BadKey(f"sites.{number}.type", problem)
            states = self.types[site.type].states
            if site.state is not None and site.state not in states:
                problem = f"'{site.type}' has no state '{site.state}'. "
                raise BadKey(f"sites.{number}.state", problem + suggest(site.state, states))
        for number, link in enumerate(self.links):
            if max(link) >= len(self.sites):
                problem = f"there is no site {max(link)}; the sites are 0 to {len(self.sites) - 1}"
                raise BadKey(f"links.{number}", problem)
            if self.rest_length(link) == 0:
                raise BadKey(
                    f"links.{number}",
                    f"sites {link[0]} and {link[1]} are at the same position, so their link has "
                    "no length or direction; move one of them",
                )
        if self.location == "membrane" and self.location_of(self.reference_site) != "membrane":
            raise BadKey("location", "a membrane molecule needs a site in the membrane")
        return self

    def type_of(self, site: int) -> SiteType:
        return self.types[self.sites[site].type]

    def state_of(self, site: int) -> str:
        """The state at the start."""
        return self.sites[site].state or self.type_of(site).states[0]

    def location_of(self, site: int) -> str:
        """As given; or else the molecule's, or by its side of a membrane molecule's anchor."""
        if given := self.sites[site].location:
            return given
        if self.location != "membrane" or self.type_of(site).anchor:
            return self.location
        held = [
            one for one in self.sites if one.location == "membrane" or self.types[one.type].anchor
        ]
        below = held and self.sites[site].position[2] < held[-1].position[2]
        return "outside" if below else "inside"

    def rest_length(self, link: tuple[int, int]) -> float:
        return math.dist(*(self.sites[end].position for end in link))

    @property
    def reference_site(self) -> int:
        """The site that `positions` place: the first, or the last one in the membrane."""
        if self.location != "membrane":
            return 0
        sites = range(len(self.sites))
        return max((site for site in sites if self.location_of(site) == "membrane"), default=0)

    def volume(self, space: Space) -> float:
        """What its concentration refers to. In the membrane, that is the whole box."""
        low, high = heights(space, self.location)
        return space.size[0] * space.size[1] * (high - low)

    def amount(self, space: Space) -> float:
        if self.copies is not None:
            return len(self.copies)
        if self.concentration is not None:
            return self.concentration * self.volume(space)
        return len(self.positions) if self.count is None else self.count


class Binding(Table):
    """`[[bindings]]`: a rule by which two free sites bind, and part again.

    Attributes:
        between: two patterns, as "molecule:type" or "molecule:type:state".
        rate: k_on [length³/time].
        reverse_rate: k_off [1/time].
        length: the gap between the two surfaces at rest. `ssa` needs none [length].
        stiffness: of the bond [energy/length²].
        name: its column in the table `bonds`.
    """

    between: Annotated[tuple[str, ...], Field(min_length=2, max_length=2)]
    rate: Annotated[float, quantity(rate_dimension(2, 3))]
    reverse_rate: Frequency
    length: Annotated[float, quantity(LENGTH)] = 0.0
    stiffness: Stiffness | None = None
    name: Label | None = None

    @property
    def label(self) -> str:
        return self.name or " + ".join(self.between)


class Transition(Table):
    """`[[transitions]]`: a rule by which a site changes its state.

    Attributes:
        site: "molecule:type:state". An allosteric rule has the site's number for the type.
        to: the new state.
        rate: while the condition holds [1/time].
        condition: "none", "free", "bound" or "allosteric".
        partner: the site that it is bound to, or the allosteric one in its own molecule.
        partner_bound: whether the allosteric site must have a bond, or must have none.
        name: its label in results.
    """

    site: str
    to: Label
    rate: Frequency
    condition: Annotated[str, one_of("none", "free", "bound", "allosteric")] = "none"
    partner: str | None = None
    partner_bound: Switch | None = None
    name: Label | None = None

    @model_validator(mode="after")
    def _partner_fits_condition(self) -> Self:
        if (self.partner is None) == (self.condition in ("bound", "allosteric")):
            raise BadKey("partner", 'goes with condition = "bound" or "allosteric", which need it')
        if self.partner_bound is not None and self.condition != "allosteric":
            raise BadKey("partner_bound", 'goes with condition = "allosteric"')
        return self

    @property
    def label(self) -> str:
        return self.name or f"{self.site} -> {self.to}"


def heights(space: Space, location: str) -> tuple[float, float]:
    """The range of z in a compartment. With a membrane, that is at z = 0."""
    floor = -(space.size[2] / 2 if space.membrane is None else space.membrane)
    ceiling = floor + space.size[2]
    if space.membrane is None or location == "membrane":
        return floor, ceiling
    return (0.0, ceiling) if location == "inside" else (floor, 0.0)


class Pattern(NamedTuple):
    """The sites that a rule speaks of."""

    molecule: str
    type: str
    state: str | None = None  # None for any
    site: int | None = None  # None for all of the type

    def matches(self, state: "Pattern") -> bool:
        return state[:2] == self[:2] and self.state in (None, state.state)

    def __str__(self) -> str:
        return f"{self.molecule}:{self.type}:{self.state or ANY_STATE}"


def all_states(molecules: Mapping[str, Molecule]) -> list[Pattern]:
    """Every state of every type, in the order of declaration."""
    return [
        Pattern(name, type_name, state)
        for name, molecule in molecules.items()
        for type_name, site_type in molecule.types.items()
        for state in site_type.states
    ]


class StateNumbers:
    """The places among `all_states` of the states that a pattern matches."""

    def __init__(self, molecules: Mapping[str, Molecule]) -> None:
        self._ranges: dict[Pattern, range] = {}
        for number, state in enumerate(all_states(molecules)):
            own = self._ranges[state] = range(number, number + 1)
            whole_type = state._replace(state=None)
            self._ranges[whole_type] = range(self._ranges.get(whole_type, own).start, own.stop)

    def __call__(self, pattern: Pattern) -> range:
        return self._ranges[pattern._replace(site=None)]


def find_pattern(molecules: Mapping[str, Molecule], text: str, numbered: bool = False) -> Pattern:
    """Read `molecule:type:state`; if `numbered`, a site's number stands for the type.

    Names may hold colons themselves, so the text is matched against them, and not split.
    """
    # The search for a suggestion is slow among many names, so it waits until the text has failed.
    problem, word = "there is no molecule", text.split(":")[0].strip()
    choices: Iterable[str] = molecules
    for name, rest in _prefixes(text, molecules):
        molecule = molecules[name]
        parts: dict[str, tuple[str, int | None]] = {one: (one, None) for one in molecule.types}
        if numbered:
            parts = {str(number): (site.type, number) for number, site in enumerate(molecule.sites)}
        problem = f"'{name}' has no {'site number' if numbered else 'type'}"
        word, choices = rest.split(":")[0].strip(), parts
        for part, state in _prefixes(rest, parts):
            type_name, site = parts[part]
            states = molecule.types[type_name].states
            if state in states or state in ("", ANY_STATE):
                return Pattern(name, type_name, state if state in states else None, site)
            problem, word, choices = f"'{type_name}' has no state", state, states
    raise ValueError(f"{problem} '{word}'. {suggest(word, choices)}")


def _prefixes(text: str, names: Mapping[str, object]) -> Iterator[tuple[str, str]]:
    """Each name that the text starts with, longest first, and what follows its colon."""
    parts = text.split(":")
    for count in range(len(parts), 0, -1):
        head = ":".join(parts[:count])
        if (name := head if head in names else head.strip()) in names:
            yield name, ":".join(parts[count:]).strip()


def counter_names(molecules: Mapping[str, Molecule], bindings: Sequence[Binding]) -> list[str]:
    """What `observe.counters` may hold, in the order of SpringSaLaD's tables."""
    counted = [*molecules, *(" : ".join(map(str, state[:3])) for state in all_states(molecules))]
    return [
        *(f"{measure} {what}" for what in counted for measure in ("TOTAL", "FREE", "BOUND")),
        *(f"BONDS {rule.label}" for rule in bindings),
        *(f"SITE {name} : {n}" for name, one in molecules.items() for n in range(len(one.sites))),
    ]


def check_molecules(
    space: Space,
    molecules: Mapping[str, Molecule],
    bindings: Sequence[Binding],
    transitions: Sequence[Transition],
    counters: Sequence[str],
) -> None:
    """Faults that no single table shows."""

    def refuse(key: str, value: object, problem: str) -> InputError:
        return InputError(complaint(key, value, problem))

    def pattern(key: str, text: str, numbered: bool = False) -> Pattern:
        try:
            return find_pattern(molecules, text, numbered)
        except ValueError as error:
            raise refuse(key, text, str(error)) from None

    if (molecules or space.membrane is not None) and space.dimension != 3:
        raise refuse("space.size", None, "molecules and membranes need three sides")
    if space.membrane is not None and space.membrane > space.size[2]:
        raise refuse("space.membrane", space.membrane, "is above the top of the box")
    columns = [(f"molecules.{name}", name) for name in molecules]
    rules = [(f"bindings.{index}.name", rule.label) for index, rule in enumerate(bindings)]
    states = [(f"molecules.{state.molecule}", str(state)) for state in all_states(molecules)]
    for names in (columns, rules, states):
        taken = {"time", "replicate"}
        for key, name in names:
            if name in taken:
                raise refuse(key, name, "is taken by another column of the results; rename it")
            taken.add(name)
    for name, molecule in molecules.items():
        places = {molecule.location, *(site.location or "inside" for site in molecule.sites)}
        if space.membrane is None and not molecule.on and places != {"inside"}:
            problem = "only 'inside' exists without space.membrane; give the membrane's height"
            raise refuse(f"molecules.{name}.location", None, problem)
    for index, binding in enumerate(bindings):
        for side, text in enumerate(binding.between):
            pattern(f"bindings.{index}.between.{side}", text)
    for index, rule in enumerate(transitions):
        key, allosteric = f"transitions.{index}", rule.condition == "allosteric"
        site = pattern(f"{key}.site", rule.site, allosteric)
        choices = molecules[site.molecule].types[site.type].states
        if site.state is None:
            raise refuse(f"{key}.site", rule.site, f"needs a state. {suggest('', choices)}")
        if rule.to not in choices:
            problem = f"'{site.type}' has no such state. {suggest(rule.to, choices)}"
            raise refuse(f"{key}.to", rule.to, problem)
        if rule.partner is not None:
            partner = pattern(f"{key}.partner", rule.partner, allosteric)
            if allosteric and partner.molecule != site.molecule:
                raise refuse(f"{key}.partner", rule.partner, f"must be a site of '{site.molecule}'")
    known = set(counter_names(molecules, bindings))
    for index, counter in enumerate(counters):
        if counter not in known:
            problem = f"the model has nothing of this name to count. {suggest(counter, known)}"
            raise refuse(f"observe.counters.{index}", counter, problem)
