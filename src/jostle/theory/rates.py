"""Conversions between macroscopic, intrinsic and volume rates, in continuous time.

`diffusion` is the sum of both partners' diffusion constants. Rate constants are per pair, in
length³/time: for A + A with d[C]/dt = k [A]², pass 2k.
"""

import math
from collections.abc import Callable

import numpy as np

from jostle.errors import InputError
from jostle.theory.arguments import require_below_limit, require_non_negative, require_positive


def ball_volume(radius: float, dimension: int = 3) -> float:
    """The volume of a ball, or the area of a disk."""
    if dimension not in (2, 3):
        raise InputError(f"dimension = {dimension}: must be 2 or 3")
    return math.pi * radius**dimension * (4 / 3 if dimension == 3 else 1)


def stokes_einstein_diffusion(radius: float, viscosity: float, thermal_energy: float) -> float:
    """D = kT / (6 pi viscosity radius), for one sphere."""
    require_positive(radius=radius, viscosity=viscosity, thermal_energy=thermal_energy)
    return thermal_energy / (6 * math.pi * viscosity * radius)


def smoluchowski_rate(distance: float, diffusion: float) -> float:
    """k_D = 4 pi R D: the steady rate if every encounter reacts."""
    require_positive(distance=distance, diffusion=diffusion)
    return 4 * math.pi * distance * diffusion


def collins_kimball_rate(k_a: float, distance: float, diffusion: float) -> float:
    """The macroscopic k_on for an intrinsic rate at contact: 1/k_on = 1/k_a + 1/k_D.

    The macroscopic k_off is k_d * k_on / k_a.
    """
    require_non_negative(k_a=k_a)
    limit = smoluchowski_rate(distance, diffusion)
    return limit / (1 + limit / k_a) if k_a else 0.0


def intrinsic_rate(k_on: float, distance: float, diffusion: float) -> float:
    """The intrinsic k_a for a macroscopic rate: the inverse of `collins_kimball_rate`."""
    limit = smoluchowski_rate(distance, diffusion)
    require_below_limit(k_on, limit)
    return k_on / (1 - k_on / limit)


def erban_chapman_rate(rate: float, distance: float, diffusion: float) -> float:
    """The macroscopic k_on of points that react at `rate` (1/time) while within `distance`.

    k_on = 4 pi D (R - s tanh(R/s)), with s = sqrt(D / rate).
    """
    return shell_rate(rate, distance, diffusion, contact=0.0)


def shell_rate(
    rate: float, distance: float, diffusion: float, contact: float, *, reversible: bool = False
) -> float:
    """The macroscopic k_on of hard spheres that react at `rate` between `contact` and `distance`.

    This is k_D f, with f as in the SpringSaLaD supplement (Michalski & Loew). With `reversible`
    it is k_D f / (1 - f): divided by the rate of splitting, that is the equilibrium constant of
    pairs released at exactly `distance`.
    """
    require_non_negative(rate=rate, contact=contact)
    limit = smoluchowski_rate(distance, diffusion)
    if contact >= distance:
        raise InputError(f"contact = {contact}: must be less than distance = {distance}")
    if rate == math.inf:
        return math.inf if reversible else limit
    inverse_depth = math.sqrt(rate / diffusion)
    width, core = (distance - contact) * inverse_depth, contact * inverse_depth
    tanh = math.tanh(width)
    # x - tanh x cancels for slow reactions, so there it is a series.
    lag = width - tanh if width > 0.01 else width**3 * (1 / 3 - width**2 * 2 / 15)
    reach = width + core
    share = (lag + reach * core * tanh) / (reach * (1 + core * tanh)) if rate else 0.0
    return limit * share / (1 - share if reversible else 1)


def volume_rate(
    k_on: float,
    distance: float,
    diffusion: float,
    contact: float = 0.0,
    *,
    reversible: bool = False,
) -> float:
    """The rate per pair (1/time) that gives k_on.

    The inverse of `shell_rate`, and with no `contact` that of `erban_chapman_rate`.
    """
    require_below_limit(k_on, math.inf if reversible else smoluchowski_rate(distance, diffusion))

    def forward(rate: float) -> float:
        return shell_rate(rate, distance, diffusion, contact, reversible=reversible)

    return invert(forward, k_on, guess=k_on / ball_volume(distance))


def effective_volume(
    distance: float,
    energy: Callable[[float], float] | None = None,
    *,
    contact: float = 0.0,
    stiffness: float = 0.0,
    dimension: int = 3,
) -> float:
    """V_eff: the integral of exp(-U) over separations up to `distance`.

    U, in kT, is `energy(r)` plus a harmonic repulsion that starts at `contact`, with `stiffness`
    in kT/length². The dilute equilibrium constant of a volume reaction is
    rate * V_eff / reverse_rate.
    """
    require_positive(distance=distance)
    require_non_negative(contact=contact, stiffness=stiffness)
    surface = dimension * ball_volume(1.0, dimension)
    inner = min(contact, distance)
    # Panels end at contact, and are fine where a stiff repulsion sets in.
    onset = max(inner - 10 / math.sqrt(stiffness), 0.0) if stiffness else 0.0
    radii, weights = gauss_nodes([0.0, onset, inner, distance], lambda span: 200 if energy else 8)
    energies = stiffness / 2 * np.maximum(contact - radii, 0.0) ** 2
    if energy is not None:
        energies += [energy(radius) for radius in radii]
    return float(surface * weights @ (radii ** (dimension - 1) * np.exp(-energies)))


def gauss_nodes(
    breaks: list[float], panels: Callable[[float], int]
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights, with `panels(span)` panels from each break to the next."""
    points = np.unique(breaks)
    edges = np.concatenate(
        [
            np.linspace(start, start + span, panels(span) + 1)[:-1]
            for start, span in zip(points, np.diff(points), strict=False)
        ]
        + [points[-1:]]
    )
    nodes, weights = np.polynomial.legendre.leggauss(8)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (nodes + 1)).ravel(), (halves * weights).ravel()


def invert(
    increasing: Callable[[float], float], target: float, guess: float, tolerance: float = 1e-11
) -> float:
    """Where an increasing function of a positive number reaches `target`, which it must."""
    from scipy.optimize import brentq

    if target == 0:
        return 0.0
    low = high = guess
    while increasing(low) > target:
        low, high = low / 4, low
    while increasing(high) < target:
        low, high = high, high * 4
    if low == high:
        return low
    return float(brentq(lambda x: increasing(x) - target, low, high, xtol=1e-300, rtol=tolerance))
