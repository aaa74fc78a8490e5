"""Reading the store in the model's terms."""

from collections.abc import Iterator

from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.box import Box, wrapped
from jostle.kernels.space.store import Store
from jostle.model.confinement import MEMBRANE
from jostle.model.model import Model


def members_of(model: Model, name: str) -> list[int]:
    """The kinds of particle that a name stands for: itself, or a molecule's types of site."""
    names, molecule = list(model.particles), model.molecules.get(name)
    kinds = [name] if molecule is None else {f"{name}:{site.type}" for site in molecule.sites}
    return sorted(map(names.index, kinds))


def used_species(store: Store) -> Array:
    return store.species[: store.tally[0]["slots"]]


def lift(model: Model, axis: int) -> float:
    """What turns a coordinate in the centred box into the model's, where a membrane is at z = 0."""
    return -float(model.regions[MEMBRANE].origin[axis]) if MEMBRANE in model.regions else 0.0


def shown_positions(model: Model, box: Box, store: Store, slots: Array) -> Iterator[Array]:
    """The coordinates of some particles, axis by axis."""
    for axis in range(box.dimension):
        yield wrapped(box, axis, store.position[slots, axis]) + lift(model, axis)
