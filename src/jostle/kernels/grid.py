"""The cell grid behind every neighbour search.

Space is cut into cells, and the lattice is folded onto a table whose size follows the number of
particles. So memory does not depend on the volume, open axes need no bounds, and a dense cluster
in a huge box still gets small cells. Folding only adds candidates, never loses one: callers test
the true distance.
"""

from typing import NamedTuple

import numpy as np

from jostle.kernels.box import Box
from jostle.kernels.compiler import inline, routine
from jostle.kernels.store import Store, enlarged, is_vacant, slots
from jostle.kernels.vector import (
    Array,
    Vector,
    dot,
    floor,
    greater,
    lesser,
    load,
    put,
    vector,
    vectors,
)

EMPTY = -1
# Rows of `Grid.layout`.
_CELLS_PER_LENGTH, CELLS, _INVERSE_CELLS, _STRIDE = range(4)
# Covers rounding at the edges of cells.
_SAFETY = 1 + 1e-6


class Grid(NamedTuple):
    head: Array  # by cell: the slot inserted last. One spare cell follows those in use.
    next: Array  # by slot: the slot inserted before it in its cell
    found: Array  # what `nearby` returns
    layout: Array


def new_grid(capacity: int, cells_per_slot: int = 2) -> Grid:
    """A grid for so many slots. Call `shape` before use."""
    return Grid(
        head=np.zeros(cells_per_slot * capacity + 32, np.int32),
        next=np.zeros(capacity, np.int32),
        found=np.zeros(capacity + 1, np.uint32),
        layout=vectors(4),
    )


def enlarged_grid(grid: Grid, capacity: int) -> Grid:
    used = len(grid.next)
    cells_per_slot = (len(grid.head) - 32) // used
    return grid._replace(
        head=enlarged(grid.head, cells_per_slot * capacity + 32, len(grid.head)),
        next=enlarged(grid.next, capacity, used),
        found=np.zeros(capacity + 1, np.uint32),
    )


@inline
def cell_count(grid: Grid) -> int:
    cells = load(grid.layout, CELLS)
    return int(cells[0] * cells[1] * cells[2])


@routine
def shape(grid: Grid, box: Box, width: float, most_cells: int) -> None:
    """Lay out at most `most_cells` cells, at least `width` wide. Call `clear` next."""
    width *= _SAFETY
    budget = float(max(1, min(most_cells, len(grid.head) - 2)))
    cells, density = grid.layout[CELLS], grid.layout[_CELLS_PER_LENGTH]
    put(grid.layout, CELLS, vector(0.0, 0.0, 3.0 - box.dimension))
    for remaining in range(box.dimension, 0, -1):
        # Short axes first, so that what they cannot use goes to the long ones.
        axis, fitting = -1, np.inf
        for other in range(box.dimension):
            fits = 1e15 if box.is_open[other] else min(np.floor(box.size[other] / width), 1e15)
            if cells[other] == 0 and fits < fitting:
                axis, fitting = other, fits
        count = min(fitting, np.floor(budget ** (1 / remaining) * _SAFETY))
        # With two cells, the left and the right neighbour would be the same one.
        cells[axis] = count if count >= 3 else 1.0
        budget = max(1.0, np.floor(budget / cells[axis]))
        if cells[axis] == 1:
            density[axis] = 0.0
        elif box.is_open[axis]:
            density[axis] = 1 / width
        else:
            # A whole number of folds, so that periodic images share a cell.
            density[axis] = np.floor(fitting / count) * count / box.size[axis]
    put(grid.layout, _INVERSE_CELLS, vector(1 / cells[0], 1 / cells[1], 1 / cells[2]))
    put(grid.layout, _STRIDE, vector(1.0, cells[0], cells[0] * cells[1]))


@inline
def clear(grid: Grid) -> None:
    for cell in range(cell_count(grid) + 1):
        grid.head[cell] = EMPTY


@inline
def _folded(grid: Grid, lattice: Vector) -> Vector:
    cells = load(grid.layout, CELLS)
    folded = lattice - cells * floor((lattice + 0.5) * load(grid.layout, _INVERSE_CELLS))
    # The clamp matters only for coordinates too large for exact arithmetic.
    return greater(lesser(folded, cells - 1.0), 0.0)


@inline
def cell_of(grid: Grid, point: Vector) -> np.uint32:
    lattice = floor(point * load(grid.layout, _CELLS_PER_LENGTH))
    return np.uint32(np.int64(dot(_folded(grid, lattice), load(grid.layout, _STRIDE))))


@inline
def link(grid: Grid, slot: int, cell: np.uint32) -> None:
    grid.next[slot] = grid.head[cell]
    grid.head[cell] = slot


@inline
def insert(grid: Grid, slot: int, point: Vector) -> None:
    link(grid, slot, cell_of(grid, point))


@routine
def fill(grid: Grid, box: Box, store: Store, width: float) -> None:
    """Lay the grid out afresh, and insert every particle."""
    shape(grid, box, width, 2 * slots(store))
    clear(grid)
    for slot in range(slots(store)):
        if not is_vacant(store, slot):
            insert(grid, slot, load(store.position, slot))


@inline
def nearby(grid: Grid, point: Vector, radius: float) -> int:
    """Put into `grid.found` each slot inserted within `radius`, and some others; say how many."""
    density, cells = load(grid.layout, _CELLS_PER_LENGTH), load(grid.layout, CELLS)
    lowest = floor((point - radius * _SAFETY) * density)
    span = lesser(floor((point + radius * _SAFETY) * density) - lowest + 1.0, cells)
    first = _folded(grid, lowest)
    columns, rows, layers = int(cells[0]), int(cells[1]), int(cells[2])
    head, following, found = grid.head, grid.next, grid.found
    # First the heads of the cells, without a branch on whether a cell is empty.
    count = 0
    layer = int(first[2])
    for _ in range(int(span[2])):
        row = int(first[1])
        for _ in range(int(span[1])):
            column = int(first[0])
            for _ in range(int(span[0])):
                slot = head[np.uint64((layer * rows + row) * columns + column)]
                found[np.uint64(count)] = slot
                count += slot != EMPTY
                column = column + 1 if column + 1 < columns else 0
            row = row + 1 if row + 1 < rows else 0
        layer = layer + 1 if layer + 1 < layers else 0
    # Then their chains, breadth first, which keeps many loads in flight.
    visited = 0
    while visited < count:
        slot = following[found[np.uint64(visited)]]
        found[np.uint64(count)] = slot
        count += slot != EMPTY
        visited += 1
    return count
