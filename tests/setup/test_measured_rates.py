"""Rates come back out as they were typed. `jostle validate rates` runs all of the cases."""

import math

import numpy as np
import pytest
from helpers import assert_distribution, assert_mean, block_means, make_model, run, warnings_allowed

import jostle
from jostle import theory
from jostle.validation.rates import EQUILIBRIA, STEADY_RATES, equilibrium, steady_rate
from jostle.validation.tools import master_equation


@pytest.mark.parametrize(
    "case",
    [
        case
        for case in EQUILIBRIA
        if not case.repelling and (case.step >= 1 or (case.share == 0.8 and not case.like))
    ],
    ids=str,
)
def test_counts_match_the_master_equation(case):
    found = equilibrium(case, 13_000)
    assert abs(found.ratio - 1) < 4 * found.error < 0.05
    assert_distribution(found.complexes, found.expected)


@pytest.mark.parametrize(
    "case",
    [case for case in STEADY_RATES if case.share == 0.8 and case.step > 0.1],
    ids=str,
)
def test_steady_association_rate(case):
    ratio, error = steady_rate(case, 7500)
    assert abs(ratio - 1) < 4 * error < 0.05


@pytest.mark.slow
def test_michaelis_menten_follows_the_rate_equations():
    model = jostle.example("michaelis_menten")
    settings = {"duration": 1.5, "sample": 0.5}
    expected = run(model, "ode", **settings).counts[0, 1:]
    counts = run(model, "doi", replicates=40, **settings).counts[:, 1:]
    assert_mean(counts, expected, resolves=None)
    # Early on, the product's Poisson noise alone would hide a 5% error.
    assert_mean(counts[:, -1], expected[-1])


def ligand_model(*reactions, **tables):
    species = {
        "A": {"radius": 0.4, "diffusion": 0.75, "count": 3},
        "B": {"radius": 0.6, "diffusion": 0.25, "count": 3},
        "C": {"diffusion": 0.1},
        "D": {"diffusion": 0.1},
    }
    everything = [[one, two] for one in species for two in species]
    tables.setdefault("space", {"may_overlap": everything})
    return make_model(species, reactions, **tables)


K_ON = 1 / (1 / 20 + 1 / (4 * math.pi))
K_VOLUME = 4 * math.pi * (1.5 - math.tanh(1.5 * 2) / 2)
KINDS = {
    "macroscopic": ({"rate": 5, "reverse_rate": 0.05}, 5, 100),
    "intrinsic": ({"rate": 20, "reverse_rate": 0.2}, K_ON, 100),
    "volume": ({"rate": 4, "reverse_rate": 0.5, "distance": 1.5}, K_VOLUME, 36 * math.pi),
}


@pytest.mark.parametrize("method", ["ode", "ssa", "doi", "soft"])
@pytest.mark.parametrize("rates", KINDS)
def test_every_method_means_the_same_by_each_kind_of_rate(method, rates):
    numbers, k_on, constant = KINDS[rates]
    model = ligand_model({"equation": "A + B <-> C", "rates": rates, **numbers})
    forward, backward = jostle.check(model, method=method, dt=1e-4, duration=1).reactions
    assert forward.bulk_rate == pytest.approx(k_on, rel=1e-4)
    assert forward.bulk_rate / backward.bulk_rate == pytest.approx(constant, rel=1e-6)


@pytest.mark.parametrize("method", ["ssa", "doi", "soft"])
@pytest.mark.parametrize("size", [(5, 5, 5), (10, 12.5)])
def test_intrinsic_equilibrium(method, size):
    numbers = {"rates": "intrinsic", "rate": 5, "reverse_rate": 0.05}
    model = ligand_model({"equation": "A + B <-> C", **numbers}, size=size)
    with warnings_allowed():
        counts = run(model, method, dt=0.1, duration=300_000, sample=50).counts
    expected = master_equation(3, 3, 100 / 125) @ np.arange(4)
    assert_mean(block_means(counts.sel(species="C")[0]), expected, resolves=0.04)


@pytest.mark.parametrize(
    "reactions",
    [
        [{"equation": "A + B -> C", "rate": 9}, {"equation": "C -> B + A", "rate": 0.09}],
        [{"equation": "C <-> A + B", "rate": 0.09, "reverse_rate": 9}],
    ],
)
def test_other_ways_to_write_binding_give_the_same_equilibrium(reactions):
    with warnings_allowed():
        model = ligand_model(*reactions, size=[5] * 3)
        counts = run(model, "doi", dt=0.05, duration=100_000, sample=25).counts
    expected = master_equation(3, 3, 100 / 125) @ np.arange(4)
    assert_mean(block_means(counts.sel(species="C")[0]), expected, resolves=0.04)


def test_competing_channels_are_calibrated_together():
    model = ligand_model(
        {"equation": "A + B -> C", "rate": 2, "distance": 1}, {"equation": "A + B -> D", "rate": 6}
    )
    one, two = jostle.check(model, method="doi", dt=0.01, duration=1).reactions
    assert two.microscopic_rate == pytest.approx(3 * one.microscopic_rate)
    total = one.microscopic_rate + two.microscopic_rate
    assert theory.stepped_rate(total, 1, 1, 0.01) == pytest.approx(8)


@pytest.mark.parametrize("back_diffusion", [1, 0.4])
def test_a_fast_exchange_relaxes_at_its_measured_rates(back_diffusion):
    """Without calibrating both directions together, it would be a quarter too slow."""
    model = make_model(
        {
            "A": {"diffusion": 1, "count": 4000},
            "B": {"diffusion": back_diffusion},
            "E": {"diffusion": 0, "count": 1},
        },
        [{"equation": "A + E <-> B + E", "rate": 3, "reverse_rate": 1.5, "distance": 1}],
        size=[20] * 3,
    )
    # The periodic images of the enzyme speed up both directions, by Hasimoto's term.
    images = 2.837 / (4 * math.pi * 20) * (3 + 1.5 / back_diffusion)
    relaxation = 4.5 / (1 - images) / 20**3
    counts = run(model, "doi", dt=0.125, duration=1000, sample=1000, replicates=8).counts
    assert_mean(counts[:, -1, 1], 4000 * 2 / 3 * -math.expm1(-relaxation * 1000), resolves=0.1)


@pytest.mark.parametrize("method", ["doi", "soft"])
def test_a_rate_above_the_diffusion_limit_is_refused_with_a_remedy_that_works(method):
    model = ligand_model({"equation": "A + B -> C", "rate": 12, "distance": 1})
    settings = {"method": method, "duration": 1, "sample": 1}
    with pytest.raises(jostle.InputError) as refusal:
        jostle.check(model, dt=0.02, **settings)
    message = str(refusal.value)
    limit = theory.stepped_limit(1, 1, 0.02) * 602.214076
    assert f"diffusion limit of {limit:.4g} /uM/s" in message
    distance = message.split("distance to ")[1].split(" or more")[0]
    jostle.check(model, dt=0.02, changes={"reactions.0.distance": distance}, **settings)
    jostle.check(model, dt=message.split("run.dt to ")[1].split(",")[0], **settings)
    assert "run.dt is not given" in " ".join(jostle.check(model, **settings).notices)


def test_soft_does_not_stretch_the_distance_to_reach_an_impossible_rate():
    model = ligand_model({"equation": "A + B -> C", "rate": 50}, space={}, size=[100] * 3)
    with pytest.raises(jostle.InputError, match="diffusion limit"):
        jostle.check(model, method="soft", duration=1)
    assert "spheres with these radii" in jostle.check(model, method="doi", duration=1).warnings[0]


def test_an_omitted_distance_and_step_are_chosen_and_reported():
    model = jostle.example("michaelis_menten").replace({"run.dt": None})
    found = jostle.check(model)
    assert [notice.split(" is not given")[0] for notice in found.notices] == [
        "run.dt",
        "reactions.0: distance",
    ]
    assert found.reactions[0].share_of_limit == pytest.approx(0.5, abs=0.02)
    assert found.dt * 0.01 * 100 <= 0.01
    assert not found.warnings


def test_a_volume_rate_for_a_constant_partner_becomes_first_order():
    model = ligand_model({"equation": "A + B <-> C", "rates": "volume", **KINDS["volume"][0]})
    changes = {"species.B.constant": True}
    forward, backward = jostle.check(model, method="doi", duration=1, changes=changes).reactions
    assert forward.microscopic_rate == pytest.approx(K_VOLUME * 3 / 1000)
    assert backward.microscopic_rate == pytest.approx(K_VOLUME / (36 * math.pi))
