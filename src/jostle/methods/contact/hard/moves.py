"""Moves of one sphere at a time (Cichocki & Hinsen), which stop where a collision reacts."""

from typing import NamedTuple

import numpy as np

from jostle.kernels.chemistry.commit import Event
from jostle.kernels.neighbours.cells import Cells
from jostle.kernels.neighbours.grid import read_four
from jostle.kernels.neighbours.sphere_lists import (
    Neighbours,
    delist,
    enlist,
    search,
    touches_listed,
)
from jostle.kernels.runtime.compiler import inline, routine
from jostle.kernels.runtime.random import Stream, fill_words, take_normals, uniform
from jostle.kernels.runtime.vector import Array, Index, Vector, dot, load, prefetch, put, vector
from jostle.kernels.space.box import PUBLISHED, Box, outside, separation, squared_distance
from jostle.kernels.space.crowding import crowded_step, zone_of
from jostle.kernels.space.distances import host_of
from jostle.kernels.space.shapes import NOWHERE
from jostle.kernels.space.store import NOBODY, Store, slots
from jostle.kernels.space.walls import is_clear, travel
from jostle.methods.contact.hard.roster import Roster, movers

_PICKS = 1024
# Movers are picked so many at a time, and their data is fetched up to so many moves ahead.
_BATCH, _AHEAD = 128, 18
# Fewer spheres than this stay in the fastest cache anyway.
_CACHED = 400


class Motion(NamedTuple):
    step: Array  # by species: sqrt(2 D dt) on each axis
    acceptance: Array  # by zone, mover and target: the chance that an overlap reacts


class Spheres(NamedTuple):
    """The state of one replicate."""

    box: Box
    store: Store
    stream: Stream
    event: Event
    roster: Roster
    cells: Cells
    lists: Neighbours
    picks: Array  # random words that choose the movers
    next_pick: Array
    queue: Array  # scratch: the slots that the next words choose


def new_picks() -> tuple[Array, Array, Array]:
    return np.zeros(_PICKS, np.uint32), np.array([_PICKS]), np.zeros(_BATCH + _AHEAD, np.uint32)


@inline
def _has_escaped(lists: Neighbours, slot: Index, species: Index, point: Vector) -> bool:
    travelled = point - load(lists.anchor, slot)
    return dot(travelled, travelled) > lists.skin_squared[species]


@inline
def _may_meet_wall(box: Box, species: Index, start: Vector, trial: Vector) -> bool:
    """A trial on a surface has met its walls already."""
    if len(box.regions.shapes) == 0:
        return outside(box, species, trial)
    return box.regions.hosts[species] == NOWHERE and not is_clear(
        box, species, start, trial - start
    )


@inline
def _collide(
    motion: Motion, spheres: Spheres, slot: Index, trial: Vector, others: Array
) -> tuple[int, int]:
    """How many of `others` a sphere overlaps at `trial`, and which of them it reacts with."""
    box, store, stream = spheres.box, spheres.store, spheres.stream
    species, overlaps, draw = store.species[slot], 0, np.inf
    partner: Index = NOBODY
    for other in others:
        core = spheres.lists.core_squared[species, store.species[other]]
        if squared_distance(box, trial, load(store.position, other)) < core and other != slot:
            overlaps += 1
            zone = zone_of(box, load(store.position, slot))
            chance = motion.acceptance[zone, species, store.species[other]]
            if chance > 0 and partner == NOBODY:
                # One number serves all partners, so that each gets its full chance.
                draw = (uniform(stream) if draw == np.inf else draw) - chance
                partner = np.int64(other) if draw < 0 else NOBODY
    if overlaps > 1 and box.crowding.rule == PUBLISHED:
        partner = NOBODY
    return overlaps, partner


@inline
def _settle(motion: Motion, spheres: Spheres, slot: Index, trial: Vector) -> int:
    """Finish a move that meets a sphere, a wall or its skin. Returns who reacts, or NOBODY.

    A trial reacts where it lands, even beyond a wall: the acceptance is derived from all overlaps.
    """
    box, store, lists, cells = spheres.box, spheres.store, spheres.lists, spheres.cells
    species, mirrored = store.species[slot], False
    while True:
        row, has_escaped = lists.rows[slot], _has_escaped(lists, slot, species, trial)
        if has_escaped:
            others = cells.small.found[: search(lists, cells, box, store, species, trial)]
        else:
            others = lists.partner[row.start : row.start + row.count]
        overlaps, partner = _collide(motion, spheres, slot, trial, others)
        if partner != NOBODY and not mirrored:
            return partner
        start = load(store.position, slot)
        if mirrored or not _may_meet_wall(box, species, start, trial):
            break
        end = travel(box, spheres.stream, species, start, trial - start)
        if dot(end - trial, end - trial) <= box.regions.tolerance**2:
            break
        trial, mirrored = end, True
    if overlaps == 0:
        put(store.position, slot, trial)
        if has_escaped:
            delist(lists, cells, store, slot)
            enlist(lists, cells, store, slot, trial, others)
    return NOBODY


@inline
def _fetch_ahead(store: Store, lists: Neighbours, queue: Array, index: int) -> None:
    """A move reads a row, then its entries, then their positions: each a third nearer its turn."""
    slot = queue[np.uint64(index + _AHEAD)]
    prefetch(lists.rows, slot)
    prefetch(lists.anchor, slot)
    prefetch(store.position, slot)
    prefetch(store.species, slot)
    start = lists.rows[queue[np.uint64(index + 2 * _AHEAD // 3)]].start
    prefetch(lists.partner, start)
    prefetch(lists.core, start)
    others = read_four(lists.partner, lists.rows[queue[np.uint64(index + _AHEAD // 3)]].start)
    prefetch(store.position, others[0])
    prefetch(store.position, others[1])
    prefetch(store.position, others[2])
    prefetch(store.position, others[3])


@routine
def diffuse(motion: Motion, spheres: Spheres, moves: int) -> tuple[int, Index, Index, Vector]:
    """Try to move so many spheres, each picked at random. Stops at a reaction or stale lists.

    Returns the moves tried, and the mover, its partner and the vector between them if two react.
    """
    store, lists, order, picks = spheres.store, spheres.lists, spheres.roster.order, spheres.picks
    box, stream = spheres.box, spheres.stream
    choices, dimension, tried = np.uint64(movers(spheres.roster)), box.dimension, 0
    queue, fetching = spheres.queue, slots(store) > _CACHED
    while tried < moves:
        if spheres.next_pick[0] == _PICKS:
            fill_words(stream, picks)
            spheres.next_pick[0] = 0
        first = spheres.next_pick[0]
        noise, count = take_normals(stream, min(moves - tried, _PICKS - first, _BATCH), dimension)
        # With the first of the next batch, whose data must be on its way before this one ends.
        for index in range(np.uint64(min(count + _AHEAD * fetching, _PICKS - first))):
            word = np.uint64(picks[np.uint64(first) + index])
            queue[index] = order[(word * choices) >> np.uint64(32)]
        for index in range(count):
            slot = queue[np.uint64(index)]
            if fetching:
                _fetch_ahead(store, lists, queue, index)
            species, point = store.species[slot], load(store.position, slot)
            step = load(motion.step, species) * load(stream.normals, noise + index * dimension)
            if box.crowding.steers:
                variance = motion.step[species, 0] ** 2
                step = crowded_step(box, stream, species, point, step, variance)
                if dot(step, step) == 0:
                    continue
            if host_of(box, species) != NOWHERE:
                step = travel(box, stream, species, point, step) - point
            trial = point + step
            if not (
                touches_listed(lists, box, store, slot, species, trial)
                | _has_escaped(lists, slot, species, trial)
                | _may_meet_wall(box, species, point, trial)
            ):
                put(store.position, slot, trial)
                continue
            partner = _settle(motion, spheres, slot, trial)
            if partner != NOBODY or lists.tally[0].stale:
                # The numbers that later moves would have used go back.
                spheres.next_pick[0] = first + index + 1
                stream.cursor[0] = noise + (index + 1) * dimension
                apart = step + separation(box, trial, load(store.position, max(partner, 0)))
                return tried + index + 1, np.int64(slot), partner, apart
        spheres.next_pick[0] = first + count
        tried += count
    return tried, NOBODY, NOBODY, vector(0.0, 0.0, 0.0)
