"""When samples fall, and the time step that lands on them."""

import functools
import itertools
import math
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np

from jostle.errors import InputError
from jostle.model.actions import Action
from jostle.model.fields import to_quantity
from jostle.model.formulas.scope import blaming
from jostle.model.formulas.tree import value_of
from jostle.model.model import Model
from jostle.model.script import SETTING
from jostle.model.units import TIME, Dimension, Units
from jostle.schema.traits import traits_of
from jostle.setup.plans import Note

MOST_SAMPLES = 10**9
MOST_STEPS = 10**14
_ROUNDING = 1e-12
# The share of the duration by which the last step may miss it, if no step can land on it.
_MOST_MISSED = 1e-3
REPEATS_FORESEEN = 40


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
    """Samples at 0, `sample`, 2 `sample`, ... and last at `duration`.

    If actions change the interval, they are at some of those times.
    """

    duration: float
    sample: float
    has_given_step: bool = True
    stops: tuple[float, ...] = ()  # the times of the first actions of each kind
    strides: tuple[tuple[int, int], ...] = ((0, 1),)  # from which of the times on, every how many

    @classmethod
    def of(cls, model: Model, origin: float = 0.0) -> Self:
        """`origin` is the model's time at its start."""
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
        sample, strides = _strides(model, min(sample, duration), origin)
        if duration / sample > MOST_SAMPLES:
            raise InputError(
                f"run.sample = {model.units.show(sample, TIME)}: gives {duration / sample:.3g} "
                f"samples, and the most is {MOST_SAMPLES:.0e}; lengthen it or shorten run.duration"
            )
        ahead = model.run.planned_duration or duration
        times = {time for one in model.actions for time in times_of(one, origin, ahead)}
        return cls(duration, sample, model.run.dt is not None, tuple(sorted(times)), strides)

    @functools.cached_property
    def _firsts(self) -> list[int]:
        """The number of the first sample of each stride."""
        pairs = itertools.pairwise(self.strides)
        return [0, *itertools.accumulate(-((at - end) // by) for (at, by), (end, _) in pairs)]

    def _number(self, time: float) -> float:
        """Of a sample at this time; a fraction between two."""
        place = time / self.sample
        which = sum(start <= place for start, _ in self.strides) - 1
        return self._firsts[which] + (place - self.strides[which][0]) / self.strides[which][1]

    @functools.cached_property
    def intervals(self) -> int:
        return math.ceil(self._number(self.duration * (1 - _ROUNDING)))

    @functools.cached_property
    def regular(self) -> int:
        """How many of the samples a longer run would have too."""
        return math.floor(self._number(self.duration * (1 + _ROUNDING))) + 1

    def times(self, start: int, count: int) -> np.ndarray:
        """The times of up to `count` samples, from number `start` on."""
        places = numbers = np.arange(start, min(start + count, self.intervals + 1))
        for first, (place, stride) in zip(self._firsts, self.strides, strict=True):
            if (place, stride) != (0, 1):
                places = np.where(numbers >= first, place + (numbers - first) * stride, places)
        return np.where(numbers == self.intervals, self.duration, self.tidy(places * self.sample))

    def tidy(self, times: np.ndarray) -> np.ndarray:
        """Times without the noise of binary fractions: 0.3 for 3 * 0.1."""
        if times.shape == (1,):  # the same, five times as fast
            power = 14 - math.floor(math.log10(max(time := float(times[0]), self.sample)))
            above, below = 10.0 ** max(power, 0), 10.0 ** max(-power, 0)
            return np.array([round(time * above / below) / above * below])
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
        common = self._common_time(dt, self.stops) if self.stops else None
        if self.stops and not (common or self.has_given_step):
            dt = min(dt, self._finest / 100)
        common = common or self._common_time(dt)
        parts = math.ceil((common or self.sample) / dt * (1 - 1e-9))
        # This ends by the time that half a step is within the tolerance.
        while not common and abs(self._missed(self.sample / parts)) > _MOST_MISSED * self.duration:
            parts += 1
        fitted = (common or self.sample) / parts
        return dt if math.isclose(fitted, dt, rel_tol=1e-15) else fitted

    def _common_time(self, dt: float, stops: tuple[float, ...] = ()) -> float | None:
        """The longest time that divides the duration, the samples and the `stops`, unless it is far
        below dt.
        """
        shortest = min(dt, self._finest if stops else self.sample) / 10
        most = math.ceil(min(self.sample / shortest, 1e12))
        parts = _common_denominator([one / self.sample for one in (self.duration, *stops)], most)
        return parts and self.sample / parts

    @property
    def _finest(self) -> float:
        """The shortest time between two samples, or between two actions."""
        gaps = np.diff([0.0, *self.stops])
        return float(gaps[gaps > _ROUNDING * self.duration].min(initial=self.sample))

    def remark_on_stops(self, dt: float, units: Units) -> Note | None:
        """If steps of `dt` miss the times of actions."""
        worst = max((abs(round(one / dt) * dt - one) for one in self.stops), default=0.0)
        if worst <= 1e-9 * self.duration:
            return None
        text = f"Actions are taken at the nearest step, up to {units.show(worst, TIME)} off."
        is_far = worst > 0.05 * self._finest
        return Note("warning", f"{text} Shorten run.dt.") if is_far else Note("notice", text)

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


def times_of(action: Action, origin: float, span: float) -> list[float]:
    """Counted from `origin`, up to `span`. Of one that repeats, only the first few."""
    skipped = max(math.floor((origin - action.from_) / action.every), 0) if action.every else 0
    numbers = range(skipped, skipped + (len(action.at) or REPEATS_FORESEEN))
    times = (float(f"{action.time(number) - origin:.13g}") for number in numbers)
    return [max(one, 0.0) for one in times if -_ROUNDING * origin <= one <= span * (1 + _ROUNDING)]


def _common_denominator(ratios: list[float], most: int) -> int | None:
    common = 1
    for ratio in ratios:
        fraction = Fraction(ratio).limit_denominator(most)
        common = math.lcm(common, fraction.denominator)
        if common > most or abs(fraction - ratio) > _ROUNDING * ratio:
            return None
    return common


def _strides(
    model: Model, sample: float, origin: float
) -> tuple[float, tuple[tuple[int, int], ...]]:
    """For actions that set run.sample: a time that divides all, and `Schedule.strides`."""
    intervals, scope, key = {0.0: sample}, model._scope, ""
    for cue in model._script.cues:
        for verb in (one for one in cue.verbs if (one.kind, one.target) == (SETTING, "run.sample")):
            key, typed = verb.key, verb.typed
            if model.run.sample is None or cue.action.every or scope.what_varies(verb.value):
                raise InputError(f"{key}: needs run.sample itself, `at`, and a constant value")
            if isinstance(typed, Dimension):
                typed = model.units.as_formula(value_of(verb.value, scope.values), typed)
            with blaming(key, typed):
                interval = to_quantity(typed, TIME, model.units, "positive")
            intervals |= dict.fromkeys(times_of(cue.action, origin, math.inf), interval)
    if not key:
        return sample, ((0, 1),)
    shortest = min(intervals.values())
    parts = _common_denominator([one / shortest for one in (*intervals, *intervals.values())], 100)
    if parts is None:
        raise InputError(f"{key}: the intervals and the times of their changes need a round ratio")
    grid = shortest / parts
    return grid, tuple((round(at / grid), round(intervals[at] / grid)) for at in sorted(intervals))


def round_down(value: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that does not exceed `value`."""
    exponent = math.floor(math.log10(value) + 1e-9)
    candidates = (float(f"{digit}e{exponent}") for digit in (5, 2, 1))
    return next(number for number in candidates if number <= value * (1 + 1e-8))
