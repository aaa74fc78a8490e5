"""The step of Leimkuhler and Matthews, in which a particle remembers its last normal deviates z:

    x += D dt F / kT + sqrt(2 D dt) (z_last + z_new) / 2.

Its equilibrium is right to second order. There, z_last + sqrt(D dt / 2) F / kT is a momentum that
does not depend on x. So a newcomer draws z_last afresh, and takes half of its first drift.

A wall turns z_new as it turns the step. The sum of the two z then moves like a billiard ball, and
their difference stays isotropic, so that a uniform density is kept exactly.
"""

import math

import numpy as np
from numba import float64, int64

from jostle.kernels.runtime.compiler import inline, kernel, optional, routine
from jostle.kernels.runtime.random import Stream, exponential, normal_vector, uniform
from jostle.kernels.runtime.vector import (
    VECTOR,
    Array,
    Index,
    Vector,
    dot,
    from_shorts,
    greater,
    lesser,
    load,
    splat,
    to_shorts,
    vector,
)
from jostle.kernels.space.box import Box, fold, outside
from jostle.kernels.space.contacts import ABSORBED, MOVED
from jostle.kernels.space.distances import surface_at
from jostle.kernels.space.mover import is_absorbed, release, wander
from jostle.kernels.space.shapes import DISK, NOWHERE, PLANE
from jostle.kernels.space.store import Store, slots
from jostle.kernels.space.walls import trace

_UNITS, _LARGEST = 4096.0, 7.99  # in a deviate of 1; and what then fits into 16 bits
# The variance of a step, over 2 D dt, with which a Brownian bridge between two of these positions
# leaves an absorbing wall where it is, to 0.01 of a step. It is fitted to the lifetime in a slab.
_BRIDGE = 1.4


@routine
def _fresh_deviates(stream: Stream) -> Vector:
    """Not from the stream's block of normals, of which the caller may hold a part."""
    first, second = math.sqrt(2 * exponential(stream)), math.sqrt(2 * exponential(stream))
    turn, other = 2 * math.pi * uniform(stream), 2 * math.pi * uniform(stream)
    return vector(first * math.cos(turn), first * math.sin(turn), second * math.cos(other))


@inline
def _recall(store: Store, slot: Index) -> Vector:
    return from_shorts(store.memory[slot]) * vector(1 / _UNITS, 1 / _UNITS, 1 / _UNITS)


@inline
def _remember(store: Store, slot: Index, deviates: Vector) -> None:
    store.memory[slot] = to_shorts(lesser(greater(deviates, -_LARGEST), _LARGEST) * _UNITS)


@inline
def smooth_step(
    store: Store, stream: Stream, slot: Index, noise: Vector, drift: Vector, length: Vector
) -> Vector:
    """`noise` is fresh from the stream, and `length` has sqrt(2 D dt) on each axis."""
    last, store.memory[slot] = store.memory[slot], to_shorts(noise * _UNITS)
    if last == 0:
        return (drift + (_fresh_deviates(stream) + noise) * length) * 0.5
    return drift + (from_shorts(last) * (1 / _UNITS) + noise) * (length * 0.5)


@kernel
def start_memories(store: Store, stream: Stream, is_smooth: Array) -> None:
    """With a variance of 3, so that free particles spread from their start by exactly 2 D t."""
    for slot in range(slots(store)):
        if store.memory[slot] == 0 and is_smooth[store.species[slot]]:
            _remember(store, slot, normal_vector(stream, 3) * math.sqrt(3))


@inline
def mirrored(box: Box, store: Store, slot: Index, point: Vector) -> Vector:
    """As `reflected`, and it turns the particle's memory too."""
    if not outside(box, store.species[slot], point):
        return point
    room = load(box.room, store.species[slot])
    signs = vector(
        _parity(point[0], room[0]), _parity(point[1], room[1]), _parity(point[2], room[2])
    )
    store.memory[slot] = to_shorts(from_shorts(store.memory[slot]) * signs)
    return vector(fold(point[0], room[0]), fold(point[1], room[1]), fold(point[2], room[2]))


@inline
def catch_up_smoothly(
    box: Box, store: Store, stream: Stream, slot: Index, length: float, steps: int
) -> Vector:
    """Where so many steps without a force lead."""
    if len(box.regions.shapes):
        return wander_smoothly(box, store, stream, slot, length, steps)
    point, noise = load(store.position, slot), normal_vector(stream, box.dimension)
    lengths = vector(length, length, length * (box.dimension - 2))
    point += smooth_step(store, stream, slot, noise, splat(0.0), lengths)
    if steps > 1:
        point += normal_vector(stream, box.dimension) * (length * math.sqrt(steps - 1))
    return mirrored(box, store, slot, point)


@inline
def _parity(coordinate: float, room: float) -> float:
    return 1.0 - 2.0 * (int(abs(coordinate) / (2 * room) + 0.5) & 1)


@inline
def _turned(box: Box, host: Index, path: tuple[Vector, Vector], turn: Vector, z: Vector) -> Vector:
    """Carried along a curved surface; or else mirrored, as the step was by its `turn`."""
    if host != NOWHERE and box.regions.shapes[host].kind not in (PLANE, DISK):
        before, after = surface_at(box, host, path[0])[1], surface_at(box, host, path[1])[1]
        return (
            z
            - (before + after) * (dot(z, before + after) / max(1 + dot(before, after), 1e-9))
            + (after * (2 * dot(z, before)))
        )
    return z - turn * (2 * dot(z, turn) / dot(turn, turn)) if dot(turn, turn) > 1e-18 else z


@optional((Box, Store, Stream, int64, VECTOR, float64), (VECTOR, int64))
def trace_smoothly(
    box: Box, store: Store, stream: Stream, slot: int, step: Vector, length: float
) -> tuple[Vector, int]:
    """As `displace`, for the step of a particle with a memory."""
    species, start = np.int64(store.species[slot]), load(store.position, slot)
    home, host = box.regions.homes[species], box.regions.hosts[species]
    if home.chance > 0 and host != NOWHERE:
        draw = uniform(stream)
        if draw < home.chance:
            return release(box, stream, species, start, draw)
    end, corner, fate, turn = trace(box, stream, species, start, step, 1.0)
    path, variance = (start, corner, end), _BRIDGE * length * length
    if home.is_absorbed and fate < 0 and is_absorbed(box, stream, species, path, variance):
        return end, ABSORBED
    z = _recall(store, slot)
    # A step that does not happen is turned back.
    _remember(store, slot, _turned(box, host, (start, end), turn, z) if fate == MOVED else 0.0 - z)
    return end, fate


@optional((Box, Store, Stream, int64, float64, int64), VECTOR)
def wander_smoothly(
    box: Box, store: Store, stream: Stream, slot: int, length: float, steps: int
) -> Vector:
    """As `wander`, for so many steps with a memory: half a step, the whole ones, and a half."""
    species, point = np.int64(store.species[slot]), load(store.position, slot)
    half = vector(length, length, length * (box.dimension - 2)) * 0.5
    z = _recall(store, slot) if store.memory[slot] else _fresh_deviates(stream)
    point = trace(box, stream, species, point, z * half, 0.0)[0]
    point = wander(box, stream, species, point, length * math.sqrt(steps - 1))
    z = normal_vector(stream, box.dimension)
    end, _, fate, turn = trace(box, stream, species, point, z * half, 0.0)
    host = box.regions.hosts[species]
    _remember(store, slot, _turned(box, host, (point, end), turn, z) if fate == MOVED else 0.0 - z)
    return end
