"""Particles that are far from everything skip steps. D is 1, and so is the contact distance."""

import math

import numpy as np
import pytest
from helpers import assert_distribution, assert_mean, block_means, make_model, run, same
from scipy import stats
from stopping import ALWAYS, disown, stopped

import jostle
from jostle.validation.tools import master_equation

slow = pytest.mark.slow
# `doi` has short steps only if it is given them.
BOTH = pytest.mark.parametrize(("method", "dt"), [("soft", None), ("doi", 0.005)])
SOFT_IS_SLOW = pytest.mark.parametrize(
    ("method", "dt"), [pytest.param("soft", None, marks=slow), ("doi", 0.005)]
)
BALL = {"cell": {"shape": "sphere", "radius": 40}}


def spheres(count=0, **keys):
    return {"radius": 0.5, "diffusion": 1, "count": count, **keys}


def binding(count, side, reverse_rate, **tables):
    species = {"A": spheres(count), "B": spheres(count), "C": spheres()}
    reaction = {"equation": "A + B <-> C", "rate": 8, "reverse_rate": reverse_rate}
    return make_model(species, [reaction], [side] * 3, **tables)


@pytest.fixture
def mostly_skipped(skipped):
    yield
    assert skipped[True] > 4 * skipped[False]


@SOFT_IS_SLOW
def test_the_equilibrium_of_binding(method, dt, mostly_skipped):
    model = binding(30, 100, 1.2e-4)
    bound = run(model, method, dt=dt, duration=2e6, sample=2000).counts[0, 10:, 2]
    assert_mean(block_means(bound), master_equation(30, 30, 1 / 15) @ np.arange(31), resolves=0.07)


@SOFT_IS_SLOW
@pytest.mark.parametrize("diffusion", [0, 1], ids=["fixed", "mobile"])
def test_the_steady_rate_of_association(method, dt, diffusion, mostly_skipped):
    species = {"E": spheres(50, diffusion=diffusion), "S": spheres(1000, diffusion=2 - diffusion)}
    reactions, space = [{"equation": "E + S -> E", "rate": 8}], {"may_overlap": [["S", "S"]]}
    model = make_model(species, reactions, [160] * 3, space=space)
    left = (
        run(model, method, dt=dt, duration=6000, sample=1000, replicates=48).counts[..., 1].values
    )
    assert_mean(np.log(left[:, 1] / left[:, -1]) / 5000, 8 * 50 / 160**3, resolves=0.05)


@BOTH
def test_creation_and_decay_are_poisson(method, dt, mostly_skipped):
    reactions = [{"equation": "0 -> A", "rate": 0.2 / 1e7}, {"equation": "A -> 0", "rate": 0.01}]
    model = make_model({"A": spheres(20)}, reactions, [100, 100, 1000])
    counts = run(model, method, dt=dt, duration=1e6, sample=500).counts[0, 1:, 0]
    assert_distribution(counts, stats.poisson.pmf(np.arange(60), 20))
    assert_mean(counts, 20)


@BOTH
def test_free_diffusion(method, dt, mostly_skipped):
    model = make_model({"A": spheres(2000)}, size=[900] * 3, observe={"msd": True})
    msd = run(model, method, dt=dt, duration=300, sample=100, replicates=24).msd[:, 1:, 0]
    assert_mean(msd, [600, 1200, 1800], resolves=0.04)


@SOFT_IS_SLOW
def test_the_lifetime_in_an_absorbing_sphere(method, dt, eager_to_skip):
    species = {"A": spheres(200, inside="cell", absorbed_by="cell")}
    model = make_model(species, size=[100] * 3, regions=BALL)
    left = run(model, method, dt=dt, duration=100, sample=100, replicates=80).counts[:, -1, 0]
    modes = np.arange(1, 50) * math.pi
    assert_mean(left, 200 * np.sum(6 / modes**2 * np.exp(-(modes**2) * 100 / 40**2)))
    assert eager_to_skip[True] > 100 * eager_to_skip[False]


@BOTH
def test_adsorption_in_a_cell(method, dt, eager_to_skip):
    species = {"A": spheres(60, inside="cell"), "B": spheres(on="cell", diffusion=0)}
    reactions = [{"equation": "A <-> B", "rate": 0.2, "reverse_rate": 0.06}]
    regions = {"cell": {"shape": "sphere", "radius": 10}}
    faint = [{"kind": "repulsion", "stiffness": 1e-9}]
    model = make_model(species, reactions, [30] * 3, regions=regions, potentials=faint)
    bound = run(model, method, dt=0.02, duration=12_000, sample=10).counts[0, 10:, 1]
    assert_mean(block_means(bound, 20), 30, resolves=0.06)
    assert eager_to_skip[True] > eager_to_skip[False]


def test_forces_act_as_in_ordinary_steps(eager_to_skip):
    """One pair in a well, against Boltzmann's factor."""
    potentials = [{"kind": "table", "distances": [0, 1, 2], "energies": [-3, -1.5, 0]}]
    species = {"A": {"diffusion": 1, "count": 2}}
    model = make_model(species, size=[6] * 3, potentials=potentials, observe={"energy": True})
    exact = block_means(run(model, "mc", dt=1, duration=2e6, sample=50).energy.values.ravel())
    found = block_means(run(model, "soft", duration=80_000, sample=2).energy.values.ravel())
    assert_mean(found, exact.mean(), expected_error=stats.sem(exact), resolves=0.08)
    assert eager_to_skip[True] > 100 * eager_to_skip[False]


def test_it_is_not_tried_in_a_crowd(skipped):
    run(make_model({"A": spheres(200)}), "soft", duration=30)
    assert skipped[False] > 5000
    assert not skipped[True]


def test_it_is_given_up_when_the_box_fills(skipped):
    model = make_model({"A": spheres(1)}, [{"equation": "0 -> A", "rate": 1e-5}], [40] * 3)
    assert run(model, "soft", duration=900).counts[0, -1, 0] > 500
    assert min(skipped.values()) > 50_000


@BOTH
def test_threads_and_interruptions_change_nothing(
    method, dt, tmp_path, monkeypatch, mostly_skipped
):
    observe, settings = {"positions": True, "events": True}, {"duration": 4000, "sample": 500}
    model = binding(200, 150, 1e-3, observe=observe, run={"method": method, "dt": dt, "seed": 1})
    model = model.replace({f"run.{key}": value for key, value in settings.items()})
    whole = run(model, method)
    assert len(whole.events) > 100
    assert same(whole, run(model, method, threads=2))
    monkeypatch.setattr("jostle.methods.brownian.engine._EVENTS_PER_CALL", 1)
    with stopped(lambda sampler: sampler.engine.time > 1700):
        jostle.run(model, tmp_path / "run", **ALWAYS)
    assert same(whole, jostle.resume(tmp_path / "run", quiet=True, workers=1))


def test_another_build_goes_on_from_positions_that_are_up_to_date(tmp_path, monkeypatch):
    reactions, observe = [{"equation": "A -> A + B", "rate": 1e-3}], {"msd": ["A"]}
    species = {"A": spheres(4000), "B": {"diffusion": 0}}
    settings = {"method": "soft", "duration": 200, "sample": 200, "seed": 1}
    model = make_model(species, reactions, [5000] * 3, observe=observe, run=settings)
    monkeypatch.setattr("jostle.methods.brownian.engine._EVENTS_PER_CALL", 5)
    with stopped(lambda sampler: sampler.engine.time > 100 and sampler.engine.is_skipping):
        jostle.run(model, tmp_path, **ALWAYS)
    disown(tmp_path)
    msd = float(jostle.resume(tmp_path, quiet=True, workers=1).msd[0, -1, 0])
    assert msd == pytest.approx(1200, rel=4 * math.sqrt(2 / 3 / 4000))
