"""Going on with a run or a sweep: finishing it, or making it longer."""

import math
import os
import secrets
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jostle._version import __version__
from jostle.errors import InputError
from jostle.formats.model_file import as_toml
from jostle.methods import prepare
from jostle.methods.base import Method, Note
from jostle.methods.timing import Schedule
from jostle.model.model import Model
from jostle.model.units import TIME
from jostle.results import folder
from jostle.results.result import Result
from jostle.results.table import Table
from jostle.running.checkpoints import SUFFIX, code_digest
from jostle.running.dispatch import Dispatcher, raise_failures
from jostle.running.ledger import Ledger
from jostle.running.record import Place, RunRecord, text_digest, writing
from jostle.running.recovery import take_stock
from jostle.running.reporting import announce
from jostle.running.sampling import tables_of
from jostle.running.tasks import Job

if TYPE_CHECKING:
    from jostle.results.sweep import Sweep


def resume(
    run: str | os.PathLike[str],
    *,
    duration: str | float | None = None,
    workers: int | None = None,
    threads: int = 1,
    scheduler: Any = None,
    checkpoint_every: float | None = None,
    restart: bool = False,
    quiet: bool = False,
) -> "Result | Sweep":
    """Finish the run or sweep in a folder, with the results that it would have had unbroken.

    A finished one is left as it is. Other arguments are those of `jostle.run`.

    Args:
        duration: a new, longer duration, counted from time 0.
        restart: if another version of Jostle made the checkpoints, discard them, and run the
            unfinished replicates again from time 0.
    """
    dispatcher = Dispatcher(workers, threads, scheduler, checkpoint_every, quiet=quiet)
    place, sweep = Place(run), None
    runs = {place.path: ""}
    if folder.is_sweep(place.path):
        from jostle.results.sweep import Sweep

        sweep = Sweep(place.path)
        runs, duration = sweep._labelled_runs(), sweep._duration_for(duration)
    if any(_is_unfinished(path, duration) for path in runs):
        with place.locked(), dispatcher:
            # Another process may have gone on with it until the lock was free.
            plans = [
                _plan(place, path, label, duration, dispatcher, restart=restart)
                for path, label in runs.items()
                if _is_unfinished(path, duration)
            ]
            processes = dispatcher.count_workers([plan.job for plan in plans]) if plans else 1
            with writing(place.path):
                if sweep:
                    sweep._reopen(duration)
                ledgers = [_reopen(plan, quiet=quiet) for plan in plans]
            if ledgers:
                dispatcher.finish(ledgers, processes)
            if sweep:
                sweep._write_summary()
        raise_failures(ledgers)
    elif sweep and not (place.path / folder.SWEEP_PLOT).exists():
        with place.locked():
            sweep._write_summary()
    return sweep or Result(place.path)


def _is_unfinished(path: Path, duration: str | float | None) -> bool:
    result = Result(path)
    if result.status == "finished" and duration is None:
        return False
    if "history" in folder.read_manifest(path):
        raise InputError(
            f"{path}: was made in stages by a jostle.Simulation, which has no checkpoints. Run its "
            "script again, or start a new run from its last sample with --from"
        )
    return _longer(result.model, duration) is not None or result.status != "finished"


def _longer(model: Model, duration: str | float | None) -> Model | None:
    """The model with a new duration, or None if it has that one already."""
    if duration is None:
        return None
    longer = model.replace({"run.duration": duration})
    old, new = Schedule.of(model), longer.run.duration or 0.0
    if math.isclose(new, old.duration, rel_tol=1e-12):
        return None
    if new < old.duration:
        raise InputError(
            f"duration = {duration}: is the new length of the whole run, so it must be more than "
            f"{model.units.show(old.duration, TIME)}"
        )
    if model.run.sample == old.sample:
        return longer
    return longer.replace({"run.sample": _exactly(model, old.sample)})


def _exactly(model: Model, time: float) -> str | float:
    return time if "time" in model.units.declared else f"{time!r} {model.units.time}"


class _Plan(NamedTuple):
    record: RunRecord
    job: Job
    label: str
    is_longer: bool


def _plan(
    place: Place,
    path: Path,
    label: str,
    duration: str | float | None,
    dispatcher: Dispatcher,
    *,
    restart: bool,
) -> _Plan:
    """Make every check, and change nothing."""
    manifest, model = folder.read_manifest(path), Result(path).model
    if "models" in manifest and _stored_digest(path) not in manifest["models"]:
        raise InputError(
            f"{path / folder.MODEL}: has been changed since the run began, so its samples would "
            "be of two models. Undo the change, or start a new run from this file"
        )
    longer, is_foreign = _longer(model, duration), manifest.get("code") != code_digest()
    has_checkpoints = is_foreign and bool(_checkpoints(path))
    if not restart and (has_checkpoints or (longer and (is_foreign or manifest.get("mixed")))):
        raise InputError(
            f"{path}: has samples from another build of Jostle, whose kernels differ from those "
            "of this one. "
            + (
                f"Go on with that build ({manifest.get('version')}), or pass" * has_checkpoints
                or "Pass"
            )
            + " --restart (restart=True in Python) to run "
            + ("all replicates" if longer else "the unfinished replicates")
            + " again from time 0, in place of their samples so far"
        )
    method = prepare(longer or model)
    if not is_foreign:
        method = _with_step(method, manifest["dt"])
        method = _as_planned(method, model, manifest["dt"]) if longer else method
    job = dispatcher.job(method, lasts=True)
    stored = map(Table.from_json, manifest["tables"])
    if is_foreign and [*stored] != tables_of(job.method, job.observers):
        raise InputError(
            f"{path}: has other tables than this Jostle records; start a new run from its "
            f"{folder.MODEL}"
        )
    return _Plan(RunRecord(place, path, manifest), job, label, longer is not None)


def _stored_digest(path: Path) -> str:
    return text_digest((path / folder.MODEL).read_text(encoding="utf-8-sig", errors="replace"))


def _checkpoints(path: Path) -> list[Path]:
    return list((path / folder.CHECKPOINTS).glob(f"[0-9]*{SUFFIX}"))


def _with_step(method: Method, dt: float | None) -> Method:
    """A step is fitted to the duration, and must not change in the middle of a run."""
    if dt is None or method.dt == dt:
        return method
    model, schedule = method.model, method.schedule
    method = prepare(model.replace({"run.dt": _exactly(model, dt)}))
    if not math.isclose(method.dt or 0.0, dt, rel_tol=1e-13):
        show = model.units.show
        raise InputError(
            f"duration = {show(schedule.duration, TIME)}: is no whole number of the run's steps of "
            f"{show(dt, TIME)}; try {show(schedule.intervals * schedule.sample, TIME)}"
        )
    return method


def _as_planned(longer: Method, model: Model, dt: float | None) -> Method:
    """Distances are chosen for the amounts that a run will see, and must not change either."""
    if longer.reactions == _with_step(prepare(model), dt).reactions:
        return longer
    planned = model.run.planned_duration or Schedule.of(model).duration
    return prepare(longer.model.replace({"run.planned_duration": _exactly(model, planned)}))


def _reopen(plan: _Plan, *, quiet: bool) -> Ledger:
    """The order of the writes lets a crash between any two of them be resumed too."""
    record, method = plan.record, plan.job.method
    path, manifest = record.path, record.manifest
    notes, is_foreign = list(method.notes), manifest.get("code") != code_digest()
    ledger = Ledger(record, plan.job, plan.label)
    if is_foreign:
        for checkpoint in _checkpoints(path):
            checkpoint.unlink()
    if is_foreign or plan.is_longer:
        manifest.pop("outcomes", None)
    manifest["models"] = [_stored_digest(path)]
    if plan.is_longer:
        text = as_toml(method.model)
        record.mark("running", models=[*manifest["models"], text_digest(text)])
        folder.write_text(path / folder.MODEL, text, sync=True)
        record.manifest["models"] = [text_digest(text)]
    take_stock(ledger)
    is_mixed = bool(ledger.finished and (is_foreign or manifest.get("mixed")))
    if is_foreign and ledger.waiting:
        text = (
            f"This run was begun by another build of Jostle ({manifest.get('version')}), which "
            f"finished {ledger.finished:,} of its {ledger.total:,} replicates. This build "
            f"({__version__}) runs the others from time 0, so their samples may differ from before."
        )
        notes.append(Note("warning", text))
    announce(record.add_notes(notes), quiet=quiet)
    run_id = manifest.get("id") or secrets.token_hex(8)
    build = {"code": code_digest(), "version": __version__, "mixed": is_mixed}
    record.mark("running", id=run_id, dt=method.dt, **build)
    return ledger
