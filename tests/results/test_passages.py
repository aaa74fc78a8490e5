"""What experimenters measure: tracks, first-passage times and dwell times."""

import math

import numpy as np
import pytest
from helpers import assert_mean, make_model, run

import jostle

slow = pytest.mark.slow
POINT, EVENTS = {"diffusion": 1}, {"events": True}
CELL = {"cell": {"shape": "sphere", "radius": 3}}


def escape(count, **species):
    entry = POINT | {"positions": [[0, 0, 0]] * count, "absorbed_by": "cell"} | species
    return make_model({"A": entry}, regions=CELL, observe=EVENTS)


def test_tracks_are_unwrapped_and_trackpy_reads_them(tmp_path):
    trackpy = pytest.importorskip("trackpy")
    model = make_model({"A": POINT | {"count": 400}}, size=[2, 2], observe={"tracks": True})
    result = run(model, "doi", duration=20, sample=1, replicates=2)
    tracks = result.tracks
    assert tracks.particle.nunique() == 800 and tracks.frame.max() == 20
    assert_mean(trackpy.imsd(tracks, mpp=1, fps=1, max_lagtime=3).T, [4, 8, 12])
    result.export("tracks", tmp_path / "tracks.csv")
    assert "frame,particle" in (tmp_path / "tracks.csv").read_text()


@pytest.mark.parametrize("method", ["doi", pytest.param("soft", marks=slow)])
def test_the_first_passage_out_of_a_sphere(method):
    """More than the log holds at once. Its mean is R² / 6D, and its variance R⁴ / 90D²."""
    result = run(escape(12000), method, duration=30, sample=10)
    table = result.first_passage
    assert len(table) == 12000 and (table.event == "A absorbed by cell").all()
    assert_mean(table.passage, 1.5, resolves=0.03)
    assert_mean((table.passage - 1.5) ** 2, 0.9, resolves=0.11)
    assert np.abs(np.linalg.norm(result.events[["x", "y", "z"]], axis=1) - 3).max() < 1


def test_passages_that_the_end_cuts_short_are_kept():
    result = run(escape(500), "doi", duration=1, sample=1)
    table = result.first_passage
    assert table.event.isna().sum() == result.counts[0, -1, 0] > 100
    assert (table.passage[table.event.isna()] == 1).all()
    share = result.plot("first_passage").lines[0].get_ydata()[-1]
    assert share == pytest.approx(table.event.isna().mean())


def test_each_absorber_gets_its_own_and_added_molecules_their_start():
    walls = {
        name: {"shape": "plane", "centre": [0, 0, z]} for name, z in (("low", -1), ("high", 3))
    }
    model = make_model(
        {"A": POINT | {"absorbed_by": [*walls]}},
        boundary="reflecting",
        regions=walls,
        actions=[{"at": 7, "add": {"species": "A", "count": 9000, "position": [0, 0, 0]}}],
        observe=EVENTS,
    )
    table = run(model, "doi", duration=40, sample=10).first_passage
    assert (table.start == 7).all()
    assert_mean(table.event == "A absorbed by low", 0.75)
    assert_mean(table.passage, 1.5)


@pytest.mark.parametrize("method", ["doi", pytest.param("soft", marks=slow)])
def test_the_dwell_time_behind_a_permeable_surface(method):
    """Its mean is the volume over the permeability and the area, however slow diffusion is."""
    species = {"A": POINT | {"count": 1500, "permeability": {"cell": 0.05}}}
    model = make_model(species, size=[7] * 3, regions=CELL, observe=EVENTS | {"regions": ["cell"]})
    result = run(model, method, duration=600, sample=100)
    inside = result.dwell.query("began_by == 'A into cell' and start < 400")
    assert_mean(inside.dwell, 1 / 0.05)
    crossings = result.events.reaction.value_counts()
    gain = result.regions[0, -1, 0] - result.regions[0, 0, 0]
    assert crossings["A into cell"] - crossings["A out of cell"] == gain
    only = run(model, method, duration=10, changes={"observe.events": "reactions"})
    assert only.events.empty


def test_dwell_times_of_states_and_their_sweep(tmp_path):
    reactions = [
        {"equation": "Off <-> On", "rate": 1, "reverse_rate": "= k"},
        {"equation": "On -> On + P", "rate": 3},
    ]
    species = {"Off": POINT | {"count": 300}, "On": POINT, "P": POINT}
    model = make_model(species, reactions, parameters={"k": "2 /ns"}, observe=EVENTS)
    settings = {"method": "doi", "duration": 4, "seed": 1, "workers": 1, "quiet": True}
    sweep = jostle.sweep(
        model, {"parameters.k": "0.5,2 /ns"}, tmp_path, summary="dwell", replicates=16, **settings
    )
    means = sweep.array("dwell", final=True).sel(species="On")
    assert (np.abs(means[:, 0] - [2, 0.5]) < 4.5 * means[:, 1]).all()
    assert (means[:, 1] < 0.015 * means[:, 0]).all()
    made = sweep.array("events").sel(reaction="On -> On + P", statistic="mean")
    assert made.equals(made.copy(data=sweep.counts.sel(species="P", statistic="mean").values))
    stays = sweep.results[1].dwell.query("species == 'On' and start < 1").dropna()
    assert_mean(stays.dwell > 0.5, math.exp(-1), resolves=0.09)


def test_a_sweep_pools_the_times_of_single_molecules():
    reactions = [{"equation": "A -> 0", "rate": 1}]
    model = make_model({"A": POINT | {"count": 1}}, reactions, observe=EVENTS)
    settings = {"method": "doi", "duration": 1, "sample": 1, "seed": 1, "workers": 1, "quiet": True}
    sweep = jostle.sweep(model, {"reactions.0.rate": [0.5]}, replicates=600, **settings)
    mean, error = sweep.array("dwell", final=True).values.ravel()
    assert error == pytest.approx(2 / math.sqrt(600 * (1 - math.exp(-0.5))), rel=0.25)
    assert abs(mean - 2) < 4 * error


def test_a_first_passage_goes_on_through_changes_of_state():
    changes = {
        "species.B": POINT | {"absorbed_by": "cell"},
        "reactions": [{"equation": "A <-> B", "rate": 3, "reverse_rate": 3}],
    }
    result = run(escape(4000), "doi", duration=30, sample=10, changes=changes)
    table = result.first_passage
    assert len(table) == 4000 and table.event.notna().all() and table.lost_to.isna().all()
    assert_mean(table.passage, 1.5)
    assert result.dwell.dwell.min() >= 0


def test_what_a_simulation_adds_has_its_start():
    simulation = jostle.Simulation(escape(1), method="doi", sample=1, seed=1, quiet=True)
    simulation.run(1)
    simulation.add("A", positions=[[0, 0, 0]] * 5)
    assert simulation.run(1).first_passage.start.tolist() == [0, 1, 1, 1, 1, 1]


BOUND = {
    "pair": (
        {"A": {"diffusion": 3, "count": 900}, "R": POINT | {"count": 900}, "C": POINT},
        "A + R <-> C",
        0.3,
    ),
    "wall": (
        {"A": POINT | {"count": 1500, "inside": "cell"}, "C": {"diffusion": 0, "on": "cell"}},
        "A <-> C",
        1,
    ),
}


@pytest.mark.parametrize("case", BOUND)
def test_a_bound_state_lasts_as_its_off_rate_says(case):
    species, equation, rate = BOUND[case]
    reactions = [{"equation": equation, "rate": rate, "reverse_rate": 1}]
    model = make_model(species, reactions, regions=CELL, observe=EVENTS)
    stays = run(model, "doi", duration=60, sample=10).dwell.query("species == 'C' and start < 48")
    assert_mean(stays.dwell, 1)
