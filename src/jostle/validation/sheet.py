"""What a case fills in: its findings, and the panels of its plot."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jostle.validation.findings import MET, Estimate, Finding, mean_of, misfit


class Sheet:
    """`effort` multiplies the number of samples. `folder` has another program's files."""

    def __init__(self, effort: int = 1, folder: Path | None = None) -> None:
        self.effort, self.folder = effort, folder
        self.findings: list[Finding] = []
        self._figure = Figure(layout="constrained")

    def compare(
        self, quantity: str, measured: Estimate, expected: Estimate | float, source: str, **how: Any
    ) -> None:
        """`how` holds the further fields of a `Finding`."""
        if not isinstance(expected, Estimate):
            expected = Estimate(float(expected))
        self.findings.append(Finding(quantity, measured, expected, source, **how))

    def panel(self, x: str, y: str, title: str = "", log: str = "") -> Axes:
        """`log` names the logarithmic axes."""
        ax = self._figure.add_subplot()
        ax.set(xlabel=x, ylabel=y, **{f"{axis}scale": "log" for axis in log})
        ax.set_title(title, fontsize="medium")
        return ax

    def course(
        self,
        ax: Axes,
        label: str,
        times: np.ndarray,
        samples: np.ndarray,
        expected: np.ndarray,
        source: str,
        at: Iterable[int],
        **how: Any,
    ) -> None:
        """Draw samples by replicate and time, and compare those at the indices `at`."""
        means = [mean_of(column) for column in samples.T]
        draw(ax, label, times, means, (times, expected))
        for index in at:
            quantity = f"{label} at {ax.get_xlabel()} = {times[index]:.3g}"
            self.compare(quantity, means[index], expected[index], source, **how)

    def distribution(
        self, label: str, samples: np.ndarray, chances: np.ndarray, source: str
    ) -> None:
        """Draw and test independent whole numbers, of which k should have chances[k]."""
        samples = samples.ravel().astype(int)
        counts, expected = np.bincount(samples, minlength=len(chances)), chances * len(samples)
        shown = np.flatnonzero(chances > 2e-4)
        found = [Estimate(n / len(samples), math.sqrt(n) / len(samples)) for n in counts[shown]]
        draw(self.panel(label, "probability"), "", shown, found, (shown, chances[shown]))
        # The tails join the outermost classes that are common enough for the test.
        starts = np.r_[0, np.flatnonzero(expected >= 8)[1:]]
        pooled = (np.add.reduceat(values, starts) for values in (counts, expected))
        self.findings.append(misfit(f"distribution of {label}", next(pooled), next(pooled), source))

    def figure(self, title: str) -> Figure:
        """The panels side by side, or else a chart of the findings."""
        figure = self._figure
        if figure.axes:
            columns = len(figure.axes) if len(figure.axes) <= 3 else math.ceil(len(figure.axes) / 2)
            rows = math.ceil(len(figure.axes) / columns)
            grid = figure.add_gridspec(rows, columns)
            for index, ax in enumerate(figure.axes):
                ax.set_subplotspec(grid[index])
                if ax.get_legend_handles_labels()[0]:
                    ax.legend(frameon=False, fontsize="small")
            figure.set_size_inches(max(3.6 * columns, 5.2), 2.8 * rows + 0.3)
        else:
            self._chart()
        figure.suptitle(title, fontsize="medium")
        return figure

    def _chart(self) -> None:
        ax = self.panel("measured / expected, and its tolerance in grey", "")
        for row, one in enumerate(self.findings):
            scale = one.expected.value or math.nan
            ax.barh(row, 2 * one.tolerance / scale, left=1 - one.tolerance / scale, color="0.9")
            colour = "C0" if one.verdict == MET else "C3"
            value, error = one.measured.value / scale, one.measured.error / abs(scale)
            ax.errorbar(value, row, xerr=error, fmt="o", markersize=3, color=colour)
        names = [textwrap.shorten(one.quantity, 70, placeholder="…") for one in self.findings]
        ax.set_yticks(range(len(names)), names, fontsize="small")
        ax.set_ylim(len(names), -1)
        ax.axvline(1, color="0.5", linewidth=0.8)
        self._figure.set_size_inches(8, 1.1 + 0.18 * len(names))


def draw(
    ax: Axes,
    label: str,
    x: ArrayLike,
    measured: Sequence[Estimate],
    expected: tuple[ArrayLike, ArrayLike] | None = None,
) -> None:
    """Measurements are points with standard errors, and what is expected is a line."""
    values, errors, _ = np.transpose(measured)
    points = ax.errorbar(x, values, errors, fmt="o", markersize=3, linewidth=0.8, label=label)
    if expected is not None:
        ax.plot(*expected, color=points[0].get_color(), linewidth=1)
