"""The tables of regions, and the signed distances of the simple shapes, which are convex."""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.runtime.compiler import inline, routine
from jostle.kernels.runtime.vector import (
    Array,
    Index,
    Records,
    Vector,
    absolute,
    dot,
    greater,
    lesser,
    load,
    vector,
    vectors,
)
from jostle.kernels.space.meshes import Meshes, no_meshes
from jostle.kernels.space.panels import Panels, no_panels

BLOCK, ROUND, CYLINDER, PLANE, DISK, MESH, COMBINED, PANELS, VISIBLE = range(9)
NOWHERE = -1
INSIDE, OUTSIDE = 1.0, -1.0
# In tolerances: a point this far from a surface is clearly on one side of it.
CLEAR = 3.0

SHAPE = np.dtype(
    [
        ("kind", np.int64),
        ("radius", float),
        ("step", float),  # of a sphere that diffuses: sqrt(2 D dt)
        ("first", np.int64),  # its mesh, set of panels or view; or its terms from here
        ("last", np.int64),  # to just before here
        ("has_sides", np.int64),
        ("carries", np.int64),  # whether any species is on it
        ("is_barrier", np.int64),  # to any species
        ("detail", float),  # a length over which it hardly changes
    ]
)
# A combination, as a program for a stack of signed distances. Either push a region's, times
# `sign`; or, for NOWHERE, keep the greater of the last two (1) or the lesser (-1).
TERM = np.dtype([("region", np.int64), ("sign", float)])
DEEPEST_STACK = 16
WALL = np.dtype(
    [
        ("side", float),  # 1 keeps a particle inside, -1 outside, and 0 is no wall
        ("clearance", float),
        ("stiffness", float),  # in kT/length²; zero for a hard wall
        ("absorbs", np.int64),
        ("flat_within", float),  # an absorbing wall counts as flat for steps up to this length
        ("partitions", np.int64),  # whether it reflects from both sides
        ("is_barrier", np.int64),  # whether it is a hard wall, or may react on contact
    ]
)
HOME = np.dtype(
    [
        ("barriers", np.int64),
        ("is_absorbed", np.int64),
        ("is_special", np.int64),  # whether it is absorbed, or may leave its surface
        ("is_tracked", np.int64),  # whether its crossings are logged
        ("first_contact", np.int64),
        ("last_contact", np.int64),
        ("chance", float),  # of all those contacts together
        ("longest", float),  # the step over which its walls count as flat
    ]
)
# What may happen where a free particle hits a surface. For one on a surface: how it leaves.
CONTACT = np.dtype(
    [
        ("surface", np.int64),
        ("side", float),  # from which it comes
        ("chance", float),  # for each hit; or step, on a surface
        ("channel", np.int64),  # NOWHERE if it only passes through
        ("venue", np.int64),
        ("product", np.int64),  # if there is just one, and otherwise NOWHERE
        ("product_side", float),  # 0 for either
        ("goes_on", np.int64),  # whether the product takes the rest of the step
        ("stretch", float),  # the product's step over the reactant's; or that itself, on a surface
        ("is_balanced", np.int64),
        ("is_one_sided", np.int64),  # whether the reactant may come from this side alone
    ]
)


class Regions(NamedTuple):
    """Empty if the model has none.

    A *home* is a species, or a species within further regions, or those regions alone.
    """

    shapes: Records
    centres: Array  # vectors
    halves: Array  # vectors: half the extent, of the spine for a round shape
    axes: Array  # vectors
    walls: Records  # by home and region
    hosts: Any  # by home: the region that it is on, or NOWHERE
    homes: Records
    barriers: Array  # by home: those regions
    contacts: Records
    terms: Records
    meshes: Meshes
    panels: Panels
    corners: Array  # vectors: two by home, around the places open to it
    tolerance: float  # a length that covers rounding


def no_regions() -> Regions:
    empty = vectors(0)
    by_home = np.zeros((0, 0), WALL), np.zeros(0, np.int64), np.zeros(0, HOME)
    lists = np.zeros((0, 0), np.int64), np.zeros(0, CONTACT), np.zeros(0, TERM)
    return Regions(
        np.zeros(0, SHAPE),
        *(empty, empty, empty, *by_home, *lists),
        no_meshes(),
        no_panels(),
        empty,
        0.0,
    )


@routine
def distance_to(regions: Regions, region: Index, offset: Vector) -> tuple[float, Vector]:
    return inlined_distance_to(regions, region, offset)


@inline
def inlined_distance_to(regions: Regions, region: Index, offset: Vector) -> tuple[float, Vector]:
    """The signed distance of a point `offset` from the centre, and the outward normal there.

    A disk is a cylinder of no length: both of its faces are outside.
    """
    shape = regions.shapes[region]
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
