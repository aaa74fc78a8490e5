"""Conversions between macroscopic, intrinsic and volume rates, in continuous time.

Rate constants are per pair: for A + A with d[C]/dt = k [A]², pass 2k.
"""

import math
from collections.abc import Callable

import numpy as np

from jostle.errors import InputError
from jostle.theory.arguments import require_below_limit, require_non_negative, require_positive

_GAUSS_LEGENDRE = np.polynomial.legendre.leggauss(8)


def ball_volume(radius: float, dimension: int = 3) -> float:
    """The volume of a ball, or the area of a disk."""
    if dimension not in (2, 3):
        raise InputError(f"dimension = {dimension}: must be 2 or 3")
    return math.pi * radius**dimension * (4 / 3 if dimension == 3 else 1)


def stokes_einstein_diffusion(radius: float, viscosity: float, thermal_energy: float) -> float:
    """The diffusion constant of one sphere [length²/time]: D = kT / (6 pi viscosity radius).

    Args:
        radius: of the sphere [length].
        viscosity: of the solvent [energy time/length³].
        thermal_energy: kT [energy].
    """
    require_positive(radius=radius, viscosity=viscosity, thermal_energy=thermal_energy)
    return thermal_energy / (6 * math.pi * viscosity * radius)


def smoluchowski_rate(distance: float, diffusion: float) -> float:
    """The steady rate constant in 3D if every encounter reacts [length³/time]: k_D = 4 pi R D.

    Args:
        distance: R, between the centres at contact [length].
        diffusion: D, the sum of both partners' constants [length²/time].
    """
    require_positive(distance=distance, diffusion=diffusion)
    return 4 * math.pi * distance * diffusion


def collins_kimball_rate(k_a: float, distance: float, diffusion: float) -> float:
    """The macroscopic k_on [length³/time], from 1/k_on = 1/k_a + 1/k_D. k_off is k_d k_on / k_a.

    Args:
        k_a: the intrinsic rate constant at contact [length³/time].
        distance, diffusion: as in `smoluchowski_rate`.
    """
    require_non_negative(k_a=k_a)
    limit = smoluchowski_rate(distance, diffusion)
    return limit / (1 + limit / k_a) if k_a else 0.0


def intrinsic_rate(k_on: float, distance: float, diffusion: float) -> float:
    """The intrinsic k_a [length³/time]: the inverse of `collins_kimball_rate`.

    Args:
        k_on: the macroscopic rate constant, below the diffusion limit [length³/time].
        distance, diffusion: as in `smoluchowski_rate`.
    """
    limit = smoluchowski_rate(distance, diffusion)
    require_below_limit(k_on, limit)
    return k_on / (1 - k_on / limit)


def erban_chapman_rate(rate: float, distance: float, diffusion: float) -> float:
    """The macroscopic k_on of points [length³/time]: 4 pi D (R - s tanh(R/s)), s = sqrt(D / rate).

    Args:
        rate: at which a pair reacts while it is in range [1/time].
        distance: R, the range, between the centres [length].
        diffusion: D, the sum of both partners' constants [length²/time].
    """
    return shell_rate(rate, distance, diffusion, contact=0.0)


def shell_rate(
    rate: float, distance: float, diffusion: float, contact: float, *, reversible: bool = False
) -> float:
    """The macroscopic k_on of hard spheres that react within a shell [length³/time].

    This is k_D f, with f as in the SpringSaLaD supplement (Michalski & Loew).

    Args:
        rate, distance, diffusion: as in `erban_chapman_rate`.
        contact: the sum of the radii, where the shell begins [length].
        reversible: give k_D f / (1 - f). Divided by the rate of splitting, that is the equilibrium
            constant of pairs released at exactly `distance`.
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
    """The rate per pair [1/time]: the inverse of `shell_rate`, or of `erban_chapman_rate`.

    Args:
        k_on: the macroscopic rate constant to reach [length³/time].
        distance, diffusion, contact, reversible: as in `shell_rate`.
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
    """V_eff [length³, or length² in 2D]: the integral of exp(-U) over the separations in range.

    The dilute equilibrium constant of a volume reaction is rate * V_eff / reverse_rate.

    Args:
        distance: the range, between the centres [length].
        energy: a part of U [kT], as a function of the separation.
        contact: where a harmonic repulsion, the other part of U, starts [length].
        stiffness: of that repulsion [kT/length²].
        dimension: 2 or 3.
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
    nodes, weights = _GAUSS_LEGENDRE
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
