"""A model's reactions as one-way channels, and the bulk rates that they stand for."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jostle.errors import InputError, Unsupported
from jostle.kernels.runtime.vector import Array
from jostle.model.confinement import habitat_of
from jostle.model.equation import Equation
from jostle.model.fields import complaint
from jostle.model.formulas.tree import Node
from jostle.model.model import Model
from jostle.model.regions import Habitat, extent, shared_room
from jostle.model.tables import Reaction, Species, is_contact
from jostle.model.units import SPEED
from jostle.schema.traits import traits_of
from jostle.setup.clouds import open_faces
from jostle.setup.pair_properties import Pair, PairProperties
from jostle.setup.plans import Notes
from jostle.theory.rates import collins_kimball_rate, erban_chapman_rate
from jostle.theory.stepping import Encounter

# Stands for an infinite intrinsic rate, so that the formulas for finite ones take their limit.
INSTANT = 1e150


class Venue(NamedTuple):
    """The regions to which a channel is confined, by name."""

    inside: tuple[str, ...] = ()
    outside: tuple[str, ...] = ()
    on: str | None = None  # the surface at which free molecules react, or are created


@dataclass(eq=False)
class Channel:
    """One direction of a reaction."""

    key: str  # of its rate in the model, for messages
    label: str
    reactants: tuple[int, ...]
    products: tuple[int, ...]
    rates: str
    # As typed, except that a bimolecular constant is per unordered pair: 2k for A + A.
    rate: float
    distance: float | None
    detailed_balance: bool
    venue: Venue  # its `region`, and the room of the constant species that it needs
    # Its reactants and products with the constant species, which are left out of those above.
    with_constants: tuple[tuple[int, ...], tuple[int, ...]] = ((), ())
    species: Sequence[Species] = field(default=(), repr=False)  # all of the model's
    reverse: "Channel | None" = field(default=None, repr=False)
    surface: str | None = None  # the one that its members are on, or hit
    # The typed side of it, for the free reactant and for the free products: 1 inside, -1 outside.
    sides: tuple[int, int] = (0, 0)
    # By channel of the same pair: the share of this one's meetings that it competes for, or 1.
    rivalry: dict["Channel", float] = field(default_factory=dict, repr=False)
    own_side: int = 0  # that of a constant reactant, if it has only one
    is_in_order: bool = False  # whether its members keep the places that its equation gives them
    law: Node | None = None  # `rate` is then only a factor, until a method scales it

    @property
    def is_contact(self) -> bool:
        """Whether its reactant is free, and reacts as it hits the surface."""
        return bool(self.venue.on and self.reactants)

    @property
    def is_release(self) -> bool:
        """Whether it undoes an adsorption."""
        return bool(
            self.reverse and self.reverse.is_contact and self.is_on_surface and self.reactants
        )

    @property
    def happens_in_move(self) -> bool:
        return self.is_contact or self.is_release

    def free(self, members: Iterable[int]) -> list[int]:
        return [one for one in members if not self.species[one].on]

    @property
    def is_bimolecular(self) -> bool:
        return len(self.reactants) == 2

    @property
    def pair(self) -> tuple[int, int]:
        """The two reactants, in a fixed order."""
        return min(self.reactants), max(self.reactants)

    @property
    def symmetry(self) -> int:
        """The constant per pair, over the k of d[product]/dt = k [A] [B]."""
        return 2 if self.is_bimolecular and self.reactants[0] == self.reactants[1] else 1

    @property
    def used(self) -> list[int]:
        """The reactants that do not come out again."""
        return without(self.reactants, self.products)

    @property
    def made(self) -> list[int]:
        """The products that did not go in."""
        return without(self.products, self.reactants)

    def partner_of(self, species: int) -> int:
        return sum(self.reactants) - species

    def partners(self, amounts: Array) -> float:
        """The most partners that a reactant which is used up has. A catalyst can have any."""
        return max((amounts[self.partner_of(one)] for one in self.used), default=0.0)

    @property
    def involves_surface(self) -> bool:
        return bool(self.surface) or any(
            self.species[one].on for one in self.reactants + self.products
        )

    @property
    def is_on_surface(self) -> bool:
        """Whether its rate refers to an area, in a 3D model."""
        members = self.reactants or self.products[:1]
        hosts = {self.species[one].on for one in members}
        return (len(hosts) == 1 and None not in hosts) or bool(self.venue.on and not self.reactants)

    @property
    def exchange(self) -> "Channel | None":
        """The way back of a reversible reaction between two pairs."""
        back = self.reverse
        return back if back and back.is_bimolecular and self.is_bimolecular else None

    @property
    def reaction_key(self) -> str:
        return self.key.rpartition(".")[0]

    @property
    def distance_key(self) -> str:
        """What a message about its distance blames: that key only if the user wrote it."""
        return self.reaction_key + ".distance" * (self.distance is not None)


def is_stepwise(model: Model) -> bool:
    """Whether reactions happen once in each step, and no room is worked out for them."""
    return model.run.scheme == "stepwise" and traits_of(model.run.method).has_schemes


def without(side: Sequence[int], other: Sequence[int]) -> list[int]:
    left = list(side)
    for species in other:
        if species in left:
            left.remove(species)
    return left


def channels_of(model: Model, properties: PairProperties, notes: Notes) -> list[Channel]:
    """Each direction of each reaction, with constant species absorbed into the rates."""
    channels = _as_typed(model, notes)
    constant = {
        index: entry.amount(model.space.volume) / entry.extent(model.space.volume)
        for index, entry in enumerate(model.species.values())
        if entry.constant
    }
    species = list(model.species.values())
    for channel in channels:
        channel.with_constants = channel.reactants, channel.products
    if is_stepwise(model):
        return channels
    for channel in channels:
        _require_one_dimension(model, channel)
    _note_rivalry(model, channels)
    buffered = [one for one in channels if constant.keys() & {*one.reactants, *one.products}]
    bulk = bulk_rates(buffered, properties, notes, rivals=channels)
    for channel in buffered:
        reactants = tuple(index for index in channel.reactants if index not in constant)
        channel.venue = _venue(channel, species)
        if reactants != channel.reactants:
            held = math.prod(constant.get(index, 1.0) for index in channel.reactants)
            per_event = bulk[channel] / channel.symmetry * (1.0 if channel.law else held)
            if channel.rates == "volume" and channel.is_bimolecular:
                per_event *= properties.open_share(channel.pair)
            if channel.is_contact:
                per_event *= _flood_sides(model, channel)
            channel.reactants, channel.rates = reactants, "macroscopic"
            channel.rate = per_event * channel.symmetry
        elif channel.reverse and constant.keys() & set(channel.products):
            channel.rate, channel.rates = bulk[channel], "macroscopic"
        channel.products = tuple(index for index in channel.products if index not in constant)
    return channels


def _venue(channel: Channel, species: list[Species]) -> Venue:
    """Constant products count only for a reversible reaction, whose two ways must balance."""
    reactants, products = channel.with_constants
    needed = [species[one] for one in reactants + products * bool(channel.reverse)]
    movers = [species[one] for one in reactants if not species[one].constant]
    sides = []
    for side, given in zip(("inside", "outside"), channel.venue[:2], strict=True):
        walls = {name for one in needed if one.constant for name in getattr(one, side)}
        walls -= {name for one in movers for name in (*getattr(one, side), one.on)}
        sides.append((*given, *sorted(walls)))
    return Venue(sides[0], sides[1], channel.venue.on)


def _note_rivalry(model: Model, channels: list[Channel]) -> None:
    """Channels that are kept to different regions or sides do not deplete each other's pairs."""
    for rivals in by_pair(channels).values():
        for own, other in itertools.permutations(rivals, 2):
            if own.sides[0] * other.sides[0] < 0:
                own.rivalry[other] = 0.0
            elif other.venue.inside and other.venue != own.venue:
                rooms = [habitat_of(own.species[one], model.regions) for one in own.reactants]
                site = shared_room([*rooms, Habitat.of(model.regions, *own.venue)])
                both = site.within(model.regions[other.venue.inside[0]])
                own.rivalry[other] = min(
                    extent(both, model.space) / (extent(site, model.space) or 1), 1.0
                )


def _flood_sides(model: Model, channel: Channel) -> float:
    """From how many sides a constant species reaches a surface. From one, its products keep it."""
    habitat = habitat_of(channel.species[channel.reactants[0]], model.regions)
    is_open = open_faces(Habitat.of(model.regions, *channel.venue), habitat, model.space)
    is_open = is_open & (np.array([1, -1]) * channel.sides[0] >= 0)
    if not is_open.any():
        raise InputError(
            f"{channel.reaction_key}: '{channel.label}' can never happen, as its constant species "
            f"does not reach {channel.surface} there"
        )
    channel.sides = 0, channel.sides[1]
    channel.own_side = int(is_open[:, 0].any()) - int(is_open[:, 1].any())
    return float(is_open.sum() / is_open.any(axis=1).sum())


def _require_one_dimension(model: Model, channel: Channel) -> None:
    """Refuse a rate whose unit does not fit where it acts: its meaning would hang on `[units]`."""
    reactants, products = (
        [channel.species[one] for one in side] for side in channel.with_constants
    )
    hosts = [one.on for one in reactants if one.on]
    if 1 < len(hosts) < len(reactants):
        raise InputError(
            f"{channel.key}: '{channel.label}' takes several molecules from a surface and others "
            "from the solution at once; write it as steps of two reactants"
        )
    made = [one for one in products if not one.constant]
    is_creation = bool(made) and all(one.constant for one in reactants)
    if channel.is_contact and channel.law:
        return
    if channel.is_contact:
        entry, key = (
            model._source["reactions"][int(channel.key.split(".")[1])],
            channel.key.split(".")[2],
        )
        try:
            model.units.convert(entry[key], SPEED)
        except ValueError as error:
            raise InputError(
                complaint(channel.key, entry[key], f"{error}, as for any adsorption")
            ) from None
    elif is_creation and made[0].on and (reactants or products[0].constant):
        raise InputError(
            f"{channel.key}: '{channel.label}' would put molecules from a solution on "
            f"{made[0].on}, which takes a rate per area. Let them bind to a species on that "
            "surface, or create them there with 0 -> ..., in molecules per area and time"
        )


def _as_typed(model: Model, notes: Notes) -> list[Channel]:
    numbers = {name: number for number, name in enumerate(model.species)}
    species = list(model.species.values())
    channels, hosts = [], model._hosts
    for index, reaction in enumerate(model.reactions):
        left, right, _ = reaction.equation
        directions = []
        held = {hosts[name] for name in left + right} - {None}
        surface = reaction.surface or (held.pop() if len(held) == 1 else None)
        side = _typed_sides(model, reaction, surface, f"reactions.{index}")
        word = "rate" if reaction.law is None else "law"
        for key, reactants, products, suffix in (
            (word, left, right, ""),
            (f"reverse_{word}", right, left, " (reverse)"),
        ):
            # One with a probability has no rate.
            if (typed := getattr(reaction, key)) is not None or key == word:
                law = model._script.laws.get(f"reactions.{index}.{key}")
                equation = str(Equation(reactants, products, reversible=False))
                way = Equation(reactants, products, reaction.equation.reversible)
                hits = is_contact(way, reaction.surface, hosts)
                at = surface if hits or (reaction.surface and not reactants) else None
                channel = Channel(
                    key=f"reactions.{index}.{key}",
                    label=reaction.name + suffix if reaction.name else equation,
                    reactants=tuple(numbers[name] for name in reactants),
                    products=tuple(numbers[name] for name in products),
                    rates=reaction.rates,
                    rate=min(1.0 if law or typed is None else typed, INSTANT),
                    distance=reaction.distance,
                    detailed_balance=reaction.detailed_balance,
                    venue=Venue((reaction.region,) if reaction.region else (), on=at),
                    species=species,
                    surface=surface,
                    sides=side if key == word else side[::-1],
                    law=law,
                    is_in_order=is_stepwise(model),
                )
                channel.rate *= channel.symmetry if reaction.rates != "volume" else 1
                directions.append(channel)
        if len(directions) == 2 and reaction.law is None:
            directions[0].reverse, directions[1].reverse = directions[1], directions[0]
        channels += directions
    if not is_stepwise(model):
        _join_opposites([one for one in channels if not one.law], notes)
    for channel in channels:
        if channel.rate >= INSTANT:
            rivals = [one for one in channels if one.is_bimolecular and one.pair == channel.pair]
            if not channel.used:
                raise InputError(
                    f"{channel.key} = inf: leaves its reactants as they are, so it would fire "
                    "without end; give a finite rate"
                )
            if others := [one for one in (*rivals, channel.reverse) if one and one is not channel]:
                raise InputError(
                    f"{channel.key} = inf: leaves {others[0].reaction_key} no chance, since the "
                    "pair always reacts when it touches; give a finite rate"
                )
    return channels


def _typed_sides(
    model: Model, reaction: Reaction, surface: str | None, key: str
) -> tuple[int, int]:
    if is_stepwise(model):
        signs = {None: 0, "inside": 1, "outside": -1}
        return signs[reaction.reactant_side], signs[reaction.side]
    if reaction.side is None:
        return 0, 0
    left, right = ([model.species[name] for name in side] for side in reaction.equation[:2])
    sign, made = 1 if reaction.side == "inside" else -1, Counter(reaction.equation.products)
    made.subtract(reaction.equation.reactants)
    if any(not (model.species[name].on or model.species[name].constant) for name in +made):
        return 0, sign
    is_adsorption = len(left) == 1 and bool(reaction.surface or any(one.on for one in right))
    if not any(not one.on and (is_adsorption or not one.constant) for one in left):
        raise InputError(
            f"{key}.side: has no effect, as no particle of '{reaction.equation}' comes from, or "
            f"goes to, a side of {surface}. Give the constant species an inside or outside"
        )
    return sign, 0


def _join_opposites(channels: list[Channel], notes: Notes) -> None:
    """Treat `A + B -> C` and `C -> A + B` as one reaction, or rebinding would falsify K."""
    by_sides = defaultdict(list)
    for channel in channels:
        by_sides[(*sorted(channel.reactants), -1, *sorted(channel.products))].append(channel)
    for forward in channels:
        is_simple_contact = forward.is_contact and len(forward.products) == 1
        is_measured_pair = forward.is_bimolecular and forward.rates != "volume"
        if forward.reverse or not (is_measured_pair or is_simple_contact):
            continue
        for backward in by_sides[(*sorted(forward.products), -1, *sorted(forward.reactants))]:
            if (
                backward.reverse is None
                and len(backward.reactants) <= 2
                and (backward.rates == forward.rates or not backward.is_bimolecular)
                and backward.distance in (None, forward.distance)
                and (backward.venue.inside, backward.sides)
                == (forward.venue.inside, forward.sides[::-1])
                and backward.surface == forward.surface
                and (is_simple_contact or not backward.is_contact)
            ):
                forward.reverse, backward.reverse = backward, forward
                backward.reactants, backward.products = forward.products, forward.reactants
                backward.rates, backward.distance = forward.rates, forward.distance
                backward.detailed_balance = forward.detailed_balance
                notes.notice(
                    f"{forward.reaction_key} and {backward.reaction_key} undo each other, so they "
                    "run as one reversible reaction."
                )
                break


def by_pair(channels: Iterable[Channel]) -> dict[Pair, list[Channel]]:
    """The bimolecular channels, by their reactants."""
    meetings = defaultdict(list)
    for channel in channels:
        if channel.is_bimolecular:
            meetings[channel.pair].append(channel)
    return meetings


def for_both_ways(channel: Channel, factors: Mapping[Channel, float]) -> float:
    """The one factor for both directions of a reaction."""
    both = [factors[one] for one in (channel, channel.reverse) if one and one in factors]
    return math.prod(both) ** (1 / len(both)) if both else 1.0


def likely_amounts(channels: Sequence[Channel], amounts: Array) -> Array:
    """A guess at how many of each species there will be: products may grow to their sources."""
    likely = np.maximum(amounts, 1.0)
    for _ in range(min(len(channels), len(amounts))):
        before = likely.copy()
        for channel in channels:
            made, used = list(channel.products), list(channel.reactants)
            source = likely[used].min() if used else 2.0
            if len(made) > len(used) and (channel.reverse is None or set(used) & set(made)):
                source = max(source, 2.0)
            likely[made] = np.maximum(likely[made], source)
        if (likely == before).all():
            break
    return likely


def volume_distance(channel: Channel, properties: PairProperties, notes: Notes) -> float:
    """The distance that a volume rate refers to: the typed one, or else contact."""
    if channel.distance is not None:
        return channel.distance
    both = [one for one in (channel, channel.reverse) if one and one.is_bimolecular]
    contact = max(float(properties.contact[one.pair]) for one in both)
    if contact == 0:
        raise InputError(
            f'{channel.reaction_key}.distance: is required with rates = "volume", unless the '
            "reactants have radii"
        )
    notes.notice(f"{channel.reaction_key}.distance is not given: using the sum of the radii.")
    return contact


def bulk_rates(
    channels: list[Channel],
    properties: PairProperties,
    notes: Notes,
    rivals: list[Channel] | None = None,
) -> dict[Channel, float]:
    """The macroscopic constant of each channel; per unordered pair if it is bimolecular.

    Diffusion slows both directions of a reaction by one factor, which leaves the equilibrium
    constant alone. `rivals` are all the channels that compete for pairs.
    """
    bulk, competing = {}, by_pair(rivals or channels)
    for channel in channels:
        bulk[channel] = channel.rate
        if channel.rates == "volume" and channel.is_bimolecular:
            bulk[channel] *= _reactive_volume(channel, properties, notes)
        meeting = [one for one in (channel, channel.reverse) if one and one.is_bimolecular]
        for one in meeting if channel.rates != "macroscopic" else ():
            slowdown = _slowdown(one, competing[one.pair], properties, notes)
            bulk[channel] *= slowdown ** (1 / len(meeting))
    return bulk


def _reactive_volume(channel: Channel, properties: PairProperties, notes: Notes) -> float:
    distance = volume_distance(channel, properties, notes)
    return properties.potential(channel.pair).boltzmann_volume(
        distance, int(properties.dimension[channel.pair])
    )


def _slowdown(
    channel: Channel,
    rivals: list[Channel],
    properties: PairProperties,
    notes: Notes,
) -> float:
    """The steady rate of an intrinsic or volume channel, over that of well-stirred pairs."""
    pair = channel.pair
    potential, diffusion = properties.potential(pair), float(properties.diffusion[pair])
    contact = potential.contact
    if channel.rates == "intrinsic":
        contact = contact or channel.distance or 0.0
    reason = None
    if properties.dimension[pair] == 2:
        reason = "2D has no steady rate"
    elif not diffusion > 0:
        reason = "its reactants have no diffusion constant"
    elif channel.rates == "intrinsic" and contact == 0:
        raise InputError(
            f'{channel.reaction_key}: rates = "intrinsic" apply at contact; give the reactants '
            "radii, or the reaction a distance"
        )
    if reason and channel.rate >= INSTANT:
        raise Unsupported(f"{channel.key} = inf: has no bulk rate, as {reason}; give a finite rate")
    if reason:
        notes.notice(f"{channel.reaction_key} is taken as limited by reaction alone: {reason}.")
        return 1.0

    # Every channel that uses up the pair depletes it, and so does the way back of an exchange.
    total = 0.0
    for rival in rivals:
        if rival.used and rival.rates == channel.rates:
            share = rival.rate
            if back := rival.exchange:
                share += back.rate * diffusion / (properties.diffusion[back.pair] or diffusion)
            if channel.rates == "volume":
                own, other = (_reactive_volume(one, properties, notes) for one in (channel, rival))
                share *= min(1.0, other / own) if own else 0.0
            total += share * channel.rivalry.get(rival, 1.0)
    if not total > 0:
        return 1.0
    if channel.rates == "intrinsic":
        # The rate is that of the side which can be reached, and so must the diffusion limit be.
        diffusion *= 0.5 if channel.sides[0] else properties.open_share(pair)
        return collins_kimball_rate(total, potential.capture_distance(contact), diffusion) / total
    distance = volume_distance(channel, properties, notes)
    stirred = total * _reactive_volume(channel, properties, notes)
    if not potential:
        return erban_chapman_rate(total, distance, diffusion) / stirred
    return Encounter(distance, diffusion, 0.0, potential).steady_rate(total) / stirred
