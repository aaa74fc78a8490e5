"""One model under several methods: does space matter for it?"""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from jostle.errors import InputError
from jostle.formats.model_file import ModelSource
from jostle.running.radii import unequal_radii
from jostle.running.result import Result
from jostle.running.variants import Variants, Wording, common_model, run_all
from jostle.schema.traits import traits_of
from jostle.setup.timing import Schedule


class Comparison(Variants):
    """The runs of `jostle.compare`. `print` gives the table and the verdict.

    Attributes:
        results: the `Result` of each method.
        reference: the method that the others are measured against: `ssa`, `ode` or the first.
    """

    _heading = "method"

    def __init__(self, results: Mapping[str, Result]) -> None:
        def rank(name: str) -> tuple[bool, bool]:
            return traits_of(name).has_space, not traits_of(name).is_stochastic

        super().__init__(results, min(results, key=rank))

    def _wording(self, name: str) -> Wording:
        base = traits_of(self.reference)
        if base.has_space:
            topic = "The method"
        elif base.is_stochastic:
            topic = (
                ("Structure" if self._model.molecules else "Space")
                if traits_of(name).has_space
                else "Noise"
            )
        else:
            topic = "Space or noise"
        differs = f"{name} differs from {self.reference}"
        agrees = f"{topic} shows no effect: {name} agrees with {self.reference}"
        amounts = {species: self._differences[species, name].level for species in self._species}
        if radii := unequal_radii(self._model, amounts, (name, self.reference)):
            return Wording(
                f"The methods treat radii differently: {differs}",
                agrees,
                differs,
                f"{radii} To rule them out, compare with the radii set to 0.",
            )
        return Wording(f"{topic} matters: {differs}", agrees, differs)


def compare(
    model: ModelSource,
    methods: Sequence[str] | None = None,
    output: str | os.PathLike[str] | None = None,
    *,
    dt: str | float | None = None,
    duration: str | float | None = None,
    sample: str | float | None = None,
    seed: int | None = None,
    replicates: int | None = None,
    changes: Mapping[str, Any] | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Comparison:
    """Run a model under each of several methods.

    Args:
        methods: the names of two or more. By default `ode`, `ssa`, `doi` and `soft`; or with
            multi-site molecules, `ssa` and the model's own.
        output: gets a run folder for each method.
        replicates: 8, unless the model says how many.
        model, dt, duration, sample, seed, changes, workers, overwrite, quiet: as in `jostle.run`.
    """
    settings = {"dt": dt, "duration": duration, "sample": sample, "replicates": replicates}
    base = common_model(model, changes, seed=seed, **settings)
    if methods is None:
        own = (
            base.run.method
            if base.run.method and traits_of(base.run.method).has_space
            else "springs"
        )
        methods = ("ssa", own) if base.molecules else ("ode", "ssa", "doi", "soft")
    methods = [
        name.strip() for name in (methods.split(",") if isinstance(methods, str) else methods)
    ]
    if len(set(methods)) < max(len(methods), 2):
        raise InputError(f"methods = {','.join(methods)}: name two or more, each once")
    if "run.method" in (changes or {}):
        raise InputError("run.method: cannot be overridden in a comparison; list it in methods")
    models = {name: base.replace({"run.method": name}) for name in methods}
    # Only methods with steps fit their samples to an odd duration; the others must follow.
    if len(samples := {Schedule.of(one).sample for one in models.values()}) > 1:
        shared = {"run.sample": f"{min(samples)!r} {base.units.time}"}
        models = {name: one.replace(shared) for name, one in models.items()}
    for name in methods:
        if not traits_of(name).is_stochastic:
            models[name] = models[name].replace({"run.replicates": 1})
    return Comparison(
        run_all(model, models, output, workers=workers, overwrite=overwrite, quiet=quiet)
    )
