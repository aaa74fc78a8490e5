import numpy as np
import pytest
from helpers import assert_distribution, assert_mean, make_model, run
from scipy import linalg, special, stats

import jostle
from jostle.methods import prepare
from jostle.methods.well_mixed.ledger import new_ledger


def stirred(counts, rates, volume=1.0):
    species = {name: {"count": count} for name, count in counts.items()}
    reactions = [{"equation": equation, "rate": rate} for equation, rate in rates.items()]
    return make_model(species, reactions, size=(volume, 1, 1))


def test_ode_dimerisation_follows_its_closed_form():
    counts = run(stirred({"A": 100, "C": 0}, {"2 A -> C": 0.3}, 50), "ode", duration=5).counts[0]
    expected = 100 / (1 + 2 * 0.3 / 50 * 100 * counts.time.values)
    assert counts.sel(species="A").values == pytest.approx(expected, rel=1e-7)


def test_ode_solves_robertsons_stiff_problem():
    rates = {"A -> B": 0.04, "2 B -> B + C": 3e7, "B + C -> A + C": 1e4}
    counts = run(stirred({"A": 1, "B": 0, "C": 0}, rates), "ode", duration=4e5, sample=40).counts
    assert counts.sel(time=40).values[0] == pytest.approx(
        [0.7158271, 9.185535e-6, 0.2841637], rel=1e-6
    )
    assert counts.sum("species").values == pytest.approx(1)


def test_ode_does_not_round_a_concentration():
    model = make_model({"A": {"concentration": 0.0006}})
    assert run(model, "ode", duration=1).counts.values == pytest.approx(0.6)
    with pytest.warns(jostle.JostleWarning, match="0.6 molecules in this box, rounded to 1"):
        assert (run(model, "ssa", duration=1).counts == 1).all()


def test_ssa_of_a_third_order_reaction_follows_the_master_equation():
    model = stirred({"A": 12, "T": 0}, {"3 A -> T": 0.01, "T -> 3 A": 1}, volume=2)
    trimers = run(model, "ssa", duration=0.4, sample=0.4, replicates=8000).counts[:, -1, 1]
    states = np.arange(5)
    generator = np.diag(0.01 / 4 * special.perm(12 - 3 * states[:-1], 3), 1) + np.diag(
        states[1:], -1
    )
    chances = linalg.expm(0.4 * (generator - np.diag(generator.sum(axis=1))))[0]
    assert_distribution(trimers, chances)
    assert_mean(trimers, chances @ states)


@pytest.mark.parametrize("method", ["ode", "ssa"])
def test_a_finite_time_blow_up_stops_with_its_cause(method, tmp_path):
    model = stirred({"A": 100}, {"3 A -> 4 A": 1e-4})
    with pytest.raises(jostle.RunError, match=r"grows without bound|fires too often"):
        run(model, method, output=tmp_path / "run", duration=1, sample=0.01)
    kept = jostle.open(tmp_path / "run")
    assert kept.status == "failed"
    assert 0.3 < kept.counts.time[-1] < 0.7


def test_a_particle_method_refuses_three_reactants_and_names_those_that_can():
    with pytest.raises(
        jostle.InputError, match=r"reactions\.0 \(A \+ A \+ A -> T\).*Use ode or ssa"
    ):
        run(stirred({"A": 12, "T": 0}, {"3 A -> T": 1}), "doi", duration=1)


def test_spatial_observables_are_left_out_with_a_notice():
    result = run(jostle.example("crowded_binding"), "ode")
    assert result.tables == ("counts",)
    assert "not msd, positions, rdf" in result.notices[0]
    # The dilute constant is rate * V_eff / reverse_rate = 2636 nm^3.
    free, _, bound = (
        run(jostle.example("crowded_binding"), "ode", duration="1 ms").counts[0, -1].values
    )
    assert bound / free**2 * 1e6 == pytest.approx(2635.7, rel=1e-4)


def random_network(seed, species=40, reactions=400):
    """Balanced, so that its stationary counts are independent and Poisson. With their means."""
    random = np.random.default_rng(seed)
    means, rates = 10 ** random.uniform(-0.5, 1.7, species), {}
    sides = [([], [one]) for one in range(species)]
    sides += [
        [sorted(random.integers(species, size=random.integers(1, 4))) for _ in range(2)]
        for _ in range(reactions // 2)
    ]
    for left, right in sides:
        flux = 10 ** random.uniform(-2, 0) if left else means[right[0]]
        for used, made in ((left, right), (right, left)) if left != right else ():
            names = (" + ".join(f"S{one}" for one in side) or "0" for side in (used, made))
            rates[" -> ".join(names)] = flux / means[used].prod()
    return stirred({f"S{one}": 0 for one in range(species)}, rates), means


def test_ssa_of_a_large_network_has_its_product_form():
    """Anderson, Craciun & Kurtz 2010."""
    model, means = random_network(1)
    counts = run(model, "ssa", duration=20_000, sample=5).counts[0, 2:].values
    assert_mean(counts, means, resolves=0.13)
    assert_mean(((counts - means) ** 2 / means).mean(axis=1), 1, resolves=0.03)
    assert_distribution(counts[:, 0], stats.poisson.pmf(np.arange(200), means[0]))


def test_ssa_keeps_a_slow_channel_after_a_fast_one_has_died_out():
    model = stirred({"A": 2000, "B": 200}, {"A -> 0": 1e15, "B -> 0": 1e-3})
    left = run(model, "ssa", duration=1000, sample=1000, replicates=400).counts[:, -1, 1]
    assert_distribution(left, stats.binom.pmf(np.arange(201), 200, np.exp(-1)))


def test_the_jacobian_is_the_slope_of_the_rate_equations():
    model, means = random_network(2)
    equations = prepare(model.replace({"run": {"method": "ode", "duration": 1}})).mass_action
    shifts = np.diag(1e-5 * means)
    slopes = [
        (equations.derivative(0, means + one) - equations.derivative(0, means - one))
        / one.sum()
        / 2
        for one in shifts
    ]
    assert equations.derivative(0, means) == pytest.approx(0, abs=1e-9)
    assert equations.jacobian(0, means).toarray() == pytest.approx(np.transpose(slopes), abs=1e-7)
    assert (equations.dense_jacobian(0, means) == equations.jacobian(0, means).toarray()).all()


def test_ode_of_more_species_than_a_dense_jacobian_suits():
    """A chain of equal steps spreads as a Poisson distribution."""
    counts = {f"S{one}": 1000 * (one == 0) for one in range(1100)}
    model = stirred(counts, {f"S{one} -> S{one + 1}": 1 for one in range(1099)})
    found = run(model, "ode", duration=20, sample=20).counts[0, -1].values
    assert found == pytest.approx(1000 * stats.poisson.pmf(np.arange(1100), 20), abs=1e-4)


def test_ssa_knows_which_channels_an_event_affects():
    """A species reaches a channel as its owner or as a factor. A rate tells which channel it is."""
    random = np.random.default_rng(1)
    sides = [([], [0]), *((row[:2], row[2:]) for row in random.integers(9, size=(30, 3)).tolist())]
    reactions = [
        {
            "equation": " -> ".join(" + ".join(f"S{one}" for one in side) or "0" for side in both),
            "rate": 1 + number,
        }
        for number, both in enumerate(sides)
    ]
    species = {f"S{number}": {} for number in range(10)}
    model = make_model(species, reactions, [1] * 3, run={"method": "ssa", "duration": 1})
    ledger = new_ledger(prepare(model).equations, random.uniform(1, 100, 10))
    numbers = np.rint(ledger.channels["constant"]).astype(int) - 1

    def reached(entry):
        groups = ledger.groups[entry["first_group"] : entry["last_group"]]
        owned = [channel for one in groups for channel in range(one["first"], one["last"])]
        return {
            *numbers[
                [*owned, *ledger.dependents[entry["first_dependent"] : entry["last_dependent"]]]
            ]
        }

    assert sorted(numbers) == list(range(len(sides)))
    for number, channel in zip(numbers, ledger.channels, strict=True):
        left, right = sides[number]
        changed = {one for one in left + right if left.count(one) != right.count(one)}
        changes = ledger.changes[channel["first_change"] : channel["last_change"]]
        affected = set().union(*map(reached, ledger.species[changes["species"]]))
        assert affected == {other for other, (used, _) in enumerate(sides) if changed & {*used}}
