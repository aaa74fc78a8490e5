"""What two species are to each other: contact distance, potential and relative diffusion."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jostle.errors import InputError
from jostle.kernels.runtime.vector import Array
from jostle.model.confinement import habitat_of
from jostle.model.model import Model
from jostle.model.potentials import Potential
from jostle.model.tables import AXES
from jostle.model.units import LENGTH
from jostle.setup.clouds import open_sides
from jostle.theory.curve import Curve
from jostle.theory.pair_potential import PairPotential

# The repulsion chosen for radii without a potential, in kT per squared contact distance.
# Thermal overlaps are then a tenth of the contact distance.
DEFAULT_STIFFNESS = 100.0
_DEEPEST_WELL = 100.0

Pair = tuple[int, int]


class _Interactions(NamedTuple):
    stiffness: Array
    curves: Array
    defaulted: Array


class PairProperties:
    """Square arrays over the model's particles, each made when it is first needed.

    Without `by_default`, only the repulsion that the model states.
    """

    def __init__(self, model: Model, *, repelling: bool, by_default: bool = True) -> None:
        self._model, self.is_repelling, self._by_default = model, repelling, by_default
        self._entries = list(model.particles.values())
        pairs = [*model.space.may_overlap]
        pairs += [pair for potential in model.potentials for pair in potential.between or ()]
        named = {name for pair in pairs for name in pair}
        traits = [
            (one.radius, one.constant, name in model.species, name in named and name)
            for name, one in model.particles.items()
        ]
        firsts: dict[object, int] = {}
        twins = [firsts.setdefault(own, index) for index, own in enumerate(traits)]
        # Species of one kind interact alike. The first of each stands for it.
        self.examples, self.kinds = np.unique(twins, return_inverse=True)

    def by_kind(self, table: Array) -> Array:
        """A table over all species, from one over their kinds."""
        return table[np.ix_(self.kinds, self.kinds)]

    @functools.cached_property
    def contact(self) -> Array:
        """The sum of the radii."""
        radii = np.array([entry.radius for entry in self._entries])
        return radii[:, None] + radii

    @functools.cached_property
    def diffusion(self) -> Array:
        """The sum; NaN where one is not given.

        A partner on a surface adds nothing across it. Such a pair gets the constant that gives its
        diffusion limit, from the capacitance of a prolate spheroid.
        """
        diffusion = np.array([entry.diffusion for entry in self._entries], float)
        total, is_held = (
            diffusion[:, None] + diffusion,
            np.array([bool(one.on) for one in self._entries]),
        )
        pairs = np.ix_(is_held & (diffusion > 0), ~is_held & (diffusion > 0))
        held, free = diffusion[pairs[0]], diffusion[pairs[1]]
        total[pairs] = np.sqrt(held * (held + free)) / np.arcsinh(np.sqrt(held / free))
        total.T[pairs] = total[pairs]
        return total

    @functools.cached_property
    def dimension(self) -> Array:
        """2 for a pair on one surface."""
        hosts = np.unique(["", *(one.on or "" for one in self._entries)], return_inverse=True)[1][
            1:
        ]
        return np.where((hosts[:, None] == hosts) & (hosts > 0), 2, self._model.space.dimension)

    def open_share(self, pair: Pair) -> float:
        """A half if just one is on a surface, and the other can come from only one side of it."""
        held, free = sorted((self._entries[one] for one in pair), key=lambda one: not one.on)
        if free.on or not held.on:
            return 1.0
        surface, room = (habitat_of(one, self._model.regions) for one in (held, free))
        return open_sides(surface, room, self._model.space) / 2

    @functools.cached_property
    def excludes(self) -> Array:
        """Whether they keep out of each other, in a method that honours radii."""
        names = np.array(list(self._model.particles), object)[self.examples]
        return self.by_kind(np.array([[self._model.excludes(a, b) for a in names] for b in names]))

    @functools.cached_property
    def stiffness(self) -> Array:
        """In kT/length²; zero for pairs that do not repel."""
        return self.by_kind(self._interactions.stiffness)

    @functools.cached_property
    def curves(self) -> Array:
        """The sum of the smooth potentials, as a `Curve` or None."""
        return self.by_kind(self._interactions.curves)

    @property
    def has_default_stiffness(self) -> bool:
        return bool(self._interactions.defaulted.any())

    @functools.cached_property
    def _interactions(self) -> _Interactions:
        model, names, shape = self._model, list(self._model.particles), (len(self.examples),) * 2
        found = _Interactions(np.zeros(shape), np.full(shape, None), np.zeros(shape, bool))
        curve_of = functools.cache(functools.partial(_summed_curve, model))
        has_repulsion = any(one.kind == "repulsion" and not one.region for one in model.potentials)
        thermal_energy = model.units.thermal_energy
        for pair in itertools.combinations_with_replacement(range(len(self.examples)), 2):
            first, second = (names[self.examples[kind]] for kind in pair)
            members = model.particles[first], model.particles[second]
            if members[0].constant or members[1].constant:
                continue
            numbers = [k for k, one in enumerate(model.potentials) if one.applies(first, second)]
            acting = [model.potentials[number] for number in numbers]
            both, contact = (pair, pair[::-1]), members[0].radius + members[1].radius
            found.curves[both] = curve_of(tuple(numbers), contact)
            if self.is_repelling and model.excludes(first, second):
                typed = sum(one.stiffness or 0.0 for one in acting) / thermal_energy
                has_core = typed or any(one.kind in ("lennard_jones", "table") for one in acting)
                # Crowders always exclude, also where `between` leaves them out.
                is_open = not (has_repulsion and first in model.species and second in model.species)
                found.defaulted[both] = is_default = self._by_default and not has_core and is_open
                found.stiffness[both] = DEFAULT_STIFFNESS / contact**2 if is_default else typed
        return found

    def potential(self, pair: Pair) -> PairPotential:
        kinds, found = (self.kinds[pair[0]], self.kinds[pair[1]]), self._interactions
        contact = self._entries[pair[0]].radius + self._entries[pair[1]].radius
        return _potential(contact, float(found.stiffness[kinds]), found.curves[kinds])


_potential = functools.lru_cache(maxsize=4096)(PairPotential)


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


def require_single_image(model: Model, key: str, reach: float) -> None:
    """Refuse a range at which a particle would meet two periodic images of another."""
    space, show = model.space, model.units.show
    for axis, side, boundary in zip(AXES, space.size, space.boundary, strict=False):
        if boundary == "periodic" and reach > side / 2 * (1 + 1e-12):
            raise InputError(
                f"{key}: a range of {show(reach, LENGTH)} is more than half of the periodic "
                f"box along {axis}; shorten it, or make that side {show(2 * reach, LENGTH)}"
            )
