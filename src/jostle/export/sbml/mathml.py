"""Formulas as libSBML's trees. Its infix parser would take names such as `pi` for its own."""

from typing import Any

from jostle.formats.sbml import libsbml
from jostle.formats.sbml.formulas import MARKS, TIME, minus, over, plus, times
from jostle.model.formulas.tree import Call, Node, Number, call

_KINDS = {
    "+": "PLUS",
    "negative": "MINUS",
    "*": "TIMES",
    "/": "DIVIDE",
    "^": "POWER",
    "if": "FUNCTION_PIECEWISE",
    "ceil": "FUNCTION_CEILING",
    **{word: f"LOGICAL_{word.upper()}" for word in ("and", "or", "not")},
    **{mark: f"RELATIONAL_{word.upper()}" for word, mark in MARKS.items()},
    **{f"a{name}": f"FUNCTION_ARC{name.upper()}" for name in ("sin", "cos", "tan")},
}


def as_ast(tree: Node) -> Any:
    """Its names are ids, and any unit of a number is one of SBML's."""
    if tree == TIME:
        node = libsbml.ASTNode(libsbml.AST_NAME_TIME)
        node.setName("time")
    elif isinstance(tree, Number):
        node = libsbml.ASTNode(libsbml.AST_REAL)
        node.setValue(tree.value)
        if tree.unit:
            node.setUnits(tree.unit)
    elif not isinstance(tree, Call):
        node = libsbml.ASTNode(libsbml.AST_NAME)
        node.setName(tree[0])
    else:
        function, arguments = _in_mathml(tree)
        kind = _KINDS.get(function, f"FUNCTION_{function.upper()}")
        node = libsbml.ASTNode(getattr(libsbml, f"AST_{kind}"))
        for argument in arguments:
            node.addChild(as_ast(argument))
    return node


def _in_mathml(tree: Call) -> Any:
    match tree:
        case "if", (condition, then, otherwise):
            return call("if", then, condition, otherwise)
        case "mod", (value, period):
            return minus(value, times(period, call("floor", over(value, period))))
        case "round", (value,):
            return call("floor", plus(value, Number(0.5)))
        case "sqrt", (value,):
            return call("root", Number(2), value)
        case "log10", (value,):
            return call("log", Number(10), value)
    return tree
