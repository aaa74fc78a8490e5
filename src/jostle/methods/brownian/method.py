"""The method and the engine that `doi` and `soft` both build on."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jostle.engine.particles import ParticleEngine, ParticleMethod
from jostle.engine.stepping import BYTES_PER_PAIR
from jostle.errors import RunError
from jostle.kernels.chemistry.commit import new_event
from jostle.kernels.chemistry.landings import land
from jostle.kernels.chemistry.network import Network
from jostle.kernels.chemistry.reactions import Reactor, draw_first_times, new_queue
from jostle.kernels.chemistry.sides import are_parted, side_of, to_side
from jostle.kernels.forces.potentials import Potentials
from jostle.kernels.neighbours.grid import enlarged_grid, new_grid
from jostle.kernels.neighbours.pairs import PAIR
from jostle.kernels.runtime.compiler import provide
from jostle.kernels.runtime.random import Stream, spare_stream
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.box import Box
from jostle.kernels.space.contacts import no_landings, touch
from jostle.kernels.space.mover import release
from jostle.kernels.space.shapes import NOWHERE
from jostle.kernels.space.store import Store, enlarged, enlarged_store, with_room
from jostle.kernels.space.surfaces import are_joined
from jostle.methods.brownian.calibration import Calibration
from jostle.methods.brownian.economies import Rounds, Turns, rounds_of, turns_of
from jostle.methods.brownian.motion import CLOCK, Motion, new_motion
from jostle.methods.brownian.step_advice import advise
from jostle.model.model import Model
from jostle.model.units import LENGTH
from jostle.setup.contacts import Contacts
from jostle.setup.kinetics import Channel
from jostle.setup.network import build_network
from jostle.setup.pair_properties import external_potential
from jostle.setup.plans import Batch, Stage
from jostle.setup.potential_tables import tabulate
from jostle.setup.timing import Bound
from jostle.theory.rates import ball_volume

_EVENTS_PER_CALL = 200_000
_MOST_EVENTS_PER_STEP = 1_000_000
LISTED_BYTES_PER_PARTICLE = 350.0


class Tables(NamedTuple):
    network: Network
    potentials: Potentials
    box: Box
    motion: Motion


class VolumeMethod(ParticleMethod):
    hard_crowders = False
    sites: Array | float = 0.0  # of multi-site molecules, by kind of particle

    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        contacts = Contacts(model, self.channels, self.rooms, self.geometry)
        properties, channels = self.properties, self.channels
        external = {
            (species, region): external_potential(model, name, place)
            for species, name in enumerate(self.names)
            for region, place in enumerate(model.regions)
        }
        regions = len(self.box.regions.shapes)
        self.potentials = tabulate(properties.potential, properties, external, regions)
        self.extend_tables()
        self.contact = self.potentials.pairs["hard_core"].copy()
        self.require_memory(self.amounts)
        self.require_packing(self.amounts, self._is_solid)

        self.require_single_contact(self.potentials.pairs["reach"])
        bounds = self.geometry.step_bounds(self.diffusion, external) + self.further_bounds()
        bounds += contacts.step_bounds(self.slowed_diffusion(), self.schedule.sample)
        bounds, self.ranges = advise(self, bounds)
        self.choose_step(bounds)

        calibration = self.calibrate(channels)
        for channel, setting in calibration.settings.items():
            self.require_single_image(channel.distance_key, setting.distance)
        self._warn_of_crowded_ranges(calibration)
        self.made_up_for = {pair for pair, one in self.ranges.items() if one.sheet}
        contacts.fit(self.dt, self.steps()[:, 0], self.cite_step())
        self.reactions = [contacts.plan(one) or calibration.plan(one) for one in channels]
        self.reactions += contacts.crossing_plans()
        self.network, self.rows = build_network(
            calibration.settings,
            self.diffusion,
            (self.geometry, self.rooms),
            self.dt,
            self.zones,
            hard_crowders=self.hard_crowders,
        )
        self.box = self.box._replace(regions=contacts.added_to(self.box.regions, self.rows))
        self._provide_kernels()
        self.cutoff = np.maximum(self.potentials.pairs["reach"], self.network.groups["distance"])
        if self.steps_are_short:
            self.bytes_per_particle = max(self.bytes_per_particle, LISTED_BYTES_PER_PARTICLE)
        self.require_room(self.initial_batches(), None)
        self.require_room_for_creation()

        self.record_events(self.network)
        motion = new_motion(self.potentials, self.steps())
        self.tables = Tables(self.network, self.potentials, self.box, motion)

    @cached_property
    def economies(self) -> tuple[Rounds, Turns]:
        return rounds_of(self), turns_of(self)

    def _provide_kernels(self) -> None:
        rows, event = self.network.channels, new_event(self.network, 0)
        needs = {
            (touch, release): len(self.box.regions.contacts),
            (side_of, to_side): (rows["surface"] != NOWHERE).any(),
            (are_joined,): (rows["sheet"] != NOWHERE).any(),
            (are_parted,): rows["is_parted"].any(),
        }
        for functions in filter(needs.get, needs):
            provide(functions, self.box, spare_stream(), event)

    @property
    def _is_solid(self) -> Array:
        own = self.potentials.pairs.diagonal()[:-1]
        return own["contact"] + own["hard_core"] > 0

    @property
    def steps_are_short(self) -> bool:
        """Whether a pair list lives long enough to pay.

        Without forces, `soft` and `doi` are one method, and each takes the faster engine.
        """
        return bool(self.step_lengths().max() < self.cutoff.max() / 8)

    def extend_tables(self) -> None:
        """A hook for what only one of the methods has, before the step is chosen."""

    def further_bounds(self) -> list[Bound]:
        return []

    def calibrate(self, channels: list[Channel]) -> Calibration:
        return Calibration(self, channels, self.ranges)

    def _warn_of_crowded_ranges(self, calibration: Calibration) -> None:
        """Calibration is for dilute pairs, and fails for fast ones with partners all around."""
        space = self.model.space
        for channel, setting in calibration.settings.items():
            if channel.is_bimolecular and channel.rates == "macroscopic" and setting.rate > 0:
                density = channel.partners(self.amounts) * self.rooms.stirred_factor(channel)
                neighbours = density * ball_volume(setting.distance, space.dimension)
                diffusion = self.properties.diffusion[channel.pair]
                k_on = calibration.steady_rate(channel) or 0.0
                share = k_on / (4 * math.pi * setting.distance * diffusion)
                # Screening of the depletion zone by other partners, to first order.
                if (excess := share * math.sqrt(3 * neighbours * share)) > 0.05:
                    self.notes.warn(
                        f"'{channel.label}' is close to its diffusion limit at a high "
                        f"concentration, so it will run roughly {excess:.0%} faster than its "
                        f"dilute rate (distance {self.model.units.show(setting.distance, LENGTH)})."
                    )

    def require_room(self, batches: Sequence[Batch], previous: ParticleEngine | None) -> None:
        population = self.population_of(batches) + (
            previous.store.population if previous else self.sites
        )
        space = self.model.space
        chance = ball_volume(1.0, space.dimension) * self.cutoff[:-1, :-1] ** space.dimension
        pairs = population @ np.minimum(chance / space.volume, 1.0) @ population / 2
        self.require_memory(population, pairs * BYTES_PER_PAIR)
        self.require_packing(population, self._is_solid)


class VolumeEngine(ParticleEngine):
    cells_per_slot = 2

    def __init__(self, method: VolumeMethod, tables: Tables, store: Store, stream: Stream) -> None:
        super().__init__(method, stream, CLOCK)
        self._tables, self.box, self.store, self._events_in_step = tables, tables.box, store, 0
        self.grid = new_grid(len(store.id), self.cells_per_slot)
        self.close, self.queue = np.zeros(len(store.id), PAIR), new_queue(tables.network)
        self.landings = no_landings()
        self.begin_log(tables.network)
        if (self.box.regions.contacts["channel"] != NOWHERE).any():
            self.landings = with_room(self.landings, contact=len(store.id), point=len(store.id))
            provide([land], self.reactor)
        draw_first_times(self.reactor)

    @property
    def reactor(self) -> Reactor:
        network, potentials = self._tables.network, self._tables.potentials
        state = self.box, self.store, self.grid, self.stream, self.landings
        return Reactor(network, self.queue, self.event, potentials, *state)

    def set_clock(self, time: float) -> None:
        super().set_clock(time)
        self.store.due[: self.room.used] += self.step
        self.queue.tally["next_creation"] += self.step

    def resize(self, slots: int, pairs: int) -> None:
        if slots > len(self.store.id):
            self.store = enlarged_store(self.store, slots)
            self.grid = enlarged_grid(self.grid, slots)
            if len(self.landings.contact):
                self.landings = with_room(self.landings, contact=slots, point=slots)
        if pairs > len(self.close):
            self.close = enlarged(self.close, pairs)
        self.pair_capacity = len(self.close)
        # Room for the worst case. Pages that are never touched cost no memory.
        pending = int(self.queue.tally[0]["pending"])
        worst = pending + len(self.close) + (len(self.event.slots) - 1) * len(self.store.id) + 2
        if worst > len(self.queue.heap):
            self.queue = self.queue._replace(heap=enlarged(self.queue.heap, worst, pending))

    def run_steps(self, kernel: Any, arguments: tuple[Any, ...], last_step: int) -> int:
        """Also stops a step that would never end."""
        started, reactor, tally = self.step, self.reactor, self.queue.tally
        tally["allowance"] = _EVENTS_PER_CALL
        outcome = self.run_team(
            lambda team: self.caller(kernel, reactor, *arguments, last_step, team), last_step
        )
        spent = _EVENTS_PER_CALL - int(tally[0]["allowance"])
        self._events_in_step = self._events_in_step + spent if self.step == started else 0
        if self._events_in_step > _MOST_EVENTS_PER_STEP + 100 * self.store.population.sum():
            fastest = max(self.method.reactions, key=lambda plan: plan.microscopic_rate or 0.0)
            raise RunError(
                f"one step has had {self._events_in_step:,} reaction events and is not over. "
                f"Check the rate of '{fastest.label}', or shorten run.dt"
            )
        return outcome
