"""Random models in `hard` and `greens`, and in `doi` among hard crowders."""

from properties import holds_for, needs_bounds_checks
from random_models import UNBOUNDED, WALLED, networks, with_crowders, with_potentials, with_regions

pytestmark = needs_bounds_checks


def test_hard_spheres():
    holds_for(networks("hard", 0.005, UNBOUNDED), 12, sometimes=["grew"])


def test_hard_spheres_in_regions():
    holds_for(with_regions(networks("hard", 0.005, UNBOUNDED), surfaces=True), 12)


def test_hard_spheres_among_crowders():
    holds_for(with_crowders(networks("hard", 0.005, WALLED), False, True, "published"), 8)


def test_hard_spheres_among_crowders_in_regions():
    holds_for(with_crowders(with_regions(networks("hard", 0.005, WALLED)), False, True), 8)


def test_points_among_hard_crowders():
    holds_for(with_crowders(networks("doi", 0.005, UNBOUNDED), False), 8)


def test_greens_in_regions():
    holds_for(with_regions(networks("greens", 0.005, UNBOUNDED)), 8)


def test_greens():
    models = networks("greens", 0.005, UNBOUNDED)
    holds_for(models | with_potentials(models) | with_crowders(models, False), 10)
