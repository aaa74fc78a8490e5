"""What the experiments share."""

import math
import time
import warnings
from typing import Any

import numpy as np
from scipy import optimize, special

import jostle
from jostle.validation.findings import Estimate

UNITS = {"length": "nm", "time": "ns", "energy": "kT"}
# For a point sink in a periodic cube, 1/k falls by this over 4 pi D L (Hasimoto's constant).
LATTICE_SUM = 2.837297
INDEPENDENT = "an independent simulation"


def run(model: Any, duration: Any, sample: Any, **settings: Any) -> jostle.Result:
    """Seeded, and without warnings: many boxes are tiny and many steps long on purpose."""
    with warnings.catch_warnings(action="ignore", category=jostle.JostleWarning):
        settings = {"seed": 1, "quiet": True, "workers": 1, **settings}
        return jostle.run(model, duration=duration, sample=sample, **settings)


def blocks_of(series: np.ndarray, blocks: int = 100) -> np.ndarray:
    """Means of consecutive stretches, without the first twentieth."""
    length = len(series) * 19 // 20 // blocks
    return series[-length * blocks :].reshape(blocks, length, *series.shape[1:]).mean(axis=1)


def master_equation(first: int, second: int | None, ratio: float) -> np.ndarray:
    """P(number of complexes) for K/V = `ratio`. Without `second`, the reaction is A + A."""
    bound = np.arange((first // 2 if second is None else min(first, second)) + 1)
    free = [first - 2 * bound] if second is None else [first - bound, second - bound]
    weights = bound * math.log(ratio) - sum(special.gammaln(n + 1) for n in [bound, *free])
    return special.softmax(weights)


def constant_from(complexes: Estimate, first: int, second: int | None, unit: float) -> Estimate:
    """The K/V, in multiples of `unit`, at which the master equation has this mean."""

    def mean_at(factor: float) -> float:
        chances = master_equation(first, second, unit * factor)
        return float(chances @ np.arange(len(chances)))

    found = optimize.brentq(lambda factor: mean_at(factor) - complexes.value, 1e-6, 1e6)
    slope = (mean_at(found * 1.001) - mean_at(found)) / (0.001 * found)
    return Estimate(found, complexes.error / slope, complexes.freedom)


def seconds_per_step(model: jostle.Model, method: str, dt: float, effort: int) -> float:
    """CPU time, without the start. The least of several tries, as other work only adds to it."""
    with warnings.catch_warnings(action="ignore", category=jostle.JostleWarning):
        settings: dict[str, Any] = {"method": method, "dt": dt, "seed": 1, "quiet": True}
        simulation = jostle.Simulation(model.replace({"observe": {}}), **settings)

        def cost(steps: int) -> float:
            simulation.set("run.sample", steps * dt)
            start = time.process_time()
            simulation.run(steps * dt)
            return time.process_time() - start

        steps = 100
        cost(steps)
        while cost(steps) < 0.08:
            steps *= 3
        return min(cost(steps) for _ in range(1 + effort)) / steps
