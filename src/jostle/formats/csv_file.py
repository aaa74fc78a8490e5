"""Tables as CSV."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

import pandas as pd

from jostle.errors import InputError
from jostle.results.folder import replacing


def as_text(name: str) -> str:
    """A name that a spreadsheet will not take for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def write_csv(frames: Iterable[pd.DataFrame], file: str | os.PathLike[str] | TextIO) -> None:
    """Write the pieces of one table, under one header."""
    if isinstance(file, str | os.PathLike):
        path = Path(file)
        try:
            if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
                _write_path(frames, path)
            else:
                with replacing(path.resolve()) as draft:
                    _write_path(frames, draft)
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None
        return
    for number, frame in enumerate(frames):
        for name in frame.select_dtypes("category"):
            frame[name] = frame[name].cat.rename_categories(as_text)
        for name in frame.select_dtypes("Int64"):  # no such partner, as opposed to no value
            frame[name] = frame[name].astype("string").fillna("")
        header = number == 0 and [as_text(name) for name in frame.columns]
        frame.to_csv(file, header=header, index=False, lineterminator="\n", na_rep="nan")


def _write_path(frames: Iterable[pd.DataFrame], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as opened:
        write_csv(frames, opened)
