"""What every kind of worker pool provides, and the simplest: this process itself."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from jostle.kernels.runtime.blas import one_blas_thread

POLL_SECONDS = 0.05


class Work(Protocol):
    """A task for a pool: some replicates, or some cases of validation. It must pickle."""

    def perform(self, should_stop: Callable[[], bool]) -> Iterator[object]:
        """Yields its reports."""


class Ended(NamedTuple):
    """The last report of a task, which may have stopped early."""


class Died(NamedTuple):
    """In place of `Ended`, if the worker is gone."""

    cause: str


Message = tuple[int, object]  # the ticket of a task, and its report, `Ended` or `Died`


def perform_as_worker(task: Work, should_stop: Callable[[], bool]) -> Iterator[object]:
    # This prepares the method, which must round as it did in the parent: before BLAS is limited.
    reports = task.perform(should_stop)
    with one_blas_thread:
        yield from reports


class Pool(ABC):
    patience = 1.0  # see `tasks.Task`

    @property
    @abstractmethod
    def capacity(self) -> int:
        """How many tasks it should have at once."""

    @abstractmethod
    def submit(self, ticket: int, task: Work) -> None: ...

    @abstractmethod
    def receive(self) -> Message | None:
        """The next message, or None if there is none for a moment."""

    @abstractmethod
    def stop(self) -> None:
        """Ask all tasks to end with a checkpoint."""

    @abstractmethod
    def close(self) -> None:
        """Abandon all tasks."""


class OwnProcess(Pool):
    capacity, patience = 1, math.inf

    def __init__(self, interrupted: Callable[[], bool]) -> None:
        self._interrupted, self._stopping = interrupted, False
        self._reports: Iterator[object] = iter(())

    def submit(self, ticket: int, task: Work) -> None:
        self._ticket = ticket
        self._reports = task.perform(lambda: self._stopping or self._interrupted())

    def receive(self) -> Message:
        return self._ticket, next(self._reports, Ended())

    def stop(self) -> None:
        self._stopping = True

    def close(self) -> None:
        self._reports = iter(())
