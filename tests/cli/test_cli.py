"""The command, as a separate process."""

import csv
import io
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import jostle

COMMAND = [sys.executable, "-m", "jostle"]


@pytest.fixture
def cli(tmp_path):
    jostle.save(jostle.example("crowded_binding"), tmp_path / "model.toml")

    def call(*arguments, status=0, **options):
        done = subprocess.run(
            [*COMMAND, *map(str, arguments)],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            **options,
        )
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return call


def rows(text):
    return list(csv.reader(io.StringIO(text)))


def test_run_and_export(cli, tmp_path):
    settings = ["species.A.count=100", "observe.events=true", "reactions.0.rate=1e9 /s"]
    settings += ['reactions.0.name==HYPERLINK("x"), y']
    done = cli(
        *["run", "model.toml", "-o", "out", "--duration", "0.02 µs", "--sample", 10, "--seed", 5],
        *["--replicates", 2, *(f"--set={setting}" for setting in settings)],
    )
    assert done.stdout == ""
    assert "seed 5" in done.stderr
    counts = rows(cli("export", "out", "counts").stdout)
    assert counts[:2] == [["replicate", "time", "A", "B", "C"], ["0", "0.0", "100", "2358", "0"]]
    assert [row[:2] for row in counts[3:5]] == [["0", "20.0"], ["1", "0.0"]]
    assert rows(cli("export", "out", "msd").stdout)[0] == ["replicate", "time", "A", "B"]
    cli("export", "out", "positions", "-o", "positions.csv")
    positions = rows((tmp_path / "positions.csv").read_text())
    assert positions[0] == ["replicate", "time", "id", "species", "x", "y", "z"]
    assert len(positions) - 1 == sum(int(count) for row in counts[1:] for count in row[2:])
    assert rows(cli("export", "out", "events").stdout)[1][2] == '\'=HYPERLINK("x"), y'
    cli("export", "out", "rdf", "-o", "rdf.png")
    assert (tmp_path / "rdf.png").read_bytes().startswith(b"\x89PNG")
    assert "Did you mean 'counts'?" in cli("export", "out", "count", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["run", "absent.toml", "-o", "out"], "absent.toml: cannot be read"),
        (["run", "model.toml", "-o", "out", "--set", "species.A.cuont=1"], "'count'"),
        (["run", "model.toml", "-o", "out", "--set", "run.dt"], "KEY=VALUE"),
        (["run", "model.toml", "-o", "out", "--dt", "1", "--set", "run.dt=2"], "twice"),
        (["run", "model.toml", "-o", "out", "--replicates", "0"], "run.replicates = 0"),
        (["run", "model.toml", "-o", "model.toml"], "not a run folder"),
        (["export", "absent", "counts"], "not found"),
        (["examples", "crowded"], "crowded"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(cli, tmp_path, arguments, complaint):
    done = cli(*arguments, status=2)
    assert complaint in done.stderr
    assert done.stdout == ""
    assert not (tmp_path / "out").exists()


def test_a_failed_run_exits_with_1_and_warns_even_if_quiet(cli):
    done = cli("run", "model.toml", "-o", "out", "--dt", 100, "--quiet", status=1)
    assert [line.split(":")[0] for line in done.stderr.splitlines()] == ["warning", "error"]
    partial = cli("export", "out", "counts")
    assert "incomplete" in partial.stderr
    assert len(rows(partial.stdout)) > 1


def test_examples_check_and_compare(cli, tmp_path):
    assert "michaelis_menten" in cli("examples").stdout
    (tmp_path / "enzyme.toml").write_text(cli("examples", "michaelis_menten").stdout)
    table = cli("check", "enzyme.toml").stdout
    assert "6.022 /uM/s" in table
    assert "share of diffusion limit" in table
    done = cli("compare", "enzyme.toml", "--methods", "ode,ssa,doi", "--duration", 0.1, "-o", "out")
    assert "doi agrees with ssa" in done.stdout or "doi differs from ssa" in done.stdout
    assert (tmp_path / "out/compare.png").exists()
    assert jostle.open(tmp_path / "out/doi").counts.sizes["replicate"] == 8


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar_and_an_interrupt_keeps_the_samples(cli, tmp_path):
    import pty

    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        [*COMMAND, "run", "model.toml", "-o", "out", "--duration", "100 us"],
        cwd=tmp_path,
        stderr=theirs,
        env={**os.environ, "TERM": "xterm", "COLUMNS": "100"},
    )
    os.close(theirs)
    try:
        shown, deadline = b"", time.monotonic() + 300
        while b" 1%" not in shown and time.monotonic() < deadline:
            shown += os.read(ours, 4096)
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 130
    finally:
        process.kill()
        os.close(ours)
    assert b"left" in shown
    kept = jostle.open(tmp_path / "out")
    assert kept.status == "interrupted"
    assert kept.counts.sizes["time"] > 1


def test_kernels_compile_once_and_say_so_even_from_several_processes(cli, tmp_path):
    environment = {**os.environ, "JOSTLE_CACHE_DIR": str(tmp_path / "cache")}
    arguments = ["run", "model.toml", "--method", "ssa", "-o"]
    racing = [
        subprocess.Popen(
            [*COMMAND, *arguments, name], cwd=tmp_path, env=environment, stderr=subprocess.PIPE
        )
        for name in ("one", "two")
    ]
    said = b"".join(process.communicate()[1] for process in racing)
    assert [process.returncode for process in racing] == [0, 0]
    assert b"Compiling" in said
    other_model = [*arguments, "three", "--set", "species.D={count = 1}"]
    assert "Compiling" not in cli(*other_model, env=environment).stderr


@pytest.mark.parametrize(
    ("name", "duration"), [("crowded_binding", 20), ("michaelis_menten", 0.02)]
)
def test_the_public_models_run_as_they_are(cli, shared, name, duration):
    cli("run", shared / f"models/{name}.toml", "-o", "out", "--duration", duration)
    assert rows(cli("export", "out", "counts").stdout)[-1][1] == str(float(duration))


@pytest.mark.slow
def test_after_compile_no_model_compiles_anything(cli):
    """Nor does any look in the cache for a kernel that `compile` has not, so that may be warm."""
    script = """
import sys, warnings, jostle
from ensemble_models import ENGINES
from jostle.kernels.runtime.cache import KernelCache
from jostle.kernels.runtime.compiler import on_compile
from jostle.methods.compiling import compile_kernels

warnings.simplefilter("ignore")
with on_compile(lambda: print("compile has left a kernel out of the cache")):
    list(compile_kernels())
KernelCache.load_overload = lambda cache, *_: print(cache)
models = [*ENGINES.values(), *map(jostle.example, jostle.example_names())]
for number, model in enumerate(models):
    duration = f"{3 * (jostle.check(model).dt or 1e-9)} {model.units.time}"
    if model.actions:
        action = {"at": duration, "remove": {"species": [*model.species]}}
        model = model.replace({"actions": [action]})
    with on_compile(lambda: print(number, model.run.method)):
        jostle.run(model, duration=duration, sample=duration, workers=1, replicates=2, quiet=True)
"""
    assert "soft" in cli("compile").stderr
    tests = Path(__file__).parents[1]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(tests), *sys.path])}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment) == b""


def test_a_smoldyn_file_with_a_define_and_its_output(cli, tmp_path):
    box = "dim 2\nboundaries x 0 1\nboundaries y 0 1\ntime_start 0\ntime_stop 1\ntime_step 1\n"
    (tmp_path / "own.cfg").write_text(f"define N 3\n{box}species A\nmol N A u u\ncmd a molcount\n")
    assert "count = 5" in cli("convert", "own.cfg", "--define", "N=5").stdout
    cli("run", "own.cfg", "--define", "N=2*4", "-o", "own")
    cli("export", "own", "smoldyn", "-o", "files")
    assert (tmp_path / "files/stdout.txt").read_text() == "1 8\n"
