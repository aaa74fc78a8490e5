"""As the chain of `stepping.py`, for the step of Leimkuhler and Matthews.

The separation x is then no Markov chain, but y = x - s z / 2 is, with s the length of a step and z
the remembered deviates. A pair goes from y to x = y + s z / 2, may react there, and goes on to
y' = 2 x - y + drift(x). The chance a(y) that it ever reacts is smooth, and is interpolated between
even nodes. A partner with Euler's step adds a Gaussian step to y'.
"""

import math

import numpy as np
from scipy import sparse
from scipy.linalg import solve_banded
from scipy.special import i0e

from jostle.errors import InputError
from jostle.theory.pair_potential import PairPotential
from jostle.theory.rates import gauss_nodes

# In standard deviations: the furthest jump, and how far out a(y) has become harmonic.
_LONGEST_JUMP, _FAR = 5.5, 5.0
_NODES_PER_JUMP, _MOST_ENTRIES, _ENTRIES_PER_NODE = 2.5, 4e6, 200
_ANGLES = np.polynomial.legendre.leggauss(12)
_ROWS_AT_ONCE = 256


def require_resolvable(entries: float, distance: float) -> None:
    """`entries` are those of a banded matrix, of which there are several copies."""
    if entries > _MOST_ENTRIES:
        raise InputError(
            f"a reaction distance of {distance:.3g} is out of all proportion to the steepness "
            "of the potential between the reactants. Check the units of distances, radii and "
            "stiffnesses"
        )


class SmoothChain:
    def __init__(
        self,
        distance: float,
        step: float,
        dt: float,
        potential: PairPotential,
        dimension: int,
        share: float,
    ) -> None:
        self.dt, self._dimension, self._distance = dt, dimension, distance
        self._potential, self._mobility = potential, step**2 / 2
        self._half = half = step * math.sqrt(share) / 2
        self._spacing, reach = half / _NODES_PER_JUMP, max(distance, potential.reach)
        in_range = max(float(potential.energy(np.array(distance))), 0.0)
        deepest = min(potential.innermost(in_range + 30) if potential else 0.0, distance)
        self._first = max(math.floor((deepest - half) / self._spacing), 0)
        size = math.ceil((reach + _FAR * step) / self._spacing) - self._first
        require_resolvable(_ENTRIES_PER_NODE * size, distance)
        count = size + math.ceil(_LONGEST_JUMP * step / self._spacing) + 2
        nodes = self._nodes = (self._first + 0.5 + np.arange(count)) * self._spacing
        self._breaks = [
            deepest,
            *(max(one, deepest) for one in (potential.contact, potential.reach)),
        ]
        self._breaks += [distance, nodes[-1] + _LONGEST_JUMP * step]

        # Beyond the last of the unknown nodes, a(y) is harmonic; see `stepping.py` for the ring.
        self.ring = 2 * self._breaks[-1]
        harmonic = 1 / (2 * nodes) if dimension == 3 else np.log(self.ring / nodes)
        self._flux = math.pi * step**2 / dt / harmonic[size - 1]
        rows, factors = np.arange(count), harmonic / harmonic[size - 1]
        factors[:size] = 1.0
        onward = sparse.csr_array((factors, (rows, np.minimum(rows, size - 1))))
        if share < 1 - 1e-6:
            onward = self._spread(nodes, step * math.sqrt(1 - share)) @ onward

        pieces = [
            self._jumps(nodes[first : min(first + _ROWS_AT_ONCE, size)])
            for first in range(0, size, _ROWS_AT_ONCE)
        ]
        within, beyond = (sparse.vstack(one).tocsr() for one in zip(*pieces, strict=True))
        self._into_range = within.sum(axis=1)
        moves = [(one @ onward).tocoo() for one in (within, beyond)]
        self._band = band = max(int(np.abs(one.row - one.col).max(initial=0)) for one in moves)
        require_resolvable(size * (2 * band + 1), distance)
        self._within, self._beyond = np.zeros((2, 2 * band + 1, size))
        for banded, one in zip((self._within, self._beyond), moves, strict=True):
            banded[band + one.row - one.col, one.col] = one.data

        # A newborn pair has fresh deviates, and takes half of its drift.
        radii, self.shells = self._quadrature(half, distance)
        self.energy, self.inside = potential.energy(radii), np.ones(len(radii), bool)
        self._births = self._spread(np.abs(radii + self._drift(radii) / 2), half) @ onward

    def _drift(self, radii: np.ndarray) -> np.ndarray:
        return self._mobility * self._potential.force(radii)

    def _quadrature(self, width: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        breaks = [min(one, end) for one in self._breaks]
        radii, weights = gauss_nodes(breaks, lambda span: math.ceil(span / (3 * width)))
        return radii, weights * radii ** (self._dimension - 1)

    def _gaussian(self, starts: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
        """By start: the radii that a Gaussian step leads to, and their chances."""
        radii, shells = self._quadrature(width, math.inf)
        starts = np.clip(starts, radii[0], radii[-1])[:, None]
        low, high = (
            np.searchsorted(radii, starts + way * _LONGEST_JUMP * width) for way in (-1, 1)
        )
        index = low + np.arange((high - low).max())
        exists, index = index < high, np.minimum(index, high - 1)
        product = starts * radii[index] / width**2
        angular = -np.expm1(-2 * product) / product if self._dimension == 3 else i0e(product)
        chances = np.exp(-0.5 * ((radii[index] - starts) / width) ** 2) * angular
        chances *= exists * shells[index]
        return radii[index], chances / chances.sum(axis=1, keepdims=True)

    def _onto_nodes(self, ends: np.ndarray, chances: np.ndarray) -> sparse.csr_array:
        """A row for each first index, by cubic interpolation. a(y) is even in y."""
        count, rows = len(self._nodes), len(ends)
        place = ends.reshape(rows, -1) / self._spacing - 0.5 - self._first
        place = np.clip(place, 1 if self._first else -0.5, count - 3)
        below, chances = np.floor(place).astype(int), chances.reshape(rows, -1)
        lowest = below.min(axis=1, keepdims=True)
        width, t = int((below - lowest).max()) + 4, place - below
        cells = (below - lowest + width * np.arange(rows)[:, None]).ravel()
        outer, inner = chances * t * (t - 1) / 6, chances * (t + 1) * (t - 2) / 2
        weights = outer * (2 - t), inner * (t - 1), inner * -t, outer * (t + 1)
        sums = np.sum(
            [np.bincount(cells + k, one.ravel(), rows * width) for k, one in enumerate(weights)], 0
        )
        row, column = np.divmod(used := np.flatnonzero(sums), width)
        column += lowest[row, 0] - 1
        column = np.where(column < 0, -1 - column, column)
        return sparse.csr_array((sums[used], (row, column)), (rows, count))

    def _spread(self, starts: np.ndarray, width: float) -> sparse.csr_array:
        return self._onto_nodes(*self._gaussian(starts, max(width, self._half / 20)))

    def _jumps(self, starts: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """From y to y': by way of an x within the distance, and of one beyond it."""
        radii, chances = self._gaussian(starts, self._half)
        y, x = starts[:, None, None], radii[..., None]
        focus = x * y / self._half**2
        widest = 2 * np.arcsin(np.minimum(_LONGEST_JUMP / 2 / np.sqrt(focus), 1.0))
        angles = widest * (_ANGLES[0] + 1) / 2
        bend = 2 * np.sin(angles / 2) ** 2
        weights = _ANGLES[1] * np.exp(-focus * bend) * np.sin(angles) ** (self._dimension - 2)
        weights *= chances[..., None] / weights.sum(axis=2, keepdims=True)
        far = 2 * x + self._drift(radii)[..., None]
        ends = np.sqrt(np.maximum((far - y) ** 2 + 2 * far * y * bend, 0.0))
        near, is_within = starts < self._distance + _LONGEST_JUMP * self._half, x < self._distance
        within = self._onto_nodes(ends, weights * is_within) if near.any() else None
        beyond = self._onto_nodes(ends, weights * ~is_within)
        return (beyond * 0.0 if within is None else within), beyond

    def solve(self, rate: float) -> tuple[float, np.ndarray]:
        """The steady rate constant, and the chance to react of a pair born at each radius."""
        probability = -math.expm1(-rate * self.dt)
        matrix = -self._beyond - self._within * (1 - probability)
        matrix[self._band] += 1
        reacts = solve_banded((self._band, self._band), matrix, probability * self._into_range)
        return float(self._flux * reacts[-1]), self._births @ reacts
