"""The nodes of a formula, and the value of each function."""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np


class Number(NamedTuple):
    value: float
    unit: str = ""


class Name(NamedTuple):
    name: str


class Call(NamedTuple):
    """An operator or a function. A difference is a sum with a "negative" term."""

    function: str
    arguments: tuple["Node", ...]


class Amount(NamedTuple):
    """What the name of a species has turned out to stand for."""

    species: str
    region: str | None
    measure: str  # "count", "concentration", or "unit" for a multiple of the species' own


Node = Number | Name | Call | Amount
TIME_NAME = "time"
ZERO, ONE = Number(0.0), Number(1.0)


def _factorial(value: float) -> float:
    try:
        return math.gamma(value + 1)
    except (ValueError, OverflowError):
        return math.inf if value > 0 else math.nan


COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
# These take and give pure numbers.
OF_ONE_NUMBER: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "log10", "floor", "ceil", "sin", "cos", "tan")},
    **{name: getattr(np, name) for name in ("sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan")},
    "ln": np.log,
    "round": lambda value: np.floor(value + 0.5),
    "factorial": _factorial,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: functools.reduce(operator.add, terms),
    "negative": operator.neg,
    "*": operator.mul,
    "/": np.divide,
    "^": np.power,
    "and": lambda *values: all(values),
    "or": lambda *values: any(values),
    "not": operator.not_,
    "if": lambda condition, then, otherwise: then if condition else otherwise,
    "min": lambda *values: np.min(values),
    "max": lambda *values: np.max(values),
    "abs": abs,
    "sqrt": np.sqrt,
    "mod": lambda value, period: value - period * np.floor(np.divide(value, period)),
    **COMPARISONS,
    **OF_ONE_NUMBER,
}


def call(function: str, *arguments: Node) -> Call:
    return Call(function, arguments)


def walk(tree: Node) -> Iterator[Node]:
    waiting = [tree]
    while waiting:
        yield (node := waiting.pop())
        if isinstance(node, Call):
            waiting += reversed(node.arguments)


def names_in(tree: Node) -> list[str]:
    """In the order of reading, each once."""
    leaves = (node[0] for node in walk(tree) if isinstance(node, Name | Amount))
    return list(dict.fromkeys(leaves))


def depth_of(tree: Node) -> int:
    level, depth = [tree], 0
    while level:
        level = [one for node in level if isinstance(node, Call) for one in node.arguments]
        depth += 1
    return depth


def with_leaves(tree: Node, replace: Callable[[Any], Node]) -> Node:
    if not isinstance(tree, Call):
        return replace(tree)
    return Call(tree.function, tuple([with_leaves(one, replace) for one in tree.arguments]))


def value_of(tree: Node, values: Mapping[str, float]) -> float:
    """NaN or infinite where arithmetic makes it so. True is 1."""

    def value(node: Node) -> float:
        if isinstance(node, Call):
            return float(_FUNCTIONS[node.function](*map(value, node.arguments)))
        return float(node.value if isinstance(node, Number) else values[node[0]])

    with np.errstate(all="ignore"):
        return value(tree)
