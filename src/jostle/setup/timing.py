"""When samples fall, and the time step that lands on them."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np

from jostle.errors import InputError
from jostle.model.model import Model
from jostle.model.units import TIME, Units
from jostle.schema.traits import traits_of

MOST_SAMPLES = 10**9
MOST_STEPS = 10**14
_ROUNDING = 1e-12
# The share of the duration by which the last step may miss it, if no step can land on it.
_MOST_MISSED = 1e-3


class Bound(NamedTuple):
    """One limit on the time step."""

    good: float  # errors are about 1% here
    tolerable: float  # beyond this the user is warned
    cause: str
    gain: float | None = None  # if a force sets it: what the step of second order multiplies it by
    is_sharp: bool = False  # whether a chosen step may come close to it

    @property
    def longest(self) -> float:
        """The round step that keeps to it."""
        if self.good == math.inf:
            return self.good
        if not self.is_sharp:
            return round_down(self.good)
        exponent = math.floor(math.log10(self.good) + 1e-9) - 1
        return float(f"{math.floor(self.good / 10.0**exponent + 1e-7)}e{exponent}")


def stiffness_bound(time: float, cause: str, gain: float | None) -> Bound:
    """For a force that relaxes in `time`, 1 / (k D)."""
    return Bound(0.1 * time, 0.25 * time, cause, gain)


@dataclass(frozen=True)
class Schedule:
    """Samples at 0, `sample`, 2 `sample`, ... and last at `duration`."""

    duration: float
    sample: float
    has_given_step: bool = True

    @classmethod
    def of(cls, model: Model) -> Self:
        duration, sample, dt = model.run.duration, model.run.sample, model.run.dt
        if duration is None:
            raise InputError('run.duration: is required, as in duration = "1 ms"')
        if sample is None:
            sample = duration / 100
            if dt is not None and dt <= duration:
                steps = max(1, round(sample / dt))
                has_steps = traits_of(model.run.method).has_space and duration / dt <= MOST_STEPS
                if has_steps and not cls(duration, steps * dt)._common_time(dt):
                    dt = duration / math.ceil(duration / dt)
                sample = steps * dt
        if duration / sample > MOST_SAMPLES:
            raise InputError(
                f"run.sample = {model.units.show(sample, TIME)}: gives {duration / sample:.3g} "
                f"samples, and the most is {MOST_SAMPLES:.0e}; lengthen it or shorten run.duration"
            )
        return cls(duration, min(sample, duration), model.run.dt is not None)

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
        """The longest step up to `dt` that lands on every sample.

        If no step near `dt` lands on the end as well, one that comes close: see `remark_on`.
        """
        if (steps := self.duration / dt) > MOST_STEPS:
            most = f"{steps:.3g} steps, and the most is {MOST_STEPS:.0e}"
            raise InputError(
                f"run.dt = {units.show(dt, TIME)}: needs {most}; lengthen it or shorten "
                "run.duration"
                if self.has_given_step
                else f"run.duration = {units.show(self.duration, TIME)}: the fastest process in "
                f"the model needs steps of {units.show(dt, TIME)}, which makes {most}; shorten "
                "it, or check the units of the rates, diffusion constants and stiffnesses"
            )
        common = self._common_time(dt)
        parts = math.ceil((common or self.sample) / dt * (1 - 1e-9))
        # This ends by the time that half a step is within the tolerance.
        while not common and abs(self._missed(self.sample / parts)) > _MOST_MISSED * self.duration:
            parts += 1
        fitted = (common or self.sample) / parts
        return dt if math.isclose(fitted, dt, rel_tol=1e-15) else fitted

    def _common_time(self, dt: float) -> float | None:
        """The longest time that divides the duration and the samples, unless it is far below dt."""
        ratio = self.duration / self.sample
        shortest = min(dt, self.sample) / 10
        parts = Fraction(ratio).limit_denominator(math.ceil(min(self.sample / shortest, 1e12)))
        return self.sample / parts.denominator if abs(parts - ratio) <= _ROUNDING * ratio else None

    def _missed(self, dt: float) -> float:
        return round(self.duration / dt) * dt - self.duration

    def remark_on(self, dt: float, units: Units) -> str | None:
        """A notice, if steps of `dt` miss the end."""
        if abs(missed := self._missed(dt)) <= 1e-9 * self.duration:
            return None
        return (
            "No step lands on both the samples and run.duration, so the last sample is of the "
            f"nearest step, {units.show(abs(missed), TIME)} {'later' if missed > 0 else 'earlier'}."
        )

    def cite_step(self, dt: float, units: Units) -> str:
        """How a message names the step: by its key only if the user gave it."""
        return (
            f"{'run.dt =' if self.has_given_step else 'The chosen step of'} {units.show(dt, TIME)}"
        )


def round_down(value: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that does not exceed `value`."""
    exponent = math.floor(math.log10(value) + 1e-9)
    candidates = (float(f"{digit}e{exponent}") for digit in (5, 2, 1))
    return next(number for number in candidates if number <= value * (1 + 1e-8))
