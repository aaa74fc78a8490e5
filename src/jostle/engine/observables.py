"""The table `observables`. Patterns are matched in all molecules at once, a site at a time."""

import operator
from typing import Any

import numpy as np
from scipy import sparse

from jostle.engine.topology import Topology
from jostle.errors import RunError
from jostle.kernels.forces.bonded import FREE
from jostle.kernels.runtime.vector import Array
from jostle.model.model import Model
from jostle.model.molecules import Pattern
from jostle.model.motifs import EITHER, UNBOUND, Condition, Motif, parse_motif
from jostle.schema.table import Column, Table

_COMPARISONS = {"==": operator.eq, "<": operator.lt, ">": operator.gt}
_COMPARISONS |= {"<=": operator.le, ">=": operator.ge}
_MOST_MATCHES = 20_000_000


def observables_table(model: Model) -> Table:
    return Table("observables", tuple(map(Column, model.observe.observables)), across="observable")


class Observables:
    def __init__(self, model: Model) -> None:
        listed = model.observe.observables.values()
        places = {name: place for place, name in enumerate([*model.species, *model.molecules])}
        weights = sparse.dok_array((len(places), len(listed)))
        for column, one in enumerate(listed):
            for name, weight in one.species.items():
                weights[places[name], column] = weight
        self._weights = weights.tocsr()
        self._motifs = [
            (column, parse_motif(text, model.molecules), by_cluster)
            for column, one in enumerate(listed)
            for by_cluster, texts in enumerate((one.molecules, one.clusters))
            for text in texts
        ]

    def rows(self, counts: Array, engine: Any) -> Array:
        """A model with patterns is sampled one row at a time, since it has molecules."""
        rows = np.asarray(counts @ self._weights, float)
        if self._motifs:
            matcher = _Matcher(engine.topology)
            for column, motif, by_cluster in self._motifs:
                rows[:, column] += matcher.count(motif, bool(by_cluster))
        return rows


class _Matcher:
    """A match is a row of `_chosen`, whose columns are molecules and sites in the order found."""

    def __init__(self, topology: Topology) -> None:
        self._topology, self._layout = topology, topology.layout
        self._starts, self._owners = topology.starts, topology.owners
        self._clusters: Array | None = None
        self._names = list(self._layout.model.molecules)

    @property
    def clusters(self) -> Array:
        if self._clusters is None:
            self._clusters = self._topology.clusters()
        return self._clusters

    def count(self, motif: Motif, by_cluster: bool) -> int:
        firsts = self._first_molecules(motif)
        if not by_cluster:
            return len(firsts)
        matches = np.bincount(self.clusters[firsts], minlength=self.clusters.max(initial=-1) + 1)
        return int(_COMPARISONS[motif.comparison](matches, motif.matches).sum())

    def _first_molecules(self, motif: Motif) -> Array:
        """That of the motif's first member, in each match."""
        waiting, partner = list(motif.members), self._topology.sites["partner"]
        self._chosen = np.zeros((1, 0), np.int64)
        members: list[int] = []
        open_ends: dict[str, int] = {}  # by bond: the column of its site
        while waiting:
            bonds = [next((s.bond for s in own if s.bond in open_ends), "") for _, own in waiting]
            place = next((k for k, bond in enumerate(bonds) if bond), 0)
            name, conditions = waiting.pop(place)
            if bonds[place]:
                self._add(self._owners[partner[self._chosen[:, open_ends[bonds[place]]]], None])
            else:
                self._add_any(self._names.index(name), has_cluster=bool(members))
            species = self._topology.molecules["species"][self._chosen[:, -1]]
            self._keep_distinct(members, species == self._names.index(name))
            members.append(self._chosen.shape[1] - 1)
            for condition in conditions:
                self._add_site(name, members[-1], condition, open_ends)
        return self._chosen[:, 0]

    def _add(self, candidates: Array) -> None:
        """By match: those that may go on with it."""
        self._require_room(candidates.size)
        earlier = np.repeat(self._chosen, candidates.shape[1], axis=0)
        self._chosen = np.column_stack([earlier, candidates.ravel()])

    def _require_room(self, matches: int) -> None:
        if matches * (1 + self._chosen.shape[1]) > _MOST_MATCHES * 10:
            raise RunError("a pattern of observe.observables has too many matches to count")

    def _add_any(self, species: int, *, has_cluster: bool) -> None:
        candidates = np.flatnonzero(self._topology.molecules["species"] == species)
        if not has_cluster:
            self._add(candidates[None])
            return
        candidates = candidates[np.argsort(self.clusters[candidates], kind="stable")]
        wanted, among = self.clusters[self._chosen[:, 0]], self.clusters[candidates]
        first, last = (np.searchsorted(among, wanted, side) for side in ("left", "right"))
        self._require_room((counts := last - first).sum())
        places = np.arange(counts.sum()) + np.repeat(last - np.cumsum(counts), counts)
        earlier = np.repeat(self._chosen, counts, axis=0)
        self._chosen = np.column_stack([earlier, candidates[places]])

    def _keep_distinct(self, columns: list[int], fits: Array) -> None:
        """Those that fit, and whose last column differs from these."""
        is_new = (self._chosen[:, columns] != self._chosen[:, -1:]).all(axis=1)
        self._chosen = self._chosen[fits & is_new]

    def _add_site(
        self, name: str, member: int, condition: Condition, open_ends: dict[str, int]
    ) -> None:
        layout, first = self._layout, self._layout.first_kind[self._names.index(name)]
        offsets = [
            layout.kind_of[name, number] - first
            for number, site in enumerate(layout.model.molecules[name].sites)
            if site.type == condition.type
        ]
        self._add(self._starts[self._chosen[:, member], None] + np.array(offsets, int))
        sites = self._topology.sites[self._chosen[:, -1]]
        states = layout.matching_states(Pattern(name, condition.type, condition.state))
        fits = (states.start <= sites["state"]) & (sites["state"] < states.stop)
        if condition.bond != EITHER:
            fits &= (sites["partner"] == FREE) == (condition.bond == UNBOUND)
        if condition.bond in open_ends:
            fits &= sites["partner"] == self._chosen[:, open_ends.pop(condition.bond)]
        elif condition.bond.isdigit():
            open_ends[condition.bond] = self._chosen.shape[1] - 1
        self._keep_distinct(list(range(member + 1, self._chosen.shape[1] - 1)), fits)
