"""The sampling loop: advance one engine from sample to sample, and record what is asked for."""

from collections.abc import Callable

import numpy as np

from jostle.errors import RunError
from jostle.methods.base import Engine, Method, Observer
from jostle.model.units import TIME
from jostle.results.folder import Recorder
from jostle.results.table import Column, Table

_SAMPLES_AT_ONCE = 1024


def tables_of(method: Method, observers: list[Observer], *, staged: bool = False) -> list[Table]:
    """In a `staged` run, the amount of a constant species may yet become a fraction."""
    model, columns = method.model, []
    for name, held in zip((*model.species, *model.molecules), method.reservoir, strict=True):
        changeable = staged and name in model.species and model.species[name].constant
        columns.append(
            Column(name, whole=method.whole_counts and held.is_integer() and not changeable)
        )
    tables = [Table("counts", tuple(columns), across="species"), *(one.table for one in observers)]
    return [*tables, *method.logs] + ([method.events] if method.events else [])


def sample_through(
    method: Method,
    engine: Engine,
    observers: list[Observer],
    recorder: Recorder,
    replicate: int,
    report: Callable[[float], None],
    clock_start: float = 0.0,
) -> None:
    """Run the method's schedule. A continued run has a `clock_start`, which is already sampled."""
    schedule, one_by_one = method.schedule, bool(observers or method.events)
    if clock_start == 0:
        for observer in observers:
            observer.begin(engine)
    for first in range(int(clock_start > 0), schedule.intervals + 1, _SAMPLES_AT_ONCE):
        times = schedule.times(first, _SAMPLES_AT_ONCE)
        labels = schedule.tidy(times + clock_start) if clock_start else times
        taken = 0
        while taken < len(times):
            before = engine.time
            try:
                counts = engine.sample_counts(times[taken : taken + 1 if one_by_one else None])
            except RunError as error:
                when = method.model.units.show(clock_start + engine.time, TIME)
                raise RunError(f"replicate {replicate} stopped at {when}: {error}.") from None
            finally:
                if events := engine.take_events():
                    recorder.append("events", replicate, events[0] + clock_start, events[1])
                for table, time, rows in engine.take_logs():
                    recorder.append(
                        table, replicate, schedule.tidy(np.r_[time + clock_start]), rows
                    )
            if len(counts):
                reached = labels[taken : taken + len(counts)]
                measured = [(one.table.name, one.measure(engine)) for one in observers]
                counts = counts[:, : len(method.reservoir)] + method.reservoir
                for table, values in (("counts", counts), *measured):
                    recorder.append(table, replicate, reached, values)
                del measured
                taken += len(counts)
            recorder.flush_if_due()
            report(engine.time - before)
