"""What leaving the crowders out saves: 120 points among spheres that fill 30% of the box."""

from collections.abc import Iterator

import jostle
from benchmarks.harness import Figure, jostle_steps, seconds_per_step

MODEL = jostle.example("crowders")


def _step_cost(radius: float, implicit: bool | str, steps: int) -> float:
    changes = {"crowders.0.radius": radius, "crowders.0.implicit": implicit, "run.dt": "0.2 ns"}
    return seconds_per_step(jostle_steps(MODEL.replace(changes)), steps)


def measure() -> Iterator[Figure]:
    # The fraction is fixed, so a third of the radius means 27 times as many.
    few, many = (_step_cost(radius, True, 200_000) for radius in (6, 2))
    yield Figure("implicit, 332 crowders", few * 1e6, "us per step")
    yield Figure("implicit, 8,952 crowders over 332", many / few, "times", at_most=1.2)
    yield Figure(
        "published, 332 crowders", _step_cost(6, "published", 200_000) * 1e6, "us per step"
    )
    yield Figure("gain over 332 explicit ones", _step_cost(6, False, 40_000) / few, "times")
    yield Figure("gain over 8,952 explicit ones", _step_cost(2, False, 3000) / many, "times")
