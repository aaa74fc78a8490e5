"""A brief pass through the kernels and every dependency, which is quick even in an emulator."""

import subprocess
import sys

import numpy as np
import pytest
from helpers import assert_mean, make_model, run, same

import jostle
from jostle.running.workers import dispatch, processes

POINTS = {"diffusion": 1, "count": 500}
CAPTURE = make_model(
    {"A": POINTS, "E": POINTS, "B": {"diffusion": 1}},
    [{"equation": "A + E -> B + E", "rate": 0.02}],
    size=(20, 20, 20),
    run={"duration": 800, "sample": 400, "seed": 1},
)


def command(*arguments, status=0):
    done = subprocess.run(
        [sys.executable, "-m", "jostle", *map(str, arguments)], capture_output=True, text=True
    )
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    return done


def test_rate_equations():
    assert run(CAPTURE, "ode").counts[0, -1, 0].item() == pytest.approx(500 / np.e)


def test_gillespie():
    assert_mean(run(CAPTURE, "ssa", replicates=100).counts[:, -1, 0], 500 / np.e)


def test_particles_diffuse_and_react():
    reaction = {"equation": "A + E -> B + E", "rates": "volume", "rate": 0.015 / np.pi}
    changes = {"reactions": [{**reaction, "distance": 1}], "observe": {"msd": ["E"]}}
    result = run(CAPTURE, "doi", changes=changes, dt=4, replicates=60)
    assert_mean(result.counts[:, -1, 0], 500 / np.e)
    assert_mean(result.msd[:, -1, 0], 6 * 800)


def test_spawned_workers_and_a_longer_run(tmp_path, monkeypatch):
    whole = run(CAPTURE, "ssa", replicates=4)
    monkeypatch.setattr(dispatch, "_LARGE_BYTES", 0)
    monkeypatch.setattr(processes, "can_fork", lambda: False)
    run(CAPTURE, "ssa", replicates=4, duration=400, output=tmp_path, checkpoint_every=1e-9)
    assert any(tmp_path.glob("checkpoints/*"))
    assert same(jostle.resume(tmp_path, duration=800, workers=2, quiet=True), whole)


def test_the_command_line(tmp_path):
    assert "Missing argument" in command("run", status=2).stderr
    pytest.importorskip("libsbml")
    jostle.save(CAPTURE, tmp_path / "model.toml")
    command("convert", tmp_path / "model.toml", "-o", tmp_path / "model.xml")
    command(
        "run", tmp_path / "model.xml", "--method=ode", "--duration=800 ns", "-o", tmp_path / "r"
    )
    result = jostle.open(tmp_path / "r")
    assert result.counts.sel(species="A")[0, -1].item() == pytest.approx(500 / np.e)
    result.report(tmp_path / "report.html")
    assert "<svg" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("boundary", ["open", "reflecting", "periodic"])
def test_gsd_keeps_particles_short_of_the_upper_faces(boundary, tmp_path):
    hoomd = pytest.importorskip("gsd.hoomd")
    # In single precision, the first lies on three faces.
    places = [[5 - 1e-9] * 3, [-5 + 1e-9] * 3]
    species = {"A": {"diffusion": 0, "positions": places}}
    model = make_model(species, boundary=boundary, observe={"positions": True})
    run(model, "doi", dt=1, duration=1, sample=1).export("gsd", tmp_path / "run.gsd")
    with hoomd.open(tmp_path / "run.gsd") as file:
        half, positions = file[-1].configuration.box[:3] / 2, file[-1].particles.position
    assert ((-half <= positions) & (positions < half)).all()
    assert positions == pytest.approx(np.array(places), abs=1e-5)
