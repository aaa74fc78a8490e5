"""The tables of molecules in `soft` and `mc`. They have the columns of those of `springs`."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jostle.engine.base import Measured, Observer
from jostle.engine.observers import shown_positions
from jostle.kernels.forces.bonded import FREE
from jostle.kernels.runtime.vector import Array
from jostle.model.model import Model
from jostle.model.tables import AXES
from jostle.schema.table import Column, Table, counted, whole_columns
from jostle.setup.molecules.assembly import Assembly


def molecule_observers(model: Model, assembly: Assembly) -> list[Observer]:
    counts = list(assembly.counts.values())
    sizes = np.repeat([len(molecule.sites) for molecule in model.molecules.values()], counts)
    owner = np.repeat(np.arange(len(sizes)), sizes)
    species = np.repeat(np.arange(len(counts)), counts)[owner]

    def bonds(engine: Any) -> Array:
        sites = engine.molecules.sites
        return (
            np.bincount(sites["rule"][sites["partner"] != FREE], minlength=len(model.bindings)) // 2
        )

    def states(engine: Any) -> Array:
        return np.bincount(engine.molecules.sites["state"], minlength=len(assembly.states))

    def clusters(engine: Any) -> Array:
        partner = engine.molecules.sites["partner"]
        ends = owner[partner != FREE], owner[partner[partner != FREE]]
        graph = coo_array((np.ones(len(ends[0])), ends), shape=(len(sizes),) * 2)
        members = np.bincount(connected_components(graph, directed=False)[1])
        return np.column_stack(np.unique(members, return_counts=True))

    def sites(engine: Any) -> Array:
        records, store = engine.molecules.sites, engine.store
        used = slice(store.tally[0]["slots"])
        slots = np.flatnonzero(
            (store.id[used] < len(records)) & (store.species[used] < len(store.population))
        )
        points = shown_positions(model, engine.box, store, slots[np.argsort(store.id[slots])])
        partner = np.where(records["partner"] == FREE, np.nan, records["partner"])
        return np.column_stack(
            [
                np.arange(len(records)),
                species,
                *points,
                owner,
                records["number"],
                records["state"],
                partner,
            ]
        )

    observers: list[Observer] = [
        Measured(counted("bonds", "rule", (rule.label for rule in model.bindings)), bonds),
        Measured(counted("states", "state", assembly.states), states),
        Measured(Table("clusters", whole_columns("size", "count")), clusters),
    ]
    if model.observe.sites:
        columns = (
            *whole_columns("id"),
            Column("species", labels=tuple(model.molecules)),
            *(Column(axis, model.units.length) for axis in AXES),
            *whole_columns("molecule", "site"),
            Column("state", labels=tuple(map(str, assembly.states))),
            *whole_columns("partner"),
        )
        observers.append(Measured(Table("sites", columns), sites))
    return observers
