"""Implicit against explicit crowders in `doi`: equilibrium constant and long-time diffusion.

Crowders have radius 1 and a tenth of the points' diffusion constant. About 4 minutes of CPU time.
"""

import math
import sys
import warnings

import numpy as np
from scipy import optimize, stats

import jostle
from validation.rates import UNITS, master_equation

TARGET = 0.05


def _model(
    fraction: float, implicit: bool, side: float, count: int, **tables: object
) -> jostle.Model:
    return jostle.Model(
        units=UNITS,
        space={"size": [side] * 3},
        species={name: {"diffusion": 1, "count": count * (name != "C")} for name in "ABC"},
        crowders=[{"radius": 1, "diffusion": 0.1, "fraction": fraction, "implicit": implicit}],
        **tables,
    )


def equilibrium_constant(fraction: float, implicit: bool) -> tuple[float, float]:
    reaction = {"equation": "A + B <-> C", "rate": 1.5, "reverse_rate": 0.08, "distance": 0.5}
    model = _model(fraction, implicit, 8, 30, reactions=[reaction])
    result = jostle.run(
        model, method="doi", dt=0.005, duration=20_000, sample=2, seed=1, quiet=True
    )
    blocks = result.counts.sel(species="C").values[0, 201:].reshape(49, -1).mean(axis=1)

    def constant(mean: float) -> float:
        return optimize.brentq(
            lambda k: master_equation(30, 30, k / 8**3) @ np.arange(31) - mean, 1, 1e3
        )

    found = constant(blocks.mean())
    return found, constant(blocks.mean() + stats.sem(blocks)) - found


def long_time_diffusion(fraction: float, implicit: bool) -> tuple[float, float]:
    """The slope of the MSD from 3.5 to 7 crowder radii, with steps of 0.03 radii."""
    model = _model(fraction, implicit, 12, 1000, observe={"msd": ["A", "B"]})
    settings = {"dt": 5e-4, "duration": 8, "sample": 2, "replicates": 24, "seed": 1}
    msd = jostle.run(model, method="doi", quiet=True, **settings).msd.mean("species")
    slopes = ((msd.sel(time=8) - msd.sel(time=2)) / 36).values
    return slopes.mean(), stats.sem(slopes)


def main() -> int:
    warnings.simplefilter("ignore", jostle.JostleWarning)
    missed = 0
    for measure in (equilibrium_constant, long_time_diffusion):
        for fraction in (0.1, 0.2, 0.3):
            (own, own_error), (true, true_error) = (measure(fraction, one) for one in (True, False))
            ratio, error = own / true, math.hypot(own_error, true_error) / true
            missed += abs(ratio - 1) > TARGET
            verdict = "MISSED" if abs(ratio - 1) > TARGET else f"within {TARGET:.0%}"
            print(
                f"{measure.__name__} at {fraction:.0%}: implicit {own:.4g}, explicit {true:.4g}, "
                f"ratio {ratio:.3f} +- {error:.3f}, {verdict}",
                flush=True,
            )
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
