"""HTML in which all text is escaped unless it is marked as `Html`."""

import html
from collections.abc import Iterable, Sequence

_MOST_ROWS = 200


class Html(str):
    """Markup that is safe as it stands."""


def joined(parts: Iterable[object]) -> Html:
    """None is left out."""
    return Html(
        "".join(
            part if isinstance(part, Html) else html.escape(str(part))
            for part in parts
            if part is not None
        )
    )


def tag(name: str, *children: object, **attributes: object) -> Html:
    """An attribute's `_` stands for `-`, and is dropped at its end, as in `class_`."""
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
    )
    return Html(f"<{name}{listed}>{joined(children)}</{name}>")


def note(text: str, level: str = "note") -> Html:
    return tag("p", text, class_=level)


def table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> Html | None:
    """Without the columns that are empty throughout; or None if there are no rows."""
    if not rows:
        return None
    used = [n for n in range(len(headings)) if any(row[n] not in ("", "-", None) for row in rows)]
    lines = [tag("tr", *(tag("td", row[n]) for n in used)) for row in rows[:_MOST_ROWS]]
    if len(rows) > _MOST_ROWS:
        more = f"and {len(rows) - _MOST_ROWS:,} more"
        lines.append(tag("tr", tag("td", more, colspan=len(used))))
    head = tag("thead", tag("tr", *(tag("th", headings[n]) for n in used)))
    return tag("div", tag("table", head, tag("tbody", *lines)), class_="table")
