"""Putting particles into a store."""

import math
from typing import Any

import numpy as np
from numba import int64

from jostle.kernels.runtime.compiler import inline, kernel, optional, shared
from jostle.kernels.runtime.random import Stream, direction, uniform
from jostle.kernels.runtime.vector import (
    VECTOR,
    Array,
    Index,
    Vector,
    bits_above,
    dot,
    load,
    put,
    splat,
    vector,
)
from jostle.kernels.space.box import Box
from jostle.kernels.space.crossings import crossing
from jostle.kernels.space.distances import forbidden, is_open_to
from jostle.kernels.space.panels import random_on_set
from jostle.kernels.space.shapes import MESH, NOWHERE, PANELS, ROUND
from jostle.kernels.space.store import Store, add
from jostle.kernels.space.surfaces import is_simple_host

# Of a random needle: its length, as a share of the room, and the most crossings that it may have.
_NEEDLE, _MOST_CROSSINGS = 0.05, 6


@inline
def _within(stream: Stream, low: Vector, high: Vector) -> Vector:
    return low + (high - low) * vector(uniform(stream), uniform(stream), uniform(stream))


@inline
def _random_on_mesh(box: Box, stream: Stream, host: Index) -> Vector:
    meshes = box.regions.meshes
    grid: Any = meshes.grids[box.regions.shapes[host].first]
    face, last = grid.first_face, grid.last_face - 1
    area = uniform(stream) * meshes.areas[last]
    while face < last:
        middle = (face + last) >> 1
        face, last = (middle + 1, last) if meshes.areas[middle] < area else (face, middle)
    outward, along = math.sqrt(uniform(stream)), uniform(stream)
    base = load(meshes.corners, 3 * face + 1) * along + load(meshes.corners, 3 * face + 2) * (
        1 - along
    )
    corner = load(meshes.corners, 3 * face)
    return load(box.regions.centres, host) + corner + (base - corner) * outward


@optional((Box, Stream, int64, VECTOR, VECTOR), VECTOR)
def random_on(box: Box, stream: Stream, host: int, low: Vector, high: Vector) -> Vector:
    """A uniform point on a surface: where random needles cross it (Cauchy and Crofton)."""
    if box.regions.shapes[host].kind == PANELS:
        return random_on_set(
            box.regions.panels, stream, box.regions.shapes[host].first, box.dimension
        )
    if box.regions.shapes[host].kind == MESH:
        return _random_on_mesh(box, stream, host)
    length, tolerance = _NEEDLE * math.sqrt(dot(high - low, high - low)), box.regions.tolerance
    margin = vector(1.0, 1.0, box.dimension - 2.0) * length
    while True:
        point = _within(stream, low - margin, high + margin)
        needle, share, normal = direction(stream, box.dimension) * length, 0.0, splat(0.0)
        for _ in range(1 + int(uniform(stream) * _MOST_CROSSINGS)):
            point += normal * math.copysign(tolerance, dot(normal, needle))
            share, normal = crossing(box, host, point, needle, 0.0, 0.0)
            if share > 1:
                break
            point, needle = point + needle * share, needle * (1 - share)
        if share <= 1 and not bits_above(low - tolerance, point) | bits_above(
            point, high + tolerance
        ):
            return point


@shared
def _random_in_regions(box: Box, home: Index, stream: Stream) -> Vector:
    regions = box.regions
    host = regions.hosts[home]
    low, high = load(regions.corners, 2 * home), load(regions.corners, 2 * home + 1)
    for region in range(len(regions.shapes)):
        if regions.shapes[region].step > 0 and regions.walls[home, region].side > 0:
            reach = vector(1.0, 1.0, box.dimension - 2.0) * regions.shapes[region].radius
            low, high = load(regions.centres, region) - reach, load(regions.centres, region) + reach
    while True:
        point = _within(stream, low, high)
        if host != NOWHERE and not is_simple_host(regions, host):
            point = random_on(box, stream, host, low, high)
        elif host != NOWHERE and regions.shapes[host].kind == ROUND:
            heading = direction(stream, box.dimension)
            point = load(regions.centres, host) + heading * regions.shapes[host].radius
        elif host != NOWHERE:
            level = load(regions.axes, host)
            point += level * (load(regions.centres, host) - point)
        if is_open_to(box, home, point):
            return point


@inline
def random_point(box: Box, species: Index, stream: Stream) -> Vector:
    """A uniform point among those open to a species, or to a home if there are regions."""
    if len(box.regions.shapes):
        return _random_in_regions(box, np.int64(species), stream)
    room = load(box.room, species)
    return vector(
        (uniform(stream) - 0.5) * min(box.size[0], 2 * room[0]),
        (uniform(stream) - 0.5) * min(box.size[1], 2 * room[1]),
        (uniform(stream) - 0.5) * min(box.size[2], 2 * room[2]),
    )


@kernel
def place(store: Store, box: Box, stream: Stream, species: int, count: int, points: Array) -> None:
    """Add `count` particles: at `points`, of shape (n, dimension), and the rest uniformly."""
    for index in range(count):
        if index < len(points):
            height = points[index, 2] if box.dimension == 3 else 0.0
            add(store, species, vector(points[index, 0], points[index, 1], height))
        else:
            add(store, species, random_point(box, species, stream))


@kernel
def draw_points(box: Box, stream: Stream, species: int, points: Array) -> None:
    """Fill an array of vectors with uniform points among those open to a species."""
    for index in range(len(points)):
        put(points, index, random_point(box, species, stream))


@kernel
def mark_forbidden(box: Box, species: Array, points: Array, marks: Array) -> None:
    """Mark each of `points`, of shape (n, 3), that is beyond a wall of its species."""
    for index in range(len(points)):
        point = vector(points[index, 0], points[index, 1], points[index, 2])
        marks[index] = forbidden(box, species[index], point)
