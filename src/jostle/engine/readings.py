"""Reading the store in the model's terms."""

from collections.abc import Iterator

import numpy as np

from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.box import Box, wrapped
from jostle.kernels.space.store import Store
from jostle.kernels.space.walls import mark_inside
from jostle.model.confinement import MEMBRANE
from jostle.model.model import Model


def members_of(model: Model, name: str) -> list[int]:
    """The kinds of particle that a name stands for: itself, or a molecule's types of site."""
    names, molecule = list(model.particles), model.molecules.get(name)
    kinds = [name] if molecule is None else {f"{name}:{site.type}" for site in molecule.sites}
    return sorted(map(names.index, kinds))


def used_species(store: Store) -> Array:
    return store.species[: store.tally[0]["slots"]]


def in_region(model: Model, box: Box, store: Store, region: str | None) -> Array:
    """A mask of the slots in use. Without a region, it has all of them."""
    marks = np.ones(len(used_species(store)), np.bool_)
    if region:
        mark_inside(box, store, list(model.regions).index(region), marks)
    return marks


def counts_in(model: Model, box: Box, store: Store, region: str) -> Array:
    """By kind of particle."""
    within = used_species(store)[in_region(model, box, store, region)]
    return np.bincount(within, minlength=len(store.population))


def lift(model: Model, axis: int) -> float:
    """What turns a coordinate in the centred box into the model's, where a membrane is at z = 0."""
    return -float(model.regions[MEMBRANE].origin[axis]) if MEMBRANE in model.regions else 0.0


def shown_positions(model: Model, box: Box, store: Store, slots: Array) -> Iterator[Array]:
    """The coordinates of some particles, axis by axis."""
    for axis in range(box.dimension):
        yield wrapped(box, axis, store.position[slots, axis]) + lift(model, axis)
