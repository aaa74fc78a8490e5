"""SBML's units, as sizes in SI with amounts in molecules."""

import math
from typing import Any

import libsbml

from jostle.model.units import AVOGADRO, Dimension

_KINDS = {
    "avogadro": (AVOGADRO, Dimension()),
    "dimensionless": (1.0, Dimension()),
    "hertz": (1.0, Dimension(time=-1)),
    "item": (1.0, Dimension()),
    "katal": (AVOGADRO, Dimension(time=-1)),
    "litre": (1e-3, Dimension(length=3)),
    "metre": (1.0, Dimension(length=1)),
    "mole": (AVOGADRO, Dimension()),
    "second": (1.0, Dimension(time=1)),
}
# What Level 2 has without a definition. Its `substance` is chosen in `Symbols`.
_BUILT_IN = {
    "time": _KINDS["second"],
    "volume": _KINDS["litre"],
    "area": (1.0, Dimension(length=2)),
    "length": _KINDS["metre"],
}
_UNKNOWN = math.nan, Dimension()


def _measure(model: Any, name: str) -> tuple[float, Dimension]:
    definition = model.getUnitDefinition(name) if name else None
    if definition is None:
        return (_KINDS | _BUILT_IN if model.getLevel() == 2 else _KINDS).get(name, _UNKNOWN)
    size, dimension = 1.0, Dimension()
    for unit in definition.getListOfUnits():
        base, own = _KINDS.get(libsbml.UnitKind_toString(unit.getKind()), _UNKNOWN)
        exponent = unit.getExponentAsDouble()
        try:
            size *= math.pow(base * unit.getMultiplier() * 10.0 ** unit.getScale(), exponent)
        except (ArithmeticError, ValueError):
            return _UNKNOWN
        dimension = dimension.times(own, exponent)
    return (size, dimension) if 1e-100 < size < 1e100 else _UNKNOWN


def unit_size(model: Any, name: str) -> float:
    """NaN if the unit is not declared, or not one of amount, length and time."""
    return _measure(model, name)[0]


def declared_size(model: Any, name: str, dimension: Dimension) -> float | None:
    """The size of a unit; None if none is declared, and NaN if it is not of this dimension."""
    size, found = _measure(model, name)
    if not name or (dimension != found == Dimension() and size == 1):
        return None
    return size if found == dimension else math.nan


def model_unit(model: Any, quantity: str) -> str:
    """The name of the model's unit of substance, extent, time, volume, area or length, if any."""
    if model.getLevel() == 3:
        return str(getattr(model, f"get{quantity.title()}Units")())
    name = "substance" if quantity == "extent" else quantity
    return name if name in _BUILT_IN or model.getUnitDefinition(name) else ""
