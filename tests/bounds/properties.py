"""What must hold in every run. The geometry here shares no code with Jostle's."""

import os
from collections import Counter

import numpy as np
import pytest
import trimesh
from helpers import warnings_allowed
from hypothesis import HealthCheck, given, settings
from random_models import ATOMS
from scipy import spatial

import jostle

needs_bounds_checks = pytest.mark.skipif(
    os.environ.get("NUMBA_BOUNDSCHECK") != "1",
    reason="needs kernels of its own: run `NUMBA_BOUNDSCHECK=1 pytest tests/bounds`",
)
# For a longer search than CI has room for.
EFFORT = int(os.environ.get("JOSTLE_TEST_EFFORT", "1"))
ROUNDING = 1e-6


def points_of(rows):
    return rows[[axis for axis in "xyz" if axis in rows]].to_numpy()


def periods_of(space):
    return np.where(np.equal(space["boundary"], "periodic"), space["size"], 0.0)


def shortest(space, offsets):
    periods = periods_of(space)
    return offsets - periods * np.rint(offsets / np.where(periods > 0, periods, np.inf))


def past_faces(heights):
    """The signed distance from a solid, given those from its faces, which meet at right angles."""
    return np.linalg.norm(np.maximum(heights, 0), axis=1) + np.minimum(heights.max(axis=1), 0)


def height_above(region, offsets):
    """The distance from a region's surface, negative inside a solid."""
    shape = region["shape"]
    if shape == "mesh":  # of a box
        return past_faces(np.abs(offsets) - trimesh.load(region["file"]).extents / 2)
    if shape == "box":
        return past_faces(np.abs(offsets) - np.divide(region["size"], 2))
    if shape == "sphere":
        return np.linalg.norm(offsets, axis=1) - region["radius"]
    axis = "xyz".index(region["axis"])
    along = np.abs(offsets[:, axis])
    across = np.linalg.norm(np.delete(offsets, axis, axis=1), axis=1)
    if shape == "plane":
        return along
    if shape == "disk":
        return np.maximum(along, across - region["radius"])
    if shape == "cylinder":
        return past_faces(np.c_[along - region["length"] / 2, across - region["radius"]])
    beyond = np.maximum(along - region["length"] / 2 + region["radius"], 0)
    return np.hypot(beyond, across) - region["radius"]


def clearance(model, kind):
    """How far a centre keeps from a wall. Only `springs` keeps what is on a surface away."""
    held = ("on" in kind or "anchor" in kind) and model["run"]["method"] != "springs"
    return kind["radius"] * (model["space"]["walls"] == "surfaces" and not held)


def assert_in_box(model, points, kind, centre=0.0):
    space = model["space"]
    kinds = np.array(space["boundary"])
    room = np.divide(space["size"], 2) - clearance(model, kind) * (kinds == "reflecting")
    assert np.isfinite(points).all()
    assert (np.abs(points - centre) <= room + ROUNDING)[:, kinds != "open"].all(), "left the box"


def assert_in_regions(model, result, name, rows):
    species = model["species"][name]
    for key in ("inside", "outside", "on"):
        if key not in species:
            continue
        region = model["regions"][species[key]]
        centre = region.get("centre", 0.0)
        if region.get("diffusion"):
            centre = points_of(result.table("membranes").set_index("time").loc[rows.time])
        parts = [model["regions"][one] for one in region.get("of", ())]
        heights = [
            height_above(one, shortest(model["space"], points_of(rows) - one.get("centre", 0.0)))
            for one in parts
        ] or [height_above(region, shortest(model["space"], points_of(rows) - centre))]
        height = np.min(heights, axis=0)
        if key == "on":
            assert (np.abs(height) <= ROUNDING).all(), f"{name} left its surface"
        elif "stiffness" not in region:
            depth = height if key == "outside" else -height
            assert (depth >= clearance(model, species) - ROUNDING).all(), f"{name} leaked"


def particle_kinds(model):
    crowders = {one["name"]: one for one in model.get("crowders", []) if "name" in one}
    return model["species"] | crowders


def assert_cores_apart(model, positions):
    method, kinds = model["run"]["method"], particle_kinds(model)
    cores = {
        name: 0.0 if method == "doi" and name in model["species"] else kind["radius"]
        for name, kind in kinds.items()
    }
    if method not in ("hard", "greens", "doi") or not any(cores.values()):
        return
    for time, rows in positions.groupby("time"):
        points, radii = points_of(rows), np.array([cores[name] for name in rows.species])
        first, second = np.triu_indices(len(rows), 1)
        apart = np.linalg.norm(shortest(model["space"], points[first] - points[second]), axis=1)
        gaps = apart - radii[first] - radii[second]
        assert gaps.min(initial=0) >= -ROUNDING, f"cores overlap at time {time}"


def absorbs(model):
    return "absorbing" in model["space"]["boundary"] or any(
        "absorbed_by" in one for one in model["species"].values()
    )


def assert_atoms_conserved(model, result):
    counts = result.counts.sel(replicate=0, species=list(ATOMS)).values
    atoms = counts @ np.array(list(ATOMS.values()))
    assert counts.min() >= -ROUNDING
    if absorbs(model):
        assert (np.diff(atoms, axis=0) <= 0).all()
    else:
        assert atoms == pytest.approx(np.tile(atoms[0], (len(atoms), 1)), rel=1e-9, abs=1e-9)


def assert_events_explain_particles(model, result, positions):
    """Each particle that comes or goes does so in an event, and none is used up twice."""
    present = set(positions.id[positions.time == 0])
    events = result.events
    # An action at time 0 comes before the first sample.
    events = events[(events.time > 0) | ~events.reaction.str.contains("added|removed|converted")]
    used, made = (
        events.filter(like=side).to_numpy(float, na_value=np.nan)
        for side in ("reactant", "product")
    )
    made, used = (Counter(ids[~np.isnan(ids)].tolist()) for ids in (made, used))
    balance = Counter(present) + made
    balance.subtract(used)
    assert set(balance.values()) <= {0, 1}
    last = set(positions.id[positions.time == result.counts.time.values[-1]])
    assert last <= set(+balance) if absorbs(model) else last == set(+balance)


def check_species(model, result):
    assert_atoms_conserved(model, result)
    counts = result.counts.sel(replicate=0)
    seen = {"reacted": bool((counts != counts[0]).any())}
    if "positions" not in result.tables:
        return seen
    positions = result.positions
    assert not positions.duplicated(["time", "id"]).any()
    for name, kind in particle_kinds(model).items():
        rows = positions[positions.species == name]
        assert_in_box(model, points_of(rows), kind)
        if name in model["species"]:
            listed = [np.count_nonzero(rows.time == time) for time in counts.time.values]
            assert listed == counts.sel(species=name).values.tolist()
            assert_in_regions(model, result, name, rows)
    assert_cores_apart(model, positions)
    if "events" in result.tables:
        assert_events_explain_particles(model, result, positions)
        seen["reacted"] = len(result.events) > 0
    if "energy" in result.tables:
        assert np.isfinite(result.energy).all()
    totals = counts.sum("species").values
    # A store starts with a sixth more slots than particles, and 16 besides.
    return seen | {"grew": totals.max() > totals[0] * 7 / 6 + 16, "moved": result.msd.max() > 0}


def assert_sites_in_place(model, molecule, rows):
    space = model["space"]
    floor = space.get("membrane")
    centre = [0, 0, 0 if floor is None else space["size"][2] / 2 - floor]
    for number, site in enumerate(molecule["sites"]):
        kind, points = molecule["types"][site["type"]], points_of(rows[rows.site == number])
        assert_in_box(model, points, kind, centre)
        if kind.get("anchor"):
            assert (np.abs(points[:, 2]) <= ROUNDING).all(), "an anchor left the membrane"
        elif floor is not None:
            assert (points[:, 2] >= -ROUNDING).all(), "a site crossed the membrane"
    if model["run"].get("convention") == "legacy":
        return  # Its springs take 10 ns to act, which is longer than the run.
    template = np.array([site["position"] for site in molecule["sites"]])
    copies = points_of(rows.sort_values(["time", "molecule", "site"])).reshape(-1, *template.shape)
    for first, second in molecule["links"]:
        lengths = np.linalg.norm(shortest(space, copies[:, first] - copies[:, second]), axis=1)
        rest = spatial.distance.euclidean(template[first], template[second])
        # Eight standard deviations of a thermal link's length.
        assert (np.abs(lengths / rest - 1) < 0.8).all(), "a link is torn"


def check_stirred_molecules(model, result):
    bonds, clusters = result.bonds[0].sum("rule"), result.clusters.groupby("time")["count"].sum()
    rings = (
        bonds + clusters.reindex(bonds.time, fill_value=0).values - result.counts[0].sum("species")
    ).values
    assert rings.min() == 0
    assert model["run"]["rings"] or not rings.any()
    assert (result.bound_states[0].sum("state") == 2 * bonds).all()
    return {"reacted": bool(result.event_counts.any()), "bound": bool(bonds.any())}


def check_molecules(model, result):
    if model["run"]["method"] == "ssa":
        return check_stirred_molecules(model, result)
    sites, counts = result.table("sites"), result.counts.sel(replicate=0)
    for name, molecule in model["molecules"].items():
        rows, copies = sites[sites.species == name], counts.sel(species=name).values
        assert "decay" in molecule or (copies == molecule["count"]).all()
        listed = [np.count_nonzero(rows.time == time) for time in counts.time.values]
        assert listed == (copies * len(molecule["sites"])).tolist()
        assert_sites_in_place(model, molecule, rows)
    clusters, bonds, states = result.clusters, result.bonds[0], result.states[0]
    for time, rows in sites.groupby("time"):
        bound = rows.dropna(subset="partner")
        partner = dict(zip(bound.id, bound.partner, strict=True))
        assert all(one != other and partner.get(other) == one for one, other in partner.items())
        assert len(partner) == 2 * bonds.sel(time=time).sum()
        assert states.sel(time=time).sum() == len(rows)
        sizes = clusters[clusters.time == time]
        assert sizes["size"] @ sizes["count"] == counts.sel(time=time).sum()
    return {"reacted": bool((states != states[0]).any()), "bound": bool(bonds.any())}


def last_frame(result):
    rows = result.table("sites" if "sites" in result.tables else "positions")
    return rows[rows.time == rows.time.max()].reset_index(drop=True)


def holds_for(models, examples, *, often=("reacted",), sometimes=(), again=None):
    """Run and check the models. Nearly all must run, and half must show what `often` names.

    `again` has settings for a second run, which must end exactly as the first one.
    """
    seen, refusals = Counter(), []

    @settings(max_examples=examples * EFFORT, suppress_health_check=list(HealthCheck))
    @given(models)
    def check(model):
        seen["drawn"] += 1
        with warnings_allowed():
            try:
                built = jostle.Model(**model)
                result = jostle.run(built, quiet=True)
            except jostle.InputError as error:
                refusals.append(str(error))
                return
            found = (check_molecules if "molecules" in model else check_species)(model, result)
            seen.update(name for name, happened in found.items() if happened)
            if again is not None:
                other = jostle.run(built, quiet=True, sample=model["run"]["duration"], **again)
                assert last_frame(other).equals(last_frame(result))

    check()
    print(dict(seen), *refusals, sep="\n")
    assert len(refusals) <= seen["drawn"] / 5
    assert all(seen[name] >= seen["drawn"] / 2 for name in often)
    assert all(seen[name] for name in sometimes)
