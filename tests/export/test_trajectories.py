"""Trajectory files, as other programs read them."""

import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import make_model
from viewed import HOSTILE, RADII, chains, mixture, quietly, vesicle

import jostle


def samples(result, table="positions", replicate=0):
    rows = result.table(table).query(f"replicate == {replicate}")
    return [one for _, one in rows.groupby("time")]


def points(rows):
    return rows.reindex(columns=["x", "y", "z"], fill_value=0.0).to_numpy()


def read_gsd(result, tmp_path, **options):
    hoomd = pytest.importorskip("gsd.hoomd")
    result.export("gsd", tmp_path / "run.gsd", **options)
    with hoomd.open(tmp_path / "run.gsd") as file:
        return list(file)


def read_simularium(result, tmp_path):
    io = pytest.importorskip("simulariumio")
    result.export("simularium", tmp_path / "run.simularium")
    return io.FileConverter(io.InputFileData(file_path=str(tmp_path / "run.simularium")))._data


@pytest.mark.parametrize("dimension", [2, 3])
def test_gsd(dimension, tmp_path):
    result = mixture(dimension)
    frames = read_gsd(result, tmp_path, replicate=1)
    assert len(frames) == 9 and len({frame.particles.N for frame in frames}) > 3
    for frame, rows in zip(frames, samples(result, replicate=1), strict=True):
        particles = frame.particles
        assert frame.configuration.dimensions == dimension
        assert [*frame.configuration.box[:3]] == [*result.model.space.size, 0][:3]
        assert frame.log["time"][0] == rows.time.iloc[0]
        assert frame.log["particles/id"].tolist() == rows.id.tolist()
        assert [particles.types[kind] for kind in particles.typeid] == rows.species.tolist()
        assert particles.position == pytest.approx(points(rows), abs=1e-5)
        assert particles.diameter == pytest.approx([2 * RADII[name] for name in rows.species])


@pytest.mark.parametrize("observed", [("positions",), ("sites",), ("positions", "sites")])
@pytest.mark.parametrize("method", ["soft", "springs"])
def test_sites_have_their_radii_links_and_bonds(method, observed, tmp_path):
    result = chains(method, *observed)
    frames, rows = read_gsd(result, tmp_path), samples(result, observed[0])[-1]
    particles, bonds = frames[-1].particles, frames[-1].bonds
    others = [0.5] * 5 * (method == "soft" and "positions" in observed)
    assert len(frames) == 7
    assert particles.diameter / 2 == pytest.approx([1.2] * 3 + [0.7, 1, 0.7] * 12 + others)
    # The membrane is at z = 0 in results, and 8 below the middle of the box.
    assert particles.position == pytest.approx(points(rows) - [0, 0, 8], abs=1e-5)
    links = [[first + end, first + end + 1] for first in range(3, 39, 3) for end in (0, 1)]
    assert bonds.group[bonds.typeid == 0].tolist() == links
    if "sites" in observed:
        sites, ids = samples(result, "sites")[-1], frames[-1].log["particles/id"]
        bound = sites.dropna().query("id < partner")[["id", "partner"]].to_numpy(int).tolist()
        assert bound and ids[bonds.group[bonds.typeid == 1]].tolist() == bound
        switched = [particles.types[kind].endswith(":off") for kind in particles.typeid[:39]]
        assert any(switched) and switched == sites.state.str.endswith(":off").tolist()


def test_frames_may_be_empty_and_an_open_box_grows(tmp_path):
    model = make_model(
        {"A": {"diffusion": 500, "count": 5}},
        [{"equation": "A -> 0", "rate": 1}],
        boundary="open",
        observe={"positions": True},
    )
    result = quietly(model, "soft", duration=12, sample=0.5, dt=0.05)
    frames = read_gsd(result, tmp_path)
    counts = result.counts.values.ravel().tolist()
    assert [frame.particles.N for frame in frames] == counts and counts[-1] == 0
    reach = np.abs(points(result.positions)).max(0)
    assert reach.min() > 5 and frames[0].configuration.box[:3] == pytest.approx(2 * reach)
    assert read_simularium(result, tmp_path).agent_data.n_agents.tolist() == counts
    result.export("xyz", tmp_path / "run.xyz")
    assert len((tmp_path / "run.xyz").read_text().splitlines()) == 25 * (2 + 5)
    assert (result.snapshot().images[0].get_array() == 1).all()


@pytest.mark.filterwarnings("ignore:::MDAnalysis.guesser.default_guesser")
def test_xyz(tmp_path):
    analysis, result = pytest.importorskip("MDAnalysis"), mixture()
    result.export("xyz", tmp_path / "run.xyz")
    universe = analysis.Universe(str(tmp_path / "run.xyz"))
    assert len(universe.atoms) == result.counts[0].max("time").sum()
    atoms_of = {}
    for _, rows in zip(universe.trajectory, samples(result), strict=True):
        present = universe.select_atoms("prop x < 10")
        order, expected = np.argsort(present.positions[:, 0]), rows.sort_values("x")
        assert present.positions[order] == pytest.approx(points(expected), abs=1e-5)
        assert present.names[order].tolist() == expected.species.tolist()
        for particle, atom in zip(expected.id, present.indices[order], strict=True):
            assert atoms_of.setdefault(particle, atom) == atom


@pytest.mark.skipif(not shutil.which("tclsh"), reason="tclsh is not installed")
def test_the_vmd_script_is_tcl_in_which_names_stay_text(tmp_path):
    name = 'a "b" [exit 3] $c {.xyz'
    chains("springs", "positions").export("xyz", tmp_path / name)
    shutil.move(tmp_path / f"{name}.tcl", tmp_path / "show.tcl")
    # VMD's own commands only say how they were called.
    stand_in = "proc unknown args {puts [join $args |]; return it}\nsource show.tcl\n"
    done = subprocess.run(["tclsh"], input=stand_in, cwd=tmp_path, capture_output=True, text=True)
    calls = [line.split("|") for line in done.stdout.splitlines()]
    assert done.stderr == "" and (tmp_path / calls[0][2]).is_file()
    blocks = [call[2] for call in calls if call[0] == "atomselect"]
    radii = [float(call[3]) for call in calls if call[1:3] == ["set", "radius"]]
    assert (blocks, radii) == (["index 0 to 2", "index 3 to 14", "index 15 to 38"], [1.2, 1, 0.7])
    assert len({tuple(call[4:]) for call in calls if call[0] == "color"}) == 3
    assert {len(line.split()) for line in (tmp_path / name).read_text().splitlines()[2:41]} == {4}


def test_simularium(tmp_path):
    result = mixture()
    data = read_simularium(result, tmp_path)
    agents, scale = data.agent_data, data.spatial_units.magnitude
    assert (data.time_units.name, data.spatial_units.name) == ("ns", "nm")
    assert agents.times.tolist() == result.counts.time.values.tolist()
    numbers = {}
    for frame, rows in enumerate(samples(result)):
        count = len(rows)
        assert agents.n_agents[frame] == count
        assert agents.types[frame][:count] == rows.species.tolist()
        assert agents.positions[frame, :count] * scale == pytest.approx(points(rows), abs=1e-5)
        assert agents.radii[frame, :count] * scale == pytest.approx([*map(RADII.get, rows.species)])
        for particle, number in zip(rows.id, agents.unique_ids[frame, :count], strict=True):
            assert numbers.setdefault(particle, number) == number
    assert len({*numbers.values()}) == len(numbers)


def test_simularium_has_links_and_moving_spheres(tmp_path, monkeypatch):
    # To read any fibre, simulariumio 1.13 writes into an array that pandas 3 makes read-only.
    to_numpy = pd.DataFrame.to_numpy
    monkeypatch.setattr(pd.DataFrame, "to_numpy", lambda *a, **k: to_numpy(*a, **k).copy())
    agents = read_simularium(chains("springs", "sites"), tmp_path).agent_data
    assert f"{HOSTILE}:body" in agents.types[0] and agents.types[0].count("(link)") == 24
    end = agents.positions[0, 39] + agents.subpoints[0, 39, 3:6]
    ends = np.array([agents.positions[0, 39], end])
    assert ends == pytest.approx(agents.positions[0, 3:5], abs=1e-4)
    agents = read_simularium(vesicle(), tmp_path).agent_data
    centres = (points(vesicle().table("membranes")) + 10) % 20 - 10
    assert agents.positions[:, 12] == pytest.approx(centres, abs=1e-5)


def test_refusals(tmp_path, monkeypatch):
    result, path = mixture(), tmp_path / "kept.gsd"
    path.write_text("earlier")
    monkeypatch.setitem(sys.modules, "gsd.hoomd", None)
    for message, call in {
        "needs the name of a file": lambda: result.export("xyz", sys.stdout),
        "no samples of replicate 2": lambda: result.export("xyz", path, replicate=2),
        "has every replicate": lambda: result.export("counts", path, replicate=1),
        "cannot be written": lambda: result.export("simularium", tmp_path / "no" / "file"),
        'extra "trajectories"': lambda: result.export("gsd", path),
        "has no positions": lambda: quietly(result.model, "ode", duration=1).export("xyz", path),
    }.items():
        with pytest.raises(jostle.InputError, match=message):
            call()
    assert [*tmp_path.iterdir()] == [path] and path.read_text() == "earlier"
