"""Going on with runs that another build began. The stored archives never change."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
from ensemble_models import ENGINES
from helpers import assert_mean, make_model, same
from scipy.spatial.distance import pdist
from stopping import ALWAYS, disown, files, rewrite, stopped

import jostle
from jostle.engine.base import Method
from jostle.engine.snapshots import remind, take_snapshot
from jostle.kernels.runtime.random import new_stream
from jostle.methods import prepare
from jostle.results import folder
from jostle.running import checkpoints, resuming
from jostle.running.checkpoints import Checkpoint
from jostle.running.sampling import Sampler, Samples, collect_logs
from jostle.running.state import State
from jostle.running.takeover import take_over

# The stored models take long steps, of which any build may warn in its own words.
pytestmark = pytest.mark.filterwarnings(
    "ignore:(?!.*(another build|was stopped|damaged|missing)):jostle.JostleWarning"
)
STORED = Path(__file__).parents[1] / "stored"
FIRST, SNAPSHOTS = "first-release", "snapshot-1"
AT_SAMPLES = [
    *ENGINES,
    "doi with short steps",
    "hard among crowders",
    "doi on a surface",
    "soft with a moving sphere",
]
QUIET = {"workers": 1, "quiet": True}
OPEN_STEP = ENGINES["doi"].replace({"run.dt": None, "run.replicates": 1})


@pytest.fixture(scope="module")
def archives(tmp_path_factory):
    root = tmp_path_factory.mktemp("archives")
    for name in (FIRST, SNAPSHOTS):
        with tarfile.open(STORED / f"{name}.tar.xz") as archive:
            archive.extractall(root / name, filter="data")
    return root


@pytest.fixture
def stored(archives, tmp_path):
    return lambda name, build=FIRST: shutil.copytree(archives / build / name, tmp_path / name)


@pytest.fixture
def starts(monkeypatch):
    """For each replicate that is taken up: its time, and what the observers see of it."""
    seen, make = [], Sampler.__init__

    def watched(sampler, method, engine, observers, *arguments, **named):
        make(sampler, method, engine, observers, *arguments, **named)
        tables = {one.table.name: one for one in observers if one.table.name != "event_counts"}
        rows = {name: one.measure(engine) for name, one in tables.items()}
        rows["counts"] = engine.counts()[None, : len(method.reservoir)] + method.reservoir
        seen.append((engine.time, rows))

    monkeypatch.setattr(Sampler, "__init__", watched)
    return seen


def tables(result):
    return {name: result.table(name) for name in result.tables}


def assert_only_added_to(before, result):
    for name, earlier in before.items():
        for replicate, rows in earlier.groupby("replicate"):
            now = result.table(name).query(f"replicate == {replicate}")
            assert now[: len(rows)].to_csv(index=False) == rows.to_csv(index=False), name
    schedule = result.counts.time.values
    assert schedule == pytest.approx(np.linspace(0, result.model.run.duration, len(schedule)))
    assert len(result.table("counts")) == len(schedule) * result.model.run.replicates


def assert_events_tell_all(result):
    """Replaying the events gives the particles of every sample, so none is lost or doubled."""
    events, positions = result.events, result.positions
    assert events.time.is_monotonic_increasing
    samples = {time: set(rows.id) for time, rows in positions.groupby("time")}
    present, earlier = set(samples[0]), 0.0
    gone = set()
    for time, ids in samples.items():
        for _, event in events[(events.time >= earlier) & (events.time < time)].iterrows():
            used, made = ({*event.filter(like=side).dropna()} for side in ("reactant", "product"))
            assert used <= present and not (made - used) & (present | gone)
            present, gone = present - used | made, gone | used - made
        assert present == ids
        earlier = time


@pytest.mark.parametrize("build", [FIRST, SNAPSHOTS])
@pytest.mark.parametrize("name", AT_SAMPLES)
def test_a_stored_run_goes_on_from_just_where_it_was(name, build, stored, starts, capsys):
    path = stored(name, build)
    stopped_run = jostle.open(path)
    before, end = tables(stopped_run), stopped_run.counts.time.values[-1]
    result = jostle.resume(path, workers=1)
    assert "random numbers differ" in capsys.readouterr().err
    ((time, seen),) = starts
    assert time == end > 0
    for table, rows in seen.items():
        blocks = result._whole(result._describe(table), np.array([end]))
        assert rows == pytest.approx(blocks.values, rel=1e-12, abs=1e-12, nan_ok=True), table
    assert result.status == "finished"
    assert_only_added_to(before, result)
    if "events" in result.tables:
        assert result.events.time.max() > end
        assert_events_tell_all(result)
    if "bonds" in result.tables:
        assert seen["bonds"].sum() > 0
        frames = result.table("sites").time.unique()
        assert frames.tolist() == result.counts.time.values.tolist()
    if "births" in result.tables:
        births = result.table("births")
        assert births.molecule.tolist() == [*range(len(births))] and births.time.max() > end


@pytest.mark.parametrize("name", ["hard", "greens", "ssa"])
def test_so_does_one_that_was_stopped_between_samples(name, stored, starts):
    result = jostle.resume(stored(f"{name} between samples"), **QUIET)
    ((time, seen),) = starts
    assert 0 < time < result.model.run.duration
    a, b, c = seen["counts"][0]
    assert a + c == b + c == result.model.species["A"].count
    if name == "ssa":
        assert c > 50
    else:
        assert seen["positions"][:, 0].max() > 100  # ids
        apart = pdist(seen["positions"][:, 2:])
        assert apart.min() > 0.8 * (1 - 1e-6)


@pytest.mark.parametrize("name", ["soft in a step", "greens in encounters"])
def test_a_step_that_was_half_done_loses_and_repeats_no_event(name, stored):
    before = tables(jostle.open(path := stored(name)))
    result = jostle.resume(path, **QUIET)
    assert_only_added_to(before, result)
    assert_events_tell_all(result)


def test_the_events_that_greens_held_back_are_those_that_it_would_have_stored(stored, archives):
    expected = np.array(json.loads((archives / FIRST / "greens in encounters.json").read_text()))
    path = stored("greens in encounters")
    known = len(jostle.open(path).events)
    result = jostle.resume(path, **QUIET)
    rows = result._whole(result._describe("events")).values[known:][: len(expected)]
    assert sorted(map(str, rows.round(9).tolist())) == sorted(map(str, expected.round(9).tolist()))


@pytest.mark.parametrize("method", ["doi", "greens"])
def test_a_long_step_that_was_half_done_is_neither_repeated_nor_skipped(method, stored, recwarn):
    """A third of the molecules had reacted, and none had moved."""
    result = jostle.resume(stored(f"{method} in a step"), **QUIET)
    assert any("was stopped with" in text for text in result.warnings) == (method == "greens")
    for time in (1, 2):
        left = result.counts.sel(time=time, species="A").item()
        assert_mean(np.arange(1500) < left, np.exp(-time), resolves=0.3)
        assert (result.events.time < time).sum() == 1500 - left
        assert result.msd.sel(time=time).item() == pytest.approx(6 * time, rel=4 / 2250**0.5)
    assert result.events.reactant_1.is_unique and result.events.time.is_monotonic_increasing


def test_a_finished_run_is_extended_without_touching_its_samples(stored, starts):
    before = tables(jostle.open(path := stored("finished")))
    assert_only_added_to(before, jostle.resume(path, duration=0.5, **QUIET))
    assert [time for time, _ in starts] == [0.25, 0.25]
    before = tables(jostle.open(path))
    assert_only_added_to(before, jostle.resume(path, duration=0.75, **QUIET))


def test_a_sweep_goes_on_and_says_so_once(stored, starts, capsys):
    path = stored("sweep")
    before = [tables(result) for result in jostle.Sweep(path).results]
    sweep = jostle.resume(path, duration=0.5, workers=1)
    assert capsys.readouterr().err.count("from its checkpoints") == 1
    assert [time for time, _ in starts] == [0.25, 0.125, 0]
    for earlier, result in zip(before, sweep.results, strict=True):
        assert_only_added_to(earlier, result)


def test_the_checkpoint_of_the_stored_run_of_format_2_is_used(tmp_path, starts):
    path = shutil.copytree(STORED / "format-2", tmp_path / "run")
    before = tables(jostle.open(path))
    assert_only_added_to(before, jostle.resume(path, **QUIET))
    assert starts[0][0] > 0


@pytest.fixture
def other_steps(monkeypatch):
    """From the call on, this build prefers steps that are no divisor of the earlier ones."""
    use_step = Method.use_step
    return lambda: monkeypatch.setattr(Method, "use_step", lambda one, dt: use_step(one, 0.77 * dt))


@pytest.mark.parametrize("name", [name for name in ENGINES if name not in ("ode", "ssa", "mc")])
def test_the_new_build_takes_its_own_step_and_then_resumes_exactly(
    name, tmp_path, other_steps, starts, monkeypatch
):
    model = ENGINES[name].replace({"run.dt": None, "run.replicates": 1})
    model = model.replace({"run.duration": 3 * model.run.sample})
    step = Sampler.step

    def dawdle(sampler, samples):
        """Pause seven steps after the first sample."""
        step(sampler, samples)
        while sampler.taken == 2 and sampler.engine.time < model.run.sample + 6.5 * old_dt:
            sampler.engine.advance(model.run.sample + 7 * old_dt)

    old_dt = prepare(model).dt
    with monkeypatch.context() as patch:
        patch.setattr(Sampler, "step", lambda *both: (dawdle(*both), drain(*both)))
        with stopped(lambda sampler: sampler.taken == 2):
            jostle.run(model, tmp_path / "one", **QUIET)
    disown(tmp_path)
    shutil.copytree(tmp_path / "one", tmp_path / "two")
    before = tables(jostle.open(tmp_path / "one"))
    other_steps()
    starts.clear()
    whole = jostle.resume(tmp_path / "one", **QUIET)
    assert whole.dt < old_dt and any("from here on" in text for text in whole.notices)
    assert 0 <= starts[0][0] - (model.run.sample + 7 * old_dt) + 1e-12 < whole.dt
    assert_only_added_to(before, whole)
    if "events" in whole.tables:
        assert_events_tell_all(whole)
    if "sites" in whole.tables and name == "springs":
        assert whole.table("sites").time.unique() == pytest.approx(range(0, 151, 30), abs=old_dt)
        events = whole.array("event_counts")[0].cumsum("time")
        made, broken = events[:, 2], events[:, 3]
        assert (made - broken).values.tolist() == whole.bonds[0, :, 0].values.tolist()

    with stopped(lambda sampler: sampler.taken == 3):
        jostle.resume(tmp_path / "two", **QUIET)
    assert same(jostle.resume(tmp_path / "two", **QUIET), whole)


def drain(sampler, samples):
    collect_logs(sampler.engine, sampler.method, samples, sampler.replicate, 0.0)


@pytest.mark.parametrize("name", ["ode", "ssa", "doi", "soft", "hard", "greens", "springs"])
def test_no_time_is_lost_or_gained_between_two_long_steps(name):
    """From steps of 0.3 to ones of 0.45, at 0.6. Decay, creation and diffusion are exact at any."""
    count, run = 20_000, {"method": name, "duration": 1.8, "sample": 0.9, "seed": 1}
    tables = {"observe": {"msd": ["A"]}, "run": run, "size": [1e4] * 3, "boundary": "reflecting"}
    if name == "springs":
        ball = {"types": {"s": {"radius": 1, "diffusion": 1}}, "sites": [{"type": "s"}]}
        kinds = {"A": ball | {"count": count}, "B": ball | {"creation": count / 1e12}}
        model = make_model({}, molecules=kinds, **tables)
    else:
        reactions = [{"equation": "A -> 0", "rate": 0.5}, {"equation": "0 -> B", "rate": 2e-8}]
        species = {"A": {"diffusion": 1, "count": count}, "B": {"diffusion": 1}}
        model = make_model(species, reactions, **tables)
    old, new = (prepare(model.replace({"run.dt": dt})) for dt in (0.3, 0.45))
    engine, observers = old.start(new_stream(1), old.initial_batches()), old.observers()
    for observer in observers:
        observer.begin(engine)
    while engine.time < 0.6:
        engine.advance(0.6)
    snapshot, samples, observers = take_snapshot(old, engine, observers), Samples(), new.observers()
    engine = take_over(new, Checkpoint(0, 1, 1, State([], []), snapshot), samples)
    remind(observers, snapshot)
    sampler = Sampler(new, engine, observers, 0, taken=1)
    while not sampler.is_done:
        sampler.step(samples)
    found, times = samples.take(), np.array([0.9, 1.8])
    left = count * np.exp(-0.5 * times * (name != "springs"))
    expected = np.column_stack([left, count * times])
    assert np.all(np.abs(found["counts"].values - expected) < 4 * expected**0.5)
    if observers:
        assert found["msd"].values[:, 0] == pytest.approx(
            6 * times, rel=4 / (1.5 * left[-1]) ** 0.5
        )


def test_greens_brings_its_lagging_particles_up_to_date():
    species = {"A": {"diffusion": 1, "positions": [[0, 0, 4]] * 20_000}}
    run = {"method": "greens", "dt": 0.01, "duration": 9, "sample": 9}
    method = prepare(make_model(species, size=(99, 99, 10), boundary="reflecting", run=run))
    engine = method.start(new_stream(1), method.initial_batches())
    while engine.time < 1:
        engine.advance(1.0)
    snapshot = take_snapshot(method, engine)
    assert snapshot.lag.min() > 0.2
    x, _, z = take_snapshot(method, method.engine_from(snapshot, new_stream(2))).position.T
    assert_mean(x**2, 2)
    free = np.random.default_rng(1).normal(1, 2**0.5, 10**6)
    assert_mean(5 - z, np.abs(free).mean())


def test_a_bond_of_springs_keeps_its_rule_in_states_that_have_none(stored):
    method = prepare(jostle.open(stored("springs")).model.replace({"transitions.0.rate": 0.004}))
    engine = method.start(new_stream(3), method.initial_batches())
    while engine.time < 400:
        engine.advance(400.0)
    again = method.engine_from(take_snapshot(method, engine), new_stream(1))
    before, after = (one.topology.sites for one in (engine, again))
    bound = before["partner"] >= 0
    assert (before["release"][bound] == 0).any()
    assert after[bound].tolist() == before[bound].tolist()


def test_cores_that_have_grown_are_parted():
    species = {name: {"diffusion": 1, "count": 150} for name in "AB"}
    reaction = {"equation": "A + B -> 0", "rate": 0.1, "distance": 0.2}
    model = make_model(species, [reaction], run={"method": "hard", "duration": 1})
    old, new = prepare(model), prepare(model.replace({"reactions.0.distance": 0.6}))
    before = take_snapshot(old, old.start(new_stream(1), old.initial_batches()))
    after = take_snapshot(new, new.engine_from(before, new_stream(2)))

    def closest(snapshot):
        apart = snapshot.position[:150, None] - snapshot.position[150:]
        return np.linalg.norm(apart - 10 * np.rint(apart / 10), axis=2).min()

    assert closest(before) < 0.5 and closest(after) > 0.6 * (1 - 1e-6)
    assert np.abs(after.position - before.position).max() < 1


def test_a_checkpoint_is_never_taken_with_a_step_half_done(tmp_path, monkeypatch):
    monkeypatch.setattr("jostle.methods.brownian.engine._EVENTS_PER_CALL", 3)
    with stopped(lambda sampler: sampler.taken == 3 and sampler.engine.time > 0.26):
        jostle.run(ENGINES["doi"].replace({"run.replicates": 1}), tmp_path, **QUIET)
    disown(tmp_path)
    result = jostle.resume(tmp_path, **QUIET)
    assert_events_tell_all(result)


def test_a_model_that_is_now_refused_still_opens_and_holds_up_no_other_point(stored, monkeypatch):
    def strict(model):
        if model.reactions[0].rate == 2:
            raise jostle.InputError("reactions.0.rate: is too fast")
        return prepare(model)

    monkeypatch.setattr(resuming, "prepare", strict)
    monkeypatch.setattr("jostle.methods.check.prepare", strict)
    for path in (stored("finished"), stored("doi")):
        before = files(path)
        with pytest.raises(jostle.InputError, match=r"another build.*too fast.*untouched"):
            jostle.resume(path, duration=2)
        assert files(path) == before
        jostle.open(path).report(path / "report.html")
    assert jostle.resume(path.with_name("finished")).status == "finished"
    with pytest.raises(jostle.RunError, match=r"00001.*too fast(.|\n)*All but 1"):
        jostle.resume(path := stored("sweep"), **QUIET)
    statuses = [result.status for result in jostle.Sweep(path).results]
    assert statuses == ["finished", "interrupted", "finished"]


@pytest.mark.parametrize(
    ("build", "member", "changes"),
    [
        (SNAPSHOTS, "snapshot.json", {"format": 99}),
        (SNAPSHOTS, "snapshot.json", {"names": ["B", "A", "C"]}),
        (FIRST, "state.json", {"state": [["list", [1, 1]], ["object", "Odd", {}]], "blocks": 0}),
    ],
)
def test_a_checkpoint_that_cannot_be_understood_is_kept(build, member, changes, stored):
    path = stored("doi", build)
    rewrite(*path.glob("checkpoints/*"), member, **changes)
    before = files(path)
    with pytest.raises(jostle.InputError, match=r"\.zip: .*--restart"):
        jostle.resume(path)
    assert files(path) == before
    with pytest.warns(jostle.JostleWarning, match="another build.*from time 0"):
        result = jostle.resume(path, restart=True, **QUIET)
    assert same(result, jostle.run(result.model, **QUIET))


def test_a_damaged_snapshot_gives_way_to_the_one_before(tmp_path, starts):
    with stopped(lambda sampler: sampler.taken == 5):
        jostle.run(
            OPEN_STEP.replace({"reactions": [], "observe.events": False}), tmp_path, **ALWAYS
        )
    disown(tmp_path)
    newest = max(tmp_path.glob("checkpoints/*"))
    raw = bytearray(newest.read_bytes())
    raw[raw.index(b"snapshot/position.npy") + 500] ^= 1
    newest.write_bytes(raw)
    with pytest.warns(jostle.JostleWarning, match="is damaged.*the checkpoint before it"):
        jostle.resume(tmp_path, **QUIET)
    assert starts[-1][0] == 0.375


def test_samples_at_other_times_are_not_joined(stored):
    path = stored("ssa")
    (part,) = path.glob("results/*")
    counts = folder.read_part(part)["counts"]
    folder.write_part(part, {"counts": counts._replace(time=counts.time * 0.9)})
    with pytest.raises(jostle.InputError, match="at other times"):
        jostle.resume(path)


def test_the_digest_covers_all_that_affects_results(tmp_path, monkeypatch):
    root = Path(jostle.__file__).parent
    copy = shutil.copytree(root, tmp_path / "jostle", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(checkpoints, "__file__", str(copy / "running/checkpoints.py"))
    digest = checkpoints.code_digest.__wrapped__
    for name in (
        "running/workers/tasks",
        "running/sampling",
        "formats/text",
        "new",
        "views/report",
    ):
        before = digest()
        with (copy / f"{name}.py").open("a") as file:
            file.write("# more\n")
        assert (digest() == before) == name.startswith("views")
