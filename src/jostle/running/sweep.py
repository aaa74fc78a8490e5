"""A stored sweep, read as one labelled array of means and standard errors."""

import contextlib
import itertools
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self, TextIO

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from jostle.errors import InputError
from jostle.files import remove, replacing
from jostle.formats.values import number_and_unit
from jostle.model.units import ROOM_TEMPERATURE, parse_unit
from jostle.results import folder
from jostle.results.csv_file import write_csv
from jostle.results.parts import Stamp, stamp
from jostle.results.plots import axis_label, literal, panels
from jostle.results.summaries import summary_of
from jostle.running.result import Result

SET = "set"
_MOST_PANELS, _MOST_LEGEND_ENTRIES = 12, 12


class Axis(NamedTuple):
    """One dimension of a sweep: the values of a key, or a list of parameter sets."""

    name: str
    changes: list[dict[str, Any]]
    labels: list[str] | None = None  # of sets


def points_of(axes: Sequence[Axis]) -> list[dict[str, Any]]:
    """The changes at each point. The last axis varies fastest."""
    combinations = itertools.product(*(axis.changes for axis in axes))
    return [{key: value for one in each for key, value in one.items()} for each in combinations]


def point_path(sweep: Path, number: int) -> Path:
    return sweep / folder.POINTS / f"{number:05d}"


def point_label(changes: dict[str, Any]) -> str:
    """What a message about one point starts with."""
    return f"At {', '.join(f'{key} = {_text(value)}' for key, value in changes.items())}: "


class Sweep:
    """The folder of `jostle.sweep`, finished or not.

    Its arrays have a dimension for each varied key, named by the key, and one called `set` for a
    table of parameter sets. The last, `statistic`, holds the `mean` over replicates and its
    standard `error`. The coordinate `replicates` says how many went into each.

    Attributes:
        path: the folder.
        points: the changes that were made at each point, in the order of `results`.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._keep_alive: object = None  # the temporary folder of a sweep that was given none
        self._manifest = folder.read_manifest(self.path, folder.SWEEP)
        self._summaries: dict[tuple[Path, str], _Summary] = {}
        try:
            self._axes = [Axis(**fields) for fields in self._manifest["axes"]]
            self.points = points_of(self._axes)
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{self.path / folder.SWEEP}: is damaged ({error!r})") from None

    def __repr__(self) -> str:
        names = ", ".join(axis.name for axis in self._axes)
        return f"<jostle.Sweep {str(self.path)!r}: {len(self.points)} points over {names}>"

    @property
    def results(self) -> list[Result]:
        """The run at each point, with all of its replicates."""
        return [*map(self._result, self._labelled_runs())]

    def _result(self, path: Path) -> Result:
        if self._lacks(path):
            raise InputError(
                f"{path}: has not been made yet; `jostle resume {self.path}` does that"
            )
        result = Result(path)
        result._keep_alive = self._keep_alive
        return result

    def _lacks(self, path: Path) -> bool:
        """Whether a point has nothing yet, and can be made from the sweep's own model."""
        if "model" not in self._manifest or (path / folder.MANIFEST).exists():
            return False
        return not folder.numbered_files(path / folder.PARTS, ".h5")

    @property
    def status(self) -> str:
        """As that of a `Result`: "finished" once all points are."""
        runs = self._labelled_runs()
        found = {"interrupted" if self._lacks(path) else Result(path).status for path in runs}
        return next(
            (one for one in ("running", "interrupted", "failed") if one in found), "finished"
        )

    @property
    def counts(self) -> xr.DataArray:
        """Numbers of molecules, by the varied keys, `time`, `species` and `statistic`."""
        return self.array("counts")

    def array(self, what: str, *, final: bool = False) -> xr.DataArray:
        """The table `what` of each `Result`. With `final`, just the last sample of each point.

        Of `events` and `actions` that is their numbers so far, of `clusters` their sizes, and of
        `dwell`, `first_passage` and `diffusion` one mean for each species.
        """
        summaries = [self._summary(path, what) for path in self._labelled_runs()]
        arrays = [one.at_end() if final else one.statistics for one in summaries]
        joined = xr.concat(arrays, "point", join="outer", coords="minimal", compat="override")
        inner = arrays[0].dims
        shape = [len(axis.changes) for axis in self._axes]
        dims = [*(axis.name for axis in self._axes), *inner]
        values = joined.transpose("point", *inner).values.reshape(*shape, *joined.shape[1:])
        coords: dict[Any, Any] = {name: joined[name].variable for name in inner[:-1]}
        for axis in self._axes:
            coords |= _coordinates(axis)
        coords["statistic"] = ["mean", "error"]
        coords["replicates"] = dims[:-1], np.nan_to_num(values[..., 2]).astype(int)
        return xr.DataArray(values[..., :2], coords, dims, name=what, attrs=arrays[0].attrs)

    def _summary(self, path: Path, what: str) -> "_Summary":
        """A finished point is read once, unless it has been resumed or replaced since."""
        known = self._summaries.get((path, what))
        if known is None or known.stamp != stamp(path / folder.MANIFEST):
            before, result = stamp(path / folder.MANIFEST), self._result(path)
            known = _Summary.of(result, what, before)
            if result.status == "finished":
                self._summaries[path, what] = known
        return known

    def table(self, what: str = "counts", *, final: bool = False) -> pd.DataFrame:
        """The `array` for `what` and `final` as rows, with `mean`, `error` and `replicates`."""
        array = self.array(what, final=final)
        frame = array.to_dataset("statistic").to_dataframe(array.dims[:-1]).reset_index()
        keys = [key for axis in self._axes for key in (axis.name, *axis.changes[0])]
        labels = list(dict.fromkeys([*keys, *array.dims[:-1]]))
        frame = frame[[*labels, "mean", "error", "replicates"]]
        if not final:
            frame = frame[frame.replicates > 0].reset_index(drop=True)
        texts = {name: "category" for name in labels if array[name].dtype.kind in "UO"}
        return frame.astype(texts).rename(columns={key: axis_label(array[key]) for key in keys})

    def export(
        self, what: str, file: str | os.PathLike[str] | TextIO, *, final: bool = False
    ) -> None:
        """Write the `table` for `what` and `final` as CSV, to a path or an open text `file`."""
        write_csv([self.table(what, final=final)], file)

    def plot(self, what: str = "counts", figure: Figure | None = None) -> Figure:
        """The response: the last sample against the first key, with bars of one standard error.

        There is a panel for each of the first 12 species, and a curve for each value of the other
        keys. `what` names the array, and `figure` is the one to draw in, by default a new one.
        """
        array = self.array(what, final=True)
        along, *others = (axis.name for axis in self._axes)
        inner = array.dims[len(self._axes) : -1]
        if len(inner) > 2:
            raise InputError(f"'{what}' is a map at each point; plot a part of its array instead")
        if len(inner) == 2:
            # A curve at each point: all keys go into the legend.
            along, others, inner = str(inner[0]), [along, *others], inner[1:]
        columns = [array.sel({one: name}) for one in inner for name in array[one].values] or [array]
        figure, axes = panels(min(len(columns), _MOST_PANELS), figure)
        places = array[along].values
        is_numeric = places.dtype.kind in "if"
        order = np.argsort(places) if is_numeric else np.arange(len(places))
        x = places[order] if is_numeric else [*map(literal, places)]
        joined = is_numeric and along != SET
        curves = [*np.ndindex(*(array.sizes[name] for name in others))]
        for column, ax in zip(columns, axes, strict=False):
            for index in curves:
                curve = column.isel({along: order, **dict(zip(others, index, strict=True))})
                label = literal(", ".join(_shown(curve[name]) for name in others))
                mean, error = curve.values.T
                ax.errorbar(
                    x,
                    mean,
                    error,
                    fmt=("o-" if joined else "o") if len(x) < 40 else "-",
                    ms=4,
                    label=label,
                )
            title = literal(column[inner[0]].item()) if inner else ""
            ax.set(title=title, xlabel=literal(axis_label(array[along])))
            ax.set_ylabel(f"{axis_label(array)} at the end")
            if joined and 0 < 20 * places.min() <= places.max() > 3 * np.median(places):
                ax.set_xscale("log")
        if others and len(curves) <= _MOST_LEGEND_ENTRIES:
            axes[0].legend(title=literal(", ".join(others)), frameon=False, fontsize="small")
        return figure

    def _labelled_runs(self) -> dict[Path, str]:
        return {point_path(self.path, k): point_label(one) for k, one in enumerate(self.points)}

    def _duration_for(self, asked: str | float | None) -> str | float | None:
        """The duration to resume with. An earlier extension may not have reached all points."""
        if asked is not None and "run.duration" in self.points[0]:
            raise InputError("duration: cannot be changed, since the sweep varies it")
        return self._manifest.get("duration") if asked is None else asked

    def _reopen(self, duration: str | float | None) -> None:
        """Remove the summary, which is about to be out of date."""
        for name in (*folder.SWEEP_SUMMARY, *folder.further_summaries(self._manifest)):
            remove(self.path / name)
        if duration is not None:
            plain = duration if isinstance(duration, int | float) else str(duration)
            self._manifest["duration"] = plain
            folder.write_manifest(self.path, self._manifest, folder.SWEEP, sync=True)

    def _write_summary(self) -> None:
        """The plot comes last, and shows that the rest is there."""
        what = self._manifest.get("summary", "counts")
        tables = [(folder.SWEEP_COUNTS, "counts", False), (folder.SWEEP_RESPONSE, what, True)]
        tables += [(name, what, False) for name in folder.further_summaries(self._manifest)]
        for name, table, final in tables:
            with (
                replacing(self.path / name) as draft,
                draft.open("w", encoding="utf-8", newline="") as file,
            ):
                self.export(table, file, final=final)
        with replacing(self.path / folder.SWEEP_PLOT) as draft:
            self.plot(what).savefig(draft, dpi=130, format="png")


class _Summary(NamedTuple):
    """One array of one point. In NumPy, since xarray's arithmetic takes longer than a small run."""

    statistics: xr.DataArray  # mean, error and number of replicates
    has_ended: bool  # whether the last time is the end of the run
    stamp: Stamp | None  # of its manifest

    @classmethod
    def of(cls, result: Result, what: str, stamp: Stamp | None) -> Self:
        array = summary_of(result, what)
        count = np.count_nonzero(~np.isnan(array.values), axis=0)
        mean = np.nansum(array.values, axis=0) / np.where(count > 0, count, np.nan)
        squares = np.nansum((array.values - mean) ** 2, axis=0)
        error = np.sqrt(squares / np.where(count > 1, count * (count - 1), np.nan))
        stacked = np.stack(
            [mean, error if result._traits.is_stochastic else 0 * mean, count], axis=-1
        )
        coords = {name: array[name].variable for name in array.dims[1:]}
        statistics = xr.DataArray(stacked, coords, [*coords, "statistic"], attrs=array.attrs)
        has_ended = result.status == "finished" or result.model.run.duration in array["time"]
        return cls(statistics, has_ended, stamp)

    def at_end(self) -> xr.DataArray:
        ending = self.statistics if self.has_ended else self.statistics.reindex(time=[math.inf])
        return ending.isel(time=-1, drop=True)


def _coordinates(axis: Axis) -> dict[str, Any]:
    coords: dict[str, Any] = {
        key: (axis.name, *as_coordinate([changes[key] for changes in axis.changes]))
        for key in axis.changes[0]
    }
    return {axis.name: axis.labels or np.arange(len(axis.changes))} | coords


def as_coordinate(values: list[Any]) -> tuple[list[Any], dict[str, str]]:
    """Numbers in the unit of the first, and that unit; or else the values as text."""
    quantities = [quantity for value in values if (quantity := number_and_unit(value))]
    if len(quantities) == len(values):
        # A zero needs no unit.
        units = [unit for number, unit in quantities if unit or number] or [""]
        if len(set(units)) == 1:
            return [number for number, _ in quantities], {"units": units[0]}
        with contextlib.suppress(ValueError):
            known = {unit: parse_unit(unit, ROOM_TEMPERATURE) for unit in units}
            if len({dimension for _, dimension in known.values()}) == 1:
                scaled = (
                    number and number * known[unit][0] / known[units[0]][0]
                    for number, unit in quantities
                )
                return [float(f"{number:.14g}") for number in scaled], {"units": units[0]}
    return [*map(_text, values)], {}


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)


def _shown(coordinate: xr.DataArray) -> str:
    value = coordinate.item()
    text = f"{value:.4g}" if isinstance(value, float) and math.isfinite(value) else str(value)
    return f"{text} {coordinate.attrs.get('units', '')}".strip()
