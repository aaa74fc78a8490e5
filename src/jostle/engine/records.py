"""What the `record` of an action measures."""

import math
from typing import Any

import numpy as np

from jostle.engine.base import Engine, Method
from jostle.engine.particles import ParticleEngine
from jostle.engine.readings import lift, used_species
from jostle.kernels.neighbours.grid import new_grid
from jostle.kernels.neighbours.measures import count_distances, gather, moments
from jostle.kernels.runtime.caller import Caller
from jostle.kernels.runtime.vector import Array, vectors
from jostle.model.model import Model
from jostle.model.records import Record
from jostle.model.tables import AXES
from jostle.model.units import Dimension
from jostle.schema.table import MARKS, Column, Table, record_table, whole_columns
from jostle.theory.rates import ball_volume

_HISTOGRAMS = "slabs", "shells", "angles", "neighbours"
_caller = Caller()


class Recorder:
    def __init__(self, method: Method, number: int, record: Record) -> None:
        self._model, self._record, self._number = method.model, record, number
        names, model = list(method.model.particles), method.model
        self._is_chosen = np.zeros(len(names) + 1, np.bool_)
        chosen = model.species if record.species is None else record.species
        self._is_chosen[[*map(names.index, chosen)]] = True
        if record.sets is None:
            sets = {
                name: [k for k in own if k < len(model.species)]
                for name, own in model._columns.items()
            }
            self._sets = {name: own for name, own in sets.items() if self._is_chosen[own].any()}
        else:
            self._sets = {
                f"set {k + 1}": [*map(names.index, own)] for k, own in enumerate(record.sets)
            }
        self._weights = np.zeros((len(names), len(self._sets) * (record.what == "counts")))
        for column, own in zip(self._weights.T, self._sets.values(), strict=False):
            column[own] = self._is_chosen[own]
        self._edges, self._corners = self._find_edges(), vectors(3)
        self._corners[:2] = [[-np.inf], [np.inf]]
        if record.within:
            self._corners[:2, : model.space.dimension] = record.within
        self._corners[2, :3] = [lift(model, axis) for axis in range(3)]
        columns = self._columns(model, is_whole=method.whole_counts)
        self.table = Table(MARKS if record.what == "time" else record_table(number), columns)

    def _find_edges(self) -> Array:
        record, span = self._record, (0.0, self._record.radius or 1.0)
        if record.what == "slabs" and record.within:
            span = tuple(corner[AXES.index(str(record.axis))] for corner in record.within)  # type: ignore[assignment]
        elif record.what == "angles":
            span = 0.0, math.pi * (4 - self._model.space.dimension)
        return np.linspace(*span, record.bins + 1)

    def _columns(self, model: Model, *, is_whole: bool) -> tuple[Column, ...]:
        record, axes = self._record, AXES[: model.space.dimension]
        length, squared, fourth = (model.units.label(Dimension(length=k)) for k in (1, 2, 4))
        if record.what == "counts":
            return tuple(Column(name, whole=is_whole) for name in self._sets)
        if record.what == "positions":
            identity = Column("id", whole=True), Column("species", labels=tuple(model.particles))
            marks = whole_columns(*(f"in {name}" for name in record.regions))
            return *identity, *(Column(axis, length) for axis in axes), *marks
        if record.what == "moments":
            covariances = (Column(f"{one}{two}", squared) for one in axes for two in axes)
            return *whole_columns("count"), *(Column(axis, length) for axis in axes), *covariances
        if record.what == "msd":
            return Column("squared", squared), Column("fourth_power", fourth)
        if record.what == "neighbours":
            return Column("r", length), Column("density", model.units.label(Dimension(-len(axes))))
        if record.what in _HISTOGRAMS:
            along = {"slabs": Column(str(record.axis), length), "shells": Column("r", length)}
            return along.get(record.what, Column("angle")), Column(
                "count", whole=record.average == 1
            )
        return whole_columns("action")

    def measure(self, engine: Engine, memory: list[Any]) -> Array | None:
        """Its rows, unless they only add to a mean. `memory` is its own, and empty at first."""
        record = self._record
        if record.what == "time":
            return np.array([[float(self._number)]])
        if not record.needs_places:
            return self.of_counts(engine.counts()[None])
        assert isinstance(engine, ParticleEngine)
        slots, points = self._chosen(engine)
        if record.what == "counts":
            return self.of_counts(np.bincount(engine.store.species[slots])[None])
        if record.what == "positions":
            return self._positions(engine, slots, points)
        if record.what == "moments":
            rows = np.empty((1, len(self.table.columns)))
            _caller(moments, points, rows[0])
            return rows
        if record.what == "msd":
            return self._displacements(engine, slots, memory)
        found = self._neighbours(engine) if record.what == "neighbours" else self._bins(points)
        memory[:] = [found + memory[0], memory[1] + 1] if memory else [found, 1]
        if memory[1] < record.average:
            return None
        mean, memory[:] = memory[0] / record.average, []
        return np.column_stack([(self._edges[1:] + self._edges[:-1]) / 2, mean])

    def of_counts(self, counts: Array) -> Array:
        """The rows for some rows of counts by species."""
        species = min(counts.shape[1], len(self._weights))
        return counts[:, :species] @ self._weights[:species]

    def _chosen(self, engine: ParticleEngine) -> tuple[Array, Array]:
        """Slots, and their positions within the box."""
        record, store = self._record, engine.store
        marks = self._is_chosen.take(used_species(store))
        if record.id is not None:
            marks &= store.id[: len(marks)] == record.id
        if record.region:
            marks = engine.within(record.region, marks)
        slots, points = np.empty(len(marks), np.int64), np.empty((len(marks), engine.box.dimension))
        is_binned = record.within or record.what == "shells"
        position = engine.on_their_sides(marks) if is_binned else store.position
        count = _caller(gather, position, engine.box.period, self._corners, marks, slots, points)
        return slots[:count], points[:count]

    def _positions(self, engine: ParticleEngine, slots: Array, points: Array) -> Array:
        store, marks = engine.store, np.zeros(engine.room.used, np.bool_)
        marks[slots] = True
        within = (engine.within(name, marks)[slots] for name in self._record.regions)
        rows = np.column_stack([store.id[slots], store.species[slots], points, *within])
        return rows[np.argsort(store.id[slots])]

    def _displacements(self, engine: ParticleEngine, slots: Array, memory: list[Any]) -> Array:
        store, axis = engine.store, self._record.axis
        axes = [AXES.index(axis)] if axis else list(range(engine.box.dimension))
        ids, points = store.id[slots], store.position[slots][:, axes]
        memory[:] = [*map(np.asarray, memory)] or [ids, points]
        _, now, then = np.intersect1d(ids, memory[0], assume_unique=True, return_indices=True)
        squares = ((points[now] - memory[1].reshape(-1, len(axes))[then]) ** 2).sum(axis=1)
        return np.array([[squares.sum(), squares @ squares]]) / (len(squares) or math.nan)

    def _bins(self, points: Array) -> Array:
        record, edges = self._record, self._edges
        if record.what == "slabs":
            values = points[:, AXES.index(str(record.axis))]
        else:
            offsets = points - record.centre
            values = radii = np.linalg.norm(offsets, axis=1)
        if record.what == "angles":
            pole = np.divide(record.pole, np.linalg.norm(record.pole))
            offsets = offsets[
                (radii >= (record.inner_radius or 0)) & (radii <= (record.radius or np.inf))
            ]
            along = offsets @ pole
            aside = offsets - np.outer(along, pole)
            across = (
                offsets @ [-pole[1], pole[0]] if len(pole) == 2 else np.linalg.norm(aside, axis=1)
            )
            values = np.arctan2(across, along) % (2 * math.pi)
        places = (values[values <= edges[-1]] - edges[0]) * (record.bins / (edges[-1] - edges[0]))
        return np.bincount(places.astype(int).clip(max=record.bins - 1), minlength=record.bins)

    def _neighbours(self, engine: ParticleEngine) -> Array:
        store, names, counts = (
            engine.store,
            list(self._model.particles),
            np.zeros(self._record.bins),
        )
        grid, centres = new_grid(len(store.id)), np.flatnonzero(self._is_chosen)
        for partner in map(names.index, self._record.partners):
            for centre in centres.tolist():
                count_distances(
                    engine.box, store, grid, centre, partner, float(self._edges[-1]), counts
                )
        shells = np.diff(self._edges**engine.box.dimension) * ball_volume(1.0, engine.box.dimension)
        return np.asarray(counts / shells / (store.population[centres].sum() or math.nan))
