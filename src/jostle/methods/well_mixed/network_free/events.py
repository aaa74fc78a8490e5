"""Gillespie's direct method, over lists of sites, bonds and molecules that react alike.

A channel draws its members from one list or two. Its rate is the highest that any of them has, and
a trial that does not apply to those drawn changes nothing, which keeps the process exact.
"""

from typing import Any, NamedTuple

import numpy as np

from jostle.kernels.chemistry.sites import (
    ALLOSTERY,
    TRANSITIONS,
    SiteRules,
    Tallies,
    bind,
    release,
    stamp,
    try_transitions,
)
from jostle.kernels.forces.bonded import FREE
from jostle.kernels.runtime.compiler import inline, kernel, routine
from jostle.kernels.runtime.random import Stream, exponential, uniform
from jostle.kernels.runtime.status import FINISHED, NEEDS_ROOM, PAUSED
from jostle.kernels.runtime.vector import Array, Index, Records
from jostle.methods.well_mixed.network_free.forest import join, part

BIND, RELEASE, CHANGE, CHANGE_BY_OTHER, DECAY, CREATE = range(6)
# These lists come first. One always has a single member, and the other takes what cannot react.
UNITY, IDLE = range(2)

CHANNEL = np.dtype(
    [
        ("does", np.int32),
        ("first", np.uint32),  # lists
        ("second", np.uint32),
        ("is_like", np.int32),  # whether both members come from one list
        ("rate", float),
    ]
)
LIST = np.dtype([("start", np.uint32), ("length", np.uint32)])
# Where a member is listed. The members are the sites, then the bonds by their first site, and then
# the molecules.
ENTRY = np.dtype([("list", np.uint32), ("place", np.uint32)])
SLOT = np.dtype([(name, np.int64) for name in ("id", "species", "first_site", "last_site")])
CLOCK = np.dtype([("time", float), ("next_event", float), ("next_id", np.int64)])
VACANT = -1  # as the id of a molecule


class Chemistry(NamedTuple):
    channels: Records
    rules: SiteRules  # with rates
    site_lists: Array  # by room, state, and whether it is bound
    bond_lists: Array  # by two states
    room: Array  # by kind of site
    first_state: Array  # likewise
    first_molecule_list: int  # each species has one of molecules, and then one of vacant slots


class Vessel(NamedTuple):
    """One replicate. Each slot can hold a molecule of one species."""

    sites: Records
    owner: Array  # by site: its slot
    slots: Records
    lists: Records
    members: Array
    entries: Records
    forest: Records  # empty if there may be rings
    paces: Array  # by channel: the sum up to it
    clock: Records
    tallies: Tallies


@inline
def _move_to(vessel: Vessel, member: Index, target: Index) -> None:
    entry = vessel.entries[np.uint64(member)]
    if entry.list == target:
        return
    if entry.list != IDLE:
        earlier = vessel.lists[entry.list]
        earlier.length -= 1
        last = vessel.members[earlier.start + earlier.length]
        vessel.members[entry.place], vessel.entries[last].place = last, entry.place
    entry.list = target
    if target != IDLE:
        later = vessel.lists[entry.list]
        entry.place = later.start + later.length
        vessel.members[entry.place] = member
        later.length += 1


@inline
def _list_site(chemistry: Chemistry, vessel: Vessel, own: Index) -> None:
    site = vessel.sites[np.uint64(own)]
    room, is_bound = chemistry.room[np.uint32(site.kind)], np.uint32(site.partner != FREE)
    _move_to(vessel, own, chemistry.site_lists[room, np.uint32(site.state), is_bound])


@inline
def _list_bond(chemistry: Chemistry, vessel: Vessel, own: Index) -> None:
    """Of a site that is bound."""
    site = vessel.sites[np.uint64(own)]
    states = np.uint32(site.state), np.uint32(vessel.sites[np.uint32(site.partner)].state)
    _move_to(vessel, len(vessel.sites) + min(own, site.partner), chemistry.bond_lists[states])


@routine
def _list_molecule(chemistry: Chemistry, vessel: Vessel, own: Index) -> None:
    slot = vessel.slots[own]
    target = chemistry.first_molecule_list + 2 * slot.species + (slot.id == VACANT)
    _move_to(vessel, 2 * len(vessel.sites) + own, target)
    for site in range(slot.first_site, slot.last_site):
        if slot.id == VACANT:
            _move_to(vessel, site, IDLE)
        else:
            _list_site(chemistry, vessel, site)


@inline
def _sum_paces(chemistry: Chemistry, vessel: Vessel) -> float:
    total = 0.0
    for index in range(np.uint64(len(chemistry.channels))):
        channel = chemistry.channels[index]
        partners = np.int64(vessel.lists[channel.second].length) - channel.is_like
        total += channel.rate * (np.int64(vessel.lists[channel.first].length) * partners)
        vessel.paces[index] = total
    return total


@inline
def _schedule(chemistry: Chemistry, vessel: Vessel, stream: Stream, now: float) -> None:
    total = _sum_paces(chemistry, vessel)
    vessel.clock[0].next_event = now + exponential(stream) / total if total > 0 else np.inf


@kernel
def fill_lists(chemistry: Chemistry, vessel: Vessel, stream: Stream) -> bool:
    """And draw the time of the first event. False if there is a ring where none may be."""
    for slot in range(len(vessel.slots)):
        _list_molecule(chemistry, vessel, slot)
    for site in range(len(vessel.sites)):
        partner = np.int64(vessel.sites[site].partner)
        if partner > site:
            _list_bond(chemistry, vessel, site)
            if len(vessel.forest) and not join(
                vessel.forest, vessel.owner[site], vessel.owner[partner]
            ):
                return False
    _schedule(chemistry, vessel, stream, vessel.clock[0].time)
    return True


@inline
def _bind(chemistry: Chemistry, vessel: Vessel, stream: Stream, channel: Any, own: Index) -> None:
    partners = vessel.lists[channel.second]
    place = partners.start + np.uint32(uniform(stream) * (partners.length - channel.is_like))
    other = np.int64(vessel.members[place])
    if other == own:  # the last one stands in, which was left out of the draw
        other = np.int64(vessel.members[partners.start + partners.length - 1])
    if len(vessel.forest) == 0 or join(vessel.forest, vessel.owner[own], vessel.owner[other]):
        bind(vessel.sites, chemistry.rules, vessel.tallies, own, other)
        _list_site(chemistry, vessel, own)
        _list_site(chemistry, vessel, other)
        _list_bond(chemistry, vessel, own)


@inline
def _release(chemistry: Chemistry, vessel: Vessel, bond: Index) -> None:
    own = bond - len(vessel.sites)
    other = np.int64(vessel.sites[own].partner)
    if len(vessel.forest):
        part(vessel.forest, vessel.owner[own], vessel.owner[other])
    release(vessel.sites, vessel.tallies, own)
    _move_to(vessel, bond, IDLE)
    _list_site(chemistry, vessel, own)
    _list_site(chemistry, vessel, other)


@routine
def _decay(chemistry: Chemistry, vessel: Vessel, own: Index) -> None:
    slot = vessel.slots[own]
    for site in range(slot.first_site, slot.last_site):
        if vessel.sites[site].partner != FREE:
            return
    slot.id = VACANT
    vessel.tallies.decayed[slot.species] += 1
    _list_molecule(chemistry, vessel, own)


@routine
def _create(chemistry: Chemistry, vessel: Vessel, species: int) -> bool:
    """Says whether there is a slot for yet another."""
    vacant = vessel.lists[chemistry.first_molecule_list + 2 * species + 1]
    own = np.int64(vessel.members[vacant.start + vacant.length - 1]) - 2 * len(vessel.sites)
    slot, clock = vessel.slots[own], vessel.clock[0]
    slot.id, clock.next_id = clock.next_id, clock.next_id + 1
    for site in range(slot.first_site, slot.last_site):
        vessel.sites[site].state = chemistry.first_state[vessel.sites[site].kind]
    vessel.tallies.created[species] += 1
    _list_molecule(chemistry, vessel, own)
    return bool(vacant.length)


@kernel
def advance(chemistry: Chemistry, vessel: Vessel, stream: Stream, until: float, trials: int) -> int:
    """Towards `until`. It needs room once a species that is created has no vacant slot."""
    clock, last = vessel.clock[0], len(chemistry.channels) - 1
    for _ in range(trials):
        now = clock.next_event
        if now > until:
            clock.time = until
            return FINISHED
        draw, index = uniform(stream) * vessel.paces[last], np.uint64(0)
        for earlier in range(np.uint64(last)):
            index += np.uint64(vessel.paces[earlier] <= draw)
        channel, has_room = chemistry.channels[index], True
        among = vessel.lists[channel.first]
        own: Any = np.int64(vessel.members[among.start + np.uint32(uniform(stream) * among.length)])
        if channel.does == BIND:
            _bind(chemistry, vessel, stream, channel, own)
        elif channel.does == RELEASE:
            _release(chemistry, vessel, own)
        elif channel.does == DECAY:
            _decay(chemistry, vessel, own - 2 * len(vessel.sites))
        elif channel.does >= CREATE:
            has_room = _create(chemistry, vessel, channel.does - CREATE)
        else:
            trial = TRANSITIONS if channel.does == CHANGE else ALLOSTERY
            draw = uniform(stream) * channel.rate
            if try_transitions(
                vessel.sites, chemistry.rules, vessel.tallies, trial, own, draw, False
            ):
                _list_site(chemistry, vessel, own)
                if vessel.sites[own].partner != FREE:
                    _list_bond(chemistry, vessel, own)
        clock.time = now
        _schedule(chemistry, vessel, stream, now)
        is_filling = stamp(vessel.tallies, now)
        if not has_room:
            return NEEDS_ROOM
        # The log knows a site by its slot, so it is read before that changes hands.
        if is_filling or (channel.does >= DECAY and len(vessel.tallies.log)):
            break
    return PAUSED
