import os
from pathlib import Path

import pytest
from hypothesis import Phase, settings

from jostle.kernels.runtime import team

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
def own_engines(monkeypatch):
    """Keeps `soft` on its pair list and `doi` on its grid, so that both are tested with points."""
    monkeypatch.setattr("jostle.methods.brownian.soft.Soft.steps_are_short", True)
    monkeypatch.setattr("jostle.methods.brownian.doi.Doi.steps_are_short", False)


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
