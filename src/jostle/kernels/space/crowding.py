"""Crowders that are not simulated, and act through their local density alone.

The box is cut into zones of one density each. Two rules exist:

- CORRECTED: a tracer diffuses with its long-time constant, in the potential -ln P, where P is its
  insertion probability. Moves between zones and reactions pass Metropolis tests on that.
- PUBLISHED (Smith & Grima 2016): a move is refused with a chance proportional to its length, and
  a reaction if a product would not fit.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.runtime.compiler import inline, kernel, shared
from jostle.kernels.runtime.random import Stream, exponential, uniform
from jostle.kernels.runtime.references import by_reference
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
from jostle.kernels.space.box import Box, random_point, squared_distance
from jostle.kernels.space.store import Store
from jostle.kernels.space.walls import travel

ABSENT, CORRECTED, PUBLISHED = range(3)

TRACER = np.dtype(
    [
        ("log_insertion", float),
        ("slowdown", float),  # a step's length over that without crowders
        ("blocking", float),  # the published chance of refusal, per length moved
        ("near", float),  # within this distance of its parent, a product counts as having moved
    ]
)


@by_reference
class Crowding(NamedTuple):
    rule: int
    cuts: Array  # by axis: where zones meet, rising, and padded with infinity
    tracers: Array  # by zone and species, the vacant one included
    log_contact: Array  # by zone and two species: ln g at contact


def no_crowding(species_count: int) -> Crowding:
    tracers = np.zeros((1, species_count + 1), TRACER)
    tracers["slowdown"] = 1.0
    return Crowding(ABSENT, np.zeros((3, 0)), tracers, np.zeros((1, *(species_count + 1,) * 2)))


@inline
def zone_of(crowding: Crowding, box: Box, point: Vector) -> int:
    """Zones are numbered with x slowest."""
    cuts, zone = crowding.cuts, 0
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
def tracer_at(crowding: Crowding, box: Box, species: Index, point: Vector) -> Any:
    return crowding.tracers[zone_of(crowding, box, point), species]


@inline
def crowded_step(
    crowding: Crowding,
    box: Box,
    stream: Stream,
    species: Index,
    point: Vector,
    free_step: Vector,
    variance: float,
) -> Vector:
    """The displacement, before walls, that a free step of this variance per axis becomes.

    It is zero if the move is refused.
    """
    zone = zone_of(crowding, box, point)
    here = crowding.tracers[zone, species]
    step, stay = free_step * here.slowdown, vector(0.0, 0.0, 0.0)
    if crowding.rule == PUBLISHED:
        return step if uniform(stream) >= here.blocking * math.sqrt(dot(step, step)) else stay
    new_zone = zone_of(crowding, box, travel(box, species, point, step))
    if new_zone == zone:
        return step
    # Metropolis-Hastings: the way back would be drawn with the other zone's step length.
    there = crowding.tracers[new_zone, species]
    ratio = here.slowdown / there.slowdown
    proposal = box.dimension * math.log(ratio)
    proposal += dot(free_step, free_step) / (2 * variance) * (1 - ratio * ratio)
    cost = here.log_insertion - there.log_insertion - proposal
    return step if exponential(stream) > cost else stay


@shared
def admits(
    crowding: Crowding,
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
    rule expects proposals at exp(log_boost) times the dilute rate; see methods/crowding.py.
    """
    if crowding.rule == PUBLISHED:
        for product in range(reactants, total):
            point, moved, grown = load(points, product), np.inf, True
            here = tracer_at(crowding, box, species[product], point)
            for parent in range(reactants):
                distance = math.sqrt(squared_distance(box, point, load(points, parent)))
                if distance < moved:
                    # `near` rises with the radius.
                    moved, grown = distance, here.near > crowding.tracers[0, species[parent]].near
            fit = (
                math.exp(here.log_insertion)
                if grown or moved >= here.near
                else 1 - here.blocking * moved
            )
            if uniform(stream) >= fit:
                return False
        return True
    apart = before = after = 0.0
    for member in range(total):
        room = tracer_at(crowding, box, species[member], load(points, member)).log_insertion
        apart += room * (member < reactants)
        if member != 0 and member != reactants:
            zone = zone_of(crowding, box, load(points, member - 1))
            room += crowding.log_contact[zone, species[member - 1], species[member]]
        before += room * (member < reactants)
        after += room * (member >= reactants)
    return exponential(stream) > log_boost + apart - min(before, after)


@kernel
def spread_by_room(
    crowding: Crowding, box: Box, store: Store, stream: Stream, placed: Array
) -> None:
    """Move the slots in `placed` to random places, more often where there is more room."""
    for slot in placed:
        species, most = store.species[slot], -np.inf
        for zone in range(len(crowding.tracers)):
            most = max(most, crowding.tracers[zone, species].log_insertion)
        point = load(store.position, slot)
        while exponential(stream) < most - tracer_at(crowding, box, species, point).log_insertion:
            point = random_point(box, species, stream)
        put(store.position, slot, point)
