"""Triangle meshes: where a segment meets one, how far it is, and straight paths along it.

A grid of voxels covers each mesh. A voxel knows how far its centre is from the surface, and lists
the faces within `REACH` of that centre, nearest first. So most steps read one number, and the
others a few faces of one list. Points are relative to their mesh's centre.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.runtime.compiler import inline, kernel, routine, shared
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
    pack,
    put,
    vector,
    vectors,
)

# In widths of a voxel: how far its list reaches, and the margin of the grid around the mesh.
REACH, MARGIN = 1.5, 2.5
NO_FACE = -1
GRID = np.dtype(
    [
        *((name, float) for name in ("x", "y", "z", "width", "per_width")),  # of the lowest corner
        ("rounding", float),  # of a distance from a rough plane
        *((name, np.int64) for name in ("nx", "ny", "nz", "first_voxel")),
        *((name, np.int64) for name in ("first_face", "last_face", "is_closed")),
    ]
)
LISTED = np.dtype([("face", np.uint32), ("squared_gap", np.float32)])
_MOST_FACES_CROSSED = 100_000


class Meshes(NamedTuple):
    """All meshes of a model, end to end. Edge k of a face leads from its corner k to the next."""

    grids: Records  # by mesh
    corners: Array  # vectors: three for each face
    # Vectors, four for each face: its own plane, facing outwards, and those through its edges,
    # facing into it. The last lane makes a product with `lifted` the signed distance.
    planes: Array
    rough_planes: Array  # by face, four numbers: its own plane in single precision
    across: Array  # by 3 * face + edge: the same for the neighbour, or NO_FACE
    areas: Array  # by face: that of its mesh up to and including it
    gaps: Array  # by voxel: negative inside. Beyond REACH it is only a lower bound
    starts: Array  # by voxel, and one more: where its list begins
    listed: Records


def no_meshes() -> Meshes:
    whole, lists = np.zeros(0, np.int64), (np.zeros(0, np.uint32), np.zeros(0, LISTED))
    faces = vectors(0), vectors(0), np.zeros(0, np.float32), whole, np.zeros(0)
    return Meshes(np.zeros(0, GRID), *faces, np.zeros(0, np.float32), *lists)


@inline
def lifted(point: Vector) -> Vector:
    return point + pack(0.0, 0.0, 0.0, 1.0)


@inline
def normal_of(meshes: Meshes, face: Index, plane: int) -> Vector:
    return load(meshes.planes, 4 * np.int64(face) + plane) * vector(1.0, 1.0, 1.0)


@inline
def voxel_near(meshes: Meshes, mesh: Index, point: Vector) -> tuple[Index, Vector]:
    """The voxel that holds a point, or else the nearest, and its centre."""
    grid: Any = meshes.grids[mesh]
    corner, last = vector(grid.x, grid.y, grid.z), vector(grid.nx - 1, grid.ny - 1, grid.nz - 1)
    place = lesser(greater(floor((point - corner) * grid.per_width), 0.0), last)
    number = grid.first_voxel + np.int64(dot(place, vector(1, grid.nx, grid.nx * grid.ny)))
    return np.uint64(number), corner + (place + vector(0.5, 0.5, 0.5)) * grid.width


@inline
def ball_of_step(meshes: Meshes, mesh: Index, point: Vector, step: Vector) -> tuple[Index, float]:
    """A voxel, and the squared radius around its centre that holds a step."""
    voxel, centre = voxel_near(meshes, mesh, point + step * 0.5)
    before, after = point - centre, point + step - centre
    return voxel, max(dot(before, before), dot(after, after))


@inline
def is_far(meshes: Meshes, voxel: Index, needed: float) -> bool:
    """Whether such a ball holds no face."""
    return bool(needed < np.float64(meshes.gaps[voxel]) ** 2)


@inline
def crosses_no_plane(
    meshes: Meshes, mesh: Index, voxel: Index, needed: float, point: Vector, step: Vector
) -> bool:
    """Whether a step keeps clear of the planes of all faces in such a ball."""
    grid: Any = meshes.grids[mesh]
    first, last = np.int64(meshes.starts[voxel]), np.int64(meshes.starts[voxel + np.uint64(1)])
    start, end, least = lifted(point), lifted(point + step), np.inf
    while first < last and meshes.listed[np.uint64(first)].squared_gap <= needed:
        plane = load(meshes.rough_planes, 4 * np.int64(meshes.listed[np.uint64(first)].face))
        before, after = dot(plane, start), dot(plane, end)
        least, first = min(least, max(min(before, after), -max(before, after))), first + 1
    return (least > grid.rounding) & (needed <= (REACH * grid.width) ** 2)


@inline
def _ball_around(meshes: Meshes, mesh: Index, point: Vector) -> tuple[Index, Vector, float]:
    """A voxel, and the centre and radius of a ball around a point that has only its faces."""
    voxel, centre = voxel_near(meshes, mesh, point)
    width, away = meshes.grids[mesh].width, point - centre
    if dot(away, away) > width * width:
        return voxel, point, math.sqrt(dot(away, away)) + (MARGIN - 1.5) * width
    return voxel, centre, max(abs(np.float64(meshes.gaps[voxel])), REACH * width)


@inline
def _covers(meshes: Meshes, face: Index, point: Vector, slack: float) -> bool:
    """Whether a point lies over a face. The slack leaves no crack between two."""
    first, spot = 4 * np.int64(face), lifted(point)
    nearest = min(
        dot(load(meshes.planes, first + 1), spot), dot(load(meshes.planes, first + 2), spot)
    )
    return min(nearest, dot(load(meshes.planes, first + 3), spot)) >= -slack


@inline
def hit(
    meshes: Meshes, mesh: Index, point: Vector, step: Vector, side: float, slack: float
) -> tuple[float, Index]:
    """The share of a step before it meets a face, or infinity; and that face.

    With a `side` of 1 only the ways out count, and with -1 the ways in; also from just beyond.
    """
    squared, lead = dot(step, step), 0.3 * meshes.grids[mesh].width
    done, best, found = 0.0, np.inf, np.int64(NO_FACE)
    ahead = 0.5 if squared <= 4 * lead * lead else lead / math.sqrt(squared)
    while done < min(best, 1.0):
        voxel, centre, radius = _ball_around(meshes, mesh, point + step * min(done + ahead, 1.0))
        before, after = point + step * done - centre, point + step - centre
        needed = max(dot(before, before), dot(after, after))
        if needed <= radius * radius:
            done = 1.0
        else:
            along, needed = dot(before, step), radius * radius
            done += (
                math.sqrt(along**2 + squared * (needed - dot(before, before))) - along
            ) / squared
        for index in range(meshes.starts[voxel], meshes.starts[voxel + np.uint64(1)]):
            if meshes.listed[index].squared_gap > needed:
                break
            face = np.int64(meshes.listed[index].face)
            plane = load(meshes.planes, 4 * face)
            height, slope = dot(plane, lifted(point)), dot(plane, step)
            way = side if side != 0 else math.copysign(1.0, slope)
            gap, speed = -height * way, slope * way
            if (gap <= speed) & (speed > 0) & (gap > -slack * abs(side)):
                share = max(gap / speed, 0.0)
                if share < best and _covers(meshes, face, point + step * share, slack):
                    best, found = share, face
    return best, found


@routine
def closest_on(meshes: Meshes, face: Index, point: Vector) -> Vector:
    if _covers(meshes, face, point, 0.0):
        return point - normal_of(meshes, face, 0) * dot(
            load(meshes.planes, 4 * face), lifted(point)
        )
    best, least = point, np.inf
    for edge in range(3):
        start = load(meshes.corners, 3 * face + edge)
        line = load(meshes.corners, 3 * face + (edge + 1) % 3) - start
        foot = start + line * min(max(dot(point - start, line) / dot(line, line), 0.0), 1.0)
        if dot(foot - point, foot - point) < least:
            best, least = foot, dot(foot - point, foot - point)
    return best


@shared
def nearest(meshes: Meshes, mesh: int, point: Vector) -> tuple[float, int]:
    """The distance from the surface, and the nearest face.

    From 0.6 widths of a voxel on, it may be only a lower bound, with NO_FACE.
    """
    voxel, centre, radius = _ball_around(meshes, mesh, point)
    offset = math.sqrt(dot(point - centre, point - centre))
    least, found = radius - offset, np.int64(NO_FACE)
    for index in range(meshes.starts[voxel], meshes.starts[voxel + np.uint64(1)]):
        face = np.int64(meshes.listed[index].face)
        if meshes.listed[index].squared_gap > (least + offset) ** 2:
            break
        if abs(dot(load(meshes.planes, 4 * face), lifted(point))) < least:
            away = point - closest_on(meshes, face, point)
            if dot(away, away) < least * least:
                least, found = math.sqrt(dot(away, away)), face
    return least, int(found)


@shared
def first_face(meshes: Meshes, mesh: int, point: Vector, step: Vector) -> tuple[float, int]:
    """As `hit`, from either side."""
    share, face = hit(meshes, mesh, point, step, 0.0, 1e-9 * meshes.grids[mesh].width)
    return share, int(face)


@shared
def from_mesh(meshes: Meshes, mesh: int, point: Vector) -> tuple[float, Vector]:
    """The signed distance and the outward normal, as far as `nearest` knows them.

    Both faces of a mesh with holes are outside.
    """
    (distance, face), sign = nearest(meshes, mesh, point), 1.0
    if meshes.grids[mesh].is_closed:
        voxel, centre = voxel_near(meshes, mesh, point)
        sign = math.copysign(1.0, meshes.gaps[voxel])
        if face != NO_FACE or distance < meshes.grids[mesh].width:
            between = first_face(meshes, mesh, point, centre - point)[1]
            if between != NO_FACE:
                sign = -math.copysign(1.0, dot(normal_of(meshes, between, 0), centre - point))
    if face == NO_FACE:
        return sign * distance, vector(0.0, 0.0, 0.0)
    if distance < 1e-4 * meshes.grids[mesh].width:
        return sign * distance, normal_of(meshes, face, 0)
    return sign * distance, (point - closest_on(meshes, face, point)) * (sign / distance)


@shared
def walk_faces(
    meshes: Meshes, mesh: int, point: Vector, step: Vector
) -> tuple[Vector, Vector, Vector, bool]:
    """Follow the part of a step that lies in the surface, straight on across edges.

    That is reversible whatever the faces' sizes. Returns the end, the step as it has been turned,
    the normal there, and whether it got by without being mirrored at a free edge.
    """
    face, left, is_whole = np.int64(nearest(meshes, mesh, point)[1]), 1.0, True
    if face == NO_FACE:
        return point, step, vector(0.0, 0.0, 0.0), False
    start = point = closest_on(meshes, face, point)
    first_normal = normal_of(meshes, face, 0)
    step -= first_normal * dot(step, first_normal)
    for _ in range(_MOST_FACES_CROSSED):
        share, edge = left, -1
        for candidate in range(3):
            plane = load(meshes.planes, 4 * face + 1 + candidate)
            speed, gap = -dot(plane, step), max(dot(plane, lifted(point)), 0.0)
            if gap < share * speed:
                share, edge = gap / speed, candidate
        point, left = point + step * share, left - share
        if edge < 0:
            return point, step, normal_of(meshes, face, 0), is_whole
        inward, other = normal_of(meshes, face, 1 + edge), meshes.across[3 * face + edge]
        speed = -dot(inward, step)
        if other == NO_FACE:
            step, is_whole = step + inward * (2 * speed), False
        else:
            face = other // 3
            step += (inward + normal_of(meshes, face, 1 + other % 3)) * speed
    return start, step, first_normal, False


@kernel
def measure_points(meshes: Meshes, points: Array, distances: Array) -> None:
    """For the first mesh: the signed distance of each vector, which becomes the normal there."""
    for index in range(len(points)):
        distances[index], normal = from_mesh(meshes, 0, load(points, index))
        put(points, index, normal)
