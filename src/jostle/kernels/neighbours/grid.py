"""The cell grid behind every neighbour search.

Space is cut into cells, and the lattice is folded onto a table whose size follows the number of
particles. So memory does not depend on the volume, open axes need no bounds, and a dense cluster
in a huge box still gets small cells. Folding only adds candidates, never loses one: callers test
the true distance.
"""

from typing import NamedTuple

import numpy as np

from jostle.kernels.runtime.compiler import inline, routine, shared
from jostle.kernels.runtime.vector import (
    Array,
    Index,
    Vector,
    dot,
    floor,
    lesser,
    load,
    pack,
    put,
    vector,
    vectors,
)
from jostle.kernels.space.box import Box
from jostle.kernels.space.store import Store, is_vacant, slots, with_room

EMPTY = -1
# Rows of `Grid.layout`.
_CELLS_PER_LENGTH, CELLS, _FOLDS_PER_LENGTH, _STRIDE = range(4)
# Covers rounding at the edges of cells.
_SAFETY = 1 + 1e-6


class Grid(NamedTuple):
    head: Array  # by cell: the slot inserted last.
    next: Array  # by slot: the slot inserted before it in its cell
    found: Array  # what `nearby` returns; padded, so that it can be read in fours
    layout: Array


def new_grid(capacity: int, cells_per_slot: int = 2) -> Grid:
    """A grid for so many slots. Call `shape` before use."""
    return Grid(
        head=np.zeros(cells_per_slot * capacity + 32, np.int32),
        next=np.zeros(capacity, np.int32),
        found=np.zeros(capacity + 4, np.uint32),
        layout=vectors(4),
    )


def enlarged_grid(grid: Grid, capacity: int) -> Grid:
    cells = (len(grid.head) - 32) // len(grid.next) * capacity + 32
    return with_room(grid, head=cells, next=capacity, found=capacity + 4)


@inline
def cell_count(grid: Grid) -> int:
    cells = load(grid.layout, CELLS)
    return int(cells[0] * cells[1] * cells[2])


@shared
def lay_out(layout: Array, box: Box, width: float, most_cells: int) -> None:
    """Lay out at most `most_cells` cells, at least `width` wide."""
    width *= _SAFETY
    budget = float(max(1, most_cells))
    cells, density = layout[CELLS], layout[_CELLS_PER_LENGTH]
    put(layout, CELLS, vector(0.0, 0.0, 3.0 - box.dimension))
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
    put(
        layout,
        _FOLDS_PER_LENGTH,
        vector(density[0] / cells[0], density[1] / cells[1], density[2] / cells[2]),
    )
    put(layout, _STRIDE, vector(1.0, cells[0], cells[0] * cells[1]))


@inline
def shape(grid: Grid, box: Box, width: float, most_cells: int) -> None:
    """`lay_out`, with no more cells than the grid has room for. Call `clear` next."""
    lay_out(grid.layout, box, width, min(most_cells, len(grid.head) - 2))


@inline
def clear(grid: Grid) -> None:
    for cell in range(cell_count(grid)):
        grid.head[cell] = EMPTY


@inline
def _in_cells(grid: Grid, point: Vector) -> Vector:
    """A point's coordinates in the table, each from zero to just under the number of cells."""
    folds = point * load(grid.layout, _FOLDS_PER_LENGTH)
    return lesser(folds - floor(folds), 1 - 2.0**-50) * load(grid.layout, CELLS)


@inline
def cell_of(grid: Grid, point: Vector) -> np.uint32:
    return np.uint32(np.int64(dot(floor(_in_cells(grid, point)), load(grid.layout, _STRIDE))))


@inline
def link(grid: Grid, slot: Index, cell: np.uint32) -> None:
    grid.next[slot] = grid.head[cell]
    grid.head[cell] = slot


@inline
def unlink(grid: Grid, slot: Index, cell: Index) -> None:
    if grid.head[cell] == slot:
        grid.head[cell] = grid.next[slot]
        return
    earlier = grid.head[cell]
    while earlier != EMPTY and grid.next[earlier] != slot:
        earlier = grid.next[earlier]
    grid.next[earlier] = grid.next[slot]


@inline
def insert(grid: Grid, slot: Index, point: Vector) -> None:
    link(grid, slot, cell_of(grid, point))


@inline
def read_four(numbers: Array, start: Index) -> tuple[np.uint32, np.uint32, np.uint32, np.uint32]:
    return (
        numbers[np.uint64(start)],
        numbers[np.uint64(start + 1)],
        numbers[np.uint64(start + 2)],
        numbers[np.uint64(start + 3)],
    )


@inline
def insert_many(grid: Grid, position: Array, members: Array) -> None:
    """Insert the slots in `members`, much faster than one by one.

    A store to an address that takes long to compute stalls the loads after it, so the cells are
    all worked out first, and then read four at a time.
    """
    cells, count = grid.found, len(members)
    for index in range(count):
        cells[index] = cell_of(grid, load(position, members[index]))
    for group in range(count // 4):
        four_cells, four_slots = read_four(cells, 4 * group), read_four(members, 4 * group)
        link(grid, four_slots[0], four_cells[0])
        link(grid, four_slots[1], four_cells[1])
        link(grid, four_slots[2], four_cells[2])
        link(grid, four_slots[3], four_cells[3])
    for index in range(count - count % 4, count):
        link(grid, members[index], cells[index])


@routine
def fill(grid: Grid, box: Box, store: Store, width: float) -> None:
    """Lay the grid out afresh, and insert every particle."""
    shape(grid, box, width, 2 * slots(store))
    clear(grid)
    for slot in range(slots(store)):
        if not is_vacant(store, slot):
            insert(grid, slot, load(store.position, slot))


@inline
def corner_and_strides(grid: Grid, point: Vector, radius: float) -> Vector:
    """The cells that a ball touches, if it is narrower than they are.

    The fourth lane has the number of the first, and the others what to add along each axis.
    """
    stride = load(grid.layout, _STRIDE)
    first = floor(_in_cells(grid, point - radius * _SAFETY)) * stride
    last = floor(_in_cells(grid, point + radius * _SAFETY)) * stride
    return last - first + pack(0.0, 0.0, 0.0, first[0] + first[1] + first[2])


@inline
def most_near(grid: Grid, radius: float) -> float:
    """A bound on the count of `cells_near`."""
    density, cells = load(grid.layout, _CELLS_PER_LENGTH), load(grid.layout, CELLS)
    span = lesser(density * (2 * _SAFETY * radius) + 2.0, cells)
    return float(span[0] * span[1] * span[2])


@inline
def _visit(
    grid: Grid, point: Vector, radius: float, found: Array, count: Index, heads: bool
) -> int:
    """Append the cells within `radius` to `found`, or else the `heads` of those that have one."""
    density, cells = load(grid.layout, _CELLS_PER_LENGTH), load(grid.layout, CELLS)
    corner = _in_cells(grid, point - radius * _SAFETY)
    first = floor(corner)
    span = lesser(floor(corner + density * (2 * _SAFETY * radius)) - first + 1.0, cells)
    columns, rows, layers = int(cells[0]), int(cells[1]), int(cells[2])
    layer = int(first[2])
    for _ in range(int(span[2])):
        row = int(first[1])
        for _ in range(int(span[1])):
            column = int(first[0])
            for _ in range(int(span[0])):
                cell = (layer * rows + row) * columns + column
                entry = np.int64(grid.head[np.uint64(cell)]) if heads else cell
                found[np.uint64(count)] = entry
                count += entry != EMPTY if heads else True
                column = column + 1 if column + 1 < columns else 0
            row = row + 1 if row + 1 < rows else 0
        layer = layer + 1 if layer + 1 < layers else 0
    return int(count)


@inline
def cells_near(grid: Grid, point: Vector, radius: float, cells: Array, count: int) -> int:
    """Append to cells[:count] each cell that a ball touches, and some others; say how many now."""
    return _visit(grid, point, radius, cells, count, False)


@inline
def nearby(grid: Grid, point: Vector, radius: float) -> int:
    """Put into `grid.found` each slot inserted within `radius`, and some others; say how many."""
    following, found = grid.next, grid.found
    # First the heads of the cells, without a branch on whether a cell is empty.
    count = _visit(grid, point, radius, found, np.int64(0), True)
    # Then their chains, breadth first, which keeps many loads in flight.
    visited = 0
    while visited < count:
        slot = following[found[np.uint64(visited)]]
        found[np.uint64(count)] = slot
        count += slot != EMPTY
        visited += 1
    return count
