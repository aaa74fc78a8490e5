"""What differs between machines: memory limits, BLAS, signals, and workers that are spawned."""

import json
import os
import select
import signal
import subprocess
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from helpers import make_model, run, same, wait_until
from packaging.requirements import Requirement
from threadpoolctl import threadpool_info, threadpool_limits

import jostle
from jostle.engine import memory
from jostle.kernels.runtime.blas import one_blas_thread
from jostle.running.sampling import Sampler
from jostle.running.workers import dispatch, machine, processes
from jostle.validation.suite import in_parallel

posix = pytest.mark.skipif(os.name != "posix", reason="needs SIGHUP")
FLIPPING = make_model(
    {"A": {"count": 100}, "B": {}},
    [{"equation": "A <-> B", "rate": 1, "reverse_rate": 1}],
    run={"method": "ssa", "duration": 4, "sample": 1, "replicates": 2, "seed": 1},
)
V1, V2, UNLIMITED = "memory.limit_in_bytes", "memory.max", 2**63 - 4096


@pytest.mark.parametrize(
    ("membership", "limits", "gigabytes"),
    [
        ("0::/job/step/task", {f"job/{V2}": 3e9, f"job/step/{V2}": 5e9, V2: "max"}, 2.9),
        ("0::/job/step", {f"job/{V2}": 5e9, f"job/step/{V2}": 3e9, f"other/{V2}": 1e9}, 2.9),
        (
            "5:cpu:/other\n4:memory:/slurm/job/step\n0::/",
            {f"memory/{V1}": UNLIMITED, f"memory/slurm/job/{V1}": 3e9, f"memory/other/{V1}": 1e9},
            2.9,
        ),
        # A container sees its own group at the root.
        ("4:memory:/docker/a:b", {f"memory/{V1}": 3e9}, 2.9),
        ("0::/job", {f"job/{V2}": 5e7}, 0),
        ("0::/job", {f"job/{V2}": "max"}, 64),
        (None, {}, 64),
    ],
)
def test_memory_is_the_tightest_limit(membership, limits, gigabytes, tmp_path, monkeypatch):
    for name, limit in limits.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit if limit == 'max' else int(limit)}\n")
    if membership:
        (tmp_path / "own").write_text(f"{membership}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=64e9))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=1e8))
    monkeypatch.delattr(psutil, "RLIMIT_AS", raising=False)
    monkeypatch.setattr(machine, "allowed_cores", lambda: 100)
    assert memory.available() == pytest.approx(gigabytes * 1e9)
    assert machine.local_workers(None, 100, 1, bytes_each=4e8) == max(1, int(gigabytes))


def blas_threads(_=None):
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}


@pytest.fixture
def three_blas_threads():
    with threadpool_limits(3):
        if blas_threads() != {3}:
            pytest.skip("this BLAS cannot be limited")
        yield


@pytest.mark.usefixtures("three_blas_threads")
class TestBlas:
    def test_it_is_limited_during_a_run_and_no_longer(self, monkeypatch):
        seen = set()
        monkeypatch.setattr(Sampler, "step", lambda *_: seen.update(blas_threads()) or 1 / 0)
        with pytest.raises(jostle.RunError):
            run(FLIPPING, "ode", threads=2)
        assert (seen, blas_threads()) == ({1}, {3})

    def test_the_limit_lasts_until_the_last_of_overlapping_runs_ends(self):
        with one_blas_thread:
            run(FLIPPING, "ode")
            assert blas_threads() == {1}
        assert blas_threads() == {3}

    def test_it_is_limited_in_a_simulation(self, monkeypatch):
        seen, step = set(), Sampler.step
        monkeypatch.setattr(Sampler, "step", lambda *it: seen.update(blas_threads()) or step(*it))
        jostle.Simulation(FLIPPING, method="ode", quiet=True).run()
        assert seen == {1}

    @pytest.mark.parametrize("workers", [1, 2])
    def test_it_is_limited_in_validation(self, workers):
        cases = [SimpleNamespace(group=name, shares_runs=False) for name in "ab"]
        assert [*in_parallel(blas_threads, cases, workers)] == [{1}, {1}]


@pytest.fixture(scope="module")
def spawned(tmp_path_factory):
    """What a spawned worker sees of its process in the middle of a replicate."""
    notes = tmp_path_factory.mktemp("spawned")
    spy = f"""
import json, threadpoolctl
from jostle.running.sampling import Sampler

def look(*arguments, step=Sampler.step):
    seen = {{
        "blas": [one["num_threads"] for one in threadpoolctl.threadpool_info()],
        "stdin is empty": os.path.samestat(os.fstat(0), os.stat(os.devnull)),
        "ignores": [one for one in signal.Signals if signal.getsignal(one) == signal.SIG_IGN],
    }}
    with open(os.path.join({str(notes)!r}, str(os.getpid())), "w") as file:
        json.dump(seen, file)
    step(*arguments)

Sampler.step = look
threadpoolctl.threadpool_limits(3)
serve("""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(processes, "_BOOTSTRAP", processes._BOOTSTRAP.replace("\nserve(", spy))
        patch.setattr(processes, "can_fork", lambda: False)
        patch.setattr(dispatch, "_LARGE_BYTES", 0)
        assert same(run(FLIPPING, "ssa", workers=2), run(FLIPPING, "ssa"))
    return json.loads(next(notes.iterdir()).read_text())


def test_a_spawned_worker_limits_blas(spawned, three_blas_threads):
    assert set(spawned["blas"]) == {1}


def test_a_spawned_worker_does_not_wait_on_stdin(spawned):
    assert spawned["stdin is empty"]


def test_a_spawned_worker_leaves_signals_to_its_parent(spawned):
    hangup = signal.SIGHUP if os.name == "posix" else signal.SIGBREAK
    assert {signal.SIGINT, signal.SIGTERM, hangup} <= set(spawned["ignores"])


@posix
def test_an_ignored_hangup_stays_ignored(tmp_path, monkeypatch):
    step, previous = Sampler.step, signal.signal(signal.SIGHUP, signal.SIG_IGN)
    monkeypatch.setattr(
        Sampler, "step", lambda *it: signal.raise_signal(signal.SIGHUP) or step(*it)
    )
    try:
        assert run(FLIPPING, "ssa", output=tmp_path).status == "finished"
    except KeyboardInterrupt:
        pytest.fail("the run stopped")
    finally:
        signal.signal(signal.SIGHUP, previous)


@posix
@pytest.mark.parametrize(("workers", "forks"), [(1, False), (2, False), (2, True)])
def test_closing_the_terminal_writes_checkpoints(workers, forks, tmp_path):
    import pty

    if forks and sys.platform != "linux":
        pytest.skip("workers are forked only on Linux")
    jostle.save(FLIPPING.replace({"run.duration": 1e9, "run.sample": 1e5}), tmp_path / "model.toml")
    script = f"""
import fcntl, signal, termios
from jostle import cli
from jostle.running.workers import processes

signal.signal(signal.SIGHUP, signal.SIG_DFL)
fcntl.ioctl(2, termios.TIOCSCTTY)
processes.can_fork = lambda: {forks}
cli.main()
"""
    (ours, theirs), path = pty.openpty(), tmp_path / "run"
    command = [sys.executable, "-c", script, "run", "model.toml", "-o", path, "--workers", workers]
    process = subprocess.Popen(
        map(str, command), cwd=tmp_path, stderr=theirs, start_new_session=True
    )
    os.close(theirs)

    def replicates_in(folder):
        return len({file.name[:9] for file in path.glob(f"{folder}/0*")})

    def all_have_begun():
        if select.select([ours], [], [], 0)[0]:
            os.read(ours, 4096)  # or the progress bar would fill the terminal
        return replicates_in("results") == workers

    try:
        wait_until(all_have_begun)
        os.close(ours)
        # The shell passes it on to the whole job.
        os.killpg(process.pid, signal.SIGHUP)
        wait_until(lambda: process.poll() is not None)
    finally:
        process.kill()
    assert (process.returncode, jostle.open(path).status) == (130, "interrupted")
    assert replicates_in("checkpoints") == workers


@pytest.mark.parametrize(
    ("system", "processor", "wanted"),
    [("win32", "ARM64", False), ("win32", "AMD64", True), ("darwin", "arm64", True)],
)
def test_gsd_is_asked_for_where_it_has_a_wheel(system, processor, wanted):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    (gsd,) = map(Requirement, project["project"]["optional-dependencies"]["trajectories"])
    assert gsd.marker.evaluate({"sys_platform": system, "platform_machine": processor}) == wanted
