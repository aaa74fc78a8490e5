"""How much of the space around a molecule the walls leave to a partner that would react."""

import functools
from typing import NamedTuple

import numpy as np

from jostle.kernels.runtime.vector import Array
from jostle.model.bodies import lack_of_sides
from jostle.model.regions import Habitat, Region, even_points
from jostle.model.tables import Space
from jostle.setup.clouds import Cloud
from jostle.setup.kinetics import Channel, Venue
from jostle.setup.lineup import centre_weight, line_up
from jostle.setup.plans import Notes
from jostle.setup.rooms import MOSTLY_OPEN, Rooms
from jostle.theory.pair_potential import PairPotential
from jostle.theory.rates import gauss_nodes

_PROBES, _ROUGH_PROBES = 2**15, 2**12
_NO_POTENTIAL = PairPotential()


class _Member(NamedTuple):
    habitat: Habitat
    clearance: float


class _Meeting(NamedTuple):
    """All that an exposure depends on, so that like channels share one."""

    space: Space
    anchor: _Member
    partner: _Member
    pinned: Cloud | None
    site: Habitat | None  # None for a pair that reacts across what parts it
    slack: float
    thermal_energy: float  # zero if all walls are hard
    # The new products that are not on a surface, each at anchor + place * (partner - anchor) for
    # any one of its places.
    products: tuple[tuple[_Member, tuple[float, ...]], ...] = ()
    partitions: tuple[Region, ...] = ()  # that the two must be on one side of
    side: int = 0  # of the anchor's surface, from which the partner must come


class Exposure:
    """The reactive volume of a channel, over what it would be with no wall nearby.

    It is a mean over the places where the reactants are, so a rate divided by it gives the typed
    one in a stirred system. `soft` says whether walls with a stiffness yield.
    """

    def __init__(self, rooms: Rooms, thermal_energy: float, *, soft: bool) -> None:
        self._rooms, self._thermal_energy = rooms, thermal_energy * soft
        self._diffusion = np.array([one.diffusion or 0.0 for one in rooms.species])
        self._meeting = functools.cache(self._describe)
        self._wandered = functools.cache(Cloud.wandered)

    def of_ball(
        self, channel: Channel, distance: float, potential: PairPotential = _NO_POTENTIAL
    ) -> float:
        """For a pair that reacts within a distance, and whose products must find room."""
        if not self._rooms.is_uneven or _is_unbounded(meeting := self._meeting(channel, True)):
            return 1.0
        radii, weights = gauss_nodes([0.0, distance], lambda span: 16)
        weights *= radii ** (_dimension(meeting) - 1)
        if potential:
            weights *= np.exp(potential.lowest(distance) - potential.energy(radii))
        # The innermost shells hardly count.
        radii = np.maximum(radii, radii[np.argmax(weights.cumsum() > 0.01 * weights.sum())])
        return float(weights @ _shells(meeting, radii, _PROBES) / (weights.sum() or 1.0))

    def of_shell(self, channel: Channel, distance: float) -> float:
        """For a pair that reacts at a distance."""
        return float(_shells(self._meeting(channel, False), np.array([distance]), _PROBES)[0])

    def note_hidden_contact(self, channel: Channel, contact: float, notes: Notes) -> float:
        """The share of the contact sphere on which an intrinsic rate acts, with a note if small.

        For a partner on a surface, the rate is that of the side which can be reached.
        """
        rooms = self._rooms
        if sum(bool(rooms.species[one].on) for one in channel.reactants) == 1:
            return 1.0
        share = self.of_shell(channel, contact)
        if share < MOSTLY_OPEN:
            (notes.warn if rooms.anchor(channel) in rooms.pinned else notes.notice)(
                f"Walls hide {1 - share:.0%} of the contact of '{channel.label}', and an intrinsic "
                "rate acts only on the rest. A macroscopic rate would be made up for that."
            )
        return share

    def roughly(self, channel: Channel, distances: Array) -> Array:
        """Of balls, to some per cent, and never zero."""
        shares = _shells(self._meeting(channel, False), 0.7 * distances, _ROUGH_PROBES)
        return np.maximum(shares, 1 / _ROUGH_PROBES)

    def across(self, channel: Channel, distance: float, potential: PairPotential) -> float:
        """For reactants that share no room: the chance that two are in range, over V_eff."""
        rooms = self._rooms
        anchor = rooms.anchor(channel)
        partner = channel.partner_of(anchor)
        host = rooms.habitats[partner].on
        if partner in rooms.pinned and not host:
            partner, anchor, host = anchor, partner, rooms.habitats[anchor].on
        if host is None:
            return self.of_ball(channel, distance, potential) / rooms.extents[partner]
        # The ball cuts a disk out of the other surface.
        gaps = np.abs(host.distance(rooms.space, rooms.whereabouts(anchor).points))
        radii = distance * (np.arange(200) + 0.5) / 200
        rings = 2 * np.pi * radii * distance / 200 * np.exp(-potential.energy(radii))
        area = rings @ np.searchsorted(np.sort(gaps), radii) / len(gaps)
        return float(area / rooms.extents[partner] / potential.boltzmann_volume(distance, 3))

    def _lingerer(self, channel: Channel) -> int | None:
        """A reactant that keeps near to its start, while its partner comes from afar."""
        rooms = self._rooms
        slow, fast = sorted(channel.reactants, key=self._diffusion.__getitem__)
        is_free = slow not in rooms.pinned and not (
            rooms.species[slow].on or rooms.species[fast].on
        )
        lingers = slow in rooms.lingering and fast not in rooms.lingering
        return slow if is_free and lingers and rooms.share(channel) == 1 else None

    def note_drift(self, channel: Channel, distance: float, notes: Notes) -> None:
        """Warn where slow molecules start at a wall, but one rate cannot serve the whole run."""
        rooms, radius = self._rooms, np.array([distance])
        slow, fast = sorted(channel.reactants, key=self._diffusion.__getitem__)
        start, meeting = rooms.slow_starts.get(slow), self._meeting(channel, False)
        is_held = slow in rooms.pinned or rooms.species[slow].on or rooms.species[fast].on
        if start is None or is_held or fast in rooms.slow_starts or not rooms.is_uneven:
            return
        at_first = meeting._replace(anchor=self._member(slow), partner=self._member(fast))
        first = _shells(at_first._replace(pinned=start), radius, _ROUGH_PROBES)[0]
        if (error := 1 - first / (_shells(meeting, radius, _ROUGH_PROBES)[0] or 1.0)) > 0.1:
            notes.warn(
                f"'{channel.label}' runs up to {error:.0%} too slowly at first, since a reactant "
                "starts at a wall, but drifts away from the wall or is also made elsewhere. Keep "
                "it there with `on`, or give the others another name."
            )

    def _member(self, species: int, *, with_size: bool = True) -> _Member:
        rooms = self._rooms
        entry, habitat = rooms.species[species], rooms.habitats[species]
        return _Member(habitat, rooms.space.clearance(entry.radius) * (with_size and not entry.on))

    def _describe(self, channel: Channel, with_products: bool) -> _Meeting:
        rooms, lineup = self._rooms, line_up(channel)
        anchor, slow = rooms.anchor(channel), self._lingerer(channel)
        places = rooms.pinned.get(anchor)
        if slow is not None:
            anchor, habitat = slow, rooms.habitats[slow]
            places = self._wandered(rooms.lingering[slow], habitat, rooms.roaming[slow])
        first = lineup.reactants.index(anchor)
        meeting = _Meeting(
            rooms.space,
            self._member(anchor),
            self._member(lineup.reactants[1 - first]),
            places,
            rooms.site(channel) if rooms.share(channel) else None,
            rooms.slack(channel) * (anchor in rooms.pinned),
            self._thermal_energy,
            partitions=rooms.partitions(channel.reactants + channel.products),
            side=rooms.side(channel, lineup.reactants[1 - first], 0),
        )
        if not with_products:
            # Anchors beside the site are sampled too, but do not react.
            is_partial = meeting.site is not None and rooms.share(channel) < 1
            at_site = (_Member(rooms.site(channel)._replace(on=None), -meeting.slack), (0.0,))
            return meeting._replace(products=(at_site,) * is_partial)
        balanced = channel.reverse is not None and channel.detailed_balance
        weight = centre_weight(channel, lineup, self._diffusion) * (len(lineup.products) == 1)
        crossing, products = rooms.crossing(channel, *lineup), []
        # As kernels/chemistry/reactions.py places them, counted from the first reactant.
        for own, species in enumerate(lineup.products[:2]):
            mirrored = 2 - 3 * own
            tried = [mirrored if own == crossing else weight or own]
            tried += [] if balanced else [own, mirrored, 1 - own]
            if species != lineup.reactants[own] and not rooms.species[species].on:
                member = self._member(species, with_size=balanced)
                if balanced and own != crossing and (side := rooms.side(channel, species, 1)):
                    meeting = meeting._replace(side=side)
                products.append((member, tuple(1 - one if first else one for one in tried)))
        if channel.venue != Venue():
            products.append((_Member(rooms.venue(channel), 0.0), (abs(first - weight),)))
        return meeting._replace(products=tuple(products))


def _is_unbounded(meeting: _Meeting) -> bool:
    is_open = meeting.site == Habitat() and not meeting.partitions
    return is_open and "reflecting" not in meeting.space.boundary


def _dimension(meeting: _Meeting) -> int:
    host = meeting.anchor.habitat.on
    return 2 if host and host == meeting.partner.habitat.on else meeting.space.dimension


def _shells(meeting: _Meeting, radii: Array, probes: int) -> Array:
    """From a fixed ladder of radii, which all pairs in like rooms share."""
    if _is_unbounded(meeting):
        return np.ones(len(radii))
    per_octave, unit = 4 if probes == _PROBES else 1, max(meeting.space.size)
    rungs = np.floor(per_octave * np.log2(radii / unit))
    ladder = unit * 2 ** (np.union1d(rungs, rungs + 1) / per_octave)
    shares = np.array([_shell(meeting, radius, probes) for radius in ladder])
    # Beside a flat wall, and across a cleft, it is this product that is linear.
    return np.interp(radii, ladder, ladder * shares) / radii


@functools.lru_cache(maxsize=4096)
def _shell(meeting: _Meeting, radius: float, probes: int) -> float:
    """For a pair that shares no site, it is the mean over all anchors."""
    space = meeting.space
    margin = 2 ** np.ceil(np.log2(max(radius / max(meeting.space.size), 0.01)))
    anchors, headings, at_site = _probes(meeting, margin * max(space.size), probes)
    offsets = radius * headings
    if _dimension(meeting) == 2 and (host := meeting.anchor.habitat.on) and host.shape == "sphere":
        dip = min(radius / (2 * host.radius), 1.0)
        offsets = offsets * np.sqrt(1 - dip**2) - (anchors - host.origin) * (2 * dip**2)
    # Few particles are left near an absorbing wall, so it hides none.
    kinds = tuple("open" if kind == "absorbing" else kind for kind in space.boundary)
    space = space.model_copy(update={"boundary": kinds})
    # Where both can enter a soft wall, it hides as much as a hard one.
    yielding = meeting.thermal_energy * bool(meeting.pinned or meeting.anchor.habitat.on)
    chances = wall_chances(meeting.partner, space, anchors + offsets, yielding)
    for partition in meeting.partitions:
        own, other = (partition.distance(space, one) for one in (anchors, anchors + offsets))
        chances *= (own * other >= 0) | (np.abs(own) <= 1e-9 * max(space.size))
    if meeting.side and (surface := meeting.anchor.habitat.on):
        heights = surface.distance(space, anchors + offsets)
        if lack_of_sides(surface, space):
            heights = (surface.normals(space, anchors) * offsets).sum(axis=1)
        chances *= heights * meeting.side < 0
    for product, places in meeting.products:
        fits = [wall_chances(product, space, anchors + one * offsets, yielding) for one in places]
        chances *= np.max(fits, axis=0) > 0
    return float(chances.sum() / (at_site or 1))


@functools.lru_cache(maxsize=16)
def _probes(meeting: _Meeting, reach: float, count: int) -> tuple[Array, Array, int]:
    """Anchors within reach of the site, a direction for each, and how many are at the site."""
    space, host = meeting.space, meeting.anchor.habitat.on
    if meeting.pinned:
        anchors = np.resize(meeting.pinned.few, (count, 3))
    else:
        anchors = _spread_near_site(meeting, reach, count)
    headings = even_directions(len(anchors), space.dimension)
    if host and _dimension(meeting) == 2:
        up = host.normals(space, anchors)
        headings -= up * (headings * up).sum(axis=1, keepdims=True)
        headings /= np.linalg.norm(headings, axis=1, keepdims=True)
    at_site = (meeting.site or Habitat()).allows(space, anchors, -meeting.slack)
    return anchors, headings, int(at_site.sum())


def even_directions(count: int, dimension: int) -> Array:
    """Any stretch of them is even, and has nothing in common with the points of a habitat."""
    evenly = even_points(count, np.sqrt([2.0, 3.0]))
    height, angle = (2 * evenly[:, 0] - 1) * (dimension - 2), 2 * np.pi * evenly[:, 1]
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])


def _spread_near_site(meeting: _Meeting, reach: float, count: int) -> Array:
    space, (habitat, clearance) = meeting.space, meeting.anchor
    low, high = (meeting.site or habitat).bounds(space)
    sides = (high - low + 4 * reach)[: space.dimension]
    if habitat.on is None and sides.min() > 0 and (sides < space.size).any():
        centre = tuple((low + high)[: space.dimension] / 2)
        near = Region.model_construct(shape="box", centre=centre, size=tuple(sides))
        habitat = habitat.within(near)
    points = habitat.spread(space, count)[0]
    if (found := habitat.allows(space, points, clearance).mean()) < 0.25:
        points = habitat.spread(space, int(count / max(found, 1 / 16)))[0]
    return points[habitat.allows(space, points, clearance)]


def wall_chances(
    member: tuple[Habitat, float], space: Space, points: Array, thermal_energy: float
) -> Array:
    """The Boltzmann factor of a habitat's walls, at a clearance. Hard ones, without an energy."""
    habitat, clearance = member
    chances = Habitat().allows(space, points, clearance).astype(float)
    tolerance = 1e-9 * max(space.size)
    for side, regions in ((1, habitat.inside), (-1, habitat.outside)):
        for region in regions:
            depth = np.maximum(side * region.distance(space, points) + clearance, 0.0)
            if region.stiffness and thermal_energy:
                energy = region.stiffness / thermal_energy / 2 * depth**2
                chances *= np.exp(-energy) * (energy < 12.5)
            else:
                chances *= depth <= tolerance
    if habitat.on and habitat.on.shape == "disk":
        chances *= habitat.on.distance(space, points) <= 1e-3 * habitat.on.radius
    return chances
