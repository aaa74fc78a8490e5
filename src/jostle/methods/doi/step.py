"""One step of `doi`: find pairs in range, let them react, then move every particle freely.

Steps may be far longer than the reaction distance, which makes pair lists useless. Instead the
reactive particles go into a fine grid at each step, and for each pair of species only the rarer
one looks for partners.
"""

from typing import NamedTuple

import numpy as np

from jostle.kernels.box import Box, reflected, squared_distance
from jostle.kernels.compiler import inline, kernel, routine
from jostle.kernels.crowding import PUBLISHED, Crowding, crowded_step
from jostle.kernels.grid import Grid, clear, insert_many, nearby, shape
from jostle.kernels.potentials import Potentials
from jostle.kernels.random import Stream, normal_vector, take_normals
from jostle.kernels.reactions import Agenda, Network, run_events, schedule
from jostle.kernels.status import FINISHED, NEEDS_PAIRS
from jostle.kernels.store import Store, compact, remove, slots
from jostle.kernels.vector import Array, load, put
from jostle.kernels.walls import is_absorbed, travel

CELLS_PER_PARTICLE = 4
CLOCK = np.dtype(
    [
        ("step", np.int64),
        ("reacting", np.int64),  # whether the kernel stopped after it had scheduled this step
        ("next_plan", np.int64),
        ("compactions", np.int64),  # how often slots have been renumbered
        ("enrolled", np.int64),  # slots that `reactive` and `seekers` cover
        ("reactive", np.int64),
        ("seekers", np.int64),
    ]
)
_STEPS_PER_PLAN = 64


class Search(NamedTuple):
    seeks: Array  # by two species: the squared distance within which the first seeks the second
    radius: Array  # by species: the longest of those distances
    filed: Array  # by species: whether it has partners, or can block a product
    reactive: Array  # the slots of those species
    seekers: Array  # those of them that seek
    close: Array
    clock: Array


@routine
def _plan(network: Network, box: Box, store: Store, grid: Grid, search: Search) -> None:
    """Decide who seeks whom, and lay out the grid for the present numbers."""
    clock = search.clock[0]
    clock.compactions += store.tally[0].vacant > 0
    compact(store)
    clock.enrolled = clock.reactive = clock.seekers = 0
    population = store.population
    reactive, reach = 0, 0.0
    for species in range(len(population)):
        search.radius[species] = 0.0
        for other in range(len(population)):
            rarer = (population[species], species) <= (population[other], other)
            distance = network.groups[species, other].distance * rarer
            search.seeks[species, other] = distance * distance
            search.radius[species] = max(search.radius[species], distance)
        reactive += population[species] * search.filed[species]
        reach = max(reach, network.reach[species])
    cells = CELLS_PER_PARTICLE * max(reactive, 1)
    volume = box.size[0] * box.size[1] * (box.size[2] if box.dimension == 3 else 1.0)
    # Wide cells mean few to visit. The upper bound protects a cluster in a mostly empty box.
    width = max((volume / cells) ** (1 / box.dimension), reach)
    shape(grid, box, min(width, 16 * reach) if reach > 0 else width, cells)


@inline
def _find_close(network: Network, box: Box, store: Store, grid: Grid, search: Search) -> int:
    """Collect the pairs in range and return their number, or -1 if they need more room."""
    position, species_of, close, clock = (
        store.position,
        store.species,
        search.close,
        search.clock[0],
    )
    for slot in range(clock.enrolled, slots(store)):
        if search.filed[species_of[slot]]:
            search.reactive[clock.reactive] = slot
            clock.reactive += 1
        if search.radius[species_of[slot]] > 0:
            search.seekers[clock.seekers] = slot
            clock.seekers += 1
    clock.enrolled = slots(store)
    clear(grid)
    insert_many(grid, position, search.reactive[: clock.reactive])
    count = 0
    for index in range(clock.seekers):
        slot = search.seekers[index]
        point, species = load(position, slot), species_of[slot]
        found = nearby(grid, point, search.radius[species])
        if count + found > len(close):
            return -1
        for candidate in range(found):
            other = grid.found[candidate]
            distance = squared_distance(box, point, load(position, other))
            in_range = distance < search.seeks[species, species_of[other]]
            if in_range and (species != species_of[other] or other > slot):
                close[count].first, close[count].second = slot, other
                count += 1
    return count


@inline
def _move(step: Array, box: Box, store: Store, stream: Stream) -> None:
    position, dimension, total = store.position, box.dimension, slots(store)
    first = 0
    while first < total:
        noise, count = take_normals(stream, total - first, dimension)
        for slot in range(np.uint64(first), np.uint64(first + count)):
            species = store.species[slot]
            point = load(position, slot) + load(step, species) * load(stream.normals, noise)
            put(position, slot, reflected(box, species, point))
            noise += dimension
        first += count


@routine
def _move_among_implicit(
    step: Array, crowding: Crowding, box: Box, store: Store, stream: Stream
) -> None:
    for slot in range(slots(store)):
        species, point = store.species[slot], load(store.position, slot)
        length = step[species, 0]
        if length > 0:
            free_step = normal_vector(stream, box.dimension) * length
            point += crowded_step(crowding, box, stream, species, point, free_step, length * length)
            put(store.position, slot, reflected(box, species, point))


@routine
def _move_in_regions(step: Array, box: Box, store: Store, stream: Stream) -> None:
    for slot in range(slots(store)):
        species, start = store.species[slot], load(store.position, slot)
        length = step[species, 0]
        if length > 0:
            end = travel(box, species, start, normal_vector(stream, box.dimension) * length)
            put(store.position, slot, end)
            if is_absorbed(box, stream, species, start, end, length * length):
                remove(store, slot)


@inline
def react(
    potentials: Potentials,
    network: Network,
    box: Box,
    store: Store,
    grid: Grid,
    agenda: Agenda,
    search: Search,
    stream: Stream,
) -> int:
    """Run the reactions of the present step, or go on with them. Returns a status."""
    clock = search.clock[0]
    if not clock.reacting:
        if clock.step >= clock.next_plan or 16 * store.tally[0].vacant > slots(store) + 64:
            _plan(network, box, store, grid, search)
            clock.next_plan = clock.step + _STEPS_PER_PLAN
        count = _find_close(network, box, store, grid, search)
        if count < 0:
            return NEEDS_PAIRS
        schedule(network, agenda, store, stream, search.close, count, clock.step)
    outcome = FINISHED
    if agenda.tally[0].pending > 0:
        outcome = run_events(network, agenda, potentials, box, store, grid, stream, 0.0, clock.step)
    clock.reacting = outcome != FINISHED
    return outcome


@kernel
def advance(
    step: Array,
    potentials: Potentials,
    network: Network,
    box: Box,
    store: Store,
    grid: Grid,
    agenda: Agenda,
    search: Search,
    stream: Stream,
    last_step: int,
) -> int:
    """Step until `last_step`, and return a status. `step` has sqrt(2 D dt) by species and axis."""
    clock = search.clock[0]
    while clock.step < last_step:
        outcome = react(potentials, network, box, store, grid, agenda, search, stream)
        if outcome != FINISHED:
            return outcome
        # In one zone the corrected rule only shortens the steps, which `step` has taken in.
        if network.crowding.rule == PUBLISHED or len(network.crowding.tracers) > 1:
            _move_among_implicit(step, network.crowding, box, store, stream)
        elif len(box.regions.shapes):
            _move_in_regions(step, box, store, stream)
        else:
            _move(step, box, store, stream)
        clock.step += 1
    return FINISHED
