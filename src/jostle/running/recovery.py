"""Reading off a run folder what is left to do, however the run ended."""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jostle.errors import InputError
from jostle.files import remove
from jostle.results import folder
from jostle.results.clearing import remove_drafts
from jostle.results.parts import missing
from jostle.results.seal import DamagedError
from jostle.running.checkpoints import SUFFIX
from jostle.running.ledger import Ledger
from jostle.running.reporting import announce
from jostle.schema.table import Blocks
from jostle.setup.plans import Note
from jostle.setup.timing import Schedule


class Series(NamedTuple):
    """The files of some replicates. Only the first that is unfinished can have checkpoints."""

    replicates: range
    parts: list[int]
    checkpoints: list[int]
    kept: int  # how many of the parts are sound, and can be followed
    finished: int
    begun: int  # how many replicates have samples in sound parts
    loss: str | None  # about the first part that is damaged or missing


def survey(
    path: Path, manifest: dict[str, Any], schedule: Schedule, is_longer: bool
) -> list[Series]:
    """Check every part, and change nothing."""
    checkpoints = folder.list_series(path / folder.CHECKPOINTS, SUFFIX)
    parts = folder.list_series(path / folder.PARTS, ".h5")
    was_whole = manifest["status"] == "finished" and not is_longer
    found = []
    for first, end in itertools.pairwise(sorted({0, *parts, *checkpoints, manifest["replicates"]})):
        series = Series(
            range(first, end), parts.get(first, []), checkpoints.get(first, []), 0, 0, 0, None
        )
        series = _read(series, path, manifest, schedule)
        if was_whole and not series.loss and series.finished < len(series.replicates):
            is_cut = series.begun > series.finished
            lost = (first, len(series.parts)) if is_cut else (first + series.finished, 0)
            series = series._replace(loss=str(missing(folder.part_path(path, *lost))))
        found.append(series)
    return found


def _read(series: Series, path: Path, manifest: dict[str, Any], schedule: Schedule) -> Series:
    first, loss = series.replicates.start, None
    sound = finished = begun = 0
    last_end = 0  # how many parts there are up to the end of a replicate
    for number in series.parts:
        part = folder.part_path(path, first, sound)
        try:
            if number != sound:
                raise missing(part)
            counts = folder.read_part(part, None, manifest.get("id")).get("counts")
        except DamagedError as error:
            loss = str(error)
            break
        if counts:
            if not begun:
                _require_schedule(part, counts, schedule)
            begun = int(counts.replicate[-1]) - first + 1
            if ends := np.count_nonzero(counts.time == schedule.duration):
                finished, last_end = finished + int(ends), sound + 1
        sound += 1
    kept = sound if begun <= 1 and not finished else last_end
    return series._replace(kept=kept, finished=finished, begun=begun, loss=loss)


def _require_schedule(part: Path, counts: Blocks, schedule: Schedule) -> None:
    """Another build may have had another default. The last sample may be an irregular end."""
    times = counts.time[counts.replicate == counts.replicate[0]][:-1]
    expected = schedule.times(0, len(times))
    if len(expected) < len(times) or not np.allclose(times, expected, rtol=1e-9, atol=0):
        raise InputError(f"{part}: has its samples at other times than this build would take them")


def take_stock(ledger: Ledger, found: list[Series]) -> None:
    """Fill an empty ledger, and remove the samples that no checkpoint can follow."""
    path, run_id = ledger.record.path, ledger.record.manifest["id"]
    remove_drafts(path)
    (path / folder.PARTS).mkdir(exist_ok=True)
    ledger.checkpoints = folder.list_series(path / folder.CHECKPOINTS, SUFFIX)
    for series in found:
        first, finished = series.replicates.start, series.finished
        if series.loss:
            announce([Note("warning", f"{series.loss}. Its samples are made again.")], quiet=True)
            ledger.known_losses.add(first)
        for number in reversed(series.parts[series.kept :]):
            remove(folder.part_path(path, first, number))
        if 0 < finished < series.begun:
            # In format 1, a part may end in the middle of a later replicate.
            part = folder.part_path(path, first, series.kept - 1)
            tables = folder.read_part(part).items()
            cut = {name: _before(blocks, first + finished) for name, blocks in tables}
            folder.write_part(part, cut, run_id, sync=True)
        ledger.parts[first] = series.kept
        ledger.finished += finished
        ledger.put(series.replicates[finished:])


def _before(blocks: Blocks, replicate: int) -> Blocks:
    count = np.count_nonzero(blocks.replicate < replicate)
    rows = blocks.rows[:count]
    return Blocks(blocks.replicate[:count], blocks.time[:count], rows, blocks.values[: rows.sum()])
