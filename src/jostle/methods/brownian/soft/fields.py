"""The move of `soft` among regions: their forces, and the spheres that diffuse."""

from jostle.kernels.chemistry.reactions import Reactor
from jostle.kernels.neighbours.pairs import TAIL, PairList, follow, note_escapes, own_slabs
from jostle.kernels.runtime.compiler import inline, shared
from jostle.kernels.runtime.random import Stream, branch, normal_vector
from jostle.kernels.runtime.team import Team, all_max, barrier, is_leader
from jostle.kernels.runtime.vector import Array, load, put, vector
from jostle.kernels.space.batches import displace_slots
from jostle.kernels.space.box import Box, fold
from jostle.kernels.space.shapes import NOWHERE
from jostle.methods.brownian.motion import STABLE, Motion, add_fields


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


@shared
def move_in_regions(
    motion: Motion, reactor: Reactor, pairs: PairList, pulls: Array, key: int, team: Team
) -> tuple[int, bool]:
    """A sphere that diffuses carries what is on it, and feels its forces.

    Returns what `add_fields` and `displace_slots` do.
    """
    box, store = reactor.box, reactor.store
    regions, force = reactor.box.regions, pairs.spare.position
    first, last = own_slabs(pairs, team)
    # The leader's slabs start at 1, just after the tail.
    first, culprit, noted = TAIL if is_leader(team) else first, STABLE, False
    for index in range(first, last):
        own = pulls[index * len(regions.shapes) :]
        span = pairs.slabs[index].first_slot, pairs.slabs[index].last_slot
        culprit = max(culprit, add_fields(motion, reactor, span, force, own))
    barrier(team)
    if is_leader(team):
        _aim_membranes(box, reactor.stream, pulls, pairs.tally[0].slabs)
    barrier(team)
    for index in range(first, last):
        noise, span = reactor.stream, (pairs.slabs[index].first_slot, pairs.slabs[index].last_slot)
        if index != TAIL:
            noise = team.spare
            branch(noise, key, index)
        noted |= displace_slots(
            box, store, reactor.landings, noise, motion.step, force, motion.is_smooth, span
        )
        for slot in range(span[0], span[1]):
            species, point = store.species[slot], load(store.position, slot)
            if regions.hosts[species] != NOWHERE:
                point += load(pulls, regions.hosts[species])
                put(store.position, slot, point)
            follow(pairs, slot, species, point)
        note_escapes(pairs, store, index)
    noted = all_max(team, noted) > 0
    if is_leader(team):
        for region in range(len(regions.shapes)):
            put(regions.centres, region, load(regions.centres, region) + load(pulls, region))
    return culprit, noted
