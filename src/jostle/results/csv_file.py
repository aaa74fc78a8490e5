"""Tables as CSV."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

import pandas as pd

from jostle.results.output import PLAIN_TEXT, require_suffix, writing_text


def as_text(name: str) -> str:
    """A name that a spreadsheet will not take for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def write_csv(frames: Iterable[pd.DataFrame], file: str | os.PathLike[str] | TextIO) -> None:
    """Write the pieces of one table, under one header. A .tsv file gets tabs."""
    if not isinstance(file, str | os.PathLike):
        return _write_rows(frames, file, ",")
    require_suffix(file, "a table", (".csv", ".tsv", *PLAIN_TEXT))
    with writing_text(file) as opened:
        _write_rows(frames, opened, "\t" if Path(file).suffix.lower() == ".tsv" else ",")


def _write_rows(frames: Iterable[pd.DataFrame], file: TextIO, separator: str) -> None:
    for number, frame in enumerate(frames):
        for name in frame.select_dtypes("category"):
            frame[name] = frame[name].map(as_text)
        for name in frame.select_dtypes("Int64"):  # no such partner, as opposed to no value
            frame[name] = frame[name].astype("string").fillna("")
        header = number == 0 and [as_text(name) for name in frame.columns]
        frame.to_csv(
            file, sep=separator, header=header, index=False, lineterminator="\n", na_rep="nan"
        )
