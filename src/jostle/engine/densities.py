"""The observables that put particles into bins: the profile along an axis, and the map over two."""

from typing import TYPE_CHECKING

import numpy as np

from jostle.engine.base import Observer
from jostle.engine.readings import lift, members_of, used_species
from jostle.errors import InputError
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.box import Box, wrapped
from jostle.model.confinement import MEMBRANE
from jostle.model.model import Model
from jostle.model.regions import Habitat, extent
from jostle.model.tables import AXES, Density, Profile
from jostle.model.units import LENGTH, Dimension
from jostle.schema.table import Column, Table

if TYPE_CHECKING:
    from jostle.engine.particles import ParticleEngine

_POINTS = 2**20


def _kinds(model: Model, key: str, names: tuple[str, ...]) -> dict[str, list[int]]:
    if not names:
        raise InputError(f"observe.{key}.species: is empty; name a species, or leave it out")
    return {name: members_of(model, name) for name in names}


def _edges(side: float, bins: int) -> Array:
    return np.linspace(-side / 2, side / 2, bins + 1)


def _centres(model: Model, axis: int, edges: Array) -> tuple[float, ...]:
    return tuple(((edges[1:] + edges[:-1]) / 2 + lift(model, axis)).tolist())


class DensityProfile(Observer):
    """In slabs across the box. It is NaN where a species has no room."""

    def __init__(self, model: Model, box: Box, settings: Profile) -> None:
        self._model, self._box, self._axis = model, box, AXES.index(settings.axis)
        self._kinds = _kinds(model, "profile", settings.species)
        self._within = Habitat().within(model.regions[settings.region] if settings.region else None)
        self._edges = _edges(box.size[self._axis], settings.bins)
        rooms = [self._room(name) if settings.per == "room" else Habitat() for name in self._kinds]
        sizes = {room: self._sizes(room) for room in rooms}
        self._sizes_by_bin = np.transpose([sizes[room] for room in rooms])
        units = [
            model.units.label(Dimension(length=-2 if one.on else -box.dimension)) for one in rooms
        ]
        self.table = Table(
            "profile",
            tuple(map(Column, self._kinds, units)),
            across="species",
            bins=Column(settings.axis, model.units.label(LENGTH)),
            centres=_centres(model, self._axis, self._edges),
            per_room=any(room != Habitat() for room in rooms),
        )

    def _room(self, name: str) -> Habitat:
        """Without the walls that may yield, and the surfaces that move."""
        model = self._model
        entry = model.molecules.get(name) or model.particles[name]
        if MEMBRANE in model.regions:
            return Habitat()
        inside, outside = (
            tuple(one for one in side if not model.regions[one].stiffness)
            for side in (entry.inside, entry.outside)
        )
        room = Habitat.of(
            model.regions, inside, outside, None if name in model.molecules else entry.on
        )
        if room.on and room.on.diffusion:
            room = room._replace(on=None)
        return room._replace(inside=room.inside + self._within.inside)

    def _sizes(self, room: Habitat) -> Array:
        space, bins = self._model.space, len(self._edges) - 1
        if room == Habitat():
            return np.full(bins, space.volume / bins)
        points = room.spread(space, _POINTS)[0]
        points = points[room.allows(space, points)]
        counts = np.histogram(self._along(points), self._edges)[0]
        return np.where(counts, counts, np.nan) * extent(room, space) / max(len(points), 1)

    def _along(self, points: Array) -> Array:
        return wrapped(self._box, self._axis, points[:, self._axis])

    def measure(self, engine: "ParticleEngine") -> Array:
        species, counts = used_species(engine.store), []
        for kinds in self._kinds.values():
            points = engine.store.position[: len(species), :3][np.isin(species, kinds)]
            if self._within.inside:
                points = points[self._within.allows(self._model.space, points)]
            counts.append(np.histogram(self._along(points), self._edges)[0])
        return np.transpose(counts) / self._sizes_by_bin


class DensityMap(Observer):
    """Number per area, as seen along the third axis. Its bins are about square."""

    def __init__(self, model: Model, box: Box, settings: Density) -> None:
        self._box, self._axes = box, [*map(AXES.index, settings.axes)]
        self._kinds = _kinds(model, "density", settings.species)
        sides = np.array(box.size)[self._axes]
        bins = np.maximum(np.rint(settings.bins * sides / sides.max()), 1).astype(int)
        self._edges = [*map(_edges, sides, bins)]
        self._area, unit = (sides / bins).prod(), model.units.label(Dimension(length=-2))
        axes = [Column(name, model.units.label(LENGTH)) for name in settings.axes]
        first, second = (_centres(model, *one) for one in zip(self._axes, self._edges, strict=True))
        columns = tuple(Column(name, unit) for name in self._kinds)
        self.table = Table("density", columns, "species", axes[0], first, axes[1], second)

    def measure(self, engine: "ParticleEngine") -> Array:
        species, position = used_species(engine.store), engine.store.position
        one, two = (wrapped(self._box, axis, position[: len(species), axis]) for axis in self._axes)
        chosen = (np.isin(species, kinds) for kinds in self._kinds.values())
        counts = [np.histogram2d(one[own], two[own], self._edges)[0].ravel() for own in chosen]
        return np.transpose(counts) / self._area
