"""What `ode` and `ssa` share: kinetics, with each species stirred in its own room."""

import itertools
from collections.abc import Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from jostle.engine.base import Measured, Method, Observer
from jostle.engine.changes import generator
from jostle.errors import InputError
from jostle.kernels.runtime.caller import Caller
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array
from jostle.methods.well_mixed.laws import LawTable, effects
from jostle.model.formulas.tree import Call, Node, Number, call
from jostle.model.model import Model
from jostle.model.rate_equations import Entries, RateEquations
from jostle.model.units import SPEED, rate_dimension
from jostle.schema.snapshot import Snapshot
from jostle.schema.table import Column, Table
from jostle.setup.crowding import CrowdedZones
from jostle.setup.exposure import Exposure
from jostle.setup.kinetics import Channel, bulk_rates, channels_of, volume_distance
from jostle.setup.laws import region_of
from jostle.setup.pair_properties import PairProperties
from jostle.setup.plans import Addition, Batch, Change, Notes, ReactionPlan, Removal, Reset, Stage
from jostle.setup.pools import Branch, Pools
from jostle.setup.programs import Law, Program, Wanted, state
from jostle.setup.rooms import Rooms

# Walls that hide less of a pair's range than this are left out, with the rest of space.
_NEARLY_OPEN = 0.98
_OF_MOLECULES = "complexes", "bond_events", "counters"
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
        self.caller = Caller()
        name, notes, space = model.run.method, self.notes, model.space
        has_pools = any(one.crossed for one in model.species.values())
        recorded = (
            "formulas",
            "observables",
            "regions" * has_pools,
            *_OF_MOLECULES * bool(model.molecules),
        )
        asked = [key for key, value in model.observe if value and key not in recorded]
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
        rooms = Rooms(model, channels, [*self._batches, *stage.others], notes)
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
        self.pools = pools = Pools(model, rooms)
        evolving = model._scope.derivatives
        self.names = (*(self.names[one] for one in pools.species), *evolving)
        self.pool_count, self.channels = len(pools) + len(evolving), channels
        rows: list[tuple[str, Branch]] = []
        self._laws: list[tuple[Law, Branch, bool]] = []  # and whether each may be negative
        self.law_extents: dict[Channel, float] = {}
        for channel in channels:
            order, rate = len(channel.reactants), bulk[channel] / channel.symmetry
            if channel.law:
                self.law_extents[channel] = rate * rooms.law_extent(channel)
                self._add_law(channel, call("*", channel.law, Number(self.law_extents[channel])))
                self.reactions.append(ReactionPlan(channel.label, order, None))
                continue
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
        for index, (key, tree) in enumerate(evolving.items(), len(pools.species)):
            law = Law(f"parameters.{key}.derivative", Wanted(tree))
            self._laws.append((law, Branch((), (index,), 1.0), True))
        self.labels, branches = [label for label, _ in rows], [branch for _, branch in rows]
        self.equations = RateEquations(
            np.array([one.factor for one in branches], float),
            Entries.of([(one.reactants, ()) for one in branches]),
            Entries.of(
                [(pools.totals(one.products), pools.totals(one.reactants)) for one in branches]
            ),
        )
        self.memory = _BYTES_PER_ENTRY * (len(rows) + len(self.names))

    def _add_law(self, channel: Channel, events: Node) -> None:
        """Among pools, the events divide as those of mass action would."""
        model, branches = self.model, self.pools.branches(channel)
        weights: list[Node] = [Number(one.factor) for one in branches]
        for place, branch in enumerate(branches):
            for pool in branch.reactants:
                weights[place] = call("*", weights[place], state(pool))
        total = call("max", Call("+", tuple(weights)), Number(1e-300))
        is_signed = model.run.signed or model.reactions[int(channel.key.split(".")[1])].is_net
        for branch, weight in zip(branches, weights, strict=True):
            own = call("*", events, call("/", weight, total)) if len(branches) > 1 else events
            law = Law(channel.key, Wanted(own, region_of(model, channel)))
            self._laws.append((law, branch, is_signed))

    @cached_property
    def program(self) -> Program:
        # `ssa` must look again when a reactant of a law comes or goes.
        reactants = [Wanted(state(one)) for _, branch, _ in self._laws for one in branch.reactants]
        laws, conditions = [law for law, *_ in self._laws], self.model._script.conditions
        return self.program_for(reactants, laws, conditions)

    def program_for(
        self, outputs: Sequence[Wanted], laws: Sequence[Law] = (), conditions: Sequence[Node] = ()
    ) -> Program:
        pools = self.pools
        return Program(
            self.model, outputs, laws, pools.terms, len(pools.species), conditions=conditions
        )

    @cached_property
    def law_table(self) -> LawTable:
        totals, branches = self.pools.totals, [branch for _, branch, _ in self._laws]
        return LawTable(
            effects([(one.reactants, ()) for one in branches]),
            effects([(totals(one.products), totals(one.reactants)) for one in branches]),
            np.array([is_signed for *_, is_signed in self._laws], np.bool_),
        )

    def carried(self, snapshot: Snapshot, stream: Stream) -> Any:
        counts = np.append(
            snapshot.counts, snapshot.counts[:0] if snapshot.pools is None else snapshot.pools
        )
        if not self.model.run.signed:
            counts[: len(self.pools.species)].clip(0, out=counts[: len(self.pools.species)])
        return SimpleNamespace(counts=lambda: counts)

    def changed(self, carried: Any, change: Change, stream: Stream) -> tuple[Any, Sequence[Batch]]:
        counts, index = carried.counts(), self.names.index
        if isinstance(change, Removal):
            self._take(counts, change, generator(stream, 2**32) if self.whole_counts else None)
            return carried, ()
        species = index(change.name)
        if isinstance(change, Reset):
            own = np.flatnonzero(np.array(self.names) == change.name)
            is_whole = self.whole_counts and species < len(self.pools.species)
            wanted = round(change.value) if is_whole else change.value
            if len(own) == 1 or counts[species] <= 0:
                counts[own] = 0
            elif wanted < counts[species] and self.whole_counts:
                random, pools = generator(stream, 2**32), counts[own[1:]].astype(np.int64)
                counts[own] = wanted, *random.multivariate_hypergeometric(pools, int(wanted))
            elif wanted < counts[species]:
                counts[own] *= wanted / counts[species]
                counts[species] = wanted
            change = Addition(change.name, wanted - counts[species])
        if species >= len(self.pools.species):
            counts[species] = change.amount
            return carried, ()
        amount = round(change.amount) if self.whole_counts else change.amount
        return carried, [Batch(species, amount, change.positions, change.region)]

    def _take(self, counts: Array, removal: Removal, random: np.random.Generator | None) -> None:
        pools, region = self.pools, removal.region
        target = self.names.index(removal.to) if removal.to else None
        for species in map(self.names.index, removal.names):
            for pool, share in pools.terms(species, region):
                chance = share * removal.fraction
                taken = random.binomial(counts[pool], chance) if random else counts[pool] * chance
                counts[[*pools.totals([pool])]] -= taken
                if target is not None and taken:
                    counts[target] += taken
                    if shares := pools.destinations(pool, region, target):
                        parts = np.array([*shares.values()])
                        counts[[*shares]] += (
                            random.multinomial(taken, parts) if random else taken * parts
                        )

    def initial_batches(self) -> list[Batch]:
        return list(self._batches)

    def amounts_at_first(self) -> Array:
        fresh = self.initial_batches() if self.stage.counts is None else []
        return self.amounts([*fresh, *self.stage.additions], self.stage.counts)

    def amounts(
        self, batches: Sequence[Batch], previous: Array | None, stream: Stream | None = None
    ) -> Array:
        """By species and pool. With a `stream`, each molecule draws its pool."""
        amounts = np.zeros(len(self.names), np.int64 if stream else float)
        if previous is not None:
            amounts += previous[: len(amounts)]  # any molecules follow
        elif evolving := self.model._scope.derivatives:
            amounts[-len(evolving) :] = [self.model.parameters[name] for name in evolving]
        for number, batch in enumerate(batches):
            amounts[batch.species] += batch.amount
            if shares := self.pools.shares(batch):
                parts = batch.amount * np.array([*shares.values()])
                if stream and batch.positions:
                    parts = np.rint(parts).astype(int)
                elif stream:
                    random = generator(stream, number)
                    parts = random.multinomial(int(batch.amount), [*shares.values()])
                amounts[[*shares]] += parts
        return amounts

    def observers(self) -> list[Observer]:
        """Only with pools is there more to tell of regions than their sizes do."""
        names, regions = list(self.model.species), dict.fromkeys(self.model.observe.regions)
        if not (len(self.pools) and regions):
            return []
        shares = np.zeros((len(self.names), len(regions), len(names)))
        for (pool, species), (place, name) in itertools.product(
            enumerate(self.pools.species), enumerate(regions)
        ):
            shares[pool, place, species] = self.pools.share_in(pool, self.model.regions[name])
        columns = tuple(Column(f"{name} in {region}") for region in regions for name in names)
        table = Table("regions", columns, across="count")
        return [Measured(table, lambda engine: engine.counts() @ shares.reshape(len(shares), -1))]
