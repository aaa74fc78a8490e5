"""Molecules come and go, and bind by the same rules, in `soft` as in `springs`."""

import math

import numpy as np
import pytest
from helpers import assert_mean, block_means, make_model, run, same, warnings_allowed

import jostle
from jostle.engine.snapshots import take_snapshot
from jostle.kernels.runtime.random import new_stream
from jostle.methods import prepare
from jostle.results.trajectory import Trajectory

BEAD = {"radius": 0.5, "diffusion": 1, "states": ["u", "p"]}
# Its sites are stored in another order than that of their numbers.
BENT = {
    "types": {"a": BEAD},
    "sites": [{"type": "a", "position": at} for at in ([0, 0, 0], [1.5, 0, 0], [0, 1.5, 0])],
    "links": [[0, 1], [0, 2]],
}
STICKY = {"between": ["M:a", "M:a"], "rate": 0.5, "reverse_rate": 0.1, "length": 0.3}


def turning_over(size=30, level=10, bindings=(), boundary="reflecting", **tables):
    molecule = BENT | {"count": 4, "decay": 1, "creation": level / size**3}
    return make_model(
        {},
        size=[size] * 3,
        boundary=boundary,
        molecules={"M": molecule},
        bindings=bindings,
        **tables,
    )


@pytest.mark.slow
def test_creation_and_decay_in_soft_give_poisson_counts():
    counts = run(turning_over(level=20), "soft", duration=640, sample=0.5).counts[0, 16:, 0].values
    assert_mean(block_means(counts), 20, resolves=0.08)
    assert_mean(block_means((counts - 20) ** 2), 20, resolves=0.45)


@pytest.mark.slow
def test_molecules_are_made_in_their_region_beside_reacting_species():
    molecule = BENT | {"inside": "cell", "creation": 0.01}
    species = {"A": {"diffusion": 1, "count": 200}}
    model = make_model(
        species,
        [{"equation": "A -> 0", "rate": 1}],
        [30] * 3,
        regions={"cell": {"shape": "sphere", "radius": 12}},
        molecules={"M": molecule},
        observe={"sites": 1, "msd": ["A"]},
    )
    result = run(model, "soft", duration=1, sample=1, replicates=144)
    assert_mean(result.counts[:, -1], [200 / math.e, 0.01 * 4 / 3 * math.pi * 12**3])
    sites = result.table("sites")
    assert np.linalg.norm(sites[["x", "y", "z"]], axis=1).max() <= 12 + 1e-6
    assert not sites.duplicated(["replicate", "time", "id"]).any()


@pytest.mark.parametrize("method", ["soft", "springs"])
def test_a_bond_protects_its_molecules(method):
    model = turning_over(12, 6, [STICKY | {"reverse_rate": 0}], observe={"sites": 0.5})
    with warnings_allowed():
        sites = run(model, method, duration=15, sample=0.5).table("sites")
    last = sites[sites.time == 15]
    bound = set(sites.dropna(subset="partner").molecule)
    assert bound and bound <= set(last.molecule) < set(sites.molecule)
    assert (last.groupby("molecule").site.apply(sorted).map(tuple) == (0, 1, 2)).all()


def test_turnover_in_soft_does_not_depend_on_pauses(monkeypatch):
    model = turning_over(12, 6, [STICKY], "periodic", observe={"sites": 1, "msd": ["M"]})
    whole = run(model, "soft", duration=4, sample=1)
    monkeypatch.setattr("jostle.engine.stepping._WORK_PER_CALL", 700)
    assert same(whole, run(model, "soft", duration=4, sample=1))


@pytest.mark.parametrize("name", ["soft", "springs"])
def test_a_snapshot_keeps_molecules_that_have_come_and_gone(name):
    model = turning_over(12, 8, [STICKY], run={"method": name, "duration": 9})
    method = prepare(model)
    engine = method.start(new_stream(1), method.initial_batches())
    while engine.time < 9:
        engine.advance(9)
    before = take_snapshot(method, engine)
    after = take_snapshot(method, method.engine_from(before, new_stream(2)))
    assert before.next_molecule > len(before.molecule) and (before.partner >= 0).any()
    for field, one, two in zip(before._fields, before, after, strict=True):
        assert np.array_equal(one, two), field


@pytest.mark.parametrize("method", ["soft", "mc", "springs"])
@pytest.mark.parametrize("order", [1, -1])
def test_the_first_binding_that_matches_applies(method, order):
    ball = {"types": {"a": BEAD}, "sites": [{"type": "a"}], "count": 20}
    rules = [STICKY | {"between": pair} for pair in (["M:a", "N:a"], ["N:a", "M:a"])[::order]]
    model = make_model({}, boundary="reflecting", molecules={"M": ball, "N": ball}, bindings=rules)
    assert any("only" in text for text in jostle.check(model, method=method, duration=1).notices)
    first, second = run(model, method, duration=20).bonds.sum("time")[0]
    assert first > 0 == second


@pytest.mark.parametrize(
    "observe", [{"sites": 1}, {"positions": True}, {"sites": 1, "positions": True}]
)
def test_frames_have_the_links_of_molecules_that_come_and_go(observe):
    model = turning_over(12, 6, observe=observe).replace(
        {"species.A": {"diffusion": 1, "count": 3}}
    )
    result = run(model, "soft", duration=3, sample=1)
    frames = list(Trajectory(result, 0).frames())
    assert len({*frames[0].id, *frames[-1].id}) > len(frames[0].id)
    for frame, count in zip(frames, result.counts.sel(species="M")[0].values, strict=True):
        lengths = np.linalg.norm(np.diff(frame.position[frame.links], axis=1), axis=2).ravel()
        assert lengths == pytest.approx([1.5] * 2 * int(count), rel=0.5)
