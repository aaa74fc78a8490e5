"""Implicit against explicit crowders in method `hard`, and the published rule.

The crowders are spheres of radius 0.05 in a periodic unit cube. About 5 minutes of CPU time.
"""

import math
import sys
from collections.abc import Iterable

import numpy as np
from scipy import stats

import jostle
from jostle import theory
from validation.hard_spheres import Finding, blocks_of, report, run
from validation.rates import UNITS

COUNTS = {0.1: 191, 0.2: 382, 0.3: 573}
RADIUS, DIFFUSION = 0.05, 0.1


def crowded(count: int, implicit: bool | str, species: dict, **tables: object) -> jostle.Model:
    crowders = {"radius": RADIUS, "diffusion": DIFFUSION, "count": count, "implicit": implicit}
    return jostle.Model(
        units=UNITS, space={"size": [1, 1, 1]}, species=species, crowders=[crowders], **tables
    )


def binding_constant(count: int, implicit: bool | str, duration: float) -> np.ndarray:
    """Samples of K over its dilute value, for radii 0.02 + 0.02 <-> 0.0252."""
    partner, k_a, k_d = {"radius": 0.02, "diffusion": DIFFUSION, "count": 100}, 0.09, 7.0
    model = crowded(
        count,
        implicit,
        {"A": partner, "B": partner, "C": {"radius": 0.0252, "diffusion": DIFFUSION}},
        reactions=[
            {"equation": "A + B <-> C", "rates": "intrinsic", "rate": k_a, "reverse_rate": k_d}
        ],
    )
    first, second, bound = run(model, duration, 0.01, dt=1e-3).counts.values[0].T
    # By detailed balance, K = <C> / <A B> however few molecules there are.
    complexes, pairs = blocks_of(bound), blocks_of(first * second)
    ratio = complexes.mean() / pairs.mean()
    return (ratio + (complexes - ratio * pairs) / pairs.mean()) * k_d / k_a


def predicted_constant(count: int) -> float:
    room = [theory.insertion_probability(radius, RADIUS, count) for radius in (0.02, 0.0252)]
    return room[1] / room[0] ** 2


def tracer_diffusion(
    count: int, implicit: bool | str, radius: float, dt: float, duration: float
) -> np.ndarray:
    """By tracer: the slope of its MSD between lags of 0.045 and 0.135, over that of a free one."""
    # Explicit crowders of the tracer's size are their own tracers.
    own = radius == RADIUS and not implicit
    tracers = {"radius": radius, "diffusion": DIFFUSION, "count": count if own else 200}
    model = crowded(count * (not own), implicit, {"T": tracers}, observe={"positions": ["T"]})
    model = model.replace({"space.may_overlap": [] if own else [["T", "T"]]})
    sample = 0.009
    rows = run(model, sample * round(duration / sample), sample, dt=dt).positions
    wrapped = rows[["x", "y", "z"]].to_numpy().reshape(-1, tracers["count"], 3)
    paths = np.unwrap(wrapped, period=1, axis=0)
    short, long = (((paths[lag:] - paths[:-lag]) ** 2).sum(axis=2).mean(axis=0) for lag in (5, 15))
    return (long - short) / (10 * sample * 6 * DIFFUSION)


def explicit_diffusion(count: int, radius: float, effort: float) -> tuple[float, float]:
    """The limit of short steps, and its error. The step's own effect goes as the root of dt."""
    fine, coarse = (tracer_diffusion(count, False, radius, dt, effort * dt) for dt in (1e-5, 9e-5))
    limit = fine.mean() ** 1.5 / coarse.mean() ** 0.5
    errors = 1.5 * stats.sem(fine) / fine.mean(), 0.5 * stats.sem(coarse) / coarse.mean()
    return limit, limit * math.hypot(*errors)


def annihilation(count: int, implicit: bool | str, duration: float) -> np.ndarray:
    """Samples of the number of X in Fig. 8 of Smith & Grima."""
    dt = 3e-5
    meeting = {"equation": "X + X -> 0", "rates": "volume", "rate": 0.9 / dt}
    if implicit != "published":
        # The intrinsic rate at which 90% of overlaps react.
        meeting |= {"rates": "intrinsic", "rate": 0.9 * 0.04 * math.sqrt(math.pi * DIFFUSION / dt)}
    model = crowded(
        count,
        implicit,
        {"X": {"radius": RADIUS, "diffusion": DIFFUSION}},
        reactions=[{"equation": "0 -> X", "rate": 200}, meeting],
    )
    return blocks_of(run(model, duration, 0.03, dt=dt).counts.values[0, :, 0])


def references() -> Iterable[tuple[str, Finding]]:
    """The expected values come from an independent simulation of the paper's algorithms."""
    for count, mean in ((10, 18.6), (191, 12.4), (382, 6.7)):
        samples = annihilation(count, "published", 300)
        yield f"published, mean X among {count}", Finding(samples, mean, 0.2)
    yield "explicit, mean X among 191", Finding(annihilation(191, False, 30), 12.4, 0.3)


def gaps() -> Iterable[tuple[str, float, float, float]]:
    """Each quantity's name, its implicit and explicit value, and the error of their ratio."""
    for fraction, count in COUNTS.items():
        implicit, explicit = (binding_constant(count, kind, 120) for kind in (True, False))
        error = math.hypot(*(stats.sem(one) / one.mean() for one in (implicit, explicit)))
        yield f"K / K0 at {fraction:.0%}", implicit.mean(), explicit.mean(), error
        for radius in (0.02, RADIUS):
            slowed = theory.long_time_diffusion(DIFFUSION, radius, RADIUS, count, DIFFUSION)
            limit, error = explicit_diffusion(count, radius, 3e5 if radius < RADIUS else 2e5)
            name = f"D / D0 at {fraction:.0%}, radius {radius}"
            yield name, slowed / DIFFUSION, limit, error / limit


def main() -> int:
    missed = report(references())
    for name, implicit, explicit, error in gaps():
        gap = implicit / explicit - 1
        met = abs(gap) <= 0.05 + 2 * error
        missed |= not met
        verdict = "within 5%" if abs(gap) <= 0.05 else "5% is within error" if met else "MISSED"
        print(
            f"{name}: implicit {implicit:.3f}, explicit {explicit:.3f}, gap {gap:+.1%} +- "
            f"{error:.1%}, {verdict}",
            flush=True,
        )
    return missed


if __name__ == "__main__":
    sys.exit(main())
