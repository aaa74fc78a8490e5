"""The concentrations on the two sides of a slab of condensate, from the table `profile`.

Each sample of a run's second half is shifted so that the slab is in the middle. The dense phase
is the inner half of its width at half height, and the dilute phase the outer half of the rest.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import uniform_filter1d

from jostle.model.model import Model
from jostle.model.tables import AXES
from jostle.model.units import Dimension

PHASES = "dilute", "dense"
_BLOCKS, _ENOUGH_REPLICATES = 10, 8
# Shifting makes a peak of any noise, but not one so high.
_LEAST_CONTRAST = 4.0
_DRIFT = 3.5  # standard errors between the two quarters
_STRAY = 0.3  # of the dense phase: more than this in the dilute one is another drop


def late_slab(profile: xr.DataArray) -> xr.DataArray:
    """The second half, with each sample centred on the circular mean of all that it counts."""
    profile = profile.sel(time=slice(float(profile["time"][-1]) / 2, None))
    values, bins = profile.values, profile.shape[2]
    turns = np.exp(2j * np.pi * (np.arange(bins) + 0.5) / bins)
    middle = np.angle(np.nansum(values, axis=3) @ turns) / (2 * np.pi) * bins
    places = (np.arange(bins) + np.rint(middle - bins / 2).astype(int)[..., None]) % bins
    return profile.copy(data=np.take_along_axis(values, places[..., None], axis=2))


class Coexistence(NamedTuple):
    """`values` is by replicate, time, species and phase, in molecules. NaN without two phases."""

    values: np.ndarray
    doubts: list[str]

    @classmethod
    def of(cls, model: Model, profile: xr.DataArray) -> "Coexistence":
        late = late_slab(profile)
        names, total = late["species"].values, late.sum("species", min_count=1)
        sites = [len(model.molecules[one].sites) if one in model.molecules else 1 for one in names]
        mean, bins = total.mean(["replicate", "time"]).values, late.shape[2]
        width = np.count_nonzero(mean > (np.nanmax(mean) + np.nanmin(mean)) / 2)
        away = np.abs(np.arange(bins) + 0.5 - bins / 2)
        parts = away >= min((bins + width) / 4, away.max()), away <= max(width / 4, away.min())
        values = np.stack(
            [late[:, :, own].mean([late.dims[2]]).values / sites for own in parts], -1
        )
        dilute, dense = (np.nanmean(mean[own]) for own in parts)
        if not dense > _LEAST_CONTRAST * dilute:
            return cls(np.nan * values, ["there is no slab with a dilute phase beside it"])
        smooth = uniform_filter1d(np.nan_to_num(total.values), max(width // 2, 1), mode="wrap")
        strays = np.mean(smooth[:, :, parts[0]].max(axis=2) > _STRAY * dense)
        rim = (away >= (bins + width) / 4 - bins / 16) & ~parts[0]
        axis = AXES.index(str(late.dims[2]))
        doubts = {
            "the axis is not periodic": model.space.boundary[axis] != "periodic",
            "the slab has too few bins": width < 4,
            "there are other drops, or the slab does not keep together": strays > 0.05,
            "the slab's edge reaches the dilute phase": np.nanmean(mean[rim])
            > 1.5 * dilute + dense / 1000
            if rim.any()
            else False,
            "the dense phase may be a drop, which thins it out": _is_narrower(
                model, axis, width / bins
            ),
        }
        return cls(values, [text for text, applies in doubts.items() if applies])


def _is_narrower(model: Model, axis: int, share: float) -> bool:
    """A slab has more surface than a rod of its volume, if it is thinner than the box over pi."""
    across = max(side for other, side in enumerate(model.space.size) if other != axis)
    return share * model.space.size[axis] < 2 * across / math.pi


def _blocks(series: np.ndarray) -> np.ndarray:
    """Means that are independent, if a block is long enough. `series` is by replicate and time."""
    count = 1 if len(series) >= _ENOUGH_REPLICATES else min(_BLOCKS, series.shape[1])
    means = np.array([pd.DataFrame(one).mean(axis=1) for one in np.array_split(series, count, 1)])
    return means[np.isfinite(means)]


def _mean(series: np.ndarray) -> tuple[float, float]:
    blocks = pd.Series(_blocks(series))
    return float(blocks.mean()), float(blocks.sem())


def phases(model: Model, profile: xr.DataArray) -> pd.DataFrame:
    """A row for each species. `remark` says why its values may not be those of coexistence."""
    found, rows = Coexistence.of(model, profile), []
    for place, name in enumerate(profile["species"].values.tolist()):
        row, doubts = [name], [*found.doubts]
        for number, phase in enumerate(PHASES):
            series = found.values[:, :, place, number]
            row += _mean(series)
            if series.shape[1] < 2 * _BLOCKS:
                doubts.append("too few samples for an error")
                continue
            early, late = map(_mean, np.array_split(series, 2, axis=1))
            doubts += [f"the {phase} phase still drifts"] * (
                abs(early[0] - late[0]) > _DRIFT * math.hypot(early[1], late[1])
            )
        rows.append([*row, "; ".join(dict.fromkeys(doubts))])
    measures = [f"{phase}{ending}" for phase in PHASES for ending in ("", "_error")]
    table = pd.DataFrame(rows, columns=["species", *measures, "remark"])
    table.attrs["units"] = dict.fromkeys(
        measures, model.units.label(Dimension(-model.space.dimension))
    )
    return table.astype({"species": "category"})
