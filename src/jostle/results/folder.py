"""The run folder on disk. docs/results.md describes the format.

Results are written as a series of HDF5 files, each complete before it gets its name and never
touched again. So a run can be read while it goes on, and a crash cannot damage what is stored.
"""

import hashlib
import json
import os
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import h5py

from jostle.errors import InputError
from jostle.files import patiently, replacing
from jostle.results import seal
from jostle.results.seal import DamagedError
from jostle.schema.table import Blocks

FORMAT = 2
MANIFEST, MODEL, PARTS, CHECKPOINTS = "run.json", "model.toml", "results", "checkpoints"
LOCK, REPORT = "jostle.lock", "report.html"
# A sweep's folder has a run folder for each point.
SWEEP, POINTS = "sweep.json", "points"
SWEEP_COUNTS, SWEEP_RESPONSE, SWEEP_PLOT = "counts.csv", "response.csv", "response.png"
SWEEP_SUMMARY = SWEEP_PLOT, SWEEP_RESPONSE, SWEEP_COUNTS

NUMBERED = re.compile(r"([0-9]{9,})-([0-9]{9,})")
# What file managers leave in any folder that they have shown.
_LITTER = {".ds_store", ".directory", "thumbs.db", "desktop.ini"}


def further_summaries(manifest: dict[str, Any]) -> list[str]:
    """Of a sweep whose summary is not of the counts: the file with all samples of that table."""
    what = str(manifest.get("summary", "counts"))
    return [f"{what}.csv"] if what != "counts" and what.isidentifier() else []


def holds_run(path: Path) -> bool:
    return _is_ours(path / MANIFEST, "tables")


def is_sweep(path: Path) -> bool:
    return _is_ours(path / SWEEP, "axes")


def _is_ours(manifest: Path, key: str) -> bool:
    """Other programs use these names too. Of a damaged one, the lock beside it tells."""
    if not manifest.is_file():
        return False
    try:
        fields = _read_json(manifest)
    except (OSError, ValueError):
        return manifest.with_name(LOCK).is_file()
    return isinstance(fields, dict) and {"format", "version", key} <= fields.keys()


def _read_json(path: Path) -> Any:
    return json.loads(patiently(lambda: path.read_text(encoding="utf-8-sig")))


def is_empty(path: Path) -> bool:
    return path.is_dir() and all(
        one.name.lower().removeprefix("._") in _LITTER for one in path.iterdir()
    )


def require_free(path: Path, *, overwrite: bool) -> None:
    """Refuse a path that holds anything but a run which may be replaced."""
    if not os.path.lexists(path) or is_empty(path):
        return
    ours = {MANIFEST: holds_run(path), SWEEP: is_sweep(path)}
    is_run = any(ours.values())
    has_namesake = any((path / name).exists() and not is_ours for name, is_ours in ours.items())
    if has_namesake or not (is_run or (path / LOCK).is_file()):
        raise InputError(f"{path}: exists and is not a run folder; choose another name")
    # With neither a manifest nor results, a run was killed before it began.
    parts = (one for one in path.rglob("*.h5") if NUMBERED.fullmatch(one.stem))
    if not overwrite and (is_run or next(parts, None)):
        raise InputError(
            f"{path}: already holds a run; choose another name, pass --overwrite "
            "(overwrite=True in Python), or go on with it by `jostle resume`"
        )


def text_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def model_digest(folder: Path) -> str:
    return text_digest((folder / MODEL).read_text(encoding="utf-8-sig", errors="replace"))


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
        if (folder / LOCK).is_file() and not (folder / MANIFEST).is_file():
            raise InputError(
                f"{folder}: has no {name}. If it was stopped before its first step, start the run "
                "or sweep again"
            )
        kind = "sweep" if name == SWEEP else "run"
        problem = f"is not a {kind} folder, as it has no {name}" if folder.exists() else "not found"
        raise InputError(f"{folder}: {problem}; give the folder that `jostle {kind} -o` made")
    try:
        manifest: dict[str, Any] = _read_json(path)
        newer = manifest["format"] > FORMAT
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is damaged ({error})") from None
    if newer:
        raise InputError(f"{folder}: has format {manifest['format']}; upgrade Jostle to read it")
    return manifest


def numbered(folder: Path, series: int, number: int, suffix: str) -> Path:
    """The name of a part or a checkpoint. A series is known by its first replicate."""
    return folder / f"{series:09d}-{number:09d}{suffix}"


def numbered_files(folder: Path, suffix: str) -> list[Path]:
    return sorted(path for path in folder.glob(f"*{suffix}") if NUMBERED.fullmatch(path.stem))


def list_series(folder: Path, suffix: str) -> dict[int, list[int]]:
    """The numbers of the files of each series, in order."""
    found = defaultdict(list)
    for path in numbered_files(folder, suffix):
        series, number = map(int, path.stem.split("-"))
        found[series].append(number)
    return dict(found)


def part_path(folder: Path, series: int, number: int) -> Path:
    return numbered(folder / PARTS, series, number, ".h5")


def write_part(
    path: Path, tables: dict[str, Blocks], run_id: str | None = None, *, sync: bool = False
) -> None:
    with replacing(path, sync=sync) as draft, draft.open("w+b") as file:
        with h5py.File(file, "w", userblock_size=seal.BYTES) as part:
            for table, blocks in tables.items():
                for name, data in blocks._asdict().items():
                    part[f"{table}/{name}"] = data
        seal.write_seal(file, run_id, path.name)


def read_part(path: Path, table: str | None = None, run_id: str | None = None) -> dict[str, Blocks]:
    """All tables of a part, or just one if the part has it."""
    seal.require_intact(path, run_id)
    return read_checked_part(path, table)


def read_checked_part(path: Path, table: str | None) -> dict[str, Blocks]:
    try:
        with path.open("rb") as file, h5py.File(file, "r") as part:
            tables = {
                name: Blocks(*(part[name][field][()] for field in Blocks._fields))
                for name in part
                if table in (None, name)
            }
        # All that can be known of a part without a checksum.
        if any(blocks.rows.sum() != len(blocks.values) for blocks in tables.values()):
            raise ValueError("its rows do not add up")
    except PermissionError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise DamagedError(f"{path}: is damaged ({error})") from None
    return tables
