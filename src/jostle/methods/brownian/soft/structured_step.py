"""One step of `soft` with regions or molecules. Plain models have a faster loop of their own."""

from typing import Any

import numpy as np

from jostle.kernels.chemistry.reactions import EventQueue, Network
from jostle.kernels.chemistry.site_chemistry import SiteRules, run_site_events
from jostle.kernels.forces.bonded import Molecules, locate_sites
from jostle.kernels.forces.bonded_forces import add_bonded_forces
from jostle.kernels.forces.potentials import field_at
from jostle.kernels.neighbours.grid import Grid
from jostle.kernels.neighbours.pairs import TAIL, PairList, follow, note_escapes, own_slabs
from jostle.kernels.runtime.compiler import inline, kernel, routine
from jostle.kernels.runtime.random import Stream, branch, normal_vector
from jostle.kernels.runtime.status import BLEW_UP, FINISHED
from jostle.kernels.runtime.team import Team, all_max, barrier, is_leader
from jostle.kernels.runtime.vector import Array, dot, load, put, vector
from jostle.kernels.space.box import Box, fold
from jostle.kernels.space.shapes import NOWHERE
from jostle.kernels.space.store import Store, doom, is_vacant, remove_doomed, slots
from jostle.kernels.space.walls import wander
from jostle.methods.brownian.soft.step import (
    STABLE,
    Motion,
    Scratch,
    end_step,
    find_and_react,
    push_and_move,
)


@inline
def _add_fields(
    motion: Motion, box: Box, store: Store, slab: Any, force: Array, pulls: Array
) -> None:
    """Add the forces of walls and external potentials; sum those on each membrane in `pulls`."""
    regions = box.regions
    for region in range(len(regions.shapes)):
        put(pulls, region, vector(0.0, 0.0, 0.0))
    for slot in range(slab.first_slot, slab.last_slot):
        species, point, total = store.species[slot], load(store.position, slot), load(force, slot)
        for region in range(len(regions.shapes)):
            if (
                regions.walls[species, region].stiffness
                or motion.potentials.external[species, region].reach
            ):
                push = field_at(motion.potentials, box, species, region, point)[1]
                total += push
                if regions.shapes[region].step > 0:
                    put(pulls, region, load(pulls, region) - push)
        put(force, slot, total)
        host = regions.hosts[species]
        if host != NOWHERE and regions.shapes[host].step > 0:
            put(pulls, host, load(pulls, host) + total)


@inline
def _aim_membranes(box: Box, stream: Stream, pulls: Array, slabs: int) -> None:
    """Turn the forces on each region into its displacement, in the first rows of `pulls`."""
    count = len(box.regions.shapes)
    for region in range(count):
        shape, centre = box.regions.shapes[region], load(box.regions.centres, region)
        shift = vector(0.0, 0.0, 0.0)
        if shape.step > 0:
            drift = vector(0.0, 0.0, 0.0)
            for slab in range(1 + slabs):
                drift += load(pulls, slab * count + region) * (shape.step**2 / 2)
            target = centre + drift + normal_vector(stream, box.dimension) * shape.step
            # The spare last row of `room` holds the bare box.
            room = load(box.room, len(box.room) - 1) - shape.radius
            target = vector(
                fold(target[0], room[0]), fold(target[1], room[1]), fold(target[2], room[2])
            )
            shift = target - centre
        put(pulls, region, shift)


@inline
def _move_slab(
    motion: Motion,
    box: Box,
    store: Store,
    pairs: PairList,
    slab: Any,
    force: Array,
    stream: Stream,
    shifts: Array,
) -> tuple[int, bool]:
    """Returns the species of a particle that blows up, and whether any was absorbed."""
    absorbed = False
    for slot in range(slab.first_slot, slab.last_slot):
        species, start = store.species[slot], load(store.position, slot)
        drift = load(force, slot) * motion.mobility[species]
        put(force, slot, vector(0.0, 0.0, 0.0))
        if is_vacant(store, slot):
            continue
        if not dot(drift, drift) <= motion.longest_drift_squared[species]:
            return int(np.int64(species)), absorbed
        variance = 2 * motion.mobility[species]
        point, is_absorbed = wander(box, stream, species, start, drift, variance)
        if is_absorbed:
            doom(store, slot)
            absorbed = True
        if box.regions.hosts[species] != NOWHERE:
            point += load(shifts, box.regions.hosts[species])
        put(store.position, slot, point)
        follow(pairs, slot, species, point)
    return STABLE, absorbed


@routine
def _move_in_regions(
    motion: Motion,
    box: Box,
    store: Store,
    pairs: PairList,
    scratch: Scratch,
    stream: Stream,
    team: Team,
    pulls: Array,
) -> int:
    """A sphere that diffuses carries what is on it, and feels its forces."""
    first, last = own_slabs(pairs, team)
    # The leader's slabs start at 1, just after the tail.
    first, regions = TAIL if is_leader(team) else first, box.regions
    for index in range(first, last):
        own = pulls[index * len(regions.shapes) :]
        _add_fields(motion, box, store, pairs.slabs[index], scratch.force, own)
    barrier(team)
    if is_leader(team):
        _aim_membranes(box, stream, pulls, pairs.tally[0].slabs)
    barrier(team)
    spare, culprit, any_absorbed = team.spare, STABLE, False
    for index in range(first, last):
        if index != TAIL:
            branch(spare, scratch.clock[0].key, index)
        slab, noise = pairs.slabs[index], stream if index == TAIL else spare
        blown, absorbed = _move_slab(motion, box, store, pairs, slab, scratch.force, noise, pulls)
        culprit, any_absorbed = max(culprit, blown), any_absorbed or absorbed
        note_escapes(pairs, store, index)
    if all_max(team, any_absorbed) and is_leader(team):
        remove_doomed(store)
    for region in range(len(regions.shapes) if is_leader(team) else 0):
        put(regions.centres, region, load(regions.centres, region) + load(pulls, region))
    return culprit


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
    molecules: Molecules,
    rules: SiteRules,
    pulls: Array,
) -> int:
    """Step until `last_step`, and return a status. `pulls` is scratch, by slab and region."""
    clock, listing = scratch.clock[0], pairs.tally[0]
    for _ in range(clock.step, last_step):
        outcome = find_and_react(
            motion, network, box, store, grid, pairs, queue, scratch, stream, team
        )
        if outcome != FINISHED:
            return outcome
        if len(molecules.sites):
            if is_leader(team):
                locate_sites(molecules, store, clock.located if listing.age else 0)
                clock.located = slots(store)
                run_site_events(molecules, rules, box, store, grid, listing.widest_skin, stream)
            barrier(team)
            add_bonded_forces(molecules, box, store, scratch.force, team, rules.may_bind)
        culprit = push_and_move(motion, box, store, pairs, scratch, stream, team, len(pulls) == 0)
        if len(pulls):
            culprit = _move_in_regions(motion, box, store, pairs, scratch, stream, team, pulls)
        if not end_step(pairs, scratch, team, culprit):
            return BLEW_UP
    return FINISHED
