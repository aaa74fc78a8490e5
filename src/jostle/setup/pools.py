"""For `ode` and `ssa`: the parts of its room that permeable surfaces divide a species among.

Each such *pool* is stirred by itself. Pools are numbered on from the species, whose own counts
become the sums over their pools.
"""

import functools
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jostle.errors import InputError, Unsupported
from jostle.kernels.runtime.vector import Array
from jostle.model.model import Model
from jostle.model.regions import Habitat, Region, extent, shared_room
from jostle.setup.clouds import cloud_in, face_points
from jostle.setup.kinetics import Channel
from jostle.setup.plans import Batch
from jostle.setup.rooms import Rooms

_NO_POOL = -1


class Branch(NamedTuple):
    """A channel among pools. `factor` multiplies its constant in the species' whole rooms."""

    reactants: tuple[int, ...]
    products: tuple[int, ...]
    factor: float


class Pools:
    """Attributes:
    species, habitats, extents: by species, and then by pool.
    """

    def __init__(self, model: Model, rooms: Rooms) -> None:
        self._model, self._rooms, self._space = model, rooms, model.space
        self.species, self.habitats = (
            list(range(len(model.species))),
            list(rooms.habitats[: len(model.species)]),
        )
        self._cells = functools.cache(self._find_cells)
        self._own: dict[int, range] = {}
        for species, entry in enumerate(model.species.values()):
            if entry.crossed:
                cells = [*self._cells(rooms.habitats[species], rooms.partitions([species]))]
                self._own[species] = range(len(self.species), len(self.species) + len(cells))
                self.species += [species] * len(cells)
                self.habitats += cells
        self.extents = [extent(one, self._space) if self._own else 0.0 for one in self.habitats]
        self.extents[: len(model.species)] = rooms.extents[: len(model.species)]

    def __len__(self) -> int:
        return len(self.species) - len(self._model.species)

    def _find_cells(self, habitat: Habitat, partitions: tuple[Region, ...]) -> dict[Habitat, Array]:
        """The parts of a room, each with a point in it."""
        beside = [face_points(habitat._replace(on=one), self._space)[1:] for one in partitions]
        points = np.vstack([cloud_in(habitat, self._space).points, *itertools.chain(*beside)])
        points = points[habitat.allows(self._space, points)]
        within = np.transpose([one.distance(self._space, points) < 0 for one in partitions])
        cells = {}
        for row, first in zip(*np.unique(within, axis=0, return_index=True), strict=True):
            inside, outside = (tuple(itertools.compress(partitions, side)) for side in (row, ~row))
            cell = Habitat(habitat.inside + inside, habitat.outside + outside)
            if extent(cell, self._space) > 0:
                cells[cell] = points[first]
        return cells

    def _at(self, species: int, points: Array) -> Array:
        """The pool that has each point. A species without pools stands for itself."""
        found = np.full(len(points), _NO_POOL if species in self._own else species)
        for pool in self._own.get(species, ()):
            found[self.habitats[pool].allows(self._space, points)] = pool
        return found

    def totals(self, members: Sequence[int]) -> tuple[int, ...]:
        """With the species of each pool, whose count follows."""
        pools = range(len(self._model.species), len(self.species))
        return *members, *(self.species[one] for one in members if one in pools)

    def shares(self, batch: Batch) -> dict[int, float]:
        """Of the molecules that are put in, by pool."""
        pools, entry = self._own.get(batch.species, ()), self._rooms.species[batch.species]
        if pools and batch.positions:
            points = np.pad(batch.positions, ((0, 0), (0, 3 - self._space.dimension)))
            sizes = [float(np.sum(self._at(batch.species, points) == pool)) for pool in pools]
        else:
            start = self._model.regions.get(batch.region or entry.start or "")
            sizes = [extent(self.habitats[pool].within(start), self._space) for pool in pools]
        return {pool: size / sum(sizes) for pool, size in zip(pools, sizes, strict=True)}

    def share_in(self, pool: int, region: Region) -> float:
        if pool in self._own or self._rooms.species[self.species[pool]].constant:
            return 0.0
        if cloud := self._rooms.pinned.get(pool):
            return float(Habitat((region,)).allows(self._space, cloud.points).mean())
        whole, within = (
            extent(self.habitats[pool].within(one), self._space) for one in (None, region)
        )
        return 1.0 if within > 0.998 * whole else within / whole

    def terms(self, species: int, region: str | None) -> list[tuple[int, float]]:
        """The pools of a species, or else itself, each with its share in a region."""
        body = self._model.regions[region] if region else None
        pools = self._own.get(species, [species])
        return [(pool, self.share_in(pool, body) if body else 1.0) for pool in pools]

    def destinations(self, pool: int, region: str | None, species: int) -> dict[int, float]:
        """By pool of a species: the share that it gets of those of a `pool` which turn into it."""
        source = self.habitats[pool].within(self._model.regions.get(region or ""))
        sizes = {
            one: extent(shared_room([source, self.habitats[one]]), self._space)
            for one in self._own.get(species, ())
        }
        return {one: size / sum(sizes.values()) for one, size in sizes.items() if size}

    def crossings(self) -> Iterator[tuple[str, Branch]]:
        """With a label. The factor is the whole constant."""
        for species, (name, entry) in enumerate(self._model.species.items()):
            for surface, speeds in entry.permeability.items():
                site = self.habitats[species]._replace(on=self._model.regions[surface])
                inner, outer = (
                    self._at(species, one) for one in face_points(site, self._space)[1:]
                )
                pairs = Counter(zip(inner.tolist(), outer.tolist(), strict=True))
                if not (joined := [pair for pair in pairs if _NO_POOL not in pair]):
                    key = f"species.{name}.permeability.{surface}"
                    raise InputError(f"{key}: {name} is not allowed on both sides of {surface}")
                for inside, outside in joined:
                    area = extent(site, self._space) * pairs[inside, outside] / len(inner)
                    yield (
                        f"{name} into {surface}",
                        Branch((outside,), (inside,), speeds.inward * area / self.extents[outside]),
                    )
                    yield (
                        f"{name} out of {surface}",
                        Branch((inside,), (outside,), speeds.outward * area / self.extents[inside]),
                    )

    def branches(self, channel: Channel) -> list[Branch]:
        members, count = channel.reactants + channel.products, len(channel.reactants)
        if not self._own.keys() & members or channel.rate == 0:
            return [Branch(channel.reactants, channel.products, 1.0)]
        if channel.reactants and self._rooms.share(channel) == 0:
            raise Unsupported(
                f"{channel.reaction_key}: a stirred method cannot honour a reaction across a wall "
                "together with a permeability of one of its species"
            )
        weights = self._at_surface(channel) if channel.surface else self._in_volume(channel)
        weights = {
            pools: weight
            for pools, weight in weights.items()
            if _NO_POOL not in pools and weight > 0
        }
        total, branches = sum(weights.values()), []
        for pools, weight in weights.items():
            gain = np.prod(
                [self.extents[self.species[one]] / self.extents[one] for one in pools[:count]]
            )
            branches.append(Branch(pools[:count], pools[count:], float(weight / total * gain)))
        return branches

    def _in_volume(self, channel: Channel) -> dict[tuple[int, ...], float]:
        """How the events of evenly spread reactants divide, by the pools of all members."""
        rooms, members = self._rooms, channel.reactants + channel.products
        weights: dict[tuple[int, ...], float] = defaultdict(float)
        if not channel.reactants:
            # Each product has a place of its own.
            homes = [
                {
                    pool: extent(
                        shared_room([rooms.home(one, channel), self.habitats[pool]]), self._space
                    )
                    for pool in self._own.get(one, [one])
                }
                for one in members
            ]
            for pools in itertools.product(*homes):
                weights[pools] = float(
                    np.prod([home[pool] for home, pool in zip(homes, pools, strict=True)])
                )
            return weights
        if cloud := rooms.pinned.get(rooms.anchor(channel)):
            points = cloud.points[rooms.site(channel).allows(self._space, cloud.points)]
            sizes = [1.0] * len(points)
        else:
            cells = self._cells(rooms.site(channel), rooms.partitions(members))
            points, sizes = np.array([*cells.values()]), [extent(one, self._space) for one in cells]
        for pools, size in zip(
            np.transpose([self._at(one, points) for one in members]).tolist(), sizes, strict=True
        ):
            weights[tuple(pools)] += size
        return weights

    def _at_surface(self, channel: Channel) -> dict[tuple[int, ...], float]:
        """Likewise. A product keeps to the side of its reactant if it may, or else takes any."""
        rooms, free = self._rooms, channel.free(channel.reactants)
        beside = face_points(rooms.site(channel), self._space)[1:]
        comes = rooms.faces(channel, free[0], 0) if free else np.ones((beside.shape[1], 2), bool)
        chances = comes / (
            1 if channel.is_contact else np.maximum(comes.sum(axis=1, keepdims=True), 1)
        )
        # The way back of a contact comes from both sides.
        splits = (comes.sum(axis=1) == 1) & bool(channel.is_contact and channel.reverse)
        weights: dict[tuple[int, ...], float] = defaultdict(float)
        for own, turns in itertools.product((0, 1), (False, True)):
            found = [self._at(one, beside[own]) for one in channel.reactants]
            wanted = np.where(splits & turns, 1 - own, own)
            for one in channel.products:
                is_open = rooms.faces(channel, one, 1)[np.arange(len(wanted)), wanted]
                sides = np.where(is_open, wanted, 1 - wanted)
                found.append(np.choose(sides, [self._at(one, points) for points in beside]))
            rows, inverse = np.unique(np.transpose(found), axis=0, return_inverse=True)
            for pools, weight in zip(
                rows.tolist(), np.bincount(inverse.ravel(), chances[:, own]), strict=True
            ):
                weights[tuple(pools)] += weight
        return weights
