"""A Metropolis sweep: each particle tries a step, uniform in length and direction; then groups."""

import math
from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.chemistry.sites import stamp
from jostle.kernels.forces.bonded import locate_sites, site_energy
from jostle.kernels.forces.potentials import Potentials, energy_at
from jostle.kernels.neighbours.grid import Grid, cell_of, fill, link, unlink
from jostle.kernels.runtime.compiler import inline, kernel
from jostle.kernels.runtime.random import Stream, direction, exponential, uniform
from jostle.kernels.runtime.vector import Array, Index, Vector, load, put
from jostle.kernels.space.box import Box
from jostle.kernels.space.store import NO_SITE, Store, slots
from jostle.kernels.space.walls import travel
from jostle.methods.brownian.rigid_moves import Groups, move_groups
from jostle.methods.brownian.site_events import Structure, run_site_events

_TARGET_ACCEPTANCE = 0.5


class Moves(NamedTuple):
    potentials: Potentials
    store: Store
    grid: Grid
    stream: Stream
    movable: Array  # by slot
    longest: Array  # by species: the longest step
    ceiling: Array  # by species: what tuning may raise that to
    accepted: Array  # by species: scratch
    tried: Array
    reach: float  # the longest of any potential
    binding_reach: float  # or infinity
    groups: Groups
    group_trials: int  # in a sweep


@inline
def _energy(moves: Moves, structure: Any, box: Box, slot: Index) -> float:
    potentials, store, grid = moves.potentials, moves.store, moves.grid
    species, point = np.int64(store.species[slot]), load(store.position, slot)
    energy = energy_at(potentials, box, store, grid, 0.0, species, point, (slot, slot))
    if structure is None:
        return energy
    site = store.site[slot]
    return energy + (site_energy(structure.molecules, box, store, site) if site != NO_SITE else 0.0)


@inline
def _refile(grid: Grid, slot: Index, start: Vector, end: Vector) -> None:
    old, new = cell_of(grid, start), cell_of(grid, end)
    if old != new:
        unlink(grid, slot, old)
        link(grid, slot, new)


@kernel
def sweep(
    moves: Moves, structure: Structure | None, box: Box, first: int, last: int, preparing: bool
) -> int:
    """Returns the number of the sweep that comes next, which is `last` unless the log fills up.

    While `preparing`, steps are tuned, which breaks detailed balance, and only single sites move.
    """
    store, grid, stream = moves.store, moves.grid, moves.stream
    if structure is not None:
        locate_sites(structure.molecules, store, 0)
    for number in range(first, last):
        fill(grid, box, store, moves.reach if moves.reach > 0 else np.inf)
        for slot in range(slots(store)):
            if moves.movable[slot]:
                species, start = store.species[slot], load(store.position, slot)
                before = _energy(moves, structure, box, slot)
                step = direction(stream, box.dimension) * (moves.longest[species] * uniform(stream))
                put(store.position, slot, travel(box, stream, species, start, step))
                after = _energy(moves, structure, box, slot)
                accepted = exponential(stream) > after - before
                if accepted:
                    _refile(grid, slot, start, load(store.position, slot))
                else:
                    put(store.position, slot, start)
                moves.accepted[species] += accepted
                moves.tried[species] += 1
        if not preparing:
            if structure is not None:
                move_groups(moves, structure.molecules, box, moves.group_trials)
                fill(grid, box, store, moves.binding_reach)
                run_site_events(structure, box, store, grid, 0.0, stream)
                if stamp(structure.tallies, number + 1):
                    return number + 1
            continue
        for species in range(len(moves.longest)):
            tried = moves.tried[species]
            change = math.exp((moves.accepted[species] - _TARGET_ACCEPTANCE * tried) / (tried + 5))
            moves.longest[species] = min(moves.longest[species] * change, moves.ceiling[species])
            moves.accepted[species] = moves.tried[species] = 0
    return last
