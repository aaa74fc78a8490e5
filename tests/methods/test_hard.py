"""Method `hard`: what holds in every run, and what it refuses."""

import functools
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_mean, make_model, warnings_allowed
from test_hard_physics import intrinsic, sphere

import jostle
from jostle.validation import tools
from jostle.validation.hard_spheres import fluid

run = functools.partial(tools.run, method="hard")

BINDING = {"A": sphere(0.5, 5), "B": sphere(0.5, 5), "C": sphere(0.3)}


def least_gap(model, rows):
    """Between the surfaces of two spheres that exclude each other, by testing every pair."""
    space, names = model.space, list(model.species)
    points = rows[["x", "y", "z"][: space.dimension]].to_numpy()
    species = np.array([names.index(name) for name in rows.species])
    radii = np.array([model.species[name].radius for name in names])[species]
    apart, size = points[:, None] - points, np.array(space.size)
    apart -= np.rint(apart / size) * size * (np.array(space.boundary) == "periodic")
    gaps = np.linalg.norm(apart, axis=2) - radii[:, None] - radii
    excludes = np.array([[model.excludes(one, two) for one in names] for two in names])
    walled = np.array(space.boundary) == "reflecting"
    assert (np.abs(points) + radii[:, None] <= size / 2 + 1e-9)[:, walled].all()
    return gaps[excludes[species][:, species] & ~np.eye(len(rows), dtype=bool)].min()


def busy_model(size, boundary):
    """Every kind of reaction, among spheres of very different sizes."""
    species = {
        "A": sphere(1, 60, 0.3),
        "B": sphere(0.5, 60),
        "C": sphere(0.2, 0, 0.7),
        "E": sphere(0, 3, 1.5),
        "F": sphere(0.1, 2, 1),
        "P": sphere(2, 100, 0),
    }
    reactions = [
        intrinsic("A + B <-> C", 1, 0.5),
        intrinsic("A + A <-> B", 0.3, 0.2),
        intrinsic("A + E <-> B + E", 1, 1),
        intrinsic("A + F -> F + A + P + P + A", 1),
        {"equation": "F -> F + P", "rate": 10},
        {"equation": "0 -> A", "rate": 0.01},
        {"equation": "B -> 0", "rate": 0.05},
    ]
    space = {"walls": "surfaces", "may_overlap": [["P", "A"]]}
    observe = {"positions": True, "events": True}
    return make_model(species, reactions, size, boundary, space, observe=observe)


@pytest.mark.parametrize("dt", [2e-4, 0.01])
@pytest.mark.parametrize(
    ("size", "boundary"),
    [
        ((8, 7, 9), "periodic"),
        ((9, 8, 9), ["open", "periodic", "reflecting"]),
        ((18, 20), "reflecting"),
    ],
)
def test_spheres_never_overlap(size, boundary, dt):
    model = busy_model(size, boundary)
    result = run(model, 15, 0.25, dt=dt)
    assert min(least_gap(model, rows) for _, rows in result.positions.groupby("time")) > -1e-8
    assert result.events.reaction.nunique() == 10
    fixed = result.positions.query("species == 'E'")
    assert len(fixed.drop(columns="time").drop_duplicates()) == 3

    # The events account for every particle that came or went.
    ids = set(result.positions.query("time == 0").id)
    for _, event in result.events.iterrows():
        reactants, products = (set(event.filter(like=side).dropna()) for side in ("ant_", "uct_"))
        assert reactants <= ids
        ids = ids - reactants | products
    assert ids == set(result.positions.query("time == 15").id)


def test_where_a_run_pauses_has_no_effect():
    model = busy_model((8, 7, 9), "periodic")
    often, once = (run(model, 6, sample, dt=1e-3) for sample in (0.02, 6))
    assert often.events.equals(once.events)
    assert np.array_equal(*(one.positions.query("time == 6") for one in (often, once)))


def test_a_cluster_in_a_vast_box():
    sites = np.indices((9, 9, 9)).reshape(3, -1).T
    species = {"A": {"radius": 0.5, "diffusion": 1, "positions": sites}}
    model = make_model(species, size=[1e6] * 3, observe={"positions": True})
    rows = run(model, 0.1, 0.1, dt=1e-4).positions.query("time > 0")
    assert 0 <= least_gap(model, rows) < 0.01


@pytest.mark.parametrize(
    ("size", "boundary", "counts"),
    [
        ((10, 10, 10), "reflecting", (400, 50)),
        ((10, 10, 10), "open", (400, 70)),
        ((30, 30), "periodic", (400, 90)),
    ],
)
def test_dense_mixtures_start_around_given_positions(size, boundary, counts):
    anchor = {"radius": 2, "diffusion": 1, "positions": [[1] * len(size)]}
    species = {"A": sphere(1, counts[0]), "B": sphere(0, counts[1], 1), "G": anchor}
    space = {"walls": "surfaces"}
    model = make_model(species, (), size, boundary, space, observe={"positions": True})
    rows = run(model, 1e-6, 1e-6).positions.query("time == 0")
    assert least_gap(model, rows) > -1e-8
    assert rows.query("species == 'G'").x.item() == 1
    assert rows.x.abs().max() <= size[0] / 2


def test_channels_branch_by_their_rates():
    species = {"A": sphere(1, 2000), "E": sphere(1, 50), "B": sphere(1), "C": sphere(1)}
    reactions = [intrinsic("A + E -> B + E", 30), intrinsic("E + A -> E + C", 10)]
    model = make_model(species, reactions, size=[30] * 3)
    last = run(model, 50, 50, dt=0.02, replicates=3).counts.sel(time=50).sum("replicate")
    made = last.sel(species=["B", "C"]).values
    assert_mean(np.repeat([1, 0], made), 0.75, resolves=0.035)
    assert last.sel(species="E") == 150


def test_a_simulation_goes_on_and_takes_more_spheres():
    model = fluid(0.4, 300).replace({"observe": {"positions": True}, "run.sample": 0.01})
    simulation = jostle.Simulation(model, method="hard", dt=1e-5, seed=1, quiet=True)
    simulation.run(0.01)
    simulation.add("A", count=40)
    simulation.run(0.01)
    simulation.set("species.A.diffusion", 0)
    rows = simulation.run(0.01).positions
    before, after = (rows[rows.time == time] for time in (0.02, 0.03))
    assert len(after) == 340
    assert least_gap(model, before) > -1e-8
    assert np.array_equal(before.x, after.x)
    simulation.add("A", positions=after[["x", "y", "z"]].to_numpy()[:1])
    with pytest.raises(jostle.InputError, match="already there"):
        simulation.run(0.01)


def test_the_core_of_points_cannot_grow_during_a_simulation():
    reaction = {"equation": "A + A <-> C", "rate": 1, "reverse_rate": 1, "distance": 1}
    model = make_model({"A": sphere(1, 20, 0), "C": sphere(1, 0, 0)}, [reaction])
    simulation = jostle.Simulation(model, method="hard", sample=1, seed=1, quiet=True)
    simulation.run(2)
    simulation.set("reactions.0.distance", 0.8)
    assert (simulation.run(2).counts.values @ [1, 2] == 20).all()
    simulation.set("reactions.0.distance", 2)
    with pytest.raises(jostle.InputError, match="cannot grow"):
        simulation.run(2)


def check(species=BINDING, reactions=(), dt=None, **tables):
    model = make_model(species, reactions, **tables)
    return jostle.check(model, method="hard", dt=dt, duration=10, sample=1)


def test_the_rows_of_check():
    binding, parting = jostle.check(jostle.example("receptor")).reactions
    assert binding.step_probability == pytest.approx(0.10015, abs=1e-5)
    assert binding.distance == 1
    assert binding.bulk_rate == pytest.approx(1.0054 / (1 / 71 + 1 / (4 * np.pi)), rel=2e-4)
    assert binding.bulk_rate / parting.bulk_rate == pytest.approx(8000)


def test_measured_rates_of_competing_channels_come_back_in_check():
    reactions = [
        {"equation": "A + B <-> C", "rate": 5, "reverse_rate": 0.1},
        {"equation": "A + B -> B", "rate": 4},
        {"equation": "A + A -> C", "rate": 3},
    ]
    found = check(reactions=reactions)
    assert [row.bulk_rate for row in found.reactions] == pytest.approx([5, 0.1, 4, 3])
    assert found.warnings == ()
    assert found.reactions[0].step_probability + found.reactions[2].step_probability <= 0.25


@pytest.mark.parametrize(
    "reactions",
    [
        [intrinsic("A + B -> C", 2000)],
        [intrinsic("A + B -> C", 200), intrinsic("A + B -> A", 200)],
        [intrinsic("A + B <-> C", 1, 3000)],
    ],
)
def test_a_probability_above_one_is_refused_with_a_step_that_does(reactions):
    with pytest.raises(jostle.InputError, match=r"run\.dt = .*probability of") as refusal:
        check(reactions=reactions, dt=1e-3)
    enough = float(re.search(r"Use dt = (\S+) ns", str(refusal.value))[1])
    check(reactions=reactions, dt=enough)
    with pytest.raises(jostle.InputError):
        check(reactions=reactions, dt=enough * 2.5)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"reactions": [{"equation": "A + B -> C", "rate": 13}]}, "diffusion limit"),
        (
            {"reactions": [intrinsic("A + B -> C", 1)], "space": {"may_overlap": [["B", "A"]]}},
            "space.may_overlap",
        ),
        ({"species": {"A": sphere(1, 2, 0)}, "reactions": [intrinsic("2 A -> 0", 1)]}, "radii"),
        ({"species": {"A": sphere(0, 2)}, "reactions": [intrinsic("2 A -> 0", 1)]}, "diffuses"),
        ({"species": {"A": sphere(1, 1500)}}, "would fill"),
        ({"species": {"A": sphere(1, 2, 3)}}, "half of the periodic"),
        ({"potentials": [{"kind": "well", "depth": 1, "width": 1}]}, "cannot honour"),
        (
            {
                "species": {
                    "A": {"radius": 1, "diffusion": 1, "positions": [[4.5, 0, 0], [-4, 0, 0]]}
                }
            },
            r"species\.A\.positions\.1: overlaps species\.A\.positions\.0",
        ),
    ],
)
def test_refusals(tables, message):
    with pytest.raises(jostle.InputError, match=message):
        check(**tables)


def test_a_start_that_cannot_be_found_is_refused():
    with pytest.raises(jostle.InputError, match="no start without overlaps"):
        run(fluid(0.7, 300), 1, 1)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"species": {"A": sphere(1, 600)}, "dt": 1e-3}, "refused moves slow"),
        ({"reactions": [intrinsic("A + B -> C", 30)], "dt": 0.02}, "too fast"),
        ({"dt": 0.5}, "contact distance"),
        (
            {
                "species": {"A": sphere(1, 1), "B": sphere(0, 9000, 0)},
                "reactions": [intrinsic("A + B -> A", 40)],
                "dt": 1e-3,
            },
            "several partners",
        ),
    ],
)
def test_long_steps_get_a_warning(tables, message):
    assert any(message in warning for warning in check(**tables).warnings)


@pytest.mark.parametrize(("script", "duration"), [("push_pull", 8), ("rebinding", 5000)])
def test_the_example_scripts_draw_their_curves(script, duration):
    figure = runpy.run_path(str(Path(__file__).parents[2] / f"examples/{script}.py"))["figure"]
    with warnings_allowed():
        lines = figure(duration).axes[0].lines
    assert len(lines) == 3
    assert all(0 < np.mean(line.get_ydata()) < 1 for line in lines)
