"""Keeping the members of a reaction on the right sides of surfaces."""

import math

from numba import boolean, float64, int64

from jostle.kernels.chemistry.commit import Event
from jostle.kernels.runtime.compiler import optional
from jostle.kernels.runtime.random import Stream, uniform
from jostle.kernels.runtime.vector import VECTOR, Vector, dot, load
from jostle.kernels.space.box import Box, separation
from jostle.kernels.space.distances import from_wall, is_open_to, surface_at
from jostle.kernels.space.shapes import CLEAR


@optional((Box, int64, VECTOR, VECTOR), float64)
def side_of(box: Box, surface: int, site: Vector, point: Vector) -> float:
    """INSIDE, OUTSIDE, or 0 on it. Where it parts no inside, its tangent plane at `site` tells."""
    height = from_wall(box, surface, point)[0]
    if abs(height) <= box.regions.tolerance:
        return 0.0
    if not box.regions.shapes[surface].has_sides:
        height = dot(separation(box, site, point), surface_at(box, surface, site)[1])
    return -math.copysign(1.0, height)


@optional((Box, Stream, int64, int64, VECTOR, VECTOR, float64, boolean), VECTOR)
def to_side(
    box: Box,
    stream: Stream,
    surface: int,
    species: int,
    site: Vector,
    point: Vector,
    wanted: float,
    may_turn: bool,
) -> Vector:
    """A place for a free product: on the side that is `wanted` if that is open to it, or on any.

    From the surface it steps just clear. If it `may_turn`, it is mirrored through `site`.
    """
    side = side_of(box, surface, site, point)
    if side != 0:
        if not may_turn or (side * wanted >= 0 and is_open_to(box, species, point)):
            return point
        mirrored = site + (site - point)
        if side_of(box, surface, site, mirrored) != side and is_open_to(box, species, mirrored):
            return mirrored
        if side * wanted >= 0:
            return point
    # Mirroring can fail in a bend, where the surface itself is the nearest place.
    foot, way = site if side else point, wanted or math.copysign(1.0, uniform(stream) - 0.5)
    probe = surface_at(box, surface, foot)[1] * (-way * CLEAR * box.regions.tolerance)
    if is_open_to(box, species, foot + probe):
        return foot + probe
    return foot - probe if side == 0 and is_open_to(box, species, foot - probe) else point


@optional((Box, Event, int64, int64), boolean)
def are_parted(box: Box, event: Event, members: int, placed: int) -> bool:
    """Whether a surface that keeps back any member lies between two of the first `placed`.

    A reactant in that surface reaches both sides.
    """
    regions = box.regions
    for region in range(len(regions.shapes)):
        partitions, sides = False, 0
        for member in range(members):
            partitions |= regions.walls[event.species[member], region].partitions > 0
        for member in range(placed if partitions else 0):
            height = from_wall(box, region, load(event.points, member))[0]
            sides |= 4 if abs(height) <= regions.tolerance else 1 if height < 0 else 2
        if sides == 3:
            return True
    return False
