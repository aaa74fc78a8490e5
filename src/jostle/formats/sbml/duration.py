"""A duration for a network whose file gives none."""

import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.integrate import LSODA

from jostle.formats.sbml.network import Step

_MOST_SOLVER_STEPS = 2000
_SETTLED = 0.05


def settling_time(steps: Sequence[Step], amounts: Mapping[str, float], held: set[str]) -> float:
    """Roughly when the rate equations settle, in seconds; 0 if nothing ever happens.

    A network that grows or oscillates gets the time of a million events, or of a hundred for
    each molecule if that is more.
    """
    names, start = list(amounts), np.array([*amounts.values(), 0.0])
    orders, made = (
        np.array([[side[name] for name in names] for side in sides]).reshape(-1, len(names))
        for sides in ([step.reactants for step in steps], [step.products for step in steps])
    )
    moving = np.array([name not in held for name in names])
    # The last unknown counts the events.
    changes = np.vstack([((made - orders) * moving).T, np.ones(len(steps))])
    constants = np.array([step.constant for step in steps])
    rows, columns = np.nonzero(orders)

    def slopes(time: float, state: np.ndarray) -> np.ndarray:
        rates = constants.copy()
        np.multiply.at(rates, rows, state[columns] ** orders[rows, columns])
        return changes @ rates

    molecules = float(start[:-1] @ moving)
    with warnings.catch_warnings(action="ignore"):
        if not 0 < (pace := slopes(0.0, start)[-1]) < math.inf:
            return 0.0
        solver = LSODA(slopes, 0.0, start, 1e30, rtol=1e-4, atol=1e-9 * (min(molecules, 1) or 1))
        low = high = start
        most_events, reached = max(1e6, 100 * molecules), 0.0
        for _ in range(_MOST_SOLVER_STEPS):
            if solver.status != "running" or solver.step() or not np.isfinite(solver.y).all():
                break
            time, state = solver.t, solver.y
            if state[-1] > most_events:
                # A steady flux is crossed in one long step.
                return max(reached, time * most_events / state[-1])
            low, high, reached = np.minimum(low, state), np.maximum(high, state), time
            drift = np.abs(slopes(time, state)) * time
            if np.all((drift <= _SETTLED * (high - low))[:-1]):
                # If it starts at rest, long enough to turn each molecule over a few times.
                return time if np.any((high > low)[:-1]) else 5 * (molecules or 1) / pace
    return reached
