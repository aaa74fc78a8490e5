"""The network that BioNetGen generates, from its .net file, as species and reactions."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from jostle.formats.bngl.formulas import SIDE, Constants, Names, bracketed, with_unit
from jostle.model.remark import Remark


def _blocks(text: str) -> dict[str, list[list[str]]]:
    """The words of each line, after its number. "conversions" has those of the reactions' units."""
    blocks: dict[str, list[list[str]]] = defaultdict(list)
    for name, body in re.findall(r"(?ms)^begin (\w[\w ]*)\n(.*?)^end ", text):
        lines = [line.partition("#") for line in body.split("\n") if line.partition("#")[0].strip()]
        blocks[name] = [text.split()[1:] for text, _, _ in lines]
        if name == "reactions":
            blocks["conversions"] = [
                one.partition("unit_conversion=")[2].split() for *_, one in lines
            ]
    return blocks


def _species_name(text: str) -> str:
    """A name must begin with a letter, so a compartment goes to its end."""
    return re.sub(r"^(@\w+)::?(.*)", r"\2\1", text.replace("$", ""))


def _terms(text: str) -> list[tuple[float, int]]:
    """The weight and the place of each species of a group."""
    terms = (one.rpartition("*") for one in text.split(",") if one)
    return [(float(weight or 1), int(number) - 1) for weight, _, number in terms]


def _paired(reactions: Iterable[dict[str, str]]) -> list[dict[str, str]]:
    """Two that undo each other are one, so that methods in space keep their balance."""
    found: list[dict[str, str]] = []
    waiting: dict[tuple[str, ...], dict[str, str]] = {}
    for reaction in reactions:
        left, right = (
            " + ".join(sorted(one.split(" + "))) for one in reaction["equation"].split(" -> ")
        )
        if "rate" in reaction and (forward := waiting.pop((right, left), None)):
            forward["equation"] = forward["equation"].replace(" -> ", " <-> ")
            forward["reverse_rate"] = reaction["rate"]
            continue
        found.append(reaction)
        waiting |= {(left, right): reaction} if "rate" in reaction else {}
    return found


class Network:
    """`tables` are those of the model. `constants` are the file's own parameters, with values."""

    def __init__(self, text: str, constants: Constants, start: float) -> None:
        blocks, self.remarks = _blocks(text), list[Remark]()
        self._species = [_species_name(words[0]) for words in blocks["species"]]
        groups = {name: _terms("".join(rest)) for name, *rest in blocks["groups"]}
        functions = {
            name.partition("(")[0]: "".join(rest)
            for name, *rest in blocks["functions"]
            if name.endswith("()")
        }
        generated = {
            name: "".join(rest) for name, *rest in blocks["parameters"] if name not in constants
        }
        self._names = names = Names(
            [*constants, *generated, *groups, *functions], self._species, start
        )
        self._varying = set(groups)
        for name, expression in functions.items():  # each comes after those that it uses
            self._varying |= {name} if self._varies(expression) else set()
        used = {
            name for words in blocks["reactions"] for name in names.used_in(" ".join(words[2:]))
        }
        for name in reversed(functions):
            used |= names.used_in(functions[name]) if name in used else set()
        formulas = {
            name: names.formula(one)
            for name, one in (generated | functions).items()
            if name in used or name in generated
        }
        for name in used & groups.keys():
            formulas[name] = (
                " + ".join(f"{weight:g} * {self._count(one)}" for weight, one in groups[name])
                or "0"
            )
        # A rate has the volume of its compartment as a number, which must follow the parameters.
        scales = {
            one: f" * ({names.formula(one)}) / {names.value(one, constants)!r}"
            for one in map("".join, {*map(tuple, blocks["conversions"])})
            if names.used_in(one)
        }
        listed = zip(map("".join, blocks["conversions"]), blocks["reactions"], strict=True)
        reactions = (self._reaction(scales.get(one, ""), *words) for one, words in listed)
        self.tables: dict[str, Any] = {
            "parameters": names.parameters(constants)
            | {names[name]: f"= {formulas[name]}" for name in sorted(formulas)},
            "species": dict(
                zip(
                    self._species,
                    (self._amount(*words) for words in blocks["species"]),
                    strict=True,
                )
            ),
            "reactions": _paired(filter(None, reactions)),
            "observe": {
                "observables": {
                    name: {"species": {self._species[place]: weight for weight, place in terms}}
                    for name, terms in groups.items()
                }
            },
        }

    def _varies(self, expression: str) -> bool:
        return "time()" in expression or bool(self._names.used_in(expression) & self._varying)

    def _count(self, place: int) -> str:
        return f"count('{self._species[place]}')"

    def _amount(self, name: str, *words: str) -> dict[str, Any]:
        text, table = "".join(words), dict[str, Any](constant=True) if "$" in name else {}
        if text != "0":
            table["concentration"] = f"= {bracketed(self._names.formula(text))} / {SIDE}^3"
        return table

    def _reaction(self, scale: str, left: str, right: str, *law: str) -> dict[str, str]:
        sides = [[int(one) - 1 for one in side.split(",") if one != "0"] for side in (left, right)]
        if Counter(sides[0]) == Counter(sides[1]):
            return {}
        named = (" + ".join(f'"{self._species[one]}"' for one in side) or "0" for side in sides)
        table, counts = {"equation": " -> ".join(named)}, [*map(self._count, sides[0])]
        if len(law) == 1 and not self._varies(law[0]):
            return table | {
                "rate": with_unit(bracketed(self._names.formula(law[0])) + scale, len(counts))
            }
        if len({*counts}) < len(counts):
            text = "A rate law for two alike molecules counts n² pairs, and not n (n - 1)."
            self.remarks.append(Remark("warning", text))
        return table | {"law": with_unit(self._events(law, counts) + scale, 0)}

    def _events(self, law: tuple[str, ...], counts: list[str]) -> str:
        """For each second, as BioNetGen defines its laws."""
        if len(law) == 1:
            return " * ".join([bracketed(self._names.formula(law[0])), *counts])
        factor, _, kind = law[0].rpartition("*")
        rate, *constants = (bracketed(self._names.formula(one)) for one in law[1:])
        if kind == "Sat" and len(constants) <= len(counts):
            terms = [
                *counts,
                *(f"1 / ({one} + {count})" for one, count in zip(constants, counts, strict=False)),
            ]
        elif kind == "MM" and (len(constants), len(counts)) == (1, 2):
            (substrate, enzyme), (half,) = counts, constants
            excess = f"({substrate} - {enzyme} - {half})"
            free = f"(({excess} + sqrt({excess}^2 + 4 * {half} * {substrate})) / 2)"
            terms = [enzyme, f"max({free}, 0) / ({half} + {free})"]
        elif kind == "Hill" and len(constants) == 2 and counts:
            power = f"{counts[0]}^({constants[1]})"
            terms = [f"{power} / (({constants[0]})^({constants[1]}) + {power})", *counts[1:]]
        else:
            raise ValueError(f"the rate law {' '.join(law)[:60]} is not supported")
        return " * ".join(filter(None, [factor, rate, *terms]))
