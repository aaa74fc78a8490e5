"""What a run tells its user: notices, warnings and progress, all on stderr."""

import contextlib
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from jostle.errors import JostleWarning
from jostle.kernels.runtime.compiler import on_compile
from jostle.setup.plans import Note

_PACKAGE = str(Path(__file__).parents[1])
_REDRAW_SECONDS = 0.1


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


def compile_notice(*, quiet: bool) -> contextlib.AbstractContextManager[None]:
    def say_compiling() -> None:
        if not quiet:
            message = "Compiling kernels. This takes up to a minute, and only happens once."
            print(message, file=sys.stderr, flush=True)

    return on_compile(say_compiling)


@contextlib.contextmanager
def progress(
    title: str, total: float, done: float = 0.0, *, quiet: bool
) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the work done so far. A terminal gets a bar."""
    with compile_notice(quiet=quiet):
        if quiet or not sys.stderr.isatty():
            yield lambda amount: None
            return
        from rich.console import Console
        from rich.progress import Progress, TextColumn

        # It gets no thread to redraw it, since a process with threads cannot safely be forked.
        with Progress(
            *Progress.get_default_columns(),
            TextColumn("left"),
            console=Console(stderr=True),
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
        ) as bar:
            task, drawn = bar.add_task(title, total=total, completed=int(done)), 0.0

            def report(amount: float) -> None:
                nonlocal drawn
                if (now := time.monotonic()) > drawn + _REDRAW_SECONDS:
                    bar.update(task, completed=amount, refresh=True)
                    drawn = now

            yield report
