"""Regions: hard, soft and absorbing walls, surfaces, and external potentials."""

import numpy as np
import pytest
from helpers import FALSE_ALARM, assert_mean, block_means, make_model, run, warnings_allowed
from scipy import integrate, special, stats

import jostle

pytestmark = pytest.mark.usefixtures("soft_engine")
SHAPES = {
    "box": ({"shape": "box", "size": [4, 3, 2]}, 24),
    "sphere": ({"shape": "sphere", "radius": 2}, 32 / 3 * np.pi),
    "cylinder": ({"shape": "cylinder", "radius": 1.5, "length": 4, "axis": "y"}, 9 * np.pi),
    "capsule": ({"shape": "capsule", "radius": 1, "length": 5}, 13 / 3 * np.pi),
}


def coordinates(rows):
    return rows[["x", "y", "z"]].to_numpy()


def within(shape, points):
    x, y, z = (points - [0.3, 0, 0]).T
    return {
        "box": (abs(x) <= 2) & (abs(y) <= 1.5) & (abs(z) <= 1),
        "sphere": x**2 + y**2 + z**2 <= 4,
        "cylinder": (x**2 + z**2 <= 2.25) & (abs(y) <= 2),
        "capsule": np.maximum(abs(x) - 1.5, 0) ** 2 + y**2 + z**2 <= 1,
    }[shape]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("method", "dt"), [("doi", 8), ("soft", 0.5), ("hard", 0.3)])
def test_hard_walls_keep_both_sides_uniform_at_long_steps(shape, method, dt):
    region, volume = SHAPES[shape]
    model = make_model(
        {
            "In": {"diffusion": 1, "concentration": 30, "inside": "body"},
            "Out": {"diffusion": 1, "count": 1500, "outside": "body"},
        },
        size=[6] * 3,
        boundary=["reflecting", "periodic", "reflecting"],
        regions={
            "body": {**region, "centre": [0.3, 0, 0]},
            "core": {"shape": "sphere", "radius": 0.7},
            "slab": {"shape": "box", "size": [6, 6, 0.4], "centre": [0, 0, 2.8]},
        },
        observe={"positions": True, "regions": ["core", "slab"]},
    )
    result = run(model, method, dt=dt, duration=12 * 10 * dt, sample=10 * dt, replicates=6)
    count = result.counts.sel(species="In")[0, 0].item()
    assert count == pytest.approx(30 * volume, abs=1)
    table = result.positions
    assert (within(shape, coordinates(table)) == (table.species == "In")).all()
    counts = result.array("regions").sel(count=["In in core", "Out in slab"]).values.reshape(-1, 2)
    assert_mean(
        counts, [count * 4 / 3 * np.pi * 0.343 / volume, 1500 * 14.4 / (216 - volume)], resolves=0.1
    )


@pytest.mark.parametrize("method", ["doi", "hard"])
def test_nothing_steps_through_a_thin_wall(method):
    model = make_model(
        {"A": {"diffusion": 1, "count": 300, "outside": "sheet", "start": "left"}},
        size=[4] * 3,
        boundary="reflecting",
        regions={
            "sheet": {"shape": "box", "size": [0.01, 9, 9]},
            "left": {"shape": "box", "size": [2, 4, 4], "centre": [-1, 0, 0]},
        },
        observe={"positions": True},
    )
    assert run(model, method, dt=2, duration=200, sample=20).positions.x.max() < 0


def test_a_box_region_confines_like_the_box_itself():
    species = {"A": {"diffusion": 1, "count": 2000}}
    walled = make_model(species, size=(3, 4), boundary="reflecting", observe={"msd": True})
    region = walled.replace(
        {
            "space.size": [9, 9],
            "regions.cell": {"shape": "box", "size": [3, 4]},
            "species.A.inside": "cell",
        }
    )
    own, twin = (
        run(model, "doi", dt=0.5, duration=1, sample=1, replicates=30).msd[:, -1, 0]
        for model in (region, walled)
    )
    assert_mean(own, twin.mean().item(), expected_error=stats.sem(twin), resolves=0.04)


@pytest.mark.parametrize(("method", "dt"), [("soft", 0.001), ("mc", 0.025)])
def test_soft_walls_and_external_potentials_give_boltzmann(method, dt):
    model = make_model(
        {
            "A": {"diffusion": 1, "count": 300, "inside": "cell"},
            "B": {"diffusion": 1, "count": 300},
        },
        size=[6, 6, 3],
        boundary=["open", "open", "reflecting"],
        regions={
            "cell": {"shape": "sphere", "radius": 0.6, "stiffness": 20},
            "ball": {"shape": "sphere", "radius": 0.6},
            "floor": {"shape": "plane", "centre": [0, 0, -1.5]},
            "lower": {"shape": "box", "size": [1e4, 1e4, 1], "centre": [0, 0, -1]},
        },
        potentials=[
            {
                "kind": "table",
                "region": "floor",
                "species": ["B"],
                "distances": [0, 3],
                "energies": [-3, 0],
            }
        ],
        observe={"regions": ["ball", "lower"], "energy": True},
    )
    result = run(model, method, dt=dt, duration=100, sample=0.25)
    counts = block_means(
        result.array("regions").sel(count=["A in ball", "B in lower"])[0, 40:] / 300, 24
    )
    shell = integrate.quad(lambda r: r * r * np.exp(-10 * (r - 0.6) ** 2), 0.6, 1.5)[0]
    assert_mean(counts, [0.072 / (0.072 + shell), np.expm1(-1) / np.expm1(-3)], resolves=0.05)


@pytest.mark.parametrize("method", ["doi", "soft"])
def test_an_absorbing_sphere_misses_no_touch_between_steps(method):
    species = {"A": {"diffusion": 1, "positions": [[1.5, 0, 0]] * 1500, "absorbed_by": "trap"}}
    model = make_model(species, boundary="open", regions={"trap": {"shape": "sphere", "radius": 1}})
    left = run(model, method, dt=0.04, duration=1, sample=1, replicates=32).counts[:, -1, 0]
    assert_mean(1 - left / 1500, special.erfc(0.25) / 1.5, resolves=0.04)


def test_absorbing_sides_of_the_box():
    model = make_model(
        {"A": {"diffusion": 1, "count": 4000}}, size=(2, 5), boundary=["absorbing", "periodic"]
    )
    left = run(model, "doi", dt=0.02, duration=0.4, sample=0.4, replicates=20).counts[:, -1, 0]
    odd = np.arange(1, 40, 2) * np.pi
    assert_mean(left / 4000, (8 / odd**2 * np.exp(-(odd**2) * 0.1)).sum(), resolves=0.03)


@pytest.mark.parametrize("method", ["doi", "soft"])
def test_diffusion_on_surfaces(method):
    model = make_model(
        {
            name: {"diffusion": 1, "count": 1000, "on": name.lower()}
            for name in ("Ball", "Sheet", "Patch")
        },
        boundary="open",
        regions={
            "ball": {"shape": "sphere", "radius": 2, "centre": [1, 0, 0]},
            "sheet": {"shape": "plane", "axis": "x", "centre": [2, 0, 0]},
            "patch": {"shape": "disk", "radius": 0.5, "axis": "y"},
        },
        observe={"msd": True, "positions": True},
    )
    result = run(model, method, dt=0.02, duration=2, sample=1, replicates=24)
    times = np.array([1, 2])
    expected = np.transpose([8 * -np.expm1(-times / 2), 4 * times, [0.25, 0.25]])
    assert_mean(result.msd[:, 1:], expected, resolves=0.04)
    ball, sheet, patch = (coordinates(rows) for _, rows in result.positions.groupby("species"))
    assert np.allclose(np.linalg.norm(ball - [1, 0, 0], axis=1), 2)
    assert np.allclose(sheet[:, 0], 2)
    assert np.allclose(patch[:, 1], 0)
    assert np.linalg.norm(patch, axis=1).max() <= 0.5 + 1e-7


@pytest.mark.slow
def test_a_diffusing_membrane_carries_its_proteins_and_feels_their_forces():
    model = make_model(
        {"P": {"diffusion": 0, "count": 5, "on": "vesicle"}},
        boundary="open",
        regions={"vesicle": {"shape": "sphere", "radius": 1, "diffusion": 0.5}},
        observe={"positions": True, "msd": True},
    )
    result = run(model, "soft", dt=0.02, duration=6000, sample=1)
    centres = coordinates(result.table("membranes"))
    assert_mean((np.diff(centres, axis=0) ** 2).sum(axis=1), 3)
    offsets = coordinates(result.positions).reshape(-1, 5, 3) - centres[:, None]
    assert np.allclose(offsets, offsets[0], atol=1e-9)

    # Each protein is in a harmonic well around a plane, so their mean height has variance 1/(5 k).
    well = {"region": "level", "function": lambda height: 0.5 * height**2, "cutoff": 8}
    held = model.replace({"regions.level": {"shape": "plane"}, "potentials": [well]})
    heights = (
        run(held, "soft", dt=0.004, duration=12_000, sample=1).positions.groupby("time").z.mean()
    )
    assert_mean(block_means(heights[10:] ** 2, 100), 0.2, resolves=0.07)


def binding_model(first, second, product, regions, size=(4, 4, 4), **reaction):
    species = {
        "A": {"diffusion": 1, "count": 1, **first},
        "B": {"diffusion": 0.5, "count": 1, **second},
        "C": {"diffusion": 0.2, **product},
    }
    reactions = [{"equation": "A + B <-> C", "distance": 1, "reverse_rate": 1, **reaction}]
    return make_model(species, reactions, size, "open", regions=regions)


BALL = {"ball": {"shape": "sphere", "radius": 1.2}}
ON, IN = {"on": "ball"}, {"inside": "ball"}


@pytest.mark.parametrize("method", ["doi", "soft"])
@pytest.mark.parametrize(
    ("places", "reaction", "odds"),
    [
        ((IN, IN, IN), {"rate": 6}, 6 / (4 / 3 * np.pi * 1.2**3)),
        ((IN, ON, ON), {"rate": 3}, 3 / (4 / 3 * np.pi * 1.2**3)),
        ((ON, ON, ON), {"rate": 12, "rates": "intrinsic"}, 12 / (4 * np.pi * 1.2**2)),
    ],
    ids=["inside", "to a surface", "on a surface"],
)
def test_binding_among_regions_has_the_typed_equilibrium(method, places, reaction, odds):
    with warnings_allowed():
        result = run(
            binding_model(*places, BALL, **reaction), method, dt=0.02, duration=40_000, sample=1
        )
    assert_mean(
        block_means(result.counts.sel(species="C")[0], 100), odds / (1 + odds), resolves=0.05
    )


def test_a_ligand_binds_to_a_membrane_at_its_measured_rate():
    model = make_model(
        {
            "L": {"diffusion": 1, "count": 1500, "inside": "floor"},
            "R": {"diffusion": 0, "count": 1, "on": "floor"},
        },
        [{"equation": "L + R -> R", "rate": 3, "distance": 1}],
        size=(12, 12, 12),
        boundary=["periodic", "periodic", "reflecting"],
        regions={"floor": {"shape": "plane"}},
        observe={"events": True},
    )
    times = run(model, "doi", dt=0.1, duration=6000, sample=6000, replicates=5).events.time
    # With its mirror image, this is a trap of twice the rate in a periodic cube.
    assert len(times) == 7500
    assert_mean(times, 12**3 * (1 / 6 - 2.837 / (4 * np.pi * 12)))


@pytest.mark.parametrize("method", ["doi", "soft", "hard"])
def test_creation_in_a_region(method):
    model = make_model(
        {"A": {"diffusion": 0, "outside": "hole"}},
        [{"equation": "0 -> A", "rate": 100, "region": "shell"}],
        regions={
            "shell": {"shape": "sphere", "radius": 2},
            "hole": {"shape": "sphere", "radius": 1},
        },
        observe={"positions": True},
    )
    last = run(model, method, dt=0.1, duration=4, sample=4).positions
    assert stats.poisson(400 * 28 / 3 * np.pi).cdf(len(last)) == pytest.approx(
        0.5, abs=0.5 - FALSE_ALARM
    )
    cubes = np.linalg.norm(coordinates(last), axis=1) ** 3
    assert stats.kstest(cubes, stats.uniform(1, 7).cdf).pvalue > FALSE_ALARM


def test_hard_spheres_and_well_mixed_kinetics_share_a_compartment():
    points = binding_model(IN, IN, IN, BALL, rate=6)
    odds = 6 / (4 / 3 * np.pi * 1.2**3)
    bound = run(points, "ssa", duration=40_000, sample=1).counts.sel(species="C")[0]
    assert_mean(block_means(bound, 100), odds / (1 + odds))

    spheres = points.replace({"reactions.0.distance": 0.5, "reactions.0.rate": 3})
    bound = run(spheres, "hard", dt=0.005, duration=50_000, sample=1).counts.sel(species="C")[0]
    # The chance that two points in a ball of radius R are closer than r.
    ratio = 0.5 / 1.2
    odds /= 2 * (1 - ratio**3 + 9 / 16 * ratio**4 - ratio**6 / 32)
    assert_mean(block_means(bound, 100), odds / (1 + odds), resolves=0.06)


def test_rdf_in_a_region_is_relative_to_an_ideal_gas_there():
    species = {
        "A": {"diffusion": 1, "count": 60, "on": "ball"},
        "B": {"diffusion": 1, "count": 60, "inside": "ball"},
    }
    observe = {"rdf": {"pairs": [["A", "A"], ["A", "B"]], "max": 1.5, "bins": 2}}
    model = make_model(species, regions=BALL, observe=observe)
    rdf = run(model, "doi", dt=0.05, duration=300, sample=1).rdf[0]
    assert_mean(block_means(rdf), 1, expected_error=0.005, resolves=0.05)


@pytest.mark.parametrize(
    ("changes", "method", "complaint"),
    [
        ({"species.A.inside": "bal"}, "doi", "Did you mean 'ball'"),
        ({"regions.ball.length": 2}, "doi", "does not belong"),
        ({"species.A.outside": "ball"}, "doi", "no room"),
        ({"species.A.positions": [[2, 0, 0]]}, "doi", "not where its regions allow"),
        ({"species.C.inside": None, "species.C.on": "ball"}, "doi", "no reactant there"),
        ({"species.A.absorbed_by": "ball"}, "ssa", "cannot honour absorbing walls"),
        ({"species.A.absorbed_by": "ball"}, "hard", "absorbing walls. Use doi or soft"),
        ({"regions.ball.diffusion": 1}, "soft", "must be soft"),
        ({"species.A.absorbed_by": "ball"}, "greens", "cannot honour absorbing walls"),
        ({}, "mc", "cannot honour reactions"),
    ],
)
def test_bad_regions(changes, method, complaint):
    with pytest.raises(jostle.InputError, match=complaint):
        jostle.check(
            binding_model(IN, IN, IN, BALL, rate=1), method=method, duration=1, changes=changes
        )
