"""Sites, their bonds, and the rules by which both change. Nothing here knows a position.

A *kind* is one site of one species of molecule. States are numbered across all types of site.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jostle.kernels.forces.bonded import FREE
from jostle.kernels.runtime.compiler import inline
from jostle.kernels.runtime.team import count_one
from jostle.kernels.runtime.vector import Array, Index

Records: TypeAlias = Any  # an array whose fields kernels read as attributes

ALWAYS, IF_FREE, IF_BOUND, ALLOSTERIC = range(4)
# The sorts of trial that a site undergoes.
TRANSITIONS, ALLOSTERY, BONDS = range(3)

# `release` is the chance, or the rate, with which a bond breaks in a step.
_BOND = [("rest", float), ("stiffness", float), ("release", float)]
SITE = np.dtype([(name, np.int32) for name in ("kind", "state", "partner", "rule")] + _BOND)
BOND_RULE = np.dtype([("rule", np.int64), ("bind", float), *_BOND])
TRANSITION = np.dtype(
    [
        ("rule", np.int64),
        ("to", np.int64),
        ("chance", float),
        ("condition", np.int64),
        ("kind", np.int64),  # allosteric rules: the site that changes,
        ("offset", np.int64),  # and how far on the deciding one is stored
        ("first_state", np.int64),  # the states that the partner or deciding site may be in
        ("last_state", np.int64),
        ("barred", np.int64),  # 1 if the deciding site must not be bound, 0 if not free, or else -1
    ]
)


BOND_EVENT = np.dtype(
    [("time", float), *((name, np.int32) for name in ("rule", "is_formed", "first", "second"))]
)


class SiteRules(NamedTuple):
    bonds: Array  # by two states; `rule` is FREE where there is none
    transitions: Array  # sorted by trial, then by the state that they leave
    first_transition: Array  # by trial and state, and one more
    ceiling: Array  # by trial: the highest chance, or rate, that any site has of an event


class Tallies(NamedTuple):
    """Events so far, by species of molecule or by rule."""

    created: Array
    decayed: Array
    bound: Array
    released: Array
    changed: Array
    log: Records  # of bonds that form or break; no rows if those are not recorded
    logged: Array  # how many rows are in use, and how many of those have their time

    @property
    def counters(self) -> tuple[Array, ...]:
        return self[:-2]


@inline
def _log(sites: Records, tallies: Tallies, site: Index, is_formed: bool) -> None:
    if len(tallies.log):
        row = tallies.log[min(count_one(tallies.logged, 0), len(tallies.log) - 1)]
        row.rule, row.is_formed = sites[site].rule, is_formed
        row.first, row.second = site, sites[site].partner


@inline
def stamp(tallies: Tallies, time: float) -> bool:
    """Give the latest rows of the log their time. Says whether it must be emptied."""
    for row in range(tallies.logged[1], min(tallies.logged[0], len(tallies.log))):
        tallies.log[row].time = time
    tallies.logged[1] = tallies.logged[0]
    return bool(2 * tallies.logged[0] > len(tallies.log))


@inline
def _apply_bond_rule(sites: Records, rules: SiteRules, site: Index) -> None:
    """Look a bond up by its states. Without a rule it keeps its name and length, and holds."""
    partner = sites[site].partner
    entry = rules.bonds[sites[site].state, sites[partner].state]
    for end in (sites[site], sites[partner]):
        end.release = entry.release
        if entry.rule != FREE:
            end.rule, end.rest, end.stiffness = entry.rule, entry.rest, entry.stiffness


@inline
def bind(sites: Records, rules: SiteRules, tallies: Tallies, first: Index, second: Index) -> None:
    """Any thread may do this, for sites of its own."""
    sites[first].partner, sites[second].partner = second, first
    _apply_bond_rule(sites, rules, first)
    count_one(tallies.bound, np.int64(sites[first].rule))
    _log(sites, tallies, first, True)


@inline
def release(sites: Records, tallies: Tallies, site: Index) -> None:
    tallies.released[sites[site].rule] += 1
    _log(sites, tallies, site, False)
    sites[sites[site].partner].partner = FREE
    sites[site].partner = FREE


@inline
def _applies(sites: Records, transition: Any, site: int) -> bool:
    other: Index = np.int64(sites[site].partner)
    if transition.condition <= IF_FREE:
        return bool(transition.condition == ALWAYS or other == FREE)
    if transition.condition == ALLOSTERIC:
        other = site + transition.offset if sites[site].kind == transition.kind else FREE
        if other != FREE and (sites[other].partner != FREE) == transition.barred:
            return False
    return bool(
        other != FREE and transition.first_state <= sites[other].state <= transition.last_state
    )


@inline
def try_transitions(
    sites: Records,
    rules: SiteRules,
    tallies: Tallies,
    trial: int,
    site: int,
    draw: float,
    in_turn: bool,
) -> bool:
    """`draw` is uniform below the trial's ceiling. Says whether the site has changed.

    `in_turn`, a rule has its chance only if none before it has fired. Otherwise they compete.
    """
    first, unfired = rules.first_transition[trial], 1.0
    for index in range(first[sites[site].state], first[sites[site].state + 1]):
        transition = rules.transitions[index]
        if _applies(sites, transition, site):
            draw -= unfired * transition.chance
            unfired *= 1 - transition.chance * in_turn
            if draw < 0:
                sites[site].state = transition.to
                tallies.changed[transition.rule] += 1
                if sites[site].partner != FREE:
                    _apply_bond_rule(sites, rules, site)
                return True
    return False
