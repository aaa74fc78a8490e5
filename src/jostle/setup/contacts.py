"""The chance that a free particle which hits a surface reacts there, or passes through.

A uniform solution hits an area c s / sqrt(2 pi) times in a step of length s, so a speed κ makes the
chance P0 = κ dt sqrt(2 pi) / s (Erban & Chapman 2007). A release is an arrival run backwards, with
the chance k dt. Each way and its way back are multiplied by one factor f, which therefore leaves
the equilibrium exact. It takes back the depletion at the surface, which a step does not resolve.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from jostle.errors import InputError, Unsupported
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.shapes import CONTACT, INSIDE, NOWHERE, OUTSIDE, Regions
from jostle.model.model import Model
from jostle.model.regions import Habitat
from jostle.model.units import TIME
from jostle.setup.clouds import face_points, open_faces, thickness
from jostle.setup.geometry import Geometry
from jostle.setup.kinetics import Channel
from jostle.setup.plans import ReactionPlan
from jostle.setup.rooms import Rooms
from jostle.setup.timing import Bound, round_down

# Of P0 in 1 / f. The first makes a sure hit as fast as a perfect absorber is under crossings; the
# second is for a surface that gives back what it takes.
_ABSORBING, _EXCHANGING = 0.535, 0.5
# Where that rule does not hold, the error is about this share of P0.
_IRREGULAR = 0.25
_SIDES = INSIDE, OUTSIDE


@dataclass(eq=False)
class Route:
    """What may happen to a species that comes from one side."""

    key: str
    label: str
    species: int
    surface: str
    side: float
    speed: float
    site: Habitat
    reached: Array  # by `face_points` of the site
    channel: Channel | None = None  # None if it only passes
    chance: float = 0.0

    @property
    def group(self) -> object:
        """The same for all that share a factor f."""
        if self.channel is None:
            return self.species, self.surface
        return frozenset((self.channel, self.channel.reverse))

    @property
    def is_exchange(self) -> bool:
        back = self.channel and self.channel.reverse
        return self.channel is None or bool(back and back.is_contact and back.rate)

    @property
    def weight(self) -> float:
        if self.channel and not self.channel.used:
            return 0.0
        return _EXCHANGING if self.is_exchange else _ABSORBING


def _gentle_bound(time: float, cause: str) -> Bound:
    """`time` is the step at which P0 is 1."""
    return Bound((0.01 / _IRREGULAR) ** 2 * time, (0.05 / _IRREGULAR) ** 2 * time, cause)


class Contacts:
    """Call `fit` once the step is known."""

    def __init__(
        self, model: Model, channels: Sequence[Channel], rooms: Rooms, geometry: Geometry
    ) -> None:
        self._model, self._rooms, self._geometry = model, rooms, geometry
        self._channels = [one for one in channels if one.rate > 0]
        self._releases = {one: 0.0 for one in self._channels if one.is_release}  # their chances
        self._routes = [*self._reacting(), *self._passing()]
        self._rivals = {
            route: {
                other: self._overlap(route, other)
                for other in self._routes
                if other.species == route.species
            }
            for route in self._routes
        }
        self._lengths = np.zeros(0)
        for route in self._routes:
            self._require_plain_surface(route)

    def _reacting(self) -> Iterator[Route]:
        for channel in (one for one in self._channels if one.is_contact):
            (species,), site = channel.reactants, self._rooms.site(channel)
            for side, reached in zip(_SIDES, self._rooms.faces(channel, species, 0).T, strict=True):
                if reached.any():
                    where = species, str(channel.surface), side
                    yield Route(
                        channel.key, channel.label, *where, channel.rate, site, reached, channel
                    )

    def _passing(self) -> Iterator[Route]:
        for species, (name, entry) in enumerate(self._model.species.items()):
            for surface, speeds in entry.permeability.items():
                key, habitat = (
                    f"species.{name}.permeability.{surface}",
                    self._rooms.habitats[species],
                )
                site = habitat._replace(on=self._model.regions[surface])
                reached = np.logical_and(*open_faces(site, habitat, self._model.space).T)
                if not reached.any():
                    raise InputError(f"{key}: {name} is not allowed on both sides of {surface}")
                for side, speed, way in (
                    (OUTSIDE, speeds.inward, "into"),
                    (INSIDE, speeds.outward, "out of"),
                ):
                    yield Route(
                        key, f"{name} {way} {surface}", species, surface, side, speed, site, reached
                    )

    def _overlap(self, route: Route, other: Route) -> float:
        """The share of a route's hits at which another may happen instead."""
        if route is other:
            return 1.0
        space, surface = self._model.space, self._model.regions[other.surface]
        points = face_points(route.site, space)[:, route.reached][:, ::8]
        is_there = np.abs(surface.distance(space, points[0])) <= 1e-9 * max(space.size)
        coming = points[1 if route.side == INSIDE else 2] - points[0]
        is_there &= (surface.normals(space, points[0]) * coming).sum(axis=1) * other.side < 0
        return float((is_there & other.site.allows(space, points[0])).mean())

    def _require_plain_surface(self, route: Route) -> None:
        model, entry, surface = self._model, self._rooms.species[route.species], route.surface
        name, region = list(model.particles)[route.species], model.regions[surface]
        wall = self._geometry.tables.walls[route.species, self._geometry.number(surface)]
        if entry.diffusion == 0:
            raise InputError(f"{route.key}: {name} does not diffuse, so it never hits {surface}")
        if wall["absorbs"]:
            raise InputError(f"{route.key}: {surface} absorbs all of {name}; drop its absorbed_by")
        obstacles = {
            f"at a soft wall; drop regions.{surface}.stiffness": wall["stiffness"],
            f"at a surface that moves; drop regions.{surface}.diffusion": region.diffusion,
            'with space.walls = "surfaces"; let walls act on "centres"': wall["clearance"] > 0,
            "among implicit crowders that fill only a part of the box, or follow the published "
            "rule": any(
                one.implicit == "published" or (one.implicit and one.within)
                for one in model.crowders
            ),
        }
        for problem in filter(obstacles.get, obstacles):
            raise Unsupported(f"{route.key}: '{route.label}' cannot be honoured {problem}")

    def _is_irregular(self, route: Route) -> bool:
        """Whether the depletion beside the surface differs from what f is made for."""
        channel, space, surface = (
            route.channel,
            self._model.space,
            self._model.regions[route.surface],
        )
        if any(0.02 < share < 0.98 for share in self._rivals[route].values()):
            return True
        members = [route.species, *(channel.products if channel else ())]
        if any(map(self._geometry.absorbers, members)):
            return True
        # It would pass from side to side, of which one takes it up.
        passes = route.surface not in self._rooms.species[route.species].crossed
        if channel and passes and self._rooms.side(channel, route.species, 0):
            return True
        for maker in (one for one in self._channels if route.species in one.made):
            is_traced = maker.happens_in_move and len(maker.products) == 1
            if maker.surface and not is_traced:
                points = face_points(self._rooms.site(maker), space)[0]
                if (np.abs(surface.distance(space, points)) <= 1e-9 * max(space.size)).any():
                    return True
        return False

    def _speed(self, route: Route) -> float:
        return sum(other.speed * share for other, share in self._rivals[route].items())

    def gentle_bounds(self, species: int, diffusion: float) -> Iterator[Bound]:
        """Within which a species may take a step that f is not made for."""
        for route in (one for one in self._routes if one.species == species and one.speed > 0):
            time = diffusion / (math.pi * self._speed(route) ** 2)
            yield _gentle_bound(time, f"the rate of '{route.label}'")

    def step_bounds(self, diffusion: Array, sample: float) -> list[Bound]:
        bounds, space = [], self._model.space
        reacting = {
            one
            for channel in self._channels
            if not channel.happens_in_move
            for one in channel.reactants
        }
        for route in (one for one in self._routes if one.speed > 0):
            cause, habitat = f"the rate of '{route.label}'", self._rooms.habitats[route.species]
            speed = self._speed(route)
            time = float(diffusion[route.species]) / (math.pi * speed**2)
            regions = self._model.regions[route.surface], *route.site.inside, *route.site.outside
            size = min(
                thickness(habitat, space), max(space.size), *(one.finest(space) for one in regions)
            )
            # Measured errors: 0.4 κ dt over the size of a bend or a patch, and 0.11 P0 of one step.
            first = (0.01 / 0.11 * sample * math.sqrt(time)) ** (2 / 3)
            bounds += [
                Bound(time, math.inf, cause),
                Bound(0.025 * size / speed, 0.125 * size / speed, cause),
                Bound(first, 5 ** (2 / 3) * first, cause),
            ]
            events, way_back = self._model.observe.events, route.channel and route.channel.reverse
            if (events and way_back) or (events is True and route.channel is None):
                # f leaves out a share of the events, those that would be undone at once.
                scale = time if route.is_exchange else 4 * time
                bounds.append(Bound(0.015**2 * scale, 0.05**2 * scale, f"counting '{route.label}'"))
            if self._is_irregular(route) or (route.channel and route.channel.law):
                bounds.append(_gentle_bound(time, cause))
            if reacting:
                bounds.append(Bound(0.005 * size / speed, 0.05 * size / speed, cause))
        for channel in self._releases:
            share = 0.01 if reacting or self._model.observe.events else 0.1
            bounds.append(
                Bound(
                    share / channel.rate,
                    10 * share / channel.rate,
                    f"the rate of '{channel.label}'",
                )
            )
        return bounds

    def _factors(self, dt: float, lengths: Array) -> tuple[dict[object, float], Route | None]:
        """f by group; and a route whose hits would need chances above 1, if there is one."""
        plain = {
            one: one.speed * dt * math.sqrt(2 * math.pi) / lengths[one.species]
            for one in self._routes
        }
        loads: dict[object, dict[object, float]] = {}
        for route in self._routes:
            load = sum(
                plain[one] * one.weight * share for one, share in self._rivals[route].items()
            )
            # The two sides of a channel do not add up, but those of a passage do.
            ways, way = loads.setdefault(route.group, {}), route.channel or route.side
            ways[way] = max(ways.get(way, 0.0), load)
        inverses = {group: 1 + sum(ways.values()) for group, ways in loads.items()}
        for channel in self._releases:
            rate = sum(one.rate for one in self._releases if one.reactants == channel.reactants)
            group = frozenset((channel, channel.reverse))
            inverses[group] = inverses.get(group, 1.0) - 1 + 1 / float(exprel(-rate * dt))
        factors = {group: 1 / inverse for group, inverse in inverses.items()}
        for route in self._routes:
            route.chance = plain[route] * factors[route.group]
        for route in sorted(self._routes, key=lambda one: -one.chance):
            if sum(one.chance for one, share in self._rivals[route].items() if share) > 1 + 1e-9:
                return factors, route
        return factors, None

    def fit(self, dt: float, lengths: Array, step: str) -> None:
        """`lengths` are those of a step, by species. `step` is how a message names it."""
        self._lengths, (factors, too_fast) = lengths, self._factors(dt, lengths)
        if too_fast:
            shorter = round_down(dt)
            while self._factors(shorter, lengths * math.sqrt(shorter / dt))[1]:
                shorter = round_down(0.9 * shorter)
            raise InputError(
                f"{too_fast.key}: {step} is too long for '{too_fast.label}', which would not reach "
                f"its rate even if every hit on {too_fast.surface} counted. Use run.dt = "
                f"{self._model.units.show(shorter, TIME)} or less, or leave it out"
            )
        for channel in self._releases:
            factor = factors[frozenset((channel, channel.reverse))]
            self._releases[channel] = channel.rate * dt * factor

    def plan(self, channel: Channel) -> ReactionPlan | None:
        """None for a channel that is not one of these."""
        if channel.is_release:
            chance = self._releases.get(channel, 0.0)
            return ReactionPlan(
                channel.label, 1, channel.rate, None, channel.rate, chance, on_surface=True
            )
        if not channel.is_contact:
            return None
        chance = max((one.chance for one in self._routes if one.channel is channel), default=0.0)
        return ReactionPlan(channel.label, 1, channel.rate, hit_probability=chance, is_contact=True)

    def crossing_plans(self) -> list[ReactionPlan]:
        return [
            ReactionPlan(one.label, 1, one.speed, hit_probability=one.chance, is_contact=True)
            for one in self._routes
            if one.channel is None
        ]

    def added_to(self, regions: Regions, rows: Sequence[Channel]) -> Regions:
        """`rows` are the channels in the order of the network's table."""
        entries = [(one.species, one, one.channel) for one in self._routes if one.chance > 0]
        listed = [*entries, *((one.reactants[0], None, one) for one in self._releases)]
        contacts, homes = np.zeros(len(listed), CONTACT), regions.homes.copy()
        for number, (species, route, channel) in enumerate(sorted(listed, key=lambda one: one[0])):
            contact, home = contacts[number], homes[species]
            contact["channel"] = contact["venue"] = NOWHERE
            if route:
                contact["surface"], contact["side"] = (
                    self._geometry.number(route.surface),
                    route.side,
                )
                contact["product"], contact["product_side"] = species, -route.side
                contact["chance"], contact["goes_on"] = route.chance, True
            if channel:
                self._describe(contact, channel, rows.index(channel))
            home["first_contact"] = home["first_contact"] if home["chance"] else number
            home["is_special"] |= route is None
            home["last_contact"], home["chance"] = number + 1, home["chance"] + contact["chance"]
        return regions._replace(contacts=contacts, homes=homes)

    def _describe(self, contact: Array, channel: Channel, row: int) -> None:
        rooms, (species,) = self._rooms, channel.reactants
        product = channel.products[0] if len(channel.products) == 1 else NOWHERE
        contact["channel"], contact["venue"] = row, self._geometry.venue(channel)
        contact["surface"], contact["product"] = self._geometry.number(channel.surface), product
        contact["goes_on"] = product != NOWHERE and not rooms.species[product].on
        if contact["goes_on"]:
            contact["product_side"] = rooms.side(channel, product, 1)
            contact["stretch"] = self._lengths[product] / (
                self._lengths[species] if channel.is_contact else 1
            )
        contact["is_balanced"] = channel.reverse is not None
        contact["is_one_sided"] = rooms.side(channel, species, 0) != 0
        if channel.is_release:
            contact["chance"] = self._releases[channel]
