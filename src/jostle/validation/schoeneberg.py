"""Figs. 4 to 8 of Schöneberg & Noé (2013): their benchmark, mostly in smaller periodic boxes."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate

import jostle
from jostle import theory
from jostle.running.structure_check import halfway_to_peak
from jostle.schema.traits import traits_of
from jostle.validation.findings import Estimate, difference, mean_of
from jostle.validation.sheet import Sheet, draw
from jostle.validation.tools import INDEPENDENT, blocks_of, master_equation, run, seconds_per_step

_KT = 2.4374  # kJ/mol
_DIFFUSIONS = {"A": 143.1, "B": 71.6}  # nm²/µs


def _benchmark(particles: int, size: list[float], more: dict | None = None) -> jostle.Model:
    """The paper's system, with the paper's step."""
    changes: dict[str, Any] = {f"species.{name}.count": particles // 2 for name in "AB"}
    changes |= {"reactions": [], "observe": {}, "space.size": size, "run.integrator": "euler"}
    return jostle.example("crowded_binding").replace(changes | (more or {}))


def cost(sheet: Sheet) -> None:
    """Times depend on the machine, so only their ratios are judged."""
    by_number = sheet.panel("particles", "CPU time of 100,000 steps (s)", "10% filled", log="xy")
    by_density = sheet.panel("filled share", "ns per particle and step", "fixed size")
    numbers, fractions = np.array([300, 1000, 3000, 10_000, 30_000]), [0.01, 0.1, 0.3, 0.5]
    # The mean volume or area of a particle, and the paper's whole one.
    for dimension, each, whole in ((3, 63.62, 1e6), (2, 17.67, math.pi * 297.4**2)):

        def timed(number: float, room: float, dimension: int = dimension) -> float:
            model = _benchmark(round(number), [room ** (1 / dimension)] * dimension)
            return seconds_per_step(model, "soft", 0.1, sheet.effort)

        name = f"{dimension}D"
        times = np.array([timed(number, number * each / 0.1) for number in numbers])
        by_number.plot(numbers, 1e5 * times, "o-", markersize=3, label=name)
        slope = Estimate(np.polyfit(np.log(numbers), np.log(times), 1)[0])
        how = {"within": 0.25, "resolves": 0.25}
        sheet.compare(f"{name}, exponent of cost by number", slope, 1, "the paper: linear", **how)
        costs = [1e9 * timed(n, whole) / n for n in np.multiply(fractions, whole / each)]
        by_density.plot(fractions, costs, "o-", markersize=3, label=name)
        quantity = f"{name}, cost per particle, 50% over 1%"
        source = "the paper: more than linear"
        sheet.compare(quantity, Estimate(costs[-1] / costs[0]), 1, source, relation=">")
    by_density.set_ylim(bottom=0)


def _structure(
    model: jostle.Model, name: str, method: str, dt: float, sample: float, samples: int
) -> tuple[np.ndarray, np.ndarray]:
    """The distances, and g(r) of a species with itself in 20 stretches of time."""
    reach = min(3 * model.particles[name].radius, (model.space.size[0] - 0.1) / 2)
    rdf = {"pairs": [[name, name]], "max": reach, "bins": 45}
    changes = {"observe.rdf": rdf}
    found = run(model, samples * sample, sample, method=method, dt=dt, changes=changes).rdf
    return found.r.values, blocks_of(found.values[0, :, :, 0], 20)


def apparent_radius(sheet: Sheet) -> None:
    """The paper's text has no values, so the exact test is of two particles."""
    crowd = sheet.panel("r (nm)", "g(r) of A and A", "50% of the volume")
    alone = sheet.panel("r (nm)", "g(r)", "two particles")
    stiffnesses, radii = (1, 3, 10, 100), []
    for stiffness in stiffnesses:
        label, changes = f"k = {stiffness}", {"potentials.0.stiffness": stiffness}
        model = _benchmark(982, [50] * 3, changes)
        r, rdf = _structure(model, "A", "mc", 1, 2, 2000 * sheet.effort)
        crowd.plot(r, rdf.mean(0), label=label)
        radii.append(mean_of(np.array([halfway_to_peak(r, stretch) / 2 for stretch in rdf])))

        model = _benchmark(
            4, [6.1] * 3, changes | {"species.B": {"diffusion": 1}, "species.C.radius": 0}
        )
        r, rdf = _structure(model, "A", "mc", 1, 2, 5000 * sheet.effort)
        fine = np.linspace(0, 3, 4501)[:-1].reshape(45, -1) + 1 / 3000
        weights = np.exp(-stiffness / 2 * np.maximum(3 - fine, 0) ** 2 / _KT)
        excluded = 4 * math.pi * ((1 - weights) * fine**2).sum() / 1500
        exact = np.average(weights, 1, fine**2) / (1 - excluded / 6.1**3)
        draw(alone, "", r[15::2], [mean_of(column) for column in rdf.T[15::2]], (r, exact))
        shells = 4 * math.pi * r**2 / 15 / 6.1**3
        quantity, found = f"chance of overlap, {label}", mean_of(rdf @ shells)
        sheet.compare(quantity, found, exact @ shells, "Boltzmann's factor", resolves=0.25)
    ax = sheet.panel("k (kJ/mol/nm²)", "apparent radius (nm)", log="x")
    draw(ax, "", stiffnesses, radii)
    ax.axhline(1.5, color="0.5", linestyle=":", label="the radius")
    for softer, stiffer in ((0, 2), (2, 3)):
        quantity = f"gain in apparent radius, k = {stiffnesses[softer]} to {stiffnesses[stiffer]}"
        gain = difference(radii[stiffer], radii[softer])
        sheet.compare(quantity, gain, 0, "the paper: softer overlaps more", relation=">")


def time_step(sheet: Sheet) -> None:
    model = _benchmark(982, [50] * 3)
    r, exact = _structure(model, "B", "mc", 1, 2, 4000 * sheet.effort)
    ax = sheet.panel("r (nm)", "g(r) of B and B")
    ax.plot(r, exact.mean(0), color="k", label="mc")
    ax.set_xlim(4, 9)
    steps, deviations = (0.01, 0.03, 0.1, 0.3, 1.0), []
    for dt in steps:
        _, rdf = _structure(model, "B", "soft", dt, 3, (400 if dt < 0.1 else 1600) * sheet.effort)
        ax.plot(r, rdf.mean(0), linewidth=0.9, label=f"dt = {dt:g} ns")
        gaps = rdf.mean(0) - exact.mean(0)
        deviations.append(math.sqrt(np.mean(gaps**2)))
        if dt == steps[0]:
            peak = exact.mean(0).argmax()
            found, expected = mean_of(rdf[:, peak]), mean_of(exact[:, peak])
            sheet.compare("peak of g(r), dt = 0.01 ns", found, expected, "mc", resolves=0.05)
    sheet.panel("dt (ns)", "RMS difference from mc", log="xy").plot(steps, deviations, "o-")
    source = "the paper: 0.1 ns will do, and 1 ns will not"
    sheet.compare("RMS error, dt = 0.1 ns", Estimate(deviations[2]), 0.05, source, relation="<")
    sheet.compare("RMS error, dt = 1 ns", Estimate(deviations[4]), 0.05, source, relation=">")


class Crowd(NamedTuple):
    particles: int
    walls: str | None  # soft ones around 100 nm, or else a periodic box of 50 nm
    expected: tuple[float, float]  # the diffusion constants of A and B
    errors: tuple[float, float]

    def __str__(self) -> str:
        fraction = self.particles * 63.62 / (1e6 if self.walls else 50**3)
        return f"{fraction:.0%}, " + (f"walls on {self.walls}" if self.walls else "periodic")


CROWDS = [
    Crowd(196, None, (129.8, 62.8), (1.3, 0.6)),
    Crowd(590, None, (113.6, 45.1), (1.1, 0.4)),
    Crowd(982, None, (93.6, 31.3), (0.9, 0.3)),
    Crowd(7860, "surfaces", (85.4, 27.5), (0.9, 0.3)),
    Crowd(7860, "centres", (91.7, 32.5), (1.0, 0.3)),
]


def displacements(crowd: Crowd, replicates: int) -> np.ndarray:
    """The MSD by replicate, every 10 ns up to 150, for A and B."""
    changes: dict[str, Any] = {"observe.msd": ["A", "B"]}
    if crowd.walls:
        changes |= {f"species.{name}.inside": "box" for name in "AB"}
        changes["regions.box"] = {"shape": "box", "size": [100] * 3, "stiffness": 10}
        changes |= {"space.boundary": "open", "space.walls": crowd.walls}
    model = _benchmark(crowd.particles, [100 if crowd.walls else 50] * 3, changes)
    return run(model, 150, 10, replicates=replicates).msd.values


def slopes(msd: np.ndarray) -> np.ndarray:
    """In nm²/µs, from 50 to 150 ns."""
    return (msd[:, 15] - msd[:, 5]) / 0.6


def diffusion(sheet: Sheet) -> None:
    long = sheet.panel("t (µs)", "MSD (nm²)", "no repulsion, between walls")
    short = sheet.panel("t (ns)", "MSD of A (nm²)")
    for crowd in CROWDS:
        msd = displacements(crowd, max(8, 40_000 // crowd.particles) * sheet.effort)
        # With only eight replicates, Student's t doubles the tolerance.
        reach = 0.12 if crowd.walls else 0.08
        short.plot(np.arange(16) * 10, msd[..., 0].mean(0), label=str(crowd))
        for number, name in enumerate("AB"):
            found = mean_of(slopes(msd)[:, number])
            expected = Estimate(crowd.expected[number], crowd.errors[number])
            sheet.compare(f"D of {name}, {crowd}", found, expected, INDEPENDENT, resolves=reach)
            if crowd.walls == "surfaces":
                paper, source = (86.21, 27.92)[number], "the paper, whose lags are not stated"
                sheet.compare(
                    f"D of {name}, 50%", found, paper, source, within=0.03, resolves=reach
                )
    short.plot([0, 150], [0, 0.9 * _DIFFUSIONS["A"]], ":", color="0.3", label="free")

    changes = {"potentials": [], "space.boundary": "reflecting", "observe.msd": ["A", "B"]}
    model = _benchmark(2000, [100] * 3, changes)
    msd = run(model, 40_000, 2000, method="doi", dt=100, replicates=20 * sheet.effort).msd.values
    times, modes = 2.0 * np.arange(1, 21), np.pi * np.arange(1, 40, 2)[:, None]
    for number, (name, constant) in enumerate(_DIFFUSIONS.items()):
        decays = np.exp(-(modes**2) * constant * times / 1e4)
        exact = 3e4 * (1 / 6 - 16 * (decays / modes**4).sum(0))
        samples, source = msd[:, 1:, number], "free diffusion in a box"
        sheet.course(long, name, times, samples, exact, source, (0, 19), resolves=0.05)


def _bound_shares(
    rate: float, method: str, duration: float, samples: int, balanced: bool = True, **settings: Any
) -> np.ndarray:
    """By replicate and time, for a volume rate per ns. `doi` leaves out the repulsion."""
    reaction = {"equation": "A + B <-> C", "rates": "volume", "distance": 4.5, "rate": rate}
    numbers = {"reverse_rate": rate / 20, "detailed_balance": balanced}
    model = _benchmark(590, [50] * 3, {"reactions": [reaction | numbers]})
    dt = 0.1 if traits_of(method).excludes_volume else min(1e-2 / rate, 1)
    result = run(model, duration, duration / samples, method=method, dt=dt, **settings)
    return result.counts.sel(species="C").values[:, 1:] / 295


def _rate_equation(rate: float, times: np.ndarray) -> np.ndarray:
    """The paper's: k_on from its eq. 7, and the rate of splitting as k_off."""
    on = theory.erban_chapman_rate(rate, 4.5, sum(_DIFFUSIONS.values()) / 1e3) * 295 / 50**3
    return integrate.odeint(
        lambda bound, _: on * (1 - bound) ** 2 - rate / 20 * bound, 0, np.r_[0, times]
    )[1:, 0]


def binding(sheet: Sheet) -> None:
    ideal = master_equation(295, 295, 20 * theory.effective_volume(4.5) / 50**3)
    settled = float(ideal @ np.arange(296)) / 295
    for panel, rate, duration in (("A", 1e-3, 4000), ("B", 1e-2, 1000), ("C", 1e-1, 400)):
        ax = sheet.panel("t (ns)", "bound share", f"{panel}: λ = {rate * 1e9:.0e} /s")
        times = duration * np.arange(1, 21) / 20
        ode = _rate_equation(rate, times)
        points = _bound_shares(rate, "doi", duration, 20, replicates=24 * sheet.effort)
        spheres = _bound_shares(rate, "soft", duration, 20, replicates=8 * sheet.effort)
        for name, shares in (("no repulsion", points), ("repulsion", spheres)):
            draw(ax, name, times, [mean_of(column) for column in shares.T])
        ax.plot(np.r_[0, times], np.r_[0, ode], ":", color="0.3", label="the paper's ODE")
        if panel == "A":
            quantity, source = "A, {}, at 1 µs", "the paper's ODE"
            sheet.compare(quantity.format("no repulsion"), mean_of(points[:, 4]), ode[4], source)
            found = mean_of(spheres[:, 4])
            sheet.compare(quantity.format("repulsion"), found, ode[4], source, relation="<")
        series = _bound_shares(rate, "doi", 25 * duration * sheet.effort, 1000)[0]
        quantity, found = f"{panel}, no repulsion, equilibrium", mean_of(blocks_of(series, 20))
        sheet.compare(quantity, found, settled, "the master equation", resolves=0.03)
    for name, balanced, mean in (("detailed balance", True, 0.755), ("the paper's", False, 0.724)):
        series = _bound_shares(0.02, "soft", 30_000 * sheet.effort, 1000, balanced)[0]
        quantity, found = f"repulsion, {name}, equilibrium", mean_of(blocks_of(series, 25))
        sheet.compare(quantity, found, Estimate(mean, 0.003), INDEPENDENT, resolves=0.03)
