"""The statements of reactions, and the networks that their patterns and rules stand for."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from jostle.formats.smoldyn.config import ALL, FREE, STATES, Config, Kind, Words, kind_in
from jostle.formats.smoldyn.patterns import (
    Captures,
    alternatives,
    filled,
    has_wildcards,
    is_match,
    matches,
)
from jostle.formats.smoldyn.source import Line
from jostle.formats.smoldyn.surfaces import SIDES
from jostle.model.units import FREQUENCY, LENGTH, PURE, Dimension, rate_dimension

MOST_SPECIES, MOST_REACTIONS, _MOST_TRIALS, _LONGEST_NAME = 1200, 40_000, 200_000, 2000
SETTINGS = (
    *("reaction_rate", "binding_radius", "reaction_probability", "reaction_production"),
    *("confspread_radius", "product_placement", "reaction_intersurface"),
)
_PLACEMENTS = {"i": "irrev", "p": "pgem", "x": "pgemmax", "b": "unbindrad", "r": "ratio"}
_PLACEMENTS |= {
    "f": "fixed",
    "o": "offset",
    "pgem2": "pgem",
    "pgemmax2": "pgemmax",
    "ratio2": "ratio",
}
_PLACEMENTS |= {"q": "pgem", "y": "pgemmax", "s": "ratio", "pgemmaxw": "pgemmax"}
# Of two parents, a new species takes after the one that a surface holds back more.
_STRICTNESS = "transmit", "multiple", "reflect", "jump", "absorb"


@dataclass
class Reaction:
    name: str
    family: "Family"
    reactants: tuple[Kind, ...]
    products: tuple[Kind, ...]
    ways: int = 1  # in which its pattern gives it


@dataclass(eq=False)
class Family:
    """One direction of a statement."""

    name: str
    line: Line
    reactants: list[Kind]
    products: list[Kind]
    places: dict[str, str]  # its `compartment` and its `surface`
    is_rule: bool
    members: dict[object, Reaction] = field(default_factory=dict)
    seen: int = 0  # how many species it has been tried on
    found: dict[str, list[list[Captures]]] = field(default_factory=dict)  # by pattern and species


class Network:
    def __init__(self, config: Config) -> None:
        self._config, self._trials = config, 0
        self.families: dict[str, Family] = {}
        self.reactions: dict[str, Reaction] = {}
        self._grows = self._is_cut = False

    def setting(self, reaction: Reaction, statement: str) -> Any:
        settings = self._config.settings
        return settings.get(
            ("reaction", reaction.name, statement),
            settings.get(("reaction", reaction.family.name, statement)),
        )

    def read(self, statement: str, words: Words) -> None:
        config, places = self._config, {}
        if what := {"reaction_cmpt": "compartment", "reaction_surface": "surface"}.get(statement):
            places[what] = words.word(f"a {what}")
        while words.left and words.left[0].startswith(("compartment=", "surface=")):
            what, _, places[what] = words.word("").partition("=")
        for what, place in places.items():
            config.named(what, place, config.surfaces if what == "surface" else config.compartments)
        name, left = words.word("a name"), self._side(words, "a name and reactants")
        if (arrow := words.word("an arrow")) not in ("->", "<->"):
            raise ValueError(f"expected -> or <-> in place of '{arrow[:40]}'. Its name comes first")
        right = self._side(words, "products")
        ways = (
            [(name, left, right)]
            if arrow == "->"
            else [(f"{name}fwd", left, right), (f"{name}rev", right, left)]
        )
        for own, reactants, products in ways:
            if len(reactants) > 2:
                raise ValueError("has more than two reactants")
            if any(state == ALL for _, state in products):
                raise ValueError("a product must have one state")
            if own in self.families or own in self.reactions:
                raise ValueError(f"the name {own[:60]} is used twice")
            family = Family(
                own, config.line, reactants, products, places, statement == "reaction_rule"
            )
            self.families[own] = family
            if not family.is_rule:
                self._expand(family, math.inf)
            if words.left:
                self._set("reaction_rate", own, family, words)

    def _side(self, words: Words, what: str) -> list[Kind]:
        terms = [words.word(what)]
        while words.left[:1] == ["+"]:
            terms.append(words.left.pop(0) and words.word("a species"))
        return [] if terms == ["0"] else [*map(kind_in, terms)]

    def addressed(self, word: str) -> list[tuple[str, Family]]:
        """The families or single reactions that a name stands for."""
        known = {name: one.family for name, one in self.reactions.items()} | self.families
        if word not in known and (word == ALL or has_wildcards(word)):
            return [one for one in known.items() if word == ALL or is_match(word, one[0])]
        return [(word, known[self._config.named("reaction", word, known)])]

    def set(self, statement: str, words: Words) -> None:
        word, rest = words.word("a reaction"), words.left
        found = [(word, self.families[word])] if word in self.families else self.addressed(word)
        for name, family in found:
            words.left = [*rest]
            self._set(statement, name, family, words)
        words.left = words.left if found else []

    def rate_dimension(self, family: Family, *, is_first_order: bool = False) -> Dimension:
        order, size = len(family.reactants), self._config.require_dimension()
        if order == 2:
            return FREQUENCY if is_first_order else rate_dimension(2, 3)
        return rate_dimension(order, size - ("surface" in family.places))

    def _set(self, statement: str, name: str, family: Family, words: Words) -> None:
        config, order = self._config, len(family.reactants)
        orders = {
            "reaction_production": (0,),
            "reaction_probability": (1, 2),
            "reaction_rate": (0, 1, 2),
        }
        if statement != "product_placement" and order not in orders.get(statement, (2,)):
            raise ValueError(f"{name} has {order} reactants")
        value: Any
        if statement == "reaction_rate":
            is_spread = ("reaction", name, "confspread_radius") in config.settings
            unit = words.left[0].partition("|")[2] if words.left else ""
            value = words.value(
                self.rate_dimension(
                    family, is_first_order=is_spread or unit.lstrip("1").startswith("/")
                )
            )
        elif statement == "product_placement":
            value = self._placement(name, family, words)
        elif statement == "reaction_intersurface":
            value = [
                config.named("choice", one, ("r1", "r2", "on"))
                for one in words.rest()
                if one != "+"
            ]
        else:
            value = words.value(LENGTH if statement.endswith("radius") else PURE)
        if isinstance(value, float) and value < 0:
            raise ValueError("must not be negative")
        for member in family.members.values() if name == family.name else ():
            config.settings.pop(("reaction", member.name, statement), None)
        rates = (
            config.settings.get(("reaction", one, "reaction_rate")) for one in (name, family.name)
        )
        if order < 2 and statement in orders.keys() - {"reaction_rate"} and {*rates} != {None}:
            text = f"{config.line}: {name} has a rate, so this has no effect, as in Smoldyn."
            config.remark(text, "warning")
        if statement == "confspread_radius" and isinstance(
            rate := config.settings.get(("reaction", name, "reaction_rate")), float
        ):
            config.settings["reaction", name, "reaction_rate"] = (
                rate / config.numbers.scales[0] ** 3
            )
        config.put(("reaction", name, statement), value)

    def _placement(self, name: str, family: Family, words: Words) -> dict[str, Any]:
        config, word = self._config, words.word("a type")
        kind = config.named("type", _PLACEMENTS.get(word, word), [*_PLACEMENTS.values(), "bounce"])
        if kind == "irrev":
            return {"kind": "together"}
        if kind == "bounce":
            distance = words.number(LENGTH) if words.left else -1.0
            if distance == -2 * config.numbers.scales[0]:
                config.remark(
                    f"{config.line}: {name} parts a pair by its overlap, and not along its path."
                )
            return {"kind": "bounce"} | ({"distance": distance} if distance >= 0 else {})
        if kind in ("fixed", "offset"):
            product, names = words.word("a product"), [one for one, _ in family.products]
            numbered = [f"product_{place + 1}" for place in range(len(names))]
            product = kind_in(product)[0]
            place = (names + numbered).index(
                config.named("product", product, names + numbered)
            ) % len(names)
            if place and product in names:
                text = f"{config.line}: this moves {product}, while Smoldyn 2.74 moves {names[0]}."
                config.remark(text, "warning")
            earlier = config.settings.get(("reaction", name, "product_placement")) or {}
            offsets = [*earlier.get("offsets", [[0.0] * config.dimension] * len(names))]
            offsets[place] = words.vector(config.dimension)
            return {"kind": "offset", "offsets": offsets, "turned": kind == "offset"}
        if kind == "unbindrad":
            return {"distance": words.number(LENGTH)}
        return {"ratio" if kind == "ratio" else "rebinding": words.number()}

    def expand_rules(self, rounds: int | None, letters: float = math.inf) -> None:
        """Until nothing is new, without `rounds`.

        `letters` counts those in the names of all molecules that there will be. No name can get
        longer than that, unless some reaction adds letters.
        """
        rules = [one for one in self.families.values() if one.is_rule]
        for _ in itertools.count() if rounds is None else range(rounds):
            waiting = [one for one in rules if one.seen < len(self._config.species)]
            if not waiting:
                break
            for family in waiting:
                self._expand(family, letters)
        if self._is_cut and self._grows:
            raise _endless(rules[0], "species", len(self._config.species))

    def _expand(self, family: Family, letters: float) -> None:
        names = list(self._config.species)
        before, after = (
            [*itertools.islice(itertools.product(*map(self._alternatives, side)), MOST_REACTIONS)]
            for side in (family.reactants, family.products)
        )
        if len(before) != len(after) and 1 not in (len(before), len(after)):
            raise ValueError("has lists of alternatives that do not pair up")
        count = max(len(before), len(after))
        ways = [*zip(before * (count // len(before)), after * (count // len(after)), strict=True)]
        for members, products in self._applications(family, ways, names):
            self._add(family, members, products, letters)
        family.seen = len(names)

    def _alternatives(self, kind: Kind) -> tuple[str, ...]:
        if kind[0] in self._config.groups:
            raise ValueError(f"the group {kind[0]} cannot be in a reaction")
        return (kind[0],) if kind[0] in self._config.species else alternatives(kind[0])

    def _matching(
        self, family: Family, pattern: str, names: list[str]
    ) -> list[tuple[int, list[Captures]]]:
        if pattern in self._config.species or not has_wildcards(pattern):
            if not family.is_rule and not any(map(has_wildcards, dict(family.reactants))):
                self._config.named("species", pattern, self._config.species)
            return [(names.index(pattern), [()])] if pattern in names else []
        found = family.found.setdefault(pattern, [])
        found += ([*matches(pattern, name)] for name in names[len(found) :])
        return [(number, own) for number, own in enumerate(found) if own]

    def _applications(
        self, family: Family, ways: list[tuple[tuple[str, ...], tuple[str, ...]]], names: list[str]
    ) -> Iterator[tuple[tuple[str, ...], tuple[str, ...]]]:
        """Those with a new species. A pair counts in one order only, the declared one if it can."""
        found: dict[tuple[int, ...], list[tuple[str, ...]]] = {}
        for reactants, products in ways:
            candidates = [self._matching(family, one, names) for one in reactants]
            is_literal = all(one in self._config.species for one in products)
            for chosen in _with_a_new_one(candidates, family.seen):
                numbers = tuple(number for number, _ in chosen)
                for captures in itertools.product(*(own for _, own in chosen)):
                    self._trials += 1
                    if self._trials > _MOST_TRIALS:
                        raise _endless(family, "reactions", MOST_REACTIONS)
                    made = products if is_literal else filled(products, sum(captures, ()))
                    found.setdefault(numbers, []).append(made)
        states = {state for _, state in family.reactants}
        for numbers, outcomes in sorted(found.items()):
            if [*numbers] == sorted(numbers) or numbers[::-1] not in found or len(states) > 1:
                yield from ((tuple(names[one] for one in numbers), one) for one in outcomes)

    def _add(
        self, family: Family, reactants: tuple[str, ...], products: tuple[str, ...], letters: float
    ) -> None:
        config = self._config
        if "" in products:
            return
        self._grows |= sum(map(len, products)) > sum(map(len, reactants))
        if not self._grows and max(map(len, products), default=0) > letters:
            self._is_cut = True
            return
        for name in (name for name in products if name not in config.species):
            if not family.is_rule:
                if any(has_wildcards(one) for one, _ in family.reactants + family.products):
                    return
                config.named("species", name, config.species)
            if len(config.species) >= MOST_SPECIES or len(name) > _LONGEST_NAME:
                raise _endless(family, "species", MOST_SPECIES)
            self._generate(name, reactants, family.line)
        before, after = (
            tuple((name, state) for name, (_, state) in zip(own, side, strict=True))
            for own, side in ((reactants, family.reactants), (products, family.products))
        )
        key = before, frozenset(Counter(after).items())
        if key in family.members:
            family.members[key].ways += 1
            return
        if len(self.reactions) >= MOST_REACTIONS:
            raise _endless(family, "reactions", MOST_REACTIONS)
        is_plain = not any(
            has_wildcards(one) and one not in config.species
            for one, _ in family.reactants + family.products
        )
        name = family.name if is_plain else f"{family.name}_{len(family.members)}"
        while name in self.reactions:
            name += "_"
        self.reactions[name] = family.members[key] = Reaction(name, family, before, after)

    def _generate(self, name: str, parents: tuple[str, ...], line: Line) -> None:
        config, settings = self._config, self._config.settings
        config.species[name] = line
        for state in STATES if parents else ():
            own = [settings.get(("difc", parent, state), 0.0) for parent in parents]
            if min(own) > 0:
                settings["difc", name, state] = min(own) * sum(
                    (min(own) / one) ** 3 for one in own
                ) ** (-1 / 3)
            if drift := settings.get(("drift", parents[0], state)):
                settings["drift", name, state] = drift
            for surface, face in itertools.product(config.surfaces, SIDES):
                actions = {
                    parent: settings.get(("action", parent, state, surface, face))
                    for parent in parents
                }
                known = {parent: action for parent, action in actions.items() if action}
                if known:
                    parent = max(known, key=lambda one: _STRICTNESS.index(known[one][0]))
                    settings["action", name, state, surface, face] = known[parent]
                    if state == FREE and known[parent][0] == "multiple":
                        own_rates = [
                            key for key in settings if key[:3] == ("rate", parent, surface)
                        ]
                        settings |= {("rate", name, *key[2:]): settings[key] for key in own_rates}
        for pattern, apply in config.rules:
            if is_match(pattern, name):
                apply(name)


def _with_a_new_one(candidates: list[list[Any]], seen: int) -> Iterator[tuple[Any, ...]]:
    """Choices of one from each list, with at least one whose number is `seen` or more."""
    if not candidates:
        yield from [()] * (seen == 0)
    for place, own in enumerate(candidates):
        old = ([one for one in earlier if one[0] < seen] for earlier in candidates[:place])
        yield from itertools.product(
            *old, [one for one in own if one[0] >= seen], *candidates[place + 1 :]
        )


def _endless(family: Family, what: str, most: int) -> ValueError:
    return ValueError(
        f"{family.name} ({family.line}) generates more than {most:,} {what}, and maybe without "
        "end. Give expand_rules a number of rounds"
    )
