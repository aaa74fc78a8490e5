"""A model made step by step. The keys of each step are those of its table."""

import inspect
from collections.abc import Callable
from typing import Any, Self

from jostle.errors import InputError
from jostle.model.actions import Action
from jostle.model.crowders import Crowders
from jostle.model.fields import BadKey, Table, refuse_unknown_keys
from jostle.model.model import Model, UnitNames
from jostle.model.molecules import Binding, Molecule, Transition
from jostle.model.potentials import Potential
from jostle.model.regions import Region
from jostle.model.tables import Observe, Reaction, Run, Space, Species

_KIND = inspect.Parameter


def _step(
    key: str, table: type[Table], holder: type | None = None, first: str = "", *more: str
) -> Callable[..., "Builder"]:
    """`holder` is dict or list, if the model has several such tables. `first` needs no keyword."""
    keywords = [name for name in dict.fromkeys((*table.model_fields, *more)) if name != first]
    signature = inspect.Signature(
        [
            *(_KIND(name, _KIND.POSITIONAL_OR_KEYWORD) for name in ("self", first) if name),
            *(_KIND(name, _KIND.KEYWORD_ONLY, default=None) for name in keywords),
        ]
    )

    def step(self: "Builder", *values: Any, **keys: Any) -> "Builder":
        try:
            refuse_unknown_keys(keys, [first, *keywords])
        except BadKey as error:
            raise InputError(f"{key}.{error.key}: {error}") from None
        arguments = signature.bind(self, *values, **keys).arguments
        given = {name.rstrip("_"): one for name, one in arguments.items() if name != "self"}
        if holder is list:
            self._tables.setdefault(key, []).append(given)
        elif holder is dict:
            self._tables.setdefault(key, {}).setdefault(given.pop("name"), {}).update(given)
        else:
            self._tables.setdefault(key, {}).update(given)
        return self

    step.__signature__ = signature  # type: ignore[attr-defined]
    lead = "Add one of this `name`, or add keys to it." if holder is dict else "Add one."
    further = "".join(f" It also takes `{name}`, as `jostle.Model` does." for name in more)
    step.__doc__ = f"{lead if holder else 'Set keys.'}{further}\n\n{inspect.getdoc(table)}"
    return step


class Builder:
    """Makes a `Model` step by step, from nothing or from another `model`. Steps can be chained.

    >>> builder = Builder().space(["1 um", "1 um", "1 um"]).parameters(k="2 /s")
    >>> for name in "AB":
    ...     _ = builder.species(name, count=100).reaction(f"{name} -> 0", rate="= k")
    >>> builder.build().reactions[1].rate
    2.0
    """

    def __init__(self, model: Model | None = None) -> None:
        self._tables: dict[str, Any] = model.to_dict() if model else {}
        self._assumptions = model._assumptions if model else ()

    units = _step("units", UnitNames)
    space = _step("space", Space, None, "size")
    species = _step("species", Species, dict, "name")
    region = _step("regions", Region, dict, "name")
    molecule = _step("molecules", Molecule, dict, "name")
    reaction = _step("reactions", Reaction, list, "equation")
    binding = _step("bindings", Binding, list)
    transition = _step("transitions", Transition, list)
    potential = _step("potentials", Potential, list, "", "function", "cutoff")
    crowders = _step("crowders", Crowders, list)
    action = _step("actions", Action, list)
    observe = _step("observe", Observe)
    run = _step("run", Run)

    def parameters(self, **values: Any) -> Self:
        """Add or change parameters. Their `values` are quantities or formulas."""
        self._tables.setdefault("parameters", {}).update(values)
        return self

    def build(self) -> Model:
        """The model so far. Raises InputError, naming each bad key."""
        return Model(**self._tables)._remarked(self._assumptions, ())
