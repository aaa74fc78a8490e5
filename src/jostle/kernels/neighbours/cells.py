"""Spheres filed in the cell grid, and overlap tests on them.

Small and large spheres have a grid each. In a single one, a few large spheres would make every
search as wide as they are. Spheres that pass through each other count as the small ones if they
are the commonest, so that they never have to sift through their own kind.
"""

from typing import NamedTuple

import numpy as np

from jostle.kernels.neighbours.grid import (
    Grid,
    cell_of,
    clear,
    link,
    nearby,
    new_grid,
    shape,
    unlink,
)
from jostle.kernels.runtime.compiler import inline, shared
from jostle.kernels.runtime.vector import Array, Index, Vector, load
from jostle.kernels.space.box import Box, squared_distance
from jostle.kernels.space.store import NOBODY, Store

# Spheres that were put exactly at contact do not overlap, whatever the rounding.
TOUCHING = 1 - 1e-9
_SIZE_RATIO = 2.5


class Cells(NamedTuple):
    small: Grid  # its `found` holds what `candidates` returns
    large: Grid
    large_by_radius: Array  # by species
    is_large: Array  # likewise: which grid it is in
    reach: Array  # by species and grid: how far to search
    cell: Array  # by slot: where it is filed
    large_count: Array


def new_cells(radii: Array, capacity: int) -> Cells:
    """Cells for so many slots. Call `lay_out` before use."""
    is_large = np.append(radii * _SIZE_RATIO > radii.max(), False)
    is_large &= not is_large[:-1].all()
    return Cells(
        small=new_grid(capacity),
        large=new_grid(capacity),
        large_by_radius=is_large,
        is_large=is_large.copy(),
        reach=np.zeros((len(is_large), 2)),
        cell=np.zeros(capacity, np.uint32),
        large_count=np.zeros(1, np.int64),
    )


@shared
def lay_out(cells: Cells, box: Box, population: Array, ranges: Array) -> None:
    """Empty the cells, and size them for searches out to `ranges`, a table by two species."""
    volume = box.size[0] * box.size[1] * (box.size[2] if box.dimension == 3 else 1.0)
    commonest = 0
    for species in range(len(population)):
        commonest = species if population[species] > population[commonest] else commonest
    passes = ranges[commonest, commonest] == 0
    for species in range(len(population)):
        meets = ranges[commonest, species] > 0
        cells.is_large[species] = meets if passes else cells.large_by_radius[species]
    for tier in range(2):
        members, weight, typical = 1.0, 0.0, 0.0
        for species in range(len(population)):
            reach = 0.0
            for other in range(len(population)):
                if cells.is_large[other] == tier:
                    reach = max(reach, ranges[species, other])
            cells.reach[species, tier] = reach
            members += population[species] * (cells.is_large[species] == tier)
            weight += (population[species] + 0.01) * (reach > 0)
            typical += (population[species] + 0.01) * reach
        # Wide cells mean few to visit. The upper bound protects a cluster in a mostly empty box.
        spacing = (volume / (2 * members)) ** (1 / box.dimension)
        width = min(max(spacing, typical / weight), 16 * typical / weight) if weight else np.inf
        grid = cells.large if tier else cells.small
        shape(grid, box, width, int(4 * members))
        clear(grid)
    cells.large_count[0] = 0


@inline
def enter(cells: Cells, slot: Index, species: Index, point: Vector) -> None:
    if cells.is_large[species]:
        cells.cell[slot] = cell = cell_of(cells.large, point)
        link(cells.large, slot, cell)
        cells.large_count[0] += 1
    else:
        cells.cell[slot] = cell = cell_of(cells.small, point)
        link(cells.small, slot, cell)


@inline
def leave(cells: Cells, slot: Index, species: Index) -> None:
    if cells.is_large[species]:
        unlink(cells.large, slot, cells.cell[slot])
        cells.large_count[0] -= 1
    else:
        unlink(cells.small, slot, cells.cell[slot])


@inline
def candidates(cells: Cells, species: Index, point: Vector) -> int:
    """Put into `cells.small.found` each slot filed within range, and some others; say how many."""
    count = 0
    if cells.reach[species, 0] > 0:
        count = nearby(cells.small, point, cells.reach[species, 0])
    if cells.large_count[0] > 0 and cells.reach[species, 1] > 0:
        for index in range(nearby(cells.large, point, cells.reach[species, 1])):
            cells.small.found[np.uint64(count)] = cells.large.found[np.uint64(index)]
            count += 1
    return count


@shared
def obstacle(
    cells: Cells,
    contact: Array,
    box: Box,
    store: Store,
    species: Index,
    point: Vector,
    ignored: tuple[Index, Index],
) -> Index:
    """A slot that a sphere at `point` would overlap, or NOBODY."""
    for index in range(candidates(cells, species, point)):
        other = cells.small.found[np.uint64(index)]
        core = contact[species, store.species[other]] * TOUCHING
        overlaps = squared_distance(box, point, load(store.position, other)) < core * core
        if overlaps and other != ignored[0] and other != ignored[1]:
            return np.int64(other)
    return NOBODY
