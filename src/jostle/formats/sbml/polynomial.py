"""Polynomials in the numbers of molecules, so that a law is known by its value, not its spelling.

Powers may be negative, since `kf A (1 - B / (K A))` is mass action too.
"""

import math
from dataclasses import dataclass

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
        return Polynomial(terms, self.unit * (other**-1).unit, self.falling)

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
            return Polynomial.constant(math.pow(self.number(""), exponent), unit)
        if len(self.terms) > 1 and exponent < 0:
            raise NotPolynomial(f"divides by a sum that holds {self.species[0]}")
        if not float(exponent).is_integer() or abs(exponent) > _MOST_TERMS:
            raise NotPolynomial(f"raises {self.species[0]} to the power {exponent:g}")
        if len(self.terms) == 1:
            ((term, factor),) = self.terms.items()
            powers = {name: power * int(exponent) for name, power in term}
            return Polynomial({monomial(powers): factor**exponent}, unit)
        return math.prod([self] * int(exponent), start=Polynomial.constant(1.0, 1.0))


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
