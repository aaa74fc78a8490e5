"""Regions that are made of other regions, or of triangles."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from jostle.errors import InputError
from jostle.model.fields import complaint
from jostle.model.mesh import Mesh, mesh_of
from jostle.model.mesh_file import MeshFile
from jostle.model.panelling import among_panels
from jostle.model.patches import Patch, spread_over
from jostle.model.regions import COMBINATIONS, ENDLESS, Region, periods_of
from jostle.model.tables import AXES, Space
from jostle.model.units import LENGTH, Units

_MOST_PARTS, _DEEPEST = 5000, 100
# A little more may be slivers that fold over, which real meshes have.
_MOST_TANGLED = 0.005


class Meshed(Region):
    """`centre` is that of the box around the mesh."""

    model_config = pydantic.ConfigDict(arbitrary_types_allowed=True)
    mesh: Mesh

    def halves(self, space: Space) -> np.ndarray:
        return np.array(self.size) / 2

    def finest(self, space: Space) -> float:
        return self.mesh.finest

    def distance(self, space: Space, points: np.ndarray) -> np.ndarray:
        return self.mesh.measure(self.offsets(space, points))[0]

    def normals(self, space: Space, points: np.ndarray) -> np.ndarray:
        return self.mesh.measure(self.offsets(space, points))[1]

    def patches(self, space: Space, low: np.ndarray, high: np.ndarray) -> list[Patch]:
        area = float(self.mesh.areas.sum())
        return [Patch(area, lambda *numbers: self.origin + self.mesh.spread(*numbers))]


class Combined(Region):
    """`centre` and `size` are those of a box around it."""

    members: tuple[Region, ...]

    @property
    def parts(self) -> tuple[Region, ...]:
        return tuple(part for member in self.members for part in member.parts)

    def halves(self, space: Space) -> np.ndarray:
        return np.array(self.size) / 2

    def finest(self, space: Space) -> float:
        return min(float(self.halves(space).min()), *(one.finest(space) for one in self.members))

    def distance(self, space: Space, points: np.ndarray) -> np.ndarray:
        """The sign is exact. It is too short where the nearest part's surface is hidden."""
        total, sign = self.members[0].distance(space, points), 1 - 2 * (self.shape == "difference")
        for member in self.members[1:]:
            keep = np.minimum if self.shape == "union" else np.maximum
            total = keep(total, sign * member.distance(space, points))
        return total

    def cover(
        self, space: Space, low: np.ndarray, high: np.ndarray, evenly: np.ndarray
    ) -> tuple[np.ndarray, float]:
        parts, tolerance = [*dict.fromkeys(self.parts)], 1e-9 * max(space.size)
        patches = [part.patches(space, low, high) for part in parts]
        points, numbers, area = spread_over([one for own in patches for one in own], evenly)
        owners = np.repeat(np.arange(len(parts)), [*map(len, patches)])[numbers]
        shows, probes = np.abs(self.distance(space, points)) <= tolerance, np.zeros_like(points)
        for number, part in enumerate(parts):
            own, later = shows & (owners == number), shows & (owners > number)
            probes[own] = 3 * tolerance * part.normals(space, points[own])
            # Where two parts are flush, one of them stands for both.
            shows[later] = np.abs(part.distance(space, points[later])) > tolerance
        points, probes = points[shows], probes[shows]
        before, behind = (self.distance(space, points + way) < 0 for way in (probes, -probes))
        return points[before != behind], area * np.count_nonzero(before != behind) / len(evenly)


def attach_meshes(tables: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Read the files that a model's tables name, and put each in the place of its name."""
    regions = tables.get("regions")
    for name, entry in regions.items() if isinstance(regions, dict) else ():
        is_mesh = isinstance(entry, dict) and entry.get("shape") == "mesh"
        if is_mesh and type(entry.get("file")) is str:
            try:
                entry["file"] = MeshFile.read(entry["file"], folder)
            except (ValueError, RuntimeError) as error:
                key = f"regions.{name}.file"
                raise InputError(complaint(key, entry["file"], str(error))) from None
    return tables


def lack_of_sides(region: Region, space: Space) -> str:
    """Why a region does not part an inside from an outside, if it does not."""
    axis = int(region.direction.argmax())
    if region.shape == "disk":
        return "a disk has no inside"
    if region.shape == "panels":
        return "panels have no inside"
    if region.shape == "plane" and space.boundary[axis] == "periodic":
        return f"a plane has no sides while {AXES[axis]} is periodic"
    if isinstance(region, Meshed) and (edges := region.mesh.free_edges):
        return f"the mesh has holes, with {edges:,} free edges, so it has no inside"
    return ""


def require_sides(key: str, name: str, region: Region, space: Space) -> None:
    if problem := lack_of_sides(region, space):
        remedy = "use a box or a cylinder"
        if region.shape == "panels":
            remedy = 'use `meets`, or a region that is "visible" among them'
        if region.shape == "mesh":
            remedy = "close them, or use it only as a surface"
        raise InputError(complaint(key, name, f"{problem}; {remedy}"))


def resolved(
    regions: Mapping[str, Region], source: Mapping[str, Any], space: Space, units: Units
) -> dict[str, Region]:
    """Each mesh with its triangles, each combination with its members, and panels together."""
    done = among_panels(regions, space)

    def resolve(name: str, within: tuple[str, ...]) -> Region:
        region, key = regions[name], f"regions.{name}"
        if name in within:
            circle = " of ".join((*within[within.index(name) :], name))
            raise InputError(f"{key}.of: a region cannot be made of itself, as in {circle}")
        if name not in done and region.shape == "mesh":
            done[name] = _meshed(key, region, source[name]["file"], space, units)
        elif name not in done and region.shape in COMBINATIONS and len(within) < _DEEPEST:
            members = tuple(resolve(one, (*within, name)) for one in region.of)
            done[name] = _combined(key, region, members, space)
        elif name not in done and region.shape in COMBINATIONS:
            raise InputError(f"{key}.of: combinations are nested more than {_DEEPEST} deep")
        return done.get(name, region)

    return {name: resolve(name, ()) for name in regions}


def _meshed(key: str, region: Region, file: MeshFile, space: Space, units: Units) -> Meshed:
    try:
        scale = units.convert(f"1 {region.unit}" if region.unit.strip() else "", LENGTH)
    except ValueError:
        problem = 'is not a unit of length; use one like "um"'
        raise InputError(complaint(f"{key}.unit", region.unit, problem)) from None
    try:
        mesh = mesh_of(file, scale)
    except ValueError as error:
        raise InputError(complaint(f"{key}.file", file, str(error))) from None
    centre, size = mesh.centre + (region.shift or 0.0), np.ptp(mesh.vertices, axis=0)
    box, is_periodic = np.array(space.size), np.isfinite(periods_of(space))
    is_beyond = np.abs(centre) - size / 2 > box / 2
    if is_beyond.any() or (size > np.where(is_periodic, 1, 100) * box).any():
        spans = zip(AXES, centre - size / 2, centre + size / 2, strict=True)
        shift = ", ".join(f'"{units.show(-along, LENGTH)}"' for along in mesh.centre)
        raise InputError(
            f'{key}: with unit = "{region.unit}", the mesh lies outside the box, at '
            f"{', '.join(f'{axis} = {low:.4g} to {high:.4g}' for axis, low, high in spans)} "
            f"{units.length}. The box has sides of {' by '.join(f'{one:g}' for one in box)} "
            f"{units.length} around the origin. Check the unit, enlarge space.size, or centre the "
            f"mesh with shift = [{shift}]"
        )
    if (tangled := mesh.indexed[1]) > _MOST_TANGLED:
        problem = (
            f"runs through itself, with about {tangled:.0%} of its surface inside it. Merge its "
            "pieces, or give each a file of its own and make a union of them"
        )
        raise InputError(complaint(f"{key}.file", file, problem))
    fields: dict[str, Any] = {
        "centre": tuple(centre.tolist()),
        "size": tuple(size.tolist()),
        "mesh": mesh,
    }
    return Meshed.model_construct(**dict(region) | fields)


def _combined(key: str, region: Region, members: tuple[Region, ...], space: Space) -> Combined:
    for name, member in zip(region.of, members, strict=True):
        require_sides(f"{key}.of", name, member, space)
        if member.diffusion:
            raise InputError(complaint(f"{key}.of", name, "moves, so it cannot be part of another"))
    if sum(len(member.parts) for member in members) > _MOST_PARTS:
        raise InputError(f"{key}.of: has more than {_MOST_PARTS:,} parts in all; use a mesh")
    lows, highs = np.transpose([_corners(one, space) for one in members], (1, 0, 2))
    periods, sides = periods_of(space), np.array([*space.size, math.inf][:3])
    if region.shape == "union":
        low, high = lows.min(axis=0), highs.max(axis=0)
    elif region.shape == "difference":
        low, high = lows[0], highs[0]
    else:
        # Two may overlap across a periodic face.
        narrowest, wraps = (np.argmin(highs - lows, axis=0), np.arange(3)), np.isfinite(periods)
        low = np.where(wraps, lows[narrowest], lows.max(axis=0))
        high = np.where(wraps, highs[narrowest], highs.min(axis=0))
    is_endless = (high - low >= periods) | (np.arange(3) >= space.dimension)
    low, high = np.where(low < -1e20, -sides / 2, low), np.where(high > 1e20, sides / 2, high)
    low, high = np.where(is_endless, -ENDLESS, low), np.where(is_endless, ENDLESS, high)
    if (high <= low).any():
        raise InputError(f"{key}.of: its members have no room in common, so it is empty")
    centre, size = tuple(((low + high) / 2).tolist()), tuple((high - low).tolist())
    fields: dict[str, Any] = {"centre": centre, "size": size, "members": members}
    return Combined.model_construct(**dict(region) | fields)


def _corners(region: Region, space: Space) -> tuple[np.ndarray, np.ndarray]:
    halves = region.halves(space)
    beyond = ENDLESS * region.direction if region.shape == "plane" else 0.0
    return region.origin - halves, region.origin + halves + beyond
