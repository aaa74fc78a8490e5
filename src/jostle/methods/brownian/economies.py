"""Two kinds of work that `doi` does only in some steps, where the result cannot tell.

Both matter at a membrane, whose molecules are slow, and so close that a ligand has many in range.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jostle.kernels.runtime.vector import Array
from jostle.setup.kinetics import by_pair

if TYPE_CHECKING:
    from jostle.methods.brownian.method import VolumeMethod

_LONGEST = 16  # steps
# Over a round, a slow species spreads no more than this share of what its partners do in one step.
_SLOW = 0.05
# The most that the chance of a pair may become, in a turn of its catalyst.
_HIGHEST_CHANCE = 0.25


class Rounds(NamedTuple):
    """Slow species rest, and then take all the steps of a round in one."""

    length: int  # in steps. Each sample falls on the end of a round
    rests: Array  # by species


def rounds_of(method: "VolumeMethod") -> Rounds:
    best, saved = Rounds(1, np.zeros(len(method.cutoff), np.bool_)), 0.0
    if method.geometry.is_empty or method.hard_crowders or method.box.crowding.steers:
        return best
    diffusion, homes = method.diffusion, method.box.regions.homes[: len(method.diffusion)]
    partners = np.where(method.cutoff[:-1, :-1] > 0, diffusion, diffusion.max()).min(axis=1)
    longest = np.divide(
        _SLOW * partners, diffusion, out=np.full(len(homes), np.inf), where=diffusion > 0
    )
    longest[(homes["chance"] > 0) | (homes["is_absorbed"] > 0)] = 1
    for channel in method.channels:
        longest[list(channel.reactants * bool(channel.venue.inside))] = 1
    for species in np.flatnonzero((longest >= 2) & (diffusion > 0)):
        bounds = method.geometry.step_bounds(diffusion * (np.arange(len(homes)) == species), {})
        longest[species] = min([longest[species], *(bound.good / method.dt for bound in bounds)])
    per_sample = method.steps_per_update
    for length in (one for one in range(2, _LONGEST + 1) if per_sample % one == 0):
        rests = longest >= length
        if (gain := method.forecast.peak @ (rests * (diffusion > 0)) * (1 - 1 / length)) > saved:
            best, saved = Rounds(length, np.append(rests, False)), gain
    return best if saved > 0.1 * method.forecast.peak.sum() else Rounds(1, best.rests & False)


class Turns(NamedTuple):
    """A catalyst whose pairs seldom react seeks them in one of so many steps, at that many times
    the chance. Its slot says in which, so a substrate meets the same chance in each step.
    """

    period: Array  # by species
    leads: Array  # by two species: whether the first is such a catalyst of the second
    pair_rate: Array  # as the network's, for pairs that are found


def turns_of(method: "VolumeMethod") -> Turns:
    rates, peak = method.network.pair_rate, method.forecast.peak
    period, leads = np.ones(len(rates), np.int64), np.zeros(rates.shape, np.bool_)
    chances = -np.expm1(-rates)
    for pair, channels in by_pair(method.rows).items():
        used = {one for channel in channels for one in channel.used}
        is_plain = not any(one.reverse or one.rates == "volume" or not one.used for one in channels)
        if is_plain and len(used) == 1 and pair[0] != pair[1]:
            substrate = used.pop()
            catalyst = channels[0].partner_of(substrate)
            turn = min(_HIGHEST_CHANCE / chances[pair], _LONGEST)
            is_worth = turn >= 4 and peak[catalyst] < turn * peak[substrate] / 4
            leads[catalyst, substrate] = is_worth and bool(method.rooms.species[catalyst].on)
    # All its other partners must seek it, so they cannot take turns too.
    for catalyst in np.flatnonzero(leads.any(axis=1)).tolist():
        others = (rates[catalyst] > 0) & ~leads[catalyst]
        if others[catalyst] or (period[others] > 1).any() or leads[:, catalyst].any():
            leads[catalyst] = False
        else:
            turn = min(_HIGHEST_CHANCE / chances[catalyst, leads[catalyst]].max(), _LONGEST)
            period[catalyst] = 2 ** math.floor(math.log2(turn))
    boosted = -np.log1p(-chances * np.where(leads, period[:, None], 1) * leads)
    return Turns(period, leads, np.where(leads, boosted, np.where(leads.T, boosted.T, rates)))
