"""When samples fall, and the time step that lands on them."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np

from jostle.errors import InputError
from jostle.model.model import Model
from jostle.model.units import TIME, Units

MOST_SAMPLES = 10**9
MOST_STEPS = 10**14
_ROUNDING = 1e-12


class Bound(NamedTuple):
    """One limit on the time step."""

    good: float  # errors are about 1% here
    tolerable: float  # beyond this the user is warned
    cause: str


@dataclass(frozen=True)
class Schedule:
    """Samples at 0, `sample`, 2 `sample`, ... and last at `duration`."""

    duration: float
    sample: float

    @classmethod
    def of(cls, model: Model) -> Self:
        duration, sample, dt = model.run.duration, model.run.sample, model.run.dt
        if duration is None:
            raise InputError('run.duration: is required, as in duration = "1 ms"')
        if sample is None:
            sample = duration / 100
            if dt is not None and dt <= duration:
                sample = dt * max(1, round(sample / dt))
        if duration / sample > MOST_SAMPLES:
            raise InputError(
                f"run.sample = {model.units.show(sample, TIME)}: gives {duration / sample:.3g} "
                f"samples, and the most is {MOST_SAMPLES:.0e}; lengthen it or shorten run.duration"
            )
        return cls(duration, min(sample, duration))

    @property
    def intervals(self) -> int:
        return math.ceil(self.duration / self.sample * (1 - _ROUNDING))

    @property
    def regular(self) -> int:
        """How many of the samples a longer run would have too."""
        return math.floor(self.duration / self.sample * (1 + _ROUNDING)) + 1

    def times(self, start: int, count: int) -> np.ndarray:
        """The times of up to `count` samples, from number `start` on."""
        numbers = np.arange(start, min(start + count, self.intervals + 1))
        return np.where(numbers == self.intervals, self.duration, self.tidy(numbers * self.sample))

    def tidy(self, times: np.ndarray) -> np.ndarray:
        """Times without the noise of binary fractions: 0.3 for 3 * 0.1."""
        digits = 14 - np.floor(np.log10(np.maximum(times, self.sample)))
        up, down = 10.0 ** np.maximum(digits, 0), 10.0 ** np.maximum(-digits, 0)
        return np.rint(times * up / down) / up * down

    def fit(self, dt: float, units: Units) -> float:
        """The longest step up to `dt` that lands on every sample."""
        ratio = self.duration / self.sample
        shortest = min(dt, self.sample) / 10
        parts = Fraction(ratio).limit_denominator(math.ceil(min(self.sample / shortest, 1e12)))
        if abs(parts - ratio) > _ROUNDING * ratio:
            raise InputError(
                f"run.duration = {units.show(self.duration, TIME)}: no step near "
                f"{units.show(dt, TIME)} lands on both it and the samples; make it a multiple "
                f"of run.sample, such as {units.show(self.intervals * self.sample, TIME)}"
            )
        if self.duration / dt > MOST_STEPS:
            raise InputError(
                f"run.dt = {units.show(dt, TIME)}: needs {self.duration / dt:.3g} steps, and the "
                f"most is {MOST_STEPS:.0e}; lengthen it or shorten run.duration"
            )
        common = self.sample / parts.denominator
        fitted = common / math.ceil(common / dt * (1 - 1e-9))
        return dt if math.isclose(fitted, dt, rel_tol=1e-15) else fitted


def round_down(value: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that does not exceed `value`."""
    exponent = math.floor(math.log10(value) + 1e-9)
    candidates = (float(f"{digit}e{exponent}") for digit in (5, 2, 1))
    return next(number for number in candidates if number <= value * (1 + 1e-8))
