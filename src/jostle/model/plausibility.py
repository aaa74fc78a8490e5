"""Values that are valid, but more likely a slip of the unit than what was meant.

None of them stops a model from being read, since a stored run may have been made with it.
"""

import math
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jostle.errors import InputError
from jostle.model.fields import complaint
from jostle.model.remark import Remark
from jostle.model.units import (
    ENERGY,
    LENGTH,
    STIFFNESS,
    VISCOSITY,
    ZERO_CELSIUS,
    Dimension,
    is_formula,
    split_quantity,
)

if TYPE_CHECKING:
    from jostle.model.model import Model

_PER_VOLUME = Dimension(length=-3)
_KELVINS = 150.0, 500.0
_MILLIPASCAL_SECONDS = 0.05, 500.0
# In mol/L. The second is one molecule in each nm³, which a model in reduced units may well have.
_HIGH_FOR_A_SOLUTION, _HIGH_FOR_REDUCED_UNITS = 0.05, 1.66
# In kT and nm. A mole too few or too many takes any real energy far beyond these.
_LEAST_ENERGY, _MOST_ENERGY = 1e-15, 1e12
_SMALLEST_MESH = 0.005  # of the box
_MOLAR = re.compile(r"J\b|joules?|cal(?:ories?)?")  # energies that are usually per mole
_ENERGIES = {
    "stiffness": STIFFNESS,
    "link_stiffness": STIFFNESS,
    "angle_stiffness": ENERGY,
    "dihedral_stiffness": ENERGY,
    "depth": ENERGY,
    "energies": ENERGY,
    "strength": ENERGY.times(LENGTH),
}


def doubts(model: "Model") -> Iterator[Remark]:
    """A warning for each likely slip, with what was probably meant."""
    for find in (_temperature, _viscosity, _concentrations, _tiny_energies, _meshes):
        for key, typed, problem in find(model):
            yield Remark("warning", complaint(key, typed, problem), key)


def require_molecular_energies(model: "Model") -> None:
    """Refuse kJ for kJ/mol, before a method tries to resolve so steep a potential."""
    for key, typed, unit, sizes in _energies(model):
        if min(sizes) > _MOST_ENERGY and "mol" not in unit and (name := _MOLAR.search(unit)):
            meant = f"{unit[: name.end()]}/mol{unit[name.end() :]}"
            where = "" if _unit_of(typed) else " as units.energy"
            raise InputError(
                complaint(
                    key,
                    typed,
                    f"is per molecule, which makes it about {sizes[0]:.0e} kT over a nanometre. "
                    f"For a value per mole, write {meant}{where}",
                )
            )


_Found = Iterator[tuple[str, object, str]]  # a key, its value as typed, and the problem


def _temperature(model: "Model") -> _Found:
    typed, kelvin = model._source["space"].get("temperature"), model.space.temperature
    if typed is None or is_formula(typed) or _KELVINS[0] <= kelvin <= _KELVINS[1]:
        return
    number, unit = split_quantity(typed)
    # In units of kT the temperature has no effect, and 1 is its customary value.
    if not unit and kelvin < _KELVINS[0] and not (number == 1 and _is_thermal(model)):
        problem = f'is in kelvin, so {kelvin - ZERO_CELSIUS:.0f} °C. Did you mean "{number:g} °C"?'
        yield "space.temperature", typed, f'{problem} If not, write "{number:g} K".'
    elif math.isclose(kelvin, number + ZERO_CELSIUS) and number > _KELVINS[0]:
        yield "space.temperature", typed, f'is {kelvin:.0f} K. Did you mean "{number:g} K"?'


def _viscosity(model: "Model") -> _Found:
    typed, viscosity = model._source["space"].get("viscosity"), model.space.viscosity
    if viscosity is None or _unit_of(typed) or (_is_thermal(model) and not _has_units(model)):
        return
    low, high = _MILLIPASCAL_SECONDS
    if not low <= viscosity / model.units.convert("1 mPa s", VISCOSITY) <= high:
        yield "space.viscosity", typed, _in_model_units(model, viscosity, VISCOSITY, "mPa s")


def _concentrations(model: "Model") -> _Found:
    units = model.units
    if model.space.dimension != 3:
        return
    for key, typed, entry in _entries(model, "species", "molecules", "crowders"):
        density = entry.concentration
        if not density or getattr(entry, "on", None) or _unit_of(typed["concentration"]):
            continue
        molar = density / units.convert("1 M", _PER_VOLUME)
        radius = 0.0 if getattr(entry, "constant", False) else getattr(entry, "radius", 0.0)
        if molar > _HIGH_FOR_A_SOLUTION and (
            _has_units(model)
            or density * 4 / 3 * math.pi * radius**3 > 1
            or (molar > _HIGH_FOR_REDUCED_UNITS and not _is_thermal(model))
        ):
            problem = _in_model_units(model, density, _PER_VOLUME, "uM", shown=f"{molar:.3g} M")
            yield f"{key}.concentration", typed["concentration"], problem


def _in_model_units(
    model: "Model", value: float, dimension: Dimension, likely: str, shown: str = ""
) -> str:
    shown = shown or model.units.show_familiar(value, dimension)
    return (
        f'is in the model\'s units, which makes it {shown}. Did you mean "{value:g} {likely}"? '
        f'If not, write "{model.units.show(value, dimension)}".'
    )


def _meshes(model: "Model") -> _Found:
    space, box = model.space, np.array(model.space.size)
    is_walled = np.isin(space.boundary, ["reflecting", "absorbing"])
    for name, region in model.regions.items():
        if region.shape == "mesh":
            key, halves = f"regions.{name}.unit", region.halves(space)
            size = f"makes the mesh {model.units.show(2 * halves.max(), LENGTH)} across"
            if 2 * halves.max() < _SMALLEST_MESH * box.min():
                yield key, region.unit, f"{size}, which is tiny beside the box. Is that its unit?"
            elif (np.abs(region.origin) + halves > box / 2 * (1 + 1e-6))[is_walled].any():
                problem = "and a part of it lies outside the box, whose walls cut it off"
                yield key, region.unit, f"{size}, {problem}. Check the unit, shift and space.size."


def _tiny_energies(model: "Model") -> _Found:
    for key, typed, unit, sizes in _energies(model):
        if max(sizes) < _LEAST_ENERGY and "mol" in unit:
            problem = f"is about {sizes[0]:.0e} kT over a nanometre, and will have no effect."
            yield key, typed, f"{problem} If it is per molecule, drop the mol."


def _energies(model: "Model") -> Iterator[tuple[str, object, str, list[float]]]:
    """Each with its key and unit, and its size in kT: over a nanometre, and the model's length.

    A model in reduced units may call its length a metre. A table counts by its median.
    """
    units = model.units
    nanometre = units.convert("1 nm", LENGTH)
    for key, typed, entry in _entries(model, "potentials", "regions", "molecules", "bindings"):
        for name in (name for name in typed if name in _ENERGIES):
            value, written = getattr(entry, name), typed[name]
            pairs = zip(value, written, strict=True) if name == "energies" else [(value, written)]
            if ranked := sorted((pair for pair in pairs if pair[0]), key=lambda one: abs(one[0])):
                value, written = ranked[len(ranked) // 2]
                size = abs(value) / units.thermal_energy
                sizes = [size * nanometre ** -_ENERGIES[name].length, size]
                yield f"{key}.{name}", written, _unit_of(written) or units.energy, sizes


def _entries(model: "Model", *tables: str) -> Iterator[tuple[str, dict[str, Any], Any]]:
    """The key of each entry of some tables, and the entry as typed and as read."""
    for table in tables:
        typed = model._source.get(table, ())
        for place, entry in typed.items() if isinstance(typed, dict) else enumerate(typed):
            yield f"{table}.{place}", entry, getattr(model, table)[place]


def _unit_of(typed: object) -> str:
    if is_formula(typed):
        return "="  # whose dimension has been checked
    try:
        return split_quantity(typed)[1]
    except ValueError:
        return ""


def _is_thermal(model: "Model") -> bool:
    return math.isclose(model.units.thermal_energy, 1.0)


def _has_units(model: "Model") -> bool:
    """Whether its kinetics were typed with units, as measured values are."""
    return any(
        _unit_of(typed.get(name))
        for _, typed, _ in _entries(model, "reactions", "bindings", "species", "molecules")
        for name in ("rate", "diffusion", "concentration")
    )
