"""Reactions with a law, in the methods that have particles."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jostle.kernels.chemistry.watch import calm_until
from jostle.kernels.runtime.vector import Array
from jostle.model.formulas.scope import CONCENTRATION
from jostle.model.formulas.tree import Amount, call
from jostle.model.model import Model
from jostle.setup.kinetics import Channel
from jostle.setup.programs import Law, Program, Wanted

_MOST_WINDOWS, _FEWEST_WINDOWS = 400, 20


def particle_program(model: Model, channels: Sequence[Channel]) -> Program:
    """With the conditions, and for each law the mass-action constant that it comes to."""
    laws, names = [], list(model.species)
    for channel in channels:
        if tree := channel.law:
            reactant = names[channel.reactants[0]] if channel.reactants else None
            if reactant:
                tree = call("/", tree, Amount(reactant, None, CONCENTRATION))
            laws.append(Law(channel.key, Wanted(tree, region_of(model, channel), reactant)))
    return Program(model, laws=laws, conditions=model._script.conditions)


def region_of(model: Model, channel: Channel) -> str | None:
    return model.reactions[int(channel.key.split(".")[1])].region


class Outlook:
    """A program on the smooth amounts of a forecast, whose time 0 is at `begins`."""

    def __init__(
        self,
        program: Program,
        channels: Sequence[Channel],
        parameters: Mapping[str, float] | None,
        begins: float,
    ) -> None:
        self._program, self._watch = program, program.new_watch(parameters)
        self._watch.tally["origin"] = begins
        self._has_law = np.array([bool(one.law) for one in channels], bool)
        self._registers = self._watch.laws["register"].copy()

    def _values(self, registers: Array, times: Array, levels: Array) -> Array:
        return self._program.work_out(self._watch, np.maximum(levels, 0), times, registers)

    def constants(self, times: Array, levels: Array) -> Array:
        """By time and law. A fault is left for the run to find."""
        values = self._values(self._registers, times, levels)
        return np.where(np.isfinite(values) & (values > 0), values, 0.0)

    def factors(self, time: float, state: Array, count: int) -> Array:
        """For `count` channels, of which the first are the model's."""
        factors = np.ones(count)
        factors[np.flatnonzero(self._has_law)] = self.constants(np.array([time]), state[None])[0]
        return factors

    def first_turn(self, times: Array, levels: Array) -> float:
        """When a condition first turns true, roughly."""
        truths = self._values(self._program.conditions, times, levels) != 0
        turns = (truths[1:] & ~truths[:-1]).any(axis=1)
        return float(times[1:][turns][0]) if turns.any() else math.inf

    def narrowest_peak(self, times: Array, levels: Array) -> float:
        """Of the laws' highest peaks: its width at half its height."""
        widths = [math.inf]
        for values in self.constants(times, levels).T:
            top, low = times[values.argmax()], times[values < values.max() / 2]
            if len(low):
                widths.append(low[low > top].min(initial=math.inf) - low[low < top].max(initial=0))
        return float(min(widths))

    def windows(self, duration: float) -> list[float]:
        """Times within the duration, between which nothing abrupt happens."""
        ends = [0.0]
        self._watch.tally["longest"] = duration / _FEWEST_WINDOWS
        while self._program.uses_time and ends[-1] < duration and len(ends) < _MOST_WINDOWS:
            ends.append(calm_until(self._watch, ends[-1]))
        apart = np.diff(ends) > 1e-9 * duration
        return [end for end in np.compress(apart, ends[1:]) if end < duration * (1 - 1e-9)]
