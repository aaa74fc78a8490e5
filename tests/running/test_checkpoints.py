"""Killing, resuming and extending runs."""

import errno
import io
import itertools
import json
import os
import random
import shutil
import signal
import time
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
from ensemble_models import ENGINES, SSA
from helpers import make_model, run, same
from scipy.integrate import solve_ivp

import jostle
from jostle.engine.base import Engine
from jostle.kernels.runtime.vector import vectors
from jostle.methods import prepare
from jostle.methods.well_mixed import ode
from jostle.results import folder
from jostle.running import state
from jostle.running.sampling import Sampler
from jostle.running.workers import dispatch

pytestmark = [
    pytest.mark.skipif(os.name != "posix", reason="needs fork and signals"),
    pytest.mark.filterwarnings("ignore:.*(too long for|diffusion limit):jostle.JostleWarning"),
    pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning"),
]
ALWAYS = {"checkpoint_every": 1e-9, "workers": 1, "quiet": True}
DOI = ENGINES["doi"]
# Without reactions, an engine takes one step from each sample to the next.
INERT = DOI.replace({"reactions": [], "observe.events": False, "species.A.count": 400})
STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def short_calls(monkeypatch):
    """So that checkpoints fall between samples too, and after changes of the ODE solver."""
    for name, value in {
        "engine.stepping._WORK_PER_CALL": 15_000,
        "methods.well_mixed.ode._STEPS_PER_CALL": 60,
        "methods.well_mixed.ode._STEPS_PER_SOLVER": 50,
    }.items():
        monkeypatch.setattr(f"jostle.{name}", value)


def killed(work, writes, delay):
    """Do `work` in a process that gets SIGKILL: `delay` after it has begun so many writes, or
    with no delay in the middle of the last. Returns False if the work ends before that."""
    outlet, inlet = os.pipe()
    if (pid := os.fork()) == 0:
        count = itertools.count(1)

        def sync(file):
            if (number := next(count)) == writes + (3 if delay else 0):
                file.truncate(os.fstat(file.fileno()).st_size // 2)
                os.kill(os.getpid(), signal.SIGKILL)
            if number == writes:
                os.write(inlet, b"!")

        try:
            os.fsync = sync
            work()
            os._exit(0)
        finally:
            os._exit(1)
    os.close(inlet)
    if os.read(outlet, 1):
        time.sleep(delay)
        os.kill(pid, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    os.close(outlet)
    assert status in (0, -signal.SIGKILL)
    return status != 0


def kill_until_done(begin, path, seed, **settings):
    """No process lives to write a whole replicate, so only checkpoints bring the run to its end."""
    chance, work = random.Random(seed), begin
    for kills in range(60):
        if not killed(work, chance.randint(4, 11), kills % 2 * chance.uniform(1e-4, 3e-3)):
            return kills
        work = lambda: jostle.resume(path, **ALWAYS | settings)  # noqa: E731
    pytest.fail("the run makes no headway")


@pytest.mark.parametrize("engine", ENGINES)
def test_a_killed_run_resumes_to_the_same_result(engine, tmp_path, short_calls):
    model = ENGINES[engine]
    whole = jostle.run(model, workers=1, quiet=True)
    assert kill_until_done(lambda: jostle.run(model, tmp_path, **ALWAYS), tmp_path, engine) >= 3
    assert jostle.open(tmp_path).status == "finished"
    assert same(jostle.open(tmp_path), whole)
    assert not list(tmp_path.rglob("*.partial"))


def test_so_does_one_with_workers_that_is_being_extended(tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "_LARGE_BYTES", 0)
    settings = {"duration": 1.5, "workers": 2}
    whole = jostle.run(DOI, duration=1.5, replicates=3, workers=1, quiet=True)
    jostle.run(DOI, tmp_path, duration=0.5, replicates=3, **ALWAYS)
    extend = lambda: jostle.resume(tmp_path, **ALWAYS | settings)  # noqa: E731
    assert killed(extend, 2, 0)  # in the middle of changing the model
    assert kill_until_done(extend, tmp_path, 1, **settings) >= 3
    assert same(jostle.open(tmp_path), whole)


def test_a_run_that_is_killed_before_it_begins_leaves_its_folder_free(tmp_path):
    assert killed(lambda: run(SSA, "ssa", output=tmp_path), 2, 0)
    assert run(SSA, "ssa", output=tmp_path).status == "finished"


@pytest.fixture
def steps(monkeypatch):
    """Lists the engine's time before each step of a sampler, and can act before a chosen one."""

    class Steps(list):
        def at(self, count, action):
            self.clear()
            actions[count] = action

    times, actions, step = Steps(), {}, Sampler.step

    def watched(sampler, samples):
        times.append(sampler.engine.time)
        actions.pop(len(times), lambda: None)()
        step(sampler, samples)

    monkeypatch.setattr(Sampler, "step", watched)
    return times


def interrupt(steps, count, model, path, **settings):
    steps.at(count, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        jostle.run(model, path, **{"workers": 1, "quiet": True} | settings)
    steps.clear()


@pytest.mark.parametrize(("engine", "duration"), [("hard", 50), ("greens", 60), ("ssa", 1e4)])
def test_an_interrupt_between_samples_loses_nothing(engine, duration, tmp_path, steps):
    changes = {"run.duration": duration, "run.sample": duration, "run.replicates": 1}
    model = ENGINES[engine].replace(changes | {"observe.events": False, "reactions.1.rate": 0})
    if engine == "ssa":
        model = model.replace({"species.A.count": 400, "species.B.count": 400})
    whole = jostle.run(model, quiet=True)
    last_pause = steps[-1]
    assert 0 < last_pause < duration
    interrupt(steps, len(steps) - 1, model, tmp_path)
    assert jostle.open(tmp_path).status == "interrupted"
    assert same(jostle.resume(tmp_path, quiet=True), whole)
    assert steps == [last_pause]


@pytest.mark.parametrize("engine", ENGINES)
def test_an_extended_run_is_the_longer_run(engine, tmp_path, steps):
    model = ENGINES[engine].replace({"run.replicates": 1})
    whole = jostle.run(model, quiet=True)
    jostle.run(model, tmp_path, duration=model.run.duration / 2, **ALWAYS)
    steps.clear()
    assert same(jostle.resume(tmp_path, duration=model.run.duration, quiet=True), whole)
    assert min(steps) == model.run.duration / 2
    assert jostle.open(tmp_path).model == model


@pytest.mark.parametrize("every", [1e-9, 300])
def test_an_extension_keeps_the_samples_and_the_step(every, tmp_path):
    """With the long interval, the replicates are too quick to keep a state, and are run again."""
    settings = {"checkpoint_every": every, "quiet": True, "workers": 1}
    first = jostle.run(DOI, tmp_path / "off", dt=0.03, duration=0.25, sample=0.1, **settings)
    longer = jostle.resume(tmp_path / "off", duration=0.4, **settings)
    assert longer.counts.time.values.tolist() == [0, 0.1, 0.2, 0.3, 0.4]
    assert longer.dt == first.dt
    assert same(longer, jostle.run(longer.model, quiet=True))
    with pytest.raises(jostle.InputError, match=r"no whole number of the run's steps.*0\.5 ns"):
        jostle.resume(tmp_path / "off", duration=0.41)
    with pytest.raises(jostle.InputError, match=r"more than 0\.4 ns"):
        jostle.resume(tmp_path / "off", duration=0.3)

    before = jostle.run(SSA.replace({"run.sample": None}), tmp_path / "default", **settings).counts
    after = jostle.resume(tmp_path / "default", duration="2 ns", **settings).counts
    assert after.sizes["time"] == 201
    assert after[:, :101].equals(before)


def contents(path):
    files = (file for file in path.rglob("*") if file.is_file() and file.name != folder.LOCK)
    return {file: (file.read_bytes(), file.stat().st_mtime_ns) for file in files}


def test_a_finished_run_is_left_alone(tmp_path):
    jostle.run(DOI, tmp_path, **ALWAYS)
    before = contents(tmp_path)
    assert (
        jostle.resume(tmp_path).status == jostle.resume(tmp_path, duration=1).status == "finished"
    )
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "damage", ["cut", "flipped", "empty", "both", "swapped", "last part", "first part"]
)
def test_damage_is_reported_and_costs_one_interval(damage, tmp_path, steps):
    whole, path = jostle.run(INERT, quiet=True), tmp_path / "run"
    interrupt(steps, 6, INERT, path, **ALWAYS)
    older, newest = sorted(path.glob("checkpoints/*"))
    parts, raw = sorted(path.glob("results/*")), bytearray(newest.read_bytes())
    if damage == "swapped":
        interrupt(steps, 6, INERT, tmp_path / "other", seed=2, **ALWAYS)
        shutil.copy(tmp_path / "other/checkpoints" / newest.name, newest)
    elif damage == "flipped":
        with zipfile.ZipFile(newest) as archive:
            largest = max(archive.infolist()[1:], key=lambda member: member.file_size)
        raw[largest.header_offset + largest.file_size // 2] ^= 1
        newest.write_bytes(raw)
    else:
        files = {"both": [older, newest], "last part": parts[-1:], "first part": parts[:1]}
        for file in files.get(damage, [newest]):
            file.write_bytes(b"" if damage == "empty" else file.read_bytes()[:900])
    with pytest.warns(jostle.JostleWarning, match=r"\.(zip|h5): is (damaged|from another run)"):
        assert same(jostle.resume(path, **ALWAYS), whole)
    # The interrupt came at 0.625, and the checkpoint before it at 0.5.
    assert steps[0] == (0 if damage in ("both", "first part") else 0.5)


@pytest.mark.parametrize("room", [300, 3000, 20_000, 45_000])
def test_a_disk_that_fills_up_is_reported_and_costs_one_interval(room, tmp_path, steps):
    """A limit on the size of files makes real writes fail: of the manifest, a part or a state."""
    import resource

    whole, limits = jostle.run(INERT, quiet=True), resource.getrlimit(resource.RLIMIT_FSIZE)
    steps.at(6, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1])))
    complaint = f"cannot write the results: {os.strerror(errno.EFBIG)}.*jostle resume"
    try:
        with pytest.raises(jostle.RunError, match=complaint):
            jostle.run(INERT, tmp_path, **ALWAYS)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    last = steps[-1]
    assert not list(tmp_path.rglob("*.partial"))
    assert jostle.open(tmp_path).counts.sizes["time"] >= 5
    steps.clear()
    assert same(jostle.resume(tmp_path, **ALWAYS), whole)
    assert steps[0] == last >= 0.5


def test_a_live_run_can_be_read_but_not_written(tmp_path, steps):
    seen = []

    def meddle():
        seen.append(jostle.open(tmp_path).counts)
        assert jostle.open(tmp_path).status == "running"
        for write in (
            lambda: jostle.resume(tmp_path),
            lambda: run(SSA, "ssa", output=tmp_path, overwrite=True),
            lambda: jostle.Simulation(SSA, tmp_path, overwrite=True).run(),
        ):
            with pytest.raises(jostle.InputError, match="in use by a run"):
                write()

    steps.at(4, meddle)
    whole = jostle.run(INERT, tmp_path, **ALWAYS).counts
    assert seen[0].equals(whole[:1, :3])


def test_a_changed_model_and_a_simulation_are_not_resumed(tmp_path, steps):
    interrupt(steps, 3, DOI, tmp_path)
    jostle.save(DOI.replace({"reactions.0.rate": 1}), tmp_path / "model.toml")
    with pytest.raises(jostle.InputError, match="has been changed"):
        jostle.resume(tmp_path)
    simulation = jostle.Simulation(SSA, tmp_path, overwrite=True, quiet=True)
    simulation.run()
    assert not list(tmp_path.glob("checkpoints/*"))
    with pytest.raises(jostle.InputError, match="made in stages"):
        jostle.resume(tmp_path, duration=5)
    run(SSA, "ssa", output=tmp_path, overwrite=True)
    with pytest.raises(jostle.InputError, match="now holds another run"):
        simulation.run()


def test_the_stored_run_of_format_2_opens():
    result = jostle.open(STORED / "format-2")
    assert (result.status, result.seed) == ("interrupted", 7)
    assert result.tables == ("counts", "msd", "positions")
    for name in result.tables:
        text = io.StringIO()
        result.export(name, text)
        assert text.getvalue() == (STORED / f"format-2-{name}.csv").read_text()


def test_a_restart_discards_the_checkpoint_of_another_build(tmp_path):
    path = shutil.copytree(STORED / "format-2", tmp_path / "run")
    finished = jostle.open(path).positions.query("replicate == 0")
    with pytest.warns(jostle.JostleWarning, match="finished 1 of its 2 replicates"):
        result = jostle.resume(path, restart=True, quiet=True)
    assert "another build" in jostle.open(path).warnings[-1]
    fresh = jostle.run(result.model, quiet=True)
    assert result.positions.query("replicate == 0").equals(finished)
    assert np.array_equal(*(one.positions.query("replicate == 1") for one in (result, fresh)))
    with pytest.raises(jostle.InputError, match=r"--restart.*all replicates"):
        jostle.resume(path, duration=2 * result.model.run.duration)


def test_a_run_of_format_1_is_finished_or_made_anew(tmp_path):
    path, stored = (
        shutil.copytree(STORED / "format-1", tmp_path / "run"),
        jostle.open(STORED / "format-1"),
    )
    assert same(jostle.resume(path), stored)
    # As if it had been interrupted in its second replicate, in the middle of a file.
    end = stored.model.run.duration
    for part in path.glob("results/*"):
        tables = folder.read_part(part)
        for name, blocks in tables.items():
            kept = (blocks.replicate == 0) | (blocks.time < end)
            rows = blocks.values[np.repeat(kept, blocks.rows)]
            tables[name] = folder.Blocks(*(column[kept] for column in blocks[:3]), rows)
        folder.write_part(part, tables)
    manifest = json.loads((path / "run.json").read_text())
    (path / "run.json").write_text(
        json.dumps(manifest | {"status": "interrupted", "samples": None})
    )
    with pytest.warns(jostle.JostleWarning, match="finished 1 of its 2 replicates"):
        result = jostle.resume(path, quiet=True)
    fresh = jostle.run(stored.model, quiet=True)
    for name, (replicate, source) in itertools.product(result.tables, enumerate([stored, fresh])):
        ours, theirs = (
            one.table(name).query(f"replicate == {replicate}") for one in (result, source)
        )
        assert ours.reset_index(drop=True).equals(theirs.reset_index(drop=True))

    path = shutil.copytree(STORED / "format-1", tmp_path / "longer")
    with pytest.raises(jostle.InputError, match="--restart"):
        jostle.resume(path, duration=2 * end)
    with pytest.warns(jostle.JostleWarning, match="another build"):
        longer = jostle.resume(path, duration=2 * end, restart=True, quiet=True)
    assert same(longer, jostle.run(stored.model, duration=2 * end, quiet=True))


class Toy(Engine):
    __module__ = "jostle.toy"
    advance = counts = None
    transient = ("team",)

    def __init__(self, **fields):
        vars(self).update(fields)


def test_a_state_keeps_its_layout_and_refuses_what_it_cannot_hold():
    method, points = prepare(SSA), vectors(100_000)
    points[:5] = np.arange(20).reshape(5, 4)
    records = np.ones(3, np.dtype([("a", np.uint8), ("b", float, (2,))], align=True))
    fields = {"points": points, "column": points[::-1, 1], "records": records, "team": object()}
    others = [np.float32(0.1), float("inf"), 2**100, None, {"key": (1, "text")}]
    nodes, blocks = state.capture(Toy(**fields, method=method, others=others), method)
    assert sum(map(len, blocks)) < 300

    team, fresh_method = object(), prepare(SSA)
    fresh = Toy(team=team, method=fresh_method)
    state.restore(state.State(json.loads(json.dumps(nodes)), blocks), fresh)
    assert (fresh.team, fresh.method, fresh.others) == (team, fresh_method, others)
    assert type(fresh.others[0]) is np.float32
    assert np.array_equal(fresh.points, points) and fresh.points.ctypes.data % 32 == 0
    assert np.array_equal(fresh.records, records) and fresh.records.dtype.isalignedstruct
    fresh.points[-1, 1] = 7
    assert fresh.column[0] == 7

    class Foreign(NamedTuple):
        value: int

    for value in (records[0], {1}, iter(()), np.array([None]), random.Random(), Foreign(1)):
        with pytest.raises(TypeError, match=r"state\.odd is a \w+, which a checkpoint cannot"):
            state.capture(Toy(odd=value), method)


def test_changing_the_ode_solver_keeps_a_stiff_system_right(monkeypatch):
    """Robertson's reactions, against another solver."""
    monkeypatch.setattr(ode, "_STEPS_PER_SOLVER", 300)
    rates = {"A -> B": 0.04, "2 B -> B + C": 3e7, "B + C -> A + C": 1e4}
    reactions = [{"equation": equation, "rate": rate} for equation, rate in rates.items()]
    model = make_model({"A": {"count": 1}, "B": {}, "C": {}}, reactions, [1, 1, 1])
    counts = run(model, "ode", duration=1e5, sample=1e4).counts[0]

    def slopes(_, amounts):
        a, b, c = amounts
        return 1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b

    exact = solve_ivp(slopes, (0, 1e5), [1, 0, 0], "Radau", counts.time, rtol=1e-9, atol=1e-14)
    assert counts.values == pytest.approx(exact.y.T, rel=1e-5)
