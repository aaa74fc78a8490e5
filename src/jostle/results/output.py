"""Files out: each is written in full or not at all, and never over a model or a part of a run."""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TextIO

from jostle.errors import InputError
from jostle.files import replacing
from jostle.formats.bngl.source import is_bngl
from jostle.formats.smoldyn.source import is_smoldyn
from jostle.formats.springsalad.reader import is_springsalad
from jostle.results.clearing import run_of

FIGURES = ".png", ".pdf", ".svg"
PLAIN_TEXT = ".txt", ".dat", ".out"
# Nobody means a folder by a name that ends like these.
_FILE_SUFFIX = re.compile(
    r"\.(bmp|csv|docx?|eps|gif|gz|h5|html?|jpe?g|json|mp4|ods|pdf|png|pptx?|ps|sbml|ssld|svg"
    r"|tiff?|toml|tsv|txt|webp|xlsx?|xml|zip)"
)
_HEAD_BYTES = 1 << 18
_TABLES = "units|space|species|reactions|molecules|regions|parameters|run"
_TOML = re.compile(
    rf"""^[ \t]*(\[+[ \t"']*({_TABLES})[ \t"']*[].]|["']?({_TABLES})\b[^,=\n]*=)""", re.MULTILINE
)
_SBML = re.compile(r"<(\w+:)?sbml[\s>]")


def require_suffix(file: str | os.PathLike[str], what: str, suffixes: Sequence[str]) -> None:
    """Refuse a name that promises another kind of file. One like `out` or `k_0.5` promises none."""
    suffix = Path(file).suffix.lower()
    if re.fullmatch(r"\.([a-z][a-z0-9]*|7z)", suffix) and suffix not in suffixes:
        raise InputError(
            f"{file}: Jostle does not write {what} as {suffix}; end the name in "
            + " or ".join(one for one in suffixes if one not in PLAIN_TEXT)
        )


def require_folder_name(path: Path, suffixes: Sequence[str]) -> None:
    """For an output that is a file if it has one of `suffixes`, and otherwise a folder."""
    if _FILE_SUFFIX.fullmatch(path.suffix.lower()) and not path.is_dir():
        as_file = f"end the name in {' or '.join(suffixes)}, or " if suffixes else ""
        raise InputError(
            f"{path}: Jostle does not write this as {path.suffix}; {as_file}name a folder"
        )


def require_figure_or_folder(path: Path, stem: str) -> None:
    """Check, before the long work, a plot's name, or a folder for `stem`.png and `stem`.csv."""
    if path.suffix.lower() in FIGURES:
        return require_replaceable(path)
    require_folder_name(path, FIGURES)
    for suffix in (".png", ".csv"):
        require_replaceable(path / f"{stem}{suffix}")


def require_replaceable(file: str | os.PathLike[str], *, is_model: bool = False) -> None:
    """Only a model may replace a model."""
    path = Path(file)
    if not path.is_file():
        return
    if run := run_of(path.resolve()):
        raise InputError(f"{path}: is a part of the results in {run}; choose another name")
    if not is_model and _holds_model(path):
        raise InputError(f"{path}: is a model file, which would be lost; choose another name")
    if not os.access(path, os.W_OK):
        raise InputError(f"{path}: cannot be written: it is read-only")


def _holds_model(path: Path) -> bool:
    """By its looks, so that one with a mistake in it counts too, and in any encoding."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES).replace(b"\0", b"").decode("ascii", "ignore")
    if head.lstrip().startswith("<"):  # a report quotes its model
        return bool(_SBML.search(head))
    head = head.replace("\r", "\n")
    return bool(_TOML.search(head)) or is_springsalad(head) or is_smoldyn(head) or is_bngl(head)


@contextlib.contextmanager
def refusing_unwritable(path: Path) -> Iterator[None]:
    """Take a failure to write for bad input."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


@contextlib.contextmanager
def writing(file: str | os.PathLike[str], *, is_model: bool = False) -> Iterator[Path]:
    """The path to write to. An earlier file is replaced only once the new one is whole."""
    path = Path(file)
    with refusing_unwritable(path):
        if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
            yield path
        else:
            require_replaceable(path, is_model=is_model)
            with replacing(path.resolve(), sync=True) as draft:
                yield draft


@contextlib.contextmanager
def writing_text(file: str | os.PathLike[str], *, is_model: bool = False) -> Iterator[TextIO]:
    with (
        writing(file, is_model=is_model) as draft,
        draft.open("w", encoding="utf-8", newline="") as opened,
    ):
        yield opened
