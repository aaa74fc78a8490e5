"""The particles grouped by species, so that one can be picked at random in constant time.

Mobile species come first, which makes the movers one range too.
"""

from typing import NamedTuple

import numpy as np

from jostle.kernels.runtime.compiler import inline, kernel
from jostle.kernels.runtime.vector import Array, Index
from jostle.kernels.space.store import Store, is_vacant, slots


class Roster(NamedTuple):
    order: Array  # slots
    place: Array  # by slot: where it is in `order`
    start: Array  # by rank: where its species starts in `order`; then the end
    rank: Array  # by species
    mobile_ranks: int


def new_roster(store: Store, mobile: Array) -> Roster:
    roster = Roster(
        order=np.zeros(len(store.id), np.uint32),
        place=np.zeros(len(store.id), np.uint32),
        start=np.zeros(len(mobile) + 1, np.int64),
        rank=np.argsort(np.argsort(~mobile, kind="stable")),
        mobile_ranks=int(mobile.sum()),
    )
    _join_all(roster, store)
    return roster


@inline
def movers(roster: Roster) -> int:
    return roster.start[roster.mobile_ranks]


@inline
def _seat(roster: Roster, slot: Index, place: Index) -> None:
    roster.order[place] = slot
    roster.place[slot] = place


@inline
def join(roster: Roster, slot: Index, species: Index) -> None:
    start, own = roster.start, roster.rank[species]
    # Each later species hands its first place down, and takes one at its end.
    for rank in range(len(start) - 1, own, -1):
        if rank + 1 < len(start) and start[rank] + 1 < start[rank + 1]:
            _seat(roster, roster.order[start[rank]], start[rank + 1] - 1)
        start[rank] += 1
    _seat(roster, slot, start[own + 1] - 1)


@inline
def resign(roster: Roster, slot: Index, species: Index) -> None:
    start, gap = roster.start, np.int64(roster.place[slot])
    for rank in range(roster.rank[species] + 1, len(start)):
        start[rank] -= 1
        if start[rank] > gap:
            _seat(roster, roster.order[start[rank]], gap)
            gap = start[rank]


@inline
def foresee_compaction(roster: Roster, store: Store) -> None:
    """Renumber the slots as `compact` is about to."""
    kept = 0
    for slot in range(slots(store)):
        if not is_vacant(store, slot):
            _seat(roster, kept, roster.place[slot])
            kept += 1


@kernel
def _join_all(roster: Roster, store: Store) -> None:
    for slot in range(slots(store)):
        if not is_vacant(store, slot):
            join(roster, slot, store.species[slot])
