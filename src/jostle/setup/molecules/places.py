"""Where the sites of a type may be found, and how much of a bond's shell walls leave to them."""

import functools

import numpy as np
from scipy.spatial.transform import Rotation

from jostle.kernels.runtime.vector import Array
from jostle.model.confinement import MEMBRANE, habitat_of
from jostle.model.model import Model
from jostle.model.molecules import Molecule, Pattern
from jostle.model.regions import Habitat
from jostle.model.tables import Space
from jostle.setup.exposure import even_directions, wall_chances

_PROBES, _CANDIDATES = 2**15, 2**18
Kinds = tuple[Pattern, Pattern]


def shell_exposure(model: Model, kinds: Kinds, distance: float) -> float:
    """The share of a sphere around one site that the other can be in, where both have room.

    It is 0 if they share no room, and 1 if both are held, as neither then comes from a volume.
    """
    held = [is_held(model, kind) for kind in kinds]
    if all(held):
        return 1.0
    own, other = kinds[::-1] if held[1] else kinds
    space, (habitat, clearance) = model.space, _room(model, other)
    energy = model.units.thermal_energy
    if not any(held):
        rooms = _room(model, own), (habitat, clearance)
        return _exposure_of_free_sites(space, *rooms, distance, energy)
    points = _held_points(model, own)
    beside = habitat.allows(space, points)
    if not beside.any() and _stays_put(model, own):
        beside = habitat.allows(space, points, clearance - distance)  # sunk into the wall
    return _exposure(space, points, beside, (habitat, clearance), distance, energy)


def is_held(model: Model, kind: Pattern) -> bool:
    """Whether its sites keep to a surface or to given places, or hang from sites that do."""
    molecule = model.molecules[kind.molecule]
    return _holders(molecule).keys() >= set(_sites(molecule, kind))


def surfaces_meet(model: Model, kinds: Kinds, distance: float) -> bool:
    """False for anchors on two surfaces that are everywhere further apart than `distance`."""
    hosts = [_room(model, kind)[0].on for kind in kinds]
    if not all(model.molecules[kind.molecule].types[kind.type].anchor for kind in kinds):
        return True
    if hosts[0] is None or hosts[1] is None or hosts[0] == hosts[1]:
        return True
    return any(
        host.diffusion
        or np.abs(host.distance(model.space, _held_points(model, kind))).min() < distance
        for kind, host in ((kinds[0], hosts[1]), (kinds[1], hosts[0]))
    )


_Room = tuple[Habitat, float]  # with the clearance of its walls


def _room(model: Model, kind: Pattern) -> _Room:
    particle = model.particles[f"{kind.molecule}:{kind.type}"]
    habitat = habitat_of(particle, model.regions)
    if model.molecules[kind.molecule].location != "membrane":
        habitat = habitat._replace(on=None)
    return habitat, 0.0 if habitat.on else model.space.clearance(particle.radius)


@functools.lru_cache(maxsize=256)
def _exposure_of_free_sites(
    space: Space, one: _Room, two: _Room, distance: float, thermal_energy: float
) -> float:
    # Points from the smaller room fall more often into what the two share.
    own, other = sorted((one, two), key=lambda room: _spread(space, room)[1])
    points = _spread(space, own)[0]
    shared = other[0].allows(space, points, other[1])
    return _exposure(space, points, shared, other, distance, thermal_energy)


def _exposure(
    space: Space, points: Array, shared: Array, room: _Room, distance: float, thermal_energy: float
) -> float:
    """`shared` marks the points at which the partner, which has `room`, could be as well."""
    if not shared.any():
        return 0.0
    (habitat, clearance), points = room, np.resize(points, (_PROBES, 3))
    near_walls = ~habitat.allows(space, points, clearance + distance)
    probes = (points[near_walls] + distance * _directions()[:, near_walls]).reshape(-1, 3)
    chances = wall_chances(room, space, probes, thermal_energy)
    exposed = chances.sum() / len(_directions()) + np.sum(~near_walls)
    return float(exposed / np.resize(shared, _PROBES).sum())


@functools.cache
def _directions() -> Array:
    """Six for each probe."""
    first = even_directions(_PROBES, 3)
    return np.array([sign * np.roll(first, axis, axis=1) for axis in range(3) for sign in (1, -1)])


@functools.lru_cache(maxsize=64)
def _spread(space: Space, room: _Room) -> tuple[Array, float]:
    """Points that evenly fill a room, and its extent."""
    habitat, clearance = room
    for count in (2 * _PROBES, _CANDIDATES):
        points, covered = habitat.spread(space, count)
        points = points[habitat.allows(space, points, clearance)]
        if len(points) >= _PROBES:
            break
    return points[:_PROBES], covered * len(points) / count


def _sites(molecule: Molecule, kind: Pattern) -> list[int]:
    return [number for number, site in enumerate(molecule.sites) if site.type == kind.type]


def _holders(molecule: Molecule) -> dict[int, int]:
    """For each held site, nearest first: the site that it hangs from, or else itself."""
    placed, in_membrane = molecule.positions or molecule.copies, molecule.location == "membrane"
    holders = {
        site: site
        for site, kind in enumerate(map(molecule.type_of, range(len(molecule.sites))))
        if (kind.anchor or molecule.planar if in_membrane else placed and kind.diffusion == 0)
    }
    linked: dict[int, list[int]] = {}
    for first, second in molecule.links if holders else ():
        linked.setdefault(first, []).append(second)
        linked.setdefault(second, []).append(first)
    for site in (reached := list(holders)):
        for other in linked.get(site, ()):
            if other not in holders:
                holders[other] = site
                reached.append(other)
    return holders


def _stays_put(model: Model, kind: Pattern) -> bool:
    molecule = model.molecules[kind.molecule]
    holders = _holders(molecule)
    return all(holders[site] == site for site in _sites(molecule, kind))


def _held_points(model: Model, kind: Pattern) -> Array:
    """Tethers are taken as freely jointed; or as rigid, if the molecule has angles."""
    molecule, random = model.molecules[kind.molecule], np.random.default_rng(0)
    template, holders = np.array([site.position for site in molecule.sites]), _holders(molecule)
    count = min(max(8 * _PROBES // len(holders), 64), 2 * _PROBES)
    poses: dict[int, tuple[Array, Array | None]] = {}  # with the turns that a rigid tether keeps
    for site, holder in holders.items():
        if holder == site:
            poses[site] = np.resize(_roots(model, kind.molecule, site), (count, 3)), None
            continue
        points, turns = poses[holder]
        if turns is None:
            turns = Rotation.from_quat(random.normal(size=(count, 4))).as_matrix()
        points = points + turns @ (template[site] - template[holder])
        habitat, clearance = _room(model, kind._replace(type=molecule.sites[site].type))
        # Those that fit stand in for the others, or few of a long tether's would be left.
        fitting = np.flatnonzero(habitat.allows(model.space, points, clearance))
        chosen = np.resize(fitting, count) if len(fitting) else np.arange(count)
        poses[site] = points[chosen], turns[chosen] if molecule.angles else None
    return np.stack([poses[site][0] for site in _sites(molecule, kind)], axis=1).reshape(-1, 3)


def _roots(model: Model, name: str, site: int) -> Array:
    """The places of a site that is anchored, or fixed at given positions."""
    molecule = model.molecules[name]
    offset = np.subtract(
        molecule.sites[site].position, molecule.sites[molecule.reference_site].position
    )
    habitat, clearance = _room(model, Pattern(name, molecule.sites[site].type))
    if host := habitat.on:
        # A planar site keeps its height, on whichever side of its surface that is.
        inside, outside = (tuple(one for one in side if one != host) for side in habitat[:2])
        points = _spread(model.space, (Habitat(inside, outside, host), 0.0))[0]
        return points + host.direction * offset[2] * (host.shape != "sphere")
    origin = model.regions[MEMBRANE].origin if MEMBRANE in model.regions else np.zeros(3)
    if molecule.copies:
        return origin + [copy[site].position for copy in molecule.copies]
    total = max(round(molecule.amount(model.space)), 1)
    given = (origin + offset + molecule.positions)[:total]
    if len(given) == total:
        return given
    # The other copies start anywhere.
    points = np.resize(_spread(model.space, (habitat, clearance))[0], (_PROBES, 3))
    chosen = np.random.default_rng(0).permutation(_PROBES)[: _PROBES * len(given) // total]
    points[chosen] = np.resize(given, (len(chosen), 3))
    return points
