"""BNGL's expressions as formulas. Its numbers have no units, and its rates refer to counts."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from jostle.errors import InputError
from jostle.model.formulas.scope import Scope
from jostle.model.units import ROOM_TEMPERATURE, Units

SIDE = "side"  # the parameter that gives the box its size
_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\w+(?:\(\))?|\*\*|[<>=!~]=|&&|\|\||\S")
_SPELLINGS = {"_pi()": "pi", "_e()": "exp(1)", "time()": "(time / 1 {s})", "~=": "!=", "~": "!"}
_SPELLINGS |= {"rint": "round"}
_KEYWORDS = {"time", "replicate", "pi", "and", "or", "not", SIDE}


def with_unit(formula: str, order: int) -> str:
    """From the rate constant of so many molecules in the box."""
    volumes = {0: f" / {SIDE}^3", 1: ""}.get(order, f" * {SIDE}^{3 * (order - 1)}")
    return f"= {bracketed(formula)}{volumes} / 1 {{s}}"


def bracketed(formula: str) -> str:
    return formula if re.fullmatch(r"[\w. *]+", formula) else f"({formula})"


class Names:
    """Of parameters, functions and observables, as a model can have them beside what is `taken`."""

    def __init__(self, names: Collection[str], taken: Collection[str]) -> None:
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
        tokens = _TOKEN.findall(expression)
        words = (
            _SPELLINGS.get(one, one)
            if after == "(" and one.isidentifier()
            else self._names.get(one.removesuffix("()")) or _SPELLINGS.get(one, one)
            for one, after in zip(tokens, [*tokens[1:], ""], strict=True)
        )
        return re.sub(r"(?<=\() | (?=[),])|(?<=\w) (?=\()", "", " ".join(words))

    def parameters(self, constants: Mapping[str, tuple[str, float]]) -> dict[str, Any]:
        """From each one's expression and value. The value stands for a function that is lacking."""
        units, table = Units.declare(None, ROOM_TEMPERATURE), dict[str, Any]()
        values: dict[str, float] = {}
        for name, (expression, value) in constants.items():
            own = table[self[name]] = f"= {self.formula(expression)}"
            used = self.used_in(expression)
            try:
                known = {self[one]: values.get(one, constants[one][1]) for one in used - {name}}
                found = Scope({**known, self[name]: own}, units, {}, ()).values[self[name]]
            except (InputError, KeyError):
                found, used = value, set()
            if abs(found - value) > 1e-5 * abs(value):
                raise InputError(
                    f"the parameter {name} is {found:g} or {value:g}, as BioNetGen's own programs "
                    "differ on a power after a minus, as in -2^2; give that part a name of its own"
                )
            values[name] = found
            table |= {} if used else {self[name]: found}
        return {SIDE: "1 um", **table}
