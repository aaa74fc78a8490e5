"""A model's binding and transition rules, as chances in one step."""

import itertools
import math

import numpy as np

from jostle.errors import InputError
from jostle.methods.springs.layout import Layout
from jostle.methods.springs.rates import Pair
from jostle.methods.springs.state import (
    ALLOSTERIC,
    ALLOSTERY,
    ALWAYS,
    BOND_RULE,
    IF_BOUND,
    IF_FREE,
    NONE,
    RELEASE,
    STATE_RULE,
    TRANSITIONS,
    Rules,
)
from jostle.model.molecules import find_pattern
from jostle.model.units import LENGTH, TIME, rate_dimension
from jostle.setup.molecules.bindings import Meeting
from jostle.setup.plans import Notes, ReactionPlan

# SpringSaLaD's own threshold for a warning.
HIGHEST_CHANCE = 0.05
# Walls that hide less of a shell are lost in the error of either convention.
_NEARLY_OPEN = 0.98
_CONDITIONS = {"none": ALWAYS, "free": IF_FREE, "bound": IF_BOUND, "allosteric": ALLOSTERIC}
_Bond = tuple[int, float, float, float]  # as BOND_RULE


def _chance(mean: float, linear: bool) -> float:
    return mean if linear else -math.expm1(-mean)


class Chemistry:
    """The rates of a model under a convention, which is chosen here unless the model has one."""

    def __init__(self, layout: Layout, notes: Notes) -> None:
        self._layout, self._notes = layout, notes
        self._model = model = layout.model
        self.meetings = [
            Meeting(model, index, layout.matching_states) for index in range(len(model.bindings))
        ]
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
        alike = meeting.kinds[0] == meeting.kinds[1]
        if alike and 1 in all_ways and pair.k_on:
            self._notes.notice(
                f"'{label}' joins two states of one type. As in SpringSaLaD, such a pair "
                "binds at twice the rate given."
            )
        if (exposure := meeting.exposure([pair.mean_distance])) < 0.95:
            self._notes.notice(
                f"Walls hide {1 - exposure:.0%} of the reach of '{label}'. As in SpringSaLaD, "
                "it binds about that much less than the rate given."
            )
        return dict.fromkeys(all_ways, pair.faster(1 + alike))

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

    def tables(self, dt: float) -> Rules:
        """The rules for a step of `dt`. Fills in `plans`."""
        bonds = self._bonds(dt)
        count = len(self._layout.states)
        entries = sorted(self._changes(dt), key=lambda entry: entry[0])
        places = np.array([place for place, _ in entries], np.int64)
        changes = np.array([change for _, change in entries], STATE_RULE)
        totals = np.bincount(places, changes["chance"], 2 * count).reshape(2, count)
        ceiling = np.zeros(3)
        ceiling[:RELEASE] = totals.max(1).clip(max=1)
        ceiling[RELEASE] = max((release for _, _, release, _ in bonds.values()), default=0.0)
        table = np.zeros((count, count), BOND_RULE)
        table["rule"] = NONE
        for pair, bond in bonds.items():
            table[pair] = table[pair[::-1]] = bond
        first = np.searchsorted(places, np.add.outer([0, count], np.arange(count + 1)))
        return Rules(table, changes, first, ceiling)

    def _bonds(self, dt: float) -> dict[tuple[int, int], _Bond]:
        """By two states, the later one first."""
        written: dict[tuple[int, int], _Bond] = {}
        for index, (meeting, pair) in enumerate(zip(self.meetings, self.pairs, strict=True)):
            rule = meeting.rule
            on, off = self._rates[index]
            bind = self.chance(f"bindings.{index}.rate", rule.label, on, dt, self.legacy)
            key = f"bindings.{index}.reverse_rate"
            release = self.chance(key, rule.label, off, dt, self.legacy)
            share = pair.k_on / pair.diffusion_limit if pair.k_on else None
            self.plans += [
                ReactionPlan(rule.label, 2, rule.rate, pair.reach, on, bind, share),
                ReactionPlan(f"{rule.label} (release)", 1, pair.k_off, pair.length, off, release),
            ]
            by_ways = {}
            for ways, variant in self._variants[index].items():
                rates = (on, off) if variant == pair else self._pair_rates(index, variant)
                bind, release = (_chance(rate * dt, self.legacy) for rate in rates)
                by_ways[ways] = index, bind, release, pair.length
            for states in meeting.states:
                used = written.setdefault(states, by_ways[meeting.ways[states]])
                self._note_overlap(used[0], index)
        # Of rules written in both orders, the one that names the later state first is used.
        bonds: dict[tuple[int, int], _Bond] = {}
        for states, bond in sorted(written.items(), reverse=True):
            self._note_overlap(bonds.setdefault((max(states), min(states)), bond)[0], bond[0])
        return bonds

    def _note_overlap(self, used: int, other: int) -> None:
        if used == other:
            return
        first, second = (self._model.bindings[index].label for index in (used, other))
        self._notes.notice(f"Where both '{first}' and '{second}' match, only '{first}' applies.")

    def _changes(self, dt: float) -> list[tuple[int, tuple[float, ...]]]:
        layout, molecules = self._layout, self._model.molecules
        entries: list[tuple[int, tuple[float, ...]]] = []
        for index, rule in enumerate(self._model.transitions):
            allosteric = rule.condition == "allosteric"
            site = find_pattern(molecules, rule.site, allosteric)
            partner = find_pattern(molecules, rule.partner or rule.site, allosteric)
            (before,), (after,) = map(layout.matching_states, (site, site._replace(state=rule.to)))
            kind, other = (
                0 if one.site is None else layout.kind_of[one.molecule, one.site]
                for one in (site, partner)
            )
            chance = self.chance(f"transitions.{index}.rate", rule.label, rule.rate, dt, True)
            self.plans.append(ReactionPlan(rule.label, 1, rule.rate, None, rule.rate, chance))
            allowed = layout.matching_states(partner)
            place = (ALLOSTERY if allosteric else TRANSITIONS) * len(layout.states) + before
            change = index, after, chance, _CONDITIONS[rule.condition], kind, other - kind
            entries.append((place, (*change, allowed[0], allowed[-1])))
        return entries
