"""Locks on files. The system lifts them when their process ends, however it ends."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jostle.errors import InputError
from jostle.methods.base import Note
from jostle.results import folder
from jostle.running.reporting import announce

_held: set[BinaryIO] = set()

if sys.platform == "win32":
    import msvcrt

    def acquire(file: BinaryIO, *, wait: bool) -> None:
        while True:
            try:
                return msvcrt.locking(file.fileno(), msvcrt.LK_LOCK if wait else msvcrt.LK_NBLCK, 1)
            except OSError:
                if not wait:
                    raise BlockingIOError from None

    def release(file: BinaryIO) -> None:
        msvcrt.locking(file.fileno(), msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def acquire(file: BinaryIO, *, wait: bool) -> None:
        fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)

    def release(file: BinaryIO) -> None:
        fcntl.flock(file, fcntl.LOCK_UN)

    def _forget_locks() -> None:
        """A forked process would keep its parent's locks alive."""
        while _held:
            _held.pop().close()

    os.register_at_fork(after_in_child=_forget_locks)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Be the only writer of a run folder. The points of a sweep share the lock of the sweep."""
    above = path.resolve().parent
    home = above.parent if above.name == folder.POINTS and folder.is_sweep(above.parent) else path
    try:
        file = (home / folder.LOCK).open("ab", buffering=0)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    with file:
        try:
            acquire(file, wait=False)
        except BlockingIOError:
            raise InputError(
                f"{path}: is in use by a run that is still going; wait for it to end, or stop it"
            ) from None
        except OSError as error:
            text = f"{path}: cannot be locked ({error.strerror}); start no second run in it."
            announce([Note("warning", text)], quiet=True)
        _held.add(file)
        try:
            yield
        finally:
            _held.discard(file)
