"""Reaction equations."""

import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from jostle.model.names import is_name

NAME = re.compile(r"[^\W\d]\w*[*']*")  # one that can be read without knowing the species
_ARROW = re.compile(r"(<[-=–−]+>|[⇌⇄⇆↔⟷])|[-=–−]+>|[→⟶]")
_COUNT = re.compile(r"([0-9]{1,4})(?![0-9])\s*\*?\s*")
_EXAMPLE = 'write it like "A + B <-> C", "2 A -> B", "0 -> A" or "A -> 0"'

_Names = tuple[str, ...]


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


def parse_equation(
    text: object, species: Collection[str] = (), *, may_only_move: bool = False
) -> Equation:
    """Raises ValueError with the cause.

    A name such as `Ca2+` or `5-HT` looks like other parts of an equation, so the text is matched
    against the names of the `species`. If they allow two readings, neither is taken.
    """
    arrows = list(_ARROW.finditer(text)) if isinstance(text, str) else []
    if len(arrows) != 1:
        raise ValueError(f"needs one arrow, -> or <->; {_EXAMPLE}")
    arrow = arrows[0]
    left, right = arrow.string[: arrow.start()], arrow.string[arrow.end() :]
    # In Cl--> A, the first dash may end a name.
    dashes = len(arrow[0]) - 2 if arrow[1] is None else 0
    endings = [arrow[0][:count] for count in range(1, dashes + 1)] if left[-1:].strip() else []
    reactants, products = _parse_side(left, species, endings), _parse_side(right, species)
    if sorted(reactants) == sorted(products) and not (may_only_move and reactants):
        raise ValueError("both sides are the same, so it would change nothing")
    return Equation(reactants, products, reversible=arrow[1] is not None)


def _parse_side(text: str, species: Collection[str], endings: Sequence[str] = ()) -> _Names:
    """`endings` are what may yet belong to the last name."""
    if text.strip() in ("0", "∅"):
        return ()
    names: list[str] = []
    *parts, last = re.split(r"\s\+", text)  # no name has a + after a space
    for spellings in (*([part] for part in parts), [last + end for end in ("", *endings)]):
        found = [reading for one in spellings for reading in _readings(one, species)]
        if len(found) > 1:
            one, two = (" + ".join(f'"{name}"' for name in reading) for reading in found[:2])
            raise ValueError(
                f"can be read with {one} or with {two}; put the names in quotes, and spaces "
                "around each + and the arrow"
            )
        names += found[0] if found else _unknown_names(spellings[0], species)
    return tuple(names)


def _readings(text: str, species: Collection[str]) -> list[_Names]:
    """Up to two ways to read terms with a + between them, which may also be part of a name."""
    if "+" not in text:
        return list(_term_readings(text.strip(), species))
    pieces = text.split("+")
    up_to: list[list[_Names]] = [[()]]
    for end in range(1, len(pieces) + 1):
        found = (
            before + term
            for start in range(end)
            for before in up_to[start]
            for term in _term_readings("+".join(pieces[start:end]).strip(), species)
        )
        up_to.append(list(itertools.islice(found, 2)))
    return up_to[-1]


def _term_readings(term: str, species: Collection[str]) -> Iterator[_Names]:
    if (name := _unquoted(term)) in species:
        yield (name,)
    counted = _COUNT.match(term)
    if counted and int(counted[1]) and (name := _unquoted(term[counted.end() :])) in species:
        yield (name,) * int(counted[1])


def _unquoted(name: str) -> str:
    return name[1:-1] if name[:1] in ("'", '"') and name.endswith(name[0]) else name


def _unknown_names(text: str, species: Collection[str]) -> list[str]:
    """What the names seem to be, so that the model can say which it lacks."""
    names: list[str] = []
    for term in map(str.strip, re.split(r"\+(?=\s*\w)" if species else r"\+", text)):
        counted = _COUNT.match(term)
        count, name = (int(counted[1]), term[counted.end() :]) if counted else (1, term)
        if species and not is_name(_unquoted(name)):
            count, name = 1, term
        could_be = is_name(_unquoted(name)) if species else NAME.fullmatch(name)
        if count == 0 or not could_be or re.match(r"[\d./]+\s", name):
            what = f"'{term}' is not a species" if term else "a species is missing"
            raise ValueError(f"{what}; {_EXAMPLE}")
        names += [_unquoted(name)] * count
    return names
