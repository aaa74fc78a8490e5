"""From rates as the user typed them to the chance that a collision reacts."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from jostle.errors import InputError
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.box import PUBLISHED
from jostle.methods.contact.hard.collisions import stepped_diffusion_limit, swept_volume
from jostle.methods.contact.method import HardCoreMethod
from jostle.methods.contact.rates import diffusion_limits, intrinsic_rates, plans, steady_rates
from jostle.model.units import TIME
from jostle.setup.kinetics import Channel, by_pair
from jostle.setup.pair_properties import Pair
from jostle.setup.plans import Notes, ReactionPlan
from jostle.setup.timing import round_down

_TOLERABLE_BIAS = 0.05
_TOLERABLE_LOSS = 0.01
# Below this share of its diffusion limit a pair hardly feels that limit, so like pairs share one.
_SLOW = 0.02


class Calibration:
    """The intrinsic rates of all channels. Call `fit` once the time step is known."""

    def __init__(self, method: HardCoreMethod) -> None:
        channels, contact, zones = method.channels, method.contact, method.zones
        self._method, self._contact, self._zones = method, contact, zones
        self._model, self._dimension, self._channels = method.model, method.box.dimension, channels
        self.by_pair = by_pair(channels)
        # For Smith & Grima, a volume rate times dt is the chance itself.
        published = zones is not None and zones.tables.rule == PUBLISHED
        self._printed = {one for one in channels if published and one.rates == "volume"}
        self._derived = [one for one in channels if one not in self._printed]
        self._continuous = diffusion_limits(method)
        self._limits = self._continuous.copy()
        self.rates = self._convert(method.notes)

    def _convert(self, notes: Notes) -> dict[Channel, float]:
        derived = intrinsic_rates(self._method, self._derived, self._limits, notes)
        return {one: derived.get(one, one.rate) for one in self._channels}

    def step_lengths(self, dt: float) -> Array:
        """By zone and species, the vacant one included."""
        slowdown = self._zones.tables.tracers["slowdown"] if self._zones else np.ones((1, 1))
        return slowdown * np.sqrt(2 * np.append(self._method.diffusion, 0.0) * dt)

    def swept_volumes(self, dt: float, among: Sequence[int] | None = None) -> Array:
        """By zone, mover and target. Between a surface and the solution, only free ones react."""
        among = range(len(self._contact)) if among is None else among
        pairs, steps = np.ix_(among, among), self.step_lengths(dt)[:, among, None]
        is_flat = np.pad(self._method.properties.dimension, (0, 1))[pairs] == 2
        is_held = np.array([*(bool(one.on) for one in self._method.rooms.species), False])[among]
        flat, solid = (swept_volume(self._contact[pairs], steps, space) for space in (2, 3))
        return np.where(is_flat, flat, solid * ~is_held[:, None])

    def _swept(self, pair: Pair, dt: float) -> float:
        """By both partners, in the zone where that is least."""
        swept = self.swept_volumes(dt, list(pair))
        return float((swept[:, 0, 1] + swept[:, 1, 0]).min())

    def probability(self, channel: Channel, dt: float) -> float:
        """The chance that an overlap goes this way, or that a complex parts within a step."""
        chance = self.rates[channel] * dt
        if chance == 0 or not channel.is_bimolecular or channel in self._printed:
            return chance
        boost = self._zones.highest_factor(channel) if self._zones else 1.0
        return boost * chance / self._swept(channel.pair, dt)

    def competitors(self) -> list[list[Channel]]:
        """Groups of channels whose probabilities must not add up to more than 1."""
        meetings = list(self.by_pair.values())
        backs = [one.reverse for rivals in meetings for one in rivals if one.reverse]
        return meetings + [[back] for back in backs if len(back.reactants) == 1]

    def longest_step(self, rivals: list[Channel], probability: float) -> float:
        """A round step at which these channels together stay within a probability."""
        dt = round_down(self._method.schedule.sample)
        while dt > 1e-200 and sum(self.probability(one, dt) for one in rivals) > probability:
            dt = round_down(0.9 * dt)
        return dt

    def fit(self, dt: float) -> None:
        """Make up for the step in measured rates, and refuse probabilities above 1."""
        continuous = self.rates
        for _ in range(3 if self._dimension == 3 else 0):
            for pair, rivals in self.by_pair.items():
                if 0 < (limit := self._continuous[pair]) < np.inf:
                    load = (
                        sum(self.rates[one] for one in rivals if one not in self._printed) / limit
                    )
                    steps = np.sqrt(2 * self._method.diffusion[list(pair)] * dt)
                    steps /= self._contact[pair]
                    if load < _SLOW:
                        load, steps = _SLOW / 2, np.array([float(f"{one:.0e}") for one in steps])
                    gain = stepped_diffusion_limit(load, tuple(sorted(steps)))
                    self._limits[pair] = self._limits[pair[::-1]] = limit * gain
            self.rates = self._convert(Notes())
        totals = [
            (sum(self.probability(one, dt) for one in rivals), rivals)
            for rivals in self.competitors()
        ]
        total, rivals = max(totals, key=lambda entry: entry[0], default=(0.0, []))
        if total > 1 + 1e-12:
            self.rates = continuous
            raise InputError(self._too_long(total, rivals))
        self._warn_of_shared_moves(dt)
        for channel in self._printed:
            if channel.is_bimolecular:
                self.rates[channel] *= self._swept(channel.pair, dt)
        self._warn_of_bias(dt)

    def _too_long(self, total: float, rivals: list[Channel]) -> str:
        show = self._model.units.show
        enough = min(self.longest_step(group, 1.0) for group in self.competitors())
        labels = " or ".join(f"'{channel.label}'" for channel in rivals)
        return (
            f"{self._method.cite_step()}: gives {labels} a probability of {total:.3g} per "
            f"{'collision' if rivals[0].is_bimolecular else 'step'}, and the most is 1. Use dt = "
            f"{show(enough, TIME)} or less, or lower {' or '.join(one.key for one in rivals)}"
        )

    def _warn_of_shared_moves(self, dt: float) -> None:
        """A move that overlaps several partners can give each its chance only up to a sum of 1."""
        method, overlaps = self._method, np.arange(200)
        for pair, rivals in self.by_pair.items():
            chance = sum(self.probability(channel, dt) for channel in rivals)
            swept = self.swept_volumes(dt, list(pair)).max(axis=0)[[0, 1], [1, 0]]
            lost = 0.0
            for volume, target in zip(swept, pair[::-1], strict=True):
                others = method.amounts[target] - 1 - (pair[0] == pair[1])
                if method.rooms.species[target].on and method.properties.dimension[pair] == 3:
                    # Those near the surface sweep a disk of it.
                    others /= 2 * self._contact[pair]
                mean = volume * max(others, 0) / method.starting_rooms[target]
                odds = np.exp(special.xlogy(overlaps, mean) - mean - special.gammaln(overlaps + 1))
                kept = odds @ (1 / np.maximum(chance * (overlaps + 1), 1))
                lost += (1 - kept) * volume / (swept.sum() or 1.0)
            if lost > _TOLERABLE_LOSS and not self._printed:
                method.notes.warn(
                    f"{method.cite_step()}: a move often overlaps several "
                    f"partners, so about {lost:.0%} of the events of '{rivals[0].label}' are lost; "
                    "shorten it."
                )

    def _warn_of_bias(self, dt: float) -> None:
        """Intrinsic rates are kept as typed, so a long step makes them act too fast."""
        exact = steady_rates(self.rates, self._continuous)
        for channel, rate in steady_rates(self.rates, self._limits).items():
            if channel.rates == "intrinsic" and channel.is_bimolecular and rate > 0:
                excess, show = rate / exact[channel] - 1, self._model.units.show
                if excess > _TOLERABLE_BIAS:
                    self._method.notes.warn(
                        f"{self._method.cite_step()} makes '{channel.label}' {excess:.0%} too "
                        "fast, though equilibria stay exact; for 1%, use "
                        f"{show(round_down(dt * (0.01 / excess) ** 2), TIME)} or less."
                    )

    def plans(self, dt: float) -> list[ReactionPlan]:
        def chance(channel: Channel) -> float:
            return channel.rate * dt if channel in self._printed else self.probability(channel, dt)

        return plans(self._method, self.rates, self._limits, chance)
