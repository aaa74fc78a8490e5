"""Method `ssa` for multi-site molecules. It follows each site, and lists no species of cluster."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from jostle.engine import memory
from jostle.engine.base import Engine, Observer
from jostle.engine.changes import changed_molecules
from jostle.engine.site_observers import bond_events_table, molecule_observers
from jostle.engine.topology import Topology
from jostle.errors import InputError, Unsupported
from jostle.kernels.runtime.random import Stream, new_stream
from jostle.methods.well_mixed.network_free.engine import NetworkFreeEngine
from jostle.methods.well_mixed.network_free.tables import Tables
from jostle.methods.well_mixed.ssa import Ssa
from jostle.model.copies import given_sites
from jostle.model.model import Model
from jostle.schema.snapshot import Snapshot
from jostle.setup.molecules.layout import Layout
from jostle.setup.plans import Batch, Change, Removal, Stage


class NetworkFree(Ssa):
    bytes_per_particle = 200.0

    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        self.layout, self._given = Layout(model), given_sites(model)
        self.tables = Tables(self.layout, self.notes)
        self.site_rules = self.tables.rules
        self.reactions += self.tables.plans
        self.reservoir = np.append(self.reservoir, np.zeros(len(model.molecules)))
        molecules = self.layout.molecules
        self.creation, self.decay = np.array([(one.creation, one.decay) for one in molecules]).T
        self.has_turnover = bool(self.creation.any() or self.decay.any())
        self.logs = (bond_events_table(model),) * model.observe.bond_events
        self.layout.note_rounding(self.notes)
        self._require_memory()
        if self.has_turnover and model._script and self.program.molecules:
            raise Unsupported(
                f"molecules.{next(iter(self.program.molecules))}: ssa cannot follow it in a law "
                "or a condition, while molecules are created or decay"
            )
        if model.crowders or model.potentials:
            self.notes.notice(
                "Crowders and potentials have no effect on stirred multi-site molecules."
            )
        if model.bindings:
            within = "as readily as any others" if model.run.rings else "never"
            self.notes.notice(
                f"ssa gives molecules no size or shape. Two sites of one cluster bind {within}, "
                f"since run.rings = {str(model.run.rings).lower()}."
            )

    def _require_memory(self) -> None:
        amounts = [one.amount(self.model.space) for one in self.layout.molecules]
        sites = float(np.dot(amounts, self.layout.sizes))
        self.memory += sites * self.bytes_per_particle
        if problem := memory.shortfall(self.memory) or (sites > 2**29) * "more than a run holds":
            raise InputError(f"molecules: {sites:,.0f} sites need {problem}; lower the counts")

    def observers(self) -> list[Observer]:
        return [*super().observers(), *molecule_observers(self.layout, has_places=False)]

    def carried(self, snapshot: Snapshot, stream: Stream) -> Any:
        plain = snapshot._replace(counts=snapshot.counts[: len(self.names)])
        topology = Topology(self, stream)
        topology.restore(snapshot, np.asarray(snapshot.id), np.asarray(snapshot.species))
        return SimpleNamespace(counts=super().carried(plain, stream).counts, topology=topology)

    def changed(self, carried: Any, change: Change, stream: Stream) -> tuple[Any, Sequence[Batch]]:
        names = change.names if isinstance(change, Removal) else [change.name]
        if plain := [name for name in names if name in self.model.species]:
            own = change._replace(names=plain) if isinstance(change, Removal) else change
            carried, batches = super().changed(carried, own, stream)
            if len(plain) == len(names):
                return carried, batches
        gone, added = changed_molecules(carried.topology, change, stream)
        carried.topology.keep(np.flatnonzero(~gone))
        carried.topology.append(added)
        return carried, ()

    def engine_from(
        self, snapshot: Snapshot, stream: Stream, change: Change | None = None
    ) -> Engine:
        engine: Any = super().engine_from(snapshot, stream, change)
        engine.topology.set_event_counts(snapshot.events)
        return engine

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: Any | None = None
    ) -> Engine:
        own = new_stream(int(stream.words[0]), 1)
        topology = Topology(self, own)
        if previous:
            topology.inherit(previous.topology)
        else:
            topology.append(self.layout.initial_species())
            if self._given:
                topology.take_bonds(self._given.state, self._given.partner)
        return NetworkFreeEngine(self, own, super().start(stream, batches, previous), topology)
