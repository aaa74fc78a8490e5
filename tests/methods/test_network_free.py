"""Multi-site molecules under `ssa`."""

import itertools
import math

import numpy as np
import pytest
from helpers import (
    assert_distribution,
    assert_mean,
    make_model,
    run,
    same,
    warnings_allowed,
)
from scipy import linalg, special, stats
from scipy.cluster.hierarchy import DisjointSet
from stopping import ALWAYS, disown, stopped

import jostle
from jostle.kernels.runtime.compiler import kernel
from jostle.methods.well_mixed.network_free.forest import NODE, join, part
from jostle.validation.tools import master_equation

VOLUME = 1000


def valent(sites, count, states=("default",), **more):
    return {
        "types": {"s": {"states": [*states]}},
        "sites": [{"type": "s"}] * sites,
        "count": count,
        **more,
    }


def binding(first, second, on, off=1):
    return {"between": [first, second], "rate": on * VOLUME, "reverse_rate": off}


def stirred(molecules, *bindings, rings=True, species=(), **tables):
    settings = {"method": "ssa", "rings": rings}
    return make_model(dict(species), molecules=molecules, bindings=bindings, run=settings, **tables)


@pytest.mark.parametrize(("partner", "others", "rings"), [("B:s", 5, False), ("A:s", None, True)])
def test_dimers_follow_the_master_equation(partner, others, rings):
    model = stirred(
        {"A": valent(1, 8), "B": valent(1, 5)}, binding("A:s", partner, 0.2), rings=rings
    )
    bonds = run(model, "ssa", duration=10_000, sample=5).bonds.values[0, 1:, 0]
    assert_distribution(bonds, master_equation(8, others, 0.2))


@pytest.mark.parametrize("rings", [True, False])
def test_small_clusters_have_the_weights_of_all_their_arrangements(rings):
    """Each set of bonds among three molecules with three sites has the weight (2 K / V)^bonds."""
    weights = np.zeros(5)
    for count in range(5):
        for bonds in itertools.combinations(itertools.combinations(range(9), 2), count):
            clusters = DisjointSet(range(3))
            is_tree = all(clusters.merge(one // 3, two // 3) for one, two in bonds)
            weights[count] += (
                (len({*itertools.chain(*bonds)}) == 2 * count) * (rings or is_tree) * 0.2**count
            )
    model = stirred({"A": valent(3, 3)}, binding("A:s", "A:s", 0.1), rings=rings)
    bonds = run(model, "ssa", duration=10_000, sample=5).bonds.values[0, 1:, 0]
    assert_distribution(bonds, weights / weights.sum())


@pytest.mark.parametrize("rings", [True, False])
def test_cluster_sizes_follow_flory_and_stockmayer(rings):
    """With three sites the gel point is at p = 1/2. Rings are one in thousands of clusters."""
    count, share = 10_000, 0.3
    on = share / (1 - share) ** 2 / (2 * 3 * count)
    model = stirred({"A": valent(3, count)}, binding("A:s", "A:s", on), rings=rings)
    table = run(model, "ssa", duration=165, sample=2.5).clusters.query("time > 5 and size <= 5")
    size = np.arange(1, 6)
    ways = 3 * special.factorial(2 * size) / special.factorial(size) / special.factorial(size + 2)
    expected = count * ways * share ** (size - 1) * (1 - share) ** (size + 2)
    assert_mean(table.pivot(index="time", columns="size", values="count"), expected)


def test_a_gel_without_rings_stays_a_forest():
    model = stirred({"A": valent(4, 300)}, binding("A:s", "A:s", 0.01), rings=False)
    result = run(model, "ssa", duration=100, sample=1)
    clusters = result.clusters.groupby("time")["count"].sum()
    assert result.clusters["size"].max() > 250
    assert (result.bonds.values[0, :, 0] + clusters == 300).all()


def test_an_enzyme_follows_its_rate_matrix():
    """Free, bound, converted and bound, converted and free. The product has no rule to rebind."""
    model = stirred(
        {"E": valent(1, 1), "S": valent(1, 1, ("raw", "done"))},
        binding("E:s", "S:s:raw", 2, 1),
        binding("E:s", "S:s:done", 0, 3),
        transitions=[
            {"site": "S:s:raw", "to": "done", "rate": 4, "condition": "bound", "partner": "E:s"},
            {"site": "S:s:done", "to": "raw", "rate": 1.5, "condition": "free"},
        ],
    )
    rates = np.array([[-2, 2, 0, 0], [1, -5, 4, 0], [0, 0, -3, 3], [1.5, 0, 0, -1.5]])
    result = run(model, "ssa", duration=8000, sample=4)
    is_bound, is_done = (
        result.bonds.sum("rule").values[0, 1:],
        result.states.sel(state="S:s:done").values[0, 1:],
    )
    steady = linalg.null_space(rates.T)[:, 0]
    assert_distribution(np.where(is_done, 3 - is_bound, is_bound), steady / steady.sum())


@pytest.mark.parametrize("method", ["ssa", "soft", "springs"])
@pytest.mark.parametrize("is_bound", [True, False])
def test_a_transition_may_wait_for_a_bond_of_another_site(method, is_bound):
    bead = {"radius": 0.5, "diffusion": 0}
    copies = [
        [{"position": [0, y, 0], "state": "default"}, {"position": [2, y, 0], "state": "off"}]
        for y in (0, 1.5, 4)
    ]
    copies[0][0]["partner"], copies[1][0]["partner"] = ["M", 1, 0], ["M", 0, 0]
    molecule = {
        "types": {"hand": bead, "flag": bead | {"states": ["off", "on"]}},
        "sites": [{"type": "hand"}, {"type": "flag", "position": [2, 0, 0]}],
        "copies": copies,
    }
    rule = {"site": "M:1:off", "to": "on", "rate": 1, "condition": "allosteric", "partner": "M:0"}
    model = make_model(
        {},
        molecules={"M": molecule},
        bindings=[binding("M:hand", "M:hand", 0, 0) | {"length": 0.5}],
        transitions=[rule | {"partner_bound": is_bound}],
    )
    result = run(model, method, duration=30, sample=30)
    assert result.states.sel(state="M:flag:on").values[0, -1] == (2 if is_bound else 1)


def test_creation_and_decay_give_poisson_counts_and_spare_what_is_bound():
    """Free A is Poisson whatever binds it, and B is bound in proportion. The pool must grow."""
    molecules = {"A": valent(1, 0, creation=60 / VOLUME, decay=1), "B": valent(1, 40)}
    result = run(stirred(molecules, binding("A:s", "B:s", 1 / 60)), "ssa", duration=8010, sample=10)
    bonds = result.bonds.values[0, 2:, 0]
    assert_distribution(result.counts.values[0, 2:, 0] - bonds, stats.poisson.pmf(range(200), 60))
    assert_distribution(bonds, stats.binom.pmf(range(41), 40, 0.5))


def test_sites_meet_in_the_volume_of_their_side_of_the_membrane():
    receptor = {
        "types": {"head": {}, "foot": {"anchor": True}},
        "sites": [{"type": "head", "position": [0, 0, -1]}, {"type": "foot"}],
        "location": "membrane",
        "count": 6,
    }
    molecules = {"R": receptor, "L": valent(1, 9, location="outside"), "I": valent(1, 9)}
    rules = binding("R:head", "L:s", 0.02), binding("R:head", "I:s", 1)
    model = stirred(molecules, *rules, boundary="reflecting", space={"membrane": 2})
    with pytest.warns(jostle.JostleWarning, match="membrane parts the sites of 'R:head . I:s'"):
        bonds = run(model, "ssa", duration=10_000, sample=5).bonds.values[0, 1:]
    assert_distribution(bonds[:, 0], master_equation(6, 9, 0.1))
    assert not bonds[:, 1].any()


MIXED = {
    "molecules": {"A": valent(2, 20, creation=5 / VOLUME, decay=0.5), "B": valent(3, 10)},
    "species": {"X": {"count": 50}},
    "reactions": [{"equation": "X -> 0", "rate": 0.2}],
    "actions": [
        {"when": "X < 30", "add": {"species": "B", "count": 7}},
        {"at": 8, "remove": {"species": ["B", "X"]}},
    ],
    "observe": {"bond_events": True, "observables": {"pairs": {"molecules": ["A(s!1).B(s!1)"]}}},
}


def mixed():
    tables = dict(MIXED)
    return stirred(tables.pop("molecules"), binding("A:s", "B:s", 0.05), rings=False, **tables)


def test_species_and_actions_stand_beside_molecules():
    result = run(mixed(), "ssa", duration=10, sample=0.25)
    counts = result.counts.isel(replicate=0).to_pandas()
    assert (counts["B"] == np.where(counts.index >= 8, 0, 10 + 7 * (counts["X"] < 30))).all()
    assert 17 in counts["B"].values
    assert not counts["X"].loc[8:].any()
    assert (result.observables.values == result.bonds.values).all()


def test_samples_and_stops_leave_the_result_as_it_is(tmp_path):
    settings = {"duration": 10, "sample": 0.5, "seed": 1}
    whole = run(mixed(), "ssa", **settings)
    sparse = run(mixed(), "ssa", **settings | {"sample": 2})
    assert whole.bond_events.drop(columns="time").equals(sparse.bond_events.drop(columns="time"))
    for name in ("own", "other"):
        with stopped(lambda sampler: sampler.taken > 9):
            jostle.run(mixed(), tmp_path / name, **settings, **ALWAYS)
    assert same(whole, jostle.resume(tmp_path / "own", **ALWAYS))
    disown(tmp_path / "other")
    assert_events_explain_bonds(jostle.resume(tmp_path / "other", **ALWAYS), until=7.5)


def assert_events_explain_bonds(result, until=math.inf):
    partners, events = {}, result.bond_events.query(f"time <= {until}")
    for row in events.itertuples():
        one, two = (row.molecule_1, row.site_1), (row.molecule_2, row.site_2)
        if row.event == "bound":
            assert not {one, two} & partners.keys()
            partners |= {one: two, two: one}
        else:
            assert (partners.pop(one), partners.pop(two)) == (two, one)
    assert len(events) > 50
    assert len(partners) == 2 * result.bonds.sel(time=slice(until))[0, -1].sum()
    return partners


@pytest.mark.parametrize("method", ["ssa", "soft", "mc", "springs"])
def test_bond_events_name_the_partners(method, monkeypatch):
    monkeypatch.setattr("jostle.engine.topology._LOG_ROWS", 0)
    dimer = {
        "types": {"s": {"radius": 0.5, "diffusion": 1}},
        "sites": [{"type": "s"}, {"type": "s", "position": [1.5, 0, 0]}],
        "links": [[0, 1]],
        "count": 8,
    }
    turning = dimer | ({} if method == "mc" else {"creation": 0.2 / 216, "decay": 0.05})
    model = make_model(
        {},
        size=(6, 6, 6),
        molecules={"A": turning, "B": dimer},
        bindings=[{"between": ["A:s", "B:s"], "rate": 5, "reverse_rate": 1, "length": 0.3}],
        observe={"bond_events": True, "sites": 60},
    )
    result = run(model, method, duration=60, sample=60, dt=0.02 if method == "mc" else None)
    partners = assert_events_explain_bonds(result)
    if method != "ssa":
        sites = result.sites.query("time == 60").set_index("id")[["molecule", "site", "partner"]]
        ends = {key: (row.molecule, row.site) for key, row in sites.iterrows()}
        assert partners == {
            ends[key]: ends[other] for key, other in sites["partner"].dropna().items()
        }


def test_a_simulation_adds_molecules_and_changes_their_rates():
    model = stirred({"A": valent(1, 10), "B": valent(1, 0)}, binding("A:s", "B:s", 100, 0))
    simulation = jostle.Simulation(model, sample=1, seed=1, quiet=True)
    simulation.add("B", 4)
    assert simulation.run(1).bonds.values[0, -1, 0] == 4
    simulation.set("bindings.0.rate", 0)
    simulation.set("bindings.0.reverse_rate", 100)
    result = simulation.run(1)
    assert (result.bonds.values[0, -1, 0], *result.counts.values[0, -1]) == (0, 10, 4)


def test_what_ssa_cannot_honour_is_refused():
    copies = [
        [{"position": [0, 0, 0], "state": "default", "partner": ["A", 0, 1 - k]} for k in (0, 1)]
    ]
    ring = {"types": {"s": {}}, "sites": [{"type": "s"}] * 2, "copies": copies}
    with pytest.raises(jostle.InputError, match="already close a ring"):
        run(stirred({"A": ring}, binding("A:s", "A:s", 1), rings=False), "ssa", duration=1)
    with pytest.raises(jostle.InputError, match=r"types\.s\.radius: method springs .* Use ssa"):
        run(stirred({"A": valent(1, 1)}), "springs", duration=1)
    watching = [{"when": "A > 3", "remove": {"species": "A"}}]
    with pytest.raises(jostle.InputError, match="cannot follow it in a law or a condition"):
        run(stirred({"A": valent(1, 1, decay=1)}, actions=watching), "ssa", duration=1)


def test_a_comparison_says_that_structure_matters():
    """In space, the two sites of one short molecule find each other."""
    hairpin = {
        "types": {"s": {"radius": 0.5, "diffusion": 1}},
        "sites": [{"type": "s"}, {"type": "s", "position": [1.3, 0, 0]}],
        "links": [[0, 1]],
        "count": 10,
    }
    rule = {"between": ["A:s", "A:s"], "rate": 1, "reverse_rate": 1, "length": 0.3}
    model = make_model({}, molecules={"A": hairpin}, bindings=[rule], run={"method": "soft"})
    with warnings_allowed():
        found = jostle.compare(model, duration=8, seed=1, workers=1, quiet=True)
    assert found.verdict.startswith("Structure matters: soft differs from ssa in bonds of")
    assert "mean cluster size" in found.table["species"].values


@kernel
def join_or_part(nodes, first, second, is_parting):
    if is_parting:
        part(nodes, first, second)
    return is_parting or join(nodes, first, second)


def test_the_forest_knows_what_a_search_finds():
    random, nodes, bonds = np.random.default_rng(1), np.zeros(41, NODE), []
    for _ in range(6000):
        if len(bonds) > random.integers(25, 45):
            join_or_part(nodes, *random.permutation(bonds.pop(random.integers(len(bonds)))), True)
        clusters, pair = DisjointSet(range(40)), random.integers(40, size=2)
        for bond in bonds:
            clusters.merge(*bond)
        is_joined = join_or_part(nodes, *pair, False)
        assert is_joined != clusters.connected(*pair)
        bonds += [pair] * is_joined
