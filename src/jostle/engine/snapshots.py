"""Snapshots of the methods that keep their particles in a `Store`."""

from functools import cached_property
from typing import Any

import numpy as np

from jostle.engine.base import Engine
from jostle.engine.particles import ParticleEngine, ParticleMethod
from jostle.engine.starts import part_overlaps
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.store import Store, new_store
from jostle.methods.contact.method import HardCoreMethod
from jostle.schema.snapshot import NONE, Snapshot, copy_rules


def _moving(method: ParticleMethod) -> Array:
    return np.flatnonzero([region.diffusion for region in method.model.regions.values()])


def fields_of(method: ParticleMethod, engine: Any) -> dict[str, Any]:
    store = engine.store
    slots = np.flatnonzero(store.species[: store.tally[0]["slots"]] < len(store.population))
    slots = slots[np.argsort(store.id[slots])]
    fields = {
        "next_id": int(store.tally[0]["next_id"]),
        "id": store.id[slots],
        "species": store.species[slots],
        "position": store.position[slots, :3],
    }
    if (lags := engine.lags()) is not None:
        fields["lag"] = lags[slots]
    if len(moving := _moving(method)):
        fields["centres"] = engine.box.regions.centres[moving, :3]
    if method.model.molecules:
        sites = engine.molecules.sites
        fields["state"], fields["partner"] = sites["state"].copy(), sites["partner"].copy()
        fields["rule"] = np.where(sites["partner"] == NONE, NONE, sites["rule"])
    return fields


def engine_from(method: ParticleMethod, snapshot: Snapshot, stream: Stream) -> Engine:
    previous = _Previous(method, snapshot, stream)
    if isinstance(method, HardCoreMethod):
        # The cores of points may have grown, and lagging particles have just moved.
        part_overlaps(method, method.contact, previous.store, stream)
    return method.start(stream, [], previous)


class _Previous(ParticleEngine):
    """What `Method.start` reads of the engine of an earlier stage."""

    def __init__(self, method: ParticleMethod, snapshot: Snapshot, stream: Stream) -> None:
        self._method, self._snapshot = method, snapshot
        self.store = _store(method, snapshot)
        if snapshot.lag is not None:
            _catch_up(method, self.store, snapshot.lag, stream)
        regions = method.box.regions
        centres = vectors(len(regions.centres))
        centres[:] = regions.centres
        if snapshot.centres is not None:
            centres[_moving(method), :3] = snapshot.centres
        self.box = method.box._replace(regions=regions._replace(centres=centres))

    @cached_property
    def molecules(self) -> Any:
        structure, snapshot = self._method.structure, self._snapshot  # type: ignore[attr-defined]
        molecules = structure.assembly.tables()
        if snapshot.rule is not None:
            sites, bonds = molecules.sites, structure.kinetics.tables(self._method.dt).bonds
            sites["state"], sites["partner"] = snapshot.state, snapshot.partner
            copy_rules(sites, snapshot.rule, bonds, ("rule", "stiffness", "rest"))
        return molecules

    def advance(self, until: float) -> None:
        raise NotImplementedError

    def energy(self) -> float:
        raise NotImplementedError


def _store(method: ParticleMethod, snapshot: Snapshot) -> Store:
    assert snapshot.species is not None
    count = len(snapshot.species)
    store = new_store(len(method.names), count)
    store.id[:], store.species[:] = snapshot.id, snapshot.species
    store.position[:, :3], store.due[:] = snapshot.position, np.inf
    store.population[:] = np.bincount(snapshot.species, minlength=len(method.names))
    store.tally["slots"], store.tally["next_id"] = count, snapshot.next_id
    return store


def _catch_up(method: ParticleMethod, store: Store, lag: Array, stream: Stream) -> None:
    """Free diffusion, mirrored at the walls of the box."""
    dimension, noise = method.box.dimension, np.random.default_rng(stream.words)
    late = np.flatnonzero(lag > 0)
    spread = np.sqrt(2 * method.diffusion[store.species[late]] * lag[late])
    points = store.position[late, :dimension]
    points += spread[:, None] * noise.normal(size=points.shape)
    rooms = method.box.room[store.species[late], :dimension]
    beyond = np.abs(points) > rooms
    room = rooms[beyond]
    points[beyond] = np.abs((points[beyond] - room) % (4 * room) - 2 * room) - room
    store.position[late, :dimension] = points
