"""What `ode` and `ssa` share: mass-action kinetics, with each species stirred in its own room."""

from collections.abc import Sequence

import numpy as np

from jostle.errors import InputError
from jostle.kernels.vector import Array
from jostle.methods.base import Batch, Engine, Method, ReactionPlan, Stage
from jostle.methods.crowding import CrowdedZones
from jostle.methods.exposure import Exposure
from jostle.methods.kinetics import bulk_rates, channels_of, volume_distance
from jostle.methods.pair_properties import PairProperties
from jostle.methods.rooms import Rooms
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
            + " within each region" * bool(model.regions)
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

        self.channels, rooms = channels, Rooms(model, channels, self.initial_batches(), notes)
        if any(one.start for one in model.species.values()):
            notes.notice(f"{name} spreads each species over all of its room, wherever it starts.")
        exposure = Exposure(rooms, model.units.thermal_energy, soft=False)
        self.orders = np.zeros((len(channels), len(self.names)), np.int64)
        self.changes = np.zeros_like(self.orders)
        self.constants = np.zeros(len(channels))
        for index, channel in enumerate(channels):
            order, rate = len(channel.reactants), bulk[channel] / channel.symmetry
            np.add.at(self.orders[index], list(channel.reactants), 1)
            np.add.at(self.changes[index], list(channel.products), 1)
            factor = rooms.stirred_factor(channel)
            if channel.rates == "volume" and channel.is_bimolecular and model.regions:
                reach = (
                    volume_distance(channel, properties, notes),
                    properties.potential(channel.pair),
                )
                if factor == 0:
                    factor = exposure.across(channel, *reach)
                elif sum(bool(rooms.species[one].on) for one in channel.reactants) == 1:
                    factor *= exposure.of_ball(channel, *reach)
            self.constants[index] = rate * factor
            if not np.isfinite(self.constants[index]):
                raise InputError(f"{channel.key}: overflows in this volume; choose other [units]")
            self.reactions.append(
                ReactionPlan(channel.label, order, rate, on_surface=channel.is_on_surface)
            )
            if rate != channel.rate / channel.symmetry:
                dimension = 2 if self.reactions[-1].on_surface else space.dimension
                shown = model.units.show_familiar(rate, rate_dimension(order, dimension))
                notes.notice(f"{channel.label} runs at the bulk rate {shown}.")
        self.changes -= self.orders
        self.memory = 4.0 * self.orders.nbytes

    def amounts(self, batches: Sequence[Batch], previous: Engine | None) -> Array:
        amounts = np.zeros(len(self.names), np.int64 if self.whole_counts else float)
        if previous is not None:
            amounts += previous.counts()
        for batch in batches:
            amounts[batch.species] += batch.amount
        return amounts
