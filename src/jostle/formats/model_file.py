"""Model files."""

import os
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jostle.errors import InputError, suggest
from jostle.formats.springsalad.reader import Reader, is_springsalad
from jostle.formats.text import TextFile
from jostle.formats.toml_syntax import parse_toml, toml_text
from jostle.model.model import Model, changed
from jostle.model.remark import Remark

_SBML_SUFFIXES = (".xml", ".sbml")


def load(path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Model:
    """Read a model file: TOML, SBML or SpringSaLaD, told apart by content.

    `changes` overrides values by dotted key, before they are checked.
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


def save(model: Model, path: str | os.PathLike[str], *, format: str | None = None) -> None:
    """Write a model as "toml", or its well-mixed network as "sbml".

    By default the format is SBML if the name ends in .xml or .sbml, and otherwise TOML.
    """
    from jostle.formats.model_output import save_text

    save_text(as_text(model, format or format_of(Path(path))), Path(path), format)


def format_of(path: Path | None) -> str:
    return "sbml" if path and path.suffix.lower() in _SBML_SUFFIXES else "toml"


def as_text(model: Model, format: str) -> str:
    if format == "toml":
        return as_toml(model)
    if format != "sbml":
        raise InputError(f"there is no format '{format}'. {suggest(format, ('toml', 'sbml'))}")
    from jostle.formats.sbml.writer import as_sbml

    return as_sbml(model)


def as_toml(model: Model) -> str:
    lines = [line for one in model._assumptions for line in textwrap.wrap(one.text, 98)]
    return "".join(f"# {line}\n" for line in lines) + toml_text(model.to_dict())
