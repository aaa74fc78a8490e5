"""Random models with laws and actions."""

import pytest
from properties import holds_for, needs_bounds_checks
from random_models import (
    UNBOUNDED,
    WALLED,
    networks,
    with_experiment,
    with_membranes,
    with_regions,
)

pytestmark = needs_bounds_checks
STEPS = {"ode": 0.01, "ssa": 0.01, "doi": 0.02, "soft": 0.0004, "hard": 0.005, "greens": 0.005}


@pytest.mark.parametrize("method", STEPS)
def test_in_a_box_and_in_regions(method):
    models = networks(method, STEPS[method], WALLED)
    holds_for(with_experiment(models | with_regions(models)), 6)


@pytest.mark.parametrize("method", ["ssa", "doi"])
def test_at_membranes(method, tmp_path):
    holds_for(with_experiment(with_membranes(networks(method, 0.02, UNBOUNDED), tmp_path)), 5)
