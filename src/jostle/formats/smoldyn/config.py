"""What a file's statements have set so far, in its own terms and in the working units."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jostle.errors import suggest
from jostle.formats.smoldyn.numbers import Numbers, Value
from jostle.formats.smoldyn.patterns import has_wildcards, is_match
from jostle.formats.smoldyn.source import Line
from jostle.model.remark import Remark
from jostle.model.smoldyn_output import STATES
from jostle.model.units import LENGTH, PURE, Dimension

FREE, BEHIND, ALL = "solution", "bsoln", "all"
BOUND = STATES[1:]
_SPELLINGS = dict.fromkeys(("soln", "fsoln", "aq", ""), FREE) | {
    one: one for one in (*STATES, BEHIND, ALL)
}

Kind = tuple[str, str]  # a species and a state
Point = list[float]


@dataclass
class Surface:
    line: Line
    panels: dict[str, list[dict[str, Any]]] = field(default_factory=dict)  # one, or two segments
    shapes: dict[str, str] = field(default_factory=dict)  # by panel, in the file's words
    lines: dict[str, Line] = field(default_factory=dict)  # by panel
    counts: Counter[str] = field(default_factory=Counter)  # by shape


@dataclass
class Compartment:
    line: Line
    surfaces: list[str] = field(default_factory=list)
    points: list[Point] = field(default_factory=list)
    logic: list[tuple[str, str]] = field(default_factory=list)


class Release(NamedTuple):
    """Molecules that are put in."""

    line: Line
    kind: Kind
    amount: Value
    place: dict[str, Any]  # as an action's `add` has it; or a `compartment`; or `panels` by surface


class Words:
    """The rest of a statement, which is read from the left."""

    def __init__(self, text: str, numbers: Numbers, free: Collection[str] = ()) -> None:
        self.text, self.left, self._numbers, self._free = text, text.split(), numbers, free

    def word(self, what: str) -> str:
        if not self.left:
            raise ValueError(f"lacks {what}")
        return self.left.pop(0)

    def rest(self) -> list[str]:
        taken, self.left = self.left, []
        return taken

    def choice(self, what: str, choices: Sequence[str]) -> str:
        """The first that the word begins."""
        word = self.word(what)
        for choice in (one for one in choices if one.startswith(word)):
            return choice
        raise ValueError(f"'{word[:40]}' is not {what}. {suggest(word, choices)}")

    def number(self, dimension: Dimension | None = PURE) -> float:
        found = self._numbers.value(self.word("a number"), dimension, self._free)
        if not isinstance(found, float):
            raise ValueError("a place, a vector or a timing that follows the time is not supported")
        return found

    def value(self, dimension: Dimension = PURE) -> Value:
        """In a command, it may follow the time."""
        return self._numbers.value(self.word("a number"), dimension, self._free)

    def whole(self, least: int = 0) -> int:
        if (number := int(self.number() + 0.5)) < least:
            raise ValueError(f"expected a whole number of at least {least}")
        return number

    def vector(self, size: int, dimension: Dimension = LENGTH) -> Point:
        return [self.number(dimension) for _ in range(size)]

    def end(self) -> None:
        if self.left:
            raise ValueError(f"has '{' '.join(self.left)[:60]}' too many")


def kind_in(word: str) -> Kind:
    """A name or pattern, and its state."""
    found = re.fullmatch(r"([^()]+)(?:\((\w*)\))?", word)
    if not found or (found[2] or "") not in _SPELLINGS:
        raise ValueError(f"'{word[:60]}' is not a species, or one with a state such as A(front)")
    return found[1], _SPELLINGS[found[2] or ""]


def state_in(word: str) -> str:
    if word not in _SPELLINGS or word == ALL:
        raise ValueError(f"'{word[:40]}' is not a state")
    return _SPELLINGS[word]


class Config:
    """Attributes:
    settings: what `set` can change too. By ("difc" or "drift", species, state);
        ("action", species, state, surface, face); ("rate", species, surface, from, to); and
        ("reaction", name, statement).
    """

    def __init__(self) -> None:
        self.numbers, self.remarks, self.line = Numbers(), list[Remark](), Line("", 0, "")
        self.dimension = 0
        self.walls: dict[tuple[int, int], tuple[float, str]] = {}  # by axis and end
        self.times: dict[str, float] = {}
        self.seed: int | None = None
        self.species: dict[str, Line] = {}
        self.groups: dict[str, list[Kind]] = {}
        self.settings: dict[tuple[str, ...], Any] = {}
        self.touched: list[tuple[str, ...]] = []
        self.rules: list[tuple[str, Callable[[str], None]]] = []  # for species that are generated
        self.surfaces: dict[str, Surface] = {}
        self.compartments: dict[str, Compartment] = {}
        self.releases: list[Release] = []
        self.passed_over: dict[str, None] = {}

    def put(self, key: tuple[str, ...], value: Any) -> None:
        self.settings[key] = value
        self.touched.append(key)

    def remark(self, text: str, level: str = "notice") -> None:
        self.remarks.append(Remark(level, text))

    def axis(self, word: str) -> int:
        if word not in [*"xyz"[: self.require_dimension()], *"012"[: self.dimension]]:
            raise ValueError(f"'{word[:40]}' is no axis in {self.dimension}D")
        return "xyz012".index(word) % 3

    def require_dimension(self) -> int:
        if not self.dimension:
            raise ValueError("must come after dim")
        return self.dimension

    def corners(self) -> tuple[Point, Point]:
        axes = range(self.require_dimension())
        for axis in (one for one in axes if not {(one, 0), (one, 1)} <= self.walls.keys()):
            raise ValueError(f"needs the boundaries along {'xyz'[axis]} before it")
        return [self.walls[axis, 0][0] for axis in axes], [self.walls[axis, 1][0] for axis in axes]

    def named(self, what: str, name: str, known: Collection[str]) -> str:
        if name not in known:
            raise ValueError(f"there is no {what} '{name[:60]}'. {suggest(name, known)}")
        return name

    def kinds(self, word: str) -> list[Kind]:
        """All that a name, a group or a pattern stands for. `bsoln` is in solution."""
        name, state = kind_in(word)
        states = STATES if state == ALL else (FREE if state == BEHIND else state,)
        if name in self.groups:
            members = self.groups[name]
            return members if "(" not in word else [(k, s) for k in dict(members) for s in states]
        if name not in self.species and (name == ALL or has_wildcards(name)):
            names = [one for one in self.species if name == ALL or is_match(name, one)]
        else:
            names = [self.named("species", name, self.species)]
        return [(name, state) for name in names for state in states]

    def kind(self, word: str) -> Kind:
        name, state = kind_in(word)
        if state == ALL:
            raise ValueError(f"{word[:60]} must have one state")
        return self.named("species", name, self.species), FREE if state == BEHIND else state

    def for_each(self, word: str, apply: Callable[[str, str], None], *, is_rule: bool) -> None:
        """A rule also applies to the species that are generated later."""
        name, state = kind_in(word)
        if is_rule:
            states = STATES if state == ALL else (FREE if state == BEHIND else state,)

            def apply_to(species: str) -> None:
                for one in states:
                    apply(species, one)

            self.rules.append(("*" if name == ALL else name, apply_to))
        is_to_come = is_rule and not (name in self.species or name == ALL or has_wildcards(name))
        for kind in () if is_to_come and name not in self.groups else self.kinds(word):
            apply(*kind)
