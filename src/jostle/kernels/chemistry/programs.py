"""Formulas as data: a program is a list of instructions, each of which fills one register.

It can be run on numbers, or on intervals, which bounds a formula over a range of its inputs.
"""

import math
from typing import Any

import numpy as np

from jostle.kernels.runtime.compiler import inline, shared
from jostle.kernels.runtime.vector import Array, Records

OPERATIONS = (
    *("if", "+", "-", "*", "/", "^", "min", "max", "mod"),
    *("<", "<=", "==", "and", "or", "not", "floor"),  # these jump
    *("negative", "abs", "exp", "ln", "log10", "sqrt", "sinh", "tanh", "asin", "atan"),
    *("acos", "cosh", "sin", "cos", "tan", "factorial"),
)
IF, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MIN, MAX, MOD = range(9)
LESS, AT_MOST, EQUAL, AND, OR, NOT, FLOOR = range(9, 16)
NEGATIVE, ABS, EXP, LN, LOG10, SQRT, SINH, TANH, ASIN, ATAN = range(16, 26)
ACOS, COSH, SIN, COS, TAN, FACTORIAL = range(26, 32)
INSTRUCTION = np.dtype(
    [(name, np.uint32) for name in ("operation", "target", "first", "second", "third")]
)
TIME_REGISTER = 0
_LEAST_FACTORIAL = 0.8856


@inline
def _power(base: float, exponent: float) -> float:
    if exponent == 2:
        return base * base
    return base if exponent == 1 else float(np.power(base, exponent))


@shared
def _whole_periods(x: float, period: float) -> float:
    """By itself, or it would be fused with a difference, and round otherwise than Python's."""
    return float(period * np.floor(x / period))


@shared
def _function(operation: Any, x: float) -> float:
    """Of one argument, and dear."""
    if operation == EXP:
        return math.exp(x)
    if operation == LN:
        return float(np.log(x))
    if operation == LOG10:
        return float(np.log10(x))
    if operation == SINH:
        return math.sinh(x)
    if operation == TANH:
        return math.tanh(x)
    if operation == ASIN:
        return math.asin(x)
    if operation == ATAN:
        return math.atan(x)
    if operation == ACOS:
        return math.acos(x)
    if operation == COSH:
        return math.cosh(x)
    if operation == SIN:
        return math.sin(x)
    if operation == COS:
        return math.cos(x)
    if operation == TAN:
        return math.tan(x)
    return float(np.sqrt(x)) if operation == SQRT else math.gamma(x + 1)


@shared
def evaluate(code: Records, values: Array) -> None:
    for one in code:
        operation, x, y = np.int64(one.operation), values[one.first], values[one.second]
        if operation == MULTIPLY:
            x *= y
        elif operation == ADD:
            x += y
        elif operation == DIVIDE:
            x /= y
        elif operation == SUBTRACT:
            x -= y
        elif operation == POWER:
            x = _power(x, y)
        elif operation == IF:
            x = y if x != 0 else values[one.third]
        elif operation == MIN:
            x = np.minimum(x, y)
        elif operation == MAX:
            x = np.maximum(x, y)
        elif operation == MOD:
            x -= _whole_periods(x, y)
        elif operation <= NOT:
            x = 1.0 * _holds(operation, x, y)
        elif operation == FLOOR:
            x = np.floor(x)
        elif operation == NEGATIVE:
            x = -x
        else:
            x = abs(x) if operation == ABS else _function(operation, x)
        values[one.target] = x


@inline
def _holds(operation: Any, x: float, y: float) -> bool:
    if operation <= EQUAL:
        return x < y if operation == LESS else x <= y if operation == AT_MOST else x == y
    if operation == NOT:
        return x == 0
    return (x != 0 and y != 0) if operation == AND else (x != 0 or y != 0)


@inline
def _hull(p: float, q: float, r: float, s: float) -> tuple[float, float]:
    if math.isnan(p) or math.isnan(q) or math.isnan(r) or math.isnan(s):
        return -np.inf, np.inf
    return min(p, q, r, s), max(p, q, r, s)


@inline
def _times(x: float, y: float) -> float:
    return 0.0 if x == 0 or y == 0 else x * y


@inline
def _truth(low: float, high: float) -> tuple[float, float]:
    """Whether all of an interval is true, and whether any is."""
    return 1.0 * (low > 0 or high < 0), 1.0 * (low != 0 or high != 0)


@inline
def _arithmetic(operation: Any, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """On the intervals from a to b, and from c to d."""
    if operation == ADD:
        return a + c, b + d
    if operation == SUBTRACT:
        return a - d, b - c
    if operation == MULTIPLY:
        return _hull(_times(a, c), _times(a, d), _times(b, c), _times(b, d))
    if operation == MIN:
        return min(a, c), min(b, d)
    if operation == MAX:
        return max(a, c), max(b, d)
    if operation == POWER:
        if a < 0 and not (c == d and c == np.floor(c) and (c >= 0 or b < 0)):
            return -np.inf, np.inf
        low, high = _hull(_power(a, c), _power(a, d), _power(b, c), _power(b, d))
        return min(low, 0.0) if a < 0 < b else low, high
    if c < 0 <= d or (c == 0 and (a < 0 or operation == MOD)):
        return -np.inf, np.inf
    if operation == DIVIDE:
        c = abs(c) if d > 0 else c  # a range from -0.0 is not negative
        return _hull(a / c, a / d, b / c, b / d)
    if c == d and np.floor(a / c) == np.floor(b / c):
        return a - _whole_periods(a, c), b - _whole_periods(a, c)
    return min(c, 0.0), max(d, 0.0)


@inline
def _logic(operation: Any, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    if operation == EQUAL:
        return 1.0 * (a == b == c == d), 1.0 * (a <= d and c <= b)
    if operation > EQUAL:
        (a, b), (c, d) = _truth(a, b), _truth(c, d)
    if operation in (AND, OR):
        return 1.0 * _holds(operation, a, c), 1.0 * _holds(operation, b, d)
    return 1.0 * _holds(operation, b, c), 1.0 * _holds(operation, a, d)


@inline
def _passes(a: float, b: float, phase: float, period: float) -> bool:
    return bool(np.floor((b - phase) / period) >= np.ceil((a - phase) / period))


@inline
def _of_one(operation: Any, a: float, b: float) -> tuple[float, float]:
    if operation == FLOOR:
        return np.floor(a), np.floor(b)
    if operation == NEGATIVE:
        return -b, -a
    if operation in (ABS, COSH):
        a, b = max(a, -b, 0.0), max(-a, b)
    if operation == ABS:
        return a, b
    p, q = _function(operation, a), _function(operation, b)
    low, high = _hull(p, q, p, q)
    if operation in (SIN, COS):
        top = math.pi / 2 * (operation == SIN)
        low = -1.0 if _passes(a, b, top + math.pi, 2 * math.pi) else low
        high = 1.0 if _passes(a, b, top, 2 * math.pi) else high
    elif operation == TAN and _passes(a, b, math.pi / 2, math.pi):
        return -np.inf, np.inf
    elif operation == FACTORIAL and a < b:
        return (-np.inf, np.inf) if a <= -1 else (_LEAST_FACTORIAL if a < 1 else low, high)
    return low, high


@shared
def bound(code: Records, low: Array, high: Array, may_be_nan: Array) -> None:
    """What is not defined everywhere within its inputs' intervals may come out unbounded.

    A later step may bound it again, so `may_be_nan` remembers. NaN is true, and compares as false.
    """
    for one in code:
        operation, a, b = np.int64(one.operation), low[one.first], high[one.first]
        c, d = low[one.second], high[one.second]
        is_doubtful = may_be_nan[one.first] != 0 or (
            operation < NOT and may_be_nan[one.second] != 0
        )
        is_endless = (
            math.isinf(a)
            or math.isinf(b)
            or (operation <= MOD and (math.isinf(c) or math.isinf(d)))
        )
        if operation == IF:
            (always, ever), e, f = _truth(a, b), low[one.third], high[one.third]
            ever = max(ever, may_be_nan[one.first])
            a, b = (c, d) if always else (min(c, e), max(d, f)) if ever else (e, f)
            is_doubtful = (ever != 0 and may_be_nan[one.second] != 0) or (
                not always and may_be_nan[one.third] != 0
            )
        elif MOD < operation <= NOT:
            a, b = _logic(operation, a, b, c, d)
            if is_doubtful:
                a, b = (a, 1.0) if operation in (AND, OR) else (0.0, b)
            is_doubtful = False
        else:
            a, b = (
                _arithmetic(operation, a, b, c, d) if operation <= MOD else _of_one(operation, a, b)
            )
            is_doubtful |= not (a <= b and (a > -np.inf or b < np.inf))
            is_doubtful |= is_endless and operation != MIN and operation != MAX
        may_be_nan[one.target] = is_doubtful
        low[one.target], high[one.target] = (a, b) if a <= b else (-np.inf, np.inf)
