"""Snapshots from the checkpoints of the first release, which hold only the insides of its engines.

The names and conventions here are that release's. They never follow today's engines.
"""

from typing import Any, NamedTuple

import numpy as np

from jostle.model.model import Model
from jostle.model.units import TIME
from jostle.running.migration.graph import read_graph
from jostle.running.migration.greens_log import event_rows
from jostle.running.state import State
from jostle.schema.snapshot import NONE, Snapshot

_MOST_SITES = 10_000
_ENCOUNTERS = 2  # the last phase of a step of `greens`
_NOTABLE_SHARE, _NOTABLE_EVENTS = 0.01, 10


class Migrated(NamedTuple):
    """That release could stop in the middle of a step."""

    snapshot: Snapshot
    unmoved: float = 0.0  # the time for which particles have reacted, and have yet to move
    events: tuple[np.ndarray, np.ndarray] | None = None  # times and rows that are not yet stored
    caveat: str = ""  # for a warning, after the name of the replicate


def migrate(state: State, model: Model, dt: Any, sampled: float) -> Migrated:
    """`dt` is the step that the run had, and `sampled` the time of its last sample."""
    engine, observers = read_graph(*state)
    time = vars(engine).get("time", 0.0)
    origins = next((one._origins for one in observers if hasattr(one, "_origins")), None)
    match engine.kind:
        case "_OdeEngine":
            known = max((sampled, engine._amounts), engine._origin, key=lambda one: one[0])
            return Migrated(Snapshot(*known))
        case "_SsaEngine":
            return Migrated(Snapshot(time, engine._counts))
        case "SpringsEngine":
            return Migrated(_of_springs(engine, model, dt, time, origins))
    snapshot, slots = _of_store(engine, model, time, origins)
    match engine.kind:
        case "DoiEngine" | "ObstructedEngine":
            return _of_volume(snapshot, engine, engine._search.clock[0], dt)
        case "SoftEngine" | "StructuredEngine":
            return _of_volume(snapshot, engine, engine._scratch.clock[0], dt)
        case "GreensEngine":
            return _of_greens(snapshot, slots, engine, model, dt)
        case "HardEngine" | "McEngine":
            return Migrated(snapshot)
    raise ValueError(f"there was no {engine.kind}")


def _of_store(engine: Any, model: Model, time: float, origins: Any) -> tuple[Snapshot, np.ndarray]:
    """Also returns the slot of each particle."""
    store = engine.store
    if len(store.population) != len(model.particles):
        raise ValueError("its kinds of particle are not the model's")
    slots = np.flatnonzero(store.species[: store.tally[0]["slots"]] < len(store.population))
    slots = slots[np.argsort(store.id[slots])]
    counts = np.append(store.population[: len(model.species)], [0] * len(model.molecules))
    snapshot = Snapshot(
        time,
        counts.astype(np.int64),
        int(store.tally[0]["next_id"]),
        store.id[slots],
        store.species[slots],
        store.position[slots, :3],
        origins=None if origins is None else origins[:, :3],
    )
    if moving := [k for k, region in enumerate(model.regions.values()) if region.diffusion]:
        snapshot = snapshot._replace(centres=engine.box.regions.centres[moving, :3])
    if model.molecules:
        sites = engine.molecules.sites
        rule = np.where(sites["partner"] == NONE, NONE, sites["rule"])
        snapshot = snapshot._replace(state=sites["state"], partner=sites["partner"], rule=rule)
    return snapshot, slots


def _of_volume(snapshot: Snapshot, engine: Any, clock: Any, dt: float) -> Migrated:
    """A step ran its reactions in order of time, and moved the particles after all of them."""
    if not clock["reacting"]:
        return Migrated(snapshot)
    agenda, step = engine.agenda, int(clock["step"])
    reached = float(agenda.heap[0]["time"]) if agenda.tally[0]["pending"] else step + 1.0
    return Migrated(snapshot._replace(time=reached * dt), unmoved=(reached - step) * dt)


def _of_greens(snapshot: Any, slots: np.ndarray, engine: Any, model: Model, dt: float) -> Migrated:
    """A step ran first-order events in no order of time, then encounters, and logged at its end."""
    store, work, clock = engine.store, engine.work, engine.work.clock[0]
    step, log = int(clock["step"]), work.log[: clock["logged"]]
    share, caveat = 0.0, ""
    if clock["phase"] == _ENCOUNTERS:
        share = 1.0
    elif step < clock["epoch_end"] and (done := len(log) or _singles_done(store, work, step)):
        due = np.minimum(store.due[slots], work.tracks["parts_in"][slots] + 0.5) - step
        waiting = due[due < 1]
        # The time by which as many would have happened in their right order.
        share = float(
            np.quantile(waiting, done / (done + len(waiting)))
            if len(waiting)
            else np.clip(clock["next_creation"] - step, 0, 1)
        )
        if min(done, len(waiting)) > max(_NOTABLE_EVENTS, _NOTABLE_SHARE * len(slots)):
            caveat = (
                f"was stopped with {done:,} of about {done + len(waiting):,} first-order reactions "
                "of one step done, which only that build could finish exactly. Each species may be "
                f"ahead or behind by a part of that step, {model.units.show(dt, TIME)}."
            )
    time = (step + share) * dt if share else snapshot.time
    lag = np.maximum(step + share - work.tracks["known"][slots], 0) * dt
    events = None
    if len(log):
        times = (step + share * np.clip(log[:, 0] - step, 0, 1)) * dt
        order = np.argsort(times, kind="stable")
        events = times[order], event_rows(log[order], model)
    return Migrated(snapshot._replace(time=time, lag=lag), events=events, caveat=caveat)


def _singles_done(store: Any, work: Any, step: int) -> int:
    """From the particles that a step has removed or made so far."""
    used = store.tally[0]["slots"]
    tracks, is_vacant = work.tracks[:used], store.species[:used] == len(store.population)
    removed = is_vacant & (tracks["known"] == step) & (tracks["moving"] != max(step, 1))
    return int(removed.sum() or np.count_nonzero(tracks["ready"] > step))


def _of_springs(engine: Any, model: Model, dt: float, time: float, origins: Any) -> Snapshot:
    population, progress = engine.population, engine.progress
    molecules, records = population.molecules, population.records
    numbers = [_chain_order(len(one.sites), one.links) for one in model.molecules.values()]
    sizes = np.array([*map(len, numbers)])[molecules["species"]]
    ids = np.repeat(molecules["id"], sizes) * _MOST_SITES + np.concatenate(numbers)[records["kind"]]
    order, is_free = np.argsort(ids), records["partner"] == NONE
    tallies = engine.created, engine.decayed, progress.bound, progress.released, progress.changed
    frame = model.observe.sites
    return Snapshot(
        time,
        np.bincount(molecules["species"], minlength=len(numbers)),
        int(population.next_id),
        ids[order],
        np.repeat(molecules["species"], sizes)[order],
        population.position.T[order],
        state=records["state"][order],
        partner=np.where(is_free, NONE, ids[records["partner"]])[order],
        rule=np.where(is_free, NONE, records["rule"])[order],
        origins=None if origins is None else origins.T,
        events=np.concatenate(tallies),
        places_left=np.array([len(places) for places in population.unused]),
        next_frame=frame and engine._frames * max(frame, dt),
    )


def _chain_order(size: int, links: Any) -> list[int]:
    """The order in which a molecule's sites were stored: along its links, dead ends first."""
    linked: dict[int, set[int]] = {site: set() for site in range(size)}
    for first, second in links:
        linked[first].add(second)
        linked[second].add(first)
    order: list[int] = []
    onward: set[int] = set()
    while linked:
        order.append(min(onward or linked, key=lambda site: (len(linked[site]), site)))
        onward = linked.pop(order[-1])
        for other in onward:
            linked[other].remove(order[-1])
    return order
