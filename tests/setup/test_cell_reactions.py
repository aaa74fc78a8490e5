"""Reactions among regions and surfaces: where they happen, and what is said when they do not."""

import math

import numpy as np
import pytest
from helpers import assert_mean, block_means, make_model, run, warnings_allowed

import jostle

slow = pytest.mark.slow
BALL = {"ball": {"shape": "sphere", "radius": 3}}
INSIDE, OUTSIDE = 36 * math.pi, 1000 - 36 * math.pi


def mobile(**keys):
    return {"diffusion": 1, **keys}


def mean_level(result, species):
    return block_means(result.counts.sel(species=species)[0, 20:])


@pytest.mark.parametrize(
    ("method", "settings"),
    [("ssa", {}), ("doi", {}), ("doi", {"dt": 5}), pytest.param("soft", {}, marks=slow)],
)
def test_a_channel_that_lets_through_both_ways_has_its_typed_equilibrium(method, settings):
    species = {
        "T": mobile(on="ball", count=10),
        "Out": mobile(outside="ball", count=100),
        "In": mobile(inside="ball"),
    }
    reaction = {"equation": "T + Out <-> T + In", "rate": 0.6, "reverse_rate": 0.2}
    model = make_model(species, [reaction], regions=BALL)
    with warnings_allowed():
        result = run(model, method, duration=32_000, sample=20, **settings)
    odds = 3 * INSIDE / OUTSIDE
    assert_mean(mean_level(result, "In"), 100 * odds / (1 + odds))


@pytest.mark.parametrize("method", ["ode", "doi", pytest.param("hard", marks=slow)])
def test_fixed_pores_in_a_wall_let_through_too(method):
    pores = [[x, y, 0] for x in (-2.5, 2.5) for y in (-2.5, 2.5)]
    species = {
        "Pore": {"radius": 0.8, "diffusion": 0, "positions": pores},
        "Below": mobile(outside="wall", count=600),
        "Above": mobile(inside="wall"),
    }
    model = make_model(
        species,
        [{"equation": "Below + Pore -> Above + Pore", "rate": 0.1}],
        boundary=["periodic", "periodic", "reflecting"],
        regions={"wall": {"shape": "plane"}},
    )
    # The step of hard would take a million to the end.
    step = {"dt": 0.04} if method == "hard" else {}
    above = run(model, method, duration=600, sample=600, replicates=32, **step).counts[:, -1, 2]
    expected = 600 * -math.expm1(-0.1 * 4 / 500 * 600)
    if method == "ode":
        assert above.values == pytest.approx(expected, rel=1e-6)
    else:
        assert_mean(above, expected)


@slow
@pytest.mark.parametrize("method", ["ssa", "doi"])
def test_a_complex_of_the_nucleus_forms_from_a_partner_that_is_everywhere(method):
    species = {
        "A": mobile(count=1),
        "B": mobile(inside="ball", count=1),
        "C": mobile(inside="ball"),
    }
    reaction = {"equation": "A + B <-> C", "rate": 5, "reverse_rate": 0.005}
    result = run(make_model(species, [reaction], regions=BALL), method, duration=2e6, sample=100)
    assert_mean(mean_level(result, "C"), 0.5)


@slow
@pytest.mark.parametrize("method", ["doi", "hard"])
def test_a_product_that_is_allowed_only_in_a_part_is_announced_and_counted(method):
    species = {"A": mobile(count=3000), "B": mobile(inside="ball")}
    model = make_model(species, [{"equation": "A -> B", "rate": 0.002}], regions=BALL)
    notices = jostle.check(model, method=method, duration=1).notices
    assert any("11.3% of the room of A" in text for text in notices)
    with pytest.warns(jostle.JostleWarning, match="89% of the events of 'A -> B' did not happen"):
        counts = run(model, method, duration=1000, sample=50, replicates=24).counts
    assert_mean(counts[:, -1, 1], 3000 * -math.expm1(-2 * INSIDE / 1000))


def test_each_point_of_a_sweep_and_each_stage_reports_for_itself():
    species = {"A": mobile(count=300), "B": mobile(inside="ball")}
    model = make_model(species, [{"equation": "A -> B", "rate": 0.01}], regions=BALL)
    settings = {"method": "doi", "seed": 1, "quiet": True}
    with pytest.warns(jostle.JostleWarning, match=r"0\.01.*did not happen") as caught:
        jostle.sweep(model, {"reactions.0.rate": [0, 0.01]}, duration=100, **settings)
    assert len(caught) == 1
    with pytest.warns(jostle.JostleWarning, match="did not happen"):
        jostle.Simulation(model, **settings).run(100)


def test_a_saturated_reaction_is_reported_at_the_end():
    """For receptors at given places, the distance cannot make up for it."""
    places = [[x / 5.5 - 4.9, y / 5.5 - 4.9, -5] for x in range(55) for y in range(55)]
    species = {"L": mobile(count=2000), "R": {"diffusion": 0, "positions": places, "on": "floor"}}
    model = make_model(
        species,
        [{"equation": "L + R -> R", "rate": 0.01}],
        boundary=["periodic", "periodic", "reflecting"],
        regions={"floor": {"shape": "plane", "centre": [0, 0, -5]}},
    )
    with pytest.warns(jostle.JostleWarning) as caught:
        run(model, "doi", dt=2, duration=10, sample=10)
    assert "too long for" in str(caught[0].message)
    assert "was saturated" in str(caught[-1].message)
    assert not run(model, "doi", duration=10, sample=10).warnings


@pytest.mark.parametrize("method", ["ode", "doi"])
@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ({"inside": "ball"}, {"outside": "ball"}, "no place that is open to all"),
        ({"on": "ball"}, {"inside": "corner"}, "no place that is open to all"),
        ({"inside": "ball"}, {"inside": "corner", "constant": True}, "no place that is open"),
        ({"on": "ball"}, {"count": None, "diffusion": 0, "positions": [[0, 0, 0]]}, "no place"),
        ({"inside": "corner"}, {}, "its product C is not allowed"),
    ],
)
def test_reactions_that_can_never_happen_are_refused(method, first, second, cause):
    species = {"A": mobile(count=5) | first, "B": mobile(count=5) | second}
    species["C"] = mobile(inside="ball")
    regions = BALL | {"corner": {"shape": "sphere", "radius": 1, "centre": [4, 4, 4]}}
    model = make_model(species, [{"equation": "A + B -> C", "rate": 1}], regions=regions)
    with pytest.raises(jostle.InputError, match=f"can never happen, as .*{cause}"):
        jostle.check(model, method=method, duration=1)
    jostle.check(model, method=method, duration=1, changes={"reactions.0.rate": 0})


def test_a_stored_run_of_such_a_model_still_opens(tmp_path):
    species = {"A": mobile(count=5, outside="ball"), "B": mobile(inside="ball")}
    model = make_model(species, [{"equation": "A -> B", "rate": 0}], regions=BALL)
    stored = run(model, "doi", duration=1, output=tmp_path).model
    jostle.save(stored.replace({"reactions.0.rate": 1}), tmp_path / "edited.toml")
    (tmp_path / "edited.toml").replace(tmp_path / "model.toml")
    opened = jostle.open(tmp_path)
    assert opened.model.reactions[0].rate == 1
    assert (opened.counts.sel(species="A") == 5).all()


@slow
@pytest.mark.parametrize(
    ("first", "second", "chance"),
    [
        # Half of a ball; a lens across the wall; and the disk that a ball cuts from a plane.
        ({"on": "floor"}, {"inside": "floor"}, 2 / 3 * math.pi / 500),
        ({"outside": "floor"}, {"inside": "floor"}, 100 * math.pi / 4 / 500**2),
        ({"on": "floor"}, {"on": "shelf"}, math.pi * (1 - 0.6**2) / 100),
    ],
)
def test_volume_rates_mean_the_same_stirred_as_in_space(first, second, chance):
    model = make_model(
        {"A": mobile(count=2000, **first), "B": mobile(count=50, **second)},
        [{"equation": "A + B -> B", "rates": "volume", "distance": 1, "rate": 2e-5 / chance}],
        boundary=["periodic", "periodic", "reflecting"],
        regions={"floor": {"shape": "plane"}, "shelf": {"shape": "plane", "centre": [0, 0, 0.6]}},
    )
    settings = {"duration": 500, "sample": 500}
    assert run(model, "ode", **settings).counts[0, -1, 0] == pytest.approx(
        2000 * math.exp(-0.5), rel=0.015
    )
    assert_mean(
        run(model, "doi", replicates=14, **settings).counts[:, -1, 0], 2000 * math.exp(-0.5)
    )


def test_dimers_on_a_membrane_are_stirred_over_its_area():
    species = {"A": mobile(on="ball", count=100, radius=0.1), "D": mobile(on="ball")}
    model = make_model(
        species, [{"equation": "A + A -> D", "rates": "intrinsic", "rate": 0.5}], regions=BALL
    )
    left = run(model, "ode", duration=2).counts[0, -1, 0]
    assert left == pytest.approx(100 / (1 + 2 * 0.5 * 100 / (36 * math.pi) * 2), rel=1e-6)
    assert "um^2/s" in str(jostle.check(model, method="ode", duration=2))


def test_the_step_suits_molecules_that_are_yet_to_be_made():
    reactions = [{"equation": "0 -> A", "rate": 0.2}, {"equation": "A + A -> 0", "rate": 0.1}]
    model = make_model({"A": mobile()}, reactions)
    assert jostle.check(model, method="doi", duration=300, sample=3).dt < 0.051
    assert_mean(mean_level(run(model, "doi", duration=600, sample=3), "A"), 1000)


def test_and_those_that_a_simulation_adds(tmp_path):
    model = make_model({"A": mobile()}, [{"equation": "A + A -> 0", "rate": 0.1}])
    simulation = jostle.Simulation(model, method="doi", sample=1, seed=1, quiet=True)
    simulation.run(1)
    simulation.add("A", 5000)
    assert simulation.run(1).counts[0, -1, 0] == pytest.approx(2500, abs=4 * 45)


@slow
@pytest.mark.parametrize("method", ["doi", "soft"])
def test_narrow_escape_through_a_disk_in_a_wall(method):
    """With its mirror image, the hole is a disk in a periodic box of twice the height."""
    model = make_model(
        {"A": mobile(count=4000, absorbed_by="hole")},
        size=(10, 10, 5),
        boundary=["periodic", "periodic", "reflecting"],
        regions={"hole": {"shape": "disk", "radius": 0.5, "centre": [0, 0, -2.5]}},
    )
    left = run(model, method, duration=250, sample=250, replicates=14).counts[:, -1, 0]
    lifetime = 1000 * (1 / (8 * 0.5) - 2.837 / (4 * math.pi * 10))
    assert_mean(left, 4000 * math.exp(-250 / lifetime), resolves=0.04)


def test_a_disk_in_a_membrane_traps_what_diffuses_there():
    """From radius r, a trap of radius a is reached before the rim b with ln(b/r) / ln(b/a)."""
    model = make_model(
        {"A": mobile(on="sheet", positions=[[1, 0, 0]] * 2000, absorbed_by=["trap", "rim"])},
        boundary="open",
        regions={
            "sheet": {"shape": "plane"},
            "trap": {"shape": "disk", "radius": 0.5},
            "rim": {"shape": "sphere", "radius": 2.5, "centre": [0, 0, 1.5]},
        },
    )
    counts = run(model, "doi", duration=8, sample=0.02, replicates=14).counts[:, :, 0] / 2000
    # So the mean time to either is ((b² - a²) ln(r/a) / ln(b/a) - (r² - a²)) / 4D, with b = 2.
    assert_mean(np.trapezoid(counts, dx=0.02), (3.75 / 2 - 0.75) / 4, resolves=0.05)


@pytest.mark.parametrize(
    ("changes", "remark"),
    [
        ({"regions.sink.centre": [0, 0, -6]}, "nothing will be absorbed"),
        ({"species.A.diffusion": 0}, "nothing will be absorbed"),
        ({"space.boundary": "periodic", "observe": {"regions": ["sink"]}}, "has no sides"),
    ],
)
def test_shapes_that_cannot_do_what_is_asked_get_a_warning(changes, remark):
    species = {"A": mobile(count=5, absorbed_by="sink")}
    model = make_model(species, boundary="reflecting", regions={"sink": {"shape": "plane"}})
    assert not jostle.check(model, method="doi", duration=1).warnings
    assert remark in jostle.check(model, method="doi", duration=1, changes=changes).warnings[0]


def test_a_plane_on_a_periodic_axis_has_no_side_to_create_on():
    source = {"equation": "0 -> A", "rate": 1, "region": "sheet"}
    model = make_model({"A": mobile()}, [source], regions={"sheet": {"shape": "plane"}})
    with pytest.raises(jostle.InputError, match="a plane has no sides while z is periodic"):
        jostle.check(model, method="doi", duration=1)


@pytest.mark.parametrize("method", ["doi", pytest.param("hard", marks=slow)])
def test_a_constant_species_feels_explicit_crowders(method):
    """A point finds room with chance 1 - fraction, which raises its activity by the inverse."""
    species = {
        "R": mobile(count=200),
        "L": {"concentration": 1, "constant": True},
        "C": mobile(),
    }
    model = make_model(
        species,
        [{"equation": "R + L <-> C", "rate": 0.5, "reverse_rate": 1}],
        crowders=[{"radius": 1, "diffusion": 0.5, "fraction": 0.25}],
    )
    odds = 0.5 / 0.75
    result = run(model, method, duration=200, sample=1)
    assert_mean(mean_level(result, "C"), 200 * odds / (1 + odds))


@slow
@pytest.mark.parametrize("equation", ["L + R -> R + G", "L + R -> L + R + G", "R + L -> G + R + W"])
def test_a_receptor_puts_a_product_on_its_own_surface(equation):
    species = {
        "L": mobile(inside="ball", count=500),
        "R": mobile(on="ball", count=20),
        "G": {"diffusion": 0, "on": "ball"},
        "W": mobile(outside="ball"),
    }
    reaction = {"equation": equation, "rate": 0.02}
    model = make_model(species, [reaction], regions=BALL, observe={"positions": ["G"]})
    result = run(model, "doi", duration=200, sample=200, replicates=64)
    exposure = 0.02 * 20 / INSIDE * 200
    made = 500 * (exposure if "-> L" in equation else -math.expm1(-exposure))
    assert_mean(result.counts.sel(species="G")[:, -1], made)
    assert np.linalg.norm(result.positions[["x", "y", "z"]], axis=1) == pytest.approx(3)


FLOOR = {"floor": {"shape": "plane", "centre": [0, 0, -5]}}
SLAB = ["periodic", "periodic", "reflecting"]
IN_THE_FLOOR = [[x, y, -5] for x in (-2.5, 2.5) for y in (-2.5, 2.5)]


@pytest.mark.parametrize("equation", ["S + E -> Ei + P", "E + S -> P + Ei", "S + E -> P + W + Ei"])
def test_a_fixed_enzyme_keeps_its_place_however_the_equation_is_ordered(equation):
    species = {"E": {"diffusion": 0, "positions": IN_THE_FLOOR}, "Ei": {"diffusion": 0}}
    species |= {"S": mobile(count=500), "P": mobile(), "W": mobile()}
    reactions = [{"equation": equation, "rate": 0.1}]
    model = make_model(species, reactions, boundary=SLAB, observe={"positions": ["Ei"]})
    places = run(model, "doi", duration=400, sample=400).positions[["x", "y", "z"]].values
    assert sorted(places.round(9).tolist()) == IN_THE_FLOOR


@pytest.mark.parametrize("place", [{"on": "floor", "count": 4}, {"positions": IN_THE_FLOOR}])
def test_an_intrinsic_rate_in_a_wall_has_the_diffusion_limit_of_a_half_space(place):
    species = {"R": {"diffusion": 0, "radius": 0.1, **place}, "L": mobile(count=1000)}
    limit = 2 * math.pi * 0.1
    # A surface's rate is that of its open side. Any other is that of the whole sphere.
    reaction = {"equation": "R + L -> R", "rates": "intrinsic", "rate": limit * (3 - len(place))}
    model = make_model(species, [reaction], boundary=SLAB, regions=FLOOR)
    with warnings_allowed():
        left = run(model, "ode", duration=500).counts[0, -1, 1]
    assert left == pytest.approx(1000 * math.exp(-limit / 2 * 4 / 1000 * 500), rel=0.005)


@pytest.mark.parametrize("constant", [False, True])
def test_a_volume_rate_on_the_floor_acts_in_half_of_its_ball(constant):
    species = {"R": mobile(on="floor", count=1), "L": mobile(count=1000, constant=constant)}
    reaction = {"equation": "R + L -> L", "rates": "volume", "distance": 0.5, "rate": 0.001}
    model = make_model(species, [reaction], boundary=SLAB, regions=FLOOR)
    left = run(model, "ode", duration=4000).counts[0, -1, 0]
    assert left == pytest.approx(math.exp(-4 * 2 / 3 * math.pi * 0.5**3), rel=0.005)


def test_a_volume_rate_in_a_cleft_acts_in_what_the_walls_leave_of_its_ball():
    species = {"A": mobile(count=1000), "B": mobile(count=1000), "C": mobile()}
    reaction = {"rates": "volume", "distance": 1, "rate": 1e-4}
    settings = {"size": (10, 10, 1), "boundary": SLAB}
    model = make_model(species, [reaction | {"equation": "A + B -> B"}], **settings)
    # The mean of the ball's part between walls as far apart as its radius.
    volume = 5 / 6 * math.pi
    left = run(model, "ode", duration=300).counts[0, -1, 0]
    assert left == pytest.approx(1000 * math.exp(-1e-4 * volume * 10 * 300), rel=0.005)
    both_ways = reaction | {"equation": "A + B <-> C", "reverse_rate": 1e-2}
    a, b, c = run(make_model(species, [both_ways], **settings), "ode", duration=9000).counts[0, -1]
    assert c * 100 / (a * b) == pytest.approx(4 / 3 * math.pi * 1e-2, rel=0.005)


@slow
def test_reactants_that_start_apart_meet_on_time():
    halves = {
        name: {"shape": "box", "size": [50, 10, 10], "centre": [x, 0, 0]}
        for name, x in (("left", -25), ("right", 25))
    }
    species = {"A": mobile(start="left", count=5000), "B": mobile(start="right", count=5000)}
    reactions = [{"equation": "A + B -> A + B + C", "rate": 0.1}]
    species["C"] = mobile()
    model = make_model(species, reactions, (100, 10, 10), "reflecting", regions=halves)
    made = run(model, "doi", duration=10, sample=10, replicates=96).counts[:, -1, 2]
    # Two error functions overlap by sqrt(2 D t / pi).
    assert_mean(made, 0.1 * 100 * math.sqrt(2 / math.pi) * 2 / 3 * 10**1.5)


def test_receptors_that_creep_away_from_a_wall_are_made_up_for_and_announced():
    species = {"R": {"diffusion": 1e-5, "positions": IN_THE_FLOOR}, "L": mobile(count=1000)}
    reactions = [{"equation": "R + L -> R + L + P", "rate": 0.05}]
    model = make_model(species | {"P": mobile()}, reactions, boundary=SLAB)
    with pytest.warns(jostle.JostleWarning, match="drifts away from the wall"):
        made = run(model, "doi", duration=1000, replicates=128).counts[:, -1, 2]
    assert_mean(made, 0.05 * 4 * 1000)


def test_an_enzyme_in_a_wall_that_is_also_made_elsewhere():
    species = {"E": {"diffusion": 0, "positions": IN_THE_FLOOR}, "S": mobile(count=1000)}
    reactions = [{"equation": "E + S -> E", "rate": 0.05}, {"equation": "Z -> E", "rate": 1e-3}]
    idle = make_model(species | {"Z": mobile()}, reactions, boundary=SLAB)
    left = run(idle, "doi", duration=1000, sample=1000, replicates=96).counts[:, -1, 1]
    assert_mean(1000 - left, 1000 * -math.expm1(-0.2))
    busy = jostle.check(idle.replace({"species.Z.count": 1}), method="doi", duration=1000)
    assert any("also made elsewhere" in text for text in busy.warnings)


@slow
def test_a_slow_side_reaction_does_not_blur_the_surroundings_of_a_source():
    species = {
        "Source": {"diffusion": 0, "positions": [[0, 0, 0]]},
        "Sensor": {"diffusion": 0, "positions": [[0.3, 0, 0]]},
        "Ca": mobile(),
        "X": {"diffusion": 0},
    }
    reactions = [
        {"equation": "Source -> Source + Ca", "rate": 20},
        {"equation": "Ca -> 0", "rate": 1},
        {"equation": "Sensor + Ca -> Sensor + Ca + X", "rate": 0.02},
        {"equation": "Source + Ca -> Source", "rate": 1e-5},
    ]
    with warnings_allowed():
        result = run(make_model(species, reactions), "doi", duration=500, replicates=12)
    # Released a wide range away, it would give a fiftieth of this.
    level = 20 * math.exp(-0.3) / (4 * math.pi * 0.3)
    assert_mean(result.counts[:, -1, 3], 0.02 * level * 500, resolves=0.4)


@pytest.mark.parametrize("method", ["ode", "soft"])
def test_a_crowd_in_another_compartment_leaves_a_reaction_alone(method):
    regions = {"left": {"shape": "box", "size": [4, 10, 10], "centre": [-3, 0, 0]}}
    sphere = mobile(radius=0.3, outside="left")
    species = {
        "R": sphere | {"count": 1},
        "C": sphere,
        "L": sphere | {"count": 60, "constant": True},
    }
    crowd = {
        "crowders": [{"radius": 0.3, "fraction": 0.3, "implicit": True, "within": {"x": [-5, -1]}}]
    }
    if method == "soft":
        crowd, species["H"] = {}, mobile(radius=0.3, inside="left", count=1000)
    reactions = [{"equation": "R + L <-> C", "rate": 0.1, "reverse_rate": 0.01}]
    model = make_model(species, reactions, boundary="reflecting", regions=regions, **crowd)
    plans = jostle.check(model, method=method, duration=1).reactions
    assert [plan.bulk_rate for plan in plans] == pytest.approx([0.01, 0.01], rel=0.01)
