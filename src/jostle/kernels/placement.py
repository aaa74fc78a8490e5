"""Putting particles into a store."""

from jostle.kernels.box import Box, random_point
from jostle.kernels.compiler import kernel
from jostle.kernels.random import Stream
from jostle.kernels.store import Store, add
from jostle.kernels.vector import Array, vector


@kernel
def place(store: Store, box: Box, stream: Stream, species: int, count: int, points: Array) -> None:
    """Add `count` particles: at `points`, of shape (n, dimension), and the rest uniformly."""
    for index in range(count):
        if index < len(points):
            height = points[index, 2] if box.dimension == 3 else 0.0
            add(store, species, vector(points[index, 0], points[index, 1], height))
        else:
            add(store, species, random_point(box, species, stream))
