"""The tables of implicit crowders, and the factors by which crowders change rates.

A reaction passes through a state that must have room for both its reactants and its products. We
take the chance of that room, P_T, as the smaller of the two sides' chances, where a pair's is
P_A P_B g_AB. Each direction's rate is multiplied by P_T over the product of its reactants'
insertion probabilities. One P_T serves both directions, so the equilibrium constant is exact.
"""

import itertools
import math

import numpy as np
from scipy.special import logsumexp

from jostle.errors import InputError
from jostle.kernels.crowding import CORRECTED, PUBLISHED, TRACER, Crowding
from jostle.kernels.vector import Array
from jostle.methods.base import Notes
from jostle.methods.kinetics import Channel
from jostle.model.model import Model
from jostle.theory.crowding import contact_value, log_insertion_probability, long_time_diffusion
from jostle.theory.rates import ball_volume

# Beyond these shares of the volume, crowders are no longer a fluid.
_DENSEST_FLUID = {2: 0.72, 3: 0.55}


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
        log_contact = np.zeros((len(zones), *(len(radii) + 1,) * 2))
        for zone, density in enumerate(densities):
            for species, radius in enumerate(radii):
                tracer, free = tracers[zone, species], diffusion[species]
                tracer["log_insertion"] = log_insertion_probability(
                    radius, sizes, density, dimension
                )
                # The cross-section that the crowders present to a move.
                widths = math.pi * (sizes + radius) ** 2 if dimension == 3 else 2 * (sizes + radius)
                tracer["blocking"] = density @ widths
                tracer["near"] = 0.1 * (sizes.min() + radius)
                if needs_mobility and free > 0:
                    slowed = long_time_diffusion(
                        free, radius, sizes, density, mobility, dimension=dimension
                    )
                    tracer["slowdown"] = math.sqrt(slowed / free)
                for other, other_radius in enumerate(radii):
                    contact = contact_value(
                        radius, other_radius, sizes, density, dimension=dimension
                    )
                    log_contact[zone, species, other] = math.log(contact)
        self.tables = Crowding(PUBLISHED if published else CORRECTED, cuts, tracers, log_contact)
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

    def _log_room(self, side: tuple[int, ...]) -> Array:
        """By zone: ln of the chance that these molecules fit, each touching the next."""
        room = self.tables.tracers["log_insertion"][:, list(side)].sum(axis=1)
        for one, two in itertools.pairwise(sorted(side)):
            room += self.tables.log_contact[:, one, two]
        return room

    def stirred_factor(self, channel: Channel) -> float:
        """What crowding does to a well-mixed rate, with reactants spread by their room."""
        passage = np.minimum(self._log_room(channel.reactants), self._log_room(channel.products))
        spread = logsumexp(self.tables.tracers["log_insertion"], axis=0, b=self.shares[:, None])
        return math.exp(logsumexp(passage, b=self.shares) - spread[list(channel.reactants)].sum())

    def highest_factor(self, channel: Channel) -> float:
        """The most that the corrected rule speeds a channel up: its largest contact value."""
        if self.tables.rule != CORRECTED or not channel.is_bimolecular:
            return 1.0
        return math.exp(self.tables.log_contact[:, *channel.pair].max())
