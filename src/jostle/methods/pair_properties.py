"""What two species are to each other: contact distance, potential and relative diffusion."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jostle.errors import InputError
from jostle.kernels.vector import Array
from jostle.model.model import Model
from jostle.model.potentials import Potential
from jostle.theory.curve import Curve
from jostle.theory.pair_potential import PairPotential

# The repulsion chosen for radii without a potential, in kT per squared contact distance.
# Thermal overlaps are then a tenth of the contact distance.
DEFAULT_STIFFNESS = 100.0
_DEEPEST_WELL = 100.0

Pair = tuple[int, int]


@dataclass(frozen=True)
class PairProperties:
    """Square arrays over the model's particles."""

    contact: Array  # the sum of the radii
    stiffness: Array  # in kT/length²; zero for pairs that do not repel
    diffusion: Array  # the sum; NaN where one is not given
    curves: Array  # the sum of the smooth potentials, as a `Curve` or None
    defaulted: Array  # whether the stiffness is the default one
    dimension: Array  # 2 for a pair on one surface
    is_repelling: bool

    @classmethod
    def of(cls, model: Model, *, repelling: bool, by_default: bool = True) -> "PairProperties":
        """Without `by_default`, only the repulsion that the model states."""
        names, entries = list(model.particles), model.particles.values()
        radii = np.array([entry.radius for entry in entries])
        diffusion = np.array([entry.diffusion for entry in entries], float)
        contact = radii[:, None] + radii
        stiffness, curves = np.zeros_like(contact), np.full(contact.shape, None)
        defaulted = np.zeros(contact.shape, bool)
        curve_of = functools.cache(functools.partial(_summed_curve, model))
        has_repulsion = any(one.kind == "repulsion" and not one.region for one in model.potentials)
        interacting = range(len(names) if model.potentials or radii.any() else 0)
        for pair in itertools.combinations_with_replacement(interacting, 2):
            first, second = (names[index] for index in pair)
            if model.particles[first].constant or model.particles[second].constant:
                continue
            numbers = [k for k, one in enumerate(model.potentials) if one.applies(first, second)]
            acting = [model.potentials[number] for number in numbers]
            both = pair, pair[::-1]
            curves[both] = curve_of(tuple(numbers), float(contact[pair]))
            if repelling and model.excludes(first, second):
                typed = sum(one.stiffness or 0.0 for one in acting) / model.units.thermal_energy
                has_core = typed or any(one.kind in ("lennard_jones", "table") for one in acting)
                # Crowders always exclude, also where `between` leaves them out.
                defaulted[both] = (
                    by_default
                    and not has_core
                    and (not has_repulsion or pair[1] >= len(model.species))
                )
                stiffness[both] = (
                    DEFAULT_STIFFNESS / contact[pair] ** 2 if defaulted[pair] else typed
                )
        hosts = np.array([entry.on or "" for entry in entries])
        flat = (hosts[:, None] == hosts) & (hosts != "")
        return cls(
            contact,
            stiffness,
            diffusion[:, None] + diffusion,
            curves,
            defaulted,
            dimension=np.where(flat, 2, model.space.dimension),
            is_repelling=repelling,
        )

    def potential(self, pair: Pair) -> PairPotential:
        return _potential(float(self.contact[pair]), float(self.stiffness[pair]), self.curves[pair])


_potential = functools.lru_cache(maxsize=256)(PairPotential)


def external_potential(model: Model, name: str, region: str) -> PairPotential:
    """What a region does to a particle, by the distance of its centre from the surface."""
    numbers = tuple(k for k, one in enumerate(model.potentials) if one.acts(name, region))
    radius = model.particles[name].radius
    stiffness = sum(model.potentials[number].stiffness or 0.0 for number in numbers)
    return PairPotential(
        radius,
        stiffness / model.units.thermal_energy * (radius > 0),
        _summed_curve(model, numbers, radius),
    )


class _Term(NamedTuple):
    energy: Callable[[Array], Array]
    start: float  # closer than this, the force stays as it is there
    cutoff: float


def _summed_curve(model: Model, numbers: tuple[int, ...], contact: float) -> Curve | None:
    terms = [
        _term(model.potentials[number], contact, f"potentials.{number}")
        for number in numbers
        if model.potentials[number].kind != "repulsion"
    ]
    if not terms:
        return None

    def energy(radii: Array) -> Array:
        total = np.zeros_like(radii)
        for shape, start, cutoff in terms:
            total += shape(np.clip(radii, start, cutoff)) - shape(np.array(cutoff))
            if start > 0:
                nudge = 1e-6 * (cutoff - start)
                slope = (shape(np.array(start + nudge)) - shape(np.array(start))) / nudge
                total += slope * np.minimum(radii - start, 0.0)
        return total / model.units.thermal_energy

    start, cutoff = min(term.start for term in terms), max(term.cutoff for term in terms)
    if energy(np.linspace(start, cutoff, 4001)).min() < -_DEEPEST_WELL:
        raise InputError(
            f"potentials.{numbers[-1]}: attracts with more than {_DEEPEST_WELL:g} kT, which no "
            "step can follow; check its units, or bind the particles by a reaction"
        )
    return Curve(energy, start, cutoff)


def _term(potential: Potential, contact: float, key: str) -> _Term:
    depth, width = potential.depth or 0.0, potential.width or 0.0
    if potential.kind == "well":

        def well(radii: Array) -> Array:
            out = np.maximum(radii - contact, 0.0) / width
            return -depth * np.where(out < 0.5, 1 - 2 * out**2, 2 * (1 - out) ** 2)

        return _Term(well, max(contact - 0.01 * width, 0.0), contact + width)
    if potential.kind == "table":
        from scipy.interpolate import PchipInterpolator

        distances = potential.distances or ()
        return _Term(PchipInterpolator(distances, potential.energies), distances[0], distances[-1])
    if potential.kind == "lennard_jones":
        sigma = potential.sigma or contact
        if sigma == 0:
            raise InputError(f"{key}.sigma: is required for particles that have no radius")
        term = _Term(
            lambda radii: 4 * depth * ((sigma / radii) ** 12 - (sigma / radii) ** 6),
            0.3 * sigma,
            potential.cutoff or 2.5 * sigma,
        )
    else:
        strength, length = potential.strength or 0.0, potential.screening_length or 0.0
        if strength < 0 and contact == 0:
            raise InputError(f"{key}: points that attract would collapse; give them radii")
        term = _Term(
            lambda radii: strength * np.exp(-radii / length) / radii,
            contact or 0.01 * length,
            potential.cutoff or contact + 5 * length,
        )
    if term.cutoff <= term.start:
        raise InputError(f"{key}.cutoff = {term.cutoff:g}: lies inside the particles; raise it")
    return term
