"""Making the tables of `meshes.py` from vertices and faces."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jostle.kernels.runtime.compiler import inline, kernel
from jostle.kernels.runtime.vector import Array, dot, greater, lesser, load, vector, vectors
from jostle.kernels.space.meshes import (
    GRID,
    LISTED,
    MARGIN,
    NO_FACE,
    REACH,
    Meshes,
    closest_on,
    first_face,
    lifted,
    no_meshes,
    normal_of,
)

# A voxel is this share of a typical edge wide, as far as the limits on their number allow.
_WIDTH, _FEWEST_ALONG, _MOST_VOXELS = 0.4, 48, 2**23
# So that no centre of a voxel lies in a face that follows the axes.
_SKEW = np.sqrt([2.0, 3.0, 5.0]) % 1 / 2


def index_mesh(vertices: Array, faces: Array, across: Array) -> tuple[Meshes, float]:
    """Returns also the share of a closed surface that has the same side before and behind it."""
    from scipy.ndimage import distance_transform_cdt

    corners, planes, areas = _face_tables(vertices, faces)
    grid = _grid_around(vertices, math.sqrt(2 * areas.mean()))
    grid["last_face"], grid["is_closed"] = len(faces), (across != NO_FACE).all()
    shape, width = [int(grid[0][axis]) for axis in ("nz", "ny", "nx")], grid[0]["width"]
    gaps = np.full(math.prod(shape), REACH * width, np.float32)
    starts = np.zeros(len(gaps) + 1, np.uint32)
    by_face = corners, planes, planes[::4].astype(np.float32).ravel(), across, areas.cumsum()
    meshes = Meshes(grid, *by_face, gaps, starts, no_meshes().listed)
    _list_faces(meshes)
    np.cumsum(starts, out=starts)
    meshes = meshes._replace(listed=np.zeros(starts[-1], LISTED))
    _list_faces(meshes)
    _sort_lists(meshes)
    # Each point of the surface lies in a voxel whose centre is at most half a diagonal away.
    voxels = distance_transform_cdt((gaps > 0.87 * width).reshape(shape)).ravel()
    np.maximum(gaps, (voxels - 0.5).astype(np.float32) * width, out=gaps, where=voxels > 1)
    return meshes, _mark_inside(meshes) if grid[0]["is_closed"] else 0.0


def _face_tables(vertices: Array, faces: Array) -> tuple[Array, Array, Array]:
    corners, planes = vectors(faces.size), vectors(4 * len(faces))
    corners[:, :3] = vertices[faces.ravel()]
    points, rows = corners.reshape(-1, 3, 4)[..., :3], planes.reshape(-1, 4, 4)
    normals = np.cross(points[:, 1] - points[:, 0], points[:, 2] - points[:, 0])
    for plane in range(4):
        start, end = points[:, max(plane - 1, 0)], points[:, plane % 3]
        facing = np.cross(normals, end - start) if plane else normals
        rows[:, plane, :3] = facing = facing / np.linalg.norm(facing, axis=1, keepdims=True)
        rows[:, plane, 3] = -np.einsum("ij,ij->i", facing, start)
    return corners, planes, np.linalg.norm(normals, axis=1) / 2


def _grid_around(vertices: Array, edge: float) -> Array:
    low, sides = vertices.min(axis=0), np.ptp(vertices, axis=0)
    width = min(_WIDTH * edge, sides.max() / _FEWEST_ALONG)
    while (counts := np.ceil(sides / width + 2 * MARGIN + 1)).prod() > _MOST_VOXELS:
        width *= 1.05
    corner, rounding = low - (MARGIN + _SKEW) * width, 1e-6 * sides.max()
    return np.array([(*corner, width, 1 / width, rounding, *counts, 0, 0, 0, 0)], GRID)


@inline
def _centre(grid: Any, x: int, y: int, z: int) -> Any:
    return vector(grid.x, grid.y, grid.z) + vector(x + 0.5, y + 0.5, z + 0.5) * grid.width


@kernel
def _list_faces(meshes: Meshes) -> None:
    """Without room for lists, count their entries. With it, fill each backwards from its end."""
    grid: Any = meshes.grids[0]
    reach, corner = REACH * grid.width, vector(grid.x, grid.y, grid.z)
    for face in range(grid.last_face):
        low = high = load(meshes.corners, 3 * face)
        for other in range(3 * face + 1, 3 * face + 3):
            point = load(meshes.corners, other)
            low, high = lesser(low, point), greater(high, point)
        low, high = (low - corner - reach) / grid.width, (high - corner + reach) / grid.width
        plane = load(meshes.planes, 4 * face)
        for z in range(int(low[2] + 0.5), int(high[2] + 0.5)):
            for y in range(int(low[1] + 0.5), int(high[1] + 0.5)):
                for x in range(int(low[0] + 0.5), int(high[0] + 0.5)):
                    centre, voxel = _centre(grid, x, y, z), x + grid.nx * (y + grid.ny * z)
                    if abs(dot(plane, lifted(centre))) > reach:
                        continue
                    away = centre - closest_on(meshes, face, centre)
                    # Rounded down, since it is kept in single precision.
                    squared = dot(away, away) * (1 - 1e-6)
                    if squared <= reach * reach and len(meshes.listed):
                        meshes.starts[voxel] -= 1
                        entry = meshes.listed[meshes.starts[voxel]]
                        entry.face, entry.squared_gap = face, squared
                        meshes.gaps[voxel] = min(meshes.gaps[voxel], math.sqrt(squared))
                    elif squared <= reach * reach:
                        meshes.starts[voxel] += 1


@kernel
def _sort_lists(meshes: Meshes) -> None:
    """By Shell's method."""
    for voxel in range(len(meshes.gaps)):
        entries = meshes.listed[meshes.starts[voxel] : meshes.starts[voxel + 1]]
        stride = len(entries)
        while stride > 1:
            stride = stride // 3 + 1
            for index in range(stride, len(entries)):
                face, key, place = entries[index].face, entries[index].squared_gap, index
                while place >= stride and entries[place - stride].squared_gap > key:
                    entries[place] = entries[place - stride]
                    place -= stride
                entries[place].face, entries[place].squared_gap = face, key


@kernel
def _mark_inside(meshes: Meshes) -> float:
    """Go along each row of voxels, from outside. Returns the share of crossings that disagree."""
    grid: Any = meshes.grids[0]
    step, crossings, conflicts = vector(grid.width, 0.0, 0.0), 0, 0
    for row in range(grid.ny * grid.nz):
        sign = 1.0
        for x in range(1, grid.nx):
            voxel, centre = x + grid.nx * row, _centre(grid, x, row % grid.ny, row // grid.ny)
            if meshes.gaps[voxel] <= grid.width:
                last = first_face(meshes, 0, centre, step * -1.0)[1]
                first = first_face(meshes, 0, centre - step, step)[1]
                if last != NO_FACE and first != NO_FACE:
                    crossings += 1
                    conflicts += normal_of(meshes, first, 0)[0] * sign > 0
                    sign = math.copysign(1.0, normal_of(meshes, last, 0)[0])
            meshes.gaps[voxel] *= sign
    return conflicts / max(crossings, 1)


def joined(parts: Sequence[Meshes]) -> Meshes:
    if len(parts) < 2:
        return parts[0] if parts else no_meshes()
    moved, faces, voxels, entries = [], 0, 0, 0
    for part in parts:
        grids, listed = part.grids.copy(), part.listed.copy()
        grids["first_voxel"], grids["first_face"] = voxels, faces
        grids["last_face"] += faces
        listed["face"] += faces
        across = np.where(part.across == NO_FACE, NO_FACE, part.across + 3 * faces)
        starts = part.starts[: None if part is parts[-1] else -1] + np.uint32(entries)
        moved.append(part._replace(grids=grids, across=across, starts=starts, listed=listed))
        faces, voxels = faces + len(part.areas), voxels + len(part.gaps)
        entries += len(listed)
    return Meshes(*map(np.concatenate, zip(*moved, strict=True)))
