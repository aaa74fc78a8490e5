"""One model over a grid of parameters."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jostle._version import __version__
from jostle.errors import InputError
from jostle.formats.model_file import ModelSource, as_toml, parse_toml, resolve, store_meshes
from jostle.formats.parameter_sets import NAME, read_sets
from jostle.formats.values import MOST_POINTS, listed_values, require_units_on_all
from jostle.methods import prepare
from jostle.model.bodies import attach_meshes
from jostle.model.model import Model, changed
from jostle.results import folder
from jostle.results.clearing import require_spared
from jostle.results.output import refusing_unwritable
from jostle.results.summaries import require_summary
from jostle.running.ensemble import new_run
from jostle.running.record import Place, make_way, replicated, seeded
from jostle.running.reporting import announce
from jostle.running.sampling import tables_of
from jostle.running.sweep import SET, Axis, Sweep, as_coordinate, point_label, point_path, points_of
from jostle.running.workers.dispatch import Dispatcher, raise_failures
from jostle.running.workers.tasks import Job
from jostle.schema.traits import traits_of
from jostle.setup.plans import Note

_NOTICES_SHOWN = 10


def sweep(
    model: ModelSource,
    vary: Mapping[str, Any] | None = None,
    output: str | os.PathLike[str] | None = None,
    *,
    sets: str | os.PathLike[str] | Iterable[Mapping[str, Any]] | None = None,
    summary: str = "counts",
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
) -> Sweep:
    """Run a model at every combination of some values.

    Each point is the run that `jostle.run` makes with its changes and the sweep's seed. Unless the
    model or the call says how many, it has 8 replicates, or one under `ode`.

    Args:
        vary: the values of each dotted key, as a list, or as text such as `"log:0.1:10:5 /s"`.
        sets: values that change together: a CSV file, a pandas table, or a list of dicts by dotted
            key. A set may have a `name`.
        summary: the table whose response is written into the folder, and plotted there.
        output: the folder to make. Without one, the results last as long as the `Sweep`.
        model, method, dt, duration, sample, seed, replicates, changes: as in `jostle.run`.
        workers, threads, scheduler, checkpoint_every, overwrite, quiet: as in `jostle.run`.
    """
    dispatcher = Dispatcher(workers, threads, scheduler, checkpoint_every, quiet=quiet)
    axes = _axes(vary or {}, sets)
    settings = {"method": method, "dt": dt, "duration": duration, "sample": sample, "seed": seed}
    settings["replicates"] = replicates
    fixed = [*(changes or {}), *(f"run.{key}" for key, one in settings.items() if one is not None)]
    _require_once([*(key for axis in axes for key in axis.changes[0]), *fixed])
    base, _ = seeded(resolve(model, changes, **settings))
    for source in (model, sets):
        require_spared(source, output, is_sweep=True)
    points = points_of(axes)
    labels = [*map(point_label, points)]
    # Any refusal comes before the first long run.
    jobs = [_job(base, point, dispatcher, output is not None) for point in points]
    for job in jobs:
        require_summary(summary, tables_of(job.method, job.observers), job.method.model)
    with dispatcher:
        processes, place = dispatcher.count_workers(jobs), Place(output)
        announce(merged_notes([job.method.notes for job in jobs], labels), quiet=quiet)
        with place.claimed(overwrite=overwrite):
            # First, and with the model, so that `resume` can make the points that are missing.
            listed = [axis._asdict() for axis in axes]
            manifest = {"version": __version__, "axes": listed, "model": as_toml(base)}
            manifest |= {"summary": summary} if summary != "counts" else {}
            with refusing_unwritable(place.path):
                for name in (*folder.SWEEP_SUMMARY, *folder.further_summaries(manifest)):
                    make_way(place.path / name)
                folder.write_manifest(place.path, manifest, folder.SWEEP, sync=place.lasts)
                store_meshes(base, place.path)
            ledgers = [
                new_run(place, point_path(place.path, number), job, label)
                for number, (job, label) in enumerate(zip(jobs, labels, strict=True))
            ]
            dispatcher.finish(ledgers, processes)
            result = Sweep(place.path)
            result._keep_alive = place
            if place.lasts:
                result._write_summary()
    raise_failures(ledgers)
    return result


def make_missing_points(place: Place, sweep: Sweep, dispatcher: Dispatcher, *, quiet: bool) -> None:
    """Make the run folders that a sweep had not got to when it was stopped."""
    paths = zip(sweep._labelled_runs(), sweep.points, strict=True)
    if missing := {path: point for path, point in paths if sweep._lacks(path)}:
        base = Model(**attach_meshes(parse_toml(sweep._manifest["model"]), place.path))
        jobs = [_job(base, point, dispatcher, lasts=True) for point in missing.values()]
        labels = [*map(point_label, missing.values())]
        announce(merged_notes([job.method.notes for job in jobs], labels), quiet=quiet)
        for path, job in zip(missing, jobs, strict=True):
            new_run(place, path, job)


def _axes(vary: Mapping[str, Any], sets: Any) -> list[Axis]:
    if not isinstance(vary, Mapping):
        raise InputError('vary: expected values by key, as in {"species.A.count": [10, 20]}')
    axes = [_axis_of_key(key, values) for key, values in vary.items()]
    axes += [] if sets is None else [_axis_of_sets(sets)]
    if not axes:
        raise InputError("vary: is empty; give the values of a key, or parameter sets")
    if (count := math.prod(len(axis.changes) for axis in axes)) > MOST_POINTS:
        raise InputError(f"vary: makes {count:,} points, and the most is {MOST_POINTS:,}")
    return axes


def _plain(key: str, value: Any) -> Any:
    """As a model would hold it, without NumPy's and Pint's types."""
    try:
        return changed({}, {"values": [value]})["values"][0]
    except InputError:
        raise InputError(f"{key} = {value}: expected a number, text, list or table") from None


def _axis_of_key(key: str, values: Any) -> Axis:
    try:
        listed = listed_values(key, values) if isinstance(values, str) else list(values)
    except TypeError:
        raise InputError(f"{key} = {values}: expected a list of values") from None
    plain = [_plain(key, value) for value in listed]
    require_units_on_all(key, plain)
    if not plain or len(set(as_coordinate(plain)[0])) < len(plain):
        raise InputError(f"{key}: needs one value or more, each once")
    return Axis(key, [{key: value} for value in plain])


def _axis_of_sets(sets: Any) -> Axis:
    if isinstance(sets, str | os.PathLike):
        sets = read_sets(Path(sets))
    rows = list(sets.to_dict("records") if hasattr(sets, "columns") else sets)
    if not rows or not all(isinstance(row, Mapping) and {*row} == {*rows[0]} for row in rows):
        raise InputError("sets: expected one or more dicts, all with the same dotted keys")
    names = [str(row[NAME]) for row in rows if NAME in row]
    if repeated := _first_repeat(names):
        raise InputError(f"sets: two are called '{repeated[0]}'; give each its own name")
    keys = [key for key in rows[0] if key != NAME]
    changes = [{key: _plain(key, row[key]) for key in keys} for row in rows]
    for key in keys:
        require_units_on_all(key, [one[key] for one in changes])
    return Axis(SET, changes, names or None)


def _first_repeat(names: list[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1][:1]


def _require_once(keys: list[str]) -> None:
    if repeated := _first_repeat(keys):
        raise InputError(f"{repeated[0]}: is given twice; either vary it or set it, once")


def _job(base: Model, point: dict[str, Any], dispatcher: Dispatcher, lasts: bool) -> Job:
    try:
        model = base.replace(point)
        _require_effect(base, model, point)
        if traits_of(model.run.method).is_stochastic:
            model = replicated(model)
        return dispatcher.job(prepare(model), lasts=lasts)
    except InputError as error:
        raise InputError(f"{point_label(point)}{error}") from None


def _require_effect(base: Model, model: Model, point: dict[str, Any]) -> None:
    """Two keys may name one value, as a count and a concentration do. Then their order matters."""
    if len(point) > 1 and base.replace(dict(reversed(point.items()))) != model:
        raise InputError("one of these keys undoes another; vary only one of them")
    if any(key.partition(".")[0] == "units" for key in point):
        raise InputError("the units cannot vary, since all points share one array")


def merged_notes(by_point: Sequence[Iterable[Note]], labels: list[str]) -> list[Note]:
    """A note that holds at only some points names the first of them."""
    places: dict[Note, list[str]] = {}
    for own, label in zip(by_point, labels, strict=True):
        for note in own:
            places.setdefault(note, []).append(label)
    notes = [
        note._replace(text=note.text if len(at) == len(labels) else _located(note.text, at))
        for note, at in places.items()
    ]
    notices = [note for note in notes if note.level == "notice"]
    if len(notices) > _NOTICES_SHOWN:
        notices[_NOTICES_SHOWN:] = [Note("notice", "The run of each point has further notices.")]
    return notices + [note for note in notes if note.level == "warning"]


def _located(text: str, labels: list[str]) -> str:
    others = f" (and at {len(labels) - 1} more)" * (len(labels) > 1)
    return f"{labels[0].removesuffix(': ')}{others}: {text}"
