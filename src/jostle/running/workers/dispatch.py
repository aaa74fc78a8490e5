"""Sharing out the replicates of one or many runs, and storing what comes back."""

import contextlib
import itertools
import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numba.core import event

from jostle.engine.base import Method
from jostle.errors import InputError, RunError
from jostle.kernels.runtime.blas import one_blas_thread
from jostle.running.checkpoints import Checkpoint
from jostle.running.ledger import Ledger
from jostle.running.record import marking_failure
from jostle.running.reporting import announce, progress
from jostle.running.workers import machine
from jostle.running.workers.pool import Died, Ended, OwnProcess, Pool
from jostle.running.workers.processes import Processes, can_fork
from jostle.running.workers.signals import deferred_signals
from jostle.running.workers.tasks import Failure, HandedBack, Job, Part, Progress, Task
from jostle.setup.plans import Note

CHECKPOINT_SECONDS = 300.0
# Work begins in this process, and moves to workers if enough of it is left to pay for them.
_TRIAL_SECONDS = 0.04
_WORTH_FORKING_SECONDS, _WORTH_SPAWNING_SECONDS = 0.3, 4.0
# Merely to set up a larger system takes so long that the workers should not wait for it.
_LARGE_BYTES = 5e6
_SHORTEST_TASK_SECONDS = 0.03
_FAILURES_SHOWN = 5


class Dispatcher:
    """The means of running: enter it before anything is written, as it checks them."""

    def __init__(
        self,
        workers: int | None,
        threads: int,
        scheduler: Any,
        checkpoint_every: float | None,
        *,
        quiet: bool,
    ) -> None:
        self._workers = None if workers is None else machine.require_count("workers", workers)
        self._threads = machine.require_count("threads", threads)
        interval = CHECKPOINT_SECONDS if checkpoint_every is None else checkpoint_every
        if not (isinstance(interval, int | float | np.number) and interval > 0):
            raise InputError(f"checkpoint_every = {interval}: must be some seconds, more than 0")
        self._interval, self._scheduler, self._quiet = float(interval), scheduler, quiet
        self._cluster: Pool | None = None

    def __enter__(self) -> Self:
        if self._scheduler is not None:
            from jostle.running.workers.cluster import Cluster

            self._cluster = cluster = Cluster(self._scheduler, self._workers)
            if not cluster.threads:
                note = Note("notice", "The Dask cluster has no workers yet; waiting for them.")
                announce([note], quiet=self._quiet)
        return self

    def __exit__(self, *_: object) -> None:
        if self._cluster:
            self._cluster.close()

    def job(self, method: Method, *, lasts: bool) -> Job:
        return Job(method, self._threads, self._interval if lasts else None)

    def count_workers(self, jobs: Sequence[Job]) -> int:
        """The processes to use on this machine. Refuses more than fit into memory."""
        if self._cluster:
            return 1
        replicates = sum(job.method.model.run.replicates for job in jobs)
        largest = max(job.method.memory for job in jobs)
        return machine.local_workers(self._workers, replicates, self._threads, largest)

    def finish(self, ledgers: Sequence[Ledger], workers: int) -> None:
        """Run all that waits. Failed replicates are recorded, for `raise_failures`."""
        title, quiet = str(ledgers[0].job.method.model.run.method), self._quiet
        total, done = (sum(getattr(one, key) for one in ledgers) for key in ("total", "finished"))
        signals: contextlib.AbstractContextManager[Callable[[], bool]] = (
            deferred_signals(quiet=quiet)
            if ledgers[0].record.place.lasts
            else contextlib.nullcontext(lambda: False)
        )
        with (
            signals as interrupted,
            one_blas_thread,
            marking_failure([ledger.record for ledger in ledgers], resumable=True),
            progress(title, total, done, quiet=quiet) as report,
        ):
            flow = _Flow(ledgers, interrupted, report)
            if self._cluster:
                flow.run_on(self._cluster)
            elif min(workers, flow.waiting) <= 1:
                flow.run_on(OwnProcess(interrupted))
            else:
                if max(ledger.job.method.memory for ledger in ledgers) < _LARGE_BYTES:
                    flow.try_alone()
                if flow.waiting and not interrupted():
                    pool = Processes(min(workers, flow.waiting), quiet=quiet)
                    with contextlib.closing(pool):
                        flow.run_on(pool)
            if flow.waiting:
                raise KeyboardInterrupt
        _announce_findings(ledgers, quiet=quiet)


def _announce_findings(ledgers: Sequence[Ledger], *, quiet: bool) -> None:
    """Of a sweep, those of the first few points. Each run folder keeps its own."""
    for level in ("notice", "warning"):
        concerned = [one for one in ledgers if any(note.level == level for note in one.findings)]
        texts = [
            ledger.label + note.text
            for ledger in concerned[:_FAILURES_SHOWN]
            for note in ledger.findings
            if note.level == level
        ]
        if more := len(concerned[_FAILURES_SHOWN:]):
            texts.append(f"{more:,} more points have such {level}s, in their run folders.")
        announce((Note(level, text) for text in texts), quiet=quiet)


@dataclass
class _Assignment:
    ledger: Ledger
    left: range  # neither finished nor failed
    first: int
    began: float


class _Flow:
    def __init__(
        self,
        ledgers: Sequence[Ledger],
        interrupted: Callable[[], bool],
        report: Callable[[float], None],
    ) -> None:
        self._interrupted, self._report = interrupted, report
        self._open = list(ledgers)
        self._assignments: dict[int, _Assignment] = {}
        self._tickets = itertools.count()
        self._begun: set[Ledger] = set()
        self._least_replicates = Counter[Ledger]()
        self._settled = sum(ledger.finished for ledger in ledgers)
        self._under_way: dict[tuple[Ledger, int], float] = {}
        for ledger in ledgers:
            self._close_if_done(ledger)

    @property
    def waiting(self) -> int:
        return sum(ledger.waiting for ledger in self._open)

    @property
    def _done(self) -> float:
        return self._settled + sum(self._under_way.values())

    def try_alone(self) -> None:
        """Work in this process, until it is clear that workers would be quicker."""
        began, before, total = time.monotonic(), self._settled, self.waiting
        worth = _WORTH_FORKING_SECONDS if can_fork() else _WORTH_SPAWNING_SECONDS
        compiling = event.TimingListener()

        def workers_would_pay() -> bool:
            spent = time.monotonic() - began - (compiling.duration if compiling.done else 0.0)
            done = self._done - before
            shareable = total - math.floor(done) > 1
            return shareable and spent > _TRIAL_SECONDS and spent * (total - done) > worth * done

        with event.install_listener("numba:compiler_lock", compiling):
            self.run_on(OwnProcess(self._interrupted), workers_would_pay)

    def run_on(self, pool: Pool, enough: Callable[[], bool] = lambda: False) -> None:
        stopping = False
        while True:
            if not stopping and (stopping := self._interrupted() or enough()):
                pool.stop()
            while not stopping and len(self._assignments) < pool.capacity and self._assign(pool):
                pass
            if not self._assignments:
                return
            if message := pool.receive():
                self._take(*message)
                del message
            self._report(self._done)

    def _assign(self, pool: Pool) -> bool:
        ledger = next((ledger for ledger in self._open if ledger.waiting), None)
        if ledger is None:
            return False
        if ledger not in self._begun:
            self._begun.add(ledger)
            ledger.record.start_clock()
        # Shares shrink towards the end, so that all workers finish together.
        share = self.waiting // (2 * pool.capacity) if pool.capacity > 1 else ledger.waiting
        replicates = ledger.take(max(1, share, self._least_replicates[ledger]))
        checkpoint, ticket = ledger.rewind(replicates.start), next(self._tickets)
        self._assignments[ticket] = _Assignment(
            ledger, replicates, replicates.start, time.monotonic()
        )
        pool.submit(ticket, Task(ledger.job, replicates, checkpoint, pool.patience))
        return True

    def _take(self, ticket: int, report: object) -> None:
        assignment = self._assignments[ticket]
        ledger, left = assignment.ledger, assignment.left
        match report:
            case Progress(replicates):
                self._under_way[ledger, left.start] = replicates
            case Part():
                ledger.store_part(report)
                self._settle(assignment, report.finished)
            case Checkpoint():
                ledger.store_checkpoint(report)
            case Failure():
                ledger.note_failure(report)
                self._settle(assignment, 1)
            case HandedBack(replicates):
                assignment.left = range(left.start, replicates.start)
                ledger.put(replicates)
            case Ended():
                ledger.put(left)
                pace = (left.start - assignment.first) / (
                    time.monotonic() - assignment.began + 1e-3
                )
                self._least_replicates[ledger] = int(pace * _SHORTEST_TASK_SECONDS)
            case Died(cause):
                ledger.note_death(left, cause)
        if isinstance(report, Ended | Died):
            del self._assignments[ticket]
            self._close_if_done(ledger)

    def _settle(self, assignment: _Assignment, count: int) -> None:
        if count:
            self._under_way.pop((assignment.ledger, assignment.left.start), None)
            assignment.left = assignment.left[count:]
            self._settled += count

    def _close_if_done(self, ledger: Ledger) -> None:
        if not ledger.waiting and all(
            one.ledger is not ledger for one in self._assignments.values()
        ):
            ledger.close()
            self._open.remove(ledger)


def raise_failures(ledgers: Sequence[Ledger]) -> None:
    failures = [(ledger.label, failure) for ledger in ledgers for failure in ledger.failures]
    if not failures:
        return
    total, finished = (sum(getattr(one, key) for one in ledgers) for key in ("total", "finished"))
    lines = list(dict.fromkeys(label + failure.message for label, failure in failures))
    del lines[_FAILURES_SHOWN:]
    if not finished and all(failure.is_bad_input for _, failure in failures):
        raise InputError("\n".join(lines))
    if total > 1:
        lines.append(
            f"Of {total:,} replicates, {len(failures):,} failed and {finished:,} finished."
        )
    if (place := ledgers[0].record.place).lasts:
        lines[-1] += f" The samples so far are in {place.path}."
    raise RunError("\n".join(lines))
