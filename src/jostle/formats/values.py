"""Values as they are typed after `--set` and `--vary`."""

import math
import re
import tomllib
from collections.abc import Sequence
from typing import Any

from jostle.errors import InputError
from jostle.model.units import split_quantity

MOST_POINTS = 100_000
_QUANTITY = re.compile(
    r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d.,\s].*?|1\s*/.*?|)\s*"
)
_POWER_OF_TEN = re.compile(r"[×xX*·⋅∙]\s*10")
_RANGE = re.compile(r"(log|lin)\s*:(.*)")
_PIECE = re.compile(r""""[^"]*"|'[^']*'|.""", re.DOTALL)


def typed_value(text: str) -> Any:
    """Read as TOML if it can be, and otherwise as text, such as `10 ns`."""
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        return text
    return value


def number_and_unit(value: object) -> tuple[float, str] | None:
    """The unit is empty for a bare number. None for anything but a quantity."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value, ""
    if not isinstance(value, str) or not (match := _QUANTITY.fullmatch(value)):
        return None
    if _POWER_OF_TEN.match(match[2]):
        try:
            return split_quantity(value)
        except ValueError:
            return None
    return float(match[1]), match[2]


def require_units_on_all(key: str, values: Sequence[object]) -> None:
    """Refuse a bare number among values with units, since it would be in the model's units."""
    quantities = [quantity for value in values if (quantity := number_and_unit(value))]
    # Zero and infinity are the same in any unit.
    needs_one = (not unit and 0 < abs(number) < math.inf for number, unit in quantities)
    bare = next((place for place, needs in enumerate(needs_one) if needs), None)
    if bare is None:
        return
    if units := [unit for _, unit in quantities[bare:] + quantities[bare::-1] if unit]:
        number = f"{quantities[bare][0]:.15g}"
        raise InputError(
            f'{key}: {number} has no unit, while other values have one. Did you mean "{number} '
            f'{units[0]}"? Give each value its unit'
        )


def listed_values(key: str, text: str) -> list[Any]:
    """`1,2,5 /s`, where a unit after the last number holds for all; or `log:1:100:3 /s`."""
    if match := _RANGE.fullmatch(text.strip()):
        return _spaced(key, text, match[1] == "log", match[2].split(":"))
    pieces, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece in "[{") - (piece in "]}")
        if piece == "," and depth == 0:
            pieces.append("")
        else:
            pieces[-1] += piece
    pieces = [piece.strip() for piece in pieces]
    if not all(pieces):
        raise InputError(f"{key} = {text}: has an empty value; write them as in 1,2,5")
    if any(re.match(r"0\d", piece) for piece in pieces[1:]):
        raise InputError(f"{key} = {text}: commas part the values; write 1000 or 0.05 without any")
    *others, last = map(number_and_unit, pieces)
    if last and last[1] and all(one and not one[1] for one in others):
        if _POWER_OF_TEN.search(pieces[-1]) and not all(map(_POWER_OF_TEN.search, pieces)):
            raise InputError(
                f"{key} = {text}: the power of ten may be meant for one value or for all; give "
                "each its own, as in 1e6,2e6"
            )
        pieces[:-1] = [f"{piece} {last[1]}" for piece in pieces[:-1]]
    values = [*map(typed_value, pieces)]
    require_units_on_all(key, values)
    return values


def _spaced(key: str, text: str, is_log: bool, fields: list[str]) -> list[Any]:
    parsed = [quantity for field in fields if (quantity := number_and_unit(field))]
    units = {unit for _, unit in parsed if unit}
    if not len(parsed) == len(fields) == 3 or len(units) > 1:
        raise InputError(
            f"{key} = {text}: a range is log:FIRST:LAST:COUNT or lin:FIRST:LAST:COUNT, with one "
            "unit, as in log:0.1:10:5 /s"
        )
    (first, _), (last, _), (count, _) = parsed
    if not (2 <= count <= MOST_POINTS and count == int(count)):
        raise InputError(f"{key} = {text}: the count must be from 2 to {MOST_POINTS:,}")
    if not all(abs(end) < 1e150 and (end > 1e-150 or not is_log) for end in (first, last)):
        raise InputError(f"{key} = {text}: the ends must be finite, and above 0 in a log range")
    shares = (index / (count - 1) for index in range(int(count)))
    exact = [
        first * (last / first) ** share if is_log else first * (1 - share) + last * share
        for share in shares
    ]
    if key.endswith((".count", ".replicates", ".seed")):
        numbers: list[float] = [*dict.fromkeys(map(round, exact))]
    else:
        numbers = [float(f"{number:.12g}") for number in exact]
    return [f"{number!r} {unit}" for number in numbers for unit in units] or numbers
