"""A run in stages, with changes in between."""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jostle.engine.base import Engine, Method
from jostle.errors import InputError, suggest
from jostle.formats.model_file import ModelSource, resolve
from jostle.kernels.runtime.blas import one_blas_thread
from jostle.kernels.runtime.random import new_stream
from jostle.methods import prepare
from jostle.model.model import Model
from jostle.model.overrides import path_of
from jostle.model.tables import AMOUNTS
from jostle.results import folder
from jostle.results.clearing import require_spared
from jostle.running.record import Place, RunRecord, marking_failure, seeded
from jostle.running.reporting import announce, progress
from jostle.running.result import Result
from jostle.running.sampling import Sampler, Samples, tables_of
from jostle.running.workers.machine import require_count
from jostle.schema.traits import traits_of
from jostle.setup.plans import Batch, Stage

_CHANGEABLE = re.compile(
    r"reactions\.[^.]+\.(rate|reverse_rate|distance)|species\.[^.]+\.diffusion"
    r"|species\.[^.]+\.permeability\.[^.]+(\.(inward|outward))?"
    r"|potentials\.\d+\.(stiffness|depth|strength)|run\.(dt|sample)"
    r"|(bindings|transitions)\.[^.]+\.(rate|reverse_rate)|molecules\.[^.]+\.(creation|decay)"
)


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
        """Change a rate, distance, diffusion constant, stiffness, constant species or the step.

        Args:
            key: dotted, such as "reactions.0.rate".
            value: as the model's table would have it.
        """
        path = path_of(self._model._source, key)
        held = [
            ["species", name, amount]
            for name, species in self._model.species.items()
            for amount in AMOUNTS
            if species.constant
        ]
        shape = ".".join(part.replace(".", "_") for part in path)
        # Another surface would divide the species anew.
        is_new_surface = path[2:3] == ["permeability"] and not (
            value is not None
            and path[1] in self._model.species
            and set(path[3:4]) & {*self._model.species[path[1]].crossed}
        )
        if is_new_surface or not (_CHANGEABLE.fullmatch(shape) or path in held):
            raise InputError(
                f"{key}: cannot change during a simulation. What can: a reaction's rate, "
                "reverse_rate or distance, a diffusion constant, a permeability, a stiffness, the "
                "amount of a constant species, run.dt and run.sample. To put in molecules, use "
                "add()"
            )
        self._model = self._model.replace({key: value})
        self._history.append({"time": self._time, "set": ".".join(path), "to": str(value)})

    def add(
        self,
        species: str,
        count: int | None = None,
        *,
        positions: Sequence[Sequence[str | float]] | np.ndarray | None = None,
    ) -> None:
        """Put in molecules, when the next stage begins.

        Args:
            species: their name.
            count: how many, at random places.
            positions: in place of a count, a point for each [length].
        """
        if species in self._model.molecules:
            if not traits_of(self._model.run.method).only_molecules:
                raise InputError("add() takes multi-site molecules only in method springs")
            if positions is not None or count is None:
                raise InputError("add() takes a count for a multi-site molecule, and no positions")
            self._model.replace({f"molecules.{species}.count": count})
            self._additions.append(Batch(list(self._model.molecules).index(species), count))
            self._history.append({"time": self._time, "add": species, "count": count})
            return
        names = list(self._model.species)
        if species not in names:
            raise InputError(f"there is no species '{species}'. {suggest(species, names)}")
        if self._model.species[species].constant:
            raise InputError(f"{species} is constant; set species.{species}.concentration instead")
        if (count is None) == (positions is None):
            raise InputError("add() needs either a count or positions")
        key, value = ("count", count) if positions is None else ("positions", positions)
        checked = self._model.replace({f"species.{species}.{key}": value}).species[species]
        amount = checked.amount(self._model.space.volume)
        self._additions.append(Batch(names.index(species), amount, checked.positions or ()))
        self._history.append({"time": self._time, "add": species, "count": amount})

    def run(self, duration: str | float | None = None) -> Result:
        """Go on for `duration` [time], or for the model's. Returns all results from time 0."""
        if self._record and self._record.manifest["status"] != "finished":
            raise InputError("this simulation stopped in the middle of a stage; start a new one")
        present = self._engine.counts() if self._engine else None
        method = prepare(
            resolve(self._model, None, duration=duration), Stage(present, self._additions)
        )
        fresh = [] if self._engine else method.initial_batches()
        batches = [*fresh, *self._additions]
        method.require_room(batches, self._engine)
        method.threads, schedule = self._threads, method.schedule
        with self._own_record(method) as record, marking_failure([record], resumable=False):
            self._history.append({"time": self._time, "run": schedule.duration, "dt": method.dt})
            record.start_clock()
            record.mark("running", history=self._history)
            findings = record.add_notes(method.review(self._run_stage(method, batches, record)))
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
            self._engine, self._additions = method.start(stream, batches, self._engine), []
            sampler = Sampler(method, self._engine, self._observers, 0, self._time)
            try:
                while not sampler.is_done:
                    sampler.step(samples)
                    report(self._engine.time)
                    if samples.is_due:
                        store()
            finally:
                store()
        return self._engine.outcomes()
