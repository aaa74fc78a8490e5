"""Many replicates of a tiny system, at two kernel calls each.

Pair statistics need a great many, and setting up an engine costs far more than running it. So one
engine is used again and again, and the kernel takes the samples. The results are those of the
ordinary loop, which takes over from the first replicate that needs more room or time.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jostle.kernels.neighbours.cells import TOUCHING
from jostle.kernels.neighbours.lookout import Lookout
from jostle.kernels.runtime.compiler import inline, kernel
from jostle.kernels.runtime.random import Stream, new_stream
from jostle.kernels.runtime.status import FINISHED
from jostle.kernels.runtime.vector import Array, load, vectors
from jostle.kernels.space.box import Box, squared_distance, wrapped
from jostle.kernels.space.placement import random_point
from jostle.kernels.space.store import Store, add, new_store
from jostle.methods.contact.greens.engine import GreensEngine
from jostle.methods.contact.greens.state import FRAME_COLUMNS
from jostle.schema.table import Blocks
from jostle.setup.plans import Batch

if TYPE_CHECKING:
    from jostle.methods.contact.greens import Greens

_MOST_PARTICLES, _MOST_SAMPLES = 32, 4096
_CAPACITY = 4 * _MOST_PARTICLES
_TRIES = 100
_ROWS_AT_ONCE, _STEPS_AT_ONCE = 100_000, 2_000_000


class Placement(NamedTuple):
    """The particles of a tiny system at time 0."""

    species: Array
    places: Array  # NaN for a random one

    @classmethod
    def of(cls, method: "Greens", batches: Sequence[Batch]) -> "Placement | None":
        amounts, dimension = [int(batch.amount) for batch in batches], method.box.dimension
        if sum(amounts) > _MOST_PARTICLES:
            return None
        places = vectors(sum(amounts))
        for batch, last, amount in zip(batches, np.cumsum(amounts), amounts, strict=True):
            places[last - amount : last, :dimension] = (
                method.given_points(batch) if batch.positions else np.nan
            )
        return cls(np.repeat([batch.species for batch in batches], amounts).astype(int), places)


@inline
def _try_placement(
    placement: Placement, contact: Array, box: Box, store: Store, stream: Stream
) -> bool:
    store.tally[0].slots = store.tally[0].vacant = store.tally[0].next_id = 0
    for kind in range(len(store.population)):
        store.population[kind] = 0
    for slot in range(len(placement.species)):
        kind, point = placement.species[slot], load(placement.places, slot)
        if np.isnan(point[0]):
            point = random_point(box, kind, stream)
        for other in range(slot):
            core = contact[kind, store.species[other]] * TOUCHING
            if squared_distance(box, point, load(store.position, other)) < core * core:
                return False
        add(store, kind, point)
    return True


@kernel
def restart(
    placement: Placement, contact: Array, box: Box, store: Store, lookout: Lookout, stream: Stream
) -> bool:
    """Go back to time 0. All are placed afresh until none overlap, which is exact equilibrium.

    False if they are too crowded for that.
    """
    for records in (
        lookout.clock.view(np.uint8),
        lookout.tracks[: len(placement.species)].view(np.uint8),
    ):
        for index in range(len(records)):
            records[index] = 0
    tries = 0
    while tries < _TRIES and not _try_placement(placement, contact, box, store, stream):
        tries += 1
    return tries < _TRIES


def tiny_engine(method: "Greens", stream: Stream) -> GreensEngine:
    """An empty engine for `restart`."""
    return GreensEngine(method, new_store(len(method.names), _CAPACITY), stream)


def run_tiny(
    method: "Greens", seed: int, replicates: range
) -> Iterator[tuple[dict[str, Blocks], Array]]:
    """See `Method.run_many`."""
    observe, schedule = method.model.observe, method.schedule
    placement = Placement.of(method, method.initial_batches())
    in_space = observe.msd, observe.rdf, observe.profile, observe.density, observe.regions
    others = any(in_space) or observe.energy or observe.events or observe.tracks
    has_sums = observe.observables or method.model._has_forms
    if placement is None or others or has_sums or schedule.intervals >= _MOST_SAMPLES:
        return
    times, engine = schedule.times(0, _MOST_SAMPLES), tiny_engine(method, new_stream(seed))
    steps = times / method.dt
    at_once = 1 + min(_ROWS_AT_ONCE // len(times), _STEPS_AT_ONCE // method.rules.last_step)
    most_rows = _CAPACITY * len(times) * bool(observe.positions)
    while replicates:
        counts = np.empty((min(at_once, len(replicates)), len(times), len(method.names)))
        frames = np.empty((most_rows and most_rows + _ROWS_AT_ONCE, FRAME_COLUMNS))
        done = rows = 0
        gave_up, earlier = False, engine.outcomes()
        while done < len(counts) and rows <= _ROWS_AT_ONCE and not gave_up:
            engine.stream = stream = new_stream(seed, replicates[done])
            gave_up = (
                not restart(
                    placement,
                    method.contact,
                    method.starting_box,
                    engine.store,
                    engine.lookout,
                    stream,
                )
                or engine.sample(steps, counts[done], frames[rows:]) != FINISHED
            )
            if not gave_up:
                done, rows = done + 1, rows + (most_rows and int(counts[done].sum()))
                outcomes = engine.outcomes()
        if done:
            tables = _tables(method, replicates[:done], times, counts[:done], frames[:rows])
            yield tables, outcomes - earlier
        replicates = range(0) if gave_up else replicates[done:]


def _tables(
    method: "Greens", replicates: range, times: Array, counts: Array, frames: Array
) -> dict[str, Blocks]:
    labels = np.repeat(replicates, len(times)), np.tile(times, len(replicates))
    counts = counts.reshape(-1, counts.shape[-1])
    values = counts[:, : len(method.reservoir)] + method.reservoir
    tables = {"counts": Blocks(*labels, np.ones(len(counts), int), values)}
    if observed := method.model.observe.positions:
        wanted = np.isin(method.names, observed)
        sample = np.repeat(np.arange(len(counts)), counts.sum(axis=1).astype(int))
        frames = frames[np.lexsort((frames[:, 0], sample)), : 2 + method.box.dimension]
        frames = frames[wanted[frames[:, 1].astype(int)]]
        for axis in range(method.box.dimension):
            frames[:, 2 + axis] = wrapped(method.box, axis, frames[:, 2 + axis])
        tables["positions"] = Blocks(*labels, (counts @ wanted).astype(int), frames)
    return tables
