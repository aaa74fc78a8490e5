"""The spring sub-steps, which are most of the work of a step.

Sites are stored along the chains of their molecules, so most links join neighbours in memory, and
eight of them are worked out at once. Single precision is enough for that, since only the small
shifts from the start of the sub-steps are held in it.
"""

import numpy as np
from numpy import float32

from jostle.kernels.compiler import inline, routine
from jostle.kernels.vector import Array
from jostle.methods.springs.state import NONE, Sites, Springs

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


@routine
def _list_bonds(sites: Sites, springs: Springs, clock: Array) -> None:
    count = clock[0].links
    for site in range(len(sites.records)):
        record = sites.records[site]
        if record.partner > site:
            spring = springs.cross[count]
            spring.first, spring.second, spring.length = site, record.partner, record.length
            count += 1
    clock[0].springs = count


@routine
def _begin(sites: Sites, springs: Springs, crossing: int) -> None:
    position = sites.position
    for axis in range(3):
        along, span, shift = position[axis], springs.span[axis], springs.shift[axis]
        for site in range(len(springs.length)):
            span[site] = along[site + 1] - along[site]
            shift[site] = 0
        for walls, relative in ((sites.low, springs.low), (sites.high, springs.high)):
            wall, gap = walls[axis], relative[axis]
            for site in range(len(springs.length)):
                gap[site] = wall[site] - along[site]
    for index in range(crossing):
        spring = springs.cross[index]
        spring.span_x = position[0, spring.second] - position[0, spring.first]
        spring.span_y = position[1, spring.second] - position[1, spring.first]
        spring.span_z = position[2, spring.second] - position[2, spring.first]


@inline
def _strain(x: float32, y: float32, z: float32, length: float32) -> float32:
    """A spring's stretch over its present length."""
    return float32(1) - length / np.sqrt(x * x + y * y + z * z + _TINY)


@inline
def _pull_chains(springs: Springs) -> None:
    span_x, span_y, span_z = springs.span[0], springs.span[1], springs.span[2]
    shift_x, shift_y, shift_z = springs.shift[0], springs.shift[1], springs.shift[2]
    pull_x, pull_y, pull_z = springs.pull[0], springs.pull[1], springs.pull[2]
    length, weight = springs.length, springs.weight
    for site in range(len(length)):
        x = span_x[site] + (shift_x[site + 1] - shift_x[site])
        y = span_y[site] + (shift_y[site + 1] - shift_y[site])
        z = span_z[site] + (shift_z[site + 1] - shift_z[site])
        strain = weight[site] * _strain(x, y, z, length[site])
        pull_x[site + 1], pull_y[site + 1], pull_z[site + 1] = strain * x, strain * y, strain * z


@inline
def _pull_across(springs: Springs, crossing: int, moved: Array) -> None:
    """Work out the other springs, all of them first, and then add their effect to `moved`."""
    shift, mobility = springs.shift, springs.mobility
    for index in range(crossing):
        spring = springs.cross[index]
        x = spring.span_x + (shift[0, spring.second] - shift[0, spring.first])
        y = spring.span_y + (shift[1, spring.second] - shift[1, spring.first])
        z = spring.span_z + (shift[2, spring.second] - shift[2, spring.first])
        strain = _strain(x, y, z, spring.length)
        spring.pull_x, spring.pull_y, spring.pull_z = strain * x, strain * y, strain * z
    for index in range(crossing):
        spring = springs.cross[index]
        first, second = spring.first, spring.second
        x, y, z = spring.pull_x, spring.pull_y, spring.pull_z
        moved[0, first] += mobility[0, first] * x
        moved[1, first] += mobility[0, first] * y
        moved[2, first] += mobility[2, first] * z
        moved[0, second] -= mobility[0, second] * x
        moved[1, second] -= mobility[0, second] * y
        moved[2, second] -= mobility[2, second] * z


@routine
def relax(sites: Sites, springs: Springs, clock: Array) -> None:
    """Take the noise-free sub-steps, and leave the drift for the next step."""
    if clock[0].springs == NONE:
        _list_bonds(sites, springs, clock)
        sites.drift[:] = 0
    crossing, padded = clock[0].springs, len(springs.length)
    if crossing == 0 and not springs.chained:
        return
    _begin(sites, springs, crossing)
    for sub_step in range(springs.sub_steps + 1):
        if springs.chained:
            _pull_chains(springs)
        if sub_step == springs.sub_steps:
            break
        _pull_across(springs, crossing, springs.shift)
        for axis in range(3):
            shift, pull, mobility = springs.shift[axis], springs.pull[axis], springs.mobility[axis]
            low, high = springs.low[axis], springs.high[axis]
            for site in range(padded):
                free = shift[site] + mobility[site] * (pull[site + 1] - pull[site])
                shift[site] = between_walls(free, low[site], high[site])
    for axis in range(3):
        drift, pull, mobility = sites.drift[axis], springs.pull[axis], springs.mobility[axis]
        for site in range(padded):
            drift[site] = mobility[site] * (pull[site + 1] - pull[site])
        along, shift = sites.position[axis], springs.shift[axis]
        low, high = sites.low[axis], sites.high[axis]
        for site in range(padded):
            along[site] = smaller(larger(along[site] + shift[site], low[site]), high[site])
    _pull_across(springs, crossing, sites.drift)
