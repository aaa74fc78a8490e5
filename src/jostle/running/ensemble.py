"""Running a model's replicates."""

import os
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

from jostle.errors import InputError
from jostle.kernels.random import new_stream
from jostle.methods import memory, prepare
from jostle.methods.base import Method, Observer
from jostle.results.folder import Recorder
from jostle.results.result import Result
from jostle.running.record import ModelSource, RunRecord, resolve, seeded
from jostle.running.reporting import announce, progress
from jostle.running.sampling import sample_through, tables_of


def run(
    model: ModelSource,
    output: str | os.PathLike[str] | None = None,
    *,
    method: str | None = None,
    dt: str | float | None = None,
    duration: str | float | None = None,
    sample: str | float | None = None,
    seed: int | None = None,
    replicates: int | None = None,
    changes: Mapping[str, Any] | None = None,
    workers: int = 1,
    overwrite: bool = False,
    quiet: bool = False,
) -> Result:
    """Run a model, or a model file, and return its results.

    Args:
        output: the run folder to make. Without one, the results last as long as the `Result`.
        method, dt, duration, sample, seed, replicates: override the model's `[run]` table.
        changes: other overrides by dotted key, such as `{"species.A.count": 500}`.
        workers: how many replicates run at once. It has no effect on the results.
        overwrite: replace an earlier run in `output`.
        quiet: print no notices and no progress. Warnings are still issued.

    Raises:
        InputError: before anything is written, if the model cannot be run.
        RunError: if the run stops early. `output` keeps the samples so far.
    """
    if not isinstance(workers, int) or workers < 1:
        raise InputError(f"workers = {workers}: must be a whole number, 1 or more")
    settings = {"dt": dt, "duration": duration, "sample": sample, "replicates": replicates}
    model, seed = seeded(resolve(model, changes, method=method, seed=seed, **settings))
    prepared = prepare(model)
    observers = prepared.observers()
    count, schedule = model.run.replicates, prepared.schedule
    workers = min(workers, count)
    if problem := workers > 1 and memory.shortfall(workers * prepared.memory):
        raise InputError(f"workers = {workers}: need {problem}; use fewer")
    announce(prepared.notes, quiet=quiet)
    record = RunRecord(output, prepared, tables_of(prepared, observers), overwrite=overwrite)
    with (
        record.running(samples=count * (schedule.intervals + 1)),
        progress(str(model.run.method), count * schedule.duration, quiet=quiet) as report,
    ):
        if workers == 1:
            _run_replicates(prepared, observers, record.path, seed, range(count), report)
        else:
            _run_in_threads(prepared, record.path, seed, workers, report)
    return record.result()


def _run_replicates(
    method: Method,
    observers: list[Observer],
    folder: Path,
    seed: int,
    replicates: range,
    report: Callable[[float], None],
) -> None:
    recorder, batches = Recorder(folder, replicates.start), method.initial_batches()
    try:
        for tables in method.run_many(seed, replicates):
            recorder.write(tables)
            done = int(tables["counts"].replicate[-1]) + 1 - replicates.start
            replicates = replicates[done:]
            report(done * method.schedule.duration)
        for replicate in replicates:
            engine = method.start(new_stream(seed, replicate), batches)
            sample_through(method, engine, observers, recorder, replicate, report)
            del engine  # or two replicates would be in memory at once
    finally:
        recorder.flush()


class _Cancelled(Exception):
    """Another worker has failed, or the user has interrupted."""


def _run_in_threads(
    method: Method, folder: Path, seed: int, workers: int, report: Callable[[float], None]
) -> None:
    """Kernels release the GIL, so threads run them side by side."""
    count, cancelled = method.model.run.replicates, threading.Event()

    def report_or_stop(amount: float) -> None:
        if cancelled.is_set():
            raise _Cancelled
        report(amount)

    def work(worker: int) -> None:
        share = range(count * worker // workers, count * (worker + 1) // workers)
        _run_replicates(method, method.observers(), folder, seed, share, report_or_stop)

    with ThreadPoolExecutor(workers) as pool:
        try:
            jobs = [pool.submit(work, worker) for worker in range(workers)]
            for job in wait(jobs, return_when=FIRST_EXCEPTION).done:
                job.result()
        finally:
            cancelled.set()
