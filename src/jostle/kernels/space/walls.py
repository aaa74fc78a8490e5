"""Moving among regions: hard and absorbing walls, surfaces, soft walls and external potentials.

A step bounces off hard walls like a billiard ball. That path is reversible and keeps volumes, so
the equilibrium is exact at any step length, in corners too.
"""

import math
from typing import Any

import numpy as np

from jostle.kernels.runtime.compiler import inline, kernel, routine
from jostle.kernels.runtime.random import Stream, exponential, normal_vector
from jostle.kernels.runtime.vector import Array, Index, Vector, dot, load, vector
from jostle.kernels.space.box import Box, forbidden, from_wall, reflected, separation
from jostle.kernels.space.shapes import DISK, NOWHERE, ROUND, distance_to, inlined_distance_to
from jostle.kernels.space.store import Store, is_vacant, slots

_MOST_BOUNCES, _MOST_NEWTON_STEPS = 200, 60
# In lengths of a step: a wall this far away is touched once in 100,000 steps.
_OUT_OF_REACH = 4.5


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
def _trace(box: Box, species: Index, start: Vector, step: Vector) -> tuple[Vector, Vector]:
    """Where a step leads among regions, and where it first bounces, or else its start."""
    regions: Any = box.regions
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
        return start if is_obstructed(box, species, start, chord) else start + chord, start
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
    return _trace(box, species, start, step)[0]


@inline
def _freedom(box: Box, species: Index, point: Vector) -> tuple[float, float, float]:
    """The distances to the nearest hard wall and the nearest absorbing one; and the length of the
    longest step over which each absorbing wall is flat, or out of reach.
    """
    regions, hard, absorbing, safe = box.regions, np.inf, np.inf, np.inf
    for region in range(len(regions.shapes)):
        wall: Any = regions.walls[species, region]
        if wall.absorbs or (wall.side != 0 and wall.stiffness == 0):
            offset = separation(box, load(regions.centres, region), point)
            distance, _ = inlined_distance_to(regions, region, offset)
            gap = (-wall.side * distance if wall.side else abs(distance)) - wall.clearance
            if wall.absorbs:
                absorbing = min(absorbing, gap)
                safe = min(safe, max(gap / _OUT_OF_REACH, wall.flat_within))
            else:
                hard = min(hard, gap)
    return hard, absorbing, safe


@inline
def _touches(
    box: Box,
    stream: Stream,
    species: Index,
    region: int,
    path: tuple[Vector, Vector, Vector],
    variance: float,
) -> bool:
    """Whether a Brownian path with this start, first bounce and end touched an absorbing wall."""
    regions: Any = box.regions
    wall, (start, corner, end) = regions.walls[species, region], path
    # One periodic image serves the whole path, or a plane's sign would flip half a period away.
    offset = separation(box, load(regions.centres, region), start)
    before, normal = distance_to(regions, region, offset)
    side = -wall.side or math.copysign(1.0, before)
    before, after = side * before - wall.clearance, 0.0
    for point in (corner, end):
        distance, facing = distance_to(regions, region, offset + (point - start))
        after = side * distance - wall.clearance
        has_crossed = regions.shapes[region].kind == DISK and dot(normal, facing) < 0
        if has_crossed or min(before, after) <= regions.tolerance:
            return True
    host = regions.hosts[species]
    if host != NOWHERE:
        # Only the part of a step that heads for the wall counts.
        up = load(regions.axes, host)
        if regions.shapes[host].kind == ROUND:
            _, up = from_wall(box, host, start)
        variance *= max(1 - dot(up, normal) ** 2, 0.0)
    # A Brownian bridge reaches a flat wall with chance exp(-2 d1 d2 / variance).
    exponent = 2 * before * after / variance
    return exponent < 30 and exponential(stream) > exponent


@routine
def _is_absorbed(
    box: Box, stream: Stream, species: Index, path: tuple[Vector, Vector, Vector], variance: float
) -> bool:
    for region in range(len(box.regions.shapes)):
        if box.regions.walls[species, region].absorbs and _touches(
            box, stream, species, region, path, variance
        ):
            return True
    return False


@inline
def wander(
    box: Box, stream: Stream, species: Index, start: Vector, drift: Vector, variance: float
) -> tuple[Vector, bool]:
    """Where a Brownian step with this variance per axis ends, and whether it is absorbed.

    Near an absorbing wall it is taken in parts, so that rims and curves show at any step length.
    """
    left = variance
    while left > 0:
        hard, absorbing, safe = _freedom(box, species, start)
        part = min(left, safe * safe)
        length = math.sqrt(part)
        step = drift * (part / variance) + normal_vector(stream, box.dimension) * length
        end, corner, reach = start + step, start, math.sqrt(dot(step, step))
        if reach >= hard or box.regions.hosts[species] != NOWHERE:
            end, corner = _trace(box, species, start, step)
        # Further away, a path between these ends touches with a chance below 1e-8.
        if absorbing < reach + 3 * length and _is_absorbed(
            box, stream, species, (start, corner, end), part
        ):
            return end, True
        start, left = end, left - part
    return start, False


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
