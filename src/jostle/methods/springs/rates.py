"""SpringSaLaD's two ways from a measured k_on and k_off to the rates of a pair of sites."""

import math
from typing import NamedTuple

from scipy import optimize

from jostle.model.molecules import Binding, SiteType
from jostle.theory.rates import ball_volume, shell_rate


def reaction_radius(radius: float, nanometre: float) -> float:
    return min(max(radius + nanometre / 2, 1.5 * radius), radius + 2 * nanometre)


class Pair(NamedTuple):
    """Two types of site under one binding rule."""

    k_on: float  # per pair, and as it would be with no wall in the way
    k_off: float
    contact: float
    reach: float
    length: float  # of the bond at rest, between centres
    diffusion: float

    @classmethod
    def of(cls, rule: Binding, types: list[SiteType], nanometre: float) -> "Pair":
        contact = sum(one.radius for one in types)
        return cls(
            k_on=rule.rate,
            k_off=rule.reverse_rate,
            contact=contact,
            reach=sum(reaction_radius(one.radius, nanometre) for one in types),
            length=contact + rule.length,
            diffusion=sum(one.diffusion for one in types),
        )

    def faster(self, factor: float) -> "Pair":
        return self._replace(k_on=self.k_on * factor)

    @property
    def mean_distance(self) -> float:
        """Within the shell between contact and reach."""
        return 0.75 * (self.reach**4 - self.contact**4) / (self.reach**3 - self.contact**3)

    @property
    def diffusion_limit(self) -> float:
        return 4 * math.pi * self.reach * self.diffusion

    def current_rates(self) -> tuple[float, float]:
        """The rate of binding within reach, and that of release. Needs k_on below the limit."""
        boost = 1 / (1 - self.k_on / self.diffusion_limit) if self.k_on else 1.0
        shell = ball_volume(self.reach) - ball_volume(self.contact)
        return self.k_on * boost / shell, self.k_off * boost

    def legacy_k_on(self, rate: float) -> float:
        """The k_on that the legacy solver ascribes to a rate of binding within reach."""
        if self.diffusion == 0 or rate == 0:
            return 0.0
        steady = shell_rate(rate, self.reach, self.diffusion, self.contact)
        if self.k_off == 0:
            return steady
        if self.length > self.reach:
            return steady / (1 - steady / self.diffusion_limit * self.reach / self.length)
        # Release inside the shell. Each hyperbolic function is divided by its growing exponential.
        depth, contact = math.sqrt(self.diffusion / rate), self.contact
        outer, inner = (self.reach - contact) / depth, (self.length - contact) / depth
        above = 2 * depth + (depth - contact) * math.expm1(-2 * outer)
        below = 2 * contact + (contact - depth) * math.expm1(-2 * inner)
        return steady * self.length / depth * above / below * math.exp(min(outer - inner, 200))

    def legacy_rate(self, highest: float) -> float:
        """The rate of binding within reach. Needs k_on of at most `legacy_k_on(highest)`."""
        if self.k_on == 0:
            return 0.0

        def excess(rate: float) -> float:
            return self.legacy_k_on(rate) / self.k_on - 1

        high = min(self.k_on / ball_volume(self.reach), highest)
        while excess(high) < 0:
            high *= 2
        low = high / 2
        while excess(low) > 0:
            low /= 2
        return float(optimize.brentq(excess, low, high, xtol=1e-12 * low))
