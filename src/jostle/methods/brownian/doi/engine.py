"""The state of a `doi` run."""

import numpy as np

from jostle.kernels.chemistry.stepwise import Stepwise, not_stepwise
from jostle.kernels.neighbours.grid import CELLS
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.store import Store, with_room
from jostle.methods.brownian.doi.obstructed import new_obstacles
from jostle.methods.brownian.doi.search import new_search
from jostle.methods.brownian.doi.step import Stepper, advance
from jostle.methods.brownian.doi.surroundings import (
    CELLS_PER_PARTICLE,
    Surroundings,
    new_surroundings,
)
from jostle.methods.brownian.engine import VolumeEngine
from jostle.methods.brownian.method import VolumeMethod


class DoiEngine(VolumeEngine):
    cells_per_slot = CELLS_PER_PARTICLE

    def __init__(self, method: VolumeMethod, store: Store, stream: Stream) -> None:
        rounds, turns = method.economies
        network = method.network._replace(pair_rate=turns.pair_rate)
        super().__init__(method, method.tables._replace(network=network), store, stream)
        lengths, self.round_length = method.tables.motion.step, rounds.length
        self._lengths = [
            lengths * np.where(rounds.rests, factor, 1)[:, None]
            for factor in (0, rounds.length**0.5)
        ]
        # Among explicit crowders, each move depends on the one before.
        self.is_serial = method.hard_crowders
        self._search, filed = (
            new_search(turns.period, turns.leads, rounds.rests),
            method.cutoff.max(axis=1) > 0,
        )
        self._surroundings, self._stepwise = self.new_tables(filed)
        # Products go into the grid even when nothing will look for them.
        self.grid.layout[CELLS] = 1
        self.resize(0, 0)

    def new_tables(self, filed: Array) -> tuple[Surroundings, Stepwise]:
        method = self.method
        return new_surroundings(
            method.network, self.box, filed, method.hard_crowders
        ), not_stepwise()

    def resize(self, slots: int, pairs: int) -> None:
        super().resize(slots, pairs)
        _, slots, pairs = self.room
        by_slot = dict.fromkeys(
            ("seekers", "waiting", "sought", "cells", "candidates", "filed", "points"), slots
        )
        search = with_room(self._search, marks=pairs, markers=pairs, buckets=2 * slots, **by_slot)
        self._search, self._obstacles = search._replace(close=self.close), None
        if self.method.hard_crowders:
            lengths = self._tables.motion.step[:, 0].copy()
            self._obstacles = new_obstacles(self.method.contact, lengths, slots)

    def forget_lists(self) -> None:
        self._search.tally["next_plan"], self.grid.layout[CELLS] = 0, 1

    def take_steps(self, last_step: int) -> int:
        parts = self._search, self._surroundings, self.clock, self.round_length
        lengths, last_lengths = self._lengths
        stepper = Stepper(self._tables.motion, *parts, lengths, last_lengths, self._stepwise)
        return self.run_steps(advance, (stepper, self._obstacles), last_step)
