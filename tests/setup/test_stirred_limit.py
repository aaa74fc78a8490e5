"""Slow reactions in any cell follow `ssa`, with `dt` and `distance` omitted, however it is written.

`JOSTLE_TEST_EFFORT=10` draws ten times as many models, and lets each take ten times as long.
"""

import os

import numpy as np
import pytest
from cell_models import (
    disguises,
    in_other_units,
    membrane_cell,
    reordered,
    shifted,
    slow_cell,
    with_axes_turned,
    with_experiment,
)
from helpers import FALSE_ALARM, run, warnings_allowed
from hypothesis import HealthCheck, given, note, settings
from hypothesis import strategies as st
from scipy import stats

import jostle

EFFORT = int(os.environ.get("JOSTLE_TEST_EFFORT", "1"))
ACCURACY = 0.02
MOST_PARTICLE_STEPS = 5e8 * EFFORT


def affordable(draw, method, replicates):
    """The first model that a method runs within the budget, at its defaults."""
    for _ in range(200):
        model = draw()
        try:
            dt = jostle.check(jostle.Model(**model), method=method).dt
        except jostle.InputError as error:
            assert "cannot honour" in str(error)
            continue
        particles = sum(one["count"] for one in model["species"].values() if "constant" not in one)
        if replicates * particles * model["run"]["duration"] / dt <= MOST_PARTICLE_STEPS:
            return model
    pytest.fail("no model was within the budget")


def for_random_models(examples, check):
    @settings(max_examples=examples * EFFORT, suppress_health_check=list(HealthCheck))
    @given(st.randoms(use_true_random=True))
    def draw(random):
        with warnings_allowed():
            check(random)

    draw()


def assert_follows_ssa(model, written, method, replicates, allowance=0.0):
    """Returns the smallest relative error in a count that would have failed.

    `allowance` is the share of a count's change by which real physics may differ.
    """
    note(f"{method}: {written}")
    names = list(model["species"])
    reference = run(jostle.Model(**model), "ssa", replicates=400).counts.values
    counts = run(jostle.Model(**written), method, replicates=replicates).counts.sel(species=names)
    expected, spread = reference.mean(axis=0), reference.std(axis=0)
    error = np.maximum(spread, 0.1) * np.sqrt(1 / replicates + 1 / len(reference))
    # Each model is one comparison, of many counts.
    tolerance = stats.norm.isf(FALSE_ALARM / 2 / expected[1:].size) * error
    tolerance = np.maximum(tolerance, ACCURACY * expected) + allowance * np.ptp(expected, axis=0)
    found = counts.values.mean(axis=0)
    assert (np.abs(found - expected) <= tolerance).all(), f"{names}\n{found}\n{expected}\n{error}"
    changing = spread > 0
    return (tolerance[changing] / expected[changing]).min(initial=1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "examples"),
    [
        ("doi", 5),
        ("soft", 3),
    ],
)
def test_points_follow_ssa(method, examples):
    resolutions = []

    def check(random):
        # Otherwise both methods would get the same models.
        random.seed(random.random() + examples)
        model = affordable(lambda: slow_cell(random), method, 20)
        written = in_other_units(reordered(shifted(with_axes_turned(model)), random))
        resolutions.append(assert_follows_ssa(model, written, method, replicates=20))

    for_random_models(examples, check)
    assert np.median(resolutions) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("method", ["doi", "soft", "hard", "greens"])
def test_spheres_follow_ssa(method):
    """Steps that resolve a radius are short, so these are few and large, and react sooner.

    Their size and their speed are then worth some per cent.
    """

    def check(random):
        model = affordable(lambda: slow_cell(random, radius=10, count=16, pace=30), method, 8)
        assert_follows_ssa(model, shifted(model), method, replicates=8, allowance=0.1)

    for_random_models(2, check)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "examples"), [("doi", 3), ("soft", 1)])
def test_membranes_follow_ssa(method, examples):
    def check(random):
        model = affordable(lambda: membrane_cell(random), method, 8)
        assert_follows_ssa(model, model, method, replicates=8)

    for_random_models(examples, check)


@pytest.mark.slow
def test_experiments_follow_ssa():
    def check(random):
        model = affordable(lambda: with_experiment(slow_cell(random), random), "doi", 16)
        assert_follows_ssa(model, model, "doi", replicates=16)

    for_random_models(2, check)


def choices_of(model, length=1.0, time=1.0):
    """The step, and each channel's distance and rate per particle or pair, in nm and s."""
    found = jostle.check(jostle.Model(**model), method="doi")
    rows = [(plan.distance or 0.0, plan.microscopic_rate or 0.0) for plan in found.reactions]
    return found.dt * time, np.sort(np.array(rows).reshape(-1, 2) * [length, 1 / time], axis=0)


@pytest.mark.slow
def test_nothing_depends_on_how_a_model_is_written():
    def check(random):
        model = slow_cell(random, radius=random.choice([0.0, 2.0]))
        names, (dt, channels) = list(model["species"]), choices_of(model)
        expected = run(jostle.Model(**model), "ode").counts.values
        for kind, written in disguises(model, random).items():
            note(f"{kind}: {written}")
            counts = run(jostle.Model(**written), "ode").counts.sel(species=names)
            # Rooms are measured by sampling, at points that turn with the axes.
            assert counts.values == pytest.approx(expected, rel=3e-3, abs=1e-6)
            if kind in ("units", "order"):
                own_dt, own = choices_of(written, *(1e3, 1e-3) * (kind == "units"))
                assert own_dt == pytest.approx(dt)
                assert own == pytest.approx(channels, rel=0.03)

    for_random_models(8, check)
