"""Straight paths along panels, and from each onto its neighbours.

As in `surfaces.py`, a path keeps its angle with an edge. One without a neighbour mirrors it.
"""

import math

import numpy as np

from jostle.kernels.runtime.compiler import inline, kernel, routine, shared
from jostle.kernels.runtime.random import Stream, uniform
from jostle.kernels.runtime.vector import Index, Vector, cross, dot, load, put, splat
from jostle.kernels.space.panels import (
    AXIS,
    DISK,
    EDGES,
    FIRST,
    HEMISPHERE,
    NO_PANEL,
    ORIGIN,
    PER_FIRST,
    PER_SECOND,
    QUADRIC,
    SECOND,
    SPHERE,
    TRIANGLE,
    TUBE,
    Panels,
    covers,
    height,
    nearest,
    norm,
    part_of,
)
from jostle.kernels.space.surfaces import sinc_and_versine

_MOST_EDGES, _NO_EDGE, _PROBES = 10_000, -1, 9


@inline
def _along_round(
    panels: Panels, panel: Index, point: Vector, step: Vector, share: float
) -> tuple[Vector, Vector]:
    """Where a share of a step leads, as if the panel had no edge; and the step as it has turned."""
    row, axis = panels.rows[panel], part_of(panels, panel, AXIS)
    spine, offset = (
        axis * part_of(panels, panel, QUADRIC)[1],
        point - part_of(panels, panel, ORIGIN),
    )
    straight, up = spine * dot(step, axis), (offset - spine * dot(offset, axis)) * row.per_radius
    curving = step - straight - up * dot(step, up)
    squared = dot(curving, curving) * row.per_radius**2
    sinc, versine = sinc_and_versine(squared * share * share)
    # The last term takes back what rounding has added to the radius.
    chord = (straight + curving * sinc) * share - up * (
        row.radius * (versine + (dot(up, up) - 1) / 2)
    )
    return point + chord, straight + curving * (1 - versine) - up * (
        row.radius * squared * share * sinc
    )


@inline
def chord_on_round(
    panels: Panels, panel: Index, point: Vector, step: Vector
) -> tuple[Vector, bool]:
    """And whether the step is short, and stays on the panel."""
    row, end = panels.rows[panel], _along_round(panels, panel, point, step, 1.0)[0]
    along = dot(end - part_of(panels, panel, ORIGIN), part_of(panels, panel, AXIS))
    return end - point, (row.begins < along) & (along < row.length) & (
        dot(step, step) < row.radius**2
    )


@inline
def chord_on_flat(panels: Panels, panel: Index, point: Vector, step: Vector) -> tuple[Vector, bool]:
    axis = part_of(panels, panel, AXIS)
    chord = step - axis * dot(point + step - part_of(panels, panel, ORIGIN), axis)
    return chord, covers(panels, panel, point + chord)


@inline
def _to_flat_edge(
    panels: Panels, panel: Index, offset: Vector, step: Vector
) -> tuple[float, Vector, int]:
    """The share of a step before the edge, a vector that leads out across that, and its number."""
    row = panels.rows[panel]
    if row.kind == DISK:
        along, squared = dot(offset, step), dot(step, step)
        root = math.sqrt(max(along * along + squared * (row.radius**2 - dot(offset, offset)), 0.0))
        share = (root - along) / squared
        return share, offset + step * share, 0
    first, second = part_of(panels, panel, PER_FIRST), part_of(panels, panel, PER_SECOND)
    ways = 0.0 - first, 0.0 - second, first + second * (1.0 * (row.kind == TRIANGLE)), second
    least, edge = np.inf, 0
    for number in range(EDGES):
        speed = dot(step, ways[number])
        share = ((number > 1) - dot(offset, ways[number])) / speed
        is_first = (speed > 0) & (share < least)
        least, edge = share if is_first else least, number if is_first else edge
    return least, ways[edge], edge


@inline
def _follow(
    panels: Panels, panel: Index, point: Vector, step: Vector
) -> tuple[Vector, Vector, Vector, int]:
    """Take the part of a step that lies in a panel, as far as its edge.

    Returns the end, the rest of the step, a vector out across the edge, and its number or _NO_EDGE.
    """
    row, origin, axis = (
        panels.rows[panel],
        part_of(panels, panel, ORIGIN),
        part_of(panels, panel, AXIS),
    )
    offset, along, speed = point - origin, dot(point - origin, axis), dot(step, axis)
    if row.kind < SPHERE:
        offset, step = offset - axis * along, step - axis * speed
        share, outward, edge = _to_flat_edge(panels, panel, offset, step)
        share = max(share, 0.0) if share < 1 else 1.0
        return (
            origin + offset + step * share,
            step * (1 - share),
            outward,
            edge if share < 1 else _NO_EDGE,
        )
    share, outward = 1.0, 0.0 - axis
    if row.kind == TUBE and not 0 <= along + speed <= row.length and speed != 0:
        share, outward = (
            min(max((row.length * (speed > 0) - along) / speed, 0.0), 1.0),
            axis * speed,
        )
    curving = step - offset * (dot(step, offset) * row.per_radius**2)
    if row.kind == HEMISPHERE and max(along, 0.0) ** 2 < dot(curving, curving):
        angle = norm(curving) * row.per_radius
        share = min(math.atan2(max(along, 0.0) * angle, -dot(curving, axis)) / angle, 1.0)
    end, turned = _along_round(panels, panel, point, step, share)
    return end, turned * (1 - share), outward, 0 if share < 1 else _NO_EDGE


@inline
def _gap(panels: Panels, panel: Index, point: Vector) -> float:
    return norm(nearest(panels, np.int64(panel), point) - point)


@routine
def _neighbour_at(panels: Panels, stream: Stream, row: Index, panel: Index, point: Vector) -> Index:
    """Any one of those in a set that go on from a point of a panel's edge, or NO_PANEL."""
    own, best, rivals = panels.rows[panel], np.int64(NO_PANEL), 0
    least = own.slack
    for other in panels.neighbours[own.first_neighbour : own.last_neighbour]:
        distance = abs(height(panels, other, point)[0])
        if panels.members[row, other] and distance <= least + panels.tolerance:
            distance = _gap(panels, other, point)
            if distance < least - panels.tolerance:
                best, least, rivals = np.int64(other), distance, 1
            elif distance <= least + panels.tolerance:
                rivals += 1
                best = np.int64(other) if uniform(stream) * rivals < 1 else best
    return best


@routine
def _way_in(panels: Panels, panel: Index, point: Vector, edge: Vector) -> tuple[Vector, bool]:
    """The unit vector that leads from an edge into a panel; and whether its opposite does too."""
    inward, probe = cross(height(panels, panel, point)[1], edge), panels.rows[panel].slack
    if norm(inward) < 1e-6:
        return splat(0.0), True
    inward /= norm(inward)
    lead = _gap(panels, panel, point - inward * probe) - _gap(panels, panel, point + inward * probe)
    return inward * math.copysign(1.0, lead), abs(lead) <= 1e-4 * probe


@routine
def _only_neighbour(panels: Panels, panel: Index, start: Vector, edge: Vector) -> Index:
    """The flat one that has all of an edge, if no other has any of it."""
    own, found = panels.rows[panel], np.int64(NO_PANEL)
    for other in panels.neighbours[own.first_neighbour : own.last_neighbour]:
        touching = 0
        for probe in range(_PROBES):
            point = start + edge * (1e-4 + 0.9998 * probe / (_PROBES - 1))
            touching += _gap(panels, other, point) <= panels.tolerance
        if touching and (touching < _PROBES or found != NO_PANEL or panels.rows[other].kind > DISK):
            return NO_PANEL
        found = np.int64(other) if touching else found
    return found


@kernel
def join_edges(panels: Panels, dimension: int) -> None:
    """Fill in `across` and `ways_in`, which spare most crossings the search."""
    for panel in range(len(panels.rows)):
        origin, is_triangle = part_of(panels, panel, ORIGIN), panels.rows[panel].kind == TRIANGLE
        first, second = part_of(panels, panel, FIRST), part_of(panels, panel, SECOND)
        starts, edges = (
            (origin, origin, origin + first, origin + second),
            (second, first, second - first * (1.0 * is_triangle), first),
        )
        for number in range(
            0, EDGES - is_triangle if panels.rows[panel].kind < DISK else 0, 4 - dimension
        ):
            other, edge = (
                _only_neighbour(panels, panel, starts[number], edges[number]),
                edges[number],
            )
            if other != NO_PANEL:
                way, is_either = _way_in(
                    panels, other, starts[number] + edge * 0.5, edge / norm(edge)
                )
                panels.across[EDGES * panel + number] = NO_PANEL if is_either else other
                put(panels.ways_in, EDGES * panel + number, way)


@shared
def glide(
    panels: Panels, stream: Stream, row: Index, panel: Index, start: Vector, step: Vector
) -> tuple[Vector, int]:
    """Where a step leads along a set of panels, from one of them; and the panel there."""
    point, present = start, np.int64(panel)
    for _ in range(_MOST_EDGES):
        if dot(step, step) == 0:
            return point, int(present)
        point, step, outward, edge = _follow(panels, np.uint64(present), point, step)
        if edge == _NO_EDGE:
            return point, int(present)
        outward /= norm(outward)
        speed, inward, edge = dot(step, outward), 0.0 - outward, EDGES * int(present) + edge
        other = np.int64(panels.across[np.uint64(edge)])
        if other != NO_PANEL and panels.members[row, other]:
            present, inward = other, load(panels.ways_in, edge)
        else:
            other = _neighbour_at(panels, stream, row, present, point)
            if other != NO_PANEL:
                along, foot = (
                    cross(height(panels, present, point)[1], outward),
                    nearest(panels, other, point),
                )
                way, is_either = _way_in(panels, other, foot, along)
                if dot(way, way) > 0:
                    point, present = foot, other
                    inward = way * math.copysign(1.0, uniform(stream) - 0.5 * is_either)
        step += (inward - outward) * speed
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
