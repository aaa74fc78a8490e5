"""The Michaelis-Menten model under `doi`, beside Smoldyn with the best of several box sizes."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jostle
from benchmarks.harness import Figure, jostle_steps, particle_count, seconds_per_step, silenced

MODEL = jostle.example("michaelis_menten")
PARTICLES = particle_count(MODEL)


def _run_smoldyn(per_box: float, steps: int) -> None:
    import smoldyn

    binding, catalysis = MODEL.reactions
    lines = [
        "dim 3",
        *(f"boundaries {axis} 0 {side} p" for axis, side in enumerate(MODEL.space.size)),
        f"molperbox {per_box}",
        f"species {' '.join(MODEL.species)}",
        *(f"difc {name} {species.diffusion}" for name, species in MODEL.species.items()),
        *(f"mol {one.count} {name} u u u" for name, one in MODEL.species.items() if one.count),
        f"reaction bind E + S -> ES {binding.rate}",
        f"reaction part ES -> E + S {binding.reverse_rate}",
        "product_placement part pgemmax 0.2",
        f"reaction convert ES -> E + P {catalysis.rate}",
        "time_start 0",
        f"time_stop {steps * MODEL.run.dt}",
        f"time_step {MODEL.run.dt}",
        "end_file",
    ]
    with tempfile.TemporaryDirectory() as folder, silenced():
        path = Path(folder) / "enzyme.txt"
        path.write_text("\n".join(lines) + "\n")
        smoldyn.Simulation.fromFile(str(path), "q").runSim()


def measure() -> Iterator[Figure]:
    runs = (functools.partial(_run_smoldyn, per_box) for per_box in (0.5, 1, 2, 4))
    peer = min(seconds_per_step(run, 300, repeats=2) for run in runs) / PARTICLES
    own = seconds_per_step(jostle_steps(MODEL), 5000) / PARTICLES
    yield Figure("Smoldyn", peer * 1e9, "ns per particle-step")
    yield Figure("Jostle doi", own * 1e9, "ns per particle-step")
    yield Figure("speed-up", peer / own, "times", at_least=15)
