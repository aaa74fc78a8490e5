"""Formulas as text."""

import math
import re
from collections.abc import Collection

from jostle.errors import suggest
from jostle.model.formulas.tree import (
    COMPARISONS,
    OF_ONE_NUMBER,
    Call,
    Name,
    Node,
    Number,
    call,
    depth_of,
)
from jostle.model.units import raised_with_carets

DEEPEST = 120
# The fewest and the most arguments.
_ARITY: dict[str, tuple[int, float]] = {
    **dict.fromkeys((*OF_ONE_NUMBER, "log", "abs", "sqrt"), (1, 1)),
    **dict.fromkeys(("min", "max"), (2, math.inf)),
    **dict.fromkeys(("count", "concentration"), (1, 2)),
    "mod": (2, 2),
    "if": (3, 3),
}
_WORDS = ("and", "or", "not")
_SPELLINGS = {"**": "^", "&&": "and", "||": "or", "!": "not", "≤": "<=", "≥": ">=", "≠": "!="}
_SPELLINGS |= dict.fromkeys("−–", "-") | dict.fromkeys("×·⋅∙", "*")
_WORD = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)|(?P<word>{_WORD})"""
    r"""|'(?P<quoted>[^']+)'|"(?P<double_quoted>[^"]+)"|\[(?P<bracketed>[^\]]+)\]"""
    r"|(?P<mark>\*\*|[<>=!]=|&&|\|\||[-+*/^(),<>!≤≥≠−–×·⋅∙])|(?P<end>\Z))"
)
_BRACED = re.compile(r"\s*\{([^{}]+)\}")
_UNIT_START, _UNIT_PART = (
    re.compile(rf"({lead})({_WORD})(?:\^-?[0-9](?![0-9.]))?") for lead in (r"\s+/|\s*", "/")
)
# How tightly each binds.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(9)
_LEVELS = {"or": _OR, "and": _AND, "+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "^": _POWER}
_LEVELS |= dict.fromkeys(COMPARISONS, _COMPARISON)


def parse_formula(text: str, names: Collection[str] = ()) -> Node:
    """Raises ValueError with the cause. The model's `names` tell a unit from a factor."""
    parser = _Parser(text.strip().removeprefix("="), names)
    tree = parser.expression(_OR)
    parser.require("end", "an operator")
    if depth_of(tree) > DEEPEST:
        raise ValueError("is nested too deeply; give some of its parts a name in [parameters]")
    return tree


class _Parser:
    def __init__(self, text: str, names: Collection[str]) -> None:
        self._text, self._names = raised_with_carets(text), names
        self._start = self._end = self._depth = 0
        self._kind = self._word = ""
        self._advance()

    def _advance(self) -> None:
        self._start = self._end
        if (token := _TOKEN.match(self._text, self._start)) is None:
            self._kind = "unknown"
            return
        self._kind, self._end = str(token.lastgroup), token.end()
        self._word = token[self._kind]
        if self._kind == "mark" or (self._kind == "word" and self._word in _WORDS):
            self._kind = _SPELLINGS.get(self._word, self._word)

    def _fault(self, expected: str) -> ValueError:
        rest = self._text[self._start :].strip()
        where = f"at '{rest[:20]}'" if rest else "at its end"
        advice = "; to compare, write ==" * rest.startswith("=")
        return ValueError(f"expected {expected} {where}{advice}")

    def require(self, kind: str, expected: str) -> None:
        if self._kind != kind:
            raise self._fault(expected)
        self._advance()

    def expression(self, loosest: int) -> Node:
        """Up to the first operator that binds less tightly than `loosest`."""
        if self._depth > 2 * DEEPEST:
            raise ValueError("is nested too deeply")
        self._depth += 1
        tree = self._operand()
        while (level := _LEVELS.get(self._kind, -1)) >= loosest:
            marks, operands = [], [tree]
            while _LEVELS.get(self._kind) == level:
                marks.append(self._kind)
                self._advance()
                operands.append(self.expression(_SIGN if level == _POWER else level + 1))
            tree = _joined(level, marks, operands)
        self._depth -= 1
        return tree

    def _operand(self) -> Node:
        kind, word = self._kind, self._word
        if kind == "number":
            return self._number()
        if kind not in ("-", "+", "not", "(", "word", "quoted", "double_quoted", "bracketed"):
            raise self._fault("a number, a name or a bracket")
        self._advance()
        if kind in ("-", "+", "not"):
            operand = self.expression(_NOT if kind == "not" else _SIGN)
            return operand if kind == "+" else call("negative" if kind == "-" else kind, operand)
        if kind == "(":
            inner = self.expression(_OR)
            self.require(")", "a closing bracket")
            return inner
        if kind == "bracketed":
            return call("concentration", Name(word.strip()))
        return self._function(word) if kind == "word" and self._kind == "(" else Name(word)

    def _function(self, name: str) -> Node:
        if name not in _ARITY:
            advice = "Put a * before the bracket." if name in self._names else suggest(name, _ARITY)
            raise ValueError(f"there is no function '{name}'. {advice}")
        arguments: list[Node] = []
        while not arguments or self._kind == ",":
            self._advance()
            arguments.append(self.expression(_OR))
        self.require(")", "a comma or a closing bracket")
        fewest, most = _ARITY[name]
        if not fewest <= len(arguments) <= most:
            count = f"{fewest}" if fewest == most else f"{fewest} or {'more' if most > 2 else most}"
            raise ValueError(f"{name} takes {count} argument{'s' * (most > 1)}")
        return Call("ln" if name == "log" else name, tuple(arguments))

    def _number(self) -> Number:
        value, start, unit = float(self._word.replace("−", "-")), self._end, ""
        if math.isinf(value):
            raise ValueError(f"{self._word[:20]} is too large")
        if braced := _BRACED.match(self._text, start):
            self._end, unit = braced.end(), braced[1]
        elif (part := _UNIT_START.match(self._text, start)) and part[2] not in _WORDS:
            if part[2] in self._names and "/" not in part[1]:
                raise ValueError(
                    f"write {self._word} * {part[2]} for a product, or {self._word} "
                    f"{{{part[2]}}} for a unit of that name"
                )
            while part and part[2] not in self._names:
                self._end = part.end()
                part = _UNIT_PART.match(self._text, self._end)
            unit = self._text[start : self._end].strip()
        self._advance()
        return Number(value, unit)


def _joined(level: int, marks: list[str], operands: list[Node]) -> Node:
    if level == _SUM:
        signed = zip(["+", *marks], operands, strict=True)
        return Call("+", tuple(one if m == "+" else call("negative", one) for m, one in signed))
    if level in (_AND, _OR):
        return Call(marks[0], tuple(operands))
    if level == _COMPARISON:
        links = tuple(map(call, marks, operands, operands[1:]))
        if any(isinstance(one, Call) and depth_of(one) > 4 for one in operands[1:-1]):
            raise ValueError("write a < b and b < c, when b is so long")
        return links[0] if len(links) == 1 else Call("and", links)
    tree = operands[0]
    for mark, operand in zip(marks, operands[1:], strict=True):
        tree = call(mark, tree, operand)
    return tree


def formula_text(tree: Node, names: Collection[str] = ()) -> str:
    """What `parse_formula` reads back, with no more brackets than it needs."""

    def text(node: Node, loosest: int) -> str:
        level, written = parts(node)
        return written if level >= loosest else f"({written})"

    def parts(node: Node) -> tuple[int, str]:
        if isinstance(node, Number):
            return _number_text(node, names)
        if not isinstance(node, Call):
            is_plain = re.fullmatch(_WORD, name := node[0]) and name not in _WORDS
            return _ATOM, name if is_plain else f'"{name}"' if "'" in name else f"'{name}'"
        function, (first, *rest) = node
        if function in ("negative", "not"):
            level = _NOT if function == "not" else _SIGN
            return level, ("not " if function == "not" else "-") + text(first, level)
        if function not in _LEVELS:
            return _ATOM, f"{function}({', '.join([text(one, _OR) for one in node.arguments])})"
        level = _LEVELS[function]
        if level == _POWER:
            return level, f"{text(first, _ATOM)}^{text(rest[0], _SIGN)}"
        written = text(first, level + (level == _COMPARISON))
        for one in rest:
            is_taken = function == "+" and isinstance(one, Call) and one.function == "negative"
            operand = one.arguments[0] if isinstance(one, Call) and is_taken else one
            written += f" {'-' if is_taken else function} {text(operand, level + 1)}"
        return level, written

    return text(tree, _OR)


def _number_text(number: Number, names: Collection[str]) -> tuple[int, str]:
    value, unit = number
    if not math.isfinite(value):
        return _PRODUCT, f"{0 if math.isnan(value) else math.copysign(1, value):.0f} / 0"
    digits = repr(float(value)).removesuffix(".0")
    if not unit:
        return _SIGN if digits.startswith("-") else _ATOM, digits
    is_plain = re.fullmatch(r"/?[a-zA-Z]+(\^\d)?(/[a-zA-Z]+(\^\d)?)*", unit)
    is_clear = is_plain and not any(word in names for word in re.findall(_WORD, unit))
    return _SIGN, f"{digits} {unit if is_clear else f'{{{unit}}}'}"
