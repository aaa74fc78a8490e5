"""The grid that finds the panels near a point, and what Python asks of panels."""

import math

import numpy as np

from jostle.kernels.runtime.compiler import kernel
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array, dot, load, put, vector, vectors
from jostle.kernels.space.panel_paths import join_edges
from jostle.kernels.space.panels import (
    EDGES,
    LAST,
    LOW,
    NO_PANEL,
    PER_LENGTH,
    STRIDE,
    Panels,
    from_set,
    is_visible,
    nearest,
    norm,
    random_on_set,
)

_FEWEST_VOXELS, _VOXELS_PER_PANEL, _MOST_VOXELS = 40_000, 16, 2_000_000
_ENTRIES, _ENTRIES_PER_PANEL = 3_000_000, 400


@kernel
def _list_entries(
    panels: Panels, spans: Array, widths: Array, voxels: Array, listed: Array, gaps: Array
) -> int:
    """`spans` has each panel's first and last voxel on each axis. Says how many there are."""
    count, width = 0, load(widths, 0)
    for panel in range(len(spans)):
        for layer in range(spans[panel, 0, 2], spans[panel, 1, 2] + 1):
            for row in range(spans[panel, 0, 1], spans[panel, 1, 1] + 1):
                for column in range(spans[panel, 0, 0], spans[panel, 1, 0] + 1):
                    place = vector(float(column), float(row), float(layer))
                    centre = load(panels.grid, LOW) + (place + 0.5) * width
                    gap = norm(nearest(panels, panel, centre) - centre) - 0.5001 * norm(width)
                    if gap < panels.reach:
                        if count < len(gaps):
                            voxels[count] = int(dot(place, load(panels.grid, STRIDE)))
                            listed[count], gaps[count] = panel, max(gap, 0.0)
                        count += 1
    return count


def indexed(panels: Panels, boxes: Array, dimension: int, wanted: float, least: float) -> Panels:
    """With a reach that is `wanted` unless the lists grow too long, and at `least` so much.

    `boxes` has the two corners around each panel.
    """
    is_axis = np.arange(3) < dimension
    low, high = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
    # Beside a flat surface, the margin is all the room that there is.
    margin = max(min(wanted, (high - low).max() / 4), (high - low).max() / 50)
    low, sides = (low - margin) * is_axis, (high - low + 2 * margin) * is_axis
    count = min(_FEWEST_VOXELS + _VOXELS_PER_PANEL * len(boxes), _MOST_VOXELS)
    width = (math.prod(sides[is_axis]) / count) ** (1 / dimension)
    cells = np.maximum(np.ceil(sides / width), 1)
    grid, widths = vectors(4), vectors(1)
    widths[0, :3], grid[LOW, :3], grid[PER_LENGTH, :3] = width * is_axis, low, is_axis / width
    grid[LAST, :3], grid[STRIDE, :3] = cells - 1, np.cumprod([1, *cells[:2]])
    reach, room = max(wanted, 2 * width), _ENTRIES + _ENTRIES_PER_PANEL * len(boxes)
    while True:
        corners = boxes + np.array([[-1], [1]]) * (reach + width) - low
        spans = np.clip(np.floor(corners * grid[PER_LENGTH, :3]), 0, cells - 1).astype(np.int64)
        most = int((spans[:, 1] - spans[:, 0] + 1).prod(axis=1).sum())
        if most <= room or reach <= max(least, width):
            break
        reach = max(reach / 1.3, least, width)
    panels, count = panels._replace(grid=grid, reach=float(reach)), min(most, room)
    while True:
        entries = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count, np.float32)
        if (count := _list_entries(panels, spans, widths, *entries)) <= len(entries[0]):
            break
    voxels, listed, gaps = entries[0][:count], entries[1][:count], entries[2][:count]
    order = np.lexsort((gaps, voxels))
    starts = np.searchsorted(voxels[order], np.arange(cells.prod() + 1)).astype(np.int32)
    clear = np.where(np.diff(starts) > 0, np.append(gaps[order], 0)[starts[:-1]], reach)
    listed, gaps = np.pad(listed[order], (0, 1)), np.pad(gaps[order], (0, 1))
    edges = EDGES * len(boxes)
    panels = panels._replace(across=np.full(edges, NO_PANEL, np.int32), ways_in=vectors(edges))
    join_edges(panels, dimension)
    return panels._replace(starts=starts, listed=listed, gaps=gaps, clear=clear.astype(np.float32))


@kernel
def measure_set(panels: Panels, row: int, points: Array, distances: Array) -> None:
    """Replaces each of the `points`, which are vectors, by the direction of `from_set`."""
    for index in range(len(points)):
        distances[index], away = from_set(panels, row, load(points, index))
        put(points, index, away)


@kernel
def mark_visible(panels: Panels, view: int, points: Array, marks: Array) -> None:
    for index in range(len(points)):
        marks[index] = is_visible(panels, view, load(points, index))


@kernel
def draw_on_set(panels: Panels, stream: Stream, row: int, dimension: int, points: Array) -> None:
    for index in range(len(points)):
        put(points, index, random_on_set(panels, stream, row, dimension))


@kernel
def bring_onto_set(panels: Panels, row: int, points: Array) -> None:
    for index in range(len(points)):
        point, least = load(points, index), np.inf
        for panel in range(len(panels.rows)):
            if panels.members[row, panel]:
                spot = nearest(panels, panel, point)
                if norm(spot - point) < least:
                    least = norm(spot - point)
                    put(points, index, spot)
