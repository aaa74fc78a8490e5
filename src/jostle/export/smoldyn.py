"""The output files that a Smoldyn model asks for, from the records and events of a run."""

import heapq
import itertools
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jostle.errors import InputError
from jostle.model.smoldyn_output import STATES, Output
from jostle.results.output import (
    refusing_unwritable,
    require_folder_name,
    require_replaceable,
    writing,
)
from jostle.results.reader import RunReader
from jostle.schema.table import MARKS, Table, record_table

# A time, the action's number, which orders those of one time, and text. None empties the file.
Entry = tuple[float, int, str | None]


def write_folder(result: RunReader, folder: Path, replicate: int) -> None:
    settings = result.model.observe.smoldyn
    if settings is None:
        raise InputError(
            f"{result.path}: its model is not from a Smoldyn file that writes any output"
        )
    if not 0 <= replicate < result.model.run.replicates:
        raise InputError(f"{result.path}: has no replicate {replicate}; they count from 0")
    require_folder_name(folder, [])
    files: dict[str, list[Output]] = {name: [] for name in settings.files}
    for output in settings.outputs:
        files.setdefault(output.file, []).append(output)
    for name in files:
        if not (folder / name).resolve().is_relative_to(folder.resolve()):
            raise InputError(f"{folder / name}: is a link that leads out of {folder}")
        require_replaceable(folder / name)
    lines = _Lines(result, replicate)
    for name, outputs in files.items():
        path, entries = folder / name, [lines.of(output) for output in outputs]
        with refusing_unwritable(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            earlier = path.read_bytes() if name in settings.appended and path.is_file() else b""
        with writing(path) as draft, draft.open("wb") as file:
            file.write(earlier)
            for _, _, text in heapq.merge(*entries, key=lambda entry: entry[:2]):
                if text is None:
                    file.truncate(file.seek(0))
                else:
                    file.write(text.encode())


class _Lines:
    def __init__(self, result: RunReader, replicate: int) -> None:
        self._result, self._model, self._replicate = result, result.model, replicate
        assert self._model.observe.smoldyn is not None
        self._settings = self._model.observe.smoldyn
        self._origin = np.array(self._settings.origin or [0.0] * self._model.space.dimension)
        self._actions = {action.name: number for number, action in enumerate(self._model.actions)}
        # By form: the name of its species, the number of that from 1, and its state.
        self._forms = {}
        for column, (name, members) in enumerate(self._model._columns.items(), 1):
            for member in members:
                own = list(self._model.species)[member]
                state = re.search(rf"\(({'|'.join(STATES)})[,)]|$", own)
                self._forms[member] = name, column, (state and state[1]) or STATES[0]

    def _line(self, fields: Iterable[Any], separator: str | None = None) -> str:
        digits = f".{self._settings.precision}g"
        texts = (format(one, digits) if isinstance(one, float) else str(one) for one in fields)
        return (separator or ("," if self._settings.commas else " ")).join(texts) + "\n"

    def _samples(self, table: Table) -> Iterator[tuple[float, np.ndarray]]:
        for blocks in self._result._blocks(table):
            ends = np.cumsum(blocks.rows).tolist()
            rows = (blocks.values[start:end] for start, end in itertools.pairwise([0, *ends]))
            for replicate, time, own in zip(
                blocks.replicate, blocks.time.tolist(), rows, strict=False
            ):
                if replicate == self._replicate:
                    yield time, own

    def of(self, output: Output) -> Iterator[Entry]:
        if output.action is None:
            return self._reactions(output)
        number = self._actions.get(output.action)
        if number is None or (record := self._model.actions[number].record) is None:
            raise InputError(
                f"observe.smoldyn.outputs: there is no action '{output.action}' with a record"
            )
        is_text = output.layout in ("text", "overwrite")
        if (is_text and record.what != "time") or (record.what == "positions") == (
            is_text or output.layout == "row"
        ):
            raise InputError(
                f"observe.smoldyn.outputs: {output.layout} does not suit '{output.action}'"
            )
        name = MARKS if record.what == "time" else record_table(number)
        if name not in self._result.tables:
            raise InputError(
                f"{self._result.path}: '{output.action}' needs particles, which its method lacks"
            )
        return self._records(output, number, self._result._describe(name))

    def _records(self, output: Output, number: int, table: Table) -> Iterator[Entry]:
        samples = (
            one for one in self._samples(table) if table.name != MARKS or one[1][0, 0] == number
        )
        for call, (time, rows) in enumerate(samples, 1):
            now = float(f"{time + self._settings.start:.14g}")
            if output.layout == "row":
                yield time, number, self._line([now, *self._row(number, table, rows)])
            elif table.name == MARKS:
                yield time, number, output.text if output.layout == "text" else None
            else:
                yield time, number, self._positions(output.layout, now, call, rows)

    def _row(self, number: int, table: Table, rows: np.ndarray) -> list[float]:
        record = self._model.actions[number].record
        assert record is not None
        if record.what == "moments":
            rows = rows.copy()
            rows[0, 1 : 1 + len(self._origin)] += self._origin
        if record.what in ("counts", "moments", "msd", "time"):
            cells = zip(table.columns, rows[0].tolist(), strict=True)
        else:
            cells = zip(itertools.repeat(table.columns[1]), rows[:, 1].tolist(), strict=False)
        return [int(value) if column.whole else value for column, value in cells]

    def _positions(self, layout: str, now: float, call: int, rows: np.ndarray) -> str:
        size = len(self._origin)
        points = (rows[:, 2 : 2 + size] + self._origin).tolist()
        if layout == "molpos":
            return self._line([now, *itertools.chain(*points)])
        lines = []
        for row, point in zip(rows.tolist(), points, strict=True):
            serial, (name, column, state) = int(row[0]) + 1, self._forms[int(row[1])]
            if layout == "listmols":
                lines.append([f"{name}({state})", *point, serial])
            elif layout == "trackmol":
                lines.append(
                    [
                        now,
                        name,
                        state,
                        serial,
                        *point,
                        *("in" if one else "out" for one in row[2 + size :]),
                    ]
                )
            else:
                lines.append([call, column, STATES.index(state), *point, serial])
        return "".join(map(self._line, lines))

    def _reactions(self, output: Output) -> Iterator[Entry]:
        """Each at the start of its step, after the commands of that time."""
        table, names, dt = (
            self._result._describe("events"),
            dict(output.reactions),
            self._result.dt or 0.0,
        )
        labels, size = table.columns[0].labels or (), len(self._origin)
        for time, rows in self._samples(table):
            for label, *fields in rows.tolist():
                ids = [int(one) for one in fields[:-size] if not math.isnan(one)]
                if labels[int(label)] in names and (not output.ids or {*output.ids} & {*ids}):
                    start = float(f"{math.floor(time / dt) * dt:.14g}")
                    point = (fields[-size:] + self._origin).tolist()
                    line = [
                        float(f"{start + self._settings.start:.14g}"),
                        names[labels[int(label)]],
                        *point,
                    ]
                    yield (
                        start,
                        len(self._model.actions),
                        self._line([*line, *(one + 1 for one in ids)], " "),
                    )
