"""A part of the results that is damaged or missing is named, never read, and made again."""

import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from ensemble_models import SSA
from helpers import same
from stopping import ALWAYS, disown, files, stopped

import jostle
from jostle import files as atomic
from jostle.results import folder
from jostle.running import sampling

QUIET = {"workers": 1, "quiet": True}
MODEL = SSA.replace({"run.sample": 0.125, "run.replicates": 3})


@pytest.fixture
def whole(tmp_path, monkeypatch):
    """Each replicate has a series of parts, with a sample in each."""
    monkeypatch.setattr(sampling, "_SAMPLES_AT_ONCE", 1)
    jostle.run(MODEL, tmp_path / "run", **ALWAYS)
    return jostle.run(MODEL, **QUIET)


def test_no_changed_byte_goes_unnoticed(tmp_path):
    result = jostle.run(MODEL, tmp_path, **QUIET)
    part = min(tmp_path.glob("results/*"))
    raw = part.read_bytes()
    with h5py.File(part) as plain:
        assert np.array_equal(plain["counts/values"][:9], result.counts[0])
    for place in [*range(90), *range(90, len(raw), 37), len(raw) - 1]:
        part.write_bytes(raw[:place] + bytes([raw[place] ^ 4]) + raw[place + 1 :])
        with pytest.raises(jostle.InputError, match=f"{part.name}: is damaged"):
            jostle.open(tmp_path).table("counts")
    with pytest.raises(jostle.InputError, match="is damaged"):
        result.table("counts")  # which had found it sound before


@pytest.mark.parametrize("place", [(0, 0), (1, 4), (1, 8), (2, 8)])
@pytest.mark.parametrize("damage", ["lost", "cut", "empty", "zeros", "renamed", "another run's"])
def test_resume_mends_a_finished_run(damage, place, whole, tmp_path):
    path = tmp_path / "run"
    part = folder.part_path(path, *place)
    raw, others = part.read_bytes(), {*files(path / "results").items()}
    if damage == "lost":
        part.unlink()
    elif damage == "renamed":
        shutil.copy(folder.part_path(path, 0, 1), part)
    elif damage == "another run's":
        jostle.run(MODEL, tmp_path / "other", seed=2, **ALWAYS)
        shutil.copy(folder.part_path(tmp_path / "other", *place), part)
    else:
        part.write_bytes({"cut": raw[:-8], "empty": b"", "zeros": bytes(512) + raw[512:]}[damage])
    named = f"{part.name}: is {'missing' if damage == 'lost' else 'damaged'}"
    with pytest.raises(jostle.InputError, match=f"{named}.*jostle resume"):
        jostle.open(path).export("counts", tmp_path / "counts.csv")
    assert not (tmp_path / "counts.csv").exists()
    with pytest.warns(jostle.JostleWarning, match=named) as said:
        assert same(jostle.resume(path, **QUIET), whole)
    assert len(said) == 1
    changed = {file.name for file, _ in others - {*files(path / "results").items()}}
    assert all(int(name[:9]) == place[0] for name in changed)


@pytest.mark.parametrize("lost", ["000000001-*", "000000002-*", "*"])
def test_whole_series_are_missed_too(lost, whole, tmp_path):
    gone = sorted((tmp_path / "run/results").glob(lost))
    for part in gone:
        part.unlink()
    if lost == "*":
        shutil.rmtree(tmp_path / "run/results")
    with pytest.raises(jostle.InputError, match=f"{gone[0].name}: is missing"):
        jostle.open(tmp_path / "run").table("counts")
    with pytest.warns(jostle.JostleWarning, match="is missing") as said:
        assert same(jostle.resume(tmp_path / "run", **QUIET), whole)
    assert gone[0].name in str(said[0].message)


def test_a_checkpoint_tells_that_the_last_part_is_missing(whole, tmp_path):
    with stopped(lambda sampler: sampler.taken == 5):
        jostle.run(MODEL, tmp_path / "open", **ALWAYS)
    (last := max(tmp_path.glob("open/results/*"))).unlink()
    with pytest.warns(jostle.JostleWarning, match=f"{last.name}: is missing"):
        assert same(jostle.resume(tmp_path / "open", **QUIET), whole)


def test_another_build_says_that_the_mended_samples_differ(whole, tmp_path):
    disown(tmp_path)
    folder.part_path(tmp_path / "run", 1, 2).unlink()
    with pytest.warns(jostle.JostleWarning) as said:
        assert jostle.resume(tmp_path / "run", **QUIET).counts.shape == whole.counts.shape
    assert re.search("may differ.*is missing", " ".join(str(one.message) for one in said))


@pytest.mark.parametrize("damage", ["cut", "rows"])
def test_a_run_without_checksums_is_mended(damage, tmp_path):
    path = shutil.copytree(Path(__file__).parents[1] / "stored/format-1", tmp_path / "run")
    shape, part = jostle.open(path).counts.shape, max(path.glob("results/*"))
    if damage == "cut":
        part.write_bytes(part.read_bytes()[:3000])
    else:
        with h5py.File(part, "r+") as plain:
            plain["positions/rows"][0] = 0
    with pytest.warns(jostle.JostleWarning) as said:
        assert jostle.resume(path, **QUIET).counts.shape == shape
    assert any(f"{part.name}: is damaged" in str(one.message) for one in said)


def test_a_point_of_a_sweep_is_mended(tmp_path):
    counts = jostle.sweep(MODEL, {"species.A.count": [1, 2]}, tmp_path, **QUIET).counts
    min(tmp_path.glob("points/00001/results/*")).write_bytes(b"")
    with pytest.warns(jostle.JostleWarning, match="00001.*is damaged"):
        assert jostle.resume(tmp_path, **QUIET).counts.equals(counts)


def test_a_simulation_says_that_it_cannot_be_mended(tmp_path):
    jostle.Simulation(MODEL, tmp_path, quiet=True).run()
    min(tmp_path.glob("results/*")).write_bytes(b"")
    with pytest.raises(jostle.InputError, match=r"\.h5: is damaged.*cannot be made again"):
        jostle.resume(tmp_path)


def test_a_part_that_is_out_of_reach_is_not_taken_for_damaged(whole, tmp_path, monkeypatch):
    before, opening = files(tmp_path), Path.open

    def refusing(path, *arguments, **named):
        if path == folder.part_path(tmp_path / "run", 1, 2):
            raise PermissionError(13, "Permission denied")
        return opening(path, *arguments, **named)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", refusing)
        patch.setattr(atomic, "_WAITS", ())
        with pytest.raises(jostle.InputError, match="cannot be read: Permission denied"):
            jostle.resume(tmp_path / "run", duration=2)
    assert files(tmp_path) == before
