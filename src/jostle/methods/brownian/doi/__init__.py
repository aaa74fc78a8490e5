"""Method `doi`: points that diffuse freely and react within a distance."""

from collections.abc import Sequence

import numpy as np

from jostle.engine.base import Engine
from jostle.engine.particles import ParticleEngine
from jostle.engine.starts import packed_store, require_apart
from jostle.kernels.runtime.random import Stream
from jostle.kernels.space.box import PUBLISHED
from jostle.methods.brownian.calibration import Calibration
from jostle.methods.brownian.doi.engine import DoiEngine
from jostle.methods.brownian.method import VolumeMethod
from jostle.methods.brownian.soft.engine import SoftEngine
from jostle.model.model import Model
from jostle.setup.kinetics import Channel
from jostle.setup.plans import Batch, Stage
from jostle.setup.timing import Bound

_BYTES_AMONG_CROWDERS = 700


class Doi(VolumeMethod):
    repelling = False
    bytes_per_particle: float = 150

    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        if self.radii[: len(model.species)].any() or model.potentials:
            self.notes.notice("doi ignores radii and repulsion: molecules pass through each other.")

    def extend_tables(self) -> None:
        crowders = self.model.crowders
        if crowders and not self.zones:
            self.hard_crowders, self.bytes_per_particle = True, _BYTES_AMONG_CROWDERS
            radii = self.radii * (np.arange(len(self.radii)) >= len(self.model.species))
            for pair in np.ndindex(len(radii), len(radii)):
                core = radii[list(pair)].sum()
                if core > 0 and self.model.excludes(*(self.names[index] for index in pair)):
                    entry = self.potentials.pairs[pair]
                    entry["hard_core"] = entry["reach"] = core

    def require_room(self, batches: Sequence[Batch], previous: ParticleEngine | None) -> None:
        super().require_room(batches, previous)
        require_apart(self, batches, previous)

    def further_bounds(self) -> list[Bound]:
        crowders, fastest = self.model.crowders, self.diffusion.max()
        if not crowders or crowders[0].implicit is True or fastest == 0:
            return []
        # Refused moves slow diffusion in proportion to the step length over the radius.
        crossing = min(entry.radius for entry in crowders) ** 2 / (2 * fastest)
        return [Bound(0.05**2 * crossing, 0.2**2 * crossing, "the size of the crowders")]

    def calibrate(self, channels: list[Channel]) -> Calibration:
        if self.zones and self.zones.tables.rule == PUBLISHED:
            for channel in channels:
                channel.detailed_balance &= channel.rates != "volume"
        calibration = super().calibrate(channels)
        calibration.follow_smith_and_grima()
        return calibration

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: ParticleEngine | None = None
    ) -> Engine:
        store = packed_store(self, stream, batches, previous)
        is_free = self.geometry.is_empty and not self.box.crowding.steers
        if self.steps_are_short and is_free and not self.hard_crowders:
            return SoftEngine(self, self.tables, store, stream)
        return DoiEngine(self, store, stream)
