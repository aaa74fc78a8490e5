"""Clustering chains under `springs`: 1200 sites, with ten spring sub-steps in each step.

SpringSaLaD's solver cannot be installed with pip. Its site-step costs about as much as ReaDDy's
particle-step on the crowded model, which therefore stands in for it.
"""

import functools
from collections.abc import Iterator

import jostle
from benchmarks.crowded import readdy_particle_step
from benchmarks.harness import Figure, cpu_seconds, particle_count

MODEL = jostle.example("multivalent_clusters")
SITES = particle_count(MODEL)
STEPS = 20_000


def measure() -> Iterator[Figure]:
    peer = readdy_particle_step()
    simulation = jostle.Simulation(MODEL, seed=1, quiet=True)
    # Until clusters have formed, since coiled and bound chains cost more than the straight start.
    simulation.run("1 ms")
    stage = functools.partial(simulation.run, STEPS * MODEL.run.dt)
    own = min(cpu_seconds(stage) for _ in range(3)) / STEPS / SITES
    yield Figure("ReaDDy", peer * 1e9, "ns per particle-step")
    yield Figure("Jostle springs", own * 1e9, "ns per site-step")
    yield Figure("speed-up", peer / own, "times", at_least=15)
