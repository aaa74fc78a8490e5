"""Kernels that take spheres from random places to an equilibrium arrangement without overlaps."""

import math
from typing import NamedTuple

import numpy as np

from jostle.kernels.neighbours.cells import Cells, candidates, enter, lay_out, leave, obstacle
from jostle.kernels.runtime.compiler import inline, kernel
from jostle.kernels.runtime.random import Stream, direction, normal_vector, uniform
from jostle.kernels.runtime.vector import Array, Index, Vector, dot, load, put, vector
from jostle.kernels.space.box import Box, outside, separation
from jostle.kernels.space.placement import random_point
from jostle.kernels.space.store import NOBODY, Store, is_vacant, slots
from jostle.kernels.space.walls import travel

# Overlapping spheres aim this far beyond contact, or they would only approach it.
_CLEARANCE = 1.01
# A sphere makes this share of its way out, and its partner the rest. Above 1/2 converges faster.
_YIELD = 0.8
_TARGET_ACCEPTANCE = 0.35
_JUMP_SHARE = 0.15


class Packing(NamedTuple):
    cells: Cells
    contact: Array
    box: Box
    store: Store
    stream: Stream


@inline
def _overlap(packing: Packing, slot: Index, point: Vector) -> Index:
    """A slot that this one would overlap at `point`, or NOBODY."""
    cells, contact, box, store = packing.cells, packing.contact, packing.box, packing.store
    species, own = np.int64(store.species[slot]), np.int64(slot)
    return obstacle(cells, contact, box, store, species, point, (own, own))


@inline
def _moved(packing: Packing, slot: Index, step: Vector) -> Vector:
    """Where a step leads. Among regions, one that would leave by an open side is refused."""
    species, start = np.int64(packing.store.species[slot]), load(packing.store.position, slot)
    end = travel(packing.box, packing.stream, species, start, step)
    return start if outside(packing.box, species, end) else end


@inline
def _shift(cells: Cells, store: Store, slot: Index, point: Vector) -> None:
    leave(cells, slot, store.species[slot])
    put(store.position, slot, point)
    enter(cells, slot, store.species[slot], point)


@kernel
def enter_given(packing: Packing, given: Array, first_new: int) -> tuple[int, int]:
    """File the slots marked in `given`. Returns two that overlap, one of them new, or NOBODY."""
    store = packing.store
    lay_out(packing.cells, packing.box, store.population, packing.contact)
    for slot in range(slots(store)):
        if given[slot] and not is_vacant(store, slot):
            species, point = np.int64(store.species[slot]), load(store.position, slot)
            other = _overlap(packing, slot, point)
            if other != NOBODY and slot >= first_new:
                return slot, other
            enter(packing.cells, slot, species, point)
    return NOBODY, NOBODY


@kernel
def scatter(packing: Packing, loose: Array, tries: int) -> int:
    """File each of `loose` at a random free place. Returns how many found none, and overlap."""
    store = packing.store
    failures = 0
    for slot in loose:
        species, point = np.int64(store.species[slot]), load(store.position, slot)
        left = tries
        while _overlap(packing, slot, point) != NOBODY:
            if left == 0:
                failures += 1
                break
            point, left = random_point(packing.box, species, packing.stream), left - 1
        put(store.position, slot, point)
        enter(packing.cells, slot, species, point)
    return failures


@kernel
def push_apart(packing: Packing, movable: Array) -> int:
    """Move each of `movable` some way out of its overlaps. Returns how many had any."""
    cells, box, store = packing.cells, packing.box, packing.store
    overlapping = 0
    for slot in movable:
        species, point = np.int64(store.species[slot]), load(store.position, slot)
        push, partners = vector(0.0, 0.0, 0.0), 0
        for index in range(candidates(cells, species, point)):
            other = cells.small.found[index]
            away = separation(box, load(store.position, other), point)
            core = packing.contact[species, store.species[other]]
            if dot(away, away) < core * core and other != slot:
                distance = math.sqrt(dot(away, away))
                depth = _CLEARANCE * core - distance
                # Some noise, or a sphere wedged between others would stay there.
                heading = direction(packing.stream, box.dimension) * 0.3
                push += (heading + away / max(distance, 1e-9 * core)) * depth
                partners += 1
        if partners:
            overlapping += 1
            step = push * (_YIELD / math.sqrt(partners))
            _shift(cells, store, slot, _moved(packing, slot, step))
    return overlapping


@kernel
def shake(packing: Packing, loose: Array, steps: Array) -> None:
    """One Monte Carlo sweep over spheres of one species, which then tunes its step in `steps`.

    Some moves are jumps to anywhere: they even out the density, and get into closed pockets.
    """
    box, store, stream = packing.box, packing.store, packing.stream
    species, accepted, tried = np.int64(store.species[loose[0]]), 0, 0
    for slot in loose:
        jumps = uniform(stream) < _JUMP_SHARE
        if jumps:
            point = random_point(box, species, stream)
        else:
            step = normal_vector(stream, box.dimension) * steps[species]
            point = _moved(packing, slot, step)
            tried += 1
        if _overlap(packing, slot, point) == NOBODY:
            _shift(packing.cells, store, slot, point)
            accepted += not jumps
    change = math.exp((accepted - _TARGET_ACCEPTANCE * tried) / (tried + 10))
    steps[species] = min(steps[species] * change, max(box.size))
