"""The tables of molecules, from an engine's `topology`, and its `site_positions()` in the box."""

from typing import Any

import numpy as np

from jostle.engine.base import Measured, Observer
from jostle.engine.complexes import Complexes, centroids
from jostle.kernels.forces.bonded import FREE
from jostle.kernels.runtime.vector import Array
from jostle.model.model import Model
from jostle.model.tables import AXES
from jostle.model.units import Dimension
from jostle.schema.site_columns import event_columns, site_properties
from jostle.schema.table import Column, Table, counted, whole_columns
from jostle.setup.molecules.layout import Layout


def _site_columns(model: Model) -> tuple[Column, ...]:
    axes = (Column(axis, model.units.length) for axis in AXES)
    return *whole_columns("id"), Column("species", labels=tuple(model.molecules)), *axes


def births_table(model: Model) -> Table:
    return Table("births", (*whole_columns("molecule"), _site_columns(model)[1]))


def bond_events_table(model: Model) -> Table:
    rule = Column("rule", labels=tuple(one.label for one in model.bindings))
    ends = whole_columns("molecule_1", "site_1", "molecule_2", "site_2")
    return Table("bond_events", (rule, Column("event", labels=("released", "bound")), *ends))


def sites_table(layout: Layout) -> Table:
    state = Column("state", labels=tuple(map(str, layout.states)))
    further = *whole_columns("molecule", "site"), state, *whole_columns("partner")
    return Table("sites", (*_site_columns(layout.model), *further))


def site_rows(engine: Any) -> Array:
    """The rows of table `sites`, by id."""
    layout, topology = engine.topology.layout, engine.topology
    kinds, state, partner = (topology.sites[key] for key in ("kind", "state", "partner"))
    ids, molecule = topology.site_ids, topology.molecules["id"][topology.owners]
    columns = ids, layout.species[kinds], *engine.site_positions(), molecule, layout.number[kinds]
    partner_ids = np.where(partner == FREE, np.nan, ids[partner])
    return np.column_stack([*columns, state, partner_ids])[np.argsort(ids)]


def molecule_observers(
    layout: Layout, *, in_full: bool = True, has_places: bool = True
) -> list[Observer]:
    """`in_full` adds those of SpringSaLaD."""
    model = layout.model
    names, state_count = tuple(model.molecules), len(layout.states)

    def bonds(engine: Any) -> Array:
        sites = engine.topology.sites
        rules = sites["rule"][sites["partner"] != FREE]
        return np.bincount(rules, minlength=len(model.bindings)) // 2

    def states(engine: Any) -> Array:
        return np.bincount(engine.topology.sites["state"], minlength=state_count)

    def bound_states(engine: Any) -> Array:
        sites = engine.topology.sites
        return np.bincount(sites["state"][sites["partner"] != FREE], minlength=state_count)

    def bound(engine: Any) -> Array:
        topology = engine.topology
        species = topology.molecules["species"][topology.bound()]
        return np.bincount(species, minlength=len(names))

    def clusters(engine: Any) -> Array:
        sizes = np.bincount(engine.topology.clusters())
        return np.column_stack(np.unique(sizes, return_counts=True))

    def positions(engine: Any) -> Array:
        rows = site_rows(engine)[:, :5]
        return rows[np.isin(rows[:, 1], [names.index(one) for one in model.observe.positions])]

    found: list[Observer] = [
        Measured(counted("bonds", "rule", (rule.label for rule in model.bindings)), bonds),
        Measured(counted("states", "state", layout.states), states),
    ]
    sizes = Measured(Table("clusters", whole_columns("size", "count")), clusters)
    if not in_full:
        return [*found, sizes, *[Complexes(model, has_places)] * model.observe.complexes]
    found += [
        Measured(counted("bound_states", "state", layout.states), bound_states),
        Measured(counted("bound", "species", names), bound),
        sizes,
        Complexes(model, has_places),
        _SiteCounts(layout),
        _EventCounts(model),
    ]
    if has_places and model.observe.positions:
        found.append(Measured(Table("positions", _site_columns(model)), positions))
    if has_places and model.observe.msd:
        found.append(_CentroidDisplacement(model))
    return found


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

    def measure(self, engine: Any) -> Array:
        sites = engine.topology.sites
        rows = sites["kind"].astype(np.int64) * self._width
        bonds = (rows + self._rules_from + sites["rule"])[sites["partner"] != FREE]
        entries = np.append(rows + sites["state"], bonds)
        return np.bincount(entries, minlength=self._shape)[None, self._picks]


class _EventCounts(Observer):
    """Events since the previous sample."""

    def __init__(self, model: Model) -> None:
        self.table = counted("event_counts", "event", event_columns(model))
        allosteric = [rule.condition == "allosteric" for rule in model.transitions]
        self._order = np.argsort(allosteric, kind="stable")

    def measure(self, engine: Any) -> Array:
        counters = engine.topology.tallies.counters
        row = np.concatenate([*counters[:-1], counters[-1][self._order]])
        for tally in counters:
            tally[:] = 0
        return row[None]


class _CentroidDisplacement(Observer):
    """The mean squared displacement of the molecules present since time 0."""

    origins: Array

    def __init__(self, model: Model) -> None:
        names, unit = dict.fromkeys(model.observe.msd), model.units.label(Dimension(length=2))
        self.table = Table("msd", tuple(Column(name, unit) for name in names), across="species")
        self._species = [list(model.molecules).index(name) for name in names]

    def _centres(self, engine: Any) -> Array:
        return centroids(engine.topology.owners, engine.topology.position)

    def begin(self, engine: Any) -> None:
        by_id = np.argsort(engine.topology.molecules["id"])
        self.origins = self._centres(engine).T[by_id]

    def measure(self, engine: Any) -> Array:
        molecules = engine.topology.molecules
        original = molecules["id"] < len(self.origins)
        origins = self.origins[molecules["id"][original], :3].T
        squares = ((self._centres(engine)[:, original] - origins) ** 2).sum(0)
        groups = (squares[molecules["species"][original] == one] for one in self._species)
        return np.array([[group.mean() if len(group) else np.nan for group in groups]])
