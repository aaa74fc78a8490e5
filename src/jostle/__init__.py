"""Jostle simulates reacting, diffusing molecules in crowded cells.

The public interface is what `__all__` lists here and in `jostle.theory`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jostle._version import __version__
from jostle.errors import InputError, JostleError, JostleWarning, RunError

if TYPE_CHECKING:
    from jostle import theory
    from jostle.examples import example, example_names
    from jostle.formats.model_file import load
    from jostle.methods.check import Check, check
    from jostle.model.model import Model
    from jostle.running.comparison import Comparison, compare
    from jostle.running.convergence import Convergence, converge
    from jostle.running.ensemble import run
    from jostle.running.result import Result
    from jostle.running.result import open_run as open
    from jostle.running.resuming import resume
    from jostle.running.saving import save
    from jostle.running.simulation import Simulation
    from jostle.running.structure_check import StructureCheck, check_structure
    from jostle.running.sweep import Sweep
    from jostle.running.sweeping import sweep
    from jostle.validation.suite import validate

__all__ = [
    "Check",
    "Comparison",
    "Convergence",
    "InputError",
    "JostleError",
    "JostleWarning",
    "Model",
    "Result",
    "RunError",
    "Simulation",
    "StructureCheck",
    "Sweep",
    "__version__",
    "check",
    "check_structure",
    "compare",
    "converge",
    "example",
    "example_names",
    "load",
    "open",
    "resume",
    "run",
    "save",
    "sweep",
    "theory",
    "validate",
]

# Imported on first use: Numba, pandas and Matplotlib take a second that many commands can skip.
_HOMES = {
    "Check": "methods.check",
    "Comparison": "running.comparison",
    "Convergence": "running.convergence",
    "Model": "model.model",
    "Result": "running.result",
    "Simulation": "running.simulation",
    "StructureCheck": "running.structure_check",
    "Sweep": "running.sweep",
    "check": "methods.check",
    "check_structure": "running.structure_check",
    "compare": "running.comparison",
    "converge": "running.convergence",
    "example": "examples",
    "example_names": "examples",
    "load": "formats.model_file",
    "open": "running.result",
    "resume": "running.resuming",
    "run": "running.ensemble",
    "save": "running.saving",
    "sweep": "running.sweeping",
    "validate": "validation.suite",
}


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module("jostle.theory")
    if name not in _HOMES:
        raise AttributeError(f"module 'jostle' has no attribute '{name}'")
    home = importlib.import_module(f"jostle.{_HOMES[name]}")
    return getattr(home, "open_run" if name == "open" else name)


def __dir__() -> list[str]:
    return __all__
