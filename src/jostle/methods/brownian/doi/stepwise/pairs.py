"""The distances and chances of pairs in the stepwise scheme, and how far apart products start."""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jostle.engine.particles import ParticleMethod
from jostle.errors import InputError
from jostle.model.model import Model
from jostle.model.placement import Placement
from jostle.model.tables import Reaction
from jostle.model.units import LENGTH, rate_dimension
from jostle.setup.kinetics import Channel, by_pair
from jostle.setup.plans import ReactionPlan
from jostle.theory.binding_radius import Capture, rate_in_plane
from jostle.theory.rates import ball_volume

# For two products that can react with each other.
_USUAL = Placement.model_construct(rebinding=0.2)
_TOGETHER = Placement.model_construct(kind="together")
_MOST_NAMED, _MOST_IN_RANGE = 12, 0.25


class Meeting(NamedTuple):
    distance: float
    low: float  # it happens if a uniform number is from here
    high: float  # to here
    draws: bool = True  # whether that is its own, or that of the channel before it
    chance: float = 1.0  # of all that share the distance


def reaction_of(model: Model, channel: Channel) -> Reaction:
    return model.reactions[int(channel.key.split(".")[1])]


def _are_rivals(one: Channel, other: Channel) -> bool:
    regions = {one.venue.inside, other.venue.inside} - {()}
    return one.sides[0] * other.sides[0] >= 0 and len(regions) < 2


@functools.lru_cache(maxsize=1024)
def _radius(capture: Capture, demands: tuple[tuple[float, Placement], ...]) -> float:
    """`demands` has the rate of each rival, and how the way back releases the pair."""
    total = sum(rate for rate, _ in demands)
    if capture.diffusion == 0:
        return float((total * capture.dt / capture.chance / ball_volume(1.0)) ** (1 / 3))

    def rebinding(radius: float, placement: Placement) -> float:
        if placement.kind != "apart":
            return 0.0
        separation = placement.distance or radius * (placement.ratio or 0.0)
        return min(capture.rebinding(radius, separation), placement.rebinding or 1.0)

    def fresh(radius: float) -> float:
        return 1 - sum(rate * rebinding(radius, placement) for rate, placement in demands) / total

    return capture.radius_for(total, fresh)


class Pairs:
    """Attributes:
    meetings: by channel, in the order in which a pair tries them.
    """

    def __init__(self, method: ParticleMethod) -> None:
        self._method, self._model, self._notes = method, method.model, method.notes
        self._by_pair = by_pair(one for one in method.channels if self._is_alive(one))
        self._splits = defaultdict(list)
        for one in (one for one in method.channels if len(one.products) == 2):
            self._splits[tuple(sorted(one.products)), tuple(sorted(one.reactants))].append(one)
        self.meetings: dict[Channel, Meeting] = {}
        self._named = 0
        for channels in self._by_pair.values():
            self._set_up(channels)
        if self._named > _MOST_NAMED:
            self._notes.notice(f"So it is for {self._named - _MOST_NAMED:,} more reactions.")
        self._warn_of_crowded_ranges()

    def _is_alive(self, channel: Channel) -> bool:
        return channel.rate > 0 and reaction_of(self._model, channel).probability != 0

    def _has_bulk_rate(self, channel: Channel) -> bool:
        reaction = reaction_of(self._model, channel)
        is_given = reaction.rate is not None or channel.key.endswith("reverse_rate")
        return is_given and channel.rates != "volume"

    def _capture(self, channel: Channel, chance: float) -> Capture:
        return Capture(
            float(self._method.diffusion[list(channel.pair)].sum()), self._method.dt, chance
        )

    def _tell(self, text: str) -> None:
        self._named += 1
        if self._named <= _MOST_NAMED:
            self._notes.notice(text)

    def _set_up(self, channels: Sequence[Channel]) -> None:
        rated = [one for one in channels if self._has_bulk_rate(one)]
        for channel in channels:
            if channel in rated and channel not in self.meetings:
                rivals = [channel]
                for one in rivals:
                    rivals += [
                        other for other in rated if other not in rivals and _are_rivals(one, other)
                    ]
                self._share_distance(rivals)
            elif channel not in rated:
                if channel.distance is None:
                    raise InputError(
                        f'{channel.reaction_key}.distance: is required with rates = "volume"'
                    )
                chance = reaction_of(self._model, channel).probability
                chance = chance or -math.expm1(-channel.rate * self._method.dt)
                self.meetings[channel] = Meeting(channel.distance, 0.0, chance, chance=chance)
        for number, channel in enumerate(channels):
            for earlier in (one for one in channels[:number] if _are_rivals(one, channel)):
                if not (earlier in rated and channel in rated):
                    self._note_precedence(earlier, channel)

    def _note_precedence(self, earlier: Channel, later: Channel) -> None:
        first, second = self.meetings[earlier], self.meetings[later]
        is_shadowed = first.chance == 1 and first.distance >= second.distance
        text = f"'{later.label}' gets only the pairs that '{earlier.label}' leaves"
        if is_shadowed or self._has_bulk_rate(earlier) or self._has_bulk_rate(later):
            outcome = "which may be none" if is_shadowed else "so a typed rate is not reached"
            self._notes.warn(f"{text}, {outcome}.")
        elif first.chance > 0.05:
            self._tell(f"{text}.")

    def _share_distance(self, rivals: Sequence[Channel]) -> None:
        first, show = rivals[0], self._model.units.show
        for one in (one for one in rivals if one.distance):
            raise InputError(
                f"{one.distance_key}: the stepwise scheme finds it from the rate; drop one"
            )
        chance = max(reaction_of(self._model, one).probability or 1.0 for one in rivals)
        # From one side of a surface, half of the ball is open.
        factor, capture = 1 + (len(first.free(first.reactants)) == 1), self._capture(first, chance)
        radius = _radius(capture, tuple((one.rate * factor, self._way_back(one)) for one in rivals))
        total, low = sum(one.rate for one in rivals), 0.0
        for one in rivals:
            high = chance if one is rivals[-1] else low + chance * one.rate / total
            self.meetings[one], low = Meeting(radius, low, high, one is first, chance), high
        if capture.diffusion == 0:
            self._notes.warn(
                f"Neither reactant of '{first.label}' diffuses, so it has no rate: it happens to "
                f"those that are within {show(radius, LENGTH)}."
            )
        if len(rivals) > 1:
            labels = " and ".join(f"'{one.label}'" for one in rivals[:4])
            self._tell(
                f"{labels} compete for one pair. They share a distance, so their rates add up."
            )
        for one in (one for one in rivals if self._is_flat(one) and capture.diffusion):
            rate = self._rate_in_plane(one) if self._named < _MOST_NAMED else None
            result = f", which makes about {show(rate, rate_dimension(2, 2))}" if rate else ""
            self._tell(
                f"'{one.label}' is not in 3D, so its nominal rate only sets a distance of "
                f"{show(radius, LENGTH)}{result}. Another run.dt gives another rate."
            )

    def _is_flat(self, channel: Channel) -> bool:
        return self._model.space.dimension == 2 or not channel.free(channel.reactants)

    def _rate_in_plane(self, channel: Channel) -> float | None:
        """None on a line, or between two surfaces."""
        free, meeting = channel.free(channel.reactants), self.meetings[channel]
        capture = self._capture(channel, meeting.chance)
        if not capture.diffusion or not (
            channel.is_on_surface if self._model.space.dimension == 3 else free
        ):
            return None
        partner = free[0] if free else channel.reactants[0]
        most = max(self._amounts[list(channel.pair)].max(), 10.0)
        spacing = math.sqrt(self._method.rooms.extents[partner] / most / math.pi)
        rate = rate_in_plane(meeting.distance, capture, max(spacing, 2 * meeting.distance))
        share = (meeting.high - meeting.low) / meeting.chance
        return rate * share / channel.symmetry / (1 + (len(free) == 1))

    @functools.cached_property
    def _amounts(self) -> np.ndarray:
        """At the start, with what is added then."""
        amounts = self._method.amounts.copy()
        for add in (one.add for one in self._model.actions if one.add and one.at == (0.0,)):
            count = add.count if isinstance(add.count, int | float) else len(add.points)
            amounts[self._method.names.index(add.species)] += count
        return amounts

    def _warn_of_crowded_ranges(self) -> None:
        """A molecule reacts once in a step, however many partners are in range."""
        found = [
            (
                meeting.chance
                * ball_volume(meeting.distance)
                * channel.partners(self._amounts)
                / self._model.space.volume,
                channel.label,
            )
            for channel, meeting in self.meetings.items()
            if self._has_bulk_rate(channel) and len(channel.free(channel.reactants)) == 2
            if not self._is_flat(channel)
        ]
        partners, label = max(found, default=(0.0, ""))
        if partners > _MOST_IN_RANGE:
            self._notes.warn(
                f"In '{label}', a molecule has {partners:.2g} partners in range on average, so the "
                "rate, which is that of dilute pairs, may be off by 10% or more."
            )

    def _way_back(self, channel: Channel) -> Placement:
        splits = self._splits.get((channel.pair, tuple(sorted(channel.products))), ())
        found = (one for one in splits if one.rate > 0 and one.sides[1] * channel.sides[0] >= 0)
        return next(map(self.placement, found), _TOGETHER)

    def _next_meeting(self, channel: Channel) -> Channel | None:
        """Of its first two products with each other."""
        rivals = self._by_pair.get((min(channel.products[:2]), max(channel.products[:2])), ())
        return next((one for one in rivals if one.sides[0] * channel.sides[1] >= 0), None)

    def placement(self, channel: Channel) -> Placement:
        reaction = reaction_of(self._model, channel)
        is_fusion = reaction.equation.reversible and len(channel.products) < len(channel.reactants)
        if reaction.placement and not is_fusion:
            return reaction.placement
        if len(channel.products) >= 2 and channel.distance and not reaction.equation.is_bimolecular:
            return Placement.model_construct(distance=channel.distance)
        return _USUAL if len(channel.products) == 2 and self._next_meeting(channel) else _TOGETHER

    def separation(self, channel: Channel) -> float:
        """Of the first two products. NaN for a bounce that mirrors their overlap."""
        placement = self.placement(channel)
        if placement.distance is not None or placement.kind != "apart":
            return placement.distance or (math.nan if placement.kind == "bounce" else 0.0)
        if len(channel.products) < 2 or (following := self._next_meeting(channel)) is None:
            return 0.0
        meeting = self.meetings[following]
        capture = self._capture(following, meeting.chance)
        if placement.rebinding is None or capture.diffusion == 0:
            return meeting.distance * (1 + 1e-9 if placement.ratio is None else placement.ratio)
        return _separation(capture, meeting.distance, placement.rebinding)

    def plan(self, channel: Channel) -> ReactionPlan:
        if (meeting := self.meetings.get(channel)) is None:
            return ReactionPlan(channel.label, 2, 0.0)
        chance, bulk = meeting.high - meeting.low, channel.rate / channel.symmetry
        capture, is_flat = self._capture(channel, meeting.chance), self._is_flat(channel)
        if is_flat:
            bulk = self._rate_in_plane(channel) if len(self.meetings) <= 10 * _MOST_NAMED else None  # type: ignore[assignment]
        elif not self._has_bulk_rate(channel):
            factor = channel.symmetry * (1 + (len(channel.free(channel.reactants)) == 1))
            is_steady = capture.diffusion and channel.used
            bulk = capture.rate(meeting.distance) / factor if is_steady else None  # type: ignore[assignment]
        return ReactionPlan(channel.label, 2, bulk, meeting.distance, None, chance, None, is_flat)


_separation = functools.lru_cache(maxsize=1024)(Capture.separation_for)
