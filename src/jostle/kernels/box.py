"""Boundaries. The box is centred on the origin.

Positions are never wrapped while a run goes on, so a displacement is a plain difference.
Periodic axes enter only through `separation`, and through `wrapped` on output.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jostle.kernels.compiler import inline
from jostle.kernels.random import Stream, uniform
from jostle.kernels.vector import (
    Array,
    Index,
    Vector,
    absolute,
    bits_above,
    dot,
    load,
    nearest_integer,
    vector,
    vectors,
)

Triple = tuple[float, float, float]


class Box(NamedTuple):
    dimension: int
    size: Triple  # zero for z in 2D
    period: Triple  # zero unless the axis is periodic
    inverse_period: Triple
    is_open: tuple[bool, bool, bool]
    room: Array  # by species: how far a centre may be from the origin; infinite without a wall


def new_box(size: Sequence[float], boundary: Sequence[str], clearance: Sequence[float]) -> Box:
    """A box whose walls keep the centres of each species `clearance` away."""
    lengths = np.array([*size, 0.0][:3], float)
    kinds = np.array([*boundary, "absent"][:3])
    period = np.where(kinds == "periodic", lengths, 0.0)
    room = vectors(len(clearance) + 1)
    room[:] = np.inf
    for axis in np.flatnonzero(kinds == "reflecting"):
        room[:-1, axis] = lengths[axis] / 2 - np.asarray(clearance)
    return Box(
        dimension=len(size),
        size=tuple(lengths.tolist()),
        period=tuple(period.tolist()),
        inverse_period=tuple(np.divide(1, period, out=np.zeros(3), where=period > 0).tolist()),
        is_open=tuple((kinds == "open").tolist()),
        room=room,
    )


def wrapped(box: Box, axis: int, coordinates: Array) -> Array:
    """Coordinates along one axis, brought into the box if it is periodic."""
    return coordinates - np.rint(coordinates * box.inverse_period[axis]) * box.period[axis]


@inline
def separation(box: Box, start: Vector, end: Vector) -> Vector:
    """The shortest vector from `start` to `end`."""
    delta = end - start
    return delta - nearest_integer(delta * vector(*box.inverse_period)) * vector(*box.period)


@inline
def squared_distance(box: Box, start: Vector, end: Vector) -> float:
    delta = separation(box, start, end)
    return dot(delta, delta)


@inline
def outside(box: Box, species: Index, point: Vector) -> bool:
    """Whether a particle here would be beyond a wall."""
    return bits_above(absolute(point), load(box.room, species)) != 0


@inline
def _fold(coordinate: float, room: float) -> float:
    if abs(coordinate) <= room:
        return coordinate
    # Mirroring at both walls, however often, is a triangle wave of period 4 * room.
    phase = coordinate - room
    return max(room - abs(phase - 4 * room * np.rint(phase / (4 * room))), -room)


@inline
def reflected(box: Box, species: Index, point: Vector) -> Vector:
    """The point mirrored back between the walls. Exact for free diffusion at any step length."""
    if not outside(box, species, point):
        return point
    room = load(box.room, species)
    return vector(_fold(point[0], room[0]), _fold(point[1], room[1]), _fold(point[2], room[2]))


@inline
def random_point(box: Box, species: Index, stream: Stream) -> Vector:
    """A uniform point among those open to a species."""
    room = load(box.room, species)
    return vector(
        (uniform(stream) - 0.5) * min(box.size[0], 2 * room[0]),
        (uniform(stream) - 0.5) * min(box.size[1], 2 * room[1]),
        (uniform(stream) - 0.5) * min(box.size[2], 2 * room[2]),
    )
