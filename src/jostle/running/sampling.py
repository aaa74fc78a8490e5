"""The sampling loop: advance one engine from sample to sample, and record what is asked for."""

import time
from collections import defaultdict

import numpy as np

from jostle.engine.base import Engine, Method, Observer
from jostle.engine.observables import Observables, observables_table
from jostle.errors import RunError
from jostle.methods.experiment.course import Course
from jostle.model.units import TIME
from jostle.schema.table import Blocks, Column, Table

_SAMPLES_AT_ONCE, _BATCH_SECONDS = 1024, 0.002
_PART_BYTES = 4_000_000
_FIRST_PART_SECONDS, _PART_SECONDS = 2.0, 30.0
_BYTES_PER_APPEND = 500


def tables_of(method: Method, observers: list[Observer], *, staged: bool = False) -> list[Table]:
    """In a `staged` run, the amount of a constant species may yet become a fraction."""
    model, columns = method.model, []
    for name, held in zip((*model.species, *model.molecules), method.reservoir, strict=True):
        changeable = name in model.species and model.species[name].constant
        changeable &= staged or bool(method.plan and method.plan.is_set(name))
        is_count = held.is_integer() and held < 2**53 and not changeable
        columns.append(Column(name, whole=method.whole_counts and is_count))
    tables = [Table("counts", tuple(columns), across="species"), *(one.table for one in observers)]
    if model._has_forms:
        sums = (
            Column(name, whole=all(columns[k].whole for k in own))
            for name, own in model._columns.items()
        )
        tables[:1] = (
            Table("counts", tuple(sums), across="species"),
            Table("forms", tuple(columns), across="species"),
        )
    tables += [observables_table(model)] * bool(model.observe.observables)
    tables += method.plan.tables if method.plan else []
    return [*tables, *method.logs] + ([method.events] if method.events else [])


class Samples:
    """Collects samples until there are enough for a part of the results."""

    def __init__(self) -> None:
        self._joined: dict[str, list[Blocks]] = defaultdict(list)
        self._loose: dict[str, list[tuple[int, np.ndarray, np.ndarray]]] = defaultdict(list)
        self._bytes, self._patience = 0, _FIRST_PART_SECONDS
        self._since = time.monotonic()

    def append(self, table: str, replicate: int, times: np.ndarray, values: np.ndarray) -> None:
        """Add samples, which share the rows of `values` equally."""
        self._loose[table].append((replicate, times, values))
        self._bytes += values.nbytes + 3 * times.nbytes + _BYTES_PER_APPEND

    def begin_with(self, tables: dict[str, Blocks]) -> None:
        """Add samples that come before any that are appended."""
        for table, blocks in tables.items():
            self._joined[table].append(blocks)
            self._bytes += sum(array.nbytes for array in blocks)

    def absorb(self, later: "Samples") -> None:
        for table, entries in later._loose.items():
            self._loose[table] += entries
        self._bytes += later._bytes

    @property
    def is_due(self) -> bool:
        return self._bytes > _PART_BYTES or time.monotonic() - self._since > self._patience

    def take(self) -> dict[str, Blocks]:
        """Call between samples, so that each is stored with all of its tables or with none."""
        pieces, loose = self._joined, self._loose
        self._joined, self._loose = defaultdict(list), defaultdict(list)
        self._bytes, self._since = 0, time.monotonic()
        self._patience = min(4 * self._patience, _PART_SECONDS)
        for table, entries in loose.items():
            pieces[table].append(_as_blocks(entries))
        return {
            table: Blocks(*map(_concatenated, zip(*blocks, strict=True)))
            for table, blocks in pieces.items()
        }


def _concatenated(arrays: tuple[np.ndarray, ...]) -> np.ndarray:
    # One large sample is not copied.
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _as_blocks(entries: list[tuple[int, np.ndarray, np.ndarray]]) -> Blocks:
    replicates, times, values = zip(*entries, strict=True)
    samples = np.array([len(entry) for entry in times])
    rows = np.array([len(entry) for entry in values]) // samples
    return Blocks(
        np.repeat(replicates, samples),
        np.concatenate(times),
        np.repeat(rows, samples),
        _concatenated(values).astype(float, copy=False),
    )


def collect_logs(
    engine: Engine, method: Method, samples: Samples, replicate: int, clock_start: float
) -> None:
    """Move the tables that have times of their own from an engine to `samples`."""
    if events := engine.take_events():
        samples.append("events", replicate, events[0] + clock_start, events[1])
    for table, moment, rows in engine.take_logs():
        samples.append(table, replicate, method.schedule.tidy(np.r_[moment + clock_start]), rows)


class Sampler:
    """Takes an engine through the method's schedule.

    A later stage of a simulation has a `clock_start`, which is already sampled. A replicate that
    goes on from a checkpoint has `taken` some samples. With a `course`, the method and the engine
    change on the way.
    """

    def __init__(
        self,
        method: Method,
        engine: Engine,
        observers: list[Observer],
        replicate: int,
        clock_start: float = 0.0,
        taken: int = 0,
        course: Course | None = None,
    ) -> None:
        self._method, self._engine, self.observers, self.course = method, engine, observers, course
        self.replicate, self._clock_start = replicate, clock_start
        self.taken, self._total = taken or int(clock_start > 0), method.schedule.intervals + 1
        self._next_times, self._sums = np.zeros(0), None
        if method.model._has_forms:
            members = list(method.model._columns.values())
            self._sums = np.concatenate(members), np.cumsum([0, *map(len, members[:-1])])
        self._observables = Observables(method.model) if method.model.observe.observables else None
        if not self.taken:
            for observer in observers:
                observer.begin(engine)

    @property
    def method(self) -> Method:
        return self.course.method if self.course else self._method

    @property
    def engine(self) -> Engine:
        return self.course.engine if self.course else self._engine

    def outcomes(self) -> np.ndarray:
        return (self.course or self.engine).outcomes()

    @property
    def is_done(self) -> bool:
        return self.taken == self._total

    def step(self, samples: Samples) -> None:
        """Advance for a fraction of a second. Afterwards, the state can be stored."""
        method, clock_start, replicate = self._method, self._clock_start, self.replicate
        schedule = method.schedule
        if not len(self._next_times):
            # An end between two regular samples gets a step of its own: a longer run skips it.
            count = min(_SAMPLES_AT_ONCE, schedule.regular - self.taken) or 1
            self._next_times = schedule.times(self.taken, count)
        times = self._next_times[: 1 if self.observers or method.events else None]
        pieces: list[np.ndarray] = []
        reached, deadline = 0, time.monotonic() + _BATCH_SECONDS
        try:
            while not pieces or (reached < len(times) and time.monotonic() < deadline):
                pieces.append(self._sample(samples, times[reached:]))
                reached += len(pieces[-1])
                if not len(pieces[-1]):
                    pieces.pop()
                    break
            if self.engine.is_mid_step:
                self._finish_engine_step(samples, float(times[reached]))
        except RunError as error:
            when = method.model.units.show(clock_start + self.engine.time, TIME)
            raise RunError(f"replicate {replicate} stopped at {when}: {error}.") from None
        finally:
            self._collect(samples)
            if reached:
                self._record(samples, _concatenated(tuple(pieces)))

    def _collect(self, samples: Samples) -> None:
        collect_logs(self.engine, self.method, samples, self.replicate, self._clock_start)

    def _sample(self, samples: Samples, times: np.ndarray) -> np.ndarray:
        """Rows of the counts, and then of any observed formulas."""
        reservoir = self._method.reservoir
        if not self.course:
            return self.engine.sample_counts(times)[:, : len(reservoir)] + reservoir

        def log(table: str, times: np.ndarray, rows: np.ndarray) -> None:
            labels = self._method.schedule.tidy(times + self._clock_start)
            samples.append(table, self.replicate, labels, rows)

        return self.course.sample(times, log, lambda: self._collect(samples))

    def _finish_engine_step(self, samples: Samples, next_sample: float) -> None:
        """Only this build's kernels could finish it, and a checkpoint is for any build."""
        method, engine = self.method, self.engine
        assert method.dt is not None
        end = min((round(engine.time / method.dt) + 1) * method.dt, next_sample)
        while engine.is_mid_step:
            self._collect(samples)
            engine.advance(end)

    def _record(self, samples: Samples, counts: np.ndarray) -> None:
        method, times = self.method, self._next_times[: len(counts)]
        labels = method.schedule.tidy(times + self._clock_start) if self._clock_start else times
        for observer in self.observers if self.course and not self.taken else ():
            observer.begin(self.engine)  # after the actions of time 0
        measured = [(one.table.name, one.measure(self.engine)) for one in self.observers]
        counts, formulas = counts[:, : len(method.reservoir)], counts[:, len(method.reservoir) :]
        measured += [("formulas", formulas)] * bool(formulas.size)
        if self._observables:
            measured.append(("observables", self._observables.rows(counts, self.engine)))
        if self._sums:
            measured.append(("forms", counts))
            counts = np.add.reduceat(counts[:, self._sums[0]], self._sums[1], axis=1)
        for table, values in (("counts", counts), *measured):
            samples.append(table, self.replicate, labels, values)
        self.taken += len(counts)
        self._next_times = self._next_times[len(counts) :]
