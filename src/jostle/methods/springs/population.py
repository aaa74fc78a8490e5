"""The molecules of one replicate."""

from collections.abc import Sequence

import numpy as np

from jostle.kernels.neighbours.grid import new_grid
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.box import Box
from jostle.methods.springs.layout import Layout, as_vectors
from jostle.methods.springs.placement import file_sites, place
from jostle.methods.springs.state import NONE, SITE
from jostle.model.copies import GivenSites

_MOLECULE = np.dtype([("id", np.int64), ("species", np.int64), ("expiry", float)])


class Population:
    """The molecules and their sites, which are stored molecule after molecule."""

    def __init__(self, layout: Layout, box: Box, stream: Stream) -> None:
        self._layout, self._box, self._stream = layout, box, stream
        self.molecules, self.records = np.zeros(0, _MOLECULE), np.zeros(0, SITE)
        self.position, self.drift = np.zeros((3, 0)), np.zeros((3, 0), np.float32)
        self.unused = [as_vectors(molecule.positions) for molecule in layout.molecules]
        self.next_id = 0

    @property
    def sizes(self) -> Array:
        return self._layout.sizes[self.molecules["species"]]

    @property
    def starts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    def add(self, wanted: Sequence[tuple[int, int]], at_random: bool = True) -> list[int]:
        """Place so many molecules of each species, first at their unused positions.

        Returns how many of each found no room.
        """
        layout, known, widest = self._layout, len(self.records), self._layout.radius.max()
        room = known + sum(count * int(layout.sizes[species]) for species, count in wanted)
        points, radius, kinds = vectors(room), np.zeros(room), np.zeros(room, np.int64)
        points[:known, :3], radius[:known] = self.position.T, layout.radius[self.records["kind"]]
        grid, used, placed = new_grid(room), known, []
        file_sites(points, used, widest, grid, self._box)
        for species, count in wanted:
            size, unused = int(layout.sizes[species]), self.unused[species]
            start, end = used, used + count * size
            if at_random or len(unused):
                kinds[start:end] = np.tile(layout.kinds(species), count)
                radius[start:end] = layout.radius[kinds[start:end]]
                tables = grid, self._stream, layout.templates[species], unused
                used, tried = place(points[:end], radius, start, widest, *tables, at_random)
                self.unused[species] = unused[tried:]
            placed.append((used - start) // size)
        records = np.zeros(used - known, SITE)
        records["kind"], records["partner"] = kinds[known:used], NONE
        records["state"] = layout.state[records["kind"]]
        molecules = np.zeros(sum(placed), _MOLECULE)
        molecules["id"], molecules["expiry"] = self.next_id + np.arange(len(molecules)), np.nan
        molecules["species"] = np.repeat([species for species, _ in wanted], placed)
        self.next_id += len(molecules)
        self.records = np.concatenate([self.records, records])
        self.molecules = np.concatenate([self.molecules, molecules])
        self.position = points[:used, :3].T
        self.drift = np.hstack([self.drift, np.zeros((3, len(records)), np.float32)])
        return [count - found for (_, count), found in zip(wanted, placed, strict=True)]

    def take_given(self, given: GivenSites, bonds: Array) -> None:
        """Fill an empty population. `bonds` holds the rules by two states."""
        layout = self._layout
        counts = [len(molecule.copies or ()) for molecule in layout.molecules]
        self.molecules = np.zeros(sum(counts), _MOLECULE)
        self.molecules["id"], self.next_id = np.arange(sum(counts)), sum(counts)
        self.molecules["species"] = np.repeat(np.arange(len(counts)), counts)
        self.molecules["expiry"] = np.nan
        self.records = records = np.zeros(len(given.state), SITE)
        records["kind"] = np.concatenate(
            [np.tile(layout.kinds(k), n) for k, n in enumerate(counts)]
        )
        # Sites are stored in the order of their chains, and given in that of the template.
        order = np.repeat(self.starts, self.sizes) + layout.number[records["kind"]]
        partner = given.partner[order]
        records["state"] = given.state[order]
        records["partner"] = np.where(partner == NONE, NONE, np.argsort(order)[partner])
        rules = bonds[records["state"], given.state[partner]]
        for key in ("rule", "length", "release"):
            records[key] = rules[key]
        self.position = given.position[order].T
        self.drift = np.zeros(self.position.shape, np.float32)

    def remove(self, doomed: Array) -> None:
        """Take out the molecules of a mask, which have no bonds."""
        self._keep(np.flatnonzero(~doomed))

    def sort_by_place(self) -> None:
        """In layers along z, like the pair list, so that sites that meet are near in memory."""
        _, y, z = self.position[:, self.starts + self.sizes // 2]
        layers = np.floor(z / self._box.size[2] * len(z) ** (1 / 3))
        self._keep(np.lexsort((y, layers)))

    def _keep(self, chosen: Array) -> None:
        """These molecules, in this order."""
        earlier, renumbered = self.starts[chosen], np.empty(len(self.records), np.int32)
        self.molecules = self.molecules[chosen]
        sites = np.repeat(earlier - self.starts, self.sizes) + np.arange(self.sizes.sum())
        renumbered[sites] = np.arange(len(sites))
        self.records = self.records.take(sites)
        self.position, self.drift = self.position[:, sites], self.drift[:, sites]
        partner = self.records["partner"]
        partner[partner != NONE] = renumbered[partner[partner != NONE]]

    def bound(self) -> Array:
        """Whether each molecule has a bond."""
        return np.logical_or.reduceat(self.records["partner"] != NONE, self.starts)
