"""Two pentavalent proteins under `ssa` and under NFsim, from one BNGL file."""

import resource
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jostle
from benchmarks.harness import SHARED, Figure, seconds_per_step
from jostle.formats.bngl import bionetgen
from jostle.formats.bngl.source import Source

FILE = SHARED / "bngl/FTC_A5_B5_30uM.bngl"
_STRETCH = 1e-3  # seconds of the model, in which it has about 2,500 events
# By how much the rate of binding is raised, with ten times the molecules at a tenth of the rate.
_FACTORS = {"small clusters": 0.2, "the gel point": 1, "a gel": 3}


def _nfsim() -> float:
    """CPU seconds for a stretch. Without -bscb it would close rings, which the rules do not."""
    with tempfile.TemporaryDirectory() as folder:
        model = Source(FILE.read_text(encoding="utf-8")).text
        Path(folder, "model.xml").write_text(bionetgen.written(model, "writeXML()", "xml", 60))
        costs = []
        for stretches in (10, 110):
            before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
            settings = f"-xml model.xml -bscb -sim {stretches * _STRETCH} -oSteps 1 -seed 1"
            command = [str(bionetgen.home() / "bin/NFsim"), *settings.split()]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            costs.append(resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before)
    return (costs[1] - costs[0]) / 100


def _run(model: jostle.Model, stretches: int) -> jostle.Result:
    duration = stretches * _STRETCH
    return jostle.run(model, duration=duration, sample=duration / 2, seed=1, workers=1, quiet=True)


def _per_event(model: jostle.Model) -> tuple[float, int]:
    """CPU seconds, and the size of the largest cluster."""
    result = _run(model, 20)
    events = float(result.event_counts[0, -1].sum()) / 10
    seconds = seconds_per_step(lambda count: _run(model, count), round(6e6 / events))
    return seconds / events, int(result.clusters["size"].max())


def measure() -> Iterator[Figure]:
    if not FILE.is_file():
        print(f"  left out, since {FILE} is absent")
        return
    model = jostle.load(FILE)
    own, peer = seconds_per_step(lambda count: _run(model, count), 1000), _nfsim()
    name = f"{own * 1e3:.2f} ms for a millisecond, and NFsim {peer * 1e3:.1f}"
    yield Figure(name, peer / own, "times", at_least=5)
    larger = {f"molecules.{name}.count": 3000 for name in model.molecules}
    for rings in (False, True):
        costs = []
        for regime, factor in _FACTORS.items():
            changes = {"parameters.kon": factor / 10, "run.rings": rings}
            seconds, largest = _per_event(model.replace(larger | changes))
            costs.append(seconds)
            yield Figure(
                f"rings = {rings}, {regime}, of up to {largest}", seconds * 1e9, "ns an event"
            )
        yield Figure(f"rings = {rings}: growth", max(costs) / costs[0], "times", at_most=1.5)
