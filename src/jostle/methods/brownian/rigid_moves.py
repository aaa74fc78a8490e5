"""Metropolis moves of a whole molecule, or of a whole cluster. Each is its own kind's inverse.

No bond forms or breaks in a move, so the same group can be drawn to undo it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.forces.bonded import FREE, Molecules, spring_energy
from jostle.kernels.forces.potentials import energy_at
from jostle.kernels.neighbours.grid import cell_of, insert, unlink
from jostle.kernels.runtime.compiler import inline, routine
from jostle.kernels.runtime.random import direction, exponential, uniform
from jostle.kernels.runtime.vector import Array, Vector, cross, dot, load, put, splat
from jostle.kernels.space.box import Box, separation
from jostle.kernels.space.shapes import NOWHERE
from jostle.kernels.space.walls import travel


class Groups(NamedTuple):
    bounds: Array  # by site: the first of its molecule, and the first after that
    members: Array  # scratch: the sites of the group in hand
    is_member: Array  # by site
    ends: Array  # vectors, by member: where it would go
    shortest: float  # of the steps, which are spread evenly in their logarithm
    longest: float
    widest: float  # a group that turns must fit into half of a periodic box


@inline
def _gather(groups: Groups, molecules: Molecules, site: Any, most: float) -> tuple[int, bool]:
    """A site's molecule, and those bound to it up to `most` in all. Also whether none is left."""
    count, taken, looked = 0, 0, 0
    while site != FREE and taken < most:
        for member in range(groups.bounds[site, 0], groups.bounds[site, 1]):
            groups.members[count], groups.is_member[member] = member, True
            count += 1
        site, taken = FREE, taken + 1
        while site == FREE and looked < count:
            partner = np.int64(molecules.sites[groups.members[looked]].partner)
            site = FREE if partner == FREE or groups.is_member[partner] else partner
            looked += 1
    return count, site == FREE


@routine
def _propose(moves: Any, molecules: Molecules, box: Box, site: int, count: int) -> bool:
    """Shift the group, and perhaps turn it about one site. False if any site cannot go there."""
    groups, store, stream = moves.groups, moves.store, moves.stream
    pivot, level = load(store.position, molecules.slot[site]), splat(0.0)
    for member in groups.members[:count]:
        slot = molecules.slot[member]
        host = box.regions.hosts[store.species[slot]] if len(box.regions.shapes) else NOWHERE
        level = level if host == NOWHERE else load(box.regions.axes, host)
        if not moves.movable[slot]:
            return False
    length = groups.shortest * (groups.longest / groups.shortest) ** uniform(stream)
    shift, axis = direction(stream, 3) * length, direction(stream, 3)
    if dot(level, level) > 0:  # the group keeps to its plane
        shift, axis = shift - level * dot(shift, level), level
    angle = math.pi * (2 * uniform(stream) - 1) ** 3 * (uniform(stream) < 0.5)
    sine, versine = math.sin(angle), 1 - math.cos(angle)
    for index in range(count):
        slot = molecules.slot[groups.members[index]]
        start = load(store.position, slot)
        arm = separation(box, pivot, start)
        if angle != 0 and dot(arm, arm) > groups.widest**2:
            return False
        aside = cross(axis, arm)
        step = shift + aside * sine + cross(axis, aside) * versine
        # A wall or a curved surface in the way takes it elsewhere.
        end = travel(box, stream, store.species[slot], start, step)
        if dot(end - start - step, end - start - step) > (1e-6 * groups.shortest) ** 2:
            return False
        put(groups.ends, index, end)
    return True


@routine
def _energy(moves: Any, molecules: Molecules, box: Box, count: int, is_after: np.bool_) -> float:
    """Of the group with all else. Its own sites must be out of the grid."""
    groups, store, energy = moves.groups, moves.store, 0.0
    for index in range(count):
        site = molecules.sites[groups.members[index]]
        slot = np.int64(molecules.slot[groups.members[index]])
        point: Vector = load(groups.ends, index) if is_after else load(store.position, slot)
        species = np.int64(store.species[slot])
        energy += energy_at(
            moves.potentials, box, store, moves.grid, 0.0, species, point, (slot, slot)
        )
        if site.partner != FREE and not groups.is_member[site.partner]:
            other = load(store.position, molecules.slot[site.partner])
            energy += spring_energy(separation(box, point, other), site)
    return energy


@routine
def move_groups(moves: Any, molecules: Molecules, box: Box, trials: int) -> None:
    groups, store, stream, grid = moves.groups, moves.store, moves.stream, moves.grid
    for trial in range(trials):
        site = int(uniform(stream) * len(molecules.sites))
        # A cluster of n molecules is tried once in n / 2 times, so that large ones cost no more.
        most = 2 / uniform(stream) - 1 if trial & 1 else 1.0
        count, is_whole = _gather(groups, molecules, site, most)
        if (is_whole or most == 1) and _propose(moves, molecules, box, site, count):
            for member in groups.members[:count]:
                slot = molecules.slot[member]
                unlink(grid, slot, cell_of(grid, load(store.position, slot)))
            change = _energy(moves, molecules, box, count, np.bool_(True))
            change -= _energy(moves, molecules, box, count, np.bool_(False))
            is_accepted = exponential(stream) > change
            for index in range(count):
                slot = molecules.slot[groups.members[index]]
                if is_accepted:
                    put(store.position, slot, load(groups.ends, index))
                insert(grid, slot, load(store.position, slot))
        for member in groups.members[:count]:
            groups.is_member[member] = False
