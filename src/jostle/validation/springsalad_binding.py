"""Figs. 8, 9 and 11 of the SpringSaLaD supplement: binding under `springs`.

The dimers run in a smaller box with faster release, which keeps K/V and k_on/k_D. Two known
effects enter the expected rates: walls cut off part of each shell of reaction, and pushing sites
back to contact after a finite step acts like a wall a little further in.
"""

import math
from functools import partial

import numpy as np
import xarray as xr
from scipy import integrate

import jostle
from jostle import theory
from jostle.validation.findings import mean_of
from jostle.validation.sheet import Sheet
from jostle.validation.springsalad import PER_MICROMOLAR, bead, boxed
from jostle.validation.tools import master_equation, run

# -zeta(1/2) / sqrt(2 pi): how many step lengths a stepping walker overshoots a wall (Siegmund).
OVERSHOOT = 0.5826
CONTACT, REACH, PAIR_DIFFUSION = 2.0, 3.0, 2e6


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


def _free(result: jostle.Result) -> np.ndarray:
    return (result.counts - result.array("bound")).values[..., 0]


def dimer_equilibrium(alike: bool, lifetimes: int, shrink: float) -> tuple[np.ndarray, np.ndarray]:
    """The number of free A once in each lifetime of a bond, and the chance of each number."""
    lifetime, total = 1 / (50 * shrink**3), 150 if alike else 75
    free = _free(run(_dimers(alike, shrink), (10 + lifetimes) * lifetime, lifetime))[0, 11:]
    per_pair = _felt(25 * PER_MICROMOLAR * (1 + alike), 500 / shrink, 1e-8, reversible=True)
    ratio = per_pair * lifetime / (1 + alike)
    chances = np.zeros(total + 1)
    chances[:: -1 - alike] = master_equation(total, None if alike else 150, ratio)
    return free, chances


def _dimer_figure(sheet: Sheet, alike: bool) -> None:
    """Times are the supplement's. Both rates are slowed by rebinding."""
    shrink, times = 4, 2.5 * np.arange(1, 17)
    k_on, scaled = 25 * PER_MICROMOLAR * (1 + alike), times * 1e-3 / shrink**3
    on, equilibrium = (_felt(k_on, 500 / shrink, 1e-8, back) for back in (False, True))
    off, first = 50 * shrink**3, 150 if alike else 75

    def course(on: float, off: float) -> np.ndarray:
        def change(_: float, free: float) -> float:
            return off * (first - free) - on * free * (free - 1 if alike else free + 75)

        return integrate.solve_ivp(change, (0, scaled[-1]), [first], t_eval=scaled, rtol=1e-8).y[0]

    result = run(_dimers(alike, shrink), scaled[-1], scaled[0], replicates=16 * sheet.effort)
    ax, expected = sheet.panel("t (ms)", "free A"), course(on, off * on / equilibrium)
    source = "the rate equation with rebinding"
    # Until the neighbourhood of a site is depleted, it binds faster: about 4 molecules more.
    free = _free(result)[:, 1:]
    sheet.course(ax, "free A", times, free, expected, source, (1, 3, 7), resolves=0.15, within=0.05)
    ax.plot(
        times, course(k_on / (500 / shrink) ** 3, off), ":", color="0.3", label="rates as typed"
    )

    free, chances = dimer_equilibrium(alike, 400 * sheet.effort, 6)
    mean, source = float(chances @ np.arange(first + 1)), "the master equation"
    found = mean_of(free.reshape(40, -1).mean(1))
    sheet.compare("free A in equilibrium", found, mean, source, resolves=0.05)
    sheet.distribution("free A", free, chances, source)


like_dimers = partial(_dimer_figure, alike=True)
unlike_dimers = partial(_dimer_figure, alike=False)


def _stirred(amounts: dict, reactions: dict, duration: float, sample: float) -> xr.DataArray:
    """Counts from many runs of Gillespie's algorithm, with rates per pair."""
    model = jostle.Model(
        units={"length": "nm", "time": "s"},
        space={"size": [1, 1, 1]},
        species={name: {"count": count} for name, count in amounts.items()},
        reactions=[{"equation": equation, "rate": rate} for equation, rate in reactions.items()],
    )
    return run(model, duration, sample, method="ssa", replicates=4000).counts[:, 1:]


def enzymes(sheet: Sheet) -> None:
    """The supplement's scheme with rates of our own, and then Michaelis and Menten's."""
    k_on, rate, side, dt = 10 * PER_MICROMOLAR, 8000, 50, 2e-8
    binding = {"between": ["L:s:on", "E:s:off"], "rate": k_on, "reverse_rate": rate, "length": 1}
    transitions = [
        {"site": f"{name}:s:{old}", "to": new, "rate": rate, **condition}
        for name, condition in (
            ("L", {"condition": "free"}),
            ("E", {"condition": "bound", "partner": "L:s:on"}),
        )
        for old, new in (("off", "on"), ("on", "off"))
    ]
    molecules = {"L": bead(60, ("off", "on")), "E": bead(40, ("off", "on"))}
    model = boxed(molecules, side, bindings=[binding], transitions=transitions)
    model = model.replace({"run.convention": "legacy"})
    states = run(model, 3e-3, 1e-4, dt=dt, replicates=40 * sheet.effort).states.values[:, 1:]
    on, equilibrium = (_felt(k_on, side, dt, back) for back in (False, True))
    reactions = dict.fromkeys(["Li -> L", "L -> Li", "LE -> LEon", "LEon -> LE"], float(rate))
    reactions |= {"L + E -> LE": on, "LE -> L + E": rate * on / equilibrium}
    stirred = _stirred({"Li": 60, "L": 0, "E": 40, "LE": 0, "LEon": 0}, reactions, 3e-3, 1e-4)
    times, late = np.arange(1, 31) / 10, slice(9, None, 5)
    for name, own, members in (
        ("active ligands", states[..., 1], ["L", "LE", "LEon"]),
        ("active enzymes", states[..., 3], ["LEon"]),
    ):
        twin = stirred.sel(species=members).sum("species").values.astype(int)
        ax = sheet.panel("t (ms)", "molecules")
        sheet.course(ax, name, times, own, twin.mean(0), "ssa", ())
        for part, span in (("to 0.9 ms", slice(9)), ("from 1 ms", slice(9, None))):
            found, expected = (mean_of(counts[:, span].mean(1)) for counts in (own, twin))
            sheet.compare(f"{name}, {part}", found, expected, "ssa", resolves=0.2)
        chances = np.bincount(twin[:, late].ravel(), minlength=61) / twin[:, late].size
        sheet.distribution(name, own[:, late], chances, "ssa")
    _turnover(sheet)


def _turnover(sheet: Sheet) -> None:
    k_on, k_off, k_cat, release, side, dt = 2 * PER_MICROMOLAR, 2000, 5000, 10_000, 80, 2e-8
    bindings = [
        {"between": ["E:s", f"S:s:{state}"], "rate": on, "reverse_rate": off, "length": 1}
        for state, on, off in (("u", k_on, k_off), ("p", 0, release))
    ]
    change = {"site": "S:s:u", "to": "p", "rate": k_cat, "condition": "bound", "partner": "E:s"}
    molecules = {"E": bead(150), "S": bead(300, ("u", "p"))}
    model = boxed(molecules, side, bindings=bindings, transitions=[change])
    legacy = {"run.convention": "legacy"}
    result = run(model, 6e-4, 1e-4, dt=dt, replicates=20 * sheet.effort, changes=legacy)
    on, equilibrium = (_felt(k_on, side, dt, back) for back in (False, True))
    reactions = {"E + S -> ES": on, "ES -> E + S": k_off * on / equilibrium}
    reactions |= {"ES -> EP": k_cat, "EP -> E + P": release}
    twin = _stirred({"E": 150, "S": 300, "ES": 0, "EP": 0, "P": 0}, reactions, 6e-4, 1e-4).values
    for name, own, expected in (
        ("complexes", result.bonds.values[:, 1:, 0].mean(1), twin[..., 2].mean(1)),
        ("product", result.states.values[:, -1, 2], twin[:, -1, 3:].sum(1)),
    ):
        sheet.compare(f"turnover, {name}", mean_of(own), mean_of(expected), "ssa", resolves=0.2)
