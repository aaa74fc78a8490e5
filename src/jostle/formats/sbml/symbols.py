"""What the identifiers of an SBML model stand for: at the start, and on the way."""

import functools
import math
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import libsbml

from jostle.errors import suggest
from jostle.formats.sbml.document import items, refusal
from jostle.formats.sbml.formulas import TIME as CLOCK
from jostle.formats.sbml.formulas import BadFormula, shown, translated
from jostle.formats.sbml.units import declared_size, model_unit, unit_size
from jostle.model.formulas.tree import Name, Node, Number, names_in, value_of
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
    """Values are in the file's own units, unless a name says molecules.

    Attributes:
        rules, rates, assignments: by what they give, the assignment rules, the rate rules and the
            initial assignments, as formulas.
        laws: by reaction.
        set_by_events: what events assign to.
        held: the species that reactions do not change.
        varying: all that changes between events.
        frozen: the parameters on whose values the form of the network hangs.
    """

    def __init__(self, model: Any) -> None:
        self.model, self._level = model, model.getLevel()
        self.remarks: list[Remark] = []
        self.species = {one.getId(): one for one in items(model.getListOfSpecies())}
        self.reactions = [
            Reaction(one, items(one.getListOfReactants()), items(one.getListOfProducts()))
            for one in items(model.getListOfReactions())
        ]
        self.elements = _by_identifier(model, self.reactions)
        self.unit_size = functools.cache(functools.partial(unit_size, model))
        self.laws = dict(self._laws())
        self.rules, self.rates, self.assignments = self._definitions()
        self.set_by_events = {
            self._target(one, one.getVariable())
            for event in model.getListOfEvents()
            for one in event.getListOfEventAssignments()
            if one.isSetMath()
        }
        self.held = {
            name
            for name, one in self.species.items()
            if one.getBoundaryCondition()
            or one.getConstant()
            or name in self.rules
            or name in self.rates
        }
        self.varying, self.frozen = self._varying(), set[str]()
        self._values: dict[str, float] = {CLOCK.name: 0.0}
        self._pending: set[str] = set()
        time = self._declared(model_unit(model, "time"), TIME, "time")
        self.seconds = time or 1.0
        declared = {
            name: self._amount_unit(one.getSubstanceUnits() or model_unit(model, "substance"))
            for name, one in self.species.items()
        }
        self.extent = self._amount_unit(model_unit(model, "extent"))
        # The sizes of units play no part in the values that choose the default.
        self.molecules_per_unit = dict.fromkeys(declared, 1.0)
        default = self._default_amount_unit([name for name in declared if not declared[name]])
        self.molecules_per_unit = {name: size or default for name, size in declared.items()}
        if time is None:
            self.notice("The file declares no unit of time: taking seconds.")
        self._note_what_is_passed_over()

    def notice(self, text: str) -> None:
        self.remarks.append(Remark("notice", text))

    def warn(self, text: str) -> None:
        self.remarks.append(Remark("warning", text))

    def _note_what_is_passed_over(self) -> None:
        if self.model.getNumConstraints():
            self.notice("The file's constraints are not checked.")
        laws = (one.element.getKineticLaw() for one in self.reactions)
        if any(one.isSetSpatialSizeUnits() for one in self.species.values()) or any(
            law.isSetTimeUnits() or law.isSetSubstanceUnits() for law in laws
        ):
            self.warn(
                "The units on kinetic laws, and spatialSizeUnits, convert nothing: the numbers are "
                "taken as they stand."
            )

    def formula(self, owner: Any, node: Any, local: dict[str, str] | None = None) -> Node:
        """`local` has the names that a law's own parameters go by."""

        def name_of(name: str) -> Node:
            if name not in self.elements and name not in (local or {}):
                advice = suggest(name, [*self.elements, *(local or {})])
                raise BadFormula(f"uses '{name}', which is not defined. {advice}")
            return Name((local or {}).get(name, name))

        try:
            return translated(self.model, node, name_of)
        except BadFormula as error:
            raise refusal(owner, f"{shown(node)} {error}") from None
        except RecursionError:
            raise refusal(owner, "its formula is circular, or nested too deeply") from None

    def _laws(self) -> Iterable[tuple[str, Node]]:
        """A local parameter keeps its id if that is unique, or else gets its reaction's too."""
        laws = [one.element.getKineticLaw() for one in self.reactions]
        listed = [
            items(law.getListOfLocalParameters() if self._level == 3 else law.getListOfParameters())
            for law in laws
        ]
        uses, renamed = Counter(one.getId() for own in listed for one in own), {}
        for (reaction, _, _), law, own in zip(self.reactions, laws, listed, strict=True):
            local = {}
            for parameter in own:
                name = new = parameter.getId()
                if name in local:
                    raise refusal(reaction, "has two local parameters with one id; keep one")
                if uses[name] > 1 or name in self.elements:
                    new = f"{reaction.getId()}_{name}"
                    while new in self.elements or new in uses or new in renamed:
                        new += "_"
                local[name], renamed[new] = new, parameter
            yield reaction.getId(), self.formula(reaction, law.getMath(), local)
        self.elements |= renamed

    def _target(self, owner: Any, name: str) -> str:
        if name not in self.elements or name in self.laws:
            raise refusal(owner, "there is nothing of this name to assign to")
        return name

    def _definitions(self) -> tuple[dict[str, Node], ...]:
        rules, rates, assignments = found = tuple[dict[str, Node], ...](({}, {}, {}))
        for element in (*self.model.getListOfRules(), *self.model.getListOfInitialAssignments()):
            is_rule = isinstance(element, libsbml.Rule)
            name = self._target(element, element.getVariable() if is_rule else element.getSymbol())
            own = assignments if not is_rule else rates if element.isRate() else rules
            if name in own or name in rules or (is_rule and name in rates):
                raise refusal(element, "is given twice; keep one")
            if element.isSetMath():
                own[name] = self.formula(element, element.getMath())
        return found

    def _varying(self) -> set[str]:
        varying = {CLOCK.name, *self.species, *self.rates}
        waiting = {name: names_in(tree) for name, tree in (self.rules | self.laws).items()}
        while found := [name for name, used in waiting.items() if not varying.isdisjoint(used)]:
            varying.update(found)
            waiting = {name: used for name, used in waiting.items() if name not in varying}
        return varying

    def reach(self, tree: Node, *, at_start: bool = False) -> set[str]:
        """All that a formula uses, through rules and laws; and `at_start`, initial assignments."""
        found, waiting = set[str](), names_in(tree)
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                inner = self.rules.get(name) or self.laws.get(name)
                inner = inner or (self.assignments.get(name) if at_start else None)
                waiting += names_in(inner) if inner else ()
        return found

    def is_fixed(self, tree: Node) -> bool:
        used = self.reach(tree)
        return used.isdisjoint(self.varying) and used.isdisjoint(self.set_by_events)

    def freeze(self, tree: Node) -> float:
        """The value of a fixed formula, which must then not follow its parameters."""
        self.frozen |= self.reach(tree, at_start=True) - self.varying - self.set_by_events
        return self.value(tree)

    def _declared(self, name: str, dimension: Dimension, what: str) -> float | None:
        size = declared_size(self.model, name, dimension)
        if size is not None and math.isnan(size):
            self.warn(f"'{name}' is not a known unit of {what}, so its numbers stand as they are.")
            return 1.0 if what == "amount" else None
        return size

    def _amount_unit(self, name: str) -> float | None:
        return self._declared(name, Dimension(), "amount")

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
            largest = max(abs(self._amount(name)) for name in undeclared) or max(
                (abs(self.start(name)) for name in self.laws), default=0
            )
            if mentions_moles or largest * AVOGADRO < MOST_COUNTED:
                self.notice("Amounts with no declared unit are taken as moles, as in Level 2.")
                return AVOGADRO
        self.notice("Amounts with no declared unit are taken as molecules.")
        return 1.0

    def compartment_of(self, species: Any) -> Any:
        compartment = self.elements.get(species.getCompartment())
        if not isinstance(compartment, libsbml.Compartment):
            raise refusal(species, f"there is no compartment '{species.getCompartment()}'")
        return compartment

    def has_size(self, compartment: Any) -> bool:
        return bool(compartment.isSetSize()) or any(
            compartment.getId() in one for one in (self.assignments, self.rules)
        )

    def declared_size_unit(self, compartment: Any) -> float | None:
        if (count := dimensions(compartment)) not in _MEASURES:
            return None
        measure = _MEASURES[int(count)]
        name = compartment.getUnits() or model_unit(self.model, measure)
        return self._declared(name, Dimension(length=int(count)), measure)

    def size_unit(self, compartment: Any) -> float:
        """As declared; or else litres beside moles or for a tiny number, and otherwise µm³."""
        if declared := self.declared_size_unit(compartment):
            return declared
        if dimensions(compartment) != 3:
            return math.nan
        tiny = self.has_size(compartment) and self.start(compartment.getId()) < 1e-9
        return (
            LITRE
            if tiny or max(self.molecules_per_unit.values(), default=1) > 1
            else CUBIC_MICROMETRE
        )

    def is_concentration(self, species: Any) -> bool:
        """Whether its identifier stands for an amount over its compartment's size."""
        in_space = dimensions(self.compartment_of(species)) != 0
        return in_space and not species.getHasOnlySubstanceUnits()

    def divisor(self, species: Any) -> float:
        return self.start(species.getCompartment()) if self.is_concentration(species) else 1.0

    def is_diluted(self, name: str) -> bool:
        """Whether a species stands for its concentration, in a compartment that changes."""
        species = self.species[name]
        return self.is_concentration(species) and not self.is_fixed(Name(species.getCompartment()))

    def starts_as_concentration(self, species: Any) -> bool:
        if species.getId() in self.assignments:
            return self.is_concentration(species)
        return bool(species.isSetInitialConcentration())

    def _amount(self, name: str) -> float:
        species = self.species[name]
        if name in self.assignments or name in self.rules:
            amount = self.start(name) * self.divisor(species)
        elif species.isSetInitialAmount() and species.isSetInitialConcentration():
            raise refusal(species, "has an initialAmount and an initialConcentration; keep one")
        elif species.isSetInitialAmount():
            amount = species.getInitialAmount()
        elif species.isSetInitialConcentration():
            size = self.start(self.compartment_of(species).getId())
            amount = species.getInitialConcentration() * size
        else:
            raise refusal(species, "has no initialAmount or initialConcentration; give it one")
        if not (math.isfinite(amount) or name in self.rules):
            raise refusal(species, f"starts at {amount:g}; it must be finite")
        return float(amount)

    def molecules(self, name: str) -> float:
        """How many there are of a species at the start."""
        return self._amount(name) * self.molecules_per_unit[name]

    def value(self, tree: Node) -> float:
        """At time 0."""
        return value_of(tree, {name: self.start(name) for name in names_in(tree)})

    def start(self, name: str) -> float:
        """The value of an identifier at time 0."""
        if name not in self._values:
            element = self.elements[name]
            if name in self._pending:
                raise refusal(element, "its value depends on itself")
            self._pending.add(name)
            value = self._starting_value(name, element)
            if isinstance(element, libsbml.Compartment) and not 0 < value < math.inf:
                raise refusal(element, f"has size {value:g}; it must be greater than zero")
            self._values[name] = value
        return self._values[name]

    def _starting_value(self, name: str, element: Any) -> float:
        if tree := self.assignments.get(name) or self.rules.get(name) or self.laws.get(name):
            return self.value(tree)
        match element:
            case libsbml.Species():
                return self._amount(name) / self.divisor(element)
            case libsbml.SpeciesReference():
                return self.value(self._written_stoichiometry(element))
            case libsbml.Compartment() if not element.isSetSize():
                self.warn(f"Compartment '{name}' has no size, and needs one: taking 1.")
                return 1.0
            case libsbml.Compartment():
                return float(element.getSize())
        return _parameter_value(element)

    def stoichiometry(self, reference: Any) -> Node:
        has_own_value = self._level == 3 and reference.getId()
        return Name(reference.getId()) if has_own_value else self._written_stoichiometry(reference)

    def _written_stoichiometry(self, reference: Any) -> Node:
        if self._level == 3:
            # One that is not set reads as NaN.
            if (
                math.isnan(number := reference.getStoichiometry())
                and not reference.isSetStoichiometry()
            ):
                self.notice("A stoichiometry that is not given is taken as 1.")
                return Number(1.0)
            return Number(float(number))
        if (formula := reference.getStoichiometryMath()) and formula.isSetMath():
            return self.formula(formula, formula.getMath())
        return Number(float(reference.getStoichiometry() / reference.getDenominator()))

    def conversion_factor(self, name: str) -> float | None:
        species = self.species[name]
        if self._level < 3 or not (
            factor := species.getConversionFactor() or self.model.getConversionFactor()
        ):
            return None
        if not (
            isinstance(self.elements.get(factor), libsbml.Parameter) and self.is_fixed(Name(factor))
        ):
            raise refusal(species, f"its conversionFactor '{factor}' is not a constant parameter")
        return self.freeze(Name(factor))

    def unit_of(self, name: str) -> float:
        match element := self.elements[name]:
            case libsbml.Species():
                amount = self.molecules_per_unit[name]
                if self.is_concentration(element):
                    return amount / self.size_unit(self.compartment_of(element))
                return amount
            case libsbml.Compartment():
                return self.size_unit(element)
            case libsbml.Parameter():
                return self.unit_size(element.getUnits())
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
