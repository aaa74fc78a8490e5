"""Snapshots of `springs`. A site's id is that of table `sites`, and `next_id` is a molecule's."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from jostle.engine.base import Engine
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array
from jostle.methods.springs import SpringsMethod
from jostle.methods.springs.engine import SpringsEngine
from jostle.methods.springs.population import Population
from jostle.model.molecules import MOST_SITES
from jostle.schema.snapshot import NONE, Snapshot, copy_rules


def _tallies(engine: SpringsEngine) -> tuple[Array, ...]:
    progress = engine.progress
    return engine.created, engine.decayed, progress.bound, progress.released, progress.changed


def _site_ids(method: SpringsMethod, population: Population) -> Array:
    molecule = np.repeat(population.molecules["id"], population.sizes)
    return molecule * MOST_SITES + method.layout.number[population.records["kind"]]


def fields_of(method: SpringsMethod, engine: SpringsEngine) -> dict[str, Any]:
    population, steps = engine.population, method.steps_per_frame
    ids = _site_ids(method, population)
    order = np.argsort(ids)
    records = population.records[order]
    is_free = records["partner"] == NONE
    return {
        "next_id": int(population.next_id),
        "id": ids[order],
        "species": method.layout.species[records["kind"]],
        "position": population.position.T[order],
        "state": records["state"],
        "partner": np.where(is_free, NONE, ids[records["partner"]]),
        "rule": np.where(is_free, NONE, records["rule"]),
        "events": np.concatenate(_tallies(engine)),
        "places_left": np.array([len(places) for places in population.unused]),
        "next_frame": steps and engine._frames * steps * method.dt,
    }


def engine_from(method: SpringsMethod, snapshot: Snapshot, stream: Stream) -> Engine:
    previous: Any = SimpleNamespace(population=_population(method, snapshot, stream))
    engine = SpringsEngine(method, stream, [], previous)
    assert snapshot.events is not None
    tallies = _tallies(engine)
    ends = np.cumsum([len(tally) for tally in tallies])
    for tally, counted in zip(tallies, np.split(snapshot.events, ends[:-1]), strict=True):
        tally[:] = counted
    if (steps := method.steps_per_frame) and snapshot.next_frame:
        # Under another step, a frame may be overdue. Only the latest one is made up for.
        interval = steps * method.dt
        due, latest = round(snapshot.next_frame / interval), math.floor(snapshot.time / interval)
        engine._frames = max(due, latest)
    return engine


def _population(method: SpringsMethod, snapshot: Any, stream: Stream) -> Population:
    layout, population = method.layout, Population(method.layout, method.box, stream)
    is_first = snapshot.id % MOST_SITES == 0
    molecules = population.molecules = np.zeros(is_first.sum(), population.molecules.dtype)
    molecules["id"] = snapshot.id[is_first] // MOST_SITES
    molecules["species"] = snapshot.species[is_first]
    records = population.records = np.zeros(len(snapshot.id), population.records.dtype)
    offsets = layout.first_kind[molecules["species"]] - population.starts
    records["kind"] = np.repeat(offsets, population.sizes) + np.arange(len(records))

    # A molecule's sites are stored in the order of its chains, and listed in that of their ids.
    rows = np.searchsorted(snapshot.id, _site_ids(method, population))
    partner = snapshot.partner[rows]
    partner_slots = np.argsort(rows)[np.searchsorted(snapshot.id, partner)]
    records["state"] = snapshot.state[rows]
    records["partner"] = np.where(partner == NONE, NONE, partner_slots)
    copy_rules(records, snapshot.rule[rows], method.rules.bonds, ("rule", "length"))
    population.position = snapshot.position[rows].T
    population.drift = np.zeros(population.position.shape, population.drift.dtype)
    left = zip(population.unused, snapshot.places_left, strict=True)
    population.unused = [places[len(places) - count :] for places, count in left]
    population.next_id = snapshot.next_id
    return population
