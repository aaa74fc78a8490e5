"""What `ode` and `ssa` share: mass-action kinetics in one stirred volume."""

from collections.abc import Sequence

import numpy as np

from jostle.errors import InputError
from jostle.kernels.vector import Array
from jostle.methods.base import Batch, Engine, Method, ReactionPlan, Stage
from jostle.methods.crowding import CrowdedZones
from jostle.methods.kinetics import bulk_rates, channels_of
from jostle.methods.pair_properties import PairProperties
from jostle.model.model import Model
from jostle.model.units import rate_dimension


class WellMixed(Method):
    """Channel c fires at `constants[c]` times the product of its reactants' numbers."""

    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        name, notes, space = model.run.method, self.notes, model.space
        asked = [key for key, value in model.observe if value]
        notes.notice(
            f"{name} ignores space"
            + (" and has no time step" if model.run.dt else "")
            + (f"; it records counts, and not {', '.join(asked)}." if asked else ".")
        )
        properties = PairProperties.of(model, repelling=True, by_default=False)
        channels = channels_of(model, properties, notes)
        bulk = bulk_rates(channels, properties, notes)
        for channel in channels:
            if (
                channel.rates == "volume"
                and channel.is_bimolecular
                and properties.contact[channel.pair]
            ):
                weighted = properties.potential(channel.pair)
                notes.notice(
                    f"The rate of '{channel.label}' applies in the volume within its distance, "
                    + ("weighted by the potential." if weighted else "whatever the radii.")
                )
        if model.crowders:
            radii = np.array([species.radius for species in model.species.values()])
            zones = CrowdedZones(model, radii, np.zeros_like(radii), notes)
            bulk = {channel: rate * zones.stirred_factor(channel) for channel, rate in bulk.items()}
            notes.notice(f"{name} feels the crowders only through the room that they leave.")

        # All species share one compartment.
        volume = min(
            (one.extent(space.volume) for one in model.species.values() if not one.constant),
            default=space.volume,
        )
        self.orders = np.zeros((len(channels), len(self.names)), np.int64)
        self.changes = np.zeros_like(self.orders)
        self.constants = np.zeros(len(channels))
        for index, channel in enumerate(channels):
            order, rate = len(channel.reactants), bulk[channel] / channel.symmetry
            np.add.at(self.orders[index], list(channel.reactants), 1)
            np.add.at(self.changes[index], list(channel.products), 1)
            with np.errstate(over="ignore", invalid="ignore"):
                self.constants[index] = rate * np.float64(volume) ** (1 - order)
            if not np.isfinite(self.constants[index]):
                raise InputError(f"{channel.key}: overflows in this volume; choose other [units]")
            self.reactions.append(ReactionPlan(channel.label, order, rate))
            if rate != channel.rate / channel.symmetry:
                shown = model.units.show_familiar(rate, rate_dimension(order, space.dimension))
                notes.notice(f"{channel.label} runs at the bulk rate {shown}.")
        self.changes -= self.orders
        self.memory = 4.0 * self.orders.nbytes
        self.initial_batches()  # for its checks and notes

    def amounts(self, batches: Sequence[Batch], previous: Engine | None) -> Array:
        amounts = np.zeros(len(self.names), np.int64 if self.whole_counts else float)
        if previous is not None:
            amounts += previous.counts()
        for batch in batches:
            amounts[batch.species] += batch.amount
        return amounts
