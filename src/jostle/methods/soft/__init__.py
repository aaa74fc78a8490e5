"""Method `soft`: Brownian dynamics in repulsive potentials (Schöneberg & Noé 2013)."""

from collections.abc import Sequence

import numpy as np

from jostle.kernels.random import Stream
from jostle.methods.base import Batch, Engine
from jostle.methods.pair_properties import DEFAULT_STIFFNESS
from jostle.methods.particles import ParticleEngine
from jostle.methods.soft.engine import SoftEngine, new_motion
from jostle.methods.soft.relaxation import relax
from jostle.methods.volume.method import VolumeMethod
from jostle.model.model import Model


class Soft(VolumeMethod):
    repelling = True
    bytes_per_particle = 350

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._repels = bool(self.properties.stiffness.any())
        if self._repels and not model.potentials:
            self.notes.notice(
                "The model has radii and no potential: using harmonic repulsion with stiffness "
                f"{DEFAULT_STIFFNESS:g} kT / (contact distance)^2 for each pair."
            )
        elif model.potentials and not self._repels:
            self.notes.warn("The potentials have no effect: no pair that they name has a radius.")
        self._motion = new_motion(self.potential, self.step_lengths(), self.box.dimension)

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: ParticleEngine | None = None
    ) -> Engine:
        store = self.filled_store(stream, batches, previous)
        if self._repels and self.model.run.relax and not all(one.positions for one in batches):
            given = np.repeat(
                [bool(one.positions) for one in batches], [int(one.amount) for one in batches]
            )
            earlier = np.ones(store.tally[0]["slots"] - len(given), bool)
            store = relax(self, store, np.concatenate([earlier, given]), stream)
        return SoftEngine(self, self._motion, self.network, self.box, store, stream)
