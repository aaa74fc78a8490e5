"""Holding back SIGINT and SIGTERM until the checkpoints are written."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

# `timeout` and some schedulers send each signal twice.
_ECHO_SECONDS = 0.5


@contextlib.contextmanager
def deferred_signals(*, quiet: bool) -> Iterator[Callable[[], bool]]:
    """Yields a function that says whether a signal has come. It takes effect after the block.

    A second Ctrl-C takes effect at once. Handlers of the caller's own are left alone.
    """
    caught: list[tuple[int, float]] = []

    def note(number: int, _: Any) -> None:
        if not caught:
            caught.append((number, time.monotonic()))
            if not quiet:
                with contextlib.suppress(OSError):  # `print` cannot be entered twice
                    os.write(2, b"\nStopping at a checkpoint. Ctrl-C again stops at once.\n")
        elif number == signal.SIGINT and time.monotonic() > caught[0][1] + _ECHO_SECONDS:
            raise KeyboardInterrupt

    previous = {
        number: signal.signal(number, note)
        for number in (signal.SIGINT, signal.SIGTERM)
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
