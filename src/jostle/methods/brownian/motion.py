"""How `doi` and `soft` move their particles: the Euler-Maruyama step of overdamped dynamics,

    x += D dt F / kT + sqrt(2 D dt) * (a standard normal deviate on each axis).

kernels/space/mover.py takes it anywhere. This has the fast path, for a box with nothing in it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.chemistry.reactions import Reactor
from jostle.kernels.forces.potentials import Potentials
from jostle.kernels.neighbours.pairs import follow
from jostle.kernels.runtime.compiler import inline
from jostle.kernels.runtime.random import Stream, take_normals
from jostle.kernels.runtime.vector import Array, Index, dot, load, prefetch, put, splat
from jostle.kernels.space.box import reflected

CLOCK = np.dtype(
    [
        ("step", np.int64),
        ("reacting", np.int64),  # whether the kernel stopped after it had scheduled this step
        ("landing", np.int64),  # or after its move, with reactions at surfaces still to come
        ("key", np.int64),  # of this step's random numbers, in a large system
        ("located", np.int64),  # slots that the table of sites knows of
        ("culprit", np.int64),  # the species that blew up
    ]
)
STABLE = -1


class Motion(NamedTuple):
    """By species."""

    step: Array  # vectors: sqrt(2 D dt) on each axis
    mobility: Array  # D dt, for forces in kT per length
    longest_drift_squared: Array  # a longer push means that the integration is unstable
    shortens_drift: bool  # whether such a push is cut short, and the run goes on


def new_motion(potentials: Potentials, steps: Array) -> Motion:
    reach = potentials.pairs["reach"].max(axis=1)
    return Motion(steps, steps[:, 0] ** 2 / 2, reach**2, shortens_drift=False)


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
    box, store, (first, last) = reactor.box, reactor.store, span
    position, dimension = store.position, box.dimension
    while first < last:
        noise, count = take_normals(stream, last - first, dimension)
        for slot in range(np.uint64(first), np.uint64(first + count)):
            prefetch(position, slot + ahead)
            species, point = store.species[slot], load(position, slot)
            if pairs is not None:
                force = pairs.spare.position
                prefetch(force, slot + ahead)
                drift = load(force, slot) * motion.mobility[species]
                if not dot(drift, drift) <= motion.longest_drift_squared[species]:
                    if not motion.shortens_drift:
                        return int(np.int64(species))
                    drift *= math.sqrt(motion.longest_drift_squared[species] / dot(drift, drift))
                put(force, slot, splat(0.0))
                point += drift
            point += load(motion.step, species) * load(stream.normals, noise)
            point, noise = reflected(box, species, point), noise + dimension
            put(position, slot, point)
            if pairs is not None:
                follow(pairs, slot, species, point)
        first += count
    return STABLE
