"""Is `greens` exact for one pair, and how far is it from `hard` for many?

Lengths are in contact distances, and the diffusion constant of the pair is 1, so dt is tau. The
test suite runs some of these experiments with less effort. Name `pair`, `bound`, `binding` or
`table` to run one part. About 7 minutes of CPU time in all.
"""

import math
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, stats

import jostle
from jostle import theory
from jostle.theory.rates import ball_volume

STEPS = (0.001, 0.01, 0.1)
STANDARD_ERRORS = 4


class Finding(NamedTuple):
    name: str
    measured: float
    error: float
    expected: float
    within: float | None = None  # relative; without it, the errors decide

    @property
    def met(self) -> bool:
        allowed = self.within * self.expected if self.within else STANDARD_ERRORS * self.error
        return abs(self.measured - self.expected) <= allowed

    def __str__(self) -> str:
        verdict = (
            (f"within {self.within:.0%}" if self.within else "agrees") if self.met else "MISSED"
        )
        return (
            f"{self.name}: {self.measured:.5f} +- {self.error:.5f}, "
            f"expected {self.expected:.5f}, {verdict}"
        )


def binding_model(
    k_a: float, k_d: float, size: list[float], first: dict, second: dict, boundary: str = "periodic"
) -> jostle.Model:
    """A + B <-> C. The complex is as large as either part, so it fits wherever they did."""
    reaction = {"equation": "A + B -> C", "rates": "intrinsic", "rate": k_a}
    if k_d:
        reaction |= {"equation": "A + B <-> C", "reverse_rate": k_d}
    return jostle.Model(
        units={"length": "nm", "time": "ns", "energy": "kT"},
        space={"size": size, "boundary": boundary},
        species={
            "A": {"radius": 0.5, "diffusion": 0.4, **first},
            "B": {"radius": 0.5, "diffusion": 0.6, **second},
            "C": {"radius": 0.5, "diffusion": 0.3},
        },
        reactions=[reaction],
    )


def _run(model: jostle.Model, method: str, **settings: Any) -> jostle.Result:
    with warnings.catch_warnings(action="ignore", category=jostle.JostleWarning):
        return jostle.run(model, method=method, seed=1, quiet=True, **settings)


def separations(
    dimension: int, tau: float, steps: int, start: float, rates: tuple[float, float], pairs: int
) -> np.ndarray:
    """The vectors from A to B of the pairs that are unbound after so many steps."""
    origin = [0.0] * dimension
    places = {"positions": [origin]}, {"positions": [[start, *origin[1:]]]}
    model = binding_model(*rates, [10] * dimension, *places, boundary="open")
    time = steps * tau
    changes = {"observe.positions": ["A", "B"]}
    frame = _run(
        model, "greens", dt=tau, duration=time, sample=time, replicates=pairs, changes=changes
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
    result = _run(model, "greens", dt=tau, duration=samples * sample, sample=sample)
    bound = result.counts.sel(species="C").values[0, 1:].reshape(50, -1).mean(axis=1)
    expected = 1 / (1 + (side**dimension - ball_volume(1.0, dimension)) * k_d / k_a)
    name = f"{dimension}D, tau {tau:g}, side {side:g}, k_a {k_a:g}, k_d {k_d:g}, bound"
    return Finding(name, bound.mean(), stats.sem(bound), expected)


def many_particles(
    method: str, fraction: float, tau: float, duration: float, replicates: int, dimension: int = 3
) -> np.ndarray:
    """The bound share of 200 A and 200 B, by replicate and sample. `duration` is in relaxations.

    k_a is the 3D diffusion limit, and about half of the particles are bound in the end.
    """
    volume, k_a = 400 * ball_volume(0.5, dimension) / fraction, 4 * math.pi
    model = binding_model(
        k_a, k_a * 100 / volume, [volume ** (1 / dimension)] * dimension, *[{"count": 200}] * 2
    )
    sample = 0.1 * math.ceil(volume / (k_a * 200) / 0.1)
    result = _run(
        model, method, dt=tau, duration=duration * sample, sample=sample, replicates=replicates
    )
    return result.counts.sel(species="C").values / 200


def ratio(measured: np.ndarray, reference: np.ndarray) -> tuple[float, float]:
    """Of the means of two sets of independent samples, and its standard error."""
    errors = (stats.sem(samples) / samples.mean() for samples in (measured, reference))
    return measured.mean() / reference.mean(), math.hypot(*errors)


def _pair() -> Iterator[Finding]:
    pairs = 30_000
    for dimension in (2, 3):
        for tau in STEPS:
            for start, rates in (
                (1.0, (100.0, 0.0)),
                (1.1, (math.inf, 0.0)),
                (1.0, (100.0, 1 / tau)),
            ):
                name = (
                    f"{dimension}D, tau {tau:g}, from {start:g}, k_a {rates[0]:g}, k_d {rates[1]:g}"
                )
                radii = np.linalg.norm(separations(dimension, tau, 10, start, rates, pairs), axis=1)
                exact = theory.greens_survival(10 * tau, start, 1, 1, *rates, dimension=dimension)
                error = math.sqrt(exact * (1 - exact) / pairs)
                yield Finding(f"{name}, survival", len(radii) / pairs, error, exact)
                shares = radial_shares(dimension, 10 * tau, start, rates, radii)
                counts = np.histogram(shares, 20, (0, 1))[0]
                misfit = stats.chisquare(counts).statistic / 19
                yield Finding(f"{name}, radial chi² per degree", misfit, math.sqrt(2 / 19), 1.0)


def _bound() -> Iterator[Finding]:
    for dimension in (2, 3):
        for tau in STEPS:
            for k_a, k_d in ((100.0, 4.0), (1000.0, 40.0)):
                yield bound_probability(dimension, tau, 4.0, k_a, k_d, 200_000)


def _binding() -> Iterator[Finding]:
    """At 1% of the volume."""
    own = many_particles("greens", 0.01, 0.01, 3, 300)
    reference = many_particles("hard", 0.01, 5e-4, 3, 120)
    for sample in (1, 2, 3):
        measured = ratio(own[:, sample], reference[:, sample])
        yield Finding(f"bound share over that of hard, sample {sample}", *measured, 1.0, 0.02)
    measured = ratio(_settled("greens", 0.01, 0.01, 3), _settled("hard", 0.01, 0.05, 3))
    yield Finding("bound share over that of hard, equilibrium", *measured, 1.0, 0.02)


def _settled(method: str, fraction: float, tau: float, dimension: int) -> np.ndarray:
    """Independent means of the bound share in equilibrium."""
    blocks = 20 if method == "greens" and tau < 0.01 else 40
    series = many_particles(method, fraction, tau, 20 + 40 * blocks, 1, dimension)
    return series[0, 21:].reshape(blocks, -1).mean(axis=1)


def _print_table() -> None:
    """The many-particle error in per cent, which has no target."""

    def constant(method: str, tau: float) -> np.ndarray:
        bound = _settled(method, fraction, tau, dimension)
        return bound / (1 - bound) ** 2

    def early(method: str, tau: float) -> np.ndarray:
        return many_particles(method, fraction, tau, 1, 160, dimension)[:, 1]

    print("dimension, volume fraction, tau: error of K; of the share bound after one relaxation")
    for dimension, fraction in ((3, 0.01), (3, 0.05), (3, 0.15), (3, 0.3), (2, 0.3)):
        # The equilibrium of `hard` is exact at any step, and its time course only at short ones.
        references = constant("hard", 5e-4 / fraction), early("hard", min(1.5e-5 / fraction, 5e-4))
        for tau in STEPS:
            errors = map(ratio, (constant("greens", tau), early("greens", tau)), references)
            cells = (f"{100 * (one - 1):+.1f} +- {100 * error:.1f}" for one, error in errors)
            print(f"{dimension}D, {fraction:.0%}, {tau:g}: {'; '.join(cells)}", flush=True)


def main() -> int:
    parts = {"pair": _pair, "bound": _bound, "binding": _binding}
    chosen, missed = sys.argv[1:] or [*parts, "table"], 0
    for name in chosen:
        if name == "table":
            _print_table()
            continue
        for finding in parts[name]():
            print(finding, flush=True)
            missed += not finding.met
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
