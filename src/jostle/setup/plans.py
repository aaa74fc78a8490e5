"""What a method is given besides its model, and what it tells of its choices."""

from collections.abc import Sequence
from typing import NamedTuple

from jostle.kernels.runtime.vector import Array


class Note(NamedTuple):
    """Something that the user should know about a run."""

    level: str  # "notice" for a choice made, "warning" if numbers may be off
    text: str


class Notes(list[Note]):
    def __init__(self) -> None:
        self._given: set[Note] = set()

    def notice(self, text: str) -> None:
        self._add(Note("notice", text))

    def warn(self, text: str) -> None:
        self._add(Note("warning", text))

    def _add(self, note: Note) -> None:
        if note not in self._given:
            self._given.add(note)
            self.append(note)


class Batch(NamedTuple):
    """Molecules of one species to put in."""

    species: int
    amount: float
    positions: Sequence[Sequence[float]] = ()  # none for random places


class Stage(NamedTuple):
    """How a stage of a `Simulation` begins, which its step and distances must suit."""

    counts: Array | None = None  # that the stage before it left; None for the model's own start
    additions: Sequence[Batch] = ()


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
