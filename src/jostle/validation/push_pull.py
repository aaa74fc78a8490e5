"""Figs. 6 and 7 of Morelli & ten Wolde (2008): a kinase and a phosphatase share a substrate."""

import itertools

import numpy as np
from scipy import optimize

import jostle
from jostle import theory
from jostle.validation.findings import Estimate, difference, mean_of
from jostle.validation.sheet import Sheet, draw
from jostle.validation.tools import blocks_of, run

_DENSITY = 0.04
# By panel: k_a, k_cat + k_off, and our step. The paper's step is 0.001 R²/D.
_PANELS = {"A": (6, 5e-3, 0.25), "B": (1, 5e-3, 0.25), "C": (3, 0.05, 0.1), "D": (1.5, 0.2, 0.1)}
_RATIOS = 0.5, 0.8, 1.25, 2.0
_PHOSPHATASE = 0.4  # its k_cat over k_cat + k_off, which the paper does not give


def _network(k_on: float, release: float, ratio: float, count: int) -> jostle.Model:
    """With the rates of the paper's master equation, from the mean-field state."""
    scale = (count / 80) ** (1 / 3)
    modified = round(count * _mean_field(k_on, release, ratio, count))
    changes = {
        "space.size": [20 * scale, 10 * scale, 10 * scale],
        "species.K.positions": [[-5 * scale, 0, 0]],
        "species.P.positions": [[5 * scale, 0, 0]],
        "species.S.count": count - modified,
        "species.Sp.count": modified,
        "observe": {},
    }
    for first, k_cat in ((0, ratio * _PHOSPHATASE * release), (2, _PHOSPHATASE * release)):
        changes |= {
            f"reactions.{first}.rates": "macroscopic",
            f"reactions.{first}.rate": k_on,
            f"reactions.{first}.reverse_rate": release - k_cat,
            f"reactions.{first + 1}.rate": k_cat,
        }
    return jostle.example("push_pull").replace(changes)


def _mean_field(k_on: float, release: float, ratio: float, count: int) -> float:
    """The modified share, with what the enzymes hold (Goldbeter & Koshland)."""
    michaelis = release / k_on / _DENSITY

    def shares(busy: float) -> tuple[float, float]:
        """Unmodified and modified, if the kinase is busy for this share of the time."""
        plain, modified = (michaelis * b / (1 - b) + b / count for b in (busy, ratio * busy))
        return plain, modified

    return shares(optimize.brentq(lambda b: sum(shares(b)) - 1, 0, min(1, 1 / ratio) - 1e-9))[1]


def _master_equation(k_on: float, release: float, ratio: float, count: int) -> float:
    """The same from the stationary master equation. A state is (Sp + PSp, KS, PSp)."""
    states = [
        state
        for state in itertools.product(range(count + 1), (0, 1), (0, 1))
        if state[2] <= state[0] <= count - state[1]
    ]
    index = {state: number for number, state in enumerate(states)}
    on, k_2 = k_on * _DENSITY / count, _PHOSPHATASE * release
    flows = np.zeros((len(states),) * 2)
    for (n, k, p), here in index.items():
        for target, rate in (
            ((n, 1, p), (1 - k) * on * (count - n)),
            ((n, 0, p), k * (release - ratio * k_2)),
            ((n + 1, 0, p), k * ratio * k_2),
            ((n, k, 1), (1 - p) * on * n),
            ((n, k, 0), p * (release - k_2)),
            ((n - 1, k, 0), p * k_2),
        ):
            if rate:
                flows[index[target], here] += rate
                flows[here, here] -= rate
    flows[0] = 1
    chances = np.linalg.solve(flows, np.eye(len(states))[0])
    return float(chances @ np.array(states)[:, 0] / count)


def _modified(model: jostle.Model, method: str, duration: float, **settings: float) -> np.ndarray:
    counts = run(model, duration, duration / 1000, method=method, **settings).counts[0]
    modified = counts.sel(species=["Sp", "PSp"]).sum("species")
    return (modified / (modified + counts.sel(species=["S", "KS"]).sum("species"))).values


def response(sheet: Sheet) -> None:
    """`hard` has 20 substrates in a quarter of the box: with 80, panel A relaxes in 1e6 R²/D."""
    curve = np.geomspace(0.45, 2.2, 25)
    for name, (k_a, release, dt) in _PANELS.items():
        rates = theory.collins_kimball_rate(k_a, 1, 1), release
        title = f"{name}: K_M / [S] = {release / rates[0] / _DENSITY:.3g}"
        ax = sheet.panel("k₁ / k₂", "(Sp + PSp) / substrate", title)
        for method, count, duration, settings, rises, within in (
            ("ssa", 80, 2e6 / release, {}, [(0, 3), (1, 2)], 0.0),
            # The master equation leaves out that the substrate fills 2% of the volume.
            ("hard", 20, 1.5e6 * dt, {"dt": dt}, [(0, 3)], 0.03),
        ):
            found = []
            for seed, ratio in enumerate(_RATIOS):
                model = _network(*rates, ratio, count)
                series = _modified(model, method, duration * sheet.effort, seed=seed, **settings)
                found.append(mean_of(blocks_of(series, 20)))
            line = [_master_equation(*rates, ratio, count) for ratio in curve]
            draw(ax, f"{method}, {count} substrates", _RATIOS, found, (curve, line))
            exact = [_master_equation(*rates, ratio, count) for ratio in _RATIOS]
            for low, high in rises:
                sheet.compare(
                    f"{name}, {method}, rise from {_RATIOS[low]} to {_RATIOS[high]}",
                    difference(found[high], found[low]),
                    exact[high] - exact[low],
                    "the master equation",
                    resolves=0.2,
                    within=within,
                )
        line = [_mean_field(*rates, ratio, 80) for ratio in curve]
        ax.plot(curve, line, ":", color="0.3", label="mean field")
        steady = Estimate(_modified(_network(*rates, 1.1, 80), "ode", 1e5 / release)[-1])
        expected = _mean_field(*rates, 1.1, 80)
        sheet.compare(f"{name}, ode at 1.1", steady, expected, "Goldbeter & Koshland", within=1e-4)


def profiles(sheet: Sheet) -> None:
    """Between the enzymes, the gradient must carry what they convert."""
    diffusion = theory.long_time_diffusion(1, 0.5, 0.5, _DENSITY, 1)
    cases = ("4.7", 70, 1.0, 0.005, 1e6), ("0.22", 10, 0.025, 0.1, 3e6)
    for name, k_a, k_cat, dt, steps in cases:
        changes: dict[str, float | bool] = {"observe.events": True}
        for first in (0, 2):
            changes[f"reactions.{first}.rate"] = float(k_a)
            changes[f"reactions.{first}.reverse_rate"] = k_cat
            changes[f"reactions.{first + 1}.rate"] = k_cat
        model = jostle.example("push_pull").replace(changes)
        duration = steps * dt * sheet.effort
        result = run(model, duration, 100 * dt, dt=dt)
        x, densities = result.profile.x.values, blocks_of(result.profile.values[0], 40)
        ax = sheet.panel("x / R", "number density", f"K_M / [S] = {name}; kinase at −5")
        for number, species in enumerate(("S", "Sp")):
            draw(ax, species, x, [mean_of(column) for column in densities[..., number].T])
        middle = np.abs(x) < 4
        excess = (densities[:, middle, 0] - densities[:, middle, 1]) / 2
        carried = np.polyfit(x[middle], excess.T, 1)[0] * diffusion * 100
        # Neighbours block some releases, so k_cat times the occupancy would be an eighth too high.
        times = result.events.query("reaction in ('KS -> K + Sp', 'PSp -> P + S')").time
        counts = np.histogram(times, 40, (0, duration))[0][2:]
        converted, source = mean_of(counts / 2 / (duration / 40)), "the counted conversions"
        quantity = f"flux by Fick's law, K_M / [S] = {name}"
        sheet.compare(quantity, mean_of(carried), converted, source, resolves=0.4)
        slope = converted.value / diffusion / 100
        for number, sign in enumerate((1, -1)):
            line = densities[:, middle, number].mean() + sign * slope * x[middle]
            ax.plot(x[middle], line, color=f"C{number}", linewidth=1)
