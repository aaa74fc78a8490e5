"""What every method provides.

A `Method` turns a model into flat tables, once. An `Engine` is one replicate's state, which it
advances. Species are numbered in the model's order.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jostle.errors import InputError
from jostle.kernels.chemistry.watch import Watch
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array
from jostle.model.model import Model
from jostle.model.units import TIME
from jostle.schema.snapshot import Snapshot
from jostle.schema.table import Blocks, Table
from jostle.schema.traits import traits_of
from jostle.setup.plans import Batch, Change, Notes, ReactionPlan, Stage
from jostle.setup.programs import Program, Wanted
from jostle.setup.timing import Schedule
from jostle.theory.rates import ball_volume


class Engine(ABC):
    """A checkpoint holds all attributes but the `transient` ones; see `running/state.py`."""

    time: float = 0.0
    transient: tuple[str, ...] = ()
    is_mid_step = False  # whether `advance` has paused with a step half done
    samples_in_batches = False  # whether `sample_counts` stops for a watch, and in time
    watch: Watch | None = None  # of its method's `program`

    @abstractmethod
    def advance(self, until: float) -> None:
        """Move `time` towards `until`, and onto it exactly at the end.

        Returns within a fraction of a second. Where it pauses has no effect on the result.
        Raises RunError if the run cannot go on.
        """

    @abstractmethod
    def counts(self) -> Array:
        """A fresh array with the number of each species. Crowders or pools may follow."""

    def follow(self, watch: Watch) -> None:
        """Have it hand back as soon as the watch asks for that."""
        self.watch = watch

    def set_clock(self, time: float) -> None:
        """Have a new engine begin at `time`, a whole number of steps, and not at 0."""
        raise NotImplementedError

    def latest_counts(self) -> tuple[float, Array]:
        """The last time at which the counts are known, and the counts then."""
        return self.time, self.counts()

    def sample_counts(self, times: Array) -> Array:
        """Advance through as many of `times` as is quick, and return the counts at each."""
        until = float(times[0])
        self.advance(until)
        return self.counts()[None][: int(self.time == until)]

    def take_events(self) -> tuple[Array, Array] | None:
        """The times and rows of the events logged since the last call, if any."""
        return None

    def take_logs(self) -> Iterable[tuple[str, Any, Array]]:
        """The table, time or times, and rows of each entry in `Method.logs` since the last call."""
        return ()

    def snapshot(self) -> dict[str, Any]:
        """The fields of its `Snapshot` beyond the time and the counts, as copies."""
        return {}

    def outcomes(self) -> Array:
        """Counts of what became of its reactions so far, which add up over replicates."""
        return np.zeros(0, np.int64)


class Observer(ABC):
    """Measures one table at each sample."""

    table: Table
    origins: Array | None = None  # all that it remembers: the positions at time 0, a row by id

    def begin(self, engine: Any) -> None:  # noqa: B027
        """Called at time 0 of each replicate."""

    @abstractmethod
    def measure(self, engine: Any) -> Array:
        """The rows of this sample, with the table's columns."""


class Measured(Observer):
    """A table whose rows are a function of the engine."""

    def __init__(self, table: Table, rows: Callable[[Any], Array]) -> None:
        self.table, self._rows = table, rows

    def measure(self, engine: Any) -> Array:
        return np.atleast_2d(self._rows(engine))


class Method(ABC):
    dt: float | None = None
    recommended_dt: float | None = None
    events: Table | None = None  # the table that `Engine.take_events` fills
    logs: tuple[Table, ...] = ()  # tables with times of their own, between the samples
    whole_counts = True
    is_stepwise = False  # whether its step is a part of the model, and its engines take changes
    pool_count = 0  # of further counts after those of the species; see `setup/pools.py`
    threads = 1  # the most that one engine may use; it has no effect on the result
    plan: Any = None  # for a model with actions or formulas; see `methods/experiment`

    def __init__(self, model: Model, stage: Stage) -> None:
        self.model, self.stage = model, stage
        self.schedule = Schedule.of(model, stage.origin or 0.0)
        self.notes = Notes()
        self.reactions: list[ReactionPlan] = []
        self.memory = 0.0  # bytes for one replicate, estimated
        self.names = tuple(model.species)
        volume = model.space.volume
        # What a constant species adds to the counts. It has no particles.
        self.reservoir = np.array(
            [entry.amount(volume) * entry.constant for entry in model.species.values()], float
        )
        if model.run.integrator and not traits_of(model.run.method).has_integrators:
            self.notes.notice("run.integrator applies to soft alone.")
        if model.run.scheme and not traits_of(model.run.method).has_schemes:
            self.notes.notice("run.scheme applies to doi alone.")
        if model.bindings and not model.run.rings and traits_of(model.run.method).has_space:
            self.notes.notice("run.rings applies to ssa alone. In space, sites bind if they meet.")
        if model.run.sample is None:
            self.notes.notice(f"run.sample is not given: taking {self.schedule.intervals} samples.")

    def use_step(self, recommended: float) -> None:
        """Set `dt`: the model's or else the recommended one, shortened to land on the samples."""
        units, wanted = self.model.units, self.model.run.dt
        recommended = min(recommended, self.stage.longest_step)
        self.recommended_dt = self.schedule.fit(recommended, units) if not wanted else recommended
        self.dt = self.schedule.fit(wanted or recommended, units)
        shown = units.show(self.dt, TIME)
        if wanted is None:
            self.notes.notice(f"run.dt is not given: using {shown}.")
        elif not math.isclose(self.dt, wanted, rel_tol=1e-8):
            self.notes.notice(f"run.dt is shortened to {shown}, so that steps land on the samples.")
        if remark := self.schedule.remark_on(self.dt, units):
            self.notes.notice(remark)
        if note := self.schedule.remark_on_stops(self.dt, units):
            self.notes.add(note)

    @cached_property
    def program(self) -> Program:
        """The laws and the conditions, which its engines follow."""
        return Program(self.model, conditions=self.model._script.conditions)

    def program_for(self, outputs: Sequence[Wanted]) -> Program:
        """For other formulas over the counts of its engines."""
        return Program(self.model, outputs)

    def cite_step(self) -> str:
        return self.schedule.cite_step(self.dt or 0.0, self.model.units)

    def initial_batches(self) -> list[Batch]:
        """The molecules at time 0."""
        batches = []
        for index, name in enumerate(self.names):
            species = self.model.particles[name]
            amount = 0.0 if species.constant else species.amount(self.model.space.volume)
            if amount >= 2**53 and self.whole_counts:
                raise InputError(
                    f"{self.model.key_of(name)}: {amount:.3g} molecules are too many to count; "
                    "lower the concentration or space.size"
                )
            if self.whole_counts and abs(round(amount) - amount) > 0.01 * amount:
                self.notes.warn(
                    f"species.{name}.concentration is {amount:.3g} molecules in this box, rounded "
                    f"to {round(amount)}; enlarge space.size to come closer."
                )
            if amount := round(amount) if self.whole_counts else amount:
                batches.append(Batch(index, amount, species.positions or ()))
        return batches

    def volume_fraction(self) -> float:
        """The share of the box that the molecules and crowders fill at time 0."""
        space, filled = self.model.space, 0.0
        for species in self.model.species.values():
            amount = 0.0 if species.constant else species.amount(space.volume)
            filled += amount * ball_volume(species.radius, space.dimension)
        for molecule in self.model.molecules.values():
            radii = (molecule.type_of(site).radius for site in range(len(molecule.sites)))
            filled += round(molecule.amount(space)) * sum(map(ball_volume, radii))
        for entry in self.model.crowders:
            amount = entry.density(space) * math.prod(
                high - low for low, high in entry.bounds(space)
            )
            filled += amount * ball_volume(entry.radius, space.dimension)
        return filled / space.volume

    def require_room(self, batches: Sequence[Batch], previous: Any | None) -> None:  # noqa: B027
        """Refuse to add `batches` to an engine if they would not fit."""

    def observers(self) -> list[Observer]:
        """The tables that are measured besides the counts."""
        return []

    def review(self, outcomes: Array) -> Notes:
        """What the user should know at the end of a run, from the sum of `Engine.outcomes`."""
        return Notes()

    def findings(self, outcomes: Array) -> Notes:
        """As `review`, of a run that may have had several stages."""
        return (self.plan or self).review(outcomes)

    def run_many(self, seed: int, replicates: range) -> Iterator[tuple[dict[str, Blocks], Array]]:
        """A short cut for tiny systems: tables and outcomes of whole replicates, from the first on.

        They are what the sampling loop would record, and it runs the replicates that are left.
        """
        return iter(())

    @abstractmethod
    def carried(self, snapshot: Snapshot, stream: Stream) -> Any:
        """What `start` reads of a previous engine, from a snapshot."""

    @abstractmethod
    def changed(self, carried: Any, change: Change, stream: Stream) -> tuple[Any, Sequence[Batch]]:
        """What to `start` from, after an action on what is `carried`."""

    def engine_from(
        self, snapshot: Snapshot, stream: Stream, change: Change | None = None
    ) -> Engine:
        """An engine at the snapshot's time, which must be a whole number of steps."""
        carried = self.carried(snapshot, stream)
        carried, batches = self.changed(carried, change, stream) if change else (carried, ())
        engine = self.start(stream, batches, carried)
        engine.set_clock(snapshot.time)
        return engine

    @abstractmethod
    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: Any | None = None
    ) -> Engine:
        """An engine at time 0, with `batches` added to what the engine `previous` holds."""
