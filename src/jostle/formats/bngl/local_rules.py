"""Rules that are local, as molecules, bindings and transitions.

A binding is local if it depends on its two sites alone. A change of state may also depend on its
site's partner, or on one other site of its molecule. Where several rules match, their rates add up.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from jostle.formats.bngl.document import Element, Member, constants, members_of
from jostle.formats.bngl.formulas import Names, bracketed, with_unit
from jostle.model.motifs import BOUND, EITHER, UNBOUND, Condition
from jostle.model.names import RESERVED_NAMES

_MOST_SITES = 5_000_000
_BODY, _NO_STATE = "body", "default"  # for a molecule without sites, and a site without states
Kind = tuple[str, str]  # a molecule, and a type of its sites
State = tuple[str, str, str]


class NotLocal(Exception):
    """Its text says why."""


class LocalRules:
    """`tables` are those of the model. Raises NotLocal."""

    def __init__(self, document: Element) -> None:
        self._constants = constants(document)
        listed = {
            one.attrib["id"]: [*one.iter("ComponentType")] for one in document.iter("MoleculeType")
        }
        self._sites = {
            name: [one.attrib["id"] for one in own] or [_BODY] for name, own in listed.items()
        }
        self._states: dict[Kind, list[str]] = defaultdict(lambda: [_NO_STATE])
        for name, site in ((name, site) for name, own in listed.items() for site in own):
            if states := [one.attrib["id"] for one in site.iter("AllowedState")]:
                self._states[name, site.attrib["id"]] = states
        if document.find(".//compartment") is not None:
            raise NotLocal("it has compartments")
        if taken := self._sites.keys() & {*RESERVED_NAMES}:
            raise NotLocal(f"a molecule is called {taken.pop()}")
        self._names = Names(self._constants, self._sites)
        self._molecules: dict[str, dict[str, Any]] = {name: {} for name in self._sites}
        self._first_states: dict[str, list[tuple[str, str]]] = {}
        rules = [_Rule(one) for one in document.iter("ReactionRule")]
        self._partners: dict[Kind, set[Kind]] = defaultdict(set)
        for one, two in (rule.kinds for rule in rules if rule.operations == ["AddBond"]):
            self._partners[one].add(two)
            self._partners[two].add(one)
        # By two states: the terms of the rates at which one such pair binds, and parts.
        self._pairs: dict[tuple[State, State], tuple[list[str], list[str]]] = defaultdict(
            lambda: ([], [])
        )
        self._transitions: list[dict[str, Any]] = []
        for species in document.iter("Species"):
            self._seed(species)
        for rule in rules:
            try:
                self._take(rule)
            except NotLocal as cause:
                raise NotLocal(f"the rule {rule} {cause}") from None
        self.tables = {
            "parameters": self._names.parameters(self._constants),
            "molecules": {name: self._molecule(name) for name in self._sites},
            "bindings": [*self._bindings()],
            "transitions": self._transitions,
            "observe": {"observables": dict(map(_observable, document.iter("Observable")))},
        }

    def _appears_as(self, member: Member) -> bool:
        """Whether all that appear are in these states, so far."""
        states = sorted((one.type, one.state or _NO_STATE) for one in member.sites.values())
        return self._first_states.setdefault(member.name, states) == states

    def _seed(self, species: Element) -> None:
        text, name, (member, *others) = (
            species.attrib["concentration"],
            species.attrib["name"],
            members_of(species),
        )
        amount = self._constants[text][1] if text in self._constants else float(text)
        if species.get("Fixed") == "1":
            raise NotLocal(f"{name} is held constant")
        if amount == 0 and text not in self._constants:  # a parameter may yet be set
            return
        if others or any(one.bond for one in member.sites.values()):
            raise NotLocal(f"{name} starts with bonds")
        if amount % 1 or amount * len(self._sites[member.name]) > _MOST_SITES:
            raise NotLocal(f"{amount:g} of {name} cannot be followed one by one")
        if not self._appears_as(member):
            raise NotLocal(f"{member.name} starts in several states")
        self._molecules[member.name]["count"] = (
            f"= {self._names[text]}" if text in self._constants else int(amount)
        )

    def _molecule(self, name: str) -> dict[str, Any]:
        first, sites = [*self._first_states.get(name, ())], []
        for kind in self._sites[name]:
            state = first.pop([own for own, _ in first].index(kind))[1] if first else _NO_STATE
            sites.append({"type": kind} | ({} if state == _NO_STATE else {"state": state}))
        types = {kind: self._states[name, kind] for kind in self._sites[name]}
        described = {
            kind: {} if own == [_NO_STATE] else {"states": own} for kind, own in types.items()
        }
        return {**self._molecules[name], "types": described, "sites": sites}

    def _context(self, rule: "_Rule", member: Member) -> list[Condition]:
        """The conditions on a molecule's other sites, but for those that always hold."""
        found = []
        for key, site in member.sites.items():
            kind = member.name, site.type
            bond = EITHER if site.bond == UNBOUND and not self._partners[kind] else site.bond
            state = None if self._states[kind] == [site.state] else site.state
            if key not in rule.centre and (state or bond != EITHER):
                found.append(site._replace(state=state, bond=bond))
        return found

    def _take(self, rule: "_Rule") -> None:
        if rule.law not in self._constants and not rule.law.replace(".", "").isdigit():
            raise NotLocal("has a rate law")
        rate, shape = (
            self._names.formula(rule.law),
            ([*map(len, rule.reactants)], [*map(len, rule.products)]),
        )
        members = [*itertools.chain(*rule.reactants)]
        context = [self._context(rule, one) for one in members]
        if rule.has_modifiers:
            raise NotLocal("includes or excludes some of its matches")
        if rule.operations in (["AddBond"], ["DeleteBond"]):
            is_release = rule.operations == ["DeleteBond"]
            if shape[:: -1 if is_release else 1] != ([1, 1], [2]):
                raise NotLocal("closes or opens a ring, or involves a third molecule")
            if any(context):
                raise NotLocal("depends on other sites than the two that bind")
            self._add_pairs(
                rule, is_release, rate if rule.symmetry == 1 else f"{rule.symmetry:g} * {rate}"
            )
        elif rule.operations == ["StateChange"] and len(shape[0]) == 1 and rule.symmetry == 1:
            self._transitions += (
                one | {"rate": with_unit(rate, 1)} for one in self._changes(rule, members, context)
            )
        elif (
            rule.operations == ["Add"]
            and shape == ([], [1])
            and self._appears_as(rule.products[0][0])
        ):
            self._add_rate(rule.products[0][0].name, "creation", with_unit(rate, 0))
        elif (
            rule.operations == ["Delete"]
            and shape == ([1], [])
            and self._is_alone(members[0], context[0])
        ):
            self._add_rate(members[0].name, "decay", with_unit(rate, 1))
        else:
            raise NotLocal("does more than bind two sites, part them, or change one")

    def _add_rate(self, name: str, key: str, rate: str) -> None:
        earlier = self._molecules[name].get(key)
        self._molecules[name][key] = f"{earlier} +{rate[1:]}" if earlier else rate

    def _is_alone(self, member: Member, context: list[Condition]) -> bool:
        """Whether a pattern says just that a molecule has no bond."""
        binding = sorted(
            kind for kind in self._sites[member.name] if self._partners[member.name, kind]
        )
        return sorted(context, key=str) == sorted(
            (Condition(one, None, UNBOUND) for one in binding), key=str
        )

    def _add_pairs(self, rule: "_Rule", is_release: bool, rate: str) -> None:
        sides = (
            [(*kind, state) for state in ([site.state] if site.state else self._states[kind])]
            for kind, site in zip(rule.kinds, rule.sites, strict=True)
        )
        for one, two in itertools.product(*sides):
            # Two alike sites match either way round.
            self._pairs[min(one, two), max(one, two)][is_release].extend(
                [rate] * (1 + (one == two))
            )

    def _bindings(self) -> Iterator[dict[str, Any]]:
        """One for two types, if their states make no difference."""
        by_kinds = defaultdict[tuple[Kind, Kind], dict[Any, Any]](dict)
        for (one, two), terms in self._pairs.items():
            by_kinds[one[:2], two[:2]][one, two] = tuple(" + ".join(own) or "0" for own in terms)
        for kinds, pairs in by_kinds.items():
            first, second = (len(self._states[kind]) for kind in kinds)
            every = first * (first + 1) // 2 if kinds[0] == kinds[1] else first * second
            if len(pairs) == every and len({*pairs.values()}) == 1:
                pairs = {kinds: next(iter(pairs.values()))}
            for (one, two), (on, off) in pairs.items():
                yield {
                    "between": [":".join(one), ":".join(two)],
                    "rate": with_unit(f"{bracketed(on)} / 2" if one == two else on, 2),
                    "reverse_rate": with_unit(off, 1),
                }

    def _changes(
        self, rule: "_Rule", members: list[Member], context: list[list[Condition]]
    ) -> Iterator[dict[str, Any]]:
        ((name, kind),), (site,), others = rule.kinds, rule.sites, [*itertools.chain(*context)]
        bond = EITHER if site.bond == UNBOUND and not self._partners[name, kind] else site.bond
        table = {"site": f"{name}:{kind}:{site.state}", "to": rule.final_state}
        is_single = len(members) == 1 and site.state is not None
        if is_single and not others and bond == BOUND:
            for partner in sorted(self._partners[name, kind]):
                yield table | {"condition": "bound", "partner": ":".join(partner)}
        elif is_single and not others:
            yield table | ({"condition": "free"} if bond == UNBOUND else {})
        elif (
            site.state
            and len(members) == 2
            and bond.isdigit()
            and [one.bond for one in others] == [bond]
        ):
            owner = members[bool(context[1])]
            if rule.centre[0] in owner.sites:
                raise NotLocal("has a bond within a molecule")
            yield table | {
                "condition": "bound",
                "partner": f"{owner.name}:{others[0].type}:{others[0].state or '*'}",
            }
        elif (
            is_single
            and len(others) == 1
            and bond == EITHER
            and self._sites[name].count(others[0].type) == 1
        ):
            other, sites = others[0], self._sites[name]
            table |= {
                "condition": "allosteric",
                "partner": f"{name}:{sites.index(other.type)}:{other.state or '*'}",
            }
            table |= {} if other.bond == EITHER else {"partner_bound": other.bond == BOUND}
            for number in (number for number, one in enumerate(sites) if one == kind):
                yield table | {"site": f"{name}:{number}:{site.state}"}
        else:
            raise NotLocal("depends on more than one other site")


class _Rule:
    """`centre` has the ids of the sites that it changes, and `kinds` and `sites` the same order."""

    def __init__(self, rule: Element) -> None:
        self.reactants, self.products = (
            [*map(members_of, rule.iter(side))] for side in ("ReactantPattern", "ProductPattern")
        )
        operations = rule.findall("ListOfOperations/*")
        self.operations = [one.tag for one in operations]
        self.centre = [
            one.attrib[key]
            for one in operations
            for key in ("site", "site1", "site2")
            if key in one.attrib
        ]
        self.final_state: Any = operations[0].get("finalState") if operations else None
        found = {
            key: (one.name, site)
            for own in self.reactants
            for one in own
            for key, site in one.sites.items()
        }
        self.sites = [found[key][1] for key in self.centre if key in found]
        self.kinds = [(found[key][0], found[key][1].type) for key in self.centre if key in found]
        self.symmetry = float(rule.get("symmetry_factor", 1))
        constant = rule.find("RateLaw[@type='Ele']//RateConstant")
        self.law = "" if constant is None else constant.attrib["value"]
        self.has_modifiers = any(
            one.tag.startswith(("ListOfInclude", "ListOfExclude"))
            or one.get("matchOnce") == "1"
            or "relation" in one.attrib
            for one in rule.iter()
        )

    def __str__(self) -> str:
        sides = (
            " + ".join(".".join(map(str, one)) for one in own) or "0"
            for own in (self.reactants, self.products)
        )
        return " -> ".join(sides)


def _observable(observable: Element) -> tuple[str, dict[str, list[str]]]:
    name, table = observable.attrib["name"], defaultdict(list)
    for pattern in observable.iter("Pattern"):
        text = (
            ".".join(map(str, members_of(pattern)))
            + pattern.get("relation", "")
            + pattern.get("quantity", "")
        )
        by_cluster = observable.get("type") == "Species" or pattern.get("matchOnce") == "1"
        if "relation" in pattern.attrib and observable.get("type") != "Species":
            raise NotLocal(f"the observable {name} compares a number of molecules")
        table["clusters" if by_cluster else "molecules"].append(text)
    return name, dict(table)
