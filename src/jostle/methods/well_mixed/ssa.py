"""Method `ssa`: exact samples of the chemical master equation."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from jostle.engine.base import Engine
from jostle.errors import RunError
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array
from jostle.methods.well_mixed.gillespie import MOST_MOLECULES, Ledger, sample
from jostle.methods.well_mixed.laws import sample_with_laws
from jostle.methods.well_mixed.ledger import new_ledger, with_counts
from jostle.methods.well_mixed.method import WellMixed
from jostle.model.model import Model
from jostle.setup.plans import Batch, Stage

_TRIALS_PER_CALL = 2_000_000
# A run that would take more events than this at its present pace is taken to have blown up.
MOST_EVENTS = 1e15
_EVENTS_PER_SECOND = 2e7
_MANY_EVENTS = 1e11


class Ssa(WellMixed):
    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        self._warn_if_endless()

    @functools.cached_property
    def ledger(self) -> Ledger:
        """Made at the start of a run, so that `check` does not pay for it."""
        return new_ledger(self.equations, self.amounts_at_first())

    def _warn_if_endless(self) -> None:
        """The rate equations tell how many events there will be."""
        duration, amounts, equations = (
            self.schedule.duration,
            self.amounts_at_first(),
            self.equations,
        )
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


def _span(seconds: float) -> str:
    spans = {"years": 3e7, "months": 2.6e6, "days": 86400}
    return next((name for name, length in spans.items() if seconds > 2 * length), "hours")


class _SsaEngine(Engine):
    samples_in_batches = True

    def __init__(self, method: Ssa, counts: Array, stream: Stream) -> None:
        self._method, self._stream = method, stream
        self._ledger = with_counts(method.ledger, counts)

    def sample_counts(self, times: Array) -> Array:
        method, counts, clock = self._method, self.counts(), self._ledger.clock[0]
        remaining, pace = (
            method.schedule.duration - self.time,
            max(clock["total"], clock["with_laws"]),
        )
        if counts.max(initial=0) > MOST_MOLECULES or not pace * remaining < MOST_EVENTS:
            rates = method.equations.rates(counts.astype(float))
            rates = np.append(rates, self.watch.laws["ceiling"] if self.watch else [])
            fastest = [*method.labels, *(law.key for law in method.program.laws)][np.argmax(rates)]
            raise RunError(
                f"'{fastest}' fires too often for the run ever to end. Check its rate, shorten "
                "run.duration, or use method ode"
            )
        samples, times = np.empty((len(times), len(counts)), np.int64), np.array(times, float)
        arguments = self._stream, times, samples, _TRIALS_PER_CALL
        if self.watch:
            tables = self._ledger, method.law_table, self.watch
            taken = method.caller(sample_with_laws, *tables, *arguments)
        else:
            taken = method.caller(sample, self._ledger, *arguments)
        if taken == len(times):
            self.time = float(times[-1])
        else:
            waited = -math.log(clock["product"]) / clock["total"] if clock["product"] < 1 else 0.0
            self.time = float(clock["base"] + waited)
        return samples[:taken]

    def advance(self, until: float) -> None:
        self.sample_counts(np.array([until]))

    def set_clock(self, time: float) -> None:
        self.time = self._ledger.clock["base"] = time

    def counts(self) -> Array:
        return self._ledger.species["count"][:-1].copy()
