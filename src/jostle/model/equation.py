"""Reaction equations, and the names that may stand in them."""

import re
from typing import NamedTuple

NAME = re.compile(r"[^\W\d]\w*[*']*")
_ARROW = re.compile(r"(<[-=–−]+>|[⇌⇄⇆↔⟷])|[-=–−]+>|[→⟶]")
_TERM = re.compile(rf"(?:([0-9]{{1,4}})\s*\*?\s*)?({NAME.pattern})")
_EXAMPLE = 'write it like "A + B <-> C", "2 A -> B", "0 -> A" or "A -> 0"'


class Equation(NamedTuple):
    """A species stands in `reactants` or `products` once for each molecule."""

    reactants: tuple[str, ...]
    products: tuple[str, ...]
    reversible: bool

    def __str__(self) -> str:
        left, right = (" + ".join(side) or "0" for side in (self.reactants, self.products))
        return f"{left} {'<->' if self.reversible else '->'} {right}"

    @property
    def is_bimolecular(self) -> bool:
        """Whether two molecules meet, in either direction that the reaction runs."""
        return len(self.reactants) == 2 or (self.reversible and len(self.products) == 2)


def parse_equation(text: object) -> Equation:
    """Raises ValueError with the cause."""
    arrows = list(_ARROW.finditer(text)) if isinstance(text, str) else []
    if len(arrows) != 1:
        raise ValueError(f"needs one arrow, -> or <->; {_EXAMPLE}")
    arrow = arrows[0]
    reactants = _parse_side(arrow.string[: arrow.start()])
    products = _parse_side(arrow.string[arrow.end() :])
    if sorted(reactants) == sorted(products):
        raise ValueError("both sides are the same, so it would change nothing")
    return Equation(reactants, products, reversible=arrow[1] is not None)


def _parse_side(text: str) -> tuple[str, ...]:
    if text.strip() in ("0", "∅"):
        return ()
    names: list[str] = []
    for term in text.split("+"):
        match = _TERM.fullmatch(term.strip())
        if match is None or int(match[1] or 1) == 0:
            what = f"'{term.strip()}' is not a species" if term.strip() else "a species is missing"
            raise ValueError(f"{what}; {_EXAMPLE}")
        names += [match[2]] * int(match[1] or 1)
    return tuple(names)
