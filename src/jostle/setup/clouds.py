"""Points that stand for where the molecules of a species are, and how close those come."""

import functools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jostle.kernels.runtime.vector import Array
from jostle.model.regions import Habitat, periods_of
from jostle.model.tables import Space

_POINTS, _MOST_TRIALS, _TRIES = 2048, 2**18, 20
_FACE_POINTS = 2**14
# Sampled points tell how common a distance is once this many of their pairs are within it.
_FEWEST_PAIRS = 50


class Cloud:
    """The given positions of particles, or points that cover a habitat evenly."""

    def __init__(self, points: Array, space: Space, *, is_sampled: bool) -> None:
        self.points, self.is_sampled, self._space = points, is_sampled, space

    @classmethod
    def joined(cls, clouds: Sequence["Cloud"]) -> "Cloud":
        if len(clouds) == 1:
            return clouds[0]
        points = np.concatenate([cloud.points for cloud in clouds])
        return cls(points, clouds[0]._space, is_sampled=any(one.is_sampled for one in clouds))

    @cached_property
    def few(self) -> Array:
        return self.points[:: math.ceil(len(self.points) / _POINTS)]

    def _tree_of(self, points: Array) -> Any:
        from scipy.spatial import KDTree

        periods, wrapped = periods_of(self._space), points.copy()
        wraps = np.isfinite(periods)
        # Twice, since a tiny negative number is rounded up to the period.
        wrapped[:, wraps] = wrapped[:, wraps] % periods[wraps] % periods[wraps]
        return KDTree(wrapped, boxsize=np.where(wraps, periods, 0.0) if wraps.any() else None)

    @cached_property
    def _tree(self) -> Any:
        return self._tree_of(self.points)

    def chances(self, other: "Cloud", radii: Array) -> tuple[float, Array]:
        """That a point of each is at one place; and that they are apart, but within `radii`.

        Chances that sampled points cannot resolve are zero.
        """
        found = self._tree_of(self.few).count_neighbors(other._tree, np.append(0.0, radii))
        coincident, apart = found[0], found[1:] - found[0]
        if self.is_sampled or other.is_sampled:
            coincident, apart = 0, apart * (apart >= _FEWEST_PAIRS)
        pairs = len(self.few) * len(other.points)
        return coincident / pairs, apart / pairs

    def wandered(self, habitat: Habitat, variance: float) -> "Cloud":
        """Over a time in which free diffusion comes to this variance along each axis."""
        random, points = np.random.default_rng(0), np.resize(self.few, (_POINTS, 3))
        lengths = np.sqrt(variance * random.random((_POINTS, 1)))
        waiting = np.ones(_POINTS, bool)
        for _ in range(_TRIES):
            steps = lengths * random.normal(size=points.shape)
            steps[:, self._space.dimension :] = 0
            moves = waiting & habitat.allows(self._space, points + steps)
            points[moves], waiting[moves] = (points + steps)[moves], False
        return Cloud(points, self._space, is_sampled=True)

    def comes_within(self, reach: float, habitat: Habitat) -> bool:
        """In doubt it does, as sampled points leave gaps."""
        gaps = self._tree.query(self._tree.data, k=[2])[0].max() if self.is_sampled else 0.0
        reach += 2 * gaps
        near = habitat.allows(self._space, self.points, -reach)
        if habitat.on:
            near &= np.abs(habitat.on.distance(self._space, self.points)) <= reach
        return bool(near.any())


@functools.lru_cache(maxsize=256)
def cloud_in(habitat: Habitat, space: Space) -> Cloud:
    trials = _POINTS
    while True:
        points = habitat.spread(space, trials)[0]
        points = points[habitat.allows(space, points)]
        if len(points) >= _POINTS / 2 or trials >= _MOST_TRIALS:
            return Cloud(points, space, is_sampled=True)
        trials *= 2


@functools.lru_cache(maxsize=16)
def face_points(held: Habitat, space: Space) -> Array:
    """Points that cover a surface finely, each with one just inside it and one just outside."""
    assert held.on is not None
    points = held.spread(space, _FACE_POINTS)[0]
    points = points[held.allows(space, points)]
    points = points if len(points) >= _POINTS / 2 else cloud_in(held, space).points
    nudges = 1e-6 * max(space.size) * held.on.normals(space, points)
    return np.array([points, points - nudges, points + nudges])


@functools.lru_cache(maxsize=256)
def open_faces(held: Habitat, free: Habitat, space: Space) -> Array:
    """By `face_points`: whether a free species reaches it from inside, and from outside."""
    return np.transpose([free.allows(space, points) for points in face_points(held, space)[1:]])


def open_sides(held: Habitat, free: Habitat, space: Space) -> float:
    """The mean number of sides from which a free species meets one on a surface, where it does."""
    sides = open_faces(held, free, space).sum(axis=1)
    return float(sides[sides > 0].mean()) if sides.any() else 1.0


@functools.lru_cache(maxsize=256)
def thickness(habitat: Habitat, space: Space) -> float:
    """Four times the mean distance to the nearest wall: a cleft's width, or a sphere's radius.

    A curved or bounded surface counts as no thicker than its radius.
    """
    points = cloud_in(habitat, space).points
    gaps = [np.full(len(points), np.inf)]
    for axis, (side, kind) in enumerate(zip(space.size, space.boundary, strict=True)):
        if kind in ("reflecting", "absorbing"):
            gaps += [side / 2 - points[:, axis], side / 2 + points[:, axis]]
    gaps += [np.abs(wall.distance(space, points)) for wall in (*habitat.inside, *habitat.outside)]
    # A surface may lie in a wall.
    nearest = np.min([gap for gap in gaps if gap.max(initial=0.0) > 1e-6 * min(space.size)], axis=0)
    return float(min(4 * nearest.mean(), habitat.on.finest(space) if habitat.on else math.inf))
