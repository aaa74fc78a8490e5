"""One replicate of `springs`. Molecules come and go here, between calls of the kernel."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jostle.engine.complexes import joined_up
from jostle.engine.readings import lift
from jostle.engine.site_observers import site_rows
from jostle.engine.stepping import Room, SteppedEngine
from jostle.errors import RunError
from jostle.kernels.chemistry.sites import SITE
from jostle.kernels.forces.bonded import FREE
from jostle.kernels.neighbours.grid import new_grid
from jostle.kernels.neighbours.pairs import PAIR, TAIL, enlarged_pair_list, new_pair_list
from jostle.kernels.runtime.random import Stream, waits
from jostle.kernels.runtime.team import Team
from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.box import Box
from jostle.kernels.space.store import Store, new_store, with_room
from jostle.methods.springs.placement import MOST_TRIES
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
from jostle.methods.springs.step import Search, System, advance
from jostle.model.regions import periods_of
from jostle.setup.plans import Batch

if TYPE_CHECKING:
    from jostle.methods.springs import SpringsMethod

# A system that outgrows the cache has its molecules sorted by place now and then.
_STEPS_PER_SORT = 2000


def _aligned(values: Array) -> Array:
    """A copy in single precision, in which no SIMD vector straddles two cache lines."""
    room = vectors(values.size // 8 + 1).reshape(-1).view(np.float32)
    room[: values.size] = values.reshape(-1)
    return room[: values.size].reshape(values.shape)


class SpringsEngine(SteppedEngine):
    method: "SpringsMethod"
    topology: Population

    def __init__(
        self, method: "SpringsMethod", stream: Stream, batches: Sequence[Batch], previous: Any
    ) -> None:
        super().__init__(method, stream, CLOCK)
        self.topology = population = Population(method, stream)
        self._sorted_at, self._frames = -_STEPS_PER_SORT, int(bool(previous))
        self._logs: list[tuple[str, float, Array]] = []
        if previous:
            population.inherit(previous.topology)
            population.put_at(previous.topology.position.T)
            population.put_crowders(previous.topology.crowders.T)
            population.unused = previous.topology.unused
        else:
            population.add_crowders(at_random=False)
        known = len(population.molecules)
        if not previous and (given := method.given):
            population.append(method.layout.initial_species())
            position = given.position[population.take_bonds(given.state, given.partner)].T
            periods = periods_of(method.model.space)
            population.put_at(joined_up(population, position, population.owners, periods)[0].T)
        # Given positions come first, so that no random molecule takes their room.
        species = [batch.species for batch in batches]
        wanted = [(batch.species, int(batch.amount)) for batch in batches]
        self._add(list(zip(species, population.add(wanted, at_random=False), strict=True)), known)
        if not previous:
            population.add_crowders(at_random=True)
        with np.errstate(divide="ignore"):
            self._skip = np.floor(waits(stream, np.abs(np.log1p(-method.site_rules.ceiling))))
        self._renew(has_changed=True)

    def _add(self, wanted: list[tuple[int, int]], known: int, *, are_created: bool = False) -> None:
        """Also logs the births of all but the first `known` molecules."""
        for (species, _), lacking in zip(
            wanted, self.topology.add(wanted, are_created=are_created), strict=True
        ):
            if lacking:
                raise RunError(
                    f"found no room for one more '{self.method.names[species]}' in {MOST_TRIES:,} "
                    "tries; use fewer molecules or a larger box, or give their positions"
                )
        if len(born := self.topology.molecules[known:]):
            self._logs.append(("births", self.time, np.column_stack([born["id"], born["species"]])))

    def _renew(self, *, has_changed: bool) -> None:
        """Bring everything up to date with the population, and log a frame if one is due."""
        if is_sorting := self._next_sort <= self.step:
            self._sorted_at = self.step
            self.topology.sort_by_place()
        if has_changed or self.topology.next_turnover <= self.step:
            self.topology.schedule(self.step)
        if has_changed or is_sorting:
            self._lay_out_sites()
            self._start_search()
        if self._next_frame <= self.step:
            self._logs.append(("sites", self.time, site_rows(self)))
            self._frames += 1

    def _lay_out_sites(self) -> None:
        method, layout, population = self.method, self.method.layout, self.topology
        own, count = len(population.sites), len(population.kinds)
        padded = (count // LANES + 1) * LANES
        # Rows are longer still, since each site looks at the next.
        kinds = np.full(padded + 8, -1)
        kinds[:count] = population.kinds
        position, drift = np.zeros((3, len(kinds))), np.zeros((3, len(kinds)), np.float32)
        position[:, :count] = np.hstack([population.position, population.crowders])
        records, drift[:, :own] = np.zeros(count, SITE), population.drift
        records[:own], records["partner"][own:] = population.sites, FREE
        population.position, population.crowders = position[:, :own], position[:, own:count]
        population.sites, population.drift = records[:own], drift[:, :own]
        # Large systems wait for memory, so a row that repeats another is left out.
        ways = slice(2 if layout.free[:-1].all() else 1, None)
        low, high, step_length, mobility = (
            table.T.take(kinds, axis=1)
            for table in (layout.low, layout.high, method.step_length, method.mobility[:, ways])
        )
        clear = np.column_stack([layout.low[:-1].max(0), layout.high[:-1].min(0)])
        self._sites = Sites(
            records, population.sites, position, low, high, step_length, drift, clear
        )

        starts, species = population.starts, population.molecules["species"]
        of_species = [
            (rows + np.multiply.outer(starts[species == one], [[1, 1, 0]])).reshape(-1, 3)
            for one, rows in enumerate(layout.cross_links)
            if len(rows)
        ]
        links = np.concatenate([np.zeros((0, 3)), *of_species])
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
        method, kinds = self.method, self.topology.kinds
        count, bodies = len(kinds), method.layout.body[kinds]
        capacity = count + count // 6 + 16
        store = new_store(len(method.layout.body_types), capacity)
        store.species[:count], store.site[:count] = bodies, np.arange(count)
        store.population[:] = np.bincount(bodies, minlength=len(store.population))
        store.tally["slots"] = count
        pairs = new_pair_list(method.cutoff, method.wander, capacity)
        if earlier := getattr(self, "_search", None):
            pairs.tally["skin_ratio"] = earlier.pairs.tally["skin_ratio"]
            pairs = enlarged_pair_list(pairs, 0, len(earlier.close))
        pairs.slabs[TAIL]["last_slot"] = count
        close = np.zeros(len(pairs.listed), PAIR)
        self._search = Search(store, new_grid(capacity), pairs, close, method.reach**2)

    @property
    def room(self) -> Room:
        return Room(len(self._sites.records), len(self._search.store.id), len(self._search.close))

    def resize(self, slots: int, pairs: int) -> None:
        search = with_room(self._search, close=pairs)
        self._search = search._replace(pairs=enlarged_pair_list(search.pairs, 0, pairs))

    def run_kernel(self, last_step: int) -> int:
        method, count = self.method, self.room.used
        tables = method.layout.bodies, method.site_rules, self._search, method.box
        progress = Progress(self.clock, self._skip, self.topology.tallies)
        system = System(self._sites, self._springs, *tables, progress)

        def work(team: Team) -> int:
            crossing = np.empty(len(self._springs.links) + count, SPRING)
            scratch = crossing, np.empty(3 * count, NEAR_WALL)
            return self.caller(advance, system, self.stream, last_step, team, *scratch)

        return self.run_team(work, last_step)

    def next_stop(self) -> float:
        return min(self.topology.next_turnover, self._next_frame, self._next_sort)

    def at_stop(self) -> None:
        population, has_changed = self.topology, False
        if population.next_turnover <= self.step:
            decayed, created = population.turn_over(self.step)
            if has_changed := bool(decayed.any() or len(created)):
                population.keep(np.flatnonzero(~decayed))
                self._add(
                    list(Counter(created.tolist()).items()),
                    len(population.molecules),
                    are_created=True,
                )
        self._renew(has_changed=has_changed)

    @property
    def _next_sort(self) -> float:
        is_large = len(self.topology.sites) > CACHED_SITES
        return self._sorted_at + _STEPS_PER_SORT if is_large else math.inf

    @property
    def _next_frame(self) -> float:
        steps = self.method.steps_per_frame
        return math.inf if steps is None else round(self._frames * steps)

    def set_clock(self, time: float) -> None:
        super().set_clock(time)
        self.topology.delay(self.step)
        self._sorted_at += self.step
        self._logs = [(table, time, rows) for table, _, rows in self._logs]

    def counts(self) -> Array:
        return self.topology.counts()

    def site_positions(self) -> Array:
        return self.topology.in_box(self.topology.position)

    @property
    def box(self) -> Box:
        """This and `store` are what the observers of particles read, in a box around the origin."""
        return self.method.observed_box

    @property
    def store(self) -> Store:
        population, model = self.topology, self.method.model
        store = new_store(len(model.particles), count := self.room.used)
        store.position[:, :3] = self._sites.position[:, :count].T - [0, 0, lift(model, 2)]
        store.species[:], store.tally["slots"] = self.method.particle_kinds[population.kinds], count
        store.population[:] = np.bincount(store.species, minlength=len(store.population))
        return store

    def take_logs(self) -> Iterable[tuple[str, Any, Array]]:
        logs, self._logs = self._logs, []
        return [*logs, *super().take_logs()]

    def snapshot(self) -> dict[str, Any]:
        """A site's id is that of table `sites`, and `next_id` is a molecule's."""
        population, steps = self.topology, self.method.steps_per_frame
        return population.snapshot_of_sites() | {
            "next_id": int(population.next_id),
            "position": population.position.T[np.argsort(population.site_ids)],
            "crowders": population.crowders.T.copy() if population.layout.crowders else None,
            "places_left": np.array([len(places) for places in population.unused]),
            "next_frame": steps and self._frames * steps * self.method.dt,
        }

    def catch_up(self, snapshot: Any) -> None:
        """With the events that a snapshot has counted, and the frames that it has logged."""
        self.topology.set_event_counts(snapshot.events)
        if (steps := self.method.steps_per_frame) and snapshot.next_frame:
            # Under another step, a frame may be overdue. Only the latest one is made up for.
            interval = steps * self.method.dt
            self._frames = max(
                round(snapshot.next_frame / interval), math.floor(self.time / interval)
            )
