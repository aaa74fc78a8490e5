"""A BNGL file's model without its actions, which BioNetGen would evaluate as Perl.

Only the blocks of the model are passed on. Of the actions, a few numbers are read as defaults.
"""

import re
from collections.abc import Iterator

from jostle.errors import InputError
from jostle.formats.bngl.formulas import Names

_BLOCKS = "parameters", "functions", "molecule types", "compartments", "species", "seed species"
_BLOCKS_READ = (*_BLOCKS, "reaction rules", "observables")
_BEGINS = re.compile(
    rf"(?m)^\s*begin\s+(?:model|{'|'.join(_BLOCKS_READ)})\s*(?:#.*)?$".replace(" ", r"\s+")
)
_ALLOWED = re.compile(r"[A-Za-z0-9_ \t()+\-*/^.,~!?<>=&|@:$%{}]*")
_NUMBER = r"[0-9]*\.?[0-9]+\.?(?:[eE][-+]?[0-9]+)?"
_OPTION = re.compile(
    r"""setOption\s*\(\s*["'](SpeciesLabel|NumberPerQuantityUnit|\w+Observables)["']\s*,"""
    rf"""\s*["']?([A-Za-z]+|{_NUMBER})["']?\s*\);?""",
    re.ASCII,
)
_WITHOUT_EFFECT = re.compile(r"(write\w+|visualize|version|setModelName|quit)\b")
_UNSUPPORTED = re.compile(r"\b(TotalRate|TFUN|tfun|priority)\b")


def is_bngl(text: str) -> bool:
    return bool(_BEGINS.search(text))


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """With the number of the first line of each."""
    start, statement = 0, ""
    for number, line in enumerate(text.split("\n"), 1):
        line = re.sub(r"\s", " ", line.partition("#")[0]).rstrip()
        start, statement = start if statement else number, statement + line.removesuffix("\\")
        if not line.endswith("\\"):
            yield from [(start, statement.strip())] * bool(statement.strip())
            statement = ""
    yield from [(start, statement.strip())] * bool(statement.strip())


class Source:
    """Attributes:
    text: the model alone, with each statement on the line where it was.
    options: the values of `setOption`.
    limits: on the network, as `generate_network` takes them.
    simulations: the settings of each `simulate`.
    changes: the other actions, which would have changed the result.
    """

    def __init__(self, text: str) -> None:
        self.options: dict[str, str] = {}
        self.limits: list[str] = []
        self.simulations: list[dict[str, str]] = []
        self.changes: list[str] = []
        kept, block = [""] * (text.count("\n") + 1), ""
        for number, statement in _statements(text):
            try:
                block, kept[number - 1] = self._read(block, statement)
            except ValueError as error:
                raise InputError(f"line {number}: {error}") from None
        if block:
            raise InputError(f"begin {block} has no end")
        self.text = "\n".join(kept) + "\n"

    def _read(self, block: str, statement: str) -> tuple[str, str]:
        """Returns the block that goes on, and what is kept."""
        word, _, name = " ".join(statement.split()).partition(" ")
        if word in ("begin", "end"):
            if name == "model":
                return block, ""
            if block != (name if word == "end" else ""):
                raise ValueError(
                    f"expected end {block}" if block else f"end {name[:40]} has no begin"
                )
            if name not in (*_BLOCKS_READ, "actions", "protocol"):
                raise ValueError(f"the block '{name[:40]}' is not supported")
            return name * (word == "begin"), f"{word} {name}" * (name in _BLOCKS_READ)
        if block not in _BLOCKS_READ:
            return block, self._action(statement)
        if found := _UNSUPPORTED.search(statement):
            raise ValueError(f"{found[0]} is not supported")
        if not _ALLOWED.fullmatch(statement):
            raise ValueError(
                f"{_ALLOWED.sub('', statement)[0]!r} cannot stand in the block {block}"
            )
        return block, statement

    def _action(self, statement: str) -> str:
        if option := _OPTION.fullmatch(statement):
            self.options[option[1]] = option[2]
            return f"setOption('{option[1]}','{option[2]}')"
        if not (action := re.match(r"(?:\d+\s+)?(\w+)\s*\(", statement)):
            raise ValueError(f"'{statement[:40]}' is neither an action nor within a block")
        name, settings = (
            action[1],
            dict(re.findall(r"""(\w+)["']?=>["']?([^,"'{}]+)""", statement.replace(" ", ""))),
        )
        if name in ("readFile", "readModel", "readNetwork", "setOption", "substanceUnits"):
            raise ValueError(f"this {name} is not supported")
        if name == "generate_network":
            self._limit(statement, settings)
        elif name.startswith("simulate"):
            self.simulations.append({"method": name.removeprefix("simulate_"), **settings})
        elif not _WITHOUT_EFFECT.match(name):
            self.changes.append(name[:40])
        return ""

    def _limit(self, statement: str, settings: dict[str, str]) -> None:
        def limit(name: str) -> str:
            if not re.fullmatch(
                rf"\w+ (?:{_NUMBER}|unlimited)", f"{name} {settings.get(name)}", re.ASCII
            ):
                raise ValueError(f"the limit {name[:40]} must be a number")
            return f"'{name}'=>'{settings[name]}'"

        self.limits = [limit(name) for name in ("max_agg", "max_iter") if name in settings]
        if listed := re.search(r"""max_stoich["']?\s*=>\s*\{([^}]*)\}""", statement):
            names = re.findall(r"""(\w+)["']?\s*=>""", listed[1])
            self.limits += [f"max_stoich=>{{{','.join(map(limit, names))}}}"] * bool(names)

    def number(self, key: str) -> float | None:
        """Of the last simulation."""
        text = self.simulations[-1].get(key, "") if self.simulations else ""
        try:
            return Names((), ()).value(text, {})
        except InputError:
            return None
