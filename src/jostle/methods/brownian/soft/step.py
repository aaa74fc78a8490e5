"""One step of `soft`: find close pairs, let them react, then move every particle.

The move is the Euler-Maruyama step of overdamped Langevin dynamics:

    x += D dt F / kT + sqrt(2 D dt) * (a standard normal deviate on each axis)
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.chemistry.reactions import (
    EventQueue,
    Network,
    run_events,
    schedule_pairs,
    schedule_singles,
)
from jostle.kernels.forces.potentials import Potentials, add_forces
from jostle.kernels.neighbours.grid import Grid
from jostle.kernels.neighbours.pair_upkeep import (
    escaped_count,
    extend,
    needs_rebuild,
    rebuild,
    reseat_escaped,
)
from jostle.kernels.neighbours.pairs import (
    NO_SLAB,
    TAIL,
    PairList,
    collect,
    follow,
    forget_close,
    note_escapes,
    own_slabs,
    take_turn,
)
from jostle.kernels.runtime.compiler import inline, kernel
from jostle.kernels.runtime.random import Stream, branch, draw_key, take_normals
from jostle.kernels.runtime.references import by_reference
from jostle.kernels.runtime.status import BLEW_UP, FINISHED, NEEDS_PAIRS, NEEDS_ROOM
from jostle.kernels.runtime.team import Team, all_max, barrier, count_one, is_leader
from jostle.kernels.runtime.vector import Array, dot, load, prefetch, put, vector
from jostle.kernels.space.box import Box, reflected
from jostle.kernels.space.store import Store, slots

CLOCK = np.dtype(
    [
        ("step", np.int64),
        ("reacting", np.int64),  # whether the kernel stopped after it had scheduled this step
        ("key", np.int64),  # of the slabs' random numbers in this step
        ("located", np.int64),  # slots that the table of sites knows of
        ("culprit", np.int64),  # the species that blew up
    ]
)
STABLE = -1
_GO_ON, _BEGIN, _REBUILD = range(3)


@by_reference
class Motion(NamedTuple):
    """By species."""

    potentials: Potentials
    step: Array  # vectors: sqrt(2 D dt) on each axis
    mobility: Array  # D dt, for forces in kT per length
    longest_drift_squared: Array  # a longer push means that the integration is unstable
    shortens_drift: bool  # whether such a push is cut short, and the run goes on


@by_reference
class Scratch(NamedTuple):
    close: Array
    force: Array  # zero between steps
    collected: Array  # how many slabs have been taken in this step
    clock: Array


@inline
def _move(
    motion: Motion,
    box: Box,
    store: Store,
    pairs: PairList,
    index: int,
    force: Array,
    stream: Stream,
) -> int:
    """Move the particles of a slab. Returns the species of one that blows up, or STABLE."""
    slab: Any = pairs.slabs[index]
    position, dimension, first, last = (
        store.position,
        box.dimension,
        slab.first_slot,
        slab.last_slot,
    )
    # The move has time to spare for fetching the slab whose forces come next.
    ahead = np.uint64(pairs.slabs[min(index + 3, pairs.tally[0].slabs)].first_slot - first)
    while first < last:
        noise, count = take_normals(stream, last - first, dimension)
        for slot in range(np.uint64(first), np.uint64(first + count)):
            prefetch(position, slot + ahead)
            prefetch(force, slot + ahead)
            species = store.species[slot]
            drift = load(force, slot) * motion.mobility[species]
            if not dot(drift, drift) <= motion.longest_drift_squared[species]:
                if not motion.shortens_drift:
                    return int(np.int64(species))
                drift *= math.sqrt(motion.longest_drift_squared[species] / dot(drift, drift))
            put(force, slot, vector(0.0, 0.0, 0.0))
            kick = load(motion.step, species) * load(stream.normals, noise)
            noise += dimension
            point = reflected(box, species, load(position, slot) + drift + kick)
            put(position, slot, point)
            follow(pairs, slot, species, point)
        first += count
    note_escapes(pairs, store, index)
    return STABLE


@inline
def push_and_move(
    motion: Motion,
    box: Box,
    store: Store,
    pairs: PairList,
    scratch: Scratch,
    stream: Stream,
    team: Team,
    moving: bool,
) -> int:
    """Add the pair forces, and if `moving`, move each slab as soon as its forces are whole."""
    first, last = own_slabs(pairs, team)
    spare, culprit = team.spare, STABLE
    for turn in range(last - first + 3):
        pushed, moved = take_turn(team, first, last, turn)
        if pushed != NO_SLAB:
            start, end = pairs.slabs[pushed].first_pair, pairs.slabs[pushed].last_close
            add_forces(motion.potentials, box, store, scratch.close, start, end, scratch.force)
        if moved != NO_SLAB and moving:
            if moved != TAIL:
                branch(spare, scratch.clock[0].key, moved)
            noise = stream if moved == TAIL else spare
            culprit = max(culprit, _move(motion, box, store, pairs, moved, scratch.force, noise))
    return culprit


@inline
def _relist(store: Store, grid: Grid, pairs: PairList, team: Team) -> int:
    if slots(store) + escaped_count(pairs) > len(store.id):
        return NEEDS_ROOM
    reseat_escaped(pairs, store, grid)
    forget_close(pairs, TAIL)
    return FINISHED if extend(pairs, store, grid, team) else NEEDS_PAIRS


@inline
def _react(
    motion: Motion,
    network: Network,
    box: Box,
    store: Store,
    grid: Grid,
    pairs: PairList,
    queue: EventQueue,
    scratch: Scratch,
    stream: Stream,
    team: Team,
) -> int:
    """The leader's part: run the reactions, or go on with that."""
    clock, listing, close = scratch.clock[0], pairs.tally[0], scratch.close
    # Twice at most: before the reactions, and again for their products.
    while True:
        if queue.tally[0].pending == 0 and not extend(pairs, store, grid, team):
            return NEEDS_PAIRS
        collect(pairs, TAIL, close)
        if not clock.reacting:
            for index in range(1 + listing.slabs):
                start, end = pairs.slabs[index].first_pair, pairs.slabs[index].last_close
                schedule_pairs(network, queue, store, stream, close, start, end, clock.step)
            schedule_singles(queue, store, clock.step)
            clock.reacting = True
        if queue.tally[0].pending == 0:
            break
        potentials, slack = motion.potentials, listing.widest_skin
        outcome = run_events(
            network, queue, potentials, box, store, grid, stream, slack, clock.step, False
        )
        if outcome != FINISHED:
            return outcome
    clock.reacting = False
    if listing.slabs:
        clock.key = draw_key(stream)
    return FINISHED


@inline
def find_and_react(
    motion: Motion,
    network: Network,
    box: Box,
    store: Store,
    grid: Grid,
    pairs: PairList,
    queue: EventQueue,
    scratch: Scratch,
    stream: Stream,
    team: Team,
) -> int:
    """Collect the close pairs and run the reactions, or go on with that. Returns a status."""
    stage = _GO_ON
    if is_leader(team) and not scratch.clock[0].reacting:
        stage = _REBUILD if needs_rebuild(pairs, store) else _BEGIN
        scratch.collected[0] = 0
    stage = all_max(team, stage)
    if stage == _REBUILD and not rebuild(pairs, box, store, grid, team):
        return NEEDS_PAIRS
    outcome = FINISHED
    if is_leader(team) and stage != _GO_ON:
        outcome = _relist(store, grid, pairs, team)
    # Slabs go to whoever is free, so that the others need not wait for the mending.
    while stage != _GO_ON and pairs.tally[0].slabs > 0:
        index = count_one(scratch.collected, 0) + 1
        if index > pairs.tally[0].slabs:
            break
        forget_close(pairs, index)
        collect(pairs, index, scratch.close)
    barrier(team)
    if is_leader(team) and outcome == FINISHED:
        outcome = _react(motion, network, box, store, grid, pairs, queue, scratch, stream, team)
    return all_max(team, outcome)


@inline
def end_step(pairs: PairList, scratch: Scratch, team: Team, culprit: int) -> bool:
    """False if the move of any thread has blown up."""
    culprit = all_max(team, culprit)
    if is_leader(team):
        scratch.clock[0].culprit = culprit
        scratch.clock[0].step += culprit == STABLE
        pairs.tally[0].age += 1
    return culprit == STABLE


@kernel
def advance(
    motion: Motion,
    network: Network,
    box: Box,
    store: Store,
    grid: Grid,
    pairs: PairList,
    queue: EventQueue,
    scratch: Scratch,
    stream: Stream,
    last_step: int,
    team: Team,
) -> int:
    """Step until `last_step`, and return a status."""
    for _ in range(scratch.clock[0].step, last_step):
        outcome = find_and_react(
            motion, network, box, store, grid, pairs, queue, scratch, stream, team
        )
        if outcome != FINISHED:
            return outcome
        culprit = push_and_move(motion, box, store, pairs, scratch, stream, team, True)
        if not end_step(pairs, scratch, team, culprit):
            return BLEW_UP
    return FINISHED
