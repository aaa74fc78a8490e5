"""A rough solution of the rate equations, to judge how long a run is, and what it sees."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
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

    @classmethod
    def of(cls, rows: Sequence[tuple[Sequence[int], Sequence[int]]]) -> "Entries":
        """From each channel's species that count up, and those that count down."""
        entries = []
        for channel, (up, down) in enumerate(rows):
            numbers = Counter(up)
            numbers.subtract(down)
            entries += [(channel, *entry) for entry in sorted(numbers.items()) if entry[1]]
        return cls(*np.array(entries, np.int64).reshape(-1, 3).T)


class RateEquations(NamedTuple):
    """Mass action in numbers of molecules. A state has the count of events after the species."""

    constants: np.ndarray
    orders: Entries
    changes: Entries
    factors: Callable[[float, np.ndarray], np.ndarray] | None = None  # of the constants, by laws

    def rates(self, state: np.ndarray, time: float = 0.0) -> np.ndarray:
        """Events per time, by channel."""
        orders, rates = self.orders, self.constants.astype(float)
        with np.errstate(all="ignore"):
            if self.factors:
                rates *= self.factors(time, state)
            np.multiply.at(rates, orders.channel, state[orders.species] ** orders.number)
        return rates

    def slopes(self, time: float, state: np.ndarray) -> np.ndarray:
        changes, rates = self.changes, self.rates(state, time)
        flows = changes.number * rates[changes.channel]
        return np.append(np.bincount(changes.species, flows, len(state) - 1), rates.sum())

    def course(
        self, amounts: np.ndarray, end: float, tolerance: float, stops: Sequence[float] = ()
    ) -> Iterator[tuple[float, np.ndarray]]:
        """Times and states, until `end`, a blow-up, or the most work that an estimate is worth.

        `tolerance` is in molecules. No step goes past one of the `stops`.
        """
        from scipy.integrate import LSODA

        band = 0 if len(amounts) > MOST_FOR_A_JACOBIAN else None
        time, state, steps = 0.0, np.append(amounts, 0.0), _MOST_SOLVER_STEPS + 50 * len(stops)
        for stop in (*stops, end):
            solver = LSODA(
                self.slopes, time, state, stop, rtol=1e-4, atol=tolerance, lband=band, uband=band
            )
            while solver.status == "running":
                with warnings.catch_warnings(action="ignore"):
                    if (steps := steps - 1) < 0 or solver.step() or not np.isfinite(solver.y).all():
                        return
                yield (time := solver.t), (state := solver.y)
