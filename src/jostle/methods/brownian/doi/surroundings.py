"""The grid in which the products of a step find their partners.

Events are few, so it is filled only when one needs it, and only around those in the queue.
How it is filled decides the order of random draws, so that never depends on a buffer's length.
"""

from typing import NamedTuple

import numpy as np

from jostle.kernels.chemistry.network import Network
from jostle.kernels.chemistry.reactions import Reactor
from jostle.kernels.neighbours.grid import Grid, cells_near, clear, insert_many, most_near, shape
from jostle.kernels.runtime.compiler import inline, shared
from jostle.kernels.runtime.vector import Array, Index, load
from jostle.kernels.space.box import Box
from jostle.kernels.space.store import NOBODY, Store, is_vacant, slots
from jostle.methods.brownian.doi.search import Search, bit, cell_width, set_bit

CELLS_PER_PARTICLE = 4
EMPTY, PARTIAL, WHOLE = range(3)
_BITS = 2**18
# With fewer particles, or more attempts in one step, it is quicker to fill in all of them.
_FEWEST_SLOTS, _MOST_FILLS = 1000, 3
_TALLY = np.dtype([("extent", np.int64), ("fills", np.int64)])


class Surroundings(NamedTuple):
    # By two species, as `Network.groups`: how far from its first reactant an event looks for
    # others. Infinite if there is no telling.
    span: Array
    filed: Array  # by species: whether it has partners, or can block a product
    covered: Array  # a bit for each fine cell, folded: whether all in it are in the grid
    tally: Array


def no_surroundings() -> Surroundings:
    """For products that look for no partners."""
    return Surroundings(
        np.zeros((0, 0)), np.zeros(0, np.bool_), np.zeros(0, np.int64), np.zeros(1, _TALLY)
    )


def new_surroundings(network: Network, box: Box, filed: Array, blocked: bool) -> Surroundings:
    span = np.zeros(network.groups.shape)
    # Walls that keep particles at a distance may displace a product.
    displaced = (box.room != box.room[-1]).any() or (box.regions.walls["clearance"] > 0).any()
    for pair in map(tuple, np.argwhere(network.groups["end"])):
        group = network.groups[pair]
        for index in range(group["start"], group["end"]):
            channel = network.channels[index]
            reach = network.reach[network.product_species[index, : channel["products"]]]
            if blocked or (reach.any() and (displaced or channel["reactants"] == 0)):
                span[pair] = np.inf
            elif reach.any():
                moved = (1 + max(abs(channel["scale"]), 1.0)) * channel["distance"]
                moved += channel["beside"] + network.product_ranges[index].max()
                furthest = group["distance"] + moved + reach.max()
                span[pair] = max(span[pair], furthest)
    words = _BITS // 64 if span.any() else 0
    return Surroundings(span, filed, np.zeros(words, np.int64), np.zeros(1, _TALLY))


@inline
def _span_of(surroundings: Surroundings, store: Store, first: Index, second: Index) -> float:
    none = len(store.population)
    if first != NOBODY and is_vacant(store, first):
        return 0.0
    species = store.species[first] if first != NOBODY else none
    return float(surroundings.span[species, store.species[second] if second != NOBODY else none])


@shared
def _cover(reactor: Reactor, surroundings: Surroundings, fine: Grid, scratch: Array) -> bool:
    """Mark the cells around all pending events. False if they are too many."""
    store = reactor.store
    covered, marked = surroundings.covered, 0.0
    for word in range(len(covered)):
        covered[word] = 0
    for event in reactor.queue.heap[: reactor.queue.tally[0].pending]:
        # Twice as far, so that most events of the products are covered too.
        radius = 2 * _span_of(surroundings, store, event.first, event.second)
        if radius > 0:
            marked += most_near(fine, radius) if radius < np.inf else np.inf
            if marked > min(_BITS / 4, slots(store)):
                return False
            count = cells_near(fine, load(store.position, event.first), radius, scratch, 0)
            for cell in scratch[:count]:
                set_bit(covered, cell & (_BITS - 1))
    return True


@shared
def _members_in_cover(
    surroundings: Surroundings, store: Store, search: Search, members: Array
) -> int:
    listing, covered, count = search.tally[0], surroundings.covered, 0
    cells = search.cells[: listing.sought]
    for index in range(len(cells)):
        if bit(covered, cells[index] & (_BITS - 1)):
            members[count] = search.sought[index]
            count += 1
    for stretch in search.stretches[: listing.stretches]:
        for index in range(np.uint64(stretch.marks), np.uint64(stretch.marked)):
            if bit(covered, search.marks[index] & (_BITS - 1)):
                slot = search.markers[index]
                is_listed = search.is_sought[store.species[slot]] or (
                    count > 0 and members[count - 1] == slot
                )
                if not (is_listed or is_vacant(store, slot)):
                    members[count] = slot
                    count += 1
    return count


@shared
def surround_next_event(
    reactor: Reactor, surroundings: Surroundings, search: Search, scratch: Array
) -> None:
    """See to it that the grid has all that the next event may look for."""
    store, grid = reactor.store, reactor.grid
    tally, event, fine = surroundings.tally[0], reactor.queue.heap[0], search.fine
    span = _span_of(surroundings, store, event.first, event.second)
    if span == 0:
        return
    if tally.extent == PARTIAL and span < np.inf and most_near(fine, span) <= slots(store):
        count, is_covered = cells_near(fine, load(store.position, event.first), span, scratch, 0), 1
        for cell in scratch[:count]:
            is_covered &= bit(surroundings.covered, cell & (_BITS - 1))
        if is_covered:
            return
    tally.fills += 1
    worthwhile = slots(store) >= _FEWEST_SLOTS and tally.fills <= _MOST_FILLS
    tally.extent, count, first_unsifted = WHOLE, 0, 0
    if worthwhile and _cover(reactor, surroundings, fine, scratch):
        count = _members_in_cover(surroundings, store, search, scratch)
        tally.extent, first_unsifted = PARTIAL, search.tally[0].enrolled
    for slot in range(first_unsifted, slots(store)):
        if surroundings.filed[store.species[slot]]:
            scratch[count] = slot
            count += 1
    filed, reach = 1, 0.0
    for species in range(len(store.population)):
        filed += store.population[species] * surroundings.filed[species]
        reach = max(reach, reactor.network.reach[species])
    width = cell_width(reactor.box, CELLS_PER_PARTICLE * filed, reach)
    shape(grid, reactor.box, width, CELLS_PER_PARTICLE * (count + 7))
    clear(grid)
    insert_many(grid, store.position, scratch[:count])
