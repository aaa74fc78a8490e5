"""TOML as text: what to mend in a line that cannot be read, and a compact way to write it."""

import json
import re
import tomllib
from typing import Any

import tomli_w

from jostle.errors import InputError

_QUOTED = re.compile(r""""(?:[^"\\]|\\.)*"|(?<!\w)'[^']*'|#.*""")
_HEADER = re.compile(r"\s*\[+\s*([^\]]*?)\s*\]+\s*")
_BARE_KEY = re.compile(r'[A-Za-z0-9_-]+|"+')
_NUMBER = r"[-+]?(?:\d[\d_]*(?:\.\d+)?(?:[eE][-+]?\d+)?|inf|nan)"
_SHORT_LIST = re.compile(r"(?<=[ \n])\[\n((?: +[^\s\[\]{].*,\n){1,4}) *\]")


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("is not valid TOML: brackets are nested too deeply") from None
    except ValueError as error:
        lines = text.rstrip("\n").split("\n")
        place = re.search(r"line (\d+), column (\d+)\)$", str(error))
        number = min(int(place[1]), len(lines)) if place else len(lines)
        line, cause = lines[number - 1], re.sub(r" \(at (line|end).*", "", str(error))
        hint = _hint(line, int(place[2]) - 1 if place else len(line), cause)
        raise InputError(
            f"line {number} is not valid TOML ({cause}): {line.strip()[:100]!r}. {hint}"
        ) from None


def _hint(line: str, column: int, cause: str) -> str:
    """Judges the entry in which the parser stopped, so braces and brackets make no difference."""
    # Quoted text and comments are blotted out, and all else keeps its place.
    bare = _QUOTED.sub(lambda found: (" " if found[0][0] == "#" else '"') * len(found[0]), line)
    if re.search("[“”„‘’]", bare):
        return 'Use straight quotes (").'
    if re.search(r"=\s*[-+.\d]+,\d", bare):
        return "Use a decimal point."
    if re.match("Cannot|Duplicate", cause):
        return "Give each key and each table once."
    if re.match("Illegal character|Unterminated|Expected \"'", cause):
        return "Close the quotes."
    if header := _HEADER.fullmatch(bare) if "declaration" in cause else None:
        return _key_hint(header[1])
    start = max(bare.rfind(mark, 0, column) for mark in "=,[{") + 1
    entry = re.split(r"[,\]}]", bare[start:])[0].strip()
    if "'='" in cause or "key part" in cause or cause == "Invalid statement":
        key, equals, _ = entry.partition("=")
        if equals:
            return _key_hint(key.strip())
        if ":" in key:
            return "Write = between a key and its value."
        if entry:
            return "Write key = value, or begin a comment with #."
    in_braces = bare.rfind("{", 0, column) > bare.rfind("}", 0, column)
    if in_braces and ("}" not in bare[column:] or re.search(r",\s*}", bare)):
        return "Keep what is in braces on one line, with no comma at its end."
    return _value_hint(entry, in_braces=in_braces)


def _key_hint(key: str) -> str:
    parts = [part.strip() for part in key.split(".")]
    if all(map(_BARE_KEY.fullmatch, parts)) or not all(parts) or '"' in key:
        return "Mend that line."
    quoted = (
        part if _BARE_KEY.fullmatch(part) else json.dumps(part, ensure_ascii=False)
        for part in parts
    )
    return f"Put a name with more than A-Z, digits, _ and - in quotes: {'.'.join(quoted)}."


def _value_hint(value: str, *, in_braces: bool) -> str:
    word = value.lower()
    if word in ("true", "false", "yes", "no"):
        return f"Write {'true' if word in ('true', 'yes') else 'false'}, in lower case."
    if word in ("", "none", "null"):
        return "Give the key a value, or leave it out."
    if "=" in value:
        return "Put a comma between entries." if in_braces else "Put each key on its own line."
    if re.fullmatch(rf'(?:{_NUMBER}|"+)(?:[\s;]+(?:{_NUMBER}|"+))+', value):
        return "Put commas between the values of a list, and no spaces in a number."
    if re.fullmatch(rf'{_NUMBER}|"+', value) and not re.match(r"[-+]?0\d", value):
        return "Check its commas and brackets, and those of the line before."
    if re.fullmatch(r"[-+−]?(\d+\.?\d*|\.\d+)([eE][-+−]?\d+)?", value):
        return f"Write the number as {float(value.replace('−', '-')):.15g}."
    example = "1 ns" if '"' in value else value[:40]
    return f'Text, and a number with its unit, go in quotes: "{example}".'


def toml_text(tables: dict[str, Any]) -> str:
    """With each short list, such as a position, on one line."""

    def joined(found: re.Match[str]) -> str:
        return "[" + re.sub(r"\n *", " ", found[1].strip().removesuffix(",")) + "]"

    return _SHORT_LIST.sub(joined, tomli_w.dumps(tables))
