"""A half Verlet list that mends itself: its tables, and what each step asks of it.

Each particle has an anchor, and a skin that grows with its step length. A pair is listed if its
anchors are within the cut-off plus both skins. The usual list is rebuilt as soon as the fastest
particle leaves its skin. Here that particle alone moves to a new slot and is listed again, just
like a reaction product, so the list lives several times longer for the same skins.

A large system is cut into an even number of slabs. A slab's pairs reach no further than the next
slab, so every other slab can be worked on at once. The tail holds all slots and pairs that came
later, and the whole of a small system.
"""

from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.neighbours.coarse import coarsen, gaps, within, without_length
from jostle.kernels.neighbours.grid import Grid, enlarged_grid, new_grid
from jostle.kernels.runtime.compiler import inline
from jostle.kernels.runtime.team import PADDING, Team, barrier, is_leader
from jostle.kernels.runtime.vector import (
    Array,
    Index,
    Vector,
    load,
    lowest_bit,
    pack,
    splat,
    vectors,
)
from jostle.kernels.space.store import Store, enlarged, is_vacant, new_store, with_room

PAIR = np.dtype([("first", np.uint32), ("second", np.uint32)])
TAIL, NO_SLAB, MOST_SLABS = 0, -1, 256
# Distances are tested into a bit mask, so many at a time. A branch on each would be mispredicted,
# and a store to an address that depends on it would stall the loads that follow.
BLOCK = 56
# Two int32 ones, as a limit for `within` that a gap of exactly its length still passes.
_JUST_ABOVE_ZERO = np.ones(2, np.int32).view(float)[0]

_SLAB = np.dtype(
    [
        ("first_line", np.int64),  # of cells
        ("last_line", np.int64),
        ("first_slot", np.int64),
        ("last_slot", np.int64),
        ("first_pair", np.int64),  # in `listed`, and also in the list of close pairs
        ("last_pair", np.int64),
        ("collected", np.int64),  # how far the close pairs cover the listed ones
        ("last_close", np.int64),
        ("escaped", np.int64),  # in `PairList.escaped`, from `first_slot` on
        ("candidates", np.int64),  # distances tested since the rebuild to keep the list
    ]
)
_TALLY = np.dtype(
    [
        ("slabs", np.int64),  # besides the tail
        ("built_slots", np.int64),  # slots that the last rebuild listed; -1 asks for a rebuild
        ("age", np.int64),  # steps since then
        ("skin_ratio", float),  # skin over step length
        ("widest_skin", float),
        ("widest_range", float),  # among the small species that are present
        ("large_range", float),  # the widest from a small species to a large one
        ("weights", float),  # of coarse positions
    ]
)


class PairList(NamedTuple):
    listed: Array
    listed_limit: Array  # by listed pair: its entry in `limit`
    coarse: Array  # by slot: its coarse position
    anchor: Array  # likewise, when it was listed; the length is longer by the skin
    escaped: Array
    spare: Store  # scratch for sorting
    cutoff: Array  # by pair of species; zero if they ignore each other
    limit: Array  # likewise: its square, in coarse units
    small_limit: Array  # the same, but zero if either species is large
    range_squared: Array  # likewise: the cut-off plus both skins
    is_large: Array  # by species
    large: Grid
    step_length: Array  # by species
    scale: Array  # by species: vectors for `coarsen`
    offset: Array
    anchor_offset: Array
    slabs: Array
    tally: Array


def _spare(coarse: Array, anchor: Array, escaped: Array) -> Store:
    """It borrows the memory of what is made anew after each sort."""
    borrowed = {"memory": coarse.view(np.int64), "due": anchor, "site": escaped.view(np.int32)}
    return new_store(0, len(escaped))._replace(**borrowed)


def new_pair_list(cutoff: Array, step_length: Array, capacity: int) -> PairList:
    """A list for so many slots. Both tables include the vacant species."""
    tally = np.zeros(1, _TALLY)
    tally["built_slots"] = -1
    tally["skin_ratio"] = 10.0
    coarse, anchor = np.zeros(capacity + PADDING), np.zeros(capacity + PADDING)
    escaped = np.zeros(capacity, np.uint32)
    return PairList(
        listed=np.zeros(8 * capacity, PAIR),
        listed_limit=np.zeros(8 * capacity, np.int32),
        coarse=coarse,
        anchor=anchor,
        escaped=escaped,
        spare=_spare(coarse, anchor, escaped),
        cutoff=cutoff,
        limit=np.zeros(cutoff.shape, np.int32),
        small_limit=np.zeros(cutoff.shape, np.int32),
        range_squared=np.zeros_like(cutoff),
        is_large=np.zeros(len(cutoff), np.bool_),
        large=new_grid(capacity),
        step_length=step_length,
        scale=vectors(len(cutoff)),
        offset=vectors(len(cutoff)),
        anchor_offset=vectors(len(cutoff)),
        slabs=np.zeros(1 + min(MOST_SLABS, capacity), _SLAB),
        tally=tally,
    )


def enlarged_pair_list(pairs: PairList, capacity: int, pair_capacity: int) -> PairList:
    if capacity > len(pairs.escaped):
        padded, slabs = capacity + PADDING, 1 + min(MOST_SLABS, capacity)
        pairs = with_room(pairs, coarse=padded, anchor=padded, escaped=capacity, slabs=slabs)
        large = enlarged_grid(pairs.large, capacity)
        pairs = pairs._replace(spare=_spare(pairs.coarse, pairs.anchor, pairs.escaped), large=large)
    if pair_capacity > len(pairs.listed):
        used = pairs.slabs[TAIL]["last_pair"]
        pairs = pairs._replace(
            listed=enlarged(pairs.listed, pair_capacity, used),
            listed_limit=enlarged(pairs.listed_limit, pair_capacity, used),
        )
    return pairs


@inline
def _first_slab_of(pairs: PairList, rank: int, size: int) -> int:
    tally, slab = pairs.tally[0], 1
    while slab < tally.slabs and pairs.slabs[slab].last_slot * size < tally.built_slots * rank:
        slab += 2
    return slab


@inline
def own_slabs(pairs: PairList, team: Team) -> tuple[int, int]:
    """The range of this thread's slabs, whose length is even. The tail is the leader's."""
    if team.size == 1:
        return 1, 1 + pairs.tally[0].slabs
    return (
        _first_slab_of(pairs, team.rank, team.size),
        _first_slab_of(pairs, team.rank + 1, team.size),
    )


@inline
def take_turn(team: Team, first: int, last: int, turn: int) -> tuple[int, int]:
    """A slab whose pairs may now write to their particles, and one that no pair will touch again.

    Every thread calls this for each turn in range(last - first + 3), with its own slabs. However
    they are divided, the tail's pairs come first, and then those of odd slabs before those of the
    even ones beside them. Neighbours follow closely, while they are in the cache.
    """
    count, index = last - first, turn - 1
    for _ in range((index == 0) + (index == 1) + (index == count + 1)):
        barrier(team)
    tail = TAIL if is_leader(team) else NO_SLAB
    if index < 0:
        return tail, NO_SLAB
    if index == 0:
        return first if count else NO_SLAB, tail
    if index > count:
        return NO_SLAB, first if count else NO_SLAB
    ahead = min(index + 1, count - 1) if index & 1 else index - 1
    return first + ahead if index < count else NO_SLAB, first + index - 1 if index > 1 else NO_SLAB


@inline
def follow(pairs: PairList, slot: Index, species: Index, point: Vector) -> None:
    """Tell the list where a particle is now."""
    pairs.coarse[slot] = coarsen(point, load(pairs.scale, species), load(pairs.offset, species))


@inline
def note_escapes(pairs: PairList, store: Store, index: int) -> None:
    """Find the particles of a slab that are beyond their skins."""
    slab: Any = pairs.slabs[index]
    coarse, anchor, weights = pairs.coarse, pairs.anchor, splat(pairs.tally[0].weights)
    first, last = slab.first_slot, slab.last_slot
    count = first
    for block in range(first, last, BLOCK):
        size, mask = min(BLOCK, last - block), 0
        for group in range((size + 7) >> 3):
            slot = block + 8 * group
            front = gaps(load(coarse, slot), load(anchor, slot))
            back = gaps(load(coarse, slot + 4), load(anchor, slot + 4))
            mask |= within(front, back, weights, splat(_JUST_ABOVE_ZERO)) << (8 * group)
        mask = ~mask & ((1 << size) - 1)
        while mask:
            escapee = np.uint64(block + lowest_bit(mask))
            if is_vacant(store, escapee):
                anchor[escapee] = coarse[escapee]
            else:
                pairs.escaped[np.uint64(count)] = escapee
                count += 1
            mask &= mask - 1
    slab.escaped = count - first


@inline
def _four_gaps(coarse: Array, listed: Array, index: int) -> Vector:
    a, b = listed[np.uint64(index)], listed[np.uint64(index + 1)]
    c, d = listed[np.uint64(index + 2)], listed[np.uint64(index + 3)]
    return gaps(
        pack(coarse[a.first], coarse[b.first], coarse[c.first], coarse[d.first]),
        pack(coarse[a.second], coarse[b.second], coarse[c.second], coarse[d.second]),
    )


@inline
def forget_close(pairs: PairList, index: int) -> None:
    slab: Any = pairs.slabs[index]
    slab.collected = slab.last_close = slab.first_pair


@inline
def collect(pairs: PairList, index: int, close: Array) -> None:
    """Add to a slab's close pairs those within their cut-off, of all not yet looked at.

    Pairs with a vacant slot, and some that are further apart, may be among them.
    """
    slab: Any = pairs.slabs[index]
    listed, coarse, end, count = pairs.listed, pairs.coarse, slab.last_pair, slab.last_close
    weights = splat(without_length(pairs.tally[0].weights))
    for block in range(slab.collected, end, BLOCK):
        size, mask = min(BLOCK, end - block), 0
        for group in range((size + 7) >> 3):
            entry = block + 8 * group
            front, back = _four_gaps(coarse, listed, entry), _four_gaps(coarse, listed, entry + 4)
            mask |= within(front, back, weights, load(pairs.listed_limit, entry)) << (8 * group)
        mask &= (1 << size) - 1
        while mask:
            close[np.uint64(count)] = listed[np.uint64(block + lowest_bit(mask))]
            count += 1
            mask &= mask - 1
    slab.collected, slab.last_close = end, count
