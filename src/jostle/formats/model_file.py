"""Model files."""

import os
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jostle.errors import InputError
from jostle.formats.springsalad.reader import Reader, is_springsalad
from jostle.formats.text import TextFile
from jostle.formats.toml_syntax import parse_toml, toml_text
from jostle.model.model import Model, changed
from jostle.model.remark import Remark

ModelSource = Model | str | os.PathLike[str]


def load(path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Model:
    """Read a model file.

    Args:
        path: TOML, SBML or a SpringSaLaD file, told apart by content.
        changes: overrides by dotted key, applied before the values are checked.
    """
    reader, remarks, changes = None, list[Remark](), changes or {}
    try:
        file = TextFile(Path(path))
        text = file.text
        if not text.strip():
            raise InputError("is empty")
        if text.lstrip().startswith("<"):
            from jostle.formats.sbml.reader import read_sbml

            tables, remarks = read_sbml(text, choose_duration="run.duration" not in changes)
        elif is_springsalad(text):
            reader = Reader(text)
            tables, remarks = reader.tables, reader.remarks
        else:
            tables = parse_toml(text)
        file.require_legible(tables)
        return Model(**changed(tables, changes))._remarked(remarks, changes)
    except InputError as error:
        lines = str(error).split("\n")
        if reader:
            lines = [reader.locate(line, changes) for line in lines]
        raise InputError("\n".join(f"{path}: {line}" for line in lines)) from None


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


def as_toml(model: Model) -> str:
    lines = [line for one in model._assumptions for line in textwrap.wrap(one.text, 98)]
    return "".join(f"# {line}\n" for line in lines) + toml_text(model.to_dict())
