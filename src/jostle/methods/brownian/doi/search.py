"""Finding the pairs in range, when steps may be far longer than the reaction distance.

That makes pair lists useless, and a grid of all particles would outgrow the cache. So for each pair
of species the rarer one seeks the other: seekers mark the fine cells that they reach in a map of
one bit for each cell. The few sought particles in marked cells are then matched with those marks.

Threads divide the seekers and the sought, and each keeps a copy of the map.
"""

from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.chemistry.network import Network
from jostle.kernels.neighbours.grid import (
    Grid,
    cell_count,
    cell_of,
    corner_and_strides,
    lay_out,
    new_grid,
)
from jostle.kernels.neighbours.pairs import PAIR
from jostle.kernels.runtime.compiler import inline, routine, shared
from jostle.kernels.runtime.team import MOST_THREADS, Team, all_max, barrier, is_leader, share
from jostle.kernels.runtime.vector import (
    Array,
    Index,
    absolute,
    bits_above,
    load,
    lowest_bit,
    on_stack,
    prefetch,
    put,
    vectors,
)
from jostle.kernels.space.box import Box, squared_distance
from jostle.kernels.space.store import Store, compact, gather_first, slots

NO_ROOM = -1
_TALLY = np.dtype(
    [
        ("next_plan", np.int64),
        ("compactions", np.int64),  # how often slots have been renumbered
        ("enrolled", np.int64),  # slots that `sought` and `seekers` cover
        ("sought", np.int64),
        ("seekers", np.int64),
        ("steady", np.int64),  # the first so many seek in every step
        ("waiting", np.int64),
        ("buckets", np.int64),
        ("stretches", np.int64),  # how many threads made the last search
    ]
)
# What one thread has found: its ranges in `marks` and in `candidates`.
STRETCH = np.dtype([(name, np.int64) for name in ("marks", "marked", "candidates", "sifted")])
_STEPS_PER_PLAN = 64
# Cells for each seeker: many, unless the map would have more bits than stay in the cache.
_MANY_CELLS, _FEW_CELLS, _CACHED_BITS = 64, 24, 2**21
_BLOCK = 56
_BLOCK_OF_FOURS = 4 * _BLOCK
# By the set of axes along which a ball reaches into the next cell, by axis, and by the number of
# a cell that it touches: all ones if that cell is the next along the axis.
_CORNERS = np.zeros((8, 3, 8), np.int32)
for _axes in range(8):
    for _number, _corner in enumerate(one for one in range(8) if one & _axes == one):
        _CORNERS[_axes, :, _number] = -(_corner >> np.arange(3) & 1)


class Search(NamedTuple):
    seeks: Array  # by two species: the squared distance within which the first seeks the second
    radius: Array  # by species: the longest of those distances
    is_sought: Array  # by species
    period: Array  # by species; see `economies.py` for this and the next two
    leads: Array
    rests: Array
    seekers: Array  # slots, of those that seek in this step
    waiting: Array  # slots, of those that seek in turns
    sought: Array  # slots
    cells: Array  # of the sought, in their order
    candidates: Array  # those in marked cells, as pairs of cell and slot
    filed: Array  # the same, by bucket
    points: Array  # vectors: their positions
    buckets: Array  # where each starts
    marks: Array  # cells,
    markers: Array  # and the slots that marked them
    fine: Grid  # serves only to number the fine cells
    stretches: Array  # by thread
    close: Array
    tally: Array


def new_search(period: Array, leads: Array, rests: Array) -> Search:
    """Its lists have no room yet."""
    species, slots, pairs = len(period), np.zeros(0, np.uint32), np.zeros(0, PAIR)
    by_species = np.zeros((species, species)), np.zeros(species), np.zeros(species, np.bool_)
    lists = (
        period,
        leads,
        rests,
        slots,
        slots,
        slots,
        slots,
        pairs,
        pairs,
        vectors(0),
        slots,
        slots,
        slots,
    )
    stretches, tally = np.zeros(MOST_THREADS, STRETCH), np.zeros(1, _TALLY)
    return Search(*by_species, *lists, new_grid(0), stretches, pairs, tally)


@inline
def cell_width(box: Box, cells: int, reach: float) -> float:
    volume = box.size[0] * box.size[1] * (box.size[2] if box.dimension == 3 else 1.0)
    # Wide cells mean few to visit. The upper bound protects a cluster in a mostly empty box.
    width = max((volume / cells) ** (1 / box.dimension), reach)
    return float(min(width, 16 * reach) if reach > 0 else width)


@routine
def _plan(network: Network, box: Box, store: Store, search: Search) -> None:
    """Decide who seeks whom, and lay out the cells for the present numbers."""
    tally, population = search.tally[0], store.population
    tally.compactions += store.tally[0].vacant > 0
    compact(store)
    # Then whole batches rest, and the branches on that are foreseen.
    if slots(store) < len(store.id):
        tally.compactions += gather_first(store, search.rests)
    tally.enrolled = tally.sought = tally.steady = tally.waiting = 0
    seekers = sought = 0
    reach, has_turns = 0.0, False
    for species in range(len(population)):
        has_turns |= search.period[species] > 1
        search.radius[species], search.is_sought[species] = 0.0, False
        for other in range(len(population)):
            distance = network.groups[species, other].distance
            own, others = (population[species], species), (population[other], other)
            seeks, is_sought = own <= others, others <= own
            if search.period[species] > 1 or search.period[other] > 1:
                seeks = search.leads[species, other] or not (
                    search.period[species] > 1 or search.leads[other, species]
                )
                # Out of turn, it must still be found by the products of a step.
                is_sought = not seeks or search.period[species] > 1
            search.seeks[species, other] = distance * distance * seeks
            search.radius[species] = max(search.radius[species], distance * seeks)
            search.is_sought[species] |= distance > 0 and is_sought
        seekers += population[species] // search.period[species] * (search.radius[species] > 0)
        sought += population[species] * search.is_sought[species]
        reach = max(reach, search.radius[species])
    cells = max(min(_MANY_CELLS * seekers + 4 * sought, _CACHED_BITS), _FEW_CELLS * seekers, 1)
    cells = min(cells, (32 if has_turns else 64) * slots(store) + 1, 2**31 - 1)
    # No ball then touches more than two cells along an axis.
    lay_out(search.fine.layout, box, cell_width(box, cells, 2.001 * reach), cells)


@inline
def prepare_search(network: Network, box: Box, store: Store, search: Search, step: int) -> None:
    tally = search.tally[0]
    if step >= tally.next_plan or 16 * store.tally[0].vacant > slots(store) + 64:
        _plan(network, box, store, search)
        tally.next_plan = step + _STEPS_PER_PLAN
    for slot in range(tally.enrolled, slots(store)):
        if search.is_sought[store.species[slot]]:
            search.sought[tally.sought] = slot
            search.cells[tally.sought] = cell_of(search.fine, load(store.position, slot))
            tally.sought += 1
        if search.period[store.species[slot]] > 1:
            search.waiting[tally.waiting] = slot
            tally.waiting += 1
        elif search.radius[store.species[slot]] > 0:
            search.seekers[tally.steady] = slot
            tally.steady += 1
    tally.enrolled, count = slots(store), tally.steady
    for slot in search.waiting[: tally.waiting]:
        # A vacant slot has a period of 1.
        period = search.period[store.species[slot]]
        if (np.int64(slot) + step) & (period - 1) == 0 and period > 1:
            search.seekers[count] = slot
            count += 1
    tally.seekers = count


@inline
def _sought_before(search: Search, slot: int) -> int:
    low, high = 0, search.tally[0].sought
    if slot == 0 or slot >= search.tally[0].enrolled:
        return int(high if slot else low)
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if search.sought[middle] < slot else (low, middle)
    return low


@inline
def locate_sought(store: Store, search: Search, first: int, last: int, lengths: Array) -> None:
    """Call this on each range of slots that has moved, while it is still in the cache."""
    fine = search.fine
    start, end = _sought_before(search, first), _sought_before(search, last)
    for index in range(np.uint64(start), np.uint64(end)):
        if lengths[store.species[search.sought[index]], 0] > 0:
            search.cells[index] = cell_of(fine, load(store.position, search.sought[index]))


@inline
def set_bit(words: Array, number: Index) -> None:
    words[np.uint64(number >> 6)] |= 1 << np.int64(number & 63)


@inline
def bit(words: Array, number: Index) -> int:
    return int((words[np.uint64(number >> 6)] >> np.int64(number & 63)) & 1)


@shared
def _mark(store: Store, fine: Grid, search: Search, team: Team) -> bool:
    """List the cells that this thread's seekers reach. False if there is no room."""
    first, last = share(team, search.tally[0].seekers)
    start, room = share(team, len(search.marks))
    count, corners = start, on_stack(_BLOCK_OF_FOURS, np.float64)
    for block in range(first, last, _BLOCK):
        size, seekers = min(_BLOCK, last - block), search.seekers[block:]
        if count + 8 * size > room:
            return False
        for index in range(size):
            point = load(store.position, seekers[index])
            radius = search.radius[store.species[seekers[index]]]
            put(corners, 4 * index, corner_and_strides(fine, point, radius))
        for index in range(size):
            strides, slot = load(corners, 4 * index), seekers[index]
            axes = bits_above(absolute(strides), 0.0) & 7
            x, y, z = np.int32(strides[0]), np.int32(strides[1]), np.int32(strides[2])
            picks, marks, markers = _CORNERS[axes], search.marks[count:], search.markers[count:]
            for number in range(8):
                shift = (picks[0, number] & x) + (picks[1, number] & y) + (picks[2, number] & z)
                marks[number] = np.int32(strides[3]) + shift
            for number in range(8):
                markers[number] = slot
            count += 1 << ((axes & 1) + (axes >> 1 & 1) + (axes >> 2))
    search.stretches[team.rank].marks, search.stretches[team.rank].marked = start, count
    return True


@shared
def _sift(store: Store, fine: Grid, search: Search, team: Team) -> None:
    """List this thread's sought particles that are in marked cells."""
    words, used = team.gathered.view(np.int64), (cell_count(fine) + 63) >> 6
    # Those that take turns are not sought by each other, so they get a map without their marks.
    second = 64 * used * (search.tally[0].waiting > 0)
    for word in range(used + (second >> 6)):
        words[word] = 0
    for stretch in search.stretches[: team.size]:
        for entry in range(np.uint64(stretch.marks), np.uint64(stretch.marked)):
            set_bit(words, search.marks[entry])
            if second and search.period[store.species[search.markers[entry]]] == 1:
                set_bit(words, second + search.marks[entry])
    first, last = share(team, search.tally[0].sought)
    count = first
    for block in range(first, last, _BLOCK):
        size, mask = min(_BLOCK, last - block), 0
        members, cells = search.sought[block:], search.cells[block:]
        for line in range(4 * _BLOCK, 5 * _BLOCK, 14):
            prefetch(members, line)
            prefetch(cells, line)
        if second:
            for index in range(size):
                own = second * (search.period[store.species[members[index]]] > 1)
                mask |= bit(words, own + cells[index]) << index
        else:
            for index in range(size):
                mask |= bit(words, cells[index]) << index
        while mask:
            candidate, index = search.candidates[np.uint64(count)], lowest_bit(mask)
            candidate.first, candidate.second = cells[index], members[index]
            count += 1
            mask &= mask - 1
    search.stretches[team.rank].candidates, search.stretches[team.rank].sifted = first, count


@inline
def _file_candidates(store: Store, search: Search, threads: int) -> None:
    """Sort them into buckets by cell, each with its position, so that a cell's are side by side."""
    starts, total, buckets = search.buckets, 0, 1
    for stretch in search.stretches[:threads]:
        total += stretch.sifted - stretch.candidates
    while buckets < 2 * total and 2 * buckets < len(starts):
        buckets *= 2
    search.tally[0].buckets, low_bits = buckets, np.uint32(buckets - 1)
    for bucket in range(buckets + 1):
        starts[bucket] = 0
    for stretch in search.stretches[:threads]:
        for candidate in search.candidates[stretch.candidates : stretch.sifted]:
            starts[candidate.first & low_bits] += 1
            prefetch(store.position, candidate.second)
    total = 0
    for bucket in range(buckets + 1):
        starts[bucket] = total = total + starts[bucket]
    for stretch in search.stretches[:threads]:
        for candidate in search.candidates[stretch.candidates : stretch.sifted]:
            place = starts[candidate.first & low_bits] = starts[candidate.first & low_bits] - 1
            search.filed[np.uint64(place)] = candidate
            put(search.points, place, load(store.position, candidate.second))


@shared
def _match(box: Box, store: Store, search: Search, team: Team, count: int, room: int) -> int:
    """Put the pairs of this thread's marks in close[count:room], and say where they end."""
    starts, low_bits, close = search.buckets, np.uint32(search.tally[0].buckets - 1), search.close
    own: Any = search.stretches[team.rank]
    for block in range(own.marks, own.marked, _BLOCK):
        marks, markers = search.marks[block:], search.markers[block:]
        occupied: Index = 0
        for index in range(min(_BLOCK, own.marked - block)):
            bucket = np.uint64(marks[index] & low_bits)
            occupied |= np.int64(starts[bucket] < starts[bucket + np.uint64(1)]) << index
        while occupied:
            entry, occupied = np.uint64(lowest_bit(occupied)), occupied & (occupied - 1)
            cell, slot = marks[entry], markers[entry]
            first: Index = np.int64(starts[cell & low_bits])
            last: Index = np.int64(starts[(cell & low_bits) + 1])
            point, species = load(store.position, slot), store.species[slot]
            reach = search.radius[species] ** 2
            near: Index = 0
            while first < last:
                size = min(last - first, _BLOCK)
                for index in range(size):
                    distance = squared_distance(box, point, load(search.points, first + index))
                    near |= np.int64(distance < reach) << index
                while near:
                    place, near = np.uint64(first + lowest_bit(near)), near & (near - 1)
                    other = search.filed[place].second
                    sought, distance = (
                        store.species[other],
                        squared_distance(box, point, load(search.points, place)),
                    )
                    is_pair = distance < search.seeks[species, sought] and (
                        species != sought or other > slot
                    )
                    if is_pair and search.filed[place].first == cell:
                        if count == room:
                            return NO_ROOM
                        close[count].first, close[count].second = slot, other
                        count += 1
                first += size
    return count


@inline
def find_close(box: Box, store: Store, search: Search, team: Team) -> int:
    """With all threads: collect the pairs in range and return their number, or NO_ROOM."""
    if is_leader(team):
        search.tally[0].stretches = team.size if search.tally[0].seekers else 0
    if search.tally[0].seekers == 0:
        return 0
    fine, close = search.fine, search.close
    if all_max(team, not _mark(store, fine, search, team)):
        return NO_ROOM
    _sift(store, fine, search, team)
    barrier(team)
    if is_leader(team):
        _file_candidates(store, search, team.size)
    barrier(team)
    start, room = share(team, len(close))
    end = _match(box, store, search, team, start, room)
    if all_max(team, end == NO_ROOM):
        return NO_ROOM
    # The threads close the gaps between their stretches, in turn.
    total = end if is_leader(team) else 0
    for rank in range(1, team.size):
        total = all_max(team, total)
        for index in range(start, end if rank == team.rank else start):
            close[total] = close[index]
            total += 1
    return all_max(team, total)
