"""One step of `doi`: pairs in range react, before or after every particle moves."""

from typing import NamedTuple

import numpy as np

from jostle.kernels.chemistry.landings import UNWEIGHED, finish_move
from jostle.kernels.chemistry.reactions import Reactor, run_events, schedule_pairs, schedule_singles
from jostle.kernels.chemistry.stepwise import Stepwise, react_stepwise
from jostle.kernels.chemistry.watch import has_to_stop
from jostle.kernels.runtime.compiler import inline, kernel, shared
from jostle.kernels.runtime.random import branch, draw_key
from jostle.kernels.runtime.status import FINISHED, NEEDS_PAIRS
from jostle.kernels.runtime.team import Team, all_max, is_leader, piece_count, piece_of, share
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.batches import displace_slots
from jostle.kernels.space.panel_mover import move_among_panels
from jostle.kernels.space.store import slots
from jostle.methods.brownian.doi.obstructed import Obstacles, sweep
from jostle.methods.brownian.doi.search import (
    NO_ROOM,
    Search,
    find_close,
    locate_sought,
    prepare_search,
)
from jostle.methods.brownian.doi.surroundings import EMPTY, WHOLE, Surroundings, surround_next_event
from jostle.methods.brownian.motion import Motion, move_freely

# Rows fetched ahead: enough to keep memory busy while noise is drawn.
_AHEAD = np.uint64(128)


class Stepper(NamedTuple):
    motion: Motion
    search: Search
    surroundings: Surroundings
    clock: Array
    round_length: int
    resting: Array  # as `motion.step`, within a round
    catching_up: Array  # and at its end
    stepwise: Stepwise


@inline
def _is_stepwise(stepper: Stepper) -> bool:
    return len(stepper.stepwise.tally) > 0


@inline
def _move(reactor: Reactor, stepper: Stepper, team: Team) -> bool:
    """Says whether any particle was absorbed or has reacted."""
    box, store, motion = reactor.box, reactor.store, stepper.motion
    pieces, noted, no_drifts = piece_count(slots(store)), False, motion.step[:0]
    is_last = (stepper.clock[0].step + 1) % stepper.round_length == 0
    lengths = stepper.catching_up if is_last else stepper.resting
    first_piece, last_piece = share(team, pieces)
    for piece in range(first_piece, last_piece):
        noise = reactor.stream
        if pieces > 1:
            noise = team.spare
            branch(noise, stepper.clock[0].key, piece)
        span = piece_of(slots(store), piece, pieces)
        if len(stepper.stepwise.traffic.bounds):
            traffic = stepper.stepwise.traffic
            noted |= move_among_panels(box, traffic, store, reactor.landings, noise, lengths, span)
        elif (len(box.regions.shapes) and not _is_stepwise(stepper)) or box.crowding.steers:
            noted |= displace_slots(
                box, store, reactor.landings, noise, lengths, no_drifts, motion.is_smooth, span
            )
        else:
            move_freely(motion, reactor, noise, span, _AHEAD, None)
        locate_sought(store, stepper.search, span[0], span[1], lengths)
    return all_max(team, noted) > 0


@shared
def _react(reactor: Reactor, stepper: Stepper, team: Team) -> int:
    """Run the reactions of the present step, or go on with them. Returns a status."""
    store, search, surroundings = reactor.store, stepper.search, stepper.surroundings
    clock, tally = stepper.clock[0], surroundings.tally[0]
    if is_leader(team) and not clock.reacting:
        prepare_search(reactor.network, reactor.box, store, search, clock.step)
    if all_max(team, is_leader(team) and not clock.reacting):
        count = find_close(reactor.box, store, search, team)
        if count == NO_ROOM:
            return NEEDS_PAIRS
        if is_leader(team):
            if _is_stepwise(stepper):
                stepper.stepwise.tally[0].done, stepper.stepwise.tally[0].pairs = 0, count
            else:
                schedule_pairs(reactor, search.close, 0, count, clock.step)
            schedule_singles(reactor, clock.step)
            tally.extent, tally.fills = EMPTY, 0
    outcome = FINISHED
    if is_leader(team):
        if _is_stepwise(stepper):
            outcome = react_stepwise(reactor, stepper.stepwise, search.close, clock.step)
        while reactor.queue.tally[0].pending > 0 and outcome == FINISHED:
            if tally.extent != WHOLE:
                surround_next_event(reactor, surroundings, search, team.found)
            cautious = tally.extent != WHOLE and len(surroundings.covered) > 0
            outcome = run_events(reactor, 0.0, clock.step, cautious)
        clock.reacting = outcome != FINISHED
        if outcome == FINISHED and piece_count(slots(store)) > 1:
            clock.key = draw_key(reactor.stream)
    return all_max(team, outcome)


@kernel
def advance(
    reactor: Reactor, stepper: Stepper, obstacles: Obstacles | None, last_step: int, team: Team
) -> int:
    """Step until `last_step`, and return a status."""
    clock, search = stepper.clock[0], stepper.search
    is_landing, has_moved = clock.landing > 0, clock.has_moved > 0
    for _ in range(clock.step, last_step):
        if not (is_landing or has_moved):
            outcome = FINISHED if _is_stepwise(stepper) else _react(reactor, stepper, team)
            if outcome != FINISHED:
                return outcome
            if obstacles is None:
                is_landing = _move(reactor, stepper, team)
            else:
                is_landing = sweep(stepper.motion, obstacles, reactor, search.tally[0].compactions)
                locate_sought(reactor.store, search, 0, slots(reactor.store), stepper.motion.step)
        if is_landing:
            outcome, is_landing = finish_move(reactor, stepper.clock, UNWEIGHED, team), False
            if outcome != FINISHED:
                return outcome
        if _is_stepwise(stepper):
            outcome, has_moved = _react(reactor, stepper, team), False
            if is_leader(team):
                clock.has_moved = outcome != FINISHED
            if outcome != FINISHED:
                return outcome
        if is_leader(team):
            clock.step += 1
        if has_to_stop(reactor.event.watch, reactor.store.population, stepper.clock, team):
            break
    return FINISHED
