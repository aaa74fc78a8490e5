"""One replicate of `greens`."""

from typing import TYPE_CHECKING

import numpy as np

from jostle.engine.particles import ParticleEngine
from jostle.kernels.chemistry.commit import LOG_TIME
from jostle.kernels.neighbours.grid import enlarged_grid, new_grid
from jostle.kernels.neighbours.lookout import CELLS_PER_PARTICLE, enlarged_lookout, new_lookout
from jostle.kernels.runtime.random import Stream, new_stream
from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.store import Store, enlarged, enlarged_store
from jostle.methods.contact.greens.event_times import in_order_of_time
from jostle.methods.contact.greens.state import (
    CLOCK,
    FRAME_COLUMNS,
    LOG_GAP,
    TRACK,
    System,
)
from jostle.methods.contact.greens.step import advance
from jostle.setup.potential_tables import energy_of

if TYPE_CHECKING:
    from jostle.methods.contact.greens import Greens

_NO_FRAMES = np.empty((0, FRAME_COLUMNS))


class GreensEngine(ParticleEngine):
    def __init__(self, method: "Greens", store: Store, stream: Stream) -> None:
        super().__init__(method, stream, CLOCK)
        self.box, self.store, capacity = method.box, store, len(store.id)
        self.begin_log(method.rules.network, -LOG_GAP)
        self.pair_capacity = pairs = len(self.event.slots) * capacity
        self.grid = new_grid(capacity, CELLS_PER_PARTICLE)
        rules, self.end = method.rules, vectors(capacity)
        self.lookout = new_lookout(rules.species, rules.pair_table, TRACK, self.clock)
        self.lookout = enlarged_lookout(self.lookout, capacity, pairs, rules.sample_steps)
        # A stream of its own, so that recording events does not change what happens.
        self._timing = new_stream(int(stream.words[0])) if method.event_log else stream

    def resize(self, slots: int, pairs: int) -> None:
        if slots > len(self.store.id):
            self.store, self.grid = (
                enlarged_store(self.store, slots),
                enlarged_grid(self.grid, slots),
            )
            self.end = enlarged(self.end, slots)
        self.pair_capacity = max(pairs, self.pair_capacity)
        self.lookout = enlarged_lookout(self.lookout, slots, pairs, self.method.rules.sample_steps)
        # Events are put in order of time, so the log holds a whole step.
        if 0 < len(log := self.event.log) == self.event.logged[0]:
            self.event = self.event._replace(log=np.concatenate([log, log]))

    def sample(self, steps: Array, counts: Array, frames: Array = _NO_FRAMES) -> int:
        state = self.box, self.store, self.grid, self.lookout, self.end, self.stream, self.event
        return self.caller(advance, System(self.method.rules, *state), steps, counts, frames)

    def run_kernel(self, last_step: int) -> int:
        return self.sample(np.array([last_step], float), np.empty((1, len(self.store.population))))

    def sample_counts(self, times: Array) -> Array:
        dt, counts = self.method.dt, np.empty((len(times), len(self.store.population)))
        self.make_room(self.sample(times / dt, counts))
        reached = times[: self.clock[0]["sampled"]]
        self.time = float(
            max(self.time, self.step * dt, *reached[-1:]) if self.is_mid_step else times[-1]
        )
        return counts[: len(reached)]

    def set_clock(self, time: float) -> None:
        self.advance(0.0)  # which draws the waiting times
        super().set_clock(time)
        self.store.due[:] += self.step
        for field in ("known", "ready", "dissociates_in"):
            self.lookout.tracks[field] += self.step
        for field in ("epoch_end", "next_creation"):
            self.clock[field] += self.step

    def lags(self) -> Array:
        return (self.step - self.lookout.tracks["known"]) * self.method.dt

    def energy(self) -> float:
        return energy_of(self.method.rules.potentials, self.box, self.store)

    def take_log(self) -> Array:
        """Of the steps that are complete, in order of time."""
        log = super().take_log()
        done = np.count_nonzero(log[:, LOG_TIME] < self.step)
        rows = log[:done].copy()
        log[: len(log) - done], self.event.logged[0] = log[done:], len(log) - done
        return in_order_of_time(rows, self._timing) if done else rows
