"""What `ode` and `ssa` share: mass-action kinetics, with each species stirred in its own room."""

from collections.abc import Sequence

import numpy as np

from jostle.engine.base import Engine, Method
from jostle.errors import InputError
from jostle.kernels.runtime.vector import Array
from jostle.model.model import Model
from jostle.model.rate_equations import Entries
from jostle.model.units import rate_dimension
from jostle.setup.crowding import CrowdedZones
from jostle.setup.exposure import Exposure
from jostle.setup.kinetics import Channel, bulk_rates, channels_of, volume_distance
from jostle.setup.pair_properties import PairProperties
from jostle.setup.plans import Batch, Notes, ReactionPlan, Stage
from jostle.setup.rooms import Rooms

# Walls that hide less of a pair's range than this are left out, with the rest of space.
_NEARLY_OPEN = 0.98


def _stirred_factor(
    channel: Channel, rooms: Rooms, exposure: Exposure, properties: PairProperties
) -> float:
    """As `Rooms.stirred_factor`. Volume and intrinsic rates act only on what walls leave open."""
    factor, back = rooms.stirred_factor(channel), channel.reverse
    # Walls refuse a balanced split as often as they hide the pair that it would make.
    meeting = back if back and channel.detailed_balance and not channel.is_bimolecular else channel
    if channel.rates == "macroscopic" or not (meeting.is_bimolecular and rooms.is_uneven):
        return factor
    if channel.rates == "intrinsic":
        contact = properties.contact[meeting.pair] or meeting.distance
        share = exposure.note_hidden_contact(meeting, contact, Notes()) if contact else 1.0
    else:
        reach = volume_distance(meeting, properties, Notes()), properties.potential(meeting.pair)
        if rooms.share(meeting) == 0:
            return exposure.across(channel, *reach) if channel is meeting else factor
        share = exposure.of_ball(meeting, *reach)
    return factor * share if share < _NEARLY_OPEN else factor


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
        properties = PairProperties(model, repelling=True, by_default=False)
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
        rooms = Rooms(model, channels, self.initial_batches(), notes)
        if model.crowders:
            radii = np.array([species.radius for species in model.species.values()])
            zones = CrowdedZones(model, radii, np.zeros_like(radii), notes)
            for channel in channels:
                bulk[channel] *= zones.stirred_factor(channel, channel.with_constants, rooms)
            notes.notice(f"{name} feels the crowders only through the room that they leave.")

        if any(one.start for one in model.species.values()):
            notes.notice(f"{name} spreads each species over all of its room, wherever it starts.")
        exposure = Exposure(rooms, model.units.thermal_energy, soft=False)
        self.orders = Entries.of([(one.reactants, ()) for one in channels])
        self.changes = Entries.of([(one.products, one.reactants) for one in channels])
        self.constants = np.zeros(len(channels))
        for index, channel in enumerate(channels):
            order, rate = len(channel.reactants), bulk[channel] / channel.symmetry
            self.constants[index] = rate * _stirred_factor(channel, rooms, exposure, properties)
            if not np.isfinite(self.constants[index]):
                raise InputError(f"{channel.key}: overflows in this volume; choose other [units]")
            self.reactions.append(
                ReactionPlan(channel.label, order, rate, on_surface=channel.is_on_surface)
            )
            if rate != channel.rate / channel.symmetry:
                dimension = 2 if self.reactions[-1].on_surface else space.dimension
                shown = model.units.show_familiar(rate, rate_dimension(order, dimension))
                notes.notice(f"{channel.label} runs at the bulk rate {shown}.")
        self.memory = 32.0 * len(channels) * len(self.names)

    def amounts(self, batches: Sequence[Batch], previous: Engine | None) -> Array:
        amounts = np.zeros(len(self.names), np.int64 if self.whole_counts else float)
        if previous is not None:
            amounts += previous.counts()
        for batch in batches:
            amounts[batch.species] += batch.amount
        return amounts
