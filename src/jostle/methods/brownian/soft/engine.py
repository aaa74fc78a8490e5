"""The state of a `soft` run."""

from typing import Any

import numpy as np

from jostle.errors import RunError
from jostle.kernels.chemistry.reactions import Network
from jostle.kernels.forces.potentials import Potentials
from jostle.kernels.neighbours.pairs import enlarged_pair_list, new_pair_list
from jostle.kernels.runtime import status
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.team import Team
from jostle.kernels.runtime.vector import Array, on_each_axis, vectors
from jostle.kernels.space.box import Box
from jostle.kernels.space.store import Store
from jostle.methods.brownian.method import VolumeEngine, VolumeMethod
from jostle.methods.brownian.soft.step import CLOCK, Motion, Scratch, advance
from jostle.model.units import TIME


def new_motion(potentials: Potentials, step_lengths: Array, dimension: int) -> Motion:
    step = on_each_axis(step_lengths, dimension)
    reach = potentials.pairs["reach"].max(axis=1)
    return Motion(potentials, step, step_lengths**2 / 2, reach**2, shortens_drift=False)


class SoftEngine(VolumeEngine):
    def __init__(
        self,
        method: VolumeMethod,
        motion: Motion,
        network: Network,
        box: Box,
        store: Store,
        stream: Stream,
    ) -> None:
        super().__init__(method, network, store, stream)
        self._motion, self.box = motion, box
        capacity = len(store.id)
        cutoff = np.maximum(motion.potentials.pairs["reach"], network.groups["distance"])
        self._pairs = new_pair_list(cutoff, motion.step[:, 0].copy(), capacity)
        self._scratch = Scratch(self.close, vectors(0), np.zeros(1, np.int64), np.zeros(1, CLOCK))
        self.resize(capacity, len(self._pairs.listed))

    @property
    def clock(self) -> Array:
        return self._scratch.clock

    def resize(self, slots: int, pairs: int) -> None:
        super().resize(slots, pairs)
        self._pairs = enlarged_pair_list(self._pairs, slots, pairs)
        # Forces are zero between steps, which is when the list sorts.
        self._scratch = self._scratch._replace(close=self.close, force=self._pairs.spare.position)

    def _arguments(self, last_step: int) -> tuple[Any, ...]:
        state = self.store, self.grid, self._pairs, self.queue, self._scratch, self.stream
        return self._motion, self.network, self.box, *state, last_step

    def _call(self, last_step: int, team: Team) -> int:
        return self.caller(advance, *self._arguments(last_step), team)

    def run_kernel(self, last_step: int) -> int:
        outcome = self.run_team(lambda team: self._call(last_step, team), last_step)
        clock, method = self._scratch.clock[0], self.method
        self.step = int(clock["step"])
        if outcome == status.BLEW_UP:
            self.time = self.step * method.dt
            shorter = min(method.recommended_dt or method.dt, method.dt / 2)
            raise RunError(
                f"the run blew up: a force threw a particle of "
                f"{method.names[clock['culprit'] % len(method.names)]} further than its own reach "
                f"in one step. Shorten run.dt to {method.model.units.show(shorter, TIME)}, or "
                "lower the stiffness"
            )
        return outcome
