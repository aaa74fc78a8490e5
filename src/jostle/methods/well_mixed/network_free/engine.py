"""One replicate of stirred molecules, beside any plain species. No rule joins the two."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jostle.engine import memory
from jostle.engine.base import Engine
from jostle.engine.topology import Topology
from jostle.errors import InputError, RunError
from jostle.kernels.chemistry.watch import Watch
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.status import FINISHED, NEEDS_ROOM
from jostle.kernels.runtime.vector import Array
from jostle.methods.well_mixed.network_free.events import (
    CLOCK,
    ENTRY,
    IDLE,
    LIST,
    SLOT,
    UNITY,
    VACANT,
    Vessel,
    advance,
    fill_lists,
)
from jostle.methods.well_mixed.network_free.forest import NODE
from jostle.methods.well_mixed.ssa import MOST_EVENTS
from jostle.model.molecules import MOST_SITES

if TYPE_CHECKING:
    from jostle.methods.well_mixed.network_free import NetworkFree

_TRIALS_PER_CALL = 1_000_000


class NetworkFreeEngine(Engine):
    """`_slots` is a topology that has the vacant slots too, and shares the vessel's sites."""

    transient = ("_present",)

    def __init__(
        self, method: "NetworkFree", stream: Stream, species: Engine, molecules: Topology
    ) -> None:
        self._method, self._stream, self._species = method, stream, species
        self._slots = molecules
        self._present: Topology | None = None
        self._fill(0.0)

    def _fill(self, time: float) -> None:
        """A new vessel for the molecules of `_slots`, which has none vacant."""
        method, slots = self._method, self._slots
        known, next_id = len(slots.molecules), slots.next_id
        spare = (slots.counts() // 2 + 16) * (method.creation > 0)
        if problem := memory.shortfall(
            3 * len(slots.sites) * method.bytes_per_particle * spare.any()
        ):
            raise RunError(f"creation has made {known:,} molecules, and more need {problem}")
        slots.append(np.repeat(np.arange(len(spare)), spare))
        records, sites = np.zeros(len(slots.molecules), SLOT), len(slots.sites)
        records["id"], records["species"] = slots.molecules["id"], slots.molecules["species"]
        records["first_site"], records["last_site"] = slots.starts, slots.starts + slots.sizes
        records["id"][known:] = VACANT
        capacity = method.tables.capacity @ slots.counts() + 1
        lists, entries = np.zeros(len(capacity), LIST), np.zeros(2 * sites + len(records), ENTRY)
        lists["start"], entries["list"] = np.cumsum(capacity) - capacity, IDLE
        lists["length"][UNITY] = 1
        self._vessel = Vessel(
            slots.sites,
            slots.owners.astype(np.uint32),
            records,
            lists,
            np.zeros(capacity.sum(), np.uint32),
            entries,
            np.zeros(0 if method.model.run.rings else len(records) + 1, NODE),
            np.zeros(len(method.tables.chemistry.channels)),
            np.array([(time, 0.0, next_id)], CLOCK),
            slots.tallies,
        )
        if not method.caller(fill_lists, method.tables.chemistry, self._vessel, self._stream):
            raise InputError("run.rings = false: the bonds at the start already close a ring")

    def _name_slots(self) -> None:
        """One that has fallen vacant keeps its id, for the log."""
        ids, molecules = self._vessel.slots["id"], self._slots.molecules
        np.copyto(molecules["id"], ids, where=ids != VACANT)
        molecules["first_id"] = molecules["id"] * MOST_SITES
        self._slots.next_id = int(self._vessel.clock[0]["next_id"])

    @property
    def topology(self) -> Topology:
        """The molecules that there are, in the order of their ids."""
        if not self._method.has_turnover:
            return self._slots
        if self._present is None:
            self._name_slots()
            ids, present = self._vessel.slots["id"], self._slots.view()
            present.keep(np.argsort(ids)[np.count_nonzero(ids == VACANT) :])
            self._present = present
        return self._present

    def advance(self, until: float) -> None:
        """The molecules follow the plain species, in stretches that they will soon be through."""
        pace = float(self._vessel.paces[-1]) if len(self._vessel.paces) else 0.0
        if not pace * (self._method.schedule.duration - self.time) < MOST_EVENTS:
            raise RunError(
                "the molecules react too often for the run ever to end. Check their rates, or "
                "shorten run.duration"
            )
        self._species.advance(min(until, self.time + _TRIALS_PER_CALL / pace) if pace else until)
        self.time, self._present, outcome = self._species.time, None, None
        while outcome != FINISHED:
            tables = self._method.tables.chemistry, self._vessel, self._stream
            outcome = self._method.caller(advance, *tables, self.time, _TRIALS_PER_CALL)
            if len(self._slots.tallies.log):
                self._name_slots()
                self._slots.drain_log()
            if outcome == NEEDS_ROOM:
                self._slots, self._present = self.topology, None
                self._fill(float(self._vessel.clock[0]["time"]))

    def follow(self, watch: Watch) -> None:
        super().follow(watch)
        self._species.follow(watch)

    def set_clock(self, time: float) -> None:
        self._species.set_clock(time)
        self.time = self._vessel.clock["time"] = time
        self._vessel.clock["next_event"] += time

    def counts(self) -> Array:
        first = self._method.tables.chemistry.first_molecule_list
        return np.append(self._species.counts(), self._vessel.lists["length"][first::2])

    def take_logs(self) -> Iterator[tuple[str, Array, Array]]:
        return self._slots.take_bond_events()

    def snapshot(self) -> dict[str, Any]:
        return self.topology.snapshot_of_sites()
