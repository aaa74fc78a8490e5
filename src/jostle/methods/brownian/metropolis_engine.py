"""The state of a Monte Carlo run. `soft` uses it to relax starts."""

from typing import TYPE_CHECKING

import numpy as np

from jostle.engine.particles import ParticleEngine
from jostle.kernels.neighbours.grid import new_grid
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.status import FINISHED
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.box import Box, with_own_centres
from jostle.kernels.space.store import Store
from jostle.methods.brownian.metropolis import Moves, sweep
from jostle.methods.brownian.motion import CLOCK
from jostle.methods.brownian.population import Population, whole_energy

if TYPE_CHECKING:
    from jostle.methods.brownian.soft import Soft

_RELAXING_SWEEPS, _TUNING_SWEEPS = 200, 60


class McEngine(ParticleEngine):
    topology: Population | None
    cost = 16

    def __init__(
        self, method: "Soft", box: Box, store: Store, topology: Population | None, stream: Stream
    ) -> None:
        super().__init__(method, stream, CLOCK)
        self.box, self.store, self.topology = box, store, topology
        self.begin_log(method.network)
        reach = method.potentials.pairs["reach"].max(axis=1)[:-1]
        # Where nearly all moves pass, tuning would lengthen the steps without end.
        ceiling = np.where(reach > 0, reach, reach.max() or min(method.model.space.size) / 2)
        self._moves = Moves(
            method.potentials,
            store,
            new_grid(len(store.id)),
            stream,
            movable=np.zeros(0, bool),
            longest=ceiling / 10,
            ceiling=ceiling,
            accepted=np.zeros(len(ceiling), np.int64),
            tried=np.zeros(len(ceiling), np.int64),
            reach=float(reach.max()),
        )

    def _sweep(self, box: Box, sweeps: int, *, preparing: bool) -> None:
        structure = self.topology.structure if self.topology else None
        self.caller(sweep, self._moves, structure, box, sweeps, preparing)

    def _prepare(self, box: Box, movable: Array, sweeps: int) -> None:
        self._moves = self._moves._replace(movable=movable)
        for _ in range(sweeps):
            self._sweep(box, 1, preparing=True)

    def relax(self, random: Array) -> None:
        """Move the slots that were put at `random`, within the regions that they start in."""
        if self.method.model.run.relax and random.any():
            box = with_own_centres(self.method.starting_box, self.box)
            self._prepare(box, random, _RELAXING_SWEEPS)

    def tune(self) -> None:
        """Choose the steps for sampling, by sweeps that are then undone."""
        species = self.store.species[: self.store.tally[0]["slots"]]
        mobile = [entry.diffusion != 0 for entry in self.method.model.particles.values()]
        before = self.store.position.copy()
        self._prepare(self.box, np.array([*mobile, False])[species], _TUNING_SWEEPS)
        self.store.position[:] = before

    def run_kernel(self, last_step: int) -> int:
        self._sweep(self.box, last_step - self.step, preparing=False)
        self.clock["step"] = last_step
        return FINISHED

    def energy(self) -> float:
        return whole_energy(self)
