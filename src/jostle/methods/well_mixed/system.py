"""The equations that one solver of `ode` sees: mass action and laws, on the solver's own clock."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from jostle.errors import RunError
from jostle.kernels.chemistry.watch import NONE, Watch
from jostle.kernels.runtime.vector import Array
from jostle.methods.well_mixed.laws import add_flows, mark_fault

if TYPE_CHECKING:
    from jostle.methods.well_mixed.ode import Ode

_DIFFERENCE = 1.5e-8
# Of the largest amount, or of a molecule: what the solver cannot have undershot zero by.
_BELOW_ZERO = 1e-6


class System:
    def __init__(
        self, method: "Ode", watch: Watch | None, began: float, end: float, negligible: Array
    ) -> None:
        self._method, self._began, self._negligible = method, began, negligible
        self._watch = watch if watch and len(watch.laws) else None
        # What jumps at the end has its new value only for the next solver.
        self._last = max(math.nextafter(end, -math.inf), began)
        self._amounts = len(negligible) - len(method.model._scope.derivatives)
        self._first_free = np.array(
            [0 if method.model.run.signed else self._amounts, self._amounts]
        )
        self._fault = ""

    def _with_laws(self, time: float, amounts: Array, flows: Array) -> Array:
        if watch := self._watch:
            method, now = self._method, min(self._began + float(time), self._last)
            state = np.array(amounts, float), self._first_free, flows
            method.caller(add_flows, watch, method.law_table, now, *state)
            if watch.tally[0]["fault"] != NONE:
                self._fault = method.program.fault(watch)
        return flows

    def derivative(self, time: float, amounts: Array) -> Array:
        return self._with_laws(time, amounts, self._method.mass_action.derivative(time, amounts))

    def _law_slopes(self, time: float, amounts: Array) -> tuple[Array, Array]:
        """The counts that laws read, and by each of them the slopes, from finite differences."""
        sources = self._watch.inputs["source"] if self._watch else np.zeros(0, int)
        flows = np.zeros((1 + len(sources), len(amounts)))
        steps = _DIFFERENCE * np.abs(amounts[sources]) + self._negligible[sources]
        self._with_laws(time, amounts, flows[0])
        for source, step, row in zip(sources, steps, flows[1:], strict=True):
            shifted = amounts.copy()
            shifted[source] += step
            self._with_laws(time, shifted, row)
        slopes = (flows[1:] - flows[0]) / steps[:, None]
        return sources, np.where(np.abs(slopes) < 1e100, slopes, 0.0).T

    def jacobian(self, time: float, amounts: Array) -> Any:
        whole = self._method.mass_action.jacobian(time, amounts)
        if not self._watch:
            return whole
        sources, slopes = self._law_slopes(time, amounts)
        rows, places = np.nonzero(slopes)
        return whole + sparse.csc_array(
            (slopes[rows, places], (rows, sources[places])), whole.shape
        )

    def dense_jacobian(self, time: float, amounts: Array) -> Array:
        whole = self._method.mass_action.dense_jacobian(time, amounts)
        if self._watch:
            sources, slopes = self._law_slopes(time, amounts)
            whole[:, sources] += slopes
        return whole

    def require_sound(self, time: float, amounts: Array) -> None:
        """Of a state on the solution."""
        if not (watch := self._watch):
            return
        method = self._method
        self._with_laws(time, amounts, np.zeros(len(amounts)))
        if not method.model.run.signed:
            method.caller(mark_fault, watch, method.law_table)
        if watch.tally[0]["fault"] != NONE:
            raise RunError(method.program.fault(watch))
        own, self._fault = amounts[: self._first_free[0]], ""
        if len(own) and own.min() < -_BELOW_ZERO * max(own.max(), 1.0):
            starts, terms = method.law_table.changes
            values = np.repeat(watch.values[watch.laws["register"]], np.diff(starts))
            flows = values * terms["number"] * (terms["species"] == np.argmin(own))
            number = int(np.searchsorted(starts, np.argmin(flows), "right")) - 1
            key = method.program.laws[number].key
            name = method.names[int(np.argmin(own))]
            raise RunError(f"{key} takes {name} below zero. Let the law vanish with {name}")

    def failure(self, amounts: Array) -> str:
        """Why the solver cannot go on."""
        largest = self._method.names[int(np.argmax(np.abs(amounts)))]
        if self._fault:
            return self._fault
        if self._watch and np.abs(amounts).max() < 1e40:
            return (
                "the solver's steps have become too short to go on. A law may switch back and "
                f"forth without end or divide by what tends to zero, or {largest} may have no bound"
            )
        return (
            f"the rate equations diverge: {largest} grows without bound. Check the reactions that "
            "make it, or shorten run.duration"
        )
