"""The value of a MathML formula, as a polynomial."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import libsbml

from jostle.formats.sbml.polynomial import NotPolynomial, Polynomial

Lookup = Callable[[str], Polynomial]

# Functions that call each other can make a short file take for ever.
_MOST_NODES = 100_000


def _chained(compare: Callable[[float, float], bool]) -> Callable[..., bool]:
    return lambda *values: all(itertools.starmap(compare, itertools.pairwise(values)))


# These apply to constants alone.
_FUNCTIONS: dict[int, Callable[..., float]] = {
    libsbml.AST_CONSTANT_E: lambda: math.e,
    libsbml.AST_CONSTANT_PI: lambda: math.pi,
    libsbml.AST_CONSTANT_TRUE: lambda: 1,
    libsbml.AST_CONSTANT_FALSE: lambda: 0,
    libsbml.AST_FUNCTION_ABS: abs,
    libsbml.AST_FUNCTION_CEILING: math.ceil,
    libsbml.AST_FUNCTION_EXP: math.exp,
    libsbml.AST_FUNCTION_FACTORIAL: lambda value: math.gamma(value + 1),
    libsbml.AST_FUNCTION_FLOOR: math.floor,
    libsbml.AST_FUNCTION_LN: lambda value: math.log(value),
    libsbml.AST_FUNCTION_LOG: lambda base, value: math.log10(value) / math.log10(base),
    libsbml.AST_FUNCTION_MAX: lambda *values: max(values),
    libsbml.AST_FUNCTION_MIN: lambda *values: min(values),
    libsbml.AST_FUNCTION_ROOT: lambda degree, value: math.pow(value, 1 / degree),
    libsbml.AST_LOGICAL_AND: lambda *values: all(values),
    libsbml.AST_LOGICAL_NOT: operator.not_,
    libsbml.AST_LOGICAL_OR: lambda *values: any(values),
    **{
        getattr(libsbml, f"AST_FUNCTION_{name.upper()}"): getattr(math, name)
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    libsbml.AST_RELATIONAL_EQ: _chained(operator.eq),
    libsbml.AST_RELATIONAL_NEQ: operator.ne,
    libsbml.AST_RELATIONAL_GEQ: _chained(operator.ge),
    libsbml.AST_RELATIONAL_GT: _chained(operator.gt),
    libsbml.AST_RELATIONAL_LEQ: _chained(operator.le),
    libsbml.AST_RELATIONAL_LT: _chained(operator.lt),
}
_SYMBOLS = {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}


class BadFormula(ValueError):
    """Says why a formula has no value."""


def shown(node: Any) -> str:
    text = libsbml.formulaToL3String(node) or ""
    return text if len(text) <= 80 else f"{text[:77]}..."


class Evaluation:
    """Works out one formula. Only `at_start` does the time have a value."""

    def __init__(self, model: Any, unit_size: Callable[[str], float], *, at_start: bool) -> None:
        self._model, self._unit_size, self._at_start = model, unit_size, at_start
        self._nodes = 0

    def value(self, node: Any, lookup: Lookup) -> Polynomial:
        self._nodes += 1
        if self._nodes > _MOST_NODES:
            raise BadFormula("is too long, once its functions are written out")
        kind = node.getType()
        if kind == libsbml.AST_NAME:
            return lookup(node.getName() or "")
        if kind == libsbml.AST_NAME_AVOGADRO or node.isNumber():
            return Polynomial.constant(node.getValue(), self._unit_size(node.getUnits()))
        children = [node.getChild(index) for index in range(node.getNumChildren())]
        if kind == libsbml.AST_NAME_TIME:
            if not self._at_start:
                raise NotPolynomial("depends on the time")
            return Polynomial.constant(0.0)
        if kind == libsbml.AST_FUNCTION_PIECEWISE:
            return self.value(self._chosen(children, lookup), lookup)
        arguments = [self.value(child, lookup) for child in children]
        name = _SYMBOLS.get(kind) or node.getName() or node.getOperatorName() or "an operator"
        if kind == libsbml.AST_FUNCTION:
            return self._call(name, arguments)
        try:
            return _apply(kind, name, arguments)
        except (NotPolynomial, BadFormula):
            raise
        except TypeError:
            raise BadFormula(f"gives {name} the wrong number of arguments") from None
        except (ArithmeticError, ValueError):
            raise BadFormula(f"has no finite value at {shown(node)}") from None

    def _chosen(self, pieces: list[Any], lookup: Lookup) -> Any:
        for piece, condition in zip(pieces[::2], pieces[1::2], strict=False):
            if self.value(condition, lookup).number("is piecewise in {}"):
                return piece
        if len(pieces) % 2 == 0:
            raise BadFormula("is piecewise, and none of its conditions holds")
        return pieces[-1]

    def _call(self, name: str, arguments: list[Polynomial]) -> Polynomial:
        function = self._model.getFunctionDefinition(name)
        if function is None or function.getBody() is None:
            raise BadFormula(f"calls '{name}', which no functionDefinition defines")
        names = [function.getArgument(n).getName() for n in range(function.getNumArguments())]
        if len(names) != len(arguments):
            raise BadFormula(f"gives {len(arguments)} arguments to '{name}', not {len(names)}")
        bound: Mapping[str, Polynomial] = dict(zip(names, arguments, strict=True))

        def lookup(symbol: str) -> Polynomial:
            if symbol not in bound:
                raise BadFormula(f"calls '{name}', which uses '{symbol}' but has no such argument")
            return bound[symbol]

        return self.value(function.getBody(), lookup)


def _apply(kind: int, name: str, arguments: list[Polynomial]) -> Polynomial:
    match kind, arguments:
        case libsbml.AST_PLUS, _:
            return sum(arguments, start=Polynomial({}))
        case libsbml.AST_TIMES, _:
            return functools.reduce(operator.mul, arguments or [Polynomial.constant(1.0, 1.0)])
        case libsbml.AST_MINUS, [only]:
            return -only
        case libsbml.AST_MINUS, [first, second]:
            return first + -second
        case libsbml.AST_DIVIDE, [above, below]:
            return above / below
        case libsbml.AST_POWER | libsbml.AST_FUNCTION_POWER, [base, exponent]:
            return base ** exponent.number("has {} in an exponent")
        case (
            libsbml.AST_MINUS | libsbml.AST_DIVIDE | libsbml.AST_POWER | libsbml.AST_FUNCTION_POWER,
            _,
        ):
            raise TypeError
    if kind not in _FUNCTIONS:
        raise BadFormula(f"uses {name}, which is not supported")
    numbers = [argument.number(f"applies {name} to {{}}") for argument in arguments]
    return Polynomial.constant(float(_FUNCTIONS[kind](*numbers)))
