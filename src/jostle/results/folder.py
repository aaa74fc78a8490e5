"""The run folder on disk. docs/results.md describes the format.

Results are written as a series of HDF5 files, each complete before it gets its name and never
touched again. So a run can be read while it goes on, and a crash cannot damage what is stored.
"""

import contextlib
import json
import os
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from jostle.errors import InputError

FORMAT = 2
MANIFEST, MODEL, PARTS, CHECKPOINTS = "run.json", "model.toml", "results", "checkpoints"
LOCK, REPORT = "jostle.lock", "report.html"
# A sweep's folder has a run folder for each point.
SWEEP, POINTS = "sweep.json", "points"
SWEEP_COUNTS, SWEEP_RESPONSE, SWEEP_PLOT = "counts.csv", "response.csv", "response.png"

_NUMBERED = "[0-9]*-[0-9]*"


class Blocks(NamedTuple):
    """Consecutive samples of one table. Sample k has the next `rows[k]` rows of `values`."""

    replicate: np.ndarray
    time: np.ndarray
    rows: np.ndarray
    values: np.ndarray


def is_sweep(path: Path) -> bool:
    return (path / SWEEP).is_file()


def require_free(path: Path, *, overwrite: bool) -> None:
    """Refuse a path that holds anything but a run which may be replaced."""
    if not os.path.lexists(path) or (path.is_dir() and next(path.glob("*"), None) is None):
        return
    holds_run = is_sweep(path) or ((path / MANIFEST).is_file() and (path / PARTS).is_dir())
    if not holds_run and not (path / LOCK).is_file():
        raise InputError(f"{path}: exists and is not a run folder; choose another name")
    # With neither a manifest nor results, a run was killed before it began.
    if not overwrite and (holds_run or next(path.rglob(f"{_NUMBERED}.h5"), None)):
        raise InputError(
            f"{path}: already holds a run; choose another name, pass --overwrite "
            "(overwrite=True in Python), or go on with it by `jostle resume`"
        )


def clear(path: Path) -> None:
    """Remove an earlier run's own files, and nothing else. What marks it as a run goes first."""
    tables = (SWEEP, SWEEP_COUNTS, SWEEP_RESPONSE, SWEEP_PLOT) if is_sweep(path) else ()
    for name in (*tables, MANIFEST, MODEL, *[REPORT] * (path / MANIFEST).is_file()):
        (path / name).unlink(missing_ok=True)
    remove_drafts(path)
    for name, suffix in ((CHECKPOINTS, ".zip"), (PARTS, ".h5")):
        for file in (path / name).glob(_NUMBERED + suffix):
            file.unlink()
    points = [point for point in (path / POINTS).glob("[0-9]*") if (point / PARTS).is_dir()]
    for point in points:
        clear(point)
    for inner in (*points, path / POINTS, path / CHECKPOINTS, path / PARTS):
        with contextlib.suppress(OSError):
            inner.rmdir()


def remove_drafts(path: Path) -> None:
    """Remove what a run was writing when it was killed."""
    for name in (MANIFEST, MODEL, f"{PARTS}/{_NUMBERED}", f"{CHECKPOINTS}/{_NUMBERED}"):
        for draft in path.glob(f"{name}.*.partial"):
            draft.unlink()


@contextlib.contextmanager
def replacing(path: Path, *, sync: bool = False) -> Iterator[Path]:
    """A temporary path that becomes `path` once it has been written in full.

    With `sync`, that holds even if the power fails.
    """
    draft = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        yield draft
        if sync:
            with draft.open("r+b") as file:
                os.fsync(file)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str, *, sync: bool) -> None:
    with replacing(path, sync=sync) as draft:
        draft.write_text(text, encoding="utf-8")


def write_manifest(
    folder: Path, manifest: dict[str, Any], name: str = MANIFEST, *, sync: bool = False
) -> None:
    fields = {"format": FORMAT} | manifest | {"format": FORMAT}
    write_text(folder / name, json.dumps(fields, indent=1), sync=sync)


def read_manifest(folder: Path, name: str = MANIFEST) -> dict[str, Any]:
    path = folder / name
    if not path.is_file():
        if is_sweep(folder):
            raise InputError(
                f"{folder}: is a sweep. Its means are in {SWEEP_COUNTS}, and each run in a folder "
                f"under {POINTS}. In Python, open it with jostle.Sweep"
            )
        kind = "sweep" if name == SWEEP else "run"
        problem = f"is not a {kind} folder, as it has no {name}" if folder.exists() else "not found"
        raise InputError(f"{folder}: {problem}; give the folder that `jostle {kind} -o` made")
    try:
        manifest: dict[str, Any] = json.loads(path.read_text(encoding="utf-8-sig"))
        newer = manifest["format"] > FORMAT
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is damaged ({error})") from None
    if newer:
        raise InputError(f"{folder}: has format {manifest['format']}; upgrade Jostle to read it")
    return manifest


def numbered(folder: Path, series: int, number: int, suffix: str) -> Path:
    """The name of a part or a checkpoint. A series is known by its first replicate."""
    return folder / f"{series:09d}-{number:09d}{suffix}"


def list_series(folder: Path, suffix: str) -> dict[int, list[int]]:
    """The numbers of the files of each series, in order."""
    found = defaultdict(list)
    for path in sorted(folder.glob(_NUMBERED + suffix)):
        series, _, number = path.stem.partition("-")
        if not (series.isdecimal() and number.isdecimal()):
            raise InputError(f"{path}: is not one of the run's files; move it out of the folder")
        found[int(series)].append(int(number))
    return dict(found)


def part_path(folder: Path, series: int, number: int) -> Path:
    return numbered(folder / PARTS, series, number, ".h5")


def write_part(path: Path, tables: dict[str, Blocks], *, sync: bool = False) -> None:
    with (
        replacing(path, sync=sync) as draft,
        draft.open("w+b") as file,
        h5py.File(file, "w") as part,
    ):
        for table, blocks in tables.items():
            for name, data in blocks._asdict().items():
                part[f"{table}/{name}"] = data


def read_part(path: Path, table: str | None = None) -> dict[str, Blocks]:
    """All tables of a part, or just one if the part has it."""
    try:
        with path.open("rb") as file, h5py.File(file, "r") as part:
            return {
                name: Blocks(*(part[name][field][()] for field in Blocks._fields))
                for name in part
                if table in (None, name)
            }
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"{path}: is damaged ({error})") from None


def read_blocks(folder: Path, table: str) -> Iterator[Blocks]:
    """A table's samples in order of replicate and time, one file's worth at once."""
    for series, numbers in list_series(folder / PARTS, ".h5").items():
        for expected, number in enumerate(numbers):
            path = part_path(folder, series, number)
            if number != expected:
                raise InputError(f"{path}: the file before this one is missing from the run")
            yield from read_part(path, table).values()
