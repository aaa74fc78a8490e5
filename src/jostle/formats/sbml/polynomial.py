"""Polynomials in the numbers of molecules, so that a law is known by its value, not its spelling.

Powers may be negative, since `kf A (1 - B / (K A))` is mass action too.
"""

import functools
import math
import operator
from collections.abc import Collection
from dataclasses import dataclass, replace

import libsbml
import numpy as np

from jostle.formats.sbml.coefficient import Coefficient
from jostle.formats.sbml.symbols import Symbols
from jostle.model.formulas.tree import Call, Name, Node, Number, names_in

Monomial = tuple[tuple[str, int], ...]  # species and their powers, by name

_MOST_TERMS = 200
_ROUNDING = 1e-12


class NotPolynomial(ValueError):
    """Says what a formula does with a species that no polynomial does."""


def monomial(powers: dict[str, int]) -> Monomial:
    return tuple(sorted((name, power) for name, power in powers.items() if power))


@dataclass(slots=True)
class Polynomial:
    terms: dict[Monomial, float]  # none is zero
    unit: float = math.nan  # its size in SI and molecules, if every factor declares one
    falling: bool = False  # whether it was written with a product like A (A - 1)

    @classmethod
    def constant(cls, value: float, unit: float = math.nan) -> "Polynomial":
        return cls({(): value} if value else {}, unit)

    @property
    def species(self) -> list[str]:
        return sorted({name for term in self.terms for name, _ in term})

    def number(self, use: str) -> float:
        """Its value. `use` says what needs one, with {} for the species that is in the way."""
        if self.species:
            raise NotPolynomial(use.format(self.species[0]))
        return self.terms.get((), 0.0)

    def __add__(self, other: "Polynomial") -> "Polynomial":
        terms = dict(self.terms)
        for term, factor in other.terms.items():
            _accumulate(terms, term, factor)
        unit = other.unit if math.isnan(self.unit) else self.unit
        return Polynomial(terms, unit, self.falling or other.falling)

    def __neg__(self) -> "Polynomial":
        terms = {term: -factor for term, factor in self.terms.items()}
        return Polynomial(terms, self.unit, self.falling)

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        terms: dict[Monomial, float] = {}
        for own, own_factor in self.terms.items():
            for more, factor in other.terms.items():
                _accumulate(terms, _product(own, more), own_factor * factor)
        falling = self._falls_with(other) or other._falls_with(self)
        return Polynomial(terms, self.unit * other.unit, falling)

    def __truediv__(self, other: "Polynomial") -> "Polynomial":
        if other.species:
            return self * other**-1
        # Not by the inverse, which can leave floor(49 / 49) at 0.
        divisor = other.number("")
        terms = {term: factor / divisor for term, factor in self.terms.items()}
        return Polynomial(terms, self.unit / other.unit if other.unit else math.nan, self.falling)

    def _falls_with(self, other: "Polynomial") -> bool:
        if self.falling or len(self.terms) != 2:
            return self.falling
        return any(
            self.terms.keys() == {(), ((name, 1),)}
            and math.isclose(self.terms[()], -self.terms[((name, 1),)])
            for name in other.species
        )

    def __pow__(self, exponent: float) -> "Polynomial":
        try:
            unit = self.unit**exponent
        except ArithmeticError:
            unit = math.nan
        if not self.species:
            return Polynomial.constant(self.number("") ** exponent, unit)
        if len(self.terms) > 1 and exponent < 0:
            raise NotPolynomial(f"divides by a sum that holds {self.species[0]}")
        if not float(exponent).is_integer() or abs(exponent) > _MOST_TERMS:
            raise NotPolynomial(f"raises {self.species[0]} to the power {exponent:g}")
        if len(self.terms) == 1:
            ((term, factor),) = self.terms.items()
            powers = {name: power * int(exponent) for name, power in term}
            return Polynomial({monomial(powers): factor**exponent}, unit)
        return math.prod([self] * int(exponent), start=Polynomial.constant(1.0, 1.0))


class Expansion:
    """Multiplies a law out, in the molecules of some `variables`.

    Attributes:
        shaping: the formulas whose values have decided on the form of the result.
    """

    def __init__(self, symbols: Symbols, variables: Collection[str]) -> None:
        self._symbols, self._variables = symbols, variables
        self._of_rules: dict[str, Polynomial] = {}
        self.shaping: list[Node] = []

    def of(self, node: Node) -> Polynomial:
        """Raises NotPolynomial, or ArithmeticError."""
        if isinstance(node, Number):
            return Polynomial.constant(node.value, self._symbols.unit_size(node.unit))
        if not isinstance(node, Call):
            return self._of_name(node[0])
        function, arguments = node
        if function in ("+", "*", "/"):
            combine = {"+": operator.add, "*": operator.mul, "/": operator.truediv}[function]
            return functools.reduce(combine, map(self.of, arguments))
        if function == "negative":
            return -self.of(arguments[0])
        symbols = self._symbols
        if symbols.varying.isdisjoint(names_in(node)):
            unit = self.of(arguments[0]).unit if function == "^" else math.nan
            with np.errstate(all="ignore"):
                unit = float(np.power(unit, symbols.value(arguments[-1]))) if unit > 0 else math.nan
            return Polynomial.constant(self._coefficient(node), unit)
        if function == "^" and (base := self.of(arguments[0])).species:
            return base ** self._fixed(arguments[1])
        if function == "if":
            return self.of(arguments[1 if self._fixed(arguments[0]) else 2])
        return Polynomial.constant(self._fixed(node))

    def _coefficient(self, node: Node) -> float:
        value = self._symbols.value(node)
        return Coefficient.of_formula(node, value) if names_in(node) else value

    def _fixed(self, node: Node) -> float:
        """Of a formula that may have held species in it."""
        symbols = self._symbols
        for name in symbols.reach(node):
            is_held = name in symbols.held and name not in self._variables and self._is_plain(name)
            is_free = name in symbols.varying and not (is_held or name in symbols.rules)
            if is_free or name in symbols.set_by_events:
                raise NotPolynomial(f"has a form that hangs on {name}")
        self.shaping.append(node)
        return symbols.value(node)

    def _is_plain(self, species: str) -> bool:
        symbols = self._symbols
        return not (
            species in symbols.rules or species in symbols.rates or symbols.is_diluted(species)
        )

    def _of_name(self, name: str) -> Polynomial:
        symbols = self._symbols
        if name in symbols.species:
            if not self._is_plain(name):
                raise NotPolynomial(f"depends on {name}")
            if name not in self._variables:
                return Polynomial.constant(self._fixed(Name(name)), symbols.unit_of(name))
            per_molecule = (
                1 / symbols.molecules_per_unit[name] / symbols.divisor(symbols.species[name])
            )
            return Polynomial({((name, 1),): per_molecule}, symbols.unit_of(name))
        if name not in symbols.varying:
            is_size = isinstance(symbols.elements[name], libsbml.Compartment) and symbols.is_fixed(
                Name(name)
            )
            value = symbols.freeze(Name(name)) if is_size else self._coefficient(Name(name))
            return Polynomial.constant(value, symbols.unit_of(name))
        if name not in symbols.rules:
            raise NotPolynomial(f"depends on {name}")
        if name not in self._of_rules:
            self._of_rules[name] = replace(self.of(symbols.rules[name]), unit=symbols.unit_of(name))
        return self._of_rules[name]


def _product(first: Monomial, second: Monomial) -> Monomial:
    if not (first and second):
        return first or second
    powers = dict(first)
    for name, power in second:
        powers[name] = powers.get(name, 0) + power
    return monomial(powers)


def _accumulate(terms: dict[Monomial, float], term: Monomial, factor: float) -> None:
    total = terms.get(term, 0.0) + factor
    if math.isfinite(total) and abs(total) <= _ROUNDING * abs(factor):
        terms.pop(term, None)
    else:
        terms[term] = total
    if len(terms) > _MOST_TERMS:
        raise NotPolynomial(f"has more than {_MOST_TERMS} terms")
