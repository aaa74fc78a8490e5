"""Method `ode`: the rate equations, by a solver that switches to stiff mode when it must."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.integrate import LSODA

from jostle.engine.base import Engine
from jostle.errors import RunError
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array
from jostle.methods.well_mixed.method import WellMixed
from jostle.model.model import Model
from jostle.setup.plans import Batch, Stage

_STEPS_PER_CALL = 1000
_STEPS_PER_SOLVER = 10_000
_TOLERANCE = 1e-9
_DIVERGED = 1e100


class Ode(WellMixed):
    whole_counts = False

    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        # Each channel's reactants, one column a molecule, padded with a species whose amount is 1.
        channel, species = (np.repeat(column, self.orders.number) for column in self.orders[:2])
        place, count = (
            np.arange(len(channel)) - np.searchsorted(channel, channel),
            len(self.constants),
        )
        self._reactants = np.full((count, place.max(initial=0) + 1), len(self.names))
        self._reactants[channel, place] = species
        channel, species, number = self.changes
        gains = number * self.constants[channel], (species, channel)
        self._gains = sparse.csr_array(gains, shape=(len(self.names), count))

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: Engine | None = None
    ) -> Engine:
        return _OdeEngine(self, self.amounts(batches, previous.counts() if previous else None))

    def derivative(self, time: float, amounts: Array) -> Array:
        return self._gains @ np.append(amounts, 1.0)[self._reactants].prod(axis=1)

    def jacobian(self, time: float, amounts: Array) -> Array:
        factors = np.append(amounts, 1.0)[self._reactants]
        slopes = np.zeros((len(factors), len(amounts) + 1))
        for column, species in enumerate(self._reactants.T):
            slopes[np.arange(len(factors)), species] += np.delete(factors, column, 1).prod(axis=1)
        return self._gains @ slopes[:, :-1]


class _OdeEngine(Engine):
    """SciPy's solver cannot be stored, so a new one takes over every so many steps.

    A checkpoint holds where the last one began, and its steps are taken again. They do not
    depend on the duration, so a run can be extended too.
    """

    transient = ("_solver", "_steps")

    def __init__(self, method: Ode, amounts: Array) -> None:
        self._method, self._amounts = method, amounts
        self._negligible = 1e-12 * min(1.0, amounts.max() or 1.0)
        self._origin = self._sampled = 0.0, amounts
        self._solver: LSODA | None = None
        self._steps = 0

    def _new_solver(self) -> LSODA:
        """Its clock starts at 0, where even the shortest steps are resolved."""
        method, (_, amounts) = self._method, self._origin
        # LSODA's own choice of a first step, but stable, and with a sample in place of the end.
        speed = np.abs(method.derivative(0.0, amounts)) / (
            _TOLERANCE * np.abs(amounts) + self._negligible
        )
        pace = max(
            _TOLERANCE**-0.5 / method.schedule.sample,
            _TOLERANCE**0.5 * speed.max(),
            np.abs(method.jacobian(0.0, amounts)).sum(axis=1).max(),
        )
        return LSODA(
            method.derivative,
            0.0,
            amounts,
            np.inf,
            first_step=1 / min(pace, 1e300),
            jac=method.jacobian,
            rtol=_TOLERANCE,
            atol=self._negligible,
        )

    @np.errstate(all="ignore")
    def advance(self, until: float) -> None:
        for _ in range(_STEPS_PER_CALL):
            solver = self._solver = self._solver or self._new_solver()
            began, before = self._origin[0], solver.t
            if began + before >= until:
                self._amounts = solver.dense_output()(until - began) if before else self._amounts
                self.time, self._sampled = until, (until, self._amounts)
                return
            self.time = max(self.time, began + before)
            if self._steps == _STEPS_PER_SOLVER:
                self._origin, self._solver, self._steps = (began + before, solver.y), None, 0
                continue
            self._steps += 1
            problem = solver.step()
            if problem or solver.t == before or not np.all(np.abs(solver.y) < _DIVERGED):
                largest = self._method.names[int(np.argmax(np.abs(solver.y)))]
                raise RunError(
                    f"the rate equations diverge: {largest} grows without bound. Check the "
                    "reactions that make it, or shorten run.duration"
                )

    def set_clock(self, time: float) -> None:
        self.time = time
        self._origin = self._sampled = time, self._amounts

    def latest_counts(self) -> tuple[float, Array]:
        return max(self._sampled, self._origin, key=lambda known: known[0])

    def counts(self) -> Array:
        # The solver may undershoot zero by its tolerance.
        return np.maximum(self._amounts, 0.0)
