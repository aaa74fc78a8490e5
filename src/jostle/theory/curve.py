"""A smooth pair potential as cubic pieces, so that any shape is data for the kernels."""

from collections.abc import Callable

import numpy as np

PIECES = 1000
# A core is followed up to this energy, in kT, and goes on with a constant force from there.
_HIGHEST = 100.0


class Curve:
    """U(r) in kT, from `start` to `cutoff`. It is linear before, and zero beyond.

    Piece k holds for t = (r - start) * scale + 1 from k to k + 1, as a polynomial in t - k.
    """

    def __init__(
        self, energy: Callable[[np.ndarray], np.ndarray], start: float, cutoff: float
    ) -> None:
        trial = np.linspace(start, cutoff, 4 * PIECES + 1)
        with np.errstate(all="ignore"):
            self.start = float(trial[np.argmax(np.abs(energy(trial)) < _HIGHEST)])
        self.start = min(self.start, float(trial[-2]))
        self.cutoff, self.scale = cutoff, PIECES / (cutoff - self.start)
        values = energy(np.linspace(self.start, cutoff, PIECES + 1))
        slopes = np.gradient(values, edge_order=2)
        rise, left, right = np.diff(values), slopes[:-1], slopes[1:]
        self.pieces = np.zeros((PIECES + 2, 4))
        self.pieces[0, :2] = values[0] - slopes[0], slopes[0]
        self.pieces[1:-1] = np.transpose(
            [values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
        )

    def __call__(self, radii: np.ndarray, derivative: int = 0) -> np.ndarray:
        along = (radii - self.start) * self.scale + 1
        piece = np.clip(np.floor(along), 0, PIECES + 1)
        coefficients = np.polynomial.polynomial.polyder(
            np.moveaxis(self.pieces[piece.astype(int)], -1, 0), derivative
        )
        values = np.polynomial.polynomial.polyval(along - piece, coefficients, tensor=False)
        return values * self.scale**derivative
