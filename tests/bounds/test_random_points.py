"""Random models in `ode`, `ssa`, `doi` and `springs`, and the proof that indices are checked."""

import numpy as np
import pytest
from hypothesis import strategies as st
from properties import holds_for, needs_bounds_checks
from random_models import (
    ANY_BOUNDARY,
    UNBOUNDED,
    WALLED,
    assemblies,
    networks,
    with_crowders,
    with_membranes,
    with_regions,
)

from jostle.kernels.neighbours.measures import note_origins
from jostle.kernels.runtime.vector import vectors
from jostle.kernels.space.store import new_store

pytestmark = [needs_bounds_checks, pytest.mark.usefixtures("own_engines")]


def points(boundaries, **options):
    """With steps from far shorter than the reaction distance to longer."""
    steps = st.sampled_from([0.02, 1.0, 0.001])
    return steps.flatmap(lambda dt: networks("doi", dt, boundaries, **options))


@pytest.mark.parametrize(("slots", "rows"), [(3, 8), (2, 1)], ids=["element", "vector"])
def test_an_index_out_of_bounds_raises(slots, rows):
    store = new_store(1, 2)
    store.id[:] = np.arange(2)
    store.tally["slots"] = slots
    with pytest.raises(IndexError):
        note_origins(store, vectors(rows))


@pytest.mark.parametrize("method", ["ode", "ssa"])
def test_well_mixed(method):
    models = networks(method, 0.01, WALLED)
    holds_for(models | with_crowders(models, True), 12)


def test_points():
    holds_for(points(UNBOUNDED), 12, sometimes=["grew"], again={})


@pytest.mark.parametrize("absorbing", [False, True])
def test_points_in_regions(absorbing):
    models = points(ANY_BOUNDARY if absorbing else UNBOUNDED)
    holds_for(with_regions(models, surfaces=True, absorbing=absorbing), 8, again={})


@pytest.mark.parametrize("crowded", [False, True])
def test_points_at_membranes(crowded, tmp_path):
    models = with_membranes(networks("doi", 0.02, UNBOUNDED), tmp_path)
    holds_for(with_crowders(models, False) if crowded else models, 8, again={})


def test_points_among_implicit_crowders():
    holds_for(with_crowders(networks("doi", 0.002, WALLED), True, "published"), 8, again={})


def test_points_among_crowders_in_regions():
    models = with_regions(networks("doi", 0.002, WALLED), surfaces=True, absorbing=True)
    holds_for(with_crowders(models, False, True, "published"), 10, again={})


def test_large_systems_of_points(many_cores):
    holds_for(points(ANY_BOUNDARY, scale=90), 2, again={"threads": 3})
    assert many_cores


def test_stirred_molecules():
    holds_for(assemblies("ssa", 0.02), 12, often=["reacted", "bound"])


def test_springs():
    holds_for(assemblies("springs", 0.002), 12, often=["reacted", "bound"], again={})


def test_large_systems_of_springs(many_cores):
    holds_for(assemblies("springs", 0.002, sites=9000), 1, often=["bound"], again={"threads": 2})
    assert many_cores
