"""Figs. 1 to 4 of Morelli & ten Wolde (2008), under `hard`, in units of R and R²/D."""

import math
from functools import partial

import numpy as np
from scipy import special

from jostle import theory
from jostle.validation import hard_spheres
from jostle.validation.findings import Estimate, mean_of, misfit, share_of
from jostle.validation.pruestel import radial_shares
from jostle.validation.sheet import Sheet, draw
from jostle.validation.tools import run

_EXACT_PAIR = "the exact pair (Kim & Shin)"


def _stepped_survival(time: float, dt: float, k_a: float, k_d: float) -> float:
    """From contact, for the paper's scheme with steps far shorter than R and than `time`.

    Near contact the chance u(x) of escaping from a gap x is the mean of u after one trial, and
    further out it grows as x + L. So the pair acts as if k_a were 4 pi / L, and a start at contact
    keeps u(0) / L of its survivors. Pairs that have bound and parted again are not affected.
    """
    step = math.sqrt(2 * dt)
    chance = k_a * dt / (4 * math.pi * math.sqrt(dt / math.pi))
    edges = np.linspace(0, 12, 601)
    gaps = np.r_[0, (edges[1:] + edges[:-1]) / 2]
    moves = np.diff(special.ndtr(edges - gaps[:, None]), prepend=special.ndtr(-gaps)[:, None])
    moves += np.diag((1 - chance) * special.ndtr(-gaps))
    far = np.flatnonzero(gaps > 7)
    moves[far] = 0
    moves[far, far - 1] = 1
    escape = np.linalg.solve(np.eye(len(gaps)) - moves, edges[1] * (gaps > 7))
    length = escape[-1] - gaps[-1]

    def exact(*rates: float) -> float:
        return 1 - float(theory.pair_bound_probability(time, 1, 1, 1, *rates))

    kept = escape[0] / length * exact(4 * math.pi / (length * step))
    return kept + exact(k_a, k_d) - exact(k_a)


def _pair(sheet: Sheet, k_d: float) -> None:
    rates = 1000.0, k_d
    ax = sheet.panel("r / R − 1", "density of r", log="xy")

    def unbound(time: float, dt: float, pairs: int) -> np.ndarray:
        per_side = round((pairs * sheet.effort) ** (1 / 3))
        return hard_spheres.separations("one mover", 1.0, time, rates, per_side, dt)

    def survivors(apart: np.ndarray, time: float, dt: float) -> Estimate:
        found, expected = share_of(apart > 0), _stepped_survival(time, dt, *rates)
        quantity, source = f"survival, t = {time:g}, dt = {dt:g}", "the exact pair, with the step"
        sheet.compare(quantity, found, expected, source, resolves=0.25)
        return found

    # The full level has the paper's steps. Later, fewer pairs are left, so more must start.
    longer = 1 if sheet.effort > 1 else 4
    for time, step, pairs in (
        (1e-4, 1e-8, 4000),
        (1e-3, 1e-7, 8000),
        (1e-2, 1e-6, 14_000),
        (1e-1, 1e-6, 14_000),
    ):
        dt = step * longer
        apart = unbound(time, dt, pairs)
        label, last = f"t = {time:g}", survivors(apart, time, dt)
        counts = np.histogram(radial_shares(3, time, 1, rates, apart[apart > 0]), 10, (0, 1))[0]
        sheet.findings.append(
            misfit(f"r, {label}", counts, np.full(10, counts.mean()), _EXACT_PAIR)
        )
        edges = math.sqrt(time) * np.geomspace(0.2, 5, 12)
        gaps, scale = np.geomspace(edges[0], edges[-1]), len(apart) * np.diff(edges)
        counts = np.histogram(apart - 1, edges)[0]
        found = [*map(Estimate, counts / scale, np.sqrt(counts) / scale)]
        exact = 4 * math.pi * (1 + gaps) ** 2 * theory.pair_density(1 + gaps, time, 1, 1, 1, *rates)
        draw(ax, label, (edges[1:] + edges[:-1]) / 2, found, (gaps, exact))

    steps = [dt, 1e-5, 4e-5]
    shares = [last, *(survivors(unbound(0.1, dt, 27_000), 0.1, dt) for dt in steps[1:])]
    inset, curve = sheet.panel("dt", "survival at t = 0.1", log="x"), np.geomspace(1e-8, 4e-5, 15)
    line = [_stepped_survival(0.1, dt, *rates) for dt in curve]
    draw(inset, "hard, and the scheme's theory", steps, shares, (curve, line))
    limit = 1 - float(theory.pair_bound_probability(0.1, 1, 1, 1, *rates))
    inset.axhline(limit, color="0.3", linestyle=":", label="no step")


irreversible_pair = partial(_pair, k_d=0.0)
reversible_pair = partial(_pair, k_d=1.0)


def occupancy(sheet: Sheet) -> None:
    numbers, found = (1, 2, 5, 10), []
    for ligands in numbers:
        samples, expected, _ = hard_spheres.receptor(ligands, 4e6 * sheet.effort / ligands, 0.1)
        found.append(mean_of(samples))
        sheet.compare(f"bound, {ligands} ligands", found[-1], expected, "eq. 24")
    curve = np.linspace(0.7, 10)
    draw(sheet.panel("ligands", "bound"), "", numbers, found, (curve, curve / (1 + curve)))

    durations, found = {1e-5: 300, 1e-4: 600, 1e-3: 2e3, 1e-2: 8e3, 1e-1: 2e4}, []
    for dt, duration in durations.items():
        samples, _, _ = hard_spheres.bound_probability("one mover", dt, duration * sheet.effort)
        found.append(mean_of(samples))
        sheet.compare(f"bound, one ligand, dt = {dt:g}", found[-1], 0.5, "eq. 24")
    ax = sheet.panel("dt", "bound", "one ligand, in a box of side 2 R", log="x")
    draw(ax, "", [*durations], found, ([*durations], [0.5] * 5))
    ax.set_ylim(0.45, 0.55)


def association_times(sheet: Sheet) -> None:
    """In a periodic box of side 6, as a return in the paper's takes 6e7 steps."""
    side, k_a, duration = 6.0, 100.0, 15_000 * sheet.effort
    one = {"count": 1}
    model = hard_spheres.pair_model("one mover", k_a, 1000, {"size": [side] * 3}, one, one, {})
    events = run(model, duration, duration, dt=1e-4, changes={"observe.events": True}).events
    waits = np.diff(events.time.to_numpy())[1::2]
    mean = (side**3 - hard_spheres.ball(3)) / k_a
    sheet.compare("mean time unbound", mean_of(waits), mean, "detailed balance", resolves=0.2)

    def isolated(times: np.ndarray) -> np.ndarray:
        return 1 - np.asarray(theory.pair_bound_probability(times, 1, 1, 1, k_a))

    early = np.array([0.01, 0.1, 1])
    for time, share in zip(early, isolated(early), strict=True):
        found = share_of(waits > time)
        sheet.compare(f"unbound after {time:g}", found, share, _EXACT_PAIR, resolves=0.12)
    k_on = theory.collins_kimball_rate(k_a, 1, 1)
    tail = hard_spheres.trap_lifetime(k_on, side)
    source = "1/k_f = 1/k_a + 1/k_D, among periodic images"
    sheet.compare("time of the tail", mean_of(waits[waits > 3] - 3), tail, source, resolves=0.15)

    times = np.geomspace(1e-3, 40, 30)
    ax = sheet.panel("time since parting", "share still unbound", log="xy")
    short = times[times < 3]
    found_by_time = [share_of(waits > time) for time in times]
    draw(ax, "hard, and the isolated pair", times, found_by_time, (short, isolated(short)))
    ax.plot(times, np.exp(-times / tail), "--", label="well mixed")
    late = times[times > 2]
    ax.plot(late, np.mean(waits > 3) * np.exp((3 - late) / tail), ":", label="the same, scaled")
