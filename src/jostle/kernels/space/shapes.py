"""The shapes of regions, as signed distances. All are convex."""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.runtime.compiler import inline, routine
from jostle.kernels.runtime.vector import (
    Array,
    Index,
    Vector,
    absolute,
    dot,
    greater,
    lesser,
    load,
    vector,
    vectors,
)

BLOCK, ROUND, CYLINDER, PLANE, DISK = range(5)
NOWHERE = -1

SHAPE = np.dtype(
    [
        ("kind", np.int64),
        ("radius", float),
        ("step", float),  # of a sphere that diffuses: sqrt(2 D dt)
    ]
)
WALL = np.dtype(
    [
        ("side", float),  # 1 keeps a particle inside, -1 outside, and 0 is no wall
        ("clearance", float),
        ("stiffness", float),  # in kT/length²; zero for a hard wall
        ("absorbs", np.int64),
        ("flat_within", float),  # an absorbing wall counts as flat for steps up to this length
    ]
)


class Regions(NamedTuple):
    """Empty if the model has none.

    A *home* is a species, or a species within further regions, or those regions alone.
    """

    shapes: Array
    centres: Array  # vectors
    halves: Array  # vectors: half the extent, of the spine for a round shape
    axes: Array  # vectors
    walls: Array  # by home and region
    hosts: Array  # by home: the region that it is on, or NOWHERE
    corners: Array  # vectors: two by home, around the places open to it
    tolerance: float  # a length that covers rounding


def no_regions() -> Regions:
    empty = vectors(0)
    walls, hosts = np.zeros((0, 0), WALL), np.zeros(0, np.int64)
    return Regions(np.zeros(0, SHAPE), empty, empty, empty, walls, hosts, empty, tolerance=0.0)


@routine
def distance_to(regions: Regions, region: Index, offset: Vector) -> tuple[float, Vector]:
    return inlined_distance_to(regions, region, offset)


@inline
def inlined_distance_to(regions: Regions, region: Index, offset: Vector) -> tuple[float, Vector]:
    """The signed distance of a point `offset` from the centre, and the outward normal there.

    A disk is a cylinder of no length: both of its faces are outside.
    """
    shape: Any = regions.shapes[region]
    half, axis = load(regions.halves, region), load(regions.axes, region)
    if shape.kind == PLANE:
        return -dot(offset, axis), axis * -1.0
    if shape.kind == BLOCK:
        excess = offset - greater(lesser(offset, half), 0.0 - half)
        if dot(excess, excess) > 0:
            return math.sqrt(dot(excess, excess)), excess / math.sqrt(dot(excess, excess))
        gaps = absolute(offset) - half
        face = 0 if gaps[0] >= max(gaps[1], gaps[2]) else 1 if gaps[1] >= gaps[2] else 2
        sign = math.copysign(1.0, offset[face])
        return gaps[face], vector(sign * (face == 0), sign * (face == 1), sign * (face == 2))
    along = dot(offset, axis)
    spine = dot(half, axis)
    radial = offset - axis * (min(max(along, -spine), spine) if shape.kind == ROUND else along)
    length = math.sqrt(dot(radial, radial))
    outward = radial / max(length, 1e-300)
    side = length - shape.radius
    if shape.kind == ROUND:
        return side, outward
    end, lid = abs(along) - spine, axis * math.copysign(1.0, along)
    if side > 0 and end > 0:
        rim = math.hypot(side, end)
        return rim, (outward * side + lid * end) / rim
    return (side, outward) if side > end else (end, lid)
