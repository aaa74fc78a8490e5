"""One step of `springs`: change states, move, push apart and bind, release, relax the springs.

The shared pair list sorts its store by cell, while springs need the sites in the order of their
chains. So the store holds a copy of the positions, and each slot has its site.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.chemistry.sites import BONDS, SiteRules, stamp
from jostle.kernels.neighbours.grid import Grid
from jostle.kernels.neighbours.pair_upkeep import extend, needs_rebuild, rebuild, reseat_escaped
from jostle.kernels.neighbours.pairs import (
    NO_SLAB,
    TAIL,
    PairList,
    collect,
    follow,
    forget_close,
    note_escapes,
    own_slabs,
    take_turn,
)
from jostle.kernels.runtime.compiler import inline, kernel, routine
from jostle.kernels.runtime.random import Stream, branch, draw_key, take_normals
from jostle.kernels.runtime.status import FINISHED, NEEDS_PAIRS
from jostle.kernels.runtime.team import (
    Team,
    all_max,
    barrier,
    is_leader,
    piece_count,
    piece_of,
    share,
)
from jostle.kernels.runtime.vector import (
    Array,
    Index,
    Vector,
    bits_above,
    dot,
    greater,
    lesser,
    load,
    prefetch,
    put,
    vector,
)
from jostle.kernels.space.box import Box, separation
from jostle.kernels.space.store import Store, is_vacant
from jostle.methods.springs.events import run_trials, try_binding
from jostle.methods.springs.relax import (
    any_outside,
    between_walls,
    larger,
    list_bonds,
    list_links,
    relax,
)
from jostle.methods.springs.state import CACHED_SITES, Bodies, Progress, Sites, Springs

_SLOTS_AHEAD, _WALL_BLOCK = 24, 64


class Search(NamedTuple):
    store: Store
    grid: Grid
    pairs: PairList
    close: Array  # pairs of slots
    reach_squared: Array  # by pair of bodies: within which they may bind


class System(NamedTuple):
    sites: Sites
    springs: Springs
    bodies: Bodies
    rules: SiteRules
    search: Search
    box: Box
    progress: Progress


@routine
def _move(sites: Sites, stream: Stream, drift_ratio: float, first: int, last: int) -> None:
    for axis in range(3):
        done = first
        while done < last:
            start, count = take_normals(stream, last - done, 1)
            normals, along = stream.normals[start:], sites.position[axis, done:]
            step_length, drift = sites.step_length[axis, done:], sites.drift[axis, done:]
            low, high = sites.low[axis, done:], sites.high[axis, done:]
            for site in range(count):
                along[site] += drift_ratio * drift[site] + step_length[site] * normals[site]
            for block in range(0, count, _WALL_BLOCK):
                size, own = min(_WALL_BLOCK, count - block), along[block:]
                if any_outside(own, size, sites.clear[axis, 0], sites.clear[axis, 1]):
                    own_low, own_high = low[block:], high[block:]
                    for site in range(size):
                        own[site] = between_walls(own[site], own_low[site], own_high[site])
            done += count


@inline
def _change_and_move(system: System, stream: Stream, team: Team) -> None:
    sites = system.sites
    clock, pieces = system.progress.clock[0], piece_count(len(sites.records))
    if is_leader(team):
        for trial in range(BONDS):
            run_trials(sites.reacting, system.rules, system.progress, stream, trial)
        if pieces > 1:
            clock.key = draw_key(stream)
    barrier(team)
    spare, (first_piece, last_piece) = team.spare, share(team, pieces)
    for piece in range(first_piece, last_piece):
        if pieces > 1:
            branch(spare, clock.key, -piece)  # slabs count up from 1
        first, last = piece_of(len(sites.records), piece, pieces)
        _move(sites, spare if pieces > 1 else stream, system.springs.drift_ratio, first, last)
    barrier(team)


@inline
def _copy_to_store(sites: Sites, search: Search, slab: Any) -> None:
    store, last = search.store, slab.last_slot
    x, y, z = sites.position[0], sites.position[1], sites.position[2]
    far_apart = search.pairs.tally[0].slabs > 0
    for slot in range(np.uint64(slab.first_slot), np.uint64(last)):
        if far_apart:
            coming = store.site[np.uint64(min(np.int64(slot) + _SLOTS_AHEAD, last - 1))]
            prefetch(x, coming)
            prefetch(y, coming)
            prefetch(z, coming)
        site = np.uint64(max(store.site[slot], 0))  # any will do for a vacant slot
        point = vector(x[site], y[site], z[site])
        put(store.position, slot, point)
        follow(search.pairs, slot, store.species[slot], point)


@inline
def _update_pairs(system: System, team: Team) -> bool:
    """Copy the positions to the store, and mend the list. False if that needs more room."""
    search = system.search
    store, pairs = search.store, search.pairs
    first, last = own_slabs(pairs, team)
    for index in range(TAIL if is_leader(team) else first, last):
        _copy_to_store(system.sites, search, pairs.slabs[index])
        note_escapes(pairs, store, index)
    barrier(team)
    if all_max(team, is_leader(team) and needs_rebuild(pairs, store)):
        return rebuild(pairs, system.box, store, search.grid, team)
    failed = False
    if is_leader(team):
        reseat_escaped(pairs, store, search.grid)
        failed = not extend(pairs, store, search.grid, team)
    return all_max(team, failed) == 0


@inline
def _push(sites: Sites, bodies: Bodies, store: Store, slot: Index, overlap: Vector) -> None:
    body, site = store.species[slot], np.uint64(store.site[slot])
    low, high = load(bodies.low, body), load(bodies.high, body)
    point = load(store.position, slot) + overlap * load(bodies.free, body)
    if bits_above(low, point) | bits_above(point, high):
        point = greater(point, low + (low - point))
        point = greater(lesser(point, high + (high - point)), low)
    put(store.position, slot, point)
    for axis in range(3):
        sites.position[axis, site] = point[axis]


@inline
def _fetch_ahead(sites: Sites, store: Store, close: Array, index: int) -> None:
    later = close[np.uint64(min(index + _SLOTS_AHEAD, len(close) - 1))]
    sooner = close[np.uint64(min(index + _SLOTS_AHEAD // 3, len(close) - 1))]
    for slot in (later.first, later.second):
        prefetch(store.position, slot)
        prefetch(store.site, slot)
        prefetch(store.species, slot)
    for axis in range(3):
        prefetch(sites.position[axis], store.site[sooner.first])
        prefetch(sites.position[axis], store.site[sooner.second])


@inline
def _visit_pairs(system: System, stream: Stream, slab: Any) -> None:
    sites, bodies, search = system.sites, system.bodies, system.search
    store, close = search.store, search.close[slab.first_pair : slab.last_close]
    far_apart = search.pairs.tally[0].built_slots > CACHED_SITES
    for index in range(len(close)):
        if far_apart:
            _fetch_ahead(sites, store, close, index)
        first, second = close[index].first, close[index].second
        if is_vacant(store, first) | is_vacant(store, second):
            continue
        one, two = store.species[first], store.species[second]
        span = separation(system.box, load(store.position, first), load(store.position, second))
        squared = dot(span, span)
        contact = bodies.radius[one] + bodies.radius[two]
        overlap = span * larger(contact / math.sqrt(squared + 1e-200) - 1, 0.0)
        _push(sites, bodies, store, first, 0.0 - overlap * bodies.yielding[one, two])
        _push(sites, bodies, store, second, overlap * bodies.yielding[two, one])
        if squared < search.reach_squared[one, two]:
            pair = store.site[first], store.site[second]
            try_binding(sites.records, system.rules, system.progress, stream, *pair)


@inline
def _push_and_bind(system: System, stream: Stream, team: Team) -> None:
    pairs, spare = system.search.pairs, team.spare
    first, last = own_slabs(pairs, team)
    for turn in range(last - first + 3):
        index = take_turn(team, first, last, turn)[0]
        if index != NO_SLAB:
            if index != TAIL:
                branch(spare, system.progress.clock[0].key, index)
            forget_close(pairs, index)
            collect(pairs, index, system.search.close)
            chance = stream if index == TAIL else spare
            _visit_pairs(system, chance, pairs.slabs[index])


@kernel
def advance(
    system: System, stream: Stream, last_step: int, team: Team, crossing: Array, near_walls: Array
) -> int:
    """Step until `last_step`, and return a status. The last two are this thread's scratch."""
    sites, springs = system.sites, system.springs
    clock = system.progress.clock[0]
    links, count, moved = list_links(springs, team, crossing), -1, clock.moved
    margin = clock.margin
    for _ in range(clock.step, last_step):
        if not moved:
            _change_and_move(system, stream, team)
        moved = False
        if not _update_pairs(system, team):
            clock.moved = True
            return NEEDS_PAIRS
        _push_and_bind(system, stream, team)
        rebound = False
        if is_leader(team):
            run_trials(sites.reacting, system.rules, system.progress, stream, np.int64(BONDS))
            rebound, clock.rebound, clock.moved = clock.rebound > 0, False, False
            system.search.pairs.tally[0].age += 1
            clock.step += 1
        if all_max(team, rebound) or count < 0:
            count = list_bonds(sites, springs, team, crossing, links)
        margin = relax(sites, springs, system.box, team, crossing[:count], near_walls, margin)
        if is_leader(team):
            clock.margin = margin
        tallies = system.progress.tallies
        if len(tallies.log) and all_max(team, is_leader(team) and stamp(tallies, clock.step)):
            break
    return FINISHED
