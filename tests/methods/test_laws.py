"""Rate laws in every method that has reactions, against closed forms."""

import math

import numpy as np
import pytest
from helpers import assert_distribution, assert_mean, block_means, make_model, run, same
from scipy import special, stats

import jostle

slow = pytest.mark.slow
PARTICLES = ["doi", *(pytest.param(one, marks=slow) for one in ("soft", "hard", "greens"))]
POINT = {"diffusion": 1}


def model_with(reactions, species=None, parameters=(), **tables):
    """In 1000 nm³. `flow` is one event in a ns, and `one` the concentration of one molecule."""
    known = {"flow": "1e-3 /nm^3/ns", "one": "1e-3 /nm^3", "tick": "1 ns", **dict(parameters)}
    return make_model(species or {"A": POINT}, reactions, parameters=known, **tables)


def test_michaelis_menten_follows_lamberts_function():
    law = {"equation": "A -> 0", "law": "8 * flow * A / (30 * one + A)"}
    counts = run(model_with([law], {"A": {"count": 100}}), "ode", duration=30).counts[0, :, 0]
    expected = 30 * special.lambertw(100 / 30 * np.exp((100 - 8 * counts.time.values) / 30)).real
    np.testing.assert_allclose(counts, expected, rtol=1e-8)


@pytest.mark.parametrize("method", ["ssa", *PARTICLES])
def test_feedback_and_saturation_give_the_master_equation(method):
    reactions = [
        {"equation": "0 -> A", "law": "flow * (0.5 + 12 / (1 + (A / (6 * one))^3))"},
        {"equation": "A -> 0", "law": "9 * flow * A / (8 * one + A)"},
    ]
    model = model_with(reactions, boundary="reflecting")
    counts = run(model, method, duration=6000, sample=2).counts[0, 4:, 0].values
    n = np.arange(1, 60)
    weights = np.cumprod([1, *((0.5 + 12 / (1 + ((n - 1) / 6) ** 3)) / (9 * n / (8 + n)))])
    assert_distribution(counts, weights / weights.sum())
    assert_mean(counts, weights @ np.arange(60) / weights.sum(), resolves=0.03)


# With the integral of each up to 3 and up to 100.
IN_TIME = {
    "wave": ("1 + sin(time / tick)", 4 - math.cos(3), 101 - math.cos(100)),
    "narrow bell": ("5e4 * exp(-((time / tick - 41.3) / 1e-3)^2)", 0, 50 * math.sqrt(math.pi)),
    "narrow window": ("if(time > 57 and time < 57.002, 4e4, 0)", 0, 80),
    "train": ("if(mod(time, 10 * tick) < tick / 100, 700, 0)", 7, 70),
}


@pytest.mark.parametrize(
    ("method", "case"),
    [(method, case) for method in ("ode", "ssa", "doi") for case in IN_TIME]
    + [pytest.param(method, "train", marks=slow) for method in ("soft", "hard", "greens")],
)
def test_a_law_that_follows_the_time(method, case):
    law, early, total = IN_TIME[case]
    model = model_with([{"equation": "0 -> A", "law": f"flow * ({law})"}])
    replicates = 1 if method == "ode" else 120
    result = run(
        model, method, duration=100, sample=100 if early == 0 else 3, replicates=replicates
    )
    counts = result.counts.sel(time=[3, 100] if early else [100], species="A")
    if method == "ode":
        np.testing.assert_allclose(counts[0], [early, total][not early :], rtol=1e-7)
    else:
        assert_mean(counts[:, -1], total, resolves=0.05)
        mean = early or total
        assert_mean((counts[:, 0] - mean) ** 2, mean, resolves=0.6)


@pytest.mark.parametrize("method", ["ssa", *PARTICLES])
def test_a_law_that_outgrows_its_forecast(method):
    """The rate equations stay at rest, while a rare event sets off a burst."""
    reactions = [
        {"equation": "0 -> S", "law": "if(S < one / 2, flow, 0)"},
        {"equation": "A -> 0", "law": "A / tick * if(S > 0.9 * one, 0.5, 0)"},
    ]
    model = model_with(reactions, {"A": POINT | {"count": 50}, "S": POINT})
    left = run(model, method, dt=0.005, duration=2, sample=1, replicates=1000).counts[:, -1, 0]
    assert_mean(left, 50 * (2 * math.exp(-1) - math.exp(-2)), resolves=0.05)


@pytest.mark.parametrize("method", PARTICLES)
def test_in_space_a_species_is_its_mean_over_the_region(method):
    """Half of the fixed E is in the region, which is a fifth of the box. Stirred, it is a fifth."""
    places = [[x, 0, 0] for x in (-0.5, 0.5, 3, 4)]
    reactions = [{"equation": "0 -> A", "law": "10 * E / tick", "region": "slab"}]
    species = {"A": POINT, "E": {"diffusion": 0, "positions": places}}
    model = model_with(reactions, species, regions={"slab": {"shape": "box", "size": [2, 10, 10]}})
    result = run(model, method, duration=10, sample=5, replicates=120)
    assert_mean(result.counts[:, -1, 0], 200, resolves=0.04)
    assert any("mean concentration over the reaction's region" in one for one in result.notices)


@pytest.mark.parametrize(
    ("law", "is_grainy"), [("flow * A / (A + one)", True), ("A / tick", False)]
)
def test_a_curved_law_of_few_molecules_gets_a_warning(law, is_grainy):
    reactions = [{"equation": "A -> 0", "law": law, "region": "ball"}]
    regions = {"ball": {"shape": "sphere", "radius": 2}}
    model = model_with(reactions, {"A": POINT | {"count": 30}}, regions=regions)
    warnings = jostle.check(model, method="doi", duration=1).warnings
    assert any("holds only about 1 of them" in one for one in warnings) == is_grainy


def test_a_regions_concentration_is_followed_as_molecules_leave():
    """Molecules from a point stay within a sphere for R² / 2D in all, if nothing stops them."""
    species = {"A": POINT, "E": POINT | {"positions": [[0, 0, 0]] * 400}}
    reactions = [{"equation": "0 -> A", "law": "2 * E / tick", "region": "ball"}]
    regions = {"ball": {"shape": "sphere", "radius": 1}}
    model = model_with(reactions, species, boundary="open", regions=regions)
    made = run(model, "doi", duration=4, sample=2, replicates=60).counts[:, -1, 0]
    times = np.linspace(1e-6, 4, 40001)
    assert_mean(made, 800 * np.trapezoid(stats.chi2.cdf(1 / (2 * times), 3), times), resolves=0.05)


@pytest.mark.parametrize("method", ["ssa", "doi"])
def test_a_pump_in_a_wall_has_a_law_per_area(method):
    pump = {"equation": "A -> 0", "surface": "cell", "law": "top * A / (A + 40 * one)"}
    species, regions = (
        {"A": POINT | {"inside": "cell", "count": 300}},
        {"cell": {"shape": "sphere", "radius": 4}},
    )
    model = model_with([pump], species, {"top": "0.002 /nm^2/ns"}, regions=regions)
    left = run(model, method, duration=400, sample=100, replicates=100).counts[:, -1, 0]
    half, top = 0.04 * 4 / 3 * math.pi * 64, 0.002 * 4 * math.pi * 16
    assert_mean(left, half * special.lambertw(300 / half * math.exp((300 - 400 * top) / half)).real)


@pytest.mark.parametrize("method", ["ode", "ssa"])
def test_a_law_of_mass_action_is_mass_action_beside_a_permeable_surface(method):
    regions = {"nucleus": {"shape": "sphere", "radius": 3}}
    species = {"A": POINT | {"count": 4000, "start": "nucleus", "permeability": {"nucleus": 0.1}}}
    both = [{"rate": 0.1}, {"law": "0.1 * A / tick"}]
    plain, by_law = (
        model_with([{"equation": "A -> 0", "region": "nucleus", **one}], species, regions=regions)
        for one in both
    )
    expected = run(plain, "ode", duration=10).counts[0, -1, 0].item()
    found = run(by_law, method, duration=10, replicates=30).counts[:, -1, 0]
    assert_mean(found, expected, expected_error=1e-4 * expected)


@slow
def test_laws_while_steps_are_skipped(eager_to_skip):
    reactions = [
        {"equation": "0 -> A", "law": "20 * flow * 1e-3 * (1 + sin(time / tick))"},
        {"equation": "A -> 0", "law": "A^2 / one / tick * 1e3 / 20"},
    ]
    model = model_with(reactions, {"A": {"diffusion": 1, "radius": 0.5}}, size=[100] * 3)
    counts = run(model, "soft", duration=3000, sample=1).counts[0, 20:, 0]
    stirred = run(model, "ssa", duration=1e5, sample=1).counts[0, 20:, 0]
    assert_mean(block_means(counts), stirred.mean().item(), resolves=0.03, expected_error=0.02)
    assert eager_to_skip[True] > eager_to_skip[False]


@slow
@pytest.mark.parametrize("method", ["doi", "soft"])
def test_threads_change_nothing(method, many_cores, own_engines):
    reactions = [{"equation": "A -> 0", "law": "A^2 / one / tick / 1e4"}]
    actions = [{"when": "A < 19000", "add": {"species": "A", "count": 500}}]
    model = model_with(reactions, {"A": POINT | {"count": 20000}}, actions=actions)
    one, two = (run(model, method, duration=0.1, sample=0.05, threads=count) for count in (1, 2))
    assert same(one, two) and len(one.actions) > 2 and 2 in many_cores


@pytest.mark.parametrize("method", ["ode", "ssa", "doi"])
@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("flow * (1 - time / tick)", "is negative at [12]"),
        ("flow * sqrt(1 - time / tick)", "is nan"),
    ],
)
def test_a_law_that_turns_bad_stops_the_run(method, law, message):
    model = model_with([{"equation": "0 -> A", "law": law}])
    with pytest.raises(jostle.RunError, match=rf"reactions\.0\.law {message}"):
        run(model, method, duration=4, sample=0.5)


def test_a_law_that_rests_at_zero_is_not_negative():
    model = model_with([{"equation": "0 -> A", "law": "(7 * one - A) / tick"}])
    for method in ("ode", "ssa", "doi"):
        assert run(model, method, duration=200).counts[0, -1, 0] == pytest.approx(7)


def test_a_law_that_takes_what_is_not_there():
    model = model_with([{"equation": "A -> 0", "law": "flow"}], {"A": POINT | {"count": 5}})
    with pytest.raises(jostle.RunError, match=r"reactions\.0\.law takes A below zero"):
        run(model, "ode", duration=50)
    assert run(model, "ssa", duration=50).counts[0, -1, 0] == 0
    signed = run(model, "ode", duration=50, changes={"run.signed": True})
    assert signed.counts[0, -1, 0] == pytest.approx(-45)


def test_a_parameter_with_a_derivative_and_a_species_with_a_formula():
    swing = {
        "x": {"start": 1, "derivative": "v / tick"},
        "v": {"start": 0, "derivative": "-x / tick"},
    }
    model = model_with([], {"A": {"equals": "2 + x"}}, swing, observe={"formulas": {"v": "v"}})
    result = run(model, "ode", duration=20)
    np.testing.assert_allclose(result.counts[0, :, 0], 2 + np.cos(result.counts.time), atol=1e-8)
    np.testing.assert_allclose(result.formulas[0, :, 0], -np.sin(result.counts.time), atol=1e-8)
    with pytest.raises(jostle.InputError, match=r"parameters\.x\.derivative: .* Use ode\."):
        run(model, "ssa", duration=1)


@pytest.mark.parametrize(
    ("reaction", "method", "message"),
    [
        ({"equation": "A <-> B", "law": "(A - B) / tick"}, "ssa", "a net rate.* Use ode."),
        (
            {"equation": "A + B -> B", "law": "A / tick"},
            "doi",
            "two or more reactants. Use ode or ssa",
        ),
    ],
)
def test_what_a_method_cannot_mean_is_refused(reaction, method, message):
    with pytest.raises(jostle.InputError, match=f"reactions.0.*{message}"):
        run(model_with([reaction], {"A": POINT, "B": POINT}), method, duration=1)


def test_the_repressilator_oscillates():
    model = jostle.example("repressilator")
    for method in ("ode", "ssa"):
        level = run(model, method).counts.sel(species="TetR")[0].values
        high = level[np.abs(level - 550) > 350] > 550
        assert 5 <= np.count_nonzero(high[1:] & ~high[:-1]) <= 9
