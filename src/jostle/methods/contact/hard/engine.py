"""One replicate of `hard`."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jostle.engine.particles import ParticleEngine
from jostle.kernels.chemistry.reactions import LOG_PRODUCTS, LOG_TIME, new_outcomes
from jostle.kernels.neighbours.cells import new_cells
from jostle.kernels.neighbours.sphere_lists import new_neighbours
from jostle.kernels.runtime import status
from jostle.kernels.runtime.caller import Caller
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.store import Store, enlarged, enlarged_store
from jostle.methods.contact.hard.events import Scratch
from jostle.methods.contact.hard.moves import Spheres, new_picks
from jostle.methods.contact.hard.roster import Roster, new_roster
from jostle.methods.contact.hard.step import CLOCK, advance

if TYPE_CHECKING:
    from jostle.methods.contact.hard import Hard

_LOG_ROWS = 4096


class HardEngine(ParticleEngine):
    def __init__(self, method: "Hard", store: Store, stream: Stream) -> None:
        self.method, self.store, self.stream = method, store, stream
        self.clock, self._caller = np.zeros(1, CLOCK), Caller()
        products = method.chemistry.network.product_species.shape[1]
        self.scratch = Scratch(
            species=np.zeros(2 + products, np.int64),
            points=vectors(2 + products),
            log=np.zeros((_LOG_ROWS if method.event_log else 0, LOG_PRODUCTS + products)),
            logged=np.zeros(1, np.int64),
            outcomes=new_outcomes(method.chemistry.network.channels),
        )
        roster = new_roster(store, method.diffusion > 0)
        self._make_room(len(store.id) * 9 // 8 + 64 * products, roster, new_picks())

    def _make_room(self, capacity: int, roster: Roster, picks: tuple[Array, Array, Array]) -> None:
        method, used = self.method, len(roster.order)
        self.store = enlarged_store(self.store, capacity)
        roster = roster._replace(
            order=enlarged(roster.order, capacity, used),
            place=enlarged(roster.place, capacity, used),
        )
        lists = new_neighbours(method.contact, method.chemistry.step_length.max(axis=0), capacity)
        self.spheres = Spheres(self.store, roster, new_cells(method.radii, capacity), lists, *picks)

    def advance(self, until: float) -> None:
        method, spheres = self.method, self.spheres
        outcome = self._caller(
            advance,
            method.motion,
            method.chemistry,
            method.box,
            spheres,
            self.scratch,
            self.stream,
            self.clock,
            round(until / method.dt),
        )
        reached = min(float(self.clock[0]["now"]) * method.dt, math.nextafter(until, -math.inf))
        self.time = until if outcome == status.FINISHED else max(self.time, reached)
        if outcome == status.NEEDS_ROOM:
            capacity = len(self.store.id) * 3 // 2
            method.require_growth(self.store.population, capacity)
            self._make_room(capacity, spheres.roster, spheres[-3:])

    def set_clock(self, time: float) -> None:
        self.time, self.clock["now"] = time, round(time / self.method.dt)

    def energy(self) -> float:
        return 0.0

    def outcomes(self) -> Array:
        return self.scratch.outcomes.copy()

    def take_events(self) -> tuple[Array, Array] | None:
        log = self.scratch.log[: self.scratch.logged[0]]
        if self.method.event_log is None or len(log) == 0:
            return None
        self.scratch.logged[0] = 0
        return log[:, LOG_TIME] * self.method.dt, self.method.event_log.rows(log)
