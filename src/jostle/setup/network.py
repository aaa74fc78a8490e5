"""Calibrated channels, flattened into the tables that the reaction kernel reads."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jostle.kernels.chemistry.network import (
    AT_DISTANCE,
    BOLTZMANN,
    CHANNEL,
    GROUP,
    UNIFORM,
    Network,
)
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.shapes import NOWHERE
from jostle.kernels.space.store import NOBODY
from jostle.model.regions import SIMPLE_SURFACES
from jostle.setup.crowding import CrowdedZones
from jostle.setup.geometry import Geometry
from jostle.setup.kinetics import Channel
from jostle.setup.lineup import Lineup, centre_weight, line_up, recruits, require_places
from jostle.setup.rooms import Rooms


@dataclass
class Setting:
    """How one channel runs."""

    rate: float  # per pair or particle and time; per volume and time for creation
    distance: float = 0.0
    energy_offset: float = 0.0
    lowest_energy: float = 0.0  # of the products of a split, within the distance
    is_filled: bool = False  # whether they start anywhere within it, though no distance is typed
    scale: float = 1.0  # of the separation of a pair, when it turns into another
    beside: float | None = None  # of a recruited product, if that is not the distance
    ranges: dict[int, float] = field(default_factory=dict)  # by product: see `product_ranges`
    as_printed: bool = False  # see `Calibration.follow_smith_and_grima`


def _group(channel: Channel, none: int) -> tuple[int, int]:
    first, second = sorted([*channel.reactants, none, none])[:2]
    return first, second


def _freest(channel: Channel, lineup: Lineup, diffusion: Array) -> int:
    """Of two products, the one that may be put elsewhere than its reactant, or NOBODY."""
    free = [
        place
        for place, (before, after) in enumerate(zip(*lineup, strict=False))
        if before != after and diffusion[after] > 0
        if not channel.species[after].on
    ]
    return max(free, key=lambda place: diffusion[lineup.products[place]], default=NOBODY)


def blank_network(rows: Sequence[Channel], channels: Iterable[Channel], species: int) -> Network:
    """With room for the products of all `channels`. Fill it, and call `with_pair_rates`."""
    table = np.zeros(len(rows), CHANNEL)
    table["venue"] = table["surface"] = table["sheet"] = NOWHERE
    table["moved"], shape = NOBODY, (len(rows), max([2, *(len(one.products) for one in channels)]))
    products = (np.zeros(shape, kind) for kind in (np.int64, np.int64, np.bool_, float, float))
    groups = np.zeros((species + 1, species + 1), GROUP)
    return Network._make([table, *products, groups, np.zeros(0), np.zeros(0)])


def enter_group(network: Network, index: int, channel: Channel) -> None:
    """The rows of one group must follow each other."""
    place, row = _group(channel, len(network.groups) - 1), network.channels[index]
    group = network.groups[place]
    group["start"] = group["start"] if group["rate"] else index
    group["end"] = index + 1
    group["rate"] += row["rate"]
    group["distance"] = max(group["distance"], row["distance"] * channel.is_bimolecular)
    network.groups[place[::-1]] = group


def with_pair_rates(network: Network) -> Network:
    pair_rate = network.groups["rate"].copy()
    pair_rate[-1, :] = pair_rate[:, -1] = 0.0
    return network._replace(pair_rate=pair_rate, reach=network.groups["distance"].max(axis=1))


def build_network(
    settings: Mapping[Channel, Setting],
    diffusion: Array,
    places: tuple[Geometry, Rooms] | None,
    dt: float,
    zones: CrowdedZones | None = None,
    *,
    hard_crowders: bool = False,
) -> tuple[Network, list[Channel]]:
    """The kernel's tables, and the channel behind each of their rows. Any needs `places`."""
    none = len(diffusion)
    channels = [channel for channel, setting in settings.items() if setting.rate > 0]
    channels.sort(key=lambda channel: (channel.happens_in_move, _group(channel, none)))
    network = blank_network(channels, settings, none)
    rows, product_species, product_homes, product_stays, product_sides, product_ranges, *_ = network
    for index, channel in enumerate(channels):
        assert places is not None
        geometry, rooms = places
        setting, lineup, row = settings[channel], line_up(channel), rows[index]
        boost = zones.highest_factor(channel) if zones else 1.0
        row["log_boost"] = math.log(boost)
        row["rate"] = boost * setting.rate * dt
        row["scale"] = setting.scale
        if setting.scale != 1:
            row["moved"] = _freest(channel, lineup, diffusion)
        row["rate"] *= rooms.source_extent(channel)
        row["venue"], crossing = geometry.venue(channel), rooms.crossing(channel, *lineup)
        if crossing is not None:
            row["moved"], row["scale"] = crossing, -setting.scale
        homes = [geometry.home(one, channel) for one in lineup.products]
        _note_surfaces(row, channel, geometry, rooms)
        for place, species in enumerate(lineup.products):
            product_sides[index, place] = rooms.side(channel, species, 1)
            product_ranges[index, place] = setting.ranges.get(species, 0.0)
        row["beside"] = setting.distance if setting.beside is None else setting.beside
        row["distance"], row["energy_offset"] = setting.distance, setting.energy_offset
        row["lowest_energy"] = setting.lowest_energy
        if channel.involves_surface:
            require_places(channel, lineup)
            row["recruits"] = recruits(channel, lineup)
        row["weight"] = centre_weight(channel, lineup, diffusion)
        row["reactants"], row["products"] = map(len, lineup)
        row["first_species"] = [*lineup.reactants, none][0]
        row["balanced"] = channel.detailed_balance and channel.reverse is not None
        row["blockable"] = row["balanced"] or hard_crowders
        row["once"] = setting.as_printed and channel.is_bimolecular
        row["release"] = AT_DISTANCE
        if (channel.reverse or channel.distance or setting.is_filled) and not setting.as_printed:
            row["release"] = BOLTZMANN if channel.detailed_balance else UNIFORM
        product_species[index, : len(lineup.products)] = lineup.products
        product_homes[index, : len(lineup.products)] = homes
        for place, (before, after) in enumerate(zip(*lineup, strict=False)):
            product_stays[index, place] = before == after
        if not channel.happens_in_move:
            enter_group(network, index, channel)
    return with_pair_rates(network), channels


def _note_surfaces(row: Any, channel: Channel, geometry: Geometry, rooms: Rooms) -> None:
    free, host = channel.free(channel.reactants), rooms.site(channel).on
    row["side"] = rooms.side(channel, free[0], 0) if free else 0
    if channel.surface and (row["side"] or channel.free(channel.made)):
        row["surface"] = geometry.number(channel.surface)
    if (
        channel.is_bimolecular
        and channel.is_on_surface
        and host
        and host.shape not in SIMPLE_SURFACES
    ):
        row["sheet"] = geometry.number(channel.species[channel.reactants[0]].on)
    members = channel.reactants + channel.products
    row["is_parted"] = bool(channel.reactants and rooms.partitions(members))


def regrouped(groups: Array, rates: Array) -> Array:
    """A copy, for other rates of the channels that have at most one reactant."""
    groups = groups.copy()
    totals = [rates[start:end].sum() for start, end in groups[:, -1][["start", "end"]].tolist()]
    groups["rate"][:, -1] = groups["rate"][-1, :] = totals
    return groups


def scaled(network: Network, factors: Array) -> Network:
    """With a factor for each row, which is 1 for all pairs."""
    channels = network.channels.copy()
    channels["rate"] *= factors
    return network._replace(channels=channels, groups=regrouped(network.groups, channels["rate"]))
