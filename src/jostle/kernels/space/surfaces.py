"""Straight paths along the surface of any region.

Such a path is a geodesic: on a smooth patch a line, a helix or a great circle, and at an edge it
keeps its angle with that. This is reversible and keeps areas, so particles that follow it for a
random step spread evenly, however long the step.
"""

import math

import numpy as np
from numba import boolean, float64, int64

from jostle.kernels.runtime.compiler import inline, optional, routine
from jostle.kernels.runtime.random import Stream, direction
from jostle.kernels.runtime.vector import (
    VECTOR,
    Index,
    Vector,
    absolute,
    bits_above,
    dot,
    greater,
    lesser,
    load,
    splat,
    with_sign,
)
from jostle.kernels.space.box import Box, separation
from jostle.kernels.space.crossings import crossing
from jostle.kernels.space.distances import from_part, offset_from, outwards, surface_at
from jostle.kernels.space.meshes import walk_faces
from jostle.kernels.space.shapes import (
    COMBINED,
    CYLINDER,
    DISK,
    MESH,
    NOWHERE,
    PLANE,
    ROUND,
    Regions,
)

_MOST_PIECES = 10_000
# In tolerances: how closely an edge is found, and the size of the loop that looks around it.
_EDGE, _LOOP = 20.0, 200.0
# Below this squared angle, series give its sine and cosine to 1e-10.
_SMALL_ANGLE = 0.04


@inline
def is_simple_host(regions: Regions, host: Index) -> bool:
    """Whether it is a plane, a disk or a sphere."""
    kind, spine = regions.shapes[host].kind, load(regions.halves, host)
    return bool(kind in (PLANE, DISK) or (kind == ROUND and dot(spine, spine) == 0))


@inline
def sinc_and_versine(squared: float) -> tuple[float, float]:
    """sin(x) / x and 1 - cos(x), from x²."""
    if squared < _SMALL_ANGLE:
        sinc = 1 - squared * (1 / 6 - squared * (1 / 120 - squared * (1 / 5040)))
        return sinc, squared * (0.5 - squared * (1 / 24 - squared * (1 / 720 - squared / 40320)))
    angle = math.sqrt(squared)
    return math.sin(angle) / angle, 1 - math.cos(angle)


@inline
def round_chord(regions: Regions, host: Index, offset: Vector, step: Vector) -> tuple[Vector, bool]:
    """Where a step leads on a sphere or capsule. Not if it may reach the rim of a cap."""
    half, radius = load(regions.halves, host), regions.shapes[host].radius
    per_radius, beyond = 1 / radius, absolute(offset) - half
    up = (offset - lesser(greater(offset, 0.0 - half), half)) * per_radius
    tangent = step - up * dot(step, up)
    # Along the tube it goes straight. That is the one lane in which it is within the spine.
    curving = tangent * greater(with_sign(splat(1.0), beyond), 0.0)
    sinc, versine = sinc_and_versine(dot(curving, curving) * per_radius**2)
    # The last term takes back what rounding has added to the radius.
    chord = tangent - curving * (1 - sinc) - up * (radius * (versine + (dot(up, up) - 1) / 2))
    crosses = bits_above(0.0, beyond * (absolute(offset + chord) - half))
    if dot(tangent, tangent) * per_radius**2 > _SMALL_ANGLE:
        crosses = bits_above(dot(tangent, tangent), beyond * beyond)
    return chord, crosses & bits_above(half, 0.0) & 7 == 0


@optional((Box, int64, VECTOR, VECTOR), (VECTOR, VECTOR, VECTOR, boolean))
def walk_mesh(
    box: Box, part: int, point: Vector, step: Vector
) -> tuple[Vector, Vector, Vector, bool]:
    offset, mesh = offset_from(box, part, point), box.regions.shapes[part].first
    end, heading, normal, is_whole = walk_faces(box.regions.meshes, mesh, offset, step)
    return point + (end - offset), heading, normal, is_whole


@routine
def _follow_patch(
    box: Box, part: Index, point: Vector, normal: Vector, step: Vector
) -> tuple[Vector, Vector, Vector]:
    """As if the patch had no rim. Returns the end, the turned step, and the normal."""
    shape = box.regions.shapes[part]
    if shape.kind == MESH:
        end, step, normal, _ = walk_mesh(box, part, point, step)
        return end, step, normal
    axis, curving = load(box.regions.axes, part), step
    if shape.kind != ROUND and (shape.kind != CYLINDER or abs(dot(normal, axis)) > 0.5):
        return point + step, step, normal
    along = dot(offset_from(box, part, point), axis)
    if shape.kind == CYLINDER or abs(along) < dot(load(box.regions.halves, part), axis):
        curving = step - axis * dot(step, axis)
    squared = dot(curving, curving) / shape.radius**2
    sinc, versine = sinc_and_versine(squared)
    return (
        point + step - curving * (1 - sinc) - normal * (shape.radius * versine),
        step - curving * versine - normal * (shape.radius * squared * sinc),
        normal * (1 - versine) + curving * (sinc / shape.radius),
    )


@routine
def _is_still_on(box: Box, host: Index, part: Index, point: Vector, normal: Vector) -> bool:
    if abs(from_part(box, part, point)[0]) > box.regions.tolerance:
        return False
    return host == part or outwards(box, host, point, normal) != 0


@routine
def _nearest_parts(box: Box, host: Index, point: Vector) -> tuple[Index, float]:
    """The part whose surface is nearest, and the distance to that of the next."""
    shape, part, least, following = box.regions.shapes[host], np.int64(host), np.inf, np.inf
    for term in box.regions.terms[shape.first : shape.last if shape.kind == COMBINED else 0]:
        if term.region != NOWHERE and term.region != part:
            distance = abs(from_part(box, term.region, point)[0])
            following = min(following, max(distance, least))
            if distance < least:
                part, least = term.region, distance
    return part, following


@routine
def _past_edge(
    box: Box, host: Index, point: Vector, normal: Vector, step: Vector
) -> tuple[Vector, Vector]:
    """A point just beyond the edge ahead, and the step turned onto that patch; or no step.

    A small loop around the edge, from above the old patch on, must meet the new one first.
    """
    size, (_, facing) = _LOOP * box.regions.tolerance, surface_at(box, host, point)
    if box.regions.shapes[host].kind == COMBINED:
        normal *= outwards(box, host, point, normal) or math.copysign(1.0, dot(normal, facing))
    leg, turn = step * (2 * size / math.sqrt(dot(step, step))), normal * (-2 * size)
    corner = point - (leg + turn) * 0.5
    for _ in range(4):
        share, beyond = crossing(box, host, corner, leg, 0.0, 0.0)
        if share <= 1 and dot(normal, beyond) > -1 + 1e-9:
            step -= (normal + beyond) * (dot(step, beyond) / (1 + dot(normal, beyond)))
            return corner + leg * share, step
        corner, leg, turn = corner + leg, turn, leg * -1.0
    return point, splat(0.0)


@optional((Box, int64, VECTOR, VECTOR), (VECTOR, VECTOR, boolean))
def walk(box: Box, host: int, start: Vector, step: Vector) -> tuple[Vector, Vector, bool]:
    """Follow the part of a step that lies in the surface.

    Returns the end, the step as it has been turned, and whether the path was straight throughout.
    """
    shape = box.regions.shapes[host]
    if shape.kind == MESH:
        point, step, _, is_whole = walk_mesh(box, host, start, step)
        return point, step, is_whole
    point, left = start, 1.0
    for _ in range(_MOST_PIECES):
        part, room = _nearest_parts(box, host, point)
        distance, normal = from_part(box, part, point)
        point, step = point - normal * distance, step - normal * dot(step, normal)
        length = math.sqrt(dot(step, step))
        if length == 0:
            break
        # In one piece, a path must not leave its patch and come back.
        longest = min(max(room, shape.detail), box.regions.shapes[part].radius or np.inf)
        share = min(left, longest / length)
        end, turned, facing = _follow_patch(box, part, point, normal, step * share)
        if _is_still_on(box, host, part, end, facing):
            point, step, left = end, turned / share, left - share
            if left <= 0:
                return point, step, True
            continue
        while share * length > _EDGE * box.regions.tolerance:
            share /= 2
            end, turned, facing = _follow_patch(box, part, point, normal, step * share)
            if _is_still_on(box, host, part, end, facing):
                point, step, normal, left = end, turned / share, facing, left - share
        point, step = _past_edge(box, host, point, normal, step)
    return start, step, False


@optional((Box, int64, VECTOR, VECTOR, float64), boolean)
def are_joined(box: Box, host: int, first: Vector, second: Vector, reach: float) -> bool:
    """Whether a path along the surface, and no longer than `reach`, leads from one to the other."""
    point, path, arrival = first, 0.0, splat(0.0)
    far_normal = surface_at(box, host, second)[1]
    for attempt in range(5):
        apart, normal = separation(box, point, second), surface_at(box, host, point)[1]
        if dot(apart, apart) <= (0.02 * reach) ** 2:
            return path + dot(apart, arrival) < reach
        # Unfolded about the edge between the two, which is exact if there is just one.
        fold = 1 + dot(normal, far_normal)
        heading = apart - (normal + far_normal) * (dot(apart, normal) / max(fold, 1e-9))
        length = math.sqrt(dot(heading, heading))
        if not 0 < length < 2 * reach:
            break
        path += dot(heading, arrival) if attempt else length
        point, turned, _ = walk(box, host, point, heading)
        arrival = arrival if attempt else turned / length
    return False


@routine
def offset_on(box: Box, host: Index, site: Vector, heading: Vector, distance: float) -> Vector:
    """From a site on a host to the point at a distance along it. NaN if there is none."""
    regions = box.regions
    up, dip = load(regions.axes, host), 0.0
    if distance == 0:
        return splat(0.0)
    if not is_simple_host(regions, host):
        up = surface_at(box, host, site)[1]
        heading -= up * dot(heading, up)
        end, _, is_whole = walk(
            box, host, site, heading * (distance / math.sqrt(dot(heading, heading)))
        )
        return end - site if is_whole else splat(np.nan)
    # On a sphere, the area within a chord of length r is that of a disk of radius r.
    if regions.shapes[host].kind == ROUND:
        up = offset_from(box, host, site) / regions.shapes[host].radius
        dip = min(distance / (2 * regions.shapes[host].radius), 1.0)
    heading -= up * dot(heading, up)
    return (heading * math.sqrt((1 - dip * dip) / dot(heading, heading)) - up * dip) * distance


@inline
def random_offset(box: Box, stream: Stream, host: Index, site: Vector, distance: float) -> Vector:
    """A vector of this length in any direction; or, with a host, as `offset_on` gives it."""
    heading = direction(stream, box.dimension)
    return heading * distance if host == NOWHERE else offset_on(box, host, site, heading, distance)
