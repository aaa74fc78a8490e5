"""SBML reactions as steps of mass action, in molecules and seconds; or else as laws."""

import math
from collections import Counter
from typing import Any, NamedTuple

from jostle.errors import suggest
from jostle.formats.sbml.coefficient import Coefficient, as_coefficient
from jostle.formats.sbml.document import refusal
from jostle.formats.sbml.formulas import minus, plus, times
from jostle.formats.sbml.polynomial import Expansion, Monomial, NotPolynomial, Polynomial, monomial
from jostle.formats.sbml.symbols import Reaction, Symbols
from jostle.model.formulas.tree import ONE, Name, Node, Number, names_in

_MOST_AT_ONCE = 9999
# SBML's value of Avogadro's number is from 2006, and 2e-7 off.
_SAME_UNIT = 1e-6


class Step(NamedTuple):
    """One direction of a reaction. It fires at `constant` times its reactants' numbers."""

    reactants: Counter[str]
    products: Counter[str]
    constant: Coefficient


class ByLaw(NamedTuple):
    reactants: Counter[str]
    products: Counter[str]
    law: Node
    events: float  # in one unit of the law, over one of the file's units of time
    is_reversible: bool


class Flow(NamedTuple):
    """What a reaction does to one species, if it has no whole events."""

    species: str
    law: Node  # in the unit of its amount


Network = list[Step] | ByLaw | list[Flow]


class _NotWhole(ValueError):
    pass


def network_of(reaction: Reaction, symbols: Symbols) -> Network:
    """Steps are the forward one, and then any backward one. There are none if nothing changes."""
    own = _Reaction(reaction, symbols)
    try:
        return own.in_events()
    except _NotWhole as error:
        symbols.notice(
            f"Reaction '{reaction.element.getId()}' becomes a net rate for each of its species, "
            f"which only ode runs: {error}."
        )
        return own.flows()


class _Reaction:
    def __init__(self, reaction: Reaction, symbols: Symbols) -> None:
        self._reaction, self._symbols = reaction.element, symbols
        self._name = reaction.element.getId()
        self._held, self._law = symbols.held, symbols.laws[self._name]
        self._sides = self._side(reaction.reactants), self._side(reaction.products)
        self._notices: list[str] = []

    def _side(self, references: list[Any]) -> dict[str, Node]:
        side: dict[str, list[Node]] = {}
        for reference in references:
            name, species = reference.getSpecies(), self._symbols.species
            if name not in species:
                problem = f"there is no species '{name}'. {suggest(name, species)}"
                raise refusal(self._reaction, problem)
            side.setdefault(name, []).append(self._symbols.stoichiometry(reference))
        return {name: plus(*numbers) for name, numbers in side.items()}

    def flows(self) -> list[Flow]:
        (left, right), flows = self._sides, []
        for name in (name for name in left | right if name not in self._held):
            made, used = right.get(name), left.get(name)
            change = minus(made, used) if made and used else made or minus(left[name])
            factor = Number(self._symbols.conversion_factor(name) or 1.0)
            flows.append(Flow(name, times(change, factor, Name(self._name))))
        return flows

    def _whole(self, side: dict[str, float], scales: dict[str, float]) -> Counter[str]:
        """Of the species that are not held."""
        counts: Counter[str] = Counter()
        for name in (name for name in side if name not in self._held):
            number = side[name] * scales.get(name, 1.0)
            whole = round(number) if 0 <= number <= _MOST_AT_ONCE else -1
            if whole < 0 or not math.isclose(number, whole, rel_tol=_SAME_UNIT):
                scaled = "" if number == side[name] else ", times its conversionFactor,"
                raise _NotWhole(f"the stoichiometry of {name}{scaled} is {number:g}")
            if whole:
                counts[name] = whole
        return counts

    def _extent(self, changed: list[str]) -> tuple[float, dict[str, float]]:
        """The events in one unit of the law, and what conversion factors make of each change."""
        symbols = self._symbols
        units = {name: symbols.molecules_per_unit[name] for name in changed}
        factors = {name: symbols.conversion_factor(name) for name in changed}
        plain = [name for name in changed if factors[name] is None]
        for name in plain:
            if not math.isclose(units[name], units[plain[0]], rel_tol=_SAME_UNIT):
                raise _NotWhole(f"{plain[0]} and {name} have different substanceUnits")
        extent = units[plain[0]] if plain else symbols.extent or units[changed[0]]
        if symbols.extent and not math.isclose(extent, symbols.extent, rel_tol=_SAME_UNIT):
            symbols.warn(
                f"{plain[0]} is not in the model's unit of extent, and has no conversionFactor. "
                "SBML converts nothing, so its rate laws are taken to be in its own unit."
            )
        return extent, {
            name: factor * units[name] / extent
            for name, factor in factors.items()
            if factor is not None
        }

    def in_events(self) -> list[Step] | ByLaw:
        symbols = self._symbols
        for name, tree in (entry for side in self._sides for entry in side.items()):
            if name not in self._held and not (isinstance(tree, Number) or symbols.is_fixed(tree)):
                raise _NotWhole(f"the stoichiometry of {name} varies")
        self._left, self._right = left, right = [
            {
                name: symbols.freeze(tree) if names_in(tree) else symbols.value(tree)
                for name, tree in side.items()
            }
            for side in self._sides
        ]
        changed = [
            name
            for name in left | right
            if name not in self._held and left.get(name, 0) != right.get(name, 0)
        ]
        if not changed:
            symbols.notice(f"Reaction '{self._name}' changes no amount, and is left out.")
            return []
        extent, scales = self._extent(changed)
        used, made = moved = self._whole(left, scales), self._whole(right, scales)
        if used == made:
            raise refusal(self._reaction, "its conversionFactor leaves it no effect; remove it")
        # A held species stays a reactant if it can, so that its amount can be changed later.
        for variables in (symbols.species.keys(), symbols.species.keys() - self._held):
            self._notices = []
            try:
                steps = self._steps(Expansion(symbols, variables), extent, moved)
            except (NotPolynomial, _NotWhole, ArithmeticError):
                if self._held.isdisjoint(symbols.reach(self._law)):
                    break
                continue
            if len(variables) < len(symbols.species):
                symbols.notice(
                    f"The rate of '{self._name}' includes the amounts of its held species."
                )
            for text in self._notices:
                symbols.notice(text)
            return steps
        catalysts = Counter({name: count for name, count in used.items() if made[name] == count})
        is_reversible = bool(self._reaction.getReversible())
        return ByLaw(used - catalysts, made - catalysts, self._law, extent, is_reversible)

    def _steps(
        self, expansion: Expansion, extent: float, moved: tuple[Counter[str], Counter[str]]
    ) -> list[Step]:
        symbols, law = self._symbols, expansion.of(self._law)
        terms, steps = (
            self._directions(law, (self._whole(self._left, {}), self._whole(self._right, {}))),
            [],
        )
        for (reactants, factor), (used, made) in zip(terms, (moved, moved[::-1]), strict=False):
            constant = as_coefficient(factor) * (extent / symbols.seconds)
            value = constant.factor * (
                1.0 if constant.tree == ONE else symbols.value(constant.tree)
            )
            if used - made - reactants or not 0 <= value < math.inf:
                raise NotPolynomial("takes more than react, or has no constant")
            if reactants.total() < 2 and not symbols.is_fixed(constant.tree):
                raise NotPolynomial("is set by events, which is quicker for a law")
            steps.append(Step(reactants, reactants + made - used, constant))
        for tree in expansion.shaping:
            symbols.freeze(tree)
        if law.unit > 0 and not math.isclose(
            law.unit, extent / symbols.seconds, rel_tol=_SAME_UNIT
        ):
            symbols.warn(
                f"The units declared in the rate law of '{self._name}' do not come to the model's "
                "amount per time. SBML converts nothing, so its numbers are taken as they stand."
            )
        return self._with_held_products(steps)

    def _with_held_products(self, steps: list[Step]) -> list[Step]:
        """Held species come out as the way back needs them; or else as they went in."""
        if len(steps) == 2:
            for step, other in (steps, steps[::-1]):
                for name in self._held & {*step.products, *other.reactants}:
                    step.products[name] = other.reactants[name]
        else:
            for name in self._held.intersection(steps[0].reactants, self._left):
                steps[0].products[name] *= name in self._right
        return [step._replace(products=+step.products) for step in steps]

    def _directions(
        self, law: Polynomial, listed: tuple[Counter[str], Counter[str]]
    ) -> list[tuple[Counter[str], float]]:
        """The reactants and the factor of each direction."""
        found: dict[bool, tuple[Counter[str], float]] = {}
        forms = set()
        while law.terms:
            term = max(law.terms, key=lambda one: sum(power for _, power in one))
            factor = law.terms[term]
            if not math.isfinite(factor):
                raise NotPolynomial("has a term that is not finite")
            if (backward := factor < 0) in found:
                raise NotPolynomial("has more than one term for a direction")
            found[backward] = self._reactants(term, listed[backward], backward), abs(factor)
            plain = Polynomial({term: factor})
            if all(power == 1 for _, power in term):
                law += -plain
                continue
            falling = self._falling(term, factor)
            lower = falling.terms.keys() - {term}
            falls = bool(lower) and lower <= law.terms.keys()
            if self._reaction.getReversible() and monomial(listed[not backward]) in lower:
                # In A + A <-> A the way back looks like part of A (A - 1): only the spelling tells.
                falls &= law.falling
            else:
                falls &= not (law + -falling).terms.keys() & lower
            forms |= {falls} if lower else set()
            law += -(falling if falls else plain)
        if True in found and not self._reaction.getReversible():
            # 0 -> P at k (N - P), or logistic growth, fluctuates less than two opposite steps.
            if not all(listed) or listed[0] & listed[1] or False not in found:
                raise NotPolynomial('can be negative, while reversible="false"')
            self._notices.append(f"Reaction '{self._name}' runs both ways, as its rate law does.")
        for falls in forms:
            self._notices.append(
                "A rate law with A (A - 1) runs as written in ssa, and as A^2 in ode."
                if falls
                else "A rate law with A^2 runs as written in ode, and as A (A - 1) in ssa."
            )
        return [found.get(False, (listed[0], 0.0)), *([found[True]] if True in found else [])]

    def _falling(self, term: Monomial, factor: float) -> Polynomial:
        """The term with A (A - 1) ... for each power of a species that is not held."""
        product = Polynomial.constant(factor)
        for name, power in term:
            for taken in range(power):
                fewer = Polynomial.constant(0 if name in self._held else -taken)
                product *= Polynomial({((name, 1),): 1.0}) + fewer
        return product

    def _reactants(self, term: Monomial, listed: Counter[str], backward: bool) -> Counter[str]:
        """Those that are listed, and any others in the term, which act as catalysts."""
        powers = dict(term)
        for name in {**listed, **powers}:
            power = powers.get(name, 0)
            if power < 0:
                raise NotPolynomial(f"divides by {name}")
            if name in listed and power != listed[name]:
                where = "a negative term" if backward else "a term"
                raise NotPolynomial(
                    f"has {where} of order {power} in {name}, whose stoichiometry is {listed[name]}"
                )
        if sum(powers.values()) > 10:
            raise NotPolynomial("is of an order above 10")
        return Counter({name: powers[name] for name in (*listed, *powers)})
