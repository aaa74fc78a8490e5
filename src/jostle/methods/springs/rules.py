"""A model's binding and transition rules, as chances in one step."""

import itertools
import math

import numpy as np

from jostle.errors import InputError
from jostle.kernels.vector import Array
from jostle.methods.base import Notes, ReactionPlan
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

# SpringSaLaD's own threshold for a warning.
HIGHEST_CHANCE = 0.05
_CONDITIONS = {"none": ALWAYS, "free": IF_FREE, "bound": IF_BOUND, "allosteric": ALLOSTERIC}


class Chemistry:
    """The rates of a model under a convention, which is chosen here unless the model has one."""

    def __init__(self, layout: Layout, notes: Notes) -> None:
        self._layout, self._notes = layout, notes
        self._model = model = layout.model
        nanometre = model.units.convert("1 nm", LENGTH)
        self.partners = [
            [find_pattern(model.molecules, text) for text in rule.between]
            for rule in model.bindings
        ]
        self.pairs = [
            Pair.of(
                rule,
                [model.molecules[side.molecule].types[side.type] for side in sides],
                sides[0][:2] == sides[1][:2],
                nanometre,
            )
            for rule, sides in zip(model.bindings, self.partners, strict=True)
        ]
        self.legacy = self._is_legacy()
        self._rates = [self._pair_rates(index) for index in range(len(self.pairs))]
        self.plans: list[ReactionPlan] = []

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

    def _pair_rates(self, index: int) -> tuple[float, float]:
        pair = self.pairs[index]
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
        return rate * dt if linear else -math.expm1(-rate * dt)

    def tables(self, dt: float) -> Rules:
        """The rules for a step of `dt`. Fills in `plans`."""
        bonds = self._bond_table(dt)
        count = len(self._layout.states)
        entries = sorted(self._changes(dt), key=lambda entry: entry[0])
        places = np.array([place for place, _ in entries], np.int64)
        changes = np.array([change for _, change in entries], STATE_RULE)
        totals = np.bincount(places, changes["chance"], 2 * count).reshape(2, count)
        ceiling = np.zeros(3)
        ceiling[:RELEASE], ceiling[RELEASE] = totals.max(1).clip(max=1), bonds["release"].max()
        first = np.searchsorted(places, np.add.outer([0, count], np.arange(count + 1)))
        return Rules(bonds, changes, first, ceiling)

    def _bond_table(self, dt: float) -> Array:
        bindings, matching = self._model.bindings, self._layout.matching_states
        table = np.zeros((len(self._layout.states),) * 2, BOND_RULE)
        table["rule"] = NONE
        for index, (rule, pair) in enumerate(zip(bindings, self.pairs, strict=True)):
            on, off = self._rates[index]
            bind = self.chance(f"bindings.{index}.rate", rule.label, on, dt, self.legacy)
            key = f"bindings.{index}.reverse_rate"
            release = self.chance(key, rule.label, off, dt, self.legacy)
            share = pair.k_on / pair.diffusion_limit if pair.k_on else None
            self.plans += [
                ReactionPlan(rule.label, 2, rule.rate, pair.reach, on, bind, share),
                ReactionPlan(f"{rule.label} (release)", 1, pair.k_off, pair.length, off, release),
            ]
            sides = self.partners[index]
            for states in itertools.product(*map(matching, sides)):
                if table[states]["rule"] == NONE:
                    table[states] = index, bind, release, pair.length
                else:
                    self._note_overlap(table[states]["rule"], index)
            if sides[0][:2] == sides[1][:2] and len({side.state for side in sides} - {None}) == 2:
                self._notes.notice(
                    f"'{rule.label}' joins two states of one type. As in SpringSaLaD, such a pair "
                    "binds at twice the rate given."
                )
        # Of rules written in both orders, the one that names the later state first is used.
        for later, earlier in zip(*np.tril_indices(len(table), -1), strict=True):
            used, other = table[later, earlier].copy(), table[earlier, later].copy()
            if used["rule"] == NONE:
                used = other
            elif other["rule"] not in (NONE, used["rule"]):
                self._note_overlap(used["rule"], other["rule"])
            table[later, earlier] = table[earlier, later] = used
        return table

    def _note_overlap(self, used: int, other: int) -> None:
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
