"""Random stepwise models among panels, within a closed skin that nothing may leave."""

import numpy as np
from helpers import run, warnings_allowed
from panels import stepwise, surface
from properties import EFFORT, needs_bounds_checks

pytestmark = needs_bounds_checks
# Each form of the one molecule counts for so many atoms.
ATOMS = {"A": 1, "B": 1, "AA": 2, "A(on)": 1, "AA(on)": 2}


def random_panel(random, dimension, number):
    def point():
        return random.uniform(-1, 1, dimension).tolist()

    round_one = {"centre": point(), "radius": random.uniform(0.1, 1)}
    shapes = {"sphere": round_one, "hemisphere": round_one | {"axis": point()}}
    if dimension == 2:
        shapes["segment"] = {"corners": [point(), point()]}
    else:
        shapes["disk"] = shapes["hemisphere"]
        shapes["triangle"] = shapes["parallelogram"] = {"corners": [point(), point(), point()]}
        shapes["tube"] = {"corners": [point(), point()], "radius": 0.4}
    shape = str(random.choice([*shapes]))
    own = {
        "shape": shape,
        "name": str(number),
        "flipped": bool(random.integers(2)),
        **shapes[shape],
    }
    return own | {
        "neighbours": ["0"],
        "jumps": [{"side": "inside", "to": str(number), "onto": "outside"}],
    }


def random_model(random):
    def pick(*choices):
        return choices[random.integers(len(choices))]

    dimension, dt = pick(2, 3), pick(0.001, 0.03, 1.0)
    regions = {
        "inner": surface(*(random_panel(random, dimension, k) for k in range(pick(1, 5)))),
        "skin": surface({"shape": "sphere", "centre": [0] * dimension, "radius": 6}),
        "cell": {"shape": "visible", "points": [[0.1] * dimension], "of": ["skin"]},
        "lit": {"shape": "visible", "points": [[0.1] * dimension], "of": ["inner"]},
    }
    species = {}
    for name in ATOMS:
        meets = {"skin": "reflect", "inner": pick("pass", "reflect", "jump")}
        free = {"start": "cell", "meets": meets, "drift": [pick(0, 1.0)] * dimension}
        held = {"on": "inner", "side": pick(None, "inside")}
        species[name] = {
            "diffusion": pick(0.01, 1, 1),
            "count": pick(0, 3, 300),
            **(held if "(" in name else free),
        }
    fast = {"rate": pick(0.05, 2) / dt}
    near = {"distance": pick(0.05, 0.6), "probability": pick(0.2, 1), "region": pick(None, "lit")}
    parted = {
        "placement": pick(
            None,
            {"distance": 2},
            {"kind": "offset", "offsets": [[1] * dimension] * 2, "turned": True},
        )
    }
    reactions = [
        {"equation": "A <-> A(on)", "rate": 0.3 / dt**0.5, "reverse_rate": 0.1 / dt},
        {
            "equation": "A -> B",
            "surface": "inner",
            "probability": 0.5,
            "side": pick(None, "inside"),
        },
        {"equation": "B -> A", **fast},
        {"equation": "A + B -> AA", "rate": 0.01 / dt, "rates": "nominal"},
        {"equation": "AA -> A + B", **fast, **parted},
        {"equation": "A + A(on) -> AA(on)", **near, "reactant_side": pick(None, "outside")},
        {"equation": "A(on) + A(on) -> AA(on)", **near},
        {"equation": "AA(on) -> A(on) + B", **fast, **parted},
        {"equation": "B + B -> B + B", **near, "placement": {"kind": "bounce"}},
    ]
    actions = [
        {"every": 3 * dt, "convert": {"species": "A", "to": "B", "region": "lit", "fraction": 0.5}},
        {"every": dt, "record": {"what": pick("counts", "positions", "moments", "msd")}},
    ]
    tables = {
        "regions": regions,
        "actions": actions,
        "observe": {"positions": True, "events": pick(False, True)},
    }
    space = {"size": (13,) * dimension, "boundary": pick("open", "periodic", "reflecting")}
    chosen = [one for one in reactions if random.random() < 0.7]
    return stepwise(species, chosen, dt=dt, duration=20 * dt, sample=5 * dt, **tables, **space)


def test_atoms_are_kept_within_the_skin_and_on_their_panels():
    for seed in range(25 * EFFORT):
        model = random_model(np.random.default_rng(seed))
        with warnings_allowed():
            result = run(model, "doi")
        atoms = result.counts.values[0] @ [*ATOMS.values()]
        assert (atoms == atoms[0]).all(), seed
        rows = result.positions
        points = np.pad(
            rows[[*"xyz"[: model.space.dimension]]].to_numpy(),
            ((0, 0), (0, 3 - model.space.dimension)),
        )
        assert (np.linalg.norm(points, axis=1) <= 6).all(), seed
        held = points[rows["species"].astype(str).str.contains("on")]
        assert (model.regions["inner"].distance(model.space, held) < 1e-7).all(), seed
