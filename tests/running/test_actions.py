"""Actions in every method: what they do, when, and that nothing else is disturbed."""

import math

import numpy as np
import pytest
from helpers import assert_distribution, assert_mean, make_model, run, same, warnings_allowed
from scipy import spatial, special, stats
from stopping import ALWAYS, disown, stopped

import jostle

slow = pytest.mark.slow
SPATIAL = ["doi", *(pytest.param(one, marks=slow) for one in ("soft", "hard", "greens"))]
ALL = ["ode", "ssa", *SPATIAL]
POINT, BALL = {"diffusion": 1}, {"diffusion": 1, "radius": 0.3}
SPOT = {"spot": {"shape": "sphere", "radius": 3}}
XYZ = ["x", "y", "z"]


def assert_course(result, species, expected):
    """`expected` is by time."""
    counts = result.counts.sel(species=species, time=list(expected)).values
    if result.model.run.method == "ode":
        np.testing.assert_allclose(counts[0], [*expected.values()], rtol=1e-3)  # as good as extents
    else:
        assert_mean(counts, [*expected.values()])


def replicates(method, count):
    return 1 if method == "ode" else count


def test_a_bleached_spot_recovers_as_soumpasis_says():
    unbound = {"parameters.bound_ratio": 0, "species.Bound.count": 0, "species.Free.count": 80000}
    result = run(jostle.example("frap"), "doi", duration=5, replicates=20, changes=unbound)
    inside = result.regions.sel(count="Free in spot", time=[1, 1.1, 1.3, 2, 3, 5]) / (800 * math.pi)
    scaled = 1 / (2 * 0.5 * (inside.time.values[1:] - 1))
    recovered = np.append(0, special.i0e(scaled) + special.i1e(scaled))
    assert_mean(inside, 0.1 + 0.9 * recovered, resolves=0.1)
    assert_mean(inside[:, 2:], 0.1 + 0.9 * recovered[2:], resolves=0.04)


def test_the_public_file_is_the_example(shared):
    model = jostle.load(shared / "models/frap.toml")
    assert model == jostle.example("frap")
    inside = run(model, "doi", duration=2).regions.sum("count")[0]
    assert inside.sel(time=1) < 0.2 * inside.sel(time=0.9) < inside.sel(time=2)


@pytest.mark.parametrize("method", ALL)
def test_each_verb(method):
    actions = [
        {"at": 1, "set": {"parameters.k": "0.5 /ns"}},
        {
            "at": 2,
            "set": {"reactions.decay.rate": 0},
            "add": {"species": "A", "concentration": 0.1},
        },
        {"at": 2.5, "convert": {"species": "A", "to": "B", "region": "spot", "fraction": 0.8}},
        {"at": [4, 3.5], "remove": {"species": ["A", "B"], "fraction": 0.25}},
        {"at": 5, "set": {"species.A.count": "= 2 * B"}},
    ]
    model = make_model(
        {"A": POINT | {"count": 1000}, "B": POINT},
        [{"equation": "A -> 0", "rate": "= k", "name": "decay"}],
        boundary="reflecting",
        parameters={"k": "0.1 /ns"},
        regions=SPOT,
        actions=actions,
    )
    result = run(model, method, duration=5, sample=1, replicates=replicates(method, 280))
    added, share = 1000 * math.exp(-0.6) + 100, 0.8 * 36 * math.pi / 1000
    left = added * (1 - share)
    expected = {1: 1000 * math.exp(-0.1), 2: added, 3: left, 4: left * 0.75**2}
    assert_course(result, "A", expected | {5: 2 * added * share * 0.75**2})
    assert result.actions.query("replicate == 0").time.tolist() == [1, 2, 2.5, 3.5, 4, 5]
    assert result.plot().collections[-1].get_segments()[2][0, 0] == 2.5


@pytest.mark.parametrize("method", ALL)
def test_a_condition_fires_each_time_that_it_turns_true(method):
    """Decay from 40 to 19 takes the sum of 1 / k n, or in ode the log of the ratio."""
    refill = {"when": "A < level", "set": {"species.A.count": 40}}
    model = make_model(
        {"A": POINT | {"count": 40}},
        [{"equation": "A -> 0", "rate": 1}],
        parameters={"level": "0.0195 /nm^3"},
        actions=[refill],
    )
    gaps = np.diff(run(model, method, duration=400, sample=10).actions.time)
    if method == "ode":
        np.testing.assert_allclose(gaps, math.log(40 / 19.5), rtol=1e-8)
    else:
        assert_mean(gaps, (1 / np.arange(20, 41)).sum())


@pytest.mark.parametrize("method", ["ode", "ssa", "doi"])
def test_when_actions_are_taken(method):
    def mark(**timing):
        return {"add": {"species": "A", "count": 1}, **timing}

    actions = [
        mark(name="repeat", every=0.3, until=0.9, **{"from": 0.3}),
        mark(name="window", when="time >= 1.5 and time < 1.75", delay=0.5),
        mark(name="dropped", when="time >= 1.5 and time < 1.75", delay=0.5, persistent=False),
        mark(name="never", when="A >= 0"),
        mark(name="at once", when="A >= 0", at_start=True),
        mark(name="chain", when="A > 4"),
    ]
    result = run(make_model({"A": POINT}, actions=actions), method, duration=3, sample=0.1)
    assert result.actions.action.tolist() == ["at once", *["repeat"] * 3, "window", "chain"]
    np.testing.assert_allclose(result.actions.time, [0, 0.3, 0.6, 0.9, 2, 2], atol=1e-9)
    assert result.counts[0, [0, 2, 3, 9, 19, 20], 0].values.tolist() == [1, 1, 2, 4, 4, 6]


@pytest.mark.parametrize("method", ["ode", "ssa"])
@pytest.mark.parametrize(("when", "count"), [("time >= 2", 1), ("time > 2", 0)])
def test_a_condition_that_turns_at_a_sample(when, count, method):
    actions = [{"when": when, "add": {"species": "A", "count": 1}}]
    result = run(make_model({"A": {}}, actions=actions), method, duration=3, sample=1)
    assert result.counts[0, :, 0].values.tolist() == [0, 0, count, 1]


def test_formulas_take_the_values_from_before_all_actions_of_a_time():
    actions = [
        {"at": 1, "set": {"species.A.count": "= B"}},
        {"at": 1, "set": {"species.B.count": "= A"}},
        {"at": 1, "set": {"species.C.count": "= A"}, "late": True},
    ]
    model = make_model({"A": {"count": 1}, "B": {"count": 2}, "C": {}}, actions=actions)
    assert run(model, "ssa", duration=1).counts[0, -1].values.tolist() == [2, 1, 2]


@pytest.mark.parametrize("method", SPATIAL)
def test_an_action_between_two_samples_leaves_diffusion_alone(method):
    """Lagging positions are brought up to date, and converted particles keep their ids."""
    actions = [{"every": 0.7, "convert": {"species": "A", "to": "B", "fraction": 0.1}}]
    species, observe = {"A": BALL | {"count": 8000}, "B": BALL}, {"tracks": True}
    model = make_model(species, size=[200] * 3, actions=actions, observe=observe)
    tracks = run(model, method, duration=10, sample=5).tracks.set_index("particle")
    start, end = (tracks.loc[tracks.frame == frame, XYZ] for frame in (0, 2))
    assert_mean(((end - start) ** 2).sum(axis=1, skipna=False), 60, resolves=0.04)
    assert_mean(tracks.species[tracks.frame == 2] == "A", 0.9**15, resolves=0.1)


@pytest.mark.parametrize("method", SPATIAL)
def test_spheres_that_are_released_at_a_point_make_room(method):
    actions = [{"at": 0.1, "add": {"species": "A", "count": 200, "position": [4.9, 0, 0]}}]
    species = {"A": BALL, "B": BALL | {"count": 500}}
    model = make_model(species, boundary="reflecting", actions=actions, observe={"positions": True})
    frame = run(model, method, duration=0.2, sample=0.1).sample("positions", 0.1)
    released = frame.loc[frame.species == "A", XYZ].to_numpy()
    assert len(released) == 200 and np.abs(released).max() <= 5
    assert np.linalg.norm(released - [4.9, 0, 0], axis=1).max() < (1e-5 if method == "doi" else 4)
    if method in ("hard", "greens"):
        assert not spatial.KDTree(frame[XYZ]).query_pairs(0.6 - 1e-6)


@pytest.mark.parametrize("method", [*SPATIAL, pytest.param("mc", marks=slow)])
def test_molecules_appear_evenly_in_their_region(method):
    actions = [{"at": 1, "add": {"species": "A", "concentration": 20, "region": "spot"}}]
    model = make_model({"A": POINT}, regions=SPOT, actions=actions, observe={"positions": True})
    radii = np.linalg.norm(run(model, method, duration=1, sample=1).positions[XYZ], axis=1)
    assert len(radii) == pytest.approx(720 * math.pi, rel=1e-3) and radii.max() < 3
    assert_distribution(10 * (radii / 3) ** 3, [0.1] * 10)


def test_the_step_suits_the_fastest_stage_and_a_point_release():
    species = {"A": POINT | {"count": 100}, "B": POINT | {"count": 100}, "C": POINT}
    reactions = [{"equation": "A + B -> C", "rate": "= k"}, {"equation": "C -> 0", "rate": 0.01}]
    settings = {"method": "doi", "duration": 10, "sample": 1}
    model = make_model(species, reactions, parameters={"k": "0.01 nm^3/ns"}, run=settings)

    def step(**changes):
        return jostle.check(model.replace(changes)).dt

    faster = [{"at": 5, "set": {"reactions.1.rate": 20}}]
    assert step(actions=faster) <= 0.01 / 20 < step() / 10
    both = [{"at": 5, "add": {"species": one, "count": 50, "position": [0, 0, 0]}} for one in "AB"]
    assert step(actions=both) <= step() / 10
    warnings = jostle.check(model.replace({"actions": faster}), dt=0.1).warnings
    assert any(one.startswith("After actions.0: run.dt = 0.1 ns is too long") for one in warnings)


@slow
def test_a_point_release_reacts_as_with_a_shorter_step():
    species = {"A": POINT, "B": {"diffusion": 0.1, "count": 2000}}
    actions = [{"at": 0.5, "add": {"species": "A", "count": 1000, "position": [0, 0, 0]}}]
    model = make_model(species, [{"equation": "A + B -> 0", "rate": 0.2}], actions=actions)
    with warnings_allowed():  # of saturation, as the few B at the point are used up at any step
        usual = run(model, "doi", duration=1.5, sample=0.5, replicates=280)
        finer = run(model, "doi", duration=1.5, sample=0.5, replicates=280, dt=usual.dt / 4, seed=2)
    used = [1000 - one.counts[:, 2:, 0].values for one in (usual, finer)]
    assert_mean(used[0], used[1].mean(0), expected_error=stats.sem(used[1]))


def test_settings_of_the_run_and_of_reservoirs_change_too():
    actions = [
        {"at": 2, "set": {"run.sample": 0.25, "run.dt": 0.005, "species.L.concentration": 1e-4}}
    ]
    species = {"A": POINT | {"count": 4000}, "L": {"count": 0, "constant": True}}
    model = make_model(species, [{"equation": "A + L -> 0", "rate": 5e3}], actions=actions)
    result = run(model, "doi", duration=3, sample=1, replicates=8)
    assert result.counts.time.values.tolist() == [0, 1, 2, 2.25, 2.5, 2.75, 3]
    np.testing.assert_allclose(result.counts[0, :3].values, [[4000, 0], [4000, 0], [4000, 0.1]])
    assert_course(result, "A", {3: 4000 * math.exp(-0.5)})


@slow
@pytest.mark.parametrize("method", ["soft", "springs"])
def test_multi_site_molecules_come_and_go(method):
    ball = {"types": {"a": {"radius": 1, "diffusion": 1}}, "sites": [{"type": "a"}], "count": 60}
    actions = [
        {"at": 20, "remove": {"species": "M", "fraction": 0.5}},
        {"when": "M < 55", "add": {"species": "N", "count": 7}},
        {"at": 30, "set": {"molecules.M.count": 0}},
    ]
    binding = {"between": ["M:a", "N:a"], "rate": 5, "reverse_rate": 1e-3, "length": 0.5}
    tables = {"molecules": {"M": ball, "N": ball}, "bindings": [binding], "actions": actions}
    model = make_model({}, size=[25] * 3, boundary="reflecting", **tables)
    result = run(model, method, duration=40, sample=10, replicates=24)
    assert_mean(result.counts[:, 2, 0], 30, resolves=0.15)
    assert (result.counts[:, 2:, 1] == 67).all() and (result.counts[:, 3:, 0] == 0).all()
    assert (result.bonds[:, 1] > 0).all() and (result.bonds[:, 3:] == 0).all()


def experiment():
    reactions = [
        {"equation": "A + A <-> B", "rate": "= k", "reverse_rate": 0.5},
        {"equation": "0 -> A", "law": "drive * (1 + sin(time / 1 ns)) / (30 + count(A, spot))"},
    ]
    actions = [
        {"every": 0.45, "convert": {"species": "B", "to": "A", "region": "spot"}},
        {"at": 1.2, "set": {"parameters.k": "= k / 2", "parameters.drive": "= 30 * drive"}},
        {"when": "B > 2", "delay": 0.3, "add": {"species": "A", "count": 9, "position": [1, 0, 0]}},
    ]
    return make_model(
        {"A": BALL | {"count": 60}, "B": BALL},
        reactions,
        parameters={"k": "1 nm^3/ns", "drive": "0.05 /nm^3/ns"},
        regions=SPOT,
        actions=actions,
        observe={"formulas": {"share": "B / (A + B)"}, "events": True, "msd": True},
        run={"duration": 3, "sample": 0.25, "seed": 3, "replicates": 2},
    )


@pytest.mark.parametrize("method", ALL)
def test_a_run_that_is_stopped_again_and_again_equals_an_unbroken_one(method, tmp_path):
    model = experiment().replace({"run.method": method})
    whole = jostle.run(model, workers=1, quiet=True)
    assert whole.actions.action.nunique() == 3
    with stopped(lambda sampler: sampler.engine.time > 0.4):
        jostle.run(model, tmp_path, **ALWAYS)
    for replicate, time in ((0, 1.3), (0, 2.6), (1, 0.9)):
        with stopped(lambda one, at=(replicate, time): (one.replicate, one.engine.time) > at):
            jostle.resume(tmp_path, **ALWAYS)
    assert same(jostle.resume(tmp_path, workers=1, quiet=True), whole)


@pytest.mark.parametrize("method", ["ode", "doi"])
def test_another_build_and_a_longer_run_go_on_with_the_agenda(method, tmp_path):
    model = experiment().replace({"run.method": method, "actions.2": None})
    with stopped(lambda sampler: sampler.engine.time > 1.4):
        jostle.run(model, tmp_path, **ALWAYS)
    disown(tmp_path)
    jostle.resume(tmp_path, **ALWAYS)
    longer = jostle.resume(tmp_path, duration=4, **ALWAYS)
    whole = jostle.run(model, duration=4, workers=1, quiet=True)
    assert longer.actions.equals(whole.actions)
    if method == "ode":
        np.testing.assert_allclose(longer.counts, whole.counts, rtol=1e-7)


@slow
def test_workers_and_dask_change_nothing():
    from test_dask import local_cluster

    whole = run(experiment(), "doi")
    assert same(run(experiment(), "doi", workers=2), whole)
    with local_cluster(processes=False) as cluster, cluster.get_client() as client:
        assert same(run(experiment(), "doi", scheduler=client), whole)


@pytest.mark.parametrize("method", ["ode", "doi"])
def test_a_simulation_has_the_same_verbs(method):
    model = make_model(
        {"A": POINT | {"count": 3000}, "B": POINT},
        [{"equation": "B -> 0", "law": "k * B"}],
        parameters={"k": "0 /ns"},
        regions=SPOT,
        actions=[{"at": 1.5, "add": {"species": "A", "count": 1000}}],
        observe={"events": True},
    )
    simulation = jostle.Simulation(model, method=method, sample=0.5, seed=1, quiet=True)
    simulation.run(1)
    simulation.convert("A", "B")
    simulation.add("A", concentration=1, region="spot")
    simulation.run(1)
    simulation.remove("A", region="spot")
    simulation.remove("A")
    simulation.set("parameters.k", "1 /ns")
    result = simulation.run(1)
    expected = [3000, 3000, 3000, 1113, 1113, 0, 0]
    np.testing.assert_allclose(result.counts[0, :, 0], expected, atol=0.2)
    assert abs(result.counts[0, -1, 1] - 3000 / math.e) < 4 * math.sqrt(3000 * 0.233)
    assert result.actions.time.tolist() == [1, 1, 1.5, 2, 2]
    if method == "doi":
        assert result.events.reaction.value_counts()["A converted to B"] == 3000
    with pytest.raises(jostle.InputError, match=r"remove\.species.*no species 'Z'"):
        simulation.remove("Z")


@pytest.mark.parametrize("method", ["ode", "ssa"])
def test_setting_an_amount_leaves_the_others_where_they_are(method):
    species = {"A": POINT | {"count": 40000, "start": "spot", "permeability": {"spot": 1}}}
    actions = [
        {"at": 11, "set": {"species.A.count": 20000}},
        {"at": 12, "set": {"species.A.count": 20000}},
    ]
    observe = {"formulas": {"share": "count(A, spot) / A"}}
    model = make_model(species, regions=SPOT, actions=actions, observe=observe)
    result = run(model, method, duration=12, sample=1)
    assert result.counts[0, -3:, 0].values.tolist() == pytest.approx([40000, 20000, 20000])
    share = 0.036 * math.pi
    assert np.abs(result.formulas[0, -3:, 0] - share).max() < 4 * math.sqrt(share / 20000)


def test_the_last_setting_wins():
    actions = [
        {"at": 1, "set": {"species.L.count": 0, "reactions.0.rate": "= 2 * k * A / (1 /nm^3)"}},
        {"at": 2, "set": {"parameters.c": "2 /nm^3", "parameters.k": 0}},
        {"at": 3, "set": {"species.L.concentration": "= 2 * L"}},
    ]
    model = make_model(
        {"A": {"count": 1000}, "L": {"concentration": "= c", "constant": True}},
        [{"equation": "A -> 0", "rate": "= k"}],
        parameters={"c": "1 /nm^3", "k": "1 /ns"},
        actions=actions,
        observe={"formulas": {"level": "L / c"}},
    )
    simulation = jostle.Simulation(model, method="ode", sample=1, quiet=True)
    simulation.run(4)
    simulation.set("parameters.c", "= 3 * c")
    simulation.run(1)
    simulation.set("species.L.count", 5)
    result = simulation.run(1)
    np.testing.assert_allclose(result.counts[0, :, 1], [1000, 0, 2000, 4000, 4000, 6000, 5])
    np.testing.assert_allclose(result.counts[0, 2:, 0], 1000 * math.exp(-1 - 2 / math.e))
    np.testing.assert_allclose(result.formulas[0, :4, 0], [1, 0, 1, 2])
    with pytest.warns(jostle.JostleWarning, match="only the molecules carry over"):
        result.frame()


REMOVE = {"remove": {"species": "A"}}


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ({"at": 11, **REMOVE}, r"actions.0.at: 11 ns is after the end"),
        ({"every": 1, "from": 12, **REMOVE}, r"actions.0.from: 12 ns is after the end"),
        ({"at": 1}, "actions.0: does nothing"),
        (REMOVE, "actions.0.at: is required, or every or when"),
        ({"at": 1, "until": 2, **REMOVE}, "actions.0.until = 2: belongs with every"),
        ({"when": "A", **REMOVE}, "actions.0.when = .*expected a comparison"),
        ({"when": "A > k", **REMOVE}, "actions.0.when = .*one part has no unit"),
        ({"when": "time == 2", **REMOVE}, "actions.0.when: .*write >="),
        ({"at": 1, "remove": {"species": "AA"}}, "actions.0.remove.species.0 = .*Did you mean 'A'"),
        (
            {"at": 1, "remove": {"species": "A", "fraction": 90}},
            "fraction = 90: must be from 0 to 1",
        ),
        ({"at": 1, "remove": {"species": "Out", "region": "spot"}}, "region = .*on nothing"),
        (
            {"at": 1, "convert": {"species": "A", "to": "Out"}},
            "convert.to = .*not allowed in every",
        ),
        ({"at": 1, "add": {"species": "A"}}, "actions.0.add.count: is required"),
        ({"at": 1, "add": {"species": "A", "count": 1, "position": [0, 0, 9]}}, "outside the box"),
        ({"at": 1, "add": {"species": "Out", "count": 1, "position": [0, 0, 0]}}, "position = "),
        ({"at": 1, "set": {"parameters.kk": 1}}, "set.parameters.kk: .*Did you mean 'k'"),
        ({"at": 1, "set": {"parameters.k": 1}}, "set.parameters.k = 1: has no unit"),
        ({"at": 1, "set": {"parameters.k": "-1 /ns"}}, "set.parameters.k: .*must not be negative"),
        ({"at": 1, "set": {"parameters.size": "2 nm"}}, "regions.spot.radius depends on it"),
        ({"at": 1, "set": {"parameters.total": 5}}, "set.parameters.total: .*on nothing"),
        ({"at": 1, "set": {"reactions.3.rate": 1}}, "set.reactions.3.rate: there is no entry '3'"),
        ({"at": 1, "set": {"reactions.0.rate": "1 nm"}}, "set.reactions.0.rate: .*wrong kind"),
        ({"at": 1, "set": {"species.A.radius": 1}}, "set.species.A.radius: cannot change"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_actions_are_refused_with_their_key(action, message):
    with pytest.raises(jostle.InputError, match=message):
        model = make_model(
            {"A": POINT | {"count": "= total"}, "Out": POINT | {"outside": "spot"}},
            [{"equation": "A -> 0", "rate": "= k"}],
            parameters={"k": "1 /ns", "size": "3 nm", "total": 9},
            regions={"spot": {"shape": "sphere", "radius": "= size"}},
            actions=[action],
        )
        jostle.check(model, method="doi", duration=10)


def test_actions_that_set_each_other_off_for_ever_are_stopped():
    actions = [
        {"when": "A < 1", "at_start": True, "add": {"species": "A", "count": 1}},
        {"when": "A > 0", **REMOVE},
    ]
    with pytest.raises(jostle.RunError, match="sets itself off again and again"):
        run(make_model({"A": {}}, actions=actions), "ssa", duration=1)
