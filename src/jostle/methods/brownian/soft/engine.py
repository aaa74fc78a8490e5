"""The state of a `soft` run."""

import numpy as np

from jostle.kernels.neighbours.pairs import MOST_SLABS, enlarged_pair_list, new_pair_list
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import vectors
from jostle.kernels.space.shapes import NOWHERE
from jostle.kernels.space.store import NO_SITE, Store
from jostle.methods.brownian.engine import VolumeEngine
from jostle.methods.brownian.method import Tables, VolumeMethod
from jostle.methods.brownian.population import Population, whole_energy
from jostle.methods.brownian.soft.step import Stepper, advance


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
        # Two that are fixed matter to each other only if they react.
        is_fixed = tables.motion.step[:, 0] == 0
        if not (len(regions.shapes) and regions.shapes["step"].any()):
            cutoff[np.outer(is_fixed, is_fixed) & (tables.network.groups["distance"] == 0)] = 0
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
        if pairs > len(self.close) and self._pairs.tally[0]["built_slots"] < 0:
            # They are about to be made anew, and a copy would touch pages that may never be used.
            lists = {
                name: getattr(self._pairs, name)[:0].copy() for name in ("listed", "listed_limit")
            }
            self.close, self._pairs = self.close[:0].copy(), self._pairs._replace(**lists)
        super().resize(slots, pairs)
        self._pairs = enlarged_pair_list(self._pairs, *self.room[1:])

    def take_steps(self, last_step: int) -> int:
        stepper = Stepper(self._tables.motion, self._pairs, self.close, self._collected, self.clock)
        structure = self.topology.structure if self.topology else None
        return self.run_steps(advance, (stepper, structure, self._pulls), last_step)

    def forget_lists(self) -> None:
        self._pairs.tally["built_slots"] = -1

    def next_stop(self) -> float:
        return self.topology.next_turnover if self.topology else super().next_stop()

    def at_stop(self) -> None:
        super().at_stop()
        if self.topology and self.topology.next_turnover <= self.step:
            decayed, created = self.topology.turn_over(self.step)
            if (
                needed := self.room.used + self.topology.layout.sizes[created].sum()
            ) > self.room.slots:
                self.grow(int(needed) * 3 // 2, 0)
            if decayed.any() or len(created):
                self.topology.exchange(self.store, self.box, decayed, created)
                self.forget_lists()
            self.topology.schedule(self.step)

    def set_clock(self, time: float) -> None:
        super().set_clock(time)
        if self.topology:
            self.topology.delay(self.step)

    def energy(self) -> float:
        return whole_energy(self)
