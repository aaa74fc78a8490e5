"""Figs. 1 to 7 and 10 of the SpringSaLaD supplement (Michalski & Loew), under `springs`."""

import functools
from typing import Any

import numpy as np
from scipy import optimize, stats

import jostle
from jostle.validation.findings import Estimate, mean_of
from jostle.validation.sheet import Sheet, draw
from jostle.validation.tools import run

PER_MICROMOLAR = 1e30 / 6.02214076e23  # nm^3
_REPLICATES = {0.01: 24, 0.1: 24, 0.3: 24, 0.5: 24, 0.7: 48, 0.8: 72}  # by density
_DENSITIES = list(_REPLICATES)
_FILE_TIMES = np.arange(1.0, 21)  # µs
_RODS = "exact hard rods, mapped to points"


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


def _squared_shifts(model: jostle.Model, duration: float, sample: float, **more: Any) -> np.ndarray:
    """By site, sample after the first, and axis."""
    table = run(model, duration, sample, changes={"observe.positions": True}, **more).positions
    points = table[["x", "y", "z"]].to_numpy().reshape(table.time.nunique(), -1, 3)
    return ((points[1:] - points[0]) ** 2).swapaxes(0, 1)


def free_diffusion(sheet: Sheet) -> None:
    shifts = _squared_shifts(boxed({"A": bead(12_000 * sheet.effort)}, 1e5), 1e-5, 1e-6).sum(2)
    ax, times = sheet.panel("t (µs)", "MSD (nm²)"), np.arange(1.0, 11)
    sheet.course(ax, "MSD", times, shifts, 6 * times, "6 D t", (0, 9), resolves=0.05)


def confined_diffusion(sheet: Sheet) -> None:
    """Along two axes, with 100 nm open to the centres."""
    model = boxed({"A": bead(12_000 * sheet.effort)}, [102, 102, 1e6])
    shifts = _squared_shifts(model, 6e-3, 5e-4, dt=5e-7)[..., :2].mean(2)
    times, modes = np.arange(1, 13) / 2, np.pi * np.arange(1, 20, 2)[:, None]
    exact = 1e4 * (1 / 6 - 16 * (np.exp(-(modes**2) * times / 10) / modes**4).sum(0))
    ax, source = sheet.panel("t (ms)", "MSD on one axis (nm²)"), "eq. 1, with all its terms"
    sheet.course(ax, "MSD", times, shifts, exact, source, (0, 1, 3, 11), resolves=0.05)


@functools.cache
def file_of_rods(density: float, replicates: int) -> tuple[np.ndarray, np.ndarray]:
    """The MSD of 200 rods of 4 nm, from equilibrium, by replicate and time; and an exact twin's.

    The step is short beside the gaps. Rods less their lengths are points that keep their order,
    and those move like free points that are sorted again.
    """
    room, generator, own = 800 / density - 800, np.random.default_rng(1), []
    for seed in range(replicates):
        x = np.sort(generator.uniform(0, room, 200)) + 4 * np.arange(200) - 398 - room / 2
        rods = bead(200, radius=2, positions=np.outer(x, [1, 0, 0]))
        model = boxed({"A": rods}, [room + 800, 4, 4])
        own.append(_squared_shifts(model, 2e-5, 1e-6, dt=1e-9, seed=seed).sum(2).mean(0))
    start = generator.uniform(0, room, (1000, 1, 200))
    free = start + generator.normal(0, 2**0.5, (1000, 20, 200)).cumsum(1)
    folded = room - np.abs(free % (2 * room) - room)
    return np.array(own), ((np.sort(folded) - np.sort(start)) ** 2).mean(2)


def single_file(sheet: Sheet) -> None:
    ax = sheet.panel("t (µs)", "MSD (nm²)")
    for density in _DENSITIES:
        own, exact = file_of_rods(density, _REPLICATES[density] * sheet.effort)
        found = [mean_of(column) for column in own.T]
        draw(ax, f"density {density}", _FILE_TIMES, found, (_FILE_TIMES, exact.mean(0)))
        quantity = f"MSD at 20 µs, density {density}"
        sheet.compare(quantity, found[-1], mean_of(exact[:, -1]), _RODS, resolves=0.2)


def _exponent(curves: np.ndarray) -> Estimate:
    """Of a t^b through the mean curve, with a jackknife error."""

    def fit(curve: np.ndarray) -> float:
        return optimize.curve_fit(lambda t, a, b: a * t**b, _FILE_TIMES, curve)[0][1]

    groups = np.array([group.mean(0) for group in np.array_split(curves, 24)])
    without = [fit(np.delete(groups, left, 0).mean(0)) for left in range(24)]
    return Estimate(fit(groups.mean(0)), float(np.std(without)) * 23**0.5, 23)


def single_file_exponent(sheet: Sheet) -> None:
    own, exact = (
        [
            _exponent(file_of_rods(density, _REPLICATES[density] * sheet.effort)[which])
            for density in _DENSITIES
        ]
        for which in (0, 1)
    )
    for density, found, expected in zip(_DENSITIES, own, exact, strict=True):
        sheet.compare(f"exponent at density {density}", found, expected, _RODS, resolves=0.2)
    ax = sheet.panel("density", "b in MSD = a t^b")
    draw(ax, "springs, and exact rods", _DENSITIES, own, (_DENSITIES, [b.value for b in exact]))
    ax.plot([0.7, 0.8], [0.54, 0.46], "x", color="0.3", label="the supplement")


def _population(
    sheet: Sheet,
    molecule: dict[str, Any],
    sample: float,
    means: np.ndarray,
    source: str,
    runs: int = 500,
    steps: int = 1,
    resolves: float = 0.05,
) -> np.ndarray:
    """Compare the mean count at ten samples, and return the counts.

    `steps` are from sample to sample. Decay has the chance rate × dt in each, so it needs many.
    """
    model, times = boxed({"A": molecule}, 2000), sample * 1e3 * np.arange(1, 11)
    result = run(model, 10 * sample, sample, dt=sample / steps, replicates=runs * sheet.effort)
    counts, ax = result.counts.values[:, 1:, 0], sheet.panel("t (ms)", "molecules")
    sheet.course(ax, "mean", times, counts, means, source, (6, 9), resolves=resolves)
    return counts


def creation(sheet: Sheet) -> None:
    means = 0.5 * 8e9 / PER_MICROMOLAR * 1e-3 * np.arange(1, 11)
    counts = _population(sheet, bead(diffusion=0, creation="0.5 uM/s"), 1e-3, means, "eq. 5")
    chances = stats.poisson.pmf(np.arange(100), means[-1])
    sheet.distribution("molecules at 10 ms", counts[:, -1], chances, "Poisson")


def decay(sheet: Sheet) -> None:
    survival, molecule = np.exp(-0.1 * np.arange(1, 11)), bead(100, diffusion=0, decay=100)
    counts = _population(sheet, molecule, 1e-3, 100 * survival, "eq. 7", runs=250, steps=50)
    chances = stats.binom.pmf(np.arange(101), 100, survival[4])
    sheet.distribution("molecules at 5 ms", counts[:, 4], chances, "binomial")


def creation_and_decay(sheet: Sheet) -> None:
    means = 8e9 / PER_MICROMOLAR / 250 * (1 - np.exp(-0.375 * np.arange(1, 11)))
    molecule, steps = bead(diffusion=0, creation="1 uM/s", decay=250), 15 * sheet.effort
    counts = _population(sheet, molecule, 1.5e-3, means, "eq. 9", 160, steps, resolves=0.1)
    chances = stats.poisson.pmf(np.arange(100), means[-1])
    sheet.distribution("molecules at 15 ms", counts[:, -1], chances, "Poisson")


def allostery(sheet: Sheet) -> None:
    types = {name: {"radius": 1, "diffusion": 1e3, "states": ["off", "on"]} for name in "ab"}
    sites = [{"type": "a"}, {"type": "b", "position": [0, 0, 4]}]
    molecule = {"types": types, "sites": sites, "links": [[0, 1]], "count": 200}
    second = {"site": "M:1:off", "to": "on", "rate": 300}
    transitions = [
        {"site": "M:a:off", "to": "on", "rate": 500},
        second | {"condition": "allosteric", "partner": "M:0:on"},
    ]
    model = boxed({"M": molecule}, 500, transitions=transitions)
    states = run(model, 3e-3, 5e-4, dt=5e-6, replicates=500 * sheet.effort).states.values[:, 1:]
    times = np.arange(1, 7) / 2
    none = np.exp(-0.5 * times)
    one = 2.5 * (np.exp(-0.3 * times) - none)
    ax = sheet.panel("t (ms)", "molecules")
    kinds = {
        "none active": (states[..., 0], none),
        "one active": (states[..., 1] - states[..., 3], one),
        "both active": (states[..., 3], 1 - none - one),
    }
    for name, (counts, share) in kinds.items():
        sheet.course(ax, name, times, counts, 200 * share, "eqs. 24 to 26", (2,), resolves=0.05)
        if name != "one active":
            chances = stats.binom.pmf(np.arange(201), 200, share[2])
            sheet.distribution(f"{name} at 1.5 ms", counts[:, 2], chances, "binomial")
