"""The HTML report: what it says, and how it behaves in a browser."""

import base64
import html
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from browser import chromium, requests
from helpers import make_model
from viewed import HOSTILE, chains, mixture, quietly, vesicle

import jostle
from jostle.methods import METHODS

STORED = Path(__file__).parents[1] / "stored" / "format-1"


def page(result, tmp_path, **options):
    result.report(tmp_path / "report.html", **options)
    return (tmp_path / "report.html").read_text("utf-8")


def headings(text):
    return re.findall(r"<h[23]>(.*?)</h", text)


def scene_of(text):
    """The player's data, with the rows of kind, x, y and z of each frame."""
    scene = json.loads(re.search(r'<script id="scene"[^>]*>(.*?)</script>', text)[1])
    for frame in scene["frames"]:
        words = np.frombuffer(base64.b64decode(frame["words"]), "<u2")
        frame["rows"] = words[: 4 * frame["count"]].reshape(-1, 4).astype(int)
    return scene


def test_the_stored_run(tmp_path):
    result = jostle.open(STORED)
    text = page(result, tmp_path, replicate=1)
    charts = {"Molecules", "Mean squared displacement", "Radial distribution", "Density profile"}
    assert {*charts, "Particles", "Distributions", "Model"} <= {*headings(text)}
    assert html.escape(result.warnings[0]) in text and "share of diffusion limit" in text
    assert "2 replicates ± one standard error" in text and "Thinned" not in text
    scene, rows = scene_of(text), result.sample("positions", 10, 1)
    assert [kind["radius"] * scene["step"] for kind in scene["kinds"]] == pytest.approx(
        [0.5, 0.5, 0.6]
    )
    shown = (scene["frames"][-1]["rows"][:, 1:] - np.divide(scene["size"], 2)) * scene["step"]
    assert shown == pytest.approx(rows[["x", "y", "z"]].to_numpy(), abs=scene["step"])


@pytest.mark.parametrize("method", [name for name in METHODS if name != "springs"])
def test_every_method(method, tmp_path):
    species = {"A": {"radius": 0.5, "diffusion": 1, "count": 8}}
    model = make_model(species, observe={"positions": True, "msd": method != "mc"})
    text = page(quietly(model, method, duration=1, sample=0.5), tmp_path)
    assert "Molecules" in headings(text) and "cannot be worked out" not in text
    assert ("Particles" in headings(text)) == (method not in ("ode", "ssa"))


def test_clusters_and_a_run_without_positions(tmp_path):
    text = page(chains("springs"), tmp_path)
    assert {"Bonds", "Sites by state", "Growth", "Sizes", "Make-up"} <= {*headings(text)}
    assert "set observe.positions" in text and "<script" not in text


def test_a_staged_run(tmp_path):
    model = make_model(
        {"A": {"diffusion": 1, "count": 5}}, observe={"positions": True, "msd": True}
    )
    simulation = jostle.Simulation(model, method="soft", sample=0.5, seed=1, quiet=True)
    simulation.run(1)
    simulation.add("A", count=4)
    simulation.set("species.A.diffusion", 3)
    text = page(simulation.run(1), tmp_path)
    assert [frame["count"] for frame in scene_of(text)["frames"]] == [5, 5, 5, 9, 9]
    assert "add 4 of A" in text and "These hold for the first stage" in text
    assert "its diffusion was changed during the run" in text


@pytest.mark.parametrize("parts", [0, 1])
def test_an_unfinished_run(parts, tmp_path):
    run = shutil.copytree(STORED, tmp_path / "run")
    manifest = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(manifest | {"status": "failed", "error": "no room"}))
    for part in sorted((run / "results").iterdir())[parts:]:
        part.unlink()
    text = page(jostle.open(run), tmp_path)
    assert "incomplete (failed: no room)" in text
    assert ("Time courses" in headings(text)) == bool(parts)


def test_a_large_run_is_thinned_and_says_so(tmp_path):
    species = {"Common": {"diffusion": 0, "count": 50_000}, "Rare": {"diffusion": 0, "count": 7}}
    model = make_model(species, observe={"positions": True})
    text = page(quietly(model, "doi", duration=30, sample=1, dt=1), tmp_path)
    frames = scene_of(text)["frames"]
    assert len(text) < 4e6 and "40% of Common" in text
    assert f"Thinned to {len(frames)} of 31 frames" in text
    assert (frames[0]["time"], frames[-1]["time"]) == (0, 30)
    assert np.bincount(frames[0]["rows"][:, 0]).tolist() == [pytest.approx(20_000, abs=50), 7]
    assert (frames[0]["rows"] == frames[-1]["rows"]).all()

    model = make_model({f"S{number}": {"count": number} for number in range(30)})
    text = page(quietly(model, "ode", duration=5000, sample=1), tmp_path)
    assert "of 5,001 samples" in text and "12 largest of 30 curves" in text


def test_the_command_line(tmp_path):
    run = shutil.copytree(STORED, tmp_path / "run")
    for arguments, status, made in (
        (["report", run], 0, run / "report.html"),
        (["export", run, "snapshot", "--at", "5 ns", "-o", "a.png"], 0, tmp_path / "a.png"),
        (["export", run, "xyz", "--replicate", "1", "-o", "a.xyz"], 0, tmp_path / "a.xyz.tcl"),
        (["export", run, "snapshot", "-o", "a.csv"], 2, tmp_path / "a.csv"),
    ):
        command = [sys.executable, "-m", "jostle", *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode, made.exists()) == (status, status == 0), done.stderr


@pytest.fixture(scope="module")
def driver(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as started:
        yield started


def picture(driver):
    """The canvas, once it has been drawn again."""
    return driver.execute_async_script(
        "requestAnimationFrame(() => arguments[0](document.getElementById('view').toDataURL()))"
    )


@pytest.mark.parametrize(
    "make",
    [mixture, lambda: mixture(2), lambda: chains("springs", "sites"), vesicle],
    ids=["mixture", "2D", "chains", "vesicle"],
)
def test_the_player_in_a_browser(make, driver, tmp_path):
    from selenium.webdriver import ActionChains
    from selenium.webdriver.support.wait import WebDriverWait

    result = make()
    result.report(path := tmp_path / "report.html")
    driver.get(path.as_uri())
    clock, play, canvas = (driver.find_element("id", name) for name in ("clock", "play", "view"))
    pictures = [picture(driver)]
    last = clock.text
    assert last == f"t = {result.counts.time.values[-1]:g} ns"

    play.click()
    WebDriverWait(driver, 20, 0.02).until(lambda _: clock.text not in (last, "t = 0 ns"))
    play.click()
    driver.find_element("id", "frame").send_keys("\ue011")  # Home
    for act in (
        lambda: None,
        ActionChains(driver, 0).drag_and_drop_by_offset(canvas, 60, 20).perform,
        driver.find_element("id", "in").click,
        driver.find_element("css selector", ".legend button").click,
    ):
        act()
        pictures.append(picture(driver))
    assert len({*pictures}) == 5 and clock.text == "t = 0 ns"

    assert driver.get_log("browser") == []
    assert requests(driver) == [path.as_uri()]
    assert driver.find_elements("tag name", "img") == []
    if result.model.molecules:
        for place in (".legend", "svg", "#model table"):
            assert HOSTILE in driver.find_element("css selector", place).get_property("textContent")
