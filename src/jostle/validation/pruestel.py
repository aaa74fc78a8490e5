"""Is `greens` (Prüstel & Meier-Schellersheim 2011) exact for one pair, and near `hard` for many?

Lengths are in contact distances, and the diffusion constant of the pair is 1, so dt is tau.
"""

import math

import numpy as np
from scipy import integrate

import jostle
from jostle import theory
from jostle.validation.findings import Estimate, Finding, mean_of, misfit, quotient
from jostle.validation.hard_spheres import ball
from jostle.validation.sheet import Sheet, draw
from jostle.validation.tools import UNITS, run

STEPS = (0.001, 0.01, 0.1)
_EXACT = "the pair's Green's function"


def binding_model(
    k_a: float, k_d: float, size: list[float], first: dict, second: dict, boundary: str = "periodic"
) -> jostle.Model:
    """A + B <-> C. The complex is as large as either part, so it fits wherever they did."""
    reaction = {"equation": "A + B -> C", "rates": "intrinsic", "rate": k_a}
    if k_d:
        reaction |= {"equation": "A + B <-> C", "reverse_rate": k_d}
    return jostle.Model(
        units=UNITS,
        space={"size": size, "boundary": boundary},
        species={
            "A": {"radius": 0.5, "diffusion": 0.4, **first},
            "B": {"radius": 0.5, "diffusion": 0.6, **second},
            "C": {"radius": 0.5, "diffusion": 0.3},
        },
        reactions=[reaction],
    )


def separations(
    dimension: int, tau: float, steps: int, start: float, rates: tuple[float, float], pairs: int
) -> np.ndarray:
    """The vectors from A to B of the pairs that are unbound after so many steps."""
    origin = [0.0] * dimension
    places = {"positions": [origin]}, {"positions": [[start, *origin[1:]]]}
    model = binding_model(*rates, [10] * dimension, *places, boundary="open")
    time = steps * tau
    changes = {"observe.positions": ["A", "B"]}
    frame = run(
        model, time, time, method="greens", dt=tau, replicates=pairs, changes=changes
    ).positions.query("time > 0")
    first, second = (frame[frame.species == name][list("xyz"[:dimension])] for name in "AB")
    return second.to_numpy() - first.to_numpy()


def radial_shares(
    dimension: int, time: float, start: float, rates: tuple[float, float], radii: np.ndarray
) -> np.ndarray:
    """The exact probability that an unbound pair is closer than each of `radii`."""
    grid = np.linspace(1, start + 12 * math.sqrt(time), 1001)
    density = theory.greens_radial(grid, time, start, 1, 1, *rates, dimension=dimension)
    shares = integrate.cumulative_simpson(density * grid ** (dimension - 1), x=grid, initial=0)
    return np.interp(radii, grid, shares / shares[-1])


def bound_probability(
    dimension: int, tau: float, side: float, k_a: float, k_d: float, samples: int
) -> Finding:
    """Of one pair in a periodic box."""
    model = binding_model(k_a, k_d, [side] * dimension, {"count": 1}, {"count": 1})
    sample = tau * math.ceil(0.2 / tau)
    result = run(model, samples * sample, sample, method="greens", dt=tau)
    bound = result.counts.sel(species="C").values[0, 1:].reshape(50, -1).mean(axis=1)
    expected = 1 / (1 + (side**dimension - ball(dimension)) * k_d / k_a)
    name = f"{dimension}D, tau {tau:g}, side {side:g}, k_a {k_a:g}, k_d {k_d:g}"
    return Finding(name, mean_of(bound), Estimate(expected), "detailed balance", resolves=0.15)


def many_particles(
    method: str, fraction: float, tau: float, duration: float, replicates: int, dimension: int = 3
) -> np.ndarray:
    """The bound share of 200 A and 200 B, by replicate and sample. `duration` is in relaxations.

    k_a is the 3D diffusion limit, and about half of the particles are bound in the end.
    """
    volume, k_a = 400 * ball(dimension) / 2**dimension / fraction, 4 * math.pi
    size, amount = [volume ** (1 / dimension)] * dimension, {"count": 200}
    model = binding_model(k_a, k_a * 100 / volume, size, amount, amount)
    sample = 0.1 * math.ceil(volume / (k_a * 200) / 0.1)
    result = run(model, duration * sample, sample, method=method, dt=tau, replicates=replicates)
    return result.counts.sel(species="C").values / 200


def pair(sheet: Sheet) -> None:
    """After ten steps."""
    pairs = 10_000 * sheet.effort
    for dimension in (2, 3):
        for kind, start, k_a, parting in (
            ("radiating", 1.0, 100.0, 0),
            ("absorbing", 1.1, math.inf, 0),
            ("reversible", 1.0, 100.0, 1),
        ):
            ax = sheet.panel("(r − a) / √(D t)", "share unbound within r", f"{dimension}D, {kind}")
            for tau in STEPS:
                name, time = f"{dimension}D, {kind}, tau {tau:g}", 10 * tau
                rates = k_a, parting / tau
                radii = np.linalg.norm(separations(dimension, tau, 10, start, rates, pairs), axis=1)
                exact = float(
                    theory.greens_survival(time, start, 1, 1, *rates, dimension=dimension)
                )
                found = _share(len(radii), pairs)
                sheet.compare(f"{name}, survival", found, exact, _EXACT, resolves=0.25)
                shares = radial_shares(dimension, time, start, rates, radii)
                counts = np.histogram(shares, 20, (0, 1))[0]
                sheet.findings.append(misfit(name, counts, np.full(20, counts.mean()), _EXACT))
                gaps = np.linspace(0, 6, 25)
                edges = 1 + gaps * math.sqrt(time)
                line = exact * radial_shares(dimension, time, start, rates, edges)
                within = [_share((radii < edge).sum(), pairs) for edge in edges[::2]]
                draw(ax, f"τ = {tau:g}", gaps[::2], within, (gaps, line))


def _share(count: int, pairs: int) -> Estimate:
    return Estimate(count / pairs, math.sqrt(count * (1 - count / pairs)) / pairs)


def bound(sheet: Sheet) -> None:
    for dimension in (2, 3):
        for tau in STEPS:
            for k_a, k_d in ((100.0, 4.0), (1000.0, 40.0)):
                samples = 40_000 * sheet.effort
                sheet.findings.append(bound_probability(dimension, tau, 4.0, k_a, k_d, samples))


def dilute(sheet: Sheet) -> None:
    """At 1% of the volume."""
    own = many_particles("greens", 0.01, 0.01, 3, 300)
    reference = many_particles("hard", 0.01, 5e-4, 3, 120)
    pairs = {f"relaxation {time}": (own[:, time], reference[:, time]) for time in (1, 2, 3)}
    pairs["equilibrium"] = _settled("greens", 0.01, 0.01, 3), _settled("hard", 0.01, 0.05, 3)
    for name, (measured, expected) in pairs.items():
        sheet.compare(
            f"bound share, {name}", mean_of(measured), mean_of(expected), "hard", resolves=0.05
        )


def _settled(
    method: str, fraction: float, tau: float, dimension: int, blocks: int = 40
) -> np.ndarray:
    """Independent means of the bound share in equilibrium."""
    series = many_particles(method, fraction, tau, 20 + 40 * blocks, 1, dimension)
    return series[0, 21:].reshape(blocks, -1).mean(axis=1)


def crowded(sheet: Sheet) -> None:
    """Time courses have a target only at steps that get no warning."""

    def constant(method: str, tau: float, blocks: int = 40) -> Estimate:
        bound = _settled(method, fraction, tau, dimension, blocks)
        return mean_of(bound / (1 - bound) ** 2)

    def early(method: str, tau: float) -> Estimate:
        return mean_of(many_particles(method, fraction, tau, 1, 160, dimension)[:, 1])

    for dimension, fraction in ((3, 0.01), (3, 0.05), (3, 0.15), (3, 0.3), (2, 0.3)):
        # The equilibrium of `hard` is exact at any step, and its time course only at short ones.
        references = constant("hard", 5e-4 / fraction), early("hard", min(1.5e-5 / fraction, 5e-4))
        for tau in STEPS:
            name = f"{dimension}D, {fraction:.0%}, tau {tau:g}"
            found = quotient(constant("greens", tau, 20 if tau < 0.01 else 40), references[0])
            sheet.compare(f"{name}, K", found, 1, "hard", resolves=0.12)
            found = quotient(early("greens", tau), references[1])
            relation = "=" if 27 * fraction * math.sqrt(tau) < 0.5 else ""
            sheet.compare(f"{name}, early complexes", found, 1, "hard", relation=relation)
