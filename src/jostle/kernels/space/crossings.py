"""Where a straight step first meets the surface of a region, of any shape.

Each function returns the share of the step up to there, or infinity, and the outward normal. With a
`side` of INSIDE only the ways out count, with OUTSIDE only the ways in, and with 0 both.
"""

import math

import numpy as np
from numba import float64, int64

from jostle.kernels.runtime.compiler import inline, optional, routine
from jostle.kernels.runtime.vector import VECTOR, Index, Vector, dot, load
from jostle.kernels.space.box import Box, is_past_half_period
from jostle.kernels.space.distances import offset_from, outwards
from jostle.kernels.space.meshes import NO_FACE, hit, normal_of
from jostle.kernels.space.shapes import (
    COMBINED,
    DISK,
    INSIDE,
    MESH,
    NOWHERE,
    OUTSIDE,
    ROUND,
    Regions,
    distance_to,
)

_MOST_NEWTON_STEPS, _MOST_HIDDEN = 60, 10_000


@inline
def _way_out(offset: Vector, step: Vector, radius: float) -> float:
    """Of a ball around the origin."""
    along, squared = dot(offset, step), dot(step, step)
    root = math.sqrt(max(along * along + squared * (radius * radius - dot(offset, offset)), 0.0))
    return (root - along) * (1 / squared)


@inline
def _within_step(share: float) -> float:
    return max(share, 0.0) if share <= 1 else np.inf


@inline
def out_of_capsule(
    regions: Regions, region: Index, offset: Vector, step: Vector, radius: float
) -> tuple[float, Vector]:
    """A line leaves by the cap at the end where it would leave the endless tube."""
    axis = load(regions.axes, region)
    spine, along, speed = (
        dot(load(regions.halves, region), axis),
        dot(offset, axis),
        dot(step, axis),
    )
    core = 0.0
    if spine > 0:
        share = _way_out(offset - axis * along, step - axis * speed, radius)
        core = along + speed * share
        if abs(core) <= spine:
            return _within_step(share), (offset + step * share - axis * core) * (1 / radius)
        core = math.copysign(spine, core if share < np.inf else speed)
    share = _way_out(offset - axis * core, step, radius)
    return _within_step(share), (offset + step * share - axis * core) * (1 / radius)


@routine
def _convex_crossing(
    regions: Regions, region: Index, offset: Vector, step: Vector, side: float, clearance: float
) -> tuple[float, Vector]:
    """The distance to a convex shape is convex along a line, so Newton's method cannot overshoot:
    from the far end if the particle is inside, and from the near end if it is outside.
    """
    shape = regions.shapes[region]
    normal = load(regions.axes, region) * -1.0
    if shape.kind == DISK:
        share = -dot(offset, normal) / dot(step, normal)
        spot = offset + step * share
        return share if 0 <= share <= 1 and dot(spot, spot) <= shape.radius**2 else np.inf, normal
    if side == 0:
        side = INSIDE if distance_to(regions, region, offset)[0] < 0 else OUTSIDE
    if side > 0 and shape.kind == ROUND:
        return out_of_capsule(regions, region, offset, step, shape.radius - clearance)
    share = 1.0 if side > 0 else 0.0
    for iteration in range(_MOST_NEWTON_STEPS):
        distance, normal = distance_to(regions, region, offset + step * share)
        gap, slope = distance + side * clearance, side * dot(normal, step)
        if slope <= 0 or (side > 0 and iteration == 0 and gap <= 0) or share > 1:
            break
        if gap < regions.tolerance / 4:
            return max(share, 0.0), normal
        share -= side * gap / slope
    return np.inf, normal


@optional((Box, int64, VECTOR, VECTOR, float64), (float64, VECTOR))
def mesh_crossing(
    box: Box, region: int, offset: Vector, step: Vector, side: float
) -> tuple[float, Vector]:
    meshes, mesh = box.regions.meshes, box.regions.shapes[region].first
    share, face = hit(meshes, mesh, offset, step, side, box.regions.tolerance)
    return share, step if face == NO_FACE else normal_of(meshes, face, 0)


@inline
def _part_crossing(
    box: Box, region: Index, point: Vector, step: Vector, side: float, clearance: float
) -> tuple[float, Vector]:
    offset, is_last = offset_from(box, region, point), side > 0
    while True:
        if box.regions.shapes[region].kind == MESH:
            share, normal = mesh_crossing(box, region, offset, step, side)
        else:
            share, normal = _convex_crossing(box.regions, region, offset, step, side, clearance)
        if share <= 1 or is_last or not is_past_half_period(box, offset + step):
            return share, normal
        # A long step may reach the periodic image that is nearest to its end.
        offset, is_last = offset_from(box, region, point + step) - step, True


@optional((Box, int64, VECTOR, VECTOR, float64), (float64, VECTOR))
def combined_crossing(
    box: Box, region: int, point: Vector, step: Vector, side: float
) -> tuple[float, Vector]:
    """From one crossing of a part to the next, until one is not hidden."""
    shape, done = box.regions.shapes[region], 0.0
    for _ in range(_MOST_HIDDEN):
        first, normal, rest = np.inf, step, step * (1 - done)
        for term in box.regions.terms[shape.first : shape.last]:
            if term.region != NOWHERE:
                share, facing = _part_crossing(
                    box, term.region, point + step * done, rest, 0.0, 0.0
                )
                if share < first:
                    first, normal = share, facing
        if first > 1:
            break
        done += first * (1 - done)
        sign = outwards(box, region, point + step * done, normal)
        if sign != 0 and side * sign * dot(normal, step) >= 0:
            return done, normal * sign
        done += box.regions.tolerance / 2 / abs(dot(normal, step))
        if not done < 1:
            break
    return np.inf, step


@inline
def crossing(
    box: Box, region: Index, point: Vector, step: Vector, side: float, clearance: float
) -> tuple[float, Vector]:
    """Only a simple shape can keep a particle at a `clearance`."""
    if box.regions.shapes[region].kind == COMBINED:
        return combined_crossing(box, region, point, step, side)
    return _part_crossing(box, region, point, step, side, clearance)
