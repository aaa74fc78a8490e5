"""Locking, replacing and removing files so that no reader, and no crash, meets half of one."""

import contextlib
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, TypeVar

Outcome = TypeVar("Outcome")

_WAITS = 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 1.0


def patiently(action: Callable[[], Outcome]) -> Outcome:
    """Windows refuses a file for as long as a reader, or a virus scanner, has it open."""
    for seconds in _WAITS:
        try:
            return action()
        except PermissionError:
            time.sleep(seconds)
    return action()


def lock(file: BinaryIO) -> None:
    """Until the file is closed or its process ends. BlockingIOError if another has the lock."""
    if sys.platform == "win32":
        import msvcrt

        try:
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        except OSError:
            raise BlockingIOError from None
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def remove(path: Path) -> None:
    patiently(lambda: path.unlink(missing_ok=True))


@contextlib.contextmanager
def replacing(path: Path, *, sync: bool = False) -> Iterator[Path]:
    """A temporary path that becomes `path` once it has been written in full.

    With `sync`, that holds even if the power fails.
    """
    draft = path.with_name(f"{path.name}.{os.getpid()}.partial")
    try:
        yield draft
        if sync:
            with draft.open("r+b") as file:
                os.fsync(file)
        with contextlib.suppress(OSError):  # there may be no earlier file
            shutil.copymode(path, draft)
        patiently(lambda: draft.replace(path))
    finally:
        with contextlib.suppress(OSError):
            remove(draft)
