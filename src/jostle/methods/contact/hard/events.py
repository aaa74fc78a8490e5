"""Reactions of hard spheres: where the products go, and whether they fit (Morelli & ten Wolde).

Products part to a separation drawn from those at which pairs are when they react. Products that
find no room are not drawn again: the reaction does not happen. Both keep detailed balance.
"""

import math
from typing import NamedTuple

import numpy as np

from jostle.kernels.chemistry.commit import (
    CROWDED,
    WALLED,
    Event,
    clashes,
    commit,
    crowders_admit,
    propose,
)
from jostle.kernels.chemistry.network import Network, choose_channel, is_elsewhere
from jostle.kernels.chemistry.watch import law_admits
from jostle.kernels.neighbours.cells import obstacle
from jostle.kernels.neighbours.sphere_lists import admit, delist
from jostle.kernels.runtime.compiler import inline, routine
from jostle.kernels.runtime.random import Stream, direction, exponential, normal_vector, uniform
from jostle.kernels.runtime.vector import Array, Index, Vector, dot, load, put
from jostle.kernels.space.box import Box, reflected
from jostle.kernels.space.crowding import zone_of
from jostle.kernels.space.distances import forbidden, host_of
from jostle.kernels.space.placement import random_point
from jostle.kernels.space.shapes import NOWHERE
from jostle.kernels.space.store import NOBODY
from jostle.kernels.space.surfaces import offset_on, random_offset
from jostle.kernels.space.walls import nudged
from jostle.methods.contact.hard.moves import Spheres
from jostle.methods.contact.hard.roster import join, resign

# By channel. A pair's centre is at first + weight * (second - first).
GEOMETRY = np.dtype(
    [
        ("weight_before", float),
        ("weight_after", float),
        ("turn", float),  # -1 if the first product takes the side of the second reactant
        ("in_place", np.int64),  # whether two products just take the places of two reactants
    ]
)
# One-way reactions have no balance to keep, so they try this often to stay between the walls.
_TRIES = 64


class Chemistry(NamedTuple):
    network: Network  # a bimolecular channel's rate is k_a dt
    geometry: Array
    contact: Array
    step_length: Array  # by zone and species
    swept: Array  # by zone, mover and target: the volume from which one move hits, on average


@inline
def _parting_distance(
    chemistry: Chemistry, dimension: int, stream: Stream, zone: int, first: Index, second: Index
) -> float:
    """A separation with density r^(d-1) g(r), where g is the chance that a move overlaps.

    That is where a move from inside the contact sphere ends, if it gets out. Such moves are
    weighted by their length and spread evenly over the sphere's cross-section, so hardly any draw
    is wasted, however short the step.
    """
    core, own = chemistry.contact[first, second], chemistry.swept[zone, first, second]
    total = own + chemistry.swept[zone, second, first]
    if total == 0:
        return float(core)
    sigma = chemistry.step_length[zone, first if uniform(stream) * total < own else second]
    while True:
        # A chi variable with one degree of freedom more than a plain step has.
        noise = normal_vector(stream, 2)
        rest = noise[0] ** 2 + (dimension - 2) * noise[1] ** 2
        length = sigma * math.sqrt(2 * exponential(stream) + rest)
        off_axis = core * core * uniform(stream) ** (2 / (dimension - 1))
        half_chord, beyond = math.sqrt(core * core - off_axis), length * uniform(stream)
        if length - beyond < 2 * half_chord:
            return math.sqrt(off_axis + (half_chord + beyond) ** 2)


@inline
def _draw_places(
    chemistry: Chemistry, box: Box, event: Event, stream: Stream, index: int, apart: Vector
) -> None:
    """Draw the places of the products. `apart` leads from the first reactant to the second."""
    channel, geometry = chemistry.network.channels[index], chemistry.geometry[index]
    species, points, first = event.species, event.points, channel.reactants
    homes = chemistry.network.product_homes[index]
    centre = load(points, 0) if first else random_point(box, homes[0], stream)
    if first == 2:
        # Counted from the nearer end, so that a fixed partner's place is kept to the last bit.
        nearer = int(geometry.weight_before > 0.5)
        centre = load(points, nearer) + apart * (geometry.weight_before - nearer)
    put(points, first, centre)
    if geometry.in_place:
        put(points, 2, load(points, 0))
        put(points, 3, load(points, 1))
    elif channel.products >= 2:
        zone, distance = zone_of(box, centre), channel.distance
        host = host_of(box, species[first + 1])
        if distance == 0:
            pair, dimension = (
                (species[first], species[first + 1]),
                2 if host != NOWHERE else box.dimension,
            )
            distance = _parting_distance(chemistry, dimension, stream, zone, *pair)
        if host != NOWHERE:
            is_along = first == 2 and not channel.recruits
            apart = offset_on(
                box, host, centre, apart if is_along else direction(stream, 3), distance
            )
        elif first == 2:
            apart *= geometry.turn * distance / math.sqrt(dot(apart, apart))
        else:
            apart = direction(stream, box.dimension) * distance
        put(points, first, centre - apart * geometry.weight_after)
        put(points, first + 1, centre + apart * (1 - geometry.weight_after))
    scattered = first == 0 and not channel.balanced and channel.distance == 0
    for member in range(first + (1 if scattered else 2), first + channel.products):
        for attempt in range(_TRIES):
            # Beside the first product, or beside any other once that is hemmed in.
            beside = first + int(uniform(stream) * (member - first)) * (attempt > _TRIES // 4)
            distance = max(channel.distance, chemistry.contact[species[beside], species[member]])
            surface = host_of(box, species[member])
            point = load(points, beside if surface == NOWHERE else first)
            point += random_offset(box, stream, surface, point, distance)
            put(points, member, random_point(box, homes[member], stream) if scattered else point)
            free = not forbidden(box, species[member], load(points, member))
            if free and not clashes(event, chemistry.contact, box, first, member):
                break


@inline
def _place(
    chemistry: Chemistry, box: Box, event: Event, stream: Stream, index: int, apart: Vector
) -> bool:
    """Put the products between the walls and clear of each other, if that can be done."""
    channel, species, points = chemistry.network.channels[index], event.species, event.points
    for attempt in range(1 if channel.balanced else _TRIES + 1):
        if attempt and channel.reactants == 2 and host_of(box, species[0]) != NOWHERE:
            # The way from a surface to a reactant may lead a product beyond it.
            apart = direction(stream, box.dimension)
        if channel.products > 0:
            _draw_places(chemistry, box, event, stream, index, apart)
        fits = True
        for member in range(channel.reactants, channel.reactants + channel.products):
            if attempt > _TRIES // 2:
                put(points, member, nudged(box, species[member], load(points, member)))
            if attempt == _TRIES:
                put(points, member, reflected(box, species[member], load(points, member)))
            fits &= not forbidden(box, species[member], load(points, member))
            fits &= not clashes(event, chemistry.contact, box, channel.reactants, member)
        if fits:
            return True
    return False


@routine
def react(
    chemistry: Chemistry, spheres: Spheres, reactants: tuple[int, int], apart: Vector, now: float
) -> bool:
    """Try one of the channels open to two slots, either of which may be NOBODY.

    The store must have room for the products. Returns whether the reaction happened.
    """
    box, store, event, cells = spheres.box, spheres.store, spheres.event, spheres.cells
    network, none, (first, second) = chemistry.network, len(store.population), reactants
    own = np.int64(store.species[first]) if first != NOBODY else none
    other = np.int64(store.species[second]) if second != NOBODY else none
    index = choose_channel(network, network.groups[own, other], spheres.stream)
    channel = network.channels[index]
    if not law_admits(event.watch, store.population, spheres.stream, index, now):
        return False
    if own != channel.first_species:
        reactants, apart = (second, first), 0.0 - apart
    propose(event, network, store, index, reactants)
    count, total = channel.reactants, channel.reactants + channel.products
    if count and is_elsewhere(box, channel, load(event.points, 0)):
        return False
    if not _place(chemistry, box, event, spheres.stream, index, apart):
        event.outcomes[index, WALLED] += 1
        return False
    for member in range(count, total):
        kind, point = event.species[member], load(event.points, member)
        if obstacle(cells, chemistry.contact, box, store, kind, point, reactants) != NOBODY:
            event.outcomes[index, CROWDED] += 1
            return False
    if not crowders_admit(event, channel, box, spheres.stream):
        return False
    for member in range(count):
        delist(spheres.lists, cells, store, event.slots[member])
        resign(spheres.roster, event.slots[member], event.species[member])
    commit(event, network, box, store, index, now)
    for member in range(count, total):
        join(spheres.roster, event.slots[member], event.species[member])
        admit(spheres.lists, cells, box, store, event.slots[member])
    return True
