"""What Jostle raises and warns about."""

import difflib
from collections.abc import Iterable


class JostleError(Exception):
    """Base of every error that Jostle raises on purpose."""


class InputError(JostleError, ValueError):
    """A model, file or argument cannot be used. The command line exits with 2."""


class RunError(JostleError, RuntimeError):
    """A run stopped early. Its samples so far are kept. The command line exits with 1."""


class JostleWarning(UserWarning):
    """The run goes ahead, but its numbers may be off."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a wrong word, or else all of them."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    if not by_lower_case:
        return "There are none to choose from."
    return f"Choose from: {', '.join(by_lower_case.values())}."
