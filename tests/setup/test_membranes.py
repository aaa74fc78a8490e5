"""Adsorption, absorption and permeation against closed forms. D is 1 unless a test says so."""

import math

import numpy as np
import pytest
import shapes
from helpers import (
    assert_distribution,
    assert_mean,
    block_means,
    make_model,
    run,
    same,
    warnings_allowed,
)
from scipy import optimize, special, stats

import jostle

pytestmark = pytest.mark.usefixtures("soft_engine")
slow = pytest.mark.slow
BOTH = pytest.mark.parametrize("method", ["doi", "soft"])
ALL = pytest.mark.parametrize("method", ["ode", "ssa", "doi", "soft"])
WALLED = ["periodic", "periodic", "reflecting"]
FLOOR = {"floor": {"shape": "plane", "centre": [0, 0, -0.5]}}
MIDDLE = {"sheet": {"shape": "plane"}}
BALL = {"cell": {"shape": "sphere", "radius": 1}}
VOLUME, AREA = 4 / 3 * math.pi, 4 * math.pi


def free(count=0, **keys):
    return {"diffusion": 1, "count": count, **keys}


def in_ball(species, reactions=(), regions=(), **tables):
    return make_model(species, reactions, [4, 4, 4], regions=BALL | dict(regions), **tables)


def robin_survival(kappa, times):
    """In a slab of unit width, from a uniform start."""
    roots = np.array(
        [
            optimize.brentq(
                lambda x: x * math.tan(x) - kappa, n * math.pi, (n + 0.5) * math.pi - 1e-9
            )
            for n in range(40)
        ]
    )
    weights = 2 * np.sin(roots) ** 2 / (roots**2 + roots * np.sin(roots) * np.cos(roots))
    return np.exp(-np.outer(times, roots**2)) @ weights


def assert_counts(result, samples, expected, resolves=0.05):
    """Replicates agree with a mean; the rate equations do so to the accuracy of sampled rooms."""
    if result.model.run.method == "ode":
        assert np.asarray(samples)[0] == pytest.approx(expected, rel=3e-3)
    else:
        assert_mean(samples, expected, resolves=resolves)


def in_regions(result, column):
    return result.array("regions").sel(count=column).values


def test_the_closed_form_of_the_slab():
    assert robin_survival(5, [0.1, 0.5, 1]) == pytest.approx([0.78142, 0.38517, 0.16248], abs=1e-5)


@BOTH
@pytest.mark.parametrize("kappa", [1, 5])
def test_a_wall_that_absorbs_at_a_finite_rate(method, kappa):
    reaction = {"equation": "A -> 0", "surface": "floor", "rate": kappa}
    model = make_model({"A": free(3000)}, [reaction], [1, 1, 1], WALLED, regions=FLOOR)
    left = run(model, method, duration=1, sample=0.1, replicates=24).counts[:, [1, 5, 10], 0]
    assert_mean(3000 - left, 3000 * (1 - robin_survival(kappa, [0.1, 0.5, 1])), resolves=0.07)


@pytest.mark.parametrize("shape", ["sphere", "mesh"])
def test_the_lifetime_in_an_absorbing_sphere(shape, tmp_path):
    regions = {"cell": shapes.mesh(tmp_path, shapes.ball(1.0007, 4))} if shape == "mesh" else {}
    reaction = {"equation": "A -> 0", "surface": "cell", "rate": 1}
    model = in_ball({"A": free(3000, inside="cell")}, [reaction], regions)
    counts = run(model, "doi", duration=5, sample=0.05, replicates=24).counts[..., 0]
    assert_mean(np.trapezoid(counts / 3000, dx=0.05), 1 / 15 + 1 / 3, resolves=0.02)


def test_a_sphere_catches_from_outside():
    regions = {"shell": {"shape": "sphere", "radius": 4}}
    species = {
        "A": {
            "diffusion": 1,
            "positions": [[2, 0, 0]] * 2000,
            "outside": "cell",
            "absorbed_by": "shell",
        },
        "Caught": {"diffusion": 0, "on": "cell"},
    }
    model = make_model(species, [{"equation": "A -> Caught", "rate": 1}], regions=BALL | regions)
    with warnings_allowed():
        caught = run(model, "doi", duration=14, sample=14, dt=0.002, replicates=24).counts[:, -1, 1]
    assert_mean(caught, 2000 / 7, resolves=0.07)


def henry(radius=0.0, **regions):
    species = {"A": free(500, inside="cell", radius=radius), "B": free(on="cell", radius=radius)}
    reaction = {"equation": "A <-> B", "rate": 1, "reverse_rate": 2}
    return in_ball(species, [reaction], regions)


@BOTH
@pytest.mark.parametrize("step", [None, pytest.param(0.01, marks=slow), 0.2, 1])
def test_henrys_law_holds_at_any_step(method, step):
    dt = step and step**2 / 2
    with warnings_allowed():
        result = run(
            henry(),
            method,
            dt=dt,
            duration=20 if step == 0.01 else 200,
            sample=0.5 if step != 0.01 else 0.05,
        )
    bound = result.counts[0, 20:, 1]
    assert_mean(block_means(bound, 16), 0.6 * 500, resolves=0.05 if step == 0.01 else 0.02)


@pytest.mark.parametrize("method", ["ssa", "doi"])
def test_the_number_that_is_adsorbed_is_binomial(method):
    result = run(henry().replace({"species.A.count": 10}), method, duration=4000, sample=2)
    assert_distribution(result.counts[0, 2:, 1], stats.binom.pmf(np.arange(11), 10, 0.6))


def test_the_solution_stays_uniform_at_a_step_of_the_radius():
    model = henry().replace({"observe.positions": ["A"]})
    with warnings_allowed():
        rows = run(model, "doi", dt=0.5, duration=200, sample=2).positions
    cubes = np.linalg.norm(rows[rows.time > 4][["x", "y", "z"]], axis=1) ** 3
    assert_distribution(10 * cubes, np.full(10, 0.1))


@pytest.mark.parametrize("method", ["ode", "doi"])
@pytest.mark.parametrize(
    ("cell", "volume", "area"),
    [
        ({"shape": "box", "size": [1, 2, 3]}, 6, 22),
        ({"shape": "cylinder", "radius": 1, "length": 2}, 2 * math.pi, 6 * math.pi),
        ({"shape": "capsule", "radius": 1, "length": 3}, 7 / 3 * math.pi, 6 * math.pi),
        ({"shape": "union", "of": ["left", "right"]}, 2.25 * math.pi, 6 * math.pi),
        ({"shape": "intersection", "of": ["left", "right"]}, 5 / 12 * math.pi, 2 * math.pi),
        ({"shape": "difference", "of": ["left", "right"]}, 11 / 12 * math.pi, 4 * math.pi),
        ("mesh", 6, 22),
    ],
    ids=lambda one: one["shape"] if isinstance(one, dict) else None,
)
def test_adsorption_balances_on_every_shape(method, cell, volume, area, tmp_path):
    cell = shapes.mesh(tmp_path, shapes.cube(1, 2, 3)) if cell == "mesh" else cell
    left, right = ({"shape": "sphere", "radius": 1, "centre": [x, 0, 0]} for x in (-0.5, 0.5))
    model = henry(cell=cell, left=left, right=right).replace({"species.A.count": 300})
    with warnings_allowed():
        result = run(model, method, dt=0.125, duration=400, sample=0.5)
    bound = result.counts[0, 20:, 1]
    samples = bound[-1:] if method == "ode" else block_means(bound, 16)
    assert_counts(result, samples, 300 * area / (2 * volume + area), resolves=0.03)


@ALL
@pytest.mark.parametrize(("side", "faces"), [(None, 2), ("inside", 1)])
def test_a_sheet_adsorbs_on_each_side_that_is_reached(method, side, faces):
    reaction = {"equation": "A <-> B", "rate": 0.5, "reverse_rate": 1, "side": side}
    species = {"A": free(400), "B": free(on="sheet")}
    model = make_model(species, [reaction], [1, 1, 2], WALLED, regions=MIDDLE)
    result = run(model, method, duration=10, sample=1, replicates=1 if method == "ode" else 24)
    assert_counts(
        result, result.counts[:, 6:, 1].mean("time"), 400 * faces / (4 + faces), resolves=0.1
    )


@pytest.mark.parametrize("method", ["ssa", "doi"])
def test_receptors_follow_langmuir(method):
    species = {"L": free(200, inside="cell"), "R": free(100, on="cell"), "C": free(on="cell")}
    reaction = {"equation": "L + R <-> C", "rate": 0.02, "reverse_rate": 2 / VOLUME}
    bound = run(in_ball(species, [reaction]), method, duration=1600, sample=1).counts[0, 10:, 2]
    counts = np.arange(101)
    weights = -counts * math.log(100) - sum(
        special.gammaln(one + 1) for one in (counts, 100 - counts, 200 - counts)
    )
    assert special.softmax(weights) @ counts == pytest.approx(58.652, abs=1e-3)
    assert_mean(block_means(bound, 16), 58.652, resolves=0.03)


@BOTH
@pytest.mark.parametrize("changes", [False, True])
@pytest.mark.parametrize(("forward", "back"), [(1, 1), (6, 2)])
def test_passage_between_two_slabs(method, changes, forward, back):
    species = {
        "A": free(3000, start="sheet", permeability={"sheet": {"outward": forward, "inward": back}})
    }
    reactions = []
    if changes:
        species = {"A": free(3000, inside="sheet"), "B": free(outside="sheet")}
        reactions = [
            {"equation": "A <-> B", "surface": "sheet", "rate": forward, "reverse_rate": back}
        ]
    model = make_model(
        species, reactions, [1, 1, 2], WALLED, regions=MIDDLE, observe={"regions": ["sheet"]}
    )
    result = run(model, method, duration=1, sample=0.1, replicates=16)
    expected = (1 - robin_survival(forward + back, [0.1, 0.5, 1])) * forward / (forward + back)
    assert_mean(
        3000 - in_regions(result, "A in sheet")[:, [1, 5, 10]], 3000 * expected, resolves=0.12
    )


@pytest.mark.parametrize("dt", [None, 0.125])
def test_a_change_of_species_balances_though_it_changes_the_diffusion(dt):
    species = {"A": free(600, inside="cell"), "B": {"diffusion": 4}}
    reaction = {"equation": "A <-> B", "surface": "cell", "rate": 0.5, "reverse_rate": 1}
    # B comes back from both sides.
    odds = 0.5 / VOLUME / (2 / 64)
    with warnings_allowed():
        result = run(in_ball(species, [reaction]), "doi", dt=dt, duration=300, sample=0.5)
    assert_mean(block_means(result.counts[0, 20:, 0], 16), 600 / (1 + odds))


def nested(permeability, reactions=(), **species):
    regions = {"outer": {"shape": "sphere", "radius": 2}}
    own = free(2000, inside="outer", start="cell", permeability={"cell": permeability})
    return in_ball({"A": own, **species}, reactions, regions, observe={"regions": ["cell"]})


@ALL
def test_two_stirred_volumes_relax_through_their_membrane(method):
    result = run(
        nested(0.01), method, duration=30, sample=30, replicates=1 if method == "ode" else 16
    )
    rate = 0.01 * AREA * (1 + 1 / 7) / VOLUME
    assert rate == pytest.approx(0.0343, abs=1e-4)
    assert_counts(
        result,
        in_regions(result, "A in cell")[:, -1],
        250 + 1750 * math.exp(-30 * rate),
        resolves=0.09,
    )


@pytest.mark.parametrize("step", [0.03, 1])
def test_a_membrane_gathers_a_species_at_any_step(step):
    model = nested({"inward": 0.7, "outward": 0.1}).replace({"species.A.count": 300})
    with warnings_allowed():
        result = run(model, "doi", dt=step**2 / 2, duration=450 if step == 1 else 225, sample=4.5)
    assert_mean(block_means(in_regions(result, "A in cell")[0, 3:], 16), 150)


@ALL
def test_a_pair_does_not_react_across_a_membrane_that_keeps_it_apart(method):
    outer = free(2000, inside="outer", start="rest", permeability={"cell": 0})
    model = nested(0, [{"equation": "A + B -> C", "rate": 0.01}], B=free(), C=free()).replace(
        {"regions.rest": {"shape": "difference", "of": ["outer", "cell"]}, "species.B": outer}
    )
    assert run(model, method, duration=0.5).counts[0, -1, 2] == 0


@ALL
def test_a_pair_in_one_compartment_reacts_at_its_concentration_there(method):
    closed = {"permeability": {"cell": 0}}
    species = {"B": free(200, start="cell", **closed), "C": free(**closed)}
    model = nested(0, [{"equation": "A + B -> B + C", "rate": 0.002}], **species)
    result = run(model, method, duration=4, sample=4, replicates=1 if method == "ode" else 12)
    made = in_regions(result, "C in cell")[:, -1]
    assert made == pytest.approx(result.counts[:, -1, 2].values)
    assert_counts(result, made, 2000 * -math.expm1(-0.002 * 200 / VOLUME * 4), resolves=0.07)


@ALL
@pytest.mark.parametrize(("side", "share"), [(None, 0.5), ("inside", 1), ("outside", 0)])
@pytest.mark.parametrize("equation", ["R -> R + A", "R -> A", "0 -> A"])
def test_release_to_a_chosen_side(method, side, share, equation):
    reaction = {
        "equation": equation,
        "rate": 5,
        "side": side,
        "surface": "cell" if "R" not in equation else None,
    }
    model = nested(0, [reaction], R=free(500, on="cell")).replace({"species.A.count": 0})
    result = run(model, method, duration=0.5 if "R" in equation else 10, sample=0.5)
    made, inside = result.counts[0, -1, 0].item(), in_regions(result, "A in cell")[0, -1]
    assert made > 300
    assert abs(inside - share * made) <= 4 * math.sqrt(share * (1 - share) * made) + 1e-6


@ALL
@pytest.mark.parametrize(("side", "share"), [(None, 1), ("outside", 0)])
def test_a_product_keeps_to_the_side_of_its_reactant_unless_told(method, side, share):
    reaction = {"equation": "A + R -> R + B + B", "rate": 0.04, "side": side}
    model = nested(0, [reaction], R=free(50, on="cell"), B=free(permeability={"cell": 0}))
    result = run(model, method, duration=0.5, sample=0.5)
    made = result.counts[0, -1, 2].item()
    assert made > 300 and in_regions(result, "B in cell")[0, -1] == pytest.approx(share * made)


@pytest.mark.parametrize("method", ["ode", "doi"])
def test_a_receptor_that_binds_from_one_side_has_its_typed_equilibrium(method):
    species = {"L": free(800), "R": free(50, on="sheet"), "C": free(on="sheet")}
    reaction = {"equation": "L + R <-> C", "rate": 0.005, "reverse_rate": 2, "side": "inside"}
    result = run(
        make_model(species, [reaction], [1, 1, 2], WALLED, regions=MIDDLE),
        method,
        duration=500,
        sample=0.5,
    )
    bound = result.counts[0, 10:, 2]
    expected = optimize.brentq(lambda c: 0.005 * (800 - c) / 2 * (50 - c) - 2 * c, 0, 50)
    assert_counts(result, bound[-1:] if method == "ode" else block_means(bound, 16), expected)


@ALL
def test_a_constant_species_adsorbs(method):
    species = {
        "L": {"concentration": 50, "constant": True, "outside": "cell"},
        "B": free(on="cell"),
    }
    model = in_ball(species, [{"equation": "L <-> B", "rate": 2, "reverse_rate": 1}])
    result = run(model, method, duration=1, sample=1, replicates=1 if method == "ode" else 16)
    assert_counts(result, result.counts[:, -1, 1], 100 * AREA * -math.expm1(-1))


@ALL
def test_adsorption_may_be_limited_to_a_region(method):
    model = henry(top={"shape": "box", "size": [3, 3, 1], "centre": [0, 0, 1]}).replace(
        {"reactions.0.region": "top", "species.B.diffusion": 0}
    )
    result = run(model, method, duration=120, sample=0.5)
    bound = result.counts[0, 20:, 1]
    samples = bound[-1:] if method == "ode" else block_means(bound, 16)
    assert_counts(result, samples, 500 * 1.5 / (4 + 1.5), resolves=0.07)


@pytest.mark.parametrize("method", ["ode", "ssa", "doi", "soft", "hard", "greens"])
@pytest.mark.parametrize("equation", ["A -> B", "A + E -> B + E"])
def test_any_reaction_may_be_limited_to_a_region(method, equation):
    species = {"A": free(300), "B": free(), "E": free(20)}
    reaction = {
        "equation": equation,
        "region": "sheet",
        "rate": 0.2,
        "distance": 0.25 if "E" in equation else None,
    }
    model = make_model(species, [reaction], [3, 3, 2], WALLED, regions=MIDDLE)
    with warnings_allowed():
        result = run(
            model, method, dt=0.002, duration=2, sample=2, replicates=1 if method == "ode" else 36
        )
    rate = 0.1 * (20 / 18 if "E" in equation else 1)
    assert_counts(result, result.counts[:, -1, 1], 300 * -math.expm1(-2 * rate), resolves=0.15)


@pytest.mark.parametrize("method", ["doi", pytest.param("soft", marks=slow)])
def test_bound_molecules_recruit_more(method):
    species = {
        "A": {"diffusion": 20, "count": 4000, "inside": "cell"},
        "B": {"diffusion": 0.01, "count": 100, "on": "cell"},
    }
    reactions = [
        {"equation": "A -> B", "rate": 0.01},
        {"equation": "A + B -> B + B", "rate": 0.001},
    ]
    model = in_ball(species, reactions)
    expected = run(model, "ode", duration=1).counts[0, -1, 1].item()
    assert_mean(
        run(model, method, duration=1, sample=1, replicates=16).counts[:, -1, 1],
        expected,
        resolves=0.12,
    )


@pytest.mark.parametrize(("kappa", "dt"), [(1, None), (5, None), (5, 0.002)])
def test_a_sheet_of_receptors_takes_up_at_its_speed_with_long_steps_too(kappa, dt):
    species = {"A": free(2000), "R": {"diffusion": 0.001, "count": 2000, "on": "floor"}}
    reaction = {"equation": "A + R -> R", "rate": kappa / 2000}
    model = make_model(species, [reaction], [1, 1, 1], WALLED, regions=FLOOR)
    left = run(model, "doi", dt=dt, duration=0.5, sample=0.25, replicates=16).counts[:, 1:, 0]
    assert_mean(2000 - left, 2000 * (1 - robin_survival(kappa, [0.25, 0.5])), resolves=0.07)


def test_what_leaves_a_sheet_is_taken_up_again_in_balance():
    """The mean number that is free is the flux times V / κA, however slowly it diffuses."""
    species = {
        "A": free(inside="floor"),
        "B": {"diffusion": 1, "count": 300, "on": "floor"},
        "R": {"diffusion": 0.001, "count": 2000, "on": "floor"},
    }
    reactions = [{"equation": "A + R -> B + R", "rate": 0.005}, {"equation": "B -> A", "rate": 5}]
    model = make_model(species, reactions, [1, 1, 1], WALLED, regions=FLOOR)
    with warnings_allowed():
        free_ones = run(model, "doi", dt=0.002, duration=200, sample=0.25).counts[0, 10:, 0]
    assert_mean(block_means(free_ones, 16), 100, resolves=0.04)


@slow
def test_spheres_that_repel_adsorb_in_balance():
    """The bound form is larger, so only a Metropolis test keeps it from overlapping its like."""
    species = {
        "A": {"diffusion": 1, "count": 2},
        "B": {"diffusion": 1, "radius": 0.45, "on": "floor"},
    }
    model = make_model(
        species,
        [{"equation": "A <-> B", "rate": 2, "reverse_rate": 2}],
        [2, 2, 1],
        WALLED,
        {"may_overlap": [["A", "B"]]},
        regions=FLOOR,
        potentials=[{"kind": "repulsion", "stiffness": 40}],
    )
    bound = run(model, "soft", duration=12_000, sample=2).counts[0, 1:, 1]
    radii = np.linspace(0, 0.9, 1001)
    hidden = np.trapezoid(2 * np.pi * radii * -np.expm1(-20 * (0.9 - radii) ** 2), radii) / 4
    weights = np.array([1, 2, 1 - hidden])
    assert_distribution(bound, weights / weights.sum())


@pytest.mark.parametrize("implicit", [True, pytest.param(False, marks=slow)])
def test_crowders_leave_the_equilibrium_of_points_alone(implicit):
    crowders = [{"radius": 0.3, "diffusion": 1, "fraction": 0.2, "implicit": implicit}]
    model = henry().replace({"crowders": crowders, "species.A.count": 200})
    with warnings_allowed():
        bound = run(model, "doi", dt=0.002, duration=100, sample=0.5).counts[0, 10:, 1]
    assert_mean(block_means(bound, 16), 120, resolves=0.04)


def test_the_events_of_a_surface_are_logged_where_they_happen():
    result = run(henry().replace({"observe.events": True}), "doi", duration=20, sample=1)
    events, bound = result.events, result.counts[0, -1, 1]
    assert len(events) > 10_000 and events.time.is_monotonic_increasing
    assert (events.reaction == "A -> B").sum() - (events.reaction == "B -> A").sum() == bound
    assert np.linalg.norm(events[["x", "y", "z"]], axis=1) == pytest.approx(1, abs=1e-6)


@BOTH
def test_threads_have_no_effect(method):
    model = henry().replace({"species.A.count": 9000, "observe.positions": True})
    one, two = (run(model, method, dt=0.002, duration=0.2, sample=0.2, threads=n) for n in (1, 2))
    assert same(one, two) and one.counts[0, -1, 1] > 2000


def test_check_shows_the_chance_of_each_hit():
    model = nested(0.5, [{"equation": "A -> 0", "surface": "outer", "rate": 2}])
    found = jostle.check(model, method="doi", dt=1e-4, duration=1)
    plain = np.array([2, 0.5, 0.5]) * math.sqrt(math.pi * 1e-4)
    expected = plain / (1 + plain * [0.535, 1, 1])
    assert [plan.hit_probability for plan in found.reactions] == pytest.approx(expected)
    assert f"{expected[0]:.3g} per hit" in str(found) and "A into cell" in str(found)


def test_a_rate_that_the_step_cannot_reach_is_refused_with_one_that_can():
    model = henry().replace({"reactions.0.rate": 100})
    with pytest.raises(jostle.InputError, match=r"reactions.0.rate: .* Use run.dt = 0.0001 ns"):
        jostle.check(model, method="doi", dt=0.01, duration=1)
    assert jostle.check(model, method="doi", dt=1e-4, duration=1).reactions[0].hit_probability < 1


def test_two_ways_that_undo_each_other_run_in_balance():
    ways = [{"equation": "A -> B", "rate": 1}, {"equation": "B -> A", "rate": 2}]
    with warnings_allowed():
        apart, joined = (
            run(one, "doi", dt=0.5, duration=10)
            for one in (henry().replace({"reactions": ways}), henry())
        )
    assert same(apart, joined)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reactions.0.rate": "1 /s"}, "wrong kind.*A is free, and reacts at a surface"),
        ({"reactions.0": {"equation": "A -> 0", "surface": "cell", "rate": "inf"}}, "absorbed_by"),
        ({"reactions.0.side": "outside"}, "A is not allowed outside cell"),
        (
            {"reactions.0": {"equation": "A -> 0", "rate": 1, "side": "inside"}},
            "side.*needs a reaction at one surface",
        ),
        (
            {"reactions.0": {"equation": "A + A -> 0", "rate": 1, "surface": "cell"}},
            "is for one molecule",
        ),
        ({"reactions.0.surface": "far"}, "is not the one"),
        ({"species.B.on": "far"}, "can never happen, as no part of far"),
        ({"reactions.0.region": "far"}, "can never happen"),
        ({"species.A.diffusion": 0}, "never hits cell"),
        ({"species.A.absorbed_by": "cell"}, "absorbs all of A"),
        ({"species.A.permeability": {"cell": 1}}, "also confines"),
        ({"species.A.permeability": {"far": 1}}, "not allowed on both sides of far"),
        ({"species.A.permeability": {"cel": 1}}, "permeability.cel.*Did you mean"),
        ({"species.A.permeability": {"far": {"inward": 1}}}, "outward: is required"),
        ({"species.A.permeability": {"far": "1 /s"}}, "permeability.far.*wrong kind"),
        ({"species.A.permeability": 1}, "a speed for each surface"),
        ({"species.B.permeability": {"far": 1}}, "diffuse in a volume"),
        ({"run.method": "soft", "regions.cell.stiffness": 100}, "soft wall"),
        ({"space.walls": "surfaces", "species.A.radius": 0.1}, "centres"),
        ({"run.method": "hard"}, "hard cannot honour adsorption.*Use ode or ssa or doi or soft"),
    ],
)
def test_what_cannot_be_is_refused(changes, message):
    far = {"shape": "sphere", "radius": 0.2, "centre": [1.6, 0, 0]}
    with pytest.raises(jostle.InputError, match=message):
        jostle.check(henry(far=far).replace({"run.method": "doi", **changes}), duration=1)


@pytest.mark.parametrize("method", ["ode", "ssa"])
def test_a_stirred_run_goes_on_with_its_pools(method, tmp_path):
    whole = run(nested(0.1), method, duration=2, sample=1)
    run(nested(0.1), method, output=tmp_path / "run", duration=1, sample=1)
    assert same(whole, jostle.resume(tmp_path / "run", duration=2, quiet=True))
    simulation = jostle.Simulation(nested(0.1), method=method, seed=1, quiet=True)
    simulation.run(1)
    inside = in_regions(simulation.run(1), "A in cell")[0, -1]
    assert inside == pytest.approx(250 + 1750 * math.exp(-0.686), abs=90 if method == "ssa" else 2)
