"""Reading meshes, refusing bad ones, and carrying them into run folders and to workers."""

import pickle
import shutil

import numpy as np
import pytest
import shapes
import trimesh
from helpers import make_model, run, same

import jostle

CUBE = shapes.cube(1, 2, 3)


def model_of(file, use="inside", **keys):
    region = {"shape": "mesh", "file": file, "unit": "nm", **keys}
    species = {"A": {"diffusion": 1, "concentration": 10, use: "body"}}
    return make_model(species, regions={"body": region}, observe={"positions": True})


def room_of(file, use="inside"):
    return model_of(file, use).species["A"].amount(0) / 10


def written(folder, vertices, faces):
    trimesh.Trimesh(vertices, faces, process=False).export(folder / "mesh.off")
    return folder / "mesh.off"


def text_of(kind):
    text = CUBE.export(
        file_type=kind.replace("stl", "stl_ascii"), **{"encoding": "ascii"} if kind == "ply" else {}
    )
    return text if isinstance(text, str) else text.decode()


@pytest.mark.parametrize("name", ["a.obj", "a.stl", "a.ply", "a.off", "Zelle ä 1.STL"])
def test_every_format_gives_the_same_body(name, tmp_path):
    CUBE.export(tmp_path / name, file_type=name[-3:].lower())
    assert [room_of(tmp_path / name, use) for use in ("inside", "on")] == pytest.approx(
        [6, 22], rel=1e-3
    )


@pytest.mark.parametrize("kind", ["obj", "stl", "ply", "off"])
@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: ("\n" + text.replace(" ", "\t ").replace("\n", "  \n\n")).encode(),
    ],
)
def test_a_text_file_reads_however_it_was_saved(kind, saved, tmp_path):
    (tmp_path / f"a.{kind}").write_bytes(saved(text_of(kind)))
    assert room_of(tmp_path / f"a.{kind}") == pytest.approx(6)


def test_quads_with_normals_and_a_missing_material_are_read(tmp_path):
    corners = [f"v {x} {y} {z}" for x in (0, 1) for y in (0, 1) for z in (0, 2)]
    quads = "1243", "5687", "1265", "3487", "1375", "2486"
    faces = [
        f"vn 0 0 1\nf {' '.join(f'{one}//{n}' for one in quad)}" for n, quad in enumerate(quads, 1)
    ]
    lines = [
        "# Würfel",
        "mtllib gone.mtl",
        *corners,
        "usemtl red",
        *faces[:3],
        "g rest",
        "usemtl blue",
        *faces[3:],
    ]
    (tmp_path / "a.obj").write_bytes("\n".join(lines).encode("cp1252"))
    assert room_of(tmp_path / "a.obj") == pytest.approx(2)


def test_a_soup_of_triangles_is_welded_and_oriented(tmp_path):
    random = np.random.default_rng(1)
    soup = np.where(random.random((12, 1, 1)) < 0.6, CUBE.triangles[:, ::-1], CUBE.triangles)
    vertices = soup.reshape(-1, 3) + random.normal(0, 1e-7, (36, 3))
    faces = [*np.arange(36).reshape(12, 3), [0, 1, 2], [3, 3, 4]]
    assert room_of(written(tmp_path, vertices, faces)) == pytest.approx(6, rel=1e-5)


def test_a_piece_within_another_is_a_cavity(tmp_path):
    both = trimesh.util.concatenate([CUBE, shapes.cube(0.5, 1, 1)])
    model = model_of(written(tmp_path, both.vertices, both.faces))
    assert model.species["A"].amount(0) == pytest.approx(55)
    points = run(model, "doi", duration=1).positions[["x", "y", "z"]]
    assert (np.abs(points) > [0.25, 0.5, 0.5]).any(axis=1).all()


def test_two_meshes_in_one_model_keep_apart(tmp_path):
    regions = {
        "cube": shapes.mesh(tmp_path, CUBE, shift=[2, 0, 0]),
        "ball": shapes.mesh(tmp_path, shapes.ball(), "ball.ply"),
    }
    species = {
        "A": {"diffusion": 1, "count": 50, "inside": "cube"},
        "B": {"diffusion": 1, "count": 50, "on": "ball"},
    }
    rows = run(
        make_model(species, regions=regions, observe={"positions": True}), "doi", duration=1
    ).positions
    first, second = (rows[rows.species == name][["x", "y", "z"]] for name in "AB")
    assert np.abs(first - [2, 0, 0]).max().values == pytest.approx([0.5, 1, 1.5], abs=0.01)
    assert np.linalg.norm(second, axis=1) == pytest.approx(1, abs=0.005)


def test_a_mesh_with_holes_is_a_surface_but_no_volume(tmp_path):
    file = written(tmp_path, CUBE.vertices, CUBE.faces[1:])
    assert room_of(file, "on") == pytest.approx(22 - CUBE.area_faces[0], rel=1e-3)
    with pytest.raises(jostle.InputError, match=r"species.A.inside.*has holes, with 3 free edges"):
        model_of(file)


def moebius():
    turns = np.arange(8) * np.pi / 4
    middle = 2 * np.column_stack([np.cos(turns), np.sin(turns), 0 * turns])
    across = middle * np.cos(turns / 2)[:, None] / 4 + np.outer(np.sin(turns / 2), [0, 0, 0.5])
    order = [*range(16), 1, 0]
    return np.hstack([middle + across, middle - across]).reshape(-1, 3), [
        order[k : k + 3] for k in range(16)
    ]


def crossing_cubes():
    both = trimesh.util.concatenate([CUBE, shapes.cube(3, 1, 1)])
    return both.vertices, both.faces


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        (
            ([*CUBE.vertices, [3, 3, 3]], [*CUBE.faces, [*CUBE.faces[0, :2], 8]]),
            "1 of its edges belong to three",
        ),
        (moebius(), "only one side"),
        (crossing_cubes(), "runs through itself"),
        (([[0, 0, 0], [1, 0, 0], [2, 0, 0]], [[0, 1, 2]]), "no area"),
    ],
)
def test_a_bad_mesh_is_refused_with_the_cause(mesh, message, tmp_path):
    with pytest.raises(jostle.InputError, match=f"regions.body.file.*{message}"):
        model_of(written(tmp_path, *mesh), "on")


@pytest.mark.parametrize("kind", ["obj", "stl", "ply", "off"])
@pytest.mark.parametrize("share", [0, 0.3, 0.9])
def test_a_file_that_is_cut_short_is_refused(kind, share, tmp_path):
    text = text_of(kind)
    (tmp_path / f"a.{kind}").write_text(text[: int(share * len(text))])
    with pytest.raises(jostle.InputError, match=r"damaged|no faces|cut short|holes"):
        model_of(tmp_path / f"a.{kind}")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"file": "gone.off"}, r"gone.off cannot be read: No such file"),
        ({"file": "cell.vtk"}, "must end in one of"),
        ({"file": 3}, "regions.body.file"),
        ({"unit": "um"}, r'with unit = "um", the mesh lies outside the box'),
        ({"unit": "s"}, "not a unit of length"),
        ({"unit": None}, "unit: is required"),
        ({"shift": [20, 0, 0]}, "outside the box.*x = 19.5 to 20.5.*shift"),
    ],
)
def test_a_wrong_key_is_refused(keys, message, tmp_path):
    with pytest.raises(jostle.InputError, match=message):
        model_of(**{"file": written(tmp_path, CUBE.vertices, CUBE.faces)} | keys)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"regions.body.unit": "pm"}, "tiny beside the box"),
        ({"space.boundary": "reflecting", "space.size": [2, 2, 2]}, "a part of it lies outside"),
    ],
)
def test_a_doubtful_unit_gets_a_warning(changes, message, tmp_path):
    model = model_of(written(tmp_path, CUBE.vertices, CUBE.faces)).replace(changes)
    assert message in " ".join(jostle.check(model, method="ode", duration=1).warnings)


def test_real_meshes():
    wide = {"size": ["100 um"] * 3}
    for name, volume in (("spine.off", 1.475e9), ("dendrite.off", 14.035e9)):
        regions = {"body": {"shape": "mesh", "file": shapes.shared(f"meshes/{name}"), "unit": "um"}}
        model = jostle.Model(space=wide, regions=regions, species={"A": {"inside": "body"}})
        assert model.species["A"].extent(0) == pytest.approx(volume, rel=1e-3)
    with pytest.raises(jostle.InputError, match="not manifold"):
        model_of(shapes.shared("meshes/neuron_not_manifold.obj"))


@pytest.fixture
def saved(tmp_path, monkeypatch):
    """A model file with its mesh, away from the working folder."""
    (home := tmp_path / "home").mkdir()
    monkeypatch.chdir(home)
    jostle.save(model_of(written(home, CUBE.vertices, CUBE.faces).name), home / "model.toml")
    monkeypatch.chdir(tmp_path)
    return home / "model.toml"


def test_a_path_is_relative_to_the_model_file_and_a_copy_goes_where_it_is_not(saved, tmp_path):
    assert 'file = "mesh.off"' in saved.read_text() and not (saved.parent / "meshes").exists()
    model = jostle.load(saved)
    shutil.rmtree(saved.parent)
    jostle.save(model, tmp_path / "other.toml")
    assert jostle.load(tmp_path / "other.toml") == model == pickle.loads(pickle.dumps(model))
    assert jostle.Model(**model.to_dict()) == model


def test_a_run_folder_keeps_its_mesh(saved, tmp_path):
    settings = {"sample": 0.5, "replicates": 2}
    whole = run(saved, "doi", duration=1, **settings)
    run(saved, "doi", output="run", duration=0.5, **settings | {"workers": 2})
    shutil.rmtree(saved.parent)
    shutil.move("run", "moved")
    assert same(jostle.resume("moved", duration=1, quiet=True), whole)
    (tmp_path / "moved/meshes/mine.off").write_text("mine")
    run(make_model({"A": {"count": 1}}), "ssa", output="moved", duration=1, overwrite=True)
    assert [file.name for file in (tmp_path / "moved/meshes").iterdir()] == ["mine.off"]


def test_a_mesh_travels_to_dask_workers_and_into_a_sweep(saved, tmp_path):
    distributed = pytest.importorskip("distributed")
    model = jostle.load(saved).replace({"run": {"method": "doi", "duration": 0.1, "seed": 1}})
    shutil.rmtree(saved.parent)
    vary = {"species.A.diffusion": [1, 2]}
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "n_workers": 1,
        "threads_per_worker": 1,
    }
    with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
        jostle.sweep(model, vary, "sweep", scheduler=client, replicates=1, quiet=True)
    assert same(jostle.open(tmp_path / "sweep/points/00000"), run(model, "doi"))
