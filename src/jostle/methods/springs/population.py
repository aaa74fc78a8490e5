"""The molecules of a replicate of `springs`, with their sites' positions, and the crowders."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jostle.engine.changes import generator
from jostle.engine.topology import Topology
from jostle.errors import InputError
from jostle.kernels.neighbours.grid import new_grid
from jostle.kernels.runtime.random import Stream, waits
from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.box import wrapped
from jostle.methods.springs.layout import SpringsLayout, as_vectors
from jostle.methods.springs.placement import MOST_TRIES, Template, file_sites, place

if TYPE_CHECKING:
    from jostle.methods.springs import SpringsMethod


class _Room:
    """The spheres that are there, in a grid with room for `more`."""

    def __init__(self, population: "Population", more: int) -> None:
        layout, self._box, self._stream = population.layout, population.box, population.stream
        present = np.hstack([population.position, population.crowders]).T
        self.known = self.used = len(present)
        self.points, self._radius = vectors(self.used + more), np.zeros(self.used + more)
        self.points[: self.used, :3], self._radius[: self.used] = (
            present,
            layout.radius[population.kinds],
        )
        self._grid, self._widest = new_grid(len(self.points)), layout.radius.max()
        file_sites(self.points, self.used, self._widest, self._grid, self._box)

    def fill(
        self, template: Template, count: int, given: Array, at_random: bool
    ) -> tuple[int, int]:
        """As `place`. Returns how many found room, and how many of the given places were tried."""
        start, size = self.used, len(template.radius)
        end = start + count * size
        self._radius[start:end] = np.tile(template.radius, count)
        state = self._widest, self._grid, self._box, self._stream
        self.used, tried = place(
            self.points[:end], self._radius, start, *state, template, given, at_random
        )
        return (self.used - start) // size, tried


class Population(Topology):
    layout: SpringsLayout

    def __init__(self, method: "SpringsMethod", stream: Stream) -> None:
        super().__init__(method, stream)
        self.box, self.stream = method.box, stream
        self.unused = [as_vectors(molecule.positions) for molecule in self.layout.molecules]
        self.crowders, self.crowder_kinds = np.zeros((3, 0)), np.zeros(0, np.int64)
        self.put_at(np.zeros((0, 3)))

    @property
    def kinds(self) -> Array:
        """Of the sites, and then of the crowders."""
        return np.append(self.sites["kind"], self.crowder_kinds)

    def put_at(self, points: Array) -> None:
        """By site."""
        self.position, self.drift = points.T, np.zeros((3, len(points)), np.float32)

    def put_crowders(self, points: Array) -> None:
        """All of them, in the model's order."""
        counts = [one.count or 0 for one in self.layout.crowders.values()]
        self.crowders = points.T
        self.crowder_kinds = np.repeat(self.layout.crowder_kinds, np.array(counts, int))

    def add_crowders(self, *, at_random: bool) -> None:
        """Those that have no positions, largest first; or else the others, wherever they are."""
        layout = self.layout
        entries = zip(layout.crowder_kinds, layout.crowders.items(), strict=True)
        for kind, (name, entry) in sorted(entries, key=lambda one: -one[1][1].radius):
            if (entry.positions is None) != at_random:
                continue
            count, points = entry.count or 0, np.reshape(entry.positions or (), (-1, 3))
            if at_random:
                room, template = _Room(self, count), layout.templates[kind - layout.radius.size + 1]
                if (found := room.fill(template, count, vectors(0), True)[0]) < count:
                    raise InputError(
                        f"{layout.model.amount_key(name)}: only {found:,} of {count:,} found room "
                        "at random; lower it, or give positions"
                    )
                points = room.points[room.known :, :3]
            kinds = np.append(self.crowder_kinds, np.full(count, kind))
            order = np.argsort(kinds, kind="stable")
            self.crowders, self.crowder_kinds = (
                np.hstack([self.crowders, points.T])[:, order],
                kinds[order],
            )

    def add(
        self,
        wanted: Sequence[tuple[int, int]],
        at_random: bool = True,
        *,
        are_created: bool = False,
    ) -> list[int]:
        """Place so many molecules of each species, first at their unused positions.

        Returns how many of each found no room. Those that `are_created` ignore their `start`.
        """
        layout, placed = self.layout, []
        room = _Room(self, sum(count * int(layout.sizes[species]) for species, count in wanted))
        for species, count in wanted:
            template, unused = layout.templates[species], self.unused[species]
            is_local = at_random and bool(layout.molecules[species].start) and not are_created
            found, tried = room.fill(template, count, unused, at_random and not is_local)
            self.unused[species], more = unused[tried:], int(is_local)
            while more and found < count:
                more = room.fill(template, count - found, self._starting_places(species), False)[0]
                found += more
            placed.append(found)
        self.append(np.repeat([species for species, _ in wanted], placed).astype(int))
        self.position = np.hstack([self.position, room.points[room.known : room.used, :3].T])
        self.drift = np.hstack([self.drift, np.zeros((3, room.used - room.known), np.float32)])
        return [count - found for (_, count), found in zip(wanted, placed, strict=True)]

    def _starting_places(self, species: int) -> Array:
        """Random ones for the reference site, at which all sites are in the molecule's `start`."""
        model, template = self.layout.model, self.layout.templates[species]
        region = model.regions[str(self.layout.molecules[species].start)]
        waits(self.stream, np.ones(1))  # so that the next generator is another
        low, high = template.start[:, :3]
        points = generator(self.stream).uniform(low, high, (MOST_TRIES, 3))
        for offset in template.offsets[:, :3]:
            points = points[region.distance(model.space, points + offset) <= 0]
        return as_vectors(points)

    def keep(self, chosen: Array) -> Array:
        kept = super().keep(chosen)
        self.position, self.drift = self.position[:, kept], self.drift[:, kept]
        return kept

    def in_box(self, position: Array) -> Array:
        return np.array([wrapped(self.box, axis, along) for axis, along in enumerate(position)])

    def sort_by_place(self) -> None:
        """In layers along z, like the pair list, so that sites that meet are near in memory."""
        _, y, z = self.in_box(self.position[:, self.starts + self.sizes // 2])
        layers = np.floor(z / self.box.size[2] * len(z) ** (1 / 3))
        self.keep(np.lexsort((y, layers)))
