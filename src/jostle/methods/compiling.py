"""Compiling every kernel ahead of time, by taking a step of models that need them all."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jostle.engine.snapshots import take_snapshot
from jostle.kernels.runtime.random import new_stream
from jostle.methods import prepare
from jostle.methods.brownian.engine import VolumeEngine
from jostle.methods.brownian.skipping import may_skip
from jostle.methods.experiment.agenda import Agenda
from jostle.methods.experiment.course import Course
from jostle.model.mesh_file import MeshFile
from jostle.model.model import Model

_MEASURES = {"msd": True, "energy": True, "rdf": {"pairs": [["A", "A"]], "max": 2}}
_SPHERES = {"species.A": {"radius": 0.5, "diffusion": 1, "count": 10}, "observe": _MEASURES}
_WALL = {"regions.wall": {"shape": "sphere", "radius": 2}, "observe.regions": ["wall"]}
_BALL = {"types": {"a": {"radius": 0.5, "diffusion": 1}}, "sites": [{"type": "a"}], "count": 5}
_MOLECULES = {"molecules.M": _BALL}
_CROWDERS = {"radius": 1, "diffusion": 1}
_ZONES = {"crowders": [_CROWDERS | {"count": 9, "implicit": True, "within": {"x": [0, 5]}}]}
_CORNERS = "0 0 0\n3 0 0\n0 3 0\n0 0 3\n"
_MESH = MeshFile("a.off", f"OFF\n4 4 0\n{_CORNERS}3 0 2 1\n3 0 1 3\n3 0 3 2\n3 1 2 3\n".encode())
_PAIR = {"rate": 0.1, "rates": "volume", "distance": 0.5}
_CELL = {
    "regions.mesh": {"shape": "mesh", "file": _MESH, "unit": "nm"},
    "regions.cell": {"shape": "union", "of": ["wall", "mesh"]},
    "species.A.permeability": {"cell": 0.1},
    "species.B": {"diffusion": 1, "on": "cell", "count": 1},
    "reactions": [
        {"equation": "A <-> B", "rate": 0.1, "reverse_rate": 1},
        {"equation": "B + B -> A", **_PAIR},
    ],
}
_LAW = {
    "reactions": [{"equation": "A -> 0", "law": "A * sin(time / 1 s)^2 / 1 s"}],
    "actions": [{"when": "A < 5", "remove": {"species": "A"}}],
}
_PANELS = {
    "regions.skin": {
        "shape": "panels",
        "panels": [{"shape": "sphere", "centre": [0] * 3, "radius": 2}],
    },
    "regions.cell": {"shape": "visible", "points": [[0] * 3], "of": ["skin"]},
    "species.A.meets": {"skin": "reflect"},
    "species.B": {"diffusion": 1, "on": "skin", "count": 1},
    "species.C": {"diffusion": 1, "on": "skin", "side": "inside", "positions": [[2, 0, 0]]},
    "reactions": [{"equation": "A <-> B", "rate": 0.1, "reverse_rate": 1}],
    "actions": [
        {"at": 0, "add": {"species": "A", "count": 1, "region": "cell"}},
        {"at": 0, "add": {"species": "A", "count": 1}},
        {"at": 0, "record": {"what": "moments", "region": "cell"}},
        {"at": 0, "record": {"what": "shells", "centre": [0] * 3, "radius": 2}},
    ],
    "observe": {"events": True},
    "run.scheme": "stepwise",
}
_MODELS: dict[str, list[dict[str, Any]]] = {
    "ode": [_SPHERES, _SPHERES | _LAW],
    "ssa": [_SPHERES, _SPHERES | _LAW, _MOLECULES],
    "doi": [
        _SPHERES | _ZONES,
        _SPHERES | {"crowders": [_CROWDERS | {"fraction": 0.4}]},
        _SPHERES | _WALL | _CELL,
        _SPHERES | _WALL | _CELL | {"observe": {"events": True}},
        _SPHERES | {"space.boundary": "absorbing"},
        _SPHERES | _LAW,
        _SPHERES | _PANELS,
    ],
    "soft": [
        _SPHERES,
        _SPHERES | _WALL,
        _SPHERES | _MOLECULES,
        _SPHERES | _WALL | _MOLECULES,
    ],
    "hard": [_SPHERES],
    "greens": [_SPHERES | _WALL],
    "springs": [_MOLECULES],
}


def compile_kernels() -> Iterator[str]:
    """Yields each method's name before it is compiled. `mc` has the kernels of `soft`."""
    units, space = {"length": "nm", "time": "ns"}, {"size": [10] * 3, "boundary": "reflecting"}
    box = Model(units=units, space=space, species={"A": {}})
    for name, variants in _MODELS.items():
        yield name
        for keys in variants:
            run = {"method": name, "dt": 1e-4, "duration": 2e-4, "sample": 1e-4}
            method = prepare(box.replace({"species": {}, "run": run} | keys))
            engine = method.start(new_stream(0), method.initial_batches())
            if method.plan:
                (course := Course(method, Agenda(), 0, 0)).begin(engine)
                course.sample(np.array([1e-4]), lambda *_: None, lambda: None)
                continue
            engine.advance(1e-4)
            if isinstance(engine, VolumeEngine) and may_skip(engine.method):
                engine.begin_skipping()
                engine.advance(2e-4)
            method.engine_from(take_snapshot(method, engine), new_stream(0))
            for observer in method.observers():
                observer.begin(engine)
                observer.measure(engine)
