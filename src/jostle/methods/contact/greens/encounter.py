"""The encounter test and the redraw of one pair (Prüstel & Meier-Schellersheim, section 2.2).

Gaps are in strides, sqrt(D dt). All special functions are in the tables of `Laws`.
"""

import math
from typing import Any

import numpy as np

from jostle.kernels.neighbours.lookout import SAFE_GAP
from jostle.kernels.runtime.compiler import inline, routine
from jostle.kernels.runtime.random import Stream, direction, exponential, uniform
from jostle.kernels.runtime.vector import Array, Index, Vector, dot
from jostle.kernels.space.store import NOBODY
from jostle.methods.contact.greens.state import DEEPEST_TAIL, Laws

# p_enc is below 1e-8 once the product of the two gaps exceeds this.
_OUT_OF_REACH = 18.5
# From this concentration on, von Mises laws differ only by their width.
_NARROW = 4.0


@inline
def _cell(share: float, points: int) -> tuple[np.uint64, np.uint64, float]:
    """The two points of a table's axis around a share of its length, and the second's weight."""
    along = min(share, 1 - 1e-9) * (points - 1)
    below = int(along)
    return np.uint64(below), np.uint64(below + 1), along - below


@inline
def _on_line(table: Array, share: float) -> float:
    low, high, weight = _cell(share, len(table))
    return table[low] + weight * (table[high] - table[low])


@inline
def _on_plane(table: Array, down: float, across: float) -> float:
    low, high, weight = _cell(down, len(table))
    first = _on_line(table[low], across)
    return first + weight * (_on_line(table[high], across) - first)


@inline
def _gap_share(gap: float) -> float:
    return math.sqrt(gap * (1 / SAFE_GAP))


@inline
def _quantile_share(stream: Stream) -> float:
    return math.sqrt(exponential(stream)) * (1 / DEEPEST_TAIL)


@inline
def has_met(
    laws: Laws, pair_type: Any, dimension: int, stream: Stream, before: float, after: float
) -> bool:
    """Whether a free step between two gaps has touched the partner: the radial eq. 2.30."""
    if after <= 0:
        return True
    if before * after > _OUT_OF_REACH:
        return False
    chance = math.exp(-before * after)
    if dimension == 2:
        chance *= _on_plane(laws.touching[pair_type.law], _gap_share(before), _gap_share(after))
    elif pair_type.contact < 5 * pair_type.stride:
        core = pair_type.contact / pair_type.stride
        through = math.exp(-(core + before) * (core + after))
        chance = (chance - through) / (1 - through)
    return uniform(stream) < chance


@inline
def outcome(laws: Laws, group: Any, stream: Stream, before: float) -> int:
    """The channel in which an encounter ends, or NOBODY if the pair is unbound after the step."""
    draw, share = uniform(stream), _gap_share(before)
    for index in range(group.start, group.end):
        draw -= _on_line(laws.binding[index], share)
        if draw < 0:
            return index
    return NOBODY


@inline
def released_gap(laws: Laws, channel: Index, stream: Stream) -> float:
    """A gap from which a pair in equilibrium would have reacted by `channel`."""
    return _on_line(laws.release[channel], _quantile_share(stream)) ** 2


@inline
def rebound(
    laws: Laws, pair_type: Any, dimension: int, stream: Stream, start: Vector, free: Vector
) -> Vector:
    """The separation after an encounter, in place of the `free` one.

    The free step's sideways part is kept as far as the law allows, so that the redraw does not
    undo what other neighbours have done to the two particles.
    """
    start_radius, free_radius = math.sqrt(dot(start, start)), math.sqrt(dot(free, free))
    before = _gap_share(max(start_radius - pair_type.contact, 0.0) / pair_type.stride)
    gap = _on_plane(laws.rebound[pair_type.law], before, _quantile_share(stream)) ** 2
    radius = pair_type.contact + gap * pair_type.stride
    axis = start / start_radius
    along = dot(free, axis)
    side = free - axis * along
    while dot(side, side) < 1e-20 * pair_type.stride**2:
        side = direction(stream, dimension)
        side = (side - axis * dot(side, axis)) * pair_type.stride

    # The turn is 1 - cos(angle).
    if len(laws.turning):
        turn = _tabulated_turn(laws.turning[pair_type.law], stream, before, _gap_share(gap))
    else:
        scale = start_radius / (2 * pair_type.stride**2)
        turn = _free_turn(
            dimension,
            stream,
            scale * max(free_radius - along, 0.0),
            scale * free_radius,
            scale * radius,
        )
    sideways = math.sqrt(turn * (2 - turn) / dot(side, side))
    return (axis * (1 - turn) + side * sideways) * radius


@inline
def _free_turn(dimension: int, stream: Stream, exponent: float, old: float, new: float) -> float:
    """The turn of free diffusion, whose weight is exp(-concentration * turn).

    The `exponent` of a draw at the `old` concentration is mapped to the same quantile at the `new`.
    """
    if min(old, new) > (_NARROW if dimension == 2 else 3 * _NARROW):
        return min(exponent / new, 2.0)
    if dimension == 3:
        quantile = math.expm1(-exponent) / math.expm1(-2 * old - 1e-300)
        return min(-math.log1p(min(quantile, 1.0) * math.expm1(-2 * new)) / new, 2.0)
    while True:
        turn = 1 - math.cos(math.pi * uniform(stream))
        if exponential(stream) > new * turn:
            return turn


@routine
def _tabulated_turn(table: Array, stream: Stream, before: float, after: float) -> float:
    low, high, weight = _cell(before, len(table))
    share = _quantile_share(stream)
    angle = (1 - weight) * _on_plane(table[low], after, share)
    return 1 - math.cos(angle + weight * _on_plane(table[high], after, share))
