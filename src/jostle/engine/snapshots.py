"""From an engine to a `Snapshot` and back, so that another build can go on with a replicate.

Waiting times are not kept. They have no memory, so a new engine draws them afresh.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jostle.engine.base import Engine, Method, Observer
from jostle.engine.topology import Topology
from jostle.kernels.runtime.compiler import provide
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.box import Box, with_own_centres
from jostle.kernels.space.mover import diffuse_for, wander_among_regions
from jostle.kernels.space.store import NO_SITE, Store, new_store
from jostle.schema.snapshot import Snapshot

if TYPE_CHECKING:
    from jostle.engine.particles import ParticleMethod


class Carried(NamedTuple):
    """What `ParticleMethod.start` reads of the engine of an earlier stage."""

    store: Store
    box: Box
    topology: Topology | None = None


def take_snapshot(method: Method, engine: Engine, observers: Sequence[Observer] = ()) -> Snapshot:
    """It shares no memory that the engine will change."""
    assert not engine.is_mid_step
    time, counts = engine.latest_counts()
    origins = next((one.origins[:, :3] for one in observers if one.origins is not None), None)
    own, pools = (
        counts[: len(method.reservoir)],
        counts[len(method.reservoir) :] if method.pool_count else None,
    )
    return Snapshot(time, own, origins=origins, pools=pools, **engine.snapshot())


def remind(observers: Sequence[Observer], snapshot: Snapshot) -> None:
    """In place of `Observer.begin`."""
    for observer in observers:
        if observer.table.name == "msd":
            assert snapshot.origins is not None
            observer.origins = vectors(len(snapshot.origins))
            observer.origins[:, :3] = snapshot.origins


def _moving(method: Method) -> Array:
    return np.flatnonzero([region.diffusion for region in method.model.regions.values()])


def particle_fields(method: Method, box: Box, store: Store, lags: Array | None) -> dict[str, Any]:
    slots = np.flatnonzero(store.species[: store.tally[0]["slots"]] < len(store.population))
    slots, moving = slots[np.argsort(store.id[slots])], _moving(method)
    return {
        "next_id": int(store.tally[0]["next_id"]),
        "id": store.id[slots],
        "species": store.species[slots],
        "position": store.position[slots, :3],
        "memory": store.memory[slots],
        "lag": None if lags is None else lags[slots],
        "centres": box.regions.centres[moving, :3] if len(moving) else None,
    }


def carried_particles(method: "ParticleMethod", snapshot: Snapshot, stream: Stream) -> Carried:
    store, box = _store(method, snapshot), with_own_centres(method.box)
    if snapshot.lag is not None:
        provide([wander_among_regions] * bool(len(box.regions.shapes)), box, stream)
        diffuse_for(box, store, stream, 2 * method.diffusion[store.species] * snapshot.lag)
    if snapshot.centres is not None:
        box.regions.centres[_moving(method), :3] = snapshot.centres
    return Carried(store, box)


def _store(method: "ParticleMethod", snapshot: Snapshot) -> Store:
    assert snapshot.species is not None
    count = len(snapshot.species)
    store = new_store(len(method.names), count)
    store.id[:], store.species[:] = snapshot.id, snapshot.species
    store.position[:, :3], store.due[:], store.site[:] = snapshot.position, np.inf, NO_SITE
    store.memory[:] = 0 if snapshot.memory is None else snapshot.memory
    store.population[:] = np.bincount(snapshot.species, minlength=len(method.names))
    store.tally["slots"], store.tally["next_id"] = count, snapshot.next_id
    return store
