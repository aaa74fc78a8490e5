"""The particle store.

Particles sit in slots. A new particle takes the next slot, and one that is removed leaves its slot
vacant until the store is compacted. So slot numbers held by grids, pair lists and pending events
stay valid. A vacant slot has one species more than the model has, which every table knows as a
species that neither moves nor interacts: hot loops need no branch for it.
"""

from typing import NamedTuple

import numpy as np

from jostle.kernels.runtime.compiler import inline
from jostle.kernels.runtime.references import by_reference
from jostle.kernels.runtime.vector import Array, Index, Vector, load, put, vectors

MOST_SLOTS = 2**31 - 1
_TALLY = np.dtype([("slots", np.int64), ("vacant", np.int64), ("next_id", np.int64)])


@by_reference
class Store(NamedTuple):
    position: Array  # vectors, not wrapped
    species: Array
    id: Array
    due: Array  # time of the particle's next first-order event, in steps
    population: Array  # by species
    tally: Array


def new_store(species_count: int, capacity: int) -> Store:
    return Store(
        position=vectors(capacity),
        species=np.zeros(capacity, np.uint32),
        id=np.zeros(capacity, np.int64),
        due=np.zeros(capacity),
        population=np.zeros(species_count, np.int64),
        tally=np.zeros(1, _TALLY),
    )


def enlarged(array: Array, capacity: int, used: int) -> Array:
    """A longer array that starts with the first `used` rows. Rows beyond cost no memory yet."""
    longer = vectors(capacity) if array.ndim == 2 else np.zeros(capacity, array.dtype)
    longer[:used] = array[:used]
    return longer


def enlarged_store(store: Store, capacity: int) -> Store:
    used = min(store.tally[0]["slots"], len(store.id))
    per_slot = ("position", "species", "id", "due")
    return store._replace(
        **{name: enlarged(getattr(store, name), capacity, used) for name in per_slot}
    )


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
    store.due[slot] = np.inf
    store.population[species] += 1
    tally.slots += 1
    tally.next_id += 1
    return slot


@inline
def vacate(store: Store, slot: Index) -> None:
    store.species[slot] = len(store.population)
    store.due[slot] = np.inf
    store.tally[0].vacant += 1


@inline
def remove(store: Store, slot: Index) -> None:
    store.population[store.species[slot]] -= 1
    vacate(store, slot)


@inline
def doom(store: Store, slot: Index) -> None:
    """Mark a particle for `remove_doomed`. Unlike `remove`, any thread may do this."""
    store.due[slot] = -1.0


@inline
def remove_doomed(store: Store) -> None:
    for slot in range(slots(store)):
        if store.due[slot] < 0:
            remove(store, slot)


@inline
def copy_slot(source: Store, slot: Index, target: Store, target_slot: Index) -> None:
    put(target.position, target_slot, load(source.position, slot))
    target.species[target_slot] = source.species[slot]
    target.id[target_slot] = source.id[slot]
    target.due[target_slot] = source.due[slot]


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
