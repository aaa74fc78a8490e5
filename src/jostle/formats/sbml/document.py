"""An SBML file's model, once it is known to hold nothing that Jostle would have to drop."""

import re
from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

import libsbml

from jostle.errors import InputError

# libSBML reads by recursion, and overflows the stack on deep nesting.
_DEEPEST = 200
# Faults in annotations and in notes, which have no bearing on the kinetics.
_HARMLESS = {*range(10401, 10405), *range(10801, 10806)}


def describe(element: Any) -> str:
    """Such as `line 12: reaction 'R1'`."""
    name = element.getId()
    return f"line {element.getLine()}: {element.getElementName()}" + (f" '{name}'" if name else "")


def items(listed: Any) -> list[Any]:
    """The entries of a listOf. Its own iterator is three times slower."""
    return [listed.get(index) for index in range(listed.size())]


def refusal(element: Any, problem: str) -> InputError:
    return InputError(f"{describe(element)}: {problem}")


def read_document(text: str) -> Any:
    """The libSBML document. Its parts are valid only for as long as it is kept."""
    # The text is decoded already, so the encoding that it declares no longer holds.
    text = re.sub(r"\A(\s*)<\?xml\s[^>]*>", lambda found: "\n" * found[0].count("\n"), text)
    text = f'<?xml version="1.0" encoding="UTF-8"?>{text}'
    _check_xml(text)
    document = libsbml.readSBMLFromString(text)
    for fault in map(document.getError, range(document.getNumErrors())):
        if (fault.isError() or fault.isFatal()) and not _is_harmless(fault):
            # The rule and its place in the specification come before the case at hand.
            detail = re.split(r"Reference: .*\n", fault.getMessage())[-1].strip()
            cause = " ".join((detail or fault.getShortMessage()).split())
            line = "".join(text.split("\n")[fault.getLine() - 1 :][:1]).strip()[:100]
            raise InputError(f"line {fault.getLine()} is not valid SBML: {line!r}: {cause}")
    model = document.getModel()
    if model is None or not model.getNumSpecies():
        raise InputError("has no species; SBML must hold a <model> with a <listOfSpecies>")
    if problems := [f"{describe(element)}: {problem}" for element, problem in _unsupported(model)]:
        more = [f"... and {len(problems) - 10} more"] if len(problems) > 10 else []
        raise InputError("\n".join(problems[:10] + more))
    return document


def _is_harmless(fault: Any) -> bool:
    # Some Level 2 files declare a package of Level 3. One that is required is refused earlier.
    is_spare_package = re.search(r"L3 package '\w+' cannot be used", fault.getMessage())
    return fault.getErrorId() in _HARMLESS or bool(is_spare_package)


def _check_xml(text: str) -> None:
    parser, depth = expat.ParserCreate(namespace_separator=" "), 0

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if depth == 0:
            _check_root(name.split()[-1], attributes)
        if (depth := depth + 1) > _DEEPEST:
            raise InputError(f"line {parser.CurrentLineNumber}: elements are nested too deeply")

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1

    def entity(name: str, *_: object) -> None:
        raise InputError(f"declares the XML entity '{name}', which SBML does not use; remove it")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.EntityDeclHandler = entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise InputError(f"line {error.lineno} is not valid XML ({cause}); mend it") from None


def _check_root(name: str, attributes: dict[str, str]) -> None:
    if name != "sbml":
        raise InputError(f"is XML, but not SBML: it holds <{name}>. Export the model as SBML")
    if attributes.get("level", "").strip() not in ("2", "3"):
        raise InputError(
            f'<sbml level="{attributes.get("level", "")}">: Jostle reads Levels 2 and 3; export '
            "the model as one of those"
        )
    for attribute, value in attributes.items():
        if attribute.endswith(" required") and value.strip() in ("true", "1"):
            package = re.sub(r".*/level3/version\d+/(\w+)/.*", r"\1", attribute.split()[0])
            way_out = "flatten the model" if package == "comp" else "export core SBML"
            raise InputError(
                f"requires the SBML package '{package}', which Jostle does not support; {way_out}"
            )


def _unsupported(model: Any) -> Iterator[tuple[Any, str]]:
    parameters = {one.getId() for one in items(model.getListOfParameters())}
    for rule in model.getListOfRules():
        kind = rule.getElementName().replace("Rule", " rules are not supported")
        if not rule.isAssignment() or rule.getVariable() not in parameters:
            kind += ", except for parameters" * rule.isAssignment()
            yield rule, f"{kind}; put its formula into the reactions, or remove it"
    for event in model.getListOfEvents():
        yield event, "events are not supported; remove it, and stage the run with jostle.Simulation"
    for constraint in model.getListOfConstraints():
        yield constraint, "constraints are not supported; remove it"
    for species in items(model.getListOfSpecies()):
        if species.isSetSpatialSizeUnits():
            yield species, "spatialSizeUnits is not supported; use the units of its compartment"
    for reaction in items(model.getListOfReactions()):
        law = reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            yield reaction, 'fast="true" is not supported; give it a high, finite rate'
        elif law is None or not law.isSetMath():
            yield reaction, "has no kineticLaw; give it one"
        elif law.isSetTimeUnits() or law.isSetSubstanceUnits():
            yield reaction, "timeUnits and substanceUnits on a kineticLaw are not supported"
