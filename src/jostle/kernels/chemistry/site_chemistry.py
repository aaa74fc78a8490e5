"""Binding and changes of state of sites, with detailed balance. Rates are per step.

Two free sites r apart bind at the rate `bind * exp(-U(r))`, where U is the energy of the bond
that they would have, and a bond breaks at a constant rate. Nothing moves, so the two balance.

Sites are visited at random, in a Poisson process whose pace bounds their rates. So the cost follows
the number of events, and not that of pairs.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.forces.bonded import FREE, Molecules, span
from jostle.kernels.neighbours.grid import Grid, nearby
from jostle.kernels.runtime.compiler import inline, routine
from jostle.kernels.runtime.random import Stream, exponential, uniform
from jostle.kernels.runtime.references import by_reference
from jostle.kernels.runtime.vector import Array, Index, dot, load
from jostle.kernels.space.box import Box
from jostle.kernels.space.store import Store, is_vacant

ALWAYS, IF_FREE, IF_BOUND, ALLOSTERIC = range(4)
# In standard deviations of its length: beyond this a bond neither forms nor breaks.
BOND_REACH = 5.0

BOND_RULE = np.dtype(
    [("rule", np.int64), ("bind", float), ("release", float), ("stiffness", float), ("rest", float)]
)
TRANSITION = np.dtype(
    [
        ("before", np.int64),
        ("after", np.int64),
        ("rate", float),
        ("condition", np.int64),
        ("number", np.int64),  # allosteric: the site that changes,
        ("offset", np.int64),  # and how many ids further on the deciding one is
        ("first_state", np.int64),  # the states that the partner or deciding site may be in
        ("last_state", np.int64),
    ]
)


@by_reference
class SiteRules(NamedTuple):
    bonds: Array  # by two states; `rule` is FREE where there is none
    transitions: Array
    reach: Array  # by state: how far away a partner may be
    binding_pace: float  # visits to each site in a step
    transition_pace: float
    may_bind: bool


@inline
def _take_rule(sites: Any, rules: SiteRules, index: Index, partner: Index) -> None:
    """Put a bond under the rule for its states. If there is none, it can no longer break."""
    rule: Any = rules.bonds[sites[index].state, sites[partner].state]
    for one, other in ((index, partner), (partner, index)):
        site: Any = sites[one]
        site.partner, site.release = other, rule.release
        if rule.rule != FREE:
            site.rule, site.stiffness, site.rest = rule.rule, rule.stiffness, rule.rest


@inline
def _change_state(sites: Array, rules: SiteRules, stream: Stream, index: Index) -> None:
    site: Any = sites[index]
    share = uniform(stream) * rules.transition_pace
    for rule in rules.transitions:
        applies = rule.before == site.state
        if rule.condition == IF_FREE:
            applies &= site.partner == FREE
        elif rule.condition != ALWAYS:
            other = site.partner if rule.condition == IF_BOUND else index + rule.offset
            applies &= other != FREE if rule.condition == IF_BOUND else site.number == rule.number
            applies = applies and rule.first_state <= sites[other].state <= rule.last_state
        share -= rule.rate * applies
        if share < 0:
            site.state = rule.after
            if site.partner != FREE:
                _take_rule(sites, rules, index, site.partner)
            return


@inline
def _stretch(
    molecules: Molecules, box: Box, store: Store, pair: tuple[Index, Index], bond: Any
) -> float:
    """In standard deviations."""
    apart = span(molecules, box, store, pair[0], pair[1])
    return float(abs(math.sqrt(dot(apart, apart)) - bond.rest) * math.sqrt(bond.stiffness))


@inline
def _bind_or_release(
    molecules: Molecules,
    rules: SiteRules,
    box: Box,
    store: Store,
    grid: Grid,
    slack: float,
    stream: Stream,
    index: Index,
) -> None:
    sites = molecules.sites
    site: Any = sites[index]
    # Both ends of a pair are visited, so each has half of the rate.
    total, chosen, reach = 0.0, np.int64(FREE), rules.reach[site.state]
    for entry in range(
        nearby(grid, load(store.position, molecules.slot[index]), reach + slack) if reach else 0
    ):
        slot = grid.found[entry]
        other = store.id[slot]
        if other >= len(sites) or other == index or is_vacant(store, slot):
            continue
        rule = rules.bonds[site.state, sites[other].state]
        if rule.bind > 0 and (sites[other].partner == FREE or other == site.partner):
            stretch = _stretch(molecules, box, store, (index, other), rule)
            rate = 0.5 * rule.bind * math.exp(-0.5 * stretch * stretch) * (stretch < BOND_REACH)
            total += rate
            chosen = other if uniform(stream) * total < rate else chosen
    # A site with more partners than the pace allows for slows down both ways, which keeps K.
    draw = uniform(stream) * max(rules.binding_pace, total)
    if site.partner == FREE:
        if draw < total:
            _take_rule(sites, rules, index, chosen)
    elif draw < 0.5 * site.release:
        stretch = _stretch(molecules, box, store, (index, site.partner), site)
        if stretch < BOND_REACH:
            sites[site.partner].partner = FREE
            site.partner = FREE


@routine
def run_site_events(
    molecules: Molecules,
    rules: SiteRules,
    box: Box,
    store: Store,
    grid: Grid,
    slack: float,
    stream: Stream,
) -> None:
    """One step's worth. `slack` is how far a site may be from where the grid has it."""
    count, pace = len(molecules.sites), rules.binding_pace + rules.transition_pace
    left = count * pace - exponential(stream) if count * pace > 0 else 0.0
    while left > 0:
        left -= exponential(stream)
        index = int(uniform(stream) * count)
        if uniform(stream) * pace < rules.transition_pace:
            _change_state(molecules.sites, rules, stream, index)
        else:
            _bind_or_release(molecules, rules, box, store, grid, slack, stream, index)
