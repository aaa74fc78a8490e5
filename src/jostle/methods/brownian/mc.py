"""Method `mc`: Metropolis sampling of the potentials of `soft`, which has no error of step."""

from collections.abc import Sequence

from jostle.engine.base import Engine
from jostle.engine.particles import ParticleEngine
from jostle.kernels.runtime.random import Stream
from jostle.methods.brownian.soft import Soft
from jostle.setup.plans import Batch
from jostle.setup.timing import Bound

_SWEEPS_PER_SAMPLE = 20


class Mc(Soft):
    has_time = False

    def choose_step(self, bounds: Sequence[Bound]) -> None:
        self.use_step(self.schedule.sample / _SWEEPS_PER_SAMPLE)
        self.notes.notice("mc samples equilibrium. Its time only counts sweeps, one for each dt.")

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: ParticleEngine | None = None
    ) -> Engine:
        engine = self.relaxed_start(stream, batches, previous)
        engine.tune()
        return engine
