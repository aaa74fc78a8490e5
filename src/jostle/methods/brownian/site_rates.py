"""Binding rules and transitions, as the rates of site_events.py.

A bond forms in a thin shell around its length L. Such a shell reacts like a sphere of that radius,
so Collins and Kimball's formula gives its intrinsic rate from the measured one. Where walls hide a
part of the shell, the rest reacts that much more readily.
"""

import math

import numpy as np

from jostle.errors import InputError
from jostle.kernels.chemistry.sites import BONDS, SiteRules
from jostle.kernels.runtime.vector import Array
from jostle.methods.brownian.site_events import BOND_REACH
from jostle.model.units import rate_dimension
from jostle.setup.molecules.bindings import Meeting, meetings_of
from jostle.setup.molecules.layout import Layout
from jostle.setup.molecules.rules import Bond, tabulate_rules
from jostle.setup.pair_properties import DEFAULT_STIFFNESS, PairProperties
from jostle.setup.plans import Notes, ReactionPlan
from jostle.setup.timing import Bound, stiffness_bound
from jostle.theory.rates import gauss_nodes

# The pace of visits allows for this many partners at a bond's length at once.
_PARTNERS = 4
_VISITS = 3  # to each site in a step, where time means nothing


class SiteKinetics:
    """Rates per unit of time. Without `diffusing`, only their ratios mean anything."""

    def __init__(
        self, layout: Layout, properties: PairProperties, notes: Notes, *, diffusing: bool
    ) -> None:
        self._layout, self._properties, self._diffusing = layout, properties, diffusing
        self._model = model = layout.model
        self._notes = notes
        self._kinds = {name: kind for kind, name in enumerate(model.particles)}
        self.plans: list[ReactionPlan] = []
        self.bounds: list[Bound] = []
        self._meetings = meetings_of(layout)
        self._bonds = [*map(self._binding, self._meetings)]
        self.plans += [
            ReactionPlan(one.label, 1, one.rate, None, one.rate) for one in model.transitions
        ]
        paces = [(one.rate, f"the rate of '{one.label}'") for one in model.transitions]
        paces += [(one.decay, f"the decay of {name}") for name, one in model.molecules.items()]
        self.bounds += [Bound(0.01 / pace, 0.1 / pace, cause) for pace, cause in paces if pace > 0]

    def _binding(self, meeting: Meeting) -> dict[int, Bond]:
        """By the number of ways in which a pair matches."""
        model, rule, all_ways = self._model, meeting.rule, set(meeting.ways.values())
        if not meeting.has_sites:
            return dict.fromkeys(all_ways, Bond(0.0, 0.0, 1.0, 0.0))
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
            bind, release = ways * rule.rate / volume * boost, rule.reverse_rate * boost
            bonds[ways] = Bond(bind, rest, stiffness, release)
        bind, _, _, release = bonds[max(all_ways)]
        self.plans += [
            ReactionPlan(rule.label, 2, rule.rate, rest, bind, None, share or None),
            ReactionPlan(f"{rule.label} (release)", 1, rule.reverse_rate, rest, release),
        ]
        paces = (stiffness * diffusion, "stiffness", 3.0), (2 * max(bind, release), "rate", None)
        for pace, cause, gain in paces:
            if pace > 0 and rule.rate > 0:
                self.bounds.append(
                    stiffness_bound(1 / pace, f"the {cause} of '{rule.label}'", gain)
                )
        return bonds

    def tables(self, dt: float) -> tuple[SiteRules, Array]:
        """With rates per step; and by state, how far away a partner may be."""
        every = [bond for by_ways in self._bonds for bond in by_ways.values()]
        pace = max((max(_PARTNERS * one.bind, one.release) / 2 for one in every), default=0.0)
        rates = [rule.rate for rule in self._model.transitions]
        scale = dt if self._diffusing else _VISITS / (pace + max(rates, default=0.0) or 1.0)
        bonds = [
            {
                ways: bond._replace(bind=bond.bind * scale, release=bond.release * scale)
                for ways, bond in by_ways.items()
            }
            for by_ways in self._bonds
        ]
        chances = [rate * scale for rate in rates]
        rules = tabulate_rules(self._layout, self._meetings, bonds, chances, self._notes)
        rules.ceiling[BONDS], reach = pace * scale, np.zeros(len(rules.bonds))
        for meeting, by_ways in zip(self._meetings, bonds, strict=True):
            bond, states = by_ways[max(by_ways)], np.ravel(meeting.states)
            furthest = (bond.rest + BOND_REACH / math.sqrt(bond.stiffness)) * (bond.bind > 0)
            reach[states] = np.maximum(reach[states], furthest)
        return rules, reach
