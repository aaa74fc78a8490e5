"""What Jostle raises and warns about."""

import difflib
from collections.abc import Iterable

_MOST_LISTED = 30


class JostleError(Exception):
    """Base of every error that Jostle raises on purpose."""


class InputError(JostleError, ValueError):
    """A model, file or argument cannot be used. The command line exits with 2."""


class Unsupported(InputError):
    """A refusal of one method's. `methods.prepare` adds which others accept the model."""


class RunError(JostleError, RuntimeError):
    """A run stopped early. Its samples so far are kept. The command line exits with 1."""


class JostleWarning(UserWarning):
    """The run goes ahead, but its numbers may be off."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a wrong word, or else a list of them."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    if not by_lower_case:
        return "There are none to choose from."
    listed = list(by_lower_case.values())
    more = f", and {len(listed) - _MOST_LISTED:,} more" if len(listed) > _MOST_LISTED else ""
    return f"Choose from: {', '.join(listed[:_MOST_LISTED])}{more}."
