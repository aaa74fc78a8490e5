"""What the player and the snapshots both draw: the box, regions, and particles with sticks."""

import itertools
from typing import NamedTuple

import numpy as np

from jostle.model.regions import Region
from jostle.results.trajectory import Frame, Trajectory

AZIMUTH, ELEVATION = 28.0, 20.0
STICK = 0.36  # the radius of a link, as a share of the smaller of its sites
MEMBRANE_COLOUR, WALL_COLOUR, BOND_COLOUR = "#c9a55c", "#7d93ad", "#30363f"
_TURN = np.linspace(0, 2 * np.pi, 49)


class Outline(NamedTuple):
    """A region, about its centre. All are convex, so the hull of `points` is the silhouette."""

    points: np.ndarray
    wires: list[np.ndarray]
    colour: str
    normal: np.ndarray | None  # of a flat one
    radius: float  # of a sphere, or else 0


class Scene:
    def __init__(self, trajectory: Trajectory) -> None:
        self.trajectory, model = trajectory, trajectory.model
        self.flat = model.space.dimension == 2
        self.wires = [] if set(model.space.boundary) == {"open"} else _edges(trajectory.box)
        hosts = {entry.on for entry in model.particles.values()}
        regions = list(zip(model.regions.items(), trajectory.centres, strict=True))
        self.outlines = [
            self._outline(region, centre, name in hosts) for (name, region), centre in regions
        ]
        # What a moving sphere carries stays with it as it crosses a periodic boundary.
        moving = {name: n for n, ((name, region), _) in enumerate(regions) if region.diffusion}
        self._carrier = np.array([moving.get(kind.on or "", -1) for kind in trajectory.kinds])
        self.bounds = self._bounds()

    def _bounds(self) -> np.ndarray:
        """The corners of a box that holds everything that is ever drawn."""
        trajectory, model = self.trajectory, self.trajectory.model
        sides = np.outer([-1, 1], [1, 1, not self.flat])
        margin = trajectory.visible_radii[trajectory.present].max(initial=0)
        parts = [trajectory.bounds + sides * margin]
        tracks = np.array([trajectory.centres, *trajectory.moved.values()])
        for number, (name, region) in enumerate(model.regions.items()):
            carried = [one for one in model.molecules.values() if one.on == name]
            reach = max((sum(map(one.rest_length, one.links)) for one in carried), default=0)
            reach = (1.2 * reach + margin) * (region.diffusion > 0)
            parts.append(
                _span(tracks[:, number]) + _span(self.outlines[number].points) + sides * reach
            )
        return _span(np.vstack(parts))

    def _outline(self, region: Region, centre: np.ndarray, hosts: bool) -> Outline:
        normal = region.direction if region.shape in ("plane", "disk") else None
        colour = MEMBRANE_COLOUR if hosts or normal is not None else WALL_COLOUR
        halves = region.halves(self.trajectory.model.space)
        corners = np.where(halves > 1e20, self.trajectory.box - centre, np.outer([-1, 1], halves))
        if region.shape in ("box", "plane"):
            wires = _edges(corners)
            return Outline(np.vstack(wires), wires, colour, normal, 0.0)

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
        wires = [] if is_sphere or self.flat else rims
        points = np.vstack(rims + caps) * [1, 1, not self.flat]
        return Outline(points, wires, colour, normal, region.radius * is_sphere)

    def gathered(self, frame: Frame) -> Frame:
        carrier, position = self._carrier[frame.kind], frame.position.copy()
        centres = frame.centres[carrier[carrier >= 0]]
        position[carrier >= 0] = centres + self.trajectory.shortest(
            position[carrier >= 0] - centres
        )
        return frame._replace(position=position)


def _span(points: np.ndarray) -> np.ndarray:
    return np.array([points.min(0), points.max(0)])


def corners_of(bounds: np.ndarray) -> np.ndarray:
    return np.unique(list(itertools.product(*bounds.T)), axis=0)


def _edges(bounds: np.ndarray) -> list[np.ndarray]:
    pairs = itertools.combinations(corners_of(bounds), 2)
    return [np.array(pair) for pair in pairs if np.count_nonzero(pair[0] != pair[1]) == 1]
