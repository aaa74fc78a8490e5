"""Nothing that befalls the kernel cache ends a run."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import make_model

import jostle
from jostle.kernels.runtime import cache
from jostle.kernels.runtime.compiler import kernel, shared
from jostle.kernels.space.store import new_store


def triple(number):
    return 3 * number


def is_compiled_again():
    """Whether a new process would have to."""
    fresh = kernel(triple)
    assert fresh(14) == 42
    return not fresh.stats.cache_hits


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_cache_root", lambda: tmp_path)
    cache._warn_once.cache_clear()
    return tmp_path


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
    # This one still unpickles.
    "one byte": lambda content: content.replace(b"int64", b"int65", 1),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_made_again(suffix, damage, root):
    assert is_compiled_again()
    (file,) = root.rglob(f"*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    with pytest.warns(jostle.JostleWarning, match="kernel cache was damaged"):
        assert is_compiled_again()
    assert not is_compiled_again()


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_deleted_file_is_made_again_without_a_word(suffix, root):
    assert is_compiled_again()
    next(root.rglob(f"*.{suffix}")).unlink()
    assert [is_compiled_again(), is_compiled_again()] == [True, False]


def test_each_signature_keeps_its_code(root):
    for hits in (0, 2):
        fresh = kernel(triple)
        assert (fresh(1), fresh(0.5), len(fresh.stats.cache_hits)) == (3, 1.5, hits)


@pytest.mark.parametrize("fitting", [0, 1])
def test_a_full_disk_gets_one_warning_and_no_broken_file(fitting, root):
    write, written = Path.write_bytes, []

    def fill_up(path, content):
        written.append(write(path, content if len(written) < fitting else content[:10]))
        if len(written) > fitting:
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as patch, pytest.warns(jostle.JostleWarning) as warned:
        patch.setattr(Path, "write_bytes", fill_up)
        assert is_compiled_again() and is_compiled_again()
    assert ["No space left" in str(warning.message) for warning in warned] == [True]
    assert not any(root.rglob("*.tmp"))
    assert [is_compiled_again(), is_compiled_again()] == [True, False]


def test_a_folder_that_cannot_be_made_sends_nothing_into_the_package(root):
    (root / cache._fingerprint(__name__)).touch()
    with pytest.warns(jostle.JostleWarning, match="kernel cache cannot be written"):
        assert is_compiled_again()
    assert not any(Path(__file__).parent.rglob("*triple*.nbi"))


def test_without_any_folder(root, monkeypatch):
    monkeypatch.setattr(cache, "_cache_root", lambda: None)
    monkeypatch.chdir(root)
    with pytest.warns(jostle.JostleWarning, match="no folder for the kernel cache"):
        assert is_compiled_again()
    assert not any(root.iterdir())


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_spawned_workers_go_on_over_a_quota_and_warn_once(tmp_path):
    model = make_model({"A": {"count": 9}}, [{"equation": "A -> 0", "rate": 1}])
    jostle.save(model, tmp_path / "model.toml")
    script = """
import resource
from jostle import cli
from jostle.running.workers import dispatch
from jostle.running.workers import processes

resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
dispatch._LARGE_BYTES, processes.can_fork = 0, lambda: False
cli.main()
"""
    arguments = "run model.toml -o run --method ssa --duration 1 --replicates 2 --workers 2 --quiet"
    done = subprocess.run(
        [sys.executable, "-B", "-c", script, *arguments.split()],
        cwd=tmp_path,
        env={**os.environ, "JOSTLE_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    (line,) = done.stderr.splitlines()
    assert line.startswith(f"warning: {tmp_path}: the kernel cache cannot be written")
    assert jostle.open(tmp_path / "run").status == "finished"


@shared
def add_up(store):
    return store.population[0] + store.tally[0].slots


def doubled(store):
    return 2 * add_up(store)


def test_a_kernel_from_the_cache_finds_the_routine_that_it_shares(root, monkeypatch):
    store = new_store(1, 0)
    store.population[0], store.tally["slots"] = 20, 1
    assert kernel(doubled)(store) == 42
    monkeypatch.setattr(cache.SharedRoutine, "linked", {})
    again = kernel(doubled)
    assert again(store) == 42 and again.stats.cache_hits
    assert [name for name, _ in cache.SharedRoutine.linked.values()] == [f"{__name__}.add_up"]
