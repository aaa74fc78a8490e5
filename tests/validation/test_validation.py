"""`jostle validate`: its verdicts, its list of cases, and what it writes."""

import importlib
import math
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import wait_until
from scipy import stats
from typer.testing import CliRunner

import jostle
from jostle.cli import app
from jostle.validation import cases, morelli, springsalad
from jostle.validation.findings import Estimate, Finding, quotient
from jostle.validation.sheet import Sheet

FIGURES = {
    "morelli": [1, 2, 3, 4, 6, 7],
    "springsalad": range(1, 12),
    "smith": range(3, 9),
    "schoeneberg": range(4, 9),
    "pruestel": ["pair", "bound"],
}


def command(*arguments):
    return CliRunner().invoke(app, ["validate", *map(str, arguments)])


def test_the_quick_level_has_every_figure():
    quick = {case.name for case in cases.select([], "quick", with_folders=())}
    assert {f"{paper}-{one}" for paper, figures in FIGURES.items() for one in figures} <= quick
    assert not any(case.long for case in cases.CASES if case.name in quick)
    assert cases.select([], "full", with_folders=cases.FOLDERS) == cases.CASES


def test_every_case_is_listed_and_has_its_function():
    listed = [line.split()[0] for line in command("--list").stdout.splitlines()]
    assert listed == [case.name for case in cases.CASES]
    for case in cases.CASES:
        module, function = case.function.split(".")
        assert callable(getattr(importlib.import_module(f"jostle.validation.{module}"), function))
    assert len(command("--list", "smith", "morelli-1").stdout.splitlines()) == 7


@pytest.mark.parametrize(
    ("measured", "how", "verdict"),
    [
        (Estimate(1.03, 0.01), {}, "met"),
        (Estimate(1.05, 0.01), {}, "MISSED"),
        (Estimate(1.05, 0.01, 7), {}, "met"),
        (Estimate(1.05, 0.001), {"within": 0.06}, "met"),
        (Estimate(1.0, 0.03), {}, "TOO BLUNT"),
        (Estimate(math.nan, 0.01), {}, "MISSED"),
        (Estimate(1.0, math.nan), {}, "MISSED"),
        (Estimate(0.9, 0.01), {"relation": "<"}, "met"),
        (Estimate(0.99, 0.01), {"relation": "<"}, "TOO BLUNT"),
        (Estimate(0.9, 0.01), {"relation": ">"}, "MISSED"),
        (Estimate(math.nan), {"relation": ">"}, "MISSED"),
    ],
)
def test_verdicts(measured, how, verdict):
    assert Finding("x", measured, Estimate(1.0), "", **how).verdict == verdict


def test_errors_of_a_quotient_add_in_squares():
    assert quotient(Estimate(6, 0.18, 9), Estimate(2, 0.08, 16)) == pytest.approx((3, 0.15, 25))


@pytest.mark.parametrize(("mean", "verdict"), [(20, "met"), (22, "MISSED")])
def test_a_wrong_distribution_is_missed(mean, verdict):
    sheet, samples = Sheet(), np.random.default_rng(1).poisson(mean, 500)
    sheet.distribution("n", samples, stats.poisson.pmf(np.arange(100), 20), "")
    assert sheet.findings[0].verdict == verdict


def test_the_step_correction_of_a_pair_vanishes_with_the_step():
    exact = 1 - jostle.theory.pair_bound_probability(0.1, 1, 1, 1, 1000, 1)
    assert morelli._stepped_survival(0.1, 1e-11, 1000, 1) == pytest.approx(exact, rel=0.002)


def test_a_case_writes_its_plot_and_table_and_keeps_earlier_ones(tmp_path):
    result = command("springsalad-1", "-o", tmp_path)
    assert result.exit_code == 0 and "passed" in result.stdout
    assert (tmp_path / "springsalad-1.png").read_bytes().startswith(b"\x89PNG")
    table = pd.read_csv(tmp_path / "validation.csv")
    assert table.expected.tolist() == [6, 60] and (table.error > 0).all() and table.passed.all()
    with pytest.raises(jostle.InputError, match="--overwrite"):
        jostle.validate("springsalad-2", tmp_path)


def test_wrong_physics_exits_with_1(tmp_path, monkeypatch):
    bead = springsalad.bead
    monkeypatch.setattr(springsalad, "bead", lambda count: bead(count, diffusion=1.05e6))
    result = command("springsalad-1", "-o", tmp_path)
    assert result.exit_code == 1 and "MISSED" in result.stdout


def test_a_run_that_stops_fails_its_case_alone(tmp_path, monkeypatch):
    def stop(sheet):
        raise jostle.RunError("it blew up")

    monkeypatch.setattr(springsalad, "confined_diffusion", stop)
    table = jostle.validate(["springsalad-1", "springsalad-2"], tmp_path, quiet=True)
    assert table.passed.tolist() == [True, True, False] and table.source[2] == "it blew up"


def test_workers_give_the_same_table_in_the_same_order(tmp_path):
    """In a process of its own, since one with other threads does not fork."""
    names = ["springsalad-1", "springsalad-2"]
    arguments = [sys.executable, "-m", "jostle", "validate", *names, "--workers", "2"]
    subprocess.run([*arguments, "-o", tmp_path / "two"], check=True, capture_output=True)
    jostle.validate(names, tmp_path / "one", workers=1, quiet=True)
    one, two = ((tmp_path / name / "validation.csv").read_text() for name in ("one", "two"))
    assert one == two and (tmp_path / "two/springsalad-2.png").exists()


@pytest.fixture
def start_workers(tmp_path):
    """Starts the command on two workers. One case ends at once, and the other does `action`."""
    if sys.platform != "linux":
        pytest.skip("cases run side by side only on Linux")
    started = []

    def start(action):
        script = f"""
import os, signal, time
import jostle
from jostle import cli
from jostle.validation import findings, springsalad

def second(sheet):
    while not os.path.exists("validation/validation.csv"):
        time.sleep(0.01)
    {action}

springsalad.free_diffusion = lambda sheet: sheet.compare("x", findings.Estimate(1.0), 1, "")
springsalad.confined_diffusion = second
signal.signal(signal.SIGINT, signal.default_int_handler)
cli.main()
"""
        arguments = ["validate", "springsalad-1", "springsalad-2", "--workers", "2", "--quiet"]
        process = psutil.Popen(
            [sys.executable, "-c", script, *arguments],
            cwd=tmp_path,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        if process.poll() is None:
            process.kill()


@pytest.mark.parametrize(
    ("action", "status", "complaint"),
    [
        ("os.kill(os.getpid(), signal.SIGKILL)", 1, "error: a worker died"),
        ("raise jostle.InputError('no such table')", 2, "error: no such table"),
    ],
)
def test_a_worker_that_dies_or_refuses_ends_the_command(
    start_workers, tmp_path, action, status, complaint
):
    process = start_workers(action)
    assert process.communicate(timeout=120)[1].startswith(complaint)
    assert process.returncode == status
    assert pd.read_csv(tmp_path / "validation/validation.csv").case.tolist() == ["springsalad-1"]


def test_an_interrupt_ends_the_workers_and_keeps_the_finished_cases(start_workers, tmp_path):
    process = start_workers("open('busy', 'w').close(); time.sleep(600)")
    wait_until((tmp_path / "busy").exists, 120)
    workers = process.children()
    # As Ctrl-C does, to the whole job.
    os.killpg(process.pid, signal.SIGINT)
    assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert len(workers) == 2 and not any(worker.is_running() for worker in workers)
    assert pd.read_csv(tmp_path / "validation/validation.csv").case.tolist() == ["springsalad-1"]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ({"workers": 0}, "workers"),
        ({"names": "moreli"}, "morelli"),
        ({"level": "slow"}, "quick or full"),
        ({"names": "solver"}, "--springsalad"),
        ({"springsalad": "nowhere"}, "holds `models`"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, arguments, complaint):
    with pytest.raises(jostle.InputError, match=complaint):
        jostle.validate(output=tmp_path / "out", **arguments)
    assert not (tmp_path / "out").exists()
