"""SBML files under `ode`, beside libRoadRunner."""

import numpy as np
import roadrunner
from helpers import run, warnings_allowed

import jostle
from jostle.formats.sbml.document import read_document
from jostle.formats.sbml.symbols import Symbols

roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)


def largest_deviation(path, duration, samples=97):
    """Over all species and all parameters that change, as a share of the range of each."""
    text = path.read_text("utf-8")
    document = read_document(text)
    symbols, model = Symbols(document.getModel()), jostle.load(path, {"run.duration": 1})
    end = model.units.convert(f"{duration * symbols.seconds} s", jostle.model.units.TIME)
    with warnings_allowed():
        result = run(model, "ode", duration=end, sample=end / samples)
    found = [result.counts.values[0] / [*symbols.molecules_per_unit.values()]]
    names = [name for name in model.observe.formulas if name in symbols.elements]
    found += [result.formulas.sel(formula=names).values[0]] if names else []
    runner = roadrunner.RoadRunner(text)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-12, 1e-18
    runner.integrator.maximum_num_steps = 10**6
    expected = np.array(runner.simulate(0, duration, samples + 1, [*symbols.species, *names]))
    scale = np.ptp(expected, axis=0) + 1e-6 * np.abs(expected).max(axis=0) + 1e-13
    with np.errstate(invalid="ignore"):  # where both are infinite
        return np.nanmax(np.abs(np.hstack(found) - expected) / scale)
