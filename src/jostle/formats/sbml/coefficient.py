"""The coefficients of a rate law: numbers that know how they follow from the parameters."""

import zlib
from typing import Any, Self

from jostle.formats.sbml.formulas import minus, over, plus, times
from jostle.model.formulas.tree import ONE, Node, Number, call


class Coefficient(float):
    """`factor` times `tree`. As a number it is a little off, so that parameters which happen to be
    equal, or zero, do not cancel.
    """

    factor: float
    tree: Node

    def __new__(cls, value: float, factor: float | None = None, tree: Node = ONE) -> Self:
        self = super().__new__(cls, value)
        self.factor, self.tree = float(value) if factor is None else factor, tree
        return self

    @classmethod
    def of_formula(cls, tree: Node, value: float) -> Self:
        mark = 1 + zlib.crc32(repr(tree).encode()) / 2**32
        return cls(value * (1 + 1e-7 * mark) or 1e-9 * mark, 1.0, tree)

    def __neg__(self) -> "Coefficient":
        return Coefficient(-float(self), -self.factor, self.tree)

    def __abs__(self) -> "Coefficient":
        return -self if self < 0 else self

    def __mul__(self, other: Any) -> "Coefficient":
        other = as_coefficient(other)
        value = float(self) * float(other)
        return Coefficient(value, self.factor * other.factor, times(self.tree, other.tree))

    def __truediv__(self, other: Any) -> "Coefficient":
        other = as_coefficient(other)
        value = float(self) / float(other)
        return Coefficient(value, self.factor / other.factor, over(self.tree, other.tree))

    def __pow__(self, exponent: Any) -> "Coefficient":  # type: ignore[override]
        """To a whole power."""
        tree = self.tree if self.tree == ONE else call("^", self.tree, Number(float(exponent)))
        return Coefficient(float(self) ** exponent, self.factor**exponent, tree)

    def __add__(self, other: Any) -> "Coefficient":
        other = as_coefficient(other)
        value = float(self) + float(other)
        if self.tree == other.tree or not (self.factor and other.factor):
            return Coefficient(
                value, self.factor + other.factor, self.tree if self.factor else other.tree
            )
        ratio = other.factor / self.factor
        term = times(Number(float(f"{abs(ratio):.15g}")), other.tree)
        return Coefficient(value, self.factor, (plus if ratio > 0 else minus)(self.tree, term))

    __rmul__, __radd__ = __mul__, __add__


def as_coefficient(number: float) -> Coefficient:
    return number if isinstance(number, Coefficient) else Coefficient(number)
