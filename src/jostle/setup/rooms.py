"""Where a model's molecules are, and where each of its reactions can happen."""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence

import numpy as np

from jostle.errors import InputError
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.shapes import INSIDE, OUTSIDE
from jostle.model.bodies import require_sides
from jostle.model.confinement import habitat_of, room_in
from jostle.model.model import Model
from jostle.model.regions import Habitat, Region, extent, shared_room
from jostle.setup.clouds import Cloud, cloud_in, open_faces
from jostle.setup.kinetics import Channel, is_stepwise
from jostle.setup.lineup import nowhere_to_land
from jostle.setup.plans import Batch, Notes

# A reaction that is open to less than this share of its reactants gets a notice.
MOSTLY_OPEN = 0.95


class Rooms:
    """Refuses channels that can never happen."""

    def __init__(
        self, model: Model, channels: Sequence[Channel], batches: Sequence[Batch], notes: Notes
    ) -> None:
        self._model, self.space = model, model.space
        self.species = list(model.particles.values())
        self.habitats = [habitat_of(species, model.regions) for species in self.species]
        # The volume that each species has, or its area.
        self.extents = np.array([species.extent(model.space.volume) for species in self.species])
        # Likewise, but where permeable surfaces may gather it.
        self.tightest = np.array([*map(self._tightest, range(len(self.species)))])
        diffusion = np.array([one.diffusion for one in self.species], float)
        live = _reachable(channels, {batch.species for batch in batches})
        if is_stepwise(model):
            live, batches = [], []  # it asks for no clouds
        self.pinned = self._starting_clouds(diffusion == 0, live, batches)
        # By species: the variance of its diffusion along an axis, over the whole run.
        self.roaming = 2 * diffusion * (model.run.planned_duration or model.run.duration or 0.0)
        is_slow = self.roaming < (min(self.space.size) / 4) ** 2
        # Where those start that do not get far.
        self.lingering = self._starting_clouds(is_slow, live, batches)
        self.slow_starts = self._starting_clouds(is_slow, [], batches)  # though others may join
        # Whether any place differs from another.
        self.is_uneven = bool(
            model.regions or self.pinned or {"reflecting", "absorbing"} & set(self.space.boundary)
        )
        self.share, self.site = functools.cache(self._share), functools.cache(self._site)
        for channel in channels:
            if channel.rate > 0 and model.regions and not is_stepwise(model):
                self._require_possible(channel, notes)
                self._require_balance(channel)
        self._warn_of_double_membranes(notes)

    def _tightest(self, species: int) -> float:
        rooms, habitat = [float(self.extents[species])], self.habitats[species]
        for region in self.partitions([species]):
            within = extent(habitat.within(region), self.space)
            rooms += [room for room in (within, rooms[0] - within) if room > 1e-4 * rooms[0]]
        return min(rooms)

    def partitions(self, species: Iterable[int]) -> tuple[Region, ...]:
        """The permeable surfaces that keep back any of these."""
        names = {name: None for one in species for name in self.species[one].crossed}
        return tuple(self._model.regions[name] for name in names)

    def cloud_of(self, batch: Batch) -> Cloud | None:
        """Where molecules are put in, unless that is all over their room."""
        if batch.positions:
            points = np.pad(batch.positions, ((0, 0), (0, 3 - self.space.dimension)))
            return Cloud(points, self.space, is_sampled=False)
        if start := batch.region or self.species[batch.species].start:
            within = self.habitats[batch.species].within(self._model.regions[start])
            return cloud_in(within, self.space)
        return None

    def _starting_clouds(
        self, stays: Array, channels: Sequence[Channel], batches: Sequence[Batch]
    ) -> dict[int, Cloud]:
        """Where the species that stay, or those of them that they come from, were put."""
        origins: dict[int, set[int]] = {index: set() for index in np.flatnonzero(stays).tolist()}
        clouds, anywhere = {}, -1
        for number, batch in enumerate(batches):
            if batch.species in origins:
                origins[batch.species].add(number)
                if cloud := self.cloud_of(batch):
                    clouds[number] = cloud
        # Those that are made in a region start there.
        sources: dict[Channel, int] = {}
        for channel in channels:
            if channel.venue.inside and origins.keys() & channel.made:
                cloud = cloud_in(self._site(channel), self.space)
                if len(cloud.points):
                    clouds[sources.setdefault(channel, len(batches) + len(sources))] = cloud
        for _ in origins if clouds else ():
            for channel in channels:
                parents = [origins[one] for one in channel.reactants if one in origins]
                for product in origins.keys() & channel.made:
                    origins[product] = origins[product].union(
                        *parents or [{sources.get(channel, anywhere)}]
                    )
        joined = functools.cache(lambda found: Cloud.joined([clouds[one] for one in found]))
        return {
            species: joined(tuple(sorted(found)))
            for species, found in origins.items()
            if found and found <= clouds.keys()
        }

    def whereabouts(self, species: int) -> Cloud:
        """Where a species is, once its start is forgotten."""
        return self.pinned.get(species) or cloud_in(self.habitats[species], self.space)

    def venue(self, channel: Channel) -> Habitat:
        return Habitat.of(self._model.regions, *channel.venue)

    def _site(self, channel: Channel) -> Habitat:
        """The places that are open to all that a channel takes and makes."""
        members = (*channel.reactants, *channel.products[: None if channel.reactants else 1])
        return shared_room([self.venue(channel), *(self.habitats[one] for one in members)])

    def anchor(self, channel: Channel) -> int:
        """The reactant that is the most confined."""
        return min(
            channel.reactants,
            key=lambda one: (not self.habitats[one].on, one not in self.pinned, self.extents[one]),
        )

    def _share(self, channel: Channel) -> float:
        """The share of the anchor's molecules that are at the channel's site."""
        if not self._model.regions:
            return 1.0
        if channel.is_contact:
            return float(self.faces(channel, channel.reactants[0], 0).any())
        anchor, site = self.anchor(channel), self.site(channel)
        if self._are_on_different_ground(channel):
            return 0.0
        if site == shared_room([self.habitats[anchor]]):
            return 1.0
        if cloud := self.pinned.get(anchor):
            return float(site.allows(self.space, cloud.points, -self.slack(channel)).mean())
        return min(extent(site, self.space) / float(self.extents[anchor]), 1.0)

    def faces(self, channel: Channel, species: int, end: int) -> Array:
        """By `face_points` of its site: whether a free member may be inside, and outside.

        `end` is 0 for a reactant, and 1 for a product.
        """
        is_open = open_faces(self.site(channel), self.habitats[species], self.space)
        return is_open & (np.array([INSIDE, OUTSIDE]) * self.side(channel, species, end) >= 0)

    def side(self, channel: Channel, species: int, end: int) -> int:
        """The side of its surface that a channel holds a member to, if it could be on both."""
        wanted = channel.sides[end] or channel.own_side * end
        if not wanted or self.species[species].on or (end and species not in channel.made):
            return 0
        is_open = open_faces(self.site(channel), self.habitats[species], self.space)
        return wanted * bool(is_open.all(axis=1).any())

    def slack(self, channel: Channel) -> float:
        """How far beyond a wall a given position may be, and still react with what is within."""
        contact = sum(self.species[one].radius for one in channel.reactants)
        return max(contact, 1e-4 * min(self.space.size))

    def joins_surfaces(self, channel: Channel) -> bool:
        return len({self.species[one].on for one in channel.reactants} - {None}) > 1

    def _are_on_different_ground(self, channel: Channel) -> bool:
        """Whether one reactant is on a surface, and another is on a second or fixed off it."""
        host = self.habitats[self.anchor(channel)].on
        pinned = (self.pinned[one] for one in channel.reactants if one in self.pinned)
        return self.joins_surfaces(channel) or any(
            host and not cloud.comes_within(self.slack(channel), Habitat(on=host))
            for cloud in pinned
        )

    def birthplace(self, channel: Channel, species: int) -> Cloud | None:
        """Where a channel makes a species, unless that is much of its room."""
        if channel.reactants and (pinned := self.pinned.get(self.anchor(channel))):
            return None if species in self.pinned else pinned
        site = self.site(channel) if channel.reactants else self.home(species, channel)
        if site == shared_room([self.habitats[species]]):
            return None
        room = extent(site, self.space)
        is_small = site.on != self.habitats[species].on or room < self.extents[species] / 2
        return cloud_in(site, self.space) if is_small and room > 0 else None

    def stirred_factor(self, channel: Channel) -> float:
        """Events per time, over the bulk rate and the numbers of all reactants."""
        if not channel.reactants:
            return self.source_extent(channel)
        if channel.is_contact:
            sides = self.faces(channel, channel.reactants[0], 0).sum(axis=1).mean()
            area = extent(self.site(channel), self.space) * float(sides)
            return area / float(self.extents[channel.reactants[0]])
        others = list(channel.reactants)
        others.remove(self.anchor(channel))
        return self.share(channel) * math.prod(1 / float(self.extents[one]) for one in others)

    def law_extent(self, channel: Channel) -> float:
        """The volume or area that a channel's law refers to. A surface counts for each side."""
        if channel.is_contact:
            return self.stirred_factor(channel) * float(self.extents[channel.reactants[0]])
        if channel.reactants and self._model.regions:
            return extent(self.site(channel), self.space)
        return self.source_extent(channel) if not channel.reactants else self.space.volume

    def source_extent(self, channel: Channel) -> float:
        """The volume or area over which a channel creates; 1 if it has reactants."""
        if channel.reactants or channel.rates == "total":
            return 1.0
        if not (self._model.regions and channel.products):
            return self.space.volume
        rooms = [
            room_in(
                channel.reaction_key, self.home(one, channel), self.space, self.species[one].radius
            )
            for one in channel.products
        ]
        return rooms[0]

    def home(self, species: int, channel: Channel) -> Habitat:
        """Where a channel creates a species."""
        return shared_room([self.habitats[species], self.venue(channel)])

    def crossing(self, channel: Channel, before: Sequence[int], after: Sequence[int]) -> int | None:
        """Which of two products has no room in common with the reactant in its place, if any."""
        for place, pair in enumerate(zip(before, after[:2], strict=False)):
            both = shared_room([self.habitats[one] for one in pair])
            is_walled = len(before) == 2 <= len(after) and both.on is None and both != Habitat()
            if is_walled and extent(both, self.space) == 0:
                return place
            if any(channel.sides) and len(before) == 2 <= len(after) and both.on is None:
                old, new = (self.faces(channel, one, end) for end, one in enumerate(pair))
                if not (old & new).any():
                    return place
        return None

    def _require_possible(self, channel: Channel, notes: Notes) -> None:
        key, label, regions = channel.reaction_key, channel.label, self._model.regions
        hosts = {self.species[one].on for one in channel.reactants}
        own = {self.species[one].on for one in channel.made} | hosts | {channel.venue.on}
        for name in {*channel.venue.inside} - own:
            require_sides(f"{key}.region", name, regions[name], self.space)
        if not channel.reactants:
            self.source_extent(channel)
            self._require_side(channel)
            return
        for host in own - hosts - {None, channel.venue.on}:
            raise nowhere_to_land(channel, str(host))
        self._require_side(channel)
        if channel.is_contact and self.share(channel) == 0:
            raise InputError(
                f"{key}: '{label}' can never happen, as no part of {channel.surface} is open to "
                "its reactant and all of its products. Check their regions"
            )
        site = self.site(channel)
        members = (*site.inside, *site.outside, *(regions[one] for one in hosts if one))
        share = self.share(channel)
        by_distance = channel.rates == "volume" and channel.is_bimolecular
        if self.joins_surfaces(channel) and not by_distance:
            raise InputError(f'{key}: particles on two different surfaces need rates = "volume"')
        if share >= MOSTLY_OPEN or any(region.diffusion for region in members):
            return
        if share == 0 and not (by_distance and self._come_within_reach(channel)):
            raise InputError(f"{key}: '{label}' can never happen, as {self._obstacle(channel)}")
        if share > 0:
            name = list(self._model.particles)[self.anchor(channel)]
            notes.notice(
                f"'{label}' happens only {'in its region, and ' * self._has_region(channel)}where "
                f"all of its reactants and products are allowed, which is {100 * share:.3g}% of "
                f"the room of {name}."
            )

    def _require_balance(self, channel: Channel) -> None:
        """Molecules that one way carries across, the way back would not return."""
        before, after = (channel.free(side) for side in (channel.used, channel.made))
        if channel.exchange and channel.surface and len(before) == len(after) == 1:
            old, new = self.faces(channel, before[0], 0), self.faces(channel, after[0], 1)
            if self.partitions(before + after) and (old & new).any() and (old != new).any():
                raise InputError(
                    f"{channel.reaction_key}: '{channel.label}' cannot be reversible, since one of "
                    f"its free species may be on both sides of {channel.surface}, and the other on "
                    "one. Give each side a species of its own, and a `surface` reaction"
                )

    def _warn_of_double_membranes(self, notes: Notes) -> None:
        for name, species in self._model.species.items():
            for first, second in itertools.combinations(species.crossed, 2):
                one, other = self._model.regions[first], self._model.regions[second]
                points = cloud_in(Habitat(on=one), self.space).points
                if (
                    np.abs(other.distance(self.space, points)) <= 1e-9 * max(self.space.size)
                ).any():
                    notes.warn(
                        f"species.{name}.permeability: the surfaces of {first} and {second} lie in "
                        "each other, where their speeds add. For two in a row, leave a gap."
                    )

    def _has_region(self, channel: Channel) -> bool:
        return bool(self._model.reactions[int(channel.key.split(".")[1])].region)

    def _require_side(self, channel: Channel) -> None:
        for end, members in enumerate((channel.reactants, channel.made)):
            side, free = channel.sides[end], channel.free(members)
            if (
                side
                and free
                and not any(self.faces(channel, one, end)[:, int(side < 0)].any() for one in free)
            ):
                names = " or ".join(list(self._model.particles)[one] for one in free)
                word = "inside" if side > 0 else "outside"
                raise InputError(
                    f'{channel.reaction_key}.side = "{word}": {names} is not allowed {word} '
                    f"{channel.surface}. Change the side, or the regions of the species"
                )

    def _come_within_reach(self, channel: Channel) -> bool:
        """Whether a pair that shares no room can react across what parts it."""
        reach = channel.distance or self.slack(channel)
        cloud = self.whereabouts(max(channel.reactants, key=self.pinned.__contains__))
        return all(
            cloud.comes_within(reach, self.habitats[one])
            for one in (*channel.reactants, *channel.products)
        ) and self._are_apart(channel.reactants, channel)

    def _are_apart(self, species: Sequence[int], channel: Channel) -> bool:
        common = shared_room([self.habitats[one] for one in species])
        if self._are_on_different_ground(channel):
            return True
        if cloud := self.pinned.get(self.anchor(channel)):
            return not common.allows(self.space, cloud.points, -self.slack(channel)).any()
        return extent(common, self.space) == 0

    def _obstacle(self, channel: Channel) -> str:
        names = list(self._model.particles)
        if self._has_region(channel) and not self._are_apart(
            (*channel.reactants, *channel.made), channel
        ):
            return "its region has no place that is open to all of its reactants and products"
        lost = [
            names[one]
            for one in dict.fromkeys(channel.made)
            if self._are_apart((*channel.reactants, one), channel)
        ]
        if lost and not self._are_apart(channel.reactants, channel):
            return (
                f"its product {lost[0]} is not allowed anywhere that its reactants are. To carry "
                "a molecule through a wall, let it react with a species on that wall, as in "
                "T + Out -> T + In"
            )
        return (
            "there is no place that is open to all of its reactants and products. Check their "
            'regions. A pair can react across a wall with rates = "volume" and a distance'
        )


def _reachable(channels: Sequence[Channel], present: set[int]) -> list[Channel]:
    """Those that can ever fire."""
    waiting, live = [one for one in channels if one.rate > 0], []
    while ready := [one for one in waiting if present.issuperset(one.reactants)]:
        waiting = [one for one in waiting if not present.issuperset(one.reactants)]
        present = present.union(*(one.products for one in ready))
        live += ready
    return live
