"""What a worker does, wherever it is: run some replicates, and report. It touches no file."""

import copy
import math
import pickle
import secrets
import time
import traceback
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from jostle.engine.base import Method, Observer
from jostle.engine.snapshots import remind, take_snapshot
from jostle.errors import InputError, JostleError, RunError
from jostle.kernels.runtime.random import new_stream
from jostle.kernels.runtime.vector import Array
from jostle.methods import prepare
from jostle.methods.experiment.agenda import Agenda
from jostle.methods.experiment.course import Course
from jostle.running.checkpoints import Checkpoint
from jostle.running.sampling import Sampler, Samples
from jostle.running.state import capture, restore
from jostle.running.takeover import take_over
from jostle.schema.table import Blocks

_PROGRESS_SECONDS = 0.05
_SHORT_CUT_REPLICATES = 512
# A finished replicate keeps its state, for a longer run, unless it is quickly run again.
_QUICK_SECONDS, _QUICK_BYTES_PER_SECOND = 1.0, 1e7


class Job:
    """A model to run. Another process gets the model alone, and prepares it once."""

    _known: ClassVar["weakref.WeakValueDictionary[str, Job]"] = weakref.WeakValueDictionary()
    _received: ClassVar["deque[Job]"] = deque(maxlen=8)

    def __init__(self, method: Method, threads: int, checkpoint_seconds: float | None) -> None:
        self.method, self.observers, method.threads = method, method.observers(), threads
        self.threads, self.checkpoint_seconds = threads, checkpoint_seconds
        self._token = secrets.token_hex(8)
        self._known[self._token] = self

    @cached_property
    def _packed_model(self) -> bytes:
        return pickle.dumps(self.method.model)

    @cached_property
    def method(self) -> Method:
        method = prepare(pickle.loads(self._packed_model))
        method.threads = self.threads
        return method

    @cached_property
    def observers(self) -> list[Observer]:
        return self.method.observers()

    def __reduce__(self) -> tuple[Any, ...]:
        names = "_token", "_packed_model", "threads", "checkpoint_seconds"
        return Job._receive, ({name: getattr(self, name) for name in names},)

    @staticmethod
    def _receive(fields: dict[str, Any]) -> "Job":
        if (job := Job._known.get(fields["_token"])) is None:
            job = Job._known[fields["_token"]] = object.__new__(Job)
            vars(job).update(fields)
            Job._received.append(job)
        return job


class Task(NamedTuple):
    job: Job
    replicates: range
    checkpoint: Checkpoint | None  # of the first
    patience: float  # seconds after which those that are not begun are handed back

    def perform(self, should_stop: Callable[[], bool]) -> Iterator["Report"]:
        """Replicates are reported in order, up to the first that fails.

        When told to stop, the one under way gets a checkpoint.
        """
        return _TaskRun(self, should_stop).reports()


class Progress(NamedTuple):
    replicates: float  # the work done, from the start of the first that is not yet reported


class Part(NamedTuple):
    """Whole replicates, as part 0 of a series; or else some samples of a single one."""

    series: int
    number: int
    tables: dict[str, Blocks]
    finished: int  # how many replicates it completes
    outcomes: Array | int = 0  # the sum of `Engine.outcomes` over those


class Failure(NamedTuple):
    replicate: int
    message: str
    is_bad_input: bool = False


class HandedBack(NamedTuple):
    replicates: range


Report = Progress | Part | Checkpoint | Failure | HandedBack


class _TaskRun:
    def __init__(self, task: Task, should_stop: Callable[[], bool]) -> None:
        self._job, self._left, self._checkpoint, patience = task
        self._method, self._should_stop = task.job.method, should_stop
        self._seed: int = self._method.model.run.seed or 0
        self._observers = [*map(copy.copy, task.job.observers)]
        self._batches = self._method.initial_batches()
        self._interval = task.job.checkpoint_seconds or math.inf
        # The finished replicates that are not yet reported, which end where `_left` begins.
        self._whole, self._unreported = Samples(), self._left.start
        self._outcomes: Array | int = 0
        # The samples of the one under way, and how many parts it has had.
        self._own, self._parts = Samples(), 0
        self._saved = self._shown = time.monotonic()
        self._hand_back_at = self._saved + patience

    def reports(self) -> Iterator[Report]:
        if self._checkpoint is None and not self._method.plan:
            yield from self._take_short_cut()
        failure = None
        try:
            while self._left and not self._should_stop():
                yield from self._sample_through()
                yield from self._between_replicates()
        except Exception as error:
            replicate = self._left.start
            failure = Failure(
                replicate, _explained(error, replicate), isinstance(error, InputError)
            )
        yield from self._report_own()
        if failure:
            yield failure

    def _take_short_cut(self) -> Iterator[Report]:
        while self._left and not self._should_stop():
            some = self._left[:_SHORT_CUT_REPLICATES]
            for tables, outcomes in self._method.run_many(self._seed, some):
                self._whole.begin_with(tables)
                self._outcomes += outcomes
                self._left = range(int(tables["counts"].replicate[-1]) + 1, self._left.stop)
                yield from self._between_replicates()
                if not self._left or self._should_stop():
                    return
            if self._left.start < some.stop:
                return

    def _between_replicates(self) -> Iterator[Report]:
        now = time.monotonic()
        if self._whole.is_due or now > self._saved + self._interval:
            yield from self._report_whole()
            self._saved = time.monotonic()
        if now > self._shown + _PROGRESS_SECONDS:
            yield from self._report_progress(0.0)

    def _report_whole(self) -> Iterator[Report]:
        if finished := self._left.start - self._unreported:
            yield Part(self._unreported, 0, self._whole.take(), finished, self._outcomes)
            self._unreported, self._outcomes = self._left.start, 0

    def _report_progress(self, share: float) -> Iterator[Report]:
        yield Progress(self._left.start - self._unreported + share)
        self._shown, begun = time.monotonic(), int(share > 0)
        if self._shown > self._hand_back_at and (rest := self._left[begun:]):
            self._left = self._left[:begun]
            yield HandedBack(rest)

    def _start(self) -> Sampler:
        method, replicate = self._method, self._left.start
        checkpoint, self._checkpoint = self._checkpoint, None
        course = None
        if method.plan:
            agenda = Agenda(**copy.deepcopy(checkpoint.agenda or {}) if checkpoint else {})
            course = Course(method, agenda, self._seed, replicate)
            method = course.method
        if checkpoint and not checkpoint.state.nodes:
            assert checkpoint.snapshot is not None
            engine = take_over(method, checkpoint, self._own)
            remind(self._observers, checkpoint.snapshot)
        else:
            engine = method.start(new_stream(self._seed, replicate), self._batches)
            if checkpoint:
                restore(checkpoint.state, [engine, self._observers])
        taken = checkpoint.samples if checkpoint else 0
        if course:
            course.begin(engine, is_restored=bool(checkpoint and checkpoint.state.nodes))
        return Sampler(self._method, engine, self._observers, replicate, taken=taken, course=course)

    def _sample_through(self) -> Iterator[Report]:
        schedule, keep_from = self._method.schedule, self._time_to_keep_from()
        self._parts = self._checkpoint.parts if self._checkpoint else 0
        sampler = self._start()
        while not sampler.is_done:
            before = sampler.taken
            sampler.step(self._own)
            now = time.monotonic()
            if before < sampler.taken == schedule.regular and now > keep_from:
                yield from self._report_state(sampler)
            if sampler.is_done:
                break
            if now > self._shown + _PROGRESS_SECONDS:
                yield from self._report_progress(max(sampler.engine.time / schedule.duration, 1e-9))
            if self._should_stop():
                yield from self._report_state(sampler)
                return
            if now > self._saved + self._interval:
                yield from self._report_state(sampler)
            elif self._own.is_due:
                yield from self._report_own()
        if self._parts:
            yield from self._report_own(sampler)
            self._unreported += 1
        else:
            self._whole.absorb(self._own)
            self._outcomes += sampler.outcomes()
        self._left, self._own = self._left[1:], Samples()

    def _time_to_keep_from(self) -> float:
        if self._job.checkpoint_seconds is None:
            return math.inf
        quick = _QUICK_SECONDS + self._method.memory / _QUICK_BYTES_PER_SECOND
        return -math.inf if self._checkpoint else time.monotonic() + min(quick, self._interval)

    def _report_own(self, sampler: Sampler | None = None) -> Iterator[Report]:
        yield from self._report_whole()
        if tables := self._own.take():
            part = Part(self._left.start, self._parts, tables, finished=0)
            if sampler and sampler.is_done:
                part = part._replace(finished=1, outcomes=sampler.outcomes())
            yield part
            self._parts += 1

    def _report_state(self, sampler: Sampler) -> Iterator[Report]:
        state = capture([sampler.engine, self._observers], sampler.method)
        agenda = sampler.course.saved_agenda() if sampler.course else None
        snapshot = take_snapshot(sampler.method, sampler.engine, self._observers)
        yield from self._report_own(sampler)
        yield Checkpoint(
            sampler.replicate, self._parts, sampler.taken, state, snapshot, agenda=agenda
        )
        self._saved = time.monotonic()


def _explained(error: Exception, replicate: int) -> str:
    if isinstance(error, MemoryError):
        return f"replicate {replicate} ran out of memory; use fewer particles or workers."
    if isinstance(error, InputError) or f"replicate {replicate} " in str(error):
        return str(error)
    if isinstance(error, RunError):
        return f"replicate {replicate} could not start: {error}."
    return f"replicate {replicate} met a fault in Jostle: {described(error)}"


def described(error: Exception) -> str:
    """An error as text, with its traceback unless Jostle raised it on purpose."""
    if isinstance(error, JostleError):
        return f"{error}."
    return "".join(traceback.format_exception(error)).strip()
