"""Figs. 3 to 8 of Smith & Grima (2016): explicit crowders, and their crowder-free algorithm."""

import math
from functools import partial

import numpy as np

from jostle import theory
from jostle.validation import crowders
from jostle.validation.crowders import DIFFUSION, RADIUS, crowded
from jostle.validation.findings import Estimate, mean_of
from jostle.validation.sheet import Sheet, draw
from jostle.validation.tools import INDEPENDENT, blocks_of, run, seconds_per_step

_KINDS: dict[str, bool | str] = {"explicit": False, "crowder-free": "published"}


def _cost(sheet: Sheet, radius: float, tracers: int, counts: list[int], gain: float) -> None:
    """Times depend on the machine, so only their ratios are judged."""
    species = {"T": {"radius": radius, "diffusion": DIFFUSION, "count": tracers}}
    ax, costs = sheet.panel("crowders", "CPU time of 100 steps (s)", log="xy"), {}
    for name, kind in _KINDS.items():
        models = (crowded(count, kind, species, points=not radius) for count in counts)
        method = "hard" if radius else "doi"
        costs[name] = [100 * seconds_per_step(one, method, 1e-5, sheet.effort) for one in models]
        ax.plot(counts, costs[name], "o-", markersize=3, label=name)
    explicit, free = costs.values()
    quantity, source = f"explicit over crowder-free, {counts[-1]} crowders", "cost by particles"
    sheet.compare(quantity, Estimate(explicit[-1] / free[-1]), gain, source, relation=">")
    quantity, source = f"crowder-free, {counts[-1]} over {counts[0]}", "a cost that stays level"
    sheet.compare(quantity, Estimate(free[-1] / free[0]), 2, source, relation="<")


cost_of_points = partial(_cost, radius=0, tracers=1, counts=[10, 30, 100, 500], gain=10)
cost_of_spheres = partial(_cost, radius=0.02, tracers=50, counts=[10, 30, 100, 400], gain=3)


def _diffusion(sheet: Sheet, radius: float, long_dt: float, long: Estimate, within: float) -> None:
    dt, counts = 1e-5, np.array([191, 382, 573, 764])
    fractions = counts * 4 / 3 * math.pi * RADIUS**3
    refusals = math.pi * counts * (RADIUS + radius) ** 2
    loss = 16 / 3 * refusals * math.sqrt(DIFFUSION * dt / math.pi)
    contact = [theory.contact_value(radius, RADIUS, RADIUS, count) for count in counts]
    ax = sheet.panel("volume fraction", "D / D₀ over one step")
    for name, kind in _KINDS.items():
        # A step may hit several crowders and is refused only once, hence the exponential.
        expected, found = 1 - loss if kind else np.exp(-loss * np.array(contact)), []
        source = "eqs. 8 to 11" + ", with the contact value" * (not kind)
        for count, fraction, value in zip(counts, fractions, expected, strict=True):
            steps = 1000 * min(sheet.effort, 4)
            paths = crowders.tracer_paths(int(count), kind, radius, dt, dt, steps, 1000)
            squares = (np.diff(paths, axis=0) ** 2).sum(2).mean(0)
            found.append(mean_of(squares / (6 * DIFFUSION * dt)))
            quantity = f"{name}, one step, {fraction:.0%}"
            sheet.compare(quantity, found[-1], value, source, within=within, resolves=0.012)
        draw(ax, name, fractions, found, (fractions, expected))

    ax = sheet.panel("", "D / D₀ at long times", "30% of the volume")
    ax.set_xmargin(0.25)
    slowed = theory.long_time_diffusion(1, radius, RADIUS, 573, 1 if radius else 0.1)
    for name, kind, duration, target, source in (
        ("explicit", False, 3, long, INDEPENDENT),
        ("crowder-free", "published", 6, 1 - loss[2] * math.sqrt(long_dt / dt), "its one step"),
        ("implicit", True, 6, slowed, "theory.long_time_diffusion"),
    ):
        step = 3e-3 if kind is True else long_dt
        slope = mean_of(crowders.tracer_diffusion(573, kind, radius, step, duration * sheet.effort))
        sheet.compare(f"{name}, long times, 30%", slope, target, source, resolves=0.15)
        draw(ax, "", [name], [slope])
        ax.plot(name, sheet.findings[-1].expected.value, "_", color="0.3", markersize=25)


def diffusion_of_points(sheet: Sheet) -> None:
    _diffusion(sheet, 0.0, 4e-5, Estimate(0.84, 0.01), within=0.002)


def diffusion_of_spheres(sheet: Sheet) -> None:
    """The formula is for single moves, and `hard` moves a sphere once in a step only on average."""
    _diffusion(sheet, 0.02, 2e-5, Estimate(0.72, 0.02), within=0.01)


def _histogram(sheet: Sheet, label: str, series: dict[str, np.ndarray]) -> None:
    ax = sheet.panel(label, "probability")
    for number, (name, counts) in enumerate(series.items()):
        chances = np.bincount(counts[len(counts) // 20 :].astype(int))
        style = "o" if name.startswith("explicit") else "-"
        ax.plot(chances / chances.sum(), style, color=f"C{number // 2}", markersize=3, label=name)
    ax.set_ylim(top=1.5 * ax.get_ylim()[1])


def binding_of_points(sheet: Sheet) -> None:
    species = {name: {"diffusion": DIFFUSION, "count": 30 * (name != "C")} for name in "ABC"}
    reaction = {"equation": "A + B <-> C", "rates": "volume", "distance": 0.025}
    numbers = {"rate": 9e3, "reverse_rate": 1, "detailed_balance": False}
    series = {}
    for count, means in ((10, (21.5, 21.5)), (700, (23.2, 23.3))):
        for (name, kind), mean in zip(_KINDS.items(), means, strict=True):
            model = crowded(count, kind, species, points=True, reactions=[reaction | numbers])
            duration = (40 if count > 10 and not kind else 200) * sheet.effort
            label = f"{name}, {count} crowders"
            series[label] = run(model, duration, 0.01, dt=1e-4).counts.values[0, :, 2]
            found = mean_of(blocks_of(series[label], 25))
            sheet.compare(
                f"mean C, {label}", found, Estimate(mean, 0.2), INDEPENDENT, resolves=0.07
            )
    _histogram(sheet, "complexes", series)


def creation_and_annihilation(sheet: Sheet) -> None:
    references = {
        10: (Estimate(18.0, 0.1), Estimate(18.6, 0.2)),
        191: (Estimate(12.4, 0.3), Estimate(12.4, 0.2)),
        382: (Estimate(7.2, 0.4), Estimate(6.7, 0.2)),
    }
    series = {}
    for count, means in references.items():
        for (name, kind), mean in zip(_KINDS.items(), means, strict=True):
            duration = (15 if count > 10 and not kind else 90) * sheet.effort
            label = f"{name}, {count} crowders"
            series[label] = crowders.annihilation(count, kind, duration)
            found = mean_of(blocks_of(series[label], 25))
            sheet.compare(f"mean X, {label}", found, mean, INDEPENDENT, resolves=0.3)
    _histogram(sheet, "molecules of X", series)
