"""What a tenfold ratio of sizes costs `soft`, against the small spheres alone at their density."""

from collections.abc import Iterator

import jostle
from benchmarks.harness import Figure, jostle_steps, seconds_per_step

SMALL = 10_000


def _particle_step(large: int, side: float) -> float:
    model = jostle.Model(
        units={"length": "nm", "time": "ns", "energy": "kT"},
        space={"size": [side] * 3},
        species={
            "Small": {"radius": 1.5, "diffusion": 0.143, "count": SMALL},
            "Large": {"radius": 15, "diffusion": 0.0143, "count": large},
        },
        potentials=[{"kind": "repulsion", "stiffness": 4}],
        run={"method": "soft", "dt": 0.1},
    )
    return seconds_per_step(jostle_steps(model), 1500) / (SMALL + large)


def measure() -> Iterator[Figure]:
    # Each size fills 14% of the box; alone, the small ones get the room that they had.
    alone, mixed = _particle_step(0, 95), _particle_step(10, 100)
    yield Figure("one size", alone * 1e9, "ns per particle-step")
    yield Figure("with spheres ten times larger", mixed / alone, "times", at_most=3)
