"""A run in stages, with changes in between."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jostle.engine.base import Engine, Method
from jostle.errors import InputError, suggest
from jostle.formats.model_file import ModelSource, resolve
from jostle.kernels.runtime.blas import one_blas_thread
from jostle.kernels.runtime.random import new_stream
from jostle.methods import prepare
from jostle.methods.experiment.agenda import Agenda
from jostle.methods.experiment.course import Course
from jostle.model.formulas.scope import blaming
from jostle.model.model import Model
from jostle.model.overrides import path_of
from jostle.model.script import AMOUNT, PARAMETER, changeable
from jostle.model.units import is_formula
from jostle.results import folder
from jostle.results.clearing import require_spared
from jostle.running.record import Place, RunRecord, exactly, marking_failure, seeded
from jostle.running.reporting import announce, progress
from jostle.running.result import Result
from jostle.running.sampling import Sampler, Samples, tables_of
from jostle.running.workers.machine import require_count
from jostle.schema.traits import traits_of
from jostle.setup.plans import Batch, Stage


class Simulation:
    """One replicate that can be run, changed, and run on.

    Args:
        model, output, method, dt, sample, seed, changes: as in `jostle.run`.
        threads, overwrite, quiet: as in `jostle.run`.

    >>> simulation = Simulation(
    ...     Model(
    ...         space={"size": ["1 um", "1 um", "1 um"]},
    ...         species={"A": {"count": 100}},
    ...         reactions=[{"equation": "A -> 0", "rate": "0 /s"}],
    ...     ),
    ...     method="ode",
    ...     quiet=True,
    ... )
    >>> _ = simulation.run("1 s")
    >>> simulation.add("A", count=100)
    >>> simulation.set("reactions.0.rate", "1 /s")
    >>> result = simulation.run("1 s")
    >>> round(result.counts.sel(time=2, species="A").item(), 2)
    73.58
    """

    def __init__(
        self,
        model: ModelSource,
        output: str | os.PathLike[str] | None = None,
        *,
        method: str | None = None,
        dt: str | float | None = None,
        sample: str | float | None = None,
        seed: int | None = None,
        changes: Mapping[str, Any] | None = None,
        threads: int = 1,
        overwrite: bool = False,
        quiet: bool = False,
    ) -> None:
        self._threads = require_count("threads", threads)
        resolved = resolve(model, changes, method=method, dt=dt, sample=sample, seed=seed)
        self._model, self._seed = seeded(resolved.replace({"run.replicates": 1}))
        require_spared(model, output)
        self._output, self._overwrite, self._quiet = output, overwrite, quiet
        self._time, self._samples, self._parts = 0.0, 1, 0
        self._engine: Engine | None = None
        self._record: RunRecord | None = None
        self._additions: list[Batch] = []
        self._agenda = Agenda()
        self._history: list[dict[str, Any]] = []

    @property
    def model(self) -> Model:
        """The model, with the changes made so far."""
        return self._model

    @property
    def time(self) -> float:
        """The time reached, in the model's unit."""
        return self._time

    def set(self, key: str, value: Any) -> None:
        """Change a parameter, rate, distance, diffusion constant, stiffness, amount or the step.

        Args:
            key: dotted, such as "reactions.0.rate".
            value: as the model's table would have it.
        """
        model = self._model
        kind, path = changeable(model, key, key)
        if value is None and path[2:3] == ["permeability"]:
            raise InputError(f"{key}: cannot change during a simulation to no permeability; use 0")
        entry = {"set": ".".join(path_of(model._source, key)), "to": str(value)}
        scope = model._scope
        is_action = kind == AMOUNT or (kind == PARAMETER and path[1] in scope.derivatives)
        if is_formula(value):
            with blaming(key, value):
                tree = scope.bind(value).tree
            is_action |= bool(scope.what_varies(tree)) or (
                kind == PARAMETER and path[1] in scope.reach([tree])
            )
        if is_action:
            self._queue({"set": {key: value}}, entry)
            return
        if kind == PARAMETER:
            model._script.moved_by(key, path[1])
        self._model = model.replace({key: value})
        if kind == PARAMETER:
            self._agenda.parameters.pop(path[1], None)
            self._agenda.release(model, path[1])
        else:
            self._agenda.forget(".".join(path))
        self._history.append({"time": self._time, **entry})

    def _queue(self, verbs: dict[str, Any], entry: dict[str, Any]) -> None:
        """As an action at the present time."""
        actions = self._model._source.get("actions", [])
        action = {"at": exactly(self._model, self._time), **verbs}
        try:
            self._model = self._model.replace({"actions": [*actions, action]})
        except InputError as error:
            raise InputError(str(error).replace(f"actions.{len(actions)}.", "")) from None
        self._history.append({"time": self._time, **entry})

    def add(
        self,
        species: str,
        count: int | None = None,
        *,
        positions: Sequence[Sequence[str | float]] | np.ndarray | None = None,
        concentration: str | float | None = None,
        position: Sequence[str | float] | None = None,
        region: str | None = None,
    ) -> None:
        """Put in molecules, when the next stage begins.

        Args:
            species: their name.
            count: how many, by default at random places.
            positions: in place of a count, a point for each [length].
            concentration: in place of a count [1/length³].
            position: where all of them appear [length].
            region: within which they appear.
        """
        model, further = self._model, (concentration, position, region)
        is_foreign = species in model.molecules and not traits_of(model.run.method).only_molecules
        # Only an action puts its particles into the table of events.
        is_logged = (
            model.observe.events and species in model.species and (count or positions is not None)
        )
        if model.actions or is_foreign or is_logged or any(one is not None for one in further):
            keys = "species", "count", "positions", "concentration", "position", "region"
            table = dict(zip(keys, (species, count, positions, *further), strict=True))
            amount = len(positions) if positions is not None else count or concentration
            self._queue({"add": table}, {"add": species, "count": str(amount)})
            return
        if species in model.molecules:
            if positions is not None or count is None:
                raise InputError("add() takes a count for a multi-site molecule, and no positions")
            model.replace({f"molecules.{species}.count": count})
            self._additions.append(Batch(list(model.molecules).index(species), count))
            self._history.append({"time": self._time, "add": species, "count": count})
            return
        names = list(model.species)
        if species not in names:
            raise InputError(f"there is no species '{species}'. {suggest(species, names)}")
        if model.species[species].constant:
            raise InputError(f"{species} is constant; set species.{species}.concentration instead")
        if (count is None) == (positions is None):
            raise InputError("add() needs either a count or positions")
        key, value = ("count", count) if positions is None else ("positions", positions)
        checked = model.replace({f"species.{species}.{key}": value}).species[species]
        amount = checked.amount(model.space.volume)
        self._additions.append(Batch(names.index(species), amount, checked.positions or ()))
        self._history.append({"time": self._time, "add": species, "count": amount})

    def remove(
        self, species: str | Sequence[str], *, region: str | None = None, fraction: float = 1
    ) -> None:
        """Take out molecules, when the next stage begins.

        Args:
            species: one name, or several.
            region: in which they are. By default anywhere.
            fraction: the chance that each is taken.
        """
        table = {"species": species, "region": region, "fraction": fraction}
        self._queue({"remove": table}, {"remove": _listed(species)})

    def convert(
        self,
        species: str | Sequence[str],
        to: str,
        *,
        region: str | None = None,
        fraction: float = 1,
    ) -> None:
        """Turn particles into another species, when the next stage begins.

        Args:
            to: its name. They keep their places and ids.
            species, region, fraction: as in `remove`.
        """
        table = {"species": species, "to": to, "region": region, "fraction": fraction}
        self._queue({"convert": table}, {"convert": _listed(species), "to": to})

    def run(self, duration: str | float | None = None) -> Result:
        """Go on for `duration` [time], or for the model's. Returns all results from time 0."""
        if self._record and self._record.manifest["status"] != "finished":
            raise InputError("this simulation stopped in the middle of a stage; start a new one")
        present = self._engine.counts() if self._engine else None
        model, agenda = resolve(self._model, None, duration=duration), self._agenda
        stage = Stage(present, self._additions, origin=self._time, agenda=agenda)
        method = prepare(model, stage)
        fresh = [] if self._engine else method.initial_batches()
        batches = [*fresh, *self._additions]
        method.require_room(batches, self._engine)
        method.threads, schedule = self._threads, method.schedule
        with self._own_record(method) as record, marking_failure([record], resumable=False):
            self._history.append({"time": self._time, "run": schedule.duration, "dt": method.dt})
            record.start_clock()
            record.mark("running", history=self._history)
            findings = record.add_notes(method.findings(self._run_stage(method, batches, record)))
            record.mark("finished", samples=self._samples + schedule.intervals)
        self._samples += schedule.intervals
        self._time = float(schedule.tidy(np.array(self._time + schedule.duration)))
        announce(findings, quiet=self._quiet)
        return record.result()

    @contextlib.contextmanager
    def _own_record(self, method: Method) -> Iterator[RunRecord]:
        """The folder is locked only during a stage, so another run may have replaced this one."""
        if self._record is None:
            self._observers = method.observers()
            place, tables = Place(self._output), tables_of(method, self._observers, staged=True)
            with place.claimed(overwrite=self._overwrite):
                announce(method.notes, quiet=self._quiet)
                self._record = RunRecord.create(place, place.path, method, tables, history=[])
                yield self._record
            return
        record = self._record
        with record.place.locked():
            if folder.read_manifest(record.path).get("id") != record.manifest["id"]:
                raise InputError(f"{record.path}: now holds another run; start a new simulation")
            announce(record.add_notes(method.notes), quiet=self._quiet)
            # Further actions add to the labels of these.
            stored = {entry["name"]: entry for entry in record.manifest["tables"]}
            logs = (one for one in tables_of(method, []) if one.name in ("events", "actions"))
            stored |= {table.name: table.to_json() for table in logs}
            record.manifest["tables"] = [*stored.values()]
            yield record

    def _run_stage(self, method: Method, batches: list[Batch], record: RunRecord) -> np.ndarray:
        """Returns the engine's outcomes."""
        title, samples = str(method.model.run.method), Samples()

        def store() -> None:
            if tables := samples.take():
                folder.write_part(folder.part_path(record.path, 0, self._parts), tables)
                self._parts += 1

        with (
            one_blas_thread,
            progress(title, method.schedule.duration, quiet=self._quiet) as report,
        ):
            # The first stage has the stream of replicate 0 in `jostle.run`.
            stream = new_stream(self._seed, 0, *([self._samples] if self._engine else []))
            course, agenda = None, self._agenda
            agenda.adding, agenda.outcomes = "", []
            if method.plan:
                course = Course(method, agenda, self._seed, 0)
            engine = (course.method if course else method).start(stream, batches, self._engine)
            self._engine, self._additions = engine, []
            if course:
                course.begin(engine)
            sampler = Sampler(method, engine, self._observers, 0, self._time, course=course)
            try:
                while not sampler.is_done:
                    sampler.step(samples)
                    report(sampler.engine.time)
                    if samples.is_due:
                        store()
            finally:
                store()
        self._engine = sampler.engine
        if course:
            course.note_truths()
        return sampler.outcomes()


def _listed(names: str | Sequence[str]) -> str:
    return names if isinstance(names, str) else ", ".join(names)
