"""What a run will see, by the rate equations of the stirred model. Steps are chosen to suit it."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from jostle.kernels.runtime.vector import Array
from jostle.model.rate_equations import Entries, RateEquations
from jostle.setup.kinetics import Channel, likely_amounts
from jostle.setup.laws import Outlook

_TIMES = 12
# No run of particles gets further than this.
_MOST_MOLECULES = 1e8


class Forecast:
    """Attributes:
    peak: the most molecules that each species will have, and at least 1.
    duration: how far it looks ahead.
    events: by channel, how often it has fired by each of some times, from the first sample on.
    clock, course: the solver's times, and the amounts at each.
    """

    def __init__(
        self,
        constants: Mapping[Channel, float],
        losses: Array,
        amounts: Array,
        times: tuple[float, float],
        outlook: Outlook | None = None,
    ) -> None:
        """`losses` are further rates of decay, and `times` the first sample's and the last."""
        channels, lost = list(constants), np.flatnonzero(losses).tolist()
        sides = [(one.reactants, one.products) for one in channels] + [((one,), ()) for one in lost]
        self._equations = equations = RateEquations(
            np.append([*constants.values()], losses[lost]),
            Entries.of([(reactants, ()) for reactants, _ in sides]),
            Entries.of([(products, reactants) for reactants, products in sides]),
            functools.partial(outlook.factors, count=len(sides)) if outlook else None,
        )
        clock, levels = self._solve(amounts, times[1], outlook.windows(times[1]) if outlook else ())
        self.clock, self.course = np.array(clock), np.array(levels)
        # Beyond where the solver got, the amounts stay as they are.
        clock, levels = [*clock, 2 * times[1]], [*levels, levels[-1]]
        self._fluxes = np.array([*map(equations.rates, levels, clock)])
        fluxes = self._fluxes[:, : len(channels)]
        steps = (fluxes[1:] + fluxes[:-1]) / 2 * np.diff(clock)[:, None]
        fired, wanted = np.cumsum([0 * steps[0], *steps], axis=0), np.geomspace(*times, _TIMES)
        self.peak = np.maximum(likely_amounts(channels, amounts), np.max(levels, axis=0))
        self.duration = times[1]
        self._levels = np.array([np.interp(wanted, clock, one) for one in np.transpose(levels)])
        self.events = {
            channel: np.interp(wanted, clock, total)
            for channel, total in zip(channels, fired.T, strict=True)
        }

    def _solve(
        self, amounts: Array, span: float, stops: Sequence[float] = ()
    ) -> tuple[list[float], list[Array]]:
        clock, levels = [0.0], [amounts]
        for time, state in self._equations.course(amounts, span, 1e-4, stops):
            if state[:-1].max() > max(_MOST_MOLECULES, 2 * amounts.max()):
                break
            clock.append(time)
            levels.append(np.maximum(state[:-1], 0.0))
        return clock, levels

    def after(self, amounts: Array, span: float) -> Array:
        """What other amounts would come to in some time."""
        return self._solve(amounts, span)[1][-1] if span > 0 else amounts

    def turnover(self, species: int) -> float:
        """The shortest time in which events change a species by about its own count."""
        changes, fluxes = self._equations.changes, self._fluxes[:-1]
        own = changes.species == species
        pace = np.abs(fluxes[:, changes.channel[own]] * changes.number[own]).sum(axis=1)
        level = np.maximum(self.course[:, species], 0.1 * self.peak[species]) + 10
        return float(1 / max((pace / level).max(), 1e-300))

    def yardstick(self, channel: Channel) -> Array:
        """What false events of a channel are compared to, at each of those times.

        That is its true events, or the smallest count that it changes; but no tiny part of one.
        """
        events, levels = self.events[channel], self._levels[channel.used + channel.made]
        smallest = levels.min(axis=0) if len(levels) else 0.0
        return np.maximum(np.maximum(events, smallest), np.clip(events[-1] / 2, 0.1, 1.0))
