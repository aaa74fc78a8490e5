"""`doi` among explicit crowders (Smith & Grima 2016, section II).

Points and crowders move one after another, and a move into an overlap is refused (Cichocki &
Hinsen). Each such move keeps the equilibrium, so a sweep in the order of the slots does too.
"""

from typing import NamedTuple

import numpy as np

from jostle.kernels.chemistry.reactions import Reactor
from jostle.kernels.neighbours.cells import Cells, new_cells
from jostle.kernels.neighbours.sphere_lists import (
    Neighbours,
    admit,
    delist,
    enlist,
    new_neighbours,
    rebuild,
    search,
    touches_listed,
)
from jostle.kernels.runtime.compiler import inline, routine
from jostle.kernels.runtime.vector import Array, Index, Vector, dot, load, put, splat
from jostle.kernels.space.box import Box, squared_distance
from jostle.kernels.space.contacts import ABSORBED, note_crossing
from jostle.kernels.space.mover import displace, note_fate
from jostle.kernels.space.store import Store, is_vacant, slots
from jostle.methods.brownian.motion import Motion

# The store as the lists last saw it.
_SEEN = np.dtype([("compactions", np.int64), ("slots", np.int64), ("vacant", np.int64)])


class Obstacles(NamedTuple):
    lists: Neighbours
    cells: Cells
    is_listed: Array  # by slot
    seen: Array


def new_obstacles(cores: Array, step_lengths: Array, capacity: int) -> Obstacles:
    lists = new_neighbours(cores, step_lengths, capacity)
    cells = new_cells(cores.diagonal()[:-1] / 2, capacity)
    return Obstacles(lists, cells, np.zeros(capacity, np.bool_), np.full(1, -1, _SEEN))


@routine
def _catch_up(obstacles: Obstacles, box: Box, store: Store, compactions: int) -> None:
    """Bring the lists up to date with the reactions."""
    lists, cells, is_listed = obstacles.lists, obstacles.cells, obstacles.is_listed
    seen = obstacles.seen[0]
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


@inline
def _overlaps(
    obstacles: Obstacles, box: Box, store: Store, slot: Index, trial: Vector, others: Array
) -> bool:
    for other in others:
        core = obstacles.lists.core_squared[store.species[slot], store.species[other]]
        if other != slot and squared_distance(box, trial, load(store.position, other)) < core:
            return True
    return False


@routine
def _move_beyond_skin(
    obstacles: Obstacles, box: Box, store: Store, slot: Index, trial: Vector
) -> None:
    lists, cells = obstacles.lists, obstacles.cells
    others = cells.small.found[: search(lists, cells, box, store, store.species[slot], trial)]
    if _overlaps(obstacles, box, store, slot, trial, others):
        return
    put(store.position, slot, trial)
    delist(lists, cells, store, slot)
    enlist(lists, cells, store, slot, trial, others)
    if lists.tally[0].stale:
        rebuild(lists, cells, box, store)
        obstacles.is_listed[: slots(store)] = True


@inline
def sweep(motion: Motion, obstacles: Obstacles, reactor: Reactor, compactions: int) -> bool:
    """As `displace_slots`. `compactions` says how often the slots have been renumbered."""
    box, store, lists, seen = reactor.box, reactor.store, obstacles.lists, obstacles.seen[0]
    now = compactions, slots(store), store.tally[0].vacant
    if (seen.compactions, seen.slots, seen.vacant) != now:
        _catch_up(obstacles, box, store, compactions)
    any_noted, stream = False, reactor.stream
    for slot in range(slots(store)):
        species, start = store.species[slot], load(store.position, slot)
        trial, fate = displace(box, stream, species, start, splat(0.0), motion.step[species, 0])
        travelled, shift = trial - load(lists.anchor, slot), trial - start
        if fate == ABSORBED or fate >= 0:
            cells = obstacles.cells
            others = cells.small.found[: search(lists, cells, box, store, species, trial)]
            if fate == ABSORBED or not _overlaps(obstacles, box, store, slot, trial, others):
                if fate == ABSORBED:
                    put(store.position, slot, trial)
                any_noted |= note_fate(store, reactor.landings, slot, trial, fate)
        elif dot(shift, shift) > 0:
            if dot(travelled, travelled) > lists.skin_squared[species]:
                _move_beyond_skin(obstacles, box, store, slot, trial)
            elif not touches_listed(lists, box, store, slot, species, trial):
                put(store.position, slot, trial)
            if len(reactor.landings.contact) and box.regions.homes[species].is_tracked:
                end = load(store.position, slot)
                any_noted |= note_crossing(box, reactor.landings, slot, species, start, end)
    return any_noted
