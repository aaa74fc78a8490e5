"""Exact samples of the master equation, at a cost that hardly grows with the network.

Each species has a ceiling at or above its count. Trials come at the rates that the ceilings give,
and one is an event with the chance of the true rate over that (Thanh, Priami & Zunino 2014). So
nothing is updated until a count passes its ceiling, or has wasted as many trials as that costs.

Channels are grouped under one reactant, their owner, whose ceiling is a common factor (Ramaswamy,
González-Segredo & Sbalzarini 2009). A tree of sums, eight wide, picks the group.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.runtime.compiler import inline, kernel, routine
from jostle.kernels.runtime.random import Stream, uniform
from jostle.kernels.runtime.vector import Array, Index, Records

MOST_MOLECULES = 2**53
FAN = 8
# The product of uniform numbers that stands for a waiting time is kept above exp(-this).
_LONGEST_WAIT = 400.0
_LEAST_PRODUCT = math.exp(40 - _LONGEST_WAIT)
# A sum that has shrunk to this share of its peak has lost too many digits.
_CANCELLED = 1e-4

CHANNEL = np.dtype(
    [
        ("constant", float),
        ("group", np.uint32),
        ("first_factor", np.uint32),  # of its reactants besides the owner
        ("last_factor", np.uint32),
        ("first_change", np.uint32),
        ("last_change", np.uint32),
    ],
    align=True,
)
# A reactant, with how many of its kind the channel has already taken; or a change in a count.
TERM = np.dtype([("species", np.uint32), ("number", np.int32)])
GROUP = np.dtype(
    [
        ("sum", float),  # of its channels' weights
        ("peak", float),  # of that sum, since it was last added up
        ("owner", np.uint32),
        ("first", np.uint32),
        ("last", np.int32),
    ],
    align=True,
)
SPECIES = np.dtype(
    [
        ("count", np.int64),
        ("ceiling", np.int64),
        ("wasted", np.int32),  # trials, since its ceiling was set
        ("price", np.int32),  # of setting it, in trials
        ("first_group", np.uint32),
        ("last_group", np.uint32),
        ("first_dependent", np.uint32),  # of the channels in which it is a factor
        ("last_dependent", np.uint32),
    ]
)
CLOCK = np.dtype(
    [
        ("base", float),  # the trial in hand is at base - ln(product) / total
        ("product", float),
        ("total", float),
        ("is_drawn", np.int64),  # whether that trial is still to come
        ("is_started", np.int64),
        ("trial", float),  # with laws, that trial's time; `product` then stays 1
        ("with_laws", float),  # the total, and their ceilings
    ]
)


class Ledger(NamedTuple):
    """A network, and its state in one replicate."""

    channels: Records  # by group
    factors: Records
    changes: Records
    dependents: Array
    species: Records  # the last one has a count of 1, and owns the channels without reactants
    groups: Records  # as many as the tree has leaves
    weights: Array  # by channel: its rate at the ceilings, over that of its owner
    shares: Array  # by place in the tree. The children of k are from FAN (k + 1) on
    before: Array  # likewise: the sum over its earlier siblings
    clock: Records


@inline
def _weight(ledger: Ledger, index: Index) -> float:
    channel = ledger.channels[index]
    weight = channel.constant
    for entry in range(np.uint64(channel.first_factor), np.uint64(channel.last_factor)):
        factor = ledger.factors[entry]
        weight *= max(ledger.species[factor.species].ceiling - factor.number, 0)
    return float(weight)


@inline
def _post(ledger: Ledger, index: Index) -> None:
    """Put a group's rate into the tree."""
    shares, before, group = ledger.shares, ledger.before, ledger.groups[index]
    place = len(shares) - len(ledger.groups) + np.int64(index)
    total = group.sum * ledger.species[group.owner].ceiling
    while place >= 0:
        shares[np.uint64(place)], first, total = total, place & -FAN, 0.0
        for sibling in range(FAN):
            before[np.uint64(first + sibling)] = total
            total += shares[np.uint64(first + sibling)]
        place = (first >> 3) - 1
    ledger.clock[0].total = total


@inline
def _add_up(ledger: Ledger, index: Index) -> None:
    group, total = ledger.groups[index], 0.0
    for channel in range(np.uint64(group.first), np.uint64(group.last)):
        total += ledger.weights[channel]
    group.sum = group.peak = total


@inline
def _ceiling_for(count: int) -> int:
    return count + (count >> 4)


@routine
def _set_ceiling(ledger: Ledger, index: Index) -> None:
    species, clock = ledger.species[index], ledger.clock[0]
    if clock.product < 1:
        clock.base, clock.product = clock.base - math.log(clock.product) / clock.total, 1.0
    species.ceiling, species.wasted = _ceiling_for(species.count), 0
    for entry in range(np.uint64(species.first_dependent), np.uint64(species.last_dependent)):
        channel = ledger.dependents[entry]
        weight, number = _weight(ledger, channel), ledger.channels[channel].group
        group = ledger.groups[number]
        group.sum += weight - ledger.weights[channel]
        ledger.weights[channel], group.peak = weight, max(group.peak, group.sum)
        if group.sum < _CANCELLED * group.peak:
            _add_up(ledger, number)
        if ledger.species[group.owner].ceiling > 0:
            _post(ledger, number)
    for number in range(np.uint64(species.first_group), np.uint64(species.last_group)):
        _post(ledger, number)


@inline
def _blame(ledger: Ledger, index: Index) -> None:
    species = ledger.species[index]
    if _ceiling_for(species.count) < species.ceiling:
        species.wasted += 1
        if species.wasted >= species.price:
            _set_ceiling(ledger, index)


@routine
def start(ledger: Ledger) -> None:
    for species in ledger.species:
        species.ceiling = _ceiling_for(species.count)
    for channel in range(len(ledger.channels)):
        ledger.weights[channel] = _weight(ledger, channel)
    for group in range(len(ledger.groups)):
        _add_up(ledger, group)
        if ledger.groups[group].sum > 0:
            _post(ledger, group)
    ledger.clock[0].product = ledger.clock[0].is_started = 1


@inline
def change_count(ledger: Ledger, change: Any) -> int:
    """Returns the new count if that is past its ceiling, or else 0."""
    species = ledger.species[change.species]
    species.count += change.number
    if species.count <= species.ceiling:
        return 0
    _set_ceiling(ledger, change.species)
    return int(species.count)


@inline
def try_event(ledger: Ledger, stream: Stream) -> int:
    """Returns the largest count that it has raised past its ceiling."""
    before, leaves = ledger.before, len(ledger.shares) - len(ledger.groups)
    target, place = uniform(stream) * ledger.clock[0].total, -1
    while place < leaves:
        place = first = FAN * (place + 1)
        for sibling in range(1, FAN):
            place += before[np.uint64(first + sibling)] <= target
        target -= before[np.uint64(place)]
    group = ledger.groups[np.uint64(place - leaves)]
    owner, index = ledger.species[group.owner], np.int64(group.first)
    if index >= group.last:  # by rounding
        return 0
    target = uniform(stream) * group.sum - ledger.weights[np.uint64(index)]
    while target >= 0 and index + 1 < group.last:
        index += 1
        target -= ledger.weights[np.uint64(index)]
    channel = ledger.channels[np.uint64(index)]
    factors = range(np.uint64(channel.first_factor), np.uint64(channel.last_factor))
    rate, ceiling = float(owner.count), float(owner.ceiling)
    for entry in factors:
        factor = ledger.factors[entry]
        partner = ledger.species[factor.species]
        rate *= max(partner.count - factor.number, 0)
        ceiling *= max(partner.ceiling - factor.number, 0)
    if not uniform(stream) * ceiling < rate:
        _blame(ledger, group.owner)
        for entry in factors:
            _blame(ledger, ledger.factors[entry].species)
        return 0
    largest = 0
    for entry in range(np.uint64(channel.first_change), np.uint64(channel.last_change)):
        largest = max(largest, change_count(ledger, ledger.changes[entry]))
    return largest


@inline
def _time(ledger: Ledger) -> float:
    clock = ledger.clock[0]
    return float(clock.base - math.log(clock.product) / clock.total)


@kernel
def sample(ledger: Ledger, stream: Stream, times: Array, samples: Array, most_trials: int) -> int:
    """Fill `samples` with the counts at `times`, and return how many were reached.

    Returns early after `most_trials`, or once a count or the total rate is out of range.
    """
    clock, taken = ledger.clock[0], 0
    if not clock.is_started:
        start(ledger)
    for _ in range(most_trials):
        if not clock.is_drawn:
            if clock.product < _LEAST_PRODUCT:
                clock.base, clock.product = _time(ledger), 1.0
            clock.product *= uniform(stream)
        if not _LONGEST_WAIT < (times[taken] - clock.base) * clock.total < np.inf:
            now, clock.is_drawn = _time(ledger), True
            while taken < len(times) and times[taken] < now:
                for species in range(samples.shape[1]):
                    samples[taken, species] = ledger.species[species].count
                taken += 1
            if taken == len(times) or not clock.total < np.inf:
                break
        clock.is_drawn = False
        if try_event(ledger, stream) > MOST_MOLECULES:
            break
    return taken
