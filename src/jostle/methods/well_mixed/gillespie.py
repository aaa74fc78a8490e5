"""Gillespie's direct method. After an event only the propensities that it changes are redone."""

from typing import NamedTuple

import numpy as np

from jostle.kernels.runtime.compiler import inline, kernel
from jostle.kernels.runtime.random import Stream, exponential, uniform
from jostle.kernels.runtime.vector import Array

MOST_MOLECULES = 2**53


class Rows(NamedTuple):
    """A sparse matrix: row r has entries start[r] up to start[r + 1]."""

    start: Array
    column: Array
    value: Array


class Reactions(NamedTuple):
    constants: Array
    orders: Rows  # channel by species
    changes: Rows  # channel by species
    affected: Rows  # channel by channel


@inline
def _propensity(reactions: Reactions, counts: Array, channel: int) -> float:
    orders, propensity = reactions.orders, reactions.constants[channel]
    for entry in range(orders.start[channel], orders.start[channel + 1]):
        for taken in range(orders.value[entry]):
            propensity *= max(counts[orders.column[entry]] - taken, 0)
    return propensity


@kernel
def sample(
    reactions: Reactions,
    counts: Array,
    propensities: Array,
    clock: Array,
    stream: Stream,
    times: Array,
    samples: Array,
    most_events: int,
) -> int:
    """Fill `samples` with the counts at `times`, and return how many were reached.

    `clock` holds the time of the last event, and that of the next, or NaN until it is drawn.
    Returns early at `most_events`, or once a count or the total rate is out of range.
    """
    changes, affected = reactions.changes, reactions.affected
    for channel in range(len(propensities)):
        propensities[channel] = _propensity(reactions, counts, channel)
    taken = 0
    for _ in range(most_events):
        total = 0.0
        for channel in range(len(propensities)):
            total += propensities[channel]
        if np.isnan(clock[1]):
            clock[1] = clock[0] + exponential(stream) / total
        while taken < len(times) and times[taken] < clock[1]:
            for species in range(len(counts)):
                samples[taken, species] = counts[species]
            taken += 1
        if taken == len(times) or not total < np.inf:
            break
        clock[0], clock[1] = clock[1], np.nan

        threshold, running, chosen = uniform(stream) * total, 0.0, 0
        for channel in range(len(propensities) - 1):
            running += propensities[channel]
            chosen += running < threshold
        largest = 0
        for entry in range(changes.start[chosen], changes.start[chosen + 1]):
            counts[changes.column[entry]] += changes.value[entry]
            largest = max(largest, counts[changes.column[entry]])
        if largest > MOST_MOLECULES:
            break
        for entry in range(affected.start[chosen], affected.start[chosen + 1]):
            other = affected.column[entry]
            propensities[other] = _propensity(reactions, counts, other)
    return taken
