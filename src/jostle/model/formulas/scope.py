"""`[parameters]`, and what the names in a model's formulas stand for.

A formula is *bound* once its dimensions are checked, its numbers are in the model's units, and its
species have become an `Amount`.
"""

import contextlib
import graphlib
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from jostle.errors import InputError, suggest
from jostle.model.fields import complaint
from jostle.model.formulas.syntax import formula_text, parse_formula
from jostle.model.formulas.tree import (
    COMPARISONS,
    OF_ONE_NUMBER,
    TIME_NAME,
    ZERO,
    Amount,
    Call,
    Name,
    Node,
    Number,
    names_in,
    value_of,
    walk,
)
from jostle.model.names import is_name
from jostle.model.units import PURE, TIME, Dimension, Units, is_formula

COUNT, CONCENTRATION, UNIT = "count", "concentration", "unit"
_LOGIC = ("and", "or", "not")


class Countable(NamedTuple):
    """A species or a molecule, as formulas see it."""

    concentration: Dimension
    has_unit: bool = False
    equals: object = None


class Bound(NamedTuple):
    tree: Node
    dimension: Dimension | None  # None for a plain 0, which has any


class Scope:
    """Attributes:
    values: at time 0, of the parameters that are constant or have a derivative.
    constants, varying: the formula of each other one, after those that it uses.
    derivatives: by parameter.
    equals: by species, its formula and which measure of its amount that gives.
    """

    def __init__(
        self,
        table: object,
        units: Units,
        species: Mapping[str, Countable],
        regions: Collection[str],
    ) -> None:
        self.units, self._species, self._regions = units, species, regions
        self.values: dict[str, float] = {}
        self.dimensions: dict[str, Dimension] = {}
        self.constants: dict[str, Node] = {}
        self.varying: dict[str, Node] = {}
        self.derivatives: dict[str, Node] = {}
        self.equals: dict[str, tuple[Node, str]] = {}
        entries = _checked_entries(table, species)
        self._names = {TIME_NAME, *entries, *species}
        self._parameters, self._exponents = list(entries), list[Node]()
        typed = {
            name: (f"parameters.{name}.start", one["start"])
            if isinstance(one, dict)
            else (f"parameters.{name}", one)
            for name, one in entries.items()
        }
        typed |= {
            name: (f"species.{name}.equals", f"= {one.equals.strip().removeprefix('=')}")
            for name, one in species.items()
            if isinstance(one.equals, str)
        }
        self._uses: dict[str, list[str]] = {}
        for name, (key, value) in typed.items():
            with blaming(key, value):
                self._uses[name] = names_in(self.parse(value)) if is_formula(value) else []
        self.order = [name for name in self._sorted(typed) if name in typed]
        for name in self.order:
            with blaming(*typed[name]):
                self._define(name, typed[name][1], isinstance(entries.get(name), dict))
        for name in self.derivatives:
            text, wanted = entries[name]["derivative"], self.dimensions[name].times(TIME, -1)
            with blaming(f"parameters.{name}.derivative", text):
                self.derivatives[name] = self.bind(text, wanted, CONCENTRATION).tree

    def __eq__(self, other: object) -> bool:
        meaning = "values", "dimensions", "constants", "varying", "derivatives", "equals"
        return all(getattr(self, key) == getattr(other, key, None) for key in meaning)

    def _sorted(self, typed: Mapping[str, tuple[str, object]]) -> list[str]:
        try:
            return list(graphlib.TopologicalSorter(self._uses).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
            problem = f"depends on itself, in the circle {' -> '.join(circle)}"
            raise InputError(complaint(*typed[circle[0]], problem)) from None

    def _define(self, name: str, typed: Any, evolves: bool) -> None:
        if name in self._species:
            entry = self._species[name]
            wanted = [PURE] if entry.has_unit else [PURE, entry.concentration]
            tree, found = self.bind(typed, wanted)
            measure = UNIT if entry.has_unit else COUNT if found in (PURE, None) else CONCENTRATION
            self.equals[name] = tree, measure
            return
        if is_formula(typed):
            tree, found = self.bind(typed, None, CONCENTRATION)
        else:
            number, found = self.units.measure(typed)
            tree = Number(number)
        self.dimensions[name] = found or PURE
        if self.what_varies(tree) and not evolves:
            self.varying[name] = tree
            return
        self.values[name] = self._constant(tree)
        (self.derivatives if evolves else self.constants)[name] = tree

    def parse(self, text: object) -> Node:
        if isinstance(text, int | float) and not isinstance(text, bool):
            return Number(self.units.measure(text)[0])
        if not isinstance(text, str):
            raise ValueError("expected a formula in quotes")
        try:
            return parse_formula(text, self._names)
        except ValueError as error:
            raise ValueError(f"{error}{self._on_quoting(text)}") from None

    def _on_quoting(self, text: str) -> str:
        odd = (name for name in sorted(self._names) if formula_text(Name(name)) != name)
        bare = (one for one in odd if re.search(rf"(?<!['\"\[]){re.escape(one)}", text))
        return next((f". Put the name {formula_text(Name(one))} in quotes" for one in bare), "")

    def concentration_of(self, name: str) -> Dimension:
        return self._species[name].concentration

    def what_varies(self, tree: Node) -> str | None:
        """The first name in a bound formula whose value changes by itself."""
        return next((one for one in names_in(tree) if one not in self.constants), None)

    def _constant(self, tree: Node) -> float:
        if name := self.what_varies(tree):
            raise ValueError(
                f"depends on {name}, which changes during a run. Only a law, a condition, the "
                "value of an action or an observed formula can"
            )
        if not math.isfinite(value := value_of(tree, self.values)):
            raise ValueError(f"comes to {value}, and must be a finite number")
        return value

    def quantity(self, text: str, wanted: Dimension) -> float:
        """The value of a formula that is constant. Raises ValueError."""
        self._constant(self.bind(text).tree)
        return self._constant(self.bind(text, wanted).tree)

    def values_with(self, changed: Mapping[str, float]) -> dict[str, float]:
        """Those of the constant parameters, once some have been set."""
        values = self.values | dict(changed)
        for name, tree in self.constants.items() if changed else ():
            if name not in changed and isinstance(tree, Call | Name):
                values[name] = value_of(tree, values)
        return values

    def reach(self, trees: Iterable[Node]) -> set[str]:
        """All names that some formulas use, directly or not."""
        found: set[str] = set()
        waiting = [name for tree in trees for name in names_in(tree)]
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += () if name in self.derivatives else self._uses.get(name, ())
        return found

    def raises_units_to(self, parameter: str) -> bool:
        """Whether the dimensions of some formula hang on a parameter's value."""
        return parameter in self.reach(self._exponents)

    def bind(
        self, text: object, wanted: Dimension | list[Dimension] | None = None, measure: str = ""
    ) -> Bound:
        """Raises ValueError. Species stand for their `measure`: by default their counts, unless
        only concentrations make the dimensions agree.
        """
        tree, allowed = self.parse(text), [wanted] if isinstance(wanted, Dimension) else wanted
        problems = []
        for one in [measure] if measure else [COUNT, CONCENTRATION]:
            try:
                bound = self._bind(tree, one)
            except ValueError as error:
                problems.append(f"{error}{self._on_quoting(str(text))}")
                continue
            if not allowed or bound.dimension is None or bound.dimension in allowed:
                return bound
            needed = " or ".join(map(self.units.describe, allowed))
            problems.append(f"has {self.units.describe(bound.dimension)}, and must have {needed}")
        raise ValueError(problems[0])

    def condition(self, text: object) -> Node:
        tree = self.bind(text, PURE).tree
        inner = self.varying.get(tree.name, tree) if isinstance(tree, Name) else tree
        if not any(
            isinstance(node, Call) and node.function in (*COMPARISONS, *_LOGIC)
            for node in walk(inner)
        ):
            raise ValueError('expected a comparison, as in "A > 50"')
        return tree

    def _bind(self, node: Node, measure: str) -> Bound:
        if isinstance(node, Number):
            if not node.unit:
                return Bound(node, None if node == ZERO else PURE)
            number, dimension = self.units.measure(f"{node.value!r} {node.unit}")
            return Bound(Number(number), dimension)
        if not isinstance(node, Call):
            return self._bind_name(node[0], measure)
        if node.function in (COUNT, CONCENTRATION):
            return self._bind_amount(node)
        arguments = [self._bind(one, measure) for one in node.arguments]
        tree = Call(node.function, tuple(one.tree for one in arguments))
        return Bound(tree, self._dimension(node, arguments))

    def _bind_name(self, name: str, measure: str) -> Bound:
        if name in self.dimensions or name == TIME_NAME:
            return Bound(Name(name), self.dimensions.get(name, TIME))
        if entry := self._species.get(name):
            measure = UNIT if entry.has_unit else measure
            dimension = entry.concentration if measure == CONCENTRATION else PURE
            return Bound(Amount(name, None, measure), dimension)
        if name == "pi":
            return Bound(Number(math.pi), PURE)
        known = [*self._parameters, *self._species, TIME_NAME]
        raise ValueError(f"there is no parameter or species '{name}'. {suggest(name, known)}")

    def _bind_amount(self, node: Call) -> Bound:
        if not all(isinstance(one, Name) for one in node.arguments):
            raise ValueError(f"{node.function} takes the name of a species, and maybe of a region")
        name, *places = (str(one[0]) for one in node.arguments)
        region = places[0] if places else None
        if name not in self._species:
            raise ValueError(f"there is no species '{name}'. {suggest(name, self._species)}")
        if region and region not in self._regions:
            raise ValueError(f"there is no region '{region}'. {suggest(region, self._regions)}")
        dimension = PURE if node.function == COUNT else self._species[name].concentration
        return Bound(Amount(name, region, node.function), dimension)

    def _dimension(self, node: Call, arguments: list[Bound]) -> Dimension | None:
        function, found = node.function, [one.dimension for one in arguments]
        first, last = found[0] or PURE, found[-1] or PURE
        if function in ("*", "/"):
            return None if found[0] is None else first.times(last, 1 if function == "*" else -1)
        if function == "sqrt":
            return PURE.times(first, 0.5)
        if function == "^":
            self._require_pure(node, 1, last)
            if first != PURE and self.what_varies(arguments[1].tree):
                raise ValueError(f"in {_shown(node)}, the base has a unit and the power varies")
            if first == PURE:
                return PURE
            self._exponents.append(arguments[1].tree)
            return PURE.times(first, self._constant(arguments[1].tree))
        if function in OF_ONE_NUMBER or function in _LOGIC:
            for place, one in enumerate(found):
                self._require_pure(node, place, one or PURE)
            return PURE
        if function == "if":
            self._require_pure(node, 0, first)
        alike = list(dict.fromkeys(one for one in found[function == "if" :] if one is not None))
        is_bare_time = {*alike} == {TIME, PURE} and function in COMPARISONS
        is_bare_time &= any(isinstance(one, Number) and not one.unit for one in node.arguments)
        if len(alike) > 1 and not (is_bare_time and "time" in self.units.declared):
            has, others = map(self.units.describe, alike[:2])
            raise ValueError(f"in {_shown(node)}, one part has {has} and another {others}")
        return PURE if function in COMPARISONS else next(iter(alike), None)

    def _require_pure(self, node: Call, place: int, found: Dimension) -> None:
        if found != PURE:
            raise ValueError(
                f"in {_shown(node)}, {_shown(node.arguments[place])} has "
                f"{self.units.describe(found)}, and must have no unit"
            )


@contextlib.contextmanager
def blaming(key: str, value: object) -> Iterator[None]:
    """Report a ValueError as a fault of this key."""
    try:
        yield
    except InputError:
        raise
    except ValueError as error:
        raise InputError(complaint(key, value, str(error))) from None


def _shown(node: Node) -> str:
    return text if len(text := formula_text(node)) <= 60 else f"{text[:57]}..."


def _checked_entries(table: object, species: Collection[str]) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError('parameters: expected a table of quantities, as in k = "2 /s"')
    for name, entry in table.items():
        problem = ""
        if not is_name(name) or name == TIME_NAME:
            problem = "cannot be the name of a parameter; choose another"
        elif name in species:
            problem = "is the name of a species too; rename one"
        elif isinstance(entry, dict) and entry.keys() != {"start", "derivative"}:
            problem = "expected a quantity, a formula, or a table with start and derivative"
        if problem:
            raise InputError(f"parameters.{name}: {problem}")
    return table
