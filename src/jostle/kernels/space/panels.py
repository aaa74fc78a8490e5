"""Panels: open pieces of surface, each with an outside and an inside.

In 2D a segment is a parallelogram that reaches along z, and a circle is a sphere.
"""

import math
from typing import NamedTuple

import numpy as np

from jostle.kernels.runtime.compiler import inline, routine, shared
from jostle.kernels.runtime.random import Stream, direction, uniform
from jostle.kernels.runtime.vector import (
    Array,
    Index,
    Records,
    Vector,
    dot,
    floor,
    greater,
    lesser,
    load,
    splat,
    vectors,
)

TRIANGLE, PARALLELOGRAM, DISK, SPHERE, HEMISPHERE, TUBE = range(6)
NO_PANEL = -1
# The rows of a panel's frame. The axis is a flat panel's outward normal, or points to a pole.
# QUADRIC has 1 or 0 for each of round, tube and flat, and then the squared radius.
ORIGIN, AXIS, FIRST, SECOND, PER_FIRST, PER_SECOND, QUADRIC, FRAME = range(8)
EDGES = 4  # of a flat panel: where its first coordinate is 0, its second is 0, and the far ones
# The rows of `Panels.grid`.
LOW, PER_LENGTH, LAST, STRIDE = range(4)
# A panel's outer face is 0, and its inner one 1. As bits they are 1 << face.

# As a share of a panel: neighbours overlap by this, so that no ray slips between them.
_OVERLAP = 1e-9

PANEL = np.dtype(
    [
        ("kind", np.int64),
        ("surface", np.int64),
        ("radius", float),
        ("per_radius", float),
        ("begins", float),  # along the axis of a round one
        ("length", float),  # and where it ends
        ("sign", float),  # of a round one: -1 if its outside faces its centre
        ("slack", float),  # how far from its edge a neighbour may begin
        ("sheet", np.int64),  # the same for all that neighbours join
        ("first_neighbour", np.int64),
        ("last_neighbour", np.int64),
    ]
)
# The points from which a region is visible. Its own number picks its row of `Panels.walls`.
VIEW = np.dtype([("first", np.int64), ("last", np.int64)])


class Panels(NamedTuple):
    """All that a model has. A *set* is a surface, or a selection from some."""

    rows: Records
    frames: Array  # vectors
    neighbours: Array
    across: Array  # by panel and edge: the one neighbour all along it, or NO_PANEL
    ways_in: Array  # vectors, likewise: from there into that neighbour
    jumps: Array  # by panel and face: 2 * the panel + the face where a jump leads, or NO_PANEL
    areas: Array  # by set and panel: the running total, which only its members add to
    members: Array  # by set and panel
    views: Records
    lookouts: Array  # vectors
    walls: Array  # by view and surface: the faces that hide, as bits
    grid: Array  # vectors; a point beyond it belongs to the nearest voxel
    starts: Array  # by voxel: where its entries begin, nearest first
    listed: Array  # by entry: a panel. One more entry pads the end
    gaps: Array  # by entry: no point of the voxel is nearer to it
    clear: Array  # by voxel: the least of its gaps, or else `reach`
    reach: float  # all panels within this of a voxel are listed
    tolerance: float


def no_panels() -> Panels:
    whole, far = np.zeros(0, np.int32), np.full(1, 1e30, np.float32)
    return Panels(
        *(np.zeros(0, PANEL), vectors(0), whole, whole, vectors(0), np.zeros((0, 2), np.int32)),
        *(np.zeros((0, 0)), np.zeros((0, 0), np.bool_)),
        *(np.zeros(0, VIEW), vectors(0), np.zeros((0, 0), np.uint8)),
        *(vectors(4), np.zeros(2, np.int32), np.zeros(1, np.int32), far, far),
        reach=1e30,
        tolerance=0.0,
    )


@inline
def part_of(panels: Panels, panel: Index, row: int) -> Vector:
    return load(panels.frames, FRAME * np.int64(panel) + row)


@inline
def norm(along: Vector) -> float:
    return math.sqrt(dot(along, along))


@inline
def voxel_of(panels: Panels, point: Vector) -> Index:
    place = floor((point - load(panels.grid, LOW)) * load(panels.grid, PER_LENGTH))
    place = lesser(greater(place, splat(0.0)), load(panels.grid, LAST))
    return np.uint64(np.int64(dot(place, load(panels.grid, STRIDE))))


@inline
def _across(panels: Panels, panel: Index, along: Vector) -> Vector:
    """The part of a vector that changes the distance from a round panel's core."""
    axis = part_of(panels, panel, AXIS)
    return along - axis * (dot(along, axis) * part_of(panels, panel, QUADRIC)[1])


@inline
def height(panels: Panels, panel: Index, point: Vector) -> tuple[float, Vector]:
    """Above a panel's outer face, as if it had no edge; and the outward normal."""
    row, offset = panels.rows[panel], point - part_of(panels, panel, ORIGIN)
    if row.kind < SPHERE:
        return dot(offset, part_of(panels, panel, AXIS)), part_of(panels, panel, AXIS)
    radial = _across(panels, panel, offset)
    length = norm(radial)
    return row.sign * (length - row.radius), radial * (row.sign / (length + 1e-300))


@inline
def covers(panels: Panels, panel: Index, point: Vector) -> bool:
    """Whether a point lies over a panel, or under it."""
    row, offset = panels.rows[panel], point - part_of(panels, panel, ORIGIN)
    if row.kind < DISK:
        first = dot(offset, part_of(panels, panel, PER_FIRST))
        second = dot(offset, part_of(panels, panel, PER_SECOND))
        furthest = first + second if row.kind == TRIANGLE else max(first, second)
        return (min(first, second) >= -_OVERLAP) & (furthest <= 1 + _OVERLAP)
    along, margin = dot(offset, part_of(panels, panel, AXIS)), _OVERLAP * row.radius
    if row.kind == DISK:
        return bool(dot(offset, offset) - along * along <= (row.radius + margin) ** 2)
    return (row.begins - margin <= along) & (along <= row.length + margin)


@inline
def misses(panels: Panels, panel: Index, point: Vector, step: Vector) -> bool:
    """Whether a step surely stays on one side of a panel, taken as edgeless. Branch-free."""
    offset, axis = point - part_of(panels, panel, ORIGIN), part_of(panels, panel, AXIS)
    form, end = part_of(panels, panel, QUADRIC), offset + step
    first, second = dot(offset, axis), dot(end, axis)
    before = form[0] * dot(offset, offset) + first * (form[2] - form[1] * first) - form[3]
    after = form[0] * dot(end, end) + second * (form[2] - form[1] * second) - form[3]
    # A chord is no nearer to the core than its ends are, but for its sag.
    margin = panels.tolerance * (form[2] + panels.rows[panel].radius)
    sag = form[0] * dot(step, step) / 4
    return ((before < -margin) & (after < -margin)) | (
        (before > sag + margin) & (after > sag + margin)
    )


@inline
def _on_edge(point: Vector, start: Vector, edge: Vector) -> Vector:
    return start + edge * min(max(dot(point - start, edge) / dot(edge, edge), 0.0), 1.0)


@shared
def nearest(panels: Panels, panel: Index, point: Vector) -> Vector:
    """The point of a panel that is closest to another."""
    row, origin = panels.rows[panel], part_of(panels, panel, ORIGIN)
    first, second = part_of(panels, panel, FIRST), part_of(panels, panel, SECOND)
    above, normal = height(panels, panel, point)
    if dot(normal, normal) > 0.5 and covers(panels, panel, point):
        return point - normal * above
    if row.kind < DISK:
        corner = first if row.kind == TRIANGLE else first + second
        best, start = origin, origin
        for offset in (first, corner, second, splat(0.0)):
            edge = origin + offset - start
            if dot(edge, edge) > 0:
                spot = _on_edge(point, start, edge)
                best = spot if norm(spot - point) < norm(best - point) else best
            start = origin + offset
        return best
    axis = part_of(panels, panel, AXIS)
    along = dot(point - origin, axis)
    radial = point - origin - axis * along
    radial = radial / norm(radial) if norm(radial) > _OVERLAP * row.radius else first
    along = min(max(along, 0.0), row.length) if row.kind == TUBE else 0.0
    return origin + axis * along + radial * row.radius


@inline
def _hit(panels: Panels, panel: Index, faces: Index, point: Vector, step: Vector) -> float:
    """The share of a step before it meets one of a panel's `faces`, or infinity."""
    row, offset = panels.rows[panel], point - part_of(panels, panel, ORIGIN)
    if row.kind < SPHERE:
        normal = part_of(panels, panel, AXIS)
        before, rise = dot(offset, normal), dot(step, normal)
        if (before >= 0) == (before + rise >= 0) or not faces >> (before < 0) & 1:
            return np.inf
        return -before / rise if covers(panels, panel, point - step * (before / rise)) else np.inf
    offset, speed = _across(panels, panel, offset), _across(panels, panel, step)
    squared, along = dot(speed, speed), dot(offset, speed)
    beyond = dot(offset, offset) - row.radius**2
    spread = along * along - squared * beyond
    if max(beyond, beyond + 2 * along + squared) < 0 or spread <= 0:
        return np.inf
    root, convex = math.sqrt(spread), np.int64(row.sign < 0)
    if beyond >= 0 and faces >> convex & 1:
        share = (-along - root) / squared
        if along < 0 and share <= 1 and covers(panels, panel, point + step * share):
            return max(share, 0.0)
    share = (root - along) / squared
    is_met = faces >> (1 - convex) & 1 and 0 < share <= 1
    return share if is_met and covers(panels, panel, point + step * share) else np.inf


@shared
def first_hit(
    panels: Panels, faces: Array, rows: tuple[int, int], point: Vector, step: Vector
) -> tuple[float, int, int]:
    """The share of a step before the first panel, or infinity; that panel; and another that lies
    in it there, or NO_PANEL. Of those two, the later surface comes first.

    `faces` has bits by row and surface, and those in either of the `rows` count.
    """
    length, done = norm(step), 0.0
    first, best, behind = np.inf, np.int64(NO_PANEL), np.int64(NO_PANEL)
    while done < 1 and first > done:
        voxel, leg = voxel_of(panels, point + step * done), min(length * (1 - done), panels.reach)
        for entry in range(panels.starts[voxel], panels.starts[voxel + np.uint64(1)]):
            if panels.gaps[np.uint64(entry)] > leg:
                break
            panel = np.int64(panels.listed[np.uint64(entry)])
            surface = np.uint64(panels.rows[np.uint64(panel)].surface)
            own = faces[np.uint64(rows[0]), surface] | faces[np.uint64(rows[1]), surface]
            share = _hit(panels, np.uint64(panel), np.int64(own), point, step) if own else np.inf
            if share <= 1 and panel != best:
                if abs(share - first) * length <= panels.tolerance:
                    first, best, behind = min(share, first), max(panel, best), min(panel, best)
                elif share < first:
                    first, best, behind = share, panel, np.int64(NO_PANEL)
        done += panels.reach / length
    return first, int(best), int(behind)


@routine
def _nearest_member(panels: Panels, row: Index, point: Vector) -> tuple[Index, float]:
    voxel, best, least = voxel_of(panels, point), np.int64(NO_PANEL), panels.reach
    for entry in range(panels.starts[voxel], panels.starts[voxel + np.uint64(1)]):
        panel = np.int64(panels.listed[entry])
        if panels.gaps[entry] > least:
            break
        if panels.members[row, panel]:
            distance = abs(height(panels, panel, point)[0])
            if distance < least and not covers(panels, panel, point):
                distance = norm(nearest(panels, panel, point) - point)
            if distance < least:
                best, least = panel, distance
    return best, least


@inline
def panel_at(panels: Panels, row: Index, point: Vector) -> Index:
    """The panel of a set that a point is on."""
    voxel = voxel_of(panels, point)
    entry, last = np.uint64(panels.starts[voxel]), np.uint64(panels.starts[voxel + np.uint64(1)])
    while entry < last and panels.gaps[entry] == 0:
        panel, entry = panels.listed[entry], entry + np.uint64(1)
        if panels.members[np.uint64(row), np.uint64(panel)]:
            is_alone = entry == last or panels.gaps[entry] > 0
            if is_alone and entry == np.uint64(panels.starts[voxel] + 1):
                return np.int64(panel)
            is_level = abs(height(panels, np.uint64(panel), point)[0]) <= panels.tolerance
            if is_level and covers(panels, np.uint64(panel), point):
                return np.int64(panel)
    return _nearest_member(panels, np.int64(row), point)[0]


@shared
def from_set(panels: Panels, row: Index, point: Vector) -> tuple[float, Vector]:
    """The distance from a set, up to `reach`; and the direction away from it, or its normal."""
    panel, distance = _nearest_member(panels, row, point)
    if panel == NO_PANEL:
        return distance, splat(0.0)
    if distance <= panels.tolerance:
        return distance, height(panels, panel, point)[1]
    return distance, (point - nearest(panels, panel, point)) / distance


@shared
def is_visible(panels: Panels, view: Index, point: Vector) -> bool:
    """A point on a wall is seen from both sides."""
    for lookout in range(panels.views[view].first, panels.views[view].last):
        start = load(panels.lookouts, lookout)
        share = first_hit(panels, panels.walls, (view, view), start, point - start)[0]
        if share > 1 or (1 - share) * norm(point - start) <= panels.tolerance:
            return True
    return False


@shared
def random_on_set(panels: Panels, stream: Stream, row: Index, dimension: int) -> Vector:
    panel, last = 0, len(panels.rows) - 1
    area = uniform(stream) * panels.areas[row, last]
    while panel < last:
        middle = (panel + last) >> 1
        panel, last = (middle + 1, last) if panels.areas[row, middle] < area else (panel, middle)
    own, origin, axis = (
        panels.rows[panel],
        part_of(panels, panel, ORIGIN),
        part_of(panels, panel, AXIS),
    )
    first, second = part_of(panels, panel, FIRST), part_of(panels, panel, SECOND)
    one, two = uniform(stream), uniform(stream) if dimension == 3 else 0.5
    if own.kind < DISK:
        if own.kind == TRIANGLE and one + two > 1:
            one, two = 1 - one, 1 - two
        return origin + first * one + second * two
    if own.kind in (DISK, TUBE):
        around = (
            first * math.cos(2 * math.pi * one) + second * math.sin(2 * math.pi * one)
        ) * own.radius
        return origin + (
            around * math.sqrt(two) if own.kind == DISK else around + axis * (two * own.length)
        )
    heading = direction(stream, dimension)
    is_lost = own.kind == HEMISPHERE and dot(heading, axis) < 0
    return origin + heading * (-own.radius if is_lost else own.radius)
