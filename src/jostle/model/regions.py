"""The `[regions.NAME]` tables, and the room that they leave to a particle."""

import functools
import math
from collections.abc import Iterable, Mapping
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, ValidationInfo, model_validator

from jostle.model.fields import (
    BadKey,
    Coordinate,
    Length,
    RegionNames,
    Table,
    context_of,
    one_of,
    quantity,
)
from jostle.model.panel import Panel
from jostle.model.patches import Patch, caps, disk, rectangle, spread_over, tube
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
COMBINATIONS = ("union", "intersection", "difference")
# Those that take no others.
_OTHER_KEYS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "mesh": (("file", "unit"), ("shift",)),
    **dict.fromkeys(COMBINATIONS, (("of",), ())),
    "panels": ((), ("panels", "of", "only")),
    "visible": (("points",), ("of",)),
}
# Those that every method with surfaces can have particles on.
SIMPLE_SURFACES = ("plane", "disk", "sphere")
ENDLESS = 1e30
_POINTS = 2**18
_EVEN_STEPS = 1.2207440846057595 ** -np.arange(1.0, 4.0)


class Region(Table):
    """`[regions.NAME]`: a body or a surface that confines, carries, absorbs or counts particles.

    Attributes:
        shape: "box", "sphere", "cylinder", "capsule", "plane", "disk", "mesh", "union",
            "intersection", "difference", "panels", or "visible" for what some points can see.
        centre: by default the origin [length].
        size: the sides of a box [length].
        radius: of a sphere, cylinder, capsule or disk [length].
        length: of a cylinder, or of a capsule from tip to tip [length].
        axis: of a cylinder or capsule (by default "x"), or the normal of a plane or disk ("z").
        stiffness: makes its wall soft [energy/length²].
        diffusion: lets a sphere move [length²/time].
        of: the regions that it combines. A difference is the first without the others. Or the
            surfaces of panels that it selects from, or that block the view.
        panels: a list of `Panel`.
        only: the names of the panels that it selects. By default all.
        points: from which it is visible [length].
        file: of a mesh: OBJ, STL, PLY or OFF, relative to the model file.
        unit: of the numbers in that file.
        shift: added to each of its vertices [length].
    """

    shape: Annotated[str, one_of(*_KEYS, *_OTHER_KEYS)]
    centre: tuple[Coordinate, ...] = ()
    size: tuple[Length, ...] = ()
    radius: Length = 0.0
    length: Length = 0.0
    axis: Annotated[str, one_of(*AXES)] | None = None
    stiffness: Annotated[float, quantity(STIFFNESS, "positive")] | None = None
    diffusion: Annotated[float, quantity(DIFFUSION)] = 0.0
    of: RegionNames = ()
    panels: tuple[Panel, ...] = ()
    only: tuple[str, ...] = ()
    points: tuple[tuple[Coordinate, ...], ...] = ()
    # What is in the file counts, and not its name.
    file: Annotated[str, AfterValidator(lambda _: "")] = ""
    unit: str = ""
    shift: tuple[Coordinate, ...] = ()

    @model_validator(mode="after")
    def _keys_of_its_shape(self, info: ValidationInfo) -> Self:
        required, optional = (_KEYS | _OTHER_KEYS)[self.shape]
        common = ("shape", "centre", "stiffness") if self.is_simple else ("shape",)
        self.require_keys(f'shape = "{self.shape}"', required, (*optional, *common))
        if self.shape in COMBINATIONS and len(set(self.of)) < max(len(self.of), 2):
            raise BadKey("of", "needs two or more regions, each once")
        dimension = context_of(info).dimension
        for key in ("centre", "size", "shift"):
            if key in self.model_fields_set and len(getattr(self, key)) != dimension:
                raise BadKey(key, f"needs {dimension} numbers, as space.size has")
        if self.shape == "panels" and (
            bool(self.panels) == bool(self.of) or (self.only and self.panels)
        ):
            raise BadKey("panels", "needs one or more; or else `of`, to select those of others")
        if self.shape == "visible" and {*map(len, self.points)} != {dimension}:
            raise BadKey("points", f"needs one or more, each of {dimension} numbers")
        is_solid = self.shape in ("cylinder", "plane", "disk", "mesh") or self.axis == "z"
        if dimension == 2 and is_solid:
            problem = "in 2D a region is a box, a sphere, a capsule along x or y, or made of those"
            raise BadKey("shape", problem)
        if self.shape == "capsule" and self.length < 2 * self.radius:
            raise BadKey("length", "is from tip to tip, so it must be at least twice the radius")
        return self

    @property
    def is_simple(self) -> bool:
        """Whether its distance is exact everywhere, as soft walls and potentials need."""
        return self.shape in _KEYS

    @property
    def parts(self) -> tuple["Region", ...]:
        """The regions that it is made of, in the end."""
        return (self,)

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

    def finest(self, space: Space) -> float:
        """Half of its smallest width, or the radius of a disk. A plane has none."""
        return math.inf if self.shape == "plane" else float(self.halves(space).min() or self.radius)

    def offsets(self, space: Space, points: np.ndarray) -> np.ndarray:
        """From its nearest periodic image."""
        offsets, periods = points - self.origin, periods_of(space)
        wraps = np.isfinite(periods)
        offsets[:, wraps] -= np.rint(offsets[:, wraps] / periods[wraps]) * periods[wraps]
        return offsets

    def distance(self, space: Space, points: np.ndarray) -> np.ndarray:
        """From the surface to each of `points`, of shape (n, 3); negative inside.

        The inside of a plane is the side that its axis points to.
        """
        offsets = self.offsets(space, points)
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

    def normals(self, space: Space, points: np.ndarray) -> np.ndarray:
        """Outward ones, at points on or by the surface. A disk has those of its plane."""
        if self.shape in ("plane", "disk"):
            return np.tile(-self.direction, (len(points), 1))
        nudges = 1e-7 * max(space.size) * np.eye(3)
        slopes = np.transpose(
            [
                self.distance(space, points + one) - self.distance(space, points - one)
                for one in nudges
            ]
        )
        return slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)

    def nearest_on(self, space: Space, points: np.ndarray) -> np.ndarray:
        """For points that are close to the surface."""
        normals, heights = self.normals(space, points), self.distance(space, points)
        if self.shape == "disk":
            heights = self.offsets(space, points) @ -self.direction
        return points - normals * (heights * (np.abs(heights) > 1e-12 * max(space.size)))[:, None]

    def patches(self, space: Space, low: np.ndarray, high: np.ndarray) -> list[Patch]:
        """Its surface, which may have hidden parts. A plane is cut to these corners."""
        if self.shape == "plane":
            middle = np.where(self.direction, self.origin, (low + high) / 2)
            return [rectangle(middle, np.maximum(high - low, 0.0) / 2, self.direction)]
        halves, sides = self.halves(space), np.array([*space.size, 0.0][:3])
        is_endless = halves > 1e20
        halves = np.where(is_endless, sides / 2, halves)
        if self.shape == "box":
            ways = (sign * axis for axis in np.eye(3)[~is_endless] for sign in (-1, 1))
            return [rectangle(self.origin + way * halves, halves, way) for way in ways]
        axis, radius, length = self.direction, self.radius, float(halves @ self.direction)
        if self.shape == "disk":
            return [disk(self.origin, axis, radius)]
        spine = length - radius * (self.shape != "cylinder")
        ends = [disk(self.origin + axis * way * spine, axis, radius) for way in (-1, 1)]
        if self.shape != "cylinder":
            ends = [caps(self.origin, axis, radius, spine, space.dimension)]
        return [
            tube(self.origin, axis, radius, spine, space.dimension),
            *ends * (not is_endless @ axis),
        ]

    def cover(
        self, space: Space, low: np.ndarray, high: np.ndarray, evenly: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Points on its surface from as many in the unit cube, or fewer; and the area covered."""
        points, _, area = spread_over(self.patches(space, low, high), evenly)
        return points, area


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
        if region and region.shape == "panels" and self.on and not self.inside:
            # Points are drawn on the part, which may be tiny.
            return self._replace(on=region, inside=(self.on,))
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
        if host is None:
            spans = np.maximum(high - low, 0.0)
            return low + evenly * spans, float(spans[: space.dimension].prod())
        return host.cover(space, low, high, even_points(max(count, 64)))


def shared_room(habitats: Iterable[Habitat]) -> Habitat:
    inside, outside, hosts = zip(*habitats, strict=True)
    return Habitat(
        tuple(dict.fromkeys(sum(inside, ()))),
        tuple(dict.fromkeys(sum(outside, ()))),
        next(filter(None, hosts), None),
    )


def even_points(count: int, steps: np.ndarray = _EVEN_STEPS) -> np.ndarray:
    """Points in the unit cube, by steps of irrational length, which fill it very evenly."""
    return (0.5 + np.arange(count)[:, None] * steps) % 1


@functools.lru_cache(maxsize=256)
def extent(habitat: Habitat, space: Space, clearance: float = 0.0) -> float:
    """A habitat's volume, or its area on a surface, to about one part in 5,000."""
    points, covered = habitat.spread(space, _POINTS)
    if len(points) == 0:
        return 0.0
    for body in () if habitat.on else habitat.inside:
        # A thin mesh catches few of the points, so its own volume sets the scale.
        if (mesh := getattr(body, "mesh", None)) and np.allclose(
            habitat.bounds(space), body.origin + np.outer([-1, 1], body.halves(space)), atol=0
        ):
            points, covered = points[body.distance(space, points) <= 0], mesh.volume
            break
    return covered * float(habitat.allows(space, points, clearance).sum() / max(len(points), 1))
