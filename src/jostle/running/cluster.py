"""Workers on Dask distributed. Models, samples and checkpoints all travel through Dask.

A Dask task cannot report before it returns, so a long replicate runs in legs, each from the
checkpoint of the last. Dask repeats the leg of a worker that dies.
"""

import contextlib
import math
import queue
import secrets
import time
from collections import deque
from typing import Any

from jostle._version import __version__
from jostle.errors import InputError, RunError
from jostle.running.checkpoints import Checkpoint, code_digest
from jostle.running.pool import POLL_SECONDS, Died, Ended, Message, Pool
from jostle.running.state import State
from jostle.running.tasks import Part, Progress, Report, Task, described, perform

_CONNECT_SECONDS = 10
_LEG_SECONDS, _LEG_BYTES = 60.0, 64e6
_ASK_SECONDS = 1.0
_STOP_SECONDS = 20.0
# A cluster that grows on demand must see some demand.
_LEAST_TASKS = 4


class Cluster(Pool):
    patience = 5.0

    def __init__(self, scheduler: Any, most_tasks: int | None) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                'scheduler: needs Dask; install it with pip install "jostle[cluster]"'
            ) from None
        self._dask, self._most = distributed, most_tasks
        self._owns_client = not isinstance(scheduler, distributed.Client)
        self._client = self._connect(scheduler) if self._owns_client else scheduler
        if self._client.status != "running":
            raise InputError("scheduler: this Dask client is closed; make a new one")
        self._name = f"jostle-{secrets.token_hex(8)}"
        self._futures: dict[int, Any] = {}
        self._done = queue.SimpleQueue[int]()
        self._messages: deque[Message] = deque()
        self._threads, self._counted, self._give_up_at = 0, -math.inf, math.inf

    def _connect(self, scheduler: Any) -> Any:
        address = getattr(scheduler, "scheduler_address", scheduler)
        if not isinstance(address, str) or not address.strip():
            raise InputError(
                f"scheduler = {scheduler!r}: expected an address such as tcp://127.0.0.1:8786, "
                "or a Dask client"
            )
        try:
            return self._dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(
                f"scheduler = {address}: cannot be reached ({error}). Give the address that "
                "`dask scheduler` prints"
            ) from None

    @property
    def threads(self) -> int:
        if time.monotonic() > self._counted + _ASK_SECONDS:
            try:
                self._threads = sum(self._client.nthreads().values())
            except (OSError, RuntimeError, AttributeError) as error:
                raise _lost(error) from None
            self._counted = time.monotonic()
        return self._threads

    @property
    def capacity(self) -> int:
        return self._most or max(2 * self.threads, _LEAST_TASKS)

    def submit(self, ticket: int, task: Task) -> None:
        arguments = _Parcel(task), code_digest(), self._name
        try:
            future = self._client.submit(_run_leg, *arguments, key=f"{self._name}-{ticket}")
        except Exception as error:
            raise _lost(error) from None
        self._futures[ticket] = future
        future.add_done_callback(lambda _: self._done.put(ticket))

    def receive(self) -> Message | None:
        if not self._messages:
            try:
                self._collect(self._done.get(timeout=POLL_SECONDS))
            except queue.Empty:
                if time.monotonic() > self._give_up_at:
                    raise KeyboardInterrupt from None
                if self._client.status == "closed":
                    raise _lost("its connection is closed") from None
        return self._messages.popleft() if self._messages else None

    def _collect(self, ticket: int) -> None:
        try:
            reports = self._futures.pop(ticket).result()
        except self._dask.KilledWorker:
            self._messages.append((ticket, Died("Dask's workers died")))
            return
        except RunError:
            raise
        except Exception as error:
            raise _lost(error) from None
        self._messages += [(ticket, report) for report in (*reports, Ended())]

    def stop(self) -> None:
        self._give_up_at = time.monotonic() + _STOP_SECONDS * bool(self.threads)
        self._dask.Event(self._name, self._client).set()

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the scheduler may be gone
            if self._futures and self._client.status == "running":
                self._dask.Event(self._name, self._client).set()
                self._client.cancel(list(self._futures.values()))
        self._futures.clear()
        if self._owns_client:
            self._client.close()


def _lost(cause: object) -> RunError:
    return RunError(f"the Dask cluster failed: {str(cause).rstrip('.') or repr(cause)}.")


class _Parcel:
    """Keeps Dask from searching a task's tuples and lists for tasks of its own."""

    def __init__(self, task: Task) -> None:
        self.task = task


def _run_leg(parcel: _Parcel, code: str, event_name: str) -> list[Report]:
    import distributed

    if code != code_digest():
        raise RunError(
            f"a Dask worker has another build of Jostle ({__version__}); install the same one on "
            "all machines."
        )
    try:
        return _Leg(parcel.task, distributed.Event(event_name)).run()
    except Exception as error:
        raise RunError(f"a Dask worker failed: {described(error)}") from None


class _Leg:
    def __init__(self, task: Task, stop: Any) -> None:
        self._task, self._stop = task, stop
        self._stopping, self._asked = False, -math.inf

    def _should_stop(self) -> bool:
        if not self._stopping and time.monotonic() > self._asked + _ASK_SECONDS:
            self._stopping, self._asked = self._stop.is_set(), time.monotonic()
        return self._stopping

    def run(self) -> list[Report]:
        job, began = self._task.job, time.monotonic()
        room, end = max(_LEG_BYTES, 2 * job.method.memory), math.inf
        reports: list[Report] = []
        for report in perform(self._task, self._should_stop):
            now = time.monotonic()
            if not reports:
                # Each leg begins by making an engine, which must stay a small part of its time.
                usual = max(_LEG_SECONDS, 10 * (now - began))
                end = now + min(usual, job.checkpoint_seconds or usual)
            elif isinstance(reports[-1], Progress) and isinstance(report, Progress):
                reports.pop()
            if isinstance(report, Part):
                room -= sum(blocks.values.nbytes for blocks in report.tables.values())
            elif isinstance(report, Checkpoint):
                nodes, blocks = report.state
                report = report._replace(state=State(nodes, [block.copy() for block in blocks]))
                room -= sum(map(len, blocks))
            reports.append(report)
            self._stopping |= room < 0 or now > end
        return reports
