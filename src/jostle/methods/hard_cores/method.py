"""The base of methods whose particles are hard spheres."""

from collections.abc import Sequence

from jostle.methods.base import Batch, Stage
from jostle.methods.hard_cores.contacts import contact_table
from jostle.methods.hard_cores.start import require_apart
from jostle.methods.kinetics import channels_of
from jostle.methods.pair_properties import PairProperties
from jostle.methods.particles import ParticleEngine, ParticleMethod
from jostle.model.model import Model

# From this share of the volume on, rates differ from the dilute ones by several per cent.
_CROWDED = 0.01


class HardCoreMethod(ParticleMethod):
    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        self.channels = channels_of(model, PairProperties.of(model, repelling=True), self.notes)
        self.contact = contact_table(self, self.channels)
        self.require_room(self.initial_batches(), None)

    def give_notices(self) -> None:
        name = self.model.run.method
        if any(potential.kind == "repulsion" for potential in self.model.potentials):
            self.notes.notice(f"{name} replaces repulsion by hard cores, at the sums of the radii.")
        if self.contact.any() and self.channels and self.volume_fraction() > _CROWDED:
            self.notes.notice(
                "Rates are taken as those of dilute solution. Crowding changes them: it presses "
                "reactants together, and stops reactions whose products find no room."
            )
        for channel in self.channels:
            if channel.reverse and not channel.detailed_balance:
                self.notes.notice(
                    f"{channel.reaction_key}.detailed_balance = false has no effect: {name} always "
                    "obeys detailed balance."
                )

    def require_room(self, batches: Sequence[Batch], previous: ParticleEngine | None) -> None:
        population = self.population_of(batches) + (previous.counts() if previous else 0)
        self.require_memory(population)
        self.require_packing(population, self.contact.diagonal()[:-1] > 0)
        require_apart(self, self.contact, batches, previous)
