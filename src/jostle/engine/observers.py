"""The observables of particle methods, measured from the particle store at each sample."""

from typing import TYPE_CHECKING

import numpy as np

from jostle.engine.base import Measured, Observer
from jostle.engine.densities import DensityMap, DensityProfile
from jostle.engine.readings import counts_in, lift, members_of, shown_positions, used_species
from jostle.kernels.neighbours.grid import new_grid
from jostle.kernels.neighbours.measures import count_distances, note_origins, sum_displacements
from jostle.kernels.runtime.random import new_stream
from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.box import Box
from jostle.kernels.space.placement import draw_points
from jostle.kernels.space.store import Store, new_store
from jostle.model.bodies import lack_of_sides
from jostle.model.model import Model
from jostle.model.tables import AXES, RadialDistribution
from jostle.model.units import ENERGY, Dimension
from jostle.schema.table import Column, Table
from jostle.setup.pair_properties import require_single_image
from jostle.setup.plans import Notes
from jostle.theory.rates import ball_volume

if TYPE_CHECKING:
    from jostle.engine.particles import ParticleEngine


def standard_observers(model: Model, box: Box, notes: Notes) -> list[Observer]:
    """Those that `[observe]` asks for."""
    observe = model.observe
    observers: list[Observer] = []
    if observe.msd:
        observers.append(_MeanSquaredDisplacement(model))
    if observe.positions:
        observers.append(_Positions(model, box, "positions"))
    if observe.tracks:
        observers.append(_Positions(model, box, "tracks"))
    observers += distributions(model, box, notes)
    if any(region.diffusion for region in model.regions.values()):
        observers.append(_membranes(model))
    if observe.energy:
        table = Table("energy", (Column("energy", model.units.label(ENERGY)),))
        observers.append(Measured(table, lambda one: one.energy() * model.units.thermal_energy))
    return observers


def distributions(model: Model, box: Box, notes: Notes) -> list[Observer]:
    """Those that need only the kinds and places in an engine's `store`."""
    observe = model.observe
    observers: list[Observer] = []
    for name in observe.regions:
        region = model.regions[name]
        problem = lack_of_sides(region, model.space)
        if problem and region.shape != "plane":
            notes.notice(f"observe.regions: {problem}, so {name} counts what lies on it.")
        elif problem:
            notes.warn(
                f"observe.regions: {problem}, so {name} counts the half period beyond it; "
                "use a box."
            )
    if observe.rdf:
        require_single_image(model, "observe.rdf.max", observe.rdf.max)
        observers.append(_RadialDistribution(model, box, observe.rdf))
        paired = (model.particles[name] for pair in observe.rdf.pairs for name in pair)
        if "open" in model.space.boundary and not all(one.inside or one.on for one in paired):
            notes.warn(
                "observe.rdf: an open box has no bulk density, so g(r) is relative to the density "
                "in space.size, and will not tend to 1."
            )
    if observe.profile:
        observers.append(DensityProfile(model, box, observe.profile))
    if observe.density:
        observers.append(DensityMap(model, box, observe.density))
    if observe.regions:
        observers.append(_region_counts(model))
    return observers


def _region_counts(model: Model) -> Observer:
    """A molecule counts by the share of its sites."""
    names, regions = [*model.species, *model.molecules], dict.fromkeys(model.observe.regions)
    weights = np.zeros((len(model.particles), len(names)))
    for column, name in enumerate(names):
        weights[members_of(model, name), column] = (
            1 / len(model.molecules[name].sites) if name in model.molecules else 1
        )
    columns = (
        Column(f"{name} in {region}", whole=name in model.species)
        for region in regions
        for name in names
    )

    def rows(engine: "ParticleEngine") -> Array:
        counts = np.array([counts_in(model, engine.box, engine.store, one) for one in regions])
        return (counts @ weights).ravel()

    return Measured(Table("regions", tuple(columns), across="count"), rows)


def _membranes(model: Model) -> Observer:
    moving = [index for index, region in enumerate(model.regions.values()) if region.diffusion]
    axes = AXES[: model.space.dimension]
    columns = (
        Column("region", labels=tuple(model.regions)),
        *(Column(axis, model.units.length) for axis in axes),
    )
    return Measured(
        Table("membranes", columns),
        lambda engine: np.column_stack([moving, engine.box.regions.centres[moving, : len(axes)]]),
    )


class _MeanSquaredDisplacement(Observer):
    """From time 0, over the particles present since then; NaN once there are none."""

    origins: Array

    def __init__(self, model: Model) -> None:
        names, unit = dict.fromkeys(model.observe.msd), model.units.label(Dimension(length=2))
        self.table = Table("msd", tuple(Column(name, unit) for name in names), across="species")
        self._kinds = [members_of(model, name) for name in names]
        self._sizes = [
            len(model.molecules[name].sites) if name in model.molecules else 0 for name in names
        ]

    def begin(self, engine: "ParticleEngine") -> None:
        self.origins = vectors(engine.store.tally[0]["next_id"])
        note_origins(engine.store, self.origins)

    def measure(self, engine: "ParticleEngine") -> Array:
        squares, counts = np.zeros((2, len(engine.store.population) + 1))
        sum_displacements(engine.store, self.origins, squares, counts)
        means = squares / np.where(counts, counts, np.nan)
        row = [
            self._of_centres(engine.store, kinds, size) if size else means[kinds[0]]
            for kinds, size in zip(self._kinds, self._sizes, strict=True)
        ]
        return np.array([row])

    def _of_centres(self, store: Store, kinds: list[int], size: int) -> float:
        """For a molecule of `size` sites, whose ids follow each other."""
        slots = np.flatnonzero(np.isin(used_species(store), kinds))
        slots = slots[store.id[slots] < len(self.origins)]
        slots = slots[np.argsort(store.id[slots])]
        moved = (store.position[slots] - self.origins[store.id[slots]]).reshape(-1, size, 4).mean(1)
        return float((moved**2).sum() / (len(moved) or np.nan))


class _Positions(Observer):
    """Table `positions`, or `tracks`, which is not wrapped into the box."""

    def __init__(self, model: Model, box: Box, table: str) -> None:
        axes = (Column(axis, model.units.length) for axis in AXES[: box.dimension])
        names = [*model.particles, *model.molecules]
        identity = Column("id", whole=True), Column("species", labels=tuple(names))
        self.table = Table(table, (*identity, *axes))
        self._model, self._box = model, box
        # By kind of particle: the name that it is listed under, or -1.
        self._labels = np.full(len(model.particles) + 1, -1)
        for name in getattr(model.observe, table):
            self._labels[members_of(model, name)] = names.index(name)

    def measure(self, engine: "ParticleEngine") -> Array:
        store = engine.store
        chosen = np.flatnonzero((self._labels >= 0)[used_species(store)])
        chosen = chosen[np.argsort(store.id[chosen])]
        rows = np.empty((len(chosen), len(self.table.columns)))
        rows[:, 0], rows[:, 1] = store.id[chosen], self._labels[store.species[chosen]]
        for axis, along in enumerate(shown_positions(self._model, self._box, store, chosen)):
            is_wrapped = self.table.name == "positions"
            rows[:, 2 + axis] = (
                along if is_wrapped else store.position[chosen, axis] + lift(self._model, axis)
            )
        return rows


class _RadialDistribution(Observer):
    """Pair distances over those of an ideal gas between the same walls."""

    def __init__(self, model: Model, box: Box, settings: RadialDistribution) -> None:
        edges = np.linspace(0, settings.max, settings.bins + 1)
        numbers = {name: kind for kind, name in enumerate(model.particles)}
        pairs = {f"{one}-{two}": (numbers[one], numbers[two]) for one, two in settings.pairs}
        self.table = Table(
            "rdf",
            tuple(map(Column, pairs)),
            across="pair",
            bins=Column("r", model.units.length),
            centres=tuple(((edges[1:] + edges[:-1]) / 2).tolist()),
        )
        self._box, self._longest, self._pairs = box, settings.max, list(pairs.values())
        ideal = _sampled_shares if len(box.regions.shapes) else _ideal_shares
        self._ideal = [ideal(box, pair, edges) for pair in self._pairs]

    def measure(self, engine: "ParticleEngine") -> Array:
        store = engine.store
        grid = new_grid(len(store.id))
        columns = np.zeros((len(self._pairs), len(self.table.centres)))
        for (one, two), ideal, column in zip(self._pairs, self._ideal, columns, strict=True):
            count_distances(self._box, store, grid, one, two, self._longest, column)
            expected = ideal * float(store.population[one]) * (store.population[two] - (one == two))
            column /= np.where(expected > 0, expected, np.nan)
        return columns.T


def _sampled_shares(box: Box, pair: tuple[int, int], edges: Array) -> Array:
    """As `_ideal_shares`, among regions: from random points, enough for about 1e7 distances."""
    count, histogram = 2000, np.zeros(len(edges) - 1)
    for _ in range(2):
        store, stream = new_store(2, 2 * count), new_stream(0)
        for half, species in enumerate(pair):
            draw_points(box, stream, species, store.position[half * count : (half + 1) * count])
        store.species[count:], store.population[:], store.tally["slots"] = 1, count, 2 * count
        histogram[:] = 0
        count_distances(box, store, new_grid(2 * count), 0, 1, float(edges[-1]), histogram)
        shares, count = (
            histogram / count**2,
            int(min(count * np.sqrt(1e7 / (histogram.sum() + 1)), 5e5)),
        )
    return shares


def _ideal_shares(box: Box, pair: tuple[int, int], edges: Array) -> Array:
    """The chance that two independent, uniform particles are a distance in each bin apart."""
    dimension = box.dimension
    volumes = np.diff(edges**dimension) * ball_volume(1.0, dimension)
    rooms = box.room[list(pair), :dimension]
    if not np.isfinite(rooms).any():
        return volumes / np.prod(box.size[:dimension])

    # The density of the separation is a product over the axes. Average it over one octant.
    nodes, weights = np.polynomial.legendre.leggauss(96)
    azimuth = (nodes + 1) * np.pi / 4
    directions, weights = np.array([np.cos(azimuth), np.sin(azimuth)]), weights / 2
    if dimension == 3:
        # The thinnest axis is the pole, where directions are resolved best.
        height = np.repeat(((nodes + 1) / 2) ** 2, len(nodes))
        around = np.tile(directions, len(nodes)) * np.sqrt(1 - height**2)
        directions = np.insert(around, int(np.argmin(rooms[0])), height, axis=0)
        weights = np.outer(weights * (nodes + 1), weights).ravel()

    def mean_density(radius: float) -> float:
        density = np.ones_like(weights)
        for axis, (one, two) in enumerate(rooms.T):
            if np.isfinite(one):
                overlap = np.clip(one + two - radius * directions[axis], 0, 2 * min(one, two))
                density *= overlap / (4 * one * two)
            else:
                density /= box.size[axis]
        return float(density @ weights)

    radii = np.linspace(0, edges[-1], 1001)
    densities = [mean_density(radius) for radius in radii]
    nodes, gauss = np.polynomial.legendre.leggauss(8)
    within = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    shells = gauss * within ** (dimension - 1)
    return volumes * (np.interp(within, radii, densities) * shells).sum(1) / shells.sum(1)
