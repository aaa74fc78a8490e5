"""The tables and the state that the kernels of `greens` work on. Times are in steps."""

from typing import NamedTuple

import numpy as np

from jostle.kernels.chemistry.commit import Event
from jostle.kernels.chemistry.network import Network
from jostle.kernels.chemistry.sites import Records
from jostle.kernels.forces.potentials import Potentials
from jostle.kernels.neighbours.grid import Grid
from jostle.kernels.neighbours.lookout import (
    CLOCK_FIELDS,
    PAIR_FIELDS,
    SPECIES_FIELDS,
    TRACK_FIELDS,
    Lookout,
    book_single,
    catch_up,
)
from jostle.kernels.runtime.compiler import inline
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array, Index
from jostle.kernels.space.box import Box
from jostle.kernels.space.store import Store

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
        ("dissociation", float),  # -ln of the probability that a complex outlasts a step
        *SPECIES_FIELDS,
    ]
)
PAIR_TABLE = np.dtype(
    [
        ("contact", float),
        *PAIR_FIELDS,
        ("stride", float),  # sqrt(D dt), of those that are free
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
        *TRACK_FIELDS,
        ("ready", float),  # when it can first react
        ("dissociates_in", float),  # the step in which a complex tries to part
    ]
)
CLOCK = np.dtype(
    [
        *CLOCK_FIELDS,
        ("phase", np.int64),
        ("sampled", np.int64),  # how many of the times that the kernel was given it has reached
        ("allowance", np.int64),  # work left before the kernel hands back to Python
        ("reactive", np.int64),  # so many of the close pairs come first, since they can react
        ("tested", np.int64),
        ("backwards", np.int64),
        ("next_creation", float),
    ]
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


class System(NamedTuple):
    rules: Rules
    box: Box
    store: Store
    grid: Grid
    lookout: Lookout
    end: Array  # by slot: where this step takes it, if it is among the movers
    stream: Stream
    event: Event


@inline
def update(system: System, slot: Index) -> None:
    catch_up(system.lookout, system.box, system.store, system.stream, slot)


@inline
def book_next_single(system: System, slot: Index) -> None:
    time = min(system.store.due[slot], system.lookout.tracks[slot].dissociates_in)
    book_single(system.lookout, slot, time)
