"""The diffusion constant of clusters by their size, from the frames of the table `sites`.

A cluster counts if it has the same molecules in two frames that follow each other. Its centre
weighs each site by its friction, so that forces within it do not move that.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jostle.model.model import Model
from jostle.model.regions import periods_of
from jostle.model.tables import AXES
from jostle.model.units import DIFFUSION
from jostle.results.diffusion import free_axes
from jostle.schema.traits import traits_of

# Of the box's side: between walls, steps of this length make D about 5% too low.
_LONGEST_STEP = 0.047
_LONGEST_PERIODIC_STEP = 0.125  # a longer one may be taken for the step to another image


def _clusters(frame: pd.DataFrame) -> pd.Series:
    """By site id."""
    molecules = np.unique(frame["molecule"], return_inverse=True)[1]
    is_bound = frame["partner"].notna().to_numpy()
    partners = frame.index.get_indexer(frame["partner"][is_bound].to_numpy(np.int64))
    ends, count = (molecules[is_bound], molecules[partners]), molecules.max(initial=-1) + 1
    graph = coo_array((np.ones(len(partners)), ends), shape=(count, count))
    return pd.Series(connected_components(graph, directed=False)[1][molecules], frame.index)


def _steps(model: Model, frames: list[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """For each two frames, a row for each cluster that has lasted: its size, D and squared step."""
    periods, kinds = periods_of(model.space), {}
    for name, molecule in model.molecules.items():
        for site in range(len(molecule.sites)):
            friction = 1 / max(molecule.type_of(site).diffusion, 1e-200)
            kinds[name, site] = friction, *free_axes(model, name)[0]
    labelled = (frame.assign(cluster=_clusters(frame)) for frame in frames)
    properties = pd.DataFrame(kinds, ["friction", *AXES]).T.astype(float)
    for before, after in itertools.pairwise(labelled):
        ids = before.index.intersection(after.index)
        sizes = [
            one.groupby("cluster")["cluster"].transform("size")[ids] for one in (before, after)
        ]
        shared = sizes[0].groupby([before["cluster"][ids], after["cluster"][ids]]).transform("size")
        ids = ids[(shared == sizes[0]) & (shared == sizes[1])]
        start, end = before.loc[ids], after.loc[ids]
        own = properties.loc[[*zip(start["species"], start["site"], strict=True)]].set_index(ids)
        moves = end[[*AXES]] - start[[*AXES]]
        moves -= np.where(np.isfinite(periods), periods, 0) * np.rint(moves / periods)
        sums = (
            moves.mul(own["friction"], axis=0).join(own["friction"]).groupby(start["cluster"]).sum()
        )
        axes = own[[*AXES]].groupby(start["cluster"]).min()
        squares = (sums[[*AXES]].div(sums["friction"], axis=0) ** 2 * axes).sum(axis=1) / axes.sum(
            axis=1
        )
        yield pd.DataFrame(
            {
                "size": start.groupby("cluster")["molecule"].nunique(),
                "D": squares / (2 * (after["time"].max() - before["time"].max())),
                "squared": squares,
            }
        )


def cluster_diffusion(model: Model, sites: pd.DataFrame) -> pd.DataFrame:
    """A row for each size. `remark` says why D may not be a true diffusion constant."""
    steps = [pd.DataFrame({"size": [], "D": [], "squared": []})]
    for _, own in sites.set_index("id").groupby("replicate"):
        steps += _steps(model, [frame for _, frame in own.groupby("time")])
    table = (
        pd.concat(steps)
        .astype({"size": int})
        .groupby("size")
        .agg(D=("D", "mean"), error=("D", "sem"), steps=("D", "count"), squared=("squared", "mean"))
    )
    longest = min(
        side * {"periodic": _LONGEST_PERIODIC_STEP, "open": math.inf}.get(kind, _LONGEST_STEP)
        for side, kind in zip(model.space.size, model.space.boundary, strict=True)
    )
    is_confined = any(one.on or one.inside or one.outside for one in model.molecules.values())
    doubts = ["regions confine some molecules"] * is_confined
    doubts += ["Monte Carlo moves have no true time"] * (not traits_of(model.run.method).has_time)
    too_long = ["it moves too far between frames for this box"]
    table["remark"] = [
        "; ".join(doubts + too_long * (one > longest**2)) for one in table.pop("squared")
    ]
    table.attrs["units"] = dict.fromkeys(("D", "error"), model.units.label(DIFFUSION))
    return table.reset_index()
