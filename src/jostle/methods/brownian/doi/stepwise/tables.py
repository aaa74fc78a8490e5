"""The network of the stepwise scheme, and the rules by which its products are placed."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jostle.engine.particles import ParticleMethod
from jostle.errors import InputError
from jostle.kernels.chemistry import stepwise
from jostle.kernels.chemistry.network import Network
from jostle.kernels.chemistry.stepwise import RULE, Stepwise, not_stepwise
from jostle.kernels.runtime.vector import vectors
from jostle.kernels.space.shapes import NOWHERE
from jostle.methods.brownian.doi.stepwise.pairs import Pairs, reaction_of
from jostle.model.panelling import Paneled
from jostle.setup.kinetics import Channel
from jostle.setup.lineup import nowhere_to_land
from jostle.setup.network import blank_network, enter_group, with_pair_rates

_PLACEMENTS = {"bounce": stepwise.BOUNCE, "in_place": stepwise.IN_PLACE, "offset": stepwise.OFFSET}
_SIGNS = {"inside": 1, "outside": -1}


def build_tables(
    method: ParticleMethod, hazards: Mapping[Channel, float], pairs: Pairs
) -> tuple[Network, list[Channel], Stepwise]:
    """With the channel behind each row. `hazards` are of those with at most one reactant."""
    channels = sorted((one for one in hazards if hazards[one]), key=lambda one: one.reactants)
    channels += pairs.meetings
    grouped = len(channels)
    channels += [one for one in method.channels if one.is_contact]
    network = blank_network(channels, method.channels, len(method.names))
    rules, offsets = np.zeros(len(channels), RULE), vectors(network.product_species.size)
    by_channel = offsets.reshape(*network.product_species.shape, 4)
    for index, (channel, row, rule) in enumerate(
        zip(channels, network.channels, rules, strict=True)
    ):
        _describe_members(method, network, index, channel)
        placement, reaction = pairs.placement(channel), reaction_of(method.model, channel)
        rule["placement"] = _PLACEMENTS.get(placement.kind, stepwise.APART) + placement.turned
        rule["separation"] = pairs.separation(channel)
        if channel.is_release:
            rule["placement"] = stepwise.ARRIVAL
            rule["separation"] = method.step_lengths()[channel.products[0]]
        if placement.offsets:
            by_channel[index, : len(channel.products), : method.box.dimension] = placement.offsets
        row["weight"], rule["share"] = (
            _share(method, one) for one in (channel.reactants, channel.products)
        )
        rule["region"], rule["set"] = (
            method.geometry.number(reaction.region),
            _source(method, channel),
        )
        names = {channel.species[one].counted_as for one in channel.reactants + channel.products}
        is_one_molecule = len(channel.reactants) == len(channel.products) == 1
        is_kept = is_one_molecule and (
            channel.is_contact or (channel.surface and len(names - {None}) == len(names) == 1)
        )
        network.product_stays[index, :2] = [
            bool(is_kept) or placement.keeps_places,
            placement.keeps_places,
        ]
        _require_places(channel, placement.keeps_places)
        if channel.is_bimolecular:
            meeting = pairs.meetings[channel]
            row["distance"], rule["low"], rule["high"], rule["draws"] = meeting[:4]
        row["rate"] = hazards.get(channel, 1.0)
        if index < grouped:
            enter_group(network, index, channel)
    return with_pair_rates(network), channels, not_stepwise()._replace(rules=rules, offsets=offsets)


def _share(method: ParticleMethod, members: tuple[int, ...]) -> float:
    """Of the first of two in their diffusion."""
    if len(members) < 2:
        return 0.0
    first, second = method.diffusion[list(members[:2])]
    return float(first / (first + second)) if first + second else 0.5


def _describe_members(
    method: ParticleMethod, network: Network, index: int, channel: Channel
) -> None:
    row: Any = network.channels[index]
    row["reactants"], row["products"] = len(channel.reactants), len(channel.products)
    row["first_species"], row["side"] = [*channel.reactants, len(method.names)][0], channel.sides[0]
    typed = reaction_of(method.model, channel).product_sides * channel.key.endswith(".rate")
    sides = itertools.chain(map(_SIGNS.get, typed), itertools.repeat(channel.sides[1]))
    for place, species in enumerate(channel.products):
        network.product_species[index, place] = species
        network.product_homes[index, place] = method.geometry.home(species, channel)
        network.product_sides[index, place] = 0 if channel.species[species].on else next(sides)


def _source(method: ParticleMethod, channel: Channel) -> int:
    """The set of panels on which a channel creates."""
    if channel.reactants or not channel.products:
        return NOWHERE
    regions, hosts = method.model.regions, [channel.species[one].on for one in channel.products]
    surface = channel.venue.on or next(filter(None, hosts), None)
    if surface is None:
        return NOWHERE
    place = regions[channel.venue.inside[0] if channel.venue.inside else surface]
    if not isinstance(place, Paneled):
        raise InputError(
            f"{channel.reaction_key}.region: for creation on panels, select some of them"
        )
    members = place.panelling.bare.members
    for host in filter(None, hosts):
        if (members[place.row] & ~members[place.panelling.sets[host]]).any():
            raise nowhere_to_land(channel, host)
    return place.row


def _require_places(channel: Channel, keeps_places: bool) -> None:
    before, after = (
        [channel.species[one].on for one in side] for side in (channel.reactants, channel.products)
    )
    if channel.is_contact and len(after) > 1:
        raise InputError(
            f"{channel.key}: in the stepwise scheme, a hit on a surface makes one product at most"
        )
    for place, host in enumerate(after if before and not channel.is_contact else ()):
        if host and (host != before[place] if keeps_places else host not in before):
            raise nowhere_to_land(channel, host)
