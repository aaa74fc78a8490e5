"""SpringSaLaD model files, in every dialect, as the tables of a Jostle model.

Lines are read by keyword, so blank lines and spacing do not matter. What a value may be is left
to the model, whose complaints `Reader.locate` traces back to their lines.
"""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any

from jostle.errors import InputError, suggest
from jostle.model.molecules import ANY_STATE
from jostle.model.remark import Remark

LOCATIONS = {"Intracellular": "inside", "Extracellular": "outside", "Membrane": "membrane"}
CONDITIONS = {"None": "none", "Free": "free", "Bound": "bound"}
_TIMES = {
    "Total time": ("run", "duration", 1e-2),
    "dt": ("run", "dt", 1e-8),
    "dt_spring": ("run", "spring_dt", 1e-9),
    "dt_data": ("run", "sample", 1e-4),
    "dt_image": ("observe", "sites", 1e-4),
}
_SIDES = {"L_x": 0.1, "L_y": 0.1, "L_z_out": 0.01, "L_z_in": 0.09}
_PARTITIONS = ("Partition Nx", "Partition Ny", "Partition Nz")
_HEADER = re.compile(r"\*\*\* ?([^*]+?) ?\*\*\*")
_MARK = re.compile(
    r"^\s*\*\*\*\s*(TIME\s+INFORMATION|SYSTEM\s+INFORMATION|MOLECULES)\s*\*\*\*", re.M | re.I
)
# Every version of the program writes these, even if they are empty.
_EXPECTED = (
    "TIME INFORMATION",
    "SYSTEM INFORMATION",
    "CREATION/DECAY REACTIONS",
    "STATE TRANSITION REACTIONS",
    "BIMOLECULAR BINDING REACTIONS",
    "MOLECULE COUNTERS",
    "STATE COUNTERS",
    "BOND COUNTERS",
    "SITE PROPERTY COUNTERS",
)
_IGNORED = re.compile(r".* (ANNOTATIONS|FILES)|SIMULATION STATE")

# The shape of each line, as errors show it. A word in quotes is a name, one in <> a value.
_MOLECULE = (
    "MOLECULE: 'name' <location> Number <n> Site_Types <n> Total_Sites <n> Total_Links <n> "
    "is2D <true|false>"
)
_TYPE = "TYPE: Name 'type' Radius <nm> D <um^2/s> Color <colour> STATES ..."
_SITE = "SITE <n> : <location> : Initial State 'state'"
_STATE = "'molecule' : 'type' : 'state'"
_TRANSITION = f"'name' :: {_STATE} --> 'state' Rate <k> Condition"
_ALLOSTERIC = (
    "'name' :: 'molecule' : Site <n> : 'state' --> 'state' Rate <k> Allosteric_Site <n> "
    "State 'state'"
)
_BINDING = f"'name' {_STATE} <+> {_STATE} kon <k> koff <k> Bond_Length <nm>"
_QUOTES = "\"'“”‘’"
# A name ends at the first quote that ends a word. VCell leaves out the last quote of a line.
_NAME = rf"[{_QUOTES}]((?:(?![{_QUOTES}](?: |$)).)*?)(?:[{_QUOTES}](?= |:|$)|$)"


def is_springsalad(text: str) -> bool:
    return _MARK.search(text) is not None


def _fields(shape: str, line: str) -> list[str]:
    pattern = ""
    for word in shape.split():
        part = {"'": _NAME, "<": r"([^ :]+)", ".": "(.*)"}.get(word[0], re.escape(word))
        pattern += f" ?{part}"
    match = re.fullmatch(pattern, line)
    if match is None:
        raise ValueError(f"expected a line like: {shape}")
    return [field.strip() for field in match.groups()]


def _number(text: str) -> float:
    text = text.replace("−", "-")
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) or math.isinf(float(text)):
        raise ValueError(f"'{text}' is not a finite number; write it like 0.5 or 1.0E-8")
    return float(text)


def _whole(text: str) -> int:
    if not re.fullmatch(r"[-+]?\d+(\.0*)?", text):
        raise ValueError(f"'{text}' is not a whole number")
    return int(text.split(".")[0])


def _choice(word: str, choices: dict[str, Any]) -> Any:
    if word not in choices:
        raise ValueError(f"'{word}' is not known here. {suggest(word, choices)}")
    return choices[word]


def _switch(word: str) -> bool:
    return bool(_choice(word.lower(), {"true": True, "false": False}))


def _pattern(molecule: str, part: str, state: str) -> str:
    return f"{molecule}:{part}:{ANY_STATE if state == 'Any_State' else state}"


class Reader:
    """Reads a file's text into `tables`. Raises InputError with the line and the cause."""

    def __init__(self, text: str) -> None:
        self.tables: dict[str, Any] = {
            "units": {"length": "nm", "time": "s"},
            "space": {},
            "molecules": {},
            "bindings": [],
            "transitions": [],
            "observe": {"positions": True, "counters": []},
            "run": {"method": "springs"},
        }
        for table, key, default in _TIMES.values():
            self.tables[table][key] = default
        self.remarks: list[Remark] = []
        self._sections: set[str] = set()
        self._sides = dict(_SIDES)
        self._lines: dict[str, int] = {}  # by dotted key
        self._line = 0
        self._block: _Block | None = None
        self._read(text)
        self._finish()

    def locate(self, message: str, overridden: Iterable[str]) -> str:
        """A complaint about the tables, with the line that it concerns."""

        def concerns(key: str) -> bool:
            return re.match(rf"{re.escape(key)}[.: ]", message) is not None

        keys = [] if any(map(concerns, overridden)) else list(filter(concerns, self._lines))
        return f"line {self._lines[max(keys, key=len)]}: {message}" if keys else message

    def _mark(self, key: str) -> None:
        self._lines[key] = self._line

    def _mark_once(self, key: str, what: str) -> None:
        if key in self._lines:
            raise ValueError(f"{what} is already given in line {self._lines[key]}; keep one")
        self._mark(key)

    def _read(self, text: str) -> None:
        readers: dict[str, Callable[[str], None]] = {
            "TIME INFORMATION": self._time,
            "SYSTEM INFORMATION": self._system,
            "MOLECULES": self._molecule_line,
            "CREATION/DECAY REACTIONS": self._turnover,
            "STATE TRANSITION REACTIONS": self._transition,
            "ALLOSTERIC REACTIONS": self._allosteric,
            "BIMOLECULAR BINDING REACTIONS": self._binding,
            "MOLECULE COUNTERS": lambda line: self._measure("'molecule'", line),
            "STATE COUNTERS": lambda line: self._measure(_STATE, line),
            "BOND COUNTERS": self._bond_counter,
            "SITE PROPERTY COUNTERS": self._site_counter,
            "CLUSTER COUNTERS": self._cluster_counter,
            "SIMULATION OPTIONS": self._option,
        }
        section = ""
        for self._line, raw in enumerate(text.split("\n"), 1):
            line = " ".join(raw.split())
            try:
                if header := _HEADER.fullmatch(line):
                    self._require_closed()
                    self._sections.add(section := header[1].upper())
                elif runs := re.fullmatch(r"Runs ?: ?(\d+)", line):
                    self.tables["run"]["replicates"] = max(1, int(runs[1]))
                    self._mark("run.replicates")
                elif line and section in readers:
                    readers[section](line)
                elif not _IGNORED.fullmatch(section):
                    _refuse_stray(line)
            except ValueError as error:
                is_last = self._line == text.count("\n") + 1
                cut = ". The file ends here, so it may have been cut short" * is_last
                raise InputError(f"line {self._line}: {line[:100]!r}: {error}{cut}") from None
        try:
            self._require_closed()
        except ValueError as error:
            raise InputError(f"line {self._line}: the file ends, but {error}") from None

    def _require_closed(self) -> None:
        if self._block is not None:
            raise ValueError(f"molecule '{self._block.name}' has no closing }}")

    def _finish(self) -> None:
        if not self.tables["molecules"]:
            raise InputError("has no molecules; they go under *** MOLECULES ***")
        if missing := [name for name in _EXPECTED if name not in self._sections]:
            text = (
                f"The file lacks the sections {', '.join(missing)}, so it may have been cut short. "
                "If it is complete, add their *** headers."
            )
            self.remarks.append(Remark("warning", text))
        x, y, outside, inside = (float(f"{side * 1000:.12g}") for side in self._sides.values())
        self.tables["space"].update(
            size=[x, y, inside + outside], membrane=outside, boundary="reflecting", walls="surfaces"
        )

    def _time(self, line: str) -> None:
        name, _, value = (part.strip() for part in line.partition(":"))
        table, key, _ = _choice(name, _TIMES)
        self._mark_once(f"{table}.{key}", name)
        self.tables[table][key] = _number(value)

    def _system(self, line: str) -> None:
        name, _, value = (part.strip() for part in line.partition(":"))
        _choice(name, dict.fromkeys([*_SIDES, *_PARTITIONS]))
        if name in _SIDES:
            self._mark_once(name, name)
            self._sides[name] = _number(value)
            if self._sides[name] < 0 or (self._sides[name] == 0 and "z" not in name):
                raise ValueError("must be greater than zero")

    def _molecule_line(self, line: str) -> None:
        if line.startswith("MOLECULE"):
            self._require_closed()
            self._block = _Block(line)
            self._mark_once(f"molecules.{self._block.name}", "this molecule")
        elif self._block is None:
            raise ValueError(f"expected a section's *** header, or a line like: {_MOLECULE}")
        elif line == "}":
            self.tables["molecules"][self._block.name] = self._block.finished()
            self._block = None
        elif line != "{" and (key := self._block.read(line)):
            self._mark(f"molecules.{self._block.name}.{key}")

    def _turnover(self, line: str) -> None:
        name, creation, decay = _fields("'molecule' : kcreate <k> kdecay <k>", line)
        molecules = self.tables["molecules"]
        if name not in molecules:
            raise ValueError(f"there is no molecule '{name}'. {suggest(name, molecules)}")
        for key in ("creation", "decay"):
            self._mark_once(f"molecules.{name}.{key}", "this molecule")
        if _number(creation):
            molecules[name]["creation"] = f"{_number(creation)!r} uM/s"
        if _number(decay):
            molecules[name]["decay"] = _number(decay)

    def _add(self, table: str, **rule: Any) -> None:
        self._mark(f"{table}.{len(self.tables[table])}")
        self.tables[table].append(rule)

    def _transition(self, line: str) -> None:
        name, *site, to, rate, rest = _fields(f"{_TRANSITION} ...", line)
        word, _, partner = rest.partition(" ")
        rule = {"site": _pattern(*site), "to": to, "rate": _number(rate)}
        rule["condition"] = _choice(word, CONDITIONS)
        if partner or word == "Bound":
            rule["partner"] = _pattern(*_fields(_STATE, partner))
        self._add("transitions", name=name, **rule)

    def _allosteric(self, line: str) -> None:
        name, molecule, site, before, to, rate, other, state = _fields(_ALLOSTERIC, line)
        self._add(
            "transitions",
            name=name,
            site=_pattern(molecule, site, before),
            to=to,
            rate=_number(rate),
            condition="allosteric",
            partner=_pattern(molecule, other, state),
        )

    def _binding(self, line: str) -> None:
        name, *sites, on, off, length = _fields(_BINDING, line)
        self._add(
            "bindings",
            name=name,
            between=[_pattern(*sites[:3]), _pattern(*sites[4:])],
            rate=f"{_number(on)!r} /uM/s",
            reverse_rate=_number(off),
            length=_number(length),
        )

    def _count(self, counter: str) -> None:
        counters = self.tables["observe"]["counters"]
        self._mark(f"observe.counters.{len(counters)}")
        counters.append(counter)

    def _measure(self, shape: str, line: str) -> None:
        *names, words = _fields(f"{shape} : Measure ...", line)
        for word in words.split():
            if _choice(word, {"Total": True, "Free": True, "Bound": True, "None": False}):
                self._count(f"{word.upper()} {' : '.join(names)}")

    def _bond_counter(self, line: str) -> None:
        name, word = _fields("'rule' : <Counted|Not_Counted>", line)
        if _choice(word, {"Counted": True, "Not_Counted": False}):
            self._count(f"BONDS {name}")

    def _site_counter(self, line: str) -> None:
        name, site, word = _fields("'molecule' Site <n> : Track Properties <true|false>", line)
        if _switch(word):
            self._count(f"SITE {name} : {_whole(site)}")

    def _cluster_counter(self, line: str) -> None:
        """Clusters are always recorded."""
        _switch(*_fields("Track_Clusters : <true|false>", line))

    def _option(self, line: str) -> None:
        self.tables["run"]["seed"] = _whole(*_fields("RandomSeed : <integer>", line)) % 2**128


def _refuse_stray(line: str) -> None:
    """Text in no known section is skipped, unless it is part of a model that would be lost."""
    key = line.partition(":")[0].strip()
    if key in _TIMES or key in _SIDES:
        section = "TIME" if key in _TIMES else "SYSTEM"
        raise ValueError(f"the header *** {section} INFORMATION *** is missing above this line")
    if re.search(r"^MOLECULE: .* Number |^['\"].* (kon|Rate|kcreate) ", line):
        raise ValueError("the *** header above this line is missing or misspelt")


class _Block:
    """One molecule, while its lines are read."""

    def __init__(self, line: str) -> None:
        self.name, location, count, *totals, planar = _fields(_MOLECULE, line)
        self._totals = dict(zip(("types", "sites", "links"), map(_whole, totals), strict=True))
        self._table: dict[str, Any] = {
            "location": _choice(location, LOCATIONS),
            "count": _whole(count),
            "planar": _switch(planar),
            "types": {},
            "sites": [],
            "links": [],
        }
        self._lists: dict[str, list[float]] | None = None

    def read(self, line: str) -> str | None:
        """Take a line, and return the key that it begins, if any."""
        sites, links = self._table["sites"], self._table["links"]
        if line.startswith("TYPE"):
            return self._type(line)
        if line.startswith("SITE"):
            number, location, state = _fields(_SITE, line)
            if _whole(number) != len(sites):
                raise ValueError(f"expected site {len(sites)}; sites are numbered in order from 0")
            sites.append({"state": state, "location": _choice(location, LOCATIONS)})
            return f"sites.{len(sites) - 1}"
        if line.startswith("LINK"):
            links.append(list(map(_whole, _fields("LINK: Site <n> ::: Site <n>", line))))
            return f"links.{len(links) - 1}"
        if line.startswith("Initial_Positions"):
            (word,) = _fields("Initial_Positions : <Random|Set>", line)
            self._lists = _choice(word, {"Random": None, "Set": {}})
            return "positions"
        if listed := re.fullmatch(r"([xyz]) ?:(.*)", line):
            if self._lists is None or listed[1] in self._lists:
                raise ValueError("x:, y: and z: stand once each, after Initial_Positions: Set")
            self._lists[listed[1]] = list(map(_number, listed[2].split()))
        elif sites and "position" not in sites[-1]:
            sites[-1]["position"] = list(map(_number, _fields("x <nm> y <nm> z <nm>", line)))
        else:
            raise ValueError("expected TYPE, SITE, LINK, Initial_Positions or }")
        return None

    def _type(self, line: str) -> str | None:
        name, radius, diffusion, colour, states = _fields(_TYPE, line)
        types, sites = self._table["types"], self._table["sites"]
        if sites and "type" not in sites[-1]:
            sites[-1] = {"type": name, **sites[-1]}
            # The desktop writes this for a site whose one state was never chosen.
            if sites[-1]["state"] == "null" and len(types.get(name, {}).get("states", ())) == 1:
                del sites[-1]["state"]
            return None
        if name in types:
            raise ValueError(f"type '{name}' is declared twice")
        if re.sub(_NAME, "", states).strip():
            raise ValueError('each state goes in quotes, as in STATES "on" "off"')
        types[name] = {
            "radius": _number(radius),
            "diffusion": f"{_number(diffusion)!r} um^2/s",
            "states": [state.strip() for state in re.findall(_NAME, states)],
            "colour": colour,
            **({"anchor": True} if name == "Anchor" else {}),
        }
        return f"types.{name}"

    def finished(self) -> dict[str, Any]:
        table = self._table
        for key, total in self._totals.items():
            if len(table[key]) != total:
                raise ValueError(
                    f"molecule '{self.name}' has {len(table[key])} {key}, and its first line "
                    f"says {total}; mend whichever is wrong"
                )
        for number, site in enumerate(table["sites"]):
            if not {"type", "position"} <= site.keys():
                raise ValueError(f"site {number} of '{self.name}' lacks its TYPE or x y z line")
        if self._lists is not None:
            if len(self._lists) < 3 or len(set(map(len, self._lists.values()))) > 1:
                raise ValueError(f"'{self.name}' needs lists x:, y: and z: of equal length")
            columns = (self._lists[axis] for axis in "xyz")
            table["positions"] = list(map(list, zip(*columns, strict=True)))
        return table
