"""Limits on the step where molecules are not spread evenly.

Within a step nothing moves, so a step must be short beside the time in which diffusion changes
what a molecule finds around it.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jostle.engine.particles import ParticleMethod
from jostle.kernels.runtime.vector import Array
from jostle.model.regions import Habitat
from jostle.setup.clouds import Cloud, cloud_in
from jostle.setup.kinetics import Channel
from jostle.setup.rooms import MOSTLY_OPEN
from jostle.setup.timing import Bound
from jostle.theory.rates import ball_volume

GOOD, TOLERABLE = 0.01, 0.05


class _Origin(NamedTuple):
    """A part of a species' room where it starts, or where a channel makes it."""

    cloud: Cloud
    amount: float = 0.0
    source: Channel | None = None


class Gradients:
    def __init__(self, method: ParticleMethod) -> None:
        self._method, self._rooms, self._space = method, method.rooms, method.model.space
        self._radii = max(self._space.size) * 2.0 ** np.arange(-20, 0.1, 0.5)
        self._chances = functools.cache(lambda one, two: one.chances(two, self._radii))
        self._neighbours = functools.cache(self._count_neighbours)
        self._origins: list[list[_Origin]] = [[] for _ in method.names]
        for batch in method.newcomers:
            if cloud := self._rooms.cloud_of(batch):
                self._origins[batch.species].append(_Origin(cloud, batch.amount))
        for channel in method.channels if self._rooms.is_uneven else ():
            for species in set(channel.made) if channel.rate > 0 else ():
                if cloud := self._rooms.birthplace(channel, species):
                    self._origins[species].append(_Origin(cloud, source=channel))

    def _volumes(self, dimension: int) -> Array:
        return ball_volume(1.0, dimension) * self._radii**dimension

    def _count_neighbours(self, species: int) -> Array:
        """By radius: how many others of its species are that close to a molecule.

        Zero if they fill a volume evenly, for which the plain pace of a reaction allows.
        """
        method, rooms = self._method, self._rooms
        others, host = method.forecast.peak[species] - 1, rooms.habitats[species].on
        volumes = self._volumes(2 if host else self._space.dimension)
        chances = np.minimum(volumes / rooms.extents[species], 1.0) * bool(host)
        wandered = method.diffusion[species] * method.schedule.sample
        clouds = [
            origin.cloud
            for origin in self._origins[species]
            if origin.amount and wandered < origin.cloud.few.var(axis=0).sum()
        ]
        for cloud in [rooms.pinned[species]] if species in rooms.pinned else clouds:
            apart = self._chances(cloud, cloud)[1]
            if cloud.is_sampled and apart.any():
                resolved = int(np.argmax(apart > 0))
                apart = np.maximum(
                    apart, apart[resolved] * (volumes / volumes[resolved]).clip(max=1)
                )
            chances = np.maximum(chances * (species not in rooms.pinned), apart)
        return others * chances

    def has_source(self, species: int) -> bool:
        """Whether it is made in a small part of its room."""
        return any(origin.source for origin in self._origins[species])

    def neighbours(self, species: int, radius: float) -> float:
        counts = self._neighbours(species)
        return float(np.interp(radius**2, self._radii**2, counts)) if counts[-1] else 0.0

    def density(self, species: int) -> float:
        """The most that a species on a surface has per area, around one of its molecules."""
        even = self._method.forecast.peak[species] / self._rooms.extents[species]
        return float(max(even, (self._neighbours(species) / self._volumes(2)).max()))

    def coincident_pairs(self, first: int, second: int) -> float:
        """How many pairs start at one and the same point."""
        pairs = 0.0
        for one in self._origins[first]:
            for two in self._origins[second] if one.amount else ():
                share = self._chances(one.cloud, two.cloud)[0]
                pairs += max(share * one.amount * two.amount - one.amount * (one is two), 0.0)
        return pairs / (1 + (first == second))

    def shares_place(self, source: Channel, species: int) -> bool:
        """Whether a channel acts on the surface, or at the fixed places, where a species is."""
        rooms = self._rooms
        host, pinned = rooms.habitats[species].on, rooms.pinned.get(species)
        return any(
            (host and host == rooms.habitats[one].on)
            or (pinned and pinned is rooms.pinned.get(one))
            for one in source.reactants
        )

    def depletion_bounds(
        self, channel: Channel, shortest: float, allowed_for: int | None
    ) -> Iterator[Bound]:
        """Partners on a surface or in a cluster, and those behind a mirroring wall, deplete the
        same solution. A step of length s misses what they do to each other within s.

        For a sheet of receptors that is 1.46 k n sqrt(dt / (pi D)), with n of them per area.
        The crowd of one species may be `allowed_for` elsewhere.
        """
        method, pair = self._method, channel.pair
        diffusion, exposure = method.properties.diffusion[pair], method.exposure
        if not (self._rooms.is_uneven and diffusion > 0 and method.properties.dimension[pair] == 3):
            return
        chosen = self._radii >= shortest
        chosen &= self._radii**2 < 4 * diffusion * method.schedule.sample
        if not (channel.used and chosen.any()) or self._rooms.share(channel) == 0:
            return
        radii, times = self._radii[chosen], self._radii[chosen] ** 2 / (2 * diffusion)
        partners = map(channel.partner_of, channel.used)
        crowds = np.max([self._neighbours(one) * (one != allowed_for) for one in partners], axis=0)
        open_shares = exposure.roughly(channel, radii)
        # The shares are rough, and mirror images count only once they clearly add to a partner.
        images = np.maximum(1 / open_shares - 1.15 / open_shares[0], 0.0)
        extra = crowds[chosen] / open_shares + images
        errors = 0.8 * method.bulk[channel] * times * extra / self._volumes(3)[chosen]
        errors = np.maximum.accumulate(errors)
        if errors[-1] > GOOD:
            good, tolerable = np.interp([GOOD, TOLERABLE], errors, times, right=math.inf)
            yield Bound(good, tolerable, f"the depletion that '{channel.label}' causes")

    def spot_bounds(self, channel: Channel) -> Iterator[Bound]:
        """Reactants that start, or are made, close to each other react fast until they part."""
        rooms = self._rooms
        for species in set(channel.reactants):
            for origin in self._origins[species]:
                if channel.is_bimolecular:
                    for partner in self._partners(channel, species, origin):
                        yield from self._spot_bounds(channel, origin, partner)
                elif species not in rooms.pinned and 0 < rooms.share(channel) < MOSTLY_OPEN:
                    site = _Origin(cloud_in(rooms.site(channel), self._space), 1.0)
                    yield from self._spot_bounds(channel, origin, site)

    def _has_to_arrive(self, channel: Channel, species: int, origin: _Origin) -> bool:
        """Whether the chance that a molecule reacts may rise as it spreads from its origin."""
        rooms, source = self._rooms, origin.source
        if not self._method.diffusion[list(channel.reactants)].any():
            return False
        if not channel.is_bimolecular:
            return rooms.share(channel) < MOSTLY_OPEN
        other = channel.partner_of(species)
        if source and (source is channel.reverse or self.shares_place(source, other)):
            return False
        is_everywhere = rooms.habitats[other] in (rooms.habitats[species], Habitat())
        return bool(self._origins[other]) or not is_everywhere or rooms.share(channel) < MOSTLY_OPEN

    def arrival_bounds(self, channel: Channel) -> Iterator[Bound]:
        """Reactions come before the move, so they lag half a step. A front reacts as t^1.5."""
        forecast = self._method.forecast
        origins = ((one, origin) for one in channel.reactants for origin in self._origins[one])
        if not any(self._has_to_arrive(channel, *origin) for origin in origins):
            return
        share = forecast.events[channel][0] / forecast.yardstick(channel)[0]
        if (error := 0.75 * share / self._method.schedule.sample) > 0:
            cause = f"the reactants of '{channel.label}' that have yet to mix"
            yield Bound(GOOD / error, TOLERABLE / error, cause)

    def _partners(self, channel: Channel, species: int, origin: _Origin) -> Sequence[_Origin]:
        other, source = channel.partner_of(species), origin.source
        if source and (source is channel.reverse or self.shares_place(source, other)):
            return ()
        alike = [one for one in self._origins[other] if bool(one.source) == bool(source)]
        if alike and not source:
            return alike
        return [*alike, _Origin(self._rooms.whereabouts(other), self._method.forecast.peak[other])]

    def _spot_bounds(self, channel: Channel, origin: _Origin, partner: _Origin) -> Iterator[Bound]:
        method, rooms, sample = self._method, self._rooms, self._method.schedule.sample
        rate, stirred, shortest = method.bulk[channel], rooms.stirred_factor(channel), 0.0
        diffusion = method.diffusion[list(channel.reactants)].sum()
        if channel.is_bimolecular:
            dimension = int(method.properties.dimension[channel.pair])
            shortest = channel.distance or method.properties.contact[channel.pair]
            rate /= channel.symmetry
        else:
            # As if the site were one partner, spread over it.
            room = rooms.extents[channel.reactants[0]]
            dimension = 2 if rooms.site(channel).on else self._space.dimension
            rate, stirred = rate * stirred * room, 1 / room
        volumes, pairs = self._volumes(dimension), len(origin.cloud.few) * len(partner.cloud.points)
        coincident, apart = self._chances(origin.cloud, partner.cloud)
        chances, even = apart + coincident * (shortest > 0), stirred * volumes
        is_close = (chances > 1.2 * even + 10 * np.sqrt(even / pairs)) & (self._radii >= shortest)
        if diffusion == 0 or not is_close.any():
            return
        # Per pair: the extra rate at first, and how long it lasts.
        paces = rate * is_close * (chances - even) / volumes
        pace = paces.max()
        lasts = (paces * self._radii**2).max() / (3 * diffusion) / pace
        forecast, partners = method.forecast, partner.amount
        if partner.source:
            partners = forecast.events[partner.source][-1] / forecast.duration * lasts
        pace, yardstick = pace * partners, forecast.yardstick(channel)
        if origin.source:
            births = forecast.events[origin.source]
            error = (births * pace / 2 / (yardstick + births * min(pace * lasts, 1.0))).max()
        else:
            early = origin.amount * min(pace * min(lasts, sample), 1.0)
            error = origin.amount * pace / 2 / (yardstick[0] + early)
            error *= min(1.0, math.sqrt(sample / lasts))
        error = max(error, pace / 2 * bool(pace * lasts > GOOD and channel.used))
        if error > 0:
            cause = f"the reactants of '{channel.label}' that "
            cause += "are made close together" if origin.source else "start close together"
            yield Bound(GOOD / error, TOLERABLE / error, cause)

    def absorption_bounds(self) -> Iterator[Bound]:
        """Absorption is right at any step, but not its time, nor its race with reactions."""
        method, geometry = self._method, self._method.geometry
        reacting = {
            one for channel in method.channels for one in channel.reactants + channel.products
        }
        if method.times_absorption:
            reacting = set(range(len(method.model.species)))
        for species in sorted(reacting):
            if method.diffusion[species] > 0 and geometry.absorbers(species):
                clouds = [self._rooms.whereabouts(species)]
                clouds += [origin.cloud for origin in self._origins[species]]
                gaps = [geometry.gaps_to_absorbers(species, one.few).mean() for one in clouds]
                lifetime = gaps[0] * max(min(gaps), gaps[0] / 20) / method.diffusion[species]
                if lifetime > 0:
                    cause = f"the absorption of {method.names[species]}"
                    yield Bound(GOOD * lifetime, 2 * TOLERABLE * lifetime, cause)
