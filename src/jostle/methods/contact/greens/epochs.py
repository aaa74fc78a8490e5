"""Epochs: runs of steps that share one neighbour search.

All positions are up to date when an epoch begins. The pairs that could meet before it ends are
watched: each is looked at again only when it could first have closed its gap. A particle that is
in no such pair takes the whole epoch in one step.
"""

import math
from typing import Any

import numpy as np

from jostle.kernels.neighbours.grid import clear, insert, nearby, shape
from jostle.kernels.runtime.compiler import inline, routine
from jostle.kernels.runtime.vector import load
from jostle.kernels.space.box import squared_distance
from jostle.kernels.space.store import Store, compact, is_vacant, slots
from jostle.methods.contact.greens.state import (
    PAIRS,
    SINGLES,
    System,
    Work,
    book_single,
    catch_up,
    search_radius,
    watch,
)

CELLS_PER_PARTICLE = 2
# The length of an epoch is steered to so many watched pairs per particle.
_WATCHED_PER_PARTICLE = 0.7
_CANDIDATES_PER_PAIR = 16


@inline
def safe_steps(pair_type: Any, distance: float) -> float:
    """For how many steps a pair cannot come within reach. Below 1, it is close."""
    gap = distance - pair_type.reach
    at_least = 1.0 if gap > pair_type.near else 0.0
    return max(max(gap - pair_type.margin, 0.0) ** 2 * pair_type.per_spread, at_least)


@routine
def begin_epoch(system: System) -> bool:
    """Fill the grid and the wheel. False if the watched pairs need more room; then call again."""
    rules, box, store, grid, work = system.rules, system.box, system.store, system.grid, system.work
    clock, species = work.clock[0], rules.species
    if store.tally[0].vacant:
        _close_vacancies(store, work)
    count, none = slots(store), len(store.population)
    # Newcomers must not outgrow the numbers that the search was sized for.
    wanted = int(
        min(clock.epoch_length, 1 + (count + 16) / (rules.groups[none, none].rate + 1e-30))
    )
    next_sample = (clock.step // rules.sample_steps + 1) * rules.sample_steps
    if clock.step < rules.last_step:
        next_sample = min(next_sample, rules.last_step)
    clock.epoch_start, clock.epoch_slots, clock.watched = clock.step, count, 0
    clock.epoch_end = min(clock.step + wanted, next_sample)
    steps = clock.epoch_end - clock.step
    for step in range(steps):
        work.wheel[step, PAIRS] = work.wheel[step, SINGLES] = 0

    weight = width = 0.0
    for kind in range(none):
        seekers = (store.population[kind] + 0.01) * species[kind].seeks
        weight += seekers
        width += seekers * search_radius(species, work.clock, kind)
    shape(grid, box, 1.5 * width / weight if width > 0 else np.inf, CELLS_PER_PARTICLE * count + 8)
    clear(grid)
    for slot in range(count):
        book_single(store, work, slot)
        if species[store.species[slot]].extent > 0 and not species[store.species[slot]].seeks:
            insert(grid, slot, load(store.position, slot))
    candidates = unavoidable = 0
    for slot in range(count):
        kind, point = store.species[slot], load(store.position, slot)
        if not species[kind].seeks:
            continue
        radius = search_radius(species, work.clock, kind)
        found = nearby(grid, point, radius)
        if clock.watched + found > len(work.watched):
            return False
        candidates += found
        for candidate in range(found):
            other = grid.found[np.uint64(candidate)]
            squared = squared_distance(box, point, load(store.position, other))
            if squared < radius * radius:
                pair_type = rules.pair_table[kind, store.species[other]]
                safe = safe_steps(pair_type, math.sqrt(squared))
                if pair_type.spread > 0 and safe < steps:
                    watch(work, slot, other, clock.step + int(safe))
                    unavoidable += safe < 2
        insert(grid, slot, point)

    load_now = clock.watched + candidates / _CANDIDATES_PER_PAIR + 1
    affordable = _WATCHED_PER_PARTICLE * count + 3 * unavoidable + 8
    growth = min((affordable / load_now) ** (2 / box.dimension), 2.0)
    if steps == clock.epoch_length or growth < 1:
        clock.epoch_length = min(max(math.ceil(steps * growth), min(steps, 3) + 1), len(work.wheel))
    clock.allowance -= 4 * count + candidates // 4 + steps // 16
    return True


@inline
def _close_vacancies(store: Store, work: Work) -> None:
    kept = 0
    for slot in range(slots(store)):
        if not is_vacant(store, slot):
            work.tracks[kept] = work.tracks[slot]
            kept += 1
    compact(store)


@routine
def end_epoch(system: System) -> None:
    for slot in range(slots(system.store)):
        catch_up(system, slot)
    system.work.clock[0].epoch_end = system.work.clock[0].step
