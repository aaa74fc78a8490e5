"""What the move for an empty box gains over the general one, which any region brings in."""

from collections.abc import Iterator

from benchmarks import crowded, enzyme
from benchmarks.harness import Figure, jostle_steps, seconds_per_step


def measure() -> Iterator[Figure]:
    for model in (enzyme.MODEL, crowded.MODEL):
        counting = model.replace({"regions.spot": {"shape": "sphere", "radius": "1 nm"}})
        fast, general = (seconds_per_step(jostle_steps(one), 3000) for one in (model, counting))
        yield Figure(
            f"{model.run.method}: gain of the fast path", general / fast, "times", at_least=1.2
        )
