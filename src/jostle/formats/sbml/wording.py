"""An SBML file's formulas, in the names of the Jostle model. Numbers keep the file's units."""

import math

import libsbml

from jostle.formats.sbml.formulas import TIME, over, times
from jostle.formats.sbml.symbols import Symbols
from jostle.model.formulas.syntax import formula_text
from jostle.model.formulas.tree import TIME_NAME, Call, Name, Node, Number, names_in
from jostle.model.names import RESERVED_NAMES


class Wording:
    """Attributes:
    tick: the file's unit of time.
    used: all identifiers that the formulas so far have named.
    """

    def __init__(self, symbols: Symbols, tick: Number) -> None:
        self._symbols, self.tick = symbols, tick
        self.used: set[str] = set()
        self.names = {name: name for name in symbols.elements}
        self._taken = {*symbols.elements, *RESERVED_NAMES}
        for name in (name for name in RESERVED_NAMES if name in self.names):
            self.names[name] = self.new_name(name)
            kind = "Species" if name in symbols.species else "Parameter"
            symbols.notice(
                f"{kind} '{name}' is called '{self.names[name]}', as a column has its name."
            )
        for name, element in symbols.elements.items():
            if isinstance(element, libsbml.Compartment) and name in symbols.assignments:
                symbols.freeze(Name(name))

    def new_name(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def is_number(self, name: str) -> bool:
        """Whether an identifier is replaced by its value."""
        symbols = self._symbols
        if not symbols.is_fixed(Name(name)):
            return False
        is_structure = isinstance(
            symbols.elements[name], libsbml.Compartment | libsbml.SpeciesReference
        )
        return is_structure or name in symbols.frozen or not math.isfinite(symbols.start(name))

    def tree(self, node: Node) -> Node:
        if isinstance(node, Number):
            return Number(node.value)
        if isinstance(node, Call):
            arguments = tuple([self.tree(one) for one in node.arguments])
            if node.function in ("*", "/"):
                return (times if node.function == "*" else over)(*arguments)
            return Call(node.function, arguments)
        symbols, name = self._symbols, node[0]
        if node == TIME:
            return over(Name(TIME_NAME), self.tick)
        if self.is_number(name):
            return Number(symbols.start(name))
        self.used.add(name)
        if name in symbols.species and symbols.is_diluted(name):
            return over(
                Name(self.names[name]), self.tree(Name(symbols.species[name].getCompartment()))
            )
        return Name(self.names[name])

    def at_start(self, name: str, node: Node) -> Node:
        """What changes later must not take an initial value with it."""
        symbols = self._symbols
        if symbols.is_fixed(node):
            return self.tree(node)
        if isinstance(node, Call):
            return Call(node.function, tuple([self.at_start(name, one) for one in node.arguments]))
        if node != TIME:
            symbols.notice(
                f"The initial value of {name} has that of {node[0]} as a number, and does not "
                "follow it."
            )
        return Number(symbols.value(node))

    def text(self, tree: Node) -> str:
        """Of a tree in the model's names."""
        return formula_text(tree, self._taken)

    def quantity(self, tree: Node, size: float = 1.0, unit: str = "") -> str | float:
        """Of a tree in the model's names, times a size with its unit."""
        if isinstance(tree, Number) and not unit and size == 1:
            return tree.value
        if not names_in(tree) and math.isfinite(value := self._symbols.value(tree) * size):
            return f"{value:.14g} {unit}" if unit else value
        return f"= {self.text(times(tree, Number(float(f'{size:.14g}'), unit)))}"
