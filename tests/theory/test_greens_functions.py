"""The Green's functions against closed forms, their own equation, and reference values."""

import json
import math

import numpy as np
import pytest
from scipy import integrate, special

from jostle import InputError, theory

both_dimensions = pytest.mark.parametrize("dimension", [2, 3])


def shell(r, dimension):
    return 2 * math.pi * (dimension - 1) * r ** (dimension - 1)


def rates_of(column):
    named = {"absorbing": "k_a=inf", "reflecting": "k_a=0"}.get(column, column)
    return [float(part.partition("=")[2]) for part in named.split(",")]


@both_dimensions
@pytest.mark.parametrize(
    ("table", "arguments", "function"),
    [
        ("survival", ["tau", "R0"], "greens_survival"),
        ("survival_reversible", ["tau", "R0"], "greens_survival"),
        ("radial_density", ["R", "tau", "R0"], "greens_radial"),
        ("full_density", ["R", "theta", "tau", "R0"], "greens_full"),
        ("contact_survival_integral", ["tau"], "greens_contact_time"),
    ],
)
def test_every_reference_value(shared, table, arguments, function, dimension):
    tables = json.loads((shared / "methods" / "pair_reference.json").read_text())
    reference = tables[f"{table}_{dimension}d"]
    for numbers in reference["rows"]:
        row = dict(zip(reference["columns"], numbers, strict=True))
        point = [None if (value := row.pop(name)) == "bound" else value for name in arguments]
        for column, expected in row.items():
            found = getattr(theory, function)(*point, 1, 1, *rates_of(column), dimension=dimension)
            assert found == pytest.approx(expected, rel=2e-8, abs=1e-12), (point, column)


@pytest.mark.parametrize("tau", [1e-12, 1e-4, 0.1, 1e4])
@pytest.mark.parametrize("k_a", [0, 30, 1e6])
def test_3d_has_its_closed_form_far_into_the_tail(tau, k_a):
    distance, diffusion, root = 2.0, 5.0, math.sqrt(tau)
    radius, start = 1 + root * np.array([0, 1, 5, 20]), 1 + root
    kappa, depth = 1 + k_a / (4 * math.pi * distance * diffusion), (radius + start - 2) / (2 * root)
    mirror = 1 - 2 * kappa * math.sqrt(math.pi * tau) * special.erfcx(depth + kappa * root)
    images = np.exp(-((radius - start) ** 2) / (4 * tau)) + np.exp(-(depth**2)) * mirror
    expected = images / (8 * math.pi * math.sqrt(math.pi * tau) * radius * start * distance**3)
    t = tau * distance**2 / diffusion
    found = theory.greens_radial(radius * distance, t, start * distance, distance, diffusion, k_a)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@both_dimensions
@pytest.mark.parametrize("rates", [(0,), (40,), (math.inf,), (40, 3)])
def test_the_density_sums_to_the_survival(dimension, rates):
    r, pair = np.linspace(2, 22, 2001), (0.7, 2.5, 2, 3, *rates)
    density = theory.greens_radial(r, *pair, dimension=dimension) * shell(r, dimension)
    expected = theory.greens_survival(*pair, dimension=dimension)
    assert integrate.simpson(density, x=r) == pytest.approx(expected, rel=1e-7)


@both_dimensions
@pytest.mark.parametrize("k_a", [0, 40, math.inf])
def test_the_full_function_solves_its_equation(dimension, k_a):
    def density(r, theta=0.4, t=0.2):
        return theory.greens_full(r, theta, t, 2.5, 2, 3, k_a, dimension=dimension)

    r, small = 2.3, 1e-3
    around = np.array([-small, 0, small])
    slope, bend = np.array([[-0.5, 0, 0.5], [1, -2, 1]]) / [[small], [small**2]]
    radial, angular = density(r + around), density(r, 0.4 + around)
    turning = bend @ angular + (dimension - 2) * slope @ angular / math.tan(0.4)
    laplacian = bend @ radial + (dimension - 1) * slope @ radial / r + turning / r**2
    assert slope @ density(r, t=0.2 + around) == pytest.approx(3 * laplacian, rel=2e-4)

    edge = density(2 + small + around)
    flux = shell(2, dimension) * 3 * (slope - small * bend) @ edge
    assert flux / (1 + k_a) == pytest.approx(edge[0] * (1 - 1 / (1 + k_a)), abs=1e-5)

    angles = np.linspace(0, math.pi, 201)
    weights = np.sin(angles) / 2 if dimension == 3 else 1 / math.pi
    average = integrate.simpson(density(r, angles) * weights, x=angles)
    assert average == pytest.approx(
        theory.greens_radial(r, 0.2, 2.5, 2, 3, k_a, dimension=dimension)
    )


@both_dimensions
def test_binding_and_parting_balance(dimension):
    r = np.linspace(2, 22, 2001)

    def swept(*rates):
        bound = 1 - theory.greens_survival(0.7, r, 2, 3, *rates, dimension=dimension)
        return integrate.simpson(bound * shell(r, dimension), x=r)

    parted = theory.greens_survival(0.7, None, 2, 3, 40, 5, dimension=dimension)
    assert swept(40, 5) / parted == pytest.approx(40 / 5)
    assert swept(40) / 40 == pytest.approx(
        theory.greens_contact_time(0.7, 2, 3, 40, dimension=dimension)
    )


def test_survival_starts_from_certainty():
    assert theory.greens_survival([0, 1], 1, 1, 1, math.inf) == pytest.approx([1, 0], abs=1e-11)
    assert theory.greens_survival(0, None, 1, 1, 5, 5) == 0
    assert theory.greens_survival(1e-9, 1e6, 1, 1, 5, dimension=2) == 1


@pytest.mark.parametrize("tau", [1e-5, 1e-2, 0.05])
@pytest.mark.parametrize("strength", [0, 0.05, 0.25, math.inf])
def test_the_small_time_series_holds_over_its_range(tau, strength):
    k_a = 2 * math.pi * 3 * strength / math.sqrt(tau)
    r = 2 + 2 * math.sqrt(tau) * np.linspace(0, 8, 17)
    pair = r, tau * 4 / 3, r[:, None], 2, 3
    error = theory.greens_small_time(*pair, k_a) - theory.greens_radial(*pair, k_a, dimension=2)
    assert np.abs(error / theory.greens_radial(*pair, 0, dimension=2)).max() < 1e-4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.greens_small_time(1, 0.2, 1, 1, 1, 0), "t = 0.2: must be at most 0.05"),
        (lambda: theory.greens_small_time(1, 0.01, 1, 1, 1, 60), "greens_radial has no limit"),
        (lambda: theory.greens_radial([1, 0.5], 1, 1, 1, 1, 0), "r = 0.5"),
        (lambda: theory.greens_radial(1, 0, 1, 1, 1, 0), "t = 0.0"),
        (lambda: theory.greens_survival(-1, 1, 1, 1, 0), "t = -1.0"),
        (lambda: theory.greens_survival(1, math.nan, 1, 1, 0), "r0 = nan"),
        (lambda: theory.greens_survival(1, 1, 1, 1, -1), "k_a = -1"),
        (lambda: theory.greens_survival(1, 1, 1, 1, 1, math.inf), "k_d = inf"),
        (lambda: theory.greens_survival(1, 1, 1, 1, 1, dimension=1), "dimension = 1"),
        (lambda: theory.greens_full(1, math.nan, 1, 1, 1, 1, 0), "theta = nan"),
        (lambda: theory.greens_full(1, 0, 1e-12, 1, 1, 1, 0), "too short"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
