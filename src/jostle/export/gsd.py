"""GSD in HOOMD's schema, which OVITO and freud read."""

from pathlib import Path

import numpy as np

from jostle.errors import InputError
from jostle.results.output import writing
from jostle.results.trajectory import Trajectory


def write(trajectory: Trajectory, path: Path) -> None:
    try:
        import gsd.hoomd
    except ImportError:
        raise InputError(
            'writing GSD needs the package gsd; install Jostle with the extra "trajectories", '
            "which brings it except on Windows for ARM"
        ) from None

    # The schema's box is centred on the origin, and must hold every particle.
    centre, radii = trajectory.box.mean(0), trajectory.radii
    holding = 2 * np.abs(trajectory.bounds - centre).max(0)
    sides = np.where(trajectory.period, trajectory.period, holding)
    # It holds -L/2 <= x < L/2, and that in single precision.
    half = sides.astype(np.float32) / 2
    limits = -half, np.nextafter(half, np.float32(0))
    # Older releases of gsd take only ASCII names.
    types = [kind.name.encode("ascii", "backslashreplace").decode() for kind in trajectory.kinds]
    with writing(path) as draft, gsd.hoomd.open(str(draft), "w") as file:
        for number, frame in enumerate(trajectory.frames()):
            out = gsd.hoomd.Frame()
            out.configuration.step = number
            out.configuration.box = [*sides, 0, 0, 0]
            out.configuration.dimensions = trajectory.model.space.dimension
            out.particles.N, out.particles.types = len(frame.id), types
            out.particles.typeid = frame.kind
            out.particles.position = np.clip(frame.position - centre, *limits)
            out.particles.diameter = 2 * radii[frame.kind]
            out.bonds.N, out.bonds.types = len(frame.links) + len(frame.bonds), ["link", "bond"]
            out.bonds.group = np.vstack([frame.links, frame.bonds])
            out.bonds.typeid = np.repeat([0, 1], [len(frame.links), len(frame.bonds)])
            out.log["time"], out.log["particles/id"] = np.array([frame.time]), frame.id
            for index, (name, region) in enumerate(trajectory.model.regions.items()):
                if region.diffusion:
                    out.log[f"membranes/{name}"] = frame.centres[index] - centre
            file.append(out)
