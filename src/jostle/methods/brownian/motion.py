"""How `doi` and `soft` move their particles: the Euler-Maruyama step of overdamped dynamics,

    x += D dt F / kT + sqrt(2 D dt) * (a standard normal deviate on each axis).

kernels/space/mover.py takes it anywhere, and kernels/space/memory.py has the one of second order.
This has the fast path, for a box with nothing in it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.chemistry.reactions import Reactor
from jostle.kernels.forces.potentials import Potentials, field_at
from jostle.kernels.neighbours.lookout import CLOCK_FIELDS
from jostle.kernels.neighbours.pairs import follow
from jostle.kernels.runtime.compiler import inline
from jostle.kernels.runtime.random import Stream, take_normals
from jostle.kernels.runtime.vector import (
    Array,
    Index,
    Vector,
    dot,
    load,
    lowest_bit,
    prefetch,
    put,
    splat,
)
from jostle.kernels.space.box import reflected
from jostle.kernels.space.memory import mirrored, smooth_step
from jostle.kernels.space.shapes import NOWHERE

CLOCK = np.dtype(
    [
        *CLOCK_FIELDS,
        ("reacting", np.int64),  # whether the kernel stopped after it had scheduled this step
        ("landing", np.int64),  # or after its move, with reactions at surfaces still to come
        ("has_moved", np.int64),  # or after a move that comes before the reactions
        ("key", np.int64),  # of this step's random numbers, in a large system
        ("located", np.int64),  # slots that the table of sites knows of
        ("culprit", np.int64),  # the species that blew up
        ("enrolled", np.int64),  # slots that the lookout knows of
        ("credit", float),  # the work that skipping steps has lately saved
    ]
)
STABLE = -1
_BLOCK = 62


class Motion(NamedTuple):
    """By species."""

    step: Array  # vectors: sqrt(2 D dt) on each axis
    is_smooth: Array  # whether it takes the step of second order
    has_fixed: bool  # whether any does not move
    mobility: Array  # D dt, for forces in kT per length
    longest_drift_squared: Array  # a longer push means that the integration is unstable
    shortens_drift: bool  # whether such a push is cut short, and the run goes on


def new_motion(potentials: Potentials, steps: Array, is_smooth: Array, has_fixed: bool) -> Motion:
    reach = potentials.pairs["reach"].max(axis=1)
    return Motion(steps, is_smooth, has_fixed, steps[:, 0] ** 2 / 2, reach**2, shortens_drift=False)


@inline
def push_and_move(
    motion: Motion, reactor: Reactor, stream: Stream, slot: Index, noise: Vector, force: Array
) -> bool:
    """Take one particle's step, and leave its force zero. False if that blows up."""
    store = reactor.store
    species, point = store.species[slot], load(store.position, slot)
    drift, length = load(force, slot) * motion.mobility[species], load(motion.step, species)
    if not dot(drift, drift) <= motion.longest_drift_squared[species]:
        if not motion.shortens_drift:
            return False
        drift *= math.sqrt(motion.longest_drift_squared[species] / dot(drift, drift))
    put(force, slot, splat(0.0))
    if motion.is_smooth[species]:
        point += smooth_step(store, stream, slot, noise, drift, length)
    else:
        point += drift + length * noise
    put(store.position, slot, mirrored(reactor.box, store, slot, point))
    return True


@inline
def _move(
    motion: Motion, reactor: Reactor, stream: Stream, slot: Index, noise: Index, pairs: Any
) -> bool:
    store, deviates = reactor.store, load(stream.normals, noise)
    species = store.species[slot]
    if pairs is None:
        point = load(store.position, slot) + load(motion.step, species) * deviates
        put(store.position, slot, reflected(reactor.box, species, point))
        return True
    if not push_and_move(motion, reactor, stream, slot, deviates, pairs.spare.position):
        return False
    follow(pairs, slot, species, load(store.position, slot))
    return True


@inline
def move_freely(
    motion: Motion,
    reactor: Reactor,
    stream: Stream,
    span: tuple[int, int],
    ahead: Index,
    pairs: Any,
) -> int:
    """Move a range of slots, and fetch those `ahead`. Returns a species that blows up, or STABLE.

    With a list of `pairs`, its forces act and are left zero, and it follows the particles.
    """
    store, dimension, (first, last) = reactor.store, reactor.box.dimension, span
    while first < last and motion.has_fixed:
        mobile: Index = 0
        for index in range(np.uint64(min(last - first, _BLOCK))):
            mobility = motion.mobility[store.species[np.uint64(first) + index]]
            mobile |= np.int64(mobility > 0) << np.int64(index)
        while mobile:
            chosen, mobile = np.uint64(first + lowest_bit(mobile)), mobile & (mobile - 1)
            deviates = take_normals(stream, 1, dimension)[0]
            if not _move(motion, reactor, stream, chosen, deviates, pairs):
                return int(np.int64(store.species[chosen]))
        first += _BLOCK
    while first < last:
        noise, count = take_normals(stream, last - first, dimension)
        for slot in range(np.uint64(first), np.uint64(first + count)):
            prefetch(store.position, slot + ahead)
            if pairs is not None:
                prefetch(pairs.spare.position, slot + ahead)
            if not _move(motion, reactor, stream, slot, noise, pairs):
                return int(np.int64(store.species[slot]))
            noise += dimension
        first += count
    return STABLE


@inline
def add_fields(
    motion: Motion, reactor: Reactor, span: tuple[int, int], force: Array, pulls: Array
) -> int:
    """Add the forces of walls and external potentials, and turn each force into a drift.

    Those on each membrane are summed in `pulls`. Returns a species that blows up, or STABLE.
    """
    box, store, potentials, culprit = reactor.box, reactor.store, reactor.potentials, STABLE
    regions = box.regions
    for region in range(len(regions.shapes)):
        put(pulls, region, splat(0.0))
    for slot in range(span[0], span[1]):
        species, point, total = store.species[slot], load(store.position, slot), load(force, slot)
        for region in range(len(regions.shapes)):
            if (
                regions.walls[species, region].stiffness
                or potentials.external[species, region].reach
            ):
                push = field_at(potentials, box, species, region, point)[1]
                total += push
                if regions.shapes[region].step > 0:
                    put(pulls, region, load(pulls, region) - push)
        host, drift = regions.hosts[species], total * motion.mobility[species]
        if host != NOWHERE and regions.shapes[host].step > 0:
            put(pulls, host, load(pulls, host) + total)
        if not dot(drift, drift) <= motion.longest_drift_squared[species]:
            culprit, drift = int(np.int64(species)), splat(0.0)
        put(force, slot, drift)
    return culprit
