"""Multi-site molecules under `soft` and `mc`, and `mc` itself."""

import numba
import numpy as np
import pytest
from helpers import assert_mean, block_means, make_model, run, warnings_allowed
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import integrate, linalg

import jostle
from jostle.kernels.forces.bonded_forces import add_bonded_forces
from jostle.kernels.forces.potentials import field_at
from jostle.kernels.runtime.random import new_stream
from jostle.kernels.runtime.team import run_together
from jostle.kernels.runtime.vector import vector, vectors
from jostle.methods import prepare
from jostle.validation.tools import master_equation

samplers = pytest.mark.parametrize("method", ["soft", "mc"])
BEAD = {"radius": 0.2, "diffusion": 1}
CHAIN = {
    "types": {"bead": BEAD},
    "sites": [
        {"type": "bead", "position": point}
        for point in ([1, 0, 0], [0, 0, 0], [0, 0, 1], [0, 1, 1])
    ],
    "links": [[0, 1], [1, 2], [2, 3]],
    "link_stiffness": 40,
    "angles": [[0, 1, 2], [1, 2, 3]],
    "angle_stiffness": 12,
    "dihedrals": [[0, 1, 2, 3]],
    "dihedral_stiffness": 2,
}
PHANTOM = {"may_overlap": [["M:bead", "M:bead"]]}


def mean_of(value, weight, low, high):
    return (
        integrate.quad(lambda x: value(x) * weight(x), low, high)[0]
        / integrate.quad(weight, low, high)[0]
    )


def started(model):
    method = prepare(model.replace({"run": {"method": "soft", "duration": 1, "relax": False}}))
    return method, method.start(new_stream(1, 0), method.initial_batches())


@numba.njit
def bonded_forces(molecules, box, store, force, team):
    add_bonded_forces(molecules, box, store, force, team, True)


@given(st.lists(st.floats(-0.3, 0.3), min_size=12, max_size=12))
def test_bonded_forces_are_the_gradient_of_the_energy(shifts):
    _, engine = started(make_model({}, molecules={"M": {**CHAIN, "count": 1}}, space=PHANTOM))
    assert_gradient(engine, np.reshape(shifts, (4, 3)))


def test_so_are_those_of_long_molecules_with_links_reversed_doubled_and_missing():
    random, size = np.random.default_rng(1), 70
    links = [random.permutation([site, site + 1]) for site in range(size - 1)]
    coil = {
        **CHAIN,
        "count": 5,
        "sites": [{"type": "bead", "position": at} for at in random.uniform(0, 1.5, (size, 3))],
        "links": [*links, [3, 2]],
        "angles": [[site, site + 1, site + 2] for site in range(size - 2)] + [[9, 0, 1], [5, 9, 0]],
        "dihedrals": [],
        "dihedral_stiffness": None,
    }
    _, engine = started(make_model({}, molecules={"M": coil}, space=PHANTOM))
    assert_gradient(engine, random.normal(0, 0.05, (5 * size, 3)))


def assert_gradient(engine, shifts):
    points = engine.store.position[: len(shifts), :3]
    points += shifts
    force = vectors(len(engine.store.id))
    engine.energy()  # which also locates the sites
    arguments = engine.topology.terms, engine.box, engine.store, force
    run_together(lambda team: bonded_forces(*arguments, team), 1, 0)
    for index in np.ndindex(shifts.shape):
        energies = []
        for nudge in (1e-6, -2e-6):
            points[index] += nudge
            energies.append(engine.energy())
        points[index] += 1e-6
        assert force[index] == pytest.approx((energies[1] - energies[0]) / 2e-6, rel=1e-5, abs=1e-5)


@numba.njit
def field(potentials, box, point):
    energy, force = field_at(potentials, box, 0, 0, vector(point[0], point[1], point[2]))
    return energy, force[0], force[1], force[2]


@given(
    st.sampled_from(["box", "sphere", "cylinder", "capsule", "plane"]),
    st.sampled_from(["inside", "outside"]),
    st.integers(0, 10**6),
)
def test_forces_of_regions_are_the_gradient_of_the_energy(shape, side, seed):
    keys = {"box": {"size": [2, 3, 4]}, "sphere": {"radius": 2}, "plane": {}}
    region = {"shape": shape, "stiffness": 3, **keys.get(shape, {"radius": 1, "length": 4})}
    model = make_model(
        {"A": {**BEAD, side: "body"}},
        boundary="open",
        regions={"body": region},
        potentials=[{"kind": "well", "region": "body", "depth": 2, "width": 1, "stiffness": 5}],
    )
    method = prepare(model.replace({"run": {"method": "soft", "duration": 1}}))
    point = np.random.default_rng(seed).uniform(-2.5, 2.5, 3)
    assume(abs(model.regions["body"].distance(model.space, point[None].copy())[0]) > 1e-3)
    _, *force = field(method.potentials, method.box, point)
    ahead, behind = (
        [field(method.potentials, method.box, point + sign * h)[0] for h in 1e-7 * np.eye(3)]
        for sign in (1, -1)
    )
    assert force == pytest.approx(np.subtract(behind, ahead) / 2e-7, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(("method", "dt"), [("soft", 2e-4), ("mc", 0.01)])
def test_links_angles_and_dihedrals_have_boltzmann_distributions(method, dt):
    model = make_model(
        {},
        boundary="open",
        molecules={"M": {**CHAIN, "count": 100}},
        space=PHANTOM,
        observe={"positions": True},
    )
    table = run(model, method, dt=dt, duration=40, sample=0.2).positions.query("time > 2")
    arms = np.diff(table[["x", "y", "z"]].to_numpy().reshape(-1, 100, 4, 3), axis=2)
    lengths = np.linalg.norm(arms, axis=3)
    first, second, third = np.moveaxis(arms / lengths[..., None], 2, 0)
    bend = np.arccos(-(first * second).sum(-1)) - np.pi / 2
    planes = np.cross(first, second), np.cross(second, third)
    twist = (first * planes[1]).sum(-1) / np.hypot(
        (first * planes[1]).sum(-1), (planes[0] * planes[1]).sum(-1)
    )
    # Each copy is independent of the others.
    measured = np.stack([((lengths - 1) ** 2).mean(2), bend**2, np.abs(twist)], -1).mean(0)
    expected = [
        mean_of(lambda r: (r - 1) ** 2, lambda r: r * r * np.exp(-20 * (r - 1) ** 2), 0, 3),
        mean_of(lambda a: a * a, lambda a: np.cos(a) * np.exp(-6 * a * a), -np.pi / 2, np.pi / 2),
        mean_of(lambda a: abs(np.cos(a)), lambda a: np.exp(2 * np.cos(a)), -np.pi, np.pi),
    ]
    assert_mean(measured, expected, resolves=0.06)


def test_mc_gives_the_boltzmann_distribution_of_a_pair():
    species = {name: {"radius": 0.5, "count": 1} for name in "AB"}
    model = make_model(
        species,
        size=[3] * 3,
        potentials=[{"kind": "well", "depth": 2, "width": 0.4, "stiffness": 10}],
        observe={"energy": True},
    )

    def energy(r):
        out = np.clip((r - 1) / 0.4, 0, 1)
        return 5 * max(1 - r, 0) ** 2 - 2 * (1 - 2 * out**2 if out < 0.5 else 2 * (1 - out) ** 2)

    weight, total = (
        integrate.quad(
            lambda r, n=n: 4 * np.pi * r * r * energy(r) ** n * np.exp(-energy(r)), 0, 1.4
        )[0]
        for n in (0, 1)
    )
    series = run(model, "mc", duration=8000, sample=1).energy[0]
    assert_mean(
        block_means(series, 100), total / (27 - 4 / 3 * np.pi * 1.4**3 + weight), resolves=0.04
    )


def one_site(name, count, states=("default",), **more):
    return {
        "count": count,
        "types": {name: {**BEAD, "states": states}},
        "sites": [{"type": name}],
        **more,
    }


@pytest.mark.slow
@pytest.mark.parametrize(("method", "like"), [("soft", True), ("mc", False), ("mc", True)])
def test_site_binding_has_the_typed_equilibrium(method, like):
    molecules = {"A": one_site("a", 1 + like), "B": one_site("b", 1 - like)}
    binding = {
        "between": ["A:a", "A:a" if like else "B:b"],
        "rate": 4,
        "reverse_rate": 0.5,
        "length": 0.3,
    }
    model = make_model({}, size=[2.2] * 3, molecules=molecules, bindings=[binding])
    dt = 2e-4 if method == "soft" else 0.02
    with warnings_allowed():
        bonds = run(model, method, dt=dt, duration=5000, sample=0.5).array("bonds")[0, :, 0]
    excluded = integrate.quad(
        lambda r: -4 * np.pi * r * r * np.expm1(-312.5 * (0.4 - r) ** 2), 0, 0.4
    )[0]
    odds = (1 + like) * 8 / (2.2**3 - excluded)
    assert_mean(block_means(bonds, 50), odds / (1 + odds), resolves=0.13)


@samplers
def test_many_sites_bind_as_the_master_equation_says(method):
    molecules = {"A": one_site("a", 20), "B": one_site("b", 30)}
    overlap = {"may_overlap": [["A:a", "B:b"], ["A:a", "A:a"], ["B:b", "B:b"]]}
    binding = {
        "between": ["A:a", "B:b"],
        "rate": 5,
        "reverse_rate": 2,
        "length": 0.6,
        "stiffness": 30,
    }
    model = make_model({}, size=[4] * 3, molecules=molecules, bindings=[binding], space=overlap)
    result = run(model, method, dt=0.002 if method == "soft" else 0.05, duration=1200, sample=1)
    bonds = result.array("bonds")[0, 5:, 0]
    assert_mean(
        block_means(bonds), master_equation(20, 30, 2.5 / 64) @ np.arange(21), resolves=0.04
    )
    last = result.table("clusters").query("time == 1200")
    assert last[["size", "count"]].values.tolist() == [[1, 50 - 2 * bonds[-1]], [2, bonds[-1]]]


def test_sites_bind_at_their_measured_rate():
    molecules = {"A": one_site("a", 400), "B": one_site("b", 400)}
    binding = {
        "between": ["A:a", "B:b"],
        "rate": 1,
        "reverse_rate": 0,
        "length": 0.6,
        "stiffness": 50,
    }
    overlap = {"may_overlap": [["A:a", "B:b"], ["A:a", "A:a"], ["B:b", "B:b"]]}
    model = make_model({}, size=[20] * 3, molecules=molecules, bindings=[binding], space=overlap)
    bonds = run(model, "soft", dt=0.002, duration=20, sample=20, replicates=20).array("bonds")[
        :, -1, 0
    ]
    assert_mean(bonds, 200, resolves=0.06)


def test_transitions_follow_their_conditions():
    pair = {
        "count": 1500,
        "types": {name: {**BEAD, "diffusion": 0, "states": ["off", "on"]} for name in "uv"},
        "sites": [{"type": "u"}, {"type": "v", "position": [1, 0, 0]}],
    }
    transitions = [
        {"site": "M:u:off", "to": "on", "rate": 1, "condition": "free"},
        {"site": "M:1:off", "to": "on", "rate": 3, "condition": "allosteric", "partner": "M:0:on"},
        {"site": "M:v:on", "to": "off", "rate": 9, "condition": "bound", "partner": "M:u"},
    ]
    model = make_model(
        {}, size=[50] * 3, molecules={"M": pair}, transitions=transitions, run={"relax": False}
    )
    states = run(model, "soft", dt=0.01, duration=1, sample=1, replicates=20).array("states")[:, -1]
    _, one, both = linalg.expm(np.array([[-1, 1, 0], [0, -3, 3], [0, 0, 0.0]]))[0]
    assert_mean(states.sel(state=["M:u:on", "M:v:on"]) / 1500, [one + both, both], resolves=0.04)


@pytest.mark.parametrize("method", ["springs", "soft", "mc"])
def test_one_description_serves_all_three_methods(method):
    receptor = {
        "count": 10,
        "location": "membrane",
        "types": {
            "anchor": {"radius": 1, "diffusion": 1, "anchor": True},
            "tail": {"radius": 1, "diffusion": 1},
        },
        "sites": [{"type": "anchor"}, {"type": "tail", "position": [0, 0, 3]}],
        "links": [[0, 1]],
    }
    model = make_model(
        {},
        size=[30, 30, 20],
        boundary="reflecting",
        space={"membrane": 5},
        molecules={"R": receptor},
        bindings=[
            {"between": ["R:tail", "R:tail"], "rate": 10, "reverse_rate": 0.01, "length": 0.5}
        ],
        observe={"positions": True, "msd": True, "sites": 1},
    )
    result = run(model, method, duration=100, sample=1)
    heights = result.positions.z.to_numpy().reshape(-1, 2)
    assert np.allclose(heights[:, 0], 0)
    assert -1e-6 < heights[:, 1].min() < 2 < heights[:, 1].max() < 4.5
    assert (result.counts == 10).all()
    assert result.array("bonds").max() > 0
    assert result.msd[0, -1] > 10

    busiest = float(result.array("bonds")[0, :, 0].idxmax())
    frame = result.sample("sites", busiest)
    for other in ("springs", "soft"):
        again = run(model, other, duration=1, sample=1, changes=result.frame(busiest))
        start = again.sample("sites", 0)
        assert start[["x", "y", "z"]].values == pytest.approx(frame[["x", "y", "z"]].values)
        assert start.partner.isna().tolist() == frame.partner.isna().tolist()
        assert again.array("bonds")[0, 0, 0] == result.array("bonds").max()


def test_the_structure_check_tells_a_long_step_from_a_short_one():
    model = jostle.example("crowded_binding").replace(
        {"space.size": [25] * 3, "species.A.count": 61, "species.B.count": 61}
    )
    short = jostle.check_structure(model, ("A", "B"), seed=1, quiet=True)
    with warnings_allowed():
        eulers = model.replace({"run.integrator": "euler"})
        long = jostle.check_structure(eulers, ("A", "B"), dt=0.8, seed=1, quiet=True)
    assert short.deviation < 0.1 < 0.3 < long.deviation
    assert short.apparent_radius["soft"] == pytest.approx(short.apparent_radius["mc"], rel=0.03)
    assert 1.8 < short.apparent_radius["mc"] < 2.25
    assert len(short.plot().lines) == 2


@pytest.mark.parametrize(("first", "second"), [("mc", "soft"), ("hard", "hard"), ("ssa", "hard")])
def test_a_run_starts_from_any_frame_of_an_earlier_one(first, second):
    crowders = [{"radius": 1, "diffusion": 0.1, "count": 20, "name": "X"}]
    model = make_model(
        {"A": {**BEAD, "count": 30}, "B": BEAD},
        [] if first == "mc" else [{"equation": "A -> B", "rate": 1}],
        crowders=crowders,
        observe={"positions": ["A", "B", "X"]},
        run={"duration": 1, "sample": 0.25},
    )
    earlier = run(model, first, replicates=2)
    later = run(model, second, changes=earlier.frame("500 ps", replicate=1), seed=2)
    assert later.counts[0, 0].values.tolist() == earlier.counts[1, 2].values.tolist()
    if first != "ssa":
        before = earlier.sample("positions", 0.5, 1).sort_values("species", kind="stable")
        assert later.sample("positions", 0).iloc[:, 4:].values == pytest.approx(
            before.iloc[:, 4:].values
        )
    with pytest.raises(jostle.InputError, match="nearest is at"):
        earlier.frame(0.3)
