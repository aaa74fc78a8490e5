"""Green's functions of an isolated pair in 2D and 3D (Prüstel & Meier-Schellersheim 2011).

Radii, angles and times may be arrays, which broadcast.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from jostle.errors import InputError
from jostle.theory import laplace
from jostle.theory.arguments import require_non_negative, require_positive
from jostle.theory.laplace import Contour, Numbers, arrival, escape, surface

_SERIES_TERMS = 8
_SERIES_LONGEST_TIME = 0.05
_SERIES_STRONGEST_BOUNDARY = 0.25
_MOST_MODES = 100_000


class Pair(NamedTuple):
    """The constants of a pair, in units of its contact distance and diffusion constant."""

    distance: float
    time_unit: float
    binding: float  # h, which is k_a over the surface
    parting: float
    dimension: int

    @classmethod
    def of(
        cls, distance: float, diffusion: float, k_a: float, k_d: float, dimension: int
    ) -> "Pair":
        require_positive(distance=distance, diffusion=diffusion)
        require_non_negative(k_a=k_a, k_d=k_d)
        if k_d == math.inf:
            raise InputError("k_d = inf: must be finite; for a pair that never binds, give k_a = 0")
        if dimension not in (2, 3):
            raise InputError(f"dimension = {dimension}: must be 2 or 3")
        limit = surface(dimension) * diffusion * distance ** (dimension - 2)
        time_unit = distance**2 / diffusion
        return cls(distance, time_unit, k_a / limit, k_d * time_unit, dimension)

    def radius(self, name: str, value: Numbers) -> Numbers:
        scaled = np.asarray(value, float) / self.distance
        wanted = f"finite, and no less than the contact distance, {self.distance:g}"
        _require(name, value, (scaled >= 1 - 1e-9) & (scaled < math.inf), wanted)
        return np.maximum(scaled, 1.0)

    def time(self, value: Numbers) -> Numbers:
        scaled = np.asarray(value, float) / self.time_unit
        _require("t", value, (scaled > 0) & (scaled < math.inf), "a finite number above zero")
        return scaled

    def at_contact(self, q: Numbers, escaping: Numbers) -> Numbers:
        """The transform of the density at contact after a start there, times the surface."""
        if self.binding == math.inf:
            return np.zeros_like(q)
        return 1 / (escaping + self.binding * q * q / (q * q + self.parting))


def _require(name: str, values: Numbers, good: Numbers, wanted: str) -> None:
    if not np.all(good):
        raise InputError(f"{name} = {np.asarray(values, float)[~good].flat[0]}: must be {wanted}")


def greens_radial(
    r: Numbers,
    t: Numbers,
    r0: Numbers,
    distance: float,
    diffusion: float,
    k_a: float,
    k_d: float = 0.0,
    *,
    dimension: int = 3,
) -> Numbers:
    """The density of the separation [1/length³, or 1/length² in 2D], averaged over directions.

    The density of r itself is this times 4 pi r², or in 2D 2 pi r.

    Args:
        r: the separation of the centres [length].
        t: since the start [time].
        r0: the separation at the start [length].
        distance: the separation at contact [length].
        diffusion: the sum of both partners' constants [length²/time].
        k_a: intrinsic, per pair [length³/time, or length²/time in 2D]. 0 reflects; inf absorbs.
        k_d: the intrinsic rate at which the complex parts [1/time].
        dimension: 2 or 3.
    """
    pair = Pair.of(distance, diffusion, k_a, k_d, dimension)
    radius, time, start = pair.radius("r", r), pair.time(t), pair.radius("r0", r0)
    contour = Contour.of(time, radius + start - 2)
    q = contour.q
    passages = arrival(q, radius, dimension) * arrival(q, start, dimension)
    returned = contour.invert(passages * pair.at_contact(q, escape(q, dimension)))
    touched = contour.invert(passages * laplace.unhindered(q, dimension)) / surface(dimension)
    untouched = laplace.free_radial(radius, time, start, dimension) - touched
    untouched *= np.minimum(radius, start) > 1
    return np.maximum(untouched + returned / surface(dimension), 0.0) / distance**dimension


def greens_full(
    r: Numbers,
    theta: Numbers,
    t: Numbers,
    r0: Numbers,
    distance: float,
    diffusion: float,
    k_a: float,
    *,
    dimension: int = 3,
) -> Numbers:
    """The density of the separation in one direction [1/length³, or 1/length² in 2D].

    This is a sum over angular modes, whose error is about 1e-11 of the density at theta = 0.

    Args:
        theta: the angle from the starting direction [radians].
        r, t, r0, distance, diffusion, k_a, dimension: as in `greens_radial`.
    """
    pair = Pair.of(distance, diffusion, k_a, 0.0, dimension)
    _require("theta", theta, np.isfinite(theta), "finite")
    radius, angle, time, start = np.broadcast_arrays(
        pair.radius("r", r), np.asarray(theta, float), pair.time(t), pair.radius("r0", r0)
    )
    squared = (radius - start) ** 2 + 4 * radius * start * np.sin(angle / 2) ** 2
    density = np.array(np.exp(-squared / (4 * time)) / (4 * math.pi * time) ** (dimension / 2))
    # Elsewhere, paths that touch the sphere are e^-40 of the others.
    felt = (radius - 1) * (start - 1) < 40 * time
    felt &= (radius + start - 2) ** 2 < 3000 * time
    if felt.any():
        count = laplace.mode_count(np.maximum(radius, start)[felt], time[felt])
        if count > _MOST_MODES:
            raise InputError(
                f"t = {time[felt].min() * pair.time_unit:g}: is too short for the sum over angles. "
                "At such times the sphere is flat: use greens_radial and a Gaussian along it"
            )
        points = np.array([radius[felt], angle[felt], time[felt], start[felt]])
        chunks = np.array_split(points, math.ceil(points.shape[1] * count / _MOST_MODES), axis=1)
        density[felt] += np.concatenate([_boundary_term(pair, chunk, count) for chunk in chunks])
    return np.maximum(density, 0.0) / distance**dimension


def _boundary_term(pair: Pair, points: Numbers, count: int) -> Numbers:
    radius, angle, time, start = points
    contour, dimension = Contour.of(time, radius + start - 2), pair.dimension
    q, total = contour.q, np.zeros(len(radius))
    for weight, inward, (passages, escaping) in zip(
        laplace.harmonics(angle, dimension, count),
        laplace.inward_rates(q, dimension, count),
        laplace.modes(q, radius, start, dimension, count),
        strict=True,
    ):
        without_sphere = 1 / (escaping + inward)
        total += weight * contour.invert(passages * (pair.at_contact(q, escaping) - without_sphere))
    return total / surface(dimension)


def greens_survival(
    t: Numbers,
    r0: Numbers | None,
    distance: float,
    diffusion: float,
    k_a: float,
    k_d: float = 0.0,
    *,
    dimension: int = 3,
) -> Numbers:
    """The probability that the pair is unbound.

    Args:
        r0: the separation at the start [length], or None to start as a complex.
        t, distance, diffusion, k_a, k_d, dimension: as in `greens_radial`.
    """
    pair = Pair.of(distance, diffusion, k_a, k_d, dimension)
    started = np.asarray(t, float) != 0
    start = pair.radius("r0", distance if r0 is None else r0)
    contour = Contour.of(pair.time(np.where(started, t, pair.time_unit)), start - 1)
    q = contour.q
    escaping = escape(q, dimension)
    leaves = escaping * pair.at_contact(q, escaping)
    if r0 is None:
        unbound = started * contour.invert(pair.parting / (q * q + pair.parting) * leaves / (q * q))
    else:
        unbound = 1 - started * contour.invert(
            arrival(q, start, dimension) * (1 - leaves) / (q * q)
        )
    return np.clip(unbound, 0.0, 1.0)


def greens_contact_time(
    t: Numbers, distance: float, diffusion: float, k_a: float, *, dimension: int = 3
) -> Numbers:
    """The mean time, of the first `t`, for which a pair that starts at contact stays unbound.

    Times k_a it is the volume that one partner sweeps clear of others in that time.

    Args:
        t, distance, diffusion, k_a, dimension: as in `greens_radial`.
    """
    pair = Pair.of(distance, diffusion, k_a, 0.0, dimension)
    contour = Contour.of(pair.time(t))
    escaping = escape(contour.q, dimension)
    leaves = escaping * pair.at_contact(contour.q, escaping)
    return contour.invert(leaves / contour.q**4) * pair.time_unit


def greens_small_time(
    r: Numbers, t: Numbers, r0: Numbers, distance: float, diffusion: float, k_a: float
) -> Numbers:
    """`greens_radial` in 2D from the small-time series (eqs. 4.38 and 4.39, eight terms).

    With tau = diffusion t / distance² and h = k_a / (2 pi diffusion), it needs tau <= 0.05 and,
    unless k_a is infinite, h sqrt(tau) <= 0.25. There its error is below 1e-4 of the reflecting
    density. Elsewhere the series is useless, and this raises InputError.

    Args:
        r, t, r0, distance, diffusion, k_a: as in `greens_radial`.
    """
    pair = Pair.of(distance, diffusion, k_a, 0.0, 2)
    radius, time, start = np.broadcast_arrays(
        pair.radius("r", r), pair.time(t), pair.radius("r0", r0)
    )
    longest = _SERIES_LONGEST_TIME
    if 0 < pair.binding < math.inf:
        longest = min(longest, (_SERIES_STRONGEST_BOUNDARY / pair.binding) ** 2)
    wanted = f"at most {longest * pair.time_unit:g} for the series; greens_radial has no limit"
    _require("t", time * pair.time_unit, time <= longest * (1 + 1e-9), wanted)

    # The boundary term in powers of 1/q, from the asymptotic series of K. That of I alternates.
    powers = np.arange(_SERIES_TERMS + 1)
    zeroth, first = (
        np.cumprod([1.0, *((4 * order**2 - (2 * k - 1) ** 2) / (8 * k) for k in powers[1:])])
        for order in (0, 1)
    )
    if pair.binding == math.inf:
        divisor, sign = zeroth, -1.0
    else:
        divisor, sign = first + pair.binding * np.append(0.0, zeroth[:-1]), 1.0
    gamma: list[Numbers] = []
    for power in powers:
        gamma.append(sign * (-1) ** power * divisor[power] - _coefficient(gamma, divisor[1:]))
    for one in (radius, start):
        factor = [zeroth[power] / one**power for power in powers]
        gamma = [_coefficient(gamma[: power + 1], factor) for power in powers]

    # Repeated integrals of erfc, from the minus-first on (eq. 4.37).
    depth = (radius + start - 2) / (2 * np.sqrt(time))
    integrals = [2 / math.sqrt(math.pi) * np.exp(-(depth**2)), special.erfc(depth)]
    for order in powers[1:-1]:
        integrals.append((integrals[-2] - 2 * depth * integrals[-1]) / (2 * order))
    series = sum(gamma[power] * integrals[power] * (4 * time) ** (power / 2) for power in powers)
    boundary = series / (8 * math.pi * np.sqrt(time * radius * start))
    return np.maximum(laplace.free_radial(radius, time, start, 2) + boundary, 0.0) / distance**2


def _coefficient(first: list[Numbers], second: Numbers) -> Numbers:
    """Of the product of two power series, at the highest power that `first` has."""
    return sum(one * other for one, other in zip(first[::-1], second, strict=False))
