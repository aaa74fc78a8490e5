"""What a run has and what it lacks. All of its samples and checkpoints are written here."""

import heapq
from collections import Counter
from pathlib import Path

import numpy as np

from jostle.files import remove
from jostle.results import folder
from jostle.results.parts import missing
from jostle.results.seal import DamagedError
from jostle.running.checkpoints import (
    Checkpoint,
    checkpoint_path,
    read_checkpoint,
    write_checkpoint,
)
from jostle.running.record import RunRecord
from jostle.running.reporting import announce
from jostle.running.workers.tasks import Failure, Job, Part
from jostle.setup.plans import Note

# With two, a damaged one costs one interval.
_CHECKPOINTS_KEPT = 2
_MOST_DEATHS = 3
# If so many fail before any has finished, the rest would too.
_HOPELESS = 100


class Ledger:
    """A replicate that has samples but is not finished is always the first of a waiting range."""

    def __init__(self, record: RunRecord, job: Job, label: str = "") -> None:
        self.record, self.job, self.label = record, job, label
        self.total = job.method.model.run.replicates
        self.finished = self.waiting = 0
        self.failures: list[Failure] = []
        self.findings: list[Note] = []  # about what became of the reactions, once it is closed
        # By unfinished replicate: how many parts it has, and the numbers of its checkpoints.
        self.parts: dict[int, int] = {}
        self.checkpoints: dict[int, list[int]] = {}
        self.known_losses: set[int] = set()  # the series whose lost parts the user knows of
        self.is_repair = False  # of a finished run, whose outcomes are all counted
        self._ranges: list[tuple[int, int]] = []
        self._deaths = Counter[int]()

    def put(self, replicates: range) -> None:
        if replicates and not self._is_hopeless:
            heapq.heappush(self._ranges, (replicates.start, replicates.stop))
            self.waiting += len(replicates)

    def take(self, most: int) -> range:
        first = range(*heapq.heappop(self._ranges))
        self.waiting -= len(first)
        self.put(first[most:])
        return first[:most]

    @property
    def _is_hopeless(self) -> bool:
        return not self.finished and len(self.failures) >= _HOPELESS

    def rewind(self, replicate: int) -> Checkpoint | None:
        """The last sound checkpoint of a replicate, if any. What came after it is removed."""
        numbers, parts = self.checkpoints.get(replicate, []), self.parts.get(replicate, 0)
        found = None
        while numbers and found is None:
            path = self._checkpoint_path(replicate, numbers[-1])
            try:
                found = read_checkpoint(path, self.record.manifest, replicate, self.job.method)
            except DamagedError as error:
                origin = "the checkpoint before it" if len(numbers) > 1 else "time 0"
                text = f"{error}. Replicate {replicate} goes on from {origin}."
                announce([Note("warning", text)], quiet=True)
            if found and found.parts > parts and replicate not in self.known_losses:
                self.known_losses.add(replicate)
                loss = missing(folder.part_path(self.record.path, replicate, parts))
                announce([Note("warning", f"{loss}. Its samples are made again.")], quiet=True)
            if found is None or found.parts > parts:
                found = None
                remove(path)
                numbers.pop()
        if found and found.caveat:
            note = Note("warning", f"{self.label}Replicate {replicate} {found.caveat}")
            announce(self.record.add_notes([note]), quiet=True)
        kept = found.parts if found else 0
        for number in reversed(range(kept, parts)):
            remove(folder.part_path(self.record.path, replicate, number))
            self.parts[replicate] = number
        return found

    def store_part(self, part: Part) -> None:
        path = folder.part_path(self.record.path, part.series, part.number)
        folder.write_part(
            path, part.tables, self.record.manifest["id"], sync=self.record.place.lasts
        )
        self.parts[part.series] = part.number + 1
        self.finished += part.finished
        if np.any(part.outcomes) and not self.is_repair:
            manifest = self.record.manifest
            manifest["outcomes"] = np.add(manifest.get("outcomes", 0), part.outcomes).tolist()

    def store_checkpoint(self, checkpoint: Checkpoint) -> None:
        record, replicate = self.record, checkpoint.replicate
        numbers = self.checkpoints.setdefault(replicate, [])
        number = numbers[-1] + 1 if numbers else 0
        path = self._checkpoint_path(replicate, number)
        run_id, method = record.manifest["id"], self.job.method
        write_checkpoint(path, run_id, checkpoint, method, sync=record.place.lasts)
        numbers.append(number)
        while len(numbers) > _CHECKPOINTS_KEPT:
            remove(self._checkpoint_path(replicate, numbers.pop(0)))

    def _checkpoint_path(self, replicate: int, number: int) -> Path:
        return checkpoint_path(self.record.path, replicate, number)

    def note_failure(self, failure: Failure) -> None:
        self.failures.append(failure)
        if self._is_hopeless:
            self._ranges, self.waiting = [], 0

    def note_death(self, replicates: range, cause: str) -> None:
        """Try again what a dead worker had, in halves, to find any replicate that kills them."""
        if len(replicates) == 1:
            self._deaths[replicate := replicates.start] += 1
            if self._deaths[replicate] == _MOST_DEATHS:
                message = (
                    f"replicate {replicate} lost its worker {_MOST_DEATHS} times ({cause}). If "
                    "memory ran out, use fewer particles or workers."
                )
                self.note_failure(Failure(replicate, message))
                return
        self.put(replicates[: len(replicates) // 2])
        self.put(replicates[len(replicates) // 2 :])

    def close(self) -> None:
        """Mark the run with its outcome, once nothing waits or runs."""
        if outcomes := self.record.manifest.get("outcomes"):
            self.findings = self.record.add_notes(self.job.method.findings(np.array(outcomes)))
        if self.failures:
            self.failures.sort()
            messages = {failure.replicate: failure.message for failure in self.failures}
            self.record.mark("failed", error=self.failures[0].message, failures=messages)
        else:
            samples = self.total * (self.job.method.schedule.intervals + 1)
            self.record.mark("finished", samples=samples)
