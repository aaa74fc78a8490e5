"""The molecules of a replicate of `soft` or `mc`, whose sites are particles in its store."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jostle.engine.topology import Topology
from jostle.kernels.forces.bonded import bonded_energy
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.box import Box, wrapped
from jostle.kernels.space.placement import place
from jostle.kernels.space.store import NO_SITE, Store, new_store
from jostle.methods.brownian.site_events import Structure
from jostle.model.copies import given_sites
from jostle.setup.potential_tables import energy_of

if TYPE_CHECKING:
    from jostle.methods.brownian.soft import Soft

# Of places for a new molecule. After that it overlaps, and repulsion makes room.
_TRIES = 50


class Population(Topology):
    _method: "Soft"

    @property
    def structure(self) -> Structure:
        return Structure(self.terms, self._method.site_rules, self._method.site_reach, self.tallies)

    def link(self, store: Store) -> None:
        """After any change of the molecules: tell each slot its site, and list the terms."""
        assembly, ids = self._method.assembly, self.site_ids
        slots = np.flatnonzero(assembly.owner[store.species[: store.tally[0]["slots"]]] != NO_SITE)
        store.site[slots[np.argsort(store.id[slots])]] = np.argsort(ids)
        self.terms = assembly.tables(self.molecules["species"], self.starts, self.sites)

    def _put(self, store: Store, name: str, points: Array) -> None:
        """`points` is by copy, site and axis. The store must have room."""
        kinds, tally = self._method.assembly.kinds[name], store.tally[0]
        first, species = int(tally["slots"]), self._method.assembly.owner[kinds[0]]
        self.append(
            np.full(len(points), species), tally["next_id"] + len(kinds) * np.arange(len(points))
        )
        place(store, self._method.box, self._stream, 0, points.size // 3, points.reshape(-1, 3))
        store.species[first : tally["slots"]] = np.tile(kinds, len(points))
        store.population[0] -= points.size // 3
        np.add.at(store.population, kinds, len(points))

    def place_all(self) -> tuple[Store, Array]:
        """A store of the molecules at time 0, and a mask of the sites that were put at random."""
        assembly, model, random = self._method.assembly, self.layout.model, []
        store = new_store(len(assembly.population), int(assembly.population.sum()))
        given = given_sites(model)
        for name, molecule in model.molecules.items():
            count, size = round(molecule.amount(model.space)), len(molecule.sites)
            if given:
                points = given.position[len(self.sites) :][: count * size] + assembly.origin
            else:
                box = self._method.starting_box
                points = assembly.poses(name, count, molecule.positions, box, self._stream)
            self._put(store, name, points.reshape(count, size, 3))
            random += np.repeat(np.arange(count) >= len(molecule.positions), size).tolist()
        if given:
            self.take_bonds(given.state, given.partner)
        return store, np.array(random, bool) & (given is None)

    def exchange(self, store: Store, box: Box, decayed: Array, created: Array) -> None:
        """As `turn_over` says. The store must have room."""
        sites = store.site[: store.tally[0]["slots"]]
        gone = np.flatnonzero(np.isin(sites, np.flatnonzero(decayed[self.owners])))
        np.subtract.at(store.population, store.species[gone], 1)
        store.species[gone], store.site[gone] = len(store.population), NO_SITE
        store.tally["vacant"] += len(gone)
        self.keep(np.flatnonzero(~decayed))
        for name in np.array(list(self.layout.model.molecules), object)[created]:
            self._put(store, name, self._free_pose(store, box, name))
        self.link(store)

    def _free_pose(self, store: Store, box: Box, name: str) -> Array:
        method, used = self._method, slice(store.tally[0]["slots"])
        pairs = np.ix_(method.assembly.kinds[name], store.species[used])
        contact = np.pad(method.properties.contact, (0, 1))[pairs]
        contact *= method.potentials.pairs["reach"][pairs] > 0
        for _ in range(_TRIES):
            pose = method.assembly.poses(name, 1, (), box, self._stream)
            offsets = pose[0, :, None] - store.position[used, :3]
            squares = sum(wrapped(box, axis, offsets[..., axis]) ** 2 for axis in range(3))
            if (squares >= contact**2).all():
                break
        return pose


def whole_energy(engine: Any) -> float:
    """In kT."""
    box, store, topology = engine.box, engine.store, engine.topology
    bonded = bonded_energy(topology.terms, box, store) if topology else 0.0
    return energy_of(engine.method.potentials, box, store) + bonded
