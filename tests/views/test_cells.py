"""Profiles and maps in cells, and how regions of every kind are shown."""

import json
import math
import re

import numpy as np
import pytest
import shapes
from helpers import assert_mean, make_model, run
from matplotlib.colors import to_rgb

import jostle
from jostle.views.outlines import MARKED_COLOUR, MEMBRANE_COLOUR, WALL_COLOUR

BALL = {
    "cell": {"shape": "sphere", "radius": 3},
    "half": {"shape": "box", "size": [9, 4, 9], "centre": [0, 2, 0]},
}
SPECIES = {
    "A": {"diffusion": 1, "concentration": 20, "inside": "cell"},
    "B": {"diffusion": 1, "concentration": 20, "on": "cell"},
}


def profile_of(**keys):
    model = make_model(SPECIES, regions=BALL, observe={"profile": {"axis": "x", "bins": 5, **keys}})
    return run(model, "doi", duration=0.1, sample=0.05, replicates=64)


@pytest.mark.parametrize("region", [None, "half"])
def test_a_profile_is_divided_by_the_room_that_is_there(region):
    result = profile_of(region=region)
    assert_mean(result.profile[:, -1, 1:4], 20)
    assert np.isnan(result.profile[:, -1, [0, 4], 0]).all()
    assert [*result.table("profile").attrs["units"].values()][2:] == ["1/nm^3", "1/nm^2"]


def test_or_by_whole_slabs():
    assert_mean(profile_of(per="slab").profile[:, -1, 2, 0], 20 * math.pi * (18 - 2 / 3) / 200)


def test_a_kymograph_shows_the_profile_over_time():
    result = profile_of()
    (image,) = result.plot("kymograph", only="B").collections
    np.testing.assert_allclose(image.get_array().filled(np.nan), result.profile[0, :, :, 1].T)
    with pytest.raises(jostle.InputError, match="cannot be added up"):
        result.plot("kymograph")


def test_a_map_counts_particles_per_area(tmp_path):
    species = {"A": {"diffusion": 0, "positions": [[4, 0, -1]] * 3 + [[-4, 1, 1]]}}
    model = make_model(
        species, size=[10, 4, 4], observe={"density": {"axes": ["x", "z"], "bins": 5}}
    )
    result = run(model, "doi", duration=1, sample=1)
    assert result.density.dims == ("replicate", "time", "x", "z", "species")
    expected = [[0, 0.25], [0, 0], [0, 0], [0, 0], [0.75, 0]]
    assert result.density[0, -1, ..., 0].values.tolist() == expected
    assert result.table("density").query("x == 4 and z == -1").A.tolist() == [0.75] * 2
    assert result.plot("density").collections[0].get_array().T.tolist() == expected


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    regions = {
        "head": {"shape": "sphere", "radius": 2, "centre": [2, 0, 0]},
        "neck": {"shape": "cylinder", "radius": 0.5, "length": 6, "centre": [-1, 0, 0]},
        "spine": {"shape": "union", "of": ["head", "neck"]},
        "vesicle": shapes.mesh(tmp_path_factory.mktemp("mesh"), shapes.ball(), shift=[-3, 0, 3]),
        "counter": {"shape": "sphere", "radius": 1, "centre": [-3, 0, -3]},
    }
    species = {
        "A": {"diffusion": 1, "count": 5, "inside": "spine"},
        "B": {"diffusion": 1, "count": 5, "on": "vesicle"},
    }
    observe = {"positions": True, "regions": ["counter"], "profile": {"axis": "x"}, "density": {}}
    return run(
        make_model(species, boundary="open", regions=regions, observe=observe),
        "doi",
        duration=0.1,
        sample=0.05,
    )


def test_the_report_shows_new_shapes_and_tells_walls_from_counters(cell, tmp_path):
    cell.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    head, _, spine, vesicle, counter = json.loads(
        re.search(r'id="scene"[^>]*>(.*?)</script>', page)[1]
    )["regions"]
    assert not head["wires"] and len(spine["wires"]) > 20 < len(vesicle["wires"])
    assert [one["solid"] for one in (spine, vesicle, counter)] == [True, True, False]
    assert "Kymograph of B" in page and "Density map of A" in page and "Dashed regions" in page


def test_a_snapshot_has_each_kind_of_region_in_its_colour(cell):
    pixels = cell.snapshot().images[0].get_array()[..., :3].reshape(-1, 3)
    pixels = pixels / (255 if pixels.max() > 1 else 1)
    for colour in (WALL_COLOUR, MEMBRANE_COLOUR, MARKED_COLOUR):
        assert (np.abs(pixels - to_rgb(colour)).max(axis=1) < 0.1).sum() > 50


def test_simularium_has_dots_on_the_surfaces(cell, tmp_path):
    cell.export("simularium", tmp_path / "run.simularium")
    whole = json.loads((tmp_path / "run.simularium").read_text())
    kinds = {one["name"]: int(k) for k, one in whole["trajectoryInfo"]["typeMapping"].items()}
    scale = whole["trajectoryInfo"]["spatialUnits"]["magnitude"]
    agents = np.reshape(whole["spatialData"]["bundleData"][1]["data"], (-1, 11))
    assert len(np.unique(agents[:, 1])) == len(agents) and "(head)" not in kinds
    for name, remark in (("spine", ""), ("vesicle", ""), ("counter", ", no wall")):
        points = scale * agents[agents[:, 2] == kinds[f"({name}{remark})"], 3:6]
        heights = cell.model.regions[name].distance(cell.model.space, points)
        assert len(heights) > 50 and np.abs(heights).max() < 1e-3
