"""Random models in `soft` and `mc`."""

import pytest
from properties import holds_for, needs_bounds_checks
from random_models import (
    ANY_BOUNDARY,
    UNBOUNDED,
    assemblies,
    networks,
    with_crowders,
    with_membranes,
    with_potentials,
    with_regions,
)

pytestmark = needs_bounds_checks
DT = 0.0004


def test_soft_spheres():
    holds_for(with_potentials(networks("soft", DT, UNBOUNDED)), 12, sometimes=["grew"], again={})


def test_soft_spheres_among_crowders():
    holds_for(with_crowders(networks("soft", DT, UNBOUNDED), False), 5)


@pytest.mark.parametrize("absorbing", [False, True])
def test_soft_spheres_in_regions(absorbing):
    models = networks("soft", DT, ANY_BOUNDARY if absorbing else UNBOUNDED)
    holds_for(with_regions(models, surfaces=True, absorbing=absorbing, soft=True), 8, again={})


def test_soft_spheres_at_membranes(tmp_path):
    holds_for(with_membranes(networks("soft", DT, UNBOUNDED), tmp_path), 8, again={})


@pytest.mark.parametrize("method", ["doi", "soft"])
def test_skipping_steps(method, eager_to_skip, tmp_path):
    models, walled = networks(method, DT, UNBOUNDED), networks(method, DT, ANY_BOUNDARY)
    holds_for(with_potentials(models) if method == "soft" else models, 6)
    holds_for(with_regions(walled, surfaces=True, absorbing=True, soft=method == "soft"), 8)
    holds_for(with_membranes(models, tmp_path), 6)
    assert eager_to_skip[True] > eager_to_skip[False]


@pytest.mark.parametrize(("method", "dt"), [("soft", 0.001), ("mc", 0.005)])
def test_molecules(method, dt):
    holds_for(assemblies(method, dt), 5, sometimes=["bound"], again={})


def test_monte_carlo():
    models = with_potentials(networks("mc", DT, UNBOUNDED, reacting=False))
    holds_for(models | with_regions(models, surfaces=True, soft=True), 8, often=["moved"])


def test_large_systems_of_spheres(many_cores):
    models = networks("soft", DT, UNBOUNDED, scale=90)
    holds_for(unrelaxed(models | with_regions(models)), 2, again={"threads": 3})
    assert many_cores


def test_large_systems_of_molecules(many_cores):
    holds_for(unrelaxed(assemblies("soft", DT, sites=9000)), 1, again={"threads": 2})
    assert many_cores


def unrelaxed(models):
    """Relaxing takes many times as long as the run."""
    return models.map(lambda model: model | {"run": model["run"] | {"relax": False}})
