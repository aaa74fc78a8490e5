"""The `jostle` command. Data goes to stdout, and all else to stderr."""

import atexit
import gc
import os
import signal
import sys
import warnings
from typing import Any

# Each of these adds its commands to the app, in the order of the help text.
from jostle.cli import running, checking, exporting, models, validating  # noqa: F401  # isort: skip
from jostle.cli.app import app
from jostle.errors import InputError, JostleError, JostleWarning
from jostle.running.workers.signals import STOP_SIGNALS


def main() -> None:
    """Exits with 0, with 2 for bad input, with 1 for a run that failed, and 130 if interrupted."""
    # Importing makes a million lasting objects. Scanning them for cycles, again and again and
    # once more at exit, would be a quarter of the start-up time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    for number in STOP_SIGNALS:
        if signal.getsignal(number) is signal.SIG_DFL:  # not one that `nohup` ignores
            signal.signal(number, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="replace")
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if category is JostleWarning:
            print(f"warning: {message}", file=sys.stderr)
        else:
            show_other(message, category, *where, **more)

    warnings.showwarning = show
    warnings.simplefilter("default", JostleWarning)
    try:
        app(prog_name="jostle")
    except JostleError as error:
        for line in str(error).split("\n"):
            printable = "".join(char if char.isprintable() else repr(char)[1:-1] for char in line)
            print(f"error: {printable}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        print(f"error: {error}", file=sys.stderr)
        # Whatever is still buffered for stdout would fail again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
