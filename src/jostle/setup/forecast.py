"""What a run will see, by the rate equations of the stirred model. Steps are chosen to suit it."""

from collections.abc import Mapping

import numpy as np

from jostle.kernels.runtime.vector import Array
from jostle.model.rate_equations import Entries, RateEquations
from jostle.setup.kinetics import Channel, likely_amounts

_TIMES = 12
# No run of particles gets further than this.
_MOST_MOLECULES = 1e8


class Forecast:
    """Attributes:
    peak: the most molecules that each species will have, and at least 1.
    duration: how far it looks ahead.
    events: by channel, how often it has fired by each of some times, from the first sample on.
    """

    def __init__(
        self,
        constants: Mapping[Channel, float],
        losses: Array,
        amounts: Array,
        times: tuple[float, float],
    ) -> None:
        """`losses` are further rates of decay, and `times` the first sample's and the last."""
        channels, lost = list(constants), np.flatnonzero(losses).tolist()
        sides = [(one.reactants, one.products) for one in channels] + [((one,), ()) for one in lost]
        equations = RateEquations(
            np.append([*constants.values()], losses[lost]),
            Entries.of([(reactants, ()) for reactants, _ in sides]),
            Entries.of([(products, reactants) for reactants, products in sides]),
        )
        clock, levels = [0.0], [amounts]
        for time, state in equations.course(amounts, times[1], tolerance=1e-4):
            if state[:-1].max() > max(_MOST_MOLECULES, 2 * amounts.max()):
                break
            clock.append(time)
            levels.append(np.maximum(state[:-1], 0.0))
        # Beyond where the solver got, the amounts stay as they are.
        clock, levels = [*clock, 2 * times[1]], [*levels, levels[-1]]
        fluxes = np.array([equations.rates(level)[: len(channels)] for level in levels])
        steps = (fluxes[1:] + fluxes[:-1]) / 2 * np.diff(clock)[:, None]
        fired, wanted = np.cumsum([0 * steps[0], *steps], axis=0), np.geomspace(*times, _TIMES)
        self.peak = np.maximum(likely_amounts(channels, amounts), np.max(levels, axis=0))
        self.duration = times[1]
        self._levels = np.array([np.interp(wanted, clock, one) for one in np.transpose(levels)])
        self.events = {
            channel: np.interp(wanted, clock, total)
            for channel, total in zip(channels, fired.T, strict=True)
        }

    def yardstick(self, channel: Channel) -> Array:
        """What false events of a channel are compared to, at each of those times.

        That is its true events, or the smallest count that it changes; but no tiny part of one.
        """
        events, levels = self.events[channel], self._levels[channel.used + channel.made]
        smallest = levels.min(axis=0) if len(levels) else 0.0
        return np.maximum(np.maximum(events, smallest), np.clip(events[-1] / 2, 0.1, 1.0))
