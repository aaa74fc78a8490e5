"""Worker processes, failed replicates, and the share of the machine that a run takes."""

import json
import os
import signal
import subprocess
import sys

import psutil
import pytest
from ensemble_models import ENGINES, SSA
from helpers import make_model, run, same, wait_until

import jostle
from jostle.engine import memory
from jostle.running.sampling import Sampler
from jostle.running.workers import dispatch, machine, processes, tasks

pytestmark = pytest.mark.filterwarnings("ignore:.*too long for:jostle.JostleWarning")
forking = pytest.mark.skipif(sys.platform != "linux", reason="workers must inherit a patch")
DOI = ENGINES["doi"]


@pytest.fixture
def pools(monkeypatch):
    """The size of each pool of processes that is started."""
    sizes, start = [], processes.Processes.__init__

    def counted(pool, count, **settings):
        sizes.append(count)
        start(pool, count, **settings)

    monkeypatch.setattr(processes.Processes, "__init__", counted)
    return sizes


@pytest.fixture
def eager(monkeypatch):
    """Even the smallest run goes to forked workers."""
    monkeypatch.setattr(dispatch, "_LARGE_BYTES", 0)
    monkeypatch.setattr(processes, "can_fork", lambda: sys.platform == "linux")


def before_each_step(monkeypatch, action):
    step = Sampler.step

    def patched(sampler, samples):
        action(sampler)
        step(sampler, samples)

    monkeypatch.setattr(Sampler, "step", patched)


@pytest.mark.parametrize("engine", ["ode", "doi", "springs"])
def test_workers_change_nothing(engine, eager, pools):
    alone = jostle.run(ENGINES[engine], replicates=5, workers=1, quiet=True)
    children = psutil.Process().children()
    assert same(jostle.run(ENGINES[engine], replicates=5, workers=3, quiet=True), alone)
    assert pools == [3]
    assert psutil.Process().children() == children


@pytest.mark.parametrize("method", ["ssa", "greens"])
def test_many_short_replicates_move_to_workers_and_share_files(method, pools, monkeypatch):
    ball = {"radius": 0.5, "diffusion": 1, "count": 1}
    reaction = {"equation": "A + B -> 0", "rates": "intrinsic", "rate": 10}
    model = make_model({"A": ball, "B": ball}, [reaction], [4] * 3)
    settings = {"dt": 0.05, "duration": 5, "sample": 2.5, "replicates": 3000}
    alone = run(model, method, **settings)
    for name in ("_TRIAL_SECONDS", "_WORTH_FORKING_SECONDS", "_WORTH_SPAWNING_SECONDS"):
        monkeypatch.setattr(dispatch, name, 0)
    monkeypatch.setattr(tasks, "_PROGRESS_SECONDS", 0)
    monkeypatch.setattr(processes.Processes, "patience", 0.02)
    shared = run(model, method, workers=2, **settings)
    assert pools == [2]
    assert same(shared, alone)
    assert len(list(shared.path.glob("results/*"))) < 500


def test_a_small_run_starts_no_process(pools):
    run(SSA, "ssa", replicates=4, workers=4)
    assert pools == []


def test_a_script_needs_no_guard_even_where_workers_cannot_be_forked(tmp_path):
    script = tmp_path / "study.py"
    script.write_text(
        """
import threading
import jostle
from jostle.running.workers import dispatch

print("once")
threading.Thread(target=threading.Event().wait, daemon=True).start()  # as in a notebook
dispatch._LARGE_BYTES = 0
model = jostle.Model(
    units={"length": "nm", "time": "ns", "energy": "kT"},
    space={"size": [9, 9, 9], "boundary": "periodic"},
    species={"A": {"diffusion": 1, "count": 20}},
    potentials=[{"function": lambda r: (2 - r) ** 2, "cutoff": 2}],
    observe={"positions": True},
    run={"method": "soft", "duration": 0.1, "replicates": 3, "seed": 1},
)
one, two = (jostle.run(model, workers=count, quiet=True).positions for count in (1, 2))
print(one.equals(two))
"""
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("once\nTrue\n", "")


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=forking)])
def test_a_failed_replicate_leaves_the_others_and_is_tried_again(workers, tmp_path, eager):
    whole = jostle.run(DOI, replicates=6, workers=1, quiet=True)

    def fail(sampler):
        if sampler.replicate in (1, 4) and sampler.taken == 3:
            raise MemoryError if sampler.replicate == 1 else ZeroDivisionError

    with pytest.MonkeyPatch.context() as patch:
        before_each_step(patch, fail)
        complaint = r"(?s)replicate 1 ran out.*replicate 4 .*ZeroDiv.*2 failed and 4 finished"
        with pytest.raises(jostle.RunError, match=complaint):
            jostle.run(DOI, tmp_path, replicates=6, workers=workers, quiet=True)
    kept = jostle.open(tmp_path)
    assert kept.status == "failed"
    assert [*json.loads((tmp_path / "run.json").read_text())["failures"]] == ["1", "4"]
    assert kept.counts.count("time")[:, 0].values.tolist() == [9, 3, 9, 9, 3, 9]
    assert same(jostle.resume(tmp_path, workers=1, quiet=True), whole)


def test_a_model_that_always_fails_is_given_up(monkeypatch):
    before_each_step(monkeypatch, lambda sampler: 1 / 0)
    with pytest.raises(jostle.RunError, match="Of 1,000,000 replicates, 100 failed and 0 finished"):
        run(SSA, "ssa", replicates=10**6)


@forking
def test_a_dead_worker_is_replaced_and_a_deadly_replicate_is_singled_out(
    tmp_path, eager, monkeypatch
):
    whole, once = jostle.run(DOI, replicates=12, workers=1, quiet=True), tmp_path / "once"

    def die(sampler):
        if sampler.taken == 4 and (sampler.replicate == 2 or not once.exists()):
            once.touch()
            os.kill(os.getpid(), signal.SIGKILL)

    before_each_step(monkeypatch, die)
    with pytest.raises(jostle.RunError, match=r"(?s)replicate 2 lost its worker.*11 finished"):
        jostle.run(DOI, tmp_path / "run", replicates=12, workers=2, quiet=True)
    kept = jostle.open(tmp_path / "run").positions
    assert kept.equals(whole.positions.query("replicate != 2").reset_index(drop=True))


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_signals_to_a_job_with_workers(tmp_path):
    model = ENGINES["doi"].replace({"reactions.1.rate": 0, "observe": {"msd": ["A"]}})
    jostle.save(model.replace({"run.duration": 1e9, "run.sample": 10}), tmp_path / "model.toml")
    path = tmp_path / "run"

    def started(*arguments):
        command = [sys.executable, "-m", "jostle", *arguments, "--workers", "2"]
        process = psutil.Popen(
            command, cwd=tmp_path, start_new_session=True, stderr=subprocess.PIPE
        )
        jobs.append(process)
        return process, wait_until(lambda: len(found := process.children()) == 2 and found)

    def has_begun(worker):
        return sum(worker.cpu_times()[:2]) > 0.3 and worker.num_threads() > 1

    jobs = []
    try:
        # SLURM sends SIGTERM to every process of a job.
        process, workers = started("run", "model.toml", "-o", "run", "--set=run.sample=1e6")
        wait_until(lambda: all(map(has_begun, workers)))
        os.killpg(process.pid, signal.SIGTERM)
        assert "jostle resume" in process.communicate(timeout=60)[1].decode()
        assert process.returncode == 130
        assert jostle.open(path).status == "interrupted"
        assert {file.name[:9] for file in path.glob("checkpoints/*")} == {"000000000", "000000001"}

        process, workers = started("resume", "run")
        with pytest.raises(jostle.InputError, match="in use by a run"):
            jostle.resume(path)
        process.kill()
        process.communicate(timeout=60)  # which returns once its workers have closed stderr too
        assert run(SSA, "ssa", output=path, overwrite=True).status == "finished"
    finally:
        for process in jobs:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


def test_workers_compile_a_kernel_only_once(tmp_path):
    script = """
import os, jostle
from numba.core import event
from jostle.running.workers import dispatch

class Log(event.Listener):
    def on_start(self, happening):
        os.write(1, f"{happening.data['dispatcher'].__name__} ".encode())
    def on_end(self, happening):
        pass

event.register("numba:compile", Log())
dispatch._LARGE_BYTES = 0
jostle.run(jostle.example("gene_expression"), workers=3, duration="1 min", quiet=True)
"""
    environment = {**os.environ, "JOSTLE_CACHE_DIR": str(tmp_path)}
    compiled = subprocess.check_output([sys.executable, "-c", script], env=environment).split()
    assert compiled.count(b"sample") == (sys.platform == "linux")


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("4:cpu,cpuacct:/gone", {"cpu,cpuacct/cpu.cfs_quota_us": "400000"}, 4),
        ("4:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "-1"}, 16),
    ],
)
def test_the_default_fits_what_is_allowed(membership, files, cores, tmp_path, monkeypatch):
    for name, text in {
        "own": membership,
        "cpu,cpuacct/cpu.cfs_period_us": "100000",
        **files,
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(memory, "available", lambda: 1e10)
    monkeypatch.delenv("SLURM_CPUS_PER_TASK", raising=False)
    assert machine.local_workers(None, replicates=100, threads=1, bytes_each=1e7) == cores
    assert machine.local_workers(None, 100, threads=8, bytes_each=1e7) == (2 if cores > 4 else 1)
    assert machine.local_workers(None, 100, threads=1, bytes_each=4e9) == 1
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    assert machine.local_workers(None, 100, threads=1, bytes_each=1e7) == 2
    with pytest.raises(jostle.InputError, match="workers = 3: need"):
        machine.local_workers(3, 100, threads=1, bytes_each=4e9)


def test_threads_reach_the_method(tmp_path, monkeypatch):
    seen = []
    before_each_step(monkeypatch, lambda sampler: seen.append(sampler.method.threads))
    one = SSA.replace({"run.replicates": 1})
    jostle.run(one, tmp_path, threads=2, quiet=True)
    jostle.resume(tmp_path, duration=2, threads=3, quiet=True)
    jostle.sweep(one, {"species.A.count": [1]}, threads=4, quiet=True)
    jostle.Simulation(one, threads=5, quiet=True).run()
    assert seen == [2, 3, 4, 5]


@pytest.mark.parametrize(
    "setting", [{"workers": 0}, {"threads": 1.5}, {"checkpoint_every": float("nan")}]
)
def test_bad_settings_are_refused(setting, tmp_path):
    with pytest.raises(jostle.InputError, match=f"{next(iter(setting))} = "):
        jostle.run(SSA, tmp_path / "run", **setting)
    assert not (tmp_path / "run").exists()
