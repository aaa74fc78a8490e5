"""The statements of a file: without comments, and with defines, conditions and includes applied."""

import contextlib
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from jostle.errors import InputError
from jostle.formats.text import TextFile
from jostle.model.remark import Remark

_TYPICAL = re.compile(
    r"(?m)^[ \t]*(?:dim|boundaries|time_st(?:art|op|ep)|read_file|define(?:_global)?|difc)"
    r"[ \t]+[^=\s]"
)
_TABLE = re.compile(r"(?m)^[ \t]*\[[\w\[\"']")
_ROUNDS, _LONGEST_LINE = 10, 100_000
_MOST_INCLUDES, _MOST_LINES, _MOST_GROWTH = 1000, 3_000_000, 50_000_000


def is_smoldyn(text: str) -> bool:
    return len(_TYPICAL.findall(text)) > len(_TABLE.findall(text))


class Line(NamedTuple):
    file: str  # empty for the main one
    number: int
    text: str

    def __str__(self) -> str:
        return f"{self.file}, line {self.number}" if self.file else f"line {self.number}"

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """For a ValueError that says what is wrong with it."""
        try:
            yield
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{self}: {self.text.split()[0][:60]}: {error}") from None


class Source:
    """Iterate over it once. It yields `end_file` at the end of each file, and `read_file` too."""

    def __init__(self, path: Path, main: TextFile, defines: Mapping[str, str]) -> None:
        self._path, self.files, self.remarks = path, [main], list[Remark]()
        self._given = dict(defines)
        self._global = {"FILEROOT": path.name.partition(".")[0]} | self._given
        self._unused, self._lines, self._growth = set(defines), 0, 0

    def __iter__(self) -> Iterator[Line]:
        yield from self._read(self.files[0], "", (self._path.resolve(),))
        for key in sorted(self._unused):
            self.remarks.append(Remark("warning", f"--define {key}: the file does not use it."))

    def _read(self, file: TextFile, name: str, within: tuple[Path, ...]) -> Iterator[Line]:
        own: dict[str, str] = {}
        branches: list[bool] = []  # whether each open condition holds
        line, ordered = Line(name, 0, ""), None
        for line in self._uncommented(file.text, name):
            word, key, text = [*line.text.split(None, 2), "", ""][:3]
            with line.blamed():
                if word in ("ifdefine", "ifundefine", "else", "endif"):
                    self._branch(line, branches, key in own or key in self._global)
                    self._unused -= {key}
                elif not all(branches):
                    continue
                elif word in ("define", "define_global", "undefine"):
                    self._define(word, key, text.strip(), own)
                    ordered = None
                else:
                    ordered = ordered or sorted(
                        (self._global | own).items(), key=lambda one: -len(one[0])
                    )
                    line = line._replace(text=self._substituted(line.text, ordered).strip())
                    if line.text.split()[:1] == ["end_file"]:
                        break
                    if line.text:
                        yield line
                    if line.text.split()[:1] == ["read_file"]:
                        yield from self._include(line, within)
                        ordered = None
        yield line._replace(text="end_file")

    def _uncommented(self, text: str, name: str) -> Iterator[Line]:
        is_comment = False
        for number, raw in enumerate(text.split("\n"), 1):
            self._lines += 1
            if self._lines > _MOST_LINES:
                raise InputError(
                    f"has more than {_MOST_LINES:,} lines, with those that it includes"
                )
            if is_comment or raw.lstrip().startswith("/*"):
                is_comment = not raw.lstrip().startswith("*/")
                continue
            if "#" in raw:
                raw = raw[: _comment_start(raw)]
            if raw.strip():
                yield Line(name, number, raw.rstrip())

    def _branch(self, line: Line, branches: list[bool], is_defined: bool) -> None:
        word, *keys = line.text.split()
        is_skipping = not all(branches)
        if word.startswith("if"):
            if not keys:
                raise ValueError("needs a key")
            branches.append(is_defined == (word == "ifdefine"))
            is_missed = word == "ifundefine"
        elif not branches:
            raise ValueError("has no ifdefine or ifundefine before it")
        else:
            is_missed = line.text[0].isspace()
            branches[-1:] = [not branches[-1]] * (word == "else")
        if is_skipping and is_missed:
            text = (
                f"{line}: Smoldyn overlooks this {word} while it skips lines. Here conditions nest."
            )
            self.remarks.append(Remark("notice", text))

    def _define(self, word: str, key: str, text: str, own: dict[str, str]) -> None:
        if not key:
            raise ValueError("needs a key")
        if word == "undefine":
            for table in (own, self._global):
                for name in [*table] if key == "all" else {key} & table.keys():
                    del table[name]
        elif key not in own and key not in self._global:
            (own if word == "define" else self._global)[key] = text

    def _substituted(self, text: str, defines: list[tuple[str, str]]) -> str:
        for _ in range(_ROUNDS):
            before = text
            for key, value in defines:
                if key in text:
                    self._unused -= {key}
                    growth = text.count(key) * max(len(value) - len(key), 0)
                    self._growth += growth
                    if (
                        growth and len(text) + growth > _LONGEST_LINE
                    ) or self._growth > _MOST_GROWTH:
                        raise ValueError(f"the define {key} makes the text grow without bounds")
                    text = text.replace(key, value)
            if text == before:
                break
        return text

    def _include(self, line: Line, within: tuple[Path, ...]) -> Iterator[Line]:
        name = line.text.removeprefix("read_file").strip()
        try:
            path = (self._path.parent / name.replace("\\", "/")).resolve()
            is_file = path.is_file()
        except (OSError, RuntimeError):
            is_file = False
        if not is_file:
            raise ValueError(f"there is no file '{name}' beside the main one")
        if path in within:
            raise ValueError(f"{name} includes itself")
        if len(self.files) > _MOST_INCLUDES or len(within) > 50:
            raise ValueError(
                f"more than {_MOST_INCLUDES:,} files are included, or 50 within each other"
            )
        try:
            self.files.append(TextFile(path))
        except InputError as error:
            raise ValueError(f"{name} {error}") from None
        yield from self._read(self.files[-1], name, (*within, path))


def _comment_start(text: str) -> int:
    """A # within quotes is text."""
    found = (one for one in re.finditer(r'"[^"]*"|#', text) if one[0] == "#")
    return next((one.start() for one in found), len(text))
