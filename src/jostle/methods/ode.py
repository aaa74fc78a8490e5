"""Method `ode`: the rate equations, by a solver that switches to stiff mode when it must."""

from collections.abc import Sequence

import numpy as np
from scipy.integrate import LSODA

from jostle.errors import RunError
from jostle.kernels.random import Stream
from jostle.kernels.vector import Array
from jostle.methods.base import Batch, Engine
from jostle.methods.well_mixed import WellMixed

_STEPS_PER_CALL = 1000
_DIVERGED = 1e100


class Ode(WellMixed):
    whole_counts = False

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: Engine | None = None
    ) -> Engine:
        return _OdeEngine(self, self.amounts(batches, previous))

    def derivative(self, time: float, amounts: Array) -> Array:
        return (self.constants * np.prod(amounts**self.orders, axis=1)) @ self.changes

    def jacobian(self, time: float, amounts: Array) -> Array:
        channels, species = np.nonzero(self.orders)
        lowered = self.orders[channels]
        lowered[np.arange(len(channels)), species] -= 1
        slopes = np.zeros(self.orders.shape)
        slopes[channels, species] = np.prod(amounts**lowered, axis=1)
        return self.changes.T @ (self.constants[:, None] * self.orders * slopes)


class _OdeEngine(Engine):
    def __init__(self, method: Ode, amounts: Array) -> None:
        self._amounts = amounts
        self._names = method.names
        self._solver = LSODA(
            method.derivative,
            0.0,
            amounts,
            method.schedule.duration,
            jac=method.jacobian,
            rtol=1e-9,
            atol=1e-12 * min(1.0, amounts.max() or 1.0),
        )

    def advance(self, until: float) -> None:
        solver = self._solver
        for _ in range(_STEPS_PER_CALL):
            if solver.t >= until:
                self._amounts = solver.dense_output()(until) if until > 0 else self._amounts
                self.time = until
                return
            before = solver.t
            with np.errstate(all="ignore"):
                problem = solver.step()
            if problem or solver.t == before or not np.all(np.abs(solver.y) < _DIVERGED):
                largest = self._names[int(np.argmax(np.abs(solver.y)))]
                raise RunError(
                    f"the rate equations diverge: {largest} grows without bound. Check the "
                    "reactions that make it, or shorten run.duration"
                )
            self.time = solver.t if solver.t < until else self.time
        return

    def counts(self) -> Array:
        # The solver may undershoot zero by its tolerance.
        return np.maximum(self._amounts, 0.0)
