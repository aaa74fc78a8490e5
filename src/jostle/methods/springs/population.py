"""The molecules of a replicate of `springs`, with the positions of their sites."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jostle.engine.topology import Topology
from jostle.kernels.neighbours.grid import new_grid
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array, vectors
from jostle.methods.springs.layout import SpringsLayout, as_vectors
from jostle.methods.springs.placement import file_sites, place

if TYPE_CHECKING:
    from jostle.methods.springs import SpringsMethod


class Population(Topology):
    layout: SpringsLayout

    def __init__(self, method: "SpringsMethod", stream: Stream) -> None:
        super().__init__(method, stream)
        self._box = method.box
        self.unused = [as_vectors(molecule.positions) for molecule in self.layout.molecules]
        self.put_at(np.zeros((0, 3)))

    def put_at(self, points: Array) -> None:
        """By site."""
        self.position, self.drift = points.T, np.zeros((3, len(points)), np.float32)

    def add(self, wanted: Sequence[tuple[int, int]], at_random: bool = True) -> list[int]:
        """Place so many molecules of each species, first at their unused positions.

        Returns how many of each found no room.
        """
        layout, known, widest = self.layout, len(self.sites), self.layout.radius.max()
        room = known + sum(count * int(layout.sizes[species]) for species, count in wanted)
        points, radius = vectors(room), np.zeros(room)
        points[:known, :3], radius[:known] = self.position.T, layout.radius[self.sites["kind"]]
        grid, used, placed = new_grid(room), known, []
        file_sites(points, used, widest, grid, self._box)
        for species, count in wanted:
            size, unused = int(layout.sizes[species]), self.unused[species]
            start, end = used, used + count * size
            if at_random or len(unused):
                radius[start:end] = np.tile(layout.radius[layout.kinds(species)], count)
                tables = grid, self._stream, layout.templates[species], unused
                used, tried = place(points[:end], radius, start, widest, *tables, at_random)
                self.unused[species] = unused[tried:]
            placed.append((used - start) // size)
        self.append(np.repeat([species for species, _ in wanted], placed))
        self.position = points[:used, :3].T
        self.drift = np.hstack([self.drift, np.zeros((3, used - known), np.float32)])
        return [count - found for (_, count), found in zip(wanted, placed, strict=True)]

    def keep(self, chosen: Array) -> Array:
        kept = super().keep(chosen)
        self.position, self.drift = self.position[:, kept], self.drift[:, kept]
        return kept

    def sort_by_place(self) -> None:
        """In layers along z, like the pair list, so that sites that meet are near in memory."""
        _, y, z = self.position[:, self.starts + self.sizes // 2]
        layers = np.floor(z / self._box.size[2] * len(z) ** (1 / 3))
        self.keep(np.lexsort((y, layers)))
