"""Method `ode`: the rate equations, by solvers that cope with stiff ones."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy.integrate import BDF, LSODA, OdeSolver

from jostle.engine.base import Engine
from jostle.errors import RunError
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array
from jostle.methods.well_mixed.mass_action import MassAction
from jostle.methods.well_mixed.method import WellMixed
from jostle.setup.plans import Batch

_STEPS_PER_CALL = 1000
_STEPS_PER_SOLVER = 10_000
_TOLERANCE = 1e-9
_DIVERGED = 1e100
# Species. Beyond this, factoring a dense Jacobian costs more than the slower steps of BDF.
_MOST_FOR_DENSE = 1000


class Ode(WellMixed):
    whole_counts = False

    @functools.cached_property
    def mass_action(self) -> MassAction:
        return MassAction(self.equations, len(self.names))

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: Engine | None = None
    ) -> Engine:
        return _OdeEngine(self, self.amounts(batches, previous.counts() if previous else None))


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
        self._solver: OdeSolver | None = None
        self._steps = 0

    def _new_solver(self) -> OdeSolver:
        """Its clock starts at 0, where even the shortest steps are resolved."""
        method, (_, amounts) = self._method, self._origin
        equations, is_large = method.mass_action, len(amounts) > _MOST_FOR_DENSE
        # LSODA's own choice of a first step, but stable, and with a sample in place of the end.
        speed = np.abs(equations.derivative(0.0, amounts)) / (
            _TOLERANCE * np.abs(amounts) + self._negligible
        )
        pace = max(
            _TOLERANCE**-0.5 / method.schedule.sample,
            _TOLERANCE**0.5 * speed.max(),
            abs(equations.jacobian(0.0, amounts)).sum(axis=1).max(),
        )
        return (BDF if is_large else LSODA)(
            equations.derivative,
            0.0,
            amounts,
            np.inf,
            first_step=1 / min(pace, 1e300),
            jac=equations.jacobian if is_large else equations.dense_jacobian,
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
