"""The engine that `doi` and `soft` both build on."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from jostle.engine.memory import sparse_zeros
from jostle.engine.particles import ParticleEngine
from jostle.errors import RunError
from jostle.kernels.chemistry.landings import land
from jostle.kernels.chemistry.reactions import Reactor, draw_first_times, new_queue
from jostle.kernels.neighbours.grid import enlarged_grid, new_grid
from jostle.kernels.neighbours.lookout import (
    TRACK_FIELDS,
    Lookout,
    enlarged_lookout,
    new_lookout,
    wake_around,
)
from jostle.kernels.neighbours.pairs import PAIR
from jostle.kernels.runtime.compiler import provide
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.status import BLEW_UP, FINISHED, GAVE_UP
from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.contacts import no_landings
from jostle.kernels.space.memory import start_memories, wander_smoothly
from jostle.kernels.space.mover import wander_among_regions
from jostle.kernels.space.shapes import NOWHERE
from jostle.kernels.space.store import Store, enlarged, enlarged_store, with_room
from jostle.methods.brownian.method import Tables, VolumeMethod
from jostle.methods.brownian.motion import CLOCK
from jostle.methods.brownian.skipping import OVERHEAD, PAIR_TABLE, SPECIES, may_skip
from jostle.methods.brownian.skipping.step import PATIENCE, UNENROLLED, Stepper, advance
from jostle.model.units import TIME

_EVENTS_PER_CALL = 200_000
_MOST_EVENTS_PER_STEP = 1_000_000
_TRACK = np.dtype(TRACK_FIELDS)
# Ordinary steps before skipping is first considered: at least so many, and so much work. The first
# let the overlaps of a start relax, and the second spares short runs the set-up.
_SETTLING_STEPS, _SETTLING_WORK = 32, 3e5
# After a trial that failed, they go on for this many times what it has lost.
_WAIT_PER_LOSS = 50
_FIRST_EPOCH = 16


class VolumeEngine(ParticleEngine):
    """It takes ordinary steps, which are a subclass's, or else skips them."""

    cells_per_slot = 2
    round_length = 1

    def __init__(self, method: VolumeMethod, tables: Tables, store: Store, stream: Stream) -> None:
        super().__init__(method, stream, CLOCK)
        self._tables, self.box, self.store, self._events_in_step = tables, tables.box, store, 0
        self.grid = new_grid(len(store.id), self.cells_per_slot)
        self.close, self.queue = np.zeros(len(store.id), PAIR), new_queue(tables.network)
        self.landings, self._lookout = no_landings(), self._idle_lookout()
        self._force = vectors(0)
        self._next_trial = self._wait = math.inf
        if may_skip(method) and tables.potentials is method.potentials:
            self._next_trial = self._wait = _SETTLING_STEPS + _SETTLING_WORK // (
                len(store.id) + OVERHEAD
            )
        self.begin_log(tables.network)
        regions = self.box.regions
        if (regions.contacts["channel"] != NOWHERE).any() or regions.homes["is_tracked"].any():
            self.landings = with_room(self.landings, contact=len(store.id), point=len(store.id))
            provide([land], self.reactor)
        draw_first_times(self.reactor)
        if tables.motion.is_smooth.any():
            start_memories(store, stream, tables.motion.is_smooth)

    @property
    def reactor(self) -> Reactor:
        network, potentials = self._tables.network, self._tables.potentials
        box = self.box
        if self.is_skipping:
            network, box = self.method.network, self.method.skipping.box
        state = box, self.store, self.grid, self.stream, self.landings, self._lookout
        return Reactor(network, self.queue, self.event, potentials, *state)

    def set_clock(self, time: float) -> None:
        super().set_clock(time)
        self.store.due[: self.room.used] += self.step
        self.queue.tally["next_creation"] += self.step
        self._next_trial += self.step

    def resize(self, slots: int, pairs: int) -> None:
        if slots > len(self.store.id):
            self.store = enlarged_store(self.store, slots)
            self.grid = enlarged_grid(self.grid, slots)
            if len(self.landings.contact):
                self.landings = with_room(self.landings, contact=slots, point=slots)
        if pairs > len(self.close):
            close, self.close = self.close, sparse_zeros(pairs, PAIR)
            self.close[: len(close)] = close
        self.pair_capacity = len(self.close)
        if self.is_skipping:
            self._enlarge_lookout()
        # Room for the worst case. Pages that are never touched cost no memory.
        pending = int(self.queue.tally[0]["pending"])
        worst = pending + len(self.close) + (len(self.event.slots) - 1) * len(self.store.id) + 2
        if worst > len(self.queue.heap):
            self.queue = self.queue._replace(heap=enlarged(self.queue.heap, worst, pending))

    def _idle_lookout(self) -> Lookout:
        return new_lookout(np.zeros(0, SPECIES), np.zeros((0, 0), PAIR_TABLE), _TRACK, self.clock)

    def _enlarge_lookout(self) -> None:
        earlier, (_, slots, pairs) = len(self._lookout.tracks), self.room
        self._lookout = enlarged_lookout(
            self._lookout, slots, pairs, self.method.skipping.sample_steps
        )
        self._lookout.tracks["known"][earlier:] = UNENROLLED
        if slots > earlier:
            self._force = vectors(slots)

    @property
    def is_skipping(self) -> bool:
        return len(self._lookout.wheel) > 0

    @abstractmethod
    def take_steps(self, last_step: int) -> int:
        """As `run_kernel`, with ordinary steps."""

    @abstractmethod
    def forget_lists(self) -> None:
        """Before ordinary steps go on, with other slots and positions."""

    def run_kernel(self, last_step: int) -> int:
        outcome = self._skip_steps(last_step) if self.is_skipping else self.take_steps(last_step)
        if outcome == BLEW_UP:
            method = self.method
            self.time, show = self.step * method.dt, method.model.units.show
            shorter = min(method.recommended_dt or method.dt, method.dt / 2)
            raise RunError(
                f"the run blew up: a force threw a particle of "
                f"{method.names[self.clock[0]['culprit'] % len(method.names)]} further than its "
                f"own reach in one step. Shorten run.dt to {show(shorter, TIME)}, "
                "or lower the stiffness"
            )
        return outcome

    def advance_steps(self, last_step: int) -> None:
        if self.is_skipping:
            self.make_room(self.run_kernel(last_step))  # which pauses by itself
        else:
            super().advance_steps(last_step)

    def next_stop(self) -> float:
        return (
            -(-self._next_trial // self.round_length) * self.round_length
            if self._next_trial < math.inf
            else math.inf
        )

    def at_stop(self) -> None:
        if self.step < VolumeEngine.next_stop(self):
            return
        self._next_trial = self.step + 16 * self._wait
        if self.method.skipping.is_promising(self.store.population):
            self.begin_skipping()

    def begin_skipping(self) -> None:
        skipping, population = self.method.skipping, self.store.population
        self._next_trial, clock = math.inf, self.clock[0]
        self._lookout = new_lookout(skipping.species, skipping.pair_table, _TRACK, self.clock)
        self._enlarge_lookout()
        self._lookout.tracks["known"][: self.room.used] = clock["epoch_end"] = self.step
        clock["epoch_length"] = min(_FIRST_EPOCH, len(self._lookout.wheel))
        clock["credit"] = PATIENCE / 3 * skipping.ordinary_work(population)
        self.grid = new_grid(self.room.slots)

    def _skip_steps(self, last_step: int) -> int:
        skipping, state = self.method.skipping, (self.box, self.store, self.grid, self.stream)
        provide([wake_around], self._lookout, *state)
        if skipping.walls:
            provide(
                [wander_among_regions, *[wander_smoothly] * bool(self.method.is_smooth.any())],
                *state,
            )
        schedule = skipping.sample_steps, skipping.last_step, self.round_length
        stepper = Stepper(self._tables.motion, self._force, skipping.costs, OVERHEAD, *schedule)
        outcome = self.run_steps(advance, (stepper, skipping.walls), last_step)
        if outcome != GAVE_UP:
            return outcome
        loss = PATIENCE - min(self.clock[0]["credit"], 0) / skipping.ordinary_work(
            self.store.population
        )
        self._next_trial = self.step + max(self._wait, round(_WAIT_PER_LOSS * loss))
        self._lookout, self._force = self._idle_lookout(), vectors(0)
        self.grid = new_grid(self.room.slots, self.cells_per_slot)
        self.queue.tally["earliest_due"] = 0
        self.forget_lists()
        return FINISHED

    def lags(self) -> Array | None:
        if not self.is_skipping:
            return None
        method, known = self.method, self._lookout.tracks["known"]
        slowdown = method.slowed_diffusion() / np.where(method.diffusion > 0, method.diffusion, 1)
        return (
            np.maximum(self.step - known, 0)
            * np.append(slowdown, 0)[self.store.species]
            * method.dt
        )

    def team_size(self, last_step: int) -> int:
        return 1 if self.is_skipping else super().team_size(last_step)

    def run_steps(self, kernel: Any, arguments: tuple[Any, ...], last_step: int) -> int:
        """Also stops a step that would never end."""
        started, reactor, tally = self.step, self.reactor, self.queue.tally
        tally["allowance"] = _EVENTS_PER_CALL
        outcome = self.run_team(
            lambda team: self.caller(kernel, reactor, *arguments, last_step, team), last_step
        )
        spent = _EVENTS_PER_CALL - int(tally[0]["allowance"])
        self._events_in_step = self._events_in_step + spent if self.step == started else 0
        if self._events_in_step > _MOST_EVENTS_PER_STEP + 100 * self.store.population.sum():
            fastest = max(self.method.reactions, key=lambda plan: plan.microscopic_rate or 0.0)
            raise RunError(
                f"one step has had {self._events_in_step:,} reaction events and is not over. "
                f"Check the rate of '{fastest.label}', or shorten run.dt"
            )
        return outcome
