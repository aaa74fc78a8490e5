"""Reactions once in each step, after the move (Andrews & Bray 2004).

Creation and first-order reactions come first. Then each pair that has ended the step within its
distance reacts, in a random order. Products wait for the next step.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import int64

from jostle.kernels.chemistry.commit import Event, commit, is_log_full, is_new, propose
from jostle.kernels.chemistry.network import choose_channel
from jostle.kernels.chemistry.reactions import Reactor, pop_event, reschedule
from jostle.kernels.neighbours.pairs import PAIR
from jostle.kernels.runtime.compiler import inline, kernel, optional, routine
from jostle.kernels.runtime.random import Stream, direction, exponential, normal_vector, uniform
from jostle.kernels.runtime.status import FINISHED, NEEDS_ROOM, PAUSED
from jostle.kernels.runtime.vector import (
    Array,
    Index,
    Records,
    Vector,
    cross,
    dot,
    load,
    put,
    splat,
    vector,
    vectors,
)
from jostle.kernels.space.box import Box, reflected, separation
from jostle.kernels.space.contacts import MOVED
from jostle.kernels.space.distances import from_wall
from jostle.kernels.space.panel_mover import Traffic, in_box, no_traffic, slide, trace_panels
from jostle.kernels.space.panel_paths import glide
from jostle.kernels.space.panels import first_hit, height, norm, panel_at, random_on_set
from jostle.kernels.space.placement import random_point
from jostle.kernels.space.shapes import CLEAR, NOWHERE, OUTSIDE, PANELS
from jostle.kernels.space.store import NOBODY, Store, is_vacant, slots

# Where products start. Those of the first two kinds take the places of their own reactants.
BOUNCE, IN_PLACE, APART, OFFSET, TURNED_OFFSET, ARRIVAL = range(6)
_MOST_DRAWS = 10_000_000

RULE = np.dtype(
    [
        ("draws", np.int64),  # whether it draws a number of its own, or reads the last one
        ("low", float),  # a pair reacts if the number is from here
        ("high", float),  # to here
        ("placement", np.int64),
        # Of the first two products. After a bounce, NaN mirrors their overlap. For an arrival that
        # is run backwards, it is the length of a step.
        ("separation", float),
        ("share", float),  # of a change of that, which the first product takes
        ("region", np.int64),  # or NOWHERE
        ("set", np.int64),  # the panels on which it creates, or NOWHERE
    ]
)
_TALLY = np.dtype([(name, np.int64) for name in ("done", "pairs", "noted")])


class Stepwise(NamedTuple):
    rules: Records  # by channel
    offsets: Array  # vectors: by channel and product
    traffic: Traffic
    tally: Array  # empty unless reactions go by this scheme
    history: Array  # by step and species: the counts, as far as it has rows


def not_stepwise() -> Stepwise:
    return Stepwise(
        np.zeros(0, RULE), vectors(0), no_traffic(), np.zeros(0, _TALLY), np.zeros((0, 0), np.int64)
    )


def for_one_replicate(tables: Stepwise) -> Stepwise:
    return tables._replace(tally=np.zeros(1, _TALLY))


@inline
def _panel_of(box: Box, traffic: Traffic, species: Index, point: Vector) -> Index:
    return panel_at(box.regions.panels, traffic.travellers[species].set, in_box(box, point))


@routine
def _normal_at(box: Box, row: Index, point: Vector) -> Vector:
    panels, point = box.regions.panels, in_box(box, point)
    return height(panels, panel_at(panels, row, point), point)[1]


@routine
def is_within(box: Box, traffic: Traffic, region: Index, species: Index, point: Vector) -> bool:
    own = traffic.travellers[species]
    if own.lift != 0 and box.regions.shapes[region].kind != PANELS:
        point += _normal_at(box, own.set, point) * own.lift
    return bool(from_wall(box, region, point)[0] <= box.regions.tolerance)


@routine
def _carry(
    box: Box, traffic: Traffic, stream: Stream, species: Index, point: Vector, way: Vector
) -> Vector:
    """As a step would, but with nothing to absorb the particle or react with it."""
    if len(box.regions.panels.rows) == 0:
        return reflected(box, species, point + way)
    if dot(way, way) == 0:
        return point
    if traffic.travellers[species].set != NOWHERE:
        panel = _panel_of(box, traffic, species, point)
        return slide(box, traffic, stream, np.int64(species), panel, point, way)[0]
    return trace_panels(box, traffic, stream, np.int64(species), point, way, np.bool_(False))[0]


@inline
def _heading(box: Box, stream: Stream, normal: Vector) -> Vector:
    """A random direction, in the surface if there is one."""
    while True:
        heading = direction(stream, box.dimension)
        heading -= normal * dot(heading, normal)
        if dot(heading, heading) > 1e-12:
            return heading / norm(heading)


@routine
def _place_on_own(reactor: Reactor, stepwise: Stepwise, index: int, apart: Vector) -> None:
    box, event, stream, rule = reactor.box, reactor.event, reactor.stream, stepwise.rules[index]
    distance, change = norm(apart), splat(0.0)
    if rule.placement == BOUNCE:
        mirrored = 2 * reactor.network.channels[index].distance - distance
        line = apart / distance if distance > 0 else direction(stream, box.dimension)
        change = line * ((mirrored if math.isnan(rule.separation) else rule.separation) - distance)
    for member in range(2):
        species, point = event.species[2 + member], load(event.points, member)
        if stepwise.traffic.travellers[species].set == NOWHERE:
            own = stepwise.traffic.travellers[event.species[member]].set
            if own != NOWHERE:
                side = reactor.network.product_sides[index, member] or OUTSIDE
                point -= _normal_at(box, own, point) * (side * CLEAR * box.regions.tolerance)
        way = change * (member - rule.share)
        put(event.points, 2 + member, _carry(box, stepwise.traffic, stream, species, point, way))


@inline
def _free_side(box: Box, traffic: Traffic, event: Event, apart: Vector) -> float:
    """INSIDE or OUTSIDE, for a pair of which just one is on a surface."""
    member = np.int64(traffic.travellers[event.species[0]].set == NOWHERE)
    held = in_box(box, load(event.points, member))
    panel = _panel_of(box, traffic, event.species[member], held)
    return -math.copysign(
        1.0, height(box.regions.panels, panel, held + apart * (1.0 - 2 * member))[0]
    )


@routine
def _own_side(reactor: Reactor, traffic: Traffic, reactants: int, apart: Vector) -> float:
    """For a product that is given none: that of a free reactant, or else either."""
    hosts, kinds = traffic.travellers, reactor.event.species
    if reactants == 2 and min(hosts[kinds[0]].set, hosts[kinds[1]].set) == NOWHERE:
        return _free_side(reactor.box, traffic, reactor.event, apart)
    return math.copysign(1.0, uniform(reactor.stream) - 0.5)


@inline
def _offset_of(
    stepwise: Stepwise,
    stream: Stream,
    index: int,
    product: int,
    most: int,
    frame: tuple[Vector, Vector],
) -> Vector:
    """`frame` has two random directions at right angles."""
    rule, (heading, aside) = stepwise.rules[index], frame
    if rule.placement == APART:
        return heading * (rule.separation * (product - rule.share) * (product < 2))
    offset = load(stepwise.offsets, index * most + product)
    if rule.placement == TURNED_OFFSET:
        return heading * offset[0] + aside * offset[1] + cross(heading, aside) * offset[2]
    return offset


@routine
def _place_around(reactor: Reactor, stepwise: Stepwise, index: int, apart: Vector) -> bool:
    """From where the reaction happens. That is on a surface, if a reactant is."""
    box, event, stream, traffic = reactor.box, reactor.event, reactor.stream, stepwise.traffic
    network, panels, rule = reactor.network, box.regions.panels, stepwise.rules[index]
    channel, row = network.channels[index], rule.set
    anchor = site = load(event.points, 0)
    if channel.reactants == 0 and channel.products:
        if row == NOWHERE:
            anchor = site = random_point(box, network.product_homes[index, 0], stream)
        else:
            anchor = site = random_on_set(panels, stream, row, box.dimension)
        put(event.points, 0, site)
    site += apart * channel.weight
    for member in range(channel.reactants - 1, -1, -1):
        if traffic.travellers[event.species[member]].set != NOWHERE:
            row, anchor = (
                traffic.travellers[event.species[member]].set,
                load(event.points, 0) + apart * member,
            )
    normal = splat(0.0) if row == NOWHERE else _normal_at(box, row, anchor)
    heading = aside = splat(0.0)
    own_side = 0.0 if row == NOWHERE else _own_side(reactor, traffic, channel.reactants, apart)
    if rule.placement == TURNED_OFFSET or (rule.placement == APART and rule.separation > 0):
        heading = _heading(box, stream, normal)
    if rule.placement == TURNED_OFFSET:
        axis = vector(0.0, 0.0, 1.0) if box.dimension == 2 else normal
        aside = cross(axis, heading) if dot(axis, axis) > 0 else _heading(box, stream, heading)
    for product in range(channel.products):
        species, most = network.product_species[index, product], network.product_species.shape[1]
        offset = _offset_of(stepwise, stream, index, product, most, (heading, aside))
        host, point = traffic.travellers[species].set, site
        if row != NOWHERE:
            own, start = row, anchor
            if host not in (NOWHERE, row) and channel.reactants == 2:
                own, start = host, load(event.points, 0) + apart
            point, way = in_box(box, start), site + offset - start
            end, panel = glide(panels, stream, own, panel_at(panels, own, point), point, way)
            side = network.product_sides[index, product] or own_side * (host == NOWHERE)
            away = height(panels, panel, end)[1] * -side
            point = start + (end - point) + away * (CLEAR * panels.tolerance)
            offset = away * (abs(dot(offset, normal)) * (host == NOWHERE))
            if rule.placement == ARRIVAL:
                # As `release` has it.
                offset = normal_vector(stream, box.dimension)
                offset += away * (math.sqrt(2 * exponential(stream)) - dot(offset, away))
                offset *= rule.separation * uniform(stream)
                point, fate = trace_panels(
                    box, traffic, stream, species, point, offset, np.bool_(True)
                )
                put(event.points, 1, point)
                return bool(fate == MOVED)
        put(
            event.points,
            channel.reactants + product,
            _carry(box, traffic, stream, species, point, offset),
        )
    return True


@routine
def _is_open(reactor: Reactor, stepwise: Stepwise, index: int, apart: Vector) -> bool:
    """Whether its region, its side, and the panels between a pair let a channel happen."""
    box, event, traffic, rule = reactor.box, reactor.event, stepwise.traffic, stepwise.rules[index]
    channel, panels = reactor.network.channels[index], box.regions.panels
    if rule.region != NOWHERE and channel.reactants:
        within = 0
        for member in range(channel.reactants):
            point = load(event.points, member)
            within += is_within(box, traffic, rule.region, event.species[member], point)
        if within < (1 if box.regions.shapes[rule.region].kind == PANELS else channel.reactants):
            return False
    if channel.reactants < 2 or len(panels.rows) == 0:
        return True
    kinds, point = (event.species[0], event.species[1]), in_box(box, load(event.points, 0))
    first, second = traffic.travellers[kinds[0]].set, traffic.travellers[kinds[1]].set
    if first == NOWHERE and second == NOWHERE:
        return bool(first_hit(panels, traffic.stops, kinds, point, apart)[0] > 1)
    if first == NOWHERE or second == NOWHERE:
        return bool(_free_side(box, traffic, event, apart) * channel.side >= 0)
    own, other = (
        _panel_of(box, traffic, kinds[0], point),
        _panel_of(box, traffic, kinds[1], point + apart),
    )
    if (
        first != second
        or rule.placement <= IN_PLACE
        or panels.rows[own].sheet == panels.rows[other].sheet
    ):
        return True
    # Two sheets that face each other across a gap.
    return dot(height(panels, own, point)[1], height(panels, other, point + apart)[1]) > -0.5


@routine
def _try(
    reactor: Reactor,
    stepwise: Stepwise,
    index: int,
    pair: tuple[Index, Index],
    apart: Vector,
    now: float,
    end: float,
) -> bool:
    network, event, store = reactor.network, reactor.event, reactor.store
    channel = network.channels[index]
    propose(event, network, store, index, pair)
    if len(reactor.box.regions.shapes) and not _is_open(reactor, stepwise, index, apart):
        return False
    if stepwise.rules[index].placement <= IN_PLACE:
        _place_on_own(reactor, stepwise, index, apart)
    elif not _place_around(reactor, stepwise, index, apart):
        return False
    commit(event, network, reactor.box, store, index, now)
    for member in range(channel.reactants, channel.reactants + channel.products):
        if is_new(event, channel.reactants, member):
            group = network.groups[event.species[member], len(store.population)]
            reschedule(reactor, group, (event.slots[member], np.int64(NOBODY)), end, end)
    return True


@inline
def _meet(reactor: Reactor, stepwise: Stepwise, first: Index, second: Index, step: int) -> None:
    store, network = reactor.store, reactor.network
    group: Any = network.groups[store.species[first], store.species[second]]
    if store.species[first] == store.species[second] and uniform(reactor.stream) < 0.5:
        first, second = second, first
    apart, draw = (
        separation(reactor.box, load(store.position, first), load(store.position, second)),
        0.0,
    )
    for index in range(group.start, group.end):
        channel, rule = network.channels[index], stepwise.rules[index]
        draw = uniform(reactor.stream) if rule.draws else draw
        if rule.low <= draw < rule.high and dot(apart, apart) <= channel.distance**2:
            if store.species[first] != channel.first_species:
                first, second, apart = second, first, 0.0 - apart
            if _try(reactor, stepwise, index, (first, second), apart, step + 0.5, step + 1.0):
                return


@optional((Reactor, Stepwise, numba.from_dtype(PAIR)[::1], int64), int64)
def react_stepwise(reactor: Reactor, stepwise: Stepwise, close: Array, step: int) -> int:
    """Work through the queue, and then the `close` pairs. Call it again unless it is FINISHED."""
    store, queue, tally = reactor.store, reactor.queue.tally[0], stepwise.tally[0]
    none, nobody = len(store.population), np.int64(NOBODY)
    while queue.pending > 0 or tally.done < tally.pairs:
        if slots(store) + len(reactor.event.slots) > len(store.id):
            return NEEDS_ROOM
        if queue.allowance <= 0 or is_log_full(reactor.event):
            return PAUSED
        queue.allowance -= 1
        if queue.pending > 0:
            now, slot, _, _ = pop_event(reactor.queue)
            if slot != NOBODY and is_vacant(store, slot):
                continue
            group = reactor.network.groups[store.species[slot] if slot != NOBODY else none, none]
            index = choose_channel(reactor.network, group, reactor.stream)
            _try(reactor, stepwise, index, (slot, nobody), splat(0.0), now, step + 1.0)
            if slot == NOBODY or not is_vacant(store, slot):
                # An arrival that has failed was its one move in this step.
                now = step + 1.0 if stepwise.rules[index].placement == ARRIVAL else now
                reschedule(reactor, group, (slot, nobody), now, step + 1.0)
            continue
        pick = tally.done + int(uniform(reactor.stream) * (tally.pairs - tally.done))
        first, second = np.int64(close[pick].first), np.int64(close[pick].second)
        close[pick] = close[tally.done]
        tally.done += 1
        if not (is_vacant(store, first) or is_vacant(store, second)):
            _meet(reactor, stepwise, first, second, step)
    for species in range(none if tally.noted < len(stepwise.history) else 0):
        stepwise.history[tally.noted, species] = store.population[species]
    tally.noted += 1
    return FINISHED


@kernel
def mark_within(box: Box, traffic: Traffic, store: Store, region: int, marks: Array) -> None:
    """Leave marked those of the marked slots that are in a region."""
    for slot in range(len(marks)):
        if marks[slot]:
            marks[slot] = is_within(
                box, traffic, region, store.species[slot], load(store.position, slot)
            )


@kernel
def lift_to_sides(box: Box, traffic: Traffic, store: Store, marks: Array, points: Array) -> None:
    """Move the marked points off their panels, to the side on which each counts as being."""
    for slot in range(len(marks)):
        own, point = traffic.travellers[store.species[slot]], load(points, slot)
        if marks[slot] and own.lift != 0:
            put(points, slot, point + _normal_at(box, own.set, point) * own.lift)


@kernel
def draw_within(
    box: Box, traffic: Traffic, stream: Stream, species: int, region: int, points: Array
) -> bool:
    """Fill an array of vectors with uniform points of a species in a region, if it has room."""
    row, is_set = traffic.travellers[species].set, box.regions.shapes[region].kind == PANELS
    row, index, misses = box.regions.shapes[region].first if is_set else row, 0, 0
    while index < len(points) and misses < _MOST_DRAWS:
        if row == NOWHERE:
            point = random_point(box, species, stream)
        else:
            point = random_on_set(box.regions.panels, stream, row, box.dimension)
        put(points, index, point)
        fits = is_set or is_within(box, traffic, region, species, point)
        index, misses = index + fits, 0 if fits else misses + 1
    return index == len(points)
