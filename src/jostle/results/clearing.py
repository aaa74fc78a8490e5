"""Making room for a run: which files in a folder are Jostle's own, and removing only those."""

import contextlib
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path

from jostle.errors import InputError
from jostle.files import patiently, remove
from jostle.model.mesh_file import FOLDER as MESHES
from jostle.model.mesh_file import MeshFile
from jostle.results import folder

_SERIES = {folder.PARTS: ".h5", folder.CHECKPOINTS: ".zip"}
_DRAFT = re.compile(r"(.+)\.\d+\.partial")
_REPORT_TITLE = " · Jostle</title>".encode()


def run_of(file: Path) -> Path | None:
    """The run or sweep that a file is, or would be, a part of."""
    home, name = file.parent, file.name.lower()
    if name in (folder.MANIFEST, folder.MODEL, folder.LOCK) and folder.holds_run(home):
        return home
    if name in (folder.SWEEP, folder.LOCK, *folder.SWEEP_SUMMARY) and folder.is_sweep(home):
        return home
    is_numbered = home.name in _SERIES and folder.NUMBERED.fullmatch(file.stem)
    return home.parent if is_numbered and folder.holds_run(home.parent) else None


def own_files(path: Path) -> Iterator[Path]:
    """Those that Jostle wrote, and that nobody has edited. What marks a run comes first."""
    if folder.is_sweep(path):
        names = [folder.SWEEP, *folder.SWEEP_SUMMARY]
        with contextlib.suppress(InputError):
            names += folder.further_summaries(folder.read_manifest(path, folder.SWEEP))
        yield from (path / name for name in names)
    if folder.holds_run(path):
        yield path / folder.MANIFEST
        with contextlib.suppress(InputError, OSError):
            if folder.model_digest(path) in folder.read_manifest(path).get("models", ()):
                yield path / folder.MODEL
        with contextlib.suppress(OSError), (path / folder.REPORT).open("rb") as report:
            if _REPORT_TITLE in report.read(4096):
                yield path / folder.REPORT
    yield from _drafts(path)
    yield from _meshes(path)
    for name, suffix in _SERIES.items():
        yield from folder.numbered_files(path / name, suffix)
    for point in _points(path):
        yield from own_files(point)


def _meshes(path: Path) -> Iterator[Path]:
    """The name of a copy ends in the digest of its content. An edited model may still need it."""
    if folder.holds_run(path) and (path / folder.MODEL).is_file():
        with contextlib.suppress(InputError, OSError):
            if folder.model_digest(path) not in folder.read_manifest(path).get("models", ()):
                return
    for file in (
        (path / MESHES).glob("*-*.*") if folder.holds_run(path) or folder.is_sweep(path) else ()
    ):
        if file.is_file() and file.stem.endswith(MeshFile(file.name, file.read_bytes()).digest):
            yield file


def _points(path: Path) -> list[Path]:
    if folder.holds_run(path):  # then any such folders are the user's
        return []
    return [one for one in (path / folder.POINTS).glob("*") if re.fullmatch(r"\d{5,}", one.name)]


def _drafts(path: Path) -> Iterator[Path]:
    names = folder.MANIFEST, folder.MODEL, folder.SWEEP, *folder.SWEEP_SUMMARY
    for file in itertools.chain(*((path / inner).glob("*.partial") for inner in ("", *_SERIES))):
        draft = _DRAFT.fullmatch(file.name)
        if draft and (draft[1] in names or folder.NUMBERED.fullmatch(Path(draft[1]).stem)):
            yield file


def remove_drafts(path: Path) -> None:
    """Remove what a run was writing when it was killed."""
    for draft in list(_drafts(path)):
        remove(draft)


def require_spared(
    source: object, path: str | os.PathLike[str] | None, *, is_sweep: bool = False
) -> None:
    """Refuse to make a run or sweep in `path` if that would replace the file it is read from."""
    if path is None or not isinstance(source, str | os.PathLike):
        return
    file, home = Path(source).resolve(), Path(path).resolve()
    if not file.is_relative_to(home):
        return
    if is_sweep:
        written = [
            *(home / name for name in folder.SWEEP_SUMMARY),
            *(p / folder.MODEL for p in _points(home)),
        ]
    else:
        written = [home / folder.MODEL]
    if any(one.exists() and one.samefile(file) for one in (*written, *own_files(home))):
        raise InputError(
            f"{source}: is the input, and the new results in {path} would replace it. Copy it out "
            "of that folder, or choose another name for them"
        )


def clear(path: Path, spared: Path | None = None) -> None:
    """Remove an earlier run or sweep, and nothing else."""
    points = _points(path)
    for file in list(own_files(path)):
        if file != spared:
            remove(file)
    emptied = [home / name for home in (*points, path) for name in (*_SERIES, MESHES)]
    for inner in (*emptied, *points, path / folder.POINTS):
        with contextlib.suppress(OSError):
            inner.rmdir()


def set_aside(file: Path, replacement: str | None) -> Path | None:
    """Give a file a free name, unless its replacement says the same. Returns that name."""
    if not file.is_file() or file.read_text("utf-8", "replace") == replacement:
        return None
    names = (file.with_stem(f"{file.stem}-kept-{number}") for number in itertools.count(1))
    free = next(name for name in names if not name.exists())
    return patiently(lambda: file.rename(free))
