"""The Brownian step among panels, with drift, for free particles and for those on a surface."""

import math
from typing import NamedTuple

import numpy as np
from numba import boolean, float64, int64, types

from jostle.kernels.runtime.compiler import inline, optional, routine, shared
from jostle.kernels.runtime.random import Stream, exponential, normal_vector, take_normals, uniform
from jostle.kernels.runtime.vector import (
    Array,
    Index,
    Records,
    Vector,
    absolute,
    bits_above,
    dot,
    load,
    lowest_bit,
    on_stack,
    put,
    splat,
    vector,
    vectors,
)
from jostle.kernels.space.box import Box, separation
from jostle.kernels.space.contacts import ABSORBED, MOVED, UNDONE, Landings
from jostle.kernels.space.distances import is_open_to
from jostle.kernels.space.mover import note_fate
from jostle.kernels.space.panel_paths import chord_on_flat, chord_on_round, glide, matching_point
from jostle.kernels.space.panels import (
    NO_PANEL,
    SPHERE,
    covers,
    first_hit,
    from_set,
    height,
    misses,
    norm,
    panel_at,
    voxel_of,
)
from jostle.kernels.space.shapes import NOWHERE
from jostle.kernels.space.store import Store

PASS, REFLECT, ABSORB, JUMP = range(4)
# In lengths of a step: a path whose ends are both further from a wall touches it once in 270,000.
TOUCHING_RANGE = 2.5
_MOST_BOUNCES, _BATCH = 1000, 62
_ROOM = 4 * _BATCH

# What a face of a surface does to a species, unless one of its contacts happens.
FACE = np.dtype([("does", np.int64), ("first_contact", np.int64), ("last_contact", np.int64)])
TRAVELLER = np.dtype(
    [
        ("set", np.int64),  # that it is on, or NOWHERE
        ("margin", float),  # how much further than its step it may meet a panel; -inf if never
        ("is_absorbed", np.int64),
        ("parts", np.int64),  # in which it takes a step that is long beside a curved panel
        ("lift", float),  # along the outward normal: where it counts as being
    ]
)


class Traffic(NamedTuple):
    """How each species moves among the panels. The vacant one is included."""

    travellers: Records
    faces: Records  # by species, surface and face
    stops: Array  # by species and surface: the faces that it does not simply pass, as bits
    drifts: Array  # vectors: in one step
    bounds: Array  # one vector: half of each side of the box that reflects or wraps, or infinity


def no_traffic() -> Traffic:
    faces, stops = np.zeros((0, 0, 2), FACE), np.zeros((0, 0), np.uint8)
    return Traffic(np.zeros(0, TRAVELLER), faces, stops, vectors(0), vectors(0))


@inline
def in_box(box: Box, point: Vector) -> Vector:
    """The periodic image that the panels are around."""
    return separation(box, splat(0.0), point)


@routine
def _box_exit(bounds: Vector, point: Vector, step: Vector) -> tuple[float, Vector]:
    """The share of a step before it leaves the box, and the outward normal there."""
    least, normal = np.inf, splat(0.0)
    for axis in range(3):
        sign = math.copysign(1.0, step[axis])
        if sign * (point[axis] + step[axis]) > bounds[axis] and step[axis] != 0:
            share = max((sign * bounds[axis] - point[axis]) / step[axis], 0.0)
            if share < least:
                least, normal = (
                    share,
                    vector(sign * (axis == 0), sign * (axis == 1), sign * (axis == 2)),
                )
    return least, normal


@routine
def _jump(
    box: Box, panel: Index, face: Index, point: Vector, step: Vector
) -> tuple[Vector, Vector]:
    """Where a particle comes out, and the rest of its step, which leads away from there."""
    panels = box.regions.panels
    target = np.int64(panels.jumps[panel, face])
    point = matching_point(panels, panel, target >> 1, point)
    away = height(panels, target >> 1, point)[1] * (1.0 - 2 * (target & 1))
    return point + away * panels.tolerance, step - away * (2 * min(dot(step, away), 0.0))


@inline
def _contact_at(box: Box, stream: Stream, face: Records, point: Vector) -> int:
    draw = uniform(stream)
    for number in range(face.first_contact, face.last_contact):
        draw -= box.regions.contacts[number].chance
        if draw < 0:
            return number if is_open_to(box, box.regions.contacts[number].venue, point) else MOVED
    return MOVED


@shared
def trace_panels(
    box: Box,
    traffic: Traffic,
    stream: Stream,
    species: Index,
    start: Vector,
    step: Vector,
    is_live: np.bool_,
) -> tuple[Vector, int]:
    """Where the step of a free particle leads, and its fate.

    Unless it `is_live`, nothing absorbs it or reacts with it. A step with two reactions is undone.
    """
    panels, bounds, fate = box.regions.panels, load(traffic.bounds, 0), MOVED
    point = in_box(box, start)
    shift = start - point
    for _ in range(_MOST_BOUNCES):
        leaves, normal = np.inf, step
        if bits_above(absolute(point + step), bounds):
            leaves, normal = _box_exit(bounds, point, step)
        share, panel, behind = first_hit(panels, traffic.stops, (species, species), point, step)
        if min(share, leaves) > 1:
            return point + step + shift, fate
        if (share - leaves) * norm(step) > panels.tolerance:
            point, step = point + step * leaves, step * (1 - leaves)
            period = normal * vector(*box.period)
            point, shift = point - period, shift + period
            step -= normal * (2 * dot(step, normal) * (dot(period, period) == 0))
            continue
        spot = point + step * share
        normal = height(panels, panel, spot)[1]
        rise = dot(step, normal)
        side, nudge = np.int64(rise > 0), panels.tolerance / (abs(rise) + 1e-300)
        face = traffic.faces[species, panels.rows[panel].surface, side]
        does, stretch = face.does, 1.0
        if is_live and face.first_contact < face.last_contact:
            number = _contact_at(box, stream, face, spot)
            if number != MOVED:
                contact = box.regions.contacts[number]
                if contact.product != species:
                    if fate != MOVED:
                        break
                    if not contact.goes_on:
                        return spot + shift, number
                    species, fate, stretch = contact.product, number, contact.stretch
                does = REFLECT if contact.product_side == contact.side else PASS
        if does == ABSORB and is_live:
            return spot + shift, ABSORBED
        rest = step * ((1 - share) * stretch)
        if does == JUMP and panels.jumps[panel, side] != NO_PANEL:
            point, step = _jump(box, panel, side, spot, rest)
        elif does in (PASS, JUMP) and (behind == NO_PANEL or _is_seam(box, panel, behind)):
            point, step = spot + step * min(nudge, 1e-3), rest
        else:
            # The way here is known to be clear, which a step along the normal is not, in a corner.
            point, step = (
                point + step * max(share - nudge, 0.0),
                rest - normal * (2 * dot(rest, normal)),
            )
    return start, UNDONE


@inline
def _is_seam(box: Box, panel: Index, other: Index) -> bool:
    return bool(box.regions.panels.rows[panel].surface == box.regions.panels.rows[other].surface)


@routine
def _touches(
    box: Box,
    traffic: Traffic,
    stream: Stream,
    species: Index,
    ends: tuple[Vector, Vector],
    length: float,
) -> bool:
    """Whether a Brownian path between two points has touched an absorbing face on the way."""
    panels, host = box.regions.panels, traffic.travellers[species].set
    for own, other in (ends, (ends[1], ends[0])):
        point, voxel = in_box(box, own), voxel_of(panels, in_box(box, own))
        for entry in range(panels.starts[voxel], panels.starts[voxel + np.uint64(1)]):
            if panels.gaps[entry] > TOUCHING_RANGE * length:
                break
            panel = np.int64(panels.listed[entry])
            near, normal = height(panels, panel, point)
            face = traffic.faces[species, panels.rows[panel].surface, np.int64(near < 0)]
            if face.does != ABSORB or face.first_contact < face.last_contact:
                continue
            far, variance = height(panels, panel, point + (other - own))[0], length * length
            if host != NOWHERE:
                # Only the part of a step that heads for the wall counts.
                variance *= max(1 - dot(from_set(panels, host, point)[1], normal) ** 2, 0.0)
            # A Brownian bridge reaches a flat wall with chance exp(-2 d1 d2 / variance).
            if not 0 < near * near < near * far < TOUCHING_RANGE**2 * variance:
                continue
            is_over = covers(panels, panel, point + (other - own) * (near / (near + far)))
            if is_over and exponential(stream) > 2 * near * far / variance:
                way = normal * (-near * (1 - 1e-6))
                if first_hit(panels, traffic.stops, (species, species), point, way)[0] > 1:
                    return True
    return False


@shared
def slide(
    box: Box,
    traffic: Traffic,
    stream: Stream,
    species: Index,
    panel: Index,
    start: Vector,
    step: Vector,
) -> tuple[Vector, int, int]:
    """Where a step leads from a panel, its fate, and the panel there. A wall may undo it."""
    panels, host, point = box.regions.panels, traffic.travellers[species].set, in_box(box, start)
    end, last = glide(panels, stream, host, panel, point, step)
    is_carried = bits_above(absolute(end), load(traffic.bounds, 0)) != 0
    if traffic.travellers[species].margin >= 0:
        share, wall, _ = first_hit(panels, traffic.stops, (species, species), point, end - point)
        if share <= 1:
            spot = point + (end - point) * share
            side = np.int64(dot(end - point, height(panels, wall, spot)[1]) > 0)
            does = traffic.faces[species, panels.rows[wall].surface, side].does
            if does != JUMP:
                return start, ABSORBED if does == ABSORB else UNDONE, panel
            if panels.jumps[wall, side] != NO_PANEL:
                spot, rest = _jump(box, wall, side, spot, end - spot)
                end, is_carried = spot + rest, True
    if is_carried:
        is_lost = from_set(panels, host, in_box(box, end))[0] > 100 * panels.tolerance
        if is_lost or bits_above(absolute(in_box(box, end)), load(traffic.bounds, 0)):
            return start, UNDONE, panel
        last = panel_at(panels, host, in_box(box, end))
    return start + (end - point), MOVED, last


@routine
def _go(
    box: Box,
    traffic: Traffic,
    store: Store,
    stream: Stream,
    slot: Index,
    step: Vector,
    length: float,
) -> tuple[Vector, int]:
    """A step that may meet something. `length` is its deviation along an axis."""
    species, start = np.int64(store.species[slot]), load(store.position, slot)
    own, fate = traffic.travellers[species], MOVED
    for _ in range(own.parts):
        part = length
        if own.parts > 1:
            part /= math.sqrt(own.parts)
            step = (
                normal_vector(stream, box.dimension) * part
                + load(traffic.drifts, species) / own.parts
            )
        if own.set == NOWHERE:
            end, fate = trace_panels(box, traffic, stream, species, start, step, np.bool_(True))
        else:
            end, fate, panel = slide(
                box, traffic, stream, species, np.int64(store.site[slot]), start, step
            )
            store.site[slot] = panel
        # Ends that are further apart than the step was long have a jump between them.
        may_touch = own.is_absorbed and fate == MOVED and norm(end - start) <= 1.000001 * norm(step)
        if fate == ABSORBED or (
            may_touch and _touches(box, traffic, stream, species, (start, end), part)
        ):
            return end, ABSORBED
        start = end
    return start, fate


@inline
def _make_chords(
    box: Box, traffic: Traffic, store: Store, first: int, chords: Array, held: int
) -> int:
    """Turn steps into chords on their panels. Returns those that may reach an edge."""
    panels, left = box.regions.panels, held
    flat: Index = 0
    edged: Index = 0
    while left:
        index, left = lowest_bit(left), left & (left - 1)
        slot = np.uint64(first + index)
        if store.site[slot] == NO_PANEL:
            host = traffic.travellers[store.species[slot]].set
            store.site[slot] = panel_at(panels, host, in_box(box, load(store.position, slot)))
        flat |= np.int64(panels.rows[np.uint64(store.site[slot])].kind < SPHERE) << index
    for is_flat in (True, False):
        left = flat if is_flat else held & ~flat
        while left:
            index, left = lowest_bit(left), left & (left - 1)
            point, step = in_box(box, load(store.position, first + index)), load(chords, 4 * index)
            panel = np.uint64(store.site[np.uint64(first + index)])
            if is_flat:
                chord, stays = chord_on_flat(panels, panel, point, step)
            else:
                chord, stays = chord_on_round(panels, panel, point, step)
            put(chords, 4 * index, chord)
            edged |= np.int64(not stays) << index
    return edged


@inline
def _may_hit(
    box: Box, traffic: Traffic, store: Store, first: int, chords: Array, voxels: Array, near: int
) -> int:
    """Each round tests one more entry of each voxel, with no branch to mispredict."""
    panels, depth = box.regions.panels, np.uint64(0)
    hits: Index = 0
    while near:
        left, near = near, 0
        while left:
            index, left = lowest_bit(left), left & (left - 1)
            voxel, chord, slot = (
                voxels[np.uint64(index)],
                load(chords, 4 * index),
                np.uint64(first + index),
            )
            entry, last = (
                np.uint64(panels.starts[voxel]) + depth,
                np.uint64(panels.starts[voxel + np.uint64(1)]),
            )
            panel, squared = np.uint64(panels.listed[entry]), dot(chord, chord)
            stops = traffic.stops[store.species[slot], np.uint64(panels.rows[panel].surface)] != 0
            is_clear = misses(panels, panel, in_box(box, load(store.position, slot)), chord) | (
                not stops
            )
            is_hit = (not is_clear) | (squared > panels.reach**2)
            goes_on = (entry + np.uint64(1) < last) & (
                panels.gaps[entry + np.uint64(1)] ** 2 <= squared
            )
            hits |= np.int64(is_hit) << index
            near |= np.int64(goes_on & (not is_hit)) << index
        depth += np.uint64(1)
    return hits


@optional(
    (Box, Traffic, Store, Landings, Stream, float64[:, ::1], types.UniTuple(int64, 2)), boolean
)
def move_among_panels(
    box: Box,
    traffic: Traffic,
    store: Store,
    landings: Landings,
    stream: Stream,
    lengths: Array,
    span: tuple[int, int],
) -> bool:
    """As `displace_slots`, in batches that first sort out the steps that meet nothing."""
    panels, bounds, voxels = (
        box.regions.panels,
        load(traffic.bounds, 0),
        on_stack(_BATCH, np.uint64),
    )
    steps, chords = on_stack(_ROOM, np.float64), on_stack(_ROOM, np.float64)
    (first, last), any_noted = span, False
    while first < last:
        noise, count = take_normals(stream, min(last - first, _BATCH), box.dimension)
        kinds, points = store.species[first : first + count], store.position[first : first + count]
        moving: Index = 0
        near: Index = 0
        held: Index = 0
        traced: Index = 0
        for index in range(np.uint64(count)):
            species, point, bit = kinds[index], in_box(box, load(points, index)), np.int64(index)
            step = load(lengths, species) * load(stream.normals, noise) + load(
                traffic.drifts, species
            )
            squared, own, voxel = (
                dot(step, step),
                traffic.travellers[species],
                voxel_of(panels, point),
            )
            gap, voxels[index] = max(panels.clear[voxel] - own.margin, 0.0), voxel
            is_near, leaves = gap * gap < squared, bits_above(absolute(point + step), bounds) != 0
            put(steps, 4 * bit, step)
            put(chords, 4 * bit, step)
            moving |= np.int64(squared > 0) << bit
            near |= np.int64(is_near) << bit
            held |= np.int64(own.set != NOWHERE) << bit
            traced |= np.int64(leaves | (own.parts > 1) | (is_near & (own.is_absorbed > 0))) << bit
            noise += box.dimension
        traced = traced & moving | _make_chords(box, traffic, store, first, chords, held & moving)
        traced |= _may_hit(box, traffic, store, first, chords, voxels, near & ~traced)
        moving &= ~traced
        while moving:
            index, moving = lowest_bit(moving), moving & (moving - 1)
            put(points, index, load(points, index) + load(chords, 4 * index))
        while traced:
            index, traced = lowest_bit(traced), traced & (traced - 1)
            step, length = load(steps, 4 * index), lengths[kinds[np.uint64(index)], 0]
            end, fate = _go(box, traffic, store, stream, np.uint64(first + index), step, length)
            if fate < 0:
                put(points, index, end)
            any_noted |= note_fate(store, landings, first + index, end, fate)
        first += count
    return any_noted
