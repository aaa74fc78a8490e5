"""The method that `doi` and `soft` both build on."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jostle.engine.particles import ParticleEngine, ParticleMethod
from jostle.engine.stepping import BYTES_PER_PAIR
from jostle.errors import RunError
from jostle.kernels.chemistry.commit import new_event
from jostle.kernels.chemistry.network import Network
from jostle.kernels.chemistry.passages import log_passages
from jostle.kernels.chemistry.sides import are_parted, side_of, to_side
from jostle.kernels.forces.potentials import Potentials
from jostle.kernels.runtime.compiler import provide
from jostle.kernels.runtime.random import spare_stream
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.batches import displace_singly, follow_host
from jostle.kernels.space.box import Box
from jostle.kernels.space.contacts import no_landings, note_crossing, touch
from jostle.kernels.space.memory import trace_smoothly
from jostle.kernels.space.mover import release
from jostle.kernels.space.shapes import NOWHERE
from jostle.kernels.space.store import new_store
from jostle.kernels.space.surfaces import are_joined
from jostle.methods.brownian.calibration import Calibration
from jostle.methods.brownian.economies import Rounds, Turns, rounds_of, turns_of
from jostle.methods.brownian.integrator import choose_integrator
from jostle.methods.brownian.motion import Motion, new_motion
from jostle.methods.brownian.skipping import Skipping
from jostle.methods.brownian.step_advice import advise, potential_bounds
from jostle.model.model import Model
from jostle.model.units import LENGTH
from jostle.setup.contacts import Contacts
from jostle.setup.kinetics import Channel, likely_amounts
from jostle.setup.network import build_network, scaled
from jostle.setup.pair_properties import Pair, external_potential, require_single_image
from jostle.setup.plans import Batch, Stage
from jostle.setup.potential_tables import tabulate
from jostle.setup.timing import Bound
from jostle.theory.pair_potential import PairPotential
from jostle.theory.rates import ball_volume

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
        self.require_packing(self.amounts, self.is_solid)

        self.require_single_contact(self.potentials.pairs["reach"])
        self.set_up_steps(external)
        self.cutoff = np.maximum(self.potentials.pairs["reach"], self.network.groups["distance"])
        if self.steps_are_short:
            self.bytes_per_particle = max(self.bytes_per_particle, LISTED_BYTES_PER_PARTICLE)
        self.require_room(self.initial_batches(), None)
        self.require_room_for_creation()

        self.record_events(self.network)
        likely = likely_amounts(channels, self.amounts)
        has_fixed = bool(likely[self.diffusion == 0].sum() > 0.1 * likely.sum())
        motion = new_motion(self.potentials, self.steps(), self.is_smooth, has_fixed)
        self.tables = Tables(self.network, self.potentials, self.box, motion)

    def set_up_steps(self, external: Mapping[Pair, PairPotential]) -> None:
        """Choose the step, and make the tables of the reactions for it."""
        channels = self.channels
        contacts = Contacts(self.model, channels, self.rooms, self.geometry)
        bounds = self.geometry.step_bounds(self.diffusion, external) + self.further_bounds()
        bounds += contacts.step_bounds(self.slowed_diffusion(), self.schedule.sample)
        bounds += potential_bounds(self)
        if self.has_soft_walls and self.has_time:
            bounds = choose_integrator(self, contacts, bounds)
        bounds, self.ranges = advise(self, bounds)
        self.choose_step(bounds)

        calibration = self.calibrate(channels)
        for channel, setting in calibration.settings.items():
            require_single_image(self.model, channel.distance_key, setting.distance)
        self._warn_of_crowded_ranges(calibration)
        self.made_up_for = {pair for pair, one in self.ranges.items() if one.sheet}
        # A step with a memory has half the variance, and so hits a wall less often.
        contacts.fit(self.dt, self.steps()[:, 0] * 0.5 ** (self.is_smooth / 2), self.cite_step())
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

    @cached_property
    def economies(self) -> tuple[Rounds, Turns]:
        return rounds_of(self), turns_of(self)

    @cached_property
    def skipping(self) -> Skipping:
        return Skipping(self)

    def _provide_kernels(self) -> None:
        rows, event = self.network.channels, new_event(self.network, 0)
        regions = self.box.regions
        needs = {
            (touch, release): len(regions.contacts),
            (side_of, to_side): (rows["surface"] != NOWHERE).any(),
            (are_joined,): (rows["sheet"] != NOWHERE).any(),
            (are_parted,): rows["is_parted"].any(),
            (follow_host,): regions.shapes["carries"].any(),
            (displace_singly,): regions.homes["is_special"].any() or self.box.crowding.steers,
            (log_passages,): self.model.observe.events and not self.geometry.is_empty,
            (note_crossing,): regions.homes["is_tracked"].any(),
            (trace_smoothly,): self.is_smooth.any() and not self.geometry.is_empty,
        }
        for functions in filter(needs.get, needs):
            provide(functions, self.box, spare_stream(), event, new_store(0, 0), no_landings())

    def scale_rates(self, factors: Array) -> None:
        self.network, regions = scaled(self.network, factors), self.box.regions
        if any(channel.is_contact for channel in self.laws):
            contacts, homes = regions.contacts.copy(), regions.homes.copy()
            contacts["chance"] *= np.append(factors, 1.0)[contacts["channel"]]
            for home in homes:
                own = contacts[home["first_contact"] : home["last_contact"]]
                home["chance"] = own["chance"].sum()
            if (contacts["chance"] > 1).any():
                key = self.rows[contacts["channel"][np.argmax(contacts["chance"])]].key
                raise RunError(f"{key} has become too fast for the step; shorten run.dt")
            self.box = self.box._replace(regions=regions._replace(contacts=contacts, homes=homes))
            vars(self).pop("skipping", None)
        self.tables = self.tables._replace(network=self.network, box=self.box)

    @property
    def is_solid(self) -> Array:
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
        self.require_packing(population, self.is_solid)
