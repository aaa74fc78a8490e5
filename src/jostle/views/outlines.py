"""Regions as lines and points, for drawing."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jostle.kernels.space import panels
from jostle.model.bodies import Meshed
from jostle.model.confinement import MEMBRANE
from jostle.model.model import Model
from jostle.model.panelling import Paneled
from jostle.model.regions import Region
from jostle.model.tables import Space

MEMBRANE_COLOUR, WALL_COLOUR, MARKED_COLOUR = "#c9a55c", "#7d93ad", "#5f9e7a"
_TURN = np.linspace(0, 2 * np.pi, 49)
# Of a body that is not convex: slices along its longest side, and their resolution along that.
_SLICES, _CELLS = 28, 240
_MOST_PANELS = 3000


class Outline(NamedTuple):
    """A region, about its centre."""

    points: np.ndarray  # if it is convex, their hull is the silhouette
    wires: list[np.ndarray]
    colour: str
    normal: np.ndarray | None = None  # of a flat one
    radius: float = 0.0  # of a sphere
    is_convex: bool = True

    @property
    def is_solid(self) -> bool:
        """False for one that only counts, or marks a place."""
        return self.colour != MARKED_COLOUR


def outlines_of(model: Model, box: np.ndarray, centres: np.ndarray) -> list[Outline]:
    """By region. One that is only a part of others is empty."""
    found = []
    for (name, region), centre in zip(model.regions.items(), centres, strict=True):
        colour = colour_of(model, name)
        if colour is None:
            found.append(Outline(np.zeros((1, 3)), [], WALL_COLOUR, is_convex=False))
        elif isinstance(region, Paneled):
            wires = [wire - region.origin for wire in _panel_wires(region, model.space.dimension)]
            found.append(
                Outline(_corners(region, model.space, box), wires, colour, is_convex=False)
            )
        elif region.is_simple:
            found.append(_convex(region, model.space, box - centre, colour))
        else:
            corners = _corners(region, model.space, box - centre)
            found.append(
                Outline(corners, _slices(region, model.space, corners), colour, is_convex=False)
            )
    return found


def colour_of(model: Model, name: str) -> str | None:
    """By what a region does. None if it is only a part of others."""
    particles, observe, region = model.particles.values(), model.observe, model.regions[name]
    surfaces = {one.on for one in particles} | {one.surface for one in model.reactions}
    if region.shape == "panels" and region.of:
        return None
    if region.shape == "panels" or name in surfaces.union(*(one.crossed for one in particles)):
        return MEMBRANE_COLOUR
    walls = {wall for one in particles for wall in (*one.inside, *one.outside, *one.absorbed_by)}
    if name in walls | {one.region for one in model.potentials}:
        return MEMBRANE_COLOUR if region.shape in ("plane", "disk") else WALL_COLOUR
    if name == MEMBRANE:
        return MEMBRANE_COLOUR
    marked = {one.start for one in particles} | {one.region for one in model.reactions}
    marked |= {*observe.regions, observe.profile.region if observe.profile else None}
    is_part = model.run.scheme or any(name in one.of for one in model.regions.values())
    return None if is_part and name not in marked else MARKED_COLOUR


def _corners(region: Region, space: Space, box: np.ndarray) -> np.ndarray:
    halves = region.halves(space)
    return np.where(halves > 1e20, box, np.outer([-1, 1], halves))


def _convex(region: Region, space: Space, box: np.ndarray, colour: str) -> Outline:
    normal = region.direction if region.shape in ("plane", "disk") else None
    corners, is_flat = _corners(region, space, box), space.dimension == 2
    if region.shape in ("box", "plane"):
        wires = edges_of(corners)
        return Outline(np.vstack(wires), wires, colour, normal)

    axis = int(region.direction.argmax())

    def ring(height: float, radius: float) -> np.ndarray:
        local = [np.full_like(_TURN, height), radius * np.cos(_TURN), radius * np.sin(_TURN)]
        return np.roll(np.transpose(local), axis, axis=1)

    rounded = region.shape in ("sphere", "capsule")
    ends = corners[:, axis] + rounded * region.radius * np.array([1, -1])
    rims = [ring(height, region.radius) for height in np.unique(ends)]
    caps = [
        ring(end + side * region.radius * np.sin(angle), region.radius * np.cos(angle))
        for end, side in zip(ends, (-1, 1), strict=True)
        for angle in _TURN[1:13]
        if rounded
    ]
    is_sphere = region.shape == "sphere"
    wires = [] if is_sphere or is_flat else rims
    points = np.vstack(rims + caps) * [1, 1, not is_flat]
    return Outline(points, wires, colour, normal, region.radius * is_sphere)


def _panel_wires(region: Paneled, dimension: int) -> Iterator[np.ndarray]:
    """The edges of flat panels, and some circles on round ones. Of very many, only a part."""
    tables, around = region.panelling.bare, np.c_[np.cos(_TURN), np.sin(_TURN)]
    members = np.flatnonzero(tables.members[region.row])
    for number in members[:: 1 + len(members) // _MOST_PANELS]:
        kind, radius, length = tables.rows[number][["kind", "radius", "length"]]
        origin, axis, first, second = tables.frames.reshape(-1, panels.FRAME, 4)[number, :4, :3]
        if kind < panels.DISK:
            corners = [
                0 * first,
                first,
                first + second * (kind != panels.TRIANGLE),
                second,
                0 * first,
            ]
            yield (origin + corners) * (np.arange(3) < dimension)
            continue
        if dimension == 3:
            for along in np.linspace(0, length, 5) if kind == panels.TUBE else [0.0]:
                yield origin + axis * along + radius * around @ [first, second]
        for side in (
            (first, second)[: dimension - 1] if kind in (panels.SPHERE, panels.HEMISPHERE) else ()
        ):
            yield origin + radius * around[
                : None if kind == panels.SPHERE else len(around) // 2 + 1
            ] @ [side, axis]


def _slices(region: Region, space: Space, corners: np.ndarray) -> list[np.ndarray]:
    """The lines in which evenly spaced planes cut its surface."""
    sides = np.ptp(corners, axis=0)
    cell, cuts = sides.max() / _CELLS, [(2, 0.0)]
    if space.dimension == 3:
        counts = np.maximum(np.rint(_SLICES * sides / sides.max()), 3).astype(int)
        cuts = [
            (axis, corners[0, axis] + sides[axis] * (number + 0.501) / count)
            for axis, count in enumerate(counts)
            for number in range(count)
        ]
    if isinstance(region, Meshed):
        triangles = region.mesh.vertices[region.mesh.faces]
        return [line for cut in cuts for line in _cut_through(triangles, *cut, cell)]
    return [line for cut in cuts for line in _contours(region, space, corners, *cut, cell)]


def _contours(
    region: Region, space: Space, corners: np.ndarray, axis: int, level: float, cell: float
) -> list[np.ndarray]:
    from contourpy import contour_generator

    others = [one for one in range(3) if one != axis]
    grid = np.meshgrid(
        *(np.arange(low - 1.3 * cell, high + 2 * cell, cell) for low, high in corners.T[others])
    )
    points = np.insert(np.reshape(grid, (2, -1)).T, axis, level, axis=1)
    heights = region.distance(space, points + region.origin).reshape(grid[0].shape)
    lines = contour_generator(grid[0], grid[1], heights, line_type="Separate").lines(0.0)
    return [np.insert(_thinned(np.asarray(line), cell), axis, level, axis=1) for line in lines]


def _cut_through(triangles: np.ndarray, axis: int, level: float, cell: float) -> list[np.ndarray]:
    is_above = triangles[..., axis] > level
    is_cut = is_above != np.roll(is_above, -1, axis=1)
    start, end = triangles[is_cut], np.roll(triangles, -1, axis=1)[is_cut]
    points = start + (end - start) * ((level - start[:, axis]) / (end - start)[:, axis])[:, None]
    # The two faces of an edge have one point on it, which chains their pieces.
    _, firsts, knots = np.unique(np.rint(points / (1e-4 * cell)), True, True, axis=0)
    links = defaultdict(list)
    for first, second in knots.reshape(-1, 2).tolist():
        links[first].append(second)
        links[second].append(first)
    lines = []
    for knot in sorted(links, key=lambda one: len(links[one])):
        chain = [knot]
        while links[chain[-1]]:
            chain.append(links[chain[-1]].pop())
            links[chain[-1]].remove(chain[-2])
        lines += [_thinned(points[firsts[chain]], cell)] if len(chain) > 1 else []
    return lines


def _thinned(line: np.ndarray, cell: float) -> np.ndarray:
    """With a point about every three cells."""
    lengths = np.append(0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum())
    spacing = min(3 * cell, lengths[-1] / 12) or 1.0
    return line[np.append(np.unique(lengths[:-1] // spacing, return_index=True)[1], -1)]


def corners_of(bounds: np.ndarray) -> np.ndarray:
    return np.unique(list(itertools.product(*bounds.T)), axis=0)


def edges_of(bounds: np.ndarray) -> list[np.ndarray]:
    pairs = itertools.combinations(corners_of(bounds), 2)
    return [np.array(pair) for pair in pairs if np.count_nonzero(pair[0] != pair[1]) == 1]
