"""How long a step of `hard` may be."""

import math

import numpy as np

from jostle.engine.particles import ParticleMethod
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.box import PUBLISHED
from jostle.methods.contact.hard.calibration import Calibration
from jostle.setup.timing import Bound
from jostle.theory.crowding import contact_value
from jostle.theory.rates import ball_volume

_GOOD_PROBABILITY = 0.25
# D dt / R^2 of a pair, and the share of diffusion that refused moves take away: good, tolerable.
_PAIR_STEP = 1e-3, 0.1
_LOSS = 0.03, 0.1


def step_bounds(method: ParticleMethod, calibration: Calibration) -> list[Bound]:
    channels, contact, zones = method.channels, method.contact, method.zones
    names, diffusion = method.names, calibration.step_lengths(1.0).max(axis=0)[:-1] ** 2 / 2
    bounds = [
        Bound(calibration.longest_step(rivals, _GOOD_PROBABILITY), math.inf, "a rate")
        for rivals in calibration.competitors()
        if any(channel.rate for channel in rivals)
    ]
    # Points have no contact to keep their steps short.
    bounds += method.geometry.step_bounds(diffusion, {})
    for channel in channels if method.rooms.is_uneven else ():
        if len(channel.reactants) == 1 and channel.rate > 0:
            bounds.append(Bound(0.01 / channel.rate, math.inf, "a rate"))
    mobility = diffusion[:, None] + diffusion
    for first, second in method.meeting_pairs(contact):
        time = contact[first, second] ** 2 / mobility[first, second]
        cause = f"the contact distance of {names[first]} and {names[second]}"
        bounds.append(Bound(_PAIR_STEP[0] * time, _PAIR_STEP[1] * time, cause))

    blocking = _blocking(method, contact)
    if zones and zones.tables.rule == PUBLISHED:
        blocking += zones.tables.tracers["blocking"].max(axis=0)[:-1]
    for species in np.flatnonzero(blocking * diffusion > 0):
        # Refusals take the share c <|step|^3> / <|step|^2>, which grows as the root of dt.
        moments = 16 / 3 / math.sqrt(math.pi) if method.box.dimension == 3 else 1.5 * math.pi**0.5
        time = 1 / (moments * blocking[species]) ** 2 / diffusion[species]
        loss = math.sqrt((method.model.run.dt or 0.0) / time)
        cause = (
            f"the diffusion of {names[species]}, which refused moves slow by about "
            f"{-math.expm1(-loss):.0%}"
        )
        bounds.append(Bound(_LOSS[0] ** 2 * time, _LOSS[1] ** 2 * time, cause))
    return bounds


def _blocking(method: ParticleMethod, contact: Array) -> Array:
    """By species: the chance that a short move is refused at time 0, per length."""
    radii, dimension, rooms = method.radii, method.box.dimension, method.starting_rooms
    solid = (contact.diagonal()[:-1] * radii > 0) & [not one.on for one in method.rooms.species]
    density = (method.amounts / rooms)[solid]
    filled = ball_volume(1.0, dimension) * density @ radii[solid] ** dimension
    # The contact values hold for a fluid, and given positions may be denser than one.
    density *= min(1.0, 0.7 / filled) if filled else 1.0
    blocking = np.zeros(len(radii))
    for mover, target in np.argwhere(contact[:-1, :-1] * method.amounts > 0):
        core, others = contact[mover, target], method.amounts[target] - (mover == target)
        crowding = contact_value(
            radii[mover], radii[target], radii[solid], density, dimension=dimension
        )
        width = math.pi * core**2 if method.properties.dimension[mover, target] == 3 else 2 * core
        if method.rooms.species[target].on and width > 0 and not method.rooms.species[mover].on:
            # Spread over the mover's room.
            others *= rooms[target] / rooms[mover]
        blocking[mover] += others / rooms[target] * width * crowding
    return blocking
