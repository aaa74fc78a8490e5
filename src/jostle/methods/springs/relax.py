"""The spring sub-steps, which are most of the work of a step.

Sites are stored along the chains of their molecules, so most links join neighbours in memory, and
eight of them are worked out at once. Single precision is enough for that, since only the small
shifts from the start of the sub-steps are held in it.

A thread writes only to its own stretch of sites. A spring between two stretches is worked out by
both threads, each from its own end.
"""

from typing import Any

import numpy as np
from numpy import float32

from jostle.kernels.compiler import inline, routine
from jostle.kernels.team import Team, agree, meet, share
from jostle.kernels.vector import Array, Index
from jostle.methods.springs.state import LANES, NONE, Sites, Springs

_TINY = float32(1e-36)


@inline
def larger(first: float, second: float) -> float:
    """Unlike `max`, one SIMD instruction."""
    return first if first > second else second


@inline
def smaller(first: float, second: float) -> float:
    return first if first < second else second


@inline
def between_walls(value: float, low: float, high: float) -> float:
    """Mirrored at each wall, and stopped where the gap is too narrow for that."""
    value = larger(value, low + (low - value))
    return larger(smaller(value, high + (high - value)), low)


@inline
def _own_sites(springs: Springs, team: Team) -> tuple[int, int]:
    first, last = share(team, len(springs.length) // LANES)
    return first * LANES, last * LANES


@inline
def _enter(
    springs: Springs, spring: Any, own: Index, other: Index, length: float, mutual: bool
) -> None:
    spring.first, spring.second, spring.length = own, other, length
    spring.answering = other if mutual else own
    spring.first_flat, spring.first_up = springs.mobility[0, own], springs.mobility[2, own]
    spring.second_flat = springs.mobility[0, other] if mutual else 0
    spring.second_up = springs.mobility[2, other] if mutual else 0


@routine
def list_links(springs: Springs, team: Team, crossing: Array) -> int:
    """List the links of this thread's sites that are not along a chain, and say how many."""
    (first, last), count = _own_sites(springs, team), 0
    for link in springs.links:
        own, other = (link.first, link.second) if link.first >= first else (link.second, link.first)
        if first <= own < last:
            _enter(springs, crossing[count], own, other, link.length, first <= other < last)
            count += 1
    return count


@routine
def list_bonds(sites: Sites, springs: Springs, team: Team, crossing: Array, count: int) -> int:
    """Add the bonds of this thread's sites to the first `count` springs."""
    first, last = _own_sites(springs, team)
    for site in range(first, min(last, len(sites.records))):
        record = sites.records[np.uint64(site)]
        if (record.partner != NONE) & ((record.partner > site) | (record.partner < first)):
            mutual = first <= record.partner < last
            _enter(springs, crossing[count], site, record.partner, record.length, mutual)
            count += 1
    for axis in range(3):
        sites.drift[axis, first:last] = 0
    return count


@inline
def _begin(sites: Sites, springs: Springs, first: int, count: int, crossing: Array) -> None:
    position = sites.position
    for axis in range(3):
        along, span = position[axis, first:], springs.span[axis, first:]
        shift = springs.shift[axis, first:]
        for site in range(count):
            span[site] = along[site + 1] - along[site]
            shift[site] = 0
        for walls, relative in ((sites.low, springs.low), (sites.high, springs.high)):
            wall, gap = walls[axis, first:], relative[axis, first:]
            for site in range(count):
                gap[site] = wall[site] - along[site]
    for spring in crossing:
        spring.span_x = position[0, spring.second] - position[0, spring.first]
        spring.span_y = position[1, spring.second] - position[1, spring.first]
        spring.span_z = position[2, spring.second] - position[2, spring.first]


@inline
def _strain(x: float32, y: float32, z: float32, length: float32) -> float32:
    """A spring's stretch over its present length."""
    return float32(1) - length / np.sqrt(x * x + y * y + z * z + _TINY)


@inline
def _pull_chains(springs: Springs, first: int, count: int) -> None:
    span, shift, pull = springs.span, springs.shift, springs.pull
    span_x, span_y, span_z = span[0, first:], span[1, first:], span[2, first:]
    shift_x, shift_y, shift_z = shift[0, first:], shift[1, first:], shift[2, first:]
    pull_x, pull_y, pull_z = pull[0, first:], pull[1, first:], pull[2, first:]
    length, weight = springs.length[first:], springs.weight[first:]
    for site in range(count):
        x = span_x[site] + (shift_x[site + 1] - shift_x[site])
        y = span_y[site] + (shift_y[site + 1] - shift_y[site])
        z = span_z[site] + (shift_z[site + 1] - shift_z[site])
        strain = weight[site] * _strain(x, y, z, length[site])
        pull_x[site + 1], pull_y[site + 1], pull_z[site + 1] = strain * x, strain * y, strain * z


@inline
def _pull_across(shift: Array, crossing: Array) -> None:
    for spring in crossing:
        x = spring.span_x + (shift[0, spring.second] - shift[0, spring.first])
        y = spring.span_y + (shift[1, spring.second] - shift[1, spring.first])
        z = spring.span_z + (shift[2, spring.second] - shift[2, spring.first])
        strain = _strain(x, y, z, spring.length)
        spring.pull_x, spring.pull_y, spring.pull_z = strain * x, strain * y, strain * z


@inline
def _yield_across(moved: Array, crossing: Array) -> None:
    for spring in crossing:
        first, second = spring.first, spring.answering
        x, y, z = spring.pull_x, spring.pull_y, spring.pull_z
        moved[0, first] += spring.first_flat * x
        moved[1, first] += spring.first_flat * y
        moved[2, first] += spring.first_up * z
        moved[0, second] -= spring.second_flat * x
        moved[1, second] -= spring.second_flat * y
        moved[2, second] -= spring.second_up * z


@routine
def relax(sites: Sites, springs: Springs, team: Team, crossing: Array) -> None:
    """With all threads: take the noise-free sub-steps, and leave the drift for the next step."""
    if not agree(team, len(crossing) > 0 or springs.chained):
        return
    first, last = _own_sites(springs, team)
    count = last - first
    _begin(sites, springs, first, count, crossing)
    for sub_step in range(springs.sub_steps + 1):
        meet(team)
        if springs.chained:
            _pull_chains(springs, first, count)
        _pull_across(springs.shift, crossing)
        meet(team)
        if sub_step == springs.sub_steps:
            break
        _yield_across(springs.shift, crossing)
        for axis in range(3):
            shift, pull = springs.shift[axis, first:], springs.pull[axis, first:]
            low, high = springs.low[axis, first:], springs.high[axis, first:]
            mobility = springs.mobility[axis, first:]
            for site in range(count):
                free = shift[site] + mobility[site] * (pull[site + 1] - pull[site])
                shift[site] = between_walls(free, low[site], high[site])
    for axis in range(3):
        drift, pull = sites.drift[axis, first:], springs.pull[axis, first:]
        mobility = springs.mobility[axis, first:]
        for site in range(count):
            drift[site] = mobility[site] * (pull[site + 1] - pull[site])
        along, shift = sites.position[axis, first:], springs.shift[axis, first:]
        low, high = sites.low[axis, first:], sites.high[axis, first:]
        for site in range(count):
            along[site] = smaller(larger(along[site] + shift[site], low[site]), high[site])
    _yield_across(sites.drift, crossing)
