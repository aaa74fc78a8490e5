"""Plots, snapshots, movies, the fitted D and notebook displays."""

import csv
import io

import numpy as np
import pytest
import xarray as xr
from helpers import assert_mean, make_model
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage
from scipy.integrate import trapezoid
from viewed import HOSTILE, chains, mixture, quietly, vesicle

import jostle
from jostle.results.diffusion import fit_diffusion
from jostle.results.trajectory import Trajectory
from jostle.views.scene import Scene

FREE = make_model({"A": {"diffusion": 1, "count": 1}})


def axes():
    return Figure().subplots()


def random_walks(rng, replicates, particles, survival=1.0):
    """The MSD of particles with D = 1, of which a share lasts from one sample to the next."""
    squares = (rng.normal(0, 2**0.5, (replicates, 60, particles, 3)).cumsum(1) ** 2).sum(-1)
    alive = (rng.random(squares.shape) < survival).cumprod(1)
    means = (squares * alive).sum(-1) / np.where(alive.any(-1), alive.sum(-1), np.nan)
    coords = {"replicate": range(replicates), "time": np.arange(61.0), "species": ["A"]}
    return xr.DataArray(np.pad(means, ((0, 0), (1, 0)))[..., None], coords)


@pytest.mark.parametrize(("replicates", "survival"), [(1, 1), (1, 0.96), (3, 1), (10, 1)])
def test_the_error_of_d_is_its_scatter_between_runs(replicates, survival):
    rng = np.random.default_rng(1)
    fits = [fit_diffusion(FREE, random_walks(rng, replicates, 40, survival)) for _ in range(300)]
    value, error = (np.array([fit[key][0] for fit in fits]) for key in ("D", "error"))
    assert_mean(value, 1, resolves=0.1)
    # A line fitted by least squares would give about 30 here.
    assert_mean((value - 1) ** 2 / np.mean(error**2), 1, resolves=0.6)
    assert np.mean([fit["remark"][0] != "" for fit in fits]) < 0.05


def test_d_of_a_run_allows_for_surfaces_and_says_when_walls_bend_it():
    species = {"Free": {}, "Flat": {"on": "sheet"}, "Caged": {"inside": "cage"}}
    model = make_model(
        {name: {"diffusion": 2, "count": 400, **more} for name, more in species.items()},
        size=(30, 30, 30),
        regions={"sheet": {"shape": "plane"}, "cage": {"shape": "sphere", "radius": 6}},
        observe={"msd": True},
    )
    result = quietly(model, "soft", duration=20, sample=0.2, dt=0.1, replicates=8)
    free, flat, caged = result.table("diffusion").to_dict("records")
    for fit, dimensions in ((free, 3), (flat, 2)):
        assert (fit["dimensions"], fit["remark"]) == (dimensions, "")
        assert abs(fit["D"] - 2) < 4 * fit["error"] < 0.3
    assert "confine" in caged["remark"] and "not straight" in caged["remark"]
    line = result.plot("diffusion", axes(), only="Flat").lines[1].get_xydata()
    assert np.divide(*np.diff(line, axis=0)[0][::-1]) == pytest.approx(4 * flat["D"])


def test_plots_take_and_return_axes():
    result, ax = mixture(), axes()
    assert result.plot("counts", ax, only=["C"]) is ax
    (line,) = ax.lines
    assert line.get_ydata() == pytest.approx(result.counts.sel(species="C").mean("replicate"))
    (patch,) = result.plot("distribution", axes(), only="A").patches
    x, y = patch.get_xy().T
    late = result.counts.sel(species="A", time=slice(2, None))
    assert trapezoid(y, x) == pytest.approx(1) and x.min() == late.min() - 0.5
    with pytest.raises(jostle.InputError, match="Did you mean 'C'"):
        result.plot("counts", only="c")


def test_clusters_of_soft_are_pooled_like_those_of_springs():
    result = chains("soft", "sites")
    bonds = result.bonds.values.ravel()
    assert result.table("cluster_summary").mean_size.values == pytest.approx(15 / (15 - bonds))
    assert result.table("cluster_sizes")["count"].tolist() == result.clusters["count"].tolist()
    heights = [bar.get_height() for bar in result.plot("clusters", axes()).patches]
    assert sum(heights) == pytest.approx(2)  # the shares of clusters, and those of molecules


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_snapshot_has_true_radii_and_places(dimension):
    places = {"Big": [-4, 2, 0], "Small": [3, -3, 0]}
    species = {
        name: {"radius": radius, "diffusion": 0, "positions": [places[name][:dimension]]}
        for name, radius in (("Big", 2), ("Small", 1))
    }
    model = make_model(species, (), (16,) * dimension, "open", observe={"positions": True})
    ax = quietly(model, "soft", duration=1, sample=1).snapshot(ax=axes(), view=(0, 90))
    image = ax.images[0]
    pixel = image.get_extent()[1] / image.get_array().shape[1]
    blobs, count = ndimage.label(image.get_array().min(-1) < 0.99)
    areas = np.bincount(blobs.ravel())[1:] * pixel**2
    assert count == 2 and areas == pytest.approx([np.pi, 4 * np.pi], rel=0.01)
    small, big = np.array(ndimage.center_of_mass(blobs > 0, blobs, [1, 2])) * pixel
    assert big - small == pytest.approx([5, -7], abs=2 * pixel)


def test_the_nearer_particle_hides_the_further():
    species = {
        name: {"radius": 2, "diffusion": 0, "positions": [[0, 0, z]]}
        for name, z in (("Blue", 3), ("Orange", -3))
    }
    model = make_model(species, boundary="open", observe={"positions": True})
    result = quietly(model, "soft", duration=1, sample=1)
    for elevation, strongest in ((90, 2), (-90, 0)):
        image = result.snapshot(ax=axes(), view=(0, elevation)).images[0].get_array()
        assert image.mean((0, 1)).argmax() == strongest


def test_a_moving_sphere_keeps_its_particles_across_the_boundary():
    trajectory, wrapped = Trajectory(vesicle()), 0
    for frame in trajectory.frames():
        wrapped += (np.linalg.norm(frame.position - frame.centres[0], axis=1) > 4).sum()
        offsets = Scene(trajectory).gathered(frame).position - frame.centres[0]
        assert np.linalg.norm(offsets, axis=1) == pytest.approx(3)
    assert wrapped
    assert vesicle().snapshot("5.7 ns", axes()).get_title("left") == "t = 6 ns"


def test_movie(tmp_path):
    with pytest.warns(jostle.JostleWarning, match="4 of 7 frames"):
        chains("springs", "sites").movie(tmp_path / "run.gif", frames=4)
    with Image.open(tmp_path / "run.gif") as movie:
        first = np.array(movie.convert("L"), int)
        movie.seek(3)
        assert movie.n_frames == 4
        assert (abs(np.array(movie.convert("L")) - first) > 30).mean() > 0.01


def test_refusals(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    result = mixture()
    for message, call in {
        "frames run from 0 to 4 ns": lambda: result.snapshot("1 s"),
        "wrong kind of unit": lambda: result.snapshot("1 nm"),
        "azimuth and an elevation": lambda: result.snapshot(ax=axes(), view=(1,)),
        "ends in .gif": lambda: result.movie(tmp_path / "run.txt"),
        "needs the program ffmpeg": lambda: result.movie(tmp_path / "run.mp4"),
        "fps above 0": lambda: result.movie(tmp_path / "run.gif", fps=0),
        "cannot be written": lambda: result.movie(tmp_path / "no" / "run.gif"),
    }.items():
        with pytest.raises(jostle.InputError, match=message):
            call()


@pytest.mark.parametrize("what", ["counts", "bonds", "sites", "births", "cluster_compositions"])
def test_names_stay_text_in_a_spreadsheet(what):
    chains("springs", "sites").export(what, text := io.StringIO())
    cells = [cell for row in csv.reader(io.StringIO(text.getvalue())) for cell in row]
    assert any(HOSTILE in cell for cell in cells)
    assert not any(cell.startswith("=") for cell in cells)


def test_notebook_displays():
    result = chains("springs", "sites")
    assert "<td>springs</td>" in result._repr_html_()
    shown = result.model._repr_html_()
    assert "&lt;/script&gt;" in shown and "<img" not in shown and "<td>2 × body</td>" in shown
