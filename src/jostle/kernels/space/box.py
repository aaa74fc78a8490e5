"""Boundaries. The box is centred on the origin.

Positions are never wrapped while a run goes on, so a displacement is a plain difference.
Periodic axes enter only through `separation`, and through `wrapped` on output.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jostle.kernels.runtime.compiler import inline
from jostle.kernels.runtime.vector import (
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
from jostle.kernels.space.shapes import Regions, no_regions
from jostle.kernels.space.store import enlarged

Triple = tuple[float, float, float]


ABSENT, CORRECTED, PUBLISHED = range(3)

TRACER = np.dtype(
    [
        ("log_insertion", float),
        ("slowdown", float),  # a step's length over that without crowders
        ("blocking", float),  # the published chance of refusal, per length moved
        ("near", float),  # within this distance of its parent, a product counts as having moved
    ]
)


class Crowding(NamedTuple):
    rule: int
    steers: bool  # whether moves must pass it. One corrected zone only shortens them beforehand
    cuts: Array  # by axis: where zones meet, rising, and padded with infinity
    tracers: Array  # by zone and species, the vacant one included
    log_contact: Array  # by zone and two species: ln g at contact


class Box(NamedTuple):
    dimension: int
    size: Triple  # zero for z in 2D
    period: Triple  # zero unless the axis is periodic
    inverse_period: Triple
    is_open: tuple[bool, bool, bool]
    room: Array  # by species: how far a centre may be from the origin; infinite without a wall
    regions: Regions
    crowding: Crowding  # see crowding.py


def new_box(size: Sequence[float], boundary: Sequence[str], clearance: Sequence[float]) -> Box:
    """A box whose walls keep the centres of each species `clearance` away."""
    lengths = np.array([*size, 0.0][:3], float)
    kinds = np.array([*boundary, "absent"][:3])
    period = np.where(kinds == "periodic", lengths, 0.0)
    room = vectors(len(clearance) + 1)
    room[:] = np.inf
    for axis in np.flatnonzero(kinds == "reflecting"):
        room[:, axis] = lengths[axis] / 2 - np.append(clearance, 0.0)
    return Box(
        dimension=len(size),
        size=tuple(lengths.tolist()),
        period=tuple(period.tolist()),
        inverse_period=tuple(np.divide(1, period, out=np.zeros(3), where=period > 0).tolist()),
        is_open=tuple((kinds == "open").tolist()),
        room=room,
        regions=no_regions(),
        crowding=Crowding(
            ABSENT, False, np.zeros((3, 0)), np.zeros((1, 0), TRACER), np.zeros((1, 0, 0))
        ),
    )


def with_own_centres(box: Box, earlier: Box | None = None) -> Box:
    """For one replicate, whose regions may move. They start where an `earlier` box has them."""
    centres = enlarged((earlier or box).regions.centres, len(box.regions.centres))
    return box._replace(regions=box.regions._replace(centres=centres))


def wrapped(box: Box, axis: int, coordinates: Array) -> Array:
    """Coordinates along one axis, brought into the box if it is periodic."""
    return coordinates - np.rint(coordinates * box.inverse_period[axis]) * box.period[axis]


@inline
def separation(box: Box, start: Vector, end: Vector) -> Vector:
    """The shortest vector from `start` to `end`."""
    delta = end - start
    return delta - nearest_integer(delta * vector(*box.inverse_period)) * vector(*box.period)


@inline
def is_past_half_period(box: Box, offset: Vector) -> bool:
    return bits_above(absolute(offset) * vector(*box.inverse_period), 0.5) != 0


@inline
def squared_distance(box: Box, start: Vector, end: Vector) -> float:
    delta = separation(box, start, end)
    return dot(delta, delta)


@inline
def outside(box: Box, species: Index, point: Vector) -> bool:
    """Whether a particle here would be beyond a wall."""
    return bits_above(absolute(point), load(box.room, species)) != 0


@inline
def fold(coordinate: float, room: float) -> float:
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
    return vector(fold(point[0], room[0]), fold(point[1], room[1]), fold(point[2], room[2]))
