"""Smooth pair potentials: wells, Lennard-Jones, screened charges, tables and functions."""

import numba
import numpy as np
import pytest
from helpers import assert_mean, block_means, make_model, run, warnings_allowed
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import jostle
from jostle.kernels.forces.potentials import add_forces
from jostle.kernels.neighbours.pairs import PAIR
from jostle.kernels.runtime.random import new_stream
from jostle.kernels.runtime.vector import vectors
from jostle.methods import prepare


def core(r):
    return 50 * np.maximum(1 - r, 0) ** 2


def well(r):
    out = np.clip((r - 1) / 0.4, 0, 1)
    return core(r) - 2 * np.where(out < 0.5, 1 - 2 * out**2, 2 * (1 - out) ** 2)


def shifted(shape, cutoff):
    return lambda r: np.where(r < cutoff, shape(r) - shape(cutoff), 0)


def bump(r):
    return 2 * np.cos(r * np.pi / 3) ** 2


# Each with its formula, and the distance from which that holds.
KINDS = {
    "well": ({"kind": "well", "depth": 2, "width": 0.4}, well, 0),
    "lennard_jones": (
        {"kind": "lennard_jones", "depth": 1.5, "cutoff": 1.5},
        shifted(lambda r: 6 * (r**-12.0 - r**-6.0), 1.5),
        0.8,
    ),
    "screened": (
        {"kind": "screened", "strength": -8, "screening_length": 0.7, "cutoff": 1.5},
        lambda r: core(r) + shifted(lambda r: -8 * np.exp(-r / 0.7) / r, 1.5)(r),
        1,
    ),
    "function": ({"function": bump, "cutoff": 1.5}, shifted(bump, 1.5), 0.01),
}


def pair_model(kind, reactions=(), size=(3, 3, 3), **tables):
    species = {
        "A": {"radius": 0.4, "diffusion": 0.7, "count": 1},
        "B": {"radius": 0.6, "diffusion": 0.3, "count": 1},
        "C": {"diffusion": 0.1},
    }
    potentials = [{**KINDS[kind][0], "between": [["A", "B"]]}]
    space = {"may_overlap": [list(pair) for pair in ("AA", "BB", "AC", "BC")]}
    return make_model(species, reactions, size, space=space, potentials=potentials, **tables)


def started(model):
    method = prepare(model.replace({"run": {"method": "soft", "duration": 1, "relax": False}}))
    return method, method.start(new_stream(1, 0), method.initial_batches())


def energy_at(engine, separation):
    engine.store.position[:2, :3] = [[0, 0, 0], separation]
    return engine.energy()


@pytest.mark.parametrize("kind", KINDS)
def test_energy_follows_the_formula(kind):
    _, formula, start = KINDS[kind]
    _, engine = started(pair_model(kind, size=[9] * 3))
    distances = np.linspace(start, 2, 57)
    found = [energy_at(engine, [0, distance, 0]) for distance in distances]
    assert found == pytest.approx(formula(distances), abs=2e-4)


@numba.njit
def forces(potentials, box, store, close, force):
    add_forces(potentials, box, store, close, force)


@given(st.sampled_from(list(KINDS)), st.tuples(*[st.floats(0.05, 0.85)] * 3))
def test_every_force_is_the_gradient_of_its_energy(kind, separation):
    method, engine = started(pair_model(kind))
    nudges = 1e-7 * np.eye(3)
    gradient = [
        (energy_at(engine, separation + h) - energy_at(engine, separation - h)) / 2e-7
        for h in nudges
    ]
    energy_at(engine, separation)
    force = vectors(2)
    forces(method.potentials, method.box, engine.store, np.array([(0, 1)], PAIR), force)
    assert force[1, :3] == pytest.approx(-np.array(gradient), rel=1e-4, abs=1e-4)
    assert (force[0] == -force[1]).all()


def boltzmann_volume(kind, limit):
    _, formula, _ = KINDS[kind]
    return integrate.quad(
        lambda r: 4 * np.pi * r * r * np.exp(-formula(r)), 0.01, limit, points=[1]
    )[0]


def free_volume(kind):
    return 27 - 4 / 3 * np.pi * 1.5**3 + boltzmann_volume(kind, 1.5)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "dt"), [("well", 2e-4), ("function", 1e-3)])
def test_one_pair_has_the_boltzmann_distribution(kind, dt):
    model = pair_model(kind, observe={"rdf": {"pairs": [["A", "B"]], "max": 1.3, "bins": 1}})
    rdf = run(model, "soft", dt=dt, duration=4000, sample=0.2).rdf.values.ravel()
    expected = boltzmann_volume(kind, 1.3) / free_volume(kind) * 27 / (4 / 3 * np.pi * 1.3**3)
    assert_mean(block_means(rdf, 100), expected, resolves=0.07)


@pytest.mark.slow
@pytest.mark.parametrize("rates", ["volume", "macroscopic"])
def test_binding_in_a_well(rates):
    reaction = {"equation": "A + B <-> C", "rates": rates, "distance": 1.3, "reverse_rate": 1}
    model = pair_model("well", [{**reaction, "rate": 1.2 if rates == "volume" else 9}])
    if rates == "macroscopic":
        model = model.replace({"reactions.0.reverse_rate": 0.2})
    with warnings_allowed():
        bound = run(model, "soft", dt=5e-4, duration=20_000, sample=1).counts.sel(species="C")[0]
    odds = (1.2 * boltzmann_volume("well", 1.3) if rates == "volume" else 45) / free_volume("well")
    assert_mean(block_means(bound, 100), odds / (1 + odds), resolves=0.05)


@pytest.mark.parametrize("method", ["ode", "soft", "greens"])
def test_an_intrinsic_rate_in_a_well_meets_debyes_limit(method):
    model = pair_model(
        "well", [{"equation": "A + B -> C", "rates": "intrinsic", "rate": 10}], [30] * 3
    )
    resistance = integrate.quad(lambda r: np.exp(well(r)) / r**2, 1, 1.4)[0] + 1 / 1.4
    (plan,) = jostle.check(model, method=method, duration=1).reactions
    assert plan.bulk_rate == pytest.approx(1 / (1 / 10 + resistance / (4 * np.pi)), rel=1e-4)


@pytest.mark.slow
def test_a_dense_lennard_jones_start_is_relaxed():
    model = make_model(
        {"A": {"radius": 0.5, "diffusion": 1, "count": 500}},
        size=[9] * 3,
        potentials=[{"kind": "lennard_jones", "depth": 0.5}],
        observe={"energy": True},
    )
    energy = run(model, "soft", duration=0.2, sample=0.1, replicates=16).energy
    assert_mean(energy[:, 0] / energy[:, -1], 1, resolves=0.05)


def test_a_function_is_stored_as_a_table(tmp_path):
    model = pair_model("function")
    jostle.save(model, tmp_path / "model.toml")
    assert jostle.load(tmp_path / "model.toml") == model


@pytest.mark.parametrize(
    ("potential", "method", "complaint"),
    [
        ({"kind": "well", "depth": 1}, "soft", "width: is required"),
        ({"kind": "repulsion", "stiffness": 1, "depth": 1}, "soft", "does not belong"),
        ({"kind": "table", "distances": [1, 1], "energies": [1, 0]}, "soft", "greater than"),
        ({"kind": "table", "distances": [1, 2], "energies": [1]}, "soft", "one for each"),
        ({"function": lambda r: np.nan, "cutoff": 1}, "soft", "finite"),
        ({"kind": "well", "depth": 500, "width": 1}, "soft", "check its units"),
        ({"kind": "well", "depth": 1, "width": 1}, "doi", "doi cannot honour.*soft"),
    ],
)
def test_bad_potentials(potential, method, complaint):
    with pytest.raises(jostle.InputError, match=complaint):
        jostle.check(
            pair_model("well", size=[9] * 3),
            method=method,
            duration=1,
            changes={"potentials": [potential]},
        )
