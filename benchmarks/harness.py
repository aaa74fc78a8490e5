"""Figures with targets, and one way of timing Jostle and its peers."""

import contextlib
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import jostle

# Public files of other projects, which the repository does not hold.
SHARED = Path(__file__).resolve().parents[2] / "shared"


class Figure(NamedTuple):
    name: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool:
        return (self.at_least is None or self.value >= self.at_least) and (
            self.at_most is None or self.value <= self.at_most
        )

    def __str__(self) -> str:
        line = f"{self.name}: {self.value:.4g} {self.unit}"
        for words, target in (("at least", self.at_least), ("at most", self.at_most)):
            if target is not None:
                line += f" ({words} {target:g}: {'met' if self.met else 'MISSED'})"
        return line


def cpu_seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def seconds_per_step(run_steps: Callable[[int], object], steps: int, repeats: int = 3) -> float:
    """CPU time of a long run less that of a short one, which leaves out start-up.

    Each is the fastest of several, since other load on the machine only ever adds time.
    """
    few = max(1, steps // 10)
    run_steps(1)
    short, long = (
        min(cpu_seconds(lambda count=count: run_steps(count)) for _ in range(repeats))
        for count in (few, few + steps)
    )
    return (long - short) / steps


def jostle_steps(model: jostle.Model, **settings: Any) -> Callable[[int], jostle.Result]:
    """A function that runs so many steps of a model through the public interface."""
    return lambda steps: jostle.run(
        model, duration=steps * model.run.dt, seed=1, workers=1, quiet=True, **settings
    )


def with_default_step(model: jostle.Model) -> jostle.Model:
    """With the step that the method chooses if it is given none."""
    unset = model.replace({"run.dt": None}) if model.run.dt else model
    return model.replace({"run.dt": jostle.check(unset).dt})


def deviation(
    name: str, found: np.ndarray, exact: np.ndarray | float, most: float | None
) -> Figure:
    """How far the mean of independent values is from a number, or from the mean of others."""
    error = math.hypot(stats.sem(found), stats.sem(exact) if np.ndim(exact) else 0.0)
    gap, scale = np.mean(found) - np.mean(exact), abs(np.mean(exact)) / 100
    name += f" ({gap / scale:+.2f} ± {error / scale:.2f}%)"
    return Figure(name, abs(gap) / scale, "%", at_most=most)


def particle_count(model: jostle.Model) -> int:
    sites = sum(molecule.count * len(molecule.sites) for molecule in model.molecules.values())
    return sites + sum(species.count or 0 for species in model.species.values())


def resized(model: jostle.Model, particles: int, dilution: float = 1.0) -> jostle.Model:
    """The same mixture, with about so many particles."""
    factor = particles / particle_count(model)
    changes = {"space.size": [side * (dilution * factor) ** (1 / 3) for side in model.space.size]}
    for table in ("species", "molecules"):
        for name, entry in getattr(model, table).items():
            if entry.count:
                changes[f"{table}.{name}.count"] = round(entry.count * factor)
    return model.replace(changes)


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Hide what a peer's compiled code prints."""
    sys.stdout.flush()
    saved = [os.dup(descriptor) for descriptor in (1, 2)]
    with open(os.devnull, "w") as nowhere:
        for descriptor in (1, 2):
            os.dup2(nowhere.fileno(), descriptor)
        try:
            yield
        finally:
            sys.stdout.flush()
            for descriptor, original in zip((1, 2), saved, strict=True):
                os.dup2(original, descriptor)
                os.close(original)
