"""What `ode` and `ssa` share: mass-action kinetics, with each species stirred in its own room."""

import itertools
from collections.abc import Sequence

import numpy as np

from jostle.engine.base import Measured, Method, Observer
from jostle.errors import InputError
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array
from jostle.model.model import Model
from jostle.model.rate_equations import Entries, RateEquations
from jostle.model.units import SPEED, rate_dimension
from jostle.schema.table import Column, Table
from jostle.setup.crowding import CrowdedZones
from jostle.setup.exposure import Exposure
from jostle.setup.kinetics import Channel, bulk_rates, channels_of, volume_distance
from jostle.setup.pair_properties import PairProperties
from jostle.setup.plans import Batch, Notes, ReactionPlan, Stage
from jostle.setup.pools import Branch, Pools
from jostle.setup.rooms import Rooms

# Walls that hide less of a pair's range than this are left out, with the rest of space.
_NEARLY_OPEN = 0.98
_BYTES_PER_ENTRY = 1000.0  # a channel or a species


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
    """A channel fires at its constant times the product of its reactants' numbers."""

    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__(model, stage)
        name, notes, space = model.run.method, self.notes, model.space
        has_pools = any(one.crossed for one in model.species.values())
        asked = [
            key for key, value in model.observe if value and not (has_pools and key == "regions")
        ]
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
        self._batches = super().initial_batches()
        rooms = Rooms(model, channels, self._batches, notes)
        if model.crowders:
            radii = np.array([species.radius for species in model.species.values()])
            zones = CrowdedZones(model, radii, np.zeros_like(radii), notes)
            for channel in channels:
                bulk[channel] *= zones.stirred_factor(channel, channel.with_constants, rooms)
            notes.notice(f"{name} feels the crowders only through the room that they leave.")

        if any(one.start for one in model.species.values()):
            where = "up to any permeable surface" if has_pools else "wherever it starts"
            notes.notice(f"{name} spreads each species over all of its room, {where}.")
        exposure = Exposure(rooms, model.units.thermal_energy, soft=False)
        self._pools = pools = Pools(model, rooms)
        self.names, self.pool_count = tuple(self.names[one] for one in pools.species), len(pools)
        rows: list[tuple[str, Branch]] = []
        for channel in channels:
            order, rate = len(channel.reactants), bulk[channel] / channel.symmetry
            constant = rate * _stirred_factor(channel, rooms, exposure, properties)
            if not np.isfinite(constant):
                raise InputError(f"{channel.key}: overflows in this volume; choose other [units]")
            rows += [
                (channel.label, one._replace(factor=constant * one.factor))
                for one in pools.branches(channel)
            ]
            self.reactions.append(
                ReactionPlan(
                    channel.label,
                    order,
                    rate,
                    on_surface=channel.is_on_surface,
                    is_contact=channel.is_contact,
                )
            )
            if rate != channel.rate / channel.symmetry:
                dimension = 2 if self.reactions[-1].on_surface else space.dimension
                unit = SPEED if channel.is_contact else rate_dimension(order, dimension)
                shown = model.units.show_familiar(rate, unit)
                notes.notice(f"{channel.label} runs at the bulk rate {shown}.")
        rows += pools.crossings()
        self.labels, branches = [label for label, _ in rows], [branch for _, branch in rows]
        self.equations = RateEquations(
            np.array([one.factor for one in branches], float),
            Entries.of([(one.reactants, ()) for one in branches]),
            Entries.of(
                [(pools.totals(one.products), pools.totals(one.reactants)) for one in branches]
            ),
        )
        self.memory = _BYTES_PER_ENTRY * (len(rows) + len(self.names))

    def initial_batches(self) -> list[Batch]:
        return list(self._batches)

    def amounts(
        self, batches: Sequence[Batch], previous: Array | None, stream: Stream | None = None
    ) -> Array:
        """By species and pool. With a `stream`, each molecule draws its pool."""
        amounts = np.zeros(len(self.names), np.int64 if stream else float)
        if previous is not None:
            amounts += previous
        for number, batch in enumerate(batches):
            amounts[batch.species] += batch.amount
            if shares := self._pools.shares(batch):
                parts = batch.amount * np.array([*shares.values()])
                if stream and batch.positions:
                    parts = np.rint(parts).astype(int)
                elif stream:
                    random = np.random.default_rng([int(stream.words[0]), number])
                    parts = random.multinomial(int(batch.amount), [*shares.values()])
                amounts[[*shares]] += parts
        return amounts

    def observers(self) -> list[Observer]:
        """Only with pools is there more to tell of regions than their sizes do."""
        names, regions = list(self.model.species), dict.fromkeys(self.model.observe.regions)
        if not (self.pool_count and regions):
            return []
        shares = np.zeros((len(self.names), len(regions), len(names)))
        for (pool, species), (place, name) in itertools.product(
            enumerate(self._pools.species), enumerate(regions)
        ):
            shares[pool, place, species] = self._pools.share_in(pool, self.model.regions[name])
        columns = tuple(Column(f"{name} in {region}") for region in regions for name in names)
        table = Table("regions", columns, across="count")
        return [Measured(table, lambda engine: engine.counts() @ shares.reshape(len(shares), -1))]
