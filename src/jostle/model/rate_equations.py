"""A rough solution of the rate equations, to judge how long a run is or should be."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_MOST_SOLVER_STEPS = 2000
# Beyond this, the solver gets by with one diagonal in place of a square Jacobian.
MOST_FOR_A_JACOBIAN = 500


class Entries(NamedTuple):
    """The entries of a table of channels by species that are not zero."""

    channel: np.ndarray
    species: np.ndarray
    number: np.ndarray


class RateEquations(NamedTuple):
    """Mass action in numbers of molecules. A state has the count of events after the species."""

    constants: np.ndarray
    orders: Entries
    changes: Entries

    def rates(self, state: np.ndarray) -> np.ndarray:
        """Events per time, by channel."""
        orders, rates = self.orders, self.constants.astype(float)
        with np.errstate(all="ignore"):
            np.multiply.at(rates, orders.channel, state[orders.species] ** orders.number)
        return rates

    def slopes(self, time: float, state: np.ndarray) -> np.ndarray:
        changes, rates = self.changes, self.rates(state)
        flows = changes.number * rates[changes.channel]
        return np.append(np.bincount(changes.species, flows, len(state) - 1), rates.sum())

    def course(
        self, amounts: np.ndarray, end: float, tolerance: float
    ) -> Iterator[tuple[float, np.ndarray]]:
        """Times and states, until `end`, a blow-up, or the most work that an estimate is worth.

        `tolerance` is in molecules.
        """
        from scipy.integrate import LSODA

        band = 0 if len(amounts) > MOST_FOR_A_JACOBIAN else None
        start = np.append(amounts, 0.0)
        solver = LSODA(
            self.slopes, 0.0, start, end, rtol=1e-4, atol=tolerance, lband=band, uband=band
        )
        for _ in range(_MOST_SOLVER_STEPS):
            with warnings.catch_warnings(action="ignore"):
                if solver.status != "running" or solver.step() or not np.isfinite(solver.y).all():
                    return
            yield solver.t, solver.y
