"""From any kind of `rates` to intrinsic ones: k_a at contact, and the k_d that goes with it.

Diffusion slows every channel of a pair by one factor, 1 + sum(k_a) / k_D (Collins & Kimball). Both
directions of a reaction share that factor, which leaves the equilibrium constant alone. Constants
are per unordered pair, as in `Channel.rate`.
"""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jostle.errors import Unsupported
from jostle.kernels.runtime.vector import Array
from jostle.model.model import Model
from jostle.model.units import LENGTH, rate_dimension
from jostle.setup.kinetics import Channel, bulk_rates, by_pair, for_both_ways
from jostle.setup.plans import Notes, ReactionPlan

if TYPE_CHECKING:
    from jostle.methods.contact.method import HardCoreMethod

_HIGHEST_SHARE = 0.999


def diffusion_limits(method: "HardCoreMethod") -> Array:
    """k_D by two species. It is infinite in 2D, where rates are taken as they are."""
    limits = 4 * math.pi * method.contact[:-1, :-1] * np.nan_to_num(method.properties.diffusion)
    limits[(limits > 0) & (method.properties.dimension == 2)] = math.inf
    return limits


def intrinsic_rates(
    method: "HardCoreMethod", channels: list[Channel], limits: Array, notes: Notes
) -> dict[Channel, float]:
    """k_a for each bimolecular channel, and the microscopic rate of each other one."""
    model, contact = method.model, method.contact
    rates = {channel: channel.rate / method.exposures[channel] for channel in channels}
    if by_volume := [channel for channel in channels if channel.rates == "volume"]:
        # A volume rate means what it does in the model as written, with its soft repulsion.
        rates |= bulk_rates(by_volume, method.properties, notes, channels)
    bulk = {channel: rate * (channel.rates != "intrinsic") for channel, rate in rates.items()}
    typed = {channel: rate - bulk[channel] for channel, rate in rates.items()}

    slowdown, meetings = {}, by_pair(channels)
    for channel in channels:
        if channel.is_bimolecular:
            if limits[channel.pair] == 0 and rates[channel] > 0:
                raise Unsupported(
                    f"{channel.key}: neither reactant of '{channel.label}' diffuses, so they never "
                    "collide. Let one diffuse"
                )
            share = _load(meetings[channel.pair], bulk, limits)
            if share > _HIGHEST_SHARE and bulk[channel] > 0:
                raise Unsupported(_too_fast(model, channel, bulk[channel], share, contact))
            slowdown[channel] = (1 + _load(meetings[channel.pair], typed, limits)) / max(
                1 - share, 1e-3
            )
    return {one: typed[one] + bulk[one] * for_both_ways(one, slowdown) for one in channels}


def steady_rates(intrinsic: Mapping[Channel, float], limits: Array) -> dict[Channel, float]:
    """The macroscopic constants that intrinsic ones give in dilute solution."""
    slowdown = {
        one: 1 + _load(rivals, intrinsic, limits)
        for rivals in by_pair(intrinsic).values()
        for one in rivals
    }
    return {one: rate / for_both_ways(one, slowdown) for one, rate in intrinsic.items()}


def plans(
    method: "HardCoreMethod",
    intrinsic: Mapping[Channel, float],
    limits: Array,
    probability: Callable[[Channel], float],
) -> list[ReactionPlan]:
    """The rows of `jostle check`. `probability` is that of a bimolecular channel, in one step."""
    rows = []
    for channel, steady in steady_rates(intrinsic, limits).items():
        meeting = channel if channel.is_bimolecular else channel.reverse
        has_bulk = (
            not (meeting and meeting.is_bimolecular)
            or method.properties.dimension[meeting.pair] == 3
        )
        rate = intrinsic[channel] * method.rooms.source_extent(channel)
        row = ReactionPlan(
            label=channel.label,
            order=len(channel.reactants),
            bulk_rate=steady * method.exposures[channel] / channel.symmetry if has_bulk else None,
            microscopic_rate=rate,
            step_probability=-math.expm1(-rate * method.dt),
            on_surface=channel.is_on_surface,
        )
        if channel.is_bimolecular:
            limit = float(limits[channel.pair])
            row = row._replace(
                distance=float(method.contact[channel.pair]),
                microscopic_rate=probability(channel) / method.dt,
                step_probability=probability(channel),
                share_of_limit=steady / limit if has_bulk and limit else None,
            )
        rows.append(row)
    return rows


def _load(meetings: list[Channel], rates: Mapping[Channel, float], limits: Array) -> float:
    """The sum of rate over limit, for all that depletes the pair of these channels.

    The way back of an exchange does so too, since it takes products that have not yet parted.
    """
    rivals = [one for one in meetings if one.used]
    rivals += [back for one in rivals if (back := one.exchange)]
    return sum(rates[one] / float(limits[one.pair]) for one in rivals if limits[one.pair] > 0)


def _too_fast(model: Model, channel: Channel, k_on: float, share: float, contact: Array) -> str:
    units = model.units

    def show(per_pair: float) -> str:
        return units.show_familiar(per_pair / channel.symmetry, rate_dimension(2, 3))

    distance = float(contact[channel.pair])
    return (
        f"{channel.key}: k_on = {show(k_on)} takes the pair of '{channel.label}' to {share:.0%} of "
        f"its diffusion limit at contact, {units.show(distance, LENGTH)}. Lower the pair's rates "
        f"in proportion, this one to below {show(k_on / share)}; or enlarge the radii or the "
        "diffusion constants"
    )
