"""Changing a model's source by dotted keys, such as `species.A.count` or `reactions.0.rate`."""

from typing import Any

from jostle.errors import InputError, suggest
from jostle.model.crowders import CROWDER_AMOUNTS
from jostle.model.tables import AMOUNTS

_AMOUNTS = {"species": AMOUNTS, "crowders": CROWDER_AMOUNTS}


def apply(source: dict[str, Any], key: str, value: Any) -> None:
    """Set one key in place, or remove it if `value` is None. Validation comes afterwards."""
    *path, last = key.split(".")
    if not all([*path, last]):
        raise InputError(f"'{key}' is not a key; write a dotted path such as species.A.count")
    holder: Any = source
    for depth, part in enumerate(path):
        place = _place(holder, part, key)
        if isinstance(holder, dict) and part not in holder:
            # A misspelt name must not quietly make a new species.
            if path[:depth] in (["species"], ["molecules"]):
                raise InputError(f"{key}: there is no species '{part}'. {suggest(part, holder)}")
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
        raise InputError(f"{key}: there is no entry '{part}'; this list {numbers}")
    return int(part)
