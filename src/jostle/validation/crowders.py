"""Implicit against explicit crowders, in `hard` and in `doi`."""

import math
from typing import Any

import numpy as np
from scipy import stats

import jostle
from jostle import theory
from jostle.validation.findings import Estimate, mean_of
from jostle.validation.sheet import Sheet
from jostle.validation.tools import UNITS, blocks_of, constant_from, run

COUNTS = {0.1: 191, 0.2: 382, 0.3: 573}
RADIUS, DIFFUSION = 0.05, 0.1


def crowded(
    count: int, implicit: bool | str, species: dict, points: bool = False, **tables: Any
) -> jostle.Model:
    """The periodic unit cube of Smith & Grima, whose points meet slower crowders."""
    diffusion = DIFFUSION / 10 if points else DIFFUSION
    return jostle.Model(
        units=UNITS,
        space={"size": [1, 1, 1]},
        species=species,
        crowders=[{"radius": RADIUS, "diffusion": diffusion, "count": count, "implicit": implicit}],
        run={"method": "doi" if points else "hard"},
        **tables,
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


def tracer_paths(
    count: int,
    implicit: bool | str,
    radius: float,
    dt: float,
    sample: float,
    samples: int,
    number: int = 200,
) -> np.ndarray:
    """Unwrapped, by sample, tracer and axis."""
    # Explicit crowders of the tracer's size are their own tracers.
    own = radius == RADIUS and not implicit
    number = count if own else number
    tracers = {"T": {"radius": radius, "diffusion": DIFFUSION, "count": number}}
    model = crowded(count * (not own), implicit, tracers, not radius, observe={"positions": ["T"]})
    model = model.replace({"space.may_overlap": [] if own else [["T", "T"]]})
    rows = run(model, sample * samples, sample, dt=dt).positions
    return np.unwrap(rows[["x", "y", "z"]].to_numpy().reshape(-1, number, 3), period=1, axis=0)


def tracer_diffusion(
    count: int, implicit: bool | str, radius: float, dt: float, duration: float
) -> np.ndarray:
    """By tracer: the slope of its MSD between lags of 0.045 and 0.135, over that of a free one."""
    sample = 0.009
    paths = tracer_paths(count, implicit, radius, dt, sample, round(duration / sample))
    short, long = (((paths[lag:] - paths[:-lag]) ** 2).sum(axis=2).mean(axis=0) for lag in (5, 15))
    return (long - short) / (10 * sample * 6 * DIFFUSION)


def explicit_diffusion(count: int, radius: float, effort: float) -> Estimate:
    """The limit of short steps, and its error. The step's own effect goes as the root of dt."""
    fine, coarse = (tracer_diffusion(count, False, radius, dt, effort * dt) for dt in (1e-5, 9e-5))
    limit = fine.mean() ** 1.5 / coarse.mean() ** 0.5
    errors = 1.5 * stats.sem(fine) / fine.mean(), 0.5 * stats.sem(coarse) / coarse.mean()
    return Estimate(limit, limit * math.hypot(*errors))


def annihilation(count: int, implicit: bool | str, duration: float) -> np.ndarray:
    """The number of X over time, in Fig. 8 of Smith & Grima."""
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
    return run(model, duration, 0.03, dt=dt).counts.values[0, :, 0]


def _judge(sheet: Sheet, quantity: str, implicit: Estimate, explicit: Estimate) -> None:
    sheet.compare(quantity, implicit, explicit, "explicit crowders", within=0.05, resolves=0.12)


def spheres(sheet: Sheet) -> None:
    for fraction, count in COUNTS.items():
        constants = (mean_of(binding_constant(count, kind, 120)) for kind in (True, False))
        _judge(sheet, f"K / K0 at {fraction:.0%}", *constants)
        for radius in (0.02, RADIUS):
            slowed = theory.long_time_diffusion(DIFFUSION, radius, RADIUS, count, DIFFUSION)
            limit = explicit_diffusion(count, radius, 3e5 if radius < RADIUS else 2e5)
            name = f"D / D0 at {fraction:.0%}, radius {radius}"
            _judge(sheet, name, Estimate(slowed / DIFFUSION), limit)


def _among_points(
    fraction: float, implicit: bool, side: float, count: int, **tables: Any
) -> jostle.Model:
    """Crowders have radius 1 and a tenth of the points' diffusion constant."""
    return jostle.Model(
        units=UNITS,
        space={"size": [side] * 3},
        species={name: {"diffusion": 1, "count": count * (name != "C")} for name in "ABC"},
        crowders=[{"radius": 1, "diffusion": 0.1, "fraction": fraction, "implicit": implicit}],
        run={"method": "doi"},
        **tables,
    )


def _constant_of_points(fraction: float, implicit: bool) -> Estimate:
    reaction = {"equation": "A + B <-> C", "rate": 1.5, "reverse_rate": 0.08, "distance": 0.5}
    model = _among_points(fraction, implicit, 8, 30, reactions=[reaction])
    complexes = run(model, 20_000, 2, dt=0.005).counts.sel(species="C").values[0]
    return constant_from(mean_of(blocks_of(complexes, 50)), 30, 30, 1.5 / 0.08 / 8**3)


def _diffusion_of_points(fraction: float, implicit: bool) -> Estimate:
    """The slope of the MSD from 3.5 to 7 crowder radii, with steps of 0.03 radii."""
    model = _among_points(fraction, implicit, 12, 1000, observe={"msd": ["A", "B"]})
    msd = run(model, 8, 2, dt=5e-4, replicates=24).msd.mean("species")
    return mean_of(((msd.sel(time=8) - msd.sel(time=2)) / 36).values)


def points(sheet: Sheet) -> None:
    for name, measure in (("K / K0", _constant_of_points), ("D / D0", _diffusion_of_points)):
        for fraction in COUNTS:
            implicit, explicit = (measure(fraction, kind) for kind in (True, False))
            _judge(sheet, f"{name} at {fraction:.0%}", implicit, explicit)
