"""Sites bind as typed: with overlapping patterns, beside walls, and to sites that are fixed."""

import math
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_mean, block_means, make_model, run
from scipy import integrate

import jostle
from jostle.model.molecules import Pattern, find_pattern
from jostle.setup.molecules.places import shell_exposure
from jostle.validation.tools import master_equation

FAULTS = Path(__file__).parents[1] / "faults/physics"
# 10 /uM/s over 4000 /s, in nm^3.
CONSTANT = 1e31 / 6.02214076e23 / 4000
# These leave the dilute equilibrium as it is, and mc samples it many times as fast.
FASTER = {"bindings.0.length": 8, "run.duration": 40_000, "run.sample": 10}
WALLED = ["periodic", "periodic", "reflecting"]
PHANTOM = {"may_overlap": [["A:s", "B:s"], ["A:s", "A:s"], ["B:s", "B:s"]]}
A_AND_B = Pattern("A", "s"), Pattern("B", "s")


def site(count=0, *, radius=0.2, diffusion=1, states=("u",), anchor=False, **more):
    kind = {"radius": radius, "diffusion": diffusion, "states": states, "anchor": anchor}
    return {"count": count, "types": {"s": kind}, "sites": [{"type": "s"}], **more}


def rule(first="A:s", second="B:s", **more):
    return {"between": [first, second], "rate": 1, "reverse_rate": 1, "length": 0.6, **more}


def settled_bonds(result):
    """Means of independent stretches, after the first tenth of a run."""
    bonds = result.bonds.values[0, :, 0]
    return block_means(bonds[len(bonds) // 10 :])


def mean_of_weights(log_weight, most):
    logs = np.array([log_weight(n) for n in range(most + 1)])
    return np.average(np.arange(most + 1), weights=np.exp(logs - logs.max()))


@pytest.mark.slow
def test_one_type_two_states():
    odds = math.log(CONSTANT / 4 / 60**3)
    exact = mean_of_weights(lambda n: n * odds - math.lgamma(n + 1) - math.lgamma(61 - 2 * n), 30)
    result = run(FAULTS / "one_type_two_states.toml", "mc", changes=FASTER)
    assert_mean(settled_bonds(result), exact)


@pytest.mark.slow
def test_site_on_a_membrane():
    exact = master_equation(30, 30, CONSTANT / 60**3) @ np.arange(31)
    changes = FASTER | {"space.may_overlap": PHANTOM["may_overlap"]}
    result = run(FAULTS / "site_on_a_membrane.toml", "mc", changes=changes)
    assert_mean(settled_bonds(result), exact)


@pytest.mark.parametrize("method", ["springs", pytest.param("soft", marks=pytest.mark.slow)])
def test_fixed_sites_drift(method):
    result = run(FAULTS / "fixed_sites_drift.toml", method)
    assert result.bonds.max() > 0
    assert result.msd.max() == 0


def test_a_fixed_site_holds_the_chain_that_is_linked_to_it():
    """The rule is beyond the current convention, so the springs are the legacy ones."""
    changes = {
        "molecules.Rod.types.t": {"radius": 1, "diffusion": 1},
        "molecules.Rod.sites.1.type": "t",
        "bindings.0.rate": 40,
        "observe.positions": ["Rod"],
    }
    result = run(FAULTS / "fixed_sites_drift.toml", "springs", duration=20, changes=changes)
    assert "legacy" in "".join(result.notices)
    assert result.positions.groupby("id").x.nunique().tolist() == [1, 101]


@pytest.mark.slow
def test_a_slow_site_is_not_pushed_along_by_fast_ones():
    """Small partners that fill 2% of the box slow it by about as much."""
    molecules = {"A": site(40, radius=1, diffusion=1e-3), "B": site(150, radius=1)}
    model = make_model({}, size=[40] * 3, boundary="reflecting", molecules=molecules)
    result = run(
        model, "springs", dt=0.02, duration=2, replicates=200, changes={"observe.msd": True}
    )
    assert_mean(result.msd.sel(species="A")[:, -1], 6 * 1e-3 * 2)


@pytest.mark.parametrize("mark", [{"run.convention": "current"}, {"observe.counters": []}])
def test_springsalads_models_keep_its_ways_with_a_notice(mark):
    result = run(FAULTS / "fixed_sites_drift.toml", "springs", duration=100, changes=mark)
    assert result.msd.max() > 0
    assert "move Rod:s about" in "".join(result.notices)

    def rates_and_notices(model, **changes):
        found = jostle.check(model, method="springs", duration=1, changes=changes)
        return found.reactions[0].microscopic_rate, "".join(found.notices)

    slow = {"rate": 1e-4, "reverse_rate": 1e-4}
    for word, model in {
        "twice the rate": make_model(
            {},
            size=[1000] * 3,
            boundary="reflecting",
            molecules={"A": site(1, states=["u", "p"])},
            bindings=[rule("A:s:u", "A:s:p", **slow)],
        ),
        "Walls hide 50%": make_model(
            {},
            size=[1000] * 3,
            boundary="reflecting",
            space={"membrane": 500},
            molecules={"A": site(1), "B": site(1, anchor=True, location="membrane")},
            bindings=[rule(**slow)],
        ),
    }.items():
        (own, silence), (theirs, notice) = (
            rates_and_notices(model),
            rates_and_notices(model, **mark),
        )
        assert theirs / own == pytest.approx(2 if "twice" in word else 0.5, rel=0.01)
        assert word in notice and word not in silence


def half_in_each_state(count, side):
    places = np.random.default_rng(1).uniform(-side / 2, side / 2, (count, 3))
    copies = [[{"position": place, "state": "up"[n % 2]}] for n, place in enumerate(places)]
    return site(states=["u", "p"], radius=0.05, copies=copies)


@pytest.mark.slow
@pytest.mark.parametrize("first", ["A:s", "A:s:u"])
def test_a_pair_binds_once_for_each_way_in_which_it_matches(first):
    binding = rule(first, "A:s:p", rate=4, length=0.9, stiffness=50)
    model = make_model(
        {}, size=[5] * 3, molecules={"A": half_in_each_state(40, 5)}, bindings=[binding]
    )
    # A mixed pair has the odds K / V, and a pair of two p has twice those.
    odds, weights, bonds = 4 / 5**3, [], []
    for mixed in range(21):
        for like in range((20 - mixed) // 2 + 1 if first == "A:s" else 1):
            left = mixed, like, 20 - mixed, 20 - mixed - 2 * like
            weights.append(odds ** (mixed + like) / math.prod(map(math.factorial, left)))
            bonds.append(mixed + like)
    result = run(model, "mc", dt=0.05, duration=7500, sample=1)
    assert_mean(settled_bonds(result), np.average(bonds, weights=weights))


def bonds_in_springs(molecules, binding, size, **space):
    """After 6 ns, in each of 24 replicates."""
    model = make_model({}, [], size, "reflecting", space, molecules=molecules, bindings=[binding])
    return run(model, "springs", dt=0.002, duration=6, sample=6, replicates=24).bonds[:, -1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("first", ["A:s", "A:s:u"])
def test_and_so_follows_mass_action_in_springs(first):
    def slopes(time, free):
        mixed, like = free[0] * free[1], free[1] ** 2 * (first == "A:s")
        return -0.5 / 30**3 * np.array([mixed, mixed + 2 * like])

    free = integrate.solve_ivp(slopes, (0, 6), [3000, 3000], rtol=1e-6).y[:, -1]
    binding = rule(first, "A:s:p", rate=0.5, reverse_rate=0)
    bonds = bonds_in_springs({"A": half_in_each_state(6000, 30)}, binding, [30] * 3)
    assert_mean(bonds, (6000 - free.sum()) / 2)


def tethered(count, length, **more):
    """A site that hangs from an anchor."""
    molecule = site(count, **more)
    molecule["types"]["foot"] = {"radius": 0.01, "diffusion": 1, "anchor": True}
    molecule["sites"] = [{"type": "foot"}, {"type": "s", "position": [0, 0, length]}]
    return molecule | {"links": [[0, 1]]}


BALL = 4 / 3 * math.pi * 2**3
ON = site(20, anchor=True, on="m")
PLANE, SPHERE = {"m": {"shape": "plane"}}, {"m": {"shape": "sphere", "radius": 2}}
# The regions, the partners, the size of the box, and the volume that they share.
ROOMS = {
    "plane, both sides": (PLANE, site(20), ON, [6, 6, 6], 216),
    "disk": ({"m": {"shape": "disk", "radius": 2}}, site(20), ON, [6, 6, 6], 216),
    "sphere, inside": (SPHERE, site(20, inside="m"), ON, [8, 8, 8], BALL),
    "sphere, outside": (SPHERE, site(20, outside="m"), ON, [8, 8, 8], 512 - BALL),
    "small compartment": (SPHERE, site(20, inside="m"), site(20, inside="m"), [8, 8, 8], BALL),
    "one in a compartment": (SPHERE, site(20), site(20, inside="m"), [8, 8, 8], 512),
    "cleft": ({}, site(20), site(20), [12, 12, 0.8], 144 * 0.8),
    "tether": (PLANE, site(20, inside="m"), tethered(20, 0.8, on="m"), [6, 6, 6], 108),
    "fixed in the floor": (
        {},
        site(20),
        site(20, diffusion=0, positions=[[n % 5 - 2, n // 5 - 2, -3] for n in range(20)]),
        [6, 6, 6],
        216,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("room", "method"), [*((room, "mc") for room in ROOMS), ("sphere, inside", "soft")]
)
def test_walls_do_not_change_the_equilibrium_constant(room, method):
    regions, free, other, size, volume = ROOMS[room]
    binding = rule(reverse_rate=40 / volume, stiffness=50)
    molecules = {"A": free, "B": other}
    model = make_model(
        {}, [], size, WALLED, PHANTOM, regions=regions, molecules=molecules, bindings=[binding]
    )
    dt, duration = (0.05, 16_000 if room == "tether" else 6000) if method == "mc" else (0.001, 4000)
    result = run(model, method, dt=dt, duration=duration, sample=1)
    assert_mean(settled_bonds(result), master_equation(20, 20, 1 / 40) @ np.arange(21))


def test_nor_does_the_membrane_of_the_space():
    molecules = {"A": site(20), "B": site(20, anchor=True, location="membrane")}
    binding = rule(reverse_rate=40 / 108, stiffness=50)
    space = PHANTOM | {"membrane": 1}
    model = make_model(
        {}, [], [6, 6, 4], "reflecting", space, molecules=molecules, bindings=[binding]
    )
    result = run(model, "mc", dt=0.05, duration=4000, sample=1)
    assert_mean(settled_bonds(result), master_equation(20, 20, 1 / 40) @ np.arange(21))


@pytest.mark.slow
def test_sites_in_the_membrane_of_springs_bind_at_their_rate():
    receptors = site(2000, radius=0.05, anchor=True, location="membrane")
    molecules = {"A": site(4000, radius=0.05), "B": receptors}
    binding = rule(rate=0.5, reverse_rate=0)
    bonds = bonds_in_springs(molecules, binding, [150, 150, 3], membrane=1)
    growth = math.exp(0.5 * 2000 / (150**2 * 2) * 6)
    assert_mean(bonds, 4000 * (growth - 1) / (2 * growth - 1))


def test_exposure_has_its_closed_forms():
    def exposure(room, distance, regions=None, **space):
        usual, free, other, size, _ = ROOMS[room]
        molecules = {"A": free, "B": other}
        model = make_model(
            {}, [], size, WALLED, space, regions=regions or usual, molecules=molecules
        )
        return pytest.approx(shell_exposure(model, A_AND_B, distance), rel=0.005)

    assert exposure("sphere, inside", 1) == 1 / 2 - 1 / 8
    assert exposure("sphere, inside", 1, walls="surfaces") == (1 - (5 - 1.8**2) / 4) / 2
    assert exposure("small compartment", 1) == 1 - 3 / 8 + 1 / 128
    assert exposure("cleft", 0.4) == 0.75
    assert exposure("cleft", 2) == 0.2
    assert exposure("tether", 1) == 0.7
    assert exposure("fixed in the floor", 1) == 0.5
    soft = {"m": {"shape": "sphere", "radius": 2, "stiffness": 10}}
    beyond = integrate.quad(lambda c: math.exp(-5 * max(math.sqrt(5 + 4 * c) - 2, 0) ** 2), -1, 1)
    assert exposure("sphere, inside", 1, soft) == beyond[0] / 2


def test_two_anchors_bind_as_their_notice_says():
    model = make_model(
        {},
        [],
        [10, 10, 4],
        WALLED,
        PHANTOM,
        regions=PLANE,
        molecules={"A": ON, "B": ON},
        bindings=[rule(reverse_rate=0.2)],
    )
    result = run(model, "mc", dt=0.05, duration=2500, sample=1)
    (notice,) = (text for text in result.notices if "layer" in text)
    layer = float(notice.split()[-2])
    assert_mean(settled_bonds(result), master_equation(20, 20, 5 / (100 * layer)) @ np.arange(21))


def test_sites_that_cannot_meet_are_named():
    def check(first, second):
        regions = PLANE | {"far": {"shape": "plane", "centre": [0, 0, 3]}}
        molecules = {"A": first, "B": second}
        model = make_model(
            {}, boundary=WALLED, regions=regions, molecules=molecules, bindings=[rule()]
        )
        return jostle.check(model, method="soft", duration=1)

    with pytest.raises(jostle.InputError, match=r"bindings\.0 .* can never bind"):
        check(ON, site(1, anchor=True, on="far"))
    for first in (ON, site(1, outside="m")):
        assert "walls part its sites" in check(first, site(1, inside="far")).warnings[0]


def test_reading_a_rule_does_not_search_the_other_names():
    class Unsearchable(dict):
        def __iter__(self):
            raise AssertionError("looked through all molecules")

    model = make_model({}, molecules={"A": site(), "A:s": site(states=["x:y"])})
    found = find_pattern(Unsearchable(model.molecules), " A:s : s : x:y ")
    assert found == Pattern("A:s", "s", "x:y")
