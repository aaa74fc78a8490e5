"""Bindings and transitions as channels among lists. Sites that react alike share a list."""

import numpy as np

from jostle.kernels.chemistry.sites import ALLOSTERY, IF_BOUND, IF_FREE, TRANSITIONS
from jostle.kernels.runtime.vector import Array
from jostle.methods.well_mixed.network_free.events import (
    BIND,
    CHANGE,
    CHANGE_BY_OTHER,
    CHANNEL,
    CREATE,
    DECAY,
    IDLE,
    RELEASE,
    UNITY,
    Chemistry,
)
from jostle.model.molecules import heights
from jostle.setup.molecules.bindings import Meeting, meetings_of
from jostle.setup.molecules.layout import Layout
from jostle.setup.molecules.rules import Bond, tabulate_rules
from jostle.setup.plans import Notes, ReactionPlan

_ROOMS = _INSIDE, _OUTSIDE, _MEMBRANE = "inside", "outside", "membrane"


class Tables:
    """Attributes:
    chemistry: for the kernels.
    capacity: by list and species: the most members that one molecule can give it.
    """

    def __init__(self, layout: Layout, notes: Notes) -> None:
        self._layout, self._model, self._notes = layout, layout.model, notes
        model, self._meetings = layout.model, meetings_of(layout)
        locations = (model.molecules[name].location_of(site) for name, site in layout.kind_of)
        self._room = np.array([*map(_ROOMS.index, locations)], np.uint32)
        # By room and state: the most sites that one molecule can have there.
        self._most = np.zeros((len(_ROOMS), len(layout.states)), int)
        for room, state in zip(self._room, layout.state, strict=True):
            self._most[room, layout.matching_states(layout.states[state]._replace(state=None))] += 1
        rates = [rule.rate for rule in model.transitions]
        bonds = [*map(self._bonds, self._meetings)]
        self.rules = tabulate_rules(layout, self._meetings, bonds, rates, notes)
        self._channels: list[tuple[int, int, int, bool, float]] = []
        self._count = 2
        site_lists, bond_lists = self._list_sites(), self._list_bonds()
        first = self._list_molecules()
        channels = np.array([one for one in self._channels if one[-1] > 0], CHANNEL)
        self.chemistry = Chemistry(
            channels, self.rules, site_lists, bond_lists, self._room, layout.state, first
        )
        self.capacity = self._capacities()
        self.plans = [ReactionPlan(one.label, 1, one.rate) for one in model.transitions]
        for rule in model.bindings:
            self.plans.append(ReactionPlan(rule.label, 2, rule.rate))
            self.plans.append(ReactionPlan(f"{rule.label} (release)", 1, rule.reverse_rate))
        self.plans += [ReactionPlan(*one[:3]) for one in layout.turnover_plans(0.0)]

    def _bonds(self, meeting: Meeting) -> dict[int, Bond]:
        rule, bonds = meeting.rule, {}
        for ways in set(meeting.ways.values()):
            factor = meeting.solver_factor(self._notes) if self._layout.as_solver else ways
            bonds[ways] = Bond(factor * rule.rate, rule.length, 0.0, rule.reverse_rate)
        return bonds

    def _pair_rates(self, rooms: Array, states: Array) -> Array:
        """Of two free sites, each in a room and a state."""
        space, states_of = self._model.space, self._layout.states
        area = space.size[0] * space.size[1]
        depths = [np.ptp(heights(space, room)) for room in _ROOMS]
        # A site in the membrane meets those of either side, and those do not meet each other.
        depth = np.array([[depths[0], np.inf, depths[0]], [np.inf, *[depths[1]] * 2], depths])
        depth, bonds = depth[np.ix_(rooms, rooms)], self.rules.bonds[np.ix_(states, states)]
        radius = np.array([self._radius(*states_of[state][:2]) for state in states])
        is_flat, layer = (
            rooms == _ROOMS.index(_MEMBRANE),
            np.add.outer(radius, radius) + bonds["rest"],
        )
        depth = np.where(np.outer(is_flat, is_flat) & (layer > 0), 2 * layer, depth)
        self._note_rooms(bonds, depth, states)
        return np.asarray(bonds["bind"] / (area * np.where(depth > 0, depth, np.inf)))

    def _radius(self, molecule: str, kind: str) -> float:
        return self._model.molecules[molecule].types[kind].radius

    def _note_rooms(self, bonds: Array, depth: Array, states: Array) -> None:
        molecules = self._model.molecules
        owners = (molecules[self._layout.states[state].molecule] for state in states)
        is_held = np.array([one.location == _MEMBRANE for one in owners], bool)
        for index, meeting in enumerate(self._meetings):
            own, name = (bonds["rule"] == index) & (bonds["bind"] > 0), meeting.rule.label
            if own.any() and np.isinf(depth[own]).all():
                self._notes.warn(f"The membrane parts the sites of '{name}', so they never bind.")
            elif (own & np.outer(is_held, is_held)).any():
                self._notes.notice(
                    f"Both sites of '{name}' are held at the membrane. ssa stirs them through "
                    "their compartment, and two anchors through a layer of two bond lengths."
                )

    def _ceiling(self, trial: int, state: int, is_bound: bool) -> float:
        first = self.rules.first_transition[trial]
        own = self.rules.transitions[first[state] : first[state + 1]]
        own = own[own["condition"] != (IF_FREE if is_bound else IF_BOUND)]
        # Rules for different sites of a type never apply together.
        return float(np.bincount(own["kind"], own["chance"]).max(initial=0))

    def _list_sites(self) -> Array:
        rooms, states = np.nonzero(self._most)
        rates = self._pair_rates(rooms, states)
        lists = np.full((*self._most.shape, 2), IDLE, np.uint32)
        known: dict[tuple[bytes, float, float], int] = {}
        binding: dict[int, int] = {}  # by list: a row of `rates`
        for row, (room, state) in enumerate(zip(rooms, states, strict=True)):
            for is_bound in (False, True):
                partners = b"" if is_bound or not rates[row].any() else rates[row].tobytes()
                own, other = (
                    self._ceiling(k, int(state), is_bound) for k in (TRANSITIONS, ALLOSTERY)
                )
                if not (partners or own or other):
                    continue
                if (key := (partners, own, other)) not in known:
                    known[key] = new = self._new_list()
                    self._channels += [(CHANGE, new, UNITY, False, own)]
                    self._channels += [(CHANGE_BY_OTHER, new, UNITY, False, other)]
                    binding |= {new: row} if partners else {}
                lists[room, state, int(is_bound)] = known[key]
        self._channels += [
            (BIND, one, two, one == two, rates[binding[one], binding[two]] / (1 + (one == two)))
            for one in binding
            for two in binding
            if one <= two
        ]
        return lists

    def _new_list(self) -> int:
        self._count += 1
        return self._count - 1

    def _list_bonds(self) -> Array:
        rates = self.rules.bonds["release"]
        lists = np.full(rates.shape, IDLE, np.uint32)
        for rate in np.unique(rates[rates > 0]):
            lists[rates == rate] = new = self._new_list()
            self._channels.append((RELEASE, new, UNITY, False, rate))
        return lists

    def _list_molecules(self) -> int:
        first = self._count
        for species, one in enumerate(self._layout.molecules):
            self._channels.append((DECAY, first + 2 * species, UNITY, False, one.decay))
            rate = one.creation * one.volume(self._model.space)
            self._channels.append((CREATE + species, UNITY, UNITY, False, rate))
        self._count += 2 * len(self._layout.molecules)
        return first

    def _capacities(self) -> Array:
        layout, chemistry = self._layout, self.chemistry
        capacity = np.zeros((self._count, len(layout.sizes)), np.int64)
        for kind, species in enumerate(layout.species):
            own = layout.matching_states(layout.states[layout.state[kind]]._replace(state=None))
            lists = chemistry.site_lists[self._room[kind], own], chemistry.bond_lists[own]
            capacity[np.union1d(*lists), species] += 1
        capacity[chemistry.first_molecule_list :] = np.eye(len(layout.sizes)).repeat(2, axis=0)
        capacity[IDLE] = 0
        return capacity
