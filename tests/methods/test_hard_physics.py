"""Method `hard` against exact results. Lengths are in contact distances.

`jostle validate morelli hard` has the cases that take longer.
"""

import functools
import math

import numpy as np
import pytest
from helpers import assert_distribution, assert_mean, make_model
from scipy import integrate, special, stats
from theory.test_reversible_pair import reference

import jostle
from jostle.methods.contact.hard.collisions import stepped_diffusion_limit, swept_volume
from jostle.validation import hard_spheres as experiments
from jostle.validation import tools
from jostle.validation.hard_spheres import MOVERS, ball
from jostle.validation.tools import blocks_of

run = functools.partial(tools.run, method="hard")

# A 5% error in a rate moves a probability of one half by this share of itself.
HALF = 0.024


def confirm(finding, resolves=0.05):
    samples, expected, error = finding
    assert_mean(samples, expected, resolves=resolves, expected_error=error)


def sphere(diffusion, count=0, radius=0.5):
    return {"radius": radius, "diffusion": diffusion, "count": count}


def intrinsic(equation, rate, reverse_rate=None):
    return {"equation": equation, "rates": "intrinsic", "rate": rate, "reverse_rate": reverse_rate}


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("step", [0.001, 0.1, 1.0, 5.0])
def test_swept_volume_is_the_integral_of_the_overlap_chance(dimension, step):
    def shell(radius):
        chance = special.chndtr((2 / step) ** 2, dimension, (radius / step) ** 2)
        return dimension * ball(dimension) * radius ** (dimension - 1) * chance

    expected, _ = integrate.quad(shell, 2, 2 + 9 * step)
    assert swept_volume(np.array(2.0), np.array(step), dimension) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("dt", "k_a", "excess"), [(1e-5, 1000, 0.0024), (1e-4, 71, 0.0054), (1e-2, 10, 0.032)]
)
def test_the_step_bias_of_the_steady_rate(dt, k_a, excess):
    load = k_a / (4 * math.pi)
    gain = stepped_diffusion_limit(load, (0.0, math.sqrt(2 * dt)))
    assert (1 + load) / (1 + load / gain) - 1 == pytest.approx(excess, rel=0.025)


@pytest.mark.parametrize("movers", MOVERS)
@pytest.mark.parametrize(("dt", "duration"), [(1e-4, 3000), (1e-2, 10000), (1e-1, 30000)])
def test_bound_probability(movers, dt, duration):
    confirm(experiments.bound_probability(movers, dt, duration), HALF)


@pytest.mark.parametrize(
    ("dimension", "boundary"), [(2, "periodic"), (2, "reflecting"), (3, "reflecting")]
)
def test_bound_probability_in_2d_and_between_walls(dimension, boundary):
    confirm(experiments.bound_probability("two movers", 0.02, 8e4, dimension, boundary), HALF)


def test_the_receptor_example_is_the_public_model(shared):
    assert jostle.load(shared / "models/receptor.toml") == jostle.example("receptor")


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_complex_against_the_reference(shared, dimension):
    rows, rates = reference(shared, f"survival_reversible_{dimension}d")
    row = next(row for row in rows if row[:2] == [0.01, "bound"])
    column, k_a, k_d = rates[1]
    per_side = round(20_000 ** (1 / dimension))
    apart = experiments.separations("two movers", None, 0.01, (k_a, k_d), per_side, 1e-5, dimension)
    assert_mean(apart > 0, row[column], resolves=0.03)


def test_a_measured_rate_comes_back_out_at_a_long_step():
    # Without the calibration for the step, this would be 12% too fast.
    confirm(experiments.trapping(0.1, 0.5, 10_000), 0.045)


def test_contact_value():
    confirm(experiments.contact_value(0.4, 375))


@pytest.mark.slow
@pytest.mark.parametrize("fraction", [0.4, 0.5])
def test_a_dense_start_is_in_equilibrium(fraction):
    result = run(experiments.fluid(fraction, 2000), 1e-9, 1e-9, replicates=round(3 / fraction**2))
    rdf = result.rdf.values[:, 0, :, 0]
    assert not rdf[:, :100].any()
    assert_mean(experiments.at_contact(rdf), experiments.carnahan_starling(fraction), resolves=0.15)


def pair_in_a_box(species, reactions, observed, duration=2e4, dt=0.01, side=3.0):
    """Means of the number of one species, over stretches of time."""
    model = make_model(species, reactions, size=[side] * 3)
    return blocks_of(
        run(model, duration, duration / 80_000, dt=dt).counts.sel(species=observed).values[0]
    )


@pytest.mark.parametrize("rates", ["macroscopic", "volume"])
def test_other_kinds_of_rates_give_their_equilibrium_constant(rates):
    # Points get the reaction distance as their core.
    constant, k_on = 27 - ball(3), 6.0
    reaction = {"equation": "A + B <-> C", "rates": rates, "distance": 1, "rate": k_on}
    reaction["reverse_rate"] = k_on / constant * (ball(3) if rates == "volume" else 1)
    species = {"A": sphere(0.3, 1, 0), "B": sphere(0.7, 1, 0), "C": sphere(0.1, 0, 0)}
    assert_mean(pair_in_a_box(species, [reaction], "C", 2.4e5, 0.04), 0.5, resolves=HALF)


@pytest.mark.parametrize(
    ("equation", "enzyme"),
    [("A + E <-> B + E", 0.3), ("A + E <-> F + B", 0)],
)
def test_an_exchange_that_changes_size_and_speed(equation, enzyme):
    species = {"A": sphere(1, 1), "E": sphere(enzyme, 1), "B": sphere(0.4, 0, 0.9), "F": sphere(0)}
    odds = 20 / 24 * (27 - ball(3) * 1.4**3) / (27 - ball(3))
    found = pair_in_a_box(species, [intrinsic(equation, 20, 24)], "B", 2e5, 0.025)
    assert_mean(found, odds / (1 + odds), resolves=0.03)


def test_competing_channels_each_keep_their_equilibrium():
    species = {"A": sphere(0.2, 1), "B": sphere(0.8, 1), "C": sphere(0.1), "D": sphere(0)}
    reactions = [intrinsic("A + B <-> C", 30, 1), intrinsic("B + A <-> D", 10, 0.5)]
    weights = np.array([30, 20]) / (27 - ball(3) + 50)
    assert_mean(pair_in_a_box(species, reactions, ["C", "D"], 2e5), weights, resolves=0.04)


def test_a_conversion_feels_the_room_that_it_needs():
    species = {"A": sphere(1, 1, 0.1), "B": sphere(1, 0, 0.9), "W": sphere(0, 1)}
    reaction = {"equation": "A <-> B", "rate": 3, "reverse_rate": 2}
    odds = 1.5 * (27 - ball(3) * 1.4**3) / (27 - ball(3) * 0.6**3)
    assert_mean(pair_in_a_box(species, [reaction], "B", 4e4), odds / (1 + odds), resolves=0.03)


def test_pairs_that_come_from_nothing():
    # Each number n of pairs has the weight (K V^2)^n / n!^2; their cores take up next to nothing.
    species = {"A": sphere(1), "B": sphere(2)}
    model = make_model(species, [intrinsic("A + B <-> 0", 20, 20 * 9 / 15**6)], size=[15] * 3)
    numbers = run(model, 1.5e6, 100, dt=0.05).counts.sel(species="A").values[0]
    weights = 9.0 ** np.arange(30) / special.factorial(np.arange(30)) ** 2
    assert_mean(blocks_of(numbers), weights @ np.arange(30) / weights.sum(), resolves=0.025)


@pytest.mark.parametrize("diffusion", [0, 1])
def test_birth_and_death_are_exact_at_any_step(diffusion):
    reactions = [{"equation": "0 <-> A", "rate": 0.03, "reverse_rate": 5}]
    model = make_model({"A": sphere(diffusion, radius=0.01)}, reactions)
    numbers = run(model, 2e4, 2, dt=1).counts.values[0, 1:]
    assert_distribution(numbers, stats.poisson.pmf(np.arange(40), 6))


def test_a_constant_species_sets_a_first_order_rate():
    species = {
        "A": sphere(1, 20_000),
        "L": {"concentration": 0.02, "constant": True},
        "C": sphere(1),
    }
    model = make_model(species, [{"equation": "A + L -> C", "rate": 5}], size=[1000] * 3)
    left = run(model, 10, 10, dt=0.1).counts.sel(species="A", time=10).item()
    assert_mean(np.arange(20_000) < left, math.exp(-1))


@pytest.mark.parametrize("size", [(300, 300), (300, 300, 0.01)])
def test_free_diffusion_even_in_a_slab_thinner_than_a_step(size):
    boundary = ["open", "periodic", "reflecting"][: len(size)]
    species = {"A": sphere(2, 4000, 0.01), "F": sphere(0, 100, 0.01)}
    model = make_model(species, size=size, boundary=boundary, observe={"msd": True})
    msd = run(model, 3, 3, dt=0.1, replicates=12).msd.sel(time=3)
    assert_mean(msd.sel(species="A"), 4 * 2 * 3)
    assert not msd.sel(species="F").any()
