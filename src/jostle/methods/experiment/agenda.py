"""What the actions of one replicate have done so far, and what is still to come."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jostle.errors import RunError
from jostle.model.formulas.tree import value_of
from jostle.model.model import Model
from jostle.model.script import AMOUNT, PARAMETER, SETTING, Verb
from jostle.model.tables import AMOUNTS
from jostle.model.units import Dimension
from jostle.schema.traits import traits_of
from jostle.setup.plans import Addition, Change, Removal, Reset


@dataclass
class Agenda:
    """Plain data, which a checkpoint stores; docs/clusters.md describes it. Lists are by action."""

    parameters: dict[str, float] = field(default_factory=dict)  # those that have been set
    settings: dict[str, Any] = field(default_factory=dict)  # by dotted key
    adding: str = ""  # the key of the `add` that the present stage is set up for
    taken: list[int] = field(default_factory=list)  # how many of its times have passed
    truths: list[bool] | None = None  # by condition
    waiting: list[list[Any]] = field(default_factory=list)  # a time, an action, and its values
    ceilings: list[float] = field(default_factory=list)  # by law
    restarts: int = 0
    draws: int = 0  # of random amounts
    outcomes: list[int] = field(default_factory=list)  # of the engines before the present one
    # By the number of an action, as text: the arrays that its record remembers.
    records: dict[str, list[Any]] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        records = {
            key: [np.asarray(one).tolist() for one in own] for key, own in self.records.items()
        }
        return dataclasses.asdict(dataclasses.replace(self, records={})) | {"records": records}

    def apply(self, model: Model, verb: Verb, value: float) -> Change | None:
        """Note a setting, or else say what happens to the molecules."""
        _require_valid(model, verb, value)
        table = verb.target
        if verb.kind == PARAMETER and table not in model._scope.derivatives:
            self.parameters[table] = value
            self.release(model, table)
        elif verb.kind == SETTING:
            is_formula = isinstance(verb.typed, Dimension)
            self.forget(table)
            self.settings[table] = (
                model.units.as_formula(value, verb.typed) if is_formula else verb.typed
            )
        elif verb.kind in (PARAMETER, AMOUNT):
            return Reset(table, value)
        elif verb.kind == "add":
            return Addition(
                table.species, value, table.points, table.region, table.within, table.spread
            )
        else:
            to = getattr(table, "to", None)
            return Removal(table.species, table.region, value, to, profile=verb.typed)
        return None

    def release(self, model: Model, parameter: str) -> None:
        """Let what depends on a parameter follow it again, since the last `set` wins."""
        for key in model._script.moved_by("", parameter) if self.settings else ():
            self.forget(key)

    def forget(self, key: str) -> None:
        """A setting, under any of the keys that name it."""
        entry, _, word = key.rpartition(".")
        for one in AMOUNTS if word in AMOUNTS else [word]:
            self.settings.pop(f"{entry}.{one}", None)

    def changes(self, model: Model) -> dict[str, Any]:
        """The overrides that make the model of the present stage."""
        scope, changes = model._scope, {}
        if self.parameters and (followers := model._script.followers):
            values = scope.values_with(self.parameters)
            for key, (tree, dimension) in followers.items():
                value = value_of(tree, values)
                if value != value_of(tree, scope.values) and key not in self.settings:
                    changes[key] = model.units.as_formula(value, dimension or Dimension())
        return changes | {key: one for key, one in self.settings.items() if key != "run.sample"}


def _require_valid(model: Model, verb: Verb, value: float) -> None:
    may_be_negative = model.run.signed and not traits_of(model.run.method).is_stochastic
    problem = ""
    if not math.isfinite(value):
        problem = "must be a finite number"
    elif verb.kind in ("remove", "convert") and not 0 <= value <= 1:
        problem = "must be from 0 to 1"
    elif verb.kind in (AMOUNT, "add") and value < 0 and not may_be_negative:
        problem = "must not be negative"
    elif (
        verb.kind in (AMOUNT, "add")
        and value >= 2**53
        and traits_of(model.run.method).is_stochastic
    ):
        problem = "is too many molecules to count"
    if problem:
        raise RunError(f"{verb.key} comes to {value:.6g}, and {problem}")
