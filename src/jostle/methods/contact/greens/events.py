"""Carrying out reactions.

Reactants are replaced where they were at the start of the step, so that binding and parting are
each other's exact reverse. Products of a collision, and of a complex that parts, have had their
step: they do not react again in it, and two of them move only together.
"""

import math

import numpy as np

from jostle.kernels.chemistry.reactions import (
    CROWDED,
    DONE,
    LOG_CHANNEL,
    LOG_POSITION,
    LOG_PRODUCTS,
    LOG_REACTANTS,
    LOG_TIME,
    WALLED,
)
from jostle.kernels.forces.potentials import curve_at
from jostle.kernels.neighbours.cells import TOUCHING
from jostle.kernels.neighbours.grid import Grid, insert, nearby
from jostle.kernels.runtime.compiler import inline, routine
from jostle.kernels.runtime.random import Stream, direction, exponential, normal_vector, uniform
from jostle.kernels.runtime.status import FINISHED, NEEDS_PAIRS, NEEDS_ROOM, PAUSED
from jostle.kernels.runtime.vector import Array, Index, Vector, dot, load, put, vector
from jostle.kernels.space.box import (
    Box,
    outside,
    random_point,
    reflected,
    separation,
    squared_distance,
)
from jostle.kernels.space.store import Store, add, is_vacant, remove, slots
from jostle.methods.contact.greens.encounter import released_gap
from jostle.methods.contact.greens.state import (
    LOG_GAP,
    LOG_REACTIVITY,
    NOBODY,
    SINGLES,
    Rules,
    Work,
    book_single,
    catch_up,
    enlist,
    search_radius,
    watch,
)

EVENT_WORK = 30
# To keep the products of a one-way reaction off each other, once a wall has folded them back.
_TRIES = 100


@inline
def shortage(rules: Rules, store: Store, work: Work) -> int:
    """FINISHED if there is room for any one event, and otherwise what is lacking."""
    clock, products = work.clock[0], rules.product_species.shape[1]
    after = slots(store) + products
    if after > len(store.id) or 0 < len(work.log) == clock.logged:
        return NEEDS_ROOM
    return NEEDS_PAIRS if clock.watched + products * after > len(work.watched) else FINISHED


@inline
def wait(stream: Stream, rate: float) -> float:
    return exponential(stream) / rate if rate > 0 else np.inf


@inline
def start_clocks(rules: Rules, store: Store, work: Work, stream: Stream, slot: Index) -> None:
    track, kind = work.tracks[slot], store.species[slot]
    store.due[slot] = track.ready + wait(stream, rules.groups[kind, len(store.population)].rate)
    track.dissociates_in = np.floor(track.ready) + np.floor(
        wait(stream, rules.species[kind].dissociation)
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
def run_singles(
    rules: Rules, box: Box, store: Store, grid: Grid, work: Work, stream: Stream
) -> int:
    """Creation and first-order events of this step. After any status but FINISHED, call again."""
    clock, none = work.clock[0], len(store.population)
    bucket, end = work.wheel[clock.step - clock.epoch_start], clock.step + 1.0
    while bucket[SINGLES] or clock.next_creation < end:
        status = shortage(rules, store, work) if clock.allowance > 0 else PAUSED
        if status != FINISHED:
            return status
        clock.allowance -= EVENT_WORK
        slot, kind, now, dissociates = (
            np.int64(bucket[SINGLES] - 1),
            none,
            clock.next_creation,
            False,
        )
        if slot != NOBODY:
            bucket[SINGLES] = work.tracks[slot].next
            if is_vacant(store, slot):
                continue
            catch_up(rules.species, box, store, work, stream, slot)
            # A complex parts last, so that its other reactions have had the whole step.
            kind, now = int(np.int64(store.species[slot])), store.due[slot]
            dissociates = now >= end
        group = rules.groups[kind, none]
        if slot == NOBODY:
            clock.next_creation += wait(stream, group.rate)
        elif dissociates:
            work.tracks[slot].dissociates_in = end + np.floor(
                wait(stream, rules.species[kind].dissociation)
            )
            now = max(work.tracks[slot].ready, end - 1)
        else:
            store.due[slot] += wait(stream, group.rate)
        index = _pick(rules.channels, group.start, group.end, dissociates, stream)
        reactants, apart = (slot, np.int64(NOBODY)), vector(0.0, 0.0, 0.0)
        react(rules, box, store, grid, work, stream, index, reactants, apart, now)
        if slot != NOBODY and not is_vacant(store, slot):
            book_single(store, work, slot)
    return FINISHED


@routine
def react(
    rules: Rules,
    box: Box,
    store: Store,
    grid: Grid,
    work: Work,
    stream: Stream,
    index: int,
    reactants: tuple[Index, Index],
    apart: Vector,
    now: float,
) -> bool:
    """Replace reactants that are `apart` by a channel's products, if those have room.

    For a collision or a parting, `now` is the earliest time at which it can have happened.
    """
    channel, products = rules.channels[index], rules.product_species[index]
    places = work.end[len(store.id) :]
    site = load(store.position, reactants[0]) if channel.reactants else apart
    tries = 1 if channel.balanced else _TRIES
    while not _place_products(rules, box, stream, index, site, apart, places):
        tries -= 1
        if tries == 0:
            work.outcomes[index, WALLED] += 1
            return False

    # Metropolis, on the energy with third particles. An overlap makes it infinite.
    change, weighs = 0.0, channel.balanced > 0 and len(rules.potentials.pieces) > 1
    for member in range(-channel.reactants * weighs, channel.products):
        if member < 0:
            slot = reactants[-1 - member]
            kind, point, sign = np.int64(store.species[slot]), load(store.position, slot), -1.0
        else:
            kind, point, sign = products[member], load(places, member), 1.0
        change += sign * _energy(rules, box, store, grid, work, stream, kind, point, reactants)
    if change == np.inf or (weighs and exponential(stream) < change):
        work.outcomes[index, CROWDED] += 1
        return False

    work.outcomes[index, DONE] += 1
    if len(work.log):
        _log(rules, store, work, index, reactants, apart, now)
    _replace(rules, box, store, grid, work, stream, index, reactants, now)
    return True


@inline
def _place_products(
    rules: Rules, box: Box, stream: Stream, index: int, site: Vector, apart: Vector, places: Array
) -> bool:
    """Fill `places`. False if two products overlap, or a balanced one is beyond a wall."""
    channel, products = rules.channels[index], rules.product_species[index]
    if channel.reactants == 0 and channel.products > 0:
        site = random_point(box, products[0], stream)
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
            point = random_point(box, kind, stream)
        elif product == 1:
            point += apart
        elif product > 1:
            beside = max(rules.pair_table[products[0], kind].contact, channel.distance)
            point += direction(stream, box.dimension) * beside
        if channel.balanced and outside(box, kind, point):
            return False
        point = reflected(box, kind, point)
        for other in range(product):
            core = rules.pair_table[kind, products[other]].contact * TOUCHING
            if squared_distance(box, point, load(places, other)) < core * core:
                return False
        put(places, product, point)
    return True


@inline
def _energy(
    rules: Rules,
    box: Box,
    store: Store,
    grid: Grid,
    work: Work,
    stream: Stream,
    kind: Index,
    point: Vector,
    ignored: tuple[Index, Index],
) -> float:
    """Of a particle at `point` with all but the `ignored` slots."""
    energy, radius = 0.0, search_radius(rules.species, work.clock, kind)
    for candidate in range(nearby(grid, point, radius) if radius > 0 else 0):
        slot = grid.found[candidate]
        pair_type = rules.pair_table[kind, store.species[slot]]
        if pair_type.reach > 0 and slot != ignored[0] and slot != ignored[1]:
            catch_up(rules.species, box, store, work, stream, slot)
            distance = math.sqrt(squared_distance(box, point, load(store.position, slot)))
            if distance < pair_type.contact * TOUCHING:
                return np.inf
            if distance < pair_type.reach:
                energy += curve_at(rules.potentials, kind, store.species[slot], distance)[0]
    return energy


@inline
def _log(
    rules: Rules,
    store: Store,
    work: Work,
    index: int,
    reactants: tuple[Index, Index],
    apart: Vector,
    now: float,
) -> None:
    """Begin a row of the log. `_replace` adds the products."""
    channel, row = rules.channels[index], work.log[work.clock[0].logged]
    work.clock[0].logged += 1
    for column in range(len(row)):
        row[column] = NOBODY
    row[LOG_TIME], row[LOG_CHANNEL] = now, index
    site = (
        load(store.position, reactants[0]) if channel.reactants else load(work.end, len(store.id))
    )
    for axis in range(3):
        row[LOG_POSITION + axis] = site[axis]
    for member in range(channel.reactants):
        row[LOG_REACTANTS + member] = store.id[reactants[member]]
    if channel.dissociates:
        row[LOG_GAP] = 0.0
    elif channel.reactants == 2:
        pair_type = rules.pair_table[store.species[reactants[0]], store.species[reactants[1]]]
        row[LOG_GAP] = max(math.sqrt(dot(apart, apart)) - pair_type.contact, 0.0) / pair_type.stride
        row[LOG_REACTIVITY] = pair_type.reactivity


@inline
def _replace(
    rules: Rules,
    box: Box,
    store: Store,
    grid: Grid,
    work: Work,
    stream: Stream,
    index: int,
    reactants: tuple[Index, Index],
    now: float,
) -> None:
    channel, products = rules.channels[index], rules.product_species[index]
    clock, stays = work.clock[0], rules.product_stays[index]
    has_stepped = channel.reactants == 2 or channel.release != NOBODY
    length = rules.species[products[0]].step
    if channel.products > 1:
        # The step of the centre of diffusion (eq. 2.6).
        other_length = rules.species[products[1]].step
        length *= other_length / math.sqrt(length**2 + other_length**2 + 1e-300)
    together = normal_vector(stream, box.dimension) * length

    for member in range(channel.reactants):
        if not stays[member]:
            remove(store, reactants[member])
    for product in range(channel.products):
        kind, point = products[product], load(work.end, len(store.id) + product)
        slot = reactants[min(product, 1)]
        kept = stays[product]
        if kept:
            shift = separation(box, load(store.position, slot), point)
            point = load(store.position, slot) + shift
            kept = dot(shift, shift) <= (rules.species[kind].extent * (1 - TOUCHING)) ** 2
            work.tracks[slot].ready = max(work.tracks[slot].ready, now)
        if not kept:
            slot = _introduce(rules, box, store, grid, work, kind, point)
            work.tracks[slot].ready = clock.step + 1.0 if has_stepped else now
            start_clocks(rules, store, work, stream, slot)
            book_single(store, work, slot)
            if stays[product]:
                # It has had to make way, and is still the same molecule.
                store.id[slot] = store.id[reactants[product]]
                store.tally[0].next_id -= 1
                remove(store, reactants[product])
        if has_stepped and (channel.products > 1 or not stays[product]):
            enlist(work, slot)
            moves = 1.0 if rules.species[kind].step > 0 else 0.0
            put(work.end, slot, load(store.position, slot) + together * moves)
        if len(work.log):
            work.log[clock.logged - 1, LOG_PRODUCTS + product] = store.id[slot]


@inline
def _introduce(
    rules: Rules, box: Box, store: Store, grid: Grid, work: Work, kind: Index, point: Vector
) -> int:
    """Make a particle, and have its pairs looked at in this step."""
    slot, step = add(store, kind, point), work.clock[0].step
    work.tracks[slot].known, work.tracks[slot].moving = step, 0
    radius = search_radius(rules.species, work.clock, kind)
    if radius > 0:
        for candidate in range(nearby(grid, point, radius)):
            other = grid.found[candidate]
            if rules.pair_table[kind, store.species[other]].spread > 0:
                watch(work, slot, other, step)
        insert(grid, slot, point)
    return slot
