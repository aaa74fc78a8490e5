"""A model's laws, observed formulas and actions, bound and checked against the rest of it."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from jostle.errors import InputError, suggest
from jostle.model.actions import VERBS, Action, Add, Convert, Remove
from jostle.model.bodies import require_sides
from jostle.model.confinement import habitat_of, require_allowed, room_in
from jostle.model.equation import Equation
from jostle.model.fields import complaint, to_quantity
from jostle.model.formulas.scope import CONCENTRATION, Bound, Scope, blaming
from jostle.model.formulas.syntax import parse_formula
from jostle.model.formulas.tree import TIME_NAME, ZERO, Node, Number, call, names_in, value_of
from jostle.model.names import RESERVED_NAMES
from jostle.model.overrides import numbered_path
from jostle.model.regions import extent
from jostle.model.tables import AMOUNTS, AXES, law_dimension
from jostle.model.units import PURE, TIME, Dimension, is_formula

if TYPE_CHECKING:
    from jostle.model.model import Model

# What a verb is, if it is a `set`.
PARAMETER, AMOUNT, SETTING = "parameter", "amount", "setting"
_CHANGEABLE = re.compile(
    r"reactions\.\d+\.(rate|reverse_rate|distance|probability)"
    r"|species\.[^.]+\.(diffusion|drift|meets\.[^.]+\.(inside|outside))"
    r"|potentials\.\d+\.(stiffness|depth|strength)|run\.(dt|sample)"
    r"|(bindings|transitions)\.\d+\.(rate|reverse_rate)|molecules\.[^.]+\.(creation|decay)"
)
_WHAT_CAN = (
    "What can: a parameter, a reaction's rate, reverse_rate, distance or probability, a diffusion "
    "constant, a drift, a side of `meets`, a permeability, a stiffness, the count or "
    "concentration of a species, run.dt and run.sample"
)
# Formulas that are worked out on the way, and text that only looks like one.
_LIVE = re.compile(
    r"parameters\..*|observe\.(formulas|counters|smoldyn)\..*|"
    r".*\.(name|colour|law|reverse_law|equals)"
    r"|actions\.\d+\.(when|if|delay|set\..*|.*\.(count|concentration|fraction|profile))"
)
_OF_THE_START = re.compile(
    r"(species|molecules|crowders)\.[^.]+\.(count|concentration|positions.*)"
    r"|run\.(duration|planned_duration|seed|replicates)"
)


class Verb(NamedTuple):
    """One thing that an action does, with one value that is worked out when it is taken."""

    kind: str  # PARAMETER, AMOUNT, SETTING, "remove", "convert" or "add"
    key: str  # of that value, for messages
    value: Node  # in the model's units; an amount is a number of molecules
    target: Any  # the parameter, the species, the setting's key, or the verb's table
    typed: Any = None  # a setting as it was typed, or the dimension of its formula; or a profile


class Cue(NamedTuple):
    """An action, bound."""

    key: str
    label: str
    action: Action
    condition: Node | None
    delay: Node
    verbs: tuple[Verb, ...]
    guard: Node | None = None  # its `if`


class Script:
    """Attributes:
    laws: by key, in events per extent and time.
    observed: by name.
    cues: one for each action.
    followers: the formulas of the settings that follow a parameter which an action sets.
    """

    def __init__(self, model: "Model", scope: Scope) -> None:
        self._model, self.scope = model, scope
        self.laws = dict(self._laws())
        self.observed: dict[str, Bound] = {}
        for name, text in model.observe.formulas.items():
            with blaming(f"observe.formulas.{name}", text):
                if name in RESERVED_NAMES:
                    raise ValueError("this name is taken by a column of the results")
                try:
                    self.observed[name] = scope.bind(text, PURE)
                except ValueError:
                    self.observed[name] = scope.bind(text)
        self.followers: dict[str, Bound] = {}
        self._uses = Counter(one.name for one in model.actions)
        self.cues = [self._cue(f"actions.{k}", one) for k, one in enumerate(model.actions)]
        for verb in self.verbs(PARAMETER):
            self.followers |= self.moved_by(verb.key, verb.target)

    def __bool__(self) -> bool:
        """Whether a run has more to do than to step."""
        scope = self.scope
        return bool(self.laws or self.observed or self.cues or scope.equals or scope.derivatives)

    def verbs(self, *kinds: str) -> list[Verb]:
        return [verb for cue in self.cues for verb in cue.verbs if verb.kind in kinds]

    @property
    def conditions(self) -> list[Node]:
        return [cue.condition for cue in self.cues if cue.condition]

    def _laws(self) -> Iterator[tuple[str, Node]]:
        model, hosts = self._model, self._model._hosts
        for index, reaction in enumerate(model.reactions):
            left, right, reversible = reaction.equation
            if reaction.law is None:
                for name in (*left, *right * reversible):
                    if model.species[name].equals:
                        raise InputError(
                            f"reactions.{index}: {name} is given by a formula, so a reaction that "
                            "depends on it needs a law in place of its rate"
                        )
            for word, sides in (("law", (left, right)), ("reverse_law", (right, left))):
                if (text := getattr(reaction, word)) is None:
                    continue
                way, key = Equation(*sides, reversible), f"reactions.{index}.{word}"
                wanted = law_dimension(way, reaction.surface, hosts, model.space.dimension)
                unit = None
                if reaction.unit is not None:
                    with blaming(f"reactions.{index}.unit", reaction.unit):
                        unit = to_quantity(reaction.unit, wanted, model.units, "positive")
                with blaming(key, text):
                    tree = self.scope.bind(text, PURE if unit else wanted, CONCENTRATION).tree
                yield key, call("*", tree, Number(unit)) if unit else tree

    def _cue(self, key: str, action: Action) -> Cue:
        condition = guard = None
        if action.if_ is not None:
            with blaming(f"{key}.if", action.if_):
                guard = self.scope.condition(action.if_)
        if action.when is not None:
            with blaming(f"{key}.when", action.when):
                condition = self.scope.condition(action.when)
        delay = self._value(f"{key}.delay", action.delay or 0, TIME)
        verbs = [self._setting(f"{key}.set.{one}", one, to) for one, to in action.set.items()]
        for kind in ("remove", "convert"):
            if table := getattr(action, kind):
                verbs.append(self._taking(f"{key}.{kind}", kind, table))
        if action.add:
            verbs.append(self._adding(f"{key}.add", action.add))
        for verb in verbs if condition else ():
            if verb.kind == SETTING and verb.target == "run.sample":
                raise InputError(f"{verb.key}: all replicates share their samples; use at or every")
        if action.name and self._uses[action.name] > 1:
            raise InputError(complaint(f"{key}.name", action.name, "is used twice"))
        done = " and ".join(kind for kind in VERBS if getattr(action, kind))
        return Cue(
            key, action.name or f"{key} ({done})", action, condition, delay, tuple(verbs), guard
        )

    def _value(self, key: str, typed: object, dimension: Dimension, most: float = math.inf) -> Node:
        """From 0 to `most`, which can be checked now if it is constant."""
        with blaming(key, typed):
            if not is_formula(typed):
                tree: Node = Number(self.scope.units.convert(typed, dimension))
            else:
                tree = self.scope.bind(typed, dimension).tree
            if not self.scope.what_varies(tree):
                value = value_of(tree, self.scope.values)
                if not (0 <= value <= most or (most == math.inf and self._model.run.signed)):
                    raise ValueError("must be from 0 to 1" if most == 1 else "must not be negative")
        return tree

    def _setting(self, key: str, target: str, typed: Any) -> Verb:
        model, scope = self._model, self.scope
        kind, path = changeable(model, target, key)
        if kind == PARAMETER:
            with blaming(key, typed):
                wanted = scope.dimensions[path[1]]
                if is_formula(typed):
                    return Verb(kind, key, scope.bind(typed, wanted).tree, path[1])
                number, found = scope.units.measure(typed)
                if found != wanted and number:
                    has, needs = map(scope.units.describe, (found, wanted))
                    raise ValueError(f"has {has}, while the parameter has {needs}")
            return Verb(kind, key, Number(number), path[1])
        if kind == AMOUNT:
            return Verb(kind, key, self._amount(key, typed, path[1], path[2], None), path[1])
        if not is_formula(typed):
            return Verb(kind, key, ZERO, ".".join(path), typed)
        with blaming(key, typed):
            tree, dimension = scope.bind(typed, self._dimension_of(path))
        return Verb(kind, key, tree, ".".join(path), dimension or PURE)

    def _dimension_of(self, path: list[str]) -> Dimension | None:
        """Of the settings for which it tells whether a species is a count or a concentration."""
        model, word = self._model, path[-1]
        if path[0] == "species" and word in AMOUNTS:
            return PURE if word == "count" else self.scope.concentration_of(path[1])
        reaction = model.reactions[int(path[1])] if path[0] == "reactions" else None
        if (
            reaction is None
            or word in ("distance", "probability")
            or reaction.rates != "macroscopic"
        ):
            return None
        left, right, reversible = reaction.equation
        way = Equation(*((left, right) if word == "rate" else (right, left)), reversible)
        wanted = law_dimension(way, reaction.surface, model._hosts, model.space.dimension)
        for name in way.reactants:
            wanted = wanted.times(self.scope.concentration_of(name), -1)
        return wanted

    def _amount(self, key: str, typed: object, name: str, word: str, region: str | None) -> Node:
        if word == "count":
            return self._value(key, typed, PURE)
        level = self._value(key, typed, self.scope.concentration_of(name))
        return call("*", level, Number(room_of(self._model, name, region)))

    def _taking(self, key: str, kind: str, table: Remove | Convert) -> Verb:
        model, fraction = self._model, self._value(f"{key}.fraction", table.fraction, PURE, 1)
        for name in table.species:
            # In the stepwise scheme, walls do not say where a species can get to.
            is_kept = table.region and name in model.species and not model.run.scheme
            if is_kept and not room_of(model, name, table.region):
                problem = f"{name} has no room there, so the action would be on nothing"
                raise InputError(complaint(f"{key}.region", table.region, problem))
            if isinstance(table, Convert):
                self._require_room_for(f"{key}.to", name, table)
        profile = None
        if isinstance(table, Convert) and table.profile is not None:
            with blaming(f"{key}.profile", table.profile):
                profile = parse_formula(str(table.profile))
                if {*names_in(profile)} - {*AXES[: model.space.dimension], TIME_NAME}:
                    raise ValueError("can only have the coordinates and the time in it")
        return Verb(kind, f"{key}.fraction", fraction, table, profile)

    def _require_room_for(self, key: str, name: str, table: Convert) -> None:
        model, space = self._model, self._model.space
        old, new = model.species[name], model.species[table.to]
        site = habitat_of(old, model.regions).within(model.regions.get(table.region or ""))
        walls = habitat_of(new, model.regions)
        both = site._replace(
            inside=site.inside + walls.inside, outside=site.outside + walls.outside
        )
        has_walls = new.inside or new.outside or "reflecting" in space.boundary
        grows = has_walls and space.clearance(new.radius) > space.clearance(old.radius)
        if (
            old.on != new.on
            or grows
            or (both != site and extent(both, space) < 0.999 * extent(site, space))
        ):
            problem = f"is not allowed in every place where {name} may be, and would keep its place"
            raise InputError(complaint(key, table.to, problem))

    def _adding(self, key: str, add: Add) -> Verb:
        model, region = self._model, add.region
        if species := model.species.get(add.species):
            habitat = habitat_of(species, model.regions)
            if region:
                place = habitat.within(model.regions[region])
                if not species.on and model.regions[region].shape == "panels":
                    require_sides(f"{key}.region", region, model.regions[region], model.space)
                room_in(f"{key}.region", place, model.space, species.radius)
            word = "positions" if add.positions else "position"
            require_allowed(f"{key}.{word}", add.points, species, habitat, model.space)
            limits = [
                side / 2 if kind != "open" else math.inf
                for side, kind in zip(model.space.size, model.space.boundary, strict=True)
            ]
            if any(
                abs(x) > limit * (1 + 1e-12)
                for at in (*add.points, *(add.within or ()))
                for x, limit in zip(at, limits, strict=True)
            ):
                raise InputError(
                    f"{key}.{word}: is outside the box, which is centred on the origin"
                )
            region = region or species.start
        if add.positions is not None:
            return Verb("add", f"{key}.positions", Number(len(add.positions)), add)
        word = "count" if add.concentration is None else "concentration"
        amount = self._amount(f"{key}.{word}", getattr(add, word), add.species, word, region)
        return Verb("add", f"{key}.{word}", amount, add)

    def moved_by(self, key: str, parameter: str) -> dict[str, Bound]:
        """The settings that follow a parameter. Refuses it if any of them cannot change."""
        moved = {}
        for path, text in _formulas_in(self._model._source, ()):
            shape, name = _shape(path), ".".join(path)
            if _LIVE.fullmatch(shape):
                continue
            try:
                bound = self.scope.bind(text)
            except ValueError:
                continue  # text of the user's that only begins with =
            if parameter not in self.scope.reach([bound.tree]):
                continue
            if _is_setting(self._model, list(path)) and name != "run.sample":
                moved[name] = bound
            elif not _OF_THE_START.fullmatch(shape):
                raise InputError(f"{key}: {name} depends on it, and cannot change. {_WHAT_CAN}")
        return moved

    def require_effects(self) -> None:
        """Of the model as it was written. In a later stage, its settings are numbers."""
        scope = self.scope
        if not (targets := self.verbs(PARAMETER)):
            return
        used = scope.reach(
            [
                *self.laws.values(),
                *self.conditions,
                *scope.derivatives.values(),
                *(one[0] for one in (*scope.equals.values(), *self.observed.values())),
                *(one.tree for one in self.followers.values()),
                *(cue.delay for cue in self.cues),
                *(cue.guard for cue in self.cues if cue.guard),
                *(verb.value for cue in self.cues for verb in cue.verbs),
            ]
        )
        for verb in targets:
            if verb.target not in used:
                raise InputError(
                    f"{verb.key}: nothing that can change on the way depends on {verb.target}, so "
                    "the action would be on nothing"
                )


def room_of(model: "Model", name: str, region: str | None) -> float:
    """The volume or area that a species has within a region, or in all."""
    if molecule := model.molecules.get(name):
        return molecule.volume(model.space)
    species = model.species[name]
    if region is None or region == species.on:
        return species.extent(model.space.volume)
    return extent(habitat_of(species, model.regions).within(model.regions[region]), model.space)


def changeable(model: "Model", target: str, key: str) -> tuple[str, list[str]]:
    """Which kind of `set` a dotted key is, and its parts. `key` is blamed if it is none."""
    table, _, name = target.partition(".")
    if table == "parameters":
        scope, name = model._scope, name.strip("'\"")
        if name not in scope.dimensions:
            advice = suggest(name, scope.dimensions)
            raise InputError(f"{key}: there is no parameter '{name}'. {advice}")
        if name in scope.varying:
            raise InputError(f"{key}: {name} is given by its formula at all times")
        return PARAMETER, [table, name]
    try:
        path = numbered_path(model._source, target)
    except InputError as error:
        raise InputError(f"{key}:{str(error).partition(':')[2] or f' {error}'}") from None
    if _is_setting(model, path):
        return SETTING, path
    entries = {"species": model.species, "molecules": model.molecules}.get(path[0], {})
    is_amount = len(path) == 3 and path[2] in AMOUNTS[:2] and path[1] in entries
    if is_amount and path[1] not in model._scope.equals:
        return AMOUNT, path
    raise InputError(f"{key}: cannot change during a simulation. {_WHAT_CAN}")


def _is_setting(model: "Model", path: list[str]) -> bool:
    species = model.species.get(path[1]) if path[0] == "species" and len(path) > 2 else None
    if species and path[2] == "permeability":
        # Another surface would divide the species anew.
        return bool({*path[3:4]} & {*species.crossed})
    if species and path[2] in AMOUNTS:
        return species.constant and not species.equals
    return bool(_CHANGEABLE.fullmatch(_shape(path)))


def _shape(path: list[str] | tuple[str, ...]) -> str:
    return ".".join(part.replace(".", "_") for part in path)


def _formulas_in(value: Any, path: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], str]]:
    if is_formula(value):
        yield path, value
    elif isinstance(value, Mapping | list):
        for key, entry in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _formulas_in(entry, (*path, str(key)))
