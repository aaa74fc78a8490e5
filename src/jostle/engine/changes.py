"""What actions do to particles and molecules."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jostle.engine.readings import in_region, used_species
from jostle.engine.snapshots import Carried
from jostle.engine.topology import Topology
from jostle.errors import RunError
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.store import Store, new_store
from jostle.setup.plans import Addition, Batch, Change, Removal, Reset

if TYPE_CHECKING:
    from jostle.engine.particles import ParticleMethod

# Spheres that are released at a point start so many diameters apart.
_SPACING = 1.05


def generator(stream: Stream, use: int = 0) -> np.random.Generator:
    """NumPy's, for what Python draws before an engine starts on a new stream."""
    return np.random.default_rng([int(stream.words[0]), use])


def by_difference(reset: Reset, present: int) -> Addition | Removal:
    if (lacking := round(reset.value) - present) >= 0:
        return Addition(reset.name, lacking)
    return Removal([reset.name], number=-lacking)


def chosen(candidates: Array, removal: Removal, stream: Stream, use: int = 0) -> Array:
    """A mask of those that it takes."""
    random = generator(stream, use)
    if removal.number is None:
        return np.asarray(candidates & (random.random(len(candidates)) < removal.fraction))
    taken = random.choice(np.flatnonzero(candidates), removal.number, replace=False)
    return np.isin(np.arange(len(candidates)), taken)


def changed_molecules(
    topology: Topology, change: Change, stream: Stream, is_there: Array | bool = True
) -> tuple[Array, Array]:
    """As `Topology.turn_over`. Those that go, of all that are there, lose their bonds."""
    names, gone = list(topology.layout.model.molecules), np.zeros(len(topology.molecules), bool)
    if isinstance(change, Reset):
        change = by_difference(change, topology.counts()[names.index(change.name)])
    if not isinstance(change, Removal):
        return gone, np.full(round(change.amount), names.index(change.name))
    is_named = np.isin(names, change.names)[topology.molecules["species"]]
    topology.unbind(gone := chosen(is_named & is_there, change, stream, 1))
    return gone, np.zeros(0, np.int64)


def after_removal(
    method: "ParticleMethod", carried: Carried, removal: Removal, stream: Stream
) -> Store:
    """Of plain species. The store has no vacant slots, before and after."""
    model, store = method.model, carried.store
    kinds = [method.names.index(name) for name in removal.names if name in model.species]
    within = in_region(model, carried.box, store, removal.region)
    taken = chosen(np.isin(used_species(store), kinds) & within, removal, stream)
    if removal.to:
        store.species[: len(taken)][taken] = method.names.index(removal.to)
    return only(store, np.flatnonzero(~taken | bool(removal.to)))


def only(store: Store, slots: Array) -> Store:
    kept = new_store(len(store.population), len(slots))
    for target, source in zip(kept[:-2], store[:-2], strict=True):
        target[:] = source[slots]
    kept.population[:] = np.bincount(kept.species, minlength=len(store.population))
    kept.tally["slots"], kept.tally["next_id"] = len(slots), store.tally["next_id"]
    return kept


def batch_of(method: "ParticleMethod", addition: Addition) -> Batch:
    species, count = method.names.index(addition.name), round(addition.amount)
    points = addition.positions
    if len(points) == 1 != count:
        is_solid = method.repelling and method.model.excludes(addition.name, addition.name)
        points = (
            _packed_around(method, species, points[0], count) if is_solid else [*points] * count
        )
    return Batch(species, count, tuple(points), addition.region)


def _packed_around(
    method: "ParticleMethod", species: int, point: Sequence[float], count: int
) -> list[list[float]]:
    """The nearest places of a lattice that the species is allowed in, since spheres need room."""
    space, habitat = method.model.space, method.rooms.habitats[species]
    spacing, centre = 2 * _SPACING * method.radii[species], np.array([*point, 0.0][:3])
    axes, host = np.eye(3)[: space.dimension], habitat.on
    if host:
        axes = np.linalg.svd(host.normals(space, centre[None]))[2][1:]
    reach = math.ceil(count ** (1 / len(axes)))
    for steps in (np.arange(-one, one + 1) for one in (reach, 3 * reach)):
        offsets = np.stack(np.meshgrid(*[steps] * len(axes)), -1).reshape(-1, len(axes)) @ axes
        offsets = spacing * offsets[np.argsort((offsets**2).sum(axis=1), kind="stable")]
        # Each place once, in a periodic box.
        sides = np.where(np.array(space.boundary) == "periodic", space.size, np.inf)
        offsets = offsets[(np.abs(offsets[:, : len(sides)]) <= (sides - spacing) / 2).all(axis=1)]
        points = host.nearest_on(space, centre + offsets) if host else centre + offsets
        clearance = 0.0 if host else space.clearance(method.radii[species])
        points = points[habitat._replace(on=None).allows(space, points, clearance)]
        if len(points) >= count:
            return [*points[:count, : space.dimension].tolist()]
    raise RunError(f"there is no room for {count:,} spheres of {method.names[species]} at {point}")
