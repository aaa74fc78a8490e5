"""One replicate of `greens`."""

from typing import TYPE_CHECKING

import numpy as np

from jostle.engine.particles import ParticleEngine
from jostle.kernels.chemistry.reactions import LOG_PRODUCTS, LOG_TIME, new_outcomes
from jostle.kernels.neighbours.grid import enlarged_grid, new_grid
from jostle.kernels.neighbours.pairs import PAIR
from jostle.kernels.runtime import status
from jostle.kernels.runtime.random import Stream, new_stream
from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.store import Store, enlarged, enlarged_store
from jostle.methods.contact.greens.epochs import CELLS_PER_PARTICLE
from jostle.methods.contact.greens.event_times import in_order_of_time
from jostle.methods.contact.greens.state import CLOCK, FRAME_COLUMNS, LOG_GAP, TRACK, WATCHED, Work
from jostle.methods.contact.greens.step import advance
from jostle.setup.potential_tables import energy_of

if TYPE_CHECKING:
    from jostle.methods.contact.greens import Greens

BYTES_PER_PAIR = WATCHED.itemsize + PAIR.itemsize
_LONGEST_EPOCH = 2**16
_LOG_ROWS = 256


class GreensEngine(ParticleEngine):
    def __init__(self, method: "Greens", store: Store, stream: Stream) -> None:
        self.method, self.store, self.stream = method, store, stream
        capacity = len(store.id)
        self._products = products = method.rules.product_species.shape[1]
        pairs = (products + 2) * capacity
        self.grid = new_grid(capacity, CELLS_PER_PARTICLE)
        self.work = Work(
            tracks=np.zeros(capacity, TRACK),
            end=vectors(capacity + products),
            movers=np.zeros(capacity, np.uint32),
            watched=np.zeros(pairs, WATCHED),
            close=np.zeros(pairs, PAIR),
            wheel=np.zeros((min(method.rules.sample_steps, _LONGEST_EPOCH), 2), np.int32),
            log=np.zeros((_LOG_ROWS if method.event_log else 0, LOG_PRODUCTS + products - LOG_GAP)),
            clock=np.zeros(1, CLOCK),
            outcomes=new_outcomes(method.rules.channels),
        )
        # A stream of its own, so that recording events does not change what happens.
        self._timing = new_stream(int(stream.words[0])) if method.event_log else stream

    def advance(self, until: float) -> None:
        self.sample_counts(np.array([until]))

    def run_kernel(self, steps: Array, counts: Array, frames: Array) -> int:
        rules, box = self.method.rules, self.method.box
        return advance(
            rules, box, self.store, self.grid, self.work, self.stream, steps, counts, frames
        )

    def sample_counts(self, times: Array) -> Array:
        method, counts = self.method, np.empty((len(times), len(self.store.population)))
        outcome = self.run_kernel(times / method.dt, counts, np.empty((0, FRAME_COLUMNS)))
        self.is_mid_step = outcome != status.FINISHED
        if outcome == status.FINISHED:
            self.time = float(times[-1])
            return counts
        clock = self.work.clock[0]
        reached = times[: clock["sampled"]]
        self.time = float(max(self.time, clock["step"] * method.dt, *reached[-1:]))
        if outcome != status.PAUSED:
            self._grow(outcome)
        return counts[: len(reached)]

    def _grow(self, outcome: int) -> None:
        work, capacity = self.work, len(self.store.id)
        if outcome == status.NEEDS_PAIRS:
            used = len(work.watched)
            self.method.require_growth(self.store.population, capacity, 2 * used * BYTES_PER_PAIR)
            self.work = work._replace(
                watched=enlarged(work.watched, 2 * used, used),
                close=enlarged(work.close, 2 * used, used),
            )
        elif 0 < len(work.log) == work.clock[0]["logged"]:
            self.method.require_growth(self.store.population, capacity, 8 * work.log.nbytes)
            self.work = work._replace(log=np.concatenate([work.log, work.log]))
        else:
            larger = capacity * 3 // 2 + self._products
            self.method.require_growth(self.store.population, larger)
            self.store = enlarged_store(self.store, larger)
            self.grid = enlarged_grid(self.grid, larger)
            self.work = work._replace(
                tracks=enlarged(work.tracks, larger, capacity),
                end=enlarged(work.end, larger + self._products, capacity),
                movers=enlarged(work.movers, larger, capacity),
            )

    def set_clock(self, time: float) -> None:
        self.advance(0.0)  # which draws the waiting times
        self.time, step = time, round(time / self.method.dt)
        self.store.due[:] += step
        for field in ("known", "ready", "dissociates_in"):
            self.work.tracks[field] += step
        for field in ("step", "epoch_end", "next_creation"):
            self.work.clock[field] += step

    def lags(self) -> Array:
        return (self.work.clock[0]["step"] - self.work.tracks["known"]) * self.method.dt

    def energy(self) -> float:
        return energy_of(self.method.rules.potentials, self.method.box, self.store)

    def outcomes(self) -> Array:
        return self.work.outcomes.copy()

    def take_events(self) -> tuple[Array, Array] | None:
        """Those of the steps that are complete, in order of time."""
        if self.method.event_log is None:
            return None
        clock, log = self.work.clock[0], self.work.log
        logged = int(clock["logged"])
        done = np.count_nonzero(log[:logged, LOG_TIME] < clock["step"])
        if done == 0:
            return None
        rows = log[:done].copy()
        log[: logged - done], clock["logged"] = log[done:logged], logged - done
        rows = in_order_of_time(rows, self._timing)
        return rows[:, LOG_TIME] * self.method.dt, self.method.event_log.rows(rows)
