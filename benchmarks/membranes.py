"""The Min oscillation under `doi`, beside Smoldyn on its own file, with the same start and step."""

import functools
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import jostle
from benchmarks.harness import SHARED, Figure, seconds_per_step, silenced

STEP, STEPS = 0.002, 10_000
# As in Smoldyn's file, all MinD starts on the membrane.
START = {"species.MinD_ADP.count": 0, "species.BoundD.count": 4000, "species.BoundD.start": None}
MODEL = jostle.example("min_oscillation").replace({**START, "observe": None})


def _run_smoldyn(text: str, steps: int) -> None:
    import smoldyn

    text = re.sub(r"(?m)^(graphic|cmd B pause).*", "", text)
    text = re.sub(r"(?m)^define TIME_STOP.*", f"define TIME_STOP {steps * STEP}", text)
    with tempfile.TemporaryDirectory() as folder, silenced():
        (path := Path(folder) / "min.txt").write_text(text)
        smoldyn.Simulation.fromFile(str(path), "q").runSim()


def _run_jostle(steps: int) -> None:
    # Its own step would be twenty times shorter.
    with warnings.catch_warnings(action="ignore", category=jostle.JostleWarning):
        settings = {"duration": steps * STEP, "sample": steps * STEP, "dt": STEP}
        changes = {"run.planned_duration": 200}
        jostle.run(MODEL, seed=1, workers=1, quiet=True, changes=changes, **settings)


def measure() -> Iterator[Figure]:
    own = seconds_per_step(_run_jostle, STEPS)
    yield Figure("Jostle doi", own * 1e6, "µs per step")
    if not (file := SHARED / "smoldyn/models/Min1.txt").exists():
        print(f"  Smoldyn is left out, since {file} is absent")
        return
    peer = seconds_per_step(functools.partial(_run_smoldyn, file.read_text()), STEPS, repeats=1)
    yield Figure("Smoldyn", peer * 1e6, "µs per step")
    yield Figure("speed-up", peer / own, "times", at_least=10)
