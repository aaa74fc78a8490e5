"""An SBML file as the tables of a Jostle model."""

import math
from collections import Counter
from typing import Any

from jostle.formats.sbml.document import read_document, refusal
from jostle.formats.sbml.network import Step, steps_of
from jostle.formats.sbml.symbols import (
    CUBIC_MICROMETRE,
    LITRE,
    MOST_COUNTED,
    Symbols,
    dimensions,
)
from jostle.model.names import RESERVED_NAMES
from jostle.model.remark import Remark
from jostle.model.units import AVOGADRO

_TIME_UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60, "hour": 3600, "day": 86400}
_LENGTH_UNITS = {"nm": 1e-9, "um": 1e-6, "mm": 1e-3, "m": 1.0}
_MICROMOLAR = 1e-3 * AVOGADRO  # per m³


def read_sbml(text: str, *, choose_duration: bool) -> tuple[dict[str, Any], list[Remark]]:
    """The tables, and what was assumed to get them. Raises InputError, naming the element."""
    document = read_document(text)
    symbols = Symbols(document.getModel())
    network = {one.element.getId(): steps_of(one, symbols) for one in symbols.reactions}
    steps = [step for directions in network.values() for step in directions]
    tables = _Tables(symbols, steps)
    source = {
        "units": {"length": tables.length, "time": tables.time},
        "space": {
            "size": [f"{_tidy(tables.side / _LENGTH_UNITS[tables.length])} {tables.length}"] * 3
        },
        "species": {tables.names[name]: tables.species(name) for name in symbols.species},
        "reactions": [one for entry in network.items() for one in tables.reactions(*entry)],
    }
    if choose_duration:
        source["run"] = {"duration": tables.duration(steps)}
    return source, list(dict.fromkeys(symbols.remarks))


def _tidy(number: float) -> str:
    """Without the noise of converting its unit."""
    return f"{number:.14g}"


class _Tables:
    def __init__(self, symbols: Symbols, steps: list[Step]) -> None:
        self._symbols = symbols
        self._volume = self._box_volume()
        self.side = self._volume ** (1 / 3)
        self.names = {name: self._legal(name) for name in symbols.species}
        same = (name for name, size in _TIME_UNITS.items() if math.isclose(size, symbols.seconds))
        self.time = next(same, "s")
        if not math.isclose(_TIME_UNITS[self.time], symbols.seconds):
            symbols.notice(f"The file's unit of time is {symbols.seconds:g} s. Times are in s.")
        # In nm, a rate of high order in a litre would be out of range.
        power = 3 * max((step.reactants.total() - 1 for step in steps), default=0)
        fitting = (
            name
            for name, size in _LENGTH_UNITS.items()
            if power * math.log10(self.side / size) <= 50
        )
        self.length = next(fitting, "m")

    def _legal(self, name: str) -> str:
        legal = name
        while legal in RESERVED_NAMES or (legal != name and legal in self._symbols.species):
            legal += "_"
        if legal != name:
            self._symbols.notice(f"Species '{name}' is called '{legal}', as a column has its name.")
        return legal

    def _box_volume(self) -> float:
        """In m³: that of the compartment with the most species."""
        symbols = self._symbols
        homes = Counter(symbols.compartment_of(one).getId() for one in symbols.species.values())
        compartments = [symbols.model.getCompartment(name) for name, _ in homes.most_common()]
        sized = [one for one in compartments if dimensions(one) == 3 and symbols.has_size(one)]
        if len(homes) > 1:
            symbols.notice(
                f"Compartments {', '.join(homes)} share one box, with rates scaled so that ode "
                "and ssa give the file's counts. Methods with particles need regions instead."
            )
        if not sized:
            text = "The file gives no volume: taking 1 um^3. The rate constants refer to it."
            symbols.remarks.append(Remark("notice", text, "space.size"))
            return CUBIC_MICROMETRE
        name, unit = sized[0].getId(), symbols.size_unit(sized[0])
        if not symbols.declared_size_unit(sized[0]):
            taken = "litres" if unit == LITRE else "um^3"
            symbols.notice(f"The size of compartment '{name}' has no unit: taking {taken}.")
        if not 1e-60 < (volume := symbols.start(name) * unit) < 1e15:
            raise refusal(sized[0], f"is {volume:g} m^3; check its size and its unit")
        return volume

    def species(self, name: str) -> dict[str, Any]:
        species, molecules = self._symbols.species[name], self._symbols.molecules(name)
        countable = molecules < MOST_COUNTED and math.isclose(molecules, round(molecules))
        entry: dict[str, Any]
        if countable and not (molecules and self._symbols.starts_as_concentration(species)):
            entry = {"count": round(molecules)}
        else:
            entry = {"concentration": f"{_tidy(molecules / self._volume / _MICROMOLAR)} uM"}
        return entry | ({"constant": True} if name in self._symbols.held else {})

    def reactions(self, name: str, steps: list[Step]) -> list[dict[str, Any]]:
        match steps:
            case [forward, backward] if forward[:2] == backward[1::-1]:
                both = self._reaction(name, forward, "<->")
                return [both | {"reverse_rate": self._rate(backward)}]
        names = name, f"{name} (reverse)"
        return [self._reaction(*one, "->") for one in zip(names, steps, strict=False)]

    def _reaction(self, name: str, step: Step, arrow: str) -> dict[str, Any]:
        left, right = (
            " + ".join(f"{n} {self.names[one]}".removeprefix("1 ") for one, n in side.items())
            for side in (step.reactants, step.products)
        )
        equation = f"{left or 0} {arrow} {right or 0}"
        return {"name": name, "equation": equation, "rate": self._rate(step)}

    def _rate(self, step: Step) -> str:
        power = step.reactants.total() - 1
        per_micromolar = self._volume * _MICROMOLAR
        # A product overflows to inf, which the model refuses by name; a power would raise.
        rate = math.prod([step.constant, *[per_micromolar] * (power + 1)]) / per_micromolar
        rate *= _TIME_UNITS[self.time]
        unit = {-1: "uM", 0: "", 1: "/uM"}.get(power, f"/uM^{power}")
        return f"{_tidy(rate)} {unit}/{self.time}"

    def duration(self, steps: list[Step]) -> str:
        from jostle.formats.sbml.duration import settling_time

        symbols = self._symbols
        amounts = {name: symbols.molecules(name) for name in symbols.species}
        time = settling_time(steps, amounts, symbols.held) / _TIME_UNITS[self.time]
        duration = f"{float(f'{min(max(time, 1e-30), 1e30) if time else 1:.0e}'):g} {self.time}"
        text = f"SBML gives no duration: taking {duration}, from the rates. Set it with --duration."
        symbols.remarks.append(Remark("notice", text, "run.duration"))
        return duration
