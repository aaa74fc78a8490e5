"""What a table of results holds. Its rows are stored as float64, whatever they mean."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

# The tables of the actions' records: one for all that take only the time, and one for each other.
MARKS = "marks"


def record_table(action: int) -> str:
    return f"record_{action}"


@dataclass(frozen=True)
class Column:
    name: str
    unit: str = ""
    whole: bool = False  # whole numbers, or NaN for none
    labels: tuple[str, ...] | None = None  # if given, a value is the number of a label

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        labels = fields["labels"]
        return cls(**{**fields, "labels": None if labels is None else tuple(labels)})


@dataclass(frozen=True)
class Table:
    """Every row also has a replicate and a time.

    With `across`, the columns are one quantity along a dimension of that name, and a sample has
    one row, or one for each of the `centres` of its `bins`. With `inner_bins`, each of those has
    a row for each of the `inner_centres`. Otherwise a sample has any number of rows.
    """

    name: str
    columns: tuple[Column, ...]
    across: str | None = None
    bins: Column | None = None
    centres: tuple[float, ...] = ()
    inner_bins: Column | None = None
    inner_centres: tuple[float, ...] = ()
    per_room: bool = False  # whether a density refers to less than whole slabs of the box
    # Of table `events`, by label: the species of its reactants, and those of its products.
    sides: tuple[tuple[tuple[str, ...], ...], ...] = dataclasses.field(default=(), compare=False)

    @property
    def axes(self) -> list[tuple[Column, tuple[float, ...]]]:
        both = (self.bins, self.centres), (self.inner_bins, self.inner_centres)
        return [(bins, centres) for bins, centres in both if bins]

    def to_json(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        return cls(
            name=fields["name"],
            columns=tuple(map(Column.from_json, fields["columns"])),
            across=fields["across"],
            bins=fields["bins"] and Column.from_json(fields["bins"]),
            centres=tuple(fields["centres"]),
            inner_bins=fields.get("inner_bins") and Column.from_json(fields["inner_bins"]),
            inner_centres=tuple(fields.get("inner_centres", ())),
            per_room=fields.get("per_room", False),
            sides=tuple(tuple(map(tuple, one)) for one in fields.get("sides", ())),
        )


def whole_columns(*names: str) -> tuple[Column, ...]:
    return tuple(Column(name, whole=True) for name in names)


def counted(name: str, across: str, columns: Iterable[object]) -> Table:
    """A table of counts, one for each of `columns`."""
    return Table(name, whole_columns(*map(str, columns)), across=across)


class Blocks(NamedTuple):
    """Consecutive samples of one table. Sample k has the next `rows[k]` rows of `values`."""

    replicate: np.ndarray
    time: np.ndarray
    rows: np.ndarray
    values: np.ndarray
