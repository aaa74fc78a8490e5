"""Building a pair list, and mending it."""

import math
from typing import Any

import numpy as np

from jostle.kernels.neighbours.coarse import coarsen, gaps, with_negative_length, within
from jostle.kernels.neighbours.grid import (
    CELLS,
    EMPTY,
    Grid,
    cell_count,
    cell_of,
    insert,
    nearby,
    shape,
)
from jostle.kernels.neighbours.pair_tuning import classify, set_skins
from jostle.kernels.neighbours.pairs import BLOCK, TAIL, PairList, follow, own_slabs
from jostle.kernels.runtime.compiler import inline, shared
from jostle.kernels.runtime.team import FEWEST_PARTICLES, Team, all_max, barrier, is_leader, share
from jostle.kernels.runtime.vector import Array, Index, load, lowest_bit, put, splat
from jostle.kernels.space.box import Box
from jostle.kernels.space.sorting import sort_store
from jostle.kernels.space.store import Store, copy_slot, is_vacant, slots, vacate

# Rebuild once this share of the particles has been listed singly, or at this age.
# Mending costs more in a large system, which is not in the cache.
_MENDED_SHARE, _MENDED_SHARE_IF_LARGE = 0.04, 0.015
_CACHED_SLOTS = 20_000
_OLDEST = 2000
_SLOTS_PER_SLAB = 1000
_NO_ROOM = -1


@inline
def escaped_count(pairs: PairList) -> int:
    count = 0
    for index in range(1 + pairs.tally[0].slabs):
        count += pairs.slabs[index].escaped
    return count


@inline
def needs_rebuild(pairs: PairList, store: Store) -> bool:
    tally = pairs.tally[0]
    changed = max(slots(store) - tally.built_slots, store.tally[0].vacant) + escaped_count(pairs)
    most = (
        _MENDED_SHARE_IF_LARGE if tally.built_slots > _CACHED_SLOTS else _MENDED_SHARE
    ) * tally.built_slots
    return tally.built_slots < 0 or changed > most or tally.age >= _OLDEST


@inline
def _drop_anchor(pairs: PairList, store: Store, slot: Index) -> None:
    species, point = store.species[slot], load(store.position, slot)
    follow(pairs, slot, species, point)
    scale, offset = load(pairs.scale, species), load(pairs.anchor_offset, species)
    pairs.anchor[slot] = coarsen(point, scale, offset)


@inline
def _sort_by_cell(pairs: PairList, store: Store, grid: Grid, team: Team) -> None:
    """Compact and sort the store. Then cell c holds slots head[c] up to head[c + 1]."""
    first, last = share(team, slots(store))
    for slot in range(np.uint64(first), np.uint64(last)):
        pairs.escaped[slot] = cell_of(grid, load(store.position, slot))
    sort_store(store, pairs.spare, pairs.escaped, cell_count(grid), grid.head, grid.next, team)
    first, last = share(team, slots(store))
    for slot in range(np.uint64(first), np.uint64(last)):
        _drop_anchor(pairs, store, slot)
        grid.next[slot] = np.int64(slot) - 1


@inline
def _cut_slabs(pairs: PairList, grid: Grid, count: int) -> None:
    """Of whole layers of cells, or of whole rows if there is only one layer."""
    cells, slabs = load(grid.layout, CELLS), pairs.slabs
    columns, lines = int(cells[0]), int(cells[1] * cells[2])
    thickness = int(cells[1]) if cells[2] > 1 else 1
    least, cut = max(_SLOTS_PER_SLAB, count // (len(slabs) - 1) + 1), 0
    slabs[TAIL].last_line = slabs[TAIL].last_slot = 0
    for line in range(thickness, lines + 1 if count >= FEWEST_PARTICLES else 0, thickness):
        if grid.head[line * columns] - slabs[cut].last_slot >= least:
            cut += 1
            slabs[cut].last_line, slabs[cut].last_slot = line, grid.head[line * columns]
    cut -= cut % 2
    for index in range(1 + cut):
        slab: Any = slabs[index]
        slab.first_line = slabs[index - 1].last_line if index else 0
        slab.first_slot = slabs[index - 1].last_slot if index else count * (cut > 0)
        slab.escaped = slab.candidates = 0
    slabs[cut].last_line, slabs[cut].last_slot = lines, count
    slabs[TAIL].last_slot = count
    pairs.tally[0].slabs, pairs.tally[0].built_slots = cut, count


@inline
def _list_partners(
    pairs: PairList,
    store: Store,
    slot: Index,
    limit: Array,
    team: Team,
    start: int,
    end: int,
    count: int,
) -> int:
    """List a slot with those of team.found[start:end] that are in range, from entry `count`."""
    point = splat(with_negative_length(float(pairs.anchor[slot])))
    weights = splat(pairs.tally[0].weights)
    limits = limit[store.species[slot]]
    for block in range(start, end, BLOCK):
        size, mask = min(BLOCK, end - block), 0
        for group in range((size + 7) >> 3):
            front = gaps(point, load(team.gathered, block + 8 * group))
            back = gaps(point, load(team.gathered, block + 8 * group + 4))
            mask |= within(front, back, weights, splat(0.0)) << (8 * group)
        mask &= (1 << size) - 1
        while mask:
            other, entry = team.found[np.uint64(block + lowest_bit(mask))], np.uint64(count)
            own_limit = limits[store.species[other]]
            if own_limit > 0:
                pairs.listed[entry].first, pairs.listed[entry].second = slot, other
                pairs.listed_limit[entry] = own_limit
                count += 1
            mask &= mask - 1
    return count


@inline
def _gather(anchor: Array, team: Team, count: int, start: Index, end: Index) -> int:
    """Append a range of slots and their anchors. Copying too many spares a branch."""
    while True:
        for group in range(4):
            put(team.gathered, count + 4 * group, load(anchor, start + 4 * group))
        for index in range(16):
            team.found[np.uint64(count + index)] = np.uint32(start) + np.uint32(index)
        if end - start <= 16:
            return count + end - start
        count, start = count + 16, start + 16


@inline
def _gather_half_shell(
    anchor: Array, grid: Grid, team: Team, column: int, row: int, layer: int
) -> int:
    """Collect the slots of a cell, then of half of its neighbours, from a sorted store."""
    cells = load(grid.layout, CELLS)
    columns, rows, layers = int(cells[0]), int(cells[1]), int(cells[2])
    start, count = grid.head, 0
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
        first, last = np.uint64(base + max(left, 0)), np.uint64(base + min(right + 1, columns))
        count = _gather(anchor, team, count, np.int64(start[first]), start[last])
        if left < 0 or right == columns:
            across = base + (columns - 1 if left < 0 else 0)
            count = _gather(anchor, team, count, np.int64(start[across]), start[across + 1])
    return count


@inline
def _list_slab(
    pairs: PairList, store: Store, grid: Grid, team: Team, index: int, count: int, room: int
) -> int:
    """List the small particles' pairs from entry `count` on, and say where they end."""
    slab: Any = pairs.slabs[index]
    cells, candidates = load(grid.layout, CELLS), 0
    columns, rows, slab.first_pair = int(cells[0]), int(cells[1]), count
    for line in range(slab.first_line, slab.last_line if pairs.tally[0].widest_range > 0 else 0):
        layer, row = divmod(line, rows)
        for column in range(columns):
            start, end = grid.head[line * columns + column], grid.head[line * columns + column + 1]
            if end == start:
                continue
            gathered = _gather_half_shell(pairs.anchor, grid, team, column, row, layer)
            candidates += gathered * (end - start)
            for later in range(1, end - start + 1):
                if count + gathered > room:
                    return _NO_ROOM
                slot, limit = np.uint32(start + later - 1), pairs.small_limit
                count = _list_partners(pairs, store, slot, limit, team, later, gathered, count)
    slab.last_pair, slab.candidates = count, candidates
    return count


@shared
def _list_singly(
    pairs: PairList,
    store: Store,
    grid: Grid,
    team: Team,
    first: Index,
    last: int,
    newcomers: np.bool_,
) -> int:
    """List newcomers with the slots before them, or else large particles with all small ones.

    Two large particles are listed by the later one. Returns the first slot without room, or `last`.
    """
    tail: Any = pairs.slabs[TAIL]
    for slot in range(first, last):
        point, species = load(store.position, slot), store.species[slot]
        is_large, count, candidates = pairs.is_large[species], tail.last_pair, 0
        if not (newcomers or is_large):
            continue
        _drop_anchor(pairs, store, slot)
        for tier in range(1 if is_large or pairs.tally[0].large_range == 0 else 2):
            searched = pairs.large if tier else grid
            limit = pairs.limit if tier or is_large else pairs.small_limit
            reach_squared, kept = 0.0, 0
            for other in range(len(store.population)):
                sought = pairs.is_large[other] if tier else limit[species, other] > 0
                if sought and store.population[other] > 0:
                    reach_squared = max(reach_squared, pairs.range_squared[species, other])
            found = nearby(searched, point, math.sqrt(reach_squared)) if reach_squared > 0 else 0
            if count + found + 8 > len(pairs.listed):
                return slot
            for index in range(found):
                partner = searched.found[index]
                if partner < slot or not (newcomers or pairs.is_large[store.species[partner]]):
                    team.found[kept], team.gathered[kept] = partner, pairs.anchor[partner]
                    kept += 1
            count = _list_partners(pairs, store, slot, limit, team, 0, kept, count)
            candidates += found
        tail.last_pair = count
        tail.candidates += candidates
        if is_large:
            insert(pairs.large, slot, point)
    return last


@shared
def rebuild(pairs: PairList, box: Box, store: Store, grid: Grid, team: Team) -> bool:
    """With all threads: sort the store by cell and list all pairs. False if that needs room."""
    tally, count = pairs.tally[0], slots(store) - store.tally[0].vacant
    if is_leader(team):
        set_skins(pairs, box)
        classify(pairs, box, store)
        shape(grid, box, tally.widest_range or tally.large_range or np.inf, count)
    barrier(team)
    _sort_by_cell(pairs, store, grid, team)
    if is_leader(team):
        _cut_slabs(pairs, grid, count)
    barrier(team)

    # Each thread fills its own stretch of the list. Gaps between slabs do no harm.
    first, last = own_slabs(pairs, team)
    room, entry = len(pairs.listed) - 8, 0
    if first < last:
        entries_per_slot = 0.9 * room / count
        entry = int(entries_per_slot * pairs.slabs[first].first_slot)
        if last <= tally.slabs:
            room = int(entries_per_slot * pairs.slabs[last].first_slot)
    elif tally.slabs == 0 and is_leader(team):
        first, last = TAIL, TAIL + 1
    for index in range(first, last):
        if entry != _NO_ROOM:
            entry = _list_slab(pairs, store, grid, team, index, entry, room)
    failed = all_max(team, entry == _NO_ROOM) > 0

    if is_leader(team):
        tail: Any = pairs.slabs[TAIL]
        if tally.slabs or failed:
            tail.first_pair = tail.last_pair = 0 if failed else pairs.slabs[tally.slabs].last_pair
        # The same cells again, now as chains that take newcomers.
        for cell in range(cell_count(grid)):
            start, end = grid.head[cell], grid.head[cell + 1]
            grid.head[cell] = end - 1 if end > start else EMPTY
            grid.next[np.uint32(start if end > start else 0)] = EMPTY
        any_large = False
        for is_large in pairs.is_large:
            any_large |= is_large
        if any_large and not failed:
            failed = (
                _list_singly(pairs, store, grid, team, np.int64(0), count, np.bool_(False)) < count
            )
        tally.built_slots, tally.age = -1 if failed else count, 0
    return all_max(team, failed) == 0


@inline
def reseat_escaped(pairs: PairList, store: Store, grid: Grid) -> None:
    """Move the escaped to new slots, where `extend` will list them. The caller checks for room."""
    for index in range(1 + pairs.tally[0].slabs):
        slab: Any = pairs.slabs[index]
        for entry in range(slab.first_slot, slab.first_slot + slab.escaped):
            slot, seat = pairs.escaped[entry], slots(store)
            if not is_vacant(store, slot):
                copy_slot(store, slot, store, seat)
                store.tally[0].slots += 1
                vacate(store, slot)
                insert(grid, seat, load(store.position, seat))
        slab.escaped = 0


@inline
def extend(pairs: PairList, store: Store, grid: Grid, team: Team) -> bool:
    """List the slots added since the last call. False if the list needs more room."""
    tail: Any = pairs.slabs[TAIL]
    if tail.last_slot < slots(store):
        newcomers = np.bool_(True)
        tail.last_slot = _list_singly(
            pairs, store, grid, team, tail.last_slot, slots(store), newcomers
        )
    return bool(tail.last_slot == slots(store))
