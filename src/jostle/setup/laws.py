"""Reactions with a law, in the methods that have particles."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.special import gammaln

from jostle.kernels.chemistry.watch import calm_until
from jostle.kernels.runtime.vector import Array
from jostle.model.formulas.scope import CONCENTRATION
from jostle.model.formulas.tree import Amount, call
from jostle.model.model import Model
from jostle.setup.kinetics import Channel
from jostle.setup.programs import Law, Program, Share, Wanted

_MOST_WINDOWS, _FEWEST_WINDOWS = 400, 20
_MANY = 30  # molecules in a region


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

    def graininess(self, times: Array, levels: Array) -> Iterator[tuple[int, Share, float, float]]:
        """By law, and by share that it reads: the mean count in the region, and the factor by which
        the scatter of that count changes the law. Both are of when most molecules are there.
        """
        values, counts = self._watch.values, np.arange(_MANY * 3)
        for share in self._program.shares.values():
            when, usual = [int(levels[:, share.species].argmax())], values[share.within]
            if not 0 < (mean := usual * levels[when[0], share.species]) < _MANY:
                continue
            rates = np.zeros((len(counts) + 1, len(self._registers)))
            is_own = self._watch.laws["reactant"] == self._program.inputs[share.species]
            for row, count in enumerate([*counts, mean]):
                values[share.within] = usual * count / mean
                rates[row] = self.constants(times[when], levels[when])[0] * np.where(
                    is_own, count, 1
                )
            values[share.within] = usual
            averages = np.exp(counts * math.log(mean) - mean - gammaln(counts + 1)) @ rates[:-1]
            for law in np.flatnonzero(rates[-1]):
                yield int(law), share, mean, averages[law] / rates[-1, law]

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
