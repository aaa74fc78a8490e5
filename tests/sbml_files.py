"""Small SBML files, written from infix formulas."""

import re

import libsbml

UNITS = {
    "umol": [("mole", 1, -6, 1)],
    "zmol": [("mole", 1, -21, 1)],
    "fl": [("litre", 1, -15, 1)],
    "minute": [("second", 1, 0, 60)],
    "ten_s": [("second", 1, 1, 1)],
    "per_minute": [("second", -1, 0, 60)],
}
COUNTED = {"substanceUnits": "item", "timeUnits": "second", "volumeUnits": "fl"}


def attributes(given):
    words = {True: "true", False: "false"}
    return " ".join(
        f'{key}="{words[value] if isinstance(value, bool) else value}"'
        for key, value in given.items()
        if value is not None
    )


def mathml(formula):
    text = libsbml.writeMathMLToString(libsbml.parseL3Formula(formula))
    return text.split("?>", 1)[1]


def listed(name, items):
    items = "\n".join(items)
    return f"<listOf{name}>\n{items}\n</listOf{name}>\n" if items else ""


def sbml(
    species,
    reactions=(),
    parameters=(),
    *,
    compartments=(("cell", 2),),
    functions=(),
    assignments=(),
    units=UNITS,
    level=(3, 2),
    model=COUNTED,
    root="",
    rules="",
    events="",
):
    """A species is an amount or its attributes; a reaction is (equation, law, attributes)."""

    def elements(tag, entries, main, **defaults):
        for name, entry in dict(entries).items():
            given = entry if isinstance(entry, dict) else {main: entry}
            yield f"<{tag} {attributes({'id': name, **defaults, **given})}/>"

    def reaction(number, equation, law, more=()):
        more = {"id": f"R{number}", "reversible": "<->" in equation, **dict(more)}
        more.setdefault("fast", False if level == (3, 1) else None)
        tag = "LocalParameter" if level[0] == 3 else "Parameter"
        local = elements(tag[0].lower() + tag[1:], more.pop("local", {}), "value")
        references, body = more.pop("references", {}), ""
        for kind, side in zip(("Reactants", "Products"), re.split("<?->", equation), strict=True):
            items = []
            for count, name in re.findall(r"([-\d.]*) ?([A-Za-z_]\w*)", side):
                given = {"species": name, "stoichiometry": count or 1}
                given |= {"constant": level[0] == 3 or None, **references.get(name, {})}
                formula = given.pop("math", "")
                inner = formula and f"<stoichiometryMath>{mathml(formula)}</stoichiometryMath>"
                items.append(f"<speciesReference {attributes(given)}>{inner}</speciesReference>")
            body += listed(kind, items)
        others = [name for name in species if name in re.findall(r"\w+", law or "")]
        others = [name for name in others if name not in re.findall(r"\w+", equation)]
        body += listed("Modifiers", (f'<modifierSpeciesReference species="{n}"/>' for n in others))
        if law:
            body += f"<kineticLaw>{mathml(law)}{listed(f'{tag}s', local)}</kineticLaw>"
        return f"<reaction {attributes(more)}>\n{body}</reaction>"

    def definition(name, parts):
        keys = "kind", "exponent", "scale", "multiplier"
        items = (f"<unit {attributes(dict(zip(keys, part, strict=True)))}/>" for part in parts)
        return f'<unitDefinition id="{name}">{listed("Units", items)}</unitDefinition>'

    ordinary = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
    parts = {
        "FunctionDefinitions": (
            f'<functionDefinition id="{name}">{mathml(formula)}</functionDefinition>'
            for name, formula in dict(functions).items()
        ),
        "UnitDefinitions": (definition(*entry) for entry in dict(units).items()),
        "Compartments": elements(
            "compartment", compartments, "size", spatialDimensions=3, constant=True
        ),
        "Species": elements("species", species, "initialAmount", compartment="cell", **ordinary),
        "Parameters": elements("parameter", parameters, "value", constant=True),
        "InitialAssignments": (
            f'<initialAssignment symbol="{name}">{mathml(formula)}</initialAssignment>'
            for name, formula in dict(assignments).items()
        ),
        "Rules": [rules],
        "Reactions": (reaction(number, *entry) for number, entry in enumerate(reactions, 1)),
        "Events": [events],
    }
    version = "" if level == (2, 1) else f"/version{level[1]}" + "/core" * (level[0] == 3)
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<sbml xmlns="http://www.sbml.org/sbml/level{level[0]}{version}" '
        f'level="{level[0]}" version="{level[1]}" {root}>\n'
        f'<model id="test" {attributes(model) if level[0] == 3 else ""}>\n'
        + "".join(listed(*entry) for entry in parts.items())
        + "</model>\n</sbml>\n"
    )


def dissolved(concentration, **more):
    return {"initialConcentration": concentration, "hasOnlySubstanceUnits": False, **more}


def held(amount):
    return {"initialAmount": amount, "boundaryCondition": True}
