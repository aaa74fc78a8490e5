"""What a binding rule means in every method: the pairs that it joins, and their room to meet."""

import itertools
from collections import Counter
from collections.abc import Sequence
from statistics import fmean

from jostle.errors import InputError
from jostle.model.model import Model
from jostle.model.molecules import StateNumbers, find_pattern
from jostle.model.units import LENGTH
from jostle.setup.molecules.layout import Layout
from jostle.setup.molecules.places import is_held, shell_exposure, surfaces_meet
from jostle.setup.plans import Notes

_LEAST_EXPOSURE = 0.01


class Meeting:
    """The two sides of one rule."""

    def __init__(self, model: Model, index: int, numbers: StateNumbers) -> None:
        self._model, self.rule, self.key = model, model.bindings[index], f"bindings.{index}"
        first, second = (find_pattern(model.molecules, text) for text in self.rule.between)
        self.sides = first, second
        self.kinds = [f"{side.molecule}:{side.type}" for side in self.sides]
        self.has_sites = all(kind in model.particles for kind in self.kinds)
        self.states = list(itertools.product(numbers(first), numbers(second)))
        # Mass action, d[bonds]/dt = k [first] [second], counts a pair once for each way round.
        self.ways = Counter([*self.states, *(pair[::-1] for pair in self.states)])

    def solver_factor(self, notes: Notes) -> int:
        """What SpringSaLaD has in place of `ways`."""
        alike = self.kinds[0] == self.kinds[1]
        if alike and 1 in self.ways.values() and self.rule.rate:
            notes.notice(
                f"'{self.rule.label}' joins two states of one type. As in SpringSaLaD, such a pair "
                "binds at twice the rate given."
            )
        return 1 + alike

    def exposure(self, radii: Sequence[float]) -> float:
        """The mean of `shell_exposure` at these radii; 1 for a rule that never binds."""
        if not (self.has_sites and self.rule.rate):
            return 1.0
        return fmean(shell_exposure(self._model, self.sides, radius) for radius in radii)

    def correction(self, radii: Sequence[float], reach: float, notes: Notes) -> float:
        """The exposure that the rate makes up for. Says where the typed rate cannot hold."""
        if not (self.has_sites and self.rule.rate):
            return 1.0
        model, name = self._model, f"{self.key} ('{self.rule.label}')"
        if all(is_held(model, side) for side in self.sides):
            if not surfaces_meet(model, self.sides, reach):
                raise InputError(
                    f"{name}: its sites are on surfaces more than "
                    f"{model.units.show(reach, LENGTH)} apart, so they can never bind; raise its "
                    "length, or move the surfaces"
                )
            notes.notice(
                f"{name}: both sites are held, so there is no volume for its rate to refer to. "
                "They bind as free sites would at the same distance; two anchors, as if spread "
                f"through a layer of {model.units.show(2 * fmean(radii), LENGTH)}."
            )
        if (exposure := self.exposure(radii)) < _LEAST_EXPOSURE:
            notes.warn(
                f"{name}: walls part its sites, so they bind only by reaching through a wall, far "
                "below the rate given or never; check their regions and locations."
            )
            return 1.0
        return exposure


def meetings_of(layout: Layout) -> list[Meeting]:
    model = layout.model
    return [Meeting(model, index, layout.matching_states) for index in range(len(model.bindings))]
