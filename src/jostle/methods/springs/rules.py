"""A model's binding and transition rules, as chances in one step."""

import itertools
import math

from jostle.errors import InputError
from jostle.kernels.chemistry.sites import SiteRules
from jostle.methods.springs.rates import Pair
from jostle.model.units import LENGTH, TIME, rate_dimension
from jostle.setup.molecules.bindings import Meeting, meetings_of
from jostle.setup.molecules.layout import Layout
from jostle.setup.molecules.rules import Bond, tabulate_rules
from jostle.setup.plans import Notes, ReactionPlan

# SpringSaLaD's own threshold for a warning.
HIGHEST_CHANCE = 0.05
# Walls that hide less of a shell are lost in the error of either convention.
_NEARLY_OPEN = 0.98


def _chance(mean: float, linear: bool) -> float:
    return mean if linear else -math.expm1(-mean)


class Chemistry:
    """The rates of a model under a convention, which is chosen here unless the model has one."""

    def __init__(self, layout: Layout, notes: Notes) -> None:
        self._layout, self._notes = layout, notes
        self._model = layout.model
        self.meetings = meetings_of(layout)
        self._variants = [self._pairs_of(meeting) for meeting in self.meetings]
        self.pairs = [pairs[max(pairs)] for pairs in self._variants]  # the fastest of each rule
        self.legacy = self._is_legacy()
        self._rates = [self._pair_rates(index, pair) for index, pair in enumerate(self.pairs)]
        self.plans: list[ReactionPlan] = []

    def _pairs_of(self, meeting: Meeting) -> dict[int, Pair]:
        """By the number of ways in which a pair of states matches the rule."""
        model, label, all_ways = self._model, meeting.rule.label, set(meeting.ways.values())
        types = [model.molecules[side.molecule].types[side.type] for side in meeting.sides]
        pair = Pair.of(meeting.rule, types, model.units.convert("1 nm", LENGTH))
        if not self._layout.as_solver:
            exposure = meeting.correction([pair.mean_distance], pair.reach, self._notes)
            pair = pair.faster(1 / exposure) if exposure < _NEARLY_OPEN else pair
            return {ways: pair.faster(ways) for ways in all_ways}
        factor = meeting.solver_factor(self._notes)
        if (exposure := meeting.exposure([pair.mean_distance])) < 0.95:
            self._notes.notice(
                f"Walls hide {1 - exposure:.0%} of the reach of '{label}'. As in SpringSaLaD, "
                "it binds about that much less than the rate given."
            )
        return dict.fromkeys(all_ways, pair.faster(factor))

    def _too_fast(self, index: int, limit: float) -> str:
        rule, show = self._model.bindings[index], self._model.units.show_familiar
        limit *= rule.rate / self.pairs[index].k_on
        return (
            f"bindings.{index}.rate ('{rule.label}') = {show(rule.rate, rate_dimension(2, 3))}: "
            f"is beyond the diffusion limit of {show(limit, rate_dimension(2, 3))}"
        )

    def _is_legacy(self) -> bool:
        convention = self._model.run.convention
        for index, pair in enumerate(self.pairs):
            if convention != "legacy" and pair.k_on > 0 and pair.k_on >= pair.diffusion_limit:
                problem = self._too_fast(index, pair.diffusion_limit)
                problem += ", which the current convention cannot represent"
                if convention == "current":
                    raise InputError(f'{problem}. Lower it, or set run.convention = "legacy"')
                self._notes.notice(f'{problem}. The model runs under run.convention = "legacy".')
                return True
        return convention == "legacy"

    def _pair_rates(self, index: int, pair: Pair) -> tuple[float, float]:
        if not self.legacy:
            return pair.current_rates()
        # By this rate, a pair binds within a thousandth of the shell.
        highest = 1e6 * pair.diffusion / (pair.reach - pair.contact) ** 2
        if pair.k_on > (limit := pair.legacy_k_on(highest)):
            raise InputError(
                f"{self._too_fast(index, limit)} under either convention; lower it, or raise the "
                "sites' radii or diffusion constants"
            )
        return pair.legacy_rate(highest), pair.k_off

    @property
    def fastest_rate(self) -> float:
        first_order = [rule.rate for rule in self._model.transitions]
        return max([0.0, *first_order, *itertools.chain(*self._rates)])

    def chance(self, key: str, label: str, rate: float, dt: float, linear: bool) -> float:
        if rate * dt > HIGHEST_CHANCE:
            advice = f"shorten run.dt to {self._model.units.show(HIGHEST_CHANCE / rate, TIME)}"
            problem = f"{key} ('{label}'): its rate times dt is {rate * dt:.3g}"
            if linear and rate * dt >= 1:
                raise InputError(f"{problem}, which is more than a step can hold; {advice}")
            self._notes.warn(f"{problem}, so steps will blur its kinetics; {advice}.")
        return _chance(rate * dt, linear)

    def tables(self, dt: float) -> SiteRules:
        """The rules for a step of `dt`. Fills in `plans`."""
        bonds, chances = [self._bonds(index, dt) for index in range(len(self.pairs))], []
        for index, rule in enumerate(self._model.transitions):
            chances.append(
                self.chance(f"transitions.{index}.rate", rule.label, rule.rate, dt, True)
            )
            self.plans.append(ReactionPlan(rule.label, 1, rule.rate, None, rule.rate, chances[-1]))
        rules = tabulate_rules(self._layout, self.meetings, bonds, chances, self._notes)
        return rules._replace(ceiling=rules.ceiling.clip(max=1))

    def _bonds(self, index: int, dt: float) -> dict[int, Bond]:
        """By the number of ways in which a pair matches."""
        rule, pair, (on, off) = self.meetings[index].rule, self.pairs[index], self._rates[index]
        bind = self.chance(f"bindings.{index}.rate", rule.label, on, dt, self.legacy)
        release = self.chance(f"bindings.{index}.reverse_rate", rule.label, off, dt, self.legacy)
        share = pair.k_on / pair.diffusion_limit if pair.k_on else None
        self.plans += [
            ReactionPlan(rule.label, 2, rule.rate, pair.reach, on, bind, share),
            ReactionPlan(f"{rule.label} (release)", 1, pair.k_off, pair.length, off, release),
        ]
        bonds = {}
        for ways, variant in self._variants[index].items():
            rates = (on, off) if variant == pair else self._pair_rates(index, variant)
            bind, release = (_chance(rate * dt, self.legacy) for rate in rates)
            bonds[ways] = Bond(bind, pair.length, 0.0, release)
        return bonds
