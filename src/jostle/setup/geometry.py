"""A model's regions, flattened for the kernels, and what they mean for rates and steps."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jostle.kernels.runtime.compiler import provide
from jostle.kernels.runtime.random import spare_stream
from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.batches import blocked_by_mesh
from jostle.kernels.space.box import ABSENT, Box
from jostle.kernels.space.contacts import ABSORPTION, INWARD, OUTWARD, PASSAGES
from jostle.kernels.space.crossings import combined_crossing, mesh_crossing
from jostle.kernels.space.crowding import admits
from jostle.kernels.space.distances import from_combination, from_panels, from_triangles
from jostle.kernels.space.mover import is_absorbed
from jostle.kernels.space.placement import random_on
from jostle.kernels.space.shapes import (
    BLOCK,
    COMBINED,
    HOME,
    MESH,
    NOWHERE,
    PANELS,
    WALL,
    Regions,
    no_regions,
)
from jostle.kernels.space.surfaces import walk, walk_mesh
from jostle.model.bodies import Meshed, lack_of_sides
from jostle.model.confinement import habitat_of
from jostle.model.model import Model
from jostle.model.regions import COMBINATIONS, ENDLESS, SIMPLE_SURFACES, Habitat, Region, extent
from jostle.setup.clouds import cloud_in, thickness
from jostle.setup.kinetics import Channel, Venue
from jostle.setup.pair_properties import Pair
from jostle.setup.plans import Batch, Notes
from jostle.setup.shapes import shape_tables
from jostle.setup.timing import Bound, stiffness_bound
from jostle.theory.pair_potential import PairPotential

# The share of its size over which an absorbing wall counts as flat; and that of the room around it.
_FLAT_SHARES = {"sphere": 0.1, "capsule": 0.1, "cylinder": 0.03, "box": 0.03, "disk": 0.005}
_FLAT_SHARES |= {"plane": 1.0, "mesh": 0.1} | dict.fromkeys(COMBINATIONS, 0.01)
_FLAT_SHARE_OF_ROOM, _FLAT_SHARE_OF_PATCH = 0.1, 0.05
# A step may be so many widths of its room, or it would run out of bounces.
_SMOOTH_GAIN = 4.0
WIDTHS = 8.0
_NO_SPECIES = -1

Home = tuple[int, Venue]  # a species, and further regions that it is kept to


class Geometry:
    """`soft` says whether walls with a stiffness yield. Otherwise all are hard."""

    def __init__(
        self, model: Model, channels: Sequence[Channel], additions: Sequence[Batch], *, soft: bool
    ) -> None:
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
            shapes = shape_tables(self._bodies, list(model.regions), self._space)
            self.tables = self._tabulate(shapes, plain + further)
            starts = [Venue((one.start,) if one.start else ()) for one in self._species]
            for batch in (batch for batch in additions if batch.region):
                starts[batch.species] = Venue((str(batch.region),))
            self.starting_tables = self._tabulate(shapes, [*enumerate(starts), *further])
            # Only a step is absorbed, so to what is fixed, and before time 0, those walls are hard.
            fixed = [index for index, one in enumerate(self._species) if one.diffusion == 0]
            self.tables.walls["absorbs"][fixed] = self.starting_tables.walls["absorbs"][:] = False
            self._list_barriers(self.tables, [one for one in channels if one.is_contact])
            self._list_barriers(self.starting_tables, [])
            for index, species in enumerate(self._species):
                for name in (
                    one for one, own in species.meets.items() if "absorb" in dict(own).values()
                ):
                    self.tables.walls["absorbs"][index, self.number(name)] = True
            if model.observe.events is True:
                self.tables.homes["is_tracked"] = self.tables.walls["partitions"].any(axis=1)

    def provide_kernels(self, box: Box) -> None:
        """Those that only some walls and crowders need."""
        kinds, hosts = self.tables.shapes["kind"], set(self.tables.hosts.tolist()) - {NOWHERE}
        uneven = {self._bodies[one].shape for one in hosts} - {*SIMPLE_SURFACES}
        needs = {
            (from_triangles, mesh_crossing, walk_mesh, blocked_by_mesh): MESH in kinds,
            (from_combination, combined_crossing): COMBINED in kinds,
            (is_absorbed,): self.tables.homes["is_absorbed"].any(),
            (admits,): box.crowding.rule != ABSENT,
            (from_panels,): (kinds >= PANELS).any(),
            (random_on,): uneven,
            (walk,): uneven - {"panels"},
        }
        for functions in filter(needs.get, needs):
            provide(functions, box, spare_stream())

    def number(self, region: str | None) -> int:
        return list(self._model.regions).index(region) if region else NOWHERE

    def _list_barriers(self, tables: Regions, contacts: Sequence[Channel]) -> None:
        """Hard walls, and then the surfaces that a species may react with or pass."""
        walls, homes = tables.walls, tables.homes
        is_hard = (walls["side"] != 0) & (walls["stiffness"] == 0) & (walls["absorbs"] == 0)
        ranks = np.where(is_hard | (walls["partitions"] > 0), 0, 2)
        for channel in contacts:
            place = channel.reactants[0], self.number(channel.surface)
            ranks[place] = min(ranks[place], 1)
        tables.barriers[:] = np.argsort(ranks, axis=1, kind="stable")
        homes["barriers"], homes["is_absorbed"] = (
            (ranks < 2).sum(axis=1),
            walls["absorbs"].any(axis=1),
        )
        homes["is_special"], walls["is_barrier"] = homes["is_absorbed"], ranks < 2
        tables.shapes["is_barrier"] |= (ranks < 2).any(axis=0)
        tables.shapes["carries"][tables.hosts[tables.hosts != NOWHERE]] = True
        # Mirroring is exact at a plane, and in a box.
        sizes = _FLAT_SHARE_OF_ROOM * np.array([one.finest(self._space) for one in self._bodies])
        is_bent = (ranks < 2) & ~((tables.shapes["kind"] == BLOCK) & (walls["side"] > 0))
        homes["longest"] = np.where(is_bent, sizes, math.inf).min(axis=1)
        for home, habitat in zip(homes, self._habitats, strict=False):
            home["longest"] = min(home["longest"], WIDTHS * thickness(habitat, self._space))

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

    def _tabulate(self, shapes: Regions, homes: list[Home]) -> Regions:
        space, names, bodies = self._space, list(self._model.regions), self._bodies
        disks = [name for name in names if self._model.regions[name].shape == "disk"]

        walls = np.zeros((len(homes), len(bodies)), WALL)
        hosts, corners = np.full(len(homes), NOWHERE), vectors(2 * len(homes))
        for row, (index, venue) in enumerate(homes):
            own = walls[row]
            for side, walled in zip((1, -1), venue[:2], strict=True):
                own["side"][[names.index(name) for name in walled]] = side
            if index == _NO_SPECIES:
                continue
            species, habitat = self._species[index], self._habitats[index]
            host = species.on or venue.on
            # A surface may lie in a wall, which must then not count as met.
            own["clearance"] = -shapes.tolerance / 2 if host else space.clearance(species.radius)
            own["partitions"][[names.index(name) for name in species.crossed]] = True
            own["side"][len(names) + len(disks) :] = 1
            own["absorbs"][-1] = "absorbing" in space.boundary and index < len(self._model.species)
            if host:
                hosts[row], habitat = (
                    names.index(host),
                    habitat._replace(on=self._model.regions[host]),
                )
            if host in disks:
                own["side"][len(names) + disks.index(host)] = 1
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
        lists: dict[str, Any] = {
            "homes": np.zeros(len(homes), HOME),
            "barriers": np.zeros(walls.shape, np.int64),
        }
        return shapes._replace(walls=walls, hosts=hosts, corners=corners, **lists)

    def _flat_within(self, wall: Region, habitat: Habitat) -> float:
        room = min(thickness(habitat, self._space), *self._space.size)
        lengths = [_FLAT_SHARES[wall.shape] * wall.finest(self._space), _FLAT_SHARE_OF_ROOM * room]
        if habitat.on and not lack_of_sides(wall, self._space):
            # It cuts a patch out of the surface, which may be far smaller than either.
            within = extent(Habitat(on=habitat.on).within(wall), self._space)
            patch = min(within, extent(Habitat(on=habitat.on), self._space) - within)
            lengths += [_FLAT_SHARE_OF_PATCH * math.sqrt(patch / math.pi)] if patch > 0 else []
        # Only so far from a mesh are its distances exact.
        meshes = (part.mesh.indexed[0] for part in wall.parts if isinstance(part, Meshed))
        return min(lengths + [0.2 * float(one.grids[0]["width"]) for one in meshes])

    def _stiffness(self, region: Region) -> float:
        return (region.stiffness or 0.0) * self._soft / self._model.units.thermal_energy

    def absorbers(self, species: int) -> list[Region]:
        absorbs = self.tables.walls["absorbs"][species] if not self.is_empty else ()
        return list(itertools.compress(self._bodies, absorbs))

    def passages(self) -> dict[int, tuple[str, str, bool]]:
        """By its channel in the event log: the label and the species of each absorption and
        crossing, and whether the particle is still there afterwards.
        """
        found, places = {}, [*self._model.regions, *["the box"] * len(self._bodies)]
        for species, name in enumerate(() if self.is_empty else self._model.species):
            for region, wall in enumerate(self.tables.walls[species]):
                ways = {INWARD: "into", OUTWARD: "out of"} if wall["partitions"] else {}
                # An action may make any panels absorb, and all stages share the labels.
                body = self._bodies[region]
                if wall["absorbs"] or (body.shape == "panels" and not body.of):
                    ways[ABSORPTION] = "absorbed by"
                for kind, way in ways.items():
                    channel = -1 - PASSAGES * (len(self._bodies) * species + region) - kind
                    found[channel] = f"{name} {way} {places[region]}", name, kind != ABSORPTION
        return found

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
                time = potential.relaxation_time(diffusion[index])
                cause = f"the external potential on {names[index]}"
                bounds.append(stiffness_bound(time, cause, _SMOOTH_GAIN))
                # There either step has an error of first order, of up to 0.2 F² D dt.
                closest = self._space.clearance(self._species[index].radius)
                if pace := potential.kink(closest) * diffusion[index]:
                    bounds.append(Bound(0.06 / pace, 0.25 / pace, cause))
        for index, species in enumerate(self._species):
            regions = self._model.regions
            if diffusion[index] > 0 and not self.is_empty and not species.constant:
                width = thickness(self._habitats[index], self._space)
                if (time := (WIDTHS * width) ** 2 / (2 * diffusion[index])) < math.inf:
                    bounds.append(Bound(time, 16 * time, f"the narrow room of {names[index]}"))
            for name in filter(
                None,
                (
                    *species.inside,
                    *species.outside,
                    *species.absorbed_by,
                    *species.crossed,
                    species.on,
                ),
            ):
                region = regions[name]
                mobility = diffusion[index] + region.diffusion * (name != species.on)
                if mobility == 0 or species.constant:
                    continue
                cause = f"{names[index]} at region {name}"
                crossing = region.finest(self._space) ** 2 / (2 * mobility)
                if name == species.on or name in species.absorbed_by:
                    # Both treat the surface as flat, and as still, over one step.
                    if region.diffusion or (
                        name == species.on and region.shape not in ("plane", "disk")
                    ):
                        bounds.append(Bound(0.1**2 * crossing, 0.3**2 * crossing, cause))
                elif stiffness := self._stiffness(region):
                    time = 1 / (stiffness * mobility)
                    bounds.append(
                        stiffness_bound(time, cause, None if region.diffusion else _SMOOTH_GAIN)
                    )
                elif region.shape != "plane":
                    bounds.append(Bound(0.3**2 * crossing, math.inf, cause))
        return bounds
