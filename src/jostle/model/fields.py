"""The kinds of value in a model's tables, and how a refused one is reported."""

import json
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, TypeVar

import pydantic
from pydantic import AfterValidator, BeforeValidator, ValidationInfo

from jostle.errors import InputError, suggest
from jostle.model.frozen import FrozenError
from jostle.model.units import LENGTH, PURE, TIME, Dimension, Units, is_formula

Sign = Literal["positive", "non-negative", "any"]
AnyTable = TypeVar("AnyTable", bound="Table")

# Squares and cubes of any accepted value stay far from overflow, in single precision too.
_EXTREMES = {LENGTH: 1e15}


@dataclass(frozen=True)
class Context:
    """What a value needs to know of the rest of the model."""

    units: Units
    dimension: int = 3
    species: Collection[str] = ()
    molecules: Collection[str] = ()
    others: Collection[str] = ()  # particles too: explicit crowders with a name, and types of site
    regions: tuple[str, ...] = ()
    hosts: Mapping[str, str] = field(default_factory=dict)  # by species: the surface it is on
    constants: Collection[str] = ()
    panels: Collection[str] = ()  # the regions that are made of them


class BadKey(ValueError):
    """A fault in one key of the table that is being checked."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


class Table(pydantic.BaseModel):
    """A table of a model: immutable, and with no key but its own."""

    model_config = pydantic.ConfigDict(frozen=True, defer_build=True)

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenError

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        keys = [entry.alias or name for name, entry in cls.model_fields.items()]
        if not isinstance(data, dict):
            raise ValueError(f"expected a table with keys from: {', '.join(keys)}")
        refuse_unknown_keys(data, keys)
        return data

    def require_keys(self, kind: str, required: Sequence[str], optional: Sequence[str]) -> None:
        """For a table whose keys depend on its kind."""
        for key in sorted(self.model_fields_set - {*required, *optional}):
            raise BadKey(
                key, f"does not belong to {kind}, which takes {', '.join((*required, *optional))}"
            )
        for key in required:
            if key not in self.model_fields_set:
                raise BadKey(key, f"is required with {kind}")


def refuse_unknown_keys(data: dict[str, Any], known: Iterable[str]) -> None:
    for key in data:
        if key not in known:
            advice = suggest(key, known)
            # TOML reads p53.Mdm2 = {...} as a table Mdm2 within p53.
            if isinstance(data[key], dict) and data[key].keys() & {*known}:
                advice = f'If it is part of a name, put that in quotes, as in "p53.Mdm2". {advice}'
            raise BadKey(key, f"unknown key. {advice}")


def to_quantity(
    value: object, dimension: Dimension, units: Units, sign: Sign = "non-negative"
) -> float:
    number = units.convert(value, dimension)
    if sign == "positive" and number <= 0:
        raise ValueError("must be greater than zero")
    if sign == "non-negative" and number < 0:
        raise ValueError("must not be negative")
    extreme = _EXTREMES.get(dimension, 1e60)
    if abs(number) > extreme or (sign != "any" and 0 < number < 1 / extreme):
        raise ValueError(
            f"is outside {1 / extreme:g} to {extreme:g} {units.label(dimension)}; "
            "check its unit, or choose other [units]"
        )
    return number


def quantity(dimension: Dimension, sign: Sign = "non-negative") -> BeforeValidator:
    """Marks a float field as a quantity, to be stored in the model's units."""

    def convert(value: object, info: ValidationInfo) -> float:
        return to_quantity(value, dimension, context_of(info).units, sign)

    return BeforeValidator(convert)


def whole(least: int, most: int) -> BeforeValidator:
    """Marks an int field as a whole number within limits. `1e6` counts as one."""

    def convert(value: object, info: ValidationInfo) -> int:
        if is_formula(value):
            number = context_of(info).units.convert(value, PURE)
            if abs(number - round(number)) > 1e-9 * abs(number):
                raise ValueError(f"comes to {number:.12g}, which is not whole; use round(...)")
            value = round(number)
        if isinstance(value, str) and re.fullmatch("[0-9]{1,40}", value.strip()):
            value = int(value)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if not isinstance(value, int) or isinstance(value, bool) or not least <= value <= most:
            raise ValueError(f"must be a whole number from {least} to {most:,}")
        return value

    return BeforeValidator(convert)


def one_of(*choices: str) -> BeforeValidator:
    """Marks a str field as one of a few words."""

    def check(value: object) -> object:
        if value not in choices:
            raise ValueError(f"not a choice here. {suggest(str(value), choices)}")
        return value

    return BeforeValidator(check)


def switch_or(word: str) -> Callable[[object], object]:
    """Checks a value that may be false, true or one word."""

    def check(value: object) -> object:
        if not isinstance(value, bool) and value != word:
            raise ValueError(f'must be false, true or "{word}"')
        return value

    return check


def context_of(info: ValidationInfo) -> Context:
    assert isinstance(info.context, Context)
    return info.context


def known_species(name: str, info: ValidationInfo) -> str:
    if name not in (species := context_of(info).species):
        raise ValueError(f"there is no species '{name}' in [species]. {suggest(name, species)}")
    return name


def _known_particle(name: str, info: ValidationInfo) -> str:
    return name if name in context_of(info).others else known_species(name, info)


def known_region(name: str, info: ValidationInfo) -> str:
    if name not in (regions := context_of(info).regions):
        raise ValueError(f"there is no region '{name}' in [regions]. {suggest(name, regions)}")
    return name


def _number_per_volume(value: object, info: ValidationInfo) -> float:
    context = context_of(info)
    dimension = context.dimension - bool(info.data.get("on"))
    return to_quantity(value, Dimension(length=-dimension), context.units)


def _check_label(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError("a name needs at least one character, and no control characters")
    return text


def _check_formula(value: object) -> object:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("expected a number, or a formula in quotes")
    return value


def _check_chance(value: float) -> float:
    if value > 1:
        raise ValueError("must be from 0 to 1")
    return value


def _check_corners(value: tuple[tuple[float, ...], ...], info: ValidationInfo) -> Any:
    if [*map(len, value)] != [context_of(info).dimension] * 2:
        raise ValueError("expected two corners, each with as many numbers as space.size has")
    if any(low > high for low, high in zip(*value, strict=True)):
        raise ValueError("the first corner must not be above the second on any axis")
    return value


def listed(value: object) -> object:
    """For a key that takes one value or a list."""
    return value if isinstance(value, list) else [value]


def _check_pair(value: object) -> object:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError('expected pairs of species, as in [["A", "B"]]')
    return value


Length = Annotated[float, quantity(LENGTH, "positive")]
Coordinate = Annotated[float, quantity(LENGTH, "any")]
Corners = Annotated[tuple[tuple[Coordinate, ...], ...], AfterValidator(_check_corners)]
Chance = Annotated[float, quantity(PURE), AfterValidator(_check_chance)]
Duration = Annotated[float, quantity(TIME, "positive")]
Concentration = Annotated[float, BeforeValidator(_number_per_volume)]
Count = Annotated[int, whole(0, 2**53)]
Switch = pydantic.StrictBool
# As typed. `Scope` reads it once the whole model is known.
Formula = Annotated[Any, BeforeValidator(_check_formula)]
Label = Annotated[str, AfterValidator(_check_label)]
SpeciesName = Annotated[str, AfterValidator(_known_particle)]
RegionName = Annotated[str, AfterValidator(known_region)]
RegionNames = Annotated[
    tuple[RegionName, ...],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
]
SpeciesPair = Annotated[tuple[SpeciesName, SpeciesName], BeforeValidator(_check_pair)]

_EXPECTED = {
    "missing": "is required",
    "tuple_type": "expected a list: [...] for values, or [[double brackets]] above each table",
    "dict_type": "expected a table",
    "bool_type": "expected true or false, without quotes",
    "string_type": "expected text in quotes",
}


def complaint(key: str, value: object, problem: str) -> str:
    """The line that reports a bad value."""
    if value is None or isinstance(value, dict):
        return f"{key}: {problem}" if key else problem
    shown = (
        repr(value)
        if isinstance(value, float)
        else json.dumps(value, ensure_ascii=False, default=str)
    )
    return f"{key} = {shown if len(shown) <= 60 else shown[:57] + '...'}: {problem}"


def validate(
    table: type[AnyTable], data: object, context: Context, path: Sequence[str] = ()
) -> AnyTable:
    """Check and convert a table. The error has a line for each fault, with its dotted key."""
    try:
        return table.model_validate(data, context=context)
    except pydantic.ValidationError as failure:
        lines = []
        for fault in failure.errors():
            location, value = [*path, *fault["loc"]], fault["input"]
            cause = fault.get("ctx", {}).get("error")
            if isinstance(cause, BadKey):
                location.append(cause.key)
                value = value.get(cause.key) if isinstance(value, dict) else None
            problem = str(cause) if cause else _EXPECTED.get(fault["type"], fault["msg"])
            key = ".".join(str(part) for part in location if part != "[key]")
            lines.append(complaint(key, value, problem))
        more = [f"... and {len(lines) - 10} more"] if len(lines) > 10 else []
        raise InputError("\n".join(lines[:10] + more)) from None
