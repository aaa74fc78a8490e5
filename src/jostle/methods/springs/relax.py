"""The spring sub-steps, which are most of the work of a step.

Sites are stored along the chains of their molecules, so most links join neighbours in memory, and
eight of them are worked out at once. Single precision is enough for that, since only the small
shifts from the start of the sub-steps are held in it.

A thread writes only to its own stretch of sites. A spring between two stretches is worked out by
both threads, each from its own end.
"""

from typing import Any

import numpy as np
from numpy import float32, int32

from jostle.kernels.forces.bonded import FREE
from jostle.kernels.runtime.compiler import inline, routine
from jostle.kernels.runtime.team import Team, all_max, barrier, share
from jostle.kernels.runtime.vector import Array, Index, lowest_bit, on_stack, vector
from jostle.kernels.space.box import Box, separation
from jostle.methods.springs.state import CACHED_SITES, LANES, Sites, Springs

_TINY = float32(1e-36)
# Chains go through two loops in blocks, whose pulls stay in the nearest cache.
_BLOCK, _AHEAD = 256, 16
_PULLS = _AHEAD + _BLOCK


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
def any_outside(values: Array, count: int, low: float, high: float) -> bool:
    outside = False
    for index in range(count):
        outside |= (values[index] <= low) | (values[index] >= high)
    return outside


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
    spring.first_flat, spring.first_up = springs.mobility[0, own], springs.mobility[-1, own]
    spring.second_flat = springs.mobility[0, other] if mutual else 0
    spring.second_up = springs.mobility[-1, other] if mutual else 0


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
        if (record.partner != FREE) & ((record.partner > site) | (record.partner < first)):
            mutual = first <= record.partner < last
            _enter(springs, crossing[count], site, record.partner, record.rest, mutual)
            count += 1
    # Without any spring, nothing else would clear the drift of the last bond.
    for axis in range(0 if springs.chained else 3):
        sites.drift[axis, first:last] = 0
    return count


@inline
def _begin(
    sites: Sites, springs: Springs, box: Box, first: int, count: int, crossing: Array
) -> None:
    position = sites.position
    for axis in range(3):
        along, span = position[axis, first:], springs.span[axis, first:]
        shift = springs.shift[0, axis, first:]
        for site in range(count):
            span[site] = along[site + 1] - along[site]
            shift[site] = 0
    # A molecule is never wrapped, but a bond may be to any image of its partner.
    for spring in crossing:
        one, two = spring.first, spring.second
        start = vector(position[0, one], position[1, one], position[2, one])
        apart = separation(box, start, vector(position[0, two], position[1, two], position[2, two]))
        spring.span_x, spring.span_y, spring.span_z = apart[0], apart[1], apart[2]


@inline
def _list_near_walls(sites: Sites, first: int, last: int, margin: float, room: Array) -> int:
    count, last = 0, min(last, len(sites.records))
    for axis in range(3):
        # Twice the margin leaves room for rounding.
        lowest, highest = sites.clear[axis, 0] + 2 * margin, sites.clear[axis, 1] - 2 * margin
        for block in range(first, last, LANES):
            along, mask = sites.position[axis, block:], 0
            if len(sites.records) > CACHED_SITES and not any_outside(along, LANES, lowest, highest):
                continue
            low, high = sites.low[axis, block:], sites.high[axis, block:]
            for site in range(LANES):
                gap = smaller(along[site] - low[site], high[site] - along[site])
                mask |= (gap <= margin) << site
            mask &= (1 << min(LANES, last - block)) - 1
            while mask:
                entry, site = room[np.uint64(count)], lowest_bit(mask)
                entry.axis, entry.site = axis, block + site
                entry.low, entry.high = low[site] - along[site], high[site] - along[site]
                count += 1
                mask &= mask - 1
    return count


@inline
def _strain(x: float32, y: float32, z: float32, length: float32) -> float32:
    """A spring's stretch over its present length."""
    return float32(1) - length / np.sqrt(x * x + y * y + z * z + _TINY)


@inline
def _size_bits(value: float32) -> int32:
    """These sort like absolute values, and a maximum over integers vectorises."""
    return int32(float32(value).view(int32) & int32(0x7FFFFFFF))


@inline
def _pull_chains(
    springs: Springs, old: Array, new: Array, kept: float32, first: int, last: int
) -> int32:
    """new = kept * old + what the chains add. Returns the `_size_bits` of the largest in `old`."""
    # The link after a site has its pull at _AHEAD + site, so the one before is just below.
    pull_x, pull_y = on_stack(_PULLS, float32), on_stack(_PULLS, float32)
    pull_z = on_stack(_PULLS, float32)
    for pull in (pull_x, pull_y, pull_z):
        pull[: _AHEAD if springs.chained else _PULLS] = 0
    # A stretch needs the pull of the link that enters it.
    start, largest = max(first - LANES, 0), int32(0)
    while start < last:
        count = LANES if start < first else min(_BLOCK, last - start)
        old_x, old_y, old_z = old[0, start:], old[1, start:], old[2, start:]
        # Slices of their own, or the compiler would shuffle lanes where loading is cheaper.
        next_x, next_y, next_z = old[0, start + 1 :], old[1, start + 1 :], old[2, start + 1 :]
        span, length = springs.span, springs.length[start:]
        span_x, span_y, span_z = span[0, start:], span[1, start:], span[2, start:]
        for site in range(count if springs.chained else 0):
            x = span_x[site] + (next_x[site] - old_x[site])
            y = span_y[site] + (next_y[site] - old_y[site])
            z = span_z[site] + (next_z[site] - old_z[site])
            strain = _strain(x, y, z, length[site]) if length[site] > 0 else float32(0)
            pull_x[_AHEAD + site], pull_y[_AHEAD + site] = strain * x, strain * y
            pull_z[_AHEAD + site] = strain * z
        for axis, pull in enumerate((pull_x, pull_y, pull_z)):
            before, after = old[axis, start:], new[axis, start:]
            mobility = springs.mobility[-(axis >> 1), start:]
            for site in range(count if start >= first else 0):
                size = _size_bits(before[site])
                largest = size if size > largest else largest
                force = pull[_AHEAD + site] - pull[_AHEAD - 1 + site]
                after[site] = kept * before[site] + mobility[site] * force
            pull[_AHEAD - 1] = pull[_AHEAD - 1 + count]
        start += count
    return largest


@inline
def _pull_across(old: Array, new: Array, crossing: Array) -> None:
    for spring in crossing:
        first, second = spring.first, spring.answering
        x = spring.span_x + (old[0, spring.second] - old[0, first])
        y = spring.span_y + (old[1, spring.second] - old[1, first])
        z = spring.span_z + (old[2, spring.second] - old[2, first])
        strain = _strain(x, y, z, spring.length)
        x, y, z = strain * x, strain * y, strain * z
        new[0, first] += spring.first_flat * x
        new[1, first] += spring.first_flat * y
        new[2, first] += spring.first_up * z
        new[0, second] -= spring.second_flat * x
        new[1, second] -= spring.second_flat * y
        new[2, second] -= spring.second_up * z


@inline
def _take_sub_steps(
    sites: Sites, springs: Springs, team: Team, crossing: Array, near_walls: Array
) -> float:
    """One more than `sub_steps`, which gives the drift. Returns the largest shift of any site."""
    (first, last), largest = _own_sites(springs, team), 0
    for sub_step in range(springs.sub_steps + 1):
        barrier(team)
        moving, old = sub_step < springs.sub_steps, springs.shift[sub_step & 1]
        new = springs.shift[~sub_step & 1] if moving else sites.drift
        size = int(_pull_chains(springs, old, new, float32(moving), first, last))
        largest = max(largest, size)
        _pull_across(old, new, crossing)
        for near in near_walls[: len(near_walls) * moving]:
            new[near.axis, near.site] = between_walls(
                new[near.axis, near.site], near.low, near.high
            )
    return float(int32(all_max(team, largest)).view(float32))


@routine
def relax(
    sites: Sites,
    springs: Springs,
    box: Box,
    team: Team,
    crossing: Array,
    room: Array,
    margin: float,
) -> float:
    """With all threads: take the noise-free sub-steps, and leave the drift for the next step.

    Only sites within `margin` of a wall are tested against it. If any site went further than that,
    all is done again, so the margin has no effect on the result. Returns one for the next step.
    """
    if not all_max(team, len(crossing) > 0 or springs.chained):
        return margin
    first, last = _own_sites(springs, team)
    while True:
        _begin(sites, springs, box, first, last - first, crossing)
        near_walls = room[: _list_near_walls(sites, first, last, margin, room)]
        furthest = _take_sub_steps(sites, springs, team, crossing, near_walls)
        if not furthest > margin:
            break
        margin = 2 * furthest
    for axis in range(3):
        along = sites.position[axis, first:]
        shift = springs.shift[springs.sub_steps & 1, axis, first:]
        for site in range(last - first):
            along[site] += shift[site]
    # Rounding must not take a site through its wall.
    for near in near_walls:
        place = near.axis, near.site
        sites.position[place] = smaller(
            larger(sites.position[place], sites.low[place]), sites.high[place]
        )
    return max(1.2 * furthest, 0.99 * margin)
