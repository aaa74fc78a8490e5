"""Tables of rows, as arrays with a value for each replicate, which a sweep can average."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from jostle.errors import InputError, JostleWarning, suggest
from jostle.model.model import Model
from jostle.results import passages
from jostle.schema.table import Table

if TYPE_CHECKING:
    from jostle.results.reader import RunReader


def _by_replicate(table: pd.DataFrame, result: "RunReader", what: str, unit: str) -> xr.DataArray:
    """From a table by replicate and species, as if at the last sample."""
    time = result.counts["time"][-1:]
    coords = {"replicate": table.index.values, "time": time, "species": [*table.columns]}
    return xr.DataArray(table.to_numpy(float)[:, None], coords, [*coords], what, {"units": unit})


def _mean_times(result: "RunReader", what: str) -> xr.DataArray:
    """All time that was followed, over the events seen, so that none is lost by being cut short.

    A ratio for each replicate would be biased. These values have the mean of the pooled ratio, and
    its standard error to first order.
    """
    table, (_, time, event) = result.table(what), passages.TABLES[what]
    groups = table.groupby(["replicate", "species"], observed=True)
    spans, events = (
        one.unstack(fill_value=0).reindex(result.counts["replicate"].values, fill_value=0)
        for one in (groups[time].sum(), groups[event].count())
    )
    mean_events = events.mean().replace(0, np.nan)
    ratio = spans.mean() / mean_events
    values = ratio + (spans - ratio * events) / mean_events
    return _by_replicate(values, result, what, table.attrs["units"][time])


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

    msd, pooled = result.msd, result.table(what)
    for name, remark in zip(pooled["species"], pooled["remark"], strict=True):
        if remark:
            text = f"The fitted D of {name} may be no true diffusion constant: {remark}."
            warnings.warn(text, JostleWarning, stacklevel=2)
    fits = {
        one: fit_diffusion(result.model, msd.sel(replicate=[one]))
        for one in msd["replicate"].values
    }
    values = pd.concat({one: fit.set_index("species")["D"] for one, fit in fits.items()})
    return _by_replicate(values.unstack(), result, what, pooled.attrs["units"]["D"])


def _phases(result: "RunReader", what: str) -> xr.DataArray:
    from jostle.results.phases import PHASES, Coexistence

    profile, pooled = result.profile, result.table(what)
    for remark in filter(None, dict.fromkeys(pooled["remark"])):
        text = f"{result.path}: its phases may not be those of coexistence: {remark}."
        warnings.warn(text, JostleWarning, stacklevel=2)
    values = xr.DataArray(Coexistence.of(result.model, profile).values).mean("dim_1").values
    columns = [f"{phase} {name}" for name in profile["species"].values for phase in PHASES]
    table = pd.DataFrame(values.reshape(len(values), -1), profile["replicate"].values, columns)
    return _by_replicate(table, result, what, pooled.attrs["units"]["dense"])


# With the recorded table that each is made from.
SUMMARIES = {
    "events": (_events, "events"),
    "actions": (_events, "actions"),
    "dwell": (_mean_times, "events"),
    "first_passage": (_mean_times, "events"),
    "clusters": (_clusters, "clusters"),
    "diffusion": (_diffusion, "msd"),
    "phases": (_phases, "profile"),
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
