"""One step of `doi`: find pairs in range, let them react, then move every particle freely."""

import numpy as np

from jostle.kernels.chemistry.reactions import (
    EventQueue,
    Network,
    run_events,
    schedule_pairs,
    schedule_singles,
)
from jostle.kernels.forces.potentials import Potentials
from jostle.kernels.neighbours.grid import Grid
from jostle.kernels.runtime.compiler import inline, kernel, routine
from jostle.kernels.runtime.random import (
    Stream,
    branch,
    draw_key,
    normal_vector,
    take_normals,
)
from jostle.kernels.runtime.status import FINISHED, NEEDS_PAIRS
from jostle.kernels.runtime.team import Team, all_max, is_leader, piece_count, piece_of, share
from jostle.kernels.runtime.vector import Array, load, prefetch, put, vector
from jostle.kernels.space.box import Box, reflected
from jostle.kernels.space.crowding import PUBLISHED, Crowding, crowded_step
from jostle.kernels.space.store import Store, doom, remove_doomed, slots
from jostle.kernels.space.walls import wander
from jostle.methods.brownian.doi.search import (
    NO_ROOM,
    Search,
    find_close,
    locate_sought,
    prepare_search,
)
from jostle.methods.brownian.doi.surroundings import EMPTY, WHOLE, Surroundings, surround_next_event

# Rows fetched ahead: enough to keep memory busy while noise is drawn.
_AHEAD = np.uint64(128)


@inline
def _move_freely(
    step: Array, box: Box, store: Store, stream: Stream, first: int, last: int
) -> None:
    position, dimension = store.position, box.dimension
    while first < last:
        noise, count = take_normals(stream, last - first, dimension)
        for slot in range(np.uint64(first), np.uint64(first + count)):
            prefetch(position, slot + _AHEAD)
            species = store.species[slot]
            point = load(position, slot) + load(step, species) * load(stream.normals, noise)
            put(position, slot, reflected(box, species, point))
            noise += dimension
        first += count


@routine
def _move_among_implicit(
    step: Array, crowding: Crowding, box: Box, store: Store, stream: Stream, first: int, last: int
) -> None:
    for slot in range(first, last):
        species, point = store.species[slot], load(store.position, slot)
        length = step[species, 0]
        if length > 0:
            free_step = normal_vector(stream, box.dimension) * length
            point += crowded_step(crowding, box, stream, species, point, free_step, length * length)
            put(store.position, slot, reflected(box, species, point))


@routine
def _move_in_regions(
    step: Array, box: Box, store: Store, stream: Stream, first: int, last: int
) -> bool:
    """Returns whether any particle was absorbed."""
    absorbed, no_drift = False, vector(0.0, 0.0, 0.0)
    for slot in range(first, last):
        species, start = store.species[slot], load(store.position, slot)
        length = step[species, 0]
        if length > 0:
            end, is_absorbed = wander(box, stream, species, start, no_drift, length * length)
            put(store.position, slot, end)
            if is_absorbed:
                doom(store, slot)
                absorbed = True
    return absorbed


@inline
def _move(
    step: Array,
    crowding: Crowding,
    box: Box,
    store: Store,
    grid: Grid,
    search: Search,
    stream: Stream,
    team: Team,
) -> None:
    spare, pieces, absorbed = team.spare, piece_count(slots(store)), False
    first_piece, last_piece = share(team, pieces)
    for piece in range(first_piece, last_piece):
        if pieces > 1:
            branch(spare, search.clock[0].key, piece)
        noise, (first, last) = (
            spare if pieces > 1 else stream,
            piece_of(slots(store), piece, pieces),
        )
        # In one zone the corrected rule only shortens the steps, which `step` has taken in.
        if crowding.rule == PUBLISHED or len(crowding.tracers) > 1:
            _move_among_implicit(step, crowding, box, store, noise, first, last)
        elif len(box.regions.shapes):
            absorbed |= _move_in_regions(step, box, store, noise, first, last)
        else:
            _move_freely(step, box, store, noise, first, last)
        locate_sought(store, grid, search, first, last)
    if all_max(team, absorbed) and is_leader(team):
        remove_doomed(store)


@inline
def react(
    potentials: Potentials,
    network: Network,
    box: Box,
    store: Store,
    grid: Grid,
    queue: EventQueue,
    search: Search,
    surroundings: Surroundings,
    stream: Stream,
    team: Team,
) -> int:
    """Run the reactions of the present step, or go on with them. Returns a status."""
    clock, tally = search.clock[0], surroundings.tally[0]
    if is_leader(team) and not clock.reacting:
        prepare_search(network, box, store, grid, search)
    if all_max(team, is_leader(team) and not clock.reacting):
        count = find_close(box, store, grid, search, team)
        if count == NO_ROOM:
            return NEEDS_PAIRS
        if is_leader(team):
            schedule_pairs(network, queue, store, stream, search.close, 0, count, clock.step)
            schedule_singles(queue, store, clock.step)
            tally.extent, tally.fills = EMPTY, 0
    outcome = FINISHED
    if is_leader(team):
        while queue.tally[0].pending > 0 and outcome == FINISHED:
            if tally.extent != WHOLE:
                surround_next_event(
                    surroundings, network, queue, box, store, grid, search, team.found
                )
            cautious = tally.extent != WHOLE and len(surroundings.covered) > 0
            outcome = run_events(
                network, queue, potentials, box, store, grid, stream, 0.0, clock.step, cautious
            )
        clock.reacting = outcome != FINISHED
        if outcome == FINISHED and piece_count(slots(store)) > 1:
            clock.key = draw_key(stream)
    return all_max(team, outcome)


@kernel
def advance(
    step: Array,
    potentials: Potentials,
    network: Network,
    box: Box,
    store: Store,
    grid: Grid,
    queue: EventQueue,
    search: Search,
    surroundings: Surroundings,
    stream: Stream,
    last_step: int,
    team: Team,
) -> int:
    """Step until `last_step`, and return a status. `step` has sqrt(2 D dt) by species and axis."""
    clock = search.clock[0]
    for _ in range(clock.step, last_step):
        outcome = react(
            potentials, network, box, store, grid, queue, search, surroundings, stream, team
        )
        if outcome != FINISHED:
            return outcome
        _move(step, network.crowding, box, store, grid, search, stream, team)
        if is_leader(team):
            clock.step += 1
    return FINISHED
