"""Species in their regions: the sizes that concentrations refer to, and what does not fit."""

from collections.abc import Mapping, Sequence

import numpy as np

from jostle.errors import InputError
from jostle.model.bodies import require_sides
from jostle.model.fields import complaint
from jostle.model.molecules import Molecule
from jostle.model.regions import SIMPLE_SURFACES, Habitat, Region, extent
from jostle.model.tables import AXES, Space, Species

# The name of the plane at `space.membrane`, which no region of the user's can have.
MEMBRANE = "space.membrane"
# Random places are found by trial, within a box around the habitat.
_SMALLEST_SHARE = 1e-4


class Confined(Species):
    """A species that does not have the whole box."""

    room: float
    starting_room: float

    def extent(self, volume: float) -> float:
        return self.room

    def amount(self, volume: float) -> float:
        return super().amount(self.starting_room)


def habitat_of(species: Species, regions: Mapping[str, Region]) -> Habitat:
    return Habitat.of(regions, species.inside, species.outside, species.on)


def room_in(key: str, habitat: Habitat, space: Space, radius: float) -> float:
    """A habitat's extent. Refuses one that a particle of this radius cannot be put in."""
    clearance = 0.0 if habitat.on else space.clearance(radius)
    if extent(habitat, space, clearance) <= _SMALLEST_SHARE * habitat.spread(space, 1)[1]:
        raise InputError(
            f"{key}: its regions and the box leave it no room, or almost none. Check their sizes, "
            "and mind that the box is centred on the origin"
        )
    return extent(habitat, space)


def confine(key: str, species: Species, regions: Mapping[str, Region], space: Space) -> Species:
    _check_permeability(key, species, regions, space)
    for name in (name for name in species.meets if not _has_own_panels(regions[name])):
        raise InputError(f"{key}.meets.{name}: {name} has no panels of its own")
    if not (species.inside or species.outside or species.on or species.start):
        return species
    _check_kinds(key, species, regions, space)
    habitat = habitat_of(species, regions)
    require_allowed(f"{key}.positions", species.positions or (), species, habitat, space)
    starting = habitat.within(regions[species.start] if species.start else None)
    return Confined.model_construct(
        **dict(species),
        room=room_in(key, habitat, space, species.radius),
        starting_room=room_in(f"{key}.start", starting, space, species.radius),
    )


def _has_own_panels(region: Region) -> bool:
    return region.shape == "panels" and not region.of


def _check_kinds(key: str, species: Species, regions: Mapping[str, Region], space: Space) -> None:
    is_on_panels = bool(species.on) and regions[str(species.on)].shape == "panels"
    if species.on and space.dimension == 2 and not is_on_panels:
        raise InputError(
            complaint(f"{key}.on", species.on, "a surface needs a 3D model, or panels")
        )
    if species.side and not is_on_panels:
        raise InputError(complaint(f"{key}.side", species.side, "is for a species on panels"))
    if (
        species.on
        and key.startswith("molecules")
        and regions[species.on].shape not in SIMPLE_SURFACES
    ):
        problem = "a multi-site molecule can be on a plane, a disk or a sphere"
        raise InputError(complaint(f"{key}.on", species.on, problem))
    if species.constant and (species.on or species.start):
        raise InputError(
            f"{key}.constant: a reservoir has no particles to place; drop on and start"
        )
    for side in ("inside", "outside", "start"):
        for name in filter(None, [species.start] if side == "start" else getattr(species, side)):
            region, problem = regions[name], ""
            if is_on_panels and (side, region.shape) == ("start", "panels"):
                continue
            require_sides(f"{key}.{side}", name, region, space)
            if name == species.on and name != MEMBRANE:
                problem = "is the surface that it is on; drop one of the two"
            elif region.diffusion and side != "start" and not region.stiffness:
                problem = f"a wall that moves must be soft; give regions.{name}.stiffness"
            elif (
                species.on
                and regions[species.on].diffusion
                and side != "start"
                and not region.stiffness
            ):
                problem = f"a moving membrane needs soft walls; give regions.{name}.stiffness"
            if problem:
                raise InputError(complaint(f"{key}.{side}", name, problem))


def _check_permeability(
    key: str, species: Species, regions: Mapping[str, Region], space: Space
) -> None:
    for name in species.crossed:
        require_sides(f"{key}.permeability", name, regions[name], space)
        problem = ""
        if species.on or species.constant or species.diffusion == 0:
            problem = "only particles that diffuse in a volume can cross a surface"
        elif name in (*species.inside, *species.outside, *species.absorbed_by):
            problem = f"{name} also confines or absorbs it. To say where it begins, use start"
        elif regions[name].diffusion:
            problem = "a surface that moves cannot be permeable"
        if problem:
            raise InputError(f"{key}.permeability.{name}: {problem}")


def check_clearance(
    key: str, species: Species, regions: Mapping[str, Region], space: Space
) -> None:
    """Only a simple wall can keep a particle at a distance, and only from one side."""
    if space.clearance(species.radius) and not species.on:
        walls = *species.inside, *species.outside, *species.absorbed_by
        for name in (*species.crossed, *(one for one in walls if not regions[one].is_simple)):
            raise InputError(
                f'space.walls = "surfaces": cannot be honoured for {key} at {name}. Meshes, '
                'combinations and permeable surfaces act on "centres"'
            )


def require_allowed(
    key: str, positions: Sequence[Sequence[float]], species: Species, habitat: Habitat, space: Space
) -> None:
    if not positions:
        return
    points = np.pad(positions, ((0, 0), (0, 3 - space.dimension)))
    # Soft walls give way, so a position from an earlier run may lie in one.
    inside, outside = (
        tuple(one for one in side if not one.stiffness)
        for side in (habitat.inside, habitat.outside)
    )
    hard = Habitat(inside, outside)
    fits = hard.allows(space, points, 0.0 if habitat.on else space.clearance(species.radius))
    if (host := habitat.on) and host.shape != "panels":  # any point is brought onto those
        size = host.radius or min(host.finest(space), max(space.size))
        fits &= np.abs(host.distance(space, points)) <= 1e-3 * size
        fits &= host.normals(space, points).any(axis=1)
    if not fits.all():
        index = int(np.argmin(fits))
        problem = "is not where its regions allow it to be"
        place = f"{key}.{index}" if key.endswith("s") else key
        raise InputError(complaint(place, positions[index], problem))


def check_regions(regions: Mapping[str, Region], space: Space) -> None:
    for name, region in regions.items():
        halves = region.halves(space)
        for axis, (side, kind) in enumerate(zip(space.size, space.boundary, strict=True)):
            if kind == "periodic" and region.is_simple and side / 2 < halves[axis] < 1e20:
                raise InputError(
                    f"regions.{name}: is wider than the periodic box along {AXES[axis]}, so it "
                    "would overlap itself; enlarge space.size"
                )
            walled = kind in ("reflecting", "absorbing")
            if region.diffusion and walled and abs(region.origin[axis]) + region.radius >= side / 2:
                raise InputError(
                    f"regions.{name}: moves, so it must start clear of the box's walls"
                )


def site_species(
    molecules: Mapping[str, Molecule], regions: Mapping[str, Region], space: Space
) -> dict[str, Species]:
    """Each type of site as a kind of particle, named `molecule:type`, for `soft` and `mc`."""
    kinds = {}
    for name, molecule in molecules.items():
        host = molecule.on or (MEMBRANE if space.membrane is not None else None)
        for number, site in enumerate(molecule.sites):
            site_type, location = molecule.type_of(number), molecule.location_of(number)
            held = site_type.anchor or molecule.planar
            side = (host,) if host and not site_type.anchor else ()
            kind = Species.model_construct(
                radius=site_type.radius,
                diffusion=site_type.diffusion,
                on=host if held else None,
                start=molecule.start,
                inside=molecule.inside + side * (location == "inside"),
                outside=molecule.outside + side * (location == "outside"),
            )
            if molecule.on or molecule.inside or molecule.outside or molecule.start:
                kind = confine(f"molecules.{name}", kind, regions, space)
            kinds[f"{name}:{site.type}"] = kind
    return kinds
