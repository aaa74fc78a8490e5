"""The methods, and which of them can run a model. Not public."""

import contextlib
import functools
import importlib
from typing import TYPE_CHECKING

from jostle.errors import InputError, Unsupported, suggest
from jostle.methods.limits import refusal
from jostle.model.model import Model
from jostle.model.plausibility import require_molecular_energies

if TYPE_CHECKING:
    from jostle.engine.base import Method
    from jostle.setup.plans import Stage

# Each is imported only when used, to keep start-up short.
METHODS = {
    "ode": "well_mixed.ode:Ode",
    "ssa": "well_mixed.ssa:Ssa",
    "doi": "brownian.doi:Doi",
    "soft": "brownian.soft:Soft",
    "mc": "brownian.mc:Mc",
    "hard": "contact.hard:Hard",
    "greens": "contact.greens:Greens",
    "springs": "springs:SpringsMethod",
}
_NETWORK_FREE = "well_mixed.network_free:NetworkFree"
_STEPWISE = "brownian.doi.stepwise:StepwiseDoi"


def prepare(model: Model, stage: "Stage | None" = None) -> "Method":
    """The model's method, with everything derived that a run needs."""
    name = model.run.method
    if name is None:
        able = accepting(model) or [one for one in METHODS if not refusal(model, one)]
        raise InputError(f"run.method: is required, or give --method. {suggest('', able)}")
    if name not in METHODS:
        raise InputError(f'run.method = "{name}": no such method. {suggest(name, METHODS)}')
    try:
        method = _planned(model, name, stage)
    except Unsupported as problem:
        able = accepting(model)
        others = f"Use {' or '.join(able)}." if able else "No method can run this model as it is."
        raise InputError(f"{problem}. {others}") from None
    for remark in model._remarks:
        (method.notes.warn if remark.level == "warning" else method.notes.notice)(remark.text)
    return method


def accepting(model: Model) -> list[str]:
    """The other methods that will run a model. Each is tried, since limits may hang on numbers."""
    able = []
    for name in METHODS:
        if name != model.run.method:
            with contextlib.suppress(InputError):
                _planned(model.replace({"run.method": name}), name, None).observers()
                able.append(name)
    return able


def _planned(model: Model, name: str, stage: "Stage | None") -> "Method":
    if problem := refusal(model, name):
        raise Unsupported(problem)
    from jostle.setup.plans import Stage

    if not model._script:
        return _set_up(name, model, stage or Stage())
    from jostle.methods.experiment.rehearsal import planned

    return planned(model, stage or Stage(), functools.partial(_set_up, name))


def _set_up(name: str, model: Model, stage: "Stage") -> "Method":
    from jostle.kernels.runtime.blas import one_blas_thread

    require_molecular_energies(model)
    variants = {"doi": model.run.scheme and _STEPWISE, "ssa": model.molecules and _NETWORK_FREE}
    module, _, attribute = str(variants.get(name) or METHODS[name]).partition(":")
    kind = getattr(importlib.import_module(f"{__name__}.{module}"), attribute)
    with one_blas_thread:
        method: Method = kind(model, stage)
    return method
