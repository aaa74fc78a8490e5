"""SBML: mass-action networks in and out, through libSBML."""

from jostle.errors import InputError

try:
    import libsbml  # noqa: F401
except ImportError:
    raise InputError('SBML needs libSBML; install it with: pip install "jostle[sbml]"') from None
