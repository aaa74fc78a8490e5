"""How the archives of stopped runs were made. They never change, so this need never run again.

    PYTHONPATH=BUILD/src:tests python tests/stored/make_checkpoints.py ARCHIVE.tar.xz

first-release.tar.xz is from commit 66ea95d, and snapshot-1.tar.xz from the first build that wrote
snapshots. Of the latter's checkpoints, only what is meant for other builds is kept.
"""

import contextlib
import json
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path
from unittest import mock

from ensemble_models import ENGINES
from helpers import make_model
from stopping import ALWAYS, disown, stopped

import jostle

HAS_SNAPSHOTS = hasattr(jostle, "converge")
OBSERVED = {"positions": True, "events": True, "msd": ["A"]}
# Stored in another order than that of its sites. A bond outlasts the state that it needed.
BRANCHED = {
    "count": 12,
    "types": {
        "s": {"radius": 1, "diffusion": 0.01, "states": ["on", "off"]},
        "t": {"radius": 0.8, "diffusion": 0.01},
    },
    "sites": [
        {"type": "t"},
        {"type": "s", "position": [2.5, 0, 0]},
        {"type": "s", "position": [-2.5, 0, 0]},
    ],
    "links": [[0, 1], [0, 2]],
}
RULES = {
    "molecules.M": BRANCHED,
    "space.size": [18] * 3,
    "bindings": [
        {"between": ["M:t", "M:t"], "rate": 0.03, "reverse_rate": 0.002, "length": 0.9},
        {"between": ["M:s:on", "M:s:on"], "rate": 0.05, "reverse_rate": 0.002, "length": 0.5},
    ],
    "transitions": [{"site": "M:s:on", "to": "off", "rate": 0.002}],
    "observe.sites": 50,
}


def at_samples():
    """Each is stopped at the fifth of its nine samples."""
    models = {name: model for name, model in ENGINES.items() if name != "ssa"}
    models["ssa"] = ENGINES["ssa"].replace({"run.sample": 0.125})
    for name in ("soft with molecules", "springs"):
        models[name] = models[name].replace(RULES)
    for name, change in (
        ("springs", {"molecules.M.creation": 5e-6}),
        ("soft with molecules", {"observe.energy": True}),
    ):
        models[name] = models[name].replace(change)
    models["doi with short steps"] = ENGINES["doi"].replace({"run.dt": 5e-4})
    models["hard among crowders"] = ENGINES["doi among crowders"].replace({"run.method": "hard"})
    ball = {"shape": "sphere", "radius": 3}
    species = {
        "A": {"radius": 0.3, "diffusion": 1, "count": 30, "outside": "ball"},
        "R": {"radius": 0.3, "diffusion": 0.1, "count": 20, "on": "ball"},
        "C": {"radius": 0.3, "diffusion": 0.1, "on": "ball"},
    }
    binding = {"equation": "A + R <-> C", "rates": "volume", "distance": 1, "rate": 9}
    models["doi on a surface"] = surface = make_model(
        species,
        [binding | {"reverse_rate": 1}],
        regions={"ball": ball},
        observe=OBSERVED | {"regions": ["ball"]},
        run={"method": "doi", "dt": 1e-3, "duration": 1, "sample": 0.125, "seed": 1},
    )
    moving = {"run.method": "soft", "regions.ball.diffusion": 0.5, "run.dt": 2.5e-4}
    moving["regions.ball.stiffness"] = 100
    models["soft with a moving sphere"] = surface.replace(moving)
    return {name: model.replace({"run.replicates": 1}) for name, model in models.items()}


def decay(method, count):
    """All at one point, to keep the files small. Each step is long, and matters."""
    species = {"A": {"diffusion": 1, "positions": [[0, 0, 0]] * count}, "B": {"diffusion": 1}}
    species["T"] = species["A"]
    run = {"method": method, "dt": 1, "duration": 2, "sample": 1, "seed": 1}
    reactions = [{"equation": "A -> B", "rate": 1}]
    observe = {"events": True, "msd": ["T"]}
    return make_model(species, reactions, [1e3] * 3, observe=observe, run=run)


def tangle():
    """Every way in which the kernel's order of partners differs from the equation's."""
    species = {name: {"radius": 0.3, "diffusion": 1, "count": 40} for name in "ABCE"}
    species["W"] = {"constant": True, "count": 1000}
    equations = {
        "0 -> E": 0,
        "C -> A + B": 9,
        "B + A -> C": 5,
        "A + E -> E": 5,
        "B + W -> W + E + B": 9,
        "E + C <-> A + E": 3,
    }
    reactions = [{"equation": text, "rate": rate} for text, rate in equations.items()]
    reactions[-1] |= {"reverse_rate": 1, "name": "swap"}
    run = {"method": "greens", "dt": 0.025, "duration": 0.2, "sample": 0.1, "seed": 1}
    return make_model(species, reactions, [6] * 3, observe=OBSERVED, run=run)


def stop(model, path, when, **limits):
    with contextlib.ExitStack() as patches:
        patches.enter_context(mock.patch("jostle.running.sampling._SAMPLES_AT_ONCE", 1))
        for name, value in limits.items():
            patches.enter_context(mock.patch(f"jostle.methods.{name.replace('__', '.')}", value))
        with stopped(when):
            jostle.run(model, path, workers=1, quiet=True)


def stop_within_steps(root):
    def is_reacting(sampler):
        return sampler.engine.agenda.tally[0]["pending"] > 0

    few = {"volume__method___EVENTS_PER_CALL": 500}
    stop(decay("doi", 1500), root / "doi in a step", is_reacting, **few)
    few = {"volume__method___EVENTS_PER_CALL": 1}
    busy = at_samples()["soft"].replace({"run.dt": 0.0025})
    stop(busy, root / "soft in a step", lambda one: one.taken == 5 and is_reacting(one), **few)

    def has_logged(sampler):
        return sampler.engine.work.clock[0]["logged"] > 0

    many = {"greens__engine___LOG_ROWS": 500}
    stop(decay("greens", 1500), root / "greens in a step", has_logged, **many)

    def has_met(sampler):
        clock, log = sampler.engine.work.clock[0], sampler.engine.work.log
        if clock["phase"] != 2 or len({*log[: clock["logged"], 1]}) < 6:
            return False
        rows = sampler.method.event_log.rows(log[: clock["logged"]])
        (root / "greens in encounters.json").write_text(json.dumps(rows.tolist()))
        return True

    stop(tangle(), root / "greens in encounters", has_met, greens__engine___LOG_ROWS=30)


def is_under_way(sampler):
    return sampler.engine.time > sampler.method.schedule.duration / 10


def make(root):
    models = at_samples()
    for name, model in models.items():
        stop(model, root / name, lambda sampler: sampler.taken == 5)
    if HAS_SNAPSHOTS:
        return
    stop_within_steps(root)
    # These pause by themselves, after so much work.
    for name, duration in (("hard", 50), ("greens", 60), ("ssa", 1e4)):
        changes = {"run.duration": duration, "run.sample": duration, "reactions.1.rate": 0}
        changes |= {"observe": {"positions": True}, "species.A.count": 400 if name == "ssa" else 40}
        model = models[name].replace(changes | {"species.B.count": changes["species.A.count"]})
        stop(model, root / f"{name} between samples", is_under_way)
    short = models["doi"].replace({"run.duration": 0.25, "run.dt": None, "run.replicates": 2})
    jostle.run(short, root / "finished", **ALWAYS)
    with stopped(lambda one: one.method.model.reactions[0].rate == 2 and one.taken == 2):
        jostle.sweep(short, {"reactions.0.rate": [1, 2, 3]}, root / "sweep", replicates=1, **ALWAYS)


def anonymous(entry):
    entry.uid = entry.gid = entry.mtime = 0
    entry.uname = entry.gname = ""
    return entry


if __name__ == "__main__":
    warnings.simplefilter("ignore", jostle.JostleWarning)
    with tempfile.TemporaryDirectory() as scratch:
        make(root := Path(scratch))
        if HAS_SNAPSHOTS:
            disown(root)
        with tarfile.open(sys.argv[1], "w:xz") as packed:
            for path in sorted(root.iterdir()):
                packed.add(path, path.name, filter=anonymous)
