"""One step of `doi` or `soft` in which only the particles near a partner or a wall take part.

It is the same process as the ordinary step, and `kernels/neighbours/lookout.py` says how.
"""

from typing import NamedTuple

import numpy as np

from jostle.kernels.chemistry.landings import finish_move
from jostle.kernels.chemistry.reactions import Reactor, run_events, schedule_pairs, schedule_single
from jostle.kernels.chemistry.watch import look_after
from jostle.kernels.forces.potentials import add_forces
from jostle.kernels.neighbours.lookout import (
    NEVER,
    NO_ROOM,
    PAIRS,
    SAFE_GAP,
    SINGLES,
    TOO_MANY,
    WALLS,
    Lookout,
    begin_epoch,
    book_single,
    catch_up,
    end_epoch,
    enlist,
    is_outgrown,
    look,
    next_sample,
    search_radius,
    skip_idle_steps,
    watch_newcomer,
)
from jostle.kernels.runtime.compiler import inline, kernel, routine
from jostle.kernels.runtime.random import normal_vector
from jostle.kernels.runtime.status import BLEW_UP, FINISHED, GAVE_UP, NEEDS_PAIRS
from jostle.kernels.runtime.team import Team
from jostle.kernels.runtime.vector import Array, Index, load
from jostle.kernels.space.batches import displace_slots
from jostle.kernels.space.distances import from_wall
from jostle.kernels.space.store import NOBODY, is_vacant, slots
from jostle.methods.brownian.motion import STABLE, Motion, add_fields, push_and_move

# Of a slot that the lookout does not know yet, whose position is therefore up to date.
UNENROLLED = 2**62
# Work, in ordinary steps of one particle in an empty box.
LOOK, MOVE, STEP = 5.0, 2.0, 2.0
SEARCH, FILING, CANDIDATE = 12.0, 2.0, 0.6  # in an epoch: a mobile particle, a fixed one, a test
# Ordinary steps of the whole system that skipping may fall behind by, before it is given up.
PATIENCE = 150.0
_WORK_PER_CALL = 5e6
_MOST_WATCHED = 20  # for each particle


class Stepper(NamedTuple):
    motion: Motion
    force: Array  # by slot; zero between steps
    costs: Array  # by species: the work of an ordinary step
    overhead: float  # and that of the step itself
    sample_steps: int
    last_step: int
    round_length: int  # the ordinary steps go on only at a multiple of this


class Walls(NamedTuple):
    reach: Array  # by species and region: how far off its surface it acts; negative if not at all
    is_watched: Array  # by species
    pulls: Array  # scratch, by region


@inline
def _book_wall(lookout: Lookout, slot: Index, step: int) -> None:
    clock = lookout.clock[0]
    if step < clock.epoch_end:
        bucket = lookout.wheel[np.uint64(step - clock.epoch_start)]
        lookout.tracks[slot].next_at_wall, bucket[WALLS] = bucket[WALLS], slot + 1


@inline
def _look_at_walls(reactor: Reactor, walls: Walls) -> int:
    """Enlist those that are due, and could reach one in this step. Says how many were due."""
    lookout, box, store = reactor.lookout, reactor.box, reactor.store
    clock, count = lookout.clock[0], 0
    following = lookout.wheel[clock.step - clock.epoch_start, WALLS]
    while following:
        slot = np.uint64(following - 1)
        following = lookout.tracks[slot].next_at_wall
        if is_vacant(store, slot):
            continue
        catch_up(lookout, box, store, reactor.stream, slot)
        species, gap, count = store.species[slot], np.inf, count + 1
        for region in range(len(box.regions.shapes)):
            if walls.reach[species, region] >= 0:
                side = box.regions.walls[species, region].side
                distance = from_wall(box, region, load(store.position, slot))[0]
                distance = -side * distance if side else abs(distance)
                gap = min(gap, distance - walls.reach[species, region])
        safe = 2 * (gap / (SAFE_GAP * lookout.species[species].length)) ** 2 if gap > 0 else 0.0
        if safe < 1:
            enlist(lookout, slot)
        _book_wall(lookout, slot, clock.step + int(min(max(safe, 1.0), NEVER)))
    return count


@inline
def _book(reactor: Reactor, walls: Walls | None, slot: Index) -> None:
    book_single(reactor.lookout, slot, reactor.store.due[slot])
    if walls is not None and walls.is_watched[reactor.store.species[slot]]:
        _book_wall(reactor.lookout, slot, reactor.lookout.clock[0].step)


@routine
def _enrol(reactor: Reactor, walls: Walls | None) -> bool:
    """Take in the products. False if the watched pairs need more room."""
    lookout, store, clock = reactor.lookout, reactor.store, reactor.lookout.clock[0]
    while clock.enrolled < slots(store):
        if clock.watched + slots(store) > len(lookout.watched):
            return False
        if not is_vacant(store, clock.enrolled):
            watch_newcomer(lookout, store, reactor.grid, clock.enrolled)
            _book(reactor, walls, clock.enrolled)
        clock.enrolled += 1
    return True


@inline
def _slack(lookout: Lookout) -> float:
    """How far a particle may be from where the grid has it."""
    slack = 0.0
    for kind in range(len(lookout.species)):
        slack = max(slack, search_radius(lookout, kind))
    return slack


@routine
def _schedule_singles(reactor: Reactor) -> None:
    """They stay in their bucket, for `_book_survivors`."""
    lookout, store, clock = reactor.lookout, reactor.store, reactor.lookout.clock[0]
    following = lookout.wheel[clock.step - clock.epoch_start, SINGLES]
    while following:
        slot, following = following - 1, lookout.tracks[following - 1].next
        if not is_vacant(store, slot):
            catch_up(lookout, reactor.box, store, reactor.stream, slot)
            schedule_single(reactor.queue, slot, store.due[slot])
    if reactor.queue.tally[0].next_creation < clock.step + 1:
        schedule_single(reactor.queue, NOBODY, reactor.queue.tally[0].next_creation)


@inline
def _book_survivors(reactor: Reactor) -> None:
    lookout, clock = reactor.lookout, reactor.lookout.clock[0]
    bucket = lookout.wheel[clock.step - clock.epoch_start]
    following, bucket[SINGLES] = bucket[SINGLES], 0
    while following:
        slot, following = following - 1, lookout.tracks[following - 1].next
        book_single(lookout, slot, reactor.store.due[slot])


@inline
def _react(reactor: Reactor, walls: Walls | None) -> int:
    """Find the close pairs and run the reactions, or go on with that. Returns a status."""
    lookout, store, waiting = reactor.lookout, reactor.store, reactor.queue.tally[0]
    clock = lookout.clock[0]
    bucket = lookout.wheel[np.uint64(clock.step - clock.epoch_start)]
    # Twice at most: before the reactions, and again for their products.
    while True:
        if waiting.pending == 0 and clock.enrolled < slots(store) and not _enrol(reactor, walls):
            return NEEDS_PAIRS
        if bucket[PAIRS]:
            clock.credit -= LOOK * look(lookout, reactor.box, store, reactor.stream)
        if not clock.reacting:
            schedule_pairs(reactor, lookout.close, 0, clock.close, clock.step)
            if bucket[SINGLES] or waiting.next_creation < clock.step + 1:
                _schedule_singles(reactor)
            clock.reacting = True
        if waiting.pending == 0:
            break
        outcome = run_events(reactor, _slack(lookout), clock.step, False)
        if outcome != FINISHED:
            return outcome
    clock.reacting = False
    _book_survivors(reactor)
    return FINISHED


@inline
def _move(reactor: Reactor, stepper: Stepper, walls: Walls | None) -> tuple[int, bool]:
    """Those that feel a force or a wall. Returns what `add_fields` and `displace_slots` do."""
    lookout, box, store, stream = reactor.lookout, reactor.box, reactor.store, reactor.stream
    clock, motion, force = lookout.clock[0], stepper.motion, stepper.force
    close, culprit, noted = lookout.close[: clock.close], STABLE, False
    for pair in close:
        if reactor.potentials.pairs[store.species[pair.first], store.species[pair.second]].reach:
            enlist(lookout, pair.first)
            enlist(lookout, pair.second)
    if clock.movers:
        add_forces(reactor.potentials, box, store, close, force)
    if walls is not None:
        clock.credit -= LOOK * _look_at_walls(reactor, walls) + 2 * MOVE * clock.movers
    for slot in lookout.movers[: clock.movers]:
        lookout.tracks[slot].known = clock.step + 1
        if walls is not None:
            span = int(np.int64(slot)), int(np.int64(slot)) + 1
            culprit = max(culprit, add_fields(motion, reactor, span, force, walls.pulls))
            noted |= displace_slots(
                box, store, reactor.landings, stream, motion.step, force, motion.is_smooth, span
            )
        else:
            noise = normal_vector(stream, box.dimension)
            if not push_and_move(motion, reactor, stream, slot, noise, force):
                culprit = int(np.int64(store.species[slot]))
    clock.credit -= STEP + MOVE * clock.movers
    clock.close = clock.movers = 0
    return culprit, noted


@inline
def _ordinary_work(reactor: Reactor, stepper: Stepper) -> float:
    work = stepper.overhead
    for species in range(len(reactor.store.population)):
        work += stepper.costs[species] * reactor.store.population[species]
    return work


@routine
def _begin(reactor: Reactor, stepper: Stepper, walls: Walls | None) -> int:
    """An epoch, unless skipping does not pay. Returns a status."""
    lookout, store, clock = reactor.lookout, reactor.store, reactor.lookout.clock[0]
    limit, none = (
        next_sample(clock.step, stepper.sample_steps, stepper.last_step),
        len(store.population),
    )
    most, earlier = float(_MOST_WATCHED * (slots(store) + 50)), slots(store)
    if clock.step % stepper.round_length:
        most = np.inf
        if clock.credit < 0:
            limit = min(limit, next_sample(clock.step, stepper.round_length, 0))
    elif clock.credit < 0:
        return GAVE_UP
    creation = reactor.network.groups[none, none].rate
    tested = begin_epoch(lookout, reactor.box, store, reactor.grid, limit, creation, most)
    for slot in range(slots(store), earlier):
        lookout.tracks[slot].known = UNENROLLED
    if tested in (NO_ROOM, TOO_MANY):
        return NEEDS_PAIRS if tested == NO_ROOM else GAVE_UP
    clock.enrolled = slots(store)
    clock.credit -= CANDIDATE * tested + 0.2 * (clock.epoch_end - clock.step)
    for slot in range(slots(store)):
        lookout.tracks[slot].known, lookout.tracks[slot].moving = clock.step, 0
        _book(reactor, walls, slot)
        clock.credit -= SEARCH if lookout.species[store.species[slot]].length > 0 else FILING
    return FINISHED


@routine
def _end(reactor: Reactor, stepper: Stepper) -> None:
    clock, work = reactor.lookout.clock[0], _ordinary_work(reactor, stepper)
    end_epoch(reactor.lookout, reactor.box, reactor.store, reactor.stream)
    clock.credit = min(clock.credit + work * (clock.step - clock.epoch_start), PATIENCE * work)


@kernel
def advance(
    reactor: Reactor, stepper: Stepper, walls: Walls | None, last_step: int, team: Team
) -> int:
    """Step towards `last_step`, and return a status. There is one thread."""
    lookout, clock, spent = reactor.lookout, reactor.lookout.clock[0], 0.0
    watch = reactor.event.watch
    while clock.step < last_step and spent < _WORK_PER_CALL:
        credit, is_landing = clock.credit, clock.landing > 0
        if clock.step == clock.epoch_end:
            outcome = _begin(reactor, stepper, walls)
            if outcome != FINISHED:
                return outcome
        limit = min(last_step, clock.epoch_end)
        if not (clock.reacting or is_landing or clock.enrolled < slots(reactor.store)):
            skip_idle_steps(lookout, min(limit, reactor.queue.tally[0].next_creation))
        if clock.step < limit:
            if not is_landing:
                outcome = _react(reactor, walls)
                if outcome != FINISHED:
                    return outcome
                clock.culprit, is_landing = _move(reactor, stepper, walls)
                if clock.culprit != STABLE:
                    return BLEW_UP
            if walls is not None and is_landing:
                outcome = finish_move(reactor, lookout.clock, _slack(lookout), team)
                if outcome != FINISHED:
                    return outcome
            clock.step += 1
            if is_outgrown(lookout, reactor.store):
                clock.epoch_end = clock.step
            last_step = look_after(watch, reactor.store.population, float(clock.step), last_step)
        spent += credit - clock.credit
        if clock.step == clock.epoch_end:
            _end(reactor, stepper)
    return FINISHED
