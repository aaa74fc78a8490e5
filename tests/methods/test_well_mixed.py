import numpy as np
import pytest
from helpers import assert_distribution, assert_mean, make_model, run
from scipy import linalg, special

import jostle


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
