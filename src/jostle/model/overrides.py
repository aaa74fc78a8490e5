"""Changing a model's source by dotted keys, such as `species.A.count` or `reactions.0.rate`."""

import re
from typing import Any

from jostle.errors import InputError, suggest
from jostle.model.crowders import CROWDER_AMOUNTS
from jostle.model.tables import AMOUNTS

_AMOUNTS = {"species": AMOUNTS, "crowders": CROWDER_AMOUNTS}
_ENDING_IN_NAMES = "parameters.", "actions.", "observe.formulas."
_PART = re.compile(r"""(?:"([^"]+)"|'(.+?)'|([^.]+))(?:\.(?!$)|$)""")


def path_of(source: dict[str, Any], key: str, *, to_table: bool = False) -> list[str]:
    """The parts of a key. A name with dots may be in quotes, and is recognised without them too.

    Only if the key may lead `to_table` can such a name be its end.
    """
    path, rest = list[str](), key
    holder: Any = source
    while rest or not path:
        if (first := _PART.match(rest)) is None:
            raise InputError(f"'{key}' is not a key; write a dotted path such as species.A.count")
        entries = _entries(holder)
        ends = [dot.start() for dot in re.finditer(r"\.(?!$)", rest)] + [len(rest)] * to_table
        if known := [rest[:end] for end in ends if rest[:end] in entries]:
            part, rest = known[-1], rest[len(known[-1]) + 1 :]
        else:
            part, rest = first[1] or first[2] or first[3], rest[first.end() :]
        path.append(part)
        holder = entries.get(part)
    return path


def numbered_path(source: dict[str, Any], key: str) -> list[str]:
    """As `path_of`, with its number for an entry of a list. The entry must exist."""
    table, *rest = path_of(source, key)
    holder = source.get(table, [] if table in ("reactions", "bindings", "transitions") else {})
    if rest and isinstance(holder, list):
        rest[0] = str(_place(holder, rest[0], key))
    elif rest and table in ("species", "molecules") and rest[0] not in holder:
        raise InputError(f"{key}: there is no species '{rest[0]}'. {suggest(rest[0], holder)}")
    return [table, *rest]


def _entries(holder: Any) -> dict[str, Any]:
    """What a table or a list holds, by every word that can stand for it."""
    if not isinstance(holder, list):
        return holder if isinstance(holder, dict) else {}
    named = {str(one["name"]): one for one in holder if isinstance(one, dict) and "name" in one}
    return {str(index): one for index, one in enumerate(holder)} | named


def apply(source: dict[str, Any], key: str, value: Any) -> None:
    """Set one key in place, or remove it if `value` is None. Validation comes afterwards."""
    *path, last = path_of(
        source,
        key,
        to_table=value is None or isinstance(value, dict) or key.startswith(_ENDING_IN_NAMES),
    )
    if path[:1] == ["define"]:
        raise InputError(
            f"{key}: a define acts only as a Smoldyn file is read; give it with the file"
        )
    if path == ["parameters"] and last not in (known := _entries(source.get("parameters"))):
        # Nor a misspelt parameter, which nothing would use.
        raise InputError(f"{key}: there is no parameter '{last}'. {suggest(last, known)}")
    holder: Any = source
    for depth, part in enumerate(path):
        place = _place(holder, part, key)
        if isinstance(holder, dict) and part not in holder:
            # A misspelt name must not quietly make a new species.
            if path[:depth] in (["species"], ["molecules"]):
                name = ".".join(path[1:]) if path[0] == "species" else part
                raise InputError(f"{key}: there is no species '{name}'. {suggest(name, holder)}")
            holder[part] = [] if (*path, last)[depth + 1].isdecimal() else {}
        holder = holder[place]
    place = _place(holder, last, key)
    if value is None:
        if isinstance(holder, dict) and last not in holder:
            raise InputError(f"{key}: cannot be removed, as the model does not have it")
        del holder[place]
        return
    # One way of giving an amount replaces any other.
    amounts = _AMOUNTS.get(path[0], ()) if len(path) == 2 and isinstance(holder, dict) else ()
    for other in amounts if last in amounts else ():
        holder.pop(other, None)
    if len(path) == 2 and path[0] == "molecules" and last in AMOUNTS[:2]:
        for other in AMOUNTS[:2]:
            holder.pop(other, None)
    if path[:1] == ["molecules"] and last == "copies":
        for other in AMOUNTS:
            holder.pop(other, None)
    holder[place] = value


def _place(holder: Any, part: str, key: str) -> str | int:
    if isinstance(holder, dict):
        return part
    if not isinstance(holder, list):
        raise InputError(f"{key}: what comes before '{part}' is a value, and has no parts")
    names = [entry.get("name") if isinstance(entry, dict) else None for entry in holder]
    if part in names:
        return names.index(part)
    if not part.isdecimal() or int(part) >= len(holder):
        numbers = f"has entries 0 to {len(holder) - 1}" if holder else "is empty"
        given = [name for name in names if isinstance(name, str)]
        advice = f". {suggest(part, given)}" if given and not part.isdecimal() else ""
        raise InputError(f"{key}: there is no entry '{part}'; this list {numbers}{advice}")
    return int(part)
