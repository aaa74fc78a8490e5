"""`hard` and `greens` at membranes."""

import math

import numpy as np
import pytest
from helpers import assert_mean, block_means, make_model, run, warnings_allowed

import jostle
from jostle import theory

WALLED = ["periodic", "periodic", "reflecting"]
BOTH = pytest.mark.parametrize("method", ["hard", "greens"])
SURFACES = {"plane": {"shape": "plane"}, "sphere": {"shape": "sphere", "radius": 1.5}}


def sphere(**keys):
    return {"diffusion": 1, "radius": 0.25, **keys}


def bound_share(result):
    return block_means(result.counts.sel(species="C")[0, 1:])


@pytest.mark.parametrize(
    ("method", "shape"), [("hard", "plane"), ("hard", "sphere"), ("greens", "plane")]
)
def test_particles_diffuse_on_their_surface_without_overlap(method, shape):
    species = {"A": sphere(radius=0.02, on="sheet", count=40)}
    observe = {"positions": True, "msd": True}
    model = make_model(species, size=[4, 4, 4], regions={"sheet": SURFACES[shape]}, observe=observe)
    with warnings_allowed():
        result = run(model, method, dt=5e-5, duration=0.25, sample=0.25, replicates=150)
    points = result.positions[["x", "y", "z"]].to_numpy().reshape(-1, 40, 3)
    heights = points[..., 2] if shape == "plane" else np.linalg.norm(points, axis=2) - 1.5
    gaps = np.linalg.norm(points[:, :, None] - points[:, None], axis=3) + np.eye(40)
    assert np.abs(heights).max() < 1e-8 and gaps.min() >= 0.04 - 1e-9
    expected = 1 if shape == "plane" else 2 * 1.5**2 * -math.expm1(-0.5 / 1.5**2)
    assert_mean(result.msd[:, -1, 0], expected, resolves=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("shape", SURFACES)
def test_a_pair_on_a_surface_has_its_equilibrium(shape):
    species = {name: sphere(on="sheet", count=int(name != "C")) for name in "ABC"}
    reaction = {"equation": "A + B <-> C", "rates": "intrinsic", "rate": 10, "reverse_rate": 1}
    model = make_model(species, [reaction], [4, 4, 4], regions={"sheet": SURFACES[shape]})
    area = (16 if shape == "plane" else 9 * math.pi) - math.pi * 0.5**2
    result = run(model, "hard", duration=30_000, sample=2, dt=0.001)
    assert_mean(bound_share(result), 10 / (10 + area), resolves=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "shape"), [("hard", "plane"), ("hard", "sphere"), ("greens", "plane")]
)
@pytest.mark.parametrize(("diffusion", "rates"), [(0, "intrinsic"), (0.5, "macroscopic")])
def test_a_ligand_and_a_receptor_have_their_equilibrium(method, shape, diffusion, rates):
    receptor = sphere(on="sheet", diffusion=diffusion)
    species = {"L": sphere(inside="sheet", count=1), "R": receptor | {"count": 1}, "C": receptor}
    reaction = {"equation": "L + R <-> C", "rates": rates, "rate": 1.5, "reverse_rate": 0.15}
    model = make_model(species, [reaction], [3, 3, 3], WALLED, regions={"sheet": SURFACES[shape]})
    volume = (13.5 if shape == "plane" else 4.5 * math.pi) - math.pi / 12
    # Within a sphere, less than half of the contact is open, and the split is refused as often.
    with warnings_allowed():
        result = run(model, method, dt=0.002, duration=120_000, sample=10)
    assert_mean(bound_share(result), 10 / (10 + volume), resolves=0.08)


@BOTH
def test_a_ligand_rebinds_at_a_membrane_as_its_mirror_image_says(method):
    """A half space with a reflecting wall is a whole space with twice the intrinsic rate."""
    held = sphere(on="sheet", diffusion=0)
    species = {
        "L": sphere(inside="sheet", positions=[[0.4, 0, 0.45]]),
        "R": held | {"positions": [[0, 0, 0]]},
        "C": held,
    }
    reaction = {"equation": "L + R -> C", "rates": "intrinsic", "rate": 4}
    model = make_model(species, [reaction], boundary="open", regions={"sheet": SURFACES["plane"]})
    bound = run(
        model, method, duration=0.2, sample=0.2, replicates=12_000 if method == "greens" else 2500
    ).counts[:, -1, 2]
    expected = 1 - theory.greens_survival(0.2, math.hypot(0.4, 0.45), 0.5, 1, 8)
    assert_mean(bound, expected, resolves=0.06 if method == "greens" else 0.13)


@pytest.mark.parametrize("method", [pytest.param("hard", marks=pytest.mark.slow), "greens"])
def test_receptors_that_move_bind_at_the_typed_rate(method):
    held = sphere(on="sheet", radius=0.1, diffusion=0.3)
    species = {"L": sphere(radius=0.1, inside="sheet", count=1), "R": held | {"count": 8}}
    reactions = [{"equation": "L + R -> R", "rate": 0.1}]
    model = make_model(species, reactions, [3, 3, 1], WALLED, regions={"sheet": SURFACES["plane"]})
    model = model.replace({"species.L.count": 40, "space.may_overlap": [["L", "L"]]})
    left = run(model, method, duration=4, sample=4, replicates=100).counts[:, -1, 0]
    assert_mean(40 - left, 40 * -math.expm1(-0.1 * 8 / 4.5 * 4), resolves=0.07)


def test_greens_takes_long_steps_in_a_sphere_as_diffusion_does():
    regions = {"cell": {"shape": "sphere", "radius": 1}, "core": {"shape": "sphere", "radius": 0.5}}
    species = {"A": {"diffusion": 1, "inside": "cell", "positions": [[0, 0, 0]] * 2000}}
    model = make_model(species, regions=regions, observe={"regions": ["core"]})
    inside = run(model, "greens", duration=0.15, sample=0.15, replicates=32).array("regions")[
        :, -1, 0
    ]
    roots = np.array([4.4934, 7.7253, 10.9041])
    weights = 2 * (np.sin(roots / 2) - roots / 2 * np.cos(roots / 2)) / roots / np.sin(roots) ** 2
    assert_mean(inside, 2000 * (1 / 8 + weights @ np.exp(-0.15 * roots**2)))


@pytest.mark.parametrize(
    ("method", "changes", "message"),
    [
        ("greens", {"regions.sheet": SURFACES["sphere"]}, "particles on a disk or a sphere"),
        ("hard", {"regions.sheet": {"shape": "box", "size": [2, 2, 2]}}, "any other surface"),
        (
            "greens",
            {"reactions.0": {"equation": "R + R -> R", "rates": "intrinsic", "rate": 1}},
            "two on a surface",
        ),
        ("hard", {"reactions.0.side": "inside"}, "the `side` of a reaction"),
        ("greens", {"species.P.outside": "sheet"}, "through a wall"),
        ("hard", {"species.P.permeability": {"sheet": 1}}, "permeable surfaces"),
    ],
)
def test_what_they_cannot_do_is_refused_by_name(method, changes, message):
    species = {
        "L": sphere(inside="sheet", count=2),
        "R": sphere(on="sheet", count=2),
        "P": sphere(),
    }
    reactions = [{"equation": "L + R -> P + R", "rate": 0.5}]
    model = make_model(species, reactions, boundary=WALLED, regions={"sheet": SURFACES["plane"]})
    with pytest.raises(jostle.InputError, match=f"method {method} cannot honour.*{message}.*doi"):
        jostle.check(model.replace(changes), method=method, duration=1)
