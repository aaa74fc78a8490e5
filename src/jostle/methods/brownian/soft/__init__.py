"""Method `soft`: Brownian dynamics in potentials (Schöneberg & Noé 2013)."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jostle.engine.base import Engine, Measured, Observer
from jostle.engine.changes import changed_molecules, only
from jostle.engine.particles import ParticleEngine
from jostle.engine.readings import in_region, used_species
from jostle.engine.site_observers import (
    bond_events_table,
    molecule_observers,
    site_rows,
    sites_table,
)
from jostle.engine.snapshots import Carried
from jostle.engine.topology import require_room_for_turnover
from jostle.kernels.runtime.random import Stream
from jostle.kernels.space.box import with_own_centres
from jostle.kernels.space.store import NO_SITE, enlarged_store
from jostle.methods.brownian.doi.engine import DoiEngine
from jostle.methods.brownian.method import LISTED_BYTES_PER_PARTICLE, VolumeMethod
from jostle.methods.brownian.metropolis_engine import McEngine
from jostle.methods.brownian.population import Population
from jostle.methods.brownian.site_rates import SiteKinetics
from jostle.methods.brownian.soft.engine import SoftEngine
from jostle.methods.brownian.soft.relaxation import Relaxation
from jostle.model.copies import given_sites
from jostle.model.model import Model
from jostle.schema.snapshot import Snapshot
from jostle.setup.molecules.assembly import Assembly
from jostle.setup.molecules.layout import Layout
from jostle.setup.pair_properties import DEFAULT_STIFFNESS
from jostle.setup.plans import Batch, Change, Removal, Stage
from jostle.setup.timing import Bound


class Soft(VolumeMethod):
    has_soft_walls, blocking = True, False
    bytes_per_particle = LISTED_BYTES_PER_PARTICLE

    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        self._interacts = bool(self.potentials.pairs["reach"].any())
        if self.properties.has_default_stiffness:
            self.notes.notice(
                "Particles with radii and no potential to keep them apart get a harmonic repulsion "
                f"with stiffness {DEFAULT_STIFFNESS:g} kT / (contact distance)^2."
            )
        elif model.potentials and not (self._interacts or self.potentials.external["reach"].any()):
            self.notes.warn("The potentials have no effect: no pair that they name has a radius.")
        steps = np.sqrt([2 * region.diffusion * self.dt for region in model.regions.values()])
        for box in (self.box, self.starting_box):
            box.regions.shapes["step"][: len(steps)] = steps
        if self._is_structured:
            # Walls and bonds push too, but in a stable run by no more than a few steps.
            limit = self.tables.motion.longest_drift_squared
            np.maximum(limit, (20 * self.step_lengths()) ** 2, out=limit)
        if model.molecules:
            self._add_molecules()

    @property
    def _is_structured(self) -> bool:
        return bool(self.model.molecules) or not self.geometry.is_empty

    @property
    def _has_no_forces(self) -> bool:
        has_fields = self.potentials.external["reach"].any() or any(
            region.stiffness or region.diffusion for region in self.model.regions.values()
        )
        return not (self._interacts or has_fields or self.model.molecules)

    def extend_tables(self) -> None:
        if self.model.molecules:
            self.layout = Layout(self.model)
            self.assembly = Assembly(self.layout, self.notes)
            self._kinetics = SiteKinetics(
                self.layout, self.properties, self.notes, diffusing=self.has_time
            )
            self.sites = self.assembly.population
            self.amounts = self.amounts + self.sites
            given_sites(self.model)  # for its refusals

    def further_bounds(self) -> list[Bound]:
        if not self.model.molecules:
            return []
        return self.assembly.step_bounds(self.diffusion) + self._kinetics.bounds

    def _add_molecules(self) -> None:
        model, molecules = self.model, self.layout.molecules
        self.site_rules, self.site_reach = self._kinetics.tables(self.dt)
        self.reactions += [*self._kinetics.plans, *self.layout.turnover_plans(self.dt)]
        self.reservoir = np.append(self.reservoir, np.zeros(len(molecules)))
        self.decay = np.array([one.decay * self.dt for one in molecules])
        self.creation = np.array([one.creation * self.dt for one in molecules])
        for species, (name, one) in enumerate(model.molecules.items()):
            volume = one.volume(model.space)
            if one.location != "membrane" and (one.inside or one.outside):
                volume = self.rooms.extents[self.assembly.kinds[name][one.reference_site]]
            self.creation[species] *= volume
        self.logs = (bond_events_table(model),) * model.observe.bond_events
        require_room_for_turnover(self)
        self.layout.note_rounding(self.notes)
        if model.run.convention or model.run.spring_dt:
            self.notes.notice("run.convention and run.spring_dt apply to springs alone.")
        changes = model.bindings or model.transitions or self.decay.any() or self.creation.any()
        if model.observe.events and changes:
            self.notes.notice(
                "The table events has those of species. For sites, set observe.bond_events."
            )
        if model.observe.sites:
            self.notes.notice(f"{model.run.method} records the sites at each sample.")

    def observers(self) -> list[Observer]:
        found = super().observers()
        if self.model.molecules:
            found += molecule_observers(self.layout, in_full=False)
            found += [Measured(sites_table(self.layout), site_rows)] * bool(
                self.model.observe.sites
            )
        return found

    def carried(self, snapshot: Snapshot, stream: Stream) -> Carried:
        carried = super().carried(snapshot, stream)
        if not self.model.molecules:
            return carried
        store, topology = carried.store, Population(self, stream)
        species = self.assembly.owner[store.species]
        topology.restore(snapshot, store.id[species != NO_SITE], species[species != NO_SITE])
        return carried._replace(topology=topology)

    def changed(
        self, carried: Carried, change: Change, stream: Stream
    ) -> tuple[Carried, Sequence[Batch]]:
        names = change.names if isinstance(change, Removal) else [change.name]
        if not (own := self.model.molecules.keys() & names):
            return super().changed(carried, change, stream)
        topology: Any = carried.topology
        if len(own) < len(names):
            carried, _ = super().changed(carried, change, stream)
        topology.link(carried.store)
        region = change.region if isinstance(change, Removal) else None
        within = in_region(self.model, carried.box, carried.store, region)
        # A molecule is where its first site is.
        is_there = np.isin(topology.starts, carried.store.site[: len(within)][within])
        gone, created = changed_molecules(topology, change, stream, is_there)
        room = len(carried.store.id) + int(self.layout.sizes[created].sum())
        store = enlarged_store(carried.store, room)
        topology.exchange(store, with_own_centres(self.starting_box, carried.box), gone, created)
        store = only(store, np.flatnonzero(used_species(store) < len(self.names)))
        return carried._replace(store=store), ()

    def relaxed_start(self, stream: Stream, batches: Sequence[Batch], previous: Any) -> McEngine:
        box = with_own_centres(self.box, previous and previous.box)
        earlier, loose = previous, np.zeros(0, bool)
        topology = Population(self, stream) if self.model.molecules else None
        if topology and previous:
            topology.inherit(previous.topology)
        elif topology:
            earlier, loose = topology.place_all()
        store = self.filled_store(stream, batches, earlier, box.regions.centres)
        random = self.random_slots(store, batches)
        random[: len(loose)] = loose
        if topology:
            topology.link(store)
        engine = McEngine(self, box, store, topology, stream)
        engine.relax(random)
        return engine

    @cached_property
    def _relaxation(self) -> Relaxation:
        return Relaxation(self)

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: ParticleEngine | None = None
    ) -> Engine:
        if self._has_no_forces and not self.steps_are_short and self.model.run.relax != "mc":
            return DoiEngine(self, self.filled_store(stream, batches, previous), stream)
        if self._is_structured or self.model.run.relax == "mc":
            start = self.relaxed_start(stream, batches, previous)
            tables = self.tables._replace(box=start.box)
            return SoftEngine(self, tables, start.store, stream, start.topology)
        store = self.filled_store(stream, batches, previous)
        random = self.random_slots(store, batches)
        if self._interacts and self.model.run.relax and random.any():
            store = self._relaxation.apply(store, ~random, stream)
        return SoftEngine(self, self.tables, store, stream)
