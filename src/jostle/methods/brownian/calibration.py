"""From rates as the user typed them to the distances and microscopic rates of a run."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import exprel

from jostle.engine.particles import ParticleMethod
from jostle.errors import InputError
from jostle.kernels.space.box import CORRECTED
from jostle.methods.brownian.gradients import TOLERABLE
from jostle.methods.brownian.ranges import WIDEST_REACH, Range
from jostle.methods.brownian.sheets import is_spread
from jostle.model.regions import periods_of
from jostle.model.units import LENGTH, TIME, rate_dimension
from jostle.setup.crowding import CrowdedZones
from jostle.setup.kinetics import Channel, by_pair, for_both_ways, volume_distance
from jostle.setup.lineup import line_up, recruits
from jostle.setup.network import Setting
from jostle.setup.pair_properties import Pair
from jostle.setup.plans import ReactionPlan
from jostle.setup.timing import round_down
from jostle.theory.rates import ball_volume, gauss_nodes, invert
from jostle.theory.stepping import Encounter

# An omitted distance is chosen so that a pair reacts at this share of its diffusion limit.
_CHOSEN_SHARE = 0.5
# To rebind as its spheres do, it may come closer; and in 2D, where the limit is soon near.
_MATCHED_SHARE, _MOST_REBINDING = 0.98, 0.9
_HIGHEST_SHARE = 0.999
_LEAST_EXPOSURE = 0.01


class Calibration:
    """The settings of all channels for one time step."""

    def __init__(
        self, method: ParticleMethod, channels: list[Channel], ranges: Mapping[Pair, Range]
    ) -> None:
        properties, notes = method.properties, method.notes
        self._model, self._properties, self._notes = method.model, properties, notes
        self._dt, self._dimension, self._ranges = method.dt, properties.dimension, ranges
        self._rooms, self._walls = method.rooms, method.exposure
        self._smooth_share = method.smooth_share
        self.settings = {channel: Setting(channel.rate) for channel in channels}
        self.by_pair = by_pair(channels)
        self._bulk = {one: method.bulk[one] for one in channels if one.rates != "volume"}
        self._dilute = dict(self._bulk)
        gains = self._aim_for_crowding(method.zones) if method.zones else {}
        self._matched: set[Pair] = set()

        self._distances: dict[Pair, float] = {}
        self._rates: dict[Pair | Channel, float] = {}
        for linked in self._linked_pairs():
            distance = self._shared_distance(linked)
            self._distances.update(dict.fromkeys(linked, distance))
            for pair in linked:  # while its chain is still at hand
                self._usable_volume(self.by_pair[pair][0], distance)
                self._rate_per_bulk(self.by_pair[pair][0])
        for channel in channels:
            if channel.is_bimolecular:
                self.settings[channel].distance = self._distances.get(
                    channel.pair
                ) or volume_distance(channel, properties, notes)
        for channel in channels:
            if channel.is_bimolecular:
                self._set_meeting(channel)
        for channel in channels:
            if channel.reverse and channel.reverse.is_bimolecular and not channel.is_bimolecular:
                self._set_splitting(channel, channel.reverse)
            elif len(channel.products) >= 2 > len(channel.reactants):
                self._set_release(channel)
            if len(channel.products) >= 2 > len(channel.reactants):
                setting, first, second = self.settings[channel], *channel.products[:2]
                if potential := properties.potential((first, second)):
                    setting.lowest_energy = potential.lowest(setting.distance)
        for channel, gain in gains.items():
            self.settings[channel].rate /= gain
        self._place_at_surfaces(method)

    def _place_at_surfaces(self, method: ParticleMethod) -> None:
        """So that a chosen distance neither spreads a recruit, nor traps what leaves a sheet."""
        for channel, setting in self.settings.items():
            lineup = line_up(channel)
            if recruits(channel, lineup) and channel.distance is None:
                first, second = sorted(lineup.products[:2])
                if (first, second) not in self.by_pair:
                    setting.beside = float(self._properties.contact[first, second])
        for pair, span in self._ranges.items():
            for source in method.makers[span.sheet.ligand] if span.sheet else ():
                assert span.sheet
                ligand, ranges = span.sheet.ligand, self.settings[source].ranges
                if source.surface == span.sheet.host and is_spread(method, source, ligand):
                    distance = self.settings[self.by_pair[pair][0]].distance
                    ranges[ligand] = max(ranges.get(ligand, 0.0), distance)

    def _aim_for_crowding(self, zones: CrowdedZones) -> dict[Channel, float]:
        """Or a chosen distance would cap what implicit crowders do to the intrinsic rate.

        Returns those factors, which the kernel applies itself.
        """
        gains, caps = {}, {}
        for channel in self._bulk if zones.tables.rule == CORRECTED else ():
            both = [one for one in (channel, channel.reverse) if one and one.is_bimolecular]
            if both and channel.distance is None and self._dimension[both[0].pair] == 3:
                sides = channel.reactants, channel.products
                gains[channel] = zones.stirred_factor(channel, sides, self._rooms)
        for channel in (one for one in gains if one.is_bimolecular):
            contact, diffusion = (
                self._contact(channel.pair),
                self._properties.diffusion[channel.pair],
            )
            share = min(self._bulk[channel] / (4 * math.pi * contact * diffusion or math.inf), 1.0)
            caps[channel] = 1 / (1 + (gains[channel] - 1) * share)
        for channel, gain in gains.items():
            self._bulk[channel] *= gain * for_both_ways(channel, caps)
        return gains

    def encounter(self, pair: Pair, distance: float) -> Encounter:
        potential, diffusion = self._properties.potential(pair), self._properties.diffusion[pair]
        dimension, share = int(self._dimension[pair]), self._smooth_share(pair)
        return Encounter(distance, float(diffusion), self._dt, potential, dimension, share)

    def total_rate(self, pair: Pair) -> float:
        """Of the channels that use the pair up."""
        return sum(self.settings[one].rate for one in self.by_pair[pair] if one.used)

    def _linked_pairs(self) -> list[list[Pair]]:
        """Pairs with measured rates, grouped with those that they exchange into."""
        groups: dict[Pair, list[Pair]] = {}
        for pair, channels in self.by_pair.items():
            kinds = {channel.rates == "volume" for channel in channels}
            if len(kinds) > 1:
                raise InputError(
                    f"{self._keys(channels)}: these compete for one pair, so either all or none "
                    'must have rates = "volume"'
                )
            if kinds == {False}:
                linked = {pair, *(back.pair for one in channels if (back := one.exchange))}
                group = sorted(linked.union(*(groups.get(one, ()) for one in linked)))
                groups.update(dict.fromkeys(group, group))
        return list({group[0]: group for group in groups.values()}.values())

    def _keys(self, channels: list[Channel]) -> str:
        return " and ".join(dict.fromkeys(channel.reaction_key for channel in channels))

    def _demand(self, pair: Pair, distance: float, at: Channel | None = None) -> float:
        """The steady rate that the pair must reach, if all channels that use it up were one.

        That is where the channel `at` happens, or else where it is highest.

        The way back of an exchange depletes the pair just as a competing channel does, weighted
        by the two diffusion limits. This is exact for both short and long steps.
        """
        demands = {}
        for channel in self.by_pair[pair]:
            rate = self._bulk[channel] * bool(channel.used)
            if back := channel.exchange:
                other_limit = self.encounter(back.pair, distance).limit
                own_limit = self.encounter(pair, distance).limit
                rate += self._bulk[back] * (own_limit / other_limit if other_limit else 1.0)
            demands[channel] = rate and rate / max(
                self._exposure(channel, distance), _LEAST_EXPOSURE
            )
        return max(
            sum(demand * own.rivalry.get(other, 1.0) for other, demand in demands.items())
            for own in ([at] if at else demands)
        )

    def _exposure(self, channel: Channel, distance: float) -> float:
        """What walls hide of its range, a pair must make up for by reacting more readily."""
        potential = self._properties.potential(channel.pair)
        exposure = self._walls.of_ball(channel, distance, potential)
        if channel.rates == "intrinsic":
            contact = self._contact(channel.pair)
            exposure /= self._walls.note_hidden_contact(channel, contact, self._notes) or 1.0
        return exposure

    def _contact(self, pair: Pair) -> float:
        """At which intrinsic rates apply."""
        potential = self._properties.potential(pair)
        typed = (channel.distance for channel in self.by_pair[pair])
        return potential.contact or next(filter(None, typed), potential.reach)

    def _steady(self, pair: Pair, encounter: Encounter, demand: float) -> float:
        """A demand as `Encounter.steady_rate` counts. In 2D it is an intrinsic rate."""
        if encounter.dimension == 3 or demand == 0:
            return demand
        contact = encounter.potential.capture_distance(self._contact(pair), 2)
        return encounter.steady_rate_of_disk(demand, min(contact, 2 * encounter.distance))

    def _share(self, pair: Pair, distance: float, at: Channel | None = None) -> float:
        encounter, demand = self.encounter(pair, distance), self._demand(pair, distance, at)
        if encounter.diffusion == 0:
            return math.inf if demand else 0.0
        limit = encounter.limit
        return self._steady(pair, encounter, demand) / limit if limit > 0 else math.inf

    def _shared_distance(self, pairs: list[Pair]) -> float:
        channels = [channel for pair in pairs for channel in self.by_pair[pair]]
        typed = {channel.distance for channel in channels} - {None}
        if len(typed) > 1:
            raise InputError(
                f"{self._keys(channels)}: these compete for one pair, so they need one distance"
            )
        distance = typed.pop() if typed else None
        if distance is None:
            distance, widest = max((self._choose_distance(pair), pair) for pair in pairs)
            self._require_fit(widest, distance)
            shown = self._model.units.show(distance, LENGTH)
            self._notes.notice(f"{self._keys(channels)}: distance is not given: using {shown}.")
        for pair in (pair for pair in pairs if self._dimension[pair] == 3):
            self._require_meeting(pair, distance)
            if self._share(pair, distance) * self._open_share(pair, distance) > _HIGHEST_SHARE:
                raise InputError(self._too_fast(pair, distance))
            self._warn_beyond_radii(pair)
        return distance

    def _require_fit(self, pair: Pair, distance: float) -> None:
        """Refuse a chosen distance at which a pair would meet two periodic images."""
        half, units = periods_of(self._model.space).min() / 2, self._model.units
        if distance <= half:
            return
        channel, contact = max(self.by_pair[pair], key=self._bulk.__getitem__), self._contact(pair)
        limit = 4 * math.pi * (contact or half) * float(self._properties.diffusion[pair])
        cause = f"with its radii and a step of {units.show(self._dt, TIME)}"
        if self._dimension[pair] == 3 and limit < self._demand(pair, half) / _CHOSEN_SHARE:
            k_on, most = (
                units.show_familiar(one / channel.symmetry, rate_dimension(2, 3))
                for one in (self._bulk[channel], limit)
            )
            cause = (
                f"k_on = {k_on} is {'above' if self._bulk[channel] > limit else 'near'} the "
                f"diffusion limit of {most} {'at contact' if contact else 'in this box'}, and"
            )
        raise InputError(
            f"{channel.key}: {cause} '{channel.label}' would have to react from "
            f"{units.show(distance, LENGTH)} apart, which is more than half of the periodic box. "
            "Lower the rate or the step, or enlarge space.size"
        )

    def _open_share(self, pair: Pair, distance: float) -> float:
        """Of the range of a free pair. Making up for the rest is no reason to refuse a rate."""
        if any(self._rooms.species[one].on for one in pair):
            return 1.0
        return min(1.0, *(self._exposure(one, distance) for one in self.by_pair[pair])) or 1.0

    def _require_meeting(self, pair: Pair, distance: float) -> None:
        for channel in self.by_pair[pair]:
            if channel.rate > 0 and self._exposure(channel, distance) < _LEAST_EXPOSURE:
                raise InputError(
                    f"{channel.reaction_key}: walls keep its reactants out of nearly all of their "
                    f"range of {self._model.units.show(distance, LENGTH)}, so no measured rate can "
                    "be reached; change the distance or the step, or check their regions"
                )

    def _choose_distance(self, pair: Pair) -> float:
        distance, span = self._shortest_distance(pair), self._ranges.get(pair)
        if span is None:
            return distance
        matching = None
        if span.needs_match(distance, self._dt) and (matching := self._matching_distance(pair)):
            self._matched.add(pair)
        wider = span.widened(distance, self._dt, matching)
        return wider if wider == distance else max(float(f"{wider:.4g}"), span.contact)

    def _shortest_distance(self, pair: Pair) -> float:
        potential, diffusion = self._properties.potential(pair), self._properties.diffusion[pair]
        contact = potential.contact or potential.reach
        total = sum(self._bulk[channel] for channel in self.by_pair[pair])
        if self._dimension[pair] == 2 and contact == 0:
            raise InputError(
                f"{self._keys(self.by_pair[pair])}: intrinsic rates apply at contact; give the "
                "reactants radii, or the reaction a distance"
            )
        if total == 0 or diffusion == 0:
            return contact or min(self._model.space.size) / 1000
        share = _CHOSEN_SHARE if self._dimension[pair] == 3 else _MATCHED_SHARE
        if contact and self._share(pair, contact) <= share:
            return contact
        if potential and self._share(pair, WIDEST_REACH * contact) >= share:
            return WIDEST_REACH * contact
        swept = (total * self._dt) ** (1 / self._dimension[pair])
        guess = max(contact, swept, total / (2 * math.pi * diffusion) * (self._dimension[pair] - 2))
        if self._demand(pair, guess) == 0:
            return float(f"{guess:.3g}")
        return max(self._distance_for(pair, share, guess), contact)

    def _distance_for(self, pair: Pair, share: float, guess: float) -> float:
        """At which a pair runs at a share of its limit."""
        distance = invert(lambda trial: 1 / self._share(pair, trial), 1 / share, guess, 1e-4)
        return float(f"{distance:.3g}")

    def _matching_distance(self, pair: Pair) -> float | None:
        """At which a newborn pair rebinds as often as spheres that touch do, at this step.

        That is where its rate per pair, times V_eff, is their intrinsic rate. It is a little wider
        if the pair is born of a collision: those come early in a step, and leave more of it.
        """
        contact, dimension = self._ranges[pair].contact, int(self._dimension[pair])
        encounter, demand = self.encounter(pair, contact), self._demand(pair, contact)
        # Slower ones match at the same distance, which rounding would hide.
        unit = 4 * math.pi * encounter.diffusion
        if dimension == 3:
            limit = unit * encounter.potential.capture_distance(contact)
            if demand >= limit:
                return None
            demand = limit * min(max(demand / limit, 0.01), _MOST_REBINDING)
            k_a = demand / (1 - demand / limit)
        else:
            k_a = demand = max(demand, 0.01 * unit)

        earliness = self._ranges[pair].parents_hazard(self._ranges, self._dt)

        def surplus(distance: float) -> float:
            trial = self.encounter(pair, distance)
            rate = k_a / trial.boltzmann_volume
            hazard = min(rate * self._dt, 50.0)
            rate *= exprel(hazard - earliness) / (exprel(hazard) * exprel(-earliness))
            return trial.steady_rate(rate) / self._steady(pair, trial, demand)

        if surplus(contact) >= 1:
            return contact
        distance = invert(surplus, 1.0, 1.1 * contact, 1e-4)
        if self._share(pair, distance) > _MATCHED_SHARE and dimension == 3:
            return self._distance_for(pair, _MATCHED_SHARE, distance)
        return distance

    def _too_fast(self, pair: Pair, distance: float) -> str:
        channels, units = self.by_pair[pair], self._model.units
        channel = max(channels, key=self._bulk.__getitem__)
        encounter, demand = self.encounter(pair, distance), self._demand(pair, distance)
        if encounter.diffusion == 0:
            return (
                f"{channel.key}: neither reactant of '{channel.label}' diffuses, so its diffusion "
                'limit is 0. Let one diffuse, or use rates = "volume"'
            )

        def show(per_pair: float) -> str:
            return units.show_familiar(per_pair / channel.symmetry, rate_dimension(2, 3))

        wider = self._distance_for(pair, 0.8, distance)
        remedy = f"Set {channel.reaction_key}.distance to {units.show(wider, LENGTH)} or more"
        if demand < 0.99 * replace(encounter, dt=0.0).limit:
            steps = (round_down(self._dt) * 0.5**halvings for halvings in range(1, 200))
            shorter = next(dt for dt in steps if demand < 0.995 * replace(encounter, dt=dt).limit)
            remedy += f", shorten run.dt to {units.show(round_down(shorter), TIME)}"
        what = "k_on" if len(channels) == 1 and not channel.exchange else "the pair's summed k_on"
        return (
            f"{channel.key}: {what} = {show(demand)} is above the diffusion limit of "
            f"{show(encounter.limit)} for '{channel.label}' at distance "
            f"{units.show(distance, LENGTH)} and dt {units.show(self._dt, TIME)}. {remedy}, or "
            "lower the rate"
        )

    def _warn_beyond_radii(self, pair: Pair) -> None:
        contact, diffusion = self._properties.contact[pair], self._properties.diffusion[pair]
        for channel in self.by_pair[pair] if self._properties.curves[pair] is None else ():
            if 0 < (limit := 4 * math.pi * contact * diffusion) < self._dilute[channel]:
                shown = self._model.units.show_familiar(
                    limit / channel.symmetry, rate_dimension(2, 3)
                )
                self._notes.warn(
                    f"{channel.key} is above the diffusion limit of spheres with these radii, "
                    f"{shown}; it is reached only because they react from further apart."
                )

    def _rate_per_bulk(self, channel: Channel) -> float:
        """The microscopic rate of a channel, for each unit of its bulk rate."""
        pair, distance = channel.pair, self._distances[channel.pair]
        key = channel if any(one.rivalry for one in self.by_pair[pair]) else pair
        if key not in self._rates:
            encounter, demand = (
                self.encounter(pair, distance),
                self._demand(pair, distance, channel),
            )
            if demand > 0 and encounter.diffusion > 0:
                share = self._share(pair, distance, channel)
                steady = min(share, _HIGHEST_SHARE) * encounter.limit
                self._rates[key] = encounter.rate_for(steady) / demand
                if share > 1 / (1 - TOLERABLE):
                    self._notes.warn(
                        f"'{channel.label}' runs {1 - 1 / share:.0%} too slowly: its rate is out "
                        f"of reach at a distance of {self._model.units.show(distance, LENGTH)} and "
                        f"a step of {self._model.units.show(self._dt, TIME)}; shorten the step."
                    )
            else:
                self._rates[key] = 1 / (encounter.boltzmann_volume or math.inf)
        return self._rates[key] / max(self._exposure(channel, distance), _LEAST_EXPOSURE)

    def _usable_volume(self, channel: Channel, distance: float, pair: Pair | None = None) -> float:
        """V_eff, which must not be a vanishing part of the ball."""
        encounter = self.encounter(pair or channel.pair, distance)
        potential, show = encounter.potential, self._model.units.show
        volume = encounter.boltzmann_volume
        ball = ball_volume(encounter.distance, encounter.dimension)
        if potential and volume * math.exp(potential.lowest(encounter.distance)) < 1e-4 * ball:
            raise InputError(
                f"{channel.distance_key}{' =' if channel.distance else ', at a distance of'} "
                f"{show(encounter.distance, LENGTH)}: the "
                f"potential keeps the partners of '{channel.label}' from coming this close; "
                f"raise it to their contact, {show(potential.contact or potential.reach, LENGTH)}"
            )
        return volume

    def _set_meeting(self, channel: Channel) -> None:
        setting, back = self.settings[channel], channel.exchange
        volume = self._usable_volume(channel, setting.distance)
        if back and channel.detailed_balance:
            setting.energy_offset = math.log(self._usable_volume(back, setting.distance) / volume)
        if channel.rates == "volume":
            return
        setting.rate = self._bulk[channel] * self._rate_per_bulk(channel)
        self._walls.note_drift(channel, 0.7 * setting.distance, self._notes)
        made = line_up(channel).products[:2]
        if len(made) == 2 and not back and (newborn := (min(made), max(made))) in self._matched:
            # So that it starts evenly within its own distance, for which that is chosen.
            setting.scale = self._distances[newborn] / setting.distance
        if back:
            # Both directions get one factor over their slow limits, which keeps K exact.
            own = self._rate_per_bulk(channel) * volume
            other = self._rate_per_bulk(back) * self._usable_volume(back, setting.distance)
            setting.rate *= math.sqrt(other / own) / self._acceptance(channel, back)

    def _acceptance(self, channel: Channel, back: Channel) -> float:
        """The share of an isolated pair's exchanges that passes the Metropolis test."""
        both = [self.encounter(one.pair, self.settings[one].distance) for one in (channel, back)]
        if not channel.detailed_balance or not any(one.potential for one in both):
            return 1.0
        distance = both[0].distance
        radii, weights = gauss_nodes([0.0, distance], lambda span: 400)
        densities = [np.exp(-one.potential.energy(radii)) / one.boltzmann_volume for one in both]
        dimension = both[0].dimension
        surface = dimension * ball_volume(1.0, dimension)
        shared = surface * weights @ (radii ** (dimension - 1) * np.minimum(*densities))
        if shared < 1e-3:
            raise InputError(
                f"{channel.reaction_key}: the products of '{channel.label}' hardly ever fit where "
                "the reactants are; give it a distance beyond the larger contact distance"
            )
        return float(shared)

    def _set_splitting(self, channel: Channel, meeting: Channel) -> None:
        """Choose the rate of splitting that gives the dilute equilibrium constant."""
        setting, forward = self.settings[channel], self.settings[meeting]
        setting.distance = forward.distance
        if forward.rate == 0 or (meeting.rates == "volume" and not meeting.detailed_balance):
            setting.rate = self._bulk.get(channel, channel.rate)
            return
        encounter = self.encounter(meeting.pair, forward.distance)
        volume = encounter.binding_volume(
            self.total_rate(meeting.pair), balanced=meeting.detailed_balance
        )
        if meeting.rates == "volume":
            setting.rate = channel.rate * volume / encounter.boltzmann_volume
        else:
            setting.rate = self._bulk[channel] * forward.rate * volume / self._bulk[meeting]

    def _set_release(self, channel: Channel) -> None:
        """Products of a one-way split start where they neither overlap nor react at once.

        Spheres that react with each other start within their distance, to rebind as from contact.
        """
        setting, show = self.settings[channel], self._model.units.show
        pair = min(channel.products[:2]), max(channel.products[:2])
        rivals = self.by_pair.get(pair, [])
        reach = max((self.settings[one].distance for one in rivals), default=0.0)
        potential = self._properties.potential(pair)
        contact, core = potential.contact, potential.core if potential.curve else 0.0
        setting.distance = channel.distance or max(contact, core, reach * (1 + 1e-9))
        if pair in self._matched and channel.reactants and not channel.distance:
            setting.distance, setting.is_filled = reach, True
        if channel.distance and channel.detailed_balance:
            self._usable_volume(channel, setting.distance, pair)
        if rivals and channel.reactants and (contact or any(one.distance for one in rivals)):
            self._notes.notice(
                f"The products of '{channel.label}' start up to {show(setting.distance, LENGTH)} "
                "apart and may react with each other before they separate, which well-mixed "
                "kinetics leave out."
            )

    def follow_smith_and_grima(self) -> None:
        """Run unbalanced volume reactions by their scheme.

        A pair in range reacts with probability rate * dt, and splits to exactly the distance.
        """
        totals = {
            pair: sum(self.settings[one].rate for one in rivals) * self._dt
            for pair, rivals in self.by_pair.items()
        }
        for channel, setting in self.settings.items():
            if channel.rates != "volume" or channel.detailed_balance:
                continue
            if channel.is_bimolecular and (chance := totals[channel.pair]) > 0:
                if chance > 1 + 1e-12:
                    raise InputError(
                        f"{channel.key}: rate * dt = {chance:.3g} is no probability; shorten "
                        f"run.dt to {self._model.units.show(round_down(self._dt / chance), TIME)}"
                    )
                setting.rate *= -math.log(max(1 - chance, 1e-16)) / chance
                setting.as_printed = True
            elif channel.reactants and len(channel.products) >= 2:
                setting.distance *= 1 + 1e-9
                setting.as_printed = True

    def steady_rate(self, channel: Channel) -> float | None:
        """The bulk constant that a channel runs at; per pair if it is bimolecular."""
        if channel in self._bulk:
            return self._dilute[channel]
        meeting = channel if channel.is_bimolecular else channel.reverse
        if meeting is None or not meeting.is_bimolecular or meeting.rate == 0:
            return channel.rate
        encounter = self.encounter(meeting.pair, self.settings[meeting].distance)
        if encounter.dimension == 2 or encounter.diffusion == 0:
            return None
        total = self.total_rate(meeting.pair)
        k_on = encounter.steady_rate(total) / total if total else encounter.boltzmann_volume
        k_on *= self.settings[meeting].rate * self._surface_exposure(meeting)
        if channel is meeting:
            return k_on
        if self.settings[channel].as_printed:
            return None
        volume = encounter.binding_volume(total, balanced=channel.detailed_balance)
        return k_on * self.settings[channel].rate / (meeting.rate * volume)

    def _surface_exposure(self, channel: Channel) -> float:
        if sum(bool(self._rooms.species[one].on) for one in channel.reactants) != 1:
            return 1.0
        return self._exposure(channel, self.settings[channel].distance)

    def plan(self, channel: Channel) -> ReactionPlan:
        setting, bulk, share = self.settings[channel], self.steady_rate(channel), None
        if channel.is_bimolecular and bulk is not None and self._dimension[channel.pair] == 3:
            limit = self.encounter(channel.pair, setting.distance).limit
            limit *= self._surface_exposure(channel)
            share = bulk / limit if limit else None
        rate = setting.rate * self._rooms.source_extent(channel)
        return ReactionPlan(
            label=channel.label,
            order=len(channel.reactants),
            bulk_rate=None if bulk is None else bulk / channel.symmetry,
            distance=setting.distance or None,
            microscopic_rate=rate,
            step_probability=-math.expm1(-rate * self._dt),
            share_of_limit=share,
            on_surface=channel.is_on_surface,
        )
