import numpy as np
import pytest
from helpers import assert_mean, make_model, run
from scipy.stats import norm

import jostle


@pytest.mark.parametrize(
    ("size", "boundary", "walls"),
    [
        ((10, 12, 14), "periodic", "centres"),
        ((6, 8, 7), "reflecting", "centres"),
        ((6, 8, 7), "reflecting", "surfaces"),
        ((10, 10, 0.5), ["periodic", "periodic", "reflecting"], "centres"),
        ((10, 4), ["periodic", "reflecting"], "surfaces"),
    ],
)
def test_rdf_of_an_ideal_gas_is_one(size, boundary, walls):
    species = {
        "A": {"diffusion": 1e3, "radius": 1, "count": 12},
        "B": {"diffusion": 1e3, "radius": 0.2, "count": 60},
    }
    rdf = {"pairs": [["A", "B"], ["A", "A"]], "max": 5, "bins": 3}
    model = make_model(species, [], size, boundary, {"walls": walls}, observe={"rdf": rdf})
    values = run(model, "doi", dt=1, duration=9000, sample=1).rdf[0]
    assert values.r.values == pytest.approx([5 / 6, 2.5, 25 / 6])
    assert_mean(values, 1, resolves=0.05)


def test_rdf_counts_every_pair_once():
    species = {name: {"diffusion": 1, "count": 80} for name in "AB"}
    observe = {"positions": True, "rdf": {"pairs": [["B", "A"]], "max": 3, "bins": 10}}
    result = run(make_model(species, size=(6, 9, 20), observe=observe), "doi", duration=5, sample=5)
    points = result.positions.query("time == 5")[["x", "y", "z"]].to_numpy()
    size = np.array([6, 9, 20])
    distances = np.linalg.norm(
        (points[:80, None] - points[80:] + size / 2) % size - size / 2, axis=2
    )
    counts, edges = np.histogram(distances, 10, (0, 3))
    expected = counts / (80 * 80 * np.diff(4 / 3 * np.pi * edges**3) / size.prod())
    assert result.rdf[0, -1, :, 0].values == pytest.approx(expected)


def test_density_profile_of_a_spreading_point():
    species = {"A": {"diffusion": 1, "positions": np.zeros((4000, 3))}, "B": {"diffusion": 1}}
    observe = {"profile": {"axis": "y", "bins": 5, "species": ["A"]}}
    model = make_model(species, size=(2, 5, 3), boundary="open", observe=observe)
    profile = run(model, "doi", duration=1, sample=1, replicates=60).profile
    shares = np.diff(norm(scale=np.sqrt(2)).cdf(np.arange(-2.5, 3)))
    assert_mean(profile.sel(time=1, species="A"), 4000 * shares / 6)
    assert profile.y.values.tolist() == [-2, -1, 0, 1, 2]
    assert profile.attrs["units"] == "1/nm^3"


@pytest.mark.parametrize("method", ["soft", "doi"])
def test_msd_follows_the_survivors_by_their_stable_ids(method):
    species = {"A": {"diffusion": 1, "radius": 0.2, "count": 300}, "B": {"diffusion": 0}}
    reactions = [{"equation": "A <-> B", "rate": 1, "reverse_rate": 1}]
    observe = {"msd": True, "positions": True}
    model = make_model(species, reactions, boundary="open", observe=observe)
    result = run(model, method, duration=1, sample=0.5)
    start, end = (result.positions.query(f"time == {t}").set_index("id") for t in (0, 1))
    moved = (end[["x", "y", "z"]] - start[["x", "y", "z"]]).dropna()
    assert 50 < len(moved) < 200
    assert (end.species[moved.index] == "A").all()
    msd = result.msd.sel(time=1)[0]
    assert msd.sel(species="A").item() == pytest.approx((moved**2).sum(axis=1).mean())
    assert np.isnan(msd.sel(species="B"))


def test_rdf_in_an_open_box_comes_with_a_warning():
    observe = {"rdf": {"pairs": [["A", "A"]], "max": 2}}
    model = make_model({"A": {"diffusion": 1, "count": 5}}, boundary="open", observe=observe)
    with pytest.warns(jostle.JostleWarning, match="no bulk density"):
        run(model, "doi", duration=1)
