"""Reactions once in each step, against mass action and against a slow, obvious twin."""

import numpy as np
import pytest
from helpers import assert_mean, block_means, run, same, warnings_allowed
from panels import CAPSULE, ball, last_points, sheet, stepwise, surface
from scipy import spatial
from stopping import ALWAYS, disown, stopped

import jostle
from jostle.theory.binding_radius import Capture

WATCHED = {"observe": {"positions": True}}


def mobile(**counts):
    return {name: {"diffusion": 1, "count": count} for name, count in counts.items()}


def final(result, name):
    return result.counts.sel(species=name).values[:, -1]


def test_the_radius_has_its_limits_and_smoldyns_values():
    assert Capture(1, 1e-9).rate(1) == pytest.approx(4 * np.pi, rel=2e-3)
    assert Capture(1, 1e5, 0.3).rate(1) == pytest.approx(0.3 * 4 / 3 * np.pi / 1e5, rel=2e-3)
    assert Capture(2, 0.1).radius_for(1) == pytest.approx(0.294099, rel=2e-3)
    assert Capture(2, 0.1, 0.1).radius_for(1) == pytest.approx(0.631108, rel=5e-3)
    assert Capture(1, 1e-9).separation_for(1, 0.2) == pytest.approx(5, rel=2e-3)


@pytest.mark.parametrize(("chance", "start"), [(1.0, 0.0), (1.0, 1.5), (0.3, 0.5)])
def test_the_chance_to_rebind_is_that_of_a_random_walk(chance, start):
    random, far = np.random.default_rng(1), 8.0
    points, caught = np.tile([start, 0, 0], (60_000, 1)), []
    while len(points):
        points += random.normal(size=points.shape)
        radii = np.linalg.norm(points, axis=1)
        reacts = (radii < 1) & (random.random(len(radii)) < chance)
        # From far away, it returns with the chance k / (4 pi D r).
        caught += [1.0] * reacts.sum() + [
            *Capture(0.5, 1, chance).rate(1) / (2 * np.pi * radii[radii > far])
        ]
        points = points[~reacts & (radii <= far)]
    assert_mean(caught, Capture(0.5, 1, chance).rebinding(1, start))


@pytest.mark.parametrize("keys", [{}, {"probability": 0.2}])
def test_rivals_for_a_pair_add_up_to_mass_action(keys):
    reactions = [
        {"equation": f"A + B -> {name} + B", "rate": rate, **keys}
        for name, rate in (("C", 0.2), ("D", 0.6))
    ]
    model = stepwise(
        mobile(A=30_000, B=2000, C=0, D=0), reactions, dt=0.05, duration=25, size=(30, 30, 30)
    )
    result = run(model, "doi")
    taken = -np.expm1(-0.8 * 2000 / 30**3 * 25)
    assert_mean(
        np.arange(30_000)[:, None] < [final(result, one)[0] for one in "CD"],
        [taken / 4, 3 * taken / 4],
    )
    assert "rates add up" in " ".join(result.notices)


@pytest.mark.parametrize("placement", [None, {"rebinding": 0.5}, {"distance": 0.0}, {"ratio": 2.0}])
def test_a_reversible_pair_has_its_equilibrium_with_any_placement(placement):
    reactions = [
        {"equation": "A + B <-> C", "rate": 8, "reverse_rate": 0.04, "placement": placement}
    ]
    model = stepwise(
        mobile(A=500, B=500, C=500), reactions, dt=0.1, duration=1500, sample=1, size=(100, 100, 10)
    )
    assert_mean(block_means(run(model, "doi").counts.sel(species="C").values[0], 16), 500)


def test_pairs_in_2d_follow_a_plain_loop():
    def twin(random):
        first, second = random.uniform(0, 10, (2, 300, 2))
        for _ in range(10):
            first, second = (
                (one + random.normal(0, 0.1, one.shape)) % 10 for one in (first, second)
            )
            near = spatial.KDTree(first, boxsize=10).query_ball_tree(
                spatial.KDTree(second, boxsize=10), 0.15
            )
            used = set(), set()
            for one, two in random.permutation(
                [(k, other) for k, own in enumerate(near) for other in own]
            ):
                if one not in used[0] and two not in used[1] and random.random() < 0.6:
                    used[0].add(one), used[1].add(two)
            first, second = (
                np.delete(own, [*gone], axis=0)
                for own, gone in zip((first, second), used, strict=True)
            )
        return len(first)

    random = np.random.default_rng(1)
    expected = [twin(random) for _ in range(100)]
    reactions = [{"equation": "A + B -> 0", "distance": 0.15, "probability": 0.6}]
    result = run(
        stepwise(mobile(A=300, B=300), reactions, dt=0.005, duration=0.05, size=(10, 10)),
        "doi",
        replicates=200,
    )
    assert_mean(final(result, "A"), np.mean(expected), expected_error=np.std(expected) / 10)


def test_a_nominal_rate_says_what_it_comes_to():
    reactions = [{"equation": "A + B -> B", "rate": 0.002, "rates": "nominal"}]
    model = stepwise(mobile(A=20_000, B=400), reactions, dt=0.01, duration=20, size=(50, 50))
    found, left = jostle.check(model), final(run(model, "doi"), "A")[0]
    assert "only sets a distance of" in " ".join(found.notices)
    assert -np.log(left / 20_000) / 20 / (400 / 2500) == pytest.approx(
        found.reactions[0].bulk_rate, rel=0.1
    )


@pytest.mark.parametrize(("side", "sides"), [("outside", 1), (None, 2)])
def test_a_receptor_has_its_rate_on_each_side_that_is_allowed(side, sides):
    """Many weak ones, since a few strong ones would deplete so thin a layer around them."""
    free = {"diffusion": 1, "meets": {"wall": "reflect"}}
    species = {
        "A": free | {"count": 20_000},
        "P": free,
        "R": {"diffusion": 0, "on": "wall", "count": 1000},
    }
    reactions = [{"equation": "A + R -> P + R", "rate": 0.004, "reactant_side": side}]
    tables = {
        "regions": {"wall": surface(sheet(0, 10))},
        "size": (0.5, 20, 20),
        "boundary": "reflecting",
    }
    result = run(stepwise(species, reactions, dt=0.02, duration=20, **tables, **WATCHED), "doi")
    x = last_points(result, "P")[:, 0]
    assert np.mean(x > 0) == pytest.approx(1 / sides, abs=0.03)
    assert_mean(np.arange(10_000 * sides) < len(x), -np.expm1(-0.004 * 1000 / 100 * 20))


def test_a_wall_parts_free_pairs_and_a_gap_parts_bound_ones():
    def at(x, **more):
        return {"diffusion": 0, "positions": [[x, 0, 0]], **more}

    regions = {"wall": surface(sheet(0)), "cleft": surface(sheet(3, flipped=True), sheet(3.1))}
    species = {
        "A": at(-0.1, meets={"wall": "reflect"}),
        "B": at(0.1),
        "C": at(-0.2),
        "R": at(3, on="cleft"),
        "S": at(3.1, on="cleft"),
    }
    reactions = [
        {"equation": f"{pair} -> 0", "distance": 1, "probability": 1}
        for pair in ("A + B", "B + C", "R + S")
    ]
    result = run(stepwise(species, reactions, dt=1, duration=3, regions=regions), "doi")
    assert result.counts.values[0, -1].tolist() == [1, 0, 0, 1, 1]


def test_bound_pairs_react_across_edges():
    tips = [[0.99, 1, 0], [1.01, 1, 0]]
    species = {
        name: {"diffusion": 0, "on": "skin", "positions": [at]}
        for name, at in zip("AB", tips, strict=True)
    }
    reactions = [{"equation": "A + B -> 0", "distance": 0.1, "probability": 1}]
    model = stepwise(species, reactions, dt=1, duration=1, regions={"skin": surface(*CAPSULE)})
    assert run(model, "doi").counts.values[0, -1].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("placement", "ends", "ids"),
    [
        ({"kind": "together"}, [0.3, 0.3], [2, 3]),
        ({"kind": "in_place"}, [0, 0.4], [0, 1]),
        ({"kind": "bounce"}, [-0.6, 1.0], [0, 1]),
        ({"kind": "bounce", "distance": 2}, [-0.8, 1.2], [0, 1]),
        ({"kind": "offset", "offsets": [[1, 0], [0, 0]]}, [1.3, 0.3], [2, 3]),
    ],
)
def test_products_start_where_their_placement_says(placement, ends, ids):
    species = {
        "A": {"diffusion": 3e-20, "positions": [[0, 0]]},
        "B": {"diffusion": 1e-20, "positions": [[0.4, 0]]},
    }
    species |= {name: {"diffusion": 0} for name in "CD"}
    reactions = [
        {"equation": "A + B -> C + D", "distance": 1, "probability": 1, "placement": placement}
    ]
    result = run(stepwise(species, reactions, dt=1, duration=1, size=(10, 10), **WATCHED), "doi")
    rows = result.positions.query("time == 1")
    assert rows["id"].tolist() == ids and rows["x"].to_numpy() == pytest.approx(ends, abs=1e-8)


def test_products_part_along_a_surface_and_go_to_their_sides():
    species = {name: {"diffusion": 0, "on": "skin"} for name in "CAB"} | {
        name: {"diffusion": 0} for name in ("In", "Out")
    }
    species["C"]["positions"] = [[2, 0, 0]] * 50
    reaction = {
        "equation": "C -> A + B + In + Out",
        "probability": 1,
        "placement": {"distance": 1},
        "product_sides": ["inside", "outside"],
    }
    result = run(
        stepwise(
            species, [reaction], dt=1, duration=1, regions={"skin": surface(ball(2))}, **WATCHED
        ),
        "doi",
    )
    first, second, inner, outer = (last_points(result, name) for name in ("A", "B", "In", "Out"))
    assert 2 * np.arccos((first * second).sum(axis=1) / 4) == pytest.approx(np.ones(50))
    assert (inner[:, 0] < 2).all() and (outer[:, 0] > 2).all()


def test_bounces_make_an_excluded_volume():
    """Of two disks in a periodic box, which are otherwise uniform."""
    reactions = [
        {
            "equation": "A + A -> A + A",
            "distance": 1,
            "probability": 1,
            "placement": {"kind": "bounce"},
        }
    ]
    result = run(
        stepwise(
            mobile(A=2), reactions, dt=0.002, duration=6000, sample=0.5, size=(3, 3), **WATCHED
        ),
        "doi",
    )
    offsets = np.diff(result.positions[["x", "y"]].to_numpy().reshape(-1, 2, 2), axis=1)[1:, 0]
    radii = np.linalg.norm(offsets - 3 * np.rint(offsets / 3), axis=1)
    assert radii.min() >= 1 and set(result.positions["id"]) == {0, 1}
    assert_mean(block_means(radii < 1.5), 1.25 * np.pi / (9 - np.pi))


def test_one_molecule_reacts_once_in_a_step_and_that_gets_a_warning():
    reactions = [
        {"equation": "A -> B", "rate": 1},
        {"equation": "B -> C", "rate": 5},
        {"equation": "0 -> D", "rate": 9000, "rates": "total"},
    ]
    with pytest.warns(
        jostle.JostleWarning, match="B reacts once in a step at most, so it lives 403% longer"
    ):
        result = run(stepwise(mobile(A=20_000, B=0, C=0, D=0), reactions, dt=1, duration=1), "doi")
    assert_mean(np.arange(20_000) < final(result, "B")[0], 1 - np.exp(-1))
    assert final(result, "C") == 0 and abs(final(result, "D") - 9000) < 4 * 9000**0.5


def test_a_reaction_that_another_shadows_gets_a_warning():
    reactions = [
        {"equation": f"A + B -> {name}", "distance": size, "probability": 1}
        for name, size in (("0", 1), ("A", 0.5))
    ]
    (warning,) = jostle.check(stepwise(mobile(A=1, B=1), reactions, dt=1, duration=1)).warnings
    assert "'A + B -> A' gets only the pairs that 'A + B -> 0' leaves" in warning


BUSY = stepwise(
    {
        "A": {"diffusion": 1, "count": 9000, "meets": {"skin": "reflect"}},
        "A(on)": {"diffusion": 0.1, "on": "skin", "counted_as": "A"},
        "B": {"diffusion": 1, "drift": [1, 0, 0]},
    },
    [
        {"equation": "A <-> A(on)", "rate": 1, "reverse_rate": 1},
        {"equation": "A + A <-> B", "rate": 0.02, "reverse_rate": 1},
    ],
    dt=0.01,
    duration=1,
    sample=0.05,
    regions={"skin": surface(*CAPSULE)},
    actions=[
        {"every": 0.025, "record": {"what": "counts"}},
        {
            "every": 0.1,
            "add": {
                "species": "B",
                "count": 2.5,
                "poisson": True,
                "within": [[0, 0, 0], [1, 1, 1]],
            },
        },
        {"at": 0.5, "set": {"species.A.meets.skin.outside": "absorb"}},
        {"every": 0.07, "record": {"what": "msd", "species": "A"}},
        {
            "every": 0.02,
            "record": {"what": "shells", "centre": [0, 0, 0], "radius": 3, "average": 9},
        },
    ],
    observe={"events": "reactions"},
).replace({"species.A.meets.skin": {"inside": "reflect", "outside": "reflect"}})


def test_threads_and_stops_have_no_effect(tmp_path):
    whole = run(BUSY, "doi")
    assert same(run(BUSY, "doi", threads=2), whole)
    with stopped(lambda sampler: sampler.engine.time > 0.2):
        jostle.run(BUSY, tmp_path, seed=1, **ALWAYS)
    with stopped(lambda sampler: sampler.engine.time > 0.7):
        jostle.resume(tmp_path, **ALWAYS)
    assert same(jostle.resume(tmp_path, workers=1, quiet=True), whole)
    forms = whole.array("forms")
    assert (whole.counts.sel(species="A") == forms.sel(species=["A", "A(on)"]).sum("species")).all()
    counted = whole.table("record_0").set_index("time")
    assert counted.index[:4].tolist() == [0, 0.03, 0.05, 0.08] and len(counted) == 41
    assert counted.loc[0.35, "B"] == whole.counts.sel(time=0.35, species="B")


def test_another_build_goes_on_from_its_snapshot(tmp_path):
    with stopped(lambda sampler: sampler.engine.time > 0.6):
        jostle.run(BUSY, tmp_path, seed=1, **ALWAYS)
    disown(tmp_path)
    with warnings_allowed():
        result = jostle.resume(tmp_path, workers=1, quiet=True)
    assert len(result.table("record_0")) == 41 and result.table("record_4")["time"].nunique() == 5
    assert result.table("record_3")["squared"].iloc[-1] == pytest.approx(6, rel=0.1)


def test_the_stirred_methods_run_what_has_measured_rates():
    reactions = [
        {"equation": "0 -> A", "rate": 50, "rates": "total"},
        {"equation": "A + A <-> B", "rate": 1, "reverse_rate": 1, "placement": {"rebinding": 0.1}},
    ]
    actions = [
        {"every": 1, "record": {"what": "counts"}},
        {"every": 1, "record": {"what": "moments"}},
    ]
    model = stepwise(mobile(A=0, B=0), reactions, dt=0.01, duration=2, actions=actions)
    result = run(model, "ode")
    assert result.table("record_0").eval("A + 2 * B").to_numpy() == pytest.approx([0, 50, 100])
    assert "leaves out the records of places" in " ".join(result.notices)
    with pytest.raises(jostle.InputError, match=r"reactions\.1\.placement: method soft cannot"):
        jostle.check(model, method="soft")
