"""The `[regions.NAME]` tables, and the room that they leave to a particle."""

import functools
import math
from collections.abc import Mapping
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import ValidationInfo, model_validator

from jostle.model.fields import BadKey, Coordinate, Length, Table, context_of, one_of, quantity
from jostle.model.tables import AXES, Space
from jostle.model.units import DIFFUSION, STIFFNESS

# The keys that each shape needs, and those that it may have besides `centre` and `stiffness`.
_KEYS = {
    "box": (("size",), ()),
    "sphere": (("radius",), ("diffusion",)),
    "cylinder": (("radius", "length"), ("axis",)),
    "capsule": (("radius", "length"), ("axis",)),
    "plane": ((), ("axis",)),
    "disk": (("radius",), ("axis",)),
}
SURFACES = ("plane", "disk", "sphere")
ENDLESS = 1e30
_POINTS = 2**18
_EVEN_STEPS = 1.2207440846057595 ** -np.arange(1.0, 4.0)


class Region(Table):
    """`[regions.NAME]`: a body or a surface that confines, carries, absorbs or counts particles.

    Attributes:
        shape: "box", "sphere", "cylinder", "capsule", "plane" or "disk".
        centre: by default the origin [length].
        size: the sides of a box [length].
        radius: of a sphere, cylinder, capsule or disk [length].
        length: of a cylinder, or of a capsule from tip to tip [length].
        axis: of a cylinder or capsule (by default "x"), or the normal of a plane or disk ("z").
        stiffness: makes its wall soft [energy/length²].
        diffusion: lets a sphere move [length²/time].
    """

    shape: Annotated[str, one_of(*_KEYS)]
    centre: tuple[Coordinate, ...] = ()
    size: tuple[Length, ...] = ()
    radius: Length = 0.0
    length: Length = 0.0
    axis: Annotated[str, one_of(*AXES)] | None = None
    stiffness: Annotated[float, quantity(STIFFNESS, "positive")] | None = None
    diffusion: Annotated[float, quantity(DIFFUSION)] = 0.0

    @model_validator(mode="after")
    def _keys_of_its_shape(self, info: ValidationInfo) -> Self:
        required, optional = _KEYS[self.shape]
        self.require_keys(
            f'shape = "{self.shape}"', required, (*optional, "shape", "centre", "stiffness")
        )
        dimension = context_of(info).dimension
        for key in ("centre", "size"):
            if key in self.model_fields_set and len(getattr(self, key)) != dimension:
                raise BadKey(key, f"needs {dimension} numbers, as space.size has")
        if dimension == 2 and (self.shape in ("cylinder", "plane", "disk") or self.axis == "z"):
            raise BadKey("shape", "in 2D a region is a box, a sphere, or a capsule along x or y")
        if self.shape == "capsule" and self.length < 2 * self.radius:
            raise BadKey("length", "is from tip to tip, so it must be at least twice the radius")
        return self

    @property
    def origin(self) -> np.ndarray:
        return np.array([*self.centre, 0.0, 0.0, 0.0][:3])

    @property
    def direction(self) -> np.ndarray:
        """The axis of a cylinder or capsule, or the normal of a plane or disk."""
        return np.eye(3)[AXES.index(self.axis or ("z" if self.shape in ("plane", "disk") else "x"))]

    def halves(self, space: Space) -> np.ndarray:
        """Half the extent along each axis. A body that spans a periodic axis is endless."""
        if self.shape == "plane":
            return (1 - self.direction) * ENDLESS
        if self.shape == "box":
            halves, straight = np.array([*self.size, 2 * ENDLESS][:3]) / 2, np.ones(3, bool)
        else:
            along = self.radius if self.shape == "sphere" else self.length / 2
            halves = np.where(self.direction, along, self.radius)
            straight = (self.direction > 0) & (self.shape == "cylinder")
        return np.where(straight & (halves >= periods_of(space) / 2), ENDLESS, halves)

    def distance(self, space: Space, points: np.ndarray) -> np.ndarray:
        """From the surface to each of `points`, of shape (n, 3); negative inside.

        The inside of a plane is the side that its axis points to.
        """
        offsets, periods = points - self.origin, periods_of(space)
        wraps = np.isfinite(periods)
        offsets[:, wraps] -= np.rint(offsets[:, wraps] / periods[wraps]) * periods[wraps]
        halves, along = self.halves(space), offsets @ self.direction
        if self.shape == "plane":
            return -along
        if self.shape in ("sphere", "capsule"):
            spine = halves - self.radius
            return np.linalg.norm(offsets - offsets.clip(-spine, spine), axis=1) - self.radius
        beyond = np.abs(offsets) - halves
        if self.shape != "box":
            across = np.linalg.norm(offsets * (1 - self.direction), axis=1) - self.radius
            beyond = np.column_stack([across, beyond @ self.direction])
        return np.linalg.norm(beyond.clip(min=0), axis=1) + beyond.max(axis=1).clip(max=0)


def periods_of(space: Space) -> np.ndarray:
    sides = zip(space.size, space.boundary, strict=True)
    return np.array(
        [*(side if kind == "periodic" else math.inf for side, kind in sides), math.inf][:3]
    )


class Habitat(NamedTuple):
    """Where a particle may be: in the box, and as these regions allow."""

    inside: tuple[Region, ...] = ()
    outside: tuple[Region, ...] = ()
    on: Region | None = None

    @classmethod
    def of(
        cls,
        regions: Mapping[str, Region],
        inside: tuple[str, ...],
        outside: tuple[str, ...],
        on: str | None,
    ) -> "Habitat":
        within, beyond = (tuple(regions[name] for name in names) for names in (inside, outside))
        return cls(within, beyond, regions[on] if on else None)

    def within(self, region: Region | None) -> "Habitat":
        return self if region is None else self._replace(inside=(*self.inside, region))

    def bounds(self, space: Space) -> tuple[np.ndarray, np.ndarray]:
        """The corners of a box that holds it once."""
        low, high = self._around_bodies(space)
        for planes, limit, corner in (
            (self.inside, np.maximum, low),
            (self.outside, np.minimum, high),
        ):
            for plane in (one for one in planes if one.shape == "plane"):
                limit(corner, plane.origin, out=corner, where=plane.direction > 0)
        return low, high

    def _around_bodies(self, space: Space) -> tuple[np.ndarray, np.ndarray]:
        sides, periodic = np.array([*space.size, 0.0][:3]), np.isfinite(periods_of(space))
        bodies = [one for one in (self.on, *self.inside) if one and one.shape != "plane"]
        if not bodies:
            return -sides / 2, sides / 2
        body = min(
            bodies, key=lambda one: np.minimum(one.halves(space), sides)[: space.dimension].prod()
        )
        halves = np.where(periodic, np.minimum(body.halves(space), sides / 2), body.halves(space))
        walled = np.array(
            [*(kind in ("reflecting", "absorbing") for kind in space.boundary), True][:3]
        )
        limit = np.where(walled, sides / 2, np.inf)
        return np.maximum(body.origin - halves, -limit), np.minimum(body.origin + halves, limit)

    def allows(self, space: Space, points: np.ndarray, clearance: float = 0.0) -> np.ndarray:
        allowed = np.ones(len(points), bool)
        for axis, (side, kind) in enumerate(zip(space.size, space.boundary, strict=True)):
            if kind in ("reflecting", "absorbing"):
                allowed &= np.abs(points[:, axis]) <= side / 2 * (1 + 1e-9) - clearance
        for sign, regions in ((1, self.inside), (-1, self.outside)):
            for region in regions:
                allowed &= (
                    sign * region.distance(space, points) <= 1e-9 * max(space.size) - clearance
                )
        return allowed

    def spread(self, space: Space, count: int) -> tuple[np.ndarray, float]:
        """Points that evenly cover its bounds or its surface, and the volume or area covered."""
        (low, high), host, evenly = self.bounds(space), self.on, even_points(count)
        if host is None or host.shape == "plane":
            spans = np.maximum(high - low, 0.0)
            if host is None:
                return low + evenly * spans, float(spans[: space.dimension].prod())
            flat = np.where(host.direction, host.origin, low + evenly * spans)
            return flat, float(spans[host.direction == 0].prod())
        angle, is_sphere = 2 * np.pi * evenly[:, 0], host.shape == "sphere"
        height = (2 * evenly[:, 1] - 1) * is_sphere
        ring = np.sqrt(1 - height**2 if is_sphere else evenly[:, 1])
        local = np.column_stack([height, ring * np.cos(angle), ring * np.sin(angle)])
        points = host.origin + host.radius * np.roll(local, int(np.argmax(host.direction)), axis=1)
        return points, np.pi * host.radius**2 * (4 if is_sphere else 1)


def even_points(count: int, steps: np.ndarray = _EVEN_STEPS) -> np.ndarray:
    """Points in the unit cube, by steps of irrational length, which fill it very evenly."""
    return (0.5 + np.arange(count)[:, None] * steps) % 1


@functools.lru_cache(maxsize=256)
def extent(habitat: Habitat, space: Space, clearance: float = 0.0) -> float:
    """A habitat's volume, or its area on a surface, to about one part in 5,000."""
    points, covered = habitat.spread(space, _POINTS)
    return covered * float(habitat.allows(space, points, clearance).mean())
