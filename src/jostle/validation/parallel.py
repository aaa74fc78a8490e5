"""Cases side by side, in forked processes."""

import itertools
import multiprocessing
import os
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from typing import TypeVar

from jostle.errors import RunError
from jostle.kernels.runtime.blas import one_blas_thread
from jostle.running.workers.machine import local_workers
from jostle.running.workers.processes import can_fork
from jostle.validation.cases import Case

Outcome = TypeVar("Outcome")
_BYTES_EACH = 1.5e9


def in_parallel(
    work: Callable[[Case], Outcome], cases: list[Case], workers: int | None
) -> Iterator[Outcome]:
    """The outcomes, as they come."""
    batches = _batches(cases)
    workers = local_workers(workers, len(batches), 1, _BYTES_EACH)
    if workers == 1 or not can_fork():
        for case in cases:
            yield from _work_through(work, [case])
        return
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(workers, multiprocessing.get_context("fork"), _watch_parent) as pool:
        try:
            # Python warns of the threads of BLAS, which sees to forks itself.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                futures = [pool.submit(_work_through, work, batch) for batch in batches]
            for future in as_completed(futures):
                yield from future.result()
        except BrokenExecutor:
            raise RunError("a worker died, perhaps for lack of memory; use fewer.") from None
        except BaseException:
            for process in set(multiprocessing.active_children()) - others:
                process.kill()
            raise


def _batches(cases: list[Case]) -> list[list[Case]]:
    """The groups take turns, so that workers do not all begin by compiling the same method."""
    groups: dict[str, list[list[Case]]] = defaultdict(list)
    for case in cases:
        batches = groups[case.group]
        if not (case.shares_runs and batches):
            batches.append([])
        batches[-1].append(case)
    return [batch for turn in itertools.zip_longest(*groups.values()) for batch in turn if batch]


def _work_through(work: Callable[[Case], Outcome], batch: list[Case]) -> list[Outcome]:
    with one_blas_thread:
        return list(map(work, batch))


def _watch_parent() -> None:
    def leave_with_it() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=leave_with_it, daemon=True).start()
