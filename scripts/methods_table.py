"""Writes the table of docs/methods.md from the methods' own limits."""

import re
from pathlib import Path

from jostle.methods import METHODS
from jostle.methods.limits import FEATURES

PAGE = Path(__file__).parents[1] / "docs" / "methods.md"


def table() -> str:
    rows = [["", *(f"`{name}`" for name in METHODS)]]
    for feature in FEATURES:
        marks = ("yes" * (name in feature.methods.split()) for name in METHODS)
        rows.append([feature.name[0].upper() + feature.name[1:], *marks])
    lines = ["|" + "|".join(f" {cell} " if cell else " " for cell in row) + "|" for row in rows]
    return "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]]) + "\n"


if __name__ == "__main__":
    text = PAGE.read_text("utf-8")
    PAGE.write_text(re.sub(r"\| \| `ode`.*\n(\|.*\n)*", lambda _: table(), text), "utf-8")
