"""Memory, small systems and start-up, with the crowded binding model. Linux only."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jostle
from benchmarks.crowded import MODEL, PARTICLES
from benchmarks.harness import Figure, jostle_steps, resized, seconds_per_step

_BALL = {"shape": "sphere", "radius": "3 nm"}
# The peak that the kernel reports for a child would include its parent's size at the fork.
_REPORT_PEAK = """
import atexit, re, jostle.cli
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
jostle.cli.main()
"""


def _command(model: jostle.Model, **environment: str) -> tuple[float, float]:
    """The wall time and the peak resident bytes of `jostle run`."""
    with tempfile.TemporaryDirectory() as folder:
        jostle.save(model, Path(folder) / "model.toml")
        started = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-c", _REPORT_PEAK, "run", "model.toml", "-o", "run", "--quiet"],
            cwd=folder,
            env={**os.environ, **environment},
            check=True,
            stdout=subprocess.PIPE,
        )
        return time.perf_counter() - started, 1024 * float(done.stdout)


def _resized(particles: int, dilution: float = 1.0, steps: int = 100) -> jostle.Model:
    return resized(MODEL, particles, dilution).replace({"run.duration": steps * MODEL.run.dt})


def measure() -> Iterator[Figure]:
    one_step = _resized(PARTICLES, steps=1)
    with tempfile.TemporaryDirectory() as cache:
        cold, _ = _command(one_step, JOSTLE_CACHE_DIR=cache)
        walled = one_step.replace({"regions.ball": _BALL, "species.A.outside": "ball"})
        further, _ = _command(walled, JOSTLE_CACHE_DIR=cache)
    yield Figure("first run, with compilation", cold, "s")
    yield Figure("and then with a wall, in all", cold + further, "s", at_most=38)
    _command(one_step)
    warm, baseline = min(_command(one_step) for _ in range(5))
    yield Figure("warm start, with relaxation and one step", warm, "s", at_most=2)

    pair = _resized(2, dilution=8).replace({"observe": {}, "run.sample": "1 ms"})
    cost = seconds_per_step(jostle_steps(pair), 10_000_000)
    yield Figure("two particles", cost * 1e9, "ns per step", at_most=300)

    yield Figure("memory of a small run, mostly libraries", baseline / 1e6, "MB")
    peak = _command(_resized(1_000_000))[1]
    yield Figure(
        "memory above that at 1e6", (peak - baseline) / 1e6, "bytes per particle", at_most=400
    )

    dense, dilute = (_command(_resized(100_000, dilution))[1] for dilution in (1, 1e9))
    yield Figure("memory in a box 1e9 times larger", dilute / dense, "times", at_most=1.05)
    often = MODEL.replace({"run.sample": MODEL.run.dt, "observe.rdf": None})
    short, long = (_command(often.replace({"run.duration": time}))[1] for time in (20, 200))
    yield Figure("memory of a run 10 times longer", long / short, "times", at_most=1.05)
