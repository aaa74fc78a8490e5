"""Carrying out reactions.

Reactants are replaced where they were at the start of the step, so that binding and parting are
each other's exact reverse. Products of a collision, and of a complex that parts, have had their
step: they do not react again in it, and two of them move only together.
"""

import math

import numpy as np

from jostle.kernels.chemistry.commit import (
    CROWDED,
    WALLED,
    Event,
    clashes,
    commit,
    is_log_full,
    is_new,
    propose,
)
from jostle.kernels.chemistry.network import is_elsewhere, wait
from jostle.kernels.chemistry.watch import law_admits
from jostle.kernels.forces.potentials import curve_at
from jostle.kernels.neighbours.cells import TOUCHING
from jostle.kernels.neighbours.grid import insert, nearby
from jostle.kernels.neighbours.lookout import SINGLES, enlist, search_radius, watch_newcomer
from jostle.kernels.runtime.compiler import inline, routine
from jostle.kernels.runtime.random import Stream, direction, exponential, normal_vector, uniform
from jostle.kernels.runtime.status import FINISHED, NEEDS_PAIRS, NEEDS_ROOM, PAUSED
from jostle.kernels.runtime.vector import Array, Index, Vector, dot, load, put, vector
from jostle.kernels.space.box import reflected, separation, squared_distance
from jostle.kernels.space.distances import forbidden, host_of
from jostle.kernels.space.placement import random_point
from jostle.kernels.space.shapes import NOWHERE
from jostle.kernels.space.store import NOBODY, is_vacant, slots
from jostle.kernels.space.walls import nudged, travel
from jostle.methods.contact.greens.encounter import released_gap
from jostle.methods.contact.greens.state import (
    LOG_GAP,
    LOG_REACTIVITY,
    Rules,
    System,
    book_next_single,
    update,
)

EVENT_WORK = 30
# To keep the products of a one-way reaction off each other, once a wall has folded them back.
_TRIES = 100


@inline
def shortage(system: System) -> int:
    """FINISHED if there is room for any one event, and otherwise what is lacking."""
    clock, products = system.lookout.clock[0], system.rules.network.product_species.shape[1]
    after = slots(system.store) + products
    if after > len(system.store.id) or is_log_full(system.event):
        return NEEDS_ROOM
    return (
        NEEDS_PAIRS if clock.watched + products * after > len(system.lookout.watched) else FINISHED
    )


@inline
def start_clocks(system: System, slot: Index) -> None:
    store = system.store
    track, kind = system.lookout.tracks[slot], store.species[slot]
    store.due[slot] = track.ready + wait(
        system.stream, system.rules.groups[kind, len(store.population)].rate
    )
    track.dissociates_in = np.floor(track.ready) + np.floor(
        wait(system.stream, system.rules.species[kind].dissociation)
    )


@inline
def _pick(channels: Array, start: int, end: int, dissociates: bool, stream: Stream) -> int:
    """One of a group's channels that part, or of those that do not, in proportion to its rate."""
    chosen, total = start, 0.0
    for index in range(start, end):
        if channels[index].dissociates == dissociates:
            total += channels[index].rate
            if uniform(stream) * total < channels[index].rate:
                chosen = index
    return chosen


@routine
def run_singles(system: System) -> int:
    """Creation and first-order events of this step. After any status but FINISHED, call again."""
    rules, store, lookout, stream = system.rules, system.store, system.lookout, system.stream
    clock, none = lookout.clock[0], len(store.population)
    bucket, end = lookout.wheel[clock.step - clock.epoch_start], clock.step + 1.0
    while bucket[SINGLES] or clock.next_creation < end:
        status = shortage(system) if clock.allowance > 0 else PAUSED
        if status != FINISHED:
            return status
        clock.allowance -= EVENT_WORK
        slot, kind = np.int64(bucket[SINGLES] - 1), none
        now, dissociates = clock.next_creation, False
        if slot != NOBODY:
            bucket[SINGLES] = lookout.tracks[slot].next
            if is_vacant(store, slot):
                continue
            update(system, slot)
            # A complex parts last, so that its other reactions have had the whole step.
            kind, now = int(np.int64(store.species[slot])), store.due[slot]
            dissociates = now >= end
        group = rules.groups[kind, none]
        if slot == NOBODY:
            clock.next_creation += wait(stream, group.rate)
        elif dissociates:
            lookout.tracks[slot].dissociates_in = end + np.floor(
                wait(stream, rules.species[kind].dissociation)
            )
            now = max(lookout.tracks[slot].ready, end - 1)
        else:
            store.due[slot] += wait(stream, group.rate)
        index = _pick(rules.channels, group.start, group.end, dissociates, stream)
        reactants, apart = (slot, np.int64(NOBODY)), vector(0.0, 0.0, 0.0)
        if law_admits(system.event.watch, store.population, stream, index, now):
            react(system, index, reactants, apart, now)
        if slot != NOBODY and not is_vacant(store, slot):
            book_next_single(system, slot)
    return FINISHED


@routine
def react(
    system: System, index: int, reactants: tuple[Index, Index], apart: Vector, now: float
) -> bool:
    """Replace reactants that are `apart` by a channel's products, if those have room.

    For a collision or a parting, `now` is the earliest time at which it can have happened.
    """
    rules, store = system.rules, system.store
    channel, event = rules.channels[index], system.event
    propose(event, rules.network, store, index, reactants)
    places = event.points[channel.reactants :]
    site = load(store.position, reactants[0]) if channel.reactants else apart
    if channel.reactants and is_elsewhere(
        system.box, channel, site + apart * channel.weight_before
    ):
        return False
    tries = 1 if channel.balanced else _TRIES
    while not _place_products(system, index, site, apart, places):
        tries -= 1
        if tries == 0:
            event.outcomes[index, WALLED] += 1
            return False

    # Metropolis, on the energy with third particles. An overlap makes it infinite.
    change, weighs = 0.0, channel.balanced > 0 and len(rules.potentials.pieces) > 1
    for member in range(0 if weighs else channel.reactants, channel.reactants + channel.products):
        kind, point = event.species[member], load(event.points, member)
        sign = -1.0 if member < channel.reactants else 1.0
        change += sign * _energy(system, kind, point, reactants)
    if change == np.inf or (weighs and exponential(system.stream) < change):
        event.outcomes[index, CROWDED] += 1
        return False

    commit(event, rules.network, system.box, store, index, now)
    if len(event.log):
        _log_gap(rules, event, index, apart)
    _take_in_products(system, index, now)
    return True


@inline
def _place_products(system: System, index: int, site: Vector, apart: Vector, places: Array) -> bool:
    """Fill `places`. False if two products overlap, or a balanced one is beyond a wall."""
    rules, box, stream = system.rules, system.box, system.stream
    channel, products = rules.channels[index], rules.network.product_species[index]
    homes = rules.network.product_homes[index]
    if channel.reactants == 0 and channel.products > 0:
        site = random_point(box, homes[0], stream)
    site += apart * channel.weight_before
    if channel.products > 1:
        distance = channel.distance
        if channel.release != NOBODY:
            pair_type = rules.pair_table[products[0], products[1]]
            gap = released_gap(rules.laws, channel.release, stream)
            distance = pair_type.contact + pair_type.stride * gap
        if channel.reactants < 2:
            apart = direction(stream, box.dimension)
        apart *= distance / math.sqrt(dot(apart, apart))
        site -= apart * channel.weight_after
    for product in range(channel.products):
        point, kind = site, products[product]
        if product > 0 and channel.reactants == 0 and channel.distance == 0:
            point = random_point(box, homes[product], stream)
        elif product == 1:
            point += apart
        elif product > 1:
            beside = max(rules.pair_table[products[0], kind].contact, channel.distance)
            point += direction(stream, box.dimension) * beside
        if not channel.balanced and len(box.regions.shapes) == 0:
            point = reflected(box, kind, point)
        elif not channel.balanced and host_of(box, kind) == NOWHERE:
            point = _off_walls(system, channel.reactants, kind, point)
        if forbidden(box, kind, point):
            return False
        put(places, product, point)
        if clashes(
            system.event, rules.contact, box, channel.reactants, channel.reactants + product
        ):
            return False
    return True


@routine
def _off_walls(system: System, reactants: int, kind: Index, point: Vector) -> Vector:
    """A product that is beyond a wall is mirrored in it, on its way from a reactant."""
    for member in range(reactants if forbidden(system.box, kind, point) else 0):
        start = nudged(system.box, kind, load(system.event.points, member))
        if not forbidden(system.box, kind, start):
            return travel(
                system.box, system.stream, kind, start, separation(system.box, start, point)
            )
    return point


@inline
def _energy(system: System, kind: Index, point: Vector, ignored: tuple[Index, Index]) -> float:
    """Of a particle at `point` with all but the `ignored` slots."""
    rules, store = system.rules, system.store
    energy, radius = 0.0, search_radius(system.lookout, kind)
    for candidate in range(nearby(system.grid, point, radius) if radius > 0 else 0):
        slot = system.grid.found[candidate]
        pair_type = rules.pair_table[kind, store.species[slot]]
        if pair_type.reach > 0 and slot != ignored[0] and slot != ignored[1]:
            update(system, slot)
            distance = math.sqrt(squared_distance(system.box, point, load(store.position, slot)))
            if distance < pair_type.contact * TOUCHING:
                return np.inf
            if distance < pair_type.reach:
                energy += curve_at(rules.potentials, kind, store.species[slot], distance)[0]
    return energy


@inline
def _log_gap(rules: Rules, event: Event, index: int, apart: Vector) -> None:
    """Add to the last row of the log what `event_times` needs."""
    channel, row = rules.channels[index], event.log[event.logged[0] - 1]
    if channel.dissociates:
        row[LOG_GAP] = 0.0
    elif channel.reactants == 2:
        pair_type = rules.pair_table[event.species[0], event.species[1]]
        row[LOG_GAP] = max(math.sqrt(dot(apart, apart)) - pair_type.contact, 0.0) / pair_type.stride
        row[LOG_REACTIVITY] = pair_type.reactivity


@inline
def _take_in_products(system: System, index: int, now: float) -> None:
    rules, lookout = system.rules, system.lookout
    channel, products = rules.channels[index], rules.network.product_species[index]
    has_stepped = channel.reactants == 2 or channel.release != NOBODY
    length = rules.species[products[0]].step
    if channel.products > 1:
        # The step of the centre of diffusion (eq. 2.6).
        other_length = rules.species[products[1]].step
        length *= other_length / math.sqrt(length**2 + other_length**2 + 1e-300)
    together = normal_vector(system.stream, system.box.dimension) * length
    for product in range(channel.products):
        slot = system.event.slots[channel.reactants + product]
        stays = rules.network.product_stays[index]
        if is_new(system.event, channel.reactants, channel.reactants + product):
            watch_newcomer(lookout, system.store, system.grid, slot)
            if rules.species[products[product]].extent > 0:
                insert(system.grid, slot, load(system.store.position, slot))
            lookout.tracks[slot].ready = lookout.clock[0].step + 1.0 if has_stepped else now
            start_clocks(system, slot)
            book_next_single(system, slot)
        else:
            lookout.tracks[slot].ready = max(lookout.tracks[slot].ready, now)
        if has_stepped and (channel.products > 1 or not stays[product]):
            enlist(lookout, slot)
            moves = 1.0 if rules.species[products[product]].step > 0 else 0.0
            put(system.end, slot, load(system.store.position, slot) + together * moves)
