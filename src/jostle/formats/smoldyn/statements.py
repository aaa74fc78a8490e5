"""Reading a file's statements in turn. Commands are only collected."""

import re
from typing import Any

from jostle.formats.smoldyn.config import ALL, BOUND, FREE, Config, Release, Words
from jostle.formats.smoldyn.numbers import PLAIN, Value
from jostle.formats.smoldyn.reactions import SETTINGS, Network
from jostle.formats.smoldyn.source import Line
from jostle.formats.smoldyn.surfaces import (
    SHAPES,
    compartment_statement,
    declare,
    surface_statement,
)
from jostle.model.formulas.tree import TIME_NAME, call
from jostle.model.units import DIFFUSION, LENGTH, SPEED, TIME

TUNING = "accuracy", "boxsize", "molperbox"
_PASSED_OVER = re.compile(
    r"graphics|graphic_(iter|delay)|(colou?r|display_size|mol_list)(_rule)?|(frame|grid|text|tiff|max)_\w+"
    r"|background_colou?r|light|polygon|thickness|stipple|shininess|quit_at_end|display_define"
    r"|molecule_lists|gauss_table_size|epsilon|margin|neighbor_dist|" + "|".join(TUNING)
)
_WALLS = {"r": "reflecting", "p": "periodic", "a": "absorbing", "t": "open"}
_REACTIONS = "reaction", "reaction_rule", "reaction_cmpt", "reaction_surface"
_OUTPUT = (
    "output_files output_file append_files output_root output_format output_precision reaction_log"
)
_CHANGEABLE = re.compile(
    "difc|drift|mol|surface_mol|compartment_mol|surface|action|rate|rate_internal"
    "|reaction_(rate|probability|production)|(binding|confspread)_radius"
)
_RANGE = re.compile(rf"([-+]?{PLAIN})-([-+]?{PLAIN})(\|.+)?")


class Statements:
    """Attributes:
    commands, output: the lines of commands, each with its units' scales; and those about files.
    on_the_fly: the line that asks for that.
    """

    def __init__(self) -> None:
        self.config = Config()
        self.network = Network(self.config)
        self.commands: list[tuple[Line, tuple[float, float]]] = []
        self.output: list[Line] = []
        self.on_the_fly: Line | None = None
        self._block: tuple[str, str | None] | None = None  # a kind, and a name once it has one
        self._outer_scales: list[tuple[float, float]] = []
        self._is_running = False

    def read(self, line: Line) -> None:
        self.config.line = line
        with line.blamed():
            self._read(Words(line.text, self.config.numbers))

    def read_while_running(self, words: Words) -> None:
        """The rest of a `set` command."""
        self._is_running, self._block = True, None
        self._read(words)

    def _read(self, words: Words) -> None:
        statement = words.word("a statement")
        if self._passes_over(statement):
            return
        self._require_changeable(statement)
        is_read = self._in_any_place(statement, words) or self._in_block(statement, words)
        if not is_read and (self._block or not self._at_top(statement, words)):
            raise ValueError(
                "is not supported"
                if statement == self.config.line.text.split()[0]
                else f"{statement[:60]} is not supported"
            )
        words.end()

    def _passes_over(self, statement: str) -> bool:
        if found := _PASSED_OVER.fullmatch(statement):
            self.config.passed_over[statement] = None
        return bool(found)

    def _require_changeable(self, statement: str) -> None:
        if self._is_running and not _CHANGEABLE.fullmatch(statement):
            raise ValueError(f"set {statement[:60]} is not supported")

    def _in_any_place(self, statement: str, words: Words) -> bool:
        numbers = self.config.numbers
        if statement == "read_file":
            self._outer_scales.append(numbers.scales)
            words.rest()
        elif statement == "end_file":
            numbers.scales = self._outer_scales.pop() if self._outer_scales else (1.0, 1.0)
        elif statement == "end_units":
            numbers.scales = [(1.0, 1.0), *self._outer_scales][-1]
        elif statement in ("units", "working_units"):
            numbers.use_units(words.rest(), are_working=statement != "units")
        elif statement == "variable":
            name, *rest = " ".join(words.rest()).replace("=", " ", 1).split() or [""]
            if not re.fullmatch(r"[A-Za-z_]\w*", name) or len(rest) != 1:
                raise ValueError("expected a name and a value, as in variable k = 2")
            numbers.variables[name] = numbers.number(rest[0], None)
        else:
            return False
        return True

    def _in_block(self, statement: str, words: Words) -> bool:
        if self._block is None:
            return False
        what, name = self._block
        if statement == f"end_{what}":
            self._block = None
        elif statement == "name":
            self._open(what, words.word("a name"))
        elif name is None:
            raise ValueError(f"comes before the name of its {what}")
        else:
            return self._of_one(what, name, statement, words)
        return True

    def _open(self, what: str, name: str | None) -> None:
        self._block = what, name
        if name is not None:
            declare(self.config, what, name)

    def _of_one(self, what: str, name: str, statement: str, words: Words) -> bool:
        read = surface_statement if what == "surface" else compartment_statement
        return read(self.config, name, statement, words)

    def _at_top(self, statement: str, words: Words) -> bool:
        config, (verb, _, what) = self.config, statement.partition("_")
        plain = statement.removesuffix("_rule")
        if verb in ("start", "new") and what in ("surface", "compartment"):
            self._open(what, words.word("a name") if words.left or verb == "new" else None)
            self._block = self._block if verb == "start" else None
        elif statement in ("surface", "compartment"):
            self._on_one_line(statement, words)
        elif statement == "cmd":
            self.commands.append((config.line, config.numbers.scales))
            words.rest()
        elif statement in _OUTPUT.split():
            self.output.append(config.line)
            words.rest()
        elif statement in _REACTIONS:
            self.network.read(statement, words)
        elif plain in SETTINGS:
            self.network.set(plain, words)
        elif statement == "expand_rules":
            self._expand_rules(words)
        elif plain in ("difc", "drift"):
            word = words.word("a species")
            value = (
                words.value(DIFFUSION)
                if plain == "difc"
                else words.vector(config.require_dimension(), SPEED)
            )
            config.for_each(
                word, lambda *kind: config.put((plain, *kind), value), is_rule=plain != statement
            )
        elif statement in ("mol", "surface_mol", "compartment_mol"):
            self._release(statement, words)
        else:
            return self._of_space_and_time(statement, words) or self._of_species(statement, words)
        return True

    def _on_one_line(self, what: str, words: Words) -> None:
        config, name, statement = self.config, words.word("a name"), words.word("a statement")
        if self._passes_over(statement):
            words.rest()
            return
        self._require_changeable(statement)
        known = config.surfaces if what == "surface" else config.compartments
        if self._is_running and name != ALL:
            config.named(what, name, known)
        rest = words.left
        for one in [*known] if name == ALL else [name]:
            declare(config, what, one)
            words.left = [*rest]
            if not self._of_one(what, one, statement, words):
                raise ValueError(f"{statement[:60]} is not supported")

    def _expand_rules(self, words: Words) -> None:
        if words.left[:1] in (["on-the-fly"], ["otf"]):
            self.on_the_fly = self.config.line
            words.word("")
        else:
            self.network.expand_rules(
                None if words.left[:1] == [ALL] and words.word("") else words.whole()
            )

    def _of_space_and_time(self, statement: str, words: Words) -> bool:
        config = self.config
        if statement == "dim":
            if (dimension := words.whole()) not in (2, 3) or config.dimension:
                raise ValueError(
                    "1D is not supported" if dimension == 1 else "must be 2 or 3, once"
                )
            config.dimension = dimension
        elif statement in ("boundaries", "low_wall", "high_wall"):
            axis = config.axis(words.word("an axis"))
            ends = {"boundaries": (0, 1), "low_wall": (0,), "high_wall": (1,)}[statement]
            places = words.vector(len(ends))
            kind = _WALLS[config.named("type", words.word("")[0], _WALLS)] if words.left else "open"
            config.walls |= {
                (axis, end): (one, kind) for end, one in zip(ends, places, strict=True)
            }
        elif statement in ("time_start", "time_stop", "time_step", "time_now"):
            config.times[statement] = words.number(TIME)
            config.numbers.variables[TIME_NAME] = config.times.get(
                "time_now", config.times.get("time_start", 0.0)
            )
        elif statement in ("random_seed", "rand_seed"):
            seed = words.number()
            config.seed = int(seed) if 0 <= seed < 2**63 else None
            config.numbers.random.seed(config.seed or 0)
        else:
            return False
        return True

    def _of_species(self, statement: str, words: Words) -> bool:
        config = self.config
        if statement in ("species", "name", "names"):
            for name in [words.word("a name"), *words.rest()]:
                if name in (ALL, "empty", *config.species) or re.search("[()]", name):
                    raise ValueError(f"the name {name[:60]} is taken, or has brackets")
                config.species[name] = config.line
        elif statement == "species_group":
            name = words.word("a name")
            members = [kind for word in words.rest() for kind in config.kinds(word)]
            config.groups[name] = [*dict.fromkeys(config.groups.get(name, []) + members)]
        else:
            return False
        return True

    def _release(self, statement: str, words: Words) -> None:
        config, count = self.config, rounded(words.value())
        kind = config.kind(words.word("a species"))
        if (kind[1] in BOUND) != (statement == "surface_mol"):
            raise ValueError(
                "needs a molecule in solution"
                if kind[1] != FREE
                else "needs a bound state, as in A(up)"
            )
        if statement == "mol":
            place = box_or_point(
                *zip(
                    *(self._span(words, axis) for axis in range(config.require_dimension())),
                    strict=True,
                )
            )
        elif statement == "compartment_mol":
            place = {
                "compartment": config.named(
                    "compartment", words.word("a compartment"), config.compartments
                )
            }
        else:
            place = self._on_panels(words)
        config.releases.append(Release(config.line, kind, count, place))

    def _span(self, words: Words, axis: int) -> list[float]:
        config, word = self.config, words.word("a coordinate")
        if word == "u":
            return [corner[axis] for corner in config.corners()]
        found = _RANGE.fullmatch(word)
        ends = [end + (found[3] or "") for end in found.groups()[:2]] if found else [word]
        return sorted([config.numbers.number(end, LENGTH) for end in ends] * (2 // len(ends)))

    def _on_panels(self, words: Words) -> dict[str, Any]:
        config, surface = self.config, words.word("a surface")
        shape, panel = words.choice("a shape", (*SHAPES, ALL)), words.word("a panel")
        names = (
            config.surfaces
            if surface == ALL
            else [config.named("surface", surface, config.surfaces)]
        )
        panels = {
            name: [
                one
                for one, own in config.surfaces[name].shapes.items()
                if shape in (own, ALL) and panel in (one, ALL)
            ]
            for name in names
        }
        if not any(panels.values()):
            raise ValueError("names no panel that there is")
        place: dict[str, Any] = {"panels": {name: own for name, own in panels.items() if own}}
        return place | ({"position": words.vector(config.dimension)} if words.left else {})


def rounded(count: Value) -> Value:
    if isinstance(count, float) and count < 0:
        raise ValueError("a count must not be negative")
    return float(int(count + 0.5)) if isinstance(count, float) else call("round", count)


def box_or_point(low: tuple[float, ...], high: tuple[float, ...]) -> dict[str, Any]:
    return {"position": [*low]} if low == high else {"within": [[*low], [*high]]}
