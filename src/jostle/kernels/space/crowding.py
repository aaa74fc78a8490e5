"""Crowders that are not simulated, and act through their local density alone.

The box is cut into zones of one density each. Two rules exist:

- CORRECTED: a tracer diffuses with its long-time constant, in the potential -ln P, where P is its
  insertion probability. Moves between zones and reactions pass Metropolis tests on that.
- PUBLISHED (Smith & Grima 2016): a move is refused with a chance proportional to its length, and
  a reaction if a product would not fit.
"""

import math
from typing import Any

import numpy as np
from numba import boolean, float64, int64

from jostle.kernels.runtime.compiler import inline, kernel, optional
from jostle.kernels.runtime.random import Stream, exponential, uniform
from jostle.kernels.runtime.vector import (
    Array,
    Index,
    Vector,
    dot,
    load,
    nearest_integer,
    put,
    vector,
)
from jostle.kernels.space.box import PUBLISHED, Box, squared_distance
from jostle.kernels.space.distances import host_of
from jostle.kernels.space.placement import random_point
from jostle.kernels.space.shapes import NOWHERE
from jostle.kernels.space.store import Store
from jostle.kernels.space.walls import travel

_PROBES = 4096


@inline
def zone_of(box: Box, point: Vector) -> int:
    """Zones are numbered with x slowest."""
    cuts, zone = box.crowding.cuts, 0
    if cuts.shape[1] > 0:
        point -= nearest_integer(point * vector(*box.inverse_period)) * vector(*box.period)
        for axis in range(3):
            slabs, below = 1, 0
            for cut in range(cuts.shape[1]):
                slabs += cuts[axis, cut] < np.inf
                below += cuts[axis, cut] <= point[axis]
            zone = zone * slabs + below
    return zone


@inline
def tracer_at(box: Box, species: Index, point: Vector) -> Any:
    return box.crowding.tracers[zone_of(box, point), species]


@inline
def crowded_step(
    box: Box, stream: Stream, species: Index, point: Vector, free_step: Vector, variance: float
) -> Vector:
    """The displacement, before walls, that a free step of this variance per axis becomes.

    It is zero if the move is refused.
    """
    zone = zone_of(box, point)
    here = box.crowding.tracers[zone, species]
    step, stay = free_step * here.slowdown, vector(0.0, 0.0, 0.0)
    if box.crowding.rule == PUBLISHED:
        return step if uniform(stream) >= here.blocking * math.sqrt(dot(step, step)) else stay
    new_zone = zone_of(box, travel(box, stream, species, point, step))
    if new_zone == zone:
        return step
    # Metropolis-Hastings: the way back would be drawn with the other zone's step length.
    there = box.crowding.tracers[new_zone, species]
    ratio = here.slowdown / there.slowdown
    proposal = box.dimension * math.log(ratio)
    proposal += dot(free_step, free_step) / (2 * variance) * (1 - ratio * ratio)
    cost = here.log_insertion - there.log_insertion - proposal
    return step if exponential(stream) > cost else stay


@optional((Box, Stream, int64[::1], float64[:, ::1], int64, int64, float64), boolean)
def admits(
    box: Box,
    stream: Stream,
    species: Array,
    points: Array,
    reactants: int,
    total: int,
    log_boost: float,
) -> bool:
    """Whether the crowders let a proposed reaction happen.

    `species` and `points` hold the reactants and then the products, `total` in all. The corrected
    rule expects proposals at exp(log_boost) times the dilute rate; see setup/crowding.py.
    """
    if box.crowding.rule == PUBLISHED:
        for product in range(reactants, total):
            point, moved, grown = load(points, product), np.inf, True
            here = tracer_at(box, species[product], point)
            for parent in range(reactants):
                distance = math.sqrt(squared_distance(box, point, load(points, parent)))
                if distance < moved:
                    # `near` rises with the radius.
                    moved = distance
                    grown = here.near > box.crowding.tracers[0, species[parent]].near
            fit = (
                math.exp(here.log_insertion)
                if grown or moved >= here.near
                else 1 - here.blocking * moved
            )
            if uniform(stream) >= fit:
                return False
        return True
    # What is on a surface feels the crowders on the side of its free partner.
    free, apart, before, after = -1, 0.0, 0.0, 0.0
    for member in range(total - 1, -1, -1):
        free = member if host_of(box, species[member]) == NOWHERE else free
    earlier_zone = 0
    for member in range(total):
        is_held = free >= 0 and host_of(box, species[member]) != NOWHERE
        zone = zone_of(box, load(points, free if is_held else member))
        room = box.crowding.tracers[zone, species[member]].log_insertion
        apart += room * (member < reactants)
        if member != 0 and member != reactants:
            room += box.crowding.log_contact[earlier_zone, species[member - 1], species[member]]
        before += room * (member < reactants)
        after, earlier_zone = after + room * (member >= reactants), zone
    return exponential(stream) > log_boost + apart - min(before, after)


@kernel
def spread_by_room(box: Box, store: Store, stream: Stream, placed: Array) -> None:
    """Move the slots in `placed` to random places, more often where there is more room."""
    species, most = np.int64(-1), 0.0
    for slot in placed:
        if store.species[slot] != species:
            # Of the zones that it can reach.
            species, most = np.int64(store.species[slot]), -np.inf
            for _ in range(_PROBES):
                probe = random_point(box, species, stream)
                most = max(most, tracer_at(box, species, probe).log_insertion)
        point = load(store.position, slot)
        while exponential(stream) < most - tracer_at(box, species, point).log_insertion:
            point = random_point(box, species, stream)
        put(store.position, slot, point)
