"""Newborn pairs rebind as their radii imply, whatever step and distance are chosen."""

import math

import numpy as np
import pytest
from helpers import assert_mean, make_model, run, same, warnings_allowed

import jostle

slow = pytest.mark.slow
# Each pair has a contact distance of 1 and a relative diffusion constant of 1.
LIMIT = 4 * math.pi


def spheres(reactions, size, radius=0.5, **counts):
    species = {name: {"radius": radius, "diffusion": 0.5, "count": n} for name, n in counts.items()}
    return make_model(species, reactions, size=[size] * 3)


def final(model, method, replicates, duration, **settings):
    settings |= {"replicates": replicates, "duration": duration, "sample": duration}
    return run(model, method, **settings).counts[:, -1]


@pytest.mark.parametrize("share", [0.1, *(pytest.param(one, marks=slow) for one in (0.4, 0.8))])
@pytest.mark.parametrize("method", ["doi", pytest.param("greens", marks=slow)])
def test_the_products_of_a_split_rebind_as_from_contact(method, share):
    """In so wide a box, a pair that parts never meets another."""
    reactions = [
        {"equation": "C -> A + B", "rate": 1e-3},
        {"equation": "A + B -> D", "rate": share * LIMIT},
    ]
    model = spheres(reactions, 20_000, C=4000, A=0, B=0, D=0)
    counts = final(model, method, 40 if share < 0.2 else 10, 8000)
    # Those that would come back after the end are about 0.7% of them.
    expected = share * (1 - (1 - share) / math.sqrt(math.pi * 7000))
    assert_mean(counts.sel(species="D") / (4000 - counts.sel(species="C")), expected)


@slow
@pytest.mark.parametrize(("share", "replicates"), [(0.1, 24), (0.4, 10)])
def test_so_does_a_pair_that_a_rival_channel_lets_go(share, replicates):
    reactions = [
        {"equation": "A + B <-> C", "rate": 0.3 * LIMIT, "reverse_rate": 1e-3},
        {"equation": "A + B -> D", "rate": share * LIMIT},
    ]
    counts = final(spheres(reactions, 20_000, C=4000, A=0, B=0, D=0), "doi", replicates, 8000)
    # Of all that part, the rival takes its share of the limit, and 1 - 0.3 - share get away.
    caught = counts.sel(species="D") / (4000 - counts.sel(species="C"))
    assert_mean(caught, share / 0.7 * (1 - (0.7 - share) / math.sqrt(math.pi * 7000)))


def test_an_enzyme_is_as_processive_as_its_size_makes_it():
    rate, size, duration = 0.2 * LIMIT, 400, 4000
    reactions = [
        {"equation": "E + S -> E + P", "rate": rate},
        {"equation": "E + P -> E + Q", "rate": rate},
    ]
    model = spheres(reactions, size, E=1000, S=4000, P=0, Q=0)
    assert jostle.check(model, method="doi", duration=duration).dt >= 10
    x = rate * 1000 / size**3 * duration
    twice = 4000 * (1 - (1 + 0.8 * x) * math.exp(-x))
    assert_mean(final(model, "doi", 64, duration).sel(species="Q"), twice)


@slow
@pytest.mark.parametrize("method", ["doi", "soft"])
def test_points_do_not_rebind_after_a_further_quick_step(method):
    reactions = [
        {"equation": "C -> A + X", "rate": 1e-3},
        {"equation": "X -> B", "rate": 2e-3},
        {"equation": "A + B -> D", "rate": 0.005},
    ]
    model = spheres(reactions, 100, radius=0, C=2000, X=0, A=0, B=0, D=0)
    expected = final(model, "ode", 1, 4000).sel(species="D").item()
    assert_mean(final(model, method, 240, 4000).sel(species="D"), expected, resolves=0.08)


def test_points_too_fast_to_be_kept_from_rebinding_get_a_warning():
    reactions = [{"equation": "E + S -> E + P", "rate": 5}, {"equation": "E + P -> E", "rate": 5}]
    model = spheres(reactions, 30, radius=0, E=5, S=50, P=0)
    (warning,) = jostle.check(model, method="doi", duration=100).warnings
    assert "give them their radii" in warning


def test_a_typed_distance_that_rebinds_otherwise_than_the_radii_gets_a_warning():
    reactions = [
        {"equation": "E + S -> E + P", "rate": 1},
        {"equation": "E + P -> E", "rate": 1, "distance": 4},
    ]
    model = spheres(reactions, 100, E=20, S=200, P=0)
    (warning,) = jostle.check(model, method="doi", duration=1000).warnings
    assert "reactions.1.distance is not the sum of the radii, 1 nm" in warning


def test_molecules_released_at_one_point_do_not_react_there_in_silence():
    place = {"diffusion": 0.5, "positions": [[0, 0, 0]] * 300}
    reactions = [{"equation": "A + B -> 0", "rate": 0.01}]
    model = make_model({"A": place, "B": place}, reactions, size=[200] * 3)
    assert "give them their radii" in jostle.check(model, method="doi", duration=100).warnings[0]


@pytest.mark.parametrize(
    ("method", "replicates"),
    [("doi", 80), *(pytest.param(name, 16, marks=slow) for name in ("soft", "hard", "greens"))],
)
def test_a_pair_that_is_not_used_up_fires_at_its_typed_rate(method, replicates):
    model = make_model(
        {
            "A": {"radius": 0.5, "diffusion": 0.5, "count": 40},
            "B": {"radius": 0.5, "diffusion": 0.5, "count": 40},
            "X": {"diffusion": 0},
        },
        [{"equation": "A + B -> A + B + X", "rate": 0.4 * LIMIT}],
        size=[30] * 3,
        space={"may_overlap": [["X", "A"], ["X", "B"]]},
    )
    duration = 3000 if method == "doi" else 1200
    made = final(model, method, replicates, duration).sel(species="X")
    expected = 0.4 * LIMIT * 1600 / 30**3 * duration
    assert_mean(made, expected, resolves=0.05 if method == "doi" else 0.15)


def test_a_longer_run_keeps_the_distances_that_it_began_with(tmp_path):
    reactions = [
        {"equation": "E + S -> E + P", "rate": 0.01},
        {"equation": "E + P -> E", "rate": 0.01},
    ]
    model = spheres(reactions, 100, radius=0, E=100, S=1000, P=0)
    model = model.replace({"run": {"method": "doi", "duration": 5000, "sample": 1000, "dt": 50}})
    distances = [
        jostle.check(model, duration=duration).reactions[1].distance for duration in (5000, 50_000)
    ]
    assert distances[0] != distances[1]
    first = run(model, None, output=tmp_path).counts.values
    with warnings_allowed():
        longer = jostle.resume(tmp_path, duration=50_000, quiet=True)
        assert same(longer, jostle.run(longer.model, quiet=True))
    assert np.array_equal(longer.counts[:, :6], first)
    assert jostle.check(longer.model).reactions[1].distance == distances[0]
