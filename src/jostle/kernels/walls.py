"""Moving among regions: hard and absorbing walls, surfaces, soft walls and external potentials.

A step bounces off hard walls like a billiard ball. That path is reversible and keeps volumes, so
the equilibrium is exact at any step length, in corners too.
"""

import math
from typing import Any

import numpy as np

from jostle.kernels.box import Box, forbidden, from_wall, reflected, separation
from jostle.kernels.compiler import inline, kernel, routine
from jostle.kernels.random import Stream, exponential
from jostle.kernels.shapes import NOWHERE, ROUND, distance_to
from jostle.kernels.store import Store, is_vacant, slots
from jostle.kernels.vector import Array, Index, Vector, dot, load, vector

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
def is_obstructed(box: Box, species: Index, point: Vector, step: Vector) -> bool:
    """Whether a straight step would end beyond a hard wall, or pass through one."""
    return _first_hit(box, species, point, step)[0] <= 1 or forbidden(box, species, point + step)


@routine
def travel(box: Box, species: Index, start: Vector, step: Vector) -> Vector:
    """Where a step leads: along the particle's surface if it has one, and off its hard walls."""
    regions: Any = box.regions
    if len(regions.shapes) == 0:
        return reflected(box, species, start + step)
    host, level = regions.hosts[species], vector(0.0, 0.0, 0.0)
    if host != NOWHERE and regions.shapes[host].kind == ROUND:
        offset, radius = (
            separation(box, load(regions.centres, host), start),
            regions.shapes[host].radius,
        )
        up = offset / math.sqrt(dot(offset, offset))
        tangent = step - up * dot(step, up)
        arc = math.sqrt(dot(tangent, tangent)) + 1e-300
        chord = (
            up * math.cos(arc / radius) + tangent * (math.sin(arc / radius) / arc)
        ) * radius - offset
        return start if is_obstructed(box, species, start, chord) else start + chord
    if host != NOWHERE:
        level = load(regions.axes, host)
        step -= level * dot(step, level)
    point = start
    for _ in range(_MOST_BOUNCES):
        free, normal = _first_hit(box, species, point, step)
        if free > 1:
            return start if forbidden(box, species, point + step) else point + step
        normal -= level * dot(normal, level)
        if dot(normal, normal) == 0:
            break
        normal /= math.sqrt(dot(normal, normal))
        point += step * free + normal * (regions.tolerance / 2)
        step = (step - normal * (2 * dot(step, normal))) * (1 - free)
    return start


@routine
def is_absorbed(
    box: Box, stream: Stream, species: Index, start: Vector, end: Vector, variance: float
) -> bool:
    """Whether a Brownian path between two points touched an absorbing wall."""
    for region in range(len(box.regions.shapes)):
        wall: Any = box.regions.walls[species, region]
        if wall.absorbs:
            before, after = from_wall(box, region, start)[0], from_wall(box, region, end)[0]
            side = -wall.side or math.copysign(1.0, before)
            before, after = side * before - wall.clearance, side * after - wall.clearance
            # A Brownian bridge reaches a flat wall with chance exp(-2 d1 d2 / variance).
            exponent = 2 * max(before, 0.0) * max(after, 0.0) / variance
            if exponent < 30 and exponential(stream) > exponent:
                return True
    return False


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
