"""SpringSaLaD's model files and result folders."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jostle
from jostle.cli import app

FILE = Path(__file__).parents[1] / "data" / "receptor.ssld"
TEXT = FILE.read_text()
RECEPTOR = "EGF-R, type 1"


@pytest.fixture
def load(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "model.toml").write_bytes(text.encode(encoding))
        return jostle.load(tmp_path / "model.toml")

    return read


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return jostle.run(FILE, tmp_path_factory.mktemp("runs") / "egf", replicates=2, quiet=True)


@pytest.fixture(scope="module")
def folder(result):
    result.export("springsalad", result.path.parent / "out")
    return result.path.parent / "out" / "egf_FOLDER"


def test_values():
    model = jostle.load(FILE)
    receptor, ligand = model.molecules.values()
    assert (model.space.size, model.space.membrane) == ((30, 40, 30), 10)
    assert (model.run.sample, model.run.spring_dt, model.run.seed) == (2.5e-5, 1e-9, 7)
    assert receptor.types["head"].states == ("open", "half shut")
    assert receptor.types["Anchor"].anchor and receptor.types["Anchor"].diffusion == 5e5
    assert ligand.creation * ligand.volume(model.space) == pytest.approx(602.2 * 8e6 * 12e-6, 1e-4)
    assert model.bindings[0].rate == pytest.approx(30 * 1.6605e6, 1e-4)
    assert [rule.condition for rule in model.transitions] == ["bound", "free", "allosteric"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT.replace("\n", "\r\n"), "utf-16"),
        (TEXT.replace("\n", "\r"), "utf-8-sig"),
        (TEXT.replace("\n", "\n \n"), "cp1252"),
        (re.sub("\n+", "\n", TEXT).strip(), "utf-8"),
        (TEXT.replace(" ", " \t"), "utf-8"),
        (TEXT.replace("'", '"'), "utf-8"),
        ("Notes from Tuesday\n" + TEXT + "*** LATER ***\nanything\n", "utf-8"),
    ],
    ids=range(7),
)
def test_however_it_was_saved(load, text, encoding):
    assert load(text, encoding) == jostle.load(FILE)


def test_runs_may_stand_in_any_section_and_names_may_hold_anything(load):
    model = load(TEXT.replace("head", "5'-end: µ.x").replace("capture it", "a: b") + "Runs: 3")
    assert model.run.replicates == 3
    assert jostle.check(model).reactions[0].label == "a: b"


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("*** TIME INFORMATION ***\n", "", 1, "TIME INFORMATION .* is missing"),
        ("y 2.00000 z 1.00000", "y 2.00000 z 5.00000", 35, "same position"),
        ("'capture it'       '=ligand'", "'capture it' 'gone'", 72, "no molecule 'gone'"),
        ("'=ligand' : kcreate", "'gone' : kcreate", 59, "no molecule 'gone'"),
        ("Bound '=ligand'", "Bound 'gone'", 63, "no molecule 'gone'"),
        ("'capture it' : Counted", "'gone' : Counted", 86, "nothing of this name"),
        ("BIMOLECULAR", "BIMOLECULER", 72, "header"),
        ("L_x: 0.03", "L_x: 0,03", 9, "not a finite number"),
        ("dt_data", "dt_date", 4, "dt_data"),
        ("koff 2000.0", "koff -1", 72, "negative"),
        ("koff 2000.0", "", 72, "expected a line like"),
        ("     LINK: Site 2 ::: Site 1\n", "", 41, "has 1 links"),
        ("z: 0.0 0.0", "z: 0.0", 42, "equal length"),
        ("Initial State 'off'", "Initial State 'of'", 28, "no state 'of'"),
    ],
)
def test_damage_is_named_with_its_line(load, old, new, line, cause):
    with pytest.raises(jostle.InputError, match=f"line {line}: .*{cause}"):
        load(TEXT.replace(old, new))


def test_a_cut_file_is_refused(load):
    for length in range(1, TEXT.index("}"), 7):
        with pytest.raises(jostle.InputError):
            load(TEXT[:length])


def test_set_positions_and_compartments(result):
    sites = result.table("sites")
    assert sites.time.unique() == pytest.approx(np.arange(6) * 4e-5)
    anchors = sites[sites.state.str.endswith("Anchor")]
    assert anchors.query("time == 0")[["x", "y"]].values[:2].tolist() == [[-10, 5], [10, -5]]
    assert (anchors.z == 0).all()
    assert sites[sites.state.str.contains("tail")].z.between(1, 19).all()
    assert sites[sites.species == "=ligand"].z.between(-9, -1).all()


def test_tables_keep_the_contract(result):
    for what, header in {
        "counts": f'"{RECEPTOR}",\'=ligand',
        "bonds": "capture it",
        "clusters": "size,count",
        "positions": "id,species,x,y,z",
    }.items():
        result.export(what, text := io.StringIO())
        assert text.getvalue().startswith(f"replicate,time,{header}\n0,0.0,")
    assert result.counts.time.values == pytest.approx(np.arange(9) * 2.5e-5)


def test_events_account_for_every_change():
    """With enough replicates for the rarest event, which comes about once in two."""
    result = jostle.run(FILE, replicates=24, workers=1, quiet=True)
    events = result.array("event_counts").cumsum("time")
    assert (events[:, -1].sum("replicate") > 0).sum() == 7

    def net(gain, loss):
        return (events.sel(event=gain) - events.sel(event=loss)).values

    assert (net("BINDING_capture it", "UNBINDING_capture it") == result.bonds[..., 0]).all()
    assert (net("CREATION_=ligand", "DECAY_=ligand") == result.counts[..., 1] - 12).all()
    assert (net("TRANSITION_shut", "TRANSITION_reopen") == result.states[..., 1]).all()


def test_convert_gives_the_same_result(result, tmp_path):
    arguments = ["convert", str(FILE), "-o", str(tmp_path / "egf.toml")]
    assert CliRunner().invoke(app, arguments).exit_code == 0
    assert "--overwrite" in str(CliRunner().invoke(app, arguments).exception)
    again = jostle.run(tmp_path / "egf.toml", replicates=2, quiet=True)
    for table in result.tables:
        assert again.table(table).equals(result.table(table))


def test_exported_model_reads_back(result, folder):
    lines = (folder / "egf.txt").read_text().split("\n")
    assert lines[1:6:3] == ["Total time: 2.00E-4", "dt_data: 2.50E-5"]
    again = jostle.load(folder / "egf.txt", {"run.seed": 7})
    assert again == result.model


def test_exported_counts(result, folder):
    run = folder / "data" / "Run1"
    counts = (run / "FullCountData.csv").read_text().splitlines()
    assert counts[:2] == [
        f'Time, "BOUND {RECEPTOR}",TOTAL =ligand,FREE =ligand,BOUND =ligand,',
        "0.0,0,12,12,0,",
    ]
    bonds = pd.read_csv(run / "FullBondData.csv")[" capture it"].to_numpy()
    assert (bonds == result.bonds[1, :, 0]).all() and bonds.any()
    assert [int(line.split(",")[4]) for line in counts[1:]] == bonds.tolist()
    site = (run / "SitePropertyData.csv").read_text().splitlines()
    assert site[1] == "Time, Free, Bound,open,half shut,capture it,"
    shut = result.states.values[1, -1, 1]
    assert site[-2:] == [f"0.0002,{6 - bonds[-1]},{bonds[-1]},{6 - shut},{shut},{bonds[-1]},", ""]
    clusters = (run / "Clusters_Time_0.000200.csv").read_text()
    assert clusters.startswith(f"Total clusters, {result.counts.values[1, -1].sum() - bonds[-1]}\n")
    assert clusters.count("Size, 2\n") == bonds[-1]


def test_exported_identifiers_and_viewer(result, folder):
    run = folder / "data" / "Run1"
    created = result.array("event_counts").sel(event="CREATION_=ligand").values[1].sum()
    assert pd.read_csv(run / "MoleculeIDs.csv", header=None)[0].tolist() == [
        10_000 + number for number in range(18 + created)
    ]
    known = set(pd.read_csv(run / "SiteIDs.csv", header=None)[0].astype(str))
    scenes = (folder / "viewer_files" / "egf_VIEW_Run1.txt").read_text().split("SCENE\n")
    assert scenes[0].split()[4:] == [
        "xsize",
        "15.0",
        "ysize",
        "20.0",
        "z_outside",
        "10.0",
        "z_inside",
        "20.0",
    ]
    assert "ID\t100000002\t1.000000\tGRAY\t-10.000000\t5.000000\t0.000000\n" in scenes[1]
    assert set(re.findall(r"ID\t(\d+)", scenes[-1])) <= known
    assert scenes[-1].count("Link") == 12 + result.bonds[1, -1, 0]
    with pytest.raises(jostle.InputError, match="exists"):
        result.export("springsalad", folder.parent)


def test_the_manuals_example_runs(load):
    page = (Path(__file__).parents[2] / "docs" / "springs.md").read_text(encoding="utf-8")
    model = load(re.search("```toml(.*?)```", page, re.S)[1])
    sites = jostle.run(model, duration="1 us", changes={"observe.sites": "1 us"}).table("sites")
    receptors = sites[sites.species == "Receptor"]
    assert (np.sign(receptors.z) == receptors.site - 1).all()


def test_every_public_model_runs_converts_and_exports(shared, tmp_path):
    paths = sorted((shared / "springsalad" / "models").glob("[a-z]*"))
    assert len(paths) == 10
    for path in paths:
        result = jostle.run(path, tmp_path / path.stem, duration="2 us", replicates=1, quiet=True)
        assert ("legacy" in "".join(result.notices)) == ("nephrin" in path.name)
        result.export("springsalad", tmp_path / "out")
        again = jostle.load(tmp_path / "out" / f"{path.stem}.txt")
        assert again.bindings == result.model.bindings
        assert jostle.run(again, seed=result.seed, quiet=True).positions.equals(result.positions)
