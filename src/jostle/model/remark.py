"""What the user should know about how a model was read."""

from typing import NamedTuple


class Remark(NamedTuple):
    """What was assumed, changed or doubted. A run shows it with its own notes."""

    level: str  # "notice" or "warning"
    text: str
    key: str = ""  # overriding this value makes the remark void
