"""Workers on Dask distributed. Models, samples and checkpoints all travel through Dask.

A Dask task cannot report before it returns, so a long replicate runs in legs, each from the
checkpoint of the last. Dask repeats the leg of a worker that dies.
"""

import asyncio
import concurrent.futures
import contextlib
import functools
import math
import pickle
import queue
import secrets
import sys
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from jostle._version import __version__
from jostle.errors import InputError, RunError
from jostle.running.checkpoints import Checkpoint, code_digest
from jostle.running.reporting import announce
from jostle.running.state import State
from jostle.running.workers.pool import (
    POLL_SECONDS,
    Died,
    Ended,
    Message,
    Pool,
    Work,
    perform_as_worker,
)
from jostle.running.workers.tasks import Part, Progress, Task, described
from jostle.setup.plans import Note

_CONNECT_SECONDS = 10
_LEG_SECONDS, _LEG_BYTES = 60.0, 64e6
_ASK_SECONDS = 1.0
_STOP_SECONDS = 20.0
# Dask takes a moment to replace a worker.
_DESERTED_SECONDS = 5.0
# A cluster that grows on demand must see some demand.
_LEAST_TASKS = 4
_ADVICE = "install the same build on all machines"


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
        self._fetching: tuple[int, concurrent.futures.Future[Any]] | None = None
        self._threads, self._counted, self._give_up_at = 0, -math.inf, math.inf
        self._deserted_at = math.inf
        try:
            self._require_jostle()
        except BaseException:
            self.close()
            raise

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

    def _require_jostle(self) -> None:
        def has_jostle() -> bool:  # local, so that it travels as code and needs no import
            import importlib.util

            return importlib.util.find_spec("jostle") is not None

        try:
            answers = self._client.run(has_jostle, on_error="ignore")
        except (OSError, RuntimeError) as error:
            raise _lost(error) from None
        if lacking := sorted(worker for worker, has in answers.items() if not has):
            others = f" and {len(lacking) - 1} more" * (len(lacking) > 1)
            raise InputError(
                f"scheduler: Jostle is not installed on the Dask worker {lacking[0]}{others}; "
                f"{_ADVICE}"
            )

    @property
    def threads(self) -> int:
        if time.monotonic() > self._counted + _ASK_SECONDS:
            try:
                self._threads = sum(self._client.nthreads().values())
            except (OSError, RuntimeError, AttributeError) as error:
                raise _lost(error) from None
            self._counted = time.monotonic()
            if self._threads:
                self._deserted_at = self._counted + _ASK_SECONDS + _DESERTED_SECONDS
        return self._threads

    @property
    def capacity(self) -> int:
        return self._most or max(2 * self.threads, _LEAST_TASKS)

    def submit(self, ticket: int, task: Work) -> None:
        import dask

        packed = pickle.dumps(task, pickle.HIGHEST_PROTOCOL)
        leg = pickle.dumps(functools.partial(_run_leg, packed, code_digest(), self._name))
        try:
            # Dask would have a large checkpoint scattered, but then it is lost with its worker.
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": sys.maxsize}):
                future = self._client.submit(_opener(), leg, key=f"{self._name}-{ticket}")
        except Exception as error:
            raise _lost(error) from None
        self._futures[ticket] = future
        future.add_done_callback(lambda _: self._done.put(ticket))

    def receive(self) -> Message | None:
        if not self._messages:
            try:
                self._collect()
            except queue.Empty:
                if time.monotonic() > self._give_up_at:
                    raise KeyboardInterrupt from None
                if self._client.status == "closed":
                    raise _lost("its connection is closed") from None
                self._warn_if_deserted()
        return self._messages.popleft() if self._messages else None

    def _warn_if_deserted(self) -> None:
        if not self.threads and time.monotonic() > self._deserted_at:
            self._deserted_at = math.inf
            text = "The Dask cluster has no workers left; waiting for new ones. Ctrl-C stops."
            announce([Note("warning", text)], quiet=True)

    def _collect(self) -> None:
        """Raises Empty if no leg has come back."""
        if self._fetching is None:
            ticket = self._done.get(timeout=POLL_SECONDS)
            # Not by `result`: if the worker has died since, that waits until another is done.
            gathering = self._gather(self._futures[ticket])
            loop = self._client.loop.asyncio_loop
            self._fetching = ticket, asyncio.run_coroutine_threadsafe(gathering, loop)
        ticket, fetched = self._fetching
        with contextlib.suppress(TimeoutError, concurrent.futures.CancelledError):
            fetched.exception(POLL_SECONDS)
        if not fetched.done():
            raise queue.Empty
        self._fetching = None
        del self._futures[ticket]
        try:
            outcome = fetched.result()
        except self._dask.KilledWorker:
            self._messages.append((ticket, Died("Dask's workers died")))
            return
        except Exception as error:
            raise _lost(error) from None
        if isinstance(outcome, str):
            raise RunError(outcome)
        self._messages += [(ticket, report) for report in (*outcome, Ended())]

    async def _gather(self, future: Any) -> Any:
        return await self._client.gather(future, asynchronous=True)

    def stop(self) -> None:
        self._give_up_at = time.monotonic() + _STOP_SECONDS * bool(self.threads)
        self._dask.Event(self._name, self._client).set()

    def close(self) -> None:
        with contextlib.suppress(Exception):  # the scheduler may be gone
            if self._fetching:
                self._fetching[1].cancel()
            if self._futures and self._client.status == "running":
                self._dask.Event(self._name, self._client).set()
                self._client.cancel(list(self._futures.values()))
        self._futures.clear()
        if self._owns_client:
            self._client.close()


def _lost(cause: object) -> RunError:
    return RunError(f"the Dask cluster failed: {str(cause).rstrip('.') or repr(cause)}.")


def _opener() -> Callable[[bytes], list[object] | str]:
    """What Dask runs. A worker exits if it cannot unpickle a task, so this needs no Jostle."""

    def open_and_run(leg: bytes) -> Any:
        import distributed

        try:
            run = pickle.loads(leg)
        except Exception as error:
            worker = distributed.get_worker().address
            return f"the Dask worker {worker} cannot import Jostle ({error}); {_ADVICE}."
        return run()

    return open_and_run


def _run_leg(task: bytes, code: str, event_name: str) -> list[object] | str:
    """Returns the reports, or what went wrong. Another build might not even unpickle the task."""
    import distributed

    if code != code_digest():
        return f"a Dask worker has another build of Jostle ({__version__}); {_ADVICE}."
    try:
        return _Leg(pickle.loads(task), distributed.Event(event_name)).run()
    except Exception as error:
        return f"a Dask worker failed: {described(error)}"


class _Leg:
    def __init__(self, task: Task, stop: Any) -> None:
        self._task, self._stop = task, stop
        self._stopping, self._asked = False, -math.inf

    def _should_stop(self) -> bool:
        if not self._stopping and time.monotonic() > self._asked + _ASK_SECONDS:
            self._stopping, self._asked = self._stop.is_set(), time.monotonic()
        return self._stopping

    def run(self) -> list[object]:
        job, began = self._task.job, time.monotonic()
        room, end = max(_LEG_BYTES, 2 * job.method.memory), math.inf
        reports: list[object] = []
        for report in perform_as_worker(self._task, self._should_stop):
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
