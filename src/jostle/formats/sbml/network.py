"""SBML reactions as steps of mass action, in molecules and seconds."""

import math
from collections import Counter
from typing import Any, NamedTuple

from jostle.errors import suggest
from jostle.formats.sbml.document import refusal
from jostle.formats.sbml.formulas import shown
from jostle.formats.sbml.polynomial import Monomial, NotPolynomial, Polynomial, monomial
from jostle.formats.sbml.symbols import Reaction, Symbols

_MOST_AT_ONCE = 9999
# SBML's value of Avogadro's number is from 2006, and 2e-7 off.
_SAME_UNIT = 1e-6


class Step(NamedTuple):
    """One direction of a reaction. It fires at `constant` times its reactants' numbers."""

    reactants: Counter[str]
    products: Counter[str]
    constant: float


def steps_of(reaction: Reaction, symbols: Symbols) -> list[Step]:
    """The forward step, then the backward one if there is one. None if nothing changes."""
    try:
        return _Reaction(reaction, symbols).steps()
    except NotPolynomial as error:
        raise refusal(
            reaction.element,
            f"its rate law, {shown(reaction.element.getKineticLaw().getMath())}, is not mass "
            f"action: it {error}. Write it as elementary steps",
        ) from None


class _Reaction:
    def __init__(self, reaction: Reaction, symbols: Symbols) -> None:
        self._reaction, self._symbols = reaction.element, symbols
        self._name = reaction.element.getId()
        self._held = symbols.held
        self._left = self._side(reaction.reactants)
        self._right = self._side(reaction.products)

    def _side(self, references: list[Any]) -> dict[str, float]:
        side: dict[str, float] = {}
        for reference in references:
            name, species = reference.getSpecies(), self._symbols.species
            if name not in species:
                problem = f"there is no species '{name}'. {suggest(name, species)}"
                raise refusal(self._reaction, problem)
            try:
                side[name] = side.get(name, 0.0) + self._symbols.stoichiometry(reference)
            except NotPolynomial as error:
                raise refusal(self._reaction, f"{error}; give {name} a fixed one") from None
        return side

    def _whole(self, side: dict[str, float], scales: dict[str, float]) -> Counter[str]:
        """Of the species that are not held."""
        counts: Counter[str] = Counter()
        for name in (name for name in side if name not in self._held):
            number = side[name] * scales.get(name, 1.0)
            whole = round(number) if 0 <= number <= _MOST_AT_ONCE else -1
            if whole < 0 or not math.isclose(number, whole, rel_tol=_SAME_UNIT):
                scaled = "" if number == side[name] else ", times its conversionFactor,"
                raise refusal(
                    self._reaction,
                    f"the stoichiometry of {name}{scaled} is {number:g}; it must be a whole "
                    f"number of molecules, from 0 to {_MOST_AT_ONCE}",
                )
            if whole:
                counts[name] = whole
        return counts

    def _extent(self, changed: list[str]) -> tuple[float, dict[str, float]]:
        """The events in one unit of the law, and what conversion factors make of each change."""
        symbols = self._symbols
        units = {name: symbols.molecules_per_unit[name] for name in changed}
        factors = {name: symbols.conversion_factors.get(name) for name in changed}
        plain = [name for name in changed if factors[name] is None]
        for name in plain:
            if not math.isclose(units[name], units[plain[0]], rel_tol=_SAME_UNIT):
                raise refusal(
                    self._reaction,
                    f"{plain[0]} and {name} have different substanceUnits; give them the same, "
                    "or a conversionFactor",
                )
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

    def steps(self) -> list[Step]:
        symbols, left, right = self._symbols, self._left, self._right
        changed = [
            name
            for name in left | right
            if name not in self._held and left.get(name, 0) != right.get(name, 0)
        ]
        if not changed:
            symbols.notice(f"Reaction '{self._name}' changes no amount, and is left out.")
            return []
        extent, scales = self._extent(changed)
        listed = self._whole(left, {}), self._whole(right, {})
        moved = (self._whole(left, scales), self._whole(right, scales)) if scales else listed
        # A held species stays a reactant if it can, so that its amount can be changed later.
        try:
            law = symbols.law(self._reaction, symbols.species)
            terms = self._directions(law, listed)
        except NotPolynomial:
            law = symbols.law(self._reaction, symbols.changing)
            terms = self._directions(law, listed)
            symbols.notice(f"The rate of '{self._name}' includes the amounts of its held species.")
        if (
            not math.isclose(law.unit, extent / symbols.seconds, rel_tol=_SAME_UNIT)
            and law.unit > 0
        ):
            symbols.warn(
                f"The units declared in the rate law of '{self._name}' do not come to the model's "
                "amount per time. SBML converts nothing, so its numbers are taken as they stand."
            )
        steps = []
        for (reactants, factor), (used, made) in zip(terms, (moved, moved[::-1]), strict=False):
            if scales and (short := used - made - reactants):
                problem = f"its conversionFactor takes more {min(short)} than react; remove it"
                raise refusal(self._reaction, problem)
            if not math.isfinite(constant := factor * extent / symbols.seconds):
                raise refusal(self._reaction, "its rate constant is not finite")
            steps.append(Step(reactants, reactants + made - used, constant))
        if steps[0].reactants == steps[0].products:
            raise refusal(self._reaction, "its conversionFactor leaves it no effect; remove it")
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
                raise refusal(self._reaction, "its rate constant is not finite")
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
            self._symbols.notice(f"Reaction '{self._name}' runs both ways, as its rate law does.")
        for falls in forms:
            self._symbols.notice(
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
