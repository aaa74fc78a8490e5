"""From an engine to a `Snapshot` and back, so that another build can go on with a replicate.

Waiting times are not kept. They have no memory, so a new engine draws them afresh.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jostle.engine.base import Engine, Method, Observer
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array, vectors
from jostle.schema.snapshot import Snapshot


class _Stirred(NamedTuple):
    """Stands in for the previous engine of a well-mixed method."""

    amounts: Array

    def counts(self) -> Array:
        return self.amounts


def _family(method: Method) -> Any:
    """The module that knows a method's particles. Imported late, like the methods themselves."""
    if method.dt is None:
        return None
    if method.model.run.method == "springs":
        from jostle.methods.springs import snapshots as springs

        return springs
    from jostle.engine import snapshots as particles

    return particles


def take_snapshot(method: Method, engine: Engine, observers: Sequence[Observer] = ()) -> Snapshot:
    """It shares no memory that the engine will change."""
    assert not engine.is_mid_step
    time, counts = engine.latest_counts()
    origins = next((one.origins[:, :3] for one in observers if one.origins is not None), None)
    snapshot = Snapshot(time, counts[: len(method.reservoir)], origins=origins)
    family = _family(method)
    return snapshot._replace(**family.fields_of(method, engine)) if family else snapshot


def engine_from(method: Method, snapshot: Snapshot, stream: Stream) -> Engine:
    """An engine at the snapshot's time, which must be a whole number of the method's steps."""
    if family := _family(method):
        engine: Engine = family.engine_from(method, snapshot, stream)
    else:
        engine = method.start(stream, [], _Stirred(np.maximum(snapshot.counts, 0)))
    engine.set_clock(snapshot.time)
    return engine


def remind(observers: Sequence[Observer], snapshot: Snapshot) -> None:
    """In place of `Observer.begin`."""
    for observer in observers:
        if observer.table.name == "msd":
            assert snapshot.origins is not None
            observer.origins = vectors(len(snapshot.origins))
            observer.origins[:, :3] = snapshot.origins
