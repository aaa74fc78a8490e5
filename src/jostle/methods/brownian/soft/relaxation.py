"""Bringing a random start to equilibrium, by Brownian dynamics without reactions.

Equilibrium does not depend on the diffusion constants, so each species takes the longest step
that its potentials allow, fixed ones too. A stiff core starts soft and is raised in stages, since
it would otherwise allow only steps too short to mix.
"""

import itertools
import math

import numpy as np

from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import on_each_axis, vectors
from jostle.kernels.space.store import Store
from jostle.methods.brownian.method import Tables, VolumeMethod
from jostle.methods.brownian.motion import new_motion
from jostle.methods.brownian.soft.engine import SoftEngine
from jostle.setup.network import build_network
from jostle.setup.pair_properties import DEFAULT_STIFFNESS
from jostle.setup.potential_tables import tabulate
from jostle.theory.pair_potential import PairPotential

_MIXING_STEPS, _SETTLING_STEPS = 400, 80
_LONGEST_DRIFT = 3.0  # in standard deviations of a step


class Relaxation:
    def __init__(self, method: VolumeMethod) -> None:
        self._method, self._count = method, len(method.names)
        # A pinned particle is given a twin species that does not move.
        self._twins = np.array([*range(self._count), *range(self._count), self._count])
        room = vectors(len(self._twins))
        room[:] = method.box.room[self._twins]
        self._box = method.box._replace(room=room)
        self._network, _ = build_network({}, np.zeros(2 * self._count), None, 1.0)
        self._final = {
            pair: method.properties.potential(pair)
            for pair in itertools.product(method.properties.examples.tolist(), repeat=2)
        }
        hardest = max(map(_hardness, self._final.values()))
        cap = DEFAULT_STIFFNESS
        self._stages = [(self._tables(cap, 0.1), _MIXING_STEPS)]
        while cap < hardest:
            cap *= 4
            self._stages.append((self._tables(cap, 0.1), _SETTLING_STEPS))
        # Short steps at the end take out the bias of the long ones.
        self._stages.append((self._tables(math.inf, 0.02), _SETTLING_STEPS))

    def _tables(self, cap: float, relative_step: float) -> Tables:
        """Steps of D dt = `relative_step` / stiffness, with no core harder than `cap`."""
        capped = {pair: _softened(potential, cap) for pair, potential in self._final.items()}
        radii, mobility = self._method.radii, np.zeros(len(self._twins))
        properties = self._method.properties
        for species in (examples := properties.examples.tolist()):
            felt = {other: one for other in examples if (one := capped[species, other])}
            if felt:
                stiffest = max(max(one.curvature, 10 / one.reach**2) for one in felt.values())
                # Among smaller particles there are many contacts, which add up to a stiffer spring.
                smallest = min((radii[other] for other in felt if radii[other]), default=math.inf)
                crowding = smallest / radii[species] if smallest < radii[species] else 1.0
                mobility[species] = relative_step * crowding / stiffest
        mobility[: self._count] = mobility[properties.examples[properties.kinds]]
        potentials = tabulate(capped.__getitem__, properties)
        potentials = potentials._replace(pairs=potentials.pairs[np.ix_(self._twins, self._twins)])
        steps = on_each_axis(np.sqrt(2 * mobility), self._box.dimension)
        motion = new_motion(potentials, steps, np.zeros(len(steps), bool), has_fixed=False)
        # Or a steep core would throw a particle into another, and that one into the next.
        longest = _LONGEST_DRIFT**2 * 2 * mobility
        motion = motion._replace(longest_drift_squared=longest, shortens_drift=True)
        return Tables(self._network, potentials, self._box, motion)

    def apply(self, store: Store, pinned: np.ndarray, stream: Stream) -> Store:
        """Move all particles but those in the `pinned` slots."""
        count, population = self._count, store.population
        species = store.species[: len(pinned)]
        species += (count * (pinned | (species == count))).astype(np.uint32)
        store = store._replace(population=np.bincount(species, minlength=2 * count + 1)[:-1].copy())
        for tables, steps in self._stages:
            engine = SoftEngine(self._method, tables, store, stream)
            while engine.step < steps:
                engine.advance_steps(steps)
            store = engine.store
            del engine  # or two sets of buffers would be alive at once
        species = store.species[: store.tally[0]["slots"]]
        species[:] = self._twins[species]
        return store._replace(population=population)


def _hardness(potential: PairPotential) -> float:
    """The stiffness of a core, in kT per squared diameter."""
    return potential.curvature * potential.core**2 if potential else 0.0


def _softened(potential: PairPotential, cap: float) -> PairPotential:
    if _hardness(potential) <= cap:
        return potential
    # A softer sphere is made larger, so that it excludes as much.
    stiffness = cap / potential.core**2
    return PairPotential(potential.core + math.sqrt(math.pi / 2 / stiffness), stiffness)
