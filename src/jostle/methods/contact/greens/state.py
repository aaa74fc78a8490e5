"""The tables and the state that the kernels of `greens` work on. Times are in steps.

A particle's position is brought up to date only when something needs it, by one Gaussian draw for
all the steps that it has missed. That is exact, as long as it has met nobody on the way.
"""

import math
from typing import NamedTuple

import numpy as np

from jostle.kernels.chemistry.commit import Event
from jostle.kernels.chemistry.network import Network
from jostle.kernels.chemistry.sites import Records
from jostle.kernels.forces.potentials import Potentials
from jostle.kernels.neighbours.grid import Grid
from jostle.kernels.runtime.compiler import inline
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array, Index, load, put
from jostle.kernels.space.box import Box
from jostle.kernels.space.mover import wander
from jostle.kernels.space.store import Store

# A pair closes a gap of this many sqrt(D t) within t with a probability below erfc(4) = 1.5e-8.
SAFE_GAP = 8.0
# Tables over a gap have even steps in sqrt(gap / (SAFE_GAP sqrt(D dt))), from 0 to 1. Those of
# quantiles have even steps in sqrt(-ln(upper tail)), from 0 to this.
DEEPEST_TAIL = 4.0
# The last columns of the event log hold what `event_times` needs.
LOG_GAP, LOG_REACTIVITY = -2, -1
# A row of the frames has a particle's id, species and position.
FRAME_COLUMNS = 5

SPECIES = np.dtype(
    [
        ("step", float),  # sqrt(2 D dt); but 0 on a surface, since encounters take it as fixed
        ("glide", float),  # there, that length
        ("extent", float),  # the largest `reach` + `margin` of its pairs
        ("spread", float),  # the largest of its pairs
        ("dissociation", float),  # -ln of the probability that a complex outlasts a step
        ("seeks", np.int64),  # zero for some common species that all ignore each other
    ]
)
PAIR_TABLE = np.dtype(
    [
        ("contact", float),
        ("reach", float),  # of the core or the potential; zero if the two ignore each other
        ("margin", float),  # how far forces may bring them together
        ("spread", float),  # SAFE_GAP² D dt
        ("per_spread", float),
        ("stride", float),  # sqrt(D dt), of those that are free
        ("near", float),  # the gap within which it is close
        ("share", float),  # of the first species in D
        ("reactivity", float),  # in the half-space that behaves like this pair, per stride
        ("law", np.int32),  # its row in the tables of `Laws`
        ("reacts", np.int32),
    ]
)
CHANNEL = np.dtype(
    [
        # Per step for creation and first order; the probability per step for a complex that parts.
        # For a pair, the share of its reactions that is carried out.
        ("rate", float),
        ("distance", float),  # between the first two products, unless `release` draws it
        ("weight_before", float),  # the site is first + weight * (second - first)
        ("weight_after", float),
        ("reactants", np.int32),
        ("first_species", np.int32),
        ("products", np.int32),
        ("balanced", np.int32),
        ("dissociates", np.int32),  # whether it is the way back of a balanced fusion
        ("venue", np.int32),  # as in the network
        ("release", np.int32),  # the channel whose starting gaps the products take, or NOBODY
    ]
)
TRACK = np.dtype(
    [
        ("known", np.int64),  # the step at whose start the position holds
        ("moving", np.int64),  # one more than the last step for which it had an `end`
        ("ready", float),  # when it can first react
        ("dissociates_in", float),  # the step in which a complex tries to part
        ("next", np.int64),  # in its bucket of the wheel
    ]
)
WATCHED = np.dtype(
    [("first", np.uint32), ("second", np.uint32), ("next", np.int32), ("wait", np.int32)]
)
# Columns of the wheel.
PAIRS, SINGLES = range(2)
CLOCK = np.dtype(
    [
        (name, np.int64)
        for name in (
            "step",
            "phase",
            "sampled",  # how many of the times that the kernel was given it has reached
            "allowance",  # work left before the kernel hands back to Python
            "epoch_start",
            "epoch_end",
            "epoch_length",  # that the next epoch aims for
            "epoch_slots",  # in use at its start
            "watched",
            "close",
            "reactive",  # so many of the close pairs come first, since they can react
            "tested",
            "backwards",
            "movers",
        )
    ]
    + [("next_creation", float)]
)


class Laws(NamedTuple):
    """What an isolated pair does in a step. Gaps are in strides."""

    touching: Array  # by law and two gaps: in 2D, p_enc over that of a straight edge
    rebound: Array  # by law, gap and quantile: the root of the gap after an encounter
    turning: Array  # by law, two gaps and quantile: the paper's angle; empty for the cheap one
    binding: Array  # by channel and gap: the probability that an encounter ends in it
    release: Array  # by channel and quantile: the root of the gap from which its pairs start


class Rules(NamedTuple):
    species: Records
    pair_table: Records  # by two species
    contact: Array  # likewise
    channels: Array
    groups: Array  # as the network's, but without the rates of dissociation
    network: Network
    laws: Laws
    potentials: Potentials
    glides: bool  # whether any species does
    sample_steps: int
    last_step: int


class Work(NamedTuple):
    tracks: Records  # by slot
    end: Array  # by slot: where this step takes it
    movers: Array  # the slots that have an `end`
    watched: Records  # the pairs that could meet in this epoch
    close: Array  # those that could in this step
    wheel: Array  # by step of the epoch: one more than the first of the pairs, or slots, due in it
    clock: Records


class System(NamedTuple):
    rules: Rules
    box: Box
    store: Store
    grid: Grid
    work: Work
    stream: Stream
    event: Event


@inline
def catch_up(system: System, slot: Index) -> None:
    """Bring a position to the start of the present step."""
    store = system.store
    track, step = system.work.tracks[slot], system.work.clock[0].step
    if track.known < step:
        kind = store.species[slot]
        length = system.rules.species[kind].step + system.rules.species[kind].glide
        length *= math.sqrt(step - track.known)
        put(
            store.position,
            slot,
            wander(system.box, system.stream, kind, load(store.position, slot), length),
        )
        track.known = step


@inline
def enlist(work: Work, slot: Index) -> bool:
    """Count a particle among those that this step moves. False if it is one already."""
    clock, track = work.clock[0], work.tracks[slot]
    if track.moving > clock.step:
        return False
    track.moving = clock.step + 1
    work.movers[np.uint64(clock.movers)] = slot
    clock.movers += 1
    return True


@inline
def book_pair(work: Work, entry: Index, step: int) -> None:
    """Have a watched pair looked at again in `step`, unless the epoch is over by then."""
    clock = work.clock[0]
    if step < clock.epoch_end:
        bucket = np.uint64(step - clock.epoch_start)
        work.watched[entry].next = work.wheel[bucket, PAIRS]
        work.wheel[bucket, PAIRS] = entry + 1


@inline
def watch(work: Work, first: Index, second: Index, step: int) -> None:
    """Add a pair to the watched ones. The caller has checked for room."""
    clock = work.clock[0]
    entry = np.uint64(clock.watched)
    work.watched[entry].first, work.watched[entry].second = first, second
    book_pair(work, entry, step)
    clock.watched += 1


@inline
def book_single(store: Store, work: Work, slot: Index) -> None:
    """Put a particle's next first-order event on the wheel, if it falls in this epoch."""
    clock, track = work.clock[0], work.tracks[slot]
    time = min(store.due[slot], track.dissociates_in)
    if time < clock.epoch_end:
        bucket = int(time) - clock.epoch_start
        track.next = work.wheel[bucket, SINGLES]
        work.wheel[bucket, SINGLES] = slot + 1


@inline
def search_radius(species: Records, clock: Array, kind: Index) -> float:
    """Within which the grid has all that a species could meet in this epoch."""
    steps = clock[0].epoch_end - clock[0].epoch_start
    return species[kind].extent + math.sqrt(species[kind].spread * steps)
