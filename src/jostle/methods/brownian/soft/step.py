"""One step of `soft`: find close pairs, let them react, then move every particle."""

from typing import NamedTuple

import numpy as np

from jostle.kernels.chemistry.landings import finish_move
from jostle.kernels.chemistry.reactions import Reactor, run_events, schedule_pairs, schedule_singles
from jostle.kernels.chemistry.sites import stamp
from jostle.kernels.chemistry.watch import has_to_stop
from jostle.kernels.forces.bonded import locate_sites
from jostle.kernels.forces.bonded_forces import add_bonded_forces
from jostle.kernels.forces.potentials import add_forces
from jostle.kernels.neighbours.grid import Grid
from jostle.kernels.neighbours.pair_upkeep import (
    escaped_count,
    extend,
    needs_rebuild,
    rebuild,
    reseat_escaped,
)
from jostle.kernels.neighbours.pairs import (
    NO_SLAB,
    TAIL,
    PairList,
    collect,
    forget_close,
    note_escapes,
    own_slabs,
    take_turn,
)
from jostle.kernels.runtime.compiler import inline, kernel, shared
from jostle.kernels.runtime.random import branch, draw_key
from jostle.kernels.runtime.status import BLEW_UP, FINISHED, NEEDS_PAIRS, NEEDS_ROOM
from jostle.kernels.runtime.team import Team, all_max, barrier, count_one, is_leader
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.store import Store, slots
from jostle.methods.brownian.motion import STABLE, Motion, move_freely
from jostle.methods.brownian.site_events import Structure, run_site_events
from jostle.methods.brownian.soft.fields import move_in_regions

_GO_ON, _BEGIN, _REBUILD = range(3)


class Stepper(NamedTuple):
    motion: Motion
    pairs: PairList  # its spare positions hold the forces, which are zero when it sorts
    close: Array
    collected: Array  # how many slabs have been taken in this step
    clock: Array


@shared
def _push_and_move(reactor: Reactor, stepper: Stepper, team: Team, moving: bool) -> int:
    """Add the pair forces, and if `moving`, move each slab as soon as its forces are whole."""
    store, pairs, slabs, culprit = reactor.store, stepper.pairs, stepper.pairs.slabs, STABLE
    (first, last), force = own_slabs(pairs, team), pairs.spare.position
    for turn in range(last - first + 3):
        pushed, moved = take_turn(team, first, last, turn)
        if pushed != NO_SLAB:
            close = stepper.close[slabs[pushed].first_pair : slabs[pushed].last_close]
            add_forces(reactor.potentials, reactor.box, store, close, force)
        if moved != NO_SLAB and moving:
            noise, span = reactor.stream, (slabs[moved].first_slot, slabs[moved].last_slot)
            if moved != TAIL:
                noise = team.spare
                branch(noise, stepper.clock[0].key, moved)
            # The move has time to spare for fetching the slab whose forces come next.
            ahead = np.uint64(slabs[min(moved + 3, pairs.tally[0].slabs)].first_slot - span[0])
            culprit = max(culprit, move_freely(stepper.motion, reactor, noise, span, ahead, pairs))
            note_escapes(pairs, store, moved)
    return culprit


@inline
def _relist(store: Store, grid: Grid, pairs: PairList, team: Team) -> int:
    if slots(store) + escaped_count(pairs) > len(store.id):
        return NEEDS_ROOM
    reseat_escaped(pairs, store, grid)
    forget_close(pairs, TAIL)
    return FINISHED if extend(pairs, store, grid, team) else NEEDS_PAIRS


@inline
def _react(reactor: Reactor, stepper: Stepper, team: Team) -> int:
    """The leader's part: run the reactions, or go on with that."""
    pairs, clock, waiting = stepper.pairs, stepper.clock[0], reactor.queue.tally[0]
    # Twice at most: before the reactions, and again for their products.
    while True:
        if waiting.pending == 0 and not extend(pairs, reactor.store, reactor.grid, team):
            return NEEDS_PAIRS
        collect(pairs, TAIL, stepper.close)
        if not clock.reacting:
            for slab in pairs.slabs[: 1 + pairs.tally[0].slabs]:
                schedule_pairs(reactor, stepper.close, slab.first_pair, slab.last_close, clock.step)
            schedule_singles(reactor, clock.step)
            clock.reacting = True
        if waiting.pending == 0:
            break
        outcome = run_events(reactor, pairs.tally[0].widest_skin, clock.step, False)
        if outcome != FINISHED:
            return outcome
    clock.reacting = False
    if pairs.tally[0].slabs:
        clock.key = draw_key(reactor.stream)
    return FINISHED


@shared
def _find_and_react(reactor: Reactor, stepper: Stepper, team: Team) -> int:
    """Collect the close pairs and run the reactions, or go on with that. Returns a status."""
    store, pairs, stage = reactor.store, stepper.pairs, _GO_ON
    if is_leader(team) and not stepper.clock[0].reacting:
        stage = _REBUILD if needs_rebuild(pairs, store) else _BEGIN
        stepper.collected[0] = 0
    stage = all_max(team, stage)
    if stage == _REBUILD and not rebuild(pairs, reactor.box, store, reactor.grid, team):
        return NEEDS_PAIRS
    outcome = FINISHED
    if is_leader(team) and stage != _GO_ON:
        outcome = _relist(store, reactor.grid, pairs, team)
    # Slabs go to whoever is free, so that the others need not wait for the leader.
    while stage != _GO_ON and pairs.tally[0].slabs > 0:
        index = count_one(stepper.collected, 0) + 1
        if index > pairs.tally[0].slabs:
            break
        forget_close(pairs, index)
        collect(pairs, index, stepper.close)
    barrier(team)
    if is_leader(team) and outcome == FINISHED:
        outcome = _react(reactor, stepper, team)
    return all_max(team, outcome)


@inline
def _bind_and_pull(reactor: Reactor, stepper: Stepper, structure: Structure, team: Team) -> None:
    """The reactions of sites, and the forces within and between molecules."""
    box, store, pairs, clock = reactor.box, reactor.store, stepper.pairs, stepper.clock[0]
    if is_leader(team):
        locate_sites(structure.molecules, store, clock.located if pairs.tally[0].age else 0)
        clock.located, skin = slots(store), pairs.tally[0].widest_skin
        run_site_events(structure, box, store, reactor.grid, skin, reactor.stream)
    barrier(team)
    may_bind = len(structure.tallies.bound) > 0
    add_bonded_forces(structure.molecules, box, store, pairs.spare.position, team, may_bind)


@kernel
def advance(
    reactor: Reactor,
    stepper: Stepper,
    structure: Structure | None,
    pulls: Array | None,
    last_step: int,
    team: Team,
) -> int:
    """Step until `last_step`, and return a status. `pulls` is scratch, by slab and region.

    What a model lacks is None, and is then not compiled.
    """
    pairs, clock = stepper.pairs, stepper.clock[0]
    is_landing = clock.landing > 0
    for _ in range(clock.step, last_step):
        culprit = STABLE
        if not is_landing:
            outcome = _find_and_react(reactor, stepper, team)
            if outcome != FINISHED:
                return outcome
            if structure is not None:
                _bind_and_pull(reactor, stepper, structure, team)
            culprit = _push_and_move(reactor, stepper, team, pulls is None)
            if pulls is not None:
                culprit, is_landing = move_in_regions(
                    stepper.motion, reactor, pairs, pulls, clock.key, team
                )
            culprit = all_max(team, culprit)
        if pulls is not None and is_landing:
            # Some have just left their skins.
            slack, is_landing = 2 * pairs.tally[0].widest_skin, False
            outcome = finish_move(reactor, stepper.clock, slack, team)
            if outcome != FINISHED and culprit == STABLE:
                return outcome
        if is_leader(team):
            clock.culprit = culprit
            clock.step += culprit == STABLE
            pairs.tally[0].age += 1
        if culprit != STABLE:
            return BLEW_UP
        must_stop = has_to_stop(reactor.event.watch, reactor.store.population, stepper.clock, team)
        if structure is not None and len(structure.tallies.log):
            must_stop |= all_max(team, is_leader(team) and stamp(structure.tallies, clock.step)) > 0
        if must_stop:
            break
    return FINISHED
