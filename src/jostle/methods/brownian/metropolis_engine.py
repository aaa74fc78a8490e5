"""The state of a Monte Carlo run. `soft` uses it to relax starts."""

from typing import TYPE_CHECKING

import numpy as np

from jostle.engine.particles import ParticleEngine
from jostle.kernels.neighbours.grid import new_grid
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.status import FINISHED
from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.box import Box, with_own_centres
from jostle.kernels.space.store import NO_SITE, Store
from jostle.methods.brownian.metropolis import Moves, sweep
from jostle.methods.brownian.motion import CLOCK
from jostle.methods.brownian.population import Population, whole_energy
from jostle.methods.brownian.rigid_moves import Groups
from jostle.model.regions import periods_of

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
            binding_reach=float(method.site_reach.max() or np.inf) if topology else np.inf,
            groups=self._groups(),
            group_trials=2 * len(topology.molecules) if topology else 0,
        )

    def _groups(self) -> Groups:
        space, topology = self.method.model.space, self.topology
        bounds, radius = np.zeros((0, 2), np.int64), 1.0
        if topology:
            starts = topology.starts[topology.owners]
            bounds = np.column_stack([starts, starts + topology.sizes[topology.owners]])
            radius = float(self.method.radii[self.method.assembly.owner[:-1] != NO_SITE].min())
        scratch = (
            np.zeros(len(bounds), np.int64),
            np.zeros(len(bounds), np.bool_),
            vectors(len(bounds)),
        )
        steps = radius / 10, float(max(*space.size, radius))
        return Groups(bounds, *scratch, *steps, float(periods_of(space).min()) / 4)

    def _sweep(self, box: Box, last: int, *, preparing: bool) -> int:
        structure = self.topology.structure if self.topology else None
        return int(self.caller(sweep, self._moves, structure, box, self.step, last, preparing))

    def _prepare(self, box: Box, movable: Array, sweeps: int) -> None:
        self._moves = self._moves._replace(movable=movable)
        for _ in range(sweeps):
            self._sweep(box, self.step + 1, preparing=True)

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
        self.clock["step"] = self._sweep(self.box, last_step, preparing=False)
        return FINISHED

    def energy(self) -> float:
        return whole_energy(self)
