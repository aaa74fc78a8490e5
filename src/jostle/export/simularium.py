"""Simularium's JSON, with trajectory information of version 3."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from jostle.model.regions import Habitat
from jostle.results.output import writing_text
from jostle.results.trajectory import Frame, Trajectory
from jostle.setup.clouds import cloud_in
from jostle.views.outlines import MARKED_COLOUR, colour_of

_SPHERE, _FIBRE = 1000, 1001
# The most dots for a wall, and their radius as a share of the scene.
_DOTS, _DOT = 1200, 0.0015
_Stipple = tuple[str, str, np.ndarray]  # a name, a colour and points
_LINK_COLOUR, _MEMBRANE_COLOUR = "#8a929c", "#d9c9a3"


def write(trajectory: Trajectory, path: Path) -> None:
    # The viewer is made for scenes of some tens of units.
    scale = 10.0 ** (math.ceil(math.log10(np.ptp(trajectory.box, axis=0).max())) - 2)
    count, stipples = len(trajectory.times), _stipples(trajectory)
    agents = _Agents(trajectory, scale, stipples)
    with writing_text(path) as file:
        file.write(
            f'{{"trajectoryInfo":{json.dumps(_information(trajectory, scale, stipples))},'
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


def _stipples(trajectory: Trajectory) -> list[_Stipple]:
    """Dots over each region that stands still. Unlike a solid, they let the viewer see inside."""
    model, found = trajectory.model, []
    for (name, region), centre in zip(model.regions.items(), trajectory.centres, strict=True):
        if (colour := colour_of(model, name)) and not region.diffusion:
            is_wall, surface = colour != MARKED_COLOUR, Habitat(on=region)
            points = cloud_in(surface, model.space).points[: _DOTS if is_wall else _DOTS // 4]
            found.append(
                (name + ", no wall" * (not is_wall), colour, points - region.origin + centre)
            )
    return found


def _information(trajectory: Trajectory, scale: float, stipples: list[_Stipple]) -> dict[str, Any]:
    def point(*values: float) -> dict[str, float]:
        return dict(zip("xyz", map(float, values), strict=True))

    times, units = trajectory.times, trajectory.model.units
    size = np.ptp(trajectory.box, axis=0) / scale
    types = [
        *((kind.name, "SPHERE", kind.colour) for kind in trajectory.kinds),
        ("(link)", "FIBER", _LINK_COLOUR),
        ("(bond)", "FIBER", _LINK_COLOUR),
        *((f"({name})", "SPHERE", _MEMBRANE_COLOUR) for name in _moving(trajectory)),
        *((f"({name})", "SPHERE", colour) for name, colour, _ in stipples),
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

    def __init__(self, trajectory: Trajectory, scale: float, stipples: list[_Stipple]) -> None:
        self._trajectory, self._scale = trajectory, scale
        self._radii = trajectory.visible_radii / scale
        self._numbers: dict[object, int] = {}
        radius, self._dots = _DOT * np.ptp(trajectory.reached, axis=0).max() / scale, list[str]()
        for kind, stipple in enumerate(stipples, len(self._radii) + 2 + len(_moving(trajectory))):
            for x, y, z in (stipple[2] - trajectory.box.mean(0)) / scale:
                place = f"{x:.5g},{y:.5g},{z:.5g}"
                self._dots.append(
                    f"{_SPHERE},{len(self._dots)},{kind},{place},0,0,0,{radius:.2g},0"
                )
        self._issued = len(self._dots)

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
        return ",".join([*(form % (number, *rest) for form, number, rest in agents), *self._dots])
