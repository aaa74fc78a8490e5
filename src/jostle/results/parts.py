"""Reading all parts of a run, none of which may be damaged or missing."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jostle.results import folder
from jostle.results.seal import DamagedError
from jostle.schema.table import Blocks

Stamp = tuple[int, ...]

_KEPT_BYTES = 32e6


def stamp(path: Path) -> Stamp | None:
    """Something that changes whenever a file does."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def missing(part: Path) -> DamagedError:
    return DamagedError(f"{part}: is missing")


class Parts:
    """Checks each file once, since a checksum takes all of it and a table may be a small share."""

    def __init__(self, path: Path, manifest: dict[str, Any]) -> None:
        self._path, self._run_id = path, manifest.get("id")
        self._replicates: int = manifest["replicates"]
        self._samples: int = manifest["samples"] or 0 if manifest["status"] == "finished" else 0
        self._can_resume = "history" not in manifest
        self._checked: dict[Path, tuple[Stamp | None, int]] = {}  # with the number of samples

    def blocks(self, table: str) -> Iterator[Blocks]:
        """A table's samples in order of replicate and time, one file's worth at once.

        Any damage shows before the first of them, so that no export ends halfway.
        """
        try:
            counts = self.check()
        except DamagedError as error:
            advice = "; `jostle resume` makes it again" * self._can_resume
            raise DamagedError(f"{error}{advice}") from None
        at_hand = counts if table == "counts" else {}
        return (
            blocks
            for part in counts
            for blocks in (at_hand.get(part) or folder.read_checked_part(part, table)).values()
        )

    def check(self, *, all_tables: bool = False) -> dict[Path, dict[str, Blocks]]:
        """Returns all parts in order, with the counts of those that it had to read, if few.

        In a part without a checksum, damage shows only in the tables that are read.
        """
        counts: dict[Path, dict[str, Blocks]] = {}
        stored, room = folder.list_series(self._path / folder.PARTS, ".h5"), _KEPT_BYTES
        samples = dict.fromkeys(stored, 0)
        for series, numbers in stored.items():
            for expected, number in enumerate(numbers):
                part = folder.part_path(self._path, series, expected)
                if number != expected:
                    raise missing(part)
                counts[part], now = {}, stamp(part)
                if part not in self._checked or self._checked[part][0] != now:
                    read = folder.read_part(part, None if all_tables else "counts", self._run_id)
                    read = {name: one for name, one in read.items() if name == "counts"}
                    self._checked[part] = now, sum(len(one.time) for one in read.values())
                    room -= sum(array.nbytes for one in read.values() for array in one)
                    counts[part] = read if room > 0 else {}
                samples[series] += self._checked[part][1]
        if sum(samples.values()) < self._samples:
            raise missing(self._first_missing(stored, samples))
        return counts

    def _first_missing(self, stored: dict[int, list[int]], samples: dict[int, int]) -> Path:
        """Of a finished run: the part after a series that ends early, or a lost series' first."""
        replicate = 0
        for series, numbers in stored.items():
            if series > replicate:
                break
            whole, rest = divmod(samples[series], self._samples // self._replicates)
            if rest or not whole:
                return folder.part_path(self._path, series, len(numbers))
            replicate = series + whole
        return folder.part_path(self._path, replicate, 0)
