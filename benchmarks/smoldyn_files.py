"""Smoldyn's larger files as they are, under both programs, each writing the files' own output."""

import functools
import statistics
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import jostle
from benchmarks.harness import SHARED, Figure, cpu_seconds
from jostle.validation.smoldyn_peer import run_smoldyn, shortened

_ARCHIVE = "corpus/S94_archive"
# With the number of steps that are timed.
FILES = {
    "models/Min1.txt": 3000,
    "models/stickrate.txt": 600,
    "models/2Dreact.txt": 10_000,
    "corpus/S7_surfaces/signal.txt": 20_000,
    "corpus/S7_surfaces/surfacediffuse/trisphere.txt": 3000,
    "corpus/S99_more/diffuse2/crowd.txt": 10_000,
    "models/abba.txt": 200,
    "models/bireactAA.txt": 1000,
    "corpus/S8_reactions/lotvolt/lotvolt2.txt": 3000,
    "corpus/S8_reactions/bireact/bireactABB.txt": 1000,
    f"{_ARCHIVE}/Andrews_Arkin_2010/bireactAB.txt": 100,
    f"{_ARCHIVE}/Andrews_2016/excluded volume/crowding.txt": 1000,
}


def _run_jostle(path: Path) -> None:
    with warnings.catch_warnings(action="ignore", category=jostle.JostleWarning):
        result = jostle.run(path, seed=1, workers=1, quiet=True)
    if result.model.observe.smoldyn:
        result.export("smoldyn", path.parent / "own")


def _seconds(path: Path, steps: int) -> tuple[float, float]:
    """Of Jostle and of Smoldyn: the least of two runs."""
    dt = jostle.load(path).run.dt
    with tempfile.TemporaryDirectory() as folder:
        copy = shortened(path, Path(folder), steps * dt)
        own = min(cpu_seconds(functools.partial(_run_jostle, copy)) for _ in range(3))
        return own, min(run_smoldyn([copy] * 2))


def measure() -> Iterator[Figure]:
    if not (SHARED / "smoldyn").is_dir():
        print(f"  left out, since {SHARED / 'smoldyn'} is absent")
        return
    ratios = []
    for file, steps in FILES.items():
        path = SHARED / "smoldyn" / file
        short, long = (_seconds(path, count) for count in (steps // 10, steps // 10 + steps))
        own, peer = ((after - before) / steps for before, after in zip(short, long, strict=True))
        ratios.append(peer / own)
        name = f"{path.name}: {own * 1e6:.0f} µs a step, and Smoldyn {peer * 1e6:.0f}"
        yield Figure(name, ratios[-1], "times", at_least=1)
    yield Figure("median speed-up", statistics.median(ratios), "times", at_least=10)
