"""The life of a run folder: made before the first step, and marked with how the run ended."""

import contextlib
import os
import secrets
import shutil
import tempfile
import time
import weakref
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Self

from jostle._version import __version__
from jostle.engine.base import Method
from jostle.errors import RunError
from jostle.formats.model_file import as_toml, store_meshes
from jostle.model.model import Model
from jostle.results import clearing, folder
from jostle.results.output import refusing_unwritable
from jostle.running.checkpoints import code_digest
from jostle.running.lock import locked
from jostle.running.reporting import announce
from jostle.running.result import Result
from jostle.schema.table import Table
from jostle.setup.plans import Note

_DEFAULT_REPLICATES = 8


def seeded(model: Model) -> tuple[Model, int]:
    """The model with a seed, drawn if it has none, and that seed."""
    if model.run.seed is not None:
        return model, model.run.seed
    seed = secrets.randbits(53)  # exact in any reader of JSON
    return model.replace({"run.seed": seed}), seed


def replicated(model: Model) -> Model:
    """With enough replicates for errors, unless the model says how many."""
    if "replicates" in model.run.model_fields_set:
        return model
    return model.replace({"run.replicates": _DEFAULT_REPLICATES})


def exactly(model: Model, time: float) -> str | float:
    """A time as a model takes it, to the last bit."""
    return time if "time" in model.units.declared else f"{time!r} {model.units.time}"


class Place:
    """A folder for results. Given no path, it lasts as long as a result refers to it."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.lasts = path is not None
        self.path = Path(tempfile.mkdtemp(prefix="jostle-run-") if path is None else path)
        if not self.lasts:
            weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)

    def locked(self) -> contextlib.AbstractContextManager[None]:
        return locked(self.path) if self.lasts else contextlib.nullcontext()

    @contextlib.contextmanager
    def claimed(self, *, overwrite: bool, spare_model: bool = False) -> Iterator[None]:
        """Lock the folder, and clear it of any earlier run."""
        if not self.lasts:
            yield
            return
        with refusing_unwritable(self.path):
            if not (self.path / folder.LOCK).exists():
                folder.require_free(self.path, overwrite=overwrite)
            self.path.mkdir(parents=True, exist_ok=True)
        with self.locked():
            with refusing_unwritable(self.path):
                folder.require_free(self.path, overwrite=overwrite)
                clearing.clear(self.path, self.path / folder.MODEL if spare_model else None)
            yield


def make_way(file: Path, replacement: str | None = None) -> None:
    """Keep a file that is still there after clearing, and so is the user's."""
    if kept := clearing.set_aside(file, replacement):
        text = f"{file} may hold your own work, so it is kept as {kept.name}."
        announce([Note("notice", text)], quiet=False)


class RunRecord:
    """A run's manifest. `path` is that of its place, or a folder in it."""

    def __init__(self, place: Place, path: Path, manifest: dict[str, Any]) -> None:
        self.place, self.path, self.manifest = place, path, manifest
        self._since = time.monotonic()

    @classmethod
    def create(
        cls, place: Place, path: Path, method: Method, tables: list[Table], **more: Any
    ) -> Self:
        model, text = method.model, as_toml(method.model)
        manifest = {
            "version": __version__,
            "status": "running",
            "id": secrets.token_hex(8),
            "code": code_digest(),
            "models": [folder.text_digest(text)],
            "method": model.run.method,
            "seed": model.run.seed,
            "replicates": model.run.replicates,
            "samples": None,
            "dt": method.dt,
            "units": {key: getattr(model.units, key) for key in ("length", "time", "energy")},
            "notices": [],
            "warnings": [],
            "tables": [table.to_json() for table in tables],
        }
        record = cls(place, path, manifest | more)
        record.add_notes(method.notes)
        with refusing_unwritable(path):
            (path / folder.PARTS).mkdir(parents=True, exist_ok=True)
            make_way(path / folder.MODEL, text)
            store_meshes(model, path)
            folder.write_text(path / folder.MODEL, text, sync=place.lasts)
            record.mark("running")
        return record

    def add_notes(self, notes: Iterable[Note]) -> list[Note]:
        """Returns those that are new."""
        new = [note for note in notes if note.text not in self.manifest[f"{note.level}s"]]
        for level, text in new:
            self.manifest[f"{level}s"].append(text)
        return new

    def start_clock(self) -> None:
        self._since = time.monotonic()

    def mark(self, status: str, **details: Any) -> None:
        if status != "running":
            details["seconds"] = self.manifest.get("seconds", 0.0) + time.monotonic() - self._since
        for outdated in ("error", "failures"):
            self.manifest.pop(outdated, None)
        manifest = self.manifest | {"status": status, **details}
        folder.write_manifest(self.path, manifest, sync=self.place.lasts)
        self.manifest = manifest

    def result(self) -> Result:
        result = Result(self.path)
        result._keep_alive = self.place
        return result


@contextlib.contextmanager
def marking_failure(records: Sequence[RunRecord], *, resumable: bool) -> Iterator[None]:
    """If the block stops early, say why in the runs that it leaves unfinished."""
    try:
        yield
    except BaseException as error:
        cause, place = str(error), records[0].place
        if isinstance(error, OSError):
            cause = f"cannot write the results: {error.strerror or error}."
        elif isinstance(error, MemoryError):
            cause = "the machine ran out of memory; use fewer particles or workers."
        for record in records:
            if record.manifest["status"] == "running":
                with contextlib.suppress(OSError):
                    if isinstance(error, KeyboardInterrupt | SystemExit):
                        record.mark("interrupted")
                    else:
                        record.mark("failed", error=cause)
        if not isinstance(error, RunError | OSError | MemoryError):
            raise
        if place.lasts:
            cause += f" The samples so far are in {place.path}."
            cause += " Once the cause is mended, `jostle resume` goes on from there." * resumable
        raise RunError(cause) from None
