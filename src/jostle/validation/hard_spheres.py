"""Method `hard` against exact equilibria, the isolated pair and the hard-sphere fluid.

Each experiment returns independent samples and their expected mean. The test suite runs some of
them with less effort. Units are those of the contact distance and the pair's diffusion constant.
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

import jostle
from jostle import theory
from jostle.validation.findings import Estimate, mean_of
from jostle.validation.sheet import Sheet
from jostle.validation.tools import LATTICE_SUM, UNITS, blocks_of, run

# The diffusion constants of A and B. None makes it A + A.
MOVERS = {"one mover": (0.0, 1.0), "two movers": (0.2, 0.8), "like pair": (0.5, None)}
_BLOCKS = 100


class Experiment(NamedTuple):
    samples: np.ndarray
    expected: float
    expected_error: float = 0.0


def ball(dimension: int) -> float:
    return math.pi * (4 / 3 if dimension == 3 else 1)


def pair_model(movers: str, k_a: float, k_d: float, space: dict, *amounts: dict) -> jostle.Model:
    """`k_a` is per pair, and `amounts` are those of A, B and C."""
    first, second = MOVERS[movers]
    diffusions = first, second or 0.0, first * (second or first)
    return jostle.Model(
        units=UNITS,
        run={"method": "hard"},
        space=space,
        species={
            name: {"radius": 0.5, "diffusion": diffusion, **amount}
            for name, diffusion, amount in zip("ABC", diffusions, amounts, strict=True)
        },
        reactions=[
            {
                "equation": "A + B <-> C" if second else "A + A <-> C",
                "rates": "intrinsic",
                "rate": k_a if second else k_a / 2,
                "reverse_rate": k_d,
            }
        ],
    )


def _bound_shares(model: jostle.Model, duration: float, dt: float | None) -> np.ndarray:
    """The share of each stretch of time for which the one complex exists, from the events."""
    result = run(model.replace({"observe.events": True}), duration, duration, dt=dt)
    times = np.array([0.0, *result.events.time, duration])
    bound_so_far = np.cumsum([0.0, *np.diff(times) * (np.arange(len(times) - 1) % 2)])
    edges = np.linspace(duration / 100, duration, _BLOCKS + 1)
    return np.diff(np.interp(edges, times, bound_so_far)) / np.diff(edges)


def bound_probability(
    movers: str, dt: float, duration: float, dimension: int = 3, boundary: str = "periodic"
) -> Experiment:
    """One pair in a box of side 2, with rates that bind it for half of the time."""
    free = 2**dimension - ball(dimension)
    if boundary == "reflecting":
        # From the chance that two uniform points in a cube or square are within half a side.
        near = {3: math.pi * 7 / 96 + 1 / 20 - 1 / 384, 2: math.pi / 4 - 1 / 3 + 1 / 32}
        free = 2**dimension * (1 - near[dimension])
    # About half of all collisions react.
    k_a = min(0.5 * dimension * ball(dimension) / math.sqrt(math.pi * dt), 300)
    k_a = min(k_a, 0.9 * free / dt)
    like = MOVERS[movers][1] is None
    space = {"size": [2] * dimension, "boundary": boundary}
    model = pair_model(movers, k_a, k_a / free, space, {"count": 1 + like}, {"count": 1 - like}, {})
    return Experiment(_bound_shares(model, duration, dt), 0.5)


def receptor(ligands: int, duration: float, dt: float | None = None) -> Experiment:
    """The example, against eq. 24 of Morelli & ten Wolde."""
    model = jostle.example("receptor").replace({"species.B.count": ligands})
    (reaction,), free = model.reactions, model.space.volume - ball(3)
    assert reaction.rate and reaction.reverse_rate and model.run.dt
    odds = ligands * reaction.rate / reaction.reverse_rate / free
    if dt is not None:
        # Both rates together, so that a collision reacts with the chance 0.9.
        scale = 9 * math.sqrt(model.run.dt / dt) * (1 - 2 * dt / 3)
        rates = {"rate": reaction.rate * scale, "reverse_rate": reaction.reverse_rate * scale}
        model = model.replace({f"reactions.0.{key}": rate for key, rate in rates.items()})
    return Experiment(_bound_shares(model, duration, dt), odds / (1 + odds))


def separations(
    movers: str,
    start: float | None,
    time: float,
    rates: tuple[float, float],
    per_side: int,
    dt: float = 1e-4,
    dimension: int = 3,
) -> np.ndarray:
    """Of pairs on a wide lattice, which start `start` apart or else bound. Zero means bound."""
    spacing = 100.0
    sites = spacing * np.array([*itertools.product(range(per_side), repeat=dimension)])
    partners = sites + np.eye(dimension)[0] * (start or 0)
    amounts: list[dict] = [{"positions": sites}, {"positions": partners}, {}]
    if start is None:
        amounts = [{}, {}, {"positions": sites}]
    elif MOVERS[movers][1] is None:
        amounts = [{"positions": np.concatenate([sites, partners])}, {}, {}]
    space = {"size": [spacing] * dimension, "boundary": "open"}
    model = pair_model(movers, *rates, space, *amounts).replace({"observe.positions": True})
    rows = run(model, time, time, dt=dt).positions.query("time > 0 and species != 'C'")
    points = rows[["x", "y", "z"][:dimension]].to_numpy()
    points = points[np.lexsort(np.rint(points / spacing).T)]
    apart = np.linalg.norm(points[::2] - points[1::2], axis=1)
    return np.pad(apart, (0, len(sites) - len(apart)))


def mean_separation(movers: str, k_d: float) -> Experiment:
    """Bound pairs count as zero, so this weighs both the survival and the spread."""
    radii = np.linspace(1, 5, 2001)
    density = theory.pair_density(radii, 0.1, 1.1, 1, 1, 20, k_d)
    moment = 4 * math.pi * radii**3 * density
    expected = (moment[1:] + moment[:-1]) @ np.diff(radii) / 2
    return Experiment(separations(movers, 1.1, 0.1, (20, k_d), 26, dt=4e-5), expected)


def trapping(dt: float, share: float, molecules: int) -> Experiment:
    """Lifetimes around one trap, at a measured k_on that is `share` of the diffusion limit."""
    side, k_on = 8.0, share * 4 * math.pi
    model = jostle.Model(
        units=UNITS,
        run={"method": "hard"},
        space={"size": [side] * 3, "may_overlap": [["B", "B"]]},
        species={
            "A": {"radius": 0.5, "diffusion": 0, "count": 1},
            "B": {"radius": 0.5, "diffusion": 1, "count": molecules},
        },
        reactions=[{"equation": "A + B -> A", "rate": k_on}],
        observe={"events": True},
    )
    duration = dt * round(25 * side**3 / k_on / dt)
    times = run(model, duration, duration, dt=dt).events.time.to_numpy()
    return Experiment(times, trap_lifetime(k_on, side))


def trap_lifetime(k_on: float, side: float) -> float:
    """The mean lifetime among periodic traps, to second order in their size (Hasimoto)."""
    lifetime = side**3 * (1 / k_on - LATTICE_SUM / (4 * math.pi * side))
    return lifetime + 1 - 2 * ball(3) * (1 / k_on - 1 / (4 * math.pi))


def fluid(fraction: float, count: int, **tables: Any) -> jostle.Model:
    """Spheres of diameter 1, with g(r) observed just beyond contact."""
    return jostle.Model(
        units=UNITS,
        run={"method": "hard"},
        space={"size": [(count * math.pi / 6 / fraction) ** (1 / 3)] * 3},
        species={"A": {"radius": 0.5, "diffusion": 0.5, "count": count}},
        observe={"rdf": {"pairs": [["A", "A"]], "max": 1.12, "bins": 112}},
        **tables,
    )


def at_contact(rdf: np.ndarray) -> np.ndarray:
    """Extrapolate each row of `fluid`'s g(r) by a parabola."""
    return np.polyfit(np.arange(12) + 0.5, rdf[:, 100:].T, 2)[-1]


def carnahan_starling(fraction: float) -> float:
    return (1 - fraction / 2) / (1 - fraction) ** 3


def contact_value(fraction: float, samples: int) -> Experiment:
    dt = 0.002 * (0.4 / fraction) ** 2
    rdf = run(fluid(fraction, 2000), samples * 6 * dt, 6 * dt, dt=dt).rdf.values[0, :, :, 0]
    expected = carnahan_starling(fraction)
    # That formula is itself good to about 0.3%.
    return Experiment(at_contact(blocks_of(rdf)), expected, 0.002 * expected)


def _experiments() -> Iterable[tuple[str, Experiment]]:
    durations = {1e-5: 1500, 1e-4: 6000, 1e-3: 2e4, 1e-2: 8e4, 1e-1: 2e5}
    for movers, (dt, duration) in itertools.product(MOVERS, durations.items()):
        yield f"bound, {movers}, dt {dt:g}", bound_probability(movers, dt, duration)
    for dimension, boundary in ((2, "periodic"), (2, "reflecting"), (3, "reflecting")):
        experiment = bound_probability(
            "two movers", 1e-2, 1e6 if dimension == 3 else 8e4, dimension, boundary
        )
        yield f"bound, two movers, {dimension}D, {boundary}", experiment
    yield "receptor.toml", receptor(4, 3e4)
    for ligands in (1, 4, 10):
        yield f"receptor.toml, {ligands} ligands, dt 0.1", receptor(ligands, 1e7 / ligands, 0.1)
    for movers, k_d in itertools.product(MOVERS, (0, 20)):
        yield f"mean separation, {movers}, k_d {k_d}", mean_separation(movers, k_d)
    yield "lifetime at a measured k_on, dt 0.1", trapping(0.1, 0.5, 40_000)
    for fraction in (0.1, 0.2, 0.3, 0.4):
        yield f"contact value at {fraction:.0%}", contact_value(fraction, round(300 / fraction))


def exact_results(sheet: Sheet) -> None:
    sources = {
        "bound": "detailed balance",
        "receptor": "eq. 24 of Morelli & ten Wolde",
        "mean": "the exact pair (Kim & Shin)",
        "lifetime": "Hasimoto's lattice sum",
        "contact": "Carnahan & Starling",
    }
    for name, (samples, *expected) in _experiments():
        source = next(text for start, text in sources.items() if name.startswith(start))
        # At its own step, the example sees only a few dozen cycles.
        resolves = 0.2 if name == "receptor.toml" else 0.06
        sheet.compare(name, mean_of(samples), Estimate(*expected), source, resolves=resolves)
