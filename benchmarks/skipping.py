"""A + B <-> C among spheres of 2.5 nm under `soft`, from 10 nM to 1 mM, with the step omitted.

There are 1,000 of each at equilibrium, with 1 µm²/s and half of the diffusion limit. The peer is
Jostle at commit 66ea95d, which took Euler's steps and skipped none. It comes from git's history.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np

import jostle
from benchmarks.harness import (
    Figure,
    cpu_seconds,
    deviation,
    jostle_steps,
    seconds_per_step,
    with_default_step,
)

RELEASE, ROOT = "66ea95d", Path(__file__).resolve().parents[1]
MICROMOLAR, COUNT, K_ON = 6.02214e-7, 1000, 63.0  # in nm and µs
LEVELS = (0.01, 0.1, 1, 10, 30, 50, 100, 1000)  # µM of each


def _binding(micromolar: float) -> jostle.Model:
    density, sphere = micromolar * MICROMOLAR, {"radius": 2.5, "diffusion": 1, "count": COUNT}
    return jostle.Model(
        units={"length": "nm", "time": "us"},
        space={"size": [(COUNT / density) ** (1 / 3)] * 3},
        species=dict.fromkeys("ABC", sphere),
        reactions=[{"equation": "A + B <-> C", "rate": K_ON, "reverse_rate": K_ON * density}],
        run={"method": "soft", "duration": 1e6, "sample": 1e4},
    )


def cost(micromolar: float, steps: int) -> float:
    """CPU seconds for a simulated second."""
    with warnings.catch_warnings(action="ignore", category=jostle.JostleWarning):
        model = with_default_step(_binding(micromolar))
        dt = model.run.dt
        timed = jostle_steps(model, sample=dt * steps / 10)
        return seconds_per_step(timed, steps, repeats=2) / dt * 1e6


def _cost_of_skipping(micromolar: float) -> float:
    """Over that of ordinary steps, trials included. In turns, since the machine's speed drifts."""
    timed, rounds = jostle_steps(with_default_step(_binding(micromolar)), sample=100), []
    for _ in range(7):
        own = cpu_seconds(lambda: timed(20_000))
        with mock.patch("jostle.methods.brownian.engine.may_skip", return_value=False):
            rounds.append(own / cpu_seconds(lambda: timed(20_000)))
    return float(np.median(rounds))


def _costs_of_release() -> list[float]:
    archive = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=ROOT)
    script = "from benchmarks.skipping import *; print(*(cost(one, 10_000) for one in LEVELS))"
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive)) as files,
    ):
        files.extractall(folder, filter="data")
        paths = {"PYTHONPATH": os.pathsep.join([f"{folder}/src", str(ROOT)])}
        printed = subprocess.check_output([sys.executable, "-c", script], env=os.environ | paths)
    return [*map(float, printed.split())]


def _accuracy() -> Iterator[Figure]:
    model, settings = _binding(1), {"seed": 1, "workers": 1, "quiet": True}
    counts = jostle.run(model, duration=1.5e5, sample=1e3, replicates=12, **settings).counts.values
    free, _, bound = counts[:, 10:].mean(axis=1).T
    yield deviation("K at 1 µM", bound * COUNT / free**2, 1.0, 2)
    one_way = model.replace({"reactions": [{"equation": "A + B -> 0", "rate": K_ON}]})
    one_way = one_way.replace({"species.C.count": 0})
    left = jostle.run(one_way, duration=5e4, sample=1e3, replicates=48, **settings).counts.values
    # Partners start evenly spread, and deplete each other only in time (Collins & Kimball).
    times, diffusion = 1e3 * np.arange(1, 51), 2.0
    early = 1 + K_ON / (4 * np.pi * diffusion * np.sqrt(np.pi * diffusion * times))
    exposure = np.trapezoid(left[:, 1:, 0] ** 2.0 * early, times) / model.space.volume
    yield deviation("k_on at 1 µM", (left[:, 1, 0] - left[:, -1, 0]) / exposure, K_ON, 2)


def measure() -> Iterator[Figure]:
    for micromolar, before in zip(LEVELS, _costs_of_release(), strict=True):
        steps = 1000 * round(max(15, 150 / micromolar**0.7))
        own = cost(micromolar, steps)
        yield Figure(f"{micromolar:g} µM", own, "CPU seconds per simulated second")
        target = 50 if micromolar == 1 else None
        yield Figure(f"  gain over {RELEASE}", before / own, "times", at_least=target)
        if 10 <= micromolar <= 100:
            share = _cost_of_skipping(micromolar)
            yield Figure("  cost over that without skipping", share, "times", at_most=1.05)
    yield from _accuracy()
