"""Finding room for new molecules."""

from typing import NamedTuple

from jostle.kernels.neighbours.grid import Grid, clear, insert, nearby, shape
from jostle.kernels.runtime.compiler import inline, kernel
from jostle.kernels.runtime.random import Stream, uniform
from jostle.kernels.runtime.vector import Array, Vector, bits_above, dot, load, put, vector
from jostle.kernels.space.box import Box, separation

MOST_TRIES = 100_000


class Template(NamedTuple):
    offsets: Array  # vectors from the reference site, in the order of storage
    radius: Array
    room: Array  # vectors: the lowest and highest place of the reference site between the walls
    start: Array  # the same for a random start, which may be confined to the membrane


@inline
def _fits(
    points: Array,
    radius: Array,
    grid: Grid,
    box: Box,
    widest: float,
    template: Template,
    origin: Vector,
) -> bool:
    for site in range(len(template.radius)):
        point = origin + load(template.offsets, site)
        for index in range(nearby(grid, point, template.radius[site] + widest)):
            other = grid.found[index]
            span = separation(box, point, load(points, other))
            if dot(span, span) < (template.radius[site] + radius[other]) ** 2 * (1 - 1e-9):
                return False
    return True


@kernel
def file_sites(points: Array, used: int, widest: float, grid: Grid, box: Box) -> None:
    """Put the first `used` points in a grid that has room for all."""
    shape(grid, box, 4 * widest, 2 * len(points))
    clear(grid)
    for site in range(used):
        insert(grid, site, load(points, site))


@kernel
def place(
    points: Array,
    radius: Array,
    used: int,
    widest: float,
    grid: Grid,
    box: Box,
    stream: Stream,
    template: Template,
    given: Array,
    at_random: bool,
) -> tuple[int, int]:
    """Fill `points` from `used` on with molecules, at `given` places and then at random ones.

    Returns how many points are now in use, and how many of the given places were tried.
    """
    tried = failures = 0
    while used < len(points) and failures < MOST_TRIES:
        if tried < len(given):
            origin = load(given, tried)
            tried += 1
            below, above = load(template.room, 0) - origin, origin - load(template.room, 1)
            if bits_above(below, 1e-9 * widest) | bits_above(above, 1e-9 * widest):
                continue
        elif at_random:
            share = vector(uniform(stream), uniform(stream), uniform(stream))
            low = load(template.start, 0)
            origin = low + share * (load(template.start, 1) - low)
            failures += 1
        else:
            break
        if _fits(points, radius, grid, box, widest, template, origin):
            for site in range(len(template.radius)):
                put(points, used, origin + load(template.offsets, site))
                insert(grid, used, load(points, used))
                used += 1
            failures = 0
    return used, tried
