"""Pair potentials, in units of kT.

Harmonic repulsion: U(r) = stiffness / 2 * (contact - r)^2 for r < contact, and zero beyond
(Schöneberg & Noé 2013).
"""

import math
from typing import Any

import numpy as np

from jostle.kernels.box import Box, separation, squared_distance
from jostle.kernels.compiler import inline, kernel, routine
from jostle.kernels.grid import Grid, fill, nearby
from jostle.kernels.store import Store, slots
from jostle.kernels.vector import Array, Index, Vector, dot, load, put

# One entry for each pair of species, the vacant one included. Both are zero without repulsion.
REPULSION = np.dtype([("contact", float), ("stiffness", float)])


@inline
def pair_energy(potential: Array, species: Index, other: Index, distance: float) -> float:
    repulsion: Any = potential[species, other]
    overlap = max(repulsion.contact - distance, 0.0)
    return 0.5 * repulsion.stiffness * overlap * overlap


@inline
def add_forces(
    potential: Array, box: Box, store: Store, close: Array, count: int, force: Array
) -> None:
    """Add the forces within the first `count` pairs of `close`."""
    position, species = store.position, store.species
    for index in range(count):
        first, second = close[index].first, close[index].second
        repulsion = potential[species[first], species[second]]
        delta = separation(box, load(position, first), load(position, second))
        # Particles at one point have no direction to part in; noise gives them one.
        distance = math.sqrt(dot(delta, delta) + 1e-200)
        push = delta * (repulsion.stiffness * max(repulsion.contact / distance - 1.0, 0.0))
        put(force, first, load(force, first) - push)
        put(force, second, load(force, second) + push)


@routine
def energy_at(
    potential: Array,
    box: Box,
    store: Store,
    grid: Grid,
    slack: float,
    species: Index,
    point: Vector,
    ignored: tuple[Index, Index],
) -> float:
    """The energy of a particle at `point` with all but the `ignored` slots.

    `slack` is how far a particle may be from where the grid has it.
    """
    reach = 0.0
    for other in range(len(store.population)):
        reach = max(reach, potential[species, other].contact)
    energy = 0.0
    for index in range(nearby(grid, point, reach + slack) if reach > 0 else 0):
        slot = grid.found[index]
        if slot != ignored[0] and slot != ignored[1]:
            distance = math.sqrt(squared_distance(box, point, load(store.position, slot)))
            energy += pair_energy(potential, species, store.species[slot], distance)
    return energy


@kernel
def total_energy(potential: Array, box: Box, store: Store, grid: Grid, reach: float) -> float:
    """The energy of all pairs. `grid` is scratch space, and `reach` the longest contact."""
    fill(grid, box, store, reach)
    energy = 0.0
    for slot in range(slots(store)):
        point = load(store.position, slot)
        energy += energy_at(
            potential, box, store, grid, 0.0, store.species[slot], point, (slot, slot)
        )
    return energy / 2
