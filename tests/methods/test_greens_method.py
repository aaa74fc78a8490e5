"""Method `greens` with many particles, whole networks, and the rest of Jostle."""

import math

import numpy as np
import pandas as pd
import pytest
from helpers import assert_distribution, assert_mean, block_means, make_model, run, warnings_allowed
from scipy import spatial, stats

import jostle
from jostle import InputError, JostleWarning, theory
from jostle.kernels.runtime.random import new_stream
from jostle.methods import prepare
from jostle.methods.contact.greens import Greens
from jostle.validation.pruestel import binding_model

BALL = {"radius": 0.5, "diffusion": 0.5}
POINT = {"diffusion": 1}


def intrinsic(equation, rate, reverse_rate=None):
    return {"equation": equation, "rates": "intrinsic", "rate": rate, "reverse_rate": reverse_rate}


def busy_model(dimension=3, boundary="periodic", count=60, **tables):
    """Every kind of channel, among particles of several sizes of which one is fixed."""
    species = {
        "A": {**BALL, "count": count},
        "B": {"radius": 0.3, "diffusion": 1, "count": count},
        "C": {"radius": 0.6, "diffusion": 0.2},
        "P": {"radius": 0.2, "diffusion": 1},
        "F": {"radius": 1.2, "diffusion": 0, "count": 2},
    }
    reactions = [
        intrinsic("A + B <-> C", 20, 3),
        intrinsic("F + P -> F + B", math.inf),
        intrinsic("A + P -> A + B", 5),
        intrinsic("P + P -> B + B + P", 1),
        {"equation": "C -> A + P", "rate": 1},
        {"equation": "0 -> P", "rate": 0.01},
        {"equation": "B -> 0", "rate": 0.1},
    ]
    size = [8] * 3 if dimension == 3 else [16, 16]
    settings = {"method": "greens", "dt": 0.01, "duration": 5, "sample": 0.25}
    return make_model(species, reactions, size, boundary, run=settings, **tables)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("boundary", ["periodic", "reflecting", "open"])
def test_no_overlap_survives_a_step(dimension, boundary):
    tables = {"observe": {"positions": True}, "space": {"walls": "surfaces"}}
    model = busy_model(dimension, boundary, 150, **tables)
    with warnings_allowed():
        frames = run(model, "greens", dt=0.05, sample=0.05).positions
    side, axes = model.space.size[0], list("xyz"[:dimension])
    for _, frame in frames.groupby("time"):
        points = frame[axes].to_numpy()
        radii = np.array([model.species[name].radius for name in frame.species])
        apart = points[:, None] - points
        apart -= side * np.rint(apart / side) * (boundary == "periodic")
        gaps = np.linalg.norm(apart, axis=2) - radii[:, None] - radii
        assert gaps[np.triu_indices(len(radii), 1)].min() > -1e-8
        if boundary == "reflecting":
            assert np.all(np.abs(points) + radii[:, None] <= side / 2 + 1e-9)
    fixed = frames.query("species == 'F'").groupby("id")[axes]
    assert len(fixed) == 2
    assert (fixed.max() == fixed.min()).all(axis=None)


def test_sleeping_particles_never_pass_into_each_other():
    model = make_model({"A": {**BALL, "count": 2000}}, size=[50] * 3, observe={"positions": True})
    frames = run(model, "greens", dt=0.01, duration=40, sample=2).positions
    for _, frame in frames.groupby("time"):
        tree = spatial.KDTree((frame[["x", "y", "z"]] + 25) % 50, boxsize=50)
        assert not tree.query_pairs(1 - 1e-8)


def test_a_large_system_keeps_its_particles_through_sorting():
    species = {"A": {**BALL, "count": 9000}, "B": {"radius": 0.5, "diffusion": 0, "count": 500}}
    reactions, observe = [{"equation": "A -> 0", "rate": 0.05}], {"positions": True}
    model = make_model(species, reactions, [120] * 3, "open", observe=observe)
    frames = run(model, "greens", dt=0.01, duration=10, sample=0.25).positions.set_index("id")
    start, end = (frames[frames.time == time] for time in (0, 10))
    squares = ((end[["x", "y", "z"]] - start.loc[end.index, ["x", "y", "z"]]) ** 2).sum(axis=1)
    assert end.index.is_unique and squares[end.species == "B"].tolist() == [0] * 500
    assert_mean(squares[end.species == "A"], 30)
    assert_mean(start.index[start.species == "A"].isin(end.index), math.exp(-0.5))
    assert not spatial.KDTree(end[["x", "y", "z"]]).query_pairs(1 - 1e-8)


def test_hard_spheres_have_their_contact_density():
    fraction, rdf = 0.15, {"pairs": [["A", "A"]], "max": 1.04, "bins": 26}
    size = [(500 * math.pi / 6 / fraction) ** (1 / 3)] * 3
    model = make_model({"A": {**BALL, "count": 500}}, size=size, observe={"rdf": rdf})
    own = block_means(run(model, "greens", dt=0.002, duration=12, sample=0.02).rdf[0, :, -1, 0])
    exact = (1 - fraction / 2) / (1 - fraction) ** 3  # Carnahan and Starling
    # The bin is 0.02 from contact, where Percus and Yevick's slope is -4.5 f (1 + f) / (1 - f)^3.
    assert_mean(own, exact - 0.02 * 4.5 * fraction * (1 + fraction) / (1 - fraction) ** 3)


@pytest.mark.parametrize("dimension", [2, 3])
def test_dilute_particles_diffuse_freely_and_fill_the_box(dimension):
    species = {"A": {"radius": 0.01, "diffusion": 2, "count": 1000}}
    observe = {"msd": True, "profile": {"axis": "x", "bins": 5}}
    boundary = ["reflecting", "periodic", "open"][:dimension]
    model = make_model(species, size=[100] * dimension, boundary=boundary, observe=observe)
    result = run(model, "greens", duration=0.5, sample=0.25, replicates=50)
    assert_mean(result.msd[:, -1, 0], 2 * dimension * 2 * 0.5)
    assert_mean(result.profile[:, -1, :, 0], 1000 / 100**dimension, resolves=0.06)


def test_a_measured_rate_comes_back_out():
    """Independent points and one sink in a periodic cube decay at k_on, with Hasimoto's term."""
    species = {"S": {"radius": 1, "diffusion": 0, "count": 1}, "B": {**POINT, "count": 2000}}
    model = make_model(species, [{"equation": "S + B -> S", "rate": 6}], [20] * 3)
    with warnings_allowed():
        counts = run(model, "greens", dt=0.1, duration=1100, sample=100, replicates=18).counts
    rates = np.log(counts[:, 1, 1] / counts[:, -1, 1]) / 1000 * (8000 - 4.19)
    assert_mean(rates, 1 / (1 / 6 - 2.837297 / (4 * math.pi * 20)), resolves=0.05)


def test_first_order_networks_are_exact_at_long_steps():
    reactions = [
        {"equation": "0 -> A", "rate": 0.02},
        {"equation": "A -> B", "rate": 3},
        {"equation": "B + L -> 0", "rate": 4},
    ]
    species = {"A": POINT, "B": POINT, "L": {"concentration": 0.5, "constant": True}}
    counts = run(
        make_model(species, reactions), "greens", dt=1, duration=1, sample=1, replicates=4000
    ).counts
    means = 20 / 3 * (1 - math.exp(-3)), 10 * (1 - 3 * math.exp(-2) + 2 * math.exp(-3))
    for name, mean in zip("AB", means, strict=True):
        assert_distribution(counts.sel(time=1, species=name), stats.poisson.pmf(range(40), mean))
    assert (counts.sel(species="L") == 500).all()


def test_a_complex_that_parts_often_still_reacts_at_its_own_rate():
    species = {"A": {**BALL, "count": 1}, "B": {**BALL, "count": 1}, "C": BALL, "P": POINT}
    reactions = [intrinsic("A + B <-> C", 1000, 100), {"equation": "C -> C + P", "rate": 0.5}]
    space = {"may_overlap": [[name, "P"] for name in "ABC"]}
    model = make_model(species, reactions, [2.5] * 3, space=space)
    with warnings_allowed():
        counts = run(model, "greens", dt=0.02, duration=500, sample=500, replicates=100).counts
    assert_mean(
        counts.sel(time=500, species="P"), 250 * 10 / (10 + 2.5**3 - 4.18879), resolves=0.06
    )


def test_several_candidates_have_equal_chances():
    species = {
        "A": {**BALL, "positions": [[0, 0]]},
        "B": {**BALL, "positions": [[1, 0]]},
        "C": {**BALL, "positions": [[-1, 0]]},
    }
    reactions = [intrinsic(f"A + {name} -> 0", math.inf) for name in "BC"]
    model = make_model(species, reactions, [100] * 2, "open")
    counts = run(model, "greens", dt=0.01, duration=0.01, sample=0.01, replicates=7000).counts[:, 1]
    assert (counts.sum("species") == 1).all()
    assert_mean(counts.sel(species="B"), 0.5)


def test_the_event_log_accounts_for_every_particle_in_order():
    model = busy_model(observe={"events": True, "positions": True})
    model = model.replace({"reactions.3.rate": 8})  # or that pair might never react
    with warnings_allowed():
        result = run(model, "greens", dt=0.05)
        unlogged = run(model.replace({"observe": {}}), "greens", dt=0.05)
    assert result.counts.equals(unlogged.counts)
    events, frames = result.events, result.positions
    assert events.reaction.nunique() == 8
    assert events.time.is_monotonic_increasing
    alive = set(frames.query("time == 0").id)
    for row in events.itertuples():
        used = {one for one in (row.reactant_1, row.reactant_2) if not pd.isna(one)}
        assert used <= alive
        alive -= used
        alive |= {one for one in (row.product_1, row.product_2, row.product_3) if not pd.isna(one)}
    assert alive == set(frames.query("time == 5").id)


def test_a_catalyst_that_makes_way_keeps_its_path():
    species = {"A": {**BALL, "count": 50}, "B": {**BALL, "diffusion": 0, "count": 50}}
    species["Q"] = {**BALL, "diffusion": 0}
    reactions = [intrinsic("A + B <-> A + Q", 50, 50)]
    model = make_model(species, reactions, observe={"msd": ["A"]})
    with warnings_allowed():
        msd = run(model, "greens", dt=0.01, duration=20, sample=20, replicates=40).msd
    assert 0.75 < msd[:, 1].mean() / (6 * 0.5 * 20) < 1.05


def test_pauses_and_buffer_sizes_have_no_effect():
    with warnings_allowed():
        method = prepare(busy_model())

    def final(stops, grow):
        engine = method.start(new_stream(3), method.initial_batches())
        for factor in grow:
            engine.resize(factor * engine.room.slots, factor * engine.room.pairs)
        for stop in stops:
            while engine.time != stop:
                engine.advance(stop)
        return engine.store.position[: engine.store.tally[0]["slots"]]

    np.testing.assert_array_equal(final([5], []), final(np.arange(1, 501) / 100, [2, 3]))


def test_a_growing_system_gets_room():
    species = {"A": {"radius": 0.05, "diffusion": 1, "count": 20}}
    model = make_model(species, [{"equation": "A -> A + A", "rate": 1}], [200] * 3)
    with warnings_allowed():
        counts = run(model, "greens", dt=0.001, duration=4, sample=4, replicates=30).counts
    assert_mean(counts[:, 1, 0], 20 * math.exp(4), resolves=0.25)


@pytest.mark.parametrize("creation", [0.001, 0.03])
def test_the_short_cut_for_tiny_systems_changes_nothing(monkeypatch, creation):
    """With much creation, a replicate outgrows it and the sampling loop takes over."""
    tables = {"observe": {"positions": ["A", "P"]}, "crowders": [{**BALL, "count": 3}]}
    model = busy_model(count=3, **tables).replace({"reactions.5.rate": creation})
    with warnings_allowed():
        quick = run(model, "greens", replicates=40, workers=2)
        monkeypatch.setattr(Greens, "run_many", lambda *arguments: iter(()))
        plain = run(model, "greens", replicates=40)
    assert quick.counts.equals(plain.counts)
    pd.testing.assert_frame_equal(quick.positions, plain.positions)


def test_a_simulation_goes_on_from_where_it_was():
    model = binding_model(50, 0, [10] * 3, {"count": 40}, {}).replace({"observe.positions": True})
    simulation = jostle.Simulation(model, method="greens", sample=1, seed=1, quiet=True)
    simulation.run(2)
    simulation.add("B", count=40)
    simulation.set("species.A.diffusion", 0)
    simulation.set("reactions.0.rate", math.inf)
    result = simulation.run(3)
    assert (result.counts.sel(species=["A", "C"]).sum("species") == 40).all()
    assert result.counts.sel(species="C", time=2) == 0 < result.counts.sel(species="C", time=5)
    held = result.positions.query("species == 'A' and time >= 2").groupby("id").x
    assert (held.nunique() == 1).all()


def test_check_reports_rates_and_a_step():
    model = binding_model(4 * math.pi, 2, [100] * 3, {"count": 10}, {"count": 10})
    repelling = model.replace({"potentials": [{"kind": "repulsion", "stiffness": 10}]})
    report = jostle.check(repelling, method="greens", duration=10, sample=1)
    forward, back = report.reactions
    assert report.dt == pytest.approx(0.005)  # for B and B
    assert (forward.bulk_rate, back.bulk_rate) == pytest.approx((2 * math.pi, 1))
    exact = 1 - theory.greens_survival(0.005, 1, 1, 1, 4 * math.pi, 2)
    assert (forward.distance, forward.step_probability) == pytest.approx((1, exact))
    assert "replaces repulsion by hard cores" in str(report)
    assert not report.warnings


def test_a_potential_changes_the_diffusion_limit_as_debye_says():
    ramp = {"kind": "table", "distances": [1, 2], "energies": [-2, 0]}
    model = binding_model(math.inf, 0, [100] * 3, {"count": 1}, {"count": 1})
    report = jostle.check(model.replace({"potentials": [ramp]}), method="greens", duration=1)
    r = np.linspace(1, 2, 2001)
    resistance = np.mean(np.exp(2 * (r - 2)) / r**2) + 1 / 2
    assert report.reactions[0].bulk_rate == pytest.approx(4 * math.pi / resistance, rel=1e-3)


@pytest.mark.parametrize(
    ("count", "dt", "cause"), [(1, 0.2, "the contact distance"), (200, 0.02, "too long for the")]
)
def test_long_steps_are_warned_of(count, dt, cause):
    model = binding_model(10, 1, [10] * 3, {"count": count}, {"count": count})
    with pytest.warns(JostleWarning, match=cause):
        run(model, "greens", dt=dt, duration=dt)


def test_an_infinite_rate_is_the_diffusion_limit_when_well_mixed(tmp_path):
    model = binding_model(math.inf, 0, [100] * 3, {"count": 1000}, {"count": 1000})
    jostle.save(model, tmp_path / "model.toml")
    result = run(tmp_path / "model.toml", "ode", duration=100)
    assert result.counts[0, -1, 0] == pytest.approx(1000 / (1 + 4 * math.pi * 0.1), rel=1e-4)


@pytest.mark.parametrize(
    ("changes", "method", "message"),
    [
        ({}, "hard", "reactions.0.rate: method hard cannot honour an infinite rate.*greens"),
        ({}, "doi", "cannot honour an infinite rate"),
        ({"space.size": [10, 10]}, "ssa", "has no bulk rate"),
        ({"reactions.0.rates": "macroscopic"}, "greens", "can be infinite only"),
        ({"reactions": [intrinsic("A + B <-> C", "inf", 1)]}, "greens", "can be infinite only"),
        (
            {"reactions": [intrinsic("A + B -> C", "inf"), intrinsic("A + B -> A", 1)]},
            "greens",
            "leaves reactions.1 no chance",
        ),
        ({"run.dt": 10}, "greens", "right across the periodic box"),
        ({"space.may_overlap": [["A", "B"]]}, "greens", "space.may_overlap"),
        (
            {"crowders": [{**BALL, "fraction": 0.1, "implicit": True}]},
            "greens",
            "implicit crowders",
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused(changes, method, message):
    model = binding_model(math.inf, 0, [10] * 3, {"count": 1}, {"count": 1})
    with pytest.raises(InputError, match=message):
        jostle.check(model, method=method, duration=1000, changes=changes)
