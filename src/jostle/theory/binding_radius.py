"""Pairs that react if they end a step within a radius, with some chance (Andrews & Bray 2004).

The chain of `stepping.py` gives the steady rate, and the chance that a pair ever reacts. Both
depend only on the step's length over the radius, so they are tabulated over that.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from jostle.theory.pair_potential import PairPotential
from jostle.theory.rates import ball_volume
from jostle.theory.stepping import Encounter

# Of the table, in ln(step / radius). Rates between its rows are right to 0.1%.
_SPACING, _LOWEST, _HIGHEST = 0.125, -55, 55


@functools.lru_cache(maxsize=4096)
def _row(number: int, chance: float) -> tuple[float, np.ndarray, np.ndarray]:
    """For a radius and a dt of 1: ln k; some separations, and the chance to react from each."""
    pair = Encounter(1.0, math.exp(2 * _SPACING * number) / 2, 1.0, PairPotential())
    rate, radii, chances = pair.captures(-math.log1p(-chance) if chance < 1 else math.inf)
    return math.log(rate), radii, chances


@dataclass(frozen=True)
class Capture:
    """A pair in 3D whose diffusion constants add up to `diffusion`, which must not be 0."""

    diffusion: float
    dt: float
    chance: float = 1.0

    def _between_rows(self, radius: float, value: Callable[[int, float], float]) -> float:
        """Beyond the table, the pair is taken with a chance that gives the same rate."""
        place = math.log(math.sqrt(2 * self.diffusion * self.dt) / radius) / _SPACING
        number = min(max(math.floor(place), _LOWEST), _HIGHEST)
        chance = self.chance
        if place < _LOWEST and chance < 1:
            chance = -math.expm1(math.log1p(-chance) * math.exp(2 * _SPACING * (_LOWEST - place)))
        low, high = value(number, chance), value(number + 1, chance)
        return low + (high - low) * min(max(place - number, 0.0), 1.0)

    def rate(self, radius: float) -> float:
        """The steady rate constant."""
        per_radius = math.sqrt(2 * self.diffusion * self.dt) / radius
        shortfall = min(per_radius / math.exp(_SPACING * _LOWEST), 1.0) ** 2
        reduced = self._between_rows(radius, lambda *row: _row(*row)[0])
        return math.exp(reduced) * shortfall * radius**3 / self.dt

    def rebinding(self, radius: float, separation: float) -> float:
        """The chance that a pair which starts a step so far apart ever reacts."""

        def chance_from(number: int, chance: float) -> float:
            (_, radii, chances), start = _row(number, chance), separation / radius
            return float(np.interp(start, radii, chances) * min(radii[-1] / (start or 1e-300), 1))

        return self._between_rows(radius, chance_from)

    def separation_for(self, radius: float, rebinding: float) -> float:
        """Zero if even that gives less."""
        if self.rebinding(radius, 0.0) <= rebinding:
            return 0.0
        furthest = 2 * (radius + 8 * math.sqrt(2 * self.diffusion * self.dt)) / rebinding
        return float(
            brentq(
                lambda one: self.rebinding(radius, one) - rebinding,
                0,
                furthest,
                rtol=1e-6,
                xtol=1e-9 * radius,
            )
        )

    def radius_for(self, rate: float, fresh: Callable[[float], float] = lambda _: 1.0) -> float:
        """`fresh` gives, for a radius, the share of the rate that is not rebinding."""
        swept = (rate * self.dt / self.chance / ball_volume(1.0)) ** (1 / 3)
        low = high = math.log(max(swept, rate / (4 * math.pi * self.diffusion)))

        def excess(logarithm: float) -> float:
            radius = math.exp(logarithm)
            return self.rate(radius) / rate - fresh(radius)

        while excess(low) > 0:
            low -= 0.3
        while excess(high) <= 0:
            high += 0.3
        return math.exp(brentq(excess, low, high, xtol=1e-7))


def rate_in_plane(radius: float, capture: Capture, spacing: float) -> float:
    """The rate constant [length²/time] in 2D, between partners that are a `spacing` apart."""
    mixed = capture.chance * ball_volume(radius, 2) / capture.dt
    pair = Encounter(radius, capture.diffusion, capture.dt, PairPotential(), dimension=2)
    hazard = -math.log1p(-capture.chance) / capture.dt if capture.chance < 1 else math.inf
    resistance = 1 / pair.steady_rate(hazard) - 1 / pair.steady_rate_of_disk(math.inf, spacing)
    return 1 / max(resistance, 1 / mixed)
