"""Large systems, which are cut into pieces: any number of threads gives one result, a right one."""

import numba
import numpy as np
import pytest
from helpers import assert_mean, make_model, warnings_allowed
from scipy import spatial

import jostle
from benchmarks.harness import resized
from jostle.kernels.runtime import team
from jostle.kernels.runtime.random import new_stream
from jostle.methods import prepare


def mixture(size):
    species = {
        "A": {"radius": 0.5, "diffusion": 1, "count": 7000},
        "B": {"radius": 0.4, "diffusion": 1, "count": 6000},
        "C": {"radius": 0.6, "diffusion": 1},
        "Large": {"radius": 3, "diffusion": 0.2, "count": 5},
    }
    reaction = {"rates": "volume", "distance": 1.1, "rate": 5, "reverse_rate": 2}
    return make_model(species, [{"equation": "A + B <-> C", **reaction}], size, run={"dt": 0.002})


def chains_on_a_vesicle():
    chain = {
        "count": 3000,
        "outside": "vesicle",
        "types": {"bead": {"radius": 0.5, "diffusion": 1}},
        "sites": [
            {"type": "bead", "position": [bead, bead % 2 / 2, bead // 3]} for bead in range(4)
        ],
        "links": [[0, 1], [1, 2], [2, 3]],
        "angles": [[0, 1, 2], [1, 2, 3]],
        "angle_stiffness": 2,
        "dihedrals": [[0, 1, 2, 3]],
        "dihedral_stiffness": 0.1,
    }
    return make_model(
        {
            "Anchor": {"radius": 0.5, "diffusion": 1, "count": 100, "on": "vesicle"},
            "Lost": {"diffusion": 5, "count": 1000, "absorbed_by": ["sink"]},
        },
        size=[45] * 3,
        molecules={"M": chain},
        regions={
            "vesicle": {"shape": "sphere", "radius": 8, "diffusion": 0.1, "stiffness": 20},
            "sink": {"shape": "sphere", "radius": 10},
        },
        bindings=[{"between": ["M:bead", "M:bead"], "rate": 0.5, "reverse_rate": 5, "length": 0.2}],
        run={"dt": 0.0005},
    )


def points_with_a_sink():
    return make_model(
        {"A": {"diffusion": 1, "count": 13_000, "absorbed_by": ["sink"]}, "B": {"diffusion": 1}},
        [
            {
                "equation": "A + A <-> B",
                "rates": "volume",
                "distance": 0.3,
                "rate": 2,
                "reverse_rate": 1,
            },
            {"equation": "0 -> A", "rate": 0.001},
        ],
        size=[30] * 3,
        regions={"sink": {"shape": "sphere", "radius": 5}},
        run={"dt": 0.02},
    )


def branched():
    """With links that do not join neighbours in storage."""
    links = [[0, site] for site in (1, 2)] + [[site, site + 1] for site in range(1, 9)] + [[5, 9]]
    changes = {"molecules.Adaptor.links": links, "bindings.0.reverse_rate": "1e5 /s"}
    return resized(jostle.example("multivalent_clusters"), 13_000).replace(changes)


CASES = {
    "soft": (lambda: mixture([40, 36, 44]), "soft"),
    "soft in 2D": (lambda: mixture([200, 180]), "soft"),
    "soft with molecules and regions": (chains_on_a_vesicle, "soft"),
    "doi": (
        lambda: resized(jostle.example("michaelis_menten"), 20_000).replace(
            {"reactions.1.rate": 50}
        ),
        "doi",
    ),
    "doi with a source and a sink": (points_with_a_sink, "doi"),
    "springs": (branched, "springs"),
}


def started(model, method_name, steps, threads=1):
    changes = {"run.method": method_name, "run.relax": False, "observe": {}}
    with warnings_allowed():
        duration = steps * model.run.dt
        method = prepare(
            model.replace({**changes, "run.duration": duration, "run.sample": duration})
        )
    method.threads = threads
    return method, method.start(new_stream(1, 0), method.initial_batches())


def advance(engine, until):
    while engine.time < until:
        engine.advance(until)


def particles(engine):
    if engine.method.model.run.method == "springs":
        return engine.topology.position.copy(), engine.topology.sites["partner"].copy()
    store, used = engine.store, engine.store.tally[0]["slots"]
    live = np.flatnonzero(store.species[:used] < len(store.population))
    order = live[np.argsort(store.id[live])]
    return store.position[order, :3], store.species[order], store.id[order]


@pytest.mark.parametrize("case", CASES)
def test_threads_have_no_effect_on_the_result(many_cores, case):
    build, method_name = CASES[case]
    model, outcomes = build(), []
    # The last run changes its team on the way, as a resumed one may.
    for teams in ([1], [2], [3, 1, 2, 3]):
        method, engine = started(model, method_name, 80)
        before = particles(engine)
        for stage, method.threads in enumerate(teams, 1):
            advance(engine, 80 * stage // len(teams) * method.dt)
        outcomes.append(particles(engine))
    assert many_cores == {2, 3}
    assert not any(map(np.array_equal, before[:2], outcomes[0]))
    for outcome in outcomes[1:]:
        assert all(map(np.array_equal, outcome, outcomes[0]))


@pytest.mark.parametrize("method_name", ["soft", "doi", "springs"])
def test_each_piece_and_step_has_noise_of_its_own(own_engines, method_name):
    site = {"radius": 0.01, "diffusion": 0.5}
    single = {"count": 30_000, "types": {"site": site}, "sites": [{"type": "site"}]}
    tables = {"molecules": {"A": single}} if method_name == "springs" else {}
    species = {} if tables else {"A": {**site, "count": 30_000}}
    tables["run"] = {"dt": 1e-6, "integrator": "euler"}
    model = make_model(species, size=[1e4] * 3, boundary="reflecting", **tables)
    method, engine = started(model, method_name, 10)
    frames = []
    for step in range(4):
        advance(engine, step * method.dt)
        frames.append(particles(engine)[0].reshape(-1))
    kicks = np.diff(frames, axis=0) / 1e-3
    assert_mean(kicks.reshape(-1) ** 2, 1, resolves=0.02)
    # A repeated piece would repeat triples of deviates.
    triples = kicks.reshape(3, 3, -1).transpose(0, 2, 1) if not species else kicks
    assert not spatial.KDTree(triples.reshape(-1, 3)).query_pairs(1e-6)


def test_forces_in_a_large_system_are_those_of_all_pairs(many_cores):
    """Two runs with the same noise, of which one has no force, differ by the drift."""
    ends = []
    for stiffness in (1e-40, 10):
        model = make_model(
            {"A": {"radius": 0.5, "diffusion": 1, "count": 12_000}},
            size=[30] * 3,
            potentials=[{"kind": "repulsion", "stiffness": stiffness}],
            run={"dt": 0.001},
        )
        method, engine = started(model, "soft", 1, threads=3)
        start = particles(engine)[0]
        advance(engine, method.dt)
        ends.append(particles(engine)[0])
    first, second = spatial.KDTree(start % 30, boxsize=30).query_pairs(1, output_type="ndarray").T
    apart = (start[second] - start[first] + 15) % 30 - 15
    push = 10 * apart * (1 / np.linalg.norm(apart, axis=1, keepdims=True) - 1)
    force = np.zeros_like(start)
    np.add.at(force, second, push)
    np.add.at(force, first, -push)
    assert ends[1] - ends[0] == pytest.approx(0.001 * force, abs=1e-12)


@numba.njit(nogil=True)
def fail_on(rank, members):
    if members.rank == rank:
        raise ValueError("planned")
    team.barrier(members)
    return 0


@pytest.mark.parametrize("rank", [0, 2])
def test_a_thread_that_fails_does_not_leave_the_others_waiting(rank):
    with pytest.raises(ValueError, match="planned"):
        team.run_together(lambda members: fail_on(rank, members), 3, 0)


def test_a_thread_that_fails_after_the_last_meeting_is_not_overlooked():
    with pytest.raises(ZeroDivisionError):
        team.run_together(lambda members: 1 // (members.rank - 1), 2, 0)


def test_small_systems_start_no_threads():
    assert team.team_size(threads=8, particles=5000, steps=10**6) == 1
