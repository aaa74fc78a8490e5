"""The forces of the potentials in bonded.py. Call `locate_sites` first."""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.forces.bonded import NUMBERS_PER_LINK, Molecules, arm, span, twist
from jostle.kernels.neighbours.grid import read_four
from jostle.kernels.runtime.compiler import inline, shared
from jostle.kernels.runtime.team import Team, barrier, share
from jostle.kernels.runtime.vector import (
    Array,
    Index,
    Vector,
    absolute,
    dot,
    four_squares,
    four_sums,
    greater,
    load,
    on_stack,
    pack,
    put,
    splat,
    square_root,
    with_sign,
)
from jostle.kernels.space.box import Box, separation
from jostle.kernels.space.store import Store

# Links and angles go through short loops in blocks, so that the arithmetic is four wide.
_BLOCK = 64
# arctan(t) / t as a polynomial in t², to 1e-10 for t up to 1.
_ARCTAN = tuple(
    np.polynomial.Chebyshev.interpolate(lambda x: np.arctan(x**0.5) / x**0.5, 11, [0, 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


class _Links(NamedTuple):
    """Those of one batch. Angles use their arms, and add to their pulls."""

    arm: Array  # vectors from start to end, in one row
    pull: Array  # likewise: the force on the start
    inverse_length: Array
    ends: Array  # pairs of slots


@inline
def _four_rows(table: Array, index: int, count: int) -> tuple[Any, Any, Any, Any]:
    """The last group of four repeats its last row."""
    return (
        table[np.uint64(index)],
        table[np.uint64(min(index + 1, count - 1))],
        table[np.uint64(min(index + 2, count - 1))],
        table[np.uint64(min(index + 3, count - 1))],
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
def _stretch_links(
    molecules: Molecules, box: Box, store: Store, first: int, count: int, links: _Links, done: int
) -> None:
    """Fill in `links`, from number `done` on, for so many terms from the `first` on."""
    strengths, rests = on_stack(_BLOCK, np.float64), on_stack(_BLOCK, np.float64)
    arms, pulls, ends = links.arm[4 * done :], links.pull[4 * done :], links.ends[2 * done :]
    for index in range((count + 3) & -4):
        link = np.uint64(first + min(index, count - 1))
        start, end = _slot_of(molecules, link, 0), _slot_of(molecules, link, 1)
        ends[2 * index], ends[2 * index + 1] = start, end
        put(
            arms, 4 * index, separation(box, load(store.position, start), load(store.position, end))
        )
        strengths[index], rests[index] = molecules.terms[link].stiffness, molecules.terms[link].rest
    for index in range(0, count, 4):
        a, b, c, d = _four_from(arms, index)
        inverse = 1.0 / square_root(four_squares(a, b, c, d) + 1e-100)
        put(links.inverse_length, done + index, inverse)
        put(strengths, index, load(strengths, index) * (1.0 - load(rests, index) * inverse))
    for index in range(count):
        put(pulls, 4 * index, load(arms, 4 * index) * strengths[index])


@inline
def _angles(sines: Vector, cosines: Vector) -> Vector:
    """For sines of zero or more."""
    tangents = sines / (1.0 + absolute(cosines))  # of half of the acute angle
    square = tangents * tangents
    even = odd = splat(0.0)
    for power in range(len(_ARCTAN) - 2, -1, -2):
        even = even * (square * square) + _ARCTAN[power]
        odd = odd * (square * square) + _ARCTAN[power + 1]
    return math.pi / 2 - with_sign(math.pi / 2 - 2.0 * tangents * (even + odd * square), cosines)


@inline
def _arm_product(links: _Links, hinge: Any) -> Vector:
    return load(links.arm, 4 * hinge.first) * load(links.arm, 4 * hinge.second)


@inline
def _bend_angles(molecules: Molecules, first: int, count: int, links: _Links) -> None:
    """Add the gradient of their energy with respect to each arm to that link's pull."""
    sines, cosines = on_stack(_BLOCK, np.float64), on_stack(_BLOCK, np.float64)
    across, on_first = on_stack(_BLOCK, np.float64), on_stack(_BLOCK, np.float64)
    on_second, torques = on_stack(_BLOCK, np.float64), on_stack(_BLOCK, np.float64)
    hinges, terms, inverse = molecules.hinges[first:], molecules.terms[first:], links.inverse_length
    for index in range(0, count, 4):
        a, b, c, d = _four_rows(hinges, index, count)
        one = pack(inverse[a.first], inverse[b.first], inverse[c.first], inverse[d.first])
        two = pack(inverse[a.second], inverse[b.second], inverse[c.second], inverse[d.second])
        sign = pack(a.sign, b.sign, c.sign, d.sign)
        along = (one * two * sign) * four_sums(
            _arm_product(links, a),
            _arm_product(links, b),
            _arm_product(links, c),
            _arm_product(links, d),
        )
        # Within rounding of a straight line, the plane of the angle is unknown.
        put(sines, index, square_root(greater(1.0 - along * along, 1e-16)))
        put(cosines, index, 0.0 - along)
        put(across, index, one * two * sign)
        put(on_first, index, along * one * one)
        put(on_second, index, along * two * two)
    for index in range(0, count, 4):
        (a, b, c, d), sine = _four_rows(terms, index, count), load(sines, index)
        bend = _angles(sine, load(cosines, index)) - pack(a.rest, b.rest, c.rest, d.rest)
        put(torques, index, pack(a.stiffness, b.stiffness, c.stiffness, d.stiffness) / sine * bend)
    coming = hinges[0].first, hinges[0].second
    for index in range(count):
        # Read a turn early, since a load waits for the addresses of all stores before it.
        (start, end), hinge = coming, hinges[np.uint64(min(index + 1, count - 1))]
        coming = hinge.first, hinge.second
        one, two = load(links.arm, 4 * start), load(links.arm, 4 * end)
        one, two = one * torques[index], two * torques[index]
        _push(links.pull, 4 * start, two * across[index] - one * on_first[index])
        _push(links.pull, 4 * end, one * across[index] - two * on_second[index])


@inline
def _pull_ends(links: _Links, count: int, force: Array) -> None:
    start, end = links.ends[0], links.ends[1]
    for index in range(count):
        coming, pull = read_four(links.ends, 2 * index + 2), load(links.pull, 4 * index)
        _push(force, start, pull)
        put(force, end, load(force, end) - pull)
        start, end, _, _ = coming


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


@shared
def add_bonded_forces(
    molecules: Molecules, box: Box, store: Store, force: Array, team: Team, may_bind: bool
) -> None:
    """With all threads. Batches share no site, and neither do the bonds between molecules."""
    first, last = share(team, len(molecules.first_of_size) // 3)
    for batch in range(first, last):
        starts = molecules.first_of_size[3 * batch :]
        # A team larger than the number of batches has threads with none.
        room = molecules.scratch[min(team.rank, first)]
        most = len(room) // NUMBERS_PER_LINK
        ends = room[9 * most :].view(np.uint32)
        links = _Links(room[: 4 * most], room[4 * most : 8 * most], room[8 * most : 9 * most], ends)
        for block in range(starts[0], starts[1], _BLOCK):
            count = min(_BLOCK, starts[1] - block)
            _stretch_links(molecules, box, store, block, count, links, block - starts[0])
        for block in range(starts[1], starts[2], _BLOCK):
            _bend_angles(molecules, block, min(_BLOCK, starts[2] - block), links)
        _pull_ends(links, starts[1] - starts[0], force)
        for index in range(starts[2], starts[3]):
            _turn_dihedral(molecules, box, store, index, force)
    barrier(team)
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
    barrier(team)
