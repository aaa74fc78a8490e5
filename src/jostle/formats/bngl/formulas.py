"""BNGL's expressions as formulas. Its numbers have no units, and its rates refer to counts."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from jostle.errors import InputError
from jostle.model.formulas.scope import Scope
from jostle.model.units import ROOM_TEMPERATURE, Units

Constants = Mapping[str, tuple[str, float]]  # each with its expression and value
SIDE = "box_side"  # the parameter that gives the box its size
_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\w+(?:\(\))?|\*\*|[<>=!~]=|&&|\|\||\S")
_SPELLINGS = {"_pi()": "pi", "_e()": "exp(1)", "~=": "!=", "~": "!"}
# Functions that formulas lack. `x` is the sum of the arguments.
_MADE_UP = {
    "rint": "floor({x} + 0.5)",
    "log2": "(ln({x}) / ln(2))",
    "sum": "({x})",
    "avg": "(({x}) / {count})",
    "asinh": "ln({x} + sqrt({x}^2 + 1))",
    "acosh": "ln({x} + sqrt({x}^2 - 1))",
    "atanh": "(ln((1 + {x}) / (1 - {x})) / 2)",
}
_KEYWORDS = {"time", "replicate", "pi", "and", "or", "not", SIDE}


def with_unit(formula: str, order: int) -> str:
    """From the rate constant of so many molecules in the box."""
    volumes = {0: f" / {SIDE}^3", 1: ""}.get(order, f" * {SIDE}^{3 * (order - 1)}")
    return f"= {bracketed(formula)}{volumes} / 1 {{s}}"


def bracketed(formula: str) -> str:
    return formula if re.fullmatch(r"[\w. *]+", formula) else f"({formula})"


class Names:
    """Of parameters, functions and observables, as a model can have them beside what is `taken`.

    The file's time is `start` at the model's time 0.
    """

    def __init__(self, names: Collection[str], taken: Collection[str], start: float = 0) -> None:
        self._spellings = _SPELLINGS | {
            "time()": f"(time / 1 {{s}}{f' + {start!r}' * bool(start)})"
        }
        self._names = {}
        for name in names:
            own = name if re.match(r"\D", name) else f"_{name}"
            while own in taken or own in _KEYWORDS or (own != name and own in names):
                own += "_"
            self._names[name] = own

    def __getitem__(self, name: str) -> str:
        return self._names[name]

    def used_in(self, expression: str) -> set[str]:
        return {one.removesuffix("()") for one in _TOKEN.findall(expression)} & self._names.keys()

    def formula(self, expression: str) -> str:
        # For each bracket that is open: the function before it, and its arguments so far.
        calls: list[tuple[str, list[list[str]]]] = [("", [[]])]
        tokens = _TOKEN.findall(expression)
        for before, one, after in zip(["", *tokens], tokens, [*tokens[1:], ""], strict=False):
            if one == "(":
                calls.append((before * before.isidentifier(), [[]]))
            elif one == ",":
                calls[-1][1].append([])
            elif one == ")" and len(calls) > 1:
                function, arguments = calls.pop()
                calls[-1][1][-1].append(_call(function, [*map(" ".join, arguments)]))
            elif not (after == "(" and one.isidentifier()):
                word = self._names.get(one.removesuffix("()")) or self._spellings.get(one, one)
                calls[-1][1][-1].append(word)
        return " ".join(calls[0][1][0])

    def value(self, expression: str, constants: Constants) -> float:
        known = {self[one]: constants[one][1] for one in self.used_in(expression)}
        units, formula = Units.declare(None, ROOM_TEMPERATURE), f"= {self.formula(expression)}"
        try:
            return Scope({**known, SIDE: formula}, units, {}, ()).values[SIDE]
        except (InputError, KeyError) as error:
            cause = str(error).partition('": ')[2] or "it is not constant"
            raise InputError(f"cannot work out {expression[:60]}: {cause}") from None

    def parameters(self, constants: Constants) -> dict[str, Any]:
        table: dict[str, Any] = {SIDE: "1 um"}
        for name, (expression, value) in constants.items():
            found = self.value(expression, constants)
            if re.search(r"-[\w.]+\^", expression) and abs(found - value) > 1e-3 * abs(value):
                raise InputError(
                    f"the parameter {name} is {found:g} or {value:g}, as BioNetGen's own programs "
                    "differ on a power after a minus, as in -2^2; give that part a name of its own"
                )
            table[self[name]] = (
                f"= {self.formula(expression)}" if self.used_in(expression) else found
            )
        return table


def _call(function: str, arguments: list[str]) -> str:
    total, listed = " + ".join(f"({one})" for one in arguments), ", ".join(arguments)
    return _MADE_UP.get(function, "{function}({listed})").format(
        function=function, listed=listed, x=total, count=len(arguments)
    )
