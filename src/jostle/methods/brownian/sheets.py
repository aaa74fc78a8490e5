"""A surface so full of receptors that it takes up a free species as a whole, at a speed κ.

The solution then behaves as if it went on for D / κ beyond the surface. A step of length s and a
distance r add to that length: a ligand in range of several receptors reacts only once, but a
step misses the depletion within s, and the range reaches into the solution. With r near s / 2 these
cancel, whatever κ is. `_excess` is a fit to the steady state of the stepped process in 1D.
"""

import math
from collections.abc import Sequence

from jostle.engine.particles import ParticleMethod
from jostle.methods.brownian.gradients import Gradients
from jostle.setup.clouds import thickness
from jostle.setup.kinetics import Channel, without
from jostle.theory.rates import invert

# In lengths of a step: what the fit, bends and changing densities leave of the excess.
_RESIDUE = 0.03


def _excess(distance: float, length: float, uptake: float) -> float:
    """`length` is that of a step, and `uptake` is κ dt."""
    saturation = 0.3 + 0.17 * uptake / (uptake + 1.1 * length or 1.0)
    return saturation * length**2 / distance - math.hypot(0.58 * length, 0.514 * distance)


def ligand_of(method: ParticleMethod, channel: Channel) -> int | None:
    """The free reactant that receptors use up, unless those have given places or repel it."""
    free = channel.free(channel.reactants)
    if not (channel.is_bimolecular and len(free) == 1 and free[0] in channel.used):
        return None
    is_plain = channel.partner_of(free[0]) not in method.rooms.pinned and channel.rate > 0
    is_plain &= method.diffusion[free[0]] > 0 and not method.properties.potential(channel.pair)
    return free[0] if is_plain and method.rooms.share(channel) > 0 else None


def is_spread(method: ParticleMethod, source: Channel, ligand: int) -> bool:
    """Whether a ligand that leaves a surface starts evenly within the range of its receptors.

    That balances its uptake at any step. A pair that is born together is left to `ranges.py`.
    """
    others = without(source.products, [ligand])
    pairs = {(min(ligand, other), max(ligand, other)) for other in others}
    is_alone = not any(one.is_bimolecular and one.pair in pairs for one in method.channels)
    is_alone &= not any(map(method.properties.potential, pairs))
    leaves = len(source.reactants) == 1 and source.is_on_surface
    return leaves and is_alone and not (source.reverse or source.distance)


class Sheet:
    def __init__(
        self, method: ParticleMethod, gradients: Gradients, channels: Sequence[Channel], ligand: int
    ) -> None:
        rooms, receptor = method.rooms, channels[0].partner_of(ligand)
        self.ligand, self.receptor, self.host = ligand, receptor, rooms.species[receptor].on
        self._diffusion = float(method.diffusion[ligand])
        # All of its receptors on this surface act together.
        self._speed = sum(
            method.bulk[one] * gradients.density(one.partner_of(ligand)) / _sides(method, one)
            for one in method.channels
            if ligand_of(method, one) == ligand and one.surface == self.host
        )
        # The ligand also has to come from this far, which hides a part of any error.
        patch = math.sqrt(method.forecast.peak[receptor] / (math.pi * gradients.density(receptor)))
        depth = min(thickness(rooms.habitats[ligand], rooms.space), *rooms.space.size) / 5
        self._depth = min(depth, patch / 2, math.sqrt(self._diffusion * method.schedule.sample) / 2)
        self.is_balanced = all(
            is_spread(method, source, ligand) or source.reverse in channels
            for source in method.makers[ligand]
            if gradients.shares_place(source, receptor)
        )
        self._depth *= self.is_balanced

    @property
    def throttle(self) -> float:
        """What the transport to the surface leaves of the stirred rate."""
        return 1 / (1 + self._speed * self._depth / self._diffusion)

    def error(self, distance: float, dt: float, limit: float) -> float:
        """Of the uptake. `limit` is the distance for short steps."""
        length, errors = math.sqrt(2 * self._diffusion * dt), [0.0]
        for speed in filter(None, (self._speed, self._speed / 4)):
            excess = abs(_excess(distance, length, speed * dt) - _excess(limit, 0.0, 0.0))
            errors.append((excess + _RESIDUE * length) / (self._diffusion / speed + self._depth))
        return max(errors)

    def best_distance(self, dt: float, limit: float) -> float:
        length, uptake = math.sqrt(2 * self._diffusion * dt), self._speed * dt / 2
        wanted = _excess(limit, 0.0, 0.0)

        def surplus(distance: float) -> float:
            return math.exp(
                min(max((wanted - _excess(distance, length, uptake)) / length, -50), 50)
            )

        return invert(surplus, 1.0, max(length / 2, limit), 1e-3)


def _sides(method: ParticleMethod, channel: Channel) -> float:
    return 1.0 if channel.sides[0] else 2 * method.properties.open_share(channel.pair)
