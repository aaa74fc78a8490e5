"""Reactions with a law, in `ode` and `ssa`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jostle.kernels.chemistry.watch import (
    NONE,
    Watch,
    bound_between,
    evaluate_at,
    is_faulty,
    next_look,
    note_conditions,
)
from jostle.kernels.runtime.compiler import inline, kernel, routine
from jostle.kernels.runtime.random import Stream, exponential, uniform
from jostle.kernels.runtime.vector import Array, Records
from jostle.methods.well_mixed.gillespie import (
    MOST_MOLECULES,
    TERM,
    Ledger,
    change_count,
    start,
    try_event,
)
from jostle.model.rate_equations import Entries

# A window is halved while it would waste more trials than this.
_MOST_WASTED = 8.0
# So it is, down to this share of the longest, while a law might be negative within it.
_SHORTEST_LOOK = 1 / 256
# In place of a law that is not finite, so that the solver tries a shorter step.
_ABSURD = 1e150


class Effects(NamedTuple):
    """By law, from `starts[k]` to `starts[k + 1]`: some of the terms."""

    starts: Array
    terms: Records


class LawTable(NamedTuple):
    needs: Effects  # its reactants
    changes: Effects
    is_signed: Array  # whether it may be negative


def effects(rows: Sequence[tuple[Sequence[int], Sequence[int]]]) -> Effects:
    entries = Entries.of(rows)
    terms = np.zeros(len(entries.channel), TERM)
    terms["species"], terms["number"] = entries.species, entries.number
    return Effects(np.searchsorted(entries.channel, np.arange(len(rows) + 1)), terms)


@inline
def _terms_of(table: Effects, number: int) -> range:
    return range(table.starts[number], table.starts[number + 1])


@routine
def _work_out(watch: Watch, now: float, amounts: Array, first_free: int) -> None:
    """Counts before `first_free` are read as at least 0, which the solver may undershoot."""
    for one in watch.inputs:
        amount = amounts[one.source]
        watch.values[one.register] = max(amount, 0.0) if one.source < first_free else amount
    evaluate_at(watch, now)


@kernel
def add_flows(
    watch: Watch, laws: LawTable, now: float, amounts: Array, first_free: Array, flows: Array
) -> None:
    """`first_free` has two values to try, of which the first that gives finite laws is taken."""
    for attempt in range(2):
        _work_out(watch, now, amounts, first_free[attempt])
        fault = NONE
        for number, law in enumerate(watch.laws):
            fault = fault if abs(watch.values[law.register]) < _ABSURD else number
        if fault == NONE:
            break
    watch.tally[0].fault = fault
    for number, law in enumerate(watch.laws):
        rate = watch.values[law.register]
        for entry in _terms_of(laws.changes, number):
            change = laws.changes.terms[entry]
            flows[change.species] += change.number * (rate if abs(rate) < _ABSURD else _ABSURD)


@kernel
def mark_fault(watch: Watch, laws: LawTable) -> None:
    """After `add_flows`."""
    for number in range(len(watch.laws) if watch.tally[0].fault == NONE else 0):
        if not laws.is_signed[number] and is_faulty(watch, number):
            return


@inline
def _can_fire(ledger: Ledger, laws: LawTable, number: int) -> bool:
    is_supplied = True
    for entry in _terms_of(laws.needs, number):
        need = laws.needs.terms[entry]
        is_supplied &= ledger.species[need.species].count >= need.number
    return is_supplied


@routine
def _plan(ledger: Ledger, laws: LawTable, watch: Watch, now: float) -> bool:
    """Set the ceilings, and the stop until which they hold. Says whether Python is needed."""
    tally = watch.tally[0]
    evaluate_at(watch, now)
    is_needed = note_conditions(watch)
    for number, law in enumerate(watch.laws):
        law.ceiling = 0.0
        if _can_fire(ledger, laws, number):
            is_needed |= is_faulty(watch, number)
            law.ceiling = max(watch.values[law.register], 0.0)
    if tally.fault != NONE:
        return True
    tally.stop = next_look(watch, now)
    while tally.stop < np.inf and len(watch.laws):
        last, spread = np.nextafter(tally.stop, -np.inf), 0.0
        bound_between(watch, now, max(last, now))
        for number, law in enumerate(watch.laws):
            if _can_fire(ledger, laws, number):
                law.ceiling = max(watch.high[law.register], 0.0)
                spread += law.ceiling - 2 * max(watch.low[law.register], 0.0)
                if (
                    watch.low[law.register] < 0
                    and tally.stop - now > _SHORTEST_LOOK * tally.longest
                ):
                    spread = np.inf
        middle = now + (tally.stop - now) / 2
        if spread * (tally.stop - now) <= _MOST_WASTED or not now < middle < tally.stop:
            break
        tally.stop = middle
    return is_needed


@inline
def _try_law(ledger: Ledger, laws: LawTable, watch: Watch, share: float, now: float) -> int:
    """`share` is uniform up to the sum of the ceilings. Returns as `try_event`."""
    largest = 0
    for number, law in enumerate(watch.laws):
        if share < law.ceiling:
            if watch.tally[0].longest < np.inf:
                evaluate_at(watch, now)
            if share < watch.values[law.register]:
                for entry in _terms_of(laws.changes, number):
                    largest = max(largest, change_count(ledger, laws.changes.terms[entry]))
            break
        share -= law.ceiling
    return largest


@kernel
def sample_with_laws(
    ledger: Ledger,
    laws: LawTable,
    watch: Watch,
    stream: Stream,
    times: Array,
    samples: Array,
    most_trials: int,
) -> int:
    """As `sample`. Also returns early if a condition turns true, or a law has a fault."""
    clock, tally, taken = ledger.clock[0], watch.tally[0], 0
    if not clock.is_started:
        start(ledger)
        tally.stop = clock.base
    for _ in range(most_trials):
        if not clock.is_drawn:
            is_stale = clock.base >= tally.stop
            for one in watch.inputs:
                count = ledger.species[one.source].count
                is_stale |= count != watch.values[one.register]
                watch.values[one.register] = count
            if is_stale and _plan(ledger, laws, watch, clock.base):
                break
            clock.with_laws = clock.total
            for law in watch.laws:
                clock.with_laws += law.ceiling
            if not clock.with_laws < np.inf:
                break
            clock.trial, clock.is_drawn = clock.base + exponential(stream) / clock.with_laws, True
        now = min(clock.trial, tally.stop)
        while taken < len(times) and times[taken] < now:
            for species in range(samples.shape[1]):
                samples[taken, species] = ledger.species[species].count
            taken += 1
        if taken == len(times):
            break
        clock.base, clock.is_drawn = now, False
        if clock.trial < tally.stop:
            share = uniform(stream) * clock.with_laws - clock.total
            if share < 0:
                largest = try_event(ledger, stream)
            else:
                largest = _try_law(ledger, laws, watch, share, now)
            if largest > MOST_MOLECULES:
                break
    return taken
