"""The potentials that hold a molecule together, in kT.

    link, or bond between bound sites:   stiffness / 2 * (r - rest)^2
    angle:                               stiffness / 2 * (theta - rest)^2
    dihedral:                            stiffness * (1 - cos(phi - rest))

Sites have the particle ids from 0 on, and tables of sites are by id.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.box import Box, separation
from jostle.kernels.compiler import inline, kernel, routine
from jostle.kernels.store import Store, is_vacant, slots
from jostle.kernels.vector import Array, Index, Vector, dot, four_squares, load, put, vector

FREE = -1
Slots = tuple[Index, Index, Index, Index]
# arctan(t) / t as a polynomial in t², to 1e-10 for t up to 1.
_ARCTAN = tuple(
    np.polynomial.Chebyshev.interpolate(lambda x: np.arctan(x**0.5) / x**0.5, 11, [0, 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)
TERM = np.dtype([("size", np.int64), ("stiffness", float), ("rest", float)])
SITE = np.dtype(
    [
        ("slot", np.int64),
        ("state", np.int64),
        ("number", np.int64),  # within its molecule
        ("partner", np.int64),
        ("rule", np.int64),  # of its bond, and the next three are that rule's
        ("stiffness", float),
        ("rest", float),
        ("release", float),
    ]
)


class Molecules(NamedTuple):
    sites: Array
    terms: Array
    members: Array  # by term: four sites, of which it uses the first `size`
    first_term: Array  # by site, and one more: its stretch of `terms_of`
    terms_of: Array


@inline
def locate_sites(molecules: Molecules, store: Store) -> None:
    for slot in range(slots(store) if len(molecules.sites) else 0):
        if store.id[slot] < len(molecules.sites) and not is_vacant(store, slot):
            molecules.sites[store.id[slot]].slot = slot


@inline
def span(molecules: Molecules, box: Box, store: Store, start: Index, end: Index) -> Vector:
    """The vector from one site to another."""
    one, two = molecules.sites[np.uint64(start)], molecules.sites[np.uint64(end)]
    return separation(box, load(store.position, one.slot), load(store.position, two.slot))


@inline
def _cross(left: Vector, right: Vector) -> Vector:
    return vector(
        left[1] * right[2] - left[2] * right[1],
        left[2] * right[0] - left[0] * right[2],
        left[0] * right[1] - left[1] * right[0],
    )


@inline
def _stretch(apart: Vector, stiffness: float, rest: float) -> tuple[float, Vector]:
    """The energy of a spring, and the force on its first end."""
    length = math.sqrt(dot(apart, apart) + 1e-200)
    return 0.5 * stiffness * (length - rest) ** 2, apart * (stiffness * (1 - rest / length))


@inline
def _angle(sine: float, cosine: float, length: float) -> float:
    """atan2 for a sine of zero or more, given their hypotenuse; faster than the library's."""
    tangent = sine / (length + abs(cosine))  # of half of the acute angle
    square = tangent * tangent
    even = odd = 0.0
    for power in range(len(_ARCTAN) - 2, -1, -2):
        even, odd = even * square**2 + _ARCTAN[power], odd * square**2 + _ARCTAN[power + 1]
    return math.pi / 2 - math.copysign(math.pi / 2 - 2 * tangent * (even + odd * square), cosine)


@inline
def _slots_of(molecules: Molecules, index: Index) -> Slots:
    ids, sites = molecules.members[index], molecules.sites
    return (
        np.uint64(sites[np.uint64(ids[0])].slot),
        np.uint64(sites[np.uint64(ids[1])].slot),
        np.uint64(sites[np.uint64(ids[2])].slot),
        np.uint64(sites[np.uint64(ids[3])].slot),
    )


@inline
def _term(term: Any, box: Box, position: Array, at: Slots) -> tuple[float, Vector, Vector, Vector]:
    """A term's energy, and the forces on its first three sites. All of its forces add up to 0."""
    none = vector(0.0, 0.0, 0.0)
    first = separation(box, load(position, at[0]), load(position, at[1]))
    if term.size == 2:
        energy, pull = _stretch(first, term.stiffness, term.rest)
        return energy, pull, pull * -1.0, none
    second = separation(box, load(position, at[1]), load(position, at[2]))
    plane = _cross(first, second)
    if term.size == 3:
        squares = four_squares(plane, first, second, none) + 1e-200
        area, along = math.sqrt(squares[0]), dot(first, second)
        bend = _angle(area, -along, math.sqrt(squares[1] * squares[2])) - term.rest
        torque = term.stiffness * bend / area
        on_first = (second - first * (along / squares[1])) * torque
        on_last = (second * (along / squares[2]) - first) * torque
        return 0.5 * term.stiffness * bend * bend, on_first, 0.0 - on_first - on_last, on_last
    third = separation(box, load(position, at[2]), load(position, at[3]))
    next_plane, hinge = _cross(second, third), math.sqrt(dot(second, second))
    twist = math.atan2(hinge * dot(first, next_plane), dot(plane, next_plane)) - term.rest
    torque = term.stiffness * math.sin(twist) * hinge
    on_first = plane * (torque / (dot(plane, plane) + 1e-200))
    on_last = next_plane * (-torque / (dot(next_plane, next_plane) + 1e-200))
    shared = (on_last * dot(third, second) - on_first * dot(first, second)) / (hinge * hinge)
    energy = term.stiffness * (1 - math.cos(twist))
    return energy, on_first, shared - on_first, 0.0 - shared - on_last


@inline
def _push(force: Array, slot: Index, amount: Vector) -> None:
    put(force, slot, load(force, slot) + amount)


@routine
def add_bonded_forces(molecules: Molecules, box: Box, store: Store, force: Array) -> float:
    """Returns the energy. Call `locate_sites` first."""
    total = 0.0
    for index in range(len(molecules.terms)):
        term, at = molecules.terms[index], _slots_of(molecules, index)
        energy, first, second, third = _term(term, box, store.position, at)
        total += energy
        _push(force, at[0], first)
        _push(force, at[1], second)
        if term.size > 2:
            _push(force, at[2], third)
        if term.size > 3:
            _push(force, at[3], 0.0 - first - second - third)
    for index in range(len(molecules.sites)):
        site = molecules.sites[index]
        if site.partner > index:
            apart = span(molecules, box, store, index, site.partner)
            energy, pull = _stretch(apart, site.stiffness, site.rest)
            total += energy
            _push(force, site.slot, pull)
            _push(force, molecules.sites[site.partner].slot, pull * -1.0)
    return total


@kernel
def bonded_energy(molecules: Molecules, box: Box, store: Store, force: Array) -> float:
    """The energy of all molecules. Their forces are added to `force`."""
    locate_sites(molecules, store)
    return add_bonded_forces(molecules, box, store, force)


@routine
def site_energy(molecules: Molecules, box: Box, store: Store, index: Index) -> float:
    """The energy of the terms and the bond that one site is part of."""
    site: Any = molecules.sites[index]
    energy = 0.0
    for entry in range(molecules.first_term[index], molecules.first_term[index + 1]):
        term = molecules.terms_of[entry]
        energy += _term(molecules.terms[term], box, store.position, _slots_of(molecules, term))[0]
    if site.partner != FREE:
        apart = span(molecules, box, store, index, site.partner)
        energy += _stretch(apart, site.stiffness, site.rest)[0]
    return energy
