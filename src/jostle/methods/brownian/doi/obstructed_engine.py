"""The state of a `doi` run among explicit crowders."""

import numpy as np

from jostle.kernels.neighbours.cells import new_cells
from jostle.kernels.neighbours.sphere_lists import new_neighbours
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.team import Team
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.store import Store
from jostle.methods.brownian.doi.engine import DoiEngine
from jostle.methods.brownian.doi.obstructed import SEEN, Obstacles, advance
from jostle.methods.brownian.method import VolumeMethod


class ObstructedEngine(DoiEngine):
    is_serial = True  # each move depends on the one before

    def __init__(self, method: VolumeMethod, step: Array, store: Store, stream: Stream) -> None:
        super().__init__(method, step, store, stream)
        self._obstacles = self._new_obstacles()

    def _new_obstacles(self) -> Obstacles:
        capacity, contact = len(self.store.id), self.method.potentials.pairs["contact"].copy()
        return Obstacles(
            lists=new_neighbours(contact, self._step[:, 0].copy(), capacity),
            cells=new_cells(contact.diagonal()[:-1] / 2, capacity),
            is_listed=np.zeros(capacity, np.bool_),
            seen=np.full(1, -1, SEEN),
        )

    def resize(self, slots: int, pairs: int) -> None:
        super().resize(slots, pairs)
        self._obstacles = self._new_obstacles()

    def _call(self, last_step: int, team: Team) -> int:
        return self.caller(advance, *self._arguments(last_step), team, self._obstacles)
