"""The base of methods whose particles are hard spheres."""

from collections.abc import Sequence

from jostle.engine.particles import ParticleEngine, ParticleMethod
from jostle.engine.snapshots import Carried
from jostle.engine.starts import part_overlaps, require_apart
from jostle.errors import Unsupported
from jostle.kernels.runtime.random import Stream
from jostle.methods.contact.contacts import contact_table
from jostle.methods.contact.rates import diffusion_limits
from jostle.model.model import Model
from jostle.schema.snapshot import Snapshot
from jostle.setup.kinetics import Channel, by_pair, for_both_ways
from jostle.setup.plans import Batch, Stage
from jostle.setup.rooms import MOSTLY_OPEN

# From this share of the volume on, rates differ from the dilute ones by several per cent.
_CROWDED = 0.01
# Making up for walls takes a pair no closer to its diffusion limit than this.
_HIGHEST_SHARE = 0.95


class HardCoreMethod(ParticleMethod):
    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        self.contact = contact_table(self)
        self.require_room(self.initial_batches(), None)
        for channel in self.channels:
            self._require_collisions(channel)
        self.exposures = self._exposures()

    def _require_collisions(self, channel: Channel) -> None:
        """A reaction between a surface and what is off it happens in a move of the free one."""
        free, name = channel.free(channel.reactants), self.model.run.method
        problem = ""
        if self.rooms.joins_surfaces(channel):
            problem = "reactants on two different surfaces"
        elif channel.is_bimolecular and len(free) == 1 and self.diffusion[free[0]] == 0:
            problem = "a fixed partner of a species on a surface; put it `on` that surface too"
        elif (
            channel.is_bimolecular
            and channel.rate > 0
            and self.rooms.share(channel) == 0
            and channel.surface
        ):
            problem = "a partner that does not reach the surface"
        elif any(share < MOSTLY_OPEN for share in channel.rivalry.values()):
            problem = "two reactions of one pair in different regions"
        if problem:
            raise Unsupported(f"{channel.reaction_key}: method {name} cannot honour {problem}")

    def _exposures(self) -> dict[Channel, float]:
        """The share of its contact that walls leave to each channel with a measured rate.

        Both directions of a reaction are made up for it alike, which keeps their equilibrium.
        """
        limits = diffusion_limits(self)
        shares = {}
        for pair, rivals in by_pair(self.channels).items():
            contact, total = float(self.contact[pair]), sum(one.rate for one in rivals if one.used)
            for channel in (one for one in rivals if one.rate > 0 and limits[pair] > 0):
                if channel.rates != "macroscopic" and len(channel.free(pair)) == 1:
                    # The rate is that of the side which can be reached.
                    shares[channel] = (
                        self.properties.open_share(pair) if channel.rates == "intrinsic" else 1.0
                    )
                elif channel.rates == "intrinsic":
                    self.exposure.note_hidden_contact(channel, contact, self.notes)
                elif channel.rates == "macroscopic":
                    share = self.exposure.of_shell(channel, contact) or 1.0
                    self.exposure.note_drift(channel, contact, self.notes)
                    shares[channel] = max(share, min(total / limits[pair] / _HIGHEST_SHARE, 1.0))
                    if share < MOSTLY_OPEN * shares[channel]:
                        self.notes.warn(
                            f"'{channel.label}' runs {1 - share / shares[channel]:.0%} too slowly: "
                            f"walls hide {1 - share:.0%} of its contact, and diffusion cannot make "
                            "up for that."
                        )
        return {channel: for_both_ways(channel, shares) for channel in self.channels}

    def carried(self, snapshot: Snapshot, stream: Stream) -> Carried:
        carried = super().carried(snapshot, stream)
        # The cores of points may have grown, and lagging particles have just moved.
        part_overlaps(self, carried.store, stream)
        return carried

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
        self.require_room_for(population)
        require_apart(self, batches, previous)
