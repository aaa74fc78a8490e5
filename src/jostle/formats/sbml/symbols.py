"""What the identifiers of an SBML model stand for: at the start, and in a rate law."""

import dataclasses
import functools
import math
from collections.abc import Collection
from typing import Any, NamedTuple

import libsbml

from jostle.errors import suggest
from jostle.formats.sbml.document import items, refusal
from jostle.formats.sbml.formulas import BadFormula, Evaluation, Lookup, shown
from jostle.formats.sbml.polynomial import Polynomial
from jostle.formats.sbml.units import declared_size, model_unit, unit_size
from jostle.model.remark import Remark
from jostle.model.units import AVOGADRO, TIME, Dimension

MOST_COUNTED = 2**53
CUBIC_MICROMETRE, LITRE = 1e-18, 1e-3
_MEASURES = {3: "volume", 2: "area", 1: "length"}


class Reaction(NamedTuple):
    """A reaction and its species references, fetched once, since each call of libSBML is slow."""

    element: Any
    reactants: list[Any]
    products: list[Any]


def dimensions(compartment: Any) -> float:
    given = compartment.getLevel() == 2 or compartment.isSetSpatialDimensions()
    return float(compartment.getSpatialDimensionsAsDouble()) if given else 3.0


class Symbols:
    """Values are in the file's own units, unless a name says molecules."""

    def __init__(self, model: Any) -> None:
        self.model, self._level = model, model.getLevel()
        self.remarks: list[Remark] = []
        self.species = {one.getId(): one for one in items(model.getListOfSpecies())}
        self.held = {
            name
            for name, one in self.species.items()
            if one.getBoundaryCondition() or one.getConstant()
        }
        self.changing = dict.fromkeys(name for name in self.species if name not in self.held)
        self.reactions = [
            Reaction(one, items(one.getListOfReactants()), items(one.getListOfProducts()))
            for one in items(model.getListOfReactions())
        ]
        self._elements = _by_identifier(model, self.reactions)
        self._unit_size = functools.cache(functools.partial(unit_size, model))
        self._polynomials: dict[tuple[str, bool], Polynomial] = {}
        self._rules = self._checked_rules()
        self._assignments = self._checked_assignments()
        self._values: dict[str, float] = {}
        self._pending: set[str] = set()
        time = declared_size(model, model_unit(model, "time"), TIME, "time")
        self.seconds = time or 1.0
        declared = {
            name: self._amount_unit(one, one.getSubstanceUnits() or model_unit(model, "substance"))
            for name, one in self.species.items()
        }
        self.extent = self._amount_unit(model, model_unit(model, "extent"))
        # The sizes of units play no part in the values that choose the default.
        self.molecules_per_unit = dict.fromkeys(declared, 1.0)
        default = self._default_amount_unit([name for name in declared if not declared[name]])
        self.molecules_per_unit = {name: size or default for name, size in declared.items()}
        if time is None:
            self.notice("The file declares no unit of time: taking seconds.")

    def notice(self, text: str) -> None:
        self.remarks.append(Remark("notice", text))

    def warn(self, text: str) -> None:
        self.remarks.append(Remark("warning", text))

    def _checked_rules(self) -> dict[str, Any]:
        """They all assign to parameters, and stand in for these wherever they are used."""
        rules: dict[str, Any] = {}
        for rule in items(self.model.getListOfRules()):
            if rule.getVariable() in rules:
                raise refusal(rule, "is given twice; keep one")
            if rule.isSetMath():
                rules[rule.getVariable()] = rule
        if rules:
            self.notice(
                f"The rules for {', '.join(rules)} are put into the formulas that use them. Their "
                "own values are not recorded."
            )
        return rules

    def _checked_assignments(self) -> dict[str, Any]:
        assignments: dict[str, Any] = {}
        for assignment in self.model.getListOfInitialAssignments():
            name = assignment.getSymbol()
            if name not in self._elements or isinstance(self._elements[name], libsbml.Reaction):
                raise refusal(assignment, "there is nothing of this name to assign to")
            if name in assignments or name in self._rules:
                raise refusal(assignment, "is given twice; keep one")
            if assignment.isSetMath():
                assignments[name] = assignment
        return assignments

    @staticmethod
    def _amount_unit(element: Any, name: str) -> float | None:
        return declared_size(element, name, Dimension(), "amount, such as item or mole")

    def _default_amount_unit(self, undeclared: list[str]) -> float:
        """Level 2 implies moles, but many files that count molecules do not say so."""
        if not undeclared:
            return 1.0
        if self._level == 2:
            mentions_moles = any(
                unit.isMole()
                for definition in self.model.getListOfUnitDefinitions()
                for unit in definition.getListOfUnits()
            ) or any(one.getSubstanceUnits() == "mole" for one in self.species.values())
            largest = max(map(self._amount, undeclared)) or max(
                (abs(self.start(one.getId())) for one in self.model.getListOfReactions()), default=0
            )
            if mentions_moles or largest * AVOGADRO < MOST_COUNTED:
                self.notice("Amounts with no declared unit are taken as moles, as in Level 2.")
                return AVOGADRO
        self.notice("Amounts with no declared unit are taken as molecules.")
        return 1.0

    def compartment_of(self, species: Any) -> Any:
        compartment = self._elements.get(species.getCompartment())
        if not isinstance(compartment, libsbml.Compartment):
            raise refusal(species, f"there is no compartment '{species.getCompartment()}'")
        return compartment

    def has_size(self, compartment: Any) -> bool:
        return bool(compartment.isSetSize()) or compartment.getId() in self._assignments

    def declared_size_unit(self, compartment: Any) -> float | None:
        if (count := dimensions(compartment)) not in _MEASURES:
            return None
        measure = _MEASURES[int(count)]
        name = compartment.getUnits() or model_unit(self.model, measure)
        return declared_size(compartment, name, Dimension(length=int(count)), measure)

    def size_unit(self, compartment: Any) -> float:
        """As declared; or else litres beside moles or for a tiny number, and otherwise µm³."""
        if declared := self.declared_size_unit(compartment):
            return declared
        if dimensions(compartment) != 3:
            return math.nan
        tiny = self.has_size(compartment) and self.start(compartment.getId()) < 1e-9
        return LITRE if tiny or max(self.molecules_per_unit.values()) > 1 else CUBIC_MICROMETRE

    def _is_concentration(self, species: Any) -> bool:
        """Whether its identifier stands for an amount over its compartment's size."""
        in_space = dimensions(self.compartment_of(species)) != 0
        return in_space and not species.getHasOnlySubstanceUnits()

    def _divisor(self, species: Any) -> float:
        return self.start(species.getCompartment()) if self._is_concentration(species) else 1.0

    def starts_as_concentration(self, species: Any) -> bool:
        if species.getId() in self._assignments:
            return self._is_concentration(species)
        return bool(species.isSetInitialConcentration())

    def _amount(self, name: str) -> float:
        species = self.species[name]
        if name in self._assignments:
            amount = self.start(name) * self._divisor(species)
        elif species.isSetInitialAmount() and species.isSetInitialConcentration():
            raise refusal(species, "has an initialAmount and an initialConcentration; keep one")
        elif species.isSetInitialAmount():
            amount = species.getInitialAmount()
        elif species.isSetInitialConcentration():
            size = self.start(self.compartment_of(species).getId())
            amount = species.getInitialConcentration() * size
        else:
            raise refusal(species, "has no initialAmount or initialConcentration; give it one")
        if not 0 <= amount < math.inf:
            raise refusal(species, f"starts at {amount:g}; it must be finite, and not negative")
        return float(amount)

    def molecules(self, name: str) -> float:
        """How many there are of a species at the start."""
        return self._amount(name) * self.molecules_per_unit[name]

    def start(self, name: str) -> float:
        """The value of an identifier at time 0."""
        if name not in self._values:
            element = self._elements[name]
            if name in self._pending:
                raise refusal(element, "its value depends on itself")
            self._pending.add(name)
            value = self._starting_value(element)
            if not math.isfinite(value):
                raise refusal(element, f"is {value}; it must be finite")
            if isinstance(element, libsbml.Compartment) and value <= 0:
                raise refusal(element, f"has size {value:g}; it must be greater than zero")
            self._values[name] = value
        return self._values[name]

    def _starting_value(self, element: Any) -> float:
        name = element.getId()
        if assignment := self._assignments.get(name) or self._rules.get(name):
            return self._evaluate(assignment, assignment.getMath(), None).number("")
        match element:
            case libsbml.Reaction():
                return self.law(element, None).number("")
            case libsbml.Species():
                return self._amount(element.getId()) / self._divisor(element)
            case libsbml.SpeciesReference():
                return self._written_stoichiometry(element)
            case libsbml.Compartment() if not element.isSetSize():
                self.warn(f"Compartment '{element.getId()}' has no size, and needs one: taking 1.")
                return 1.0
            case libsbml.Compartment():
                return float(element.getSize())
        return _parameter_value(element)

    def stoichiometry(self, reference: Any) -> float:
        name = reference.getId()
        return self.start(name) if name else self._written_stoichiometry(reference)

    def _written_stoichiometry(self, reference: Any) -> float:
        if self._level == 3:
            # One that is not set reads as NaN.
            if (
                math.isnan(number := reference.getStoichiometry())
                and not reference.isSetStoichiometry()
            ):
                self.notice("A stoichiometry that is not given is taken as 1.")
                return 1.0
            return float(number)
        if (formula := reference.getStoichiometryMath()) and formula.isSetMath():
            value = self._evaluate(formula, formula.getMath(), self.changing)
            return value.number("has a stoichiometryMath that depends on {}")
        return float(reference.getStoichiometry() / reference.getDenominator())

    @functools.cached_property
    def conversion_factors(self) -> dict[str, float]:
        """Of the species that have one."""
        factors = {name: self._conversion_factor(self.species[name]) for name in self.changing}
        return {name: factor for name, factor in factors.items() if factor is not None}

    def _conversion_factor(self, species: Any) -> float | None:
        name = species.getConversionFactor() or self.model.getConversionFactor()
        if name and (
            not isinstance(self._elements.get(name), libsbml.Parameter) or name in self._rules
        ):
            raise refusal(species, f"its conversionFactor '{name}' is not a constant parameter")
        return self.start(name) if name else None

    def law(self, reaction: Any, variables: Collection[str] | None) -> Polynomial:
        """A rate law in the molecules of `variables`; without any, its value at time 0."""
        law = reaction.getKineticLaw()
        listed = items(
            law.getListOfLocalParameters() if self._level == 3 else law.getListOfParameters()
        )
        local = {one.getId(): one for one in listed}
        if len(local) < len(listed):
            raise refusal(reaction, "has two local parameters with one id; keep one")
        return self._evaluate(reaction, law.getMath(), variables, local)

    def _evaluate(
        self,
        owner: Any,
        formula: Any,
        variables: Collection[str] | None,
        local: dict[str, Any] | None = None,
    ) -> Polynomial:
        try:
            evaluation = Evaluation(self.model, self._unit_size, at_start=variables is None)
            return evaluation.value(formula, self._lookup(evaluation, variables, local or {}))
        except BadFormula as error:
            raise refusal(owner, f"{shown(formula)} {error}") from None
        except RecursionError:
            raise refusal(owner, "its formula is circular, or nested too deeply") from None

    def _lookup(
        self, evaluation: Evaluation, variables: Collection[str] | None, local: dict[str, Any]
    ) -> Lookup:
        def lookup(name: str) -> Polynomial:
            if name in local:
                unit = self._unit_size(local[name].getUnits())
                return Polynomial.constant(_parameter_value(local[name]), unit)
            if name not in self._elements:
                known = [*self._elements, *local]
                raise BadFormula(f"uses '{name}', which is not defined. {suggest(name, known)}")
            element = self._elements[name]
            if variables is None:
                return Polynomial.constant(self.start(name))
            if isinstance(element, libsbml.Reaction):
                raise BadFormula(f"uses the rate of reaction '{name}'; write that law out")
            if name in self._rules:
                formula = self._rules[name].getMath()
                value = evaluation.value(formula, self._lookup(evaluation, variables, {}))
                return dataclasses.replace(value, unit=self._unit_of(element))
            if (key := (name, name in variables)) not in self._polynomials:
                self._polynomials[key] = self._polynomial(*key)
            return self._polynomials[key]

        return lookup

    def _polynomial(self, name: str, is_variable: bool) -> Polynomial:
        element = self._elements[name]
        if not is_variable:
            return Polynomial.constant(self.start(name), self._unit_of(element))
        per_molecule = 1 / self.molecules_per_unit[name] / self._divisor(element)
        return Polynomial({((name, 1),): per_molecule}, self._unit_of(element))

    def _unit_of(self, element: Any) -> float:
        match element:
            case libsbml.Species():
                amount = self.molecules_per_unit[element.getId()]
                if self._is_concentration(element):
                    return amount / self.size_unit(self.compartment_of(element))
                return amount
            case libsbml.Compartment():
                return self.size_unit(element)
            case libsbml.Parameter():
                return self._unit_size(element.getUnits())
        return 1.0


def _parameter_value(parameter: Any) -> float:
    if not parameter.isSetValue():
        raise refusal(parameter, "has no value; give it one")
    return float(parameter.getValue())


def _by_identifier(model: Any, reactions: list[Reaction]) -> dict[str, Any]:
    elements: dict[str, Any] = {}
    for element in (
        *model.getListOfFunctionDefinitions(),
        *model.getListOfCompartments(),
        *items(model.getListOfSpecies()),
        *items(model.getListOfParameters()),
        *(reaction.element for reaction in reactions),
        *(
            one
            for reaction in reactions
            for one in reaction.reactants + reaction.products
            if one.isSetId()
        ),
    ):
        if not (name := element.getId()):
            raise refusal(element, "has no id; give it one")
        if name in elements:
            first = elements[name].getLine()
            raise refusal(element, f"this id is already used in line {first}; rename one")
        elements[name] = element
    functions = libsbml.FunctionDefinition
    return {name: one for name, one in elements.items() if not isinstance(one, functions)}
