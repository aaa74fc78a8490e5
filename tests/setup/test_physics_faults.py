"""Ordinary models at their defaults, against closed forms. The files are in faults/physics/."""

import math
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_mean, block_means, run, warnings_allowed
from scipy import integrate, optimize

import jostle
from jostle import theory

slow = pytest.mark.slow
MICROMOLAR = 6.02214076e-7  # per nm³
ODD = np.arange(1, 200, 2) * np.pi


def in_slow(*values):
    return [pytest.param(value, marks=slow) for value in values]


def fault(name, **changes):
    keyed = {key.replace("__", "."): value for key, value in changes.items()}
    return jostle.load(Path(__file__).parents[1] / "faults" / "physics" / f"{name}.toml", keyed)


def last(model, species, replicates, method=None, **settings):
    counts = run(model, method, replicates=replicates, **settings).counts
    return counts.sel(species=species)[:, -1].values


def robin_slab(strength, time):
    """The share left in a slab of unit height, with D = 1, whose floor absorbs at `strength`."""
    roots = np.array(
        [
            optimize.brentq(
                lambda b: b * math.tan(b) - strength, n * math.pi, (n + 0.4999) * math.pi
            )
            for n in range(40)
        ]
    )
    weights = 2 * strength**2 / (roots**2 * (roots**2 + strength**2 + strength))
    return weights @ np.exp(-(roots**2) * time)


@pytest.mark.parametrize("method", ["doi", pytest.param("soft", marks=slow)])
def test_a_slow_enzyme_is_not_made_processive(method):
    model, x = fault("two_step_enzyme"), 60 / 1e9 / MICROMOLAR * 2
    expected = 1000 * np.array([x * math.exp(-x), 1 - (1 + x) * math.exp(-x)])
    counts = last(model, ["P", "PP"], 64, method)
    assert_mean(counts, expected, resolves=0.15)
    assert_mean(counts.sum(axis=1), expected.sum())


def test_a_released_pair_is_not_caught_by_a_rival_channel():
    model = fault("competing_complexes")
    expected = last(model, ["C", "D"], 1, "ode")[0]
    assert expected == pytest.approx([188.1, 54.6], abs=0.05)
    counts = last(model, ["C", "D"], 48)
    assert_mean(counts[:, 0], expected[0])
    assert_mean(counts[:, 1], expected[1], resolves=0.1)


def test_a_typed_step_that_rebinds_is_told_its_error_and_a_better_one():
    model = fault("two_step_enzyme", reactions__0__distance=5, reactions__1__distance=5)
    (warning,) = jostle.check(model, dt="10 us").warnings
    assert "too long for the rebinding" in warning
    assert "errors that may reach" in warning
    better = warning.split("use ")[1].split(" or less")[0]
    assert not jostle.check(model, dt=better).warnings


@slow
def test_reactants_that_start_in_a_spot_spread_as_they_react():
    model, rate = fault("start_in_a_spot"), 1 / MICROMOLAR
    first_sample = {"duration": "2 ms", "sample": "2 ms"}
    assert jostle.check(model).dt == jostle.check(model, **first_sample).dt
    flow = 4 * math.pi * 2e7
    expected = rate * 200**2 * (1.2 / (flow * 50) - 2 / (flow**1.5 * math.sqrt(2e-3)))
    # Each that reacts is lost to the others, which takes 3% off.
    assert_mean(
        last(model, "C", 200, **first_sample), expected / (1 + expected / 200), resolves=0.15
    )


@slow
def test_dense_receptors_act_as_a_partly_absorbing_floor():
    strength = 6000 / 2000**2 / MICROMOLAR * 2000 / 1e7
    assert_mean(last(fault("receptors_on_a_floor"), "L", 16), 2000 * robin_slab(strength, 2.5))


@pytest.mark.parametrize("method", ["ode", pytest.param("doi", marks=slow)])
def test_a_thin_cleft_keeps_the_typed_rate(method):
    expected = 1000 * math.exp(-50 / MICROMOLAR / (2000**2 * 20))
    if method == "ode":
        assert last(fault("thin_cleft"), "A", 1, method) == pytest.approx(expected, rel=1e-6)
    else:
        assert_mean(last(fault("thin_cleft"), "A", 40), expected)


def test_so_does_a_thin_box_with_a_typed_step():
    expected = 2000 * math.exp(-100 / MICROMOLAR * 20 / (1000**2 * 20) * 6e-3)
    # In a flat world depletion grows with the logarithm of time, here to 0.3%.
    assert_mean(last(fault("thin_box_typed_step"), "A", 32), expected, resolves=0.03)


@pytest.mark.parametrize(
    ("method", "replicates"),
    [("doi", 600), pytest.param("greens", 150, marks=slow), pytest.param("hard", 24, marks=slow)],
)
def test_receptors_in_a_wall_bind_at_the_typed_rate(method, replicates):
    """A stirred box has 11.4 complexes. This one has fewer, as its ligands come from afar."""
    rate, depth = 100 / MICROMOLAR * 1e-6 / 300**2, 290 / 200
    # On their lattice of 30 by 60 nm, receptors deplete each other less than an even sheet would.
    apart = np.hypot.outer(30 * np.arange(-99, 100), 60 * np.arange(-50, 51))
    spared = (
        math.pi**1.5 * 600 / 1800
        - (np.exp(-((apart / 600) ** 2)) / (apart + 1e99 * (apart == 0))).sum()
    )

    def change(time, state):
        ligands, bound = state[:-1], state[-1]
        boost = 1 / (1 - rate * 300**2 * spared / (2 * math.pi * 50) * (1 - bound / 50))
        binding = boost * (rate * ligands[0] * (50 - bound) - 5e-4 * bound / 300**2)
        flows = np.r_[-binding, 50 * -np.diff(ligands) / depth, 0.0]
        return np.r_[-np.diff(flows) / depth, binding * 300**2]

    start = np.r_[np.full(200, 100 / (300**2 * 290)), 0.0]
    layers = integrate.solve_ivp(change, (0, 500), start, "LSODA", rtol=1e-6, atol=1e-12)
    bound = last(fault("receptors_in_a_wall"), "RL", replicates, method, duration="0.5 ms")
    # Half of the rate would give 5.8.
    assert_mean(
        bound, layers.y[-1, -1], resolves={"doi": 0.05, "greens": 0.1, "hard": 0.35}[method]
    )


@slow
def test_an_intrinsic_rate_near_its_limit_in_2d():
    rate, density = 30e6, 400 / 2000**2
    exposure = theory.greens_contact_time(5e-3, 5, 1e6, rate, dimension=2)
    left = last(fault("intrinsic_in_2d"), "A", 24)
    assert_mean(left, 2000 * math.exp(-density * rate * exposure))


@pytest.mark.parametrize("method", ["ode", *in_slow("doi", "soft")])
def test_a_transporter_carries_its_cargo_inside(method):
    model = fault("transporter", observe={"regions": ["cell"]})
    outside = 600**3 - 4 / 3 * math.pi * 200**3
    expected = 1000 * -math.expm1(-5 / MICROMOLAR * 20 / outside * 0.5)
    if method == "ode":
        assert last(model, "In", 1, method) == pytest.approx(expected, rel=1e-3)
        return
    result = run(model, method, replicates=24)
    carried = result.counts.sel(species="In")[:, -1]
    assert_mean(carried, expected)
    assert (result.array("regions").sel(count="In in cell")[:, -1] == carried).all()


@pytest.mark.parametrize("method", ["ode", "ssa", "doi", "soft", "hard"])
def test_a_product_that_is_out_of_reach_is_refused(method):
    with pytest.raises(jostle.InputError, match=r"reactions\.0: 'Cyt -> Nuc' can never happen"):
        jostle.check(fault("product_out_of_reach"), method=method)


@slow
def test_an_absorbing_disk_has_a_rim():
    """Its flux is 8 a D c, and at first more: by 2 a / (pi sqrt(pi D t))."""
    model = fault("absorbing_disk", run__dt=None)
    expected = 8 * 20 * 1e7 * 2e-6 * (0.01 + 4 * 20 * math.sqrt(0.01 / (math.pi**3 * 1e7)))
    assert_mean(2000 - last(model, "A", 250), 2000 * -math.expm1(-expected / 2000))


def test_it_has_one_at_its_typed_step_too():
    assert abs(last(fault("absorbing_disk"), "A", 1)[0] - (2000 - 33)) < 4 * math.sqrt(33)


@pytest.mark.parametrize("sample", [None, "100 ms"])
def test_an_absorbing_plane_in_the_floor_of_the_box(sample):
    expected = 2000 * (8 / ODD**2 * np.exp(-((ODD / 2000) ** 2) * 1e6)).sum()
    assert_mean(last(fault("absorbing_floor"), "A", 64, sample=sample), expected)


@pytest.mark.parametrize("height", [0, 500, -300])
def test_an_absorbing_plane_in_a_periodic_box_has_no_twin(height):
    model = fault("absorbing_plane_periodic", regions__sink__centre=[0, 0, height])
    expected = 2000 * (8 / ODD**2 * np.exp(-((ODD / 1000) ** 2) * 1e5)).sum()
    assert_mean(last(model, "A", 32), expected)


def test_a_well_on_a_disk_ends_at_its_rim():
    result = run(fault("well_on_disk"), None, duration=8000, sample=20)
    counts = result.array("regions")[0, 100:]
    assert (counts.sel(count="A in patch") == 0).all()
    assert any("a disk has no inside" in text for text in result.notices)
    # The Boltzmann factor, less 1, over the faces of the disk and around its rim.
    gaps = np.linspace(0, 1, 2001)
    extra = np.expm1(3 * np.where(gaps < 0.5, 1 - 2 * gaps**2, 2 * (1 - gaps) ** 2))
    areas = 2 * math.pi * 10**2 + 2 * math.pi**2 * 10 * 3 * gaps + 4 * math.pi * 9 * gaps**2
    well = integrate.trapezoid(extra * areas, 3 * gaps)
    expected = 1000 * (400**2 * 6 + well) / (400**2 * 40 + well)
    assert_mean(block_means(counts.sel(count="A in near"), 20), expected)


@pytest.mark.parametrize("method", ["ssa", "doi", "soft", "hard"])
def test_a_constant_species_acts_only_in_its_region(method):
    share = 4 / 3 * math.pi * 0.2**3
    counts = last(
        fault("constant_in_a_region"), ["B", "X"], 24 if method == "hard" else 250, method
    )
    expected = [1000 * -math.expm1(-share), 10 * MICROMOLAR * share * 1e9]
    assert_mean(counts, expected, resolves=0.2 if method == "hard" else 0.05)


@pytest.mark.parametrize("length", ["um", "nm"])
@pytest.mark.parametrize("method", ["ode", "doi"])
def test_a_constant_species_cannot_reach_a_surface_at_a_rate_per_time(method, length):
    with pytest.raises(jostle.InputError, match=r"wrong kind of unit.*as for any adsorption"):
        jostle.check(fault("constant_to_surface", units__length=length), method=method)


def test_a_constant_species_is_crowded_like_any_other():
    model = fault("constant_among_crowders")
    room = [theory.insertion_probability(one, 3, 0.25 / (36 * math.pi)) for one in (3, 3.78)]
    odds = 0.1 * room[1] / room[0] ** 2
    assert last(model, "C", 1) == pytest.approx(100 * odds / (1 + odds))

    points = run(model.replace({"species.R.count": 1000}), "doi").counts.sel(species="C")[0, 1:]
    assert_mean(points, 1000 * 0.1 / (0.75 + 0.1))


@pytest.mark.parametrize("method", ["hard", "greens"])
def test_splits_that_a_sibling_blocks_are_reported(method, tmp_path):
    with pytest.warns(jostle.JostleWarning, match=r"\d+% of the events of 'A -> A \+ A'.*blocked"):
        run(fault("replication_blocked"), method, output=tmp_path / "run")
    assert "blocked by its neighbours" in jostle.open(tmp_path / "run").warnings[0]


def test_points_replicate_freely():
    with warnings_allowed():
        assert_mean(last(fault("replication_blocked"), "A", 80, "doi"), 100 * math.exp(2))
