"""An isolated pair that binds and parts at contact, in 3D: the closed form of Kim & Shin.

With k_d = 0 this is the irreversible pair of Collins & Kimball. Radii and times may be arrays.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import erfcx

from jostle.errors import InputError
from jostle.theory.greens import Pair
from jostle.theory.laplace import Numbers

# The solution is analytic in the roots of a cubic, so its mean over a small circle of shifts is
# its value. That keeps the roots apart where they coincide.
_SHIFTS = 0.01 * np.exp(2j * math.pi * (np.arange(8) + 0.3) / 8)[:, None] * np.array([-1, 0, 1])


def _finite_pair(distance: float, diffusion: float, k_a: float, k_d: float) -> Pair:
    for name, rate in (("k_a", k_a), ("k_d", k_d)):
        if not 0 <= rate < math.inf:
            raise InputError(f"{name} = {rate}: must be a finite number, zero or more")
    return Pair.of(distance, diffusion, k_a, k_d, 3)


def _modes(
    pair: Pair, factor: Callable[[Numbers], Numbers], gap: Numbers, time: Numbers
) -> Numbers:
    """The sum of a_i factor(a_i) W_i(gap) / prod (a_j - a_i) over the three roots."""
    depth, root = (gap / (2 * np.sqrt(time)))[..., None, None], np.sqrt(time)[..., None, None]
    exact = -np.roots([1, 1 + pair.binding, pair.parting, pair.parting])
    roots = exact + _SHIFTS * np.maximum(np.abs(exact), 1 / root)
    spread = (np.roll(roots, 1, -1) - roots) * (np.roll(roots, 2, -1) - roots)
    terms = roots * factor(roots) * np.exp(-(depth**2)) * erfcx(depth + roots * root) / spread
    return terms.sum(axis=-1).mean(axis=-1).real


def pair_bound_probability(
    t: Numbers, r0: Numbers | None, distance: float, diffusion: float, k_a: float, k_d: float = 0.0
) -> Numbers:
    """The probability that the pair is bound, in 3D.

    Args:
        t, r0, distance, diffusion, k_a, k_d: as in `greens_survival`, but k_a must be finite.
    """
    pair = _finite_pair(distance, diffusion, k_a, k_d)
    time = pair.time(t)
    if r0 is None:
        return _modes(pair, lambda root: root - 1 - pair.binding, np.zeros_like(time), time)
    start = pair.radius("r0", r0)
    return -pair.binding / start * _modes(pair, np.ones_like, start - 1, time)


def pair_density(
    r: Numbers,
    t: Numbers,
    r0: Numbers,
    distance: float,
    diffusion: float,
    k_a: float,
    k_d: float = 0.0,
) -> Numbers:
    """The density of an unbound pair's separation [1/length³]. That of r is 4 pi r² times this.

    Args:
        r, t, r0, distance, diffusion, k_a, k_d: as in `greens_radial`, but k_a must be finite.
    """
    pair = _finite_pair(distance, diffusion, k_a, k_d)
    radius, time, start = pair.radius("r", r), pair.time(t), pair.radius("r0", r0)
    gap = radius + start - 2
    images = np.exp(-((radius - start) ** 2) / (4 * time)) + np.exp(-(gap**2) / (4 * time))
    boundary = _modes(pair, lambda root: root**2 + pair.parting, gap, time)
    scale = 4 * math.pi * radius * start * distance**3
    return (images / np.sqrt(4 * math.pi * time) - boundary) / scale
