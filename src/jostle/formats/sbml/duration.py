"""A duration for a network whose file gives none."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jostle.formats.sbml.formulas import TIME
from jostle.formats.sbml.network import Step
from jostle.formats.sbml.symbols import Symbols
from jostle.model.formulas.tree import COMPARISONS, Call, walk
from jostle.model.rate_equations import MOST_FOR_A_JACOBIAN, Entries, RateEquations

_SETTLED = 0.05


def first_pace(symbols: Symbols, events: Sequence[Any]) -> float:
    """A few times what its variables take to change at first, and past the times that it names.

    In the file's unit; 0 if there is no telling.
    """
    fluxes = {name: abs(symbols.value(tree)) for name, tree in symbols.rates.items()}
    for reaction, *sides in symbols.reactions:
        for name in {one.getSpecies() for side in sides for one in side} - symbols.held:
            flux = abs(symbols.start(reaction.getId())) / symbols.divisor(symbols.species[name])
            fluxes[name] = fluxes.get(name, 0.0) + flux
    spans = [
        abs(symbols.start(name)) / flux for name, flux in fluxes.items() if 0 < flux < math.inf
    ]
    triggers = (symbols.formula(one, one.getTrigger().getMath()) for one in events)
    named = [
        symbols.value(other)
        for tree in (*triggers, *symbols.rules.values())
        for node in walk(tree)
        if isinstance(node, Call) and node.function in COMPARISONS and TIME in node.arguments
        for other in node.arguments
    ]
    typical = float(np.median([one for one in spans if one > 0] or [0.0]))
    return max(10 * typical, 2 * min((one for one in named if 0 < one < 1e9), default=0.0))


def settling_time(steps: Sequence[Step], symbols: Symbols) -> float:
    """Roughly when the rate equations settle, in seconds; 0 if nothing ever happens.

    A network that grows or oscillates gets the time of a million events, or of a hundred for
    each molecule if that is more. One that starts at rest, or is very large, is judged by its
    first pace.
    """
    held = symbols.held
    amounts = {
        name: symbols.molecules(name) for name in symbols.species if name not in symbols.rules
    }
    columns = {name: index for index, name in enumerate(amounts)}
    start = np.array([*amounts.values(), 0.0])
    moving = np.array([name not in held for name in amounts], bool)
    changes = [
        {name: made[name] - used[name] for name in (*used, *made) if name not in held}
        for used, made, _ in steps
    ]
    equations = RateEquations(
        np.array([constant.factor * symbols.value(constant.tree) for *_, constant in steps]),
        _entries([step.reactants for step in steps], columns),
        _entries(changes, columns),
    )

    molecules = float(start[:-1] @ moving)
    with warnings.catch_warnings(action="ignore"):
        if not 0 < (pace := float(equations.rates(start).sum())) < math.inf:
            return 0.0
        # Long enough to turn each molecule over a few times.
        turnover = 5 * (molecules or 1) / pace
        if len(amounts) > MOST_FOR_A_JACOBIAN:
            return turnover
        low = high = start
        most_events, reached = max(1e6, 100 * molecules), 0.0
        for time, state in equations.course(start[:-1], 1e30, 1e-9 * (min(molecules, 1) or 1)):
            if state[-1] > most_events:
                # A steady flux is crossed in one long step.
                return max(reached, time * most_events / state[-1])
            low, high, reached = np.minimum(low, state), np.maximum(high, state), time
            drift = np.abs(equations.slopes(time, state)) * time
            if np.all((drift <= _SETTLED * (high - low))[:-1]):
                return time if np.any((high > low)[:-1]) else turnover
    return reached


def _entries(rows: Sequence[Mapping[str, int]], columns: Mapping[str, int]) -> Entries:
    listed = [(at, columns[name], n) for at, row in enumerate(rows) for name, n in row.items()]
    return Entries(*np.array(listed, np.int64).reshape(-1, 3).T)
