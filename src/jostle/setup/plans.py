"""What a method is given besides its model, and what it tells of its choices."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jostle.kernels.runtime.vector import Array


class Note(NamedTuple):
    """Something that the user should know about a run."""

    level: str  # "notice" for a choice made, "warning" if numbers may be off
    text: str


class Notes(list[Note]):
    def __init__(self) -> None:
        self._given: set[Note] = set()

    def notice(self, text: str) -> None:
        self.add(Note("notice", text))

    def warn(self, text: str) -> None:
        self.add(Note("warning", text))

    def add(self, note: Note) -> None:
        if note not in self._given:
            self._given.add(note)
            self.append(note)


class Batch(NamedTuple):
    """Molecules of one species to put in."""

    species: int
    amount: float
    positions: Sequence[Sequence[float]] = ()  # none for random places
    region: str | None = None  # of those places, if not the species' own `start`


class Addition(NamedTuple):
    """This and the next two are what an action does to the molecules."""

    name: str
    amount: float
    positions: Sequence[Sequence[float]] = ()
    region: str | None = None
    within: Sequence[Sequence[float]] | None = None
    spread: Sequence[float] | None = None


class Removal(NamedTuple):
    names: Sequence[str]
    region: str | None = None
    fraction: float = 1.0
    to: str | None = None  # what they turn into
    number: int | None = None  # in place of a fraction
    profile: Any = None  # the tree of a formula over x, y and z, which multiplies the fraction


class Reset(NamedTuple):
    name: str  # of a species, or of a parameter with a derivative
    value: float


Change = Addition | Removal | Reset


class Stage(NamedTuple):
    """How a stage of a run or a `Simulation` begins, which its step and distances must suit."""

    counts: Array | None = None  # that the stage before it left; None for the model's own start
    additions: Sequence[Batch] = ()
    others: Sequence[Batch] = ()  # what actions put in at any time
    longest_step: float = math.inf  # that the other stages allow
    origin: float | None = None  # the time at which the engine's clock is 0, in a `Simulation`
    begins: float = 0.0  # on that clock
    parameters: Mapping[str, float] | None = None  # if they are no longer the model's
    agenda: Any = None  # what the actions of a `Simulation` have done before it


class ReactionPlan(NamedTuple):
    """What a method does with one direction of a reaction, in the model's units."""

    label: str
    order: int
    bulk_rate: float | None  # the macroscopic constant that results
    distance: float | None = None
    microscopic_rate: float | None = None  # per pair or particle and time
    step_probability: float | None = None
    share_of_limit: float | None = None
    on_surface: bool = False  # whether the bulk rate refers to an area
    is_contact: bool = False  # whether the bulk rate is a speed, at which a surface takes it up
    hit_probability: float | None = None
