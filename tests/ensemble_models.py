"""A small, busy model for every kind of engine, with all the tables that it can record."""

from helpers import make_model

BINDING = make_model(
    {
        "A": {"radius": 0.4, "diffusion": 1, "count": 40},
        "B": {"radius": 0.4, "diffusion": 0.5, "count": 40},
        "C": {"radius": 0.5, "diffusion": 0.3},
    },
    [
        {"equation": "A + B <-> C", "rate": 2, "reverse_rate": 2},
        # Enough to outgrow the buffers that an engine starts with.
        {"equation": "0 -> B", "rate": 0.1},
    ],
    observe={
        "positions": True,
        "events": True,
        "msd": ["A"],
        "energy": True,
        "rdf": {"pairs": [["A", "B"]], "max": 2, "bins": 4},
        "profile": {"axis": "x", "bins": 2, "species": ["A"]},
    },
    run={"dt": 5e-4, "duration": 1, "sample": 0.125, "replicates": 2, "seed": 1},
)
_DIMER = {
    "count": 20,
    "types": {"s": {"radius": 1, "diffusion": 0.01}},
    "sites": [{"type": "s"}, {"type": "s", "position": [2.5, 0, 0]}],
    "links": [[0, 1]],
}
_CHAINS = make_model(
    {},
    size=[25] * 3,
    boundary="reflecting",
    molecules={"M": _DIMER},
    bindings=[{"between": ["M:s", "M:s"], "rate": 0.05, "reverse_rate": 0.005, "length": 0.5}],
    observe={"positions": True, "msd": ["M"], "sites": 30},
    run={"dt": 0.1, "duration": 400, "sample": 50, "replicates": 2, "seed": 1},
)


def _under(method, model=BINDING, **changes):
    keyed = {key.replace("__", "."): value for key, value in changes.items()}
    return model.replace({"run.method": method, **keyed})


ENGINES = {
    "ode": _under("ode"),
    "ssa": _under("ssa", run__sample=1 / 8192),
    "doi": _under("doi", run__dt=0.0125),
    "doi among crowders": _under("doi", crowders=[{"radius": 1, "diffusion": 0.1, "count": 9}]),
    "soft": _under("soft"),
    "soft with molecules": _under("soft", _CHAINS),
    "mc": _under("mc", reactions=[], observe__events=False, run__dt=0.0125),
    "hard": _under("hard"),
    "greens": _under("greens", run__dt=0.0025),
    "springs": _under("springs", _CHAINS, molecules__M__creation=2e-6, molecules__M__decay=1e-3),
}
SSA = _under("ssa", observe=None)
