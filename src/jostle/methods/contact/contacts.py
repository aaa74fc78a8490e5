"""How close the centres of two species may come."""

import numpy as np

from jostle.engine.particles import ParticleMethod
from jostle.errors import InputError, Unsupported
from jostle.kernels.runtime.vector import Array
from jostle.model.units import LENGTH
from jostle.setup.kinetics import Channel
from jostle.setup.pair_properties import require_single_image


def contact_table(method: ParticleMethod) -> Array:
    """The contact distance by two species, the vacant one included; zero if they may overlap.

    Points that react get the reaction's distance as a core of their own.
    """
    radii, channels = method.radii, method.channels
    contact = np.pad(method.properties.contact * method.properties.excludes, (0, 1))
    method.require_single_contact(contact)

    meetings = [channel for channel in channels if channel.is_bimolecular]
    for channel in meetings:
        pair = channel.pair
        if radii[list(pair)].any():
            _check_spheres(method, channel, float(contact[pair]))
        else:
            rivals = [other for other in meetings if other.pair == pair]
            contact[pair] = contact[pair[::-1]] = _core_of_points(method, channel, rivals)
    return contact


def release_distance(method: ParticleMethod, channel: Channel, products: list[int]) -> float:
    """How far apart the products of a one-way split start; zero for just beyond contact."""
    if channel.reverse or channel.is_bimolecular or len(products) < 2:
        return 0.0
    core = method.contact[products[0], products[1]]
    touching = float(method.radii[products[:2]].sum()) * bool(channel.reactants)
    distance = channel.distance or touching
    if distance > core:
        require_single_image(method.model, channel.distance_key, distance)
    elif channel.distance:
        if distance < core * (1 - 1e-9):
            method.notes.notice(
                f"{channel.reaction_key}.distance is less than contact, so the products of "
                f"'{channel.label}' start at contact."
            )
        return float(core)
    return distance if distance > core else 0.0


def _check_spheres(method: ParticleMethod, channel: Channel, contact: float) -> None:
    model = method.model
    if contact == 0:
        first, second = (method.names[species] for species in channel.pair)
        raise Unsupported(
            f"space.may_overlap: method {model.run.method} cannot honour it for {first} and "
            f"{second}, which react on contact in {channel.reaction_key}. Take that pair out"
        )
    if channel.distance and channel.rates != "volume" and not np.isclose(channel.distance, contact):
        method.notes.notice(
            f"{channel.reaction_key}.distance is not used: in method {model.run.method}, "
            f"'{channel.label}' happens at contact, {model.units.show(contact, LENGTH)}."
        )


def _core_of_points(method: ParticleMethod, channel: Channel, rivals: list[Channel]) -> float:
    model = method.model
    typed = {rival.distance for rival in rivals if rival.distance}
    if not typed:
        raise Unsupported(
            f"{channel.reaction_key}: in method {model.run.method}, '{channel.label}' happens on "
            "contact; give the reactants radii or the reaction a distance"
        )
    if len(typed) > 1:
        keys = " and ".join(dict.fromkeys(rival.reaction_key for rival in rivals))
        raise InputError(f"{keys}: these compete for one pair, so they need one distance")
    distance = typed.pop()
    require_single_image(method.model, channel.distance_key, distance)
    first, second = (method.names[species] for species in channel.pair)
    method.notes.notice(
        f"{first} and {second} have no radius, so their reaction distance, "
        f"{model.units.show(distance, LENGTH)}, acts as a hard core between them."
    )
    return distance
