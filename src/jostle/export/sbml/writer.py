"""The elements of an SBML model. Amounts are in molecules, and all else in the model's units."""

import re
import unicodedata
from collections import Counter
from typing import Any

from jostle.export.sbml.mathml import as_ast
from jostle.formats.sbml import libsbml
from jostle.formats.sbml.formulas import times
from jostle.model.equation import Equation
from jostle.model.formulas.tree import Name, Node, Number, call
from jostle.model.model import Model
from jostle.model.units import parse_unit

_GREEK = "[\u0391-\u03c9]"


class Writer:
    def __init__(self, model: Model, sbml: Any) -> None:
        self.model, self.sbml = model, sbml
        self._taken: set[str] = set()
        # Names that are legal go first, so that no other takes their place.
        names = *model.species, *(model._scope.dimensions if model._script else ())
        by_legality = sorted(names, key=lambda name: _spelt(name) != name)
        self.ids = {name: self.identifier(name) for name in by_legality}
        self._box = self.identifier("box")
        space = model.space
        rooms = [one.extent(space.volume) for one in model.species.values() if not one.constant]
        self.volume = min(rooms, default=space.volume)

        sbml.setId(self.identifier("network"))
        sbml.setSubstanceUnits("item")
        sbml.setExtentUnits("item")
        sbml.setTimeUnits(self._unit("time_unit", time=1))
        compartment = sbml.createCompartment()
        compartment.setId(self._box)
        compartment.setSpatialDimensions(space.dimension)
        compartment.setSize(self.volume)
        compartment.setUnits(self._unit("size_unit", size=1))
        compartment.setConstant(True)
        for name in model.species:
            self._add_species(name)

    def identifier(self, name: str) -> str:
        identifier = _spelt(name)
        while identifier in self._taken:
            identifier += "_"
        self._taken.add(identifier)
        return identifier

    def _unit(self, name: str, *, item: int = 0, size: int = 0, time: int = 0) -> str:
        """Defines a product of powers of a molecule and the model's units of size and time."""
        if self.sbml.getUnitDefinition(name) is None:
            definition, units = self.sbml.createUnitDefinition(), self.model.units
            definition.setId(name)
            for kind, base, power in (
                (libsbml.UNIT_KIND_ITEM, "molecule", item),
                (libsbml.UNIT_KIND_METRE, units.length, size * self.model.space.dimension),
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
        entry, species = self.model.species[name], self.sbml.createSpecies()
        species.setId(self.ids[name])
        species.setName(name)
        species.setCompartment(self._box)
        species.setInitialAmount(float(entry.amount(self.model.space.volume)))
        species.setHasOnlySubstanceUnits(True)
        species.setBoundaryCondition(entry.constant)
        species.setConstant(entry.constant and not self.model._script)

    def add_parameter(self, identifier: str, value: float, *, is_constant: bool = False) -> Any:
        parameter = self.sbml.createParameter()
        parameter.setId(identifier)
        parameter.setValue(value)
        parameter.setConstant(is_constant)
        return parameter

    def add_rule(self, identifier: str, tree: Node, *, is_rate: bool = False) -> None:
        rule = self.sbml.createRateRule() if is_rate else self.sbml.createAssignmentRule()
        rule.setVariable(identifier)
        rule.setMath(as_ast(tree))

    def add_law(self, name: str, equation: Equation, law: Node) -> None:
        self._reaction(name, equation).createKineticLaw().setMath(as_ast(law))

    def _reaction(self, name: str, equation: Equation) -> Any:
        reaction = self.sbml.createReaction()
        reaction.setId(self.identifier(name))
        reaction.setName(str(equation))
        reaction.setReversible(equation.reversible)
        for side, create in (
            (equation.reactants, reaction.createReactant),
            (equation.products, reaction.createProduct),
        ):
            for species, number in Counter(side).items():
                reference = create()
                reference.setSpecies(self.ids[species])
                reference.setStoichiometry(number)
                reference.setConstant(True)
        return reaction

    def add_mass_action(self, name: str, equation: Equation, constant: float) -> str:
        """Returns the id of its rate constant."""
        reaction, order = self._reaction(name, equation), len(equation.reactants)
        identifier, value = (
            self.identifier(f"k_{reaction.getId()}"),
            constant * self.volume ** (order - 1),
        )
        rate = self.add_parameter(identifier, value, is_constant=not self.model.actions)
        rate.setUnits(self._unit(f"order_{order}", item=1 - order, size=order - 1, time=-1))
        powers = {identifier: 1, self._box: 1 - order}
        powers |= Counter(self.ids[species] for species in equation.reactants)
        factors = (
            Name(symbol) if power == 1 else call("^", Name(symbol), Number(power, "dimensionless"))
            for symbol, power in powers.items()
            if power
        )
        reaction.createKineticLaw().setMath(as_ast(times(*factors)))
        return identifier

    def list_modifiers(self) -> None:
        """SBML wants each species that a law names to be listed with its reaction."""
        for reaction in self.sbml.getListOfReactions():
            text = libsbml.formulaToL3String(reaction.getKineticLaw().getMath())
            for name in dict.fromkeys(re.findall(r"\w+", text)):
                is_listed = reaction.getReactant(name) or reaction.getProduct(name)
                if self.sbml.getSpecies(name) and not is_listed:
                    reaction.createModifier().setSpecies(name)


def _spelt(name: str) -> str:
    """A name in the letters that an SBML identifier may have."""
    name = unicodedata.normalize("NFKD", name.replace("*", "_star").replace("'", "_prime"))
    name = "".join(letter for letter in name if not unicodedata.combining(letter))
    name = re.sub(_GREEK, lambda found: unicodedata.name(found[0], "_").split()[-1].lower(), name)
    return re.sub(r"^(?=\d|$)|\W+", "_", name, flags=re.ASCII)
