"""The diffusion constants of Schöneberg & Noé's Fig. 7, in nm²/µs, from the MSD at 50 and 150 ns.

The expected values are an independent simulation's. The paper has 86.21 and 27.92 for the fourth.
"""

import sys
from typing import NamedTuple

import numpy as np
from scipy import stats

import jostle


class Case(NamedTuple):
    particles: int
    walls: str | None  # soft ones around 100 nm, or else a periodic box of 50 nm
    expected: tuple[float, float]
    errors: tuple[float, float]

    def __str__(self) -> str:
        return f"{self.particles} particles, " + (
            f"walls on {self.walls}" if self.walls else "periodic"
        )


CASES = [
    Case(196, None, (129.8, 62.8), (1.3, 0.6)),
    Case(590, None, (113.6, 45.1), (1.1, 0.4)),
    Case(982, None, (93.6, 31.3), (0.9, 0.3)),
    Case(7860, "surfaces", (85.4, 27.5), (0.9, 0.3)),
    Case(7860, "centres", (91.7, 32.5), (1.0, 0.3)),
]


def slopes(case: Case, replicates: int) -> np.ndarray:
    """By replicate, for A and B."""
    changes: dict = {f"species.{name}.count": case.particles // 2 for name in "AB"}
    changes |= {"reactions": [], "observe": {"msd": ["A", "B"]}, "space.size": [50] * 3}
    if case.walls:
        changes |= {f"species.{name}.inside": "box" for name in "AB"}
        changes["regions.box"] = {"shape": "box", "size": [100] * 3, "stiffness": 10}
        changes["space"] = {"size": [100] * 3, "boundary": "open", "walls": case.walls}
    model = jostle.example("crowded_binding").replace(changes)
    msd = jostle.run(model, duration=150, sample=50, replicates=replicates, seed=1, quiet=True).msd
    return ((msd.sel(time=150) - msd.sel(time=50)) / 0.6).values


def main() -> int:
    missed = 0
    for case in CASES:
        found = slopes(case, max(8, 40_000 // case.particles))
        mean, error = found.mean(axis=0), stats.sem(found)
        met = (np.abs(mean - case.expected) < 4 * np.hypot(error, case.errors)).all()
        missed += not met
        verdict = "agrees" if met else "MISSED"
        print(f"{case}: {mean.round(1)} +- {error.round(1)}, expected {case.expected}, {verdict}")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
