"""The throughput of two workers over that of one, by the clock on the wall."""

import time
from collections.abc import Iterator

import jostle
from benchmarks.harness import Figure

_REPEATS = 3
_CASES = {
    "2 long replicates": ("crowded_binding", {"replicates": 2, "duration": "5 us"}),
    "20,000 short replicates": (
        "gene_expression",
        {"replicates": 20_000, "duration": "20 min", "sample": "5 min"},
    ),
}


def _seconds(model: jostle.Model, **settings: object) -> float:
    started = time.perf_counter()
    jostle.run(model, seed=1, quiet=True, **settings)
    return time.perf_counter() - started


def measure() -> Iterator[Figure]:
    for title, (name, settings) in _CASES.items():
        model = jostle.example(name)
        _seconds(model, **settings | {"replicates": 1})
        # Other load only ever adds time, so each is the fastest of several.
        rounds = [
            [_seconds(model, workers=workers, **settings) for workers in (1, 2)]
            for _ in range(_REPEATS)
        ]
        one, two = map(min, zip(*rounds, strict=True))
        yield Figure(f"{title}, one worker", one, "s")
        yield Figure(f"{title}, two workers", one / two, "times the throughput", at_least=1.8)
