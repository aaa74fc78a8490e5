"""Method `doi` with `run.scheme = "stepwise"`: the step is a part of the model.

It has the search, the store and the loop of `doi`. Its set-up works out no rooms, so that panels
may be open, and a species may get anywhere.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from jostle.engine.base import Engine
from jostle.engine.particles import ParticleEngine
from jostle.errors import InputError, Unsupported
from jostle.kernels.runtime.random import Stream
from jostle.kernels.runtime.vector import Array
from jostle.methods.brownian.doi import Doi
from jostle.methods.brownian.doi.stepwise.engine import StepwiseEngine
from jostle.methods.brownian.doi.stepwise.pairs import Pairs
from jostle.methods.brownian.doi.stepwise.tables import build_tables, reaction_of
from jostle.methods.brownian.doi.stepwise.traffic import PanelContacts, traffic_of
from jostle.methods.brownian.economies import Rounds, Turns
from jostle.model.model import Model
from jostle.model.panelling import Paneled, Visible
from jostle.model.regions import periods_of
from jostle.model.units import TIME
from jostle.setup.kinetics import Channel
from jostle.setup.pair_properties import Pair
from jostle.setup.plans import Batch, Notes, ReactionPlan, Stage
from jostle.theory.pair_potential import PairPotential

# A certain event, as a hazard: it is missed once in 1e16 steps.
_CERTAIN = 37.0
_TOLERABLE_HAZARD = 0.1


def _beyond_it(model: Model) -> Iterator[tuple[str, str]]:
    """The keys that it cannot honour, each with a remedy."""
    for name, species in model.species.items():
        walls = "inside", "outside", "absorbed_by", "permeability"
        yield from (
            (f"species.{name}.{key}", "use panels") for key in walls if getattr(species, key)
        )
        if species.on and model.regions[species.on].shape != "panels":
            yield f"species.{name}.on", "use panels"
        if species.constant:
            yield f"species.{name}.constant", "put it into the rates"
    for index, reaction in enumerate(model.reactions):
        key = f"reactions.{index}"
        if reaction.law is not None:
            yield f"{key}.law", "give a rate"
        if reaction.rates == "intrinsic":
            yield f"{key}.rates", 'give a "macroscopic" or a "volume" rate'
        if not reaction.detailed_balance:
            yield f"{key}.detailed_balance", "drop it"
        surface = model.regions.get(reaction.surface or "")
        if surface and (surface.shape != "panels" or surface.of):
            yield f"{key}.surface", "name a surface with panels of its own"
    if "absorbing" in model.space.boundary:
        yield "space.boundary", "use panels that absorb"
    if model.space.walls != "centres":
        yield "space.walls", "drop it"
    yield from (("crowders", "use particles that bounce") for _ in model.crowders)


class StepwiseDoi(Doi):
    is_stepwise = True

    def __init__(self, model: Model, stage: Stage) -> None:
        for key, remedy in _beyond_it(model):
            raise Unsupported(f'{key}: cannot stand beside run.scheme = "stepwise"; {remedy}')
        if model.run.dt is None:
            raise InputError(
                'run.dt: is required with run.scheme = "stepwise", and is never changed'
            )
        super().__init__(model, stage)

    def set_up_steps(self, external: Mapping[Pair, PairPotential]) -> None:
        model, geometry = self.model, self.geometry
        assert model.run.dt is not None
        self.dt = self.recommended_dt = model.run.dt
        self.schedule.fit(self.dt, model.units)  # which refuses too many steps
        self._note_missed_samples()
        lengths, half_period = self.step_lengths(), periods_of(model.space).min() / 2
        contacts = PanelContacts(model, self.channels, self.rooms, geometry)
        contacts.fit_within_reach(self.dt, lengths, self.notes)
        singles = [one for one in self.channels if not (one.is_bimolecular or one.is_contact)]
        hazards = {one: self._hazard(one) for one in singles} | contacts.release_hazards()
        self._take_in_turn(hazards)
        self._warn_of_fast_ones(hazards)
        pairs = Pairs(self)
        self.network, self.rows, stepwise = build_tables(self, hazards, pairs)
        among = (one for one in model.regions.values() if isinstance(one, Paneled | Visible))
        panelling = next((one.panelling for one in among), None)
        regions = contacts.listed_in(self.box.regions, self.rows, lengths)
        traffic, regions = traffic_of(self, panelling, regions)
        self.box, self.stepwise = (
            self.box._replace(regions=regions),
            stepwise._replace(traffic=traffic),
        )
        for channel in self.channels:
            plan = pairs.plan(channel) if channel.is_bimolecular else contacts.plan(channel)
            self.reactions.append(plan or self._plan(channel, hazards[channel]))
        for channel, meeting in pairs.meetings.items():
            if meeting.distance > half_period:
                self.notes.warn(
                    f"'{channel.label}' reaches further than half of the periodic box, and sees "
                    "only the nearest image of each partner."
                )
                break

    def _note_missed_samples(self) -> None:
        times = np.array([self.schedule.sample, self.schedule.duration]) / self.dt
        if np.abs(times - times.round()).max() > 1e-6:
            tell = self.notes.notice if times.min() > 10 else self.notes.warn
            tell(
                "Steps do not land on run.sample and run.duration: samples are of the nearest step."
            )

    def _hazard(self, channel: Channel) -> float:
        """Events in a step: of one molecule, or of creation."""
        chance = reaction_of(self.model, channel).probability
        if chance is not None and channel.key.endswith(".rate"):
            return -math.log1p(-chance) if chance < 1 else _CERTAIN
        return channel.rate * self.dt * self.rooms.source_extent(channel)

    def _take_in_turn(self, hazards: dict[Channel, float]) -> None:
        """A chance is for the molecules that earlier reactions leave. All rates have one turn."""
        turns: dict[tuple[int, ...], dict[Channel | None, list[Channel]]] = defaultdict(dict)
        for one in (one for one in self.channels if one in hazards and one.reactants):
            reaction = reaction_of(self.model, one)
            if not reaction.region or self.model.regions[reaction.region].shape == "panels":
                key = one if reaction.probability is not None else None
                turns[one.reactants].setdefault(key, []).append(one)
        for own in (own for own in turns.values() if len(own) > 1):
            left, chances = 1.0, dict[Channel, float]()
            total = sum(hazards[one] for turn in own.values() for one in turn)
            for turn in own.values():
                hazard = sum(hazards[one] for one in turn)
                chance = -math.expm1(-hazard) * left
                chances |= {one: chance * hazards[one] / (hazard or 1.0) for one in turn}
                left -= chance
            hazards |= {one: total * chances[one] / ((1 - left) or 1.0) for one in chances}

    def _plan(self, channel: Channel, hazard: float) -> ReactionPlan:
        is_bulk = channel.rates != "total" and not (
            channel.is_on_surface and self.box.dimension == 2
        )
        rate, order = hazard / self.dt, len(channel.reactants)
        bulk = rate if order else channel.rate if is_bulk else None
        chance = -math.expm1(-hazard)
        return ReactionPlan(
            channel.label, order, bulk, None, rate, chance, None, channel.is_on_surface
        )

    def _warn_of_fast_ones(self, hazards: Mapping[Channel, float]) -> None:
        """A product waits for the next step, which adds half a step to its life."""
        totals = np.zeros(len(self.names))
        timed = [one for one in hazards if one.reactants and not one.is_release]
        timed = [one for one in timed if reaction_of(self.model, one).rate is not None]
        np.add.at(totals, [one.reactants[0] for one in timed], [hazards[one] for one in timed])
        totals[list({*range(len(totals))} - {k for one in self.channels for k in one.products})] = 0
        if (worst := totals.max(initial=0.0)) > _TOLERABLE_HAZARD:
            step = self.model.units.show(self.dt * _TOLERABLE_HAZARD / worst, TIME)
            self.notes.warn(
                f"{self.names[totals.argmax()]} reacts once in a step at most, so it lives "
                f"{worst / -math.expm1(-worst) - 1:.0%} longer than its rates say. A step of "
                f"{step} would make that 5%."
            )

    @cached_property
    def bulk(self) -> dict[Channel, float]:
        return {channel: channel.rate for channel in self.channels}

    @cached_property
    def economies(self) -> tuple[Rounds, Turns]:
        rates = self.network.pair_rate
        turns = Turns(np.ones(len(rates), np.int64), np.zeros(rates.shape, np.bool_), rates)
        return Rounds(1, np.zeros(len(rates), np.bool_)), turns

    def require_room_for_creation(self) -> None:
        if not self.model.regions:
            super().require_room_for_creation()

    def review(self, outcomes: Array, channels: Sequence[Channel] = ()) -> Notes:
        return Notes()

    def start(
        self, stream: Stream, batches: Sequence[Batch], previous: ParticleEngine | None = None
    ) -> Engine:
        return StepwiseEngine(self, self.filled_store(stream, batches, previous), stream)
