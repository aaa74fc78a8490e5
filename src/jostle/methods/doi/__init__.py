"""Method `doi`: points that diffuse freely and react within a distance."""

from collections.abc import Sequence

import numpy as np

from jostle.kernels.random import Stream
from jostle.kernels.store import Store, enlarged
from jostle.kernels.vector import vectors
from jostle.methods.base import Batch, Engine
from jostle.methods.doi.step import CELLS_PER_PARTICLE, CLOCK, Search, advance
from jostle.methods.particles import ParticleEngine
from jostle.methods.volume.method import VolumeEngine, VolumeMethod
from jostle.model.model import Model


class Doi(VolumeMethod):
    repelling = False
    bytes_per_particle = 150

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        if self.radii.any() or model.potentials:
            self.notes.notice("doi ignores radii and repulsion: particles pass through each other.")
        self.step = vectors(len(self.names) + 1)
        self.step[:, : self.box.dimension] = self.step_lengths()[:, None]

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: ParticleEngine | None = None
    ) -> Engine:
        return _DoiEngine(self, self.filled_store(stream, batches, previous), stream)


class _DoiEngine(VolumeEngine):
    method: Doi
    cells_per_slot = CELLS_PER_PARTICLE

    def __init__(self, method: Doi, store: Store, stream: Stream) -> None:
        super().__init__(method, method.network, store, stream)
        self._search = Search(
            seeks=np.zeros(method.cutoff.shape),
            radius=np.zeros(len(method.cutoff)),
            reactive=np.zeros(len(store.id), np.uint32),
            seekers=np.zeros(len(store.id), np.uint32),
            close=self.close,
            clock=np.zeros(1, CLOCK),
        )

    def resize(self, slots: int, pairs: int) -> None:
        super().resize(slots, pairs)
        search, capacity = self._search, len(self.store.id)
        self._search = search._replace(
            reactive=enlarged(search.reactive, capacity, len(search.reactive)),
            seekers=enlarged(search.seekers, capacity, len(search.seekers)),
            close=self.close,
        )

    def run_kernel(self, last_step: int) -> int:
        outcome = advance(
            self.method.step,
            self.method.potential,
            self.network,
            self.method.box,
            self.store,
            self.grid,
            self.agenda,
            self._search,
            self.stream,
            last_step,
        )
        self.step = int(self._search.clock[0]["step"])
        return outcome
