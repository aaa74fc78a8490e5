"""The smooth pieces of surfaces, and points that cover them evenly. In 2D they are curves."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np


class Patch(NamedTuple):
    area: float
    points: Callable[[np.ndarray, np.ndarray], np.ndarray]  # from two numbers between 0 and 1


def _around(axis: np.ndarray, turns: np.ndarray, dimension: int = 3) -> np.ndarray:
    """Unit vectors across an axis."""
    first, second = np.eye(3)[axis == 0]
    if dimension == 2:
        return np.outer(np.where(turns < 0.5, 1.0, -1.0), first)
    return np.outer(np.cos(2 * np.pi * turns), first) + np.outer(np.sin(2 * np.pi * turns), second)


def rectangle(centre: np.ndarray, halves: np.ndarray, normal: np.ndarray) -> Patch:
    first, second = np.diag(2 * halves)[normal == 0]
    # In 2D the second side is along z, and has no length.
    return Patch(
        float(first.sum() * (second.sum() or normal[2] == 0)),
        lambda one, two: centre + np.outer(one - 0.5, first) + np.outer(two - 0.5, second),
    )


def disk(centre: np.ndarray, axis: np.ndarray, radius: float) -> Patch:
    return Patch(
        np.pi * radius**2,
        lambda one, two: centre + _around(axis, one) * radius * np.sqrt(two)[:, None],
    )


def tube(
    centre: np.ndarray, axis: np.ndarray, radius: float, spine: float, dimension: int
) -> Patch:
    def points(one: np.ndarray, two: np.ndarray) -> np.ndarray:
        return (
            centre + np.outer(spine * (2 * one - 1), axis) + radius * _around(axis, two, dimension)
        )

    return Patch(2 * spine * (2 * np.pi * radius if dimension == 3 else 2), points)


def caps(
    centre: np.ndarray, axis: np.ndarray, radius: float, spine: float, dimension: int
) -> Patch:
    """The halves of a sphere, each `spine` from the centre."""

    def points(one: np.ndarray, two: np.ndarray) -> np.ndarray:
        height = 2 * one - 1 if dimension == 3 else np.cos(np.pi * one)
        ring = radius * np.sqrt(1 - height**2)[:, None] * _around(axis, two, dimension)
        return centre + np.outer(radius * height + np.copysign(spine, height), axis) + ring

    return Patch(2 * np.pi * radius * (2 * radius if dimension == 3 else 1), points)


def spread_over(
    patches: Sequence[Patch], evenly: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """A point for each of those in the unit square, the number of its patch, and the whole area."""
    starts = np.cumsum([0.0, *(patch.area for patch in patches)])
    if not starts[-1] > 0:
        return np.zeros((0, 3)), np.zeros(0, int), 0.0
    along, points = evenly[:, 0] * starts[-1], np.zeros((len(evenly), 3))
    numbers = np.searchsorted(starts, along, side="right") - 1
    for number in np.unique(numbers):
        patch, own = patches[number], numbers == number
        points[own] = patch.points((along[own] - starts[number]) / patch.area, evenly[own, 1])
    return points, numbers, float(starts[-1])
