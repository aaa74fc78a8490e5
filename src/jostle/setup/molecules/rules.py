"""Binding rules and transitions, as the rates of kernels/site_chemistry.py.

A bond forms in a thin shell around its length L. Such a shell reacts like a sphere of that radius,
so Collins and Kimball's formula gives its intrinsic rate from the measured one. Where walls hide a
part of the shell, the rest reacts that much more readily.
"""

import math
from typing import NamedTuple

import numpy as np

from jostle.errors import InputError
from jostle.kernels.chemistry import site_chemistry
from jostle.kernels.chemistry.site_chemistry import BOND_REACH, BOND_RULE, TRANSITION, SiteRules
from jostle.kernels.forces.bonded import FREE
from jostle.kernels.runtime.vector import Array
from jostle.model.copies import GivenSites
from jostle.model.model import Model
from jostle.model.molecules import StateNumbers, all_states, find_pattern
from jostle.model.units import rate_dimension
from jostle.setup.molecules.bindings import Meeting
from jostle.setup.pair_properties import DEFAULT_STIFFNESS, PairProperties
from jostle.setup.plans import Notes, ReactionPlan
from jostle.setup.timing import Bound
from jostle.theory.rates import gauss_nodes

# The pace of visits allows for this many partners at a bond's length at once.
_PARTNERS = 4
_CONDITIONS = {
    "none": site_chemistry.ALWAYS,
    "free": site_chemistry.IF_FREE,
    "bound": site_chemistry.IF_BOUND,
    "allosteric": site_chemistry.ALLOSTERIC,
}


class _Bond(NamedTuple):
    rule: int
    bind: float
    release: float
    stiffness: float
    rest: float


class SiteKinetics:
    """Rates per unit of time. Without `diffusing`, only their ratios mean anything."""

    def __init__(
        self, model: Model, properties: PairProperties, notes: Notes, *, diffusing: bool
    ) -> None:
        self._model, self._properties, self._diffusing = model, properties, diffusing
        self._notes, self._matching = notes, StateNumbers(model.molecules)
        self._kinds = {name: kind for kind, name in enumerate(model.particles)}
        self.plans: list[ReactionPlan] = []
        self.bounds: list[Bound] = []
        bonds: dict[tuple[int, int], _Bond] = {}
        for index, rule in enumerate(model.bindings):
            meeting = Meeting(model, index, self._matching)
            by_ways = self._binding(index, meeting)
            for pair, ways in meeting.ways.items():
                if (used := bonds.setdefault(pair, by_ways[ways]).rule) != index:
                    first = model.bindings[used].label
                    notes.notice(
                        f"Where both '{first}' and '{rule.label}' match, only '{first}' applies."
                    )
        self._bonds = np.array(list(bonds.values()), BOND_RULE)
        self._pairs = np.array(list(bonds), np.int64).reshape(-1, 2).T
        self._transitions = np.array(
            [self._transition(index) for index in range(len(model.transitions))], TRANSITION
        )
        self._tables: dict[float, SiteRules] = {}

    def _binding(self, index: int, meeting: Meeting) -> dict[int, _Bond]:
        """By the number of ways in which a pair matches."""
        model, rule, all_ways = self._model, meeting.rule, set(meeting.ways.values())
        if not meeting.has_sites:
            return dict.fromkeys(all_ways, _Bond(index, 0.0, 0.0, 1.0, 0.0))
        pair = self._kinds[meeting.kinds[0]], self._kinds[meeting.kinds[1]]
        potential, diffusion = self._properties.potential(pair), self._properties.diffusion[pair]
        rest = potential.contact + rule.length
        stiffness = (
            rule.stiffness or 0.0
        ) / model.units.thermal_energy or DEFAULT_STIFFNESS / rest**2
        width = BOND_REACH / math.sqrt(stiffness)
        radii, weights = gauss_nodes([max(rest - width, 0.0), rest + width], lambda span: 100)
        energies = potential.energy(radii) + stiffness / 2 * (radii - rest) ** 2
        shells = weights * 4 * math.pi * radii**2 * np.exp(-energies)
        # Two radii with the mean and the spread of the bond's length stand for all of them.
        mean = np.average(radii, weights=shells)
        spread = math.sqrt(np.average((radii - mean) ** 2, weights=shells))
        exposure = meeting.correction([mean - spread, mean + spread], rest + width, self._notes)
        volume, share = float(shells.sum()) * exposure, 0.0
        if self._diffusing and rule.rate > 0:
            limit = 4 * math.pi * rest * diffusion * exposure / max(all_ways)
            if rule.rate >= 0.999 * limit:
                typed, highest = (
                    model.units.show_familiar(rate, rate_dimension(2, 3))
                    for rate in (rule.rate, limit)
                )
                raise InputError(
                    f"{meeting.key}.rate ('{rule.label}') = {typed}: is beyond the diffusion "
                    f"limit of {highest}; lower it, or raise the bond's length"
                )
            share = rule.rate / limit
        bonds = {}
        for ways in all_ways:
            boost = 1 / (1 - share * ways / max(all_ways))
            rates = ways * rule.rate / volume * boost, rule.reverse_rate * boost
            bonds[ways] = _Bond(index, *rates, stiffness, rest)
        _, bind, release, _, _ = bonds[max(all_ways)]
        self.plans += [
            ReactionPlan(rule.label, 2, rule.rate, rest, bind, None, share or None),
            ReactionPlan(f"{rule.label} (release)", 1, rule.reverse_rate, rest, release),
        ]
        for pace, cause in ((stiffness * diffusion, "stiffness"), (2 * max(bind, release), "rate")):
            if pace > 0 and rule.rate > 0:
                self.bounds.append(Bound(0.1 / pace, 0.25 / pace, f"the {cause} of '{rule.label}'"))
        return bonds

    def _transition(self, index: int) -> tuple[float, ...]:
        molecules, rule = self._model.molecules, self._model.transitions[index]
        allosteric = rule.condition == "allosteric"
        site = find_pattern(molecules, rule.site, allosteric)
        partner = find_pattern(molecules, rule.partner or rule.site, allosteric)
        (before,), (after,) = map(self._matching, (site, site._replace(state=rule.to)))
        number, allowed = site.site or 0, self._matching(partner)
        self.plans.append(ReactionPlan(rule.label, 1, rule.rate, None, rule.rate))
        if rule.rate > 0:
            self.bounds.append(
                Bound(0.01 / rule.rate, 0.1 / rule.rate, f"the rate of '{rule.label}'")
            )
        condition = _CONDITIONS[rule.condition]
        return (
            before,
            after,
            rule.rate,
            condition,
            number,
            (partner.site or 0) - number,
            allowed[0],
            allowed[-1],
        )

    def tables(self, dt: float) -> SiteRules:
        if dt not in self._tables:
            self._tables[dt] = self._tabulate(dt)
        return self._tables[dt]

    def _tabulate(self, dt: float) -> SiteRules:
        bonds, transitions = self._bonds.copy(), self._transitions.copy()
        binding = max(_PARTNERS * bonds["bind"].max(initial=0), bonds["release"].max(initial=0)) / 2
        changing = np.bincount(transitions["before"], transitions["rate"]).max(initial=0)
        # Where time means nothing, each site is visited about once in a step.
        scale = dt if self._diffusing else 1 / (binding + changing or 1.0)
        bonds["bind"] *= scale
        bonds["release"] *= scale
        transitions["rate"] *= scale
        widths = BOND_REACH / np.sqrt(np.where(bonds["bind"] > 0, bonds["stiffness"], np.inf))
        count = len(all_states(self._model.molecules))
        reach, table = np.zeros(count), np.zeros((count, count), BOND_RULE)
        np.maximum.at(reach, self._pairs[0], (bonds["rest"] + widths) * (bonds["bind"] > 0))
        table["rule"] = FREE
        table[*self._pairs] = bonds
        paces = float(binding * scale), float(changing * scale)
        return SiteRules(table, transitions, reach, *paces, len(bonds) > 0)


def carried_over(sites: Array, rules: SiteRules) -> Array:
    """A copy of the sites of an earlier stage, with their bonds breaking at the present rates."""
    sites = sites.copy()
    bound = sites["partner"] != FREE
    partners = sites["state"][sites["partner"][bound]]
    sites["release"][bound] = rules.bonds["release"][sites["state"][bound], partners]
    return sites


def take_given(sites: Array, given: GivenSites, rules: SiteRules) -> None:
    sites["state"], sites["partner"] = given.state, given.partner
    bonds = rules.bonds[given.state, given.state[given.partner]]
    for key in ("rule", "stiffness", "rest", "release"):
        sites[key] = bonds[key]
