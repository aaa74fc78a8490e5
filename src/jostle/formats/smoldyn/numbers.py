"""Numbers, which may be expressions with a unit."""

import math
import random
import re
from collections.abc import Collection
from typing import TypeAlias

from jostle.model.formulas.syntax import formula_text
from jostle.model.formulas.tree import (
    TIME_NAME,
    Call,
    Name,
    Node,
    Number,
    call,
    value_of,
    with_leaves,
)
from jostle.model.units import LENGTH, PURE, ROOM_TEMPERATURE, TIME, Dimension, parse_unit

# One that follows the time or the place is a tree.
Value: TypeAlias = float | Call | Name

PLAIN = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{PLAIN}|[A-Za-z_]\w*|.")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_OF_ONE = {
    name: name
    for name in [
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "exp",
        "log10",
        "sqrt",
        "floor",
        "ceil",
    ]
}
_OF_ONE |= {"log": "ln", "fabs": "abs"}
_DEEPEST, _MOST_TOKENS = 50, 400


class Numbers:
    """Attributes:
    units: the names of the working units of length and time.
    scales: the sizes of those in which bare numbers now are, in the working ones.
    """

    def __init__(self) -> None:
        self.variables: dict[str, float] = {}
        self.units, self.scales, self.has_units = ("um", "s"), (1.0, 1.0), False
        self.random, self.has_drawn = random.Random(0), False

    def use_units(self, words: list[str], *, are_working: bool) -> None:
        found = {_unit(word)[1]: word for word in words}
        if len(found) != len(words) or not words or found.keys() - {LENGTH, TIME}:
            raise ValueError("expected a unit of length and one of time, as in um ms")
        given = found.get(LENGTH, self.units[0]), found.get(TIME, self.units[1])
        if are_working or not self.has_units:
            self.units, self.has_units = given, True
        if not are_working:
            self.scales = self._in_working(given[0]), self._in_working(given[1])

    def _in_working(self, unit: str, wanted: Dimension | None = None) -> float:
        size, found = _unit(unit)
        if found != (wanted or Dimension(found.length, time=found.time)):
            raise ValueError(f"'{unit}' is the wrong kind of unit here")
        length, time = (_unit(one)[0] for one in self.units)
        return float(f"{size / length**found.length / time**found.time:.14g}")

    def value(
        self, word: str, dimension: Dimension | None = PURE, free: Collection[str] = ()
    ) -> Value:
        """In the working units. The `free` names stay in it. A dimension of None is any."""
        text, has_unit, unit = word.partition("|")
        tree = (
            Number(float(text))
            if re.fullmatch(f"-?{PLAIN}", text)
            else _Parser(text, self, free).whole()
        )
        if has_unit:
            factor = self._in_working(unit, dimension)
        else:
            powers = dimension or PURE
            factor = self.scales[0] ** powers.length * self.scales[1] ** powers.time
        found = times(tree.value if isinstance(tree, Number) else tree, factor)  # type: ignore[arg-type]
        if isinstance(found, float) and not abs(found) < 1e100:
            raise ValueError(f"'{word[:60]}' is not a finite number")
        return found

    def number(self, word: str, dimension: Dimension | None = PURE) -> float:
        found = self.value(word, dimension)
        assert isinstance(found, float)
        return found

    def typed(self, value: Value, dimension: Dimension, start: float) -> float | str:
        """As a key of a model takes it, in which time begins at `start`."""
        if isinstance(value, float):
            return value
        clock = call("+", call("/", Name(TIME_NAME), Number(1.0, self.units[1])), Number(start))
        tree = with_leaves(value, lambda leaf: clock if isinstance(leaf, Name) else leaf)
        for unit, power in zip(self.units, (dimension.length, dimension.time), strict=True):
            tree = (
                call("*", tree, call("^", Number(1.0, unit), Number(float(power))))
                if power
                else tree
            )
        return f"= {formula_text(tree, self.units)}"


def times(value: Value, factor: float) -> Value:
    if factor == 1:
        return value
    return value * factor if isinstance(value, float) else call("*", value, Number(factor))


def _unit(text: str) -> tuple[float, Dimension]:
    spelt = re.sub(r"(?<![A-Za-z])A(?![A-Za-z])", "angstrom", text)
    return parse_unit(re.sub(r"^1(?=/)", "", spelt), ROOM_TEMPERATURE)


def _folded(function: str, *arguments: Node) -> Node:
    tree = call(function, *arguments)
    return Number(value_of(tree, {})) if all(isinstance(one, Number) for one in arguments) else tree


class _Parser:
    def __init__(self, text: str, numbers: Numbers, free: Collection[str]) -> None:
        self._text, self._numbers, self._free, self._depth = text[:60], numbers, free, 0
        self._tokens = ["", *reversed(_TOKEN.findall(text))]
        if len(self._tokens) > (_MOST_TOKENS if free else 50 * _MOST_TOKENS):
            raise ValueError(f"'{self._text}...' is too long")

    def whole(self) -> Node:
        tree = self._sum()
        self._require("")
        return tree

    def _takes(self, *marks: str) -> str:
        return self._tokens.pop() if self._tokens[-1] in marks else ""

    def _require(self, mark: str) -> None:
        if self._tokens[-1] != mark:
            raise ValueError(f"cannot read '{self._text}' as a number; an expression has no spaces")
        self._tokens.pop()

    def _sum(self) -> Node:
        tree = self._product()
        while mark := self._takes("+", "-"):
            term = self._product()
            tree = _folded("+", tree, term if mark == "+" else _folded("negative", term))
        return tree

    def _product(self) -> Node:
        tree = self._signed()
        while mark := self._takes("*", "/", "%"):
            other = self._signed()
            if mark == "%":
                tree = _folded("mod", _folded("round", tree), _folded("round", other))
            else:
                tree = _folded(mark, tree, other)
        return tree

    def _signed(self) -> Node:
        self._depth += 1
        if self._depth > _DEEPEST:
            raise ValueError(f"'{self._text}' is nested too deeply")
        if mark := self._takes("+", "-"):
            tree = self._signed() if mark == "+" else _folded("negative", self._signed())
        else:
            tree = self._atom()
            tree = _folded("^", tree, self._signed()) if self._takes("^") else tree
        self._depth -= 1
        return tree

    def _atom(self) -> Node:
        if not self._tokens[-1]:
            self._require("a number")
        token = self._tokens.pop()
        if token in _CLOSERS:
            tree = self._sum()
            self._require(_CLOSERS[token])
            return tree
        if re.fullmatch(PLAIN, token):
            return Number(float(token))
        if opener := self._takes(*_CLOSERS):
            arguments = [self._sum()]
            while self._takes(","):
                arguments.append(self._sum())
            self._require(_CLOSERS[opener])
            return self._function(token, arguments)
        if token in self._free:
            return Name(token)
        if token not in self._numbers.variables:
            raise ValueError(
                f"cannot read '{self._text}' as a number: '{token[:40]}' is no variable"
            )
        return Number(self._numbers.variables[token])

    def _function(self, name: str, arguments: list[Node]) -> Node:
        if name in _OF_ONE and len(arguments) == 1:
            return _folded(_OF_ONE[name], *arguments)
        if name not in ("pow", "atan2", "rand") or len(arguments) != 2:
            raise ValueError(f"there is no function {name[:40]} of {len(arguments)} numbers")
        first, second = arguments
        if name == "pow":
            return _folded("^", first, second)
        if name == "atan2" and isinstance(first, Number) and isinstance(second, Number):
            return Number(math.atan2(first.value, second.value))
        if name == "atan2":
            hypotenuse = call("sqrt", call("+", call("*", first, first), call("*", second, second)))
            return call(
                "*", Number(2.0), call("atan", call("/", first, call("+", hypotenuse, second)))
            )
        if self._free or not (isinstance(first, Number) and isinstance(second, Number)):
            raise ValueError("rand cannot be drawn during a run")
        self._numbers.has_drawn = True
        return Number(self._numbers.random.uniform(first.value, second.value))
