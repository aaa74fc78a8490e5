"""MathML as Jostle's formulas, with the file's functions written out."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import libsbml

from jostle.model.formulas.tree import ONE, ZERO, Call, Name, Node, Number, call

# No identifier of a file is spelt like this.
TIME = Name("#time")
# Functions that call each other can make a short file take for ever.
_MOST_NODES = 100_000


def times(*factors: Node) -> Node:
    kept = [one for one in factors if one != ONE] or [ONE]
    return functools.reduce(functools.partial(call, "*"), kept)


def over(above: Node, below: Node) -> Node:
    return above if below == ONE else call("/", above, below)


def plus(*terms: Node) -> Node:
    if len(terms) < 2:
        return terms[0] if terms else ZERO
    first, *rest = terms
    leading = first.arguments if isinstance(first, Call) and first.function == "+" else (first,)
    return call("+", *leading, *rest)


def minus(first: Node, second: Node | None = None) -> Node:
    return call("negative", first) if second is None else plus(first, call("negative", second))


def _joined(function: str, empty: Node) -> Callable[..., Node]:
    return lambda *parts: call(function, *parts) if len(parts) > 1 else (*parts, empty)[0]


def _chained(mark: str) -> Callable[..., Node]:
    return lambda *parts: _all(*(call(mark, *pair) for pair in itertools.pairwise(parts)))


def _piecewise(*parts: Node) -> Node:
    tree = parts[-1] if len(parts) % 2 else Number(math.nan)
    for value, condition in reversed([*zip(parts[::2], parts[1::2], strict=False)]):
        tree = call("if", condition, value, tree)
    return tree


def _log(base: Node, value: Node) -> Node:
    is_common = isinstance(base, Number) and base.value == 10
    return call("log10", value) if is_common else over(call("ln", value), call("ln", base))


def _root(degree: Node, value: Node) -> Node:
    is_square = isinstance(degree, Number) and degree.value == 2
    return call("sqrt", value) if is_square else call("^", value, over(ONE, degree))


def _quotient(above: Node, below: Node) -> Node:
    ratio = over(above, below)
    return call("if", call("<", ratio, ZERO), call("ceil", ratio), call("floor", ratio))


def _of_one(name: str) -> Callable[[Node], Node]:
    return lambda value: call(name, value)


def _beside_root(sign: float) -> Callable[[Node], Node]:
    return lambda x: call(
        "ln", plus(x, call("sqrt", plus(call("^", x, Number(2.0)), Number(sign))))
    )


_all = _joined("and", ONE)
_PLAIN = ("abs", "exp", "factorial", "floor", "ln", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_FUNCTIONS: dict[str, Callable[..., Node]] = {
    **{name: _of_one(name) for name in _PLAIN},
    **{f"arc{name}": _of_one(f"a{name}") for name in ("sin", "cos", "tan")},
    "arcsinh": _beside_root(1.0),
    "arccosh": _beside_root(-1.0),
    "arctanh": lambda x: over(call("ln", over(plus(ONE, x), minus(ONE, x))), Number(2.0)),
    "ceiling": _of_one("ceil"),
    "log": _log,
    "root": _root,
    "power": lambda base, exponent: call("^", base, exponent),
    "piecewise": _piecewise,
    "min": _joined("min", Number(math.nan)),
    "max": _joined("max", Number(math.nan)),
    "quotient": _quotient,
    "rem": lambda x, y: minus(x, times(y, _quotient(x, y))),
}
for _name, _inverse in {"sec": "cos", "csc": "sin", "cot": "tan"}.items():
    for _ending in ("", "h"):
        _direct, _arc = _FUNCTIONS[_inverse + _ending], _FUNCTIONS[f"arc{_inverse}{_ending}"]
        _FUNCTIONS[_name + _ending] = functools.partial(lambda f, x: over(ONE, f(x)), _direct)
        _FUNCTIONS[f"arc{_name}{_ending}"] = functools.partial(lambda f, x: f(over(ONE, x)), _arc)
MARKS = {"eq": "==", "neq": "!=", "geq": ">=", "gt": ">", "leq": "<=", "lt": "<"}
_BY_KIND: dict[int, Callable[..., Node]] = {
    **{getattr(libsbml, f"AST_FUNCTION_{name.upper()}"): one for name, one in _FUNCTIONS.items()},
    **{getattr(libsbml, f"AST_RELATIONAL_{one.upper()}"): _chained(MARKS[one]) for one in MARKS},
    libsbml.AST_PLUS: plus,
    libsbml.AST_MINUS: minus,
    libsbml.AST_TIMES: times,
    libsbml.AST_DIVIDE: over,
    libsbml.AST_POWER: _FUNCTIONS["power"],
    libsbml.AST_CONSTANT_E: lambda: Number(math.e),
    libsbml.AST_CONSTANT_PI: lambda: Number(math.pi),
    libsbml.AST_CONSTANT_TRUE: lambda: ONE,
    libsbml.AST_CONSTANT_FALSE: lambda: ZERO,
    libsbml.AST_NAME_TIME: lambda: TIME,
    libsbml.AST_LOGICAL_AND: _all,
    libsbml.AST_LOGICAL_OR: _joined("or", ZERO),
    libsbml.AST_LOGICAL_NOT: _of_one("not"),
    libsbml.AST_LOGICAL_XOR: lambda *parts: call("==", call("mod", plus(*parts), Number(2.0)), ONE),
    libsbml.AST_LOGICAL_IMPLIES: lambda cause, effect: call("or", call("not", cause), effect),
}
_SYMBOLS = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}
# These repeat their arguments, up to so many times.
_REPEATS = dict.fromkeys((libsbml.AST_FUNCTION_QUOTIENT, libsbml.AST_FUNCTION_REM), 4)
_REPEATS |= {
    getattr(libsbml, f"AST_FUNCTION_{one.upper()}"): 2
    for one in _FUNCTIONS
    if one.startswith("arc")
}


class BadFormula(ValueError):
    """Says why a formula has no value."""


def shown(node: Any) -> str:
    text = libsbml.formulaToL3String(node) or ""
    return text if len(text) <= 80 else f"{text[:77]}..."


def translated(model: Any, node: Any, name_of: Callable[[str], Node]) -> Node:
    """Numbers keep the name of their unit in the file."""
    return _translated(_Functions(model), node, lambda name: (name_of(name), 1))[0]


class _Functions:
    def __init__(self, model: Any) -> None:
        self._model, self._calls = model, 0

    def named(self, name: str) -> Any:
        self._calls += 1
        if self._calls > _MOST_NODES // 10:
            raise BadFormula("is too long, once its functions are written out")
        return self._model.getFunctionDefinition(name)


_Sized = tuple[Node, int]  # with its number of nodes


def _translated(functions: _Functions, node: Any, lookup: Callable[[str], _Sized]) -> _Sized:
    kind = node.getType()
    if kind == libsbml.AST_NAME:
        return lookup(node.getName() or "")
    if kind == libsbml.AST_NAME_AVOGADRO or node.isNumber():
        # libSBML multiplies out a power of ten, which leaves noise in the last digit.
        value = f"{node.getValue():.15g}" if kind == libsbml.AST_REAL_E else node.getValue()
        return Number(float(value), node.getUnits()), 1
    parts = [_translated(functions, node.getChild(k), lookup) for k in range(node.getNumChildren())]
    name = _SYMBOLS.get(kind) or node.getName() or node.getOperatorName() or "an operator"
    size = 1 + sum(size for _, size in parts) * _REPEATS.get(kind, 1 + node.isRelational())
    if size > _MOST_NODES:
        raise BadFormula("is too long, once its functions are written out")
    if kind == libsbml.AST_FUNCTION:
        return _called(functions, name, parts)
    if kind not in _BY_KIND:
        raise BadFormula(f"uses {name}, which is not supported")
    try:
        return _BY_KIND[kind](*(tree for tree, _ in parts)), size
    except TypeError:
        raise BadFormula(f"gives {name} the wrong number of arguments") from None


def _called(functions: _Functions, name: str, arguments: list[_Sized]) -> _Sized:
    function = functions.named(name)
    if function is None or function.getBody() is None:
        raise BadFormula(f"calls '{name}', which no functionDefinition defines")
    names = [function.getArgument(n).getName() for n in range(function.getNumArguments())]
    if len(names) != len(arguments):
        raise BadFormula(f"gives {len(arguments)} arguments to '{name}', not {len(names)}")
    bound: Mapping[str, _Sized] = dict(zip(names, arguments, strict=True))

    def lookup(symbol: str) -> _Sized:
        if symbol not in bound:
            raise BadFormula(f"calls '{name}', which uses '{symbol}' but has no such argument")
        return bound[symbol]

    return _translated(functions, function.getBody(), lookup)
