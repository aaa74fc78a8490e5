"""The Brownian step of a particle past implicit crowders, surfaces, and hard or absorbing walls."""

import math

import numpy as np
from numba import boolean, float64, int64, types

from jostle.kernels.runtime.compiler import inline, kernel, optional
from jostle.kernels.runtime.random import Stream, exponential, normal_vector, uniform
from jostle.kernels.runtime.vector import VECTOR, Array, Index, Vector, dot, load, put
from jostle.kernels.space.box import Box, reflected
from jostle.kernels.space.contacts import ABSORBED, MOVED, UNDONE, Landings
from jostle.kernels.space.crossings import crossing
from jostle.kernels.space.crowding import crowded_step, tracer_at
from jostle.kernels.space.distances import from_wall, is_open_to, offset_from, surface_at
from jostle.kernels.space.shapes import CLEAR, COMBINED, DISK, MESH, NOWHERE, distance_to
from jostle.kernels.space.store import Store
from jostle.kernels.space.walls import first_hit, stride, trace

# In lengths of a step: a wall this far away is touched once in 100,000 steps.
_OUT_OF_REACH = 4.5


@inline
def _freedom(box: Box, species: Index, point: Vector) -> tuple[float, float]:
    """The distance to the nearest absorbing wall; and the length of the longest step over which
    each is flat, or out of reach.
    """
    regions, nearest, safe = box.regions, np.inf, np.inf
    for region in range(len(regions.shapes)):
        wall = regions.walls[species, region]
        if wall.absorbs:
            distance, _ = from_wall(box, region, point)
            gap = (-wall.side * distance if wall.side else abs(distance)) - wall.clearance
            nearest, safe = min(nearest, gap), min(safe, max(gap / _OUT_OF_REACH, wall.flat_within))
    return nearest, safe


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
    regions = box.regions
    wall, kind, (start, corner, end) = (
        regions.walls[species, region],
        regions.shapes[region].kind,
        path,
    )
    before, normal = from_wall(box, region, start)
    side = -wall.side or math.copysign(1.0, before)
    before, after, earlier = side * before - wall.clearance, 0.0, start
    for point in (corner, end):
        if kind >= MESH:
            distance, way = from_wall(box, region, point)[0], point - earlier
            has_crossed = (
                dot(way, way) > 0 and crossing(box, region, earlier, way, 0.0, 0.0)[0] <= 1
            )
        else:
            # One periodic image serves the path, or a plane's sign would flip half a period away.
            offset = offset_from(box, region, start) + (point - start)
            distance, facing = distance_to(regions, region, offset)
            has_crossed = kind == DISK and dot(normal, facing) < 0
        after, earlier = side * distance - wall.clearance, point
        if has_crossed or min(before, after) < -regions.tolerance:
            return True
        if min(before, after) <= regions.tolerance:
            spot = start if before < after else point
            return kind != COMBINED or surface_at(box, region, spot)[0]
    host = regions.hosts[species]
    if host != NOWHERE:
        # Only the part of a step that heads for the wall counts.
        variance *= max(1 - dot(from_wall(box, host, start)[1], normal) ** 2, 0.0)
    # A Brownian bridge reaches a flat wall with chance exp(-2 d1 d2 / variance).
    exponent = 2 * before * after / variance
    if not (exponent < 30 and exponential(stream) > exponent):
        return False
    way = normal * (-side * before)
    free, _, reflects = first_hit(box, species, start, way)
    if reflects and (1 - free) * before > CLEAR * regions.tolerance:
        return False
    return kind != COMBINED or surface_at(box, region, start + way)[0]


@optional((Box, Stream, int64, types.UniTuple(VECTOR, 3), float64), boolean)
def is_absorbed(
    box: Box, stream: Stream, species: Index, path: tuple[Vector, Vector, Vector], variance: float
) -> bool:
    for region in range(len(box.regions.shapes)):
        if box.regions.walls[species, region].absorbs and _touches(
            box, stream, species, region, path, variance
        ):
            return True
    return False


@optional((Box, Stream, int64, VECTOR, float64), (VECTOR, int64))
def release(
    box: Box, stream: Stream, species: Index, start: Vector, draw: float
) -> tuple[Vector, int]:
    """Leave a surface by an arrival that is run backwards, so that the two balance at any step."""
    regions = box.regions
    number, last = regions.homes[species].first_contact, regions.homes[species].last_contact - 1
    while number < last and draw >= regions.contacts[number].chance:
        number, draw = number + 1, draw - regions.contacts[number].chance
    contact = regions.contacts[number]
    side = contact.product_side or math.copysign(1.0, uniform(stream) - 0.5)
    away = surface_at(box, contact.surface, start)[1] * -side
    probe = away * (CLEAR * regions.tolerance)
    if not (contact.product_side or is_open_to(box, contact.product, start + probe)):
        away, probe = away * -1.0, probe * -1.0
    if not (
        is_open_to(box, contact.venue, start) and is_open_to(box, contact.product, start + probe)
    ):
        return start, UNDONE
    step = normal_vector(stream, box.dimension)
    step += away * (math.sqrt(2 * exponential(stream)) - dot(step, away))
    step *= contact.stretch * uniform(stream)
    end, _, fate, _ = trace(box, stream, contact.product, start + probe, step, 1.0)
    return (end, number) if fate == MOVED else (start, UNDONE)


@inline
def displace(
    box: Box, stream: Stream, species: Index, start: Vector, drift: Vector, length: float
) -> tuple[Vector, int]:
    """Where a step ends whose free deviation per axis is `length`, and its fate.

    Near an absorbing wall it is taken in parts, so that rims and curves show at any step length.
    """
    regions, left, fate = box.regions, 1.0 if length > 0 else 0.0, MOVED
    has_regions = len(regions.shapes) > 0
    may_be_absorbed = has_regions and regions.homes[species].is_absorbed > 0
    if has_regions and regions.homes[species].chance > 0 and regions.hosts[species] != NOWHERE:
        draw = uniform(stream)
        if draw < regions.homes[species].chance:
            return release(box, stream, species, start, draw)
    while left > 0 and fate < 0:
        part, root, gap = 1.0, 1.0, np.inf
        if may_be_absorbed:
            gap, safe = _freedom(box, species, start)
            part = min(left, (safe / length) ** 2)
            root = math.sqrt(part)
        own, left = length * root, left - part
        step = drift * part + normal_vector(stream, box.dimension) * own
        if box.crowding.steers:
            step = crowded_step(box, stream, species, start, step, own * own)
            own *= tracer_at(box, species, start).slowdown
        if not has_regions:
            return reflected(box, species, start + step), MOVED
        end, corner, fate = stride(box, stream, species, start, step, root)
        if may_be_absorbed and fate < 0:
            # Further away, a path between these ends touches with a chance below 1e-8.
            reach, path = math.sqrt(dot(step, step)), (start, corner, end)
            is_near = reach > 0 and gap < reach + 3 * own
            if is_near and is_absorbed(box, stream, np.int64(species), path, own * own):
                return end, ABSORBED
        start = end
    return start, fate


@inline
def note_fate(store: Store, landings: Landings, slot: Index, end: Vector, fate: int) -> bool:
    """Whether a particle was absorbed or has reacted, which is then left to the leader."""
    if fate == ABSORBED:
        store.absorbed[slot] = True
    elif fate >= 0:
        landings.contact[slot] = fate + 1
        put(landings.point, slot, end)
    return fate == ABSORBED or fate >= 0


@optional((Box, Stream, int64, VECTOR, float64), VECTOR)
def wander_among_regions(
    box: Box, stream: Stream, species: int, point: Vector, length: float
) -> Vector:
    regions, left = box.regions, length * length
    while left > 0:
        safe = regions.homes[species].longest
        if safe * safe < left and regions.hosts[species] == NOWHERE:
            nearest = np.inf
            for region in regions.barriers[species, : regions.homes[species].barriers]:
                gap = (
                    abs(from_wall(box, region, point)[0]) - regions.walls[species, region].clearance
                )
                nearest = min(nearest, gap)
            safe = max(safe, nearest / _OUT_OF_REACH)
        part = min(left, safe * safe)
        step, left = normal_vector(stream, box.dimension) * math.sqrt(part), left - part
        point = stride(box, stream, species, point, step, 0.0)[0]
    return point


@inline
def wander(box: Box, stream: Stream, species: Index, point: Vector, length: float) -> Vector:
    """Where free diffusion leads over a time of any length, between walls that only reflect."""
    if len(box.regions.shapes):
        return wander_among_regions(box, stream, species, point, length)
    return reflected(box, species, point + normal_vector(stream, box.dimension) * length)


@kernel
def diffuse_for(box: Box, store: Store, stream: Stream, variances: Array) -> None:
    """Let each slot `wander`, with a variance of its own."""
    for slot, variance in enumerate(variances):
        species, start = store.species[slot], load(store.position, slot)
        put(store.position, slot, wander(box, stream, species, start, math.sqrt(variance)))
