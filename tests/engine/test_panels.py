"""Motion among panels and on them, against closed forms."""

import numpy as np
import pytest
import trimesh
from helpers import assert_distribution, assert_mean, run
from panels import (
    CAPSULE,
    CAPSULE_AREA,
    CAPSULE_VOLUME,
    ball,
    last_points,
    sheet,
    stepwise,
    surface,
    triangles,
)
from scipy import special

import jostle

WATCHED = {"observe": {"positions": True}}
CELL = {
    "skin": surface(*CAPSULE),
    "cell": {"shape": "visible", "points": [[0, 0, 0]], "of": ["skin"]},
}


def released(name, count, position):
    return [{"at": 0, "add": {"species": name, "count": count, "position": position}}]


def assert_even(values, low, high):
    assert low <= values.min() and values.max() <= high
    assert_distribution(np.minimum((values - low) / (high - low) * 20, 19), np.full(20, 1 / 20))


@pytest.mark.parametrize("dt", [0.02, 2.0])
def test_a_closed_surface_holds_its_particles_evenly_at_any_step(dt):
    species = {
        "A": {"diffusion": 1, "count": 20_000, "start": "cell", "meets": {"skin": "reflect"}}
    }
    model = stepwise(species, dt=dt, duration=20 * dt, regions=CELL, boundary="open", **WATCHED)
    points = last_points(run(model, "doi"))
    radii = np.linalg.norm(points - np.outer(points[:, 0].clip(-1, 1), [1, 0, 0]), axis=1)
    # The volume within each radius of the spine.
    assert_even(2 * np.pi * radii**2 + 4 * np.pi / 3 * radii**3, 0, CAPSULE_VOLUME)
    assert_mean(np.abs(points[:, 0]) < 1, 0.6)


def test_nothing_slips_between_triangles_or_through_sharp_corners():
    mesh = (
        trimesh.convex.convex_hull([[0, 0, 0], [4, 0, 0], [4, 0.4, 0], [4, 0, 0.7]])
        .subdivide()
        .subdivide()
    )
    species = {"A": {"diffusion": 1, "meets": {"skin": "reflect"}}}
    tables = {
        "regions": {"skin": surface(*triangles(mesh))},
        "actions": released("A", 3000, [3, 0.1, 0.1]),
    }
    points = last_points(
        run(stepwise(species, dt=0.3, duration=30, boundary="open", **tables, **WATCHED), "doi")
    )
    heights = points @ mesh.face_normals.T - (mesh.triangles[:, 0] * mesh.face_normals).sum(axis=1)
    assert heights.max() < 1e-9
    assert_even(points[:, 0] ** 3, 0, 64)


@pytest.mark.parametrize("dt", [0.05, 5.0])
def test_particles_spread_evenly_over_neighbours(dt):
    species = {"A": {"diffusion": 1, "on": "skin"}}
    tables = {"regions": CELL, "actions": released("A", 10_000, [2, 0, 0])}
    points = last_points(
        run(stepwise(species, dt=dt, duration=20, boundary="open", **tables, **WATCHED), "doi")
    )
    assert np.allclose(
        np.linalg.norm(points - np.outer(points[:, 0].clip(-1, 1), [1, 0, 0]), axis=1), 1
    )
    assert_even(points[:, 0], -2, 2)  # as Archimedes found


def test_a_disk_a_tube_and_unequal_triangles_share_particles_by_area():
    lid = {
        "shape": "disk",
        "centre": [1, 0, 0],
        "radius": 1,
        "axis": [1, 0, 0],
        "name": "1",
        "neighbours": ["side"],
    }
    mesh = trimesh.creation.box([0.3, 1, 3]).apply_translation([-4, 0, 0])
    regions = {"can": surface(*CAPSULE[:2], lid), "box": surface(*triangles(mesh))}
    species = {
        "A": {"diffusion": 1, "on": "can", "count": 20_000},
        "B": {"diffusion": 1, "on": "box"},
    }
    tables = {"regions": regions, "actions": released("B", 20_000, [-4, 0, 1.5])}
    result = run(
        stepwise(species, dt=0.5, duration=15, boundary="open", **tables, **WATCHED), "doi"
    )
    can, box = last_points(result, "A"), last_points(result, "B")
    assert_distribution(
        (can[:, 0] > -1).astype(int) + np.isclose(can[:, 0], 1), np.array([2, 4, 1]) / 7
    )
    faces = np.isclose(np.abs(box - [-4, 0, 0]), mesh.extents / 2).argmax(axis=1)
    assert_distribution(faces, np.array([3, 0.9, 0.3]) / 4.2)


def test_a_folded_line_is_as_a_straight_one_and_neighbours_are_one_way():
    def segment(start, end, name, *neighbours):
        return {
            "shape": "segment",
            "corners": [start, end],
            "name": name,
            "neighbours": [*neighbours],
        }

    bent = surface(segment([-9, 0], [0, 0], "a", "b"), segment([0, 9], [0, 0], "b", "a"))
    trap = surface(segment([2, -2], [3, -2], "a", "b"), segment([3, -2], [4, -2], "b"))
    species = {"A": {"diffusion": 1, "on": "bent"}, "B": {"diffusion": 5, "on": "trap"}}
    actions = released("A", 20_000, [-0.5, 0]) + released("B", 100, [2.5, -2])
    tables = {"regions": {"bent": bent, "trap": trap}, "actions": actions, "size": (20, 20)}
    result = run(stepwise(species, dt=0.5, duration=2, boundary="open", **tables, **WATCHED), "doi")
    assert_mean((last_points(result, "A").sum(axis=1) + 0.5) ** 2, 4)
    assert last_points(result, "B")[:, 0].min() >= 3


@pytest.mark.parametrize("dt", [0.01, 0.5])
def test_diffusion_on_a_sphere_is_right_at_long_steps(dt):
    halves = [
        one | {"centre": [0, 0, 0], "neighbours": [str(-int(one["name"]))]} for one in CAPSULE[1:]
    ]
    tables = {
        "regions": {"skin": surface(*halves)},
        "actions": released("A", 50_000, [0.6, 0.8, 0]),
    }
    model = stepwise(
        {"A": {"diffusion": 1, "on": "skin"}}, dt=dt, duration=0.5, **tables, **WATCHED
    )
    assert_mean(last_points(run(model, "doi")) @ [0.6, 0.8, 0], np.exp(-1))


@pytest.mark.parametrize(("dimension", "dt"), [(3, 1.0), (3, 0.05), (2, 0.25)])
def test_an_absorbing_face_acts_where_it_is_at_any_step(dimension, dt):
    species = {"A": {"diffusion": 1, "meets": {"wall": {"outside": "absorb", "inside": "reflect"}}}}
    actions = [one for x in (1, -1) for one in released("A", 20_000, [x, 0, 0][:dimension])]
    tables = {"regions": {"wall": surface(sheet(0, 20, dimension))}, "size": (10,) * dimension}
    result = run(
        stepwise(species, dt=dt, duration=1, boundary="open", actions=actions, **tables, **WATCHED),
        "doi",
    )
    x = last_points(result)[:, 0]
    assert np.count_nonzero(x < 0) == 20_000
    assert_mean(np.arange(20_000) < np.count_nonzero(x > 0), special.erf(0.5))


def test_a_wall_in_front_of_an_absorbing_one_shields_it():
    species = {"A": {"diffusion": 1, "count": 2000, "meets": {"wall": "reflect", "sink": "absorb"}}}
    regions = {"wall": surface(sheet(5, 20)), "sink": surface(sheet(5.01, 20))}
    model = stepwise(
        species, dt=0.1, duration=2, boundary=["open", "periodic", "reflecting"], regions=regions
    )
    assert run(model, "doi").counts.min() == 2000


def test_what_is_on_a_surface_is_absorbed_by_another_or_turned_back():
    floor = {"shape": "parallelogram", "corners": [[-9, -9, 0], [9, -9, 0], [-9, 9, 0]]}
    regions = {"floor": surface(floor), "wall": surface(sheet(0, 20))}
    species = {
        name: {"diffusion": 1, "on": "floor", "meets": {"wall": does}}
        for name, does in (("A", "absorb"), ("B", "reflect"))
    }
    actions = released("A", 20_000, [1, 0, 0]) + released("B", 500, [1, 0, 0])
    result = run(
        stepwise(
            species,
            dt=0.25,
            duration=1,
            boundary="open",
            regions=regions,
            actions=actions,
            **WATCHED,
        ),
        "doi",
    )
    assert_mean(np.arange(20_000) < len(last_points(result, "A")), special.erf(0.5))
    assert last_points(result, "B")[:, 0].min() > 0


def test_adsorption_follows_the_robin_slab():
    species = {
        "A": {"diffusion": 1, "count": 40_000, "meets": {"wall": "reflect"}},
        "B": {"diffusion": 0, "on": "wall"},
    }
    reactions = [{"equation": "A -> B", "rate": 5, "reactant_side": "outside"}]
    tables = {
        "regions": {"wall": surface(sheet(-0.5))},
        "size": (1, 1, 1),
        "boundary": "reflecting",
    }
    counts = run(stepwise(species, reactions, dt=0.005, duration=0.5, **tables), "doi").counts
    assert_mean(np.arange(40_000) < counts.sel(species="A").values[0, -1], 0.38517)


@pytest.mark.parametrize("dt", [0.02, 0.5])
def test_adsorption_has_its_equilibrium_at_any_step(dt):
    free = {"diffusion": 1, "count": 20_000, "start": "cell", "meets": {"skin": "reflect"}}
    species = {"A": free, "B": {"diffusion": 0.1, "on": "skin"}}
    reactions = [
        {"equation": "A -> B", "rate": 1, "reactant_side": "inside"},
        {"equation": "B -> A", "rate": 2, "side": "inside"},
    ]
    result = run(
        stepwise(species, reactions, dt=dt, duration=6, regions=CELL, boundary="open"), "doi"
    )
    bound = result.counts.sel(species="B").values[0, -1]
    assert_mean(np.arange(20_000) < bound, CAPSULE_AREA / (CAPSULE_AREA + 2 * CAPSULE_VOLUME))


@pytest.mark.parametrize("inner", ["A", "B"])
def test_a_permeable_face_gathers_by_the_ratio_of_its_speeds(inner):
    """Also if the species, and with it the diffusion constant, changes on the way."""
    species = {
        name: {"diffusion": pace, "meets": {"skin": "reflect"}}
        for name, pace in (("A", 2), ("B", 0.5))
    }
    reactions = [
        {
            "equation": f"A -> {inner}",
            "rate": 1.5,
            "surface": "skin",
            "reactant_side": "outside",
            "side": "inside",
        },
        {
            "equation": f"{inner} -> A",
            "rate": 0.5,
            "surface": "skin",
            "reactant_side": "inside",
            "side": "outside",
        },
    ]
    tables = {
        "regions": {"skin": surface(ball(1, 2))},
        "size": (3, 3),
        "actions": released("A", 20_000, [1.4, 0]),
    }
    points = last_points(
        run(stepwise(species, reactions, dt=0.05, duration=10, **tables, **WATCHED), "doi")
    )
    assert_mean(np.linalg.norm(points, axis=1) < 1, 3 * np.pi / (9 + 2 * np.pi))


def test_a_speed_beyond_every_hit_gets_a_warning_and_keeps_its_equilibrium():
    species = {
        "A": {"diffusion": 1, "count": 20_000, "meets": {"wall": "reflect"}},
        "B": {"diffusion": 0, "on": "wall"},
    }
    reactions = [
        {"equation": "A <-> B", "rate": 30, "reverse_rate": 0.3, "reactant_side": "outside"}
    ]
    tables = {
        "regions": {"wall": surface(sheet(-5, 50))},
        "size": (10, 99, 99),
        "boundary": "reflecting",
    }
    with pytest.warns(jostle.JostleWarning, match="slower than typed"):
        counts = run(stepwise(species, reactions, dt=1, duration=300, **tables), "doi").counts
    assert_mean(np.arange(20_000) < counts.sel(species="B").values[0, -1], 10 / 11)


def test_a_jump_leads_on_with_the_rest_of_the_step():
    """So two sheets take the gap between them out of space."""
    gates = [
        sheet(0, 20, name="near", jumps=[{"side": "inside", "to": "far", "onto": "outside"}]),
        sheet(3, 20, name="far", jumps=[{"side": "outside", "to": "near", "onto": "inside"}]),
    ]
    tables = {"regions": {"gates": surface(*gates)}, "actions": released("A", 20_000, [-0.5, 1, 0])}
    model = stepwise(
        {"A": {"diffusion": 1, "meets": {"gates": "jump"}}},
        dt=0.2,
        duration=1,
        boundary="open",
        **tables,
        **WATCHED,
    )
    points = last_points(run(model, "doi"))
    assert not ((points[:, 0] > 0) & (points[:, 0] < 3)).any()
    points[:, 0] -= 3 * (points[:, 0] > 0)
    assert_mean((points - [-0.5, 1, 0]) ** 2, 2)


def test_panels_repeat_in_a_periodic_box_and_drift_adds_up():
    species = {
        "A": {"diffusion": 1, "meets": {"skin": "reflect"}},
        "B": {"diffusion": 0.01, "drift": [3, -1]},
    }
    actions = released("A", 10_000, [1.4, 1.4]) + released("B", 1000, [0, 0])
    tables = {"regions": {"skin": surface(ball(1, 2))}, "size": (3, 3), "actions": actions}
    result = run(
        stepwise(
            species, dt=0.1, duration=10, observe={"positions": True, "tracks": ["B"]}, **tables
        ),
        "doi",
    )
    points = last_points(result, "A")
    assert np.linalg.norm(points, axis=1).min() > 1
    assert_mean(np.linalg.norm(points, axis=1) < 1.5, 1.25 * np.pi / (9 - np.pi))
    assert_mean(result.tracks.query("time == 10")[["x", "y"]], [30, -10])


def test_a_visible_region_is_what_its_points_can_see():
    """The shadow of a segment is no part of it."""
    regions = {
        "screen": surface(sheet(1, 0.5, 2)),
        "lit": {"shape": "visible", "points": [[0, 0]], "of": ["screen"]},
        "all": {"shape": "visible", "points": [[0, 0]]},
        "shadow": {"shape": "difference", "of": ["all", "lit"]},
    }
    species = {"A": {"diffusion": 0, "concentration": 500, "start": "shadow"}}
    points = last_points(
        run(stepwise(species, dt=1, duration=1, size=(10, 10), regions=regions, **WATCHED), "doi")
    )
    # Rooms are measured with 2^18 points, which are no worse than random ones.
    assert len(points) / 50_000 == pytest.approx(0.12, abs=4 * (0.12 * 0.88 / 2**18) ** 0.5)
    assert points[:, 0].min() > 1 and (np.abs(points[:, 1]) < points[:, 0] / 2).all()


@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"regions.skin.panels.0.neighbours": ["tip"]}, "skin has no panel 'tip'"),
        ({"regions.skin.panels.0.corners": [[0, 0, 0], [0, 0, 0]]}, "coincide"),
        ({"regions.skin.panels.0.shape": "segment"}, "does not belong"),
        (
            {"regions.skin.panels.1.jumps": [{"side": "inside", "to": "side", "onto": "inside"}]},
            "same shape",
        ),
        ({"regions.cell.of": ["cell"]}, "no panels of its own"),
        ({"species.A.meets": {"cell": "reflect"}}, "no panels of its own"),
        ({"species.A.inside": "skin"}, "panels have no inside"),
        ({"species.A.inside": "cell"}, "use panels"),
        ({"run.scheme": None}, 'only with run.scheme = "stepwise"'),
        ({"run.dt": None}, "run.dt: is required"),
        ({"run.method": "soft"}, "cannot honour panels.*Use doi"),
    ],
)
def test_what_cannot_be_honoured_is_refused(changes, complaint):
    model = stepwise({"A": {"diffusion": 1}}, dt=1, duration=1, regions=CELL)
    with pytest.raises(jostle.InputError, match=complaint):
        jostle.check(model, changes=changes)


def test_absorptions_are_logged_by_their_surface():
    species = {"A": {"diffusion": 1, "count": 200, "meets": {"far": "absorb", "near": "absorb"}}}
    regions = {"near": surface(sheet(-5, 20)), "far": surface(sheet(5, 20))}
    result = run(
        stepwise(
            species, dt=0.01, duration=2, boundary="open", regions=regions, observe={"events": True}
        ),
        "doi",
    )
    events = result.events
    assert len(events) == 200 - result.counts.values[0, -1, 0] > 20
    assert (
        events["reaction"] == np.where(events["x"] > 0, "A absorbed by far", "A absorbed by near")
    ).all()
