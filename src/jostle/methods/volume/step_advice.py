"""How long a step may be, for the potential and the rates of a model."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jostle.methods.kinetics import Channel, by_pair
from jostle.methods.pair_properties import Pair, PairProperties
from jostle.methods.particles import ParticleMethod
from jostle.methods.timing import Bound, round_down
from jostle.methods.volume.gradients import Gradients
from jostle.methods.volume.ranges import WIDEST_REACH, Range, births_of
from jostle.theory.rates import ball_volume
from jostle.theory.stepping import Encounter


def advise(method: ParticleMethod, others: list[Bound]) -> tuple[list[Bound], dict[Pair, Range]]:
    """All limits on the step, with the `others`; and how each pair's distance depends on it."""
    bounds = [*others, *_potential_bounds(method)]
    ranges: dict[Pair, Range] = {}
    active = [channel for channel in method.channels if channel.rate > 0]
    if not active:
        return bounds, ranges
    gradients = Gradients(method)
    bounds += gradients.absorption_bounds()
    for channel in active:
        if len(channel.reactants) == 1:
            bounds += [_pace_bound(channel, method.bulk[channel]), *gradients.spot_bounds(channel)]
    meetings = by_pair(active)
    births = births_of(method)
    for pair, channels in meetings.items():
        ranges[pair] = Range(method, gradients, channels, births[pair])
        spatial = []
        for channel in channels:
            if pace := max((method.pace(channel, one) for one in channel.used), default=0.0):
                spatial.append(_pace_bound(channel, pace))
            spatial += gradients.spot_bounds(channel)
            spatial += gradients.depletion_bounds(channel, ranges[pair].shortest)
            bounds += _pair_bounds(channel, method.bulk[channel], method.properties)
        ranges[pair].keep_within(spatial)
        ranges[pair].warn()
        bounds += spatial
    if meetings and (fastest := np.nanmax(method.properties.diffusion)) > 0:
        # Longer steps stir the whole box, which is sound but no longer a spatial model.
        bounds.append(
            Bound((max(method.model.space.size) / 10) ** 2 / fastest, math.inf, "the box")
        )
    longest = min([method.schedule.sample, *(round_down(bound.good) for bound in bounds)])
    for one in ranges.values():
        for bound in one.bounds(longest):
            bounds.append(bound)
            longest = min(longest, bound.good)
    return bounds, ranges


def _pace_bound(channel: Channel, pace: float) -> Bound:
    return Bound(0.01 / pace, 0.1 / pace, f"the rate of '{channel.label}'")


def _potential_bounds(method: ParticleMethod) -> Iterator[Bound]:
    names, properties = method.names, method.properties
    interacts = (properties.stiffness > 0) | properties.curves.astype(bool)
    for first, second in np.argwhere(np.triu(interacts & (properties.diffusion > 0))):
        potential, diffusion = (
            properties.potential((first, second)),
            properties.diffusion[first, second],
        )
        # An overlap relaxes in 1/(k D), and a step must not jump over the whole potential.
        time = min(1 / potential.curvature, 0.25 * potential.reach**2) / diffusion
        kind = "potential" if potential.curve else "repulsion"
        yield Bound(
            0.1 * time, 0.25 * time, f"the {kind} between {names[first]} and {names[second]}"
        )


def _pair_bounds(channel: Channel, k_on: float, properties: PairProperties) -> list[Bound]:
    cause = f"the rate of '{channel.label}'"
    potential, diffusion = properties.potential(channel.pair), properties.diffusion[channel.pair]
    contact, dimension = potential.contact, properties.dimension[channel.pair]
    if channel.rates == "volume":
        return [Bound(0.02 / channel.rate, 0.1 / channel.rate, cause)]
    distance = channel.distance or contact
    if dimension == 2 and distance > 0:
        time = ball_volume(distance, 2) / k_on
        return [Bound(0.02 * time, 0.1 * time, cause)]
    if dimension == 2 or diffusion == 0 or not (channel.distance or potential):
        return []
    # Calibration makes up for the step, as long as the diffusion limit leaves it room.
    distance = channel.distance or WIDEST_REACH * (contact or potential.reach)
    encounter = Encounter(distance, diffusion, 0.0, potential)
    if k_on >= (continuous := encounter.limit):
        return []
    needed = min(2 * k_on, (k_on + continuous) / 2)
    dt = ball_volume(distance) / needed
    dt = min(dt, 0.1 / (potential.curvature * diffusion)) if potential else dt
    while replace(encounter, dt=dt).limit < needed:
        dt /= 2
    return [Bound(dt, math.inf, cause)]
