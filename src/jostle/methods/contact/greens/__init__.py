"""Method `greens`: hard spheres with long steps, corrected by Green's functions.

The encounter test and the redraw are those of Prüstel & Meier-Schellersheim (2011).
docs/greens.md lists the departures from their algorithm.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jostle.engine.base import Engine
from jostle.engine.particles import ParticleEngine
from jostle.engine.starts import packed_store
from jostle.errors import InputError, Unsupported
from jostle.kernels.runtime.compiler import provide
from jostle.kernels.runtime.random import Stream, spare_stream
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.mover import wander_among_regions
from jostle.methods.contact.greens.engine import GreensEngine
from jostle.methods.contact.greens.rules import RuleBook
from jostle.methods.contact.greens.step_advice import step_bounds
from jostle.methods.contact.greens.tiny import Placement, restart, run_tiny, tiny_engine
from jostle.methods.contact.method import HardCoreMethod
from jostle.methods.contact.rates import diffusion_limits, intrinsic_rates, plans
from jostle.model.model import Model
from jostle.model.units import TIME
from jostle.schema.table import Blocks
from jostle.setup.kinetics import Channel
from jostle.setup.network import regrouped
from jostle.setup.pair_properties import PairProperties
from jostle.setup.plans import Batch, Stage
from jostle.setup.potential_tables import tabulate
from jostle.setup.timing import round_down

# In strides. Periodic images beyond the next ones are met in fewer than 1e-5 of the steps.
_IMAGE_GAP = 6.0


class Greens(HardCoreMethod):
    bytes_per_particle = 280

    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        channels = self.channels
        smooth = PairProperties(model, repelling=False)
        potentials = tabulate(smooth.potential, smooth)
        self.require_single_contact(potentials.pairs["reach"])
        is_held = np.array([*(bool(one.on) for one in self.rooms.species), False])
        if potentials.pairs["reach"][is_held].any():
            raise Unsupported(
                "potentials: method greens cannot honour them for a species on a plane"
            )
        if not self.geometry.is_empty:
            provide([wander_among_regions], self.box, spare_stream())

        limits, boltzmann = self._under_potentials(channels, smooth)
        intrinsic = intrinsic_rates(self, channels, limits, self.notes)
        rates = {one: rate / boltzmann.get(one, 1.0) for one, rate in intrinsic.items()}
        longest = self._longest_step()
        self.choose_step(step_bounds(self, rates, smooth))
        if self.dt > longest * (1 + 1e-9):
            raise InputError(
                f"{self.cite_step()}: takes particles right across the "
                f"periodic box; use {model.units.show(round_down(longest), TIME)} or less"
            )

        book = RuleBook(self, rates, potentials)
        self.rules, self.rows = book.rules, book.channels
        self.reactions = plans(self, intrinsic, limits, book.probability)
        self.give_notices()
        self.record_events(book.network)

    def scale_rates(self, factors: Array) -> None:
        channels = self.rules.channels.copy()
        channels["rate"] *= factors
        groups = regrouped(self.rules.groups, channels["rate"] * (1 - channels["dissociates"]))
        self.rules = self.rules._replace(channels=channels, groups=groups)

    def _under_potentials(
        self, channels: list[Channel], smooth: PairProperties
    ) -> tuple[Array, dict[Channel, float]]:
        """Debye's diffusion limits, and the Boltzmann factor at contact of each channel's pair.

        k_a includes that factor, so that k_a / k_d stays the equilibrium constant.
        """
        free = diffusion_limits(self)
        limits, boltzmann = free.copy(), {}
        for channel in channels:
            if channel.is_bimolecular and (potential := smooth.potential(pair := channel.pair)):
                core = float(self.contact[pair])
                limits[pair] = limits[pair[::-1]] = (
                    free[pair] * potential.capture_distance(core) / core
                )
                boltzmann[channel] = math.exp(-potential.energy(np.array(core)))
        return limits, boltzmann

    def _longest_step(self) -> float:
        """Beyond it, a pair could meet periodic images further off than the next ones."""
        period = min([math.inf, *(side for side in self.box.period if side)])
        steps = [
            ((1.5 * period - self.contact[tuple(pair)]) / _IMAGE_GAP) ** 2
            / self.diffusion[pair].sum()
            for pair in self.meeting_pairs(self.contact)
        ]
        return float(min([math.inf, *steps]))

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: ParticleEngine | None = None
    ) -> Engine:
        if previous is None and (placement := Placement.of(self, batches)):
            engine = tiny_engine(self, stream)
            if restart(
                placement, self.contact, self.starting_box, engine.store, engine.lookout, stream
            ):
                return engine
        return GreensEngine(self, packed_store(self, stream, batches, previous), stream)

    def run_many(self, seed: int, replicates: range) -> Iterator[tuple[dict[str, Blocks], Array]]:
        return run_tiny(self, seed, replicates) if len(replicates) > 1 else iter(())
