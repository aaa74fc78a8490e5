"""Simularium's JSON, with trajectory information of version 3."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from jostle.results.output import writing_text
from jostle.results.trajectory import Frame, Trajectory
from jostle.views.outlines import outlines_of, wire_frame

_SPHERE, _FIBRE = 1000, 1001
_WIRE = 0.001  # the radius of a line, as a share of the scene
_WireFrame = tuple[str, str, list[np.ndarray]]  # a name, a colour and lines
_LINK_COLOUR, _MEMBRANE_COLOUR = "#8a929c", "#d9c9a3"


def write(trajectory: Trajectory, path: Path) -> None:
    # The viewer is made for scenes of some tens of units.
    scale = 10.0 ** (math.ceil(math.log10(np.ptp(trajectory.box, axis=0).max())) - 2)
    count, frames = len(trajectory.times), _wire_frames(trajectory)
    agents = _Agents(trajectory, scale, frames)
    with writing_text(path) as file:
        file.write(
            f'{{"trajectoryInfo":{json.dumps(_information(trajectory, scale, frames))},'
            '"plotData":{"version":1,"data":[]},"spatialData":{"version":1,"msgType":1,'
            f'"bundleStart":0,"bundleSize":{count},"bundleData":['
        )
        for number, frame in enumerate(trajectory.frames()):
            file.write(
                f'{"," * (number > 0)}\n{{"frameNumber":{number},"time":{frame.time!r},'
                f'"data":[{agents.of(frame)}]}}'
            )
        file.write("]}}\n")


def _moving(trajectory: Trajectory) -> dict[str, int]:
    regions = enumerate(trajectory.model.regions.items())
    return {name: number for number, (name, region) in regions if region.diffusion}


def _wire_frames(trajectory: Trajectory) -> list[_WireFrame]:
    """Of the regions that stand still."""
    model, frames = trajectory.model, []
    outlines = outlines_of(model, trajectory.box, trajectory.centres)
    for (name, region), outline, centre in zip(
        model.regions.items(), outlines, trajectory.centres, strict=True
    ):
        if not region.diffusion and (wires := wire_frame(region, model.space, outline)):
            label = name if outline.is_solid else f"{name}, no wall"
            frames.append((label, outline.colour, [wire + centre for wire in wires]))
    return frames


def _information(trajectory: Trajectory, scale: float, frames: list[_WireFrame]) -> dict[str, Any]:
    def point(*values: float) -> dict[str, float]:
        return dict(zip("xyz", map(float, values), strict=True))

    times, units = trajectory.times, trajectory.model.units
    size = np.ptp(trajectory.box, axis=0) / scale
    types = [
        *((kind.name, "SPHERE", kind.colour) for kind in trajectory.kinds),
        ("(link)", "FIBER", _LINK_COLOUR),
        ("(bond)", "FIBER", _LINK_COLOUR),
        *((f"({name})", "SPHERE", _MEMBRANE_COLOUR) for name in _moving(trajectory)),
        *((f"({name})", "FIBER", colour) for name, colour, _ in frames),
    ]
    return {
        "version": 3,
        "timeUnits": {"magnitude": 1.0, "name": units.time},
        "timeStepSize": float(times[1] - times[0]) if len(times) > 1 else 0.0,
        "totalSteps": len(times),
        "spatialUnits": {"magnitude": scale, "name": units.length},
        "size": point(*size),
        "cameraDefault": {
            "position": point(0, 0, 1.4 * size.max()),
            "lookAtPosition": point(0, 0, 0),
            "upVector": point(0, 1, 0),
            "fovDegrees": 75.0,
        },
        # The viewer takes what follows a # for a list of states.
        "typeMapping": {
            number: {
                "name": name.replace("#", "_"),
                "geometry": {"displayType": shape, "color": colour},
            }
            for number, (name, shape, colour) in enumerate(types)
        },
    }


class _Agents:
    """An agent is its shape, id, type, position, rotation, radius, and its list of points."""

    def __init__(self, trajectory: Trajectory, scale: float, frames: list[_WireFrame]) -> None:
        self._trajectory, self._scale = trajectory, scale
        self._radii = trajectory.visible_radii / scale
        self._numbers: dict[object, int] = {}
        first_type, self._fixed = len(self._radii) + 2 + len(_moving(trajectory)), list[str]()
        for kind, (_, _, wires) in enumerate(frames, first_type):
            for wire in wires:
                points = ((wire - trajectory.box.mean(0)) / scale).ravel()
                head = (
                    _FIBRE,
                    len(self._fixed),
                    kind,
                    0,
                    0,
                    0,
                    0,
                    0,
                    0,
                    _WIRE * np.ptp(trajectory.reached, axis=0).max() / scale,
                    len(points),
                )
                self._fixed.append(",".join(f"{value:.6g}" for value in (*head, *points)))
        self._issued = len(self._fixed)

    def _renumbered(self, keys: list[Any]) -> list[int]:
        """Small ids, as the viewer holds them in float32. An agent keeps its id while it lasts."""
        new = [key for key in keys if key not in self._numbers]
        self._numbers.update(zip(new, range(self._issued, self._issued + len(new)), strict=True))
        self._issued += len(new)
        self._numbers = {key: self._numbers[key] for key in keys}
        return [self._numbers[key] for key in keys]

    def of(self, frame: Frame) -> str:
        trajectory, scale, link = self._trajectory, self._scale, len(self._radii)
        centre, moving = trajectory.box.mean(0), _moving(trajectory)
        spheres = np.column_stack(
            [frame.kind, (frame.position - centre) / scale, self._radii[frame.kind]]
        ).tolist()
        for offset, (name, number) in enumerate(moving.items()):
            radius = trajectory.model.regions[name].radius / scale
            spheres.append([link + 2 + offset, *(frame.centres[number] - centre) / scale, radius])
        pairs = np.vstack([frame.links, frame.bonds])
        start = frame.position[pairs[:, 0]]
        fibres = np.column_stack(
            [
                link + (np.arange(len(pairs)) >= len(frame.links)),
                (start - centre) / scale,
                self._radii[frame.kind[pairs]].min(1) / 3,
                trajectory.shortest(frame.position[pairs[:, 1]] - start) / scale,
            ]
        ).tolist()
        ends = np.column_stack([frame.id[pairs], np.arange(len(pairs)) >= len(frame.links)])
        ids = self._renumbered([*frame.id.tolist(), *moving, *map(tuple, ends.tolist())])
        common = "%d,%d,%.7g,%.7g,%.7g,0,0,0,%.7g"
        forms = [f"{_SPHERE},{common},0"] * len(spheres)
        forms += [f"{_FIBRE},{common},6,0,0,0,%.7g,%.7g,%.7g"] * len(fibres)
        agents = zip(forms, ids, spheres + fibres, strict=True)
        return ",".join(
            [*(form % (number, *values) for form, number, values in agents), *self._fixed]
        )
