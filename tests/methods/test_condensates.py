"""Molecules in a periodic box, among crowders and at equilibrium, and the tables about them."""

import numpy as np
import pytest
import xarray as xr
from helpers import assert_distribution, assert_mean, block_means, make_model, run, same
from scipy import stats
from scipy.spatial.distance import cdist
from stopping import ALWAYS, disown, stopped

import jostle
from jostle.results.phases import phases
from jostle.validation.tools import master_equation

BEAD = {"radius": 0.5, "diffusion": 1}


def chain(count, sites=1, spacing=1.2, bead=BEAD, **more):
    return {
        "types": {"s": bead},
        "sites": [{"type": "s", "position": [spacing * site, 0, 0]} for site in range(sites)],
        "links": [[site, site + 1] for site in range(sites - 1)],
        **({} if count is None else {"count": count}),
        **more,
    }


def sticking(first, second, rate=2, reverse_rate=0, **more):
    return {
        "between": [first, second],
        "rate": rate,
        "reverse_rate": reverse_rate,
        "length": 0.2,
        **more,
    }


def gaps(one, two, side=10):
    apart = np.abs(one[["x", "y", "z"]].to_numpy()[:, None] - two[["x", "y", "z"]].to_numpy())
    return np.linalg.norm(np.minimum(apart, side - apart), axis=2)


def row_of_dimers(count, first=3.2):
    """Each is bound to the next, along x. With four, the last reaches the first one's image."""
    copies = [
        [
            {
                "position": [(first + 2.5 * copy + 1.25 * site + 5) % 10 - 5, 1, 2],
                "state": "default",
            }
            for site in (0, 1)
        ]
        for copy in range(count)
    ]
    for copy in range(count - (count < 4)):
        following = (copy + 1) % count
        copies[copy][1]["partner"], copies[following][0]["partner"] = (
            ["M", following, 0],
            ["M", copy, 1],
        )
    rule = sticking("M:s", "M:s", 0) | {"length": 0.25}
    return make_model(
        {},
        molecules={"M": chain(None, 2, 1.25, copies=copies)},
        bindings=[rule],
        observe={"complexes": True},
    )


@pytest.mark.parametrize("method", ["springs", "soft", "mc"])
@pytest.mark.parametrize("first", [3.2, 4.5])
def test_a_cluster_across_a_periodic_face_has_its_true_radius(method, first):
    """Six sites in a row, which is more than half of the box long. Then it may only curl up."""
    table = run(row_of_dimers(3, first), method, duration=2, sample=0.2).complexes
    straight = 1.25 * np.arange(6).std()
    assert table["radius_of_gyration"][0] == pytest.approx(straight)
    assert table["radius_of_gyration"].between(0.9, 1.2 * straight).all()
    assert not table["spans"].any()


@pytest.mark.parametrize("method", ["springs", "soft", "mc"])
def test_a_cluster_that_meets_its_image_is_flagged(method):
    table = run(row_of_dimers(4), method, duration=1, sample=0.25).complexes
    assert table["spans"].all()
    assert table["radius_of_gyration"].isna().all()


def test_springs_diffuses_without_bounds_in_a_periodic_box():
    model = make_model(
        {},
        size=(30, 30, 30),
        molecules={"M": chain(20, 2)},
        observe={"msd": True, "positions": True},
    )
    model = model.replace({"space.size": [30, 30, 6], "molecules.M.count": 4})
    result = run(model, "springs", duration=16, sample=16, replicates=150)
    assert result.positions["z"].abs().max() <= 3
    assert_mean(result.msd.values[:, -1, 0], 6 * 0.5 * 16, resolves=0.15)


@pytest.mark.slow
def test_springs_binds_alike_everywhere_in_a_periodic_box():
    """In one this small, a tenth of all bonds cross a face, and would be torn or never form."""
    molecules = {"A": chain(4), "B": chain(4)}
    observe = {"sites": 1, "profile": {"axis": "x", "bins": 4}}
    model = make_model(
        {},
        size=(8, 8, 8),
        molecules=molecules,
        bindings=[sticking("A:s", "B:s", 10, 0.2)],
        observe=observe,
    )
    result = run(model, "springs", duration=4000, sample=1)
    sites = result.sites.set_index(["time", "id"])
    bound = sites.dropna()
    partners = sites.loc[[*zip(bound.index.get_level_values(0), bound["partner"], strict=True)]]
    apart = np.abs(bound[["x", "y", "z"]].to_numpy() - partners[["x", "y", "z"]].to_numpy())
    assert np.linalg.norm(np.minimum(apart, 8 - apart), axis=1).max() < 2.1
    # A bond of any direction crosses with the chance of its extent along x over the side.
    extents = np.minimum(apart, 8 - apart)[:, 0]
    assert_mean(block_means(apart[:, 0] > 4), extents.mean() / 8, resolves=0.4)
    assert_mean(block_means(result.profile.values[0].mean(-1)), 4 / 512, resolves=0.1)


def crowded(boundary="periodic", **tables):
    crowders = [
        {"radius": 1, "diffusion": 0.5, "count": 40, "name": "ball"},
        {"radius": 2, "diffusion": 0, "positions": [[0, 0, 0]], "name": "rock"},
    ]
    observe = {
        "sites": 1,
        "rdf": {"pairs": [["M:s", "ball"], ["M:s", "rock"]], "max": 5, "bins": 10},
    }
    return make_model(
        {},
        boundary=boundary,
        molecules={"M": chain(10, 2)},
        crowders=crowders,
        observe=observe,
        **tables,
    )


@pytest.mark.parametrize("boundary", ["periodic", "reflecting"])
def test_springs_keeps_sites_out_of_crowders(boundary):
    result = run(crowded(boundary), "springs", duration=200, sample=1)
    sites = result.sites[["x", "y", "z"]].to_numpy()
    assert np.quantile(cdist(sites, [[0, 0, 0]]), 0.001) > 2.3
    pairs = result.rdf.mean(["replicate", "time"]).to_pandas()
    assert (pairs["M:s-ball"][:1.0] < 0.01).all()
    assert (pairs["M:s-rock"][:2.0] == 0).all()
    assert pairs["M:s-ball"][1.75] > 0.9
    assert result.counts.values[0, -1].tolist() == [10]


def test_the_rdf_of_springs_is_flat_for_a_thin_gas_above_a_membrane():
    observe = {
        "rdf": {"pairs": [["M:s", "M:s"]], "max": 5, "bins": 3},
        "profile": {"axis": "z", "bins": 5},
    }
    gas = chain(60, bead={"radius": 0.1, "diffusion": 1})
    model = make_model(
        {},
        boundary=["periodic", "periodic", "reflecting"],
        space={"membrane": 4},
        molecules={"M": gas},
        observe=observe,
    )
    result = run(model, "springs", duration=320, sample=1)
    assert_mean(block_means(result.rdf.values[0, :, :, 0]), 1)
    assert result.profile["z"].values.tolist() == [-3, -1, 1, 3, 5]
    assert not result.profile.values[0, :, :2].any()


def test_springs_resumes_with_its_crowders(tmp_path):
    model = crowded(actions=[{"at": 2, "add": {"species": "M", "count": 3}}])
    settings = {"method": "springs", "duration": 6, "sample": 1, "seed": 1}
    for name in ("own", "other"):
        with stopped(lambda sampler: sampler.taken > 3):
            jostle.run(model, tmp_path / name, **settings, **ALWAYS)
    assert same(
        jostle.run(model, **settings, quiet=True), jostle.resume(tmp_path / "own", **ALWAYS)
    )
    disown(tmp_path / "other")
    last = jostle.resume(tmp_path / "other", **ALWAYS).rdf.isel(replicate=0, time=-1).to_pandas()
    assert (last["M:s-rock"][:2.0] == 0).all()
    assert last["M:s-ball"][3:].mean() > 0.5


@pytest.mark.parametrize("method", ["springs", "soft", "mc"])
def test_molecules_begin_in_their_start_and_then_leave_it(method):
    corner = {"shape": "box", "size": [4, 10, 10], "centre": [-3, 0, 0]}
    model = make_model(
        {},
        regions={"left": corner},
        molecules={"M": chain(30, 2, start="left")},
        observe={"sites": 20},
    )
    sites = run(model, method, duration=20, sample=20).sites
    assert sites.query("time == 0")["x"].between(-5, -1).all()
    assert (sites.query("time == 20")["x"] > 0).mean() > 0.2


def test_rigid_moves_keep_the_equilibrium_of_binding():
    """Phantom rods with one sticky end each, in a box that single sites take long to cross."""
    types = {"s": {"radius": 0.1, "diffusion": 1}, "tail": {"radius": 0.1, "diffusion": 1}}
    rod = chain(5, 2, 2) | {
        "types": types,
        "sites": [{"type": "s"}, {"type": "tail", "position": [2, 0, 0]}],
    }
    kinds = [f"{name}:{kind}" for name in "AB" for kind in types]
    model = make_model(
        {},
        size=(20, 20, 20),
        space={"may_overlap": [[one, two] for one in kinds for two in kinds]},
        molecules={"A": rod, "B": rod},
        bindings=[sticking("A:s", "B:s", 800, 1, stiffness=1) | {"length": 2}],
    )
    bonds = run(model, "mc", duration=150_000, sample=150, dt=1).bonds.values[0, 1:, 0]
    assert_distribution(bonds, master_equation(5, 5, 0.1))


@pytest.mark.slow
def test_rigid_moves_sample_what_single_moves_do(monkeypatch):
    """Sticky chains that repel, of which one kind is anchored in a plane."""
    foot = {"types": {"s": BEAD, "foot": BEAD | {"anchor": True}}, "on": "floor"}
    foot |= {"sites": [{"type": "foot"}, {"type": "s", "position": [0, 0, 1.2]}]}
    model = make_model(
        {},
        size=(7, 7, 7),
        boundary=["periodic", "reflecting", "reflecting"],
        regions={"floor": {"shape": "plane", "centre": [0, 0, -3]}},
        molecules={"A": chain(6, 3), "B": chain(4, 2) | foot},
        bindings=[
            sticking("A:s", "A:s", 5, 1, stiffness=10),
            sticking("A:s", "B:s", 60, 1, stiffness=10),
        ],
        observe={"energy": True},
    )

    def levels(sweeps):
        result = run(model, "mc", duration=sweeps, sample=sweeps / 10_000, dt=1)
        return block_means(np.column_stack([result.bonds.values[0], result.energy.values[0]]))

    with_groups, groups = levels(300_000), jostle.methods.brownian.metropolis_engine.Moves
    monkeypatch.setattr(
        "jostle.methods.brownian.metropolis_engine.Moves",
        lambda *given, **more: groups(*given, **more | {"group_trials": 0}),
    )
    singly = levels(1_200_000)
    assert_mean(with_groups, singly.mean(0), expected_error=stats.sem(singly), resolves=None)
    assert (4 * np.hypot(stats.sem(singly), stats.sem(with_groups)) < 0.05 * singly.mean(0)).all()


@pytest.mark.slow
def test_the_diffusion_of_clusters_falls_with_their_size():
    """Without hydrodynamics, the frictions of the sites add up."""
    molecules = {"A": chain(120), "B": chain(60, bead=BEAD | {"diffusion": 0.25})}
    model = make_model(
        {},
        size=(40, 40, 40),
        molecules=molecules,
        bindings=[sticking("A:s", "B:s", 8)],
        observe={"sites": 1},
    )
    table = run(
        model.replace({"molecules.B.count": 0}), "soft", duration=40, sample=1
    ).cluster_diffusion
    assert table["size"].tolist() == [1]
    result = run(model, "soft", duration=240, sample=1)
    pairs = result.cluster_diffusion.set_index("size").loc[2]
    for row, expected in ((table.iloc[0], 1), (pairs, 0.2)):
        assert abs(row["D"] - expected) < 4 * row["error"] < 0.05 * expected
        assert row["remark"] == ""
    assert result.plot("cluster_diffusion").get_xlabel() == "cluster size"


def wandering_slab(dilute, dense, drops=1):
    """Poisson counts of dimers, in a profile whose slab is elsewhere in each sample."""
    random, places = np.random.default_rng(1), np.arange(60)
    level = np.where(places % (60 // drops) < 16 // drops, dense, dilute)
    counts = [np.roll(random.poisson(100 * level), random.integers(60)) for _ in range(400)]
    coords = {"replicate": [0], "time": np.arange(400.0), "x": places - 29.5, "species": ["M"]}
    profile = xr.DataArray(2 * np.array(counts)[None, :, :, None] / 100, coords, [*coords])
    return phases(make_model({}, size=(60, 10, 10), molecules={"M": chain(1, 2)}), profile).iloc[0]


def test_the_phases_of_a_known_slab():
    row = wandering_slab(0.02, 1)
    for phase, expected in (("dilute", 0.02), ("dense", 1)):
        assert abs(row[phase] - expected) < 4 * row[f"{phase}_error"] < 0.05 * expected
    assert row["remark"] == ""


@pytest.mark.parametrize("slab", [(0.02, 0.02), (0.02, 1, 2)])
def test_phases_are_doubted_without_a_single_slab(slab):
    assert any(words in wandering_slab(*slab)["remark"] for words in ("no slab", "other drops"))


@pytest.mark.slow
def test_a_condensate_forms_and_its_report_leads_with_what_changes(tmp_path):
    dispersed = {"molecules.Adaptor.start": None, "molecules.Scaffold.start": None}
    result = run(jostle.example("condensate"), "mc", changes=dispersed, duration=8000)
    assert (result.phases["dense"] > 8 * result.phases["dilute"]).all()
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.partition("<h3>")[2].startswith("Bonds")
    assert "<h3>Slab</h3>" in page
    assert "<h3>Molecules</h3>" not in page
