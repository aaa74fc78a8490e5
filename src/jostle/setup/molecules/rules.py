"""The tables of bindings and transitions. A method brings the rates; this says which applies."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jostle.kernels.chemistry.sites import (
    ALLOSTERIC,
    ALLOSTERY,
    ALWAYS,
    BOND_RULE,
    BONDS,
    IF_BOUND,
    IF_FREE,
    TRANSITION,
    TRANSITIONS,
    SiteRules,
)
from jostle.kernels.forces.bonded import FREE
from jostle.model.molecules import find_pattern
from jostle.setup.molecules.bindings import Meeting
from jostle.setup.molecules.layout import Layout
from jostle.setup.plans import Notes

_CONDITIONS = {"none": ALWAYS, "free": IF_FREE, "bound": IF_BOUND, "allosteric": ALLOSTERIC}


class Bond(NamedTuple):
    """As BOND_RULE, after its number."""

    bind: float
    rest: float
    stiffness: float
    release: float


def tabulate_rules(
    layout: Layout,
    meetings: Sequence[Meeting],
    bonds: Sequence[Mapping[int, Bond]],
    chances: Sequence[float],
    notes: Notes,
) -> SiteRules:
    """`bonds` is by rule, and by the ways in which a pair matches it. `chances`: by transition."""
    count = len(layout.states)
    table = np.zeros((count, count), BOND_RULE)
    table["rule"], ceiling = FREE, np.zeros(3)
    for pair, index in _applying(layout, meetings, notes).items():
        bond = bonds[index][meetings[index].ways[pair]]
        table[pair] = table[pair[::-1]] = index, *bond
        ceiling[BONDS] = max(ceiling[BONDS], bond.release)
    entries = sorted(_transition(layout, index, chance) for index, chance in enumerate(chances))
    places = np.array([place for place, _ in entries], np.int64)
    transitions = np.array([entry for _, entry in entries], TRANSITION)
    ceiling[:BONDS] = np.bincount(places, transitions["chance"], 2 * count).reshape(2, count).max(1)
    first = np.searchsorted(places, np.add.outer([0, count], np.arange(count + 1)))
    return SiteRules(table, transitions, first, ceiling)


def _applying(
    layout: Layout, meetings: Sequence[Meeting], notes: Notes
) -> dict[tuple[int, int], int]:
    """By two states: the first rule that matches them.

    SpringSaLaD prefers a rule that names the later state first, and so do its files here.
    """
    matches = [(pair, index) for index, one in enumerate(meetings) for pair in one.states]
    if layout.as_solver:
        matches.sort(key=lambda match: match[0][0] < match[0][1])
    applying: dict[tuple[int, int], int] = {}
    for pair, index in matches:
        if (used := applying.setdefault((max(pair), min(pair)), index)) != index:
            first, second = meetings[used].rule.label, meetings[index].rule.label
            notes.notice(f"Where both '{first}' and '{second}' match, only '{first}' applies.")
    return applying


def _transition(layout: Layout, index: int, chance: float) -> tuple[int, tuple[float, ...]]:
    """Its place by trial and state, and its fields."""
    molecules, rule = layout.model.molecules, layout.model.transitions[index]
    allosteric = rule.condition == "allosteric"
    site = find_pattern(molecules, rule.site, allosteric)
    partner = find_pattern(molecules, rule.partner or rule.site, allosteric)
    (before,), (after,) = map(layout.matching_states, (site, site._replace(state=rule.to)))
    kind, other = (
        0 if one.site is None else layout.kind_of[one.molecule, one.site] for one in (site, partner)
    )
    allowed = layout.matching_states(partner)
    place = (ALLOSTERY if allosteric else TRANSITIONS) * len(layout.states) + before
    condition = _CONDITIONS[rule.condition], kind, other - kind, allowed[0], allowed[-1]
    barred = -1 if rule.partner_bound is None else int(not rule.partner_bound)
    return place, (index, after, chance, *condition, barred)
