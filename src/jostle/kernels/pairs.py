"""A half Verlet list that mends itself.

Each particle has an anchor, and a margin that grows with its step length. A pair is listed if its
anchors are within the cut-off plus both margins. The usual list is rebuilt as soon as the fastest
particle leaves its margin. Here that particle alone moves to a new slot and is listed again, just
like a reaction product, so the list lives several times longer for the same margins.

A few large particles would force wide cells on all the small ones. So species whose range is far
above the typical one are listed singly, and have a coarse grid in which small newcomers find them.

The margins are tuned while the run goes on, from counted work and never from a clock, so that a
seed fixes the result.
"""

import math
from typing import NamedTuple

import numpy as np

from jostle.kernels.box import Box, separation
from jostle.kernels.compiler import inline, routine
from jostle.kernels.grid import (
    CELLS,
    EMPTY,
    Grid,
    cell_count,
    cell_of,
    clear,
    enlarged_grid,
    insert,
    nearby,
    new_grid,
    read_four,
    shape,
)
from jostle.kernels.store import (
    Store,
    copy_slot,
    enlarged,
    enlarged_store,
    is_vacant,
    new_store,
    slots,
    vacate,
)
from jostle.kernels.vector import (
    Array,
    Index,
    Vector,
    bits_above,
    dot,
    four,
    four_squares,
    load,
    lowest_bit,
    put,
)

PAIR = np.dtype([("first", np.uint32), ("second", np.uint32)])
_TALLY = np.dtype(
    [
        ("pairs", np.int64),
        ("listed_slots", np.int64),  # slots whose pairs are in the list
        ("built_slots", np.int64),  # slots that the last rebuild listed; -1 asks for a rebuild
        ("age", np.int64),  # steps since then
        ("candidates", np.int64),  # distances computed in that time to keep the list
        ("stretch", float),  # margin over step length
        ("widest_margin", float),
        ("widest_range", float),  # among the small species that are present
        ("large_range", float),  # the widest from a small species to a large one
    ]
)

# Rebuild once this share of the particles has been listed singly, or at this age.
_MENDED_SHARE = 0.12
_OLDEST = 2000
# A species is large if its range is this many times the typical one.
_LARGE = 1.6
# Work in units of one listed pair checked: a particle sorted or mended, and a candidate tested.
_PARTICLE_COST = 45.0
_CANDIDATE_COST = 1.4
# Distances are tested into a bit mask, so many at a time. A branch on each would be mispredicted,
# and a store to an address that depends on it would stall the loads that follow.
_BLOCK = 60


class PairList(NamedTuple):
    listed: Array
    listed_cutoff: Array  # squared, by listed pair
    anchors: Store  # the particles as they were when listed
    cutoff: Array  # by pair of species; zero if they ignore each other
    cutoff_squared: Array  # likewise, in single precision
    range_squared: Array  # likewise: the cut-off plus both margins
    small_range_squared: Array  # the same, but zero if either species is large
    is_large: Array  # by species
    large: Grid
    step_length: Array  # by species
    margin: Array  # by species
    tally: Array


def new_pair_list(cutoff: Array, step_length: Array, capacity: int) -> PairList:
    """A list for so many slots. Both tables include the vacant species."""
    tally = np.zeros(1, _TALLY)
    tally["built_slots"] = -1
    tally["stretch"] = 10.0
    return PairList(
        listed=np.zeros(8 * capacity, PAIR),
        listed_cutoff=np.zeros(8 * capacity, np.float32),
        anchors=new_store(0, capacity),
        cutoff=cutoff,
        # Rounded up, since it only narrows down the candidates.
        cutoff_squared=(cutoff**2 * (1 + 1e-6)).astype(np.float32),
        range_squared=np.zeros_like(cutoff),
        small_range_squared=np.zeros_like(cutoff),
        is_large=np.zeros(len(cutoff), np.bool_),
        large=new_grid(capacity),
        step_length=step_length,
        margin=np.full_like(step_length, np.inf),
        tally=tally,
    )


def enlarged_pair_list(pairs: PairList, capacity: int, pair_capacity: int) -> PairList:
    if capacity > len(pairs.anchors.id):
        pairs.anchors.tally["slots"] = pairs.tally["listed_slots"]
        pairs = pairs._replace(
            anchors=enlarged_store(pairs.anchors, capacity),
            large=enlarged_grid(pairs.large, capacity),
        )
    if pair_capacity > len(pairs.listed):
        used = pairs.tally[0]["pairs"]
        pairs = pairs._replace(
            listed=enlarged(pairs.listed, pair_capacity, used),
            listed_cutoff=enlarged(pairs.listed_cutoff, pair_capacity, used),
        )
    return pairs


@inline
def needs_rebuild(pairs: PairList, store: Store, strays: int) -> bool:
    """Whether a rebuild is due, given so many particles beyond their margins."""
    tally = pairs.tally[0]
    changed = max(slots(store) - tally.built_slots, store.tally[0].vacant) + strays
    return (
        tally.built_slots < 0 or changed > _MENDED_SHARE * tally.built_slots or tally.age >= _OLDEST
    )


@routine
def _tune(pairs: PairList, box: Box, store: Store) -> None:
    """Set the margins for the next list, a step nearer to the least work."""
    tally = pairs.tally[0]
    if tally.built_slots > 0 and tally.age > 0 and tally.widest_range > 0:
        # Wider margins make a list live longer, as their square, and fill it, as its range^d.
        searching = _CANDIDATE_COST * tally.candidates / tally.age
        upkeep = searching + _PARTICLE_COST * tally.listed_slots / tally.age
        growth = box.dimension * min(1.0, 2 * tally.widest_margin / tally.widest_range)
        balance = 2 * upkeep / (growth * (tally.pairs + searching) + 1e-9)
        tally.stretch = min(max(tally.stretch * min(max(balance**0.25, 0.7), 1.4), 0.1), 300.0)
    species_count = len(store.population)
    for species in range(species_count):
        pairs.margin[species] = tally.stretch * pairs.step_length[species]
    tally.widest_margin = 0.0
    for species in range(species_count):
        interacts = False
        for other in range(species_count):
            if pairs.cutoff[species, other] > 0:
                reach = pairs.cutoff[species, other] + pairs.margin[species] + pairs.margin[other]
                pairs.range_squared[species, other] = reach * reach
                interacts = True
        if interacts:
            tally.widest_margin = max(tally.widest_margin, pairs.margin[species])
        else:
            pairs.margin[species] = np.inf


@inline
def _own_range_squared(pairs: PairList, species: Index) -> float:
    """A species' range with its own kind, or else its shortest with any other."""
    shortest = 0.0
    for reach in pairs.range_squared[species]:
        shortest = reach if shortest == 0 or 0 < reach < shortest else shortest
    return float(pairs.range_squared[species, species]) or shortest


@routine
def _classify(pairs: PairList, box: Box, store: Store) -> None:
    """Decide which species are large, and lay out their grid."""
    tally, population, power = pairs.tally[0], store.population, box.dimension / 2
    volumes = particles = 0.0
    for species in range(len(population)):
        volumes += population[species] * _own_range_squared(pairs, species) ** power
        particles += population[species] * (_own_range_squared(pairs, species) > 0)
    for species in range(len(population)):
        own = _own_range_squared(pairs, species) / _LARGE**2
        pairs.is_large[species] = own**power * particles > volumes
    small = mixed = 0.0
    large_count = 0
    for species in range(len(population)):
        large_count += population[species] * pairs.is_large[species]
        for other in range(len(population)):
            reach = pairs.range_squared[species, other]
            both_small = not (pairs.is_large[species] or pairs.is_large[other])
            pairs.small_range_squared[species, other] = reach * both_small
            if both_small and population[species] > 0 and population[other] > 0:
                small = max(small, reach)
            elif pairs.is_large[species] and not pairs.is_large[other]:
                mixed = max(mixed, reach)
    tally.widest_range, tally.large_range = math.sqrt(small), math.sqrt(mixed)
    shape(pairs.large, box, tally.large_range or np.inf, 4 * large_count)
    clear(pairs.large)


@routine
def _sort_by_cell(store: Store, anchors: Store, grid: Grid) -> None:
    """Compact and sort the store. Then cell c holds slots head[c] up to head[c + 1]."""
    start, cells = grid.head, cell_count(grid)
    for cell in range(cells + 1):
        start[cell] = 0
    for slot in range(slots(store)):
        if not is_vacant(store, slot):
            grid.found[slot] = cell_of(grid, load(store.position, slot))
            start[grid.found[slot]] += 1
    for cell in range(cells):
        start[cell + 1] += start[cell]
    for slot in range(slots(store) - 1, -1, -1):
        if not is_vacant(store, slot):
            start[grid.found[slot]] -= 1
            copy_slot(store, slot, anchors, np.uint32(start[grid.found[slot]]))
    store.tally[0].slots = start[cells]
    store.tally[0].vacant = 0
    for slot in range(slots(store)):
        copy_slot(anchors, slot, store, slot)


@inline
def _list_partners(
    pairs: PairList,
    box: Box,
    store: Store,
    slot: Index,
    range_squared: Array,
    found: Array,
    start: Index,
    end: int,
    first_ignored: int,
) -> bool:
    """List a slot with those of found[start:end] that are in range. False if there is no room."""
    count = pairs.tally[0].pairs
    if count + end - start + 4 > len(pairs.listed):
        return False
    anchor, species = pairs.anchors.position, store.species
    point, ranges = load(anchor, slot), range_squared[species[slot]]
    for block in range(start, end, _BLOCK):
        size, mask = min(_BLOCK, end - block), 0
        for group in range((size + 3) >> 2):
            # The last group reads past the end, where `_pad` has put slot 0; it is trimmed below.
            others = read_four(found, block + 4 * group)
            distances = four_squares(
                separation(box, point, load(anchor, others[0])),
                separation(box, point, load(anchor, others[1])),
                separation(box, point, load(anchor, others[2])),
                separation(box, point, load(anchor, others[3])),
            )
            limits = four(
                ranges[species[others[0]]],
                ranges[species[others[1]]],
                ranges[species[others[2]]],
                ranges[species[others[3]]],
            )
            mask |= bits_above(limits, distances) << (4 * group)
        mask &= (1 << size) - 1
        while mask:
            other, entry = found[np.uint64(block + lowest_bit(mask))], np.uint64(count)
            if other < first_ignored and other != slot:
                pairs.listed[entry].first, pairs.listed[entry].second = slot, other
                pairs.listed_cutoff[entry] = pairs.cutoff_squared[species[slot], species[other]]
                count += 1
            mask &= mask - 1
    pairs.tally[0].pairs = count
    pairs.tally[0].candidates += end - start
    return True


@inline
def _pad(found: Array, count: int) -> None:
    for spare in range(3):
        found[count + spare] = 0


@inline
def _append_slots(candidates: Array, count: int, start: Index, end: int) -> int:
    for slot in range(start, end):
        candidates[np.uint64(count + slot - start)] = slot
    return count + end - start


@inline
def _gather_half_shell(grid: Grid, column: int, row: int, layer: int) -> int:
    """Collect the slots of a cell, then of half of its neighbours, from a sorted store."""
    cells = load(grid.layout, CELLS)
    columns, rows, layers = int(cells[0]), int(cells[1]), int(cells[2])
    start, found = grid.head, grid.found
    count = 0
    # The row itself, the next row, and three rows of the next layer.
    for row_step, layer_step in ((0, 0), (1, 0), (-1, 1), (0, 1), (1, 1)):
        if (rows == 1 and row_step != 0) or (layers == 1 and layer_step != 0):
            continue
        other_row, other_layer = row + row_step, layer + layer_step
        other_row += rows * (int(other_row < 0) - int(other_row == rows))
        other_layer -= layers * (other_layer == layers)
        base = (other_layer * rows + other_row) * columns
        left = column - (columns > 1 and (row_step != 0 or layer_step != 0))
        right = column + (columns > 1)
        first, last = base + max(left, 0), base + min(right, columns - 1)
        count = _append_slots(found, count, start[first], start[last + 1])
        if left < 0 or right == columns:
            across = base + (columns - 1 if left < 0 else 0)
            count = _append_slots(found, count, start[across], start[across + 1])
    _pad(found, count)
    return count


@routine
def _list_one(
    pairs: PairList, box: Box, store: Store, grid: Grid, slot: Index, listed: int
) -> bool:
    """List one slot with the first `listed`. False, and nothing listed, if there is no room.

    Two large particles are listed by the later one.
    """
    tally, point, species = pairs.tally[0], load(store.position, slot), store.species[slot]
    is_large, before = pairs.is_large[species], tally.pairs
    put(pairs.anchors.position, slot, point)
    for tier in range(1 if is_large or tally.large_range == 0 else 2):
        searched = pairs.large if tier else grid
        ranges = pairs.range_squared if tier or is_large else pairs.small_range_squared
        reach_squared = 0.0
        for other in range(len(store.population)):
            if store.population[other] > 0 and (not tier or pairs.is_large[other]):
                reach_squared = max(reach_squared, ranges[species, other])
        count = nearby(searched, point, math.sqrt(reach_squared)) if reach_squared > 0 else 0
        for index in range(count if is_large else 0):
            other = searched.found[index]
            if other >= slot and pairs.is_large[store.species[other]]:
                searched.found[index] = slot
        _pad(searched.found, count)
        if not _list_partners(
            pairs, box, store, slot, ranges, searched.found, np.int64(0), count, listed
        ):
            tally.pairs = before
            return False
    if is_large:
        insert(pairs.large, slot, point)
    return True


@routine
def rebuild(pairs: PairList, box: Box, store: Store, grid: Grid) -> bool:
    """Sort the store by cell and list all pairs. False if the list needs more room."""
    tally = pairs.tally[0]
    _tune(pairs, box, store)
    _classify(pairs, box, store)
    tally.built_slots = -1
    tally.pairs = tally.candidates = tally.age = 0
    shape(
        grid,
        box,
        tally.widest_range or tally.large_range or np.inf,
        slots(store) - store.tally[0].vacant,
    )
    _sort_by_cell(store, pairs.anchors, grid)

    cells = load(grid.layout, CELLS)
    cell, ranges = 0, pairs.small_range_squared
    for layer in range(int(cells[2]) if tally.widest_range > 0 else 0):
        for row in range(int(cells[1])):
            for column in range(int(cells[0])):
                start, end = grid.head[cell], grid.head[cell + 1]
                cell += 1
                gathered = _gather_half_shell(grid, column, row, layer) if end > start else 0
                for slot in range(start, end):
                    later = slot - start + 1
                    if not _list_partners(
                        pairs, box, store, slot, ranges, grid.found, later, gathered, slots(store)
                    ):
                        return False

    # The same cells again, now as chains that take newcomers.
    for slot in range(slots(store)):
        grid.next[slot] = slot - 1
    for cell in range(cell_count(grid)):
        start, end = grid.head[cell], grid.head[cell + 1]
        grid.head[cell] = end - 1 if end > start else EMPTY
        grid.next[start if end > start else 0] = EMPTY
    for slot in range(slots(store)):
        if pairs.is_large[store.species[slot]] and not _list_one(
            pairs, box, store, grid, slot, slots(store)
        ):
            return False
    tally.built_slots = tally.listed_slots = slots(store)
    return True


@inline
def has_strayed(pairs: PairList, slot: Index, species: Index, point: Vector) -> bool:
    """Whether a particle at `point` is beyond its margin."""
    travelled = point - load(pairs.anchors.position, slot)
    return dot(travelled, travelled) > pairs.margin[species] * pairs.margin[species]


@inline
def reseat(store: Store, grid: Grid, slot: Index) -> None:
    """Move a stray to the next slot, where `extend` will list it. The caller checks for room."""
    seat = slots(store)
    copy_slot(store, slot, store, seat)
    store.tally[0].slots += 1
    vacate(store, slot)
    insert(grid, seat, load(store.position, seat))


@routine
def extend(pairs: PairList, box: Box, store: Store, grid: Grid) -> bool:
    """List the slots added since the last call. False if the list needs more room."""
    tally = pairs.tally[0]
    for slot in range(tally.listed_slots, slots(store)):
        # Later slots will list this one themselves.
        if not _list_one(pairs, box, store, grid, slot, slot):
            return False
        tally.listed_slots += 1
    return True


@inline
def _pair_separation(box: Box, position: Array, listed: Array, index: int) -> Vector:
    entry = listed[np.uint64(index)]
    return separation(box, load(position, entry.first), load(position, entry.second))


@inline
def collect(pairs: PairList, box: Box, store: Store, start: Index, close: Array, count: int) -> int:
    """Append to `close` the listed pairs, from `start` on, that are within their cut-off.

    Pairs with a vacant slot may be among them. Returns the new length of `close`.
    """
    listed, position, end = pairs.listed, store.position, pairs.tally[0].pairs
    for block in range(start, end, _BLOCK):
        size, mask = min(_BLOCK, end - block), 0
        for group in range((size + 3) >> 2):
            index = block + 4 * group
            distances = four_squares(
                _pair_separation(box, position, listed, index),
                _pair_separation(box, position, listed, index + 1),
                _pair_separation(box, position, listed, index + 2),
                _pair_separation(box, position, listed, index + 3),
            )
            mask |= bits_above(load(pairs.listed_cutoff, index), distances) << (4 * group)
        mask &= (1 << size) - 1
        while mask:
            close[np.uint64(count)] = listed[np.uint64(block + lowest_bit(mask))]
            count += 1
            mask &= mask - 1
    return count
