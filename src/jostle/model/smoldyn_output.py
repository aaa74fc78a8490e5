"""`[observe.smoldyn]`: how `jostle export RUN smoldyn` lays out records and events as text."""

from pathlib import PurePosixPath
from typing import Annotated, Self

from pydantic import AfterValidator, ValidationInfo, model_validator

from jostle.model.fields import BadKey, Coordinate, Switch, Table, one_of, quantity, whole
from jostle.model.units import TIME

STATES = "solution", "front", "back", "up", "down"
# The other layouts are named after their commands.
LAYOUTS = [
    "text",
    "overwrite",
    "row",
    "molpos",
    "listmols",
    "listmols3",
    "trackmol",
    "reaction_log",
]


def file_within(name: str) -> str:
    """The name of an output file, which must stay in its folder on any system."""
    parts = PurePosixPath(name).parts
    if not parts or {"..", "/"} & {*parts} or {"\\", ":"} & {*name} or not name.isprintable():
        raise ValueError("must name a file within the folder of the export")
    return "/".join(parts)


class Output(Table):
    """What goes into a file.

    Attributes:
        file: its name within the folder.
        layout: of its lines.
        action: the name of the one whose records these are.
        text: for the layout "text".
        reactions: for "reaction_log": by the label of each, the name that is written.
        ids: of the particles whose reactions are logged. By default all.
    """

    file: Annotated[str, AfterValidator(file_within)]
    layout: Annotated[str, one_of(*LAYOUTS)] = "row"
    action: str | None = None
    text: str = ""
    reactions: tuple[tuple[str, str], ...] = ()
    ids: tuple[int, ...] = ()

    @model_validator(mode="after")
    def _has_source(self, info: ValidationInfo) -> Self:
        if (self.action is None) != (self.layout == "reaction_log"):
            raise BadKey("action", "is required by every layout but reaction_log, which has none")
        return self


class SmoldynOutput(Table):
    """`observe.smoldyn`: the files of an export in Smoldyn's layout.

    Attributes:
        origin: added to each position [length].
        start: added to each time [time].
        precision: the number of digits.
        commas: whether those part the fields, or spaces.
        files: that are made even if nothing goes into them.
        appended: those of them that keep what they hold.
        outputs: a list of `Output`.
    """

    origin: tuple[Coordinate, ...] = ()
    start: Annotated[float, quantity(TIME, "any")] = 0.0
    precision: Annotated[int, whole(1, 17)] = 6
    commas: Switch = False
    files: tuple[Annotated[str, AfterValidator(file_within)], ...] = ()
    appended: tuple[str, ...] = ()
    outputs: tuple[Output, ...] = ()
