"""The step of second order in `soft`. D is 1, and dt is omitted unless a test gives one."""

import math

import numpy as np
import pytest
from helpers import assert_distribution, assert_mean, block_means, make_model, run, warnings_allowed
from scipy import stats

import jostle
from jostle.methods import prepare
from jostle.validation.tools import master_equation

slow = pytest.mark.slow
SMOOTH, EULER = {"integrator": "leimkuhler_matthews"}, {"integrator": "euler"}
BALL = {"cell": {"shape": "sphere", "radius": 5}}
# A force too weak to matter, so that the particles have a memory and otherwise diffuse freely.
FAINT = [{"kind": "repulsion", "stiffness": 1e-9}]


def spheres(count, **keys):
    return {"radius": 0.5, "diffusion": 1, "count": count, **keys}


def nearly_free(count, tables=(), **keys):
    species = {
        "A": spheres(count, **keys) | {"radius": 0},
        "Absent": {"radius": 0.01, "diffusion": 0},
    }
    tables = {"observe": {"positions": True}, "run": SMOOTH | {"relax": False}} | dict(tables)
    return make_model(species, potentials=[FAINT[0] | {"between": [["A", "Absent"]]}], **tables)


def default_step(model):
    return jostle.check(model, method="soft", duration=1e4).dt


def energies(model, method, dt, steps):
    model = model.replace({"observe.energy": True})
    with warnings_allowed():
        result = run(model, method, dt=dt, duration=dt * steps, sample=dt * steps / 2000)
    return block_means(result.energy.values.ravel()[200:], 20)


def last_points(model, dt, steps):
    with warnings_allowed():
        rows = run(model, "soft", dt=dt, duration=dt * steps, sample=dt * steps).positions
    return rows[rows.time > 0][["x", "y", "z"]].to_numpy()


CROWDS = {
    "repelling": make_model({"A": spheres(200)}, size=[7.04] * 3),
    "soft": make_model(
        {"A": spheres(200)}, size=[6] * 3, potentials=[{"kind": "repulsion", "stiffness": 10}]
    ),
    "in 2D": make_model({"A": spheres(200)}, size=[17] * 2),
    "between walls": make_model({"A": spheres(200)}, size=[6.7] * 3, boundary="reflecting"),
    "in a cell": make_model({"A": spheres(300, inside="cell")}, size=[12] * 3, regions=BALL),
    "Lennard-Jones": make_model(
        {"A": spheres(200)}, size=[6.7] * 3, potentials=[{"kind": "lennard_jones", "depth": 1}]
    ),
    "attracting": make_model(
        {"A": spheres(200)}, size=[6.4] * 3, potentials=[{"kind": "well", "depth": 1, "width": 0.5}]
    ),
}


@pytest.mark.parametrize(
    "name", ["repelling", *(pytest.param(name, marks=slow) for name in list(CROWDS)[1:])]
)
def test_the_energy_is_that_of_monte_carlo_within_2_percent(name):
    model = CROWDS[name]
    exact, found = (
        energies(model, "mc", 1, 20_000),
        energies(model, "soft", default_step(model), 40_000),
    )
    error = math.hypot(stats.sem(exact), stats.sem(found)) / abs(exact.mean())
    assert abs(found.mean() / exact.mean() - 1) < 0.02 + 3 * error < 0.05


def test_eulers_step_is_six_times_shorter_and_less_accurate():
    model = CROWDS["repelling"]
    eulers = model.replace({"run": EULER})
    assert default_step(model) == pytest.approx(6 * default_step(eulers), rel=0.02)
    smooth, rough = (energies(one, "soft", default_step(model), 4000) for one in (model, eulers))
    assert 1.2 < rough.mean() / smooth.mean() < 1.45


def test_the_first_samples_have_no_spike():
    model = CROWDS["repelling"].replace({"observe.energy": True})
    energy = run(model, "soft", duration=0.006, sample=0.003, replicates=100).energy.values
    assert_mean(energy[:, 1] / energy[:, 0].mean(), 1, expected_error=0.015, resolves=0.1)


def test_a_force_that_ends_abruptly_at_a_surface():
    distances = np.linspace(0, 2.5, 26)
    table = {"kind": "table", "distances": distances, "energies": -4 * np.exp(-2 * distances)}
    tables = {"regions": {"sheet": {"shape": "plane"}}, "potentials": [table | {"region": "sheet"}]}
    model = make_model({"A": {"diffusion": 1, "count": 300}}, size=[6] * 3, **tables)
    heights = np.linspace(0, 3, 3001)
    energy = np.minimum(-4 * (np.exp(-2 * heights) - math.exp(-5)), 0)
    exact = 300 * np.trapezoid(energy * np.exp(-energy)) / np.trapezoid(np.exp(-energy))
    found = energies(model, "soft", default_step(model), 300_000)
    assert abs(found.mean() / exact - 1) < 0.02 + 3 * stats.sem(found) / -exact < 0.05


def test_a_stiff_link_is_exact_at_any_stable_step():
    """Its length is so large that it is a harmonic spring, with kT / 2."""
    sites = [{"type": "end", "position": [x, 0, 0]} for x in (0, 5)]
    rod = {"types": {"end": {"radius": 0.01, "diffusion": 1}}, "sites": sites, "links": [[0, 1]]}
    molecules = {"Rod": rod | {"count": 200, "link_stiffness": 100}}
    model = make_model({}, size=[100] * 3, molecules=molecules, potentials=FAINT)
    assert_mean(energies(model, "soft", 0.006, 4000), 100, resolves=0.03)


@pytest.mark.parametrize("steps", [1, 2, 30])
def test_particles_spread_from_their_start_as_free_ones_do(steps):
    model = nearly_free(20_000, {"size": [1e3] * 3, "observe": {"msd": True}})
    found = run(model, "soft", dt=1e-6, duration=steps * 1e-6, sample=steps * 1e-6, replicates=6)
    assert_mean(found.msd[:, -1, 0], 6e-6 * steps, resolves=0.04)


def test_walls_leave_a_density_uniform_at_long_steps():
    points = last_points(nearly_free(20_000, {"boundary": "reflecting"}), 0.5, 20)
    assert_distribution(np.abs(points) * 10, [0.02] * 50)
    tables = {"regions": BALL, "size": [12] * 3}
    radii = np.linalg.norm(last_points(nearly_free(40_000, tables, inside="cell"), 0.5, 20), axis=1)
    assert_distribution((radii / 5) ** 3 * 30, [1 / 30] * 30)


def test_diffusion_on_a_sphere():
    tables = {"regions": BALL, "size": [12] * 3}
    model = nearly_free(None, tables, on="cell", positions=[[0, 0, 5]] * 1500)
    assert_mean(last_points(model, 0.05, 120)[:, 2], 5 * math.exp(-2 * 6 / 25), resolves=0.07)


def test_an_absorbing_wall_stays_where_it_is():
    """The slowest mode of a slab that is 7 steps wide."""
    tables = {"size": [1e3, 1e3, 10], "boundary": ["periodic", "periodic", "absorbing"]}
    model = nearly_free(20_000, tables | {"observe": {}})
    with warnings_allowed():
        left = run(model, "soft", dt=1, duration=25, sample=5, replicates=24).counts[..., 0].values
    assert_mean(np.log(left[:, 1] / left[:, 5]) / 20, math.pi**2 / 100, resolves=0.02)


@pytest.mark.parametrize(("rate", "duration", "bias"), [(0.05, 4000, 2.5), (0.6, 1000, 0)])
def test_adsorption_is_within_1_percent_or_takes_eulers_exact_step(rate, duration, bias):
    """Half are bound, so 1% of K is 2.5 particles."""
    species = {"A": spheres(1000, inside="cell", radius=0), "B": spheres(0, on="cell", radius=0)}
    species["Absent"] = {"radius": 0.01, "diffusion": 0}
    reactions = [{"equation": "A <-> B", "rate": rate, "reverse_rate": 0.6 * rate}]
    potentials = [FAINT[0] | {"between": [["A", "Absent"]]}]
    model = make_model(species, reactions, [12] * 3, regions=BALL, potentials=potentials)
    with warnings_allowed():
        result = run(model, "soft", dt=0.1, duration=duration, sample=2)
    assert any("Euler's step" in notice for notice in result.notices) == (bias == 0)
    bound = block_means(result.counts[0, 40:, 1], 16)
    assert abs(bound.mean() - 500) < bias + 4 * stats.sem(bound) < 9


def test_binding_among_repelling_spheres_keeps_its_equilibrium():
    species = {"A": spheres(1), "B": spheres(1), "C": spheres(0)}
    reactions = [{"equation": "A + B <-> C", "rate": 8, "reverse_rate": 0.125}]
    model = make_model(species, reactions, [4] * 3)
    assert prepare(model.replace({"run": {"method": "soft", "duration": 1}})).is_smooth.any()
    with warnings_allowed():
        bound = run(model, "soft", duration=80_000, sample=4).counts[0, :, 2]
    # The free pair has the box less what the two exclude, 2.9 nm³.
    assert_mean(block_means(bound), master_equation(1, 1, 64 / (64 - 2.9))[1], resolves=0.05)


@slow
def test_a_measured_rate_comes_back_out_of_a_well():
    species = {"E": spheres(20), "S": spheres(400)}
    reactions, space = [{"equation": "E + S -> E", "rate": 10}], {"may_overlap": [["S", "S"]]}
    potentials = [{"kind": "well", "depth": 1.5, "width": 0.5, "between": [["E", "S"]]}]
    model = make_model(species, reactions, [70] * 3, space=space, potentials=potentials)
    left = run(model, "soft", duration=1500, sample=250, replicates=60).counts[..., 1].values
    assert_mean(np.log(left[:, 1] / left[:, -1]) / 1250, 10 * 20 / 70**3, resolves=0.05)


def test_short_lags_get_eulers_step_or_a_notice():
    model = CROWDS["repelling"].replace({"observe.positions": True, "run.method": "soft"})
    settings = {"dt": 2e-4, "duration": 2e-3, "sample": 2e-4}
    assert "takes Euler's step" in str(jostle.check(model, **settings))
    forced = model.replace({"run.integrator": SMOOTH["integrator"]})
    assert "half a step less" in str(jostle.check(forced, **settings))
    assert jostle.check(model, duration=1, sample=0.03).dt <= 0.03 / 25


def test_the_key_is_checked():
    with pytest.raises(jostle.InputError, match=r"run\.integrator.*euler"):
        make_model({"A": {}}, run={"integrator": "eueler"})
    model = make_model({"A": spheres(1)}, run=EULER)
    assert "applies to soft alone" in str(jostle.check(model, method="hard", duration=1))
