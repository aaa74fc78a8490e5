"""Pair potentials, in units of kT: a harmonic repulsion plus a tabulated curve.

The repulsion is U(r) = stiffness / 2 * (contact - r)^2 for r < contact (Schöneberg & Noé 2013).
A curve is made of cubic pieces, laid out as theory/curve.py describes. Its force is the exact
derivative of its energy.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.neighbours.grid import Grid, fill, nearby, read_four
from jostle.kernels.runtime.compiler import inline, kernel, shared
from jostle.kernels.runtime.vector import (
    Array,
    Index,
    Vector,
    flat,
    floor,
    four_squares,
    greater,
    lesser,
    load,
    on_stack,
    pack,
    prefetch,
    put,
    splat,
    square_root,
)
from jostle.kernels.space.box import Box, separation, squared_distance
from jostle.kernels.space.distances import from_wall
from jostle.kernels.space.store import Store, slots

_BLOCK = 64
_BLOCK_OF_VECTORS = 4 * _BLOCK
# Added to a whole number, this leaves it in the low word of the float.
_AS_INTEGER = 2.0**52

# All zero for a pair without a potential.
PAIR_POTENTIAL = np.dtype(
    [
        ("contact", float),
        ("stiffness", float),
        ("hard_core", float),  # within which the energy is infinite; it has no force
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
    wall = box.regions.walls[species, region]
    pair: Any = potentials.external[species, region]
    distance, normal = from_wall(box, region, point)
    depth = max(wall.side * distance + wall.clearance, 0.0)
    overlap = max(pair.contact - abs(distance), 0.0)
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
    if distance < pair.hard_core:
        return np.inf
    overlap = max(pair.contact - distance, 0.0)
    return 0.5 * pair.stiffness * overlap * overlap + _curve(potentials, pair, distance)[0]


@inline
def _separate(potentials: Potentials, box: Box, store: Store, entry: Any) -> tuple[Vector, Index]:
    """The vector across a pair, and where its potential is in the flattened table."""
    apart = separation(box, load(store.position, entry.first), load(store.position, entry.second))
    return apart, store.species[entry.first] * len(potentials.pairs) + store.species[entry.second]


@inline
def _four_potentials(table: Array, kinds: Array, index: int) -> tuple[Any, Any, Any, Any]:
    a, b, c, d = read_four(kinds, index)
    return table[a], table[b], table[c], table[d]


@inline
def _add_curve_forces(
    potentials: Potentials, kinds: Array, distances: Array, strengths: Array, count: int
) -> None:
    """The force of `_curve`."""
    table, pieces = flat(potentials.pairs), potentials.pieces
    rows, places = on_stack(_BLOCK, np.float64), on_stack(_BLOCK, np.float64)
    scales = on_stack(_BLOCK, np.float64)
    for index in range(0, count, 4):
        a, b, c, d = _four_potentials(table, kinds, index)
        scale = pack(a.curve_scale, b.curve_scale, c.curve_scale, d.curve_scale)
        start = pack(a.curve_start, b.curve_start, c.curve_start, d.curve_start)
        last = pack(a.last_piece, b.last_piece, c.last_piece, d.last_piece)
        along = (load(distances, index) - start) * scale + 1.0
        piece = lesser(greater(floor(along), 0.0), last)
        first = pack(a.first_piece, b.first_piece, c.first_piece, d.first_piece)
        put(rows, index, piece + first + _AS_INTEGER)
        put(places, index, along - piece)
        put(scales, index, scale)
    low_words = rows.view(np.uint32)
    for index in range(0, count, 4):
        front, back = read_four(low_words, 2 * index), read_four(low_words, 2 * index + 4)
        p, q = load(pieces, front[0]), load(pieces, front[2])
        r, s = load(pieces, back[0]), load(pieces, back[2])
        within = load(places, index)
        slope = pack(p[2], q[2], r[2], s[2]) * 2.0 + pack(p[3], q[3], r[3], s[3]) * (within * 3.0)
        slope = pack(p[1], q[1], r[1], s[1]) + slope * within
        put(strengths, index, load(strengths, index) - slope * load(scales, index))


@inline
def _push_pair(force: Array, first: Index, second: Index, push: Vector) -> None:
    put(force, first, load(force, first) - push)
    put(force, second, load(force, second) + push)


@inline
def _push_apart(
    force: Array, ends: Array, across: Array, strengths: Array, distances: Array, count: int
) -> None:
    """Add forces along the vectors `across` to pairs of slots, in whole groups of four.

    A load waits for the addresses of all stores before it, so a group's slots are read first.
    """
    put(strengths, 0, load(strengths, 0) / load(distances, 0))
    for index in range(0, count, 4):
        # The division for the next group goes on meanwhile.
        if index + 4 < count:
            put(strengths, index + 4, load(strengths, index + 4) / load(distances, index + 4))
        a, b, c, d = read_four(ends, 2 * index)
        p, q, r, s = read_four(ends, 2 * index + 4)
        _push_pair(force, a, b, load(across, 4 * index) * strengths[np.uint64(index)])
        _push_pair(force, c, d, load(across, 4 * index + 4) * strengths[np.uint64(index + 1)])
        _push_pair(force, p, q, load(across, 4 * index + 8) * strengths[np.uint64(index + 2)])
        _push_pair(force, r, s, load(across, 4 * index + 12) * strengths[np.uint64(index + 3)])


@inline
def add_forces(potentials: Potentials, box: Box, store: Store, close: Array, force: Array) -> None:
    """Add the forces within these pairs.

    A block goes through several short loops, which the processor overlaps better than a long one.
    """
    table = flat(potentials.pairs)
    across, kinds = on_stack(_BLOCK_OF_VECTORS, np.float64), on_stack(_BLOCK, np.uint32)
    distances, strengths = on_stack(_BLOCK, np.float64), on_stack(_BLOCK, np.float64)
    ends = on_stack(_BLOCK_OF_VECTORS, np.uint32)
    for block in range(0, len(close), _BLOCK):
        count = min(_BLOCK, len(close) - block)
        entries = close[block:]
        for index in range(count):
            entry = entries[index]
            apart, kinds[index] = _separate(potentials, box, store, entry)
            put(across, 4 * index, apart)
            prefetch(force, entry.second)
            ends[2 * index], ends[2 * index + 1] = entry.first, entry.second
        # Pairs of no length fill up the last group of four.
        for index in range(count, (count + 3) & -4):
            put(across, 4 * index, splat(0.0))
            kinds[index], ends[2 * index], ends[2 * index + 1] = kinds[0], ends[0], ends[0]
        for index in range(0, count, 4):
            one, two = load(across, 4 * index), load(across, 4 * index + 4)
            squares = four_squares(
                one, two, load(across, 4 * index + 8), load(across, 4 * index + 12)
            )
            # Particles at one point have no direction to part in; noise gives them one.
            distance = square_root(squares + 1e-200)
            a, b, c, d = _four_potentials(table, kinds, index)
            overlap = greater(pack(a.contact, b.contact, c.contact, d.contact) - distance, 0.0)
            put(distances, index, distance)
            put(
                strengths, index, pack(a.stiffness, b.stiffness, c.stiffness, d.stiffness) * overlap
            )
        if len(potentials.pieces) > 1:
            _add_curve_forces(potentials, kinds, distances, strengths, count)
        _push_apart(force, ends, across, strengths, distances, count)


@shared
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
    for kind in range(len(store.population)):
        reach = max(reach, potentials.pairs[species, kind].reach)
    energy = field_energy(potentials, box, species, point)
    for index in range(nearby(grid, point, reach + slack) if reach > 0 else 0):
        slot = grid.found[index]
        other = store.species[slot]
        squared = squared_distance(box, point, load(store.position, slot))
        in_reach = squared < potentials.pairs[species, other].reach ** 2
        if in_reach and slot != ignored[0] and slot != ignored[1]:
            energy += pair_energy(potentials, species, other, math.sqrt(squared))
    return energy


@kernel
def total_energy(potentials: Potentials, box: Box, store: Store, grid: Grid, reach: float) -> float:
    """The energy of all pairs and regions. `grid` is scratch, and `reach` the longest range."""
    fill(grid, box, store, reach if reach > 0 else np.inf)
    energy = 0.0
    for slot in range(slots(store)):
        species, point = np.int64(store.species[slot]), load(store.position, slot)
        energy += energy_at(potentials, box, store, grid, 0.0, species, point, (slot, slot))
        # Pairs are counted twice, and so must the regions be.
        energy += field_energy(potentials, box, species, point)
    return energy / 2
