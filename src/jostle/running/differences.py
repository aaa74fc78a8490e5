"""Whether two sets of replicates differ, agree, or are too few to tell."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

DIFFERS, AGREES, INCONCLUSIVE = "differs", "agrees", "inconclusive"
UNSEEN, CONSTANT, REFERENCE = "never seen", "constant", "reference"

# Smaller differences are within the accuracy of the methods themselves.
NEGLIGIBLE = 0.02
# Runs agree only if their errors rule out a difference above this.
MARGIN = 0.05
# The chance that runs which agree are said to differ, over all species and windows.
_FALSE_ALARM = 0.01
# The chance that a difference beyond its bound is missed.
_MISS = 0.025
# In standard errors: what lets the replicates advised succeed nine times in ten.
_RESERVE = 1.3
# A spread that rests on fewer replicates than this is no measure of the error.
_FEWEST_UNUSUAL = 5
_TRACE = 0.01  # molecules


class Levels(NamedTuple):
    """One species in one run. Arrays are by window of time."""

    start: float
    mean: np.ndarray
    error: np.ndarray
    unseen: np.ndarray  # the error from events too rare to have shown in the spread
    replicates: float  # infinite if the run has no noise

    @classmethod
    def of(cls, start: float, means: np.ndarray, *, noisy: bool, may_change: bool) -> "Levels":
        """`means` is by replicate and window."""
        count, nothing = len(means), np.zeros(means.shape[1])
        if not noisy:
            return cls(start, means.mean(0), nothing, nothing, math.inf)
        unusual = (means != np.median(means, axis=0)).sum(0)
        # One more replicate might have had one molecule more throughout.
        unseen = may_change * (unusual < min(_FEWEST_UNUSUAL, count / 2)) / count
        return cls(start, means.mean(0), means.std(0, ddof=1) / math.sqrt(count), unseen, count)


class Difference(NamedTuple):
    """Shares are of `level`."""

    outcome: str
    level: float  # the highest mean of either run
    window: int  # in which the difference is most significant
    share: float
    error: float
    bound: float  # on the size of the difference in any window
    largest: float = math.nan  # of the differences that are real
    # If it is inconclusive: the replicates that would settle it whatever the truth, and those that
    # would confirm the difference seen, if that is too large to be likely by chance.
    to_settle: float = math.nan
    to_confirm: float = math.nan


def difference(own: Levels, base: Levels, tests: int) -> Difference:
    """`tests` is the number of species and windows, which share the chance of a false alarm."""
    level, last = max(own.mean.max(), base.mean.max()), len(own.mean) - 1
    if level < _TRACE:  # used up before the first sample, if it was there at all
        level = max(level, own.start, base.start)
    spread, unseen = np.hypot(own.error, base.error), np.hypot(own.unseen, base.unseen)
    if level == 0:
        outcome, bound = (UNSEEN, math.nan) if unseen.any() else (CONSTANT, 0.0)
        return Difference(outcome, 0.0, last, 0.0, bound, bound)
    gap, spread, unseen = (own.mean - base.mean) / level, spread / level, unseen / level
    size, error = np.abs(gap), np.hypot(spread, unseen)
    # The smaller number of degrees of freedom makes Welch's test cautious.
    count, alarm = min(own.replicates, base.replicates), _FALSE_ALARM / 2 / tests
    excess = size / np.maximum(stats.t.isf(alarm, count - 1) * error, NEGLIGIBLE)
    worst, bound = int(np.argmax(excess)), (size + stats.t.isf(_MISS, count - 1) * error).max()
    found = Difference(DIFFERS, level, worst, gap[worst], error[worst], bound)
    if excess[worst] > 1:
        return found._replace(largest=size[excess > 1].max())
    if bound <= MARGIN:
        is_constant = not error.any() and np.allclose([own.mean, base.mean], own.start, 1e-9, 0)
        return found._replace(outcome=CONSTANT if is_constant else AGREES)

    def replicates(resolution: float, windows: slice) -> float:
        target = resolution / (stats.norm.isf(alarm) + _RESERVE)
        factor = max((spread[windows].max() / target) ** 2, unseen[windows].max() / target)
        # Student's t asks for a few more than the normal distribution does.
        return _round_up(max(count * factor + stats.norm.isf(alarm) ** 2 / 2, 2 * count))

    found = found._replace(outcome=INCONCLUSIVE, to_settle=replicates(MARGIN, slice(None)))
    # The largest of several noisy differences is likely to be overstated.
    likely = size[worst] - error[worst]
    if likely > MARGIN and size[worst] > stats.t.isf(_FALSE_ALARM, count - 1) * error[worst]:
        return found._replace(to_confirm=replicates(likely, slice(worst, worst + 1)))
    return found


def _round_up(count: float) -> float:
    """To two digits, which is more than such an estimate has."""
    unit = 10 ** max(math.floor(math.log10(count)) - 1, 0)
    return float(math.ceil(count / unit) * unit)
