"""Method `hard`: hard spheres that move one at a time, and react on contact.

The moves are those of Cichocki & Hinsen, and the reactions those of Morelli & ten Wolde (2008).
"""

from collections.abc import Sequence

from jostle.kernels.crowding import CORRECTED
from jostle.kernels.random import Stream
from jostle.methods.base import Batch, Engine
from jostle.methods.crowding import CrowdedZones
from jostle.methods.hard.calibration import Calibration
from jostle.methods.hard.engine import HardEngine
from jostle.methods.hard.step_advice import step_bounds
from jostle.methods.hard.tables import build_chemistry, build_motion
from jostle.methods.hard_cores.contacts import contact_table
from jostle.methods.hard_cores.start import packed_store, require_apart
from jostle.methods.kinetics import Channel, channels_of
from jostle.methods.pair_properties import PairProperties
from jostle.methods.particles import ParticleEngine, ParticleMethod
from jostle.methods.volume.network import EventLog
from jostle.model.model import Model

# From this share of the volume on, rates differ from the dilute ones by several per cent.
_CROWDED = 0.01


class Hard(ParticleMethod):
    bytes_per_particle = 500

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        channels = channels_of(model, PairProperties.of(model, repelling=True), self.notes)
        self.contact = contact_table(self, channels)
        self.require_room(self.initial_batches(), None)
        self.zones = None
        if model.crowders and model.crowders[0].implicit:
            self.zones = CrowdedZones(model, self.radii, self.diffusion, self.notes)

        calibration = Calibration(self, channels, self.contact, self.zones)
        self.choose_step(step_bounds(self, channels, self.contact, calibration, self.zones))
        calibration.fit(self.dt)
        self.reactions = calibration.plans(channels, self.dt)
        self.chemistry, rows = build_chemistry(self, self.contact, calibration, self.zones)
        self.motion = build_motion(self, self.chemistry)
        self._give_notices(channels)

        self.event_log = None
        if model.observe.events:
            labels = list(dict.fromkeys(channel.label for channel in channels))
            network = self.chemistry.network
            self.event_log = EventLog(network, rows, labels, self.box, model.units.length)
            self.events = self.event_log.table

    def _give_notices(self, channels: list[Channel]) -> None:
        if self.model.potentials:
            self.notes.notice("hard replaces repulsion by hard cores, at the sums of the radii.")
        if self.contact.any() and channels and self.volume_fraction() > _CROWDED:
            self.notes.notice(
                "Rates are taken as those of dilute solution. Crowding changes them: it presses "
                "reactants together, and stops reactions whose products find no room."
            )
        for channel in channels:
            if channel.reverse and not channel.detailed_balance:
                self.notes.notice(
                    f"{channel.reaction_key}.detailed_balance = false has no effect: hard always "
                    "obeys detailed balance."
                )

    def require_room(self, batches: Sequence[Batch], previous: ParticleEngine | None) -> None:
        population = self.population_of(batches) + (previous.counts() if previous else 0)
        self.require_memory(population)
        self.require_packing(population, self.contact.diagonal()[:-1] > 0)
        require_apart(self, self.contact, batches, previous)

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: ParticleEngine | None = None
    ) -> Engine:
        zones = self.zones
        uneven = zones and zones.tables.rule == CORRECTED and len(zones.shares) > 1
        crowding = zones.tables if zones and uneven else None
        store = packed_store(self, self.contact, stream, batches, previous, crowding)
        return HardEngine(self, store, stream)
