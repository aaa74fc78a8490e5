"""A model's parameters, laws and actions in SBML."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from jostle.errors import InputError
from jostle.export.sbml.mathml import as_ast
from jostle.export.sbml.writer import Writer
from jostle.formats.sbml.formulas import TIME, minus, over, plus, times
from jostle.methods.well_mixed.method import WellMixed
from jostle.model.formulas.scope import CONCENTRATION, COUNT
from jostle.model.formulas.tree import ONE, TIME_NAME, Amount, Name, Node, Number, call, with_leaves
from jostle.model.script import AMOUNT, PARAMETER, SETTING, Cue, Verb, room_of
from jostle.model.units import Dimension

# For a setting's key, and a value that it takes: the id of its SBML constant, and that over the
# value in the model's units.
RateFinder = Callable[[str, Any], tuple[str, float]]


class ScriptWriter:
    def __init__(self, writer: Writer, method: WellMixed, find_rate: RateFinder) -> None:
        self._writer, self._method, self._find_rate = writer, method, find_rate
        self._model, self._ids = writer.model, writer.ids
        self._script = self._model._script

    def formula(self, tree: Node, region: str | None = None) -> Node:
        """In SBML's ids. `region` is that of a law."""

        def leaf(node: Any) -> Node:
            if isinstance(node, Amount):
                return self._amount(node, region)
            if isinstance(node, Name):
                return TIME if node.name == TIME_NAME else Name(self._ids[node.name])
            return Number(node.value)

        return with_leaves(tree, leaf)

    def _share(self, name: str, region: str | None) -> float:
        model = self._model
        if model.species[name].constant:
            return room_of(model, name, region) / room_of(model, name, None)
        return self._method.pools.terms(list(model.species).index(name), region)[0][1]

    def _size(self, name: str, measure: str, region: str | None = None) -> float:
        """In molecules: one unit of a measure."""
        unit = 1.0 if measure in (COUNT, CONCENTRATION) else self._model.species[name].unit or 1.0
        size = 1.0 if measure == COUNT else unit * room_of(self._model, name, region)
        return 1.0 if abs(size - 1) < 1e-12 else size

    def _amount(self, amount: Amount, implied: str | None) -> Node:
        name, region, measure = amount
        if measure != COUNT and region is None and implied and room_of(self._model, name, implied):
            region = implied
        within = times(Name(self._ids[name]), Number(self._share(name, region)))
        return over(within, Number(self._size(name, measure, region)))

    def add_definitions(self) -> None:
        scope, writer, ids = self._model._scope, self._writer, self._ids
        targets = {verb.target for verb in self._script.verbs(PARAMETER)}
        for name in scope.dimensions:
            tree = scope.varying.get(name) or scope.constants.get(name)
            has_rule = tree is not None and not isinstance(tree, Number) and name not in targets
            is_constant = not (has_rule or name in targets or name in scope.derivatives)
            writer.add_parameter(ids[name], scope.values.get(name, 0.0), is_constant=is_constant)
            if tree is not None and has_rule:
                writer.add_rule(ids[name], self.formula(tree))
            elif tree is not None and name in targets and scope.reach([tree]) & targets:
                raise _refusal(f"parameters.{name}", "it is set by an action, and follows another")
        for name, tree in scope.derivatives.items():
            writer.add_rule(ids[name], self.formula(tree), is_rate=True)
        for name, (tree, measure) in scope.equals.items():
            writer.add_rule(ids[name], times(self.formula(tree), Number(self._size(name, measure))))
        settings = {verb.target for verb in self._script.verbs(SETTING)}
        for key, (tree, dimension) in self._script.followers.items():
            if key in settings:
                raise _refusal(key, "it is set by an action, and follows a parameter too")
            for target, value in self._setting(key, self.formula(tree), dimension or Dimension()):
                writer.add_rule(target, value)

    def _setting(self, key: str, value: Node, typed: Any) -> Iterator[tuple[str, Node]]:
        """`typed` is the value as it was typed, or else the dimension of the formula `value`."""
        model, (table, *middle, word) = self._model, key.split(".")
        is_formula, name = isinstance(typed, Dimension), ".".join(middle)
        if table == "species" and word in (COUNT, CONCENTRATION):
            if not is_formula:
                value = Number(getattr(model.replace({key: typed}).species[name], word))
            yield self._ids[name], times(value, Number(self._size(name, word)))
        elif any(one.rates != "macroscopic" for one in model.reactions) and table != "run":
            raise _refusal(key, "what it does to intrinsic and volume rates has no formula")
        elif table == "reactions" and word.endswith("rate"):
            if not is_formula:
                value = Number(getattr(model.replace({key: typed}).reactions[int(name)], word))
            target, factor = self._find_rate(
                key, model.units.as_formula(1.0, typed) if is_formula else typed
            )
            yield target, times(value, Number(factor))

    def add_events(self) -> None:
        for rank, cue in enumerate(self._script.cues):
            action, name = cue.action, cue.action.name or f"action{rank}"
            if cue.condition:
                self._add_event(name, cue, -rank, self.formula(cue.condition))
            for time in action.at:
                self._add_event(name, cue, -rank, call(">=", TIME, Number(time)))
            if action.every:
                count = Name(self._writer.identifier(f"repeats_of_{name}"))
                self._writer.add_parameter(count.name, 0.0)
                due = plus(Number(action.from_), times(count, Number(action.every)))
                last = math.inf if action.until is None else action.until * (1 + 1e-12)
                trigger = call("and", call(">=", TIME, due), call("<=", due, Number(last)))
                self._add_event(name, cue, -rank, trigger, {count.name: plus(count, ONE)})

    def _add_event(
        self, name: str, cue: Cue, priority: int, trigger: Node, more: dict[str, Node] | None = None
    ) -> None:
        """It acts on the amounts as they are then, so an earlier event keeps any older values."""
        values, kept = [self.formula(verb.value) for verb in cue.verbs], {}
        for place, verb in enumerate(cue.verbs):
            if not (cue.action.late or isinstance(verb.value, Number)):
                keeper = self._writer.identifier(f"value_of_{name}")
                self._writer.add_parameter(keeper, 0.0)
                kept[keeper], values[place] = values[place], Name(keeper)
        if kept:
            self._event(f"before_{name}", cue, 1, trigger, kept).setUseValuesFromTriggerTime(True)
        results: dict[str, Node] = dict(more or {})
        for verb, value in zip(cue.verbs, values, strict=True):
            self._apply(verb, value, results)
        self._event(name, cue, priority, trigger, results)

    def _apply(self, verb: Verb, value: Node, results: dict[str, Node]) -> None:
        def now(name: str) -> Node:
            return results.get(self._ids[name], Name(self._ids[name]))

        table = verb.target
        if verb.kind == SETTING:
            results.update(self._setting(table, value, verb.typed))
        elif verb.kind in (PARAMETER, AMOUNT):
            results[self._ids[table]] = value
        elif verb.kind == "add":
            results[self._ids[table.species]] = plus(now(table.species), value)
        else:
            for name in table.species:
                taken = times(now(name), value, Number(self._share(name, table.region)))
                results[self._ids[name]] = minus(now(name), taken)
                if verb.kind == "convert":
                    results[self._ids[table.to]] = plus(now(table.to), taken)

    def _event(
        self, name: str, cue: Cue, priority: int, condition: Node, results: dict[str, Node]
    ) -> Any:
        event, action = self._writer.sbml.createEvent(), cue.action
        event.setId(self._writer.identifier(name))
        event.setUseValuesFromTriggerTime(False)
        trigger = event.createTrigger()
        trigger.setMath(as_ast(condition))
        trigger.setInitialValue(bool(cue.condition) and not action.at_start)
        trigger.setPersistent(action.persistent)
        event.createPriority().setMath(as_ast(Number(priority)))
        if action.delay:
            event.createDelay().setMath(as_ast(self.formula(cue.delay)))
        for target, tree in results.items():
            assignment = event.createEventAssignment()
            assignment.setVariable(target)
            assignment.setMath(as_ast(tree))
        return event


def _refusal(key: str, problem: str) -> InputError:
    return InputError(f"{key}: cannot be written as SBML, since {problem}")
