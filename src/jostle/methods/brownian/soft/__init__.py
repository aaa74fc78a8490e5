"""Method `soft`: Brownian dynamics in potentials (Schöneberg & Noé 2013)."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jostle.engine.base import Engine, Observer
from jostle.engine.particles import ParticleEngine
from jostle.kernels.runtime.random import Stream
from jostle.methods.brownian.doi.engine import DoiEngine
from jostle.methods.brownian.method import LISTED_BYTES_PER_PARTICLE, VolumeMethod
from jostle.methods.brownian.soft.engine import SoftEngine, new_motion
from jostle.methods.brownian.soft.relaxation import Relaxation
from jostle.model.model import Model
from jostle.setup.pair_properties import DEFAULT_STIFFNESS
from jostle.setup.plans import Batch, Stage
from jostle.setup.timing import Bound

if TYPE_CHECKING:
    from jostle.methods.brownian.soft.structure import Structure


class Soft(VolumeMethod):
    has_soft_walls, blocking = True, False
    bytes_per_particle = LISTED_BYTES_PER_PARTICLE

    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        self._interacts = bool(self.potentials.pairs["reach"].any())
        if self.properties.has_default_stiffness:
            self.notes.notice(
                "Particles with radii and no potential to keep them apart get a harmonic repulsion "
                f"with stiffness {DEFAULT_STIFFNESS:g} kT / (contact distance)^2."
            )
        elif model.potentials and not (self._interacts or self.potentials.external["reach"].any()):
            self.notes.warn("The potentials have no effect: no pair that they name has a radius.")
        self._motion = new_motion(self.potentials, self.step_lengths(), self.box.dimension)
        if self._is_structured:
            self._add_structure()

    @property
    def _is_structured(self) -> bool:
        return bool(self.model.molecules) or not self.geometry.is_empty

    @cached_property
    def structure(self) -> "Structure":
        # Imported late, since plain models need none of it.
        from jostle.methods.brownian.soft.structure import Structure

        return Structure(self)

    def extend_tables(self) -> None:
        if self._is_structured:
            self.sites = self.structure.assembly.population
            self.amounts = self.amounts + self.sites

    def further_bounds(self) -> list[Bound]:
        return self.structure.step_bounds() if self._is_structured else []

    def _add_structure(self) -> None:
        self.reactions += self.structure.kinetics.plans
        self.reservoir = np.append(self.reservoir, list(self.structure.assembly.counts.values()))
        mobility = [region.diffusion for region in self.model.regions.values()]
        for box in (self.box, self.starting_box):
            box.regions.shapes["step"][: len(mobility)] = np.sqrt(
                2 * np.multiply(mobility, self.dt)
            )
        # Walls and bonds push too, but in a stable run by no more than a few steps.
        limit = self._motion.longest_drift_squared
        np.maximum(limit, (20 * self.step_lengths()) ** 2, out=limit)

    def observers(self) -> list[Observer]:
        return super().observers() + (self.structure.observers() if self._is_structured else [])

    @cached_property
    def _relaxation(self) -> Relaxation:
        return Relaxation(self)

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: ParticleEngine | None = None
    ) -> Engine:
        if self._is_structured or self.model.run.relax == "mc":
            from jostle.methods.brownian.mc.engine import McEngine
            from jostle.methods.brownian.soft.structure import StructuredEngine

            start = self.structure.start(stream, batches, previous)
            McEngine(self, start, stream).relax()
            return StructuredEngine(self, self._motion, start, stream)
        store = self.filled_store(stream, batches, previous)
        if not self._interacts and not self.steps_are_short:
            return DoiEngine(self, self._motion.step, store, stream)
        random = self.random_slots(store, batches)
        if self._interacts and self.model.run.relax and random.any():
            store = self._relaxation.apply(store, ~random, stream)
        return SoftEngine(self, self._motion, self.network, self.box, store, stream)
