"""`compare` and `converge` say only what their errors support."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import FALSE_ALARM, assert_mean, make_model, warnings_allowed
from scipy import stats

import jostle
from jostle.cli import app
from jostle.running.differences import Levels, difference
from jostle.running.radii import unequal_radii

BLUNT = Path(__file__).parents[1] / "faults/physics/blunt_compare.toml"
QUIETLY = {"seed": 1, "workers": 1, "quiet": True}
POINT = {"diffusion": 1}


def binding(count=100, radius=0, **reaction):
    species = {name: {**POINT, "radius": radius, "count": count * (name != "C")} for name in "ABC"}
    return make_model(species, [{"equation": "A + B -> C", "rate": 1, **reaction}], size=[20] * 3)


def outcomes(found, name):
    rows = found.table[found.table.iloc[:, 1] == name]
    return dict(zip(rows.species, rows.outcome, strict=True))


def test_blunt_compare():
    usual = jostle.compare(BLUNT, "ssa,doi", **QUIETLY).verdict
    assert "radii" in usual and "no effect" not in usual and "Space matters" not in usual

    found = jostle.compare(BLUNT, "ssa,doi", replicates=4, **QUIETLY)
    assert "inconclusive" in found.verdict and "no effect" not in found.verdict
    assert "doi leaves out the room that the radii need among the crowders" in found.verdict
    needed = int(re.search(r"About (\d+) replicates", found.verdict)[1])
    assert needed in found.table.replicates_needed.dropna().tolist()

    verdict = jostle.compare(BLUNT, "ssa,doi", replicates=needed, **QUIETLY).verdict
    assert verdict.startswith("The methods treat radii differently: doi differs from ssa")
    assert "Space" not in verdict


def trials(gap, replicates, count=300):
    """Judgements on one species with four windows, whose replicates scatter by 10%."""
    random = np.random.default_rng(1)

    def levels(mean):
        means = random.normal(mean, 10, (replicates, 4))
        return Levels.of(0, means, noisy=True, may_change=True)

    return pd.DataFrame(difference(levels(100 - gap), levels(100), 4) for _ in range(count))


def assert_rare(events, chance):
    assert events.sum() <= stats.binom.isf(FALSE_ALARM, len(events), chance)


@pytest.mark.parametrize("replicates", [2, 8, 200])
def test_neither_claim_is_often_false(replicates):
    assert_rare(trials(0, replicates).outcome == "differs", 0.01)
    assert_rare(trials(5.1, replicates).outcome == "agrees", 0.025)


@pytest.mark.parametrize(("gap", "truth"), [(0, "agrees"), (20, "differs")])
def test_the_replicates_advised_are_enough_and_not_lavish(gap, truth):
    first = trials(gap, 8).query("outcome == 'inconclusive'")
    advised = int(np.fmin(first.to_confirm, first.to_settle).median())
    assert_rare(trials(gap, advised).outcome != truth, 0.1)
    assert (trials(gap, advised // 4).outcome == truth).mean() < 0.9


def test_a_species_without_spread_is_exact_only_if_nothing_can_change_it():
    species = {name: {"count": 1} for name in ("Gene", "Inert", "Enzyme")} | {"On": {}, "Never": {}}
    reactions = [
        {"equation": "Gene + Enzyme -> On + Enzyme", "rate": 1},
        {"equation": "Inert + Never -> 0", "rate": 1},
    ]
    found = jostle.compare(make_model(species, reactions), "ode,ssa", duration=1, **QUIETLY)
    assert found.results["ssa"].counts.sel(species="On").max() == 0
    assert outcomes(found, "ode") == dict.fromkeys(species, "constant") | dict.fromkeys(
        ["Gene", "On"], "inconclusive"
    )


def test_a_product_that_never_appeared_is_no_agreement():
    found = jostle.compare(binding(rate=1e-6), "ssa,doi", duration=1, **QUIETLY)
    assert outcomes(found, "doi") == {"A": "agrees", "B": "agrees", "C": "never seen"}
    assert "inconclusive" in found.verdict and "longer duration" in found.verdict


def test_a_model_in_which_nothing_changes_shows_nothing():
    found = jostle.compare(binding(rate=0), "ssa,doi", duration=1, **QUIETLY)
    assert found.verdict.startswith("No count can change")


def test_agreement_comes_with_its_bound_and_columns_with_their_meaning():
    model = make_model({"A": {"count": 20_000}}, [{"equation": "A -> 0", "rate": 1}])
    found = jostle.compare(model, "ode,ssa", duration=2, sample=0.5, **QUIETLY)
    assert found.verdict == "Noise shows no effect: ode agrees with ssa within about 1%."
    row = found.table.set_index("method").loc["ode"]
    assert (row.reference, row.mean_from, row.mean_until) == ("ssa", 1.5, 2)
    assert row["mean"] == pytest.approx(20_000 * np.exp(-2), rel=1e-4)
    counts = found.results["ssa"].counts.sel(time=row.difference_until).mean()
    gap = 20_000 * np.exp(-row.difference_until) - float(counts)
    assert row.difference * row.difference_relative_to == pytest.approx(gap, abs=0.1)
    assert "mean count, 1.5 to 2 ns" in str(found)


def test_space_matters_for_dilute_spheres_that_start_apart():
    changes = {"species.A.positions": [[0, 0, 0]], "species.B.positions": [[9, 9, 9]] * 100}
    model = binding(radius=0.1, equation="A + B -> A + C").replace(changes)
    found = jostle.compare(model, "ssa,doi", duration=5, replicates=400, **QUIETLY)
    assert found.verdict.startswith("Space matters: doi differs from ssa in C")


CROWDERS = {"crowders": [{"radius": 1, "diffusion": 1, "fraction": 0.2}]}
REPULSION = {"potentials": [{"kind": "repulsion", "stiffness": 100}]}
VOLUME = {"reactions.0.rates": "volume", "reactions.0.distance": 1}
CLEFT = {"space.size": [90, 90, 4], "space.boundary": "reflecting", "space.walls": "surfaces"}


@pytest.mark.parametrize(
    ("changes", "amount", "methods", "words"),
    [
        ({}, 10, ("soft", "ssa"), None),
        ({}, 1000, ("hard", "ssa"), "ssa leaves out the volume"),
        ({}, 1000, ("doi", "ssa"), None),
        ({}, 1000, ("doi", "soft"), "doi leaves out the volume"),
        (CROWDERS, 10, ("doi", "ode"), "doi leaves out the room"),
        (CROWDERS, 10, ("soft", "ssa"), None),
        (VOLUME, 10, ("soft", "ssa"), "ssa leaves out the repulsion"),
        (VOLUME, 10, ("doi", "ssa"), None),
        (VOLUME | REPULSION, 10, ("doi", "ssa"), "doi leaves out the repulsion"),
        (VOLUME | REPULSION, 10, ("soft", "ssa"), None),
        (CLEFT, 10, ("doi", "ssa"), "ssa leaves out the layer"),
    ],
)
def test_radii_are_named_where_only_one_method_feels_them(changes, amount, methods, words):
    amounts = dict.fromkeys("ABC", amount)
    said = unequal_radii(binding(radius=0.3).replace(changes), amounts, methods)
    assert words in said if words else not said
    assert not unequal_radii(binding().replace(changes), amounts, methods)


def test_converge_sees_the_error_of_a_long_step():
    """Pairs that react within a step's reach are taken once a step, however fast the rate."""
    model = binding(400, rates="volume", rate=100, distance=0.5)
    with warnings_allowed():
        found = jostle.converge(model, method="doi", dt=1, duration=8, **QUIETLY)
    assert found.verdict.startswith("The answer moved")
    assert found.settings.values.tolist() == [["dt", 1, 0.25, "ns", ""]]
    given, finer = (found.results[name].counts.time for name in ("given", "finer"))
    assert given.values.tolist() == finer.values.tolist() == list(range(9))
    assert [len(ax.lines) for ax in found.plot().axes] == [2, 2, 2]


def test_converge_shortens_a_chosen_distance_and_finds_a_slow_reaction_right():
    model = binding(2000, rate=0.05)
    found = jostle.converge(model, method="doi", duration=80, replicates=16, **QUIETLY)
    assert found.verdict.startswith("The answer holds")
    distance = found.settings.iloc[1]
    assert distance.setting == "distance of A + B -> C" and distance.finer < 0.9 * distance.given
    assert_mean(found.results["finer"].counts.sel(species="C")[:, -1], 1000)


@pytest.mark.parametrize(
    ("model", "note"),
    [
        (binding(5, rate=5), "typed for the finer run"),
        (binding(5, radius=0.5), "the sum of the radii"),
        (binding(5, rate=5, distance=0.5), None),
    ],
)
def test_converge_leaves_physical_distances_alone(model, note):
    found = jostle.converge(model, method="doi", dt=1e-5, duration=1e-3, **QUIETLY)
    assert found.settings.note[1:].tolist() == [note] * bool(note)
    given, finer = (jostle.check(one.model).reactions[0] for one in found.results.values())
    assert (finer.distance < 0.9 * given.distance) == (note == "typed for the finer run")
    assert "inconclusive" in found.verdict


def test_converge_follows_the_bonds_of_molecules():
    model = BLUNT.with_name("fixed_sites_drift.toml")
    found = jostle.converge(model, duration=20, changes={"run.spring_dt": 1e-3}, **QUIETLY)
    assert outcomes(found, "given") == dict.fromkeys(["Rod", "L"], "constant") | dict.fromkeys(
        ["bonds of b", "mean cluster size", "mean cluster occupancy"], "inconclusive"
    )
    assert found.results["finer"].model.run.spring_dt == pytest.approx(2.5e-4)


@pytest.mark.parametrize("method", ["ode", "ssa", "mc"])
def test_converge_refuses_a_method_without_a_step(method):
    with pytest.raises(jostle.InputError, match="has no time step"):
        jostle.converge(binding(), method=method, duration=1)


def test_the_command_writes_the_runs_the_table_and_the_plot(tmp_path, capsys):
    jostle.save(binding(), tmp_path / "model.toml")
    words = ["--method", "doi", "--duration", "10", "--workers", "1", "-o", str(tmp_path / "out")]
    assert not app(["converge", str(tmp_path / "model.toml"), *words], standalone_mode=False)
    assert "distance of A + B -> C" in capsys.readouterr().out
    made = {path.name for path in (tmp_path / "out").iterdir()}
    assert made == {"given", "finer", "converge.csv", "converge.png"}
    assert set(pd.read_csv(tmp_path / "out/converge.csv").run) == {"given", "finer"}
