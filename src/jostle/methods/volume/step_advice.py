"""How long a step may be, for the potential and the rates of a model."""

import itertools
import math
from dataclasses import replace

import numpy as np

from jostle.kernels.vector import Array
from jostle.methods.base import Notes
from jostle.methods.kinetics import Channel, bulk_rates, likely_amounts
from jostle.methods.pair_properties import PairProperties
from jostle.methods.timing import Bound
from jostle.model.model import Model
from jostle.theory.rates import ball_volume
from jostle.theory.stepping import Encounter


def step_bounds(
    model: Model, channels: list[Channel], properties: PairProperties, amounts: Array
) -> list[Bound]:
    names, space = list(model.particles), model.space
    bounds = []
    for pair in itertools.combinations_with_replacement(range(len(names)), 2):
        potential, diffusion = properties.potential(pair), properties.diffusion[pair]
        if potential and diffusion > 0:
            # An overlap relaxes in 1/(k D), and a step must not jump over the whole potential.
            time = min(1 / potential.curvature, 0.25 * potential.reach**2) / diffusion
            kind = "potential" if potential.curve else "repulsion"
            cause = f"the {kind} between {names[pair[0]]} and {names[pair[1]]}"
            bounds.append(Bound(0.1 * time, 0.25 * time, cause))

    bulk = bulk_rates(channels, properties, Notes())
    likely = likely_amounts(channels, amounts)
    for channel in channels:
        cause = f"the rate of '{channel.label}'"
        pace = bulk[channel] if len(channel.reactants) == 1 else 0.0
        if channel.is_bimolecular and channel.rate > 0:
            pace = bulk[channel] * channel.partners(likely) / properties.extent[channel.pair]
            bounds += _pair_bounds(channel, bulk[channel], properties, cause)
        if pace > 0:
            bounds.append(Bound(0.01 / pace, 0.1 / pace, cause))

    fastest = np.nanmax(properties.diffusion, initial=0.0)
    if fastest > 0 and any(channel.is_bimolecular for channel in channels):
        # Longer steps stir the whole box, which is sound but no longer a spatial model.
        bounds.append(Bound((min(space.size) / 10) ** 2 / fastest, math.inf, "the box"))
    return bounds


def _pair_bounds(
    channel: Channel, k_on: float, properties: PairProperties, cause: str
) -> list[Bound]:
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
    distance = channel.distance or 1.5 * (contact or potential.reach)
    encounter = Encounter(distance, diffusion, 0.0, potential)
    if k_on >= (continuous := encounter.limit):
        return []
    needed = min(2 * k_on, (k_on + continuous) / 2)
    dt = ball_volume(distance) / needed
    dt = min(dt, 0.1 / (potential.curvature * diffusion)) if potential else dt
    while replace(encounter, dt=dt).limit < needed:
        dt /= 2
    return [Bound(dt, math.inf, cause)]
