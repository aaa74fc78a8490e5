"""What BioNetGen has read, from the XML that it writes."""

import re
from typing import NamedTuple
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from jostle.model.motifs import BOUND, EITHER, UNBOUND, Condition

Element = ElementTree.Element


class Member(NamedTuple):
    """A molecule of a pattern, with the conditions on its sites by their ids."""

    name: str
    sites: dict[str, Condition]

    def __str__(self) -> str:
        sites = (
            one.type + f"~{one.state}" * bool(one.state) + f"!{one.bond}" * bool(one.bond)
            for one in self.sites.values()
        )
        return f"{self.name}({','.join(sites)})"


def parse(text: str) -> Element:
    """BioNetGen leaves < and & as they are in expressions."""
    text = re.sub(r"(?s)<Expression>.*?</Expression>", "", re.sub(r' xmlns="[^"]*"', "", text))
    return ElementTree.fromstring(re.sub(r'"[^"\n]*"', lambda found: escape(found[0]), text))


def members_of(pattern: Element) -> list[Member]:
    bonds = {
        bond.attrib[end]: str(number)
        for number, bond in enumerate(pattern.iter("Bond"), 1)
        for end in ("site1", "site2")
    }

    def condition(site: Element) -> Condition:
        bond = {"0": UNBOUND, "?": EITHER, "*": EITHER}.get(site.attrib["numberOfBonds"], BOUND)
        state = None if site.get("state") in (EITHER, "*") else site.get("state")
        return Condition(site.attrib["name"], state, bonds.get(site.attrib["id"], bond))

    return [
        Member(one.attrib["name"], {s.attrib["id"]: condition(s) for s in one.iter("Component")})
        for one in pattern.iter("Molecule")
    ]


def constants(document: Element) -> dict[str, tuple[str, float]]:
    """The expression and the value of each parameter."""
    listed = (one.attrib for one in document.iter("Parameter"))
    return {one["id"]: (one.get("expr", one["value"]), float(one["value"])) for one in listed}


def may_polymerise(document: Element) -> bool:
    """Whether bonds could lead on from molecule to molecule without end, but for context."""
    counts = {
        (molecule.attrib["id"], site): sites.count(site)
        for molecule in document.iter("MoleculeType")
        for sites in [[one.attrib["id"] for one in molecule.iter("ComponentType")]]
        for site in sites
    }
    bonds = set()
    for pattern in document.iter("ProductPattern"):
        ends = [
            (site.bond, (one.name, site.type))
            for one in members_of(pattern)
            for site in one.sites.values()
        ]
        pairs = ((one, two) for one in ends for two in ends if one is not two)
        bonds |= {(one[1], two[1]) for one, two in pairs if one[0] == two[0] and one[0].isdigit()}
    # Drop each bond after which no other can follow, until none goes.
    while (
        left := {
            (start, end)
            for start, end in bonds
            if any(on[0] == end[0] and (on != end or counts.get(end, 1) > 1) for on, _ in bonds)
        }
    ) != bonds:
        bonds = left
    return bool(bonds)
