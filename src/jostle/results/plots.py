"""Plots of results."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jostle.errors import InputError, suggest
from jostle.results import passages
from jostle.results.output import FIGURES, require_suffix, writing

_TITLES = {"counts": "molecules", "msd": "MSD", "rdf": "g(r)", "profile": "number density"}
_TITLES["density"] = "number per area"
_ENOUGH_REPLICATES, _MOST_BINS, _MOST_MARKS = 50, 40, 30
AT_THE_END, SECOND_HALF = "at the end", "in the second half of the run"


def literal(text: object) -> str:
    """A user's name, safe from Matplotlib's maths mode and from hiding in a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def axis_label(values: xr.DataArray) -> str:
    title, unit = _TITLES.get(str(values.name), str(values.name)), values.attrs.get("units")
    return f"{title} ({unit})" if unit else title


def mean_and_error(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean over replicates and its standard error, which is NaN for a single one."""
    count = values.count("replicate")
    mean = values.sum("replicate") / count.where(count > 0)
    squares = ((values - mean) ** 2).sum("replicate")
    return mean, (squares / (count * (count - 1)).where(count > 1)) ** 0.5


def draw_band(ax: Axes, values: xr.DataArray, label: object, **style: Any) -> None:
    """One curve, from an array over replicates and one other dimension."""
    mean, error = mean_and_error(values)
    along = mean[mean.dims[0]]
    (line,) = ax.plot(along, mean, label=literal(label), **style)
    ax.fill_between(along, mean - error, mean + error, color=line.get_color(), alpha=0.25, lw=0)
    ax.set_xlabel(axis_label(along))


def new_axes(size: tuple[float, float] | None = None) -> Axes:
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def plot_array(
    values: xr.DataArray, ax: Axes | None, colours: Mapping[str, str] | None = None
) -> Axes:
    ax = ax or new_axes()
    ax.set_ylabel(axis_label(values))
    if values.ndim == 4:
        count = values.count("time")
        values = values.sum("time") / count.where(count > 0)
    if values.ndim == 2:
        draw_band(ax, values, values.name)
        return ax
    across = values.dims[-1]
    drawn = set()
    for name in values[across].values:
        curve = values.sel({across: name})
        # The dashes of a curve let an equal one show through.
        style = "--" if curve.values.tobytes() in drawn else "-"
        draw_band(ax, curve, name, color=(colours or {}).get(name), linestyle=style)
        drawn.add(curve.values.tobytes())
    if values.sizes[across]:
        ax.legend(frameon=False)
    return ax


def _plot_image(values: xr.DataArray, named: xr.DataArray, ax: Axes) -> Axes:
    """`values` has two dimensions, of which the first goes across."""
    across, up = (values[name] for name in values.dims)
    # As a picture, or a vector format would get a shape for each bin.
    image = ax.pcolormesh(across, up, values.T, cmap="magma", vmin=0, rasterized=True)
    names = " + ".join(map(literal, named["species"].values[:4])) + " + ..." * (
        named.sizes["species"] > 4
    )
    ax.figure.colorbar(image, ax=ax, label=f"{names}: {axis_label(named)}")
    ax.set(xlabel=axis_label(across), ylabel=axis_label(up))
    ax.grid(False)
    return ax


def plot_kymograph(profile: xr.DataArray, ax: Axes) -> Axes:
    """Of one replicate, since a mean would blur waves that are out of step."""
    return _plot_image(profile.isel(replicate=0).sum("species", min_count=1), profile, ax)


def plot_map(density: xr.DataArray, ax: Axes) -> Axes:
    ax.set_aspect("equal")
    return _plot_image(density.mean(["replicate", "time"]).sum("species"), density, ax)


IMAGES = {"kymograph": plot_kymograph, "density": plot_map}


def mark_times(ax: Axes, times: np.ndarray) -> None:
    """Too many would hide the curves, and become ticks."""
    if len(times):
        height = 1.0 if len(times) <= _MOST_MARKS else 0.03
        style: dict[str, Any] = {"colors": "0.45", "linestyles": "dotted", "linewidths": 1}
        ax.vlines(times, 0, height, transform=ax.get_xaxis_transform(), **style)


def plot_survival(table: pd.DataFrame, what: str, only: Sequence[str], ax: Axes) -> Axes:
    _, time, event = passages.TABLES[what]
    known = [*map(str, table["species"].unique())]
    for name in (name for name in only if name not in known):
        raise InputError(f"'{what}' has no curve '{name}'. {suggest(name, known)}")
    for name in only or known:
        share = passages.survival(table[table["species"] == name], time, event)
        ax.step([0, *share.index], [1, *share], where="post", label=literal(name))
    ax.set(xlabel=f"{time} time ({table.attrs['units'][time]})", ylabel="share that lasts longer")
    if known:
        ax.legend(frameon=False)
    return ax


def draw_fits(ax: Axes, msd: xr.DataArray, fits: pd.DataFrame) -> None:
    """Lines with the fitted slopes, each from where its fit starts on the curve."""
    mean = mean_and_error(msd)[0]
    for fit in fits[fits["species"].isin(msd["species"].values)].to_dict("records"):
        start = np.interp(fit["start"], mean["time"], mean.sel(species=fit["species"]))
        rise = 2 * fit["dimensions"] * fit["D"] * (fit["end"] - fit["start"])
        ax.plot([fit["start"], fit["end"]], [start, start + rise], "--", color="0.2", lw=1)


def pooled_counts(counts: xr.DataArray) -> tuple[dict[str, np.ndarray], str]:
    """The values of each species that make up its distribution, and which ones they are."""
    end = counts["time"].values.max(initial=0)
    last = counts.sel(time=slice(end, None))
    enough = last.isel(species=0).count() >= _ENOUGH_REPLICATES
    chosen = last if enough else counts.sel(time=slice(end / 2, None))
    pooled = {name: chosen.sel(species=name).values for name in counts["species"].values.tolist()}
    known = {name: values[np.isfinite(values)] for name, values in pooled.items()}
    return known, AT_THE_END if enough else SECOND_HALF


def plot_distribution(
    counts: xr.DataArray, ax: Axes, colours: Mapping[str, str] | None = None
) -> Axes:
    """Bins hold equally many whole numbers, and their height is the chance of one number."""
    pooled, meaning = pooled_counts(counts)
    for name, values in pooled.items():
        if len(values):
            width = np.ceil((np.ptp(values) + 1) / min(_MOST_BINS, 2 + 2 * len(values) ** 0.5))
            edges = values.min() - 0.5 + width * np.arange(np.ptp(values) // width + 2)
            style: dict[str, Any] = {
                "label": literal(name),
                "color": (colours or {}).get(name),
                "alpha": 0.75,
            }
            ax.hist(values, edges, density=True, histtype="stepfilled", **style)
    ax.set(xlabel=f"molecules {meaning}", ylabel="probability")
    ax.locator_params(axis="x", integer=True)
    if len(pooled) > 1:
        ax.legend(frameon=False)
    return ax


def panels(count: int, figure: Figure | None = None) -> tuple[Figure, Sequence[Axes]]:
    """A figure with so many axes, up to three in a row. Needs no display."""
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = figure or Figure()
    figure.set_size_inches(4.4 * columns, 3.4 * rows)
    figure.set_layout_engine("constrained")
    axes = np.ravel(figure.subplots(rows, columns, squeeze=False))
    for spare in axes[count:]:
        spare.remove()
    return figure, list(axes[:count])


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    require_suffix(path, "a plot", FIGURES)
    suffix = Path(path).suffix.lower()
    with writing(path) as draft:
        try:
            figure.savefig(draft, dpi=130, format=suffix[1:] if suffix[1:].isalpha() else "png")
        except ValueError as error:
            raise InputError(f"{path}: cannot be written: {error}") from None
