"""Putting particles into a store."""

from jostle.kernels.runtime.compiler import kernel
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array, put, vector
from jostle.kernels.space.box import Box, forbidden, random_point
from jostle.kernels.space.store import Store, add


@kernel
def place(store: Store, box: Box, stream: Stream, species: int, count: int, points: Array) -> None:
    """Add `count` particles: at `points`, of shape (n, dimension), and the rest uniformly."""
    for index in range(count):
        if index < len(points):
            height = points[index, 2] if box.dimension == 3 else 0.0
            add(store, species, vector(points[index, 0], points[index, 1], height))
        else:
            add(store, species, random_point(box, species, stream))


@kernel
def draw_points(box: Box, stream: Stream, species: int, points: Array) -> None:
    """Fill an array of vectors with uniform points among those open to a species."""
    for index in range(len(points)):
        put(points, index, random_point(box, species, stream))


@kernel
def mark_forbidden(box: Box, species: Array, points: Array, marks: Array) -> None:
    """Mark each of `points`, of shape (n, 3), that is beyond a wall of its species."""
    for index in range(len(points)):
        point = vector(points[index, 0], points[index, 1], points[index, 2])
        marks[index] = forbidden(box, species[index], point)
