"""What all particle methods share: the box, the time step, size limits and the starting store."""

import copy
import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from jostle.engine import memory
from jostle.engine.base import Method, Observer
from jostle.engine.changes import after_removal, batch_of, by_difference
from jostle.engine.observers import standard_observers
from jostle.engine.outcomes import review
from jostle.engine.readings import in_region, shown_positions
from jostle.engine.snapshots import Carried, carried_particles, particle_fields
from jostle.engine.starts import part_overlaps
from jostle.engine.stepping import Room, SteppedEngine
from jostle.errors import InputError, Unsupported
from jostle.kernels.chemistry.commit import LOG_TIME, Event, new_event
from jostle.kernels.chemistry.network import Network
from jostle.kernels.chemistry.watch import Watch, follow_counts, thin
from jostle.kernels.runtime.compiler import provide
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array, on_each_axis
from jostle.kernels.space.box import Box, new_box
from jostle.kernels.space.placement import place
from jostle.kernels.space.store import MOST_SLOTS, NO_SITE, Store, enlarged_store, new_store
from jostle.model.model import Model
from jostle.model.units import TIME
from jostle.schema.snapshot import Snapshot
from jostle.setup.crowding import CrowdedZones, crowd_reservoirs
from jostle.setup.events import EventLog
from jostle.setup.exposure import Exposure
from jostle.setup.forecast import Forecast
from jostle.setup.geometry import Geometry
from jostle.setup.kinetics import INSTANT, Channel, bulk_rates, channels_of, likely_amounts
from jostle.setup.laws import Outlook, particle_program
from jostle.setup.pair_properties import Pair, PairProperties, require_single_image
from jostle.setup.plans import Batch, Change, Notes, Removal, Reset, Stage
from jostle.setup.programs import Program
from jostle.setup.rooms import Rooms
from jostle.setup.timing import Bound
from jostle.theory.rates import ball_volume

# Equal spheres, or disks, at their densest.
_CLOSE_PACKING = {2: math.pi / math.sqrt(12), 3: math.pi / math.sqrt(18)}
_BYTES_PER_TWO_SPECIES, _LOG_ROWS = 300, 4096
_JAMMING = {2: 0.72, 3: 0.55}
# What a step costs at the limit beyond which the user is warned.
_TOLERABLE_ERROR = 0.05
_IDLE_EVENTS = 1e-3  # between two samples, for each reactant of a law that stays at 0
_WIDTHS_PER_STEP = 100  # of a pulse of a law: about how many trials each of its events costs
_MIXED = 0.005  # of the time to diffuse across a region


class ParticleEngine(SteppedEngine):
    """An engine whose particles are in a store, where the standard observers can read them."""

    box: Box  # its own, since regions may move
    store: Store
    event: Event
    pair_capacity = 0

    def begin_log(self, network: Network, further_columns: int = 0) -> None:
        self.event = new_event(network, _LOG_ROWS * bool(self.method.event_log), further_columns)

    def follow(self, watch: Watch) -> None:
        super().follow(watch)
        provide([follow_counts, thin], watch, self.stream)
        self.event = self.event._replace(watch=watch)

    @property
    def room(self) -> Room:
        return Room(int(self.store.tally[0]["slots"]), len(self.store.id), self.pair_capacity)

    def numbers(self) -> Array:
        return self.store.population

    def counts(self) -> Array:
        if self.topology is None:
            return self.store.population.copy()
        species = self.store.population[: len(self.method.model.species)]
        return np.append(species, self.topology.counts())

    def within(self, region: str, marks: Array) -> Array:
        """Those of the marked slots in use that are in a region."""
        return np.asarray(marks & in_region(self.method.model, self.box, self.store, region))

    def on_their_sides(self, marks: Array) -> Array:
        """The positions, with any marked one that has a side of its surface just off it."""
        return self.store.position

    def lags(self) -> Array | None:
        """By slot, if positions are updated lazily: the time of free diffusion that each lacks."""
        return None

    def site_positions(self) -> Array:
        """By axis and site."""
        sites = self.store.site[: self.store.tally[0]["slots"]]
        slots = np.argsort(sites)[np.count_nonzero(sites == NO_SITE) :]
        return np.array([*shown_positions(self.method.model, self.box, self.store, slots)])

    def energy(self) -> float:
        """The potential energy in kT."""
        return 0.0

    def outcomes(self) -> Array:
        return self.event.outcomes.copy()

    def take_events(self) -> tuple[Array, Array] | None:
        if len(log := self.take_log()) == 0 or len(log := self.method.event_log.listed(log)) == 0:
            return None
        return log[:, LOG_TIME] * self.method.dt, self.method.event_log.rows(log)

    def take_log(self) -> Array:
        count, self.event.logged[0] = self.event.logged[0], 0
        return self.event.log[:count]

    def snapshot(self) -> dict[str, Any]:
        fields = particle_fields(self.method, self.box, self.store, self.lags())
        return fields | (self.topology.snapshot() if self.topology else {})


class ParticleMethod(Method):
    dt: float
    bytes_per_particle: float
    has_time = True
    has_soft_walls = False
    repelling = True  # whether radii keep molecules apart
    blocking = True  # whether neighbours can stop a one-way reaction
    rows: Sequence[Channel] = ()  # the channels behind the rows of the kernels' table
    event_log: EventLog | None = None
    made_up_for: Collection[Pair] = ()  # pairs whose distance allows for saturation
    contact: Array  # by two species: how close they may come, in a method with hard cores

    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        self.names = tuple(model.particles)
        space, entries = model.space, model.particles.values()
        for name, species in model.particles.items():
            if species.diffusion is None and not species.constant and self.has_time:
                raise InputError(
                    f"{model.key_of(name)}.diffusion: is required by method {model.run.method}. "
                    "Give it (0 for a fixed particle), or give a radius and space.viscosity"
                )
        if problem := memory.shortfall(_BYTES_PER_TWO_SPECIES * len(self.names) ** 2):
            raise Unsupported(
                f"species: the tables for each two of {len(self.names):,} kinds of particle need "
                f"{problem}"
            )
        self.radii = np.array([entry.radius for entry in entries])
        self.diffusion = np.array([entry.diffusion or 0.0 for entry in entries])
        # By species, the vacant one included: whether it takes the step of second order.
        self.is_smooth = np.zeros(len(self.names) + 1, np.bool_)
        batches = self.initial_batches()
        self.amounts = self.population_of(batches)
        # What this stage puts in.
        self.newcomers = [*batches * (stage.counts is None), *stage.additions]
        if model.actions and stage.counts is not None:
            self.amounts = np.maximum(self.amounts, self.population_at_first)
        self.properties = PairProperties(model, repelling=self.repelling)
        self.channels = channels_of(model, self.properties, self.notes)
        self.rooms = Rooms(
            model, self.channels, [*batches, *stage.additions, *stage.others], self.notes
        )
        self.exposure = Exposure(self.rooms, model.units.thermal_energy, soft=self.has_soft_walls)
        self.geometry = Geometry(model, self.channels, stage.additions, soft=self.has_soft_walls)
        self.geometry.note_idle_absorbers(self.notes)
        bare = new_box(space.size, space.boundary, list(map(space.clearance, self.radii)))
        self.zones = None
        if model.crowders and model.crowders[0].implicit:
            self.zones = CrowdedZones(
                model, self.radii * self.repelling, self.diffusion, self.notes
            )
            bare = bare._replace(crowding=self.zones.tables)
        self.box = bare._replace(regions=self.geometry.tables)
        self.starting_box = bare._replace(regions=self.geometry.starting_tables)
        self.geometry.provide_kernels(self.box)
        if not self.has_soft_walls and any(region.stiffness for region in model.regions.values()):
            self.notes.notice(f"{model.run.method} makes all walls hard, whatever their stiffness.")
        if "open" in space.boundary and any(one.diffusion for one in model.crowders):
            self.notes.notice("The crowders diffuse out through the open sides of the box.")
        crowd_reservoirs(
            model,
            self.channels,
            self.properties,
            self.rooms,
            self.amounts,
            self.notes,
            self.blocking,
        )
        self.laws = [channel for channel in self.channels if channel.law]
        self.peak_constants = self._set_up_laws() if self.laws else np.zeros(0)

    def _set_up_laws(self) -> Array:
        """Each such channel is set up for the highest mass-action constant that it will come to."""
        forecast, sample = self.forecast, self.schedule.sample
        peaks = self.outlook.constants(forecast.clock, forecast.course).max(axis=0)
        for number, channel in enumerate(self.laws):
            idle = _IDLE_EVENTS / sample / self.rooms.stirred_factor(channel)
            peaks[number] = max(peaks[number], idle)
            channel.rate *= peaks[number]
        del self.bulk
        if self.program.inputs:
            self.notes.notice(
                "In a law, a species stands for its mean concentration over the reaction's region, "
                "or else over all of its room."
            )
        for law, share, mean, factor in self.outlook.graininess(forecast.clock, forecast.course):
            if abs(factor - 1) > _TOLERABLE_ERROR:
                self.notes.warn(
                    f"{self.laws[law].key} reads {self.names[share.species]} in {share.region}, "
                    f"which holds only about {mean:.2g} of them. It follows their number from "
                    f"moment to moment, and so may run at {factor:.0%} of its value for their "
                    "mean, which ode and ssa take."
                )
        return peaks

    @cached_property
    def program(self) -> Program:
        return particle_program(self.model, self.channels)

    @cached_property
    def outlook(self) -> Outlook:
        begins = (self.stage.origin or 0.0) + self.stage.begins
        return Outlook(self.program, self.channels, self.stage.parameters, begins)

    def at_ceilings(self, ceilings: Array) -> Self:
        """A copy in which the channels with a law run at these constants."""
        factors = dict(zip(self.laws, ceilings / self.peak_constants, strict=True))
        method = copy.copy(self)
        method.scale_rates(np.array([factors.get(row, 1.0) for row in self.rows]))
        return method

    def scale_rates(self, factors: Array) -> None:
        """Replace the tables by copies, with a factor for each of the `rows`."""
        raise NotImplementedError

    @property
    def times_absorption(self) -> bool:
        """Whether the moment of an absorption is recorded, or may set off an action."""
        return self.model.observe.events is True or bool(self.model._script.conditions)

    @cached_property
    def mixing_time(self) -> float:
        """Within which the shares of species in regions, which formulas read, hardly change."""
        times = [math.inf]
        for species, name in self.program.shares:
            region = self.model.regions[name]
            size = min(region.finest(self.model.space), *self.model.space.size)
            pace = self.diffusion[species] + region.diffusion
            times.append(_MIXED * size**2 / pace if pace else math.inf)
        return min(times)

    @cached_property
    def steps_per_update(self) -> int:
        """After so many steps, all positions must be up to date. It divides those of a sample."""
        steps = round(self.schedule.sample / self.dt)
        if not self.model._script or self.mixing_time >= self.schedule.sample:
            return steps
        most = max(int(min(self.mixing_time / self.dt, 10_000)), 1)
        return next(count for count in range(most, 0, -1) if steps % count == 0)

    def _formula_bounds(self) -> list[Bound]:
        """Laws and conditions see the counts after each step, and those in regions less often."""
        if not (self.model._script and (program := self.program)):
            return []
        forecast, times = self.forecast, {}
        for species in program.inputs:
            cause = f"the formulas that follow {self.names[species]}"
            times[cause] = forecast.turnover(species)
        times["the formulas that count within a region"] = self.mixing_time / 0.01
        if len(program.conditions):
            first = self.outlook.first_turn(forecast.clock, forecast.course)
            times["the conditions of the actions"] = min(
                max(first, self.schedule.sample / 10), 5 * self.schedule.sample
            )
        bounds = [Bound(0.01 * time, 0.1 * time, cause) for cause, time in times.items()]
        if program.uses_time and self.laws:
            # Thinning is exact at any step, but runs all of a step at the top of a pulse within it.
            step = _WIDTHS_PER_STEP * self.outlook.narrowest_peak(forecast.clock, forecast.course)
            bounds.append(Bound(max(step, 1e-6 * forecast.duration), math.inf, "a law's pulse"))
        return bounds

    @cached_property
    def bulk(self) -> dict[Channel, float]:
        """The macroscopic constants. An infinite rate in 2D has none, so 2 pi D stands in."""
        properties = self.properties
        stand_ins = {
            one: 2 * math.pi * float(properties.diffusion[one.pair])
            for one in self.channels
            if one.rate >= INSTANT and properties.dimension[one.pair] == 2
        }
        others = [channel for channel in self.channels if channel not in stand_ins]
        return bulk_rates(others, properties, Notes()) | stand_ins

    @cached_property
    def makers(self) -> list[list[Channel]]:
        """By species."""
        makers: list[list[Channel]] = [[] for _ in self.names]
        for channel in self.channels:
            for species in set(channel.made):
                makers[species].append(channel)
        return makers

    @property
    def population_at_first(self) -> Array:
        """The amounts with which this stage begins."""
        amounts = self.population_of(self.newcomers)
        if (counts := self.stage.counts) is not None:
            amounts[: len(self.model.species)] += counts[: len(self.model.species)]
        return amounts

    @cached_property
    def forecast(self) -> Forecast:
        amounts, schedule = self.population_at_first, self.schedule
        constants = {
            channel: min(rate / channel.symmetry * self.rooms.stirred_factor(channel), 1e100)
            for channel, rate in self.bulk.items()
        }
        losses = np.array([*map(self.geometry.absorption_rate, range(len(self.names)))])
        duration = self.model.run.planned_duration or schedule.duration
        times = min(schedule.sample, duration), duration
        has_program = self.model._script and self.program
        return Forecast(constants, losses, amounts, times, self.outlook if has_program else None)

    @cached_property
    def starting_rooms(self) -> Array:
        """By species: the volume or area over which it is spread at first."""
        volume = self.model.space.volume
        return np.array([getattr(one, "starting_room", volume) for one in self.rooms.species])

    def pace(self, channel: Channel, species: int) -> float:
        """The highest rate at which one molecule goes through a channel, at its site."""
        if not channel.is_bimolecular:
            by_area = self.rooms.stirred_factor(channel) if channel.is_contact else 1.0
            return self.bulk[channel] * by_area
        rooms, partner = self.rooms, channel.partner_of(species)
        share = 1 / rooms.tightest[partner]
        if rooms.habitats[partner].on not in (None, rooms.habitats[species].on):
            share = rooms.stirred_factor(channel)
        return float(self.bulk[channel] * self.forecast.peak[partner] * share)

    def review(self, outcomes: Array, channels: Sequence[Channel] = ()) -> Notes:
        """`channels` are those of the rows of `outcomes`, if not `rows`."""
        if len(outcomes) != len(channels := channels or self.rows):
            return Notes()
        return review(channels, outcomes, self.rooms, self.volume_fraction(), self.made_up_for)

    def record_events(self, network: Network) -> None:
        """If the model asks for that. `rows` must be set."""
        if self.model.observe.events:
            tables = network, self.box, self.geometry
            self.event_log = EventLog(self.model, self.channels, self.rows, tables)
            self.events = self.event_log.table

    def carried(self, snapshot: Snapshot, stream: Stream) -> Carried:
        return carried_particles(self, snapshot, stream)

    def changed(
        self, carried: Carried, change: Change, stream: Stream
    ) -> tuple[Carried, Sequence[Batch]]:
        if isinstance(change, Reset):
            present = int(carried.store.population[self.names.index(change.name)])
            change = by_difference(change, present)
        if isinstance(change, Removal):
            store = after_removal(self, carried, change, stream)
        elif change.positions:
            store = self.filled_store(stream, [batch_of(self, change)], carried)
        else:
            batch = batch_of(self, change)
            return carried, [batch] * bool(batch.amount)
        part_overlaps(self, store, stream)
        return carried._replace(store=store), ()

    def population_of(self, batches: Sequence[Batch]) -> Array:
        population = np.zeros(len(self.names))
        for batch in batches:
            population[batch.species] += batch.amount
        return population

    def choose_step(self, bounds: Sequence[Bound]) -> None:
        """Set `dt` as `use_step` does, and warn if it is beyond what `bounds` tolerate."""
        bounds = [*bounds, *(self.zones.step_bounds(self.diffusion) if self.zones else ())]
        bounds += self._formula_bounds()
        good, show = min([math.inf, *(bound.longest for bound in bounds)]), self.model.units.show
        has_bound = any(bound.good < self.schedule.sample for bound in bounds)
        self.use_step(good if has_bound else self.schedule.sample)
        if exceeded := [bound for bound in bounds if self.dt > bound.tolerable * (1 + 1e-9)]:
            worst = min(exceeded, key=lambda bound: bound.tolerable)
            error = _TOLERABLE_ERROR * self.dt / worst.tolerable
            size = f"about {error:.0%}" if error < 0.5 else "50% or more"
            self.notes.warn(
                f"{self.cite_step()} is too long for {worst.cause}, with errors that may reach "
                f"{size}; use {show(good, TIME)} or less."
            )

    def smooth_share(self, pair: Pair) -> float:
        """The share of a pair's diffusion that is in steps with a memory."""
        both = self.diffusion[list(pair)]
        return float(both @ self.is_smooth[list(pair)] / (both.sum() or 1.0))

    def step_lengths(self) -> Array:
        """The standard deviation of a step along one axis, by species, the vacant one included."""
        return np.sqrt(2 * np.append(self.diffusion, 0.0) * self.dt)

    def steps(self) -> Array:
        """The same as vectors, and shortened by crowders that do nothing else to a move."""
        lengths = self.step_lengths()
        if self.zones and not self.zones.tables.steers:
            lengths *= self.zones.tables.tracers["slowdown"][0]
        return on_each_axis(lengths, self.box.dimension)

    def slowed_diffusion(self) -> Array:
        """By species: among implicit crowders, in the zone where that is least."""
        slowdown = self.zones.tables.tracers["slowdown"].min(axis=0)[:-1] if self.zones else 1.0
        return self.diffusion * slowdown**2

    def require_memory(self, population: Array, extra_bytes: float = 0.0) -> None:
        """Set `memory`, and refuse a population that does not fit."""
        total = population.sum()
        self.memory = total * self.bytes_per_particle + extra_bytes
        problem = memory.shortfall(self.memory)
        if problem is None and total > MOST_SLOTS / 2:
            problem = f"more than the {MOST_SLOTS // 2:,} particles that a run can hold"
        if problem:
            raise Unsupported(
                f"{self._amount_key(population)}: {total:,.0f} particles in all need {problem}. "
                "Use fewer particles in a smaller box, or shorter ranges"
            )

    def require_room_for(self, population: Array) -> None:
        self.require_memory(population)
        self.require_packing(population, self.is_solid)

    @property
    def is_solid(self) -> Array:
        """By species: whether it excludes itself."""
        return self.contact.diagonal()[:-1] > 0

    def require_room_for_creation(self) -> None:
        """Refuse a source whose molecules would outgrow memory, where that can be foreseen."""
        if self.box.regions.walls["absorbs"].any():
            return
        for source in self.channels:
            for species in () if source.reactants else source.products:
                uses = [one for one in self.channels if species in one.used]
                if any(one.is_bimolecular for one in uses):
                    continue
                lifetime = 1 / max(
                    sum(self.pace(one, species) for one in uses), 1 / self.schedule.duration
                )
                count = source.rate * self.rooms.source_extent(source) * lifetime
                if problem := memory.shortfall(count * self.bytes_per_particle):
                    raise Unsupported(
                        f"{source.key}: makes about {count:.2g} particles of "
                        f"{self.names[species]}, which need {problem}. Lower the rate, or shorten "
                        "run.duration"
                    )

    def require_packing(self, population: Array, excludes_itself: Array) -> None:
        """Refuse more volume than spheres can fill, and warn where they would jam."""
        space = self.model.space
        if "open" in space.boundary:
            return
        shares = np.zeros(len(population))
        for species in np.flatnonzero(excludes_itself):
            radius = self.radii[species]
            # Walls that act on centres let the spheres stick out.
            overhang = 2 * (radius - space.clearance(radius))
            sides = np.array(space.size) + overhang * (np.array(space.boundary) == "reflecting")
            shares[species] = (
                population[species] * ball_volume(radius, space.dimension) / sides.prod()
            )
            entry = self.model.particles[self.names[species]]
            if entry.extent(space.volume) != space.volume:
                # Generous, since particles stick out of a region too.
                own = ball_volume(radius, 2 if entry.on else space.dimension) / entry.extent(
                    space.volume
                )
                shares[species] = max(shares[species], 0.75 * population[species] * own)
        filled, densest = shares.sum(), _CLOSE_PACKING[space.dimension]
        if filled > densest:
            raise InputError(
                f"{self._amount_key(population, shares)}: the particles would fill {filled:.0%} of "
                f"the box, and packing ends at {densest:.0%}. Lower the counts or the radii, or "
                "enlarge space.size"
            )
        if filled > _JAMMING[space.dimension]:
            self.notes.warn(
                f"The particles fill {filled:.0%} of the box, so they may jam and never reach "
                "equilibrium."
            )

    def _between_two(self, ranges: Array) -> Array:
        """A table of ranges without the vacant species, nor a lone particle's with its own kind."""
        several = likely_amounts(self.channels, self.amounts) > 1
        return ranges[:-1, :-1] * (several | ~np.eye(len(several), dtype=bool))

    def meeting_pairs(self, ranges: Array) -> Array:
        """The pairs of species that have a range, can approach each other, and may both exist."""
        mobility = self.diffusion[:, None] + self.diffusion
        return np.argwhere(np.triu(self._between_two(ranges) * mobility > 0))

    def require_single_contact(self, ranges: Array) -> None:
        """As `require_single_image`, for a table of ranges."""
        ranges = self._between_two(ranges)
        pair = np.unravel_index(np.argmax(ranges), ranges.shape)
        largest = max(pair, key=lambda species: self.radii[species])
        require_single_image(
            self.model, f"{self.model.key_of(self.names[largest])}.radius", ranges.max()
        )

    def _amount_key(self, population: Array, blame: Array | None = None) -> str:
        index = int(np.argmax(population if blame is None else blame))
        return f"{self.model.amount_key(self.names[index])} ({population[index]:,.0f} particles)"

    def filled_store(
        self,
        stream: Stream,
        batches: Sequence[Batch],
        previous: ParticleEngine | Carried | Store | None,
        centres: Array | None = None,
    ) -> Store:
        """The particles of `previous` and then those of `batches`, overlaps and all.

        `centres` says where the regions are, if they may have moved.
        """
        earlier: Any = getattr(previous, "store", previous)
        store, box = earlier or new_store(len(self.names), 0), self.starting_box
        if centres is not None:
            box = box._replace(regions=box.regions._replace(centres=centres))
        count = int(store.tally[0]["slots"] + sum(batch.amount for batch in batches))
        store = enlarged_store(store, count + count // 6 + 16)
        for batch in batches:
            place(store, box, stream, batch.species, int(batch.amount), self.given_points(batch))
        return store

    def given_points(self, batch: Batch) -> Array:
        """Those that were typed for a surface are brought onto it."""
        points = np.array(batch.positions, float).reshape(-1, self.box.dimension)
        if len(points) and (host := self.rooms.habitats[batch.species].on) and not host.diffusion:
            return np.ascontiguousarray(host.nearest_on(self.model.space, points))
        return points

    def random_slots(self, store: Store, batches: Sequence[Batch]) -> Array:
        """A mask of the slots that `filled_store` has just put at random places."""
        random = np.repeat(
            [not one.positions for one in batches], [int(one.amount) for one in batches]
        )
        return np.concatenate([np.zeros(store.tally[0]["slots"] - len(random)), random]).astype(
            bool
        )

    def observers(self) -> list[Observer]:
        return standard_observers(self.model, self.box, self.notes)
