"""The rates that a volume reaction has when time advances in steps.

In each step a pair's separation drifts in its potential and takes a Gaussian step. Then, if it is
within the reaction distance, the pair reacts with probability p = 1 - exp(-rate dt). The chance
a(r) that a pair r apart ever reacts obeys

    a(r) = integral of T(r -> r') [p(r') + (1 - p(r')) a(r')] dr',

and far away a(r) = k_on / (4 pi D r). We solve this on Gauss-Legendre nodes. It holds for any
step, from the Erban-Chapman formula at short ones to k_on = p V / dt at long ones.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded
from scipy.special import i0e

from jostle.theory.arguments import require_below_limit, require_non_negative, require_positive
from jostle.theory.pair_potential import PairPotential
from jostle.theory.rates import ball_volume, gauss_nodes, invert
from jostle.theory.smooth_stepping import SmoothChain, require_resolvable

# Steps shorter than this share of the reach are solved at this length, with the same rate.
# That lowers the diffusion limit by at most 0.06%.
_SHORTEST_STEP = 1e-3
# In step lengths: the longest step, and how far out a(r) has become harmonic.
_LONGEST_JUMP, _FAR = 7.0, 6.0
_ENTRIES_PER_STEP = 150  # of the banded matrix, for each length of a step


@dataclass(frozen=True)
class Encounter:
    """Two partners that react within `distance`, seen every `dt`."""

    distance: float
    diffusion: float
    dt: float
    potential: PairPotential
    dimension: int = 3
    smooth_share: float = 0.0  # of the diffusion: that in steps of Leimkuhler and Matthews

    @property
    def limit(self) -> float:
        """The fastest steady rate, when every pair in range reacts."""
        return _limit(self)

    @property
    def boltzmann_volume(self) -> float:
        return self.potential.boltzmann_volume(self.distance, self.dimension)

    def steady_rate(self, rate: float) -> float:
        """The macroscopic k_on for a rate per pair. In 2D, partners come from a distant ring."""
        return _chain(self).solve(rate)[0] if rate > 0 and self.diffusion > 0 else 0.0

    def captures(self, rate: float) -> tuple[float, np.ndarray, np.ndarray]:
        """k_on; some separations, and the chance that a pair which starts at each ever reacts."""
        chain = _Chain(self)
        k_on, chances = chain.solve(rate)
        return k_on, chain.radii, chances

    def steady_rate_of_disk(self, k_a: float, contact: float) -> float:
        """What `steady_rate` is in 2D for an intrinsic rate at contact, with the same ring."""
        around = math.log(_chain(self).ring / contact) / (2 * math.pi * self.diffusion)
        return 1 / (1 / k_a + around)

    def rate_for(self, k_on: float) -> float:
        """The rate per pair that gives k_on, which must be below `limit`."""
        return _rate_for(self, k_on)

    def binding_volume(self, rate: float, *, balanced: bool = True) -> float:
        """The V in K = rate * V / splitting rate: V_eff, with the error of finite steps.

        Pairs are released with Boltzmann weights if `balanced`, and otherwise uniformly.
        """
        if not self.potential or self.diffusion == 0 or rate == 0:
            return self.boltzmann_volume
        chain = _chain(self)
        k_on, reacts = chain.solve(rate)
        release = chain.shells * chain.inside * (np.exp(-chain.energy) if balanced else 1.0)
        escapes = 1 - release @ reacts / release.sum()
        return float(k_on * chain.dt / (-math.expm1(-rate * chain.dt) * escapes))


class _Chain:
    """The transition probabilities between separations, as a banded matrix."""

    def __init__(self, pair: Encounter) -> None:
        potential = pair.potential
        reach = max(pair.distance, potential.reach)
        shortest = min(_SHORTEST_STEP * reach, 0.1 / math.sqrt(potential.curvature or 1e-300))
        step = max(math.sqrt(2 * pair.diffusion * pair.dt), shortest)
        self.dt = step**2 / (2 * pair.diffusion)
        # Pairs do not get much higher up a repulsion than they must in order to react.
        in_range = max(float(potential.energy(np.array(pair.distance))), 0.0)
        deepest = min(potential.innermost(in_range + 50) if potential else 0.0, pair.distance)
        edge = reach + _FAR * step
        kinks = [
            max(kink, deepest)
            for kink in (min(potential.contact, reach), potential.reach)
            if potential
        ]
        breaks = [deepest, *kinks, pair.distance, edge, edge + _LONGEST_JUMP * step]
        require_resolvable(_ENTRIES_PER_STEP * (edge - deepest) / step, pair.distance)
        radii, weights = gauss_nodes(breaks, lambda span: math.ceil(span / (2.5 * step)))
        size = int(np.searchsorted(radii, edge))
        self.radii, self.energy = radii[:size], potential.energy(radii[:size])
        self.inside = radii[:size] < pair.distance
        shells = weights * radii ** (pair.dimension - 1)
        self.shells = shells[:size]

        drift = pair.diffusion * self.dt * potential.force(radii[:size])
        mean = np.clip(np.abs(radii[:size] + drift), radii[0], edge)
        ends = (np.searchsorted(radii, mean + sign * _LONGEST_JUMP * step) for sign in (-1, 1))
        self.band = max(int(np.abs(end - np.arange(size)).max()) for end in ends)
        require_resolvable(size * (2 * self.band + 1), pair.distance)
        target = np.arange(size)[:, None] + np.arange(-self.band, self.band + 1)
        exists = (target >= 0) & (target < len(radii))
        target = np.clip(target, 0, len(radii) - 1)
        # The Gaussian step, averaged over directions.
        product = mean[:, None] * radii[target] / step**2
        angular = -np.expm1(-2 * product) / product if pair.dimension == 3 else i0e(product)
        moves = np.exp(-0.5 * ((radii[target] - mean[:, None]) / step) ** 2) * angular
        moves *= exists * shells[target]
        moves /= moves.sum(axis=1, keepdims=True)

        # Beyond the edge a(r) follows the last node harmonically. 2D has no steady state, so there
        # an absorbing ring stands in, on which the binding volume does not depend.
        self.ring = 2 * breaks[-1]
        harmonic = 1 / (2 * radii) if pair.dimension == 3 else np.log(self.ring / radii)
        self.flux = 2 * math.pi * pair.diffusion / harmonic[size - 1]
        beyond = (moves * (target >= size) * harmonic[target]).sum(axis=1) / harmonic[size - 1]
        moves *= target < size
        near_edge = np.arange(max(size - 1 - self.band, 0), size)
        moves[near_edge, size - 1 - near_edge + self.band] += beyond[near_edge]

        target = np.minimum(target, size - 1)
        self.into_range = (moves * self.inside[target]).sum(axis=1)
        self.moves = np.zeros((2 * self.band + 1, size))
        rows, offsets = np.nonzero(moves)
        self.moves[2 * self.band - offsets, target[rows, offsets]] = moves[rows, offsets]

    def solve(self, rate: float) -> tuple[float, np.ndarray]:
        """The steady rate constant, and a(r) on the nodes."""
        probability = -math.expm1(-rate * self.dt)
        matrix = -self.moves * (1 - probability * self.inside)
        matrix[self.band] += 1
        reacts = solve_banded((self.band, self.band), matrix, probability * self.into_range)
        return float(self.flux * reacts[-1]), reacts


@functools.lru_cache(maxsize=16)
def _chain(pair: Encounter) -> _Chain | SmoothChain:
    """The two kinds of step differ by 0.3% at most where they are very short."""
    step, potential = math.sqrt(2 * pair.diffusion * pair.dt), pair.potential
    is_short = step < 0.01 * pair.distance and step**2 * potential.curvature < 0.01
    if is_short or pair.smooth_share < 0.1:
        return _Chain(pair)
    return SmoothChain(pair.distance, step, pair.dt, potential, pair.dimension, pair.smooth_share)


@functools.lru_cache(maxsize=4096)
def _limit(pair: Encounter) -> float:
    return pair.steady_rate(math.inf)


@functools.lru_cache(maxsize=4096)
def _rate_for(pair: Encounter, k_on: float) -> float:
    rate = k_on / ball_volume(pair.distance, pair.dimension)
    if 0 < k_on < 0.1 * pair.limit:
        # Far from the limit, 1 / k_on is all but linear in 1 / rate.
        from scipy.optimize import newton

        def excess(scale: float) -> float:
            return k_on / pair.steady_rate(rate / scale) - 1

        first = pair.steady_rate(rate) / k_on
        return rate / float(newton(excess, first, x1=0.99 * first, tol=1e-10 * first))
    return invert(pair.steady_rate, k_on, rate)


def _checked(
    distance: float, diffusion: float, dt: float, contact: float, stiffness: float
) -> Encounter:
    require_positive(distance=distance, diffusion=diffusion, dt=dt)
    require_non_negative(contact=contact, stiffness=stiffness)
    return Encounter(distance, diffusion, dt, PairPotential(contact, stiffness))


def stepped_rate(
    rate: float,
    distance: float,
    diffusion: float,
    dt: float,
    *,
    contact: float = 0.0,
    stiffness: float = 0.0,
) -> float:
    """The macroscopic k_on in 3D when time advances in steps [length³/time].

    Args:
        rate, distance, diffusion: as in `erban_chapman_rate`.
        dt: the step [time].
        contact: the separation at which the partners start to repel [length].
        stiffness: of that repulsion [kT/length²].
    """
    require_non_negative(rate=rate)
    return _checked(distance, diffusion, dt, contact, stiffness).steady_rate(rate)


def stepped_limit(
    distance: float, diffusion: float, dt: float, *, contact: float = 0.0, stiffness: float = 0.0
) -> float:
    """The diffusion limit with steps [length³/time]: `stepped_rate` for an infinite rate.

    Args:
        distance, diffusion, dt, contact, stiffness: as in `stepped_rate`.
    """
    return _checked(distance, diffusion, dt, contact, stiffness).limit


def stepped_volume_rate(
    k_on: float,
    distance: float,
    diffusion: float,
    dt: float,
    *,
    contact: float = 0.0,
    stiffness: float = 0.0,
) -> float:
    """The rate per pair [1/time]: the inverse of `stepped_rate`.

    Args:
        k_on: the macroscopic rate constant, below `stepped_limit` [length³/time].
        distance, diffusion, dt, contact, stiffness: as in `stepped_rate`.
    """
    encounter = _checked(distance, diffusion, dt, contact, stiffness)
    require_below_limit(k_on, encounter.limit)
    return encounter.rate_for(k_on)
