"""Absorptions and crossings in the event log. Their rows have a negative channel."""

import numpy as np
from numba import float64, int64

from jostle.kernels.chemistry.commit import LOG_PRODUCTS, LOG_REACTANTS, Event, is_log_full, new_row
from jostle.kernels.runtime.compiler import inline, optional
from jostle.kernels.runtime.status import FINISHED, PAUSED
from jostle.kernels.runtime.vector import Index, Vector, load
from jostle.kernels.space.box import Box
from jostle.kernels.space.contacts import ABSORPTION, PASSAGES, Landings
from jostle.kernels.space.distances import from_wall
from jostle.kernels.space.store import Store, remove, slots


@inline
def _nearest_absorber(box: Box, species: Index, point: Vector) -> int:
    nearest, least = 0, np.inf
    for region in range(len(box.regions.shapes)):
        wall = box.regions.walls[species, region]
        if wall.absorbs:
            distance = from_wall(box, region, point)[0]
            gap = -wall.side * distance if wall.side else abs(distance)
            if gap < least:
                nearest, least = region, gap
    return nearest


@inline
def _log(event: Event, box: Box, store: Store, slot: Index, passage: Index, now: float) -> None:
    """`passage` is PASSAGES * region + its kind."""
    first = PASSAGES * len(box.regions.shapes) * np.int64(store.species[slot])
    row = event.log[new_row(event, now, -1 - int(first + passage), load(store.position, slot))]
    row[LOG_REACTANTS] = store.id[slot]
    if passage % PASSAGES != ABSORPTION:
        row[LOG_PRODUCTS] = store.id[slot]


@optional((Event, Box, Store, Landings, float64), int64)
def log_passages(event: Event, box: Box, store: Store, landings: Landings, now: float) -> int:
    """Those of the last move. Removes the absorbed. Call it again unless it is FINISHED."""
    for slot in range(slots(store)):
        if len(landings.contact) and landings.contact[slot] < 0:
            if is_log_full(event):
                return PAUSED
            _log(event, box, store, slot, -1 - np.int64(landings.contact[slot]), now)
            landings.contact[slot] = 0
        if store.absorbed[slot]:
            if is_log_full(event):
                return PAUSED
            region = _nearest_absorber(box, store.species[slot], load(store.position, slot))
            _log(event, box, store, slot, np.int64(PASSAGES * region + ABSORPTION), now)
            store.absorbed[slot] = False
            remove(store, slot)
    return FINISHED
