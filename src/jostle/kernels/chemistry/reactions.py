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

from jostle.kernels.forces.potentials import Potentials, energy_at, pair_energy
from jostle.kernels.neighbours.grid import Grid, insert, nearby
from jostle.kernels.runtime.compiler import inline, kernel, routine, shared
from jostle.kernels.runtime.random import Stream, direction, exponential, uniform
from jostle.kernels.runtime.references import by_reference
from jostle.kernels.runtime.status import FINISHED, NEEDS_ROOM, PAUSED
from jostle.kernels.runtime.vector import Array, Index, Vector, dot, load, put, vector, vectors
from jostle.kernels.space.box import (
    Box,
    beyond_regions,
    forbidden,
    random_point,
    reflected,
    separation,
    squared_distance,
)
from jostle.kernels.space.crowding import ABSENT, Crowding, admits
from jostle.kernels.space.shapes import NOWHERE, ROUND
from jostle.kernels.space.store import Store, add, is_vacant, remove, slots
from jostle.kernels.space.walls import nudged

NOBODY = -1
# One-way reactions have no balance to keep, so they try this often to stay within their regions.
_TRIES = 32
# Below this rate, drawing events and refusing some is cheaper than looking at each pair.
_RARE = 0.03
# How the products of a split are set apart.
AT_DISTANCE, UNIFORM, BOLTZMANN = range(3)
# Columns of the event log. Product ids follow.
LOG_TIME, LOG_CHANNEL, LOG_POSITION, LOG_REACTANTS, LOG_PRODUCTS = 0, 1, 2, 5, 7
# What became of a channel's events: carried out; a product was beyond a wall; or among other
# particles; or a reactant had been used up earlier in the step.
OUTCOMES = DONE, WALLED, CROWDED, FORESTALLED = range(4)

CHANNEL = np.dtype(
    [
        ("rate", float),
        ("distance", float),  # within which the reactants react, or the products are released
        ("weight", float),  # a complex sits at first + weight * (second - first)
        ("energy_offset", float),  # of a balanced exchange: ln(V_eff after / V_eff before)
        ("lowest_energy", float),  # of the products of a split with each other
        ("log_boost", float),  # ln of the factor in `rate` that implicit crowders may take back
        ("reactants", np.int64),
        ("first_species", np.int64),
        ("products", np.int64),
        ("release", np.int64),
        ("balanced", np.int64),
        ("blockable", np.int64),  # whether it is tested against the energy with other particles
        ("once", np.int64),  # whether a pair gets only one try in a step
        ("recruits", np.int64),  # whether the second product leaves the solution for a surface
        ("venue", np.int64),  # the home to which the channel is confined, or NOWHERE
        # A product of a pair that starts `scale` times as far from the other reactant as its own
        # was, or NOBODY. -1 takes it through a wall: that is its own reverse, and keeps volumes.
        ("moved", np.int64),
        ("scale", float),
    ]
)
# The channels open to a set of reactants.
GROUP = np.dtype([("rate", float), ("distance", float), ("start", np.int64), ("end", np.int64)])
# `channel` is the first of a pair's, which its species no longer tell once one is gone.
_EVENT = np.dtype(
    [("time", float), ("first", np.int32), ("second", np.int32), ("channel", np.int64)]
)
_TALLY = np.dtype(
    [
        ("pending", np.int64),
        ("logged", np.int64),
        ("allowance", np.int64),  # events left before the kernel hands back to Python
        ("earliest_due", float),  # no first-order event comes sooner
        ("next_creation", float),
        ("hazard", float),  # pair rate still to be used up before the next pair event
        ("top_rate", float),  # of any pair
    ]
)


@by_reference
class Network(NamedTuple):
    channels: Array
    product_species: Array  # by channel and product
    product_homes: Array  # likewise: where it is created
    product_stays: Array  # likewise: whether product k is reactant k itself, untouched
    # By two species. The vacant species stands for no reactant, so that [s, vacant] holds the
    # first-order channels of s, and [vacant, vacant] creation.
    groups: Array
    pair_rate: Array  # by two species; zero with the vacant one
    reach: Array  # by species: its longest reaction distance
    crowding: Crowding


@by_reference
class EventQueue(NamedTuple):
    heap: Array  # events of this step, earliest first
    places: Array  # scratch: where the products would go
    member_species: Array  # scratch: the reactants and then the products, for implicit crowders
    member_points: Array
    log: Array  # no rows if events are not recorded
    tally: Array
    outcomes: Array


def new_outcomes(channels: Array) -> Array:
    return np.zeros((len(channels), len(OUTCOMES)), np.int64)


def new_queue(network: Network, capacity: int, log_rows: int) -> EventQueue:
    most_products = network.product_species.shape[1]
    tally = np.zeros(1, _TALLY)
    tally["top_rate"] = network.pair_rate.max()
    return EventQueue(
        heap=np.zeros(capacity, _EVENT),
        places=vectors(most_products),
        member_species=np.zeros(2 + most_products, np.int64),
        member_points=vectors(2 + most_products),
        log=np.zeros((log_rows, LOG_PRODUCTS + most_products)),
        tally=tally,
        outcomes=new_outcomes(network.channels),
    )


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
def _push_pair(
    network: Network, queue: EventQueue, store: Store, time: float, first: Index, second: Index
) -> None:
    group: Any = network.groups[store.species[first], store.species[second]]
    _push(queue.heap, queue.tally, time, first, second, group.start)


@inline
def _pop(queue: EventQueue) -> tuple[float, Index, Index, Any]:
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


@inline
def _wait(stream: Stream, rate: float) -> float:
    return exponential(stream) / rate if rate > 0 else np.inf


@kernel
def draw_first_times(network: Network, queue: EventQueue, store: Store, stream: Stream) -> None:
    """Draw every waiting time afresh, before the first step."""
    none = len(store.population)
    tally = queue.tally[0]
    for slot in range(slots(store)):
        store.due[slot] = _wait(stream, network.groups[store.species[slot], none].rate)
    tally.next_creation = _wait(stream, network.groups[none, none].rate)
    tally.hazard = exponential(stream)


@inline
def schedule_pairs(
    network: Network,
    queue: EventQueue,
    store: Store,
    stream: Stream,
    close: Array,
    start: int,
    end: int,
    step: int,
) -> None:
    """Put the first event of each pair in close[start:end] in the queue.

    The heap must have room for all of them. Distances are tested when an event comes up.
    """
    tally, species = queue.tally[0], store.species
    # One exponential number is spent across pairs and steps, not one drawn for each.
    hazard, top, index = tally.hazard, tally.top_rate, start
    if top < _RARE:
        # As if every pair had the top rate. That finds the next event without a look at any pair.
        while hazard < top * (end - index):
            passed = min(int(hazard / top), end - index - 1)
            index, hazard = index + passed, hazard - passed * top
            first, second = np.int64(close[index].first), np.int64(close[index].second)
            if uniform(stream) * top < network.pair_rate[species[first], species[second]]:
                _push_pair(network, queue, store, step + max(hazard / top, 0.0), first, second)
                index, hazard = index + 1, 0.0
            hazard += exponential(stream)
        tally.hazard = hazard - top * (end - index)
        return
    for entry in close[start:end]:
        rate = network.pair_rate[species[entry.first], species[entry.second]]
        if hazard < rate:
            first, second = np.int64(entry.first), np.int64(entry.second)
            _push_pair(network, queue, store, step + hazard / rate, first, second)
            hazard = exponential(stream)
        else:
            hazard -= rate
    tally.hazard = hazard


@inline
def schedule_singles(queue: EventQueue, store: Store, step: int) -> None:
    """Put this step's first event of each particle, and of the box, in the queue."""
    tally = queue.tally[0]
    if tally.earliest_due < step + 1:
        tally.earliest_due = _schedule_due(queue.heap, queue.tally, store.due, slots(store), step)
    if tally.next_creation < step + 1:
        nobody = np.int64(NOBODY)
        _push(queue.heap, queue.tally, tally.next_creation, nobody, nobody, nobody)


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


@inline
def _reschedule(
    queue: EventQueue,
    store: Store,
    stream: Stream,
    group: Any,
    reactants: tuple[Index, Index],
    now: float,
    end: float,
) -> None:
    """Draw the next event of a pair, a particle or the box."""
    first, second = reactants
    time, tally = now + _wait(stream, group.rate), queue.tally[0]
    if first == NOBODY:
        tally.next_creation = time
    elif second == NOBODY:
        store.due[first] = time
        if time >= end:
            tally.earliest_due = min(tally.earliest_due, time)
    if time < end:
        _push(queue.heap, queue.tally, time, first, second, group.start)


@routine
def _release(
    network: Network, potentials: Potentials, box: Box, stream: Stream, index: int, site: Vector
) -> Vector:
    """The vector from the first product of a split, at `site`, to the second."""
    channel, products = network.channels[index], network.product_species[index]
    host = _host_of(box, products[1])
    dimension, distance = box.dimension if host == NOWHERE else 2, channel.distance
    while channel.release != AT_DISTANCE:
        distance = channel.distance * uniform(stream) ** (1 / dimension)
        energy = pair_energy(potentials, products[0], products[1], distance)
        if channel.release == UNIFORM or exponential(stream) > energy - channel.lowest_energy:
            break
    return _random_offset(box, stream, host, site, distance)


@inline
def _host_of(box: Box, species: Index) -> Any:
    return box.regions.hosts[species] if len(box.regions.shapes) else NOWHERE


@routine
def _random_offset(box: Box, stream: Stream, host: Index, site: Vector, distance: float) -> Vector:
    """A vector of this length in any direction; from a site on a host, to another point on it."""
    regions: Any = box.regions
    heading = direction(stream, box.dimension)
    if host == NOWHERE:
        return heading * distance
    # On a sphere, the area within a chord of length r is that of a disk of radius r.
    up, dip = load(regions.axes, host), 0.0
    if regions.shapes[host].kind == ROUND:
        up = separation(box, load(regions.centres, host), site) / regions.shapes[host].radius
        dip = min(distance / (2 * regions.shapes[host].radius), 1.0)
    heading -= up * dot(heading, up)
    return (heading * math.sqrt((1 - dip * dip) / dot(heading, heading)) - up * dip) * distance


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


@inline
def is_elsewhere(box: Box, channel: Any, site: Vector) -> bool:
    """Whether a site is outside the room of the constant species that a channel needs."""
    return channel.venue != NOWHERE and beyond_regions(box, channel.venue, site, np.bool_(True))


@routine
def _place_products(
    network: Network,
    potentials: Potentials,
    box: Box,
    stream: Stream,
    index: int,
    origin: Vector,
    apart: Vector,
    places: Array,
) -> bool:
    """Choose the products' places, from the first reactant's and the vector to the second.

    False if one would be beyond a wall. The walls of the box mirror those of one-way channels.
    """
    channel, products = network.channels[index], network.product_species[index]
    has_regions = len(box.regions.shapes) > 0
    for _ in range(_TRIES if has_regions and not channel.balanced else 1):
        site, fits = origin, True
        if channel.reactants == 0 and channel.products > 0:
            site = origin = random_point(box, network.product_homes[index, 0], stream)
        if channel.reactants == 2 and channel.products == 1:
            site += apart * channel.weight
        elif channel.reactants < 2 <= channel.products:
            apart = _release(network, potentials, box, stream, index, site)
            site -= apart * channel.weight
        for product in range(channel.products):
            point, species = site, products[product]
            host = _host_of(box, species)
            if product > 0 and channel.reactants == 0 and channel.release == AT_DISTANCE:
                point = random_point(box, network.product_homes[index, product], stream)
            elif product == 1 and not channel.recruits:
                point += apart
            elif product > 0:
                point += _random_offset(box, stream, host, site, channel.distance)
            own, other = (origin + apart, origin) if product else (origin, origin + apart)
            if product == channel.moved:
                point = other + (own - other) * channel.scale
            if not channel.balanced:
                if not has_regions:
                    point = reflected(box, species, point)
                elif channel.reactants == 2 > product and host == NOWHERE:
                    point = _open_place(box, species, point, own, other)
                else:
                    point = nudged(box, species, point)
            fits &= not forbidden(box, species, point)
            put(places, product, point)
        if fits:
            return True
    return False


@inline
def _energy_change(
    network: Network,
    potentials: Potentials,
    box: Box,
    store: Store,
    grid: Grid,
    slack: float,
    index: int,
    reactants: tuple[Index, Index],
    places: Array,
) -> float:
    """What a balanced channel's Metropolis test is about."""
    channel, products = network.channels[index], network.product_species[index]
    change = channel.energy_offset
    for member in range(channel.reactants + channel.products):
        product = member - channel.reactants
        if product < 0:
            slot = reactants[member]
            species, point, sign = np.int64(store.species[slot]), load(store.position, slot), -1.0
        else:
            species, point, sign = products[product], load(places, product), 1.0
        change += sign * energy_at(potentials, box, store, grid, slack, species, point, reactants)
    # The pair's own energy is in the proposal of a split, but not in that of an exchange.
    if channel.reactants == 2 and channel.products == 2:
        distance = math.sqrt(squared_distance(box, load(places, 0), load(places, 1)))
        before = store.species[reactants[0]], store.species[reactants[1]]
        change += pair_energy(potentials, products[0], products[1], distance)
        change -= pair_energy(potentials, before[0], before[1], distance)
    return change


@inline
def _crowders_admit(
    network: Network,
    queue: EventQueue,
    box: Box,
    store: Store,
    stream: Stream,
    index: int,
    reactants: tuple[Index, Index],
) -> bool:
    channel, species, points = network.channels[index], queue.member_species, queue.member_points
    for member in range(channel.reactants):
        species[member] = store.species[reactants[member]]
        put(points, member, load(store.position, reactants[member]))
    for product in range(channel.products):
        species[channel.reactants + product] = network.product_species[index, product]
        put(points, channel.reactants + product, load(queue.places, product))
    total = channel.reactants + channel.products
    return admits(
        network.crowding, box, stream, species, points, channel.reactants, total, channel.log_boost
    )


@routine
def _carry_out(
    network: Network,
    queue: EventQueue,
    box: Box,
    store: Store,
    grid: Grid,
    stream: Stream,
    slack: float,
    index: int,
    reactants: tuple[Index, Index],
    now: float,
    end: float,
) -> None:
    """Replace the reactants by the products, and draw the products' own events."""
    channel, stays = network.channels[index], network.product_stays[index]
    none, tally, log = len(store.population), queue.tally[0], queue.log
    logging, row = len(log) > 0, tally.logged
    if logging:
        tally.logged += 1
        for column in range(log.shape[1]):
            log[row, column] = NOBODY
        log[row, LOG_TIME], log[row, LOG_CHANNEL] = now, index
        site = load(store.position, reactants[0]) if channel.reactants else load(queue.places, 0)
        for axis in range(3):
            log[row, LOG_POSITION + axis] = site[axis]
    for member in range(channel.reactants):
        if logging:
            log[row, LOG_REACTANTS + member] = store.id[reactants[member]]
        if not stays[member]:
            remove(store, reactants[member])
    for product in range(channel.products):
        if stays[product]:
            slot = reactants[product]
        else:
            species, point = network.product_species[index, product], load(queue.places, product)
            slot = add(store, species, point)
            group = network.groups[species, none]
            _reschedule(queue, store, stream, group, (slot, np.int64(NOBODY)), now, end)
            reach = network.reach[species]
            for candidate in range(nearby(grid, point, reach + slack) if reach > 0 else 0):
                other = np.int64(grid.found[candidate])
                if (
                    network.pair_rate[species, store.species[other]] > 0
                    and squared_distance(box, point, load(store.position, other)) < reach**2
                ):
                    group = network.groups[species, store.species[other]]
                    _reschedule(queue, store, stream, group, (slot, other), now, end)
            insert(grid, slot, point)
        if logging:
            log[row, LOG_PRODUCTS + product] = store.id[slot]


@shared
def run_events(
    network: Network,
    queue: EventQueue,
    potentials: Potentials,
    box: Box,
    store: Store,
    grid: Grid,
    stream: Stream,
    slack: float,
    step: int,
    one_only: bool,
) -> int:
    """Work through the queue of a step, or its next event. After any other status than FINISHED,
    call it again.

    `slack` is how far a particle may be from where the grid has it.
    """
    tally, none, most_products = queue.tally[0], len(store.population), len(queue.places)
    last_allowance, end = tally.allowance - 1 if one_only else -1, step + 1.0
    while tally.pending > 0 and tally.allowance != last_allowance:
        after = slots(store) + most_products
        if after > len(store.id) or tally.pending + most_products * after >= len(queue.heap):
            return NEEDS_ROOM
        if tally.allowance <= 0 or 0 < len(queue.log) == tally.logged:
            return PAUSED
        tally.allowance -= 1
        now, first, second, index = _pop(queue)
        if not _all_present(store, first, second):
            if second != NOBODY:
                ends = load(store.position, first), load(store.position, second)
                was_due = squared_distance(box, *ends) < network.channels[index].distance ** 2
                queue.outcomes[index, FORESTALLED] += was_due
            continue
        species = store.species[first] if first != NOBODY else none
        other = store.species[second] if second != NOBODY else none
        group = network.groups[species, other]
        index, share = group.start, uniform(stream) * group.rate
        while index + 1 < group.end and share >= network.channels[index].rate:
            share -= network.channels[index].rate
            index += 1
        channel = network.channels[index]

        site = apart = vector(0.0, 0.0, 0.0)
        in_range = True
        if second != NOBODY:
            if uniform(stream) < 0.5 if species == other else species != channel.first_species:
                first, second = second, first
            site, partner = load(store.position, first), load(store.position, second)
            apart = separation(box, site, partner)
            distance = math.sqrt(squared_distance(box, site, partner))
            if distance >= group.distance:
                continue
            in_range = distance < channel.distance
        elif first != NOBODY:
            site = load(store.position, first)

        reactants, places = (first, second), queue.places
        # A fusion happens where its complex will be, as the split that undoes it does.
        centre = site + apart * (channel.weight * (channel.products == 1))
        if in_range and (first == NOBODY or not is_elsewhere(box, channel, centre)):
            outcome = DONE
            if not _place_products(network, potentials, box, stream, index, site, apart, places):
                outcome = WALLED
            elif network.crowding.rule != ABSENT and not _crowders_admit(
                network, queue, box, store, stream, index, reactants
            ):
                outcome = NOBODY  # that is how implicit crowders set a rate
            elif channel.blockable and not exponential(stream) > _energy_change(
                network, potentials, box, store, grid, slack, index, reactants, places
            ):
                outcome = CROWDED
            else:
                _carry_out(
                    network, queue, box, store, grid, stream, slack, index, reactants, now, end
                )
            if outcome != NOBODY:
                queue.outcomes[index, outcome] += 1
        if _all_present(store, first, second) and not channel.once:
            _reschedule(queue, store, stream, group, reactants, now, end)
    return FINISHED


@inline
def _all_present(store: Store, first: Index, second: Index) -> bool:
    return (first == NOBODY or not is_vacant(store, first)) and (
        second == NOBODY or not is_vacant(store, second)
    )
