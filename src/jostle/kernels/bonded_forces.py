"""The forces of the potentials in bonded.py. Call `locate_sites` first."""

import math
from typing import Any

import numpy as np

from jostle.kernels.bonded import Molecules, arm, span, twist
from jostle.kernels.box import Box, separation
from jostle.kernels.compiler import inline, routine
from jostle.kernels.grid import read_four
from jostle.kernels.potentials import first_lanes, push_apart
from jostle.kernels.store import Store
from jostle.kernels.team import Team, meet, share
from jostle.kernels.vector import (
    Array,
    Index,
    Vector,
    absolute,
    dot,
    four_squares,
    four_sums,
    greater,
    in_all,
    load,
    on_stack,
    prefetch,
    put,
    square_root,
    with_sign,
)

# Links and angles go through short loops in blocks, so that the arithmetic is four wide.
_BLOCK = 64
_BLOCK_OF_FOURS = 4 * _BLOCK
# arctan(t) / t as a polynomial in t², to 1e-10 for t up to 1.
_ARCTAN = tuple(
    np.polynomial.Chebyshev.interpolate(lambda x: np.arctan(x**0.5) / x**0.5, 11, [0, 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


@inline
def _push(force: Array, slot: Index, amount: Vector) -> None:
    put(force, slot, load(force, slot) + amount)


@inline
def _slot_of(molecules: Molecules, term: Index, number: int) -> np.uint32:
    return np.uint32(molecules.slot[molecules.members[np.uint64(term), number]])


@inline
def _four_from(arms: Array, index: int) -> tuple[Vector, Vector, Vector, Vector]:
    start = 4 * index
    return load(arms, start), load(arms, start + 4), load(arms, start + 8), load(arms, start + 12)


@inline
def _pull_links(
    molecules: Molecules, box: Box, store: Store, first: int, count: int, force: Array
) -> None:
    arms, ends = on_stack(_BLOCK_OF_FOURS, np.float64), on_stack(_BLOCK_OF_FOURS, np.uint32)
    strengths, rests = on_stack(_BLOCK, np.float64), on_stack(_BLOCK, np.float64)
    for index in range((count + 3) & -4):
        link = np.uint64(first + min(index, count - 1))
        start, end = _slot_of(molecules, link, 0), _slot_of(molecules, link, 1)
        prefetch(force, start)
        prefetch(force, end)
        ends[2 * index], ends[2 * index + 1] = start, end
        put(
            arms, 4 * index, separation(box, load(store.position, start), load(store.position, end))
        )
        strengths[index], rests[index] = molecules.terms[link].stiffness, molecules.terms[link].rest
    for index in range(0, count, 4):
        a, b, c, d = _four_from(arms, index)
        lengths = square_root(four_squares(a, b, c, d) + 1e-200)
        squeeze = (load(rests, index) / lengths - 1.0) * first_lanes(count - index)
        put(strengths, index, load(strengths, index) * squeeze)
    push_apart(force, ends, arms, strengths, count)


@inline
def _angles(sines: Vector, cosines: Vector, lengths: Vector) -> Vector:
    """atan2 for sines of zero or more, given the hypotenuses."""
    tangents = sines / (lengths + absolute(cosines))  # of half of the acute angle
    square = tangents * tangents
    even = odd = in_all(0.0)
    for power in range(len(_ARCTAN) - 2, -1, -2):
        even = even * (square * square) + _ARCTAN[power]
        odd = odd * (square * square) + _ARCTAN[power + 1]
    return math.pi / 2 - with_sign(math.pi / 2 - 2.0 * tangents * (even + odd * square), cosines)


@inline
def _bend_angles(
    molecules: Molecules, box: Box, store: Store, first: int, count: int, force: Array
) -> None:
    inward, outward = on_stack(_BLOCK_OF_FOURS, np.float64), on_stack(_BLOCK_OF_FOURS, np.float64)
    ends, torques = on_stack(_BLOCK_OF_FOURS, np.uint32), on_stack(_BLOCK, np.float64)
    rests, sines = on_stack(_BLOCK, np.float64), on_stack(_BLOCK, np.float64)
    cosines, lengths = on_stack(_BLOCK, np.float64), on_stack(_BLOCK, np.float64)
    on_inward, on_outward = on_stack(_BLOCK, np.float64), on_stack(_BLOCK, np.float64)
    for index in range((count + 3) & -4):
        term = np.uint64(first + min(index, count - 1))
        start, hinge = _slot_of(molecules, term, 0), _slot_of(molecules, term, 1)
        end, middle = _slot_of(molecules, term, 2), load(store.position, hinge)
        ends[3 * index], ends[3 * index + 1], ends[3 * index + 2] = start, hinge, end
        put(inward, 4 * index, separation(box, load(store.position, start), middle))
        put(outward, 4 * index, separation(box, middle, load(store.position, end)))
        torques[index], rests[index] = molecules.terms[term].stiffness, molecules.terms[term].rest
    for index in range(0, count, 4):
        (a, b, c, d), (p, q, r, s) = _four_from(inward, index), _four_from(outward, index)
        first_square = four_squares(a, b, c, d) + 1e-100
        second_square = four_squares(p, q, r, s) + 1e-100
        along, product = four_sums(a * p, b * q, c * r, d * s), first_square * second_square
        # Within rounding of a straight line, the plane of the angle is unknown.
        put(sines, index, square_root(greater(product - along * along, product * 1e-16)))
        put(cosines, index, 0.0 - along)
        put(lengths, index, square_root(product))
        put(on_inward, index, along / product * second_square)
        put(on_outward, index, along / product * first_square)
    for index in range(0, count, 4):
        area = load(sines, index)
        bend = _angles(area, load(cosines, index), load(lengths, index)) - load(rests, index)
        put(torques, index, load(torques, index) / area * bend)
    start, hinge, end = ends[0], ends[1], ends[2]
    for index in range(count):
        # Read a turn early, for the reason that `push_apart` gives.
        coming = read_four(ends, 3 * index + 3)
        one, two = load(inward, 4 * index), load(outward, 4 * index)
        on_first = (two - one * on_inward[index]) * torques[index]
        on_last = (two * on_outward[index] - one) * torques[index]
        _push(force, start, on_first)
        _push(force, hinge, 0.0 - on_first - on_last)
        _push(force, end, on_last)
        start, hinge, end, _ = coming


@inline
def _turn_dihedral(molecules: Molecules, box: Box, store: Store, index: int, force: Array) -> None:
    term: Any = molecules.terms[index]
    first, second = arm(molecules, box, store, index, 0), arm(molecules, box, store, index, 1)
    third = arm(molecules, box, store, index, 2)
    angle, plane, next_plane = twist(first, second, third)
    torque = term.stiffness * math.sin(angle - term.rest) * math.sqrt(dot(second, second))
    on_first = plane * (torque / (dot(plane, plane) + 1e-200))
    on_last = next_plane * (-torque / (dot(next_plane, next_plane) + 1e-200))
    shared = (on_last * dot(third, second) - on_first * dot(first, second)) / dot(second, second)
    _push(force, _slot_of(molecules, index, 0), on_first)
    _push(force, _slot_of(molecules, index, 1), shared - on_first)
    _push(force, _slot_of(molecules, index, 2), 0.0 - shared - on_last)
    _push(force, _slot_of(molecules, index, 3), on_last)


@routine
def add_bonded_forces(
    molecules: Molecules, box: Box, store: Store, force: Array, team: Team, may_bind: bool
) -> None:
    """With all threads. Batches share no site, and neither do the bonds between molecules."""
    first, last = share(team, len(molecules.first_of_size) // 3)
    for batch in range(first, last):
        starts = molecules.first_of_size[3 * batch :]
        for block in range(starts[0], starts[1], _BLOCK):
            _pull_links(molecules, box, store, block, min(_BLOCK, starts[1] - block), force)
        for block in range(starts[1], starts[2], _BLOCK):
            _bend_angles(molecules, box, store, block, min(_BLOCK, starts[2] - block), force)
        for index in range(starts[2], starts[3]):
            _turn_dihedral(molecules, box, store, index, force)
    meet(team)
    if not may_bind:
        return
    first, last = share(team, len(molecules.sites))
    for index in range(first, last):
        site = molecules.sites[np.uint64(index)]
        if site.partner > index:
            apart = span(molecules, box, store, index, site.partner)
            pull = apart * (
                site.stiffness * (1 - site.rest / math.sqrt(dot(apart, apart) + 1e-200))
            )
            _push(force, molecules.slot[index], pull)
            _push(force, molecules.slot[site.partner], 0.0 - pull)
    meet(team)
