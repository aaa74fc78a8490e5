"""Clustering chains under `springs`, beside SpringSaLaD's solver on the same file.

There are 1200 sites, and ten spring sub-steps in each step. The solver is the native build in
springsaladpy 0.1.11, for Linux on x86-64. It is timed from the straight start, which is cheaper.
"""

import functools
import resource
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import jostle
from benchmarks.harness import Figure, cpu_seconds, particle_count

MODEL = jostle.example("multivalent_clusters")
SITES = particle_count(MODEL)
STEPS, PEER_STEPS, DT = 20_000, 1500, 1e-8


def _molecule(name: str) -> list[str]:
    molecule = MODEL.molecules[name]
    types = {
        kind: f'TYPE: Name "{kind}" Radius {one.radius} D {one.diffusion} Color RED STATES "s"'
        for kind, one in molecule.types.items()
    }
    sizes = f"Site_Types {len(types)} Total_Sites {len(molecule.sites)}"
    sizes += f" Total_Links {len(molecule.links)}"
    lines = [f'MOLECULE: "{name}" Intracellular Number {molecule.count} {sizes} is2D false', "{"]
    lines += [*types.values(), ""]
    for number, site in enumerate(molecule.sites):
        lines += [f"SITE {number} : Intracellular : Initial State 's'", types[site.type]]
        lines.append("x {} y {} z {}".format(*site.position))
    lines += ["", *(f"LINK: Site {first} ::: Site {second}" for first, second in molecule.links)]
    return [*lines, "", "Initial_Positions: Random", "}", ""]


def _file(steps: int) -> str:
    """The example, in SpringSaLaD's format."""
    names, span = list(MODEL.molecules), steps * DT
    partners = "'Adaptor' : 'SH3' : 's'  +  'Scaffold' : 'PRM' : 's'"
    kinds = [(name, kind) for name in names for kind in MODEL.molecules[name].types]
    sections = {
        "TIME INFORMATION": [
            f"Total time: {span}\ndt: {DT}\ndt_data: {span}\ndt_spring: {DT / 10}\ndt_image: {span}"
        ],
        "SYSTEM INFORMATION": [
            "L_x: 0.1\nL_y: 0.1\nL_z_out: 0.01\nL_z_in: 0.1",
            *(f"Partition N{axis}: 20" for axis in "xyz"),
        ],
        "MOLECULES": [line for name in names for line in _molecule(name)],
        "CREATION/DECAY REACTIONS": [f"'{name}' : kcreate 0 kdecay 0" for name in names],
        "STATE TRANSITION REACTIONS": [],
        "ALLOSTERIC REACTIONS": [],
        "BIMOLECULAR BINDING REACTIONS": [
            f"'bond'  {partners}  kon 10  koff 2000  Bond_Length 0.5"
        ],
        "MOLECULE COUNTERS": [f"'{name}' : Measure Total" for name in names],
        "STATE COUNTERS": [f"'{name}' : '{kind}' : 's' : Measure None" for name, kind in kinds],
        "BOND COUNTERS": ["'bond' : Counted"],
        "SITE PROPERTY COUNTERS": [],
        "CLUSTER COUNTERS": ["Track_Clusters: false"],
    }
    return "".join(
        f"*** {title} ***\n" + "\n".join([*lines, "\n"]) for title, lines in sections.items()
    )


def _solver_seconds(folder: Path, steps: int, partitions: int) -> float:
    file = Path(tempfile.mkdtemp(dir=folder)) / "model.txt"
    file.write_text(_file(steps).replace(": 20\n", f": {partitions}\n"))
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run([folder / "solver", "simulate", file, "0"], check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def measure() -> Iterator[Figure]:
    program = metadata.distribution("springsaladpy").locate_file(
        "SpringSaLaDpy/langevin-ubuntu-latest"
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        Path(shutil.copy(program, folder / "solver")).chmod(0o755)
        peer = (
            min(
                _solver_seconds(folder, 100 + PEER_STEPS, cells)
                - _solver_seconds(folder, 100, cells)
                for cells in (10, 20, 30)
            )
            / PEER_STEPS
            / SITES
        )
        (folder / "model.txt").write_text(_file(5000))
        simulation = jostle.Simulation(folder / "model.txt", seed=1, quiet=True)
    # Until clusters have formed, since coiled and bound chains cost more than the straight start.
    simulation.run("1 ms")
    stage = functools.partial(simulation.run, STEPS * DT)
    own = min(cpu_seconds(stage) for _ in range(3)) / STEPS / SITES
    yield Figure("SpringSaLaD", peer * 1e9, "ns per site-step")
    yield Figure("Jostle springs", own * 1e9, "ns per site-step")
    yield Figure("speed-up", peer / own, "times", at_least=15)
