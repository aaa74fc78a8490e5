"""The state of a `soft` run."""

import math

import numpy as np

from jostle.errors import RunError
from jostle.kernels.neighbours.pairs import MOST_SLABS, enlarged_pair_list, new_pair_list
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.status import BLEW_UP
from jostle.kernels.runtime.vector import vectors
from jostle.kernels.space.shapes import NOWHERE
from jostle.kernels.space.store import NO_SITE, Store
from jostle.methods.brownian.method import Tables, VolumeEngine, VolumeMethod
from jostle.methods.brownian.population import Population, whole_energy
from jostle.methods.brownian.soft.step import Stepper, advance
from jostle.model.units import TIME


class SoftEngine(VolumeEngine):
    topology: Population | None

    def __init__(
        self,
        method: VolumeMethod,
        tables: Tables,
        store: Store,
        stream: Stream,
        topology: Population | None = None,
    ) -> None:
        super().__init__(method, tables, store, stream)
        self.topology, regions, self._collected = topology, self.box.regions, np.zeros(1, np.int64)
        cutoff = np.maximum(tables.potentials.pairs["reach"], tables.network.groups["distance"])
        lengths, self._pulls = tables.motion.step[:, 0].copy(), None
        if topology:
            topology.schedule(0)
            # A site must keep its place in the grid, even if it repels nothing.
            sites = np.flatnonzero(self.method.assembly.owner != NO_SITE)
            cutoff[sites, sites] = np.maximum(cutoff[sites, sites], method.radii[sites])
        if len(regions.shapes):
            self._pulls = vectors((1 + MOST_SLABS) * len(regions.shapes))
            hosts = regions.hosts[: len(lengths)]
            lengths += regions.shapes["step"][hosts] * (hosts != NOWHERE)
        self._pairs = new_pair_list(cutoff, lengths, len(store.id))
        self.resize(0, len(self._pairs.listed))

    def resize(self, slots: int, pairs: int) -> None:
        super().resize(slots, pairs)
        self._pairs = enlarged_pair_list(self._pairs, *self.room[1:])

    def run_kernel(self, last_step: int) -> int:
        stepper = Stepper(self._tables.motion, self._pairs, self.close, self._collected, self.clock)
        structure, method = self.topology.structure if self.topology else None, self.method
        outcome = self.run_steps(advance, (stepper, structure, self._pulls), last_step)
        if outcome == BLEW_UP:
            self.time = self.step * method.dt
            shorter = min(method.recommended_dt or method.dt, method.dt / 2)
            show = method.model.units.show
            raise RunError(
                f"the run blew up: a force threw a particle of "
                f"{method.names[self.clock[0]['culprit'] % len(method.names)]} further than its "
                f"own reach in one step. Shorten run.dt to {show(shorter, TIME)}, "
                "or lower the stiffness"
            )
        return outcome

    def next_stop(self) -> float:
        return self.topology.next_turnover if self.topology else math.inf

    def at_stop(self) -> None:
        if self.topology and self.topology.next_turnover <= self.step:
            decayed, created = self.topology.turn_over(self.step)
            if (
                needed := self.room.used + self.topology.layout.sizes[created].sum()
            ) > self.room.slots:
                self.grow(int(needed) * 3 // 2, 0)
            if decayed.any() or len(created):
                self.topology.exchange(self.store, self.box, decayed, created)
                self._pairs.tally["built_slots"] = -1
            self.topology.schedule(self.step)

    def set_clock(self, time: float) -> None:
        super().set_clock(time)
        if self.topology:
            self.topology.delay(self.step)

    def energy(self) -> float:
        return whole_energy(self)
