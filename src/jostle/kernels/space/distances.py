"""How far a point is from a region of any shape, and whether a particle may be there."""

import math
from typing import Any

import numpy as np
from numba import float64, int64

from jostle.kernels.runtime.compiler import inline, optional, routine, shared
from jostle.kernels.runtime.vector import VECTOR, Index, Vector, load, on_stack, splat
from jostle.kernels.space.box import Box, outside, separation
from jostle.kernels.space.meshes import from_mesh
from jostle.kernels.space.panels import from_set, is_visible
from jostle.kernels.space.shapes import (
    CLEAR,
    COMBINED,
    DEEPEST_STACK,
    DISK,
    MESH,
    NOWHERE,
    PANELS,
    distance_to,
)

# In thermal widths: nothing is put this deep into a soft wall.
_SOFT_DEPTH = 5.0


@inline
def host_of(box: Box, species: Index) -> Any:
    """The region that a species is on, or NOWHERE."""
    return box.regions.hosts[species] if len(box.regions.shapes) else NOWHERE


@inline
def offset_from(box: Box, region: Index, point: Vector) -> Vector:
    return separation(box, load(box.regions.centres, region), point)


@optional((Box, int64, VECTOR), (float64, VECTOR))
def from_triangles(box: Box, region: int, point: Vector) -> tuple[float, Vector]:
    mesh = box.regions.shapes[region].first
    return from_mesh(box.regions.meshes, mesh, offset_from(box, region, point))


@optional((Box, int64, VECTOR), (float64, VECTOR))
def from_panels(box: Box, region: int, point: Vector) -> tuple[float, Vector]:
    """Of what is visible, only the sign tells anything."""
    shape, panels = box.regions.shapes[region], box.regions.panels
    point = separation(box, splat(0.0), point)
    if shape.kind == PANELS:
        return from_set(panels, shape.first, point)
    return max(box.size) * (1 - 2 * is_visible(panels, shape.first, point)), splat(0.0)


@inline
def from_part(box: Box, region: Index, point: Vector) -> tuple[float, Vector]:
    """As `from_wall`, for any region but a combination."""
    if box.regions.shapes[region].kind == MESH:
        return from_triangles(box, region, point)
    if box.regions.shapes[region].kind >= PANELS:
        return from_panels(box, region, point)
    return distance_to(box.regions, region, offset_from(box, region, point))


@optional((Box, int64, VECTOR), (float64, VECTOR))
def from_combination(box: Box, region: int, point: Vector) -> tuple[float, Vector]:
    """The sign is exact. The distance is too short where the nearest part's surface is hidden."""
    shape, terms = box.regions.shapes[region], box.regions.terms
    distances, deciders = on_stack(DEEPEST_STACK, np.float64), on_stack(DEEPEST_STACK, np.int64)
    top = -1
    for number in range(shape.first, shape.last):
        part, sign = terms[number].region, terms[number].sign
        if part != NOWHERE:
            top += 1
            distances[top], deciders[top] = sign * from_part(box, part, point)[0], number
        else:
            top -= 1
            if sign * distances[top + 1] > sign * distances[top]:
                distances[top], deciders[top] = distances[top + 1], deciders[top + 1]
    term = terms[deciders[0]]
    return distances[0], from_part(box, term.region, point)[1] * term.sign


@inline
def from_wall(box: Box, region: Index, point: Vector) -> tuple[float, Vector]:
    """The signed distance from a region's surface, and the outward normal."""
    if box.regions.shapes[region].kind == COMBINED:
        return from_combination(box, region, point)
    return from_part(box, region, point)


@routine
def outwards(box: Box, region: Index, point: Vector, normal: Vector) -> float:
    """For a point on a part of a combination: 1 if the normal leads out of that, and -1 if in.

    0 if there is no surface, since the part is hidden there, or flush with another.
    """
    probe = normal * (CLEAR * box.regions.tolerance)
    before = from_combination(box, region, point - probe)[0] < 0
    return 1.0 * before - 1.0 * (from_combination(box, region, point + probe)[0] < 0)


@routine
def surface_at(box: Box, region: Index, point: Vector) -> tuple[bool, Vector]:
    """Whether a point is on a region's surface, and its normal. A disk's is that of its plane."""
    (distance, normal), kind = from_wall(box, region, point), box.regions.shapes[region].kind
    if abs(distance) > box.regions.tolerance:
        return False, normal
    if kind == COMBINED:
        sign = outwards(box, region, point, normal)
        return sign != 0, normal * sign
    return True, load(box.regions.axes, region) * -1.0 if kind == DISK else normal


@shared
def beyond_regions(box: Box, home: Index, point: Vector, strictly: np.bool_) -> bool:
    """Unless `strictly`, soft walls yield a little, and absorbing ones are left to absorb."""
    for region in range(len(box.regions.shapes)):
        wall = box.regions.walls[home, region]
        if wall.side != 0 and (strictly or not wall.absorbs):
            give = (
                0.0 if strictly or wall.stiffness == 0 else _SOFT_DEPTH / math.sqrt(wall.stiffness)
            )
            depth = wall.side * from_wall(box, region, point)[0] + wall.clearance
            if depth > give + box.regions.tolerance:
                return True
    return False


@inline
def is_open_to(box: Box, home: Index, point: Vector) -> bool:
    """Whether a point is within all walls of a home, soft and absorbing ones too."""
    return home == NOWHERE or not beyond_regions(box, np.int64(home), point, np.bool_(True))


@inline
def forbidden(box: Box, species: Index, point: Vector) -> bool:
    """Whether a particle here would be beyond a wall of the box or of a region."""
    if len(box.regions.shapes) == 0:
        return outside(box, species, point)
    return beyond_regions(box, np.int64(species), point, np.bool_(False))
