"""Rows of table `events`, from the log that `greens` kept during a step in the first release.

The log knows a reaction by its place in a table that was not stored, so that is made again.
"""

from dataclasses import dataclass

import numpy as np

from jostle.model.model import Model

_CHANNEL, _POSITION, _REACTANTS, _PRODUCTS, _SPARE_COLUMNS = 1, 2, 5, 7, 2

Side = tuple[int, ...]


@dataclass(eq=False)
class _Channel:
    key: str
    label: int
    typed: tuple[Side, Side]
    free: tuple[Side, Side]  # without the constant species
    fires: bool
    rates: str
    distance: float | None
    reverse: "_Channel | None" = None


def event_rows(log: np.ndarray, model: Model) -> np.ndarray:
    space, channels = model.space, _channels(model)
    width = log.shape[1] - _PRODUCTS - _SPARE_COLUMNS
    rows = np.full((len(log), 3 + width + space.dimension), np.nan)
    for number in np.unique(log[:, _CHANNEL]):
        channel, own = channels[int(number)], log[:, _CHANNEL] == number
        rows[own, 0] = channel.label
        sides = zip(channel.free, _lined_up(channel), (1, 3), (_REACTANTS, _PRODUCTS), strict=True)
        for typed, lined_up, column, source in sides:
            places = (np.argsort(side, kind="stable") for side in (typed, lined_up))
            for target, place in zip(*places, strict=True):
                rows[own, column + target] = log[own, source + place]
    for axis, (side, boundary) in enumerate(zip(space.size, space.boundary, strict=True)):
        along = log[:, _POSITION + axis]
        rows[:, 3 + width + axis] = along - np.rint(along / side) * side * (boundary == "periodic")
    return rows


def _channels(model: Model) -> list[_Channel]:
    """Those that can fire, in the order of their reactants."""
    names, entries = list(model.species), list(model.species.values())
    labels: dict[object, int] = {}
    channels: list[_Channel] = []
    for index, reaction in enumerate(model.reactions):
        left, right = (tuple(map(names.index, side)) for side in reaction.equation[:2])
        ways = [("rate", (left, right)), ("reverse_rate", (right, left))]
        for key, sides in ways[: 1 + (reaction.reverse_rate is not None)]:
            label = labels.setdefault((reaction.name, key) if reaction.name else sides, len(labels))
            used, made = (tuple(k for k in side if not entries[k].constant) for side in sides)
            supplied = all(entries[k].amount(model.space.volume) for k in {*sides[0]} - {*used})
            fires = getattr(reaction, key) > 0 and supplied
            settings = fires, reaction.rates, reaction.distance
            channels.append(_Channel(f"{index}.{key}", label, sides, (used, made), *settings))
        if reaction.reverse_rate is not None:
            channels[-1].reverse, channels[-2].reverse = channels[-2:]
    for forward in channels:
        for backward in channels:
            if _are_opposites(forward, backward):
                forward.reverse, backward.reverse = backward, forward
                backward.free = forward.free[::-1]
    none = len(model.particles)
    firing = (channel for channel in channels if channel.fires)
    return sorted(firing, key=lambda channel: sorted([*channel.free[0], none, none])[:2])


def _are_opposites(forward: _Channel, backward: _Channel) -> bool:
    """Whether two one-way reactions were taken as a reversible one."""
    used, made = forward.typed
    return (
        not (forward.reverse or backward.reverse)
        and len(made) <= len(used) == 2
        and forward.rates != "volume"
        and [*map(sorted, backward.typed)] == [sorted(made), sorted(used)]
        and (backward.rates == forward.rates or len(made) < 2)
        and backward.distance in (None, forward.distance)
    )


def _lined_up(channel: _Channel) -> tuple[list[int], list[int]]:
    """The kernel's order of reactants and products, in which a catalyst has one place on both."""
    back, (used, made) = channel.reverse, map(list, channel.free)
    if back and (len(back.free[0]), channel.key) > (len(used), back.key):
        return _lined_up(back)[::-1]
    if len(used) == 2 and made == used[1:]:
        used.reverse()
    kept = [made.pop(made.index(one)) if one in made else None for one in used[: len(made)]]
    return used, [made.pop(0) if one is None else one for one in kept] + made
