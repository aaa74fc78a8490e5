"""How wide a pair's reaction distance must be, for the step not to show in the answer.

Two molecules that are born within their distance react before they part with the chance k G, where
the *resistance* G is the time that they spend together, per volume. For spheres that touch it is
1 / (4 pi sigma D). Points have no size to rebind with. A step adds to G, since the pair stands
still for the rest of it, and a wider distance takes that away again.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jostle.engine.particles import ParticleMethod
from jostle.kernels.runtime.vector import Array
from jostle.methods.brownian.gradients import GOOD, TOLERABLE, Gradients
from jostle.methods.brownian.sheets import Sheet, ligand_of
from jostle.model.units import LENGTH
from jostle.setup.clouds import thickness
from jostle.setup.kinetics import Channel, volume_distance
from jostle.setup.pair_properties import Pair
from jostle.setup.timing import Bound, round_down
from jostle.theory.rates import ball_volume, invert

# Between repelling particles a chosen distance stays within this many contact distances.
WIDEST_REACH = 1.5
# The share of a channel's events that may be rebinding of points; and that by which the rebinding
# of spheres may be off.
_SPURIOUS, _MISMATCH = 0.005, 0.002
# Numbers of events and dwell times are allowed the usual 1%.
_EVENTS_WEIGHT = 0.5
# For a sheet, a distance may shrink to this share, at which the pair is at 80% of its limit. Its
# error is that of the densest patch at its peak, of which mean counts show about half.
_NARROWED, _SHEET_WEIGHT = 0.85, 0.5
# Pairs in range for each particle: beyond the first, a shorter step is cheaper.
_CHEAP, _AFFORDABLE = 3.0, 30.0


class Birth(NamedTuple):
    """A channel that leaves a pair side by side."""

    source: Channel
    pace: float  # infinite, or that of a further event which the pair must have before it parts


def births_of(method: ParticleMethod) -> dict[Pair, list[Birth]]:
    active = [channel for channel in method.channels if channel.rate > 0]
    # By species: what it makes by itself, and what it makes without being used up.
    conversions: dict[int, list[tuple[int, Channel]]] = defaultdict(list)
    catalysed: dict[int, list[tuple[int, Channel]]] = defaultdict(list)
    for channel in active:
        if len(channel.reactants) == 1:
            conversions[channel.reactants[0]] += [(one, channel) for one in channel.made]
        for catalyst in set(channel.reactants) & set(channel.products):
            catalysed[catalyst] += [(one, channel) for one in channel.made]
    births, meeting = defaultdict(list), {one.pair for one in active if one.is_bimolecular}

    def note(first: int, second: int, source: Channel, further: Channel | None, of: int) -> None:
        if (pair := (min(first, second), max(first, second))) in meeting:
            births[pair].append(Birth(source, method.pace(further, of) if further else math.inf))

    for source in active:
        if not (source.reactants or source.reverse or source.distance):
            continue
        made = source.made
        kept = [one for one in source.reactants if one in source.products]
        for first, second in (*itertools.combinations(made, 2), *itertools.product(made, kept)):
            note(first, second, source, None, first)
            for own, other in ((first, second), (second, first)):
                for product, conversion in conversions[own]:
                    note(product, other, source, conversion, own)
        for first, catalyst in itertools.product(made, kept):
            for product, further in catalysed[catalyst]:
                note(first, product, source, further, catalyst)
    return births


class Range:
    """The reaction distance of one pair at any step, and the error that comes with it."""

    def __init__(
        self,
        method: ParticleMethod,
        gradients: Gradients,
        channels: Sequence[Channel],
        births: Sequence[Birth],
    ) -> None:
        self._method, self._gradients, self._channels = method, gradients, channels
        self._parents = [source for source, pace in births if pace == math.inf]
        properties, first = method.properties, channels[0]
        self.pair = pair = first.pair
        self._diffusion = float(properties.diffusion[pair])
        self._dimension = int(properties.dimension[pair])
        self._potential = properties.potential(pair)
        self.contact = self._potential.contact or self._potential.reach
        self._typed = next(filter(None, (one.distance for one in channels)), None)
        if first.rates == "volume":
            self._typed = volume_distance(first, properties, method.notes)
        self._rate = sum(method.bulk[one] for one in channels if one.used)
        self.shortest = self._typed or self._least_distance(0.0)
        near = np.array([self.shortest or 1e-4 * min(method.model.space.size)])
        self._open = 1.0 if first.rates == "volume" else method.exposure.roughly(first, near)[0]
        self._rate /= max(self._open, 0.1)
        self._sensitivity = np.array([self._sensitivity_of(one, births) for one in channels])
        self.is_parted = any(
            len(one.source.reactants) < 2 and not (one.source.reverse or one.source.distance)
            for one in births
        )
        self._widest = self._affordable = math.inf
        ligand = next(
            filter(lambda one: one is not None, (ligand_of(method, one) for one in channels)), None
        )
        self.sheet = None if ligand is None else Sheet(method, gradients, channels, ligand)

    def _sensitivity_of(self, channel: Channel, births: Sequence[Birth]) -> Array:
        """A channel's relative error for each unit of resistance: at once, and for each unit of
        time that a pair stays together. And its births beside the partner, for each event.
        """
        method, gradients, counts = self._method, self._gradients, np.zeros((3, 1))
        counts[0] = 2 * gradients.coincident_pairs(*self.pair) * (self.contact == 0)
        # What undoes a channel is allowed for by its calibration.
        for source, pace in births:
            if pace < math.inf or source is not channel.reverse:
                weights = [[1.0], [0.0], [0.0]] if pace == math.inf else [[0.0], [pace], [0.0]]
                counts = counts + weights * method.forecast.events[source]
        for species in channel.used if method.rooms.is_uneven else ():
            for source in method.makers[species]:
                if source is not channel.reverse and gradients.shares_place(
                    source, channel.partner_of(species)
                ):
                    counts = counts + [[0.0], [0.0], [1.0]] * method.forecast.events[source]
        shares = np.zeros(3)
        if counts.any():
            shares = (counts / method.forecast.yardstick(channel)).max(axis=1)
        # Calibration keeps the counts, but each rebinding is an event that cuts a stay in two.
        if method.model.observe.events and channel.reverse and channel.rates != "volume":
            shares[0] = max(shares[0], _EVENTS_WEIGHT * (channel.reverse.rate > 0))
        rate = method.bulk[channel] / max(self._open, 0.1)
        return shares * [rate, rate, 1.0]

    def keep_within(self, bounds: Sequence[Bound]) -> None:
        """Let no widening blur what these limits on the step resolve, or what walls set apart."""
        method, space, peak = self._method, self._method.model.space, self._method.forecast.peak
        limits = [1.5 * math.sqrt(2 * self._diffusion * bound.good) for bound in bounds]
        limits += [side / 4 for side in space.size]
        for channel in self._channels if method.rooms.is_uneven else ():
            rooms = [method.rooms.habitats[one] for one in self.pair]
            rooms += [method.rooms.site(channel)] * bool(method.rooms.share(channel))
            limits += [0.25 * thickness(room, space) for room in rooms]
            # Across an obstacle, two that are kept apart would react.
            limits += [2 * wall.finest(space) for wall in rooms[-1].outside]
            limits += [0.25 * one.finest(space) for one in method.rooms.partitions(self.pair)]
        # Per particle, for a distance of 1.
        pairs = peak[list(self.pair)].prod() * method.rooms.stirred_factor(self._channels[0])
        pairs *= ball_volume(1.0, self._dimension) * self._open / peak.sum()
        cheap, dear = (np.array([_CHEAP, _AFFORDABLE]) / (pairs or 1e-300)) ** (1 / self._dimension)
        least = WIDEST_REACH * self._least_distance(0.0)
        self._widest = least if self._potential else max(min([dear, *limits]), least)
        self._affordable = max(cheap, least)

    def _least_distance(self, dt: float) -> float:
        """About where the pair runs at half of its diffusion limit."""
        if self._dimension == 2 or self._diffusion == 0 or self._potential:
            return self.contact
        swept = (2 * self._rate * dt / ball_volume(1.0)) ** (1 / 3)
        return max(self.contact, self._rate / (2 * math.pi * self._diffusion), swept)

    def _stepping(self, distance: float, dt: float) -> float:
        """What the step adds to the resistance: dt / 2V for long steps, and as dt^1.5 for short."""
        length = math.sqrt(2 * self._diffusion * dt)
        return dt / (2 * ball_volume(distance, self._dimension)) * length / (2 * distance + length)

    def _resistance(self, distance: float, dt: float) -> float:
        return 1.2 / (4 * math.pi * distance * self._diffusion) + self._stepping(distance, dt)

    @property
    def _physical_resistance(self) -> float:
        return 1 / (4 * math.pi * self.contact * self._diffusion) if self.contact else 0.0

    def _gain(self, dt: float) -> float:
        """The relative error in a channel's events, for each unit of resistance."""
        memory = dt + self.contact**2 / self._diffusion
        return float((self._sensitivity[:, :2] @ [1.0, memory]).max())

    def _saturation(self, distance: float, dt: float) -> float:
        """The share of events that is lost since a molecule is in range of several partners."""
        partners = {one.partner_of(used) for one in self._channels for used in one.used}
        partners -= {self.sheet and self.sheet.receptor}
        others = max((self._gradients.neighbours(one, distance) for one in partners), default=0.0)
        if others == 0:
            return 0.0
        chance = self._rate * dt / ball_volume(distance, self._dimension)
        return 0.375 * others * min(chance, 1.0) * max(1.0, self._sensitivity[:, 2].max())

    def _sheet_error(self, distance: float, dt: float) -> float:
        if self.sheet is None or dt == 0:
            return 0.0
        births = 1.0 if self.sheet.is_balanced else max(1.0, self._sensitivity[:, 2].max())
        return births * _SHEET_WEIGHT * self.sheet.error(distance, dt, self._distance_at(0.0))

    def needs_match(self, distance: float, dt: float) -> bool:
        """Whether spheres that react from this far would rebind too often, or too seldom."""
        if not (self.contact and self._diffusion and self._gain(dt)):
            return False
        if self._dimension == 2:
            return True
        mismatch = abs(self._resistance(distance, dt) - self._physical_resistance)
        return mismatch * self._gain(dt) > _MISMATCH or self._rate * self._physical_resistance > 0.2

    def parents_hazard(self, ranges: Mapping[Pair, "Range"], dt: float) -> float:
        """The mean rate per step of the pairs that give birth to this one; 0 for a split."""
        events = self._method.forecast.events
        births = [events[parent][-1] for parent in self._parents]
        hazards = [
            ranges[parent.pair]._hazard(dt) if parent.is_bimolecular else 0.0
            for parent in self._parents
        ]
        return float(np.dot(births, hazards) / (sum(births) or 1.0))

    def _hazard(self, dt: float) -> float:
        distance, escapes = self._distance_at(dt), 1.0
        if self._diffusion > 0 and self._dimension == 3:
            escapes = max(1 - self._rate * self._resistance(distance, dt), 0.3)
        return self._rate * dt / (escapes * ball_volume(distance, self._dimension) or math.inf)

    def _for_resistance(self, resistance: float, dt: float) -> float:
        guess = 1 / (4 * math.pi * self._diffusion * resistance)
        return invert(lambda trial: 1 / self._resistance(trial, dt), 1 / resistance, guess, 1e-4)

    def widened(self, distance: float, dt: float, matching: float | None = None) -> float:
        """A chosen distance, made as wide as need be. `matching` gives the rebinding of spheres."""
        if self._diffusion == 0:
            return distance
        wanted = distance
        if matching:
            distance, wanted = min(distance, matching), matching
        elif not self.contact and (gain := self._gain(dt)):
            wanted = max(wanted, self._for_resistance(_SPURIOUS / gain, dt))
        while wanted < self._widest and self._saturation(wanted, dt) > GOOD and not matching:
            wanted *= 1.1
        if self.sheet and not matching and self._sheet_error(wanted, dt) > GOOD / 2:
            if wanted == distance and not self._gain(dt):
                wanted = distance = max(_NARROWED * distance, self.contact)
            wanted = max(wanted, self.sheet.best_distance(dt, self._distance_at(0.0)))
        return max(distance, min(wanted, self._widest))

    def _distance_at(self, dt: float) -> float:
        """As `Calibration` will choose it, by closed forms."""
        if self._typed or self._dimension == 2:
            return self._typed or self.contact
        least, matching = self._least_distance(dt), None
        if self.needs_match(least, dt):
            matching = self._for_resistance(self._physical_resistance, dt)
        return self.widened(least, dt, matching)

    def _rebinding_error(self, distance: float, dt: float) -> float:
        """The part of it that a shorter step would take away."""
        if not (gain := self._gain(dt)):
            return 0.0
        excess = self._stepping(distance, dt)
        if self._typed and self.is_parted and self._dimension == 3:
            # Products that start just out of reach lose the first half step, or all of a long one.
            missed = 4 * ball_volume(distance) / dt + 4 * math.pi * distance * self._diffusion
            excess = max(excess, 1 / missed)
        elif not self._typed and self._dimension == 2:
            return 0.0
        elif not self._typed:
            best = max(self._physical_resistance, self._resistance(self._widest, 0.0))
            excess = self._resistance(distance, dt) - best
        return gain * min(excess, 1 / (self._rate or 1e-300))

    def _unavoidable_error(self) -> float:
        """Of points that are too fast for any distance that fits."""
        if self.contact or self._typed:
            return 0.0
        return self._gain(0.0) * self._resistance(self._widest, 0.0)

    def bounds(self, longest: float) -> Iterator[Bound]:
        """Nothing is said of steps beyond `longest`, unless the model has one."""
        if not (self._diffusion > 0 and self.shortest > 0):
            return
        label, typed = self._channels[0].label, self._method.model.run.dt
        allowed = max(1.01 * _SPURIOUS, 0.02 * self._unavoidable_error())
        affordable = max(self._affordable, 1.15 * self._distance_at(0.0))

        def errors(dt: float) -> dict[str, float]:
            distance = self._distance_at(dt)
            packing = self._saturation(distance, dt) + self._sheet_error(distance, dt)
            return {
                f"the rebinding of newborn pairs by '{label}'": self._rebinding_error(distance, dt),
                f"the closely packed partners of '{label}'": packing,
            }

        def is_good(dt: float) -> bool:
            rebinding, saturation = errors(dt).values()
            distance = self._distance_at(dt)
            fits = self._typed or distance <= min(self._widest, affordable)
            return bool(fits) and rebinding <= allowed and saturation <= 1.01 * GOOD

        good = longest
        if self.needs_match(self.contact, 0.0) and self._rate * self._physical_resistance > 0.5:
            # Long steps cannot rebind that often.
            good = min(good, self.contact**2 / self._diffusion) if not self._typed else good
        for _ in range(60):
            if is_good(good):
                break
            good = round_down(0.9 * good)
        cause, error = max(errors(typed or good).items(), key=lambda entry: entry[1])
        tolerable = typed * TOLERABLE / error if typed and error > TOLERABLE else math.inf
        yield Bound(good if good < longest else math.inf, tolerable, cause)

    def warn(self) -> None:
        """Of what no step can mend."""
        if not (self._diffusion > 0 and self._dimension == 3 and self.shortest > 0):
            return
        method, channel = self._method, self._channels[0]
        if not (self.contact or self._typed) and self._gradients.coincident_pairs(*self.pair):
            method.notes.warn(
                f"Reactants of '{channel.label}' start at one and the same point, where the number "
                "that react depends on their size: give them their radii, or a region to start in."
            )
        elif (error := self._unavoidable_error()) > TOLERABLE:
            method.notes.warn(
                f"'{channel.label}' is so fast that reactants which are born side by side often "
                f"react before they part. That adds up to {min(error, 9.99):.0%} to its events, "
                "and more for small molecules: give them their radii."
            )
        if self.contact and self._typed and channel.rates == "macroscopic":
            error = self._gain(0.0) * abs(1 / self._typed - 1 / self.contact)
            if (error := error / (4 * math.pi * self._diffusion)) > TOLERABLE:
                method.notes.warn(
                    f"{channel.reaction_key}.distance is not the sum of the radii, "
                    f"{method.model.units.show(self.contact, LENGTH)}, which changes the events of "
                    f"'{channel.label}' by up to {min(error, 9.99):.0%} through rebinding; leave "
                    "it out."
                )
