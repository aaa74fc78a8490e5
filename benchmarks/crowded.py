"""The crowded binding model under `soft`, beside ReaDDy 2.

Jostle runs with detailed balance and all of the example's observables. ReaDDy gets its fastest
settings: no observables, no detailed balance, and the best of several skins.
"""

import functools
import itertools
from collections.abc import Iterator

import jostle
from benchmarks.harness import Figure, jostle_steps, particle_count, seconds_per_step, silenced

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


@functools.cache
def readdy_particle_step() -> float:
    """Seconds for one particle and step: also the yardstick for solvers that pip cannot install."""
    start = jostle_steps(MODEL)(1)
    runs = (functools.partial(_run_readdy, start, skin) for skin in (0.0, 1.0))
    return min(seconds_per_step(run, 600, repeats=2) for run in runs) / PARTICLES


def measure() -> Iterator[Figure]:
    peer = readdy_particle_step()
    # Short enough that few particles have bound, as in the peer's run.
    own = seconds_per_step(jostle_steps(MODEL), 3000) / PARTICLES
    yield Figure("ReaDDy", peer * 1e9, "ns per particle-step")
    yield Figure("Jostle soft", own * 1e9, "ns per particle-step")
    yield Figure("speed-up", peer / own, "times", at_least=20)
