"""The tables that `springs` records."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jostle.engine.base import Measured, Observer
from jostle.kernels.runtime.vector import Array
from jostle.methods.springs.layout import Layout
from jostle.methods.springs.population import Population
from jostle.methods.springs.state import NONE
from jostle.model.model import Model
from jostle.model.molecules import MOST_SITES
from jostle.model.tables import AXES
from jostle.model.units import Dimension
from jostle.schema.site_columns import event_columns, member_column, site_properties
from jostle.schema.table import Column, Table, counted, whole_columns

if TYPE_CHECKING:
    from jostle.methods.springs.engine import SpringsEngine


def _site_columns(model: Model) -> tuple[Column, ...]:
    axes = (Column(axis, model.units.length) for axis in AXES)
    return *whole_columns("id"), Column("species", labels=tuple(model.molecules)), *axes


def logs(layout: Layout) -> tuple[Table, ...]:
    """The tables that the engine fills at times of their own."""
    model = layout.model
    births = Table("births", (*whole_columns("molecule"), _site_columns(model)[1]))
    state = Column("state", labels=tuple(map(str, layout.states)))
    columns = (
        *_site_columns(model),
        *whole_columns("molecule", "site"),
        state,
        *whole_columns("partner"),
    )
    return (births, Table("sites", columns)) if model.observe.sites else (births,)


def site_rows(engine: "SpringsEngine") -> Array:
    """The rows of table `sites`, by id."""
    layout, population = engine.method.layout, engine.population
    kinds, state, partner = (population.records[key] for key in ("kind", "state", "partner"))
    molecule = np.repeat(population.molecules["id"], population.sizes)
    ids = molecule * MOST_SITES + layout.number[kinds]
    columns = (ids, layout.species[kinds], *population.position, molecule, layout.number[kinds])
    partner_ids = np.where(partner == NONE, np.nan, ids[partner])
    return np.column_stack([*columns, state, partner_ids])[np.argsort(ids)]


def observers(layout: Layout) -> list[Observer]:
    model = layout.model
    names, state_count = tuple(model.molecules), len(layout.states)

    def bonds(engine: "SpringsEngine") -> Array:
        records = engine.population.records
        rules = records["rule"][records["partner"] != NONE]
        return np.bincount(rules, minlength=len(model.bindings)) // 2

    def states(engine: "SpringsEngine") -> Array:
        return np.bincount(engine.population.records["state"], minlength=state_count)

    def bound_states(engine: "SpringsEngine") -> Array:
        records = engine.population.records
        return np.bincount(records["state"][records["partner"] != NONE], minlength=state_count)

    def bound(engine: "SpringsEngine") -> Array:
        population = engine.population
        species = population.molecules["species"][population.bound()]
        return np.bincount(species, minlength=len(names))

    def clusters(engine: "SpringsEngine") -> Array:
        sizes = np.bincount(_cluster_numbers(engine.population))
        return np.column_stack(np.unique(sizes, return_counts=True))

    def positions(engine: "SpringsEngine") -> Array:
        rows = site_rows(engine)[:, :5]
        return rows[np.isin(rows[:, 1], [names.index(one) for one in model.observe.positions])]

    gyration = Column("radius_of_gyration", model.units.length)
    members = whole_columns(*map(member_column, names))
    found = [
        Measured(counted("bonds", "rule", (rule.label for rule in model.bindings)), bonds),
        Measured(counted("states", "state", layout.states), states),
        Measured(counted("bound_states", "state", layout.states), bound_states),
        Measured(counted("bound", "species", names), bound),
        Measured(Table("clusters", whole_columns("size", "count")), clusters),
        Measured(Table("complexes", (*whole_columns("size"), gyration, *members)), _complexes),
        _SiteCounts(layout),
        _EventCounts(model),
    ]
    if model.observe.positions:
        found.append(Measured(Table("positions", _site_columns(model)), positions))
    if model.observe.msd:
        found.append(_CentroidDisplacement(model))
    return found


def _cluster_numbers(population: Population) -> Array:
    """The cluster of each molecule."""
    count, partner = len(population.molecules), population.records["partner"]
    owner = np.repeat(np.arange(count), population.sizes)
    ends = owner[partner != NONE], owner[partner[partner != NONE]]
    if not len(ends[0]):
        return np.arange(count)
    graph = coo_array((np.ones(len(ends[0])), ends), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


def _centroids(groups: Array, position: Array) -> Array:
    """The mean position of each group of sites, by axis."""
    return np.array([np.bincount(groups, along) for along in position]) / np.bincount(groups)


def _complexes(engine: "SpringsEngine") -> Array:
    population = engine.population
    cluster = _cluster_numbers(population)
    of_site = np.repeat(cluster, population.sizes)
    spread = population.position - _centroids(of_site, population.position)[:, of_site]
    gyration = np.sqrt(_centroids(of_site, spread**2).sum(0))
    members = np.zeros((len(gyration), len(engine.method.names)))
    np.add.at(members, (cluster, population.molecules["species"]), 1)
    return np.column_stack([members.sum(1), gyration, members])


class _SiteCounts(Observer):
    """For each site of each species: how many copies are in each state, and under each rule."""

    def __init__(self, layout: Layout) -> None:
        properties = site_properties(layout.model)
        self.table = counted("site_counts", "property", (one.column for one in properties))
        self._width = len(layout.states) + len(layout.model.bindings)
        self._rules_from = len(layout.states)
        self._shape = len(layout.kind_of) * self._width
        self._picks = [
            layout.kind_of[one.molecule, one.site] * self._width
            + one.number
            + self._rules_from * one.is_rule
            for one in properties
        ]

    def measure(self, engine: "SpringsEngine") -> Array:
        records = engine.population.records
        rows = records["kind"].astype(np.int64) * self._width
        bonds = (rows + self._rules_from + records["rule"])[records["partner"] != NONE]
        entries = np.append(rows + records["state"], bonds)
        return np.bincount(entries, minlength=self._shape)[None, self._picks]


class _EventCounts(Observer):
    """Events since the previous sample."""

    def __init__(self, model: Model) -> None:
        self.table = counted("event_counts", "event", event_columns(model))
        allosteric = [rule.condition == "allosteric" for rule in model.transitions]
        self._order = np.argsort(allosteric, kind="stable")

    def measure(self, engine: "SpringsEngine") -> Array:
        progress = engine.progress
        tallies = engine.created, engine.decayed, progress.bound, progress.released
        row = np.concatenate([*tallies, progress.changed[self._order]])
        for tally in (*tallies, progress.changed):
            tally[:] = 0
        return row[None]


class _CentroidDisplacement(Observer):
    """The mean squared displacement of the molecules present since time 0."""

    origins: Array

    def __init__(self, model: Model) -> None:
        names, unit = dict.fromkeys(model.observe.msd), model.units.label(Dimension(length=2))
        self.table = Table("msd", tuple(Column(name, unit) for name in names), across="species")
        self._species = [list(model.molecules).index(name) for name in names]

    def _centres(self, population: Population) -> Array:
        owner = np.repeat(np.arange(len(population.molecules)), population.sizes)
        return _centroids(owner, population.position)

    def begin(self, engine: "SpringsEngine") -> None:
        by_id = np.argsort(engine.population.molecules["id"])
        self.origins = self._centres(engine.population).T[by_id]

    def measure(self, engine: "SpringsEngine") -> Array:
        molecules = engine.population.molecules
        original = molecules["id"] < len(self.origins)
        origins = self.origins[molecules["id"][original], :3].T
        squares = ((self._centres(engine.population)[:, original] - origins) ** 2).sum(0)
        groups = (squares[molecules["species"][original] == one] for one in self._species)
        return np.array([[group.mean() if len(group) else np.nan for group in groups]])
