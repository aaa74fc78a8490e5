"""A model's well-mixed network as SBML Level 3, with the rates that method `ode` derives."""

import re
import unicodedata
from collections import Counter
from typing import Any

from jostle.errors import InputError
from jostle.formats.sbml import libsbml
from jostle.methods import prepare
from jostle.methods.well_mixed.method import WellMixed
from jostle.model.equation import Equation
from jostle.model.model import Model
from jostle.model.units import parse_unit

_GREEK = "[\u0391-\u03c9]"


def as_sbml(model: Model) -> str:
    """Each direction is a reaction of its own, as stochastic simulators need."""
    for name in (name for name, one in model.species.items() if one.crossed):
        raise InputError(
            f"species.{name}.permeability: SBML is written with one amount for each species. Make "
            "it two species, and a reaction with a `surface`"
        )
    constants = iter(_well_mixed(model).equations.constants)
    document = libsbml.SBMLDocument(3, 2)
    writer = _Writer(model, document.createModel())
    for number, reaction in enumerate(model.reactions, 1):
        left, right, reversible = reaction.equation
        for suffix, sides in [("", (left, right)), ("_reverse", (right, left))][: 1 + reversible]:
            name = (reaction.name or f"reaction{number}") + suffix
            writer.add_reaction(name, Equation(*sides, reversible=False), next(constants))
    return str(libsbml.writeSBMLToString(document))


def _well_mixed(model: Model) -> WellMixed:
    # With one molecule in each reservoir, a constant is per molecule of every reactant.
    changes: dict[str, Any] = {"run": {"method": "ode", "duration": "1 s"}}
    changes |= {f"species.{name}.count": 1 for name, one in model.species.items() if one.constant}
    try:
        method = prepare(model.replace(changes))
    except InputError as error:
        cause = re.sub(r"\. (Use .*|No method .*)", "", str(error))
        raise InputError(f"SBML holds only what method ode can run. {cause}") from None
    assert isinstance(method, WellMixed)
    return method


class _Writer:
    def __init__(self, model: Model, sbml: Any) -> None:
        self._model, self._sbml = model, sbml
        self._taken: set[str] = set()
        # Names that are legal go first, so that no other takes their place.
        by_legality = sorted(model.species, key=lambda name: _spelt(name) != name)
        self._ids = {name: self._identifier(name) for name in by_legality}
        self._box = self._identifier("box")
        space = model.space
        rooms = [one.extent(space.volume) for one in model.species.values() if not one.constant]
        self._volume = min(rooms, default=space.volume)

        sbml.setId(self._identifier("network"))
        sbml.setSubstanceUnits("item")
        sbml.setExtentUnits("item")
        sbml.setTimeUnits(self._unit("time_unit", time=1))
        compartment = sbml.createCompartment()
        compartment.setId(self._box)
        compartment.setSpatialDimensions(space.dimension)
        compartment.setSize(self._volume)
        compartment.setUnits(self._unit("size_unit", size=1))
        compartment.setConstant(True)
        for name in model.species:
            self._add_species(name)

    def _identifier(self, name: str) -> str:
        identifier = _spelt(name)
        while identifier in self._taken:
            identifier += "_"
        self._taken.add(identifier)
        return identifier

    def _unit(self, name: str, *, item: int = 0, size: int = 0, time: int = 0) -> str:
        """Defines a product of powers of a molecule and the model's units of size and time."""
        if self._sbml.getUnitDefinition(name) is None:
            definition, units = self._sbml.createUnitDefinition(), self._model.units
            definition.setId(name)
            for kind, base, power in (
                (libsbml.UNIT_KIND_ITEM, "molecule", item),
                (libsbml.UNIT_KIND_METRE, units.length, size * self._model.space.dimension),
                (libsbml.UNIT_KIND_SECOND, units.time, time),
            ):
                if power:
                    unit = definition.createUnit()
                    unit.setKind(kind)
                    unit.setExponent(power)
                    unit.setScale(0)
                    unit.setMultiplier(parse_unit(base, units.kelvin)[0])
        return name

    def _add_species(self, name: str) -> None:
        entry, species = self._model.species[name], self._sbml.createSpecies()
        species.setId(self._ids[name])
        species.setName(name)
        species.setCompartment(self._box)
        species.setInitialAmount(float(entry.amount(self._model.space.volume)))
        species.setHasOnlySubstanceUnits(True)
        species.setBoundaryCondition(entry.constant)
        species.setConstant(entry.constant)

    def add_reaction(self, name: str, equation: Equation, constant: float) -> None:
        reaction = self._sbml.createReaction()
        reaction.setId(self._identifier(name))
        reaction.setName(str(equation))
        reaction.setReversible(False)
        for side, create in (
            (equation.reactants, reaction.createReactant),
            (equation.products, reaction.createProduct),
        ):
            for species, number in Counter(side).items():
                reference = create()
                reference.setSpecies(self._ids[species])
                reference.setStoichiometry(number)
                reference.setConstant(True)

        order, rate = len(equation.reactants), self._sbml.createParameter()
        rate.setId(self._identifier(f"k_{reaction.getId()}"))
        rate.setValue(constant * self._volume ** (order - 1))
        rate.setUnits(self._unit(f"order_{order}", item=1 - order, size=order - 1, time=-1))
        rate.setConstant(True)
        # Built as a tree, since the infix parser takes names such as `pi` and `time` for its own.
        powers = {rate.getId(): 1, self._box: 1 - order}
        powers |= Counter(self._ids[species] for species in equation.reactants)
        factors = [_power(symbol, power) for symbol, power in powers.items() if power]
        reaction.createKineticLaw().setMath(_operation(libsbml.AST_TIMES, factors))


def _spelt(name: str) -> str:
    """A name in the letters that an SBML identifier may have."""
    name = unicodedata.normalize("NFKD", name.replace("*", "_star").replace("'", "_prime"))
    name = "".join(letter for letter in name if not unicodedata.combining(letter))
    name = re.sub(_GREEK, lambda found: unicodedata.name(found[0], "_").split()[-1].lower(), name)
    return re.sub(r"^(?=\d|$)|\W+", "_", name, flags=re.ASCII)


def _operation(kind: int, operands: list[Any]) -> Any:
    node = libsbml.ASTNode(kind)
    for operand in operands:
        node.addChild(operand)
    return node


def _power(symbol: str, power: int) -> Any:
    base, exponent = libsbml.ASTNode(libsbml.AST_NAME), libsbml.ASTNode(libsbml.AST_INTEGER)
    base.setName(symbol)
    exponent.setValue(power)
    exponent.setUnits("dimensionless")
    return base if power == 1 else _operation(libsbml.AST_POWER, [base, exponent])
