"""Laplace transforms of diffusion outside a sphere or disk, and their numerical inversion.

The contact distance and the diffusion constant are 1. A transform is a function of q, the square
root of the Laplace variable. The nodes of the inversion run along the last axis.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special

Numbers: TypeAlias = Any  # a number or an array of them

_NODES = np.arange(27)
_UNDERFLOW = 28.0  # exp(-x^2) is zero from here on


def surface(dimension: int) -> float:
    """Of the unit sphere or circle."""
    return 2 * math.pi * (dimension - 1)


class Contour(NamedTuple):
    """A trapezoid rule in q. It leaves a relative error of about 1e-12."""

    q: Numbers
    weights: Numbers

    @classmethod
    def of(cls, time: Numbers, path: Numbers = 0.0) -> "Contour":
        """For transforms that fall like exp(-q path). That factor goes into the weights."""
        root, path = np.sqrt(time)[..., None], np.asarray(path)[..., None]
        # Through the saddle point, so that even the far tail keeps its digits.
        depth = np.minimum(path / (2 * root), _UNDERFLOW)
        scaled = np.maximum(2.0, depth) + 0.25j * _NODES
        weights = scaled * np.exp(scaled * (scaled - 2 * depth)) / (2 * math.pi * root**2)
        return cls(scaled / root, weights * np.where(_NODES, 1.0, 0.5))

    def invert(self, transform: Numbers) -> Numbers:
        return (self.weights * transform).sum(axis=-1).real


def _bessel_k(order: float, argument: Numbers) -> Numbers:
    """K(z) exp(z). SciPy gives up on huge arguments, where two terms of the series are exact."""
    series = np.sqrt(math.pi / (2 * argument)) * (1 + (4 * order**2 - 1) / (8 * argument))
    if order in (0.5, 1.5):
        return series
    return np.where(np.abs(argument) < 1e8, special.kve(order, argument), series)


def arrival(q: Numbers, radius: Numbers, dimension: int) -> Numbers:
    """The density of the first passage from `radius` to contact, without its exp(-q gap)."""
    order, radius = dimension / 2 - 1, np.asarray(radius)[..., None]
    return _bessel_k(order, q * radius) / (_bessel_k(order, q) * radius**order)


def escape(q: Numbers, dimension: int) -> Numbers:
    """Minus the slope of the first passage's transform at contact: the rate of diffusing away."""
    return q * _bessel_k(dimension / 2, q) / _bessel_k(dimension / 2 - 1, q)


def free_radial(radius: Numbers, time: Numbers, start: Numbers, dimension: int) -> Numbers:
    """The density of free diffusion, averaged over directions."""
    argument = radius * start / (2 * time)
    average = special.i0e(argument) if dimension == 2 else special.exprel(-2 * argument)
    peak = (4 * math.pi * time) ** (-dimension / 2)
    return peak * average * np.exp(-((radius - start) ** 2) / (4 * time))


def unhindered(q: Numbers, dimension: int) -> Numbers:
    """The density at contact after a start there, times the surface, if there were no sphere."""
    order = dimension / 2 - 1
    bessel_i = special.ive(order, q) * np.exp(-1j * q.imag)
    return np.where(np.abs(q) < 1e8, bessel_i * _bessel_k(order, q), 0.5 / q)


def mode_count(radius: Numbers, time: Numbers) -> int:
    """How many angular modes matter out to `radius`."""
    return 30 + math.ceil(np.max(radius * np.sqrt(40 / time)))


def modes(
    q: Numbers, radius: Numbers, start: Numbers, dimension: int, count: int
) -> Iterator[tuple[Numbers, Numbers]]:
    """For each angular mode, the product of the two `arrival`s, and `escape`.

    Only ratios of Bessel functions are formed, since the functions themselves overflow.
    """
    passages = arrival(q, radius, dimension) * arrival(q, start, dimension)
    arguments = [q, q * radius[..., None], q * start[..., None]]
    ratios = [escape(argument, dimension) / argument for argument in arguments]
    for mode in range(count):
        yield passages, q * ratios[0] - mode
        passages = passages * ratios[1] * ratios[2] / ratios[0] ** 2
        ratios = [
            1 / ratio + (2 * mode + dimension) / argument
            for ratio, argument in zip(ratios, arguments, strict=True)
        ]


def inward_rates(q: Numbers, dimension: int, count: int) -> list[Numbers]:
    """For each mode, the counterpart of `escape` for the inside of the sphere."""
    top = count + 40 + math.ceil(np.abs(q).max())
    ratio, rates = np.zeros_like(q), []
    for mode in range(top, -1, -1):  # I(n + 1) / I(n) is stable only downwards
        ratio = 1 / ((2 * mode + dimension) / q + ratio)
        if mode < count:
            rates.append(q * ratio + mode)
    return rates[::-1]


def harmonics(angle: Numbers, dimension: int, count: int) -> Numbers:
    """The weight of each mode at an angle from the start, along a new first axis."""
    mode = np.arange(count).reshape(-1, *[1] * np.ndim(angle))
    if dimension == 2:
        return np.where(mode, 2.0, 1.0) * np.cos(mode * angle)
    legendre = np.polynomial.legendre.legvander(np.cos(angle), count - 1)
    return (2 * mode + 1) * np.moveaxis(legendre, -1, 0)
