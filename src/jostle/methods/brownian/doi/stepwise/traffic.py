"""What each species does at each face of the panels, and its chances there."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from jostle.engine.particles import ParticleMethod
from jostle.errors import InputError
from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.panel_mover import ABSORB, FACE, PASS, TOUCHING_RANGE, TRAVELLER, Traffic
from jostle.kernels.space.panels import HEMISPHERE, SPHERE, Panels
from jostle.kernels.space.shapes import CONTACT, INSIDE, NOWHERE, OUTSIDE, Regions
from jostle.methods.brownian.doi.stepwise.pairs import reaction_of
from jostle.model.model import Model
from jostle.model.panelling import Panelling
from jostle.model.regions import Habitat
from jostle.model.tables import MEETINGS
from jostle.setup.contacts import Contacts, Route
from jostle.setup.geometry import Geometry
from jostle.setup.kinetics import Channel
from jostle.setup.lineup import nowhere_to_land
from jostle.setup.plans import Notes, ReactionPlan
from jostle.setup.rooms import Rooms

# In lengths of a step: few are longer. In tolerances: how far a species counts as off its panel.
_LONG_STEP, _LIFT = 4.0, 1000.0
_ANGLE, _MOST_PARTS = 0.2, 100


class PanelContacts(Contacts):
    """With the chances of any other surface. Only what comes from one side competes for a hit."""

    def __init__(
        self, model: Model, channels: Sequence[Channel], rooms: Rooms, geometry: Geometry
    ) -> None:
        singles = {
            (
                one.reactants,
                one.products,
                one.sides,
                one.venue.on or "".join(one.venue.inside) or one.surface,
            ): one
            for one in channels
            if len(one.reactants) == len(one.products) == 1 and one.rate > 0
            if reaction_of(model, one).probability is None
        }
        for (before, after, sides, surface), channel in singles.items():
            back = singles.get((after, before, sides[::-1], surface))
            if channel.is_contact and back and back is not channel and not channel.reverse:
                channel.reverse, back.reverse = back, channel
        super().__init__(model, channels, rooms, geometry)

    def _reacting(self) -> Iterator[Route]:
        for channel in (one for one in self._channels if one.is_contact):
            speed = channel.rate * (reaction_of(self._model, channel).probability is None)
            for side in (side for side in (OUTSIDE, INSIDE) if side * channel.sides[0] >= 0):
                where = channel.reactants[0], str(channel.surface), side
                if self._rooms.species[where[0]].diffusion or not speed:
                    yield Route(
                        channel.key, channel.label, *where, speed, Habitat(), np.zeros(0), channel
                    )

    def _overlap(self, route: Route, other: Route) -> float:
        return float((route.surface, route.side) == (other.surface, other.side))

    def _require_plain_surface(self, route: Route) -> None:
        regions, channel = self._model.regions, route.channel
        assert channel is not None
        if regions[route.surface].of:
            raise InputError(
                f"{channel.reaction_key}.surface: is required, as {route.surface} joins several"
            )
        for host in filter(None, (channel.species[one].on for one in channel.products)):
            if host != route.surface and (
                route.surface not in regions[host].of or regions[host].only
            ):
                raise nowhere_to_land(channel, host)

    def fit_within_reach(self, dt: float, lengths: Array, notes: Notes) -> None:
        """As `fit`. What would need more than every hit is slowed, with its way back."""
        self._lengths, (factors, _) = lengths, self._factors(dt, np.maximum(lengths, 1e-300))
        for route in self._routes:
            assert route.channel is not None
            route.chance = reaction_of(self._model, route.channel).probability or route.chance
        for route in self._routes:
            rivals = [one for one, share in self._rivals[route].items() if share]
            if (total := sum(one.chance for one in rivals)) > 1 + 1e-9:
                groups = {one.group for one in rivals}
                for one in (one for one in self._routes if one.group in groups):
                    one.chance /= total
                factors |= {group: factors[group] / total for group in groups}
                notes.warn(
                    f"'{route.label}' would need {total:.3g} of every hit on {route.surface}, so "
                    "it is slower than typed, and so is its way back. Shorten run.dt."
                )
        for channel in self._releases:
            self._releases[channel] = (
                channel.rate * dt * factors[frozenset((channel, channel.reverse))]
            )

    def release_hazards(self) -> dict[Channel, float]:
        totals = defaultdict[tuple[int, ...], float](float)
        for channel, chance in self._releases.items():
            totals[channel.reactants] += chance
        return {
            channel: -math.log(max(1 - totals[channel.reactants], 1e-16))
            * chance
            / totals[channel.reactants]
            for channel, chance in self._releases.items()
        }

    def plan(self, channel: Channel) -> ReactionPlan | None:
        plan = super().plan(channel)
        is_typed = reaction_of(self._model, channel).probability is not None
        return plan._replace(bulk_rate=None) if plan and is_typed else plan

    def listed_in(self, regions: Regions, rows: Sequence[Channel], lengths: Array) -> Regions:
        """Those of one species and face follow each other."""
        routes = sorted(self._routes, key=lambda one: (one.species, one.surface, one.side))
        contacts, numbers = np.zeros(len(routes), CONTACT), {one: k for k, one in enumerate(rows)}
        for contact, route in zip(contacts, routes, strict=True):
            channel = route.channel
            assert channel is not None
            product = [*channel.products, NOWHERE][0]
            contact["surface"], contact["side"] = self._geometry.number(route.surface), route.side
            contact["chance"], contact["channel"] = route.chance, numbers[channel]
            contact["venue"], contact["product"] = self._geometry.venue(channel), product
            if channel.free(channel.products):
                # Without a side, one species can only pass through.
                staying = route.side * (-1 if product == route.species else 1)
                contact["goes_on"], contact["product_side"] = True, channel.sides[1] or staying
                contact["stretch"] = lengths[product] / (lengths[route.species] or math.inf)
        return regions._replace(contacts=contacts)


def _parts(panels: Panels, row: int, length: float) -> int:
    """A straight path spreads too fast on a sphere, by a sixth of the square of its angle."""
    radii = panels.rows["radius"][
        panels.members[row] & np.isin(panels.rows["kind"], (SPHERE, HEMISPHERE))
    ]
    return min(max(math.ceil((length / radii.min(initial=math.inf) / _ANGLE) ** 2), 1), _MOST_PARTS)


def traffic_of(
    method: ParticleMethod, panelling: Panelling | None, regions: Regions
) -> tuple[Traffic, Regions]:
    """The regions get an index of panels that suits the steps."""
    model, lengths, space = method.model, method.step_lengths(), method.model.space
    sets, surfaces = (panelling.sets, panelling.surfaces) if panelling else ({}, [])
    travellers, drifts = np.zeros(len(lengths), TRAVELLER), vectors(len(lengths))
    faces = np.zeros((len(lengths), len(surfaces), 2), FACE)
    travellers["set"], travellers["parts"] = NOWHERE, 1
    for number, (traveller, species) in enumerate(
        zip(travellers, model.species.values(), strict=False)
    ):
        drifts[number, : len(species.drift)] = np.multiply(species.drift, method.dt)
        own = (species.on, *model.regions[species.on].of) if species.on else ()
        for name, does in species.meets.items():
            if name in own and {does.outside, does.inside} != {"pass"}:
                raise InputError(
                    f"{model.key_of(method.names[number])}.meets.{name}: is what it is on; drop it"
                )
            faces["does"][number, sets[name]] = (
                MEETINGS.index(does.outside),
                MEETINGS.index(does.inside),
            )
        if species.on:
            traveller["set"] = sets[species.on]
            traveller["parts"] = _parts(regions.panels, sets[species.on], lengths[number])
            traveller["lift"] = (
                _LIFT * regions.tolerance * {None: 0, "inside": -1, "outside": 1}[species.side]
            )
    names = list(model.regions)
    for number, contact in enumerate(regions.contacts):
        species = method.rows[contact["channel"]].reactants[0]
        face = faces[species, sets[names[contact["surface"]]], int(contact["side"] == INSIDE)]
        face["first_contact"] = face["first_contact"] if face["last_contact"] else number
        face["last_contact"] = number + 1
    stops = (((faces["does"] != PASS) | (faces["last_contact"] > 0)) @ np.array([1, 2])).astype(
        np.uint8
    )
    travellers["is_absorbed"] = (faces["does"] == ABSORB).any(axis=(1, 2)) & (lengths > 0)
    margins = TOUCHING_RANGE * lengths * travellers["is_absorbed"]
    travellers["margin"] = np.where(stops.any(axis=1), margins, -np.inf)
    bounds = vectors(int(bool(surfaces or drifts.any())))
    bounds[:] = np.inf
    bounds[:, : space.dimension] = np.where(
        np.array(space.boundary) == "open", np.inf, np.divide(space.size, 2)
    )
    if panelling:
        reaches = _LONG_STEP * lengths + np.linalg.norm(drifts, axis=1) + margins
        reach = float(reaches[stops.any(axis=1)].max(initial=0.0))
        regions = regions._replace(panels=panelling.tables(reach, float(margins.max())))
    return Traffic(travellers, faces, stops, drifts, bounds), regions
