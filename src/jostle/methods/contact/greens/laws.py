"""What an isolated pair does in one step, tabulated from its Green's functions.

Lengths are in contact distances, and tau = D dt / contact². The boundary is given by the Laplace
transform of each channel's h, so a complex may form and part any number of times within the step.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import integrate

from jostle.kernels.neighbours.lookout import SAFE_GAP
from jostle.kernels.runtime.vector import Array
from jostle.methods.contact.greens.state import DEEPEST_TAIL
from jostle.theory import laplace
from jostle.theory.laplace import Contour, arrival, escape, surface

GAPS, QUANTILES, ANGLE_GAPS = 48, 96, 16
# The roots of the gaps, in strides, at which distributions are worked out.
_FINE_ROOTS = np.linspace(0, math.sqrt(10), 257)
# Below this the paper's angles only shrink with the step, while their modes keep multiplying.
_FLAT = 1e-4


class PairStep:
    def __init__(self, tau: float, dimension: int) -> None:
        self.tau, self.dimension = tau, dimension
        self.contour = Contour.of(tau)
        self.q = self.contour.q
        self.escape = escape(self.q, dimension)
        self._starts = _radii(tau, GAPS)
        self._arrivals = self._arrival(self._starts)
        self.encounter_chance = self.contour.invert(self._arrivals / self.q**2)
        # The integral of `_arrival` over all space beyond a radius.
        fine = 1 + math.sqrt(tau) * _FINE_ROOTS**2
        slopes = escape(self.q * fine[:, None], dimension) * fine[:, None] ** (dimension - 2)
        self._beyond = surface(dimension) * self._arrival(fine) * slopes / self.q**2

    def _arrival(self, radii: Array) -> Array:
        return arrival(self.q, radii, self.dimension) * np.exp(-self.q * (radii[:, None] - 1))

    def _between(self, starts: Array, at_contact: Array, ends: Array) -> Array:
        return ((starts * (self.contour.weights * at_contact)) @ ends.T).real

    @cached_property
    def touching(self) -> Array:
        """p_enc between two radii, over that for a straight edge."""
        radii, dimension = self._starts, self.dimension
        at_contact = laplace.unhindered(self.q, dimension) / surface(dimension)
        touched = self._between(self._arrivals, at_contact, self._arrivals)
        free = laplace.free_radial(radii, self.tau, radii[:, None], dimension)
        # Rounding takes over in the far corner, where p_enc is below 1e-15.
        return np.clip(touched / free * np.exp(np.outer(radii - 1, radii - 1) / self.tau), 0, 2)

    def rebound(self, bindings: Sequence[Array]) -> Array:
        """Quantiles of g - g_abs: where a pair ends that has met and is not bound."""
        tails = self._between(self._arrivals, 1 / (self.escape + sum(bindings)), self._beyond)
        return np.array([_quantiles(tail, _FINE_ROOTS) for tail in tails])

    def outcome(self, binding: Array, bindings: Sequence[Array]) -> tuple[Array, Array, float]:
        """Of one channel among `bindings`: the probability that an encounter ends in it, by start;
        the quantiles of the starts, if pairs are spread evenly; and the volume that it sweeps.
        """
        taken = binding / (self.escape + sum(bindings)) / self.q**2
        chance = self.contour.invert(self._arrivals * taken) / self.encounter_chance
        tail = self.contour.invert(self._beyond * taken)
        return chance, _quantiles(tail, _FINE_ROOTS), float(tail[0])

    @cached_property
    def turning(self) -> Array:
        """Quantiles of the angle under G_ref - G_abs, by start and end."""
        tau, dimension = max(self.tau, _FLAT), self.dimension
        start, radius = np.meshgrid(*[_radii(tau, ANGLE_GAPS)] * 2, indexing="ij")
        contour, count = Contour.of(tau, start + radius - 2), laplace.mode_count(radius, tau)
        amplitudes = [
            contour.invert(passages / escaping)
            for passages, escaping in laplace.modes(contour.q, radius, start, dimension, count)
        ]
        angles = np.linspace(0, min(math.pi, 12 * math.sqrt(tau) * radius.max()), 1025)
        density = np.tensordot(amplitudes, laplace.harmonics(angles, dimension, count), (0, 0))
        density = np.maximum(density, 0.0) * np.sin(angles) ** (dimension - 2)
        tails = integrate.cumulative_trapezoid(density[..., ::-1], initial=0)[..., ::-1]
        return np.apply_along_axis(_quantiles, -1, tails, angles) * math.sqrt(self.tau / tau)


def _radii(tau: float, count: int) -> Array:
    return 1 + SAFE_GAP * math.sqrt(tau) * np.linspace(0, 1, count) ** 2


def _quantiles(tail: Array, values: Array) -> Array:
    """Invert an upper tail, which need not be normalised."""
    depths = np.sqrt(-np.log(np.minimum.accumulate(np.clip(tail / tail[0], 1e-30, 1.0))))
    return np.interp(np.linspace(0, DEEPEST_TAIL, QUANTILES), depths, values)
