"""Carrying out a reaction, in every method that has particles.

A method calls `propose`, fills in the products' points, decides whether they fit, and calls
`commit`. Then it brings its own lists up to date, from the slots that have changed.
"""

from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.chemistry.network import Network
from jostle.kernels.chemistry.watch import Watch, no_watch
from jostle.kernels.neighbours.cells import TOUCHING
from jostle.kernels.runtime.compiler import inline, shared
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array, Index, Vector, dot, load, put, vectors
from jostle.kernels.space.box import ABSENT, Box, separation, squared_distance
from jostle.kernels.space.crowding import admits
from jostle.kernels.space.store import NOBODY, Store, add, remove

# Columns of the event log. Product ids follow.
LOG_TIME, LOG_CHANNEL, LOG_POSITION, LOG_REACTANTS, LOG_PRODUCTS = 0, 1, 2, 5, 7
# What became of a channel's events: carried out; a product was beyond a wall; or among other
# particles; or a reactant had been used up earlier in the step.
OUTCOMES = DONE, WALLED, CROWDED, FORESTALLED = range(4)

# As a share of the box: a molecule on both sides that is shifted by less stays where it is.
_ROUNDING = 1e-11


class Event(NamedTuple):
    """The reaction in hand, and what became of earlier ones."""

    slots: Array  # of its members: the reactants and then the products
    species: Array  # likewise
    points: Array
    log: Array  # no rows if events are not recorded
    logged: Array
    outcomes: Array  # by channel and outcome
    watch: Watch


def new_event(network: Network, log_rows: int, further_columns: int = 0) -> Event:
    products = network.product_species.shape[1]
    return Event(
        slots=np.zeros(2 + products, np.int64),
        species=np.zeros(2 + products, np.int64),
        points=vectors(2 + products),
        log=np.zeros((log_rows, LOG_PRODUCTS + products + further_columns)),
        logged=np.zeros(1, np.int64),
        outcomes=np.zeros((len(network.channels), len(OUTCOMES)), np.int64),
        watch=no_watch(),
    )


@inline
def is_log_full(event: Event) -> bool:
    return bool(0 < len(event.log) == event.logged[0])


@inline
def propose(
    event: Event, network: Network, store: Store, index: int, reactants: tuple[Index, Index]
) -> None:
    channel = network.channels[index]
    for member in range(channel.reactants):
        slot = event.slots[member] = reactants[member]
        event.species[member] = store.species[slot]
        put(event.points, member, load(store.position, slot))
    for product in range(channel.products):
        event.species[channel.reactants + product] = network.product_species[index, product]


@inline
def clashes(event: Event, contact: Array, box: Box, first: int, member: int) -> bool:
    """Whether a product overlaps an earlier one. They are members `first` and up."""
    for earlier in range(first, member):
        core = contact[event.species[earlier], event.species[member]] * TOUCHING
        if squared_distance(box, load(event.points, earlier), load(event.points, member)) < core**2:
            return True
    return False


@inline
def crowders_admit(event: Event, channel: Any, box: Box, stream: Stream) -> bool:
    """A refusal is no outcome, since that is how implicit crowders set a rate."""
    count, total = channel.reactants, channel.reactants + channel.products
    return box.crowding.rule == ABSENT or admits(
        box, stream, event.species, event.points, count, total, channel.log_boost
    )


@inline
def new_row(event: Event, now: float, channel: int, point: Vector) -> int:
    """The number of a new row of the log, which must have room. It has no ids yet."""
    row = event.log[event.logged[0]]
    event.logged[0] += 1
    for column in range(len(row)):
        row[column] = NOBODY
    row[LOG_TIME], row[LOG_CHANNEL] = now, channel
    for axis in range(3):
        row[LOG_POSITION + axis] = point[axis]
    return int(event.logged[0] - 1)


@shared
def commit(event: Event, network: Network, box: Box, store: Store, index: int, now: float) -> None:
    """Replace the reactants by the products. The store must have room.

    A molecule on both sides keeps its id. It keeps its slot too, unless it has to make way, or
    takes another form.
    """
    channel, stays = network.channels[index], network.product_stays[index]
    for product in range(channel.products):
        member = channel.reactants + product
        species, point = event.species[member], load(event.points, member)
        if not stays[product]:
            event.slots[member] = add(store, species, point)
            continue
        event.slots[member], before = event.slots[product], load(event.points, product)
        shift = separation(box, before, point)
        is_changed = species != event.species[product]
        if is_changed or dot(shift, shift) > (_ROUNDING * max(box.size)) ** 2:
            event.slots[member] = add(store, species, before + shift)
            store.id[event.slots[member]] = store.id[event.slots[product]]
            store.tally[0].next_id -= 1
    for member in range(channel.reactants):
        if not (stays[member] and event.slots[member] == event.slots[channel.reactants + member]):
            remove(store, event.slots[member])
    event.outcomes[index, DONE] += 1
    if len(event.log):
        row = event.log[new_row(event, now, index, load(event.points, 0))]
        for member in range(channel.reactants + channel.products):
            product = member - channel.reactants
            column = LOG_REACTANTS + member if product < 0 else LOG_PRODUCTS + product
            row[column] = store.id[event.slots[member]]


@inline
def is_new(event: Event, reactants: int, member: int) -> bool:
    """After `commit`: whether a product is in a new slot."""
    return member >= 2 * reactants or bool(event.slots[member] != event.slots[member - reactants])
