"""An SBML file as the tables of a Jostle model."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import libsbml

from jostle.errors import InputError
from jostle.formats.sbml.document import read_document, refusal
from jostle.formats.sbml.formulas import TIME, minus, over, times
from jostle.formats.sbml.network import ByLaw, Flow, Network, Step, network_of
from jostle.formats.sbml.signs import Signs
from jostle.formats.sbml.symbols import (
    CUBIC_MICROMETRE,
    LITRE,
    MOST_COUNTED,
    Symbols,
    dimensions,
)
from jostle.formats.sbml.wording import Wording
from jostle.model.formulas.tree import COMPARISONS, ONE, ZERO, Call, Name, Node, Number, call, walk
from jostle.model.remark import Remark
from jostle.model.units import AVOGADRO

_TIME_UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60, "hour": 3600, "day": 86400}
_LENGTH_UNITS = {"nm": 1e-9, "um": 1e-6, "mm": 1e-3, "m": 1.0}
_MICROMOLAR = 1e-3 * AVOGADRO  # per m³


def read_sbml(text: str, *, choose_duration: bool) -> tuple[dict[str, Any], list[Remark]]:
    """The tables, and what was assumed to get them. Raises InputError, naming the element."""
    document = read_document(text)
    try:
        symbols = Symbols(document.getModel())
        network = {one.element.getId(): network_of(one, symbols) for one in symbols.reactions}
        source = _Tables(symbols, network).source(choose_duration)
    except RecursionError:
        raise InputError("its rules are circular, or nested too deeply") from None
    return source, list(dict.fromkeys(symbols.remarks))


def _tidy(number: float) -> str:
    """Without the noise of converting its unit."""
    return f"{number:.14g}"


class _Tables:
    def __init__(self, symbols: Symbols, network: dict[str, Network]) -> None:
        self._symbols, self._network, self._signs = symbols, network, Signs(symbols)
        self._volume = self._box_volume()
        self._per_micromolar = self._volume * _MICROMOLAR
        same = (name for name, size in _TIME_UNITS.items() if math.isclose(size, symbols.seconds))
        self.time = next(same, "s")
        if not math.isclose(_TIME_UNITS[self.time], symbols.seconds):
            symbols.notice(f"The file's unit of time is {symbols.seconds:g} s. Times are in s.")
        self._tick = float(_tidy(symbols.seconds / _TIME_UNITS[self.time]))
        self._events = self._ordered_events()
        self._wording = Wording(symbols, Number(self._tick, self.time))
        lists = (one for one in network.values() if not isinstance(one, ByLaw))
        self._steps = [one for own in lists for one in own if isinstance(one, Step)]
        self._levels: dict[str, Any] = {}  # parameters for the concentrations that have a rate rule

    def source(self, choose_duration: bool) -> dict[str, Any]:
        symbols, side = self._symbols, self._volume ** (1 / 3)
        # In nm, a rate of high order in a litre would be out of range.
        power = 3 * max((step.reactants.total() - 1 for step in self._steps), default=0)
        fitting = (
            one for one, size in _LENGTH_UNITS.items() if power * math.log10(side / size) <= 50
        )
        length, names = next(fitting, "m"), self._wording.names
        species = {name: self._species(name) for name in symbols.species}
        reactions = [one for entry in self._network.items() for one in self._reactions(*entry)]
        reactions += [self._rate_rule(name) for name in symbols.rates if self._has_flow(name)]
        actions = [*self._negative_starts(), *filter(None, map(self._action, self._events))]
        parameters = self._parameters()
        for name in self._wording.used & species.keys():
            species[name]["unit"] = f"{_tidy(self._molecules_per(name) / self._per_micromolar)} uM"
        changing = [
            names[name]
            for name in symbols.elements
            if names[name] in parameters
            and name not in symbols.laws
            and not symbols.is_fixed(Name(name))
        ]
        source: dict[str, Any] = {
            "units": {"length": length, "time": self.time},
            "parameters": parameters,
            "space": {"size": [f"{_tidy(side / _LENGTH_UNITS[length])} {length}"] * 3},
            "species": {names[name]: entry for name, entry in species.items()},
            "reactions": reactions,
            "actions": actions,
            "observe": changing
            and {"formulas": {one: self._wording.text(Name(one)) for one in changing}},
            "run": {"duration": self._duration()} if choose_duration else {},
        }
        if actions or symbols.rates or any("law" in one for one in reactions):
            source["run"]["signed"] = True
        return {key: table for key, table in source.items() if table or key == "reactions"}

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

    def _molecules_per(self, name: str) -> float:
        """In one unit of the species' name in Jostle's formulas."""
        symbols = self._symbols
        size = 1.0 if symbols.is_diluted(name) else symbols.divisor(symbols.species[name])
        return symbols.molecules_per_unit[name] * size

    def _undiluted(self, name: str, value: Node) -> Node:
        """From a value of a species' identifier."""
        symbols = self._symbols
        if not symbols.is_diluted(name):
            return value
        return times(value, self._wording.tree(Name(symbols.species[name].getCompartment())))

    def _has_flow(self, name: str) -> bool:
        return name in self._symbols.species and not self._symbols.is_diluted(name)

    def _species(self, name: str) -> dict[str, Any]:
        symbols, wording = self._symbols, self._wording
        if name in symbols.rules or (name in symbols.rates and not self._has_flow(name)):
            if name in symbols.rules:
                level = wording.tree(symbols.rules[name])
            else:
                home = Name(symbols.species[name].getCompartment())
                if symbols.set_by_events & {name, *symbols.reach(home)}:
                    problem = "has a rate rule in a changing compartment; no event can set either"
                    raise refusal(symbols.species[name], problem)
                level = Name(wording.new_name(f"{name}_level"))
                self._levels[level.name] = self._evolving(name)
            wording.used.add(name)
            return {"equals": wording.text(self._undiluted(name, level))}
        is_held = name in symbols.held and name not in symbols.rates
        return self._amount(name) | ({"constant": True} if is_held else {})

    def _amount(self, name: str) -> dict[str, Any]:
        symbols = self._symbols
        species, molecules = symbols.species[name], max(symbols.molecules(name), 0.0)
        if (tree := symbols.assignments.get(name)) and symbols.molecules(name) >= 0:
            size = (
                symbols.molecules_per_unit[name] * symbols.divisor(species) / self._per_micromolar
            )
            typed = self._wording.quantity(self._wording.at_start(name, tree), size, "uM")
            if str(typed).startswith("="):
                return {"concentration": typed}
        countable = molecules < MOST_COUNTED and math.isclose(molecules, round(molecules))
        if countable and not (molecules and symbols.starts_as_concentration(species)):
            return {"count": round(molecules)}
        return {"concentration": f"{_tidy(molecules / self._per_micromolar)} uM"}

    def _negative_starts(self) -> Iterator[dict[str, Any]]:
        symbols = self._symbols
        for name in (name for name in symbols.species if name not in symbols.rules):
            if (
                molecules := symbols.molecules(name)
            ) < 0 and name in symbols.held - symbols.rates.keys():
                raise refusal(
                    symbols.species[name], "is held at a negative amount; make it a parameter"
                )
            if molecules < 0 and (name not in symbols.rates or self._has_flow(name)):
                key = f"species.{self._wording.names[name]}.concentration"
                yield {"at": 0, "set": {key: f"{_tidy(molecules / self._per_micromolar)} uM"}}

    def _start_of(self, name: str) -> str | float:
        symbols, wording = self._symbols, self._wording
        tree = symbols.assignments.get(name)
        return wording.quantity(wording.at_start(name, tree)) if tree else symbols.start(name)

    def _evolving(self, name: str) -> dict[str, Any]:
        slope = over(self._wording.tree(self._symbols.rates[name]), self._wording.tick)
        return {"start": self._start_of(name), "derivative": self._wording.text(slope)}

    def _parameters(self) -> dict[str, Any]:
        """Each that has a value; and each reaction whose rate a formula uses."""
        symbols, wording, found = self._symbols, self._wording, dict[str, Any]()
        waiting = [
            name
            for name, one in symbols.elements.items()
            if name not in symbols.species and name not in symbols.laws
            if any(
                name in given
                for given in (
                    symbols.rules,
                    symbols.assignments,
                    symbols.rates,
                    symbols.set_by_events,
                )
            )
            or (isinstance(one, libsbml.Parameter) and one.isSetValue())
        ]
        while waiting := waiting or sorted(wording.used - found.keys() - symbols.species.keys()):
            for name in waiting:
                if wording.is_number(name):
                    continue
                if tree := symbols.rules.get(name) or symbols.laws.get(name):
                    found[name] = wording.quantity(wording.tree(tree))
                else:
                    found[name] = (
                        self._evolving(name) if name in symbols.rates else self._start_of(name)
                    )
            waiting = []
        kinds = libsbml.Parameter
        if lost := sorted(
            one for one in symbols.frozen if isinstance(symbols.elements[one], kinds)
        ):
            symbols.notice(
                f"The form of the network hangs on {', '.join(lost)}, which is put in as a number."
            )
        return {wording.names[name]: entry for name, entry in found.items()} | self._levels

    def _equation(self, reactants: Counter[str], arrow: str, products: Counter[str]) -> str:
        names = self._wording.names
        left, right = (
            " + ".join(f"{n} {names[one]}".removeprefix("1 ") for one, n in side.items())
            for side in (reactants, products)
        )
        return f"{left or 0} {arrow} {right or 0}"

    def _reactions(self, name: str, network: Network) -> list[dict[str, Any]]:
        match network:
            case ByLaw():
                return [self._by_law(name, network)]
            case [Step() as forward, Step() as backward] if forward[:2] == backward[1::-1]:
                both = self._reaction(name, forward, "<->")
                return [both | {"reverse_rate": self._rate(backward)}]
        if flows := [one for one in network if isinstance(one, Flow)]:
            per_unit = self._symbols.molecules_per_unit
            return [
                self._net(f"{name} ({one.species})", *one, per_unit[one.species]) for one in flows
            ]
        names, steps = (
            (name, f"{name} (reverse)"),
            (one for one in network if isinstance(one, Step)),
        )
        return [self._reaction(*one, "->") for one in zip(names, steps, strict=False)]

    def _reaction(self, name: str, step: Step, arrow: str) -> dict[str, Any]:
        equation = self._equation(step.reactants, arrow, step.products)
        return {"name": name, "equation": equation, "rate": self._rate(step)}

    def _rate(self, step: Step) -> str | float:
        power, per_micromolar = step.reactants.total() - 1, self._per_micromolar
        # A product overflows to inf, which the model refuses by name; a power would raise.
        rate = math.prod([step.constant.factor, *[per_micromolar] * (power + 1)]) / per_micromolar
        rate, tree = rate * _TIME_UNITS[self.time], self._wording.tree(step.constant.tree)
        unit = {-1: "uM", 0: "", 1: "/uM"}.get(power, f"/uM^{power}")
        return self._wording.quantity(
            tree if rate >= 0 else minus(tree), abs(rate), f"{unit}/{self.time}"
        )

    def _unit_of_law(self, events: float) -> str:
        return f"{_tidy(events / self._per_micromolar / self._tick)} uM/{self.time}"

    def _without_size(self, law: Node) -> tuple[Node, float]:
        """A compartment that multiplies a whole law goes into its unit."""
        if isinstance(law, Name) and isinstance(
            self._symbols.elements.get(law.name), libsbml.Compartment
        ):
            return (
                (ONE, self._symbols.start(law.name))
                if self._wording.is_number(law.name)
                else (law, 1.0)
            )
        if not (isinstance(law, Call) and law.function in ("*", "/")):
            return law, 1.0
        (first, size), second = self._without_size(law.arguments[0]), law.arguments[1]
        if law.function == "/":
            return over(first, second), size
        second, other = self._without_size(second)
        return times(first, second), size * other

    def _by_law(self, name: str, reaction: ByLaw) -> dict[str, Any]:
        (law, size), signs, wording = self._without_size(reaction.law), self._signs, self._wording
        is_two_way = reaction.is_reversible and not signs.is_positive(law)
        laws = (signs.directions(law) if is_two_way else None) or (law,)
        if len(laws) == 2:
            self._symbols.notice("A reversible law that is a difference runs as two opposite ones.")
        equation = self._equation(
            reaction.reactants, "<->" if is_two_way else "->", reaction.products
        )
        texts = dict(
            zip(
                ("law", "reverse_law"),
                (wording.text(wording.tree(one)) for one in laws),
                strict=False,
            )
        )
        return {
            "name": name,
            "equation": equation,
            **texts,
            "unit": self._unit_of_law(reaction.events * size),
        }

    def _net(self, label: str, species: str, law: Node, molecules: float) -> dict[str, Any]:
        wording = self._wording
        return {
            "name": label,
            "equation": f"0 <-> {wording.names[species]}",
            "law": wording.text(wording.tree(law)),
            "unit": self._unit_of_law(molecules),
        }

    def _rate_rule(self, name: str) -> dict[str, Any]:
        law = self._symbols.rates[name]
        return self._net(f"rate rule of {name}", name, law, self._molecules_per(name))

    def _ordered_events(self) -> list[Any]:
        symbols = self._symbols

        def rank(event: Any) -> float:
            if not (event.isSetPriority() and event.getPriority().isSetMath()):
                return math.inf
            if not symbols.is_fixed(tree := symbols.formula(event, event.getPriority().getMath())):
                raise refusal(event, "a priority that changes is not supported; make it a number")
            return -symbols.freeze(tree)

        events = (one for one in symbols.model.getListOfEvents() if one.isSetTrigger())
        return sorted((one for one in events if one.getTrigger().isSetMath()), key=rank)

    def _action(self, event: Any) -> dict[str, Any] | None:
        symbols, wording, trigger = self._symbols, self._wording, event.getTrigger()
        given = (one for one in event.getListOfEventAssignments() if one.isSetMath())
        values = {one.getVariable(): symbols.formula(event, one.getMath()) for one in given}
        if not values:
            return None
        tree = symbols.formula(event, trigger.getMath())
        equalities = (one for one in walk(tree) if isinstance(one, Call) and one.function == "==")
        if any(TIME.name in symbols.reach(one) for one in equalities):
            symbols.warn(
                "An event waits for the time to equal a value, and Jostle takes it at that moment. "
                "Other simulators may step past it, and then give other curves."
            )
        condition = wording.tree(tree)
        if not (
            isinstance(condition, Call) and condition.function in (*COMPARISONS, "and", "or", "not")
        ):
            condition = call("!=", condition, ZERO)
        action: dict[str, Any] = {"name": event.getId() or None, "when": wording.text(condition)}
        if event.isSetDelay() and event.getDelay().isSetMath():
            delay = wording.tree(symbols.formula(event, event.getDelay().getMath()))
            action["delay"] = wording.quantity(delay, self._tick, self.time)
        is_modern = event.getLevel() == 3
        action["at_start"] = (is_modern and not trigger.getInitialValue()) or None
        action["persistent"] = False if is_modern and not trigger.getPersistent() else None
        action["late"] = self._is_late(event, values, "delay" in action) or None
        action["set"] = dict(self._setting(event, name, values) for name in values)
        return {key: value for key, value in action.items() if value is not None}

    def _is_late(self, event: Any, values: dict[str, Node], has_delay: bool) -> bool:
        """A concentration is of the compartment's size at the moment that it is assigned."""
        symbols = self._symbols
        if not event.getUseValuesFromTriggerTime():
            return True
        diluted = [one for one in values if one in symbols.species and symbols.is_diluted(one)]
        if not diluted or all(map(symbols.is_fixed, values.values())):
            return bool(diluted)
        problem = f"assigns to {diluted[0]}, whose compartment may change once the event is set off"
        if has_delay:
            raise refusal(event, f'{problem}; that needs useValuesFromTriggerTime="false"')
        homes = (Name(symbols.species[one].getCompartment()) for one in diluted)
        sizes = set().union(*map(symbols.reach, homes))
        others = (one.getListOfEventAssignments() for one in self._events if one != event)
        if any(one.getVariable() in sizes for assignments in others for one in assignments):
            symbols.warn(f"An event {problem}. That is wrong if another resizes it just then.")
        return False

    def _setting(self, event: Any, name: str, values: dict[str, Node]) -> tuple[str, Any]:
        symbols, wording = self._symbols, self._wording
        if name in symbols.rules:
            raise refusal(event, f"assigns to {name}, which an assignment rule gives at all times")
        value, own = wording.tree(values[name]), wording.names[name]
        if name not in symbols.species:
            return f"parameters.{own}", wording.quantity(value)
        value = self._undiluted(name, value)
        if self._molecules_per(name) == 1 and name not in symbols.held:
            return f"species.{own}.count", wording.quantity(value)
        size = self._molecules_per(name) / self._per_micromolar
        return f"species.{own}.concentration", wording.quantity(value, size, "uM")

    def _duration(self) -> str:
        from jostle.formats.sbml.duration import first_pace, settling_time

        symbols = self._symbols
        is_plain = not (self._events or symbols.rates) and all(
            not isinstance(own, ByLaw) and all(isinstance(one, Step) for one in own)
            for own in self._network.values()
        )
        time = settling_time(self._steps, symbols) if is_plain else 0.0
        time = (time or first_pace(symbols, self._events) * symbols.seconds) / _TIME_UNITS[
            self.time
        ]
        duration = f"{float(f'{min(max(time, 1e-30), 1e30) if time else 1:.0e}'):g} {self.time}"
        text = f"SBML gives no duration: taking {duration}, from the rates. Set it with --duration."
        symbols.remarks.append(Remark("notice", text, "run.duration"))
        return duration
