"""Skipping steps: a particle gets a position only when something needs it. Times are in steps.

One Gaussian draw then stands for all the steps that it has missed, which is exact as long as it has
met nobody on the way. An *epoch* is a run of steps that share one neighbour search, and all
positions are up to date when it begins. The pairs that could meet before it ends are watched: each
is looked at again only when it could first have closed its gap.

A method may add fields of its own to the records.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import boolean, int64

from jostle.kernels.neighbours.grid import Grid, cell_count, cell_of, clear, insert, nearby, shape
from jostle.kernels.neighbours.pairs import PAIR
from jostle.kernels.runtime.compiler import inline, optional, routine
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import VECTOR, Array, Index, Records, Vector, load, prefetch, put
from jostle.kernels.space.box import Box, squared_distance
from jostle.kernels.space.memory import catch_up_smoothly
from jostle.kernels.space.mover import wander
from jostle.kernels.space.store import Store, compact, copy_slot, is_vacant, slots, with_room

# A pair closes a gap of this many sqrt(D t) within t with a probability below erfc(4) = 1.5e-8.
SAFE_GAP = 8.0
CELLS_PER_PARTICLE = 2
LONGEST_EPOCH = 2**16
# Columns of the wheel.
PAIRS, SINGLES, WALLS = range(3)
# What `begin_epoch` may return in place of its count of candidates.
NO_ROOM, TOO_MANY = -1, -2
NEVER = 2**30
# The length of an epoch is steered to so many watched pairs per particle.
_WATCHED_PER_PARTICLE = 0.7
_CANDIDATES_PER_PAIR = 16
# More slots than this outgrow the cache. They are sorted by place now and then, and fetched ahead.
_CACHED_SLOTS, _EPOCHS_PER_SORT = 8000, 16
PAIRS_AHEAD, _PAIRS_AT_ONCE = 8, 256

SPECIES_FIELDS = [
    ("length", float),  # sqrt(2 D dt)
    ("extent", float),  # the largest `reach` + `margin` of its pairs
    ("spread", float),  # the largest of its pairs
    ("seeks", np.int32),  # zero for some common species that all ignore each other
    ("is_smooth", np.int32),  # whether its steps have a memory
]
PAIR_FIELDS = [
    ("reach", float),  # zero if the two ignore each other
    ("margin", float),  # how far forces may bring them together
    ("near", float),  # the gap within which it is close
    ("spread", float),  # (the safe gap)² D dt; zero if it is never looked at
    ("per_spread", float),
]
TRACK_FIELDS = [
    ("known", np.int64),  # the step at whose start the position holds
    ("moving", np.int64),  # one more than the last step in which it was among the movers
    ("next", np.int32),  # in its bucket of SINGLES
    ("next_at_wall", np.int32),  # and of WALLS
]
CLOCK_FIELDS = [
    (name, np.int64)
    for name in (
        "step",
        "epoch_start",
        "epoch_end",
        "epoch_length",  # that the next epoch aims for
        "epoch_slots",  # in use at its start
        "unsorted_epochs",  # left until the slots are sorted again
        "watched",
        "close",
        "movers",
    )
]
_WATCHED = np.dtype(
    [("first", np.uint32), ("second", np.uint32), ("next", np.int32), ("wait", np.int32)]
)


class Lookout(NamedTuple):
    species: Records
    pair_table: Records  # by two species
    tracks: Records  # by slot
    movers: Array  # the slots that the method moves in this step
    watched: Records  # the pairs that could meet in this epoch
    close: Array  # those that could in this step
    wheel: Array  # by step of the epoch: one more than the first of the pairs, or slots, due in it
    clock: Records


def new_lookout(species: Array, pair_table: Array, track: np.dtype, clock: Array) -> Lookout:
    """It has no room yet."""
    lists = np.zeros(0, np.uint32), np.zeros(0, _WATCHED), np.zeros(0, PAIR)
    return Lookout(
        species, pair_table, np.zeros(0, track), *lists, np.zeros((0, 3), np.int32), clock
    )


def enlarged_lookout(lookout: Lookout, slots: int, pairs: int, steps: int) -> Lookout:
    """`steps` are those between two samples, which no epoch outlasts."""
    if len(lookout.wheel) == 0:
        lookout = lookout._replace(wheel=np.zeros((min(steps, LONGEST_EPOCH), 3), np.int32))
    return with_room(lookout, tracks=slots, movers=slots, watched=pairs, close=pairs)


def describe_pairs(
    pair_table: Array, reach: Array, pull: Array, lengths: Array, gap: float = SAFE_GAP
) -> None:
    """`pull` is by species: the longest range over which a force may move it."""
    pair_table["reach"], pull = reach, pull * (lengths > 0)
    pair_table["margin"] = (pull[:, None] + pull) * (reach > 0)
    spread = gap**2 / 2 * (lengths[:, None] ** 2 + lengths**2) * (reach > 0)
    pair_table["spread"], pair_table["per_spread"] = (
        spread,
        1 / np.where(spread > 0, spread, np.inf),
    )


def describe_species(species: Array, pair_table: Array, lengths: Array, amounts: Array) -> None:
    species["length"], species["spread"] = lengths, pair_table["spread"].max(axis=1)
    species["extent"] = (pair_table["reach"] + pair_table["margin"]).max(axis=1)
    # Only one member of a pair has to look for the other. The commonest are spared.
    spared: list[int] = []
    for kind in np.argsort(-amounts, kind="stable"):
        if pair_table["spread"][kind, [kind, *spared]].any():
            species["seeks"][kind] = 1
        else:
            spared.append(kind)


@inline
def catch_up(lookout: Lookout, box: Box, store: Store, stream: Stream, slot: Index) -> None:
    """Bring a position to the start of the present step."""
    track, step = lookout.tracks[slot], lookout.clock[0].step
    if track.known < step:
        kind, steps, track.known = store.species[slot], step - track.known, step
        length = lookout.species[kind].length
        if lookout.species[kind].is_smooth:
            put(store.position, slot, catch_up_smoothly(box, store, stream, slot, length, steps))
        elif length > 0:
            start = load(store.position, slot)
            put(store.position, slot, wander(box, stream, kind, start, length * math.sqrt(steps)))


@inline
def enlist(lookout: Lookout, slot: Index) -> bool:
    """Count a particle among those that this step moves. False if it is one already."""
    clock, track = lookout.clock[0], lookout.tracks[slot]
    if track.moving > clock.step:
        return False
    track.moving = clock.step + 1
    lookout.movers[np.uint64(clock.movers)] = slot
    clock.movers += 1
    return True


@inline
def _book_pair(lookout: Lookout, entry: Index, step: int) -> None:
    """Have a watched pair looked at again in `step`, unless the epoch is over by then."""
    clock = lookout.clock[0]
    if step < clock.epoch_end:
        bucket = np.uint64(step - clock.epoch_start)
        lookout.watched[entry].next = lookout.wheel[bucket, PAIRS]
        lookout.wheel[bucket, PAIRS] = entry + 1


@inline
def _watch(lookout: Lookout, first: Index, second: Index, step: int) -> None:
    clock = lookout.clock[0]
    entry = np.uint64(clock.watched)
    lookout.watched[entry].first, lookout.watched[entry].second = first, second
    _book_pair(lookout, entry, step)
    clock.watched += 1


@inline
def book_single(lookout: Lookout, slot: Index, time: Any) -> None:
    """Put a particle's next first-order event on the wheel, if it falls in this epoch."""
    clock = lookout.clock[0]
    if time < clock.epoch_end:
        bucket = int(time) - clock.epoch_start
        lookout.tracks[slot].next = lookout.wheel[bucket, SINGLES]
        lookout.wheel[bucket, SINGLES] = slot + 1


@inline
def search_radius(lookout: Lookout, kind: Index) -> float:
    """Within which the grid has all that a species could meet in this epoch."""
    species, steps = (
        lookout.species[kind],
        lookout.clock[0].epoch_end - lookout.clock[0].epoch_start,
    )
    return float(species.extent + math.sqrt(species.spread * steps))


@inline
def _safe_steps(pair_type: Any, distance: float) -> float:
    """For how many steps a pair cannot come within reach. Below 1, it is close."""
    gap = distance - pair_type.reach
    at_least = 1.0 if gap > pair_type.near else 0.0
    return max(max(gap - pair_type.margin, 0.0) ** 2 * pair_type.per_spread, at_least)


@inline
def outgrows_cache(lookout: Lookout) -> bool:
    return bool(lookout.clock[0].epoch_slots > _CACHED_SLOTS)


@inline
def fetch_slot(lookout: Lookout, store: Store, slot: Index) -> None:
    prefetch(store.position, slot)
    prefetch(store.species, slot)
    prefetch(lookout.tracks, slot)


@inline
def _fetch(lookout: Lookout, store: Store, following: Any) -> Any:
    """Start to load what a look at a watched pair will read. Returns the next of its bucket."""
    pair = lookout.watched[np.uint64(following - 1)]
    fetch_slot(lookout, store, pair.first)
    fetch_slot(lookout, store, pair.second)
    prefetch(lookout.watched, max(pair.next - 1, 0))
    return np.int32(pair.next)


@inline
def _look_at(lookout: Lookout, box: Box, store: Store, stream: Stream, pair: Any) -> bool:
    """False if one of the two has reacted."""
    clock, first, second, pair.wait = lookout.clock[0], pair.first, pair.second, NEVER
    pair_type = lookout.pair_table[store.species[first], store.species[second]]
    if pair_type.spread == 0:
        return False
    for slot in (first, second):
        catch_up(lookout, box, store, stream, slot)
    squared = squared_distance(box, load(store.position, first), load(store.position, second))
    safe = _safe_steps(pair_type, math.sqrt(squared))
    pair.wait = int(min(max(safe, 1.0), NEVER))
    if safe < 1:
        close = lookout.close[np.uint64(clock.close)]
        close.first, close.second = first, second
        clock.close += 1
    return True


@inline
def look(lookout: Lookout, box: Box, store: Store, stream: Stream) -> int:
    """Add to the close pairs those that are, of all that are due. Says how many were due."""
    clock, count = lookout.clock[0], 0
    bucket = np.uint64(clock.step - clock.epoch_start)
    following, lookout.wheel[bucket, PAIRS] = lookout.wheel[bucket, PAIRS], 0
    ahead = following if outgrows_cache(lookout) else np.int32(0)
    for _ in range(PAIRS_AHEAD if ahead else 0):
        ahead = _fetch(lookout, store, ahead) if ahead else ahead
    while following:
        unbooked, left = following, _PAIRS_AT_ONCE
        while following and left:
            if ahead:
                ahead = _fetch(lookout, store, ahead)
            pair = lookout.watched[np.uint64(following - 1)]
            following, left = pair.next, left - 1
            count += _look_at(lookout, box, store, stream, pair)
        # In a loop of its own, since the bucket is the end of a long calculation.
        while unbooked != following:
            entry = np.uint64(unbooked - 1)
            unbooked = lookout.watched[entry].next
            _book_pair(lookout, entry, clock.step + lookout.watched[entry].wait)
    return count


@inline
def watch_newcomer(lookout: Lookout, store: Store, grid: Grid, slot: Index) -> None:
    """Have its pairs with earlier slots looked at in this step. The caller checks for room."""
    kind, step = store.species[slot], lookout.clock[0].step
    lookout.tracks[slot].known, lookout.tracks[slot].moving = step, 0
    radius = search_radius(lookout, kind)
    for candidate in range(nearby(grid, load(store.position, slot), radius) if radius > 0 else 0):
        other = grid.found[candidate]
        if other < slot and lookout.pair_table[kind, store.species[other]].spread > 0:
            _watch(lookout, slot, other, step)


@optional((Lookout, Box, Store, Grid, Stream, int64, VECTOR), boolean)
def wake_around(
    lookout: Lookout, box: Box, store: Store, grid: Grid, stream: Stream, kind: int, point: Vector
) -> bool:
    """Bring up to date all that a particle at this point could feel. Says whether there was any."""
    radius = search_radius(lookout, kind)
    count = nearby(grid, point, radius) if radius > 0 else 0
    for slot in grid.found[:count]:
        if lookout.pair_table[kind, store.species[slot]].reach > 0:
            catch_up(lookout, box, store, stream, slot)
    return count > 0


@inline
def skip_idle_steps(lookout: Lookout, limit: float) -> None:
    clock = lookout.clock[0]
    step, last = clock.step, int(limit)
    while step < last:
        bucket = lookout.wheel[np.uint64(step - clock.epoch_start)]
        if bucket[PAIRS] | bucket[SINGLES] | bucket[WALLS]:
            break
        step += 1
    clock.step = step


@inline
def next_sample(step: int, sample_steps: int, last_step: int) -> int:
    following = (step // sample_steps + 1) * sample_steps
    return min(following, last_step) if step < last_step else following


@routine
def begin_epoch(
    lookout: Lookout, box: Box, store: Store, grid: Grid, limit: int, creation: float, most: float
) -> int:
    """Fill the grid, and watch the pairs, until `limit` at the latest. Says how many it has tested.

    `creation` is the rate of that. After NO_ROOM, enlarge the watched pairs and call again.
    TOO_MANY says that the load is above `most`, in watched pairs.
    """
    clock, species = lookout.clock[0], lookout.species
    if store.tally[0].vacant:
        _close_vacancies(lookout, store)
    count = slots(store)
    # Newcomers must not outgrow the numbers that the search was sized for.
    wanted = int(min(clock.epoch_length, 1 + (count + 16) / (creation + 1e-30)))
    clock.epoch_start, clock.epoch_slots, clock.watched = clock.step, count, 0
    clock.epoch_end = min(clock.step + wanted, limit)
    steps = clock.epoch_end - clock.step
    for step in range(steps):
        for column in (PAIRS, SINGLES, WALLS):
            lookout.wheel[step, column] = 0

    weight = width = 0.0
    for kind in range(len(store.population)):
        seekers = (store.population[kind] + 0.01) * species[kind].seeks
        weight += seekers
        width += seekers * search_radius(lookout, kind)
    shape(grid, box, 1.5 * width / weight if width > 0 else np.inf, CELLS_PER_PARTICLE * count + 8)
    if outgrows_cache(lookout) and count < len(store.id) and clock.unsorted_epochs <= 0:
        _sort_by_cell(lookout, store, grid)
        clock.unsorted_epochs = _EPOCHS_PER_SORT
    clear(grid)
    for slot in range(count):
        if species[store.species[slot]].extent > 0 and not species[store.species[slot]].seeks:
            insert(grid, slot, load(store.position, slot))
    candidates = unavoidable = 0
    for slot in range(count):
        kind, point = store.species[slot], load(store.position, slot)
        if not species[kind].seeks:
            continue
        radius = search_radius(lookout, kind)
        found = nearby(grid, point, radius)
        candidates += found
        is_too_many = clock.watched + candidates / _CANDIDATES_PER_PAIR > most
        if is_too_many or clock.watched + found > len(lookout.watched):
            clock.epoch_end = clock.step
            return TOO_MANY if is_too_many else NO_ROOM
        for candidate in range(found):
            other = grid.found[np.uint64(candidate)]
            squared = squared_distance(box, point, load(store.position, other))
            if squared < radius * radius:
                pair_type = lookout.pair_table[kind, store.species[other]]
                safe = _safe_steps(pair_type, math.sqrt(squared))
                if pair_type.spread > 0 and safe < steps:
                    _watch(lookout, slot, other, clock.step + int(safe))
                    unavoidable += safe < 2
        insert(grid, slot, point)

    clock.unsorted_epochs -= 1
    load_now = clock.watched + candidates / _CANDIDATES_PER_PAIR + 1
    affordable = _WATCHED_PER_PARTICLE * count + 3 * unavoidable + 8
    growth = min((affordable / load_now) ** (2 / box.dimension), 2.0)
    if steps == clock.epoch_length or growth < 1:
        length = max(math.ceil(steps * growth), min(steps, 3) + 1)
        clock.epoch_length = min(length, len(lookout.wheel))
    return candidates


@inline
def _close_vacancies(lookout: Lookout, store: Store) -> None:
    kept = 0
    for slot in range(slots(store)):
        if not is_vacant(store, slot):
            lookout.tracks[kept] = lookout.tracks[slot]
            kept += 1
    compact(store)


@inline
def _copy(lookout: Lookout, store: Store, slot: Index, target: Index) -> None:
    copy_slot(store, slot, store, target)
    lookout.tracks[target] = lookout.tracks[slot]


@routine
def _sort_by_cell(lookout: Lookout, store: Store, grid: Grid) -> None:
    """In place, by way of the first unused slot. The grid's arrays are scratch."""
    count, start, cell, source = slots(store), grid.head, grid.next, grid.found
    for key in range(cell_count(grid)):
        start[key] = 0
    for slot in range(count):
        cell[slot] = cell_of(grid, load(store.position, slot))
        start[cell[slot]] += 1
    for key in range(1, cell_count(grid)):
        start[key] += start[key - 1]
    for slot in range(count - 1, -1, -1):
        start[cell[slot]] -= 1
        source[start[cell[slot]]] = slot
    unused = lookout.tracks[count].known
    for first in range(count):
        if source[first] != first:
            _copy(lookout, store, first, count)
            gap: Index = first
            while source[gap] != gap:
                taken, source[gap] = np.int64(source[gap]), gap
                _copy(lookout, store, count if taken == first else taken, gap)
                gap = taken
    lookout.tracks[count].known = unused


@inline
def is_outgrown(lookout: Lookout, store: Store) -> bool:
    return bool(slots(store) > 2 * lookout.clock[0].epoch_slots + 32)


@routine
def end_epoch(lookout: Lookout, box: Box, store: Store, stream: Stream) -> None:
    for slot in range(slots(store)):
        catch_up(lookout, box, store, stream, slot)
    lookout.clock[0].epoch_end = lookout.clock[0].step
