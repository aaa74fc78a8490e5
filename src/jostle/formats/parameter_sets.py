"""Parameter sets, as a spreadsheet saves them: a column for each key, a row for each set."""

import csv
import io
import re
from pathlib import Path
from typing import Any, NamedTuple

from jostle.errors import InputError
from jostle.formats.text import TextFile
from jostle.formats.values import number_and_unit, require_units_on_all, typed_value
from jostle.model.model import schema_keys

NAME = "name"
_NAMES, _REMARKS = (NAME, "set", "label", "id"), ("note", "comment", "remark")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_HEADING = re.compile(
    r"([A-Za-z]+(?:\.[^.]+?)+?)(?:\s*\(((?:[^()]|\([^()]*\))+)\)|\s*\[([^\[\]]+)\])?"
)
_NUMERAL = re.compile(r"([-+]?[\d.,]*\d(?:[.,' ’]\d{3})*(?:[.,]\d*)?)(?![\d.,])(.*)", re.DOTALL)
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,' ’])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")

_Row = tuple[int, list[str]]  # with its line number


def read_sets(path: Path) -> list[dict[str, Any]]:
    """Each set's values by dotted key, and its `name` if the table has such a column."""
    try:
        file = TextFile(path)
        delimiter, header, rows = _table(file.text)
        used = [index for index, heading in enumerate(header) if not _is_remark(heading)]
        file.require_legible(
            [cells[index : index + 1] for _, cells in [(0, header), *rows] for index in used]
        )
        sets = _sets(header, rows, _decimal_marks(delimiter, header, rows))
        for key in sets[0].keys() - {NAME} if sets else ():
            require_units_on_all(key, [values[key] for values in sets])
        return sets
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def _table(text: str) -> tuple[str, list[str], list[_Row]]:
    """The header is the first row with a key, under whichever delimiter finds the most keys."""
    readings = []
    for delimiter in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [*map(_cleaned, cells)]) for cells in reader]
        rows = [row for row in rows if any(row[1]) and not row[1][0].startswith("# ")]
        for index, (_, cells) in enumerate(rows):
            if keys := sum(_is_key(cell) for cell in cells):
                readings.append((keys, len(cells), delimiter, cells, rows[index + 1 :]))
                break
    if not readings:
        raise InputError("has no header of dotted keys, such as species.A.count; save it as CSV")
    *_, delimiter, header, rows = max(readings, key=lambda reading: reading[:2])
    if not rows:
        raise InputError("has no rows below its header; add one for each parameter set")
    return delimiter, header, rows


def _cleaned(cell: str) -> str:
    cell = cell.translate(_FULL_WIDTH).strip().replace("−", "-")
    # Both are a spreadsheet's ways to keep a cell as text.
    if match := re.fullmatch(r"""="(.*)"|'([^']*)""", cell):
        return (match[1] or match[2] or "").strip()
    return cell


def _is_key(cell: str) -> bool:
    if (match := _HEADING.fullmatch(cell)) is None:
        return False
    table = match[1].partition(".")[0]
    # A name such as PI(4,5)P2 may hold a delimiter.
    outer = re.sub(r"\([^()]*\)(?=.*\.)", "", match[1])
    return (table.islower() or table.lower() in schema_keys()) and not re.search(
        r"[,;\t|]|\.(csv|tsv|xlsx?|toml)$", outer, re.IGNORECASE
    )


def _is_remark(heading: str) -> bool:
    return not heading or heading.lower().removesuffix("s") in _REMARKS


def _key_and_unit(heading: re.Match[str]) -> tuple[str, str]:
    """From Species.A.Count, species.A.count: Jostle's own words are all in lower case."""
    key, unit = heading[1], heading[2] or heading[3] or ""
    table, *parts = key.split(".")
    if table.islower():
        return key, unit
    if re.search(r"\b[MP][MmSs]\b", unit):
        raise InputError(
            f"column '{heading[0]}': capitals change a unit, as from ms to Ms (megaseconds); "
            "write the heading as the model file would"
        )
    names = 0 if table.lower() in ("space", "observe", "run", "units") else 1
    words = (part.lower() if part.lower() in schema_keys() else part for part in parts[names:])
    return ".".join([table.lower(), *parts[:names], *words]), unit


class _Marks(NamedTuple):
    """The decimal mark that a table's numbers show, or None if they leave it open."""

    typed: str | None  # in cells with a unit, which stay as the user wrote them
    bare: str | None  # in numbers, which a spreadsheet formats in its own way


def _decimal_marks(delimiter: str, header: list[str], rows: list[_Row]) -> _Marks:
    marks, holds_for_bare = {}, delimiter == ","
    for line, cells in rows:
        for heading, cell in zip(header, cells, strict=False):
            match = _NUMERAL.fullmatch(cell) if _is_key(heading) else None
            if match and not _EITHER_WAY.fullmatch(numeral := match[1]):
                grouped = _GROUPED.fullmatch(numeral)
                found = re.search("[.,]", (grouped[3] or "") if grouped else numeral)
                if found:
                    marks[found[0]] = f"{cell} in line {line}"
                    holds_for_bare |= _is_bare(match)
    if len(marks) > 1:
        raise InputError(f"has both {' and '.join(marks.values())}; use one decimal mark")
    mark = next(iter(marks), "." if delimiter == "," else None)
    return _Marks(mark, mark if holds_for_bare else None)


def _is_bare(numeral: re.Match[str]) -> bool:
    return re.fullmatch(r"([eE][-+]?\d+)? ?%?", numeral[2]) is not None


def _sets(header: list[str], rows: list[_Row], marks: _Marks) -> list[dict[str, Any]]:
    columns: dict[str, tuple[int, str]] = {}
    for index, heading in enumerate(header):
        if _is_key(heading) and (match := _HEADING.fullmatch(heading)):
            key, unit = _key_and_unit(match)
        elif heading.lower() in _NAMES:
            key, unit = NAME, ""
        elif _is_remark(heading):
            continue
        else:
            raise InputError(
                f"column '{heading}' is neither a dotted key, such as species.A.count, nor "
                "'name' or 'notes'"
            )
        if key in columns:
            raise InputError(f"has two columns for {key}; keep one")
        columns[key] = index, unit
    sets = []
    for line, cells in rows:
        if cells == header:
            continue
        for index, cell in enumerate(cells):
            if cell and not (index < len(header) and header[index]):
                raise InputError(
                    f"line {line}: '{cell}' is under no heading. Give it one, or if it is part of "
                    "a number, use a decimal point"
                )
        values = {}
        for key, (index, unit) in columns.items():
            cell = cells[index] if index < len(cells) else ""
            try:
                values[key] = cell if key == NAME else _value(cell, unit, marks)
            except ValueError as error:
                raise InputError(f"line {line}: {key} = '{cell}': {error}") from None
        if values.get(NAME, "").lower() in ("total", "sum"):
            raise InputError(f"line {line}: looks like a sum of the others; remove or rename it")
        sets.append(values)
    return sets


def _value(cell: str, unit: str, marks: _Marks) -> Any:
    if not cell:
        raise ValueError("is empty; give each set all of its values")
    if cell.lower() in ("true", "false"):
        return cell.lower() == "true"
    if match := _NUMERAL.fullmatch(cell):
        cell = _plain_numeral(match[1], marks.bare if _is_bare(match) else marks.typed) + match[2]
    if (quantity := number_and_unit(cell)) is None:
        return typed_value(cell)
    number, own_unit = quantity
    if "%" in (own_unit, unit):
        return float(f"{number / 100:.14g}")
    if own_unit or unit:
        return cell if own_unit else f"{cell} {unit}"
    return int(cell) if re.fullmatch(r"[-+]?\d+", cell) else number


def _plain_numeral(numeral: str, mark: str | None) -> str:
    if _EITHER_WAY.fullmatch(numeral):
        if mark is None:
            whole = re.sub("[.,]", "", numeral)
            raise ValueError(f"can be read in two ways; write {whole}, or add a fourth decimal")
        is_grouped = mark not in numeral
    else:
        is_grouped = bool(_GROUPED.fullmatch(numeral))
    if is_grouped:
        numeral = numeral.replace(re.findall(r"[.,' ’]", numeral)[0], "")
    return numeral.replace(",", ".")
