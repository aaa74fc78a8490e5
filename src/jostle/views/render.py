"""A frame as an image: an orthographic view, drawn into a depth buffer."""

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.path import Path
from scipy.ndimage import uniform_filter
from scipy.spatial import ConvexHull

from jostle.results.trajectory import Frame
from jostle.views.outlines import WALL_COLOUR, Outline, corners_of
from jostle.views.scene import BOND_COLOUR, STICK, Scene

_LIGHT = np.array([-0.38, 0.52, 0.765])
_SMALLEST = 1 / 500  # the smallest radius, as a share of the image
_DASH = 9  # pixels
_LEVELS = 2**30  # of depth
_BATCH = 2_000_000  # pixels that are stamped at once


class Camera:
    """Looks at a whole scene with z upwards, or straight down on a flat one."""

    def __init__(self, scene: Scene, azimuth: float, elevation: float, pixels: int) -> None:
        turn, tilt = np.radians([0, 90] if scene.flat else [azimuth, elevation])
        right = np.array([np.cos(turn), np.sin(turn), 0])
        towards = np.array(
            [np.sin(turn) * np.cos(tilt), -np.cos(turn) * np.cos(tilt), np.sin(tilt)]
        )
        self._scene, self._axes = scene, np.array([right, np.cross(towards, right), towards])
        corners = corners_of(scene.bounds) @ self._axes.T
        self.pixel = np.ptp(corners, axis=0)[:2].max() / pixels  # its side, in the model's unit
        self._smallest = max(_SMALLEST * pixels, 1.0)
        self._origin = corners.min(0) - 2 * self._smallest * self.pixel
        self.width, self.height, self._deep = self._seen(corners_of(scene.bounds)).max(0).astype(
            int
        ) + int(2 * self._smallest + 1)

    def _seen(self, points: np.ndarray) -> np.ndarray:
        """In pixels: rightwards, upwards and towards the eye."""
        return (points @ self._axes.T - self._origin) / self.pixel

    def image(self, frame: Frame) -> np.ndarray:
        """RGB on white, with the lowest row first."""
        frame = self._scene.gathered(frame)
        centres, radii, colours = self._spheres(frame)
        nearest = self._nearest(centres, radii)
        rows, columns = np.nonzero(nearest >= 0)
        sphere = nearest[rows, columns]
        across = (np.column_stack([columns, rows]) - np.rint(centres[sphere, :2])) / radii[
            sphere, None
        ]
        bulge = np.sqrt((1 - (across**2).sum(1)).clip(0))
        depth = np.full(nearest.shape, -np.inf, np.float32)
        depth[rows, columns] = own = centres[sphere, 2] + radii[sphere] * bulge
        lit = (across @ _LIGHT[:2] + bulge * _LIGHT[2]).clip(0)
        shade = (0.52 + 0.56 * lit) * (0.72 + 0.28 * (3 * bulge).clip(max=1))
        shade *= self._openness(depth, radii[: len(frame.id)])[rows, columns]
        colour = colours[sphere] * shade[:, None] + 0.22 * lit[:, None] ** 36
        haze = 0.35 * (not self._scene.flat) * (1 - own / self._deep).clip(0, 1)[:, None] ** 2
        image = np.ones((*nearest.shape, 3), np.float32)
        image[rows, columns] = colour + (1 - colour) * haze
        for outline, centre in zip(self._scene.outlines, frame.centres, strict=True):
            self._veil(image, depth, outline, centre)
        for wire in self._scene.wires:
            self._line(image, depth, self._seen(wire), Outline(wire, [], WALL_COLOUR))
        return image.clip(0, 1)

    def _spheres(self, frame: Frame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The particles, and then rows of beads that make up each half of each stick."""
        trajectory = self._scene.trajectory
        radius = (trajectory.visible_radii / self.pixel).clip(self._smallest)[frame.kind]
        colour = np.array([to_rgb(kind.colour) for kind in trajectory.kinds])[frame.kind]
        pairs = np.vstack([frame.links, frame.bonds])
        is_bond = np.tile(np.arange(len(pairs)) >= len(frame.links), 2)
        own, other = np.vstack([pairs, pairs[:, ::-1]]).T
        reach = trajectory.shortest(frame.position[other] - frame.position[own]) / 2
        thickness = np.minimum(radius[own], radius[other]) * STICK * (1 + 0.5 * is_bond)
        beads = np.ceil(np.linalg.norm(reach, axis=1) / self.pixel / (thickness / 3).clip(1))
        half = np.repeat(np.arange(len(own)), beads.astype(int))
        along = (np.arange(len(half)) + 1 - (np.cumsum(beads) - beads)[half]) / beads[half]
        points = frame.position[own[half]] + along[:, None] * reach[half]
        tints = np.where(is_bond[:, None], to_rgb(BOND_COLOUR), colour[own])
        return (
            self._seen(np.vstack([frame.position, points])),
            np.append(radius, thickness[half]),
            np.vstack([colour, tints[half]]),
        )

    def _nearest(self, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """The sphere that each pixel shows, or -1. Depth and number share one sortable key."""
        keys = np.full(self.height * self.width, -1)
        levels = _LEVELS / (self._deep + 2 * radii.max(initial=0)) / 4
        for radius in np.unique(radii):
            up, right = np.mgrid[(slice(-int(radius), int(radius) + 1),) * 2].reshape(2, -1)
            squared = radius**2 - up**2 - right**2
            up, right, bulge = up[squared >= 0], right[squared >= 0], squared[squared >= 0] ** 0.5
            alike = np.flatnonzero(radii == radius)
            for batch in np.array_split(alike, 1 + len(alike) * len(up) // _BATCH):
                x, y = np.rint(centres[batch, :2]).astype(int).T[:, :, None]
                x, y = x + right, y + up
                key = (_LEVELS // 4 + (centres[batch, 2:] + bulge) * levels).astype(np.int64)
                inside = (x >= 0) & (x < self.width) & (y >= 0) & (y < self.height)
                key = key << 32 | batch[:, None]
                np.maximum.at(keys, (y * self.width + x)[inside], key[inside])
        return np.where(keys < 0, -1, keys & 0xFFFFFFFF).reshape(self.height, self.width)

    def _openness(self, depth: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Less light reaches what lies behind its surroundings."""
        covered, size = np.isfinite(depth), float(np.median(radii)) if len(radii) else 1.0
        filled, light = np.where(covered, depth, 0), np.ones_like(depth)
        for span in (1.5 * size + 2, 6 * size + 2):
            total, share = (
                uniform_filter(uniform_filter(values, int(span)), int(span))
                for values in (filled, covered.astype(np.float32))
            )
            light *= 1 - 0.33 * share * np.tanh((total - share * filled).clip(0) / span * 2)
        return light

    def _veil(
        self, image: np.ndarray, depth: np.ndarray, outline: Outline, centre: np.ndarray
    ) -> None:
        """Tint what lies behind a region's surface."""
        if not outline.is_convex:
            for wire in outline.wires:
                self._line(image, depth, self._seen(wire + centre), outline, opacity=0.45)
            return
        points, middle = self._seen(outline.points + centre), self._seen(centre)
        rim = points[ConvexHull(points[:, :2], qhull_options="QJ").vertices]
        rim = np.vstack([rim, rim[:1]])
        up, right = np.indices(depth.shape)
        x, y = right - middle[0], up - middle[1]
        opacity, surface = np.full(depth.shape, 0.08), np.full(depth.shape, -1e30)
        if outline.radius and not self._scene.flat:
            radius = outline.radius / self.pixel
            within = x**2 + y**2 < radius**2
            bulge = np.sqrt((1 - (x**2 + y**2) / radius**2).clip(0))
            surface = middle[2] + radius * bulge
            opacity = (0.1 if outline.colour == WALL_COLOUR else 0.5) * (1.2 - 0.7 * bulge)
        else:
            pixels = np.column_stack([right.ravel(), up.ravel()])
            within = Path(rim[:, :2]).contains_points(pixels).reshape(depth.shape)
        if outline.normal is not None and abs((normal := self._axes @ outline.normal)[2]) > 1e-6:
            surface = middle[2] - (x * normal[0] + y * normal[1]) / normal[2]
            opacity[:] = 0.3
        veiled = within & (surface > depth) & outline.is_solid
        image[veiled] += (to_rgb(outline.colour) - image[veiled]) * opacity[veiled, None]
        for wire in (rim, *(self._seen(wire + centre) for wire in outline.wires)):
            self._line(image, depth, wire, outline)

    def _line(
        self,
        image: np.ndarray,
        depth: np.ndarray,
        points: np.ndarray,
        outline: Outline,
        opacity: float = 1.0,
    ) -> None:
        """Dashed, unless the outline is solid."""
        lengths = np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())
        stations = np.arange(0, lengths[-1], 0.5)
        stations = stations[(stations % (2 * _DASH) < _DASH) | outline.is_solid]
        x, y, z = (np.interp(stations, lengths, along) for along in points.T)
        for right, up in ((0, 0), (1, 0), (0, 1)):
            column = (x.astype(int) + right).clip(0, self.width - 1)
            row = (y.astype(int) + up).clip(0, self.height - 1)
            seen = z > depth[row, column]
            pixels = row[seen], column[seen]
            image[pixels] += (to_rgb(outline.colour) - image[pixels]) * opacity
