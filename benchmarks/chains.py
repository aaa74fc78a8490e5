"""Semiflexible chains that attract each other, under `soft` and ReaDDy 2: structure and speed.

With Euler's step at ReaDDy's dt, the two must agree. With its own step, Jostle must be no further
from the limit of short steps than that. With a well of 0.8 kT, the chains collapse into drops.
"""

import functools
import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy import spatial

import jostle
from benchmarks.harness import (
    Figure,
    cpu_seconds,
    deviation,
    seconds_per_step,
    silenced,
    with_default_step,
)

BEADS, CHAINS, SIDE, DT = 6, 100, 16.0, 0.002
REPULSION, LINK, ANGLE, DEPTH, WIDTH = 20.0, 20.0, 2.0, 0.3, 0.6
STEPS, STRIDE = 50_000, 250
# Density fluctuations outlast a run, so errors come from the scatter between whole runs.
OWN_RUNS, PEER_RUNS = 16, 4
EDGES = np.linspace(0.6, 2.4, 10)

MODEL = jostle.Model(
    units={"length": "nm", "time": "ns", "energy": "kT"},
    space={"size": [SIDE] * 3},
    molecules={
        "Chain": {
            "count": CHAINS,
            "types": {"bead": {"radius": 0.5, "diffusion": 1}},
            "sites": [{"type": "bead", "position": [bead, 0, 0]} for bead in range(BEADS)],
            "links": list(itertools.pairwise(range(BEADS))),
            "link_stiffness": LINK,
            "angles": [[bead, bead + 1, bead + 2] for bead in range(BEADS - 2)],
            "angle_stiffness": ANGLE,
        }
    },
    potentials=[{"kind": "well", "depth": DEPTH, "width": WIDTH, "stiffness": REPULSION}],
    run={"method": "soft", "dt": DT, "duration": STEPS * DT, "sample": STRIDE * DT},
)
EULER = MODEL.replace({"run.integrator": "euler"})


def _jostle_frames(model: jostle.Model, steps: int, seed: int = 1) -> np.ndarray:
    """`steps` are of length DT."""
    changes = {"observe.positions": True}
    table = jostle.run(model, duration=steps * DT, seed=seed, changes=changes, quiet=True).positions
    return table[["x", "y", "z"]].to_numpy().reshape(table.time.nunique(), -1, BEADS, 3)


def _run_readdy(start: np.ndarray, depth: float, steps: int, frames: list | None = None) -> None:
    import readdy

    side = SIDE * (len(start) / CHAINS) ** (1 / 3)
    system = readdy.ReactionDiffusionSystem([side] * 3, unit_system=None)
    system.kbt = 1.0
    system.add_topology_species("bead", 1.0)
    system.topologies.add_type("Chain")
    # ReaDDy's bonds and angles have no factor 1/2.
    system.topologies.configure_harmonic_bond("bead", "bead", LINK / 2, 1.0)
    system.topologies.configure_harmonic_angle("bead", "bead", "bead", ANGLE / 2, math.pi)
    system.potentials.add_weak_interaction_piecewise_harmonic(
        "bead", "bead", REPULSION, 1.0, depth, 1.0 + WIDTH
    )
    simulation = system.simulation(kernel="SingleCPU")
    simulation.show_progress = False
    for chain in start:
        topology = simulation.add_topology("Chain", ["bead"] * BEADS, chain.copy())
        for link in itertools.pairwise(range(BEADS)):
            topology.get_graph().add_edge(*link)

    def keep(particles: tuple) -> None:
        _, ids, points = particles
        frames.append(
            np.array([[*(point[axis] for axis in range(3))] for point in points])[np.argsort(ids)]
        )

    if frames is not None:
        simulation.observe.particles(STRIDE, callback=keep, save=None)
    with silenced():
        simulation.run(steps, DT, show_summary=False)


def _structure(frames: np.ndarray) -> np.ndarray:
    """The mean end-to-end distance, and then the number of pairs in each bin."""
    rows = []
    for frame in frames[len(frames) // 5 :]:
        links = (np.diff(frame, axis=1) + SIDE / 2) % SIDE - SIDE / 2
        beads = spatial.KDTree(frame.reshape(-1, 3) % SIDE, boxsize=SIDE)
        pairs = np.diff(beads.count_neighbors(beads, EDGES))
        rows.append([np.linalg.norm(links.sum(1), axis=1).mean(), *pairs])
    return np.mean(rows, axis=0)


def _readdy_frames(seed: int) -> np.ndarray:
    frames: list[np.ndarray] = []
    _run_readdy(_jostle_frames(MODEL, STRIDE, seed)[0], DEPTH, STEPS, frames)
    return np.reshape(frames, (-1, CHAINS, BEADS, 3))


def _agreement() -> Iterator[Figure]:
    ours = np.array([_structure(_jostle_frames(EULER, STEPS, seed)) for seed in range(OWN_RUNS)])
    theirs = np.array([_structure(_readdy_frames(OWN_RUNS + run)) for run in range(PEER_RUNS)])
    gap = ours.mean(0) - theirs.mean(0)
    scatter = np.vstack([ours - ours.mean(0), theirs - theirs.mean(0)]).std(0, ddof=2)
    errors = np.abs(gap) / scatter / math.sqrt(1 / OWN_RUNS + 1 / PEER_RUNS)
    yield Figure("end-to-end distance, Jostle", ours[:, 0].mean(), "nm")
    yield Figure("end-to-end distance, ReaDDy", theirs[:, 0].mean(), "nm")
    yield Figure("their difference", errors[0], "standard errors", at_most=4)
    yield Figure("largest difference in g(r)", 100 * np.abs(gap / theirs.mean(0))[1:].max(), "%")
    yield Figure("that is", errors[1:].max(), "standard errors", at_most=4)


def _energies(model: jostle.Model) -> np.ndarray:
    changes = {"observe.energy": True}
    result = jostle.run(model, replicates=OWN_RUNS, seed=1, workers=1, changes=changes, quiet=True)
    return result.energy.values.reshape(OWN_RUNS, -1)[:, STEPS // STRIDE // 5 :].mean(axis=1)


def _speed(chains: int, depth: float, settling: int, target: float | None) -> Iterator[Figure]:
    changes = {"space.size": [SIDE * (chains / CHAINS) ** (1 / 3)] * 3, "potentials.0.depth": depth}
    model = with_default_step(MODEL.replace(changes | {"molecules.Chain.count": chains}))
    start, dt = _jostle_frames(model, settling)[-1], model.run.dt
    peer = seconds_per_step(functools.partial(_run_readdy, start, depth), 200_000 // chains)
    simulation = jostle.Simulation(model, seed=1, quiet=True)
    simulation.run(settling * DT)
    steps = 2_000_000 // chains // (1 if target else 4)
    own = min(cpu_seconds(lambda: simulation.run(steps * dt)) for _ in range(3)) / steps
    yield Figure(
        f"{chains} chains, {depth} kT: ReaDDy", peer / chains / BEADS * 1e9, "ns per site-step"
    )
    yield Figure(f"  Jostle, at its own {dt:g} ns", own / chains / BEADS * 1e9, "ns per site-step")
    yield Figure("  speed-up per simulated time", peer / DT / (own / dt), "times", at_least=target)


def measure() -> Iterator[Figure]:
    yield from _speed(CHAINS, DEPTH, 2 * STRIDE, 30)
    yield from _speed(8 * CHAINS, DEPTH, 2 * STRIDE, 30)
    yield from _speed(CHAINS, 0.8, 40 * STRIDE, None)
    limit = _energies(MODEL)
    yield (eulers := deviation("error of the energy, ReaDDy's step", _energies(EULER), limit, None))
    yield deviation("with Jostle's own", _energies(with_default_step(MODEL)), limit, eulers.value)
    yield from _agreement()
