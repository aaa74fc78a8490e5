"""A model's well-mixed network as SBML Level 3, with the rates that method `ode` derives."""

import re
from typing import Any

from jostle.errors import InputError
from jostle.export.sbml.script import ScriptWriter
from jostle.export.sbml.writer import Writer
from jostle.formats.sbml import libsbml
from jostle.formats.sbml.formulas import times
from jostle.methods import prepare
from jostle.methods.well_mixed.method import WellMixed
from jostle.model.equation import Equation
from jostle.model.formulas.tree import Number
from jostle.model.model import Model


def as_sbml(model: Model) -> str:
    """Each direction is a reaction of its own, as stochastic simulators need."""
    for name in (name for name, one in model.species.items() if one.crossed):
        raise InputError(
            f"species.{name}.permeability: SBML is written with one amount for each species. Make "
            "it two species, and a reaction with a `surface`"
        )
    method, document = _well_mixed(model), libsbml.SBMLDocument(3, 2)
    writer, constants = Writer(model, document.createModel()), _constants(method)
    rates: dict[str, tuple[str, int]] = {}  # by key: the id of its constant, and its order

    def find_rate(key: str, typed: Any) -> tuple[str, float]:
        (_, index, word), (identifier, order) = key.split("."), rates[key]
        probe = _well_mixed(model.replace({key: typed}))
        value = getattr(probe.model.reactions[int(index)], word)
        return identifier, _constants(probe)[key] * writer.volume ** (order - 1) / (value or 1)

    script = ScriptWriter(writer, method, find_rate)
    for channel in method.channels:
        _, index, word = channel.key.split(".")
        reaction, is_back = model.reactions[int(index)], word.startswith("reverse")
        left, right, _ = reaction.equation
        equation = Equation(*((right, left) if is_back else (left, right)), reaction.is_net)
        name = (reaction.name or f"reaction{int(index) + 1}") + "_reverse" * is_back
        if channel.law:
            law = script.formula(channel.law, reaction.region)
            writer.add_law(name, equation, times(law, Number(method.law_extents[channel])))
        else:
            identifier = writer.add_mass_action(name, equation, constants[channel.key])
            rates[channel.key] = identifier, len(equation.reactants)
    if model._script:
        script.add_definitions()
        script.add_events()
        writer.list_modifiers()
    return str(libsbml.writeSBMLToString(document))


def _constants(method: WellMixed) -> dict[str, float]:
    keys = (channel.key for channel in method.channels if not channel.law)
    return dict(zip(keys, method.equations.constants.tolist(), strict=True))


def _well_mixed(model: Model) -> WellMixed:
    # With one molecule in each reservoir, a constant is per molecule of every reactant.
    changes: dict[str, Any] = {"run": {"method": "ode", "duration": "1 s"}, "actions": []}
    held = (name for name, one in model.species.items() if one.constant and not one.equals)
    changes |= {f"species.{name}.count": 1 for name in held}
    try:
        method = prepare(model.replace(changes))
    except InputError as error:
        cause = re.sub(r"\. (Use .*|No method .*)", "", str(error))
        raise InputError(f"SBML holds only what method ode can run. {cause}") from None
    assert isinstance(method, WellMixed)
    return method
