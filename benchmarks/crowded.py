"""The crowded binding model under `soft`, beside ReaDDy 2.

Jostle runs with detailed balance and all of the example's observables. ReaDDy gets its fastest
settings: no observables, no detailed balance, and the best of several skins. Its step is the
paper's 0.1 ns. Jostle is timed at that step, and at the one that it chooses.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

import jostle
from benchmarks.harness import (
    Figure,
    deviation,
    jostle_steps,
    particle_count,
    resized,
    seconds_per_step,
    silenced,
    with_default_step,
)

MODEL = jostle.example("crowded_binding")
PARTICLES = particle_count(MODEL)


def _run_readdy(start: jostle.Result, skin: float, steps: int) -> None:
    import readdy

    (reaction,), (potential,) = MODEL.reactions, MODEL.potentials
    system = readdy.ReactionDiffusionSystem(MODEL.space.size, temperature=MODEL.space.temperature)
    for name, species in MODEL.species.items():
        system.add_species(name, species.diffusion)
    for one, two in itertools.combinations_with_replacement(MODEL.species, 2):
        contact = MODEL.species[one].radius + MODEL.species[two].radius
        system.potentials.add_harmonic_repulsion(one, two, potential.stiffness, contact)
    system.reactions.add_fusion("bind", "A", "B", "C", reaction.rate, reaction.distance)
    system.reactions.add_fission("part", "C", "A", "B", reaction.reverse_rate, reaction.distance)
    simulation = system.simulation(kernel="SingleCPU", skin=skin)
    simulation.reaction_handler = "UncontrolledApproximation"
    simulation.show_progress = False
    for name, rows in start.positions.query("time == 0").groupby("species", observed=True):
        simulation.add_particles(name, rows[["x", "y", "z"]].to_numpy().copy())
    with silenced():
        simulation.run(steps, MODEL.run.dt, show_summary=False)


def _readdy_particle_step() -> float:
    start = jostle_steps(MODEL)(1)
    runs = (functools.partial(_run_readdy, start, skin) for skin in (0.0, 1.0))
    return min(seconds_per_step(run, 600, repeats=2) for run in runs) / PARTICLES


def _equilibrium(dt: float, sample: float) -> tuple[np.ndarray, np.ndarray]:
    """The energy and the number bound, in independent runs of an eighth of the box."""
    model = resized(MODEL, PARTICLES // 8).replace({"observe": {"energy": True}, "run.dt": dt})
    settings = {"duration": 2000 * sample, "sample": sample}
    result = jostle.run(model, replicates=8, seed=1, workers=1, quiet=True, **settings)
    energy, bound = result.energy.values.reshape(8, -1), result.counts.sel(species="C").values
    return energy[:, 400:].mean(axis=1), bound[:, 400:].mean(axis=1)


def measure() -> Iterator[Figure]:
    peer, chosen = _readdy_particle_step(), with_default_step(MODEL)
    # Short enough that few particles have bound, as in the peer's run.
    own = seconds_per_step(jostle_steps(MODEL), 3000) / PARTICLES
    yield Figure("ReaDDy", peer * 1e9, "ns per particle-step")
    yield Figure("Jostle soft, at the same step", own * 1e9, "ns per particle-step")
    yield Figure("speed-up", peer / own, "times", at_least=20)
    dt, own = chosen.run.dt, seconds_per_step(jostle_steps(chosen), 1000, repeats=5) / PARTICLES
    yield Figure(f"Jostle soft, at its own {dt:.3g} ns", own * 1e9, "ns per particle-step")
    gain = peer / MODEL.run.dt / (own / dt)
    yield Figure("speed-up per simulated time", gain, "times", at_least=150)
    runs = zip(
        ("energy", "bound fraction"),
        *(_equilibrium(step, 50 * dt) for step in (dt, dt / 4)),
        strict=True,
    )
    for name, found, limit in runs:
        yield deviation(f"{name}, against a quarter of that step", found, limit, 2)
