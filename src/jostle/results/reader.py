"""A stored run, read as labelled arrays and tables."""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jostle.errors import InputError, suggest
from jostle.formats.model_file import load
from jostle.model.model import Model
from jostle.model.script import SETTING
from jostle.model.tables import Observe
from jostle.results import clusters, folder
from jostle.results.frame import frame_changes
from jostle.results.parts import Parts
from jostle.schema.table import Column, Table
from jostle.schema.traits import traits_of

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.axes import Axes


_DRAWN_FROM = {"diffusion": "msd", "distribution": "counts", "kymograph": "profile"}
_DRAWN_FROM |= {"phases": "profile"}
# Tables that are worked out from a recorded one.
DERIVED = {"diffusion": "msd", "dwell": "events", "first_passage": "events"}
DERIVED |= {"phases": "profile", "cluster_diffusion": "sites"}
DERIVED |= dict.fromkeys(clusters.POOLED, "clusters")
_IDS_PER_REPLICATE = 10**10


class RunReader:
    """What `jostle.Result` reads, and what views and exports are made from."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        manifest = folder.read_manifest(self.path)
        try:
            self.seed: int = manifest["seed"]
            self.status: str = manifest["status"]
            self.dt: float | None = manifest["dt"]
            self.notices: tuple[str, ...] = tuple(manifest["notices"])
            self.warnings: tuple[str, ...] = tuple(manifest["warnings"])
            self._traits = traits_of(manifest["method"])
            self._time_unit: str = manifest["units"]["time"]
            self._parts = Parts(self.path, manifest)
            self._tables = {entry["name"]: Table.from_json(entry) for entry in manifest["tables"]}
        except (KeyError, TypeError) as error:
            raise InputError(f"{self.path / folder.MANIFEST}: is damaged ({error!r})") from None

    @cached_property
    def model(self) -> Model:
        """The model as it was run, with overrides and seed."""
        return load(self.path / folder.MODEL)

    @property
    def tables(self) -> tuple[str, ...]:
        """The names of the tables that were recorded."""
        return tuple(self._tables)

    @property
    def counts(self) -> "xr.DataArray":
        """Numbers of molecules, by `species`."""
        return self.array("counts")

    @property
    def msd(self) -> "xr.DataArray":
        """Mean squared displacement from time 0, by `species`."""
        return self.array("msd")

    @property
    def rdf(self) -> "xr.DataArray":
        """g(r), by `r` and `pair`."""
        return self.array("rdf")

    @property
    def profile(self) -> "xr.DataArray":
        """Number density, by position along the axis and `species`."""
        return self.array("profile")

    @property
    def density(self) -> "xr.DataArray":
        """Number per area, by position along two axes and `species`."""
        return self.array("density")

    @property
    def energy(self) -> "xr.DataArray":
        """Total potential energy."""
        return self.array("energy")

    @property
    def positions(self) -> "pd.DataFrame":
        """One row for each particle and sample."""
        return self.table("positions")

    @property
    def events(self) -> "pd.DataFrame":
        """One row for each reaction event."""
        return self.table("events")

    @property
    def bonds(self) -> "xr.DataArray":
        """Numbers of bonds, by `rule`."""
        return self.array("bonds")

    @property
    def states(self) -> "xr.DataArray":
        """Numbers of sites, by `state`."""
        return self.array("states")

    @property
    def clusters(self) -> "pd.DataFrame":
        """How many clusters there are of each size."""
        return self.table("clusters")

    def __getattr__(self, name: str) -> Any:
        """Any other table: as an array if it can be one."""
        if name.startswith("_") or name not in self._names():
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return self.array(name) if self._is_array(name) else self.table(name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._names()})

    def _names(self) -> list[str]:
        return [*self._tables, *(name for name in DERIVED if DERIVED[name] in self._tables)]

    def _is_array(self, what: str) -> bool:
        table = self._tables.get(what)
        return bool(table and (table.across or what == "energy"))

    @cached_property
    def _sample_times(self) -> np.ndarray:
        times = np.zeros(0)
        for blocks in self._blocks(self._describe("counts")):
            times = np.union1d(times, blocks.time)
        return times

    def _action_times(self) -> np.ndarray:
        """Of the first replicate, and those at which a `Simulation` was changed."""
        history = folder.read_manifest(self.path).get("history", ())
        times = [entry["time"] for entry in history if "run" not in entry]
        if "actions" in self._tables:
            taken = self.table("actions")
            times += taken["time"][taken["replicate"] == taken["replicate"].min()].tolist()
        return np.unique([time for time in times if time > 0])

    def _describe(self, what: str) -> Table:
        if what in self._tables:
            return self._tables[what]
        if what in Observe.model_fields:
            raise InputError(
                f"{self.path}: has no '{what}', only {', '.join(self._tables)}. Ask for it under "
                "[observe] and run again, with a method that has particles"
            )
        raise InputError(f"{self.path}: has no table '{what}'. {suggest(what, self._names())}")

    def _blocks(self, table: Table) -> Iterator[folder.Blocks]:
        stored = self._parts.blocks(table.name)
        empty = np.zeros(0, np.int64)
        yield folder.Blocks(empty, np.zeros(0), empty, np.zeros((0, len(table.columns))))
        yield from stored

    def _whole(self, table: Table, times: np.ndarray | None = None) -> folder.Blocks:
        """All samples, or those at some times."""
        pieces = (one if times is None else _at_times(one, times) for one in self._blocks(table))
        return folder.Blocks(*map(np.concatenate, zip(*pieces, strict=True)))

    def _complexes(self, times: np.ndarray | None = None) -> "pd.DataFrame":
        """A row for each cluster. Their make-up and shape are known if they were recorded."""
        counted = "clusters" in self._tables and "complexes" not in self._tables
        table = self._describe("clusters" if counted else "complexes")
        rows = self._frame(table, self._whole(table, times))
        return clusters.one_by_one(rows) if counted else rows

    def _frame(self, table: Table, blocks: folder.Blocks) -> "pd.DataFrame":
        import pandas as pd

        columns: dict[str, Any] = {
            "replicate": np.repeat(blocks.replicate, blocks.rows),
            "time": np.repeat(blocks.time, blocks.rows),
        }
        units = {"time": self._time_unit}
        grids = np.meshgrid(*(centres for _, centres in table.axes), indexing="ij")
        for (bins, _), grid in zip(table.axes, grids, strict=True):
            # A species may be called x, like the axis of its profile.
            taken = any(column.name == bins.name for column in table.columns)
            name = f"{bins.name} (bin)" if taken else bins.name
            columns[name], units[name] = np.tile(grid.ravel(), len(blocks.time)), bins.unit
        for column, values in zip(table.columns, blocks.values.T, strict=True):
            columns[column.name] = _decoded(column, values)
            units |= {column.name: column.unit} if column.unit else {}
        if table.name == "tracks":
            if len(blocks.time) and blocks.time.max() > self._sample_times.max(initial=-1):
                del self._sample_times  # the run has gone on
            columns["frame"] = np.searchsorted(self._sample_times, columns["time"])
            columns["particle"] = columns["replicate"] * _IDS_PER_REPLICATE + columns["id"]
        frame = pd.DataFrame(columns)
        frame.attrs["units"] = units
        return frame

    def table(self, what: str) -> "pd.DataFrame":
        """The table `what`, as `jostle export` prints it. `diffusion` has D, fitted to the MSD."""
        if what == "diffusion":
            from jostle.results.diffusion import fit_diffusion

            stages = folder.read_manifest(self.path).get("history", ())
            changed = {entry.get("set") for entry in stages if entry["time"] > 0}
            script = self.model._script
            changed |= {*script.followers, *(verb.target for verb in script.verbs(SETTING))}
            return fit_diffusion(self.model, self.msd, changed)
        if what in ("dwell", "first_passage"):
            from jostle.results import passages

            counts = self.table("counts")
            ends = counts.groupby("replicate")["time"].max()
            history = passages.History(self.model, self._describe("events"), self.events, ends)
            return passages.TABLES[what][0](history)
        if what == "phases":
            from jostle.results.phases import phases

            return phases(self.model, self.profile)
        if what == "cluster_diffusion":
            from jostle.results.cluster_diffusion import cluster_diffusion

            return cluster_diffusion(self.model, self.table("sites"))
        if what in clusters.POOLED:
            return clusters.POOLED[what](self._clusters_for(what))
        table = self._describe(what)
        return self._frame(table, self._whole(table))

    def _clusters_for(self, what: str) -> "pd.DataFrame":
        return self.table("complexes") if what in clusters.IN_DETAIL else self._complexes()

    def sample(self, what: str, time: float, replicate: int = 0) -> "pd.DataFrame":
        """The rows of one sample, without holding the others in memory.

        Args:
            what: one of `tables`.
            time: exactly that of the sample, as a number in the model's unit [time].
            replicate: its number, from 0.
        """
        import pandas as pd

        frames = self._pieces(what)
        return pd.concat(one[(one.time == time) & (one.replicate == replicate)] for one in frames)

    def frame(self, time: str | float | None = None, replicate: int = 0) -> dict[str, Any]:
        """The `changes` that make a model start from a sample.

        Args:
            time: that of the sample [time]. By default the last.
            replicate: its number, from 0.
        """
        return frame_changes(self, time, replicate)

    def array(self, what: str) -> "xr.DataArray":
        """The table `what` as a labelled array, if it has the same shape at each sample."""
        return self._array(what)

    def _array(self, what: str, chosen_times: np.ndarray | None = None) -> "xr.DataArray":
        import xarray as xr

        table = self._describe(what)
        if not self._is_array(what):
            raise InputError(f"'{what}' changes its length from sample to sample; use table()")
        blocks = self._whole(table, chosen_times)
        replicates, rows = np.unique(blocks.replicate, return_inverse=True)
        times, columns = np.unique(blocks.time, return_inverse=True)
        coords: dict[str, Any] = {
            "replicate": replicates,
            "time": ("time", times, {"units": self._time_unit}),
        }
        shape = []
        for bins, centres in table.axes:
            coords[bins.name] = (bins.name, [*centres], {"units": bins.unit})
            shape.append(len(centres))
        if table.across:
            coords[table.across] = [column.name for column in table.columns]
            shape.append(len(table.columns))
        values = np.full((len(replicates), len(times), *shape), np.nan)
        values[rows, columns] = blocks.values.reshape(len(rows), *shape)
        if all(column.whole for column in table.columns) and not np.isnan(values).any():
            values = values.astype(np.int64)
        unit = " or ".join(dict.fromkeys(column.unit for column in table.columns))
        return xr.DataArray(values, coords, list(coords), name=what, attrs={"units": unit})

    def _pieces(self, what: str) -> Iterator["pd.DataFrame"]:
        """A recorded table in pieces, for one that is too large to hold in memory."""
        table = self._describe(what)
        return (self._frame(table, blocks) for blocks in self._blocks(table))

    def plot(
        self, what: str = "counts", ax: "Axes | None" = None, *, only: str | Sequence[str] = ()
    ) -> "Axes":
        """Draw the mean over replicates, with a band of one standard error.

        Args:
            what: a table; "diffusion" for the MSD with its fits; "distribution" for a histogram
                of the counts; "kymograph" for the profile over time; or "phases" for the profile
                of a slab that is kept in the middle. `rdf`, `profile` and
                `density` are averaged over time first. "dwell" and "first_passage" are drawn as the
                share that lasts. Dotted lines mark the actions.
            ax: the Matplotlib axes to draw on. By default new ones.
            only: the names of the curves to draw. By default all. The two images, `density` and
                "kymograph", show their sum; the kymograph is of the first replicate.
        """
        from jostle.results import plots

        if what in clusters.PLOTS:
            if only:
                raise InputError(f"only: '{what}' has no curves to choose from")
            return clusters.plot(what, self._clusters_for(what), ax or plots.new_axes())
        if what == "cluster_diffusion":
            return clusters.plot_diffusion(self.table(what), ax or plots.new_axes())
        if what in ("dwell", "first_passage"):
            names = [only] if isinstance(only, str) else list(only)
            return plots.plot_survival(self.table(what), what, names, ax or plots.new_axes())
        values = self.array(_DRAWN_FROM.get(what, what))
        if names := [only] if isinstance(only, str) else list(only):
            known = values[values.dims[-1]].values.tolist() if values.ndim > 2 else []
            if wrong := [name for name in names if name not in known]:
                raise InputError(f"'{what}' has no curve '{wrong[0]}'. {suggest(wrong[0], known)}")
            values = values.sel({values.dims[-1]: names})
        if what == "phases":
            from jostle.results.phases import late_slab

            values = late_slab(values)
        if what == "distribution":
            return plots.plot_distribution(values, ax or plots.new_axes())
        if what in plots.IMAGES:
            units = {
                one.name: one.unit for one in self._describe(_DRAWN_FROM.get(what, what)).columns
            }
            if len(shown := {units[name] for name in values["species"].values}) > 1:
                raise InputError(
                    f"{what}: species on a surface and in a volume cannot be added up; choose some "
                    "with only=[...] in Python, or in observe.profile.species"
                )
            ax = plots.IMAGES[what](values.assign_attrs(units=shown.pop()), ax or plots.new_axes())
        else:
            ax = plots.plot_array(values, ax)
        if values.ndim < 4 or what == "kymograph":
            plots.mark_times(ax, self._action_times())
        if what == "diffusion":
            plots.draw_fits(ax, values, self.table(what))
        return ax


def _at_times(blocks: folder.Blocks, times: np.ndarray) -> folder.Blocks:
    keep = np.isin(blocks.time, times)
    values = blocks.values[np.repeat(keep, blocks.rows)]
    return folder.Blocks(blocks.replicate[keep], blocks.time[keep], blocks.rows[keep], values)


def _decoded(column: Column, values: np.ndarray) -> Any:
    import pandas as pd

    if column.labels is not None:
        return pd.Categorical.from_codes(values.astype(np.int64), pd.Index(column.labels))
    if column.whole:
        return pd.array(values, "Int64") if np.isnan(values).any() else values.astype(np.int64)
    return values
