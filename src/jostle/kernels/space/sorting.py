"""Sorting the particle store, so that particles near in space are near in memory."""

import numpy as np

from jostle.kernels.runtime.compiler import routine
from jostle.kernels.runtime.team import Team, barrier, is_leader, share
from jostle.kernels.runtime.vector import Array, put, vector
from jostle.kernels.space.store import Store, copy_slot, is_vacant, slots


@routine
def sort_store(
    store: Store, spare: Store, keys: Array, key_count: int, start: Array, order: Array, team: Team
) -> None:
    """With all threads: close the vacant slots, and sort the others by key, stably.

    Each thread has filled in the keys of its `share` of the slots. Afterwards key k has the slots
    from start[k] up to start[k + 1]. `spare` and `order` are scratch. The spare positions are left
    zero, so that they can share their memory with forces.
    """
    total, count = slots(store), slots(store) - store.tally[0].vacant
    first, last = share(team, total)
    for slot in range(np.uint64(first), np.uint64(last)):
        keys[slot] = np.uint32(key_count) if is_vacant(store, slot) else keys[slot]
    barrier(team)
    if is_leader(team):
        for key in range(key_count + 1):
            start[key] = 0
        for index in range(total):
            start[keys[index]] += 1
        for key in range(key_count):
            start[key + 1] += start[key]
        for index in range(total - 1, -1, -1):
            own = keys[np.uint64(index)]
            start[own] -= 1
            order[np.uint32(start[own])] = index
        for slot in range(count, total):
            put(spare.position, slot, vector(0.0, 0.0, 0.0))
        store.tally[0].slots, store.tally[0].vacant = count, 0
    barrier(team)
    first, last = share(team, count)
    for slot in range(np.uint64(first), np.uint64(last)):
        copy_slot(store, np.uint32(order[slot]), spare, slot)
    barrier(team)
    for slot in range(np.uint64(first), np.uint64(last)):
        copy_slot(spare, slot, store, slot)
        put(spare.position, slot, vector(0.0, 0.0, 0.0))
