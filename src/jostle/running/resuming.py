"""Going on with a run or a sweep: finishing it, or making it longer."""

import math
import os
import secrets
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jostle.engine.base import Method
from jostle.errors import InputError, RunError
from jostle.files import remove
from jostle.formats.model_file import as_toml
from jostle.methods import prepare
from jostle.model.model import Model
from jostle.model.units import TIME
from jostle.results import folder
from jostle.results.output import refusing_unwritable
from jostle.results.seal import DamagedError
from jostle.running.ledger import Ledger
from jostle.running.record import Place, RunRecord, exactly
from jostle.running.recovery import Series, survey, take_stock
from jostle.running.reporting import announce
from jostle.running.result import Result
from jostle.running.sampling import tables_of
from jostle.running.upgrading import RESTART, Upgrade, is_foreign, new_build, plan_upgrade
from jostle.running.workers.dispatch import Dispatcher, raise_failures
from jostle.running.workers.tasks import Job
from jostle.schema.table import Table
from jostle.setup.timing import Schedule

if TYPE_CHECKING:
    from jostle.running.sweep import Sweep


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

    A finished one is left as it is, unless a part of it is damaged or missing. One that another
    build of Jostle began goes on with other random numbers.

    Args:
        run: the folder.
        duration: a new, longer one, counted from time 0 [time].
        restart: if another version of Jostle made the checkpoints, discard them, and run the
            unfinished replicates again from time 0.
        workers, threads, scheduler, checkpoint_every, quiet: as in `jostle.run`.
    """
    dispatcher = Dispatcher(workers, threads, scheduler, checkpoint_every, quiet=quiet)
    place, sweep = Place(run), None
    runs = {place.path: ""}
    if folder.is_sweep(place.path):
        from jostle.running.sweep import Sweep

        sweep = Sweep(place.path)
        runs, duration = sweep._labelled_runs(), sweep._duration_for(duration)
    if open_runs := {
        path: label
        for path, label in runs.items()
        if (sweep and sweep._lacks(path)) or _needs_work(path, duration)
    }:
        with place.locked(), dispatcher:
            if sweep:
                from jostle.running.sweeping import make_missing_points

                make_missing_points(place, sweep, dispatcher, quiet=quiet)
            plans, refusals = _plans(place, open_runs, duration, dispatcher, restart=restart)
            processes = dispatcher.count_workers([plan.job for plan in plans]) if plans else 1
            with refusing_unwritable(place.path):
                if sweep:
                    sweep._reopen(duration)
                _announce(plans, quiet=quiet)
                ledgers = [*map(_reopen, plans)]
            if ledgers:
                dispatcher.finish(ledgers, processes)
            if sweep:
                sweep._write_summary()
        raise_failures(ledgers)
        if refusals:
            raise RunError(f"{refusals[0]}\nAll but {len(refusals):,} of the points are finished.")
    elif sweep and not (place.path / folder.SWEEP_PLOT).exists():
        with place.locked():
            sweep._write_summary()
    return sweep or Result(place.path)


def _needs_work(path: Path, duration: str | float | None) -> bool:
    result, loss = Result(path), ""
    if result.status == "finished":
        try:
            result._parts.check(all_tables=True)
        except DamagedError as error:
            loss = f"{error}, and cannot be made again. "
        if duration is None and not loss:
            return False
    if "history" in folder.read_manifest(path):
        raise InputError(
            f"{loss}{path}: was made in stages by a jostle.Simulation, which has no checkpoints. "
            "Run its script again, or start a new run from its last sample with --from"
        )
    return _longer(result.model, duration) is not None or result.status != "finished" or bool(loss)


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
    if model.run.sample == old.sample or len(old.strides) > 1:
        return longer
    return longer.replace({"run.sample": exactly(model, old.sample)})


class _Plan(NamedTuple):
    record: RunRecord
    job: Job
    label: str
    is_longer: bool
    found: list[Series]
    upgrade: Upgrade


class _RefusedError(InputError):
    """This build does not run a model that another one began."""


def _plans(
    place: Place,
    runs: dict[Path, str],
    duration: str | float | None,
    dispatcher: Dispatcher,
    *,
    restart: bool,
) -> tuple[list[_Plan], list[_RefusedError]]:
    """Make every check, and change nothing. A point that is refused holds up no other."""
    plans, refusals = [], []
    for path, label in runs.items():
        # Another process may have gone on with it until the lock was free.
        if _needs_work(path, duration):
            try:
                plans.append(_plan(place, path, label, duration, dispatcher, restart=restart))
            except _RefusedError as error:
                refusals.append(error)
    if refusals and (not plans or duration is not None):
        raise refusals[0]
    replaces = any(plan.is_longer and plan.upgrade.replaced for plan in plans)
    if replaces and not restart and not any(plan.upgrade.continued for plan in plans):
        raise InputError(
            f"{place.path}: has samples from another build of Jostle, and no checkpoint to go on "
            f"from. Pass {RESTART} to run all replicates again from time 0, in place of their "
            "samples so far"
        )
    return plans, refusals


def _plan(
    place: Place,
    path: Path,
    label: str,
    duration: str | float | None,
    dispatcher: Dispatcher,
    *,
    restart: bool,
) -> _Plan:
    manifest, model = folder.read_manifest(path), Result(path).model
    if "models" in manifest and folder.model_digest(path) not in manifest["models"]:
        raise InputError(
            f"{path / folder.MODEL}: has been changed since the run began, so its samples would "
            "be of two models. Undo the change, or start a new run from this file"
        )
    if model.observe.profile and model.regions and "per_room" not in manifest["tables"][0]:
        # Its samples so far are divided by whole slabs.
        model = model.replace({"observe.profile.per": "slab"})
    if model.observe.events is True and "sides" not in manifest["tables"][0]:
        # Its events so far have no absorptions and crossings.
        model = model.replace({"observe.events": "reactions"})
    longer = _longer(model, duration)
    if is_foreign(manifest):
        job = _foreign_job(path, manifest, longer or model, dispatcher)
    else:
        method = _with_step(prepare(longer or model), manifest["dt"])
        method = _as_planned(method, model, manifest["dt"]) if longer else method
        job = dispatcher.job(method, lasts=True)
    found = survey(path, manifest, job.method.schedule, longer is not None)
    upgrade = plan_upgrade(path, manifest, job.method, found, restart=restart)
    return _Plan(RunRecord(place, path, manifest), job, label, longer is not None, found, upgrade)


def _foreign_job(path: Path, manifest: dict[str, Any], model: Model, dispatcher: Dispatcher) -> Job:
    """With this build's own choices, wherever the model leaves them open."""
    try:
        job = dispatcher.job(prepare(model), lasts=True)
        if [*map(Table.from_json, manifest["tables"])] != tables_of(job.method, job.observers):
            raise InputError("it would record other tables")
    except InputError as error:
        raise _RefusedError(
            f"{path}: was begun by another build of Jostle ({manifest.get('version')}), and this "
            f"one cannot go on with it: {str(error).rstrip('.')}. Its samples and checkpoints are "
            f"untouched. Go on with that build, or start a new run from its {folder.MODEL}"
        ) from None
    return job


def _with_step(method: Method, dt: float | None) -> Method:
    """A step is fitted to the duration, and must not change in the middle of a run."""
    if dt is None or method.dt == dt:
        return method
    model, schedule = method.model, method.schedule
    method = prepare(model.replace({"run.dt": exactly(model, dt)}))
    if not math.isclose(method.dt or 0.0, dt, rel_tol=1e-13):
        show = model.units.show
        raise InputError(
            f"duration = {show(schedule.duration, TIME)}: is no whole number of the run's steps of "
            f"{show(dt, TIME)}; try {show(schedule.intervals * schedule.sample, TIME)}"
        )
    return method


def _as_planned(longer: Method, model: Model, dt: float | None) -> Method:
    """Distances are chosen for the amounts that a run will see, and must not change either."""
    is_staged = longer.dt and (model.actions or model._script.laws)
    if not is_staged and longer.reactions == _with_step(prepare(model), dt).reactions:
        return longer
    planned = model.run.planned_duration or Schedule.of(model).duration
    return prepare(longer.model.replace({"run.planned_duration": exactly(model, planned)}))


def _announce(plans: list[_Plan], *, quiet: bool) -> None:
    """The notes that are new to each run, which also keeps them."""
    from jostle.running.sweeping import merged_notes

    notes = [one.record.add_notes([*one.job.method.notes, *one.upgrade.notes]) for one in plans]
    announce(merged_notes(notes, [plan.label for plan in plans]), quiet=quiet)


def _reopen(plan: _Plan) -> Ledger:
    """The order of the writes lets a crash between any two of them be resumed too."""
    record, method = plan.record, plan.job.method
    path, manifest = record.path, record.manifest
    ledger = Ledger(record, plan.job, plan.label)
    ledger.is_repair = manifest["status"] == "finished" and not plan.is_longer
    if is_foreign(manifest) or plan.is_longer:
        manifest.pop("outcomes", None)
    manifest["id"] = manifest.get("id") or secrets.token_hex(8)
    manifest["models"] = [folder.model_digest(path)]
    if plan.is_longer:
        text = as_toml(method.model)
        record.mark("running", models=[*manifest["models"], folder.text_digest(text)])
        folder.write_text(path / folder.MODEL, text, sync=True)
        record.manifest["models"] = [folder.text_digest(text)]
    for checkpoint in plan.upgrade.discarded:
        remove(checkpoint)
    take_stock(ledger, plan.found)
    record.mark("running", dt=method.dt, **new_build(manifest, plan.upgrade, ledger.finished))
    return ledger
