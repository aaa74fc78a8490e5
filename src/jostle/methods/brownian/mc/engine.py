"""The state of a Monte Carlo run. `soft` uses it to relax starts."""

from typing import TYPE_CHECKING

import numpy as np

from jostle.engine.particles import ParticleEngine
from jostle.kernels.neighbours.grid import new_grid
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.box import Box
from jostle.methods.brownian.mc.sweep import Moves, sweep
from jostle.methods.brownian.soft.structure import Start, counts_of, whole_energy

if TYPE_CHECKING:
    from jostle.methods.brownian.soft import Soft

_RELAXING_SWEEPS, _TUNING_SWEEPS = 200, 60
_MOVES_PER_CALL = 300_000


class McEngine(ParticleEngine):
    box: Box

    def __init__(self, method: "Soft", start: Start, stream: Stream) -> None:
        self.method, self.stream, self.step = method, stream, 0
        self.box, self.store, self.molecules, self._random = start
        self._rules = method.structure.kinetics.tables(method.dt)
        self._grid = new_grid(len(self.store.id))
        reach = method.potentials.pairs["reach"].max(axis=1)[:-1]
        # Where nearly all moves pass, tuning would lengthen the steps without end.
        ceiling = np.where(reach > 0, reach, reach.max() or min(method.model.space.size) / 2)
        self._moves = Moves(
            movable=self._random,
            longest=ceiling / 10,
            ceiling=ceiling,
            accepted=np.zeros(len(ceiling), np.int64),
            tried=np.zeros(len(ceiling), np.int64),
            reach=float(reach.max()),
        )

    def _sweep(self, box: Box, sweeps: int, *, preparing: bool) -> None:
        tables = self.method.potentials, self.molecules, self._rules
        sweep(*tables, box, self.store, self._grid, self._moves, self.stream, sweeps, preparing)

    def _prepare(self, box: Box, sweeps: int) -> None:
        stride = 1 + _MOVES_PER_CALL // len(self.store.id)
        for done in range(0, sweeps, stride):
            self._sweep(box, min(stride, sweeps - done), preparing=True)

    def relax(self) -> None:
        """Move the particles that were put at random, within the regions that they start in."""
        if self.method.model.run.relax and self._random.any():
            box = self.method.starting_box
            # Nothing is absorbed before time 0, so those walls reflect.
            walls = box.regions.walls.copy()
            walls["absorbs"] = False
            regions = box.regions._replace(centres=self.box.regions.centres, walls=walls)
            self._prepare(box._replace(regions=regions), _RELAXING_SWEEPS)

    def tune(self) -> None:
        """Choose the steps for sampling, by sweeps that are then undone."""
        species, before = self.store.species[: len(self._random)], self.store.position.copy()
        mobile = [entry.diffusion != 0 for entry in self.method.model.particles.values()]
        self._moves = self._moves._replace(movable=np.array([*mobile, False])[species])
        self._prepare(self.box, _TUNING_SWEEPS)
        self.store.position[:] = before

    def advance(self, until: float) -> None:
        last_step = round(until / self.method.dt)
        sweeps = min(last_step - self.step, 1 + _MOVES_PER_CALL // len(self.store.id))
        self._sweep(self.box, sweeps, preparing=False)
        self.step += sweeps
        self.time = until if self.step == last_step else self.step * self.method.dt

    def set_clock(self, time: float) -> None:
        self.time, self.step = time, round(time / self.method.dt)

    def counts(self) -> Array:
        return counts_of(self.method, self.store)

    def energy(self) -> float:
        return whole_energy(self.method, self.box, self.store, self.molecules)
