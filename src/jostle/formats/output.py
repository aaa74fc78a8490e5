"""Files out: each is written in full or not at all."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from jostle.errors import InputError
from jostle.results.folder import replacing


@contextlib.contextmanager
def writing(file: str | os.PathLike[str]) -> Iterator[Path]:
    """The path to write to. An earlier file is replaced only once the new one is whole."""
    path = Path(file)
    try:
        if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
            yield path
        else:
            with replacing(path.resolve()) as draft:
                yield draft
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


@contextlib.contextmanager
def writing_text(file: str | os.PathLike[str]) -> Iterator[TextIO]:
    with writing(file) as draft, draft.open("w", encoding="utf-8", newline="") as opened:
        yield opened
