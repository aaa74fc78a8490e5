"""Coarse positions, with which a pair list tests eight distances at a time.

A coarse position is four 16-bit integers, kept in the bits of one float64: x, y, z and a length.
Integers wrap around, so space is folded, and periodic images cost nothing. Folding never lengthens
a distance. Rounding changes it by at most `ERROR` units, which callers allow for. So a test may
pass a pair that is too far apart, and never fails one that is in range.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types

from jostle.kernels.runtime.compiler import inline, instructions
from jostle.kernels.runtime.vector import VECTOR, Vector, pack, vector
from jostle.kernels.space.box import Box

# On each axis: half a unit from the two positions, half from the weight, and one from its product.
ERROR = 3.5
# The least length of a fold, over the longest range.
_FOLD = 8.0
_WRAP = 65536.0
# Adding this leaves a number's nearest integer in its lowest bits.
_ROUNDER = 1.5 * 2.0**52
_SHORTS, _INTS = ir.IntType(16), ir.IntType(32)


def _lanes(kind: Any, count: int) -> Any:
    return ir.VectorType(kind, count)


def _picked(builder: Any, first: Any, second: Any, picks: range) -> Any:
    return builder.shuffle_vector(first, second, _lanes(_INTS, len(picks))(list(picks)))


@instructions(types.float64(VECTOR))
def _low_bits(builder: Any, value: Any) -> Any:
    whole = builder.bitcast(value, _lanes(ir.IntType(64), 4))
    return builder.bitcast(builder.trunc(whole, _lanes(_SHORTS, 4)), ir.DoubleType())


@inline
def folding(box: Box, longest: float) -> tuple[float, Vector, float]:
    """For ranges up to `longest`: the unit, the scale for `coarsen`, the weights for `within`."""
    least = _FOLD * longest
    x, y, z = _fold(box, 0, least), _fold(box, 1, least), _fold(box, 2, least)
    span = max(x, y, z, least)
    weights = pack(x, y, z, span) * ((_WRAP / 2 - 1) / span) - 0.499
    return 2 * span / _WRAP, vector(_WRAP / x, _WRAP / y, _WRAP / z), _low_bits(weights + _ROUNDER)


@inline
def _fold(box: Box, axis: int, least: float) -> float:
    period = box.period[axis]
    return period / max(np.floor(period / least), 1.0) if period > 0 else least


@inline
def offset_for(length: float) -> Vector:
    """The offset with which `coarsen` attaches a length, in whole units."""
    return pack(0.0, 0.0, 0.0, 2 * length) + _ROUNDER


@inline
def coarsen(point: Vector, scale: Vector, offset: Vector) -> float:
    return _low_bits(point * scale + offset)


@inline
def without_length(coarse: float) -> float:
    return np.int64(np.float64(coarse).view(np.int64) & (2**48 - 1)).view(np.float64)


@inline
def with_negative_length(coarse: float) -> float:
    """From this position, a gap's length is the sum of two lengths, and not their difference."""
    bits = np.float64(coarse).view(np.int64)
    return np.int64(bits - 2 * (bits & -(2**48))).view(np.float64)


@instructions(VECTOR(VECTOR, VECTOR))
def gaps(builder: Any, starts: Any, ends: Any) -> Any:
    """Four coarse positions less four others."""
    start, end = (builder.bitcast(value, _lanes(_SHORTS, 16)) for value in (starts, ends))
    return builder.bitcast(builder.sub(end, start), starts.type)


@instructions(types.int64(VECTOR, VECTOR, VECTOR, VECTOR))
def within(builder: Any, front: Any, back: Any, weights: Any, limits: Any) -> Any:
    """A mask of the eight gaps for which x² + y² + z² − length² is below its limit.

    `weights` has those of `folding` in each lane, and `limits` holds eight int32.
    """
    shorts, wide = _lanes(_SHORTS, 16), _lanes(_INTS, 16)

    def widened(value: Any) -> Any:
        return builder.sext(builder.bitcast(value, shorts), wide)

    def neighbours_added(first: Any, second: Any, count: int) -> Any:
        halves = (_picked(builder, first, second, range(odd, 2 * count, 2)) for odd in (0, 1))
        return builder.add(*halves)

    sums = []
    for gap in (front, back):
        product = builder.mul(widened(gap), widened(weights))
        units = builder.trunc(builder.lshr(product, wide([16] * 16)), shorts)
        signed = builder.mul(units, shorts([1, 1, 1, -1] * 4))
        squares = builder.mul(widened(units), widened(signed))
        sums.append(neighbours_added(squares, squares, 8))
    limit = builder.bitcast(limits, _lanes(_INTS, 8))
    below = builder.icmp_signed("<", neighbours_added(sums[0], sums[1], 8), limit)
    return builder.zext(builder.bitcast(below, ir.IntType(8)), ir.IntType(64))
