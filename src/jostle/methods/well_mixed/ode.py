"""Method `ode`: the rate equations, by solvers that cope with stiff ones."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
from scipy.integrate import BDF, LSODA, OdeSolver

from jostle.engine.base import Engine
from jostle.errors import RunError
from jostle.kernels.chemistry.watch import calm_until, take_conditions
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array
from jostle.methods.well_mixed.mass_action import MassAction
from jostle.methods.well_mixed.method import WellMixed
from jostle.methods.well_mixed.system import System
from jostle.setup.plans import Batch

_STEPS_PER_CALL = 1000
_STEPS_PER_SOLVER = 10_000
# Laws may hold a large amount nearly still, and conditions may graze their thresholds.
_TOLERANCE, _TOLERANCE_WITH_FORMULAS = 1e-9, 1e-11
_MOST_SETBACKS = 4
_DIVERGED, _STEADY = 1e100, 1e-6
# In samples: a span too short to matter; and one that is too little for all steps of a solver.
_INSTANT, _STALLED = 1e-14, 1e-5
# Species. Beyond this, factoring a dense Jacobian costs more than the slower steps of BDF.
_MOST_FOR_DENSE = 1000


class Ode(WellMixed):
    whole_counts = False

    @functools.cached_property
    def mass_action(self) -> MassAction:
        return MassAction(self.equations, len(self.names))

    def negligible(self, amounts: Array) -> Array:
        """By count. What has a `unit`, and a parameter, has a scale of its own."""
        model, sizes = self.model, np.abs(amounts)
        evolving = len(amounts) - len(model._scope.derivatives)
        least = np.full(len(amounts), 1e-12 * min(1.0, sizes[:evolving].max(initial=0) or 1.0))
        least *= 1e-5 if model.run.signed else 1
        units = np.array(
            [(one.unit or 0.0) * one.extent(model.space.volume) for one in model.species.values()]
        )
        if units.any():
            levels = sizes[: len(units)][units > 0] / units[units > 0]
            lowest = min(levels[levels > 0].min(initial=1.0), 1.0)
            least[: len(units)] = np.maximum(least[: len(units)], 1e-17 * lowest * units)
        least[evolving:] = 1e-14 * np.where(sizes[evolving:] > 0, sizes[evolving:], 1e-6)
        return least

    def shown(self, amounts: Array) -> Array:
        """The solver may undershoot zero by its tolerance."""
        first_free = (
            0 if self.model.run.signed else len(amounts) - len(self.model._scope.derivatives)
        )
        return np.append(np.maximum(amounts[:first_free], 0.0), amounts[first_free:])

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: Engine | None = None
    ) -> Engine:
        return _OdeEngine(self, self.amounts(batches, previous.counts() if previous else None))


class _OdeEngine(Engine):
    """SciPy's solver cannot be stored, so a new one takes over every so many steps.

    A checkpoint holds where the last one began, and its steps are taken again. They do not
    depend on the duration, so a run can be extended too. A solver also ends where a formula does
    something abrupt with the time.
    """

    transient = ("_solver", "_steps", "_system")

    def __init__(self, method: Ode, amounts: Array) -> None:
        self._method, self._amounts = method, amounts
        self._negligible = method.negligible(amounts)
        self._origin = self._sampled = 0.0, amounts
        self._solver: OdeSolver | None = None
        self._steps = 0
        self._setbacks = 0  # each has loosened the tolerances
        self._end: float | None = None  # of the present solver
        # Up to when the conditions are known, their switches then, and when one turns true.
        self._checked, self._switches, self._turn = 0.0, np.zeros(0), math.inf

    def _new_solver(self) -> OdeSolver:
        """Its clock starts at 0, where even the shortest steps are resolved."""
        method, (began, amounts), watch = self._method, self._origin, self.watch
        if self._end is None:
            has_windows = watch and len(watch.monitors)
            self._end = calm_until(watch, began) if watch and has_windows else math.inf
        self._system = equations = System(method, watch, began, self._end, self._negligible)
        is_large, span = len(amounts) > _MOST_FOR_DENSE, self._end - began
        tolerance = _TOLERANCE_WITH_FORMULAS * 10**self._setbacks if watch else _TOLERANCE
        jacobian = equations.jacobian if is_large else equations.dense_jacobian
        # LSODA's own choice of a first step, but stable, and with a sample in place of the end.
        speed = np.abs(equations.derivative(0.0, amounts)) / (
            tolerance * np.abs(amounts) + self._negligible
        )
        equations.require_sound(0.0, amounts)
        pace = max(
            tolerance**-0.5 / method.schedule.sample,
            tolerance**0.5 * speed.max(initial=0),
            abs(jacobian(0.0, amounts)).sum(axis=1).max(initial=0),
        )
        if not len(amounts) or span < _INSTANT * max(began, method.schedule.sample):
            return _Standstill(span, amounts)
        return (BDF if is_large else LSODA)(
            equations.derivative,
            0.0,
            amounts,
            span,
            first_step=min(1 / min(pace, 1e300), span),
            jac=jacobian,
            rtol=tolerance,
            atol=self._negligible,
        )

    def advance(self, until: float) -> None:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            self._advance(until)

    def _advance(self, until: float) -> None:
        for _ in range(_STEPS_PER_CALL):
            solver = self._solver = self._solver or self._new_solver()
            began, before, is_over = self._origin[0], solver.t, solver.status == "finished"
            reached = float(self._end or 0.0) if is_over else began + before
            if self._turn == math.inf and self._checked < reached:
                self._look_until(reached)
                continue
            if reached >= (stop := min(until, self._turn)):
                self._amounts = self._at(stop)
                self._system.require_sound(stop - began, self._amounts)
                self.time, self._sampled = stop, (stop, self._amounts)
                if self.watch and stop == self._turn:
                    self._turn = math.inf
                    self._switches_at(stop)
                    take_conditions(self.watch)
                return
            self._system.require_sound(before, solver.y)
            self.time = max(self.time, reached)
            amounts, is_stuck = solver.y, False
            if self._steps < _STEPS_PER_SOLVER and not is_over:
                self._steps += 1
                is_stuck = bool(solver.step()) or solver.t == before
                is_stuck |= not np.all(np.abs(solver.y) < _DIVERGED)
                if not is_stuck:
                    continue
            elif self.watch and not is_over:
                is_stuck = before < _STALLED * self._method.schedule.sample
                # So many steps near a steady state are spent on rounding errors.
                is_stuck |= self._setbacks < _MOST_SETBACKS and np.allclose(
                    solver.y, self._origin[1], _STEADY, self._negligible
                )
            if is_stuck:
                # A law with a kink, such as a root at zero, may ask for more digits than there are.
                if not self.watch or self._setbacks == _MOST_SETBACKS:
                    raise RunError(self._system.failure(solver.y))
                self._setbacks, self._negligible = self._setbacks + 1, 100 * self._negligible
            self._origin, self._solver, self._steps, self._end = (reached, amounts), None, 0, None

    def _at(self, time: float) -> Array:
        """Within the solver's last step."""
        solver, (began, amounts) = self._solver, self._origin
        assert solver is not None
        return np.asarray(solver.dense_output()(time - began)) if solver.t else amounts

    def _switches_at(self, time: float) -> Array:
        program = self._method.program
        assert self.watch is not None
        state = self._method.shown(self._at(time))
        return program.work_out(self.watch, state[None], np.array([time]), program.switches)[0]

    def _look_until(self, end: float) -> None:
        """Or to the first moment at which a comparison in a condition comes out otherwise."""
        low, self._checked = self._checked, end
        if not (self.watch and len(conditions := self.watch.conditions)):
            return
        if not len(self._switches):
            self._switches = self._switches_at(low)
        if np.array_equal(self._switches_at(end), self._switches, equal_nan=True):
            return
        # Where a solver ends, the change is most likely at its very last moment.
        middle = math.nextafter(end, low) if end == self._end else low + (end - low) / 2
        while low < middle < end:
            is_same = np.array_equal(self._switches_at(middle), self._switches, equal_nan=True)
            low, end = (middle, end) if is_same else (low, middle)
            middle = low + (end - low) / 2
        self._checked, self._switches = end, self._switches_at(end)
        if ((self._switches[-len(conditions) :] != 0) != conditions["is_true"]).any():
            self._turn = end

    def set_clock(self, time: float) -> None:
        self.time = self._checked = time
        self._origin = self._sampled = time, self._amounts

    def latest_counts(self) -> tuple[float, Array]:
        return max(self._sampled, self._origin, key=lambda known: known[0])

    def counts(self) -> Array:
        return self._method.shown(self._amounts)


class _Standstill(OdeSolver):
    """For a span in which nothing can change."""

    def __init__(self, span: float, amounts: Array) -> None:
        self.t, self.y, self.status, self._span = 0.0, amounts, "running", span

    def step(self) -> None:
        self.t, self.status = min(self._span, 1e300), "finished"

    def dense_output(self) -> Callable[[float], Array]:
        return lambda _: self.y
