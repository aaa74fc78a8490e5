"""Diffusion constants, fitted to the mean squared displacement.

The points of one MSD curve share their particles, so the error of a least-squares line through
them is several times too small. The curve's increments are uncorrelated, since |x|² - 2dDt is a
martingale, and their variance grows in proportion to time. So D is their mean, weighted by
1 / time, and its error comes from their scatter, or from that of whole replicates if there are
enough. Neither needs the number of particles, which reactions may change.
"""

import math
from collections.abc import Container
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jostle.model.model import Model
from jostle.model.units import DIFFUSION, TIME
from jostle.schema.traits import traits_of

_SKIPPED = 0.1  # the first part of the curve, where a crowded particle has yet to slow down
_ENOUGH_REPLICATES = 8
_ENOUGH_INCREMENTS = 5
_BENT = 3.5  # standard errors between the slopes of the two halves


class _Slope(NamedTuple):
    value: float = math.nan
    error: float = math.nan


def _slope(times: np.ndarray, curves: np.ndarray) -> _Slope:
    """Of curves by replicate and time, which may end in NaN."""
    weights = 1 / (times[1:] + times[:-1])
    rises = np.diff(curves, axis=1) * weights
    known = np.isfinite(rises)
    if not known.any():
        return _Slope()
    rises, spans = np.where(known, rises, 0), known * np.diff(times) * weights
    slope = rises.sum() / spans.sum()
    if (replicates := known.any(1)).sum() >= _ENOUGH_REPLICATES:
        rises, spans = rises.sum(1)[replicates], spans.sum(1)[replicates]
    elif known.sum() < _ENOUGH_INCREMENTS:
        return _Slope(slope)
    # Each residual is smaller than its true deviation by its own share in the fit.
    variance = ((rises - slope * spans) ** 2 / (1 - spans / spans.sum())).sum()
    return _Slope(slope, math.sqrt(variance) / spans.sum())


def free_axes(model: Model, name: str) -> tuple[np.ndarray, bool]:
    """A mask of the dimensions that it moves in, and whether anything confines it in those."""
    molecule = model.molecules.get(name)
    entry = molecule or model.particles[name]
    axes = np.arange(3) < model.space.dimension
    pulled = any(
        one.region and (one.species is None or name in {s.split(":")[0] for s in one.species})
        for one in model.potentials
    )
    confined = pulled or bool(entry.inside or entry.outside or getattr(entry, "absorbed_by", ()))
    confined = confined or bool(getattr(entry, "crossed", ()))
    if entry.on:
        host = model.regions[entry.on]
        axes, confined = host.direction == 0, confined or host.shape != "plane"
    elif molecule and (molecule.planar or molecule.location == "membrane"):
        axes = np.arange(3) < 2
    walled = [*(kind in ("reflecting", "absorbing") for kind in model.space.boundary), False][:3]
    return axes, confined or bool((axes & walled).any())


def fit_diffusion(model: Model, msd: xr.DataArray, changed: Container[str] = ()) -> pd.DataFrame:
    """A row for each species. `remark` says why D may not be a true diffusion constant.

    `changed` holds the keys that a staged run set on its way.
    """
    rows = []
    for name in msd["species"].values.tolist():
        times, curves = msd["time"].values, msd.sel(species=name).values
        end = times[np.isfinite(curves).any(0)].max(initial=0)
        start = times[times <= _SKIPPED * end].max(initial=0)
        window = (start <= times) & (times <= end)
        times, curves = times[window], curves[:, window]
        slope, middle = _slope(times, curves), np.searchsorted(times, math.sqrt(start * end))
        early = _slope(times[: middle + 1], curves[:, : middle + 1])
        late = _slope(times[middle:], curves[:, middle:])
        axes, confined = free_axes(model, name)
        dimensions = int(axes.sum())
        doubts = {
            "no particle lasted from time 0 to a sample": math.isnan(slope.value),
            "too few samples for an error": math.isnan(slope.error) and end > 0,
            "walls or a curved surface confine it": confined,
            "the curve is not straight": abs(early.value - late.value)
            > _BENT * math.hypot(early.error, late.error),
            "its diffusion was changed during the run": f"species.{name}.diffusion" in changed,
            "Monte Carlo moves have no true time": not traits_of(model.run.method).has_time,
        }
        remark = "; ".join(text for text, applies in doubts.items() if applies)
        rows.append((name, *np.divide(slope, 2 * dimensions), dimensions, start, end, remark))
    columns = ["species", "D", "error", "dimensions", "start", "end", "remark"]
    table = pd.DataFrame(rows, columns=columns).astype({"species": "category"})
    unit, time = model.units.label(DIFFUSION), model.units.label(TIME)
    table.attrs["units"] = {"D": unit, "error": unit, "start": time, "end": time}
    return table
