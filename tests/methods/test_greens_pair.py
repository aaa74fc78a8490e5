"""Method `greens` is exact for an isolated pair, at any step."""

import math

import numpy as np
import pytest
from helpers import FALSE_ALARM, assert_mean, block_means, make_model, run, warnings_allowed
from scipy import integrate, stats

from jostle import theory
from jostle.methods.contact.greens.laws import PairStep
from jostle.theory.rates import ball_volume
from jostle.validation.pruestel import binding_model, bound_probability, radial_shares, separations

both_dimensions = pytest.mark.parametrize("dimension", [2, 3])


def assert_uniform(shares):
    assert stats.kstest(shares, "uniform").pvalue > FALSE_ALARM


def around_a_sink(dimension, start, count, reactions, **tables):
    """Points that ignore each other, all at one distance from a fixed sphere: as many pairs."""
    origin = [0] * dimension
    species = {
        "S": {"radius": 1, "diffusion": 0, "positions": [origin]},
        "B": {"diffusion": 1, "positions": [[start, *origin[1:]]] * count},
        "P": {"diffusion": 1},
        "Q": {"diffusion": 1},
    }
    intrinsic = [{"equation": text, "rates": "intrinsic", "rate": k} for text, k in reactions]
    return make_model(species, intrinsic, [1e4] * dimension, "open", **tables)


def ends(result, dimension, species="B"):
    frame = result.positions.query("time > 0 and species == @species")
    return frame[list("xyz"[:dimension])].to_numpy()


@both_dimensions
@pytest.mark.parametrize(
    ("tau", "steps", "start", "rates"),
    [(0.001, 20, 1.0, (60, 0)), (0.01, 8, 1.3, (math.inf, 0)), (0.1, 3, 1.0, (200, 20))],
)
def test_survival_and_separation_of_a_pair(dimension, tau, steps, start, rates):
    pairs = 16_000
    radii = np.linalg.norm(separations(dimension, tau, steps, start, rates, pairs), axis=1)
    survival = theory.greens_survival(tau * steps, start, 1, 1, *rates, dimension=dimension)
    assert_mean(np.arange(pairs) < len(radii), survival, resolves=0.05)
    assert radii.min() >= 1
    assert_uniform(radial_shares(dimension, tau * steps, start, rates, radii))


@both_dimensions
@pytest.mark.parametrize(("tau", "steps"), [(0.001, 2000), (0.1, 20), (2.0, 1)])
def test_skipping_steps_loses_no_encounter(dimension, tau, steps):
    model = around_a_sink(dimension, 2, 200, [("S + B -> S", 30)], observe={"positions": ["B"]})
    with warnings_allowed():
        result = run(model, "greens", dt=tau, duration=2, sample=2, replicates=300)
    reacted = 1 - result.counts.sel(species="B", time=2) / 200
    expected = 1 - theory.greens_survival(2, 2, 1, 1, 30, dimension=dimension)
    assert_mean(reacted, expected, resolves=0.04)
    radii = np.linalg.norm(ends(result, dimension), axis=1)
    assert_uniform(radial_shares(dimension, 2, 2, (30, 0), radii))


@both_dimensions
@pytest.mark.parametrize(
    ("tau", "side", "k_a", "k_d"), [(0.001, 2.5, 100, 20), (0.01, 3, 1000, 80), (0.1, 4, 100, 4)]
)
def test_the_bound_probability_is_exact(dimension, tau, side, k_a, k_d):
    finding = bound_probability(dimension, tau, side, k_a, k_d, 250_000 if tau > 0.001 else 120_000)
    (measured, error, _), expected = finding.measured, finding.expected.value
    assert abs(measured - expected) <= 4 * error < 0.05 * expected * (1 - expected)


@both_dimensions
def test_a_complex_parts_on_time_even_within_a_step(dimension):
    model = binding_model(100, 30, [10] * dimension, {}, {}, "open").replace({"species.C.count": 1})
    counts = run(model, "greens", dt=0.1, duration=0.4, sample=0.1, replicates=10_000).counts
    expected = theory.greens_survival(counts.time[1:], None, 1, 1, 100, 30, dimension=dimension)
    assert_mean(counts.sel(species="A")[:, 1:], expected, resolves=0.06)


def test_the_centre_of_diffusion_moves_freely():
    places = {"positions": [[0, 0, 0]]}, {"positions": [[1, 0, 0]]}
    model = binding_model(0, 0, [10] * 3, *places, "open").replace({"observe.positions": True})
    result = run(model, "greens", dt=0.1, duration=0.5, sample=0.5, replicates=6000)
    centres = 0.6 * ends(result, 3, "A") + 0.4 * ends(result, 3, "B") - [0.4, 0, 0]
    assert_mean((centres**2).sum(axis=1), 6 * 0.4 * 0.6 * 0.5)


@both_dimensions
def test_competing_channels_branch_by_their_rates(dimension):
    reactions = [("S + B -> S + P", 10), ("B + S -> Q + S", 30)]
    model = around_a_sink(dimension, 1, 500, reactions)
    with warnings_allowed():
        counts = run(model, "greens", dt=0.1, duration=0.5, sample=0.5, replicates=100).counts
    reacted = 500 * (1 - theory.greens_survival(0.5, 1, 1, 1, 40, dimension=dimension))
    assert_mean(counts.sel(time=0.5, species=["P", "Q"]), [reacted / 4, reacted * 3 / 4])


@both_dimensions
@pytest.mark.parametrize("law", ["free", "reflected"])
def test_the_angle_after_an_encounter_has_its_law(dimension, law):
    """From contact every step is an encounter, and G_ref - G_abs is G_ref."""
    tables = {"observe": {"positions": ["B"]}, "run": {"encounter_angle": law}}
    model = around_a_sink(dimension, 1, 500, [], **tables)
    points = ends(run(model, "greens", dt=0.1, duration=0.1, sample=0.1, replicates=200), dimension)
    turns = 1 - points[:, 0] / np.linalg.norm(points, axis=1)

    r, theta = np.linspace(1, 4, 41)[:, None], np.linspace(0, math.pi, 121)
    weights = (
        np.sin(theta) ** (dimension - 2)
        * {
            "free": np.exp(r * (np.cos(theta) - 1) / 0.2),
            "reflected": theory.greens_full(r, theta, 0.1, 1, 1, 1, 0, dimension=dimension),
        }[law]
    )
    by_radius = integrate.simpson(weights * (1 - np.cos(theta))) / integrate.simpson(weights)
    radial = (
        theory.greens_radial(r, 0.1, 1, 1, 1, 0, dimension=dimension) * r ** (dimension - 1)
    ).T
    assert_mean(
        turns, integrate.simpson(by_radius * radial) / integrate.simpson(radial), resolves=0.02
    )
    assert_mean(points[:, 1:], 0, resolves=None)


@both_dimensions
@pytest.mark.parametrize("k_a", [15, math.inf])
def test_events_are_timed_within_the_step(dimension, k_a):
    model = around_a_sink(dimension, 1.1, 500, [("S + B -> S", k_a)], observe={"events": True})
    with warnings_allowed():
        result = run(model, "greens", dt=0.02, duration=0.04, sample=0.04, replicates=60)
    times = result.events.time.to_numpy()
    grid = np.linspace(0, 0.2, 201) ** 2
    reacted = 1 - theory.greens_survival(grid, 1.1, 1, 1, k_a, dimension=dimension)
    assert len(times) > 3000
    assert_uniform(np.interp(times, grid, reacted / reacted[-1]))


@pytest.mark.parametrize("tau", [1e-8, 1e-3, 0.1, 10])
@both_dimensions
def test_the_tables_keep_the_mean_square_of_a_reflected_step(dimension, tau):
    """Summed over one step from contact, with no sampling error to hide in."""
    depths = np.linspace(0, 4, 20_001)
    row = PairStep(tau, dimension).rebound([])[0]
    gaps = np.interp(depths, np.linspace(0, 4, len(row)), row) ** 2
    r = 1 + math.sqrt(tau) * np.linspace(0, 12, 2001)
    density = theory.greens_radial(r, tau, 1, 1, 1, 0, dimension=dimension) * r ** (dimension - 1)
    expected = integrate.simpson(density * (r - 1) ** 2) / integrate.simpson(density) / tau
    found = integrate.simpson(gaps**2 * 2 * depths * np.exp(-(depths**2)), x=depths)
    assert found == pytest.approx(expected, rel=5e-4)


def equilibrium(species, reaction, name, side=3, dt=0.01):
    """Independent means of one species' count in a small box."""
    model = make_model(species, [reaction], [side] * 3)
    with warnings_allowed():
        counts = run(model, "greens", dt=dt, duration=30_000, sample=0.2).counts
    return block_means(counts.sel(species=name)[0])


def sphere(radius=0.5, diffusion=0.5, **more):
    return {"radius": radius, "diffusion": diffusion, **more}


OUTSIDE = 27 - ball_volume(1.0)


@pytest.mark.parametrize(
    ("reaction", "constant"),
    [
        ({"rate": 8, "reverse_rate": 0.5}, 16),
        ({"rates": "intrinsic", "rate": 80, "reverse_rate": 5}, 16),
        ({"rates": "volume", "rate": 2, "reverse_rate": 1, "distance": 1.4}, None),
    ],
)
def test_each_kind_of_rates_keeps_its_equilibrium(reaction, constant):
    if constant is None:
        constant = 2 * theory.effective_volume(1.4, contact=1, stiffness=100)
    species = {"A": sphere(count=1, diffusion=0), "B": sphere(count=1, diffusion=1), "C": sphere()}
    bound = equilibrium(species, {"equation": "A + B <-> C", **reaction}, "C")
    assert_mean(bound, constant / (constant + OUTSIDE))


def test_like_partners_count_their_pairs():
    reaction = {"equation": "A + A <-> C", "rates": "intrinsic", "rate": 60, "reverse_rate": 6}
    bound = equilibrium({"A": sphere(count=2), "C": sphere()}, reaction, "C", dt=0.1)
    assert_mean(bound, 20 / (20 + OUTSIDE))


@pytest.mark.parametrize("equation", ["A + B <-> C + D", "A + B <-> A + D"])
def test_an_exchange_between_unlike_pairs_balances(equation):
    species = {"A": sphere(count=1), "B": sphere(count=1), "C": sphere(), "D": sphere(0.2, 2)}
    reaction = {"equation": equation, "rates": "intrinsic", "rate": 100, "reverse_rate": 200}
    odds = 100 / 200 * (27 - ball_volume(0.7)) / OUTSIDE
    assert_mean(equilibrium(species, reaction, "D", dt=0.02), odds / (1 + odds))


def test_a_sphere_absorbs_and_emits_in_balance():
    species = {"S": sphere(1, 0, count=1), "B": sphere(0, 1)}
    reaction = {"equation": "S + B <-> S", "rates": "intrinsic", "rate": 100, "reverse_rate": 10}
    assert_mean(equilibrium(species, reaction, "B", 4, dt=0.1), 0.1 * (64 - ball_volume(1.0)))


POTENTIALS = {
    "well": {"kind": "well", "depth": 1.5, "width": 0.5},
    "screened": {"kind": "screened", "strength": 4, "screening_length": 0.5, "cutoff": 1.5},
}


def boltzmann(kind, r):
    out = (r - 1) / 0.5
    well = -1.5 * np.where(out < 0.5, 1 - 2 * out**2, 2 * (1 - out) ** 2)
    screened = 4 * (np.exp(-2 * r) / r - math.exp(-3) / 1.5)
    return np.exp(-{"well": well, "screened": screened}[kind])


@pytest.mark.parametrize("kind", POTENTIALS)
def test_drift_gives_the_boltzmann_distribution_and_keeps_the_constant(kind):
    species = {"A": sphere(count=1, diffusion=0.2), "B": sphere(count=1, diffusion=0.8)}
    reaction = {"equation": "A + B <-> C", "rates": "intrinsic", "rate": 100, "reverse_rate": 10}
    tables = {"potentials": [POTENTIALS[kind]], "observe": {"positions": ["A", "B"]}}
    model = make_model({**species, "C": sphere()}, [reaction], [3] * 3, **tables)
    result = run(model, "greens", dt=1e-3, duration=300, sample=0.2, replicates=40)

    r = np.linspace(1, 1.5, 201)
    inside = integrate.simpson(4 * math.pi * r**2 * boltzmann(kind, r), x=r)
    unbound = 27 - ball_volume(1.5) + inside
    assert_mean(
        result.counts.sel(species="C")[:, 10:].mean("time"), 10 / (10 + unbound), resolves=0.06
    )
    apart = (ends(result, 3, "B") - ends(result, 3, "A") + 1.5) % 3 - 1.5
    distances = np.linalg.norm(apart, axis=1)
    assert distances.min() >= 1 - 1e-9
    assert_mean(block_means(distances < 1.5), inside / unbound)
