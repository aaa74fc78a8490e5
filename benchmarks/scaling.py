"""Large systems: how the cost of a particle grows, and what a second thread gains."""

import resource
import threading
import time
from collections.abc import Callable, Iterator

import jostle
from benchmarks import dilute, hard_spheres
from benchmarks.harness import Figure, cpu_seconds, particle_count, resized
from jostle.kernels.runtime.random import new_stream
from jostle.methods import prepare

# The model, the steps in which its pair list settles, and the steps to time. All sizes take the
# same steps, since the cost changes as the reactions go on.
CASES = {
    "soft": (jostle.example("crowded_binding"), 200, 120),
    "doi": (jostle.example("michaelis_menten"), 200, 256),
    "springs": (jostle.example("multivalent_clusters"), 120, 60),
    "hard": (
        hard_spheres.binding(5000, 1e-4).replace({"run.duration": 1, "run.relax": False}),
        100,
        100,
    ),
    "greens": (dilute.binding(10).replace({"run.method": "greens"}), 600, 600),
}
THREADED = ("soft", "doi", "springs")
REPEATS = 5


def _stage(method: str, particles: int, threads: int = 1) -> tuple[Callable[[], object], float]:
    """A function that takes a settled system further, and the particle-steps in each call."""
    original, settling, steps = CASES[method]
    model = resized(original, particles)
    solver = prepare(model)
    solver.threads = threads
    engine = solver.start(new_stream(1, 0), solver.initial_batches())

    def advance(count: int) -> None:
        until = engine.time + count * solver.dt
        while engine.time < until:
            engine.advance(until)

    advance(settling)
    return lambda: advance(steps), steps * particle_count(model)


def _wall_seconds(*works: Callable[[], object]) -> float:
    """For all of them at once."""
    threads, started = [threading.Thread(target=work) for work in works], time.perf_counter()
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    return time.perf_counter() - started


def _second_thread(method: str, particles: int) -> tuple[float, float]:
    """The gain from two threads, and that from two separate runs, which the machine caps."""
    one, another, two = (_stage(method, particles, threads)[0] for threads in (1, 1, 2))
    rounds = [
        (_wall_seconds(one), _wall_seconds(one, another), _wall_seconds(two))
        for _ in range(REPEATS)
    ]
    alone, separate, together = map(min, zip(*rounds, strict=True))
    return alone / together, 2 * alone / separate


def measure() -> Iterator[Figure]:
    for method in CASES:
        stages = [_stage(method, particles) for particles in (5000, 500_000)]
        rounds = [[cpu_seconds(run) / work for run, work in stages] for _ in range(3)]
        small, large = map(min, zip(*rounds, strict=True))
        del stages
        yield Figure(f"{method}, 5,000 particles", small * 1e9, "ns per particle-step")
        yield Figure(f"{method}, 500,000 particles", large * 1e9, "ns per particle-step")
        yield Figure("their ratio", large / small, "times", at_most=1.5)
        if method not in THREADED:
            continue
        gain, ceiling = _second_thread(method, 100_000)
        yield Figure("two threads at 100,000", gain, "times", at_least=1.5)
        yield Figure("two separate runs", ceiling, "times")
        # The smallest system that gets a second thread. Timings repeat to about 5%.
        yield Figure(
            "two threads at 8,400", _second_thread(method, 8400)[0], "times", at_least=0.95
        )

    model = resized(jostle.example("michaelis_menten"), 10_000_000)
    span = 50 * model.run.dt
    seconds = cpu_seconds(lambda: jostle.run(model, duration=span, sample=span, quiet=True))
    yield Figure(
        "ten million points, with start-up", seconds / 50 / 1e7 * 1e9, "ns per particle-step"
    )
    yield Figure("peak memory", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, "GB")
