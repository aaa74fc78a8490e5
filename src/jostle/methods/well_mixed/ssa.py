"""Method `ssa`: exact samples of the chemical master equation."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jostle.engine.base import Engine
from jostle.errors import RunError
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array
from jostle.methods.well_mixed.gillespie import MOST_MOLECULES, Reactions, Rows, sample
from jostle.methods.well_mixed.method import WellMixed
from jostle.model.model import Model
from jostle.model.rate_equations import Entries, RateEquations
from jostle.setup.plans import Batch, Stage

_EVENTS_PER_CALL = 2_000_000
# A run that would take more events than this at its present pace is taken to have blown up.
_MOST_EVENTS = 1e15
_EVENTS_PER_SECOND = 2e7  # in a small network; a large one is slower
_MANY_EVENTS = 1e11


class Ssa(WellMixed):
    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        self._warn_if_endless()

    @functools.cached_property
    def tables(self) -> Reactions:
        """Made at the start of a run, so that `check` does not pay for them."""
        count = len(self.constants)
        uses, changes = (
            sparse.csr_array((np.ones(len(one.channel)), one[:2]), shape=(count, len(self.names)))
            for one in (self.orders, self.changes)
        )
        links = changes @ uses.T  # to each channel whose reactants another changes
        affected = Rows(links.indptr.astype(int), links.indices.astype(np.uint32), np.zeros(0, int))
        rows = _rows(self.orders, count), _rows(self.changes, count)
        return Reactions(self.constants, *rows, affected)

    def _warn_if_endless(self) -> None:
        """The rate equations tell how many events there will be."""
        present, duration = self.stage.counts, self.schedule.duration
        fresh = self.initial_batches() if present is None else []
        amounts = self.amounts([*fresh, *self.stage.additions], present)
        equations = RateEquations(self.constants, self.orders, self.changes)
        # Most runs are short even if every species had all of the molecules.
        molecules = amounts.sum() + equations.rates(0 * amounts).sum() * duration
        if equations.rates(np.full(len(amounts), molecules)).sum() * duration < _MANY_EVENTS:
            return
        time, state = 0.0, np.append(amounts, 0.0)
        for time, state in equations.course(amounts, duration, tolerance=1e-3):  # noqa: B007
            pass
        if state[:-1].max() > MOST_MOLECULES:
            return  # a blow-up, which stops the run with its own message
        rates = equations.rates(state)
        if (events := state[-1] + rates.sum() * (duration - time)) > _MANY_EVENTS:
            self.notes.warn(
                f"ssa needs about {events:.0e} events for one replicate, which will take "
                f"{_span(events / _EVENTS_PER_SECOND)}. Use method ode, which suits large numbers "
                "of molecules, or make space.size or run.duration smaller."
            )

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: Engine | None = None
    ) -> Engine:
        return _SsaEngine(
            self, self.amounts(batches, previous.counts() if previous else None, stream), stream
        )


def _rows(entries: Entries, channels: int) -> Rows:
    start = np.searchsorted(entries.channel, np.arange(channels + 1))
    return Rows(start, entries.species.astype(np.uint32), entries.number.copy())


def _span(seconds: float) -> str:
    spans = {"years": 3e7, "months": 2.6e6, "days": 86400}
    return next((name for name, length in spans.items() if seconds > 2 * length), "hours")


class _SsaEngine(Engine):
    def __init__(self, method: Ssa, counts: Array, stream: Stream) -> None:
        self._method, self._counts, self._stream = method, counts, stream
        self._propensities = np.zeros(len(method.constants))
        self._clock = np.array([0.0, np.nan])

    def sample_counts(self, times: Array) -> Array:
        method, counts, propensities = self._method, self._counts, self._propensities
        remaining = method.schedule.duration - self.time
        if counts.max() > MOST_MOLECULES or not propensities.sum() * remaining < _MOST_EVENTS:
            fastest = method.labels[int(np.argmax(propensities))]
            raise RunError(
                f"'{fastest}' fires too often for the run ever to end. Check its rate, shorten "
                "run.duration, or use method ode"
            )
        samples = np.empty((len(times), len(counts)), np.int64)
        taken = sample(
            method.tables,
            counts,
            propensities,
            self._clock,
            self._stream,
            times,
            samples,
            _EVENTS_PER_CALL,
        )
        self.time = float(times[-1] if taken == len(times) else self._clock[0])
        return samples[:taken]

    def advance(self, until: float) -> None:
        self.sample_counts(np.array([until]))

    def set_clock(self, time: float) -> None:
        self.time = self._clock[0] = time

    def counts(self) -> Array:
        return self._counts.copy()
