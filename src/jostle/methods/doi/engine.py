"""The state of a `doi` run."""

from typing import Any

import numpy as np

from jostle.kernels.random import Stream
from jostle.kernels.store import Store, enlarged
from jostle.kernels.vector import Array
from jostle.methods.doi.step import CELLS_PER_PARTICLE, CLOCK, Search, advance
from jostle.methods.volume.method import VolumeEngine, VolumeMethod


class DoiEngine(VolumeEngine):
    cells_per_slot = CELLS_PER_PARTICLE

    def __init__(self, method: VolumeMethod, step: Array, store: Store, stream: Stream) -> None:
        super().__init__(method, method.network, store, stream)
        self._step = step
        self._search = Search(
            seeks=np.zeros(method.cutoff.shape),
            radius=np.zeros(len(method.cutoff)),
            filed=(method.cutoff.max(axis=1) > 0) & (len(method.network.channels) > 0),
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

    def _arguments(self, last_step: int) -> tuple[Any, ...]:
        tables = self._step, self.method.potentials, self.network, self.method.box
        return *tables, self.store, self.grid, self.agenda, self._search, self.stream, last_step

    def _call(self, last_step: int) -> int:
        return advance(*self._arguments(last_step))

    def run_kernel(self, last_step: int) -> int:
        outcome = self._call(last_step)
        self.step = int(self._search.clock[0]["step"])
        return outcome

    def energy(self) -> float:
        return 0.0
