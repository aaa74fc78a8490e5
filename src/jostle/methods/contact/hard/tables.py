"""Calibrated channels, flattened into the tables that the kernels of `hard` read."""

import math

import numpy as np

from jostle.engine.particles import ParticleMethod
from jostle.kernels.runtime.vector import Array
from jostle.kernels.space.store import NOBODY
from jostle.methods.contact.contacts import release_distance
from jostle.methods.contact.hard.calibration import Calibration
from jostle.methods.contact.hard.events import GEOMETRY, Chemistry
from jostle.methods.contact.hard.moves import Motion
from jostle.setup.kinetics import Channel
from jostle.setup.network import Setting, build_network


def build_chemistry(
    method: ParticleMethod, calibration: Calibration
) -> tuple[Chemistry, list[Channel]]:
    """The tables of the reactions, and the channel behind each of their rows."""
    settings = {channel: Setting(rate) for channel, rate in calibration.rates.items()}
    diffusion, contact, zones = method.diffusion, method.contact, method.zones
    network, channels = build_network(
        settings, diffusion, (method.geometry, method.rooms), method.dt, zones
    )
    geometry = np.zeros(len(channels), GEOMETRY)
    for index, channel in enumerate(channels):
        row, first = network.channels[index], int(network.channels[index]["first_species"])
        before = [first, sum(channel.reactants) - first][: len(channel.reactants)]
        after = network.product_species[index, : len(channel.products)].tolist()
        # Separations always mirror those of the way back, so nothing is left to switch off.
        row["balanced"] = channel.reverse is not None
        row["distance"] = release_distance(method, channel, after)
        geometry[index] = _geometry(channel, before, after[:2], diffusion, contact)
        if channel.involves_surface:
            # All is counted from the first, which is on the surface if any is.
            fits = len(before) == 2 <= len(after) and contact[*after[:2]] <= contact[*before]
            geometry[index] = 0.0, 0.0, 1.0, fits and not (row["recruits"] or channel.reverse)
        if row["moved"] != NOBODY:
            pivot = 1.0 - row["moved"]
            geometry[index] = pivot, pivot, -1.0, False
    steps = calibration.step_lengths(method.dt)
    swept = calibration.swept_volumes(method.dt)
    return Chemistry(network, geometry, contact, steps, swept), channels


def build_motion(method: ParticleMethod, chemistry: Chemistry) -> Motion:
    both = chemistry.swept + chemistry.swept.transpose(0, 2, 1)
    return Motion(
        method.steps(), chemistry.network.pair_rate / np.where(chemistry.swept > 0, both, math.inf)
    )


def _geometry(
    channel: Channel, before: list[int], after: list[int], diffusion: Array, contact: Array
) -> tuple[float, float, float, bool]:
    """A pair's centre is the point that its diffusion leaves independent of its separation."""

    def weight(pair: list[int]) -> float:
        if len(pair) < 2:
            return 0.0
        total = diffusion[pair].sum()
        return float(diffusion[pair[0]] / total) if total else 0.5

    weights = [weight(before), weight(after)]
    stays = [one == two for one, two in zip(before, after, strict=False)]
    exchange = len(stays) == 2
    if not before:
        weights = [0.0, 0.0]
    elif any(stays):
        # What is on both sides keeps its place, unless its partner is fixed.
        place = stays.index(True)
        if not exchange or diffusion[[before[1 - place], after[1 - place]]].all():
            weights = [float(place)] * 2
    # Otherwise the slower product takes the side of the slower reactant.
    turned = exchange and not any(stays) and (weights[0] - 0.5) * (weights[1] - 0.5) < 0
    fits = exchange and contact[after[0], after[1]] <= contact[before[0], before[1]]
    in_place = fits and not turned and channel.reverse is None
    return weights[0], weights[1], -1.0 if turned else 1.0, bool(in_place)
