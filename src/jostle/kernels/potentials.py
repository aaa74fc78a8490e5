"""Pair potentials, in units of kT: a harmonic repulsion plus a tabulated curve.

The repulsion is U(r) = stiffness / 2 * (contact - r)^2 for r < contact (Schöneberg & Noé 2013).
A curve is made of cubic pieces, laid out as theory/curve.py describes. Its force is the exact
derivative of its energy.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.box import Box, from_wall, separation, squared_distance
from jostle.kernels.compiler import inline, kernel, routine
from jostle.kernels.grid import Grid, fill, nearby
from jostle.kernels.store import Store, slots
from jostle.kernels.vector import (
    Array,
    Index,
    Vector,
    floor,
    four,
    four_squares,
    greater,
    lesser,
    load,
    put,
    square_root,
)

Ends = tuple[Index, Index]  # the slots of a pair

# All zero for a pair without a potential.
PAIR_POTENTIAL = np.dtype(
    [
        ("contact", float),
        ("stiffness", float),
        ("reach", float),
        ("curve_start", float),
        ("curve_scale", float),
        ("first_piece", float),
        ("last_piece", float),  # counted from the first
    ]
)


class Potentials(NamedTuple):
    pairs: Array  # by two species, the vacant one included
    external: Array  # by species and region: of the distance from the region's surface
    pieces: Array  # of all curves, after one that is zero


@inline
def _curve(potentials: Potentials, pair: Any, distance: float) -> tuple[float, float]:
    along = (distance - pair.curve_start) * pair.curve_scale + 1.0
    piece = min(max(np.floor(along), 0.0), pair.last_piece)
    cubic, within = potentials.pieces[np.uint32(pair.first_piece + piece)], along - piece
    energy = cubic[0] + within * (cubic[1] + within * (cubic[2] + within * cubic[3]))
    return energy, -pair.curve_scale * (cubic[1] + within * (2 * cubic[2] + 3 * within * cubic[3]))


@inline
def curve_at(
    potentials: Potentials, species: Index, other: Index, distance: float
) -> tuple[float, float]:
    """The energy of a pair's curve, and the force with which it pushes them apart."""
    return _curve(potentials, potentials.pairs[species, other], distance)


@inline
def field_at(
    potentials: Potentials, box: Box, species: Index, region: Index, point: Vector
) -> tuple[float, Vector]:
    """The energy and the force from a region: its soft wall, and its external potentials."""
    wall: Any = box.regions.walls[species, region]
    pair: Any = potentials.external[species, region]
    distance, normal = from_wall(box, region, point)
    depth, overlap = (
        max(wall.side * distance + wall.clearance, 0.0),
        max(pair.contact - abs(distance), 0.0),
    )
    energy, away = _curve(potentials, pair, abs(distance))
    energy += 0.5 * (wall.stiffness * depth * depth + pair.stiffness * overlap * overlap)
    away = (away + pair.stiffness * overlap) * math.copysign(1.0, distance)
    return energy, normal * (away - wall.side * wall.stiffness * depth)


@inline
def field_energy(potentials: Potentials, box: Box, species: Index, point: Vector) -> float:
    energy = 0.0
    for region in range(len(box.regions.shapes)):
        if (
            box.regions.walls[species, region].stiffness
            or potentials.external[species, region].reach
        ):
            energy += field_at(potentials, box, species, region, point)[0]
    return energy


@inline
def pair_energy(potentials: Potentials, species: Index, other: Index, distance: float) -> float:
    pair: Any = potentials.pairs[species, other]
    overlap = max(pair.contact - distance, 0.0)
    return (
        0.5 * pair.stiffness * overlap * overlap + curve_at(potentials, species, other, distance)[0]
    )


@inline
def _ends(close: Array, index: int) -> Ends:
    entry = close[np.uint64(index)]
    return entry.first, entry.second


@inline
def _potential(potentials: Potentials, store: Store, ends: Ends) -> Any:
    return potentials.pairs[store.species[ends[0]], store.species[ends[1]]]


@inline
def _apart(box: Box, store: Store, ends: Ends) -> Vector:
    return separation(box, load(store.position, ends[0]), load(store.position, ends[1]))


@inline
def _curve_forces(pieces: Array, a: Any, b: Any, c: Any, d: Any, distances: Vector) -> Vector:
    """The force of `_curve` for four pairs at once."""
    scale = four(a.curve_scale, b.curve_scale, c.curve_scale, d.curve_scale)
    along = (
        distances - four(a.curve_start, b.curve_start, c.curve_start, d.curve_start)
    ) * scale + 1.0
    piece = lesser(
        greater(floor(along), 0.0), four(a.last_piece, b.last_piece, c.last_piece, d.last_piece)
    )
    rows, within = (
        piece + four(a.first_piece, b.first_piece, c.first_piece, d.first_piece),
        along - piece,
    )
    p, q = load(pieces, np.int64(rows[0])), load(pieces, np.int64(rows[1]))
    r, s = load(pieces, np.int64(rows[2])), load(pieces, np.int64(rows[3]))
    slope = four(p[2], q[2], r[2], s[2]) * 2.0 + four(p[3], q[3], r[3], s[3]) * (within * 3.0)
    return (four(p[1], q[1], r[1], s[1]) + slope * within) * (0.0 - scale)


@inline
def _push_apart(force: Array, ends: Ends, push: Vector) -> None:
    put(force, ends[0], load(force, ends[0]) - push)
    put(force, ends[1], load(force, ends[1]) + push)


@inline
def add_forces(
    potentials: Potentials, box: Box, store: Store, close: Array, count: int, force: Array
) -> None:
    """Add the forces within the first `count` pairs of `close`, four at a time."""
    has_curves, last = len(potentials.pieces) > 1, count - 1
    for start in range(0, count, 4):
        # The last group repeats its last pair, with no force.
        ends_a, ends_b = _ends(close, start), _ends(close, min(start + 1, last))
        ends_c, ends_d = _ends(close, min(start + 2, last)), _ends(close, min(start + 3, last))
        a, b = _potential(potentials, store, ends_a), _potential(potentials, store, ends_b)
        c, d = _potential(potentials, store, ends_c), _potential(potentials, store, ends_d)
        apart_a, apart_b = _apart(box, store, ends_a), _apart(box, store, ends_b)
        apart_c, apart_d = _apart(box, store, ends_c), _apart(box, store, ends_d)
        # Particles at one point have no direction to part in; noise gives them one.
        distances = square_root(four_squares(apart_a, apart_b, apart_c, apart_d) + 1e-200)
        overlaps = greater(four(a.contact, b.contact, c.contact, d.contact) - distances, 0.0)
        strengths = four(a.stiffness, b.stiffness, c.stiffness, d.stiffness) * overlaps
        if has_curves:
            strengths += _curve_forces(potentials.pieces, a, b, c, d, distances)
        counted = lesser(greater(four(0.0, -1.0, -2.0, -3.0) + (count - start), 0.0), 1.0)
        strengths *= counted / distances
        _push_apart(force, ends_a, apart_a * strengths[0])
        _push_apart(force, ends_b, apart_b * strengths[1])
        _push_apart(force, ends_c, apart_c * strengths[2])
        _push_apart(force, ends_d, apart_d * strengths[3])


@routine
def energy_at(
    potentials: Potentials,
    box: Box,
    store: Store,
    grid: Grid,
    slack: float,
    species: Index,
    point: Vector,
    ignored: tuple[Index, Index],
) -> float:
    """The energy of a particle at `point` with the regions and all but the `ignored` slots.

    `slack` is how far a particle may be from where the grid has it.
    """
    reach = 0.0
    for other in range(len(store.population)):
        reach = max(reach, potentials.pairs[species, other].reach)
    energy = field_energy(potentials, box, species, point)
    for index in range(nearby(grid, point, reach + slack) if reach > 0 else 0):
        slot = grid.found[index]
        if slot != ignored[0] and slot != ignored[1]:
            distance = math.sqrt(squared_distance(box, point, load(store.position, slot)))
            energy += pair_energy(potentials, species, store.species[slot], distance)
    return energy


@kernel
def total_energy(potentials: Potentials, box: Box, store: Store, grid: Grid, reach: float) -> float:
    """The energy of all pairs and regions. `grid` is scratch, and `reach` the longest range."""
    fill(grid, box, store, reach if reach > 0 else np.inf)
    energy = 0.0
    for slot in range(slots(store)):
        point = load(store.position, slot)
        energy += energy_at(
            potentials, box, store, grid, 0.0, store.species[slot], point, (slot, slot)
        )
        # Pairs are counted twice, and so must the regions be.
        energy += field_energy(potentials, box, store.species[slot], point)
    return energy / 2
