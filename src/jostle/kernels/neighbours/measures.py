"""Kernels that read observables off a particle store."""

import math

from jostle.kernels.neighbours.grid import Grid, clear, insert, nearby, shape
from jostle.kernels.runtime.compiler import kernel
from jostle.kernels.runtime.vector import Array, dot, load, put
from jostle.kernels.space.box import Box, squared_distance
from jostle.kernels.space.store import Store, slots


@kernel
def note_origins(store: Store, origins: Array) -> None:
    """Copy each particle's position to the row of its id."""
    for slot in range(slots(store)):
        if store.species[slot] < len(store.population):
            put(origins, store.id[slot], load(store.position, slot))


@kernel
def sum_displacements(store: Store, origins: Array, squares: Array, counts: Array) -> None:
    """Add up, by species, the squared displacements of the particles that have an origin."""
    for slot in range(slots(store)):
        if store.id[slot] < len(origins):
            travelled = load(store.position, slot) - load(origins, store.id[slot])
            squares[store.species[slot]] += dot(travelled, travelled)
            counts[store.species[slot]] += 1


@kernel
def count_distances(
    box: Box, store: Store, grid: Grid, centre: int, partner: int, longest: float, histogram: Array
) -> None:
    """Bin the distances from each particle of one species to every other one of a second."""
    shape(grid, box, longest, 2 * store.population[partner])
    clear(grid)
    for slot in range(slots(store)):
        if store.species[slot] == partner:
            insert(grid, slot, load(store.position, slot))
    for slot in range(slots(store)):
        if store.species[slot] == centre:
            point = load(store.position, slot)
            for index in range(nearby(grid, point, longest)):
                other = grid.found[index]
                distance = math.sqrt(squared_distance(box, point, load(store.position, other)))
                if distance < longest and other != slot:
                    histogram[
                        min(int(distance / longest * len(histogram)), len(histogram) - 1)
                    ] += 1
