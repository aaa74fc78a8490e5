"""Running a model's replicates."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jostle.formats.model_file import ModelSource, as_toml, resolve
from jostle.methods import prepare
from jostle.model.model import Model
from jostle.results import folder
from jostle.results.clearing import require_spared
from jostle.running.ledger import Ledger
from jostle.running.record import Place, RunRecord, seeded
from jostle.running.reporting import announce
from jostle.running.result import Result
from jostle.running.sampling import tables_of
from jostle.running.workers.dispatch import Dispatcher, raise_failures
from jostle.running.workers.tasks import Job


def run(
    model: ModelSource,
    output: str | os.PathLike[str] | None = None,
    *,
    method: str | None = None,
    dt: str | float | None = None,
    duration: str | float | None = None,
    sample: str | float | None = None,
    seed: int | None = None,
    replicates: int | None = None,
    changes: Mapping[str, Any] | None = None,
    workers: int | None = None,
    threads: int = 1,
    scheduler: Any = None,
    checkpoint_every: float | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Result:
    """Run a model, or a model file, and return its results.

    Args:
        model: a `Model`, or the path of a model file.
        output: the run folder to make. Without one, the results last as long as the `Result`.
        method: its name. This and the next five override the model's `[run]` table.
        dt: the time step [time].
        duration: the simulated time [time].
        sample: between samples [time].
        seed: of the random numbers. By default one is drawn and recorded.
        replicates: how many independent repeats.
        changes: other overrides by dotted key, such as `{"species.A.count": 500}`.
        workers: the most replicates that run at once. By default, as many as fit the cores and
            the memory that this process is allowed. It has no effect on the results.
        threads: the most threads that one replicate may use. Nor has this.
        scheduler: a Dask client, or the address of a Dask scheduler, to run the replicates on.
        checkpoint_every: the seconds between checkpoints in `output`; by default 300.
        overwrite: replace an earlier run in `output`.
        quiet: print no notices and no progress. Warnings are still issued.

    Raises:
        InputError: before anything is written, if the model cannot be run.
        RunError: if the run stops early, or at its end if any replicate failed. `output` keeps
            the samples so far, and `jostle.resume` goes on from there.
    """
    dispatcher = Dispatcher(workers, threads, scheduler, checkpoint_every, quiet=quiet)
    settings = {"dt": dt, "duration": duration, "sample": sample, "replicates": replicates}
    resolved, _ = seeded(resolve(model, changes, method=method, seed=seed, **settings))
    job = dispatcher.job(prepare(resolved), lasts=output is not None)
    repeats = output is not None and _repeats(model, Path(output), resolved)
    if not repeats:
        require_spared(model, output)
    with dispatcher:
        processes, place = dispatcher.count_workers([job]), Place(output)
        announce(job.method.notes, quiet=quiet)
        with place.claimed(overwrite=overwrite, spare_model=repeats):
            ledger = new_run(place, place.path, job)
            dispatcher.finish([ledger], processes)
    raise_failures([ledger])
    return ledger.record.result()


def _repeats(source: ModelSource, output: Path, model: Model) -> bool:
    """Whether a run is made again from its own model file, which then stays as it is."""
    own = output / folder.MODEL
    if isinstance(source, Model) or not (own.is_file() and own.samefile(source)):
        return False
    return folder.model_digest(output) == folder.text_digest(as_toml(model))


def new_run(place: Place, path: Path, job: Job, label: str = "") -> Ledger:
    """Make a run folder, with all of its replicates waiting."""
    record = RunRecord.create(place, path, job.method, tables_of(job.method, job.observers))
    ledger = Ledger(record, job, label)
    ledger.put(range(ledger.total))
    return ledger
