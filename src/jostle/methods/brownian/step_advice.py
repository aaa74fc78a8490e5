"""How long a step may be, for the potential and the rates of a model."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jostle.engine.particles import ParticleMethod
from jostle.methods.brownian.gradients import Gradients
from jostle.methods.brownian.ranges import WIDEST_REACH, Range, births_of
from jostle.setup.kinetics import Channel, by_pair
from jostle.setup.pair_properties import Pair
from jostle.setup.timing import Bound, stiffness_bound
from jostle.theory.pair_potential import PairPotential
from jostle.theory.rates import ball_volume, smoluchowski_rate
from jostle.theory.stepping import Encounter

# Times Euler's step: the energy of repelling spheres is then within 2% up to 55% of the volume.
_SMOOTH_GAIN = 6.0
# Times that, for the fastest pair of a mixture in which most overlaps are of slower ones.
_MOST_LEEWAY = 4 / 3


def advise(method: ParticleMethod, others: list[Bound]) -> tuple[list[Bound], dict[Pair, Range]]:
    """All limits on the step, with the `others`; and how each pair's distance depends on it."""
    bounds = list(others)
    ranges: dict[Pair, Range] = {}
    active = [
        channel for channel in method.channels if channel.rate > 0 and not channel.happens_in_move
    ]
    if not (method.times_absorption or any(channel.rate for channel in method.channels)):
        return bounds, ranges
    gradients = Gradients(method)
    bounds += gradients.absorption_bounds()
    spots = {channel: list(gradients.spot_bounds(channel)) for channel in active}
    spotted = [channel for channel in active if spots[channel]]
    decays = defaultdict(list)  # by species: what sets the length of its gradient
    for channel in active:
        bounds += gradients.arrival_bounds(channel)
        if len(channel.reactants) == 1:
            bounds += [_pace_bound(channel, method.bulk[channel]), *spots[channel]]
            for species in filter(gradients.has_source, channel.used):
                decays[species].append(_pace_bound(channel, method.bulk[channel]))
    meetings = by_pair(active)
    births = births_of(method)
    for pair, channels in meetings.items():
        ranges[pair] = Range(method, gradients, channels, births[pair])
        spatial, sheet = [], ranges[pair].sheet
        slowed = {sheet.ligand: sheet.throttle} if sheet else {}
        for channel in channels:
            paces = (method.pace(channel, one) * slowed.get(one, 1.0) for one in channel.used)
            if pace := max(paces, default=0.0):
                spatial.append(_pace_bound(channel, pace))
            spatial += spots[channel]
            spatial += gradients.depletion_bounds(
                channel, ranges[pair].shortest, sheet.receptor if sheet else None
            )
            bounds += _pair_bounds(channel, method.bulk[channel], method)
        # Products of a split start a range apart, which other reactions must not be able to tell.
        onlookers = [
            one for one in spotted if ranges[pair].is_parted and {*pair} & {*one.reactants}
        ]
        further = [bound for one in onlookers for bound in spots[one]]
        ranges[pair].keep_within([*spatial, *further, *decays[pair[0]], *decays[pair[1]]])
        ranges[pair].warn()
        bounds += spatial
    if meetings and (fastest := np.nanmax(method.properties.diffusion)) > 0:
        # Longer steps stir the whole box, which is sound but no longer a spatial model.
        bounds.append(
            Bound((max(method.model.space.size) / 10) ** 2 / fastest, math.inf, "the box")
        )
    longest = min([method.schedule.sample, *(bound.longest for bound in bounds)])
    for one in ranges.values():
        for bound in one.bounds(longest):
            bounds.append(bound)
            longest = min(longest, bound.good)
    return bounds, ranges


def _pace_bound(channel: Channel, pace: float) -> Bound:
    return Bound(0.01 / pace, 0.1 / pace, f"the rate of '{channel.label}'")


def potential_bounds(method: ParticleMethod) -> Iterator[Bound]:
    names, properties = method.names, method.properties
    # Of each kind, the fastest.
    order = np.argsort(-method.diffusion, kind="stable")
    fastest = np.sort(order[np.unique(properties.kinds[order], return_index=True)[1]])
    amounts, found = np.bincount(properties.kinds, method.amounts[: len(properties.kinds)]), []
    for first, second in itertools.combinations_with_replacement(fastest.tolist(), 2):
        potential = properties.potential((first, second))
        if not (potential and (diffusion := method.diffusion[[first, second]].sum()) > 0):
            continue
        time = potential.relaxation_time(diffusion)
        pairs = amounts[properties.kinds[[first, second]]].prod() / (1 + (first == second))
        surface = potential.reach ** (method.box.dimension - 1)
        found.append((first, second, potential, time, pairs * surface / potential.curvature**0.5))
    # The error grows as dt³ at most, and each kind of pair has it in its share of the overlaps.
    times, overlaps = np.array([one[3:] for one in found]).reshape(-1, 2).T
    typical = np.average(times**-3, weights=overlaps) ** (-1 / 3) if overlaps.any() else 0.0
    for first, second, potential, time, _ in found:
        kind = "potential" if potential.curve else "repulsion"
        cause = f"the {kind} between {names[first]} and {names[second]}"
        leeway = 1.0 if potential.curve else float(np.clip(typical / time, 1, _MOST_LEEWAY))
        yield stiffness_bound(time, cause, _smooth_gain(potential, leeway))


def _smooth_gain(potential: PairPotential, leeway: float) -> float:
    """The step of second order is accurate almost until it is unstable.

    So it goes by the stiffest part, and by how many neighbours may press on a particle at once.
    """
    gain = leeway * float(np.interp(potential.cohesion, [2, 4], [_SMOOTH_GAIN, 3.5]))
    gain = 1.0 if potential.collapses else gain
    # A core that steepens inwards throws a pair back out before it gets to its steepest part.
    by_curve = max(gain * potential.curvature / potential.steepest, min(gain, 2.0))
    by_core = gain * potential.curvature / (potential.stiffness or 1e-300)
    # In a soft one, the error is 2% once D dt is 3% of its reach squared.
    by_reach = 0.03 / 0.1 * max(potential.curvature * potential.reach**2, 4.0)
    return max(min(by_curve, by_core, by_reach), 1.0)


def _pair_bounds(channel: Channel, k_on: float, method: ParticleMethod) -> list[Bound]:
    properties, share = method.properties, method.smooth_share(channel.pair)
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
    encounter = Encounter(distance, diffusion, 0.0, potential, smooth_share=share)
    is_beyond = distance >= potential.reach
    continuous = smoluchowski_rate(distance, diffusion) if is_beyond else encounter.limit
    if k_on >= continuous:
        return []
    needed = min(2 * k_on, (k_on + continuous) / 2)
    dt = ball_volume(distance) / needed
    stiffest = math.inf
    if potential:
        stiffest = (
            0.1
            * (_smooth_gain(potential, _MOST_LEEWAY) if share else 1)
            / potential.curvature
            / diffusion
        )
    dt = min(dt, stiffest)
    is_slow = is_beyond and needed * (1 / continuous + dt / encounter.boltzmann_volume) < 0.2
    while not is_slow and replace(encounter, dt=dt).limit < needed:
        dt /= 2
    return [Bound(dt, math.inf, cause, is_sharp=dt == stiffest)]
