"""One replicate of `hard`."""

import math
from typing import TYPE_CHECKING

from jostle.engine.particles import ParticleEngine
from jostle.kernels.neighbours.cells import new_cells
from jostle.kernels.neighbours.sphere_lists import new_neighbours
from jostle.kernels.runtime.random import Stream
from jostle.kernels.space.store import Store, enlarged_store, with_room
from jostle.methods.contact.hard.moves import Spheres, new_picks
from jostle.methods.contact.hard.roster import new_roster
from jostle.methods.contact.hard.step import CLOCK, advance

if TYPE_CHECKING:
    from jostle.methods.contact.hard import Hard


class HardEngine(ParticleEngine):
    def __init__(self, method: "Hard", store: Store, stream: Stream) -> None:
        super().__init__(method, stream, CLOCK)
        self.box, self.store = method.box, store
        self.begin_log(method.chemistry.network)
        self._roster, self._picks = new_roster(store, method.diffusion > 0), new_picks()
        self.resize(len(store.id) * 9 // 8 + 64 * len(self.event.slots), 0)

    def resize(self, slots: int, pairs: int) -> None:
        method, self.store = self.method, enlarged_store(self.store, slots)
        self._roster = with_room(self._roster, order=slots, place=slots)
        self._cells = new_cells(method.radii, slots)
        self._lists = new_neighbours(method.contact, method.chemistry.step_length.max(0), slots)

    def run_kernel(self, last_step: int) -> int:
        state = self.box, self.store, self.stream, self.event, self._roster
        spheres = Spheres(*state, self._cells, self._lists, *self._picks)
        method = self.method
        return self.caller(advance, method.motion, method.chemistry, spheres, self.clock, last_step)

    def advance(self, until: float) -> None:
        """Its events follow each other, so it can stop at any time."""
        super().advance(until)
        if self.is_mid_step:
            reached = float(self.clock[0]["now"]) * self.method.dt
            self.time = max(self.step * self.method.dt, reached)
            self.time, self.is_mid_step = min(self.time, math.nextafter(until, -math.inf)), False

    def set_clock(self, time: float) -> None:
        super().set_clock(time)
        self.clock["now"] = self.step
