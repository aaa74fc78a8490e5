"""The report's charts, drawn by the same functions as `Result.plot`."""

import io
import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from jostle.markup import Html, joined, note, table, tag
from jostle.model.units import DIFFUSION, TIME, Dimension
from jostle.results import clusters, plots
from jostle.results.kinds import PALETTE, species_colours
from jostle.results.phases import PHASES, late_slab, phases
from jostle.results.reader import RunReader
from jostle.results.trajectory import evenly

_MOST_TIMES, _MOST_CURVES, _MOST_HISTOGRAMS, _MOST_BINS = 500, 12, 6, 500
_MOST_IMAGES = 6
_MOST_VALUES = 20_000_000  # of one table in memory
_INCHES = {"third": 3.4, "half": 5.3, "whole": 10.9}
_INK, _RULE = "#39424e", "#c3cad3"
_STYLE = {
    "svg.fonttype": "none",
    "font.size": 9.5,
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-4, 6),
    "grid.color": "#eef1f4",
    "axes.edgecolor": _RULE,
    "xtick.color": _RULE,
    "ytick.color": _RULE,
    "legend.fontsize": 8.5,
    "text.usetex": False,
    **dict.fromkeys(("text.color", "axes.labelcolor"), _INK),
    **dict.fromkeys(("xtick.labelcolor", "ytick.labelcolor"), _INK),
}
_COURSES = {
    "observables": "Observables",
    "counts": "Molecules",
    "formulas": "Formulas",
    "regions": "Molecules by region",
    "bonds": "Bonds",
    "bound": "Molecules with a bond",
    "states": "Sites by state",
    "energy": "Potential energy",
}


class _Chart(NamedTuple):
    title: str
    draw: Callable[[Axes], object]
    remarks: list[str]


def _figure(chart: _Chart, width: str) -> Html:
    text = io.StringIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")  # the browser has its own fonts
        figure = Figure((_INCHES[width], 2.5 if width == "third" else 3.2), layout="constrained")
        chart.draw(ax := figure.subplots())
        if (legend := ax.get_legend()) and len(legend.get_texts()) > 4:
            ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text, format="svg", metadata=metadata)
    picture = Html("<svg" + text.getvalue().partition("<svg")[2])
    caption = tag("figcaption", " ".join(chart.remarks))
    return tag("figure", tag("h3", chart.title), picture, caption, class_=width)


def _gallery(charts: list[_Chart], width: str = "half") -> Html:
    """Where halves would leave a gap, the first takes a whole row."""
    widths = ["whole" if width == "half" and len(charts) % 2 else width, *[width] * len(charts)]
    return tag("div", *map(_figure, charts, widths), class_="charts") if charts else Html()


class Charts:
    def __init__(self, result: RunReader, times: np.ndarray, replicates: int) -> None:
        self._result, self._times, self._replicates = result, times, replicates
        self._actions = result._action_times()
        self._colours = species_colours(result.model)

    def sections(self) -> Iterator[tuple[str, Html]]:
        yield "Time courses", self._courses()
        yield "Phases", self._phases()
        yield "Clusters", self._clusters()
        yield "Distributions", self._distributions()
        yield "Diffusion", self._diffusion()
        yield "Structure", self._structure()

    def _read(self, what: str, most_times: int) -> tuple[xr.DataArray, list[str]]:
        """A table's array, and a sentence for each way in which it is thinned."""
        described, count = self._result._describe(what), len(self._times)
        width = (
            self._replicates
            * len(described.columns)
            * math.prod(len(centres) for _, centres in described.axes)
        )
        chosen = evenly(count, min(most_times, max(_MOST_VALUES // max(width, 1), 20)))
        values = self._result._array(what, self._times[chosen])
        thinned = len(chosen) < count
        return values, [f"Thinned to {len(chosen):,} of {count:,} samples."] * thinned

    def _curves(
        self, title: str, values: xr.DataArray, remarks: list[str], fits: pd.DataFrame | None = None
    ) -> _Chart:
        across = values.dims[-1]
        if values.ndim > 2 and (count := values.sizes[across]) > _MOST_CURVES:
            largest = np.argsort(-values.fillna(0).max(values.dims[:-1]).values)[:_MOST_CURVES]
            values = values.isel({across: np.sort(largest)})
            remarks = [*remarks, f"Thinned to the {_MOST_CURVES} largest of {count:,} curves."]
        names = values[across].values.tolist()
        colours = {name: self._colours[name] for name in names if name in self._colours}
        colours = colours if len({*colours.values()}) == len(names) else {}

        def draw(ax: Axes) -> None:
            plots.plot_array(values, ax, colours)
            if values.ndim < 4:
                plots.mark_times(ax, self._actions)
            if fits is not None:
                plots.draw_fits(ax, values, fits)

        if len(self._actions) and values.ndim < 4:
            remarks = [*remarks, "Dotted lines mark the actions."]
        if self._replicates > 1:
            remarks = [f"Mean of {self._replicates:,} replicates ± one standard error.", *remarks]
        elif self._result._traits.is_stochastic:
            remarks = ["One replicate, so there is no error band.", *remarks]
        return _Chart(title, draw, remarks)

    def _courses(self) -> Html:
        charts, flat = [], []
        for what, title in _COURSES.items():
            if what in self._result.tables and self._result._describe(what).columns:
                values, remarks = self._read(what, _MOST_TIMES)
                if (values.max("time") > values.min("time")).any():
                    charts.append(self._curves(title, values, remarks))
                elif what == "counts":
                    flat.append(self._curves(title, values, remarks))
        constant = note("The numbers of molecules do not change.") if flat and charts else None
        return joined([_gallery(charts or flat), constant])

    def _phases(self) -> Html:
        result = self._result
        if "profile" not in result.tables or not (result.model.bindings or result.model.potentials):
            return Html()
        profile, remarks = self._read("profile", 100 * _MOST_TIMES)
        if (found := phases(result.model, profile))["dense"].isna().all():
            return Html()

        def shown(value: float, error: float) -> str:
            text = result.model.units.show_familiar(value, Dimension(-result.model.space.dimension))
            return f"{text} ± {error / value:.1%}" if value else text

        rows = [
            [
                row["species"],
                *(shown(row[one], row[f"{one}_error"]) for one in PHASES),
                row["remark"],
            ]
            for row in found.to_dict("records")
        ]
        remarks.append("Over the second half of the run, with the slab kept in the middle.")
        chart = self._curves("Slab", late_slab(profile), remarks)
        return joined([table(["species", *PHASES, "caution"], rows), _gallery([chart])])

    def _distributions(self) -> Html:
        if not (self._result._traits.is_stochastic and self._result._describe("counts").columns):
            return Html()
        counts, remarks = self._read("counts", 100 * _MOST_TIMES)
        pooled, meaning = plots.pooled_counts(counts)
        varying = [name for name, values in pooled.items() if np.ptp(values) > 0]
        charts = []
        for name in varying[:_MOST_HISTOGRAMS]:
            values = pooled[name]
            moments = f"Mean {values.mean():.4g}, deviation {values.std(ddof=1):.3g}"
            draw = partial(
                plots.plot_distribution, counts.sel(species=[name]), colours=self._colours
            )
            charts.append(_Chart(name, draw, [f"{moments}, of {len(values):,} values.", *remarks]))
        said = f"Numbers of molecules {meaning}."
        if meaning == plots.SECOND_HALF:
            said += " These are steady distributions only if the time courses have levelled off."
        if len(varying) > len(charts):
            said += f" Thinned to the first {len(charts)} of {len(varying)} species that vary."
        return joined([note(said), _gallery(charts, "third")]) if charts else Html()

    def _diffusion(self) -> Html:
        if "msd" not in self._result.tables:
            return Html()
        model = self._result.model
        fits = self._result.table("diffusion")
        rows = []
        for fit in fits.to_dict("records"):
            given = getattr(model.particles.get(fit["species"]), "diffusion", None)
            window = f"{fit['start']:.4g} to {model.units.show(fit['end'], TIME)}"
            rows.append(
                [
                    fit["species"],
                    self._with_error(fit["D"], fit["error"]),
                    "" if given is None else model.units.show_familiar(given, DIFFUSION),
                    f"{window}, in {fit['dimensions']}D",
                    fit["remark"],
                ]
            )
        values, remarks = self._read("msd", _MOST_TIMES)
        remarks.append("Dashed lines have the fitted slopes.")
        explained = (
            table(["species", "fitted D", "in the model", "fitted over", "caution"], rows),
            note(
                "Over the particles that are present from time 0. The error is one standard error, "
                "and allows for the correlation between the points of a curve."
            ),
        )
        chart = self._curves("Mean squared displacement", values, remarks, fits=fits)
        return joined([*explained, _gallery([chart])])

    def _with_error(self, value: float, error: float) -> str:
        units = self._result.model.units
        unit = units.show_familiar(1.0, DIFFUSION).split()[1]
        value, error = np.array([value, error]) / units.convert(f"1 {unit}", DIFFUSION)
        if not error > 0:
            return "none" if math.isnan(value) else f"{value:.3g} {unit}"
        digits = max(1 - math.floor(math.log10(error)), 0)
        return f"{value:.{digits}f} ± {error:.{digits}f} {unit}"

    def _structure(self) -> Html:
        charts = []
        for what, title in (("rdf", "Radial distribution"), ("profile", "Density profile")):
            if what in self._result.tables:
                values, remarks = self._read(what, 100 * _MOST_TIMES)
                values = values.sel(time=slice(self._times[-1] / 2, None))
                remarks.append("Averaged over the second half of the run.")
                if (bins := values.shape[2]) > _MOST_BINS:
                    merged = -(-bins // _MOST_BINS)
                    coarse = values.coarsen({values.dims[2]: merged}, boundary="trim")
                    values = coarse.mean()
                    remarks.append(f"Thinned by merging every {merged} bins.")
                charts.append(self._curves(title, values, remarks))
        return joined([_gallery(charts), _gallery([*self._images()])])

    def _images(self) -> Iterator[_Chart]:
        for what, title, draw in (
            ("profile", "Kymograph", plots.plot_kymograph),
            ("density", "Density map", plots.plot_map),
        ):
            if what not in self._result.tables:
                continue
            values, remarks = self._read(what, _MOST_TIMES)
            columns = self._result._describe(what).columns
            if what == "density":
                values = values.sel(time=slice(self._times[-1] / 2, None))
                remarks.append("Averaged over the second half of the run, and over replicates.")
            elif values.sizes["time"] < 3 or values.shape[2] > _MOST_BINS:
                continue
            elif self._replicates > 1:
                remarks.append(f"Replicate {values['replicate'].values[0]}.")
            if len(columns) > _MOST_IMAGES:
                remarks.append(f"Thinned to the first {_MOST_IMAGES} of {len(columns):,} species.")
            for column in columns[:_MOST_IMAGES]:
                own = values.sel(species=[column.name]).assign_attrs(units=column.unit)
                yield _Chart(f"{title} of {column.name}", partial(draw, own), remarks)

    def _clusters(self) -> Html:
        result = self._result
        if "clusters" not in result.tables or not result.model.bindings:
            return Html()
        chosen, count = self._times[evenly(len(self._times), _MOST_TIMES)], len(self._times)
        remarks = [f"Pooled over {self._replicates:,} replicates."] * (self._replicates > 1)
        remarks += [f"Thinned to {len(chosen):,} of {count:,} samples."] * (len(chosen) < count)
        complexes = result._complexes(chosen)
        titles = {"cluster_summary": "Growth", "cluster_sizes": "Sizes"}
        if "complexes" in result.tables:
            titles["cluster_compositions"] = "Make-up"
        if complexes["radius_of_gyration"].notna().any():
            titles["complexes"] = "Radius of gyration"
        if "spans" in complexes and complexes["spans"].any():
            remarks.append("Some clusters span the periodic box, and have no radius.")
        charts = [
            _Chart(title, partial(clusters.plot, what, complexes), remarks)
            for what, title in titles.items()
            if len(complexes)
        ]
        return _gallery(charts)
