"""The closed form of the isolated pair."""

import json
import math

import numpy as np
import pytest
from scipy import integrate

import jostle
from jostle.theory import pair_bound_probability, pair_density


def reference(shared, table):
    """The rows of a reference table, and (column, k_a, k_d) for its columns with rates."""
    entry = json.loads((shared / "methods/pair_reference.json").read_text())[table]
    rates = [
        (index, *(float(part.partition("=")[2]) for part in f"{name},k_d=0".split(",")[:2]))
        for index, name in enumerate(entry["columns"])
        if name.startswith("k_a")
    ]
    return entry["rows"], rates


@pytest.mark.parametrize("table", ["survival_3d", "survival_reversible_3d"])
def test_survival_matches_the_reference(shared, table):
    rows, rates = reference(shared, table)
    for row in rows:
        start = None if row[1] == "bound" else row[1]
        for column, k_a, k_d in rates:
            bound = pair_bound_probability(row[0], start, 1, 1, k_a, k_d)
            assert 1 - bound == pytest.approx(row[column], abs=2e-9)


def test_density_matches_the_reference(shared):
    rows, rates = reference(shared, "radial_density_3d")
    time, start, radius = np.array(rows)[:, :3].T
    for column, k_a, k_d in rates:
        found = pair_density(radius, time, start, 1, 1, k_a, k_d)
        assert found == pytest.approx(np.array(rows)[:, column], rel=1e-7)


# With distance 2 and diffusion 3, the third has a triple root, and the last two a double one.
@pytest.mark.parametrize(
    ("k_a", "k_d"), [(50, 0.7), (2, 300), (8 * 24 * math.pi, 27 * 3 / 4), (50, 0), (0, 0)]
)
@pytest.mark.parametrize("time", [0.01, 1.0, 100.0])
def test_conservation_and_the_boundary_condition(k_a, k_d, time):
    pair = 2, 3, k_a, k_d
    radii = 2 + np.linspace(0, 1 + 25 * math.sqrt(time), 4001)
    free = integrate.simpson(
        4 * math.pi * radii**2 * pair_density(radii, time, 2.3, *pair), x=radii
    )
    bound = pair_bound_probability(time * np.array([0.999, 1, 1.001]), 2.3, *pair)
    assert free + bound[1] == pytest.approx(1, abs=1e-7)
    gain = k_a * pair_density(2, time, 2.3, *pair) - k_d * bound[1]
    assert (bound[2] - bound[0]) / (0.002 * time) == pytest.approx(gain, rel=1e-4, abs=1e-8)


def test_a_complex_parts_at_k_d_and_rebinds():
    assert pair_bound_probability(0.5, None, 2, 3, 0, 4) == pytest.approx(math.exp(-2))
    # At long times it is bound as often as a free pair is found in the volume K.
    late = 50 / 4 / (4 * math.pi * 3 * 1e7) ** 1.5
    assert pair_bound_probability(1e7, None, 2, 3, 50, 4) == pytest.approx(late, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ((0, 1, 1, 1, 1), "t"),
        ((1, 0.5, 1, 1, 1), "r0"),
        ((1, 1, 1, 0, 1), "diffusion"),
        ((1, 1, 1, 1, math.inf), "k_a"),
        ((1, 1, 1, 1, 1, math.nan), "k_d"),
    ],
)
def test_bad_arguments(arguments, name):
    with pytest.raises(jostle.InputError, match=f"^{name} = "):
        pair_bound_probability(*arguments)
