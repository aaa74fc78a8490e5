"""Values as they are typed after `--set` and `--vary`."""

import re
import tomllib
from typing import Any

from jostle.errors import InputError

MOST_POINTS = 100_000
_QUANTITY = re.compile(
    r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d.,\s].*?|1\s*/.*?|)\s*"
)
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
    if isinstance(value, str) and (match := _QUANTITY.fullmatch(value)):
        return float(match[1]), match[2]
    return None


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
        pieces[:-1] = [f"{piece} {last[1]}" for piece in pieces[:-1]]
    return [*map(typed_value, pieces)]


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
