"""Carrying out the reactions that a move has led to, at the end of its step."""

import numpy as np
from numba import float64, int64

from jostle.kernels.chemistry.commit import (
    CROWDED,
    WALLED,
    commit,
    crowders_admit,
    is_log_full,
    is_new,
    propose,
)
from jostle.kernels.chemistry.passages import log_passages
from jostle.kernels.chemistry.reactions import Reactor, place_products, reschedule, wake_neighbours
from jostle.kernels.chemistry.watch import law_admits
from jostle.kernels.forces.potentials import energy_at
from jostle.kernels.neighbours.grid import insert
from jostle.kernels.runtime.compiler import inline, optional
from jostle.kernels.runtime.random import exponential
from jostle.kernels.runtime.status import FINISHED, NEEDS_ROOM, PAUSED
from jostle.kernels.runtime.team import Team, all_max, is_leader
from jostle.kernels.runtime.vector import Array, Index, load, put, splat
from jostle.kernels.space.distances import host_of
from jostle.kernels.space.shapes import NOWHERE
from jostle.kernels.space.store import NOBODY, remove_absorbed, slots

# In place of a slack, where no grid holds the neighbours, and none need be weighed.
UNWEIGHED = -1.0


@inline
def _is_blocked(reactor: Reactor, slot: Index, slack: float) -> bool:
    """Metropolis, on the energies of reactant and product at one place on or by the surface.

    The way there and back is left to diffusion, which feels the forces itself.
    """
    box, species, points = reactor.box, reactor.event.species, reactor.event.points
    point, change = load(points, int(host_of(box, species[0]) == NOWHERE)), 0.0
    for member in range(2):
        around = box, reactor.store, reactor.grid, slack
        energy = energy_at(reactor.potentials, *around, species[member], point, (slot, slot))
        change += energy if member else -energy
    return not exponential(reactor.stream) > change


@inline
def _try_landing(reactor: Reactor, slot: Index, number: Index, slack: float, step: int) -> None:
    network, box, store, event = reactor.network, reactor.box, reactor.store, reactor.event
    contact, end = box.regions.contacts[number], load(reactor.landings.point, slot)
    index, nobody = contact.channel, np.int64(NOBODY)
    channel = network.channels[index]
    if not law_admits(event.watch, store.population, reactor.stream, index, step + 0.5):
        return
    propose(event, network, store, index, (slot, nobody))
    if contact.product != NOWHERE:
        put(event.points, 1, end)
        wake_neighbours(reactor, channel)
        if slack != UNWEIGHED and channel.balanced and _is_blocked(reactor, slot, slack):
            event.outcomes[index, CROWDED] += 1
            return
    else:
        put(event.points, 0, end)
        if not place_products(reactor, index, end, splat(0.0), contact.side):
            event.outcomes[index, WALLED] += 1
            return
    if not crowders_admit(event, channel, box, reactor.stream):
        return
    if network.product_stays[index, 0] and event.species[0] == event.species[1]:
        # A catalyst stays where its step began, which keeps it evenly spread.
        put(event.points, 0, load(store.position, slot))
        put(event.points, 1, load(store.position, slot))
    elif not contact.goes_on:
        put(event.points, 0, end)
    commit(event, network, box, store, index, step + 0.5)
    for member in range(1, 1 + channel.products):
        if is_new(event, 1, member):
            made = event.slots[member]
            group = network.groups[store.species[made], len(store.population)]
            reschedule(reactor, group, (made, nobody), step + 1.0, step + 1.0)
            if slack != UNWEIGHED:
                insert(reactor.grid, made, load(store.position, made))


@optional((Reactor, float64, int64), int64)
def land(reactor: Reactor, slack: float, step: int) -> int:
    """Call it again unless it is FINISHED. `slack` is as in `run_events`, or UNWEIGHED."""
    store, waiting = reactor.store, reactor.landings.contact
    for slot in range(slots(store)):
        if waiting[np.uint64(slot)]:
            if slots(store) + len(reactor.event.slots) > len(store.id):
                return NEEDS_ROOM
            if is_log_full(reactor.event):
                return PAUSED
            number, waiting[slot] = waiting[slot] - 1, 0
            _try_landing(reactor, slot, number, slack, step)
    return FINISHED


@inline
def finish_move(reactor: Reactor, clocks: Array, slack: float, team: Team) -> int:
    """With all threads, after a move that has absorbed a particle or led to a reaction."""
    outcome = FINISHED
    if is_leader(team) and len(reactor.event.log):
        state = reactor.box, reactor.store, reactor.landings
        outcome = log_passages(reactor.event, *state, clocks[0].step + 0.5)
    if is_leader(team) and outcome == FINISHED:
        remove_absorbed(reactor.store)
        if len(reactor.landings.contact):
            outcome = land(reactor, slack, clocks[0].step)
    outcome = all_max(team, outcome)
    if is_leader(team):
        clocks[0].landing = outcome != FINISHED
    return outcome
