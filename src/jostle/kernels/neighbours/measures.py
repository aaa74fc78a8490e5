"""Kernels that read observables off a particle store."""

import math

from jostle.kernels.neighbours.grid import Grid, clear, insert, nearby, shape
from jostle.kernels.runtime.compiler import kernel
from jostle.kernels.runtime.vector import (
    Array,
    bits_above,
    dot,
    greater,
    load,
    nearest_integer,
    put,
    vector,
)
from jostle.kernels.space.box import Box, Triple, squared_distance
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


@kernel
def gather(
    positions: Array, period: Triple, corners: Array, marks: Array, slots: Array, points: Array
) -> int:
    """List the marked slots that are between two corners, with their places in the box.

    A third row of `corners` is added to each place first.
    """
    count, sides = 0, vector(*period)
    per_side = 1.0 / greater(sides, 1e-300) * sides / greater(sides, 1e-300)
    for slot in range(len(marks)):
        if marks[slot]:
            point = load(positions, slot)
            point += load(corners, 2) - nearest_integer(point * per_side) * sides
            slots[count] = slot
            for axis in range(points.shape[1]):
                points[count, axis] = point[axis]
            count += not bits_above(load(corners, 0), point) | bits_above(point, load(corners, 1))
    return count


@kernel
def moments(points: Array, row: Array) -> None:
    """Their number, their mean, and their covariances."""
    row[0], dimension = points.shape
    for one in range(dimension):
        total = 0.0
        for point in points:
            total += point[one]
        row[1 + one] = total / row[0]
        for two in range(one + 1):
            total = 0.0
            for point in points:
                total += (point[one] - row[1 + one]) * (point[two] - row[1 + two])
            for place in ((one + 1) * dimension + two, (two + 1) * dimension + one):
                row[1 + place] = total / row[0]
