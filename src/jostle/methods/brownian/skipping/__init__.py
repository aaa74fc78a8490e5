"""When a replicate of `doi` or `soft` skips steps, and the tables for that.

It is tried where the mean densities promise a gain, and given up if the counted work shows none.
Neither depends on a clock, on threads, or on where the run has paused.
"""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jostle.kernels.neighbours.lookout import (
    PAIR_FIELDS,
    SAFE_GAP,
    SPECIES_FIELDS,
    describe_pairs,
    describe_species,
)
from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.box import Box
from jostle.kernels.space.shapes import BLOCK, NOWHERE, PLANE
from jostle.methods.brownian.skipping.step import FILING, LOOK, MOVE, SEARCH, Walls
from jostle.model.regions import Habitat, extent
from jostle.setup.clouds import thickness
from jostle.setup.geometry import WIDTHS
from jostle.theory.rates import ball_volume

if TYPE_CHECKING:
    from jostle.methods.brownian.method import VolumeMethod

SPECIES, PAIR_TABLE = np.dtype(SPECIES_FIELDS), np.dtype(PAIR_FIELDS)
# In the units of `step.py`: an ordinary step of a particle that is fixed, of one among regions, and
# of the system itself. They are on the low side, so that a draw goes to the ordinary steps.
_FIXED, _AMONG_REGIONS, OVERHEAD = 0.08, 1.3, 4.0
# In place of SAFE_GAP: erfc(3) = 2.2e-5. Without hard cores, a pair seen late only starts late.
_PAIR_GAP = 6.0
_EPOCH_STEPS = 30  # that a trial expects


def may_skip(method: "VolumeMethod") -> bool:
    """Not where every particle has a force, or a chance of refusal, in every step."""
    is_bound = method.model.molecules or method.box.regions.shapes["step"].any()
    return not (
        is_bound or method.is_stepwise or method.hard_crowders or method.box.crowding.steers
    )


class Skipping:
    def __init__(self, method: "VolumeMethod") -> None:
        self._method, potentials = method, method.potentials
        self._lengths = lengths = method.steps()[:, 0]
        self.sample_steps = method.steps_per_update
        self.last_step = round(method.schedule.duration / method.dt)
        self.costs = np.where(
            lengths > 0, 1.0 if method.geometry.is_empty else _AMONG_REGIONS, _FIXED
        )
        self.costs[method.economies[0].rests] *= 0.2

        pull = (potentials.pairs["reach"] - potentials.pairs["contact"]).max(axis=1)
        pull = np.maximum(pull, potentials.external["reach"].max(axis=1, initial=0.0))
        self.pair_table = np.zeros(method.cutoff.shape, PAIR_TABLE)
        describe_pairs(self.pair_table, method.cutoff, pull, lengths, _PAIR_GAP)
        # Two that are fixed are looked at only if they can react, and then for ever or never.
        is_stuck = (self.pair_table["spread"] == 0) & (method.network.pair_rate > 0)
        self.pair_table["spread"][is_stuck], self.pair_table["per_spread"][is_stuck] = 1e-100, 1e100
        self.species = np.zeros(len(lengths), SPECIES)
        describe_species(self.species, self.pair_table, lengths, method.amounts)
        self.species["is_smooth"] = method.is_smooth

    @cached_property
    def walls(self) -> Walls | None:
        """All are watched, but for flat ones that only reflect: a mirror is exact at any length."""
        regions, count = self._method.box.regions, len(self._lengths)
        if len(regions.shapes) == 0:
            return None
        walls, kinds, homes = regions.walls[:count], regions.shapes["kind"], regions.homes[:count]
        fields = self._method.potentials.external["reach"]
        is_flat = (kinds == PLANE) | ((kinds == BLOCK) & (walls["side"] > 0))
        acts = (walls["is_barrier"] > 0) & ~is_flat
        acts |= (walls["absorbs"] > 0) | (walls["stiffness"] > 0) | (fields > 0)
        for species, home in enumerate(homes):
            acts[
                species, regions.contacts["surface"][home["first_contact"] : home["last_contact"]]
            ] = True
        reach = np.where(acts, np.maximum(walls["clearance"], fields), -1.0)
        for species, host in enumerate(regions.hosts[:count]):
            if host != NOWHERE and (kinds[host] != PLANE or homes[species]["chance"] > 0):
                reach[species, host] = np.inf
        reach[(self._lengths == 0) & (homes["chance"] == 0)] = -1.0
        return Walls(reach, reach.max(axis=1) >= 0, vectors(len(kinds)))

    @cached_property
    def box(self) -> Box:
        """In which a long step is split only between flat walls that are close together."""
        method, regions = self._method, self._method.box.regions
        homes, space = regions.homes.copy(), method.model.space
        for home, habitat in zip(homes, method.rooms.habitats, strict=False):
            home["longest"] = WIDTHS * thickness(habitat, space)
        return method.box._replace(regions=regions._replace(homes=homes))

    @cached_property
    def _pair_work(self) -> Array:
        """By two species: the work of a step, for each pair that there is."""
        method, table = self._method, self.pair_table[:-1, :-1]
        # The looks beyond the first stride add up to about as many as those within it.
        radii = table["reach"] + table["margin"] + 2 * np.sqrt(table["spread"])
        powers, rooms = method.properties.dimension, np.asarray(method.rooms.extents, float)
        balls = np.where(powers == 3, ball_volume(1.0), math.pi) * radii**powers
        is_held = np.array([bool(one.on) for one in method.rooms.species])
        rooms = np.where((powers == 3) & is_held, 0.0, rooms)
        rooms = np.maximum(rooms, rooms.T)
        chances = np.divide(balls, rooms, out=np.zeros_like(balls), where=rooms > 0)
        return LOOK / 2 * np.minimum(chances, 1.0) * (table["spread"] > 0)

    @cached_property
    def _own_work(self) -> Array:
        """By species: that of a particle's epochs and walls."""
        method, lengths, space = self._method, self._lengths[:-1], self._method.model.space
        work = np.where(lengths > 0, SEARCH, FILING) / min(self.sample_steps, _EPOCH_STEPS)
        if self.walls is None:
            return work
        bodies = [*method.model.regions.values()]
        for species, habitat in enumerate(method.rooms.habitats):
            share, reach = 0.0, self.walls.reach[species]
            for region in np.flatnonzero(reach >= 0):
                is_named = region < len(bodies) and not habitat.on and space.dimension == 3
                area = extent(Habitat(on=bodies[region]), space) if is_named else 0.0
                depth = reach[region] + SAFE_GAP * lengths[species]
                share += 1.0 if depth == np.inf else area * depth / method.rooms.extents[species]
            work[species] += (LOOK + 3 * MOVE) * min(share, 1.0)
        return work

    def ordinary_work(self, population: Array) -> float:
        return float(self.costs[:-1] @ population + OVERHEAD)

    def is_promising(self, population: Array) -> bool:
        work = population @ (self._own_work + self._pair_work @ population)
        return bool(work - self._pair_work.diagonal() @ population < self.ordinary_work(population))
