"""Combinations and meshes as walls, and diffusion on the surface of every shape."""

import math

import numpy as np
import pytest
import shapes
import trimesh
from helpers import assert_distribution, assert_mean, block_means, make_model, run, warnings_allowed
from scipy import stats

import jostle

pytestmark = pytest.mark.usefixtures("soft_engine")
slow = pytest.mark.slow
AXES = ["x", "y", "z"]
PARTS = {
    "head": {"shape": "sphere", "radius": 1, "centre": [1, 0, 0]},
    "neck": {"shape": "cylinder", "radius": 0.4, "length": 2, "centre": [-0.5, 0, 0]},
    "left": {"shape": "box", "size": [1, 2, 2], "centre": [-0.5, 0, 0]},
    "right": {"shape": "box", "size": [1, 2, 2], "centre": [0.5, 0, 0]},
    "drill": {"shape": "cylinder", "radius": 0.5, "length": 2},
    "top": {"shape": "plane"},
    "flush": {"shape": "union", "of": ["left", "right"]},
    "spine": {"shape": "union", "of": ["head", "neck"]},
}
SHAPES = {
    "box": {"shape": "box", "size": [1, 2, 3]},
    "cylinder": {"shape": "cylinder", "radius": 1, "length": 1.5},
    "capsule": {"shape": "capsule", "radius": 1, "length": 3},
    "spine": PARTS["spine"],
    "flush": PARTS["flush"],
    "drilled": {"shape": "difference", "of": ["flush", "drill"]},
    "half": {"shape": "intersection", "of": ["spine", "top"]},
    "mesh": shapes.uneven_ball,
    "mesh and box": {"shape": "union", "of": ["ball", "left"]},
}
EVERY_SHAPE = pytest.mark.parametrize("shape", SHAPES)


def on_shape(shape, folder, species, reactions=(), **tables):
    body = shapes.mesh(folder, SHAPES[shape]()) if callable(SHAPES[shape]) else SHAPES[shape]
    regions = PARTS | {"body": body}
    if shape == "mesh and box":
        regions["ball"] = shapes.mesh(folder, shapes.ball(0.8, 1))
    return make_model(species, reactions, [5, 5, 5], "reflecting", regions=regions, **tables)


def points_at(result, time):
    rows = result.positions
    return rows[rows.time == time][AXES].to_numpy()


def assert_alike(points, expected):
    """By their share in cells that each hold about as many of the expected ones."""
    for direction in np.array([[1, 0.1, 0.2], [0.2, 1, 0.1], [0.1, 0.2, 1]]):
        edges = np.quantile(expected @ direction, np.linspace(0, 1, 13)[1:-1])
        assert_distribution(np.searchsorted(edges, points @ direction), np.full(12, 1 / 12))


def evenly(model, species):
    """From the sampling that measures rooms, which shares no code with the kernels."""
    from jostle.model.confinement import habitat_of

    habitat = habitat_of(model.species[species], model.regions)
    points = habitat.spread(model.space, 2**18)[0]
    return points[habitat.allows(model.space, points)]


@EVERY_SHAPE
@pytest.mark.parametrize("where", ["on", "inside", "outside"])
def test_particles_start_evenly_and_stay_so_at_long_steps(shape, where, tmp_path):
    species = {"A": {"diffusion": 1, "count": 6000, where: "body"}}
    model = on_shape(shape, tmp_path, species, observe={"positions": True})
    with warnings_allowed():
        result = run(model, "doi", dt=0.25, duration=2.5, sample=2.5)
    start, end = points_at(result, 0), points_at(result, 2.5)
    assert np.median(np.linalg.norm(end - start, axis=1)) > 0.8
    for points in (start, end):
        heights = model.regions["body"].distance(model.space, points)
        assert {"on": np.abs(heights), "inside": heights, "outside": -heights}[where].max() < 1e-7
        assert_alike(points, evenly(model, "A"))


@pytest.mark.parametrize(
    ("shape", "volume", "area"),
    [
        ("flush", 8, 24),
        ("drilled", 8 - math.pi / 2, 24 + 1.5 * math.pi),
        ("cylinder", 1.5 * math.pi, 5 * math.pi),
    ],
)
def test_a_concentration_refers_to_the_true_volume_or_area(shape, volume, area, tmp_path):
    species = {"A": {"concentration": 1, "inside": "body"}, "B": {"concentration": 1, "on": "body"}}
    counts = run(on_shape(shape, tmp_path, species), "ode", duration=1).counts[0, 0]
    assert counts.values == pytest.approx([volume, area], rel=2e-3)


@pytest.mark.parametrize("where", ["on", "inside"])
def test_the_seam_of_two_flush_boxes_is_no_barrier(where, tmp_path):
    species = {"A": {"diffusion": 1, "count": 20_000, where: "body", "start": "left"}}
    cube = {"regions.body": {"shape": "box", "size": [2, 2, 2]}}
    model = on_shape("flush", tmp_path, species, observe={"regions": ["right"]})
    with warnings_allowed():
        joined, whole = (
            run(one, "doi", dt=0.01, duration=0.2, sample=0.2).array("regions")[0, -1, 0]
            for one in (model, model.replace(cube))
        )
    assert whole > 3000 and abs(joined - whole) < 4 * math.sqrt(2 * whole)


@pytest.mark.parametrize("shape", ["box", "mesh"])
def test_diffusion_goes_on_across_an_edge(shape, tmp_path):
    """Unfolded, the two faces are one plane."""
    body = {"shape": "box", "size": [4, 4, 4]}
    regions = {"body": shapes.mesh(tmp_path, shapes.cube(4, 4, 4)) if shape == "mesh" else body}
    species = {"A": {"diffusion": 1, "on": "body", "positions": [[1.8, 0, 2]] * 20_000}}
    model = make_model(species, regions=regions, observe={"positions": True})
    x, y, z = points_at(run(model, "doi", duration=0.05, sample=0.05), 0.05).T
    for along in (x + (2 - z) - 1.8, y):
        assert stats.kstest(along / math.sqrt(0.1), "norm").pvalue > 1e-4


@pytest.mark.parametrize("shape", ["mesh", "union", "capsule"])
def test_diffusion_on_a_sphere_of_any_making(shape, tmp_path):
    regions = {
        "ball": {"shape": "sphere", "radius": 1},
        "core": {"shape": "box", "size": [0.9, 0.9, 0.9]},
        "body": {
            "mesh": shapes.mesh(tmp_path, shapes.ball(1.0005, 4)),
            "union": {"shape": "union", "of": ["core", "ball"]},
            "capsule": {"shape": "capsule", "radius": 1, "length": 2.0001},
        }[shape],
    }
    species = {"A": {"diffusion": 1, "on": "body", "count": 10_000}}
    result = run(
        make_model(species, regions=regions, observe={"positions": True}),
        "doi",
        duration=0.25,
        sample=0.25,
    )
    cosines = (points_at(result, 0) * points_at(result, 0.25)).sum(axis=1)
    assert_mean(cosines, math.exp(-0.5), resolves=0.03)


def test_a_free_edge_reflects(tmp_path):
    species = {"A": {"diffusion": 1, "on": "sheet", "positions": [[0.9, 0.9, 0.1]] * 6000}}
    regions = {"sheet": shapes.mesh(tmp_path, shapes.folded_sheet(0.2))}
    model = make_model(species, regions=regions, observe={"positions": True})
    with warnings_allowed():
        assert_alike(
            points_at(run(model, "doi", dt=1, duration=16, sample=16), 16), evenly(model, "A")
        )


@pytest.mark.parametrize("shape", ["mesh", "box"])
@pytest.mark.parametrize("method", ["doi", "soft"])
@pytest.mark.parametrize(("x", "reacts"), [(0, False), (-0.97, True)])
def test_a_pair_reacts_across_an_edge_but_not_across_a_gap(shape, method, x, reacts, tmp_path):
    sheet = {"shape": "box", "size": [2, 2, 0.1]}
    regions = {
        "sheet": shapes.mesh(tmp_path, shapes.folded_sheet(0.1)) if shape == "mesh" else sheet
    }
    places = {"A": [x, 0, 0.05], "B": [-1, 0.02, -0.01] if reacts else [0.02, 0, -0.05]}
    species = {
        name: {"diffusion": 0, "on": "sheet", "positions": [at]} for name, at in places.items()
    }
    reaction = {"equation": "A + B -> 0", "rates": "volume", "rate": 50, "distance": 0.2}
    result = run(make_model(species, [reaction], regions=regions), method, duration=1)
    assert result.counts[0, -1, 0] == (not reacts)


@pytest.mark.parametrize(
    ("shape", "area"), [("box", 22), ("drilled", 24 + 1.5 * math.pi), ("capsule", 6 * math.pi)]
)
def test_a_pair_on_any_surface_has_its_equilibrium(shape, area, tmp_path):
    species = {name: {"diffusion": 1, "on": "body", "count": 30 * (name != "C")} for name in "ABC"}
    reaction = {
        "equation": "A + B <-> C",
        "rates": "volume",
        "rate": 5,
        "reverse_rate": 1,
        "distance": 0.25,
    }
    model = on_shape(shape, tmp_path, species, [reaction])
    with warnings_allowed():
        bound = run(model, "doi", dt=0.05, duration=3000, sample=1).counts[0, 5:, 2]
    counts, odds = np.arange(31), 5 * math.pi * 0.25**2 / area
    weights = np.array([math.comb(30, n) ** 2 * math.factorial(n) * odds**n for n in range(31)])
    assert_mean(block_means(bound), weights @ counts / weights.sum(), resolves=0.03)


def lifetime(model, duration, replicates=8):
    counts = run(
        model, "doi", duration=duration, sample=duration / 400, replicates=replicates
    ).counts
    assert counts[:, -1, 0].max() <= 0.005 * counts[0, 0, 0]
    return np.trapezoid(counts[..., 0] / counts[0, 0, 0], dx=duration / 400)


@pytest.mark.parametrize("shape", ["mesh", "union"])
def test_any_shape_absorbs(shape, tmp_path):
    regions = {
        "ball": {"shape": "sphere", "radius": 1},
        "core": {"shape": "box", "size": [0.9, 0.9, 0.9]},
        "cell": shapes.mesh(tmp_path, shapes.ball(1.003))
        if shape == "mesh"
        else {"shape": "union", "of": ["core", "ball"]},
    }
    species = {"A": {"diffusion": 1, "count": 1000, "inside": "cell", "absorbed_by": "cell"}}
    assert_mean(lifetime(make_model(species, regions=regions), 0.8, 28), 1 / 15)


def test_the_seam_of_a_union_does_not_absorb(tmp_path):
    species = {"A": {"diffusion": 1, "count": 20_000, "inside": "body", "absorbed_by": "body"}}
    left = run(on_shape("flush", tmp_path, species), "doi", duration=0.01, sample=0.01).counts[
        0, -1, 0
    ]
    expected = (1 - 2 * math.sqrt(0.01 / math.pi)) ** 3
    assert stats.binomtest(int(left), 20_000, expected).pvalue > 1e-4


@slow
def test_narrow_escape_from_a_disc_through_an_arc():
    regions = {
        "cell": {"shape": "sphere", "radius": 1},
        "around": {"shape": "sphere", "radius": 2 * math.sin(0.05), "centre": [1, 0]},
        "window": {"shape": "difference", "of": ["around", "cell"]},
    }
    species = {"A": {"diffusion": 1, "count": 1000, "inside": "cell", "absorbed_by": "window"}}
    model = make_model(species, size=[4, 4], regions=regions)
    assert_mean(lifetime(model, 24, 20), 1 / 8 - math.log(math.sin(0.05)))


@slow
def test_narrow_escape_from_a_ball():
    regions = {
        "cell": {"shape": "sphere", "radius": 1},
        "around": {"shape": "sphere", "radius": 0.1, "centre": [1, 0, 0]},
        "window": {"shape": "difference", "of": ["around", "cell"]},
    }
    species = {"A": {"diffusion": 1, "count": 1000, "inside": "cell", "absorbed_by": "window"}}
    # The expansion gives 10.91, and a spectral solution 10.84.
    assert_mean(lifetime(make_model(species, regions=regions), 80, 16), 10.84)


def test_the_way_to_an_absorbing_cap_on_a_sphere():
    regions = {
        "cell": {"shape": "sphere", "radius": 1},
        "cap": {"shape": "plane", "centre": [0, 0, math.cos(0.2)]},
    }
    species = {
        "A": {"diffusion": 1, "on": "cell", "positions": [[0, 0, -1]] * 500, "absorbed_by": "cap"}
    }
    model = make_model(species, size=[3, 3, 3], boundary="open", regions=regions)
    assert_mean(lifetime(model, 32, 24), 2 * math.log(1 / math.sin(0.1)), resolves=0.06)


@slow
@pytest.mark.parametrize("is_even", [False, True])
def test_berg_and_purcells_receptors(is_even):
    """Zwanzig's form is for random places. Even ones screen each other less (Lindsay, Bernoff and
    Ward 2017).
    """
    centres, share, coverage = np.random.default_rng(1).normal(size=(50, 3)), 0.645, 0.125
    if is_even:
        heights, turns = 1 - (2 * np.arange(50) + 1) / 50, np.arange(50) * math.pi * (3 - 5**0.5)
        rings = np.sqrt(1 - heights**2)
        centres = np.column_stack([rings * np.cos(turns), rings * np.sin(turns), heights])
        share = 5 / (5 + math.pi * (1 - 4 / math.pi * math.sqrt(coverage)))
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    regions = {
        f"r{k}": {"shape": "sphere", "radius": 0.1, "centre": at} for k, at in enumerate(centres)
    }
    regions |= {
        "patches": {"shape": "union", "of": list(regions)},
        "cell": {"shape": "sphere", "radius": 1},
        "shell": {"shape": "sphere", "radius": 2},
    }
    start = np.random.default_rng(1).normal(size=(400, 3))
    start *= 1.3 / np.linalg.norm(start, axis=1, keepdims=True)
    species = {
        "A": {"diffusion": 1, "positions": start, "outside": "cell", "absorbed_by": "shell"},
        "B": {"diffusion": 0, "on": "cell"},
    }
    reaction = {"equation": "A -> B", "region": "patches", "rate": 300}
    model = make_model(species, [reaction], regions=regions)
    with warnings_allowed():
        caught = run(model, "doi", dt=1e-5, duration=1.5, sample=1.5, replicates=24).counts[
            :, -1, 1
        ]
    expected = 400 * (1 / 1.3 - 1 / 2) / (1 / share - 1 / 2)
    assert_mean(caught, expected, expected_error=0.025 * expected, resolves=0.17)


@pytest.mark.parametrize("method", ["soft", "mc", "hard", "greens"])
@pytest.mark.parametrize("shape", ["spine", "mesh"])
def test_every_method_keeps_to_such_walls(method, shape, tmp_path):
    species = {"A": {"diffusion": 1, "radius": 0.1, "count": 20, "inside": "body"}}
    model = on_shape(shape, tmp_path, species, observe={"positions": True})
    points = run(model, method, duration=1, sample=0.05).positions[AXES].to_numpy()
    assert model.regions["body"].distance(model.space, points).max() < 1e-7
    assert np.ptp(points[::20], axis=0).max() > 0.5


def leaks(region, count, steps, dt):
    species = {"A": {"diffusion": 1, "count": count, "inside": "body"}}
    units, space = {"length": "um", "time": "s"}, {"size": [64] * 3, "boundary": "open"}
    observe = {"positions": True}
    model = jostle.Model(
        units=units, space=space, regions={"body": region}, species=species, observe=observe
    )
    result = run(model, "doi", dt=dt, duration=steps * dt, sample=steps * dt)
    start, end = (points_at(result, time) for time in result.counts.time.values)
    assert np.median(np.linalg.norm(end - start, axis=1)) > 0.1
    # By their solid angles, which share nothing with the kernels.
    body = trimesh.load(region["file"], process=False)
    rays = body.triangles[None] - end[:, None, None]
    angles = []
    for own in rays:
        own /= np.linalg.norm(own, axis=2, keepdims=True)
        cosines = np.einsum("ijk,ijk->i", own, np.roll(own, 1, axis=1))
        angles.append(np.arctan2(np.linalg.det(own), 1 + cosines).sum())
    return np.count_nonzero(np.abs(angles) < np.pi)


def test_nothing_leaks_from_a_jagged_mesh(tmp_path):
    body = shapes.ball()
    body.vertices *= np.random.default_rng(1).uniform(0.3, 1, (len(body.vertices), 1))
    assert leaks(shapes.mesh(tmp_path, body, unit="um"), 200, 20_000, 1e-3) == 0


@pytest.mark.parametrize(
    ("name", "steps"), [("spine", 10**4), pytest.param("dendrite", 5 * 10**6, marks=slow)]
)
def test_nothing_leaks_from_real_cells(name, steps):
    region = {"shape": "mesh", "file": str(shapes.shared(f"meshes/{name}.off")), "unit": "um"}
    assert leaks(region, 200, steps, 1e-4) == 0


@pytest.mark.parametrize(
    ("regions", "message"),
    [
        ({"a": {"shape": "union", "of": ["head"]}}, "two or more"),
        ({"a": {"shape": "union", "of": ["head", "nek"]}}, "Did you mean"),
        (
            {
                "a": {"shape": "union", "of": ["head", "b"]},
                "b": {"shape": "union", "of": ["a", "neck"]},
            },
            "made of itself",
        ),
        (
            {"a": {"shape": "union", "of": ["head", "b"]}, "b": {"shape": "disk", "radius": 1}},
            "no inside",
        ),
        ({"a": {"shape": "union", "of": ["head", "neck"], "stiffness": 1}}, "does not belong"),
        ({"a": {"shape": "intersection", "of": ["left", "head"]}}, "empty"),
        ({"a": {"shape": "difference", "of": ["drill", "flush"]}}, "no room"),
    ],
)
def test_a_bad_combination_is_refused(regions, message):
    with pytest.raises(jostle.InputError, match=message):
        make_model({"A": {"inside": "a"}}, boundary="open", regions=PARTS | regions)
