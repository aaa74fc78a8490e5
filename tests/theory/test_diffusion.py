import numpy as np
import pytest
from helpers import FALSE_ALARM, assert_mean, make_model, run
from scipy import stats

import jostle

both_methods = pytest.mark.parametrize("method", ["soft", "doi"])
pytestmark = pytest.mark.usefixtures("own_engines")


def confined_msd(side, diffusion, times):
    """Along one axis between reflecting walls, from uniform starts."""
    odd = np.arange(1, 400, 2)[:, None]
    decay = np.exp(-((odd * np.pi / side) ** 2) * diffusion * np.asarray(times))
    return side**2 / 6 - 16 * side**2 / np.pi**4 * (decay / odd**4).sum(axis=0)


@both_methods
@pytest.mark.parametrize("size", [(3, 4, 5), (3, 4)])
@pytest.mark.parametrize("boundary", ["periodic", "open"])
def test_free_msd(method, size, boundary):
    species = {"A": {"diffusion": 2, "count": 1000}, "B": {"diffusion": 0.3, "count": 1000}}
    model = make_model(species, size=size, boundary=boundary, observe={"msd": True})
    msd = run(model, method, dt=0.5, duration=20, sample=0.5, replicates=24).msd
    assert (msd.sel(time=0) == 0).all()
    for time in (0.5, 20):
        assert_mean(msd.sel(time=time), 2 * len(size) * np.array([2, 0.3]) * time, resolves=0.04)


@both_methods
@pytest.mark.parametrize("dt", [0.05, 2])
def test_msd_with_a_different_boundary_on_each_axis(method, dt):
    model = make_model(
        {"A": {"diffusion": 1, "count": 1500}},
        size=(6, 3, 2),
        boundary=["reflecting", "periodic", "reflecting"],
        observe={"msd": ["A"]},
    )
    times = np.array([2, 4, 10])
    msd = run(model, method, dt=dt, duration=10, sample=2, replicates=24).msd.sel(time=times)
    assert_mean(msd[..., 0], confined_msd(6, 1, times) + 2 * times + confined_msd(2, 1, times))


@both_methods
@pytest.mark.parametrize(("walls", "room"), [("centres", 10), ("surfaces", 6)])
def test_confined_msd(method, walls, room):
    model = make_model(
        {"A": {"diffusion": 1, "count": 1000, "radius": 2}},
        boundary="reflecting",
        space={"walls": walls, "may_overlap": [["A", "A"]]},
        observe={"msd": True},
    )
    times = np.array([1, 5, 60])
    msd = run(model, method, dt=0.5, duration=60, sample=1, replicates=24).msd.sel(time=times)
    assert_mean(msd[..., 0], 3 * confined_msd(room, 1, times), resolves=0.04)


@both_methods
def test_steps_far_longer_than_the_box_leave_it_uniform(method):
    species = {"A": {"diffusion": 1e4, "positions": np.full((5000, 2), 0.9)}}
    model = make_model(species, size=(2, 2), boundary="reflecting", observe={"positions": True})
    last = run(model, method, dt=1, duration=1).positions.query("time == 1")
    assert stats.kstest(last.x, stats.uniform(-1, 2).cdf).pvalue > FALSE_ALARM
    assert last.y.abs().max() <= 1


@both_methods
def test_fixed_particles_stay_exactly_where_they_are(method):
    species = {
        "A": {"diffusion": 0, "radius": 1, "positions": [[0.1, -0.7, 5]]},
        "B": {"diffusion": 1, "radius": 1, "count": 40},
    }
    model = make_model(species, boundary="reflecting", observe={"positions": ["A"]})
    positions = run(model, method, dt=0.001, duration=1, sample=0.5).positions
    assert positions[["x", "y", "z"]].values.tolist() == [[0.1, -0.7, 5]] * 3


def test_stokes_einstein():
    model = jostle.Model(
        space={"size": ["1 um"] * 3, "viscosity": "1 mPa s", "temperature": "20 °C"},
        species={"A": {"radius": "1.5 nm"}, "B": {"radius": "3 nm", "diffusion": "1 um^2/s"}},
    )
    assert model.species["A"].diffusion == pytest.approx(143.15e6, rel=1e-4)
    assert model.species["B"].diffusion == 1e6
