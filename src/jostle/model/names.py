"""What species, regions and crowders may be called."""

import re

RESERVED_NAMES = ("time", "replicate")  # columns of the results
# Jostle's own names for crowders that have none, and for the plane of `space.membrane`.
_GENERATED = re.compile(r"crowders\.\d+|space\.membrane")
# What equations and overrides need for themselves: quotes, arrows, a lone + and =.
_NAME = re.compile(r'(?!\d+$)\w(?:(?! \+)[^"\\=<>→⟶⇌⇄⇆↔⟷])*(?<! )')


def is_name(text: str) -> bool:
    return text.isprintable() and _NAME.fullmatch(text) is not None


def check_species_name(name: str) -> str:
    if not is_name(name):
        raise ValueError(
            'a name is a letter or digit, then any text without = < > " \\, an arrow or a + after '
            "a space. It cannot be just a number"
        )
    if name in RESERVED_NAMES:
        raise ValueError("this name is taken by a column of the results; choose another")
    if _GENERATED.fullmatch(name):
        raise ValueError("this name is taken by a key of the model; choose another")
    return name
