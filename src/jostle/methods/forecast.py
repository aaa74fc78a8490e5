"""What a run will see, by the rate equations of the stirred model. Steps are chosen to suit it."""

import warnings
from collections.abc import Mapping

import numpy as np

from jostle.kernels.vector import Array
from jostle.methods.kinetics import Channel, likely_amounts
from jostle.methods.rate_equations import RateEquations

_CHECKPOINTS = 12
# The solver's steps, times the species beyond a few: a large network is followed less far.
_MOST_STEPS, _MOST_WORK = 3000, 200_000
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
        from scipy.integrate import LSODA

        equations = RateEquations(list(constants), np.array([*constants.values()]), len(amounts))
        self.peak, self.duration = likely_amounts(list(constants), amounts), times[1]
        clock, fired, flux = [0.0], [np.zeros(len(constants))], equations.fluxes(amounts)
        levels = [amounts]
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            solver = LSODA(
                lambda time, now: equations.derivative(time, now) - losses * now,
                0.0,
                amounts,
                times[1],
                jac=lambda time, now: equations.jacobian(time, now) - np.diag(losses),
                rtol=1e-3,
                atol=1e-4,
            )
            for _ in range(min(_MOST_STEPS, _MOST_WORK // len(amounts))):
                if solver.status != "running" or solver.step():
                    break
                if not np.abs(solver.y).max() < max(_MOST_MOLECULES, 2 * amounts.max()):
                    break
                before, flux = flux, equations.fluxes(np.maximum(solver.y, 0.0))
                fired.append(fired[-1] + (before + flux) / 2 * (solver.t - clock[-1]))
                clock.append(solver.t)
                levels.append(solver.y.copy())
                self.peak = np.maximum(self.peak, solver.y)
            # Beyond where the solver got, the fluxes stay as they are.
            fired.append(fired[-1] + flux * (2 * times[1] - clock[-1]))
            clock.append(2 * times[1])
        wanted, totals = np.geomspace(*times, _CHECKPOINTS), np.transpose(fired)
        self._levels = np.array(
            [np.interp(wanted, clock[:-1], one) for one in np.transpose(levels)]
        )
        self.events = {
            channel: np.interp(wanted, clock, total)
            for channel, total in zip(constants, totals, strict=True)
        }

    def yardstick(self, channel: Channel) -> Array:
        """What false events of a channel are compared to, at each of those times.

        That is its true events, or the smallest count that it changes; but no tiny part of one.
        """
        events, levels = self.events[channel], self._levels[channel.used + channel.made]
        smallest = levels.min(axis=0) if len(levels) else 0.0
        return np.maximum(np.maximum(events, smallest), np.clip(events[-1] / 2, 0.1, 1.0))
