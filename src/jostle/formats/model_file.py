"""Model files."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from jostle.errors import InputError
from jostle.formats.springsalad.reader import Reader, is_springsalad
from jostle.formats.text import read_text
from jostle.model.model import Model, changed


def load(path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Model:
    """Read a model file. `changes` overrides values by dotted key, before they are checked."""
    reader = None
    try:
        text = read_text(Path(path))
        reader = Reader(text) if is_springsalad(text) else None
        return Model(**changed(reader.tables if reader else parse_toml(text), changes or {}))
    except InputError as error:
        lines = str(error).split("\n")
        if reader:
            lines = [reader.locate(line, changes or {}) for line in lines]
        raise InputError("\n".join(f"{path}: {line}" for line in lines)) from None


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model as TOML."""
    Path(path).write_text(as_toml(model), encoding="utf-8")


def as_toml(model: Model) -> str:
    return tomli_w.dumps(model.to_dict())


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
