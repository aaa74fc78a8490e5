"""Each kind of reaction, in each method that has it."""

import numpy as np
import pytest
from helpers import (
    FALSE_ALARM,
    assert_distribution,
    assert_mean,
    block_means,
    make_model,
    run,
    warnings_allowed,
)
from scipy import linalg, stats

stochastic = pytest.mark.parametrize("method", ["soft", "doi", "ssa"])
spatial = pytest.mark.parametrize("method", ["soft", "doi"])
pytestmark = pytest.mark.usefixtures("own_engines")


def points(**counts):
    return {name: {"diffusion": 1, "count": count} for name, count in counts.items()}


def volume_reaction(equation, rate, distance, **more):
    return {"equation": equation, "rates": "volume", "rate": rate, "distance": distance, **more}


@stochastic
@pytest.mark.parametrize("size", [(10, 10, 2), (20, 10)])
def test_creation_is_poisson(method, size):
    model = make_model(points(A=0), [{"equation": "0 -> A", "rate": 0.015}], size)
    counts = run(model, method, dt=0.5, duration=4000, sample=1).counts.values.ravel()
    assert_distribution(np.diff(counts), stats.poisson(3).pmf(np.arange(30)))
    assert_mean(np.diff(counts), 3)


@pytest.mark.slow
@stochastic
def test_decay_is_binomial(method):
    model = make_model(points(A=20), [{"equation": "A -> 0", "rate": 0.5}])
    left = run(model, method, dt=0.1, duration=2, sample=2, replicates=1500).counts[:, -1, 0]
    assert_distribution(left, stats.binom(20, np.exp(-1)).pmf(np.arange(21)))
    assert_mean(left, 20 * np.exp(-1), resolves=0.04)


@stochastic
@pytest.mark.parametrize("reversible", [False, True])
def test_creation_with_decay_is_poisson_at_any_step(method, reversible):
    reactions = [{"equation": "0 -> A", "rate": 0.012}, {"equation": "A -> 0", "rate": 2}]
    if reversible:
        reactions = [{"equation": "0 <-> A", "rate": 0.012, "reverse_rate": 2}]
    with warnings_allowed():
        result = run(make_model(points(A=0), reactions), method, dt=1, duration=15_000, sample=3)
    assert_distribution(result.counts[0, 2:], stats.poisson(6).pmf(np.arange(40)))


@stochastic
def test_first_order_chains_and_branches_are_exact_at_long_steps(method):
    rates = {"A -> B": 1.0, "A -> C": 3.0, "B -> D": 2.0}
    reactions = [{"equation": equation, "rate": rate} for equation, rate in rates.items()]
    with warnings_allowed():
        model = make_model(points(A=5000, B=0, C=0, D=0), reactions)
        counts = run(model, method, dt=0.5, duration=0.5, replicates=60).counts[:, -1]
    generator = [[-4, 1, 3, 0], [0, -2, 0, 2], [0] * 4, [0] * 4]
    assert_mean(counts, 5000 * linalg.expm(0.5 * np.array(generator))[0], resolves=0.04)


@spatial
@pytest.mark.parametrize(("apart", "rates"), [(0.5, [2, 6, 4]), (1.5, [0, 6, 4]), (2.5, [0, 0, 4])])
def test_competing_channels_branch_by_rate_and_distance(method, apart, rates):
    grid = np.mgrid[:20, :20, :20].reshape(3, -1).T * 6.0 - 59
    model = make_model(
        {
            "A": {"diffusion": 0, "positions": grid},
            "B": {"diffusion": 0, "positions": grid + np.array([0, apart, 0])},
            **points(C=0, D=0, F=0),
        },
        [
            volume_reaction("A + B -> C", 2, 1),
            volume_reaction("B + A -> D", 6, 2),
            {"equation": "A -> F", "rate": 4},
        ],
        size=[120] * 3,
    )
    with warnings_allowed():
        counts = run(model, method, dt=0.2, duration=0.2, replicates=24).counts[:, -1, 2:]
    expected = 8000 * np.divide(rates, sum(rates)) * -np.expm1(-0.2 * sum(rates))
    assert_mean(counts, expected, resolves=0.04)


@spatial
@pytest.mark.parametrize(
    ("equation", "product", "pairs"),
    [("A + E -> B + E", "B", 300 * 200), ("A + A -> B", "B", 300 * 299 / 2)],
)
def test_slow_volume_rate_is_per_unordered_pair(method, equation, product, pairs):
    model = make_model(points(A=300, B=0, E=200), [volume_reaction(equation, 1e-3, 1)])
    counts = run(model, method, dt=1, duration=200, sample=100, replicates=60).counts
    constant = 1e-3 * 4 / 3 * np.pi / 1000
    if "E" in equation:
        expected = 300 * -np.expm1(-constant * 200 * 200)
    else:
        expected = 150 - 150 / (1 + constant * 2 * pairs / 300 * 200)
    assert_mean(counts.sel(species=product, time=200), expected, resolves=0.1)
    assert (counts.sel(species="E") == 200).all()


@spatial
def test_fusion_across_a_periodic_edge(method):
    species = {
        "A": {"diffusion": 0, "positions": [[4.9, 0, -4.7]]},
        "B": {"diffusion": 0, "positions": [[-4.7, 0.2, 4.9]]},
        "C": {"diffusion": 0},
    }
    observe = {"positions": True, "events": True}
    model = make_model(species, [volume_reaction("B + A -> C", 1, 1)], observe=observe)
    result = run(model, method, dt=0.1, duration=50, sample=50)
    (product,) = result.positions.query("time == 50").itertuples()
    assert (product.id, product.species) == (2, "C")
    assert (product.x, product.y, product.z) == pytest.approx((-4.9, 0.1, -4.9))
    (event,) = result.events.itertuples()
    assert event[3:7] == ("B + A -> C", 1, 0, 2)
    assert result.events.product_2.isna().all()


@spatial
@pytest.mark.parametrize("dimension", [2, 3])
def test_fission_across_a_periodic_corner(method, dimension):
    corner = np.full(dimension, 4.9)
    species = {name: {"diffusion": 0} for name in "ABC"}
    species["C"]["positions"] = [corner] * 3000
    observe = {"positions": True, "events": True}
    model = make_model(
        species, [volume_reaction("C -> A + B", 1, 2)], [10] * dimension, observe=observe
    )
    result = run(model, method, dt=0.1, duration=30, sample=30)
    last = result.positions.query("time == 30").set_index("id")
    assert (last.species[result.events.product_1] == "A").all()
    first, second = (last.loc[result.events[f"product_{k}"]].iloc[:, 3:].to_numpy() for k in (1, 2))
    assert np.abs([first, second]).max() <= 5
    apart = (second - first + 5) % 10 - 5
    assert np.allclose((first + apart / 2 + 5) % 10 - 5, corner)
    share_of_ball = (np.linalg.norm(apart, axis=1) / 2) ** dimension
    assert stats.kstest(share_of_ball, "uniform").pvalue > FALSE_ALARM
    assert stats.kstest(result.events.time, "expon").pvalue > FALSE_ALARM


@spatial
def test_a_catalyst_keeps_its_id_and_place(method):
    species = {
        "A": {"diffusion": 1, "count": 30},
        "E": {"diffusion": 0, "positions": [[1, 2, 0]]},
        **points(B=0, C=0),
    }
    reactions = [volume_reaction("A + E -> E + B + 2 C", 1, 2)]
    model = make_model(species, reactions, [5] * 3, observe={"positions": ["E"], "events": True})
    result = run(model, method, dt=0.05, duration=200, sample=100)
    assert result.counts[0, -1].values.tolist() == [0, 1, 30, 60]
    assert result.positions[["id", "x", "y", "z"]].values.tolist() == [[30, 1, 2, 0]] * 3
    assert sorted(result.events.reactant_1) == list(range(30))
    assert {*result.events.reactant_2, *result.events.product_1} == {30}


@spatial
def test_a_fixed_receptor_does_not_wander_by_binding(method):
    species = {
        "L": {"diffusion": 1, "count": 5},
        "R": {"diffusion": 0, "positions": [[1, 1, 1]]},
        "LR": {"diffusion": 0},
    }
    reactions = [volume_reaction("L + R <-> LR", 1, 1, reverse_rate=0.5)]
    model = make_model(species, reactions, [4] * 3, observe={"positions": ["R", "LR"]})
    positions = run(model, method, dt=0.05, duration=500, sample=5).positions
    assert positions.id.nunique() > 20
    assert np.allclose(positions[["x", "y", "z"]], 1, atol=1e-9)


@spatial
def test_walls_leave_the_equilibrium_alone(method):
    reactions = [volume_reaction("A + B <-> C", 1, 1.5, reverse_rate=0.5)]
    model = make_model(points(A=1, B=1, C=0), reactions, [3] * 3, "reflecting")
    bound = run(model, method, dt=0.1, duration=200_000, sample=10).counts.sel(species="C")[0]
    odds = 2 * 4 / 3 * np.pi * 1.5**3 / 27
    assert_mean(block_means(bound, 100), odds / (1 + odds), resolves=0.04)


@spatial
def test_buffers_grow_with_the_population(method):
    """From one particle to thousands in a small box, so that every list overflows many times."""
    reactions = [{"equation": "A -> 2 A", "rate": 1}, volume_reaction("A + A -> A", 0.05, 1)]
    model = make_model(points(A=1), reactions, [8] * 3, observe={"events": True, "positions": True})
    result = run(model, method, dt=0.02, duration=14, sample=2)
    counts, events = result.counts[0, :, 0], result.events
    change = np.where(events.reaction == "A -> A + A", 1, -1)
    assert counts[-1] > 2000
    assert counts.values.tolist() == [1 + change[events.time < t].sum() for t in counts.time.values]
    assert result.positions.groupby("time").id.nunique().tolist() == counts.values.tolist()


@pytest.mark.parametrize("method", ["soft", "doi", "ssa", "ode"])
def test_a_constant_species_acts_as_a_reservoir(method):
    species = {**points(R=400, LR=0), "L": {"concentration": 0.0025, "constant": True}}
    model = make_model(species, [{"equation": "L + R <-> LR", "rate": 400, "reverse_rate": 0.5}])
    counts = run(model, method, dt=0.01, duration=1, sample=1, replicates=40).counts
    assert (counts.sel(species="L") == 2.5).all()
    bound, expected = counts.sel(species="LR", time=1), 400 / 1.5 * -np.expm1(-1.5)
    if method == "ode":
        assert bound.values == pytest.approx(expected, rel=1e-7)
    else:
        assert_mean(bound, expected, resolves=0.04)
