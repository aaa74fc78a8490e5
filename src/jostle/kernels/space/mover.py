"""The Brownian step of a particle past implicit crowders, surfaces, and hard or absorbing walls."""

import math
from typing import Any

import numpy as np

from jostle.kernels.runtime.compiler import inline, kernel, routine, shared
from jostle.kernels.runtime.random import Stream, exponential, normal_vector
from jostle.kernels.runtime.vector import Array, Index, Vector, dot, load, put, splat
from jostle.kernels.space.box import Box, from_wall, reflected, separation
from jostle.kernels.space.crowding import crowded_step, tracer_at
from jostle.kernels.space.shapes import DISK, NOWHERE, ROUND, distance_to, inlined_distance_to
from jostle.kernels.space.store import Store
from jostle.kernels.space.walls import trace

# In lengths of a step: a wall this far away is touched once in 100,000 steps.
_OUT_OF_REACH = 4.5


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
def displace(
    box: Box, stream: Stream, species: Index, start: Vector, drift: Vector, variance: float
) -> tuple[Vector, bool]:
    """Where a step with this free variance per axis ends, and whether it is absorbed.

    Near an absorbing wall it is taken in parts, so that rims and curves show at any step length.
    """
    left = variance
    while left > 0:
        hard, absorbing, safe = _freedom(box, species, start)
        part = min(left, safe * safe)
        length, left = math.sqrt(part), left - part
        step = drift * (part / variance) + normal_vector(stream, box.dimension) * length
        if box.crowding.steers:
            step = crowded_step(box, stream, species, start, step, part)
            length *= tracer_at(box, species, start).slowdown
        end, corner, reach = start + step, start, math.sqrt(dot(step, step))
        if len(box.regions.shapes) == 0:
            end = reflected(box, species, end)
        elif reach >= hard or box.regions.hosts[species] != NOWHERE:
            end, corner = trace(box, species, start, step)
        # Further away, a path between these ends touches with a chance below 1e-8.
        is_near = reach > 0 and absorbing < reach + 3 * length
        if is_near and _is_absorbed(box, stream, species, (start, corner, end), length * length):
            return end, True
        start = end
    return start, False


@shared
def displace_slots(
    box: Box, store: Store, stream: Stream, step: Array, drifts: Array, span: tuple[int, int]
) -> bool:
    """Move a range of slots, and say whether any was absorbed.

    `step` has sqrt(2 D dt) by species. `drifts` is by slot or empty, and is left zero.
    """
    any_absorbed = False
    for slot in range(span[0], span[1]):
        species, start, drift = store.species[slot], load(store.position, slot), splat(0.0)
        if len(drifts):
            drift = load(drifts, slot)
            put(drifts, slot, splat(0.0))
        variance = step[species, 0] ** 2
        end, absorbed = displace(box, stream, species, start, drift, variance)
        put(store.position, slot, end)
        if absorbed:
            store.absorbed[slot] = any_absorbed = True
    return any_absorbed


@kernel
def diffuse_for(box: Box, store: Store, stream: Stream, variances: Array) -> None:
    """One step for each slot, with a variance of its own, in a box that absorbs nothing."""
    for slot, variance in enumerate(variances):
        species, start = store.species[slot], load(store.position, slot)
        put(store.position, slot, displace(box, stream, species, start, splat(0.0), variance)[0])
