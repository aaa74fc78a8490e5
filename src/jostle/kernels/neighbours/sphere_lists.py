"""A list of neighbours for each sphere, as moves of one sphere at a time need.

Each sphere has an anchor, where it is filed in the cells, and a skin around that. Two spheres
list each other if their anchors are within contact plus both skins. A sphere that leaves its
skin gets a new anchor and a new list, and no other does.

The skins follow from a model of the work and never from a clock, so a seed fixes the result.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.neighbours.cells import Cells, candidates, enter, lay_out, leave
from jostle.kernels.neighbours.grid import read_four
from jostle.kernels.runtime.compiler import inline, shared
from jostle.kernels.runtime.vector import (
    Array,
    Index,
    Vector,
    bits_above,
    four_squares,
    load,
    lowest_bit,
    pack,
    put,
    vectors,
)
from jostle.kernels.space.box import Box, separation
from jostle.kernels.space.store import Store, slots

_ROW = np.dtype([("start", np.int64), ("count", np.uint32), ("room", np.uint32)])
_TALLY = np.dtype(
    [
        ("used", np.int64),  # entries of the pool that rows have taken
        ("stale", np.int64),  # whether the lists must be rebuilt before their next use
        ("listing", np.int64),  # false without skins, when every move searches anyway
        ("clustering", float),  # neighbours found, over those of an even spread
    ]
)
_ENTRIES_PER_SLOT = 40
# Work in units of one listed neighbour tested: a search, and each neighbour that it changes.
_SEARCH_COST = 120.0
_CHANGE_COST = 25.0
_WIDEST_SKIN_RATIO = 4096.0


class Neighbours(NamedTuple):
    anchor: Array  # by slot
    rows: Any  # by slot: its stretch of the pool. Spare entries have a core of zero.
    partner: Array  # the pool, by entry
    core: Array  # likewise: the squared contact distance
    twin: Array  # likewise: where in the partner's row the same pair is
    contact: Array  # by two species
    core_squared: Array  # likewise, in single precision and rounded up
    ranges: Array  # likewise: contact plus both skins
    step_length: Array  # by species
    skin_squared: Array  # by species
    usual: Array  # by species: entries that are always tested, so that loops are predictable
    tally: Array


def new_neighbours(contact: Array, step_length: Array, capacity: int) -> Neighbours:
    """Lists for so many slots. Both tables include the vacant species."""
    entries, tally = _ENTRIES_PER_SLOT * capacity, np.zeros(1, _TALLY)
    tally["stale"] = tally["clustering"] = 1
    return Neighbours(
        anchor=vectors(capacity),
        rows=np.zeros(capacity, _ROW),
        partner=np.zeros(entries, np.uint32),
        core=np.zeros(entries, np.float32),
        twin=np.zeros(entries, np.uint32),
        contact=contact,
        core_squared=(contact**2 * (1 + 2.0**-24)).astype(np.float32),
        ranges=np.zeros_like(contact),
        step_length=step_length,
        skin_squared=np.zeros_like(step_length),
        usual=np.zeros(len(step_length), np.uint32),
        tally=tally,
    )


@inline
def _distances(box: Box, position: Array, point: Vector, others: tuple[Index, ...]) -> Vector:
    return four_squares(
        separation(box, point, load(position, others[0])),
        separation(box, point, load(position, others[1])),
        separation(box, point, load(position, others[2])),
        separation(box, point, load(position, others[3])),
    )


@inline
def touches_listed(
    lists: Neighbours, box: Box, store: Store, slot: Index, species: Index, point: Vector
) -> bool:
    """Whether a sphere would overlap one on its list at `point`."""
    row, mask = lists.rows[slot], 0
    entry, end = row.start, row.start + max(row.count, lists.usual[species])
    while entry < end:
        distances = _distances(box, store.position, point, read_four(lists.partner, entry))
        mask |= bits_above(load(lists.core, entry), distances)
        entry += 4
    return mask != 0


@inline
def search(
    lists: Neighbours, cells: Cells, box: Box, store: Store, species: Index, point: Vector
) -> int:
    """Put into `cells.small.found` whom a sphere anchored at `point` would list; say how many.

    The sphere itself may be among them.
    """
    count, found, kept = candidates(cells, species, point), cells.small.found, 0
    ranges, species_of = lists.ranges[species], store.species
    for spare in range(3):
        found[np.uint64(count + spare)] = 0
    # Distances go into a bit mask, since a branch on each would be mispredicted.
    for block in range(0, count, 60):
        size, mask = min(60, count - block), 0
        for offset in range(0, size, 4):
            others = read_four(found, block + offset)
            reach = pack(
                ranges[species_of[others[0]]],
                ranges[species_of[others[1]]],
                ranges[species_of[others[2]]],
                ranges[species_of[others[3]]],
            )
            distances = _distances(box, lists.anchor, point, others)
            mask |= bits_above(reach * reach, distances) << offset
        mask &= (1 << size) - 1
        while mask:
            found[np.uint64(kept)] = found[np.uint64(block + lowest_bit(mask))]
            kept += 1
            mask &= mask - 1
    return kept


@inline
def _widen(lists: Neighbours, slot: Index, room: Index) -> bool:
    """Move a row to the end of the pool. If that is full, the lists become stale."""
    row, tally = lists.rows[slot], lists.tally[0]
    if tally.used + room + 4 > len(lists.partner):
        tally.stale = True
        return False
    for offset in range(room):
        old, new = np.uint64(row.start + offset), np.uint64(tally.used + offset)
        if offset < row.count:
            lists.partner[new], lists.core[new] = lists.partner[old], lists.core[old]
            lists.twin[new] = lists.twin[old]
        else:
            lists.partner[new], lists.core[new] = slot, 0
    row.start, row.room = tally.used, room
    tally.used += room
    return True


@inline
def _append(lists: Neighbours, slot: Index, other: Index, core: float, twin: Index) -> bool:
    row = lists.rows[slot]
    if row.count == row.room and not _widen(lists, slot, (row.room // 8 * 4) + row.room + 4):
        return False
    entry = np.uint64(row.start + row.count)
    lists.partner[entry], lists.core[entry], lists.twin[entry] = other, core, twin
    row.count += 1
    return True


@inline
def enlist(
    lists: Neighbours, cells: Cells, store: Store, slot: Index, point: Vector, others: Array
) -> None:
    """Anchor a sphere at `point`, and list it with `others`, the result of `search`."""
    species, rows = store.species[slot], lists.rows
    put(lists.anchor, slot, point)
    enter(cells, slot, species, point)
    for other in others[: len(others) * lists.tally[0].listing]:
        if other != slot and not lists.tally[0].stale:
            core = lists.core_squared[species, store.species[other]]
            if _append(lists, slot, other, core, rows[other].count):
                _append(lists, other, slot, core, rows[slot].count - 1)


@inline
def delist(lists: Neighbours, cells: Cells, store: Store, slot: Index) -> None:
    """Take a sphere out of the cells and of all lists."""
    leave(cells, slot, store.species[slot])
    rows, partner, core, twin = lists.rows, lists.partner, lists.core, lists.twin
    own = rows[slot]
    for offset in range(0 if lists.tally[0].stale else own.count):
        entry = np.uint64(own.start + offset)
        row, place = rows[partner[entry]], twin[entry]
        row.count -= 1
        gap, last = np.uint64(row.start + place), np.uint64(row.start + row.count)
        twin[np.uint64(rows[partner[last]].start + twin[last])] = place
        partner[gap], core[gap], twin[gap] = partner[last], core[last], twin[last]
        core[last] = core[entry] = 0
    own.count = 0


@shared
def admit(lists: Neighbours, cells: Cells, box: Box, store: Store, slot: int) -> None:
    """List a slot that has no row yet."""
    point, species, row = load(store.position, slot), store.species[slot], lists.rows[slot]
    row.count = row.room = 0
    _widen(lists, slot, lists.usual[species])
    count = search(lists, cells, box, store, species, point)
    enlist(lists, cells, store, slot, point, cells.small.found[:count])


@inline
def _expected(lists: Neighbours, box: Box, store: Store, species: int, skin_ratio: float) -> float:
    """How long a species' lists would be, with skins of `stretch` step lengths."""
    flat, count = box.dimension == 2, 0.0
    volume = box.size[0] * box.size[1] * (1.0 if flat else box.size[2] * 0.75) / math.pi
    for other in range(len(store.population)):
        inner = lists.contact[species, other]
        if inner > 0 and store.population[other] > 0:
            outer = inner + skin_ratio * (lists.step_length[species] + lists.step_length[other])
            shell = outer * outer - inner * inner if flat else outer**3 - inner**3
            share = min(shell * lists.tally[0].clustering / volume, 1.0)
            count += share * (store.population[other] - (other == species))
    return count


@inline
def _best_skin_ratio(lists: Neighbours, box: Box, store: Store) -> float:
    best, least, skin_ratio = 0.0, np.inf, 0.0
    while skin_ratio <= _WIDEST_SKIN_RATIO:
        # The moves that a sphere takes to leave its skin.
        life, work = max(1.0, (skin_ratio + 0.6) ** 2 / box.dimension), 0.0
        for species in range(len(store.population)):
            if store.population[species] > 0 and lists.step_length[species] > 0:
                count = _expected(lists, box, store, species, skin_ratio)
                testing = min(12 * count, max(4.0, count + 1.5 * math.sqrt(count)))
                upkeep = (_SEARCH_COST + _CHANGE_COST * count) / life
                work += store.population[species] * (testing + upkeep)
        if work < least:
            best, least = skin_ratio, work
        skin_ratio = max(1.5, skin_ratio * 1.19)
    return best


@inline
def _set_skins(lists: Neighbours, box: Box, store: Store, skin_ratio: float) -> float:
    """Returns the expected length of all lists together."""
    total = 0.0
    for species in range(len(store.population)):
        lists.skin_squared[species] = np.inf
        for other in range(len(store.population)):
            if lists.contact[species, other] > 0:
                skins = skin_ratio * (lists.step_length[species] + lists.step_length[other])
                lists.ranges[species, other] = lists.contact[species, other] * (1 + 1e-6) + skins
                lists.skin_squared[species] = (skin_ratio * lists.step_length[species]) ** 2
        count = _expected(lists, box, store, species, skin_ratio)
        total += count * store.population[species]
        usual = min(count + math.sqrt(count), store.population.sum() - 1.0, 16.0)
        moves = lists.step_length[species] > 0 and count > 0.2
        lists.usual[species] = 4 * math.ceil(usual / 4) * moves
    return total


@shared
def rebuild(lists: Neighbours, cells: Cells, box: Box, store: Store) -> None:
    """Choose the skins, and list a compact store afresh.

    Where the lists outgrow the pool the skins shrink, to nothing if need be.
    """
    tally, widest = lists.tally[0], np.inf
    while True:
        skin_ratio = min(_best_skin_ratio(lists, box, store), widest)
        expected = _set_skins(lists, box, store, skin_ratio)
        lay_out(cells, box, store.population, lists.ranges)
        tally.used = tally.stale = listed = 0
        tally.listing = skin_ratio > 0
        for slot in range(slots(store)):
            if not tally.stale:
                admit(lists, cells, box, store, slot)
                listed += 2 * lists.rows[slot].count
                tally.stale |= tally.used > 0.7 * len(lists.partner)
        surprise = 4.0 if tally.stale else (listed + 20) / (expected + 20)
        tally.clustering = min(max(tally.clustering * surprise, 1e-3), 1e30)
        if not tally.stale and (surprise < 2 or skin_ratio == 0):
            return
        widest = 0.8 * skin_ratio if skin_ratio > 1 else 0.0
