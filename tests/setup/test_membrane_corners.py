"""Membranes together with other walls, rival reactions, and the work that `doi` spares."""

import math

import numpy as np
import pytest
from helpers import assert_mean, make_model, run, warnings_allowed

import jostle
from jostle.methods import prepare
from jostle.methods.brownian.economies import rounds_of, turns_of

pytestmark = pytest.mark.usefixtures("soft_engine")
WALLED = ["periodic", "periodic", "reflecting"]
FLOOR = {"floor": {"shape": "plane", "centre": [0, 0, -0.5]}}
BALL = {"cell": {"shape": "sphere", "radius": 1}}


def free(count=0, diffusion=1, **keys):
    return {"diffusion": diffusion, "count": count, **keys}


@pytest.mark.parametrize("method", ["doi", "soft", "hard", "greens"])
def test_a_plane_in_a_wall_of_the_box_keeps_its_particles_between_the_others(method):
    species = {"B": free(200, on="floor")}
    model = make_model(
        species, [], [1, 1, 1], "reflecting", regions=FLOOR, observe={"positions": True}
    )
    rows = run(model, method, dt=0.001, duration=1, sample=1, replicates=16).positions
    across = rows[rows.time == 1][["x", "y"]].to_numpy().ravel()
    assert np.abs(across).max() <= 0.5
    assert_mean(across**2, 1 / 12)


@pytest.mark.parametrize("keys", [{"on": "cell"}, {"inside": "cell"}])
def test_a_molecule_that_a_contact_leaves_whole_is_not_depleted(keys):
    reaction = {"equation": "A -> A + C", "rate": 3, "surface": "cell"}
    species = {"A": free(100, inside="cell"), "C": free(diffusion=0.01, **keys)}
    model = make_model(species, [reaction], [3, 3, 3], regions=BALL)
    made = run(model, "doi", duration=2, sample=2, replicates=32).counts[:, -1, 1]
    assert_mean(made, 3 * 100 * 3 * 2)


def test_an_absorber_behind_a_wall_catches_nothing():
    regions = BALL | {"trap": {"shape": "sphere", "radius": 0.5, "centre": [1.52, 0, 0]}}
    species = {"A": free(500, inside="cell", absorbed_by="trap")}
    with warnings_allowed():
        result = run(make_model(species, regions=regions), "doi", dt=0.01, duration=2)
    assert result.counts[0, -1, 0] == 500


def test_diffusion_along_a_cleft_far_thinner_than_a_step_is_free():
    regions = {"cleft": {"shape": "box", "size": [900, 900, 0.02]}}
    species = {"A": {"diffusion": 1, "inside": "cleft", "positions": [[0, 0, 0]] * 500}}
    model = make_model(species, size=[1000] * 3, regions=regions, observe={"msd": True})
    with warnings_allowed():
        result = run(model, "doi", dt=0.1, duration=1, sample=1, replicates=32)
    assert_mean(result.msd[:, -1, 0], 4)


def test_a_long_step_meets_the_periodic_image_of_a_wall():
    regions = {
        "rock": {"shape": "sphere", "radius": 0.8},
        "shell": {"shape": "sphere", "radius": 1},
    }
    species = {"A": free(2000, outside="rock")}
    model = make_model(species, size=[2, 2, 2], regions=regions, observe={"regions": [*regions]})
    with warnings_allowed():
        counts = run(model, "doi", dt=0.05, duration=40, sample=1).array("regions")[0, 1:]
    rock = 4 / 3 * math.pi * 0.8**3
    assert counts[:, 0].max() == 0
    assert_mean(counts[:, 1], 2000 * (4 / 3 * math.pi - rock) / (8 - rock))


def test_a_receptor_that_moves_adds_nothing_to_the_diffusion_across_its_surface():
    """The limit is that of a prolate spheroid, which is well below 2 pi r (D + D')."""
    species = {"R": free(2, 1, on="floor", radius=0.1), "L": free(10, 0.05)}
    limit = 2 * math.pi * 0.1 * math.sqrt(1.05) / math.asinh(math.sqrt(20))

    def check(rate):
        reactions = [{"equation": "R + L -> R", "rate": rate}]
        model = make_model(species, reactions, [4, 4, 1], WALLED, regions=FLOOR)
        return jostle.check(model, method="greens", duration=1)

    assert not check(0.9 * limit).warnings
    with warnings_allowed():
        assert "too slowly" in check(1.1 * limit).warnings[0]


def test_rivals_in_two_regions_do_not_slow_each_other():
    halves = {
        name: {"shape": "box", "size": [2, 4, 4], "centre": [x, 0, 0]}
        for name, x in (("left", -1), ("right", 1))
    }
    reactions = [
        {"equation": f"A + E -> {product} + E", "rate": 0.5, "distance": 0.1, "region": region}
        for product, region in (("B", "left"), ("C", "right"))
    ]
    species = {"A": free(100), "E": free(5), "B": free(), "C": free()}
    model = make_model(species, reactions, [4, 4, 4], regions=halves)
    settings = {"method": "doi", "dt": 1e-4, "duration": 1}
    both = jostle.check(model, **settings).reactions[0]
    alone = jostle.check(model.replace({"reactions": reactions[:1]}), **settings).reactions[0]
    assert both.microscopic_rate == pytest.approx(alone.microscopic_rate, rel=1e-3)


def test_two_membranes_in_one_place_get_a_warning():
    species = {"A": free(10, permeability={"cell": 1, "twin": 1})}
    model = make_model(species, regions=BALL | {"twin": BALL["cell"]})
    with warnings_allowed():
        assert "their speeds add" in str(jostle.check(model, method="doi", duration=1))


def test_a_transporter_that_could_not_balance_is_refused():
    species = {
        "A": free(10, permeability={"cell": 0.1}),
        "B": free(inside="cell"),
        "T": free(10, on="cell"),
    }
    reaction = {"equation": "T + A <-> T + B", "rate": 0.01, "reverse_rate": 0.01}
    with pytest.raises(jostle.InputError, match=r"cannot be reversible.*both sides of cell"):
        jostle.check(make_model(species, [reaction], regions=BALL), method="doi", duration=1)


def slow_catalysts(**run_keys):
    species = {"A": free(2000), "B": free(), "E": free(1000, 0.002, on="floor")}
    reactions = [{"equation": "A + E -> B + E", "rate": 2e-4}]
    keys = {"method": "doi", "dt": 1 / 1600, "duration": 1, "sample": 0.5, **run_keys}
    return make_model(species, reactions, [1, 1, 1], WALLED, regions=FLOOR, run=keys)


def test_slow_species_that_move_in_rounds_and_react_in_turns_keep_their_pace():
    model = slow_catalysts().replace({"observe.msd": ["E"]})
    method = prepare(model)
    assert rounds_of(method).length > 4 and turns_of(method).period[2] > 2
    result = run(model, "doi", replicates=32)
    assert_mean(result.msd[:, 1:, 0], [0.004, 0.008], resolves=0.04)
    # The slowest mode of a slab whose floor takes up at the speed 0.2 has the root 0.43284.
    assert_mean(result.counts[:, -1, 1], 2000 * (1 - 0.99922 * math.exp(-(0.43284**2))))


def test_a_product_of_hard_finds_room_beside_a_curved_wall():
    held = free(20, 0.1, on="cell", radius=0.05)
    species = {
        "R": held,
        "A": free(100, inside="cell", radius=0.05),
        "B": free(inside="cell", radius=0.05),
    }
    reactions = [{"equation": "A + R -> B + R", "rate": 0.02}, {"equation": "B -> A", "rate": 1}]
    model = make_model(species, reactions, regions=BALL)
    with warnings_allowed():
        result = run(
            model, "hard", dt=1e-4, duration=60, sample=10, changes={"observe.events": True}
        )
    assert not any("beyond one of its walls" in warning for warning in result.warnings)
    assert (result.events.reaction != "B -> A").sum() > 400
