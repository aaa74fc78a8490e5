"""What the player and the snapshots both draw: the box, regions, and particles with sticks."""

import numpy as np

from jostle.results.trajectory import Frame, Trajectory
from jostle.views.outlines import edges_of, outlines_of

AZIMUTH, ELEVATION = 28.0, 20.0
STICK = 0.36  # the radius of a link, as a share of the smaller of its sites
BOND_COLOUR = "#30363f"


class Scene:
    def __init__(self, trajectory: Trajectory) -> None:
        self.trajectory, model = trajectory, trajectory.model
        self.flat = model.space.dimension == 2
        self.wires = [] if set(model.space.boundary) == {"open"} else edges_of(trajectory.box)
        self.outlines = outlines_of(model, trajectory.box, trajectory.centres)
        # What a moving sphere carries stays with it as it crosses a periodic boundary.
        moving = {
            name: n for n, (name, region) in enumerate(model.regions.items()) if region.diffusion
        }
        self._carrier = np.array([moving.get(kind.on or "", -1) for kind in trajectory.kinds])
        self.bounds = self._bounds()

    def _bounds(self) -> np.ndarray:
        """The corners of a box that holds everything that is ever drawn."""
        trajectory, model = self.trajectory, self.trajectory.model
        sides = np.outer([-1, 1], [1, 1, not self.flat])
        margin = trajectory.visible_radii[trajectory.present].max(initial=0)
        # An open box is not drawn, and may be far larger than what is in it.
        parts = [(trajectory.bounds if self.wires else trajectory.reached) + sides * margin]
        tracks = np.array([trajectory.centres, *trajectory.moved.values()])
        for number, (name, region) in enumerate(model.regions.items()):
            carried = [one for one in model.molecules.values() if one.on == name]
            reach = max((sum(map(one.rest_length, one.links)) for one in carried), default=0)
            reach = (1.2 * reach + margin) * (region.diffusion > 0)
            parts.append(
                _span(tracks[:, number]) + _span(self.outlines[number].points) + sides * reach
            )
        return _span(np.vstack(parts))

    def gathered(self, frame: Frame) -> Frame:
        carrier, position = self._carrier[frame.kind], frame.position.copy()
        centres = frame.centres[carrier[carrier >= 0]]
        position[carrier >= 0] = centres + self.trajectory.shortest(
            position[carrier >= 0] - centres
        )
        return frame._replace(position=position)


def _span(points: np.ndarray) -> np.ndarray:
    return np.array([points.min(0), points.max(0)])
