"""Calibrated channels, flattened into the tables that the reaction kernel reads."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jostle.errors import InputError
from jostle.kernels import reactions
from jostle.kernels.box import Box, wrapped
from jostle.kernels.crowding import no_crowding
from jostle.kernels.reactions import AT_DISTANCE, BOLTZMANN, CHANNEL, GROUP, UNIFORM, Network
from jostle.kernels.vector import Array
from jostle.methods.crowding import CrowdedZones
from jostle.methods.geometry import Geometry
from jostle.methods.kinetics import Channel
from jostle.methods.volume.calibration import Setting
from jostle.model.tables import AXES
from jostle.results.table import Column, Table


class _Layout(NamedTuple):
    """A channel's species, ordered so that one which is on both sides has one place on both."""

    reactants: list[int]
    products: list[int]


def _line_up(channel: Channel) -> _Layout:
    back = channel.reverse
    # One direction decides, so that a split undoes a fusion exactly.
    if back and (len(back.reactants), channel.key) > (len(channel.reactants), back.key):
        return _Layout(*reversed(_line_up(back)))
    if channel.hosts:
        return _line_up_on_surfaces(channel)
    reactants, spare = list(channel.reactants), list(channel.products)
    if len(reactants) == 2 and len(spare) == 1 and spare[0] == reactants[1]:
        reactants.reverse()
    kept: list[int | None] = []
    for species in reactants[: len(spare)]:
        kept.append(spare.pop(spare.index(species)) if species in spare else None)
    return _Layout(reactants, [spare.pop(0) if one is None else one for one in kept] + spare)


def _line_up_on_surfaces(channel: Channel) -> _Layout:
    """A product on a surface takes the place of a reactant there; of a fixed one, if it can."""
    hosts = channel.hosts

    def merit(layout: _Layout) -> tuple[int, ...]:
        places = list(zip(*layout, strict=False))
        return (
            sum(hosts[before][0] == hosts[after][0] for before, after in places),
            sum(before == after for before, after in places),
            sum(bool(hosts[side[0]][0]) + hosts[side[0]][1] for side in layout if side),
        )

    layouts = []
    for reactants in itertools.permutations(channel.reactants):
        for leading in itertools.permutations(
            range(len(channel.products)), min(2, len(channel.products))
        ):
            order = [*leading, *(one for one in range(len(channel.products)) if one not in leading)]
            layouts.append(_Layout(list(reactants), [channel.products[one] for one in order]))
    return max(layouts, key=merit)


def _require_places(channel: Channel, layout: _Layout) -> None:
    """Refuse a product that would have to jump onto a surface."""
    before, after = ([channel.hosts[one][0] for one in side] for side in layout)
    scattered = not before and not (channel.reverse or channel.distance)
    for place, host in enumerate(after):
        source = before[place] if place < len(before) else after[0] if place < 2 else None
        if host and host != source and not scattered:
            raise InputError(
                f"{channel.key}: '{channel.label}' would put a product on {host} with no reactant "
                "there to take the place of. Let it bind to a species on that surface"
            )


def _weight(layout: _Layout, diffusion: Array) -> float:
    """A complex sits midway between its parts, or on the one that stays or cannot move."""
    few, many = sorted(layout, key=len)
    if len(many) < 2 or many[:1] == few[:1]:
        return 0.0
    first_moves, second_moves = diffusion[many[:2]] > 0
    return 0.5 if first_moves == second_moves else float(first_moves)


def _group(channel: Channel, none: int) -> tuple[int, int]:
    first, second = sorted([*channel.reactants, none, none])[:2]
    return first, second


def build_network(
    settings: Mapping[Channel, Setting],
    diffusion: Array,
    geometry: Geometry | None,
    dt: float,
    zones: CrowdedZones | None = None,
    *,
    hard_crowders: bool = False,
) -> tuple[Network, list[Channel]]:
    """The kernel's tables, and the channel behind each of their rows.

    Without `geometry`, rates of creation are already those of the whole box.
    """
    none = len(diffusion)
    channels = [channel for channel, setting in settings.items() if setting.rate > 0]
    channels.sort(key=lambda channel: _group(channel, none))
    most_products = max([2, *(len(channel.products) for channel in settings)])
    rows = np.zeros(len(channels), CHANNEL)
    product_species = np.zeros((len(channels), most_products), np.int64)
    product_homes = np.zeros_like(product_species)
    product_stays = np.zeros(product_species.shape, np.bool_)
    groups = np.zeros((none + 1, none + 1), GROUP)
    for index, channel in enumerate(channels):
        setting, layout, row = settings[channel], _line_up(channel), rows[index]
        boost = zones.highest_factor(channel) if zones else 1.0
        row["log_boost"] = math.log(boost)
        row["rate"] = (
            boost * setting.rate * dt * (geometry.source_extent(channel) if geometry else 1.0)
        )
        row["distance"], row["energy_offset"] = setting.distance, setting.energy_offset
        row["lowest_energy"] = setting.lowest_energy
        if channel.hosts:
            _require_places(channel, layout)
        row["weight"] = 0.0 if channel.hosts else _weight(layout, diffusion)
        row["reactants"], row["products"] = map(len, layout)
        row["first_species"] = [*layout.reactants, none][0]
        row["balanced"] = channel.detailed_balance and channel.reverse is not None
        row["blockable"] = row["balanced"] or hard_crowders
        row["once"] = setting.as_printed and channel.is_bimolecular
        row["release"] = AT_DISTANCE
        if (channel.reverse or channel.distance) and not setting.as_printed:
            row["release"] = BOLTZMANN if channel.detailed_balance else UNIFORM
        product_species[index, : len(layout.products)] = layout.products
        product_homes[index, : len(layout.products)] = [
            geometry.home(one, channel.region) if geometry else one for one in layout.products
        ]
        for place, (before, after) in enumerate(zip(*layout, strict=False)):
            product_stays[index, place] = before == after
        group = groups[_group(channel, none)]
        group["start"] = group["start"] if group["rate"] else index
        group["end"] = index + 1
        group["rate"] += row["rate"]
        group["distance"] = max(group["distance"], setting.distance * channel.is_bimolecular)
        groups[_group(channel, none)[::-1]] = group
    pair_rate = groups["rate"].copy()
    pair_rate[none, :] = pair_rate[:, none] = 0.0
    reach = groups["distance"].max(axis=1)
    crowding = zones.tables if zones else no_crowding(none)
    return Network(
        rows, product_species, product_homes, product_stays, groups, pair_rate, reach, crowding
    ), channels


class EventLog:
    """Turns the kernel's log into rows of the `events` table."""

    def __init__(
        self, network: Network, channels: list[Channel], labels: list[str], box: Box, unit: str
    ) -> None:
        most_products = network.product_species.shape[1]
        partners = [f"reactant_{place}" for place in (1, 2)]
        partners += [f"product_{place + 1}" for place in range(most_products)]
        self.table = Table(
            "events",
            (
                Column("reaction", labels=tuple(labels)),
                *(Column(name, whole=True) for name in partners),
                *(Column(axis, unit) for axis in AXES[: box.dimension]),
            ),
        )
        self._box = box
        self._labels = np.array([labels.index(channel.label) for channel in channels], int)
        # Partners are listed as the equation has them, whatever order the kernel uses.
        self._sources = np.zeros((len(channels), len(partners)), int)
        for sources, channel in zip(self._sources, channels, strict=True):
            layout = _line_up(channel)
            sources[:2] = reactions.LOG_REACTANTS + _places(channel.reactants, layout.reactants, 2)
            places = _places(channel.products, layout.products, most_products)
            sources[2:] = reactions.LOG_PRODUCTS + places

    def rows(self, log: Array) -> Array:
        channels = log[:, reactions.LOG_CHANNEL].astype(int)
        ids = np.take_along_axis(log, self._sources[channels], axis=1)
        position = (
            wrapped(self._box, axis, log[:, reactions.LOG_POSITION + axis])
            for axis in range(self._box.dimension)
        )
        return np.column_stack([self._labels[channels], np.where(ids < 0, np.nan, ids), *position])


def _places(typed: tuple[int, ...], lined_up: list[int], width: int) -> Array:
    places = np.arange(width)
    places[np.argsort(typed, kind="stable")] = np.argsort(lined_up, kind="stable")
    return places
