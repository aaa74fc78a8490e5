"""Whether a law can be negative, and its two directions if so. Amounts are taken as positive."""

from jostle.formats.sbml.formulas import TIME, over, plus, times
from jostle.formats.sbml.symbols import Symbols
from jostle.model.formulas.tree import COMPARISONS, Call, Name, Node, Number

_NEVER_NEGATIVE = ("exp", "abs", "sqrt", "cosh", "and", "or", "not", *COMPARISONS)
_KEEP_THE_SIGN = ("+", "*", "/", "min", "floor", "ceil", "tanh", "mod", "factorial")


class Signs:
    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        self._of_names: dict[str, bool] = {TIME.name: True}

    def is_positive(self, node: Node) -> bool:
        """Whether it surely is at least zero."""
        if isinstance(node, Number):
            return not node.value < 0
        if not isinstance(node, Call):
            return self._name_is_positive(node[0])
        function, arguments = node
        if self._symbols.is_fixed(node):
            return self._symbols.value(node) >= 0
        if function == "^":
            is_even = isinstance(arguments[1], Number) and arguments[1].value % 2 == 0
            return is_even or self.is_positive(arguments[0])
        if function == "max":
            return any(map(self.is_positive, arguments))
        if function == "if" or function in _KEEP_THE_SIGN:
            return all(map(self.is_positive, arguments[function == "if" :]))
        return function in _NEVER_NEGATIVE

    def _name_is_positive(self, name: str) -> bool:
        if name not in self._of_names:
            symbols, self._of_names[name] = self._symbols, False
            tree = symbols.rules.get(name) or symbols.laws.get(name)
            is_level = name in symbols.species or name not in symbols.rates
            if tree and name not in symbols.species:
                self._of_names[name] = self.is_positive(tree)
            elif is_level:
                self._of_names[name] = symbols.value(Name(name)) >= 0
        return self._of_names[name]

    def directions(self, node: Node) -> tuple[Node, Node] | None:
        """Two laws that are never negative, and whose difference it is."""
        if not isinstance(node, Call):
            return None
        function, arguments = node
        if function == "+":
            back = [
                one.arguments[0] for one in arguments if _is_negated(one) and isinstance(one, Call)
            ]
            forth = [one for one in arguments if not _is_negated(one)]
            is_split = forth and back and all(map(self.is_positive, forth + back))
            return (plus(*forth), plus(*back)) if is_split else None
        if function not in ("*", "/"):
            return None
        first, second = arguments
        if self.is_positive(second) and (both := self.directions(first)):
            combine = times if function == "*" else over
            return combine(both[0], second), combine(both[1], second)
        if function == "*" and self.is_positive(first) and (both := self.directions(second)):
            return times(first, both[0]), times(first, both[1])
        return None


def _is_negated(node: Node) -> bool:
    return isinstance(node, Call) and node.function == "negative"
