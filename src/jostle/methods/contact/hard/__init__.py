"""Method `hard`: hard spheres that move one at a time, and react on contact.

The moves are those of Cichocki & Hinsen, and the reactions those of Morelli & ten Wolde (2008).
"""

from collections.abc import Sequence

from jostle.engine.base import Engine
from jostle.engine.particles import ParticleEngine
from jostle.engine.starts import packed_store
from jostle.errors import InputError
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array
from jostle.methods.contact.hard.calibration import Calibration
from jostle.methods.contact.hard.engine import HardEngine
from jostle.methods.contact.hard.step_advice import step_bounds
from jostle.methods.contact.hard.tables import build_chemistry, build_motion
from jostle.methods.contact.method import HardCoreMethod
from jostle.model.model import Model
from jostle.setup.network import scaled
from jostle.setup.plans import Batch, Stage


class Hard(HardCoreMethod):
    bytes_per_particle = 500

    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        calibration = Calibration(self)
        self.choose_step(step_bounds(self, calibration))
        calibration.fit(self.dt)
        self.reactions = calibration.plans(self.dt)
        self.chemistry, self.rows = build_chemistry(self, calibration)
        self.motion = build_motion(self, self.chemistry)
        self.give_notices()

        self.record_events(self.chemistry.network)

    def scale_rates(self, factors: Array) -> None:
        self.chemistry = self.chemistry._replace(network=scaled(self.chemistry.network, factors))

    def require_room(self, batches: Sequence[Batch], previous: ParticleEngine | None) -> None:
        if isinstance(previous, HardEngine) and (self.contact > previous.method.contact).any():
            raise InputError(
                "reactions: a distance between points is their hard core, which cannot grow during "
                "a simulation; start a new one"
            )
        super().require_room(batches, previous)

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: ParticleEngine | None = None
    ) -> Engine:
        return HardEngine(self, packed_store(self, stream, batches, previous), stream)
