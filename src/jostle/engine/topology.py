"""The molecules of one replicate: their sites, states and bonds, and their coming and going."""

import copy
import math
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jostle.engine import memory
from jostle.errors import InputError, RunError
from jostle.kernels.chemistry.sites import BOND_EVENT, SITE, SiteRules, Tallies
from jostle.kernels.forces.bonded import FREE
from jostle.kernels.runtime.random import Stream, waits
from jostle.kernels.runtime.vector import Array
from jostle.model.molecules import MOST_SITES

_MOLECULE = np.dtype(
    [("id", np.int64), ("species", np.int64), ("first_id", np.int64), ("expiry", float)]
)


_LOG_ROWS = 2**16


class HasMolecules(Protocol):
    layout: Any
    site_rules: SiteRules
    creation: Array  # by species of molecule, per step
    decay: Array
    bytes_per_particle: float


def require_room_for_turnover(method: HasMolecules) -> None:
    sites = method.creation * method.layout.sizes
    if problem := memory.shortfall(sites.max() * method.bytes_per_particle):
        name = list(method.layout.model.molecules)[sites.argmax()]
        raise InputError(f"molecules.{name}.creation: one step needs {problem}; lower it")


class Topology:
    """Sites are stored molecule after molecule, each in the order of the layout's kinds.

    A site's id is its molecule's `first_id`, plus its number in the template.
    """

    def __init__(self, method: HasMolecules, stream: Stream) -> None:
        self._method, self._stream, self.layout = method, stream, method.layout
        self.molecules, self.sites, self.next_id = np.zeros(0, _MOLECULE), np.zeros(0, SITE), 0
        model = self.layout.model
        tables = *[model.molecules] * 2, *[model.bindings] * 2, model.transitions
        counters: Any = (np.zeros(len(table), np.int64) for table in tables)
        self.tallies = Tallies(*counters, log=np.zeros(0, BOND_EVENT), logged=np.zeros(2, np.int64))  # type: ignore[misc]
        self._bond_events: list[Array] = []
        self._arrivals = waits(self._stream, method.creation)
        self.next_turnover = math.inf

    @property
    def sizes(self) -> Array:
        return self.layout.sizes[self.molecules["species"]]

    @property
    def starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    @property
    def owners(self) -> Array:
        """By site: the place of its molecule."""
        return np.repeat(np.arange(len(self.molecules)), self.sizes)

    @property
    def site_ids(self) -> Array:
        return self.molecules["first_id"][self.owners] + self.layout.number[self.sites["kind"]]

    def counts(self) -> Array:
        return np.bincount(self.molecules["species"], minlength=len(self.layout.sizes))

    def bound(self) -> Array:
        """Whether each molecule has a bond."""
        ends = self.owners[self.sites["partner"] != FREE]
        return np.bincount(ends, minlength=len(self.molecules)) > 0

    def links(self) -> Array:
        """Two rows of sites: each pair that holds a molecule together."""
        starts, species = self.starts, self.molecules["species"]
        pairs = (
            starts[species == one, None, None] + own for one, own in enumerate(self.layout.frames)
        )
        return np.concatenate([one.reshape(-1, 2) for one in pairs]).T

    def clusters(self) -> Array:
        """The cluster of each molecule."""
        count, partner, owners = len(self.molecules), self.sites["partner"], self.owners
        ends = owners[partner != FREE], owners[partner[partner != FREE]]
        if not len(ends[0]):
            return np.arange(count)
        graph = coo_array((np.ones(len(ends[0])), ends), shape=(count, count))
        return np.asarray(connected_components(graph, directed=False)[1])

    def append(self, species: Array, first_ids: Array | None = None) -> None:
        """New molecules, without bonds. By default their sites' ids follow from their own."""
        molecules = np.zeros(len(species), _MOLECULE)
        molecules["id"] = self.next_id + np.arange(len(species))
        molecules["first_id"] = molecules["id"] * MOST_SITES if first_ids is None else first_ids
        molecules["species"], molecules["expiry"] = species, np.nan
        sizes = self.layout.sizes[molecules["species"]]
        offsets = self.layout.first_kind[molecules["species"]] - (np.cumsum(sizes) - sizes)
        sites = np.zeros(sizes.sum(), SITE)
        sites["kind"] = np.repeat(offsets, sizes) + np.arange(len(sites))
        sites["state"], sites["partner"] = self.layout.state[sites["kind"]], FREE
        self.molecules = np.concatenate([self.molecules, molecules])
        self.sites, self.next_id = np.concatenate([self.sites, sites]), self.next_id + len(species)
        self._make_log_room()

    def _make_log_room(self) -> None:
        """Half of the log must hold the events of one step."""
        if self.layout.model.observe.bond_events:
            self.drain_log()
            self.tallies = self.tallies._replace(
                log=np.zeros(8 * len(self.sites) + _LOG_ROWS, BOND_EVENT)
            )

    def drain_log(self) -> None:
        """Between two steps: keep the log's rows, with ids in place of the sites' places."""
        if not (count := self.tallies.logged[0]):
            return
        if count > len(self.tallies.log):
            raise RunError("a step has had more bond events than can be recorded; shorten run.dt")
        log, self.tallies.logged[:] = self.tallies.log[:count], 0
        ends = np.array([log["first"], log["second"]])
        owners = np.searchsorted(self.starts, ends, "right") - 1
        molecule, site = self.molecules["id"][owners], self.layout.number[self.sites["kind"][ends]]
        ids = np.sort(molecule * MOST_SITES + site, axis=0)
        pairs = np.stack(np.divmod(ids, MOST_SITES), axis=1).reshape(4, -1)
        rows = np.vstack([log["time"], log["rule"], log["is_formed"], pairs]).T
        # Bonds that form one after another in a step may come from several threads, in any order.
        is_new = (log["is_formed"] == 0) | (np.diff(rows[:, [0, 2]], axis=0, prepend=-1) != 0).any(
            1
        )
        self._bond_events.append(rows[np.lexsort((ids[0], np.cumsum(is_new)))])

    def take_bond_events(self, tick: float = 1.0) -> Iterator[tuple[str, Array, Array]]:
        """As `Engine.take_logs`. `tick` is the log's unit of time."""
        batches, self._bond_events = self._bond_events, []
        return (("bond_events", rows[:, 0] * tick, rows[:, 1:]) for rows in batches)

    def event_counts(self) -> Array:
        return np.concatenate(self.tallies.counters)

    def set_event_counts(self, counts: Array) -> None:
        for tally in self.tallies.counters:
            tally[:], counts = counts[: len(tally)], counts[len(tally) :]

    def view(self) -> "Topology":
        """One that can `keep` fewer molecules. It shares the tallies."""
        return copy.copy(self)

    def keep(self, chosen: Array) -> Array:
        """These molecules, in this order, and no partner of any other. Returns their old sites."""
        earlier, renumbered = self.starts[chosen], np.empty(len(self.sites), np.int32)
        self.molecules = self.molecules[chosen]
        kept = np.repeat(earlier - self.starts, self.sizes) + np.arange(self.sizes.sum())
        renumbered[kept], self.sites = np.arange(len(kept)), self.sites.take(kept)
        partner = self.sites["partner"]
        partner[partner != FREE] = renumbered[partner[partner != FREE]]
        return kept

    def unbind(self, molecules: Array) -> None:
        """Break all bonds of the molecules in a mask."""
        partner, is_own = self.sites["partner"], molecules[self.owners]
        partner[(partner != FREE) & (is_own | is_own[partner])] = FREE

    def inherit(self, earlier: "Topology") -> None:
        """The molecules of an earlier stage, with their bonds breaking at the present rates."""
        self.molecules, self.sites = earlier.molecules.copy(), earlier.sites.copy()
        self.next_id, self.molecules["expiry"] = earlier.next_id, np.nan
        self._make_log_room()
        state, partner = self.sites["state"], self.sites["partner"]
        self.sites["release"] = self._method.site_rules.bonds[state, state[partner]]["release"]

    def take_bonds(self, state: Array, partner: Array, rule: Array | None = None) -> Array:
        """From rows in order of id, which `partner` refers to. Returns the row of each site.

        The states may not tell the `rule`, since a bond outlasts a change to states that have none.
        """
        order, bonds = np.argsort(self.site_ids), self._method.site_rules.bonds
        entries = bonds[state, state[partner]]
        if rule is not None:
            numbers, first = np.unique(bonds["rule"], return_index=True)
            if not np.isin(rule[rule != FREE], numbers).all():
                raise RunError(
                    "its checkpoint has a bond under a rule that this build never applies"
                )
            entries = bonds.ravel()[first[np.searchsorted(numbers, rule)]]
        for key in ("rule", "rest", "stiffness", "release"):
            self.sites[key][order] = entries[key]
        self.sites["state"][order] = state
        self.sites["partner"][order] = np.where(partner == FREE, FREE, order[partner])
        return np.argsort(order)

    def snapshot(self) -> dict[str, Any]:
        ids = self.site_ids
        sites = self.sites[np.argsort(ids)]
        is_free = sites["partner"] == FREE
        return {
            "state": sites["state"],
            "partner": np.where(is_free, FREE, ids[sites["partner"]]),
            "rule": np.where(is_free, FREE, sites["rule"]),
            "molecule": np.sort(self.molecules["id"]),
            "next_molecule": int(self.next_id),
        }

    def snapshot_of_sites(self) -> dict[str, Any]:
        """For a method whose sites are not the particles of a store."""
        order = np.argsort(ids := self.site_ids)
        species = self.layout.species[self.sites["kind"][order]]
        return self.snapshot() | {
            "id": ids[order],
            "species": species,
            "events": self.event_counts(),
        }

    def restore(self, snapshot: Any, ids: Array, species: Array) -> Array:
        """From the ids of a snapshot's sites, and their species of molecule. As `take_bonds`."""
        is_first = np.zeros(len(ids), bool)
        for one, size in enumerate(self.layout.sizes):
            is_first[np.flatnonzero(species == one)[::size]] = True
        self.append(species[is_first], ids[is_first])
        if snapshot.molecule is not None:
            self.molecules["id"], self.next_id = snapshot.molecule, snapshot.next_molecule
        partner = np.where(snapshot.partner == FREE, FREE, np.searchsorted(ids, snapshot.partner))
        return self.take_bonds(snapshot.state, partner, snapshot.rule)

    def schedule(self, step: int) -> None:
        """Draw the lifetimes that molecules lack, and set `next_turnover`."""
        expiry = self.molecules["expiry"]
        rates = self._method.decay[self.molecules["species"][np.isnan(expiry)]]
        expiry[np.isnan(expiry)] = step + waits(self._stream, rates)
        self.next_turnover = min(self._arrivals.min(), expiry.min(initial=np.inf))

    def delay(self, steps: int) -> None:
        self.molecules["expiry"] += steps
        self._arrivals += steps
        self.next_turnover += steps

    def turn_over(self, step: int) -> tuple[Array, Array]:
        """A mask of the molecules that have decayed by now, and the species of those to create.

        The caller takes the ones out and puts the others in, and then calls `schedule`.
        """
        due = self.molecules["expiry"] <= step
        # A bond protects a molecule, and since decay has no memory, its clock starts again.
        self.molecules["expiry"][due] = np.nan
        decayed, created = due & ~self.bound() if due.any() else due, np.zeros(0, np.int64)
        while len(arriving := np.flatnonzero(self._arrivals <= step)):
            created = np.append(created, arriving)
            self._arrivals[arriving] += waits(self._stream, self._method.creation[arriving])
        np.add.at(self.tallies.decayed, self.molecules["species"][decayed], 1)
        np.add.at(self.tallies.created, created, 1)
        return decayed, np.sort(created)
