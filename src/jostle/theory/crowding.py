"""What a sea of hard spheres, or disks, does to a dilute tracer."""

import math
from collections.abc import Sequence

import numpy as np

from jostle.errors import InputError
from jostle.theory.arguments import require_non_negative
from jostle.theory.rates import ball_volume

Numbers = float | Sequence[float] | np.ndarray


def _mixture(
    radii: Numbers, densities: Numbers, dimension: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """The radii, the densities, and the share of the volume that is free."""
    sizes, numbers = np.atleast_1d(np.asarray(radii, float), np.asarray(densities, float))
    if sizes.shape != numbers.shape or not (np.all(sizes > 0) and np.all(numbers >= 0)):
        raise InputError("radii and densities: need one positive radius for each density")
    free = 1 - ball_volume(1.0, dimension) * float(numbers @ sizes**dimension)
    if not free > 0:
        raise InputError(f"radii and densities: the crowders would fill {1 - free:.0%} of space")
    return sizes, numbers, free


def log_insertion_probability(
    radius: float, radii: Numbers, densities: Numbers, dimension: int
) -> float:
    require_non_negative(radius=radius)
    sizes, numbers, free = _mixture(radii, densities, dimension)
    number, length = numbers.sum() / free, numbers @ sizes / free
    if dimension == 2:
        work = math.pi * radius * (2 * length + radius * (number + math.pi * length**2))
    else:
        area = 4 * math.pi * numbers @ sizes**2 / free
        pressure = number + length * area + area**3 / (12 * math.pi)
        tension = 4 * math.pi * length + area**2 / 2
        work = area * radius + tension * radius**2 + pressure * ball_volume(radius)
    return float(math.log(free) - work)


def insertion_probability(
    radius: float, radii: Numbers, densities: Numbers, *, dimension: int = 3
) -> float:
    """The chance that a sphere put down at random overlaps no crowder, by scaled particle theory.

    Its inverse is the tracer's activity coefficient, so crowding multiplies an equilibrium
    constant by the product of these chances for the products over that for the reactants.

    Args:
        radius: of the tracer [length].
        radii: of the crowders: a number, or a sequence for a mixture [length].
        densities: the number density for each of those [1/length³, or 1/length² in 2D].
        dimension: 2 or 3.
    """
    return math.exp(log_insertion_probability(radius, radii, densities, dimension))


def contact_value(
    radius: float, other_radius: float, radii: Numbers, densities: Numbers, *, dimension: int = 3
) -> float:
    """g(r) at contact between two spheres among crowders. Either may be a crowder itself.

    In 3D this is the BMCSL value, which for equal spheres is Carnahan and Starling's. In 2D it is
    that of scaled particle theory.

    Args:
        radius, other_radius: of the two spheres [length].
        radii, densities, dimension: as in `insertion_probability`.
    """
    require_non_negative(radius=radius, other_radius=other_radius)
    sizes, numbers, free = _mixture(radii, densities, dimension)
    harmonic = 2 * radius * other_radius / (radius + other_radius or 1.0)
    if dimension == 2:
        return float(1 / free + math.pi * numbers @ sizes * harmonic / free**2)
    bend = 2 * math.pi / 3 * numbers @ sizes**2 * harmonic / free
    return float((1 + 3 * bend + 2 * bend**2) / free)


def long_time_diffusion(
    diffusion: float,
    radius: float,
    radii: Numbers,
    densities: Numbers,
    crowder_diffusion: Numbers,
    *,
    dimension: int = 3,
) -> float:
    """A tracer's diffusion constant over distances beyond a crowder's radius [length²/time].

    D_L = D / (1 + (1 - phi) sum_i n_i v_i g_i D / (D + D_i) / (d - 1)), where v_i is the volume
    that crowder i denies to the tracer and g_i their contact value. It is exact to first order in
    phi, and Maxwell's result for points among fixed spheres. It does not hold for tracers of
    finite size among fixed crowders, which get trapped.

    Args:
        diffusion: D, of the tracer without crowders [length²/time].
        crowder_diffusion: D_i, one for all crowders or one for each radius [length²/time].
        radius, radii, densities, dimension: as in `insertion_probability`.
    """
    require_non_negative(diffusion=diffusion, radius=radius)
    sizes, numbers, free = _mixture(radii, densities, dimension)
    mobility = np.asarray(crowder_diffusion, float)
    if mobility.size not in (1, sizes.size) or not np.all(mobility >= 0):
        raise InputError("crowder_diffusion: needs a value of zero or more for each radius")
    if diffusion == 0:
        return 0.0
    contacts = [contact_value(radius, size, sizes, numbers, dimension=dimension) for size in sizes]
    denied = numbers * ball_volume(1.0, dimension) * (sizes + radius) ** dimension
    drag = np.sum(denied * contacts * diffusion / (diffusion + mobility)) / (dimension - 1)
    return float(diffusion / (1 + free * drag))
