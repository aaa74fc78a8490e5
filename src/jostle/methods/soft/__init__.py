"""Method `soft`: Brownian dynamics in potentials (Schöneberg & Noé 2013)."""

from collections.abc import Sequence
from functools import cached_property

from jostle.kernels.random import Stream
from jostle.methods.base import Batch, Engine
from jostle.methods.doi.engine import DoiEngine
from jostle.methods.pair_properties import DEFAULT_STIFFNESS
from jostle.methods.particles import ParticleEngine
from jostle.methods.soft.engine import SoftEngine, new_motion
from jostle.methods.soft.relaxation import Relaxation
from jostle.methods.volume.method import LISTED_BYTES_PER_PARTICLE, VolumeMethod
from jostle.model.model import Model


class Soft(VolumeMethod):
    repelling = True
    bytes_per_particle = LISTED_BYTES_PER_PARTICLE

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._interacts = bool(self.potentials.pairs["reach"].any())
        if self.properties.defaulted.any():
            self.notes.notice(
                "Particles with radii and no potential to keep them apart get a harmonic repulsion "
                f"with stiffness {DEFAULT_STIFFNESS:g} kT / (contact distance)^2."
            )
        elif model.potentials and not self._interacts:
            self.notes.warn("The potentials have no effect: no pair that they name has a radius.")
        self._motion = new_motion(self.potentials, self.step_lengths(), self.box.dimension)

    @cached_property
    def _relaxation(self) -> Relaxation:
        return Relaxation(self)

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: ParticleEngine | None = None
    ) -> Engine:
        store = self.filled_store(stream, batches, previous)
        if not self._interacts and not self.steps_are_short:
            return DoiEngine(self, self._motion.step, store, stream)
        random = self.random_slots(store, batches)
        if self._interacts and self.model.run.relax and random.any():
            store = self._relaxation.apply(store, ~random, stream)
        return SoftEngine(self, self._motion, self.network, self.box, store, stream)
