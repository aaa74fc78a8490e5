"""A model's regions, flattened for the kernels, and what they mean for rates and steps."""

import math
from collections.abc import Mapping

import numpy as np

from jostle.kernels.shapes import (
    BLOCK,
    CYLINDER,
    NOWHERE,
    PLANE,
    ROUND,
    SHAPE,
    WALL,
    Regions,
    no_regions,
)
from jostle.kernels.vector import Array, vectors
from jostle.methods.kinetics import Channel
from jostle.methods.pair_properties import Pair
from jostle.methods.timing import Bound
from jostle.model.confinement import habitat_of, room_in
from jostle.model.model import Model
from jostle.model.regions import ENDLESS, Habitat, Region, even_points
from jostle.theory.pair_potential import PairPotential

_KINDS = {
    "box": BLOCK,
    "sphere": ROUND,
    "capsule": ROUND,
    "cylinder": CYLINDER,
    "plane": PLANE,
    "disk": PLANE,
}
_PROBES = 2**15

Home = tuple[int, str | None]  # a species, and a further region that it is within


class Geometry:
    """`soft` says whether walls with a stiffness yield. Otherwise all are hard."""

    def __init__(self, model: Model, *, soft: bool) -> None:
        self._model, self._soft, self._space = model, soft, model.space
        self._species = list(model.particles.values())
        self._habitats = [habitat_of(species, model.regions) for species in self._species]
        names = list(model.particles)
        self._homes: list[Home] = [(index, None) for index in range(len(names) + 1)]
        self._homes += [
            (names.index(product), reaction.region)
            for reaction in model.reactions
            for product in reaction.equation.products * bool(reaction.region)
        ]
        self.is_empty = not model.regions and "absorbing" not in model.space.boundary
        self.tables = self.starting_tables = no_regions()
        if not self.is_empty:
            self.tables = self._tabulate(self._homes)
            starts = [(index, species.start) for index, species in enumerate(self._species)]
            self.starting_tables = self._tabulate(starts + self._homes[len(starts) :])

    def home(self, species: int, region: str | None) -> int:
        return self._homes.index((species, region))

    def source_extent(self, channel: Channel) -> float:
        """The volume or area over which a channel creates; 1 if it has reactants."""
        if channel.reactants:
            return 1.0
        if self.is_empty or not channel.products:
            return self._space.volume
        rooms = [
            room_in(
                channel.reaction_key,
                self._habitat((one, channel.region)),
                self._space,
                self._species[one].radius,
            )
            for one in channel.products
        ]
        return rooms[0]

    def _habitat(self, home: Home) -> Habitat:
        return self._habitats[home[0]].within(self._model.regions[home[1]] if home[1] else None)

    def _bodies(self) -> list[Region]:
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
        space, names, bodies = self._space, list(self._model.regions), self._bodies()
        shapes = np.zeros(len(bodies), SHAPE)
        centres, halves, axes = (vectors(len(bodies)) for _ in range(3))
        for index, body in enumerate(bodies):
            shapes[index] = _KINDS[body.shape], body.radius, 0.0
            centres[index, :3], axes[index, :3] = body.origin, body.direction
            halves[index, :3] = body.halves(space) - body.radius * (_KINDS[body.shape] == ROUND)
        disks = [name for name in names if self._model.regions[name].shape == "disk"]

        walls = np.zeros((len(homes), len(bodies)), WALL)
        hosts, corners = np.full(len(homes), NOWHERE), vectors(2 * len(homes))
        for row, (index, within) in enumerate(homes):
            if index == len(self._species):
                continue
            species, own = self._species[index], walls[row]
            own["clearance"] = 0.0 if species.on else space.clearance(species.radius)
            own["side"][len(names) + len(disks) :] = 1
            own["absorbs"][-1] = "absorbing" in space.boundary
            if species.on:
                hosts[row] = names.index(species.on)
            if species.on in disks:
                own["side"][len(names) + disks.index(species.on)] = 1
            for side, walled in ((1, species.inside), (-1, species.outside)):
                for name in walled:
                    own[names.index(name)]["side"] = side
                    own[names.index(name)]["stiffness"] = self._stiffness(self._model.regions[name])
            if within and not own[names.index(within)]["side"]:
                own[names.index(within)]["side"] = 1
            for name in species.absorbed_by:
                own[names.index(name)]["absorbs"], own[names.index(name)]["stiffness"] = True, 0.0
            corners[2 * row : 2 * row + 2, :3] = self._habitat((index, within)).bounds(space)
        return Regions(shapes, centres, halves, axes, walls, hosts, corners, 1e-9 * max(space.size))

    def _stiffness(self, region: Region) -> float:
        return (region.stiffness or 0.0) * self._soft / self._model.units.thermal_energy

    def exposure(self, pair: Pair, distance: float, potential: PairPotential) -> float:
        """The share of the ball around a particle on a surface that a free partner can be in."""
        held, free = sorted(
            (self._habitats[index] for index in pair), key=lambda one: one.on is None
        )
        if held.on is None or free.on is not None:
            return 1.0
        space, evenly = self._space, even_points(_PROBES)
        anchors = held.spread(space, _PROBES)[0][np.argsort(evenly[:, 2])]
        radii, height, angle = (
            distance * np.cbrt(evenly[:, 0]),
            2 * evenly[:, 1] - 1,
            2 * np.pi * evenly[:, 2],
        )
        ring = np.sqrt(1 - height**2)
        points = anchors + radii[:, None] * np.column_stack(
            [ring * np.cos(angle), ring * np.sin(angle), height]
        )
        weights = np.exp(-potential.energy(radii)) * held.allows(space, anchors)
        clearance = space.clearance(self._species[pair[self._habitats[pair[0]] is not free]].radius)
        chances = Habitat().allows(space, points, clearance).astype(float)
        for side, regions in ((1, free.inside), (-1, free.outside)):
            for region in regions:
                depth = np.maximum(side * region.distance(space, points) + clearance, 0.0)
                stiffness = self._stiffness(region)
                chances *= np.exp(-stiffness / 2 * depth**2) if stiffness else depth == 0
        return float(weights @ chances / weights.sum())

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
                if mobility == 0:
                    continue
                cause = f"{names[index]} at region {name}"
                crossing = float(
                    region.halves(self._space).min() or region.radius or math.inf
                ) ** 2 / (2 * mobility)
                if name == species.on or name in species.absorbed_by:
                    # Both treat the surface as flat over one step.
                    if region.shape not in ("plane", "disk"):
                        bounds.append(Bound(0.1**2 * crossing, 0.3**2 * crossing, cause))
                elif stiffness := self._stiffness(region):
                    time = 1 / (stiffness * mobility)
                    bounds.append(Bound(0.1 * time, 0.25 * time, cause))
                elif region.shape != "plane":
                    bounds.append(Bound(0.3**2 * crossing, math.inf, cause))
        absorbing = [
            side
            for side, kind in zip(self._space.size, self._space.boundary, strict=True)
            if kind == "absorbing"
        ]
        if absorbing and diffusion.any():
            crossing = (min(absorbing) / 2) ** 2 / (2 * diffusion.max())
            bounds.append(Bound(0.1**2 * crossing, 0.3**2 * crossing, "the absorbing walls"))
        return bounds
