"""Going on from the snapshot of another build, whose steps may have had another length."""

import math

import numpy as np

from jostle.engine.base import Engine, Method
from jostle.engine.snapshots import take_snapshot
from jostle.kernels.runtime.random import Stream, new_stream
from jostle.methods import prepare
from jostle.running.checkpoints import Checkpoint
from jostle.running.record import exactly
from jostle.running.sampling import Samples, collect_logs
from jostle.schema.snapshot import Snapshot
from jostle.setup.plans import Stage

_NEGLIGIBLE_STEPS = 1e-3


def take_over(method: Method, checkpoint: Checkpoint, samples: Samples) -> Engine:
    """An engine at the first of its own steps from the checkpoint on. Events go to `samples`."""
    snapshot, replicate, dt = checkpoint.snapshot, checkpoint.replicate, method.dt
    assert snapshot is not None
    # Keys of this length are nobody else's, so no random number is used a second time.
    key = replicate, checkpoint.samples, int(np.float64(snapshot.time).view(np.uint64))
    streams = [new_stream(method.model.run.seed or 0, *key, use) for use in range(3)]
    if checkpoint.events:
        samples.append("events", replicate, *checkpoint.events)
    if dt is None:
        return method.engine_from(snapshot, streams[0])
    if checkpoint.unmoved > _NEGLIGIBLE_STEPS * dt:
        mover = _one_step(method, snapshot, checkpoint.unmoved, reactions=[])
        snapshot = _after(mover, snapshot, streams[1], replicate, samples)
    whole = math.ceil(snapshot.time / dt - _NEGLIGIBLE_STEPS) * dt
    following = method.schedule.times(checkpoint.samples, 1)
    start = float(min([whole, *following]))
    if start - snapshot.time > _NEGLIGIBLE_STEPS * dt:
        bridge = _one_step(method, snapshot, start - snapshot.time)
        snapshot = _after(bridge, snapshot, streams[2], replicate, samples)
    return method.engine_from(snapshot._replace(time=start), streams[0])


def _one_step(method: Method, snapshot: Snapshot, length: float, **changes: object) -> Method:
    """The method for a run of a single step, which records only events."""
    model = method.model
    span = exactly(model, length)
    changes |= {f"run.{key}": span for key in ("dt", "sample", "duration")}
    changes["observe"] = {"events": True} if method.events and "reactions" not in changes else None
    if model.actions:
        changes["actions"] = None
    if model.run.spring_dt:
        changes["run.spring_dt"] = None  # it may be too long for so short a step
    if model._script.laws and "reactions" not in changes:
        # For a part of one step, no law is followed.
        typed = model._source["reactions"]
        changes |= {"reactions": [one for one in typed if "law" not in one], "observe": None}
    if not model._source.get("observe"):
        changes = {key: one for key, one in changes.items() if (key, one) != ("observe", None)}
    return prepare(model.replace(changes), Stage(snapshot.counts))


def _after(
    method: Method, snapshot: Snapshot, stream: Stream, replicate: int, samples: Samples
) -> Snapshot:
    """The snapshot after a method's whole run. Its time stays."""
    engine, end = method.engine_from(snapshot._replace(time=0.0), stream), method.schedule.duration
    while engine.time < end:
        engine.advance(end)
        collect_logs(engine, method, samples, replicate, snapshot.time)
    later = take_snapshot(method, engine)
    return later._replace(time=snapshot.time, next_frame=snapshot.next_frame)
