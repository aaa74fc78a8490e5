"""The particle store.

Particles sit in slots. A new particle takes the next slot, and one that is removed leaves its slot
vacant until the store is compacted. So slot numbers held by grids, pair lists and pending events
stay valid. A vacant slot has one species more than the model has, which every table knows as a
species that neither moves nor interacts: hot loops need no branch for it.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from jostle.kernels.runtime.compiler import inline
from jostle.kernels.runtime.vector import Array, Index, Vector, load, put, vectors

MOST_SLOTS = 2**31 - 1
NOBODY = NO_SITE = -1
Named = TypeVar("Named")
_TALLY = np.dtype([("slots", np.int64), ("vacant", np.int64), ("next_id", np.int64)])


class Store(NamedTuple):
    position: Array  # vectors, not wrapped
    species: Array
    id: Array
    due: Array  # time of the particle's next first-order event, in steps
    site: Array  # its place in the table of sites, or else the panel that it is on; or NO_SITE
    memory: Array  # its last normal deviates, or 0; see `memory.py`
    absorbed: Array  # whether it waits for `remove_absorbed`, which only one thread may call
    population: Array  # by species
    tally: Array


def new_store(species_count: int, capacity: int) -> Store:
    return Store(
        position=vectors(capacity),
        species=np.zeros(capacity, np.uint32),
        id=np.zeros(capacity, np.int64),
        due=np.zeros(capacity),
        site=np.zeros(capacity, np.int32),
        memory=np.zeros(capacity, np.int64),
        absorbed=np.zeros(capacity, np.bool_),
        population=np.zeros(species_count, np.int64),
        tally=np.zeros(1, _TALLY),
    )


def enlarged(array: Array, capacity: int, used: int | None = None) -> Array:
    """A longer array that starts with the first `used` rows. Rows beyond cost no memory yet."""
    longer = vectors(capacity) if array.ndim == 2 else np.zeros(capacity, array.dtype)
    longer[: len(array[:used])] = array[:used]
    return longer


def with_room(tables: Named, **lengths: int) -> Named:
    """A named tuple, with these of its arrays at least so long."""
    named: Any = tables
    short = {name: length for name, length in lengths.items() if len(getattr(named, name)) < length}
    return named._replace(**{name: enlarged(getattr(named, name), short[name]) for name in short})


def enlarged_store(store: Store, capacity: int) -> Store:
    """Always a copy."""
    used = min(store.tally[0]["slots"], len(store.id))
    per_slot = (enlarged(array, capacity, used) for array in store[:-2])
    return Store._make([*per_slot, store.population.copy(), store.tally.copy()])


@inline
def slots(store: Store) -> int:
    """How many slots are in use, vacant ones included."""
    return store.tally[0].slots


@inline
def is_vacant(store: Store, slot: Index) -> bool:
    return store.species[slot] == len(store.population)


@inline
def add(store: Store, species: Index, point: Vector) -> int:
    """Make a particle with a new id, and return its slot. The caller has checked for room."""
    tally = store.tally[0]
    slot = tally.slots
    put(store.position, slot, point)
    store.species[slot] = species
    store.id[slot] = tally.next_id
    store.due[slot], store.site[slot], store.memory[slot] = np.inf, NO_SITE, 0
    store.population[species] += 1
    tally.slots += 1
    tally.next_id += 1
    return slot


@inline
def vacate(store: Store, slot: Index) -> None:
    store.species[slot] = len(store.population)
    store.due[slot], store.site[slot] = np.inf, NO_SITE
    store.tally[0].vacant += 1


@inline
def remove(store: Store, slot: Index) -> None:
    store.population[store.species[slot]] -= 1
    vacate(store, slot)


@inline
def remove_absorbed(store: Store) -> None:
    for slot in range(slots(store)):
        if store.absorbed[slot]:
            store.absorbed[slot] = False
            remove(store, slot)


@inline
def copy_slot(source: Store, slot: Index, target: Store, target_slot: Index) -> None:
    put(target.position, target_slot, load(source.position, slot))
    target.species[target_slot] = source.species[slot]
    target.id[target_slot] = source.id[slot]
    target.due[target_slot] = source.due[slot]
    target.site[target_slot] = source.site[slot]
    target.memory[target_slot] = source.memory[slot]


@inline
def gather_first(store: Store, is_first: Array) -> bool:
    """Move the slots of some species to the front, and say whether that renumbered any.

    The store must have no vacancies, and one slot to spare.
    """
    low, high, spare, moved = 0, slots(store) - 1, slots(store), False
    while low < high:
        if is_first[store.species[low]]:
            low += 1
        elif not is_first[store.species[high]]:
            high -= 1
        else:
            copy_slot(store, low, store, spare)
            copy_slot(store, high, store, low)
            copy_slot(store, spare, store, high)
            moved = True
    return moved


@inline
def compact(store: Store) -> None:
    """Close the vacant slots. This renumbers the others."""
    kept = 0
    for slot in range(slots(store)):
        if not is_vacant(store, slot):
            copy_slot(store, slot, store, kept)
            kept += 1
    store.tally[0].slots = kept
    store.tally[0].vacant = 0
