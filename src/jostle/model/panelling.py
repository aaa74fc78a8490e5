"""All panels of a model together, and the regions that are made of them or hidden by them."""

import functools
import hashlib
import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pydantic

from jostle.errors import InputError, suggest
from jostle.model.panel import Panel
from jostle.model.regions import Region
from jostle.model.tables import SIDES, Space

_KINDS = {"triangle": 0, "parallelogram": 1, "segment": 1, "disk": 2}
_KINDS |= {"sphere": 3, "hemisphere": 4, "tube": 5}
# Shares of a panel's size: a neighbour may begin this far off, and a thinner one has no normal.
_SLACK, _FLAT = 2e-3, 1e-12


class Panelling:
    """Attributes:
    sets, views: the row in the kernels' tables of each region of panels, and of each visible one.
    surfaces: the names of those with panels of their own, which have the first rows.
    boxes: the two corners around each panel.
    """

    def __init__(self, regions: Mapping[str, Region], space: Space) -> None:
        from jostle.kernels.space.panels import PANEL, VIEW, no_panels

        self._dimension = space.dimension
        self.surfaces = [name for name, one in regions.items() if one.panels]
        chosen = [name for name, one in regions.items() if one.shape == "panels" and not one.panels]
        self.sets = {name: row for row, name in enumerate(self.surfaces + chosen)}
        seen = [name for name, one in regions.items() if one.shape == "visible"]
        self.views = {name: row for row, name in enumerate(seen)}
        owned = [(name, k) for name in self.surfaces for k in range(len(regions[name].panels))]
        panels = [regions[name].panels[number] for name, number in owned]
        self._keys = [f"regions.{name}.panels.{number}" for name, number in owned]
        self._named: dict[tuple[str, str], list[int]] = defaultdict(list)
        for number, ((name, _), panel) in enumerate(zip(owned, panels, strict=True)):
            self._named[name, panel.name or ""].append(number)

        rows = np.zeros(len(panels), PANEL)
        rows["surface"] = [self.sets[name] for name, _ in owned]
        frames, areas = self._measure(panels, rows, max(space.size))
        neighbours, jumps = self._link(panels, rows)
        members = np.zeros((len(self.sets), len(panels)), np.bool_)
        for name, row in self.sets.items():
            members[row, self._members(name, regions[name], rows)] = True
        views, walls = (
            np.zeros(len(seen), VIEW),
            np.zeros((len(seen), len(self.surfaces)), np.uint8),
        )
        views["last"] = np.cumsum([len(regions[name].points) for name in seen])
        views["first"][1:] = views["last"][:-1]
        for name, row in self.views.items():
            walls[row, self._surfaces_of(name, regions[name])] = 3
        points = [point for name in seen for point in regions[name].points]
        self.bare = no_panels()._replace(
            rows=rows,
            frames=frames,
            neighbours=neighbours,
            jumps=jumps,
            areas=np.cumsum(members * areas, axis=1),
            members=members,
            views=views,
            lookouts=as_vectors(np.reshape(points, (-1, space.dimension))),
            walls=walls,
            tolerance=1e-9 * max(space.size),
        )
        content = b"".join(np.asarray(one).tobytes() for one in self.bare)
        self._key = hashlib.sha256(content).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Panelling) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def _measure(self, panels: Sequence[Panel], rows: Any, size: float) -> tuple[Any, Any]:
        """Their frames and their areas."""
        from jostle.kernels.space.panels import DISK, FRAME, HEMISPHERE, SPHERE, TRIANGLE, TUBE

        given = np.zeros((len(panels), 4, 3))  # three corners, or a centre; and an axis
        for own, panel in zip(given, panels, strict=True):
            own[: len(panel.corners) or 1, : self._dimension] = panel.corners or panel.centre
            own[3, : len(panel.axis) or 1] = panel.axis or 1.0
        kinds = rows["kind"] = np.array([_KINDS[one.shape] for one in panels], int)
        radii = rows["radius"] = np.array([one.radius for one in panels])
        rows["sign"] = [-1.0 if one.flipped else 1.0 for one in panels]
        origin, first, second = given[:, 0], given[:, 1] - given[:, 0], given[:, 2] - given[:, 0]
        is_straight, lengths = (kinds < DISK)[:, None], np.linalg.norm(first, axis=1)
        if self._dimension == 2:
            second[:], origin[:, 2:] = (0.0, 0.0, size), -size / 2 * is_straight
        axes = np.where(is_straight, np.cross(first, second), given[:, 3])
        axes[kinds == TUBE] = first[kinds == TUBE]
        spans = np.linalg.norm(axes, axis=1)
        for number in np.flatnonzero(spans <= _FLAT * lengths**2 * is_straight[:, 0]):
            raise InputError(f"{self._keys[number]}.corners: coincide, or lie in one line")
        axes /= spans[:, None]
        helper = np.eye(3)[np.abs(axes).argmin(axis=1) if self._dimension == 3 else [2] * len(axes)]
        across = np.cross(axes, helper)
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        first = np.where(is_straight, first, across)
        second = np.where(is_straight, second, np.cross(axes, across))
        duals = np.cross(second, axes) / spans[:, None], np.cross(axes, first) / spans[:, None]
        rows["length"] = np.where(kinds == TUBE, lengths, 2 * radii)
        rows["begins"], rows["per_radius"] = (
            -2 * radii * (kinds == SPHERE),
            1 / np.where(radii, radii, 1),
        )
        corners = origin[:, None] + np.stack([0 * first, first, second, first + second], axis=1)
        corners[kinds == TRIANGLE, 3] = origin[kinds == TRIANGLE]
        ends = origin[:, None] + np.stack(
            [0 * axes, axes * (lengths * (kinds == TUBE))[:, None]] * 2, 1
        )
        corners = np.where(is_straight[:, None], corners, ends) * (np.arange(3) < self._dimension)
        padding = np.outer(radii, np.arange(3) < self._dimension)
        self.boxes = np.stack([corners.min(axis=1) - padding, corners.max(axis=1) + padding], 1)
        rows["slack"] = _SLACK * np.ptp(self.boxes, axis=1).max(axis=1, initial=0.0) / 2
        axes *= np.where(kinds < SPHERE, rows["sign"], 1.0)[:, None]
        ball = 4 * math.pi * radii**2 if self._dimension == 3 else 2 * math.pi * radii
        areas = np.select(
            [kinds == kind for kind in (TRIANGLE, DISK, SPHERE, HEMISPHERE, TUBE)],
            [spans / 2, ball / 4, ball, ball / 2, 2 * math.pi * radii * lengths],
            spans if self._dimension == 3 else lengths,
        )
        frames = np.stack([origin, axes, first, second, *duals], axis=1)
        is_round = kinds >= SPHERE
        forms = np.column_stack([is_round, kinds == TUBE, ~is_round, radii**2 * is_round])
        frames = np.concatenate([np.pad(frames, ((0, 0), (0, 0), (0, 1))), forms[:, None]], axis=1)
        return as_vectors(frames.reshape(FRAME * len(panels), 4)), areas

    def _find(self, key: str, surface: str, name: str) -> list[int]:
        if not name or (surface, name) not in self._named:
            known = [own for owner, own in self._named if owner == surface and own]
            raise InputError(f"{key}: {surface} has no panel '{name}'. {suggest(name, known)}")
        return self._named[surface, name]

    def _link(self, panels: Sequence[Panel], rows: Any) -> tuple[Any, Any]:
        """The tables of neighbours and of jumps."""
        from scipy.sparse import coo_array, csgraph

        links, jumps = list[tuple[int, int]](), np.full((len(panels), 2), -1, np.int32)
        for number, (panel, key) in enumerate(zip(panels, self._keys, strict=True)):
            own = self.surfaces[rows["surface"][number]]
            found = (self._find(f"{key}.neighbours", *(own, *one)[-2:]) for one in panel.neighbours)
            links += [(number, one) for one in sorted({*itertools.chain(*found)} - {number})]
            for jump in panel.jumps:
                target, *others = self._find(f"{key}.jumps", *(own, *jump.to)[-2:])
                if others or panels[target].shape != panel.shape:
                    raise InputError(f"{key}.jumps: must lead to one panel, of the same shape")
                jumps[number, SIDES.index(jump.side)] = 2 * target + SIDES.index(jump.onto)
        sources, targets = np.array(links, np.int32).reshape(-1, 2).T
        for end, side in (("first_neighbour", "left"), ("last_neighbour", "right")):
            rows[end] = np.searchsorted(sources, np.arange(len(panels)), side)  # type: ignore[call-overload]
        graph = coo_array((np.ones(len(links)), (sources, targets)), (len(panels),) * 2)
        rows["sheet"] = csgraph.connected_components(graph, directed=False)[1] if panels else []
        return targets.copy(), jumps

    def _surfaces_of(self, name: str, region: Region) -> list[int]:
        for one in (one for one in region.of if one not in self.surfaces):
            raise InputError(f"regions.{name}.of: {one} has no panels of its own")
        return [self.sets[one] for one in region.of]

    def _members(self, name: str, region: Region, rows: Any) -> Any:
        surfaces = [self.sets[name]] if region.panels else self._surfaces_of(name, region)
        if not region.only:
            return np.isin(rows["surface"], surfaces)
        key, found = f"regions.{name}.only", []
        for panel in region.only:
            owners = [one for one in region.of if (one, panel) in self._named] or region.of[:1]
            found += [number for one in owners for number in self._find(key, one, panel)]
        return found

    def tables(self, reach: float = 0.0, least: float = 0.0) -> Any:
        """For the kernels, with an index that suits steps of up to `reach`."""
        return _indexed(self, reach, least) if len(self.boxes) else self.bare


@functools.lru_cache(maxsize=4)
def _indexed(panelling: Panelling, reach: float, least: float) -> Any:
    from jostle.kernels.space.panel_index import indexed

    return indexed(panelling.bare, panelling.boxes, panelling._dimension, reach, least)


def as_vectors(points: np.ndarray) -> np.ndarray:
    from jostle.kernels.runtime.vector import vectors

    padded = vectors(len(points))
    padded[:, : points.shape[1]] = points
    return padded


class _AmongPanels(Region):
    """`centre` and `size` are those of a box around it."""

    model_config = pydantic.ConfigDict(arbitrary_types_allowed=True)
    panelling: Panelling
    row: int

    def halves(self, space: Space) -> np.ndarray:
        return np.array(self.size) / 2

    def finest(self, space: Space) -> float:
        return max(self.size) / 2


class Paneled(_AmongPanels):
    def _measure(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from jostle.kernels.space.panel_index import measure_set

        ways, distances = as_vectors(points), np.zeros(len(points))
        measure_set(self.panelling.tables(), self.row, ways, distances)
        return distances, ways[:, :3]

    def distance(self, space: Space, points: np.ndarray) -> np.ndarray:
        """It has no inside. Far from it, the distance is too short."""
        return self._measure(points)[0]

    def normals(self, space: Space, points: np.ndarray) -> np.ndarray:
        return self._measure(points)[1]

    def nearest_on(self, space: Space, points: np.ndarray) -> np.ndarray:
        """For points anywhere."""
        from jostle.kernels.space.panel_index import bring_onto_set

        bring_onto_set(self.panelling.bare, self.row, found := as_vectors(points))
        return found[:, : points.shape[1]]

    def cover(
        self, space: Space, low: np.ndarray, high: np.ndarray, evenly: np.ndarray
    ) -> tuple[np.ndarray, float]:
        from jostle.kernels.runtime.random import new_stream
        from jostle.kernels.space.panel_index import draw_on_set

        points, tables = as_vectors(evenly), self.panelling.bare
        draw_on_set(tables, new_stream(0), self.row, space.dimension, points)
        return points[:, :3], float(tables.areas[self.row, -1])


class Visible(_AmongPanels):
    def distance(self, space: Space, points: np.ndarray) -> np.ndarray:
        """Only its sign tells anything."""
        from jostle.kernels.space.panel_index import mark_visible

        marks = np.zeros(len(points), np.bool_)
        mark_visible(self.panelling.tables(), self.row, as_vectors(points), marks)
        return np.where(marks, -1.0, 1.0) * max(space.size)


def among_panels(regions: Mapping[str, Region], space: Space) -> dict[str, Region]:
    """Those of the `regions` that are panels or visible, resolved."""
    if not any(one.shape in ("panels", "visible") for one in regions.values()):
        return {}
    panelling, found = Panelling(regions, space), dict[str, Region]()
    for name, row in (panelling.sets | panelling.views).items():
        kind: Any = Paneled if name in panelling.sets else Visible
        high = np.array([*space.size, 0.0][:3]) / 2
        low = -high
        if kind is Paneled:
            boxes = panelling.boxes[panelling.bare.members[row]]
            low, high = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
        fields = {
            "centre": tuple(((low + high) / 2).tolist()),
            "size": tuple((high - low).tolist()),
        }
        fields |= {"panels": (), "panelling": panelling, "row": row}  # type: ignore[dict-item]
        found[name] = kind.model_construct(**dict(regions[name]) | fields)
    return found
