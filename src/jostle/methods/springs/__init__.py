"""Method `springs`: linked sites with states and bonds, as in SpringSaLaD (Michalski & Loew)."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from jostle.engine import memory
from jostle.engine.base import Engine, Method, Observer
from jostle.engine.changes import changed_molecules
from jostle.engine.observers import distributions
from jostle.engine.site_observers import (
    births_table,
    bond_events_table,
    molecule_observers,
    sites_table,
)
from jostle.engine.topology import require_room_for_turnover
from jostle.errors import InputError, Unsupported
from jostle.kernels.runtime.random import Stream, new_stream
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.box import Box, new_box
from jostle.methods.springs.engine import SpringsEngine
from jostle.methods.springs.layout import SpringsLayout
from jostle.methods.springs.population import Population
from jostle.methods.springs.rules import HIGHEST_CHANCE, Chemistry
from jostle.model.copies import given_sites
from jostle.model.model import Model
from jostle.model.molecules import MOST_SITES, Pattern
from jostle.model.units import FREQUENCY, LENGTH, TIME
from jostle.schema.snapshot import Snapshot
from jostle.setup.geometry import Geometry
from jostle.setup.pair_properties import require_single_image
from jostle.setup.plans import Batch, Change, Stage
from jostle.setup.timing import round_down

_STIFFNESS = 100.0  # kT / nm^2
_LEGACY_RELAXATION = "1e8 /s"
_MUCH_SLOWER = 0.2
_MOST_SUB_STEPS = 10**6


class SpringsMethod(Method):
    dt: float
    layout: SpringsLayout
    bytes_per_particle = 800.0

    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        self.names, self.reservoir = tuple(model.molecules), np.zeros(len(model.molecules))
        self.layout = layout = SpringsLayout(model)
        self.given = given_sites(model)
        if model.space.membrane is not None and model.space.boundary[2] == "periodic":
            raise Unsupported("space.boundary: z cannot be periodic across space.membrane")
        self.box = new_box(model.space.size, model.space.boundary, [])
        self._chemistry = chemistry = Chemistry(layout, self.notes)
        self._choose_step()
        self.site_rules = chemistry.tables(self.dt)
        self.reactions = chemistry.plans
        self.step_length = np.sqrt(2 * layout.diffusion * self.dt)[:, None] * layout.free
        self._set_springs()
        self._set_ranges()
        self._set_turnover()
        self.logs = (births_table(model), sites_table(layout))[: 1 + bool(model.observe.sites)]
        self.logs += (bond_events_table(model),) * model.observe.bond_events
        frame = model.observe.sites
        self.steps_per_frame = None if frame is None else max(frame / self.dt, 1.0)
        self._check_room()
        layout.note_rounding(self.notes)
        self._note_surprises()
        self._note_dragged_sites()

    def _choose_step(self) -> None:
        layout, chemistry, show = self.layout, self._chemistry, self.model.units.show
        # The times in which a step comes to the width of a site, or of a shell of reaction.
        moving = layout.diffusion > 0
        crossings = [
            *(layout.radius[moving] ** 2 / layout.diffusion[moving]),
            *((p.reach - p.contact) ** 2 / (2 * p.diffusion) for p in chemistry.pairs if p.k_on),
        ]
        crossing = min(crossings, default=math.inf)
        fastest = max(chemistry.fastest_rate, *(one.decay for one in layout.molecules), 1e-300)
        advised = min(crossing / 10, HIGHEST_CHANCE / fastest, self.schedule.sample)
        self.use_step(round_down(advised))
        if self.dt > crossing:
            self.notes.warn(
                f"{self.cite_step()}: sites step past each other, so contacts and "
                f"binding will be off; shorten it to {show(round_down(advised), TIME)}."
            )

    def _set_springs(self) -> None:
        layout, units = self.layout, self.model.units
        rate = _STIFFNESS / units.convert("1 nm", LENGTH) ** 2 * layout.diffusion
        if self._chemistry.legacy:
            moves = (layout.diffusion > 0) | layout.as_solver
            rate = np.where(moves, units.convert(_LEGACY_RELAXATION, FREQUENCY), 0.0)
        single, coupled = self._stiffest_modes(rate)
        self.spring_dt = self.model.run.spring_dt or self.dt / max(10, math.ceil(coupled * self.dt))
        whole = math.floor(self.dt / self.spring_dt * (1 + 1e-9))
        if coupled and whole > _MOST_SUB_STEPS:
            raise InputError(
                f"{self.cite_step()}: the springs would take {whole:.3g} "
                "sub-steps in each step; shorten it, or lengthen run.spring_dt"
            )
        self.sub_steps = whole if coupled and whole > 2 else 0
        self.mobility = (rate[:, None] * self.spring_dt * layout.free).astype(np.float32)

        def grows(mode: float) -> bool:
            damping = min(abs(1 - mode * self.spring_dt), 1) ** self.sub_steps
            return abs(1 - mode * self.dt) * damping > 1

        if grows(coupled):
            shorter = round_down(min(1 / coupled, self.dt / 10))
            setting = f"run.spring_dt = {units.show(self.spring_dt, TIME)}"
            advice = f"shorten it to {units.show(shorter, TIME)}"
            if grows(single):
                raise InputError(f"{setting}: the springs would swing ever wider; {advice}")
            self.notes.warn(f"{setting}: springs that line up may swing ever wider; {advice}.")

    def _stiffest_modes(self, rate: Array) -> tuple[float, float]:
        """The fastest relaxation of a lone spring, and a bound on that of any network of them."""
        layout, chemistry = self.layout, self._chemistry
        springs = [
            (layout.kind_of[name, first], layout.kind_of[name, second])
            for name, molecule in self.model.molecules.items()
            for first, second in molecule.links
        ]
        load = np.bincount(np.array(springs, int).ravel(), minlength=len(rate))
        kinds_of = _places([layout.body_types[body] for body in layout.body[:-1]])
        binds = np.zeros(len(rate), bool)
        for meeting, pair in zip(chemistry.meetings, chemistry.pairs, strict=True):
            ends = [kinds_of[side[:2]] for side in meeting.sides]
            if pair.k_on and all(ends):
                binds[ends[0] + ends[1]] = True
                first, second = (max(kinds, key=lambda kind: load[kind]) for kinds in ends)
                springs.append((first, second))
        # Gershgorin's bound, on the matrix that couples the springs through their shared sites.
        pairs = np.array(springs, int).reshape(-1, 2)
        single, coupled = (by[pairs].sum(1).max(initial=0) for by in (rate, rate * (load + binds)))
        return float(single), float(coupled)

    def _set_ranges(self) -> None:
        layout, chemistry = self.layout, self._chemistry
        bodies_of, radius = _places(layout.body_types), layout.bodies.radius
        self.reach = np.zeros((len(radius), len(radius)))
        for meeting, pair in zip(chemistry.meetings, chemistry.pairs, strict=True):
            if pair.k_on and meeting.has_sites:
                first, second = (bodies_of[side[:2]] for side in meeting.sides)
                self.reach[np.ix_(first, second)] = self.reach[np.ix_(second, first)] = pair.reach
        # Slow sites are also pushed and pulled about by fast ones.
        steps = self.step_length[layout.body_kind, 0]
        wander = steps.clip(min=max(steps.max() / 2, radius.min() / 1000))
        self.wander = np.append(wander, 0.0)
        # One push can bring another pair into range, so the list looks a little further.
        slack = np.minimum(np.add.outer(wander, wander), np.add.outer(radius, radius)) / 2
        self.cutoff = np.pad(np.maximum(np.add.outer(radius, radius), self.reach) + slack, (0, 1))
        links = (one.rest_length(link) for one in layout.molecules for link in one.links)
        bonds = (pair.length for pair in chemistry.pairs)
        require_single_image(self.model, "space.size", max(self.cutoff.max(), *links, *bonds, 0.0))

    def _set_turnover(self) -> None:
        space, molecules = self.model.space, self.layout.molecules
        self.creation = np.array([one.creation * one.volume(space) * self.dt for one in molecules])
        chances = [
            self._chemistry.chance(f"molecules.{name}.decay", name, one.decay, self.dt, linear=True)
            for name, one in self.model.molecules.items()
        ]
        self.decay = np.abs(np.log1p(np.negative(chances)))
        self.reactions += self.layout.turnover_plans(self.dt)
        require_room_for_turnover(self)

    def initial_batches(self) -> list[Batch]:
        if self.given:
            return []
        amounts = (round(molecule.amount(self.model.space)) for molecule in self.layout.molecules)
        return [Batch(species, amount) for species, amount in enumerate(amounts) if amount]

    def _check_room(self) -> None:
        """Refuse a start that cannot be made, by making one."""
        batches, layout = self.initial_batches(), self.layout
        sites = sum(amount * float(layout.sizes[species]) for species, amount, *_ in batches)
        sites += sum(one.count or 0 for one in layout.crowders.values())
        self.memory = sites * self.bytes_per_particle
        if problem := memory.shortfall(self.memory):
            raise InputError(f"molecules: {sites:,.0f} sites need {problem}; lower the counts")
        trial = Population(self, new_stream(0))
        trial.add_crowders(at_random=False)
        wanted = [(species, int(amount)) for species, amount, *_ in batches]
        missing = trial.add(wanted, at_random=False)
        for (species, amount), count in zip(wanted, missing, strict=True):
            tried = len(layout.molecules[species].positions) - len(trial.unused[species])
            if skipped := tried - (amount - count):
                self.notes.warn(
                    f"molecules.{self.names[species]}.positions: {skipped} of them are skipped, "
                    "as the molecule would overlap another or cross a wall there."
                )
        rest = [(species, count) for (species, _), count in zip(wanted, missing, strict=True)]
        for (species, amount), lacking in zip(wanted, trial.add(rest), strict=True):
            if lacking:
                raise InputError(
                    f"molecules.{self.names[species]}.count = {amount}: only {amount - lacking} "
                    "found room at random; lower it, give it more room, or give positions"
                )
        trial.add_crowders(at_random=True)

    def _note_surprises(self) -> None:
        for name, molecule in self.model.molecules.items():
            for site in range(len(molecule.sites)):
                pinned = molecule.planar or molecule.type_of(site).anchor
                if molecule.location_of(site) == "membrane" and not pinned:
                    self.notes.warn(
                        f"molecules.{name}.sites.{site}: is in the membrane but is no anchor, so "
                        "it roams the whole box. To hold it there, give its type anchor = true, "
                        "or in a SpringSaLaD file the name Anchor."
                    )

    def _note_dragged_sites(self) -> None:
        layout = self.layout
        diffusion = layout.diffusion[layout.body_kind]
        slow = diffusion < _MUCH_SLOWER * diffusion.max()
        if not layout.as_solver:
            # Only the legacy springs, to which a fast rule may have led, ignore diffusion.
            slow &= (diffusion > 0) & self._chemistry.legacy
        types = (layout.body_types[body] for body in np.flatnonzero(slow))
        if names := dict.fromkeys(f"{one.molecule}:{one.type}" for one in types if one.type):
            self.notes.notice(
                f"As in SpringSaLaD, faster sites move {', '.join(names)} about, however slow or "
                "fixed their diffusion says they are."
            )

    def observers(self) -> list[Observer]:
        observers, observe = molecule_observers(self.layout), self.model.observe
        if observe.rdf or observe.profile or observe.density or observe.regions:
            observers += distributions(self.model, self.observed_box, self.notes)
        return observers

    @cached_property
    def observed_box(self) -> Box:
        space, geometry = self.model.space, Geometry(self.model, (), (), soft=False)
        clearances = [space.clearance(one.radius) for one in self.model.particles.values()]
        box = new_box(space.size, space.boundary, clearances)._replace(regions=geometry.tables)
        geometry.provide_kernels(box)
        return box

    @cached_property
    def particle_kinds(self) -> Array:
        """By kind of site or crowder: its place among the model's `particles`."""
        molecules, places = (
            self.model.molecules,
            {name: k for k, name in enumerate(self.model.particles)},
        )
        sites = (f"{name}:{molecules[name].sites[site].type}" for name, site in self.layout.kind_of)
        return np.array([places[name] for name in (*sites, *self.layout.crowders)])

    def carried(self, snapshot: Any, stream: Stream) -> Any:
        population = Population(self, stream)
        population.put_at(
            snapshot.position[population.restore(snapshot, snapshot.id, snapshot.species)]
        )
        population.molecules["id"] = population.molecules["first_id"] // MOST_SITES
        left = zip(population.unused, snapshot.places_left, strict=True)
        population.unused = [places[len(places) - count :] for places, count in left]
        population.next_id = snapshot.next_id
        if snapshot.crowders is not None:
            population.put_crowders(snapshot.crowders)
        return SimpleNamespace(topology=population)

    def changed(self, carried: Any, change: Change, stream: Stream) -> tuple[Any, Sequence[Batch]]:
        gone, added = changed_molecules(carried.topology, change, stream)
        carried.topology.keep(np.flatnonzero(~gone))
        return carried, [Batch(int(species), len(added)) for species in added[:1]]

    def engine_from(
        self, snapshot: Snapshot, stream: Stream, change: Change | None = None
    ) -> Engine:
        engine: Any = super().engine_from(snapshot, stream, change)
        engine.catch_up(snapshot)
        return engine

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: Any | None = None
    ) -> Engine:
        return SpringsEngine(self, stream, batches, previous)


def _places(types: Sequence[Pattern]) -> dict[tuple[str, str], list[int]]:
    """Where each type of site stands in a list."""
    places = defaultdict(list)
    for place, one in enumerate(types):
        places[one[:2]].append(place)
    return places
