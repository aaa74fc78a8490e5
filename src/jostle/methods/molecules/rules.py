"""Binding rules and transitions, as the rates of kernels/site_chemistry.py.

A bond forms in a thin shell around its length L. Such a shell reacts like a sphere of that radius,
so Collins and Kimball's formula gives its intrinsic rate from the measured one.
"""

import itertools
import math

import numpy as np

from jostle.errors import InputError
from jostle.kernels import site_chemistry
from jostle.kernels.bonded import FREE
from jostle.kernels.site_chemistry import BOND_REACH, BOND_RULE, TRANSITION, SiteRules
from jostle.kernels.vector import Array
from jostle.methods.base import Notes, ReactionPlan
from jostle.methods.pair_properties import DEFAULT_STIFFNESS, PairProperties
from jostle.methods.timing import Bound
from jostle.model.copies import GivenSites
from jostle.model.model import Model
from jostle.model.molecules import Pattern, all_states, find_pattern
from jostle.model.units import rate_dimension
from jostle.theory.rates import gauss_nodes

# The pace of visits allows for this many partners at a bond's length at once.
_PARTNERS = 4
_CONDITIONS = {
    "none": site_chemistry.ALWAYS,
    "free": site_chemistry.IF_FREE,
    "bound": site_chemistry.IF_BOUND,
    "allosteric": site_chemistry.ALLOSTERIC,
}


class SiteKinetics:
    """Rates per unit of time. Without `diffusing`, only their ratios mean anything."""

    def __init__(
        self, model: Model, properties: PairProperties, notes: Notes, *, diffusing: bool
    ) -> None:
        self._model, self._properties, self._diffusing = model, properties, diffusing
        self._states = all_states(model.molecules)
        self.plans: list[ReactionPlan] = []
        self.bounds: list[Bound] = []
        self._bonds = np.zeros((len(self._states),) * 2, BOND_RULE)
        self._bonds["rule"] = FREE
        for index, rule in enumerate(model.bindings):
            sides = [find_pattern(model.molecules, text) for text in rule.between]
            entry = self._binding(index, sides)
            for pair in itertools.product(*map(self._matching, sides)):
                used = self._bonds[pair]["rule"]
                if used == FREE:
                    self._bonds[pair] = self._bonds[pair[::-1]] = entry
                elif used != index:
                    first = model.bindings[used].label
                    notes.notice(
                        f"Where both '{first}' and '{rule.label}' match, only '{first}' applies."
                    )
        self._transitions = np.array(
            [self._transition(index) for index in range(len(model.transitions))], TRANSITION
        )

    def _matching(self, pattern: Pattern) -> list[int]:
        return [number for number, state in enumerate(self._states) if pattern.matches(state)]

    def _binding(self, index: int, sides: list[Pattern]) -> tuple[float, ...]:
        model, rule, names = self._model, self._model.bindings[index], list(self._model.particles)
        kinds = [f"{side.molecule}:{side.type}" for side in sides]
        if not set(kinds) <= set(names):  # a type that no site has
            return index, 0.0, 0.0, 1.0, 0.0
        pair = names.index(kinds[0]), names.index(kinds[1])
        potential, diffusion = self._properties.potential(pair), self._properties.diffusion[pair]
        rest = potential.contact + rule.length
        stiffness = (
            rule.stiffness or 0.0
        ) / model.units.thermal_energy or DEFAULT_STIFFNESS / rest**2
        width = BOND_REACH / math.sqrt(stiffness)
        radii, weights = gauss_nodes([max(rest - width, 0.0), rest + width], lambda span: 100)
        energies = potential.energy(radii) + stiffness / 2 * (radii - rest) ** 2
        volume = float(weights @ (4 * math.pi * radii**2 * np.exp(-energies)))
        # As in `springs`, the rate of a type with itself means d[bonds]/dt = k [sites]^2.
        k_on = rule.rate * (2 if kinds[0] == kinds[1] else 1)
        share = 0.0
        if self._diffusing and k_on > 0:
            limit = 4 * math.pi * rest * diffusion
            if k_on >= 0.999 * limit:
                typed, highest = (
                    model.units.show_familiar(rate, rate_dimension(2, 3))
                    for rate in (rule.rate, limit * rule.rate / k_on)
                )
                raise InputError(
                    f"bindings.{index}.rate ('{rule.label}') = {typed}: is beyond the diffusion "
                    f"limit of {highest}; lower it, or raise the bond's length"
                )
            share = k_on / limit
        bind, release = k_on / volume / (1 - share), rule.reverse_rate / (1 - share)
        self.plans += [
            ReactionPlan(rule.label, 2, rule.rate, rest, bind, None, share or None),
            ReactionPlan(f"{rule.label} (release)", 1, rule.reverse_rate, rest, release),
        ]
        for pace, cause in ((stiffness * diffusion, "stiffness"), (2 * max(bind, release), "rate")):
            if pace > 0 and k_on > 0:
                self.bounds.append(Bound(0.1 / pace, 0.25 / pace, f"the {cause} of '{rule.label}'"))
        return index, bind, release, stiffness, rest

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
        bonds, transitions = self._bonds.copy(), self._transitions.copy()
        binding = max(_PARTNERS * bonds["bind"].max(initial=0), bonds["release"].max(initial=0)) / 2
        changing = np.bincount(transitions["before"], transitions["rate"]).max(initial=0)
        # Where time means nothing, each site is visited about once in a step.
        scale = dt if self._diffusing else 1 / (binding + changing or 1.0)
        bonds["bind"] *= scale
        bonds["release"] *= scale
        transitions["rate"] *= scale
        widths = BOND_REACH / np.sqrt(np.where(bonds["bind"] > 0, bonds["stiffness"], np.inf))
        reach = ((bonds["rest"] + widths) * (bonds["bind"] > 0)).max(axis=1, initial=0)
        paces = float(binding * scale), float(changing * scale)
        return SiteRules(bonds, transitions, reach, *paces, bool((bonds["rule"] != FREE).any()))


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
