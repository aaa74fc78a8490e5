"""The table `complexes`: the make-up and shape of each cluster."""

from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order

from jostle.engine.base import Observer
from jostle.engine.topology import Topology
from jostle.kernels.runtime.vector import Array
from jostle.model.model import Model
from jostle.model.regions import periods_of
from jostle.schema.site_columns import member_column
from jostle.schema.table import Column, Table, whole_columns


def centroids(groups: Array, position: Array) -> Array:
    """The mean position of each group of sites, by axis."""
    sums = np.array([np.bincount(groups, along) for along in position], float)
    return np.asarray(sums / np.bincount(groups))


def joined_up(
    topology: Topology, position: Array, groups: Array, periods: Array
) -> tuple[Array, Array]:
    """Sites at the images that keep each of the `groups` in one piece, along links and bonds.

    Also a mask of the groups for which no choice does that, since they meet their own image.
    """
    count, partner = len(groups), topology.sites["partner"]
    bound = np.flatnonzero(partner > np.arange(count))
    ends = np.hstack([topology.links(), [bound, partner[bound]]])
    ends = ends[:, groups[ends[0]] == groups[ends[1]]]
    # One more node is the root of all groups.
    firsts = np.unique(groups, return_index=True)[1]
    edges = np.hstack([ends, [firsts, np.full(len(firsts), count)]])
    graph = coo_array((np.ones(edges.shape[1]), tuple(edges)), shape=(count + 1, count + 1))
    parent = breadth_first_order(graph.tocsr(), count, directed=False)[1][:count]
    parent = np.where((parent < 0) | (parent == count), np.arange(count), parent)
    turns = np.rint((position[:, parent] - position) / periods[:, None])
    while (
        parent != parent[parent]
    ).any():  # each round doubles the part of the path that is summed
        turns, parent = turns + turns[:, parent], parent[parent]
    whole = position + turns * np.where(np.isfinite(periods), periods, 0)[:, None]
    is_torn = (np.abs(whole[:, ends[0]] - whole[:, ends[1]]) > periods[:, None] / 2).any(axis=0)
    return whole, np.bincount(groups[ends[0, is_torn]], minlength=len(firsts)) > 0


class Complexes(Observer):
    """A cluster that `spans` a periodic box has no radius, nor has any without `has_places`."""

    def __init__(self, model: Model, has_places: bool) -> None:
        self._has_places, self._periods = has_places, periods_of(model.space)
        self._may_span = has_places and "periodic" in model.space.boundary
        gyration = Column("radius_of_gyration", model.units.length)
        further = whole_columns(*map(member_column, model.molecules), *["spans"] * self._may_span)
        self.table = Table("complexes", (*whole_columns("size"), gyration, *further))

    def measure(self, engine: Any) -> Array:
        topology = engine.topology
        cluster = topology.clusters()
        members = np.zeros((cluster.max(initial=-1) + 1, len(topology.layout.sizes)))
        np.add.at(members, (cluster, topology.molecules["species"]), 1)
        gyration, spans = np.full(len(members), np.nan), np.zeros(len(members), bool)
        if self._has_places and len(members):
            position, of_site = engine.site_positions(), cluster[topology.owners]
            if self._may_span:
                position, spans = joined_up(topology, position, of_site, self._periods)
            spread = position - centroids(of_site, position)[:, of_site]
            gyration = np.where(spans, np.nan, np.sqrt(centroids(of_site, spread**2).sum(0)))
        return np.column_stack([members.sum(1), gyration, members, *[spans] * self._may_span])
