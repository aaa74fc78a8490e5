"""The method and the engine that `doi` and `soft` both build on."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from jostle.engine.particles import ParticleEngine, ParticleMethod
from jostle.errors import RunError
from jostle.kernels.chemistry.reactions import LOG_TIME, Network, draw_first_times, new_queue
from jostle.kernels.neighbours.grid import enlarged_grid, new_grid
from jostle.kernels.neighbours.pairs import PAIR
from jostle.kernels.runtime import status
from jostle.kernels.runtime.caller import Caller
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.team import Team, run_together, team_size
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.store import Store, enlarged, enlarged_store
from jostle.methods.brownian.calibration import Calibration
from jostle.methods.brownian.step_advice import advise
from jostle.model.model import Model
from jostle.model.units import LENGTH
from jostle.setup.crowding import CrowdedZones
from jostle.setup.kinetics import Channel
from jostle.setup.network import EventLog, build_network
from jostle.setup.pair_properties import external_potential
from jostle.setup.plans import Batch, Stage
from jostle.setup.potential_tables import energy_of, tabulate
from jostle.setup.timing import Bound
from jostle.theory.rates import ball_volume

_PARTICLE_STEPS_PER_CALL = 5_000_000
_EVENTS_PER_CALL = 200_000
_MOST_EVENTS_PER_STEP = 1_000_000
_LOG_ROWS = 4096
_BYTES_PER_PAIR = 60
LISTED_BYTES_PER_PARTICLE = 350.0


class VolumeMethod(ParticleMethod):
    hard_crowders = False
    zones: CrowdedZones | None = None
    sites: Array | float = 0.0  # of multi-site molecules, by kind of particle

    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        if not self.geometry.is_empty:
            # Only a step is absorbed, so to a fixed product these walls are hard.
            self.box.regions.walls["absorbs"][np.flatnonzero(self.diffusion == 0)] = False
        properties, channels = self.properties, self.channels
        external = {
            (species, region): external_potential(model, name, place)
            for species, name in enumerate(self.names)
            for region, place in enumerate(model.regions)
        }
        regions = len(self.box.regions.shapes)
        self.potentials = tabulate(properties.potential, properties, external, regions)
        self.extend_tables()
        self.require_memory(self.amounts)
        self.require_packing(self.amounts, self.potentials.pairs["contact"].diagonal()[:-1] > 0)

        self.require_single_contact(self.potentials.pairs["reach"][:-1, :-1], channels)
        bounds = self.geometry.step_bounds(self.diffusion, external) + self.further_bounds()
        bounds, self.ranges = advise(self, bounds)
        self.choose_step(bounds)

        calibration = self.calibrate(channels)
        for channel, setting in calibration.settings.items():
            self.require_single_image(channel.distance_key, setting.distance)
        self._warn_of_crowded_ranges(calibration)
        self.reactions = [calibration.plan(channel) for channel in channels]
        self.network, self.rows = build_network(
            calibration.settings,
            self.diffusion,
            (self.geometry, self.rooms),
            self.dt,
            self.zones,
            hard_crowders=self.hard_crowders,
        )
        self.cutoff = np.maximum(self.potentials.pairs["reach"], self.network.groups["distance"])
        if self.steps_are_short:
            self.bytes_per_particle = max(self.bytes_per_particle, LISTED_BYTES_PER_PARTICLE)
        self.require_room(self.initial_batches(), None)
        self.require_room_for_creation(channels)

        self.event_log = None
        if model.observe.events:
            labels = list(dict.fromkeys(channel.label for channel in channels))
            self.event_log = EventLog(self.network, self.rows, labels, self.box, model.units.length)
            self.events = self.event_log.table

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
        self.require_memory(population, pairs * _BYTES_PER_PAIR)
        self.require_packing(population, self.potentials.pairs["contact"].diagonal()[:-1] > 0)


class VolumeEngine(ParticleEngine):
    """Runs a step kernel, and gives it more room whenever it asks."""

    cells_per_slot = 2
    is_serial = False

    def __init__(
        self, method: VolumeMethod, network: Network, store: Store, stream: Stream
    ) -> None:
        self.method, self.network, self.store, self.stream = method, network, store, stream
        self.step = self._events_in_step = 0
        self.caller = Caller()
        self.grid = new_grid(len(store.id), self.cells_per_slot)
        self.close = np.zeros(len(store.id), PAIR)
        self.queue = new_queue(network, 0, _LOG_ROWS if method.event_log else 0)
        self._fit_queue()
        draw_first_times(network, self.queue, store, stream)

    @abstractmethod
    def run_kernel(self, last_step: int) -> int:
        """Step towards `last_step`, set `step`, and return the kernel's status."""

    @property
    @abstractmethod
    def clock(self) -> Array:
        """The kernel's own record of the `step`."""

    def set_clock(self, time: float) -> None:
        self.time, self.step = time, round(time / self.method.dt)
        self.clock["step"] = self.step
        self.store.due[: self.store.tally[0]["slots"]] += self.step
        self.queue.tally["next_creation"] += self.step

    def run_team(self, work: Callable[[Team], int], last_step: int) -> int:
        particles = int(self.store.tally[0]["slots"])
        size = (
            1
            if self.is_serial
            else team_size(self.method.threads, particles, last_step - self.step)
        )
        return run_together(work, size, len(self.store.id))

    def resize(self, slots: int, pairs: int) -> None:
        """Enlarge the buffers to so many slots and pairs."""
        if slots > len(self.store.id):
            self.store = enlarged_store(self.store, slots)
            self.grid = enlarged_grid(self.grid, slots)
        if pairs > len(self.close):
            self.close = enlarged(self.close, pairs, len(self.close))
        self._fit_queue()

    def _fit_queue(self) -> None:
        # Room for the worst case. Pages that are never touched cost no memory.
        pending = int(self.queue.tally[0]["pending"])
        worst = pending + len(self.close) + (len(self.queue.places) + 1) * len(self.store.id) + 2
        if worst > len(self.queue.heap):
            self.queue = self.queue._replace(heap=enlarged(self.queue.heap, worst, pending))

    def advance(self, until: float) -> None:
        last_step = round(until / self.method.dt)
        self.advance_steps(last_step)
        self.time = until if self.step == last_step else self.step * self.method.dt

    def advance_steps(self, last_step: int) -> None:
        started, stride = self.step, 1 + _PARTICLE_STEPS_PER_CALL // len(self.store.id)
        self.queue.tally["allowance"] = _EVENTS_PER_CALL
        outcome = self.run_kernel(min(last_step, self.step + stride))
        self.is_mid_step = outcome != status.FINISHED
        if self.step == started:
            self._count_events()
        else:
            self._events_in_step = 0
        if outcome == status.NEEDS_ROOM:
            capacity, used = len(self.store.id), int(self.store.tally[0]["slots"])
            crowded = used * 1.13 + len(self.queue.places) > capacity
            self._grow(capacity + (capacity // 2 + len(self.queue.places)) * crowded, 0)
        elif outcome == status.NEEDS_PAIRS:
            self._grow(0, len(self.close) * 3 // 2)

    def _count_events(self) -> None:
        """Stop a step that would never end."""
        self._events_in_step += _EVENTS_PER_CALL - int(self.queue.tally[0]["allowance"])
        if self._events_in_step > _MOST_EVENTS_PER_STEP + 100 * self.store.population.sum():
            fastest = max(self.method.reactions, key=lambda plan: plan.microscopic_rate or 0.0)
            raise RunError(
                f"one step has had {self._events_in_step:,} reaction events and is not over. "
                f"Check the rate of '{fastest.label}', or shorten run.dt"
            )

    def _grow(self, slots: int, pairs: int) -> None:
        self.method.require_growth(self.store.population, slots, pairs * _BYTES_PER_PAIR)
        self.resize(slots, pairs)

    def energy(self) -> float:
        return energy_of(self.method.potentials, self.method.box, self.store)

    def outcomes(self) -> Array:
        return self.queue.outcomes.copy()

    def take_events(self) -> tuple[Array, Array] | None:
        log = self.queue.log[: self.queue.tally[0]["logged"]]
        if self.method.event_log is None or len(log) == 0:
            return None
        self.queue.tally["logged"] = 0
        return log[:, LOG_TIME] * self.method.dt, self.method.event_log.rows(log)
