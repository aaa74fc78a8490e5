"""A step inside a real dendrite over one inside a sphere, and the loading of a huge mesh."""

import math
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jostle
from benchmarks.harness import SHARED, Figure, jostle_steps, seconds_per_step

_LOAD = """
import resource, sys, time, jostle
started = time.perf_counter()
regions = {"body": {"shape": "mesh", "file": sys.argv[1], "unit": "um"}}
species = {"A": {"diffusion": "1 um^2/s", "count": 1000, "inside": "body"}}
model = jostle.Model(space={"size": ["9 um"] * 3}, regions=regions, species=species)
jostle.run(model, method="doi", duration="1 ms", workers=1, quiet=True)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(time.perf_counter() - started, peak * (1 if sys.platform == "darwin" else 1024))
"""


def _filled(region: dict[str, object]) -> jostle.Model:
    return jostle.Model(
        units={"length": "um", "time": "s"},
        space={"size": [22, 22, 22], "boundary": "open"},
        regions={"body": region},
        species={"A": {"diffusion": 1, "count": 5000, "inside": "body"}},
        run={"method": "doi"},
    )


def _steps() -> Iterator[Figure]:
    dendrite = _filled({"shape": "mesh", "file": SHARED / "meshes/dendrite.off", "unit": "um"})
    volume = dendrite.species["A"].extent(dendrite.space.volume)
    sphere = _filled({"shape": "sphere", "radius": (3 * volume / (4 * math.pi)) ** (1 / 3)})
    chosen = jostle.check(dendrite, duration=100).dt
    for factor, most in ((0.1, 3), (1, 3), (10, None)):
        inside, round_one = (
            seconds_per_step(jostle_steps(one.replace({"run.dt": factor * chosen})), 2000) / 5000
            for one in (dendrite, sphere)
        )
        name = f"at {factor:g} times the chosen step: {inside * 1e9:.0f} ns in the dendrite"
        yield Figure(
            f"{name}, over a sphere of its volume", inside / round_one, "times", at_most=most
        )


def _loading() -> Iterator[Figure]:
    import trimesh

    ring = trimesh.creation.torus(3, 1, major_sections=1250, minor_sections=400)
    with tempfile.TemporaryDirectory() as folder:
        for suffix in ("stl", "obj"):
            ring.export(file := Path(folder) / f"ring.{suffix}")
            seconds, peak = map(
                float, subprocess.check_output([sys.executable, "-c", _LOAD, file]).split()
            )
            name = f"{len(ring.faces):,} triangles from {suffix.upper()}"
            yield Figure(f"{name}, to the end of a short run", seconds, "s", at_most=60)
            yield Figure(f"{name}, peak memory", peak / 1e9, "GB", at_most=2)


def measure() -> Iterator[Figure]:
    if (SHARED / "meshes").exists():
        yield from _steps()
    else:
        print(f"  the dendrite is left out, since {SHARED / 'meshes'} is absent")
    yield from _loading()
