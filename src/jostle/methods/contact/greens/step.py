"""One step of `greens`.

First-order events come first. Then each particle that is close to another gets a free move, and
each close pair is tested for an encounter, after which it reacts or has its separation redrawn.
Overlaps that this leaves among three or more particles, or at a wall, are mirrored away. Forces
then move the particles in a sub-step of their own.
"""

import math

import numpy as np

from jostle.kernels.chemistry.network import wait
from jostle.kernels.chemistry.watch import look_after
from jostle.kernels.forces.potentials import add_forces
from jostle.kernels.neighbours.cells import TOUCHING
from jostle.kernels.neighbours.lookout import (
    NO_ROOM,
    PAIRS_AHEAD,
    SAFE_GAP,
    SINGLES,
    begin_epoch,
    end_epoch,
    enlist,
    fetch_slot,
    is_outgrown,
    look,
    next_sample,
    outgrows_cache,
    skip_idle_steps,
)
from jostle.kernels.runtime.compiler import inline, kernel, routine
from jostle.kernels.runtime.random import normal_vector, uniform
from jostle.kernels.runtime.status import FINISHED, NEEDS_PAIRS, PAUSED
from jostle.kernels.runtime.vector import Array, Index, Vector, dot, load, prefetch, put, vector
from jostle.kernels.space.box import Box, reflected, separation, squared_distance
from jostle.kernels.space.store import NOBODY, is_vacant, slots
from jostle.kernels.space.walls import travel
from jostle.methods.contact.greens.encounter import has_met, outcome, rebound
from jostle.methods.contact.greens.events import (
    EVENT_WORK,
    react,
    run_singles,
    shortage,
    start_clocks,
)
from jostle.methods.contact.greens.state import System, book_next_single

# Where in a step the kernel has stopped.
_UNSTARTED, _SINGLES, _ENCOUNTERS = range(3)
_WORK_PER_CALL = 2_000_000
_MIRROR_PASSES = 16
# In standard deviations of a free step. Further on are particles that were not thought close.
_FURTHEST_PUSH = 4.0


@inline
def _fetch_close(system: System, index: Index) -> None:
    """Start to load a close pair whose turn is coming, if there is one at `index`."""
    lookout = system.lookout
    if outgrows_cache(lookout) and 0 <= index < lookout.clock[0].close:
        pair = lookout.close[np.uint64(index)]
        for slot in (pair.first, pair.second):
            fetch_slot(lookout, system.store, slot)
            prefetch(system.end, slot)


@inline
def _collect_close(system: System) -> None:
    """Look at the pairs that are due, and give the members of the close ones a free move."""
    store, lookout = system.store, system.lookout
    clock, close, earlier = lookout.clock[0], lookout.close, lookout.clock[0].close
    clock.allowance -= look(lookout, system.box, store, system.stream)
    for place in range(np.uint64(earlier), np.uint64(clock.close)):
        _fetch_close(system, np.int64(place) + PAIRS_AHEAD)
        first, second = close[place].first, close[place].second
        if system.rules.pair_table[store.species[first], store.species[second]].reacts:
            front = np.uint64(clock.reactive)
            close[place] = close[front]
            close[front].first, close[front].second = first, second
            clock.reactive += 1
        for slot in (first, second):
            if enlist(lookout, slot):
                length = system.rules.species[store.species[slot]].step
                noise = normal_vector(system.stream, system.box.dimension)
                put(system.end, slot, load(store.position, slot) + noise * length)


@inline
def _image(box: Box, number: int) -> Vector:
    """The shift to one of 27 periodic images, with infinite lanes if there is no such image."""
    steps = vector((number + 1) % 3 - 1, (number // 3 + 1) % 3 - 1, (number // 9 + 1) % 3 - 1)
    shift = steps * vector(*box.period)
    exists = dot(shift * vector(*box.inverse_period), steps) > dot(steps, steps) - 0.5
    return shift if exists else vector(np.inf, 0.0, 0.0)


@inline
def _resolve_encounters(system: System) -> int:
    """Test the close pairs. After any status but FINISHED, call again.

    Pairs that can react come first, so that inert neighbours leave their chances as they are. The
    direction is random, so a particle with several willing partners favours none.
    """
    rules, box, store = system.rules, system.box, system.store
    lookout, stream = system.lookout, system.stream
    clock, position, end = lookout.clock[0], store.position, system.end
    widest = 0.5 / max(max(box.inverse_period), 1e-300)
    while clock.tested < clock.close:
        index, reactive = clock.tested, clock.tested < clock.reactive
        status = shortage(system) if reactive else FINISHED
        if status != FINISHED:
            return status
        clock.tested += 1
        if clock.backwards:
            index = clock.reactive - 1 - index + (0 if reactive else clock.close)
        _fetch_close(system, index + (-PAIRS_AHEAD if clock.backwards else PAIRS_AHEAD))
        first, second = (
            lookout.close[np.uint64(index)].first,
            lookout.close[np.uint64(index)].second,
        )
        pair_type = rules.pair_table[store.species[first], store.species[second]]
        now = max(lookout.tracks[first].ready, lookout.tracks[second].ready)
        if pair_type.contact * pair_type.stride == 0 or now >= clock.step + 1:
            continue
        nearest = separation(box, load(position, first), load(position, second))
        near = pair_type.contact + SAFE_GAP * pair_type.stride
        for image in range(27 if near > widest else 1):
            start = nearest + _image(box, image) if image else nearest
            if dot(start, start) >= near * near:
                continue
            free = start + load(end, second) - load(position, second)
            free -= load(end, first) - load(position, first)
            per_stride = 1 / pair_type.stride
            before = max(math.sqrt(dot(start, start)) - pair_type.contact, 0.0) * per_stride
            after = (math.sqrt(dot(free, free)) - pair_type.contact) * per_stride
            if not has_met(rules.laws, pair_type, box.dimension, stream, before, after):
                continue
            if reactive:
                group = rules.groups[store.species[first], store.species[second]]
                channel = outcome(rules.laws, group, stream, before)
                if channel != NOBODY:
                    pair = np.int64(first), np.int64(second)
                    _collide(system, channel, pair, start, now)
                    break
            change = rebound(rules.laws, pair_type, box.dimension, stream, start, free) - free
            put(end, first, load(end, first) - change * pair_type.share)
            put(end, second, load(end, second) + change * (1 - pair_type.share))
    return FINISHED


@inline
def _collide(
    system: System, index: int, pair: tuple[Index, Index], apart: Vector, ready: float
) -> None:
    """React, or else leave the pair where it started, as a rejected Monte Carlo move would."""
    store = system.store
    channel, clock = system.rules.channels[index], system.lookout.clock[0]
    kind, other = store.species[pair[0]], store.species[pair[1]]
    if uniform(system.stream) < 0.5 if kind == other else kind != channel.first_species:
        pair, apart = (pair[1], pair[0]), apart * -1.0
    clock.allowance -= EVENT_WORK
    now = max(ready, float(clock.step))
    carried_out = uniform(system.stream) < channel.rate
    if not (carried_out and react(system, index, pair, apart, now)):
        for slot in pair:
            put(system.end, slot, load(store.position, slot))


@inline
def _past_walls(system: System, slot: Index, end: Vector) -> Vector:
    """Where a particle's step to a free `end` leads. At a flat wall, that is its mirror image."""
    box, species, start = system.box, system.store.species[slot], load(system.store.position, slot)
    if len(box.regions.shapes) == 0:
        return reflected(box, species, end)
    return travel(box, system.stream, species, start, end - start)


@routine
def _glide(system: System) -> None:
    """Move those on a plane, after the others. A move into an overlap is refused."""
    box, store, lookout = system.box, system.store, system.lookout
    movers, position, end = lookout.movers[: lookout.clock[0].movers], store.position, system.end
    for slot in movers:
        species, point = store.species[slot], load(position, slot)
        if system.rules.species[species].glide > 0:
            step = normal_vector(system.stream, 3) * system.rules.species[species].glide
            point = travel(box, system.stream, species, point, step)
        put(end, slot, point)
    changed = True
    while changed:
        changed = False
        for pair in lookout.close[: lookout.clock[0].close]:
            core = system.rules.contact[store.species[pair.first], store.species[pair.second]]
            if (
                squared_distance(box, load(end, pair.first), load(end, pair.second))
                < (core * TOUCHING) ** 2
            ):
                for slot in (pair.first, pair.second):
                    moved = load(end, slot) - load(position, slot)
                    changed |= dot(moved, moved) > 0
                    put(end, slot, load(position, slot))
    for slot in movers:
        put(position, slot, load(end, slot))


@inline
def _settle(system: System) -> None:
    """Bring the ends between the walls and clear of each other, and move the particles there."""
    box, lookout = system.box, system.lookout
    clock, position = lookout.clock[0], system.store.position
    end, species = system.end, system.store.species
    movers = lookout.movers[: clock.movers]
    for slot in movers:
        put(end, slot, _past_walls(system, slot, load(end, slot)))
    passes, changed = 0, True
    while changed:
        passes, changed = passes + 1, False
        for index, pair in enumerate(lookout.close[: clock.close]):
            _fetch_close(system, index + PAIRS_AHEAD)
            first, second = pair.first, pair.second
            pair_type = system.rules.pair_table[species[first], species[second]]
            apart = separation(box, load(end, first), load(end, second))
            if dot(apart, apart) >= (pair_type.contact * TOUCHING) ** 2:
                continue
            change = apart * (2 * pair_type.contact / math.sqrt(dot(apart, apart) + 1e-300) - 2)
            for slot, share in ((first, -pair_type.share), (second, 1 - pair_type.share)):
                point = _past_walls(system, slot, load(end, slot) + change * share)
                way = point - load(position, slot)
                furthest = _FURTHEST_PUSH * system.rules.species[species[slot]].step
                if passes > _MIRROR_PASSES or dot(way, way) > furthest * furthest:
                    # A wedged particle goes back to its start, where nothing overlapped.
                    point = load(position, slot)
                moved = point - load(end, slot)
                changed |= dot(moved, moved) > 0
                put(end, slot, point)
    for slot in movers:
        put(position, slot, load(end, slot))
        lookout.tracks[slot].known = clock.step + 1


@routine
def _aim_drift(system: System) -> None:
    """Set each end to where the forces alone take it."""
    store, lookout = system.store, system.lookout
    movers = lookout.movers[: lookout.clock[0].movers]
    for slot in movers:
        put(system.end, slot, vector(0.0, 0.0, 0.0))
    add_forces(
        system.rules.potentials,
        system.box,
        store,
        lookout.close[: lookout.clock[0].close],
        system.end,
    )
    for slot in movers:
        length = system.rules.species[store.species[slot]].step
        drift = load(system.end, slot) * (length / 2)
        drift *= length / max(math.sqrt(dot(drift, drift)) / _FURTHEST_PUSH, 1.0)
        put(system.end, slot, load(store.position, slot) + drift)


@inline
def _begin_epoch(system: System) -> bool:
    """False if the watched pairs need more room."""
    rules, store, clock = system.rules, system.store, system.lookout.clock[0]
    limit, none = (
        next_sample(clock.step, rules.sample_steps, rules.last_step),
        len(store.population),
    )
    creation = rules.groups[none, none].rate
    tested = begin_epoch(system.lookout, system.box, store, system.grid, limit, creation, np.inf)
    if tested == NO_ROOM:
        return False
    for slot in range(slots(store)):
        book_next_single(system, slot)
    clock.allowance -= 4 * slots(store) + tested // 4 + (clock.epoch_end - clock.step) // 16
    return True


@inline
def _take_step(system: System) -> int:
    """After any status but FINISHED, call again."""
    clock = system.lookout.clock[0]
    bucket = system.lookout.wheel[clock.step - clock.epoch_start]
    if clock.phase == _SINGLES and (bucket[SINGLES] or clock.next_creation < clock.step + 1):
        status = run_singles(system)
        if status != FINISHED:
            return status
    # The second round takes in the neighbours of the products.
    for round_number in range(clock.phase - _SINGLES, 2):
        if round_number:
            status = _resolve_encounters(system)
            if status != FINISHED:
                return status
        _collect_close(system)
        clock.phase, clock.backwards = _ENCOUNTERS, clock.close > 1 and uniform(system.stream) < 0.5
    for sub_step in range(1 + (len(system.rules.potentials.pieces) > 1) if clock.movers else 0):
        if sub_step:
            _aim_drift(system)
        _settle(system)
    if system.rules.glides and clock.movers:
        _glide(system)
    clock.close = clock.reactive = clock.tested = clock.movers = 0
    clock.phase = _SINGLES
    clock.step += 1
    clock.allowance -= 2
    return FINISHED


@kernel
def advance(system: System, steps: Array, counts: Array, frames: Array) -> int:
    """Go on to each of `steps` in turn, and return a status.

    At each, the population goes into `counts`. So do the particles into `frames`, unless it is
    empty; it must have room for a full store every time.
    """
    store = system.store
    clock, none, row = system.lookout.clock[0], len(store.population), 0
    if clock.phase == _UNSTARTED:
        for slot in range(slots(store)):
            if not is_vacant(store, slot):
                start_clocks(system, slot)
        clock.next_creation = wait(system.stream, system.rules.groups[none, none].rate)
        clock.phase, clock.epoch_length = _SINGLES, 1
    clock.sampled, clock.allowance = 0, _WORK_PER_CALL
    for target in steps:
        last_step = round(target)
        while clock.step < last_step:
            if clock.allowance <= 0:
                return PAUSED
            if clock.step == clock.epoch_end and not _begin_epoch(system):
                return NEEDS_PAIRS
            limit = min(last_step, clock.epoch_end)
            if clock.movers == 0:
                skip_idle_steps(system.lookout, min(limit, clock.next_creation))
            if clock.step < limit:
                status = _take_step(system)
                if status != FINISHED:
                    return status
                last_step = look_after(
                    system.event.watch, store.population, float(clock.step), last_step
                )
            if clock.step == clock.epoch_end or is_outgrown(system.lookout, store):
                end_epoch(system.lookout, system.box, store, system.stream)
        for kind in range(none):
            counts[clock.sampled, kind] = store.population[kind]
        for slot in range(slots(store) if len(frames) else 0):
            if not is_vacant(store, slot):
                frames[row, 0], frames[row, 1] = store.id[slot], store.species[slot]
                for axis in range(3):
                    frames[row, 2 + axis] = store.position[slot, axis]
                row += 1
        clock.sampled += 1
    return FINISHED
