"""One step of `soft` with regions or molecules. Plain models have a faster loop of their own."""

import math

from jostle.kernels.bonded import Molecules, add_bonded_forces, locate_sites
from jostle.kernels.box import Box, fold
from jostle.kernels.compiler import inline, kernel, routine
from jostle.kernels.grid import Grid
from jostle.kernels.pairs import PairList, has_strayed
from jostle.kernels.potentials import add_forces, field_at
from jostle.kernels.random import Stream, normal_vector
from jostle.kernels.reactions import Agenda, Network
from jostle.kernels.shapes import NOWHERE
from jostle.kernels.site_chemistry import SiteRules, run_site_events
from jostle.kernels.status import BLEW_UP, FINISHED
from jostle.kernels.store import Store, is_vacant, remove, slots
from jostle.kernels.vector import Array, dot, load, put, vector
from jostle.kernels.walls import is_absorbed, travel
from jostle.methods.soft.step import Motion, Scratch, find_and_react, move


@inline
def _add_fields(motion: Motion, box: Box, store: Store, force: Array, shifts: Array) -> None:
    """Add the forces of walls and external potentials, and sum those on each region in `shifts`."""
    regions = box.regions
    for slot in range(slots(store)):
        species, point, total = store.species[slot], load(store.position, slot), load(force, slot)
        for region in range(len(regions.shapes)):
            if (
                regions.walls[species, region].stiffness
                or motion.potentials.external[species, region].reach
            ):
                push = field_at(motion.potentials, box, species, region, point)[1]
                total += push
                put(shifts, region, load(shifts, region) - push)
        put(force, slot, total)
        host = regions.hosts[species]
        if host != NOWHERE:
            put(shifts, host, load(shifts, host) + total)


@inline
def _aim_membranes(box: Box, stream: Stream, shifts: Array) -> None:
    """Turn the force on each region into its displacement."""
    for region in range(len(shifts)):
        shape, centre = box.regions.shapes[region], load(box.regions.centres, region)
        shift = vector(0.0, 0.0, 0.0)
        if shape.step > 0:
            drift = load(shifts, region) * (shape.step**2 / 2)
            target = centre + drift + normal_vector(stream, box.dimension) * shape.step
            # The spare last row of `room` holds the bare box.
            room = load(box.room, len(box.room) - 1) - shape.radius
            target = vector(
                fold(target[0], room[0]), fold(target[1], room[1]), fold(target[2], room[2])
            )
            shift = target - centre
        put(shifts, region, shift)


@routine
def _move_in_regions(
    motion: Motion,
    box: Box,
    store: Store,
    pairs: PairList,
    scratch: Scratch,
    stream: Stream,
    shifts: Array,
) -> bool:
    """As `move` does. A sphere that diffuses carries what is on it, and feels its forces."""
    clock, regions = scratch.clock[0], box.regions
    for region in range(len(shifts)):
        put(shifts, region, vector(0.0, 0.0, 0.0))
    _add_fields(motion, box, store, scratch.force, shifts)
    _aim_membranes(box, stream, shifts)
    clock.strays = 0
    for slot in range(slots(store)):
        species, start = store.species[slot], load(store.position, slot)
        drift = load(scratch.force, slot) * motion.mobility[species]
        put(scratch.force, slot, vector(0.0, 0.0, 0.0))
        if is_vacant(store, slot):
            continue
        if not dot(drift, drift) <= motion.longest_drift_squared[species]:
            clock.culprit = species
            return False
        point, variance = start, 2 * motion.mobility[species]
        if variance > 0:
            point = travel(
                box,
                species,
                start,
                drift + normal_vector(stream, box.dimension) * math.sqrt(variance),
            )
            if is_absorbed(box, stream, species, start, point, variance):
                remove(store, slot)
                continue
        if regions.hosts[species] != NOWHERE:
            point += load(shifts, regions.hosts[species])
        put(store.position, slot, point)
        if has_strayed(pairs, slot, species, point):
            scratch.strays[clock.strays] = slot
            clock.strays += 1
    for region in range(len(shifts)):
        put(regions.centres, region, load(regions.centres, region) + load(shifts, region))
    return True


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
    molecules: Molecules,
    rules: SiteRules,
    shifts: Array,
) -> int:
    """Step until `last_step`, and return a status. `shifts` is scratch, by region."""
    clock, listing = scratch.clock[0], pairs.tally[0]
    while clock.step < last_step:
        outcome = find_and_react(motion, network, box, store, grid, pairs, agenda, scratch, stream)
        if outcome != FINISHED:
            return outcome
        if len(molecules.sites):
            locate_sites(molecules, store)
            run_site_events(molecules, rules, box, store, grid, listing.widest_margin, stream)
            add_bonded_forces(molecules, box, store, scratch.force)
        add_forces(motion.potentials, box, store, scratch.close, clock.close, scratch.force)
        if len(shifts):
            stable = _move_in_regions(motion, box, store, pairs, scratch, stream, shifts)
        else:
            stable = move(motion, box, store, pairs, scratch, stream)
        if not stable:
            return BLEW_UP
        clock.step += 1
        listing.age += 1
    return FINISHED
