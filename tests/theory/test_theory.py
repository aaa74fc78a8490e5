import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import jostle
from jostle import theory

magnitudes = st.floats(-8, 3).map(lambda exponent: 10**exponent)


def test_collins_kimball():
    assert theory.smoluchowski_rate(4.5, 214.7e6) == pytest.approx(1.214e10, rel=1e-3)
    assert theory.collins_kimball_rate(4 * math.pi, 1, 1) == pytest.approx(2 * math.pi)
    assert theory.collins_kimball_rate(math.inf, 2, 3) == pytest.approx(24 * math.pi)
    assert theory.intrinsic_rate(2 * math.pi, 1, 1) == pytest.approx(4 * math.pi)


@pytest.mark.parametrize(("rate", "k_on"), [(1e6, 3.678e8), (1e7, 2.775e9), (1e8, 8.205e9)])
def test_erban_chapman_for_the_crowded_benchmark(rate, k_on):
    assert theory.erban_chapman_rate(rate, 4.5, 214.7e6) == pytest.approx(k_on, rel=3e-4)


@pytest.mark.parametrize(("reversible", "rate"), [(True, 5.536e5), (False, 1.328e6)])
def test_shell_rates_of_the_springsalad_validation_case(reversible, rate):
    found = theory.volume_rate(4.151e7, 3, 2e6, 2, reversible=reversible)
    assert found == pytest.approx(rate, rel=5e-4)


@pytest.mark.parametrize(("rate", "contact"), [(0.3, 0.5), (40, 0.9), (5, 0.01)])
def test_shell_rate_solves_its_diffusion_equation(rate, contact):
    # u = r g obeys u'' = rate u in the shell, with no flux at contact; outside, u = r - k / 4 pi.
    inside = integrate.solve_ivp(
        lambda r, u: [u[1], rate * u[0]], (contact, 1), [contact, 1], rtol=1e-10
    )
    value, slope = inside.y[:, -1]
    assert theory.shell_rate(rate, 1, 1, contact) == pytest.approx(
        4 * math.pi * (1 - value / slope), rel=1e-4
    )


@given(magnitudes, st.floats(0, 0.95), st.booleans())
def test_volume_rate_inverts_shell_rate(rate, contact, reversible):
    k_on = theory.shell_rate(rate, 1, 1, contact, reversible=reversible)
    found = theory.volume_rate(k_on, 1, 1, contact, reversible=reversible)
    assert found == pytest.approx(rate, rel=1e-6)


def test_slow_rates_do_not_cancel():
    assert theory.shell_rate(1e-20, 3, 1, 2) * 1e20 == pytest.approx(4 / 3 * math.pi * 19)


def test_effective_volume():
    stiffness = 10 / 2.43738
    assert theory.effective_volume(4.5, contact=4.5, stiffness=stiffness) == pytest.approx(
        131.78, abs=0.01
    )
    assert theory.effective_volume(2, dimension=2) == pytest.approx(4 * math.pi)
    assert theory.effective_volume(30, lambda r: r * r / 2) == pytest.approx((2 * math.pi) ** 1.5)
    hard = theory.effective_volume(2, contact=1, stiffness=1e12)
    assert hard == pytest.approx(4 / 3 * math.pi * 7, rel=1e-5)


@pytest.mark.parametrize("rate", [1e-9, 1, 100])
def test_short_steps_give_the_continuous_rate(rate):
    stepped = theory.stepped_rate(rate, 1, 1, 1e-6)
    assert stepped / theory.erban_chapman_rate(rate, 1, 1) == pytest.approx(1, rel=1e-4)


def test_limits_at_short_and_long_steps():
    # An absorbing surface that is only seen every step lies 0.5826 step lengths further in.
    assert theory.stepped_limit(1, 1, 0.05**2 / 2) == pytest.approx(
        4 * math.pi * (1 - 0.5826 * 0.05), rel=1e-5
    )
    assert theory.stepped_limit(1, 1, 5000) * 5000 == pytest.approx(4 / 3 * math.pi, rel=1e-4)


def test_a_stiff_repulsion_acts_as_a_hard_core():
    stiffness = 1e4
    core = 0.5 - math.sqrt(math.pi / 2 / stiffness)
    stepped = theory.stepped_rate(10, 1, 1, 1e-6, contact=0.5, stiffness=stiffness)
    assert stepped == pytest.approx(theory.shell_rate(10, 1, 1, core), rel=1e-3)


@given(st.floats(-3, 2), st.floats(1e-6, 0.99))
def test_stepped_volume_rate_inverts_stepped_rate(exponent, share):
    dt = 10**exponent
    k_on = share * theory.stepped_limit(1, 1, dt)
    assert theory.stepped_rate(
        theory.stepped_volume_rate(k_on, 1, 1, dt), 1, 1, dt
    ) == pytest.approx(k_on)


@pytest.mark.parametrize(
    ("function", "arguments", "complaint"),
    [
        (theory.intrinsic_rate, (13, 1, 1), "diffusion limit, 12.566"),
        (theory.volume_rate, (13, 1, 1), "diffusion limit"),
        (theory.stepped_volume_rate, (5, 1, 1, 1), "diffusion limit"),
        (theory.smoluchowski_rate, (np.nan, 1), "distance = nan"),
        (theory.erban_chapman_rate, (-1, 1, 1), "rate = -1"),
        (theory.shell_rate, (1, 1, 1, 2), "contact = 2"),
    ],
)
def test_bad_arguments(function, arguments, complaint):
    with pytest.raises(jostle.InputError, match=complaint):
        function(*arguments)
