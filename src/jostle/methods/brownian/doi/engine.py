"""The state of a `doi` run."""

from typing import Any

import numpy as np

from jostle.kernels.neighbours.grid import CELLS, new_grid
from jostle.kernels.neighbours.pairs import PAIR
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.team import MOST_THREADS, Team
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.store import Store, enlarged
from jostle.methods.brownian.doi.search import CLOCK, STRETCH, Search
from jostle.methods.brownian.doi.step import advance
from jostle.methods.brownian.doi.surroundings import CELLS_PER_PARTICLE, new_surroundings
from jostle.methods.brownian.method import VolumeEngine, VolumeMethod

_BY_SLOT, _BY_PAIR = ("seekers", "sought", "cells", "candidates"), ("marks", "markers")


class DoiEngine(VolumeEngine):
    cells_per_slot = CELLS_PER_PARTICLE

    def __init__(self, method: VolumeMethod, step: Array, store: Store, stream: Stream) -> None:
        super().__init__(method, method.network, store, stream)
        self._step = step
        count, nothing = len(method.cutoff), np.zeros(0, np.uint32)
        self._search = Search(
            seeks=np.zeros((count, count)),
            radius=np.zeros(count),
            is_sought=np.zeros(count, np.bool_),
            seekers=nothing,
            sought=nothing,
            cells=nothing,
            candidates=np.zeros(0, PAIR),
            marks=nothing,
            markers=nothing,
            fine=new_grid(0),
            stretches=np.zeros(MOST_THREADS, STRETCH),
            close=self.close,
            clock=np.zeros(1, CLOCK),
        )
        self._fit_search()
        filed = method.cutoff.max(axis=1) > 0
        self._surroundings = new_surroundings(self.network, method.box, filed, method.hard_crowders)
        # Products go into the grid even when nothing will look for them.
        self.grid.layout[CELLS] = 1

    @property
    def clock(self) -> Array:
        return self._search.clock

    def _fit_search(self) -> None:
        lengths = dict.fromkeys(_BY_SLOT, len(self.store.id)) | dict.fromkeys(
            _BY_PAIR, len(self.close)
        )
        lists = {name: getattr(self._search, name) for name in lengths}
        self._search = self._search._replace(
            close=self.close,
            **{name: enlarged(old, lengths[name], len(old)) for name, old in lists.items()},
        )

    def resize(self, slots: int, pairs: int) -> None:
        super().resize(slots, pairs)
        self._fit_search()

    def _arguments(self, last_step: int) -> tuple[Any, ...]:
        tables = self._step, self.method.potentials, self.network, self.method.box
        state = self.store, self.grid, self.queue, self._search, self._surroundings, self.stream
        return *tables, *state, last_step

    def _call(self, last_step: int, team: Team) -> int:
        return self.caller(advance, *self._arguments(last_step), team)

    def run_kernel(self, last_step: int) -> int:
        outcome = self.run_team(lambda team: self._call(last_step, team), last_step)
        self.step = int(self._search.clock[0]["step"])
        return outcome

    def energy(self) -> float:
        return 0.0
