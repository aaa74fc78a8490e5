"""What a run tells its user: notices, warnings and progress, all on stderr."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from jostle.errors import JostleWarning
from jostle.kernels.compiler import on_compile
from jostle.methods.base import Note

_PACKAGE = str(Path(__file__).parents[1])


def announce(notes: Iterable[Note], *, quiet: bool) -> None:
    """Warnings are never silenced by `quiet`."""
    for level, text in notes:
        if level == "warning":
            # Point at the user's own line.
            frame: Any = sys._getframe()
            depth = 1
            while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
                frame, depth = frame.f_back, depth + 1
            warnings.warn(text, JostleWarning, stacklevel=depth)
        elif not quiet:
            print(f"notice: {text}", file=sys.stderr)


@contextlib.contextmanager
def progress(title: str, total: float, *, quiet: bool) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with each amount of work done. A terminal gets a bar."""

    def say_compiling() -> None:
        if not quiet:
            message = "Compiling kernels. This takes up to a minute, and only happens once."
            print(message, file=sys.stderr, flush=True)

    with on_compile(say_compiling):
        if quiet or not sys.stderr.isatty():
            yield lambda amount: None
            return
        from rich.console import Console
        from rich.progress import Progress, TextColumn

        columns = (*Progress.get_default_columns(), TextColumn("left"))
        with Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        ) as bar:
            task, unreported, lock = bar.add_task(title, total=total), 0.0, threading.Lock()

            def report(amount: float) -> None:
                nonlocal unreported
                with lock:
                    unreported += amount
                    if unreported > total * 1e-5:
                        bar.advance(task, unreported)
                        unreported = 0.0

            yield report
