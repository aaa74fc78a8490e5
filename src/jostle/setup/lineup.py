"""Which product of a channel takes the place of which reactant."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from jostle.errors import InputError
from jostle.kernels.runtime.vector import Array
from jostle.setup.kinetics import Channel, without


class Lineup(NamedTuple):
    """A channel's species, ordered so that one which is on both sides has one place on both."""

    reactants: list[int]
    products: list[int]


def line_up(channel: Channel) -> Lineup:
    if channel.is_in_order:
        return Lineup(list(channel.reactants), list(channel.products))
    back = channel.reverse
    # One direction decides, so that a split undoes a fusion exactly.
    if back and (len(back.reactants), channel.key) > (len(channel.reactants), back.key):
        return Lineup(*reversed(line_up(back)))
    if channel.involves_surface:
        return _line_up_on_surfaces(channel)
    reactants, spare = list(channel.reactants), list(channel.products)
    if len(reactants) == 2 and len(spare) == 1 and spare[0] == reactants[1]:
        reactants.reverse()
    kept: list[int | None] = []
    for species in reactants[: len(spare)]:
        kept.append(spare.pop(spare.index(species)) if species in spare else None)
    if len(reactants) + len(channel.products) > 3:
        vacated = [one for one, stays in zip(reactants, kept, strict=True) if stays is None]
        heirs = min(
            itertools.permutations(spare, len(vacated)),
            key=lambda heirs: _unlikeness(channel, vacated, heirs),
        )
        spare = [*heirs, *without(spare, heirs)]
    return Lineup(reactants, [spare.pop(0) if one is None else one for one in kept] + spare)


def _unlikeness(channel: Channel, before: Sequence[int], after: Sequence[int]) -> tuple[float, int]:
    """In diffusion, so that a fixed or slow molecule stays where it is; and then in walls."""
    speed, walls = 0.0, 0
    for pair in zip(before, after, strict=True):
        old, new = (channel.species[one] for one in pair)
        speed += math.log((old.diffusion or 1e-100) / (new.diffusion or 1e-100)) ** 2
        walls += (old.inside, old.outside) != (new.inside, new.outside)
    return round(speed, 6), walls


def _line_up_on_surfaces(channel: Channel) -> Lineup:
    """A product on a surface takes the place of a reactant there; of a fixed one, if it can."""
    hosts = {
        one: (channel.species[one].on, channel.species[one].diffusion == 0)
        for one in channel.reactants + channel.products
    }

    def merit(lineup: Lineup) -> tuple[int, ...]:
        places = list(zip(*lineup, strict=False))
        return (
            sum(hosts[before][0] == hosts[after][0] for before, after in places),
            sum(before == after for before, after in places),
            sum(bool(hosts[side[0]][0]) for side in lineup if side),
            sum(hosts[side[0]][1] for side in lineup if side),
        )

    lineups = []
    for reactants in itertools.permutations(channel.reactants):
        for leading in itertools.permutations(
            range(len(channel.products)), min(2, len(channel.products))
        ):
            order = [*leading, *(one for one in range(len(channel.products)) if one not in leading)]
            lineups.append(Lineup(list(reactants), [channel.products[one] for one in order]))
    return max(lineups, key=merit)


def recruits(channel: Channel, lineup: Lineup) -> bool:
    """Whether the second of a pair is free, and its product joins the first on its surface."""
    before, after = ([channel.species[one].on for one in side] for side in lineup)
    return len(before) == 2 <= len(after) and before[1] is None and after[1] is not None


def require_places(channel: Channel, lineup: Lineup) -> None:
    """Refuse a product that would have to jump onto a surface."""
    before, after = ([channel.species[one].on for one in side] for side in lineup)
    if channel.is_contact or not (before or channel.reverse or channel.distance):
        return
    if recruits(channel, lineup) and after[1] == after[0]:
        if channel.reverse:
            raise InputError(
                f"{channel.key}: '{channel.label}' takes a molecule from the solution onto "
                f"{after[1]}, which cannot be reversible. Let it form a complex there first"
            )
        before = before[:1]
    for place, host in enumerate(after):
        if host and host != (before[place] if place < len(before) else after[0]):
            raise nowhere_to_land(channel, host)


def nowhere_to_land(channel: Channel, host: str) -> InputError:
    return InputError(
        f"{channel.key}: '{channel.label}' would put a product on {host} with no reactant "
        "there to take the place of. Let it bind to a species on that surface"
    )


def centre_weight(channel: Channel, lineup: Lineup, diffusion: Array) -> float:
    """Where a complex sits between its parts: at first + weight * (second - first).

    That is on a part that stays, is on a surface or cannot move, and otherwise midway. A chosen
    distance must not carry a slow part along, so there each part moves by its share of diffusion.
    """
    few, many = sorted(lineup, key=len)
    if channel.involves_surface or len(many) < 2 or many[:1] == few[:1]:
        return 0.0
    first, second = diffusion[many[:2]]
    if first * second == 0 or (channel.distance is None and channel.rates != "volume"):
        return float(first / (first + second)) if first + second > 0 else 0.5
    return 0.5
