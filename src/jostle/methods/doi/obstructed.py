"""`doi` among explicit crowders (Smith & Grima 2016, section II).

Points and crowders move one after another, and a move into an overlap is refused (Cichocki &
Hinsen). Each such move keeps the equilibrium, so a sweep in the order of the slots does too.
"""

from typing import NamedTuple

import numpy as np

from jostle.kernels.box import Box, reflected, squared_distance
from jostle.kernels.compiler import inline, kernel, routine
from jostle.kernels.grid import Grid
from jostle.kernels.potentials import Potentials
from jostle.kernels.random import Stream, normal_vector
from jostle.kernels.reactions import Agenda, Network
from jostle.kernels.status import FINISHED
from jostle.kernels.store import Store, is_vacant, slots
from jostle.kernels.team import Team
from jostle.kernels.vector import Array, Index, Vector, dot, load, put
from jostle.methods.doi.search import Search, locate_sought
from jostle.methods.doi.step import react
from jostle.methods.doi.surroundings import Surroundings
from jostle.methods.hard.neighbours import (
    Neighbours,
    admit,
    delist,
    enlist,
    rebuild,
    search,
    touches_listed,
)
from jostle.methods.hard_cores.cells import Cells

# The store as the lists last saw it.
SEEN = np.dtype([("compactions", np.int64), ("slots", np.int64), ("vacant", np.int64)])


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
def _move_beyond_margin(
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
            if dot(travelled, travelled) > lists.margin_squared[species]:
                _move_beyond_margin(obstacles, box, store, slot, trial)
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
    agenda: Agenda,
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
            potentials, network, box, store, grid, agenda, search, surroundings, stream, team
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
