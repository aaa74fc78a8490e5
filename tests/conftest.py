import os
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import Phase, settings

from jostle.kernels.runtime import team
from jostle.methods.brownian.engine import VolumeEngine
from jostle.methods.brownian.skipping import Skipping

os.environ.setdefault("MPLBACKEND", "Agg")

# The first example of a test may have to compile a kernel, and every run draws the same ones.
# Shrinking a failed simulation would take many minutes.
settings.register_profile(
    "jostle", deadline=None, derandomize=True, database=None, phases=[Phase.generate]
)
settings.load_profile("jostle")


@pytest.fixture
def shared():
    """The folder of public reference files beside the project."""
    folder = Path(__file__).parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the public reference files are not beside the project")
    return folder


@pytest.fixture
def soft_engine(monkeypatch):
    """Keeps `soft` on its pair list, so that it is tested with points."""
    monkeypatch.setattr("jostle.methods.brownian.soft.Soft.steps_are_short", True)


@pytest.fixture
def own_engines(monkeypatch, soft_engine):
    """Also keeps `doi` on its grid, and both on ordinary steps."""
    monkeypatch.setattr("jostle.methods.brownian.doi.Doi.steps_are_short", False)
    monkeypatch.setattr("jostle.methods.brownian.engine.may_skip", lambda _: False)


@pytest.fixture
def skipped(monkeypatch):
    """Counts the steps of `doi` and `soft` in this process, by whether skipping was on."""
    steps, run_kernel = Counter(), VolumeEngine.run_kernel

    def counted(engine, last_step):
        first, is_skipping = engine.step, engine.is_skipping
        outcome = run_kernel(engine, last_step)
        steps[is_skipping] += engine.step - first
        return outcome

    monkeypatch.setattr(VolumeEngine, "run_kernel", counted)
    return steps


@pytest.fixture
def eager_to_skip(monkeypatch, skipped):
    """As `skipped`, with skipping from the first steps on, however little it gains."""
    monkeypatch.setattr("jostle.methods.brownian.engine._SETTLING_STEPS", 2)
    monkeypatch.setattr("jostle.methods.brownian.engine._SETTLING_WORK", 0)
    monkeypatch.setattr(Skipping, "is_promising", lambda *_: True)
    monkeypatch.setattr("jostle.methods.brownian.engine.OVERHEAD", 1e6)
    return skipped


@pytest.fixture
def many_cores(monkeypatch):
    """Threads for however few steps, and a record of the teams' sizes."""
    sizes = set()

    class Recorded(team.threading.Thread):
        def __init__(self, *, args, **rest):
            sizes.add(args[0] + 1)
            super().__init__(args=args, **rest)

    monkeypatch.setattr(team, "usable_cores", lambda: 8)
    monkeypatch.setattr(team, "_FEWEST_PARTICLE_STEPS", 0)
    monkeypatch.setattr(team.threading, "Thread", Recorded)
    return sizes
