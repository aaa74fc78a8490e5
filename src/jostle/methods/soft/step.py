"""One step of `soft`: find close pairs, let them react, then move every particle.

The move is the Euler-Maruyama step of overdamped Langevin dynamics:

    x += D dt F / kT + sqrt(2 D dt) * (a standard normal deviate on each axis)
"""

from typing import NamedTuple

import numpy as np

from jostle.kernels.box import Box, reflected
from jostle.kernels.compiler import inline, kernel
from jostle.kernels.grid import Grid
from jostle.kernels.pairs import (
    PairList,
    collect,
    extend,
    has_strayed,
    needs_rebuild,
    rebuild,
    reseat,
)
from jostle.kernels.potentials import Potentials, add_forces
from jostle.kernels.random import Stream, take_normals
from jostle.kernels.reactions import Agenda, Network, run_events, schedule
from jostle.kernels.status import BLEW_UP, FINISHED, NEEDS_PAIRS, NEEDS_ROOM
from jostle.kernels.store import Store, slots
from jostle.kernels.vector import Array, dot, load, put, vector

CLOCK = np.dtype(
    [
        ("step", np.int64),
        ("reacting", np.int64),  # whether the kernel stopped after it had scheduled this step
        ("close", np.int64),
        ("collected", np.int64),  # listed pairs that `close` covers
        ("strays", np.int64),
        ("culprit", np.int64),  # the species that blew up
    ]
)


class Motion(NamedTuple):
    """By species."""

    potentials: Potentials
    step: Array  # vectors: sqrt(2 D dt) on each axis
    mobility: Array  # D dt, for forces in kT per length
    longest_drift_squared: Array  # a longer push means that the integration is unstable


class Scratch(NamedTuple):
    close: Array
    force: Array  # zero between steps
    strays: Array
    clock: Array


@inline
def move(
    motion: Motion, box: Box, store: Store, pairs: PairList, scratch: Scratch, stream: Stream
) -> bool:
    """Move all particles, and note those that leave their margins. False if one blows up."""
    position, force, strays = store.position, scratch.force, scratch.strays
    dimension, total = box.dimension, slots(store)
    first = stray_count = 0
    while first < total:
        noise, count = take_normals(stream, total - first, dimension)
        for slot in range(np.uint64(first), np.uint64(first + count)):
            species = store.species[slot]
            drift = load(force, slot) * motion.mobility[species]
            if not dot(drift, drift) <= motion.longest_drift_squared[species]:
                scratch.clock[0].culprit = species
                return False
            put(force, slot, vector(0.0, 0.0, 0.0))
            kick = load(motion.step, species) * load(stream.normals, noise)
            noise += dimension
            point = reflected(box, species, load(position, slot) + drift + kick)
            put(position, slot, point)
            if has_strayed(pairs, slot, species, point):
                strays[stray_count] = slot
                stray_count += 1
        first += count
    scratch.clock[0].strays = stray_count
    return True


@inline
def find_and_react(
    motion: Motion,
    network: Network,
    box: Box,
    store: Store,
    grid: Grid,
    pairs: PairList,
    agenda: Agenda,
    scratch: Scratch,
    stream: Stream,
) -> int:
    """Collect the close pairs and run the reactions, or go on with that. Returns a status."""
    clock, listing, close = scratch.clock[0], pairs.tally[0], scratch.close
    if not clock.reacting:
        if needs_rebuild(pairs, store, clock.strays):
            clock.strays = 0
            if not rebuild(pairs, box, store, grid):
                return NEEDS_PAIRS
        if slots(store) + clock.strays > len(store.id):
            return NEEDS_ROOM
        for index in range(clock.strays):
            reseat(store, grid, scratch.strays[index])
        clock.strays = clock.close = clock.collected = 0
    # Twice at most: before the reactions, and again for their products.
    while True:
        if listing.listed_slots < slots(store) and agenda.tally[0].pending == 0:  # noqa: SIM102
            if not extend(pairs, box, store, grid):
                return NEEDS_PAIRS
        clock.close = collect(pairs, box, store, clock.collected, close, clock.close)
        clock.collected = listing.pairs
        if not clock.reacting:
            schedule(network, agenda, store, stream, close, clock.close, clock.step)
            clock.reacting = True
        if agenda.tally[0].pending == 0:
            break
        slack = listing.widest_margin
        outcome = run_events(
            network, agenda, motion.potentials, box, store, grid, stream, slack, clock.step
        )
        if outcome != FINISHED:
            return outcome
    clock.reacting = False
    return FINISHED


@kernel
def advance(
    motion: Motion,
    network: Network,
    box: Box,
    store: Store,
    grid: Grid,
    pairs: PairList,
    agenda: Agenda,
    scratch: Scratch,
    stream: Stream,
    last_step: int,
) -> int:
    """Step until `last_step`, and return a status."""
    clock, listing, close = scratch.clock[0], pairs.tally[0], scratch.close
    while clock.step < last_step:
        outcome = find_and_react(motion, network, box, store, grid, pairs, agenda, scratch, stream)
        if outcome != FINISHED:
            return outcome
        add_forces(motion.potentials, box, store, close, clock.close, scratch.force)
        if not move(motion, box, store, pairs, scratch, stream):
            return BLEW_UP
        clock.step += 1
        listing.age += 1
    return FINISHED
