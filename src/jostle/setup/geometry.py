"""A model's regions, flattened for the kernels, and what they mean for rates and steps."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np

from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.shapes import (
    BLOCK,
    CYLINDER,
    DISK,
    NOWHERE,
    PLANE,
    ROUND,
    SHAPE,
    WALL,
    Regions,
    no_regions,
)
from jostle.model.confinement import habitat_of
from jostle.model.model import Model
from jostle.model.regions import ENDLESS, Habitat, Region
from jostle.setup.clouds import cloud_in, thickness
from jostle.setup.kinetics import Channel, Venue
from jostle.setup.pair_properties import Pair
from jostle.setup.plans import Notes
from jostle.setup.timing import Bound
from jostle.theory.pair_potential import PairPotential

_KINDS = {
    "box": BLOCK,
    "sphere": ROUND,
    "capsule": ROUND,
    "cylinder": CYLINDER,
    "plane": PLANE,
    "disk": DISK,
}
# The share of its size over which an absorbing wall counts as flat; and that of the room around it.
_FLAT_SHARES = {"sphere": 0.1, "capsule": 0.1, "cylinder": 0.03, "box": 0.03, "disk": 0.005}
_FLAT_SHARE_OF_ROOM = 0.1
_NO_SPECIES = -1

Home = tuple[int, Venue]  # a species, and further regions that it is kept to


class Geometry:
    """`soft` says whether walls with a stiffness yield. Otherwise all are hard."""

    def __init__(self, model: Model, channels: Sequence[Channel], *, soft: bool) -> None:
        self._model, self._soft, self._space = model, soft, model.space
        self._species = list(model.particles.values())
        self._habitats = [habitat_of(species, model.regions) for species in self._species]
        self._bodies = self._list_bodies()
        plain = [(index, Venue()) for index in range(len(self._species))]
        further = [
            (species, channel.venue)
            for channel in channels
            if channel.venue != Venue()
            for species in ([_NO_SPECIES] if channel.reactants else channel.products)
        ]
        # The vacant species comes between the two.
        further = [(_NO_SPECIES, Venue()), *dict.fromkeys(further)]
        self._homes = {home: row for row, home in enumerate(further[1:], len(plain) + 1)}
        self.is_empty = not model.regions and "absorbing" not in model.space.boundary
        self.tables = self.starting_tables = no_regions()
        if not self.is_empty:
            self.tables = self._tabulate(plain + further)
            starts = [Venue((one.start,) if one.start else ()) for one in self._species]
            self.starting_tables = self._tabulate([*enumerate(starts), *further])
            # Nothing is absorbed before time 0, so those walls reflect.
            self.starting_tables.walls["absorbs"] = False

    def home(self, species: int, channel: Channel) -> int:
        """The row of the tables that says where a channel creates a species."""
        return self._homes.get((species, channel.venue), species)

    def venue(self, channel: Channel) -> int:
        """The row that says where a channel with reactants can happen."""
        return self._homes.get((_NO_SPECIES, channel.venue), NOWHERE)

    def _list_bodies(self) -> list[Region]:
        """The model's regions, the rims of its disks, and the box's own walls."""
        space, regions = self._space, list(self._model.regions.values())
        rims = [
            Region.model_construct(
                shape="cylinder",
                centre=one.centre,
                radius=one.radius,
                length=2 * ENDLESS,
                axis=one.axis or "z",
            )
            for one in regions
            if one.shape == "disk"
        ]
        boxes = [
            Region.model_construct(
                shape="box",
                size=tuple(np.where(np.array(space.boundary) == kind, space.size, 2 * ENDLESS)),
            )
            for kind in ("reflecting", "absorbing")
            if kind in space.boundary
        ]
        return regions + rims + boxes

    def _tabulate(self, homes: list[Home]) -> Regions:
        space, names, bodies = self._space, list(self._model.regions), self._bodies
        shapes = np.zeros(len(bodies), SHAPE)
        centres, halves, axes = (vectors(len(bodies)) for _ in range(3))
        for index, body in enumerate(bodies):
            shapes[index] = _KINDS[body.shape], body.radius, 0.0
            centres[index, :3], axes[index, :3] = body.origin, body.direction
            halves[index, :3] = body.halves(space) - body.radius * (_KINDS[body.shape] == ROUND)
        disks = [name for name in names if self._model.regions[name].shape == "disk"]

        walls = np.zeros((len(homes), len(bodies)), WALL)
        hosts, corners = np.full(len(homes), NOWHERE), vectors(2 * len(homes))
        for row, (index, venue) in enumerate(homes):
            own = walls[row]
            for side, walled in zip((1, -1), venue, strict=True):
                own["side"][[names.index(name) for name in walled]] = side
            if index == _NO_SPECIES:
                continue
            species, habitat = self._species[index], self._habitats[index]
            own["clearance"] = 0.0 if species.on else space.clearance(species.radius)
            own["side"][len(names) + len(disks) :] = 1
            own["absorbs"][-1] = "absorbing" in space.boundary and index < len(self._model.species)
            if species.on:
                hosts[row] = names.index(species.on)
            if species.on in disks:
                own["side"][len(names) + disks.index(species.on)] = 1
            for side, walled in ((1, species.inside), (-1, species.outside)):
                for name in walled:
                    own[names.index(name)]["side"] = side
                    own[names.index(name)]["stiffness"] = self._stiffness(self._model.regions[name])
            for name in species.absorbed_by:
                own[names.index(name)]["absorbs"], own[names.index(name)]["stiffness"] = True, 0.0
            for region in np.flatnonzero(own["absorbs"]):
                own[region]["flat_within"] = self._flat_within(bodies[region], habitat)
            for name in venue.inside:
                habitat = habitat.within(self._model.regions[name])
            corners[2 * row : 2 * row + 2, :3] = habitat.bounds(space)
        return Regions(shapes, centres, halves, axes, walls, hosts, corners, 1e-9 * max(space.size))

    def _flat_within(self, wall: Region, habitat: Habitat) -> float:
        room = min(thickness(habitat, self._space), *self._space.size)
        size = wall.radius if wall.shape == "disk" else wall.halves(self._space).min()
        return min(_FLAT_SHARES.get(wall.shape, 0.0) * size or math.inf, _FLAT_SHARE_OF_ROOM * room)

    def _stiffness(self, region: Region) -> float:
        return (region.stiffness or 0.0) * self._soft / self._model.units.thermal_energy

    def absorbers(self, species: int) -> list[Region]:
        absorbs = self.tables.walls["absorbs"][species] if not self.is_empty else ()
        return list(itertools.compress(self._bodies, absorbs))

    def gaps_to_absorbers(self, species: int, points: Array) -> Array:
        walls = self.absorbers(species)
        return np.min([np.abs(wall.distance(self._space, points)) for wall in walls], axis=0)

    def absorption_rate(self, species: int) -> float:
        """At least this share of a stirred species is absorbed in a unit of time."""
        entry, longest = self._species[species], max(self._space.size)
        room, paces = entry.extent(self._space.volume), [0.0]
        for wall in self.absorbers(species):
            size = wall.radius or wall.halves(self._space).min() or longest
            is_flat = entry.on or self._space.dimension == 2
            paces.append(min(2 / longest**2, (1.0 if is_flat else 4 * size) / room))
        return max(paces) * (entry.diffusion or 0.0)

    def note_idle_absorbers(self, notes: Notes) -> None:
        space, regions = self._space, self._model.regions
        walled = np.isin([*space.boundary, ""][:3], ["reflecting", "absorbing"])
        for (name, species), habitat in zip(
            self._model.particles.items(), self._habitats, strict=True
        ):
            for absorber in species.absorbed_by:
                region = regions[absorber]
                beyond = np.abs(region.origin) - region.halves(space)
                is_away = (beyond > np.array([*space.size, 0][:3]) * (0.5 + 1e-9))[walled].any()
                if "open" not in space.boundary and not region.diffusion:
                    is_away |= not cloud_in(habitat, space).comes_within(0.0, Habitat(on=region))
                if is_away or species.constant or species.diffusion == 0:
                    notes.warn(
                        f"{self._model.key_of(name)}.absorbed_by: nothing will be absorbed, since "
                        f"no particle of {name} can move to the surface of {absorber}."
                    )

    def step_bounds(self, diffusion: Array, external: Mapping[Pair, PairPotential]) -> list[Bound]:
        bounds, names = [], list(self._model.particles)
        for (index, _), potential in external.items():
            if potential and diffusion[index] > 0:
                time = min(1 / potential.curvature, 0.25 * potential.reach**2) / diffusion[index]
                bounds.append(
                    Bound(0.1 * time, 0.25 * time, f"the external potential on {names[index]}")
                )
        for index, species in enumerate(self._species):
            regions = self._model.regions
            for name in filter(
                None, (*species.inside, *species.outside, *species.absorbed_by, species.on)
            ):
                region = regions[name]
                mobility = diffusion[index] + region.diffusion * (name != species.on)
                if mobility == 0 or species.constant:
                    continue
                cause = f"{names[index]} at region {name}"
                crossing = float(
                    region.halves(self._space).min() or region.radius or math.inf
                ) ** 2 / (2 * mobility)
                if name == species.on or name in species.absorbed_by:
                    # Both treat the surface as flat, and as still, over one step.
                    if region.shape == "sphere" and (name == species.on or region.diffusion):
                        bounds.append(Bound(0.1**2 * crossing, 0.3**2 * crossing, cause))
                elif stiffness := self._stiffness(region):
                    time = 1 / (stiffness * mobility)
                    bounds.append(Bound(0.1 * time, 0.25 * time, cause))
                elif region.shape != "plane":
                    bounds.append(Bound(0.3**2 * crossing, math.inf, cause))
        return bounds
