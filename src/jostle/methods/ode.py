"""Method `ode`: the rate equations, by a solver that switches to stiff mode when it must."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.integrate import LSODA

from jostle.errors import RunError
from jostle.kernels.random import Stream
from jostle.kernels.vector import Array
from jostle.methods.base import Batch, Engine
from jostle.methods.well_mixed import WellMixed
from jostle.model.model import Model

_STEPS_PER_CALL = 1000
_DIVERGED = 1e100


class Ode(WellMixed):
    whole_counts = False

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        # Each channel's reactants, one column a molecule, padded with a species whose amount is 1.
        width, one = int(self.orders.sum(axis=1).max(initial=1)), len(self.names)
        self._reactants = np.full((len(self.orders), width), one)
        for row, orders in zip(self._reactants, self.orders, strict=True):
            row[: orders.sum()] = np.repeat(np.arange(one), orders)
        self._gains = sparse.csr_array(self.changes.T * self.constants)

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: Engine | None = None
    ) -> Engine:
        return _OdeEngine(self, self.amounts(batches, previous))

    def derivative(self, time: float, amounts: Array) -> Array:
        return self._gains @ np.append(amounts, 1.0)[self._reactants].prod(axis=1)

    def jacobian(self, time: float, amounts: Array) -> Array:
        factors = np.append(amounts, 1.0)[self._reactants]
        slopes = np.zeros((len(factors), len(amounts) + 1))
        for column, species in enumerate(self._reactants.T):
            slopes[np.arange(len(factors)), species] += np.delete(factors, column, 1).prod(axis=1)
        return self._gains @ slopes[:, :-1]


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

    def counts(self) -> Array:
        # The solver may undershoot zero by its tolerance.
        return np.maximum(self._amounts, 0.0)
