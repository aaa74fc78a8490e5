"""The tables of implicit crowders, and the factors by which crowders change rates.

A reaction passes through a state that must have room for both its reactants and its products. We
take the chance of that room, P_T, as the smaller of the two sides' chances, where a pair's is
P_A P_B g_AB. Each direction's rate is multiplied by P_T over the product of its reactants'
insertion probabilities. One P_T serves both directions, so the equilibrium constant is exact.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jostle.errors import InputError
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.box import CORRECTED, PUBLISHED, TRACER, Crowding
from jostle.model.model import Model
from jostle.model.regions import Habitat
from jostle.setup.clouds import cloud_in
from jostle.setup.kinetics import Channel
from jostle.setup.pair_properties import PairProperties
from jostle.setup.plans import Notes
from jostle.setup.rooms import Rooms
from jostle.setup.timing import Bound
from jostle.theory.crowding import contact_value, log_insertion_probability, long_time_diffusion
from jostle.theory.rates import ball_volume

# Beyond these shares of the volume, crowders are no longer a fluid.
_DENSEST_FLUID = {2: 0.72, 3: 0.55}


Sides = tuple[tuple[int, ...], tuple[int, ...]]  # reactants and products


class _Room(NamedTuple):
    """What crowders leave to tracers."""

    log_insertion: Array  # by zone and species
    log_contact: Array  # by zone and two species

    @classmethod
    def among(cls, radii: Array, sizes: Array, densities: Array, dimension: int) -> "_Room":
        """`densities` are by zone and size of crowder."""
        distinct, kinds = np.unique(radii, return_inverse=True)
        insertion = np.zeros((len(densities), len(distinct)))
        contact = np.zeros((len(densities), len(distinct), len(distinct)))
        for (zone, density), (kind, radius) in itertools.product(
            enumerate(densities), enumerate(distinct)
        ):
            insertion[zone, kind] = log_insertion_probability(radius, sizes, density, dimension)
            contact[zone, kind] = [
                contact_value(radius, other, sizes, density, dimension=dimension)
                for other in distinct
            ]
        return cls(insertion[:, kinds], np.log(contact)[:, kinds][:, :, kinds])

    def _log_fit(self, side: tuple[int, ...]) -> Array:
        """By zone: ln of the chance that these molecules fit, each touching the next."""
        fit = self.log_insertion[:, list(side)].sum(axis=1)
        for one, two in itertools.pairwise(sorted(side)):
            fit += self.log_contact[:, one, two]
        return fit

    def factor(self, sides: Sides, shares: Sequence[Array]) -> float:
        """`shares` are those of the zones in the reaction's site, and in each reactant's room."""
        passage = logsumexp(np.minimum(*map(self._log_fit, sides)), b=shares[0])
        spreads = zip(sides[0], shares[1:], strict=True)
        return math.exp(
            passage - sum(logsumexp(self.log_insertion[:, one], b=own) for one, own in spreads)
        )


def crowd_reservoirs(
    model: Model,
    channels: Sequence[Channel],
    properties: PairProperties,
    rooms: Rooms,
    amounts: Array,
    notes: Notes,
    blocking: bool,
) -> None:
    """Give the channels of constant species the part of crowding that those would have felt.

    They have no particles, so theory stands in, also for explicit crowders and other molecules.
    Unless `blocking`, a one-way reaction happens whether or not its products have room.
    """
    held = [one for one in channels if one.with_constants != (one.reactants, one.products)]
    if not held or (model.crowders and model.crowders[0].implicit == "published"):
        return
    space, count = model.space, len(model.species)
    radii = properties.contact.diagonal() / 2
    is_solid = properties.stiffness.diagonal() > 0
    is_solid[count : count + len(model.crowders)] = True
    # Without repulsion, molecules are points.
    tracers = radii[:count] * properties.is_repelling
    is_solid &= (radii > 0) & (amounts > 1)
    is_solid &= [not one.on for one in rooms.species]
    zones, scale = None, 1.0
    if model.crowders and model.crowders[0].implicit:
        zones = CrowdedZones(model, tracers, np.zeros(count), Notes())
    commonest = int(np.argmax(is_solid * amounts * radii**space.dimension))
    if (potential := properties.potential((commonest, commonest))).contact and not blocking:
        scale = potential.core / potential.contact
    sizes = scale * radii[is_solid]

    @functools.cache
    def among_particles(site: Habitat) -> _Room:
        points = cloud_in(site, space).points
        present = [one.allows(space, points).mean() if len(points) else 0.0 for one in habitats]
        densities = present * ((amounts - 1) / rooms.extents)[is_solid]
        densities *= densities @ sizes**space.dimension * ball_volume(1.0, space.dimension) < 0.7
        return _Room.among(scale * tracers, sizes, densities[None], space.dimension)

    def crowding(channel: Channel, sides: Sides) -> float:
        factor = zones.stirred_factor(channel, sides, rooms) if zones else 1.0
        if is_solid.any():
            one_zone = [np.ones(1)] * (1 + len(sides[0]))
            factor *= among_particles(rooms.site(channel)).factor(sides, one_zone)
        return factor

    habitats = list(itertools.compress(rooms.habitats, is_solid))
    for channel in held:
        whole, kept = channel.with_constants, (channel.reactants, channel.products)
        if not (blocking or (channel.reverse and channel.detailed_balance)):
            whole, kept = (whole[0], ()), (kept[0], ())
        factor = crowding(channel, whole) / crowding(channel, kept)
        channel.rate *= factor
        if abs(factor - 1) > 0.02:
            notes.notice(
                f"A constant species has no particles, so theory gives its part in the crowding of "
                f"'{channel.label}': a factor of {factor:.3g} in the rate."
            )


class CrowdedZones:
    """A model's crowders as densities, felt by tracers of these radii and diffusion constants."""

    def __init__(self, model: Model, radii: Array, diffusion: Array, notes: Notes) -> None:
        space, crowders, dimension = model.space, model.crowders, model.space.dimension
        published = crowders[0].implicit == "published"
        bounds = np.array([entry.bounds(space) for entry in crowders])
        edges = [
            np.unique([-side / 2, side / 2, *bounds[:, axis].ravel()])
            for axis, side in enumerate(space.size)
        ]
        cuts = np.full((3, max(map(len, edges)) - 2), np.inf)
        for axis, along in enumerate(edges):
            cuts[axis, : len(along) - 2] = along[1:-1]
        zones = np.array([*itertools.product(*(itertools.pairwise(along) for along in edges))])
        self._zones, self._space = zones, space
        self.shares = np.diff(zones).prod(axis=1).ravel() / space.volume

        sizes = np.array([entry.radius for entry in crowders])
        mobility = np.array([entry.diffusion for entry in crowders], float)
        centres = zones.mean(axis=2)[:, None]
        present = ((bounds[..., 0] < centres) & (centres < bounds[..., 1])).all(axis=2)
        densities = present * [entry.density(space) for entry in crowders]
        self.fullest = float((densities @ sizes**dimension).max()) * ball_volume(1.0, dimension)
        if self.fullest > _DENSEST_FLUID[dimension]:
            raise InputError(
                f"crowders: they fill {self.fullest:.0%} of the volume, and the theory of crowding "
                f"ends at {_DENSEST_FLUID[dimension]:.0%}; use fewer or smaller ones"
            )
        needs_mobility = not published and diffusion.any()
        if needs_mobility and np.isnan(mobility).any():
            raise InputError(
                f"crowders.{np.argmax(np.isnan(mobility))}.diffusion: is required, as it sets how "
                "much they slow the others. Give it (0 for fixed ones), or give space.viscosity"
            )

        tracers = np.zeros((len(zones), len(radii) + 1), TRACER)
        tracers["slowdown"] = 1.0
        self.room = _Room.among(radii, sizes, densities, dimension)
        tracers["log_insertion"][:, :-1] = self.room.log_insertion
        log_contact = np.pad(self.room.log_contact, ((0, 0), (0, 1), (0, 1)))
        is_free = [not one.on for one in model.particles.values()]
        if not all(is_free) and diffusion.any():
            notes.notice("Implicit crowders do not slow what is on a surface.")
        for zone, density in enumerate(densities):
            for species, radius in enumerate(radii):
                tracer, free = tracers[zone, species], diffusion[species]
                # The cross-section that the crowders present to a move.
                widths = math.pi * (sizes + radius) ** 2 if dimension == 3 else 2 * (sizes + radius)
                tracer["blocking"] = density @ widths * is_free[species]
                tracer["near"] = 0.1 * (sizes.min() + radius)
                if needs_mobility and free > 0 and is_free[species]:
                    slowed = long_time_diffusion(
                        free, radius, sizes, density, mobility, dimension=dimension
                    )
                    tracer["slowdown"] = math.sqrt(slowed / free)
        rule, steers = PUBLISHED if published else CORRECTED, published or len(zones) > 1
        self.tables = Crowding(rule, steers, cuts, tracers, log_contact.copy())
        self._warn(model, radii, diffusion, notes)

    def _warn(self, model: Model, radii: Array, diffusion: Array, notes: Notes) -> None:
        tested = 0.3 if radii.any() else 0.4
        if self.fullest > tested * 1.02:
            notes.warn(
                f"The crowders fill {self.fullest:.0%} of the volume, and their theory is only "
                f"good to about {tested:.0%}; check against explicit crowders."
            )
        for index, entry in enumerate(model.crowders):
            if entry.diffusion == 0 and (radii * diffusion).any():
                notes.warn(
                    f"crowders.{index} are fixed, and trap molecules of finite size in a way that "
                    "implicit crowders cannot; set implicit = false."
                )
            if entry.within and entry.diffusion:
                notes.notice(
                    f"crowders.{index} keep to their part of the box, though they diffuse."
                )
        if self.tables.rule == PUBLISHED:
            notes.notice(
                'implicit = "published" is the rule of Smith & Grima as printed. It misses the '
                "long-time slowing and some equilibria; implicit = true corrects both."
            )

    def stirred_factor(self, channel: Channel, sides: Sides, rooms: Rooms) -> float:
        """What crowding does to a well-mixed rate, with reactants spread by their room."""
        habitats = [rooms.site(channel), *(rooms.habitats[one] for one in sides[0])]
        return self.room.factor(sides, [*map(self._shares_in, habitats)])

    def _shares_in(self, habitat: Habitat) -> Array:
        if habitat == Habitat() or len(self.shares) == 1:
            return self.shares
        sides = np.array(self._space.size)
        points = cloud_in(habitat, self._space).points[:, None, : len(sides)]
        points = np.where(
            np.abs(points) > sides / 2, (points + sides / 2) % sides - sides / 2, points
        )
        within = ((self._zones[..., 0] <= points) & (points <= self._zones[..., 1])).all(axis=2)
        return within.sum(axis=0) / within.sum() if within.any() else self.shares

    @property
    def is_uneven(self) -> bool:
        """Whether molecules gather where there is more room."""
        return self.tables.rule == CORRECTED and len(self.shares) > 1

    def step_bounds(self, diffusion: Array) -> Iterator[Bound]:
        """Moves that are refused at the edge of a zone act as a barrier, half a step thick."""
        if self.is_uneven and diffusion.any():
            crossing = np.diff(self._zones).min() ** 2 / (2 * diffusion.max())
            yield Bound(0.03**2 * crossing, 0.15**2 * crossing, "the edges of the crowders")

    def highest_factor(self, channel: Channel) -> float:
        """The most that the corrected rule speeds a channel up: its largest contact value."""
        if self.tables.rule != CORRECTED or not channel.is_bimolecular:
            return 1.0
        return math.exp(self.tables.log_contact[:, *channel.pair].max())
