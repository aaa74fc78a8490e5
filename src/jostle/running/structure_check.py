"""Is a time step short enough? g(r) from `soft`, beside that from `mc`, which has no such error."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy import stats

from jostle.errors import InputError, suggest
from jostle.formats.model_file import ModelSource, resolve
from jostle.methods.check import check
from jostle.model.units import LENGTH, TIME
from jostle.results.plots import draw_band, mean_and_error, panels
from jostle.running.ensemble import run
from jostle.running.record import seeded
from jostle.schema.traits import traits_of

_SAMPLERS = "soft", "mc"
_SAMPLES, _STEPS_PER_SAMPLE, _SWEEPS_PER_SAMPLE = 50, 200, 10


class StructureCheck:
    """The findings of `jostle.check_structure`, in the model's units. `print` sums them up.

    It is made from `rdf`, and the time `step` as text.

    Attributes:
        rdf: g(r) by `sampler` (`soft` or `mc`), `replicate` and `r`.
        apparent_radius: by method [length]. Half of the distance that halves the area under g(r) up
            to its peak (Schöneberg & Noé); for unlike particles, the mean of their two radii.
        deviation: the largest difference in g(r) that is more than noise, or zero.
    """

    def __init__(self, rdf: xr.DataArray, step: str) -> None:
        self.rdf, self._step = rdf, step
        mean, error = mean_and_error(rdf)
        self.apparent_radius = {
            str(method): halfway_to_peak(mean.r.values, mean.sel(sampler=method).values) / 2
            for method in rdf.sampler.values
        }
        gap = np.abs(mean.diff("sampler").values.ravel())
        critical = stats.t.isf(0.005 / len(gap), 2 * rdf.sizes["replicate"] - 2)
        self.deviation = float(gap[gap > critical * np.hypot(*error.values)].max(initial=0))

    def __str__(self) -> str:
        radii = (
            f"{radius:.4g} {self.rdf.r.units} in {name}"
            for name, radius in self.apparent_radius.items()
        )
        verdict = (
            f"is off by up to {self.deviation:.2f}"
            if self.deviation
            else "agrees with mc within noise"
        )
        return (
            f"With dt = {self._step}, g(r) {verdict}. The apparent radius is {' and '.join(radii)}."
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw both curves with their errors, on the Matplotlib axes `ax` or on new ones."""
        ax = ax or panels(1)[1][0]
        for method in self.rdf.sampler.values:
            draw_band(ax, self.rdf.sel(sampler=method), method)
        ax.set_ylabel("g(r)")
        ax.legend(frameon=False)
        return ax


def halfway_to_peak(radii: np.ndarray, rdf: np.ndarray) -> float:
    width, peak = radii[1] - radii[0], int(np.nanargmax(rdf))
    areas = np.append(0, np.cumsum(np.nan_to_num(rdf[: peak + 1])))
    # The peak is at the middle of its bin.
    return float(np.interp((areas[-1] - rdf[peak] / 2) / 2, areas, width * np.arange(peak + 2)))


def check_structure(
    model: ModelSource,
    pair: tuple[str, str],
    *,
    dt: str | float | None = None,
    replicates: int = 6,
    seed: int | None = None,
    changes: Mapping[str, Any] | None = None,
    quiet: bool = False,
) -> StructureCheck:
    """Sample g(r) of two species under `soft` and under `mc`, with the reactions left out.

    Args:
        pair: the names of the two species.
        replicates: at least 3. Each takes 10,000 steps and 500 sweeps.
        model, dt, seed, changes, quiet: as in `jostle.run`.
    """
    base, _ = seeded(resolve(model, changes, dt=dt, seed=seed, replicates=replicates))
    if replicates < 3:
        raise InputError(f"replicates = {replicates}: telling error from noise needs at least 3")
    for name in pair:
        if name not in base.particles:
            raise InputError(f"there is no species '{name}'. {suggest(name, base.particles)}")
    contact = sum(base.particles[name].radius for name in pair)
    if contact == 0:
        raise InputError(f"{' and '.join(pair)} are points, and have no structure to compare")
    units, step = base.units, check(base, method="soft").dt or 0.0
    rdf = {
        "pairs": [pair],
        "max": units.show(min(1.5 * contact, 0.499 * min(base.space.size)), LENGTH),
        "bins": 45,
    }
    base = base.replace(
        {"reactions": [], "observe": {"rdf": rdf}, "run.dt": f"{step!r} {units.time}"}
    )
    curves = []
    for method in _SAMPLERS:
        steps = _STEPS_PER_SAMPLE if traits_of(method).has_time else _SWEEPS_PER_SAMPLE
        sample, duration = (f"{step * steps * count!r} {units.time}" for count in (1, _SAMPLES))
        result = run(base, method=method, sample=sample, duration=duration, quiet=quiet)
        curves.append(result.rdf.isel(time=slice(5, None), pair=0, drop=True).mean("time"))
    joined = xr.concat(curves, "sampler").assign_coords(sampler=list(_SAMPLERS))
    return StructureCheck(joined, units.show(step, TIME))
