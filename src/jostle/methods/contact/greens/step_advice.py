"""How long a step of `greens` may be. docs/greens.md has the measurements behind these limits."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from jostle.engine.particles import ParticleMethod
from jostle.kernels.runtime.vector import Array
from jostle.methods.contact.greens.rules import is_balanced
from jostle.setup.clouds import thickness
from jostle.setup.kinetics import Channel
from jostle.setup.pair_properties import PairProperties
from jostle.setup.timing import Bound
from jostle.theory.laplace import surface

# Each limit is a pair: good, and tolerable.
_PAIR_STEP = np.array([0.01, 0.1])  # D dt / a²
_ENCOUNTERS = np.array([0.2, 0.5])  # of a particle in a step
_REACTIONS = np.array([0.01, 0.05])  # likewise
_FIRST_ORDER = np.array([0.01, 0.1])  # k dt
_RIVALRY = np.array([0.02, 0.1])  # h sqrt(tau)
_CURVATURE = np.array([0.02, 0.1])  # U'' D dt
_CONTACT_FORCE = np.array([0.02, 0.1])  # |U'| sqrt(D dt)
_IMAGES = np.array([0.1, 1 / 6])  # sqrt(D dt) over the gap from contact to the next periodic image
_WALLS = np.array([0.02, 0.07])  # sqrt(D dt) over the distance between two walls


def step_bounds(
    method: ParticleMethod, rates: Mapping[Channel, float], smooth: PairProperties
) -> list[Bound]:
    """`rates` are those of `RuleBook`."""
    pairs, crowds = _pair_limits(method, smooth), _crowding_limits(method)
    limits = *pairs, *crowds, *_reaction_limits(method, rates, smooth)
    return [Bound(float(good), float(tolerable), cause) for (good, tolerable), cause in limits]


def _pair_limits(method: ParticleMethod, smooth: PairProperties) -> Iterator[tuple[Array, str]]:
    contact = method.contact
    for first, second in method.meeting_pairs(contact + np.pad(smooth.curves.astype(bool), (0, 1))):
        pair, names = (first, second), f"{method.names[first]} and {method.names[second]}"
        diffusion = method.diffusion[first] + method.diffusion[second]
        if contact[pair] > 0:
            yield _PAIR_STEP * contact[pair] ** 2 / diffusion, f"the contact distance of {names}"
            if (width := min(_room_width(method, first), _room_width(method, second))) < math.inf:
                yield (
                    (_WALLS * width) ** 2 / diffusion,
                    f"the meetings of {names} between the walls",
                )
            if period := min(filter(None, method.box.period), default=0.0):
                cause = f"{names} in so small a periodic box"
                yield (_IMAGES * (period - contact[pair])) ** 2 / diffusion, cause
        if potential := smooth.potential(pair):
            yield _CURVATURE / (potential.curvature * diffusion), f"the potential between {names}"


def _room_width(method: ParticleMethod, species: int) -> float:
    """Between two walls, or across a bend of one."""
    habitat, space = method.rooms.habitats[species], method.model.space
    widths = [2 * float(method.box.room[species].min())]
    if walls := (*habitat.inside, *habitat.outside):
        widths += [2 * thickness(habitat, space), *(2 * one.finest(space) for one in walls)]
    return min(widths)


def _swept_per_root_time(dimension: int, contact: Array, diffusion: Array) -> Array:
    """The volume from which partners touch within a short time t, over sqrt(t)."""
    return surface(dimension) * contact ** (dimension - 1) * np.sqrt(4 * diffusion / math.pi)


def _densities(method: ParticleMethod) -> Array:
    """By two species: what one of the second adds to the density around one of the first.

    Beside a plane, what is on it counts as spread over a layer as thick as their contact.
    """
    is_held = np.array([bool(one.on) for one in method.rooms.species])
    layers = np.where(is_held, 2 * method.contact[:-1, :-1], 1.0)
    return 1 / np.where(layers > 0, layers, math.inf) / method.rooms.extents


def _crowding_limits(method: ParticleMethod) -> Iterator[tuple[Array, str]]:
    diffusion = method.diffusion[:, None] + method.diffusion
    swept = _swept_per_root_time(method.box.dimension, method.contact[:-1, :-1], diffusion)
    # Of the species that reactions make, only the most crowding one is counted.
    made = method.forecast.peak - np.maximum(method.amounts, 1.0)
    others = np.maximum(method.amounts - np.eye(len(swept)), 0.0)
    densities = _densities(method)
    paces = np.maximum(
        (swept * densities * others).sum(axis=1), (swept * densities * made).max(axis=1)
    )
    for name, pace in zip(method.names, paces, strict=True):
        if pace > 0:
            yield (_ENCOUNTERS / pace) ** 2, f"the crowd around {name}"


def _reaction_limits(
    method: ParticleMethod, rates: Mapping[Channel, float], smooth: PairProperties
) -> Iterator[tuple[Array, str]]:
    dimension, likely = method.box.dimension, method.forecast.peak
    densities = _densities(method)
    meetings = [one for one, rate in rates.items() if one.is_bimolecular and rate > 0]
    reactants = {kind for one in meetings for kind in (*one.reactants, *one.products)}
    ways_to_part: Counter[tuple[int, ...]] = Counter(
        one.products for one in meetings if len(one.products) == 1 and is_balanced(one, rates)
    )
    for channel, rate in rates.items():
        # A complex with one way to part is exact at any step, and so are lone particles.
        back = channel.reverse
        exact = back in meetings and ways_to_part[channel.reactants] == 1
        coupled = reactants & {*channel.reactants, *channel.products} or method.model.regions
        if len(channel.reactants) == 1 and rate > 0 and coupled and not exact:
            yield _FIRST_ORDER / rate, f"the rate of '{channel.label}'"

    for channel in meetings:
        pair, cause = channel.pair, f"the rate of '{channel.label}'"
        core, diffusion = method.contact[pair], method.diffusion[list(pair)].sum()
        fastest = _swept_per_root_time(dimension, core, diffusion)
        # The second partner is what a step gets wrong.
        partners = ((one, channel.partner_of(one)) for one in channel.used)
        if (
            density := max(
                (densities[own, other] * (likely[other] - 1) for own, other in partners),
                default=0.0,
            )
        ) > 0:
            # The volume swept in t is about 1 / (1 / (k_a t) + 1 / (fastest sqrt(t))).
            half = _REACTIONS / (2 * density * fastest)
            yield (half + np.sqrt(half**2 + _REACTIONS / (density * rates[channel]))) ** 2, cause
        rivals = [one for one in meetings if one.pair == pair and one is not channel]
        if rivals and is_balanced(channel, rates):
            # Within a step, products cannot go back and on into a rival channel.
            strength = sum(rates[one] for one in rivals) / (fastest * math.sqrt(math.pi / 4))
            yield (_RIVALRY / strength) ** 2, f"the channels that compete with '{channel.label}'"
        if not channel.used:
            # A step gives the pair one event at most, where it could have several.
            yield (_RIVALRY * fastest * math.sqrt(math.pi / 4) / rates[channel]) ** 2, cause
        if (potential := smooth.potential(pair)) and (force := potential.force(np.array(core))):
            cause = f"the force at contact in '{channel.label}'"
            yield (_CONTACT_FORCE / force) ** 2 / diffusion, cause
