"""`doi` among explicit crowders (Smith & Grima 2016, section II).

Points and crowders move one after another, and a move into an overlap is refused (Cichocki &
Hinsen). Each such move keeps the equilibrium, so a sweep in the order of the slots does too.
"""

from typing import NamedTuple

import numpy as np

from jostle.kernels.chemistry.reactions import EventQueue, Network
from jostle.kernels.forces.potentials import Potentials
from jostle.kernels.neighbours.cells import Cells
from jostle.kernels.neighbours.grid import Grid
from jostle.kernels.neighbours.sphere_lists import (
    Neighbours,
    admit,
    delist,
    enlist,
    rebuild,
    search,
    touches_listed,
)
from jostle.kernels.runtime.compiler import inline, kernel, routine
from jostle.kernels.runtime.random import Stream, normal_vector
from jostle.kernels.runtime.references import by_reference
from jostle.kernels.runtime.status import FINISHED
from jostle.kernels.runtime.team import Team
from jostle.kernels.runtime.vector import Array, Index, Vector, dot, load, put
from jostle.kernels.space.box import Box, reflected, squared_distance
from jostle.kernels.space.store import Store, is_vacant, slots
from jostle.methods.brownian.doi.search import Search, locate_sought
from jostle.methods.brownian.doi.step import react
from jostle.methods.brownian.doi.surroundings import Surroundings

# The store as the lists last saw it.
SEEN = np.dtype([("compactions", np.int64), ("slots", np.int64), ("vacant", np.int64)])


@by_reference
class Obstacles(NamedTuple):
    lists: Neighbours
    cells: Cells
    is_listed: Array  # by slot
    seen: Array


@routine
def _catch_up(obstacles: Obstacles, box: Box, store: Store, compactions: int) -> None:
    """Bring the lists up to date with the reactions."""
    lists, cells, is_listed, seen = (
        obstacles.lists,
        obstacles.cells,
        obstacles.is_listed,
        obstacles.seen[0],
    )
    if compactions == seen.compactions and not lists.tally[0].stale:
        for slot in range(seen.slots):
            if is_listed[slot] and is_vacant(store, slot):
                delist(lists, cells, store, slot)
                is_listed[slot] = False
        for slot in range(seen.slots, slots(store)):
            admit(lists, cells, box, store, slot)
            is_listed[slot] = True
    if compactions != seen.compactions or lists.tally[0].stale:
        rebuild(lists, cells, box, store)
        is_listed[: slots(store)] = True
    seen.compactions, seen.slots, seen.vacant = compactions, slots(store), store.tally[0].vacant


@routine
def _move_beyond_skin(
    obstacles: Obstacles, box: Box, store: Store, slot: Index, trial: Vector
) -> None:
    lists, cells, species = obstacles.lists, obstacles.cells, store.species[slot]
    others = cells.small.found[: search(lists, cells, box, store, species, trial)]
    for other in others:
        core = lists.core_squared[species, store.species[other]]
        if other != slot and squared_distance(box, trial, load(store.position, other)) < core:
            return
    put(store.position, slot, trial)
    delist(lists, cells, store, slot)
    enlist(lists, cells, store, slot, trial, others)
    if lists.tally[0].stale:
        rebuild(lists, cells, box, store)
        obstacles.is_listed[: slots(store)] = True


@inline
def _sweep(step: Array, obstacles: Obstacles, box: Box, store: Store, stream: Stream) -> None:
    lists = obstacles.lists
    for slot in range(slots(store)):
        species = store.species[slot]
        if step[species, 0] > 0:
            kick = load(step, species) * normal_vector(stream, box.dimension)
            trial = reflected(box, species, load(store.position, slot) + kick)
            travelled = trial - load(lists.anchor, slot)
            if dot(travelled, travelled) > lists.skin_squared[species]:
                _move_beyond_skin(obstacles, box, store, slot, trial)
            elif not touches_listed(lists, box, store, slot, species, trial):
                put(store.position, slot, trial)


@kernel
def advance(
    step: Array,
    potentials: Potentials,
    network: Network,
    box: Box,
    store: Store,
    grid: Grid,
    queue: EventQueue,
    search: Search,
    surroundings: Surroundings,
    stream: Stream,
    last_step: int,
    team: Team,
    obstacles: Obstacles,
) -> int:
    """Step until `last_step`, and return a status."""
    clock, seen, tally = search.clock[0], obstacles.seen[0], store.tally[0]
    while clock.step < last_step:
        outcome = react(
            potentials, network, box, store, grid, queue, search, surroundings, stream, team
        )
        if outcome != FINISHED:
            return outcome
        if (seen.compactions, seen.slots, seen.vacant) != (
            clock.compactions,
            tally.slots,
            tally.vacant,
        ):
            _catch_up(obstacles, box, store, clock.compactions)
        _sweep(step, obstacles, box, store, stream)
        locate_sought(store, grid, search, 0, slots(store))
        clock.step += 1
    return FINISHED
