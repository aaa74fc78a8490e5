"""Where a straight step leads: off hard walls, and along surfaces.

A step bounces off hard walls like a billiard ball. That path is reversible and keeps volumes, so
the equilibrium is exact at any step length, in corners too.
"""

import math
from typing import Any

import numpy as np

from jostle.kernels.runtime.compiler import inline, kernel, routine, shared
from jostle.kernels.runtime.random import Stream, uniform
from jostle.kernels.runtime.vector import (
    Array,
    Index,
    Vector,
    absolute,
    bits_above,
    dot,
    greater,
    lesser,
    load,
    splat,
)
from jostle.kernels.space.box import Box, is_past_half_period, reflected
from jostle.kernels.space.contacts import MOVED, UNDONE, touch
from jostle.kernels.space.crossings import crossing, out_of_capsule
from jostle.kernels.space.distances import forbidden, from_wall, offset_from
from jostle.kernels.space.meshes import ball_of_step, is_far
from jostle.kernels.space.shapes import (
    BLOCK,
    COMBINED,
    DISK,
    MESH,
    NOWHERE,
    PLANE,
    ROUND,
    distance_to,
)
from jostle.kernels.space.store import Store, is_vacant, slots
from jostle.kernels.space.surfaces import round_chord, walk

_MOST_BOUNCES = 200


@inline
def clears(box: Box, kind: int, region: Index, wall: Any, point: Vector, step: Vector) -> bool:
    """Whether a glance shows that a straight step does not meet a barrier of this kind."""
    regions, offset = box.regions, offset_from(box, region, point)
    shape, half, end = regions.shapes[region], load(regions.halves, region), offset + step
    if wall.side <= 0 and is_past_half_period(box, end):
        return False
    if kind == MESH:
        meshes, (voxel, needed) = (
            regions.meshes,
            ball_of_step(regions.meshes, shape.first, offset, step),
        )
        return is_far(meshes, voxel, needed)
    if kind == COMBINED:
        return False
    if kind == BLOCK and wall.side > 0:
        return bits_above(absolute(end), half - wall.clearance) & 7 == 0
    if kind == ROUND and wall.side > 0:
        radial = end - lesser(greater(end, 0.0 - half), half)
        return dot(radial, radial) < (shape.radius - wall.clearance) ** 2
    if kind == ROUND:
        # A chord is no nearer to the core than its ends are, but for its sag.
        own, other = (
            offset - lesser(greater(offset, 0.0 - half), half),
            end - lesser(greater(end, 0.0 - half), half),
        )
        before, after, reach = (
            dot(own, own),
            dot(other, other),
            (shape.radius + wall.clearance) ** 2,
        )
        is_within = (max(before, after) < reach) & (wall.side == 0)
        return is_within | (min(before, after) > reach + dot(step, step) / 4)
    if wall.side > 0 or (wall.side < 0 and kind == PLANE):
        return wall.side * distance_to(regions, region, end)[0] < -wall.clearance
    gap = abs(distance_to(regions, region, offset)[0]) - wall.clearance
    return (gap > 0) & (gap * gap > dot(step, step))


@inline
def is_clear(box: Box, species: Index, point: Vector, step: Vector) -> bool:
    """Whether a glance shows that a straight step meets no barrier."""
    regions = box.regions
    for number in range(regions.homes[species].barriers):
        region = regions.barriers[species, number]
        wall = regions.walls[species, region]
        if not clears(box, regions.shapes[region].kind, region, wall, point, step):
            return False
    return True


@routine
def first_hit(box: Box, species: Index, point: Vector, step: Vector) -> tuple[float, Vector, bool]:
    """The share of a step before the first barrier, its normal, and whether it reflects."""
    regions, free, facing, reflects = box.regions, np.inf, splat(0.0), False
    for number in range(regions.homes[species].barriers):
        region = regions.barriers[species, number]
        wall = regions.walls[species, region]
        share, normal = crossing(box, region, point, step, wall.side, wall.clearance)
        is_wall = wall.side != 0 or wall.partitions > 0
        # Walls are listed first, and a surface that lies in one must not lead past it.
        if share < free and (
            is_wall or (free - share) * abs(dot(normal, step)) > regions.tolerance
        ):
            free, reflects = share, is_wall
            facing = normal * -(wall.side or math.copysign(1.0, dot(normal, step)))
    return free, facing, reflects


@routine
def _ends_beyond(box: Box, species: Index, end: Vector, bounces: int) -> bool:
    """A last guard against rounding, in corners and where the parts of a combination meet.

    A mesh needs none, since it also turns back what is just beyond it.
    """
    regions, is_doubtful = box.regions, bounces > 0 or box.regions.hosts[species] != NOWHERE
    for region in regions.barriers[species, : regions.homes[species].barriers]:
        wall, kind = regions.walls[species, region], regions.shapes[region].kind
        if wall.side != 0 and kind != MESH and (is_doubtful or kind == COMBINED):
            depth = wall.side * from_wall(box, region, end)[0] + wall.clearance
            if depth > regions.tolerance:
                return True
    return False


@shared
def trace(
    box: Box, stream: Stream, species: Index, start: Vector, step: Vector, readiness: float
) -> tuple[Vector, Vector, int, Vector]:
    """Where a step leads among regions; where it first bounces, or else its start; its fate; and
    the change in its direction, which is a unit vector.

    The chances of contacts are multiplied by `readiness`. A step with two reactions is undone.
    """
    regions = box.regions
    host, level, turn, fate = regions.hosts[species], splat(0.0), splat(0.0), MOVED
    if host != NOWHERE and regions.shapes[host].kind not in (PLANE, DISK):
        chord, is_known = splat(0.0), False
        if regions.shapes[host].kind == ROUND:
            chord, is_known = round_chord(regions, host, offset_from(box, host, start), step)
        if not is_known:
            chord = walk(box, host, start, step)[0] - start
        if is_clear(box, species, start, chord):
            return start + chord, start, MOVED, turn
        if first_hit(box, species, start, chord)[0] <= 1 or forbidden(box, species, start + chord):
            return start, start, UNDONE, turn
        return start + chord, start, MOVED, turn
    if host != NOWHERE:
        level, readiness = load(regions.axes, host), 0.0
        step -= level * dot(step, level)
        if is_clear(box, species, start, step):
            return start + step, start, MOVED, turn
    point = corner = start
    home, wall = regions.homes[species], regions.barriers[species, 0]
    # The commonest room of all is worth a short cut.
    is_round = (
        home.barriers == 1
        and regions.shapes[wall].kind == ROUND
        and regions.walls[species, wall].side > 0
    )
    for bounce in range(_MOST_BOUNCES):
        if is_round:
            radius = regions.shapes[wall].radius - regions.walls[species, wall].clearance
            free, normal = out_of_capsule(
                regions, wall, offset_from(box, wall, point), step, radius
            )
            normal, reflects = 0.0 - normal, True
        else:
            free, normal, reflects = first_hit(box, species, point, step)
        if free > 1:
            if _ends_beyond(box, species, point + step, bounce):
                break
            return point + step, corner, fate, turn
        point, step, chance = point + step * free, step * (1 - free), regions.homes[species].chance
        draw = uniform(stream) / readiness if chance * readiness > 0 else np.inf
        if draw < chance:
            number, passes = touch(box, stream, species, point, normal, draw)
            if number != MOVED:
                contact, reflects = regions.contacts[number], not passes
                if contact.channel != NOWHERE:
                    if fate != MOVED:
                        break
                    if not contact.goes_on:
                        return point, corner, number, turn
                    species, step, fate = contact.product, step * contact.stretch, number
                    is_round = False
        if host != NOWHERE:
            normal -= level * dot(normal, level)
            if dot(normal, normal) == 0:
                break
            normal /= math.sqrt(dot(normal, normal))
        if reflects:
            point += normal * (regions.tolerance / 2)
            turn -= normal * (2 * dot(step, normal) / math.sqrt(dot(step, step) + 1e-300))
            step -= normal * (2 * dot(step, normal))
        else:
            point -= normal * (regions.tolerance / 2)
        corner = corner if bounce else point
        if is_clear(box, species, point, step):
            return point + step, corner, fate, turn
    return start, start, UNDONE, turn


@inline
def stride(
    box: Box, stream: Stream, species: Index, start: Vector, step: Vector, readiness: float
) -> tuple[Vector, Vector, int]:
    """As `trace`, which it calls only if there may be something in the way."""
    if box.regions.hosts[species] == NOWHERE and is_clear(box, species, start, step):
        return start + step, start, MOVED
    return trace(box, stream, np.int64(species), start, step, readiness)[:3]


@inline
def travel(box: Box, stream: Stream, species: Index, start: Vector, step: Vector) -> Vector:
    """Where a step leads: along the particle's surface if it has one, and off its hard walls."""
    if len(box.regions.shapes) == 0:
        return reflected(box, species, start + step)
    return trace(box, stream, np.int64(species), start, step, 0.0)[0]


@routine
def nudged(box: Box, species: Index, point: Vector) -> Vector:
    """The point, moved off any wall that only the particle's own size makes it overlap."""
    for region in range(len(box.regions.shapes)):
        wall = box.regions.walls[species, region]
        if wall.side != 0 and wall.stiffness == 0:
            distance, normal = from_wall(box, region, point)
            depth = wall.side * distance + wall.clearance
            if 0 < depth <= wall.clearance + box.regions.tolerance:
                point -= normal * (wall.side * depth)
    return point


@kernel
def mark_inside(box: Box, store: Store, region: int, marks: Array) -> None:
    """Mark the slots whose centre is in a region or on its surface."""
    for slot in range(slots(store)):
        distance, _ = from_wall(box, region, load(store.position, slot))
        marks[slot] = distance <= box.regions.tolerance and not is_vacant(store, slot)
