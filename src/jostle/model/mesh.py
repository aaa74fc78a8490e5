"""A triangle mesh: welded, oriented, and checked."""

import functools
from functools import cached_property
from typing import Any

import numpy as np

from jostle.model.mesh_file import MeshFile

# Shares of the mesh's size: loose vertices this close are one, and a face this thin has no normal.
_WELD, _FLAT = 1e-6, 1e-9
_FREE = -1


class Mesh:
    """In the model's unit of length. Raises ValueError with what is wrong with the file.

    Attributes:
        centre: of the box around it, as the file has it.
        vertices: from that centre.
        faces: their corners, anticlockwise as seen from outside.
        across: by 3 * face + edge, the same for the neighbour, or -1 at a free edge.
    """

    def __init__(self, file: MeshFile, scale: float) -> None:
        self._key = file.digest, scale
        vertices, faces = _welded(*file.triangles())
        if len(faces) == 0:
            raise ValueError("has no face with three different corners")
        faces = _oriented(vertices, faces)
        self.centre = scale * (vertices.min(axis=0) + vertices.max(axis=0)) / 2
        self.vertices = _without_flat_faces(scale * vertices - self.centre, faces)
        self.faces, self.across = faces, _neighbours(vertices, faces)
        self.free_edges = int(np.count_nonzero(self.across == _FREE))
        corners = self.vertices[faces]
        self.areas = np.linalg.norm(_doubled_normals(corners), axis=1) / 2
        self.volume = float(_cones(corners).sum())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def indexed(self) -> tuple[Any, float]:
        """Its tables for the kernels, and the share of it that runs through itself."""
        from jostle.kernels.space.mesh_index import index_mesh

        return index_mesh(self.vertices, self.faces, self.across)

    def measure(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The signed distances of points from the centre, and the outward normals.

        Beyond about a quarter of an edge, a distance may be too short, and its normal zero.
        """
        from jostle.kernels.runtime.vector import vectors
        from jostle.kernels.space.meshes import measure_points

        points, distances = vectors(len(offsets)), np.zeros(len(offsets))
        points[:, :3] = offsets
        measure_points(self.indexed[0], points, distances)
        return distances, points[:, :3]

    @cached_property
    def finest(self) -> float:
        """Half the thickness of its thinnest twentieth. With holes, it is taken from the area."""
        if self.free_edges:
            return float(np.sqrt(self.areas.sum() / (16 * np.pi)))
        points = self.spread(*np.random.default_rng(0).random((2, 2000)))
        normals, is_through = self.measure(points)[1], np.zeros(len(points), bool)
        for depth in np.ptp(self.vertices, axis=0).max() * 2 ** np.arange(-12, 1, 0.25):
            is_through |= self.measure(points - depth * normals)[0] > 0
            if is_through.mean() > 0.05:
                break
        return float(depth / 2)

    def spread(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Points on it, as even as the two numbers from 0 to 1 that each is made from."""
        ends = self.areas.cumsum()
        face = np.searchsorted(ends, first * ends[-1]).clip(max=len(ends) - 1)
        outward = np.sqrt(((ends[face] - first * ends[-1]) / self.areas[face]).clip(0, 1))
        weights = np.column_stack([1 - outward, outward * second, outward * (1 - second)])
        return np.einsum("ij,ijk->ik", weights, self.vertices[self.faces[face]])


@functools.lru_cache(maxsize=8)
def _mesh_of(digest: str, file: MeshFile, scale: float) -> Mesh:
    return Mesh(file, scale)


def mesh_of(file: MeshFile, scale: float) -> Mesh:
    """A model is built again for each override, and its meshes must not be."""
    return _mesh_of(file.digest, MeshFile(file.stored_path, file.data), scale)


def _doubled_normals(corners: np.ndarray) -> np.ndarray:
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def _cones(corners: np.ndarray) -> np.ndarray:
    """The signed volume between each face and the origin."""
    return np.einsum("ij,ij->i", corners[:, 0], _doubled_normals(corners)) / 6


def _edge_keys(faces: np.ndarray) -> np.ndarray:
    """A number for each edge of each face, whichever way it runs."""
    start, end = faces.ravel(), np.roll(faces, -1, axis=1).ravel()
    return np.minimum(start, end) * (faces.max() + 1) + np.maximum(start, end)


def _groups(count: int, pairs: np.ndarray) -> np.ndarray:
    """A label for each of so many things, the same for those that pairs connect."""
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(pairs), np.int8), pairs.T.astype(np.int32)), (count, count))
    return csgraph.connected_components(links, directed=False)[1]


def _welded(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Only at free edges, so that two sheets which touch stay two."""
    from scipy.spatial import KDTree

    faces, size = _distinct(faces), np.ptp(vertices, axis=0).max()
    for tolerance in (0.0, _WELD * size) if len(faces) else ():
        _, edge, uses = np.unique(_edge_keys(faces), return_inverse=True, return_counts=True)
        is_free = (uses[edge] == 1).reshape(faces.shape)
        loose = np.unique(faces[is_free | np.roll(is_free, 1, axis=1)])
        if len(loose) == 0:
            break
        if tolerance:
            pairs = KDTree(vertices[loose]).query_pairs(tolerance, output_type="ndarray")
        else:
            order = np.lexsort(vertices[loose].T)
            is_same = (np.diff(vertices[loose[order]], axis=0) == 0).all(axis=1)
            pairs = np.column_stack([order[:-1], order[1:]])[is_same]
        _, firsts, group = np.unique(_groups(len(loose), pairs), True, True)
        renamed = np.arange(len(vertices))
        renamed[loose] = loose[firsts[group]]
        if len(faces := _distinct(renamed[faces])) == 0:
            break
    used, faces = np.unique(faces, return_inverse=True)
    return vertices[used], faces.reshape(-1, 3)


def _distinct(faces: np.ndarray) -> np.ndarray:
    """Without those that have shrunk to an edge, or are there twice."""
    rising = np.sort(faces, axis=1)
    order = np.lexsort(rising.T)
    keep = np.asarray((np.diff(rising, axis=1) > 0).all(axis=1))
    keep[order[1:][(np.diff(rising[order], axis=0) == 0).all(axis=1)]] = False
    return faces[keep]


def _neighbours(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    keys = _edge_keys(faces)
    order = np.argsort(keys)
    is_pair = np.diff(keys[order]) == 0
    if len(bad := order[:-2][is_pair[1:] & is_pair[:-1]]):
        place = ", ".join(f"{along:.6g}" for along in vertices[faces.ravel()[bad[0]]])
        raise ValueError(
            f"is not manifold: {len(np.unique(keys[bad])):,} of its edges belong to three or more "
            f"faces, one of them at ({place}). A particle would not know which way to go there. "
            "Repair it, with MeshLab or Blender for example"
        )
    across, first, second = np.full(len(keys), _FREE), order[:-1][is_pair], order[1:][is_pair]
    across[first], across[second] = second, first
    return across


def _oriented(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Closed pieces face outwards, and those within them inwards. Others as most of them did."""
    across, count = _neighbours(vertices, faces), len(faces)
    edges = np.flatnonzero(across > np.arange(len(across)))
    own, other = edges // 3, across[edges] // 3
    # Each face is there as it is, and turned over. Two that agree run along their edge both ways.
    other = other + count * (faces.ravel()[edges] == faces.ravel()[across[edges]])
    pairs = np.column_stack([np.r_[own, own + count], np.r_[other, (other + count) % (2 * count)]])
    kept, turned = _groups(2 * count, pairs).reshape(2, count)
    if (kept == turned).any():
        raise ValueError("has only one side, like a Möbius strip, so it cannot be oriented")
    is_turned, piece = turned < kept, np.unique(np.minimum(kept, turned), return_inverse=True)[1]
    corners = (vertices - vertices.mean(axis=0))[
        np.where(is_turned[:, None], faces[:, ::-1], faces)
    ]
    is_closed = np.bincount(piece, (across == _FREE).reshape(-1, 3).any(axis=1)) == 0
    is_wrong = np.bincount(piece, 2 * is_turned - 1) > 0
    is_wrong[is_closed] = (np.bincount(piece, _cones(corners)) < 0)[is_closed]
    if is_closed.all() and len(is_closed) > 1:
        is_wrong ^= _depths(corners, piece) % 2 == 1
    return np.where((is_turned ^ is_wrong[piece])[:, None], faces[:, ::-1], faces)


def _depths(corners: np.ndarray, piece: np.ndarray) -> np.ndarray:
    """Within how many other closed pieces each lies, by their solid angles around a corner."""
    order = np.argsort(piece, kind="stable")
    pieces = np.split(corners[order], np.flatnonzero(np.diff(piece[order])) + 1)
    lows, highs = (
        np.array([pick(one, axis=(0, 1)) for one in pieces]) for pick in (np.min, np.max)
    )
    depths = np.zeros(len(pieces), int)
    for outer, shell in enumerate(pieces):
        for inner in np.flatnonzero(((lows > lows[outer]) & (highs < highs[outer])).all(axis=1)):
            rays = shell - pieces[inner][0, 0]
            rays /= np.linalg.norm(rays, axis=2, keepdims=True) + 1e-300
            cosines = np.einsum("ijk,ijk->i", rays, np.roll(rays, 1, axis=1))
            depths[inner] += abs(np.arctan2(6 * _cones(rays), 1 + cosines).sum()) > np.pi
    return depths


def _without_flat_faces(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """A face without area still joins its neighbours, so its corners are shaken a little."""
    size, random = np.ptp(vertices, axis=0).max(), np.random.default_rng(0)
    while True:
        corners = vertices[faces]
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        is_flat = np.linalg.norm(_doubled_normals(corners), axis=1) <= _FLAT * size * longest
        if is_flat.all():
            raise ValueError("has no area")
        if not is_flat.any():
            return vertices
        shaken = np.unique(faces[is_flat])
        vertices[shaken] += _WELD * size * random.normal(size=(len(shaken), 3))
