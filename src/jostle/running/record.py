"""The life of a run folder: made before the first step, and marked with how the run ended."""

import contextlib
import os
import secrets
import shutil
import tempfile
import time
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jostle._version import __version__
from jostle.errors import InputError, RunError
from jostle.formats.model_file import load, save
from jostle.methods.base import Method
from jostle.model.model import Model
from jostle.results import folder
from jostle.results.result import Result
from jostle.results.table import Table

ModelSource = Model | str | os.PathLike[str]


def resolve(source: ModelSource, changes: Mapping[str, Any] | None, **run: Any) -> Model:
    """A model or its file, with overrides by key and by name of a `[run]` setting."""
    changes = dict(changes or {})
    for name, value in run.items():
        if value is not None:
            if f"run.{name}" in changes:
                raise InputError(f"run.{name}: is overridden twice; give it once")
            changes[f"run.{name}"] = value
    if isinstance(source, Model):
        return source.replace(changes) if changes else source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a jostle.Model or a file's path, not {type(source).__name__}")
    return load(source, changes)


def seeded(model: Model) -> tuple[Model, int]:
    """The model with a seed, drawn if it has none, and that seed."""
    if model.run.seed is not None:
        return model, model.run.seed
    seed = secrets.randbits(53)  # exact in any reader of JSON
    return model.replace({"run.seed": seed}), seed


class RunRecord:
    def __init__(
        self,
        output: str | os.PathLike[str] | None,
        method: Method,
        tables: list[Table],
        *,
        overwrite: bool,
    ) -> None:
        self._temporary = None
        if output is None:
            self._temporary = _TemporaryFolder()
            output = self._temporary.path
        self.path, model = Path(output), method.model
        folder.claim(self.path, overwrite=overwrite)
        self.manifest: dict[str, Any] = {
            "version": __version__,
            "status": "running",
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
        self.add_notes(method)
        try:
            save(model, self.path / folder.MODEL)
            folder.write_manifest(self.path, self.manifest)
        except OSError as error:
            raise InputError(f"{self.path}: cannot be written: {error.strerror}") from None

    def add_notes(self, method: Method) -> None:
        for level, text in method.notes:
            if text not in self.manifest[f"{level}s"]:
                self.manifest[f"{level}s"].append(text)

    @contextlib.contextmanager
    def running(self, samples: int) -> Iterator[None]:
        """Mark the folder with the outcome of the block, after which it has so many samples."""
        started, before = time.monotonic(), self.manifest.get("seconds", 0.0)
        kept = f"The samples so far are in {self.path}."
        try:
            self._mark("running")
            yield
            self._mark("finished", samples=samples, seconds=before + time.monotonic() - started)
        except BaseException as error:
            cause = str(error)
            if isinstance(error, OSError):
                cause = f"cannot write the results: {error.strerror or error}."
            elif isinstance(error, MemoryError):
                cause = "the machine ran out of memory; use fewer particles or workers."
            with contextlib.suppress(OSError):
                if isinstance(error, KeyboardInterrupt):
                    self._mark("interrupted")
                else:
                    self._mark("failed", error=cause)
            if isinstance(error, RunError | OSError | MemoryError):
                raise RunError(cause if self._temporary else f"{cause} {kept}") from None
            raise

    def _mark(self, status: str, **details: Any) -> None:
        self.manifest.update(status=status, **details)
        folder.write_manifest(self.path, self.manifest)

    def result(self) -> Result:
        result = Result(self.path)
        result._keep_alive = self._temporary
        return result


class _TemporaryFolder:
    """A folder that lasts as long as a result refers to it."""

    def __init__(self) -> None:
        self.path = tempfile.mkdtemp(prefix="jostle-run-")
        weakref.finalize(self, shutil.rmtree, self.path, ignore_errors=True)
