"""Bound formulas, compiled into programs for `kernels/chemistry/programs.py`."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jostle.errors import InputError
from jostle.kernels.chemistry import programs
from jostle.kernels.chemistry.programs import INSTRUCTION, OPERATIONS, TIME_REGISTER
from jostle.kernels.chemistry.watch import (
    CONDITION,
    INPUT,
    LAW,
    MONITOR,
    NONE,
    Watch,
    no_watch,
    work_out,
)
from jostle.kernels.runtime.caller import Caller
from jostle.kernels.runtime.vector import Array
from jostle.model.formulas.scope import CONCENTRATION, COUNT
from jostle.model.formulas.tree import TIME_NAME, Amount, Call, Name, Node, Number
from jostle.model.model import Model
from jostle.model.script import room_of
from jostle.model.units import TIME

# The counts, each with a share, that add up to a species within a region.
Terms = Callable[[int, str], list[tuple[int, float]]]
# What a register depends on.
_OF_TIME, _OF_STATE = 1, 2
_WHOLE = 0.998


class Wanted(NamedTuple):
    tree: Node
    region: str | None = None  # over which the concentrations in it are taken
    present: str | None = None  # a species of which there is taken to be at least one


class Law(NamedTuple):
    key: str
    wanted: Wanted


class Share(NamedTuple):
    """The registers that say how many of a species were in a region, and how many in all."""

    species: int
    region: str
    within: int
    whole: int


def state(index: int) -> Name:
    """The leaf for one of an engine's counts. No name of the model begins like it."""
    return Name(f"#{index}")


class Program:
    """Without `terms`, the shares of species in regions have to be counted and written in.

    `first_evolving` is where parameters with a derivative stand among the counts.
    """

    def __init__(
        self,
        model: Model,
        outputs: Sequence[Wanted] = (),
        laws: Sequence[Law] = (),
        terms: Terms | None = None,
        first_evolving: int = 0,
        *,
        conditions: Sequence[Node] = (),
    ) -> None:
        self.model, self.laws, self._terms, self._scope = model, laws, terms, model._scope
        self._numbers = {name: index for index, name in enumerate(model.species)}
        self._evolving = {
            name: first_evolving + k for k, name in enumerate(self._scope.derivatives)
        }
        self._code: list[tuple[int, int, int, int, int]] = []
        self._values, self._flags = [0.0], [_OF_TIME]
        self._known: dict[object, int] = {}
        self._monitors: list[tuple[int, bool]] = []
        self.inputs: dict[int, int] = {}  # registers, by the place of a count
        self.parameters: dict[str, int] = {}
        self.molecules: dict[str, int] = {}  # their counts have to be written in too
        self.shares: dict[tuple[int, str], Share] = {}
        self.conditions = np.array([self._compile(Wanted(one)) for one in conditions], np.int64)
        jumping = range(programs.LESS, programs.FLOOR + 1)
        # Everything in the conditions that jumps. While these stay, so do the conditions.
        self.switches = np.array(
            [*(one[1] for one in self._code if one[0] in jumping), *self.conditions], np.int64
        )
        self.outputs = np.array([*map(self._compile, outputs)], np.int64)
        self._watch, self._caller = self._tabulate(), Caller()

    def __bool__(self) -> bool:
        return bool(len(self.conditions) or len(self.laws) or len(self.outputs))

    @property
    def uses_time(self) -> bool:
        wanted = *self.conditions, *self._watch.laws["register"]
        return any(self._flags[register] & _OF_TIME for register in wanted)

    def new_watch(self, parameters: Mapping[str, float] | None = None) -> Watch:
        """For one engine. `parameters` has the values of the constant ones."""
        watch = Watch._make([self._watch.code, *map(np.copy, self._watch[1:])])
        for name, register in self.parameters.items() if parameters else ():
            watch.values[register] = (parameters or {})[name]
        return watch

    def work_out(self, watch: Watch, states: Array, times: Array, registers: Array) -> Array:
        """By row of `states`. Afterwards the watch has all values of the last."""
        results = np.empty((len(times), len(registers)))
        states, times = np.array(states, float, order="C"), np.array(times, float)
        self._caller(work_out, watch, states, times, registers, results)
        return results

    def fault(self, watch: Watch) -> str:
        """What is wrong with the law that a watch has marked."""
        law = self.laws[number := int(watch.tally[0]["fault"])]
        value = watch.values[watch.laws[number]["register"]]
        when = self.model.units.show(watch.values[TIME_REGISTER], TIME)
        if value < 0 and math.isfinite(value):
            return (
                f"{law.key} is negative at {when}. A law counts events: give the way back a law of "
                "its own, or write max(..., 0)"
            )
        return f"{law.key} is {value} at {when}. Check what it divides by, and its roots and logs"

    def _tabulate(self) -> Watch:
        laws = np.zeros(len(self.laws), LAW)
        for record, (_, wanted) in zip(laws, self.laws, strict=True):
            record["register"] = self._compile(wanted)
            present = wanted.present
            record["reactant"] = self._input(self._numbers[present]) if present else NONE
        inputs, conditions = (
            np.zeros(len(self.inputs), INPUT),
            np.zeros(len(self.conditions), CONDITION),
        )
        inputs["source"], inputs["register"] = [*self.inputs], [*self.inputs.values()]
        inputs["tolerated"], conditions["register"] = np.inf, self.conditions
        monitors = np.array([(*one, 0.0) for one in self._monitors], MONITOR)
        values, blank = np.array(self._values), no_watch()
        blank.tally["tick"], blank.tally["longest"], blank.tally["calm"] = 1, np.inf, -np.inf
        code = np.array(self._code, INSTRUCTION)
        return Watch(
            code,
            values,
            values,
            values,
            np.zeros(len(values)),
            inputs,
            conditions,
            laws,
            monitors,
            *blank[-2:],
        )

    def _compile(self, wanted: Wanted) -> int:
        """What it uses comes first, in order, so that long chains of names need no recursion."""
        scope, place = self._scope, wanted[1:]
        if scope.varying or scope.equals:
            used = scope.reach([wanted.tree])
            for name in (name for name in scope.order if name in used):
                tree = scope.equals[name][0] if name in scope.equals else scope.varying.get(name)
                if tree is not None and (name, place) not in self._known:
                    self._known[name, place] = self._emit(tree, place)
        return self._emit(wanted.tree, place)

    def _register(self, value: float, flags: int = 0) -> int:
        self._values.append(value)
        self._flags.append(flags)
        return len(self._values) - 1

    def _number(self, value: float) -> int:
        if value not in self._known:
            self._known[value] = self._register(value)
        return self._known[value]

    def _input(self, index: int) -> int:
        if index not in self.inputs:
            self.inputs[index] = self._register(0.0, _OF_STATE)
        return self.inputs[index]

    def _operate(self, name: str, *arguments: int) -> int:
        key = operation, *_ = OPERATIONS.index(name), *arguments
        if key not in self._known:
            flags = [self._flags[one] for one in arguments]
            target = self._known[key] = self._register(0.0, int(np.bitwise_or.reduce(flags)))
            first, second, third = (*arguments, 0, 0)[:3]
            self._code.append((operation, target, first, second, third))
            is_linear = name in ("+", "-", "negative") or (name in "*/" and not flags[-1])
            if self._flags[target] == _OF_TIME and not (
                is_linear or (name == "*" and not flags[0])
            ):
                self._monitors.append((target, programs.LESS <= operation <= programs.FLOOR))
        return self._known[key]

    def _scaled(self, register: int, mark: str, factor: float) -> int:
        """So that a unit of one molecule gives whole numbers, a factor next to 1 is left out."""
        is_one = abs(factor - 1) < 1e-12
        return register if is_one else self._operate(mark, register, self._number(factor))

    def _emit(self, node: Node, place: tuple[str | None, ...]) -> int:
        if isinstance(node, Number):
            return self._number(node.value)
        if isinstance(node, Name):
            return self._name(node.name, place)
        if isinstance(node, Amount):
            return self._amount(node, place)
        function, (first, *rest) = node
        result = self._emit(first, place)
        if function == "+":
            for term in rest:
                is_taken = isinstance(term, Call) and term.function == "negative"
                operand = term.arguments[0] if isinstance(term, Call) and is_taken else term
                result = self._operate("-" if is_taken else "+", result, self._emit(operand, place))
            return result
        return self._apply(function, result, *[self._emit(one, place) for one in rest])

    def _apply(self, function: str, first: int, *rest: int) -> int:
        operate = self._operate
        if function in ("min", "max", "and", "or"):
            for other in rest:
                first = operate(function, first, other)
            return first
        if function in (">", ">="):
            return operate(function.replace(">", "<"), rest[0], first)
        if function == "!=":
            return operate("not", operate("==", first, rest[0]))
        if function == "ceil":
            return operate("negative", operate("floor", operate("negative", first)))
        if function == "round":
            return operate("floor", operate("+", first, self._number(0.5)))
        if function == "mod":
            operate("floor", operate("/", first, rest[0]))  # which shows when it jumps
        return operate(function, first, *rest)

    def _name(self, name: str, place: tuple[str | None, ...]) -> int:
        if name == TIME_NAME:
            return TIME_REGISTER
        if name.startswith("#") or name in self._evolving:
            return self._input(self._evolving[name] if name in self._evolving else int(name[1:]))
        if name in self._scope.varying:
            return self._known[name, place]
        if name not in self.parameters:
            self.parameters[name] = self._register(self._scope.values[name])
        return self.parameters[name]

    def _amount(self, amount: Amount, place: tuple[str | None, ...]) -> int:
        model, (name, region, measure) = self.model, amount
        is_implied = region is None and measure != COUNT
        region = place[0] if is_implied else region
        if region and name in model.molecules and not is_implied:
            raise InputError(f"a formula cannot count the multi-site molecule {name} in a region")
        whole, room = room_of(model, name, None), room_of(model, name, region)
        if room > _WHOLE * whole or (is_implied and room == 0):
            region, room = None, whole
        count = self._count(name, region, room / whole, place)
        if name == place[1]:
            count = self._operate("max", count, self._number(1.0))
        if measure == COUNT:
            return count
        unit = 1.0 if measure == CONCENTRATION else model.species[name].unit
        return self._scaled(count, "/", room * (unit or 1.0))

    def _count(
        self, name: str, region: str | None, share: float, place: tuple[str | None, ...]
    ) -> int:
        model, operate = self.model, self._operate
        if name in model.molecules:
            if name not in self.molecules:
                amount = round(model.molecules[name].amount(model.space))
                self.molecules[name] = self._register(amount, _OF_STATE)
            return self.molecules[name]
        species, index, room = model.species[name], self._numbers[name], room_of(model, name, None)
        if name in self._scope.equals:
            measure = self._scope.equals[name][1]
            per = {COUNT: 1.0, CONCENTRATION: room}.get(measure, room * (species.unit or 1.0))
            return self._scaled(self._known[name, place], "*", per * share)
        if species.constant:
            return self._number(species.amount(model.space.volume) * share)
        if region is None:
            return self._input(index)
        if self._terms:
            total = self._number(0.0)
            for source, part in self._terms(index, region):
                total = operate("+", total, self._scaled(self._input(source), "*", part))
            return total
        if (index, region) not in self.shares:
            registers = self._register(share, _OF_STATE), self._register(1.0, _OF_STATE)
            self.shares[index, region] = Share(index, region, *registers)
        _, _, within, whole = self.shares[index, region]
        return operate("/", operate("*", self._input(index), within), whole)
