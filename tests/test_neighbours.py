"""Both neighbour searches, inside their running methods, against all pairs."""

import itertools
from unittest import mock

import numpy as np
from helpers import make_model
from hypothesis import given, settings
from hypothesis import strategies as st

from jostle.kernels.random import new_stream
from jostle.methods import prepare
from jostle.methods.volume.method import VolumeMethod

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
    live = np.flatnonzero(store.species[: store.tally[0]["slots"]] < len(NAMES))
    points = store.position[live, : model.space.dimension]
    delta = points[:, None] - points
    for axis, (side, kind) in enumerate(zip(model.space.size, model.space.boundary, strict=True)):
        if kind == "periodic":
            delta[..., axis] = (delta[..., axis] + side / 2) % side - side / 2
    ranges = cutoff[np.ix_(store.species[live], store.species[live])]
    first, second = np.nonzero(np.triu(np.linalg.norm(delta, axis=2) < ranges, 1))
    return sorted(map(sorted, zip(store.id[live[first]], store.id[live[second]], strict=True)))


def check_every_step(model, method_name, count_close):
    method = prepare(model.replace({"run.method": method_name}))
    engine = method.start(new_stream(1, 0), method.initial_batches())
    for step in range(1, 26):
        expected = pairs_in_range(model, method.cutoff, engine.store)
        # The pair list compares in single precision, rounded up.
        allowed = pairs_in_range(model, method.cutoff * (1 + 2e-6), engine.store)
        engine.close[:] = (0, 0)
        while engine.step < step:
            engine.advance_steps(step)
        store = engine.store
        found = [
            sorted(store.id[list(pair)])
            for pair in engine.close[: count_close(engine)].tolist()
            if store.species[list(pair)].max() < len(NAMES)
        ]
        assert sorted(found) == expected or sorted(found) == sorted(
            expected + [pair for pair in allowed if pair in found and pair not in expected]
        )


@settings(max_examples=80)
@given(models())
def test_pair_list_finds_each_pair_once(model):
    check_every_step(model, "soft", lambda engine: engine._scratch.clock[0]["close"])


@settings(max_examples=40)
@given(models())
def test_grid_search_finds_each_pair_once(model):
    with mock.patch.object(VolumeMethod, "steps_are_short", False):
        check_every_step(
            model, "doi", lambda engine: np.sum(engine.close["first"] != engine.close["second"])
        )
