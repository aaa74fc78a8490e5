"""Run cases, and keep their plots and their table."""

import contextlib
import functools
import itertools
import math
import os
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jostle.errors import InputError, JostleError, RunError
from jostle.kernels.runtime.blas import one_blas_thread
from jostle.results.csv_file import write_csv
from jostle.results.plots import save_figure
from jostle.running.workers.machine import local_workers, require_count
from jostle.running.workers.pool import Died, Ended
from jostle.running.workers.processes import Processes, can_fork
from jostle.validation.cases import CASES, EFFORTS, FOLDERS, SMOLDYN, SOLVER, Case, select
from jostle.validation.findings import MET, NO_TARGET, Estimate, Finding
from jostle.validation.sheet import Sheet

TABLE = "validation.csv"
_BYTES_PER_WORKER = 1.5e9


def validate(
    names: str | Iterable[str] = (),
    output: str | os.PathLike[str] | None = None,
    *,
    level: str = "quick",
    springsalad: str | os.PathLike[str] | None = None,
    smoldyn: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> pd.DataFrame:
    """Regenerate published results, and return a table with a row for each comparison.

    Args:
        names: cases such as "morelli-3", or groups such as "morelli". By default all of the level.
        output: a folder for a plot of each case, and for the table as `validation.csv`.
        level: "quick", or "full" for eight times the samples and the long cases.
        springsalad: a folder with SpringSaLaD's `models` and `reference` tables, for "solver".
        smoldyn: a folder with Smoldyn's `models` and a `corpus` of its examples, for "smoldyn".
        workers: how many cases run side by side, on Linux. By default one for each core.
        overwrite: replace earlier plots and an earlier table in `output`.
        quiet: do not print each case as it ends.

    The columns are `case`, `quantity`, `measured`, `error`, `relation`, `expected`,
    `expected_error`, `tolerance`, `source`, `verdict` and `passed`. A miss raises nothing.
    """
    names = [names] if isinstance(names, str) else list(names)
    given = {SOLVER: springsalad, SMOLDYN: smoldyn}
    references = {group: Path(one) for group, one in given.items() if one is not None}
    cases = select(names, level, with_folders=references)
    workers = None if workers is None else require_count("workers", workers)
    for group, reference in references.items():
        first, second = FOLDERS[group][1]
        if not ((reference / first).is_dir() and (reference / second).is_dir()):
            raise InputError(f"{reference}: expected a folder that holds `{first}` and `{second}`")
    folder = None if output is None else Path(output)
    if folder:
        _prepare(folder, [TABLE, *(f"{case.name}.png" for case in cases)], overwrite)
    if not quiet:
        print(f"Running {len(cases)} of {len(CASES)} cases.", file=sys.stderr, flush=True)
    rows: dict[Case, list[dict[str, Any]]] = {case: [] for case in cases}
    work = functools.partial(_work_out, EFFORTS[level], references, folder)
    for case, findings, seconds in in_parallel(work, cases, workers):
        rows[case] = [_row(case.name, finding) for finding in findings]
        table = pd.DataFrame([row for own in rows.values() for row in own])
        if folder:
            # After each case, so that an interrupted run keeps what it has.
            write_csv([table], folder / TABLE)
        if not quiet:
            heading = f"{case.name}: {case.title} ({seconds:.0f} s of CPU time)"
            print(heading, *findings, sep="\n  ", file=sys.stderr, flush=True)
    return table


class _Batch(NamedTuple):
    work: Callable[[Case], Any]
    cases: list[Case]

    def perform(self, should_stop: Callable[[], bool]) -> Iterator[Any]:
        try:
            yield from map(self.work, self.cases)
        except JostleError as error:  # for the parent to raise, as if it had no workers
            yield error


def in_parallel(
    work: Callable[[Case], Any], cases: list[Case], workers: int | None
) -> Iterator[Any]:
    """The outcomes, as they come."""
    waiting, busy = _batches(cases), 0
    workers = local_workers(workers, len(waiting), 1, _BYTES_PER_WORKER)
    if workers == 1 or not can_fork():
        with one_blas_thread:
            yield from map(work, cases)
        return
    with contextlib.closing(Processes(workers, quiet=True)) as pool:
        while waiting or busy:
            while waiting and busy < workers:
                pool.submit(len(waiting), _Batch(work, waiting.pop(0)))
                busy += 1
            match pool.receive():
                case _, Ended():
                    busy -= 1
                case _, Died():
                    raise RunError("a worker died, perhaps for lack of memory; use fewer.")
                case _, JostleError() as error:
                    raise error
                case _, outcome:
                    yield outcome


def _batches(cases: list[Case]) -> list[list[Case]]:
    """The groups take turns, so that workers do not all begin by compiling the same method."""
    groups: dict[str, list[list[Case]]] = defaultdict(list)
    for case in cases:
        batches = groups[case.group]
        if not (case.shares_runs and batches):
            batches.append([])
        batches[-1].append(case)
    return [batch for turn in itertools.zip_longest(*groups.values()) for batch in turn if batch]


def _work_out(
    effort: int, references: dict[str, Path], folder: Path | None, case: Case
) -> tuple[Case, list[Finding], float]:
    sheet, start = Sheet(effort, references.get(case.group)), time.process_time()
    try:
        case.fill(sheet)
    except RunError as error:
        sheet.compare("the run's end", Estimate(math.nan), math.nan, str(error))
    if folder:
        save_figure(sheet.figure(f"{case.name}: {case.title}"), folder / f"{case.name}.png")
    return case, sheet.findings, time.process_time() - start


def _prepare(folder: Path, files: list[str], overwrite: bool) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder: {error.strerror}") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: cannot be written. Choose another folder.")
    for file in files:
        if (folder / file).exists() and not overwrite:
            raise InputError(f"{folder / file} exists. Choose another folder, or give --overwrite.")


def _row(case: str, finding: Finding) -> dict[str, Any]:
    relations = {"=": "equals", "<": "below", ">": "above", "": "none"}
    return {
        "case": case,
        "quantity": finding.quantity,
        "measured": finding.measured.value,
        "error": finding.measured.error,
        "relation": relations[finding.relation],
        "expected": finding.expected.value,
        "expected_error": finding.expected.error,
        "tolerance": finding.tolerance,
        "source": finding.source,
        "verdict": finding.verdict,
        "passed": finding.verdict in (MET, NO_TARGET),
    }
