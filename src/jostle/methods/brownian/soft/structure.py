"""What `soft` and `mc` add for a model with regions or molecules, and that engine of `soft`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jostle.engine.base import Observer
from jostle.engine.site_observers import molecule_observers
from jostle.kernels.forces.bonded import Molecules, bonded_energy
from jostle.kernels.neighbours.pairs import MOST_SLABS
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.team import Team
from jostle.kernels.runtime.vector import Array, vectors
from jostle.kernels.space.box import Box
from jostle.kernels.space.store import Store
from jostle.methods.brownian.soft.engine import SoftEngine
from jostle.methods.brownian.soft.step import Motion
from jostle.methods.brownian.soft.structured_step import advance
from jostle.setup.molecules.assembly import Assembly
from jostle.setup.molecules.rules import SiteKinetics, carried_over, take_given
from jostle.setup.plans import Batch
from jostle.setup.potential_tables import energy_of
from jostle.setup.timing import Bound

if TYPE_CHECKING:
    from jostle.methods.brownian.soft import Soft


class Start(NamedTuple):
    """A replicate at time 0."""

    box: Box  # its own, since regions may move
    store: Store
    molecules: Molecules
    random: Array  # a mask of the slots that were put at random


class Structure:
    def __init__(self, method: "Soft") -> None:
        self._method, model = method, method.model
        self.assembly = Assembly(model, method.notes)
        self.kinetics = SiteKinetics(
            model, method.properties, method.notes, diffusing=method.has_time
        )
        if model.run.convention or model.run.spring_dt:
            method.notes.notice("run.convention and run.spring_dt apply to springs alone.")
        if model.observe.events and (model.bindings or model.transitions):
            method.notes.notice(
                "The table events has the reactions of species, and not those of sites."
            )
        if model.observe.sites:
            method.notes.notice(f"{model.run.method} records the sites at each sample.")

    def step_bounds(self) -> list[Bound]:
        return self.assembly.step_bounds(self._method.diffusion) + self.kinetics.bounds

    def observers(self) -> list[Observer]:
        model = self._method.model
        return molecule_observers(model, self.assembly) if model.molecules else []

    def start(self, stream: Stream, batches: Sequence[Batch], previous: Any) -> Start:
        method, molecules = self._method, self.assembly.tables()
        regions = method.box.regions
        centres = vectors(len(regions.centres))
        if previous is None:
            centres[:] = regions.centres
            if given := self.assembly.given:
                take_given(molecules.sites, given, self.kinetics.tables(method.dt))
            earlier, loose = self.assembly.placed(method.starting_box, stream)
        else:
            centres[:] = previous.box.regions.centres
            earlier, loose = previous.store, np.zeros(0, bool)
            sites = carried_over(previous.molecules.sites, self.kinetics.tables(method.dt))
            molecules = molecules._replace(sites=sites)
        store = method.filled_store(stream, batches, earlier, centres)
        random = method.random_slots(store, batches)
        random[: len(loose)] = loose
        return Start(
            method.box._replace(regions=regions._replace(centres=centres)), store, molecules, random
        )


def counts_of(method: "Soft", store: Store) -> Array:
    """Those of the species. The molecules never change in number, and are in the reservoir."""
    counts = np.zeros(len(method.reservoir), np.int64)
    counts[: len(method.model.species)] = store.population[: len(method.model.species)]
    return counts


def whole_energy(method: "Soft", box: Box, store: Store, molecules: Molecules) -> float:
    return energy_of(method.potentials, box, store) + bonded_energy(molecules, box, store)


class StructuredEngine(SoftEngine):
    method: "Soft"
    box: Box

    def __init__(self, method: "Soft", motion: Motion, start: Start, stream: Stream) -> None:
        super().__init__(method, motion, method.network, start.box, start.store, stream)
        self.molecules = start.molecules
        self._rules = method.structure.kinetics.tables(method.dt)
        self._pulls = vectors((1 + MOST_SLABS) * len(start.box.regions.shapes))
        # A site must keep its place in the grid, even if it repels nothing.
        sites = np.flatnonzero(method.structure.assembly.population)
        self._pairs.cutoff[sites, sites] = np.maximum(
            self._pairs.cutoff[sites, sites], method.radii[sites]
        )
        hosts = start.box.regions.hosts[: len(motion.step)]
        carried = np.flatnonzero(hosts >= 0)
        self._pairs.step_length[carried] += start.box.regions.shapes["step"][hosts[carried]]

    def _call(self, last_step: int, team: Team) -> int:
        arguments = *self._arguments(last_step), team, self.molecules, self._rules, self._pulls
        return self.caller(advance, *arguments)

    def counts(self) -> Array:
        return counts_of(self.method, self.store)

    def energy(self) -> float:
        return whole_energy(self.method, self.box, self.store, self.molecules)
