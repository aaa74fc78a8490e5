"""Binding and changes of state of sites, with detailed balance. Rates are per step.

Two free sites r apart bind at the rate `bind * exp(-U(r))`, where U is the energy of the bond
that they would have, and a bond breaks at a constant rate. Nothing moves, so the two balance.

Sites are visited at random, in a Poisson process whose pace bounds their rates. So the cost follows
the number of events, and not that of pairs.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.chemistry.sites import (
    ALLOSTERY,
    BONDS,
    TRANSITIONS,
    SiteRules,
    Tallies,
    bind,
    release,
    try_transitions,
)
from jostle.kernels.forces.bonded import FREE, Molecules, span
from jostle.kernels.neighbours.grid import Grid, nearby
from jostle.kernels.runtime.compiler import inline, shared
from jostle.kernels.runtime.random import Stream, exponential, uniform
from jostle.kernels.runtime.vector import Array, Vector, dot, load
from jostle.kernels.space.box import Box
from jostle.kernels.space.store import NO_SITE, Store

# In standard deviations of its length: beyond this a bond neither forms nor breaks.
BOND_REACH = 5.0


class Structure(NamedTuple):
    """The molecules of one replicate."""

    molecules: Molecules
    rules: SiteRules
    reach: Array  # by state: how far away a partner may be
    tallies: Tallies


@inline
def _stretch(apart: Vector, bond: Any) -> float:
    """In standard deviations."""
    return float(abs(math.sqrt(dot(apart, apart)) - bond.rest) * math.sqrt(bond.stiffness))


@inline
def _bind_or_release(
    structure: Structure, box: Box, store: Store, grid: Grid, slack: float, stream: Stream, own: int
) -> None:
    molecules, rules, sites = structure.molecules, structure.rules, structure.molecules.sites
    site: Any = sites[own]
    chance = uniform(stream)
    if site.partner != FREE and chance * rules.ceiling[BONDS] >= 0.5 * site.release:
        return  # whatever the search below would find
    # Both ends of a pair are visited, so each has half of the rate.
    total, chosen, reach = 0.0, np.int64(FREE), structure.reach[site.state]
    point = load(store.position, molecules.slot[own])
    for entry in range(nearby(grid, point, reach + slack) if reach else 0):
        other = np.int64(store.site[grid.found[entry]])
        if (other == NO_SITE) | (other == own):
            continue
        rule = rules.bonds[site.state, sites[other].state]
        if rule.bind > 0 and (sites[other].partner == FREE or other == site.partner):
            stretch = _stretch(span(molecules, box, store, own, other), rule)
            rate = 0.5 * rule.bind * math.exp(-0.5 * stretch * stretch) * (stretch < BOND_REACH)
            total += rate
            chosen = other if uniform(stream) * total < rate else chosen
    # A site with more partners than the pace allows for slows down both ways, which keeps K.
    draw = chance * max(rules.ceiling[BONDS], total)
    if site.partner == FREE:
        if draw < total:
            bind(sites, rules, structure.tallies, own, chosen)
    elif draw < 0.5 * site.release:
        apart = span(molecules, box, store, own, np.int64(site.partner))
        if _stretch(apart, site) < BOND_REACH:
            release(sites, structure.tallies, own)


@shared
def run_site_events(
    structure: Structure, box: Box, store: Store, grid: Grid, slack: float, stream: Stream
) -> None:
    """One step's worth. `slack` is how far a site may be from where the grid has it."""
    sites, rules, ceiling = structure.molecules.sites, structure.rules, structure.rules.ceiling
    pace = ceiling[TRANSITIONS] + ceiling[ALLOSTERY] + ceiling[BONDS]
    left = len(sites) * pace - exponential(stream) if len(sites) * pace > 0 else 0.0
    while left > 0:
        left -= exponential(stream)
        site, draw, trial = int(uniform(stream) * len(sites)), uniform(stream) * pace, TRANSITIONS
        while trial < BONDS and draw >= ceiling[trial]:
            draw, trial = draw - ceiling[trial], trial + 1
        if trial == BONDS:
            _bind_or_release(structure, box, store, grid, slack, stream, site)
        else:
            try_transitions(sites, rules, structure.tallies, trial, site, draw, False)
