"""One writer for each run folder."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from jostle.errors import InputError
from jostle.files import lock
from jostle.results import folder
from jostle.results.output import refusing_unwritable
from jostle.running.reporting import announce
from jostle.setup.plans import Note

_held: set[BinaryIO] = set()


def _forget_locks() -> None:
    """A forked process would keep its parent's locks alive."""
    while _held:
        _held.pop().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_locks)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """Be the only writer of a run folder. The points of a sweep share the lock of the sweep."""
    above = path.resolve().parent
    home = above.parent if above.name == folder.POINTS and folder.is_sweep(above.parent) else path
    with refusing_unwritable(path):
        file = (home / folder.LOCK).open("ab", buffering=0)
    with file:
        try:
            lock(file)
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
