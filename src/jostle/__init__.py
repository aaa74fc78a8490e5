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
    from jostle.model.builder import Builder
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
    "Builder",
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
    "examples": ("example", "example_names"),
    "formats.model_file": ("load",),
    "methods.check": ("Check", "check"),
    "model.builder": ("Builder",),
    "model.model": ("Model",),
    "running.comparison": ("Comparison", "compare"),
    "running.convergence": ("Convergence", "converge"),
    "running.ensemble": ("run",),
    "running.result": ("Result", "open"),
    "running.resuming": ("resume",),
    "running.saving": ("save",),
    "running.simulation": ("Simulation",),
    "running.structure_check": ("StructureCheck", "check_structure"),
    "running.sweep": ("Sweep",),
    "running.sweeping": ("sweep",),
    "validation.suite": ("validate",),
}


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module("jostle.theory")
    for home, names in _HOMES.items():
        if name in names:
            module = importlib.import_module(f"jostle.{home}")
            return getattr(module, "open_run" if name == "open" else name)
    raise AttributeError(f"module 'jostle' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
