"""Where a straight step leads: off hard walls, and along surfaces.

A step bounces off hard walls like a billiard ball. That path is reversible and keeps volumes, so
the equilibrium is exact at any step length, in corners too.
"""

import math
from typing import Any

import numpy as np

from jostle.kernels.runtime.compiler import inline, kernel, routine, shared
from jostle.kernels.runtime.vector import Array, Index, Vector, dot, load, vector
from jostle.kernels.space.box import Box, forbidden, from_wall, reflected, separation
from jostle.kernels.space.shapes import NOWHERE, ROUND, distance_to
from jostle.kernels.space.store import Store, is_vacant, slots

_MOST_BOUNCES, _MOST_NEWTON_STEPS = 200, 60


@routine
def _first_hit(box: Box, species: Index, point: Vector, step: Vector) -> tuple[float, Vector]:
    """The share of a step that is free of hard walls, and the normal of the wall that ends it.

    The distance to a convex shape is convex along a line, so Newton's method cannot overshoot:
    from the far end if the particle is inside, and from the near end if it is outside.
    """
    regions, free, facing = box.regions, np.inf, vector(0.0, 0.0, 0.0)
    for region in range(len(regions.shapes)):
        wall: Any = regions.walls[species, region]
        if wall.side == 0 or wall.stiffness > 0 or wall.absorbs:
            continue
        offset = separation(box, load(regions.centres, region), point)
        share = 1.0 if wall.side > 0 else 0.0
        for iteration in range(_MOST_NEWTON_STEPS):
            distance, normal = distance_to(regions, region, offset + step * share)
            gap, slope = distance + wall.side * wall.clearance, wall.side * dot(normal, step)
            if slope <= 0 or (wall.side > 0 and iteration == 0 and gap <= 0) or share > 1:
                break
            if gap < regions.tolerance / 4:
                if share < free:
                    free, facing = max(share, 0.0), normal * -wall.side
                break
            share -= wall.side * gap / slope
    return free, facing


@inline
def _is_obstructed(box: Box, species: Index, point: Vector, step: Vector) -> bool:
    """Whether a straight step would end beyond a hard wall, or pass through one."""
    return _first_hit(box, species, point, step)[0] <= 1 or forbidden(box, species, point + step)


@shared
def trace(box: Box, species: Index, start: Vector, step: Vector) -> tuple[Vector, Vector]:
    """Where a step leads among regions, and where it first bounces, or else its start."""
    regions: Any = box.regions
    host, level = regions.hosts[species], vector(0.0, 0.0, 0.0)
    if host != NOWHERE and regions.shapes[host].kind == ROUND:
        offset = separation(box, load(regions.centres, host), start)
        radius = regions.shapes[host].radius
        up = offset / math.sqrt(dot(offset, offset))
        tangent = step - up * dot(step, up)
        arc = math.sqrt(dot(tangent, tangent)) + 1e-300
        chord = (
            up * math.cos(arc / radius) + tangent * (math.sin(arc / radius) / arc)
        ) * radius - offset
        return start if _is_obstructed(box, species, start, chord) else start + chord, start
    if host != NOWHERE:
        level = load(regions.axes, host)
        step -= level * dot(step, level)
    point = corner = start
    for bounce in range(_MOST_BOUNCES):
        free, normal = _first_hit(box, species, point, step)
        if free > 1:
            return start if forbidden(box, species, point + step) else point + step, corner
        normal -= level * dot(normal, level)
        if dot(normal, normal) == 0:
            break
        normal /= math.sqrt(dot(normal, normal))
        point += step * free + normal * (regions.tolerance / 2)
        corner = corner if bounce else point
        step = (step - normal * (2 * dot(step, normal))) * (1 - free)
    return start, start


@inline
def travel(box: Box, species: Index, start: Vector, step: Vector) -> Vector:
    """Where a step leads: along the particle's surface if it has one, and off its hard walls."""
    if len(box.regions.shapes) == 0:
        return reflected(box, species, start + step)
    return trace(box, species, start, step)[0]


@routine
def nudged(box: Box, species: Index, point: Vector) -> Vector:
    """The point, moved off any wall that only the particle's own size makes it overlap."""
    for region in range(len(box.regions.shapes)):
        wall: Any = box.regions.walls[species, region]
        if wall.side != 0 and wall.stiffness == 0:
            distance, normal = from_wall(box, region, point)
            depth = wall.side * distance + wall.clearance
            if 0 < depth <= wall.clearance + box.regions.tolerance:
                point -= normal * (wall.side * depth)
    return point


@kernel
def count_inside(box: Box, store: Store, region: int, counts: Array) -> None:
    """Add up, by species, the particles whose centre is in a region or on its surface."""
    for slot in range(slots(store)):
        if not is_vacant(store, slot):
            distance, _ = from_wall(box, region, load(store.position, slot))
            counts[store.species[slot]] += distance <= box.regions.tolerance
