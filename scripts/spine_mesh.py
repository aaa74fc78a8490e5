"""Writes the mesh of the example `calcium_spine`: a lumpy head on a bent neck, and a stub below."""

from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator

AROUND, RINGS = 20, 34
# The outline from the foot to the top, as heights and radii in µm.
HEIGHTS = [-0.75, -0.73, -0.62, -0.5, -0.42, -0.2, 0.05, 0.18, 0.4, 0.62, 0.73, 0.75]
RADII = [0.0, 0.2, 0.33, 0.22, 0.1, 0.085, 0.1, 0.24, 0.34, 0.27, 0.12, 0.0]

outline = PchipInterpolator(np.linspace(0, 1, len(HEIGHTS)), np.transpose([HEIGHTS, RADII]))
height, radius = outline(np.linspace(0, 1, RINGS + 2)[1:-1]).T[:, :, None]
angle = 2 * np.pi * (np.arange(AROUND) + np.arange(RINGS)[:, None] / 2) / AROUND
radius = radius * (1 + 0.1 * np.sin(2 * angle + 5 * height) + 0.05 * np.cos(3 * angle - 9 * height))
rings = np.stack([radius * np.cos(angle), radius * np.sin(angle), height + 0 * angle], axis=2)
vertices = np.vstack([rings.reshape(-1, 3), [0, 0, HEIGHTS[0]], [0, 0, HEIGHTS[-1]]])
vertices[:, 0] += 0.08 * np.sin(3 * vertices[:, 2])

own = np.arange(RINGS * AROUND).reshape(RINGS, AROUND)
beside, (foot, top) = np.roll(own, -1, axis=1), own.size + np.zeros((2, AROUND), int) + [[0], [1]]
strips = (own[:-1], beside[:-1], own[1:]), (beside[:-1], beside[1:], own[1:])
fans = (foot, beside[0], own[0]), (top, own[-1], beside[-1])
faces = np.vstack([np.stack(corners, axis=-1).reshape(-1, 3) for corners in strips + fans])

lines = ["OFF", f"{len(vertices)} {len(faces)} 0"]
lines += [" ".join(f"{along:.4f}" for along in vertex) for vertex in vertices]
lines += [f"3 {first} {second} {third}" for first, second, third in faces]
target = Path(__file__).parents[1] / "src/jostle/examples/calcium_spine.off"
target.write_text("\n".join(lines) + "\n")
