"""One step of `springs`: change states, move, push apart and bind, release, relax the springs.

The shared pair list sorts its store by cell, while springs need the sites in the order of their
chains. So the store holds a copy of the positions, and each slot's id is the number of its site.
"""

import math
from typing import NamedTuple

import numpy as np

from jostle.kernels.box import Box
from jostle.kernels.compiler import inline, kernel, routine
from jostle.kernels.grid import Grid
from jostle.kernels.pairs import (
    PairList,
    collect,
    extend,
    has_strayed,
    needs_rebuild,
    rebuild,
    reseat,
)
from jostle.kernels.random import Stream, take_normals
from jostle.kernels.status import FINISHED, NEEDS_PAIRS
from jostle.kernels.store import Store, is_vacant, slots
from jostle.kernels.vector import Array, Index, Vector, dot, greater, lesser, load, put, vector
from jostle.methods.springs.events import run_trials, try_binding
from jostle.methods.springs.relax import between_walls, larger, relax
from jostle.methods.springs.state import RELEASE, Bodies, Progress, Rules, Sites, Springs


class Search(NamedTuple):
    store: Store
    grid: Grid
    pairs: PairList
    close: Array  # pairs of slots
    strays: Array
    reach_squared: Array  # by pair of bodies: within which they may bind


@routine
def _move(sites: Sites, stream: Stream, drift_ratio: float) -> None:
    for axis in range(3):
        done = 0
        while done < len(sites.records):
            start, count = take_normals(stream, len(sites.records) - done, 1)
            normals, along = stream.normals[start:], sites.position[axis, done:]
            step_length, drift = sites.step_length[axis, done:], sites.drift[axis, done:]
            low, high = sites.low[axis, done:], sites.high[axis, done:]
            for site in range(count):
                free = along[site] + drift_ratio * drift[site] + step_length[site] * normals[site]
                along[site] = between_walls(free, low[site], high[site])
            done += count


@inline
def _update_pairs(sites: Sites, search: Search, box: Box) -> bool:
    """Copy the positions to the store, and mend the list. False if that needs more room."""
    store, pairs, position = search.store, search.pairs, sites.position
    strays = 0
    for slot in range(slots(store)):
        site = np.uint64(store.id[slot])
        point = vector(position[0, site], position[1, site], position[2, site])
        put(store.position, slot, point)
        if has_strayed(pairs, slot, store.species[slot], point):
            search.strays[strays] = slot
            strays += 1
    if needs_rebuild(pairs, store, strays):
        return rebuild(pairs, box, store, search.grid)
    for index in range(strays):
        reseat(store, search.grid, search.strays[index])
        # The first site of the padding stands in for vacant slots.
        store.id[search.strays[index]] = len(sites.records)
    return strays == 0 or extend(pairs, box, store, search.grid)


@inline
def _pushed(bodies: Bodies, body: Index, point: Vector, overlap: Vector) -> Vector:
    low, high = load(bodies.low, body), load(bodies.high, body)
    point = point + overlap * load(bodies.yielding, body)
    point = greater(point, low + (low - point))
    return greater(lesser(point, high + (high - point)), low)


@inline
def _visit_pairs(
    sites: Sites,
    bodies: Bodies,
    rules: Rules,
    search: Search,
    progress: Progress,
    stream: Stream,
    count: int,
) -> None:
    store = search.store
    for index in range(count):
        first, second = search.close[index].first, search.close[index].second
        if is_vacant(store, first) | is_vacant(store, second):
            continue
        one, two = store.species[first], store.species[second]
        start, end = load(store.position, first), load(store.position, second)
        span = end - start
        squared = dot(span, span)
        contact = bodies.radius[one] + bodies.radius[two]
        overlap = span * larger(contact / math.sqrt(squared + 1e-200) - 1, 0.0)
        put(store.position, first, _pushed(bodies, one, start, 0.0 - overlap))
        put(store.position, second, _pushed(bodies, two, end, overlap))
        if squared < search.reach_squared[one, two]:
            try_binding(sites.records, rules, progress, stream, store.id[first], store.id[second])
    for slot in range(slots(store) if count else 0):
        site, point = np.uint64(store.id[slot]), load(store.position, slot)
        for axis in range(3):
            sites.position[axis, site] = point[axis]


@kernel
def advance(
    sites: Sites,
    springs: Springs,
    bodies: Bodies,
    rules: Rules,
    search: Search,
    box: Box,
    progress: Progress,
    stream: Stream,
    last_step: int,
) -> int:
    clock = progress.clock[0]
    while clock.step < last_step:
        if not clock.moved:
            for trial in range(RELEASE):
                run_trials(sites.records, rules, progress, stream, trial)
            _move(sites, stream, springs.drift_ratio)
            clock.moved = 1
        if not _update_pairs(sites, search, box):
            return NEEDS_PAIRS
        search.pairs.tally[0].age += 1
        start: Index = np.int64(0)
        count = collect(search.pairs, box, search.store, start, search.close, start)
        _visit_pairs(sites, bodies, rules, search, progress, stream, count)
        run_trials(sites.records, rules, progress, stream, np.int64(RELEASE))
        relax(sites, springs, progress.clock)
        clock.moved = 0
        clock.step += 1
    return FINISHED
