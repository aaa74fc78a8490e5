"""An SBML file's model, once it is known to hold nothing that Jostle would have to drop."""

import re
from collections.abc import Iterator
from typing import Any
from xml.parsers import expat

import libsbml

from jostle.errors import InputError

# libSBML reads by recursion, and overflows the stack on deep nesting.
_DEEPEST = 200
# Faults in metaids, SBO terms, annotations and notes, which have no bearing on the kinetics.
_HARMLESS = {*range(10307, 10310), *range(10401, 10405), *range(10801, 10806)}
_FOR_DRAWING = ("layout", "render")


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
    text = re.sub(
        rf"""\b({"|".join(_FOR_DRAWING)}):required\s*=\s*["']\w+["']""",
        r'\1:required="false"',
        text,
    )
    _check_xml(text)
    document = libsbml.readSBMLFromString(text)
    for fault in map(document.getError, range(document.getNumErrors())):
        if (fault.isError() or fault.isFatal()) and not _is_harmless(fault):
            # The rule and its place in the specification come before the case at hand.
            detail = re.split(r"Reference: .*\n", fault.getMessage())[-1].strip()
            cause = " ".join((detail or fault.getShortMessage()).split())
            line = "".join(text.split("\n")[fault.getLine() - 1 :][:1]).strip()[:100]
            raise InputError(f"line {fault.getLine()} is not valid SBML: {line!r}: {cause}")
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        raise InputError("is of SBML Level 1, and libSBML cannot turn it into Level 2")
    model = document.getModel()
    if model is None or not (model.getNumSpecies() or model.getNumRules() or model.getNumEvents()):
        raise InputError("has no species; SBML must hold a <model> with a <listOfSpecies>")
    if problems := [f"{describe(element)}: {problem}" for element, problem in _unsupported(model)]:
        more = [f"... and {len(problems) - 10} more"] if len(problems) > 10 else []
        raise InputError("\n".join(problems[:10] + more))
    return document


def _is_harmless(fault: Any) -> bool:
    # Some Level 2 files declare a package of Level 3. One that is required is refused earlier.
    is_spare_package = re.search(r"L3 package '\w+' cannot be used", fault.getMessage())
    is_of_drawing = fault.getPackage() in _FOR_DRAWING
    return fault.getErrorId() in _HARMLESS or is_of_drawing or bool(is_spare_package)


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
    if attributes.get("level", "").strip() not in ("1", "2", "3"):
        raise InputError(
            f'<sbml level="{attributes.get("level", "")}">: Jostle reads Levels 1 to 3; export '
            "the model as one of those"
        )
    for attribute, value in attributes.items():
        if attribute.endswith(" required") and value.strip() in ("true", "1"):
            package = re.sub(r".*/level3/version\d+/(\w+)/.*", r"\1", attribute.split()[0])
            if package in _FOR_DRAWING:
                continue
            way_out = "flatten the model" if package == "comp" else "export core SBML"
            raise InputError(
                f"requires the SBML package '{package}', which Jostle does not support; {way_out}"
            )


def _unsupported(model: Any) -> Iterator[tuple[Any, str]]:
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            yield rule, "algebraic rules are not supported; solve it for one of its variables"
    for reaction in items(model.getListOfReactions()):
        law = reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            yield reaction, 'fast="true" is not supported; give it a high, finite rate'
        elif law is None or not law.isSetMath():
            yield reaction, "has no kineticLaw; give it one"
