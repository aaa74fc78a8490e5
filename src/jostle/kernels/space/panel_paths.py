"""Straight paths along panels, and from each onto its neighbours.

As in `surfaces.py`, a path keeps its angle with an edge. One without a neighbour mirrors it.
"""

import math

import numpy as np

from jostle.kernels.runtime.compiler import inline, routine, shared
from jostle.kernels.runtime.random import Stream, uniform
from jostle.kernels.runtime.vector import Index, Vector, dot, splat
from jostle.kernels.space.panels import (
    AXIS,
    DISK,
    FIRST,
    HEMISPHERE,
    NO_PANEL,
    ORIGIN,
    PER_FIRST,
    PER_SECOND,
    SECOND,
    SPHERE,
    TRIANGLE,
    TUBE,
    Panels,
    cross,
    height,
    nearest,
    norm,
    part_of,
)
from jostle.kernels.space.surfaces import sinc_and_versine

_MOST_EDGES = 10_000


@inline
def _to_flat_edge(
    panels: Panels, panel: Index, offset: Vector, step: Vector
) -> tuple[float, Vector]:
    """The share of a step before the edge, and a vector that leads out across that."""
    row = panels.rows[panel]
    if row.kind == DISK:
        along, squared = dot(offset, step), dot(step, step)
        root = math.sqrt(max(along * along + squared * (row.radius**2 - dot(offset, offset)), 0.0))
        share = (root - along) / squared
        return share, offset + step * share
    first, second = part_of(panels, panel, PER_FIRST), part_of(panels, panel, PER_SECOND)
    far = first + second if row.kind == TRIANGLE else first
    least, outward = np.inf, first
    for way, limit in ((0.0 - first, 0.0), (0.0 - second, 0.0), (far, 1.0), (second, 1.0)):
        room, speed = limit - dot(offset, way), dot(step, way)
        if speed > max(room, 0.0) and room < least * speed:
            least, outward = room / speed, way
    return least, outward


@inline
def follow(
    panels: Panels, panel: Index, point: Vector, step: Vector
) -> tuple[Vector, Vector, Vector, bool]:
    """Take the part of a step that lies in a panel, as far as its edge.

    Returns the end, the rest of the step, a vector out across the edge, and whether that was met.
    """
    row, origin, axis = (
        panels.rows[panel],
        part_of(panels, panel, ORIGIN),
        part_of(panels, panel, AXIS),
    )
    offset, along, speed = point - origin, dot(point - origin, axis), dot(step, axis)
    if row.kind < SPHERE:
        offset, step = offset - axis * along, step - axis * speed
        share, outward = _to_flat_edge(panels, panel, offset, step)
        share = max(share, 0.0) if share < 1 else 1.0
        return origin + offset + step * share, step * (1 - share), outward, share < 1
    straight, share, outward = splat(0.0), 1.0, 0.0 - axis
    if row.kind == TUBE:
        straight, origin, offset = axis * speed, origin + axis * along, offset - axis * along
        if not 0 <= along + speed <= row.length and speed != 0:
            share = min(max((row.length * (speed > 0) - along) / speed, 0.0), 1.0)
            outward = axis * speed
    up = offset * (1 / row.radius)
    curving = step - straight - up * dot(step, up)
    squared = dot(curving, curving) / row.radius**2
    if row.kind == HEMISPHERE and max(along, 0.0) ** 2 < dot(curving, curving):
        angle = math.sqrt(squared)
        share = min(math.atan2(max(along, 0.0) * angle, -dot(curving, axis)) / angle, 1.0)
    sinc, versine = sinc_and_versine(squared * share * share)
    # The last term takes back what rounding has added to the radius.
    offset = offset * (1 - versine - (dot(up, up) - 1) / 2) + curving * (sinc * share)
    turned = straight + curving * (1 - versine) - up * (row.radius * squared * share * sinc)
    return origin + straight * share + offset, turned * (1 - share), outward, share < 1


@routine
def _neighbour_at(panels: Panels, stream: Stream, row: Index, panel: Index, point: Vector) -> Index:
    """Any one of those in a set that go on from a point of a panel's edge, or NO_PANEL."""
    own, best, rivals = panels.rows[panel], np.int64(NO_PANEL), 0
    least = own.slack
    for other in panels.neighbours[own.first_neighbour : own.last_neighbour]:
        distance = abs(height(panels, other, point)[0])
        if panels.members[row, other] and distance <= least + panels.tolerance:
            distance = norm(nearest(panels, np.int64(other), point) - point)
            if distance < least - panels.tolerance:
                best, least, rivals = np.int64(other), distance, 1
            elif distance <= least + panels.tolerance:
                rivals += 1
                best = np.int64(other) if uniform(stream) * rivals < 1 else best
    return best


@routine
def _way_in(panels: Panels, stream: Stream, panel: Index, point: Vector, edge: Vector) -> Vector:
    """The unit vector that leads from an edge into a panel; either, where that meets its middle."""
    inward, probe = cross(height(panels, panel, point)[1], edge), panels.rows[panel].slack
    if norm(inward) < 1e-6:
        return splat(0.0)
    inward /= norm(inward)
    ahead, behind = point + inward * probe, point - inward * probe
    lead = norm(nearest(panels, panel, behind) - behind) - norm(
        nearest(panels, panel, ahead) - ahead
    )
    return inward * math.copysign(1.0, lead if abs(lead) > 1e-4 * probe else uniform(stream) - 0.5)


@shared
def glide(
    panels: Panels, stream: Stream, row: Index, panel: Index, start: Vector, step: Vector
) -> tuple[Vector, int]:
    """Where a step leads along a set of panels, from one of them; and the panel there."""
    point, present = start, np.int64(panel)
    for _ in range(_MOST_EDGES):
        if dot(step, step) == 0:
            return point, int(present)
        point, step, outward, is_at_edge = follow(panels, present, point, step)
        if not is_at_edge:
            return point, int(present)
        outward /= norm(outward)
        across, inward = dot(step, outward), 0.0 - outward
        step -= outward * across
        other = _neighbour_at(panels, stream, row, present, point)
        if other != NO_PANEL:
            edge, foot = (
                cross(height(panels, present, point)[1], outward),
                nearest(panels, other, point),
            )
            way = _way_in(panels, stream, other, foot, edge)
            if dot(way, way) > 0:
                point, present, inward = foot, other, way
        step += inward * across
    return start, int(panel)


@routine
def matching_point(panels: Panels, panel: Index, other: Index, point: Vector) -> Vector:
    """The point of another panel of one shape that corresponds to a point of a panel."""
    own, far = panels.rows[panel], panels.rows[other]
    offset, origin = point - part_of(panels, panel, ORIGIN), part_of(panels, other, ORIGIN)
    if own.kind < DISK:
        first = part_of(panels, other, FIRST) * dot(offset, part_of(panels, panel, PER_FIRST))
        second = part_of(panels, other, SECOND) * dot(offset, part_of(panels, panel, PER_SECOND))
        return origin + first + second
    axis, far_axis = part_of(panels, panel, AXIS), part_of(panels, other, AXIS)
    along = dot(offset, axis)
    radial, fold = offset - axis * along, dot(axis, far_axis)
    if fold > -1 + 1e-9:
        radial -= (axis + far_axis) * (dot(radial, far_axis) / (1 + fold))
    scale = far.radius / own.radius
    along *= far.length / own.length if own.kind == TUBE else scale
    return origin + radial * scale + far_axis * along
