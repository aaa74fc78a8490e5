"""How often moves of finite length end in an overlap, and the steady rate that follows."""

import functools
import math

import numpy as np
from scipy import special

from jostle.kernels.runtime.vector import Array

# The radial grid of `stepped_diffusion_limit`, in lengths of the longer step.
_NODES_PER_STEP, _LAYER, _HALO = 30, 6, 6


def swept_volume(contact: Array, step_length: Array, dimension: int) -> Array:
    """The integral, over separations beyond contact, of the chance that a move overlaps.

    This is 4 pi I of Morelli & ten Wolde, or 2 pi I in 2D. It is zero without a core or a step.
    """
    collides = contact * step_length > 0
    tau = np.where(collides, step_length / np.where(collides, contact, 1.0), 1.0) ** 2 / 2
    if dimension == 2:
        share = special.i0e(0.5 / tau) + special.i1e(0.5 / tau)
        return collides * math.pi * contact**2 * share
    share = np.sqrt(tau / math.pi) * (2 - (1 - 2 * tau) * np.expm1(-1 / tau))
    return collides * 4 * math.pi / 3 * contact**3 * (share + special.erfc(tau**-0.5))


@functools.lru_cache(maxsize=1024)
def stepped_diffusion_limit(load: float, steps: tuple[float, float]) -> float:
    """What takes the place of k_D in 1/k_on = 1/k_a + 1/k_D for finite steps, over k_D. 3D only.

    `load` is k_a / k_D, and `steps` are the partners' step lengths over the contact distance.
    Pairs react from a little beyond contact, so the result exceeds 1 by about half a step.
    """
    lengths = [step for step in steps if step > 0]
    spacing, inner = max(lengths) / _NODES_PER_STEP, _LAYER * _NODES_PER_STEP
    radii = 1 + spacing * (np.arange(inner + _HALO * _NODES_PER_STEP) + 0.5)
    near = radii[:inner, None]
    # Steady flow between shells, per step and over 4 pi, with a sink where moves overlap.
    flow, sink = np.zeros((inner, len(radii))), np.zeros(inner)
    for step in lengths:
        gauss = np.exp(-(((near - radii) / step) ** 2) / 2) * -np.expm1(-2 * near * radii / step**2)
        flow += near * radii * spacing**2 * gauss / (step * math.sqrt(2 * math.pi))
        gap, far = (near[:, 0] - 1) / step, (near[:, 0] + 1) / step
        tails = (np.exp(-(gap**2) / 2) - np.exp(-(far**2) / 2)) / math.sqrt(2 * math.pi)
        overlap = special.ndtr(-gap) - special.ndtr(-far) - step / near[:, 0] * tails
        sink += near[:, 0] ** 2 * overlap
    limit = sum(step * step / 2 for step in lengths)
    weights = sink / sink.sum()
    sink = weights * load * limit
    # The unknown is the depletion, which beyond the layer is k_on / (k_D r).
    halo = flow[:, inner:] @ (1 / radii[inner:]) / limit
    matrix = np.diag(flow.sum(axis=1) + sink) - flow[:, :inner] + np.outer(halo, sink)
    depletion = weights @ np.linalg.solve(matrix, sink + halo * sink.sum())
    return float(load * (1 - depletion) / depletion)
