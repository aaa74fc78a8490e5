"""The reactions of species as tables. Rates are per step, and times are in steps."""

from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.runtime.compiler import inline
from jostle.kernels.runtime.random import Stream, exponential, uniform
from jostle.kernels.runtime.vector import Array, Vector
from jostle.kernels.space.box import Box
from jostle.kernels.space.distances import is_open_to

# How the products of a split are set apart.
AT_DISTANCE, UNIFORM, BOLTZMANN = range(3)
CHANNEL = np.dtype(
    [
        ("rate", float),
        ("distance", float),  # within which the reactants react, or the products are released
        ("weight", float),  # a complex sits at first + weight * (second - first)
        ("energy_offset", float),  # of a balanced exchange: ln(V_eff after / V_eff before)
        ("lowest_energy", float),  # of the products of a split with each other
        ("log_boost", float),  # ln of the factor in `rate` that implicit crowders may take back
        ("reactants", np.int64),
        ("first_species", np.int64),
        ("products", np.int64),
        ("release", np.int64),
        ("balanced", np.int64),
        ("blockable", np.int64),  # whether it is tested against the energy with other particles
        ("once", np.int64),  # whether a pair gets only one try in a step
        ("recruits", np.int64),  # whether the second product leaves the solution for a surface
        ("venue", np.int64),  # the home to which the channel is confined, or NOWHERE
        # A product of a pair that starts `scale` times as far from the other reactant as its own
        # was, or NOBODY. -1 takes it through a wall: that is its own reverse, and keeps volumes.
        ("moved", np.int64),
        ("scale", float),
        ("beside", float),  # how far from the first product a recruited one is put, or a third
        ("surface", np.int64),  # whose sides its free members tell apart, or NOWHERE
        ("side", float),  # from which a free reactant must come; 0 for either
        ("sheet", np.int64),  # the host along which a pair must be joined, or NOWHERE
        ("is_parted", np.int64),  # whether a member is kept back by a permeable surface
    ]
)
# The channels open to a set of reactants.
GROUP = np.dtype([("rate", float), ("distance", float), ("start", np.int64), ("end", np.int64)])


class Network(NamedTuple):
    channels: Array
    product_species: Array  # by channel and product
    product_homes: Array  # likewise: where it is created
    product_stays: Array  # likewise: whether product k is reactant k itself, and keeps its id
    product_sides: Array  # likewise: the side of the channel's surface that it must be on, or 0
    product_ranges: Array  # likewise: it starts anywhere within this of the reactant; or 0
    # By two species. The vacant species stands for no reactant, so that [s, vacant] holds the
    # first-order channels of s, and [vacant, vacant] creation.
    groups: Array
    pair_rate: Array  # by two species; zero with the vacant one
    reach: Array  # by species: its longest reaction distance


@inline
def wait(stream: Stream, rate: float) -> float:
    return exponential(stream) / rate if rate > 0 else np.inf


@inline
def choose_channel(network: Network, group: Any, stream: Stream) -> int:
    """One of a group's, in proportion to its rate."""
    index, share = group.start, uniform(stream) * group.rate
    while index + 1 < group.end and share >= network.channels[index].rate:
        share -= network.channels[index].rate
        index += 1
    return int(index)


@inline
def is_elsewhere(box: Box, channel: Any, site: Vector) -> bool:
    """Whether a site is outside a channel's region, or the room of its constant species."""
    return not is_open_to(box, channel.venue, site)
