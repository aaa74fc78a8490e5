"""The skins of a pair list, and all that follows from them.

They are tuned while the run goes on, from counted work and never from a clock, so that a seed
fixes the result.

A few large particles would force wide cells on all the small ones. So species whose range is far
above the typical one are listed singly, and have a coarse grid in which small newcomers find them.
"""

import math

import numpy as np

from jostle.kernels.neighbours.coarse import ERROR, folding, offset_for
from jostle.kernels.neighbours.grid import clear, shape
from jostle.kernels.neighbours.pairs import TAIL, PairList
from jostle.kernels.runtime.compiler import inline, routine
from jostle.kernels.runtime.vector import Index, put, vector
from jostle.kernels.space.box import Box
from jostle.kernels.space.store import Store, slots

# A species is large if its range is this many times the typical one.
_LARGE = 1.6
# Work in units of one listed pair checked: a particle sorted, one mended, and a candidate tested.
_PARTICLE_COST = 60.0
_MENDING_COST = 400.0
_CANDIDATE_COST = 0.5
# In coarse units: covers the errors of a particle's two tests, and half of that of its pair's.
_ALLOWANCE = 6
_ALONE = -1.0


@inline
def _tune_skin_ratio(pairs: PairList, box: Box) -> None:
    """Go a step nearer to the least work."""
    tally = pairs.tally[0]
    if tally.built_slots <= 0 or tally.age == 0 or tally.widest_range == 0:
        return
    listed = candidates = 0
    for index in range(1 + tally.slabs):
        listed += pairs.slabs[index].last_pair - pairs.slabs[index].first_pair
        candidates += pairs.slabs[index].candidates
    mended = pairs.slabs[TAIL].last_slot - tally.built_slots
    # Wider skins make a list live longer, as their square, and fill it, as its range^d.
    searching = _CANDIDATE_COST * candidates / tally.age
    upkeep = searching + (_PARTICLE_COST * tally.built_slots + _MENDING_COST * mended) / tally.age
    growth = box.dimension * min(1.0, 2 * tally.widest_skin / tally.widest_range)
    balance = 2 * upkeep / (growth * (listed + searching) + 1e-9)
    tally.skin_ratio = min(max(tally.skin_ratio * min(max(balance**0.25, 0.7), 1.4), 0.1), 300.0)


@inline
def _part_of_cutoffs(pairs: PairList, species: Index) -> float:
    """A length such that any two species' lengths add up to their cut-off or more; or _ALONE."""
    part, own = _ALONE, float(pairs.cutoff[species, species])
    for other in range(len(pairs.cutoff)):
        both = own + pairs.cutoff[other, other]
        # Exact for spheres that touch. Otherwise the two share what is beyond that.
        if pairs.cutoff[species, other] > 0:
            part = max(part, own / 2 + max(pairs.cutoff[species, other] - both / 2, 0.0) / 2)
    return part


@routine
def set_skins(pairs: PairList, box: Box) -> None:
    _tune_skin_ratio(pairs, box)
    tally, count, longest = pairs.tally[0], len(pairs.cutoff), 0.0
    for species in range(count):
        part = _part_of_cutoffs(pairs, species)
        if part != _ALONE:
            # No step may come near to a whole fold, which would look like none.
            longest = max(
                longest, 2 * part + max(2 * tally.skin_ratio, 4.0) * pairs.step_length[species]
            )
    unit, scale, tally.weights = folding(box, longest or 1.0)
    tally.widest_skin = 0.0
    for species in range(count):
        part, skin = _part_of_cutoffs(pairs, species), tally.skin_ratio * pairs.step_length[species]
        if part != _ALONE:
            length = np.ceil(part / unit) + _ALLOWANCE
            put(pairs.scale, species, scale)
            put(pairs.offset, species, offset_for(length))
            put(pairs.anchor_offset, species, offset_for(length + np.floor(skin / unit)))
            tally.widest_skin = max(tally.widest_skin, skin + ERROR * unit)
        else:
            # What has no partners never seems to move.
            put(pairs.scale, species, vector(0.0, 0.0, 0.0))
        for other in range(count):
            cutoff = pairs.cutoff[species, other]
            if cutoff > 0:
                reach = (
                    cutoff + skin + tally.skin_ratio * pairs.step_length[other] + 2 * ERROR * unit
                )
                pairs.range_squared[species, other] = reach * reach
                pairs.limit[species, other] = int((cutoff / unit + ERROR) ** 2) + 1


@inline
def _own_range_squared(pairs: PairList, species: Index) -> float:
    """A species' range with its own kind, or else its shortest with any other."""
    shortest = 0.0
    for reach in pairs.range_squared[species]:
        shortest = reach if shortest == 0 or 0 < reach < shortest else shortest
    return float(pairs.range_squared[species, species]) or shortest


@routine
def classify(pairs: PairList, box: Box, store: Store) -> None:
    """Decide which species are large, and lay out their grid."""
    tally, population, power = pairs.tally[0], store.population, box.dimension / 2
    volumes = particles = 0.0
    for species in range(len(population)):
        volumes += population[species] * _own_range_squared(pairs, species) ** power
        particles += population[species] * (_own_range_squared(pairs, species) > 0)
    for species in range(len(population)):
        own = _own_range_squared(pairs, species) / _LARGE**2
        pairs.is_large[species] = own**power * particles > volumes
    small = mixed = 0.0
    large_count = 0
    for species in range(len(population)):
        large_count += population[species] * pairs.is_large[species]
        for other in range(len(population)):
            reach = pairs.range_squared[species, other]
            both_small = not (pairs.is_large[species] or pairs.is_large[other])
            pairs.small_limit[species, other] = pairs.limit[species, other] * both_small
            if both_small and population[species] > 0 and population[other] > 0:
                small = max(small, reach)
            elif pairs.is_large[species] and not pairs.is_large[other]:
                mixed = max(mixed, reach)
    tally.widest_range, tally.large_range = math.sqrt(small), math.sqrt(mixed)
    most_cells = min(4 * large_count, 2 * (slots(store) - store.tally[0].vacant))
    shape(pairs.large, box, tally.large_range or np.inf, most_cells)
    clear(pairs.large)
