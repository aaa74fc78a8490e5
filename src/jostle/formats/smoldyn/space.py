"""A file's box, surfaces and compartments as `[space]` and `[regions]`."""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from jostle.formats.smoldyn.config import FREE, Config, Point
from jostle.formats.smoldyn.source import Line
from jostle.model.names import check_species_name

_OF_A_WALL = {"reflecting": "reflect", "absorbing": "absorb"}
# In sides of the box: how far a wall reaches along an axis that has none.
_ENDLESS = 1000.0


def free_name(wanted: str, taken: Collection[str]) -> str:
    """One that a model allows."""
    try:
        name = check_species_name(wanted)
    except ValueError:
        name = "_" + re.sub(r"[^\w.:-]", "_", wanted)
    return next(
        one
        for one in itertools.chain([name], (f"{name} {k}" for k in itertools.count(2)))
        if one not in taken
    )


def _normal(corners: np.ndarray) -> np.ndarray:
    sides = corners[1:] - corners[0]
    return np.cross(*sides) if len(sides) == 2 else sides[0, ::-1] * [1, -1]


def _in_order(piece: dict[str, Any]) -> dict[str, Any]:
    """The same panel, with its corners in an order that does not depend on how it was typed."""
    if "corners" not in piece:
        return piece
    corners = every = np.array(piece["corners"], float)
    if piece["shape"] == "parallelogram":
        every = np.vstack([corners, corners[1] + corners[2] - corners[0]])
    places = ((every - every.mean(axis=0)) / (np.ptp(every) or 1.0)).round(9)
    ordered = every[np.lexsort(places.T)][: len(corners)]
    is_turned = piece["shape"] != "tube" and bool(_normal(corners) @ _normal(ordered) < 0)
    return piece | {
        "corners": ordered.tolist(),
        "flipped": piece.get("flipped", False) != is_turned,
    }


def _are_copies(one: dict[str, Any], two: dict[str, Any]) -> bool:
    """But for their places. Two spheres always are, since Smoldyn scales between them too."""

    def form(piece: dict[str, Any]) -> np.ndarray:
        sides, axis = (
            np.diff(piece.get("corners", [[0.0]]), axis=0),
            np.array(piece.get("axis", [1.0])),
        )
        axis = np.outer(axis, axis if piece["shape"] == "disk" else np.linalg.norm(axis)) / (
            axis @ axis
        )
        return np.r_[
            sides.ravel(), axis.ravel(), piece.get("radius", 0) * (piece["shape"] != "sphere")
        ]

    return np.allclose(form(one), form(two), rtol=1e-6, atol=1e-9 * np.abs(form(one)).max())


class Space:
    """Attributes:
    surfaces, hosts: by surface with panels: its region, and the one that its molecules are on.
    walls: what the panels that stand for walls do to free molecules, by region.
    """

    def __init__(self, config: Config, may_wrap: bool, lines: dict[str, Line]) -> None:
        self._config, self._lines = config, lines
        low, high = map(np.array, config.corners())
        if (high <= low).any():
            raise ValueError("each upper boundary must be above the lower one")
        self.origin, self.size = (low + high) / 2, high - low
        self.regions: dict[str, dict[str, Any]] = {}
        self.walls: dict[str, str] = {}
        self._made: dict[object, str] = {}
        self._panels = {name: dict(one.panels) for name, one in config.surfaces.items()}
        self._align_jumps()
        self.boundary = [self._boundary(axis, may_wrap) for axis in range(config.dimension)]
        self._add_walls()
        self.surfaces = {name: "" for name, own in self._panels.items() if own}
        for name in self.surfaces:
            taken = name in config.compartments
            self.surfaces[name] = self._add(
                f"{name} surface" if taken else name, {}, config.surfaces[name].line
            )
        for name, region in self.surfaces.items():
            self._describe(name, region)
        self.hosts = self._joined()
        self._compartments: dict[str, str | None] = {}

    def centred(self, point: Point) -> Point:
        return [float(f"{one:.15g}") for one in point - self.origin]

    def in_box(self, point: Point) -> Point:
        """Where the walls would take a molecule that starts beyond them."""
        found = self.centred(point)
        for axis, (kind, side) in enumerate(zip(self.boundary, self.size.tolist(), strict=True)):
            if abs(found[axis]) > side / 2 and kind != "open":
                phase = (found[axis] + side / 2) % (side if kind == "periodic" else 2 * side)
                found[axis] = side / 2 - abs(side - phase)
        return found

    def _add(self, wanted: str, table: dict[str, Any], line: Line | None = None) -> str:
        name = free_name(wanted, self.regions)
        self.regions[name] = table
        self._lines[f"regions.{name}"] = line or self._config.line
        return name

    def _once(self, wanted: str, table: dict[str, Any], line: Line | None = None) -> str:
        if repr(table) not in self._made:
            self._made[repr(table)] = self._add(wanted, table, line)
        return self._made[repr(table)]

    def _align_jumps(self) -> None:
        """Smoldyn shifts from one panel's centre to the other's, however they are typed."""
        for name, own in self._panels.items():
            for panel in own:
                for (surface, target), _ in own[panel][0].get("jumps", {}).values():
                    other = self._panels[surface]
                    own[panel], other[target] = (
                        [*map(_in_order, one)] for one in (own[panel], other[target])
                    )
                    if not _are_copies(own[panel][0], other[target][0]):
                        self._config.remark(
                            f"{self._config.surfaces[name].lines[panel]}: {panel} jumps to "
                            f"{target}, which is turned or of another size. Molecules go to its "
                            "matching point, where Smoldyn would only shift them.",
                            "warning",
                        )

    def _boundary(self, axis: int, may_wrap: bool) -> str:
        config = self._config
        kinds = {config.walls[axis, end][1] for end in (0, 1)}
        if config.surfaces:
            return "periodic" if may_wrap and self._drop_jumps_across(axis) else "open"
        if len(kinds) > 1 and "periodic" in kinds:
            raise ValueError(
                f"only one wall along {'xyz'[axis]} is periodic, which is not supported"
            )
        return kinds.pop() if kinds in ({"reflecting"}, {"periodic"}) else "open"

    def _drop_jumps_across(self, axis: int) -> bool:
        """Whether two panels join the box's faces for all species, as the box can itself."""
        config, (low, high) = self._config, self._config.corners()
        faces = {}
        for name, panel in ((name, one) for name, own in self._panels.items() for one in own):
            piece = self._panels[name][panel][0]
            if (
                config.surfaces[name].shapes[panel] != "rectangle"
                or "jumps" not in piece
                or "neighbours" in piece
            ):
                continue
            corners = np.array(piece["corners"])
            first, last, others = (
                corners.min(axis=0),
                corners.max(axis=0),
                np.arange(len(low)) != axis,
            )
            if (
                np.ptp(corners[:, axis])
                or (first > low)[others].any()
                or (last < high)[others].any()
            ):
                continue
            normal = _normal(corners)
            end = {low[axis]: 0, high[axis]: 1}.get(first[axis])
            face = "front" if (bool(normal[axis] > 0) != piece["flipped"]) == (end == 0) else "back"
            actions = (
                config.settings.get(("action", one, FREE, name, face), ("", None))[:2]
                for one in config.species
            )
            if end is not None and all(one == ("jump", None) for one in actions):
                side = "outside" if face == "front" else "inside"
                faces[end] = ((name, panel), side), piece["jumps"].get(side), corners * others
        if (
            len(faces) < 2
            or (faces[0][:2] != faces[1][1::-1])
            or (faces[0][2] != faces[1][2]).any()
        ):
            return False
        for ((name, panel), _), *_ in faces.values():
            del self._panels[name][panel]
        return True

    def _add_walls(self) -> None:
        """Those that the box cannot be: absorbing ones, and two of different kinds."""
        config = self._config
        if config.surfaces:
            if any(kind != "open" for _, kind in config.walls.values()) and "open" in self.boundary:
                config.remark(
                    "The file has a surface, so its walls are switched off, as in Smoldyn."
                )
            return
        has_end = [
            [config.walls[axis, end][1] != "open" for axis in range(config.dimension)]
            for end in (0, 1)
        ]
        low, high = self.size * np.where(has_end, 0.5 + 1e-6, _ENDLESS) * [[-1], [1]]
        for (axis, end), (_, kind) in sorted(config.walls.items()):
            if self.boundary[axis] == "open" and kind != "open":
                corner = low.copy()
                corner[axis] = self.size[axis] * (end - 0.5)
                sides = np.delete(np.diag(high - low), axis, axis=0)
                shape = "parallelogram" if config.dimension == 3 else "segment"
                normal = _normal(np.vstack([corner, corner + sides]))
                panel = {
                    "shape": shape,
                    "corners": [corner.tolist(), *(corner + sides).tolist()],
                    "flipped": bool(normal[axis] > 0) == bool(end),
                }
                name = self._add(
                    f"{('low', 'high')[end]} wall {'xyz'[axis]}",
                    {"shape": "panels", "panels": [panel]},
                )
                self.walls[name] = _OF_A_WALL[kind]

    def _describe(self, name: str, region: str) -> None:
        def address(surface: str, panel: str) -> str | list[str]:
            return panel if surface == name else [self.surfaces[surface], panel]

        def exists(surface: str, panel: str) -> bool:
            return panel in self._panels[surface]

        panels: list[dict[str, Any]] = []
        for panel, piece in (
            (panel, one) for panel, own in self._panels[name].items() for one in own
        ):
            table: dict[str, Any] = {key: one for key, one in piece.items() if one is not False} | {
                "name": panel
            }
            if "corners" in table:
                table["corners"] = [*map(self.centred, table["corners"])]
            if "centre" in table:
                table["centre"] = self.centred(table["centre"])
            if "neighbours" in table:
                table["neighbours"] = [address(*one) for one in table["neighbours"] if exists(*one)]
            if "jumps" in table:
                jumps = (one for one in table["jumps"].items() if exists(*one[1][0]))
                table["jumps"] = [
                    {"side": side, "to": address(*to), "onto": onto} for side, (to, onto) in jumps
                ]
            self._lines[f"regions.{region}.panels.{len(panels)}"] = self._config.surfaces[
                name
            ].lines[panel]
            panels.append(table)
        self.regions[region] |= {"shape": "panels", "panels": panels}

    def _joined(self) -> dict[str, str]:
        """Surfaces with neighbours in each other are one host."""
        groups = {name: {name} for name in self.surfaces}
        for name in self.surfaces:
            pieces = (piece for own in self._panels[name].values() for piece in own)
            for other in {other for piece in pieces for other, _ in piece.get("neighbours", ())}:
                both = groups[name] | groups.get(other, set())
                groups |= dict.fromkeys(both, both)
        return {
            name: self.selection({one: [] for one in self.surfaces if one in own})
            for name, own in groups.items()
        }

    def selection(self, panels: Mapping[str, list[str]]) -> str:
        """The region of some panels, by surface. An empty list is all of them."""
        of = [self.surfaces[name] for name in panels]
        is_whole = all(len(own) in (0, len(self._panels[name])) for name, own in panels.items())
        if is_whole and len(of) == 1:
            return of[0]
        only = [] if is_whole else [*dict.fromkeys(one for own in panels.values() for one in own)]
        name = " and ".join(of) if is_whole else f"{of[0]}:{only[0]}"
        return self._once(name, {"shape": "panels", "of": of} | ({"only": only} if only else {}))

    def area(self, surface: str, panels: Iterable[str]) -> float:
        total = 0.0
        for piece in (one for panel in panels for one in self._panels[surface].get(panel, ())):
            shape, radius, corners = (
                piece["shape"],
                piece.get("radius", 0.0),
                np.array(piece.get("corners", [[0]])),
            )
            sides, ball = (
                corners[1:] - corners[0],
                2 * math.pi * radius * (2 * radius) ** (len(self.size) - 2),
            )
            if shape in ("triangle", "parallelogram"):
                total += float(np.linalg.norm(np.cross(*sides))) / (1 + (shape == "triangle"))
            elif shape in ("segment", "tube"):
                total += float(np.linalg.norm(sides)) * (2 * math.pi * radius or 1.0)
            else:
                total += ball / {"sphere": 1, "hemisphere": 2, "disk": 4}[shape]
        return total

    def spheres(self, surfaces: Iterable[str]) -> str | None:
        """The region within any sphere of some surfaces."""
        balls = [
            self._once(
                f"within {name}:{panel}",
                {
                    "shape": "sphere",
                    "centre": self.centred(piece["centre"]),
                    "radius": piece["radius"],
                },
            )
            for name in surfaces
            for panel, (piece, *_) in self._panels[name].items()
            if piece["shape"] == "sphere"
        ]
        return self._combined("within spheres", "union", [*dict.fromkeys(balls)]) if balls else None

    def _combined(self, name: str, shape: str, of: list[str]) -> str:
        return of[0] if len(set(of)) == 1 else self._once(name, {"shape": shape, "of": of})

    def compartment(self, name: str, within: tuple[str, ...] = ()) -> str | None:
        """Its region, or None if it is empty."""
        if name in within or len(within) > 50:
            raise ValueError(f"the compartment {name} is made of itself, or of too many others")
        if name not in self._compartments:
            own, region = self._config.compartments[name], None
            if own.points:
                walls = [
                    *dict.fromkeys(
                        self.surfaces[one] for one in own.surfaces if one in self.surfaces
                    )
                ]
                table = {
                    "shape": "visible",
                    "points": [*map(self.centred, own.points)],
                    "of": walls,
                }
                region = self._once(f"{name} part" if own.logic else name, table, own.line)
            for number, (operation, other) in enumerate(own.logic, 1):
                label = name if number == len(own.logic) else f"{name} part"
                region = self._apply(
                    label, operation, region, self.compartment(other, (*within, name))
                )
            self._compartments[name] = region
        return self._compartments[name]

    def _apply(
        self, name: str, operation: str, first: str | None, second: str | None
    ) -> str | None:
        if operation == "andnot":
            if first is None or second is None or first == second:
                return None if first == second else first
            return self._combined(name, "difference", [first, second])
        if operation.endswith("not"):
            everywhere = self._once(
                "everywhere", {"shape": "visible", "points": [[0.0] * len(self.size)]}
            )
            rest = self._apply(
                name if operation == "equalnot" else f"{name} part", "andnot", everywhere, second
            )
            return self._apply(name, operation.removesuffix("not"), first, rest)
        if operation == "xor":
            either, both = (
                self._apply(f"{name} part", one, first, second) for one in ("or", "and")
            )
            return self._apply(name, "andnot", either, both)
        if operation == "equal" or first is None or second is None:
            return (
                second if operation == "equal" else (first or second) if operation == "or" else None
            )
        return self._combined(
            name, "union" if operation == "or" else "intersection", [first, second]
        )
