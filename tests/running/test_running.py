"""Seeds, samples, the run folder, failures and staged runs."""

import json

import numpy as np
import pytest
from helpers import assert_mean, make_model, run, same

import jostle
from jostle.running import sampling

MODEL = make_model(
    {
        "A": {"radius": 0.4, "diffusion": 1, "count": 60},
        "B": {"radius": 0.4, "diffusion": 0.5, "count": 60},
        "C": {"radius": 0.5, "diffusion": 0.3},
    },
    [{"equation": "A + B <-> C", "rates": "volume", "distance": 1, "rate": 20, "reverse_rate": 2}],
    observe={"positions": True, "events": True, "msd": ["A"]},
    run={"dt": 5e-4, "duration": 1, "sample": 0.25},
)
stochastic = pytest.mark.parametrize("method", ["soft", "doi", "ssa"])


@stochastic
def test_the_seed_fixes_the_result(method):
    drawn = run(MODEL, method, seed=None)
    assert same(drawn, run(MODEL, method, seed=drawn.seed))
    assert same(drawn, jostle.run(drawn.model, quiet=True))
    assert drawn.seed != run(MODEL, method, seed=None).seed
    assert not same(run(MODEL, method, seed=1), run(MODEL, method, seed=2))


@stochastic
def test_a_replicate_depends_only_on_the_seed_and_its_number(method):
    five = run(MODEL, method, replicates=5)
    assert same(five, run(MODEL, method, replicates=5, workers=2))
    assert five.counts[:2].equals(run(MODEL, method, replicates=2).counts)
    assert len({replicate.values.tobytes() for replicate in five.counts}) == 5


@pytest.mark.parametrize("method", ["soft", "doi"])
def test_pauses_and_sampling_have_no_effect(method, monkeypatch):
    whole = run(MODEL, method)
    assert run(MODEL, method, sample=0.01).events.equals(whole.events)
    monkeypatch.setattr("jostle.methods.brownian.engine._EVENTS_PER_CALL", 1)
    monkeypatch.setattr("jostle.engine.stepping._WORK_PER_CALL", 1000)
    monkeypatch.setattr("jostle.engine.particles._LOG_ROWS", 3)
    monkeypatch.setattr(sampling, "_PART_BYTES", 20_000)
    assert same(whole, run(MODEL, method))


@pytest.mark.parametrize("method", ["doi", "ssa", "ode"])
@pytest.mark.parametrize(
    ("duration", "sample", "times"),
    [(0.3, 0.1, [0, 0.1, 0.2, 0.3]), (0.25, 0.1, [0, 0.1, 0.2, 0.25]), (0.05, 0.1, [0, 0.05])],
)
def test_samples_fall_exactly(method, duration, sample, times):
    result = run(MODEL, method, dt=0.003, duration=duration, sample=sample)
    assert result.counts.time.values.tolist() == times
    if method == "doi":
        assert "run.dt is shortened" in result.notices[0]
        assert np.divide(times, result.dt) == pytest.approx(np.round(np.divide(times, result.dt)))


def test_a_long_step_is_warned_about_with_one_that_is_not():
    for method, cause in (
        ("soft", "the repulsion between A and A"),
        ("doi", "the rate of 'A \\+ B"),
    ):
        with pytest.warns(jostle.JostleWarning, match=f"too long for {cause}") as caught:
            run(MODEL, method, dt=0.01 if method == "doi" else 0.004)
        better = str(caught[0].message).split("use ")[1].removesuffix(" or less.")
        assert run(MODEL, method, dt=better).warnings == ()


def test_a_blow_up_stops_with_its_cause_and_keeps_the_samples(tmp_path):
    model = make_model(
        {"A": {"radius": 1, "diffusion": 1, "positions": [[0, 0, 0], [4, 4, 4]]}},
        potentials=[{"kind": "repulsion", "stiffness": 1e5}],
    )
    with (
        pytest.warns(jostle.JostleWarning),
        pytest.raises(jostle.RunError, match=r"blew up.*run\.dt"),
    ):
        run(model, "soft", output=tmp_path / "run", dt=0.01, duration=1e4, sample=0.01)
    kept = jostle.open(tmp_path / "run")
    assert kept.status == "failed"
    assert kept.counts.sizes["time"] > 10


def test_runaway_growth_stops_before_memory_ends(tmp_path, monkeypatch):
    monkeypatch.setattr("jostle.engine.memory.available", lambda: 6e7)
    model = make_model({"A": {"diffusion": 1, "count": 9}}, [{"equation": "A -> 2 A", "rate": 1}])
    with pytest.raises(jostle.RunError, match="mostly A"):
        run(model, "doi", output=tmp_path / "run", dt=0.1, duration=100, sample=1)
    assert jostle.open(tmp_path / "run").counts.max() > 50_000


def test_a_source_that_would_fill_memory_is_refused():
    model = make_model({"A": {"diffusion": 1}}, [{"equation": "0 -> A", "rate": 1e9}])
    with pytest.raises(
        jostle.InputError, match=r"reactions\.0\.rate: makes about 1e\+12 particles"
    ):
        run(model, "doi", duration=1)


def test_a_step_that_would_never_end_stops():
    species = {"A": {"diffusion": 1, "count": 1}, "B": {"diffusion": 1}}
    model = make_model(species, [{"equation": "A <-> B", "rate": 1e30, "reverse_rate": 1e30}])
    with pytest.warns(jostle.JostleWarning), pytest.raises(jostle.RunError, match="is not over"):
        run(model, "doi", dt=1, duration=1)


def test_a_folder_is_not_overwritten_unasked(tmp_path):
    output = tmp_path / "run"
    first = run(MODEL, "ssa", output=output, replicates=3, workers=2).counts
    (output / "notes.txt").write_text("mine")
    with pytest.raises(jostle.InputError, match="already holds a run"):
        run(MODEL, "ssa", output=output, seed=2)
    with pytest.raises(jostle.InputError, match=r"run\.dt"):
        run(MODEL, "ssa", output=output, dt=-1, overwrite=True)
    assert jostle.open(output).counts.equals(first)
    assert run(MODEL, "ssa", output=output, overwrite=True).counts.sizes["replicate"] == 1
    assert (output / "notes.txt").read_text() == "mine"
    with pytest.raises(jostle.InputError, match="not a run folder"):
        run(MODEL, "ssa", output=tmp_path, overwrite=True)


@pytest.mark.parametrize("damage", ["truncated", "first lost", "last lost", "manifest", "newer"])
def test_a_damaged_run_is_never_read_in_silence(tmp_path, monkeypatch, damage):
    monkeypatch.setattr(sampling, "_PART_BYTES", 1)
    run(MODEL, "doi", output=tmp_path)
    parts, manifest = sorted(tmp_path.glob("results/*.h5")), tmp_path / "run.json"
    if damage == "truncated":
        parts[1].write_bytes(parts[1].read_bytes()[:500])
    elif damage.endswith("lost"):
        parts[0 if damage == "first lost" else -1].unlink()
    elif damage == "manifest":
        manifest.write_text("{")
    else:
        manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format": 99}))
    with pytest.raises(jostle.InputError, match=r"damaged|missing|upgrade"):
        jostle.open(tmp_path).table("counts")


def test_results_are_labelled_and_plot_themselves():
    result = run(MODEL, "doi", replicates=2)
    assert result.counts.dims == ("replicate", "time", "species")
    assert (result.counts.time.attrs["units"], result.msd.attrs["units"]) == ("ns", "nm^2")
    ax = result.plot("counts")
    assert ax.lines[2].get_ydata() == pytest.approx(result.counts.mean("replicate")[:, 2].values)
    with pytest.raises(jostle.InputError, match=r"\[observe\]"):
        result.table("rdf")


@pytest.mark.parametrize("method", ["soft", "doi", "ssa", "ode"])
def test_run_change_and_go_on(method):
    species = {"A": {"diffusion": 1, "count": 2000}, "B": {"diffusion": 1}}
    model = make_model(species, [{"equation": "A -> B", "rate": 0.5}])
    finals = []
    for seed in range(1 if method == "ode" else 16):
        simulation = jostle.Simulation(model, method=method, sample=0.5, seed=seed, quiet=True)
        simulation.run(1)
        simulation.set("reactions.0.rate", 1.5)
        simulation.add("A", count=1000)
        counts = simulation.run(0.5).counts[0]
        assert counts.time.values.tolist() == [0, 0.5, 1, 1.5]
        assert counts.sum("species").values == pytest.approx([2000, 2000, 2000, 3000])
        finals.append(counts[-1, 0].item())
    expected = (2000 * np.exp(-0.5) + 1000) * np.exp(-0.75)
    if method == "ode":
        assert finals == pytest.approx([expected])
    else:
        assert_mean(finals, expected, resolves=0.04)


def test_a_continued_run_keeps_its_particles_and_its_history(tmp_path):
    still = {f"species.{name}.diffusion": 0 for name in "ABC"}
    simulation = jostle.Simulation(MODEL, tmp_path, method="soft", seed=1, quiet=True)
    assert same(simulation.run(), run(MODEL, "soft"))
    for key, value in {**still, "reactions.0.rate": 0, "reactions.0.reverse_rate": 0}.items():
        simulation.set(key, value)
    simulation.add("B", positions=[[1, 2, 3]])
    simulation.add("A", 5)
    result = simulation.run(0.25)
    before, after = (result.positions.query(f"time == {t}").iloc[:, 2:] for t in (1, 1.25))
    assert after[:-6].values.tolist() == before.values.tolist()
    assert after.iloc[-6].tolist()[1:] == ["B", 1, 2, 3]
    assert result.msd[0, -1].item() == pytest.approx(result.msd[0, -2].item())
    assert len(json.loads((tmp_path / "run.json").read_text())["history"]) == 9
    with pytest.raises(jostle.InputError, match="cannot change during"):
        simulation.set("space.size", [5, 5, 5])


def test_compare_sees_crowding_and_nothing_else():
    model = MODEL.replace(
        {
            "space.size": [6, 6, 6],
            "species.C.radius": 0.42,
            "potentials": [{"kind": "repulsion", "stiffness": 150}],
            "reactions.0.rate": 2,
            "run.sample": 0.1,
        }
    )
    crowded = jostle.compare(model, ["ssa", "soft"], duration=4, replicates=16, seed=1, quiet=True)
    assert "The methods treat radii differently: soft differs from ssa" in crowded.verdict
    points = model.replace({f"species.{name}.radius": 0 for name in "ABC"}).replace(
        {"reactions.0.rate": 0.1, "reactions.0.reverse_rate": 0.1, "run.dt": 0.02, "potentials": []}
    )
    stirred = jostle.compare(points, duration=20, replicates=16, seed=1, quiet=True)
    assert not stirred.table.differs.any()
    assert [len(ax.lines) for ax in stirred.plot().axes] == [4, 4, 4]
