"""The potentials that hold a molecule together, in kT.

    link, or bond between bound sites:   stiffness / 2 * (r - rest)^2
    angle:                               stiffness / 2 * (theta - rest)^2
    dihedral:                            stiffness * (1 - cos(phi - rest))

A site is known by its place in the table of sites, which its slot holds.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.runtime.compiler import inline, kernel, routine
from jostle.kernels.runtime.vector import Array, Index, Vector, cross, dot, load
from jostle.kernels.space.box import Box, separation
from jostle.kernels.space.store import NO_SITE, Store, slots

FREE = -1
TERM = np.dtype([("size", np.int64), ("stiffness", float), ("rest", float)])
# The two links of an angle, counted within their batch. The sign is 1 if both run the same way.
HINGE = np.dtype([("first", np.uint32), ("second", np.uint32), ("sign", float)])
NUMBERS_PER_LINK = 10


class Molecules(NamedTuple):
    sites: Array  # as kernels/chemistry/sites.py has them
    slot: Array  # by site
    terms: Array
    members: Array  # by term: four sites, of which it uses the first `size`
    first_term: Array  # by site, and one more: its stretch of `terms_of`
    terms_of: Array
    # Terms come in batches of whole molecules, each with its links, angles and then dihedrals.
    first_of_size: Array  # by batch and size, and one more
    hinges: Array  # by term; only angles use it
    scratch: Array  # for each batch that may be in work at once: NUMBERS_PER_LINK for its links


@inline
def locate_sites(molecules: Molecules, store: Store, first_slot: int) -> None:
    for slot in range(first_slot, slots(store)):
        if store.site[slot] != NO_SITE:
            molecules.slot[store.site[slot]] = slot


@inline
def span(molecules: Molecules, box: Box, store: Store, start: Index, end: Index) -> Vector:
    """The vector from one site to another."""
    one, two = molecules.slot[np.uint64(start)], molecules.slot[np.uint64(end)]
    return separation(box, load(store.position, one), load(store.position, two))


@inline
def arm(molecules: Molecules, box: Box, store: Store, term: Index, number: int) -> Vector:
    """The vector from one of a term's sites to the next."""
    ids = molecules.members[np.uint64(term)]
    return span(molecules, box, store, ids[number], ids[number + 1])


@inline
def twist(first: Vector, second: Vector, third: Vector) -> tuple[float, Vector, Vector]:
    """The dihedral angle of three arms, and the normals of its two planes."""
    plane, next_plane = cross(first, second), cross(second, third)
    sine = math.sqrt(dot(second, second)) * dot(first, next_plane)
    return math.atan2(sine, dot(plane, next_plane)), plane, next_plane


@inline
def spring_energy(apart: Vector, spring: Any) -> float:
    return float(0.5 * spring.stiffness * (math.sqrt(dot(apart, apart)) - spring.rest) ** 2)


@inline
def _term_energy(molecules: Molecules, box: Box, store: Store, index: Index) -> float:
    term: Any = molecules.terms[index]
    first = arm(molecules, box, store, index, 0)
    if term.size == 2:
        return spring_energy(first, term)
    second = arm(molecules, box, store, index, 1)
    if term.size == 3:
        plane = cross(first, second)
        angle = math.atan2(math.sqrt(dot(plane, plane)), -dot(first, second))
        return float(0.5 * term.stiffness * (angle - term.rest) ** 2)
    angle = twist(first, second, arm(molecules, box, store, index, 2))[0]
    return float(term.stiffness * (1 - math.cos(angle - term.rest)))


@kernel
def bonded_energy(molecules: Molecules, box: Box, store: Store) -> float:
    """The energy of all molecules."""
    locate_sites(molecules, store, 0)
    energy = 0.0
    for index in range(len(molecules.terms)):
        energy += _term_energy(molecules, box, store, index)
    for index in range(len(molecules.sites)):
        site = molecules.sites[index]
        if site.partner > index:
            energy += spring_energy(span(molecules, box, store, index, site.partner), site)
    return energy


@routine
def site_energy(molecules: Molecules, box: Box, store: Store, index: Index) -> float:
    """The energy of the terms and the bond that one site is part of."""
    site: Any = molecules.sites[index]
    energy = 0.0
    for entry in range(molecules.first_term[index], molecules.first_term[index + 1]):
        energy += _term_energy(molecules, box, store, molecules.terms_of[entry])
    if site.partner != FREE:
        energy += spring_energy(span(molecules, box, store, index, site.partner), site)
    return energy
