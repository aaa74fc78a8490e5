"""Worker processes on this machine. They talk to their parent through pipes, and die with it.

`multiprocessing` would run the user's script again in each, unless it has a `__main__` guard.
"""

import contextlib
import gc
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import warnings
from typing import IO, Any, BinaryIO, NamedTuple, NoReturn

from jostle.errors import JostleWarning, RunError
from jostle.running.reporting import announce, compile_notice
from jostle.running.workers.pool import (
    POLL_SECONDS,
    Died,
    Ended,
    Message,
    Pool,
    Work,
    perform_as_worker,
)
from jostle.running.workers.signals import STOP_SIGNALS
from jostle.running.workers.tasks import described
from jostle.setup.plans import Note

# The pipes move off stdin and stdout. A library may print to the one, and on Windows loading a
# Fortran library can hang while a thread waits on the other.
_BOOTSTRAP = f"""\
import os, pickle, signal, sys
for number in {[*map(int, STOP_SIGNALS)]}:
    signal.signal(number, signal.SIG_IGN)
orders, reports = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(2, 1)
sys.path[:], quiet = pickle.load(orders)
from jostle.running.workers.processes import serve
serve(orders, reports, quiet)
"""


def can_fork() -> bool:
    """A fork starts in milliseconds, but inherits any lock that another thread holds."""
    return sys.platform == "linux" and threading.active_count() == 1


class _Fault(NamedTuple):
    """An error that is not one replicate's."""

    text: str


class _Worker:
    def __init__(
        self, pid: int, orders: IO[bytes], reports: IO[bytes], process: Any = None
    ) -> None:
        self.orders, self.reports = orders, reports
        self._pid, self._process = pid, process
        self.ticket: int | None = None
        self.listener: threading.Thread | None = None

    def send(self, order: object) -> None:
        with contextlib.suppress(OSError):  # its listener reports that it has died
            _send(self.orders, order)

    def end(self) -> str:
        """Returns how it ended."""
        code = 0
        if self._process:
            self._process.kill()
            code = self._process.wait()
        else:
            with contextlib.suppress(ProcessLookupError, ChildProcessError):
                os.kill(self._pid, signal.SIGKILL)
                code = os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
        with contextlib.suppress(OSError):
            self.orders.close()
        return str(signal.strsignal(-code)) if code < 0 else f"exit status {code}"


class Processes(Pool):
    def __init__(self, count: int, *, quiet: bool) -> None:
        self._count, self._quiet, self._closed = count, quiet, False
        self._workers: list[_Worker] = []
        # It is short, so that workers wait for a slow disk and do not fill memory.
        self._inbox: queue.Queue[tuple[_Worker, Any]] = queue.Queue(2)
        self._warned: set[Note] = set()
        # Windows keeps a file that a dying worker still has open.
        try:
            for _ in range(count):
                self._add_worker()
        except BaseException:
            self.close()
            raise

    @property
    def capacity(self) -> int:
        return self._count

    def _add_worker(self) -> _Worker:
        try:
            self._workers.append(self._fork() if can_fork() else self._spawn())
        except OSError as error:
            raise RunError(f"cannot start a worker: {error.strerror}; use fewer.") from None
        return self._workers[-1]

    def _fork(self) -> _Worker:
        (their_orders, orders), (reports, their_reports) = _pipe(), _pipe()
        # Python warns of the threads of BLAS, which sees to forks itself.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            pid = os.fork()
        if pid == 0:
            try:
                gc.freeze()  # or the collector would copy every page of the parent
                for worker in (*self._workers, _Worker(0, orders, reports)):
                    # Not by `close`, which would wait for a buffer's lock if a listener held it.
                    for pipe in (worker.orders, worker.reports):
                        pipe.raw.close()  # type: ignore[attr-defined]
                # The parent's notice of compiling is inherited.
                serve(their_orders, their_reports, quiet=True)
            finally:
                os._exit(1)
        their_orders.close()
        their_reports.close()
        return _Worker(pid, orders, reports)

    def _spawn(self) -> _Worker:
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _BOOTSTRAP], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        assert process.stdin and process.stdout
        worker = _Worker(process.pid, process.stdin, process.stdout, process)
        worker.send((sys.path, self._quiet))
        return worker

    def submit(self, ticket: int, task: Work) -> None:
        idle = (worker for worker in self._workers if worker.ticket is None)
        worker = next(idle, None) or self._add_worker()
        if worker.listener is None:
            worker.listener = threading.Thread(target=self._listen, args=[worker], daemon=True)
            worker.listener.start()
        worker.ticket = ticket
        worker.send(task)

    def _listen(self, worker: _Worker) -> None:
        with contextlib.suppress(Exception):  # the pipe may end in the middle of a report
            while not self._closed:
                self._inbox.put((worker, pickle.load(worker.reports)))
        if not self._closed:
            self._inbox.put((worker, None))

    def receive(self) -> Message | None:
        try:
            worker, report = self._inbox.get(timeout=POLL_SECONDS)
        except queue.Empty:
            return None
        ticket = worker.ticket
        if isinstance(report, _Fault):
            raise RunError(f"a worker failed: {report.text}")
        if isinstance(report, Note):
            announce({report} - self._warned, quiet=self._quiet)
            self._warned.add(report)
            return None
        if report is None:
            self._workers.remove(worker)
            worker.reports.close()
            report = Died(worker.end())
        elif isinstance(report, Ended):
            worker.ticket = None
        return None if ticket is None else (ticket, report)

    def stop(self) -> None:
        for worker in self._workers:
            worker.send(None)

    def close(self) -> None:
        self._closed = True
        for worker in self._workers:
            worker.end()
        while self._workers:
            worker = self._workers.pop()
            while worker.listener and worker.listener.is_alive():
                with contextlib.suppress(queue.Empty):
                    self._inbox.get_nowait()
                worker.listener.join(0.001)
            worker.reports.close()


def _pipe() -> tuple[BinaryIO, BinaryIO]:
    outlet, inlet = os.pipe()
    return os.fdopen(outlet, "rb"), os.fdopen(inlet, "wb")


def _send(pipe: IO[bytes], message: object) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _collect_warnings() -> list[Note]:
    """The list that Jostle's warnings now go to. The parent issues each once, by its filters."""
    collected, show_other = [], warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if category is JostleWarning:
            collected.append(Note("warning", str(message)))
        else:
            show_other(message, category, *where, **more)

    warnings.showwarning = show
    warnings.simplefilter("always", JostleWarning)
    return collected


def serve(orders: IO[bytes], reports: IO[bytes], quiet: bool) -> NoReturn:
    """The life of a worker. An order is a task, or None to stop."""
    # These often go to all processes of a job. The parent decides what follows.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    tasks, stopping = queue.SimpleQueue[Work](), threading.Event()

    def listen() -> None:
        try:
            while True:
                if (order := pickle.load(orders)) is None:
                    stopping.set()
                else:
                    tasks.put(order)
                del order
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    warned = _collect_warnings()
    try:
        with compile_notice(quiet=quiet):
            while True:
                for report in perform_as_worker(tasks.get(), stopping.is_set):
                    while warned:
                        _send(reports, warned.pop(0))
                    _send(reports, report)
                    del report  # a checkpoint would keep its engine's memory
                _send(reports, Ended())
    except Exception as error:
        _send(reports, _Fault(described(error)))
    finally:
        os._exit(1)
