"""No particle is ever seen beyond an absorbing wall."""

import numpy as np
import pytest
from helpers import assert_mean, make_model, run

pytestmark = pytest.mark.usefixtures("soft_engine")


def test_relaxing_a_start_pushes_nothing_through():
    species = {"A": {"radius": 0.01, "diffusion": 1, "count": 2000}}
    model = make_model(species, size=(1, 1, 1), boundary="absorbing", observe={"positions": True})
    rows = run(model, "soft", duration=1e-8, sample=1e-8).sample("positions", 0)
    depths = np.abs(rows[["x", "y", "z"]].to_numpy())
    assert depths.max() <= 0.5
    assert_mean(depths.reshape(-1), 0.25)


@pytest.mark.parametrize("method", ["doi", "soft"])
def test_a_fixed_product_is_not_left_beyond_one(method):
    species = {"A": {"diffusion": 0, "count": 300}, "B": {"diffusion": 0}}
    split = {"equation": "A -> B + B", "rate": 1, "distance": 2}
    model = make_model(species, [split], boundary="absorbing", observe={"positions": True})
    rows = run(model, method, dt=0.01, duration=2, sample=2).positions
    assert np.count_nonzero(rows.species == "B") > 300
    assert np.abs(rows[["x", "y", "z"]].to_numpy()).max() <= 5
