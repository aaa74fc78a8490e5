"""The loop around every step kernel: it calls the kernel, and gives it more room when it asks."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jostle.engine import memory
from jostle.engine.base import Engine, Method
from jostle.engine.topology import Topology
from jostle.errors import RunError
from jostle.kernels.runtime.caller import Caller
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.status import FINISHED, NEEDS_PAIRS, NEEDS_ROOM
from jostle.kernels.runtime.team import Team, run_together, team_size
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.store import MOST_SLOTS

# Particle steps in one call, after which Python gets to notice Ctrl-C.
_WORK_PER_CALL = 5_000_000
BYTES_PER_PAIR = 60


class Room(NamedTuple):
    used: int
    slots: int
    pairs: int = 0


class SteppedEngine(Engine):
    """`clock` is the kernel's own record, with the number of the `step` that comes next."""

    cost = 1  # of a particle's step, over the usual one
    is_serial = False
    topology: Topology | None = None

    def __init__(self, method: Method, stream: Stream, clock: np.dtype) -> None:
        self.method: Any = method
        self.stream, self.clock, self.caller = stream, np.zeros(1, clock), Caller()

    @property
    @abstractmethod
    def room(self) -> Room:
        """What the buffers hold, and can hold."""

    @abstractmethod
    def run_kernel(self, last_step: int) -> int:
        """Step towards `last_step`, and return the kernel's status."""

    def resize(self, slots: int, pairs: int) -> None:
        """Have the buffers hold at least so many slots and pairs."""
        raise NotImplementedError

    def next_stop(self) -> float:
        """The step at which `at_stop` has work to do."""
        return math.inf

    def at_stop(self) -> None:
        """Called between two steps, whenever the kernel has handed back."""

    def numbers(self) -> Array:
        """By the method's names."""
        return self.counts()

    @property
    def step(self) -> int:
        return int(self.clock[0]["step"])

    def set_clock(self, time: float) -> None:
        self.time, self.clock["step"] = time, round(time / self.method.dt)

    def advance(self, until: float) -> None:
        last_step = round(until / self.method.dt)
        self.advance_steps(last_step)
        self.time = until if self.step == last_step else self.step * self.method.dt
        if not self.is_mid_step:
            if self.topology:
                self.topology.drain_log()
            self.at_stop()

    def take_logs(self) -> Iterable[tuple[str, Any, Array]]:
        return self.topology.take_bond_events(self.method.dt) if self.topology else ()

    def advance_steps(self, last_step: int) -> None:
        stride = 1 + _WORK_PER_CALL // (self.cost * self.room.slots)
        stop = math.ceil(min(last_step, self.step + stride, self.next_stop()))
        self.make_room(self.run_kernel(stop))

    def make_room(self, outcome: int) -> None:
        self.is_mid_step, (used, slots, pairs) = outcome != FINISHED, self.room
        if outcome == NEEDS_ROOM:
            # It may be the queue or the log that is full, which `resize` sees to.
            self.grow(slots + (slots // 2 + 16) * (1.13 * used + 16 > slots), pairs)
        elif outcome == NEEDS_PAIRS:
            self.grow(slots, pairs * 3 // 2)

    def grow(self, slots: int, pairs: int) -> None:
        problem = memory.shortfall(slots * self.method.bytes_per_particle + pairs * BYTES_PER_PAIR)
        if problem or slots > MOST_SLOTS:
            numbers = self.numbers()
            commonest = self.method.names[int(np.argmax(numbers))]
            raise RunError(
                f"the system has grown to {numbers.sum():,} particles, mostly {commonest}, and "
                f"going on needs {problem or 'more slots than a run has'}. Check the reactions "
                f"that make {commonest}, or shorten run.duration"
            )
        self.resize(slots, pairs)

    def team_size(self, last_step: int) -> int:
        threads = 1 if self.is_serial else self.method.threads
        return team_size(threads, self.room.used, last_step - self.step)

    def run_team(self, work: Callable[[Team], int], last_step: int) -> int:
        return run_together(work, self.team_size(last_step), self.room.slots)
