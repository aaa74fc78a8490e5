"""Bringing a random start to equilibrium, by Brownian dynamics without reactions.

Equilibrium does not depend on the diffusion constants, so each species takes the longest step
that its repulsion allows, fixed ones too. A stiff repulsion starts soft and is raised in stages,
since it would otherwise allow only steps too short to mix.
"""

import numpy as np

from jostle.kernels.random import Stream
from jostle.kernels.store import Store
from jostle.kernels.vector import Array, vectors
from jostle.methods.pair_properties import DEFAULT_STIFFNESS
from jostle.methods.soft.engine import SoftEngine, new_motion
from jostle.methods.volume.method import VolumeMethod
from jostle.methods.volume.network import build_network

_MIXING_STEPS, _SETTLING_STEPS = 400, 80


def relax(method: VolumeMethod, store: Store, pinned: Array, stream: Stream) -> Store:
    """Move all particles but those in the `pinned` slots."""
    # A pinned particle is given a twin species that does not move.
    count = len(method.names)
    twins = np.array([*range(count), *range(count), count])
    species = store.species[: len(pinned)]
    species += (count * (pinned | (species == count))).astype(np.uint32)
    population = store.population
    store = store._replace(population=np.bincount(species, minlength=2 * count + 1)[:-1].copy())
    room = vectors(len(twins))
    room[:] = method.box.room[twins]
    box = method.box._replace(room=room)
    network, _ = build_network({}, np.zeros(2 * count), 1.0, 1.0)

    for potential, mobility, steps in _stages(method.potential[np.ix_(twins, twins)], count):
        motion = new_motion(potential, np.sqrt(2 * mobility), box.dimension)
        motion.longest_drift_squared[:] = np.inf
        engine = SoftEngine(method, motion, network, box, store, stream)
        while engine.step < steps:
            engine.advance_steps(steps)
        store = engine.store
        del engine  # or two sets of buffers would be alive at once

    species = store.species[: store.tally[0]["slots"]]
    species[:] = twins[species]
    return store._replace(population=population)


def _stages(final: Array, count: int) -> list[tuple[Array, Array, int]]:
    """The potential, D dt by species, and the number of steps of each stage."""
    contact = np.where(final["contact"] > 0, final["contact"], np.inf)
    nearest = contact.min(axis=1)
    # A particle among smaller ones has many contacts at once, which add up to a stiffer spring.
    crowding = np.minimum(nearest.min() / np.maximum(contact.diagonal(), nearest), 1.0)
    crowding = np.where(crowding > 0, crowding, 1.0)

    def stage(cap: float, relative_step: float, steps: int) -> tuple[Array, Array, int]:
        potential = final.copy()
        potential["stiffness"] = np.minimum(final["stiffness"], cap / contact**2)
        # A softer sphere is made larger, so that it excludes as much (Barker & Henderson).
        potential["contact"] += _give(potential) - _give(final)
        stiffest = np.maximum(potential["stiffness"].max(axis=1), 10 / nearest**2)
        mobility = np.zeros(len(final))
        movers = np.flatnonzero(stiffest[:count])
        mobility[movers] = relative_step * crowding[movers] / stiffest[movers]
        return potential, mobility, steps

    cap = DEFAULT_STIFFNESS
    stages = [stage(cap, 0.1, _MIXING_STEPS)]
    while cap < (final["stiffness"] * final["contact"] ** 2).max() / 1.01:
        cap *= 4
        stages.append(stage(cap, 0.1, _SETTLING_STEPS))
    # Short steps at the end take out the bias of the long ones.
    return [*stages, stage(np.finfo(float).max / 1e40, 0.02, _SETTLING_STEPS)]


def _give(potential: Array) -> Array:
    """How far a harmonic repulsion yields to thermal motion."""
    return np.sqrt(np.pi / 2 / np.where(potential["stiffness"] > 0, potential["stiffness"], np.inf))
