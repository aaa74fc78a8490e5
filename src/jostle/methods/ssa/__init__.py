"""Method `ssa`: exact samples of the chemical master equation."""

from collections.abc import Sequence

import numpy as np

from jostle.errors import RunError
from jostle.kernels.random import Stream
from jostle.kernels.vector import Array
from jostle.methods.base import Batch, Engine, Stage
from jostle.methods.ssa.step import MOST_MOLECULES, Reactions, Rows, sample
from jostle.methods.well_mixed import WellMixed
from jostle.model.model import Model

_EVENTS_PER_CALL = 2_000_000
# A run that would take more events than this at its present pace is taken to have blown up.
_MOST_EVENTS = 1e15


class Ssa(WellMixed):
    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        affected = (self.changes != 0).astype(float) @ (self.orders.T != 0)
        self.tables = Reactions(
            self.constants, Rows.of(self.orders), Rows.of(self.changes), Rows.of(affected)
        )

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: Engine | None = None
    ) -> Engine:
        return _SsaEngine(self, self.amounts(batches, previous), stream)


class _SsaEngine(Engine):
    def __init__(self, method: Ssa, counts: Array, stream: Stream) -> None:
        self._method, self._counts, self._stream = method, counts, stream
        self._propensities = np.zeros(len(method.constants))
        self._clock = np.array([0.0, np.nan])

    def sample_counts(self, times: Array) -> Array:
        method, counts, propensities = self._method, self._counts, self._propensities
        remaining = method.schedule.duration - self.time
        if counts.max() > MOST_MOLECULES or not propensities.sum() * remaining < _MOST_EVENTS:
            fastest = method.reactions[int(np.argmax(propensities))].label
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
