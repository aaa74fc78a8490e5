"""Tables of rows, as arrays with a value for each replicate, which a sweep can average."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from jostle.errors import InputError, suggest
from jostle.model.model import Model
from jostle.results import passages
from jostle.schema.table import Table

if TYPE_CHECKING:
    from jostle.results.reader import RunReader


def _by_replicate(values: pd.Series, result: "RunReader", what: str, unit: str) -> xr.DataArray:
    """From a series by replicate and one more key, as if at the last sample."""
    counts, key = result.counts, str(values.index.names[1])
    table = values.unstack().reindex(counts["replicate"].values)
    coords = {"replicate": table.index.values, "time": counts["time"][-1:], key: [*table.columns]}
    return xr.DataArray(table.to_numpy(float)[:, None], coords, [*coords], what, {"units": unit})


def _mean_times(result: "RunReader", what: str) -> xr.DataArray:
    """All time that was followed, over the events seen, so that none is lost by being cut short."""
    table, (_, time, event) = result.table(what), passages.TABLES[what]
    groups = table.dropna(subset=time).groupby(["replicate", "species"], observed=True)
    means = groups[time].sum() / groups[event].count().replace(0, np.nan)
    return _by_replicate(means, result, what, table.attrs["units"][time])


def _events(result: "RunReader", what: str) -> xr.DataArray:
    """How many there have been of each kind, by each sample."""
    counts, key = result.counts, {"events": "reaction", "actions": "action"}[what]
    times, replicates = counts["time"].values, counts["replicate"].values
    labels = result._describe(what).columns[0].labels or ()
    totals = np.zeros((len(replicates), len(times) + 1, len(labels)))
    for rows in result._pieces(what):
        rows = rows[rows["replicate"].isin(replicates)]
        places = (
            np.searchsorted(replicates, rows["replicate"]),
            np.searchsorted(times, rows["time"]),
        )
        np.add.at(totals, (*places, rows[key].cat.codes), 1)
    coords = {"replicate": replicates, "time": counts["time"], key: [*labels]}
    values = xr.DataArray(totals.cumsum(axis=1)[:, :-1], coords, [*coords], what, {"units": ""})
    return values.where(counts.notnull().any("species"))


def _clusters(result: "RunReader", what: str) -> xr.DataArray:
    complexes = result._complexes()
    groups = complexes.assign(squared=complexes["size"] ** 2).groupby(["replicate", "time"])
    table = groups.agg(
        clusters=("size", "count"), mean_size=("size", "mean"), largest=("size", "max")
    )
    table["mean_occupancy"] = groups["squared"].sum() / groups["size"].sum()
    array = table.to_xarray().to_dataarray("measure", name=what)
    return array.transpose("replicate", "time", "measure").assign_attrs(units="")


def _diffusion(result: "RunReader", what: str) -> xr.DataArray:
    from jostle.results.diffusion import fit_diffusion

    msd = result.msd
    fits = {
        one: fit_diffusion(result.model, msd.sel(replicate=[one]))
        for one in msd["replicate"].values
    }
    values = pd.concat({one: fit.set_index("species")["D"] for one, fit in fits.items()})
    return _by_replicate(values, result, what, next(iter(fits.values())).attrs["units"]["D"])


# With the recorded table that each is made from.
SUMMARIES = {
    "events": (_events, "events"),
    "actions": (_events, "actions"),
    "dwell": (_mean_times, "events"),
    "first_passage": (_mean_times, "events"),
    "clusters": (_clusters, "clusters"),
    "diffusion": (_diffusion, "msd"),
}


def require_summary(what: str, tables: Sequence[Table], model: Model) -> None:
    """Refuse a table that a sweep could not average and plot."""
    recorded = {table.name: table for table in tables}
    known = [
        one.name for one in tables if (one.across or one.name == "energy") and len(one.axes) < 2
    ]
    known += [name for name, (_, source) in SUMMARIES.items() if source in recorded]
    if "first_passage" in known and not passages.passage_species(model, recorded["events"]):
        known.remove("first_passage")
    if what not in known:
        raise InputError(
            f"summary: this model has no such table as '{what}'. {suggest(what, known)}"
        )


def summary_of(result: "RunReader", what: str) -> xr.DataArray:
    return SUMMARIES[what][0](result, what) if what in SUMMARIES else result.array(what)
