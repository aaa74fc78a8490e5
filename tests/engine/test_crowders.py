"""Crowding theory, and crowders in doi, soft, ssa and ode.

Reference values are measurements on hard spheres of radius 0.05 in a periodic unit cube.
"""

import numpy as np
import pytest
from helpers import assert_mean, block_means, make_model, run, warnings_allowed

import jostle
from jostle import theory

MIXTURE = [0.05, 0.025], [382, 1000]


@pytest.mark.parametrize(
    ("radius", "crowders", "probability", "contact"),
    [
        (0, (0.05, 573), 0.7, 1.43),
        (0.02, (0.05, 191), 0.7329, 1.22),
        (0.02, (0.05, 764), 0.1181, 2.74),
        (0.05, (0.05, 573), 0.0069, 2.48),
        (0.02, MIXTURE, 0.2388, None),
    ],
)
def test_scaled_particle_theory(radius, crowders, probability, contact):
    assert theory.insertion_probability(radius, *crowders) == pytest.approx(probability, abs=1e-4)
    if contact:
        assert theory.contact_value(radius, 0.05, *crowders) == pytest.approx(contact, abs=0.006)


def test_contact_values_of_equal_spheres_and_disks():
    assert theory.contact_value(1, 1, 1, 0.4 / (4 / 3 * np.pi)) == pytest.approx(0.8 / 0.6**3)
    assert theory.contact_value(1, 1, 1, 0.4 / np.pi, dimension=2) == pytest.approx(1 / 0.6**2)


@pytest.mark.parametrize(("dimension", "ball"), [(2, np.pi), (3, 4 / 3 * np.pi)])
def test_dilute_limits(dimension, ball):
    crowders = {"radii": 2, "densities": 1e-7, "dimension": dimension}
    denied = 1e-7 * ball * 3**dimension
    assert 1 - theory.insertion_probability(1, **crowders) == pytest.approx(denied, rel=1e-4)
    slowed = theory.long_time_diffusion(1, 1, crowder_diffusion=3, **crowders)
    assert 1 - slowed == pytest.approx(denied / 4 / (dimension - 1), rel=1e-4)


@pytest.mark.parametrize(
    ("radius", "mobility", "count", "ratio"),
    [(0, 0, 573, 0.87), (0.02, 0.1, 573, 0.78), (0.05, 0.1, 382, 0.64)],
)
def test_long_time_diffusion(radius, mobility, count, ratio):
    slowed = theory.long_time_diffusion(0.1, radius, 0.05, count, mobility)
    assert slowed / 0.1 == pytest.approx(ratio, abs=0.006)


def crowded(species, reactions=(), *, size=(1, 1, 1), crowders=None, observe=None, **entry):
    crowders = crowders or [{"radius": 0.05, "diffusion": 0.01, "fraction": 0.3, **entry}]
    return make_model(species, reactions, size, crowders=crowders, observe=observe)


def binding(**numbers):
    return [{"equation": "A + B <-> C", "rates": "volume", "distance": 0.025, **numbers}]


POINTS = {
    name: {"diffusion": 0.1, "count": count} for name, count in {"A": 30, "B": 30, "C": 0}.items()
}


def test_corrected_points_diffuse_with_the_long_time_constant():
    model = crowded({"A": {"diffusion": 0.1, "count": 2000}}, implicit=True, observe={"msd": True})
    msd = run(model, "doi", duration=1, sample=1, replicates=30).msd[:, -1, 0]
    assert_mean(msd / 0.6, 1 / (1 + 0.15 / 1.1), resolves=0.02)


def test_published_points_are_slowed_only_by_refused_steps():
    species = {"A": {"diffusion": 0.1, "count": 20_000}}
    model = crowded(species, implicit="published", observe={"msd": True})
    msd = run(model, "doi", dt=4e-5, duration=8e-5, sample=8e-5, replicates=60).msd[:, -1, 0]
    assert_mean(msd / (0.6 * 8e-5), 0.973, resolves=0.005)


@pytest.mark.parametrize(("method", "implicit"), [("doi", True), ("ssa", True), ("ssa", False)])
def test_crowders_raise_the_equilibrium_constant_of_points_by_the_free_volume(method, implicit):
    pair = {**POINTS, "A": {"diffusion": 0.1, "count": 1}, "B": {"diffusion": 0.1, "count": 1}}
    model = crowded(pair, binding(rate=100, reverse_rate=1), size=[0.2] * 3, implicit=implicit)
    bound = run(model, method, dt=1e-3, duration=15_000, sample=1).counts.sel(species="C")[0]
    odds = 100 * 4 / 3 * np.pi * 0.025**3 / 0.2**3 / 0.7
    assert_mean(block_means(bound, 100), odds / (1 + odds), resolves=0.04)


def test_well_mixed_rates_take_the_activity_factors():
    radii = {"A": 0.02, "B": 0.02, "C": 0.0252}
    reactions = [
        {"equation": "A + B <-> C", "rate": 1, "reverse_rate": 1},
        {"equation": "A <-> C", "rate": 1, "reverse_rate": 1},
        {"equation": "0 <-> A", "rate": 1, "reverse_rate": 1},
    ]
    model = crowded(
        {name: {"radius": radius} for name, radius in radii.items()}, reactions, implicit=True
    )
    bind, part, grow, shrink, create, decay = (
        plan.bulk_rate for plan in jostle.check(model, method="ode", duration=1).reactions
    )
    # Widom insertion gives 0.278 for A and 0.186 for C.
    assert bind / part == pytest.approx(0.186 / 0.278**2, rel=0.01)
    assert (grow, shrink, create, decay) == pytest.approx((0.186 / 0.278, 1, 0.278, 1), rel=0.01)


HALVES = [
    {"radius": 0.05, "diffusion": 0, "fraction": 0.3, "implicit": True, "within": {"x": [0, 0.15]}},
    {"radius": 0.02, "diffusion": 0, "fraction": 0.1, "implicit": True},
]


@pytest.mark.parametrize("boundary", ["periodic", "reflecting"])
def test_points_share_themselves_between_regions_by_free_volume(boundary):
    species = {"A": {"diffusion": 0.1, "count": 2000}}
    observe = {"profile": {"axis": "x", "bins": 6}}
    model = crowded(species, size=[0.3] * 3, crowders=HALVES, observe=observe)
    settings = {"dt": 0.005, "duration": 1, "sample": 1, "replicates": 60}
    with warnings_allowed():
        result = run(model.replace({"space.boundary": boundary}), "doi", **settings)
    profile = result.profile[..., 0]
    expected = np.repeat([0.9, 0.6], 3) / 0.75 * 2000 / 0.3**3
    assert_mean(profile, expected, resolves=0.05)


@pytest.mark.parametrize("method", ["doi", "ssa"])
def test_binding_across_regions(method):
    pair = {**POINTS, "A": {"diffusion": 0.1, "count": 1}, "B": {"diffusion": 0.1, "count": 1}}
    reactions = binding(rate=10, reverse_rate=1, distance=0.08)
    model = crowded(pair, reactions, size=[0.3] * 3, crowders=HALVES)
    with warnings_allowed():
        bound = run(model, method, dt=0.005, duration=25_000, sample=1).counts.sel(species="C")[0]
    odds = 10 * 4 / 3 * np.pi * 0.08**3 / 0.3**3 / 0.75
    assert_mean(block_means(bound, 100), odds / (1 + odds), resolves=0.04)


@pytest.mark.parametrize("size", [(0.25, 0.25, 0.25), (0.5, 0.5)])
def test_explicit_crowders_take_their_volume_from_the_equilibrium(size):
    pair = {**POINTS, "A": {"diffusion": 0.1, "count": 1}, "B": {"diffusion": 0.1, "count": 1}}
    ball = np.pi * (4 / 3 if len(size) == 3 else 1)
    rate = 4 * np.prod(size) / (ball * 0.06 ** len(size))
    model = crowded(
        pair, binding(rate=rate, reverse_rate=4, distance=0.06), size=size, count=9, fraction=None
    )
    with warnings_allowed():
        bound = run(model, "doi", dt=0.002, duration=8000, sample=0.25).counts.sel(species="C")[0]
    odds = 1 / (1 - 9 * ball * 0.05 ** len(size) / np.prod(size))
    assert_mean(block_means(bound, 100), odds / (1 + odds), resolves=0.04)


def test_nothing_ever_overlaps_an_explicit_crowder():
    reactions = [
        *binding(rate=300, reverse_rate=20, distance=0.06),
        {"equation": "0 -> A", "rate": 20_000},
        {"equation": "A -> 0", "rate": 3},
    ]
    crowders = [
        {"radius": 0.05, "diffusion": 0.05, "fraction": 0.25, "name": "X"},
        {"radius": 0.015, "diffusion": 0, "fraction": 0.05, "name": "Y"},
    ]
    model = crowded(
        POINTS, reactions, size=[0.4] * 3, crowders=crowders, observe={"positions": [*"ABCXY"]}
    )
    result = run(model, "doi", dt=4e-5, duration=0.4, sample=0.01)
    assert result.counts.sel(species="A")[0, -1] > 100
    for _, rows in result.positions.groupby("time"):
        points = rows[["x", "y", "z"]].to_numpy()
        radii = rows.species.astype(str).map({"X": 0.05, "Y": 0.015}).fillna(0).to_numpy()
        distances = np.linalg.norm((points[:, None] - points + 0.2) % 0.4 - 0.2, axis=2)
        assert (distances + np.eye(len(points)) >= (radii[:, None] + radii) * (1 - 1e-7)).all()


def test_soft_crowders_are_repelling_particles_that_stay_out_of_the_counts():
    species = {"A": {"radius": 0.03, "diffusion": 0.1, "count": 20}}
    observe = {"rdf": {"pairs": [["A", "X"]], "max": 0.1, "bins": 4}, "positions": True}
    model = crowded(species, size=[0.5] * 3, name="X", observe=observe)
    narrowed = [{"kind": "repulsion", "stiffness": 1e4, "between": [["A", "A"]]}]
    result = run(model.replace({"potentials": narrowed}), "soft", duration=0.05)
    assert (
        result.counts.species.values.tolist() == result.positions.species.unique().tolist() == ["A"]
    )
    rdf = result.rdf.mean("time").values.ravel()
    assert rdf[1] < 0.01 < 1.2 < rdf[3]


@pytest.mark.parametrize(
    ("method", "changes", "complaint"),
    [
        (
            "soft",
            {"crowders.0.implicit": True},
            "soft cannot honour implicit crowders. Use ode or ssa or doi",
        ),
        ("ssa", {"crowders.0.implicit": "published"}, "published rule"),
        ("doi", {"crowders.0.implicit": "yes"}, 'false, true or "published"'),
        ("doi", {"crowders.0.fraction": 30}, "0.3 for 30%"),
        (
            "doi",
            {"crowders.0.fraction": 0.7, "crowders.0.implicit": True},
            "theory of crowding ends",
        ),
        ("soft", {"crowders.0.fraction": 0.8}, r"crowders\.0\.fraction.*would fill 80%"),
        ("soft", {"crowders.0.diffusion": None}, "crowders.0.diffusion: is required"),
        ("doi", {"crowders.0.within.x": [0, 0.2]}, "only implicit"),
        ("doi", {"crowders.0.within.x": [0, 2], "crowders.0.implicit": True}, "within the box"),
    ],
)
def test_bad_crowders(method, changes, complaint):
    with pytest.raises(jostle.InputError, match=complaint):
        jostle.check(crowded(POINTS), method=method, duration=1, changes=changes)
