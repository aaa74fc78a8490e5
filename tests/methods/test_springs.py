"""Method `springs`: its mechanics, its rules and its tables.

`jostle validate springsalad solver` has the cases that take longer.
"""

import re

import numpy as np
import pytest
from helpers import assert_mean, warnings_allowed
from scipy.spatial.distance import pdist

import jostle
from jostle.kernels.runtime.random import new_stream
from jostle.methods import prepare
from jostle.validation import springsalad_solver as reference
from jostle.validation.springsalad import bead, boxed


def run(model, duration, sample=None, **settings):
    return jostle.run(model, duration=duration, sample=sample or duration, quiet=True, **settings)


def binding(first, second, rate="10 /uM/s", reverse_rate=0, length=1, **more):
    rates = {"rate": rate, "reverse_rate": reverse_rate}
    return {"between": [first, second], **rates, "length": length, **more}


def chain(count, sites=3, **more):
    return bead(count, **more) | {
        "sites": [{"type": "s", "position": [3 * site, 0, 0]} for site in range(sites)],
        "links": [[site, site + 1] for site in range(sites - 1)],
    }


@pytest.mark.slow
def test_allostery_follows_the_supplement():
    table = jostle.validate("springsalad-10", quiet=True)
    assert table.passed.all(), table.to_string()


def test_molecules_keep_their_identity_when_a_large_system_is_sorted():
    """It is sorted at the start, and again after 2000 steps."""
    model = boxed({"A": bead(12_000)}, 1e5, observe={"msd": True, "positions": True})
    result = run(model, 2.1e-5)
    start, end = result.positions[["x", "y", "z"]].to_numpy().reshape(2, -1, 3)
    squares = ((end - start) ** 2).sum(1)
    assert_mean(squares, 6e6 * 2.1e-5)
    assert result.msd.values[0, -1, 0] == pytest.approx(squares.mean())


def test_creation_and_decay_give_poisson_counts():
    """Samples are four lifetimes apart."""
    model = boxed({"A": bead(301, diffusion=0, creation="1 uM/s", decay=250)}, 5000)
    counts = run(model, 0.64, 0.016, dt=2e-4).counts.values[0, 1:, 0]
    assert_mean(counts, 301.1)
    assert_mean((counts - 301.1) ** 2, 301.1, resolves=None)


@pytest.mark.parametrize("convention", ["current", "legacy"])
def test_binding_and_release_have_their_chances(convention):
    """Pairs held within reach by a link flip between two states, at the planned rates."""
    pair = chain(300, sites=2, diffusion=1e6)
    pair["sites"][1]["position"] = [2.5, 0, 0]
    rule = binding("M:s", "M:s", reverse_rate=1e6, length=0.5)
    model = boxed({"M": pair}, 1e5, bindings=[rule], run={"convention": convention})
    on, off = (plan.step_probability for plan in jostle.check(model, duration=1).reactions)
    result = run(model, 3e-4, 2e-6)
    events = result.array("event_counts").values[0, 3:, 2:] / 200 / 300
    # A bond may break in the step that made it.
    free = off / (off + on * (1 - off))
    assert_mean(events, on * free, resolves=0.03)
    assert_mean(result.bonds.values[0, 3:, 0] / 300, 1 - free)


@pytest.mark.parametrize(
    ("radii", "diffusion", "k_on", "k_off", "length", "legacy", "current"),
    [
        ((1, 1), (1, 1), 25, 5000, 1, 553455, (1.15982e6, 11121.3)),
        ((1,), (1,), 10, 0, 1, 811960, (745354, 0)),
        ((1, 1), (2, 2), 10, 3500, 0.5, 207984, (234378, 3932.95)),
        ((2, 2), (2, 2), 40, 10, 1, 103699, (133731, 12.8232)),
        ((0.65, 1.75), (1, 2), 100, 100, 1, 1.0207e6, None),
    ],
)
def test_rates_are_the_solvers(radii, diffusion, k_on, k_off, length, legacy, current):
    molecules = {
        name: bead(1, radius=radius, diffusion=constant * 1e6)
        for name, radius, constant in zip("AB", radii, diffusion, strict=False)
    }
    rule = binding("A:s", f"{list(molecules)[-1]}:s", k_on * 1.66e6, k_off, length)
    model = boxed(molecules, 50, bindings=[rule], run={"duration": 1e-3, "sample": 1e-3})

    def rates(convention):
        plans = jostle.check(model, changes={"run.convention": convention}).reactions
        return [plan.microscopic_rate for plan in plans]

    assert rates("legacy") == pytest.approx([legacy, k_off], rel=1e-4)
    if current:
        assert rates("current") == pytest.approx(current, rel=1e-5)
        assert not jostle.check(model).notices
    else:
        assert "legacy" in jostle.check(model).notices[0]
        with pytest.raises(jostle.InputError, match="diffusion limit"):
            rates("current")


@pytest.mark.parametrize("convention", ["current", "legacy"])
def test_springs_match_a_plain_twin(convention):
    """Without noise: a ring with a branch, a doubled link, an anchor and a bond, beside a wall."""
    points = np.array([[0, 0, 0], [0, 0, 3], [2, 0, 5], [-2, 1, 5], [0, 2, 0.5], [3, 2, 3.0]])
    links = [[0, 1], [1, 2], [2, 3], [3, 1], [4, 1], [1, 0], [5, 2]]
    types = {
        "a": {"radius": 0.2, "diffusion": 2e5, "anchor": True},
        "s": {"radius": 0.2, "diffusion": 1e6},
    }
    molecule = {
        "location": "membrane",
        "types": types,
        "sites": [{"type": "as"[n > 0], "position": point} for n, point in enumerate(points)],
        "links": links,
        "positions": [[6.8, 0, 0]],
    }
    settings = {"convention": convention, "duration": 1e-7, "sample": 1e-8}
    method = prepare(boxed({"M": molecule}, 20, space={"membrane": 5}, run=settings))
    method.step_length[:] = 0
    engine = method.start(new_stream(1), method.initial_batches())
    records, order = engine.topology.sites, np.argsort(method.layout.number)
    records["partner"][order[[4, 5]]], records["rest"] = order[[5, 4]], 4.5

    rest = [np.linalg.norm(points[one] - points[two]) for one, two in links]
    rate = np.full((6, 3), 1e8)
    rate[0] = [2e7 if convention == "current" else 1e8] * 2 + [0]
    low, high = np.full((6, 3), [-9.8, -9.8, 0.2]), np.array([9.8, 9.8, 14.8])
    low[0, 2] = -5

    def velocity(at):
        force = np.zeros((6, 3))
        for (one, two), length in zip([*links, [4, 5]], [*rest, 4.5], strict=True):
            span = at[two] - at[one]
            force[[one, two]] += np.outer([1, -1], span * (1 - length / np.linalg.norm(span)))
        return rate * force

    twin, hits = points + np.array([6.8, 0, 0]), 0
    for step in range(4):
        for dt in [1e-8 * (step > 0)] + [1e-9] * 10:
            twin = twin + dt * velocity(twin)
            hits += np.sum(twin > high)
            twin = np.where(
                twin > high, 2 * high - twin, np.where(twin < low, 2 * low - twin, twin)
            )
    engine.advance(4e-8)
    assert hits > 0
    assert engine.topology.position.T[order] == pytest.approx(twin, abs=1e-5)


def test_links_are_nearly_rigid_and_sites_keep_apart():
    model = boxed({"M": chain(120, sites=4)}, 36, observe={"positions": True})
    points = run(model, 1e-4, 1e-5).positions[["x", "y", "z"]].to_numpy().reshape(11, -1, 4, 3)
    lengths = np.linalg.norm(np.diff(points[1:], axis=2), axis=-1)
    assert lengths.mean() == pytest.approx(3, abs=0.02)
    assert 0.016 < lengths.std() < 0.06
    assert pdist(points[0].reshape(-1, 3)).min() >= 2
    # What is left is what the springs add after the pushes.
    assert min(pdist(frame.reshape(-1, 3)).min() for frame in points) > 1.5
    assert np.abs(points).max() <= 17


def test_a_chain_diffuses_as_its_sites_share_their_friction():
    model = boxed({"M": chain(400, sites=4)}, 1e5, observe={"msd": True})
    assert_mean(run(model, 1e-6, replicates=32).msd.values[:, -1, 0], 6 * 1e6 / 4 * 1e-6)


def test_planar_molecules_keep_their_heights():
    molecule = chain(20, planar=True)
    molecule["sites"][2]["position"] = [5, 0, 2]
    table = run(boxed({"M": molecule}, 30, observe={"positions": True}), 1e-5).positions
    assert (table.groupby("id").z.nunique() == 1).all()
    assert (table.groupby("id").x.nunique() == 2).all()


def _switching(rules, transitions, **more):
    """Two hundred pairs in contact, which bind within a few hundred steps."""
    places = [[20 * (n % 20) - 190, 20 * (n // 20) - 190, 0] for n in range(200)]
    molecules = {
        "A": bead(200, ("u", "p"), diffusion=1e4, positions=places, **more),
        "B": bead(200, ("u", "p"), diffusion=1e4, positions=np.add(places, [2, 0, 0])),
    }
    return boxed(molecules, 420, bindings=rules, transitions=transitions)


FAST = {"rate": "0.45 /uM/s"}


@pytest.mark.parametrize(
    ("condition", "fires"),
    [
        ({}, (True, True)),
        ({"condition": "free"}, (True, False)),
        ({"condition": "bound", "partner": "B:s"}, (False, True)),
        ({"condition": "bound", "partner": "B:s:u"}, (False, True)),
        ({"condition": "bound", "partner": "B:s:p"}, (False, False)),
    ],
)
def test_conditions(condition, fires):
    change = {"site": "A:s:u", "to": "p", "rate": 0, **condition}
    simulation = jostle.Simulation(
        _switching([binding("A:s", "B:s", **FAST)], [change]), quiet=True
    )
    bound = simulation.run(3e-7).bonds.values[0, -1, 0]
    assert 20 < bound < 190
    simulation.set("bindings.0.rate", 0)
    simulation.set("transitions.0.rate", 4e6)
    states = simulation.run(5e-6).states.sel(state="A:s:p").values[0, -1]
    assert states == np.dot(fires, [200 - bound, bound])


def test_a_bond_takes_the_rule_of_its_new_states_or_else_holds():
    first = binding("A:s:u", "B:s", reverse_rate=2e4, name="first", **FAST)
    change = {"site": "A:s:u", "to": "p", "rate": 4e6, "condition": "bound", "partner": "B:s"}
    result = run(_switching([first, binding("A:s:p", "B:s", 0, 0, 3)], [change]), 2e-4)
    assert result.bonds.values[0, -1, 0] == 0
    assert result.bonds.values[0, -1, 1] > 150
    pairs = result.table("complexes").query("size == 2")
    assert pairs.radius_of_gyration.mean() == pytest.approx(2.5, abs=0.02)
    held = run(_switching([first], [change]), 2e-4)
    assert held.bonds.values[0, -1, 0] == held.states.sel(state="A:s:p")[0, -1] > 150


def test_bound_molecules_do_not_decay():
    model = _switching([binding("A:s", "B:s", **FAST)], [], decay=2e5)
    result = run(model, 1e-4, changes={"observe.sites": 1e-4})
    assert 20 < result.counts[0, -1, 0] == result.bonds[0, -1, 0] < 200
    sites = result.table("sites").query("time > 0").dropna()
    assert (abs(sites.id - sites.partner) == 200 * 10_000).all()


def test_competing_transitions_share_by_their_rates():
    changes = [{"site": "A:s:u", "to": to, "rate": rate} for to, rate in (("p", 1e3), ("q", 3e3))]
    model = boxed({"A": bead(2000, ("u", "p", "q"), diffusion=0)}, 1e3, transitions=changes)
    states = run(model, 2.5e-4, dt=1e-6, replicates=20).states.values[:, -1] / 2000
    assert_mean(states, [np.exp(-1), (1 - np.exp(-1)) / 4, (1 - np.exp(-1)) * 3 / 4])


@pytest.mark.parametrize(
    ("second", "convention", "winner"),
    [(("A:s:u", "B:s:u"), "current", 0), (("B:s", "A:s"), "current", 1), (("B:s", "A:s"), None, 0)],
)
def test_one_rule_governs_a_pair(second, convention, winner):
    """The first; but a model that names a convention of SpringSaLaD's has its order too."""
    model = _switching([binding(*pair, **FAST) for pair in (("A:s", "B:s"), second)], [])
    result = run(model.replace({"run.convention": convention}) if convention else model, 1e-5)
    assert np.flatnonzero(result.bonds[0, -1]).tolist() == [winner]
    assert "only" in result.notices[0]


def test_positions_that_do_not_fit_are_skipped_with_a_warning():
    places = [[0, 0, 0], [1, 0, 0], [0, 0, 9.5], [2, 0, 0], [5, 5, 5]]
    molecules = {"B": bead(100), "A": bead(2, positions=places, creation="1 M/s", diffusion=0)}
    with pytest.warns(jostle.JostleWarning, match="2 of them are skipped"):
        result = run(boxed(molecules, 20, observe={"positions": ["A"]}), 1e-8)
    assert result.positions.query("time == 0")[["x", "y", "z"]].values.tolist() == [
        places[0],
        places[3],
    ]


def test_result_does_not_depend_on_pauses_or_workers(monkeypatch):
    molecule = chain(40, creation="50 mM/s", decay=2000)
    rule = binding("M:s", "M:s", reverse_rate="1e4 /s")
    model = boxed({"M": molecule}, 30, bindings=[rule], observe={"positions": True})
    whole = run(model, 5e-5, replicates=2).positions
    monkeypatch.setattr("jostle.engine.stepping._WORK_PER_CALL", 1000)
    pieces = run(model, 5e-5, 1e-5, replicates=2, workers=2).positions
    last = [table.query("time == 5e-5").to_numpy().tolist() for table in (whole, pieces)]
    assert last[0] == last[1]
    assert whole.query("replicate == 0").x.iloc[0] != whole.query("replicate == 1").x.iloc[0]


def test_units_do_not_matter():
    def model(length, time):
        sites = [{"type": "s"}, {"type": "s", "position": ["3 nm", 0, 0]}]
        molecule = bead(20, radius="1 nm", diffusion="2 um^2/s") | {"sites": sites}
        return jostle.Model(
            units={"length": length, "time": time},
            space={"size": ["40 nm"] * 3, "boundary": "reflecting"},
            molecules={"M": molecule | {"links": [[0, 1]]}},
            bindings=[binding("M:s", "M:s", reverse_rate="10 /s", length="1 nm")],
            observe={"positions": True},
            run={"method": "springs", "seed": 1, "dt": "10 ns"},
        )

    usual, si = (run(model(*units), "30 ns") for units in (("nm", "ns"), ("m", "s")))
    assert si.positions.x.to_numpy() * 1e9 == pytest.approx(usual.positions.x.to_numpy(), abs=1e-4)


@pytest.fixture(scope="module")
def clustered():
    model = jostle.example("multivalent_clusters")
    changes = {"space.size": [60] * 3, "observe.sites": "50 us"}
    changes |= {f"molecules.{name}.count": 20 for name in model.molecules}
    return run(model, "200 us", "50 us", seed=1, replicates=2, changes=changes)


def test_cluster_tables_agree_with_the_bonds_between_sites(clustered):
    found = []
    for _, sites in clustered.table("sites").query("time == 200").groupby("replicate"):
        groups = {molecule: {molecule} for molecule in sites.molecule}
        for one, two in sites.dropna()[["molecule", "partner"]].values.tolist():
            joined = groups[one] | groups[two // 10_000]
            groups |= dict.fromkeys(joined, joined)
        for group in set(map(frozenset, groups.values())):
            points = sites[sites.molecule.isin(group)][["x", "y", "z"]]
            found.append((len(group), sum(one < 20 for one in group), points.var(ddof=0).sum()))
    size, adaptors, squared = np.array(found).T
    assert size.max() > 2
    summary = clustered.table("cluster_summary").iloc[-1]
    assert summary.mean_size == pytest.approx(size.mean())
    assert summary.mean_occupancy == pytest.approx((size**2).sum() / 80)
    assert summary.radius_of_gyration == pytest.approx(np.sqrt(squared).mean())
    counted = clustered.clusters.query("time == 200").groupby("size")["count"].sum()
    assert counted.to_dict() == dict(zip(*np.unique(size, return_counts=True), strict=True))
    for row in clustered.table("cluster_compositions").query("time == 200").to_dict("records"):
        alike = adaptors[size == row["size"]] == row["n(Adaptor)"]
        assert row["frequency"] == pytest.approx(alike.mean())
    for row in clustered.table("cluster_sizes").query("time == 200").itertuples():
        assert row.share_of_molecules == pytest.approx(size[size == row.size].sum() / 80)


@pytest.mark.parametrize(
    "what", ["bonds", "states", "clusters", "cluster_summary", "cluster_compositions", "complexes"]
)
def test_plots(clustered, what):
    ax = clustered.plot(what)
    assert ax.has_data() and ax.get_xlabel() and ax.get_ylabel()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"run.method": "doi"}, "molecules.M: method doi cannot honour multi-site.*springs"),
        ({"species": {"A": {"count": 1}}}, "species.A: method springs cannot honour plain"),
        ({"space.boundary": "open"}, "space.boundary"),
        ({"space.boundary": "periodic", "space.membrane": 0}, "z cannot be periodic"),
        ({"space.boundary": "periodic", "space.size": [5, 300, 300]}, "half of the periodic box"),
        ({"observe.energy": True}, "observe.energy"),
        ({"molecules.M.count": 5000}, "found room"),
        ({"molecules.M.count": 10**13}, "memory"),
        ({"molecules.N.count": 5}, "there is no"),
        ({"molecules.M.location": "outside"}, "space.membrane"),
        ({"molecules.M.links.0": [0, 7]}, "no site 7"),
        ({"molecules.M.sites.0.state": "x"}, "no state 'x'"),
        ({"molecules.M.decay": 1e9}, "more than a step"),
        ({"space.size": [7, 30, 30]}, "sticks 1 nm out"),
        ({"bindings.0.between.0": "M:t"}, "no type 't'"),
        ({"bindings.0.rate": "1e4 /uM/s"}, "either convention"),
        ({"molecules.M.types.s.diffusion": 2e7, "run.spring_dt": 1e-9}, "run.spring_dt"),
    ],
)
def test_refusals(changes, message):
    model = boxed({"M": chain(5)}, 30, bindings=[binding("M:s", "M:s")])
    with warnings_allowed(), pytest.raises(jostle.InputError, match=message):
        jostle.check(model, duration=1e-6, changes=changes)


def test_species_are_refused_with_the_methods_that_run_them():
    with pytest.raises(jostle.InputError, match=re.compile("plain species. Use ode or ssa")):
        jostle.check(jostle.example("crowded_binding"), method="springs")


def test_running_out_of_room_stops_the_run():
    with pytest.raises(jostle.RunError, match="no room"):
        run(boxed({"A": bead(creation="1e6 M/s")}, 4), 1e-4)


@pytest.mark.slow
def test_the_solvers_own_results(shared):
    case = reference.CASES["all_reactions"]
    findings = list(reference.compare(shared / "springsalad", case._replace(replicates=6)))
    assert findings and [str(one) for one in findings if one.verdict != "met"] == []
