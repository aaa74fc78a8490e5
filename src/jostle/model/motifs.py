"""Patterns among molecules, in BNGL's notation, which `observe.observables` counts."""

import re
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from jostle.errors import InputError, suggest
from jostle.model.fields import complaint
from jostle.model.molecules import Molecule
from jostle.model.names import RESERVED_NAMES
from jostle.model.observable import Observable

UNBOUND, BOUND, EITHER = "", "+", "?"
_MEMBER = re.compile(r"([^()]+)(?:\(([^()]*)\))?")
_SITE = re.compile(r"([^~!]+)(?:~([^~!]+))?(?:!(\d+|[+?]))?")
_QUANTIFIED = re.compile(r"(.*?)(?:(==|<=|>=|<|>)\s*(\d+))?", re.DOTALL)
_MOST_SITES = 100


class Condition(NamedTuple):
    """On one site."""

    type: str
    state: str | None
    bond: str  # UNBOUND, BOUND, EITHER, or a number that its partner has too


class Motif(NamedTuple):
    """Molecules of one cluster, each with conditions on some of its sites."""

    members: tuple[tuple[str, tuple[Condition, ...]], ...]
    comparison: str = ">="
    matches: int = 1


def parse_motif(text: str, molecules: Mapping[str, Molecule]) -> Motif:
    """Raises ValueError with the cause."""
    body, comparison, count = _QUANTIFIED.fullmatch(text.strip()).groups()  # type: ignore[union-attr]
    members = tuple(_member(part.strip(), molecules) for part in re.split(r"\.(?![^(]*\))", body))
    if sum(len(sites) + 1 for _, sites in members) > _MOST_SITES:
        raise ValueError(f"has more than {_MOST_SITES} sites")
    ends = Counter(site.bond for _, sites in members for site in sites if site.bond.isdigit())
    for bond in (bond for bond in ends if ends[bond] != 2):
        raise ValueError(f"the bond !{bond} must have two ends")
    return Motif(members, comparison, int(count)) if comparison else Motif(members)


def _member(text: str, molecules: Mapping[str, Molecule]) -> tuple[str, tuple[Condition, ...]]:
    if not (member := _MEMBER.fullmatch(text)):
        raise ValueError('expected a pattern such as "A(s~on!1, t).B(u!1)"')
    if (name := member[1].strip()) not in molecules:
        raise ValueError(f"there is no molecule '{name}'. {suggest(name, molecules)}")
    types, conditions = molecules[name].types, []
    for part in member[2].split(",") if (member[2] or "").strip() else ():
        site = _SITE.fullmatch(part.strip())
        if not site or site[1] not in types:
            word = site[1] if site else part
            raise ValueError(f"'{name}' has no type '{word}'. {suggest(word, types)}")
        if site[2] not in (None, EITHER, *(states := types[site[1]].states)):
            raise ValueError(f"'{site[1]}' has no state '{site[2]}'. {suggest(site[2], states)}")
        conditions.append(Condition(site[1], None if site[2] == EITHER else site[2], site[3] or ""))
    return name, tuple(conditions)


def check_observables(
    observables: Mapping[str, Observable], names: list[str], molecules: Mapping[str, Molecule]
) -> None:
    for name, observable in observables.items():
        key = f"observe.observables.{name}"
        if name in RESERVED_NAMES:
            raise InputError(f"{key}: this name is taken by a column of the results")
        for species in observable.species.keys() - names:
            raise InputError(f"{key}.species: there is no '{species}'. {suggest(species, names)}")
        for kind in ("molecules", "clusters"):
            for index, text in enumerate(getattr(observable, kind)):
                try:
                    if parse_motif(text, molecules)[1:] != (">=", 1) and kind == "molecules":
                        raise ValueError("a comparison belongs with clusters")
                except ValueError as error:
                    raise InputError(complaint(f"{key}.{kind}.{index}", text, str(error))) from None
