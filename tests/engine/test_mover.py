"""The one mover: its fast path, and crowders together with regions."""

import itertools
import math

import numpy as np
import pytest
from helpers import assert_mean, block_means, make_model, run, warnings_allowed
from scipy import special

from jostle import theory

CELL = {"cell": {"shape": "sphere", "radius": 4}}
EITHER_KIND = pytest.mark.parametrize(
    "implicit", [pytest.param(False, marks=pytest.mark.slow), True]
)
CROWDERS = {"radius": 0.5, "diffusion": 1, "fraction": 0.2}
SMOOTH = "leimkuhler_matthews"


@pytest.mark.parametrize(
    ("method", "integrator"), [("doi", "euler"), ("soft", "euler"), ("soft", SMOOTH)]
)
@pytest.mark.parametrize("boundary", ["periodic", "reflecting"])
def test_the_fast_path_moves_like_the_general_one(method, integrator, boundary):
    """A region that only counts makes a method take the general one, with the same numbers.

    The run ends before any slot falls vacant, for which only the fast path draws noise. At an edge
    the two turn a memory differently, and equally well, so with one only a face is in reach.
    """
    across = [-4.99, -2.5, 0, 2.5, 4]
    sites = itertools.product(across, *[[-4, *across[1:]] if integrator == SMOOTH else across] * 2)
    places = [[x, y, z + gap] for x, y, z in sites for gap in (0, 0.55)][:200]
    species = {"A": {"diffusion": 1, "radius": 0.3, "positions": places}}
    settings = {
        "dt": 2e-4,
        "duration": 0.0012,
        "sample": 0.0012,
        "changes": {"run.integrator": integrator},
    }
    ends = [
        run(
            make_model(species, boundary=boundary, observe={"positions": True}, **keys),
            method,
            **settings,
        )
        .positions[["x", "y", "z"]]
        .to_numpy()
        for keys in ({}, {"regions": CELL})
    ]
    assert np.abs(ends[0][200:] - places).mean() > 0.03
    assert ends[1] == pytest.approx(ends[0], abs=1e-5)


@pytest.mark.parametrize("method", ["doi", "hard"])
def test_implicit_crowders_slow_what_is_in_a_cell(method):
    """The slowest mode of a sphere with reflecting walls decays at 4.333 D / R²."""
    species = {"A": {"diffusion": 1, "inside": "cell", "positions": [[0, 0, 2]] * 20_000}}
    crowders, observe = [CROWDERS | {"implicit": True, "fraction": 0.3}], {"positions": True}
    model = make_model(species, regions=CELL, crowders=crowders, observe=observe)
    rows = run(model, method, dt=0.02, duration=3, sample=3).positions.query("time > 0")
    points = rows[["x", "y", "z"]].to_numpy()
    radii = np.linalg.norm(points, axis=1)
    assert radii.max() <= 4 + 1e-6

    def mode(radius, height):
        return special.spherical_jn(1, 2.0816 * radius / 4) * height / radius

    density = 0.3 / (4 / 3 * math.pi * 0.5**3)
    slowed = theory.long_time_diffusion(1.0, 0.0, [0.5], [density], [1.0])
    assert slowed < 0.95
    assert_mean(mode(radii, points[:, 2]), mode(2, 2) * math.exp(-4.333 * slowed * 3 / 16))


@pytest.mark.parametrize("method", ["doi", "hard"])
def test_a_cell_that_is_half_crowded_holds_more_in_its_free_half(method):
    crowders = [CROWDERS | {"implicit": True, "fraction": 0.3, "within": {"x": [0, 5]}}]
    regions = CELL | {"right": {"shape": "box", "size": [5, 10, 10], "centre": [2.5, 0, 0]}}
    species = {"A": {"diffusion": 1, "inside": "cell", "count": 2000}}
    model = make_model(species, regions=regions, crowders=crowders, observe={"regions": ["right"]})
    result = run(model, method, dt=0.05, duration=20, sample=10, replicates=24)
    inside = result.table("regions")["A in right"].to_numpy().reshape(24, 3)
    assert_mean(inside, 2000 * 0.7 / 1.7)


@EITHER_KIND
def test_crowders_shift_an_equilibrium_in_a_cell_and_spare_its_receptors(implicit):
    """Points that are made in the cell find room with the chance 1 - φ, and decay at any place."""
    species = {
        "A": {"diffusion": 1, "inside": "cell"},
        "R": {"diffusion": 1, "on": "cell", "count": 30},
    }
    reactions = [{"equation": "0 -> A", "rate": 2}, {"equation": "A -> 0", "rate": 4}]
    crowders, observe = [CROWDERS | {"implicit": implicit}], {"positions": True}
    model = make_model(species, reactions, regions=CELL, crowders=crowders, observe=observe)
    result = run(model, "doi", duration=120, sample=0.5)
    assert_mean(block_means(result.counts[0, 8:, 0], 16), 0.5 * 0.8 * 4 / 3 * math.pi * 4**3)
    rows = result.positions
    radii = np.linalg.norm(rows[["x", "y", "z"]], axis=1)
    assert radii[rows.species == "R"] == pytest.approx(4) and radii.max() <= 4 + 1e-6


@EITHER_KIND
def test_a_wall_absorbs_among_crowders(implicit):
    """Near a flat wall, 2 sqrt(D t / pi) of the depth is lost, with the D of the same run."""
    species = {name: {"diffusion": 1, "count": 4000} for name in "AB"}
    species["A"]["absorbed_by"] = ["sink"]
    tables = {"regions": {"sink": {"shape": "plane"}}, "observe": {"msd": ["B"]}}
    model = make_model(species, crowders=[CROWDERS | {"implicit": implicit}], **tables)
    with warnings_allowed():
        result = run(model, "doi", duration=1, sample=1, replicates=8 + 24 * implicit)
    diffusion = float(result.msd[:, -1].mean()) / 6
    assert diffusion < 0.97
    assert_mean(
        4000 - result.counts[:, -1, 0], 400 * 4 * math.sqrt(diffusion / math.pi), resolves=0.1
    )


@pytest.mark.parametrize("boundary", ["absorbing", "open"])
def test_explicit_crowders_and_their_neighbours_start_within_every_wall(boundary):
    species = {"A": {"diffusion": 1, "count": 300, "inside": "cell", "absorbed_by": ["cell"]}}
    observe = {"positions": ["A", "Crowder"]}
    tables = {"crowders": [CROWDERS | {"name": "Crowder"}], "observe": observe}
    model = make_model(species, boundary=boundary, regions=CELL, **tables)
    rows = run(model, "doi", duration=0.2, sample=0.2).positions
    start = rows[rows.time == 0]
    assert np.abs(start[["x", "y", "z"]]).max(axis=None) <= 5
    assert np.linalg.norm(start[start.species == "A"][["x", "y", "z"]], axis=1).max() <= 4
    assert rows[rows.species == "Crowder"].groupby("time").size().nunique() == 1


@pytest.mark.slow
@pytest.mark.parametrize("side", ["inside", "outside"])
def test_receptors_feel_the_crowders_on_the_side_of_their_ligand(side):
    """Slow binding of points is 1 / (1 - φ) times as fast."""
    within = {"z": [0, 5] if side == "inside" else [-5, 0]}
    species = {
        "L": {"diffusion": 1, "count": 1000, side: "sheet"},
        "P": {"diffusion": 1, "on": "sheet"},
    }
    species["R"] = {"diffusion": 1, "count": 20, "on": "sheet"}
    model = make_model(
        species,
        [{"equation": "L + R -> P", "rate": 0.02}, {"equation": "P -> R", "rate": 0.5}],
        boundary="reflecting",
        regions={"sheet": {"shape": "plane"}},
        crowders=[CROWDERS | {"implicit": True, "fraction": 0.3, "within": within}],
    )
    # The ligand never meets the edge of the crowders, which would ask for shorter steps.
    with warnings_allowed():
        result = run(model, "doi", dt=0.25, duration=40, sample=40, replicates=160)
    used = 1000 - result.counts[:, -1, 0]
    expected = 1000 - run(model, "ode", duration=40).counts[0, -1, 0].item()
    dilute = 1000 - run(model.replace({"crowders": []}), "ode", duration=40).counts[0, -1, 0]
    assert expected > 1.3 * dilute
    assert_mean(used, expected)


def test_long_steps_keep_the_whole_effect_of_implicit_crowders_on_a_rate():
    species = {"L": {"diffusion": 300, "count": 2000}, "R": {"diffusion": 0.1, "count": 500}}
    crowders = [{"radius": 5, "diffusion": 10, "fraction": 0.3, "implicit": True}]
    model = make_model(
        species, [{"equation": "L + R -> L", "rate": 2}], [100] * 3, crowders=crowders
    )
    left = run(model, "doi", duration=100, sample=100, replicates=64).counts[:, -1, 1]
    assert_mean(500 - left, 500 * -math.expm1(-2 * 2e-3 * 100 / 0.7), resolves=0.03)


@pytest.mark.slow
def test_an_omitted_step_resolves_the_edge_of_the_crowders():
    species = {"A": {"diffusion": 1, "positions": [[-2.5, 0, 0]] * 4000}}
    tables = {
        "crowders": [CROWDERS | {"implicit": True, "fraction": 0.3, "within": {"x": [0, 5]}}],
        "regions": {"right": {"shape": "box", "size": [5, 10, 10], "centre": [2.5, 0, 0]}},
        "observe": {"regions": ["right"]},
    }
    model, settings = (
        make_model(species, boundary="reflecting", **tables),
        {"duration": 8, "sample": 8},
    )
    default, fine = (
        run(model, "doi", replicates=16, **settings, **step)
        .table("regions")["A in right"]
        .to_numpy()[1::2]
        for step in ({}, {"dt": 0.004, "seed": 2})
    )
    assert_mean(default, fine.mean(), expected_error=fine.std() / 4, resolves=0.06)


def test_a_large_species_starts_even_if_all_its_room_is_crowded():
    species = {"A": {"radius": 1.5, "diffusion": 1, "count": 2, "inside": "cell"}}
    regions = {"cell": {"shape": "box", "size": [4, 10, 10], "centre": [2.5, 0, 0]}}
    crowders = [CROWDERS | {"radius": 0.3, "implicit": True, "within": {"x": [0, 5]}}]
    model = make_model(species, regions=regions, crowders=crowders)
    assert run(model, "hard", duration=0.01).counts[0, -1, 0] == 2
