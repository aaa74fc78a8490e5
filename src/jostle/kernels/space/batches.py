"""The mover for many particles at once.

Most steps meet nothing. Those are found in short loops, one for each region, that have no branch
to mispredict. Sets of particles are bit masks. The other steps are left to `trace` and `displace`.
"""

import numpy as np
from numba import float64, int64

from jostle.kernels.runtime.compiler import inline, optional, routine, shared
from jostle.kernels.runtime.random import Stream, take_normals
from jostle.kernels.runtime.vector import (
    VECTOR,
    Array,
    Index,
    Vector,
    dot,
    load,
    lowest_bit,
    on_stack,
    prefetch,
    put,
    splat,
)
from jostle.kernels.space.box import Box, is_past_half_period
from jostle.kernels.space.contacts import MOVED, Landings, note_crossing
from jostle.kernels.space.distances import offset_from
from jostle.kernels.space.memory import smooth_step, trace_smoothly
from jostle.kernels.space.meshes import ball_of_step, crosses_no_plane, is_far
from jostle.kernels.space.mover import displace, note_fate
from jostle.kernels.space.shapes import BLOCK, DISK, MESH, PLANE, ROUND
from jostle.kernels.space.store import Store
from jostle.kernels.space.surfaces import round_chord
from jostle.kernels.space.walls import clears, trace

_BATCH = 62
_ROOM = 4 * _BATCH
_VECTORS, _NUMBERS = float64[:, ::1], float64[::1]


@optional((Box, int64, _VECTORS, _NUMBERS, int64), int64)
def follow_host(box: Box, host: Index, points: Array, chords: Array, members: int) -> int:
    """Turn steps into chords on their surface. Returns those for which that is not so simple."""
    kind, level = box.regions.shapes[host].kind, load(box.regions.axes, host)
    left: Index = 0
    if kind not in (ROUND, PLANE, DISK):
        return members
    while members:
        index, members = lowest_bit(members), members & (members - 1)
        step = load(chords, 4 * index)
        if kind == ROUND:
            offset = offset_from(box, host, load(points, index))
            chord, is_known = round_chord(box.regions, host, offset, step)
            left |= np.int64(not is_known) << index
        else:
            chord = step - level * dot(step, level)
        put(chords, 4 * index, chord)
    return left


@inline
def _blocked_by(
    box: Box, kind: int, region: Index, species: Array, points: Array, chords: Array, members: int
) -> int:
    blocked: Index = 0
    while members:
        index, members = lowest_bit(members), members & (members - 1)
        wall = box.regions.walls[species[np.uint64(index)], region]
        is_clear = clears(box, kind, region, wall, load(points, index), load(chords, 4 * index))
        blocked |= np.int64(not is_clear) << index
    return blocked


@optional((Box, int64, _VECTORS, _NUMBERS, int64), int64)
def blocked_by_mesh(box: Box, region: int, points: Array, chords: Array, members: int) -> int:
    """Each loop fetches what the next one reads, since the tables outgrow the cache."""
    meshes, mesh = box.regions.meshes, box.regions.shapes[region].first
    voxels, needed = on_stack(_BATCH, np.uint64), on_stack(_BATCH, np.float64)
    near: Index = 0
    blocked: Index = 0
    left = members
    while left:
        index, left = np.uint64(lowest_bit(left)), left & (left - 1)
        offset = offset_from(box, region, load(points, index))
        voxels[index], needed[index] = ball_of_step(
            meshes, mesh, offset, load(chords, 4 * np.int64(index))
        )
        prefetch(meshes.gaps, voxels[index])
        blocked |= np.int64(
            is_past_half_period(box, offset + load(chords, 4 * np.int64(index)))
        ) << np.int64(index)
    while members:
        index, members = np.uint64(lowest_bit(members)), members & (members - 1)
        near |= np.int64(not is_far(meshes, voxels[index], needed[index])) << np.int64(index)
    left = near
    while left:
        index, left = np.uint64(lowest_bit(left)), left & (left - 1)
        prefetch(meshes.listed, meshes.starts[voxels[index]])
    while near:
        index, near = np.uint64(lowest_bit(near)), near & (near - 1)
        offset, step = (
            offset_from(box, region, load(points, index)),
            load(chords, 4 * np.int64(index)),
        )
        is_clear = crosses_no_plane(meshes, mesh, voxels[index], needed[index], offset, step)
        blocked |= np.int64(not is_clear) << np.int64(index)
    return blocked


@routine
def _may_meet(
    box: Box, region: Index, species: Array, points: Array, chords: Array, plain: int
) -> int:
    """Which of the `plain` steps may meet a barrier."""
    members, kind = 0, box.regions.shapes[region].kind
    for index in range(np.uint64(len(species))):
        members |= box.regions.walls[species[index], region].is_barrier << np.int64(index)
    members &= plain
    # The commonest kinds get a loop each.
    if kind == ROUND:
        return _blocked_by(box, ROUND, region, species, points, chords, members)
    if kind == BLOCK:
        return _blocked_by(box, BLOCK, region, species, points, chords, members)
    if kind == MESH:
        return blocked_by_mesh(box, region, points, chords, members)
    return _blocked_by(box, kind, region, species, points, chords, members)


@routine
def _sort_out(box: Box, species: Array, points: Array, chords: Array, plain: int) -> int:
    """Those of the `plain` steps that surely meet nothing. Their chords are then right."""
    regions = box.regions
    for region in range(np.uint64(len(regions.shapes))):
        if regions.shapes[region].carries:
            members: Index = 0
            for index in range(np.uint64(len(species))):
                members |= np.int64(regions.hosts[species[index]] == np.int64(region)) << np.int64(
                    index
                )
            plain &= ~follow_host(box, region, points, chords, members & plain)
    for region in range(np.uint64(len(regions.shapes))):
        if regions.shapes[region].is_barrier:
            plain &= ~_may_meet(box, region, species, points, chords, plain)
    return plain


@optional((Box, Stream, int64, VECTOR, VECTOR, float64), (VECTOR, int64))
def displace_singly(
    box: Box, stream: Stream, species: Index, start: Vector, drift: Vector, length: float
) -> tuple[Vector, int]:
    return displace(box, stream, species, start, drift, length)


@inline
def _arrive(
    box: Box, store: Store, landings: Landings, slot: Index, end: Vector, fate: int
) -> bool:
    species, has_crossed = store.species[slot], False
    if fate < 0:
        if len(landings.contact) and box.regions.homes[species].is_tracked:
            start = load(store.position, slot)
            has_crossed = note_crossing(box, landings, slot, species, start, end)
        put(store.position, slot, end)
    return (fate != MOVED and note_fate(store, landings, slot, end, fate)) or has_crossed


@shared
def displace_slots(
    box: Box,
    store: Store,
    landings: Landings,
    stream: Stream,
    lengths: Array,
    drifts: Array,
    is_smooth: Array,
    span: tuple[int, int],
) -> bool:
    """Move a range of slots, and say whether any was absorbed or has reacted.

    `lengths` has sqrt(2 D dt) on each axis. `drifts` is by slot or empty, and is left zero.
    With them, the species that `is_smooth` marks take the step of `memory.py`.
    """
    steps, chords = on_stack(_ROOM, np.float64), on_stack(_ROOM, np.float64)
    (first, last), regions, any_noted = span, box.regions, False
    while first < last:
        count, special = min(last - first, _BATCH), 0
        plain: Index = 0
        kinds, points = store.species[first : first + count], store.position[first : first + count]
        if box.crowding.steers:
            special = (1 << count) - 1
        else:
            for index in range(np.uint64(count)):
                special |= regions.homes[kinds[index]].is_special << np.int64(index)
                plain |= np.int64(lengths[kinds[index], 0] > 0) << np.int64(index)
        smooth: Index = 0
        for index in range(np.uint64(count if len(drifts) else 0)):
            smooth |= np.int64(is_smooth[kinds[index]]) << np.int64(index)
        left, plain = (plain & ~special) | smooth, plain & ~special
        while left:
            index, left = lowest_bit(left), left & (left - 1)
            noise, _ = take_normals(stream, 1, box.dimension)
            length, deviates = load(lengths, kinds[np.uint64(index)]), load(stream.normals, noise)
            step = length * deviates
            if smooth >> index & 1:
                slot = np.uint64(first + index)
                step = smooth_step(store, stream, slot, deviates, load(drifts, slot), length)
            elif len(drifts):
                step += load(drifts, first + index)
            put(steps, 4 * index, step)
            put(chords, 4 * index, step)
        free = _sort_out(box, kinds, points, chords, plain) if plain else 0
        traced, special, smooth = plain & ~free & ~smooth, special & ~smooth, smooth & ~free
        while free:
            index, free = lowest_bit(free), free & (free - 1)
            put(points, index, load(points, index) + load(chords, 4 * index))
        while traced:
            index, traced = lowest_bit(traced), traced & (traced - 1)
            start, step = load(points, index), load(steps, 4 * index)
            end, _, fate, _ = trace(box, stream, np.int64(kinds[index]), start, step, 1.0)
            any_noted |= _arrive(box, store, landings, first + index, end, fate)
        while smooth:
            index, smooth = lowest_bit(smooth), smooth & (smooth - 1)
            step, length = load(steps, 4 * index), lengths[kinds[index], 0]
            end, fate = trace_smoothly(box, store, stream, first + index, step, length)
            any_noted |= _arrive(box, store, landings, first + index, end, fate)
        while special:
            index, special = lowest_bit(special), special & (special - 1)
            start, length = load(points, index), lengths[kinds[index], 0]
            drift = load(drifts, first + index) if len(drifts) else splat(0.0)
            end, fate = displace_singly(box, stream, kinds[index], start, drift, length)
            any_noted |= _arrive(box, store, landings, first + index, end, fate)
        for moved in range(first, first + count if len(drifts) else first):
            put(drifts, moved, splat(0.0))
        first += count
    return any_noted
