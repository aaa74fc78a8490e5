"""Crowders in method `hard`: spheres of radius 0.05 in a periodic unit cube."""

import functools

import numpy as np
import pytest
from helpers import assert_mean
from scipy import stats

import jostle
from jostle import theory
from jostle.validation import crowders as experiments
from jostle.validation import tools
from jostle.validation.crowders import crowded
from jostle.validation.tools import blocks_of

run = functools.partial(tools.run, method="hard")


def test_implicit_crowders_raise_the_binding_constant():
    expected = experiments.predicted_constant(382)
    # The reactants add a little crowding of their own.
    samples = experiments.binding_constant(382, True, 110)
    assert_mean(samples, expected * 1.01, expected_error=0.005, resolves=0.06)


def test_implicit_crowders_slow_diffusion():
    expected = theory.long_time_diffusion(1, 0.02, 0.05, 573, 1)
    assert_mean(experiments.tracer_diffusion(573, True, 0.02, 3e-3, 20), expected)


def test_the_published_rule_slows_each_step():
    species = {"T": {"radius": 0.05, "diffusion": 0.1, "count": 20_000}}
    model = crowded(573, "published", species, observe={"msd": True})
    model = model.replace({"space.may_overlap": [["T", "T"]]})
    msd = run(model, 2e-4, 2e-4, dt=1e-5, replicates=16).msd.values[:, 1, 0]
    assert_mean(msd / (6 * 0.1 * 2e-4), 0.946, resolves=0.012)


@pytest.mark.parametrize(("count", "mean"), [(10, 18.6), (382, 6.7)])
def test_the_published_rule_for_reactions(count, mean):
    samples = blocks_of(experiments.annihilation(count, "published", 150))
    assert_mean(samples, mean, expected_error=0.2, resolves=0.15)


def test_zones_share_out_molecules_by_their_room():
    species = {
        "A": {"radius": 0.02, "diffusion": 0.1, "count": 2000},
        "B": {"radius": 0.03, "diffusion": 0.1},
    }
    model = crowded(
        191,
        True,
        species,
        reactions=[{"equation": "A <-> B", "rate": 2, "reverse_rate": 1}],
        observe={"profile": {"axis": "x", "bins": 2}},
    ).replace(
        {
            "crowders.0.within": {"x": [0, 0.5]},
            "space.may_overlap": [["A", "A"], ["A", "B"], ["B", "B"]],
        }
    )
    profile = run(model, 200, 0.1, dt=0.01).profile.values[0]
    rooms = [theory.insertion_probability(radius, 0.05, 382) for radius in (0.02, 0.03)]
    weights = np.array([[1, 1], rooms]) * [1, 2]
    assert_mean(blocks_of(profile), 4000 * weights / weights.sum(), resolves=0.03)
    assert stats.binomtest(int(profile[0, 1, 0] / 2), 2000, rooms[0] / (1 + rooms[0])).pvalue > 1e-4


def test_contact_density_counts_towards_the_probability():
    partner = {"radius": 0.05, "diffusion": 0.1, "count": 5}
    reaction = {"equation": "A + B -> A", "rates": "intrinsic", "rate": 1}
    chances = [
        jostle.check(
            crowded(count, True, {"A": partner, "B": partner}, reactions=[reaction]),
            method="hard",
            dt=1e-6,
            duration=1,
        )
        .reactions[0]
        .step_probability
        for count in (0, 573)
    ]
    slowed = theory.long_time_diffusion(1, 0.05, 0.05, 573, 1)
    assert chances[1] / chances[0] == pytest.approx(2.478 / slowed**0.5, rel=1e-3)
