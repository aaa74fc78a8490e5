"""Model files."""

import os
import re
import textwrap
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from jostle.errors import InputError, suggest
from jostle.formats.springsalad.reader import Reader, is_springsalad
from jostle.formats.text import read_text
from jostle.model.model import Model, Remark, changed

_SBML_SUFFIXES = (".xml", ".sbml")


def load(path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Model:
    """Read a model file: TOML, SBML or SpringSaLaD, told apart by content.

    `changes` overrides values by dotted key, before they are checked.
    """
    reader, remarks, changes = None, list[Remark](), changes or {}
    try:
        text = read_text(Path(path))
        if text.lstrip().startswith("<"):
            from jostle.formats.sbml.reader import read_sbml

            tables, remarks = read_sbml(text, choose_duration="run.duration" not in changes)
        else:
            reader = Reader(text) if is_springsalad(text) else None
            tables = reader.tables if reader else parse_toml(text)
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
    comments = [f"# {line}\n" for one in model._remarks for line in textwrap.wrap(one.text, 98)]
    return "".join(comments) + tomli_w.dumps(model.to_dict())


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("is not valid TOML: brackets are nested too deeply") from None
    except ValueError as error:
        lines = text.rstrip("\n").split("\n")
        place = re.search(r"line (\d+)", str(error))
        number = min(int(place[1]), len(lines)) if place else len(lines)
        line = lines[number - 1].strip()[:100]
        if re.search("[“”‘’]", line):
            hint = 'Use straight quotes (").'
        elif re.search(r"=\s*[-+.\d]+,\d", line):
            hint = "Use a decimal point."
        else:
            hint = 'Text, and a number with its unit, go in quotes: dt = "1 ns".'
        cause = re.sub(r" \(at line.*", "", str(error))
        hint = hint if re.match("Invalid value|Expected newline", cause) else "Mend that line."
        raise InputError(f"line {number} is not valid TOML ({cause}): {line!r}. {hint}") from None
