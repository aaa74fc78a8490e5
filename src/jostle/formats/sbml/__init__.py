"""SBML, through libSBML. Importing this says how to install it."""

from jostle.errors import InputError

try:
    import libsbml  # noqa: F401
except ImportError:
    raise InputError('SBML needs libSBML; install it with: pip install "jostle[sbml]"') from None
