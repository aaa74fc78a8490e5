"""The validation cases of the SpringSaLaD supplement (Michalski & Loew), under `springs`.

The test suite runs the same experiments with less effort. About 3 minutes of CPU time.

The binding cases run in a smaller box with faster release, which keeps K/V and k_on/k_D. Two known
effects enter the expected rates: walls cut off part of each shell of reaction, and pushing sites
back to contact after a finite step acts like a wall a little further in.
"""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate, stats

import jostle
from jostle import theory
from validation.rates import master_equation

PER_MICROMOLAR = 1e30 / 6.02214076e23  # nm^3
# -zeta(1/2) / sqrt(2 pi): how many step lengths a stepping walker overshoots a wall (Siegmund).
OVERSHOOT = 0.5826
CONTACT, REACH, PAIR_DIFFUSION = 2.0, 3.0, 2e6

# Independent samples along the first axis, and their expected mean.
Experiment = tuple[np.ndarray, Any]


def bead(count: int = 0, states: tuple[str, ...] = ("u",), **more: Any) -> dict[str, Any]:
    """A molecule of one site."""
    site_type = {"radius": more.pop("radius", 1), "diffusion": more.pop("diffusion", 1e6)}
    types = {"s": {**site_type, "states": states}}
    return {"types": types, "sites": [{"type": "s"}], "count": count, **more}


def boxed(molecules: dict[str, Any], size: Any, **tables: Any) -> jostle.Model:
    """A model in nm and s."""
    space = {"size": np.broadcast_to(size, 3), "boundary": "reflecting", "walls": "surfaces"}
    return jostle.Model(
        units={"length": "nm", "time": "s"},
        space=space | tables.pop("space", {}),
        molecules=molecules,
        run={"method": "springs", "seed": 1, "dt": 1e-8} | tables.pop("run", {}),
        **tables,
    )


def _squared_shifts(model: jostle.Model, **settings: Any) -> np.ndarray:
    """By site, sample after the first, and axis."""
    table = jostle.run(model, changes={"observe.positions": True}, quiet=True, **settings).positions
    points = table[["x", "y", "z"]].to_numpy().reshape(table.time.nunique(), -1, 3)
    return ((points[1:] - points[0]) ** 2).swapaxes(0, 1)


def free_diffusion(effort: int) -> Experiment:
    model = boxed({"A": bead(12_000 * effort)}, 1e5)
    return _squared_shifts(model, duration=1e-5, sample=1e-5).sum(2), 60.0


def confined_diffusion(effort: int) -> Experiment:
    """Along two axes, with 100 nm open to the centres."""
    model = boxed({"A": bead(12_000 * effort)}, [102, 102, 1e6])
    shifts = _squared_shifts(model, dt=5e-7, duration=6e-3, sample=5e-4)
    return shifts[:, [0, 1, 3, 11], :2].mean(2), [664, 1054, 1438, 1662]


def single_file(effort: int, density: float, expected: float) -> Experiment:
    """200 rods of 4 nm, from equilibrium. The step is short beside the gaps."""
    length, generator, samples = 800 / density, np.random.default_rng(1), []
    for seed in range(12 * effort):
        x = np.sort(generator.uniform(0, length - 800, 200)) + 4 * np.arange(200) + 2 - length / 2
        rods = bead(200, radius=2, positions=np.outer(x, [1, 0, 0]))
        settings = {"dt": 1e-9, "duration": 2e-5, "sample": 2e-5, "seed": seed}
        samples.append(_squared_shifts(boxed({"A": rods}, [length, 4, 4]), **settings).sum() / 200)
    return np.array(samples), expected


def _counts(molecule: dict[str, Any], side: float = 2000, **settings: Any) -> np.ndarray:
    result = jostle.run(boxed({"A": molecule}, side), quiet=True, **settings)
    return result.counts.values[..., 0]


def _mean_and_variance(counts: np.ndarray, mean: float) -> np.ndarray:
    return np.stack([counts, (counts - mean) ** 2], axis=-1)


def creation(effort: int) -> Experiment:
    """Poisson."""
    molecule = bead(diffusion=0, creation="0.5 uM/s")
    counts = _counts(molecule, dt=2e-3, duration=0.01, sample=0.01, replicates=400 * effort)
    return _mean_and_variance(counts[:, -1], 24.09), 24.09


def decay(effort: int) -> Experiment:
    molecule = bead(4000, diffusion=0, decay=100)
    counts = _counts(molecule, dt=5e-5, duration=0.01, sample=0.005, replicates=16 * effort)
    return counts[:, 1:] / 4000, [0.607, 0.368]


def creation_and_decay(effort: int, side: float = 2000) -> Experiment:
    """Poisson. Samples are four lifetimes apart."""
    mean = 19.27 * (side / 2000) ** 3
    molecule = bead(round(mean), diffusion=0, creation="1 uM/s", decay=250)
    counts = _counts(molecule, side, dt=2e-4, duration=0.64 * effort, sample=0.016)
    return _mean_and_variance(counts[0, 1:], mean), mean


def _felt(k_on: float, side: float, dt: float, reversible: bool) -> float:
    """The k_on of a pair over the volume open to centres, with walls and a finite step."""
    rate = theory.volume_rate(k_on, REACH, PAIR_DIFFUSION, CONTACT, reversible=True)
    contact = CONTACT - OVERSHOOT * math.sqrt(2 * PAIR_DIFFUSION * dt)
    felt = theory.shell_rate(rate, REACH, PAIR_DIFFUSION, contact, reversible=reversible)
    room = side - 2
    # Each axis loses the mean extent along it of a pair in the shell, which is half its length.
    return felt * (1 - (CONTACT + REACH) / 4 / room) ** 3 / room**3


def _dimers(alike: bool, shrink: float) -> jostle.Model:
    molecules = {"A": bead(150)} if alike else {"A": bead(75), "B": bead(150)}
    binding = {
        "between": ["A:s", "A:s" if alike else "B:s"],
        "rate": "25 /uM/s",
        "reverse_rate": 50 * shrink**3,
        "length": REACH - CONTACT,
    }
    return boxed(molecules, 500 / shrink, bindings=[binding], run={"convention": "legacy"})


def dimer_equilibrium(effort: int, alike: bool, shrink: float = 6) -> Experiment:
    """The mean and variance of the number of free A, beside the master equation."""
    blocks = 20 * effort
    lifetime = 1 / (50 * shrink**3)
    settings = {"duration": (10 + 10 * blocks) * lifetime, "sample": lifetime / 2}
    result = jostle.run(_dimers(alike, shrink), quiet=True, **settings)
    free = (result.counts - result.array("bound")).values[0, 21:, 0]
    per_pair = _felt(25 * PER_MICROMOLAR * (1 + alike), 500 / shrink, 1e-8, reversible=True)
    ratio = per_pair * lifetime / (1 + alike)
    weights = master_equation(150, None, ratio) if alike else master_equation(75, 150, ratio)
    values = (150 if alike else 75) - (1 + alike) * np.arange(len(weights))
    mean = weights @ values
    samples = _mean_and_variance(free, mean).reshape(blocks, -1, 2).mean(1)
    return samples, [mean, weights @ (values - mean) ** 2]


def dimer_kinetics(effort: int, alike: bool) -> Experiment:
    """Free A at the supplement's 5, 10 and 20 ms. Both rates are slowed by rebinding."""
    shrink = 4
    times, k_on = np.array([5e-3, 1e-2, 2e-2]) / shrink**3, 25 * PER_MICROMOLAR * (1 + alike)
    on, equilibrium = (_felt(k_on, 500 / shrink, 1e-8, back) for back in (False, True))
    off, first = 50 * shrink**3 * on / equilibrium, 150 if alike else 75

    def change(_: float, free: float) -> float:
        return off * (first - free) - on * free * (free - 1 if alike else free + 75)

    expected = integrate.solve_ivp(change, (0, times[-1]), [first], t_eval=times, rtol=1e-8).y[0]
    settings = {"duration": times[-1], "sample": times[0], "replicates": 8 * effort}
    result = jostle.run(_dimers(alike, shrink), quiet=True, **settings)
    return (result.counts - result.array("bound")).values[:, [1, 2, 4], 0], expected


def allostery(effort: int) -> Experiment:
    """Of 200 molecules at 1.5 ms: those with no site, one site and both sites active."""
    types = {name: {"radius": 1, "diffusion": 1e3, "states": ["off", "on"]} for name in "ab"}
    sites = [{"type": "a"}, {"type": "b", "position": [0, 0, 4]}]
    molecule = {"types": types, "sites": sites, "links": [[0, 1]], "count": 10_000}
    transitions = [
        {"site": "M:a:off", "to": "on", "rate": 500},
        {
            "site": "M:1:off",
            "to": "on",
            "rate": 300,
            "condition": "allosteric",
            "partner": "M:0:on",
        },
    ]
    model = boxed({"M": molecule}, 5000, transitions=transitions)
    settings = {"dt": 5e-6, "duration": 1.5e-3, "sample": 1.5e-3, "replicates": 16 * effort}
    states = jostle.run(model, quiet=True, **settings).states.values[:, -1] / 50
    samples = np.stack([states[:, 0], states[:, 1] - states[:, 3], states[:, 3]], axis=1)
    return samples, [94.47, 82.63, 22.90]


def enzyme(effort: int) -> Experiment:
    """Complexes and product, beside many runs of Gillespie's algorithm."""
    k_on, k_off, k_cat, release, side, dt = 2 * PER_MICROMOLAR, 2000, 5000, 10_000, 80, 2e-8
    bindings = [
        {"between": ["E:s", f"S:s:{state}"], "rate": on, "reverse_rate": off, "length": 1}
        for state, on, off in (("u", k_on, k_off), ("p", 0, release))
    ]
    change = {"site": "S:s:u", "to": "p", "rate": k_cat, "condition": "bound", "partner": "E:s"}
    molecules = {"E": bead(150), "S": bead(300, ("u", "p"))}
    model = boxed(molecules, side, bindings=bindings, transitions=[change])
    settings = {"duration": 6e-4, "sample": 1e-4, "quiet": True}
    legacy = {"run.convention": "legacy"}
    result = jostle.run(model, dt=dt, replicates=10 * effort, changes=legacy, **settings)
    samples = np.stack([result.bonds.values[:, 1:, 0].mean(1), result.states.values[:, -1, 2]], 1)
    on, equilibrium = (_felt(k_on, side, dt, back) for back in (False, True))
    stirred = jostle.Model(
        units={"length": "nm", "time": "s"},
        space={"size": [1, 1, 1]},
        species={"E": {"count": 150}, "S": {"count": 300}, "ES": {}, "EP": {}, "P": {}},
        reactions=[
            {"equation": "E + S <-> ES", "rate": on, "reverse_rate": k_off * on / equilibrium},
            {"equation": "ES -> EP", "rate": k_cat},
            {"equation": "EP -> E + P", "rate": release},
        ],
    )
    mean = jostle.run(stirred, method="ssa", replicates=2000, seed=1, **settings).counts.mean(
        axis=0
    )
    return samples, [mean.values[1:, 2].mean(), mean.values[-1, 3:].sum()]


_FILES = {0.1: 35, 0.3: 25, 0.5: 15.9, 0.7: 8.0, 0.8: 4.6}
CASES: dict[str, Callable[[int], Experiment]] = {
    "free diffusion, msd": free_diffusion,
    "confined diffusion, msd": confined_diffusion,
    **{
        f"single file at {case[0]}, msd": lambda effort, case=case: single_file(effort, *case)
        for case in _FILES.items()
    },
    "creation, mean and variance": creation,
    "decay, survival": decay,
    "creation and decay, mean and variance": lambda effort: creation_and_decay(3 * effort),
    "A + A, mean and variance of free A": lambda effort: dimer_equilibrium(effort, True),
    "A + B, mean and variance of free A": lambda effort: dimer_equilibrium(effort, False),
    "A + A, free A in time": lambda effort: dimer_kinetics(effort, True),
    "A + B, free A in time": lambda effort: dimer_kinetics(effort, False),
    "allostery": allostery,
    "enzyme, complexes and product": enzyme,
}


def main() -> int:
    missed = 0
    for name, experiment in CASES.items():
        samples, expected = experiment(2)
        mean, error = samples.mean(0), stats.sem(samples)
        met = bool(np.all(np.abs(mean - expected) <= 4 * error))
        missed += not met
        with np.printoptions(precision=3):
            figures = f"{np.r_[mean]} +- {np.r_[error]}, expected {np.r_[expected]}"
        print(f"{name}: {figures}: {'ok' if met else 'MISSED'}", flush=True)
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
