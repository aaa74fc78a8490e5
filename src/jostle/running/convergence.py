"""One model with a finer step and shorter distances: do the numerical choices show in it?"""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import pandas as pd

from jostle.errors import InputError
from jostle.formats.model_file import ModelSource
from jostle.methods.check import Check, aligned, check
from jostle.model.equation import Equation
from jostle.model.model import Model
from jostle.model.units import LENGTH, TIME, Dimension
from jostle.running.result import Result
from jostle.running.variants import Variants, Wording, common_model, run_all
from jostle.schema.traits import traits_of
from jostle.setup.timing import Schedule

_GIVEN, _FINER = "given", "finer"
_REFINEMENT = 4
# A distance that kept more of its length than this has not been put to the test.
_HARDLY_SHORTER = 0.9
# The first keeps the volume that is searched in a unit of time.
_SHORTENINGS = (_REFINEMENT ** (-1 / 3), 0.8)

_Group = dict[int, float]  # reactions by number, with the distance that they share


class Convergence(Variants):
    """The runs of `jostle.converge`. `print` gives the settings, the table and the verdict.

    It is made from the `results` and the `checks` of both runs, by name.

    Attributes:
        results: the `Result` of the runs "given" and "finer".
        reference: "finer".
    """

    _heading = "run"

    def __init__(self, results: Mapping[str, Result], checks: Mapping[str, Check]) -> None:
        super().__init__(results, _FINER)
        self._checks = dict(checks)

    @cached_property
    def settings(self) -> pd.DataFrame:
        """The step and each distance that Jostle chose, in both runs, with a `note` on it."""
        given, finer = self._checks[_GIVEN], self._checks[_FINER]
        model, distances = given.model, _distances(finer)
        rows = [("dt", given.dt, finer.dt, model.units.time, "")]
        for index, before in _chosen_distances(given).items():
            after, note = distances[index], ""
            if finer.model.reactions[index].distance is not None:
                note = "typed for the finer run"
            elif after <= _contact(model, index) * (1 + 1e-9):
                note = "the sum of the radii"
            elif after > _HARDLY_SHORTER * before:
                note = "as short as the rate allows"
            setting = f"distance of {model.reactions[index].label}"
            rows.append((setting, before, after, model.units.length, note))
        return pd.DataFrame(rows, columns=["setting", _GIVEN, _FINER, "unit", "note"])

    def _wording(self, name: str) -> Wording:
        return Wording(
            "The answer moved: the given run differs from the finer one",
            "The answer holds: the given run agrees with the finer one",
            "finer settings move the answer",
        )

    def _label(self, name: str) -> str:
        return f"{name}, dt = {self._model.units.show(self._checks[name].dt or 0.0, TIME)}"

    def __str__(self) -> str:
        rows = [["setting", _GIVEN, _FINER, ""]]
        for setting, *values, unit, note in self.settings.itertuples(index=False):
            rows.append([setting, *(f"{value:.4g} {unit}" for value in values), note])
        return f"{aligned(rows)}\n\n{super().__str__()}"


def converge(
    model: ModelSource,
    output: str | os.PathLike[str] | None = None,
    *,
    method: str | None = None,
    dt: str | float | None = None,
    duration: str | float | None = None,
    sample: str | float | None = None,
    seed: int | None = None,
    replicates: int | None = None,
    changes: Mapping[str, Any] | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Convergence:
    """Run a model as given, and with a quarter of the step and any chosen distance shortened.

    Args:
        output: gets the run folders `given` and `finer`.
        replicates: 8, unless the model says how many.
        model, method, dt, duration, sample, seed, changes: as in `jostle.run`.
        workers, overwrite, quiet: as in `jostle.run`.
    """
    settings = {"dt": dt, "duration": duration, "sample": sample, "replicates": replicates}
    base = common_model(model, changes, method=method, seed=seed, **settings)
    traits = traits_of(base.run.method)
    if not (traits.has_space and traits.has_time):
        raise InputError(
            f'run.method = "{base.run.method}": has no time step or reaction distance to refine. '
            "Give --method with one that has, such as doi or soft, or use compare"
        )
    # An omitted sample follows a typed step, and both runs need the same one.
    given = check(base.replace({"run.sample": _typed(base, Schedule.of(base).sample, TIME)}))
    checks = {_GIVEN: given, _FINER: _refined(given)}
    models = {name: found.model for name, found in checks.items()}
    results = run_all(model, models, output, workers=workers, overwrite=overwrite, quiet=quiet)
    return Convergence(results, checks)


def _typed(model: Model, value: float, dimension: Dimension) -> str:
    return f"{value:.15g} {model.units.label(dimension)}"


def _refined(given: Check) -> Check:
    model = given.model
    steps = {"run.dt": given.dt, "run.spring_dt": model.run.spring_dt}
    changes = {key: _typed(model, dt / _REFINEMENT, TIME) for key, dt in steps.items() if dt}
    finer = check(model, changes=changes)
    # Reactions that compete for a pair, or exchange it for another, must keep one distance.
    before, groups = _chosen_distances(given), defaultdict[float, _Group](dict)
    for index, distance in _chosen_distances(finer).items():
        groups[distance][index] = distance
    stuck = [
        group
        for group in groups.values()
        if all(group[index] > _HARDLY_SHORTER * before[index] for index in group)
        and not any(_contact(model, index) for index in group)
    ]
    return _shortened(finer, stuck) if stuck else finer


def _shortened(finer: Check, groups: list[_Group]) -> Check:
    """With shorter distances typed for those groups whose rates can still be reached."""
    for factor in _SHORTENINGS[: None if len(groups) == 1 else 1]:
        changes = {
            f"reactions.{index}.distance": _typed(finer.model, float(f"{factor * old:.3g}"), LENGTH)
            for group in groups
            for index, old in group.items()
        }
        try:
            trial = check(finer.model, changes=changes)
        except InputError:
            continue
        if len(trial.warnings) <= len(finer.warnings):
            return trial
    if len(groups) == 1:
        return finer
    half = len(groups) // 2
    return _shortened(_shortened(finer, groups[:half]), groups[half:])


def _pairs(model: Model, index: int) -> Iterator[tuple[str, tuple[str, ...]]]:
    """The label and the reactants of each direction of a reaction in which two molecules meet."""
    reaction = model.reactions[index]
    left, right, reversible = reaction.equation
    directions = (left, right, ""), (right, left, " (reverse)")
    for reactants, products, suffix in directions[: 1 + reversible]:
        particles = tuple(name for name in reactants if not model.species[name].constant)
        if len(particles) == 2:
            equation = str(Equation(reactants, products, reversible=False))
            yield reaction.name + suffix if reaction.name else equation, particles


def _contact(model: Model, index: int) -> float:
    return max(sum(model.species[name].radius for name in pair) for _, pair in _pairs(model, index))


def _distances(found: Check) -> dict[int, float]:
    """By number, of the reactions in which two molecules meet."""
    planned = {plan.label: plan.distance for plan in found.reactions if plan.order == 2}
    return {
        index: distance
        for index in range(len(found.model.reactions))
        for label, _ in _pairs(found.model, index)
        if (distance := planned.get(label))
    }


def _chosen_distances(found: Check) -> dict[int, float]:
    """Those that are no part of the physics, as a typed one is for all that share it."""
    model, distances = found.model, _distances(found)
    if not traits_of(model.run.method).chooses_distances or model.run.scheme:
        return {}
    typed = {distances[index] for index in distances if model.reactions[index].distance}
    return {
        index: distance
        for index, distance in distances.items()
        if distance not in typed and model.reactions[index].rates != "volume"
    }
