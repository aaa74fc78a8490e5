"""Both neighbour searches, inside their running methods, against all pairs."""

import itertools
from unittest import mock

import numba
import numpy as np
import pytest
from helpers import make_model, run, warnings_allowed
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import spatial

from jostle.kernels.runtime.random import new_stream
from jostle.kernels.runtime.team import run_together
from jostle.methods import prepare
from jostle.methods.brownian.doi.engine import DoiEngine
from jostle.methods.brownian.doi.search import find_close, prepare_search
from jostle.methods.brownian.method import VolumeMethod

NAMES = "ABC"


@st.composite
def models(draw):
    """Unequal sides, boxes from two cut-offs to a million wide, clusters and lattices."""
    dimension = draw(st.sampled_from([2, 3]))
    sides = st.sampled_from([2.0, 2.5, 3.0, 4.0, 7.3, 12.0, 40.0, 1e6])
    size = [draw(sides) for _ in range(dimension)]
    boundary = [draw(st.sampled_from(["periodic", "reflecting", "open"])) for _ in size]
    generator = np.random.default_rng(draw(st.integers(0, 1000)))
    extent = np.minimum(size, draw(st.sampled_from([3.0, 10.0, 30.0])))
    species = {}
    for name in NAMES:
        points = generator.random((draw(st.integers(0, 120)), dimension)) * extent
        if draw(st.booleans()):
            points = np.floor(points * 2) / 2
        # Centred on a corner, so that periodic edges cut through.
        points = (points - extent / 2) % size - np.divide(size, 2)
        diffusion = draw(st.sampled_from([0, 1e-5, 1e-4, 0.01, 1, 30]))
        species[name] = {"diffusion": diffusion, "positions": points}
    # Any potential at all keeps `soft` on its pair list, however long the steps.
    species["Absent"] = {"radius": 0.1, "diffusion": 0}
    reactions = [
        {
            "equation": f"{one} + {two} -> 0",
            "rates": "volume",
            "rate": 1e-30,
            "distance": draw(st.sampled_from([0.03, 0.11, 0.57, 0.99])),
        }
        for one, two in itertools.combinations_with_replacement(NAMES, 2)
        if draw(st.booleans())
    ]
    return make_model(
        species,
        reactions,
        size,
        boundary,
        run={"dt": 0.1, "duration": 10, "relax": False},
        potentials=[{"kind": "repulsion", "stiffness": 1, "between": [["Absent", "Absent"]]}],
    )


def pairs_in_range(model, cutoff, store):
    """As a set of pairs of ids."""
    live = np.flatnonzero(store.species[: store.tally[0]["slots"]] < len(NAMES))
    size, is_periodic = np.array(model.space.size), np.array(model.space.boundary) == "periodic"
    # An axis that is not periodic gets a period that is too long to matter.
    periods = np.where(is_periodic, size, 1e7)
    points = store.position[live, : len(size)] % periods % periods
    near = spatial.KDTree(points, boxsize=periods).query_pairs(cutoff.max(), output_type="ndarray")
    first, second = live[near].T
    delta = store.position[first, : len(size)] - store.position[second, : len(size)]
    distances = np.linalg.norm(delta - np.rint(delta / periods) * periods, axis=1)
    in_range = distances < cutoff[store.species[first], store.species[second]]
    ids = np.sort([store.id[first[in_range]], store.id[second[in_range]]], axis=0)
    return set(map(tuple, ids.T.tolist()))


def close_pairs(engine):
    if isinstance(engine, DoiEngine):
        # Matches that were too far apart may follow, so the kernel is asked for the count.
        arguments = engine.method.box, engine.store, engine._search
        prepare_doi(engine.method.network, *arguments, engine.step)
        count = run_together(lambda team: search_doi(*arguments, team), 1, len(engine.store.id))
        return engine.close[:count] if count >= 0 else None
    slabs = engine._pairs.slabs[: 1 + engine._pairs.tally[0]["slabs"]]
    return np.concatenate([engine.close[slab["first_pair"] : slab["last_close"]] for slab in slabs])


@numba.njit
def prepare_doi(network, box, store, search, step):
    prepare_search(network, box, store, search, step)


@numba.njit
def search_doi(box, store, search, team):
    return find_close(box, store, search, team)


def check_every_step(model, method_name, steps=25):
    """Returns how many pairs were found, and how many of them were in range."""
    method = prepare(model.replace({"run.method": method_name}))
    engine = method.start(new_stream(1, 0), method.initial_batches())
    total = in_range = 0
    for step in range(1, steps + 1):
        expected = pairs_in_range(model, method.cutoff, engine.store)
        while method_name == "doi" and (close := close_pairs(engine)) is None:
            engine.resize(0, 2 * len(engine.close))
        if method_name == "doi":
            ids = engine.store.id[close["first"]], engine.store.id[close["second"]]
        while engine.step < step:
            engine.advance_steps(step)
        if method_name == "soft":
            store, close = engine.store, close_pairs(engine)
            ends = np.array([close["first"], close["second"]])
            ids = store.id[ends[:, store.species[ends].max(axis=0) < len(NAMES)]]
        found = list(map(tuple, np.sort(ids, axis=0).T.tolist()))
        assert len(set(found)) == len(found)
        assert expected <= set(found)
        total, in_range = total + len(found), in_range + len(expected)
    return total, in_range


@settings(max_examples=80)
@given(models())
def test_pair_list_finds_each_pair_once(model):
    check_every_step(model, "soft")


@settings(max_examples=40)
@given(models())
def test_search_for_long_steps_finds_each_pair_once(model):
    with mock.patch.object(VolumeMethod, "steps_are_short", False):
        total, in_range = check_every_step(model, "doi")
    assert total == in_range


@pytest.mark.parametrize("method", ["soft", "doi"])
@pytest.mark.parametrize(
    ("size", "boundary"),
    [([30, 28, 33], "periodic"), ([170, 150], "periodic"), ([20, 20, 70], "reflecting")],
)
def test_a_large_system_finds_each_pair_once(own_engines, method, size, boundary):
    species = {
        name: {"diffusion": diffusion, "count": count}
        for name, diffusion, count in zip(
            NAMES, (0.01, 0.003, 0.001), (7000, 3000, 20), strict=True
        )
    }
    reactions = [
        {"equation": f"{pair} -> 0", "rates": "volume", "rate": 1e-30, "distance": distance}
        for pair, distance in {"A + A": 0.5, "A + B": 0.8, "C + A": 2.5, "C + C": 2.5}.items()
    ]
    model = make_model(species, reactions, size, boundary, run={"dt": 0.1, "duration": 10})
    total, in_range = check_every_step(model, method, steps=12 if method == "soft" else 2)
    # Coarse positions let through few pairs that are out of range.
    assert 0 < in_range <= total < 1.15 * in_range


@pytest.mark.parametrize("source", [0, 1e-4])
def test_products_find_their_partners_in_the_step_that_made_them(own_engines, source):
    """A wanderer splits off litter until a trap catches it, all within one step."""
    fast = {"rates": "volume", "distance": 0.5}
    species = {name: {"diffusion": 0} for name in ("Seed", "Wanderer", "Litter", "Caught", "Trap")}
    species["Seed"]["count"], species["Trap"]["count"] = 300, 6000
    reactions = [
        {"equation": "Seed -> Wanderer", "rate": 0.03},
        {"equation": "0 -> Wanderer", "rate": source},
        {"equation": "Wanderer -> Wanderer2 + Litter", "rate": 30, "distance": 1.5},
        {"equation": "Wanderer2 -> Wanderer", "rate": 30},
        {"equation": "Wanderer + Trap -> Caught + Trap", "rate": 1e9, **fast},
        {"equation": "Litter + Trap -> Trap", "rate": 1e9, **fast},
    ]
    species["Wanderer2"] = {"diffusion": 0}
    model = make_model(species, reactions, [30] * 3, observe={"positions": True})
    with warnings_allowed():
        result = run(model, "doi", dt=1, duration=12, sample=1)
    assert result.counts.sel(time=12, species="Litter") > 100
    for _, frame in result.positions.groupby("time"):
        traps, others = (
            frame[frame.species.isin(names)][["x", "y", "z"]].to_numpy() % 30
            for names in (["Trap"], ["Litter", "Wanderer"])
        )
        assert np.all(spatial.KDTree(traps, boxsize=30).query(others)[0] >= 0.5)
