"""Holding back the signals that stop a run until the checkpoints are written."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

# SIGHUP comes when a terminal closes. Windows lacks it, and has SIGBREAK for Ctrl-Break.
STOP_SIGNALS = [
    signal.Signals[name]
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
]
# `timeout` and some schedulers send each signal twice.
_ECHO_SECONDS = 0.5


@contextlib.contextmanager
def deferred_signals(*, quiet: bool) -> Iterator[Callable[[], bool]]:
    """Yields a function that says whether a signal has come. It takes effect after the block.

    A second Ctrl-C takes effect at once. Handlers of the caller's own are left alone, and so is
    a signal that is ignored, as under `nohup`.
    """
    caught: list[tuple[int, float]] = []

    def note(number: int, _: Any) -> None:
        if not caught:
            caught.append((number, time.monotonic()))
            if not quiet:
                _say_stopping()
        elif number == signal.SIGINT and time.monotonic() > caught[0][1] + _ECHO_SECONDS:
            raise KeyboardInterrupt

    previous = {
        number: signal.signal(number, note)
        for number in STOP_SIGNALS
        if threading.current_thread() is threading.main_thread()
        and signal.getsignal(number) in (signal.SIG_DFL, signal.default_int_handler)
    }
    try:
        yield lambda: bool(caught)
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if caught and previous[signal.Signals(caught[0][0])] is signal.SIG_DFL:
            signal.raise_signal(caught[0][0])
    if caught:
        raise KeyboardInterrupt


def _say_stopping() -> None:
    try:
        # `print` cannot be entered twice.
        os.write(2, b"\nStopping at a checkpoint. Ctrl-C again stops at once.\n")
    except OSError:
        # The terminal is gone, and a later message to it would fail the run before its checkpoint.
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
