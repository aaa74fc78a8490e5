"""Laws and conditions, followed while a replicate runs. Times are on the engine's clock.

Particles react by a law through thinning (Lewis & Shedler 1979): the channel runs at a ceiling,
and each of its events is carried out with the chance of the law over that. Interval arithmetic
shows for which counts and times a ceiling holds, and the engine stops when it needs another.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import boolean, float64, int64

from jostle.kernels.chemistry.programs import INSTRUCTION, TIME_REGISTER, bound, evaluate
from jostle.kernels.runtime.compiler import inline, kernel, optional, shared
from jostle.kernels.runtime.random import Stream, uniform
from jostle.kernels.runtime.team import Team, all_max, is_leader
from jostle.kernels.runtime.vector import Array, Records

NONE = -1
Flag = bool | np.bool_  # a literal would have its callee compiled once for each value
INPUT = np.dtype(
    [
        ("register", np.int64),
        ("source", np.int64),  # in the engine's counts
        ("least", float),  # of the counts for which the ceilings are known to hold
        ("most", float),
        ("tolerated", float),  # the changes after which its shares in regions are out of date
        ("patience", float),  # those of them that are left
    ]
)
CONDITION = np.dtype([("register", np.int64), ("is_true", np.int64), ("has_turned", np.int64)])
LAW = np.dtype(
    [
        ("register", np.int64),
        ("reactant", np.int64),  # the register of its count, or NONE
        ("ceiling", float),
        ("needed", float),  # the least ceiling that would do
        ("negligible", float),  # a ceiling that costs nothing
        ("overruns", np.int64),  # of its events, those that found the law above the ceiling
    ]
)
# A part of a formula that depends on the time alone.
MONITOR = np.dtype([("register", np.int64), ("jumps", np.int64), ("at_start", float)])
TALLY = np.dtype(
    [
        ("origin", float),  # the model's time is origin + tick * the engine's
        ("tick", float),
        ("longest", float),  # window; infinite if nothing depends on the time
        ("least", float),  # likewise, once windows have become very short
        ("calm", float),  # the end of the window in which no monitor does anything abrupt
        ("stop", float),  # at which the engine must hand back, or look again
        ("fault", np.int64),  # the law that is negative or not finite, or NONE
    ]
)
# Counts may go so far from those that a ceiling was checked at, and it holds twice as far.
_LEEWAY, _SPARE_MOLECULES = 0.12, 4.0
SLACK = 16.0  # a ceiling is lowered once it is so many times too high
_HIDDEN_PEAK = 0.25
_TINY_WINDOW, _ROUNDING = 1e-9, 1e-6


class Watch(NamedTuple):
    code: Records
    values: Array  # by register
    low: Array
    high: Array
    may_be_nan: Array
    inputs: Records
    conditions: Records
    laws: Records
    monitors: Records
    law_of_row: Array  # by row of the network, or empty
    tally: Records


def no_watch() -> Watch:
    records = (np.zeros(0, kind) for kind in (INPUT, CONDITION, LAW, MONITOR))
    tally = np.zeros(1, TALLY)
    tally["stop"], tally["fault"] = np.inf, NONE
    code, rows = np.zeros(0, INSTRUCTION), np.zeros(0, np.int64)
    return Watch._make([code, *np.zeros((4, 1)), *records, rows, tally])


@inline
def evaluate_at(watch: Watch, now: float) -> None:
    watch.values[TIME_REGISTER] = watch.tally[0].origin + watch.tally[0].tick * now
    evaluate(watch.code, watch.values)


@inline
def _pin(watch: Watch) -> None:
    for register in range(len(watch.values)):
        watch.low[register] = watch.high[register] = watch.values[register]


@inline
def _bound(watch: Watch, start: float, end: float) -> None:
    tally = watch.tally[0]
    watch.low[TIME_REGISTER] = tally.origin + tally.tick * start
    watch.high[TIME_REGISTER] = tally.origin + tally.tick * end
    bound(watch.code, watch.low, watch.high, watch.may_be_nan)


@inline
def bound_between(watch: Watch, start: float, end: float) -> None:
    """At the present counts."""
    _pin(watch)
    _bound(watch, start, end)


@inline
def _is_calm(watch: Watch, start: float, end: float, of_conditions: Flag) -> bool:
    """Whether no condition can change. Or else, whether nothing jumps or has a hidden peak."""
    _bound(watch, start, end)
    if of_conditions:
        for condition in watch.conditions:
            low, high = watch.low[condition.register], watch.high[condition.register]
            if low <= 0 <= high and low < high:
                return False
        return True
    evaluate_at(watch, end)
    for monitor in watch.monitors:
        low, high = watch.low[monitor.register], watch.high[monitor.register]
        first, last = monitor.at_start, watch.values[monitor.register]
        margin = _HIDDEN_PEAK * max(abs(first), abs(last))
        if monitor.jumps and low < high:
            return False
        if low < min(first, last) - margin or high > max(first, last) + margin:
            return False
    return True


@shared
def horizon(watch: Watch, now: float, end: float, of_conditions: Flag) -> float:
    """The first time up to `end` at which `_is_calm` no longer holds. Values stay of `now`."""
    evaluate_at(watch, now)
    _pin(watch)
    for monitor in watch.monitors:
        monitor.at_start = watch.values[monitor.register]
    tally, calm, middle = watch.tally[0], now, end
    while calm < middle <= end:
        if _is_calm(watch, now, middle, of_conditions):
            calm = middle
        else:
            end = middle
        middle = calm + (end - calm) / 2
        if middle == end:
            break
    evaluate_at(watch, now)
    # Bounds that are never sharp, such as those of time - time, must not stop the clock.
    if end - now > max(tally.least, _TINY_WINDOW * tally.longest):
        tally.least /= 2
        return end
    end = max(end, now + tally.least)
    tally.least = min(8 * (end - now), 1e-3 * tally.longest)
    return end


@inline
def note_conditions(watch: Watch) -> bool:
    """From the present values. Says whether any has just turned true."""
    any_turned = False
    for condition in watch.conditions:
        is_true = watch.values[condition.register] != 0
        if is_true and not condition.is_true:
            condition.has_turned = any_turned = True
        condition.is_true = is_true
    return any_turned


@inline
def next_look(watch: Watch, now: float) -> float:
    """Until when nothing abrupt happens, at the present counts."""
    tally = watch.tally[0]
    if tally.longest == np.inf:
        return np.inf
    if now >= tally.calm:
        tally.calm = horizon(watch, now, now + tally.longest, np.bool_(False))
    if len(watch.conditions) == 0:
        return float(tally.calm)
    last = np.nextafter(tally.calm, -np.inf)
    end = horizon(watch, now, last, np.bool_(True)) if last > now else last
    return float(tally.calm if end >= last else end)


@inline
def is_faulty(watch: Watch, number: int) -> bool:
    """Marks a law that is negative or not finite, while its reactant is there."""
    law = watch.laws[number]
    if 0 <= watch.values[law.register] < np.inf:
        return False
    if law.reactant != NONE and watch.values[law.reactant] == 0:
        return False
    # A difference that should be 0 may round to just below it.
    _pin(watch)
    for one in watch.inputs:
        watch.low[one.register] *= 1 - _ROUNDING
        watch.high[one.register] *= 1 + _ROUNDING
    watch.low[TIME_REGISTER] *= 1 - _ROUNDING
    watch.high[TIME_REGISTER] *= 1 + _ROUNDING
    bound(watch.code, watch.low, watch.high, watch.may_be_nan)
    if -np.inf < watch.values[law.register] < 0 <= watch.high[law.register]:
        return False
    watch.tally[0].fault = number
    return True


@inline
def _read(watch: Watch, population: Array) -> bool:
    """Says whether any count has changed."""
    has_changed = False
    for one in watch.inputs:
        change = abs(population[one.source] - watch.values[one.register])
        if change > 0:
            watch.values[one.register], has_changed = population[one.source], True
            one.patience -= change
    return has_changed


@inline
def _stop_before_rises(watch: Watch, now: float) -> None:
    """So that no law runs for long at the ceiling that only the end of a window needs."""
    tally, is_steep = watch.tally[0], True
    while is_steep and np.floor(now) + 2 <= tally.stop < np.inf:
        middle, is_steep = np.floor((now + tally.stop + 1) / 2), False
        bound_between(watch, now, middle)
        for law in watch.laws:
            law.needed = max(watch.high[law.register], law.negligible)
        bound_between(watch, now, tally.stop)
        for law in watch.laws:
            is_steep |= watch.high[law.register] > SLACK * law.needed
        if is_steep:
            tally.stop = min(middle, tally.stop - 1)


@inline
def _check_ceilings(watch: Watch, now: float) -> bool:
    """Set the counts and the ceilings that hold until the stop. Says whether those in use do."""
    leeway, spare, end = _LEEWAY, _SPARE_MOLECULES, min(watch.tally[0].stop, 1e300)
    for attempt in range(3):
        _pin(watch)
        for one in watch.inputs:
            count = watch.values[one.register]
            margin = leeway * count + spare
            one.least, one.most = count - margin, count + margin
            watch.low[one.register] = max(count - 2 * margin, count / 4)
            watch.high[one.register] = count + 2 * margin
            one.least = max(one.least, watch.low[one.register])
        _bound(watch, now, end if attempt < 2 else now)
        is_bounded = True
        for law in watch.laws:
            law.needed = max(watch.high[law.register], 0.0)
            is_bounded &= law.needed < np.inf
        if is_bounded:
            break
        leeway = spare = 0.0
        if attempt and watch.tally[0].longest < np.inf:
            watch.tally[0].stop = min(watch.tally[0].stop, np.floor(now) + 1)
    holds = True
    for law in watch.laws:
        law.needed = law.needed if law.needed < np.inf else 0.0
        holds &= law.needed <= law.ceiling <= SLACK * max(law.needed, law.negligible)
    return holds


@shared
def _review(watch: Watch, now: float, is_due: Flag) -> None:
    """Bring the stop forward if need be. Times are in steps, and so is the stop."""
    tally = watch.tally[0]
    evaluate_at(watch, now)
    must_stop = note_conditions(watch)
    for number in range(len(watch.laws)):
        must_stop |= is_faulty(watch, number)
    if is_due or len(watch.conditions):
        tally.stop = min(tally.stop, max(np.ceil(next_look(watch, now)), np.floor(now) + 1))
    for one in watch.inputs:
        is_due |= not one.least <= watch.values[one.register] <= one.most
        must_stop |= one.patience <= 0
    if is_due and len(watch.laws):
        if tally.longest < np.inf:
            _stop_before_rises(watch, now)
        must_stop |= not _check_ceilings(watch, now)
    if must_stop:
        tally.stop = min(tally.stop, math.ceil(now))


@kernel
def review(watch: Watch, population: Array, now: float, stop: float) -> None:
    """At a stop, with the next one that the caller wants."""
    _read(watch, population)
    watch.tally[0].stop = stop
    for one in watch.inputs:
        one.patience = one.tolerated
    _review(watch, now, np.bool_(True))


@optional((Watch, int64[::1], float64), float64)
def follow_counts(watch: Watch, population: Array, now: float) -> float:
    if _read(watch, population):
        _review(watch, now, np.bool_(False))
    return float(watch.tally[0].stop)


@inline
def look_after(watch: Watch, population: Array, now: float, last_step: int) -> int:
    """Call it whenever counts may have changed. Returns the last step that may be reached."""
    if len(watch.inputs) == 0:
        return last_step
    return int(min(follow_counts(watch, population, now), last_step))


@inline
def has_to_stop(watch: Watch, population: Array, clocks: Array, team: Team) -> bool:
    """With all threads, after a step."""
    if len(watch.inputs) == 0:
        return False
    step = clocks[0].step if is_leader(team) else 0
    is_over = is_leader(team) and follow_counts(watch, population, float(step)) <= step
    return all_max(team, is_over) > 0


@optional((Watch, int64[::1], Stream, int64, float64), boolean)
def thin(watch: Watch, population: Array, stream: Stream, number: int, now: float) -> bool:
    law, values = watch.laws[number], watch.values
    # The inputs are left as they were, since `follow_counts` tells a change by them.
    for one in watch.inputs:
        watch.low[one.register], values[one.register] = values[one.register], population[one.source]
    evaluate_at(watch, now)
    for one in watch.inputs:
        values[one.register] = watch.low[one.register]
    law.overruns += values[law.register] > law.ceiling
    return bool(uniform(stream) * law.ceiling < values[law.register])


@inline
def law_admits(watch: Watch, population: Array, stream: Stream, row: int, now: float) -> bool:
    """Whether an event of a channel is carried out, as far as its law goes."""
    if len(watch.law_of_row) == 0 or watch.law_of_row[row] == NONE:
        return True
    return thin(watch, population, stream, watch.law_of_row[row], now)


@kernel
def work_out(watch: Watch, states: Array, times: Array, registers: Array, results: Array) -> None:
    """Fill each row of `results` with some registers, for a row of `states` and its time."""
    for row in range(len(times)):
        for one in watch.inputs:
            watch.values[one.register] = states[row, one.source]
        evaluate_at(watch, times[row])
        for column, register in enumerate(registers):
            results[row, column] = watch.values[register]


@kernel
def take_conditions(watch: Watch) -> bool:
    return note_conditions(watch)


@kernel
def calm_until(watch: Watch, now: float) -> float:
    return horizon(watch, now, now + watch.tally[0].longest, np.bool_(False))
