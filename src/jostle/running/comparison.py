"""One model under several methods: does space matter for it?"""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

from jostle.errors import InputError
from jostle.methods import prepare
from jostle.results import folder
from jostle.results.clearing import require_spared
from jostle.results.plots import axis_label, draw_band, literal, mean_and_error, panels
from jostle.results.result import Result
from jostle.running.check import aligned
from jostle.running.ensemble import run
from jostle.running.record import ModelSource, resolve, seeded

_WELL_MIXED = ("ssa", "ode")
_DEFAULT_REPLICATES = 8
# Counts are averaged over this many stretches of the run, so that kinetics are compared too.
_WINDOWS = 4
# The chance that a method which agrees is said to differ, over all species and windows.
_FALSE_ALARM = 0.01
# Smaller differences are within the accuracy of the methods themselves.
_NEGLIGIBLE = 0.02


class Comparison:
    """The runs of `jostle.compare`. `print` gives the table and the verdict.

    Attributes:
        results: the `Result` of each method.
        reference: the method that the others are measured against: `ssa`, `ode` or the first.
    """

    def __init__(self, results: Mapping[str, Result]) -> None:
        self.results = dict(results)
        self.reference = next(name for name in (*_WELL_MIXED, *results) if name in results)
        self._counts = {name: result.counts for name, result in results.items()}

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each species and method.

        `mean` and `error` are over the last quarter of the run. `difference` from the reference,
        with `difference_error`, is that of the quarter where it is most significant, as a share
        of the species' highest level. `differs` says whether it is real and above 2%.
        """
        windows = {name: _window_means(name, counts) for name, counts in self._counts.items()}
        base_mean, base_error, base_freedom = windows[self.reference]
        rows = []
        for index, species in enumerate(self._counts[self.reference].species.values):
            for name, (mean, error, freedom) in windows.items():
                gap = (mean - base_mean)[:, index]
                own, other = error[:, index] ** 2, base_error[:, index] ** 2
                spread = np.sqrt(own + other)
                # The smaller number of degrees of freedom makes Welch's test cautious.
                critical = stats.t.isf(_FALSE_ALARM / 2 / mean.size, min(freedom, base_freedom))
                scale = max(base_mean[:, index].max(), mean[:, index].max()) or 1.0
                excess = np.abs(gap) / np.maximum(critical * spread, _NEGLIGIBLE * scale)
                worst = int(np.argmax(excess))
                level = mean[-1, index], error[-1, index]
                shift = gap[worst] / scale, spread[worst] / scale * (name != self.reference)
                rows.append((species, name, *level, *shift, excess[worst] > 1))
        names = ["species", "method", "mean", "error", "difference", "difference_error", "differs"]
        return pd.DataFrame(rows, columns=names)

    @property
    def verdict(self) -> str:
        """Whether space, or noise, matters for this model, in a sentence for each method."""
        lines = []
        for name, rows in self.table.groupby("method", sort=False):
            if name == self.reference:
                continue
            topic = "Noise" if name in _WELL_MIXED else "Space"
            if self.reference != "ssa":
                topic = "Space or noise" if self.reference == "ode" else "The method"
            real = rows[rows.differs]
            if len(real):
                lines.append(
                    f"{topic} matters: {name} differs from {self.reference} in "
                    f"{', '.join(real.species)}, by up to {real.difference.abs().max():.0%}."
                )
            else:
                bound = (rows.difference.abs() + 2 * rows.difference_error).max()
                lines.append(
                    f"{topic} shows no effect: {name} agrees with {self.reference} within about "
                    f"{max(bound, 0.01):.0%}."
                )
        return "\n".join(lines)

    def __str__(self) -> str:
        rows = [["species", "method", "last quarter", f"difference from {self.reference}", ""]]
        for row in self.table.to_dict("records"):
            shift = f"{row['difference']:+.1%} +- {row['difference_error']:.1%}"
            level = f"{row['mean']:.5g} +- {row['error']:.2g}"
            shown = "-" if row["method"] == self.reference else shift
            rows.append([row["species"], row["method"], level, shown, "differs" * row["differs"]])
        return f"{aligned(rows)}\n\n{self.verdict}"

    def plot(self, figure: Figure | None = None) -> Figure:
        """A panel for each species, with each method's mean and a band of one standard error."""
        species = self._counts[self.reference].species.values
        figure, axes = panels(len(species), figure)
        for name, ax in zip(species, axes, strict=True):
            for method, counts in self._counts.items():
                style = {"color": "black", "ls": "--", "zorder": 3} if method == "ode" else {}
                draw_band(ax, counts.sel(species=name), method, lw=1.2, **style)
                ax.set(title=literal(name), ylabel=axis_label(counts))
        axes[0].legend(frameon=False)
        return figure


def _window_means(method: str, counts: xr.DataArray) -> tuple[np.ndarray, np.ndarray, float]:
    """Means and errors by window and species, and their degrees of freedom."""
    later = np.arange(1, counts.sizes["time"])
    windows = np.array_split(later, min(_WINDOWS, len(later)))
    means = xr.concat([counts.isel(time=window).mean("time") for window in windows], "window")
    mean, error = mean_and_error(means)
    freedom = np.inf if method == "ode" else counts.sizes["replicate"] - 1
    return mean.values, error.fillna(0).values, freedom


def compare(
    model: ModelSource,
    methods: Sequence[str] = ("ode", "ssa", "doi", "soft"),
    output: str | os.PathLike[str] | None = None,
    *,
    dt: str | float | None = None,
    duration: str | float | None = None,
    sample: str | float | None = None,
    seed: int | None = None,
    replicates: int | None = None,
    changes: Mapping[str, Any] | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Comparison:
    """Run a model under each method. Arguments are those of `jostle.run`.

    `output` gets a run folder for each method. Unless the model or the call says how many,
    there are 8 replicates.
    """
    methods = [
        name.strip() for name in (methods.split(",") if isinstance(methods, str) else methods)
    ]
    if len(set(methods)) < max(len(methods), 2):
        raise InputError(f"methods = {','.join(methods)}: name two or more, each once")
    settings = {"dt": dt, "duration": duration, "sample": sample, "replicates": replicates}
    base, _ = seeded(resolve(model, changes, seed=seed, **settings))
    if "run.method" in (changes or {}):
        raise InputError("run.method: cannot be overridden in a comparison; list it in methods")
    if "replicates" not in base.run.model_fields_set:
        base = base.replace({"run.replicates": _DEFAULT_REPLICATES})
    if base.run.replicates < 2:
        raise InputError("run.replicates = 1: error bands need at least 2")
    if "observe" in base.to_dict():
        base = base.replace({"observe": None})
    models = {name: base.replace({"run.method": name}) for name in methods}
    if "ode" in models:
        models["ode"] = models["ode"].replace({"run.replicates": 1})
    # Any refusal comes before the first long run.
    for name, one in models.items():
        prepare(one)
        if output is not None:
            folder.require_free(Path(output) / name, overwrite=overwrite)
            require_spared(model, Path(output) / name)
    return Comparison(
        {
            name: run(
                one,
                None if output is None else Path(output) / name,
                workers=workers,
                overwrite=overwrite,
                quiet=quiet,
            )
            for name, one in models.items()
        }
    )
