"""Sweeps, on this machine and on Dask."""

import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from ensemble_models import SSA
from helpers import make_model, run, same, wait_until
from scipy import stats

import jostle
from jostle.formats.parameter_sets import read_sets
from jostle.formats.values import listed_values

RATE, COUNT = "reactions.0.rate", "species.A.count"
DECAY = make_model(
    {"A": {"count": 100}, "B": {}},
    [{"equation": "A -> B", "rate": 1}],
    run={"method": "ode", "duration": 1, "sample": 0.5, "seed": 1},
)


def test_a_grid_is_one_labelled_array_and_can_be_extended(tmp_path):
    vary = {RATE: ["2 /ns", "500 /us", "1 /ns"], COUNT: np.array([10, 20])}
    counts = jostle.sweep(DECAY, vary, tmp_path, quiet=True).counts
    assert counts.dims == (RATE, COUNT, "time", "species", "statistic")
    assert (counts[RATE].values.tolist(), counts[RATE].units) == ([2, 0.5, 1], "/ns")
    longer = jostle.resume(tmp_path, duration=2, quiet=True)
    mean = longer.counts.sel(species="A", statistic="mean")
    assert mean.values == pytest.approx(
        (np.exp(-mean[RATE] * mean.time) * mean[COUNT]).transpose(*mean.dims).values
    )
    response = pd.read_csv(tmp_path / "response.csv").query("species == 'A'")
    assert response["mean"].values == pytest.approx(mean[..., -1].values.ravel())
    assert (
        longer.plot().axes[0].lines[0].get_ydata().tolist()
        == mean[[1, 2, 0], 0, -1].values.tolist()
    )
    with pytest.raises(jostle.InputError, match="already holds"):
        jostle.sweep(DECAY, vary, tmp_path, quiet=True)


def test_each_point_is_an_ordinary_run():
    sets = [{"name": "few", COUNT: 5, RATE: 1}, {"name": "many", COUNT: 500, RATE: 2}]
    sweep = jostle.sweep(DECAY, sets=sets, method="ssa", quiet=True)
    alone = run(DECAY, "ssa", replicates=8, changes={COUNT: 500, RATE: 2}).counts
    assert sweep.counts.sel(set="many").values == pytest.approx(
        np.stack([alone.mean("replicate"), stats.sem(alone)], axis=-1)
    )


@pytest.mark.parametrize(
    ("vary", "complaint"),
    [
        ({RATE: [1, -1]}, r"At reactions\.0\.rate = -1"),
        ({RATE: ["1 /ns", "1000 /us"]}, "each once"),
        ({RATE: "log:0:1:3"}, "above 0"),
        ({COUNT: "1,000,2,000"}, "commas"),
        ({COUNT: [1], "species.A.concentration": [1]}, "undoes"),
        ({}, "is empty"),
    ],
)
def test_a_bad_sweep_is_refused_before_it_writes(vary, complaint, tmp_path):
    with pytest.raises(jostle.InputError, match=complaint):
        jostle.sweep(DECAY, vary, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_lists_and_ranges():
    assert listed_values(RATE, "1, 2,5 /s") == ["1 /s", "2 /s", "5 /s"]
    assert listed_values(RATE, "log:0.1:10:3 /s") == ["0.1 /s", "1.0 /s", "10.0 /s"]
    assert listed_values(COUNT, "lin:0:10:4") == [0, 3, 7, 10]
    assert listed_values("space.size", "[1,1],[2,2]") == [[1, 1], [2, 2]]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (f'name,{RATE},{COUNT}\na,0.5 /s,"1,000"\nb,2 /s,20\n', "utf-8-sig"),
        (
            f"sep=;\r\nMy sets;;\r\nName;{RATE} (/s);{COUNT}\r\na;0,5;1.000\r\n;;\r\nb;2;20",
            "cp1252",
        ),
        (f"name\t{RATE} [/s]\t{COUNT}\tnotes\na\t0.5\t1.00E+03\tµ\nb\t2\t20\t\n", "utf-16"),
    ],
)
def test_parameter_sets_as_spreadsheets_save_them(text, encoding, tmp_path):
    (path := tmp_path / "sets.csv").write_bytes(text.encode(encoding))
    assert read_sets(path) == [
        {"name": "a", RATE: "0.5 /s", COUNT: 1000},
        {"name": "b", RATE: "2 /s", COUNT: 20},
    ]


@pytest.mark.parametrize(
    ("rows", "complaint"),
    [
        ("1,500;2", "two ways"),
        ("1.5 /s;2.000", "two ways"),
        ("1;", "empty"),
        ("1;2;3", "no heading"),
        ("#N/A;", "empty"),
    ],
)
def test_doubtful_parameter_sets_are_refused(rows, complaint, tmp_path):
    (path := tmp_path / "sets.csv").write_text(f"{RATE};{COUNT}\n{rows}")
    with pytest.raises(jostle.InputError, match=f"line 2.*{complaint}"):
        read_sets(path)


def test_the_commands_sweep_resume_and_start_from_a_run(tmp_path):
    def command(line):
        arguments = [sys.executable, "-m", "jostle", *line.split()]
        return subprocess.check_output(arguments, cwd=tmp_path, text=True)

    jostle.save(DECAY, tmp_path / "decay.toml")
    (tmp_path / "sets.csv").write_text(f"{COUNT}\n1000\n3000\n")
    printed = command(f"sweep decay.toml --method ssa --vary {RATE}=0,1 --vary sets.csv")
    table = pd.read_csv(io.StringIO(printed)).query("species == 'A'")
    assert table["mean"].tolist()[:2] == [1000, 3000]
    assert (tmp_path / "decay_sweep/response.png").read_bytes().startswith(b"\x89PNG")
    assert command("resume decay_sweep") == ""
    command("run decay.toml -o next --from decay_sweep/points/00003 --at 0.5 --from-replicate 5")
    origin = jostle.Sweep(tmp_path / "decay_sweep").results[3].counts
    assert (
        jostle.open(tmp_path / "next").counts[0, 0].values.tolist() == origin[5, 1].values.tolist()
    )


def test_a_sweep_on_dask_survives_the_death_of_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    processes, contact = [], tmp_path / "scheduler.json"

    def start(role, *arguments):
        arguments += "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *map(str, arguments)]
        processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL))

    vary = {"reactions.0.reverse_rate": [1, 2, 3], "species.A.count": [30, 40]}
    model = SSA.replace({"reactions.1.rate": 0, "run.duration": 1e5, "run.sample": 1e4})
    serial = jostle.sweep(model, vary, workers=1, quiet=True)
    try:
        start("scheduler", "--port", 0, "--scheduler-file", contact)
        wait_until(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"), 60)
        address = json.loads(contact.read_text())["address"]
        for name in ("doomed", "spared"):
            start("worker", address, "--no-nanny", "--nthreads", 1, "--name", name)
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            submit, legs = client.submit, []

            def submit_and_kill(*arguments, **options):
                """The eighth leg is with the doomed worker when that is killed."""
                legs.append(options["key"])
                if len(legs) != 8:
                    return submit(*arguments, **options)
                future = submit(*arguments, workers="doomed", allow_other_workers=True, **options)
                wait_until(lambda: future.done() or future.key in str(client.processing()), 60)
                processes[1].kill()
                return future

            client.submit = submit_and_kill
            shared = jostle.sweep(
                model, vary, tmp_path / "out", scheduler=client, checkpoint_every=0.02, quiet=True
            )
            assert len(legs) > 8 and len(client.nthreads()) == 1
        assert shared.counts.equals(serial.counts)
        assert all(map(same, shared.results, serial.results))
        assert same(run(SSA, "ssa", scheduler=address), run(SSA, "ssa"))
    finally:
        for process in processes:
            process.kill()
            process.wait()
