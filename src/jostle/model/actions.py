"""The `[[actions]]` tables: what is done to a system on its way."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from jostle.errors import suggest
from jostle.model.fields import (
    BadKey,
    Coordinate,
    Corners,
    Duration,
    Formula,
    Label,
    RegionName,
    Switch,
    Table,
    context_of,
    listed,
    quantity,
)
from jostle.model.frozen import FrozenDict
from jostle.model.records import Record
from jostle.model.units import LENGTH, TIME

VERBS = ("set", "remove", "convert", "add", "record")
_FOR_CONDITIONS = ("delay", "at_start", "persistent")


def _has_particles(name: str, info: ValidationInfo) -> str:
    context = context_of(info)
    if name not in (known := [*context.species, *context.molecules]):
        raise ValueError(f"there is no species '{name}'. {suggest(name, known)}")
    if name in context.constants:
        raise ValueError(f"{name} has no particles; if it is constant, set its concentration")
    return name


def _dotted(table: Any, above: str = "") -> Any:
    """TOML reads a dotted key without quotes as a table within a table."""
    if not isinstance(table, dict):
        return table
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= (
            _dotted(value, f"{above}{key}.") if isinstance(value, dict) else {above + key: value}
        )
    return flat


_IN_ORDER = AfterValidator(lambda times: tuple(sorted(times)))
Instant = Annotated[float, quantity(TIME)]
_Name = Annotated[str, AfterValidator(_has_particles)]
_Names = Annotated[tuple[_Name, ...], BeforeValidator(listed), Field(min_length=1)]


class Add(Table):
    """`add` of an action. With no place, molecules appear as the species does at time 0.

    Attributes:
        species: its name.
        count: how many.
        concentration: in place of a count, within the place where they appear [1/length³].
        region: within which they appear.
        position: at which all of them appear [length].
        positions: in place of an amount, a point for each [length].
        within: two corners, between which they appear [length].
        spread: around the position: the deviation along each axis of a Gaussian, which is cut off
            at the box [length].
        poisson: makes the amount the mean of a random number.
    """

    species: _Name
    count: Formula = None
    concentration: Formula = None
    region: RegionName | None = None
    position: tuple[Coordinate, ...] | None = None
    positions: tuple[tuple[Coordinate, ...], ...] | None = None
    within: Corners | None = None
    spread: tuple[Annotated[float, quantity(LENGTH)], ...] | None = None
    poisson: Switch = False

    @model_validator(mode="after")
    def _one_amount_and_place(self, info: ValidationInfo) -> Self:
        context = context_of(info)
        for keys in (
            ("count", "concentration", "positions"),
            ("region", "position", "positions", "within"),
        ):
            given = [key for key in keys if key in self.model_fields_set]
            if len(given) > 1:
                raise BadKey(given[1], f"cannot stand beside {given[0]}; keep one of them")
        if self.count is None and self.concentration is None and self.positions is None:
            raise BadKey("count", "is required, or else a concentration")
        if self.spread is not None and len(self.spread) != len(self.position or [None] * 4):
            raise BadKey("spread", "needs a position, and a length for each axis")
        if self.poisson and self.positions:
            raise BadKey("poisson", "cannot stand beside positions")
        if self.within and (self.count is None or context.hosts.get(self.species)):
            raise BadKey("within", "takes a count, of a species that is not on a surface")
        if self.position and self.concentration is not None:
            raise BadKey("concentration", "a point has no volume; give a count")
        if given and self.species in context.molecules:
            raise BadKey(given[0], "multi-site molecules are added at random places; drop it")
        if any(len(point) != context.dimension for point in self.points):
            raise BadKey(given[0], f"needs {context.dimension} coordinates, as space.size has")
        return self

    @property
    def points(self) -> tuple[tuple[float, ...], ...]:
        return self.positions or ((self.position,) if self.position is not None else ())


class Remove(Table):
    """`remove` of an action: each molecule of some `species` in a `region`, with the chance
    `fraction`.
    """

    species: _Names
    region: RegionName | None = None
    fraction: Formula = 1


class Convert(Table):
    """`convert` of an action: each molecule of some `species` in a `region` turns in`to` another,
    with the chance `fraction`, times any `profile`, a formula over its x, y and z as bare numbers.
    It keeps its place and its id.
    """

    species: _Names
    to: _Name
    region: RegionName | None = None
    fraction: Formula = 1
    profile: Formula = None

    @model_validator(mode="after")
    def _plain_species(self, info: ValidationInfo) -> Self:
        if self.to in self.species:
            raise BadKey("to", "is among the species that are converted")
        for name in (one for one in (*self.species, self.to) if one in context_of(info).molecules):
            raise BadKey("species", f"{name} is a multi-site molecule; remove it, and add another")
        return self


class Action(Table):
    """`[[actions]]`: give one of at, every, when and at_end.

    A sample at the same time is taken afterwards.

    Attributes:
        at: one time or a list [time].
        at_end: true takes it at the end of the run.
        every: between repeats [time].
        from_, until: the first repeat, by default at 0, and the last [time]. The key is `from`.
        when: a condition. The action is taken each time that this turns true.
        if_: a condition without which it is passed over, when its turn comes. The key is `if`.
        delay: from then until it is taken [time].
        at_start: whether a condition that holds at time 0 counts as turning true.
        persistent: false drops the action if its condition turns false before it is taken.
        late: whether its formulas are worked out as it is taken. By default they take the values
            from when it fell due, before any other action of that time.
        set: values by dotted key.
        remove, convert, add, record: a `Remove`, a `Convert`, an `Add` and a `Record`. They follow
            `set` in this order.
        name: its label in results, and a key for overrides.
    """

    at: Annotated[tuple[Instant, ...], BeforeValidator(listed), Field(min_length=1), _IN_ORDER] = ()
    at_end: Switch = False
    every: Duration | None = None
    from_: Instant = Field(0.0, alias="from")
    until: Instant | None = None
    when: Formula = None
    if_: Formula = Field(None, alias="if")
    delay: Formula = None
    at_start: Switch = False
    persistent: Switch = True
    late: Switch = False
    set: Annotated[dict[str, Any], BeforeValidator(_dotted), AfterValidator(FrozenDict)] = (
        FrozenDict()
    )
    remove: Remove | None = None
    convert: Convert | None = None
    add: Add | None = None
    record: Record | None = None
    name: Label | None = None

    @model_validator(mode="after")
    def _one_time_and_some_verb(self) -> Self:
        given = self.model_fields_set
        kinds = [key for key in ("at", "every", "when") if key in given] + ["at_end"] * self.at_end
        if len(kinds) != 1:
            problem = (
                f"cannot stand beside {kinds[0]}" if kinds else "is required, or every or when"
            )
            raise BadKey(kinds[1] if kinds else "at", problem)
        for owner, keys in (("every", ("from_", "until")), ("when", _FOR_CONDITIONS)):
            for key in (key for key in keys if key in given and owner not in given):
                raise BadKey(key.rstrip("_"), f"belongs with {owner}")
        if self.until is not None and self.until < self.from_:
            raise BadKey("until", "is before `from`, so the action would never be taken")
        if not any(getattr(self, verb) for verb in VERBS):
            raise ValueError("does nothing; give it set, add, remove, convert or record")
        return self

    def time(self, number: int, end: float = float("inf")) -> float:
        """When it is taken for that time, from 0; infinity if it is not."""
        if self.at_end and number == 0:
            return end
        if self.every is None:
            return self.at[number] if number < len(self.at) else float("inf")
        time = float(f"{self.from_ + number * self.every:.15g}")
        return time if self.until is None or time <= self.until * (1 + 1e-12) else float("inf")
