"""A file's molecules and commands as `[[actions]]`."""

import copy
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jostle.formats.smoldyn.chemistry import Chemistry, Form
from jostle.formats.smoldyn.clock import Clock, Timing
from jostle.formats.smoldyn.config import ALL, FREE, Config, Kind, Release, Words
from jostle.formats.smoldyn.numbers import Value, times
from jostle.formats.smoldyn.outputs import Outputs
from jostle.formats.smoldyn.source import Line
from jostle.formats.smoldyn.space import Space
from jostle.formats.smoldyn.statements import Statements, box_or_point, rounded
from jostle.model.formulas.syntax import formula_text
from jostle.model.formulas.tree import TIME_NAME, Name, Number, call, with_leaves
from jostle.model.units import LENGTH, PURE

_PASSED_OVER = re.compile(
    r"pause|beep|keypress|setgraphics|setgraphic_iter|updategraphics|diagnostics|executiontime"
    r"|warnescapee\w*|shuffle\w*|setrandseed"
)
_ONLY_OBSERVING = re.compile(
    r"residencetime|meansqrdisp[23]|molcountincmpt[s2]|molcountspace2d|listmols4|listmolssurf"
    r"|radialdistribution2|printdata|evaluate|writeVTK|printFilament|printLattice"
)
_CONDITIONS = {"ifless": "<", "ifmore": ">", "ifno": "=="}
_SOURCES = "pointsource", "gaussiansource", "volumesource"
Verbs = dict[str, Any]


class Command(NamedTuple):
    line: Line
    scales: tuple[float, float]
    timing: Timing
    guards: list[tuple[str, str, Value]]  # a species, a comparison, and a count
    name: str
    words: Words


class Setting(NamedTuple):
    """What a command that is known before the forms are has done."""

    settings: dict[tuple[str, ...], Any]
    touched: list[tuple[str, ...]]
    releases: list[Release]


def read_commands(statements: Statements, clock: Clock) -> list[Command]:
    """Those that do something, in the order in which they run at one time."""
    config, found = statements.config, []
    for line, scales in statements.commands:
        config.line, config.numbers.scales = line, scales
        words = Words(line.text.removeprefix("cmd"), config.numbers, [TIME_NAME])
        with line.blamed():
            timing, guards, name = clock.timing(words), [], words.word("a command")
            while name in _CONDITIONS:
                word = words.word("a species")
                guards.append((word, _CONDITIONS[name], 0.0 if name == "ifno" else words.value()))
                name = words.word("a command")
        if _PASSED_OVER.fullmatch(name):
            config.passed_over[name] = None
        elif _ONLY_OBSERVING.fullmatch(name):
            config.remark(f"{line}: {name} is not supported. It only observes, so it is skipped.")
        elif timing.keys:
            found.append(Command(line, scales, timing, guards, name, words))
    return sorted(found, key=lambda one: one.timing.rank)


def rehearse(statements: Statements, commands: list[Command]) -> dict[int, Setting]:
    """By their number, the commands that set something or add molecules. It changes nothing."""
    config, found = statements.config, {}
    before, releases = config.settings, config.releases
    config.settings = dict(before)
    # Of two `set`s, the one that comes later sees what the other has done.
    for number, command in sorted(enumerate(commands), key=lambda one: _first_time(one[1].timing)):
        config.line, config.numbers.scales, config.touched, config.releases = *command[:2], [], []
        with command.line.blamed():
            if command.name == "set":
                statements.read_while_running(command.words)
            elif command.name in _SOURCES:
                _source(config, command.name, command.words)
            else:
                continue
            command.words.rest()
        found[number] = Setting(
            dict(config.settings) if config.touched else {}, config.touched, config.releases
        )
    config.settings, config.releases = before, releases
    # A rate also sets its face's action, and so all rates there, if those were ever switched off.
    switched = {
        key
        for settings, keys in ((before, before), *(one[:2] for one in found.values()))
        for key in keys
        if key[0] == "action" and settings[key][0] != "multiple"
    }
    for one in found.values():
        one.touched[:] = (
            key for key in one.touched if key[0] != "action" or key in switched or key not in before
        )
    return found


def _first_time(timing: Timing) -> float:
    return float(
        np.inf
        if "at_end" in timing.keys
        else np.min(timing.keys.get("at", timing.keys.get("from", 0)))
    )


def _source(config: Config, command: str, words: Words) -> None:
    kind, count, size = config.kind(words.word("a species")), words.value(), config.dimension
    if kind[1] != FREE:
        raise ValueError(f"{command} needs a molecule in solution")
    place: dict[str, Any] = {"position": words.vector(size)} if command == "pointsource" else {}
    if not place:
        first, second = zip(*(words.vector(2, LENGTH) for _ in range(size)), strict=True)
        place = (
            {"position": [*first], "spread": [*second]}
            if command == "gaussiansource"
            else box_or_point(first, second)
        )
    words.end()
    if not (isinstance(count, float) and count.is_integer()):
        place["poisson"] = True
    config.releases.append(Release(config.line, kind, count, place))


def forms_released(space: Space, release: Release) -> list[Form]:
    if "panels" not in release.place:
        return [Form(release.kind[0], FREE)]
    hosts = (space.hosts[name] for name in release.place["panels"] if name in space.hosts)
    return [Form(*release.kind, host) for host in dict.fromkeys(hosts)]


def conversions(config: Config, commands: list[Command]) -> Iterator[tuple[Kind, Kind]]:
    """Each way in which a command turns one kind into another."""
    for command in (one for one in commands if one.name in ("equilmol", "replacemol")):
        with command.line.blamed():
            words = copy.copy(command.words)
            words.left = [*words.left]
            first, second = (config.kind(words.word("a species")) for _ in range(2))
        yield from ((first, second), (second, first))[: 1 + (command.name == "equilmol")]


class Actions:
    def __init__(
        self, config: Config, space: Space, chemistry: Chemistry, outputs: Outputs, clock: Clock
    ) -> None:
        self._config, self._space, self._chemistry = config, space, chemistry
        self._outputs, self._clock = outputs, clock
        self.tables: list[tuple[dict[str, Any], Line]] = []
        self._held: set[str] = set()  # species whose count is set, and so grows all over the box

    def _typed(self, value: Value) -> float | str:
        found = self._config.numbers.typed(value, PURE, self._clock.start)
        return (
            int(found)
            if isinstance(found, float) and found.is_integer() and abs(found) < 2**53
            else found
        )

    def _count(self, word: str) -> str:
        forms = self._chemistry.forms(self._config.kinds(word))
        return " + ".join(f"count({formula_text(Name(one))})" for one in forms) or "0"

    def _formula(self, value: Value) -> str:
        return f"({str(self._typed(value)).removeprefix('= ')})"

    def add_command(self, command: Command, setting: Setting | None) -> None:
        config, (line, scales, timing, guards, name, words) = self._config, command
        config.line, config.numbers.scales = line, scales
        with line.blamed():
            found = self._verbs(name, words, setting)
            words.end()
            conditions = [
                f"{self._count(word)} {relation} {self._formula(count)}"
                for word, relation, count in guards
            ]
            if conditions and len(found) > 1:
                raise ValueError(f"a condition on this {name} is not supported")
        for verbs in found:
            table = {
                **timing.keys,
                **({"if": " and ".join(conditions)} if conditions else {}),
                **verbs,
            }
            self.tables.append((table, line))

    def _verbs(self, command: str, words: Words, setting: Setting | None) -> list[Verbs]:
        if setting:
            changes = self._chemistry.changes(setting.settings, setting.touched, self._clock.start)
            adds = [{"add": one} for release in setting.releases for one in self.additions(release)]
            return [{"set": changes}] * bool(changes) + adds
        if observation := self._outputs.observation(command, words):
            name = f"{command} {len(self._outputs.table['outputs']) + 1}"
            self._outputs.table["outputs"].append({"action": name, **observation[1]})
            return [{"name": name, "record": observation[0]}]
        if command in ("fixmolcount", "fixmolcountrange"):
            return [self._hold(command, words)]
        if command in ("killmol", "killmolprob", "killmolinsphere", "killmolincmpt"):
            return self._kill(command, words)
        if command in ("equilmol", "replacemol"):
            return self._convert(command, words)
        raise ValueError(f"{command[:60]} is not supported")

    def _hold(self, command: str, words: Words) -> Verbs:
        word = words.word("a species")
        if (kind := self._config.kind(word))[1] != FREE:
            raise ValueError(f"{command} needs a molecule in solution")
        (name,), counts = (
            self._chemistry.forms([kind]),
            [rounded(words.value()) for _ in range(1 + command.endswith("range"))],
        )
        self._held.add(name)
        if len(counts) == 1:
            return {"set": {f"species.{name}.count": self._typed(counts[0])}}
        low, high = map(self._formula, counts)
        return {
            "late": True,
            "set": {f"species.{name}.count": f"= min(max({self._count(word)}, {low}), {high})"},
        }

    def _kill(self, command: str, words: Words) -> list[Verbs]:
        config = self._config
        table: dict[str, Any] = {
            "species": self._chemistry.forms(config.kinds(words.word("a species")))
        }
        if command == "killmolprob":
            table["fraction"] = self._typed(words.value())
        elif command == "killmolincmpt":
            table["region"] = self._space.compartment(
                config.named("compartment", words.word("a compartment"), config.compartments)
            )
        elif command == "killmolinsphere":
            word = words.word("a surface")
            table["region"] = self._space.spheres(
                config.surfaces if word == ALL else [config.named("surface", word, config.surfaces)]
            )
        return [{"remove": table}] if table["species"] and table.get("region", True) else []

    def _convert(self, command: str, words: Words) -> list[Verbs]:
        config, chemistry = self._config, self._chemistry
        first, second = (config.kind(words.word("a species")) for _ in range(2))
        if (first[1] == FREE) != (second[1] == FREE):
            raise ValueError(f"{command} between a free and a bound state is not supported")
        axes = "xyz"[: config.dimension]
        chance = config.numbers.value(words.word("a chance"), PURE, [TIME_NAME, *axes])
        share: dict[str, Any]
        if isinstance(chance, float):
            share = {"fraction": min(max(chance, 0.0), 1.0)}
        else:
            shifts = dict(zip(axes, self._space.origin.tolist(), strict=True)) | {
                TIME_NAME: self._clock.start
            }
            shifted = with_leaves(
                chance,
                lambda leaf: (
                    call("+", leaf, Number(shifts[leaf.name])) if isinstance(leaf, Name) else leaf
                ),
            )
            share = {"profile": formula_text(shifted)}
        found: list[Verbs] = []
        for form, old in chemistry.names.items() if first != second else ():
            if form[:2] == first:
                new = chemistry.names[Form(*second, form.host)]
                found += [{"convert": {"species": new, "to": old}}] * (command == "equilmol")
                found.append({"convert": {"species": old, "to": new, **share}})
        return found

    def additions(self, release: Release) -> list[dict[str, Any]]:
        """One for each surface that molecules are shared among, by area."""
        space, place, forms = self._space, dict(release.place), forms_released(self._space, release)
        panels = place.pop("panels", {})
        if "position" in place:
            place["position"] = (space.centred if "spread" in place else space.in_box)(
                place["position"]
            )
            forms = forms[:1]
        elif "within" in place:
            is_whole = place["within"] == [*self._config.corners()]
            place["within"] = [*map(space.centred, place["within"])]
            is_beyond = (np.abs(place["within"]) > space.size * (0.5 + 1e-12)).any(axis=0)
            if (is_beyond & (np.array(space.boundary) == "reflecting")).any():
                raise ValueError("a range that reaches beyond a wall is not supported")
            place = {key: one for key, one in place.items() if not (is_whole and key == "within")}
        elif "compartment" in place:
            if (region := space.compartment(name := place.pop("compartment"))) is None:
                raise ValueError(f"the compartment {name} is empty")
            place["region"] = region
        shares = [
            {name: own for name, own in panels.items() if space.hosts.get(name) == form.host}
            for form in forms
        ]
        areas = np.cumsum(
            [
                0.0,
                *(
                    sum(space.area(*one) for one in own.items()) if len(forms) > 1 else 1.0
                    for own in shares
                ),
            ]
        )
        found = []
        for number, (form, own) in enumerate(zip(forms, shares, strict=True)):
            count = release.amount
            if len(forms) > 1:
                low, high = (
                    rounded(times(count, float(one / areas[-1])))
                    for one in areas[number : number + 2]
                )
                count = (
                    high - low
                    if isinstance(high, float) and isinstance(low, float)
                    else call("+", high, call("negative", low))  # type: ignore[arg-type]
                )
            table = {"species": self._chemistry.names[form], "count": self._typed(count), **place}
            if own and "position" not in place and (region := space.selection(own)) != form.host:
                table["region"] = region
            found.append(table)
        return found

    def start(self, releases: list[Release]) -> list[tuple[dict[str, Any], Line]]:
        """What the tables of the species cannot hold is left to the actions that this returns."""
        species, batches = self._chemistry.species, list[tuple[dict[str, Any], Line]]()
        for release in releases:
            with release.line.blamed():
                batches += [(one, release.line) for one in self.additions(release) if one["count"]]
        self._held |= {
            one["add"]["species"]
            for one, _ in self.tables
            if one.get("add", {}).keys() <= {"species", "count", "poisson"} and "add" in one
        }
        by_species = defaultdict(list)
        for batch in batches:
            by_species[batch[0]["species"]].append(batch)
        order = (
            [*map([*species].index, (one["species"] for one, _ in batches))]
            if self._outputs.needs_ids
            else []
        )
        if order != sorted(order):
            return [({"at": 0, "add": one}, line) for one, line in batches]
        left: list[Any] = []
        for name, own in by_species.items():
            if self._outputs.needs_ids and left:
                left += own
            elif all("position" in one for one, _ in own) and sum(
                one["count"] for one, _ in own
            ) <= max(4 * len(own), 200):
                species[name]["positions"] = [
                    one["position"] for one, _ in own for _ in range(one["count"])
                ]
            elif len({(*one, one.get("region")) for one, _ in own}) == 1 and self._fits_table(
                name, own[0][0]
            ):
                species[name]["count"] = sum(one["count"] for one, _ in own)
                species[name] |= {"start": own[0][0]["region"]} if "region" in own[0][0] else {}
            else:
                left += own
        return [({"at": 0, "add": one}, line) for one, line in left]

    def _fits_table(self, name: str, addition: dict[str, Any]) -> bool:
        """A species' `start` is also where later molecules appear, if they are given no place."""
        is_free = "on" not in self._chemistry.species[name] and name not in self._held
        return addition.keys() <= {"species", "count", *["region"] * is_free}
