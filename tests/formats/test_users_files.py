"""No slip of the hand costs a user a file."""

import os
import shlex
import shutil
from collections import Counter
from pathlib import Path
from unittest.mock import Mock

import pytest
from helpers import make_model, same
from stopping import ALWAYS, files, stopped

import jostle
from jostle import files as atomic
from jostle.cli import app
from jostle.results import folder
from jostle.running import sweeping

QUIET = {"workers": 1, "quiet": True}
MODEL = make_model(
    {"A": {"count": 9, "diffusion": 1}, "B": {"diffusion": 1}},
    [{"equation": "A -> B", "rate": 1}],
    observe={"positions": True},
    run={"method": "ssa", "dt": 0.01, "duration": 1, "sample": 0.5, "seed": 1},
)
VARY = {"species.A.count": [1, 2, 3]}
COMPARE = "compare m.toml --methods ode,ssa --workers 1 -q"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jostle.save(MODEL, "m.toml")
    jostle.run("m.toml", "run", method="doi", **ALWAYS)


def command(line):
    app(shlex.split(line), standalone_mode=False)


def assert_refused(line, complaint):
    before, folders = files(Path()), {*Path().rglob("*/")}
    with pytest.raises(jostle.InputError, match=complaint):
        command(line)
    assert files(Path()) == before and {*Path().rglob("*/")} == folders


@pytest.mark.parametrize(
    "line",
    [
        *(f"export run counts -o a.{end}" for end in ("toml", "xlsx", "JPG", "csv.gz", "h5")),
        *(f"export run {what} -o m.toml" for what in ("xyz", "gsd", "simularium")),
        "report run -o m.toml",
        "report run -o a.pdf",
        "convert m.toml -o a.ssld",
        "convert m.toml -o a.csv --overwrite",
        "examples receptor -o a.xml",
        f"{COMPARE} -o a.jpg",
        f"{COMPARE} -o m.toml",
        "converge m.toml --method doi -o a.xlsx",
    ],
)
def test_an_extension_that_is_not_written_is_refused(line):
    assert_refused(line, "does not write")


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("export run counts -o", "a.txt"),
        ("export run counts -o", "a"),
        ("export run counts -o", "a.csv"),
        ("export run counts -o", "a.png"),
        ("export run xyz -o", "a.xyz"),
        ("report run -o", "a.html"),
        (f"{COMPARE} -o", "a.svg"),
    ],
)
def test_a_file_of_its_kind_is_replaced_but_no_model_under_any_name(line, name):
    command(f"{line} {name}")
    command(f"{line} {name}")
    text = Path("m.toml").read_text()
    for content in (
        text.encode(),
        text.encode("utf-16"),
        b"# with a mistake\nspecies.A.count = ",
        (Path(__file__).parents[1] / "data/receptor.ssld").read_bytes(),
        b'<?xml version="1.0"?>\n<!-- mine -->\n<sbml level="3"></sbml>',
    ):
        Path(name).write_bytes(content)
        assert_refused(f"{line} {name}", "is a model file")


def test_no_part_of_a_run_or_sweep_is_replaced():
    jostle.sweep(MODEL, VARY, "sweep", **QUIET)
    for line in (
        "convert m.toml -o run/model.toml --overwrite",
        "convert m.toml -o run/run.json --format toml --overwrite",
        "examples receptor -o sweep/points/00001/model.toml --overwrite",
        "export run simularium -o run/run.json",
        "export run counts -o sweep/counts.csv",
        "export run counts -o sweep/response.png",
    ):
        assert_refused(line, "is a part of the results")
    with pytest.raises(jostle.InputError, match="is a part of the results"):
        jostle.save(MODEL, "run/model.toml")
    with pytest.raises(jostle.InputError, match="does not write"):
        jostle.save(MODEL, "a.ssld")
    command("export run counts -o run/counts.csv")
    shutil.copy("sweep/counts.csv", "copy.csv")
    command("export run counts -o copy.csv")


@pytest.mark.skipif(os.name != "posix", reason="needs links")
@pytest.mark.parametrize("target", ["run.json", "results/*", "checkpoints/*", "../m.toml"])
def test_nor_through_a_link(target):
    Path("link.csv").symlink_to(min(Path("run").glob(target)))
    assert_refused("export run counts -o link.csv", "is a (part of the results|model file)")


def test_saving_over_the_model_of_an_unfinished_run_can_be_undone():
    with stopped(lambda sampler: True):
        jostle.run(MODEL, "open", method="doi", **QUIET)
    jostle.save(MODEL, "open/model.toml")
    Path("open/model-kept-1.toml").replace("open/model.toml")
    assert same(jostle.resume("open", **QUIET), jostle.open("run"))


def test_a_tsv_file_gets_tabs():
    command("export run counts -o a.tsv")
    assert Path("a.tsv").read_text().startswith("replicate\ttime\tA\tB\n")


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
@pytest.mark.parametrize(
    "write",
    [
        lambda: command("convert m.toml -o m.toml --overwrite"),
        lambda: command("examples receptor -o m.toml --overwrite"),
        lambda: jostle.save(MODEL, "m.toml"),
        lambda: command("export run counts -o a.png"),
        lambda: command("export run counts -o a.csv"),
        lambda: command("report run -o a.html"),
    ],
)
def test_a_failed_write_leaves_the_old_file_whole(write):
    import resource

    Path("m.toml").chmod(0o600)
    write()
    assert Path("m.toml").stat().st_mode & 0o777 == 0o600
    before, limits = files(Path()), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20, limits[1]))
    try:
        with pytest.raises(jostle.InputError, match="cannot be written"):
            write()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert files(Path()) == before


@pytest.mark.parametrize("manifest", ["run.json", "sweep.json"])
@pytest.mark.parametrize("content", ['{"my": 1}', '{"format": 1}', "[1]", "no JSON"])
def test_a_folder_with_a_namesake_of_a_manifest_is_no_run(manifest, content):
    Path("own/results").mkdir(parents=True)
    Path("own", manifest).write_text(content)
    Path("own/results/2024-05-01.h5").write_text("data")
    for line in ("run m.toml -o own", "sweep m.toml --vary species.A.count=1,2 -o own"):
        assert_refused(line, "is not a run folder")
        assert_refused(f"{line} --overwrite", "is not a run folder")


@pytest.mark.parametrize("earlier", ["run", "sweep"])
@pytest.mark.parametrize("later", ["run", "sweep"])
def test_overwriting_removes_only_what_jostle_wrote(earlier, later):
    make = {
        "run": lambda **more: jostle.run(MODEL, "out", **ALWAYS, **more),
        "sweep": lambda **more: jostle.sweep(MODEL, VARY, "out", **ALWAYS, **more),
    }
    make[earlier]()
    names = ["results/2024-05-01.h5", "results/1-2.h5", "checkpoints/1-2.zip", "report.html"]
    names += ["points/1/run.json", "points/1/results/000000000-000000000.h5", "a.1.partial"]
    own = {Path("out", name): b"mine" for name in names}
    for file, content in own.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
    assert make[later](overwrite=True, seed=2).counts.size
    assert own.items() <= files(Path("out")).items()
    assert Path("out/run.json").exists() != Path("out/sweep.json").exists()
    assert Path("out/model.toml").exists() != Path("out/points/00000").exists()


def test_its_own_report_goes_and_an_edited_model_is_kept(capsys):
    command("report run")
    edited = Path("run/model.toml").read_text() + "# an afternoon's work\n"
    Path("run/model.toml").write_text(edited)
    jostle.run(MODEL, "run", overwrite=True, **QUIET)
    assert "model-kept-1.toml" in capsys.readouterr().err
    assert Path("run/model-kept-1.toml").read_text() == edited
    assert not Path("run/report.html").exists()


def test_a_sweep_keeps_a_namesake_of_its_summary():
    Path("run/response.csv").write_text("measured")
    jostle.sweep(MODEL, VARY, "run", overwrite=True, **QUIET)
    assert Path("run/response-kept-1.csv").read_text() == "measured"


def test_overwriting_never_removes_the_input():
    vary = "--vary species.A.count=1,3 --workers 1 -q --overwrite"
    command(f"sweep m.toml {vary} -o sweep")
    shutil.copy("m.toml", "sweep/model.toml")
    command(f"sweep sweep/model.toml {vary} -o sweep")
    assert jostle.load("sweep/model.toml") == MODEL
    command(f"{COMPARE} -o both")
    for line in (
        "run run/model.toml -o run --overwrite --seed 5",
        "run sweep/model.toml -o sweep --overwrite --seed 5",
        "run sweep/points/00001/model.toml -o sweep --overwrite",
        f"sweep run/model.toml {vary} -o run",
        f"sweep sweep/points/00001/model.toml {vary} -o sweep",
        "compare both/ssa/model.toml --methods ode,ssa -o both --overwrite",
    ):
        assert_refused(line, "is the input")
    with pytest.raises(jostle.InputError, match="is the input"):
        jostle.Simulation("run/model.toml", "run", overwrite=True)
    text, counts = Path("run/model.toml").read_text(), jostle.open("run").counts
    assert jostle.run("run/model.toml", "run", overwrite=True, **QUIET).counts.equals(counts)
    assert Path("run/model.toml").read_text() == text


@pytest.mark.parametrize("litter", [".DS_Store", "Thumbs.db", "desktop.ini"])
def test_what_a_file_manager_leaves_does_not_fill_a_folder(litter):
    Path("out").mkdir()
    Path("out", litter).write_text("view")
    assert jostle.run(MODEL, "out", **QUIET).status == "finished"


def test_a_file_that_someone_is_reading_is_tried_again(monkeypatch):
    """As on Windows, where each file here is busy for two tries."""
    tries = Counter()

    def busy(action):
        def refusing(*paths):
            tries[action, str(paths[-1])] += 1
            if tries[action, str(paths[-1])] % 3 and os.path.exists(paths[-1]):
                raise PermissionError(13, "Access is denied")
            return action(*paths)

        return refusing

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", busy(os.replace))
        patch.setattr(os, "unlink", busy(os.unlink))
        patch.setattr(atomic, "_WAITS", (0, 0))
        assert jostle.run(MODEL, "run", method="doi", overwrite=True, **ALWAYS).status == "finished"
        command("export run counts -o a.csv")
        command("export run counts -o a.csv")
        patch.setattr(os, "replace", Mock(side_effect=PermissionError(13, "Access is denied")))
        assert_refused("export run positions -o a.csv", "cannot be written: Access is denied")


@pytest.mark.parametrize("made", [0, 2])
def test_a_sweep_that_is_stopped_while_its_points_are_made_resumes(made, monkeypatch):
    whole, new_run = jostle.sweep(MODEL, VARY, **QUIET), sweeping.new_run

    def stop(place, path, *rest):
        if int(path.name) == made:
            (path / "results").mkdir(parents=True)
            raise KeyboardInterrupt
        return new_run(place, path, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sweeping, "new_run", stop)
        jostle.sweep(MODEL, VARY, "big", **QUIET)
    with pytest.raises(jostle.InputError, match="has not been made yet; `jostle resume"):
        jostle.Sweep("big").table()
    assert jostle.resume("big", **QUIET).counts.equals(whole.counts)


def test_one_that_had_not_stored_its_keys_is_to_be_started_again():
    jostle.sweep(MODEL, VARY, "big", **QUIET)
    for file in (Path("big/sweep.json"), *Path("big").rglob("*.h5")):
        file.unlink()
    assert_refused("resume big", "start the run or sweep again")
    assert jostle.sweep(MODEL, VARY, "big", **QUIET).status == "finished"


def test_a_sweep_reads_each_point_once_unless_it_changes(monkeypatch):
    reads, read = Counter(), folder.read_checked_part
    monkeypatch.setattr(
        folder, "read_checked_part", lambda path, table: reads.update([path]) or read(path, table)
    )
    command("sweep m.toml --method ode --vary species.A.count=1,2,3 -o big --workers 1")
    assert [*reads.values()] == [1, 1, 1]
    sweep = jostle.Sweep("big")
    assert sweep.counts.sizes["time"] == 3
    jostle.resume("big", duration=2, **QUIET)
    assert sweep.counts.sizes["time"] == 5
