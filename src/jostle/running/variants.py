"""Variants of one model, run side by side: what `compare` and `converge` share."""

import os
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from jostle.errors import InputError
from jostle.formats.model_file import ModelSource, resolve
from jostle.methods import prepare
from jostle.methods.check import aligned
from jostle.model.model import Model
from jostle.model.molecules import all_states, find_pattern
from jostle.model.units import TIME
from jostle.results import folder
from jostle.results.clearing import require_spared
from jostle.results.plots import axis_label, draw_band, literal, panels
from jostle.results.summaries import summary_of
from jostle.running import differences
from jostle.running.differences import Difference, Levels, difference
from jostle.running.ensemble import run
from jostle.running.record import replicated, seeded
from jostle.running.result import Result

# Counts are averaged over this many stretches of the run, so that kinetics are compared too.
_WINDOWS = 4
_MOST_NAMES = 6
_WITHOUT_NOISE = {"color": "black", "ls": "--", "zorder": 3}


class Wording(NamedTuple):
    """How the verdict on one run begins, for each outcome."""

    differs: str
    agrees: str
    question: str  # follows "cannot tell whether"
    caveat: str = ""  # on any difference


class Variants(ABC):
    """Runs by name, each measured against the `reference`."""

    _heading: str  # of the column with the names

    def __init__(self, results: Mapping[str, Result], reference: str) -> None:
        self.results, self.reference = dict(results), reference
        self._model = results[reference].model
        self._counts = {name: _counts_of(result) for name, result in results.items()}
        self._species: list[str] = self._counts[reference].species.values.tolist()
        self._times = self._counts[reference].time.values
        later = np.arange(1, len(self._times))
        self._windows = np.array_split(later, min(_WINDOWS, len(later)))

    @abstractmethod
    def _wording(self, name: str) -> Wording: ...

    @cached_property
    def _levels(self) -> dict[tuple[str, str], Levels]:
        """By species and run."""
        steady, levels = _steady_species(self._model), {}
        for name, counts in self._counts.items():
            values, noisy = counts.values, self.results[name]._traits.is_stochastic
            means = np.stack([values[:, window].mean(1) for window in self._windows], axis=1)
            for index, species in enumerate(self._species):
                levels[species, name] = Levels.of(
                    values[:, 0, index].mean(),
                    means[..., index],
                    noisy=noisy,
                    may_change=species not in steady,
                )
        return levels

    @cached_property
    def _differences(self) -> dict[tuple[str, str], Difference]:
        tests, found = len(self._species) * len(self._windows), {}
        for (species, name), own in self._levels.items():
            found[species, name] = (
                Difference(differences.REFERENCE, own.mean.max(), -1, 0.0, 0.0, 0.0)
                if name == self.reference
                else difference(own, self._levels[species, self.reference], tests)
            )
        return found

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each species and run. Levels are in molecules, and times in the model's unit.

        `mean` and its standard `error` are over the last quarter of the run, `mean_from` to
        `mean_until`. `difference` from the `reference`, with `difference_error`, is that of the
        quarter where it is most significant, `difference_from` to `difference_until`.
        `difference_at_most` bounds it in all quarters. These three are shares of the species'
        highest level, `difference_relative_to`. `outcome` is "differs" (as the column `differs`
        says too), "agrees", "inconclusive" with `replicates_needed`, "never seen" or "constant".
        """
        rows = []
        for (species, name), found in self._differences.items():
            own, spans = self._levels[species, name], [self._span(-1), self._span(found.window)]
            rows.append(
                {
                    "species": species,
                    self._heading: name,
                    "mean": own.mean[-1],
                    "error": own.error[-1],
                    "difference": found.share,
                    "difference_error": found.error,
                    "differs": found.outcome == differences.DIFFERS,
                    "outcome": found.outcome,
                    "replicates_needed": np.fmin(found.to_confirm, found.to_settle),
                    "reference": self.reference,
                    "mean_from": spans[0][0],
                    "mean_until": spans[0][1],
                    "difference_from": spans[1][0],
                    "difference_until": spans[1][1],
                    "difference_relative_to": found.level,
                    "difference_at_most": found.bound,
                }
            )
        return pd.DataFrame(rows).astype({"replicates_needed": "Int64"})

    def _span(self, window: int) -> tuple[float, float]:
        samples = self._windows[window]
        return float(self._times[samples[0] - 1]), float(self._times[samples[-1]])

    def _show_span(self, window: int) -> str:
        start, end = self._span(window)
        return f"{start:.4g} to {self._model.units.show(end, TIME)}"

    @property
    def verdict(self) -> str:
        """What the runs show, in a line for each but the reference."""
        return "\n".join(self._verdict_on(name) for name in self.results if name != self.reference)

    def _verdict_on(self, name: str) -> str:
        def those(outcome: str) -> dict[str, Difference]:
            found = ((species, self._differences[species, name]) for species in self._species)
            return {species: one for species, one in found if one.outcome == outcome}

        words, unseen = self._wording(name), those(differences.UNSEEN)
        real, unsure = those(differences.DIFFERS), those(differences.INCONCLUSIVE)
        if real:
            largest = max(one.largest for one in real.values())
            parts = [f"{words.differs} in {_names(real)}, by up to {largest:.0%}.", words.caveat]
            if unsure:
                parts.append(f"It is inconclusive for {_names(unsure)}.")
        elif unsure or unseen:
            count = max(counts.sizes["replicate"] for counts in self._counts.values())
            parts = [
                f"The result is inconclusive: {count} replicates cannot tell whether "
                f"{words.question} in {_names(unsure | unseen)}.",
                _advice(unsure.values()),
                words.caveat,
            ]
        elif close := those(differences.AGREES):
            bound = max(0.01, *(one.bound for one in close.values()))
            parts = [f"{words.agrees} within about {bound:.0%}."]
        else:
            parts = [
                f"No count can change in this model, so nothing shows whether {words.question}."
            ]
        if unseen:
            parts.append(f"Neither run ever had any {_names(unseen)}; try a longer duration.")
        return " ".join(filter(None, parts))

    def __str__(self) -> str:
        rows = [
            [
                "species",
                self._heading,
                f"mean count, {self._show_span(-1)}",
                f"clearest difference from {self.reference}",
                "during",
                "outcome",
            ]
        ]
        for (species, name), found in self._differences.items():
            own, shift = self._levels[species, name], ["-", "-"]
            if found.outcome in (differences.DIFFERS, differences.AGREES, differences.INCONCLUSIVE):
                shift = [f"{found.share:+.1%} +- {found.error:.1%}", self._show_span(found.window)]
            level = f"{own.mean[-1]:.5g} +- {own.error[-1]:.2g}"
            rows.append([species, name, level, *shift, found.outcome])
        legend = "Errors are standard errors. Differences are shares of the species' highest level."
        return f"{aligned(rows)}\n{legend}\n\n{self.verdict}"

    def _label(self, name: str) -> str:
        return name

    def plot(self, figure: Figure | None = None) -> Figure:
        """A panel for each species, with each run's mean and a band of one standard error.

        They go into the Matplotlib `figure`, by default a new one.
        """
        figure, axes = panels(len(self._species), figure)
        for species, ax in zip(self._species, axes, strict=True):
            for name, counts in self._counts.items():
                style = {} if self.results[name]._traits.is_stochastic else _WITHOUT_NOISE
                draw_band(ax, counts.sel(species=species), self._label(name), lw=1.2, **style)
                ax.set(title=literal(species), ylabel=axis_label(counts))
        axes[0].legend(frameon=False)
        return figure


def _names(names: Iterable[str]) -> str:
    listed = list(names)
    rest = len(listed) - _MOST_NAMES
    return ", ".join(listed[:_MOST_NAMES]) + f" and {rest} more" * (rest > 0)


def _advice(unsure: Iterable[Difference]) -> str:
    found = list(unsure)
    if not found:
        return ""
    settle = max(one.to_settle for one in found)
    if hints := [one for one in found if one.to_confirm < settle]:
        hint = max(hints, key=lambda one: abs(one.share))
        return (
            f"About {hint.to_confirm:.0f} replicates would confirm the {hint.share:+.0%} seen, and "
            f"{settle:.0f} would resolve {differences.MARGIN:.0%}."
        )
    return f"About {settle:.0f} replicates would resolve {differences.MARGIN:.0%}."


def _counts_of(result: Result) -> xr.DataArray:
    """With the bonds, clusters and changing states, which the counts of molecules hide."""
    model, counts = result.model, result.counts
    parts = [counts]
    if model.bindings:
        names = [f"bonds of {rule.label}" for rule in model.bindings]
        parts.append(result.bonds.rename(rule="species").assign_coords(species=names))
        sizes = summary_of(result, "clusters").sel(measure=["mean_size", "mean_occupancy"])
        sizes = sizes.reindex_like(counts).fillna(0).rename(measure="species")
        parts.append(sizes.assign_coords(species=["mean cluster size", "mean cluster occupancy"]))
    if model.transitions:
        changing = set()
        for rule in model.transitions:
            site = find_pattern(model.molecules, rule.site, rule.condition == "allosteric")
            changing |= {site._replace(state=state, site=None) for state in (site.state, rule.to)}
        names = [str(state) for state in all_states(model.molecules) if state in changing]
        parts.append(result.states.sel(state=names).rename(state="species"))
    return xr.concat(parts, "species").rename(counts.name)


def _steady_species(model: Model) -> set[str]:
    """Those whose count nothing can change, so that a lack of spread is a lack of error."""
    space, species = model.space, model.species
    if model.actions or model._scope.equals or model.run.scheme or model._has_forms:
        return set()
    present = {name for name, one in species.items() if one.amount(space.volume)}
    absorbing = "absorbing" in space.boundary
    changing = {name for name in present if absorbing or species[name].absorbed_by}
    waiting = [
        (Counter(reactants), Counter(products))
        for one in model.reactions
        for rate, (reactants, products) in (
            (one.rate or one.law, one.equation[:2]),
            (one.reverse_rate or (one.law and one.equation.reversible), one.equation[1::-1]),
        )
        if rate
    ]
    while ready := [sides for sides in waiting if sides[0].keys() <= present]:
        waiting = [sides for sides in waiting if not sides[0].keys() <= present]
        for reactants, products in ready:
            present |= products.keys()
            changing |= {*(reactants - products), *(products - reactants)}
    return {name for name, one in species.items() if one.constant or name not in changing} | {
        name for name, one in model.molecules.items() if not (one.creation or one.decay)
    }


def common_model(source: ModelSource, changes: Mapping[str, Any] | None, **run: Any) -> Model:
    """What all variants share: a seed, enough replicates for errors, and no other observables."""
    model = replicated(seeded(resolve(source, changes, **run))[0])
    if model.run.replicates < 2:
        raise InputError("run.replicates = 1: error bands need at least 2")
    if "observe" in model.to_dict():
        # The counters cost nothing, and mark a model as SpringSaLaD's.
        counters = model.observe.counters
        kept: dict[str, Any] = {} if counters is None else {"counters": counters}
        tables = model.to_dict()["observe"]
        kept |= {key: tables[key] for key in ("formulas", "observables") if tables.get(key)}
        model = model.replace({"observe": kept or None})
    return model


def run_all(
    source: ModelSource,
    models: Mapping[str, Model],
    output: str | os.PathLike[str] | None,
    *,
    overwrite: bool,
    **options: Any,
) -> dict[str, Result]:
    """Each into the folder of its name, within `output`. `source` is what they were made from."""
    paths = {name: None if output is None else Path(output) / name for name in models}
    # Any refusal comes before the first long run.
    for name, path in paths.items():
        prepare(models[name])
        if path is not None:
            folder.require_free(path, overwrite=overwrite)
            require_spared(source, path)
    return {
        name: run(models[name], path, overwrite=overwrite, **options)
        for name, path in paths.items()
    }
