"""Reading off a run folder what is left to do, however the run ended."""

import itertools

import numpy as np

from jostle.errors import InputError
from jostle.methods.base import Note
from jostle.results import folder
from jostle.results.folder import Blocks
from jostle.running.checkpoints import SUFFIX
from jostle.running.ledger import Ledger
from jostle.running.reporting import announce


def take_stock(ledger: Ledger) -> None:
    """Fill an empty ledger, and remove the samples that no checkpoint can follow."""
    path = ledger.record.path
    folder.remove_drafts(path)
    ledger.checkpoints = folder.list_series(path / folder.CHECKPOINTS, SUFFIX)
    stored = folder.list_series(path / folder.PARTS, ".h5")
    starts = sorted({0, *stored, *ledger.checkpoints, ledger.total})
    for series, following in itertools.pairwise(starts):
        finished = _mend_series(ledger, series, stored.get(series, []))
        ledger.finished += finished
        ledger.put(range(series + finished, following))


def _mend_series(ledger: Ledger, series: int, numbers: list[int]) -> int:
    """Returns how many of its replicates are finished."""
    path, schedule = ledger.record.path, ledger.job.method.schedule
    sound = finished = last_end = 0  # `last_end` counts the parts up to the end of a replicate
    latest = series
    for number in numbers:
        part = folder.part_path(path, series, number)
        try:
            if number != sound:
                raise InputError(f"{part}: the file before this one is missing")
            counts = folder.read_part(part, "counts").get("counts")
        except InputError as error:
            announce([Note("warning", f"{error}. Its samples are made again.")], quiet=True)
            break
        sound += 1
        if counts:
            latest = int(counts.replicate[-1])
            if ends := np.count_nonzero(counts.time == schedule.duration):
                finished, last_end = finished + int(ends), sound
    is_single = latest == series and not finished
    kept = sound if is_single else last_end
    for number in reversed(numbers[kept:]):
        folder.part_path(path, series, number).unlink()
    ledger.parts[series] = kept
    if finished and latest >= series + finished:
        # In format 1, a part may end in the middle of a later replicate.
        part = folder.part_path(path, series, kept - 1)
        tables = folder.read_part(part).items()
        cut = {name: _before(blocks, series + finished) for name, blocks in tables}
        folder.write_part(part, cut, sync=True)
    return finished


def _before(blocks: Blocks, replicate: int) -> Blocks:
    count = np.count_nonzero(blocks.replicate < replicate)
    rows = blocks.rows[:count]
    return Blocks(blocks.replicate[:count], blocks.time[:count], rows, blocks.values[: rows.sum()])
