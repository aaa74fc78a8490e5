"""The state of a stepwise run. Actions change it in place, since they may come in every step."""

import numpy as np
from scipy.special import ndtr, ndtri

from jostle.engine.changes import by_difference, chosen, generator
from jostle.engine.readings import shown_positions, used_species
from jostle.errors import RunError
from jostle.kernels.chemistry.passages import log_passages
from jostle.kernels.chemistry.stepwise import (
    Stepwise,
    draw_within,
    for_one_replicate,
    lift_to_sides,
    mark_within,
    react_stepwise,
)
from jostle.kernels.runtime.compiler import provide
from jostle.kernels.runtime.random import Stream, waits
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.panel_mover import move_among_panels
from jostle.kernels.space.placement import draw_points
from jostle.kernels.space.store import NO_SITE, Store, enlarged
from jostle.methods.brownian.doi.engine import DoiEngine
from jostle.methods.brownian.doi.surroundings import Surroundings, no_surroundings
from jostle.methods.brownian.method import VolumeMethod
from jostle.model.formulas.tree import TIME_NAME, value_of
from jostle.model.tables import AXES
from jostle.setup.plans import Addition, Batch, Change, Removal, Reset

_NOTED = 100_000  # counts, in one call


class StepwiseEngine(DoiEngine):
    def __init__(self, method: VolumeMethod, store: Store, stream: Stream) -> None:
        super().__init__(method, store, stream)
        traffic = self._stepwise.traffic
        provide([react_stepwise], self.reactor, self._stepwise)
        if len(traffic.bounds):
            provide([move_among_panels], self.box, traffic, store, self.landings, stream)
        if len(self.event.log):
            provide([log_passages], self.event, self.box, store, self.landings)
        # The move comes first, and so needs a key before any reactions have drawn one.
        self.clock["key"] = self._random().integers(2**63)

    def new_tables(self, filed: Array) -> tuple[Surroundings, Stepwise]:
        return no_surroundings(), for_one_replicate(self.method.stepwise)

    def _random(self) -> np.random.Generator:
        waits(self.stream, np.ones(1))
        return generator(self.stream)

    def advance_counting(self, until: float) -> Array:
        """As `advance`. Returns the counts after each step that it has finished."""
        steps = min(
            round(until / self.method.dt) - self.step, _NOTED // len(self.store.population) + 1
        )
        plain, history = self._stepwise, np.empty((steps, len(self.store.population)), np.int64)
        self._stepwise, plain.tally["noted"] = plain._replace(history=history), 0
        try:
            is_whole = self.step + steps == round(until / self.method.dt)
            self.advance(until if is_whole else (self.step + steps) * self.method.dt)
        finally:
            self._stepwise = plain
        return history[: plain.tally[0]["noted"]]

    def within(self, region: str, marks: Array) -> Array:
        number, marks = self.method.geometry.number(region), marks.copy()
        self.caller(mark_within, self.box, self._stepwise.traffic, self.store, number, marks)
        return marks

    def on_their_sides(self, marks: Array) -> Array:
        if not (traffic := self._stepwise.traffic).travellers["lift"].any():
            return self.store.position
        points = enlarged(self.store.position, len(self.store.position))
        self.caller(lift_to_sides, self.box, traffic, self.store, marks, points)
        return points

    def take(self, change: Change) -> None:
        if isinstance(change, Reset):
            present = int(self.store.population[self.method.names.index(change.name)])
            change = by_difference(change, present)
        if isinstance(change, Removal):
            self._remove(change)
        elif count := round(change.amount):
            self._add(change, count)

    def _add(self, addition: Addition, count: int) -> None:
        species, (used, slots, pairs) = self.method.names.index(addition.name), self.room
        if used + count + 16 > slots:
            self.grow((used + count) * 5 // 4 + 16, pairs)
        store, own = self.store, slice(used, used + count)
        self._place(addition, species, store.position[own])
        store.species[own], store.site[own], store.memory[own] = species, NO_SITE, 0
        store.id[own] = store.tally[0]["next_id"] + np.arange(count)
        store.population[species] += count
        store.tally["slots"] += count
        store.tally["next_id"] += count
        self._draw_times(own)

    def _place(self, addition: Addition, species: int, points: Array) -> None:
        method, dimension, size = self.method, self.box.dimension, self.method.model.space.size
        region = addition.region or method.model.species[addition.name].start
        points[:] = 0
        if addition.within:
            low, high = addition.within
            points[:, :dimension] = self._random().uniform(low, high, (len(points), dimension))
        elif addition.spread:
            centre, spread = np.array(addition.positions[0]), np.maximum(addition.spread, 1e-300)
            low, high = (ndtr((sign * np.divide(size, 2) - centre) / spread) for sign in (-1, 1))
            deviates = ndtri(self._random().uniform(low, high, (len(points), dimension)))
            given = centre + spread * deviates.clip(-40, 40)
            points[:, :dimension] = method.given_points(Batch(species, len(points), given))
        elif addition.positions:
            points[:, :dimension] = method.given_points(Batch(species, 1, addition.positions))
        elif region is None:
            self.caller(draw_points, self.box, self.stream, species, points)
        else:
            state = self.box, self._stepwise.traffic, self.stream
            if not self.caller(
                draw_within, *state, species, method.geometry.number(region), points
            ):
                raise RunError(f"{addition.name} has no room in {region}")

    def _remove(self, removal: Removal) -> None:
        method, store, kinds = self.method, self.store, used_species(self.store)
        is_named = np.zeros(len(method.names) + 1, np.bool_)
        is_named[[*map(method.names.index, removal.names)]] = True
        marks = is_named[kinds]
        if removal.region:
            marks = self.within(removal.region, marks)
        if removal.profile is not None:
            slots = np.flatnonzero(marks)
            points = np.transpose([*shown_positions(method.model, self.box, store, slots)])
            now = {TIME_NAME: self.time + (method.stage.origin or 0.0)}
            chances = [
                value_of(removal.profile, dict(zip(AXES, one, strict=False)) | now)
                for one in points
            ]
            if np.isnan(chances).any():
                raise RunError(
                    "the profile of a conversion is not a number at some molecule's place"
                )
            marks[slots] = self._random().random(len(slots)) < chances
        if removal.fraction < 1 or removal.number is not None:
            waits(self.stream, np.ones(1))
            marks = chosen(marks, removal, self.stream)
        if len(slots := np.flatnonzero(marks)) == 0:
            return
        store.population[:] -= np.bincount(kinds[slots], minlength=len(store.population))
        if removal.to:
            kinds[slots] = method.names.index(removal.to)
            store.population[kinds[slots[0]]] += len(slots)
            self._draw_times(slots)
            self.forget_lists()
        else:
            kinds[slots], store.due[slots] = len(store.population), np.inf
            store.tally["vacant"] += len(slots)

    def _draw_times(self, slots: slice | Array) -> None:
        rates = self.method.network.groups["rate"][self.store.species[slots], -1]
        self.store.due[slots] = self.step + waits(self.stream, rates)
        self.queue.tally["earliest_due"] = 0
