"""The run folder on disk. docs/results.md describes the format.

Results are written as a series of HDF5 files, each complete before it gets its name and never
touched again. So a run can be read while it goes on, and a crash cannot damage what is stored.
"""

import contextlib
import json
import os
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from jostle.errors import InputError

FORMAT = 1
MANIFEST, MODEL, PARTS = "run.json", "model.toml", "results"

_FLUSH_BYTES = 4_000_000
_FLUSH_SECONDS = 30.0
_BYTES_PER_APPEND = 500


class Blocks(NamedTuple):
    """Consecutive samples of one table. Sample k has the next `rows[k]` rows of `values`."""

    replicate: np.ndarray
    time: np.ndarray
    rows: np.ndarray
    values: np.ndarray


def require_free(path: Path, *, overwrite: bool) -> None:
    """Refuse a path that holds anything but a run which may be replaced."""
    if not os.path.lexists(path) or (path.is_dir() and next(path.glob("*"), None) is None):
        return
    if not ((path / MANIFEST).is_file() and (path / PARTS).is_dir()):
        raise InputError(f"{path}: exists and is not a run folder; choose another name")
    if not overwrite:
        raise InputError(
            f"{path}: already holds a run; choose another name, or pass --overwrite "
            "(overwrite=True in Python)"
        )


def claim(path: Path, *, overwrite: bool) -> None:
    """Make `path` an empty run folder. Only an earlier run's own files are ever removed."""
    try:
        require_free(path, overwrite=overwrite)
        (path / PARTS).mkdir(parents=True, exist_ok=overwrite)
        for part in (path / PARTS).glob("[0-9]*-[0-9]*.h5*"):
            part.unlink()
    except OSError as error:
        raise InputError(f"{path}: cannot be made a run folder: {error.strerror}") from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that becomes `path` once it has been written in full."""
    draft = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    with replacing(folder / MANIFEST) as draft:
        draft.write_text(json.dumps({"format": FORMAT, **manifest}, indent=1), encoding="utf-8")


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.is_file():
        problem = (
            f"is not a run folder, as it has no {MANIFEST}" if folder.exists() else "not found"
        )
        raise InputError(f"{folder}: {problem}; give the folder that `jostle run -o` made")
    try:
        manifest: dict[str, Any] = json.loads(path.read_text(encoding="utf-8-sig"))
        newer = manifest["format"] > FORMAT
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is damaged ({error})") from None
    if newer:
        raise InputError(f"{folder}: has format {manifest['format']}; upgrade Jostle to read it")
    return manifest


class Recorder:
    """Collects the samples of consecutive replicates, and writes them out every so often."""

    def __init__(self, folder: Path, first_replicate: int) -> None:
        self._prefix = folder / PARTS / f"{first_replicate:09d}"
        self._parts = self._bytes = 0
        self._pending: dict[str, list[tuple[int, np.ndarray, np.ndarray]]] = defaultdict(list)
        self._flushed = time.monotonic()

    def append(self, table: str, replicate: int, times: np.ndarray, values: np.ndarray) -> None:
        """Add samples, which share the rows of `values` equally."""
        self._pending[table].append((replicate, times, values))
        self._bytes += values.nbytes + 3 * times.nbytes + _BYTES_PER_APPEND

    def flush_if_due(self) -> None:
        """Call between samples, so that each is stored with all of its tables or with none."""
        if self._bytes > _FLUSH_BYTES or time.monotonic() - self._flushed > _FLUSH_SECONDS:
            self.flush()

    def write(self, tables: dict[str, Blocks]) -> None:
        """Store whole samples at once, ahead of any that are pending."""
        path = Path(f"{self._prefix}-{self._parts:09d}.h5")
        with replacing(path) as draft, draft.open("w+b") as file, h5py.File(file, "w") as part:
            for table, blocks in tables.items():
                for name, data in blocks._asdict().items():
                    part[f"{table}/{name}"] = data
        self._parts += 1

    def flush(self) -> None:
        if self._pending:
            self.write({table: _joined(entries) for table, entries in self._pending.items()})
        self._pending.clear()
        self._bytes, self._flushed = 0, time.monotonic()


def _joined(entries: list[tuple[int, np.ndarray, np.ndarray]]) -> Blocks:
    replicates, times, values = zip(*entries, strict=True)
    samples = np.array([len(entry) for entry in times])
    rows = np.array([len(entry) for entry in values]) // samples
    # One large sample is not copied.
    joined = values[0] if len(values) == 1 else np.concatenate(values)
    return Blocks(
        np.repeat(replicates, samples),
        np.concatenate(times),
        np.repeat(rows, samples),
        joined.astype(float, copy=False),
    )


def read_blocks(folder: Path, table: str) -> Iterator[Blocks]:
    """A table's samples in order of replicate and time, one file's worth at once."""
    previous = ("", -1)
    for path in sorted((folder / PARTS).glob("[0-9]*-[0-9]*.h5")):
        try:
            series, number = path.stem.split("-")
            if int(number) != (previous[1] + 1 if series == previous[0] else 0):
                raise InputError(f"{path}: the file before this one is missing from the run")
            previous = series, int(number)
            with path.open("rb") as file, h5py.File(file, "r") as part:
                found = table in part and Blocks(
                    *(part[table][name][()] for name in Blocks._fields)
                )
        except InputError:
            raise
        except (OSError, KeyError, ValueError) as error:
            raise InputError(f"{path}: is damaged ({error})") from None
        if found:
            yield found
