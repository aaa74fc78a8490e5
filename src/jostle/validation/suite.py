"""Run cases, and keep their plots and their table."""

import math
import os
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from jostle.errors import InputError, RunError
from jostle.formats.csv_file import write_csv
from jostle.results.plots import save_figure
from jostle.validation.cases import EFFORTS, select
from jostle.validation.findings import MET, NO_TARGET, Estimate, Finding
from jostle.validation.sheet import Sheet

TABLE = "validation.csv"


def validate(
    names: str | Iterable[str] = (),
    output: str | os.PathLike[str] | None = None,
    *,
    level: str = "quick",
    springsalad: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> pd.DataFrame:
    """Regenerate published results, and return a table with a row for each comparison.

    Args:
        names: cases such as "morelli-3", or groups such as "morelli". By default all of the level.
        output: a folder for a plot of each case, and for the table as `validation.csv`.
        level: "quick", or "full" for eight times the samples and the long cases.
        springsalad: a folder with SpringSaLaD's `models` and `reference` tables, for "solver".
        overwrite: replace earlier plots and an earlier table in `output`.
        quiet: do not print each case as it ends.

    The columns are `case`, `quantity`, `measured`, `error`, `relation`, `expected`,
    `expected_error`, `tolerance`, `source`, `verdict` and `passed`. A miss raises nothing.
    """
    names = [names] if isinstance(names, str) else list(names)
    cases = select(names, level, has_folder=springsalad is not None)
    reference = None if springsalad is None else Path(springsalad)
    if reference and not all((reference / part).is_dir() for part in ("models", "reference")):
        raise InputError(f"{reference}: expected a folder that holds `models` and `reference`")
    folder = None if output is None else Path(output)
    if folder:
        _prepare(folder, [TABLE, *(f"{case.name}.png" for case in cases)], overwrite)
    rows: list[dict[str, Any]] = []
    for case in cases:
        if not quiet:
            print(f"{case.name}: {case.title}", file=sys.stderr, flush=True)
        sheet, start = Sheet(EFFORTS[level], reference), time.process_time()
        try:
            case.fill(sheet)
        except RunError as error:
            sheet.compare("the run's end", Estimate(math.nan), math.nan, str(error))
        rows += [_row(case.name, finding) for finding in sheet.findings]
        if folder:
            save_figure(sheet.figure(f"{case.name}: {case.title}"), folder / f"{case.name}.png")
            # After each case, so that an interrupted run keeps what it has.
            write_csv([pd.DataFrame(rows)], folder / TABLE)
        if not quiet:
            lines = [*sheet.findings, f"{time.process_time() - start:.0f} s of CPU time"]
            print(*(f"  {line}" for line in lines), sep="\n", file=sys.stderr, flush=True)
    return pd.DataFrame(rows)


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
