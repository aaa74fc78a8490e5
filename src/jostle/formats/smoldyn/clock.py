"""When a run ends, and when each command is due."""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.formats.smoldyn.config import Config, Words
from jostle.model.units import TIME

_MOST_SUMMED, _MOST_LISTED = 20_000_000, 100_000
# At one time, commands run in this order.
_BEFORE, _BY_STEP, _BEFORE_BY_CLOCK, _BY_CLOCK, _AFTER, _AFTER_BY_CLOCK = range(6)


class Timing(NamedTuple):
    rank: int
    keys: dict[str, Any]  # of an action; empty if it is never due


def _tidy(time: float) -> float:
    return float(f"{time:.13g}")


class Clock:
    def __init__(self, config: Config) -> None:
        for missing in (
            one for one in ("time_start", "time_stop", "time_step") if one not in config.times
        ):
            raise ValueError(f"{missing} is missing")
        self.start = config.times.get("time_now", config.times["time_start"])
        self._origin = config.times["time_start"]
        self._stop, self.step = config.times["time_stop"], config.times["time_step"]
        if not (self.step > 0 and self._stop > self.start):
            raise ValueError("needs a time_step above 0, and a time_stop after the start")
        self._steps = math.ceil(min((self._stop - self.start) / self.step, 1e18) * (1 - 1e-12))
        if self._steps < _MOST_SUMMED:
            # Smoldyn's time is a running sum, whose rounding may call for one more step.
            time = self.start
            for done in range(0, self._steps, 2**20):
                time = np.cumsum(np.r_[time, np.full(min(self._steps - done, 2**20), self.step)])[
                    -1
                ]
            self._steps += bool(time < self._stop)
        self.duration = _tidy(self._steps * self.step)

    def timing(self, words: Words) -> Timing:
        letter = words.word("its timing")
        if letter in ("B", "b"):
            return Timing(_BEFORE if letter == "B" else _BEFORE_BY_CLOCK, {"at": 0})
        if letter in ("A", "a"):
            return Timing(_AFTER if letter == "A" else _AFTER_BY_CLOCK, {"at_end": True})
        if letter == "&":
            step = words.whole()
            is_late = step > self._steps
            return (
                Timing(_AFTER, {"at_end": True})
                if is_late
                else Timing(_BY_STEP, {"at": _tidy(step * self.step)})
            )
        if letter == "@":
            time = _tidy(max(words.number(TIME) - self.start, 0.0))
            is_late = time > self.duration
            return (
                Timing(_AFTER_BY_CLOCK, {"at_end": True})
                if is_late
                else Timing(_BY_CLOCK, {"at": time})
            )
        if letter in ("E", "e", "N", "n"):
            return Timing(
                _BY_STEP, {"every": _tidy(self.step * (words.whole(1) if letter in "Nn" else 1))}
            )
        if letter in ("I", "j"):
            first, last, every = (self.step * words.whole(least) for least in (0, 0, 1))
            return Timing(_BY_STEP, self._repeats(first, last, every))
        if letter not in ("i", "x"):
            raise ValueError(f"'{letter[:40]}' is no timing")
        first, last, every = words.vector(3, TIME)
        first, last = max(first, self._origin) - self.start, last - self.start
        growth = words.number() if letter == "x" else 1.0
        if not (every > 0 and growth >= 1):
            raise ValueError("needs an interval above 0, and a factor of at least 1")
        if growth == 1:
            first = first % every if first < 0 else first
            return Timing(_BY_CLOCK, self._repeats(first, last, max(every, self.step)))
        return Timing(
            _BY_CLOCK, self._growing(max(first, 0.0), min(last, self.duration), every, growth)
        )

    def _repeats(self, first: float, last: float, every: float) -> dict[str, Any]:
        keys = {"every": _tidy(every), "from": _tidy(first), "until": _tidy(last)}
        return keys if last >= first else {}

    def _growing(self, time: float, last: float, interval: float, growth: float) -> dict[str, Any]:
        """Once in a step at most."""
        steps = [-1]
        while time <= last * (1 + 1e-12):
            steps.append(max(math.ceil(time / self.step - 1e-6), steps[-1] + 1))
            time, interval = time + interval, interval * growth
            if len(steps) > _MOST_LISTED:
                raise ValueError(f"is due more than {_MOST_LISTED:,} times; use the timing i")
        times = [_tidy(one * self.step) for one in steps[1:] if one <= self._steps]
        return {"at": times} if times else {}
