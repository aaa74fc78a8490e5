"""The clock of `hard`: moves at even intervals, and other reactions as a Poisson process.

Times are in steps. With n movers and first-order events at a total rate k, moves come
ln(1 + k/n) / k apart, and their count starts afresh at each event. A state then lasts 1 / (n + k)
on average and ends in a move with odds n : k, just as if each mover had a Poisson clock. That
process obeys detailed balance, so equilibria are exact at any step.
"""

import math

import numpy as np

from jostle.kernels.chemistry.commit import is_log_full
from jostle.kernels.chemistry.network import Network
from jostle.kernels.chemistry.watch import look_after
from jostle.kernels.neighbours.sphere_lists import rebuild
from jostle.kernels.runtime.compiler import inline, kernel
from jostle.kernels.runtime.random import Stream, exponential, uniform
from jostle.kernels.runtime.status import FINISHED, NEEDS_ROOM, PAUSED
from jostle.kernels.runtime.vector import Array, Index, vector
from jostle.kernels.space.store import NOBODY, compact, slots
from jostle.methods.contact.hard.events import Chemistry, react
from jostle.methods.contact.hard.moves import Motion, Spheres, diffuse
from jostle.methods.contact.hard.roster import foresee_compaction, movers

CLOCK = np.dtype(
    [
        ("step", np.int64),  # the last that a call has ended on
        ("now", float),
        ("origin", float),  # the time of the last event
        ("moves", np.int64),  # tried since then
        ("frequency", float),  # of moves
        ("total_rate", float),  # of reactions of order 0 and 1
        ("next_event", float),
        ("running", np.int64),  # whether the three above hold for the present particles
        ("until_rebuild", np.int64),  # moves left before the skins are chosen again
    ]
)
_MOVES_PER_CALL = 4_000_000
_EVENT_IN_MOVES = 50
_STEPS_PER_REBUILD = 3000


@inline
def _restart(network: Network, spheres: Spheres, stream: Stream, clocks: Array) -> None:
    clock, population = clocks[0], spheres.store.population
    none, count = len(population), movers(spheres.roster)
    rate = network.groups[none, none].rate
    for species in range(none):
        rate += population[species] * network.groups[species, none].rate
    clock.origin, clock.moves, clock.total_rate, clock.running = clock.now, 0, rate, True
    clock.frequency = rate / math.log1p(rate / count) if rate > 1e-17 * count > 0 else count
    clock.next_event = clock.now + exponential(stream) / rate if rate > 0 else np.inf


@inline
def _pick_reactant(network: Network, spheres: Spheres, stream: Stream, total_rate: float) -> Index:
    """The slot of the next first-order event, or NOBODY for a creation."""
    population, roster = spheres.store.population, spheres.roster
    none, chosen = len(population), NOBODY
    share = uniform(stream) * total_rate - network.groups[none, none].rate
    for species in range(none):
        rate = population[species] * network.groups[species, none].rate
        if share >= 0 and rate > 0:
            chosen, share = species, share - rate
    if chosen == NOBODY:
        return NOBODY
    place = roster.start[roster.rank[chosen]] + int(uniform(stream) * population[chosen])
    return np.int64(roster.order[place])


@kernel
def advance(
    motion: Motion, chemistry: Chemistry, spheres: Spheres, clocks: Array, last_step: int
) -> int:
    """Run until `last_step`, and return a status."""
    clock, store, allowance = clocks[0], spheres.store, _MOVES_PER_CALL
    box, stream = spheres.box, spheres.stream
    capacity, spare = len(store.id), len(spheres.event.points)
    while allowance > 0 and not is_log_full(spheres.event):
        full = slots(store) + spare > capacity
        if full and (slots(store) - store.tally[0].vacant + spare) * 1.2 > capacity:
            return NEEDS_ROOM
        if full or spheres.lists.tally[0].stale or clock.until_rebuild <= 0:
            foresee_compaction(spheres.roster, store)
            compact(store)
            rebuild(spheres.lists, spheres.cells, box, store)
            clock.until_rebuild = _STEPS_PER_REBUILD * (slots(store) + 100)
        if not clock.running:
            _restart(chemistry.network, spheres, stream, clocks)

        horizon = min(clock.next_event, last_step)
        due = int(min((horizon - clock.origin) * clock.frequency, 2.0**62)) - clock.moves
        if due > 0:
            moves = min(due, allowance, clock.until_rebuild)
            tried, first, second, apart = diffuse(motion, spheres, moves)
            allowance -= tried
            clock.until_rebuild -= tried
            clock.moves += tried
            clock.now = min(clock.origin + clock.moves / clock.frequency, horizon)
            if second == NOBODY:
                continue
        elif clock.next_event <= last_step:
            clock.now, clock.running = clock.next_event, False
            first = _pick_reactant(chemistry.network, spheres, stream, clock.total_rate)
            second, apart = NOBODY, vector(0.0, 0.0, 0.0)
        else:
            clock.step = last_step
            return FINISHED
        allowance -= _EVENT_IN_MOVES
        if react(chemistry, spheres, (first, second), apart, clock.now):
            clock.running = False
            last_step = look_after(spheres.event.watch, store.population, clock.now, last_step)
    return PAUSED
