"""Volume reactions: pairs within a distance, and single particles, react at constant rates.

A step moves the particles and then holds them still for dt, while reactions run as an exact
continuous-time process. Events happen in order of time, and products may react in the step that
made them. So competing channels branch exactly, first-order kinetics have no step error, and
balanced reactions keep their equilibrium at any dt. Rates are per step, and times are in steps.

Balanced channels follow Fröhner & Noé (2018): a pair splits to a Boltzmann-weighted separation,
and each event passes a Metropolis test on the energy with all other particles.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.chemistry.commit import (
    CROWDED,
    FORESTALLED,
    WALLED,
    Event,
    commit,
    crowders_admit,
    is_log_full,
    is_new,
    propose,
)
from jostle.kernels.chemistry.network import (
    AT_DISTANCE,
    UNIFORM,
    Network,
    choose_channel,
    is_elsewhere,
    wait,
)
from jostle.kernels.chemistry.sides import are_parted, side_of, to_side
from jostle.kernels.chemistry.watch import law_admits
from jostle.kernels.forces.potentials import Potentials, energy_at, pair_energy
from jostle.kernels.neighbours.grid import Grid, insert, nearby
from jostle.kernels.neighbours.lookout import Lookout, wake_around
from jostle.kernels.runtime.compiler import inline, kernel, routine, shared
from jostle.kernels.runtime.random import Stream, direction, exponential, uniform
from jostle.kernels.runtime.status import FINISHED, NEEDS_ROOM, PAUSED
from jostle.kernels.runtime.vector import Array, Index, Vector, dot, load, put, splat
from jostle.kernels.space.box import Box, reflected, separation, squared_distance
from jostle.kernels.space.contacts import Landings
from jostle.kernels.space.distances import forbidden, host_of
from jostle.kernels.space.placement import random_point
from jostle.kernels.space.shapes import NOWHERE
from jostle.kernels.space.store import NOBODY, Store, is_vacant, slots
from jostle.kernels.space.surfaces import are_joined, random_offset
from jostle.kernels.space.walls import nudged

# One-way reactions have no balance to keep, so they try this often to stay within their regions.
_TRIES = 32
# Below this rate, drawing events and refusing some is cheaper than looking at each pair.
_RARE = 0.03
# `channel` is the first of a pair's, which its species no longer tell once one is gone.
_EVENT = np.dtype(
    [("time", float), ("first", np.int32), ("second", np.int32), ("channel", np.int64)]
)
_TALLY = np.dtype(
    [
        ("pending", np.int64),
        ("allowance", np.int64),  # events left before the kernel hands back to Python
        ("earliest_due", float),  # no first-order event comes sooner
        ("next_creation", float),
        ("hazard", float),  # pair rate still to be used up before the next pair event
        ("top_rate", float),  # of any pair
    ]
)


class EventQueue(NamedTuple):
    heap: Array  # events of this step, earliest first
    tally: Array


class Reactor(NamedTuple):
    """All that the reactions of one replicate read and write."""

    network: Network
    queue: EventQueue
    event: Event
    potentials: Potentials
    box: Box
    store: Store
    grid: Grid
    stream: Stream
    landings: Landings
    lookout: Lookout  # its wheel is empty unless steps are skipped


def new_queue(network: Network) -> EventQueue:
    tally = np.zeros(1, _TALLY)
    tally["top_rate"] = network.pair_rate.max()
    return EventQueue(np.zeros(0, _EVENT), tally)


@routine
def _push(
    heap: Array, tallies: Array, time: float, first: Index, second: Index, channel: Index
) -> None:
    index = tallies[0].pending
    tallies[0].pending += 1
    while index > 0 and heap[(index - 1) // 2].time > time:
        heap[index] = heap[(index - 1) // 2]
        index = (index - 1) // 2
    heap[index].time, heap[index].first, heap[index].second = time, first, second
    heap[index].channel = channel


@inline
def _push_pair(reactor: Reactor, time: float, first: Index, second: Index) -> None:
    group: Any = reactor.network.groups[reactor.store.species[first], reactor.store.species[second]]
    _push(reactor.queue.heap, reactor.queue.tally, time, first, second, group.start)


@inline
def pop_event(queue: EventQueue) -> tuple[float, Index, Index, Any]:
    heap, tally = queue.heap, queue.tally[0]
    earliest = heap[0].time, np.int64(heap[0].first), np.int64(heap[0].second), heap[0].channel
    tally.pending -= 1
    last, index = tally.pending, 0
    while 2 * index + 1 < last:
        child = 2 * index + 1
        child += child + 1 < last and heap[child + 1].time < heap[child].time
        if heap[child].time >= heap[last].time:
            break
        heap[index] = heap[child]
        index = child
    heap[index] = heap[last]
    return earliest


@kernel
def draw_first_times(reactor: Reactor) -> None:
    """Draw every waiting time afresh, before the first step."""
    store, stream = reactor.store, reactor.stream
    none = len(store.population)
    tally = reactor.queue.tally[0]
    for slot in range(slots(store)):
        store.due[slot] = wait(stream, reactor.network.groups[store.species[slot], none].rate)
    tally.next_creation = wait(stream, reactor.network.groups[none, none].rate)
    tally.hazard = exponential(stream)


@inline
def schedule_pairs(reactor: Reactor, close: Array, start: int, end: int, step: int) -> None:
    """Put the first event of each pair in close[start:end] in the queue.

    The heap must have room for all of them. Distances are tested when an event comes up.
    """
    stream = reactor.stream
    tally, species = reactor.queue.tally[0], reactor.store.species
    # One exponential number is spent across pairs and steps, not one drawn for each.
    hazard, top, index = tally.hazard, tally.top_rate, start
    if top < _RARE:
        # As if every pair had the top rate. That finds the next event without a look at any pair.
        while hazard < top * (end - index):
            passed = min(int(hazard / top), end - index - 1)
            index, hazard = index + passed, hazard - passed * top
            first, second = np.int64(close[index].first), np.int64(close[index].second)
            if uniform(stream) * top < reactor.network.pair_rate[species[first], species[second]]:
                _push_pair(reactor, step + max(hazard / top, 0.0), first, second)
                index, hazard = index + 1, 0.0
            hazard += exponential(stream)
        tally.hazard = hazard - top * (end - index)
        return
    for entry in close[start:end]:
        rate = reactor.network.pair_rate[species[entry.first], species[entry.second]]
        if hazard < rate:
            first, second = np.int64(entry.first), np.int64(entry.second)
            _push_pair(reactor, step + hazard / rate, first, second)
            hazard = exponential(stream)
        else:
            hazard -= rate
    tally.hazard = hazard


@inline
def schedule_singles(reactor: Reactor, step: int) -> None:
    """Put this step's first event of each particle, and of the box, in the queue."""
    queue = reactor.queue
    tally = queue.tally[0]
    if tally.earliest_due < step + 1:
        tally.earliest_due = _schedule_due(
            queue.heap, queue.tally, reactor.store.due, slots(reactor.store), step
        )
    if tally.next_creation < step + 1:
        schedule_single(queue, NOBODY, tally.next_creation)


@inline
def schedule_single(queue: EventQueue, slot: Index, time: float) -> None:
    nobody = np.int64(NOBODY)
    _push(queue.heap, queue.tally, time, np.int64(slot), nobody, nobody)


@routine
def _schedule_due(heap: Array, tallies: Array, due: Array, count: int, step: int) -> float:
    """Schedule the first-order events of this step, and return the earliest time left."""
    # Positive floats sort like their bits, and a minimum over integers vectorises.
    bits, end = due.view(np.int64), np.float64(step + 1).view(np.int64)
    earliest, nobody = np.float64(np.inf).view(np.int64), np.int64(NOBODY)
    for start in range(0, count, 256):
        block = bits[start : min(start + 256, count)]
        least = earliest
        for index in range(len(block)):
            least = min(least, block[index])
        if least >= end:
            earliest = least
            continue
        for index in range(len(block)):
            if block[index] < end:
                _push(heap, tallies, due[start + index], start + index, nobody, nobody)
            else:
                earliest = min(earliest, block[index])
    return float(np.int64(earliest).view(np.float64))


@routine
def reschedule(
    reactor: Reactor, group: Any, reactants: tuple[Index, Index], now: float, end: float
) -> None:
    """Draw the next event of a pair, a particle or the box."""
    queue = reactor.queue
    first, second = reactants
    time, tally = now + wait(reactor.stream, group.rate), queue.tally[0]
    if first == NOBODY:
        tally.next_creation = time
    elif second == NOBODY:
        reactor.store.due[first] = time
        if time >= end:
            tally.earliest_due = min(tally.earliest_due, time)
    if time < end:
        _push(queue.heap, queue.tally, time, first, second, group.start)


@routine
def _release(reactor: Reactor, index: int, site: Vector) -> Vector:
    """The vector from the first product of a split, at `site`, to the second."""
    box, stream = reactor.box, reactor.stream
    channel, products = reactor.network.channels[index], reactor.network.product_species[index]
    host = host_of(box, products[1])
    dimension, distance = box.dimension if host == NOWHERE else 2, channel.distance
    while channel.release != AT_DISTANCE:
        distance = channel.distance * uniform(stream) ** (1 / dimension)
        energy = pair_energy(reactor.potentials, products[0], products[1], distance)
        if channel.release == UNIFORM or exponential(stream) > energy - channel.lowest_energy:
            break
    return random_offset(box, stream, host, site, distance)


@inline
def _open_place(box: Box, species: Index, point: Vector, own: Vector, other: Vector) -> Vector:
    """For a free product of a pair: `point`, or else the first place nearby that is open to it.

    Those are its own reactant's, the far side of the other reactant, and that one's.
    """
    for candidate in (point, own, other + (other - own), other):
        place = nudged(box, species, candidate)
        if not forbidden(box, species, place):
            return place
    return point


@routine
def place_products(
    reactor: Reactor, index: int, origin: Vector, apart: Vector, own_side: float
) -> bool:
    """Choose the products' places, from the first reactant's and the vector to the second.

    `own_side` is that of the free reactant, at the channel's surface. False if a product would be
    beyond a wall. The walls of the box mirror those of one-way channels.
    """
    network, box, stream, event = reactor.network, reactor.box, reactor.stream, reactor.event
    channel, products = network.channels[index], network.product_species[index]
    has_regions, members = len(box.regions.shapes) > 0, channel.reactants + channel.products
    for _ in range(_TRIES if has_regions and not channel.balanced else 1):
        site, fits = origin, True
        if channel.reactants == 0 and channel.products > 0:
            site = origin = random_point(box, network.product_homes[index, 0], stream)
        if channel.reactants == 2 and channel.products == 1:
            site += apart * channel.weight
        elif channel.reactants < 2 <= channel.products:
            apart = _release(reactor, index, site)
            if math.isnan(apart[0]):
                continue
            site -= apart * channel.weight
        held = _held_place(reactor, channel, origin, apart)
        for product in range(channel.products):
            point, species = site, products[product]
            host, reach = host_of(box, species), network.product_ranges[index, product]
            if product > 0 and channel.reactants == 0 and channel.release == AT_DISTANCE:
                point = random_point(box, network.product_homes[index, product], stream)
            elif reach > 0:
                point += direction(stream, 3) * (reach * uniform(stream) ** (1 / 3))
            elif product == 1 and not channel.recruits:
                point += apart
            elif product > 0:
                point += random_offset(box, stream, host, site, channel.beside)
            if math.isnan(point[0]):
                fits = False
                break
            own, other = (origin + apart, origin) if product else (origin, origin + apart)
            if product == channel.moved:
                point = other + (own - other) * channel.scale
            if channel.surface != NOWHERE and host == NOWHERE:
                surface, chosen = channel.surface, network.product_sides[index, product]
                wanted, may_turn = chosen or own_side, not channel.balanced
                point = to_side(box, stream, surface, species, held, point, wanted, may_turn)
                fits &= chosen == 0 or side_of(box, surface, held, point) == chosen
            if not channel.balanced:
                if not has_regions:
                    point = reflected(box, species, point)
                elif channel.reactants == 2 > product and host == NOWHERE:
                    point = _open_place(box, species, point, own, other)
                else:
                    point = nudged(box, species, point)
            fits &= not forbidden(box, species, point)
            put(event.points, channel.reactants + product, point)
        if fits and not (channel.is_parted and are_parted(box, event, members, members)):
            return True
    return False


@inline
def _held_place(reactor: Reactor, channel: Any, origin: Vector, apart: Vector) -> Vector:
    """That of the reactant on a surface, if a pair has one."""
    is_second = channel.reactants == 2 and host_of(reactor.box, channel.first_species) == NOWHERE
    return origin + apart if is_second else origin


@inline
def _are_kept_apart(reactor: Reactor, channel: Any, origin: Vector, apart: Vector) -> bool:
    """Whether a pair in range is on two sheets of one surface, or on two sides of a partition."""
    box, members = reactor.box, 2 + channel.products
    if channel.sheet != NOWHERE:
        return not are_joined(box, channel.sheet, origin, origin + apart, channel.distance)
    return bool(channel.is_parted and are_parted(box, reactor.event, members, 2))


@inline
def _energy_change(reactor: Reactor, slack: float, index: int, pair: tuple[Index, Index]) -> float:
    """What a balanced channel's Metropolis test is about."""
    channel, potentials, box = reactor.network.channels[index], reactor.potentials, reactor.box
    species, points, change = reactor.event.species, reactor.event.points, channel.energy_offset
    for member in range(channel.reactants + channel.products):
        kind, point = species[member], load(points, member)
        energy = energy_at(potentials, box, reactor.store, reactor.grid, slack, kind, point, pair)
        change += energy if member >= channel.reactants else -energy
    # The pair's own energy is in the proposal of a split, but not in that of an exchange.
    if channel.reactants == 2 and channel.products == 2:
        distance = math.sqrt(squared_distance(box, load(points, 2), load(points, 3)))
        change += pair_energy(potentials, species[2], species[3], distance)
        change -= pair_energy(potentials, species[0], species[1], distance)
    return change


@inline
def _introduce(reactor: Reactor, slack: float, slot: int, now: float, end: float) -> None:
    """Draw the first events of a new particle, and file it."""
    network, store, grid = reactor.network, reactor.store, reactor.grid
    species, point = store.species[slot], load(store.position, slot)
    group, reach = network.groups[species, len(store.population)], network.reach[species]
    reschedule(reactor, group, (slot, np.int64(NOBODY)), now, end)
    for candidate in range(nearby(grid, point, reach + slack) if reach > 0 else 0):
        other = np.int64(grid.found[candidate])
        if (
            network.pair_rate[species, store.species[other]] > 0
            and squared_distance(reactor.box, point, load(store.position, other)) < reach**2
        ):
            group = network.groups[species, store.species[other]]
            reschedule(reactor, group, (slot, other), now, end)
    insert(grid, slot, point)


@inline
def wake_neighbours(reactor: Reactor, channel: Any) -> None:
    """Of the products of the event in hand."""
    event, state = reactor.event, (reactor.box, reactor.store, reactor.grid, reactor.stream)
    for product in range(channel.products if len(reactor.lookout.wheel) else 0):
        member = channel.reactants + product
        wake_around(reactor.lookout, *state, event.species[member], load(event.points, member))


@inline
def _try_channel(
    reactor: Reactor, slack: float, index: int, pair: tuple[Index, Index], apart: Vector, now: float
) -> bool:
    """`apart` leads from the first reactant to the second. Says whether the reaction happened."""
    network, event, box, stream = reactor.network, reactor.event, reactor.box, reactor.stream
    channel, places = network.channels[index], event.points[network.channels[index].reactants :]
    if not law_admits(event.watch, reactor.store.population, stream, index, now):
        return False
    propose(event, network, reactor.store, index, pair)
    site = load(event.points, 0)
    # A fusion happens where its complex will be, as the split that undoes it does.
    centre = site + apart * (channel.weight * (channel.products == 1))
    if channel.reactants and is_elsewhere(box, channel, centre):
        return False
    side = 0.0
    if channel.reactants == 2:
        if channel.surface != NOWHERE:
            held = _held_place(reactor, channel, site, apart)
            side = side_of(box, channel.surface, held, site + (site + apart - held))
        if side * channel.side < 0 or _are_kept_apart(reactor, channel, site, apart):
            return False
    if not place_products(reactor, index, site, apart, side):
        event.outcomes[index, WALLED] += 1
        return False
    for member in range(channel.reactants):
        if network.product_stays[index, member]:
            put(places, member, load(event.points, member))
    if not crowders_admit(event, channel, box, stream):
        return False
    wake_neighbours(reactor, channel)
    if channel.blockable and not exponential(stream) > _energy_change(reactor, slack, index, pair):
        event.outcomes[index, CROWDED] += 1
        return False
    commit(event, network, box, reactor.store, index, now)
    return True


@shared
def run_events(reactor: Reactor, slack: float, step: int, one_only: bool) -> int:
    """Work through the queue of a step, or its next event. Call it again unless it is FINISHED.

    `slack` is how far a particle may be from where the grid has it.
    """
    network, queue, event, store = reactor.network, reactor.queue, reactor.event, reactor.store
    tally, none, most_products = queue.tally[0], len(store.population), len(event.slots) - 2
    last_allowance, end = tally.allowance - 1 if one_only else -1, step + 1.0
    while tally.pending > 0 and tally.allowance != last_allowance:
        after = slots(store) + most_products
        if after > len(store.id) or tally.pending + most_products * after >= len(queue.heap):
            return NEEDS_ROOM
        if tally.allowance <= 0 or is_log_full(event):
            return PAUSED
        tally.allowance -= 1
        now, first, second, index = pop_event(queue)
        apart = splat(0.0)
        if second != NOBODY:
            ends = load(store.position, first), load(store.position, second)
            apart = separation(reactor.box, *ends)
        distance = math.sqrt(dot(apart, apart))
        if not _all_present(store, first, second):
            if second != NOBODY:
                event.outcomes[index, FORESTALLED] += distance < network.channels[index].distance
            continue
        species = store.species[first] if first != NOBODY else none
        other = store.species[second] if second != NOBODY else none
        group = network.groups[species, other]
        index = choose_channel(network, group, reactor.stream)
        channel = network.channels[index]
        if second != NOBODY:
            is_alike = species == other
            if uniform(reactor.stream) < 0.5 if is_alike else species != channel.first_species:
                first, second, apart = second, first, 0.0 - apart
            if distance >= group.distance:
                continue
        in_range = second == NOBODY or distance < channel.distance
        if in_range and _try_channel(reactor, slack, index, (first, second), apart, now):
            for member in range(channel.reactants, channel.reactants + channel.products):
                if is_new(event, channel.reactants, member):
                    _introduce(reactor, slack, event.slots[member], now, end)
        if _all_present(store, first, second) and not channel.once:
            reschedule(reactor, group, (first, second), now, end)
    return FINISHED


@inline
def _all_present(store: Store, first: Index, second: Index) -> bool:
    return (first == NOBODY or not is_vacant(store, first)) and (
        second == NOBODY or not is_vacant(store, second)
    )
