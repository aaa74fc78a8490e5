"""A model's species and channels, flattened into the tables that the kernels read."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jostle.engine.particles import ParticleMethod
from jostle.errors import Unsupported
from jostle.kernels.forces.potentials import Potentials
from jostle.kernels.neighbours.lookout import describe_pairs, describe_species
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.store import NOBODY
from jostle.methods.contact.contacts import release_distance
from jostle.methods.contact.greens.laws import ANGLE_GAPS, GAPS, QUANTILES, PairStep
from jostle.methods.contact.greens.state import CHANNEL, PAIR_TABLE, SPECIES, Laws, Rules
from jostle.setup.kinetics import Channel
from jostle.setup.network import Setting, build_network
from jostle.setup.pair_properties import Pair
from jostle.theory.laplace import surface

# In h sqrt(tau): a boundary that lets one encounter in 1e12 get away.
_ABSORBING = 1e12
_CERTAIN = 1 - 1e-12
# Laws are in strides, and change by about the root of tau times its relative change. Among many
# pairs, those with nearly one tau share theirs.
_MOST_LAWS, _TAU_RATIO = 100, 1.02


class Sweep(NamedTuple):
    """What a step does to the pairs of a bimolecular channel. See `PairStep.outcome`."""

    chance: Array
    starts: Array
    time: float  # the volume that it sweeps, over its k_a


def is_balanced(channel: Channel, rates: Mapping[Channel, float]) -> bool:
    return bool(channel.reverse and rates[channel] > 0 and rates[channel.reverse] > 0)


def _dissociates(channel: Channel, rates: Mapping[Channel, float]) -> bool:
    """Whether a complex falls into the two particles that made it, and is gone."""
    sides = channel.reactants, channel.products
    splits = tuple(map(len, sides)) == (1, 2) and sides[0][0] not in sides[1]
    return splits and is_balanced(channel, rates)


class RuleBook:
    """The kernels' `rules`, and the `channels` behind their rows.

    `rates` are microscopic: for a bimolecular channel, the flux over the density at contact.
    """

    def __init__(
        self, method: ParticleMethod, rates: Mapping[Channel, float], potentials: Potentials
    ) -> None:
        self._method, self._rates = method, rates
        self._is_held = np.array([*(bool(one.on) for one in method.rooms.species), False])
        self._diffusion = np.append(method.diffusion, 0.0) * ~self._is_held
        self._dimension = method.box.dimension
        self._pair_table = self._tabulate_pairs(method.contact, potentials)
        self._step_of = functools.cache(lambda tau: PairStep(tau, self._dimension))
        self._shares_laws = len(np.unique(self._pair_table[["stride", "contact"]])) > _MOST_LAWS
        self._meetings: dict[Pair, list[Channel]] = defaultdict(list)
        for channel, rate in rates.items():
            if channel.is_bimolecular and rate > 0:
                self._meetings[channel.pair].append(channel)
        self._sweeps = {one: self._sweep(one) for all in self._meetings.values() for one in all}
        self._times = self._balanced_times()

        settings = {one: Setting(self._per_step(one) / method.dt) for one in rates}
        places = method.geometry, method.rooms
        self.network, self.channels = build_network(settings, method.diffusion, places, method.dt)
        for channel in itertools.compress(self.channels, self.network.channels["moved"] != NOBODY):
            raise Unsupported(
                f"{channel.reaction_key}: method greens cannot honour a reaction that carries a "
                "molecule through a wall"
            )
        channels, groups = self._channel_table(), self.network.groups.copy()
        species = self._species_table(method.amounts)
        for kind, group in enumerate(groups[:, -1]):
            rows = channels[group["start"] : group["end"]]
            group["rate"] = rows["rate"] @ (1 - rows["dissociates"])
            species["dissociation"][kind] = -math.log1p(
                -min(rows["rate"] @ rows["dissociates"], _CERTAIN)
            )
        self.rules = Rules(
            species,
            self._pair_table,
            method.contact,
            channels,
            groups,
            self.network,
            self._laws(),
            potentials,
            glides=bool(species["glide"].any()),
            sample_steps=method.steps_per_update,
            last_step=round(method.schedule.duration / method.dt),
        )

    def probability(self, channel: Channel) -> float:
        """That a pair which starts a step at contact ends it in a channel."""
        sweep = self._sweeps.get(channel)
        return self._per_step(channel) * float(sweep.chance[0]) if sweep else 0.0

    def _tabulate_pairs(self, contact: Array, potentials: Potentials) -> Array:
        diffusion, pair_table = self._diffusion, np.zeros(contact.shape, PAIR_TABLE)
        relative = diffusion[:, None] + diffusion
        pair_table["contact"] = contact
        reach, lengths = np.maximum(contact, potentials.pairs["reach"]), self._method.step_lengths()
        describe_pairs(pair_table, reach, (reach - contact).max(axis=1) * (diffusion > 0), lengths)
        pair_table["stride"] = np.sqrt(relative * self._method.dt)
        pair_table["near"] = np.sqrt(pair_table["spread"])
        pair_table["share"] = diffusion[:, None] / np.where(relative > 0, relative, 1.0)
        return pair_table

    def _species_table(self, amounts: Array) -> Array:
        pair_table, species = self._pair_table, np.zeros(len(self._pair_table), SPECIES)
        species["step"] = self._method.step_lengths() * ~self._is_held
        species["glide"] = self._method.step_lengths() * self._is_held
        describe_species(species, pair_table, self._method.step_lengths(), amounts)
        return species

    def _pair_step(self, pair: Pair) -> PairStep:
        pair_type = self._pair_table[pair]
        tau = float(pair_type["stride"] / pair_type["contact"]) ** 2
        if self._shares_laws:
            tau = _TAU_RATIO ** round(math.log(tau, _TAU_RATIO))
        return self._step_of(float(f"{tau:.12g}"))

    def _strength(self, channel: Channel) -> float:
        """The h of the radiation boundary."""
        pair_type = self._pair_table[channel.pair]
        limit = surface(self._dimension) * pair_type["stride"] ** 2 / self._method.dt
        limit *= pair_type["contact"] ** (self._dimension - 2)
        return min(
            self._rates[channel] / limit, _ABSORBING * pair_type["contact"] / pair_type["stride"]
        )

    def _binding(self, channel: Channel) -> Array:
        """The transform of a channel's h, less what comes back within the step."""
        step, back = self._pair_step(channel.pair), channel.reverse
        kept = np.ones_like(step.q)
        if back and _dissociates(back, self._rates):
            kept = step.q**2 / (step.q**2 + self._rates[back] * self._method.dt / step.tau)
        elif back and back.is_bimolecular and is_balanced(channel, self._rates):
            escape = self._pair_step(back.pair).escape
            kept = escape / (escape + self._strength(back))
        return self._strength(channel) * kept

    def _bindings(self, pair: Pair) -> list[Array]:
        return [self._binding(channel) for channel in self._meetings.get(pair, ())]

    def _sweep(self, channel: Channel) -> Sweep:
        step = self._pair_step(channel.pair)
        chance, starts, volume = step.outcome(self._binding(channel), self._bindings(channel.pair))
        time = volume / (surface(self._dimension) * self._strength(channel))
        return Sweep(chance, starts, time * self._method.dt / step.tau)

    def _balanced_times(self) -> dict[Channel, float]:
        """For each channel, the time that its rate is multiplied by in a step.

        Detailed balance holds if both directions of a reaction have the same one.
        """
        times, rates = {}, self._rates
        for channel in rates:
            both = [channel, channel.reverse] if is_balanced(channel, rates) else [channel]
            swept = [self._sweeps[one].time for one in both if one in self._sweeps]
            times[channel] = min(swept, default=self._method.dt)
        # A complex with several ways to part can still part only once.
        dissociations = [one for one in rates if _dissociates(one, rates)]
        totals: dict[tuple[int, ...], float] = defaultdict(float)
        for channel in dissociations:
            totals[channel.reactants] += rates[channel] * times[channel]
        for channel in dissociations:
            assert channel.reverse
            times[channel] /= max(totals[channel.reactants], 1.0)
            times[channel.reverse] = times[channel]
        return times

    def _per_step(self, channel: Channel) -> float:
        """The `rate` of `state.CHANNEL`."""
        if channel in self._sweeps:
            return self._times[channel] / self._sweeps[channel].time
        return self._rates[channel] * self._times[channel]

    def _channel_table(self) -> Array:
        network, rows = self.network, np.zeros(len(self.channels), CHANNEL)
        for name in ("rate", "reactants", "first_species", "products", "venue"):
            rows[name] = network.channels[name]
        for index, (row, channel) in enumerate(zip(rows, self.channels, strict=True)):
            back, made = channel.reverse, list(network.product_species[index, : row["products"]])
            used = sorted(channel.reactants, key=lambda kind: kind != row["first_species"])
            stays = network.product_stays[index]
            row["balanced"], row["release"] = is_balanced(channel, self._rates), NOBODY
            row["dissociates"] = _dissociates(channel, self._rates)
            if row["balanced"] and back and back.is_bimolecular:
                row["release"] = self.channels.index(back)
            row["distance"] = self._distance(channel, made)
            exchange = len(used) == 2 <= len(made)
            row["weight_before"] = self._weight(used, stays, exchange=exchange)
            row["weight_after"] = self._weight(made, stays, exchange=exchange)
        return rows

    def _distance(self, channel: Channel, made: list[int]) -> float:
        """How far apart two products start. Zero scatters those of a creation over the box."""
        contact = self._pair_table["contact"]
        if len(made) < 2 or not (channel.reactants or channel.reverse or channel.distance):
            return 0.0
        met_at = contact[channel.pair] if channel.is_bimolecular else 0.0
        typed = release_distance(self._method, channel, made)
        return float(max(contact[made[0], made[1]], met_at, typed))

    def _weight(self, side: list[int], stays: Array, *, exchange: bool) -> float:
        """Where between the first two particles of one side the reaction's site is."""
        if len(side) < 2:
            return 0.0
        first, second = self._diffusion[side[:2]]
        if self._is_held[side[:2]].any():
            return float(not self._is_held[side[0]])
        if exchange and (first > 0) != (second > 0):
            return float(first > 0)
        if stays.any():
            return float(not stays[0])
        return 0.5 if exchange or first + second == 0 else first / (first + second)

    def _laws(self) -> Laws:
        """Also numbers each couple's law. Inert pairs with one tau share theirs."""
        pair_table, dimension = self._pair_table, self._dimension
        numbers: dict[object, int] = {}
        laws: list[tuple[PairStep, Pair]] = []
        for pair in itertools.combinations_with_replacement(range(len(pair_table)), 2):
            if pair_table[pair]["contact"] * pair_table[pair]["stride"] > 0:
                step, channels = self._pair_step(pair), self._meetings.get(pair, [])
                number = numbers.setdefault(pair if channels else step, len(laws))
                laws += [(step, pair)] * (number == len(laws))
                strength = sum(map(self._strength, channels)) + (dimension - 1) / 2
                for both in (pair, pair[::-1]):
                    pair_table["law"][both], pair_table["reacts"][both] = number, bool(channels)
                    pair_table["reactivity"][both] = strength * math.sqrt(step.tau)

        def table(rows: list[Array], *shape: int) -> Array:
            return np.array(rows, np.float32).reshape(len(rows), *shape)

        exact_angles = self._method.model.run.encounter_angle == "reflected"
        idle = Sweep(np.zeros(GAPS), np.zeros(QUANTILES), 0.0)
        sweeps = [self._sweeps.get(channel, idle) for channel in self.channels]
        return Laws(
            touching=table([step.touching for step, _ in laws if dimension == 2], GAPS, GAPS),
            rebound=table(
                [step.rebound(self._bindings(pair)) for step, pair in laws], GAPS, QUANTILES
            ),
            turning=table(
                [step.turning for step, _ in laws if exact_angles],
                ANGLE_GAPS,
                ANGLE_GAPS,
                QUANTILES,
            ),
            binding=np.reshape([sweep.chance for sweep in sweeps], (len(sweeps), GAPS)),
            release=table([sweep.starts for sweep in sweeps], QUANTILES),
        )
