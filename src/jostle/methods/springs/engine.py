"""One replicate of `springs`. Molecules come and go here, between calls of the kernel."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jostle.engine import memory
from jostle.engine.base import Engine
from jostle.errors import RunError
from jostle.kernels.neighbours.grid import new_grid
from jostle.kernels.neighbours.pairs import PAIR, TAIL, enlarged_pair_list, new_pair_list
from jostle.kernels.runtime.caller import Caller
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.status import FINISHED
from jostle.kernels.runtime.team import Team, run_together, team_size
from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.store import new_store
from jostle.methods.springs.placement import MOST_TRIES, draw_skips, draw_waits
from jostle.methods.springs.population import Population
from jostle.methods.springs.state import (
    CACHED_SITES,
    CLOCK,
    LANES,
    LINK,
    NEAR_WALL,
    SPRING,
    Progress,
    Sites,
    Springs,
)
from jostle.methods.springs.step import Search, advance
from jostle.methods.springs.tables import site_rows
from jostle.setup.plans import Batch

if TYPE_CHECKING:
    from jostle.methods.springs import SpringsMethod

_SITE_STEPS_PER_CALL = 4_000_000
# A system that outgrows the cache has its molecules sorted by place now and then.
_STEPS_PER_SORT = 2000


def _aligned(values: Array) -> Array:
    """A copy in single precision, in which no SIMD vector straddles two cache lines."""
    room = vectors(values.size // 8 + 1).reshape(-1).view(np.float32)
    room[: values.size] = values.reshape(-1)
    return room[: values.size].reshape(values.shape)


class SpringsEngine(Engine):
    population: Population

    def __init__(
        self,
        method: "SpringsMethod",
        stream: Stream,
        batches: Sequence[Batch],
        previous: "SpringsEngine | None",
    ) -> None:
        self.method, self._stream = method, stream
        self.population = population = Population(method.layout, method.box, stream)
        model, species_count = method.model, len(method.names)
        self.progress = Progress(
            np.zeros(1, CLOCK),
            np.zeros(3),
            bound=np.zeros(len(model.bindings), np.int64),
            released=np.zeros(len(model.bindings), np.int64),
            changed=np.zeros(len(model.transitions), np.int64),
        )
        self.created, self.decayed = np.zeros((2, species_count), np.int64)
        self._logs: list[tuple[str, float, Array]] = []
        self._sorted_at = -_STEPS_PER_SORT
        self._frames = int(previous is not None)
        self._search: Search | None = None
        self._caller = Caller()
        if previous is not None:
            self._inherit(previous)
        known = len(population.molecules)
        if previous is None and method.given:
            population.take_given(method.given, method.rules.bonds)
        # Given positions come first, so that no random molecule takes their room.
        species = [batch.species for batch in batches]
        wanted = [(batch.species, int(batch.amount)) for batch in batches]
        self._add(list(zip(species, population.add(wanted, at_random=False), strict=True)))
        self._log_births(known)
        draw_skips(stream, method.rules.ceiling, self.progress.skip)
        self._arrivals = self._waits(method.creation)
        self._sort_if_due()
        self._renew()
        self._log_frame()

    def _inherit(self, previous: "SpringsEngine") -> None:
        own, earlier = self.population, previous.population
        own.molecules, own.records = earlier.molecules.copy(), earlier.records.copy()
        own.position, own.drift = earlier.position, np.zeros_like(earlier.drift)
        own.unused, own.next_id = earlier.unused, earlier.next_id
        own.molecules["expiry"] = np.nan
        state, partner = own.records["state"], own.records["partner"]
        own.records["release"] = self.method.rules.bonds[state, state[partner]]["release"]

    def _waits(self, rates: Array) -> Array:
        waits = np.empty(len(rates))
        draw_waits(self._stream, rates, waits)
        return waits

    def _add(self, wanted: list[tuple[int, int]]) -> None:
        for (species, _), lacking in zip(wanted, self.population.add(wanted), strict=True):
            if lacking:
                raise RunError(
                    f"found no room for one more '{self.method.names[species]}' in {MOST_TRIES:,} "
                    "tries; use fewer molecules or a larger box, or give their positions"
                )

    @property
    def _step(self) -> int:
        return int(self.progress.clock[0]["step"])

    def _renew(self, rebuild: bool = True) -> None:
        """Bring everything up to date with the population."""
        molecules = self.population.molecules
        undrawn = np.isnan(molecules["expiry"])
        waits = self._waits(self.method.decay[molecules["species"][undrawn]])
        molecules["expiry"][undrawn] = self._step + waits
        self._next_turnover = min(self._arrivals.min(), molecules["expiry"].min(initial=np.inf))
        if rebuild:
            self._lay_out_sites()
            self._start_search()

    def _lay_out_sites(self) -> None:
        method, layout, population = self.method, self.method.layout, self.population
        count = len(population.records)
        padded = (count // LANES + 1) * LANES
        # Rows are longer still, since each site looks at the next.
        kinds = np.full(padded + 8, -1)
        kinds[:count] = population.records["kind"]
        position, drift = np.zeros((3, len(kinds))), np.zeros((3, len(kinds)), np.float32)
        position[:, :count], drift[:, :count] = population.position, population.drift
        population.position, population.drift = position[:, :count], drift[:, :count]
        # Large systems wait for memory, so a row that repeats another is left out.
        ways = slice(2 if layout.free[:-1].all() else 1, None)
        low, high, step_length, mobility = (
            table.T.take(kinds, axis=1)
            for table in (layout.low, layout.high, method.step_length, method.mobility[:, ways])
        )
        clear = np.column_stack([layout.low[:-1].max(0), layout.high[:-1].min(0)])
        self._sites = Sites(population.records, position, low, high, step_length, drift, clear)

        starts, species = population.starts, population.molecules["species"]
        links = np.concatenate(
            [
                (rows + np.multiply.outer(starts[species == one], [[1, 1, 0]])).reshape(-1, 3)
                for one, rows in enumerate(layout.cross_links)
                if len(rows)
            ]
            or [np.zeros((0, 3))]
        )
        cross = np.zeros(len(links), LINK)
        cross["first"], cross["second"], cross["length"] = links.T
        length = _aligned(layout.chain_length[kinds[:padded]])
        span, shift = _aligned(np.zeros(drift.shape)), _aligned(np.zeros((2, *drift.shape)))
        self._springs = Springs(
            bool(length.any()),
            method.sub_steps,
            method.dt / method.spring_dt,
            length,
            _aligned(mobility),
            span,
            shift,
            cross,
        )

    def _start_search(self) -> None:
        method, kinds = self.method, self.population.records["kind"]
        count, bodies = len(kinds), method.layout.body[kinds]
        capacity = count + count // 6 + 16
        store = new_store(len(method.layout.body_types), capacity)
        store.species[:count], store.id[:count] = bodies, np.arange(count)
        store.population[:] = np.bincount(bodies, minlength=len(store.population))
        store.tally["slots"] = count
        pairs = new_pair_list(method.cutoff, method.wander, capacity)
        if self._search is not None:
            pairs.tally["skin_ratio"] = self._search.pairs.tally["skin_ratio"]
            pairs = enlarged_pair_list(pairs, 0, len(self._search.close))
        pairs.slabs[TAIL]["last_slot"] = count
        close = np.zeros(len(pairs.listed), PAIR)
        self._search = Search(store, new_grid(capacity), pairs, close, method.reach**2)

    def _turn_over(self) -> None:
        """Carry out the creations and decays that fell in the last step."""
        population = self.population
        due = population.molecules["expiry"] <= self._step
        # A bond protects a molecule, and since decay has no memory, its clock starts again.
        population.molecules["expiry"][due] = np.nan
        doomed = due & ~population.bound() if due.any() else due
        if doomed.any():
            np.add.at(self.decayed, population.molecules["species"][doomed], 1)
            population.remove(doomed)
        known = len(population.molecules)
        for species in np.flatnonzero(self._arrivals <= self._step).tolist():
            count = 0
            while self._arrivals[species] <= self._step:
                self._arrivals[species] += self._waits(self.method.creation[[species]])[0]
                count += 1
            self._add([(species, count)])
            self.created[species] += count
        self._log_births(known)
        self._renew(rebuild=bool(doomed.any()) or len(population.molecules) > known)

    def _call(self, last_step: int, team: Team) -> int:
        method, sites, springs = self.method, self._sites, self._springs
        assert self._search is not None
        tables = method.layout.bodies, method.rules, self._search, method.box
        crossing = np.empty(len(springs.links) + len(sites.records), SPRING)
        near_walls = np.empty(3 * len(sites.records), NEAR_WALL)
        state = self.progress, self._stream, last_step, team, crossing, near_walls
        return self._caller(advance, sites, springs, *tables, *state)

    def _run_to(self, last_step: int) -> None:
        while self._step < last_step:
            assert self._search is not None
            size = team_size(self.method.threads, len(self._sites.records), last_step - self._step)
            capacity = len(self._search.store.id)
            if run_together(lambda team: self._call(last_step, team), size, capacity) != FINISHED:
                room = 2 * len(self._search.close)
                if problem := memory.shortfall(20 * room):
                    raise RunError(f"the list of neighbours needs {problem}")
                pairs = enlarged_pair_list(self._search.pairs, 0, room)
                self._search = self._search._replace(pairs=pairs, close=np.zeros(room, PAIR))

    def advance(self, until: float) -> None:
        target = round(until / self.method.dt)
        budget = 1 + _SITE_STEPS_PER_CALL // (len(self.population.records) + LANES)
        stop = min(target, self._step + budget, self._next_turnover, self._next_frame)
        stop = min(stop, self._next_sort)
        self._run_to(math.ceil(stop))
        self.time = until if self._step == target else self._step * self.method.dt
        if self._next_turnover <= self._step:
            self._turn_over()
        if self._sort_if_due():
            self._renew()
        self._log_frame()

    @property
    def _next_sort(self) -> float:
        is_large = len(self.population.records) > CACHED_SITES
        return self._sorted_at + _STEPS_PER_SORT if is_large else math.inf

    def _sort_if_due(self) -> bool:
        if is_due := self._next_sort <= self._step:
            self._sorted_at = self._step
            self.population.sort_by_place()
        return is_due

    def set_clock(self, time: float) -> None:
        self.time, step = time, round(time / self.method.dt)
        self.progress.clock["step"] = step
        self.population.molecules["expiry"] += step
        self._arrivals += step
        self._next_turnover += step
        self._sorted_at += step

    def counts(self) -> Array:
        return np.bincount(self.population.molecules["species"], minlength=len(self.method.names))

    @property
    def _next_frame(self) -> float:
        steps = self.method.steps_per_frame
        return math.inf if steps is None else round(self._frames * steps)

    def _log_frame(self) -> None:
        if self._next_frame <= self._step:
            self._logs.append(("sites", self.time, site_rows(self)))
            self._frames += 1

    def _log_births(self, known: int) -> None:
        if len(born := self.population.molecules[known:]):
            self._logs.append(("births", self.time, np.column_stack([born["id"], born["species"]])))

    def take_logs(self) -> Iterator[tuple[str, float, Array]]:
        logs, self._logs = self._logs, []
        return iter(logs)
